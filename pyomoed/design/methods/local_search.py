"""Local solves by IPOPT in the design variables alone: a quick one to explore, and an exact one to finish.

With x the design variables, each solve is

    minimise L(x)  subject to  g(x) <= 0  and the bounds on x

L is the goal's smoothed loss. The rows g are the relations among the variables (some may be equalities), the limits
imposed so far and, in the exact solve, the order of events and samples. The states are no variables of this problem:
collocation solves for them at each x. IPOPT (Waechter and Biegler, 2006) gets exact gradients and a BFGS Hessian.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomoed.design.evaluation.evaluator import Arrangements, Evaluation, Evaluator
from pyomoed.design.evaluation.limits import Limits
from pyomoed.design.evaluation.ordering import ACTIVE, StaticRows
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import SHARP
from pyomoed.design.formulation.relations import RELATION_TOLERANCE
from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.solvers import ipopt
from pyomoed.solvers.control import Deadline, Stopped
from pyomoed.solvers.nlp import Nlp
from pyomoed.solvers.quasi_newton import with_bfgs

# Relative breaches of a limit that are allowed.
ROUGHLY_FEASIBLE = 3e-3  # while exploring, where the mesh is rough and the exact solve is still to come
FEASIBLE = 1e-6  # after the exact solve: a tenth of what verification allows
# Differences of the loss. It is logarithmic, so 1e-3 is 0.1 % of efficiency.
NEGLIGIBLE = 1e-5  # well below what verification can confirm
ROUGHLY_EQUAL = 3e-4  # too small for the quick solves to resolve
HOLDING_COST = 2e-3  # what the margins of a held arrangement may cost; more than that is a failed solve
_HOPELESS = 0.02  # a start that would end this far behind the best is given up, to save its time

GENTLE_BARRIER = 3e-3

_EXPLORE = {
    "fast_step_computation": "yes",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "max_soc": 0,
    "mu_strategy": "monotone",
    "tol": 1e-3,
    "compl_inf_tol": 1e-4,
    "constr_viol_tol": 1e-4,
    "mu_init": GENTLE_BARRIER,
    "bound_push": 0.01,
    "bound_frac": 0.01,
    "bound_mult_init_method": "mu-based",
}
_POLISH = {
    **_EXPLORE,
    "tol": 1e-7,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-4,
    "acceptable_iter": 5,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-6,
    "acceptable_obj_change_tol": 1e-9,
    "mu_init": 1e-6,
    "bound_push": 1e-5,
    "bound_frac": 1e-5,
    "max_iter": 400,
}


class _RunSettings(NamedTuple):
    """What differs between the quick and the exact runs, apart from IPOPT's own options."""

    sharpness: float  # of the norms that stand for extreme eigenvalues and worst cases
    feasible: float
    progress: float  # a solve ends after `patience` evaluations that gain less than this
    patience: int


