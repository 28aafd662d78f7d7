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

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pyomoed.errors import SimulationError, listing
from pyomoed.simulation.dynamics import mask_key
from pyomoed.simulation.integration.sundials import SundialsIntegrator
from pyomoed.simulation.system import System
from pyomoed.simulation.typical_sizes import ROUNDING, TypicalSizes

TOLERANCE = 1e-10  # relative, and well below the errors of the collocation that it checks
_ROUGH = 1e-5  # the tolerance of a pass that only finds out whether, and how far, the model can be solved
_MANY_STATES = 50  # above this, the default tolerance is a hundred times wider
_LAYER = 1e-6  # the width over which a condition is blended, as a share of its range
_LARGE = 500  # variables with their sensitivities, above which an integrator is costly to set up
_SURVEY_POINTS = 24  # times at which the ranges of the conditions are looked at
_STEPS = 20_000  # few enough that a model which cannot be solved fails quickly
_RETRY_TOLERANCE, _RETRY_STEPS = (
    1e-8,
    500_000,
)  # for a model that can be solved, but not within the first limits


def _rounded(shares: np.ndarray) -> np.ndarray:
    """To 14 significant digits, so that equal schedules share an integrator and early times stay apart."""
    fractions, exponents = np.frexp(shares.round(20))
    return np.ldexp(np.round(fractions * 2.0**46) / 2.0**46, exponents)


class _PhaseFailed(Exception):
    """The integrator gave up in a phase. Carries that phase, its first values and its length."""


