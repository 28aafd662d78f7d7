"""Tests of whether residuals are independent.

A run is a sequence of residuals with the same sign. With n signs and q = 2 (positive signs) (negative signs),
independent errors give 1 + q / n runs on average, with the variance q (q - n) / (n^2 (n - 1)) (Wald and Wolfowitz
1940). For autocorrelated residuals, see Dochain and Vanrolleghem (2001), section 6.4.2.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from pyomoed.errors import listing

NORMAL_95 = 1.96  # standard deviations that hold 95 % of a normal distribution
# Every printed fit tests its residuals, so a note needs strong evidence, and an effect that matters for the errors.
_BY_CHANCE, _NOTABLE_CORRELATION, _NOTABLE_RATIO = 1e-3, 0.2, 2.0
NO_NOISE = 1e-7  # of the largest value; smaller residuals are the error of the simulation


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


def notes_on_residuals(residuals: pd.DataFrame, pooled: bool) -> list[str]:
    """What speaks against the errors that a fit assumed. `pooled` says that all outputs share one estimated variance."""
    seen = residuals[~residuals["censored"]]
    # Rounding error is smooth, and no noise.
    seen = seen if (seen["residual"].abs() > NO_NOISE * seen["measured"].abs().max()).any() else seen[:0]
    return _on_autocorrelation(seen) + (_on_pooling(seen) if pooled else [])


def _on_autocorrelation(seen: pd.DataFrame) -> list[str]:
    """The correlation of each residual with the next of its output, over all datasets."""
    following = seen.groupby(["dataset", "output"], sort=False)["weighted"].shift(-1)
    pairs = pd.DataFrame({"product": seen["weighted"] * following, "pairs": following.notna()})
    pairs["square"] = (seen["weighted"] ** 2 + following**2) / 2
    sums = pairs.groupby(seen["output"], sort=False).sum().astype(float)
    sums = sums[sums["square"] > 0]
    correlations = sums["product"] / sums["square"]
    chances = ndtr(
        -np.arctanh(correlations.clip(-0.999999, 0.999999)) * np.sqrt(np.maximum(sums["pairs"] - 1, 0))
    )
    found = correlations[(chances * len(sums) < _BY_CHANCE) & (correlations > _NOTABLE_CORRELATION)]
    if found.empty:
        return []
    worst = min(float(found.max()), 0.99)
    order = "in time" if "time" in seen else "from row to row"
    remedy = "the runs are not independent"
    if "time" in seen:
        gaps = seen[seen["output"] == found.idxmax()].groupby("dataset")["time"].diff()
        guess = gaps[gaps > 0].median() / -math.log(worst)
        remedy = (
            "the replicates are not independent"
            if math.isnan(guess)
            else (
                f"the errors drift. Then give the Noise a correlation_time, of {guess:.2g} to begin with, and estimate it "
                "with variance='parts'"
            )
        )
    return [
        f"The residuals of {listing(found.index)} are autocorrelated {order} ({worst:.2f} between neighbours), so the "
        f"true errors may be {math.sqrt((1 + worst) / (1 - worst)):.2g} times those shown. Either the model misses "
        f"something, or {remedy}."
    ]


def _on_pooling(seen: pd.DataFrame) -> list[str]:
    """Bartlett's (1937) test of whether the outputs have one variance."""
    left = 1 - seen["leverage"] if "leverage" in seen else pd.Series(1.0, seen.index)
    sums = pd.DataFrame({"squares": seen["weighted"] ** 2, "freedom": left}).groupby(seen["output"]).sum()
    sums = sums[sums["freedom"] >= 1]
    if len(sums) < 2 or not sums["squares"].any():
        return []
    freedom, total = sums["freedom"], sums["freedom"].sum()
    variances = np.maximum(sums["squares"] / freedom, 1e-300)
    statistic = total * math.log(sums["squares"].sum() / total) - freedom @ np.log(variances)
    statistic /= 1 + ((1 / freedom).sum() - 1 / total) / (3 * (len(sums) - 1))
    ratio = math.sqrt(variances.max()) / math.sqrt(variances.min())
    if chdtrc(len(sums) - 1, statistic) >= _BY_CHANCE or ratio < _NOTABLE_RATIO:
        return []
    return [
        f"One variance was estimated for all outputs, but the residuals of {variances.idxmax()} are {ratio:.3g} times "
        f"those of {variances.idxmin()}, so the errors are wrong. Use variance='each', or state each output's noise."
    ]
