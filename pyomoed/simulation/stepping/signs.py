"""Which states keep their signs in a phase, and which stay at exactly 0.

To test its sign, a state is put almost at 0, with the others near their values. If its rate there does not lead across
0, it is taken to keep its sign. That is a guess, and `stepper` recovers from a wrong one.

A set of states is *absent* if all are 0, and the form of their rates shows that they are 0 too, as for a population
that was never added. This is a proof. Such states are held at 0, or they would grow from the rounding errors of the
linear solves.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomoed.model.dae import UNGUARDED
from pyomoed.model.symbols import column
from pyomoed.model.tape import Tape
from pyomoed.simulation.batch_function import BatchFunction, repeated
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.events.intervals import applied

_ALMOST_ZERO = 1e-100  # of a state's size
_NO_RATE = 1e-70  # a rate that is proportional to such a state is below this, and its square root is not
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


class _Known(NamedTuple):
    """Whether an expression is sure to be 0 throughout a phase, and its value if that cannot change."""

    is_zero: ca.SX
    value: ca.SX | None = None


def _constant(value: Any) -> _Known:
    return _Known(ca.eq(ca.SX(value), 0), ca.SX(value))


def _operation(code: Any, *operands: _Known) -> _Known:
    if all(operand.value is not None for operand in operands):
        return _constant(applied(code, *(operand.value for operand in operands)))
    first, last = operands[0].is_zero, operands[-1].is_zero
    if code in _ZERO_WITH_EITHER:
        return _Known(ca.logic_or(first, last))
    if code in _ZERO_WITH_ALL:
        return _Known(ca.logic_and(first, last))
    return _Known(first if code in _ZERO_WITH_FIRST else ca.SX(0))


class Signs:
    """Both tests, for the equations of a `Dynamics`."""

    @staticmethod
    def of(dynamics: Dynamics) -> Signs:
        return dynamics.cached("signs", lambda: Signs(dynamics))

    def __init__(self, dynamics: Dynamics) -> None:
        rates, symbols = dynamics.guarded(dynamics.rates), dynamics.dae.symbols
        self._dynamics, self._count = dynamics, symbols.states.numel()
        self._rates = BatchFunction(ca.Function("rates", [dynamics.point, symbols.widths], [rates]))
        # States that do not enter each other's rates are put at 0 together.
        pattern = ca.jacobian_sparsity(rates, symbols.states)
        starts, rows = (both := pattern + pattern.T).colind(), both.row()
        groups = np.full(self._count, -1)
        for i in range(self._count):
            taken = set(groups[rows[starts[i] : starts[i + 1]]].tolist())
            groups[i] = next(group for group in range(self._count) if group not in taken)
        self._at_zero = groups == np.arange(groups.max() + 1)[:, None]
        self._own = 1 + groups + np.array([[0], [len(self._at_zero)]]), np.arange(self._count)
        # The other states are moved both ways, or a rate that is the difference of two equal terms would pass.
        self._factors = 2.0 ** (
            np.random.default_rng(0).uniform(-1, 1, self._count) * np.array([[[1]], [[-1]]])
        )

    def kept(
        self, point: np.ndarray, sizes: np.ndarray, length: float, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether each state keeps the sign of its size for this length of time, and whether it would leave 0.

        Also returns the rates at the point itself.
        """
        count = self._count
        keeps, others = np.ones(count, dtype=bool), self._factors * point[1 : 1 + count]
        points = repeated(point, 1 + 2 * len(self._at_zero))
        points[1 + len(self._at_zero) :, 0] += length / np.pi
        for _ in range(3):
            points[1:, 1 : 1 + count] = np.where(self._at_zero, _ALMOST_ZERO * sizes, others).reshape(
                -1, count
            )
            (rates,) = self._rates(len(points), points, repeated(widths, len(points)))
            changes = rates[self._own] * (length / sizes)
            if not (crossing := keeps & ~(changes.min(axis=0) > -_NO_RATE)).any():
                break
            # A state that can change its sign may take others with it.
            keeps &= ~crossing
            others[:, 0, crossing] = np.array([[1], [-1]]) * sizes[crossing]
        return keeps, changes.max(axis=0) > _NO_RATE, rates[0]

    @cached_property
    def _zero_rates(self) -> BatchFunction:
        """(which states are 0, phase vector, widths) -> which rates are then sure to be 0."""
        dynamics, symbols = self._dynamics, self._dynamics.dae.symbols
        zero, known = ca.SX.sym("zero", self._count), ca.vertcat(dynamics.phase, symbols.widths)
        others = ca.vertcat(symbols.time, symbols.algebraics)
        tape = Tape([symbols.states, others, known], [dynamics.guarded(dynamics.rates, UNGUARDED)])
        leaves = (
            [*map(_Known, ca.vertsplit(zero))],
            [_Known(ca.SX(0))] * others.numel(),
            [*map(_constant, ca.vertsplit(known))],
        )
        (found,) = tape.run({code: partial(_operation, code) for code in tape.operations}, _constant, *leaves)
        arguments = [zero, dynamics.phase, symbols.widths]
        return BatchFunction(ca.Function("zero_rates", arguments, [column(rate.is_zero for rate in found)]))

    def absent(self, zero: np.ndarray, phase: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The largest absent set among the states marked `zero`, given the jet of the phase vector."""
        # The tangents must stay 0 too, so a rate may not owe its 0 to the value of a parameter.
        vectors = np.array([phase[0], phase[0] + phase[1:].any(axis=0) * (np.pi + np.abs(phase[0]))])
        while zero.any():
            found = zero & self._zero_rates(2, repeated(zero * 1.0, 2), vectors, repeated(widths, 2))[0].all(
                axis=0
            )
            if (found == zero).all():
                break
            zero = found
        return zero
