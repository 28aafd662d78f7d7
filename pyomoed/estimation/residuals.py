"""Tests of whether residuals are independent, and the noise in a quiet stretch of data.

A run is a sequence of residuals with the same sign. With n signs and q = 2 (positive signs) (negative signs),
independent errors give 1 + q / n runs on average, with the variance q (q - n) / (n^2 (n - 1)) (Wald and Wolfowitz
1940). For autocorrelated residuals and for measuring the noise, see Dochain and Vanrolleghem (2001), sections 6.4.2
and 6.4.3.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pyomoed.errors import DataError, listing
from pyomoed.estimation.observations.columns import folded, numbers
from pyomoed.experiment.measurements import Noise
from pyomoed.presentation import Result, Section, Table

NORMAL_95 = 1.96  # standard deviations that hold 95 % of a normal distribution


def autocorrelation(series: np.ndarray, lags: int) -> np.ndarray:
    """The sample autocorrelation at the lags 0 to `lags`."""
    centred = series - series.mean()
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(series))) ** 2)[: lags + 1]
    return products / products[0] if products[0] > 0 else np.eye(1, len(products))[0]


def _independence_tests(series: np.ndarray) -> dict[str, float]:
    """The runs test and the autocorrelation of one output's residuals."""
    signs = np.sign(series[series != 0])
    count, pairs = len(signs), 2 * (signs > 0).sum() * (signs < 0).sum()
    runs, expected = 1 + int((signs[1:] != signs[:-1]).sum()), 1 + pairs / max(count, 1)
    variance = pairs * (pairs - count) / max(count**2 * (count - 1), 1)
    if variance > 0:
        p_value = 2 * ndtr(-abs(runs - expected) / math.sqrt(variance))
    else:  # with all signs equal there is no spread, and the chance of that is known directly
        p_value = 1.0 if pairs else min(1.0, 2.0 ** (1 - count))
    correlations = autocorrelation(series, len(series) - 1)
    quiet = np.flatnonzero(np.abs(correlations) < NORMAL_95 / math.sqrt(len(series)))
    return {
        "values": len(series),
        "runs": runs,
        "expected runs": expected,
        "runs p_value": float(p_value),
        "autocorrelation": float(correlations[1]) if len(series) > 1 else 0.0,
        "keep every": max(1, int(quiet[0]) if len(quiet) else len(series)),
    }


def residual_tests(residuals: pd.DataFrame) -> pd.DataFrame:
    groups = residuals[~residuals["censored"]].groupby(["dataset", "output"], sort=False)["weighted"]
    index = pd.MultiIndex.from_tuples([key for key, _ in groups], names=["dataset", "output"])
    table = pd.DataFrame([_independence_tests(series.to_numpy()) for _, series in groups], index)
    return table.droplevel(0) if residuals["dataset"].nunique() == 1 else table


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredNoise(Result):
    """The size and the correlation of measurement errors, as `measure_noise` found them.

    `noise` can be given to a `Dataset`, and `correlation` to a `Measurement` of the same outputs.
    """

    covariance: pd.DataFrame
    autocorrelation: pd.Series
    rows: int

    @property
    def noise(self) -> dict[str, Noise]:
        return {name: Noise(absolute=math.sqrt(self.covariance.loc[name, name])) for name in self.covariance}

    @property
    def correlation(self) -> pd.DataFrame:
        sizes = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(sizes, sizes)

    def sections(self) -> list[Section]:
        sizes = np.sqrt(np.diag(self.covariance))
        table = pd.DataFrame({"std. deviation": sizes, "autocorrelation": self.autocorrelation})
        headline = f"Noise in {self.rows} quiet rows"
        return [headline, Table("Each column", table), Table("Correlation", self.correlation)]


def measure_noise(
    table: pd.DataFrame,
    columns: str | Iterable[str] | None = None,
    *,
    between: tuple[float, float] | None = None,
    detrend: bool = True,
) -> MeasuredNoise:
    """Estimate the covariance of measurement errors from a stretch of data in which nothing happens.

    Parameters
    ----------
    table : DataFrame
        A wide table. Its time is the column `time` or `t`, an index named `time`, or else the number of the row.
    columns : str or list of str, optional
        The columns to examine. By default, all that hold numbers.
    between : (float, float), optional
        The first and last time of the stretch. By default it is the whole table.
    detrend : bool
        Whether to allow a steady drift, by removing a straight line in place of the mean.

    Returns
    -------
    MeasuredNoise
        The errors' covariance, and their autocorrelation from one row to the next.
    """
    table = table.reset_index() if folded(table.index.name) == "time" else table
    clock = next((name for name in table if folded(name) in ("time", "t")), None)
    if clock is None and between is not None:
        raise DataError("between= needs a column named time.")
    times = np.arange(len(table), dtype=float) if clock is None else numbers(table[clock], clock)
    if columns is None:
        columns = [name for name in table.select_dtypes("number") if name != clock]
    names = [columns] if isinstance(columns, str) else list(columns)
    if missing := [name for name in names if name not in table]:
        raise DataError(f"The table has no column {listing(missing)}.")
    data = np.column_stack([times, *(numbers(table[name], name) for name in names)])
    inside = np.isfinite(data).all(axis=1)
    if between is not None:
        inside &= (between[0] <= times) & (times <= between[1])
    data = data[inside][np.argsort(times[inside], kind="stable")]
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
    return MeasuredNoise(covariance, at_lag_one, len(data))
