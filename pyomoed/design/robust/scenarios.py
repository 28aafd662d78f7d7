"""Solving a robust design: drawing scenarios, finding each one's own optimum, and adding worst cases.

`Expected` and `CVaR` take all scenarios at once. `Maximin` designs for a few of them, looks for scenarios in which that
design is worse, adds those, and designs again, until none is worse (the relaxation of Pronzato and Walter, 1988).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomoed.design.evaluation.evaluator import Evaluator
from pyomoed.design.evaluation.limits import Limits
from pyomoed.design.evaluation.scoring import FINEST, MEDIUM
from pyomoed.design.evaluation.verification import LIMIT_TOLERANCE
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import SHARP, InformationGoal, Scenario
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.catalogue import chosen_method, run_method
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.design.robust.goals import Maximin, Robust, RobustGoal
from pyomoed.errors import ExperimentError, SimulationError, SolverError
from pyomoed.estimation.uncertainty.samples import draw_parameters, marginals_of
from pyomoed.information.fisher import scaling
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.solvers.executors import run_all, workers

_NO_WORSE = 1e-4  # a scenario must be worse by more than the error of a verified loss to be added
_CLIMB = {"maxfun": 25, "ftol": 1e-7}  # a short search, since each of its steps is a simulation


class ScenarioSet:
    """Parameter sets as rows of `draws`, and the scenarios and problems that stand for them."""

    def __init__(
        self, problem: CompiledProblem, uncertainty: Any, count: int, seed: Any, sampler: str = "lhs"
    ) -> None:
        """`problem` is the problem at its nominal values."""
        assert isinstance(problem.goal, InformationGoal)
        self.problem, self.nominal = problem, problem.goal
        base = self.nominal.parameterised
        bound = [base.bound(experiment) for experiment in problem.space.templates]
        table = draw_parameters(base.model, uncertainty, count, np.random.default_rng(seed), sampler, bound)
        self.names, self.draws = list(table), table.to_numpy()
        parameterised = ParameterisedModel(
            base.model,
            base.parameters,
            base.values,
            varied=self.names,
            required=False,
            origin=base.origin,
            variation=base.variation,
        )
        self.parameterised = parameterised
        self.columns = [parameterised.names.index(name) for name in self.names]
        self.centre = parameterised.nominal_in(problem.layouts[0].experiment, everything=True)
        if np.isnan(self.centre[self.columns]).any():
            raise ExperimentError("An initial value cannot be both free in the experiment and uncertain.")
        marginals = marginals_of(base.model, uncertainty) if isinstance(uncertainty, dict) else {}
        is_box = marginals and all(isinstance(marginal, tuple) for marginal in marginals.values())
        self.box = np.array(list(marginals.values())).T if is_box else None

    def described(self, draw: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, draw))

    def scenario(self, draw: np.ndarray | None) -> Scenario:
        arguments = self.parameterised.arguments
        if draw is None:
            return Scenario(self.parameterised, arguments)
        arguments[self.columns] += draw - self.centre[self.columns]
        return Scenario(self.parameterised, arguments, f"In the scenario {self.described(draw)}: ")

    def scales(self, scenarios: Sequence[Scenario]) -> np.ndarray:
        count, shift = self.nominal.count, self.centre - self.parameterised.arguments
        if not self.nominal.scaled:
            return np.ones((len(scenarios), count))
        batch, typical = self.nominal.batch, len(self.parameterised.parameters)
        values = (
            np.append((own.arguments + shift)[:typical], list(batch.variances.values())) for own in scenarios
        )
        return np.array([scaling(batch.names, own) for own in values])

    def local(self, draw: np.ndarray) -> CompiledProblem:
        """The ordinary problem in one scenario."""
        scenarios, nominal = [self.scenario(draw)], self.nominal
        goal = InformationGoal(
            nominal.criterion, scenarios, nominal.prior, self.scales(scenarios), nominal.scaled, nominal.batch
        )
        return self.problem.with_goal(goal)

    def robust(self, robust: Robust, draws: np.ndarray, references: np.ndarray | None) -> CompiledProblem:
        scenarios = [self.scenario(None), *map(self.scenario, draws)]
        goal = RobustGoal(self.nominal, robust, scenarios, self.scales(scenarios), references)
        return self.problem.with_goal(goal)

    def pool(self) -> np.ndarray:
        """The draws, and the corners of a box in up to six dimensions."""
        if self.box is None or len(self.names) > 6:
            return self.draws
        return np.unique(np.vstack([self.draws, list(itertools.product(*self.box.T))]), axis=0)

    def evaluate(
        self, point: DesignPoint, draw: np.ndarray, *, slopes: bool = False
    ) -> tuple[float, float, np.ndarray]:
        """A design's loss in one scenario, its worst breach of a limit, and the loss's gradient in the scenario's values."""
        problem = self.local(draw).pinned(point)
        accuracy, goal = problem.accuracy(FINEST, 5) if slopes else problem.accuracy(MEDIUM), problem.goal
        assert isinstance(goal, InformationGoal)
        try:
            evaluation = Evaluator(problem, accuracy)(point.values)
        except SimulationError:
            return math.inf, math.inf, np.zeros(len(draw))
        gradient = np.zeros(len(self.centre))
        if slopes:
            adjoint = goal.smooth_loss(evaluation.totals, SHARP)[1]
            gradient = evaluation.scenario_gradients(adjoint)[0][len(point.values) :]
            gradient[: len(goal.parameterised.parameters)] += goal.scaling_slopes(evaluation.totals, adjoint)[
                0
            ]
        excess = Limits(problem, accuracy).review(evaluation, math.inf, 3)[0]
        return evaluation.loss, excess, gradient[self.columns]

    def worst_near(self, point: DesignPoint, draw: np.ndarray) -> tuple[float, np.ndarray]:
        """Climb from a scenario to a worst case within the box."""
        from scipy.optimize import minimize

        assert self.box is not None
        lower, width = self.box[0], self.box[1] - self.box[0]

        def gain(shares: np.ndarray) -> tuple[float, np.ndarray]:
            loss, _, gradient = self.evaluate(point, lower + width * shares, slopes=True)
            return -min(loss, 1e3), -gradient * width

        start = (draw - lower) / np.where(width > 0, width, 1)
        found = minimize(gain, start, jac=True, bounds=[(0, 1)] * len(draw), options=_CLIMB)
        return -found.fun, lower + width * found.x

    def optima(self, draws: np.ndarray, options: Options) -> np.ndarray:
        """Each scenario's own best loss. The searches start from the nominal optimum, and from a few new designs."""
        quiet = replace(options, executor=None, progress=False, genetic=None, scheme="radau")
        method = chosen_method(self.problem, "auto")
        known = run_method(self.problem, method, quiet).point if self.problem.space.variables else None
        tasks = [(draw, method, replace(quiet, start=known, starts=4)) for draw in draws]
        return np.array(run_all(_optimum, self, tasks, options.executor, options.progress, "optimum"))