class Integration:
    """The solution of one experiment at given arguments. It is computed when `points` asks for it."""

    def __init__(self, system: System, arguments: np.ndarray, tolerance: float | None = None) -> None:
        self.system, self._dae, self._states = system, system.dae, len(system.dae.states)
        self.initial_state = system.initial_state(arguments)
        self.sizes = TypicalSizes(system, self.initial_state, arguments)
        self.widths = _LAYER * self.sizes.gaps
        self._tolerance = tolerance or (TOLERANCE if self._states <= _MANY_STATES else 100 * TOLERANCE)
        self._step_limit, self._sizes_known = _STEPS, False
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
        shift = 0.0 if before is None else 3 * self.system.layout.slack * before
        phases = self._phases_of(times - shift)
        places = phases + 1j * times  # complex numbers sort by phase, and then by time
        known, points = self._kept
        rows = known.searchsorted(places).clip(max=len(known) - 1)
        if len(known) and (known[rows] == places).all():
            return points[rows]
        points = self._points_with_retry(times, phases)
        if keep:
            order = np.argsort(places)
            self._kept = places[order], points[order]
        return points

    def _phases_of(self, times: np.ndarray) -> np.ndarray:
        return self.system.layout.phases_of(self.initial_state.timeline, self.initial_state.numbers[0], times)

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
        self._tolerance, self._step_limit = max(self._tolerance, _RETRY_TOLERANCE), _RETRY_STEPS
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
        rounding = largest[1:] <= ROUNDING * np.outer(self.sizes.measured_response, largest[0])
        jets[:, 1:] *= ~(rounding & np.isfinite(largest[0]))
        return jets

    def _points_with_scaling(self, times: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The absolute tolerance is relative to the variables' sizes. If those prove too large, integrate again."""
        wanted = len(times)
        if len(self.widths):  # a condition's range shows only along the whole trajectory
            survey = self.survey_times(_SURVEY_POINTS)
            times, phases = np.append(times, survey), np.append(phases, self._phases_of(survey))
        for _ in range(4):
            points, ends = self._points(times, phases)
            if self._sizes_known or not (self._states or len(self.widths)):
                break
            seen = np.concatenate([points[:, :, self.system.dynamics.variables], *ends])
            if not self.sizes.update(seen, points):
                break
            self.widths = _LAYER * self.sizes.gaps
        self._sizes_known = True
        return points[:wanted]

    def _points(self, times: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Integrate once. Returns the points, and the jets of the variables at both ends of each phase."""
        ends = []
        system, initial_state, count = self.system, self.initial_state, self._states
        states = np.empty((len(times), 1 + system.directions, count))
        guesses = np.tile(initial_state.algebraics, (len(times), 1))
        if count:
            current, guess = initial_state.states, initial_state.algebraics
            by_phase = np.split(np.argsort(phases, kind="stable"), np.cumsum(np.bincount(phases))[:-1])
            for phase, rows in zip(initial_state.phases, by_phase):
                current = system.dynamics.jumped(current, phase)
                path = self._integrate_phase(phase, current, guess, np.append(times[rows], phase[0, [1, 0]]))
                ends.append(path[-2:])
                inside, last = path[:-2], path[-2]
                states[rows], guesses[rows] = inside[:, :, :count], inside[:, 0, count:]
                current, guess = last[:, :count].copy(), last[0, count:]
                if phase[1:, 1].any():  # a parameter moves the end of the phase
                    current[1:] += np.outer(phase[1:, 1], self._rates(phase, 1, last))
        jets, vectors = system.constant_times(times), initial_state.phases[phases]
        algebraics = system.algebraics_at(jets, states, vectors, self.widths, guesses).output
        return np.concatenate([jets, states, algebraics, vectors], axis=2), ends

    @property
    def _sundials(self) -> SundialsIntegrator:
        system = self.system
        return system.dynamics.cached(
            ("sundials", mask_key(system.mask)), lambda: SundialsIntegrator(system.dynamics, system.mask)
        )

    def _rates(self, phase: np.ndarray, side: int, variables: np.ndarray) -> np.ndarray:
        """The rates of the states at the beginning (`side` 0) or the end (1) of a phase."""
        time, clock = phase[:1, side], phase[:1, :2].mean(axis=1)
        jets, _ = self._sundials.rates(1, time, clock, variables, phase, self.widths)
        return jets[0, : self._states]

    def _consistent(self, phase: np.ndarray, states: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The jet of (states, algebraics) at the beginning of a phase."""
        return np.hstack([states, self.system.algebraics_at_begin(phase, states, self.widths, guess)])

    def _integrate_phase(
        self, phase: np.ndarray, states: np.ndarray, guess: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """Jets of (states, algebraics) at times within a phase."""
        first = self._consistent(phase, states, guess)
        if phase[1:, 0].any():  # a parameter moves the beginning of the phase
            states[1:] -= np.outer(phase[1:, 0], self._rates(phase, 0, first))
            first = self._consistent(phase, states, first[0, self._states :])
        begin, length = phase[0, 0], phase[0, 1] - phase[0, 0]
        if length <= self.system.layout.slack:
            return np.broadcast_to(first, (len(times), *first.shape))
        shares = _rounded(np.clip((times - begin) / length, 0, 1))
        shares, where = np.unique(np.append(0.0, shares), return_inverse=True)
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
        if first.size > _LARGE and 1 < len(shares) <= 4:
            # Setting up an integrator for these very times would cost a large system more than a few restarts.
            parts = [first]
            for begin, end in pairwise([0.0, *shares]):
                later, part = phase[0, 0] + begin * length, (end - begin) * length
                found = self._solve(phase, parts[-1], part, np.ones(1), tolerance, steps, later)
                if found is None:
                    return None
                parts.append(found[0])
            return np.array(parts[1:])
        sizes, response = self.sizes.variables, self.sizes.response
        scale = np.outer([1.0, *response], sizes)
        scaled, count = first / scale, self._states
        interval = [phase[0, 0] if start is None else start, length, phase[0, :2].mean()]
        known = np.concatenate([interval, self.widths, sizes, response, phase.ravel()])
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
        states, rates = last[0, : self._states], self._rates(reached, 0, last)
        speed = np.abs(rates) / (np.abs(states) + 1e-6 * self.sizes.variables[: self._states])
        worst = int(np.argmax(np.where(np.isnan(speed), np.inf, speed)))
        outside = []
        for name, profile in self.system.layout.experiment.inputs.items():
            lower, upper = self._dae.bounds_of(name)
            values = getattr(profile, "values", [profile])
            if any(isinstance(value, float) and not lower <= value <= upper for value in values):
                outside.append(name)
        advice = "Check the parameter values and the inputs."
        if outside:
            advice = f"The input {listing(outside)} is outside its bounds in the block."
        return SimulationError(
            f"The model cannot be integrated beyond t = {reached[0, 0]:.5g}, where {self._dae.states[worst]} is "
            f"{states[worst]:.4g} and changes by {rates[worst]:.4g} per unit of time. The solution blows up there, "
            f"or leaves the range in which the equations are defined. {advice}"
        )
