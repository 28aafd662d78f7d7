"""The datasets in the file of a filled run sheet."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.data.table import read_table
from pyomoed.data.workbook import sheet_titles
from pyomoed.errors import DataError, listing, warn
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.observations.filled_sheet import (
    experiment_on,
    is_sheet,
    reconciled,
    results_on,
    withdrawals_on,
)
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.sheets.run_sheet import AS_USUAL, MEASURED
from pyomoed.experiment.sheets.sheet_files import labels_on, tab_titles
from pyomoed.experiment.withdrawals import with_withdrawals
from pyomoed.storage.files import as_path
from pyomoed.typing import FilePath
from pyomoed.units.tables import source_of


def _check_overview(overview: pd.DataFrame, rows: pd.DataFrame, blank: pd.DataFrame, label: str) -> None:
    """The tab of all experiments is not read, so it must hold no correction that an experiment's own tab lacks."""

    def contents(table: pd.DataFrame) -> set[tuple]:
        cells = (
            table.reindex(columns=["time", "action", "name", "value"])
            .astype(object)
            .fillna("")
            .itertuples(index=False)
        )
        return {
            tuple(f"{cell:.9g}" if isinstance(cell, float) else cell.lstrip("'") for cell in row)
            for row in cells
        }

    own = (
        overview[overview["experiment"].isin(rows["experiment"])]
        if "experiment" in overview
        else overview[:0]
    )
    for time, action, name, _ in contents(own) - contents(blank) - contents(rows):
        raise DataError(
            f"The tab 'all' was changed in the row '{action} {name}'{f' at {time}' * bool(time)} of {label}. Only each "
            "experiment's own tab is read, so make the change there too."
        )


def _parts(
    path: FilePath, options: dict[str, Any], blank: pd.DataFrame
) -> Iterator[tuple[int, pd.DataFrame]]:
    """The position of each experiment in the file, with its rows."""
    labels, titles = labels_on(blank), sheet_titles(as_path(path, "The filled sheet"))
    tabs = [title for title in tab_titles(blank) if title in titles and "sheet" not in options]
    overview = read_table(path, sheet="all", **options) if tabs and "all" in titles else None
    for own_options in [options | {"sheet": title} for title in tabs] or [options]:
        table = read_table(path, **own_options)
        if not is_sheet(table):
            raise DataError(
                f"{os.fspath(path)} is no run sheet: it lacks the columns action, name and value."
            )
        if not labels:
            yield 0, table
            continue
        if "experiment" not in table or table["experiment"].isna().any():
            raise DataError(
                f"In {os.fspath(path)}, each row needs its experiment in the column 'experiment'."
            )
        for label, rows in table.groupby("experiment", sort=False):
            text = f"{label:.15g}" if isinstance(label, float) else str(label)
            if (own := next((own for own in (text, text.removeprefix("'")) if own in labels), None)) is None:
                raise DataError(
                    f"{os.fspath(path)} has the experiment {text}, and the design has {listing(labels)}."
                )
            if overview is not None:
                _check_overview(overview, rows, blank[blank["experiment"].astype(str) == own], own)
            yield labels.index(own), rows


def datasets_on(
    path: FilePath,
    options: dict[str, Any],
    blank: pd.DataFrame,
    units: Mapping[str, str],
    planned: Sequence[Experiment],
) -> list[Dataset]:
    """`blank` is the sheet as it was written, for the `planned` experiments."""
    starts = blank[(blank["action"] == "start with") & (blank["note"] == AS_USUAL)]
    usual, labels = dict(zip(starts["name"], starts["value"])), labels_on(blank)
    datasets, empty = [], []
    for position, rows in sorted(_parts(path, options, blank), key=lambda part: part[0]):
        if labels and rows.filter(regex=f"^{MEASURED} ").isna().all(axis=None):
            empty.append(labels[position])
            continue
        try:
            times = blank["time"].unique() if "time" in blank else np.zeros(1)
            rows = reconciled(rows, times)
            experiment, table = experiment_on(rows, units, usual, planned[position]), results_on(rows, {})
            experiment = with_withdrawals(experiment, withdrawals_on(rows, units), float(times.min()))
        except DataError as error:
            raise DataError(f"{source_of(rows)}: {error}") from None
        table.attrs["source"] = source_of(rows)
        name = labels[position] if labels else None
        experiment = replace(experiment, name=name) if experiment.name and name else experiment
        datasets.append(Dataset(table.reset_index(drop=True), experiment, name=name))
    if not datasets:
        raise DataError(
            f"{os.fspath(path)} has no results. Write them into its columns '{MEASURED} ...'. In a workbook of "
            "several experiments, each has those on a tab of its own."
        )
    if empty:
        warn(f"{os.fspath(path)} has no results for the experiment {listing(empty)}.")
    return datasets
