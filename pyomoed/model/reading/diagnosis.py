"""Explaining why a system of equations does not determine its unknowns, or why an event has no meaning."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import casadi as ca
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from pyomoed.errors import ModelError, listing
from pyomoed.model.reading.inventory import Inventory
from pyomoed.model.reading.names import Locator
from pyomoed.model.structure import Matching, incidence
from pyomoed.model.symbols import symbol_names


def check_square(
    equations: Mapping[str, ca.SX],
    unknowns: Mapping[str, ca.SX],
    derivatives: Mapping[str, str],
    inventory: Inventory,
) -> None:
    """With states and inputs known, the equations must give every derivative and algebraic variable."""
    rows = incidence(equations, unknowns)
    matching = Matching(rows, unknowns)
    if len(matching.equation_of) == len(equations) == len(unknowns):
        return
    # The shortest equations come first: a specification is more often the surplus than a balance.
    surplus = sorted(matching.overdetermined(), key=lambda name: len(symbol_names(equations[name])))
    lacking = matching.underdetermined()
    counts = f"{len(equations)} equations for {len(unknowns)} unknowns"
    if derivatives:
        counts += " (derivatives and algebraic variables)"
    ties_states = any(set(symbol_names(equations[name])) & set(derivatives) for name in surplus)
    if len(equations) == len(unknowns) and ties_states:
        lines = [
            "The model has an index above 1, and pyomoed needs index 1.",
            f"These equations constrain the states without determining a variable: {listing(surplus, 12)}.",
            f"These variables are left without an equation: {listing(lacking, 12)}.",
            "Differentiate such an equation by hand, or deactivate it and fix one of those variables.",
        ]
    else:
        lines = [f"The model has {counts}, and they do not match."]
        if surplus:
            lines.append(
                f"Too many equations among: {listing(surplus, 12)}. Deactivate one, or unfix a variable."
            )
        if lacking:
            lines.append(
                f"Too few equations for: {listing(lacking, 12)}. Add an equation, fix a constant, "
                "or name an input in Model(block, inputs=[...])."
            )
    if any(hasattr(block, "is_flowsheet") for block in inventory.block.block_data_objects()):
        lines += _idaes_report(set(equations), set(unknowns), inventory)
    raise ModelError("\n".join(lines))


def _idaes_report(equations: set[str], unknowns: set[str], inventory: Inventory) -> list[str]:
    """IDAES's own account of a copy of the flowsheet at one instant, with its states and inputs fixed."""
    from idaes.core.util import DiagnosticsToolbox
    from idaes.core.util.model_statistics import degrees_of_freedom

    copy = inventory.block.clone()
    place, instants = Locator(copy).place, (None, *inventory.points[-1:])
    for constraint in list(copy.component_data_objects(pyo.Constraint, active=True)):
        if place(constraint)[0] not in equations or place(constraint)[1] not in instants:
            constraint.deactivate()
    for variable in copy.component_data_objects((pyo.Var, DerivativeVar)):
        variable.fixed = place(variable)[0] not in unknowns or place(variable)[1] not in instants
        if variable.value is None:
            variable.set_value(1.0, skip_validation=True)
    lacking, _, _, surplus = DiagnosticsToolbox(copy).get_dulmage_mendelsohn_partition()
    lines = [
        f"IDAES's DiagnosticsToolbox finds {degrees_of_freedom(copy)} degrees of freedom at one instant."
    ]
    lines += [f"  Over-constrained set: {listing(place(c)[0] for c in group)}" for group in surplus[:4]]
    return lines + [
        f"  Under-constrained set: {listing(place(v)[0] for v in group)}" for group in lacking[:4]
    ]


def check_events(inventory: Inventory, states: Collection[str], unreadable: Mapping[str, str]) -> None:
    """Refuse an event that an edit of the block has left without its meaning. Only the `states` can jump."""
    for event in inventory.events:
        for name in event.expressions:
            if name in unreadable or name not in inventory.expressions:
                cause = unreadable.get(name, f"{name} has been taken out of the block")
                raise ModelError(f"Cannot read the event {event.trigger}: {cause}.")
        if others := [name for name, _ in event.assignments if name not in states]:
            raise ModelError(
                f"The event {event.trigger} sets {listing(others)}, which is not a state that can jump. "
                "Delete the event from the block."
            )
