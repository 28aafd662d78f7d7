"""Gauss-Newton steps within bounds and constraints, and the test of convergence that rests on them.

With b and A as in `Linearisation`, the step d minimises |b + A d| subject to the bounds and the linearised constraints.
It is found by orthogonal factorisation of A, which keeps twice the digits that the normal equations would. A fit has
converged when the gain |A d| is a negligible share of the root of the objective.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from pyomoed.errors import SimulationError
from pyomoed.estimation.objective.objective import FitObjective, Linearisation

# The error of the predictions relative to the data, below which no progress can be seen: from the Newton solves of a
# dynamic model, and from arithmetic alone.
ROUNDING, _STATIC_ROUNDING = 1e-10, 1e-14
# A parameter has influence if changing it by its own size, or else by 1, moves the predictions by this share of the
# data. The second test is for a parameter near 0.
_RELATIVE_INFLUENCE, _ABSOLUTE_INFLUENCE = 1e-11, 1e-9
# No step is taken along a direction with a smaller relative singular value, since it would be noise.
_RANK = 1e-9
# A smaller relative violation or multiplier is rounding error, and must not make the method cycle.
_ACTIVE_SET = 1e-12
_DEEPEST = 100  # the factor by which one step may lower a parameter that must stay above 0
_FEASIBLE = 1e-10  # the relative violation of the constraints at which steps no longer need to reduce it
_SUFFICIENT = 0.05  # the share of its predicted decrease that a step must achieve
_OBJECTIVE_NOISE = 1e-9  # a smaller relative increase of the objective may be rounding error
# When steps stop helping, a point still counts as converged with this share of gain and this violation.
_ACCEPTABLE_GAIN, _ACCEPTABLE_VIOLATION = 1e-5, 1e-8
# The linear model is trusted for so many steps, of at most this factor, that achieve this share of their promise.
_LINEAR_STEPS, _LINEAR_REACH, _AS_PROMISED = 8, 3.0, 0.7
_SHORTEST = 0.25  # a step that would have to be cut to a smaller share of its length is far from linear

Box = tuple[np.ndarray, np.ndarray]  # lower and upper bounds


class Step(NamedTuple):
    """A Gauss-Newton step within the bounds and constraints."""

    values: np.ndarray  # where it leads
    gain: float  # the part of the residual that it removes


def influence(local: Linearisation) -> tuple[np.ndarray, np.ndarray]:
    """The length of each column of A, and whether the parameter has any influence that rounding would not hide."""
    lengths, size = np.linalg.norm(local.A, axis=0), local.data_size
    visible = (lengths * np.abs(local.values) > _RELATIVE_INFLUENCE * size) | (
        lengths > _ABSOLUTE_INFLUENCE * size
    )
    return lengths, (lengths > 0) & visible


def gauss_newton(objective: FitObjective, local: Linearisation, box: Box) -> Step:
    """The Gauss-Newton step under the bounds and the linearised constraints, by an active-set method.

    Each turn makes the most violated constraint active, or else releases the one whose multiplier has the wrong sign.
    """
    values, count = local.values, len(local.values)
    box = np.where(objective.unknowns.positive, np.maximum(box[0], values / _DEEPEST), box[0]), box[1]
    lengths, useful = influence(local)
    lengths = np.where(useful, lengths, 1 / (np.abs(values) + (values == 0)))
    matrix, rows = local.A / lengths * useful, objective.constraints_at(values)
    normals = np.vstack([-np.eye(count), np.eye(count), rows[:, 1:] / lengths])
    slack = np.concatenate([(values - box[0]) * lengths, (box[1] - values) * lengths, -rows[:, 0]])
    norms = np.linalg.norm(normals, axis=1) + 1e-300
    normals, slack = normals / norms[:, None], slack / norms
    equalities = np.concatenate([box[0] == box[1], np.zeros(count, dtype=bool), objective.equal])
    active = equalities.copy()
    for _ in range(3 * len(slack)):
        step, basis = np.zeros(count), np.eye(count)
        if active.any():
            step, basis = np.linalg.lstsq(normals[active], slack[active])[0], null_space(normals[active])
        if basis.size:
            step = step - basis @ np.linalg.lstsq(matrix @ basis, local.b + matrix @ step, rcond=_RANK)[0]
        excess = np.where(active, 0.0, normals @ step - slack)
        if excess.max() > _ACTIVE_SET * np.abs(step).max():
            active[np.argmax(excess)] = True
            continue
        if not (active & ~equalities).any():
            break
        multipliers = np.zeros(len(slack))
        multipliers[active] = np.linalg.lstsq(normals[active].T, matrix.T @ (local.b + matrix @ step))[0]
        if (multipliers * ~equalities).max() <= _ACTIVE_SET * np.linalg.norm(local.b):
            break
        active[np.argmax(multipliers * ~equalities)] = False
    at_lower, at_upper = active[:count], active[count : 2 * count]
    reached = np.where(at_lower, box[0], np.where(at_upper, box[1], values + step / lengths))
    return Step(np.clip(reached, *box), float(np.linalg.norm(matrix @ step)))


def violation(objective: FitObjective, local: Linearisation) -> float:
    """The largest violation of a constraint, relative to the size of its terms."""
    rows = objective.constraints_at(local.values)
    size = np.abs(rows[:, 1:]) @ np.abs(local.values) + 1e-300
    return float((np.where(objective.equal, np.abs(rows[:, 0]), rows[:, 0]) / size).max(initial=0.0))


def while_linear(
    objective: FitObjective, local: Linearisation, box: Box, enough: float
) -> tuple[Linearisation, bool]:
    """Short Gauss-Newton steps for as long as each gains what it promised, and whether they came near the minimum.

    That is where a step would remove less than the share `enough` of the residual.
    """
    for _ in range(_LINEAR_STEPS):
        step, values = gauss_newton(objective, local, box), local.values
        if step.gain < enough * local.norm + ROUNDING * local.data_size:
            return local, True
        shares = np.divide(step.values - values, values, out=np.zeros(len(values)), where=values != 0)
        length = 1 / max(1.0, shares.max() / (_LINEAR_REACH - 1), shares.min() / (1 / _LINEAR_REACH - 1))
        if length < _SHORTEST:
            break
        try:
            trial = objective.at(step.values + (1 - length) * (values - step.values), local.target)
        except SimulationError:
            break
        if trial.objective > local.objective - _AS_PROMISED * length * (2 - length) * step.gain**2:
            break
        local = trial
    return local, False


def refine(
    objective: FitObjective, local: Linearisation, box: Box, precision: float, most: int = 100
) -> tuple[Linearisation, bool]:
    """Full Gauss-Newton steps while they help. Converged once a step would remove under `precision` of the residual."""

    def on_bounds(values: np.ndarray) -> np.ndarray:
        return (values == box[0]) | (values == box[1])

    floor = (_STATIC_ROUNDING if objective.is_static else ROUNDING) * local.data_size
    step = gauss_newton(objective, local, box)
    for _ in range(most):
        feasible = violation(objective, local) <= _FEASIBLE
        same_bounds = np.array_equal(on_bounds(step.values), on_bounds(local.values))
        if step.gain <= precision * local.norm + floor and feasible and same_bounds:
            return local, True
        try:
            trial = objective.at(step.values, local.target)
        except SimulationError:
            break
        following = gauss_newton(objective, trial, box)
        # Near the minimum the objective's own rounding error hides progress that the next step still shows.
        noise = _OBJECTIVE_NOISE * local.norm**2 + 2 * floor * local.norm
        better = trial.objective < local.objective - _SUFFICIENT * step.gain**2 or not feasible
        if not better and not (trial.objective <= local.objective + noise and following.gain < step.gain):
            break
        local, step = trial, following
    close = step.gain <= max(precision, _ACCEPTABLE_GAIN) * local.norm + 100 * floor
    return local, close and violation(objective, local) <= _ACCEPTABLE_VIOLATION
