"""The bounds of a block's variables, which may differ from one time to another.

Between the block's points, a variable has the bounds that its declaration gives, as after discretisation. A bound that
was set at every point, or at every point of several after the first, is taken to hold between them too. What is
constant becomes a bound, what changes with time an inequality, and what is tighter at one point a `PointLimit`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomoed.errors import ModelError, warn
from pyomoed.model.dae import PointLimit
from pyomoed.model.reading.expressions import Algebra, Unreadable, record
from pyomoed.model.reading.inventory import Family, value_of
from pyomoed.model.reading.translation import Translator
from pyomoed.model.symbols import symbol_names


class BoundReader:
    """Collects the bounds of the variables that are given to `read`."""

    def __init__(self, translator: Translator) -> None:
        self._translator, self._start = translator, translator.start
        self.bounds: dict[str, tuple[float, float]] = {}
        self.inequalities: dict[str, ca.SX] = {}
        self.point_limits: list[PointLimit] = []
        self.parameters: dict[str, str] = {}  # parameter -> a variable whose bound has frozen its value

    def read(self, name: str, family: Family) -> None:
        try:
            lower, upper = -self._side(name, family, -1), self._side(name, family, 1)
        except Unreadable as error:
            raise ModelError(
                f"Cannot read the bounds of {name}: {error}. Or use a Limit in the experiment."
            ) from None
        if math.isfinite(lower) or math.isfinite(upper):
            self.bounds[name] = (lower, upper)
        if self._start is not None and self._start in family:
            first = family[self._start].bounds
            ends = max(-_height(first, -1), lower), min(_height(first, 1), upper)
            if ends != (lower, upper):
                self.bounds[f"{name}(0)"] = ends

    def _side(self, name: str, family: Family, sign: int) -> float:
        """Read sign * variable <= height, and return the height that holds throughout."""
        heights = {time: _height(data.bounds, sign) for time, data in family.items()}
        later = {time: height for time, height in heights.items() if time != self._start}
        if None in family or not later:
            self._note_parameters(name, next(iter(family.values())), sign)
            return max(heights.values())

        declared, varying = self._declared(family, later, sign)
        # What the inequality says at a point is no sign of a bound that holds throughout.
        heights |= {
            time: math.inf for time, data in family.items() if self._covers(varying, data, time, sign)
        }
        throughout = min(max(heights[time] for time in (later if len(later) > 1 else heights)), declared)
        first = family.get(self._start)
        if first is not None and first.fixed and throughout < sign * value_of(first) <= heights[self._start]:
            warn(
                f"{name} starts outside the bound that it has later. So designs keep that bound only at the "
                "block's own time points."
            )
            throughout = math.inf
        if varying is not None:
            self.inequalities[f"{name} {'<=' if sign > 0 else '>='} its bound"] = varying
        for time, data in family.items():
            if math.isfinite(heights[time]):
                self._note_parameters(name, data, sign)
                if heights[time] < throughout and not (time == self._start and data.fixed):
                    ends = (None, heights[time]) if sign > 0 else (-heights[time], None)
                    self.point_limits.append(PointLimit(name, float(time), *ends))
        return throughout

    def _declared(self, family: Family, later: dict[Any, float], sign: int) -> tuple[float, ca.SX | None]:
        """The height that the declaration gives at all times, and an inequality if it changes with time."""
        translator, data = self._translator, family[max(later)]
        rule = translator.rules.of_bounds(data)
        if rule is None or all(h < later[time] for time, h in _sampled(rule, later, sign).items()):
            return math.inf, None  # there is none, or it was loosened afterwards
        try:
            pieces = translator.rules.trace(rule, max(later))
        except Unreadable:
            times = np.random.default_rng(0).uniform(self._start, max(later), 20).tolist()
            if len(between := set(_sampled(rule, times, sign).values())) > 1:
                raise
            return min(between, default=math.inf), None
        levels = [(piece.result or (None, None))[sign > 0] for piece in pieces]
        levels = [None if isinstance(level, float) and math.isinf(level) else level for level in levels]
        used = {
            symbol
            for level in levels
            if hasattr(level, "is_constant")
            for symbol in symbol_names(translator.at(level, max(later), Algebra()))
            if not translator.is_parameter(symbol)
        }
        if used - {translator.time.name(), translator.clock.name()}:
            return math.inf, None  # a Param that has values for the block's points alone
        heights = [math.inf] if used else [_height((level, level), sign) for level in levels]
        if not used and len(set(heights)) == 1:
            return heights[0], None
        relations = [
            replace(piece, result=pyo.Constraint.Skip if level is None else _relation(data, level, sign))
            for piece, level in zip(pieces, levels)
        ]
        return max(heights), translator.inequality_in_pieces(relations)

    def _covers(self, varying: ca.SX | None, data: Any, time: Any, sign: int) -> bool:
        """Whether the inequality is the bound that the variable has at this point."""
        translator = self._translator
        if varying is None or math.isinf(_height(data.bounds, sign)):
            return False
        own = translator.residuals(_relation(data, data.upper if sign > 0 else data.lower, sign), time)
        return translator.agree(varying, own, [time])

    def _note_parameters(self, name: str, data: Any, sign: int) -> None:
        level = data.upper if sign > 0 else data.lower
        for leaf in record(level)[1] if hasattr(level, "is_constant") else ():
            if hasattr(leaf, "parent_component") and not leaf.is_constant():
                self.parameters[self._translator.inventory.locator.place(leaf)[0]] = name


def _height(bounds: Any, sign: int) -> float:
    level = (bounds or (None, None))[sign > 0]
    return math.inf if level is None else sign * float(pyo.value(level))


def _sampled(rule: Callable[[Any], Any], times: Iterable[Any], sign: int) -> dict[Any, float]:
    """The heights that a rule gives at those times. There are none if it is a table that lacks one of them."""
    try:
        return {time: _height(rule(time), sign) for time in times}
    except Exception:
        return {}


def _relation(data: Any, level: Any, sign: int) -> tuple[Any, Any, Any]:
    return (None, data, level) if sign > 0 else (level, data, None)
