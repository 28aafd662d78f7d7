"""The stoichiometric coefficients that follow from conservation.

With c_qi the content of the conserved quantity q in component i, the coefficients v of a process meet

    sum over unknown i of c_qi v_i = -sum over known i of c_qi v_i,    for each q.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo

from pyomoed.errors import ModelError, listing

# For each conserved quantity, how much of it one unit of each component holds.
Contents = Mapping[str, Mapping[str, Any]]
# What is left of a sum below this share of its terms is rounding error. Contents are taken to be of order 1.
ROUNDING = 1e-12


def close_coefficients(
    process: str, known: Mapping[str, Any], unknown: Sequence[str], contents: Contents
) -> dict[str, Any]:
    """The `unknown` coefficients v that make sum(content * v) zero for each conserved quantity.

    Gauss-Jordan elimination on numbers or Pyomo expressions. The nominal values choose the pivots, and the
    result stays an expression, so a closed coefficient follows a yield that is being estimated.
    """
    # A row holds the factor of each unknown, and last the right-hand side.
    spare = [
        [held.get(name, 0.0) for name in unknown]
        + [-sum(held[name] * value for name, value in known.items() if name in held)]
        for held in contents.values()
    ]
    solved: dict[int, list[Any]] = {}
    while len(solved) < len(unknown):
        pivot = _pivot(spare)
        if pivot is None:
            left = [name for column, name in enumerate(unknown) if column not in solved]
            raise ModelError(
                f"In the process '{process}', conservation ({listing(contents)}) does not determine "
                f"{listing(left)}. Give one more coefficient, or complete the composition."
            )
        position, column = pivot
        row = spare.pop(position)
        row = [1.0 if i == column else entry / row[column] for i, entry in enumerate(row)]
        for other in [*spare, *solved.values()]:
            factor = other[column]
            other[:] = [_eliminated(a, factor, b) for a, b in zip(other, row)]
            other[column] = 0.0
        solved[column] = row
    return {name: solved[column][-1] for column, name in enumerate(unknown)}


def _eliminated(value: Any, factor: Any, other: Any) -> Any:
    """value - factor * other, where a number that cancels becomes exactly 0."""
    result = value - factor * other
    return 0.0 if isinstance(result, float) and abs(result) <= ROUNDING * abs(pyo.value(value)) else result


def _pivot(rows: list[list[Any]]) -> tuple[int, int] | None:
    """The row with the fewest unknowns, as one would take it by hand, and its largest entry."""
    candidates = []
    for position, row in enumerate(rows):
        sizes = [abs(pyo.value(entry)) for entry in row[:-1]]
        if count := sum(size > ROUNDING for size in sizes):
            candidates.append((count, position, sizes.index(max(sizes))))
    return min(candidates)[1:] if candidates else None
