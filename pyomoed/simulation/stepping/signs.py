"""Which states keep their signs in a phase, and which stay at exactly 0.

To test its sign, a state is put almost at 0, with the others near their values. If its rate there does not lead across
0, it is taken to keep its sign. That is a guess, and `stepper` recovers from a wrong one.

A set of states is *absent* if all are 0, and the form of their rates shows that they are 0 too, as for a population
that was never added. This is a proof. Such states are held at 0, or they would grow from the rounding errors of the
linear solves.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from pyomoed.model.dae import UNGUARDED
from pyomoed.model.symbols import column
from pyomoed.model.tape import Tape
from pyomoed.simulation.batch_function import BatchFunction, repeated
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.events.zeros import UNKNOWN, Known, constant, zeros

_ALMOST_ZERO = 1e-100  # of a state's size
_NO_RATE = 1e-70  # a rate that is proportional to such a state is below this, and its square root is not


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
            [*map(Known, ca.vertsplit(zero))],
            [UNKNOWN] * others.numel(),
            [*map(constant, ca.vertsplit(known))],
        )
        found = zeros(tape, *leaves)
        arguments = [zero, dynamics.phase, symbols.widths]
        return BatchFunction(
            ca.Function("zero_rates", arguments, [column(found[step] for step in tape.results[0])])
        )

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
