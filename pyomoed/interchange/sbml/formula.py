"""The formulas of an imported model, as trees of a few operations. Nothing of a file is ever executed.

A truth is the number 1 or 0. An operation on numbers alone is carried out at once.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import Expr_ifExpression, MaxExpression, MinExpression, NPV_SumExpression
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomoed.errors import ModelError
from pyomoed.model.reading.expressions import FUNCTIONS

MOST_OPERATIONS, DEEPEST = 500_000, 100  # of one formula, with the functions that it calls written out
_UNARY = [*FUNCTIONS, "sqrt", "floor"]
_STIRLING_SHIFT = 20  # from this argument on, three terms of Stirling's series give 12 digits


class Formula:
    """An `operation` on `operands`. The leaves are "number", "name", "rate" (of a name) and "time", with a `value`."""

    __slots__ = ("depth", "names", "operands", "operation", "size", "value")

    def __init__(self, operation: str, operands: tuple[Formula, ...] = (), value: Any = None) -> None:
        self.operation, self.operands, self.value = operation, operands, value
        self.size: int = 1 + sum(part.size for part in operands)
        self.depth: int = 1 + max((part.depth for part in operands), default=0)
        own = [TIME_NAME] if operation == "time" else [value] if operation in ("name", "rate") else []
        self.names: frozenset[str] = frozenset(own).union(*(part.names for part in operands))
        if self.size > MOST_OPERATIONS:
            raise ModelError(f"it is over the limit of {MOST_OPERATIONS:,} operations")
        if self.depth > DEEPEST:
            raise ModelError(f"it is over the limit of {DEEPEST} nested operations")

    @property
    def number(self) -> float | None:
        return self.value if self.operation == "number" else None

    @property
    def is_truth(self) -> bool:
        if self.operation == "if":
            return all(branch.is_truth for branch in self.operands[1:])
        return self.operation in ("<", "<=", "==") or self.number in (0, 1)

    def parts(self) -> Iterator[Formula]:
        """The formula and all that it is made of."""
        yield self
        for part in self.operands:
            yield from part.parts()

    def rewritten(self, change: Callable[[Formula], Formula]) -> Formula:
        """With `change` applied to each part, from the leaves up."""
        operands = [part.rewritten(change) for part in self.operands]
        is_same = all(new is old for new, old in zip(operands, self.operands))
        return change(self if is_same else apply(self.operation, *operands))

    def substituted(self, values: Mapping[str, Formula]) -> Formula:
        if self.names.isdisjoint(values):
            return self
        return self.rewritten(lambda part: values.get(part.value, part) if part.operation == "name" else part)

    def __add__(self, other: Formula | float) -> Formula:
        return apply("+", self, other)

    def __sub__(self, other: Formula | float) -> Formula:
        return apply("+", self, -other)

    def __mul__(self, other: Formula | float) -> Formula:
        return apply("*", self, other)

    def __truediv__(self, other: Formula | float) -> Formula:
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> Formula:
        return apply("/", other, self)

    def __pow__(self, other: Formula | float) -> Formula:
        return apply("^", self, other)

    def __neg__(self) -> Formula:
        return apply("-", self)


TIME_NAME = " time"  # stands for the time among a formula's names. No id has a space.
TIME = Formula("time")


def number(value: float) -> Formula:
    return Formula("number", value=float(value))


def name(label: str) -> Formula:
    return Formula("name", value=label)


def rate_of(label: str) -> Formula:
    return Formula("rate", value=label)


_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: math.prod(factors),
    "-": operator.neg,
    "/": np.divide,
    "^": np.power,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "min": lambda *values: np.min(values),
    "max": lambda *values: np.max(values),
    "abs": abs,
    **{label: getattr(np, "arc" + label[1:] if label[0] == "a" else label) for label in _UNARY},
}


def apply(operation: str, *given: Formula | float) -> Formula:
    """The formula for an operation, in its simplest form."""
    operands = [part if isinstance(part, Formula) else number(part) for part in given]
    if operation == "if" and operands[0].number is not None:
        return operands[1 if operands[0].number else 2]
    if all(part.number is not None for part in operands):
        with np.errstate(all="ignore"):
            return number(_ON_NUMBERS[operation](*(np.float64(part.value) for part in operands)))
    if operation in ("+", "*"):
        operands = [
            own for part in operands for own in (part.operands if part.operation == operation else [part])
        ]
        operands = [part for part in operands if part.number != (operation == "*")]
    if operation in ("+", "*", "min", "max") and len(operands) == 1:
        return operands[0]
    return Formula(operation, tuple(operands))


def truth(value: Formula) -> Formula:
    """Any number but 0 is true."""
    return value if value.is_truth else apply("if", apply("==", value, 0), 0, 1)


def negation(value: Formula) -> Formula:
    return apply("if", truth(value), 0, 1)


def _folded(join: Callable[[Formula, Formula], Formula], empty: int, *values: Formula) -> Formula:
    """Joins halves, so that many operands do not nest deeply."""
    if len(values) < 2:
        return truth(values[0]) if values else number(empty)
    half = len(values) // 2
    return join(_folded(join, empty, *values[:half]), _folded(join, empty, *values[half:]))


all_of = partial(_folded, lambda first, second: apply("if", first, second, 0), 1)
any_of = partial(_folded, lambda first, second: apply("if", first, 1, second), 0)
odd_number_of = partial(_folded, lambda first, second: apply("if", first, negation(second), second), 0)


def piecewise(*parts: Formula) -> Formula:
    """Pairs of a value and its condition, and perhaps a last value for when none holds. Else that is undefined."""
    if len(parts) < 2:
        return parts[0] if parts else number(math.nan)
    if len(parts) < 8:
        return apply("if", truth(parts[1]), parts[0], piecewise(*parts[2:]))
    # A long table is cut in halves. The last condition of the first half then needs no second look.
    half = len(parts) // 4 * 2
    return apply("if", any_of(*parts[1:half:2]), piecewise(*parts[: half - 1]), piecewise(*parts[half:]))


def truncated(value: Formula) -> Formula:
    """Rounded towards 0."""
    return apply("if", apply("<=", 0, value), apply("floor", value), -apply("floor", -value))


def factorial(value: Formula) -> Formula:
    """Neither Pyomo nor CasADi has the gamma function, so a changing value takes Stirling's series."""
    if value.number is not None:
        return number(math.gamma(value.value + 1) if -1 < value.value < 171 else math.nan)
    n = value + _STIRLING_SHIFT
    series = 1 / (n * 12) - 1 / (n**3 * 360) + 1 / (n**5 * 1260)
    logarithm = (n + 0.5) * apply("log", n) - n + math.log(2 * math.pi) / 2 + series
    return apply("exp", logarithm) / apply("*", *(value + k for k in range(1, _STIRLING_SHIFT + 1)))


