"""The information of one batch whose parameters differ from the typical ones, by linearisation.

Let S and Z hold the whitened sensitivities to the typical values and to the effects, and let the diagonal matrix Q
hold the effects' variances. To first order, the whitened values then have the covariance V = I + Z Q Z'. With M = Z'Z,
K = inv(inv(Q) + M) and H = I - M K, the information is (Mentre, Mallet and Baccar 1997)

    typical values                       S' inv(V) S = S'S - S'Z K Z'S
    variances of the effects j and k     (H M)_jk^2 / 2
    those of effect j and of the part a  (H M_a H')_jj / 2
    those of the parts a and b           (sum(g_a g_b) - 2 trace(K M_ab) + trace(K M_a K M_b)) / 2

Here g_a is the slope of the logarithm of each value's noise variance by the square of a part of the noise, and M_a and
M_ab are M with the weights g_a and g_a g_b. Between the typical values and the variances there are no terms.

All of this is a function of one Gram matrix, the batch's *sums*. Its columns are S, Z, each g_a Z, and each g_a.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomoed.errors import ExperimentError, SimulationError
from pyomoed.experiment.binding import per_output
from pyomoed.experiment.error_model import variance_slopes
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.noise import PARTS, quantities_in
from pyomoed.experiment.variation import effect_name, squared
from pyomoed.information.spectrum import Spectrum
from pyomoed.information.sums import Rows
from pyomoed.information.weights import Weights
from pyomoed.simulation.batch_function import BatchFunction, repeated
from pyomoed.simulation.parameterised_model import ParameterisedModel

# If variation leaves a smaller share of a parameter's information, the rest is rounding error.
_CANCELLED = 1e-12


class _NoisePart(NamedTuple):
    output: str
    kind: str  # one of PARTS
    size: float


def _noise_parts(experiments: Sequence[Experiment]) -> list[_NoisePart]:
    """The parts of each output's noise in these bound experiments. A noise that is an expression counts as known."""
    found: dict[str, list[_NoisePart]] = {}
    for item in (item for experiment in experiments for item in experiment.measurements):
        for name, noise, _ in per_output(item):
            sizes: Any = () if quantities_in(noise) else noise.parts
            own = [_NoisePart(name, kind, size) for kind, size in zip(PARTS, sizes) if size]
            if found.setdefault(name, own) != own:
                raise ExperimentError(
                    f"variances=True needs one noise for {name}, but the measurements state several."
                )
            if item.correlation is not None or (noise.correlation_time and len(own) > 1):
                raise ExperimentError(
                    f"variances=True cannot allow for the correlation in the noise of {name}. It takes outputs that "
                    "are independent of each other, and a noise of one part where that has a correlation_time."
                )
    return [part for parts in found.values() for part in parts]


@cache
def _functions(typical: int, effects: int, parts: int | None) -> tuple[BatchFunction, BatchFunction]:
    """The information from the sums and the variation, and its adjoint. `parts` is None without the variances."""
    first, count = typical + effects, parts or 0
    width = first + count * (effects + 1)
    given, variation = ca.SX.sym("sums", width, width), ca.SX.sym("variation", effects)
    sums, own, root = (given + given.T) / 2, slice(typical, first), ca.diag(variation)
    gram, across = sums[own, own], sums[own, :typical]
    half = ca.solve(ca.chol(ca.densify(ca.SX.eye(effects) + root @ gram @ root)).T, root) if effects else root
    blocks = [sums[:typical, :typical] - (half @ across).T @ (half @ across)]
    if parts is not None:
        posterior = half.T @ half
        left = ca.SX.eye(effects) - gram @ posterior
        columns = [slice(first + a * effects, first + (a + 1) * effects) for a in range(count)]
        block = ca.SX.zeros(effects + count, effects + count)
        block[:effects, :effects] = (left @ gram) ** 2
        for a, one in enumerate(columns):
            for j in range(effects):
                block[j, effects + a] = block[effects + a, j] = left[j, :] @ sums[own, one] @ left[j, :].T
            for b, other in enumerate(columns):
                shared = ca.trace(
                    posterior @ (sums[own, one] @ posterior @ sums[own, other] - 2 * sums[one, other])
                )
                block[effects + a, effects + b] = sums[width - count + a, width - count + b] + shared
        blocks.append((block + block.T) / 4)
    found = ca.vec(ca.densify(ca.diagcat(*blocks)))
    seeds = ca.SX.sym("seed", found.numel())
    back = ca.densify(ca.gradient(ca.dot(seeds, found), ca.vec(given)))
    inputs = [ca.vec(given), variation]
    return (
        BatchFunction(ca.Function("batch", inputs, [found])),
        BatchFunction(ca.Function("batch_adjoint", [*inputs, seeds], [back])),
    )


