"""Conditions and singular points of a model, made fit for integration and differentiation.

A comparison `left > right` that can change during a run is a *switch*, and left - right is its *gap*. Its truth is
written in terms of one more symbol, its *side*, so that a solver can hold it between two events:

    side          left > right       left < right
    1, 0 or -1    side == 1          side == -1
    SLIDING       s                  1 - s            with s = 1/2 + gap / width
    AS_WRITTEN    gap > 0            gap < 0

`Expr_if` then gives truth * then + (1 - truth) * otherwise. A switch slides where both branches drive its gap back to
zero. The gap then stays within a thin layer, and s takes the value that keeps it there, as in Filippov's solution.
"""

from __future__ import annotations

import operator
import re
from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi as ca

from pyomoed.model.dae import AS_WRITTEN, GUARDED, SLIDING, SMOOTHED, STRAIGHTENED, Switch
from pyomoed.model.reading.expressions import Algebra, Unreadable
from pyomoed.model.symbols import column, symbol_names

_DEPTH = 12  # to which two expressions are compared; deeper ones count as different
_SMOOTHING = 1e-3  # of a base's margin, so that a smoothed power differs by far less than a mesh's error
_STRAIGHT, _STRAIGHT_DIFFERENCE = 1e-9, 1e-3  # of a base's margin
_HUGE = 1e150  # a denominator whose square would soon overflow


def _text(expression: ca.SX) -> str:
    text = str(expression).replace(" time", "t").replace(" clock", "t")
    text = re.sub(r"^\(([^()]*)\)$", r"\1", text)
    return text if len(text) <= 60 else f"an expression in {', '.join(_own_names(expression)[:5])}"


def _own_names(expression: ca.SX) -> list[str]:
    return [name for name in symbol_names(expression) if not name.startswith(" ")]


def _operands(expression: ca.SX) -> list[ca.SX]:
    return [expression.dep(i) for i in range(expression.n_dep())]


def _is_sigmoid(denominator: ca.SX, depth: int = 4) -> bool:
    """Whether it has a factor that is a cosh, or a sum with an exponential."""
    code, parts = denominator.op(), _operands(denominator)
    if code == ca.OP_ADD:
        return any(inner.op() == ca.OP_EXP for part in parts for inner in (part, *_operands(part)))
    is_product = code in (ca.OP_MUL, ca.OP_SQ, ca.OP_TWICE)
    return code == ca.OP_COSH or (
        is_product and depth > 0 and any(_is_sigmoid(part, depth - 1) for part in parts)
    )


