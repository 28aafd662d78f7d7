"""The noise in a quiet stretch of data (Dochain and Vanrolleghem 2001, section 6.4.3).

A correlation time and an independent share are found by restricted maximum likelihood, as in a fit.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pyomoed.errors import DataError, finite, listing, warn
from pyomoed.estimation.marginal_solution import diagnosis
from pyomoed.estimation.objective.components import Search
from pyomoed.estimation.objective.error_components import in_time
from pyomoed.estimation.observations.columns import NameMatcher, folded
from pyomoed.estimation.residuals import autocorrelation
from pyomoed.experiment.correlation import Drift, TimeOrder
from pyomoed.experiment.noise import Noise
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.units.conversion import with_unit
from pyomoed.units.tables import Converter, column_unit, numbers, time_column_of

# A drift must lower the deviance by this much. Independent errors do that in fewer than one of 200 records.
_EVIDENT = 9.0
_CLOCK = re.compile(r"t|time([(\[].*[)\]]|_?(s|sec|min|h|hr|hours?|d|days?))?")


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredNoise(Result):
    """The size and the correlation of measurement errors, as `measure_noise` found them.

    `noise` can be given to a `Dataset`, and `correlation` to a `Measurement` of the same outputs. `noise` takes the
    errors as independent in time. `drifting_noise` has the correlation time of each column that shows one, and the `notes`
    say where the record is too short for that.
    """

    covariance: pd.DataFrame
    autocorrelation: pd.Series
    rows: int
    units: dict[str, str] = field(default_factory=dict)
    drifting_noise: dict[str, Noise] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def noise(self) -> dict[str, Noise]:
        """A `Noise` for each column, with errors that are independent in time."""
        return {name: Noise(absolute=math.sqrt(self.covariance.loc[name, name])) for name in self.covariance}

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation between the columns' errors."""
        sizes = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(sizes, sizes)

    @property
    def correlation_time(self) -> pd.Series:
        """Of each column, or 0 where the errors seem independent."""
        return pd.Series(
            {name: noise.correlation_time for name, noise in self.drifting_noise.items()}, dtype=float
        )

    def sections(self) -> list[Section]:
        sizes = np.sqrt(np.diag(self.covariance))
        table = pd.DataFrame({"std. deviation": sizes, "autocorrelation": self.autocorrelation})
        rows = {
            name: (own.absolute, own.correlation_time, own.independent)
            for name, own in self.drifting_noise.items()
            if own.correlation_time
        }
        headings = [
            "std. deviation",
            with_unit("time", self.units).replace("time", "correlation time", 1),
            "independent share",
        ]
        drifts = pd.DataFrame(list(rows.values()), list(rows), headings)
        headline = f"Noise in {self.rows} quiet rows"
        return [
            headline,
            Table("Each column", table, units=self.units),
            Table("Correlation", self.correlation),
            *[Table("With their drift, as in drifting_noise", drifts, units=self.units)] * bool(len(drifts)),
            *self.notes,
        ]


_STATE_IT = "the table after table.attrs['units'][{column!r}] = {unit!r}"


def _drifting(
    name: str, times: np.ndarray, basis: np.ndarray, errors: np.ndarray
) -> tuple[Noise | None, str | None]:
    """The noise of one column if it is evidently correlated in time, and why that is in doubt if it is."""
    order, freedom = TimeOrder.of(np.zeros(len(times)), times), len(times) - basis.shape[1]
    if not (np.ptp(times) and errors.any()) or freedom < 3:
        return None, None
    columns = np.column_stack([basis / np.linalg.norm(basis, axis=0), errors])

    def fitted(values: np.ndarray) -> tuple[float, float]:
        """The deviance and the standard deviation."""
        drift = Drift(order, *values)
        rows = drift.whiten(columns)
        *pivots, left = np.linalg.cholesky(rows.T @ rows).diagonal()
        half = freedom * math.log(left) + np.log(pivots).sum() - np.log(drift.diagonal(len(times))).sum()
        return 2 * half, left / math.sqrt(freedom)

    time, share = items = in_time(name, order.rows, order, (1.0, 0.5))
    starts = itertools.product(np.geomspace(time.gap, np.ptp(times), 7), (0.02, 0.5, 0.9))
    start = min(map(np.array, starts), key=lambda own: fitted(own)[0])
    search = Search(
        items, np.array([0.0, min(time.gap / start[0], 1.0)]), lambda own: fitted(own)[0], start
    ).run()
    (deviance, size), (correlation_time, independent) = fitted(search.values), search.values.tolist()
    if deviance > fitted(np.array([time.lower, share.upper]))[0] - _EVIDENT:
        return None, None
    doubt = search.covariance()[0, 0] if search.free[0] and search.converged else np.nan
    noise = Noise(absolute=size, correlation_time=correlation_time, independent=independent)
    return noise, diagnosis(time, correlation_time, doubt, search.intervals(0.95)[1, 0], False)


