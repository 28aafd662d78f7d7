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
from pyomoed.design.evaluation.verification import LIMIT_TOLERANCE
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal, Scenario
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.catalogue import chosen_method, run_method
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.design.robust.goals import Maximin, Robust, RobustGoal
from pyomoed.errors import ExperimentError, SimulationError, SolverError
from pyomoed.estimation.uncertainty.samples import draw_parameters, marginals_of
from pyomoed.information.fisher import scaling
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.solvers.control import progress_bar
from pyomoed.solvers.executors import workers

_NO_WORSE = 1e-4


class ScenarioSet:
    """Parameter sets as rows of `draws`, and the scenarios and problems that stand for them."""

    def __init__(
        self,
        problem: CompiledProblem,
        uncertainty: Any,
        count: int,
        random: np.random.Generator,
        sampler: str = "lhs",
    ) -> None:
        """`problem` is the problem at its nominal values."""
        assert isinstance(problem.goal, InformationGoal)
        self.problem, self.nominal = problem, problem.goal
        base = self.nominal.scenarios[0].parameterised
        table = draw_parameters(base.model, uncertainty, count, random, sampler)
        self.names, self.draws = list(table), table.to_numpy()
        self.parameterised = parameterised = ParameterisedModel(
            base.model, base.parameters, base.values, varied=self.names
        )
        self.columns = [parameterised.names.index(name) for name in self.names]
        self.centre = parameterised.nominal_in(problem.layouts[0].experiment, everything=True)
        if np.isnan(self.centre[self.columns]).any():
            raise ExperimentError("An initial value cannot be both free in the experiment and uncertain.")
        marginals = marginals_of(base.model, uncertainty) if isinstance(uncertainty, dict) else {}
        is_box = marginals and all(isinstance(marginal, tuple) for marginal in marginals.values())
        self.box = np.array(list(marginals.values())).T if is_box else None

    def scenario(self, draw: np.ndarray | None) -> Scenario:
        arguments = self.parameterised.arguments
        if draw is None:
            return Scenario(self.parameterised, arguments)
        arguments[self.columns] += draw - self.centre[self.columns]
        return Scenario(
            self.parameterised,
            arguments,
            "In the scenario " + ", ".join(f"{n} = {v:.6g}" for n, v in zip(self.names, draw)) + ": ",
        )

    def scales(self, scenarios: Sequence[Scenario]) -> np.ndarray:
        count, shift = self.nominal.count, self.centre - self.parameterised.arguments
        rows = [
            scaling(self.parameterised.parameters, (scenario.arguments + shift)[:count])
            if self.nominal.scaled
            else np.ones(count)
            for scenario in scenarios
        ]
        return np.array(rows)

    def local(self, draw: np.ndarray) -> CompiledProblem:
        """The ordinary problem in one scenario."""
        scenarios, nominal = [self.scenario(draw)], self.nominal
        return self.problem.with_goal(
            InformationGoal(
                nominal.criterion, scenarios, nominal.prior, self.scales(scenarios), nominal.scaled
            )
        )

    def robust(
        self, robust: Robust, draws: np.ndarray, references: np.ndarray | None = None
    ) -> CompiledProblem:
        scenarios = [self.scenario(None), *map(self.scenario, draws)]
        return self.problem.with_goal(
            RobustGoal(self.nominal, robust, scenarios, self.scales(scenarios), references)
        )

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
        accuracy, goal = problem.accuracy(1e-8, 5) if slopes else problem.accuracy(1e-4), problem.goal
        assert isinstance(goal, InformationGoal)
        try:
            evaluation = Evaluator(problem, accuracy)(point.values)
        except SimulationError:
            return math.inf, math.inf, np.zeros(len(draw))
        gradient = np.zeros(len(self.centre))
        if slopes:
            adjoint = goal.smooth(evaluation.totals, 3000.0)[1]
            gradient = evaluation.scenario_gradients(adjoint)[0][len(point.values) :]
            gradient[: goal.count] += goal.scaling_slopes(evaluation.totals, adjoint)[0]
        return (
            evaluation.loss,
            Limits(problem, accuracy).review(evaluation, math.inf, 3)[0],
            gradient[self.columns],
        )

    def worst_near(self, point: DesignPoint, draw: np.ndarray) -> tuple[float, np.ndarray]:
        """Climb from a scenario to a worst case within the box."""
        from scipy.optimize import minimize

        assert self.box is not None
        lower, width = self.box[0], self.box[1] - self.box[0]

        def gain(shares: np.ndarray) -> tuple[float, np.ndarray]:
            loss, _, gradient = self.evaluate(point, lower + width * shares, slopes=True)
            return -min(loss, 1e3), -gradient * width

        start = (draw - lower) / np.where(width > 0, width, 1)
        found = minimize(
            gain, start, jac=True, bounds=[(0, 1)] * len(draw), options={"maxfun": 25, "ftol": 1e-7}
        )
        return -found.fun, lower + width * found.x

    def optima(self, draws: np.ndarray, options: Options, known: DesignPoint | None = None) -> np.ndarray:
        """Each scenario's own best loss. The searches start from the nominal optimum, and from a few new designs."""
        quiet = replace(options, executor=None, progress=False, genetic=None)
        method = chosen_method(self.problem, "auto")
        known = known or (
            run_method(self.problem, method, quiet).point if self.problem.space.variables else None
        )
        tasks, found = [(draw, method, replace(quiet, start=known, starts=4)) for draw in draws], []
        with (
            workers(self, options.executor) as pool,
            progress_bar(options.progress, len(draws), "optimum") as bar,
        ):
            for loss in pool.map(_optimum, tasks):
                found.append(loss)
                bar.update()
        return np.array(found)