_EXPLORING = _RunSettings(30.0, ROUGHLY_FEASIBLE / 3, ROUGHLY_EQUAL, 8)
_POLISHING = _RunSettings(SHARP, FEASIBLE / 2, 1e-9, 40)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A design with its loss by collocation. `excess` is the worst relative breach of a limit, named by `breach`."""

    values: np.ndarray
    loss: float
    excess: float = 0.0
    breach: str = ""
    converged: bool = False
    evaluations: int = 0
    elements: int = 0
    remeshings: int = 0
    limited: bool = False  # whether any limit had to be imposed
    failure: str = ""

    def rank(self, tolerance: float = ROUGHLY_FEASIBLE) -> tuple[float, float]:
        return math.inf if self.failure else self.excess if self.excess > tolerance else 0.0, self.loss


class _Stalled(Exception):
    """A solve has stopped making progress."""


class _IpoptRun:
    """One run of IPOPT, in variables scaled to [0, 1]. It remembers the best feasible point it has met."""

    def __init__(self, search: LocalSearch, values: np.ndarray, held: Arrangements | None) -> None:
        self._search, self._held = search, held
        self._settings = _EXPLORING if held is None else _POLISHING
        self._space = space = search.problem.space
        self._box = space.box(values)
        self._static = StaticRows(search.problem, held)
        self._point = b""
        self._start = space.shares_of(values)
        self.best: Evaluation | None = None
        self._best_loss, self._idle = math.inf, 0
        self._best_losses: list[float] = []
        self._move(self._start)
        self._equal = np.zeros(len(self._rows()), dtype=bool)
        self._equal[: len(space.relations.equal)] = space.relations.equal

    def _move(self, x: np.ndarray) -> None:
        if x.tobytes() != self._point:
            self._point = x.tobytes()
            self._known: dict = {}
            self.values = self._space.at_shares(x).clip(*self._box)

    def _rows(self) -> np.ndarray:
        if "rows" not in self._known:
            static, limits = self._static(self.values), self._search.limits.rows(self.values, self._held)
            self._known["rows"] = np.concatenate([static, limits, *self._ceiling()])
        return self._known["rows"]

    def _evaluation(self) -> Evaluation:
        if "evaluation" not in self._known:
            self._known["evaluation"] = self._search.evaluator(self.values, 1.0, self._held)
        return self._known["evaluation"]

    def _ceiling(self) -> list[np.ndarray]:
        if self._search.problem.ceiling is None:
            return []
        goal, level = self._search.problem.ceiling
        loss, adjoint = goal.smooth_loss(self._evaluation().totals, self._settings.sharpness)
        return [np.append(loss - level, self._evaluation().gradients(adjoint))[None]]

    def _objective(self, x: np.ndarray) -> float:
        self._move(x)
        if "loss" not in self._known:
            self._search.deadline.check()
            evaluation = self._evaluation()
            loss, adjoint = self._search.problem.goal.smooth_loss(evaluation.totals, self._settings.sharpness)
            feasible = not len(self._equal) or self._is_feasible()
            if feasible and (self.best is None or evaluation.loss < self.best.loss):
                self.best = evaluation
            self._idle += bool(feasible or self.best is not None)
            if feasible and loss < self._best_loss - self._settings.progress:
                self._best_loss, self._idle = loss, 0
            self._best_losses.append(self._best_loss)
            if self._idle > self._settings.patience or self._is_hopeless():
                raise _Stalled
            self._known |= {"loss": loss, "adjoint": adjoint}
        return self._known["loss"]

    def _is_feasible(self) -> bool:
        rows = self._rows()[:, 0]
        excess = np.where(self._equal, np.abs(rows), rows)
        static = excess[: self._static.count]
        return bool((static <= RELATION_TOLERANCE).all() and (excess <= self._settings.feasible).all())

    def _is_hopeless(self) -> bool:
        """Whether several times the recent progress would still leave this start behind the best of the others."""
        losses = self._best_losses
        if self._held is not None or len(losses) <= 12:
            return False
        return losses[-1] - 5 * (losses[-9] - losses[-1]) > self._search.incumbent + _HOPELESS

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        self._objective(x)
        if "gradient" not in self._known:
            self._known["gradient"] = self._evaluation().gradients(self._known["adjoint"])
        return self._known["gradient"] * self._space.width

    def _constraints(self, x: np.ndarray) -> np.ndarray:
        self._move(x)
        return self._rows()[:, 0]

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        self._move(x)
        return (self._rows()[:, 1:] * self._space.width).ravel()

    def run(self, options: dict) -> bool:
        """Leaves IPOPT's last point in `values`, and says whether it converged."""
        lower, upper = map(self._space.shares_of, self._box)
        nlp = Nlp(
            lower,
            upper,
            self._objective,
            self._gradient,
            np.where(self._equal, 0, -np.inf),
            np.zeros(len(self._equal)),
            self._constraints,
            self._jacobian,
        )
        try:
            result = ipopt.solve(with_bfgs(nlp), self._start, options)
        except _Stalled:
            return False
        self._move(result.x)
        return result.converged

    def settle_on_best(self) -> bool:
        """Move to the best point met, and say whether it is stationary all the same.

        IPOPT's own test can fail on rounding noise where some variables have no influence. This one asks what a
        step of 1 % of each range could gain, to first order.
        """
        from scipy.optimize import linprog

        if self.best is None:
            return False
        x, self._idle = self._space.shares_of(self.best.values), 0
        gradient, rows = self._gradient(x), self._rows()
        lower, upper = (np.clip(self._space.shares_of(side) - x, -0.01, 0.01) for side in self._box)
        slopes = rows[:, 1:] * self._space.width
        slopes, room = np.vstack([slopes, -slopes[self._equal]]), np.maximum(-rows[:, 0], 0) * ~self._equal
        room = np.append(room, np.zeros(self._equal.sum()))
        found = linprog(gradient, *((slopes, room) if len(room) else ()), bounds=list(zip(lower, upper)))
        return bool(found.success and found.fun > -NEGLIGIBLE)

    def snapped(self) -> np.ndarray:
        return self._static.snapped(self.values, *self._box, ACTIVE)

    def rests_on_arrangement(self) -> bool:
        """Whether an order or a detection limit may be what holds the point back."""
        has_crossings = any(own.has_crossings for row in self._held or () for own in row)
        return (
            self._static.order_is_active(self.values)
            or self._search.problem.has_detection_limits
            or has_crossings
        )


