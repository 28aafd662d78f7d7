"""Which parts of an expression are sure to be 0 throughout a phase, by their form and by values that cannot change."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import casadi as ca

from pyomoed.model.tape import Tape
from pyomoed.simulation.events.intervals import applied

_ZERO_WITH_EITHER = (ca.OP_MUL, ca.OP_IF_ELSE_ZERO)
_ZERO_WITH_ALL = (ca.OP_ADD, ca.OP_SUB, ca.OP_FMIN, ca.OP_FMAX)
_ZERO_WITH_FIRST = (
    ca.OP_DIV,
    ca.OP_NEG,
    ca.OP_TWICE,
    ca.OP_SQ,
    ca.OP_SQRT,
    ca.OP_POW,
    ca.OP_CONSTPOW,
    ca.OP_FABS,
    ca.OP_SIN,
    ca.OP_TANH,
)


class Known(NamedTuple):
    """Whether an expression is sure to be 0 throughout a phase, and its value if that cannot change."""

    is_zero: ca.SX
    value: ca.SX | None = None


UNKNOWN = Known(ca.SX(0))


def constant(value: Any) -> Known:
    return Known(ca.eq(ca.SX(value), 0), ca.SX(value))


def _operation(code: Any, *operands: Known) -> Known:
    if all(operand.value is not None for operand in operands):
        return constant(applied(code, *(operand.value for operand in operands)))
    first, last = operands[0].is_zero, operands[-1].is_zero
    if code in _ZERO_WITH_EITHER:
        return Known(ca.logic_or(first, last))
    if code in _ZERO_WITH_ALL:
        return Known(ca.logic_and(first, last))
    return Known(first if code in _ZERO_WITH_FIRST else ca.SX(0))


def zeros(tape: Tape, *arguments: Sequence[Known]) -> list[ca.SX]:
    """Whether each step of the tape is sure to be 0, given what is known of its arguments."""
    found = tape.values({code: partial(_operation, code) for code in tape.operations}, constant, *arguments)
    return [step.is_zero for step in found]


def in_effect(tape: Tape, *arguments: Sequence[Known]) -> list[ca.SX]:
    """Whether each step can change a result, which it cannot if every way there passes a step that is sure to be 0."""
    is_zero, found = zeros(tape, *arguments), [ca.SX(0)] * len(tape.steps)
    for step in (step for result in tape.results for step in result):
        found[step] = ca.SX(1)
    for k, (_, operands) in reversed(list(enumerate(tape.steps))):
        passed = found[k] if is_zero[k].is_zero() else found[k] * (1 - is_zero[k])
        for i in operands or ():
            if not found[i].is_one():
                found[i] = passed if passed.is_one() or found[i].is_zero() else ca.fmax(found[i], passed)
    return found
