"""One experiment with its sensitivities: the initial state and the outputs, which all solution methods share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError, listing
from pyomoed.model.initial import InitialSystem, initial_system, steady_system
from pyomoed.model.symbols import column
from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.dynamics import OutputFunction, mask_key
from pyomoed.simulation.implicit_function import ForwardPass, ImplicitFunction
from pyomoed.simulation.layout import ExperimentLayout, Timeline
from pyomoed.simulation.root_finding import RootFinder
from pyomoed.simulation.steady_state import SteadyStateFinder


@dataclass(frozen=True, eq=False)
class InitialState:
    """An experiment at given arguments, solved up to its start. The two passes are kept for the gradient."""

    slot_pass: ForwardPass
    initial: ForwardPass
    numbers: np.ndarray  # jet of the slots, followed by the model's constants
    timeline: Timeline
    phases: np.ndarray  # jets of the phases' vectors
    states: np.ndarray  # jet
    algebraics: np.ndarray  # values


class System:
    """A layout whose quantities carry tangents along the arguments in the slice `directions`.

    With `moving_times`, the times at which outputs are read can have tangents too. `sharp` holds the widths at which no
    condition is blended.
    """

    def __init__(self, layout: ExperimentLayout, directions: slice, *, moving_times: bool = False) -> None:
        self.layout, self.dae, self.dynamics = layout, layout.dae, layout.dynamics
        self.slot_function = layout.slot_function(directions)
        self._seeds = self.slot_function.mask.T.astype(float)
        self.directions = len(self._seeds)
        self.mask = layout.phase_mask(directions)
        self.time_mask = np.full((1, self.directions), moving_times)
        self.point_mask = self.dynamics.point_mask(self.mask, self.time_mask)
        self._given_slots = np.array(layout.given_slots, dtype=int)
        given_mask = layout.depends[layout.given_slots][:, directions]
        self._slot_count = self.mask.shape[0] - len(self.dae.constants)
        self._output_functions: dict[tuple[str, ...], OutputFunction] = {}
        self.sharp = np.full(self.dae.symbols.widths.numel(), 1e-300)
        key = ("initial", tuple(layout.given), str(layout.steady), mask_key(self.mask), mask_key(given_mask))
        self._initial = self.dynamics.cached(key, lambda: self._initial_roots(given_mask))

    def initial_equations(self, guard: float = 1.0) -> InitialSystem:
        """The equations of the initial state. Their symbols `given` stand for the numbers in `initial_slots`."""
        dae, layout, dynamics, symbols = self.dae, self.layout, self.dynamics, self.dae.symbols
        own = dynamics.phase[: dynamics.phase.numel() - len(dae.constants)]
        if dae.static:
            return InitialSystem(
                own, [], column([]), column([]), column(dae.guess(name) for name in dae.algebraics)
            )
        if layout.steady is None:
            conditions = dynamics.cached(
                ("system", tuple(layout.given)), lambda: initial_system(dae, layout.given)
            )
        else:
            conditions = steady_system(dae, layout.given, layout.steady)
        old, new = ca.vertcat(symbols.time, symbols.widths), column([dynamics.begin, *self.sharp])
        residuals, solution = (
            ca.substitute(dynamics.at_point(e, guard), old, new)
            for e in (conditions.residuals, conditions.solution)
        )
        return conditions._replace(
            given=ca.vertcat(own, conditions.given), residuals=residuals, solution=solution
        )

    def _initial_roots(self, given_mask: np.ndarray) -> RootFinder:
        inputs, names, unknowns, residuals, solution, resting = self.initial_equations()
        mask = np.vstack([self.mask[: self._slot_count], given_mask])
        if resting is not None:
            return SteadyStateFinder(self.dae, inputs, mask, names, unknowns, residuals, resting)
        function = ImplicitFunction(inputs, mask, column([solution]), unknown=unknowns, residual=residuals)
        return RootFinder(function, self.dae, names, "The initial conditions")

    def initial_state(
        self, arguments: np.ndarray, timeline: Timeline | None = None, near: InitialState | None = None
    ) -> InitialState:
        """Evaluate the slots and solve for the initial state.

        With `timeline`, the events keep that order. Equations are solved starting from the solution `near`.
        """
        layout, dae = self.layout, self.dae
        slot_pass = self.slot_function.run(np.concatenate([arguments[None], self._seeds])[None])
        numbers = np.zeros((1 + self.directions, layout.count + len(dae.constants)))
        numbers[0, : layout.count] = layout.fixed
        numbers[:, layout.varying] = slot_pass.output[0]
        if not np.isfinite(numbers).all():
            raise SimulationError(
                "A formula in the experiment, or a switching time in the model, is not finite."
            )
        timeline = timeline or (
            near.timeline if near and layout.has_one_order else layout.timeline(numbers[0])
        )
        guess = None if near is None else near.initial.solution[0, 0]
        initial = self._initial.solve(numbers[None, :, self.initial_slots(timeline)], guess=guess)
        solution = initial.output[0]
        if not np.isfinite(solution).all():
            names = np.array([*dae.states, *dae.constants, *dae.algebraics])[
                ~np.isfinite(solution).all(axis=0)
            ]
            raise SimulationError(f"The initial conditions give no finite value for {listing(names)}.")
        first, second = len(dae.states), len(dae.states) + len(dae.constants)
        states, constants, algebraics = solution[:, :first], solution[:, first:second], solution[:, second:]
        numbers[:, layout.count :] = constants
        phases = np.ascontiguousarray(numbers[:, timeline.table].transpose(1, 0, 2))
        return InitialState(slot_pass, initial, numbers, timeline, phases, states, algebraics[0])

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
        layout = self.layout
        np.add.at(numbers.T, initial_state.timeline.table, phases.transpose(0, 2, 1))
        seeds = np.concatenate(
            [states, numbers[:, layout.count :], np.zeros((len(states), len(initial_state.algebraics)))],
            axis=1,
        )
        np.add.at(
            numbers.T,
            self.initial_slots(initial_state.timeline),
            initial_state.initial.pull_back(seeds[None])[0].T,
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
        clock: np.ndarray | None = None,
    ) -> ForwardPass:
        """Solve the algebraic equations at rows of jets of times, states and phases."""
        passive = np.column_stack(
            [times[:, 0, 0] if clock is None else clock, np.tile(widths, (len(times), 1))]
        )
        roots = self.dynamics.algebraic_solver(self.mask, self.time_mask)
        return roots.solve(np.concatenate([times, states, phases], axis=2), passive, guess)

    def output_function(self, names: Sequence[str]) -> OutputFunction:
        key = tuple(names)
        if key not in self._output_functions:
            self._output_functions[key] = self.dynamics.output_function(key, self.point_mask)
        return self._output_functions[key]

    def observe(
        self, names: Sequence[str], points: np.ndarray, widths: np.ndarray | None = None
    ) -> ForwardPass:
        """The jets of outputs at rows of points."""
        output_function = self.output_function(names)
        passive = repeated(self.sharp if widths is None else widths, len(points))
        return output_function.function.run(points[:, :, output_function.needs], passive)

    def first_point(self, initial_state: InitialState) -> np.ndarray:
        """The point at the start, before any event there, with tangents of zero."""
        point = np.concatenate(
            [
                initial_state.phases[0, 0, :1],
                initial_state.states[0],
                initial_state.algebraics,
                initial_state.phases[0, 0],
            ]
        )
        return np.pad(point[None, None], ((0, 0), (0, self.directions), (0, 0)))

    def constant_times(self, times: np.ndarray) -> np.ndarray:
        """Jets of times that do not move in any direction."""
        jets = np.zeros((len(times), 1 + self.directions, 1))
        jets[:, 0, 0] = times
        return jets


def _is_real(sizes: np.ndarray) -> np.ndarray:
    """Which sizes are more than what rounding leaves of a zero, such as a biomass absent from a steady state."""
    return sizes > 1e-20 * sizes.max(initial=0.0)


class TypicalSizes:
    """Typical magnitudes, first guessed from the initial state and then learnt from the trajectory.

    `variables[i]` is the size of state or algebraic variable i, about its largest absolute value. `response[j]` is about
    the largest |dx_i/dp_j| / variables[i] among the states, so that a sensitivity has the size variables[i] response[j].
    `gaps[k]` is the range of the quantity whose sign decides condition k.
    """

    def __init__(self, system: System, initial_state: InitialState, arguments: np.ndarray) -> None:
        dae = system.dae
        self._system = system
        first = np.abs(np.concatenate([initial_state.states[0], initial_state.algebraics]))
        hints = [
            dae.scales.get(name) or abs(dae.guess(name)) or 1.0 for name in [*dae.states, *dae.algebraics]
        ]
        self.variables = np.where(_is_real(first), first, hints)
        along = np.abs(system._seeds @ arguments)
        # How much the states change, relative to their size, per unit of each direction.
        self.response = 1 / np.where(along > 0, along, 1.0)
        # A trace of something can change by any multiple of itself. That says nothing of the other states.
        self._most_response = 1e4 * self.response
        self.gaps = np.ones(len(system.sharp))
        if len(self.gaps):
            self._learn_gaps(system.first_point(initial_state))
        self._least, self.measured_response = np.zeros(len(first)), np.zeros(len(along))

    def _learn_gaps(self, points: np.ndarray) -> None:
        gaps = np.abs(np.nan_to_num(self._system.observe([" gaps"], points).output[:, 0], posinf=0, neginf=0))
        self.gaps = np.where(gaps.max(axis=0) > 0, gaps.max(axis=0), self.gaps)

    def enlarge_small(self) -> bool:
        """Raise the smallest sizes after a failure, since a variable far below the others may be rounding noise.

        Returns whether any size has changed.
        """
        self._least = np.maximum(self._least, 1e-5 * self.variables.max(initial=0.0))
        before, self.variables = self.variables, np.maximum(self.variables, self._least)
        return bool((self.variables > before).any())

    def update(self, variables: np.ndarray, points: np.ndarray | None = None) -> bool:
        """Learn from jets of (states, algebraics). True if the old sizes were too large to be trusted."""
        states = len(self._system.dae.states)
        largest = np.abs(variables).max(axis=0)
        before = np.concatenate([self.variables, self.response, self.gaps])
        # A variable that stays at rounding level, such as a rate at steady state, keeps a floor.
        self.variables = np.where(
            _is_real(largest[0]),
            np.maximum(largest[0], np.maximum(1e-6 * self.variables, self._least)),
            self.variables,
        )
        self.variables[states:] = np.maximum(
            self.variables[states:], before[states : len(self.variables)] * 1e-1
        )
        sizes = np.maximum(self.variables[:states], 1e-9 * self.variables[:states].max(initial=0.0))
        response = np.minimum((largest[1:, :states] / sizes).max(axis=1, initial=0.0), self._most_response)
        self.measured_response = response
        self.response = np.where(response > 0, np.maximum(response, 1e-3 * self.response), self.response)
        if points is not None and len(self.gaps):
            self._learn_gaps(points)
        after = np.concatenate([self.variables, self.response, self.gaps])
        return bool(
            (after < 0.03 * before).any() or (self.gaps > 30 * before[len(before) - len(self.gaps) :]).any()
        )
