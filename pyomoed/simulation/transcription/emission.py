"""CasADi graphs as Pyomo expressions, so that each formula is written once for both."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomoed.errors import ModelError
from pyomoed.model.reading.expressions import FUNCTIONS

# Pyomo's writers walk a shared subexpression once for each use. One that would unfold to more nodes gets a name.
_LARGEST_UNNAMED = 80


def _is(value: Any, number: float) -> bool:
    return value.__class__ in (float, int) and value == number


def _product(a: Any, b: Any) -> Any:
    return 0.0 if _is(a, 0) or _is(b, 0) else a * b


def _test(relation: Any) -> Any:
    return float(relation) if isinstance(relation, bool) else pyo.Expr_if(relation, 1, 0)


def _where(truth: Any, value: Any) -> Any:
    if truth.__class__ in (float, int) or _is(value, 0):
        return 0.0 if _is(truth, 0) else value
    return pyo.Expr_if(truth == 0, 0, value)


_OPERATIONS: dict[int, Callable] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: 0.0 if _is(a, 0) else a / b,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_FABS: abs,
    ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) / 2,
    ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) / 2,
    ca.OP_SIGN: lambda a: _test(a > 0) - _test(a < 0),
    ca.OP_LT: lambda a, b: _test(a < b),
    ca.OP_LE: lambda a, b: _test(a <= b),
    ca.OP_EQ: lambda a, b: _test(a == b),
    ca.OP_NE: lambda a, b: 1 - _test(a == b),
    ca.OP_NOT: lambda a: _test(a == 0),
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
        self.function = function = ca.Function(
            "emitted", inputs, [ca.densify(o) for o in outputs], {"cse": True, "live_variables": False}
        )
        self._shapes = [output.shape[::-1] for output in outputs]
        self._constants: list[Any] = [None] * function.sz_w()
        self._reads, self._writes, steps = [], [], []
        for k in range(function.n_instructions()):
            code, given, made = (
                function.instruction_id(k),
                function.instruction_input(k),
                function.instruction_output(k),
            )
            if code == ca.OP_CONST:
                self._constants[made[0]] = function.instruction_constant(k)
            elif code == ca.OP_INPUT:
                self._reads.append((made[0], *given))
            elif code == ca.OP_OUTPUT:
                self._writes.append((given[0], *made))
            elif code in _OPERATIONS:
                steps.append((_OPERATIONS[code], made[0], given))
            else:
                raise ModelError(f"CasADi's operation {code} has no form in Pyomo. Use method='reduced'.")
        uses = Counter(i for _, _, given in steps for i in given) + Counter(i for i, _, _ in self._writes)
        sizes: Counter = Counter()
        self._steps = []
        for operation, made_at, given in steps:
            size = 1 + sum(sizes[i] for i in given)
            named = uses[made_at] > 1 and size > _LARGEST_UNNAMED
            sizes[made_at] = 1 if named else size
            self._steps.append((operation, made_at, given, named))

    def __call__(self, block: Any, *arguments: Any) -> list[np.ndarray]:
        """Large shared parts go into `block.shared`."""
        flat = [np.asarray(argument, dtype=object).ravel() for argument in arguments]
        work = list(self._constants)
        for target, argument, position in self._reads:
            value = flat[argument][position]
            work[target] = float(value) if isinstance(value, np.floating) else value
        for operation, target, given, named in self._steps:
            value = (
                operation(work[given[0]]) if len(given) == 1 else operation(work[given[0]], work[given[1]])
            )
            if named and value.__class__ not in (float, int):
                if block.component("shared") is None:
                    block.shared = pyo.Expression(pyo.NonNegativeIntegers)
                value = block.shared.add(len(block.shared), value)
            work[target] = value
        results = [np.empty(shape, dtype=object) for shape in self._shapes]
        for source, result, position in self._writes:
            results[result].flat[position] = work[source]
        return results
