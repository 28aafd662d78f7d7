"""Solving an NLP with many equations and few degrees of freedom, by keeping IPOPT's iterates on the equations.

Plain IPOPT stalls on a design NLP, for two reasons. Its iterates meet the equations only to first order, and the
criterion of a badly conditioned matrix is so curved that they then claim information which is not there. So it needs
hundreds of short steps. And each step factorises a matrix that ties the sensitivities to all parameters together, two
or three times until its inertia is right, at a cost of (states x parameters)^3 for each element.

Here the equations c(y, u) = 0 give the *dependent* variables y from the others, u. IPOPT chooses the step du. The
dependent variables follow with dy = Z du, and Newton's method then returns them to the equations. With f the
objective, g the other constraints and m their multipliers,

    c_y Z = -c_u,    c_y' l = -(f_y + g_y' m),    B = [Z; I]' H [Z; I].

H is the exact Hessian of f + m' g + l' c, and so B is the exact Hessian in u (Lasdon and others, 1978; Nocedal and
Wright, 2006, chapter 15). Only c_y is factorised, and it is block triangular. Each constraint on y gives a dense row in
u, so IPOPT gets only a few of the inequalities and bounds at first, and others once they are broken.

In the end IPOPT is given the whole NLP with all its multipliers. It confirms the optimum there, or goes on
in the usual way if the elimination has failed.

Which of several local optima a solve reaches is a matter of chance. If a better point is known, the equations are
followed to there, and the NLP is solved a second time.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomoed.errors import SimulationError
from pyomoed.solvers import ipopt
from pyomoed.solvers.block_triangular import BlockTriangular, Undetermined, filled, numbered
from pyomoed.solvers.nlp import Nlp, NlpResult

_MOST_NUMBERS = 150_000_000  # in Z, which is dense
_CHEAP_ROWS = 1e6  # operations for the dense rows in one of IPOPT's factorisations
_CONVERGED = 1e-10  # a relative Newton step that leaves only rounding error
_STALLED = 1e-6  # a smaller step that does not shrink is rounding error too, in a badly conditioned system
_SLOW = 0.3  # the factors are renewed if a step is not this much shorter than the last
_RENEWALS = 5  # in one return to the equations; after that a shorter step of IPOPT's is the cheaper remedy
_SHORTEST = 12  # trial points in a row that fail, before the elimination is given up
_LONGEST_WALK = 80  # steps that are tried on the way to a second start
_OUTSIDE = 1e-7  # by how much the result may break an inequality that is not imposed
_ASTRAY = 0.01  # the same for an iterate, since one that is broken by little can wait for the next solve
# Kinetics often have a pole just below 0, and a false solution beyond it. A point this far past a bound is refused.
_FAR_OUTSIDE = 1e-3
_RESUMING = 1e-5  # the barrier parameter with which a solve goes on after new rows are imposed
_SECOND_BARRIER = 1e-6  # that at a second start, whose basin the solve is not to leave
# The most weight of all barrier terms together, beside an objective that changes by about 1.
_STRONGEST_BARRIER = 7.0
# The multipliers are exact, so IPOPT should take the point as it is. It is scaled for the start, and so may be left with
# larger rounding errors than a tight tolerance allows.
_CONFIRMING = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-9,
    **{f"warm_start_{name}": 1e-14 for name in ("bound_push", "bound_frac", "mult_bound_push")},
    **{f"warm_start_slack_bound_{name}": 1e-14 for name in ("push", "frac")},
}


class Dependence(NamedTuple):
    """The `equations` determine the `variables`. Those that are `positive` have a false solution below 0."""

    variables: np.ndarray
    equations: np.ndarray
    positive: np.ndarray


class SecondStart(NamedTuple):
    """Where to solve again if the first solve ends above this `objective`: with these `variables` at these `values`."""

    variables: np.ndarray
    values: np.ndarray
    objective: float


class _Linearised(NamedTuple):
    """A point on the equations, with the solver for c_y, the Jacobian's values, and the slopes of all variables in u."""

    x: np.ndarray
    solve: Callable[..., np.ndarray]
    jacobian: np.ndarray
    tangents: np.ndarray


class _Restart(Exception):
    """An iterate has broken an inequality that was not imposed."""


class _Lost(Exception):
    """The equations cannot be solved near the last iterate."""


