"""Adaptive integration of an experiment with its sensitivities, phase by phase.

This is the reference against which collocation results are checked. So it takes nothing from them: it finds the
crossings on its own solution, and keeps small states accurate by its own means.

If the model has conditions or narrow features, a `Scout` runs first and says where to restart. It also finds the
variables' sizes for a large system. Within a phase, a
`Stepper` integrates the states x and their sensitivities S = dx/dp. At an event, the states jump to R(x). If the
event's time t depends on the parameters p, the rates f make the sensitivities jump as well (Galan, Feehery and Barton,
1999). For the crossing of a gap c, the implicit function theorem gives that dependence:

    S_after = R_x (S_before + f_before dt/dp) + R_p - f_after dt/dp,    dt/dp = -(c_x S_before + c_p) / (dc/dt).

The algebraic variables and their sensitivities are solved for anew after each event, and at each time that is asked for.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomoed.errors import ExperimentError, SimulationError, finite, listing
from pyomoed.model.dae import SLIDING
from pyomoed.simulation.batch_function import union
from pyomoed.simulation.events.conditions import Conditions
from pyomoed.simulation.events.passages import Passage, passage_vector
from pyomoed.simulation.layout import Timeline
from pyomoed.simulation.small_states import growing, singular, with_sources
from pyomoed.simulation.stepping.recovery import Stalled
from pyomoed.simulation.stepping.scout import Leg, Scout
from pyomoed.simulation.stepping.stepper import SMALL, Stepper
from pyomoed.simulation.system import InitialState, System
from pyomoed.simulation.typical_sizes import ROUNDING, TypicalSizes

TOLERANCE = 1e-10  # relative, and well below the errors of the collocation that it checks
_MANY_STATES = 50  # above this, or in a large system, the default tolerance is a hundred times wider
_AMPLE = 1e-8  # a tolerance that leaves enough digits even where the sensitivities' sizes are far too large
_LAYER = 1e-7  # of its range: the width in which a gap slides, and how far a base may be below 0
_CANCELLED = 100  # times the tolerance: a sum this small against its terms is 0
_LARGE = 500  # variables with their sensitivities, above which an integrator is costly to set up
# The factors by which the size of a delicate variable is lowered, each time and in all.
_DEEPER, _DEEPEST = (1e-12, 1e-40)
_SHORTEST = 1e-14  # of the time: an interval that only rounding has made
_PASSES = 8  # of the integrator, while the sizes prove wrong


def _rounded(shares: np.ndarray) -> np.ndarray:
    """To 14 significant digits, so that equal schedules share an integrator and early times stay apart."""
    fractions, exponents = np.frexp(shares.round(20))
    return np.ldexp(np.round(fractions * 2.0**46) / 2.0**46, exponents)


class Integration:
    """The solution of one experiment at given arguments. It is computed when `points` asks for it."""

    def __init__(
        self,
        system: System,
        arguments: np.ndarray,
        tolerance: float | None = None,
        *,
        start: InitialState | None = None,
    ) -> None:
        """With a `start`, only its phases are integrated, from its states."""
        if tolerance is not None and not 1e-13 <= finite(tolerance, "tolerance") <= 1e-3:
            raise ExperimentError(f"tolerance must lie between 1e-13 and 1e-3, not {tolerance}.")
        self.system, self._dynamics, self._states = system, system.dynamics, len(system.dae.states)
        self.initial_state = start or system.initial_state(arguments)
        self._tolerance = tolerance or TOLERANCE * (
            100 if self._states > _MANY_STATES or system.is_large else 1
        )
        self.sizes = system.typical_sizes(self.initial_state, lenient=self._tolerance <= _AMPLE)
        self._layer = max(_LAYER, 10 * self._tolerance)
        self.widths = self.sizes.widths(self._layer, self._layer)
        self._depth = np.ones(len(self.sizes.variables))
        self._sizes_known = False
        # Most runs meet none of the features that their equations could have, so the first goes without the scout.
        self._is_hopeful = (
            system.needs_scouting
            and self._dynamics.is_autonomous
            and not (self._dynamics.conditions or system.is_large)
        )
        self._kept = np.zeros(0, dtype=complex), np.zeros(0)

    def _new_stepper(self, directions: slice) -> Stepper:
        mask, acting = self.system.mask[:, directions], self.system.acting[directions]
        return Stepper(self._dynamics, mask, acting, self.sizes, self.widths, self._depth, self._tolerance)

    @cached_property
    def _stepper(self) -> Stepper:
        return self._new_stepper(slice(None))

    @cached_property
    def _course(self) -> tuple[Timeline, list[Leg] | None]:
        """The timeline with its passages, and the scout's findings if the model needs them."""
        system, start = self.system, self.initial_state
        if self._is_hopeful or not (system.needs_scouting or system.is_large):
            return start.timeline, None
        stepper = self._new_stepper(slice(0))
        for _ in range(_PASSES):
            stepper.forget()
            self.widths[:] = self.sizes.widths(self._layer, self._layer)
            try:
                passages = (scout := Scout(stepper)).run(
                    start.phases[:, 0],
                    start.variables,
                    self._layer,
                    system.layout.trigger_labels,
                    lambda: system.moved_gaps(start),
                )
            except Stalled as error:
                deepened = self._depth < 1
                raise self._too_small(deepened) if deepened.any() else self._explained(error) from None
            if not (self.sizes.update(scout.largest) or self._deepen(stepper, outputs=False)):
                break
        return replace(start.timeline, passages=passages if self._dynamics.conditions else None), scout.legs

    def scouted_sizes(self) -> TypicalSizes:
        """The sizes, with what a run without sensitivities says of them if the model needs one."""
        _ = self._course
        return self.sizes

    @property
    def passages(self) -> tuple[Passage, ...]:
        """All phases in order, also where no condition cuts the planned ones."""
        planned = range(len(self.initial_state.phases))
        return self._course[0].passages or tuple(Passage(k, (), True) for k in planned)

    @cached_property
    def edges(self) -> np.ndarray:
        """The times at which each phase begins and ends."""
        planned, legs = self.initial_state.phases[:, 0, :2], self._course[1]
        if legs is None:
            return planned
        ends = [leg.stops[-1] for leg in legs]
        return np.column_stack([[planned[0, 0], *ends[:-1]], ends])

    @property
    def restarts(self) -> list[list[float]]:
        """For each phase, the times within it at which the integrator starts anew."""
        self._call_scout()
        legs = self._course[1]
        return [[] for _ in self.edges] if legs is None else [leg.stops[:-1] for leg in legs]

    def _call_scout(self) -> None:
        if self._is_hopeful:
            self._is_hopeful, self.sizes.variables = (
                False,
                self.system.typical_sizes(self.initial_state).variables,
            )
            self.__dict__.pop("_course", None)

    def survey_times(self, count: int) -> np.ndarray:
        """About `count` times, with some in every phase."""
        edges = self.edges
        return union(np.linspace(edges[0, 0], edges[-1, 1], count), edges[:, 0])

    def pulse_times(self) -> list[float]:
        """When pulses act. A Gaussian one is represented by its centre."""
        planned = self.initial_state.numbers[0, self.system.layout.pulse_times]
        fired = [begin for passage, begin in zip(self.passages, self.edges[:, 0]) if passage.fired]
        return sorted(time for time in [*planned.tolist(), *fired] if time <= self.edges[-1, 1])

    def samples_at_moving_events(self, reach: float) -> np.ndarray:
        """The sample times that are within the share `reach` of the duration of an event which the parameters move."""
        layout, phases, edges = self.system.layout, self.initial_state.phases, self.edges
        crossings = [end for passage, end in zip(self.passages, edges[:, 1]) if passage.has_unknown_end]
        events = np.sort([*crossings, *phases[phases[:, 1:, 0].any(axis=1), 0, 0]])
        times, reach = (
            self.initial_state.numbers[0, layout.sample_slots],
            reach * (edges[-1, 1] - edges[0, 0]),
        )
        return times[
            (events.searchsorted(times - reach) < events.searchsorted(times + reach)) & (times > edges[0, 0])
        ]

    def phases_of(self, times: np.ndarray) -> np.ndarray:
        return self.system.layout.phases_of(self._course[0], self.edges[:, 0], times)

    def points(
        self, times: np.ndarray, before: np.ndarray | None = None, *, keep: bool = False
    ) -> np.ndarray:
        """Jets of the points at these times. Those marked `before` precede an event at their time.

        With `keep`, later calls for some of these times need no new integration.
        """
        phases = self.phases_of(times if before is None else times - 3 * self.system.layout.slack * before)
        places = phases + 1j * times  # complex numbers sort by phase, and then by time
        known, points = self._kept
        if (
            len(known)
            and (known[rows := known.searchsorted(places).clip(max=len(known) - 1)] == places).all()
        ):
            return points[rows]
        points = self._points_with_scaling(times, phases)
        if keep:
            order = np.argsort(places)
            self._kept = places[order], points[order]
        return points

    def outputs(self, names: Sequence[str], points: np.ndarray) -> np.ndarray:
        """The jets of named outputs at these points.

        A sensitivity that is only a numerical error is set to 0, or it would pass for information. That is rounding
        error, or what the tolerance leaves of terms that cancel, as those of a conserved total do.
        """
        jets = self.system.observe(names, points, self.widths).output
        largest = np.abs(jets).max(axis=0)
        typical, share = np.outer(self.sizes.measured_response, largest[0]), _CANCELLED * self._tolerance
        if (rounding := largest[1:] <= ROUNDING * typical).any():
            # Beside an output that has decayed, a tiny sensitivity is real.
            sizes, least = np.abs(jets), SMALL * self.sizes.measured_response[:, None]
            rounding &= ~((sizes[:, 1:] > least * sizes[:, :1]) & (sizes[:, :1] > 0)).any(axis=0)
        if (~rounding & (largest[1:] <= share * typical)).any():
            unbalanced = points.copy()
            unbalanced[:, 1:, 1 : 1 + self._states] *= np.random.default_rng(0).uniform(0, 2, self._states)
            terms = np.abs(self.system.observe(names, unbalanced, self.widths).output).max(axis=0)
            rounding |= largest[1:] <= share * terms[1:]
        jets[:, 1:] *= ~(rounding & np.isfinite(largest[0]))
        return jets

    def _points_with_scaling(self, times: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The absolute tolerance is relative to the variables' sizes. If those prove too large, integrate again."""
        if not self._states:
            return self._completed(
                times,
                np.empty((len(times), 1 + self.system.directions, 0)),
                self.initial_state.phases[phases],
                self.initial_state.algebraics,
            )
        stepper, points = self._stepper, None
        for attempt in range(_PASSES):
            stepper.forget()
            try:
                points = self._checked_points(times, phases)
            except Stalled as error:
                if points is None and attempt + 1 < _PASSES and self.sizes.outgrown(stepper.largest[0]):
                    continue
                if points is None or (self._depth == 1).all():
                    raise self._explained(error) from None
                raise self._too_small(self._depth < 1) from None
            is_stale = not self._sizes_known and self.sizes.update(stepper.largest)
            if is_stale and self._course[1] is None:
                self.widths[:] = self.sizes.widths(self._layer, self._layer)
            if not (is_stale or self._deepen(stepper, outputs=True)):
                break
        self._sizes_known = True
        assert points is not None
        return points

    def _deepen(self, stepper: Stepper, outputs: bool) -> bool:
        """Lower the sizes of the delicate variables that the stepper has left unresolved. Returns whether there are any."""
        if not stepper.small_values:
            return False
        system, start = self.system, self.initial_state.phases[0, 0, 0]
        points, small, asked = map(np.concatenate, zip(*stepper.small_values))
        delicate = grows = growing(self._dynamics, points, small, self.widths, start)
        if outputs:
            names, relative = list(system.dae.outputs), system.relative_outputs
            delicate = grows | singular(
                self._dynamics, points[asked], small[asked], self.widths, stepper.scales, names, relative
            )
        if not delicate.any():
            return False
        if (self._depth[delicate] < _DEEPEST).any():
            raise self._too_small(delicate)
        self._depth[with_sources(self._dynamics, points, small, self.widths, delicate)] *= _DEEPER
        return True

    def _too_small(self, variables: np.ndarray) -> SimulationError:
        names = np.array([*self.system.dae.states, *self.system.dae.algebraics])[variables]
        return SimulationError(
            f"{listing(names)} falls below {SMALL:g} of its size, and cannot be resolved there. Yet its value matters: it "
            "grows again, or an output takes its logarithm or divides by it. Write the model in its logarithm, or add a "
            "small constant to it in that output."
        )

    def _explained(self, error: Stalled) -> SimulationError:
        outside = []
        for name, profile in self.system.layout.experiment.inputs.items():
            lower, upper = self.system.dae.bounds_of(name)
            values = getattr(profile, "values", [profile])
            if any(isinstance(value, float) and not lower <= value <= upper for value in values):
                outside.append(name)
        if outside:
            return SimulationError(
                f"{error} The input {listing(outside)} is outside its bounds in the block."
            )
        return SimulationError(f"{error} Check the parameter values and the inputs.")

    def _completed(
        self, times: np.ndarray, states: np.ndarray, vectors: np.ndarray, guesses: np.ndarray
    ) -> np.ndarray:
        """The jets of points, from those of their states and phase vectors."""
        jets = self.system.constant_times(times)
        parts = [jets, states, vectors]
        if self.system.dae.algebraics:
            parts.insert(2, self.system.algebraics_at(jets, states, vectors, self.widths, guesses).output)
        return np.concatenate(parts, axis=2)

    def _checked_points(self, times: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Integrate once, and again behind the scout if a run without it may have missed something."""
        if self._is_hopeful:
            with contextlib.suppress(Stalled):
                points = self._points(times, phases)
                if not self._stepper.met_features:
                    return points
            self._call_scout()
            self._stepper.forget()
        return self._points(times, phases)

    def _points(self, times: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Integrate once, up to the last phase that is asked for."""
        system, dynamics, start, count = self.system, self._dynamics, self.initial_state, self._states
        found = np.empty((len(times), 1 + system.directions, len(self._depth)))
        order, counts = np.argsort(phases, kind="stable"), np.bincount(phases)
        states, guess, legs = start.states, start.algebraics, self._course[1]
        vectors: list[np.ndarray] = []
        amounts = None
        passages = self.passages
        for k, (passage, edges, last) in enumerate(zip(passages, self.edges, counts.cumsum())):
            vector = start.phases[passage.planned]
            if dynamics.conditions:
                vector = passage_vector(
                    dynamics, vector, passage, vectors[-1][:, 1] if vectors else vector[:, 0], amounts
                )
                vector[0, 1] = edges[1]
            vectors.append(vector)
            rows = order[last - counts[k] : last]
            first = self._entered(vector, dynamics.jumped(states, vector), guess)
            stops, paced = ([edges[1]], False) if legs is None else (legs[k].stops, legs[k].is_paced)
            found[rows], variables = self._through(vector, first, stops, paced, times[rows])
            # A model that only its switching keeps stable would otherwise drift from the scout's run.
            if legs is not None:
                variables[0] = legs[k].variables
            if passage.has_unknown_end:
                vector[1:, 1] = self._crossing_tangents(passage, vector, variables)
            states, guess = variables[:, :count].copy(), variables[0, count:]
            if vector[1:, 1].any():  # a parameter moves the end of the phase
                states[1:] += np.outer(vector[1:, 1], self._stepper.rates(edges[1], variables, vector))
            if k + 1 < len(passages) and passages[k + 1].fired:
                point = system.point_in_phase(vector[:, 1], states, vector, self.widths, guess)
                amounts = system.observe([" amounts"], point, self.widths).output[0]
        return self._completed(times, found[:, :, :count], np.array(vectors)[phases], found[:, 0, count:])

    def _crossing_tangents(self, passage: Passage, vector: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """How the parameters move the crossing at the end of a passage."""
        assert passage.crossing is not None
        system, condition, time = self.system, passage.crossing.condition, vector[:1, 1]
        # The rates do not jump where sliding ends.
        if not system.directions or passage.sides[condition] == SLIDING:
            return np.zeros(system.directions)
        states, guess = variables[:, : self._states], variables[0, self._states :]
        point = system.point_in_phase(
            system.constant_times(time)[0, :, 0], states, vector, self.widths, guess
        )
        moved = system.observe([" gaps"], point, self.widths).output[0, 1:, condition]
        values = point[:, 0, self._dynamics.variables]
        slope = (
            Conditions.of(self._dynamics)
            .read(time, values, vector[0], self.widths, 0 * self._depth)
            .slopes[0, condition]
        )
        return -moved / slope if slope else 0 * moved

    def _entered(self, vector: np.ndarray, states: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The jet of the variables at the beginning of a phase, at a fixed time, from the states that move with it."""

        def consistent(guess: np.ndarray) -> np.ndarray:
            if not len(guess):
                return states
            return np.hstack([states, self.system.algebraics_at_begin(vector, states, self.widths, guess)])

        first = consistent(guess)
        if vector[1:, 0].any():  # a parameter moves the beginning of the phase
            states[1:] -= np.outer(vector[1:, 0], self._stepper.rates(vector[0, 0], first, vector))
            first = consistent(first[0, self._states :])
        return first

    def _through(
        self, vector: np.ndarray, first: np.ndarray, stops: list[float], paced: bool, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Jets of the variables at times within a phase, and at its end, which is the last of the `stops`."""
        begin, found = vector[0, 0], np.empty((len(times), *first.shape))
        if first.size > _LARGE and len(times) <= 3:
            # Setting up an integrator for these very times would cost a large system more than a few restarts.
            stops = sorted({*stops, *times.clip(begin, stops[-1]).tolist()})
        parts = np.searchsorted(stops[:-1], times)
        for part, end in enumerate(stops):
            rows, length = parts == part, end - begin
            if length <= _SHORTEST * abs(end):
                found[rows] = first
                continue
            shares = _rounded(np.minimum(np.maximum((times[rows] - begin) / length, 0), 1))
            own = union(shares, [0.0, 1.0])
            path = np.concatenate(
                [first[None], self._stepper.run(vector, first, begin, length, own[1:], paced=paced)[0]]
            )
            found[rows], first, begin = path[own.searchsorted(shares)], path[-1], end
        return found, first.copy()
