"""Calling a component's rule again, with a symbolic time."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.block import BlockData
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomoed.model.reading.expressions import Unreadable
from pyomoed.model.reading.names import Locator, as_tuple, is_continuous_time
from pyomoed.model.reading.pyomo_internals import (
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
        return self._trace(lambda time: rule(parent, _at_time(index, position, time)), alias)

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
            return self._trace(
                lambda time: default(parent, *as_tuple(_at_time(index, position, time))), self._start
            )
        return None

    def hides_a_profile(self, data: Any, points: list[float]) -> bool:
        """Whether a Var still holds what its initialising rule gave, and that rule gives other values in between."""
        component, index = data.parent_component(), data.index()
        rule, found = rule_of(component), self._locator.position(component)
        if rule is None or found is None or was_given_a_table(component):
            return False

        def initial(time: Any) -> Any:
            return rule(component.parent_block(), _at_time(index, found[0], time))

        def differs(time: float) -> bool:
            return not math.isclose(pyo.value(initial(time)), data.value, rel_tol=_SAME_VALUE)

        try:
            if any(map(differs, points)):
                return False
            # Random times follow no period of the rule's. Tracing finds even a short pulse.
            times = np.random.default_rng(0).uniform(points[0], points[-1], 20).tolist()
            with suppress(Unreadable):
                times += [(p.start + min(p.end, p.start + 1)) / 2 for p in self._trace(initial, self._start)]
            return any(map(differs, times))
        except Exception:  # a table with entries for the block's points alone
            return False

    def _trace(self, rule: Callable[[SymbolicTime], Any], alias: float) -> list[Piece]:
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
                return {**expressions, "": scratch}

        if label not in self._blocks:
            self._blocks[label] = self._trace(build, alias)
        return self._blocks[label]
