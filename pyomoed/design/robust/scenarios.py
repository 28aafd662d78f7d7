"""Solving a robust design: drawing scenarios, finding each one's own optimum, and adding worst cases."""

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
from pyomoed.design.formulation.goal import Case, InformationGoal
from pyomoed.design.formulation.setting import Setting
from pyomoed.design.formulation.space import Point
from pyomoed.design.methods.methods import chosen_method, run_method
from pyomoed.design.methods.options import Options, Outcome
from pyomoed.design.robust.robust import Maximin, Robust, RobustGoal
from pyomoed.errors import ExperimentError, SimulationError, SolverError
from pyomoed.estimation.uncertainty.samples import draw_parameters, marginals_of
from pyomoed.information.fisher import scaling
from pyomoed.simulation.study import Study
from pyomoed.solvers.control import progress_bar
from pyomoed.solvers.executors import workers

_NO_WORSE = 1e-4


class Scenarios:
    """Parameter sets as rows of `draws`, and the cases and goals that stand for them."""

    def __init__(
        self,
        setting: Setting,
        uncertainty: Any,
        count: int,
        random: np.random.Generator,
        sampler: str = "lhs",
    ) -> None:
        """`setting` is the problem at its nominal values."""
        assert isinstance(setting.goal, InformationGoal)
        self.setting, self.nominal = setting, setting.goal
        base = self.nominal.cases[0].study
        table = draw_parameters(base.model, uncertainty, count, random, sampler)
        self.names, self.draws = list(table), table.to_numpy()
        self.study = study = Study(base.model, base.parameters, base.values, varied=self.names)
        self.columns = [study.names.index(name) for name in self.names]
        self.centre = study.nominal_in(setting.plans[0].experiment, everything=True)
        if np.isnan(self.centre[self.columns]).any():
            raise ExperimentError("An initial value cannot be both free in the experiment and uncertain.")
        marginals = marginals_of(base.model, uncertainty) if isinstance(uncertainty, dict) else {}
        is_box = marginals and all(isinstance(marginal, tuple) for marginal in marginals.values())
        self.box = np.array(list(marginals.values())).T if is_box else None

    def case(self, draw: np.ndarray | None) -> Case:
        arguments = self.study.arguments
        if draw is None:
            return Case(self.study, arguments)
        arguments[self.columns] += draw - self.centre[self.columns]
        return Case(
            self.study,
            arguments,
            "In the scenario " + ", ".join(f"{n} = {v:.6g}" for n, v in zip(self.names, draw)) + ": ",
        )

    def scales(self, cases: Sequence[Case]) -> np.ndarray:
        count, shift = self.nominal.count, self.centre - self.study.arguments
        rows = [
            scaling(self.study.parameters, (case.arguments + shift)[:count])
            if self.nominal.scaled
            else np.ones(count)
            for case in cases
        ]
        return np.array(rows)

    def local(self, draw: np.ndarray) -> Setting:
        """The ordinary problem in one scenario."""
        cases, nominal = [self.case(draw)], self.nominal
        return self.setting.with_goal(
            InformationGoal(nominal.criterion, cases, nominal.prior, self.scales(cases), nominal.scaled)
        )

    def robust(self, robust: Robust, draws: np.ndarray, references: np.ndarray | None = None) -> Setting:
        cases = [self.case(None), *map(self.case, draws)]
        return self.setting.with_goal(RobustGoal(self.nominal, robust, cases, self.scales(cases), references))

    def pool(self) -> np.ndarray:
        """The draws, and the corners of a box in up to six dimensions."""
        if self.box is None or len(self.names) > 6:
            return self.draws
        return np.unique(np.vstack([self.draws, list(itertools.product(*self.box.T))]), axis=0)

    def judge(
        self, point: Point, draw: np.ndarray, *, slopes: bool = False
    ) -> tuple[float, float, np.ndarray]:
        """A design's loss in one scenario, its worst breach of a limit, and the loss's gradient in the scenario's values."""
        setting = self.local(draw).pinned(point)
        accuracy, goal = setting.accuracy(1e-8, 5) if slopes else setting.accuracy(1e-4), setting.goal
        assert isinstance(goal, InformationGoal)
        try:
            evaluation = Evaluator(setting, accuracy)(point.values)
        except SimulationError:
            return math.inf, math.inf, np.zeros(len(draw))
        gradient = np.zeros(len(self.centre))
        if slopes:
            adjoint = goal.smooth(evaluation.totals, 3000.0)[1]
            gradient = evaluation.case_gradients(adjoint)[0][len(point.values) :]
            gradient[: goal.count] += goal.scaling_slopes(evaluation.totals, adjoint)[0]
        return (
            evaluation.loss,
            Limits(setting, accuracy).review(evaluation, math.inf, 3)[0],
            gradient[self.columns],
        )

    def worst_near(self, point: Point, draw: np.ndarray) -> tuple[float, np.ndarray]:
        """Climb from a scenario to a worst case within the box."""
        from scipy.optimize import minimize

        assert self.box is not None
        lower, width = self.box[0], self.box[1] - self.box[0]

        def gain(shares: np.ndarray) -> tuple[float, np.ndarray]:
            loss, _, gradient = self.judge(point, lower + width * shares, slopes=True)
            return -min(loss, 1e3), -gradient * width

        start = (draw - lower) / np.where(width > 0, width, 1)
        found = minimize(
            gain, start, jac=True, bounds=[(0, 1)] * len(draw), options={"maxfun": 25, "ftol": 1e-7}
        )
        return -found.fun, lower + width * found.x

    def optima(self, draws: np.ndarray, options: Options, known: Point | None = None) -> np.ndarray:
        """Each scenario's own best loss. The searches start from the nominal optimum, and from a few new designs."""
        quiet = replace(options, executor=None, progress=False, genetic=None)
        method = chosen_method(self.setting, "auto")
        known = known or (
            run_method(self.setting, method, quiet).point if self.setting.space.variables else None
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


def _optimum(scenarios: Scenarios, task: tuple[np.ndarray, str, Options]) -> float:
    setting = scenarios.local(task[0])
    try:
        loss = run_method(setting, *task[1:]).verified.loss
    except (SimulationError, SolverError):
        loss = math.inf
    return loss


def _judged(scenarios: Scenarios, task: tuple[Point, np.ndarray]) -> tuple[float, float]:
    return scenarios.judge(*task)[:2]


def references_of(
    scenarios: Scenarios, robust: Robust, draws: np.ndarray, options: Options
) -> np.ndarray | None:
    if not getattr(robust, "efficiency", False):
        return None
    references = scenarios.optima(draws, options)
    for draw in draws[~np.isfinite(references)]:
        raise SolverError(
            f"{scenarios.case(draw).label}no design can be simulated and determines the parameters, so it has no efficiency."
        )
    return references


def solve_robust(
    scenarios: Scenarios, robust: Robust, method: str, options: Options
) -> tuple[Setting, Outcome]:
    draws = scenarios.pool() if isinstance(robust, Maximin) else scenarios.draws
    references = references_of(scenarios, robust, draws, options)
    if not isinstance(robust, Maximin):
        setting = scenarios.robust(robust, draws, references)
        return setting, run_method(setting, method, options)
    offsets = np.zeros(len(draws)) if references is None else references
    # Without manipulations a scenario costs one simulation in all, so every one takes part from the start.
    active = (
        list(range(len(draws)))
        if not scenarios.setting.steering.any() and not scenarios.setting.space.variables
        else [0, len(draws) - 1]
    )
    evaluations, start = 0, options.start
    with workers(scenarios, options.executor) as pool:
        for _ in range(40):
            active = list(dict.fromkeys(active))
            setting = scenarios.robust(
                robust, draws[active], None if references is None else references[active]
            )
            outcome = run_method(
                setting,
                method,
                replace(options, start=start, starts=options.starts or (None if start is None else 8)),
            )
            evaluations, start = evaluations + outcome.evaluations, outcome.point
            losses, excesses = np.array(list(pool.map(_judged, [(outcome.point, draw) for draw in draws]))).T
            losses = losses - offsets
            level = max(losses[active].max(), outcome.verified.loss) + _NO_WORSE
            worse = [i for i in np.argsort(-losses)[:2] if losses[i] > level]
            if robust.limits and excesses.max() > 3 * LIMIT_TOLERANCE and np.argmax(excesses) not in active:
                worse.append(np.argmax(excesses))
            if not worse and scenarios.box is not None and references is None:
                climbed = [scenarios.worst_near(outcome.point, draws[i]) for i in np.argsort(-losses)[:4]]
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
        scenarios.case(draws[np.argmax(np.append(losses, np.full(len(draws) - len(losses), np.inf)))])
        .label[:-2]
        .replace("In the scenario", "The worst scenario has")
        + "."
    )
    return setting, outcome
