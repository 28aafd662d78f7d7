"""CasADi graphs in other arithmetics than floating point."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca

from pyomoed.errors import ModelError


class Tape:
    """The instructions that compute columns `outputs` from columns `inputs`."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        dense = [ca.densify(ca.vec(output)) for output in outputs]
        function = ca.Function("tape", list(inputs), dense, {"cse": True, "live_variables": False})
        self._size, self._lengths = function.sz_w(), [output.numel() for output in dense]
        self._constants, self._reads, self._writes, self._steps = [], [], [], []
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            given, made = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_CONST:
                self._constants.append((made[0], function.instruction_constant(k)))
            elif code == ca.OP_INPUT:
                self._reads.append((made[0], *given))
            elif code == ca.OP_OUTPUT:
                self._writes.append((given[0], *made))
            else:
                self._steps.append((code, made[0], given))
        self._codes = {code for code, _, _ in self._steps}

    def run(
        self, operations: Mapping[int, Callable], constant: Callable[[float], Any], *arguments: Any
    ) -> list[list[Any]]:
        """`constant` turns a number of the graph into the kind that `operations` and `arguments` are of."""
        if unknown := self._codes - operations.keys():
            raise ModelError(f"CasADi's operation {min(unknown)} has no form in this arithmetic.")
        work: list[Any] = [None] * self._size
        for target, value in self._constants:
            work[target] = constant(value)
        for target, argument, position in self._reads:
            work[target] = arguments[argument][position]
        for code, target, given in self._steps:
            work[target] = operations[code](*[work[i] for i in given])
        results: list[list[Any]] = [[None] * length for length in self._lengths]
        for source, result, position in self._writes:
            results[result][position] = work[source]
        return results
