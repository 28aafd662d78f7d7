"""Adaptive integration of an experiment with its sensitivities, phase by phase.

This is the reference against which every collocation result is checked, so it shares no stepping code with it.

Within a phase, `sundials` integrates the states x and their sensitivities S = dx/dp. At an event, the states jump by
the amounts a of the sudden pulses. If the event's time t depends on the parameters p, the change in the rates f makes
the sensitivities jump as well (Galan, Feehery and Barton, 1999):

    x_after = x_before + a,
    S_after = S_before + da/dp + (f_before - f_after) dt/dp.

The algebraic variables and their sensitivities are solved for anew after each event, and at each time that is asked for.
"""

from __future__ import annotations

import contextlib
import io
import time
from collections import OrderedDict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError, listing
from pyomoed.simulation.batch_function import BatchFunction, BufferedFunction
from pyomoed.simulation.compiler import BackgroundCompiler
from pyomoed.simulation.dynamics import Dynamics, mask_key
from pyomoed.simulation.implicit_function import ImplicitFunction, jacobian
from pyomoed.simulation.system import InitialState, System, TypicalSizes

TOLERANCE, _ROUGH = (
    1e-10,
    1e-5,
)  # relative; the absolute ones are a thousandth of these times each variable's size
_MANY_STATES = 50  # above this, the default tolerance is a hundred times wider
_COUPLED_UP_TO = 60
_LAYER = 1e-6  # the width over which a condition is blended, as a share of its range
_LARGE = 500  # variables with their sensitivities
_SURVEY_POINTS = 24
# CasADi does not advance by less than 1e-9 of its own time, so a phase is stretched to this length.
_SPAN = 2.0**40


def sensitivity_equations(dynamics: Dynamics, mask: np.ndarray, guard: float = 1.0) -> ca.Function:
    """(time, clock, jet of states and algebraics, jet of the phase, widths) -> jets of (rates, residuals)."""
    symbols = dynamics.dae.symbols
    variables = ca.vertcat(symbols.states, symbols.algebraics)
    equations = dynamics.equations(
        symbols.time, symbols.clock, symbols.states, symbols.algebraics, dynamics.phase, symbols.widths, guard
    )
    full = np.vstack([np.ones((variables.numel(), mask.shape[1]), dtype=bool), mask])
    function = ImplicitFunction(ca.vertcat(variables, dynamics.phase), full, ca.SX(0, 1))
    jet_of = ca.densify(function.jet_of(ca.vertcat(*equations)))
    size, states = variables.numel(), symbols.states.numel()
    arguments = [symbols.time, symbols.clock, function.jet[:size, :], function.jet[size:, :], symbols.widths]
    return ca.Function("sensitivities", arguments, [jet_of[:states, :], jet_of[states:, :]], {"cse": True})


def _rounded(shares: np.ndarray) -> np.ndarray:
    """To 14 significant digits, so that equal schedules share an integrator and early times stay apart."""
    fractions, exponents = np.frexp(shares.round(20))
    return np.ldexp(np.round(fractions * 2.0**46) / 2.0**46, exponents)


class _PhaseFailed(Exception):
    """The integrator gave up in a phase. Carries that phase, its first values and its length."""


