"""A quick first attempt at a small ODE, by the explicit method of order 8 of Dormand and Prince (DOP853).

At a tight tolerance it takes about a tenth of the steps of SUNDIALS, unless the model is stiff. If its pace is slow, it
gives up, and leaves the interval and the cause of any failure to SUNDIALS.

The coefficients are SciPy's, and the error estimate and the polynomial between steps are those of Hairer, Norsett and
Wanner (1993). A step with its error control is one CasADi function, because a call of Python for each stage would take
ten times as long as the stage.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomoed.simulation.batch_function import BatchFunction, repeated
from pyomoed.simulation.implicit_function import NEAR_ZERO

_BATCH = 16  # steps in one call
_ROWS = 256  # side by side in one call
_MOST_STEPS = 512
_PATIENCE = 4  # batches in a row at a pace that would need more steps than that
_FIRST_STEP = 2.0**-10  # of the interval
_FIRST_OF_MANY = 2.0**-6  # for rows side by side, whose tolerance is looser


def _step(rates: ca.Function) -> ca.Function:
    """(time, length, states; the known numbers, tolerance) -> the same three after one attempt, and its polynomial.

    A rejected attempt changes only the length. The time runs from 0 to 1, and stays there.
    """
    from scipy.integrate import DOP853 as method

    count = rates.size1_in(1)
    carried, known, tolerance = ca.SX.sym("carried", 2 + count), rates.sx_in(2), ca.SX.sym("tolerance")
    time, first = carried[0], carried[2:]
    length, stages = ca.fmin(carried[1], 1 - time), [rates(time, first, known)]

    def combined(weights: np.ndarray) -> ca.SX:
        return length * ca.mtimes(ca.horzcat(*stages), ca.sparsify(ca.DM(weights[..., : len(stages)].T)))

    def add_stages(rows: np.ndarray, shares: np.ndarray) -> None:
        for weights, share in zip(rows, shares):
            stages.append(rates(time + share * length, first + combined(weights), known))

    add_stages(method.A[1:], method.C[1:])
    change = combined(method.B)
    stages.append(rates(time + length, last := first + change, known))
    allowed = tolerance * (NEAR_ZERO + ca.fmin(ca.fabs(first), ca.fabs(last)))
    fifth, third = (ca.sumsqr(combined(weights) / allowed) for weights in (method.E5, method.E3))
    error = fifth / ca.sqrt(fifth + 0.01 * third + 1e-300)
    ends = length * stages[0], length * stages[-1]
    add_stages(method.A_EXTRA, method.C_EXTRA)
    polynomial = ca.horzcat(
        first, change, ends[0] - change, 2 * change - ends[0] - ends[1], combined(method.D)
    )

    is_finite = ca.fabs(ca.sum1(ca.vec(polynomial))) + error < ca.inf
    accepted = ca.logic_and(is_finite, error <= 1)
    factor = ca.if_else(is_finite, ca.fmin(ca.fmax(0.8 * error ** (-1 / 8), 0.2), 5), 0.2)
    reached = ca.if_else(carried[1] < 1 - time, time + length, 1)
    after = ca.vertcat(
        ca.if_else(accepted, reached, time), factor * length, ca.if_else(accepted, last, first)
    )
    return ca.Function("step", [carried, ca.vertcat(known, tolerance)], [after, ca.densify(polynomial)])


class RungeKutta:
    """Integrates dx/dt = `rates`(t, x, known numbers) from t = 0 towards 1. The states x should be near 1 in size."""

    def __init__(self, rates: ca.Function) -> None:
        step = _step(rates)
        self._steps, self._each = BatchFunction(step, carried=1), BatchFunction(step, largest=_ROWS)

    def __call__(
        self, first: np.ndarray, known: np.ndarray, times: np.ndarray, tolerance: float
    ) -> np.ndarray | None:
        """A row of states for each of the increasing `times`, which are above 0. None if it gives up."""
        carried, given = (
            np.concatenate([[0.0, _FIRST_STEP], first]),
            repeated(np.append(known, tolerance), _BATCH),
        )
        edges, polynomials, slow = [np.zeros(1)], [], 0
        while (time := carried[0]) < times[-1]:
            found, coefficients = self._steps(_BATCH, carried, given)
            carried = found[-1]
            edges.append(found[:, 0])
            polynomials.append(coefficients)
            slow = slow + 1 if (carried[0] - time) * _MOST_STEPS < _BATCH * (times[-1] - time) else 0
            if slow == _PATIENCE or len(polynomials) * _BATCH > _MOST_STEPS:
                return None
        ends = np.concatenate(edges)
        steps = ends.searchsorted(times) - 1  # a rejected step has no length, and so holds no time
        shares = (times - ends[steps]) / (ends[steps + 1] - ends[steps])
        return _interpolated(np.concatenate(polynomials)[steps], shares)

    def side_by_side(
        self, first: np.ndarray, known: np.ndarray, times: np.ndarray, tolerance: float, is_wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For a row each of first states and of known numbers: the states at the `times`, and after each step.

        These are shaped (rows, times, states) and (steps, rows, states). A row that is not wanted, or is given up, has
        NaN at the times.
        """
        count = len(first)
        carried = np.column_stack([np.zeros(count), np.full(count, _FIRST_OF_MANY), first])
        given, going = np.column_stack([known, np.full(count, tolerance)]), np.flatnonzero(is_wanted)
        history, polynomials, places = [carried.copy()], [], []
        while len(going):
            carried[going], coefficients = self._each(len(going), carried[going], given[going])
            history.append(carried.copy())
            polynomials.append(coefficients)
            places.append(going)
            is_going = carried[going, 0] < 1
            if len(places) >= (recent := _PATIENCE * _BATCH):
                pace = (carried[going, 0] - history[-1 - recent][going, 0]) / recent
                is_going &= (pace * _MOST_STEPS >= 1 - carried[going, 0]) & (len(places) < _MOST_STEPS)
            going = going[is_going]
        path, found = np.array(history), np.full((count, len(times), first.shape[1]), np.nan)
        done, positions = np.flatnonzero(carried[:, 0] == 1), np.zeros((len(places), count), dtype=int)
        positions[np.repeat(np.arange(len(places)), list(map(len, places))), np.concatenate(places)] = (
            np.arange(sum(map(len, places)))
        )
        # Each row gets a stretch of its own on one axis, so that one search finds the step of every time in every row.
        ends, rows, shifts = (
            path[:, done, 0].T,
            np.arange(len(done))[:, None],
            2.0 * np.arange(len(done))[:, None],
        )
        steps = (ends + shifts).ravel().searchsorted(np.maximum(times, 1e-12) + shifts) - len(path) * rows - 1
        shares = (times - ends[rows, steps]) / (ends[rows, steps + 1] - ends[rows, steps])
        own = np.concatenate(polynomials)[positions[steps, done[:, None]].ravel()]
        found[done] = _interpolated(own, shares.ravel()).reshape(*shares.shape, first.shape[1])
        return found, path[:, :, 2:]


def _interpolated(polynomials: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each row's polynomial at its share s of its step."""
    # The basis is 1, s, s (1 - s), s^2 (1 - s), s^2 (1 - s)^2, and so on.
    factors, rest = np.ones((8, len(shares))), 1 - shares
    for k in range(1, 8):
        np.multiply(factors[k - 1], shares if k % 2 else rest, out=factors[k])
    return np.einsum("kr,rks->rs", factors, polynomials.reshape(len(shares), 8, polynomials.shape[1] // 8))
