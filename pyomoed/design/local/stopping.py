"""When a search has made enough starts.

No rule can know that there is no better optimum, so this one asks for two kinds of evidence. Many starts in a row must
have found nothing better. And several must have reached the best value, each on its own: if that is rare, a better
optimum that is just as rare is easily missed. The fresh starts show how much to ask for: little if they agree, and much
if many of them end far behind the best. A limit on the work ends a search that would take too long.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.local.local_search import Candidate
from pyomoed.design.local.starts import SAME_VALUE

FEW_STARTS = 7  # come before the first variation
MOST_STARTS = 2000
BETTER = 4e-3  # a smaller gain in the loss does not count as finding something
_NEARLY_ALL = 0.75  # of the fresh starts
_FAR_BEHIND = 0.35  # in the loss, which is an efficiency of 70 %
_RUGGED = 0.55  # a problem is called so if a smaller share of the fresh starts comes nearer than that


class _Evidence(NamedTuple):
    """What ends a search."""

    patience: int  # starts in a row that have found nothing better
    confirmations: int  # and starts that have reached the best
    most_work: float  # or else this work


_MOST_WORK = 225.0  # in the units of `_work`, which is one to two minutes
_IF_JUMPY = _Evidence(35, 1, _MOST_WORK / 5)  # the starts agree, but the criterion can jump
_IF_SEVERAL, _IF_RUGGED = _Evidence(150, 5, _MOST_WORK), _Evidence(300, 30, _MOST_WORK)
# An output of the process has no samples whose spikes could be hit or missed, and so it has far fewer optima.
_IF_OUTPUT = _Evidence(35, 5, _MOST_WORK)
# So few variables leave room for only a few optima, and these starts without gain are enough whatever else they show.
_MOST_PATIENCE = {0: 8, 1: 22, 2: 64, 3: 134}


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

    def _needed(self, fresh: np.ndarray) -> _Evidence:
        """From how far the `fresh` starts ended behind the best."""
        if self.nearly_all_agree():
            few = FEW_STARTS + min(len(self._problem.space.variables), 8)
            return _IF_JUMPY if self._can_jump() else _IF_JUMPY._replace(patience=few)
        near = ((fresh <= _FAR_BEHIND).sum() + 1) / (len(fresh) + 2)
        several = _IF_OUTPUT if self._problem.goal.is_of_output else _IF_SEVERAL
        return _IF_RUGGED if near < _RUGGED else several

    def is_enough(self) -> bool:
        if len(self.found) < 4:
            return False
        best, behind = self._shortfalls()
        patience, needed, most_work = self._needed(fresh := behind[self._fresh])
        if len(fresh) and (fresh <= SAME_VALUE).all():
            most_work /= 8
        elif len(self.found) < FEW_STARTS:
            most_work = _MOST_WORK
        since = len(behind) - 1 - np.argmax(behind <= BETTER)
        if self.work > most_work or since >= _MOST_PATIENCE.get(len(self._problem.space.variables), math.inf):
            return True
        return bool(
            since >= patience and (math.isinf(best) or confirmations(self.found, best, BETTER) >= needed)
        )


def _work(problem: CompiledProblem, found: Candidate) -> float:
    """The work of a start, of which a computer does two or three units a second.

    It is counted and not timed, so that a seed always gives one design.
    """
    each = 2e-3 * len(problem.layouts) + 2e-6 * problem.equations * found.elements
    return found.evaluations * len(problem.goal.scenarios) * each * (1 + found.limited)
