"""Combinations of parameters that a user proposes, as text or as Pyomo expressions."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from pyomoed.errors import ExperimentError, listing, suggestion
from pyomoed.identifiability.structural.question import Question
from pyomoed.model.model import as_list
from pyomoed.model.reading.expressions import FUNCTIONS, Algebra, Unreadable, play, record
from pyomoed.model.symbols import symbol_names

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_LONGEST = 2000


def proposed_combinations(question: Question, combinations: Any) -> dict[str, ca.SX]:
    found = {}
    studied = {question.symbols[name].name() for name in question.parameters}
    for item in as_list(combinations):
        if not isinstance(item, str) and not hasattr(item, "is_expression_type"):
            raise ExperimentError(f"A combination is text or a Pyomo expression, not {type(item).__name__}.")
        expression = _from_text(question, item) if isinstance(item, str) else _from_pyomo(question, item)
        if not studied.intersection(symbol_names(expression)):
            raise ExperimentError(
                f"The combination '{item}' depends on none of the parameters {listing(question.parameters)}."
            )
        found[str(item)] = expression
    return found


def _from_pyomo(question: Question, expression: Any) -> ca.SX:
    def symbol(leaf: Any) -> ca.SX:
        if leaf.__class__ in native_types or leaf.is_constant():
            return ca.SX(pyo.value(leaf))
        names = question.model.resolve_parameters(leaf)
        if names[0] not in question.symbols:
            raise ExperimentError(
                f"The combination '{expression}' uses {names[0]}. Add it to the parameters."
            )
        return question.symbols[names[0]]

    try:
        if expression.is_indexed():
            raise Unreadable("it is indexed")
        steps, leaves = record(expression)
        return play(steps, [symbol(leaf) for leaf in leaves], Algebra())
    except Unreadable as reason:
        raise ExperimentError(f"Cannot read the combination '{expression}': {reason}.") from None


def _from_text(question: Question, text: str) -> ca.SX:
    """Python's parser gives the tree, with placeholders for names such as `tank[1].k`. Nothing is executed."""
    names = sorted(question.symbols, key=len, reverse=True)
    pattern = re.compile(rf"(?<![\w.])(?:{'|'.join(map(re.escape, names))})(?![\w.\[(])")
    symbols: dict[str, ca.SX] = {}

    def placeholder(match: re.Match[str]) -> str:
        key = f"_parameter_{len(symbols)}_"
        symbols[key] = question.symbols[match[0]]
        return key

    def build(node: ast.expr) -> ca.SX:
        match node:
            case ast.Constant(value=int() | float() as number):
                return ca.SX(float(number))
            case ast.Name(id=name) if name in symbols:
                return symbols[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](build(left), build(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](build(operand))
            case ast.Call(ast.Name(id=name), [argument], []) if name in [*FUNCTIONS, "sqrt"]:
                return getattr(ca, name)(build(argument))
            case ast.Name() | ast.Attribute() | ast.Subscript() | ast.Call(args=[ast.Constant(value=0)]):
                name = ast.unparse(node)
                raise ExperimentError(
                    f"The combination '{text}' uses {name}, which is not a parameter. {suggestion(name, names)}"
                )
        raise SyntaxError

    try:
        if len(text) > _LONGEST:
            raise SyntaxError
        source = pattern.sub(placeholder, text).replace("^", "**").replace("\u00b7", "*")
        return build(ast.parse(source.strip(), mode="eval").body)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise ExperimentError(
            f"Cannot read the combination '{text[:200]}'. Use parameters, numbers, + - * / ^, brackets, "
            "and functions such as exp, log and sqrt."
        ) from None
