"""The measured outputs of a collocation trajectory at the sampling times, and gradients through them."""

from __future__ import annotations

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.trajectory import Trajectory


class SampledOutputs:
    """The outputs with their sensitivities. `jets[m]` is measurement m, shaped (samples, 1 + directions, outputs)."""

    def __init__(self, trajectory: Trajectory, phases: np.ndarray | None = None) -> None:
        """`phases` ties each of the layout's sample slots to a phase, whatever its time."""
        system, layout = trajectory.system, trajectory.system.layout
        self.trajectory = trajectory
        times = trajectory.initial_state.numbers[:, layout.sample_slots].T[:, :, None]
        self.interpolation = trajectory.at(times, phases)
        self.names = layout.quantities
        self.passes = [
            system.observe(names, self.interpolation.points[rows], trajectory.widths)
            for names, rows in zip(self.names, layout.sample_rows)
        ]
        self.jets = [found.output for found in self.passes]
        for names, jets in zip(self.names, self.jets):
            if not np.isfinite(jets).all():
                raise SimulationError(f"{', '.join(names)} or its derivative is not finite at a sample.")

    def pull_back(self, seeds: list[np.ndarray]) -> np.ndarray:
        """The gradient, by the layout's arguments, of the sum of `seeds` times `jets`."""
        system, layout = self.trajectory.system, self.trajectory.system.layout
        points = np.zeros(self.interpolation.points.shape)
        for names, rows, found, seed in zip(self.names, layout.sample_rows, self.passes, seeds):
            places = rows[:, None], system.output_function(names).needs
            np.add.at(points.transpose(0, 2, 1), places, found.pull_back(seed).transpose(0, 2, 1))
        return self.interpolation.pull_back(points, layout.sample_slots)
