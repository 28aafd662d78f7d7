"""A design problem in the form that every method works on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomoed.design.formulation.goal import Case, Goal
from pyomoed.design.formulation.space import Point, Space
from pyomoed.errors import ExperimentError
from pyomoed.experiment.experiment import Experiment
from pyomoed.information.weights import Weights
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.simulation.course import Course
from pyomoed.simulation.plan import Plan
from pyomoed.simulation.study import Study


class Setting:
    """A space and a goal, with the compiled experiments. It can be sent to a worker."""

    def __init__(self, space: Space, goal: Goal, budget: float | None = None, objective: Any = None) -> None:
        """`objective` is an `Objective` that takes the goal's place in a black-box search."""
        if not (space.variables or space.grids or space.switches):
            raise ExperimentError(
                "Nothing in the experiment is left to design. Put Free(lower, upper) in place of a number, or "
                "Samples(count) in place of times. To judge an experiment as it is, use fisher_information."
            )
        self.space, self.goal, self.budget, self.objective = space, goal, budget, objective
        self.ceiling: tuple[Goal, float] | None = None  # on the loss of a second goal with the same totals
        self._discrete = Point(np.zeros(0))
        counts = Counter[int]()
        self.places: list[tuple[int, int]] = []  # each entry's experiment, and its measurement there
        for entry in space.entries:
            self.places.append((entry.experiment, counts[entry.experiment]))
            counts[entry.experiment] += 1
        self._courses: dict[tuple[Study, bool], list[Course]] = {}
        self._weights: dict[Study, list[list[Weights]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "plans"} | {
            "_courses": {},
            "_weights": {},
        }

    def _sibling(self, **changes: Any) -> Setting:
        """It shares the compiled experiments."""
        other = object.__new__(Setting)
        other.__dict__ = {**self.__dict__, **changes}
        return other

    def with_goal(self, goal: Goal) -> Setting:
        other = self._sibling(goal=goal)
        for name in ("plans", "steering", "has_detection_limits"):
            other.__dict__.pop(name, None)
        return other

    def pinned(self, point: Point) -> Setting:
        """With the samples and switches of `point`, for the methods that move only numeric variables."""
        return self._sibling(_discrete=point)

    def point(self, values: np.ndarray) -> Point:
        return Point(values, self._discrete.counts, self._discrete.options)

    def multiplicity(self, experiment: int, measurement: int) -> Any:
        return self.space.multiplicity(
            self.space.entries[self.places.index((experiment, measurement))], self._discrete
        )

    @cached_property
    def steering(self) -> np.ndarray:
        """Which variables act on the system in some case."""
        cases = {case.study: case for case in self.goal.cases}.values()
        return np.any([course.plan.steering for case in cases for course in self.courses(case)], axis=0)

    def courses(self, case: Case, *, by_design: bool = False) -> list[Course]:
        """One for each experiment, with tangents along the parameters or along the design variables."""
        key = (case.study, by_design)
        if key not in self._courses:
            if by_design:
                along = slice(0, len(self.space.variables))
                self._courses[key] = [Course(c.plan, along, moving_times=True) for c in self.courses(case)]
            else:
                self._courses[key] = courses_of(case.study, self.space.templates, self.space.variables)
        return self._courses[key]

    def weights(self, case: Case) -> list[list[Weights]]:
        """For each experiment and each of its measurements."""
        if case.study not in self._weights:
            count = len(case.study.parameters)
            experiments = [course.plan.experiment for course in self.courses(case)]
            self._weights[case.study] = [[Weights(m, count) for m in e.measurements] for e in experiments]
        return self._weights[case.study]

    @cached_property
    def plans(self) -> list[Plan]:
        """Those of the first case, whose sample times are the same as in every other."""
        return [course.plan for course in self.courses(self.goal.cases[0])]

    @cached_property
    def has_detection_limits(self) -> bool:
        return any(w.has_limits for weights in self.weights(self.goal.cases[0]) for w in weights)

    @property
    def equations(self) -> int:
        """The model's, with those of its sensitivities: a measure of what one simulation costs."""
        course = self.courses(self.goal.cases[0])[0]
        return (len(course.dae.states) + len(course.dae.algebraics)) * (1 + course.directions)

    def accuracy(self, tolerance: float, order: int | None = None, elements: int | None = None) -> Accuracy:
        return Accuracy.for_model(self.plans[0].dae, tolerance, order, elements)


def courses_of(study: Study, experiments: Sequence[Experiment], variables: Sequence = ()) -> list[Course]:
    return [study.course(study.plan(study.bound(experiment), variables)) for experiment in experiments]
