"""The reduced method: IPOPT on the design variables alone, from many starts.

Three quarters of the starts are each the best of a space-filling sample. The others change part of a good design,
to find the best of neighbouring optima. The best designs are then converged tightly and verified, on finer meshes
until collocation and integration agree.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from pyomoed.design.evaluation.verification import AGREEMENT, verify_point
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.space import DesignSpace
from pyomoed.design.methods.local_search import (
    GENTLE_BARRIER,
    NEGLIGIBLE,
    ROUGHLY_EQUAL,
    ROUGHLY_FEASIBLE,
    Candidate,
    LocalSearch,
)
from pyomoed.design.methods.options import History, MethodResult, Options
from pyomoed.errors import ExperimentError, SimulationError, SolverError, listing
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.solvers import ipopt
from pyomoed.solvers.control import Deadline, progress_bar
from pyomoed.solvers.executors import workers
from pyomoed.solvers.sampling import latin_hypercube

EXPLORING, POLISHING = 0.05, 2e-3  # tolerances of the collocation
_SAME_VALUE = 1e-3  # quick solves end early, so starts whose losses are this close count as agreeing
_SAME_PLACE = 0.003  # of each range: designs this close would converge to the same optimum
_ROUGH_ERROR = 3e-3  # a candidate whose rough loss is this far behind may still win once it is converged
# After three candidates, or out of time, the next must promise this much to be worth the work.
_CLEAR_LEAD = 0.05
_SCREENED = 4  # designs looked at for each start
# IPOPT's first barrier parameter. A strong one smooths small local optima away, and a gentle one keeps the starts apart.
BARRIERS = (0.02, 0.06, 0.02, GENTLE_BARRIER)


class _Task(NamedTuple):
    """One start: the proposed designs, and how to search from the most promising one."""

    proposals: list[np.ndarray]
    accuracy: Accuracy
    deadline: Deadline
    incumbent: float
    barrier: float


def default_starts(variables: int) -> int:
    """The number of starts grows with the variables, and falls again where each start becomes expensive."""
    return max(4, min(12 + 2 * variables, 32, 2400 // variables))


def at_once(starts: int) -> int:
    """How many starts run side by side. Later ones learn from earlier ones, so this must not depend on the executor."""
    return 4 if starts <= 32 else starts // 4


def count_of_starts(problem: CompiledProblem, options: Options) -> int:
    return options.starts or (default_starts(len(problem.space.variables)) if options.start is None else 1)


def solve_reduced(problem: CompiledProblem, options: Options) -> MethodResult:
    found, history = explore(problem, options, count_of_starts(problem, options))
    outcome = finish(problem, options, found)
    outcome.starts = len(found)
    outcome.history = [*history, (options.deadline.elapsed, outcome.verified.loss)]
    outcome.evaluations += sum(candidate.evaluations for candidate in found)
    return outcome


def _explore_one(problem: CompiledProblem, task: _Task) -> Candidate | None:
    """A local solve from the most promising of some proposals."""
    search = LocalSearch(problem, task.accuracy, task.deadline, task.incumbent)
    feasible = [found for values in task.proposals if (found := problem.space.feasible(values)) is not None]
    if not feasible or task.deadline.reason:
        return None
    start = search.most_promising(feasible) if len(feasible) > 1 else feasible[0]
    return search.explore(start, mu_init=task.barrier)


def first_guess(problem: CompiledProblem, options: Options, random: np.random.Generator) -> np.ndarray:
    """The user's start, moved to meet the constraints among the variables."""
    space = problem.space
    wanted = space.start() if options.start is None else options.start.values
    for values in [wanted, *space.at_shares(random.random((20, len(wanted))))]:
        if (found := space.feasible(values)) is not None:
            return found
    broken = space.relations.broken(space.relations.nearest(wanted, space.lower, space.upper, space.width))
    raise ExperimentError(
        f"No design within the variables' bounds meets all constraints. Broken: {listing(broken or ['avoid'])}."
    )


