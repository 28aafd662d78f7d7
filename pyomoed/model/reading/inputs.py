"""How the values that a block gives change with time. An experiment that leaves an input out uses its profile."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from pyomoed.errors import ModelError, listing, warn
from pyomoed.model.dae import Profile
from pyomoed.model.reading.expressions import Unreadable
from pyomoed.model.reading.inventory import Inventory, value_of
from pyomoed.model.reading.names import is_continuous_time
from pyomoed.model.reading.pyomo_internals import stored_members
from pyomoed.model.reading.translation import Translator
from pyomoed.model.symbols import symbol_names

_SAME_VALUE = 1e-12  # relative: two pieces of a rule that meet differ by rounding alone


def simulator_profiles(inventory: Inventory) -> dict[str, Profile]:
    """The steps in the suffixes `var_input`, which map a variable to {time: value} for Pyomo's Simulator."""
    profiles: dict[str, Profile] = {}
    if inventory.time is None:
        return profiles
    for suffix in inventory.block.component_objects(pyo.Suffix, active=True):
        for key, table in suffix.items() if suffix.local_name == "var_input" else ():
            _check_table(table, f"{key.name} in {suffix.name}")
            for data in key.values() if key.is_indexed() else [key]:
                name, time = inventory.locator.place(data)
                family = inventory.variables.get(name) or inventory.parameters.get(name)
                if family and time is not None and name not in profiles:
                    first = value_of(family[min(family)])
                    profiles[name] = _steps(table, float(inventory.points[0]), first, name)
    return profiles


def _check_table(table: Any, what: str) -> None:
    entries = [*table, *table.values()] if isinstance(table, Mapping) else []
    if not entries or not all(isinstance(entry, numbers.Real) and math.isfinite(entry) for entry in entries):
        raise ModelError(f"The profile of {what} must be a dict from times to numbers, not {table!r}.")


def _steps(table: Mapping[float, float], start: float, first: float, name: str) -> Profile:
    """Each value holds from its time on. Before them all, the variable has its value `first` in the block."""
    earlier, later = [time for time in table if time <= start], sorted(time for time in table if time > start)
    first = float(table[max(earlier)]) if earlier else first
    if math.isnan(first):
        raise ModelError(f"var_input gives {name} no value at the start, t = {start:g}. Add one.")
    return Profile((start, *map(float, later)), (first, *(float(table[time]) for time in later)))


def fixed_profile(translator: Translator, name: str, differentiated: bool) -> Profile | None:
    """The profile of a variable that is fixed at different values, if the block says what lies between them.

    Its initialising rule may say so. Otherwise, a variable with a derivative runs in straight lines, as that derivative
    does on the block's own points. And one that differs only at the first of several times has a step there.
    """
    family = translator.inventory.variables.get(name, {})
    values = {float(time): value_of(data) for time, data in family.items() if time is not None and data.fixed}
    if len(values) < len(family) or len(set(values.values())) < 2 or any(map(math.isnan, values.values())):
        return None
    times, levels = zip(*sorted(values.items()))
    if translator.follows_its_rule(name):
        rule = translator.fixed_profile(name)
        return None if rule is None else _piecewise_linear(translator, name, rule, levels[0])
    if differentiated:
        return Profile(times, levels, 0.0)
    if len(levels) > 2 and len(set(levels[1:])) == 1:
        return Profile((times[0], times[0]), levels[:2])
    return None


