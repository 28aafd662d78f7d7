"""The losses, which say how much a whitened residual r counts. Each loss is one class.

    squares    r^2
    huber      r^2 for |r| <= c, and c (2 |r| - c) beyond, with c = 1.345 (Huber 1964)
    absolute   |r|
    minimax    only the largest |r| counts

A value known only to lie below its limit counts -2 log Phi(-r), where r is measured from the limit and Phi is the
normal distribution function (Tobin 1958). The last two losses have corners. Their `terms` are those of least squares,
which gives the start for their exact solution.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from pyomoed.errors import ExperimentError, suggestion

HUBER_CORNER = 1.345  # in standard deviations; it keeps 95 % efficiency on normal errors
_NORMAL_MAD = 0.6744897501960817  # the median of |x| for a standard normal x
_NO_MEDIAN = (
    1e-9  # a median this far below the largest residual means that most residuals are 0, and gives no scale
)


class Loss:
    """Least squares, which is maximum likelihood for normal errors."""

    name = "squares"
    smooth = True
    epigraph: str | None = None  # for a loss with corners: one bound for "each" residual, or one for "all"

    def terms(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each residual's loss, half its slope, and half of a positive curvature."""
        return residuals**2, residuals, np.ones_like(residuals)

    def scale(self, residuals: np.ndarray, freedom: float) -> float:
        """The size of the errors. `freedom` is their number, less their share of the parameters."""
        return math.sqrt(residuals @ residuals / freedom)

    def inflation(self, residuals: np.ndarray) -> float:
        """The estimates' covariance relative to that of least squares."""
        return 1.0


class _Robust(Loss):
    """A loss that takes the size of the errors from the median residual, which outliers hardly move."""

    def scale(self, residuals: np.ndarray, freedom: float) -> float:
        robust = float(np.median(np.abs(residuals))) / _NORMAL_MAD * math.sqrt(len(residuals) / freedom)
        return robust if robust > _NO_MEDIAN * np.abs(residuals).max() else super().scale(residuals, freedom)


class Huber(_Robust):
    """Quadratic for small residuals and linear for large ones, so that outliers count less."""

    name = "huber"

    def terms(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        clipped = np.clip(residuals, -HUBER_CORNER, HUBER_CORNER)
        return (
            clipped * (2 * residuals - clipped),
            clipped,
            HUBER_CORNER / np.maximum(np.abs(residuals), HUBER_CORNER),
        )

    def inflation(self, residuals: np.ndarray) -> float:
        inside = max(np.mean(np.abs(residuals) <= HUBER_CORNER), 1 / len(residuals))
        return float(max(np.mean(self.terms(residuals)[1] ** 2) / inside**2, 1.0))


class Absolute(_Robust):
    """The sum of the absolute residuals."""

    name, smooth, epigraph = "absolute", False, "each"

    def inflation(self, residuals: np.ndarray) -> float:
        return math.pi / 2  # as for the median of normal errors


class Minimax(Loss):
    """The largest absolute residual. It has no formula for a covariance."""

    name, smooth, epigraph = "minimax", False, "all"

    def inflation(self, residuals: np.ndarray) -> float:
        return math.inf


LOSSES = {loss.name: loss for loss in (Loss(), Huber(), Absolute(), Minimax())}


def loss_named(name: Any) -> Loss:
    if not isinstance(name, str) or name not in LOSSES:
        raise ExperimentError(f"There is no loss {name!r}. {suggestion(str(name), LOSSES)}")
    return LOSSES[name]


def censored_terms(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `Loss.terms`, for censored values. `excess` is the whitened prediction minus the whitened limit."""
    log_probability = log_ndtr(-excess)
    hazard = np.exp(-(excess**2) / 2 - log_probability) / math.sqrt(2 * math.pi)
    far = excess > 1e3  # there the formulas cancel to noise, so their limits take over
    curvature = np.clip(hazard * (hazard - excess), 1e-200, 1.0)
    return -2 * log_probability, np.where(far, excess, hazard), np.where(far, 1.0, curvature)
