"""SBML's units as Pyomo's. They only label the quantities, since SBML converts nothing."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import libsbml
from pyomo.environ import units

from pyomoed.model.reading.pyomo_internals import UnitsError

_PREFIXES = {
    -18: "atto",
    -15: "femto",
    -12: "pico",
    -9: "nano",
    -6: "micro",
    -3: "milli",
    -2: "centi",
    -1: "deci",
}
_PREFIXES |= {0: "", 3: "kilo", 6: "mega", 9: "giga"}
_TIMES = {60: "minute", 3600: "hour", 86400: "day", 604800: "week", 31557600: "year"}
_SPELLING = {"item": "count", "metre": "meter", "litre": "liter", "kilogram": "gram"}


def _factor(unit: Any) -> Any:
    kind = libsbml.UnitKind_toString(unit.getKind())
    size = unit.getMultiplier() * 10.0 ** min(unit.getScale(), 99) * (1000 if kind == "kilogram" else 1)
    names = {10.0**power: prefix + _SPELLING.get(kind, kind) for power, prefix in _PREFIXES.items()}
    for own, label in (names | _TIMES if kind == "second" else names).items():
        if math.isclose(size, own):
            return getattr(units, label) ** unit.getExponentAsDouble()
    raise UnitsError("It has no name.")


def pyomo_unit(definition: Any) -> Any:
    """The unit of a libsbml UnitDefinition. It is None if there is none, or if Pyomo has no name for its size."""
    with contextlib.suppress(UnitsError, AttributeError):
        if definition is not None and definition.getNumUnits():
            return units.get_units(math.prod(map(_factor, definition.getListOfUnits())))
    return None


class Units:
    """The units of the quantities of a libsbml model, as far as it declares them."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._known: dict[str, Any] = {}

    def named(self, label: str) -> Any:
        if label not in self._known:
            model = self._model
            definition = model.getUnitDefinition(label)
            if definition is None and libsbml.UnitKind_forName(label) != libsbml.UNIT_KIND_INVALID:
                definition = libsbml.UnitDefinition(model.getLevel(), model.getVersion())
                unit = definition.createUnit()
                unit.initDefaults()
                unit.setKind(libsbml.UnitKind_forName(label))
            self._known[label] = pyomo_unit(definition)
        return self._known[label]

    def _default(self, what: str) -> str:
        """Level 2 has defaults of its own, but files that do not redefine those seldom mean them."""
        return what if self._model.getLevel() == 2 else getattr(self._model, f"get{what.title()}Units")()

    @property
    def time(self) -> Any:
        return self.named(self._default("time"))

    def of_compartment(self, compartment: Any) -> Any:
        what = {1: "length", 2: "area", 3: "volume"}.get(compartment.getSpatialDimensionsAsDouble())
        return self.named(compartment.getUnits() or (self._default(what) if what else ""))

    def of_species(self, species: Any, compartment: str | None) -> Any:
        """With a `compartment`, that of its concentration."""
        amount = self.named(species.getSubstanceUnits() or self._default("substance"))
        if compartment is None or amount is None:
            return amount
        size = self.of_compartment(self._model.getCompartment(compartment))
        return None if size is None else units.get_units(amount / size)