def _choice(condition: Any, then: Any, otherwise: Any) -> Any:
    return Expr_ifExpression((condition, then, otherwise))


def _less(strict: bool, left: Any, right: Any) -> Any:
    return InequalityExpression((left, right), strict)


_IN_PYOMO: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: pyo.quicksum(terms),
    "*": lambda *factors: reduce(operator.mul, factors),
    "-": operator.neg,
    "/": lambda top, bottom: top * math.inf if type(bottom) is float and not bottom else top / bottom,
    "^": operator.pow,
    "<": lambda *sides: _choice(_less(True, *sides), 1, 0),
    "<=": lambda *sides: _choice(_less(False, *sides), 1, 0),
    # As two inequalities, an equation is a condition whose changes the solvers follow.
    "==": lambda left, right: _choice(_less(False, left, right), _choice(_less(False, right, left), 1, 0), 0),
    "if": _choice,
    "min": lambda *values: MinExpression(values),
    "max": lambda *values: MaxExpression(values),
    "abs": abs,
    **{label: getattr(pyo, label) for label in _UNARY},
}


def in_pyomo(formula: Formula, leaf: Callable[[Formula], Any]) -> Any:
    """The Pyomo expression of a formula. `leaf` gives those of its names, rates and time."""
    operation, operands = formula.operation, formula.operands
    if not operands:
        if operation != "number":
            return leaf(formula)
        # A NaN in a block is taken for a missing value, so an undefined one is written as a sum.
        return NPV_SumExpression([math.inf, -math.inf]) if math.isnan(formula.value) else formula.value
    if operation == "if" and (test := operands[0]).operation in ("<", "<="):
        condition = _less(test.operation == "<", *(in_pyomo(side, leaf) for side in test.operands))
        return _choice(condition, *(in_pyomo(branch, leaf) for branch in operands[1:]))
    return _IN_PYOMO[operation](*(in_pyomo(part, leaf) for part in operands))