def explore(problem: CompiledProblem, options: Options, starts: int) -> tuple[list[Candidate], History]:
    """Rough local optima from at most `starts` starts, and the history of the best loss."""
    space, deadline, random = problem.space, options.deadline, np.random.default_rng(options.seed)
    accuracy = problem.accuracy(EXPLORING, options.order, options.elements)
    first = regular_start(problem, accuracy, first_guess(problem, options, random), random, deadline)
    found: list[Candidate] = []
    history: History = []

    def tasks() -> Iterator[_Task]:
        def task(proposals: Any, barrier: float = GENTLE_BARRIER) -> _Task:
            incumbent = history[-1][1] if history else math.inf
            return _Task(list(proposals), accuracy, deadline, incumbent, barrier)

        def settled() -> bool:
            return options.starts is None and _is_settled(found)

        yield task([first.values])
        fresh = spread_designs(space, min(starts - 1, max(3 * starts // 4, 3)), random, _SCREENED)
        for group, barrier in zip(takewhile(lambda _: not settled(), fresh), cycle(BARRIERS)):
            yield task(group, barrier)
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
    return found or [first], history


def _is_settled(found: list[Candidate]) -> bool:
    """Whether nearly all starts so far, and at least ten, have led to the same best value."""
    best = min((candidate.rank() for candidate in found), default=(math.inf, math.inf))
    agreeing = sum(candidate.rank() <= (0.0, best[1] + _SAME_VALUE) for candidate in found)
    return agreeing >= max(10, 0.75 * len(found))


def regular_start(
    problem: CompiledProblem,
    accuracy: Accuracy,
    values: np.ndarray,
    random: np.random.Generator,
    deadline: Deadline,
) -> Candidate:
    """A start near `values` with regular information. A singular design is often a stationary point."""
    space, tried = problem.space, []
    for reach in (0.0, 0.03, 0.1, 0.3, 0.3, 1.0, 1.0):
        moved = space.feasible(values + reach * space.width * random.uniform(-1, 1, len(values)))
        if moved is not None:
            search = LocalSearch(problem, accuracy, deadline)
            tried.append(search.assess(moved, math.inf))
            if not tried[-1].failure and np.isfinite(problem.goal.score(search.evaluator(moved).totals)[1]):
                return tried[-1]
    return min(tried, key=Candidate.rank)


def spread_designs(space: DesignSpace, count: int, random: np.random.Generator, each: int) -> np.ndarray:
    """`count` groups of `each` designs. A group is of one kind, or the middling designs would win every screening."""
    shares = latin_hypercube(count * each, len(space.lower), random).reshape(count, each, len(space.lower))
    kinds = np.arange(count) % 5
    # Optima often have many variables on their bounds, and doses and times often matter on a logarithmic scale.
    shares[kinds % 2 == 0] = np.clip(2 * shares[kinds % 2 == 0] - 0.5, 0, 1)
    shares[kinds == 3] **= 4
    return space.at_shares(shares)


def neighbours(elite: list[Candidate], space: DesignSpace, random: np.random.Generator) -> list[np.ndarray]:
    """Variations of one good design: a few variables drawn again, a run of them shifted along, or all moved a little."""
    base = space.shares_of(elite[int(len(elite) * random.random() ** 2.5)].values)
    size, kind, proposals = len(base), random.random(), []
    for _ in range(8 * _SCREENED):
        moved = base.copy()
        if kind < 0.5:
            chosen = random.choice(size, min(size, max(1, random.binomial(size, 0.15) + 1)), replace=False)
            moved[chosen] = random.uniform(-0.2, 1.2, len(chosen)).clip(0, 1)
        elif kind < 0.85 and size > 3:
            begin = random.integers(size - 1)
            end = min(size, begin + 2 + random.integers(size // 2))
            moved[begin:end] = np.roll(moved[begin:end], random.choice([-1, 1]))
        else:
            moved += random.normal(0, 0.25 * 0.1 ** random.random(), size)
        # One that is the good design itself would win the screening, and teach nothing.
        if np.abs(moved - base).max() > 0.05 * (kind < 0.85):
            proposals.append(space.at_shares(moved))
    return proposals[:_SCREENED] or [space.at_shares(random.random(size))]


def distinct(found: list[Candidate], space: DesignSpace, most: int) -> list[Candidate]:
    """The best candidates that are not the same optimum."""
    kept: list[Candidate] = []
    for candidate in sorted(found, key=Candidate.rank):
        alike = (
            np.abs((candidate.values - other.values) / space.width).max() < _SAME_PLACE
            or abs(candidate.loss - other.loss) < ROUGHLY_EQUAL
            for other in kept
        )
        if len(kept) < most and not any(alike):
            kept.append(candidate)
    return kept


def finish(problem: CompiledProblem, options: Options, found: list[Candidate]) -> MethodResult:
    """Converge and verify the best candidates. They are ranked by their verified values alone."""
    outcomes: list[MethodResult] = []
    failure = next((candidate.failure for candidate in found if candidate.failure), "")
    for candidate in distinct(found, problem.space, 6):
        feasible = [outcome.verified.loss for outcome in outcomes if outcome.verified.feasible]
        # A design's rough value can be far too good, and then the next is worth a look even if time is up.
        promise = min(feasible, default=math.inf) - candidate.loss
        enough = promise < (_CLEAR_LEAD if len(outcomes) >= 3 or options.deadline.reason else -_ROUGH_ERROR)
        if (feasible and enough) or (outcomes and candidate.excess > ROUGHLY_FEASIBLE):
            break
        try:
            with options.deadline.until_interrupted():
                outcomes.append(_refined(problem, options, candidate))
            if not outcomes:
                outcomes.append(_refined(problem, options, candidate))
        except SimulationError as error:
            failure = str(error)
    if not outcomes:
        raise SimulationError(f"None of the designs that were tried could be simulated. {failure}")
    allowed = [outcome for outcome in outcomes if outcome.verified.feasible]
    if not allowed:
        nearest = min((outcome.verified for outcome in outcomes), key=lambda verified: verified.excess)
        cause = f"The search ended early ({options.deadline.reason}). " if options.deadline.reason else ""
        raise SolverError(
            f"{cause}No design was found that keeps {nearest.breach}. The nearest breaks it by "
            f"{100 * nearest.excess:.3g} %. Widen the variables' ranges or relax the limit."
        )
    # Between equals, the one that IPOPT could confirm.
    best = min(
        allowed, key=lambda outcome: outcome.verified.loss - NEGLIGIBLE * (outcome.status == "optimal")
    )
    best.evaluations = sum(outcome.evaluations for outcome in outcomes)
    best.status = options.deadline.reason or best.status
    return best


def _refined(problem: CompiledProblem, options: Options, candidate: Candidate) -> MethodResult:
    """Converge one candidate, on ever finer meshes until the integrator confirms its value."""
    # Limits and free sample times are read between the nodes, where collocation is less accurate.
    between = candidate.limited or problem.has_detection_limits or not problem.manipulated.all()
    accuracy = problem.accuracy(POLISHING / (20 if between else 1), options.order, options.elements)
    evaluations, refinements, limits = 0, 0, None
    for attempt in range(5):
        search = LocalSearch(problem, accuracy, options.deadline)
        if limits is not None:
            search.limits = limits
            limits.release_detection()
            limits.sharpen(accuracy)
        polished = search.polish(candidate.values)
        candidate, limits = candidate if polished.failure else polished, search.limits
        if candidate.breach == "the ceiling" and candidate.excess > ROUGHLY_FEASIBLE:
            raise SolverError("No design was found under the ceiling.")
        point = problem.point(candidate.values)
        verified = verify_point(problem, point, options.executor)
        evaluations += polished.evaluations
        refinements += polished.remeshings + bool(attempt)
        error = verified.error_of(candidate.loss)
        hopeless = not np.isfinite(verified.loss) or candidate.excess > ROUGHLY_FEASIBLE
        done = error <= AGREEMENT and verified.feasible and (candidate.converged or attempt)
        if done or hopeless or options.deadline.reason:
            break
        accuracy = replace(accuracy, tolerance=accuracy.tolerance / 20)
    status = "optimal" if candidate.converged and error <= AGREEMENT else "not converged"
    solver = f"IPOPT ({ipopt.binding()})"
    return MethodResult(
        point, verified, status, error, solver, 1, evaluations, candidate.elements, refinements
    )
