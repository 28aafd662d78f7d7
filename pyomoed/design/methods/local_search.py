"""Local solves in the design variables alone: a quick one to explore, and an exact one to finish.

Each takes some runs of IPOPT. Between them, limits are imposed wherever the last run broke them.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from pyomoed.design.evaluation.evaluator import Arrangements, Evaluation, Evaluator
from pyomoed.design.evaluation.limits import FINE_GRID, Limits
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.methods.local_problem import FEASIBLE, NEGLIGIBLE, ROUGHLY_FEASIBLE, LocalProblem
from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.solvers.control import Deadline, Stopped

_ASTRAY = 0.01  # a run that breaks a bound by this much before it is imposed has not led anywhere
HOLDING_COST = (
    2e-3  # the loss that the margins of a held arrangement may cost; more than that is a failed solve
)
# IPOPT's first barrier parameter: for a start that is to stay apart from the others, for going on from a rough optimum,
# and for the exact solve.
GENTLE_BARRIER, RESUMING_BARRIER, _EXACT_BARRIER = 3e-3, 1e-4, 1e-6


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
    curvature: np.ndarray | None = None  # the Hessian that IPOPT had learnt on the way
    safe: tuple[np.ndarray, ...] = ()  # designs on the way that seemed to keep the limits with room to spare

    def rank(self, tolerance: float = ROUGHLY_FEASIBLE) -> tuple[float, float]:
        return math.inf if self.failure else self.excess if self.excess > tolerance else 0.0, self.loss


class LocalSearch:
    """The state of the solves from one start: the meshes, and the times at which limits are imposed."""

    def __init__(
        self, problem: CompiledProblem, accuracy: Accuracy, deadline: Deadline, incumbent: float = math.inf
    ) -> None:
        """`incumbent` is the best loss that other starts have reached."""
        self.problem, self.deadline, self.incumbent = problem, deadline, incumbent
        self.evaluator, self.limits = Evaluator(problem, accuracy), Limits(problem, accuracy)
        self.accuracy = accuracy
        self.curvature: np.ndarray | None = None
        self._last: Evaluation | None = None
        self._safe: list[np.ndarray] = []

    def evaluation(self, values: np.ndarray) -> Evaluation:
        if self._last is None or not np.array_equal(self._last.values, values):
            self._last = self.evaluator(values)
        return self._last

    def _run(
        self, values: np.ndarray, held: Arrangements | None = None, follows_peaks: bool = False
    ) -> LocalProblem:
        start = self.evaluation(values)
        return LocalProblem(
            self.evaluator,
            self.limits,
            self.deadline,
            start,
            held,
            self.incumbent,
            self.curvature,
            follows_peaks,
        )

    def _learn_from(self, run: LocalProblem) -> None:
        self.curvature = run.curvature
        self._safe += [run.safest[1]] if run.safest else []
        if run.best is not None and run.held is None and not self.problem.has_detection_limits:
            self._last = run.best

    def _with_account(self, candidate: Candidate) -> Candidate:
        evaluator, safe = self.evaluator, tuple(self._safe[::-1])
        counts = {"evaluations": evaluator.evaluations, "remeshings": evaluator.remeshings}
        return replace(candidate, **counts, curvature=self.curvature, safe=safe)  # type: ignore[arg-type]

    def assess(self, values: np.ndarray, tolerance: float = ROUGHLY_FEASIBLE, each: int = 0) -> Candidate:
        """Evaluate a design. A limit that it breaks by `tolerance` is imposed from now on.

        Limits are checked at `each` points of an element, by default at one or two.
        """
        try:
            return self._reviewed(self.evaluation(values), tolerance, each)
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
        excess, breach = self.limits.review(
            evaluation, tolerance, each or (FINE_GRID if self.problem.has_limits else 1), False
        )
        if self.problem.ceiling is not None:
            goal, level = self.problem.ceiling
            above = float(goal.finite_loss(evaluation.totals)) - level
            excess, breach = max((excess, breach), (above, "the ceiling"))
        self._safe += [evaluation.values] * bool(excess <= 0 and self.limits)
        counts = self.evaluator.evaluations, evaluation.elements, self.evaluator.remeshings
        return Candidate(
            evaluation.values, evaluation.loss, excess, breach, False, *counts, bool(self.limits)
        )

    def explore(self, values: np.ndarray, barrier: float = GENTLE_BARRIER) -> Candidate:
        """The quick solve. Events may pass samples, detection limits are soft, and it ends when progress does."""
        best = current = self.assess(values)
        for turn in range(0 if barrier else 1, 2 + len(values) // 8):
            if current.failure or self.deadline.reason:
                break
            try:
                run, known = self._run(current.values, None, turn > 0), self.limits.count
            except (SimulationError, Stopped):
                break
            end = "stalled"
            with contextlib.suppress(Stopped, SimulationError):
                end = run.by_sqp(30) if turn else "unfinished" if run.run(barrier) or True else ""
            self._learn_from(run)
            reached = self.problem.space.feasible(run.values) if run.best is None else run.best.values
            found = current if reached is None else self.assess(reached)
            best = min(best, found, key=Candidate.rank)
            if self.limits.count > known:
                current = current if found.excess > _ASTRAY and current.excess < found.excess else found
            elif end != "unfinished":
                break
            else:
                current = found
        return self._with_account(best)

    def polish(self, values: np.ndarray) -> Candidate:
        """The exact solve, with the arrangement held. If that holds the design back, release it and try again."""
        best, resting = self._polish_held(values)
        for _ in range(4):
            if not resting or self.deadline.reason:
                break
            self.limits.release_detection()
            further = self.explore(best.values, 0.0)
            if not further.rank() < (best.rank()[0], best.loss - NEGLIGIBLE):
                break
            again, resting = self._polish_held(further.values)
            if not again.rank(10 * FEASIBLE) < best.rank(10 * FEASIBLE):
                break
            best = again
        return self._with_account(best)

    def _polish_held(self, values: np.ndarray) -> tuple[Candidate, bool]:
        first = current = self.assess(values, FEASIBLE, 8)
        if current.failure:
            return current, False
        resting = False
        try:
            evaluation = self.evaluation(values)
            held = evaluation.arrangements()
            self.limits.hold_detection(evaluation, held)
            for _ in range(10):
                solve, known = self._run(current.values, held, True), self.limits.count
                try:
                    end = solve.by_sqp(40 + len(values) // 2)
                    converged = end == "optimal" or (end == "stalled" and solve.settle_on_best())
                except Stopped:
                    if solve.best is not None:
                        current = self.assess(solve.best.values, FEASIBLE, 8)
                    break
                finally:
                    self._learn_from(solve)
                before = current
                reached, snapped = solve.values, solve.snapped()
                if not np.array_equal(reached, snapped):
                    allowed = self.evaluation(reached).loss + NEGLIGIBLE
                    near = self.assess(snapped, math.inf)
                    reached = snapped if near.loss <= allowed and near.excess <= FEASIBLE else reached
                current = replace(self.assess(reached, FEASIBLE, 8), converged=converged)
                if current.failure or self.problem.space.relations.broken(reached):
                    return first, False
                crossed = self.problem.has_detection_limits and self.limits.hold_detection(
                    self.evaluator(reached, 0.0, held), held
                )
                resting = solve.rests_on_arrangement()
                if self.limits.count > known or crossed:
                    current = before if current.excess > _ASTRAY > before.excess else current
                elif end != "unfinished":
                    break
        except (Stopped, SimulationError):
            pass
        worse = current.rank(10 * FEASIBLE) > (first.rank(10 * FEASIBLE)[0], first.loss + HOLDING_COST)
        return (first, False) if worse else (current, resting)
