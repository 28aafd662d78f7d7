"""From rough local optima to the design that is reported: converged, verified, and within its limits.

The best candidates are solved exactly, on finer meshes until collocation and integration agree. They are ranked by
their verified values alone.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomoed.design.evaluation.verification import (
    AGREEMENT,
    KNIFE_EDGE,
    LIMIT_TOLERANCE,
    verified_excess,
    verify_point,
)
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.local.local_problem import NEGLIGIBLE, ROUGHLY_FEASIBLE
from pyomoed.design.local.local_search import POLISHING, Candidate, LocalSearch
from pyomoed.design.local.starts import distinct
from pyomoed.design.local.stopping import confirmations
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.errors import SimulationError, SolverError
from pyomoed.solvers import ipopt
from pyomoed.solvers.control import Deadline

_ROUGH_ERROR = 3e-3  # a candidate whose rough loss is this far behind may still win once it is converged
_CLEAR_LEAD = 0.05  # after three candidates, the next must promise this much to be worth the work
# The share of the way to a design that keeps the limits: the least, and what is added for each unit of the breach.
_LEAST_STEP_BACK, _STEP_BACK = 0.02, 10.0
_FALLEN = 0.1  # a candidate whose loss is higher by this much on the fine mesh may have fallen off a jump
_NUDGES = (1e-4, 1e-3, 1e-2)  # the shares of the ranges by which it is then moved
_RUNAWAY = (
    "Some searches ran towards a point where an output is singular or the process tips over. The criterion grows "
    "without bound there, so they were set aside. A Limit that keeps away from that point may allow a better design."
)


def solver_name() -> str:
    return f"IPOPT ({ipopt.binding()})"


def _is_runaway(outcome: MethodResult) -> bool:
    return outcome.status != "optimal" and outcome.verified.steepness > KNIFE_EDGE


def finish(
    problem: CompiledProblem,
    options: Options,
    found: list[Candidate],
    others: Callable[[], list[Candidate]] = list,
) -> MethodResult:
    """Converge and verify the best of the candidates. If all of them run away, the `others` are tried too."""
    deadline, failures = options.deadline, [candidate.failure for candidate in found if candidate.failure]
    tried: list[tuple[Candidate, MethodResult | None]] = []

    def sound() -> list[tuple[Candidate, MethodResult]]:
        return [
            (start, end) for start, end in tried if end and end.verified.feasible and not _is_runaway(end)
        ]

    def go_through(candidates: list[Candidate]) -> None:
        steep, calm = ([own for own in candidates if own.runs_away is kind] for kind in (True, False))
        for candidate in sorted(
            [*distinct(steep, problem.space, 2), *distinct(calm, problem.space, 6)], key=Candidate.rank
        ):
            promise = min((end.verified.loss for _, end in sound()), default=math.inf) - candidate.loss
            is_enough = promise < (_CLEAR_LEAD if len(sound()) >= 3 else -_ROUGH_ERROR)
            if deadline.reason or is_enough or (tried and candidate.excess > ROUGHLY_FEASIBLE):
                break
            try:
                with deadline.until_interrupted():
                    tried.append((candidate, _refined(problem, options, candidate)))
            except SimulationError as error:
                tried.append((candidate, None))
                failures.append(str(error))

    go_through(found)
    ran_away = [start for start, end in tried if not start.failure and (end is None or _is_runaway(end))]
    if ran_away and not sound() and not deadline.reason:
        go_through(others())
    ends = [(start, end) for start, end in tried if end]
    allowed = sound() or [(start, end) for start, end in ends if end.verified.feasible]
    nearest = min(ends, key=lambda pair: pair[1].verified.excess, default=None)
    rough = min(found, key=Candidate.rank)
    if not allowed or (deadline.reason and all(start is not rough for start, _ in allowed)):
        close = nearest and not allowed and nearest[1].verified.excess < ROUGHLY_FEASIBLE
        values = nearest[1].point.values if nearest and close else rough.values
        try:
            last = as_it_is(
                problem,
                options,
                values,
                _safe_designs(found),
                problem.has_limits or rough.limited or bool(ends),
            )
        except SimulationError as error:
            failures.append(str(error))
        else:
            allowed += [(rough, last)] * bool(last.verified.feasible)
            nearest = nearest or (rough, last)
    if not allowed:
        if nearest is None:
            raise SimulationError(f"None of the designs that were tried could be simulated. {failures[-1]}")
        raise no_design(nearest[1], deadline)
    # Between equals, the one that could be confirmed.
    start, best = min(
        allowed, key=lambda pair: pair[1].verified.loss - NEGLIGIBLE * (pair[1].status == "optimal")
    )
    best.evaluations = sum(end.evaluations for _, end in ends)
    best.status = deadline.reason or best.status
    best.notes += [_RUNAWAY] * bool(sound() and any(own.loss < start.loss for own in ran_away))
    best.starts_at_best = confirmations(found, start.loss)
    return best


def _safe_designs(found: list[Candidate]) -> list[np.ndarray]:
    """Some that seemed to keep the limits: the latest of the best starts, and then the very first, such as the guess."""
    safe = [own for own in found if own.safe]
    latest = [values for own in sorted(safe, key=Candidate.rank)[:3] for values in own.safe[:2]]
    return [*latest, safe[0].safe[-1]] if safe else []


def no_design(nearest: MethodResult, deadline: Deadline) -> SolverError:
    verified = nearest.verified
    found = f"No design was found that keeps {verified.breach}. The nearest breaks it by {100 * verified.excess:.3g} %."
    if deadline.reason:
        return SolverError(
            f"The search ended early ({deadline.reason}). {found} Allow more time, or start within the limits."
        )
    return SolverError(f"{found} Widen the variables' ranges or relax the limit.")


def as_it_is(
    problem: CompiledProblem,
    options: Options,
    values: np.ndarray,
    safe: Sequence[np.ndarray],
    may_break: bool = True,
) -> MethodResult:
    """Verify a design that has not converged. If it breaks a limit, it steps back towards the `safe` ones.

    Those seemed to keep the limits. The best comes first, and the last has the most room.
    """

    def excess_of(own: np.ndarray) -> float:
        return verified_excess(problem, problem.point(own))

    def verified(own: np.ndarray) -> MethodResult:
        point = problem.point(own)
        return MethodResult(
            point, verify_point(problem, point, options.executor), "not converged", solver=solver_name()
        )

    def on_the_way_back() -> Iterator[np.ndarray]:
        excess = excess_of(values) if may_break else 0.0
        if excess <= LIMIT_TOLERANCE:
            yield values
        for turn in range(3):
            share = (_LEAST_STEP_BACK + _STEP_BACK * excess) * 4**turn
            if share >= 1 or (turn and options.deadline.is_over):
                return
            if (between := problem.space.feasible(values + share * (safe[-1] - values))) is not None:
                yield between

    if not safe:
        return verified(values)
    for own in on_the_way_back():
        with contextlib.suppress(SimulationError):
            if (found := verified(own)).verified.feasible:
                return found
    kept = (
        own for own in (safe[::-1] if options.deadline.is_over else safe) if excess_of(own) <= LIMIT_TOLERANCE
    )
    return verified(next(kept, values))


def _back_on_its_side(search: LocalSearch, candidate: Candidate) -> np.ndarray:
    """The candidate's values, or some next to them if it lies at a jump of the goal.

    The best design often puts a crossing just before a sample. A finer mesh moves that crossing a little, and may move
    it to the other side.
    """
    space, values = search.problem.space, candidate.values
    try:
        fall = search.evaluation(values).loss - candidate.loss
    except SimulationError:
        return values
    if not fall > _FALLEN:
        return values
    other = LocalSearch(search.problem, search.accuracy, search.deadline)
    ways = np.unique(np.random.default_rng(0).choice([-1, 1], (2, len(values))), axis=0) * space.width
    for share in _NUDGES:
        for way in (*ways, *-ways):
            if not search.deadline.reason and (near := space.feasible(values + share * way)) is not None:
                found = other.assess(near, math.inf)
                if found.loss < candidate.loss + fall / 2:
                    return near
    return values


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
        search.curvature = candidate.curvature
        polished = search.polish(candidate.values if attempt else _back_on_its_side(search, candidate))
        candidate, limits = candidate if polished.failure else polished, search.limits
        if candidate.breach == "the ceiling" and candidate.excess > ROUGHLY_FEASIBLE:
            raise SolverError("No design was found under the ceiling.")
        point = problem.point(candidate.values)
        verified = verify_point(problem, point, options.executor)
        evaluations += polished.evaluations
        refinements += polished.remeshings + bool(attempt)
        error = verified.error_of(candidate.loss)
        hopeless = not np.isfinite(verified.loss) or candidate.excess > ROUGHLY_FEASIBLE
        hopeless |= not candidate.converged and verified.steepness > KNIFE_EDGE and verified.feasible
        done = error <= AGREEMENT and verified.feasible and (candidate.converged or attempt)
        if done or hopeless or options.deadline.reason:
            break
        accuracy = replace(accuracy, tolerance=accuracy.tolerance / 20)
    status = "optimal" if candidate.converged and error <= AGREEMENT else "not converged"
    return MethodResult(
        point, verified, status, error, solver_name(), 1, evaluations, candidate.elements, refinements
    )
