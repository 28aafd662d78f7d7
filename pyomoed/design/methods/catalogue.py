"""The methods by name, and the choice among them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pyomoed.design.evaluation.limits import bounds_of
from pyomoed.design.evaluation.verification import LIMIT_TOLERANCE
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.methods.direct_search import solve_direct
from pyomoed.design.methods.exchange import solve_exchange
from pyomoed.design.methods.genetic import solve_ga, solve_nested
from pyomoed.design.methods.hybrid import solve_hybrid
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.design.methods.reduced import solve_reduced
from pyomoed.design.methods.simultaneous import solve_simultaneous
from pyomoed.errors import ExperimentError, SolverError, suggestion
from pyomoed.experiment.binding import cost_of
from pyomoed.experiment.measurements import Every
from pyomoed.experiment.variables import Blank
from pyomoed.simulation.layout import ExperimentLayout

METHODS: dict[str, Callable[[CompiledProblem, Options], MethodResult]] = {
    "reduced": solve_reduced,
    "simultaneous": solve_simultaneous,
    "exchange": solve_exchange,
    "ga": solve_ga,
    "nested": solve_nested,
    "hybrid": solve_hybrid,
    "nelder-mead": partial(solve_direct, "Nelder-Mead"),
    "powell": partial(solve_direct, "Powell"),
}
_BLACK_BOX = ("ga", "nelder-mead", "powell")


def _cost_varies(problem: CompiledProblem) -> bool:
    """Whether a budget can bind a continuous design, through the number of samples in a regular schedule."""
    return problem.budget is not None and any(
        isinstance(item.times, Every)
        and item.cost
        and (isinstance(item.times.interval, Blank) or isinstance(template.duration, Blank))
        for template in problem.space.templates
        for item in template.measurements
    )


def chosen_method(problem: CompiledProblem, method: str) -> str:
    space = problem.space
    smooth = problem.objective is None and problem.goal.has_gradient
    if method == "auto":
        if not smooth:
            return "ga"
        if not space.variables:
            return "exchange"
        if space.stepped.all():
            return "nested" if (space.grids or space.switches) and problem.manipulated.all() else "ga"
        if not space.is_continuous or _cost_varies(problem):
            return "hybrid"
        return "reduced"  # faster than "simultaneous" at every size measured: see docs/performance.md
    if method not in METHODS:
        raise ExperimentError(f"There is no method {method!r}. {suggestion(str(method), ['auto', *METHODS])}")
    if not smooth and method not in _BLACK_BOX:
        raise ExperimentError(
            f"This criterion has no derivatives, so it needs one of the methods {', '.join(_BLACK_BOX)}."
        )
    if method in ("reduced", "simultaneous") and (not space.is_continuous or _cost_varies(problem)):
        raise ExperimentError(
            f"method='{method}' cannot choose among grids, steps, sensors or numbers of samples. Use 'auto'."
        )
    return method


def _check_first_moment(layout: ExperimentLayout) -> None:
    dosed = {pulse.state for pulse in layout.experiment.pulses}
    for bound in bounds_of(layout):
        first = layout.experiment.initial.get(bound.output)
        if bound.origin != "the Limit" or bound.slot is not None or bound.output in dosed:
            continue
        if isinstance(first, float) and bound.sign * (first - bound.level) > LIMIT_TOLERANCE * (
            abs(bound.level) or 1.0
        ):
            raise SolverError(
                f"{bound.output} starts at {first:g}, which breaks its Limit whatever the design."
            )


def run_method(problem: CompiledProblem, method: str, options: Options) -> MethodResult:
    space = problem.space
    if problem.budget is not None and not (space.grids or space.switches or _cost_varies(problem)):
        cost = sum(cost_of(layout.experiment, space.start_time) for layout in problem.layouts)
        if cost > problem.budget * (1 + 1e-12):
            raise SolverError(
                f"The measurements cost {cost:g} whatever the design, which is over the budget of {problem.budget:g}."
            )
    for layout in problem.layouts:
        _check_first_moment(layout)
    return METHODS[method](problem, options)
