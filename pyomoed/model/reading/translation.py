"""Translating each component of a block into one CasADi expression that is valid at all times."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property, partial
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import Integral

from pyomoed.model.dae import AS_WRITTEN, GUARDED
from pyomoed.model.reading.expressions import Algebra, Steps, Unreadable, play, record
from pyomoed.model.reading.inventory import Family, Inventory, value_of
from pyomoed.model.reading.names import is_continuous_time
from pyomoed.model.reading.pyomo_internals import is_unit, was_given_a_table
from pyomoed.model.reading.rules import Changes, Rules, sides
from pyomoed.model.reading.switching import ColumnAlgebra, SwitchingAlgebra
from pyomoed.model.reading.symbolic_time import Piece, SymbolicTime
from pyomoed.model.symbols import column, symbol_names
from pyomoed.model.tape import evaluate

_SHARP = Algebra()
_VANISHED = 1e-45  # the far tail of a logistic function is 0 in one reading, and less than this in the other
_SAME_VALUE = 1e-10  # relative: two forms of one expression differ by rounding alone
_FEWEST_TOGETHER = 4  # expressions of one shape, from which stacking their leaves saves calls

_LATE_BINDING = (
    "If the rule uses the variable of a loop, bind it as a default argument, "
    "as in `lambda m, t, name=name: ...`"
)


def _check_no_time_integral(data: Any) -> None:
    """Pyomo holds an Integral as the trapezoidal rule on the block's points, which may be only two."""
    component = data.parent_component()
    if isinstance(component, Integral) and is_continuous_time(component.get_continuousset()):
        raise Unreadable(
            f"{component.name} is an Integral over time. Add a state whose derivative is the integrand"
        )


