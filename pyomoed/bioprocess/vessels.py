"""Streams, and the equations of a stirred tank."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyomoed.bioprocess.blocks import Signal, add_balance, add_expression, add_parameter, add_state
from pyomoed.bioprocess.petersen import Label, Petersen
from pyomoed.model.formulas import TextFormula


@dataclass(eq=False)
class Stream:
    """A flow and what it carries. One that is not `pumped` is an overflow: it takes what the pumps leave over."""

    name: str
    pumped: bool
    flow: Signal
    concentration: Callable[[str, Any], Any]
    source: Vessel | None


@dataclass(eq=False)
class Vessel:
    """A tank or a settler, with the streams that enter and leave it."""

    name: str
    block: Any
    matrix: Petersen
    time: Any
    inflows: list[Stream] = field(default_factory=list, init=False)
    outflows: list[Stream] = field(default_factory=list, init=False)

    @property
    def overflow(self) -> Stream | None:
        return next((stream for stream in self.outflows if not stream.pumped), None)

    def inflow(self, t: Any) -> Any:
        return sum(stream.flow(t) for stream in self.inflows)

    def pumped(self, t: Any) -> Any:
        return sum(stream.flow(t) for stream in self.outflows if stream.pumped)

    def outlet(self, component: str, t: Any, *, pumped: bool) -> Any:
        """The concentration of a component in a pumped stream, or in the overflow."""
        raise NotImplementedError

    def write_balances(self) -> None:
        raise NotImplementedError


@dataclass(eq=False)
class Tank(Vessel):
    """A stirred tank of volume V. Each concentration C follows

        dC/dt = sum over the inflows of Q (C_in - C) / V + conversion + transfer from the gas,

    where Q is the flow of an inflow and C_in its concentration.
    """

    volume: float
    transfer: dict[str, Signal] = field(default_factory=dict, init=False)

    def write_kinetics(
        self,
        initial: Mapping[str, float],
        constants: Mapping[str, Any],
        stoichiometry: Mapping[str, Mapping[str, Any]],
        rate_scale: float,
    ) -> None:
        block, matrix, time = self.block, self.matrix, self.time

        def value(formula: TextFormula, t: Any) -> Any:
            """A name that is no constant stands for the block's component at that time."""
            varying = {name: block.component(name)[t] for name in formula.names if name not in constants}
            return formula({**constants, **varying})

        for name in matrix._states:
            add_state(block, name, {(): initial.get(name, 0.0)}, time, label=matrix._label(name))
        for name, formula in matrix._variable_terms.items():
            add_expression(block, name, partial(value, formula), time)
        rates = matrix._rates
        rate = add_expression(block, "rate", lambda process, t: value(rates[process], t), list(rates), time)

        def conversion(name: str, t: Any) -> Any:
            rows = stoichiometry.items()
            return rate_scale * sum(row[name] * rate[process, t] for process, row in rows if name in row)

        add_expression(block, "conversion", conversion, list(matrix.components), time)

    def outlet(self, component: str, t: Any, *, pumped: bool) -> Any:
        return self.block.component(component)[t]

    def write_balances(self) -> None:
        block, time, label = self.block, self.time, Label(meaning="volume")
        constant = self.overflow is not None or not (self.inflows or self.outflows)
        if constant:
            add_parameter(block, "V", self.volume, label)
        else:
            add_state(block, "V", {(): self.volume}, time, label=label)
            add_balance(block, "V", lambda t: self.inflow(t) - self.pumped(t), time)

        def change(name: str, t: Any) -> Any:
            level = block.component(name)[t]
            carried = sum(stream.flow(t) * (stream.concentration(name, t) - level) for stream in self.inflows)
            gained = self.transfer[name](t) if name in self.transfer else 0
            return carried / (block.V if constant else block.V[t]) + block.conversion[name, t] + gained

        for name in self.matrix._states:
            add_balance(block, name, partial(change, name), time)
