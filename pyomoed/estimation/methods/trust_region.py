"""A first descent by the Levenberg-Marquardt method in a trust region (More 1978).

With b and A as in `Linearisation`, each step d minimises |b + A d| within a radius, in the logarithms of the parameters
that have a logarithmic scale. A parameter on a bound is held if it would leave the bounds, and a step that passes
another bound is cut back to it. The radius grows after a step that gains what it promised, and else it shrinks.

On parameters that range over many decades this needs a fifth of the evaluations that IPOPT does. It also reaches the
best minimum from more starts than SciPy's reflective method, which keeps away from the bounds, where such minima often
lie. It knows no constraints, and it leaves the last digits to the stages after it.
"""

from __future__ import annotations

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.estimation.methods.gauss_newton import Box
from pyomoed.estimation.objective.objective import FitObjective, Linearisation
from pyomoed.solvers.control import Deadline

# A step that gains less than this share of the mean squared residual is small. That is a share of 1 in the deviance.
ENOUGH = 2e-3
# The share of that which a step of the longest radius must gain, though it gains all it promised.
_ON_PLATEAU = 1e-3
_STEPS = 30  # for each parameter, and for two more
_FIRST_RADIUS, _LONGEST, _SHORTEST = 2.0, 8.0, 1e-7  # in natural logarithms, or in the parameters' own sizes
_POOR, _GOOD = 0.25, 0.75  # shares of the promised gain
_RANK = 1e-7  # a direction with a smaller relative singular value is damped at any radius


def _within(matrix: np.ndarray, residuals: np.ndarray, radius: float) -> np.ndarray:
    """The step that minimises |residuals + matrix step| and is hardly longer than `radius`."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    if not values.any():
        return np.zeros(matrix.shape[1])
    pulls, squares, damping = (
        values * (residuals @ left) / values[0] ** 2,
        (values / values[0]) ** 2,
        _RANK**2,
    )
    # Newton's method on 1 / length nears the radius from above.
    while (length := np.linalg.norm(step := pulls / (squares + damping))) > 1.1 * radius:
        damping += (length / radius - 1) / np.sum((step / length) ** 2 / (squares + damping))
    return np.asarray(-step @ right)


def _step(local: Linearisation, matrix: np.ndarray, box: Box, radius: float) -> np.ndarray:
    """The same, for the parameters that neither the gradient nor the step pushes against a bound."""
    on_lower, on_upper = local.values <= box[0], local.values >= box[1]
    step, held = -local.b @ matrix, on_lower & on_upper
    for turn in range(len(step) + 1):
        leaving = (on_lower & (step < 0)) | (on_upper & (step > 0))
        if turn and not leaving.any():
            break
        held, step = held | leaving, np.zeros(len(step))
        step[~held] = _within(matrix[:, ~held], local.b, radius)
    return step


def explored(
    objective: FitObjective, local: Linearisation, box: Box, deadline: Deadline, enough: float = ENOUGH
) -> tuple[Linearisation, bool]:
    """Where the descent from `local` ends, and whether that is because its steps gain less than `enough`."""
    logarithmic, radius, lengths = objective.unknowns.positive, _FIRST_RADIUS, np.linalg.norm(local.A, axis=0)
    reach = np.divide(local.norm, lengths, out=np.ones(len(lengths)), where=lengths > 0)
    least = np.where(logarithmic, 0.0, np.where(local.values != 0, np.abs(local.values), reach))
    for _ in range(_STEPS * (2 + int((box[0] < box[1]).sum()))):
        if deadline.reason:
            break
        values, units = local.values, np.maximum(np.abs(local.values), least)
        step = _step(local, matrix := local.A * units, box, radius)
        length = float(np.linalg.norm(step))
        if length < _SHORTEST:
            return local, True
        with np.errstate(all="ignore"):
            reached = np.clip(np.where(logarithmic, values * np.exp(step), values + units * step), *box)
            change = matrix @ np.where(logarithmic, np.log(reached / values), (reached - values) / units)
        promised, gain, small = (
            -change @ (2 * local.b + change),
            -np.inf,
            enough * local.norm**2 / len(local.residuals),
        )
        if promised <= 0:  # the bounds have spoilt the step
            radius = length / 4
            continue
        try:
            trial = objective.at(reached, local.target)
            local, gain = (
                min(local, trial, key=lambda point: point.objective),
                local.objective - trial.objective,
            )
        except SimulationError:
            pass
        # On a plateau, small gains that come as promised can grow, so they count only once the step is the longest.
        is_stalled = (
            gain < _GOOD * promised
            or length < radius / 2
            or (radius == _LONGEST and gain < _ON_PLATEAU * small)
        )
        if max(promised, gain) < small and is_stalled:
            return local, True
        if gain < _POOR * promised:
            radius = length / 4
        elif gain > _GOOD * promised:
            radius = min(max(radius, 2 * length), _LONGEST)
    return local, False
