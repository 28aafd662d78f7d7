"""The reduced method: IPOPT on the design variables alone, from many starts.

Three quarters of the starts are each the best of a space-filling sample. The others change part of a good design,
to find the best of neighbouring optima. The best designs are then converged tightly and verified, on finer meshes
until collocation and integration agree.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle, islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from pyomoed.design.evaluation.scoring import Scorer
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.methods import moves
from pyomoed.design.methods.coordinate_exchange import CoordinateExchange
from pyomoed.design.methods.finishing import SAME_VALUE, finish
from pyomoed.design.methods.local_problem import ROUGHLY_FEASIBLE
from pyomoed.design.methods.local_search import GENTLE_BARRIER, Candidate, LocalSearch
from pyomoed.design.methods.options import History, MethodResult, Options
from pyomoed.design.methods.starts import (
    SCREENED,
    at_once,
    distinct,
    first_guess,
    neighbours,
    regular_start,
    spread_designs,
)
from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.solvers.control import Deadline, progress_bar
from pyomoed.solvers.executors import workers

EXPLORING = 0.05  # the tolerance of the collocation
_TURNS, _WORTH_A_MOVE = 5, 1e-3  # of exchange and local solve in one start, and the gain that justifies one
# IPOPT's first barrier parameter. A strong one smooths small local optima away, and a gentle one keeps the starts apart.
BARRIERS = (0.02, 0.06, 0.02, GENTLE_BARRIER)


FIRST = [0.05]


class _Task(NamedTuple):
    """One start: the proposed designs, and how to search from the most promising one."""

    proposals: list[np.ndarray]
    accuracy: Accuracy
    deadline: Deadline
    incumbent: float
    barrier: float
    known: tuple[np.ndarray, ...] = ()  # good designs, whose runs may be taken over
    is_given: bool = False


def default_starts(variables: int) -> int:
    """The number of starts grows with the variables, and falls again where each start becomes expensive."""
    return max(4, min(12 + 2 * variables, 32, 2400 // variables))


def count_of_starts(problem: CompiledProblem, options: Options) -> int:
    return options.starts or (default_starts(len(problem.space.variables)) if options.start is None else 1)


def solve_reduced(problem: CompiledProblem, options: Options) -> MethodResult:
    found, history = explore(problem, options, count_of_starts(problem, options))

    def cautiously() -> list[Candidate]:
        """From the guess once more, without the strong barrier that makes a search travel far."""
        return explore(problem, replace(options, progress=False), 1, GENTLE_BARRIER)[0]

    outcome = finish(problem, options, found, cautiously)
    outcome.starts = len(found)
    outcome.history = [*history, (options.deadline.elapsed, outcome.verified.loss)]
    outcome.evaluations += sum(candidate.evaluations for candidate in found)
    return outcome


def _explore_one(problem: CompiledProblem, task: _Task) -> Candidate | None:
    """A local solve from the most promising of some proposals."""
    search = LocalSearch(problem, task.accuracy, task.deadline, task.incumbent)
    feasible = [own for values in task.proposals if (own := problem.space.feasible(values)) is not None]
    if not feasible or task.deadline.reason:
        return None
    start = search.most_promising(feasible) if len(feasible) > 1 else feasible[0]
    if not task.is_given and (moved := _rearranged(search, start, ())) is not None:
        start = moved
    found = search.explore(start, task.barrier)
    for _ in range(_TURNS):
        if found.failure or (moved := _rearranged(search, found.values, task.known)) is None:
            break
        search.curvature = None
        if (again := search.explore(moved, 0.0)).rank() >= found.rank():
            break
        found = again
    return replace(found, evaluations=search.evaluator.evaluations)


def _rearranged(search: LocalSearch, values: np.ndarray, known: tuple[np.ndarray, ...]) -> np.ndarray | None:
    """The design with each free sample at its best time and with the best choice of replicates, if that is better."""
    problem, space = search.problem, search.problem.space
    samples = np.flatnonzero(~problem.manipulated & ~space.stepped)
    has_twins = len(set(space.kinds)) < len(space.kinds)
    if problem.ceiling is not None or search.deadline.reason or not (len(samples) or has_twins):
        return None
    try:
        sampled = search.evaluation(values).sampled[0]
    except SimulationError:
        return None
    # The mesh is fine wherever the solution changes quickly, so its points cover all the time scales that matter.
    times = [own.trajectory.along_mesh(3).points[:, 0, 0] for own in sampled] if len(samples) else []
    offers = []
    for i in samples:
        own = np.concatenate([each for each, used in zip(times, space.own_variables) if i in used])
        own = np.append(own[:: 1 + len(own) // 300], np.linspace(space.lower[i], space.upper[i], 25))
        offers.append(np.unique(own.clip(space.lower[i], space.upper[i])))
    scorer = Scorer(problem, search.accuracy, search.evaluator.collocations)
    exchange = CoordinateExchange(scorer, search.deadline, ROUGHLY_FEASIBLE, _WORTH_A_MOVE, {})
    found = exchange.improved(
        values, partial(moves.sample_times, samples, offers), partial(moves.replicates, space, known)
    )
    return None if np.array_equal(found.values, values) else found.values


def explore(
    problem: CompiledProblem, options: Options, starts: int, barrier: float | None = None
) -> tuple[list[Candidate], History]:
    """Rough local optima from at most `starts` starts, and the history of the best loss. `barrier` is for the first."""
    space, deadline, random = problem.space, options.deadline, np.random.default_rng(options.seed)
    accuracy = problem.accuracy(EXPLORING, options.order, options.elements)
    first = regular_start(problem, accuracy, first_guess(problem, options, random), random, deadline)
    found: list[Candidate] = []
    history: History = []

    def tasks() -> Iterator[_Task]:
        def task(proposals: Any, barrier: float = GENTLE_BARRIER) -> _Task:
            incumbent = history[-1][1] if history else math.inf
            return _Task(
                list(proposals),
                accuracy,
                deadline,
                incumbent,
                barrier,
                tuple(own.values for own in distinct(found, space, 4)),
            )

        def settled() -> bool:
            return options.starts is None and _is_settled(found)

        yield task([first.values], barrier or (GENTLE_BARRIER if options.start else FIRST[0]))._replace(
            is_given=True
        )
        fresh = spread_designs(space, min(starts - 1, max(3 * starts // 4, 3)), random, SCREENED)
        for group, own in zip(takewhile(lambda _: not settled(), fresh), cycle(BARRIERS)):
            yield task(group, own)
        # Where all fresh starts agree, a better optimum with a small basin may still lie next door.
        for count in range(starts):
            if count >= len(space.variables) - 1 and settled():
                return
            yield task(neighbours(distinct(found or [first], space, 3), space, random))

    bar = progress_bar(options.progress, starts, "start")
    with workers(problem, options.executor) as pool, bar, deadline.until_interrupted():
        in_time = takewhile(lambda _: not deadline.reason, islice(tasks(), starts))
        for candidate in pool.map(_explore_one, in_time, ahead=at_once(starts)):
            found += [candidate] if candidate else []
            if candidate and candidate.rank()[0] == 0 and (not history or candidate.loss < history[-1][1]):
                history.append((deadline.elapsed, candidate.loss))
            bar.update()
            if deadline.interrupted:
                break
    if found and first.excess <= 0 and not first.failure:
        found[0] = replace(found[0], safe=(*found[0].safe, first.values))
    return found or [first], history


def _is_settled(found: list[Candidate]) -> bool:
    """Whether nearly all starts so far, and at least ten, have led to the same best value."""
    best = min((candidate.rank() for candidate in found), default=(math.inf, math.inf))
    agreeing = sum(candidate.rank() <= (0.0, best[1] + SAME_VALUE) for candidate in found)
    return agreeing >= max(10, 0.75 * len(found))
