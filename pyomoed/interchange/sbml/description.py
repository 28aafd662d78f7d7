"""From a libsbml document to a `Network`. What cannot be simulated is refused here, by name."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomoed.errors import ModelError
from pyomoed.interchange.sbml.formula import MOST_OPERATIONS, Formula, apply, name, number, truth
from pyomoed.interchange.sbml.mathml import MathReader
from pyomoed.interchange.sbml.network import Event, Network, Quantity
from pyomoed.interchange.sbml.units import Units


def describe(document: Any, path: Path) -> Network:
    """The network of a valid document, which was read from `path`."""
    return _Describer(document.getModel(), path).network


def _has_math(element: Any) -> bool:
    return element is not None and element.isSetMath()


class _Describer:
    def __init__(self, model: Any, path: Path) -> None:
        self._model, self._path, self._read, self._units = model, path, MathReader(model), Units(model)
        self._operations = 0
        self.network = network = Network(model.getName() or model.getId() or path.stem, self._units.time)
        network.reserved = {own.getId() for own in [*model.getListOfReactions(), *model.getListOfEvents()]}
        self._declare()
        self._reactions()
        for own in filter(_has_math, model.getListOfInitialAssignments()):
            formula, quantity = (
                self._formula(own, f"the initial assignment of {own.getSymbol()}"),
                own.getSymbol(),
            )
            network.quantities[quantity].initial, network.quantities[quantity].is_initial_amount = (
                formula,
                False,
            )
        for rule in filter(_has_math, model.getListOfRules()):
            if rule.isAlgebraic():
                network.algebraic.append(self._formula(rule, "an algebraic rule"))
            else:
                table = network.rates if rule.isRate() else network.assignments
                table[rule.getVariable()] = self._formula(rule, f"the rule for {rule.getVariable()}")
        for event in model.getListOfEvents():
            self._event(event)

    def _refusal(self, element: Any, what: str, cause: str) -> ModelError:
        return ModelError(f"Cannot import {what} ({self._path}, line {element.getLine()}): {cause}.")

    def _formula(self, element: Any, what: str, local: Mapping[str, Formula] | None = None) -> Formula:
        try:
            formula = self._read(element.getMath(), local)
        except ModelError as error:
            raise self._refusal(element, what, str(error)) from None
        self._operations += formula.size
        if self._operations > MOST_OPERATIONS:
            cause = f"the model's formulas are over the limit of {MOST_OPERATIONS:,} operations"
            raise self._refusal(element, what, cause)
        return formula

    def _parameter(self, own: Any, is_constant: bool) -> Quantity:
        value = number(own.getValue()) if own.isSetValue() else None
        return Quantity(
            value, is_constant, title=own.getName() or None, unit=self._units.named(own.getUnits())
        )

    def _declare(self) -> None:
        model, quantities = self._model, self.network.quantities
        for own in model.getListOfCompartments():
            size, unit = number(own.getSize()) if own.isSetSize() else None, self._units.of_compartment(own)
            quantities[own.getId()] = Quantity(
                size, own.getConstant(), title=own.getName() or None, unit=unit
            )
        for own in model.getListOfSpecies():
            place = own.getCompartment()
            is_point = model.getCompartment(place).getSpatialDimensionsAsDouble() == 0
            compartment = None if own.getHasOnlySubstanceUnits() or is_point else place
            initial = number(own.getInitialAmount()) if own.isSetInitialAmount() else None
            if own.isSetInitialConcentration():
                initial = number(own.getInitialConcentration()) * (1 if compartment else name(place))
            quantities[own.getId()] = Quantity(
                initial,
                own.getConstant(),
                is_species=True,
                compartment=compartment,
                is_initial_amount=own.isSetInitialAmount() and compartment is not None,
                title=own.getName() or None,
                unit=self._units.of_species(own, compartment),
            )
        for own in model.getListOfParameters():
            quantities[own.getId()] = self._parameter(own, own.getConstant())

    def _reactions(self) -> None:
        model, network, terms = self._model, self.network, defaultdict(list)
        for reaction in model.getListOfReactions():
            network.reserved |= {
                own.getId() for own in [*reaction.getListOfReactants(), *reaction.getListOfProducts()]
            }
        for reaction in model.getListOfReactions():
            label, law = reaction.getId(), reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                raise self._refusal(reaction, f"the reaction {label}", "fast reactions are not supported")
            if not _has_math(law):
                raise self._refusal(reaction, f"the reaction {label}", "it has no kinetic law")
            local = {}
            for own in law.getListOfLocalParameters() if model.getLevel() > 2 else law.getListOfParameters():
                local[own.getId()] = name(inner := network.fresh(f"{label}_{own.getId()}"))
                network.quantities[inner] = self._parameter(own, True)
            network.quantities[label] = Quantity(None, False, title=reaction.getName() or None)
            network.assignments[label] = self._formula(law, f"the kinetic law of {label}", local)
            for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for reference in references:
                    terms[reference.getSpecies()].append(
                        self._stoichiometry(reference, label) * sign * name(label)
                    )
        for label, own in terms.items():
            if not (species := model.getSpecies(label)).getBoundaryCondition():
                factor = species.getConversionFactor() or model.getConversionFactor()
                network.flows[label] = apply("+", *own) * (name(factor) if factor else 1)

    def _stoichiometry(self, reference: Any, reaction: str) -> Formula:
        what = f"the stoichiometry of {reference.getSpecies()} in {reaction}"
        if self._model.getLevel() == 2:
            if reference.isSetStoichiometryMath():
                return self._formula(reference.getStoichiometryMath(), what)
            return number(reference.getStoichiometry() / reference.getDenominator())
        value = number(reference.getStoichiometry()) if reference.isSetStoichiometry() else None
        if reference.isSetId():
            self.network.quantities[reference.getId()] = Quantity(value, reference.getConstant())
            return name(reference.getId())
        if value is None:
            raise self._refusal(reference, what, "it has no value")
        return value

    def _event(self, event: Any) -> None:
        label, trigger = event.getId() or self.network.fresh("event"), event.getTrigger()
        if _has_math(event.getPriority()):
            raise self._refusal(
                event, f"the event {label}", "it has a priority, and event priorities are not supported"
            )
        if (
            _has_math(event.getDelay())
            and self._formula(event.getDelay(), f"the delay of {label}").number != 0
        ):
            raise self._refusal(event, f"the event {label}", "it has a delay, and delays are not supported")
        assignments = {
            own.getVariable(): self._formula(own, f"the value that {label} gives {own.getVariable()}")
            for own in filter(_has_math, event.getListOfEventAssignments())
        }
        if _has_math(trigger) and assignments:
            self.network.events[label] = Event(
                truth(self._formula(trigger, f"the trigger of {label}")),
                assignments,
                trigger.getInitialValue(),
                trigger.getPersistent(),
                event.getUseValuesFromTriggerTime(),
                event.getName() or None,
            )
