"""Pyomo expressions as tapes, and the arithmetic that evaluates those on CasADi symbols.

An operation is a pair: its kind, and a detail such as a function's name. Expressions of one shape give equal steps,
so a large model needs only a few CasADi functions.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import casadi as ca
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr, relational_expr

from pyomoed.model.tape import LEAF, Step, evaluate

Steps = tuple[Step, ...]


class Unreadable(Exception):
    """A construct that has no translation. The caller adds the name of the component."""


FUNCTIONS = ["exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan"]
FUNCTIONS += ["sinh", "cosh", "tanh", "asinh", "acosh", "atanh"]

_KINDS = [
    (numeric_expr.SumExpression, "sum"),
    (numeric_expr.ProductExpression, "product"),
    (numeric_expr.DivisionExpression, "quotient"),
    (numeric_expr.PowExpression, "power"),
    (numeric_expr.NegationExpression, "negation"),
    (numeric_expr.UnaryFunctionExpression, "function"),
    (numeric_expr.MaxExpression, "max"),
    (numeric_expr.MinExpression, "min"),
    (numeric_expr.Expr_ifExpression, "if"),
    (numeric_expr.ExternalFunctionExpression, "external"),
    (relational_expr.InequalityExpression, "less"),
    (relational_expr.RangedExpression, "between"),
    (relational_expr.EqualityExpression, "equal"),
    (relational_expr.NotEqualExpression, "unequal"),
]
_PLAIN: dict[str, Callable[..., ca.SX]] = {
    "sum": lambda *terms: ca.sum1(ca.vertcat(ca.SX(0), *terms)),
    "product": operator.mul,
    "negation": operator.neg,
    "equal": ca.eq,
    "unequal": ca.ne,
}


@cache
def _kind(node_class: type) -> str | None:
    return next((kind for base, kind in _KINDS if issubclass(node_class, base)), None)


def record(expression: Any, opaque: Callable[[Any], bool] | None = None) -> tuple[Steps, list[Any]]:
    """The steps that compute `expression`, and its leaves: numbers, variables, parameters and units.

    A named Expression is opened unless `opaque` says to keep it as a leaf.
    """
    steps: list[Step] = []
    leaves: list[Any] = []
    seen: dict[int, int] = {}

    def visit(node: Any) -> int:
        step = LEAF
        if node.__class__ in native_types:
            leaves.append(node)
            steps.append(step)
            return len(steps) - 1
        if id(node) in seen:
            return seen[id(node)]
        kind = _kind(node.__class__)
        if kind is None:
            if node.is_named_expression_type() and not (opaque and opaque(node)):
                seen[id(node)] = visit(node.expr)
                return seen[id(node)]
            if node.is_expression_type() and not node.is_named_expression_type():
                raise Unreadable(f"it holds a {type(node).__name__}")
            leaves.append(node)
        elif kind == "external":
            raise Unreadable(
                f"it calls the external function {node.getname()}, which has no exact derivatives"
            )
        elif kind == "power" and node.args[1].__class__ in native_types:
            step = (("fixed power", float(node.args[1])), (visit(node.args[0]),))
        else:
            detail = None
            if kind == "function":
                detail = node.getname()
            elif kind in ("less", "between"):
                detail = node.strict
            step = ((kind, detail), tuple([visit(argument) for argument in node.args]))
        steps.append(step)
        seen[id(node)] = len(steps) - 1
        return len(steps) - 1

    try:
        visit(expression)
    except RecursionError:
        raise Unreadable("it is nested too deeply; give parts of it variables of their own") from None
    return tuple(steps), leaves


class Algebra:
    """Pyomo's operations on CasADi symbols. The named methods are those that are not smooth everywhere."""

    def less(self, left: ca.SX, right: ca.SX, strict: bool) -> ca.SX:
        return right - left > 0 if strict else right - left >= 0

    def larger(self, first: ca.SX, second: ca.SX) -> ca.SX:
        return ca.fmax(first, second)

    def smaller(self, first: ca.SX, second: ca.SX) -> ca.SX:
        return ca.fmin(first, second)

    def absolute(self, value: ca.SX) -> ca.SX:
        return ca.fabs(value)

    def select(self, truth: ca.SX, then: ca.SX, otherwise: ca.SX) -> ca.SX:
        return ca.if_else(truth, then, otherwise)

    def power(self, base: ca.SX, exponent: ca.SX) -> ca.SX:
        return base**exponent

    def quotient(self, numerator: ca.SX, denominator: ca.SX) -> ca.SX:
        return numerator / denominator

    def rounded(self, name: str, argument: ca.SX) -> ca.SX:
        return getattr(ca, name)(argument)

    def __getitem__(self, operation: tuple[str, Any]) -> Callable[..., ca.SX]:
        kind, detail = operation
        match operation:
            case "quotient", _:
                return self.quotient
            case _ if kind in _PLAIN:
                return _PLAIN[kind]
            case "power", _:
                return self.power
            case ("fixed power", _) | ("function", "sqrt"):
                return lambda base: self.power(base, ca.SX(0.5 if detail == "sqrt" else detail))
            case "function", "floor" | "ceil":
                return partial(self.rounded, detail)
            case "function", _ if detail in (*FUNCTIONS, "abs"):
                return self.absolute if detail == "abs" else getattr(ca, detail)
            case "max" | "min", _:
                return lambda *terms: reduce(self.larger if kind == "max" else self.smaller, terms)
            case "if", _:
                return self.select
            case "less", _:
                return lambda left, right: self.less(left, right, detail)
            case "between", _:
                return lambda a, b, c: self.less(a, b, detail[0]) * self.less(b, c, detail[1])
        raise Unreadable(f"it uses the function {detail}")


def play(steps: Steps, leaves: Sequence[ca.SX], algebra: Algebra) -> ca.SX:
    """The expression that `record` took the steps from, with CasADi symbols for its leaves."""
    return evaluate(steps, algebra, leaves)[-1]
