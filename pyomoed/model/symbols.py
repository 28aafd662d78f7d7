"""Two helpers for CasADi's symbolic expressions that the whole package uses."""

from __future__ import annotations

from typing import Any

import casadi as ca


def symbol_names(expression: ca.SX) -> list[str]:
    return [symbol.name() for symbol in ca.symvar(expression)]


def column(items: Any) -> ca.SX:
    """A dense SX column, also of no items."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *items))
