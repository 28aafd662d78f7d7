"""Local solves in the design variables alone: a quick one to explore, and an exact one to finish.

Each takes some runs on a `LocalProblem`. Between them, the block's bounds are imposed if the last run broke them.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from pyomoed.design.evaluation.evaluator import Arrangements, Evaluation, Evaluator
from pyomoed.design.evaluation.limits import Limits
from pyomoed.design.evaluation.verification import KNIFE_EDGE
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.local.local_problem import FEASIBLE, NEGLIGIBLE, ROUGHLY_FEASIBLE, LocalProblem, Others
from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.solvers.control import Deadline, Stopped

EXPLORING, POLISHING = 0.05, 2e-3  # the tolerances of the collocation in the quick and in the exact solve
_FINE_GRID = 8  # points in each element, at which limits are checked
_STEPS, _ROUGH_STEPS = 30, 6  # of SQP, before the bounds that are not imposed are looked at again
_ASTRAY = 0.01  # a run that breaks a bound by this much before it is imposed has not led anywhere
# The loss that the margins of a held arrangement may cost. More than that is a failed solve.
HOLDING_COST = 2e-3
# IPOPT's first barrier parameter for a search that is to stay near its start, and for going on from a rough optimum.
GENTLE_BARRIER, RESUMING_BARRIER = 3e-3, 1e-4
STRONG_BARRIER = 0.1  # that for a fresh start, where it smooths small local optima away


class Origin(NamedTuple):
    """The kind of start that led to a design. A variation has the `loss` of the optimum that it set out from."""

    kind: Literal["guess", "fresh", "corner", "scan", "variation"]
    loss: float = math.inf


GUESS = Origin("guess")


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
    curvature: np.ndarray | None = None  # the Hessian that was learnt on the way
    safe: tuple[np.ndarray, ...] = ()  # designs on the way that seemed to keep the limits with room to spare
    # Whether the search was still climbing a knife edge, where the goal may have no bound.
    runs_away: bool = False
    # The optimum of the blurred problem that led here, and its loss.
    smooth: tuple[np.ndarray, float] | None = None
    origin: Origin = GUESS

    @property
    def is_feasible(self) -> bool:
        """Whether it could be simulated, and keeps the limits as well as a rough mesh can tell."""
        return self.rank()[0] == 0

    def rank(self, tolerance: float = ROUGHLY_FEASIBLE) -> tuple[float, float]:
        return math.inf if self.failure else self.excess if self.excess > tolerance else 0.0, self.loss


class LocalSearch:
    """The state of the solves from one start: the meshes, the Hessian, and which bounds are imposed.

    If a solve was given up near one of the optima of the `others`, `repeats` says which.
    """

    def __init__(
        self, problem: CompiledProblem, accuracy: Accuracy, deadline: Deadline, others: Others | None = None
    ) -> None:
        self.problem, self.deadline, self._others = problem, deadline, others or Others()
        self.repeats: int | None = None
        self.evaluator, self.limits = Evaluator(problem, accuracy), Limits(problem, accuracy)
        self.accuracy = accuracy
        self.curvature: np.ndarray | None = None
        self._last: Evaluation | None = None
        self._safe: list[np.ndarray] = []

    def evaluation(self, values: np.ndarray) -> Evaluation:
        if self._last is None or not np.array_equal(self._last.values, values):
            self._last = self.evaluator(values)
        return self._last

    def take_over(self, other: LocalSearch) -> None:
        """Go on with the meshes and the curvature of a search whose problem differs only in its samples."""
        self.curvature, self._safe = other.curvature, other._safe
        for own, theirs in zip(*(chain(*search.evaluator.collocations) for search in (self, other))):
            own.take_over(theirs)

    def _run(self, values: np.ndarray, held: Arrangements | None = None) -> LocalProblem:
        start = self.evaluation(values)
        return LocalProblem(
            self.evaluator, self.limits, self.deadline, start, held, self._others, self.curvature
        )

    def _learn_from(self, run: LocalProblem) -> None:
        self.curvature, self.repeats = run.curvature, run.repeats
        self._safe += [run.safest[1]] if run.safest else []

    def _with_account(self, candidate: Candidate) -> Candidate:
        evaluator, safe = self.evaluator, tuple(self._safe[::-1])
        counts = {"evaluations": evaluator.evaluations, "remeshings": evaluator.remeshings}
        return replace(candidate, **counts, curvature=self.curvature, safe=safe, limited=bool(self.limits))  # type: ignore[arg-type]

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
                if reviewed[-1].is_feasible:
                    break
        return min(reviewed, key=Candidate.rank).values if reviewed else proposals[0]

    def _reviewed(self, evaluation: Evaluation, tolerance: float, each: int = 0) -> Candidate:
        # Between the nodes of a rough mesh, a state that comes close to its bound only seems to break it.
        excess, breach = self.limits.review(
            evaluation, tolerance, each or (_FINE_GRID if self.problem.has_limits else 1)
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

    def explore(
        self, values: np.ndarray, barrier: float = GENTLE_BARRIER, *, roughly: bool = False
    ) -> Candidate:
        """The quick solve. Events may pass samples, detection limits are soft, and it ends when progress does.

        With a `barrier`, IPOPT goes first. A solve that is to be done `roughly` takes only a few steps after that.
        """
        best = current = self.assess(values)
        end = "given up"
        for turn in range(0 if barrier else 1, 4 + len(values) // 8):
            if current.failure or self.deadline.reason:
                break
            known, end = self.limits.count, "given up"
            try:
                run = self._run(current.values)
            except (SimulationError, Stopped):
                break
            with contextlib.suppress(Stopped, SimulationError):
                end = run.by_sqp(_ROUGH_STEPS if roughly else _STEPS) if turn else run.by_ipopt(barrier)
            self._learn_from(run)
            if (reached := run.reached(end)) is None or self.repeats is not None:
                break
            self._last = run.evaluation_of(reached) or self._last
            best = min(best, found := self.assess(reached), key=Candidate.rank)
            if self.limits.count > known:
                current = current if found.excess > max(_ASTRAY, current.excess) else found
            elif end != "unfinished" or (roughly and turn):
                break
            else:
                current = best if found.failure else found
        if end != "optimal" and self._last is not None and np.array_equal(self._last.values, best.values):
            best = replace(best, runs_away=bool(self._last.steepness > KNIFE_EDGE))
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
        first = current = self.assess(values, FEASIBLE, _FINE_GRID)
        if current.failure:
            return current, False
        resting, stalled_at = False, math.inf
        try:
            evaluation = self.evaluation(values)
            held = evaluation.arrangements()
            self.limits.hold_detection(evaluation, held)
            for _ in range(10):
                solve, known = self._run(current.values, held), self.limits.count
                try:
                    end = solve.by_sqp(40 + len(values) // 2)
                    converged = end == "optimal" or (end == "stalled" and solve.settle_on_best())
                except Stopped:
                    if solve.best is not None:
                        current = self.assess(solve.best.values, FEASIBLE, _FINE_GRID)
                    break
                finally:
                    self._learn_from(solve)
                before = current
                reached, snapped = solve.values, solve.snapped()
                if not np.array_equal(reached, snapped):
                    allowed = self.evaluation(reached).loss + NEGLIGIBLE
                    near = self.assess(snapped, math.inf)
                    reached = snapped if near.loss <= allowed and near.excess <= FEASIBLE else reached
                current = replace(self.assess(reached, FEASIBLE, _FINE_GRID), converged=converged)
                if current.failure or self.problem.space.relations.broken(reached):
                    return first, False
                crossed = self.problem.has_detection_limits and self.limits.hold_detection(
                    self.evaluator(reached, 0.0, held), held
                )
                resting = solve.rests_on_arrangement()
                if self.limits.count > known or crossed:
                    current = before if current.excess > _ASTRAY > before.excess else current
                elif end == "stalled" and not converged and current.loss < stalled_at - NEGLIGIBLE:
                    # The learnt Hessian may be to blame, so a new one is tried for as long as that helps.
                    self.curvature, stalled_at = None, current.loss
                elif end != "unfinished":
                    break
        except (Stopped, SimulationError):
            pass
        worse = current.rank(10 * FEASIBLE) > (first.rank(10 * FEASIBLE)[0], first.loss + HOLDING_COST)
        return (first, False) if worse else (current, resting)
