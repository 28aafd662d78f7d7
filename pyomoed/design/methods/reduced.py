"""The reduced method: local searches in the design variables alone, from many starts.

`local.schedule` chooses the starts, and each leads to a rough optimum. The best of those are then converged tightly and
verified.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.local.blurring import blurred
from pyomoed.design.local.local_search import EXPLORING, GENTLE_BARRIER, STRONG_BARRIER, Candidate
from pyomoed.design.local.one_start import Start, solve_start
from pyomoed.design.local.schedule import Schedule
from pyomoed.design.local.starts import at_once, first_guess, regular_start
from pyomoed.design.local.stopping import FEW_STARTS
from pyomoed.design.methods.finishing import finish
from pyomoed.design.methods.options import History, MethodResult, Options
from pyomoed.design.methods.singular import may_be_singular, or_singular
from pyomoed.solvers.control import progress_bar
from pyomoed.solvers.executors import workers

# What a time limit must leave for converging the best design, in multiples of the time of the first start.
_FINISHING = 1.5


def has_several_starts(options: Options) -> bool:
    return options.starts != 1 and (options.starts is not None or options.start is None)


def solve_reduced(problem: CompiledProblem, options: Options) -> MethodResult:
    regular = _search(problem, options)
    if not may_be_singular(problem) or options.deadline.reason:
        return regular
    # Where a regular design was confirmed, a few starts from there show whether a singular one is better.
    is_sound = regular.status == "optimal" and np.isfinite(regular.verified.loss)
    own = (
        replace(options, start=regular.point, starts=min(regular.starts, FEW_STARTS)) if is_sound else options
    )
    return or_singular(problem, options, regular, lambda twin: _search(twin, own))


def _search(problem: CompiledProblem, options: Options) -> MethodResult:
    several = has_several_starts(options)
    with options.deadline.stage() as hold_back:
        starts, holding = (options.starts, hold_back) if several else (1, None)
        found, history = explore(problem, options, starts, hold_back=holding)
        cut_short = options.deadline.reason

    def cautiously() -> list[Candidate]:
        """From the guess once more, without the strong barrier that makes a search travel far."""
        return explore(problem, replace(options, progress=False), 1, cautious=True)[0]

    outcome = finish(problem, options, found, cautiously)
    outcome.status = options.deadline.reason or cut_short or outcome.status
    outcome.starts = len(found)
    outcome.history = [*history, (options.deadline.elapsed, outcome.verified.loss)]
    outcome.evaluations += sum(candidate.evaluations for candidate in found)
    return outcome


def explore(
    problem: CompiledProblem,
    options: Options,
    starts: int | None,
    *,
    cautious: bool = False,
    hold_back: Callable[[float], None] | None = None,
) -> tuple[list[Candidate], History]:
    """Rough local optima from so many `starts`, or from as many as it takes, and the history of the best loss.

    A `cautious` search stays near the guess, as it does near a `start` that the user gives. After the first start,
    `hold_back` is told how many seconds it will take to converge the best design.
    """
    deadline, random = options.deadline, np.random.default_rng(options.seed)
    accuracy = problem.accuracy(EXPLORING, options.order, options.elements)
    first = regular_start(problem, accuracy, first_guess(problem, options.start, random), random, deadline)
    barrier = GENTLE_BARRIER if cautious or options.start is not None else STRONG_BARRIER
    guess = Start([first.values], accuracy, deadline, barrier, is_given=True, is_only=starts == 1)
    twins = [] if starts == 1 else blurred(problem)
    schedule = Schedule(problem, guess, first, starts, random, can_blur=bool(twins))
    history: History = []
    began = deadline.elapsed
    bar = progress_bar(options.progress, starts, "start")
    with workers((problem, *twins), options.executor) as pool, bar, deadline.until_interrupted():
        while not schedule.has_ended():
            for candidate in pool.map(solve_start, schedule, ahead=at_once(starts or 1)):
                schedule.record(candidate)
                if hold_back and len(schedule.found) == 1:
                    hold_back(_FINISHING * (deadline.elapsed - began))
                if candidate and candidate.is_feasible and (not history or candidate.loss < history[-1][1]):
                    history.append((deadline.elapsed, candidate.loss))
                bar.update()
                if deadline.interrupted:
                    break
    found = schedule.found
    if found and first.excess <= 0 and not first.failure:
        found[0] = replace(found[0], safe=(*found[0].safe, first.values))
    return found or [first], history
