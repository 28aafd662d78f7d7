"""Rank and null space without a tolerance on the size of a pivot.

Every number comes as a *twin*: computed twice, the second time with `EXTRA_DIGITS` more correct digits. A true
value is the same both times, however small. Rounding error shrinks by those digits.
"""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal, getcontext

import numpy as np

from pyomoed.identifiability.structural.series import ONE, ZERO, precision

EXTRA_DIGITS = 24
# Twins are the same if they differ by at most the first share of the smaller one, and are rounding error if they
# differ by at least the second multiple of it. The wide gap between the two is left undecided.
_SAME, _SHRUNK = Decimal(10) ** (-EXTRA_DIGITS // 2), Decimal(10) ** (EXTRA_DIGITS // 4)


class Undecided(Exception):
    """A number has neither stayed nor vanished, so more digits are needed."""


def twinned(formula: Callable[..., np.ndarray], *twins: np.ndarray) -> np.ndarray:
    """Apply `formula` to the rough twins and to the fine twins.

    The context has the fine twin's digits. The rough one gets fewer, so that this rounding error shrinks too.
    """
    with precision(getcontext().prec - 2 * EXTRA_DIGITS):
        rough = formula(*(pair[0] for pair in twins))
    return np.stack([rough, formula(*(pair[1] for pair in twins))])


def _eliminated(row: np.ndarray, factor: np.ndarray, known: np.ndarray) -> np.ndarray:
    return row - factor * known


def nonzero(twins: np.ndarray) -> np.ndarray:
    """Which numbers are truly not 0, in an array whose first axis holds the twins."""
    rough, fine = twins
    present = (rough != 0) & (fine != 0)
    # Rounding errors can cancel by chance, so the rough twin of a zero may also be far the smaller one.
    change, size = np.abs(rough - fine), np.minimum(np.abs(rough), np.abs(fine))
    same = present & (change <= _SAME * size)
    if (present & ~same & (change < _SHRUNK * size)).any():
        raise Undecided
    return same


class Echelon:
    """The reduced row echelon form of the rows added so far, each of shape (2, columns)."""

    def __init__(self, columns: int, *, leftmost: bool = False) -> None:
        """The pivot is a row's largest entry, or with `leftmost` its first."""
        self.columns, self._leftmost = columns, leftmost
        self.rows: dict[int, np.ndarray] = {}

    @property
    def rank(self) -> int:
        return len(self.rows)

    @property
    def free(self) -> list[int]:
        """The columns without a pivot."""
        return [column for column in range(self.columns) if column not in self.rows]

    def reduced(self, row: np.ndarray) -> np.ndarray:
        """What is left of `row` after the known rows are eliminated from it."""
        row, free = row.copy(), self.free
        for pivot, known in self.rows.items():
            row[:, free] = twinned(_eliminated, row[:, free], row[:, pivot], known[:, free])
            row[:, pivot] = ZERO
        return row

    def spans(self, row: np.ndarray) -> bool:
        return not nonzero(self.reduced(row)).any()

    def add(self, row: np.ndarray) -> bool:
        """Add a row, and say whether it raised the rank."""
        row = self.reduced(row)
        present = np.flatnonzero(nonzero(row))
        if not len(present):
            return False
        pivot = int(present[0] if self._leftmost else present[np.argmax(np.abs(row[1, present]))])
        row, free = twinned(np.divide, row, row[:, pivot]), self.free
        for known in self.rows.values():
            known[:, free] = twinned(_eliminated, known[:, free], known[:, pivot], row[:, free])
        self.rows[pivot] = row
        return True

    def null_space(self) -> list[np.ndarray]:
        """A basis of the null space, with one vector for each free column."""
        vectors = []
        for column in self.free:
            vector = np.full((2, self.columns), ZERO, dtype=object)
            vector[:, column] = ONE
            for pivot, row in self.rows.items():
                vector[:, pivot] = -row[:, column]
            vectors.append(vector)
        return vectors
