"""Second-order sensitivities: the derivatives of every sample's jet by every argument.

A reverse pass for each entry would sweep the whole mesh each time. Here the small Jacobian of each step in the
computation is found by reverse passes over all its rows at once, and the chain rule is then applied forwards. For an
element C_k = G(x_(k-1), q_k), in the symbols of `collocation`, and the arguments u,

    dC_k/du = G_x dx_(k-1)/du + G_q dq_k/du.

The interpolation, the algebraic equations and the outputs follow in the same way.
"""

from __future__ import annotations

import numpy as np

from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.collocation.sampled_outputs import SampledOutputs
from pyomoed.simulation.implicit_function import ForwardPass


def _jacobians(stage: ForwardPass) -> np.ndarray:
    """The Jacobian of each row, shaped (rows, *output jet, *input jet)."""
    rows, *shape = stage.output.shape
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    found = np.stack([stage.pull_back(repeated(unit, rows)) for unit in units], axis=1)
    return found.reshape(*stage.output.shape, *stage.jets.shape[1:])


def _through(stage: ForwardPass, slopes: np.ndarray) -> np.ndarray:
    """From the slopes of a stage's inputs to those of its outputs."""
    return np.einsum("rabcd,rcdp->rabp", _jacobians(stage), slopes, optimize=True)


class SecondOrderSensitivities:
    """Call it with the index of a measurement. Its arrays are jets, with one more axis for the arguments."""

    def __init__(self, sampled: SampledOutputs) -> None:
        self._sampled, trajectory = sampled, sampled.trajectory
        system, initial_state, count = (
            trajectory.system,
            trajectory.initial_state,
            trajectory.system.layout.arguments.numel(),
        )

        def gradient(numbers: np.ndarray, states: np.ndarray) -> np.ndarray:
            return system.pull_back(initial_state, numbers, np.zeros(initial_state.phases.shape), states)

        numbers, states = (
            np.zeros((*initial_state.numbers.shape, count)),
            np.zeros((*initial_state.states.shape, count)),
        )
        for row in range(len(numbers)):
            for slot in [*system.layout.varying, *range(system.layout.count, numbers.shape[1])]:
                seed = np.zeros(initial_state.numbers.shape)
                seed[row, slot] = 1
                numbers[row, slot] = gradient(seed, np.zeros(initial_state.states.shape))
        for place in np.ndindex(initial_state.states.shape):
            seed = np.zeros(initial_state.states.shape)
            seed[place] = 1
            states[place] = gradient(np.zeros(initial_state.numbers.shape), seed)
        phases = numbers[:, initial_state.timeline.table].transpose(1, 0, 2, 3)
        times = numbers[:, system.layout.sample_slots].transpose(1, 0, 2)[:, :, None]
        self._points = self._point_slopes(
            times, phases, self._coefficients(states, phases) if trajectory.meshes else None
        )

    def _coefficients(self, states: np.ndarray, phases: np.ndarray) -> np.ndarray:
        trajectory = self._sampled.trajectory
        element = trajectory.element
        found = np.empty((*trajectory.coefficients.shape, states.shape[-1]))
        first = element.size - element.variables
        jacobians = _jacobians(trajectory.as_forward_pass())
        for k, phase in enumerate(trajectory.mesh.phase_of):
            found[k] = np.tensordot(jacobians[k], np.concatenate([states, phases[phase]], axis=1))
            states = found[k, :, first : first + element.states]
        return found

    def _point_slopes(
        self, times: np.ndarray, phases: np.ndarray, coefficients: np.ndarray | None
    ) -> np.ndarray:
        interpolation, dae = self._sampled.interpolation, self._sampled.trajectory.system.dae
        vectors, states, algebraics = phases[interpolation.phases], times[:, :, :0], times[:, :, :0]
        if coefficients is not None:
            inputs = np.concatenate([times, vectors[:, :, :2], coefficients[interpolation.elements]], axis=2)
            states = _through(interpolation.interpolated, inputs)[:, :, : len(dae.states)]
        if dae.algebraics:
            algebraics = _through(interpolation.solved, np.concatenate([times, states, vectors], axis=2))
        return np.concatenate([times, states, algebraics, vectors], axis=2)

    def __call__(self, measurement: int) -> np.ndarray:
        """Shaped (samples, 1 + directions, outputs, arguments)."""
        sampled = self._sampled
        system = sampled.trajectory.system
        points = self._points[system.layout.sample_rows[measurement]]
        return _through(
            sampled.passes[measurement],
            points[:, :, system.output_function(sampled.names[measurement]).needs],
        )
