"""Rank and null space without a tolerance on the size of a pivot.

Every number comes as a *twin*: computed twice, the second time with `EXTRA_DIGITS` more correct digits. A true
value is the same both times, however small. Rounding error shrinks by those digits.

The rounding of the model's own constants does not shrink. So if some are doubtful (see `constants`), every number is
computed a third time with those nudged by their last place. One that then changes by much of its size is only what
their rounding left of a zero. One that keeps its leading digits is true, however small.
"""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal, getcontext

import numpy as np

from pyomoed.identifiability.structural.series import ONE, ZERO, precision

EXTRA_DIGITS = 24
# Twins are the same if they differ by at most the first share of the smaller one, and are rounding error if they
# differ by at least the second multiple of it. The wide gap between the two is left undecided.
SAME, _SHRUNK = Decimal(10) ** (-EXTRA_DIGITS // 2), Decimal(10) ** (EXTRA_DIGITS // 4)
# A number counts as 0 if the first number of nudges could make it so, which allows for long formulas and for nudges
# that partly cancel. It is beyond doubt if it would take the second number, a change in a constant's 11th digit.
_FEW_NUDGES, _MANY_NUDGES = 200, 100_000


class Undecided(Exception):
    """A number has neither stayed nor vanished, so more digits are needed."""


def twinned(formula: Callable[..., np.ndarray], *twins: np.ndarray) -> np.ndarray:
    """Apply `formula` to the rough twins and to the fine twins.

    The context has the fine twin's digits. The rough one gets fewer, so that this rounding error shrinks too.
    """
    with precision(getcontext().prec - 2 * EXTRA_DIGITS):
        rough = formula(*(pair[0] for pair in twins))
    return np.stack([rough, *(formula(*fine) for fine in zip(*(pair[1:] for pair in twins)))])


def _eliminated(row: np.ndarray, factor: np.ndarray, known: np.ndarray) -> np.ndarray:
    return row - factor * known


def _settled(twins: np.ndarray) -> np.ndarray:
    """Which numbers are not 0 with the constants as they were read."""
    rough, fine = twins[:2]
    present = (rough != 0) & (fine != 0)
    # Rounding errors can cancel by chance, so the rough twin of a zero may also be far the smaller one.
    change, size = np.abs(rough - fine), np.minimum(np.abs(rough), np.abs(fine))
    same = present & (change <= SAME * size)
    if (present & ~same & (change < _SHRUNK * size)).any():
        raise Undecided
    return same


def _withstands(twins: np.ndarray, nudges: int) -> np.ndarray:
    return np.abs(twins[1]) > nudges * np.abs(twins[-1] - twins[1])


def nonzero(twins: np.ndarray) -> np.ndarray:
    """Which numbers are truly not 0, in an array whose first axis holds the twins."""
    return _settled(twins) & _withstands(twins, _FEW_NUDGES)


def in_doubt(twins: np.ndarray) -> bool:
    """Whether the rounding of the constants decides if these numbers are all 0."""
    settled = _settled(twins)
    return bool(settled.any() and not (settled & _withstands(twins, _MANY_NUDGES)).any())


class Echelon:
    """The reduced row echelon form of the rows added so far, each of shape (twins, columns).

    `doubtful_rank` says that the rounding of the constants decided on a row, and `doubtful_pivot` that it was taken.
    """

    def __init__(self, columns: int, *, leftmost: bool = False) -> None:
        """The pivot is a row's largest entry, or with `leftmost` its first."""
        self.columns, self._leftmost = columns, leftmost
        self.rows: dict[int, np.ndarray] = {}
        self.doubtful_rank = self.doubtful_pivot = False
        self._twins = 2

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
        row, self._twins = self.reduced(row), len(row)
        present, doubt = nonzero(row), in_doubt(row)
        self.doubtful_rank |= doubt
        if not present.any():
            return False
        self.doubtful_pivot |= doubt
        present = np.flatnonzero(
            present if doubt or self._leftmost else present & _withstands(row, _MANY_NUDGES)
        )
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
            vector = np.full((self._twins, self.columns), ZERO, dtype=object)
            vector[:, column] = ONE
            for pivot, row in self.rows.items():
                vector[:, pivot] = -row[:, column]
            vectors.append(vector)
        return vectors
