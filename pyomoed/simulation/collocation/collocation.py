"""Solving the collocation equations element by element on an adaptive mesh, and the adjoint sweep for the gradient.

The mesh is kept from one call to the next while its error estimates stay small, so that near an optimum the
result is a smooth function of the arguments. Where an estimate grows, or Newton's method fails, the phase gets a
new mesh. An optimiser therefore cannot gain by moving a sharp front into a coarse element.

A new mesh is made as an integrator chooses its steps (Hairer and Wanner, 1996). An element of length h with K
collocation points is accepted if its error e, as defined in `radau`, is at most 1. Either way the next length tried is

    h min(4, max(0.2, 0.8 e^(-1 / (K + 1)))).

The gradient is the discrete adjoint, so it is exact for the mesh at hand. Element k gives its coefficients
C_k = G(x_(k-1), q_k) from the incoming states and its phase vector, and hands on the states x_k = E C_k, where E picks
those at its end. All of these are jets. Let c_k be the adjoint of C_k that comes from the points read within element
k. One sweep from the last element N to the first gives the adjoints a_k of the states and b_k of the phase vector:

    a_N = 0,    a_(k-1) = G_x' (c_k + E' a_k),    b_k = G_q' (c_k + E' a_k).

A subscript of G is a partial derivative, and ' is the transpose. `System.pull_back` takes a_0, and the sum of the b_k
in each phase, on to the arguments. The cost of the sweep does not grow with the number of design variables.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.model.dae import Dae
from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.collocation.radau import Element
from pyomoed.simulation.dynamics import mask_key
from pyomoed.simulation.implicit_function import ForwardPass
from pyomoed.simulation.layout import Timeline
from pyomoed.simulation.system import InitialState, System
from pyomoed.simulation.typical_sizes import ROUNDING, TypicalSizes

_KEPT_UNTIL = 6.0  # a mesh is made with errors below 1, and kept until one is this large
_MOST_ELEMENTS = 20_000  # a solution that needs more is taken to blow up


@dataclass(frozen=True)
class Accuracy:
    """How finely to discretise.

    `tolerance` is the relative error allowed in one element, and `order` its number of collocation points. With
    `elements`, the first mesh has about that many, evenly spaced.
    """

    tolerance: float = 1e-3
    order: int = 3
    elements: int | None = None

    @staticmethod
    def for_model(
        dae: Dae, tolerance: float, order: int | None = None, elements: int | None = None
    ) -> Accuracy:
        """A fourth collocation point pays on small models. Its cost grows with the cube of the model's size."""
        is_small = len(dae.states) + len(dae.algebraics) <= 8
        return Accuracy(tolerance, order or (4 if is_small else 3), elements)

    @property
    def layer(self) -> float:
        """The width over which a condition is blended, as a share of its range."""
        return min(max(3 * self.tolerance, 1e-6), 0.02)


