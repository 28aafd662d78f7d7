"""Finding the parameter sets that fit the data well enough, by Monte Carlo.

With the whitened residuals r, set membership keeps a parameter set if max |r| <= `within`. GLUE (Beven and Binley 1992)
keeps it if 1 - r'r / c'c >= `efficiency`, where c holds the data less each output's mean, in standard deviations. For
both, see Dochain and Vanrolleghem (2001), section 6.5.7.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import (
    ExperimentError,
    SimulationError,
    SolverError,
    finite,
    whole,
)
from pyomoed.estimation.objective.objective import FitObjective, Target
from pyomoed.estimation.problem import EstimationProblem, estimate
from pyomoed.estimation.uncertainty.samples import ParameterSamples, marginals_of, quantile, sampled_sets
from pyomoed.estimation.uncertainty.verification import agrees, checked, outermost
from pyomoed.experiment.binding import nominal_values
from pyomoed.model.model import Model
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.solvers.executors import run_all
from pyomoed.typing import Datasets, Executor, Marginals, Values
from pyomoed.units.conversion import units_of

_BORDERLINE = 3  # sets that are checked on each side of the threshold

Trial = tuple[np.ndarray, np.ndarray]  # the whitened residuals, and the predictions


def _trials(shared: tuple[FitObjective, Target], rows: np.ndarray) -> list[Trial | None]:
    """The outcome of each parameter set, or None where it cannot be simulated."""
    objective, target = shared
    objective.restart()
    found: list[Trial | None] = []
    for values in rows:
        try:
            local = objective.at(values, target)
            residuals = np.where(target.censored, np.maximum(local.residuals, 0), local.residuals)
            found.append((residuals, local.predicted.values))
        except SimulationError:
            found.append(None)
    return found


def _telling_rows(draws: np.ndarray, margins: np.ndarray) -> set[int]:
    """The sets nearest to the threshold, the outermost of those kept and of all, and one that failed."""
    order = np.argsort(margins)
    edge, kept = int(margins[order].searchsorted(0)), np.flatnonzero(margins >= 0)
    rows = {*order[max(edge - _BORDERLINE, 0) : edge + _BORDERLINE], *outermost(draws, _BORDERLINE)}
    return rows | {
        *(kept[outermost(draws[kept])] if len(kept) else ()),
        *np.flatnonzero(np.isinf(margins))[:1],
    }


@explained_as_in(estimate)
def feasible_set(
    model: Model,
    datasets: Datasets,
    ranges: Marginals,
    *,
    within: float | None = None,
    efficiency: float | None = None,
    samples: int = 2000,
    values: Values | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> ParameterSamples:
    """Find the parameter sets, from a Latin hypercube over `ranges`, that agree with the data.

    Give either `within` or `efficiency`. The adaptive integrator checks the sets nearest to the threshold and the
    outermost ones. If it disagrees, all are simulated again more accurately.

    Parameters
    ----------
    ranges : dict
        For each parameter to vary, `(lower, upper)` or a distribution from `scipy.stats`.
    within : float, optional
        For set membership: keep the sets with every residual within so many standard deviations (or units, where no
        noise is given).
    efficiency : float, optional
        For GLUE: keep the sets whose Nash-Sutcliffe efficiency is at least this, and draw from them in proportion
        to their excess over it.
    samples : int
        The number of parameter sets to try.
    values : dict, optional
        Values for the parameters that are not varied.

    Returns
    -------
    ParameterSamples
        The sets that were kept.

    Raises
    ------
    ModelError
        A name is not in the model.
    DataError
        A table does not suit the model.
    ExperimentError
        Both or neither of `within` and `efficiency` are given.
    SolverError
        No parameter set is feasible.
    """
    if (within is None) == (efficiency is None):
        raise ExperimentError("Give either within= for set membership, or efficiency= for GLUE.")
    count, seed, marginals = whole(samples, "samples"), seed_or_fresh(seed), marginals_of(model, ranges)
    threshold = finite(within, "within", above=0) if efficiency is None else finite(efficiency, "efficiency")
    ends = {name: tuple(quantile(marginal, np.array([0.0, 1.0]))) for name, marginal in marginals.items()}
    given = {name: value for name, value in nominal_values(model, values).items() if name not in ends}
    objective = EstimationProblem(model, datasets, list(marginals), values=given, bounds=ends)._objective
    random = np.random.default_rng(seed)
    draws, frame = sampled_sets(model, ranges, count, random), objective.frame
    first = objective.predict(objective.unknowns.start) if objective.noise.varies else None
    target = replace(objective.first_target(first), scales=np.ones(len(frame)))
    chunks = np.array_split(draws.to_numpy(), math.ceil(count / 50))
    compared = pd.Series(objective.noise.stated.transformed(target.data))
    centred = (compared - compared.groupby(frame["output"]).transform("mean")) / target.deviations
    spread = float(centred @ centred) or 1.0

    def margin(r: np.ndarray) -> float:
        return threshold - np.abs(r).max() if efficiency is None else 1 - r @ r / spread - threshold

    def try_all(form: FitObjective) -> tuple[list[Trial | None], np.ndarray]:
        found = run_all(_trials, (form, target), chunks, executor, progress, "set", batches=True)
        return found, np.array([-np.inf if trial is None else margin(trial[0]) for trial in found])

    def holds(form: FitObjective, result: tuple[list[Trial | None], np.ndarray]) -> bool:
        (found, margins), sets = result, draws.to_numpy()
        chosen = ((sets[row], found[row]) for row in _telling_rows(sets, margins))
        return all(agrees(form, own, target, None if trial is None else trial[1]) for own, trial in chosen)

    found, margins = checked(objective, try_all, holds)
    kept = np.flatnonzero(margins >= 0)
    if not len(kept):
        raise SolverError(
            f"None of {count} parameter sets is feasible; the nearest misses by {-margins.max():.3g}. "
            "Narrow the ranges, or try more."
        )
    note = f"{len(kept)} of {count} parameter sets were feasible."
    if efficiency is not None:  # systematic resampling turns the weights into equally likely rows
        kept = kept[np.argsort(margins[kept])]
        weights = np.cumsum(margins[kept] + 1e-300)
        pointers = (np.arange(len(kept)) + random.random()) * weights[-1] / len(kept)
        kept = kept[np.searchsorted(weights, pointers)]
    kind = "feasible" if efficiency is None else "GLUE"
    table, failed = draws.iloc[kept].reset_index(drop=True), sum(trial is None for trial in found)
    return ParameterSamples(
        table, kind, seed, failed, objective.unknowns.fixed, (note,), units=units_of(table, model.units)
    )
