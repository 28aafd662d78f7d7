"""Sorting a block's constraints by what they are and by when they hold."""

from __future__ import annotations

import contextlib
from typing import Any

import casadi as ca

from pyomoed.errors import ModelError
from pyomoed.model.dae import PointLimit
from pyomoed.model.reading.expressions import Unreadable
from pyomoed.model.reading.inventory import Family
from pyomoed.model.reading.rules import sides
from pyomoed.model.reading.translation import Translator
from pyomoed.model.symbols import column, symbol_names

_SAME_TIME = 1e-13  # relative: the end of a phase differs from its switching time by rounding alone


class Constraints:
    """The residuals of all active constraints. An equation's is 0, and an inequality's at most 0."""

    def __init__(self, translator: Translator) -> None:
        self._translator, self._inventory, self._start = translator, translator.inventory, translator.start
        self.equations: dict[str, ca.SX] = {}
        # The equations that the start lacks, each with whether it was deactivated.
        self.absent: dict[str, bool] = {}
        self.initial_equations: dict[str, ca.SX] = {}
        self.timeless: dict[str, ca.SX] = {}  # equations without a time index
        self.inequalities: dict[str, ca.SX] = {}
        # The inequalities of a single time, as outputs for the `point_limits`.
        self.limited: dict[str, ca.SX] = {}
        self.point_limits: list[PointLimit] = []
        translated = self._equations_together() if self._inventory.is_one_system else {}
        for name in [*self._inventory.constraints, *self._inventory.empty]:
            try:
                if name in translated:
                    self.timeless[name] = translated[name]
                elif name in self._inventory.empty:
                    self._read_between_points(name, *self._inventory.empty[name])
                else:
                    self._read(name, self._inventory.constraints[name])
            except Unreadable as error:
                raise ModelError(f"Cannot read the constraint {name}: {error}.") from error.__cause__

    def _equations_together(self) -> dict[str, ca.SX]:
        """The residuals of the readable equations of a block without time."""
        parts = {}
        for name, family in self._inventory.constraints.items():
            with contextlib.suppress(Unreadable):
                kind, pairs = (
                    sides(family[None].expr) if self._inventory.is_active(family[None]) else ("", [])
                )
                if kind == "equal":
                    parts[name, 0], parts[name, 1] = pairs[0]
        found = self._translator.together(parts)
        names = [name for name in self._inventory.constraints if (name, 0) in found and (name, 1) in found]
        left, right = (column(found[name, side] for name in names) for side in (0, 1))
        return dict(zip(names, ca.vertsplit(left - right)))

    def _read(self, name: str, family: Family) -> None:
        active = {time: data for time, data in family.items() if self._inventory.is_active(data)}
        if not active:
            return
        if None in active:
            self._read_timeless(name, active[None].expr)
            return
        kinds = {time: sides(data.expr)[0] for time, data in active.items()}
        later, kind = [time for time in family if time != self._start], kinds[max(kinds)]
        only_first = bool(later) and not any(time in active for time in later)
        if not only_first and not all(time in active for time in later):
            advice = ". Use a Limit in the experiment for single times" * (kind == "less")
            raise Unreadable(f"it is deactivated at some times and active at others{advice}")
        if only_first or kinds.get(self._start, kind) != kind:
            self._read_first(name, active.pop(self._start).expr)
        if active and kind == "less":
            general, exceptions = self._translator.inequality(active)
            self.inequalities |= _by_side(name, general)
            for time, residuals in exceptions.items():
                self._limit(f"{name} at {time:g}", residuals, time)
        elif active:
            general, special = self._translator.equation(active)
            if special is not None:
                self.initial_equations[f"{name}(0)"] = special
            if general is not None:
                self.equations[name] = general
                if special is not None or self._start not in active:
                    self.absent[name] = self._start in family and self._start not in kinds

    def _read_first(self, name: str, relation: Any) -> None:
        residuals = self._translator.residuals(relation, None)
        if sides(relation)[0] == "equal":
            self.initial_equations[f"{name}(0)"] = residuals
        else:
            self.inequalities |= _by_side(f"{name}(0)", residuals)

    def _read_timeless(self, name: str, relation: Any) -> None:
        translator, (kind, pairs) = self._translator, sides(relation)
        if not pairs:
            return
        if kind == "equal":
            self.timeless[name] = translator.residuals(relation, None)
        elif len(times := translator.later_times(relation)) == 1:
            self._limit(name, translator.residuals(relation, *times), *times)
        else:
            self.inequalities |= _by_side(name, translator.residuals(relation, None))

    def _read_between_points(self, name: str, component: Any, index: Any) -> None:
        """A rule that skips all of the block's points may still hold between them."""
        pieces = self._translator.rules.between_points(component, index, self._inventory.points)
        if any(sides(piece.result)[0] == "equal" for piece in pieces):
            raise Unreadable("it holds only between the block's time points. Write one rule for all times")
        self.inequalities |= _by_side(name, self._translator.inequality_in_pieces(pieces))

    def _limit(self, name: str, residuals: ca.SX, time: Any) -> None:
        self.limited |= (found := _by_side(name, residuals))
        self.point_limits += [PointLimit(label, float(time), None, 0.0) for label in found]


def at_switches(residual: ca.SX, clock: ca.SX, variables: ca.SX) -> ca.SX:
    """An inequality that changes at some times, with what it demands at those very times made definite.

    The states and algebraic `variables` pass through such a time, and must keep what holds on either side. An input
    may step there, from a value that suits one side to a value that suits the other.
    """
    if clock.name() not in symbol_names(residual):
        return residual
    margin = _SAME_TIME * ca.fabs(clock)
    before, after = (ca.substitute(residual, clock, time) for time in (clock - margin, clock + margin))
    if not ca.depends_on(residual, variables):
        return ca.fmin(before, after)
    # A side on which the rule skips is 0. It must not hide the slope of the other side from an optimiser.
    return ca.if_else(ca.eq(before * after, 0), before + after, ca.fmax(before, after))


def _by_side(name: str, residuals: ca.SX | None) -> dict[str, ca.SX]:
    rows = [] if residuals is None else ca.vertsplit(residuals)
    return {name + " (other side)" * i: row for i, row in enumerate(rows)}
