"""Weighting the sensitivities of a sample by its noise and detection limits, which gives its information.

An output y has the standard deviation s that the error model gives it, which for log-normal noise is its `log` times y.
It is *detected*, w = 1, if it reaches its detection limit, and otherwise w = 0. With S the sensitivities of the outputs and
R the correlation matrix of their errors, the sample's information is G' G, where

    G = inv(L) diag(w / s) S,    L L' = I + (w w') * (R - I),

L is lower triangular and * multiplies entry by entry. An output that is not detected thus drops out of the correlation
too. For an optimiser the step in w is smoothed to 3 u^2 - 2 u^3, where u goes from 0 to 1 across the limit.

A quantity that only the noise depends on is read with the outputs, as one more that is never detected.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomoed.experiment.binding import per_output, quantities_read, series_of
from pyomoed.experiment.error_model import errors_of, variance
from pyomoed.experiment.measurements import Measurement
from pyomoed.experiment.noise import correlation_matrix
from pyomoed.experiment.terms import Term, computed
from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.implicit_function import ImplicitFunction

# the adjoint of the rows -> those of the jets and of `detected`
PullBack = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Form(NamedTuple):
    """What measurements must have in common to share one function. The numbers in their noise may differ."""

    size: int  # of the quantities that are read
    measured: int
    correlation: Any
    names: tuple[str, ...]  # of those quantities, if there are formulas
    formulas: tuple[tuple[int, int, Term], ...]  # each with its row and column in the table of the noise


def _whitened(form: _Form, jet: ca.SX, detected: ca.SX, noise: ca.SX, guard: bool = True) -> ca.SX:
    """Rows G with G'G = S' inv(covariance) S, for the outputs that are `detected` (1) and not the others (0).

    `noise` has the columns absolute and relative.
    """
    outputs, slopes, noise = jet[:, 0], jet[:, 1:], ca.SX(noise)
    for row, column, formula in form.formulas:
        noise[row, column] = computed(formula, float, dict(zip(form.names, ca.vertsplit(outputs))))
    correlation = np.eye(form.size)
    correlation[: form.measured, : form.measured] = correlation_matrix(form.correlation, [""] * form.measured)
    variances = variance(noise[:, 0], noise[:, 1], outputs)
    # A sample without variance is either not seen or has no sensitivity; verification refuses the rest.
    factors = detected / ca.sqrt(ca.if_else(variances > 0, variances, 1) if guard else variances)
    rows = ca.mtimes(ca.diag(factors), slopes)
    off_diagonal = correlation - np.eye(len(correlation))
    if not off_diagonal.any():
        return rows
    remaining = ca.SX.eye(len(correlation)) + ca.mtimes(detected, detected.T) * ca.sparsify(
        ca.DM(off_diagonal)
    )
    return ca.solve(ca.chol(ca.densify(remaining)).T, rows)


@cache
def _function(parameters: int, form: _Form) -> ImplicitFunction:
    count = form.size
    jet = ca.SX.sym("jet", count, 1 + parameters)
    detected, noise = ca.SX.sym("seen", count), ca.SX.sym("noise", count, 2)
    rows = _whitened(form, jet, detected, noise)
    inputs = ca.vertcat(ca.vec(jet), detected)
    no_directions = np.zeros((inputs.numel(), 0), dtype=bool)
    return ImplicitFunction(inputs, no_directions, ca.vec(rows.T), passive=ca.vec(noise))


class Weights:
    """The noise and detection limits of one measurement, for the quantities `names`. The first are its `outputs`.

    `noise` has the absolute and the relative part of each, with 0 for a part that is an expression. With
    `of_logarithms`, the slopes of the quantities that are `logarithmic` are given as those of their logarithms. `series`
    is None for each one whose errors do not drift.
    """

    def __init__(self, measurement: Measurement, parameters: int, *, of_logarithms: bool = False) -> None:
        self.outputs, noises, limits = zip(*per_output(measurement))
        self.names = quantities_read(measurement)
        extra = len(self.names) - len(self.outputs)
        self.series = series_of(measurement) + [None] * extra
        self.drifts = any(self.series)
        self.logarithmic = np.array([bool(noise.log) for noise in noises] + [False] * extra)
        parts = [
            (noise.log, 0.0) if noise.log and of_logarithms else (noise.absolute, noise.log or noise.relative)
            for noise in noises
        ] + [(1.0, 0.0)] * extra
        self.noise = np.array([[0.0 if isinstance(part, Term) else part for part in row] for row in parts])
        self.limits = np.array([-np.inf if limit is None else limit for limit in limits] + [np.inf] * extra)
        self.has_limits = any(limit is not None for limit in limits)
        formulas = tuple(
            (i, j, part)
            for i, row in enumerate(parts)
            for j, part in enumerate(row)
            if isinstance(part, Term)
        )
        names = self.names if formulas else ()
        self._form = _Form(len(self.names), len(self.outputs), measurement.correlation, names, formulas)
        self._parameters, self.measurement = parameters, measurement
        # The usual noise is constant and independent, and weighting by it is a division.
        is_plain = not (formulas or self.noise[:, 1].any()) and measurement.correlation is None
        self._factors = 1 / self.noise[:, 0] if is_plain and self.noise[:, 0].all() else None
        # The inverse variances, if they are all that a sample's information needs.
        self.precisions = (
            None if self._factors is None or self.has_limits or self.drifts else self._factors**2
        )

    @cached_property
    def _function(self) -> ImplicitFunction:
        return _function(self._parameters, self._form)

    def symbolic_rows(self, jet: ca.SX, detected: ca.SX) -> ca.SX:
        """The rows G of one sample, for a jet with a row for each of `names`. The variances must not be 0."""
        return _whitened(self._form, jet, detected, ca.DM(self.noise), guard=False)

    def deviations(self, readings: np.ndarray, at: float | None = None) -> np.ndarray:
        """The errors' standard deviations, in the outputs' units, or what they would be if the outputs were `at`."""
        rows, count = np.atleast_2d(readings), len(self.outputs)
        true = rows[:, :count].ravel()
        found = np.ones(rows.shape)
        errors = errors_of(self.measurement, rows)
        found[:, :count] = errors.spread(true if at is None else np.full_like(true, at)).reshape(-1, count)
        return found.reshape(readings.shape)

    def detected(self, outputs: np.ndarray, softness: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Whether each value reaches its detection limit, and the slope of that in the value.

        With `softness`, the step is spread over about that share of the limit.
        """
        if not (softness and self.has_limits):
            return (outputs >= self.limits).astype(float), np.zeros(outputs.shape)
        limited = np.isfinite(self.limits)
        limits = np.where(limited, self.limits, 0.0)
        width = softness * np.where(limits != 0, np.abs(limits), self.noise[:, 0] + 1e-300)
        depth = np.where(limited, np.clip((outputs - limits) / width + 0.5, 0, 1), self.limits < 0)
        return depth**2 * (3 - 2 * depth), 6 * depth * (1 - depth) / width

    def rows(self, jets: np.ndarray, detected: np.ndarray) -> tuple[np.ndarray, PullBack]:
        """The rows G of each sample, shaped (samples, outputs, parameters), and the function for their gradient.

        `jets` is shaped (samples, 1 + parameters, outputs).
        """
        count, slopes, factors = len(self.names), jets[:, 1:], self._factors
        if factors is not None:
            scales = (detected * factors)[:, None]

            def divided(seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                adjoint, turned = np.zeros(jets.shape), seeds.reshape(len(jets), count, -1).transpose(0, 2, 1)
                adjoint[:, 1:] = turned * scales
                return adjoint, (turned * slopes).sum(axis=1) * factors

            return (slopes * scales).transpose(0, 2, 1), divided
        inputs = np.concatenate([jets.reshape(len(jets), -1), detected], axis=1)[:, None]
        weighted = self._function.run(inputs, repeated(self.noise.T.ravel(), len(jets)))

        def pull_back(seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            adjoint = weighted.pull_back(seeds.reshape(weighted.output.shape))[:, 0]
            return adjoint[:, :-count].reshape(len(adjoint), -1, count), adjoint[:, -count:]

        return weighted.output.reshape(len(jets), count, self._parameters), pull_back

    def for_differences(self, count: int) -> Weights:
        """The same noise for `count` directions that are on the scale of the errors, which may be the logarithm."""
        return Weights(self.measurement, count, of_logarithms=True)

    def __getstate__(self) -> dict:
        return {key: value for key, value in self.__dict__.items() if key != "_function"}
