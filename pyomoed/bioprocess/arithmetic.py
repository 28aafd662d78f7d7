"""Arithmetic written as text. Python's parser gives the tree, and nothing of it is ever executed."""

from __future__ import annotations

import ast
import math
import numbers
import operator
import re
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomoed.data.cells import quoted
from pyomoed.errors import ModelError, suggestion

MAX_LENGTH = 2000
MAX_BRACKETS = 30
MAX_DEPTH = 100


def minimum(first: Any, second: Any) -> Any:
    return min(first, second) if _are_numbers(first, second) else MinExpression((first, second))


def maximum(first: Any, second: Any) -> Any:
    return max(first, second) if _are_numbers(first, second) else MaxExpression((first, second))


def _are_numbers(*values: Any) -> bool:
    return all(isinstance(value, numbers.Real) for value in values)


def _power(base: Any, exponent: Any) -> Any:
    # Python's own power of a negative number is complex.
    return math.pow(base, exponent) if _are_numbers(base, exponent) else base**exponent


# Each with its number of arguments.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "exp": (1, pyo.exp),
    "ln": (1, pyo.log),
    "log": (1, pyo.log),
    "log10": (1, pyo.log10),
    "sqrt": (1, pyo.sqrt),
    "tanh": (1, pyo.tanh),
    "abs": (1, abs),
    "min": (2, minimum),
    "max": (2, maximum),
    "monod": (2, lambda level, constant: level / (constant + level)),
    "inhibition": (2, lambda level, constant: constant / (constant + level)),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_TYPESET = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u22c5": "*", "^": "**"}
)
NAME = re.compile(r"[^\W\d]\w*")
_WORD = re.compile(rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|{NAME.pattern}")
_STRAY = re.compile(r"[^\w .,+\-*/()]")


class Formula:
    """A number, or text with numbers, names, `+ - * / ^`, brackets and `FUNCTIONS`.

    `place` says where it stands, for messages.
    """

    def __init__(self, source: str | float, place: str) -> None:
        self.place = place
        if isinstance(source, bool) or not isinstance(source, str | numbers.Real):
            raise ModelError(f"{place} must be a number or text, not {type(source).__name__}.")
        if not isinstance(source, str) and not math.isfinite(source):
            raise ModelError(f"{place} must be finite, not {source}.")
        self.text = source if isinstance(source, str) else repr(float(source)).removesuffix(".0")
        self.names: list[str] = []
        self._words: list[str] = []
        self._compute = self._compile(self._parse(), 0)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """The value for numbers, or the expression for Pyomo components."""
        try:
            result = self._compute(values)
        except ZeroDivisionError:
            raise self.error("divides by zero") from None
        except (OverflowError, ValueError):
            result = math.nan
        if isinstance(result, float) and not math.isfinite(result):
            raise self.error("has no finite value")
        return result

    def error(self, problem: str) -> ModelError:
        return ModelError(
            f"{self.place}, {quoted(self.text)}, {problem}{'' if problem.endswith('?') else '.'}"
        )

    def _parse(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self.error(f"is over the limit of {MAX_LENGTH} characters. Name parts of it as terms")
        text = " ".join(self.text.translate(_TYPESET).split())
        if stray := _STRAY.search(text):
            raise self.error(f"holds {stray[0]!r}, which is not arithmetic")
        if max(accumulate((c == "(") - (c == ")") for c in text), default=0) > MAX_BRACKETS:
            raise self.error(f"is over the limit of {MAX_BRACKETS} nested brackets")
        if text.count("(") != text.count(")"):
            raise self.error("has brackets that do not match")

        # Python sees only placeholders, so `lambda` is an ordinary name and `0x10` is no number.
        def placeholder(word: re.Match[str]) -> str:
            self._words.append(word[0])
            return f" {'n' if word['number'] else 'w'}{len(self._words) - 1} "

        try:
            return ast.parse(_WORD.sub(placeholder, text).strip(), mode="eval").body
        except SyntaxError:
            raise self.error("is not valid arithmetic. Check for a missing operator or operand") from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None

    def _too_deep(self) -> ModelError:
        return self.error(f"is over the limit of {MAX_DEPTH} chained operations. Name parts of it as terms")

    def _compile(self, node: ast.expr, depth: int) -> Callable[[Mapping[str, Any]], Any]:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        match node:
            case ast.Name(id=label) if label[0] == "n":
                number = float(self._words[int(label[1:])])
                if not math.isfinite(number):
                    raise self.error("holds a number that is too large")
                return lambda _: number
            case ast.Name(id=label):
                name = self._words[int(label[1:])]
                if name not in self.names:
                    self.names.append(name)
                return operator.itemgetter(name)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                function, operands = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                function, operands = _OPERATORS[type(op)], [operand]
            case ast.Call(ast.Name(id=label), operands, []) if label[0] == "w":
                function = self._function(self._words[int(label[1:])], len(operands))
            case ast.Tuple():
                raise self.error("has a comma outside a function. The decimal mark is a point")
            case _:
                raise self.error("is not valid arithmetic. Use + - * / ^, and write every product with *")
        parts = [self._compile(operand, depth + 1) for operand in operands]
        return lambda values: function(*[part(values) for part in parts])

    def _function(self, name: str, given: int) -> Callable[..., Any]:
        if name.lower() not in FUNCTIONS:
            advice = suggestion(name, FUNCTIONS)
            raise self.error(f"calls {name}, which is no function. {advice} A product needs its *")
        count, function = FUNCTIONS[name.lower()]
        if given != count:
            raise self.error(f"gives {name} {given} argument(s) in place of {count}")
        return function
