"""Limits on a model's outputs, as constraints at a growing set of times.

A limit that holds throughout is imposed at some times, checked on a fine grid after each solve, and imposed at its
worst points too. The bounds and inequalities of the user's block join in only once a design breaks them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomoed.design.evaluation.evaluator import Arrangement, Arrangements, Evaluation
from pyomoed.design.evaluation.ordering import crossing_pairs
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.collocation.trajectory import Interpolation, Trajectory
from pyomoed.simulation.layout import ExperimentLayout
from pyomoed.simulation.system import System
from pyomoed.simulation.typical_sizes import ROUNDING

# A sample kept above its detection limit stays this share clear of it.
DETECTION_MARGIN = 1e-3
_DETECTION = "detection of"  # the origin of the bounds that do so
_STATE_NOISE = 1e-9  # the share of the largest state below which another is only numerical error
_LEAST_SCALE = 1e-3  # of an output's largest value, so that a level near 0 does not magnify every excess


class Bound(NamedTuple):
    """One side of a limit: sign * (output - level) <= 0, throughout or at the time in `slot`."""

    output: str
    sign: float
    level: float
    slot: int | None = None
    origin: str = "the Limit"

    @property
    def is_limit(self) -> bool:
        """Whether it comes from a `Limit` of the experiment."""
        return self.origin == "the Limit"

    def __str__(self) -> str:
        if self.origin == "the block's inequality":
            return f"{self.origin} {self.output}"
        return f"{self.origin} {self.output} {'<=' if self.sign > 0 else '>='} {self.level:g}"

    def scale(self, outputs: np.ndarray, least: float = 0.0) -> float:
        largest = float(np.abs(outputs).max())
        return (max(abs(self.level), _LEAST_SCALE * largest) if self.level else max(largest, least)) or 1.0


class Excess(NamedTuple):
    """By how much a bound is broken at each of some points, in units of `scale`."""

    bound: Bound
    values: np.ndarray
    scale: float

    @property
    def worst(self) -> tuple[float, str]:
        """The largest excess, and the bound's name."""
        return float(self.values.max()), str(self.bound)


def bounds_of(layout: ExperimentLayout) -> list[Bound]:
    """The experiment's limits, followed by the bounds and inequalities of the user's block."""
    dae, limits = layout.dae, zip(layout.experiment.limits, layout.limit_times)
    ranges = [(limit.output, (limit.lower, limit.upper), slot, "the Limit") for limit, slot in limits]
    ranges += [
        (name, ends, None, "the block's bound") for name, ends in dae.bounds.items() if name in dae.outputs
    ]
    found = [
        Bound(name, sign, level, slot, origin)
        for name, ends, slot, origin in ranges
        for sign, level in zip((-1.0, 1.0), ends)
        if level is not None and np.isfinite(level)
    ]
    return found + [Bound(name, 1.0, 0.0, None, "the block's inequality") for name in dae.inequalities]


def excesses(
    system: System, path: np.ndarray, at: Callable[[int], np.ndarray], widths: np.ndarray
) -> list[Excess]:
    """The excess of each bound at the points of `path`, or at its own time."""
    bounds = bounds_of(system.layout)
    names = list(dict.fromkeys(bound.output for bound in bounds))
    if not names:
        return []
    table = dict(zip(names, system.observe(names, path, widths).output[:, 0].T))
    # A state that is absent stays at the rounding error of the others, on either side of zero.
    noise = _STATE_NOISE * float(np.abs(path[:, 0, 1 : 1 + len(system.dae.states)]).max(initial=0.0))
    found = []
    for bound in bounds:
        outputs = np.nan_to_num(table[bound.output], nan=bound.level, posinf=1e300, neginf=-1e300)
        scale = bound.scale(outputs, 0.0 if bound.is_limit else noise)
        if bound.slot is not None:
            outputs = system.observe([bound.output], at(bound.slot), widths).output[:, 0, 0]
        found.append(Excess(bound, bound.sign * (outputs - bound.level) / scale, scale))
    return found


