"""Sensitivities by the complex step (Squire and Trapp 1998).

For an output y, a parameter p, the imaginary unit i and a tiny step h,

    dy/dp = Im y(p + i h) / h,

with an error of order h^2. Nothing is subtracted, so no digits cancel.

The model's own equations are run in complex arithmetic and integrated by LSODA, so that neither the sensitivity
equations nor their integrator take part. All parameters are treated at once: each array has one column, called a
*lane*, for each parameter, in which only that parameter is moved. Branches follow the real parts.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.model.dae import GUARDED, SLIDING
from pyomoed.model.symbols import column
from pyomoed.model.tape import Tape
from pyomoed.simulation.events.features import Features
from pyomoed.simulation.events.passages import Passage, passage_vector
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.stepping.sundials import CELLS
from pyomoed.solvers.control import Deadline

STEP = 1e-30  # relative to the parameter
_MOST_STEPS = 20_000  # between two samples
# For LSODA, relative to the states' sizes. They are tight, so that its error is not taken for a wrong sensitivity.
_RTOL, _ATOL = 1e-11, 1e-13
# Newton's method is close when each step is below the first share of its unknown plus the second of the largest one.
# It converges quadratically, so one further step reaches rounding error.
_NEWTON_RTOL, _NEWTON_FLOOR = 1e-8, 1e-14


def _comparison(relation: Callable) -> Callable:
    """A relation between the real parts of two numbers, which gives 0 or 1."""
    return lambda a, b: relation(np.real(a), np.real(b)) + 0j


def _extreme(relation: Callable) -> Callable:
    """The minimum or the maximum. At a tie it has the mean of both slopes, as in the exact derivatives."""
    return lambda a, b: np.where(a.real == b.real, (a + b) / 2, np.where(relation(a.real, b.real), a, b))


_OPERATIONS: dict[int, Callable] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: np.reciprocal,
    ca.OP_FABS: lambda a: a * np.sign(a.real),
    ca.OP_SIGN: lambda a: np.sign(a.real) + 0j,
    ca.OP_FLOOR: lambda a: np.floor(a.real) + 0j,
    ca.OP_CEIL: lambda a: np.ceil(a.real) + 0j,
    ca.OP_FMIN: _extreme(operator.lt),
    ca.OP_FMAX: _extreme(operator.gt),
    ca.OP_LT: _comparison(operator.lt),
    ca.OP_LE: _comparison(operator.le),
    ca.OP_EQ: _comparison(operator.eq),
    ca.OP_NE: _comparison(operator.ne),
    ca.OP_AND: _comparison(np.logical_and),
    ca.OP_OR: _comparison(np.logical_or),
    ca.OP_NOT: lambda a: (a.real == 0) + 0j,
    ca.OP_IF_ELSE_ZERO: lambda truth, value: np.where(truth.real != 0, value, 0),
    **{
        getattr(ca, f"OP_{name.upper()}"): getattr(np, "arc" + name[1:] if name[0] == "a" else name)
        for name in ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
        + [f"a{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")]
    },
}


class _ComplexTape:
    """Columns of expressions, evaluated on arrays shaped (entries, lanes)."""

    def __init__(self, lanes: int, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self._lanes, self._tape = lanes, Tape(inputs, outputs)

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            found = self._tape.run(_OPERATIONS, np.complex128, *arguments)
        results = [np.empty((len(part), self._lanes), dtype=complex) for part in found]
        for result, part in zip(results, found):
            for i, value in enumerate(part):
                result[i] = value
        return results


class _Newton:
    """Solves `residuals` = 0 for `unknowns`, from a guess whose real part is near the root."""

    def __init__(self, lanes: int, inputs: Sequence[ca.SX], unknowns: ca.SX, residuals: ca.SX) -> None:
        jacobian = ca.jacobian(residuals, unknowns)
        self._equations = _ComplexTape(lanes, [unknowns, *inputs], [residuals, jacobian])

    def __call__(self, guess: np.ndarray, *arguments: Any) -> np.ndarray:
        size, close = len(guess), False
        if not size:
            return guess
        for _ in range(50):
            residuals, slopes = self._equations(guess, *arguments)
            try:
                step = np.linalg.solve(slopes.reshape(size, size, -1).T, residuals.T[:, :, None])[:, :, 0].T
            except np.linalg.LinAlgError:
                break
            guess = guess - step
            if close:  # one step more, since the imaginary part trails the real one
                return guess
            sizes = np.abs(guess)
            close = bool((np.abs(step) <= _NEWTON_RTOL * sizes + _NEWTON_FLOOR * sizes.max()).all())
        raise SimulationError("The algebraic equations cannot be solved in complex arithmetic.")


class ComplexStep:
    """A simulation in complex arithmetic.

    From `integration` it takes only the sequence of phases, the real parts of their ends, the sizes of the states, and
    starts for Newton's method. The imaginary part of a crossing's time is the one that makes its gap real.
    """

    def __init__(self, integration: Integration, arguments: np.ndarray, scales: np.ndarray) -> None:
        system, initial_state = integration.system, integration.initial_state
        dae, layout, dynamics, symbols = system.dae, system.layout, system.dynamics, system.dae.symbols
        self._integration, self._steps, lanes = integration, STEP * scales, len(arguments)
        moved = arguments[:, None] + 1j * np.diag(self._steps)
        (numbers,) = _ComplexTape(lanes, [layout.arguments], [layout.symbolic(layout.arguments)])(moved)

        conditions, given = (
            initial_state.equations(GUARDED),
            numbers[system.initial_slots(initial_state.timeline)],
        )
        guess = np.tile(initial_state.start.found.solution[0, 0, :, None], lanes) + 0j
        root = _Newton(lanes, [conditions.given], conditions.unknowns, conditions.residuals)(guess, given)
        solved = _ComplexTape(lanes, [conditions.given, conditions.unknowns], [conditions.solution])
        edges = np.cumsum([len(dae.states), len(dae.constants)])
        self._first, constants, self._guess = np.split(solved(given, root)[0], edges)
        self._planned = np.vstack([numbers, constants])[initial_state.timeline.table]

        self._as_written = ca.SX.sym("as written")
        self._inputs = [symbols.time, self._as_written, symbols.states, dynamics.phase, symbols.widths]
        residuals = dynamics.guarded(dynamics.in_phase(dae.residuals, self._as_written))
        self._algebraics = _Newton(lanes, self._inputs, symbols.algebraics, residuals)
        self._rates, self._gaps, self._amounts = map(
            self._tape, (dynamics.rates, dynamics.gaps, dynamics.amounts)
        )

    def _tape(self, expression: ca.SX) -> _ComplexTape:
        dynamics = self._integration.system.dynamics
        inputs = [dynamics.dae.symbols.algebraics, *self._inputs]
        return _ComplexTape(len(self._steps), inputs, [dynamics.guarded(expression)])

    def _evaluate(
        self, tape: _ComplexTape, time: Any, states: Any, phase: Any, as_written: bool = False
    ) -> np.ndarray:
        """Solve the algebraic equations at one point, and evaluate `tape` there."""
        widths = self._integration.widths
        arguments = [time + np.complex128(0)], [np.complex128(as_written)], states, phase, widths
        self._guess = self._algebraics(self._guess, *arguments)
        return tape(self._guess, *arguments)[0]

    def jets(self, names: Sequence[str], times: np.ndarray, deadline: Deadline) -> Iterator[np.ndarray]:
        """For each of the increasing times, the outputs and their slopes, shaped (1 + parameters, outputs)."""
        integration, dynamics = self._integration, self._integration.system.dynamics
        observe = self._tape(
            dynamics.in_phase(column(dynamics.dae.outputs[name] for name in names), as_written=1)
        )
        where, passages = integration.phases_of(times), integration.passages
        states, phase = self._first, self._planned[0]
        for number, passage in enumerate(passages[: where.max() + 1]):
            amounts = self._evaluate(self._amounts, phase[1], states, phase).T if passage.fired else None
            # Each lane has values of its own, where a jet has only its first row.
            phase = np.hstack(
                [
                    passage_vector(
                        dynamics,
                        planned[None],
                        passage,
                        phase[1, [lane]],
                        None if amounts is None else amounts[[lane]],
                    ).T
                    for lane, planned in enumerate(self._planned[passage.planned].T)
                ]
            )
            states = states.copy()
            states[list(dynamics.shape.resetting)] *= phase[dynamics.keeps]
            states[list(dynamics.shape.jumping)] += phase[dynamics.jumps]
            if passage.has_unknown_end:
                phase[1] = integration.edges[number, 1]
            own, begin, length = times[where == number], phase[0], phase[1] - phase[0]
            shares, stops = (
                (np.asarray(t) - begin.real[0]) / max(length.real[0], 1e-300)
                for t in (own, integration.restarts[number])
            )
            path = self._path(states, phase, [*shares.clip(0, 1), 1.0], [*stops, 1.0], deadline)
            for time, share, at in zip(own, shares.clip(0, 1), path):
                # Where a parameter moves the phase, this share of it is not quite the sample's time.
                if len(at):
                    moment = begin + length * share
                    at = at - 1j * moment.imag * self._evaluate(self._rates, moment, at, phase)
                found = self._evaluate(observe, time, at, phase, as_written=True)
                yield np.vstack([found.real[:, 0], (found.imag / self._steps).T])
            states = next(path)
            if passage.has_unknown_end:
                states = self._at_crossing(passage, states, phase)

    def _at_crossing(self, passage: Passage, states: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """Give the end of the phase its imaginary part, in place. Returns the states there."""
        assert passage.crossing is not None
        condition, time = passage.crossing.condition, phase[1].real
        rates, missed = (
            self._evaluate(self._rates, time, states, phase).real,
            self._evaluate(self._gaps, time, states, phase),
        )
        along = self._evaluate(self._gaps, time + 1j * STEP, states.real + 1j * STEP * rates, phase.real + 0j)
        slope = along[condition].imag / STEP
        if passage.sides[condition] != SLIDING and slope.all():
            phase[1] -= 1j * missed[condition].imag / slope
        return states + 1j * phase[1].imag * rates

    def _path(
        self,
        states: np.ndarray,
        phase: np.ndarray,
        shares: list[float],
        stops: list[float],
        deadline: Deadline,
    ) -> Iterator[np.ndarray]:
        """The states at these `shares` of one phase, whose time runs from 0 to 1. It restarts at the `stops`.

        The imaginary parts are scaled up to the size of the real ones, so that the integrator controls their error.
        """
        from scipy.integrate import LSODA

        size, lanes = states.shape
        if not size:
            yield from [states] * len(shares)
            return
        begin, length = phase[0], phase[1] - phase[0]

        def packed(values: np.ndarray) -> np.ndarray:
            return np.hstack([values.real.T, values.imag.T / STEP]).ravel()

        def unpacked(vector: np.ndarray) -> np.ndarray:
            real, imaginary = vector.reshape(lanes, 2, size).transpose(1, 2, 0)
            return real + 1j * STEP * imaginary

        def rates(share: float, vector: np.ndarray) -> np.ndarray:
            found = self._evaluate(self._rates, begin + length * share, unpacked(vector), phase)
            if not np.isfinite(found).all():
                raise SimulationError("The rates are not finite in complex arithmetic.")
            return packed(length * found)

        def started(begin: float, values: np.ndarray, end: float) -> Any:
            is_paced = Features.of(self._integration.system.dynamics).in_equations
            floors = _ATOL * np.tile(self._integration.sizes.variables[:size], 2 * lanes)
            limits = {
                "rtol": _RTOL,
                "atol": floors,
                "max_step": (end - begin) / CELLS if is_paced else np.inf,
            }
            return LSODA(rates, begin, values, end, lband=2 * size - 1, uband=2 * size - 1, **limits)

        solver = started(0.0, packed(states), stops.pop(0))
        for share in shares:
            for _ in range(_MOST_STEPS * (1 + len(stops))):
                deadline.check()
                if solver.status == "finished" and solver.t < share:
                    solver = started(solver.t, solver.y, stops.pop(0))
                if solver.status != "running" or solver.t >= share:
                    break
                solver.step()
            if solver.status != "finished" and solver.t < share:
                reached = (begin + length * solver.t).real[0]
                raise SimulationError(
                    f"In complex arithmetic, the model cannot be integrated beyond t = {reached:.5g}."
                )
            yield unpacked(solver.dense_output()(share)) if share else states
