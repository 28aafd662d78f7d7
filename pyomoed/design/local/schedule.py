"""Which start of a search comes next, and when there have been enough.

A search begins with the user's guess. The next few starts, and every fourth after them, are *fresh*: each is the best of
some designs from all over the ranges. The others set out from the *elite*, which are the best unlike optima so far.
Each of the first of those is solved once more in the blurred problem, which often leads over to a better neighbour.
After that they are varied, as `variations` describes.

The search ends when many starts in a row have found nothing better. The fresh starts show how many that should be:
few if they agree, and many if most of them end far behind the best.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.local.local_search import GUESS, STRONG_BARRIER, Candidate, Origin
from pyomoed.design.local.one_start import Start
from pyomoed.design.local.starts import SAME_VALUE, SCREENED, distinct, spread_designs
from pyomoed.design.local.variations import neighbours, one_of_the_best, rearranged_inputs

FEW_STARTS = 7  # come before the first variation
_MOST_STARTS = 400
_ELITE, _RESOLVED, _REMEMBERED = 5, 3, 12  # optima that are varied, solved again, and recognised on the way
# IPOPT's first barrier parameter for solving an optimum again, and for some of the variations.
_RESOLVING_BARRIER, _VARYING_BARRIER = 0.05, 0.02
# No kind of start is best on all problems, so chance mixes them in these shares.
_BLURRED_FRESH, _BLURRED_VARIATIONS, _WITH_BARRIER, _REARRANGING = 0.6, 0.4, 0.3, 0.75
_SCANNED, _CHEAP = 25, 0.01  # so many designs are looked at for one start, if each is less work than this

_BETTER = 4e-3  # a smaller gain in the loss does not count as finding something
_NEARLY_ALL = 0.75  # of the fresh starts
_FAR_BEHIND = 0.35  # in the loss, which is an efficiency of 70 %
# Starts in a row that may find nothing better: if fresh starts reach the best easily, as a rule, and at most.
_EASY_PATIENCE, _PATIENCE, _MOST_PATIENCE = 35, 45, 160
_RUGGED = 0.55  # if a smaller share of the fresh starts comes near the best, the patience grows
_MOST_WORK = 45.0  # about the seconds of an ordinary computer that the usual patience may take


@dataclass
class _Optimum:
    """What has been tried from one of the elite."""

    loss: float
    rearranged: Iterator[np.ndarray]
    is_resolved: bool = False


class Schedule:
    """Yields the starts of one search, and learns from their results, which it must be given in the same order.

    `guess` is the first start, and `first` its assessment. Without a number of `starts`, it decides when to end.
    """

    def __init__(
        self,
        problem: CompiledProblem,
        guess: Start,
        first: Candidate,
        starts: int | None,
        random: np.random.Generator,
        *,
        can_blur: bool,
    ) -> None:
        self._problem, self._space, self._guess = problem, problem.space, guess
        self._starts, self._random, self._can_blur = starts, random, can_blur
        self.found: list[Candidate] = []
        self._origins = deque[Origin]()  # of the starts that are under way
        self._optima: list[_Optimum] = []
        self._elite, self._best = [first], tuple[Candidate, ...]()
        self._count, self._work = 0, 0.0
        self._guesses = [guess]
        # The guess usually leads further through the blurred problem. The plain start stays, so that no search is
        # worse than that one alone.
        is_long = starts is None or starts > FEW_STARTS
        if can_blur and is_long and guess.barrier == STRONG_BARRIER:
            self._guesses.insert(0, guess._replace(blurs=True))
        self._fresh = (
            group for _ in itertools.count() for group in spread_designs(self._space, 10, random, SCREENED)
        )

    def record(self, candidate: Candidate | None) -> None:
        """Take the result of the earliest start that is under way."""
        origin = self._origins.popleft()
        if candidate is None:
            return
        self.found.append(candidate := replace(candidate, origin=origin))
        self._work += _work(self._problem, candidate)
        if any(own.loss == candidate.loss for own in self._best):  # it was given up near that optimum
            return
        sound = self._sound()
        self._best = tuple(distinct([own for own in sound if own.is_feasible], self._space, _REMEMBERED))
        self._elite = distinct(sound, self._space, _ELITE, far=True)

    def __iter__(self) -> Iterator[Start]:
        """The further starts, until there have been enough."""
        while not self.has_ended():
            start = self._next_start()
            self._count += 1
            yield start

    def has_ended(self) -> bool:
        """Whether there have been enough starts. One that is still under way can undo that, by finding something."""
        if self._guess.deadline.reason or self._count == (self._starts or _MOST_STARTS):
            return True
        return self._starts is None and self._is_done()

    def _next_start(self) -> Start:
        count, random = self._count, self._random
        if count < len(self._guesses):
            self._origins.append(GUESS)
            return self._guesses[count]._replace(best=self._best)
        if count < FEW_STARTS or count % 4 == 0:
            proposals, blurs = list(next(self._fresh)), random.random() < _BLURRED_FRESH
            return self._start(proposals, STRONG_BARRIER, blurs, Origin("fresh"))
        if count % 2 and self._needs_scan():
            scanned = spread_designs(self._space, 5, random, _SCANNED // 5).reshape(_SCANNED, -1)
            return self._start(list(scanned), 0.0, False, Origin("scan"))
        return self._from_elite()

    def _start(self, proposals: list[np.ndarray], barrier: float, blurs: bool, origin: Origin) -> Start:
        self._origins.append(origin)
        return Start(proposals, self._guess.accuracy, self._guess.deadline, barrier, blurs, self._best)

    def _tried_from(self, candidate: Candidate) -> _Optimum:
        for optimum in self._optima:
            if abs(optimum.loss - candidate.loss) < _BETTER or optimum.loss == candidate.loss:
                return optimum
        self._optima.append(
            _Optimum(candidate.loss, rearranged_inputs(self._space, candidate.values, self._random))
        )
        return self._optima[-1]

    def _from_elite(self) -> Start:
        elite, random = self._elite, self._random
        for candidate in elite[:_RESOLVED] if self._can_blur else ():
            if not (optimum := self._tried_from(candidate)).is_resolved:
                optimum.is_resolved = True
                return self._start([candidate.values], _RESOLVING_BARRIER, True, _varying(candidate))
        barrier = _VARYING_BARRIER if random.random() < _WITH_BARRIER else 0.0
        blurs, chosen = random.random() < _BLURRED_VARIATIONS, one_of_the_best(elite, random)
        for candidate in elite[chosen:] if random.random() < _REARRANGING else ():
            if proposals := list(itertools.islice(self._tried_from(candidate).rearranged, SCREENED)):
                return self._start(proposals, barrier, blurs, _varying(candidate))
        return self._start(
            neighbours(elite, chosen, self._space, random), barrier, blurs, _varying(elite[chosen])
        )

    def _sound(self) -> list[Candidate]:
        """Those that did not run away, if there are any. The others would make every real optimum look hopeless."""
        return [own for own in self.found if not own.runs_away] or self.found

    def _shortfalls(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each start, and each fresh one, ended behind the best. Breaking a limit or running away is infinite."""
        sound = set(self._sound())
        losses = np.array([own.loss if own in sound and own.is_feasible else math.inf for own in self.found])
        behind = losses - losses.min() if np.isfinite(losses).any() else losses
        return behind, behind[[own.origin.kind in ("guess", "fresh") for own in self.found]]

    def _needs_scan(self) -> bool:
        """If nearly all starts agree, a better optimum can only have a small basin. Many cheap looks may hit it."""
        if self._work >= _CHEAP * sum(own.evaluations for own in self.found):
            return False
        fresh = self._shortfalls()[1]
        return bool((fresh <= SAME_VALUE).sum() >= _NEARLY_ALL * len(fresh))

    def _can_jump(self) -> bool:
        """Where an event passes a sample the criterion jumps, and nothing leads a start to the other side."""
        has_conditions = any(own.dynamics.conditions for own in self._problem.layouts)
        return has_conditions or any(map(len, self._space.event_times))

    def _is_done(self) -> bool:
        if len(self.found) < 4:
            return False
        (behind, fresh), variables = self._shortfalls(), len(self._space.variables)
        agreeing, count = int((fresh <= SAME_VALUE).sum()), max(len(fresh), 1)
        if agreeing >= _NEARLY_ALL * count and not self._can_jump():
            patience = float(FEW_STARTS + min(variables, 8))
        elif agreeing >= max(4, count / 5):
            patience = _EASY_PATIENCE
        else:
            near = ((fresh <= _FAR_BEHIND).sum() + 1) / (count + 2)
            patience = min(_PATIENCE * max(_RUGGED / near, 1) ** 2, _MOST_PATIENCE)
        most_work = _MOST_WORK * math.sqrt(max(patience / _PATIENCE, 1))
        if agreeing == count:
            most_work = _MOST_WORK / 8
        elif len(self.found) < FEW_STARTS:
            most_work *= 5
        since = len(behind) - 1 - np.argmax(behind <= _BETTER)
        return bool(since >= min(patience, 8 + 14 * variables) or self._work > most_work)


def _varying(candidate: Candidate) -> Origin:
    return Origin("variation", candidate.loss)


def _work(problem: CompiledProblem, found: Candidate) -> float:
    """About the seconds that a start took. It is counted and not timed, so that a seed always gives one design."""
    each = 2e-3 * len(problem.layouts) + 2e-6 * problem.equations * found.elements
    return found.evaluations * len(problem.goal.scenarios) * each * (1 + found.limited)
