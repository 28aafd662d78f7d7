"""Design variables, and arithmetic and constraints among them."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.core.expr.numeric_expr import NumericValue

from pyomoed.errors import DataError, ExperimentError, finite
from pyomoed.storage.codec import storable

_MOST_TERMS = 1_000_000  # of a formula from a file, written out
GRID_ROUNDING = 1e-9  # of a step or gap, so that three steps of 0.1 fit into 0.3
OPERATORS: dict[str, Callable] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


def _arithmetic(symbol: str, reflected: bool = False) -> Callable:
    def method(self: Blank, other: Any) -> Any:
        if not isinstance(other, (Blank, numbers.Real, NumericValue)):
            return NotImplemented
        in_model = any(isinstance(part, (NumericValue, ModelFormula)) for part in (self, other))
        kind = ModelFormula if in_model else Formula
        other = other if isinstance(other, (Blank, NumericValue)) else finite(other, "A number in a formula")
        return kind(symbol, other, self) if reflected else kind(symbol, self, other)

    return method


class Blank:
    """A number that a design has yet to choose."""

    __array_ufunc__ = None  # so that NumPy scalars hand their arithmetic over
    __add__, __radd__ = _arithmetic("+"), _arithmetic("+", True)
    __sub__, __rsub__ = _arithmetic("-"), _arithmetic("-", True)
    __mul__, __rmul__ = _arithmetic("*"), _arithmetic("*", True)
    __truediv__, __rtruediv__ = _arithmetic("/"), _arithmetic("/", True)
    __pow__, __rpow__ = _arithmetic("**"), _arithmetic("**", True)

    def __neg__(self) -> Formula:
        return -1.0 * self

    def __le__(self, other: Any) -> Relation:
        return Relation(self, "<=", quantity(other, "The side of a constraint"))

    def __ge__(self, other: Any) -> Relation:
        return Relation(self, ">=", quantity(other, "The side of a constraint"))

    def __lt__(self, other: Any) -> NoReturn:
        raise ExperimentError("A strict inequality has no best point. Write <= or >=.")

    __gt__ = __lt__

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, (Blank, numbers.Real)):
            return NotImplemented
        return Relation(self, "==", other if isinstance(other, Blank) else float(other))

    def __hash__(self) -> int:
        return id(self)


Quantity = float | Blank


def quantity(value: Any, what: str, **limits: float) -> Quantity:
    """A checked number, or a blank."""
    if isinstance(value, ModelFormula):
        raise ExperimentError(f"{what} holds a Pyomo expression, which only a Pulse can take.")
    return value if isinstance(value, Blank) else finite(value, what, **limits)


@storable(shared=True)
@dataclass(frozen=True, eq=False)
class Free(Blank):
    """A design variable. One object that is used twice is one variable.

    Parameters
    ----------
    lower : float
        Its smallest value.
    upper : float
        Its largest value.
    start : float, optional
        The first guess, by default the middle.
    step : float, optional
        With it, only the values `lower + k * step` are allowed.
    name : str, optional
        What results call it. By default it is named after its place in the experiment.

    Raises
    ------
    ExperimentError
        The bounds are in the wrong order or not finite, or `start` lies outside them.
    """

    lower: float
    upper: float
    _: KW_ONLY
    start: float | None = None
    step: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        assign(
            self,
            lower=finite(self.lower, "Free's lower bound"),
            upper=finite(self.upper, "Free's upper bound"),
        )
        if self.lower > self.upper:
            raise ExperimentError(
                f"Free's lower bound {self.lower:g} is above its upper bound {self.upper:g}."
            )
        if self.step is not None:
            assign(self, step=finite(self.step, "Free's step", above=0))
        if self.start is not None:
            assign(self, start=finite(self.start, "Free's start"))
            if not self.lower <= self.start <= self.upper:
                raise ExperimentError(
                    f"Free's start {self.start:g} is outside [{self.lower:g}, {self.upper:g}]."
                )

    @property
    def levels(self) -> int | None:
        """How many values are allowed; None for a continuous variable."""
        return (
            None
            if self.step is None
            else math.floor((self.upper - self.lower) / self.step + GRID_ROUNDING) + 1
        )

    def level(self, index: int | np.ndarray) -> Any:
        """The allowed values at some positions.

        Parameters
        ----------
        index : int or array of int
            Counted from 0, the smallest value.

        Returns
        -------
        float or ndarray
            The values at those positions.
        """
        return np.minimum(self.lower + np.asarray(index) * (self.step or 0.0), self.upper)

    def __repr__(self) -> str:
        return self.name or f"Free({self.lower:g}, {self.upper:g})"


@storable(shared=True)
@dataclass(frozen=True, eq=False)
class Choice(Blank):
    """A design variable that takes one of some options.

    Parameters
    ----------
    options : list of float or list of str
        Numbers, or for the output of a `Measurement` the names of outputs.
    start : float or str, optional
        The option to start from.
    name : str, optional
        What results call it. By default it is named after its place in the experiment.

    Raises
    ------
    ExperimentError
        There is no option, one is repeated, or `start` is not among them.
    """

    options: Sequence
    _: KW_ONLY
    start: float | str | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.options, str) or not isinstance(self.options, Iterable):
            raise ExperimentError(f"Choice takes a list of options, not {self.options!r}.")
        options = tuple(self.options)
        if not all(isinstance(option, str) for option in options):
            options = tuple(sorted(finite(option, "An option of Choice") for option in options))
        if not options or len(set(options)) < len(options):
            raise ExperimentError("Choice needs at least one option, and none twice.")
        if self.start is not None and self.start not in options:
            raise ExperimentError(f"Choice's start {self.start!r} is not among its options.")
        start = None if self.start is None else options[options.index(self.start)]  # a float, as they are
        assign(self, options=options, start=start)

    @property
    def lower(self) -> float:
        return finite(self.options[0], "A Choice that stands for a number")

    @property
    def upper(self) -> float:
        return finite(self.options[-1], "A Choice that stands for a number")

    @property
    def levels(self) -> int:
        return len(self.options)

    def level(self, index: int | np.ndarray) -> Any:
        """The allowed values at some positions.

        Parameters
        ----------
        index : int or array of int
            Counted from 0, the smallest value.

        Returns
        -------
        float, str or ndarray
            The options at those positions.
        """
        return np.asarray(self.options)[index]

    @cached_property
    def _listing(self) -> str:
        """It is kept, since each formula that holds the Choice prints it."""
        return f"Choice({list(self.options)})"

    def __repr__(self) -> str:
        return self.name or self._listing


Variable = Free | Choice


@storable(shared=True)
@dataclass(frozen=True, eq=False)
class Formula(Blank):
    """One arithmetic operation on design variables, numbers or other formulas."""

    operator: str
    left: Quantity
    right: Quantity
    most_characters: ClassVar[int] = 1000  # that it prints. A longer formula shows only its end.

    def check_loaded(self) -> None:
        """Only floats may enter. A power of whole numbers, or a sum of texts, could grow without bound."""
        if self.operator not in OPERATORS or not (_is_numeric(self.left) and _is_numeric(self.right)):
            raise DataError("It holds a formula that is not arithmetic.")
        what = "A number in a formula"
        assign(self, left=quantity(self.left, what), right=quantity(self.right, what))
        assign(self, _terms=(terms := sum(getattr(side, "_terms", 1) for side in (self.left, self.right))))
        if terms > _MOST_TERMS:
            raise DataError(f"It holds a formula of more than {_MOST_TERMS:,} terms.")

    def __repr__(self) -> str:
        text, most = "", self.most_characters
        stack: list[Any] = [self]
        while stack and len(text) <= most:
            if isinstance(item := stack.pop(), Formula):
                stack += ["(", item.left, f" {item.operator} ", item.right, ")"]
            else:
                text = _text(item)[-most - 1 :] + text
        return text if len(text) <= most else "..." + text[-most:]


def _is_numeric(value: Any) -> bool:
    if isinstance(value, Choice):
        return not isinstance(value.options[0], str)
    return isinstance(value, (Blank, int, float))


class ModelFormula(Formula):
    """A formula with a Pyomo expression in it. A pulse turns it into a `Term`, and nothing else takes it."""

    def __le__(self, other: Any) -> NoReturn:
        raise ExperimentError("A constraint is among design variables, and cannot hold a Pyomo expression.")

    __ge__ = __le__


@storable()
@dataclass(frozen=True, eq=False)
class Relation:
    """A constraint among design variables, written `a + b <= 5`."""

    left: Quantity
    sense: str
    right: Quantity
    reason: str | None = None

    def __bool__(self) -> bool:
        if self.sense == "==":
            return self.left is self.right
        raise ExperimentError(
            f"{self} is a constraint, and has no truth value yet. Write `1 <= a <= 2` as two constraints."
        )

    def __repr__(self) -> str:
        return self.reason or f"{_text(self.left)} {self.sense} {_text(self.right)}"


def _text(value: Quantity) -> str:
    return f"{value:g}" if isinstance(value, (int, float)) else str(value)


def variables_in(value: Any, seen: set[Formula] | None = None) -> Iterator[Variable]:
    """From left to right. A formula is entered once, and not at all if an earlier call has put it in `seen`."""
    stack, seen = [value], set() if seen is None else seen
    while stack:
        item = stack.pop()
        if isinstance(item, (Free, Choice)):
            yield item
        elif isinstance(item, Relation):
            stack += [item.right, item.left]
        elif isinstance(item, Formula) and item not in seen:
            seen.add(item)
            stack += [item.right, item.left]


def _fold(value: Any, leaf: Callable, join: Callable, known: MutableMapping[Formula, Any]) -> Any:
    """`leaf` of each number and variable, combined by `join(operator, left, right)`. `known` keeps the results.

    Each part is worked out once, however often it is used. A sum over a thousand steps is too deep for recursion.
    """

    def result(part: Any) -> Any:
        return known[part] if isinstance(part, Formula) else leaf(part)

    if not isinstance(value, Formula):
        return leaf(value)
    stack = [value]
    while stack:
        item = stack[-1]
        if waiting := [p for p in (item.right, item.left) if isinstance(p, Formula) and p not in known]:
            stack += waiting
        elif stack.pop() not in known:
            known[item] = join(item.operator, result(item.left), result(item.right))
    return known[value]


def evaluate(value: Quantity, values: Mapping[Variable, Any], parts: dict[Formula, Any] | None = None) -> Any:
    """With numbers, arrays or symbols for the variables. One that `values` lacks stays blank.

    Calls with the same `values` may share `parts`, in which the results of formulas are kept.
    """

    def leaf(item: Any) -> Any:
        return values.get(item, item) if isinstance(item, (Free, Choice)) else item

    return _fold(value, leaf, _operate, {} if parts is None else parts)


def _operate(symbol: str, left: Any, right: Any) -> Any:
    return None if left is None or right is None else OPERATORS[symbol](left, right)


# These depend on a formula alone, and a file may use one long formula in thousands of objects.
_STARTS: MutableMapping[Formula, Any] = WeakKeyDictionary()
_SPANS: MutableMapping[Formula, tuple[float, float]] = WeakKeyDictionary()


def start_of(value: Quantity) -> Any:
    """With each variable at its `start`. It is None if one has none."""
    return _fold(value, lambda item: getattr(item, "start", item), _operate, _STARTS)


def span(value: Quantity) -> tuple[float, float]:
    """Bounds on a quantity by interval arithmetic; they may be wider than its true range."""
    return _fold(value, _own_span, _joined_span, _SPANS)


def _own_span(value: Any) -> tuple[float, float]:
    return (value.lower, value.upper) if isinstance(value, (Free, Choice)) else (float(value), float(value))


def _joined_span(symbol: str, left: tuple[float, float], right: tuple[float, float]) -> tuple[float, float]:
    if (symbol == "/" and right[0] <= 0 <= right[1]) or (symbol == "**" and left[0] < 0):
        return -math.inf, math.inf
    with np.errstate(all="ignore"):
        corners = OPERATORS[symbol](np.array(left)[:, None], np.array(right))
    return (-math.inf, math.inf) if np.isnan(corners).any() else (float(corners.min()), float(corners.max()))


def assign(frozen: Any, **fields: Any) -> None:
    """Store checked fields on a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def quantities(values: Any, what: str) -> tuple[Quantity, ...]:
    if isinstance(values, (str, Mapping)) or not isinstance(values, Iterable):
        raise ExperimentError(f"{what} must be a list of numbers, not {values!r}.")
    each = f"Each of the {what[0].lower()}{what[1:]}"
    return tuple(quantity(value, each) for value in values)