def _optimum(scenario_set: ScenarioSet, task: tuple[np.ndarray, str, Options]) -> float:
    problem = scenario_set.local(task[0])
    try:
        loss = run_method(problem, *task[1:]).verified.loss
    except (SimulationError, SolverError):
        loss = math.inf
    return loss


def _evaluated(scenario_set: ScenarioSet, task: tuple[DesignPoint, np.ndarray]) -> tuple[float, float]:
    return scenario_set.evaluate(*task)[:2]


def references_of(
    scenario_set: ScenarioSet, robust: Robust, draws: np.ndarray, options: Options
) -> np.ndarray | None:
    if not getattr(robust, "efficiency", False):
        return None
    references = scenario_set.optima(draws, options)
    for draw in draws[~np.isfinite(references)]:
        label = scenario_set.scenario(draw).label
        raise SolverError(
            f"{label}no design can be simulated and determines the parameters, so it has no efficiency."
        )
    return references


def solve_robust(
    scenario_set: ScenarioSet, robust: Robust, method: str, options: Options
) -> tuple[CompiledProblem, MethodResult]:
    draws = scenario_set.pool() if isinstance(robust, Maximin) else scenario_set.draws
    references = references_of(scenario_set, robust, draws, options)
    if not isinstance(robust, Maximin):
        problem = scenario_set.robust(robust, draws, references)
        return problem, run_method(problem, method, options)
    offsets = np.zeros(len(draws)) if references is None else references
    # Without manipulations a scenario costs one simulation in all, so every one takes part from the start.
    active = (
        list(range(len(draws)))
        if not scenario_set.problem.manipulated.any() and not scenario_set.problem.space.variables
        else [0, len(draws) - 1]
    )
    evaluations, start = 0, options.start
    with workers(scenario_set, options.executor) as pool:
        for _ in range(40):
            active = list(dict.fromkeys(active))
            problem = scenario_set.robust(
                robust, draws[active], None if references is None else references[active]
            )
            outcome = run_method(
                problem,
                method,
                replace(options, start=start, starts=options.starts or (None if start is None else 8)),
            )
            evaluations, start = evaluations + outcome.evaluations, outcome.point
            losses, excesses = np.array(
                list(pool.map(_evaluated, [(outcome.point, draw) for draw in draws]))
            ).T
            losses = losses - offsets
            level = max(losses[active].max(), outcome.verified.loss) + _NO_WORSE
            worse = [i for i in np.argsort(-losses)[:2] if losses[i] > level]
            if robust.limits and excesses.max() > 3 * LIMIT_TOLERANCE and np.argmax(excesses) not in active:
                worse.append(np.argmax(excesses))
            if not worse and scenario_set.box is not None and references is None:
                climbed = [scenario_set.worst_near(outcome.point, draws[i]) for i in np.argsort(-losses)[:4]]
                for _, draw in sorted(
                    (found for found in climbed if found[0] > level), key=lambda found: -found[0]
                )[:2]:
                    worse.append(len(draws))
                    draws, offsets = np.vstack([draws, draw]), np.append(offsets, 0.0)
            if not worse or options.deadline.reason:
                break
            active += worse
    outcome.evaluations = evaluations
    if worse:
        outcome.status = options.deadline.reason or "not converged"
        outcome.notes.append("Worse scenarios remain, so the true worst case is below this value.")
    outcome.notes.append(
        scenario_set.scenario(draws[np.argmax(np.append(losses, np.full(len(draws) - len(losses), np.inf)))])
        .label[:-2]
        .replace("In the scenario", "The worst scenario has")
        + "."
    )
    return problem, outcome