class _Eliminated:
    """The NLP as a function of u. `watch` is told each iterate that meets all constraints.

    Its *rows* are the NLP's constraints, followed by all variables with their bounds.
    """

    def __init__(self, nlp: Nlp, dependence: Dependence, watch: Callable[[np.ndarray], None]) -> None:
        self._nlp, self._positive, self._watch = nlp, dependence.positive, watch
        size, count, (slopes, curvature) = len(nlp.lower), len(nlp.constraint_lower), nlp.patterns()
        places = numbered(slopes, (count, size))
        self._system = BlockTriangular(places, dependence.equations, dependence.variables)
        self._y, self._equations = self._system.columns, self._system.rows
        self.free = np.setdiff1d(np.arange(size), self._y)
        self._forcing = places[self._equations][:, self.free]
        # The slopes of the variables' own rows are a 1 that follows the Jacobian's values.
        own = sparse.eye_array(size, dtype=int, format="csr") * (places.nnz + 1)
        self._slopes = sparse.vstack([places, own], format="csr")
        self._curvature = numbered(curvature, (size, size))
        self._halves = np.where(curvature[0] == curvature[1], 0.5, 1.0)
        self._lower, self._upper = (
            np.append(nlp.constraint_lower, nlp.lower),
            np.append(nlp.constraint_upper, nlp.upper),
        )
        others = np.setdiff1d(np.arange(count), self._equations)
        can_wait = (places[others][:, self._y].sum(axis=1) > 0) & (self._lower < self._upper)[others]
        affordable = int(np.clip(_CHEAP_ROWS / len(self.free) ** 2, 20, 200))
        few = others[can_wait][:: 1 + can_wait.sum() // affordable]
        self._imposed = np.append(others[~can_wait], few)
        self._bounds = count + self._y[np.isfinite(nlp.lower[self._y]) | np.isfinite(nlp.upper[self._y])]
        self._waiting = np.setdiff1d(np.append(others, self._bounds), self._imposed)
        self._trial: tuple[bytes, np.ndarray | None] = (b"", None)
        self._failures = self.iterations = 0
        self.barrier = np.inf  # about IPOPT's present barrier parameter

    @property
    def barrier_terms(self) -> int:
        return len(self._imposed) + 2 * len(self.free)

    def begin(self, start: np.ndarray) -> None:
        self.last = self._linearised(start)
        self.last = self._linearised(self._on_equations(start))
        self.impose(self.last.x, _ASTRAY)

    def _factorised(self, jacobian: np.ndarray) -> Callable[..., np.ndarray]:
        try:
            return self._system.factorised(jacobian)
        except RuntimeError:
            raise SimulationError("The NLP's equations are singular.") from None

    def _linearised(self, x: np.ndarray) -> _Linearised:
        jacobian, tangents = self._nlp.jacobian(x), np.zeros((len(x), len(self.free)))
        solve = self._factorised(jacobian)
        tangents[self._y] = solve(-filled(self._forcing, jacobian).toarray())
        tangents[self.free, np.arange(len(self.free))] = 1
        return _Linearised(x, solve, np.append(jacobian, 1.0), tangents)

    def _on_equations(self, x: np.ndarray) -> np.ndarray:
        """Newton's method in y, with the last iterate's factors for as long as they serve."""
        nlp, y, positive, solve = self._nlp, self._y, self._positive, self.last.solve
        before, renewals = 1.0, 0
        while renewals <= _RENEWALS:
            residuals = (nlp.constraints(x) - nlp.constraint_lower)[self._equations]
            if not np.isfinite(residuals).all():
                break
            step = solve(residuals)
            size = np.abs(step / (1 + np.abs(x[y]))).max()
            if not size <= _SLOW * before:
                if size < _STALLED and renewals:
                    return x
                solve, renewals = self._factorised(nlp.jacobian(x)), renewals + 1
                step = solve(residuals)
                size = np.abs(step / (1 + np.abs(x[y]))).max()
            floor, x, before = x[positive] / 10, x.copy(), size
            x[y] -= step
            x[positive] = np.maximum(x[positive], floor)
            if size < _CONVERGED:
                return x
        raise SimulationError("Newton's method does not return to the NLP's equations.")

    def point(self, u: np.ndarray) -> np.ndarray:
        """All variables at u."""
        if self._trial[0] != u.tobytes():
            last, self._trial = self.last, (u.tobytes(), None)
            x = last.x + last.tangents @ (u - last.x[self.free])
            x[self.free], x[self._positive] = u, np.maximum(x[self._positive], last.x[self._positive] / 3)
            if self._failures >= _SHORTEST:
                raise _Lost
            self._failures += 1
            with np.errstate(all="ignore"):
                x = self._on_equations(x)
            if self._outside(x) <= max(_FAR_OUTSIDE, self._outside(last.x)):
                self._trial, self._failures = (u.tobytes(), x), 0
        if self._trial[1] is None:
            raise SimulationError("The NLP's equations have no solution here.")
        return self._trial[1]

    def walk(self, to: SecondStart) -> None:
        """Follow the equations along a straight line in u, in steps as long as Newton's method allows."""
        end, self._failures = self.last.x.copy(), 0
        end[to.variables] = to.values
        first, last = self.last.x[self.free], end.clip(self._nlp.lower, self._nlp.upper)[self.free]
        done, step = 0.0, 0.25
        for _ in range(_LONGEST_WALK):
            share = min(done + step, 1.0)
            try:
                self.last = self._linearised(self.point(first + share * (last - first)))
                done, step = share, 2 * step
            except SimulationError:
                step /= 3
            if done == 1:
                self.impose(self.last.x, _ASTRAY)
                return
        raise _Lost

    def _iterate(self, u: np.ndarray) -> _Linearised:
        """IPOPT asks for derivatives only at the points that it accepts."""
        if (x := self.point(u)) is not self.last.x:
            self.iterations += 1
            if self.impose(x, _ASTRAY):
                raise _Restart
            self.last = self._linearised(x)
            if self._excess(x).max() <= _STALLED:
                self._watch(x)
        return self.last

    def _rows(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._nlp.constraints(x), x)

    def _excess(self, x: np.ndarray) -> np.ndarray:
        rows = self._rows(x)
        return np.maximum(self._lower - rows, rows - self._upper)

    def _outside(self, x: np.ndarray) -> float:
        """How far a dependent variable is past its bounds."""
        return np.maximum(self._nlp.lower - x, x - self._nlp.upper)[self._y].max()

    def impose(self, x: np.ndarray, allowed: float) -> bool:
        """Impose the rows that x breaks by more than is `allowed`, or says that there are none.

        In a run of broken rows these are the worst and its neighbours, since it will move a little, and a few others.
        """
        waiting, excess = self._waiting, self._excess(x)[self._waiting]
        broken = excess > np.where(waiting >= len(self._nlp.constraint_lower), _OUTSIDE, allowed)
        if not broken.any():
            return False
        padded = np.pad(excess, 1, constant_values=-np.inf)
        peaks = np.flatnonzero(broken & (excess >= padded[:-2]) & (excess > padded[2:]))
        peaks = peaks[np.argsort(-excess[peaks])[: 2 * len(self.free) + 10]]
        spread = np.flatnonzero(broken)[:: 1 + broken.sum() // (len(self.free) + 10)]
        new = np.unique(np.concatenate([peaks - 1, peaks, peaks + 1, spread]).clip(0, len(waiting) - 1))
        self._imposed, self._waiting = np.append(self._imposed, waiting[new]), np.delete(waiting, new)
        return True

    def _multipliers(self, at: _Linearised, factor: float, given: np.ndarray) -> np.ndarray:
        """Those of all rows, from those of the imposed ones."""
        found = np.zeros(len(self._lower))
        found[self._imposed] = given
        slopes = (
            factor * self._nlp.gradient(at.x) + filled(self._slopes[self._imposed], at.jacobian).T @ given
        )
        found[self._equations] = -at.solve(slopes[self._y], transposed=True)
        return found

    def _hessian(self, u: np.ndarray, factor: float, multipliers: np.ndarray) -> np.ndarray:
        assert self._nlp.hessian is not None
        at = self._iterate(u)
        if factor and (products := np.abs(multipliers * self._excess(at.x)[self._imposed])).any():
            self.barrier = max(float(np.median(products)), _RESUMING)
        values = self._nlp.hessian(at.x, factor, self._multipliers(at, factor, multipliers)[: -len(at.x)])
        half = at.tangents.T @ (filled(self._curvature, values * self._halves) @ at.tangents)
        return (half + half.T)[np.tril_indices(len(u))]

    def nlp(self) -> Nlp:
        nlp, free, rows, slopes = self._nlp, self.free, self._imposed, self._slopes[self._imposed]
        return Nlp(
            nlp.lower[free],
            nlp.upper[free],
            lambda u: nlp.objective(self.point(u)),
            lambda u: nlp.gradient((at := self._iterate(u)).x) @ at.tangents,
            self._lower[rows],
            self._upper[rows],
            lambda u: self._rows(self.point(u))[rows],
            lambda u: (filled(slopes, (at := self._iterate(u)).jacobian) @ at.tangents).ravel(),
            hessian=self._hessian,
        )

    def in_full(self, found: NlpResult) -> NlpResult:
        """A result in u as one of the whole NLP."""
        at = self.last
        multipliers, bounds = np.split(self._multipliers(at, 1.0, found.multipliers), [-len(at.x)])
        bounds[self.free] = found.bound_multipliers
        return replace(found, x=at.x, multipliers=multipliers, bound_multipliers=bounds, iterations=0)


def solve(
    nlp: Nlp,
    start: np.ndarray,
    dependence: Dependence,
    options: Mapping[str, Any],
    watch: Callable[[np.ndarray], None] = lambda x: None,
    *,
    persist: bool = True,
    second: SecondStart | None = None,
) -> NlpResult:
    """As `ipopt.solve`. `watch` is told each iterate that meets all constraints.

    Where the equations do not determine the variables, IPOPT gets the whole NLP at once. It also does after a failure,
    if it is to `persist`. Otherwise a start at which the equations cannot be solved raises a `SimulationError`.
    A `second` start is only used where the equations do determine the variables.
    """
    began, free = time.perf_counter(), len(start) - len(dependence.variables)
    if not 0 < free * len(start) <= _MOST_NUMBERS or not len(dependence.variables):
        return ipopt.solve(nlp, start, options)
    try:
        problem = _Eliminated(nlp, dependence, watch)
        problem.begin(start)
    except (Undetermined, SimulationError) as error:
        if isinstance(error, SimulationError) and not persist:
            raise
        return ipopt.solve(nlp, start, options)

    def remaining() -> dict[str, Any]:
        """The options, with what is left of their limits."""
        left = {**options, "max_iter": max(options.get("max_iter", 3000) - problem.iterations, 0)}
        if "max_wall_time" in options:
            left["max_wall_time"] = max(options["max_wall_time"] - (time.perf_counter() - began), 1e-6)
        return left

    def confirmed(barrier: float) -> NlpResult:
        found = problem.in_full(_on_equations(problem, barrier, remaining))
        if found.status != "Solve_Succeeded":
            return found
        confirming = remaining() | _CONFIRMING | {"tol": max(options.get("tol", 0), _STALLED)}
        return ipopt.solve(nlp, found.x, confirming, (found.multipliers, found.bound_multipliers))

    found = confirmed(options.get("mu_init", 0.1))
    if not found.status.startswith(("Maximum", "Invalid_Option")):
        reached = found.objective if found.converged else np.inf
        if second is not None and second.objective < reached:
            with contextlib.suppress(_Lost):
                problem.walk(second)
                again = confirmed(_SECOND_BARRIER)
                found = again if again.converged and again.objective < reached else found
        if persist and not found.converged:
            found = ipopt.solve(nlp, found.x, remaining())
    return replace(found, iterations=found.iterations + problem.iterations)


def _on_equations(problem: _Eliminated, barrier: float, remaining: Callable[[], dict[str, Any]]) -> NlpResult:
    """Solve in u from this first barrier parameter, and again whenever new rows have been imposed."""
    barrier = min(barrier, _STRONGEST_BARRIER / problem.barrier_terms)
    while True:
        # A second-order correction is for iterates that are off the equations.
        options = remaining() | ipopt.barrier_options(barrier, barrier) | {"max_soc": 0}
        nlp, start = problem.nlp(), problem.last.x[problem.free]
        try:
            found = ipopt.solve(nlp, start, options)
        except _Restart:
            barrier = min(barrier, problem.barrier)
            continue
        except _Lost:
            zeros = np.zeros(len(nlp.constraint_lower)), np.zeros(len(start))
            return NlpResult(start, np.nan, *zeros, "Error_In_Step_Computation", 0, ipopt.binding())
        if not (found.converged and problem.impose(problem.last.x, _OUTSIDE)):
            return found
        barrier = min(barrier, _RESUMING)