def _piecewise_linear(translator: Translator, name: str, rule: ca.SX, first: float) -> Profile | None:
    """A function of time as steps or as straight lines, if it is either."""
    time, clock = translator.time, translator.clock
    slope = ca.jacobian(rule, time)
    known = set(symbol_names(rule)) <= {time.name(), clock.name()}
    if not known or ca.depends_on(slope, time) or not ca.substitute(rule, clock, ca.SX(0)).is_smooth():
        return None
    function = ca.Function("profile", [time, clock], [rule, slope])
    times = [float(translator.start), *translator.switching_times(name)]
    inside = [*((a + b) / 2 for a, b in pairwise(times)), times[-1] + max(1.0, abs(times[-1]))]
    values, slopes = zip(*(map(float, function(*pair)) for pair in zip(times, inside)))
    if not any(slopes):
        return (
            Profile(tuple(times), values)
            if first == values[0]
            else Profile((times[0], *times), (first, *values))
        )
    points = [(times[0], first)]
    for k, (when, value) in enumerate(zip(times, values)):
        before = values[k - 1] + slopes[k - 1] * (when - times[k - 1]) if k else first
        jumps = abs(before - value) > _SAME_VALUE * max(map(abs, (*values, before)))
        points += [(when, before)] * (jumps and k > 0) + [(when, value)] * (jumps or k > 0)
    corners, levels = zip(*points)
    return Profile(corners, levels, slopes[-1])


def check_constant(translator: Translator, name: str) -> None:
    """Refuse as a parameter what does not have one given value at all times."""
    family = translator.family(name)
    if name in translator.declared:
        raise ModelError(f"{name} is named both as an input and as a parameter.")
    if not family or not all(data.is_fixed() for data in family.values()):
        raise ModelError(
            f"{name} cannot be a parameter: it is no mutable Param, and no Var that is fixed at all times."
        )
    try:
        varies = len({repr(value_of(data)) for data in family.values()}) > 1 or translator.varies(name)
    except Unreadable:
        varies = True
    if varies:
        raise ModelError(f"{name} cannot be a parameter, since its value in the block changes with time.")


def check_immutable_profiles(translator: Translator) -> None:
    """Refuse a Param that changes with time and is not mutable. Pyomo writes it into the equations as a number."""
    inventory, locator = translator.inventory, translator.inventory.locator
    top = inventory.block.model() or inventory.block
    around = [
        (component.name, component)
        for component in top.component_objects(pyo.Param)
        if not component.mutable
        and inventory.is_around(component)
        and _hides_a_rule(component, inventory.time)
    ]
    for stem, component in [*inventory.immutable.items(), *around]:
        found = locator.position(component)
        if found is None or not is_continuous_time(found[1]):
            continue
        seen: dict[str, set] = {}
        for index in component:
            values = seen.setdefault(locator.member(component, index)[0], set())
            values.add(component[index])
            try:
                profile = translator.traced_parameter(component, index)
            except Unreadable:
                profile = translator.time
            if profile is not None and not profile.is_constant():
                values.add(None)
            elif profile is None and isinstance(component.default(), (int, float)):
                values.add(component.default())
        if any(len(values) > 1 for values in seen.values()):
            raise ModelError(
                f"The Param {stem} changes with time but is not mutable, so Pyomo has frozen its values "
                "into the equations. Declare it with mutable=True, or as an Expression."
            )


def check_time_indexed_blocks(translator: Translator) -> None:
    """Say what such a block does between the model's points that its equations do not show."""
    changing = translator.changing
    if hidden := sorted(changing.constraints - set(translator.inventory.constraints)):
        raise ModelError(
            f"The constraint {listing(hidden)} exists only between the block's time points. "
            "Write it as a Constraint that is indexed by time."
        )
    if changing.bounds:
        raise ModelError(
            f"The bounds of {listing(sorted(changing.bounds))} change with the time of its block. "
            "Write them as a Constraint that is indexed by time, or use a Limit in the experiment."
        )
    if changing.frozen:
        warn(
            f"The Param {listing(sorted(changing.frozen))} changes with time but is not mutable, so an equation "
            "outside its block sees only one value. Declare it as an Expression."
        )


def _hides_a_rule(parameter: Any, time: Any) -> bool:
    """Whether a Param in `time` stores one value throughout, so that equations that froze it look constant."""
    in_time = parameter.is_indexed() and any(subset is time for subset in parameter.index_set().subsets())
    return in_time and len(set(map(repr, stored_members(parameter).values()))) == 1
