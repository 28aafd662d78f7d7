"""One start of the reduced method: from some proposed designs to a local optimum.

The most promising proposal is solved, first in the blurred twins of the problem if that is wanted. Then coordinate
exchange and the local solve take turns, where there are free samples or runs of one kind. A result that comes near to
the best so far is solved on a finer mesh as well, so that the best ones are ranked rightly. Only there are the times of
pulses and switches exchanged, since a rough mesh that changes with each of them would hide the gains.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomoed.design.evaluation.scoring import Scorer
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.local import moves
from pyomoed.design.local.coordinate_exchange import CoordinateExchange
from pyomoed.design.local.local_problem import ROUGHLY_FEASIBLE, Others
from pyomoed.design.local.local_search import POLISHING, Candidate, LocalSearch
from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.solvers.control import Deadline

_IN_THE_RUNNING = 0.04  # the rough mesh can misjudge a loss by this much
_WORTH_MOVING_EVENTS = 0.3  # that takes many simulations, and is left out for a start that is further behind
_FAR_BEHIND = 1.0  # a blurred loss is no measure of the real one, unless it is worse by more than this
_TURNS = 5  # of exchange and local solve
_WORTH_A_MOVE = 1e-3  # the gain in the loss that justifies another turn
_MENDED = 0.05  # a moved event may break a limit by this much, which the local solve after it can mend


class Start(NamedTuple):
    """The proposed designs, and how to search from the most promising one.

    `barrier` is IPOPT's first barrier parameter. With 0, the search goes straight down to the nearest optimum.
    """

    proposals: list[np.ndarray]
    accuracy: Accuracy
    deadline: Deadline
    barrier: float
    blurs: bool = False
    best: tuple[Candidate, ...] = ()  # the best optima of earlier starts, in order
    is_given: bool = False  # by the user, and so to be taken as it is
    is_only: bool = False


def solve_start(problems: Sequence[CompiledProblem], start: Start) -> Candidate | None:
    """`problems` holds the problem and its blurred twins. The result is None if no proposal meets the constraints."""
    (problem, *twins), deadline, barrier = problems, start.deadline, start.barrier
    feasible = [own for values in start.proposals if (own := problem.space.feasible(values)) is not None]
    if not feasible or deadline.reason:
        return None
    incumbent = start.best[0].loss if start.best else np.inf
    others = Others(incumbent, tuple(own.values for own in start.best), tuple(own.loss for own in start.best))
    searches, smooth = [search := LocalSearch(problem, start.accuracy, deadline, others)], None
    reached = [own for own in start.best if own.smooth is not None]
    if twins and start.blurs:
        ends = [own.smooth for own in reached if own.smooth]
        known = Others(incumbent + _FAR_BEHIND, tuple(end[0] for end in ends), tuple(end[1] for end in ends))
        searches[:0] = [
            LocalSearch(twin, start.accuracy, deadline, known if twin is twins[0] else None) for twin in twins
        ]

    def counted(found: Candidate) -> Candidate:
        evaluations = sum(own.evaluator.evaluations for own in searches)
        return replace(found, evaluations=evaluations, smooth=found.smooth or smooth)

    values = searches[0].most_promising(feasible) if len(feasible) > 1 else feasible[0]
    if not start.is_given and (moved := _rearranged(searches[0], values)) is not None:
        values = moved
    for smoother, sharper in pairwise(searches):
        if (found := smoother.explore(values, barrier, roughly=True)).failure:
            break
        if smoother.repeats is not None:
            return counted(reached[smoother.repeats])
        values, barrier, smooth = found.values, 0.0, smooth or (found.values, found.loss)
        sharper.take_over(smoother)
    found = _settled(search, search.explore(values, barrier), start)
    has_events = any(map(len, problem.space.event_times))
    reach = _WORTH_MOVING_EVENTS if has_events else _IN_THE_RUNNING
    is_close = found.is_feasible and found.loss < incumbent + reach and search.repeats is None
    if is_close and (has_events or not start.is_only) and not deadline.reason:
        rough, finer = search, replace(start.accuracy, tolerance=POLISHING)
        searches.append(search := LocalSearch(problem, finer, deadline, others._replace(incumbent=np.inf)))
        search.curvature, search.limits.imposed = rough.curvature, rough.limits.imposed
        again = _settled(search, search.explore(found.values, 0.0), start, moves_events=has_events)
        found = found if again.failure else replace(again, safe=again.safe + found.safe)
    return counted(found if search.repeats is None else start.best[search.repeats])


def _settled(search: LocalSearch, found: Candidate, start: Start, *, moves_events: bool = False) -> Candidate:
    """Exchange and solve in turn, for as long as that helps."""
    known = tuple(own.values for own in start.best[:4])
    for _ in range(_TURNS):
        if found.failure or search.repeats is not None:
            break
        if (moved := _rearranged(search, found.values, known, moves_events)) is None:
            break
        search.curvature = None
        if (again := search.explore(moved, 0.0)).rank() >= found.rank():
            break
        found = again
    return found


def _rearranged(
    search: LocalSearch, values: np.ndarray, known: tuple[np.ndarray, ...] = (), moves_events: bool = False
) -> np.ndarray | None:
    """The design with each free sample at its best time and with the best choice of replicates, if that is better.

    The runs of the `known` designs may be taken over. With `moves_events`, pulses and switches get their best times too.
    """
    problem, space = search.problem, search.problem.space
    has_twins = len(set(space.kinds)) < len(space.kinds)
    if problem.ceiling is not None or search.deadline.reason:
        return None
    if problem.manipulated.all() and not (has_twins or moves_events):
        return None
    try:
        trajectories = [own.trajectory for own in search.evaluation(values).sampled[0]]
        offers = moves.sample_offers(problem, trajectories)
        events = moves.event_offers(problem, trajectories) if moves_events else {}
    except SimulationError:
        return None
    scorer = Scorer(problem, search.accuracy, search.evaluator.collocations)
    exchange = CoordinateExchange(
        scorer, search.deadline, _MENDED if events else ROUGHLY_FEASIBLE, _WORTH_A_MOVE, {}
    )
    found = exchange.improved(
        values,
        partial(moves.single_times, offers),
        partial(moves.replicates, space, known),
        partial(moves.single_times, events),
        partial(moves.relays, space, events),
    )
    search.evaluator.evaluations += exchange.simulations * bool(events)
    return None if np.array_equal(found.values, values) else found.values
