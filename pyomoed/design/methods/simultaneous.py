"""The simultaneous method: states, sensitivities and design in one sparse NLP, with exact second derivatives."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomoed.design.evaluation.evaluator import Evaluator
from pyomoed.design.evaluation.verification import AGREEMENT, verify_point
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods import reduced
from pyomoed.design.methods.local_search import HOLDING_COST, ROUGHLY_EQUAL, Candidate, LocalSearch
from pyomoed.design.methods.nlp import DesignNlp
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.errors import SimulationError, SolverError
from pyomoed.simulation.transcription.transcription import MeshOptions
from pyomoed.solvers import ipopt
from pyomoed.solvers.control import Deadline, Stopped
from pyomoed.solvers.nlp import NlpResult
from pyomoed.solvers.pyomo_nlp import PyomoNlp

_ELEMENTS, _TOLERANCE = 20, 1e-3  # of the first mesh, which is refined until verification agrees
_ROUNDS = 8
_COARSE_BREACH = 1e-3  # a larger breach between the mesh's points calls for a finer mesh as well as a margin
# The NLP is scaled and starts on its equations, so IPOPT should neither scale it again nor push the start away.
_OPTIONS = {
    "nlp_scaling_method": "none",
    "mu_init": 1e-4,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 1e10,
    # The NLP is scaled already. MUMPS's own scaling makes it delay pivots, which on a fine mesh takes minutes.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "theta_max_fact": 100.0,  # far from its equations the NLP can claim any information
    "tol": 1e-8,
    "max_iter": 250,
}
EXPORTED_OPTIONS = _OPTIONS | {"nlp_scaling_method": "user-scaling", "max_iter": 3000}


def build(
    problem: CompiledProblem,
    options: Options,
    values: np.ndarray,
    level: int = 0,
    margins: dict[str, float] | None = None,
) -> DesignNlp:
    """The NLP at `values`. Level 0 has the user's `elements`, and higher levels follow the solution more closely."""
    order = options.order or 3
    tolerance = _TOLERANCE / 4**level
    evaluation = Evaluator(problem, problem.accuracy(tolerance, order))(values)
    adapted = options.elements is None or level > 0
    elements = options.elements or round(_ELEMENTS * 1.5**level)
    return DesignNlp(problem, evaluation, MeshOptions(elements, adapted, order, options.scheme), margins)


def run_ipopt(problem: PyomoNlp, deadline: Deadline, **options: float) -> NlpResult:
    nlp = problem.nlp()

    def objective(x: np.ndarray) -> float:
        deadline.check()
        return nlp.objective(x)

    found = ipopt.solve(replace(nlp, objective=objective), problem.start, _OPTIONS | options)
    problem.load(found.x)
    return found


def starting_values(problem: CompiledProblem, options: Options) -> np.ndarray:
    random = np.random.default_rng(options.seed)
    guess = reduced.first_guess(problem, options, random)
    accuracy = problem.accuracy(reduced.EXPLORING)
    first = reduced.regular_start(problem, accuracy, guess, random, options.deadline)
    if first.failure:
        raise SimulationError(f"The starting design cannot be simulated. {first.failure}")
    return first.values


def verified_result(problem: CompiledProblem, nlp: DesignNlp, status: str, solver: str) -> MethodResult:
    """Verify the design that the NLP's variables hold now."""
    space = problem.space
    values = np.clip([variable.value for variable in nlp.variables], space.lower, space.upper)
    point = DesignPoint(nlp.in_order(values))
    verified = verify_point(problem, point)
    error = verified.error_of(problem.goal.finite_loss(nlp.totals()))
    return MethodResult(point, verified, status, error, solver, elements=nlp.elements)


def solve_simultaneous(problem: CompiledProblem, options: Options) -> MethodResult:
    """With several starts, cheap reduced solves choose the one from which the large NLP sets out."""
    starts, deadline = reduced.count_of_starts(problem, options), options.deadline
    rough = replace(options, elements=None, order=None)
    found, history = reduced.explore(problem, rough, starts) if starts > 1 else ([], [])
    values = min(found, key=Candidate.rank).values if found else starting_values(problem, options)
    solver, first = f"IPOPT ({ipopt.binding()})", DesignPoint(values)
    best = MethodResult(first, verify_point(problem, first), "not converged", solver=solver)
    margins: dict[str, float] = {}
    level = iterations = 0
    with deadline.until_interrupted():
        for _ in range(_ROUNDS):
            try:
                deadline.check()
                nlp = build(problem, options, values, level, margins)
                result = run_ipopt(PyomoNlp(nlp.model), deadline)
                iterations += result.iterations
                outcome = verified_result(problem, nlp, "not converged", solver)
            except Stopped:
                break
            except SimulationError:
                level += 1
                continue
            agrees = result.converged and outcome.error <= AGREEMENT
            if _rank(outcome) <= _rank(best, allowance=HOLDING_COST * agrees):
                best, values = outcome, outcome.point.values
            if agrees and outcome.verified.feasible and best is outcome:
                best.status = "optimal"
                further = _past_the_order(problem, values, deadline) if nlp.rests_on_arrangement() else None
                if further is None:
                    break
                values = further
            elif agrees and not outcome.verified.feasible:
                breach, excess = outcome.verified.breach, outcome.verified.excess
                margins[breach] = margins.get(breach, 0.0) + excess
                values = outcome.point.values
                level += excess > _COARSE_BREACH
            elif not result.converged:
                values, level = _before_and_after(problem, values, deadline)[1].values, level + 1
            else:
                level += 1
    if not best.verified.feasible:
        raise SolverError(
            f"No design was found that keeps {best.verified.breach}. Widen the variables' ranges or relax the limit."
        )
    best.status = deadline.reason or best.status
    best.starts, best.refinements = max(len(found), 1), level
    best.evaluations = iterations + sum(candidate.evaluations for candidate in found)
    best.history = [*history, (deadline.elapsed, best.verified.loss)]
    return best


def _rank(outcome: MethodResult, allowance: float = 0.0) -> tuple[float, float]:
    return 0.0 if outcome.verified.feasible else outcome.verified.excess, outcome.verified.loss + allowance


def _before_and_after(
    problem: CompiledProblem, values: np.ndarray, deadline: Deadline
) -> tuple[Candidate, Candidate]:
    """A design before and after a reduced solve, which travels far more easily than the large NLP."""
    search = LocalSearch(problem, problem.accuracy(reduced.POLISHING), deadline)
    return search.assess(values, math.inf), search.explore(values)


def _past_the_order(problem: CompiledProblem, values: np.ndarray, deadline: Deadline) -> np.ndarray | None:
    """The NLP cannot move an event past a sample. A reduced solve shows whether that would pay."""
    here, further = _before_and_after(problem, values, deadline)
    return further.values if further.rank() < (here.rank()[0], here.loss - ROUGHLY_EQUAL) else None
