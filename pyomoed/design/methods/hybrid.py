"""The hybrid method, for continuous and discrete choices together.

A short GA gives a first design. From it and from further starts, IPOPT moves the continuous variables with the samples
held, and point exchange moves the samples with the variables held, in turn. Neither can move a pulse or a switch together
with the samples that follow it, so those are offered other times, each with its own samples. The best results are then
converged tightly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.local import moves
from pyomoed.design.local.local_search import (
    EXPLORING,
    GENTLE_BARRIER,
    RESUMING_BARRIER,
    STRONG_BARRIER,
    Candidate,
    LocalSearch,
)
from pyomoed.design.local.starts import at_once, distinct, spread_designs
from pyomoed.design.local.variations import neighbours, one_of_the_best
from pyomoed.design.methods.black_box import BlackBox
from pyomoed.design.methods.finishing import finish
from pyomoed.design.methods.genetic import run_ga, with_best_samples
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.errors import SimulationError, SolverError
from pyomoed.solvers.control import Deadline, progress_bar
from pyomoed.solvers.executors import workers

_TURNS = 6
_WORTH_A_TURN = 3e-3  # a smaller gain in the loss ends a start: the exact solve will find the rest
_PROMISING = 1e-3  # a further start is converged only if its rough loss leads by this much
_TIE = 1e-7  # between losses this close, the converged design wins


class _LocalOptimum(NamedTuple):
    """Where one start has led: the continuous variables with their loss, and the whole design."""

    candidate: Candidate
    point: DesignPoint


def _same_samples(first: DesignPoint, second: DesignPoint) -> bool:
    return all(map(np.array_equal, (*first.counts, first.options), (*second.counts, second.options)))


def _is_affordable(black_box: BlackBox, point: DesignPoint) -> bool:
    problem = black_box.problem
    return problem.budget is None or bool(black_box.scorer.score(point).cost[0] <= problem.allowance)


def _alternate(black_box: BlackBox, task: tuple[np.ndarray, float, Deadline]) -> _LocalOptimum | None:
    """From one start, to manipulations and samples that are each the best nearby for the other."""
    values, barrier, deadline = task
    problem, best = black_box.problem, None
    if (feasible := problem.space.feasible(values)) is None or deadline.reason:
        return None
    black_box.scorer.restart()
    point, evaluations = black_box.with_samples(feasible), 0
    for _ in range(_TURNS):
        search = LocalSearch(problem.pinned(point), problem.accuracy(EXPLORING), deadline)
        found = search.explore(point.values, barrier if best is None else RESUMING_BARRIER)
        point, evaluations = replace(point, values=found.values), evaluations + found.evaluations
        if found.failure or not _is_affordable(black_box, point):
            break
        gain = math.inf if best is None else best.candidate.loss - found.loss
        if best is None or found.rank() < best.candidate.rank():
            best = _LocalOptimum(found, point)
        if gain < _WORTH_A_TURN or deadline.reason:
            break
        if _same_samples(point, point := black_box.with_samples(point.values, point)):
            break
    return best and _LocalOptimum(replace(best.candidate, evaluations=evaluations), best.point)


def _with_events_moved(black_box: BlackBox, best: _LocalOptimum, deadline: Deadline) -> _LocalOptimum:
    """Each free pulse or switch in turn gets the best of the times on offer, where that leads to a better optimum."""
    problem, space = black_box.problem, black_box.problem.space
    arguments = np.concatenate([best.point.values, problem.goal.scenarios[0].arguments])
    try:
        runs = [own.solve(arguments) for own in problem.collocations(problem.accuracy(EXPLORING))[0]]
    except SimulationError:
        return best
    for position, times in moves.event_offers(problem, runs).items():
        rows = np.repeat(best.point.values[None], len(times), axis=0)
        rows[:, position] = times
        ranks = []
        for values in (rows := space.in_order(rows)):
            if deadline.reason:
                return best
            fitness = black_box.fitness_of(black_box.with_samples(values, best.point))
            ranks.append((fitness.violation[0], fitness.losses[0, 0]))
        found = _alternate(black_box, (rows[ranks.index(min(ranks))], RESUMING_BARRIER, deadline))
        if found and found.candidate.rank() < best.candidate.rank():
            best = found
    return best


def _default_starts(problem: CompiledProblem) -> int:
    """Each start takes several solves, so an expensive model gets few."""
    work = problem.equations * len(problem.goal.scenarios) * len(problem.layouts)
    return max(
        2,
        min(
            12 + 2 * len(problem.space.variables),
            32,
            2400 // len(problem.space.variables),
            600 // max(work, 1),
        ),
    )


def _explore(black_box: BlackBox, first: DesignPoint, options: Options, starts: int) -> list[_LocalOptimum]:
    """Local optima, the best first: from the GA's design, from fresh ones, and then from variations of the best."""
    space, deadline, random = black_box.problem.space, options.deadline, np.random.default_rng(options.seed)
    found: list[_LocalOptimum] = []

    def tasks() -> Iterator[tuple[np.ndarray, float, Deadline]]:
        yield first.values, RESUMING_BARRIER, deadline
        fresh = spread_designs(space, 2 * starts // 3, random, 1)
        for group, barrier in zip(fresh, cycle((STRONG_BARRIER, STRONG_BARRIER, GENTLE_BARRIER))):
            yield group[0], barrier, deadline
        while True:
            known = [reached.candidate for reached in found] or [Candidate(first.values, 0.0)]
            elite = distinct(known, space, 3)
            yield (
                neighbours(elite, one_of_the_best(elite, random), space, random)[0],
                GENTLE_BARRIER,
                deadline,
            )

    bar = progress_bar(options.progress, starts, "start")
    with workers(black_box, options.executor) as pool, bar, deadline.until_interrupted():
        for reached in pool.map(_alternate, islice(tasks(), starts), ahead=at_once(starts)):
            found += [reached] if reached else []
            bar.update()
            if deadline.reason and (found or deadline.interrupted):
                break
    return sorted(found, key=lambda reached: reached.candidate.rank())


def _polish(black_box: BlackBox, options: Options, outcome: MethodResult, point: DesignPoint) -> None:
    """Converge from `point` with its samples held, and keep the result in `outcome` if it is better."""
    try:
        polished = finish(black_box.problem.pinned(point), options, [Candidate(point.values, 0.0)])
    except (SimulationError, SolverError):
        return
    outcome.evaluations += polished.evaluations
    if polished.verified.loss <= outcome.verified.loss + _TIE and _is_affordable(black_box, polished.point):
        outcome.point, outcome.verified = polished.point, polished.verified
        outcome.error, outcome.elements = polished.error, polished.elements


def solve_hybrid(problem: CompiledProblem, options: Options) -> MethodResult:
    space, deadline = problem.space, options.deadline
    sampling = space.chooses_samples
    # The GA matters most for what IPOPT cannot move.
    effort = 0.08 if sampling and not space.stepped.any() else 0.3
    black_box, outcome = run_ga(problem, options, nested=sampling, effort=effort)
    outcome.solver = "pymoo's GA and IPOPT"
    outcome.starts = options.starts or (_default_starts(problem) if options.start is None else 1)
    found = _explore(black_box, outcome.point, options, outcome.starts)
    outcome.evaluations += sum(reached.candidate.evaluations for reached in found)
    if found and outcome.starts > 1 and any(map(len, space.event_times)):
        with deadline.until_interrupted():
            found[0] = _with_events_moved(black_box, found[0], deadline)
    first = outcome.point
    for reached in found[:3]:
        promising = reached.candidate.loss < outcome.verified.loss - _PROMISING
        if reached is found[0] or (promising and not deadline.reason):
            _polish(black_box, options, outcome, reached.point)
    for turn in range(_TURNS):
        if (turn or outcome.point is first) and not deadline.reason:
            _polish(black_box, options, outcome, outcome.point)
        if not sampling:
            break
        before, outcome = outcome.point, with_best_samples(problem, options, outcome)
        if _same_samples(before, outcome.point) or deadline.reason:
            break
    outcome.status = deadline.reason or outcome.status
    outcome.history.append((deadline.elapsed, outcome.verified.loss))
    return outcome
