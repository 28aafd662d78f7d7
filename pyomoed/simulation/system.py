"""One experiment with its sensitivities: the initial state and the outputs, which all solution methods share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError, listing
from pyomoed.experiment.binding import per_output
from pyomoed.model.initial import InitialSystem, initial_system, steady_system
from pyomoed.model.symbols import column
from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.dynamics import OutputFunction, mask_key
from pyomoed.simulation.events.features import Features
from pyomoed.simulation.implicit_function import ForwardPass, dependence, with_full_rows
from pyomoed.simulation.layout import ExperimentLayout, Timeline
from pyomoed.simulation.start_finder import Start, StartFinder
from pyomoed.simulation.steady_state import SteadyStateFinder
from pyomoed.simulation.typical_sizes import TypicalSizes

# A system is large with more than so many states and sensitivities, in at least so many directions.
_LARGE, _MANY_DIRECTIONS = 500, 4


@dataclass(frozen=True, eq=False)
class InitialState:
    """An experiment at given arguments, solved up to its start. The two passes are kept for the gradient."""

    slot_pass: ForwardPass
    start: Start
    numbers: np.ndarray  # jet of the slots, followed by the model's constants
    timeline: Timeline
    phases: np.ndarray  # jets of the phases' vectors
    states: np.ndarray  # jet
    algebraics: np.ndarray  # values

    def equations(self, guard: int) -> InitialSystem:
        """The equations that gave the initial state. Their symbols `given` stand for the numbers in `initial_slots`."""
        found, function = self.start.found, self.start.found.function
        parts = function.inputs, self.start.roots.names, function.unknown, function.residual, function.output
        return InitialSystem(*parts, {}).substituted(function.passive, ca.SX([guard, *found.passive[0, 1:]]))

    @property
    def variables(self) -> np.ndarray:
        """The values of the states and the algebraics."""
        return np.append(self.states[0], self.algebraics)


class System:
    """A layout whose quantities carry tangents along the arguments at the positions `directions`.

    With `moving_times`, the times at which outputs are read can have tangents too. `sharp_widths` holds widths of 0,
    for where no solver has made an error.

    The solvers carry tangents only in the `acting` directions, which can move a state or an algebraic variable. The
    others, such as the gain of a sensor or the size of a noise, change outputs alone.
    """

    def __init__(
        self, layout: ExperimentLayout, directions: slice | np.ndarray, *, moving_times: bool = False
    ) -> None:
        self.layout, self.dae, self.dynamics = layout, layout.dae, layout.dynamics
        self.slot_function = layout.slot_function(directions)
        self.seeds = self.slot_function.mask.T.astype(float)  # the tangents of the arguments
        self.directions = len(self.seeds)
        self._argument_jets = np.concatenate([np.zeros((1, self.seeds.shape[1])), self.seeds])[None]
        self._fixed_numbers = np.zeros((1 + self.directions, layout.count + len(self.dae.constants)))
        self._fixed_numbers[0, : layout.count] = layout.fixed
        self.mask = layout.phase_mask(directions)
        self._given_slots = np.array(layout.given_slots, dtype=int)
        given_mask = layout.depends[layout.given_slots][:, directions]
        self._slot_count = len(self.mask) - len(self.dae.constants)  # of a phase vector, before the constants
        self._output_functions: dict[tuple[str, ...], OutputFunction] = {}
        self.sharp_widths = np.zeros(self.dae.symbols.widths.numel())
        initial_mask = np.vstack([self.mask[: self._slot_count], given_mask])
        key = "initial", tuple(layout.given), str(layout.steady), mask_key(initial_mask)
        self._initial = self.dynamics.cached(key, lambda: self._start_finder(initial_mask))
        states, solved = len(self.dae.states), self._initial.solution_mask
        self.start_moves = bool(solved[: states + len(self.dae.constants)].any())
        self.mask[self._slot_count :] = solved[states : states + len(self.dae.constants)]
        self.acting = self.mask[self.dynamics.acting].any(axis=0) | solved[:states].any(axis=0)
        if self.dynamics.conditions:  # a crossing moves with all that the states move with
            self.mask[: self.dynamics.jumps.stop] = moving_times = True
        self.time_mask = np.full((1, self.directions), moving_times)
        variables = states + len(self.dae.algebraics)
        self.point_mask = np.vstack([self.time_mask, with_full_rows(variables, self.mask)])

    def _start_finder(self, mask: np.ndarray) -> StartFinder:
        """Its given values are the numbers in `initial_slots`, and `mask` is theirs."""
        dae, layout, dynamics, symbols = self.dae, self.layout, self.dynamics, self.dae.symbols

        def at_start(equations: InitialSystem) -> InitialSystem:
            inputs = ca.substitute(dynamics.inputs, symbols.time, dynamics.begin)
            old, new = [symbols.inputs, symbols.time, symbols.clock], [inputs, dynamics.begin, dynamics.begin]
            given = ca.vertcat(dynamics.phase[: self._slot_count], equations.given)
            return equations.substituted(column(old), column(new))._replace(given=given)

        if dae.static:
            nothing, guesses = column([]), column(map(dae.guess, dae.algebraics))
            return StartFinder(dae, at_start(InitialSystem(nothing, [], nothing, nothing, guesses, {})), mask)
        if layout.steady is not None:
            steady, origin = map(at_start, steady_system(dae, layout.given, layout.steady))
            return SteadyStateFinder(dae, steady, origin, mask)
        equations = at_start(
            dynamics.cached(("system", *layout.given), lambda: initial_system(dae, layout.given))
        )
        return (
            StartFinder(dae, equations, mask)
            if equations.resting is None
            else SteadyStateFinder(dae, equations, None, mask)
        )

    def initial_state(
        self, arguments: np.ndarray, timeline: Timeline | None = None, near: InitialState | None = None
    ) -> InitialState:
        """Evaluate the slots and solve for the initial state.

        With `timeline`, the events keep that order. Equations are solved starting from the solution `near`.
        """
        layout, dae = self.layout, self.dae
        jets, numbers = self._argument_jets.copy(), self._fixed_numbers.copy()
        jets[0, 0] = arguments
        slot_pass = self.slot_function.run(jets)
        numbers[:, layout.varying] = slot_pass.output[0]
        if not np.isfinite(numbers).all():
            raise SimulationError(
                "A formula in the experiment, or a switching time in the model, is not finite."
            )
        if timeline is None:
            timeline = near.timeline if near and layout.has_one_order else layout.timeline(numbers[0])
        start = self._initial.solve(
            numbers.take(self.initial_slots(timeline), axis=1)[None], near.start if near else None
        )
        solution = start.found.output[0]
        if not np.isfinite(solution).all():
            names = np.array([*dae.states, *dae.constants, *dae.algebraics])
            names = names[~np.isfinite(solution).all(axis=0)]
            raise SimulationError(f"The initial conditions give no finite value for {listing(names)}.")
        first, second = len(dae.states), len(dae.states) + len(dae.constants)
        states, constants, algebraics = solution[:, :first], solution[:, first:second], solution[:, second:]
        numbers[:, layout.count :] = constants
        phases = numbers.take(timeline.table, axis=1).swapaxes(0, 1).copy()
        return InitialState(slot_pass, start, numbers, timeline, phases, states, algebraics[0])

    def typical_sizes(self, start: InitialState, *, lenient: bool = False) -> TypicalSizes:
        along = self.seeds @ start.slot_pass.jets[0, 0]
        return TypicalSizes(self.dynamics, start.phases, start.variables, along, lenient=lenient)

    @cached_property
    def without_tangents(self) -> System:
        return System(self.layout, slice(0, 0))

    @property
    def is_large(self) -> bool:
        """Whether the sensitivities cost so much that a run without them should first find the variables' sizes."""
        acting = int(self.acting.sum())
        return acting >= _MANY_DIRECTIONS and len(self.dae.states) * (1 + acting) > _LARGE

    def moving(self, names: Sequence[str]) -> np.ndarray:
        """The directions in which any of these outputs can move."""
        dynamics, outputs = self.dynamics, [self.dae.measurable[name] for name in names]
        read = dynamics.cached(
            ("read", *names),
            lambda: dependence(dynamics.in_phase(column(outputs), as_written=1), dynamics.phase).any(axis=0),
        )
        return np.asarray(self.acting | self.mask[read].any(axis=0))

    @property
    def needs_scouting(self) -> bool:
        """Whether the model has anything that a solver could step over."""
        dynamics = self.dynamics
        return bool(self.dae.states and (dynamics.conditions or Features.of(dynamics).function is not None))

    @cached_property
    def relative_outputs(self) -> list[str]:
        """The outputs that are measured with a purely relative error, down to any value."""
        return [
            name
            for measurement in self.layout.experiment.measurements
            for name, noise, limit in per_output(measurement)
            if not noise.absolute and limit is None
        ]

    def moved_gaps(self, start: InitialState) -> np.ndarray:
        """Which conditions have a gap at the start that moves in some direction."""
        vector, states = start.phases[0], start.states
        for vector in start.phases[: 1 + start.timeline.opening]:
            states = self.dynamics.jumped(states, vector)
        point = self.point_in_phase(vector[:, 0], states, vector, self.sharp_widths, start.algebraics)
        return np.asarray(self.observe([" gaps"], point).output[0, 1:].any(axis=0))

    def slots(self, values: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The values of the layout's slots for each row of design variables."""
        jets = np.zeros((len(values), 1 + self.directions, self.layout.arguments.numel()))
        jets[:, 0] = np.hstack([values, np.tile(parameters, (len(values), 1))])
        numbers = np.tile(self.layout.fixed, (len(values), 1))
        numbers[:, self.layout.varying] = self.slot_function.run(jets).output[:, 0]
        return numbers

    def initial_slots(self, timeline: Timeline) -> np.ndarray:
        """The slots that the initial state depends on: those of the first phase, then the given values."""
        return np.concatenate([timeline.table[0, : self._slot_count], self._given_slots])

    def pull_back(
        self, initial_state: InitialState, numbers: np.ndarray, phases: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """The gradient by the arguments, from the adjoints of three fields of an `InitialState`. Changes `numbers`."""
        layout, timeline = self.layout, initial_state.timeline
        np.add.at(numbers.T, timeline.table, phases.transpose(0, 2, 1))
        algebraics = np.zeros((len(states), len(initial_state.algebraics)))
        seeds = np.concatenate([states, numbers[:, layout.count :], algebraics], axis=1)
        np.add.at(
            numbers.T, self.initial_slots(timeline), initial_state.start.found.pull_back(seeds[None])[0].T
        )
        if not len(layout.varying):
            return np.zeros(layout.arguments.numel())
        return initial_state.slot_pass.pull_back(numbers[None, :, layout.varying])[0, 0]

    def algebraics_at(
        self,
        times: np.ndarray,
        states: np.ndarray,
        phases: np.ndarray,
        widths: np.ndarray,
        guess: np.ndarray,
        as_written: bool = True,
        *,
        is_rough: bool = False,
    ) -> ForwardPass:
        """Solve the algebraic equations at rows of jets of times, states and phases.

        See `Dynamics.in_phase` for `as_written`, and `RootFinder.solve` for `is_rough`.
        """
        passive = repeated(np.append(float(as_written), widths), len(times))
        roots = self.dynamics.algebraic_solver(self.mask, self.time_mask)
        return roots.solve(np.concatenate([times, states, phases], axis=2), passive, guess, is_rough=is_rough)

    def algebraics_at_begin(
        self,
        phase: np.ndarray,
        states: np.ndarray,
        widths: np.ndarray,
        guess: np.ndarray,
        *,
        is_rough: bool = False,
    ) -> np.ndarray:
        """The jet of the algebraics at the beginning of a phase, where they can jump."""
        time = self.constant_times(phase[:1, 0])
        return self.algebraics_at(
            time, states[None], phase[None], widths, guess, False, is_rough=is_rough
        ).output[0]

    def point_in_phase(
        self, time: np.ndarray, states: np.ndarray, phase: np.ndarray, widths: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        """One row with the jet of a point, from those of its time, its states and its phase vector."""
        parts = [time[None, :, None], states[None], phase[None]]
        if len(guess):
            parts.insert(2, self.algebraics_at(parts[0], parts[1], parts[2], widths, guess, False).output)
        return np.concatenate(parts, axis=2)

    def output_function(self, names: Sequence[str]) -> OutputFunction:
        key = tuple(names)
        if key not in self._output_functions:
            self._output_functions[key] = self.dynamics.cached(
                ("outputs", key, mask_key(self.point_mask)),
                lambda: OutputFunction(self.dynamics, key, self.point_mask),
            )
        return self._output_functions[key]

    def observe(
        self, names: Sequence[str], points: np.ndarray, widths: np.ndarray | None = None
    ) -> ForwardPass:
        """The jets of outputs at rows of points."""
        output_function = self.output_function(names)
        widths = self.sharp_widths if widths is None else widths
        return output_function.run(points[:, :, output_function.needs], widths)

    def first_point(self, initial_state: InitialState) -> np.ndarray:
        """The point at the start, before any event there, with tangents of zero."""
        phase = initial_state.phases[0, 0]
        point = np.concatenate([phase[:1], initial_state.states[0], initial_state.algebraics, phase])
        return np.pad(point[None, None], ((0, 0), (0, self.directions), (0, 0)))

    def constant_times(self, times: np.ndarray) -> np.ndarray:
        """Jets of times that do not move in any direction."""
        jets = np.zeros((len(times), 1 + self.directions, 1))
        jets[:, 0, 0] = times
        return jets
