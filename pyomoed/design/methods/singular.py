"""Optimal designs whose information matrix is singular, for criteria that ask for only some of the parameters.

Two samples can give the area under a curve with three parameters, if its gradient happens to be a combination of
theirs (Atkinson, Chaloner, Herzberg and Juritz, 1993). Such designs lie on a thin surface, and beside it the variance
is infinite, so no search finds them. A weak prior e D on all parameters, with D the diagonal of a typical information
matrix, widens that surface into a valley. The optimum is followed while e goes to 0, until the prior no longer matters.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomoed.design.evaluation.evaluator import Evaluator
from pyomoed.design.evaluation.verification import AGREEMENT
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.local.local_search import POLISHING, Candidate
from pyomoed.design.local.starts import spread_designs
from pyomoed.design.methods.finishing import finish
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.errors import SimulationError, SolverError

_WEIGHTS = 10.0 ** -np.arange(3, 14)  # the values of e, one after another


def may_be_singular(problem: CompiledProblem) -> bool:
    """Whether a singular design can be optimal. It cannot serve several scenarios, since it is made for one."""
    goal = problem.goal
    return isinstance(goal, InformationGoal) and len(goal.scenarios) == 1 and goal.criterion.is_partial


def _typical_diagonal(problem: CompiledProblem, values: np.ndarray) -> np.ndarray:
    evaluator, diagonals = Evaluator(problem, problem.accuracy(POLISHING)), []
    for own in [values, *spread_designs(problem.space, 5, np.random.default_rng(0), 1)[:, 0]]:
        with contextlib.suppress(SimulationError):
            totals = evaluator(problem.space.tidied(own[None])[0]).totals
            diagonals.append(totals[:: round(len(totals) ** 0.5) + 1])
    return np.max(diagonals, axis=0)


def singular_optimum(
    problem: CompiledProblem,
    options: Options,
    values: np.ndarray,
    search: Callable[[CompiledProblem], MethodResult],
) -> MethodResult | None:
    """The end of that path, if it has one. `search` finds the first optimum, and `values` is any design."""
    goal, diagonal, found = problem.goal, _typical_diagonal(problem, values), None
    assert isinstance(goal, InformationGoal)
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
                found.evaluations += before.evaluations
                found.starts, found.starts_at_best = before.starts, before.starts_at_best
            value, loss = map(float, goal.score(found.verified.totals))
            if loss - found.verified.loss <= AGREEMENT or options.deadline.reason:
                found.verified = replace(found.verified, goal=goal, value=value, loss=loss)
                found.history = [(options.deadline.elapsed, loss)]
                return found
    return None
