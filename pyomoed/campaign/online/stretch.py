"""Collocation over part of an experiment, so that a horizon costs the same however late in the run it lies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.information.weights import Weights
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation, March
from pyomoed.simulation.course import Course, Outset
from pyomoed.simulation.plan import Plan, Timeline


class Stretch(Course):
    """The phases of a plan between two of its events. It is built once, and moved along with `cover`."""

    def __init__(self, plan: Plan, directions: slice) -> None:
        super().__init__(plan, directions)
        self._whole: Outset | None = None
        self._before: March | None = None
        self._span, self._cut = (-np.inf, np.inf), slice(None)

    def cover(self, before: March | None, until: float, accuracy: Accuracy) -> Callable[[np.ndarray], March]:
        """Solves from where `before` ends, with its states and their sensitivities, or else from the start."""
        begin = -np.inf if before is None else before.outset.phases[-1, 0, 1]
        collocation, phases = Collocation(self, accuracy, judge_tangents=False), 0

        def solve(arguments: np.ndarray) -> March:
            nonlocal phases
            self._before, self._span = before, (begin, until)
            if len(self.dae.breakpoints.nonzeros()) and phases != (now := len(self.outset(arguments).phases)):
                collocation.sizes, phases = None, now  # a parameter has moved one of the model's own switches
            return collocation.solve(arguments)

        self._whole = None
        return solve

    def outset(
        self, arguments: np.ndarray, timeline: Timeline | None = None, near: Outset | None = None
    ) -> Outset:
        whole = self._whole = super().outset(arguments, None, self._whole)
        cut = self._cut = slice(*np.searchsorted(whole.phases[:, 0, 0] + self.plan.slack, self._span))
        part = replace(whole, timeline=Timeline(b"", whole.timeline.table[cut]), phases=whole.phases[cut])
        if self._before is None:
            return part
        last, count = self._before.nodes()[-1], len(self.dae.states)
        return replace(part, states=last[:, :count].copy(), algebraics=last[0, count:].copy())

    def pull_back(
        self, outset: Outset, numbers: np.ndarray, phases: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """For the latest solve. The past is held fixed."""
        assert self._whole is not None
        padded = np.zeros_like(self._whole.phases)
        padded[self._cut] = phases
        return super().pull_back(self._whole, numbers, padded, states * (self._before is None))


class Probe:
    """Reads outputs at fixed times of a march, and adds up their adjoints for one reverse pass."""

    def __init__(self, march: March, times: Sequence[np.ndarray]) -> None:
        self._march, self._times = march, np.unique(np.concatenate([march.outset.phases[-1:, 0, 1], *times]))
        self._reading = march.at(march.course.constant_times(self._times))
        self._adjoint = np.zeros_like(self._reading.points)

    def jets(
        self, names: Sequence[str], times: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], None]]:
        """Shaped (times, 1 + parameters, outputs), with the function that takes their adjoint."""
        course, rows = self._march.course, np.searchsorted(self._times, times)
        found = course.observe(names, self._reading.points[rows], self._march.widths)
        if not np.isfinite(found.output).all():
            raise SimulationError(f"{', '.join(names)} or its derivative is not finite.")

        def add(seeds: np.ndarray) -> None:
            places = (rows[:, None], course.observer(names).needs)
            np.add.at(self._adjoint.transpose(0, 2, 1), places, found.pull_back(seeds).transpose(0, 2, 1))

        return found.output, add

    def rows(self, weights: Weights, times: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], None]]:
        """Weighted sensitivities R, with the function that takes the adjoint of R'R."""
        jets, add = self.jets(weights.names, times)
        seen, slopes = weights.seen(jets[:, 0], 1.0)
        weighted = weights.run(jets, seen)
        rows = weights.rows(weighted)

        def pull(adjoint: np.ndarray) -> None:
            seeds, of_seen = weights.pull_back(weighted, 2 * rows @ adjoint)
            seeds[:, 0] += of_seen * slopes
            add(seeds)

        return rows.reshape(-1, rows.shape[-1]), pull

    def gradient(self) -> np.ndarray:
        return self._reading.pull_back(self._adjoint, np.full(len(self._times), self._march.course.plan.zero))
