"""The curvature of a noisy curve, and its pulses (Dochain and Vanrolleghem 2001, section 3.4.2).

The curvature is that of a parabola fitted in a moving window (Savitzky and Golay 1964), at any times. It is significant
where it exceeds 1.96 times its standard error. A *pulse* is a stretch of significant curvature with one sign. An
inflection point lies between two pulses, and its *reliability* is the sum of their areas.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pyomoed.estimation.residuals import NORMAL_95


class Windows:
    """A derivative at the centre of a polynomial that is fitted to each window of values. One starts at every `stride`-th.

    The derivative has the given `order`, or else the polynomial's `degree`.
    """

    def __init__(
        self, times: np.ndarray, length: int, degree: int = 2, stride: int = 1, order: int | None = None
    ) -> None:
        self._length, self._stride, order = length, stride, order or degree
        self.times = own = self.of(times)
        self.centres, halves = own.mean(axis=1), np.ptp(own, axis=1) / 2
        shares = (own - self.centres[:, None]) / halves[:, None]
        basis, triangle = np.linalg.qr(np.polynomial.polynomial.polyvander(shares, degree))
        rows = np.linalg.inv(triangle)[:, order] * (math.factorial(order) / halves**order)[:, None]
        self.weights = np.einsum("wvk,wk->wv", basis, rows)

    def of(self, values: np.ndarray) -> np.ndarray:
        """A row for each window."""
        return sliding_window_view(values, self._length)[:: self._stride]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((self.weights * self.of(values)).sum(axis=1))

    def errors(self, deviations: np.ndarray) -> np.ndarray:
        """The derivatives' standard errors, if the values' errors are independent."""
        return np.asarray(np.linalg.norm(self.weights * self.of(deviations), axis=1))


class CurvaturePulse(NamedTuple):
    """The positions of its significant windows, its area with the sign, and its most standard errors from 0."""

    windows: np.ndarray
    area: float
    clarity: float


def pulses_of(
    centres: np.ndarray, curvature: np.ndarray, errors: np.ndarray, least: float = 0.0
) -> list[CurvaturePulse]:
    """The pulses in turn. A stretch counts only if it somewhere lies `least` standard errors from 0."""

    def split(windows: np.ndarray) -> list[np.ndarray]:
        return (
            np.split(windows, np.flatnonzero(np.diff(np.sign(curvature[windows]))) + 1)
            if len(windows)
            else []
        )

    with np.errstate(all="ignore"):
        ratios, widths = np.abs(curvature) / errors, np.gradient(centres) if len(centres) > 1 else np.ones(1)
    significant = np.flatnonzero(ratios > NORMAL_95)
    ends = np.flatnonzero((np.diff(significant) > 1) | (np.diff(np.sign(curvature[significant])) != 0)) + 1
    clear = [own for own in np.split(significant, ends) if len(own) and ratios[own].max() > least]
    return [
        CurvaturePulse(own, float(curvature[own] @ widths[own]), float(ratios[own].max()))
        for own in split(np.concatenate([significant[:0], *clear]))
    ]
