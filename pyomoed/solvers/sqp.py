"""Sequential quadratic programming (SQP), to converge from near an optimum when the constraints change on the way.

An interior-point method needs the same rows throughout, and dozens of iterations after each new one. But a limit on a
path is best imposed at its peaks, which move. Here each point brings its own rows c(x) <= 0, and each step d solves

    minimise  g' d + d' B d / 2 + r s    subject to  c + J d <= s,  s >= 0  and the bounds on x + d.

g and J are the gradients of the objective f and of the rows, and B is a BFGS Hessian. The step is shortened until it
lowers f + r max(0, c), where r stays above the sum of the multipliers. If only the rows' curvature spoils it, a
second-order correction is tried first. See Nocedal and Wright (2006), chapter 18. A step that had to be shortened also
bounds the next one, as in a trust region. The quadratic programs are solved by DAQP (Arnstrom, Bemporad and
Axehill, 2022), which comes with CasADi.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.simulation.batch_function import BufferedFunction
from pyomoed.solvers.quasi_newton import Bfgs

_SHORTEST, _LONGEST = 1e-3, 0.5  # the range of the bound on how far a variable moves in one step
_SHORTENINGS = 8
# A step may be worse than the last point, if it beats one of so many before. That saves curved paths.
_MEMORY = 3
# Multiples of the gradient's size that are added to B's diagonal in turn. DAQP sets out from the step without bounds, and
# loses its digits if that is huge.
_SHIFTS = (1e-5, 1e-3, 0.1)
_MET = 1e-9  # by how much a quadratic program's solution may break a row


class Point(Protocol):
    """A problem's functions at one point. Each may raise a `SimulationError`, and then a shorter step is tried.

    The `labels` of the rows are numbers that lie nearest to those of the same rows at another point.
    """

    @property
    def objective(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...

    @property
    def rows(self) -> np.ndarray: ...

    @property
    def slopes(self) -> np.ndarray: ...

    @property
    def labels(self) -> np.ndarray: ...


class Tolerances(NamedTuple):
    """A point is optimal if the Lagrangian's gradient is below `gradient` and no row is above `rows`.

    The next step must also promise less than a tenth of `gradient`. The search also ends when `patience`
    steps together gain less than `progress`.
    """

    gradient: float
    rows: float
    progress: float
    patience: int


class _Step(NamedTuple):
    direction: np.ndarray
    multipliers: np.ndarray
    breach: float  # that is left of the rows, to first order


@lru_cache(maxsize=16)
def _solver(size: int, count: int, thread: int) -> BufferedFunction:
    """(Hessian, gradient, rows, their two bounds, the variables' two bounds) -> solution, the rows' multipliers."""
    shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(count, size)}
    settings = {"primal_tol": _MET / 100, "iter_limit": 1000 + 20 * size}
    solver = ca.conic("step", "daqp", shapes, {"error_on_fail": False, "daqp": settings})
    names = ["h", "g", "a", "lba", "uba", "lbx", "ubx"]
    given = [ca.MX.sym(name, solver.sparsity_in(name)) for name in names]
    found = solver(**dict(zip(names, given)))
    return BufferedFunction(ca.Function("step", given, [found["x"], found["lam_a"]]))


class _Programs:
    """Solves the quadratic programs in `size` variables. The first `equal` rows are equalities."""

    def __init__(self, size: int, equal: np.ndarray) -> None:
        self._size, self._equal = size + 1, np.flatnonzero(equal)

    def __call__(
        self,
        matrix: np.ndarray,
        point: Point,
        rows: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
        penalty: float,
    ) -> _Step | None:
        """The step for these values of the rows. It meets them all if it can, and else has the slack s."""
        size, slopes, equal = self._size, point.slopes, self._equal
        if not len(rows):
            nothing = np.zeros(0)
            given = [matrix, point.gradient, nothing, nothing, nothing, *box]
            found = _solver(size - 1, 0, threading.get_ident())(1, given)[0][0]
            return (
                _Step(found, nothing, 0.0)
                if np.maximum(box[0] - found, found - box[1]).max() < 10 * _MET
                else None
            )
        # A row that no step within the bounds can break is left out.
        kept = rows + np.maximum(slopes * box[0], slopes * box[1]).sum(axis=1) > 0
        kept[equal] = True
        count, places = int(kept.sum()), np.arange(len(rows))[kept]
        solver = _solver(size, padded := -(-count // 32) * 32, threading.get_ident())
        hessian, sides, ends = np.zeros((size, size)), np.zeros((size, padded)), np.zeros((2, padded))
        hessian[:-1, :-1], hessian[-1, -1] = matrix, penalty / 100
        # An equality gives way in proportion to its breach, so that the step 0 is always feasible.
        worst = max(rows.max(initial=0.0), np.abs(rows[equal]).max(initial=0.0), _MET)
        is_equal = np.isin(places, equal) if len(equal) else np.zeros(count, dtype=bool)
        sides[:-1, :count], sides[-1, :count] = slopes[kept].T, np.where(is_equal, -rows[kept] / worst, -1.0)
        ends[0], ends[1] = -np.inf, 1.0
        ends[0, :count][is_equal], ends[1, :count] = -rows[kept][is_equal], -rows[kept]
        for slack in (0.0, np.inf):
            gradient = np.append(point.gradient, penalty * bool(slack))
            bounds = np.append(box[0], 0.0), np.append(box[1], slack)
            found, given = (part[0] for part in solver(1, [hessian, gradient, sides, ends, *bounds]))
            excess = found @ sides
            if np.maximum(excess - ends[1], ends[0] - excess).max(initial=0.0) < 10 * _MET and (
                np.maximum(bounds[0] - found, found - bounds[1]).max() < 10 * _MET
            ):
                multipliers = np.zeros(len(rows))
                multipliers[places] = given[:count]
                return _Step(found[:-1], multipliers, max(float(found[-1]), 0.0))
        return None


def _same_rows(point: Point, labels: np.ndarray) -> np.ndarray:
    """The positions among this point's rows of those that had these labels at another point."""
    return np.abs(point.labels[:, None] - labels).argmin(axis=0)


class _Merit(NamedTuple):
    """The merit function f + r max(0, c), with its value `here`, the `level` to stay below, and its slope on the step."""

    breach: Callable[[Point], float]
    penalty: float
    here: float
    level: float
    slope: float

    def of(self, point: Point) -> float:
        return point.objective + self.penalty * self.breach(point)

    def is_enough(self, value: float, share: float) -> bool:
        return value <= self.level + 1e-4 * share * self.slope

    def shorter(self, value: float, share: float) -> float:
        """The next share of the step to try, from the parabola through the `value` that this one gave."""
        promised = -self.slope * share
        return share * float(np.clip(promised / (2 * (value - self.here + promised) + 1e-300), 0.1, 0.5))


def _line_search(
    at: Callable[[np.ndarray], Point],
    x: np.ndarray,
    point: Point,
    step: _Step,
    bounds: tuple[np.ndarray, np.ndarray],
    merit: _Merit,
    for_rows: Callable[[np.ndarray], _Step | None],
) -> tuple[np.ndarray, Point, float] | None:
    """The next x, its point, and the share of the step that led there. `for_rows` gives the step for other row values."""
    share = 1.0
    for _ in range(_SHORTENINGS):
        try:
            found = at(trial := np.clip(x + share * step.direction, *bounds))
            if merit.is_enough(value := merit.of(found), share):
                return trial, found, share
            if share == 1 and len(point.rows) and found.objective + merit.penalty * step.breach < merit.level:
                # Only the rows' curvature spoils the step, which a second-order correction allows for.
                reached = found.rows[_same_rows(found, point.labels)] - point.slopes @ step.direction
                if (corrected := for_rows(reached)) is not None:
                    found = at(trial := np.clip(x + corrected.direction, *bounds))
                    if merit.is_enough(merit.of(found), share):
                        return trial, found, share
            share = merit.shorter(value, share)
        except SimulationError:
            share /= 4
    return None


def minimise(
    at: Callable[[np.ndarray], Point],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    equal: np.ndarray,
    bfgs: Bfgs,
    tolerances: Tolerances,
    iterations: int,
) -> tuple[np.ndarray, str]:
    """The last point, and why the search ended there: "optimal", "stalled" or "unfinished".

    `equal` says which of the first rows are equalities. The variables must be of about unit size.
    """
    x, point, programs = start, at(start), _Programs(len(start), equal)
    penalty, radius, history = 1.0, _LONGEST, list[tuple[float, float]]()

    def breach(own: Point) -> float:
        rows = own.rows
        return max(rows.max(), -rows[: len(equal)][equal].min(initial=0.0), 0.0) if len(rows) else 0.0

    for _ in range(iterations):
        matrix = bfgs.started(point.gradient)
        box = (bounds[0] - x).clip(-radius, 0), (bounds[1] - x).clip(0, radius)
        dear = max(10 * penalty, 100)
        for shift in _SHIFTS:
            shifted = matrix + shift * (np.abs(point.gradient).max() + 1e-7 * matrix.trace()) * np.eye(len(x))
            if (step := programs(shifted, point, point.rows, box, dear)) is not None:
                break
        else:
            return x, "stalled"
        history.append((point.objective, broken := breach(point)))
        # Where B is tiny, the gradient vanishes at once with the multiplier of a bound that is still ahead.
        remaining = max(np.abs(shifted @ step.direction).max(), -10 * point.gradient @ step.direction)
        length = float(np.abs(step.direction).max())
        if broken <= tolerances.rows and remaining <= tolerances.gradient and length < 0.99 * radius:
            return x, "optimal"
        needed = 1.5 * np.abs(step.multipliers).sum()
        penalty = min(max(needed, (penalty + needed) / 2), 1e8)
        past = [value + penalty * excess for value, excess in history[-1 - tolerances.patience :]]
        if len(past) > tolerances.patience and max(past) - min(past) < tolerances.progress:
            return x, "stalled"
        slope = point.gradient @ step.direction - penalty * (broken - step.breach)
        merit = _Merit(breach, penalty, past[-1], max(past[-_MEMORY:]), slope)
        for_rows = partial(programs, shifted, point, box=box, penalty=dear)
        if (taken := _line_search(at, x, point, step, bounds, merit, for_rows)) is None:
            return x, "stalled"
        trial, found, share = taken
        radius = float(
            np.clip(2 * share * length if share < 1 else max(radius, 3 * length), _SHORTEST, _LONGEST)
        )
        active = np.flatnonzero(step.multipliers)
        change = found.gradient - point.gradient
        if len(active):
            same = _same_rows(found, point.labels[active])
            change = change + step.multipliers[active] @ (found.slopes[same] - point.slopes[active])
        bfgs.update(trial - x, change)
        x, point = trial, found
    return x, "unfinished"
