"""What a search without gradients can optimise: the goal, cost, duration, or a function of the user's own."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.design.evaluation.scoring import Scorer, Scores
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import Goal, ValuesAndLosses
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, SingularInformationError, finite, quoted
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.variables import Blank, evaluate
from pyomoed.information.information import Information
from pyomoed.model.model import Model
from pyomoed.model.reading.names import name_of
from pyomoed.typing import Name

WORST = 1e30


class Objective:
    """A number for each scored design. Unlike a goal, it need not be a function of the totals."""

    name = ""
    meaning = ""
    simulations = 0  # that it needs for each design, beyond the scorer's own

    def evaluate(self, scorer: Scorer, scores: Scores) -> ValuesAndLosses:
        """The values, and losses to be minimised. A value that is not finite marks a useless design."""
        raise NotImplementedError

    def verified(self, scorer: Scorer, scores: Scores) -> ValuesAndLosses:
        """The same for one design, whose scores are the adaptive integrator's."""
        return self.evaluate(scorer, scores)


class GoalObjective(Objective):
    """A goal as an objective. Singular designs rank behind all others, and among themselves by `Goal.finite_loss`."""

    def __init__(self, goal: Goal) -> None:
        self.goal, self.name, self.meaning = goal, goal.name, goal.meaning

    def evaluate(self, scorer: Scorer, scores: Scores) -> ValuesAndLosses:
        values, losses = self.goal.score(scores.totals)
        if (singular := ~np.isfinite(losses)).any():
            losses[singular] = 1e3 + np.minimum(self.goal.finite_loss(scores.totals[singular]), 1e3)
        return np.where(singular, np.nan, values), losses


class Cost(Objective):
    """The cost of all measurements."""

    name = meaning = "cost"

    def evaluate(self, scorer: Scorer, scores: Scores) -> ValuesAndLosses:
        return scores.cost, scores.cost


class Duration(Objective):
    """The sum of the durations of all batches."""

    name = meaning = "duration"

    def evaluate(self, scorer: Scorer, scores: Scores) -> ValuesAndLosses:
        space = scorer.problem.space
        known = dict(zip(space.variables, scores.population.values.T))
        durations = (evaluate((own.duration or 0.0) * own.repeats, known) for own in space.templates)
        total = sum(durations, np.zeros(scores.population.size))
        return total, total


class Trial:
    """A design as a user's objective sees it. Each attribute is worked out when it is first used."""

    def __init__(self, problem: CompiledProblem, point: DesignPoint, totals: np.ndarray, cost: float) -> None:
        self._problem, self._point, self._totals, self.cost = problem, point, totals, cost

    @property
    def model(self) -> Model:
        return self._problem.goal.parameterised.model

    @property
    def values(self) -> dict[str, float]:
        """The `values` of the design call."""
        return dict(self._problem.goal.parameterised.values)

    @cached_property
    def experiments(self) -> list[Experiment]:
        return self._problem.space.fill(self._point)

    @property
    def experiment(self) -> Experiment:
        return self.experiments[0]

    @cached_property
    def variables(self) -> pd.Series:
        return self._problem.space.series(self._point)

    @cached_property
    def information(self) -> Information:
        return self._problem.goal.information(self._totals, self._problem.layouts[0].experiment)


class Minimise(Objective):
    """A criterion that should be small: an output of the model, or a function of the user's own.

    Parameters
    ----------
    function : name, str or callable
        The name of an output, or a formula of outputs and parameters such as "X * V". Every method takes these, with
        exact gradients. With several batches, their sum counts.

        Or else a function, which has no gradient and is left to the GA. `function(trial)` returns a number. The
        trial has `.information`, `.experiment`, `.experiments`, `.variables`, `.cost`, `.model` and `.values`. A
        singular matrix, a failed simulation or a result that is not finite scores worst.
    name : str, optional
        The criterion's name in results. By default it is that of the output or the function.
    at : float, optional
        The time at which an output counts. By default it is the end of the experiment.

    Raises
    ------
    ExperimentError
        `function` is neither text nor callable, or `at` is given with a callable.
    """

    sign = 1.0

    def __init__(
        self, function: Name | Callable[[Trial], float], name: str | None = None, *, at: float | None = None
    ) -> None:
        is_output = isinstance(function, str) or hasattr(function, "parent_block")
        if not is_output and (not callable(function) or hasattr(function, "is_expression_type")):
            raise ExperimentError(
                f"{type(self).__name__} takes the name of an output, a formula as text, or a function of a trial "
                f"design, not {quoted(str(function))}."
            )
        if at is not None and not is_output:
            raise ExperimentError("at= is the time of an output, and means nothing for a function.")
        if isinstance(at, Blank):
            raise ExperimentError(
                "at= takes a number. To choose the time, make the experiment's duration Free."
            )
        self.function: Any = None if is_output else function
        self.formula = name_of(function).strip() if is_output else None
        self.at = None if at is None else finite(at, "at")
        own_name = self.formula or getattr(function, "__name__", "").strip("<>").replace("lambda", "")
        own_name += "" if self.at is None else f" at {self.at:g}"
        self.name = self.meaning = name or own_name or "objective"

    def evaluate(self, scorer: Scorer, scores: Scores) -> ValuesAndLosses:
        """Internal: the function's values for a population of designs, and the losses to be minimised.

        Parameters
        ----------
        scorer : Scorer
            What scored the designs.
        scores : Scores
            The designs, with their totals and costs.
        """
        values = np.full(scores.population.size, np.nan)
        for row in np.flatnonzero(np.isfinite(scores.excess)):
            point, cost = scores.population.point(int(row)), float(scores.cost[row])
            try:
                value = self.function(Trial(scorer.problem, point, scores.totals[row], cost))
            except (SimulationError, SingularInformationError):
                continue
            if not isinstance(value, numbers.Real):
                raise ExperimentError(f"The objective {self.name} must return a number, not {value!r}.")
            values[row] = value if math.isfinite(value) else np.nan
        return values, np.where(np.isnan(values), WORST, self.sign * values)


@explained_as_in(Minimise)
class Maximise(Minimise):
    """As `Minimise`, for an output or a function that should be large.

    Raises
    ------
    ExperimentError
        `function` is neither text nor callable, or `at` is given with a callable.
    """

    sign = -1.0
