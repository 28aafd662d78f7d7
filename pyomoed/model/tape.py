"""Expression tapes: an expression as a flat list of steps, which can be evaluated in any arithmetic.

A step is a pair: an operation, and the positions of the earlier steps whose values are its operands. The step `LEAF`
takes the next of the values that the caller supplies. An *arithmetic* maps each operation to a function. So the one
loop in `evaluate` turns Pyomo expressions and formulas into CasADi's, and CasADi's into Pyomo expressions, complex
numbers or power series.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import casadi as ca

from pyomoed.errors import ModelError

Step = tuple[Hashable, tuple[int, ...] | None]
LEAF: Step = ("leaf", None)


class Arithmetic(Protocol):
    def __getitem__(self, operation: Any, /) -> Callable[..., Any]: ...


def evaluate(steps: Iterable[Step], arithmetic: Arithmetic, leaves: Iterable[Any]) -> list[Any]:
    """The value of every step."""
    remaining = iter(leaves)
    values: list[Any] = []
    for operation, operands in steps:
        if operands is None:
            values.append(next(remaining))
        else:
            values.append(arithmetic[operation](*[values[i] for i in operands]))
    return values


class Tape:
    """The steps that compute the CasADi columns `outputs` from `inputs`. Its operations are CasADi's `OP_` codes."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        dense = [ca.densify(output) for output in outputs]
        self.function = ca.Function("tape", list(inputs), dense, {"cse": True, "live_variables": False})
        self.steps: list[Step] = []
        self.results = [[0] * output.numel() for output in dense]  # the step of each entry of each output
        self._leaves: list[Any] = []  # a number, or [argument, position]
        step_of: dict[int, int] = {}  # by its place in CasADi's work vector
        for k in range(self.function.n_instructions()):
            code = self.function.instruction_id(k)
            given, made = self.function.instruction_input(k), self.function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                self.results[made[0]][made[1]] = step_of[given[0]]
                continue
            if code in (ca.OP_CONST, ca.OP_INPUT):
                self._leaves.append(given if code == ca.OP_INPUT else self.function.instruction_constant(k))
                self.steps.append(LEAF)
            else:
                self.steps.append((code, tuple(step_of[i] for i in given)))
            step_of[made[0]] = len(self.steps) - 1
        self.operations = {code for code, operands in self.steps if operands}

    def run(
        self, arithmetic: Mapping[Any, Callable], constant: Callable[[float], Any], *arguments: Any
    ) -> list[list[Any]]:
        """The values of the outputs. See `values` for the arguments."""
        values = self.values(arithmetic, constant, *arguments)
        return [[values[step] for step in steps] for steps in self.results]

    def values(
        self, arithmetic: Mapping[Any, Callable], constant: Callable[[float], Any], *arguments: Any
    ) -> list[Any]:
        """The value of every step.

        `constant` turns a number of the graph into the kind that `arithmetic` and `arguments` are of.
        """
        for code in self.operations - arithmetic.keys():
            raise ModelError(f"CasADi's operation {code} has no form in this arithmetic.")
        leaves = [constant(x) if type(x) is float else arguments[x[0]][x[1]] for x in self._leaves]
        return evaluate(self.steps, arithmetic, leaves)
