"""Solving the equations R(w) = 0 of an implicit function from a poor guess, within the variables' bounds.

Plain Newton steps are tried first. Where they fail, a damped method looks for a better start. With J the Jacobian at
w, it takes the step d = -inv(J) R(w), and halves the share s of it until

    |inv(J) R(w + s d)| < |d|,

in a norm that weights each variable by its size. This is the natural monotonicity test of Deuflhard (2004), which
does not depend on how the equations are scaled. A step goes at most nine tenths of the way to a bound. IPOPT is the
last resort.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError, listing
from pyomoed.model.dae import Dae
from pyomoed.model.symbols import column
from pyomoed.simulation.batch_function import BatchFunction
from pyomoed.simulation.implicit_function import NEAR_ZERO, ForwardPass, ImplicitFunction, jacobian

CONVERGED = 1e-6  # a last relative Newton step that is accepted, since taking it leaves about its square
_BOUND_SLACK = 1e-9  # of a variable's size: rounding can put a root that lies on a bound just beyond it
# The same for a variable that follows from the root, and so from a solver's states as well.
_OTHER_SLACK = 1e-5


class RootFinder:
    """Solves the equations of `function`, whose unknowns are the model's variables `names`.

    `what` names the equations in the error that is raised where there is no solution. `others` are variables that
    follow from the unknowns, by their expressions. Their bounds select the root too.
    """

    def __init__(
        self,
        function: ImplicitFunction,
        dae: Dae,
        names: Sequence[str],
        what: str,
        others: Mapping[str, ca.SX] | None = None,
    ) -> None:
        self.function, self.names, self._what = function, list(names), what
        self.guess = np.array([dae.guess(name) for name in names])
        self._scale = np.array([dae.size_hint(name) for name in names])
        bounds = np.array([dae.bounds_of(name) for name in names]).reshape(-1, 2)
        self._lower, self._upper = bounds.T
        self._known = ca.vertcat(function.inputs, function.passive)
        labels, expressions = list(others or {}), column((others or {}).values())
        used = np.unique(ca.jacobian_sparsity(expressions, function.unknown).row()).astype(int).tolist()
        self._others = column(expressions[i] for i in used)
        self._other_names = [labels[i] for i in used]
        self._other_bounds = np.array([dae.bounds_of(name) for name in self._other_names]).reshape(-1, 2).T
        slack = [
            *(_BOUND_SLACK * self._scale),
            *(_OTHER_SLACK * dae.size_hint(name) for name in self._other_names),
        ]
        self._accepted_range = np.hstack([bounds.T, self._other_bounds]) + np.outer([-1, 1], slack)

    def solve(
        self,
        jets: np.ndarray,
        passive: np.ndarray | None = None,
        guess: np.ndarray | None = None,
        *,
        is_rough: bool = False,
    ) -> ForwardPass:
        """Solve each row. With `is_rough`, the inputs come from a mesh, whose error may take a root beyond its bound."""
        if not self.names:
            return self.function.run(jets, passive)
        guess = np.broadcast_to(self.guess if guess is None else guess, (len(jets), len(self.names)))
        found = self.newton(jets, passive, guess)
        failed = ~self.accepted(found)
        if is_rough and failed.any():
            failed &= ~self._has_only_crossed(found)
        for row in np.flatnonzero(failed).tolist():
            again = self._rescue(found, row, guess[row])
            for name in ("solution", "output", "remaining"):
                getattr(found, name)[row] = getattr(again, name)[0]
        return found

    def _has_only_crossed(self, found: ForwardPass) -> np.ndarray:
        """For each row, whether Newton's method comes back to its root from just inside the bounds.

        Such a root has drifted across a bound. A search for another one would be in vain, and take very long.
        """
        roots = np.nan_to_num(found.solution[:, 0])
        beyond = roots - np.clip(roots, self._lower, self._upper)
        again = self.newton(found.jets, found.passive, roots - (1 + _BOUND_SLACK) * beyond)
        is_same = (
            np.abs(again.solution[:, 0] - roots) <= 1e-3 * np.abs(beyond) + CONVERGED * np.abs(roots)
        ).all(axis=1)
        return is_same & beyond.any(axis=1) & self.has_converged(found) & self.has_converged(again)

    def newton(self, jets: np.ndarray, passive: np.ndarray | None, guess: np.ndarray) -> ForwardPass:
        return self.function.run(jets, passive, guess, np.maximum(np.abs(guess), NEAR_ZERO * self._scale))

    def has_converged(self, found: ForwardPass) -> np.ndarray:
        """For each row, whether Newton's method has reached a finite solution."""
        return (found.remaining < CONVERGED) & np.isfinite(found.solution).all(axis=(1, 2))

    def accepted(self, found: ForwardPass) -> np.ndarray:
        """For each row, whether it has converged to a solution within the bounds."""
        return self.has_converged(found) & ~self._outside(found).any(axis=1)

    def outside_bounds(self, found: ForwardPass) -> list[str]:
        """The variables that break their bounds in the first row."""
        return [
            name for name, breaks in zip([*self.names, *self._other_names], self._outside(found)[0]) if breaks
        ]

    def _outside(self, found: ForwardPass) -> np.ndarray:
        values = found.solution[:, 0]
        if self._other_names:
            known = np.hstack([found.jets[:, 0], found.passive])
            values = np.hstack([values, *self._evaluate_others(len(values), values, known)])
        return (values < self._accepted_range[0]) | (values > self._accepted_range[1])

    @cached_property
    def _evaluate_others(self) -> BatchFunction:
        return BatchFunction(ca.Function("others", [self.function.unknown, self._known], [self._others]))

    def _rescue(self, failed: ForwardPass, row: int, guess: np.ndarray) -> ForwardPass:
        """Solve one row again from other starts."""
        jets, passive = failed.jets[row : row + 1], failed.passive[row : row + 1]
        if np.isfinite(jets).all():
            for start in self._other_starts(failed, row, guess):
                again = self.newton(jets, passive, start[None])
                if self.accepted(again)[0]:
                    return again
            # A root outside the bounds is still the model's answer; the caller checks bounds on the whole path.
            if failed.remaining[row] < CONVERGED and np.isfinite(failed.solution[row]).all():
                return self.newton(jets, passive, failed.solution[row, :1])
        raise SimulationError(
            f"{self._what} have no solution for {listing(self.names)} near their values in the block, or are "
            "singular there. Give those variables better values and bounds, and check that the equations are "
            "independent."
        )

    def _other_starts(self, failed: ForwardPass, row: int, guess: np.ndarray) -> Iterator[np.ndarray]:
        """Starts for a row that has failed, the cheapest first."""
        if row:
            yield np.nan_to_num(failed.solution[row - 1, 0])
        yield np.nan_to_num(failed.solution[row, 0])
        known = np.concatenate([failed.jets[row, 0], failed.passive[row]])
        for start in (guess, self.guess + 0.1 * self._scale):
            yield self._damped(start, known)
            lower, upper = np.hstack([np.zeros((2, len(start))), self._other_bounds])
            result = self._ipopt(x0=start, p=known, lbx=self._lower, ubx=self._upper, lbg=lower, ubg=upper)
            yield result["x"].full().ravel()

    def _damped(self, start: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Newton's method that stays inside the bounds, and shortens a step until the next one is smaller."""
        from scipy.sparse.linalg import splu

        point = np.clip(start, self._lower, self._upper)
        for _ in range(100):
            residual, matrix = self._linearised(point, known)
            try:
                solve = splu(matrix.sparse()).solve
            except RuntimeError:
                break
            step = -solve(residual.full().ravel())
            weights = 1 / (np.abs(point) + 1e-6 * self._scale)
            size = np.linalg.norm(step * weights)
            if not 1e-9 < size < np.inf:
                break
            lower, upper = point + 0.9 * (self._lower - point), point + 0.9 * (self._upper - point)
            for share in 0.5 ** np.arange(20):
                trial = np.clip(point + share * step, lower, upper)
                residual = self._linearised(trial, known)[0]
                if np.linalg.norm(solve(residual.full().ravel()) * weights) < size:
                    break
            point = trial
        return point

    @cached_property
    def _linearised(self) -> ca.Function:
        unknown, residual = self.function.unknown, self.function.residual
        return ca.Function("linearised", [unknown, self._known], [residual, jacobian(residual, unknown)])

    @cached_property
    def _ipopt(self) -> ca.Function:
        rows = ca.vertcat(self.function.residual, self._others)
        problem = {"x": self.function.unknown, "p": self._known, "g": rows}
        ipopt = {"print_level": 0, "sb": "yes", "max_iter": 200, "tol": 1e-10, "bound_relax_factor": 0.0}
        options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        return ca.nlpsol("roots", "ipopt", problem, options)
