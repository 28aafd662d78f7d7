"""A model's equations within one phase of an experiment.

A phase lasts from one event (a switch, a pulse, a breakpoint) to the next. Within it, the states x and the algebraic
variables z obey

    dx/dt = f(t, x, z, q),    0 = g(t, x, z, q).

The *phase vector* q holds all that the equations need to know of the phase: its two ends, the jumps of the states at
its beginning, the inputs' current pieces, the Gaussian pulses, and the model's parameters and constants. A Gaussian
pulse of amount a, centre c and width w adds a exp(-((t - c) / w)^2 / 2) / (w sqrt(2 pi)) to the rate of its state.
A *point* is the vector (t, x, z, q), which is enough to evaluate any output.

The equations have three more arguments. Conditions on time are tested at the `clock`, which the solvers set to the
middle of the phase, so that no condition flips at its ends. Conditions on variables are blended over the `widths`.
A `guard` of 1 protects the derivatives of powers of zero. Expressions for Pyomo take 0, which leaves powers as written.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from pyomoed.model.dae import Dae
from pyomoed.model.symbols import column, symbol_names
from pyomoed.simulation.implicit_function import ImplicitFunction, with_full_rows
from pyomoed.simulation.root_finding import RootFinder

T = TypeVar("T")


class PhaseStructure(NamedTuple):
    """What decides the form of the equations. Experiments of one structure share their compiled functions."""

    ramped: tuple[bool, ...]  # for each input
    jumping: tuple[int, ...]  # the states that have sudden pulses
    spread: tuple[int, ...]  # the state of each Gaussian pulse


class Dynamics:
    """The symbolic equations of a model for one `PhaseStructure`, with a cache of the functions built from them."""

    @staticmethod
    def of(dae: Dae, shape: PhaseStructure) -> Dynamics:
        """The one instance for this model and structure."""
        if shape not in dae.compiled:
            dae.compiled[shape] = Dynamics(dae, shape)
        return dae.compiled[shape]

    def __init__(self, dae: Dae, shape: PhaseStructure) -> None:
        self.dae, self.shape = dae, shape
        self._cache: dict[Hashable, Any] = {}
        symbols = dae.symbols
        self.begin, self.end = ca.SX.sym(" begin"), ca.SX.sym(" end")
        jumps = ca.SX.sym(" jump", len(shape.jumping))
        # A ramp's piece is (value, slope, time of that value); a Gaussian is (amount, time, width).
        pieces = [ca.SX.sym(f" piece {i}", 3 if ramped else 1) for i, ramped in enumerate(shape.ramped)]
        gaussians = [ca.SX.sym(f" gaussian {i}", 3) for i in range(len(shape.spread))]
        self.phase = column(
            [self.begin, self.end, jumps, *pieces, *gaussians, symbols.parameters, symbols.constants]
        )
        self.inputs = column(p[0] + p[1] * (symbols.time - p[2]) if p.numel() == 3 else p for p in pieces)

        self.jump, forcing = ca.SX.zeros(len(dae.states)), ca.SX.zeros(len(dae.states))
        for i, state in enumerate(shape.jumping):
            self.jump[state] = jumps[i]
        for state, gaussian in zip(shape.spread, gaussians):
            amount, time, width = ca.vertsplit(gaussian)
            bell = ca.exp(-(((symbols.time - time) / width) ** 2) / 2)
            forcing[state] += amount * bell / (width * math.sqrt(2 * math.pi))
        variables = [symbols.states, symbols.algebraics]
        self.arguments = [symbols.time, symbols.clock, *variables, self.phase, symbols.widths]
        self.equations = self.function("equations", [dae.rates + forcing, dae.residuals])
        self.is_autonomous = symbols.time.name() not in symbol_names(ca.vertcat(dae.rates, dae.residuals))
        self.point = ca.vertcat(symbols.time, *variables, self.phase)
        # The places of the states and algebraics in a point.
        self.variables = slice(1, 1 + len(dae.states) + len(dae.algebraics))

    def function(self, name: str, expressions: list[ca.SX]) -> ca.Function:
        """(time, clock, states, algebraics, phase, widths, guard) -> expressions."""
        symbols = self.dae.symbols
        if self.inputs.numel():
            expressions = ca.substitute(expressions, [symbols.inputs], [self.inputs])
        return ca.Function(name, [*self.arguments, symbols.guard], expressions)

    def rates_at_zero(self, states: list[int]) -> ca.Function:
        """With the arguments of `equations`: the rate that each of these states would have if it alone were 0."""
        symbols = self.dae.symbols
        rates = self.equations(*self.arguments, symbols.guard)[0]
        at_zero = column(ca.substitute(rates[i], symbols.states[i], 0) for i in states)
        return self.function("at_zero", [at_zero])

    def at_point(self, expression: ca.SX, guard: float = 1.0) -> ca.SX:
        """An expression of the model, in terms of a point and the widths."""
        symbols = self.dae.symbols
        old, new = [symbols.inputs, symbols.clock, symbols.guard], [self.inputs, symbols.time, ca.SX(guard)]
        return ca.substitute(expression, column(old), column(new))

    def jumped(self, states: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """A jet of the states, after the pulses at the beginning of a phase."""
        jumping, after = list(self.shape.jumping), states.copy()
        after[:, jumping] += phase[:, 2 : 2 + len(jumping)]
        return after

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def algebraic_solver(self, mask: np.ndarray, time_mask: np.ndarray) -> RootFinder:
        """Solves g = 0 for the algebraics. Its inputs are (time, states, phase), and (clock, widths) are passive."""

        def build() -> RootFinder:
            dae, symbols = self.dae, self.dae.symbols
            residual = self.equations(*self.arguments, 1)[1]
            function = ImplicitFunction(
                ca.vertcat(symbols.time, symbols.states, self.phase),
                np.vstack([time_mask, with_full_rows(len(dae.states), mask)]),
                symbols.algebraics,
                passive=ca.vertcat(symbols.clock, symbols.widths),
                unknown=symbols.algebraics,
                residual=residual,
            )
            return RootFinder(function, dae, dae.algebraics, "The algebraic equations")

        return self.cached(("algebraics", mask_key(mask), mask_key(time_mask)), build)


def mask_key(mask: np.ndarray) -> Hashable:
    return mask.shape, mask.tobytes()


class OutputFunction:
    """Named outputs as a function of a point, of which it takes only the entries `needs`.

    The names " gaps" and " residuals" stand for those of the DAE. The space keeps them apart from the model's own names.
    """

    def __init__(self, dynamics: Dynamics, names: Sequence[str], point_mask: np.ndarray) -> None:
        dae = dynamics.dae
        table = {**dae.measurable, **dae.inequalities, " gaps": dae.gaps, " residuals": dae.residuals}
        stacked = column(table[name] for name in names)
        self.expression, self.unguarded = dynamics.at_point(stacked), dynamics.at_point(stacked, guard=0)
        pattern = ca.jacobian_sparsity(self.expression, dynamics.point)
        self.needs = np.unique(np.array(pattern.get_col(), dtype=int))
        inputs = dynamics.point[self.needs.tolist()] if len(self.needs) else ca.SX(0, 1)
        self.function = ImplicitFunction(
            inputs, point_mask[self.needs], self.expression, passive=dae.symbols.widths
        )
