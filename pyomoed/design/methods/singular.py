"""Optimal designs whose information matrix is singular, for criteria that ask for only some of the parameters.

Two samples can give the area under a curve with three parameters, if its gradient happens to be a combination of
theirs (Atkinson, Chaloner, Herzberg and Juritz, 1993). Such designs lie on a thin surface, and beside it the variance
is infinite, so no search finds them. A weak prior e D on all parameters, with D the diagonal of a typical information
matrix, widens that surface into a valley. The optimum is followed while e goes to 0, until the prior no longer matters.
"""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyomoed.design.evaluation.evaluator import Evaluator
from pyomoed.design.evaluation.verification import AGREEMENT, Verified, verify_point
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.local.local_search import POLISHING, Candidate
from pyomoed.design.local.starts import spread_designs
from pyomoed.design.methods.finishing import finish
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.errors import SimulationError, SolverError
from pyomoed.information.spectrum import Spectrum

_WEIGHTS = 10.0 ** -np.arange(3, 14)  # the values of e, one after another
_SPREADS = (1e-4, 1e-3)  # by these shares of their values, replicates are moved apart
_DIGITS = 5  # of each variable's range, to which a design is rounded
_NEARLY_SINGULAR = 1e-9  # the least eigenvalue of a matrix with a unit diagonal


def may_be_singular(problem: CompiledProblem) -> bool:
    """Whether a singular design can be optimal. It cannot serve several scenarios, since it is made for one."""
    goal = problem.goal
    return isinstance(goal, InformationGoal) and len(goal.scenarios) == 1 and goal.criterion.is_partial


def is_singular(outcome: MethodResult) -> bool:
    """Whether a design's information is singular, or as nearly so as the end of the path comes."""
    goal = outcome.verified.goal
    if not (isinstance(goal, InformationGoal) and goal.criterion.is_partial):
        return False
    equilibrated = Spectrum(goal.matrices(outcome.verified.totals)).equilibrated
    return bool(np.linalg.eigvalsh(equilibrated).min() < _NEARLY_SINGULAR)


def _typical_diagonal(problem: CompiledProblem, values: np.ndarray) -> np.ndarray:
    evaluator, diagonals = Evaluator(problem, problem.accuracy(POLISHING)), []
    for own in [values, *spread_designs(problem.space, 5, np.random.default_rng(0), 1)[:, 0]]:
        with contextlib.suppress(SimulationError):
            totals = evaluator(problem.space.tidied(own[None])[0]).totals
            diagonals.append(totals[:: round(len(totals) ** 0.5) + 1])
    return np.max(diagonals, axis=0)


def _nearby(problem: CompiledProblem, values: np.ndarray) -> Iterator[tuple[DesignPoint, Verified]]:
    """The design rounded, and with its replicates a little apart.

    A solve ends just beside the thin surface. Spread out, a design reaches across it. That fails where the other
    parameters must have no effect at all, but such a place is usually a round number, like a dose of 0.
    """
    width, signs = problem.space.width, (-1.0) ** np.argsort(np.argsort(values))
    rounded = [
        round(value, _DIGITS - math.ceil(math.log10(size))) + 0.0 for value, size in zip(values, width)
    ]
    spread = [values + share * signs * np.minimum(np.abs(values), width) for share in _SPREADS]
    for moved in map(problem.space.feasible, [np.array(rounded), *spread]):
        if moved is not None and (verified := verify_point(problem, problem.point(moved))).feasible:
            yield problem.point(moved), verified


def or_singular(
    problem: CompiledProblem,
    options: Options,
    regular: MethodResult,
    search: Callable[[CompiledProblem], MethodResult],
) -> MethodResult:
    """The end of that path, or the `regular` design if that is as good. `search` finds the path's first optimum.

    A prior only helps, so the loss of a converged optimum on the path is a lower bound. A design that meets it is optimal.
    """
    goal, diagonal = problem.goal, _typical_diagonal(problem, regular.point.values)
    assert isinstance(goal, InformationGoal)
    best, found, bound, evaluations = regular, None, -np.inf, regular.evaluations
    with contextlib.suppress(SimulationError, SolverError):
        for weight in _WEIGHTS:
            widened = copy.copy(goal)
            widened.prior = goal.prior + weight * np.diag(diagonal)
            twin, before = problem.with_goal(widened), found
            found = (
                search(twin)
                if before is None
                else finish(twin, options, [Candidate(before.point.values, 0.0)])
            )
            if before is not None:
                found.starts, found.starts_at_best = before.starts, before.starts_at_best
            evaluations += found.evaluations
            is_converged, lower = found.status == "optimal", bound
            bound = max(bound, found.verified.loss) if is_converged else bound
            value, loss = map(float, goal.score(found.verified.totals))
            ends = [(found.point, replace(found.verified, goal=goal, value=value, loss=loss))]
            if is_converged and bound - lower <= AGREEMENT < loss - bound:
                ends += _nearby(problem, found.point.values)
            point, verified = min(ends, key=lambda end: end[1].loss)
            if verified.loss < best.verified.loss - AGREEMENT * (
                best is regular and best.status == "optimal"
            ):
                best = replace(found, point=point, verified=verified, status="not converged")
                best.history = [*regular.history, (options.deadline.elapsed, verified.loss)]
            if best.verified.loss - bound <= AGREEMENT or options.deadline.reason:
                break
    is_confirmed = best.verified.loss - bound <= AGREEMENT
    best.status = options.deadline.reason or ("optimal" if is_confirmed else best.status)
    best.evaluations = evaluations
    return best
