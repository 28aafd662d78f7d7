"""Continuous and discrete choices together: a short GA, then IPOPT and point exchange in turn from many starts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from pyomoed.design.evaluation.scoring import Population
from pyomoed.design.formulation.setting import Setting
from pyomoed.design.formulation.space import Point
from pyomoed.design.methods import reduced
from pyomoed.design.methods.genetic import Judge, resampled, searched
from pyomoed.design.methods.local import GENTLE_BARRIER, Candidate, LocalSearch
from pyomoed.design.methods.options import Options, Outcome
from pyomoed.errors import ExperimentError, SimulationError, SolverError
from pyomoed.solvers.control import Deadline, progress_bar
from pyomoed.solvers.executors import workers

_TURNS = 6


class _Reached(NamedTuple):
    candidate: Candidate
    point: Point


def _same_samples(first: Point, second: Point) -> bool:
    return all(map(np.array_equal, (*first.counts, first.options), (*second.counts, second.options)))


def _is_affordable(judge: Judge, point: Point) -> bool:
    budget = judge.setting.budget
    return budget is None or bool(judge.scorer(Population.of([point])).cost[0] <= budget * (1 + 1e-12))


def _alternate(judge: Judge, task: tuple[np.ndarray, float, Deadline]) -> _Reached | None:
    """From one start, to manipulations and samples that are each the best nearby for the other."""
    values, barrier, deadline = task
    setting, best = judge.setting, None
    if (feasible := setting.space.feasible(values)) is None or deadline.reason:
        return None
    judge.scorer.restart()
    point, evaluations = judge.with_samples(feasible), 0
    for _ in range(_TURNS):
        search = LocalSearch(setting.pinned(point), setting.accuracy(reduced.EXPLORING), deadline)
        found = search.explore(point.values, {"mu_init": barrier if best is None else 1e-4})
        point, evaluations = replace(point, values=found.values), evaluations + found.evaluations
        if found.failure or not _is_affordable(judge, point):
            break
        gain = math.inf if best is None else best.candidate.loss - found.loss
        if best is None or found.rank() < best.candidate.rank():
            best = _Reached(found, point)
        if gain < 3e-3 or deadline.reason:
            break
        if _same_samples(point, point := judge.with_samples(point.values, point)):
            break
    return best and _Reached(replace(best.candidate, evaluations=evaluations), best.point)


def _default_starts(setting: Setting) -> int:
    """Each is several solves, so a dear model gets few."""
    work = setting.equations * len(setting.goal.cases) * len(setting.plans)
    return max(2, min(reduced.default_starts(len(setting.space.variables)), 600 // max(work, 1)))


def _explore(judge: Judge, first: Point, options: Options, starts: int) -> list[_Reached]:
    """From the GA's design, from fresh ones, and then from variations of the best."""
    space, deadline, random = judge.setting.space, options.deadline, np.random.default_rng(options.seed)
    found: list[_Reached] = []

    def tasks() -> Iterator[tuple[np.ndarray, float, Deadline]]:
        yield first.values, 1e-4, deadline
        for group, barrier in zip(
            reduced.spread_designs(space, 2 * starts // 3, random, 1), cycle(reduced.BARRIERS)
        ):
            yield group[0], barrier, deadline
        while True:
            elite = reduced.distinct(
                [reached.candidate for reached in found] or [Candidate(first.values, 0.0)], space, 3
            )
            yield reduced.neighbours(elite, space, random)[0], GENTLE_BARRIER, deadline

    bar = progress_bar(options.progress, starts, "start")
    with workers(judge, options.executor) as pool, bar, deadline.until_interrupted():
        for reached in pool.map(_alternate, islice(tasks(), starts), ahead=reduced.at_once(starts)):
            found += [reached] if reached else []
            bar.update()
            if deadline.reason and (found or deadline.interrupted):
                break
    return sorted(found, key=lambda reached: reached.candidate.rank())


def _polish(judge: Judge, options: Options, outcome: Outcome, point: Point) -> None:
    """Converge from `point` with its samples held, and keep the result in `outcome` if it is better."""
    try:
        polished = reduced.finish(judge.setting.pinned(point), options, [Candidate(point.values, 0.0)])
    except (SimulationError, SolverError):
        return
    outcome.evaluations += polished.evaluations
    if polished.verified.loss <= outcome.verified.loss + 1e-7 and _is_affordable(judge, polished.point):
        outcome.point, outcome.verified = polished.point, polished.verified
        outcome.error, outcome.elements = polished.error, polished.elements


def solve_hybrid(setting: Setting, options: Options) -> Outcome:
    space, deadline = setting.space, options.deadline
    sampling = bool(space.grids or space.switches)
    if space.stepped.all():
        raise ExperimentError(
            "method='hybrid' polishes continuous variables, and there are none. Use 'ga' or 'exchange'."
        )
    # The GA matters most for what IPOPT cannot move.
    judge, outcome = searched(
        setting, options, nested=sampling, effort=0.08 if sampling and not space.stepped.any() else 0.3
    )
    outcome.solver = "pymoo's GA and IPOPT"
    outcome.starts = options.starts or (_default_starts(setting) if options.start is None else 1)
    found = _explore(judge, outcome.point, options, outcome.starts)
    outcome.evaluations += sum(reached.candidate.evaluations for reached in found)
    first = outcome.point
    for reached in found[:3]:
        if reached is found[0] or (
            reached.candidate.loss < outcome.verified.loss - 1e-3 and not deadline.reason
        ):
            _polish(judge, options, outcome, reached.point)
    for turn in range(_TURNS):
        if (turn or outcome.point is first) and not deadline.reason:
            _polish(judge, options, outcome, outcome.point)
        if not sampling:
            break
        before, outcome = outcome.point, resampled(setting, options, outcome)
        if _same_samples(before, outcome.point) or deadline.reason:
            break
    outcome.status = deadline.reason or outcome.status
    outcome.history.append((deadline.elapsed, outcome.verified.loss))
    return outcome
