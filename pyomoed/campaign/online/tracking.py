"""Estimating again after each step of an on-line run.

These estimates only steer the inputs. A weak prior makes them defined from the first sample on, when there are fewer
values than parameters. The round's own fit, by `estimate`, has no such prior.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomoed.campaign.online.window import Probe
from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.collocation import Trajectory
from pyomoed.solvers.control import Deadline, Stopped

SPREAD = 1.5  # the weak prior's standard deviation, in natural logarithms
_MOST_EVALUATIONS = 25  # from one start; the next step goes on from where this one ends
_RESCUES = 20


class Belief:
    """What is known before the run: `values`, and the `information` of earlier experiments.

    It works in coordinates z that are 0 at `values`. For a positive parameter z is the logarithm of the ratio. It is
    a relative change where a lower bound allows the other sign, or the value is next to nothing beside the first
    `guess`.
    """

    def __init__(
        self,
        values: np.ndarray,
        guess: np.ndarray,
        information: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> None:
        self.values = values = np.clip(values, lower, upper)
        sizeable = np.abs(values) > 1e-3 * np.abs(guess)
        self._logarithmic = sizeable & (values > 0) & ~((lower < 0) & np.isfinite(lower))
        self._size = np.where(sizeable, np.abs(values), np.where(guess != 0, np.abs(guess), 1.0))
        self._bounds = lower, upper
        self.lower = np.where(self._logarithmic & (lower <= 0), -np.inf, self.inward(lower))
        self.upper = self.inward(upper)
        sizes, vectors = np.linalg.eigh(information * np.outer(self._size, self._size))
        self.root = np.sqrt(np.maximum(sizes, 0) + SPREAD**-2)[:, None] * vectors.T

    def inward(self, values: np.ndarray) -> np.ndarray:
        ratio = np.log(np.maximum(values / self._size, 1e-30))
        return np.where(self._logarithmic, ratio, (values - self.values) / self._size)

    def outward(self, z: np.ndarray) -> np.ndarray:
        values = np.where(
            self._logarithmic, self._size * np.exp(np.minimum(z, 70)), self.values + self._size * z
        )
        return np.clip(values, *self._bounds)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Of each parameter in its own z."""
        return np.where(self._logarithmic, self.outward(z), self._size)


class Tracked(NamedTuple):
    z: np.ndarray
    objective: float
    information: np.ndarray  # in z, of the belief and the data
    trajectory: Trajectory | None


class Tracker:
    """`solve` simulates the run so far at given parameter values. `data` is the frame of an `Observations`."""

    def __init__(
        self,
        belief: Belief,
        solve: Callable[[np.ndarray], Trajectory],
        data: pd.DataFrame | None,
        deadline: Deadline,
    ) -> None:
        self._belief, self._solve, self._deadline = belief, solve, deadline
        self._outputs: list[tuple[Any, ...]] = [
            (
                str(name),
                *(rows[key].to_numpy() for key in ("time", "value", "censored", "absolute", "relative")),
            )
            for name, rows in (() if data is None else data.groupby("output"))
        ]
        self._count = 0 if data is None else len(data)
        self.best: Tracked | None = None

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighted residuals and their slopes."""
        belief = self._belief
        trajectory = self._solve(belief.outward(z))
        probe = Probe(trajectory, [output[1] for output in self._outputs])
        residuals, slopes = [belief.root @ z], [belief.root]
        for name, times, values, censored, absolute, relative in self._outputs:
            jets = probe.jets([name], times)[0][:, :, 0]
            level = np.maximum(np.abs(values), 1e-2 * np.abs(values).max() or 1.0)
            weights = ~(censored & (jets[:, 0] < values)) / np.hypot(absolute, relative * level)
            residuals.append((jets[:, 0] - values) * weights)
            slopes.append(jets[:, 1:] * weights[:, None] * belief.slopes(z))
        vector, matrix = np.concatenate(residuals), np.vstack(slopes)
        if not max(np.abs(vector).max(), np.abs(matrix).max()) < 1e100:
            raise SimulationError("The residuals overflow.")
        if self.best is None or vector @ vector < self.best.objective:
            self.best = Tracked(z.copy(), float(vector @ vector), matrix.T @ matrix, trajectory)
        return vector, matrix

    def update(self, last: np.ndarray, random: np.random.Generator) -> Tracked | None:
        """From the last estimates. If they cannot be simulated or fit badly, also from other points."""
        with contextlib.suppress(Stopped):
            self._descend(last)
            if self.best is not None and self.best.objective > 3 * (self._count + len(last)):
                self._descend(self.best.z / 2 + random.normal(0, SPREAD / 3, len(last)))
            for _ in range(_RESCUES):
                if self.best is None:
                    self._descend(random.normal(0, SPREAD / 2, len(last)))
        return self.best

    def _descend(self, start: np.ndarray) -> None:
        from scipy.optimize import least_squares

        belief = self._belief
        start = np.clip(start, belief.lower, belief.upper)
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
            bounds=(belief.lower - start - 1e-9, belief.upper - start + 1e-9),
            ftol=1e-3,
            xtol=1e-4,
            max_nfev=_MOST_EVALUATIONS,
        )
