"""From libsbml's trees of MathML to formulas. The model's own functions are written out where they are called."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import libsbml

from pyomoed.errors import ModelError
from pyomoed.interchange.sbml import formula as f
from pyomoed.interchange.sbml.formula import Formula, apply

_AVOGADRO = 6.02214179e23  # as Level 3 fixes it
# Before Level 3 Version 2 had rateOf, a function was given that meaning by an annotation with this definition.
_RATE_OF = '"http://en.wikipedia.org/wiki/Derivative"'
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: _AVOGADRO,
}


def _chain(operation: str, *sides: Formula, backwards: bool = False) -> Formula:
    return f.all_of(*(apply(operation, *pair) for pair in pairwise(sides[::-1] if backwards else sides)))


def _of(function: str) -> Callable[..., Formula]:
    return partial(apply, function)


def _one_over(function: str) -> Callable[..., Formula]:
    return lambda x: 1 / apply(function, x)


def _of_inverse(function: str) -> Callable[..., Formula]:
    return lambda x: apply(function, 1 / x)


def _logarithm(base: Formula, x: Formula) -> Formula:
    return apply("log10", x) if base.number == 10 else apply("log", x) / apply("log", base)


# By their names in MathML.
OPERATIONS: dict[str, Callable[..., Formula]] = {
    "plus": _of("+"),
    "times": _of("*"),
    "minus": lambda first, second=None: -first if second is None else first - second,
    "divide": _of("/"),
    "power": _of("^"),
    "root": lambda degree, x: apply("sqrt", x) if degree.number == 2 else x ** (1 / degree),
    "ln": _of("log"),
    "log": _logarithm,
    "ceiling": lambda x: -apply("floor", -x),
    "quotient": lambda top, bottom: f.truncated(top / bottom),
    "rem": lambda top, bottom: top - bottom * f.truncated(top / bottom),
    "factorial": f.factorial,
    "piecewise": f.piecewise,
    "and": f.all_of,
    "or": f.any_of,
    "xor": f.odd_number_of,
    "not": f.negation,
    "implies": lambda first, second: f.any_of(f.negation(first), second),
    "eq": partial(_chain, "=="),
    "neq": lambda left, right: f.negation(apply("==", left, right)),
    "lt": partial(_chain, "<"),
    "leq": partial(_chain, "<="),
    "gt": partial(_chain, "<", backwards=True),
    "geq": partial(_chain, "<=", backwards=True),
    **{label: _of(label) for label in ("abs", "exp", "floor", "min", "max")},
}
for _plain, _reciprocal in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
    for _h in ("", "h"):
        OPERATIONS[_plain + _h], OPERATIONS[f"arc{_plain}{_h}"] = _of(_plain + _h), _of(f"a{_plain}{_h}")
        OPERATIONS[_reciprocal + _h] = _one_over(_plain + _h)
        OPERATIONS[f"arc{_reciprocal}{_h}"] = _of_inverse(f"a{_plain}{_h}")


def _operands(node: Any) -> list[Any]:
    """libsbml nests a long sum or product two at a time. Here it is flat again."""
    joins = node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES)
    found, left = [], [node]
    while left:
        if (part := left.pop()) is node or (joins and part.getType() == node.getType()):
            left += [part.getChild(i) for i in reversed(range(part.getNumChildren()))]
        else:
            found.append(part)
    return found


class MathReader:
    """Reads the formulas of one libsbml `model`. It raises a `ModelError` with a clause that its caller completes."""

    def __init__(self, model: Any) -> None:
        self._functions = {own.getId(): own for own in model.getListOfFunctionDefinitions()}
        self._rates = {
            label for label, own in self._functions.items() if _RATE_OF in own.getAnnotationString()
        }
        self._steps, self._lengths = 0, dict[str, int]()

    def __call__(self, node: Any, local: Mapping[str, Formula] | None = None) -> Formula:
        """`local` gives the meanings of names that differ from those in the rest of the model."""
        return self._read(node, local or {}, 0)

    def _read(self, node: Any, local: Mapping[str, Formula], depth: int) -> Formula:
        self._steps += 1
        if depth > f.DEEPEST:
            raise ModelError(f"it is over the limit of {f.DEEPEST} nested operations")
        kind = node.getType()
        if node.isNumber() or kind in _CONSTANTS:
            return f.number(_CONSTANTS[kind] if kind in _CONSTANTS else node.getValue())
        if kind == libsbml.AST_NAME:
            return local.get(node.getName()) or f.name(node.getName())
        if kind == libsbml.AST_NAME_TIME:
            return f.TIME
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise ModelError("it uses the function delay, and delays are not supported")
        operands = [self._read(part, local, depth + 1) for part in _operands(node)]
        if kind == libsbml.AST_FUNCTION and node.getName() not in self._rates:
            return self._called(node.getName(), operands, depth)
        if kind in (libsbml.AST_FUNCTION, libsbml.AST_FUNCTION_RATE_OF):
            if [part.operation for part in operands] != ["name"]:
                raise ModelError("it takes rateOf of something that is no single quantity")
            return f.rate_of(operands[0].value)
        label = node.getOperatorName() if node.isOperator() else node.getName()
        if label not in OPERATIONS:
            raise ModelError(f"it uses the operation {label}, which is not supported")
        if not node.hasCorrectNumberArguments():
            raise ModelError(f"it gives {label} {len(operands)} argument(s)")
        return OPERATIONS[label](*operands)

    def _called(self, label: str, operands: list[Formula], depth: int) -> Formula:
        function = self._functions.get(label)
        if function is None or function.getBody() is None:
            raise ModelError(f"it calls {label}, which the model does not define")
        annotation = function.getAnnotationString()
        if "sbml.org/annotations/distribution" in annotation or "sbml.org/annotations/symbols" in annotation:
            raise ModelError(f"it calls {label}, whose annotation gives it another meaning than its formula")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise ModelError(f"it gives {label} {len(operands)} argument(s) in place of {len(names)}")
        if self._steps + self._length(label, depth) > f.MOST_OPERATIONS:
            raise ModelError(f"the model's formulas are over the limit of {f.MOST_OPERATIONS:,} operations")
        return self._read(function.getBody(), dict(zip(names, operands)), depth + 1)

    def _length(self, label: str, depth: int) -> int:
        """The steps that it takes to write out a function, which are found without taking them."""
        if label not in self._lengths and label in self._functions and depth <= f.DEEPEST:
            self._lengths[label], nodes = 0, list(filter(None, [self._functions[label].getBody()]))
            for node in nodes:
                nodes += map(node.getChild, range(node.getNumChildren()))
            calls = [node.getName() for node in nodes if node.getType() == libsbml.AST_FUNCTION]
            self._lengths[label] = len(nodes) + sum(self._length(called, depth + 1) for called in calls)
        return self._lengths.get(label, 0)