class BatchInformation:
    """How the samples of a batch give its information on `names`: the parameters, and then any `variances`.

    `experiments` are bound, and are needed for the variances of their noise. The sums have `width` columns.
    """

    def __init__(
        self,
        parameterised: ParameterisedModel,
        experiments: Sequence[Experiment] = (),
        variances: bool = False,
    ) -> None:
        variation, self._typical = parameterised.variation, len(parameterised.parameters)
        self._variation = np.array(list(variation.values()), dtype=float)
        self._parts = _noise_parts(list(map(parameterised.with_noise, experiments))) if variances else []
        sizes = {effect_name(name): size for name, size in variation.items() if variances}
        sizes |= {f"{part.kind}({part.output})": part.size for part in self._parts}
        self.variances = {squared(name): size**2 for name, size in sizes.items()}
        self.names = [*parameterised.parameters, *self.variances]
        self._form = self._typical, len(variation), len(self._parts) if variances else None
        self.width = self._typical + len(variation) + len(self._parts) * (len(variation) + 1)
        self.is_linear = self.width == self._typical  # whether the sums are the information itself
        self.holds_slopes = not self.variances  # whether the rows are the weighted sensitivities alone

    def as_read(self, experiment: Experiment) -> Experiment:
        """An experiment with the measurements whose rows count."""
        return experiment

    def rows(
        self, weights: Weights, jets: np.ndarray, detected: np.ndarray, slopes: Any = 0.0, blocks: int = 1
    ) -> Rows:
        """The rows of one measurement. The arrays hold the samples of one scenario after another.

        `slopes` is the derivative of `detected` by the output.
        """
        plain, through = weights.rows(jets, detected)
        (samples, outputs, first), count = plain.shape, len(self._parts)
        rows, effects = plain, plain[:, :, None, self._typical :]
        if count:
            shares, bends = self._shares(weights, jets[:, 0])
            weighted = (shares[..., None] * effects).reshape(samples, outputs, -1)
            rows = np.concatenate([plain, weighted, shares * detected[..., None]], axis=2)

        def pull_back(seeds: np.ndarray, of_detected: Any) -> list[np.ndarray]:
            seeds, of_value = seeds.reshape(rows.shape), 0.0
            of_detected = np.reshape(of_detected, detected.shape) if np.ndim(of_detected) else of_detected
            if count:
                counted, weighted = seeds[:, :, -count:], seeds[:, :, first:-count].reshape(*shares.shape, -1)
                of_value = (((weighted * effects).sum(axis=3) + counted * detected[..., None]) * bends).sum(
                    axis=2
                )
                of_detected = of_detected + (counted * shares).sum(axis=2)
                seeds = seeds[:, :, :first].copy()
                seeds[:, :, self._typical :] += (weighted * shares[..., None]).sum(axis=2)
            found, of_seen = through(seeds)
            found[:, 0] += (of_seen + of_detected) * slopes + of_value
            return list(found.reshape(blocks, -1, *found.shape[1:]))

        shape = blocks, samples // blocks, outputs
        return Rows(weights, rows.reshape(*shape, self.width), detected.reshape(shape), pull_back, count)

    def _shares(self, weights: Weights, outputs: np.ndarray) -> np.ndarray:
        """g, and its slope by the output, each shaped (samples, outputs, parts)."""
        found = np.zeros((2, *outputs.shape, len(self._parts)))
        for a, part in enumerate(self._parts):
            for o in (o for o, name in enumerate(weights.outputs) if name == part.output):
                found[:, :, o, a] = variance_slopes(weights.noise[o, 0], weights.noise[o, 1], outputs[:, o])[
                    :, int(part.kind != "absolute")
                ]
        return found

    def _evaluated(self, which: int, sums: np.ndarray, *seeds: np.ndarray) -> np.ndarray:
        rows = sums.reshape(-1, self.width**2)
        given = rows, repeated(self._variation, len(rows)), *(own.reshape(len(rows), -1) for own in seeds)
        return _functions(*self._form)[which](len(rows), *given)[0].reshape(*sums.shape[:-1], -1)

    def pooled(self, sums: np.ndarray) -> np.ndarray:
        """The information from the sums. The last axis holds the flattened matrices of one or more scenarios."""
        return sums if self.is_linear else self._evaluated(0, sums)

    def pull_back(self, sums: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """From the adjoint of `pooled` to that of the sums."""
        return adjoint if self.is_linear else self._evaluated(1, sums, adjoint)

    def exact(self, sums: np.ndarray) -> np.ndarray:
        """As `pooled`, for a result that is reported.

        The subtraction leaves rounding errors, which must not pass for information on what the samples leave open.
        """
        if self.is_linear or not np.isfinite(sums).all():
            return self.pooled(sums)
        size, count = len(self.names), self._typical
        found = self.pooled(sums).reshape(-1, size, size)
        before, typical = (
            sums.reshape(-1, self.width, self.width)[:, :count, :count],
            found[:, :count, :count],
        )
        spectrum = Spectrum(before)
        if (lost := np.einsum("...ii->...i", typical) < _CANCELLED * spectrum.diagonal).any():
            raise SimulationError(
                "The noise is so small beside the variation between batches that the information on "
                f"{self.names[int(np.argmax(lost.any(axis=0)))]} is lost in rounding error. State a larger noise."
            )
        if spectrum.singular.any():
            kept = spectrum.projector
            typical[:] = kept.swapaxes(1, 2) @ typical @ kept
        return found.ravel()
