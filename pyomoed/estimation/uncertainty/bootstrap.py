"""The residual bootstrap (Efron 1979).

Each new set of data is f + inv(W) e, where f holds the fit's predictions and W whitens the errors. The entries of e are
drawn with replacement from the whitened residuals, times sqrt(uncensored values / degrees of freedom). For least
squares the residuals are centred first. The weights stay those of the original fit.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, SimulationError, SolverError, warn, whole
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.methods.reduced import minimise
from pyomoed.estimation.objective.objective import FitObjective, Target
from pyomoed.estimation.uncertainty.samples import ParameterSamples
from pyomoed.solvers.control import progress_bar, seed_or_fresh
from pyomoed.solvers.executors import workers

_CHUNK = 10  # fits that share their meshes; fixed, so that the result is the same on any executor
_FEWEST = 8  # residuals that an output needs to be resampled from its own


class _Shared(NamedTuple):
    objective: FitObjective
    values: np.ndarray


def _refit(shared: _Shared, targets: list[Target]) -> list[np.ndarray | None]:
    """The estimates for each set of data, or None where the fit fails."""
    objective, found = shared.objective, []
    objective.restart()
    first = objective.at(shared.values, targets[0])
    for target in targets:
        try:
            start = shared.values if objective.has_input_errors else first
            solved = minimise(
                objective,
                start,
                target,
                near=True,
                reweight=False,
                precision=2e-3 / math.sqrt(len(target.data)),
            )
            found.append(solved.local.values if solved.converged else None)
        except SimulationError:
            found.append(None)
    return found


def bootstrap(
    fit: Fit, samples: int = 200, *, seed: int | None = 0, executor: Any = None, progress: bool | None = None
) -> ParameterSamples:
    """Fit again to the predictions plus residuals drawn with replacement. One experiment is enough.

    Residuals are drawn whitened, for each output from its own, and widened for the degrees of freedom that the fit
    used. Detection limits apply to the new data, and a prior's mean is drawn anew.
    """
    from scipy.sparse.linalg import spsolve

    if not isinstance(fit, Fit):
        raise ExperimentError(f"Expected a Fit, not {type(fit).__name__}.")
    count, seed, solved = whole(samples, "samples", at_least=2), seed_or_fresh(seed), fit.solved
    objective, local, target, random = (
        solved.objective,
        solved.local,
        solved.target,
        np.random.default_rng(seed),
    )
    if fit.degrees_of_freedom < 2:
        raise ExperimentError(
            "The bootstrap needs more values than parameters, so that there are residuals to draw."
        )
    seen = ~target.censored
    residuals = -local.residuals * math.sqrt(seen.sum() / fit.degrees_of_freedom)
    drawn = np.empty((len(seen), count))
    for rows in objective.frame.groupby("output").indices.values():
        pool = residuals[rows][seen[rows]] if seen[rows].sum() >= _FEWEST else residuals[seen]
        drawn[rows] = random.choice(pool - (pool.mean() if fit.loss == "squares" else 0), (len(rows), count))
    noise = (
        drawn / local.whitening[:, None]
        if isinstance(local.whitening, np.ndarray)
        else spsolve(local.whitening.tocsc(), drawn)
    )
    limits, root = objective.frame["limit"].to_numpy(), objective.prior_root
    shifts = np.linalg.pinv(root) @ random.standard_normal((len(root), count))
    targets = [
        replace(
            target,
            data=np.maximum(data, limits),
            censored=data < limits,
            mean=np.where(root.any(axis=0), local.values, 0) + shift,
        )
        for data, shift in zip(local.predicted.values + noise.T, shifts.T)
    ]
    found: list[np.ndarray | None] = []
    with (
        workers(_Shared(objective, local.values), executor) as pool,
        progress_bar(progress, count, "fit") as bar,
    ):
        for part in pool.map(_refit, [targets[i : i + _CHUNK] for i in range(0, count, _CHUNK)]):
            found += part
            bar.update(len(part))
    kept = [values for values in found if values is not None]
    if len(kept) < 2:
        raise SolverError(
            "The bootstrap's fits do not converge. Fix the parameters that the data cannot determine."
        )
    if len(kept) < count:
        warn(
            f"{count - len(kept)} of {count} bootstrap fits did not converge, so the spread of the rest may be too narrow."
        )
    notes = tuple(
        f"The spread of {name} is no error bar: {why}."
        for name, why in fit.diagnoses.items()
        if "loss" not in why
    )
    return ParameterSamples(
        pd.DataFrame(kept, columns=fit.values.index), "bootstrap", seed, count - len(kept), fit.fixed, notes
    )