class SundialsIntegrator:
    """Integrates over part of a phase, in scaled variables and in a time that runs from 0 to `_SPAN`."""

    def __init__(self, dynamics: Dynamics, mask: np.ndarray) -> None:
        dae, symbols = dynamics.dae, dynamics.dae.symbols
        states, columns = len(dae.states), 1 + mask.shape[1]
        equations = sensitivity_equations(dynamics, mask)
        x, z = ca.SX.sym("x", states, columns), ca.SX.sym("z", len(dae.algebraics), columns)
        sizes, response = ca.SX.sym("size", states + z.size1()), ca.SX.sym("response", columns - 1)
        scale, phase = ca.mtimes(sizes, ca.vertcat(1, response).T), ca.SX.sym("phase", len(mask), columns)
        share, begin, length, clock = (ca.SX.sym(name) for name in ("share", "begin", "length", "clock"))
        rates, residuals = equations(
            begin + length * share / _SPAN, clock, scale * ca.vertcat(x, z), phase, symbols.widths
        )
        rates, residuals = (
            length / _SPAN * rates / scale[:states, :],
            residuals / ca.repmat(ca.vertcat(1, response).T, z.size1()),
        )
        known = ca.vertcat(begin, length, clock, symbols.widths, sizes, response, ca.vec(phase))
        arguments = {"t": share, "x": ca.vec(x), "z": ca.vec(z), "p": known, "u": ca.SX(0, 1)}
        outputs = {"ode": ca.vec(rates), "alg": ca.vec(residuals), "quad": ca.SX(0, 1), "zero": ca.SX(0, 1)}
        self._problem = ca.Function("dae", arguments | outputs, list(arguments), list(outputs))
        # Each sensitivity has the model's own Jacobian. Newton's method does without their coupling to the states.
        blocks = {
            f"jac_{row}_{name}": ca.diagcat(*[jacobian(of[:, 0], by[:, 0])] * columns)
            if of.numel() * by.numel()
            else ca.SX(of.numel(), by.numel())
            for name, by in (("x", x), ("z", z))
            for row, of in (("ode", rates), ("alg", residuals))
        }
        self._plugin = "idas" if dae.algebraics else "cvodes"
        self._functions = {
            "daeF": ca.Function(
                "daeF", arguments | {k: outputs[k] for k in ("ode", "alg")}, list(arguments), ["ode", "alg"]
            )
        }
        if states * columns > _COUPLED_UP_TO and not dae.algebraics:
            self._functions["jacF"] = ca.Function("jacF", arguments | blocks, list(arguments), list(blocks))
        self._options: dict[str, Any] = {
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            "linear_solver_options": {"eps": 0.0},
        }
        if not dynamics.is_autonomous:
            self._options["max_step_size"] = 0.005 * _SPAN
        if not dae.algebraics:
            self._options["min_step_size"] = 1e-19 * _SPAN  # ends a blow-up at once
        self._integrators: OrderedDict[tuple, BufferedFunction] = OrderedDict()
        self._compiler = BackgroundCompiler(self._functions["daeF"])
        self.rates = BatchFunction(equations)

    def __call__(
        self, shares: np.ndarray, tolerance: float, steps: int, *given: np.ndarray
    ) -> list[np.ndarray]:
        """From (states, algebraics, known values) to the first two at each share, or NaN."""
        key = (shares.tobytes(), tolerance, steps)
        if key not in self._integrators:
            options = {
                **self._options,
                "reltol": tolerance,
                "abstol": 1e-3 * tolerance,
                "max_num_steps": steps,
                "cache": self._functions,
            }
            built = ca.integrator(
                "phase", self._plugin, self._problem, 0.0, (_SPAN * shares).tolist(), options
            )
            self._integrators[key] = BufferedFunction(built)
            self._functions = {
                name: built.get_function(name) for name in built.get_function()
            } | self._functions
            if len(self._integrators) > 64:
                self._integrators.popitem(last=False)
        integrator, began = self._integrators[key], time.perf_counter()
        with contextlib.redirect_stderr(io.StringIO()):
            found = integrator(len(shares), given)
        results = [found[integrator.function.index_out(name)] for name in ("xf", "zf")]
        # About a third of the time goes to the right-hand side.
        if (compiled := self._compiler.after((time.perf_counter() - began) / 3)) is not None:
            point = [0.5 * _SPAN, *given, []]
            if all(
                np.array_equal(a.full(), b.full())
                for a, b in zip(compiled(*point), self._functions["daeF"](*point))
            ):
                self._functions, self._integrators = self._functions | {"daeF": compiled}, OrderedDict()
        return results


