"""What each quantity of a network is in the block."""

from __future__ import annotations

from collections.abc import Collection

from pyomoed.errors import ModelError, listing, suggestion
from pyomoed.interchange.sbml.formula import TIME_NAME, Formula, name
from pyomoed.interchange.sbml.network import Network, in_order
from pyomoed.model.structure import Matching, reachable


class Roles:
    """Each quantity is one of the `inputs`, is assigned by a rule, is `solved` for, is a state, or is constant.

    A state in `diluted` is a concentration in a compartment that changes, so its amount is what is integrated. The
    `constants` have their formulas, in an order in which they can be computed.
    """

    def __init__(self, network: Network, inputs: Collection[str]) -> None:
        self._network, self.inputs, quantities = network, inputs, network.quantities
        jumping = {label for event in network.events.values() for label in event.assignments}
        driven = {*network.rates, *network.flows, *jumping}
        for label in inputs:
            if label not in quantities:
                raise ModelError(f"The model has no '{label}'. {suggestion(label, quantities)}")
            if label in driven:
                raise ModelError(
                    f"{label} cannot be an input, since a reaction, a rate rule or an event changes it."
                )
        self.solved = self._solved({*inputs, *network.assignments, *network.rates, *network.flows}, jumping)
        others = [label for label in quantities if not self._is_given(label)]
        states = {label for label in others if label in driven or quantities[label].is_species}
        # A constant that is computed from the start of a variable is a state too, so that it follows that start.
        while True:
            self.changing = self._following({TIME_NAME, *inputs, *self.solved, *states})
            fixed = {label: quantities[label].initial for label in others if label not in states}
            uses = {label: own.names for label, own in fixed.items() if own is not None}
            timed = self.changing - {TIME_NAME} | network.assignments.keys()
            if not (more := {label for label, names in uses.items() if not names.isdisjoint(timed)}):
                break
            states |= more
        self.states = [label for label in others if label in states]
        self.constants = {label: fixed[label] for label in fixed if label not in uses}
        self.constants |= {label: fixed[label] for label in in_order({n: fixed[n] or name(n) for n in uses})}
        moving = self._following({TIME_NAME, *inputs, *self.solved, *driven}, dilution=True)
        self.diluted = {
            label
            for label in self.states
            if quantities[label].compartment in moving and label not in network.rates
        }
        self._flowing = self._following(
            {TIME_NAME, *self.solved, *network.rates, *network.flows}, dilution=True
        )

    def _is_given(self, label: str) -> bool:
        return label in self.inputs or label in self._network.assignments or label in self.solved

    def _following(self, names: set[str], *, dilution: bool = False) -> set[str]:
        """These names, and those that assignment rules compute from them. With `dilution`, concentrations follow sizes."""
        network, users = self._network, dict[str, list[str]]()
        for label, formula in network.assignments.items():
            for used in formula.names:
                users.setdefault(used, []).append(label)
        for label, quantity in network.quantities.items():
            if dilution and quantity.compartment and label not in network.assignments:
                users.setdefault(quantity.compartment, []).append(label)
        return set(reachable(names, lambda label: users.get(label, ())))

    def _solved(self, determined: set[str], jumping: set[str]) -> list[str]:
        """The quantities that the algebraic rules determine. SBML leaves it to the reader to find them."""
        network = self._network
        free = [
            n
            for n, own in network.quantities.items()
            if not own.is_constant and n not in determined | jumping
        ]
        rows = {f"rule {i + 1}": network.behind(rule.names) for i, rule in enumerate(network.algebraic)}
        unknowns = [label for label in free if any(label in row for row in rows.values())]
        matching = Matching({rule: [n for n in unknowns if n in row] for rule, row in rows.items()}, unknowns)
        if surplus := matching.overdetermined():
            raise ModelError(
                f"The algebraic {listing(surplus)} has no quantity left to determine. A model whose algebraic rules "
                "tie its states together, or that an event could contradict, is not supported."
            )
        if undecided := matching.underdetermined():
            raise ModelError(
                f"The algebraic rules do not say which of {listing(sorted(undecided))} they determine. Mark the others as "
                "constant in the file."
            )
        return unknowns

    def flows(self, formula: Formula) -> bool:
        """Whether a formula can change between events."""
        return not formula.names.isdisjoint(self._flowing)