class Translator:
    """Translates on demand, and checks each traced rule against the points that Pyomo itself built."""

    def __init__(self, inventory: Inventory, inputs: Iterable[str], parameters: Iterable[str]) -> None:
        self.inventory = inventory
        self.declared, self.held = set(inputs), set(parameters)  # `held` are parameters with a time index
        # The leading space keeps these apart from every component's name.
        self.time, self.clock, self.guard = (ca.SX.sym(name) for name in (" time", " clock", " guard"))
        self.algebra = SwitchingAlgebra(self.time, self.clock, self.guard, self.is_parameter)
        self.symbols: dict[str, ca.SX] = {}
        self.anchors: dict[str, ca.SX] = {}
        self.start: Any = inventory.points[0] if inventory.points else None
        self.rules = Rules(inventory.locator, self.start)
        self._meanings: dict[str, ca.SX | Unreadable] = {}
        self._random = np.random.default_rng(0)

    @cached_property
    def changing(self) -> Changes:
        """What the rules of the blocks that are indexed by time do differently from one time to another."""
        return self.rules.changes(self.inventory.block, self.inventory.points)

    def family(self, name: str) -> Family:
        return self.inventory.variables.get(name) or self.inventory.parameters.get(name) or {}

    def is_parameter(self, name: str) -> bool:
        data = self.family(name).get(None)
        return (
            name == self.guard.name()
            or name in self.held
            or (data is not None and name not in self.declared and data.is_fixed())
        )

    def symbol(self, name: str) -> ca.SX:
        if name not in self.symbols:
            self.symbols[name] = ca.SX.sym(name)
        return self.symbols[name]

    def meaning(self, name: str) -> ca.SX:
        """A variable's symbol, or what an Expression or a Param with a rule in time stands for."""
        if name not in self._meanings:
            self._meanings[name] = Unreadable(f"it refers to itself. {_LATE_BINDING}")
            try:
                self._meanings[name] = self._define(name)
            except Unreadable as error:
                self._meanings[name] = error
        found = self._meanings[name]
        if isinstance(found, Unreadable):
            raise found
        return found

    def _define(self, name: str) -> ca.SX:
        if name not in self.inventory.expressions:
            profile = None if name in self.declared else self.profile(name)
            return self.symbol(name) if profile is None else profile
        family = self.inventory.expressions[name]
        _check_no_time_integral(next(iter(family.values())))
        if None in family:
            return self.at(family[None].expr, None, self.algebra)
        general, exceptions = self._for_all_times(family, self._value)
        special = self._only_at_start(exceptions)
        if general is None:
            raise Unreadable("it is defined only at single times")
        return general if special is None else ca.if_else(ca.eq(self.clock, self.start), special, general)

    def profile(self, name: str) -> ca.SX | None:
        """The function of time behind a mutable Param, if its values still follow one."""
        family = self.inventory.parameters.get(name)
        if not family or None in family:
            return None
        data = next(iter(family.values()))
        profile = self.traced_parameter(data.parent_component(), data.index())
        if profile is None or profile.is_constant():
            return None
        if not all(self.agree(profile, ca.SX(value_of(d)), [time]) for time, d in family.items()):
            return None
        return profile

    def varies(self, name: str) -> bool:
        """Whether an input that is the same at all of the block's points is different between them."""
        if name in self.changing.values:
            return True
        family = self.inventory.variables.get(name)
        if not family:
            stored = self.inventory.parameters.get(name, {})
            return self.profile(name) is not None or any(map(_has_another_default, stored.values()))
        # The value of a free variable is only a guess.
        return None not in family and family[max(family)].fixed and self.rules.hides_a_profile(family)

    def follows_its_rule(self, name: str) -> bool:
        return self.rules.of_values(self.inventory.variables[name]) is not None

    def fixed_profile(self, name: str) -> ca.SX | None:
        """The function of time that gave a variable its values, if it can be traced."""
        rule = self.rules.of_values(self.inventory.variables[name])
        try:
            # The profile is complete in itself, so its pieces are no breakpoints of the equations.
            pieces = None if rule is None else self.rules.trace(rule, self.start)
            return None if pieces is None else self._join_pieces(pieces, self._value, _SHARP)
        except Unreadable:
            return None

    def switching_times(self, name: str) -> list[float]:
        """Where the pieces of a `fixed_profile` meet."""
        rule = self.rules.of_values(self.inventory.variables[name])
        return [] if rule is None else [piece.start for piece in self.rules.trace(rule, self.start)[1:]]

    def has_conditions(self, names: set[str]) -> bool:
        """Whether an expression with these symbols depends on a condition that changes in a run."""
        return any(symbol.name() in names for symbol in [self.clock, *self.algebra.sides])

    def traced_parameter(self, component: Any, index: Any) -> ca.SX | None:
        found = self.inventory.locator.position(component)
        if found is None or not is_continuous_time(found[1]):
            return None
        pieces = self.rules.of_parameter(component, index, found[0])
        return None if pieces is None else self._join_pieces(pieces, self._value, self.algebra)

    def equation(self, family: Family) -> tuple[ca.SX | None, ca.SX | None]:
        """The residual that holds at all times, and the one that holds in its place at the start."""
        general, exceptions = self._for_all_times(family, partial(self._of_kind, "equal"), signs=(1, -1))
        return general, self._only_at_start(exceptions)

    def inequality(self, family: Family) -> tuple[ca.SX | None, dict[Any, ca.SX]]:
        """The residuals that are at most 0 at all times, and those of single times."""
        return self._for_all_times(family, partial(self._of_kind, "less"), signs=(1,), gaps=True)

    def inequality_in_pieces(self, pieces: list[Piece]) -> ca.SX | None:
        return self._join_pieces(pieces, partial(self._of_kind, "less"), self.algebra, gaps=True)

    def residuals(self, relation: Any, now: Any, algebra: Algebra | None = None) -> ca.SX:
        """Left side minus right side, for each comparison in a relation among the variables of the point `now`."""
        at = partial(self.at, now=now, algebra=algebra or self.algebra)
        return column(at(left) - at(right) for left, right in sides(relation)[1])

    def later_times(self, relation: Any) -> set[Any]:
        """The times after the start whose variables a relation uses."""
        parts = [side for pair in sides(relation)[1] for side in pair]
        leaves = [leaf for part in parts for leaf in record(part, self._has_own_rule)[1]]
        named = [leaf for leaf in leaves if hasattr(leaf, "parent_component")]
        return {self.inventory.locator.place(leaf)[1] for leaf in named} - {None, self.start}

    def _value(self, expression: Any, now: Any, algebra: Algebra) -> ca.SX | None:
        return None if expression is pyo.Expression.Skip else self.at(expression, now, algebra)

    def _of_kind(self, kind: str, relation: Any, now: Any, algebra: Algebra) -> ca.SX | None:
        found, pairs = sides(relation)
        if pairs and found != kind:
            raise Unreadable("it is an equation at some times and an inequality at others")
        return self.residuals(relation, now, algebra) if pairs else None

    def _for_all_times(
        self, family: Family, convert: Callable, *, signs: tuple[int, ...] = (), gaps: bool = False
    ) -> tuple[ca.SX | None, dict[Any, ca.SX]]:
        """What a component is at all times, and what it is at those of the block's points where it differs.

        `signs` is as in `agree`. With `gaps`, it is 0 while its rule skips.
        """
        first, last = self.start, self.inventory.points[-1]
        member = family[max(family)]
        pieces = self.rules.pieces(member, last)
        if pieces is None:
            general = convert(member.expr, max(family), self.algebra) if max(family) != first else None
        else:
            general = self._join_pieces(pieces, convert, self.algebra, gaps)
            # On the last point's variables alone, x[t] and x[t.last()] look the same.
            other = self._join_pieces(self.rules.pieces(member, first) or [], convert, _SHARP, gaps)
            times = [(p.start + p.end) / 2 if p.end < math.inf else p.start + (last - first) for p in pieces]
            if general is not None and (
                other is None or not self.agree(self._at_start(general), self._at_start(other), times)
            ):
                raise Unreadable(
                    "it takes numbers from the block's own time points. Make that profile an input"
                )

        exceptions = {}
        for time, data in family.items():
            pair = [general, convert(data.expr, time, _SHARP)]
            if general is not None and time == first:
                pair = [self._at_start(expression) for expression in pair]
            if general is None or not self.agree(pair[0], pair[1], [time], signs):
                if pieces is None and general is not None:
                    raise Unreadable("it differs between time points, and has no rule that takes the time")
                exceptions[time] = convert(data.expr, time, self.algebra)
        return general, exceptions

    def _only_at_start(self, exceptions: dict[Any, ca.SX]) -> ca.SX | None:
        if later := [time for time in exceptions if time != self.start]:
            raise Unreadable(
                f"at t = {later[0]} it is not what its rule gives for other times. "
                f"Use a Pulse, an input or a Limit for what happens at one time. {_LATE_BINDING}"
            )
        return exceptions.get(self.start)

    def _join_pieces(
        self, pieces: list[Piece], convert: Callable, algebra: Algebra, gaps: bool = False
    ) -> ca.SX | None:
        parts = [convert(piece.result, piece.alias, algebra) for piece in pieces]
        if all(part is None for part in parts):
            return None
        if gaps:
            rows = max(part.numel() for part in parts if part is not None)
            parts = [column([]) if part is None else part for part in parts]
            parts = [column([part, ca.SX.zeros(rows - part.numel())]) for part in parts]
        if any(part is None for part in parts):
            raise Unreadable("it holds only for part of the time. Write one rule for all times")
        joined = parts[-1]
        for piece, part in zip(pieces[-2::-1], parts[-2::-1]):
            joined = ca.if_else(
                self.clock <= piece.end if piece.closed else self.clock < piece.end, part, joined
            )
            if algebra is self.algebra:
                self.algebra.breakpoints.append(ca.SX(piece.end))
        return joined

    def at(self, expression: Any, now: Any, algebra: Algebra) -> ca.SX:
        """Translate an expression in which the variables of the point `now` stand for those of any time."""
        steps, leaves = record(expression, self._has_own_rule)
        return play(steps, [self._leaf(leaf, now) for leaf in leaves], algebra)

    def together(self, expressions: Mapping[Any, Any]) -> dict[Any, ca.SX]:
        """Translate many expressions without a time index, and leave out those that are unreadable.

        A call of CasADi costs as much as ten entries of a column. So expressions of one shape, as a mesh has
        thousands, are translated as one, with columns for their leaves.
        """
        shapes: dict[Steps, dict[Any, list[ca.SX]]] = defaultdict(dict)
        number = cache(partial(self._leaf, now=None))
        for key, expression in expressions.items():
            with contextlib.suppress(Unreadable):
                steps, leaves = record(expression, self._has_own_rule)
                shapes[steps][key] = [
                    number(x) if type(x) in (int, float) else self._leaf(x, None) for x in leaves
                ]
        found: dict[Any, ca.SX] = {}
        for steps, rows in shapes.items():
            with contextlib.suppress(Unreadable):
                if len(rows) < _FEWEST_TOGETHER or len(steps) == 1:
                    found |= {key: play(steps, row, self.algebra) for key, row in rows.items()}
                else:
                    columns = [column(entries) for entries in zip(*rows.values())]
                    stacked = evaluate(steps, ColumnAlgebra(self.algebra), columns)[-1]
                    found.update(zip(rows, ca.vertsplit(stacked)))
        return found

    def define_expressions(self) -> None:
        """Translate the Expressions of a block without time `together`. Those declared first are used by the others."""
        groups: dict[str, dict[str, Any]] = defaultdict(dict)
        for name, family in self.inventory.expressions.items():
            groups[family[None].parent_component().local_name][name] = family[None].expr
        for group in groups.values():
            for name, meaning in self.together(group).items():
                self._meanings.setdefault(name, meaning)

    def _has_own_rule(self, node: Any) -> bool:
        """Whether an Expression is read by its own rule, and not as part of what uses it."""
        if not node.is_component_type():
            return False
        _check_no_time_integral(node)
        inventory = self.inventory
        name, time = inventory.locator.place(node)
        if inventory.is_around(node):
            if time is None or inventory.time is None:
                return False
            self._adopt(node, name, time)
        return name in inventory.expressions

    def _leaf(self, leaf: Any, now: Any) -> ca.SX:
        if isinstance(leaf, SymbolicTime):
            return leaf.slope * self.time + leaf.offset
        if is_unit(leaf):
            return ca.SX(1)
        if not hasattr(leaf, "is_constant") or (leaf.is_constant() and not leaf.is_named_expression_type()):
            number = value_of(leaf)
            if math.isnan(number):
                raise Unreadable(f"it holds {leaf!r} in place of a number")
            return ca.SX(number)
        name, time = self.inventory.locator.place(leaf)
        if name not in self.inventory.expressions or self.inventory.is_around(leaf):
            self._adopt(leaf, name, time)
        try:
            meaning = self.meaning(name)
        except Unreadable as error:
            raise Unreadable(f"it uses {name}, and {error}") from None
        if time is None or time == now:
            return meaning
        if time != self.start:
            raise Unreadable(
                f"it refers to {leaf.name}, at a time that is neither the current one nor the start"
            )
        self.anchors[f"{name}(0)"] = meaning
        return self.symbol(f"{name}(0)")

    def _adopt(self, leaf: Any, name: str, time: Any) -> None:
        """A sub-block may use components of the model around it."""
        family = self.family(name) or self.inventory.expressions.get(name, {})
        if family and family.get(time) is not leaf and self.inventory.is_around(leaf):
            raise Unreadable(
                f"it uses {leaf.name} from outside the block, which has its own {name}. Rename one of them"
            )
        if time in family and (time is not None or family[time] is leaf):
            return
        if leaf.model() is not self.inventory.block.model() or time in family:
            raise Unreadable(f"it uses {leaf.name}, which belongs to another model or block")
        table = self.inventory.variables if leaf.is_variable_type() else self.inventory.parameters
        table = self.inventory.expressions if leaf.is_named_expression_type() else table
        for data in leaf.parent_component().values():
            member, when = self.inventory.locator.place(data)
            table[member][when] = data

    def _at_start(self, expression: ca.SX) -> ca.SX:
        """At the start, an initial value is the variable itself."""
        for _ in range(len(self.anchors)):
            names = [name for name in symbol_names(expression) if name in self.anchors]
            if not names:
                break
            initial, current = column(self.symbols[n] for n in names), column(self.anchors[n] for n in names)
            expression = ca.substitute(expression, initial, current)
        return expression

    def agree(self, first: ca.SX, second: ca.SX, times: list[float], signs: tuple[int, ...] = ()) -> bool:
        """Whether two expressions are equal at those times, for random values of everything else.

        They may differ by a constant factor with a sign among `signs`, as a constraint does that IDAES has scaled.
        """
        if first.shape != second.shape:
            return False
        if ca.is_equal(first, second, 30):
            return True
        symbols = ca.symvar(ca.vertcat(first, second))
        when = np.repeat(np.array(times, dtype=float), 8)
        fixed = {self.time.name(): when, self.clock.name(): when, self.guard.name(): GUARDED}
        fixed.update({width.name(): 0.0 for width in self.algebra.widths})
        fixed.update({side.name(): AS_WRITTEN for side in self.algebra.sides})
        draws = self._random.uniform(0.1, 1.9, (len(symbols), len(when)))
        for row, symbol in zip(draws, symbols):
            if symbol.name() in fixed:
                row[:] = fixed[symbol.name()]
            else:
                typical = value_of(next(iter(self.family(symbol.name()).values()), 1.0))
                row[::2] *= typical if math.isfinite(typical) and typical else 1.0
        function = ca.Function("compare", [column(symbols)], [first, second])
        one, two = (np.array(result) for result in function.map(len(when))(draws))
        usable = np.isfinite(one) & np.isfinite(two) & (one != 0)
        if signs and usable.sum() > 1 and np.sign(factor := np.median(two[usable] / one[usable])) in signs:
            one = one * factor
        return bool(np.all(np.isclose(one, two, rtol=_SAME_VALUE, atol=_VANISHED, equal_nan=True)))


def _has_another_default(data: Any) -> bool:
    """Whether a Param was given a table for the block's points, and takes another number between them."""
    component = data.parent_component()
    if not component.is_indexed() or not was_given_a_table(component):
        return False
    return isinstance(default := component.default(), (int, float)) and default != value_of(data)
