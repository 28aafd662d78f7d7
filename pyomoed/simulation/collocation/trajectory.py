"""A solution by collocation: reading it at any time, and the adjoint sweep for the gradient.

The gradient is the discrete adjoint, so it is exact for the mesh at hand. Element k gives its coefficients
C_k = G(x_(k-1), q_k) from the incoming states and its phase vector, and hands on the states x_k = E C_k, where E picks
those at its end. All of these are jets. Let c_k be the adjoint of C_k that comes from the points read within element
k. One sweep from the last element N to the first gives the adjoints a_k of the states and b_k of the phase vector:

    a_N = 0,    a_(k-1) = G_x' (c_k + E' a_k),    b_k = G_q' (c_k + E' a_k).

A subscript of G is a partial derivative, and ' is the transpose. `System.pull_back` takes a_0, and the sum of the b_k
in each phase, on to the arguments. The cost of the sweep does not grow with the number of design variables.
"""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pyomoed.simulation.collocation.radau import Element
from pyomoed.simulation.implicit_function import ForwardPass
from pyomoed.simulation.system import InitialState, System
from pyomoed.simulation.typical_sizes import ROUNDING

_SHORT = 4 * ROUNDING  # of the time: such an element may belong to a phase that has shrunk to nothing


class Places(NamedTuple):
    """The element of each of some times, and the weights that read it there. An element of no length has none."""

    elements: np.ndarray
    weights: list[np.ndarray] | None


