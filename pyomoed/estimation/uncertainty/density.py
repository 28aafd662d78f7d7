"""The posterior density around a fit, in a form that can be sent to a worker."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.estimation.objective.objective import FitObjective, Target


@dataclass(eq=False)
class LogPosterior:
    """The logarithm of the posterior density, up to a constant.

    Its argument holds the solver's variables, then the logarithms of factors on the estimated standard deviations.
    """

    objective: FitObjective
    target: Target
    centre: np.ndarray
    _anchors: list | None = None  # the predictors, with their meshes at the centre

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_anchors": None}

    def __call__(self, point: np.ndarray) -> float:
        """Every point starts from the mesh of the centre, so its value does not depend on those before it."""
        objective, unknowns = self.objective, self.objective.unknowns
        x, logs = point[: len(self.centre)], point[len(self.centre) :]
        values = np.where(unknowns.logarithmic, unknowns.from_solver(x), x)
        outside = (x < unknowns.to_solver(unknowns.lower)) | (x > unknowns.to_solver(unknowns.upper))
        if outside.any() or (objective.constraints_at(values)[:, 0] > 0).any():
            return -math.inf
        if not self._anchors:
            objective.restart()
            objective.predict(self.centre)
            self._anchors = objective.predictors
        objective.predictors = [predictor.copied() for predictor in self._anchors]
        scales = self.target.scales.copy()
        for rows, log in zip(objective.groups.values(), logs):
            scales[rows] *= math.exp(log)
        try:
            return objective.log_density(values, self.target, scales)
        except SimulationError:
            return -math.inf

    def of_rows(self, rows: np.ndarray) -> list[float]:
        return [self(x) for x in rows]
