"""When a search has made enough starts.

No rule can know that there is no better optimum, so this one asks for two kinds of evidence. Many starts in a row must
have found nothing better. And several must have reached the best value, each on its own: if that is rare, a better
optimum that is just as rare is easily missed. The fresh starts show how much to ask for: little if they agree, and much
if most of them end far behind the best. A limit on the work ends a search that would take too long.
"""

from __future__ import annotations

import math

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.local.local_search import Candidate
from pyomoed.design.local.starts import SAME_VALUE

FEW_STARTS = 7  # come before the first variation
MOST_STARTS = 2000
BETTER = 4e-3  # a smaller gain in the loss does not count as finding something
_NEARLY_ALL = 0.75  # of the fresh starts
_FAR_BEHIND = 0.35  # in the loss, which is an efficiency of 70 %
# Starts in a row that must find nothing better, and starts that must reach the best, where there are several optima.
_PATIENCE, _CONFIRMATIONS = 150, 5
_JUMPY_PATIENCE = 35  # the first of those where the starts agree, but the criterion can jump
_RUGGED = 0.55  # if a smaller share of the fresh starts comes near the best, both numbers grow
_MOST_RUGGED = 4.0  # but by no more than this factor
_MOST_WORK = 45.0  # about the seconds of an ordinary computer that a search may take, unless it is rugged


def confirmations(found: list[Candidate], loss: float, within: float = SAME_VALUE) -> int:
    """How many starts reached this loss, each from a design of its own.

    A variation that falls back to its optimum proves nothing, and the guess counts once however often it is solved.
    """
    kinds = [
        own.origin.kind
        for own in found
        if abs(own.loss - loss) <= within < abs(own.origin.loss - loss) and own.is_feasible
    ]
    return max(1, len(kinds) - max(kinds.count("guess") - 1, 0))


class Tally:
    """The starts of one search so far: what they `found`, and how much work that was."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem = problem
        self.found: list[Candidate] = []
        self.work, self.evaluations = 0.0, 0
        self._losses, self._fresh = list[float](), list[int]()
        self._steep = list[bool]()

    def add(self, candidate: Candidate) -> None:
        self._fresh += [len(self.found)] * (candidate.origin.kind in ("guess", "fresh"))
        self.found.append(candidate)
        self._losses.append(candidate.loss if candidate.is_feasible else math.inf)
        self._steep.append(candidate.runs_away)
        self.work += _work(self._problem, candidate)
        self.evaluations += candidate.evaluations

    def _shortfalls(self) -> tuple[float, np.ndarray]:
        """The best loss, and how far each start ended behind it. Breaking a limit or running away is infinite."""
        losses = np.array(self._losses)
        if not all(self._steep):
            losses[self._steep] = math.inf
        best = float(losses.min(initial=math.inf))
        return best, losses - best if math.isfinite(best) else losses

    def nearly_all_agree(self) -> bool:
        """Whether nearly all fresh starts have reached the best value."""
        fresh = self._shortfalls()[1][self._fresh]
        return bool((fresh <= SAME_VALUE).sum() >= _NEARLY_ALL * max(len(fresh), 1))

    def _can_jump(self) -> bool:
        """Where an event passes a sample the criterion jumps, and nothing leads a start to the other side."""
        has_conditions = any(own.dynamics.conditions for own in self._problem.layouts)
        return has_conditions or any(map(len, self._problem.space.event_times))

    def is_enough(self) -> bool:
        if len(self.found) < 4:
            return False
        (best, behind), variables = self._shortfalls(), len(self._problem.space.variables)
        fresh, rugged = behind[self._fresh], 1.0
        if self.nearly_all_agree():
            patience, needed = (
                float(_JUMPY_PATIENCE if self._can_jump() else FEW_STARTS + min(variables, 8)),
                1.0,
            )
        else:
            near = ((fresh <= _FAR_BEHIND).sum() + 1) / (len(fresh) + 2)
            rugged = min(max(_RUGGED / near, 1) ** 2, _MOST_RUGGED)
            patience, needed = _PATIENCE * math.sqrt(rugged), _CONFIRMATIONS * rugged
        most_work = _MOST_WORK * math.sqrt(rugged)
        if len(fresh) and (fresh <= SAME_VALUE).all():
            most_work = _MOST_WORK / 8
        elif len(self.found) < FEW_STARTS:
            most_work *= 5
        since = len(behind) - 1 - np.argmax(behind <= BETTER)
        # Few variables leave room for only a few optima.
        if self.work > most_work or since >= 8 + 14 * variables**2:
            return True
        return bool(
            since >= patience and (math.isinf(best) or confirmations(self.found, best, BETTER) >= needed)
        )


def _work(problem: CompiledProblem, found: Candidate) -> float:
    """About the seconds that a start took. It is counted and not timed, so that a seed always gives one design."""
    each = 2e-3 * len(problem.layouts) + 2e-6 * problem.equations * found.elements
    return found.evaluations * len(problem.goal.scenarios) * each * (1 + found.limited)
