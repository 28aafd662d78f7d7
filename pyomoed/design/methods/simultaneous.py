"""The simultaneous method: states, sensitivities and design in one sparse NLP, with exact second derivatives.

The NLP's mesh is made for the design at which it is built. So it is solved in rounds, each built at the result of the
last, until the integrator confirms the value and the limits.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from pyomoed.design.evaluation.evaluator import Evaluator
from pyomoed.design.evaluation.verification import AGREEMENT, verify_point
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.local.local_problem import ROUGHLY_EQUAL
from pyomoed.design.local.local_search import (
    EXPLORING,
    GENTLE_BARRIER,
    HOLDING_COST,
    POLISHING,
    Candidate,
    LocalSearch,
)
from pyomoed.design.local.starts import at_shares, first_guess, regular_start, shares_of
from pyomoed.design.methods import reduced
from pyomoed.design.methods.finishing import as_it_is, finish, no_design, solver_name
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.design.methods.singular import is_singular, may_be_singular
from pyomoed.design.nlp.program import DesignNlp
from pyomoed.errors import SimulationError, SolverError
from pyomoed.information.spectrum import Spectrum
from pyomoed.simulation.transcription.equations import CALLS_OF, Equations
from pyomoed.simulation.transcription.meshes import MeshOptions
from pyomoed.solvers import elimination
from pyomoed.solvers.control import Deadline, Stopped
from pyomoed.solvers.nlp import NlpResult
from pyomoed.solvers.pyomo_nlp import PyomoNlp

_ELEMENTS, _TOLERANCE = 20, 1e-3  # of the first mesh, which is refined until verification agrees
_ROUNDS = 8
# A limit is tightened by a smaller breach than this, and a larger one calls for a finer mesh.
_COARSE_BREACH = 5e-5
# Times as long as building an NLP takes to read it and begin its solve, which cannot be interrupted.
_READING = 2.5
# The shares of the way from a singular guess to the reduced method's design, where an NLP may start.
_OFF_THE_GUESS = (0.1, 0.2, 0.4, 0.7, 1.0)
# The least eigenvalue of the equilibrated information there, or else its share of that at the end of the way. With
# less, rounding errors keep Newton's method from solving for the Cholesky factor.
_REGULAR, _NEARLY_AS_REGULAR = 1e-8, 1e-3
_HOPELESS = 10.0  # a loss that is so much larger means that a parameter has next to no information
_FOR_LIMITS = 20  # times finer is a tolerance where limits are read between the nodes
_USABLE = 0.3  # an optimum whose loss is wrong by more than this is only an artefact of its mesh
# The NLP is scaled and starts on its equations, so IPOPT should neither scale it again nor push the start away.
_OPTIONS = {
    "nlp_scaling_method": "none",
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
# IPOPT's first barrier parameter: from a guess, from a design that is about optimal, and on a finer mesh at an optimum.
_FROM_GUESS, _FROM_DESIGN, _REFINING = 0.1, 1e-4, 1e-6
_OUTDONE = "outdone"  # the status of a local optimum that was not refined, because a better one is known
_GIVEN_UP, _MOST_FAILURES = "given up", 2  # the same for an NLP that has not converged in so many rounds


def build(
    problem: CompiledProblem,
    options: Options,
    values: np.ndarray,
    level: int = 0,
    margins: dict[str, float] | None = None,
    *,
    equations: Equations | None = None,
    later: np.ndarray | None = None,
) -> DesignNlp:
    """The NLP at `values`. Level 0 has the user's `elements`, and higher levels follow the solution more closely.

    The mesh also suits the design `later`. Unless the `equations` are written out, only `DesignNlp.solve` can solve it.
    """
    order = options.order or 3
    accuracy = problem.accuracy(_TOLERANCE / 4**level, order)
    adapted = options.elements is None or level > 0
    mesh = MeshOptions(options.elements or round(_ELEMENTS * 1.5**level), adapted, order, options.scheme)
    evaluation, other = Evaluator(problem, accuracy)(values), None
    finer = problem.accuracy(accuracy.tolerance / (_FOR_LIMITS if problem.has_limits else 1), order)
    with contextlib.suppress(SimulationError):
        other = None if later is None else Evaluator(problem, finer)(later)
    equations = equations or Equations(written=False, check=options.deadline.check)
    return DesignNlp(problem, evaluation, mesh, equations, margins or {}, other)


def exported(problem: CompiledProblem, options: Options) -> tuple[DesignNlp, float]:
    """The NLP for the user, and the loss that one start of the reduced method reached.

    The NLP starts at the guess, but its mesh must also serve where the solver will end. The reduced method shows that,
    and its design is the NLP's second start.
    """
    values, later, loss = starting_values(problem, options), None, math.inf
    if options.start is None and options.elements is None:
        found = reduced.explore(problem, _roughly(options), 1)[0]
        later = found[0].values
        with contextlib.suppress(SimulationError, SolverError):
            if not found[0].runs_away:
                known = finish(problem, _roughly(options), found)
                later, loss = known.point.values, known.verified.loss
        values = _well_conditioned(problem, options, values, later)
    elif options.elements is None and problem.has_limits:
        later = values  # the limits need the finer mesh of a final design
    nlp = build(problem, options, values, equations=Equations(), later=later)
    CALLS_OF[nlp.model] = nlp.equations.calls
    barrier = _FROM_GUESS if options.start is None else _FROM_DESIGN
    nlp.model.ipopt_options = _OPTIONS | {
        "nlp_scaling_method": "user-scaling",
        "max_iter": 3000,
        "mu_init": barrier,
    }
    if math.isfinite(loss):
        nlp.offer_second_start()
    return nlp, loss


def _well_conditioned(
    problem: CompiledProblem, options: Options, values: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """The guess, or a design on the way from there to `later` if its information is singular or nearly so.

    `values` is the guess after any random move that has made it regular. One direction is as good as another for that.
    """
    if problem.goal.is_of_output:
        return values
    space, evaluator = problem.space, Evaluator(problem, problem.accuracy(EXPLORING))

    def quality(design: np.ndarray) -> tuple[float, float]:
        """The least eigenvalue of the equilibrated information, and the loss."""
        assert isinstance(problem.goal, InformationGoal)
        try:
            found = evaluator(design)
        except SimulationError:
            return 0.0, math.inf
        matrices = Spectrum(problem.goal.matrices(found.totals)).equilibrated
        return float(np.linalg.eigvalsh(matrices).min()), found.loss

    def is_regular(design: np.ndarray) -> bool:
        own, loss = quality(design)
        return own > min(_REGULAR, _NEARLY_AS_REGULAR * max(least, 0)) and loss < best + _HOPELESS

    (least, best), guess = quality(later), first_guess(problem, None, np.random.default_rng(options.seed))
    if np.array_equal(values, guess) and is_regular(guess):
        return guess
    first, last = shares_of(space, guess), shares_of(space, later)
    for share in _OFF_THE_GUESS:
        wanted = space.feasible(at_shares(space, first + share * (last - first)))
        if wanted is not None and is_regular(wanted):
            return starting_values(problem, replace(options, start=DesignPoint(wanted)))
    return values


def _roughly(options: Options) -> Options:
    """The options for the reduced solves that serve this method."""
    return replace(options, elements=None, order=None, scheme="radau")


def run_ipopt(
    nlp: DesignNlp,
    problem: PyomoNlp,
    deadline: Deadline,
    seen: list[np.ndarray] | None = None,
    **options: float,
) -> NlpResult:
    """Solve the compiled `problem`, and load the result. `seen` gains each design on the way that keeps the limits."""
    described, positions = problem.nlp(), problem.positions(nlp.variables)

    def constraints(x: np.ndarray) -> np.ndarray:
        deadline.check()
        return described.constraints(x)

    def watch(x: np.ndarray) -> None:
        if seen is not None:
            values = np.array([variable.value for variable in nlp.variables])
            values[positions >= 0] = (x / problem.variable_factors)[positions[positions >= 0]]
            seen.append(values)

    dependence = problem.dependence(nlp.model.dependent)
    found = elimination.solve(
        replace(described, constraints=constraints),
        problem.start,
        dependence,
        _OPTIONS | options,
        watch,
        persist=False,
    )
    problem.load(found.x)
    return found


def starting_values(problem: CompiledProblem, options: Options) -> np.ndarray:
    random = np.random.default_rng(options.seed)
    guess = first_guess(problem, options.start, random)
    accuracy = problem.accuracy(EXPLORING)
    first = regular_start(problem, accuracy, guess, random, options.deadline)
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
    """With one start the NLP sets out from the guess. With several, cheap reduced solves choose where it does."""
    deadline, known = options.deadline, _by_reduced_method(problem, options)
    if known and is_singular(known):
        known.notes.append(
            "The NLP needs a regular information matrix, so this singular optimum is the reduced method's."
        )
        return known
    if known and (reduced.has_several_starts(options) or deadline.reason):
        best = _in_rounds(problem, options, known.point.values, _FROM_DESIGN, known)
        best.starts, best.starts_at_best, best.notes = known.starts, known.starts_at_best, known.notes
    else:
        barrier = _FROM_GUESS if options.start is None else _FROM_DESIGN
        to_beat = known.verified.loss if known and known.status == "optimal" else math.inf
        values = starting_values(problem, options)
        if known and options.start is None:
            values = _well_conditioned(problem, options, values, known.point.values)
        best = _in_rounds(problem, options, values, barrier, None, to_beat)
        best = _better_of(problem, options, best, known) if known else best
        best.starts_at_best = None
    if not best.verified.feasible:
        raise no_design(best, deadline)
    best.evaluations += known.evaluations if known else 0
    best.history = [*(known.history if known else ()), (deadline.elapsed, best.verified.loss)]
    return best


def _by_reduced_method(problem: CompiledProblem, options: Options) -> MethodResult | None:
    """Its best design, if it finds one. It is not asked where the user has given the one start."""
    rough = _roughly(options)
    with contextlib.suppress(SimulationError, SolverError):
        if reduced.has_several_starts(options) or may_be_singular(problem):
            return reduced.solve_reduced(problem, rough)
        if options.start is None:
            quiet = replace(rough, progress=False)
            found = [
                reduced.explore(problem, quiet, 1, cautious=cautious)[0][0] for cautious in (False, True)
            ]
            return finish(problem, quiet, found)
    return None


def _better_of(
    problem: CompiledProblem, options: Options, own: MethodResult, other: MethodResult
) -> MethodResult:
    """Two methods often reach two local optima from one guess. If the `other` is better, solve the NLP again there."""
    is_sound = other.status == "optimal" or own.status != "optimal"
    is_better = is_sound and _rank(other, ROUGHLY_EQUAL * (own.status == "optimal")) < _rank(own)
    if not (is_better or own.status == _GIVEN_UP):
        return own
    better = _in_rounds(problem, options, other.point.values, _FROM_DESIGN, other)
    if own.status in ("optimal", _OUTDONE):
        efficiency = problem.goal.efficiency(own.verified.loss, better.verified.loss)
        better.notes.append(
            f"From the guess, the NLP ended at a local optimum with {100 * efficiency:.4g} % of this efficiency. "
            "It set out again from the better one that the reduced method found. Try more starts."
        )
    elif not options.deadline.reason:
        better.notes.append(
            "From the guess, the NLP did not converge. It set out again from the reduced method's design."
        )
    better.evaluations += own.evaluations
    return better


def _in_rounds(
    problem: CompiledProblem,
    options: Options,
    values: np.ndarray,
    barrier: float,
    known: MethodResult | None,
    to_beat: float = math.inf,
) -> MethodResult:
    """Solve from `values` until the result is verified. `known` is the result at those values, if there is one.

    An optimum that is clearly worse than the loss `to_beat` is returned at once, as `_OUTDONE`. With such a loss, a
    way on which the NLP fails again and again is `_GIVEN_UP`.
    """
    deadline, best = options.deadline, known and replace(known, status="not converged", notes=[])
    is_late, margins, failures = False, dict[str, float](), 0
    seen, level, iterations, is_travelling = [values], 0, 0, barrier == _FROM_GUESS
    with deadline.until_interrupted():
        for _ in range(_ROUNDS):
            try:
                deadline.check()
                began, nlp = deadline.elapsed, build(problem, options, values, level, margins)
                if is_late := deadline.remaining < _READING * (deadline.elapsed - began):
                    break
                result = run_ipopt(nlp, nlp.compiled(), deadline, seen, mu_init=barrier)
                iterations += result.iterations
                outcome = verified_result(problem, nlp, "not converged", solver_name())
            except Stopped:
                break
            except SimulationError:
                level, barrier = level + 1, min(barrier, GENTLE_BARRIER)
                continue
            agrees = result.converged and outcome.error <= AGREEMENT
            is_close = result.converged and outcome.error < HOLDING_COST
            if is_close and outcome.verified.loss > to_beat + HOLDING_COST + outcome.error:
                return replace(outcome, status=_OUTDONE, evaluations=iterations)
            failures += not result.converged
            if failures == _MOST_FAILURES and math.isfinite(to_beat):
                return replace(outcome, status=_GIVEN_UP, evaluations=iterations)
            barrier = _REFINING if is_close else _FROM_DESIGN
            if best is None or _rank(outcome) <= _rank(best, allowance=HOLDING_COST * agrees):
                best = outcome
            # After a long way the mesh is in the wrong places, which does not mean that it is too coarse.
            is_new_place, is_travelling = is_travelling and options.elements is None, False
            values = (outcome if result.converged and outcome.error < _USABLE else best).point.values
            if agrees and outcome.verified.feasible and best is outcome:
                best.status = "optimal"
                if known and _is_closer(known, outcome):
                    best.point, best.verified = known.point, known.verified
                further = _past_the_order(problem, values, deadline) if nlp.rests_on_arrangement() else None
                if further is None:
                    break
                values, barrier = further, _FROM_DESIGN
            elif agrees and not outcome.verified.feasible:
                breach, excess = outcome.verified.breach, outcome.verified.excess
                margins[breach] = margins.get(breach, 0.0) + excess * (excess < _COARSE_BREACH)
                level, barrier = level + (excess >= _COARSE_BREACH and not is_new_place), _REFINING
            elif not result.converged:
                values, level = (
                    _before_and_after(problem, values, deadline)[1].values,
                    level + (not is_new_place),
                )
                seen.append(values)
            else:
                level += not is_new_place
    if best is None or best.status != "optimal":
        if best is None or not best.verified.feasible or (deadline.reason and seen[-1] is not values):
            last = as_it_is(problem, options, seen[-1], [*seen[-2::-1][::5], seen[0]], problem.has_limits)
            best = last if best is None or _rank(last) < _rank(best) else best
        best.status = deadline.reason or ("time limit" if is_late else best.status)
    best.evaluations, best.refinements = iterations, level
    return best


def _is_closer(known: MethodResult, outcome: MethodResult) -> bool:
    """Whether `known` is the same optimum as the NLP's, and a little better because its mesh followed the limits."""
    lead, most = (
        outcome.verified.loss - known.verified.loss,
        HOLDING_COST if known.status == "optimal" else AGREEMENT,
    )
    return known.verified.feasible and 0 < lead < most


def _rank(outcome: MethodResult, allowance: float = 0.0) -> tuple[float, float]:
    return 0.0 if outcome.verified.feasible else outcome.verified.excess, outcome.verified.loss + allowance


def _before_and_after(
    problem: CompiledProblem, values: np.ndarray, deadline: Deadline
) -> tuple[Candidate, Candidate]:
    """A design before and after a reduced solve, which travels far more easily than the large NLP."""
    search = LocalSearch(problem, problem.accuracy(POLISHING), deadline)
    return search.assess(values, math.inf), search.explore(values)


def _past_the_order(problem: CompiledProblem, values: np.ndarray, deadline: Deadline) -> np.ndarray | None:
    """The NLP cannot move an event past a sample. A reduced solve shows whether that would pay."""
    here, further = _before_and_after(problem, values, deadline)
    return further.values if further.rank() < (here.rank()[0], here.loss - ROUGHLY_EQUAL) else None
