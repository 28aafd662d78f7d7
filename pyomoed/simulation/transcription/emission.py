"""Turning CasADi expressions into Pyomo expressions, so that each formula is written once for both."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomoed.errors import ModelError
from pyomoed.model.reading.expressions import FUNCTIONS
from pyomoed.model.tape import Tape

# Pyomo's writers walk a shared subexpression once for each use. One that would unfold to more nodes gets a name.
_LARGEST_UNNAMED = 80


def _is_number(value: Any, number: float) -> bool:
    return value.__class__ in (float, int) and value == number


def _product(a: Any, b: Any) -> Any:
    return 0.0 if _is_number(a, 0) or _is_number(b, 0) else a * b


def _indicator(relation: Any) -> Any:
    return float(relation) if isinstance(relation, bool) else pyo.Expr_if(relation, 1, 0)


def _where(truth: Any, value: Any) -> Any:
    if truth.__class__ in (float, int) or _is_number(value, 0):
        return 0.0 if _is_number(truth, 0) else value
    return pyo.Expr_if(truth == 0, 0, value)


_OPERATIONS: dict[Any, Callable] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: 0.0 if _is_number(a, 0) else a / b,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_FABS: abs,
    ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) / 2,
    ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) / 2,
    ca.OP_SIGN: lambda a: _indicator(a > 0) - _indicator(a < 0),
    ca.OP_LT: lambda a, b: _indicator(a < b),
    ca.OP_LE: lambda a, b: _indicator(a <= b),
    ca.OP_EQ: lambda a, b: _indicator(a == b),
    ca.OP_NE: lambda a, b: 1 - _indicator(a == b),
    ca.OP_NOT: lambda a: _indicator(a == 0),
    ca.OP_AND: _product,
    ca.OP_OR: lambda a, b: a + b - _product(a, b),
    ca.OP_IF_ELSE_ZERO: _where,
    **{
        getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name)
        for name in [*FUNCTIONS, "sqrt", "floor", "ceil"]
        if name != "log10"
    },
}


class Emitter:
    """Calls an SX function on numbers and Pyomo components. Matrices go in and come out as transposed arrays."""

    def __init__(self, inputs: list[ca.SX], outputs: list[ca.SX]) -> None:
        self.inputs, self.outputs = inputs, outputs
        self._shapes = [output.shape[::-1] for output in outputs]

    @cached_property
    def function(self) -> ca.Function:
        return ca.Function("emitted", self.inputs, [ca.densify(output) for output in self.outputs])

    @cached_property
    def _tape(self) -> Tape:
        tape = Tape(self.inputs, self.outputs)
        for code in tape.operations - _OPERATIONS.keys():
            raise ModelError(f"CasADi's operation {code} has no form in Pyomo. Use method='reduced'.")
        uses = Counter(chain(*(operands or () for _, operands in tape.steps), *tape.results))
        sizes = [0] * len(tape.steps)
        for k, (code, operands) in enumerate(tape.steps):
            sizes[k] = 1 + sum(sizes[i] for i in operands) if operands else 0
            if uses[k] > 1 and sizes[k] > _LARGEST_UNNAMED:
                tape.steps[k], sizes[k] = (("named", code), operands), 1
        return tape

    def __call__(self, block: Any, *arguments: Any) -> list[np.ndarray]:
        """The outputs as arrays of Pyomo expressions. Large shared parts go into `block.shared`."""
        flat = [
            [float(x) if isinstance(x, np.floating) else x for x in np.asarray(argument, dtype=object).flat]
            for argument in arguments
        ]
        named = {("named", code): partial(_named, block, code) for code in self._tape.operations}
        found = self._tape.run(_OPERATIONS | named, float, *flat)
        return [np.fromiter(part, object).reshape(shape) for part, shape in zip(found, self._shapes)]


def _named(block: Any, code: Any, *operands: Any) -> Any:
    value = _OPERATIONS[code](*operands)
    if value.__class__ in (float, int):
        return value
    if block.component("shared") is None:
        block.shared = pyo.Expression(pyo.NonNegativeIntegers)
    return block.shared.add(len(block.shared), value)
