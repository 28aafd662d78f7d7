"""An SBML model as plain data. The PEtab importer adds to it before it becomes a block."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pyomoed.errors import ModelError, listing
from pyomoed.interchange.sbml.formula import Formula, name
from pyomoed.model.structure import reachable


@dataclass
class Quantity:
    """A compartment, a species, a parameter, a stoichiometry or the rate of a reaction."""

    initial: Formula | None = None
    is_constant: bool = True
    is_species: bool = False
    compartment: str | None = None  # of a species whose name means its concentration
    is_initial_amount: bool = False  # whether `initial` is the amount of such a species
    title: str | None = None
    unit: Any = None


@dataclass
class Event:
    """Each time that the trigger becomes true, quantities take new values. The flags have SBML's meanings."""

    trigger: Formula
    assignments: dict[str, Formula]
    initial_value: bool = True
    persistent: bool = True
    uses_values_from_trigger_time: bool = True
    title: str | None = None
    leads: bool = False  # whether it acts before all others that are due at the same moment


@dataclass
class Network:
    """All tables but `algebraic` are by the ids of their quantities or events."""

    title: str = "unknown"
    time_unit: Any = None
    quantities: dict[str, Quantity] = field(default_factory=dict)
    assignments: dict[str, Formula] = field(default_factory=dict)
    rates: dict[str, Formula] = field(default_factory=dict)
    flows: dict[str, Formula] = field(default_factory=dict)  # how fast the reactions change a species' amount
    algebraic: list[Formula] = field(default_factory=list)  # each is 0
    events: dict[str, Event] = field(default_factory=dict)
    reserved: set[str] = field(default_factory=set)  # further names that are in use

    def fresh(self, wanted: str) -> str:
        """A name like this one that nothing has yet. It is then in use."""
        while wanted in self.quantities or wanted in self.events or wanted in self.reserved:
            wanted += "_"
        self.reserved.add(wanted)
        return wanted

    def behind(self, names: Iterable[str]) -> set[str]:
        """These names, and all that their assignment rules use."""
        rules = self.assignments
        return set(reachable(names, lambda label: rules[label].names if label in rules else ()))

    def lasting(self) -> list[Formula]:
        """The formulas that hold at all times: the rules, the flows and the triggers."""
        tables = (self.assignments, self.rates, self.flows)
        triggers = [event.trigger for event in self.events.values()]
        return [*(own for table in tables for own in table.values()), *self.algebraic, *triggers]

    def used(self) -> set[str]:
        """The names that some formula needs, with the sizes that turn amounts into concentrations."""
        formulas = self.lasting() + [
            own for event in self.events.values() for own in event.assignments.values()
        ]
        formulas += [own.initial for own in self.quantities.values() if own.initial is not None]
        converted = [
            own for label, own in self.quantities.items() if own.is_initial_amount or label in self.flows
        ]
        return {n for own in formulas for n in own.names} | {
            own.compartment for own in converted if own.compartment
        }

    def rewrite(self, change: Callable[[Formula], Formula]) -> None:
        """Change the `lasting` formulas."""
        for table in (self.assignments, self.rates, self.flows):
            table.update({label: change(formula) for label, formula in list(table.items())})
        self.algebraic = list(map(change, self.algebraic))
        for event in list(self.events.values()):
            event.trigger = change(event.trigger)

    def substitute(self, change: Callable[[Formula], Formula]) -> None:
        """Apply `change` to each part of every formula."""
        self.rewrite(lambda formula: formula.rewritten(change))
        for event in self.events.values():
            event.assignments = {label: own.rewritten(change) for label, own in event.assignments.items()}
        for quantity in self.quantities.values():
            quantity.initial = quantity.initial and quantity.initial.rewritten(change)

    def rename(self, old: str, new: str) -> None:
        """Whatever has used one quantity now uses another."""
        self.substitute(lambda part: name(new) if part.operation == "name" and part.value == old else part)
        for quantity in self.quantities.values():
            quantity.compartment = new if quantity.compartment == old else quantity.compartment


def in_order(formulas: dict[str, Formula]) -> list[str]:
    """The names, each after those that its formula uses."""
    position = {label: i for i, label in enumerate(formulas)}
    uses = {
        label: sorted(own.names & position.keys(), key=position.__getitem__)
        for label, own in formulas.items()
    }
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        raise ModelError(
            f"The formulas for {listing(error.args[1][1:])} depend on each other in a circle."
        ) from None