class SwitchingAlgebra(Algebra):
    """Collects the switches, the breakpoints and the bases of fractional powers, while expressions are translated.

    A comparison of constants stays as written. One that is linear in time has a breakpoint, which is known before the
    run. If that is a plain number, it is decided by `clock`, a time between two such breakpoints, and needs no side.
    """

    def __init__(self, time: ca.SX, clock: ca.SX, guard: ca.SX, is_parameter: Callable[[str], bool]) -> None:
        self._time, self._clock, self._guard, self._is_parameter = time, clock, guard, is_parameter
        self._is_guarded = ca.logic_or(ca.eq(guard, GUARDED), ca.eq(guard, STRAIGHTENED))
        self.breakpoints: list[ca.SX] = []
        self.kinks: list[int] = []
        self.switches: list[Switch] = []
        self.gaps: list[ca.SX] = []
        self.sides: list[ca.SX] = []
        self.layers: list[ca.SX] = []
        self.bases: list[ca.SX] = []
        self.margins: list[ca.SX] = []
        self.part_of_event: str | None = None  # "trigger" or "value", while that is being translated
        self._known: dict[tuple[frozenset[str], bool], list[tuple[ca.SX, ca.SX, int]]] = defaultdict(list)
        self._powers: dict[frozenset[str], list[int]] = defaultdict(list)

    @property
    def widths(self) -> list[ca.SX]:
        return [*self.layers, *self.margins]

    def _varying(self, expression: ca.SX) -> list[str]:
        return [name for name in symbol_names(expression) if not self._is_parameter(name)]

    def _breakpoint(self, gap: ca.SX) -> ca.SX | None:
        """The time at which a gap is 0, if it is linear in time and depends on no variable."""
        if self._varying(gap) != [self._time.name()] or self._varying(slope := ca.jacobian(gap, self._time)):
            return None
        return -ca.substitute(gap, self._time, ca.SX(0)) / slope

    def less(self, left: ca.SX, right: ca.SX, strict: bool) -> ca.SX:
        if not self._varying(right - left):
            return super().less(left, right, strict)
        if (time := self._breakpoint(right - left)) is None:
            return self._compared([left], [right], strict, None)
        self.breakpoints.append(time)
        slope = ca.jacobian(right - left, self._time)
        is_late = self.part_of_event == "trigger" and slope.is_constant() and (float(slope) > 0) == strict
        if time.is_constant() and not is_late:
            return ca.substitute(super().less(left, right, strict), self._time, self._clock)
        return self._compared([left], [right], strict, len(self.breakpoints) - 1, is_late)

    def less_in_rows(self, left: ca.SX, right: ca.SX, strict: bool) -> ca.SX:
        """`less` for columns without the time. Each row is a switch of its own."""
        truth = super().less(left, right, strict)
        if rows := [i for i, gap in enumerate(ca.vertsplit(right - left)) if self._varying(gap)]:
            truth[rows] = self._compared(ca.vertsplit(left[rows]), ca.vertsplit(right[rows]), strict, None)
        return truth

    def _compared(
        self,
        lefts: list[ca.SX],
        rights: list[ca.SX],
        strict: bool,
        breakpoint: int | None,
        is_late: bool = False,
    ) -> ca.SX:
        """A column with the truth of each pair's comparison."""
        sign = "<" if strict else "<="
        found = [
            self._switch(right, left, Switch(f"{_text(left)} {sign} {_text(right)}", breakpoint, is_late))
            for left, right in zip(lefts, rights)
        ]
        gaps, sides, layers = (
            column(part[number] for number, _ in found) for part in (self.gaps, self.sides, self.layers)
        )
        # left <= right is the opposite of left > right.
        signs = ca.DM([own if strict else -own for _, own in found])
        gaps, held = signs * gaps, ca.eq(sides, signs)
        if breakpoint is None:
            held = ca.if_else(ca.eq(sides, SLIDING), 0.5 + gaps / layers, held)
        truth = ca.if_else(ca.eq(sides, AS_WRITTEN), gaps > 0, held)
        return truth if strict else 1 - truth

    def _switch(self, left: ca.SX, right: ca.SX, new: Switch) -> tuple[int, int]:
        """The number of the switch between two expressions, and the sign of its gap where `left` is the larger."""
        known = self._known[frozenset(symbol_names(ca.vertcat(left, right))), new.is_late]
        for first, second, number in known:
            for sign, pair in ((1, (left, right)), (-1, (right, left))):
                if ca.is_equal(first, pair[0], _DEPTH) and ca.is_equal(second, pair[1], _DEPTH):
                    return number, sign
        number = len(self.switches)
        known.append((left, right, number))
        self.switches.append(new)
        self.gaps.append(left - right)
        self.sides.append(ca.SX.sym(f" side {number}"))
        self.layers.append(ca.SX.sym(f" layer {number}"))
        return number, 1

    def select(self, truth: ca.SX, then: ca.SX, otherwise: ca.SX) -> ca.SX:
        symbols = ca.symvar(truth)
        if not any(symbol.name().startswith(" layer") for symbol in symbols):
            return super().select(truth, then, otherwise)
        sides = column(symbol for symbol in symbols if symbol.name().startswith(" side"))
        blend = truth * then + (1 - truth) * otherwise
        held = ca.if_else(ca.eq(truth, 0), otherwise, ca.if_else(ca.eq(truth, 1), then, blend))
        # A solver passes a switch before it finds it, and a branch such as a guarded logarithm is undefined there.
        written = ca.if_else(ca.substitute(truth, sides, AS_WRITTEN + 0 * sides), then, otherwise)
        undefined = ca.logic_and(self._is_guarded, ca.logic_not(ca.fabs(held) < ca.inf))
        return ca.if_else(undefined, written, held)

    def larger(self, first: ca.SX, second: ca.SX) -> ca.SX:
        if self._breakpoint(first - second) is None:
            return super().larger(first, second)
        self.kinks.append(len(self.breakpoints))
        return ca.if_else(self.less(second, first, False), first, second)

    def smaller(self, first: ca.SX, second: ca.SX) -> ca.SX:
        is_timed = self._breakpoint(first - second) is not None
        return -self.larger(-first, -second) if is_timed else super().smaller(first, second)

    def absolute(self, value: ca.SX) -> ca.SX:
        return super().absolute(value) if self._breakpoint(value) is None else self.larger(value, -value)

    def power(self, base: ca.SX, exponent: ca.SX) -> ca.SX:
        """A power whose base may run out.

        At a base of exactly 0 the chain rule gives 0 * inf, as in Hill kinetics that start without substrate. And a
        solver's error can take a base just below 0, where the power is undefined. Within its margin it counts as 0,
        if the guard is GUARDED.

        The slope of a root also multiplies the rounding errors of the tangents without bound. So with STRAIGHTENED,
        which collocation uses, a root is a straight line very near to 0 as well. The root of a difference, such as the
        head over a weir, has no digits there, and is straightened with either guard. SMOOTHED is for an NLP solver,
        and rounds the corner.

        The bases may be a column of one shape. They then share the margin of the last.
        """
        if base.is_constant() or (
            exponent.is_constant() and (float(exponent) % 1 == 0 or float(exponent) < 0)
        ):
            return base**exponent
        last = base[-1]
        margin = self._margin(last) if self._varying(last) else ca.SX(0)
        guarded = ca.logic_and(self._is_guarded, exponent > 0)
        at_zero = ca.logic_and(guarded, ca.logic_and(base <= 0, base >= -margin))
        value = ca.if_else(at_zero, base * ca.eq(exponent, 1), ca.if_else(at_zero, 1, base) ** exponent)
        if margin.is_zero():
            return value
        is_difference = self._is_difference(last)
        corner = (_STRAIGHT_DIFFERENCE if is_difference else _STRAIGHT) * margin
        is_straight = ca.logic_and(
            self._is_guarded if is_difference else ca.eq(self._guard, STRAIGHTENED), exponent < 1
        )
        is_straight = ca.logic_and(is_straight, ca.fabs(base - corner / 2) < corner / 2)
        value = ca.if_else(is_straight, base * corner ** (exponent - 1), value)
        smooth = base * (base**2 + (_SMOOTHING * margin) ** 2) ** ((exponent - 1) / 2)
        return ca.if_else(ca.logic_and(ca.eq(self._guard, SMOOTHED), margin > 0), smooth, value)

    def _is_difference(self, base: ca.SX) -> bool:
        """Whether a base is a difference, apart from factors and a max with a constant."""
        parts = _operands(base)
        if base.op() in (ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE, ca.OP_NEG, ca.OP_FMAX, ca.OP_FABS):
            varying = [part for part in parts if self._varying(part)]
            return len(varying) == 1 and self._is_difference(varying[0])
        return base.op() == ca.OP_SUB or (
            base.op() == ca.OP_ADD and any(part.is_constant() and float(part) < 0 for part in parts)
        )

    def quotient(self, numerator: ca.SX, denominator: ca.SX) -> ca.SX:
        """Far from its middle, a logistic function divides by an exponential that overflows, and its slope is NaN."""
        if not (_is_sigmoid(denominator[-1]) and self._varying(denominator)):
            return numerator / denominator
        vanishes = ca.logic_and(ca.fabs(denominator) > _HUGE, ca.fabs(numerator) < _HUGE**0.5)
        vanishes = ca.logic_and(self._is_guarded, vanishes)
        return ca.if_else(vanishes, 0, numerator / ca.if_else(vanishes, 1, denominator))

    def _margin(self, base: ca.SX) -> ca.SX:
        known = self._powers[frozenset(symbol_names(base))]
        for number in known:
            if ca.is_equal(base, self.bases[number], _DEPTH):
                return self.margins[number]
        known.append(len(self.bases))
        self.margins.append(ca.SX.sym(f" margin {len(self.bases)}"))
        self.bases.append(base)
        return self.margins[-1]

    def rounded(self, name: str, argument: ca.SX) -> ca.SX:
        # An initial value and the new value of an event are taken at one moment, so they have no jumps to find.
        if self.part_of_event != "value" and any(
            not name.endswith("(0)") for name in self._varying(argument)
        ):
            raise Unreadable(
                f"{name}() makes it jump at times that cannot be listed; use an input with Steps"
            )
        return super().rounded(name, argument)


class ColumnAlgebra:
    """The operations of a `SwitchingAlgebra` on columns of expressions that have one shape and no time."""

    def __init__(self, algebra: SwitchingAlgebra) -> None:
        self._algebra = algebra

    def __getitem__(self, operation: tuple[str, Any]) -> Callable[..., ca.SX]:
        apply, kind = self._algebra[operation], operation[0]

        def each(*operands: ca.SX) -> ca.SX:
            return column(map(apply, *map(ca.vertsplit, operands)))

        if kind == "sum":
            return lambda *terms: reduce(operator.add, terms)
        if kind == "power":  # a number as the exponent decides whether the base needs a guard
            return lambda base, exponent: (each if exponent.is_constant() else apply)(base, exponent)
        if kind == "less":
            return partial(self._algebra.less_in_rows, strict=operation[1])
        return each if kind == "between" else apply
