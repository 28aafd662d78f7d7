"""Judging a fit: on data that it has not seen, and against other fits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, fdtrc

from pyomoed.errors import ExperimentError
from pyomoed.estimation.fit import Fit, Test, check_fit
from pyomoed.estimation.problem import EstimationProblem
from pyomoed.estimation.uncertainty.bands import linear_deviation
from pyomoed.estimation.uncertainty.samples import central_values
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable
from pyomoed.typing import Datasets

_REJECTED = (
    0.005  # validation fails below this chance; strict, since the errors of predictions are not independent
)
_SAME_DATA = 1e-12  # values that differ by less have only been rounded
_SIGNIFICANT = 0.05  # the customary level, which the verdict of the F test names


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """How well a fit predicts other data.

    `table` has, for each output, the error on the new data, and `janus`: its RMSE over that of the fit.
    """

    table: pd.DataFrame
    residuals: pd.DataFrame
    verdict: str

    def sections(self) -> list[Section]:
        return ["Validation on other data", Table("Each output", self.table), self.verdict]


def validate(model: Model, datasets: Datasets, fit: Fit) -> Validation:
    """Compare a fit's predictions with data that it was not fitted to. Nothing is estimated again.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    datasets : Dataset or list of Dataset
        The other data.
    fit : Fit
        The estimates to judge.

    Returns
    -------
    Validation
        The errors of each output, and whether they lie within the fit's 95 % bands.
    """
    check_fit(fit)
    names = [name for name in fit.values.index if "@" not in name]
    nominal, open_ends = central_values(model, fit), dict.fromkeys(names, (None, None))
    objective = EstimationProblem(model, datasets, names, values=nominal, bounds=open_ends)._objective
    values, frame = fit.values[names].to_numpy(), objective.frame
    predicted = objective.predict(values, verified=True)
    target = objective.first_target()
    target = objective.reweighted(objective.at(values, target, predicted), target)
    estimated = frame["output"].map(lambda name: fit.variances.get(name, fit.variances.get("all", np.nan)))
    otherwise = np.nan if fit.residuals["noise_known"].all() else np.sqrt(estimated)
    noise = np.where(frame["absolute"].notna(), target.deviations, otherwise)
    reach = fit.quantile() * np.hypot(linear_deviation(fit, names, predicted.slopes), noise)
    residuals = objective.labels.assign(
        measured=target.data, predicted=predicted.values, residual=target.data - predicted.values, reach=reach
    )
    seen = residuals[~residuals["censored"]]
    inside = (seen["residual"].abs() <= seen["reach"]).astype(float).where(seen["reach"].notna())

    def rmse(table: pd.DataFrame) -> pd.Series:
        return np.sqrt((table["residual"] ** 2).groupby(table["output"]).mean())

    errors = seen.groupby("output")["residual"]
    table = pd.DataFrame({"values": errors.size(), "bias": errors.mean(), "RMSE": rmse(seen)})
    table["janus"] = table["RMSE"] / rmse(fit.residuals[~fit.residuals["censored"]])
    table["inside 95 %"] = inside.groupby(seen["output"]).mean()
    verdict = "The noise of these outputs is not known, so the errors cannot be judged."
    if inside.notna().any():
        plausible = bdtr(int(inside.sum()), int(inside.count()), 0.95) > _REJECTED
        verdict = f"{inside.mean():.0%} of the values lie within their 95 % bands: " + (
            "the fit predicts these data as well as it claims."
            if plausible
            else "the fit does not predict these data."
        )
    return Validation(table, residuals, verdict)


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
        The fit, to the same data, of a model that contains the simpler one as a special case.

    Returns
    -------
    Test
        The F statistic, its p-value and a verdict.
    """
    _check_same_data({"smaller": smaller, "larger": larger})
    extra, left = smaller.degrees_of_freedom - larger.degrees_of_freedom, larger.degrees_of_freedom
    if extra < 1 or left < 1 or {smaller.loss, larger.loss} != {"squares"}:
        raise ExperimentError(
            "The F test needs two least-squares fits, the second with more parameters but fewer than values."
        )
    statistic = max(smaller.objective - larger.objective, 0.0) / extra / max(larger.objective / left, 1e-300)
    p_value = float(fdtrc(extra, left, statistic))
    verdict = f"The larger model is {'' if p_value < _SIGNIFICANT else 'not '}significantly better at the 5 % level."
    return Test(statistic, p_value, verdict)
