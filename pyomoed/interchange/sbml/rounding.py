"""The floor of a changing quantity jumps, and a solver must not step over that.

So floor(x) gets a state n with no rate. One event raises it when x passes n + 1, and another lowers it when x falls
below n. The floor is n, or one more while x rests at n + 1. Ceilings, quotients and remainders are written with floors.
"""

from __future__ import annotations

from collections.abc import Set

from pyomoed.interchange.sbml.formula import Formula, apply, name, number
from pyomoed.interchange.sbml.network import Event, Network, Quantity


def count_floors(network: Network, changing: Set[str]) -> None:
    """Give each floor of something `changing` its counter."""
    counters: dict[tuple, Formula] = {}
    resting: list[Formula] = []  # whether each quantity rests at n + 1, which none does at the start

    def counted(part: Formula) -> Formula:
        if part.operation != "floor" or not any(n in changing or n not in known for n in part.names):
            return part
        key = tuple((own.operation, own.value, len(own.operands)) for own in part.parts())
        if key not in counters:
            label, value = network.fresh(f"floor_{len(counters) + 1}"), part.operands[0]
            count = name(label)
            first = part.rewritten(lambda own: number(0) if any(own is test for test in resting) else own)
            resting.append(apply("<=", count + 1, value))
            counters[key] = count + resting[-1]
            network.quantities[label] = Quantity(
                first, False, title="Counts the whole part of a changing quantity"
            )
            rise, fall = {label: apply("max", count + 1, part)}, {label: apply("min", count - 1, part)}
            network.events[network.fresh(f"{label}_rises")] = Event(apply("<", count + 1, value), rise)
            network.events[network.fresh(f"{label}_falls")] = Event(apply("<", value, count), fall)
        return counters[key]

    known = set(network.quantities)  # any other name is a counter, or the time
    network.rewrite(lambda formula: formula.rewritten(counted))
