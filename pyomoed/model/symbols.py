"""Two helpers for CasADi's symbolic expressions that the whole package uses."""

from __future__ import annotations

from typing import Any

import casadi as ca


def symbol_names(expression: ca.SX) -> list[str]:
    return [symbol.name() for symbol in ca.symvar(expression)]


def column(items: Any) -> ca.SX:
    """A dense SX column, also of no items."""
    items = list(items)
    if len(items) == 1 and isinstance(items[0], ca.SX) and items[0].is_column():
        found = items[0][:]  # most calls of CasADi's free functions cost ten times as much as this copy
    else:
        found = ca.vertcat(ca.SX(0, 1), *items) if items else ca.SX(0, 1)
    return found if found.is_dense() else ca.densify(found)