def _optimum(scenario_set: ScenarioSet, task: tuple[np.ndarray, str, Options]) -> float:
    problem = scenario_set.local(task[0])
    try:
        return run_method(problem, *task[1:]).verified.loss
    except (SimulationError, SolverError):
        return math.inf


def _evaluated(scenario_set: ScenarioSet, task: tuple[DesignPoint, np.ndarray]) -> tuple[float, float]:
    return scenario_set.evaluate(*task)[:2]


def draws_and_references(
    scenario_set: ScenarioSet, robust: Robust, options: Options
) -> tuple[np.ndarray, np.ndarray | None]:
    """The scenarios that a robust goal takes and, if it asks for efficiencies, the best loss in each."""
    draws = scenario_set.pool() if isinstance(robust, Maximin) else scenario_set.draws
    if not getattr(robust, "efficiency", False):
        return draws, None
    references = scenario_set.optima(draws, options)
    for draw in draws[~np.isfinite(references)]:
        label = scenario_set.scenario(draw).label
        raise SolverError(
            f"{label}no design can be simulated and determines the parameters, so it has no efficiency."
        )
    values = scenario_set.nominal.value_of(references)
    for draw in draws[values <= 0] if scenario_set.nominal.is_of_output else ():
        raise ExperimentError(
            f"{scenario_set.scenario(draw).label}the best {scenario_set.nominal.meaning} is not above 0, so it has no "
            "efficiency. Leave out efficiency=True."
        )
    return draws, references


def solve_robust(
    scenario_set: ScenarioSet, robust: Robust, method: str, options: Options
) -> tuple[CompiledProblem, MethodResult]:
    draws, references = draws_and_references(scenario_set, robust, options)
    if not isinstance(robust, Maximin):
        problem = scenario_set.robust(robust, draws, references)
        return problem, run_method(problem, method, options)
    # Without manipulations a scenario costs one simulation in all, so every one takes part from the start.
    active = [0, len(draws) - 1] if scenario_set.problem.space.variables else list(range(len(draws)))
    evaluations, start = 0, options.start
    with workers(scenario_set, options.executor) as pool:
        for _ in range(40):
            active = list(dict.fromkeys(active))
            own_references = None if references is None else references[active]
            problem = scenario_set.robust(robust, draws[active], own_references)
            starts = options.starts or (None if start is None else 8)
            outcome = run_method(problem, method, replace(options, start=start, starts=starts))
            evaluations, start = evaluations + outcome.evaluations, outcome.point
            losses, excesses = np.array(list(pool.map(_evaluated, [(start, draw) for draw in draws]))).T
            if references is not None:
                losses = (losses - references) * scenario_set.nominal.criterion.shortfall_per_loss(references)
            level = max(losses[active].max(), outcome.verified.loss) + _NO_WORSE
            worse = [i for i in np.argsort(-losses)[:2] if losses[i] > level]
            if robust.limits and excesses.max() > 3 * LIMIT_TOLERANCE and np.argmax(excesses) not in active:
                worse.append(np.argmax(excesses))
            if not worse and scenario_set.box is not None and references is None:
                climbed = [scenario_set.worst_near(start, draws[i]) for i in np.argsort(-losses)[:4]]
                above = [found for found in climbed if found[0] > level]
                for _, draw in sorted(above, key=lambda found: -found[0])[:2]:
                    worse.append(len(draws))
                    draws = np.vstack([draws, draw])
            if not worse or options.deadline.reason:
                break
            active += worse
    outcome.evaluations = evaluations
    if worse:
        outcome.status = options.deadline.reason or "not converged"
        outcome.notes.append("Worse scenarios remain, so the true worst case is below this value.")
    # A scenario that the last climb added has no loss yet, and is worse than all that have one.
    worst = draws[np.argmax(np.append(losses, np.full(len(draws) - len(losses), np.inf)))]
    outcome.notes.append(f"The worst scenario has {scenario_set.described(worst)}.")
    return problem, outcome
