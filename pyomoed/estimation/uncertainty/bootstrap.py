"""The residual bootstrap (Efron 1979).

Each new set of data is the fit's predictions with the errors inv(W) e, where W whitens the errors. The entries of e are
drawn with replacement from the whitened residuals, widened for the leverage that the fit had on them. For least squares
the residuals are centred first. The weights stay those of the original fit, unless they are among its parameters.

A residual does not tell the error of a noisy input from that of the output. So both are then drawn as normal, around the
most likely true inputs.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, SolverError, warn, whole
from pyomoed.estimation.fit import NO_FORMULA, Fit, check_fit, spread_of_estimates
from pyomoed.estimation.methods.reduced import minimise
from pyomoed.estimation.objective.objective import FitObjective, Target
from pyomoed.estimation.problem import estimate
from pyomoed.estimation.solution import Solution
from pyomoed.estimation.uncertainty.anchor import Anchor
from pyomoed.estimation.uncertainty.samples import ParameterSamples
from pyomoed.estimation.uncertainty.verification import MOST_CHECKS, agrees, checked, outermost
from pyomoed.experiment.error_model import coloured
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.solvers.executors import run_all
from pyomoed.typing import Executor

_CHUNK = 10  # fits that share their meshes; fixed, so that the result is the same on any executor
_FEWEST = 8  # residuals that an output needs to be resampled from its own
# Standard deviations; nearer to its detection limit, a value was seen only if its error was high.
_CLEAR = 2.0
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


def _with_noisy_inputs(solved: Solution, target: Target, random: np.random.Generator) -> Target:
    """The target with new data and new measured inputs. The predictors must hold the truth of the fit itself."""
    objective, true = solved.objective, solved.local.predicted.values.copy()
    inputs: list[np.ndarray | None] = []
    for predictor, begin, end in zip(objective.predictors, objective.edges, objective.edges[1:]):
        if (truth := getattr(predictor, "truth", None)) is None:
            inputs.append(None)
            continue
        true[begin:end] = truth.outputs
        inputs.append(random.normal(truth.inputs, truth.deviations * target.scales[begin:end].mean()))
    data, limits = random.normal(true, solved.local.deviations), objective.noise.stated.limits
    return replace(target, data=np.maximum(data, limits), censored=data < limits, inputs=tuple(inputs))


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

    Detection limits apply to the new data, and a prior's centre is drawn anew.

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

    Raises
    ------
    ExperimentError
        The fit was loaded from a file, and so does not hold its data, has a variation, or has no more values
        than parameters.
    SolverError
        The fits to the resampled data do not converge.
    """
    check_fit(fit)
    count, seed, solved = whole(samples, "samples", at_least=2), seed_or_fresh(seed), fit.solved
    objective, local, target = solved.objective, solved.local, solved.target
    random = np.random.default_rng(seed)
    if fit.components is not None:
        raise ExperimentError(
            "The bootstrap holds the weights of a fit, so it cannot allow for an estimated variation or correlation "
            "time. Use rehearse with values=fit.values, or profile_likelihood."
        )
    if fit.degrees_of_freedom < 2:
        raise ExperimentError(
            "The bootstrap needs more values than parameters, so that there are residuals to draw."
        )
    errors, notes = objective.noise.stated, []
    residuals, drawn, limits = -local.residuals, np.empty((len(target.data), count)), errors.limits
    with np.errstate(invalid="ignore"):
        clear = local.compared.values - errors.transformed(np.where(np.isfinite(limits), limits, 0.0))
    usable = ~target.censored & (~np.isfinite(limits) | (clear > _CLEAR * local.deviations))
    freedom = float((1 - solved.leverages[usable]).sum())
    for rows in objective.frame.groupby("output").indices.values():
        pool = rows[usable[rows]] if usable[rows].sum() >= _FEWEST else np.flatnonzero(usable)
        if freedom < 1:
            drawn[rows] = random.standard_normal((len(rows), count))
            notes.append(
                "Too few values lie clear of their detection limits, so the errors were drawn as normal."
            )
            continue
        left = max(float((1 - solved.leverages[pool]).sum()), 1.0)
        drawn[rows] = random.choice(objective.loss.as_errors(residuals[pool], left), (len(rows), count))
    noise = coloured(local.whitening, drawn)
    priors = zip(*objective.prior.drawn(local.values, random, count))
    targets = [
        replace(target, data=np.maximum(data, limits), censored=data < limits, mean=mean, shifts=shifts)
        for data, (mean, shifts) in zip(errors.shifted(local.predicted.values, noise.T), priors)
    ]
    if objective.has_input_errors:
        objective.at(local.values, target)
        targets = [_with_noisy_inputs(solved, own, random) for own in targets]
        notes.append("The inputs are noisy, so all errors were drawn as normal, and not from the residuals.")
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
    reasons = ((name, why) for name, why in fit.diagnoses.items() if why != NO_FORMULA.format(fit.loss))
    notes += [f"The spread of {name} is no error bar: {why}." for name, why in reasons]
    table = pd.DataFrame(kept, columns=fit.values.index)
    # The spread rests on the residuals even where the noise is known.
    freedom = max(
        min(freedom * objective.loss.efficiency, float(np.median(spread_of_estimates(fit).freedom))), 1.0
    )
    return ParameterSamples(
        table,
        "bootstrap",
        seed,
        failed,
        fit.fixed,
        tuple(dict.fromkeys(notes)),
        fit.origin,
        freedom,
        units=fit.information.units,
    )
