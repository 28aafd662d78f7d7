"""The criterion that acts on variances and correlations (Kim 2019, equations 2.21 and 4.1 to 4.5).

With F the information matrix, V = inv(F), and C_ij = V_ij / sqrt(V_ii V_jj), its value is

    sum of a_i V_ii  +  sum over i < j of (b_ij C_ij**2 + stiffness * max(C_ij**2 - (MARGIN * c_ij)**2, 0)**2)

The weights a and b come from the strategy. The last term is a penalty that holds each |C_ij| under its ceiling c_ij.
The loss is log(value + _FLOOR). Its derivative by F is -V G V, where G is its derivative by V.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomoed.errors import ExperimentError
from pyomoed.information.criteria import AlgebraicForm, Criterion
from pyomoed.information.spectrum import Spectrum

_FLOOR = 1e-2  # keeps the logarithm finite where a correlation reaches 0
MARGIN = 0.98  # the penalty sets in at this share of a ceiling


def correlations(covariance: np.ndarray) -> np.ndarray:
    """The correlation matrix of a covariance matrix, or of each one in a stack."""
    errors = np.sqrt(np.einsum("...ii->...i", covariance))
    return covariance / errors[..., :, None] / errors[..., None, :]


def variance_weights(covariance: np.ndarray, targets: Any) -> np.ndarray:
    """max(1 - target / variance, 0): equation 4.1."""
    return np.maximum(1 - targets / np.diag(covariance), 0)


def correlation_weights(correlation: np.ndarray, target: float) -> np.ndarray:
    """max(1 - (target / correlation)**2, 0) above the diagonal: equation 4.2."""
    return np.triu(1 - target**2 / np.maximum(correlation**2, target**2), 1)


@dataclass(eq=False)
class Decorrelation(Criterion):
    """The weighted sum of variances and squared correlations, with a penalty on correlations near `ceilings`."""

    name: str
    meaning: str
    a: np.ndarray
    b: np.ndarray
    ceilings: np.ndarray
    stiffness: float = 0.0
    maximise = False

    def __post_init__(self) -> None:
        self._onset = np.where(np.triu(np.ones_like(self.b), 1) > 0, MARGIN * self.ceilings, np.inf) ** 2

    def _regular(self, spectrum: Spectrum) -> np.ndarray:
        squares = correlations(spectrum.inverse) ** 2
        pairs = self.b * squares + self.stiffness * np.maximum(squares - self._onset, 0) ** 2
        return np.einsum("...ii->...i", spectrum.inverse) @ self.a + pairs.sum(axis=(-2, -1))

    def loss_of(self, value: Any, size: int) -> Any:
        return np.log(value + _FLOOR)

    def value_of(self, loss: Any, size: int) -> Any:
        return math.e**loss - _FLOOR

    def smooth_loss(self, spectrum: Spectrum, sharpness: float) -> tuple[float, np.ndarray]:
        covariance, total = spectrum.inverse, float(self._regular(spectrum)) + _FLOOR
        variances, squares = np.diag(covariance), correlations(covariance) ** 2
        by_square = self.b + 2 * self.stiffness * np.maximum(squares - self._onset, 0)
        by_square = by_square + by_square.T
        by_covariance = by_square * covariance / np.outer(variances, variances)
        by_covariance += np.diag(self.a - (by_square * squares).sum(axis=1) / variances)
        return math.log(total), -covariance @ by_covariance @ covariance / total

    def algebraic_loss(self, form: AlgebraicForm) -> Any:
        raise ExperimentError(f"The {self.name} criterion has no simultaneous form. Use method='reduced'.")
