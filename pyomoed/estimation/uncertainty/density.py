"""The posterior density around a fit, in a form that can be sent to a worker."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.estimation.objective.objective import Target
from pyomoed.estimation.uncertainty.anchor import Anchor


@dataclass(eq=False)
class LogPosterior:
    """The logarithm of the posterior density, up to a constant.

    Its argument holds the solver's variables for the parameters that are `free`, then the logarithms of factors on the
    estimated standard deviations. A prior is a density of the parameter itself, so the logarithm of a parameter that
    has one brings a Jacobian.
    """

    anchor: Anchor
    target: Target

    def __post_init__(self) -> None:
        objective = self.anchor.objective
        self.free = objective.unknowns.lower < objective.unknowns.upper
        self._has_jacobian = objective.unknowns.logarithmic & objective.prior.is_given
        if objective.noise.follows_predictions and not objective.has_input_errors:
            self.target = replace(self.target, joint=True)

    def variables(self, points: np.ndarray) -> np.ndarray:
        """The solver's variables for all parameters, for one argument or for a row of each."""
        centre = self.anchor.objective.unknowns.to_solver(self.anchor.centre)
        x = np.tile(centre, (*points.shape[:-1], 1))
        x[..., self.free] = points[..., : self.free.sum()]
        return x

    def __call__(self, point: np.ndarray) -> float:
        """Every point starts from the mesh of the centre, so its value does not depend on those before it."""
        objective, unknowns = self.anchor.objective, self.anchor.objective.unknowns
        x, logs = self.variables(point), point[self.free.sum() :]
        values = unknowns.from_solver(x)
        outside = (x < unknowns.to_solver(unknowns.lower)) | (x > unknowns.to_solver(unknowns.upper))
        if outside.any() or (objective.constraints_at(values)[:, 0] > 0).any():
            return -math.inf
        self.anchor.reset()
        factors = np.zeros(len(self.target.scales))
        for rows, log in zip(objective.groups.values(), logs):
            factors[rows] = log
        try:
            local = objective.at(values, replace(self.target, scales=self.target.scales * np.exp(factors)))
        except SimulationError:
            return -math.inf
        return float(x[self._has_jacobian].sum() - factors[~self.target.censored].sum() - local.objective / 2)

    def of_rows(self, rows: np.ndarray) -> list[float]:
        return [self(x) for x in rows]
