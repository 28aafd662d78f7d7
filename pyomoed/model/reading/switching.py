"""Conditions and singular points of a model, made fit for integration and differentiation.

A condition `gap > 0` that depends on a state is blended over a thin layer of width w. With d = gap / w, clipped to
[0, 1], its truth is s = 10 d^3 - 15 d^4 + 6 d^5, which has two continuous derivatives. `Expr_if` then gives
s * then + (1 - s) * otherwise.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from pyomoed.model.reading.expressions import Algebra, Unreadable
from pyomoed.model.symbols import symbol_names


class SwitchingAlgebra(Algebra):
    """Sorts the conditions of `Expr_if` into three kinds.

    One on constants stays as written. One on time alone becomes a breakpoint, where integration restarts,
    and is decided by `clock`, a time inside the current phase. Any other is blended over a thin layer:
    a sharp jump would drop the switching time's share from the sensitivities.
    """

    def __init__(self, time: ca.SX, clock: ca.SX, guard: ca.SX, is_parameter: Callable[[str], bool]) -> None:
        self._time, self._clock, self._guard, self._is_parameter = time, clock, guard, is_parameter
        self.breakpoints: list[ca.SX] = []
        self.gaps: list[ca.SX] = []
        self.widths: list[ca.SX] = []

    def _varying(self, expression: ca.SX) -> list[str]:
        return [name for name in symbol_names(expression) if not self._is_parameter(name)]

    def positive(self, gap: ca.SX, strict: bool) -> ca.SX:
        varying = self._varying(gap)
        if not varying:
            return super().positive(gap, strict)
        if varying == [self._time.name()]:
            slope = ca.jacobian(gap, self._time)
            if not self._varying(slope):
                self.breakpoints.append(-ca.substitute(gap, self._time, ca.SX(0)) / slope)
                return super().positive(ca.substitute(gap, self._time, self._clock), strict)
        width = ca.SX.sym(f" width {len(self.widths)}")
        self.gaps.append(gap)
        self.widths.append(width)
        # The layer lies on the open side of the condition, so that a tie is decided as written.
        depth = ca.fmin(ca.fmax((gap if strict else -gap) / width, 0), 1)
        step = depth**3 * (10 - 15 * depth + 6 * depth**2)
        return step if strict else 1 - step

    def select(self, truth: ca.SX, then: ca.SX, otherwise: ca.SX) -> ca.SX:
        layered = {width.name() for width in self.widths} & set(symbol_names(truth))
        if not layered:
            return super().select(truth, then, otherwise)
        # A branch may be undefined on the other side of its condition, as in a guarded square root.
        first = ca.if_else(ca.fabs(then) < ca.inf, then, otherwise)
        second = ca.if_else(ca.fabs(otherwise) < ca.inf, otherwise, then)
        blend = truth * first + (1 - truth) * second
        return ca.if_else(truth <= 0, otherwise, ca.if_else(truth >= 1, then, blend))

    def power(self, base: ca.SX, exponent: ca.SX) -> ca.SX:
        if base.is_constant() or (
            exponent.is_constant() and (float(exponent) % 1 == 0 or float(exponent) < 0)
        ):
            return base**exponent
        # At a base of exactly 0 the chain rule gives 0 * inf, as in Hill kinetics that start without substrate.
        at_zero = self._guard * ca.eq(base, 0) * (exponent > 0)
        return ca.if_else(at_zero, base * ca.eq(exponent, 1), ca.if_else(at_zero, 1, base) ** exponent)

    def rounded(self, name: str, argument: ca.SX) -> ca.SX:
        if self._varying(argument):
            raise Unreadable(
                f"{name}() makes it jump at times that cannot be listed; use an input with Steps"
            )
        return super().rounded(name, argument)
