"""Pyomo expressions to CasADi, by way of a flat tape.

Expressions of one shape give equal `steps`, so a large model needs only a few CasADi functions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import casadi as ca
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr, relational_expr

Steps = tuple[tuple, ...]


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


@cache
def _kind(node_class: type) -> str | None:
    return next((kind for base, kind in _KINDS if issubclass(node_class, base)), None)


def record(expression: Any, opaque: Callable[[Any], bool] | None = None) -> tuple[Steps, list[Any]]:
    """The steps that compute `expression`, and its leaves: numbers, variables, parameters and units.

    A named Expression is opened unless `opaque` says to keep it as a leaf.
    """
    steps: list[tuple] = []
    leaves: list[Any] = []
    seen: dict[int, int] = {}

    def visit(node: Any) -> int:
        step: tuple = ("leaf",)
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
            step = ("fixed power", float(node.args[1]), visit(node.args[0]))
        else:
            detail = None
            if kind == "function":
                detail = node.getname()
            elif kind in ("less", "between"):
                detail = node.strict
            step = (kind, detail, *[visit(argument) for argument in node.args])
        steps.append(step)
        seen[id(node)] = len(steps) - 1
        return len(steps) - 1

    try:
        visit(expression)
    except RecursionError:
        raise Unreadable("it is nested too deeply; give parts of it variables of their own") from None
    return tuple(steps), leaves


class Algebra:
    """The operations that are not smooth everywhere, exactly as Pyomo evaluates them."""

    def positive(self, gap: ca.SX, strict: bool) -> ca.SX:
        return gap > 0 if strict else gap >= 0

    def select(self, truth: ca.SX, then: ca.SX, otherwise: ca.SX) -> ca.SX:
        return ca.if_else(truth, then, otherwise)

    def power(self, base: ca.SX, exponent: ca.SX) -> ca.SX:
        return base**exponent

    def rounded(self, name: str, argument: ca.SX) -> ca.SX:
        return getattr(ca, name)(argument)


def play(steps: Steps, leaves: Sequence[ca.SX], algebra: Algebra) -> ca.SX:
    """Run a tape on CasADi symbols."""
    remaining = iter(leaves)
    results: list[ca.SX] = []
    for kind, *rest in steps:
        if kind == "leaf":
            results.append(next(remaining))
        else:
            results.append(_apply(kind, rest[0], [results[i] for i in rest[1:]], algebra))
    return results[-1]


def _apply(kind: str, detail: Any, args: list[ca.SX], algebra: Algebra) -> ca.SX:
    match kind, detail:
        case "sum", _:
            return ca.sum1(ca.vertcat(ca.SX(0), *args))
        case "product", _:
            return args[0] * args[1]
        case "quotient", _:
            return args[0] / args[1]
        case "negation", _:
            return -args[0]
        case "power", _:
            return algebra.power(*args)
        case "fixed power", _:
            return algebra.power(args[0], ca.SX(detail))
        case "function", "sqrt":
            return algebra.power(args[0], ca.SX(0.5))
        case "function", "abs":
            return ca.fabs(args[0])
        case "function", "floor" | "ceil":
            return algebra.rounded(detail, args[0])
        case "function", _ if detail in FUNCTIONS:
            return getattr(ca, detail)(args[0])
        case "max", _:
            return ca.mmax(ca.vertcat(*args))
        case "min", _:
            return ca.mmin(ca.vertcat(*args))
        case "if", _:
            return algebra.select(*args)
        case "less", _:
            return algebra.positive(args[1] - args[0], detail)
        case "between", _:
            return algebra.positive(args[1] - args[0], detail[0]) * algebra.positive(
                args[2] - args[1], detail[1]
            )
        case "equal", _:
            return ca.eq(*args)
        case "unequal", _:
            return ca.ne(*args)
    raise Unreadable(f"it uses the function {detail}")
