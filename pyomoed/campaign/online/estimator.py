"""New parameter estimates after each step of an on-line run (Kim 2019, section 3.2.3).

In the coordinates z of `ScaledPrior`, a trust-region least-squares solver minimises

    z' (F + I / PRIOR_DEVIATION**2) z  +  sum of ((prediction - value) / sd)**2

F is the information of earlier experiments, and sd the standard deviation of the noise at the measured value. A value
below its detection limit counts only while the prediction is above that limit.

These estimates serve only to choose the inputs. The weak prior, the term with I, makes them defined from the first
sample on, when there are fewer values than parameters. The round's own fit, by `estimate`, has no such prior.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomoed.campaign.journal.records import OnlinePlan
from pyomoed.campaign.online.window import OVERFLOW, OutputReader
from pyomoed.errors import SimulationError
from pyomoed.experiment.error_model import ErrorModel
from pyomoed.simulation.collocation.trajectory import Trajectory
from pyomoed.solvers.control import Deadline, Stopped

PRIOR_DEVIATION = 1.5  # the weak prior's standard deviation, in natural logarithms
_MOST_EVALUATIONS = 25  # from one start; the next step goes on from where this one ends
_RANDOM_STARTS = 20  # at most, while no point could be simulated
_FTOL, _XTOL = 1e-3, 1e-4  # of the least-squares solver; loose, since the estimates only guide the inputs
# A good fit has an objective of about 1 for each residual, so this much calls for a second start.
_POOR_FIT = 3
# A value under this share of its first guess may be on its way to 0, and gets no logarithm.
_NEGLIGIBLE = 1e-3
_LOWEST_LEVEL = 1e-2  # of an output's largest value; relative noise would give a value near 0 all the weight


class ScaledPrior:
    """What is known before the run: the `values`, and the plan's information from earlier experiments.

    It works in coordinates z that are 0 at `values`. For a positive parameter, z is the logarithm of its ratio to
    that value. It is a relative change instead where a lower bound allows the other sign, or where the value is
    negligible beside the first guess. The matrix `root` gives the prior's residuals as `root @ z`.
    """

    def __init__(self, values: np.ndarray, plan: OnlinePlan) -> None:
        guess = np.abs(plan.guess)
        lower, upper = self._bounds = np.array(plan.bounds).T
        self.values = values = np.clip(values, lower, upper)
        sizeable = np.abs(values) > _NEGLIGIBLE * guess
        self._logarithmic = sizeable & (values > 0) & ~((lower < 0) & np.isfinite(lower))
        self._size = np.where(sizeable, np.abs(values), np.where(guess != 0, guess, 1.0))
        self.lower = np.where(self._logarithmic & (lower <= 0), -np.inf, self.to_scaled(lower))
        self.upper = self.to_scaled(upper)
        sizes, vectors = np.linalg.eigh(plan.information.to_numpy() * np.outer(self._size, self._size))
        self.root = np.sqrt(np.maximum(sizes, 0) + PRIOR_DEVIATION**-2)[:, None] * vectors.T

    def to_scaled(self, values: np.ndarray) -> np.ndarray:
        ratio = np.log(np.maximum(values / self._size, 1e-30))
        return np.where(self._logarithmic, ratio, (values - self.values) / self._size)

    def from_scaled(self, z: np.ndarray) -> np.ndarray:
        positive = self._size * np.exp(np.minimum(z, 70))
        values = np.where(self._logarithmic, positive, self.values + self._size * z)
        return np.clip(values, *self._bounds)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its own z."""
        return np.where(self._logarithmic, self.from_scaled(z), self._size)


class RunningEstimate(NamedTuple):
    """The estimates during a run, with the simulation of the run so far at those values."""

    z: np.ndarray
    objective: float
    information: np.ndarray  # in z, of the prior and the data
    trajectory: Trajectory | None


class OnlineEstimator:
    """Fits the run so far, and keeps the `best` point that it has evaluated.

    `solve` simulates the run at given parameter values. `data` is the frame of an `Observations`.
    """

    def __init__(
        self,
        prior: ScaledPrior,
        solve: Callable[[np.ndarray], Trajectory],
        data: pd.DataFrame | None,
        deadline: Deadline,
    ) -> None:
        self._prior, self._solve, self._deadline = prior, solve, deadline
        keys = ("time", "value", "censored", "absolute", "relative", "logarithmic", "limit")
        groups = () if data is None else data.groupby("output")
        self._outputs = {str(name): [rows[key].to_numpy() for key in keys] for name, rows in groups}
        self._count = 0 if data is None else len(data)
        self.best: RunningEstimate | None = None

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals of the prior and the data, and their derivatives by z."""
        prior = self._prior
        trajectory = self._solve(prior.from_scaled(z))
        outputs = OutputReader(trajectory, [times for times, *_ in self._outputs.values()])
        residuals, slopes = [prior.root @ z], [prior.root]
        for name, (times, values, censored, *noise) in self._outputs.items():
            jets = outputs.jets([name], times)[0][:, :, 0]
            level = np.maximum(np.abs(values), _LOWEST_LEVEL * np.abs(values).max() or 1.0)
            weights = ~(censored & (jets[:, 0] < values)) / ErrorModel(*noise).spread(level)
            residuals.append((jets[:, 0] - values) * weights)
            slopes.append(jets[:, 1:] * weights[:, None] * prior.slopes(z))
        vector, matrix = np.concatenate(residuals), np.vstack(slopes)
        if not max(np.abs(vector).max(), np.abs(matrix).max()) < OVERFLOW:
            raise SimulationError("The residuals overflow.")
        if self.best is None or vector @ vector < self.best.objective:
            self.best = RunningEstimate(z.copy(), float(vector @ vector), matrix.T @ matrix, trajectory)
        return vector, matrix

    def update(self, last: np.ndarray, random: np.random.Generator) -> RunningEstimate | None:
        """Fit from the last estimates. If they cannot be simulated or fit badly, also start from other points."""
        with contextlib.suppress(Stopped):
            self._descend(last)
            if self.best is not None and self.best.objective > _POOR_FIT * (self._count + len(last)):
                self._descend(self.best.z / 2 + random.normal(0, PRIOR_DEVIATION / 3, len(last)))
            for _ in range(_RANDOM_STARTS):
                if self.best is None:
                    self._descend(random.normal(0, PRIOR_DEVIATION / 2, len(last)))
        return self.best

    def _descend(self, start: np.ndarray) -> None:
        from scipy.optimize import least_squares

        prior = self._prior
        start = np.clip(start, prior.lower, prior.upper)
        self._deadline.check()
        try:
            first, slopes = self.evaluate(start)
        except SimulationError:
            return

        def residuals(step: np.ndarray) -> np.ndarray:
            nonlocal slopes
            if not step.any():
                return first
            self._deadline.check()
            try:
                vector, slopes = self.evaluate(start + step)
            except SimulationError:
                return np.full_like(first, np.nan)  # the trust region shrinks
            return vector

        # From a step of 0 the first trust region has radius 1: a factor of e.
        least_squares(
            residuals,
            np.zeros_like(start),
            lambda _: slopes,
            bounds=(prior.lower - start - 1e-9, prior.upper - start + 1e-9),
            ftol=_FTOL,
            xtol=_XTOL,
            max_nfev=_MOST_EVALUATIONS,
        )
