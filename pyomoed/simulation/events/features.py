"""Whether a step could hide a narrow feature of the equations, such as a short Gaussian dose or a smooth window.

Error control looks at a few points of a step, and sees nothing of a pulse between them. So the form of the equations
is used instead. Each part of them is a function of one *driver*: the time, a variable, or a place where several of
those meet. Over a step, a driver is taken to run from its value at one end to that at the other. Interval arithmetic
then encloses the parts that can change suddenly, and these rules limit a step:

- The argument of a sine changes by at most 2.
- The argument of tanh, atan or exp covers only a part of the band in which that function changes. The same holds for
  log(a / b) in a sum a + b of a steep term and a constant, as in a logistic or a Hill function.
- An exponential or a high power has no peak within the step that is e times higher than both its ends.
- A condition's gap, or the difference within a min, max or abs, is monotonic in a step in which it may be 0.
- Two kinks of one driver do not lie in the same step.

A term that a switch in time has turned off does not count. Most kinetics have no such parts, and then cost nothing.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import cache, cached_property, partial, reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomoed.model.dae import UNGUARDED
from pyomoed.model.symbols import column, symbol_names
from pyomoed.model.tape import Tape
from pyomoed.simulation.batch_function import BatchFunction, repeated
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.events.intervals import Interval, applied, enclosures
from pyomoed.simulation.events.zeros import UNKNOWN, constant, in_effect

# The half-width of the band in which each kind of function changes, and how much of it one step may cover.
_BANDS = {"angle": (ca.inf, 2.0), "sigmoid": (3.0, 2.0), "exponent": (16.0, 4.0), "ratio": (5.0, 5.0)}
_NO_PEAK = 1e-22  # a lower peak is a remote tail, or the excess of the enclosure
_BROKEN = 2.0  # the coarseness of a step that breaks a rule which has no degrees
_UNRESOLVABLE = 1e-11  # a relative change of a driver that is too near to rounding to be divided further
_HIGH_POWER = 4  # the least degree at which a power counts as steep
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_FOLDING = (ca.OP_SQ, ca.OP_FABS, ca.OP_SIN, ca.OP_COS, ca.OP_COSH)
_KINKS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
_JUMPS = (
    ca.OP_LT,
    ca.OP_LE,
    ca.OP_EQ,
    ca.OP_NE,
    ca.OP_NOT,
    ca.OP_AND,
    ca.OP_OR,
    ca.OP_IF_ELSE_ZERO,
    ca.OP_SIGN,
)
_SCALING = (ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE, ca.OP_INV)


class _Part(NamedTuple):
    """What the form of an expression says about it. A constant is None instead."""

    driver: int  # its step on the tape
    timed: bool  # whether the driver depends on the time
    folded: bool = False  # whether it may be other than monotonic in the driver
    shifted: bool = False  # whether it holds a sum, so that it may be 0 anywhere
    degree: float = 1  # as a power, and infinite for an exponential


class _Rule(NamedTuple):
    kind: str
    driver: int
    steps: tuple[int, ...]  # the part that it looks at, or the two whose difference or ratio that is


def _rules(tape: Tape, parts: list[_Part | None]) -> list[_Rule]:
    """Go through the tape, whose leaves are already in `parts`, and list the rules that it needs."""
    rules, kinks = [], defaultdict(list)
    for k, (code, operands) in enumerate(tape.steps):
        varying = [part for i in operands or () if (part := parts[i]) is not None]
        if not operands or not varying:
            continue
        first, timed = varying[0], any(part.timed for part in varying)
        if code in _JUMPS or first.driver != varying[-1].driver:
            parts[k] = _Part(k, timed, shifted=True)
            continue
        folded, found = len(varying) > 1 or first.folded, []
        if code in (ca.OP_SIN, ca.OP_COS, ca.OP_TAN):
            found.append(("angle", operands))
        elif code in (ca.OP_TANH, ca.OP_ATAN):
            found.append(("sigmoid", operands))
        elif code in (ca.OP_EXP, ca.OP_COSH) and (timed or folded or first.degree >= _HIGH_POWER):
            found.append(("exponent", operands))
        elif code in (ca.OP_ADD, ca.OP_SUB) and len(varying) == 1 and first.degree >= _HIGH_POWER:
            # The steep term is the numerator, since it may underflow to 0.
            found.append(("ratio", operands if parts[operands[0]] else operands[::-1]))
        elif code in _KINKS:
            kinks[first.driver].append(operands)
            found += [("kink", operands)] * folded
        if folded and (code in (ca.OP_EXP, *_POWERS) or (code == ca.OP_SQ and first.degree >= _HIGH_POWER)):
            found.append(("peak", (k,)))
        rules += [_Rule(kind, first.driver, steps) for kind, steps in found]
        degree = max(part.degree for part in varying) if code in _SCALING else 1
        if code == ca.OP_SQ:  # the square of a shifted driver makes a narrow peak of its inverse
            degree = max(2 * first.degree, _HIGH_POWER * first.shifted)
        elif code in (ca.OP_EXP, *_POWERS):
            degree = ca.inf
        shifted = any(part.shifted for part in varying) or code not in (*_SCALING, ca.OP_SQ)
        folded = folded or (
            code in (*_FOLDING, *_POWERS) and (first.shifted or code in (ca.OP_SIN, ca.OP_COS))
        )
        parts[k] = _Part(first.driver, timed, folded, shifted, degree)
    for driver, group in kinks.items():
        rules += [_Rule("pair", driver, steps) for steps in group] * (len(group) > 1)
    return rules


def _band(kind: str, part: Interval) -> ca.SX:
    half, allowed = _BANDS[kind]
    lower, upper = (ca.fmin(ca.fmax(end, -half), half) for end in part)
    return ca.if_else(part[0] <= part[1], (upper - lower) / allowed, 0)


class Features:
    """The rules for the equations and the conditions of a `Dynamics`.

    `function` takes (time and variables at one end of a step, the same at the other, phase vector, widths). It gives
    the step's coarseness, which is above 1 if the step is too long, and whether a kink lies within it. It is None if
    no rule applies. `in_equations` says whether the equations have features, or only the conditions do.
    """

    @staticmethod
    def of(dynamics: Dynamics) -> Features:
        return dynamics.cached("features", lambda: Features(dynamics))

    def __init__(self, dynamics: Dynamics) -> None:
        # A Gaussian pulse of the experiment is left out, since it has planned events of its own.
        dae, moving = dynamics.dae, dynamics.point[: dynamics.variables.stop]
        known = ca.vertcat(dynamics.phase, dae.symbols.widths)
        equations = dynamics.in_phase(ca.vertcat(dae.rates, dae.residuals))
        self._tape = tape = Tape(
            [moving, known], [dynamics.guarded(e, UNGUARDED) for e in (equations, dynamics.gaps)]
        )
        numbered = tape.values(
            dict.fromkeys(tape.operations, lambda *_: None),
            lambda _: None,
            range(moving.numel()),
            [None] * known.numel(),
        )
        self._parts = [None if i is None else _Part(k, timed=i == 0) for k, i in enumerate(numbered)]
        rules = _rules(tape, self._parts)
        self.in_equations = bool(rules)
        gaps = [(step, part) for step in tape.results[1] if (part := self._parts[step]) and part.folded]
        rules += [_Rule("gap", part.driver, (step,)) for step, part in gaps]
        self.function: ca.Function | None = None
        if rules:
            arithmetic: dict[Any, Callable] = {code: partial(applied, code) for code in tape.operations}
            self._whole = tape.values(arithmetic, ca.SX, ca.vertsplit(moving), ca.vertsplit(known))
            self._in_effect = None
            if timing := set(symbol_names(dynamics.timing)):
                own = [
                    constant(entry) if entry.name() in timing else UNKNOWN for entry in ca.vertsplit(known)
                ]
                self._in_effect = in_effect(tape, [UNKNOWN] * moving.numel(), own)
            by_driver = defaultdict(list)
            for rule in rules:
                by_driver[rule.driver].append(rule)
            ends = [ca.SX.sym(name, moving.numel()) for name in ("first", "last")]
            drivers = column(self._whole[driver] for driver in by_driver)
            at_ends = [ca.substitute(drivers, moving, end) for end in ends]
            found = [
                self._judged(own, at_ends[0][i], at_ends[1][i]) for i, own in enumerate(by_driver.values())
            ]
            results = [reduce(ca.fmax, values) for values in zip(*found)]
            self.function = ca.Function(
                "features", [*ends, dynamics.phase, dae.symbols.widths], results, {"cse": True}
            )

    @cached_property
    def _batch(self) -> BatchFunction:
        assert self.function is not None
        return BatchFunction(self.function)

    def of_steps(
        self, first: np.ndarray, last: np.ndarray, phase: np.ndarray, widths: np.ndarray
    ) -> list[np.ndarray]:
        """The results of `function` for steps between rows of times and variables."""
        if self.function is None:
            return [np.zeros(len(first))] * 2
        found = self._batch(
            len(first), first, last, repeated(phase, len(first)), repeated(widths, len(first))
        )
        return [part[:, 0] for part in found]

    def lie_along(self, path: np.ndarray, phase: np.ndarray, widths: np.ndarray) -> bool:
        """Whether one step along all these rows of times and variables could hide a feature."""
        coarseness, kinks = self.of_steps(
            np.vstack([path[:1], path[:-1]]), np.vstack([path[-1:], path[1:]]), phase, widths
        )
        return bool(max(coarseness[0], coarseness[1:].sum(), kinks[1:].sum()) > 1)

    def _judged(self, rules: list[_Rule], first: ca.SX, last: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The coarseness, and whether a kink is passed, by the rules of one driver with these values at the ends."""
        driver = ca.SX.sym("driver")

        @cache
        def local(step: int) -> ca.SX:
            code, operands = self._tape.steps[step]
            if step == rules[0].driver:
                return driver
            if self._parts[step] is None or operands is None:
                return self._whole[step]
            return applied(code, *map(local, operands))

        for step, part in enumerate(self._parts):  # in order, so that the recursion stays shallow
            if part is not None and part.driver == rules[0].driver:
                local(step)
        parts = []
        for kind, _, steps in rules:
            own = [local(step) for step in steps]
            parts.append(
                own[0] if len(own) == 1 else ca.fabs(own[0] / own[1]) if kind == "ratio" else own[0] - own[1]
            )
        slopes = [
            ca.jacobian(part, driver) if rule.kind in ("kink", "gap") else ca.SX(0)
            for rule, part in zip(rules, parts)
        ]
        ranges = enclosures([*parts, *slopes], driver, (ca.fmin(first, last), ca.fmax(first, last)))
        before, after = (ca.vertsplit(ca.substitute(column(parts), driver, end)) for end in (first, last))
        coarseness, passed, earliest, latest = ca.SX(0), ca.SX(0), ca.SX(1), ca.SX(0)
        for (kind, _, steps), (lower, upper), slope, a, b in zip(
            rules, ranges, ranges[len(rules) :], before, after
        ):
            own = ca.SX(0)
            if kind in _BANDS:
                own = _band(kind, (ca.log(lower), ca.log(upper)) if kind == "ratio" else (lower, upper))
            elif kind == "peak":
                top, ends = ca.fmax(upper, -lower), ca.fmax(ca.fabs(a), ca.fabs(b))
                own = ca.if_else(ca.logic_and(top > _NO_PEAK, top < ca.inf), ca.log(top / ends), 0)
            elif kind == "pair":
                place = a / (a - b)
                earliest = ca.if_else(a * b < 0, ca.fmin(earliest, place), earliest)
                latest = ca.if_else(a * b < 0, ca.fmax(latest, place), latest)
            else:
                monotonic = ca.logic_or(slope[0] >= 0, slope[1] <= 0)
                own = _BROKEN * ca.logic_and(ca.logic_and(lower < 0, upper > 0), ca.logic_not(monotonic))
            if kind in ("kink", "pair"):
                passed = ca.logic_or(passed, a * b < 0)
            if self._in_effect is not None:
                own = ca.if_else(sum(self._in_effect[step] for step in steps), own, 0)
            coarseness = ca.fmax(coarseness, own)
        coarseness = ca.fmax(coarseness, _BROKEN * (latest - earliest > 1e-6))
        resolvable = ca.fabs(last - first) > _UNRESOLVABLE * ca.fabs(first)
        return ca.if_else(resolvable, coarseness, 0), passed
