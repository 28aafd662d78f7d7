"""Numbers of an experiment that are expressions in the model's own quantities, such as a dose times a bioavailability."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numeric_expr import NumericValue

from pyomoed.errors import ExperimentError
from pyomoed.experiment.variables import OPERATORS, Blank, ModelFormula, Quantity, assign, quantity
from pyomoed.model.reading.expressions import FUNCTIONS, Unreadable, record
from pyomoed.model.reading.names import Locator, name_of
from pyomoed.model.reading.pyomo_internals import is_unit
from pyomoed.model.tape import evaluate
from pyomoed.storage.codec import storable

_NAME = "name"
_BINARY: dict[str, Callable] = {**OPERATORS, "max": ca.fmax, "min": ca.fmin}
_UNARY: dict[str, Callable] = {
    "abs": ca.fabs,
    **{name: getattr(ca, name) for name in [*FUNCTIONS, "sqrt", "floor", "ceil"]},
}


@storable()
@dataclass(frozen=True)
class Term:
    """One operation on numbers, blanks and other terms. The operation "name" stands for a quantity of the model."""

    operation: str
    operands: tuple

    def __post_init__(self) -> None:
        assign(self, operands=tuple(self.operands))
        is_name = self.operation == _NAME
        count = 2 if self.operation in _BINARY else 1 if is_name or self.operation in _UNARY else -1
        kinds = str if is_name else (Term, Blank, int, float)
        if len(self.operands) != count or not all(isinstance(operand, kinds) for operand in self.operands):
            raise ExperimentError(f"{self.operation!r:.40} with these operands is no formula.")

    @property
    def name(self) -> str | None:
        """The quantity that it stands for, if it is a name alone."""
        return self.operands[0] if self.operation == _NAME else None

    def __repr__(self) -> str:
        parts = [f"{part:g}" if isinstance(part, (int, float)) else str(part) for part in self.operands]
        if self.operation in OPERATORS:
            return f"({parts[0]} {self.operation} {parts[1]})"
        return self.name or f"{self.operation}({', '.join(parts)})"


class _TermAlgebra:
    """Pyomo's operations on terms."""

    def __getitem__(self, operation: tuple[str, Any]) -> Callable[..., Any]:
        kind, detail = operation
        symbols = {"sum": "+", "product": "*", "quotient": "/", "power": "**", "max": "max", "min": "min"}
        if kind in symbols:
            return lambda *parts: reduce(lambda a, b: Term(symbols[kind], (a, b)), parts)
        if kind == "fixed power":
            return lambda base: Term("**", (base, detail))
        if kind == "function" and detail in _UNARY:
            return lambda part: Term(detail, (part,))
        if kind == "negation":
            return lambda part: Term("*", (-1.0, part))
        raise Unreadable("it holds a condition. Write it as an Expression in the block, and give its name")


def term(value: Any, what: str) -> Quantity | Term:
    """A checked number or blank as it is, and a name, component or Pyomo expression as a `Term`."""
    if isinstance(value, Term):
        return value
    if isinstance(value, ModelFormula):
        return Term(value.operator, (term(value.left, what), term(value.right, what)))
    if isinstance(value, str) or (isinstance(value, ComponentBase) and value.is_indexed()):
        return Term(_NAME, (name_of(value),))
    if not isinstance(value, NumericValue):
        return quantity(value, what)
    try:
        steps, leaves = record(value, lambda node: node.is_component_type())
        return evaluate(steps, _TermAlgebra(), map(partial(_leaf, what), leaves))[-1]
    except Unreadable as error:
        raise ExperimentError(f"{what} cannot be read: {error}.") from None


def _leaf(what: str, leaf: Any) -> Quantity | Term:
    if is_unit(leaf):
        return 1.0
    if not isinstance(leaf, ComponentBase) or (leaf.is_constant() and not leaf.is_named_expression_type()):
        return quantity(pyo.value(leaf), what)
    name, time = Locator(None).place(leaf)
    if time is not None:
        raise Unreadable(
            f"{leaf.name} belongs to one time. For a value just before the pulse, write an Expression in time in "
            "the block, and give its name"
        )
    return Term(_NAME, (name,))


def mapped(value: Any, number: Callable[[Any], Any], name: Callable[[str], str] = str) -> Any:
    """A term or a number, with `number` applied to each number and blank in it, and `name` to each name."""
    if not isinstance(value, Term):
        return number(value)
    if value.name is not None:
        return Term(_NAME, (name(value.name),))
    return Term(value.operation, tuple(mapped(operand, number, name) for operand in value.operands))


def leaves_of(value: Any) -> Iterator[Any]:
    """The names, numbers and blanks in a term, from left to right."""
    if isinstance(value, Term):
        for operand in value.operands:
            yield from leaves_of(operand)
    else:
        yield value


def computed(value: Any, number: Callable[[Any], Any], names: Mapping[str, ca.SX]) -> Any:
    """A term's CasADi expression, given `number` for its numbers and blanks, and the meanings of its names."""
    if not isinstance(value, Term):
        return number(value)
    if value.name is not None:
        return names[value.name]
    operands = [ca.SX(computed(operand, number, names)) for operand in value.operands]
    return (_BINARY if len(operands) == 2 else _UNARY)[value.operation](*operands)
