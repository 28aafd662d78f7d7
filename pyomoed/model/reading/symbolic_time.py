"""Recovering how a Pyomo rule depends on time.

Pyomo hands a rule each time point as a plain number, so `cos(t)` or `if t < 3` leaves no trace in the
expression. Here the rule is called again with a `SymbolicTime`, which stays symbolic and notes every comparison.
"""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NoReturn, TypeVar

import pyomo.core.expr as pyomo_expr
from pyomo.core.expr.numeric_expr import NumericValue
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomoed.model.reading.expressions import Unreadable
from pyomoed.model.reading.pyomo_internals import is_pyomo_looking_up, keep_symbolic

_MOST_PIECES = 2000
_SAME_TIME = 1e-14  # relative: a switching time that is computed again may differ by rounding
_ADVICE = "Write it with Pyomo's functions (pyo.cos, pyo.exp, Expr_if), or make the profile an input"

T = TypeVar("T")


@dataclass
class Piece(Generic[T]):
    """What a rule returns from `start` until `end`, and if `closed` also at `end` itself.

    The result is written on the variables of the time point `alias`. `misuse` says why it cannot be trusted.
    """

    start: float
    alias: float
    end: float = math.inf
    closed: bool = False
    misuse: str | None = None
    result: T | None = None


def _number(value: Any) -> float | None:
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, NumericValue) and value.is_constant():
        return float(value())
    return None


class SymbolicTime(NumericValue):
    """`slope * t + offset`, for any time t within a piece.

    As an index it stands for the existing point `piece.alias`, so that the model gains no point.
    """

    __slots__ = ("offset", "piece", "slope")

    def __init__(self, piece: Piece, slope: float = 1.0, offset: float = 0.0) -> None:
        self.piece, self.slope, self.offset = piece, slope, offset

    def is_constant(self) -> bool:
        return False

    def is_fixed(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def get_units(self) -> None:
        return None

    def __str__(self) -> str:
        return "t"

    __repr__ = __str__

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        self.piece.misuse = "its rule turns time into a plain number (by math, float, round, % or value)"
        raise Unreadable(f"{self.piece.misuse}. {_ADVICE}")

    __call__ = __float__ = __int__ = __round__ = __floor__ = __ceil__ = _refuse
    __mod__ = __floordiv__ = __divmod__ = _refuse

    def _is_plain(self) -> bool:
        return self.slope == 1 and self.offset == 0

    def __hash__(self) -> int:
        return hash(self.piece.alias) if self._is_plain() and is_pyomo_looking_up() else id(self)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, SymbolicTime):
            return (self.slope, self.offset) == (other.slope, other.offset)
        if isinstance(other, NumericValue) and not other.is_constant():
            return NumericValue.__eq__(self, other)
        return self._is_plain() and is_pyomo_looking_up() and other == self.piece.alias

    def __ne__(self, other: object) -> bool:
        return not (isinstance(other, SymbolicTime) and self == other)

    def __bool__(self) -> bool:
        return True

    def __add__(self, other: Any) -> Any:
        if isinstance(other, SymbolicTime):
            slope, offset = self.slope + other.slope, self.offset + other.offset
            return SymbolicTime(self.piece, slope, offset) if slope else offset
        number = _number(other)
        if number is None:
            return NumericValue.__add__(self, other)
        return SymbolicTime(self.piece, self.slope, self.offset + number)

    def __mul__(self, other: Any) -> Any:
        number = _number(other)
        if number is None:
            return NumericValue.__mul__(self, other)
        return SymbolicTime(self.piece, self.slope * number, self.offset * number) if number else 0.0

    def __truediv__(self, other: Any) -> Any:
        number = _number(other)
        if number is None:
            return NumericValue.__truediv__(self, other)
        return SymbolicTime(self.piece, self.slope / number, self.offset / number)

    __radd__ = __iadd__ = __add__
    __rmul__ = __imul__ = __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __abs__(self) -> Any:
        return self if self >= 0 else -self

    def __lt__(self, other: Any) -> Any:
        return _compare(other - self, strict=True)

    def __le__(self, other: Any) -> Any:
        return _compare(other - self, strict=False)

    def __gt__(self, other: Any) -> Any:
        return _compare(self - other, strict=True)

    def __ge__(self, other: Any) -> Any:
        return _compare(self - other, strict=False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **_: Any) -> Any:
        name = ufunc.__name__.replace("arc", "a")
        # A NumPy number among the block's points compares itself with an index by way of this method.
        if name == "equal" and self._is_plain() and is_pyomo_looking_up():
            return all(item is self or item == self.piece.alias for item in inputs)
        function = _UFUNCS.get(name) or getattr(pyomo_expr, name, None)
        if function is None or method != "__call__":
            self._refuse()
        return function(*[item.item() if hasattr(item, "item") else item for item in inputs])


keep_symbolic(SymbolicTime)
_UFUNCS: dict[str, Callable] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "absolute": abs,
    "maximum": max,
    "minimum": min,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}


class _TimeTest(InequalityExpression):
    """`0 < gap`. `Expr_if` keeps it as an expression; a Python `if` ends the piece where it changes."""

    __slots__ = ()

    def __bool__(self) -> bool:
        gap = self.args[1]
        piece, root = gap.piece, -gap.offset / gap.slope
        if root <= piece.start + _SAME_TIME * abs(piece.start):
            return gap.slope > 0
        truth = gap.slope < 0
        if root < piece.end:
            piece.end, piece.closed = root, truth != self.strict
        return truth

    # A rule may use the truth as a number, as in `(t > 5) * rate`.
    def __int__(self) -> int:
        return int(bool(self))

    def __float__(self) -> float:
        return float(bool(self))

    def __mul__(self, other: Any) -> Any:
        return int(self) * other

    def __add__(self, other: Any) -> Any:
        return int(self) + other

    def __rsub__(self, other: Any) -> Any:
        return other - int(self)

    __rmul__, __radd__ = __mul__, __add__


def _compare(gap: Any, strict: bool) -> Any:
    if isinstance(gap, SymbolicTime):
        return _TimeTest((0, gap), strict)
    return gap > 0 if strict else gap >= 0


def trace(rule: Callable[[SymbolicTime], T], start: float, alias: float) -> list[Piece[T]]:
    """Call `rule` once for each interval of time after `start` in which it takes the same branches."""
    pieces: list[Piece[T]] = []
    while start < math.inf:
        if len(pieces) == _MOST_PIECES:
            raise Unreadable(f"its rule changes course at more than {_MOST_PIECES} times. {_ADVICE}")
        piece: Piece[T] = Piece(start, alias)
        try:
            piece.result = rule(SymbolicTime(piece))
        except Unreadable:
            raise
        except Exception as error:
            cause = piece.misuse or f"its rule fails for a time between the block's points ({_brief(error)})"
            raise Unreadable(f"{cause}. {_ADVICE}") from error
        if piece.misuse:
            raise Unreadable(f"{piece.misuse}. {_ADVICE}")
        pieces.append(piece)
        start = piece.end
    return pieces


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:90]}"
