"""Interval arithmetic on CasADi expressions (Moore, 1966).

The result of an operation on intervals holds its value for all operands within them. Where a variable occurs more than
once, that enclosure is wider than the true range, by an excess that shrinks with the variable's interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import Any

import casadi as ca

from pyomoed.model.symbols import column
from pyomoed.model.tape import Tape

# The lower and the upper end, or one entry for a value that does not vary.
Interval = tuple[ca.SX, ...]


def applied(code: Any, *operands: ca.SX) -> ca.SX:
    """CasADi's operation of this code."""
    return ca.SX.unary(code, *operands) if len(operands) == 1 else ca.SX.binary(code, *operands)


def _holds_zero(interval: Interval) -> ca.SX:
    return ca.logic_and(interval[0] <= 0, interval[-1] >= 0) if len(interval) > 1 else ca.SX(0)


def _holds_angle(interval: Interval, angle: float, period: float) -> ca.SX:
    return ca.floor((interval[-1] - angle) / period) >= (interval[0] - angle) / period


def _operation(code: Any, *operands: Interval) -> Interval:
    corners = [applied(code, *corner) for corner in product(*operands)]
    if len(corners) == 1:
        return (corners[0],)
    # The corners hold the extremes of an operation that is monotonic in each operand. The others are widened below.
    lower, upper = reduce(ca.fmin, corners), reduce(ca.fmax, corners)
    first, last = operands[0], operands[-1]
    if code in (ca.OP_DIV, ca.OP_INV, ca.OP_TAN):
        pole = _holds_angle(last, math.pi / 2, math.pi) if code == ca.OP_TAN else _holds_zero(last)
        return ca.if_else(pole, -ca.inf, lower), ca.if_else(pole, ca.inf, upper)
    if code in (ca.OP_SIN, ca.OP_COS):
        top = math.pi / 2 * (code == ca.OP_SIN)
        has_bottom, has_top = (_holds_angle(first, angle, 2 * math.pi) for angle in (top + math.pi, top))
        return ca.if_else(has_bottom, -1, lower), ca.if_else(has_top, 1, upper)
    if code in (ca.OP_SQ, ca.OP_FABS, ca.OP_COSH, ca.OP_POW, ca.OP_CONSTPOW):
        at_zero = applied(code, ca.SX(0), *(exponent[0] for exponent in operands[1:]))
        inner = ca.if_else(_holds_zero(first), at_zero, lower)
        return ca.fmin(lower, inner), ca.fmax(upper, inner)
    return lower, upper


def enclosures(expressions: list[ca.SX], variable: ca.SX, interval: Interval) -> list[Interval]:
    """Intervals that hold the expressions while `variable` ranges over `interval`. Other symbols stay as they are."""
    stacked = column(expressions)
    others = [symbol for symbol in ca.symvar(stacked) if not ca.is_equal(symbol, variable)]
    tape = Tape([variable, column(others)], [stacked])
    arithmetic: dict[Any, Callable] = {code: partial(_operation, code) for code in tape.operations}
    (found,) = tape.run(
        arithmetic, lambda number: (ca.SX(number),), [interval], [(symbol,) for symbol in others]
    )
    return [(ends[0], ends[-1]) for ends in found]
