"""The residual bootstrap (Efron 1979).

Each new set of data is f + inv(W) e, where f holds the fit's predictions and W whitens the errors. The entries of e are
drawn with replacement from the whitened residuals, times sqrt(uncensored values / degrees of freedom). For least
squares the residuals are centred first. The weights stay those of the original fit.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, SolverError, warn, whole
from pyomoed.estimation.fit import Fit, check_fit
from pyomoed.estimation.methods.reduced import minimise
from pyomoed.estimation.objective.objective import FitObjective, Target
from pyomoed.estimation.problem import estimate
from pyomoed.estimation.uncertainty.anchor import Anchor
from pyomoed.estimation.uncertainty.samples import ParameterSamples
from pyomoed.estimation.uncertainty.verification import MOST_CHECKS, agrees, checked, outermost
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.solvers.executors import run_all
from pyomoed.typing import Executor

_CHUNK = 10  # fits that share their meshes; fixed, so that the result is the same on any executor
_FEWEST = 8  # residuals that an output needs to be resampled from its own
_PRECISION = 2e-3  # of each fit, in standard errors; far below the spread that is being measured
_FITS_PER_CHECK, _FEWEST_CHECKS = 50, 2  # a check by the integrator costs about as much as three fits

Replicate = tuple[np.ndarray, np.ndarray]  # the estimates, and the predictions there


def _refit(anchor: Anchor, targets: list[Target]) -> list[Replicate | None]:
    """The fit to each set of data, or None where it fails."""
    objective, first = anchor.objective, anchor.reset()
    precision = _PRECISION / math.sqrt(len(first.values))
    found: list[Replicate | None] = []
    for target in targets:
        try:
            # With errors in the inputs, the predictions depend on the data.
            start = objective.at(anchor.centre, target, None if objective.has_input_errors else first)
            local, converged = minimise(objective, start, near=True, reweight=False, precision=precision)
            found.append((local.values, local.predicted.values) if converged else None)
        except SimulationError:
            found.append(None)
    return found


def _holds(objective: FitObjective, kept: list[tuple[Replicate, Target]]) -> bool:
    """Whether the integrator confirms the outermost fits."""
    count = min(max(math.ceil(len(kept) / _FITS_PER_CHECK), _FEWEST_CHECKS), MOST_CHECKS)
    rows = outermost(np.array([values for (values, _), _ in kept]), count) if kept else []
    chosen = (kept[row] for row in rows)
    return all(agrees(objective, values, target, predictions) for (values, predictions), target in chosen)


@explained_as_in(estimate)
def bootstrap(
    fit: Fit,
    samples: int = 200,
    *,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> ParameterSamples:
    """Fit again to the predictions plus residuals drawn with replacement. One experiment is enough.

    Residuals are drawn whitened, for each output from its own, and widened for the degrees of freedom that the fit
    used. An output with fewer than eight residuals draws from those of all outputs.

    Detection limits apply to the new data, and a prior's mean is drawn anew.

    The adaptive integrator checks the two to six outermost fits. If it disagrees, all are made again more accurately.

    Parameters
    ----------
    fit : Fit
        A result of `estimate`. A fit that was loaded from a file lacks the model and data.
    samples : int
        The number of new fits.

    Returns
    -------
    ParameterSamples
        The estimates of each fit that converged.
    """
    from scipy.sparse.linalg import spsolve

    check_fit(fit)
    count, seed, solved = whole(samples, "samples", at_least=2), seed_or_fresh(seed), fit.solved
    objective, local, target = solved.objective, solved.local, solved.target
    random = np.random.default_rng(seed)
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
    whitening = local.whitening
    noise = (
        drawn / whitening[:, None] if isinstance(whitening, np.ndarray) else spsolve(whitening.tocsc(), drawn)
    )
    limits, root = objective.frame["limit"].to_numpy(), objective.prior_root
    shifts = np.linalg.pinv(root) @ random.standard_normal((len(root), count))
    means = np.where(root.any(axis=0), local.values, 0) + shifts.T
    targets = [
        replace(target, data=np.maximum(data, limits), censored=data < limits, mean=mean)
        for data, mean in zip(local.predicted.values + noise.T, means)
    ]
    chunks = [targets[i : i + _CHUNK] for i in range(0, count, _CHUNK)]

    def refit(form: FitObjective) -> list[tuple[Replicate, Target]]:
        found = run_all(_refit, Anchor(form, local.values), chunks, executor, progress, "fit", batches=True)
        return [(replicate, own) for replicate, own in zip(found, targets) if replicate is not None]

    kept = [values for (values, _), _ in checked(objective, refit, _holds)]
    if len(kept) < 2:
        raise SolverError(
            "The bootstrap's fits do not converge. Fix the parameters that the data cannot determine."
        )
    if failed := count - len(kept):
        warn(
            f"{failed} of {count} bootstrap fits did not converge, so the spread of the rest may be too narrow."
        )
    reasons = fit.diagnoses.items()
    notes = tuple(
        f"The spread of {name} is no error bar: {why}." for name, why in reasons if "loss" not in why
    )
    table = pd.DataFrame(kept, columns=fit.values.index)
    return ParameterSamples(table, "bootstrap", seed, failed, fit.fixed, notes)
