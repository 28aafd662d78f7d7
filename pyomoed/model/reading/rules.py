"""Calling a component's rule again, with a symbolic time."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.block import BlockData
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomoed.model.reading.expressions import Unreadable
from pyomoed.model.reading.names import Locator, as_tuple, is_continuous_time
from pyomoed.model.reading.pyomo_internals import (
    bounds_rule_of,
    rebuilt_block,
    rule_of,
    stored_members,
    was_given_a_table,
    was_given_nothing,
)
from pyomoed.model.reading.symbolic_time import Piece, SymbolicTime, trace

_SAME_VALUE = 1e-12  # relative: a rule that is called again gives the same number, up to rounding
_NO_RULE = "it was filled in point by point, so it says nothing of the times between. Define it by a rule"


def sides(relation: Any) -> tuple[str, list[tuple[Any, Any]]]:
    """What a constraint rule returned: "equal" or "less" with (left, right) pairs, or "skip"."""
    if isinstance(relation, tuple):
        if len(relation) == 2:
            return "equal", [relation]
        lower, body, upper = relation
        if lower is upper or (
            isinstance(lower, (int, float)) and isinstance(upper, (int, float)) and lower == upper
        ):
            return "equal", [(body, upper)]
        return "less", [pair for pair in ((lower, body), (body, upper)) if all(s is not None for s in pair)]
    if isinstance(relation, RangedExpression):
        return sides(tuple(relation.args))
    if relation is pyo.Constraint.Skip or relation is pyo.Constraint.Feasible:
        return "skip", []
    if isinstance(relation, (EqualityExpression, InequalityExpression)):
        return "equal" if isinstance(relation, EqualityExpression) else "less", [tuple(relation.args)]
    raise Unreadable(f"its rule returns {relation!r} between the block's time points")


def _at_time(index: Any, position: int, time: SymbolicTime | float) -> Any:
    parts = as_tuple(index)
    return (*parts[:position], time, *parts[position + 1 :]) if len(parts) > 1 else time


def _is_close(value: Any, number: float) -> bool:
    return math.isclose(pyo.value(value), number, rel_tol=_SAME_VALUE)


class Changes(NamedTuple):
    """The names in time-indexed blocks that are not the same at all times after the start."""

    values: set[str]  # of mutable Params and fixed Vars
    frozen: set[str]  # of Params that are not mutable
    bounds: set[str]
    constraints: set[str]  # which exist at some times only


class Rules:
    """Calls the rules of one model with a symbolic time, which gives their result for each piece of time."""

    def __init__(self, locator: Locator, start: Any) -> None:
        self._locator, self._start = locator, start
        self._blocks: dict[tuple[str, float], list[Piece]] = {}

    def pieces(self, data: Any, alias: float) -> list[Piece] | None:
        """The expression behind `data` at all times, written on the variables of the point `alias`.

        None inside a block of a custom class, such as an IDAES state block, which is built without a time.
        """
        component = data.parent_component()
        if (found := self._locator.position(component)) and is_continuous_time(found[1]):
            return self.of_member(component, data.index(), found[0], alias)
        block = data.parent_block()
        while not self._locator.position(block.parent_component()):
            block = block.parent_block()
        if type(block) is not BlockData:
            return None
        name = self._locator.place(data)[0]
        pieces = []
        for built in self._rebuilt(block, alias):
            result = (built.result or {}).get(name)
            if result is None and not (built.result or {}).get(self._locator.stem(component)[0] + " "):
                raise Unreadable(_NO_RULE)
            skipped = pyo.Constraint.Skip if result is None else result
            pieces.append(Piece(built.start, alias, built.end, built.closed, result=skipped))
        return pieces

    def of_member(self, component: Any, index: Any, position: int, alias: float) -> list[Piece]:
        if (rule := rule_of(component)) is None:
            raise Unreadable(_NO_RULE)
        parent = component.parent_block()
        return self.trace(lambda time: rule(parent, _at_time(index, position, time)), alias)

    def of_parameter(self, component: Any, index: Any, position: int) -> list[Piece] | None:
        """A time-indexed Param as a function of time, where a function gave its values."""
        is_table = was_given_a_table(component)
        if rule_of(component) is not None and not is_table:
            return self.of_member(component, index, position, self._start)
        default = component.default()
        if (
            (is_table or was_given_nothing(component))
            and callable(default)
            and default is not pyo.Param.NoValue
        ):
            parent = component.parent_block()
            return self.trace(
                lambda time: default(parent, *as_tuple(_at_time(index, position, time))), self._start
            )
        return None

    def of_bounds(self, data: Any) -> Callable[[Any], Any] | None:
        """The bounds that a variable's declaration gives it, as a function of time."""
        return self._in_time(data, bounds_rule_of(data.parent_component()))

    def of_values(self, family: Mapping[Any, Any]) -> Callable[[Any], Any] | None:
        """A Var's initialising rule as a function of time, if the Var still holds what that rule gave."""
        data = next(iter(family.values()))
        component = data.parent_component()
        rule = None if was_given_a_table(component) else self._in_time(data, rule_of(component))
        with suppress(Exception):  # a table with entries for the block's points alone
            if rule is not None and all(_is_close(rule(time), d.value) for time, d in family.items()):
                rule(min(family) + (max(family) - min(family)) / math.pi)
                return rule
        return None

    def hides_a_profile(self, family: Mapping[Any, Any]) -> bool:
        """Whether a Var with one value at all points has a rule that gives other values in between."""
        if (rule := self.of_values(family)) is None:
            return False
        # Random times follow no period of the rule's. Tracing finds even a short pulse.
        times = np.random.default_rng(0).uniform(min(family), max(family), 20).tolist()
        with suppress(Unreadable):
            times += [(p.start + min(p.end, p.start + 1)) / 2 for p in self.trace(rule, self._start)]
        try:
            return not all(_is_close(rule(time), family[min(family)].value) for time in times)
        except Exception:  # a table that has only some times between the block's points
            return False

    def between_points(self, component: Any, index: Any, points: list[Any]) -> list[Piece]:
        """The pieces of a constraint's rule at an index for which it skips all of the block's points."""
        found, rule = self._locator.position(component), rule_of(component)
        if found is None or rule is None:
            return []

        def skips(times: list[Any]) -> bool:
            results = (rule(component.parent_block(), _at_time(index, found[0], time)) for time in times)
            return all(sides(result)[0] == "skip" for result in results)

        try:
            if not skips(points):
                return []  # the members were deleted
        except Exception:  # what the rule uses was deleted with them
            return []
        try:
            return self.of_member(component, index, found[0], points[-1])
        except Unreadable:
            with suppress(Exception):  # where it does not skip, it finds no variable at that time
                if skips(np.random.default_rng(0).uniform(points[0], points[-1], 200).tolist()):
                    return []
            raise

    def changes(self, top: Any, points: list[Any]) -> Changes:
        """Compare what the rule of each time-indexed block builds in each piece of time."""
        found = Changes(set(), set(), set(), set())
        for block in list(top.block_data_objects(active=True))[1:] if points else ():
            is_timed = type(block) is BlockData and self._locator.position(block.parent_component())
            if not is_timed or self._locator.place(block)[1] != points[-1]:
                continue
            with suppress(Unreadable):  # it is refused where an equation needs its rule
                built = [(piece.result or {})[" contents"] for piece in self._rebuilt(block, points[-1])]
                for names, tables in zip(found, zip(*built)):
                    entries = {entry for table in tables for entry in table.items()}
                    names.update(name for name, count in Counter(n for n, _ in entries).items() if count > 1)
                constraints = [set(tables[-1]) for tables in built]
                found.constraints.update(set.union(*constraints) - set.intersection(*constraints))
        return found

    def _contents(self, block: Any) -> tuple[dict[str, Any], ...]:
        """For each field of `Changes`, what a block holds under each name. As text, it may hold a symbolic time."""
        values, frozen, bounds = (dict[str, Any]() for _ in range(3))
        for component in block.component_objects((pyo.Var, pyo.Param)):
            for index, data in () if component.is_reference() else component.items():
                label = self._locator.member(component, index)[0]
                if component.ctype is pyo.Var:
                    values[label], bounds[label] = (
                        data.fixed and str(data.value),
                        f"{data.lower} {data.upper}",
                    )
                else:
                    is_member = hasattr(data, "parent_component")
                    (values if component.mutable else frozen)[label] = str(
                        data(exception=False) if is_member else data
                    )
        constraints = block.component_data_objects(pyo.Constraint, active=True)
        return values, frozen, bounds, {self._locator.place(data)[0]: True for data in constraints}

    def _in_time(self, data: Any, rule: Any) -> Callable[[Any], Any] | None:
        component, index = data.parent_component(), data.index()
        if rule is None or (found := self._locator.position(component)) is None:
            return None
        return lambda time: rule(component.parent_block(), _at_time(index, found[0], time))

    def trace(self, rule: Callable[[SymbolicTime], Any], alias: float) -> list[Piece]:
        with LoggingIntercept(module="pyomo.core"):
            return trace(rule, self._start, alias)

    def _rebuilt(self, block: Any, alias: float) -> list[Piece]:
        """Build a time-indexed block afresh, and list its expressions by name."""
        component = block.parent_component()
        label = (self._locator.place(block)[0], alias)
        found = self._locator.position(component)
        assert found is not None
        if was_given_nothing(component):
            raise Unreadable(_NO_RULE)

        position = block.index()

        def build(time: SymbolicTime) -> dict[str, Any]:
            original = stored_members(component)[_at_time(position, found[0], alias)]
            with rebuilt_block(original, _at_time(position, found[0], time)) as scratch:
                for member in scratch.component_data_objects((pyo.Var, pyo.Param)):
                    if hasattr(member, "parent_component"):
                        self._locator.place(member)
                expressions: dict[str, Any] = {}
                for member in scratch.component_objects((pyo.Constraint, pyo.Expression)):
                    expressions[self._locator.stem(member)[0] + " "] = True
                    expressions.update({self._locator.place(d)[0]: d.expr for d in member.values()})
                return {**expressions, "": scratch, " contents": self._contents(scratch)}

        if label not in self._blocks:
            self._blocks[label] = self.trace(build, alias)
        return self._blocks[label]
