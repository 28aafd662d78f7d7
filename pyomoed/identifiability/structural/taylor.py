"""The Jacobian of the outputs' Taylor coefficients by the parameters, to any number of digits.

For the model dx/dt = f(x, z), 0 = g(x, z), write x_k for the coefficient of t^k in the series of x. One order
follows from the one before:

    x_k = f_(k-1) / k,    z_k = -inv(dg/dz) g_k,    where g_k is first computed with z_k = 0.

The outputs' coefficients y_k then give the rows of the Jacobian (Pohjanpalo 1978). Its column for parameter p_j is

    (y_k(p with p_j (1 + h)) - y_k(p)) / h,    with h = 10^-accuracy,

which is the derivative by log p_j. With twice the digits wanted, this quotient is as exact as a derivative. Lane 0 of
each number is the parameter point, and lane j has parameter j moved.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, count
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.identifiability.structural.constants import is_doubtful, meant, nudged
from pyomoed.identifiability.structural.depth import hidden_digits
from pyomoed.identifiability.structural.echelon import EXTRA_DIGITS, Echelon
from pyomoed.identifiability.structural.problem import StructuralProblem
from pyomoed.identifiability.structural.series import Expansion, Series, identity, precision
from pyomoed.model.dae import Dae
from pyomoed.model.initial import initial_system
from pyomoed.model.symbols import column, symbol_names
from pyomoed.model.tape import Tape
from pyomoed.simulation.implicit_function import ImplicitFunction
from pyomoed.simulation.root_finding import RootFinder
from pyomoed.solvers.control import Deadline

# After so many random runs without a gain in rank, a model with switches and no states is taken as explored.
_RUNS_WITH_SWITCHES = 40
_SPARE_ORDERS = 3  # a margin on the number of orders for which the rank can pause


class NotAnalytic(Exception):
    """The outputs have no Taylor series at this point."""


def _finite_terms(series: Sequence[Series], order: int = 0) -> np.ndarray:
    """The coefficients of one order, which must all be finite."""
    terms = np.array([item[order] for item in series], dtype=object)
    if not all(value.is_finite() for value in terms.flat):
        raise NotAnalytic("the equations are singular or undefined at the start")
    return terms


def _at_start(work: Expansion, tape: Tape, known: list[Series], root: Any) -> list[list[Series]]:
    """A tape's outputs at time 0, for the first terms of `known` and the values `root` of the unknowns."""
    return work.run(tape, [Series(item[0]) for item in known], list(map(Series, root)))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse in each lane of a matrix shaped (n, n, lanes), by Gauss-Jordan elimination."""
    size = len(matrix)
    unit = identity(size, size)[:, :, None].repeat(matrix.shape[2], axis=2)
    work = np.concatenate([matrix, unit], axis=1)
    for i in range(size):
        best = i + int(np.argmax(np.abs(work[i:, i, 0])))
        if work[best, i, 0] == 0:
            raise NotAnalytic("the algebraic equations are singular at the start")
        work[[i, best]] = work[[best, i]]
        work[i] = work[i] / work[i, i]
        for other in range(size):
            if other != i and work[other, i].any():
                work[other] = work[other] - work[other, i] * work[i]
    return work[:, size:]


class _ImplicitSystem:
    """Equations for `unknowns`. Their root in floating point is polished by Newton's method."""

    def __init__(
        self, dae: Dae, names: Sequence[str], known: ca.SX, unknowns: ca.SX, residuals: ca.SX
    ) -> None:
        self._size = len(names)
        if self._size:
            mask = np.zeros((known.numel(), 0), dtype=bool)
            function = ImplicitFunction(known, mask, unknowns, unknown=unknowns, residual=residuals)
            self._roots = RootFinder(function, dae, names, "The algebraic equations")
            self._tape = Tape([known, unknowns], [residuals, ca.jacobian(residuals, unknowns).T])

    def solve(self, work: Expansion, known: list[Series], digits: int, deadline: Deadline) -> tuple[Any, Any]:
        """The root, and the inverse of the Jacobian there."""
        if not self._size:
            return [], None
        lanes = work.lanes
        try:
            rough = self._roots.solve(np.array([[[float(item[0][0]) for item in known]]])).solution[0, 0]
        except SimulationError:
            raise NotAnalytic("the algebraic equations have no solution at the start") from None
        root = np.array([[Decimal(value)] * lanes for value in rough], dtype=object)
        for _ in range(digits.bit_length() + 2):  # each step doubles the correct digits
            deadline.check()
            residuals, slopes = _at_start(Expansion(lanes, work.read), self._tape, known, root)
            inverse = _inverse(_finite_terms(slopes).reshape(self._size, self._size, lanes))
            step = (inverse * _finite_terms(residuals)).sum(axis=1)
            root = root - step
        if np.abs(step).max() > (np.abs(root).max() + 1) * Decimal(10) ** (-digits * 3 // 4):
            raise NotAnalytic("the algebraic equations are singular at the start")
        # This records what switches and what is small at the root.
        _at_start(work, self._tape, known, root)
        return root, inverse


@dataclass
class Jacobian:
    """The Jacobian at one point. `values` and `gradients` are twins, for the expressions that were asked for.

    `hidden` is the number of digits down to which an effect could lie (see `depth`), or 0 if the rank was reached.
    """

    echelon: Echelon
    point: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    order: int
    switches: bool
    hidden: float


class Taylor:
    """The model's equations as tapes, from which the Jacobian at a point is computed.

    `expressions` are functions of the parameters, whose gradients are wanted at the same points.
    """

    def __init__(self, problem: StructuralProblem, expressions: ca.SX, deadline: Deadline) -> None:
        self.problem, self._deadline = problem, deadline
        self.rank_reached = 0
        dae, symbols = problem.dae, problem.dae.symbols
        outputs = column(dae.outputs[name] for name in problem.outputs)
        used = set(symbol_names(ca.vertcat(dae.rates, dae.residuals, outputs)))
        gaps = column(
            dae.gaps[i]
            for i, switch in enumerate(dae.switches)
            if switch.breakpoint is None and symbols.sides[i].name() in used
        )

        def plain(expression: ca.SX) -> ca.SX:
            return dae.as_written(column([expression]))

        external = ca.vertcat(symbols.time, symbols.clock, symbols.inputs, problem.stacked)
        known = ca.vertcat(external, symbols.states, symbols.constants)
        self._expressions = Tape([problem.stacked], [expressions])
        rates, residuals, outputs, gaps = map(plain, (dae.rates, dae.residuals, outputs, gaps))
        self._equations = Tape([known, symbols.algebraics], [rates, residuals, outputs, gaps])
        self._algebraics = _ImplicitSystem(dae, dae.algebraics, known, symbols.algebraics, residuals)
        if not dae.static:
            given = [name for name in problem.symbols if name.endswith("(0)")]
            system = initial_system(dae, [name[:-3] for name in given])
            starts = column(problem.symbols[name] for name in given)
            residuals = ca.substitute(plain(system.residuals), system.given, starts)
            solution = ca.substitute(plain(system.solution), system.given, starts)
            self._initial = _ImplicitSystem(dae, system.names, external, system.unknowns, residuals)
            size = len(dae.states) + len(dae.constants)
            self._start = Tape([external, system.unknowns], [solution[:size]])

    def jacobian(self, accuracy: int, spread: float, seed: int, enough: int | None = None) -> Jacobian:
        """Add Taylor coefficients at a random point until the rank is `enough`, or has stopped growing.

        The rank by parameters and initial states together grows with each order until it has its last value. So
        the rank by the parameters alone can pause for at most as many orders as there are states, or longer by the
        order to which a term vanishes at the start.
        """
        dae, size = self.problem.dae, len(self.problem.parameters)
        fine = accuracy + EXTRA_DIGITS
        runs = [_PointSeries(self, digits, spread, seed, meant) for digits in (accuracy, fine)]
        if runs[0].doubtful:
            runs.append(_PointSeries(self, fine, spread, seed, nudged))
        echelon, gained = Echelon(size), 0
        for order in count():
            rows = np.stack([run.next_rows() for run in runs], axis=1)
            with precision(runs[1].digits):
                for row in rows:
                    self._deadline.check()
                    gained = order if echelon.add(row) else gained
            self.rank_reached = max(self.rank_reached, echelon.rank)
            work, quiet = runs[0].work, order - gained
            pause = _SPARE_ORDERS + len(dae.states) + len(dae.constants)
            if not dae.states and work.switches:
                pause = _RUNS_WITH_SWITCHES
            if echelon.rank >= (enough or size) or (quiet >= pause and quiet >= pause + work.delay()):
                break
        point, values, gradients = (np.stack(parts) for parts in zip(*(run.expressions for run in runs)))
        hidden = (
            0.0 if echelon.rank >= (enough or size) else hidden_digits(work, runs[1].work, len(dae.states))
        )
        return Jacobian(echelon, point, values, gradients, order, work.switches, hidden)


class _PointSeries:
    """The expansion at one point and one precision. The same seed draws the same point and the same inputs.

    `read` turns the model's constants into numbers, and `doubtful` says whether any of them is so. `expressions` holds
    the point, and there the values and the gradients of the expressions that were asked for.
    """

    def __init__(
        self, taylor: Taylor, accuracy: int, spread: float, seed: int, read: Callable[[float], Decimal]
    ) -> None:
        self._taylor, self._problem, self._dae = taylor, taylor.problem, taylor.problem.dae
        self._spread, self._random = spread, np.random.default_rng(seed)
        self.digits, self._step = 2 * accuracy, Decimal(10) ** -accuracy
        size = len(self._problem.parameters)
        self._read, self.doubtful = read, False
        self.work = Expansion(1 + size, self._constant)
        with precision(self.digits):
            point = self._problem.random_point(spread, self._random)
            self._point = np.array([Decimal(f"{value:.15e}") for value in point])
            moved = 1 + identity(size, size + 1, 1) * self._step
            self._parameters = [Series(row) for row in self._point[:, None] * moved]
            self._parameters += [self.work.number(value) for value in self._problem.known.values()]
            self.expressions = self._expressions()
            coefficients = self._series() if self._dae.states else self._separate_runs()
            # The first one reads all constants.
            self._coefficients = chain([next(coefficients)], coefficients)

    def _constant(self, value: float) -> Decimal:
        self.doubtful |= is_doubtful(value)
        return self._read(value)

    def _slopes(self, terms: np.ndarray) -> np.ndarray:
        terms = terms.reshape(-1, self.work.lanes)
        return (terms[:, 1:] - terms[:, :1]) / self._step

    def next_rows(self) -> np.ndarray:
        with precision(self.digits):
            return self._slopes(next(self._coefficients))

    def _expressions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        apart = Expansion(self.work.lanes, self._constant)  # what switches in them is no switch of the model
        (found,) = apart.run(self._taylor._expressions, self._parameters)
        terms = np.array([item[0] for item in found], dtype=object).reshape(-1, self.work.lanes)
        return self._point, terms[:, 0], self._slopes(terms)

    def _external(self, elapsed: float, wide: bool = False) -> list[Series]:
        """The series of all that is given from outside: time, clock, inputs and parameters."""
        work, problem = self.work, self._problem
        time = work.read(float(self._dae.start or 0.0)) + Decimal(elapsed)
        levels = problem.random_inputs(self._spread, self._random, wide=wide)
        inputs = [
            work.number(level) if name in problem.held else work.signal(Decimal(level))
            for name, level in zip(self._dae.inputs, levels)
        ]
        return [work.signal(time), work.signal(time + Decimal("1e-25")), *inputs, *self._parameters]

    def _initial_state(self, external: list[Series]) -> list[Series]:
        """The series of the states and the constants, with their initial values."""
        if self._dae.static:
            return []
        taylor = self._taylor
        root, _ = taylor._initial.solve(self.work, external, self.digits, taylor._deadline)
        (found,) = _at_start(self.work, taylor._start, external, root)
        terms, states = _finite_terms(found), len(self._dae.states)
        return [*map(self.work.signal, terms[:states]), *map(Series, terms[states:])]

    def _evaluated(self, known: list[Series]) -> tuple[Any, ...]:
        taylor, work = self._taylor, self.work
        root, inverse = taylor._algebraics.solve(work, known, self.digits, taylor._deadline)
        algebraics = [work.signal(value) for value in root]
        rates, residuals, outputs, gaps = work.run(taylor._equations, known, algebraics)
        if any(gap[0][0] == 0 for gap in gaps):
            raise NotAnalytic("the model starts exactly on one of its conditions")
        return algebraics, inverse, rates, residuals, outputs

    def _separate_runs(self) -> Iterator[np.ndarray]:
        """Without states, the outputs at random times and inputs say all that their derivatives would."""
        constants = self._initial_state(self._external(0.0))
        while True:
            for attempt in range(20):
                self._taylor._deadline.check()
                elapsed = self._random.uniform(0, self._problem.duration or 0.0)
                try:
                    external = self._external(elapsed, wide=attempt < 10)
                    terms = _finite_terms(self._evaluated([*external, *constants])[-1])
                    break
                except NotAnalytic:
                    if attempt == 19:
                        raise
            yield terms

    def _series(self) -> Iterator[np.ndarray]:
        """The outputs' Taylor coefficients, one order after another."""
        work, dae = self.work, self._dae
        external = self._external(0.0)
        initial = self._initial_state(external)
        algebraics, inverse, rates, residuals, outputs = self._evaluated([*external, *initial])
        time, clock, *inputs = external[: 2 + len(dae.inputs)]
        zero = work.number(0)[0]
        yield _finite_terms(outputs)
        for order in count(1):
            self._taylor._deadline.check()
            time.set(order, zero + int(order == 1))
            clock.set(order, zero)
            for signal in inputs:
                if signal.rule:
                    signal.set(order, signal[0] * Decimal(self._random.uniform(-1, 1)))
            for state, rate in zip(initial, rates):
                state.set(order, rate[order - 1] / order)
            for variable in algebraics:
                variable.set(order, zero)
            work.advance(order)
            if algebraics:  # a residual's term is linear in the algebraics' terms of the same order
                for variable, term in zip(
                    algebraics, (inverse * _finite_terms(residuals, order)).sum(axis=1)
                ):
                    variable.set(order, -term)
                work.advance(order)
            yield _finite_terms(outputs, order)