class LocalSearch:
    """The state of the solves from one start: the meshes, and the times at which limits are imposed."""

    def __init__(
        self, problem: CompiledProblem, accuracy: Accuracy, deadline: Deadline, incumbent: float = math.inf
    ) -> None:
        """`incumbent` is the best loss that other starts have reached."""
        self.problem, self.deadline, self.incumbent = problem, deadline, incumbent
        self.evaluator, self.limits = Evaluator(problem, accuracy), Limits(problem, accuracy)

    def assess(self, values: np.ndarray, tolerance: float = ROUGHLY_FEASIBLE, each: int = 0) -> Candidate:
        """Evaluate a design. A limit that it breaks by `tolerance` is imposed from now on.

        Limits are checked at `each` points of an element, by default at one or two.
        """
        try:
            return self._reviewed(self.evaluator(values), tolerance, each)
        except SimulationError as error:
            return Candidate(values, math.inf, evaluations=self.evaluator.evaluations, failure=str(error))

    def most_promising(self, proposals: list[np.ndarray]) -> np.ndarray:
        """The best that keeps the limits, or else the one that breaks them least."""
        evaluations, reviewed = [], []
        for values in proposals:
            with contextlib.suppress(SimulationError):
                evaluations.append(self.evaluator(values))
        for evaluation in sorted(evaluations, key=lambda found: found.loss):
            with contextlib.suppress(SimulationError):
                reviewed.append(self._reviewed(evaluation, math.inf))
                if reviewed[-1].rank()[0] == 0:
                    break
        return min(reviewed, key=Candidate.rank).values if reviewed else proposals[0]

    def _reviewed(self, evaluation: Evaluation, tolerance: float, each: int = 0) -> Candidate:
        # Between the nodes of a rough mesh, a state that comes close to its bound only seems to break it.
        excess, breach = self.limits.review(evaluation, tolerance, each or 1 + self.problem.has_limits)
        if self.problem.ceiling is not None:
            goal, level = self.problem.ceiling
            above = float(goal.finite_loss(evaluation.totals)) - level
            excess, breach = max((excess, breach), (above, "the ceiling"))
        counts = self.evaluator.evaluations, evaluation.elements, self.evaluator.remeshings
        return Candidate(
            evaluation.values, evaluation.loss, excess, breach, False, *counts, bool(self.limits)
        )

    def explore(self, values: np.ndarray, **options: float) -> Candidate:
        """The quick solve. Events may pass samples, detection limits are soft, and it ends when progress does."""
        best = current = self.assess(values)
        settings = {**_EXPLORE, "max_iter": 60 + 3 * len(values), **options}
        for _ in range(3):
            if current.failure or self.deadline.reason:
                break
            try:
                solve = _IpoptRun(self, current.values, None)
            except SimulationError:
                break
            with contextlib.suppress(Stopped):
                solve.run(settings)
            reached = self.problem.space.feasible(solve.values) if solve.best is None else solve.best.values
            current = current if reached is None else self.assess(reached)
            best = min(best, current, key=Candidate.rank)
            if current.excess <= ROUGHLY_FEASIBLE:
                break
        return replace(best, evaluations=self.evaluator.evaluations, remeshings=self.evaluator.remeshings)

    def polish(self, values: np.ndarray) -> Candidate:
        """The exact solve, with the arrangement held. If that holds the design back, release it and try again."""
        best, resting = self._polish_held(values)
        for _ in range(4):
            if not resting or self.deadline.reason:
                break
            self.limits.release_detection()
            further = self.explore(best.values, mu_init=1e-5, bound_push=1e-3, bound_frac=1e-3)
            if not further.rank() < (best.rank()[0], best.loss - NEGLIGIBLE):
                break
            again, resting = self._polish_held(further.values)
            if not again.rank(10 * FEASIBLE) < best.rank(10 * FEASIBLE):
                break
            best = again
        return replace(best, evaluations=self.evaluator.evaluations, remeshings=self.evaluator.remeshings)

    def _polish_held(self, values: np.ndarray) -> tuple[Candidate, bool]:
        first = current = self.assess(values, FEASIBLE, 8)
        if current.failure:
            return current, False
        resting = False
        try:
            evaluation = self.evaluator(values)
            held = evaluation.arrangements()
            self.limits.hold_detection(evaluation, held)
            for _ in range(10):
                solve = _IpoptRun(self, current.values, held)
                converged = solve.run(_POLISH) or solve.settle_on_best()
                reached, snapped = solve.values, solve.snapped()
                if self.assess(snapped, math.inf).loss <= self.assess(reached, math.inf).loss + NEGLIGIBLE:
                    reached = snapped
                current = replace(self.assess(reached, FEASIBLE, 8), converged=converged)
                if current.failure or self.problem.space.relations.broken(reached):
                    return first, False
                crossed = self.problem.has_detection_limits and self.limits.hold_detection(
                    self.evaluator(reached, 0.0, held), held
                )
                resting = solve.rests_on_arrangement()
                if (current.excess <= FEASIBLE and not crossed) or (not converged and solve.best is None):
                    break
        except (Stopped, SimulationError):
            pass
        worse = current.rank(10 * FEASIBLE) > (first.rank(10 * FEASIBLE)[0], first.loss + HOLDING_COST)
        return (first, False) if worse else (current, resting)
