"""The derivatives of every sample's jet by every argument, which hold the second-order sensitivities.

A reverse pass for each would sweep the whole mesh each time. Here each stage's small Jacobian is found by reverse
passes over all its rows at once, and the chain rule is then applied forwards.
"""

from __future__ import annotations

import numpy as np

from pyomoed.simulation.collocation.sampling import Sampled
from pyomoed.simulation.kernel import Pass
from pyomoed.simulation.runner import repeated


def _jacobians(stage: Pass) -> np.ndarray:
    """One for each row, shaped (rows, *output jet, *input jet)."""
    rows, *shape = stage.output.shape
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    found = np.stack([stage.pull_back(repeated(unit, rows)) for unit in units], axis=1)
    return found.reshape(*stage.output.shape, *stage.jets.shape[1:])


def _through(stage: Pass, slopes: np.ndarray) -> np.ndarray:
    """From the slopes of a stage's inputs to those of its outputs."""
    return np.einsum("rabcd,rcdp->rabp", _jacobians(stage), slopes, optimize=True)


class JetSlopes:
    """All arrays are jets, with one more axis for the arguments."""

    def __init__(self, sampled: Sampled) -> None:
        self._sampled, march = sampled, sampled.march
        course, outset, count = march.course, march.outset, march.course.plan.arguments.numel()

        def gradient(numbers: np.ndarray, states: np.ndarray) -> np.ndarray:
            return course.pull_back(outset, numbers, np.zeros(outset.phases.shape), states)

        numbers, states = np.zeros((*outset.numbers.shape, count)), np.zeros((*outset.states.shape, count))
        for row in range(len(numbers)):
            for slot in [*course.plan.varying, *range(course.plan.count, numbers.shape[1])]:
                seed = np.zeros(outset.numbers.shape)
                seed[row, slot] = 1
                numbers[row, slot] = gradient(seed, np.zeros(outset.states.shape))
        for place in np.ndindex(outset.states.shape):
            seed = np.zeros(outset.states.shape)
            seed[place] = 1
            states[place] = gradient(np.zeros(outset.numbers.shape), seed)
        phases = numbers[:, outset.timeline.table].transpose(1, 0, 2, 3)
        times = numbers[:, course.plan.sample_slots].transpose(1, 0, 2)[:, :, None]
        self._points = self._read(times, phases, self._coefficients(states, phases) if march.meshes else None)

    def _coefficients(self, states: np.ndarray, phases: np.ndarray) -> np.ndarray:
        march = self._sampled.march
        element = march.element
        found = np.empty((*march.coefficients.shape, states.shape[-1]))
        first = element.size - element.variables
        jacobians = _jacobians(march.as_pass())
        for k, phase in enumerate(march.mesh.phase_of):
            found[k] = np.tensordot(jacobians[k], np.concatenate([states, phases[phase]], axis=1))
            states = found[k, :, first : first + element.states]
        return found

    def _read(self, times: np.ndarray, phases: np.ndarray, coefficients: np.ndarray | None) -> np.ndarray:
        reading, dae = self._sampled.reading, self._sampled.march.course.dae
        vectors, states, algebraics = phases[reading.phases], times[:, :, :0], times[:, :, :0]
        if coefficients is not None:
            inputs = np.concatenate([times, vectors[:, :, :2], coefficients[reading.elements]], axis=2)
            states = _through(reading.interpolated, inputs)[:, :, : len(dae.states)]
        if dae.algebraics:
            algebraics = _through(reading.solved, np.concatenate([times, states, vectors], axis=2))
        return np.concatenate([times, states, algebraics, vectors], axis=2)

    def __call__(self, measurement: int) -> np.ndarray:
        """Shaped (samples, 1 + directions, outputs, arguments)."""
        sampled = self._sampled
        course = sampled.march.course
        points = self._points[course.plan.sample_rows[measurement]]
        return _through(
            sampled.passes[measurement], points[:, :, course.observer(sampled.names[measurement]).needs]
        )
