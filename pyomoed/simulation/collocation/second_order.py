"""Second-order sensitivities: the derivatives of every sample's jet by every argument.

A reverse pass for each entry would sweep the whole mesh each time. Here the small Jacobian of each step in the
computation is found by reverse passes over all its rows at once, and the chain rule is then applied forwards. For an
element C_k = G(x_(k-1), q_k), in the symbols of `collocation`, and the arguments u,

    dC_k/du = G_x dx_(k-1)/du + G_q dq_k/du.

The interpolation, the algebraic equations and the outputs follow in the same way. Where crossings end the phases, the
chain has loops, and each entry does get its own reverse pass.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.collocation.sampled_outputs import SampledOutputs
from pyomoed.simulation.collocation.trajectory import Trajectory
from pyomoed.simulation.implicit_function import ForwardPass
from pyomoed.simulation.system import InitialState, System


def _jacobians(stage: ForwardPass) -> np.ndarray:
    """The Jacobian of each row, shaped (rows, *output jet, *input jet)."""
    rows, *shape = stage.output.shape
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    found = np.stack([stage.pull_back(repeated(unit, rows)) for unit in units], axis=1)
    return found.reshape(*stage.output.shape, *stage.jets.shape[1:])


def _through(stage: ForwardPass, slopes: np.ndarray) -> np.ndarray:
    """From the slopes of a stage's inputs to those of its outputs."""
    return np.einsum("rabcd,rcdp->rabp", _jacobians(stage), slopes, optimize=True)


def _initial_slopes(system: System, start: InitialState) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of the numbers and of the initial states, by one reverse pass for each entry that can vary."""
    layout = system.layout

    def gradient(field: str, place: tuple[int, ...]) -> np.ndarray:
        seeds = {name: np.zeros(getattr(start, name).shape) for name in ("numbers", "phases", "states")}
        seeds[field][place] = 1
        return system.pull_back(start, **seeds)

    numbers = np.zeros((*start.numbers.shape, layout.arguments.numel()))
    varying = [*layout.varying, *range(layout.count, numbers.shape[1])]
    for place in product(range(len(numbers)), varying):
        numbers[place] = gradient("numbers", place)
    states = np.zeros((*start.states.shape, layout.arguments.numel()))
    for entry in np.ndindex(start.states.shape):
        states[entry] = gradient("states", entry)
    return numbers, states


def _coefficient_slopes(trajectory: Trajectory, states: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """The slopes of each element's coefficients, from those of the initial states and of the phase vectors."""
    element = trajectory.element
    found = np.empty((*trajectory.coefficients.shape, states.shape[-1]))
    first = element.size - element.variables
    jacobians = _jacobians(trajectory.as_forward_pass())
    for k, phase in enumerate(trajectory.mesh.phase_of):
        found[k] = np.tensordot(jacobians[k], np.concatenate([states, phases[phase]], axis=1))
        states = found[k, :, first : first + element.states]
    return found


class SecondOrderSensitivities:
    """Call it with the index of a measurement. Its *slopes* are jets with one more axis, for the arguments."""

    def __init__(self, sampled: SampledOutputs) -> None:
        self._sampled, trajectory, interpolation = sampled, sampled.trajectory, sampled.interpolation
        system, dae = trajectory.system, trajectory.system.dae
        if system.dynamics.conditions:
            return
        numbers, initial = _initial_slopes(system, trajectory.initial_state)
        phases = numbers[:, trajectory.initial_state.timeline.table].transpose(1, 0, 2, 3)
        times = numbers[:, system.layout.sample_slots].transpose(1, 0, 2)[:, :, None]
        vectors = phases[interpolation.phases]
        states = algebraics = times[:, :, :0]
        if dae.states:
            coefficients = _coefficient_slopes(trajectory, initial, phases)[interpolation.elements]
            inputs = np.concatenate([times, vectors[:, :, :2], coefficients], axis=2)
            states = _through(interpolation.interpolated, inputs)[:, :, : len(dae.states)]
        if dae.algebraics:
            algebraics = _through(interpolation.solved, np.concatenate([times, states, vectors], axis=2))
        self._points = np.concatenate([times, states, algebraics, vectors], axis=2)

    def __call__(self, measurement: int) -> np.ndarray:
        """The slopes of its outputs, shaped (samples, 1 + directions, outputs, arguments)."""
        sampled, system = self._sampled, self._sampled.trajectory.system
        if system.dynamics.conditions:
            return self._entry_by_entry(measurement)
        points = self._points[system.layout.sample_rows[measurement]]
        needs = system.output_function(sampled.names[measurement]).needs
        return _through(sampled.passes[measurement], points[:, :, needs])

    def _entry_by_entry(self, measurement: int) -> np.ndarray:
        sampled, found = self._sampled, []
        shape = sampled.jets[measurement].shape
        for entry in np.ndindex(shape):
            seeds = [np.zeros_like(jets) for jets in sampled.jets]
            seeds[measurement][entry] = 1
            found.append(sampled.pull_back(seeds))
        return np.reshape(found, (*shape, -1))