def trajectory_excesses(trajectory: Trajectory, each: int) -> tuple[list[Excess], np.ndarray, np.ndarray]:
    """The `excesses` at `each` points of every element, with each point's phase and its share of that phase."""
    path = trajectory.along_mesh(each)
    found = excesses(
        trajectory.system, path.points, lambda slot: _at_slot(trajectory, slot).points, trajectory.widths
    )
    return found, path.phases, path.shares


def _at_slot(trajectory: Trajectory, slot: int, phases: np.ndarray | None = None) -> Interpolation:
    return trajectory.at(trajectory.initial_state.numbers[:, [slot]].T[:, :, None], phases)


@dataclass
class _Imposed:
    """The points at which one bound is imposed, each as a phase and a share of that phase's length."""

    scale: float
    phases: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    shares: np.ndarray = field(default_factory=lambda: np.zeros(0))
    relax: float = 1e-8  # a variable that starts on its bound would otherwise leave IPOPT no interior


class Limits:
    """The constraints imposed so far, by (scenario, experiment)."""

    def __init__(self, problem: CompiledProblem, accuracy: Accuracy) -> None:
        self._problem, self._accuracy = problem, accuracy
        self.imposed: dict[tuple[int, int], dict[Bound, _Imposed]] = {}
        self._collocations: dict[tuple[int, int], Collocation] = {}

    def __bool__(self) -> bool:
        return bool(self.imposed)

    def sharpen(self, accuracy: Accuracy) -> None:
        self._accuracy, self._collocations = accuracy, {}

    def review(self, evaluation: Evaluation, tolerance: float, each: int) -> tuple[float, str]:
        """The worst relative excess and its bound. Where the excess passes `tolerance`, the bound is imposed from now on."""
        worst, scenarios = (0.0, ""), self._problem.goal.limit_scenarios
        for c in scenarios:
            for e, sampled in enumerate(evaluation.sampled[c]):
                found, phases, shares = trajectory_excesses(sampled.trajectory, each)
                for bound, excess, scale in found:
                    worst = max(worst, (float(excess.max()), str(bound)))
                    if excess.max() > tolerance or (bound.is_limit and len(scenarios) == 1):
                        imposed = self.imposed.setdefault((c, e), {})
                        if bound not in imposed:
                            imposed[bound] = _first_points(bound, scale, sampled.trajectory)
                        if bound.slot is None:
                            _add_peaks(imposed[bound], excess, tolerance, phases, shares)
        return worst

    def hold_detection(self, evaluation: Evaluation, held: Arrangements) -> bool:
        """Keep samples on their side of the detection limit: the nearest few, and any that have crossed it."""
        crossed = False
        for c, (scenario, row) in enumerate(zip(self._problem.goal.scenarios, evaluation.sampled)):
            for e, sampled in enumerate(row):
                layout = sampled.trajectory.system.layout
                for m, weights in enumerate(self._problem.weights(scenario)[e]):
                    for o in np.flatnonzero(np.isfinite(weights.limits)):
                        limit, outputs = weights.limits[o], sampled.jets[m][:, 0, o]
                        scale = abs(limit) or weights.noise[o, 0] or 1.0
                        signs = 1 - 2 * held[c][e].detected[m][:, o]
                        distance = np.where(held[c][e].taken[m], -signs * (outputs - limit) / scale, np.inf)
                        nearest = np.argsort(distance)[:3]
                        near = [i for i in nearest if distance[i] < (0.5 if signs[i] > 0 else 30)]
                        crossed |= bool((distance < 0).any())
                        for i in {*near, *np.flatnonzero(distance < 0)}:
                            bound = Bound(weights.names[o], signs[i], limit, layout.samples[m][i], _DETECTION)
                            margin = DETECTION_MARGIN if layout.moves.any() and distance[i] != 0 else 0.0
                            imposed = self.imposed.setdefault((c, e), {})
                            imposed.setdefault(bound, _Imposed(scale, relax=-margin))
        return crossed

    def release_detection(self) -> None:
        kept = {
            key: {b: w for b, w in imposed.items() if b.origin != _DETECTION}
            for key, imposed in self.imposed.items()
        }
        self.imposed = {key: imposed for key, imposed in kept.items() if imposed}

    def rows(self, values: np.ndarray, held: Arrangements | None) -> np.ndarray:
        """Jets of the constraints g <= 0, with a row for each: the value, then its gradient.

        With `held`, they include the order of the crossings, which needs a simulation as the limits do.
        """
        found = [np.zeros((0, 1 + len(values)))]

        @cache
        def solved(c: int, e: int) -> Trajectory:
            scenario = self._problem.goal.scenarios[c]
            if (c, e) not in self._collocations:
                system = self._problem.systems(scenario, by_design=True)[e]
                self._collocations[c, e] = Collocation(system, self._accuracy, check_tangents=False)
            arguments = np.concatenate([values, scenario.arguments])
            return self._collocations[c, e].solve(arguments, held[c][e].timeline if held else None)

        for c, row in enumerate(held or ()):
            found += [_crossing_rows(solved(c, e), own) for e, own in enumerate(row) if own.has_crossings]
        for (c, e), imposed in self.imposed.items():
            trajectory = solved(c, e)
            system = trajectory.system
            for bound, points in imposed.items():
                if bound.slot is None:
                    interpolation = trajectory.at_shares(
                        points.phases.clip(max=len(trajectory.phases) - 1), points.shares
                    )
                elif held and bound.origin == _DETECTION:
                    phases = held[c][e].phases[np.searchsorted(system.layout.sample_slots, [bound.slot])]
                    interpolation = _at_slot(trajectory, bound.slot, phases)
                else:
                    interpolation = _at_slot(trajectory, bound.slot)
                jets = system.observe([bound.output], interpolation.points, trajectory.widths).output[:, :, 0]
                jets[:, 0] -= bound.level
                jets *= bound.sign / points.scale
                jets[:, 0] -= points.relax
                found.append(jets)
        return np.concatenate(found)


