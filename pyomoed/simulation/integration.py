"""Adaptive integration of a model with its sensitivity equations, by CVODES or IDAS.

This is the reference against which every collocation result is checked, so it shares no stepping code with it.
"""

from __future__ import annotations

import contextlib
import io
from collections import OrderedDict
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.simulation.course import Course, Outset, Sizes
from pyomoed.simulation.dynamics import Dynamics, mask_key
from pyomoed.simulation.kernel import Kernel
from pyomoed.simulation.runner import Runner, raise_interrupt

_RELATIVE, _ABSOLUTE = 1e-10, 1e-13
_LAYER = 1e-6  # the width over which a condition is blended, as a share of its range
_SURVEY_POINTS = 24


def sensitivity_equations(dynamics: Dynamics, mask: np.ndarray, guard: float = 1.0) -> ca.Function:
    """(time, clock, jet of states and algebraics, jet of the phase, widths) -> jets of (rates, residuals)."""
    symbols = dynamics.dae.symbols
    variables = ca.vertcat(symbols.states, symbols.algebraics)
    equations = dynamics.equations(
        symbols.time, symbols.clock, symbols.states, symbols.algebraics, dynamics.phase, symbols.widths, guard
    )
    full = np.vstack([np.ones((variables.numel(), mask.shape[1]), dtype=bool), mask])
    kernel = Kernel(ca.vertcat(variables, dynamics.phase), full, ca.SX(0, 1))
    lifted = ca.densify(kernel.lifted(ca.vertcat(*equations)))
    size, states = variables.numel(), symbols.states.numel()
    arguments = [symbols.time, symbols.clock, kernel.jet[:size, :], kernel.jet[size:, :], symbols.widths]
    return ca.Function("sensitivities", arguments, [lifted[:states, :], lifted[states:, :]], {"cse": True})


