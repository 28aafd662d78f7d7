"""Comparing fits to the same data.

The F test rests on L, twice the logarithm of the ratio of the two likelihoods, priors included. For q further
parameters, n values and d degrees of freedom left:

    known noise           F = (L / q) / (chi-square / d)
    one estimated factor  F = (d / q) (exp(L / n) - 1)

Both are the usual F of least squares. Where outputs have estimated noises of their own, each counts by the share of q
that its values take up: d is combined as by Satterthwaite (1946), and L / n by Bartlett's (1937) correction.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from pyomoed.errors import ExperimentError
from pyomoed.estimation.fit import ON_BOUND, Fit, Test, chi_square_of

_SAME_DATA = 1e-12  # values that differ by less have only been rounded
_SIGNIFICANT = 0.05  # the customary level, which the verdict of the F test names
_MANY = 1e9  # degrees of freedom that stand for a known noise
_NO_GAIN = 0.1  # further parameters with less leverage than this in all act on the noise


def _check_same_data(fits: Mapping[str, Fit]) -> None:
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ExperimentError("Give at least two fits.")
    first, *others = (np.sort(fit.residuals["measured"].to_numpy()) for fit in fits.values())
    if any(
        len(other) != len(first) or not np.allclose(other, first, rtol=_SAME_DATA, atol=0) for other in others
    ):
        raise ExperimentError("Fits can be compared only on the same data.")


def compare_fits(fits: Mapping[str, Fit] | Iterable[Fit]) -> pd.DataFrame:
    """Rank fits to the same data by their information criteria.

    Parameters
    ----------
    fits : dict or list of Fit
        At least two least-squares fits. The keys of a dict name the rows.

    Returns
    -------
    DataFrame
        The AIC, BIC and Akaike weight of each fit, with the best AIC first.

    Raises
    ------
    ExperimentError
        The fits are not to the same data, or not by least squares.
    """
    named: dict[Any, Fit] = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    _check_same_data(named)
    rows = {
        name: {"parameters": fit.estimated_count, "objective": fit.objective, "AIC": fit.aic, "BIC": fit.bic}
        for name, fit in named.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("AIC")
    weights = np.exp((table["AIC"].min() - table["AIC"]) / 2)
    return table.assign(weight=weights / weights.sum())


def f_test(smaller: Fit, larger: Fit) -> Test:
    """Test whether further parameters improve a least-squares fit beyond chance.

    Parameters
    ----------
    smaller : Fit
        The fit of the simpler model.
    larger : Fit
        The fit, to the same data, of a model that contains the simpler one as a special case. It must have the same
        `variance` and the same prior.

    Returns
    -------
    Test
        The F statistic, its p-value and a verdict.

    Raises
    ------
    ExperimentError
        The fits are not nested least-squares fits to the same data, with the same `variance` and prior.
    """
    _check_same_data({"smaller": smaller, "larger": larger})
    extra = _free_count(larger) - _free_count(smaller)
    left: float = larger.degrees_of_freedom
    if extra < 1 or left < 1 or {smaller.loss, larger.loss} != {"squares"}:
        raise ExperimentError(
            "The F test needs two least-squares fits, the second with more parameters but fewer than values."
        )
    if smaller.components is not None or larger.components is not None:
        raise ExperimentError(
            "The F test cannot allow for a variation or an estimated correlation time. Use the larger fit's t_test, "
            "or compare_fits."
        )
    if set(smaller.variances.index) != set(larger.variances.index):
        raise ExperimentError(
            "The F test needs the same variance= in both fits. Compare them with compare_fits."
        )
    if smaller.prior_term[1] != larger.prior_term[1]:
        raise ExperimentError(
            "The F test needs the same prior in both fits, and none on the further parameters."
        )
    ratio = max(_deviance(smaller) - _deviance(larger), 0.0)
    if len(larger.variances) or not larger.residuals["noise_known"].all():
        left, count = _effective_sizes(smaller, larger, extra)
        statistic = left / extra * math.expm1(min(ratio / count, 600))
    else:
        misfit, left = chi_square_of(larger)
        statistic = ratio / extra / max(misfit / left, 1e-300)
    p_value = float(fdtrc(extra, left, statistic))
    verdict = f"The larger model is {'' if p_value < _SIGNIFICANT else 'not '}significantly better at the 5 % level."
    return Test(statistic, p_value, verdict)


def _free_count(fit: Fit) -> int:
    """The independent parameters that a fit could move. One that happened to end on a bound is among them."""
    return fit.estimated_count + sum(reason in ON_BOUND for reason in fit.diagnoses.values())


def _deviance(fit: Fit) -> float:
    assert fit.log_likelihood is not None
    return -2 * fit.log_likelihood + fit.prior_term[0]


def _leverages(fit: Fit, groups: str) -> pd.DataFrame:
    """For each group of uncensored values that share a noise: their number, their leverage, and whether it is known."""
    rows = fit.residuals[~fit.residuals["censored"]]
    if "leverage" not in rows:  # as in format 1
        rows = rows.assign(leverage=fit.estimated_count / len(rows))
    known = rows["noise_known"] & ~rows["output"].isin(fit.variances.index) & ("all" not in fit.variances)
    by_group = rows.assign(all=0, known=known).groupby(groups)
    return by_group.agg(count=("known", "size"), leverage=("leverage", "sum"), known=("known", "all"))


def _effective_sizes(smaller: Fit, larger: Fit, extra: int) -> tuple[float, float]:
    """The d and n for which the formula for one factor holds best."""
    before, after = (
        _leverages(fit, "all" if "all" in larger.variances else "output") for fit in (smaller, larger)
    )
    gains = (after["leverage"] - before["leverage"]).clip(lower=0)
    shares = gains if gains.sum() > _NO_GAIN else after["count"]
    shares = shares / shares.sum()
    freedom = (after["count"] - after["leverage"]).clip(lower=1)
    corrections = after["count"] / (freedom + shares * extra / 2 - 1).clip(lower=0.5)
    left = 1 / float((shares**2 / freedom.where(~after["known"], _MANY)).sum())
    return left, float(shares @ corrections.where(~after["known"], 1.0)) * (left + extra / 2 - 1)