def _crossing_rows(trajectory: Trajectory, held: Arrangement) -> np.ndarray:
    """Jets of the rows that keep the crossings and the samples in order."""
    numbers, system = trajectory.initial_state.numbers, trajectory.system
    times = np.hstack([numbers, trajectory.phases[:, :, 1].T]) / system.layout.longest
    earlier, later, gaps = map(np.array, zip(*crossing_pairs(system, held, numbers.shape[1])))
    rows = (times[:, earlier] - times[:, later]).T
    # An order that no design can change needs no row, and might lack the room for its gap.
    rows[:, 0] = np.where(
        np.abs(rows[:, 1:]).max(axis=1, initial=0.0) > ROUNDING, rows[:, 0] + gaps / system.layout.longest, -1
    )
    return rows


def _first_points(bound: Bound, scale: float, trajectory: Trajectory) -> _Imposed:
    count = len(trajectory.phases)
    if bound.slot is not None:
        return _Imposed(scale)
    shares = np.linspace(0, 1, 1 if trajectory.system.dae.static else max(2, 24 // count + 1))
    return _Imposed(scale, np.repeat(np.arange(count), len(shares)), np.tile(shares, count))


def _add_peaks(
    points: _Imposed, excess: np.ndarray, tolerance: float, phases: np.ndarray, shares: np.ndarray
) -> None:
    """Add each local maximum with points close on both sides, since it will move a little in the next solve."""
    padded = np.concatenate([[-np.inf], excess, [-np.inf]])
    peaks = np.flatnonzero((excess > tolerance) & (excess >= padded[:-2]) & (excess > padded[2:]))
    for i in peaks[np.argsort(-excess[peaks])][:12]:
        known = points.shares[points.phases == phases[i]]
        distance = np.abs(known - shares[i]).min(initial=1.0)
        if distance > 1e-9:
            new = np.unique(np.clip(shares[i] + distance * np.array([-0.4, 0, 0.4]), 0, 1))
            points.shares = np.concatenate([points.shares, new])
            points.phases = np.concatenate([points.phases, np.full(len(new), phases[i])])
