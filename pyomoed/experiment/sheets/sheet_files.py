"""A run sheet as it goes to the bench: with clock times and columns for the results, printed or in a file."""

from __future__ import annotations

import contextlib
import csv
import datetime as dt
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, listing, suggestion, warn
from pyomoed.experiment.sheets.run_sheet import AS_USUAL, FOLLOWS, MEASURED
from pyomoed.presentation import Section, Table, is_workbook, write_table, write_workbook
from pyomoed.storage.files import as_path, read_bytes, spare_name, write_bytes
from pyomoed.typing import FilePath, Moment
from pyomoed.units.conversion import NO_DIMENSION, conversion

_MOST_USUAL = 6  # settings that are as in the model, in a printed sheet
_MOST_REPEATS = 4  # evenly spaced samples that are printed one by one
_MOST_ROWS = 60
_MOST_RESULTS = 1000  # columns


def _moment(start: Any) -> dt.datetime:
    if isinstance(start, dt.datetime):
        return start
    try:
        return dt.datetime.fromisoformat(start.strip())
    except (AttributeError, ValueError):
        raise ExperimentError(
            f"start must be a date and a time, such as '2025-03-14 08:00', not {start!r}."
        ) from None


def _clock(sheet: pd.DataFrame, start: Any, units: Mapping[str, str]) -> list[str]:
    """The clock time of each row: to the minute, or to the second in a short run or where rows are that close."""
    if "time" not in sheet:
        raise ExperimentError("The runs of a static model have no times, so the sheet takes no start.")
    if (to_seconds := conversion(units["time"], "s") if "time" in units else None) is None:
        raise ExperimentError(
            "Clock times need the unit of the model's time. Give Model a time_unit, such as 'h'."
        )
    seconds, moment = to_seconds(sheet["time"].to_numpy() - sheet["time"].min()), _moment(start)
    is_fine = (np.diff(np.unique(seconds)) < 60).any() or (
        seconds.max() < 7200 and (seconds.round() % 60).any()
    )
    step, form = (1, "%Y-%m-%d %H:%M:%S") if is_fine else (60, "%Y-%m-%d %H:%M")
    # With a time zone, the hours are counted through a change to or from summer time.
    origin = moment.astimezone(dt.UTC) if moment.tzinfo else moment
    moments = (origin + dt.timedelta(seconds=step * round(value / step)) for value in seconds)
    local = [own.astimezone(moment.tzinfo) if moment.tzinfo else own for own in moments]
    return [
        own.strftime(form + " %z" * (len({own.utcoffset() for own in (local[0], local[-1])}) > 1))
        for own in local
    ]


def _is_ours(sheet: pd.DataFrame) -> bool:
    """A `Request` that a script has made may hold any table."""
    return {"action", "name", "value", "note"} <= set(sheet)


def _result_headings(sheet: pd.DataFrame, units: Mapping[str, str]) -> list[str]:
    if not _is_ours(sheet):
        return []
    samples = sheet[sheet["action"] == "sample"].drop_duplicates(["name", "note"])
    counts = dict.fromkeys((name for names in samples["name"] for name in names.split(", ")), 1)
    for count, name in re.findall(r"(\d+) replicates of ([^;\n]+)", "\n".join(samples["note"])):
        counts[name] = max(counts.get(name, 1), min(int(count), _MOST_RESULTS))
    return [
        f"{MEASURED} {name}"
        + f" #{k + 1}" * (k > 0)
        + f" ({units.get(name)})" * (units.get(name, NO_DIMENSION) != NO_DIMENSION)
        for name, count in counts.items()
        for k in range(count)
    ]


def labels_on(sheet: pd.DataFrame) -> list[str]:
    """The experiments on a sheet that has several, in their own order."""
    if "experiment" not in sheet:
        return []
    return [str(label) for label in sheet.attrs.get("experiments") or sheet["experiment"].unique()]


def _rows_of(sheet: pd.DataFrame, experiment: str | int) -> pd.DataFrame:
    labels = labels_on(sheet)
    if not labels and experiment in (0, *sheet.attrs.get("experiments", ())):
        return sheet
    label = (
        labels[experiment] if isinstance(experiment, int) and 0 <= experiment < len(labels) else experiment
    )
    if label not in labels:
        raise ExperimentError(
            f"There is no experiment {experiment!r}. {suggestion(str(experiment), labels or ['0'])}"
        )
    return sheet[sheet["experiment"].astype(str) == label].reset_index(drop=True)


def for_the_bench(
    sheet: pd.DataFrame,
    units: Mapping[str, str],
    experiment: str | int | None = None,
    start: Moment | None = None,
) -> pd.DataFrame:
    """The sheet of one experiment or of all, with clock times if there is a `start`, and empty columns for results."""
    sheet = (sheet if experiment is None else _rows_of(sheet, experiment)).copy()
    if start is not None:
        sheet.insert(sheet.columns.get_loc("action"), "clock", _clock(sheet, start, units))
    return sheet.reindex(columns=[*sheet, *_result_headings(sheet, units)])


def tab_titles(sheet: pd.DataFrame) -> list[str]:
    """A title for each experiment's tab in a workbook, within what spreadsheets allow."""
    titles: list[str] = []
    for number, label in enumerate(labels_on(sheet)):
        title = re.sub(r"[][:*?/\\'\x00-\x1f]", "_", f"experiment {label}" if label.isdecimal() else label)[
            :31
        ]
        is_taken = title.lower() in ("all", "history", *map(str.lower, titles))
        titles.append(f"{title[:24]} ({number})" if is_taken else title)
    return titles


