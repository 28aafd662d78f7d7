"""Solving a large sparse system that falls apart into a chain of small ones, as a discretised model's Jacobian does.

Rows and columns are ordered so that the matrix is block upper triangular (Duff and Reid, 1978). Only the diagonal
blocks are factorised, and the rest is used as it is in a back-substitution. The cost is then linear in the number of
elements and of parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomoed.model.structure import matched_columns

# Small blocks are factorised together, up to this many rows, since each call has its own cost. A block of more than
# `_SMALL` rows stays apart, because its factors would fill in all the columns that lead into it.
_PART, _SMALL = 3000, 40


def numbered(pattern: tuple[np.ndarray, np.ndarray], shape: tuple[int, int]) -> sparse.csr_array:
    """A matrix whose entries are their own positions in the pattern, counted from 1. Its slices can be `filled`."""
    return sparse.csr_array((np.arange(1, len(pattern[0]) + 1), pattern), shape)


def filled(places: Any, values: np.ndarray) -> Any:
    """A slice of a `numbered` matrix, with the values that belong to the pattern."""
    return type(places)((values[places.data - 1], places.indices, places.indptr), places.shape)


class Undetermined(Exception):
    """A matrix is not square, or is singular whatever its values."""


class _Part(NamedTuple):
    """Some consecutive blocks. Their rows have the entries `coupling` in the columns `later`."""

    span: slice
    diagonal: sparse.csc_array
    coupling: sparse.csr_array
    later: np.ndarray


class BlockTriangular:
    """The plan for solving with the `rows` and `columns` of a `numbered` matrix. It keeps both in its own order."""

    def __init__(self, places: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> None:
        from scipy.sparse import csgraph

        square = places[rows][:, columns]
        matched = matched_columns(square)
        if len(rows) != len(columns) or (matched < 0).any():
            raise Undetermined
        square = square[:, matched]
        labels = csgraph.connected_components(square, connection="strong")[1]
        row, column = square.nonzero()
        if (labels[row] < labels[column]).any():
            labels = labels * 0  # SciPy numbers the components in this order, but does not promise it
        inside = labels[row] == labels[column]
        blocks = sparse.csr_array((np.ones(inside.sum()), (row[inside], column[inside])), square.shape)
        banded = csgraph.reverse_cuthill_mckee(blocks)
        order = banded[np.argsort(-labels[banded], kind="stable")]
        self.rows, self.columns, square = rows[order], columns[matched[order]], square[order][:, order]
        cuts, used, was_large = [0], 0, False
        for size in np.bincount(labels)[::-1].tolist():
            if used and (was_large or size > _SMALL or used - cuts[-1] > _PART):
                cuts.append(used)
            used, was_large = used + size, size > _SMALL
        self._parts = []
        for begin, end in pairwise([*cuts, used]):
            own = square[begin:end].tocoo()
            is_later = own.col >= end
            later, where = np.unique(own.col[is_later], return_inverse=True)
            coupling = own.data[is_later], (own.row[is_later], where)
            diagonal = own.data[~is_later], (own.row[~is_later], own.col[~is_later] - begin)
            self._parts.append(
                _Part(
                    slice(begin, end),
                    sparse.csc_array(diagonal, (end - begin, end - begin)),
                    sparse.csr_array(coupling, (end - begin, len(later))),
                    later,
                )
            )

    def factorised(self, values: np.ndarray) -> Callable[..., np.ndarray]:
        """A function that solves with the matrix, or with `transposed=True`. A singular one raises a RuntimeError."""
        from scipy.sparse.linalg import splu

        options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.1, "relax": 1, "panel_size": 1}
        parts = [
            (part, splu(filled(part.diagonal, values), **options), filled(part.coupling, values))
            for part in self._parts
        ]

        def solve(right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
            found = np.array(right, dtype=float)
            if transposed:
                for part, factors, coupling in parts:
                    found[part.span] = factors.solve(found[part.span], "T")
                    found[part.later] -= coupling.T @ found[part.span]
            else:
                for part, factors, coupling in reversed(parts):
                    found[part.span] = factors.solve(found[part.span] - coupling @ found[part.later])
            return found

        return solve
