"""One table of many subjects, wells or batches, as a dataset for each."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.data.elapsed import seconds_after
from pyomoed.data.plates import WELL
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import DataError, ExperimentError, finite, listing, suggestion, warn
from pyomoed.estimation.observations.columns import LONG_LABELS, NameMatcher, folded
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.experiment.binding import check_model, in_model_units
from pyomoed.experiment.experiment import Experiment, named
from pyomoed.experiment.noise import Noise
from pyomoed.experiment.profiles import Steps
from pyomoed.experiment.pulses import Pulse
from pyomoed.experiment.variables import span
from pyomoed.experiment.withdrawals import just_after
from pyomoed.model.model import Model
from pyomoed.typing import ByName, Name
from pyomoed.units.conversion import Conversion
from pyomoed.units.spelling import SECONDS
from pyomoed.units.tables import Converter, column_unit, numbers, time_column_of, with_column

MOST_GROUPS = 10_000
_NO_VALUE = ("MDV", "EVID")  # NONMEM's columns, which are 0 in the rows that hold a measurement


@explained_as_in(Dataset)
def split_table(
    model: Model,
    table: pd.DataFrame,
    by: str | Sequence[str] | None = None,
    *,
    experiment: Experiment | Callable[[pd.DataFrame], Experiment] | None = None,
    initial: ByName[str] | None = None,
    conditions: ByName[str] | None = None,
    inputs: ByName[str] | None = None,
    doses: ByName[str] | None = None,
    dose_time: float | str | None = None,
    subjects: pd.DataFrame | None = None,
    start: Mapping[Any, str] | None = None,
    output: Name | None = None,
    noise: Noise | Mapping[str, Noise] | None = None,
    columns: Mapping[Any, str | None] | None = None,
    units: Mapping[Any, str | None] | None = None,
) -> list[Dataset]:
    """Make a dataset for each subject, well or batch in a table, with its settings taken from the table's columns.

    Parameters
    ----------
    model : Model
        The model, whose units the settings are converted to.
    table : DataFrame
        The rows of all subjects. For a plate it may also have a column for each well.
    by : str or list of str, optional
        The column that says whose each row is. Its labels become the names of the experiments and datasets. With
        `output`, it is the column of `subjects` that holds the wells.
    experiment : Experiment or function, optional
        What all subjects share, such as the noise. A function gets the rows of one subject, as they are in the
        table, and returns its experiment.
    initial : dict, optional
        For each state, the column that holds its initial value. A subject has one value there, in one row or in all.
    conditions : dict, optional
        The same for constants of the model, such as a body weight.
    inputs : dict, optional
        For each input, its column. A value holds until the next one.
    doses : dict, optional
        For each state, the column of the amounts that are added to it. Each row with an amount is a dose at its time.
    dose_time : float or str, optional
        The time of the doses, or the column that holds it, where a dose is repeated in all rows of its subject.
    subjects : DataFrame, optional
        A second table with one row for each subject, such as the layout of a plate. It has the column `by`, and the
        settings may be in its other columns. Wells that it does not list are left out.
    start : dict, optional
        For a file with timestamps: the moment at which each subject began, by its name. By default it is the `start`
        that `read_table` was given, or else the subject's earliest row.
    output : Name, optional
        For a table with a column for each well: what the wells' values are.

    Returns
    -------
    list of Dataset
        One for each subject, in the order of the table.

    Raises
    ------
    ModelError
        A name is not in the model.
    DataError
        A column is missing, or a subject has several values where one is needed.
    ExperimentError
        `experiment` is of the wrong kind.
    """
    check_model(model)
    if not isinstance(table, pd.DataFrame) or not isinstance(subjects, pd.DataFrame | None):
        raise DataError("split_table takes DataFrames. For a file, use read_table(path).")
    if not (experiment is None or isinstance(experiment, Experiment) or callable(experiment)):
        raise ExperimentError(
            f"experiment must be an Experiment or a function, not {type(experiment).__name__}."
        )
    if table.index.name is not None and table.index.name not in table:
        table = table.reset_index()
    mapping, stated = dict(columns or {}), dict(units or {})
    keys = [] if by is None else [by] if isinstance(by, str) else list(by)
    time = next((name for name, role in mapping.items() if role == "time"), None) or time_column_of(table)
    is_turned = time in table and output is not None and not pd.api.types.is_numeric_dtype(table[time])
    if (time is None or is_turned) and not model.dae.static:
        raise DataError(
            f"The table has no time column among {listing(table)}. Name it with columns={{'heading': 'time'}}. If "
            "the headings are the times, give read_table a time_unit, which turns the table."
        )
    splitter = _Splitter(model, table, subjects, keys, time, stated)
    sources = {"initial": initial, "conditions": conditions, "inputs": inputs, "doses": doses}
    wanted = {
        kind: named(own, kind, lambda column, _: splitter.column(column)) for kind, own in sources.items()
    }
    when = splitter.column(dose_time) if isinstance(dose_time, str) else dose_time
    used = {*keys, *(column for own in wanted.values() for column in own.values()), when} - {time, *mapping}
    parts = dict(
        splitter.groups() if output is None else splitter.wells(model.resolve_outputs(output), mapping)
    )
    moments = {_label(name): moment for name, moment in (start or {}).items()}
    for name in moments.keys() - parts.keys():
        raise DataError(f"start= names {name!r}, which is not in the table. {suggestion(name, parts)}")
    datasets = []
    for name, rows in parts.items():
        rows = splitter.on_own_clock(rows, moments.get(name))
        shared = (
            experiment(splitter.with_subject(name, rows))
            if callable(experiment)
            else experiment or Experiment()
        )
        if not isinstance(shared, Experiment):
            raise ExperimentError(f"The function must return an Experiment, not {type(shared).__name__}.")
        own = splitter.experiment(name, rows, shared, wanted, when)
        # What only describes the subject, such as its weight, is no measurement that a fit would have to warn of.
        flags = [c for c in rows if str(c).upper() in _NO_VALUE and c not in mapping]
        kept = (
            rows[(rows[flags].apply(pd.to_numeric, errors="coerce").fillna(0) == 0).all(axis=1)]
            if flags
            else rows
        )
        kept = kept[
            [c for c in rows if c not in (*used, *flags) and (c in mapping or c not in splitter.descriptions)]
        ]
        labels = {label for column in kept.select_dtypes(exclude="number") for label in kept[column].dropna()}
        present = {*kept, *labels, *(kept.attrs.get("headings", {}).get(column) for column in kept)}
        own_mapping = {
            key: role for key, role in mapping.items() if key in present or key not in splitter.known
        }
        own_units = {key: unit for key, unit in stated.items() if key in kept or key not in splitter.known}
        if output is not None and name in stated:
            own_units[kept.columns[1]] = stated[name]
        datasets.append(Dataset(kept, own, noise=noise, columns=own_mapping, units=own_units, name=name))
    stated_ones = {name for own in datasets for name in own.experiment.conditions}  # type: ignore[union-attr]
    for column in sorted({*splitter.descriptions, *(() if subjects is None else subjects)} - used, key=str):
        if column in model.parameters and column not in stated_ones and column not in mapping:
            warn(
                f"The column '{column}' has the name of a parameter, but is not used. Pass conditions="
                f"{{{column!r}: {column!r}}}, or columns={{{column!r}: None}} to leave it out."
            )
    for doubt in dict.fromkeys(splitter.converter.doubts):
        warn(doubt)
    return datasets


def _label(value: Any) -> str:
    """Subject 3 is read as the number 3.0."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def _well(label: Any) -> str:
    """A01 is the well A1."""
    return re.sub(r"^([A-Za-z]{1,2}) ?0?(\d+)$", r"\1\2", _label(label))


