"""From a translated block to a DAE: sort the variables, check the structure, solve what is explicit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from pyomoed.errors import ModelError, listing
from pyomoed.model.dae import Dae, Symbols
from pyomoed.model.reading.diagnosis import check_square
from pyomoed.model.reading.expressions import Unreadable
from pyomoed.model.reading.inventory import Family, Inventory, value_of
from pyomoed.model.reading.names import is_continuous_time
from pyomoed.model.reading.pyomo_internals import stored_members
from pyomoed.model.reading.rules import sides
from pyomoed.model.reading.translation import Translator
from pyomoed.model.structure import eliminate
from pyomoed.model.symbols import column, symbol_names


def read(inventory: Inventory, inputs: Sequence[str], *, keep_sparse: bool = False) -> Dae:
    """`keep_sparse` leaves every unknown in place, which suits a model that is already discretised."""
    return _Reader(inventory, inputs).dae(keep_sparse)


class _Reader:
    """Translates the constraints and Expressions when it is built. `dae` then sorts the variables."""

    def __init__(self, inventory: Inventory, inputs: Sequence[str]) -> None:
        self.inventory = inventory
        self.declared = list(inputs)
        self.translator = Translator(inventory, inputs)
        self.start = self.translator.start
        self.equations: dict[str, ca.SX] = {}
        self.initial_equations: dict[str, ca.SX] = {}
        self.inequalities: dict[str, ca.SX] = {}
        self.outputs: dict[str, ca.SX] = {}
        self.unreadable: dict[str, str] = {}

        self._check_immutable_profiles()
        timeless: dict[str, ca.SX] = {}
        for name, family in inventory.constraints.items():
            try:
                self._read_constraint(name, family, timeless)
            except Unreadable as error:
                raise ModelError(f"Cannot read the constraint {name}: {error}.") from error.__cause__
        self._place_timeless(timeless)
        for name in [*inventory.expressions, *inventory.parameters]:
            try:
                meaning = self.translator.meaning(name)
            except Unreadable as error:
                self.unreadable[name] = str(error)
            else:
                if name not in self.translator.symbols:
                    self.outputs[name] = meaning

    def _check_immutable_profiles(self) -> None:
        """Pyomo writes such a Param into the equations as a number, where no tracing can see it."""
        locator = self.inventory.locator
        top = self.inventory.block.model() or self.inventory.block
        around = [
            (component.name, component)
            for component in top.component_objects(pyo.Param)
            if not component.mutable
            and self.inventory.is_around(component)
            and _hides_a_rule(component, self.inventory.time)
        ]
        for stem, component in [*self.inventory.immutable.items(), *around]:
            found = locator.position(component)
            if found is None or not is_continuous_time(found[1]):
                continue
            seen: dict[str, set] = {}
            for index in component:
                values = seen.setdefault(locator.member(component, index)[0], set())
                values.add(component[index])
                try:
                    profile = self.translator.traced_parameter(component, index)
                except Unreadable:
                    profile = self.translator.time
                if profile is not None and not profile.is_constant():
                    values.add(None)
                elif profile is None and isinstance(component.default(), (int, float)):
                    values.add(component.default())
            if any(len(values) > 1 for values in seen.values()):
                raise ModelError(
                    f"The Param {stem} changes with time but is not mutable, so Pyomo has frozen its values "
                    "into the equations. Declare it with mutable=True, or as an Expression."
                )

    def _read_constraint(self, name: str, family: Family, timeless: dict[str, ca.SX]) -> None:
        active = {time: data for time, data in family.items() if self.inventory.is_active(data)}
        later = [time for time in family if time is not None and time != self.start]
        if not active:
            return
        if later and not any(time in active for time in later):
            general, special = None, self.translator.constraint({None: active[self.start]})[0]
        elif not all(time in active for time in later):
            raise Unreadable("it is deactivated at some times and active at others")
        else:
            general, special = self.translator.constraint(active)
        if general is not None and sides(active[max(active)].expr)[0] == "less":
            for i in range(general.numel()):
                self.inequalities[name + " (other side)" * i] = general[i]
        elif general is not None:
            (timeless if None in family else self.equations)[name] = general
        if special is not None:
            if sides(active[self.start].expr)[0] == "less":
                raise Unreadable("it is an inequality at the start alone. Use a Limit in the experiment")
            self.initial_equations[f"{name}(0)"] = special

    def _is_unknown(self, name: str) -> bool:
        family = self.inventory.variables.get(name)
        if not family or name in self.declared:
            return False
        later = [data.fixed for time, data in family.items() if time is None or time != self.start]
        if any(later) and not all(later):
            raise ModelError(
                f"{name} is fixed at some times and free at others. Name it in Model(inputs=...) and give "
                "its profile in the experiment, or unfix it."
            )
        return not any(later)

    def _place_timeless(self, timeless: dict[str, ca.SX]) -> None:
        """An equation without a time index is solved once at the start, unless an input drives it."""
        names = {label: set(symbol_names(residual)) for label, residual in timeless.items()}
        driven = {name for name in self.declared if None in self.translator.family(name)}
        moving = set(timeless) if self.start is None else set()
        while found := {
            label
            for label, used in names.items()
            if label not in moving and used & driven and not used & set(self.translator.anchors)
        }:
            moving |= found
            driven |= {name for label in found for name in names[label] if self._is_unknown(name)}
        self.driven = driven
        for label, residual in timeless.items():
            (self.equations if label in moving else self.initial_equations)[label] = residual
            settled = [name for name in names[label] - driven if self._is_unknown(name)]
            if label not in moving and settled and names[label] & driven:
                raise ModelError(
                    f"Cannot tell whether {listing(sorted(settled))} in {label} follows the inputs or keeps its "
                    "initial value. Index the inputs by time."
                )

    def dae(self, keep_sparse: bool) -> Dae:
        translator, inventory = self.translator, self.inventory
        dynamic = set(symbol_names(column(self.equations.values())))
        used = dynamic | set(symbol_names(column(self.initial_equations.values())))
        derivatives = self._derivatives(dynamic)
        used |= set(derivatives)
        variables = [name for name in inventory.variables if name in used and self._is_unknown(name)]
        constants = [
            name
            for name in variables
            if self.start is not None and None in inventory.variables[name] and name not in self.driven
        ]
        not_solved_for = {*constants, *derivatives}
        unknowns = {name: translator.symbol(name) for name in variables if name not in not_solved_for}
        for name in variables:
            if not all(data.is_continuous() for data in inventory.variables[name].values()):
                raise ModelError(f"{name} is an integer variable. Fix it, or make it a mutable Param.")
        check_square(self.equations, unknowns, derivatives, inventory)

        given = [
            name
            for name in [*inventory.variables, *inventory.parameters]
            if not self._is_unknown(name) and name not in self.outputs and name not in self.unreadable
        ]
        parameters = [name for name in given if translator.is_parameter(name)]
        inputs = list(dict.fromkeys([*self.declared, *(n for n in given if not translator.is_parameter(n))]))
        named = {name: translator.symbol(name) for name in [*derivatives, *variables, *inputs, *parameters]}
        anchors = self._drop_undetermined(named)
        constants += list(anchors)
        values = {name: self._value(name, name in inputs) for name in named}
        values.update({name: values.get(name.removesuffix("(0)"), math.nan) for name in anchors})
        used |= set(symbol_names(column([*self.outputs.values(), *self.inequalities.values()])))
        if missing := [name for name in parameters if name in used and math.isnan(values[name])]:
            raise ModelError(f"The block gives no value for {listing(missing)}. Give each a nominal value.")
        # An unused time-indexed Param is data or a leftover, and no input.
        inputs = [name for name in inputs if name in used or name in self.declared]
        outputs = {name: named[name] for name in [*derivatives, *variables, *inputs]} | self.outputs

        algebra = translator.algebra
        tables = [outputs, self.inequalities, self.initial_equations, anchors]
        others = [column(table.values()) for table in tables]
        others += [column(translator.symbol(name) for name in derivatives.values()), column(algebra.gaps)]
        residuals, algebraics = self.equations, list(unknowns)
        if not keep_sparse:
            residuals, algebraics, others = eliminate(self.equations, unknowns, others)
        outputs, inequalities, initial_equations, anchors = (
            dict(zip(table, ca.vertsplit(solved) if table else [])) for table, solved in zip(tables, others)
        )
        groups = [derivatives, algebraics, inputs, parameters, constants]
        x, z, u, p, r = (column(translator.symbol(name) for name in group) for group in groups)
        return Dae(
            start=None if self.start is None else float(self.start),
            symbols=Symbols(
                translator.time, translator.clock, x, z, u, p, r, column(algebra.widths), translator.guard
            ),
            states=tuple(derivatives),
            algebraics=tuple(algebraics),
            inputs=tuple(inputs),
            parameters=tuple(parameters),
            constants=tuple(constants),
            rates=others[4],
            residuals=column(residuals.values()),
            equations=tuple(residuals),
            outputs=outputs,
            inequalities=inequalities,
            breakpoints=column(algebra.breakpoints),
            gaps=others[5],
            initial_values=self._initial_values(variables),
            initial_equations=initial_equations,
            anchors=anchors,
            derivatives=derivatives,
            values=values,
            bounds={name: found for name in named if (found := _bounds(inventory.variables.get(name)))},
            units={name: unit for name in named if (unit := _unit(translator.family(name)))},
            scales={name: size for name in named if (size := _scale(translator.family(name)))},
            unreadable=self.unreadable,
        )

    def _derivatives(self, dynamic: set[str]) -> dict[str, str]:
        """The states, each with its derivative. One whose derivative no equation uses is algebraic."""
        pairs = {state: name for name, state in self.inventory.derivatives.items()}
        found: dict[str, str] = {}
        for state, name in reversed(pairs.items()):
            if name in dynamic or name in found or (not self._is_unknown(name) and self._is_unknown(state)):
                if not self._is_unknown(state):
                    raise ModelError(
                        f"The equations use {name}, but {state} is an input or is fixed at all times. "
                        f"For an initial value, fix {state} at the start alone; else make {name} the input."
                    )
                found[state] = name
        return {name: found[name] for name in self.inventory.variables if name in found}

    def _drop_undetermined(self, named: dict[str, ca.SX]) -> dict[str, ca.SX]:
        """Set aside the Expressions on variables that no equation determines; returns the usable anchors."""
        translator = self.translator
        known = {*named, *(s.name() for s in [translator.time, translator.clock, translator.guard])}
        known |= {width.name() for width in translator.algebra.widths}
        anchors = {}
        for name, meaning in translator.anchors.items():
            if set(symbol_names(meaning)) <= known:
                anchors[name] = meaning
                known.add(name)
        for label, expression in (self.equations | self.initial_equations | self.inequalities).items():
            if loose := [name for name in symbol_names(expression) if name not in known]:
                raise ModelError(f"{label} uses {listing(loose)}, which no equation determines.")
        for label, expression in list(self.outputs.items()):
            if loose := [name for name in symbol_names(expression) if name not in known]:
                self.unreadable[label] = f"it uses {listing(loose)}, which is not fixed and has no equation"
                del self.outputs[label]
        gaps = translator.algebra.gaps
        gaps[:] = [gap if set(symbol_names(gap)) <= known else ca.SX(1) for gap in gaps]
        return anchors

    def _value(self, name: str, is_input: bool) -> float:
        family = self.translator.family(name)
        values = [value for data in family.values() if not math.isnan(value := value_of(data))]
        if not is_input:
            default = 0.0 if name in self.inventory.derivatives else math.nan
            return values[0] if values else default
        try:
            varies = len(set(values)) > 1 or self.translator.varies(name)
        except Unreadable:
            varies = True
        if varies:
            self.unreadable[name] = "its values in the block change with time"
        return values[0] if values and not varies else math.nan

    def _initial_values(self, variables: list[str]) -> dict[str, float]:
        fixed = {}
        for name in variables:
            data = self.inventory.variables[name].get(self.start)
            if data is not None and data.fixed:
                fixed[name] = value_of(data)
        return fixed


def _hides_a_rule(parameter: Any, time: Any) -> bool:
    """Whether a Param in `time` stores one value throughout, so that equations that froze it look constant."""
    in_time = parameter.is_indexed() and any(subset is time for subset in parameter.index_set().subsets())
    return in_time and len(set(map(repr, stored_members(parameter).values()))) == 1


def _bounds(family: Family | None) -> tuple[float, float] | None:
    """The bounds that hold at every time point of the block."""
    if not family:
        return None
    pairs = [data.bounds for data in family.values()]
    lower = min(-math.inf if low is None else float(low) for low, _ in pairs)
    upper = max(math.inf if high is None else float(high) for _, high in pairs)
    return (lower, upper) if math.isfinite(lower) or math.isfinite(upper) else None


def _unit(family: Family) -> str | None:
    unit = next(iter(family.values())).get_units()
    return None if unit is None or str(unit) == "dimensionless" else str(unit)


def _scale(family: Family) -> float | None:
    factor = scaling_factor(next(iter(family.values())))
    return 1 / abs(factor) if factor else None


def scaling_factor(data: Any) -> float | None:
    """From the nearest `scaling_factor` suffix, where Pyomo and IDAES keep them."""
    block = data.parent_block()
    while block is not None:
        suffix = block.component("scaling_factor")
        # core.scale_model deactivates the suffixes that it has applied.
        if isinstance(suffix, pyo.Suffix) and suffix.active:
            for key in (data, data.parent_component()):
                if key in suffix:
                    return float(pyo.value(suffix[key]))
        block = block.parent_block()
    return None
