"""The influent of the benchmark plant, from a table."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import pyomoed as oed
from pyomoed.typing import FilePath

Influent = pd.DataFrame | FilePath | Mapping[str, Any] | np.ndarray
"""A table, the name of its file, its columns in a dict, or the numbers of one of the benchmark's files."""

# The benchmark's constant influent, in the order of its files. Q is in m3/d.
CONSTANT = {
    "S_I": 30.0,
    "S_S": 69.5,
    "X_I": 51.2,
    "X_S": 202.32,
    "X_BH": 28.17,
    "X_BA": 0.0,
    "X_P": 0.0,
    "S_O": 0.0,
    "S_NO": 0.0,
    "S_NH": 31.56,
    "S_ND": 6.95,
    "X_ND": 10.59,
    "S_ALK": 7.0,
    "Q": 18446.0,
}
WASTE_FLOW = 385.0
# The benchmark's files have no headings. The original has 15 columns, and later ones 22.
_LAYOUTS = {
    15: ["time", *CONSTANT],
    22: ["time", *list(CONSTANT)[:-1], "TSS", "Q", "T", *(f"dummy{i}" for i in range(1, 6))],
}
_UNUSED = [name for name in _LAYOUTS[22] if name not in _LAYOUTS[15]]
_DAYS = {"d": 1, "day": 1, "days": 1, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86400}


def _key(heading: Any) -> str:
    return str(heading).strip().replace("_", "").lower()


_NAMES = {_key(name): name for name in _LAYOUTS[22]} | {
    "t": "time",
    "qinfluent": "Q",
    "flow": "Q",
    "temp": "T",
}


def profiles(influent: Any) -> tuple[dict[str, float | oed.Ramps], float]:
    """The flow Q and each concentration as an input, and the time of the last row in days."""
    table, units = _named(_frame(influent))
    for name in table:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float)
        if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
            raise oed.DataError(
                f"Row {bad[0] + 1} of the influent has {table[name].iloc[bad[0]]} for {name}, "
                "where a number of at least 0 belongs."
            )
        table[name] = values
    times = table.pop("time").to_numpy() * _in_days(units.pop("time", "d"))
    if len(backwards := np.flatnonzero(np.diff(times) < 0)):
        raise oed.DataError(f"The influent's time goes back in row {backwards[0] + 2}.")
    for name, unit in units.items():
        table[name] *= _conversion(name, unit)
    if "Q" in table and table["Q"].min() <= WASTE_FLOW:
        raise oed.DataError(
            f"The influent's flow Q falls to {table['Q'].min():g}, which is no more than the waste flow of "
            f"{WASTE_FLOW:g} m3/d. Give it in m3/d; some of the benchmark's files hold thousands."
        )
    inputs: dict[str, float | oed.Ramps] = dict(CONSTANT)
    for name, column in table.items():
        varies = column.nunique() > 1
        inputs[name] = oed.Ramps(tuple(column), tuple(times)) if varies else float(column.iloc[0])
    return inputs, float(times[-1])


def _frame(influent: Any) -> pd.DataFrame:
    if isinstance(influent, str | os.PathLike):
        return oed.read_table(influent)
    if isinstance(influent, pd.DataFrame):
        return influent
    try:
        if isinstance(influent, Mapping | np.ndarray):
            return pd.DataFrame(influent)
    except ValueError as error:
        raise oed.DataError(f"The influent is no table: {error}.") from error
    raise oed.DataError(
        f"The influent must be a DataFrame or a file's path, not a {type(influent).__name__}."
    )


def _named(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """A copy with the columns that the plant uses, under their own names, and the units that the table gave."""
    if frame.empty:
        raise oed.DataError("The influent table is empty.")
    names = ["T" if heading == "T" else _NAMES.get(_key(heading)) for heading in frame.columns]
    if len(names) in _LAYOUTS and _has_no_headings(frame):
        names = list(_LAYOUTS[len(names)])
    if unknown := [str(heading) for heading, name in zip(frame.columns, names) if name is None]:
        raise oed.DataError(
            f"The influent's column '{unknown[0]}' is none of time, {', '.join(CONSTANT)}. A table without "
            "headings needs 15 or 22 columns, as from pandas.read_csv(path, header=None)."
        )
    given = frame.attrs.get("units", {})
    units = {n: given[h] for h, n in zip(frame.columns, names) if n and n not in _UNUSED and given.get(h)}
    table = frame.set_axis(names, axis="columns").drop(columns=_UNUSED, errors="ignore")
    if table.columns.has_duplicates:
        raise oed.DataError(
            f"The influent has two columns for {table.columns[table.columns.duplicated()][0]}."
        )
    if "time" not in table:
        if _NAMES.get(_key(frame.index.name)) != "time":
            raise oed.DataError("The influent needs a column or an index named 'time', in days.")
        table["time"] = frame.index
    if table["time"].dtype.kind in "mM":
        elapsed = table["time"] - (
            table["time"].iloc[0] if table["time"].dtype.kind == "M" else pd.Timedelta(0)
        )
        table["time"], units["time"] = elapsed / pd.Timedelta(days=1), "d"
    return table, units


def _has_no_headings(frame: pd.DataFrame) -> bool:
    """Whether pandas or `read_table` has numbered the columns."""
    return all(re.fullmatch(r"(?:column.?)?\d+", str(heading)) for heading in frame.columns)


def _in_days(unit: str) -> float:
    if unit not in _DAYS:
        raise oed.DataError(f"The influent's time is in '{unit}'. Give it in d, h, min or s.")
    return _DAYS[unit]


def _conversion(name: str, unit: str) -> float:
    """The factor from the unit in a heading to the plant's."""
    if name == "Q":
        factors = {"m3/d": 1, "m3/h": 24, "m3/s": 86400, "l/s": 86.4}
    else:
        factors = {"mol/m3": 1, "mmol/l": 1} if name == "S_ALK" else {"g/m3": 1, "mg/l": 1, "g/l": 1000}
    plain = unit.lower().replace("³", "3")
    for filler in (" ", "^", "**", "cod", "o2", "hco3", "n"):
        plain = plain.replace(filler, "")
    if plain not in factors:
        raise oed.DataError(f"The influent's {name} is in '{unit}'. Give it in one of {', '.join(factors)}.")
    return factors[plain]
