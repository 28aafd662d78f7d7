"""Solving one experiment at many sets of parameter values, without sensitivities.

Most of the time of a single simulation of a small model goes to Python. So a plain ODE is solved for all sets side by
side, by the explicit method of `runge_kutta`, each set with steps of its own. Any set that proves stiff, or in which a
state becomes too small to be resolved, is left to the collocation. So are all sets of a model that has algebraic
equations, switches or narrow features.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.model.dae import UNGUARDED
from pyomoed.simulation.batch_function import BatchFunction
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.events.features import Features
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.stepping.runge_kutta import RungeKutta
from pyomoed.simulation.system import System

_EXPLICIT = 1e-2  # the explicit method's tolerance, as a share of the collocation's, which is that of a single element
_SUNK = 1e-5  # of its size: a state below this has few digits left, and might grow again or be divided by
_LARGEST = 3000  # operations in the rates of a model that is solved side by side
_POINTS = 2048  # at which outputs are evaluated in one call


class Ensemble:
    """The outputs `names` at the `times`, for a `system` whose tangents are along all its arguments."""

    def __init__(self, system: System, names: Sequence[str], times: np.ndarray) -> None:
        self._system, self._names, self._times = system.without_tangents, list(names), times
        self._start_moves, dynamics, dae = system.start_moves, system.dynamics, system.dae
        self._is_plain = (
            not (dae.algebraics or dynamics.conditions)
            and system.layout.has_one_order
            and (not dae.states or (dynamics.is_autonomous and not Features.of(dynamics).in_equations))
            and dynamics.equations.n_instructions() <= _LARGEST
        )

    def integrated(self, rows: np.ndarray) -> np.ndarray:
        """As `solved`, by the adaptive integrator."""
        found = np.full((len(rows), len(self._times), len(self._names)), np.nan)
        for arguments, own in zip(rows, found):
            with contextlib.suppress(SimulationError):
                integration = Integration(self._system, arguments)
                own[:] = integration.outputs(self._names, integration.points(self._times))[:, 0]
        return found

    def solved(self, rows: np.ndarray, tolerance: float, *, side_by_side: bool = True) -> np.ndarray:
        """The outputs for each row of arguments, shaped (rows, times, outputs). They are NaN where a simulation fails."""
        system, found = self._system, np.full((len(rows), len(self._times), len(self._names)), np.nan)
        if self._is_plain and side_by_side:
            with contextlib.suppress(SimulationError), np.errstate(all="ignore"):
                found = self._side_by_side(rows, _EXPLICIT * tolerance)
        if not len(left := np.flatnonzero(~np.isfinite(found).all(axis=(1, 2)))):
            return found
        collocation = Collocation(system, Accuracy.for_model(system.dae, tolerance))
        for row in left:
            with contextlib.suppress(SimulationError):
                points = collocation.solve(rows[row]).at(system.constant_times(self._times)).points
                found[row] = system.observe(self._names, points, collocation.widths).output[:, 0]
        return found

    def _starts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's slots and first states, with NaN where there is no start, and the slots of each phase's vector."""
        system, layout, start = self._system, self._system.layout, None
        numbers = np.full((len(rows), layout.count + len(system.dae.constants)), np.nan)
        states = np.full((len(rows), len(system.dae.states)), np.nan)
        for row, arguments in enumerate(rows):
            with contextlib.suppress(SimulationError):
                start = system.initial_state(arguments, near=start)
                numbers[row], states[row] = start.numbers[0], start.states[0]
                if not self._start_moves:
                    numbers[:], states[:] = start.numbers[0], start.states[0]
                    numbers[:, : layout.count] = system.slots(rows, np.zeros(0))
                    break
        if start is None:
            raise SimulationError("No set has an initial state.")
        self._phases = layout.phases_of(start.timeline, start.phases[:, 0, 0], self._times)
        return numbers, states, start.timeline.table

    @cached_property
    def _stepper(self) -> RungeKutta:
        """Its time is the share of a phase, its states are divided by their sizes, and it knows the sizes and the vector."""
        dynamics, count = self._system.dynamics, len(self._system.dae.states)

        def build() -> RungeKutta:
            share, scaled, sizes = ca.SX.sym("share"), ca.SX.sym("scaled", count), ca.SX.sym("size", count)
            length, widths = dynamics.end - dynamics.begin, self._system.sharp_widths
            point = dynamics.begin + share * length, scaled * sizes, ca.SX(0, 1), dynamics.phase
            rates = dynamics.equations(*point, widths, UNGUARDED)[0] * (length / sizes)
            return RungeKutta(
                ca.Function("rates", [share, scaled, ca.vertcat(sizes, dynamics.phase)], [rates])
            )

        return dynamics.cached("side by side", build)

    @cached_property
    def _outputs(self) -> tuple[BatchFunction, np.ndarray]:
        """Their function of the time, the states, and the entries of the phase vector that are the second result."""
        dynamics, output = self._system.dynamics, self._system.output_function(self._names)
        first = dynamics.variables.stop
        needs = output.needs[output.needs >= first]

        def build() -> BatchFunction:
            values = ca.substitute(
                output.expression, dynamics.dae.symbols.widths, ca.SX(ca.DM(self._system.sharp_widths))
            )
            given = dynamics.point[[*range(first), *needs.tolist()]]
            return BatchFunction(ca.Function("outputs", [given], [ca.densify(values)]), largest=_POINTS)

        return dynamics.cached(("side by side", *self._names), build), needs - first

    def _side_by_side(self, rows: np.ndarray, tolerance: float) -> np.ndarray:
        """As `solved`, with NaN for each row that is left to another method."""
        dynamics, dae, (outputs, needs) = self._system.dynamics, self._system.dae, self._outputs
        numbers, states, table = self._starts(rows)
        count, largest = len(dae.states), np.abs(states)
        points = np.empty((len(rows), len(self._times), 1 + count + len(needs)))
        points[:, :, 0], hints = self._times, np.array(list(map(dae.size_hint, dae.states)))
        is_left = ~np.isfinite(numbers).all(axis=1)
        for phase, slots in enumerate(table[: self._phases.max() + 1]):
            vectors, own = numbers[:, slots], np.flatnonzero(self._phases == phase)
            states[:, list(dynamics.shape.resetting)] *= vectors[:, dynamics.keeps]
            states[:, list(dynamics.shape.jumping)] += vectors[:, dynamics.jumps]
            begin, end = self._system.layout.fixed[slots[:2]]
            points[:, own, 1 + count :], path = vectors[:, None, needs], states[:, None]
            if count and end > begin and not is_left.all():
                largest = np.maximum(largest, np.abs(states))
                sizes = np.where(largest > 0, largest, hints)
                shares = np.append(((self._times[own] - begin) / (end - begin)).clip(0, 1), 1.0)
                path, nodes = self._stepper.side_by_side(
                    states / sizes, np.hstack([sizes, vectors]), shares, tolerance, ~is_left
                )
                path, states, nodes = (
                    path[:, :-1] * sizes[:, None],
                    path[:, -1] * sizes,
                    np.abs(nodes) * sizes,
                )
                peaks = np.maximum(np.maximum.accumulate(nodes), largest)
                # A state whose size was only a hint may have stayed far below it.
                is_lost = (nodes < _SUNK * peaks).any(axis=0) | (
                    (peaks[-1] > 0) & (peaks[-1] < _SUNK**0.5 * sizes)
                )
                is_left |= is_lost.any(axis=1) | ~np.isfinite(states).all(axis=1)
                largest = peaks[-1]
            points[:, own, 1 : 1 + count] = path
        flat = points.reshape(-1, points.shape[2])
        found = outputs(len(flat), flat)[0].reshape(len(rows), len(self._times), -1)
        found[is_left] = np.nan
        return found
