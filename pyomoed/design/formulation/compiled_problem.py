"""A design problem in the form that every method works on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomoed.design.formulation.goal import Goal, Scenario
from pyomoed.design.formulation.space import DesignPoint, DesignSpace
from pyomoed.errors import ExperimentError
from pyomoed.experiment.experiment import Experiment
from pyomoed.information.weights import Weights
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.simulation.layout import ExperimentLayout
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.system import System


class CompiledProblem:
    """A space and a goal, with the compiled experiments. It can be sent to a worker."""

    def __init__(
        self, space: DesignSpace, goal: Goal, budget: float | None = None, objective: Any = None
    ) -> None:
        """`objective` is an `Objective` that takes the goal's place in a black-box search."""
        if not (space.variables or space.grids or space.switches):
            raise ExperimentError(
                "Nothing in the experiment is left to design. Put Free(lower, upper) in place of a number, or "
                "Samples(count) in place of times. To judge an experiment as it is, use fisher_information."
            )
        self.space, self.goal, self.budget, self.objective = space, goal, budget, objective
        self.ceiling: tuple[Goal, float] | None = None  # on the loss of a second goal with the same totals
        self._discrete = DesignPoint(np.zeros(0))
        counts = Counter[int]()
        self.places: list[tuple[int, int]] = []  # each entry's experiment, and its measurement there
        for entry in space.entries:
            self.places.append((entry.experiment, counts[entry.experiment]))
            counts[entry.experiment] += 1
        self._systems: dict[tuple[ParameterisedModel, bool], list[System]] = {}
        self._weights: dict[ParameterisedModel, list[list[Weights]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "layouts"} | {
            "_systems": {},
            "_weights": {},
        }

    def _sibling(self, **changes: Any) -> CompiledProblem:
        """A copy with some attributes changed, which shares the compiled experiments."""
        other = object.__new__(CompiledProblem)
        other.__dict__ = {**self.__dict__, **changes}
        return other

    def with_goal(self, goal: Goal) -> CompiledProblem:
        other = self._sibling(goal=goal)
        for name in ("layouts", "manipulated", "has_detection_limits"):
            other.__dict__.pop(name, None)
        return other

    def pinned(self, point: DesignPoint) -> CompiledProblem:
        """The problem with the samples and switches of `point`, for methods that move only numeric variables."""
        return self._sibling(_discrete=point)

    def point(self, values: np.ndarray) -> DesignPoint:
        return DesignPoint(values, self._discrete.counts, self._discrete.options)

    def multiplicity(self, experiment: int, measurement: int) -> Any:
        return self.space.multiplicity(
            self.space.entries[self.places.index((experiment, measurement))], self._discrete
        )

    @cached_property
    def manipulated(self) -> np.ndarray:
        """Which variables act on the system in some scenario. The others only move samples."""
        scenarios = {scenario.parameterised: scenario for scenario in self.goal.scenarios}.values()
        return np.any(
            [system.layout.manipulated for scenario in scenarios for system in self.systems(scenario)], axis=0
        )

    def systems(self, scenario: Scenario, *, by_design: bool = False) -> list[System]:
        """One for each experiment, with tangents along the parameters or along the design variables."""
        key = (scenario.parameterised, by_design)
        if key not in self._systems:
            if by_design:
                along = slice(0, len(self.space.variables))
                self._systems[key] = [
                    System(c.layout, along, moving_times=True) for c in self.systems(scenario)
                ]
            else:
                self._systems[key] = systems_of(
                    scenario.parameterised, self.space.templates, self.space.variables
                )
        return self._systems[key]

    def weights(self, scenario: Scenario) -> list[list[Weights]]:
        """The weights of each measurement of each experiment."""
        if scenario.parameterised not in self._weights:
            count = len(scenario.parameterised.parameters)
            experiments = [system.layout.experiment for system in self.systems(scenario)]
            self._weights[scenario.parameterised] = [
                [Weights(m, count) for m in e.measurements] for e in experiments
            ]
        return self._weights[scenario.parameterised]

    @cached_property
    def layouts(self) -> list[ExperimentLayout]:
        """Each experiment's layout in the first scenario, whose sample times are the same as in every other."""
        return [system.layout for system in self.systems(self.goal.scenarios[0])]

    @cached_property
    def has_detection_limits(self) -> bool:
        return any(w.has_limits for weights in self.weights(self.goal.scenarios[0]) for w in weights)

    @property
    def equations(self) -> int:
        """The number of equations of the model and its sensitivities: a measure of what one simulation costs."""
        system = self.systems(self.goal.scenarios[0])[0]
        return (len(system.dae.states) + len(system.dae.algebraics)) * (1 + system.directions)

    def accuracy(self, tolerance: float, order: int | None = None, elements: int | None = None) -> Accuracy:
        return Accuracy.for_model(self.layouts[0].dae, tolerance, order, elements)


def systems_of(
    parameterised: ParameterisedModel, experiments: Sequence[Experiment], variables: Sequence = ()
) -> list[System]:
    return [
        parameterised.system(parameterised.layout(parameterised.bound(experiment), variables))
        for experiment in experiments
    ]
