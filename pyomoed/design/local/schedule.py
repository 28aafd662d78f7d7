"""Which start of a search comes next.

A search begins with the user's guess. The next few starts, and every fifth after them, are *fresh*: each is the best of
some designs from all over the ranges. A strong barrier leads those to the optima with wide basins. As many others
set out near the corners of the ranges, and go straight down from there.

The rest set out from the *elite*, which are the best unlike optima so far. It grows as the search goes on, since the
neighbours of the first few are soon known. Each of those few is solved once more in the blurred problem, which often
leads over to a better neighbour. After that the elite are crossed and varied, as `variations` describes.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.local.local_search import GUESS, STRONG_BARRIER, Candidate, Origin
from pyomoed.design.local.one_start import Start
from pyomoed.design.local.starts import SCREENED, corner_designs, distinct, spread_designs
from pyomoed.design.local.stopping import BETTER, FEW_STARTS, MOST_STARTS, Tally
from pyomoed.design.local.variations import crossovers, neighbours, one_of_the_best, rearranged_inputs

_ELITE, _GROWTH, _LARGEST_ELITE = 5, 10, 30  # at first, the starts for each further member, and at most
_RESOLVED, _REMEMBERED = 3, 12  # optima that are solved again, and recognised on the way
# IPOPT's first barrier parameter for solving an optimum again, and for some of the variations.
_RESOLVING_BARRIER, _VARYING_BARRIER = 0.05, 0.02
# No kind of start is best on all problems, so chance mixes them in these shares.
_BLURRED_FRESH, _BLURRED, _WITH_BARRIER, _CROSSOVER, _REARRANGING = 0.6, 0.4, 0.3, 0.25, 0.65
_SCANNED, _CHEAP = 25, 0.01  # so many designs are looked at for one start, if each is less work than this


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
        self._tally = Tally(problem)
        self.found = self._tally.found
        self._origins = deque[Origin]()  # of the starts that are under way
        self._optima: list[_Optimum] = []
        self._unlike, self._best = list[Candidate](), tuple[Candidate, ...]()
        self._first, self._count = first, 0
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
        self._tally.add(candidate := replace(candidate, origin=origin))
        if any(own.loss == candidate.loss for own in self._best):  # it was given up near that optimum
            return
        self._unlike = distinct(_sound([*self._unlike, candidate]), self._space, 2 * _LARGEST_ELITE, far=True)
        # A start that ran away is left out even if the only sound ones break a limit.
        sound = _sound([*self._best, *self._unlike[:1], candidate])
        self._best = tuple(distinct([own for own in sound if own.is_feasible], self._space, _REMEMBERED))

    def __iter__(self) -> Iterator[Start]:
        """The further starts, until there have been enough."""
        while not self.has_ended():
            start = self._next_start()
            self._count += 1
            yield start

    def has_ended(self) -> bool:
        """Whether there have been enough starts. One that is still under way can undo that, by finding something."""
        if self._guess.deadline.reason or self._count == (self._starts or MOST_STARTS):
            return True
        return self._starts is None and self._tally.is_enough()

    def _next_start(self) -> Start:
        count, random = self._count, self._random
        if count < len(self._guesses):
            self._origins.append(GUESS)
            return self._guesses[count]._replace(best=self._best)
        if count < FEW_STARTS or count % 5 == 0:
            proposals, blurs = list(next(self._fresh)), random.random() < _BLURRED_FRESH
            return self._start(proposals, STRONG_BARRIER, blurs, Origin("fresh"))
        if count % 5 == 3:
            proposals = list(corner_designs(self._space, random))
            return self._start(proposals, 0.0, random.random() < _BLURRED, Origin("corner"))
        if count % 5 != 2 and self._needs_scan():
            scanned = spread_designs(self._space, 5, random, _SCANNED // 5).reshape(_SCANNED, -1)
            return self._start(list(scanned), 0.0, False, Origin("scan"))
        return self._from_elite()

    def _start(self, proposals: list[np.ndarray], barrier: float, blurs: bool, origin: Origin) -> Start:
        self._origins.append(origin)
        return Start(proposals, self._guess.accuracy, self._guess.deadline, barrier, blurs, self._best)

    def _tried_from(self, candidate: Candidate) -> _Optimum:
        for optimum in self._optima:
            if abs(optimum.loss - candidate.loss) < BETTER or optimum.loss == candidate.loss:
                return optimum
        self._optima.append(
            _Optimum(candidate.loss, rearranged_inputs(self._space, candidate.values, self._random))
        )
        return self._optima[-1]

    def _from_elite(self) -> Start:
        size, random = min(_ELITE + len(self.found) // _GROWTH, _LARGEST_ELITE), self._random
        elite = self._unlike[:size] or [self._first]
        for candidate in elite[:_RESOLVED] if self._can_blur else ():
            if not (optimum := self._tried_from(candidate)).is_resolved:
                optimum.is_resolved = True
                return self._start([candidate.values], _RESOLVING_BARRIER, True, _varying(candidate))
        barrier = _VARYING_BARRIER if random.random() < _WITH_BARRIER else 0.0
        blurs, chosen = random.random() < _BLURRED, one_of_the_best(elite, random)
        if random.random() < _CROSSOVER and (
            proposals := crossovers(self._unlike[: 2 * size], self._space, random)
        ):
            return self._start(proposals, 0.0, blurs, _varying(elite[0]))
        for candidate in elite[chosen:] if random.random() < _REARRANGING else ():
            if proposals := list(itertools.islice(self._tried_from(candidate).rearranged, SCREENED)):
                return self._start(proposals, barrier, blurs, _varying(candidate))
        return self._start(
            neighbours(elite, chosen, self._space, random), barrier, blurs, _varying(elite[chosen])
        )

    def _needs_scan(self) -> bool:
        """If nearly all starts agree, a better optimum can only have a small basin. Many cheap looks may hit it."""
        return self._tally.work < _CHEAP * self._tally.evaluations and self._tally.nearly_all_agree()


def _sound(found: list[Candidate]) -> list[Candidate]:
    """Those that did not run away, if there are any. The others would make every real optimum look hopeless."""
    return [own for own in found if not own.runs_away] or found


def _varying(candidate: Candidate) -> Origin:
    return Origin("variation", candidate.loss)