def read_columns(
    table: pd.DataFrame,
    columns: str | Iterable[str] | None,
    between: tuple[float, float] | None,
    model: Model | None,
) -> tuple[list[str], np.ndarray, dict[str, str], bool]:
    """The columns' names, the complete rows in order with their times first, the units, and whether there is a time."""
    table = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"Expected a DataFrame, not {type(table).__name__}. For a file, use read_table(path)."
        )
    table = table.reset_index() if folded(table.index.name) == "time" else table
    clock = next((name for name in table if _CLOCK.fullmatch(folded(name))), time_column_of(table))
    if clock is None and between is not None:
        raise DataError("between= needs a column named time.")
    times = np.arange(len(table), dtype=float) if clock is None else numbers(table[clock], clock)
    if columns is None:
        columns = [name for name in table.select_dtypes("number") if name != clock]
    names = [columns] if isinstance(columns, str) else list(columns)
    if missing := [name for name in names if name not in table]:
        raise DataError(f"The table has no column {listing(missing)}.")
    converter, units, readings = Converter(_STATE_IT), dict[str, str](), []
    for name in names:
        unit, output = column_unit(table, name, {}), model and NameMatcher(model)(name)
        wanted = model.units.get(output) if model and output else None
        readings.append(converter(name, unit, str(output), wanted)(numbers(table[name], name)))
        units |= (
            {name: text}
            if (text := wanted or (unit and unit.holds and not unit.is_guess and unit.text))
            else {}
        )
    own_times = times
    if clock is not None:
        unit, wanted = column_unit(table, clock, {}), model.time_unit if model else None
        own_times = converter(clock, unit, "time", wanted)(times)
        units |= (
            {"time": text}
            if (text := wanted or (unit and unit.holds and not unit.is_guess and unit.text))
            else {}
        )
    for doubt in converter.doubts:
        warn(doubt)
    data = np.column_stack([own_times, *readings])
    inside = np.isfinite(data).all(axis=1)
    if between is not None:
        if not isinstance(between, (tuple, list, np.ndarray)) or len(between) != 2:
            raise DataError(f"between must be (first, last), with None for an open end, not {between!r}.")
        first, last = (
            open_end if end in (None, open_end) else finite(end, "Each end of between")
            for end, open_end in zip(between, (-np.inf, np.inf))
        )
        if first > last:
            raise DataError(f"between=({first:g}, {last:g}) has its ends in the wrong order.")
        inside &= (first <= times) & (times <= last)
    data = data[inside][np.argsort(times[inside], kind="stable")]
    return names, data, units, clock is not None


def measure_noise(
    table: pd.DataFrame,
    columns: str | Iterable[str] | None = None,
    *,
    between: tuple[float, float] | None = None,
    detrend: bool = True,
    model: Model | None = None,
) -> MeasuredNoise:
    """Estimate the covariance of measurement errors from a stretch of data in which nothing happens.

    Parameters
    ----------
    table : DataFrame
        A wide table. Its time is the column `time` or `t`, an index named `time`, or else the number of the row.
    columns : str or list of str, optional
        The columns to examine. By default, all that hold numbers.
    between : (float, float), optional
        The first and last time of the stretch, with None for an open end. By default it is the whole table.
    detrend : bool
        Whether to allow a steady drift, by removing a straight line in place of the mean.
    model : Model, optional
        The model whose units the noise and its correlation time are converted to, as a `Dataset` needs them. By
        default they keep the table's.

    Returns
    -------
    MeasuredNoise
        The errors' covariance, their autocorrelation from one row to the next, and their correlation time.

    Raises
    ------
    DataError
        A column is missing or constant, or the stretch has fewer than four rows.
    """
    names, data, units, has_time = read_columns(table, columns, between, model)
    if len(data) < 4 or not names:
        raise DataError(
            f"The stretch has {len(data)} complete rows of {len(names)} columns; noise needs at least 4 rows."
        )
    basis = np.vander(data[:, 0] - data[:, 0].mean(), 1 + detrend)
    errors = data[:, 1:] - basis @ np.linalg.lstsq(basis, data[:, 1:])[0]
    if flat := [name for name, column in zip(names, data[:, 1:].T) if np.ptp(column) == 0]:
        raise DataError(f"{listing(flat)} does not vary in this stretch. Leave it out with columns=.")
    covariance = pd.DataFrame(errors.T @ errors / (len(data) - 1 - detrend), names, names)
    at_lag_one = pd.Series([autocorrelation(column, 1)[1] for column in errors.T], names)
    plain = MeasuredNoise(covariance, at_lag_one, len(data), units)
    found = {name: _drifting(name, data[:, 0], basis, column) for name, column in zip(names, errors.T)}
    notes = [note for _, note in found.values() if note]
    if not has_time and any(noise for noise, _ in found.values()):
        notes.append("The table has no time, so a correlation time is in rows.")
    drifting = {name: noise or plain.noise[name] for name, (noise, _) in found.items()}
    return replace(plain, drifting_noise=drifting, notes=tuple(notes))
