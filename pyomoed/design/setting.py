"""A design problem in the form that every method works on."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomoed.design.goal import Case, Goal
from pyomoed.design.space import Space
from pyomoed.experiment.binding import bind
from pyomoed.experiment.experiment import Experiment
from pyomoed.information.weights import Weights
from pyomoed.simulation.collocation import Accuracy
from pyomoed.simulation.course import Course
from pyomoed.simulation.plan import Plan
from pyomoed.simulation.study import Study


class Setting:
    """A space and a goal, with the compiled experiments. It can be sent to a worker."""

    def __init__(self, space: Space, goal: Goal, budget: float | None = None) -> None:
        self.space, self.goal, self.budget = space, goal, budget
        self._courses: dict[tuple[int, bool], list[Course]] = {}
        self._weights: dict[int, list[list[Weights]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"space": self.space, "goal": self.goal, "budget": self.budget, "_courses": {}, "_weights": {}}

    def courses(self, case: Case, *, by_design: bool = False) -> list[Course]:
        """One for each experiment, with tangents along the parameters or along the design variables."""
        key = (id(case.study), by_design)
        if key not in self._courses:
            if by_design:
                along = slice(0, len(self.space.variables))
                self._courses[key] = [Course(c.plan, along, moving_times=True) for c in self.courses(case)]
            else:
                self._courses[key] = courses_of(case.study, self.space.templates, self.space.variables)
        return self._courses[key]

    def weights(self, case: Case) -> list[list[Weights]]:
        """For each experiment and each of its measurements."""
        if id(case.study) not in self._weights:
            count = len(case.study.parameters)
            experiments = [course.plan.experiment for course in self.courses(case)]
            self._weights[id(case.study)] = [[Weights(m, count) for m in e.measurements] for e in experiments]
        return self._weights[id(case.study)]

    @cached_property
    def plans(self) -> list[Plan]:
        """Those of the first case, whose sample times are the same as in every other."""
        return [course.plan for course in self.courses(self.goal.cases[0])]

    @cached_property
    def has_detection_limits(self) -> bool:
        return any(
            np.isfinite(w.limits).any() for weights in self.weights(self.goal.cases[0]) for w in weights
        )

    def accuracy(self, tolerance: float, order: int | None = None, elements: int | None = None) -> Accuracy:
        return Accuracy.for_model(self.plans[0].dae, tolerance, order, elements)


def courses_of(study: Study, experiments: Sequence[Experiment], variables: Sequence = ()) -> list[Course]:
    return [study.course(study.plan(bind(study.model, experiment), variables)) for experiment in experiments]
