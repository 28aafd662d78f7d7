"""The table of design methods: what each one can handle, and which one "auto" takes.

A new method is one function `(CompiledProblem, Options) -> MethodResult`, and one row of `METHODS`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from pyomoed.design.evaluation.excess import bounds_of
from pyomoed.design.evaluation.verification import LIMIT_TOLERANCE
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.methods.direct_search import solve_direct
from pyomoed.design.methods.exchange import solve_exchange
from pyomoed.design.methods.genetic import run_ga, solve_ga, solve_nested
from pyomoed.design.methods.hybrid import solve_hybrid
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.design.methods.reduced import solve_reduced
from pyomoed.design.methods.simultaneous import solve_simultaneous
from pyomoed.design.methods.stepped import solve_stepped
from pyomoed.errors import ExperimentError, SimulationError, SolverError, listing, suggestion
from pyomoed.experiment.binding import cost_of
from pyomoed.experiment.experiment import jumping_states
from pyomoed.experiment.measurements import Every
from pyomoed.experiment.variables import Blank
from pyomoed.simulation.layout import ExperimentLayout

_AFTER_SEED = 0.3  # of the usual size of a GA's search


class Need(NamedTuple):
    """What a method needs of a problem or of the options.

    `refusal` is the message if the need is not met, with fields for `str.format`.
    """

    is_met: Callable[[Any], Any]
    refusal: str


class Method(NamedTuple):
    """One row of the table: the function that runs a method, and what the method can handle."""

    solve: Callable[[CompiledProblem, Options], MethodResult]
    needs: tuple[Need, ...] = ()
    # Whether a problem that the method can handle is also one that it is good at.
    suits: Callable[[CompiledProblem], Any] = lambda problem: True
    option_needs: tuple[Need, ...] = ()
    compared: bool = True  # by `compare_methods`, unasked
    takes_starts: bool = True
    needs_scale: bool = (
        False  # whether it takes differences of the loss as they are, and not only their order
    )
    takes_index: bool = False  # whether it can minimise a `SensitivityIndex`


def _cost_varies(problem: CompiledProblem) -> bool:
    """Whether a budget can bind without a choice of samples: through the batches, or through a regular schedule."""
    return problem.budget is not None and (
        bool(problem.space.counts_batches.any())
        or any(
            isinstance(item.times, Every)
            and item.cost
            and (isinstance(item.times.interval, Blank) or isinstance(template.duration, Blank))
            for template in problem.space.templates
            for item in template.measurements
        )
    )


def _is_continuous(problem: CompiledProblem) -> bool:
    return problem.space.is_continuous and not _cost_varies(problem)


def _solve_by_exchange(problem: CompiledProblem, options: Options) -> MethodResult:
    return (solve_stepped if problem.space.variables else solve_exchange)(problem, options)


def _solve_by_ga(problem: CompiledProblem, options: Options) -> MethodResult:
    """If the samples that are chosen withdraw something, the GA begins from the design that is best without that."""
    if not problem.space.chooses_withdrawals:
        return solve_ga(problem, options)
    plain, seeds = problem.without_withdrawals(), []
    if (method := next(suitable_methods(plain))) != "ga":
        with contextlib.suppress(SolverError, SimulationError):
            seeds.append(METHODS[method].solve(plain, options).point)
    return run_ga(problem, options, nested=False, effort=_AFTER_SEED if seeds else 1.0, seeds=seeds)[1]


_GRADIENT = Need(
    lambda problem: problem.objective is None and problem.goal.has_gradient,
    "This criterion has no derivatives, so it needs one of the methods {black_box}.",
)
_NO_WITHDRAWALS = Need(
    lambda problem: not problem.space.chooses_withdrawals,
    "Samples that withdraw something change each other's worth, which method='{name}' cannot allow for. Use 'auto'.",
)
_SAMPLES_ADD_UP = Need(
    lambda problem: problem.samples_add_up or problem.goal.is_of_output,
    "The NLP of method='{name}' adds up the information of single samples, so it takes no correlation_time, "
    "variation or variances. Use method='reduced'.",
)
_NLP = Need(
    _is_continuous,
    "method='{name}' cannot choose among grids, steps, sensors or numbers of samples. Use 'auto'.",
)
_ALGEBRAIC = Need(
    lambda problem: problem.goal.has_algebraic_form,
    "The criterion {criterion} has no algebraic form. Use another method.",
)
_RADAU = Need(
    lambda options: options.scheme == "radau",
    "The reduced method uses Radau collocation. Legendre needs method='simultaneous'.",
)
_ONLY_SAMPLES = Need(
    lambda problem: (
        not problem.space.variables or (problem.space.stepped.all() and not problem.space.chooses_samples)
    ),
    "method='{name}' chooses either among grid times and sensors, or among the steps of variables, "
    "but {variables} is free too. Give Samples a grid with among=, or use method='hybrid'.",
)
_SOME_CONTINUOUS = Need(
    lambda problem: not problem.space.stepped.all(),
    "method='{name}' polishes continuous variables, and there are none. Use 'ga' or 'exchange'.",
)
_VARIABLES_AND_SAMPLES = Need(
    lambda problem: problem.space.variables and problem.space.chooses_samples,
    "method='{name}' needs free manipulations, and samples on a grid or a choice of sensors.",
)
_ALL_CONTINUOUS = Need(
    lambda problem: problem.space.is_continuous, "{title} needs continuous variables. Use method='ga'."
)

# "auto" takes the first row that suits. "reduced" beat "simultaneous" at every size in docs/performance.md.
METHODS = {
    "reduced": Method(solve_reduced, (_GRADIENT, _NLP), option_needs=(_RADAU,), needs_scale=True),
    "simultaneous": Method(
        solve_simultaneous, (_GRADIENT, _NLP, _ALGEBRAIC, _SAMPLES_ADD_UP), needs_scale=True
    ),
    "exchange": Method(_solve_by_exchange, (_GRADIENT, _ONLY_SAMPLES, _NO_WITHDRAWALS)),
    "hybrid": Method(
        solve_hybrid,
        (_GRADIENT, _SOME_CONTINUOUS, _NO_WITHDRAWALS),
        lambda problem: not _is_continuous(problem),
        needs_scale=True,
    ),
    "nested": Method(
        solve_nested,
        (_GRADIENT, _VARIABLES_AND_SAMPLES, _NO_WITHDRAWALS),
        lambda problem: problem.manipulated.all(),
        compared=False,
        takes_starts=False,
    ),
    "ga": Method(_solve_by_ga, takes_starts=False, takes_index=True),
    "nelder-mead": Method(partial(solve_direct, "Nelder-Mead"), (_ALL_CONTINUOUS,)),
    "powell": Method(partial(solve_direct, "Powell"), (_ALL_CONTINUOUS,)),
}


def suitable_methods(problem: CompiledProblem) -> Iterator[str]:
    """The methods that can handle a problem and are good at it, the best first."""
    for name, method in METHODS.items():
        if all(need.is_met(problem) for need in method.needs) and method.suits(problem):
            yield name


def chosen_method(problem: CompiledProblem, name: str, *, index: bool = False, genetic: bool = False) -> str:
    """The method that `name` stands for, if it can handle the problem, or with `index` its sensitivity index.

    Someone who gives the `genetic` settings for stepped variables means the GA to run.
    """
    allowed = [key for key, method in METHODS.items() if method.takes_index or not index]
    if name == "auto":
        found = allowed[0] if index else next(suitable_methods(problem))
        return "ga" if genetic and found == "exchange" and problem.space.variables else found
    if index and name not in allowed:
        raise ExperimentError("The sensitivity index is minimised by the GA alone.")
    if name not in METHODS:
        raise ExperimentError(f"There is no method {name!r}. {suggestion(str(name), ['auto', *METHODS])}")
    for need in METHODS[name].needs:
        if not need.is_met(problem):
            black_box = listing(key for key, method in METHODS.items() if _GRADIENT not in method.needs)
            words = {"name": name, "title": name.title(), "criterion": problem.goal.name}
            variables = listing(problem.space.names)
            raise ExperimentError(need.refusal.format(**words, black_box=black_box, variables=variables))
    return name


def _check_initial_values(layout: ExperimentLayout) -> None:
    dosed = jumping_states(layout.experiment)
    dosed |= {state for event in layout.dae.events for state, _ in event.assignments}
    for bound in bounds_of(layout):
        first = layout.experiment.initial.get(bound.output)
        if not bound.is_limit or bound.slot is not None or bound.output in dosed:
            continue
        tolerance = LIMIT_TOLERANCE * (abs(bound.level) or 1.0)
        if isinstance(first, float) and bound.sign * (first - bound.level) > tolerance:
            raise SolverError(
                f"{bound.output} starts at {first:g}, which breaks its Limit whatever the design."
            )


def run_method(problem: CompiledProblem, method: str, options: Options) -> MethodResult:
    space = problem.space
    if problem.budget is not None and not (space.chooses_samples or _cost_varies(problem)):
        cost = sum(cost_of(layout.experiment, space.start_time) for layout in problem.layouts)
        if cost > problem.allowance:
            raise SolverError(
                f"The measurements cost {cost:g} whatever the design, which is over the budget of {problem.budget:g}."
            )
    for layout in problem.layouts:
        _check_initial_values(layout)
    for need in METHODS[method].option_needs:
        if not need.is_met(options):
            raise ExperimentError(need.refusal)
    return METHODS[method].solve(problem, options)
