"""Building a `Design` from a method's result, with the notes and errors that the user must see."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from functools import cache
from typing import cast

import numpy as np
import pandas as pd
from pyomo.opt import SolverResults

from pyomoed.design.evaluation.verification import AGREEMENT, KNIFE_EDGE, verify
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.formulation.process import OutputSums
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.fragility import Checker, Fragility, extended, notes_on
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.design.result import Design
from pyomoed.design.rounding import RoundedDesign, round_design
from pyomoed.errors import (
    ExperimentError,
    SimulationError,
    SingularInformationError,
    SolverError,
    listing,
    warn,
)
from pyomoed.experiment.binding import cost_of
from pyomoed.experiment.experiment import Experiment, each_batch
from pyomoed.experiment.sheets.run_sheet import run_sheet
from pyomoed.information.information import Information
from pyomoed.model.model import Model
from pyomoed.solvers.control import Deadline

# The integrator's tolerance for the starting guess. That is often at rest, where a finer one only chases rounding errors.
_BASELINE = 1e-8
# With an efficiency that is proven to be this high, more starts are not worth the advice.
_NEARLY_OPTIMAL = 0.99
_SLOWER_THAN_GUESS = 3.0  # a verification, beside that coarser integration
# The work after a search, in verifications. With limits, a design may first have to step back from them.
_LAST_WORK = (2.1, 3.0)
# Rounding and the check of the parameters may take this share of the search's time together, or else these seconds.
_FOR_FRAGILITY, _UNNOTICED = 0.09, 0.05
_CLEARLY_BETTER = 2e-3  # a lead in the loss that is more than the error of a mesh
_SOLVER_TOLERANCE = 1e-6  # for the constraints: a user's solver may meet them less closely than the package's


def _information(
    nominal: InformationGoal, experiments: list[Experiment], totals: np.ndarray | None = None
) -> Information:
    if nominal.is_of_output:
        return Information(pd.DataFrame(dtype=float), pd.Series(dtype=float))
    totals = verify(nominal, experiments, limits=False).totals if totals is None else totals
    return nominal.information(totals, nominal.parameterised.bound(experiments[0]))


def baseline_of(problem: CompiledProblem, nominal: InformationGoal) -> Information | None:
    """The information of the starting design, if there is one that can be simulated and fits the budget."""
    space = problem.space
    if not (space.grids or nominal.is_of_output):
        point = DesignPoint(space.start(), (), space.start_options)
        with contextlib.suppress(SimulationError, ExperimentError):
            experiments = space.fill(point)
            # A start that is over the budget would flatter itself.
            cost = sum(cost_of(nominal.parameterised.bound(e), space.start_time) for e in experiments)
            if problem.budget is None or cost <= problem.budget:
                return _information(
                    nominal,
                    experiments,
                    verify(nominal, experiments, limits=False, tolerance=_BASELINE).totals,
                )
    return None


def keep_time_for_the_end(
    problem: CompiledProblem, nominal: InformationGoal, deadline: Deadline, scenarios: int
) -> Callable[[], Information | None]:
    """Make a search with a time limit end soon enough for its verification. Returns what gives the baseline.

    One verification sets the pace. Without a limit the baseline can wait, and the first designs come sooner.
    """
    space, baseline = problem.space, cache(lambda: baseline_of(problem, nominal))
    if not deadline.is_limited:
        return baseline
    began = time.perf_counter()
    has_baseline = baseline() is not None
    pace = _SLOWER_THAN_GUESS * (time.perf_counter() - began)
    if not has_baseline or pace < deadline.remaining / 10:
        # A guess is often at rest and quick to integrate, whereas a good design swings between its bounds.
        swinging = space.tidied(space.at_shares(0.1 + 0.8 * (np.arange(len(space.lower)) % 2))[None])[0]
        last = tuple(np.bincount([len(grid.among or ()) - 1]) for grid in space.grids)
        began = time.perf_counter()
        with contextlib.suppress(SimulationError, ExperimentError):
            verify(nominal, space.fill(DesignPoint(swinging, last, space.start_options)))
        pace = max(pace / _SLOWER_THAN_GUESS, time.perf_counter() - began)
    deadline.reserve(pace * scenarios * _LAST_WORK[problem.has_limits])
    return baseline


def note_doubts(
    problem: CompiledProblem,
    outcome: MethodResult,
    results: SolverResults | None,
    reduced_loss: float,
    *,
    has_own_objective: bool,
    edited: list[str],
) -> None:
    """Add to the `outcome` of the user's own solve what speaks against it. With any doubt it is not confirmed.

    `reduced_loss` is what the reduced method reached from the same guess. `edited` are the parameters whose values
    the user has changed in the NLP.
    """
    verified = outcome.verified
    broken = problem.space.relations.broken(outcome.point.values, _SOLVER_TOLERANCE)
    doubts = [f"The design breaks {name}." for name in broken]
    if not verified.feasible:
        doubts.append(
            f"The design breaks {verified.breach} by {100 * verified.excess:.2g} %. "
            "If the NLP was solved, build it again with to_pyomo(start=design)."
        )
    if edited:
        doubts.append(
            f"You changed {listing(edited)} in the NLP, but this design is judged at the problem's own values. "
            "For other values, make a new DesignProblem with values=."
        )
    elif outcome.error > 3 * AGREEMENT:
        doubts.append(
            f"The NLP's own value is off by {100 * outcome.error:.2g} %, so it is unsolved or its mesh is too coarse. "
            "Build it again with to_pyomo(start=design), or with more elements."
        )
    for doubt in doubts:
        warn(doubt)
    if results is None:
        doubts.append(
            "from_pyomo was not given the solver's results, so it cannot tell whether the solve converged."
        )
    elif outcome.status != "optimal":
        doubts.insert(0, f"The solver ended with the condition '{results.solver.termination_condition}'.")
    elif has_own_objective:
        doubts.append(
            "The NLP was solved for an objective of your own, so the design need not be optimal for the criterion."
        )
    if outcome.status == "optimal" and doubts:
        outcome.status = "not confirmed"
    outcome.notes += doubts
    if verified.loss > reduced_loss + _CLEARLY_BETTER and not (has_own_objective or edited):
        outcome.notes.append(
            f"This design is {100 * problem.goal.efficiency(verified.loss, reduced_loss):.3g} % as efficient as the "
            "one that the reduced method reaches from the same guess. Unless your own constraints forbid that one, "
            "build the NLP with to_pyomo(start=problem.solve())."
        )


def _unset_inputs(model: Model, experiments: list[Experiment]) -> set[str]:
    """The inputs that no experiment sets."""
    named = {name for e in experiments for key in e.inputs for name in model.resolve_inputs(key)}
    return set(model.dae.inputs) - named


def _for_the_bench(
    problem: CompiledProblem,
    nominal: InformationGoal,
    process: InformationGoal | None,
    outcome: MethodResult,
    options: Options,
    check: bool,
) -> tuple[RoundedDesign, Fragility]:
    """The design as it is rounded, and how fragile that is. Without `check`, the parameters are left unchecked."""
    deadline, searched = options.deadline, options.deadline.elapsed
    point, verified, efficiency, coarse = round_design(
        problem, outcome.point, outcome.verified, deadline, options.executor
    )
    experiments, totals = verified.experiments, verified.totals
    if problem.goal is not nominal and not nominal.is_of_output:
        totals = verify(nominal, experiments, limits=False, tolerance=_BASELINE).totals
    information = _information(nominal, experiments, totals)
    # The first scenario has the nominal values.
    checker = Checker(
        process or nominal, experiments, information, verified.totals[:1] if process else totals
    )
    fragility = Fragility(
        rounded=efficiency,
        coarse=coarse,
        unchecked=checker.parameters,
        output=process.meaning if process else None,
        _checker=checker,
    )
    seconds = min(
        max(_FOR_FRAGILITY * searched, _UNNOTICED) - (deadline.elapsed - searched), deadline.remaining
    )
    rounded = RoundedDesign(
        experiments=tuple(experiments),
        variables=problem.space.series(point),
        information=information,
        efficiency=efficiency,
        value=verified.value if process else None,
    )
    return rounded, extended(fragility, seconds if check and not deadline.reason else 0.0)


def as_design(
    problem: CompiledProblem,
    nominal: InformationGoal,
    outcome: MethodResult,
    method: str,
    options: Options,
    baseline: Information | None = None,
    *,
    is_one_of_many: bool = False,
    process: InformationGoal | None = None,
) -> Design:
    """`nominal` gives the information that the design reports, whatever it was optimised for.

    A design for an output has that goal at the nominal values as `process`. If it tells nothing of any parameter, that
    is its `nominal` goal too.
    """
    goal, verified, parameterised = problem.goal, outcome.verified, nominal.parameterised
    information = _information(nominal, verified.experiments, verified.totals if goal is nominal else None)
    bound = [parameterised.bound(e) for e in verified.experiments]
    notes = [*outcome.notes, *information.notes, *parameterised.notes(bound), *verified.doubts]
    if not np.isfinite(verified.loss):
        if not isinstance(goal, InformationGoal):
            raise SolverError(
                f"The best design that was found has a {goal.meaning} of 0: the rivals predict the same."
            )
        cause = information.diagnosis() or "the information matrix is singular in some scenario"
        budget = problem.budget
        more = "Measure more" if budget is None else f"Raise the budget of {budget:g}, measure more"
        if outcome.status in ("time limit", "interrupted"):
            more = f"The search ended early ({outcome.status}). Allow more time, {more[0].lower()}{more[1:]}"
        raise SingularInformationError(
            f"In the best design that was found, {cause}. {more}, free more of the experiment, give a prior, "
            "or estimate fewer parameters."
        )
    if len(information.values) and information.singular:
        notes.append(f"The information matrix is singular: {information.diagnosis()}.")
        if isinstance(goal, InformationGoal) and goal.criterion.is_partial:
            notes.append(
                "The wanted quantities are determined all the same. In a nonlinear model that can hold for the nominal "
                "values alone, so give a prior, or take one more sample elsewhere, before you rely on it."
            )
    if verified.steepness > KNIFE_EDGE:
        notes.append(
            f"This design stands on a knife edge: a change of {100 / verified.steepness:.1g} % in a parameter moves "
            "an output by as much as its whole size. The errors hold only if the nominal values are that good. "
            "Use robust=, or limits that keep the process away from the tipping point."
        )
    rounded, fragility = _for_the_bench(problem, nominal, process, outcome, options, not is_one_of_many)
    notes += notes_on(fragility, is_robust=isinstance(goal, InformationGoal) and len(goal.scenarios) > 1)
    if verified.at_events and process is not None:
        notes.append(
            "The output counts right at an event whose time depends on the parameters. The value holds only if that "
            "event comes on time. Leave a margin, or use robust=."
        )
    elif verified.at_events:
        notes.append(
            f"The sample at t = {listing(f'{moment:.5g}' for moment in verified.at_events)} lies at an event whose time "
            "depends on the parameters. The errors hold only if it falls on the same side of that event in the "
            "lab. Move it away from the event, or use robust=."
        )
    if outcome.starts_at_best == 1 < outcome.starts and (outcome.efficiency_bound or 0.0) < _NEARLY_OPTIMAL:
        notes.append(
            f"Only one of the {outcome.starts} starts reached this value, so there may be a better design. "
            "Try more starts, or another seed."
        )
    unweighted = [
        item.label for e in bound for item in parameterised.with_noise(e).measurements if item.noise is None
    ]
    if unweighted and not nominal.is_of_output:
        notes.append(
            f"No noise was given for {listing(dict.fromkeys(unweighted))}, so a standard deviation of 1 was assumed."
        )
    for doubt in verified.doubts:
        warn(doubt)
    if outcome.status == "not converged":
        warn("The solver did not converge. The design's value is verified, but it may not be optimal.")
    dae, aim = parameterised.model.dae, problem.objective or goal
    seconds, losses = np.array(outcome.history, dtype=float).reshape(-1, 2).T
    # A user's own objective has no efficiency.
    efficiency = (
        np.minimum(goal.efficiency(losses, verified.loss), 1) if problem.objective is None else np.nan
    )
    runs = [parameterised.bound(e) for e in rounded.experiments]
    starts = [own for run in runs for own in [parameterised.other_starts(run)] * cast(int, run.repeats)]
    usual = _unset_inputs(parameterised.model, verified.experiments)
    sheet = run_sheet(parameterised.model, each_batch(runs), starts, usual)
    return Design(
        experiments=tuple(verified.experiments),
        criterion=aim.name,
        meaning=aim.meaning,
        value=verified.value,
        information=information,
        variables=problem.space.series(outcome.point),
        cost=sum(cost_of(experiment, dae.start) for experiment in bound),
        status=outcome.status,
        method=method,
        solver=outcome.solver,
        seed=options.seed,
        verification_error=outcome.error,
        efficiency_bound=outcome.efficiency_bound,
        baseline=baseline,
        starts_at_best=outcome.starts_at_best,
        starts=outcome.starts,
        evaluations=outcome.evaluations,
        elements=outcome.elements,
        refinements=outcome.refinements,
        seconds=options.deadline.elapsed,
        history=pd.DataFrame({"seconds": seconds, "efficiency": efficiency}).dropna(),
        relaxation=outcome.relaxation,
        notes=tuple(notes),
        sheet=sheet,
        values=parameterised.values_in_all(bound),
        rounded=rounded,
        fragility=fragility,
        units=dict(parameterised.model.units),
        constants=parameterised.constants_in(bound),
        variation=parameterised.variation,
        prior=pd.DataFrame(nominal.prior, nominal.batch.names, nominal.batch.names)
        if nominal.prior.any()
        else None,
        origin=parameterised.origin,
        target=cast(OutputSums, process.batch).target if process else None,
        model=parameterised.model,
    )