class Integration:
    """The solution of one experiment at given arguments. It is computed when `points` asks for it."""

    def __init__(self, system: System, arguments: np.ndarray, tolerance: float | None = None) -> None:
        self.system, self._dae = system, system.dae
        self.initial_state: InitialState = system.initial_state(arguments)
        self.sizes = TypicalSizes(system, self.initial_state, arguments)
        self.widths = _LAYER * self.sizes.gaps
        self._tolerance = tolerance or (
            TOLERANCE if len(self._dae.states) <= _MANY_STATES else 100 * TOLERANCE
        )
        self._step_limit, self._sizes_known = 20_000, False
        self._kept = np.zeros(0, dtype=complex), np.zeros(0)

    def survey_times(self, count: int) -> np.ndarray:
        """About `count` times, with some in every phase."""
        edges = self.initial_state.phases[:, 0, :2]
        return np.unique(np.concatenate([np.linspace(edges[0, 0], edges[-1, 1], count), edges[:, 0]]))

    def points(
        self, times: np.ndarray, before: np.ndarray | None = None, *, keep: bool = False
    ) -> np.ndarray:
        """Jets of the points at these times. Those marked `before` precede an event at their time.

        With `keep`, later calls for some of these times need no new integration.
        """
        layout = self.system.layout
        shift = 0.0 if before is None else 3 * layout.slack * before
        phases = layout.phases_of(self.initial_state.timeline, self.initial_state.numbers[0], times - shift)
        places = phases + 1j * times
        known, points = self._kept
        rows = known.searchsorted(places).clip(max=len(known) - 1)
        if len(known) and (known[rows] == places).all():
            return points[rows]
        points = self._points_with_retry(times, phases)
        if keep:
            order = np.argsort(places)
            self._kept = places[order], points[order]
        return points

    def _points_with_retry(self, times: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """After a failure, try once more with a wider tolerance and more steps, if the model can be solved at all."""
        try:
            return self._points_with_scaling(times, phases)
        except _PhaseFailed as failed:
            phase, first, length = failed.args
        if self._solve(phase, first, length, np.linspace(0.1, 1, 10), _ROUGH, 5000) is None:
            raise self._failure(phase, first, length)
        # A rough pass gets through, so the tolerance was more than rounding or the step limit allowed.
        self.sizes.enlarge_small()
        self._tolerance, self._step_limit = max(self._tolerance, 1e-8), 500_000
        try:
            return self._points_with_scaling(times, phases)
        except _PhaseFailed as failed:
            raise self._failure(*failed.args) from None

    def outputs(self, names: Sequence[str], points: np.ndarray) -> np.ndarray:
        """The jets of named outputs at these points.

        A sensitivity that is only rounding error is set to 0, or it would pass for information.
        """
        jets = self.system.observe(names, points, self.widths).output
        largest = np.abs(jets).max(axis=0)
        jets[:, 1:] *= ~(
            largest[1:] <= 1e-13 * np.outer(self.sizes.measured_response, largest[0])
        ) | ~np.isfinite(largest[0])
        return jets

    def _points_with_scaling(self, times: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The absolute tolerance is relative to the variables' sizes. If those prove too large, integrate again."""
        if len(self.widths):  # a condition's range shows only along the whole trajectory
            survey = self.survey_times(_SURVEY_POINTS)
            phases = np.append(
                phases,
                self.system.layout.phases_of(
                    self.initial_state.timeline, self.initial_state.numbers[0], survey
                ),
            )
            every = np.append(times, survey)
        else:
            every = times
        for _ in range(4):
            points, ends = self._points(every, phases)
            seen = np.concatenate([points[:, :, 1 : 1 + len(self.sizes.variables)], *ends])
            if (
                self._sizes_known
                or not (self._dae.states or len(self.widths))
                or not self.sizes.update(seen, points)
            ):
                break
            self.widths = _LAYER * self.sizes.gaps
        self._sizes_known = True
        return points[: len(times)]

    def _points(self, times: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Integrate once. Returns the points, and the jets of the variables at both ends of each phase."""
        ends = []
        system, initial_state, dae = self.system, self.initial_state, self._dae
        states = np.empty((len(times), 1 + system.directions, len(dae.states)))
        guesses = np.tile(initial_state.algebraics, (len(times), 1))
        if dae.states:
            current, guess = initial_state.states, initial_state.algebraics
            by_phase = np.split(np.argsort(phases, kind="stable"), np.cumsum(np.bincount(phases))[:-1])
            for phase, rows in zip(initial_state.phases, by_phase):
                current = system.dynamics.jumped(current, phase)
                path = self._integrate_phase(phase, current, guess, np.append(times[rows], phase[0, [1, 0]]))
                ends.append(path[-2:])
                path = path[:-1]
                states[rows], guesses[rows] = path[:-1, :, : len(dae.states)], path[:-1, 0, len(dae.states) :]
                current, guess = path[-1, :, : len(dae.states)].copy(), path[-1, 0, len(dae.states) :]
                current[1:] += np.outer(phase[1:, 1], self._rate(phase, 1, path[-1]))
        jets, vectors = system.constant_times(times), initial_state.phases[phases]
        algebraics = system.algebraics_at(jets, states, vectors, self.widths, guesses).output
        return np.concatenate([jets, states, algebraics, vectors], axis=2), ends

    @property
    def _sundials(self) -> SundialsIntegrator:
        system = self.system
        return system.dynamics.cached(
            ("sundials", mask_key(system.mask)), lambda: SundialsIntegrator(system.dynamics, system.mask)
        )

    def _rate(self, phase: np.ndarray, side: int, variables: np.ndarray) -> np.ndarray:
        """The rates at the beginning (`side` 0) or the end (1) of a phase, or zeros if no parameter moves that time."""
        if not phase[1:, side].any():
            return np.zeros(len(self._dae.states))
        time, clock = phase[:1, side], phase[:1, :2].mean(axis=1)
        return self._sundials.rates(1, time, clock, variables[None], phase[None], self.widths[None])[0][
            0, : len(self._dae.states)
        ]

    def _consistent(self, phase: np.ndarray, states: np.ndarray, guess: np.ndarray) -> np.ndarray:
        system, clock = self.system, phase[:1, :2].mean(axis=1)
        time = system.constant_times(phase[:1, 0])
        found = system.algebraics_at(time, states[None], phase[None], self.widths, guess, clock)
        return np.hstack([states, found.output[0]])

    def _integrate_phase(
        self, phase: np.ndarray, states: np.ndarray, guess: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """Jets of (states, algebraics) at times within a phase."""
        first = self._consistent(phase, states, guess)
        if phase[1:, 0].any():
            states[1:] -= np.outer(phase[1:, 0], self._rate(phase, 0, first))
            first = self._consistent(phase, states, first[0, len(self._dae.states) :])
        begin, length = phase[0, 0], phase[0, 1] - phase[0, 0]
        if length <= self.system.layout.slack:
            return np.broadcast_to(first, (len(times), *first.shape))
        shares, where = np.unique(
            np.append(0.0, _rounded(np.clip((times - begin) / length, 0, 1))), return_inverse=True
        )
        path = self._solve(phase, first, length, shares[1:], self._tolerance, self._step_limit)
        if path is None:
            raise _PhaseFailed(phase, first, length)
        return np.concatenate([first[None], path])[where[1:]]

    def _solve(
        self,
        phase: np.ndarray,
        first: np.ndarray,
        length: float,
        shares: np.ndarray,
        tolerance: float,
        steps: int,
        start: float | None = None,
    ) -> np.ndarray | None:
        """Jets of the variables at `shares` of `length` after `start`, or None where the integrator fails.

        `first` is their jet at `start`, which is by default the beginning of the phase.
        """
        count = len(self._dae.states)
        scale = np.outer([1.0, *self.sizes.response], self.sizes.variables)
        scaled = first / scale
        interval = [phase[0, 0] if start is None else start, length, phase[0, :2].mean()]
        known = np.concatenate(
            [interval, self.widths, self.sizes.variables, self.sizes.response, phase.ravel()]
        )
        if first.size > _LARGE and 1 < len(shares) <= 4:
            # Setting up an integrator for these very times would cost a large system more than a few restarts.
            parts = [first]
            for begin, end in pairwise([0.0, *shares]):
                later = phase[0, 0] + begin * length
                found = self._solve(
                    phase, parts[-1], (end - begin) * length, np.ones(1), tolerance, steps, later
                )
                if found is None:
                    return None
                parts.append(found[0])
            return np.array(parts[1:])
        both = self._sundials(
            shares, tolerance, steps, scaled[:, :count].ravel(), scaled[:, count:].ravel(), known
        )
        path = np.concatenate([part.reshape(len(shares), len(scale), -1) for part in both], axis=2) * scale
        return path if np.isfinite(path).all() else None

    def _failure(self, phase: np.ndarray, first: np.ndarray, length: float) -> SimulationError:
        """Find by bisection how far the solution goes, and which state is then changing fastest."""
        reached, last, step = phase.copy(), first, length
        for _ in range(14):
            step /= 2
            path = self._solve(reached, last, step, np.ones(1), _ROUGH, 3000)
            if path is not None:
                reached[0, 0] += step
                last = path[0]
        states, time = last[0, : len(self._dae.states)], reached[:1, 0]
        rates = self._sundials.rates(
            1, time, reached[:1, :2].mean(axis=1), last[None], reached[None], self.widths[None]
        )[0]
        speed = np.abs(rates[0, : len(states)]) / (
            np.abs(states) + 1e-6 * self.sizes.variables[: len(states)]
        )
        worst = int(np.argmax(np.where(np.isnan(speed), np.inf, speed)))
        outside = [
            name
            for name, profile in self.system.layout.experiment.inputs.items()
            for lower, upper in [self._dae.bounds.get(name, (-np.inf, np.inf))]
            if any(
                isinstance(v, float) and not lower <= v <= upper
                for v in getattr(profile, "values", [profile])
            )
        ]
        advice = (
            f"The input {listing(outside)} is outside its bounds in the block."
            if outside
            else "Check the parameter values and the inputs."
        )
        return SimulationError(
            f"The model cannot be integrated beyond t = {time[0]:.5g}, where {self._dae.states[worst]} is "
            f"{states[worst]:.4g} and changes by {rates[0, worst]:.4g} per unit of time. The solution blows up there, "
            f"or leaves the range in which the equations are defined. {advice}"
        )