class Mesh:
    """The elements of all phases in a row. `edges` holds the elements' ends for each phase, as shares of it.

    Row k of `passive` holds the passive inputs of element k: its two ends, and the `widths` of the conditions.
    """

    def __init__(self, edges: list[np.ndarray], widths: np.ndarray) -> None:
        self.edges, self.widths = edges, widths
        counts = [len(own) - 1 for own in edges]
        self.first = [0, *accumulate(counts)]  # each phase's first element, then their number
        self.phase_of = np.arange(len(edges)).repeat(counts)
        self.passive = np.empty((self.first[-1], 2 + len(widths)))
        self.passive[:, 0] = np.concatenate([own[:-1] for own in edges])
        self.passive[:, 1] = np.concatenate([own[1:] for own in edges])
        self.passive[:, 2:] = widths
        self._places = 2 * self.phase_of + self.passive[:, 0]

    def elements_at(self, phases: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return self._places.searchsorted(2 * phases + shares, side="right") - 1


class Collocation:
    """Solves one experiment again and again at changing arguments, each time starting from the last solution.

    Without `check_tangents`, the errors of the sensitivities have no say in the mesh.
    """

    def __init__(self, system: System, accuracy: Accuracy, *, check_tangents: bool = True) -> None:
        self.system, self.accuracy, self._check_tangents = system, accuracy, check_tangents
        self.sizes: TypicalSizes | None = None
        self._mesh: Mesh | None = None
        self._initial_state: InitialState | None = None
        self.algebraics: np.ndarray | None = None  # the last solution of a static model
        self._changes: np.ndarray | None = None  # within each element in the last solution: Newton's guess
        self.widths = np.ones(len(system.sharp_widths))
        self.remeshings, self._element_limit = 0, _MOST_ELEMENTS

    @cached_property
    def element(self) -> Element:
        system, order = self.system, self.accuracy.order
        return system.dynamics.cached(
            ("element", mask_key(system.mask), order), lambda: Element(system.dynamics, system.mask, order)
        )

    def solve(self, arguments: np.ndarray, timeline: Timeline | None = None) -> Trajectory:
        """The trajectory at these arguments. It is solved again if the typical sizes prove wrong.

        With `timeline`, the events keep that order whatever their times.
        """
        initial_state = self.system.initial_state(arguments, timeline, near=self._initial_state)
        self._initial_state = initial_state
        fresh, before = self.sizes is None, self.remeshings
        sizes = self.sizes or TypicalSizes(self.system, initial_state, arguments)
        if fresh:
            self.widths = self.accuracy.layer * sizes.gaps
            self._mesh, self._changes = self._even_mesh(initial_state), None
        for attempt in range(4):
            try:
                trajectory = self._solve_elements(initial_state, sizes)
            except SimulationError:
                if not (attempt or fresh) or not sizes.enlarge_small():
                    raise
                trajectory = self._solve_elements(initial_state, sizes)
            if not fresh and self.remeshings == before:
                break  # the solution is much the same as the last
            gaps_known = not (fresh and len(self.widths))
            stale = sizes.update(trajectory.nodes(), None if gaps_known else trajectory.along_mesh().points)
            if not stale and gaps_known:
                break
            self.widths, fresh = self.accuracy.layer * sizes.gaps, False
        # A trial point that needs a mesh out of all proportion to the last one is running away.
        self.sizes, self._element_limit = sizes, min(_MOST_ELEMENTS, 500 + 10 * len(trajectory.coefficients))
        return trajectory

    def _even_mesh(self, initial_state: InitialState) -> Mesh | None:
        if self.accuracy.elements is None or not self.system.dae.states:
            return None
        lengths = initial_state.phases[:, 0, 1] - initial_state.phases[:, 0, 0]
        counts = np.maximum(np.round(self.accuracy.elements * lengths / max(lengths.sum(), 1e-300)), 1)
        return Mesh([np.linspace(0, 1, int(count) + 1) for count in counts], self.widths)

    def _solve_elements(self, initial_state: InitialState, sizes: TypicalSizes) -> Trajectory:
        """Solve all phases: on the last mesh where that is still accurate, and on a new one elsewhere."""
        if not self.system.dae.states:
            return Trajectory(self, initial_state, None, np.empty((0, 1 + self.system.directions, 0)))
        response = sizes.response if self._check_tangents else np.full_like(sizes.response, 1e100)
        settings = np.concatenate([sizes.variables, response, [self.accuracy.tolerance]])
        element, old, phases = self.element, self._mesh, initial_state.phases
        count = len(phases)
        if old is not None and old.widths is not self.widths:
            old = Mesh(old.edges, self.widths)
        edges: list = [None] * count if old is None else list(old.edges)
        parts: list[np.ndarray] = []
        carried, done, ahead, mesh = [initial_state.states, initial_state.algebraics], 0, count, old
        while done < count:
            if old is not None:
                last = min(done + ahead, count)
                done, found, carried = self._on_old_mesh(old, done, last, phases, carried, settings)
                parts.append(found)
                if done == last:
                    continue
                # What follows a phase that fails is computed in vain, so a large model goes on with more caution.
                self.remeshings, ahead = self.remeshings + 1, max(1, 100 // element.size)
            used = sum(map(len, parts))
            edges[done], found, carried = self._on_new_mesh(
                phases[done], edges[done], carried, settings, used
            )
            parts.append(found)
            done, mesh = done + 1, None
        self._mesh = mesh or Mesh(edges, self.widths)
        coefficients = np.concatenate(parts).reshape(-1, 1 + self.system.directions, element.size)
        values = coefficients[:, 0]
        stages = values[:, element.states :].reshape(len(values), element.order, element.variables)
        self._changes = stages[:, :, : element.states] - values[:, None, : element.states]
        return Trajectory(self, initial_state, self._mesh, coefficients)

    def _on_old_mesh(
        self, mesh: Mesh, first: int, last: int, phases: np.ndarray, carried: list, settings: np.ndarray
    ) -> tuple[int, np.ndarray, list]:
        """Solve from phase `first` up to `last`, or up to the first phase whose mesh is too coarse.

        Returns the phase that was reached, the coefficients before it, and the states and algebraics there.
        """
        element, begin, end = self.element, mesh.first[first], mesh.first[last]
        rows, changes = end - begin, self._changes
        changes = np.zeros((rows, element.states * element.order)) if changes is None else changes[begin:end]
        given = phases[mesh.phase_of[begin:end]], mesh.passive[begin:end], changes, repeated(settings, rows)
        *outgoing, coefficients, errors = element.forward(
            rows, *carried, *given, stop=lambda batch: not batch[3].max() <= _KEPT_UNTIL
        )
        if not errors.max() <= _KEPT_UNTIL:
            last = int(mesh.phase_of[begin + np.argmin(errors[:, 0] <= _KEPT_UNTIL)])
            rows = mesh.first[last] - begin
        return last, coefficients[:rows], [array[rows - 1] for array in outgoing] if rows else carried

    def _on_new_mesh(
        self, phase: np.ndarray, old: np.ndarray | None, carried: list, settings: np.ndarray, used: int
    ) -> tuple[np.ndarray, np.ndarray, list]:
        """Step through one phase, making each element as long as its error allows.

        `old` are its earlier edges, and `used` counts the elements before it. Returns the new edges, the coefficients, and
        the states and algebraics at its end.
        """
        element, system = self.element, self.system
        states, algebraics = (np.array(array, dtype=float).ravel() for array in carried)
        if len(algebraics):
            # They jump at an event, and a shorter element would not bring the guess any nearer.
            jumped = system.dynamics.jumped(states.reshape(len(phase), -1), phase)
            algebraics = system.algebraics_at_begin(phase, jumped, self.widths, algebraics)[0]
        passive, changes = np.concatenate([[0.0, 0.0], self.widths]), np.zeros(element.states * element.order)
        call = element.forward.call(1)
        call.load([states, algebraics, phase, passive, changes, settings])
        # These are views of the function's own buffers, so nothing is copied from one element to the next.
        (states, algebraics, _, passive, *_), results = call.arguments, call.results
        length, longest = abs(float(phase[0, 1] - phase[0, 0])), 1.0
        if length and not system.dynamics.is_autonomous:  # a long element could step over a short forcing
            longest = min(1.0, system.layout.longest / 40 / length)
        step = 0.25 if length else 1.0
        if old is not None:
            step = 2 * float(old[1])
        step, power = min(longest, step), -1 / (element.order + 1)
        edges, found = [0.0], []
        while edges[-1] < 1:
            left = 1 - edges[-1]
            passive[0] = edges[-1]
            passive[1] = upper = 1.0 if step >= left else edges[-1] + min(step, left / 2)
            call.run()
            error = float(results[3][0])
            step = upper - edges[-1]
            if error <= 1:
                edges.append(upper)
                found.append(results[2].copy())
                states[:], algebraics[:] = results[0], results[1]
            growth = min(4.0, max(0.2, 0.8 * (error + 1e-9) ** power)) if error < 1e300 else 0.25
            step = min(longest, step * growth)
            if step < ROUNDING or used + len(found) > self._element_limit:
                time = phase[0, 0] + edges[-1] * length
                raise SimulationError(f"The collocation equations cannot be solved beyond t = {time:.5g}.")
        return np.array(edges), np.array(found), [states.copy(), algebraics.copy()]


class Trajectory:
    """The solved elements of one experiment. A model without states has no mesh."""

    def __init__(
        self,
        collocation: Collocation,
        initial_state: InitialState,
        mesh: Mesh | None,
        coefficients: np.ndarray,
    ) -> None:
        self.system, self.initial_state, self.coefficients = collocation.system, initial_state, coefficients
        self.widths, self.collocation = collocation.widths, collocation
        self.meshes = [] if mesh is None else mesh.edges
        if mesh is not None:
            self.mesh, self.element = mesh, collocation.element

    def nodes(self) -> np.ndarray:
        """Jets of the states and algebraics at the elements' ends."""
        if not self.meshes:
            return np.pad(
                self.initial_state.algebraics[None, None], ((0, 0), (0, self.system.directions), (0, 0))
            )
        return self.coefficients[:, :, -self.element.variables :]

    def as_forward_pass(self) -> ForwardPass:
        """The elements as rows of their implicit function, each with the states that came into it."""
        count = self.element.states
        incoming = np.concatenate([self.initial_state.states[None], self.nodes()[:-1, :, :count]])
        jets = np.concatenate([incoming, self.initial_state.phases[self.mesh.phase_of]], axis=2)
        solution = self.coefficients[:, :, count:]
        return ForwardPass(
            self.element.function, jets, self.mesh.passive, solution, self.coefficients, np.zeros(len(jets))
        )

    def parameter_units(self) -> np.ndarray:
        """Each parameter's own size; for one of value 0, the change that moves the variables by their size."""
        largest = np.abs(self.along_mesh().points[:, :, self.system.dynamics.variables]).max(axis=0)
        sizes = np.maximum(largest[0], 1e-6 * largest[0].max(initial=0.0) + 1e-300)
        response = (largest[1:] / sizes).max(axis=1, initial=0.0)
        own = np.abs(self.system.seeds @ self.initial_state.slot_pass.jets[0, 0])
        return np.where(own > 0, own, 1 / np.where(response > 0, response, 1.0))

    def at(self, times: np.ndarray, phases: np.ndarray | None = None) -> Interpolation:
        """Read the solution at jets of times, shaped (rows, 1 + directions, 1)."""
        if phases is None:
            start = self.initial_state
            phases = self.system.layout.phases_of(start.timeline, start.numbers[0], times[:, 0, 0])
        return Interpolation(self, times, phases)

    def at_shares(self, phases: np.ndarray, shares: np.ndarray) -> Interpolation:
        """Read the solution at shares of phases, which move with the phases' ends."""
        ends = self.initial_state.phases[phases, :, :2]
        return self.at(ends @ np.stack([1 - shares, shares], axis=1)[:, :, None], phases)

    def along_mesh(self, each: int = 1) -> Interpolation:
        """`each` points in every element, and the ends of the phases."""
        points = 1 if self.system.dae.static else 101  # in a phase without elements
        meshes = self.meshes or [np.linspace(0, 1, points)] * len(self.initial_state.phases)
        shares = [np.interp(np.arange((len(m) - 1) * each + 1) / each, np.arange(len(m)), m) for m in meshes]
        return self.at_shares(
            np.repeat(np.arange(len(shares)), list(map(len, shares))), np.concatenate(shares)
        )


class Interpolation:
    """Jets of the `points` of a trajectory at given times, read from the polynomials of its elements."""

    def __init__(self, trajectory: Trajectory, times: np.ndarray, phases: np.ndarray) -> None:
        self.trajectory, self.phases = trajectory, phases
        system, vectors = trajectory.system, trajectory.initial_state.phases[phases]
        count = len(system.dae.states)
        begin = vectors[:, 0, 0]
        span = vectors[:, 0, 1] - begin
        self.shares = np.minimum(np.maximum((times[:, 0, 0] - begin) / (span + (span == 0)), 0), 1)
        known = trajectory.collocation.algebraics
        states, guess = times[:, :, :0], trajectory.initial_state.algebraics if known is None else known
        if count:
            elements = self.elements = trajectory.mesh.elements_at(phases, self.shares)
            inputs = np.concatenate([times, vectors[:, :, :2], trajectory.coefficients[elements]], axis=2)
            ends = trajectory.mesh.passive[elements, :2]
            self.interpolated = trajectory.element.interpolation.run(inputs, ends)
            states, guess = self.interpolated.output[:, :, :count], self.interpolated.output[:, 0, count:]
        algebraics = times[:, :, :0]
        if system.dae.algebraics:
            self.solved = system.algebraics_at(times, states, vectors, trajectory.widths, guess)
            algebraics = self.solved.output
            if system.dae.static:
                trajectory.collocation.algebraics = algebraics[0, 0]
        self.points = np.concatenate([times, states, algebraics, vectors], axis=2)

    def pull_back(self, seeds: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The gradient by the arguments, from the points' adjoint jets. `slots` hold the points' times."""
        trajectory = self.trajectory
        system, initial_state = trajectory.system, trajectory.initial_state
        count = len(system.dae.states)
        first, last = 1 + count, system.dynamics.variables.stop  # where the algebraics stand in a point
        times, states, vectors = seeds[:, :, :1], seeds[:, :, 1:first], seeds[:, :, last:]
        if system.dae.algebraics:
            through = self.solved.pull_back(seeds[:, :, first:last])
            times = times + through[:, :, :1]
            states, vectors = states + through[:, :, 1:first], vectors + through[:, :, first:]
        phases, incoming = np.zeros(initial_state.phases.shape), np.zeros(initial_state.states.shape)
        np.add.at(phases, self.phases, vectors)
        if count:
            padded = np.zeros(self.interpolated.output.shape)
            padded[:, :, :count] = states
            through = self.interpolated.pull_back(padded)
            times = times + through[:, :, :1]
            np.add.at(phases[:, :, :2], self.phases, through[:, :, 1:3])
            coefficients = np.zeros(trajectory.coefficients.shape)
            np.add.at(coefficients, self.elements, through[:, :, 3:])
            incoming = self._adjoint_sweep(coefficients, phases)
        numbers = np.zeros(initial_state.numbers.shape)
        np.add.at(numbers.T, slots, times[:, :, 0])
        return system.pull_back(initial_state, numbers, phases, incoming)

    def _adjoint_sweep(self, seeds: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The adjoint of the initial states, from that of the coefficients. Adds to the adjoint `phases`."""
        trajectory = self.trajectory
        shape, solved = trajectory.initial_state.states.shape, trajectory.as_forward_pass()
        given = [array[::-1] for array in (solved.jets, solved.passive, solved.solution, seeds)]
        states, vectors = trajectory.element.reverse(len(seeds), np.zeros(shape), *given)
        phases += np.add.reduceat(vectors[::-1], trajectory.mesh.first[:-1]).reshape(phases.shape)
        return states[-1].reshape(shape)
