"""Collocation over part of an experiment, so that a horizon costs the same however late in the run it lies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.information.weights import Weights
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.collocation.trajectory import Trajectory
from pyomoed.simulation.layout import ExperimentLayout, Timeline
from pyomoed.simulation.system import InitialState, System

# Larger residuals or sensitivities count as a failed simulation, since they are yet to be squared.
OVERFLOW = 1e100


class WindowSystem(System):
    """The phases of an experiment between two of its events. It is built once, and `solver` moves it along."""

    def __init__(self, layout: ExperimentLayout, directions: slice) -> None:
        super().__init__(layout, directions)
        self._whole: InitialState | None = None
        self._before: Trajectory | None = None
        self._span, self._cut = (-np.inf, np.inf), slice(None)

    def solver(
        self, before: Trajectory | None, until: float, accuracy: Accuracy
    ) -> Callable[[np.ndarray], Trajectory]:
        """A function from the layout's arguments to the trajectory up to the time `until`.

        It begins where `before` ends, with the states and sensitivities found there, or else at the start of the run.
        """
        begin = -np.inf if before is None else before.phases[-1, 0, 1]
        collocation, phases = Collocation(self, accuracy, check_tangents=False), 0
        has_switches = self.layout.has_moving_events

        def solve(arguments: np.ndarray) -> Trajectory:
            nonlocal phases
            self._before, self._span = before, (begin, until)
            if has_switches and phases != (now := len(self.initial_state(arguments).phases)):
                collocation.sizes, phases = None, now  # a parameter has moved one of the model's own switches
            return collocation.solve(arguments)

        self._whole = None
        return solve

    def initial_state(
        self, arguments: np.ndarray, timeline: Timeline | None = None, near: InitialState | None = None
    ) -> InitialState:
        whole = self._whole = super().initial_state(arguments, None, self._whole)
        cut = self._cut = slice(*np.searchsorted(whole.phases[:, 0, 0] + self.layout.slack, self._span))
        part = replace(whole, timeline=Timeline(whole.timeline.table[cut]), phases=whole.phases[cut])
        if self._before is None:
            return part
        last, count = self._before.nodes()[-1], len(self.dae.states)
        return replace(part, states=last[:, :count].copy(), algebraics=last[0, count:].copy())

    def pull_back(
        self, initial_state: InitialState, numbers: np.ndarray, phases: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """The gradient by the arguments, for the latest solve. What happened before the window is held fixed."""
        assert self._whole is not None
        padded = np.zeros_like(self._whole.phases)
        padded[self._cut] = phases
        return super().pull_back(self._whole, numbers, padded, states * (self._before is None))


class OutputReader:
    """Reads outputs at fixed times of a trajectory, and adds up their adjoints for one reverse pass."""

    def __init__(self, trajectory: Trajectory, times: Sequence[np.ndarray]) -> None:
        self._trajectory = trajectory
        self._times = np.unique(np.concatenate([trajectory.phases[-1:, 0, 1], *times]))
        self._interpolation = trajectory.at(trajectory.system.constant_times(self._times))
        self._adjoint = np.zeros_like(self._interpolation.points)

    def jets(
        self, names: Sequence[str], times: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], None]]:
        """The jets, shaped (times, 1 + parameters, outputs), and a function that takes their adjoint."""
        system, rows = self._trajectory.system, np.searchsorted(self._times, times)
        found = system.observe(names, self._interpolation.points[rows], self._trajectory.widths)
        if not np.isfinite(found.output).all():
            raise SimulationError(f"{', '.join(names)} or its derivative is not finite.")

        def add(seeds: np.ndarray) -> None:
            places = (rows[:, None], system.output_function(names).needs)
            np.add.at(self._adjoint.transpose(0, 2, 1), places, found.pull_back(seeds).transpose(0, 2, 1))

        return found.output, add

    def rows(self, weights: Weights, times: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], None]]:
        """Weighted sensitivities R, with the function that takes the adjoint of R'R."""
        jets, add = self.jets(weights.names, times)
        seen, slopes = weights.detected(jets[:, 0], 1.0)
        rows, through = weights.rows(jets, seen)

        def pull(adjoint: np.ndarray) -> None:
            seeds, of_seen = through(2 * rows @ adjoint)
            seeds[:, 0] += of_seen * slopes
            add(seeds)

        return rows.reshape(-1, rows.shape[-1]), pull

    def gradient(self) -> np.ndarray:
        """The gradient by the layout's arguments, from all adjoints that were added."""
        slots = np.full(len(self._times), self._trajectory.system.layout.zero)
        return self._interpolation.pull_back(self._adjoint, slots)
