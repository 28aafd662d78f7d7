"""Errors that are correlated in time, at a cost in proportion to their number.

Errors of unit variance at the times t_k of one *series* are the sum of a drift and of independent noise:

    covariance R_jk = (1 - w) exp(-|t_j - t_k| / tau) + r_k [j = k]

Here tau is the correlation time and w the independent share. Usually r_k = w, but the mean of m replicates has w / m.
The drift is an Ornstein-Uhlenbeck process, so with a_k = exp(-(t_k - t_(k-1)) / tau) the differences
(D e)_k = e_k - a_k e_(k-1) have the tridiagonal covariance

    D R D' = diag((1 - w) (1 - a_k^2)) + D diag(r) D' = L L'

L is bidiagonal, and inv(L) D makes the errors independent. This is the Kalman filter, written as two banded matrices.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pyomoed.errors import SimulationError

# Two samples at one time would otherwise have a singular covariance. No sensor has less independent noise than this.
LEAST_SHARE = 1e-10


class TimeOrder(NamedTuple):
    """The `rows` of the values that are correlated in time, sorted by series and time.

    `gaps` has the time since the value before, which is infinite for the first of a series.
    """

    rows: np.ndarray
    gaps: np.ndarray

    @staticmethod
    def of(series: np.ndarray, times: np.ndarray) -> TimeOrder:
        """From a number for each value's series, which is negative for an independent value."""
        rows = np.flatnonzero(series >= 0)
        rows = rows[np.lexsort([times[rows], series[rows]])]
        follows = series[rows[1:]] == series[rows[:-1]]
        return TimeOrder(
            rows, np.append(np.inf, np.where(follows, np.diff(times[rows]), np.inf))[: len(rows)]
        )


def _times(factors: np.ndarray, array: np.ndarray) -> np.ndarray:
    return (array.T * factors).T


def _solved(bands: np.ndarray, array: np.ndarray, transposed: bool = False) -> np.ndarray:
    """With a lower bidiagonal matrix, whose diagonal and subdiagonal are the rows of `bands`."""
    if not array.size:
        return array
    found = lapack.dtbtrs(bands, array.reshape(len(array), -1), uplo="L", trans="T" if transposed else "N")[0]
    return np.reshape(found, array.shape)


class Drift:
    """The correlation of some values in time. Its methods take arrays with a row for every value, in any order.

    `correlation_time`, the share w and `scatter`, which is r, are numbers or have an entry for each row of `order`.
    """

    def __init__(
        self, order: TimeOrder, correlation_time: Any, independent: Any, scatter: Any = None
    ) -> None:
        self.rows, self._correlation_time, self._drifting = order.rows, correlation_time, 1 - independent
        self._memory = memory = np.exp(-order.gaps / correlation_time)
        self._fresh = self._drifting * -np.expm1(-2 * order.gaps / correlation_time)
        self._stated = np.broadcast_to(independent if scatter is None else scatter, memory.shape)
        self._scatter = scatter = np.maximum(self._stated, LEAST_SHARE)
        # LAPACK's wrapper takes no matrix of one row, so there is one more.
        below = np.append(-memory[1:] * scatter[:-1], 0.0)
        diagonal = np.append(self._fresh + scatter, 1.0)
        diagonal[1:-1] -= memory[1:] * below[:-1]
        pivots, factors, failed = lapack.dpttrf(diagonal, below)
        if failed:
            raise SimulationError(
                "The covariance of errors that are correlated in time cannot be factorised."
            )
        roots = np.sqrt(pivots[:-1])
        self._root = np.array([roots, factors * roots], order="F")

    def _differences(self, own: np.ndarray) -> np.ndarray:
        found = own.copy()
        found[1:] -= _times(self._memory[1:], own[:-1])
        return found

    def _back(self, own: np.ndarray) -> np.ndarray:
        """D' times the array."""
        found = own.copy()
        found[:-1] -= _times(self._memory[1:], own[1:])
        return found

    def _summed(self, own: np.ndarray, transposed: bool = False) -> np.ndarray:
        """inv(D) times the array."""
        return _solved(np.array([np.ones(len(own)), np.append(-self._memory[1:], 0.0)]), own, transposed)

    def _placed(self, array: np.ndarray, own: np.ndarray) -> np.ndarray:
        found = np.array(array, dtype=float)
        found[self.rows] = own
        return found

    def whiten(self, array: np.ndarray, transposed: bool = False) -> np.ndarray:
        """inv(L) D, or its transpose, times a vector or matrix."""
        own = array[self.rows]
        if transposed:
            return self._placed(array, self._back(_solved(self._root, own, True)))
        return self._placed(array, _solved(self._root, self._differences(own)))

    def colour(self, standard: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The inverse of `whiten`. Its transpose turns the weights of a sum into numbers whose squares give its variance."""
        if transposed:
            summed = self._summed(standard[self.rows], True)
            own = _times(self._root[0], summed)
            own[:-1] += _times(self._root[1, :-1], summed[1:])
            return self._placed(standard, own)
        own = _times(self._root[0], standard[self.rows])
        own[1:] += _times(self._root[1, :-1], standard[self.rows[:-1]])
        return self._placed(standard, self._summed(own))

    def diagonal(self, size: int) -> np.ndarray:
        """Of the whitening matrix, which is triangular in the order of time."""
        return self._placed(np.ones(size), 1 / self._root[0])

    def matrices(self, size: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """L and D for `size` values."""

        def bidiagonal(diagonal: Any, below: np.ndarray) -> sparse.csr_array:
            lower = sparse.csr_array((below, (self.rows[1:], self.rows[:-1])), shape=(size, size))
            return sparse.csr_array(sparse.diags_array(self._placed(np.ones(size), diagonal)) + lower)

        return bidiagonal(self._root[0], self._root[1, :-1]), bidiagonal(1.0, -self._memory[1:])

    def pull_back(
        self, array: np.ndarray, whitened: np.ndarray, seeds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient of trace(A X' inv(R) X) by the matrix X, by each value's time and by its r.

        A is symmetric, and may differ between series. `whitened` is `whiten(X)`, and `seeds` is that times 2 A.
        Every value must be in a series.
        """
        own, memory, scatter = array[self.rows], self._memory, self._scatter
        solved, pulled = (_solved(self._root, part[self.rows], True) for part in (whitened, seeds))
        inverse, of_array = self._back(solved), self._back(pulled)
        of_memory = self._drifting * memory * (solved * pulled).sum(axis=1)
        of_memory[1:] -= (pulled[1:] * (own - scatter[:, None] * inverse)[:-1]).sum(axis=1)
        of_gaps = -of_memory * memory / self._correlation_time
        of_times = of_gaps - np.append(of_gaps[1:], 0.0)
        of_scatter = -(inverse * of_array).sum(axis=1) / 2 * (self._stated >= LEAST_SHARE)
        zeros = np.zeros(len(array))
        return self._placed(array, of_array), self._placed(zeros, of_times), self._placed(zeros, of_scatter)