class _Sundials:
    """Integrates over part of a phase, in scaled variables and in a time that runs from 0 to 1."""

    def __init__(self, dynamics: Dynamics, mask: np.ndarray) -> None:
        dae, symbols = dynamics.dae, dynamics.dae.symbols
        states, columns = len(dae.states), 1 + mask.shape[1]
        self.equations = sensitivity_equations(dynamics, mask)
        x, z = ca.SX.sym("x", states, columns), ca.SX.sym("z", len(dae.algebraics), columns)
        scale, phase = ca.SX.sym("scale", states + z.size1(), columns), ca.SX.sym("phase", len(mask), columns)
        share, begin, length, clock = (ca.SX.sym(name) for name in ("share", "begin", "length", "clock"))
        rates, residuals = self.equations(
            begin + length * share, clock, scale * ca.vertcat(x, z), phase, symbols.widths
        )
        self._problem = {
            "t": share,
            "x": ca.vec(x),
            "z": ca.vec(z),
            "p": ca.vertcat(begin, length, clock, symbols.widths, ca.vec(scale), ca.vec(phase)),
            "ode": ca.vec(length * rates / scale[:states, :]),
            "alg": ca.vec(residuals),
        }
        self._plugin = "idas" if dae.algebraics else "cvodes"
        self._options: dict[str, Any] = {
            "max_num_steps": 50_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        self._options |= {"linear_solver_options": {"eps": 0.0}}
        if not dynamics.is_autonomous:
            self._options["max_step_size"] = 0.005
        if not dae.algebraics:
            self._options["min_step_size"] = 1e-19  # ends a blow-up at once
        self._oracle: ca.Function | None = None
        self._integrators: OrderedDict[tuple, ca.Function] = OrderedDict()
        self.rates = Runner(self.equations)

    def integrator(self, shares: np.ndarray, loosening: float) -> ca.Function:
        key = (shares.tobytes(), loosening)
        if key not in self._integrators:
            options = {**self._options, "reltol": _RELATIVE * loosening, "abstol": _ABSOLUTE * loosening}
            built = ca.integrator(
                "phase", self._plugin, self._oracle or self._problem, 0.0, shares.tolist(), options
            )
            if self._oracle is None:
                self._oracle = built.oracle()
                self._options["cache"] = {name: built.get_function(name) for name in built.get_function()}
            self._integrators[key] = built
            if len(self._integrators) > 64:
                self._integrators.popitem(last=False)
        return self._integrators[key]


class Integration:
    """The trajectory of one experiment at given arguments."""

    def __init__(self, course: Course, arguments: np.ndarray, sizes: Sizes | None = None) -> None:
        """`sizes` from a solution nearby save the pass that finds them."""
        self.course, self._dae = course, course.dae
        self.outset: Outset = course.outset(arguments)
        self.sizes = sizes or Sizes(course, self.outset, arguments)
        self._surveyed = sizes is not None or not (self._dae.states or len(course.sharp))

    @property
    def widths(self) -> np.ndarray:
        return _LAYER * self.sizes.gaps

    def survey_times(self, count: int) -> np.ndarray:
        """About `count` times, with some in every phase."""
        edges = self.outset.phases[:, 0, :2]
        return np.unique(np.concatenate([np.linspace(edges[0, 0], edges[-1, 1], count), edges[:, 0]]))

    def points(self, times: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """Jets of the points at these times. Those marked `before` precede an event at their time."""
        plan = self.course.plan
        shift = 0.0 if before is None else 3 * plan.slack * before
        phases = plan.phases_of(self.outset.timeline, self.outset.numbers[0], times - shift)
        if not self._surveyed:
            self._survey()
        for loosening in (1.0, 100.0):
            try:
                return self._points(times, phases, loosening)
            except SimulationError:
                if loosening > 1:
                    raise
        raise AssertionError

    def _survey(self) -> None:
        """A rough pass finds the variables' sizes, to which the absolute tolerance is relative."""
        times = self.survey_times(_SURVEY_POINTS)
        phases = self.course.plan.phases_of(self.outset.timeline, self.outset.numbers[0], times)
        for _ in range(4):
            points = self._points(times, phases, 1e4)
            if not self.sizes.update(points[:, :, 1 : 1 + len(self.sizes.variables)], points):
                break
        self._surveyed = True

    def _points(self, times: np.ndarray, phases: np.ndarray, loosening: float) -> np.ndarray:
        course, outset, dae = self.course, self.outset, self._dae
        states = np.empty((len(times), 1 + course.directions, len(dae.states)))
        guesses = np.tile(outset.algebraics, (len(times), 1))
        if dae.states:
            current, guess = outset.states, outset.algebraics
            by_phase = np.split(np.argsort(phases, kind="stable"), np.cumsum(np.bincount(phases))[:-1])
            for phase, rows in zip(outset.phases, by_phase):
                current = course.dynamics.jumped(current, phase)
                path = self._phase(phase, current, guess, np.append(times[rows], phase[0, 1]), loosening)
                states[rows], guesses[rows] = path[:-1, :, : len(dae.states)], path[:-1, 0, len(dae.states) :]
                current, guess = path[-1, :, : len(dae.states)].copy(), path[-1, 0, len(dae.states) :]
                current[1:] += np.outer(phase[1:, 1], self._rate(phase, 1, path[-1]))
        jets, vectors = course.constant_times(times), outset.phases[phases]
        algebraics = course.algebraics_at(jets, states, vectors, self.widths, guesses).output
        return np.concatenate([jets, states, algebraics, vectors], axis=2)

    @property
    def _sundials(self) -> _Sundials:
        course = self.course
        return course.dynamics.cached(
            ("sundials", mask_key(course.mask)), lambda: _Sundials(course.dynamics, course.mask)
        )

    def _rate(self, phase: np.ndarray, side: int, variables: np.ndarray) -> np.ndarray:
        """Where a parameter moves the end of a phase, the sensitivities jump by the difference in these rates."""
        if not phase[1:, side].any():
            return np.zeros(len(self._dae.states))
        time, clock = phase[:1, side], phase[:1, :2].mean(axis=1)
        return self._sundials.rates(1, time, clock, variables[None], phase[None], self.widths[None])[0][
            0, : len(self._dae.states)
        ]

    def _consistent(self, phase: np.ndarray, states: np.ndarray, guess: np.ndarray) -> np.ndarray:
        course, clock = self.course, phase[:1, :2].mean(axis=1)
        time = course.constant_times(phase[:1, 0])
        found = course.algebraics_at(time, states[None], phase[None], self.widths, guess, clock)
        return np.hstack([states, found.output[0]])

    def _phase(
        self, phase: np.ndarray, states: np.ndarray, guess: np.ndarray, times: np.ndarray, loosening: float
    ) -> np.ndarray:
        """Jets of (states, algebraics) at times within a phase."""
        first = self._consistent(phase, states, guess)
        if phase[1:, 0].any():
            states[1:] -= np.outer(phase[1:, 0], self._rate(phase, 0, first))
            first = self._consistent(phase, states, first[0, len(self._dae.states) :])
        begin, length = phase[0, 0], phase[0, 1] - phase[0, 0]
        if length <= self.course.plan.slack:
            return np.broadcast_to(first, (len(times), *first.shape))
        shares, where = np.unique(
            np.append(0.0, np.clip((times - begin) / length, 0, 1).round(14)), return_inverse=True
        )
        path = self._solve(phase, first, length, shares[1:], loosening)
        if path is None:
            raise self._failure(phase, first, length, loosening)
        return np.concatenate([first[None], path])[where[1:]]

    def _solve(
        self, phase: np.ndarray, first: np.ndarray, length: float, shares: np.ndarray, loosening: float
    ) -> np.ndarray | None:
        count = len(self._dae.states)
        scale = np.outer([1.0, *self.sizes.response], self.sizes.variables)
        scaled = first / scale
        known = np.concatenate(
            [[phase[0, 0], length, phase[0, :2].mean()], self.widths, scale.ravel(), phase.ravel()]
        )
        integrator = self._sundials.integrator(shares, loosening)
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                result = integrator(x0=scaled[:, :count].ravel(), z0=scaled[:, count:].ravel(), p=known)
        except RuntimeError as error:
            raise_interrupt(error)
            return None
        parts = [
            np.array(result[key]).T.reshape(len(shares), len(scale), size)
            for key, size in (("xf", count), ("zf", scale.shape[1] - count))
        ]
        path = np.concatenate(parts, axis=2) * scale
        return path if np.isfinite(path).all() else None

    def _failure(
        self, phase: np.ndarray, first: np.ndarray, length: float, loosening: float
    ) -> SimulationError:
        """Find by bisection how far the solution goes, and which state is then changing fastest."""
        reached, last, step = phase.copy(), first, length
        for _ in range(14):
            step /= 2
            path = self._solve(reached, last, step, np.ones(1), loosening)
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
        return SimulationError(
            f"The model cannot be integrated beyond t = {time[0]:.5g}, where {self._dae.states[worst]} is "
            f"{states[worst]:.4g} and changes by {rates[0, worst]:.4g} per unit of time. The solution blows up there, "
            "or leaves the range in which the equations are defined. Check the parameter values and the inputs."
        )
