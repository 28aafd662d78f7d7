"""Design problems whose goal is an output of the process: building one, and finding the scale of its loss."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np

from pyomoed.design.evaluation.objectives import WORST, Minimise, Objective
from pyomoed.design.evaluation.scoring import COARSE, Population, Scorer, Scores
from pyomoed.design.evaluation.verification import AGREEMENT, verify_point
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal, ValuesAndLosses
from pyomoed.design.formulation.process import (
    OutputCriterion,
    OutputSums,
    ProcessTarget,
    lasting_until,
    output_goal,
    with_readings,
)
from pyomoed.design.formulation.space import DesignPoint, DesignSpace
from pyomoed.design.local.starts import spread_designs
from pyomoed.design.local.stopping import FEW_STARTS
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.errors import ExperimentError, SimulationError, SolverError, listing
from pyomoed.experiment.measurements import Limit
from pyomoed.model.derived_outputs import with_output
from pyomoed.simulation.parameterised_model import ParameterisedModel

_PROBED = 10  # designs from all over the ranges, which show how much the output can change
_OF_VALUE = 1e-2  # the least scale as a share of the output, since no mesh resolves a far smaller change
# An optimum that is this many times larger or smaller than the scale is solved again on its own scale. That ends at the
# least share of the first scale, which is what an output whose best value is 0 comes to.
_OFF_SCALE, _LEAST_SCALE, _RESCALINGS = 30.0, 1e-7, 4
_NOTHING = 1e-3  # of the least scale

Search = Callable[[CompiledProblem, Options], tuple[CompiledProblem, MethodResult]]


def process_problem(
    parameterised: ParameterisedModel, space: DesignSpace, aim: Minimise, budget: float | None
) -> CompiledProblem:
    """The problem for the output that `aim` names. The parameters stay arguments, but have no sensitivities."""
    model, output = with_output(
        parameterised.model, aim.formula, f"The output to {type(aim).__name__.lower()}"
    )
    plain = ParameterisedModel(
        model, (), parameterised.values, varied=parameterised.parameters, required=False
    )
    goal = output_goal(plain, space, ProcessTarget(output, aim.at, aim.sign < 0), aim.name)
    assert isinstance(goal.batch, OutputSums)
    problem = CompiledProblem(with_readings(lasting_until(space, aim.at), goal.batch), goal, budget)
    return _rescaled(problem, *_typical_change(problem))


def check_only_manipulations(problem: CompiledProblem) -> None:
    """Refuse blanks that cannot change the output, since the design would fill them at random."""
    idle = [name for name, acts in zip(problem.space.names, problem.manipulated) if not acts]
    if idle := [*idle, *problem.space.grid_names, *(switch.name for switch in problem.space.switches)]:
        raise ExperimentError(
            f"The choice of samples ({listing(idle, 3)}) does not change {problem.goal.name}. Give the measurements "
            "fixed times and outputs, or use pareto_front with this objective and a criterion such as 'D'."
        )


def criterion_of(problem: CompiledProblem) -> OutputCriterion:
    assert isinstance(problem.goal, InformationGoal) and isinstance(problem.goal.criterion, OutputCriterion)
    return problem.goal.criterion


def _rescaled(problem: CompiledProblem, centre: float, scale: float) -> CompiledProblem:
    assert isinstance(problem.goal, InformationGoal)
    return problem.with_goal(problem.goal.with_criterion(criterion_of(problem).rescaled(centre, scale)))


def _typical_change(problem: CompiledProblem) -> tuple[float, float]:
    """The middle and the spread of the output among some designs. Those that blow up must not set the scale."""
    space = problem.space
    drawn = spread_designs(space, _PROBED, np.random.default_rng(0), 1)[:, 0]
    counts = tuple(np.zeros(len(grid.among or ()), dtype=int) for grid in space.grids)
    points = [
        DesignPoint(row, counts, space.start_options)
        for row in space.tidied(np.vstack([space.start(), drawn]))
    ]
    scores = Scorer(problem, problem.accuracy(COARSE))(Population.of(points))
    if not len(values := scores.totals[np.isfinite(scores.excess), 0]):
        return 0.0, 1.0
    middle = float(np.median(values))
    spread = float(np.quantile(np.abs(values - middle), 0.75)) or float(np.ptp(values))
    return middle, max(2 * spread, _OF_VALUE * abs(middle)) or 1.0


def on_its_own_scale(
    nominal: CompiledProblem, search: Search, options: Options
) -> tuple[CompiledProblem, MethodResult]:
    """The result of `search`, solved again for as long as the optimum lies on another scale than was assumed.

    Without that, a residue of 1e-6 would count as optimal beside one of 1e-8, if most designs leave a residue of 1.
    """
    problem, outcome = search(nominal, options)
    least = _LEAST_SCALE * criterion_of(nominal).scale
    for _ in range(_RESCALINGS):
        before, verified = criterion_of(problem), outcome.verified
        values = verified.totals[len(verified.totals) > 1 :]
        size = max(float(np.abs(values).mean()), least)
        is_far = abs(before.loss_of(values.mean(), 1)) > _OFF_SCALE
        if not (is_far or size * _OFF_SCALE < before.scale) or options.deadline.reason:
            break
        nominal, again = _rescaled(nominal, float(values.mean()), size), None
        with contextlib.suppress(SimulationError, SolverError):
            other, again = search(
                nominal, replace(options, start=outcome.point, starts=min(outcome.starts, FEW_STARTS))
            )
        if again is None:
            break
        gain = verified.loss - _same_value(other, problem, again.verified.loss)
        is_confirmed = again.status == "optimal" or outcome.status != "optimal"
        if gain < -AGREEMENT * min(1.0, size / before.scale) or not (is_confirmed or gain > AGREEMENT):
            break
        again.starts, again.starts_at_best = outcome.starts, outcome.starts_at_best
        again.evaluations += outcome.evaluations
        again.history = [
            (seconds, _same_value(problem, other, loss)) for seconds, loss in outcome.history
        ] + again.history[-1:]
        problem, outcome = other, again
    if 0 < abs(outcome.verified.value) < _NOTHING * least:
        outcome.notes.append(
            "The value is as good as 0 beside those of other designs, so the search cannot tell still smaller ones "
            "apart. If those matter, take the logarithm of the output as the criterion."
        )
    return problem, outcome


def _same_value(old: CompiledProblem, new: CompiledProblem, loss: float) -> float:
    """The loss on the new scale that stands for the same value."""
    assert isinstance(old.goal, InformationGoal) and isinstance(new.goal, InformationGoal)
    return float(new.goal.loss_of(old.goal.value_of(loss)))


class OutputObjective(Objective):
    """An output as one axis of a front. It has simulations of its own, which need no sensitivities."""

    simulations = 1

    def __init__(self, problem: CompiledProblem) -> None:
        self.problem, self.name, self.meaning = problem, problem.goal.name, problem.goal.meaning
        self.target = cast(OutputSums, problem.goal.batch).target

    def as_limit_of(self, problem: CompiledProblem, level: float) -> CompiledProblem:
        """A problem of one experiment, in which the loss of this output may not pass the `level`."""
        (template,), goal = problem.space.templates, cast(InformationGoal, problem.goal)
        value = float(criterion_of(self.problem).value_of(level, 1)) / cast(int, template.repeats)
        times = self.problem.space.templates[0].measurements[-1].times
        side = {"lower" if self.target.maximise else "upper": value}
        limit = Limit(self.target.output, at=times and times[0], **side)
        space, parameterised = copy(problem.space), copy(goal.parameterised)
        space.templates = [replace(template, limits=(*template.limits, limit))]
        parameterised.model = with_output(parameterised.model, self.target.output, "The output")[0]
        goal = copy(goal)
        goal.scenarios = [goal.scenarios[0]._replace(parameterised=parameterised)]
        return CompiledProblem(space, goal, problem.budget)

    def _scored(self, totals: np.ndarray, has_failed: np.ndarray) -> ValuesAndLosses:
        values, losses = self.problem.goal.score(totals)
        return np.where(has_failed, np.nan, values), np.where(has_failed, WORST, losses)

    def evaluate(self, scorer: Scorer, scores: Scores) -> ValuesAndLosses:
        own = Scorer(self.problem, scorer.accuracy)(scores.population)
        return self._scored(own.totals, np.isinf(own.excess))

    def verified(self, scorer: Scorer, scores: Scores) -> ValuesAndLosses:
        return self._scored(
            verify_point(self.problem, scores.population.point(0)).totals[None], np.array([False])
        )
