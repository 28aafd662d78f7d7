"""Formulas that users write as text, such as the rates of a Petersen matrix.

Python's parser gives the tree, which is recorded as a tape. Nothing of the text is ever executed.
"""

from __future__ import annotations

import ast
import math
import numbers
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate
from typing import Any, ClassVar

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomoed.errors import ModelError, PyomoedError, quoted, suggestion
from pyomoed.model.tape import LEAF, Step, evaluate

MAX_LENGTH = 2000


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
_OPERATORS: dict[Any, Callable[..., Any]] = {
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
# An exponent may have a typeset minus sign.
_WORD = rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+\u2212\u2013]?[0-9]+)?)|{NAME.pattern}"
_STRAY = re.compile(r"[^\w .,+\-*/()]")


class TextFormula:
    """A number, or text with numbers, names, `+ - * / ^`, brackets and `functions`.

    `place` says where it stands, for messages. `known` lists names that are no plain words, such as `tank[1].k`.
    """

    functions: ClassVar = FUNCTIONS
    max_depth: ClassVar = 100
    max_brackets: ClassVar = 30
    how_to_shorten: ClassVar = ". Name parts of it as terms"

    def __init__(self, source: str | float, place: str, known: Iterable[str] = ()) -> None:
        self.place = place
        if isinstance(source, bool) or not isinstance(source, str | numbers.Real):
            raise ModelError(f"{place} must be a number or text, not {type(source).__name__}.")
        if not isinstance(source, str) and not math.isfinite(source):
            raise ModelError(f"{place} must be finite, not {source}.")
        self.text = source if isinstance(source, str) else repr(float(source)).removesuffix(".0")
        self._words: list[str] = []
        self._steps: list[Step] = []
        self._leaves: list[str | float] = []
        self._record(self._parse(known), 0)
        self.names = list(dict.fromkeys(leaf for leaf in self._leaves if isinstance(leaf, str)))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """The value for numbers, or the expression for Pyomo components."""
        leaves = [values[leaf] if isinstance(leaf, str) else leaf for leaf in self._leaves]
        arithmetic = _OPERATORS | {name: function for name, (_, function) in self.functions.items()}
        try:
            result = evaluate(self._steps, arithmetic, leaves)[-1]
        except ZeroDivisionError:
            raise self.error("divides by zero") from None
        except (OverflowError, ValueError):
            result = math.nan
        if isinstance(result, float) and not math.isfinite(result):
            raise self.error("has no finite value")
        return result

    def error(self, problem: str) -> PyomoedError:
        return ModelError(
            f"{self.place}, {quoted(self.text)}, {problem}{'' if problem.endswith('?') else '.'}"
        )

    def _parse(self, known: Iterable[str]) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self.error(f"is over the limit of {MAX_LENGTH} characters{self.how_to_shorten}")

        # Python sees only placeholders, so `lambda` is an ordinary name and `0x10` is no number.
        def placeholder(word: re.Match[str]) -> str:
            self._words.append(word[0])
            return f" {'n' if word['number'] else 'w'}{len(self._words) - 1} "

        whole = [rf"(?<![\w.]){re.escape(name)}(?![\w.\[(])" for name in sorted(known, key=len, reverse=True)]
        text = re.sub("|".join([*whole, _WORD]), placeholder, self.text)
        text = " ".join(text.translate(_TYPESET).split())
        if stray := _STRAY.search(text):
            raise self.error(f"holds {stray[0]!r}, which is not arithmetic")
        if max(accumulate((c == "(") - (c == ")") for c in text), default=0) > self.max_brackets:
            raise self.error(f"is over the limit of {self.max_brackets} nested brackets")
        if text.count("(") != text.count(")"):
            raise self.error("has brackets that do not match")
        try:
            return ast.parse(text, mode="eval").body
        except SyntaxError:
            raise self.error("is not valid arithmetic. Check for a missing operator or operand") from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None

    def _too_deep(self) -> PyomoedError:
        return self.error(f"is over the limit of {self.max_depth} chained operations{self.how_to_shorten}")

    def _record(self, node: ast.expr, depth: int) -> int:
        """Add the steps that compute `node`, and give the position of the last."""
        if depth > self.max_depth:
            raise self._too_deep()
        operation: Any
        match node:
            case ast.Name(id=label):
                self._leaves.append(self._leaf(self._words[int(label[1:])], label[0] == "n"))
                self._steps.append(LEAF)
                return len(self._steps) - 1
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                operation, operands = type(op), [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                operation, operands = type(op), [operand]
            case ast.Call(ast.Name(id=label), operands, []) if label[0] == "w":
                operation = self._function(self._words[int(label[1:])], len(operands))
            case ast.Tuple():
                raise self.error("has a comma outside a function. The decimal mark is a point")
            case _:
                raise self.error("is not valid arithmetic. Use + - * / ^, and write every product with *")
        self._steps.append((operation, tuple([self._record(operand, depth + 1) for operand in operands])))
        return len(self._steps) - 1

    def _leaf(self, word: str, is_number: bool) -> str | float:
        if is_number and not math.isfinite(number := float(word.translate(_TYPESET))):
            raise self.error("holds a number that is too large")
        return number if is_number else word

    def _function(self, name: str, given: int) -> str:
        if name.lower() not in self.functions:
            advice = suggestion(name, self.functions)
            raise self.error(f"calls {name}, which is no function. {advice} A product needs its *")
        if given != (count := self.functions[name.lower()][0]):
            raise self.error(f"gives {name} {given} argument(s) in place of {count}")
        return name.lower()
