"""The reduced method: IPOPT on the design variables alone, from many starts.

The first start is the user's guess. The next few, and every fourth after them, are each the best of a space-filling
sample. The others vary the good designs so far, to find the best of neighbouring optima. Among them, the inputs of each
good design are shifted in time in all the ways of `starts.SHIFTS`. By default the search ends early if nearly all
starts agree, and otherwise once many in a row have found nothing better. The best designs are then converged tightly
and verified.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.local.blurring import blurred
from pyomoed.design.local.local_search import EXPLORING, GENTLE_BARRIER, Candidate
from pyomoed.design.local.one_start import Start, solve_start
from pyomoed.design.local.starts import (
    SCREENED,
    SHIFTS,
    at_once,
    distinct,
    first_guess,
    neighbours,
    regular_start,
    shifted,
    spread_designs,
)
from pyomoed.design.methods.finishing import SAME_VALUE, finish
from pyomoed.design.methods.options import History, MethodResult, Options
from pyomoed.design.methods.singular import may_be_singular, or_singular
from pyomoed.solvers.control import progress_bar
from pyomoed.solvers.executors import workers

# IPOPT's first barrier parameter for a fresh start. A strong one smooths small local optima away.
STRONG_BARRIER = 0.1
_FRESH = 7  # starts before the first variation
_MOST_STARTS = 400
# How many shifts are tried on the best design, on the second best, and so on.
_SHIFTED = (len(SHIFTS), 10, 6, 6, 4)
_NEARLY_ALL = 0.75  # of the fresh starts
_SCANNED, _CHEAP = 25, 0.01  # so many designs are looked at for one start, if each is less work than this
_PATIENCE = 80  # starts in a row that may find nothing better. A problem with few variables gets fewer.
_BETTER = 4e-3  # a smaller gain in the loss does not count as finding something
_MOST_WORK = 45.0  # the default search ends after about so many seconds of an ordinary computer, though not before `_FRESH`


def has_several_starts(options: Options) -> bool:
    return options.starts != 1 and (options.starts is not None or options.start is None)


def solve_reduced(problem: CompiledProblem, options: Options) -> MethodResult:
    regular = _search(problem, options)
    if not may_be_singular(problem) or options.deadline.reason:
        return regular
    # Where a regular design was confirmed, a few starts from there show whether a singular one is better.
    is_sound = regular.status == "optimal" and np.isfinite(regular.verified.loss)
    own = replace(options, start=regular.point, starts=min(regular.starts, _FRESH)) if is_sound else options
    return or_singular(problem, options, regular, lambda twin: _search(twin, own))


def _search(problem: CompiledProblem, options: Options) -> MethodResult:
    found, history = explore(problem, options, options.starts if has_several_starts(options) else 1)

    def cautiously() -> list[Candidate]:
        """From the guess once more, without the strong barrier that makes a search travel far."""
        return explore(problem, replace(options, progress=False), 1, cautious=True)[0]

    outcome = finish(problem, options, found, cautiously)
    outcome.starts = len(found)
    outcome.history = [*history, (options.deadline.elapsed, outcome.verified.loss)]
    outcome.evaluations += sum(candidate.evaluations for candidate in found)
    return outcome


def _work(problem: CompiledProblem, found: list[Candidate]) -> float:
    """About the seconds that these starts take. It is counted and not timed, so that a seed always gives one design."""
    scenarios, fixed = len(problem.goal.scenarios), 2e-3 * len(problem.layouts)
    return sum(
        own.evaluations * scenarios * (fixed + 2e-6 * problem.equations * own.elements) * (1 + own.limited)
        for own in found
    )


def _sound(found: list[Candidate]) -> list[Candidate]:
    """Those that did not run away, if there are any. The others would make every real optimum look hopeless."""
    return [own for own in found if not own.runs_away] or found


def _is_fresh(count: Any) -> Any:
    """Whether the start with this number owes nothing to the earlier ones."""
    return (count < _FRESH) | (count % 4 == 0)


def _losses(found: list[Candidate]) -> np.ndarray:
    """Those of designs that break a limit or ran away are infinite."""
    sound = set(_sound(found))
    return np.array([own.loss if own in sound and own.rank()[0] == 0 else math.inf for own in found])


def _agreeing(found: list[Candidate]) -> np.ndarray:
    """For each fresh start, whether it has reached the best value."""
    losses = _losses(found)
    return ((losses <= losses.min() + SAME_VALUE) & np.isfinite(losses))[_is_fresh(np.arange(len(found)))]


def _is_done(problem: CompiledProblem, found: list[Candidate]) -> bool:
    """Whether the default search may end after these starts."""
    if len(found) < 4:
        return False
    variables, losses, agreeing = len(problem.space.variables), _losses(found), _agreeing(found)
    since = len(found) - 1 - np.argmax(losses <= losses.min() + _BETTER)
    # An optimum that fresh starts find easily is less likely to hide a better one.
    patience = _PATIENCE // 2 if agreeing.mean() >= 0.2 and agreeing.sum() >= 4 else _PATIENCE
    most_work = _MOST_WORK * (1 if len(found) >= _FRESH else 5)
    # Where an event passes a sample the criterion jumps, and nothing leads a start to the other side.
    can_jump = any(map(len, problem.space.event_times)) or any(
        own.dynamics.conditions for own in problem.layouts
    )
    if agreeing.mean() >= _NEARLY_ALL:
        patience = patience if can_jump else _FRESH + min(variables, 8)
        most_work = _MOST_WORK / 8 if agreeing.all() else most_work
    return bool(since >= min(patience, 8 + 14 * variables) or _work(problem, found) > most_work)


def _needs_scan(problem: CompiledProblem, found: list[Candidate]) -> bool:
    """If nearly all starts agree, a better optimum can only have a small basin. Many cheap looks may hit it."""
    is_cheap = _work(problem, found) < _CHEAP * sum(own.evaluations for own in found)
    return is_cheap and _agreeing(found).mean() >= _NEARLY_ALL


def explore(
    problem: CompiledProblem, options: Options, starts: int | None, *, cautious: bool = False
) -> tuple[list[Candidate], History]:
    """Rough local optima from so many `starts`, or from as many as it takes, and the history of the best loss.

    A `cautious` search stays near the guess, as it does near a `start` that the user gives.
    """
    space, deadline, random = problem.space, options.deadline, np.random.default_rng(options.seed)
    accuracy = problem.accuracy(EXPLORING, options.order, options.elements)
    first = regular_start(problem, accuracy, first_guess(problem, options.start, random), random, deadline)
    found: list[Candidate] = []
    history: History = []

    def tasks() -> Iterator[Start]:
        stays = cautious or options.start is not None
        barrier = GENTLE_BARRIER if stays else STRONG_BARRIER
        yield Start([first.values], accuracy, deadline, barrier, is_given=True, is_only=starts == 1)
        fresh = (group for _ in itertools.count() for group in spread_designs(space, 10, random, SCREENED))
        shifts = Counter[float]()  # how many were tried, by a design's loss
        for count in range(1, starts or _MOST_STARTS):
            if deadline.reason or (starts is None and _is_done(problem, found)):
                return
            sound = _sound(found)
            best = tuple(distinct([own for own in sound if own.rank()[0] == 0], space, 12))
            elite = distinct(sound or [first], space, len(_SHIFTED), far=True)
            levels = [
                next((loss for loss in shifts if abs(loss - own.loss) < _BETTER), own.loss) for own in elite
            ] * any(space.profiles)
            waiting = [k for k, level in enumerate(levels) if shifts[level] < _SHIFTED[k]]
            if _is_fresh(count):
                yield Start(
                    list(next(fresh)), accuracy, deadline, STRONG_BARRIER, random.random() < 0.6, best
                )
            elif count % 2 and _needs_scan(problem, found):
                scanned = spread_designs(space, 5, random, _SCANNED // 5).reshape(_SCANNED, -1)
                yield Start(list(scanned), accuracy, deadline, 0.0, False, best)
            elif waiting:
                values = shifted(space, elite[waiting[0]].values, shifts[level := levels[waiting[0]]], random)
                shifts[level] += 1
                yield Start([values], accuracy, deadline, 0.0, False, best)
            else:
                yield Start(
                    neighbours(elite, space, random), accuracy, deadline, 0.0, random.random() < 0.3, best
                )

    bar = progress_bar(options.progress, starts, "start")
    with workers((problem, blurred(problem)), options.executor) as pool, bar, deadline.until_interrupted():
        for candidate in pool.map(solve_start, tasks(), ahead=at_once(starts or 1)):
            found += [candidate] if candidate else []
            if candidate and candidate.rank()[0] == 0 and (not history or candidate.loss < history[-1][1]):
                history.append((deadline.elapsed, candidate.loss))
            bar.update()
            if deadline.interrupted:
                break
    if found and first.excess <= 0 and not first.failure:
        found[0] = replace(found[0], safe=(*found[0].safe, first.values))
    return found or [first], history
