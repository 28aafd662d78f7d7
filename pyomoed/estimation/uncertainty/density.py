"""The posterior density around a fit, in a form that can be sent to a worker."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.estimation.objective.objective import Target
from pyomoed.estimation.uncertainty.anchor import Anchor


@dataclass(eq=False)
class LogPosterior:
    """The logarithm of the posterior density, up to a constant.

    Its argument holds the solver's variables, then the logarithms of factors on the estimated standard deviations.
    """

    anchor: Anchor
    target: Target

    def __call__(self, point: np.ndarray) -> float:
        """Every point starts from the mesh of the centre, so its value does not depend on those before it."""
        objective, unknowns = self.anchor.objective, self.anchor.objective.unknowns
        x, logs = np.split(point, [len(self.anchor.centre)])
        values = np.where(unknowns.logarithmic, unknowns.from_solver(x), x)
        outside = (x < unknowns.to_solver(unknowns.lower)) | (x > unknowns.to_solver(unknowns.upper))
        if outside.any() or (objective.constraints_at(values)[:, 0] > 0).any():
            return -math.inf
        self.anchor.reset()
        scales = self.target.scales.copy()
        for rows, log in zip(objective.groups.values(), logs):
            scales[rows] *= math.exp(log)
        try:
            return objective.log_density(values, self.target, scales)
        except SimulationError:
            return -math.inf

    def of_rows(self, rows: np.ndarray) -> list[float]:
        return [self(x) for x in rows]