def _holds_results(content: bytes, in_workbook: bool) -> bool:
    """Whether something stands under a heading of results, however the file was saved."""
    tables: list[Any] = []
    with contextlib.suppress(Exception):  # it may be a file of any kind
        if in_workbook:
            tables += pd.read_excel(
                io.BytesIO(content), sheet_name=None, header=None, na_filter=False
            ).values()
        else:
            lines = content.decode(
                "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "latin-1"
            ).splitlines()
            tables += (pd.DataFrame(csv.reader(lines, delimiter=mark)).fillna("") for mark in ",;\t")
    for table in tables:
        for _, cells in table.astype(str).items():
            filled = cells[cells.str.strip() != ""]
            if filled.iloc[:-1].str.strip().str.lower().str.startswith(f"{MEASURED} ").any():
                return True
    return False


def _keep_results(path: Path) -> None:
    """A script that is run again must not erase what the laboratory has written."""
    if path.is_file() and _holds_results(content := read_bytes(path), is_workbook(path)):
        write_bytes(spare := spare_name(path), content)
        warn(f"{path.name} held results, so it was kept as {spare.name} before the empty sheet was written.")


def write_sheet(
    sheet: pd.DataFrame,
    units: Mapping[str, str],
    path: FilePath,
    experiment: str | int | None,
    start: Moment | None,
) -> None:
    """In a workbook, several experiments get a tab each, after one that lists them all and takes no results."""
    whole = for_the_bench(sheet, units, experiment, start)
    _keep_results(as_path(path, "The name of the file"))
    if experiment is not None or not labels_on(sheet) or not is_workbook(path):
        write_table(whole, path)
        return
    tabs = {"all": whole[[name for name in whole if not name.startswith(f"{MEASURED} ")]]}
    tabs |= {title: for_the_bench(sheet, units, k, start) for k, title in enumerate(tab_titles(sheet))}
    write_workbook(tabs, path)


def _shortened(names: str) -> str:
    items = names.split(", ")
    return f"{', '.join(items[:3])} and {len(items) - 3} more" if len(items) > 8 else names


def _without_repeats(sheet: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Samples and withdrawals at even intervals are printed once, at their first time."""
    sheet, repeated = sheet.copy(), sheet[sheet["action"].isin(["sample", "withdraw"])]
    each = repeated.assign(name=repeated["name"].str.split(", ")).explode("name")
    regular: dict[tuple, list[str]] = {}
    for (action, name, note), own in each.groupby(["action", "name", "note"], sort=False):
        times = own["time"].to_numpy()
        interval = (times[-1] - times[0]) / max(len(times) - 1, 1)
        if (
            len(times) > _MOST_REPEATS
            and np.allclose(np.diff(times), interval, 0.01)
            and own["value"].nunique() < 2
        ):
            text = f"then every {interval:.5g}{unit} until {times[-1]:.6g}{unit}"
            regular.setdefault((own.index[0], action, "; ".join(filter(None, [text, note]))), []).append(name)
            each = each[(each["action"] != action) | (each["name"] != name) | (each["note"] != note)]
    first = [
        sheet.loc[[row]].assign(name=", ".join(names), note=note) for (row, _, note), names in regular.items()
    ]
    left = each.groupby(level=0)["name"].agg(", ".join)
    parts = [sheet.drop(repeated.index), *first, sheet.loc[left.index].assign(name=left)]
    return pd.concat([part for part in parts if len(part)]).sort_index(kind="stable")


def _alike(sheet: pd.DataFrame) -> list[tuple[list[str], pd.DataFrame]]:
    """The rows of each experiment with its label. Those with the same rows go together."""
    if "time" not in sheet or not labels_on(sheet):
        return [([], sheet)]
    places, rows = sheet.groupby(sheet["experiment"].astype(str)).indices, sheet.drop(columns="experiment")
    texts = rows.astype(str).to_numpy()
    found: dict[tuple, tuple[list[str], np.ndarray]] = {}
    for label in labels_on(sheet):
        found.setdefault(tuple(map(str, texts[places[label]].flat)), ([], places[label]))[0].append(label)
    return [(labels, rows.iloc[own].reset_index(drop=True)) for labels, own in found.values()]


def printed(sheet: pd.DataFrame) -> list[Section]:
    """A short form of the sheet: one list in order of time for each experiment, or one list of static runs."""
    if not _is_ours(sheet):
        return [Table("What to do", sheet, index=False)]
    is_usual = sheet["note"].isin([AS_USUAL, FOLLOWS])
    many = sheet["name"][is_usual].nunique() > _MOST_USUAL
    sheet, found = sheet[~is_usual] if many else sheet, list[Section]()
    unit = sheet["time unit"].iloc[0] if "time unit" in sheet else ""
    for labels, own in _alike(sheet):
        own = _without_repeats(own, unit and f" {unit}") if "time" in own else own
        own = own.assign(name=[_shortened(name) for name in own["name"]]).drop(
            columns="time unit", errors="ignore"
        )
        own = own[[name for name in own if (own[name].notna() & (own[name] != "")).any()]]
        title = "What to do"
        if len(labels) > 1:
            title += f" in each of {len(labels)} experiments: {listing(labels, 4)}"
        elif labels:
            title += f" in {'experiment ' * labels[0].isdecimal()}{labels[0]}"
        own = own.rename(columns={"time": f"time ({unit})"} if unit else {})
        found.append(Table(title, own, index=False, most=_MOST_ROWS, digits=9))
    return (
        found
        + ["The other inputs and starting values are as in the model. The saved sheet lists them."] * many
    )
