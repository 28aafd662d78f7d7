"""Judging a fit on data that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import bdtr, stdtr

from pyomoed.estimation.fit import Fit, check_fit
from pyomoed.estimation.objective.objective import FitObjective
from pyomoed.estimation.objective.parameters import Unknowns
from pyomoed.estimation.observations.observations import Observations
from pyomoed.estimation.problem import observations_of
from pyomoed.estimation.uncertainty.batch_effects import batch_effects
from pyomoed.estimation.uncertainty.prediction_error import (
    noise_of_new_value,
    noise_shares,
    notes_on_scatter,
    prediction_spread,
)
from pyomoed.estimation.uncertainty.samples import central_values, sources_of
from pyomoed.experiment.carry_over import is_noise_part, stem_of
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable
from pyomoed.typing import Datasets
from pyomoed.units.conversion import units_of

# Validation fails below this chance; strict, since the errors of predictions are not independent.
_REJECTED = 0.005
_LEVEL = 0.95


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """How well a fit predicts other data.

    `table` has, for each output, the error on the new data, and `janus`: its RMSE over that of the fit.
    """

    table: pd.DataFrame
    residuals: pd.DataFrame
    verdict: str
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    def sections(self) -> list[Section]:
        return [
            "Validation on other data",
            Table("Each output", self.table, units=self.units),
            self.verdict,
            *self.notes,
        ]


def validate(model: Model, datasets: Datasets, fit: Fit) -> Validation:
    """Compare a fit's predictions with data that it was not fitted to. Nothing is estimated again.

    Parameters
    ----------
    model : Model
        The model that was fitted.
    datasets : Dataset or list of Dataset
        The other data. They get the noise that the fit estimated, if they state none or the same as its data did. A
        dataset of the fit itself is known by its name or its values, and has its own values of `per_experiment`
        and of `variation`.
    fit : Fit
        The estimates to judge.

    Returns
    -------
    Validation
        The errors of each output, and whether they lie within the fit's 95 % bands.

    Raises
    ------
    ModelError
        A name is not in the model.
    DataError
        A table does not suit the model.
    SimulationError
        The model cannot be simulated at these values.
    """
    check_fit(fit)
    notes: list[str] = []
    data = observations_of(model, datasets, fit.origin)
    parts = [_compared(model, part, fit, notes) for part in data]
    residuals = pd.concat(parts, ignore_index=True)
    chances, seen = residuals.pop("chance"), residuals[~residuals["censored"]]
    inside = (chances >= 1 - _LEVEL).astype(float).where(chances.notna())

    def rmse(table: pd.DataFrame) -> pd.Series:
        return np.sqrt((table["residual"] ** 2).groupby(table["output"]).mean())

    errors = seen.groupby("output")["residual"]
    table = pd.DataFrame({"values": errors.size(), "bias": errors.mean(), "RMSE": rmse(seen)})
    if residuals["censored"].any():
        table = table.reindex(residuals["output"].unique()).fillna({"values": 0}).astype({"values": int})
        table.insert(1, "censored", residuals.groupby("output")["censored"].sum())
    table["janus"] = table["RMSE"] / rmse(fit.residuals[~fit.residuals["censored"]])
    table["inside 95 %"] = inside.groupby(residuals["output"]).mean()
    verdict = "The noise of these outputs is not known, so the errors cannot be judged."
    if inside.notna().any():
        # A robust loss expects some values to be far off.
        far = int((chances * inside.count() < _REJECTED).sum()) * (fit.loss == "squares")
        hits, count = int(inside.sum()), int(inside.count())
        if fit.origin.variation or any(part.columns["correlation_time"].any() for part in data):
            # Values that share a batch's effects or a drift miss together, so each dataset counts as one.
            count = int(residuals["dataset"][inside.notna()].nunique())
            hits = int(inside.groupby(residuals["dataset"]).mean().sum() + 0.5)
        plausible = bdtr(hits, count, _LEVEL) > _REJECTED and not far
        verdict = f"{inside.mean():.0%} of the values lie within their 95 % bands"
        verdict += f", and {far} far outside: " if far else ": "
        verdict += (
            "the fit predicts these data as well as it claims."
            if plausible
            else "the fit does not predict these data."
        )
    return Validation(
        table, residuals, verdict, tuple(dict.fromkeys(notes)), units_of(["time", *table.index], model.units)
    )


def _compared(model: Model, part: Observations, fit: Fit, notes: list[str]) -> pd.DataFrame:
    """One dataset's values, each with its prediction, its band, and the chance of an error that is as large."""
    values = central_values(model, fit, part.identity)
    notes += part.notes
    sources = sources_of(list(fit.values.index), values, [part.experiment])
    notes += notes_on_scatter(sources, "Give a Dataset the name that it had in the fit to use its own.")
    effects = batch_effects(model, fit, fit.origin.recognised(part.identity))
    notes += effects.notes("The values of one batch then miss their predictions together.")
    # An objective needs an unknown, also where none of the estimates holds for this experiment.
    names = list(sources) or [stem_of(name) for name in fit.values.index if not is_noise_part(name)]
    open_ends = dict.fromkeys(names, (None, None))
    unknowns = Unknowns(
        model,
        [part],
        names,
        values=values,
        bounds=open_ends,
        per_experiment=(),
        log=False,
        variation=effects.variation,
    )
    objective, data = FitObjective([part], unknowns, "auto", None), part.columns["value"]
    predicted = objective.predict_with(unknowns.start, effects.mean[None])
    assert predicted.effects is not None
    errors, centre = objective.noise.errors(predicted.sizes), predicted.values
    noise, known = errors.spread(centre), objective.noise.known.copy()
    shares = np.array([noise_shares(fit, name, None) for name in part.outputs])
    shares = shares[pd.Index(part.outputs).get_indexer(part.columns["output"])]
    for output, stated, rows in part.by_noise():
        own = stated or noise_of_new_value(fit, fit.origin, output, None)
        if own is not None:
            shares[rows], known[rows] = noise_shares(fit, output, own), True
            noise[rows] = noise[rows] if stated else own.absolute
    for rows, matrix in predicted.spread or ():  # what noisy inputs add
        noise[rows] = np.sqrt(noise[rows] ** 2 + np.diag(matrix))
    spread = prediction_spread(
        fit,
        sources,
        effects,
        np.hstack([predicted.slopes[:, : len(sources)], predicted.effects.slopes]),
        noise,
        shares,
    )
    with np.errstate(all="ignore"):
        apart = (errors.transformed(data) - errors.transformed(centre)) * errors.stretch(centre)
        apart = np.where(part.columns["censored"], np.minimum(apart, 0), apart)
        # Where neither the value nor its noise has a size, the quotient is 0 / 0.
        distance = np.nan_to_num(np.abs(apart) / spread.widened, nan=0.0, posinf=np.inf)
        distance[errors.logarithmic & (centre <= 0) & ~part.columns["censored"]] = np.inf
    reach = np.where(known, spread.reach(_LEVEL), np.nan)
    lower, upper = errors.interval(centre, reach)
    chance = np.where(known, 2 * stdtr(spread.freedom, -distance), np.nan)
    found = {"measured": data, "predicted": centre, "residual": data - centre, "reach": reach}
    return pd.DataFrame(objective.labels | found | {"lower": lower, "upper": upper, "chance": chance})
