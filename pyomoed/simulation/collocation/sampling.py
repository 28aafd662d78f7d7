"""The measured outputs of a march, and the way back from them."""

from __future__ import annotations

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.experiment.binding import outputs_of
from pyomoed.simulation.collocation.collocation import March


class Sampled:
    """`jets[m]` holds measurement m, shaped (samples, 1 + directions, outputs)."""

    def __init__(self, march: March, phases: np.ndarray | None = None) -> None:
        """`phases` ties each of the plan's sample slots to a phase, whatever its time."""
        course, plan = march.course, march.course.plan
        self.march = march
        self.reading = march.at(march.outset.numbers[:, plan.sample_slots].T[:, :, None], phases)
        self.names = [outputs_of(measurement) for measurement in plan.experiment.measurements]
        self.passes = [
            course.observe(names, self.reading.points[rows], march.widths)
            for names, rows in zip(self.names, plan.sample_rows)
        ]
        self.jets = [found.output for found in self.passes]
        for names, jets in zip(self.names, self.jets):
            if not np.isfinite(jets).all():
                raise SimulationError(f"{', '.join(names)} or its derivative is not finite at a sample.")

    def pull_back(self, seeds: list[np.ndarray]) -> np.ndarray:
        """The gradient, by the plan's arguments, of the sum of `seeds` times `jets`."""
        course, plan = self.march.course, self.march.course.plan
        points = np.zeros(self.reading.points.shape)
        for names, rows, found, seed in zip(self.names, plan.sample_rows, self.passes, seeds):
            needs = course.observer(names).needs
            np.add.at(
                points.transpose(0, 2, 1), (rows[:, None], needs), found.pull_back(seed).transpose(0, 2, 1)
            )
        return self.reading.pull_back(points, plan.sample_slots)