class _Splitter:
    """A table with its table of subjects, from which each subject's rows and settings are taken."""

    def __init__(
        self,
        model: Model,
        table: pd.DataFrame,
        subjects: pd.DataFrame | None,
        keys: list[str],
        time: Any,
        stated: dict,
    ) -> None:
        self._model, self._table, self._subjects, self._stated = model, table, subjects, stated
        self._keys, self._time = keys, time and self.column(time)
        self.converter, self._conversions = Converter(), dict[tuple[Any, str], Conversion]()
        texts = table.select_dtypes(exclude="number")
        self.known = {
            *table,
            *(() if subjects is None else subjects),
            *(v for c in texts for v in texts[c].dropna().unique()),
        }
        self.descriptions: set[Any] = set()
        self._rows_of_subjects: dict[str, int] = {}
        if subjects is not None:
            labels = self._labels(subjects, "table of subjects")
            if twice := labels[labels.duplicated()].tolist():
                raise DataError(f"The table of subjects has {twice[0]} twice.")
            self._rows_of_subjects = {label: row for row, label in enumerate(labels)}

    def column(self, name: Any) -> Any:
        """A column of either table, by its name or its heading."""
        tables = [table for table in (self._table, self._subjects) if table is not None]
        known = {
            heading: own
            for table in tables
            for own, heading in table.attrs.get("headings", {}).items()
            if own in table
        }
        known |= {own: own for table in tables for own in table}
        if not isinstance(name, str) or name not in known:
            raise DataError(f"The table has no column {name!r}. {suggestion(str(name), map(str, known))}")
        return known[name]

    def _labels(self, table: pd.DataFrame, what: str) -> pd.Series:
        if not self._keys:
            raise DataError(
                f"Say which column of the {what} holds the subjects, with by=. "
                "For a column for each well, give output=."
            )
        for key in self._keys:
            if key not in table:
                raise DataError(f"The {what} has no column {key!r}. {suggestion(str(key), map(str, table))}")
        blank = table[self._keys].isna().any(axis=1) & table.notna().any(axis=1)
        if blank.any():
            column = f"table[{self._keys[0]!r}]"
            raise DataError(
                f"Row {blank.idxmax()} of the {what} has nothing in {listing(self._keys)}. If a label stands only in "
                f"the first row of each subject, fill the others with {column} = {column}.ffill()."
            )
        return (
            table[self._keys].dropna().map(_label).agg(" ".join, axis=1)
            if self._keys[1:]
            else table[self._keys[0]].dropna().map(_label)
        )

    def groups(self) -> Iterator[tuple[str, pd.DataFrame]]:
        table = self._table.dropna(how="all")
        labels = self._labels(table, "table").to_numpy()
        groups = table.groupby(labels, sort=False)
        if groups.ngroups > MOST_GROUPS:
            raise DataError(
                f"{listing(self._keys)} has {groups.ngroups:,} labels, and the limit is {MOST_GROUPS:,}."
            )
        constant = (groups.nunique() <= 1).all() if groups.size().min() > 1 else pd.Series(dtype=bool)
        self.descriptions = {
            name
            for name in constant.index[constant]
            if name != self._time
            and not _may_be_measured(self._model, name)
            and (pd.api.types.is_numeric_dtype(table[name]) or folded(name) not in LONG_LABELS)
            and not any(map(NameMatcher(self._model), table[name].dropna().unique()[:100]))
        }
        return iter(groups)

    def wells(self, outputs: list[str], mapping: dict[Any, str | None]) -> Iterator[tuple[str, pd.DataFrame]]:
        if len(outputs) > 1 or self._time is None:
            raise ExperimentError("output= takes one output of a dynamic model.")
        numeric = self._table.select_dtypes("number")
        names = [
            c
            for c in numeric
            if c != self._time and mapping.get(c, "") is not None and not str(c).endswith("_below")
        ]
        if self._subjects is not None:
            listed = {_well(label): row for label, row in self._rows_of_subjects.items()}
            self._rows_of_subjects = {
                _label(name): listed[_well(name)] for name in names if _well(name) in listed
            }
            for label in listed.keys() - set(map(_well, names)):
                raise DataError(f"The table has no column for {label}. {suggestion(label, map(str, names))}")
            names = [name for name in names if _label(name) in self._rows_of_subjects]
        elif len(wells := [name for name in names if WELL.fullmatch(str(name))]) > len(names) / 2:
            names = wells  # and not the temperature or the number of the cycle
        for name in names:
            parts = {name: outputs[0], f"{name}_below": f"{outputs[0]}_below"}
            rows = self._table[[self._time, *(own for own in parts if own in self._table)]]
            if rows.iloc[:, 1:].notna().any(axis=None):
                rows = rows.rename(columns=parts)
                # Or the wells that are left out would pass for columns that were renamed.
                for key in rows.attrs.keys() & {"units", "marks"}:
                    held = rows.attrs[key].items()
                    rows.attrs[key] = {
                        parts.get(own, own): text for own, text in held if own in (self._time, *parts)
                    }
                yield _label(name), rows

    def on_own_clock(self, rows: pd.DataFrame, moment: str | None) -> pd.DataFrame:
        """Batches that were run on different days each count from their own start."""
        attrs = rows.attrs
        if "start" not in attrs or self._time != "time":
            if moment is not None:
                raise DataError(
                    "start= is for a file with timestamps, and this table's time is elapsed time already."
                )
            return rows
        if moment is None and not attrs.get("assumed_start"):
            return rows
        size = SECONDS[attrs["units"]["time"]]
        seconds, text = seconds_after(attrs["start"], float(rows["time"].min()) * size, moment)
        rows = with_column(rows, "time", rows["time"] - seconds / size)
        rows.attrs |= {"start": text, "assumed_start": moment is None}
        return rows

    def with_subject(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows, with the columns that the table of subjects has for them."""
        if self._subjects is None:
            return rows
        if name not in self._rows_of_subjects:
            raise DataError(f"The table of subjects has no row for {name}.")
        own = self._subjects.iloc[self._rows_of_subjects[name]]
        return rows.assign(**{str(column): value for column, value in own.items() if column not in rows})

    def _values(self, rows: pd.DataFrame, column: Any, name: str, *, added: bool = False) -> np.ndarray:
        """A column in the model's unit of `name`."""
        if (column, name) not in self._conversions:
            table = self._table if column in self._table or self._subjects is None else self._subjects
            unit = column_unit(table, column, self._stated)
            own = next(iter(self._model.resolve_names(name)), name) if name != "time" else name
            self._conversions[column, name] = self.converter(column, unit, name, self._model.units.get(own))
        change, values = self._conversions[column, name], numbers(rows[column], column)
        return change.difference(values) if added else change(values)

    def _single(self, subject: str, rows: pd.DataFrame, column: Any, name: str) -> float:
        values = self._values(rows, column, name)
        if len(found := np.unique(values[~np.isnan(values)])) != 1:
            advice = " For a value that changes, use inputs= or doses=." * bool(len(found))
            raise DataError(
                f"The subject {subject} has {len(found) or 'no'} values in the column '{column}', "
                f"and {name} needs one.{advice}"
            )
        return float(found[0])

    def _doses(
        self, subject: str, rows: pd.DataFrame, column: Any, state: str, when: Any, length: float
    ) -> list[Pulse]:
        amounts = np.nan_to_num(self._values(rows, column, state, added=True))
        if when is None and len(rows) > 1 and amounts[0] and (amounts == amounts[0]).all():
            raise DataError(
                f"Every row of {subject} has the same '{column}', which may be one dose or one in each row. Pass "
                f"dose_time={self._model.dae.start or 0:g} for one at the start, or "
                f"dose_time={self._time!r} for one in each row."
            )
        if when is None or isinstance(when, str):
            times = self._values(rows, when or self._time, "time")
        else:
            times = np.full(len(rows), finite(when, "dose_time"))
        if when is None:
            times = _after_troughs(times, amounts, length)
        given = list(zip(times[amounts != 0].tolist(), amounts[amounts != 0].tolist()))
        given = [(time, amount) for time, amount in given if time != np.inf]
        if any(np.isnan(time) for time, _ in given):
            raise DataError(f"{subject} has a dose in the column '{column}' without a time.")
        # A long table repeats the dose beside each output that is measured at its time.
        return [Pulse(state, amount=amount, time=time) for time, amount in dict.fromkeys(given)]

    def _input(self, subject: str, rows: pd.DataFrame, column: Any, name: str) -> float | Steps:
        if self._time is None or rows[column].nunique() <= 1:
            return self._single(subject, rows, column, name)
        units = {key: unit for key, unit in self._stated.items() if key in (column, self._time)}
        rows = rows.sort_values(self._time, kind="stable")
        rows.attrs.pop("assumed_start", None)  # the subject's dataset warns of that
        profile = Steps.from_table(rows, column, time=self._time, units=units)
        return in_model_units(self._model, self._model.resolve_inputs(name)[0], profile, self.converter)

    def experiment(
        self,
        subject: str,
        rows: pd.DataFrame,
        shared: Experiment,
        wanted: dict[str, dict[str, Any]],
        when: Any,
    ) -> Experiment:
        rows = self.with_subject(subject, rows)
        tables: dict[str, Any] = {
            kind: {**getattr(shared, kind)}
            | {name: read(subject, rows, column, name) for name, column in wanted[kind].items()}
            for kind, read in (
                ("initial", self._single),
                ("conditions", self._single),
                ("inputs", self._input),
            )
        }
        doses = [
            dose
            for state, column in wanted["doses"].items()
            for dose in self._doses(subject, rows, column, state, when, span(shared.duration or 0.0)[1])
        ]
        return replace(shared, **tables, pulses=[*shared.pulses, *doses], name=subject)


def _after_troughs(times: np.ndarray, amounts: np.ndarray, length: float) -> np.ndarray:
    """A dose whose row is the last of several at its time follows their samples. After the very last, it is never given."""
    last = np.nanmax(times)
    follows = (np.diff(times, prepend=np.nan) == 0) & (np.diff(times, append=np.nan) != 0)
    follows &= np.append(False, amounts[:-1] == 0)
    return np.where(follows, np.where(times < last, just_after(times, max(length, last)), np.inf), times)


def _may_be_measured(model: Model, column: Any) -> bool:
    """Whether the column is an output, or its standard deviation or limit, or that of a long table."""
    name = str(column)
    is_companion = name.lower().endswith(("sd", "std", "stdev", "sigma", "below", "value"))
    return is_companion or NameMatcher(model)(name) is not None