def shares_between(ends: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Where each time lies between the two `ends` in its row, from 0 to 1."""
    span = ends[:, 1] - ends[:, 0]
    return np.minimum(np.maximum((times - ends[:, 0]) / (span + (span == 0)), 0), 1)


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
        joined, lower = np.concatenate(edges), np.arange(self.first[-1]) + self.phase_of
        self.passive[:, 0], self.passive[:, 1], self.passive[:, 2:] = joined[lower], joined[1:][lower], widths
        self._places = 2 * self.phase_of + self.passive[:, 0]
        self._sketches: dict[int, tuple] = {}
        self._located: dict[tuple, Places] = {}

    def grid(self, each: int) -> tuple[np.ndarray, np.ndarray]:
        """The phases and shares of `each` even points in every element, and of the phases' ends."""
        lower, upper = self.passive[:, :1], self.passive[:, 1:2]
        shares, ends = (
            (lower + (upper - lower) * (np.arange(each) / each)).ravel(),
            np.array(self.first[1:]) * each,
        )
        return np.insert(self.phase_of.repeat(each), ends, np.arange(len(ends))), np.insert(shares, ends, 1.0)

    def sketch(
        self, element: Element, each: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
        """The `grid`, with the element of each point and the weights that read it there."""
        if each not in self._sketches:
            phases, shares = self.grid(each)
            self._sketches[each] = phases, shares, *self.at_shares(element, phases, shares)
        return self._sketches[each]

    def at_shares(
        self, element: Element, phases: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The element of each share of a phase, and the weights that read it there."""
        elements = self._places[1:].searchsorted(2 * phases + shares, side="right")
        lower, upper = self.passive[elements, :2].T
        return elements, element.weights((shares - lower) / (upper - lower))

    def locate(self, element: Element, phases: np.ndarray, ends: np.ndarray, times: np.ndarray) -> Places:
        """Where times lie, given their phases and those phases' `ends`. A search asks for the same again and again."""
        key = element.order, phases.tobytes(), ends.tobytes(), times.tobytes()
        if key not in self._located:
            if len(self._located) > 2:
                self._located.clear()
            shares, begin, span = shares_between(ends, times), ends[:, 0], ends[:, 1] - ends[:, 0]
            elements = self._places.searchsorted(2 * phases + shares, side="right") - 1
            lower, upper = self.passive[elements, :2].T
            lengths, weights = (upper - lower) * span, None
            if (lengths > _SHORT * np.abs(begin)).all():
                weights = element.weights((times - begin - lower * span) / lengths)
            self._located[key] = Places(elements, weights)
        return self._located[key]


class Trajectory:
    """The solved elements of one experiment. A model without states has no element and no mesh.

    `phases` holds the jets of the phases' vectors.
    """

    def __init__(
        self,
        system: System,
        initial_state: InitialState,
        widths: np.ndarray,
        element: Element | None = None,
        mesh: Mesh | None = None,
        coefficients: np.ndarray | None = None,
    ) -> None:
        self.system, self.initial_state, self.widths = system, initial_state, widths
        self.timeline, self.phases = initial_state.timeline, initial_state.phases
        self.coefficients = np.empty((0, 1 + system.directions, 0)) if coefficients is None else coefficients
        self.meshes = [] if mesh is None else mesh.edges
        self.algebraics = initial_state.algebraics  # where the next solve for those of a static model starts
        if mesh is not None and element is not None:
            self.mesh, self.element = mesh, element

    @cached_property
    def delicate(self) -> np.ndarray:
        """Which states were solved to a relative error. A collocation sets this, and the `sizes`."""
        return np.zeros(len(self.system.dae.states), dtype=bool)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The typical ones of the states and algebraics."""
        return np.ones(len(self.initial_state.variables))

    def phases_of(self, times: np.ndarray) -> np.ndarray:
        return self.system.layout.phases_of(self.timeline, self.phases[:, 0, 0], times)

    def nodes(self) -> np.ndarray:
        """Jets of the states and algebraics at the elements' ends."""
        if not self.meshes:
            return np.pad(
                self.initial_state.algebraics[None, None], ((0, 0), (0, self.system.directions), (0, 0))
            )
        return self.coefficients[:, :, -self.element.variables :]

    def node_points(self) -> np.ndarray:
        """The values of the points at the elements' ends."""
        vectors = self.phases[self.mesh.phase_of, 0]
        times = vectors[:, 0] + self.mesh.passive[:, 1] * (vectors[:, 1] - vectors[:, 0])
        return np.column_stack([times, self.nodes()[:, 0], vectors])

    def as_forward_pass(self) -> ForwardPass:
        """The elements as rows of their implicit function, each with the states that came into it."""
        count = self.element.states
        incoming = np.concatenate([self.initial_state.states[None], self.nodes()[:-1, :, :count]])
        jets = np.concatenate([incoming, self.phases[self.mesh.phase_of]], axis=2)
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
            phases = self.phases_of(times[:, 0, 0])
        return Interpolation(self, times, phases)

    def at_shares(self, phases: np.ndarray, shares: np.ndarray) -> Interpolation:
        """Read the solution at shares of phases, which move with the phases' ends."""
        ends = self.phases[phases, :, :2]
        return self.at(ends @ np.stack([1 - shares, shares], axis=1)[:, :, None], phases)

    def along_mesh(self, each: int = 1) -> Interpolation:
        """`each` points in every element, and the ends of the phases."""
        if self.meshes:
            return self.at_shares(*self.mesh.grid(each))
        shares = np.linspace(0, 1, 1 if self.system.dae.static else 101)  # in a phase without elements
        return self.at_shares(
            np.arange(len(self.phases)).repeat(len(shares)), np.tile(shares, len(self.phases))
        )

    def sketch(self, each: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values of the points of `along_mesh`, with their phases and shares.

        This is much quicker, since it leaves out the tangents and takes the algebraics from their polynomials.
        """
        if not self.meshes:
            path = self.along_mesh()
            return path.points[:, 0], path.phases, path.shares
        phases, shares, elements, weights = self.mesh.sketch(self.element, each)
        states, algebraics = self.element.read(self.coefficients[elements, :1], weights)
        vectors = self.phases[phases, 0]
        times = vectors[:, :1] + shares[:, None] * (vectors[:, 1:2] - vectors[:, :1])
        return np.concatenate([times, states[:, 0], algebraics, vectors], axis=1), phases, shares

    def pull_back(self, seeds: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The adjoints of the initial states and the planned phases, from those of the coefficients and the phases."""
        incoming, vectors = self.sweep(
            self.as_forward_pass(), slice(None), np.zeros(self.initial_state.states.shape), seeds
        )
        return incoming, phases + np.add.reduceat(vectors, self.mesh.first[:-1])

    def sweep(
        self, solved: ForwardPass, rows: slice, outgoing: np.ndarray, seeds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Back through some elements: the adjoints of the states that came into them, and of each one's phase vector."""
        given = [
            array[::-1] for array in (solved.jets[rows], solved.passive[rows], solved.solution[rows], seeds)
        ]
        states, vectors = self.element.reverse(len(seeds), outgoing, *given)
        return states[-1].reshape(outgoing.shape), vectors[::-1].reshape(-1, *self.phases.shape[1:])


class Interpolation:
    """Jets of the `points` of a trajectory at given times, read from the polynomials of its elements."""

    def __init__(self, trajectory: Trajectory, times: np.ndarray, phases: np.ndarray) -> None:
        self.trajectory, self.phases = trajectory, phases
        system, vectors = trajectory.system, trajectory.phases[phases]
        count = len(system.dae.states)
        self._times, self._ends = times, vectors[:, :, :2]
        states, guess = times[:, :, :0], trajectory.algebraics
        if count:
            element = trajectory.element
            self.elements, weights = trajectory.mesh.locate(element, phases, self._ends[:, 0], times[:, 0, 0])
            self._weights = weights
            if weights is None or np.count_nonzero(times[:, 1:]) or np.count_nonzero(self._ends[:, 1:]):
                states, guess = self.interpolated.output[:, :, :count], self.interpolated.output[:, 0, count:]
            else:
                states, guess = element.read(trajectory.coefficients[self.elements], weights)
        algebraics = times[:, :, :0]
        if system.dae.algebraics:
            self.solved = system.algebraics_at(
                times, states, vectors, trajectory.widths, guess, is_rough=bool(count)
            )
            algebraics = self.solved.output
            if system.dae.static:
                trajectory.algebraics = algebraics[0, 0]
        self.points = np.concatenate([times, states, algebraics, vectors], axis=2)

    @cached_property
    def interpolated(self) -> ForwardPass:
        """The polynomials as a function of the times too, which gradients and moving times need."""
        trajectory = self.trajectory
        inputs = np.concatenate([self._times, self._ends, trajectory.coefficients[self.elements]], axis=2)
        return trajectory.element.interpolation.run(inputs, trajectory.mesh.passive[self.elements, :2])

    @property
    def shares(self) -> np.ndarray:
        """Where each time lies in its phase."""
        return shares_between(self._ends[:, 0], self._times[:, 0, 0])

    def local_adjoints(self, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From each point's adjoint jet to those of its time, its phase vector and its element's coefficients.

        Where no time can move, the adjoints of the times and of the phases' ends are left incomplete.
        """
        system = self.trajectory.system
        count = len(system.dae.states)
        first, last = 1 + count, system.dynamics.variables.stop  # where the algebraics stand in a point
        times, states, vectors = seeds[:, :, :1], seeds[:, :, 1:first], seeds[:, :, last:]
        if system.dae.algebraics:
            through = self.solved.pull_back(seeds[:, :, first:last])
            times = times + through[:, :, :1]
            states, vectors = states + through[:, :, 1:first], vectors + through[:, :, first:]
        if not count:
            return times, vectors, states
        if system.layout.has_fixed_times and self._weights is not None:
            return times, vectors, self.trajectory.element.read_back(states, self._weights)
        padded, vectors = np.zeros(self.interpolated.output.shape), vectors.copy()
        padded[:, :, :count] = states
        through = self.interpolated.pull_back(padded)
        vectors[:, :, :2] += through[:, :, 1:3]
        return times + through[:, :, :1], vectors, through[:, :, 3:]

    def pull_back(self, seeds: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The gradient by the arguments, from the points' adjoint jets. `slots` hold the points' times."""
        trajectory, (times, vectors, own) = self.trajectory, self.local_adjoints(seeds)
        initial_state = trajectory.initial_state
        phases, incoming = np.zeros(trajectory.phases.shape), np.zeros(initial_state.states.shape)
        np.add.at(phases, self.phases, vectors)
        if trajectory.meshes:
            coefficients = np.zeros(trajectory.coefficients.shape)
            np.add.at(coefficients, self.elements, own)
            incoming, phases = trajectory.pull_back(coefficients, phases)
        numbers = np.zeros(initial_state.numbers.shape)
        np.add.at(numbers.T, slots, times[:, :, 0])
        return trajectory.system.pull_back(initial_state, numbers, phases, incoming)
