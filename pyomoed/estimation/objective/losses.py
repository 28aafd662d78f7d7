"""The losses, which say how much a whitened residual r counts. Each loss is one class.

    squares    r^2
    huber      r^2 for |r| <= c, and c (2 |r| - c) beyond, with c = 1.345 (Huber 1964)
    absolute   |r|
    minimax    only the largest |r| counts

A censored value counts as the error model says, whatever the loss. The last two losses have corners. Their `terms` are
those of least squares, which gives the start for their exact solution.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from pyomoed.errors import ExperimentError, suggestion

HUBER_CORNER = 1.345  # in standard deviations
_HUBER_EFFICIENCY = 0.95  # that this corner keeps on normal errors
_SCALE_STEPS = 30  # each at least halves the error in the logarithm of the most likely scale
_CHANCE_OUTLIER = 0.005  # in each tail, for the largest of normal errors to be taken for an outlier
_CUT = 4.0  # standard deviations, beyond which normal errors add next to nothing to their mean size
_OVER_MEAN = math.sqrt(math.pi / 2)  # the standard deviation of a normal x over the mean of |x|
_NORMAL_MAD = 0.6744897501960817  # the median of |x| for a standard normal x
# A median this far below the largest residual means that most residuals are 0, and gives no scale.
_NO_MEDIAN = 1e-9


class Loss:
    """Least squares, which is maximum likelihood for normal errors."""

    name = "squares"
    smooth = True
    epigraph: str | None = None  # for a loss with corners: one bound for "each" residual, or one for "all"
    efficiency = 1.0  # of its estimate of the noise on normal errors, which scales the degrees of freedom

    def terms(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each residual's loss, half its slope, and half of a positive curvature."""
        return residuals**2, residuals, np.ones_like(residuals)

    def total(self, residuals: np.ndarray) -> float:
        """What the loss makes of all residuals, on the scale of minus twice a log-likelihood."""
        return float(self.terms(residuals)[0].sum())

    def scale(self, residuals: np.ndarray) -> float:
        """The size of the errors, for the weights of the search."""
        return math.sqrt(residuals @ residuals / len(residuals))

    def likeliest_factor(self, residuals: np.ndarray) -> float:
        """The further factor on the `scale` of these residuals that minimises `total` + 2 n log(scale)."""
        return 1.0

    def unbiased_scale(self, residuals: np.ndarray, fitted: float, scale: float) -> float:
        """The size of the errors for the statistics, where `fitted` parameters have drawn the residuals together."""
        return scale * math.sqrt(len(residuals) / (len(residuals) - fitted))

    def inflation(self, residuals: np.ndarray, fitted: float, estimated: bool) -> float:
        """The estimates' covariance relative to that of least squares. `estimated` says whether the noise was."""
        return 1.0

    def as_errors(self, residuals: np.ndarray, freedom: float) -> np.ndarray:
        """Errors to draw from, out of residuals that have these degrees of freedom."""
        return (residuals - residuals.mean()) * math.sqrt(len(residuals) / freedom)


def _by_median(residuals: np.ndarray) -> float:
    """The size of normal errors from the median residual, which outliers hardly move."""
    robust = float(np.median(np.abs(residuals))) / _NORMAL_MAD
    return robust if robust > _NO_MEDIAN * np.abs(residuals).max() else Loss().scale(residuals)


class Huber(Loss):
    """Quadratic for small residuals and linear for large ones, so that outliers count less."""

    name, efficiency = "huber", 0.7

    def terms(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        clipped = np.clip(residuals, -HUBER_CORNER, HUBER_CORNER)
        return (
            clipped * (2 * residuals - clipped),
            clipped,
            HUBER_CORNER / np.maximum(np.abs(residuals), HUBER_CORNER),
        )

    def scale(self, residuals: np.ndarray) -> float:
        return _by_median(residuals)

    def likeliest_factor(self, residuals: np.ndarray) -> float:
        factor = 1.0
        for _ in range(_SCALE_STEPS):
            factor *= math.sqrt(np.mean(self.terms(residuals / factor)[1] * residuals / factor)) or 1.0
        return factor

    def inflation(self, residuals: np.ndarray, fitted: float, estimated: bool) -> float:
        """Huber's (1981) formula with his correction for small samples. A known noise is trusted unless outliers show."""
        count = len(residuals)
        inside = max(np.mean(np.abs(residuals) <= HUBER_CORNER), 1 / count)
        squares = np.sum(self.terms(residuals)[1] ** 2) / max(count - fitted, 1)
        found = float((1 + fitted / count * (1 - inside) / inside) ** 2 * squares / inside**2)
        outliers = np.abs(residuals).max() > -ndtri(_CHANCE_OUTLIER / count)
        return max(found, 1e-3) if estimated else max(found * outliers, 1 / _HUBER_EFFICIENCY)

    def as_errors(self, residuals: np.ndarray, freedom: float) -> np.ndarray:
        return residuals * math.sqrt(len(residuals) / freedom)


class Absolute(Loss):
    """The sum of the absolute residuals."""

    name, smooth, epigraph, efficiency = "absolute", False, "each", 0.88

    def total(self, residuals: np.ndarray) -> float:
        return 2 * _OVER_MEAN * float(np.abs(residuals).sum())

    def scale(self, residuals: np.ndarray) -> float:
        return _OVER_MEAN * float(np.abs(residuals).mean())

    def unbiased_scale(self, residuals: np.ndarray, fitted: float, scale: float) -> float:
        """The fit makes one residual exactly 0 for each parameter, so these are left out. Outliers are cut back."""
        sizes = np.sort(np.abs(residuals))[min(round(fitted), len(residuals) - 1) :]
        return _OVER_MEAN * float(np.minimum(sizes, _CUT * _by_median(sizes)).mean())

    def inflation(self, residuals: np.ndarray, fitted: float, estimated: bool) -> float:
        return math.pi / 2  # as for the median of normal errors

    def as_errors(self, residuals: np.ndarray, freedom: float) -> np.ndarray:
        """Without the residuals that the fit made exactly 0."""
        return residuals[np.argsort(np.abs(residuals))[-max(round(freedom), 1) :]]


class Minimax(Loss):
    """The largest absolute residual. It has no formula for a covariance."""

    name, smooth, epigraph = "minimax", False, "all"

    def total(self, residuals: np.ndarray) -> float:
        return 2 * len(residuals) * math.log(np.abs(residuals).max() + 1e-300)

    def inflation(self, residuals: np.ndarray, fitted: float, estimated: bool) -> float:
        return math.inf


LOSSES = {loss.name: loss for loss in (Loss(), Huber(), Absolute(), Minimax())}


def loss_named(name: Any) -> Loss:
    if not isinstance(name, str) or name not in LOSSES:
        raise ExperimentError(f"There is no loss {name!r}. {suggestion(str(name), LOSSES)}")
    return LOSSES[name]
