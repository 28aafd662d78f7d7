"""Weighting the sensitivities of a sample by its noise and detection limits, which gives its information.

An output y with the absolute noise a and the relative noise r has the standard deviation s = sqrt(a^2 + (r y)^2). It
is *detected*, w = 1, if it reaches its detection limit, and otherwise w = 0. With S the sensitivities of the outputs and
R the correlation matrix of their errors, the sample's information is G' G, where

    G = inv(L) diag(w / s) S,    L L' = I + (w w') * (R - I),

L is lower triangular and * multiplies entry by entry. An output that is not detected thus drops out of the correlation
too. For an optimiser the step in w is smoothed to 3 u^2 - 2 u^3, where u goes from 0 to 1 across the limit.
"""

from __future__ import annotations

import copy
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.experiment.binding import per_output
from pyomoed.experiment.measurements import Measurement, correlation_matrix
from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.implicit_function import ForwardPass, ImplicitFunction


def whitened(
    outputs: ca.SX, slopes: ca.SX, detected: ca.SX, noise: ca.SX, correlation: np.ndarray, guard: bool = True
) -> ca.SX:
    """Rows G with G'G = S' inv(covariance) S, for the outputs that are `detected` (1) and not the others (0).

    `noise` has the columns absolute and relative.
    """
    variance = noise[:, 0] ** 2 + (noise[:, 1] * outputs) ** 2
    # A sample without variance is either not seen or has no sensitivity; verification refuses the rest.
    factors = detected / ca.sqrt(ca.if_else(variance > 0, variance, 1) if guard else variance)
    rows = ca.mtimes(ca.diag(factors), slopes)
    off_diagonal = correlation - np.eye(len(correlation))
    if not off_diagonal.any():
        return rows
    remaining = ca.SX.eye(len(correlation)) + ca.mtimes(detected, detected.T) * ca.sparsify(
        ca.DM(off_diagonal)
    )
    return ca.solve(ca.chol(ca.densify(remaining)).T, rows)


@cache
def _function(parameters: int, count: int, correlation: Any) -> ImplicitFunction:
    jet = ca.SX.sym("jet", count, 1 + parameters)
    detected, noise = ca.SX.sym("seen", count), ca.SX.sym("noise", count, 2)
    rows = whitened(jet[:, 0], jet[:, 1:], detected, noise, correlation_matrix(correlation, [""] * count))
    inputs = ca.vertcat(ca.vec(jet), detected)
    no_directions = np.zeros((inputs.numel(), 0), dtype=bool)
    return ImplicitFunction(inputs, no_directions, ca.vec(rows.T), passive=ca.vec(noise))


class Weights:
    """The noise and detection limits of one measurement."""

    def __init__(self, measurement: Measurement, parameters: int) -> None:
        self.names, noises, limits = zip(*per_output(measurement))
        self.noise = np.array([[noise.absolute, noise.relative] for noise in noises])
        self.limits = np.array([-np.inf if limit is None else limit for limit in limits])
        self.has_limits = any(limit is not None for limit in limits)
        self.correlation = correlation_matrix(measurement.correlation, self.names)
        self._parameters, self._given = parameters, measurement.correlation

    @cached_property
    def _function(self) -> ImplicitFunction:
        return _function(self._parameters, len(self.names), self._given)

    def deviations(self, outputs: np.ndarray) -> np.ndarray:
        """The standard deviations of the errors at these values of the outputs."""
        return np.hypot(self.noise[:, 0], self.noise[:, 1] * outputs)

    def detected(self, outputs: np.ndarray, softness: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Whether each value reaches its detection limit, and the slope of that in the value.

        With `softness`, the step is spread over about that share of the limit.
        """
        if not (softness and self.has_limits):
            return (outputs >= self.limits).astype(float), np.zeros(outputs.shape)
        limited = np.isfinite(self.limits)
        limits = np.where(limited, self.limits, 0.0)
        width = softness * np.where(limits != 0, np.abs(limits), self.noise[:, 0] + 1e-300)
        depth = np.where(limited, np.clip((outputs - limits) / width + 0.5, 0, 1), 1.0)
        return depth**2 * (3 - 2 * depth), 6 * depth * (1 - depth) / width

    def run(self, jets: np.ndarray, detected: np.ndarray) -> ForwardPass:
        """Weight jets shaped (samples, 1 + parameters, outputs). `rows` and `pull_back` take the result."""
        inputs = np.concatenate([jets.reshape(len(jets), -1), detected], axis=1)[:, None]
        return self._function.run(inputs, repeated(self.noise.T.ravel(), len(jets)))

    def rows(self, weighted: ForwardPass) -> np.ndarray:
        """The rows G of each sample, shaped (samples, outputs, parameters)."""
        return weighted.output.reshape(len(weighted.output), len(self.names), self._parameters)

    def pull_back(self, weighted: ForwardPass, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the adjoint of the rows to those of the jets and of `detected`."""
        adjoint, count = weighted.pull_back(seeds.reshape(weighted.output.shape))[:, 0], len(self.names)
        return adjoint[:, :-count].reshape(len(adjoint), -1, count), adjoint[:, -count:]

    def with_parameters(self, count: int) -> Weights:
        """The same noise, for jets with another number of directions."""
        other = copy.copy(self)
        other._parameters = count
        return other

    def __getstate__(self) -> dict:
        return {key: value for key, value in self.__dict__.items() if key != "_function"}
