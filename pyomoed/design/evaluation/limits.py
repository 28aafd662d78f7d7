"""Limits on a model's outputs, as constraints that are read off the trajectories which give the goal.

A limit that holds throughout is imposed at a few fixed points, among them the ends of all phases, and at each of its
peaks in between. The peaks are found anew for each design. Since the output's slope in time is 0 there, their own
movement does not enter the gradient. The bounds and inequalities of the user's block join in once a design breaks them.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomoed.design.evaluation.evaluator import Arrangement, Arrangements, Evaluation
from pyomoed.design.evaluation.excess import Bound, tops, trajectory_excesses
from pyomoed.design.evaluation.ordering import can_jump, crossing_pairs
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.collocation.design_slopes import design_slopes
from pyomoed.simulation.collocation.trajectory import Interpolation, Trajectory
from pyomoed.simulation.implicit_function import ForwardPass
from pyomoed.simulation.layout import Timeline
from pyomoed.simulation.system import InitialState, System
from pyomoed.simulation.typical_sizes import ROUNDING

# A sample kept above its detection limit stays this share clear of it.
DETECTION_MARGIN = 1e-3
_DETECTION = "detection of"  # the origin of the bounds that do so
_SKETCH = 16  # points in each element, at which a solution is searched for its peaks
_FAR = 0.5  # a peak that is this far from its bound is not worth a row
_CLOSE = 0.02  # one that is this close must be located exactly
_FIRST_POINTS = 24  # in all phases together, unless there are more phases


@dataclass
class _Imposed:
    """The points at which one bound is imposed, each as a phase and a share of that phase's length."""

    scale: float
    phases: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    shares: np.ndarray = field(default_factory=lambda: np.zeros(0))
    relax: float = 1e-8  # a variable that starts on its bound would otherwise leave IPOPT no interior


class _Points(NamedTuple):
    """The rows `factors` (output - `levels`) - `relax` <= 0 of one experiment in one scenario.

    A row is read at its share of its phase, unless it has a slot that is not -1. Then its phase may be -1, for the
    one in which its time happens to lie. `outputs` gives the rows of each output, and `groups` numbers their bounds.
    """

    outputs: dict[str, np.ndarray]
    phases: np.ndarray
    shares: np.ndarray
    slots: np.ndarray
    factors: np.ndarray
    levels: np.ndarray
    relax: np.ndarray
    groups: np.ndarray

    def times(self, phases: np.ndarray, vectors: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Jets of the rows' times, from those of the phases' vectors and of the slots."""
        ends, shares = vectors[phases, :, :2], self.shares[:, None]
        return np.where(
            self.slots[:, None] < 0,
            ends[..., 0] * (1 - shares) + ends[..., 1] * shares,
            numbers.T[self.slots],
        )

    def read(self, trajectory: Trajectory) -> tuple[Interpolation, list[ForwardPass], np.ndarray]:
        """The points, each output at its own among them, and the jets of the rows."""
        numbers, phases = trajectory.initial_state.numbers, self.phases.clip(max=len(trajectory.phases) - 1)
        if (loose := phases < 0).any():
            phases[loose] = trajectory.phases_of(numbers[0, self.slots[loose]])
        read = trajectory.at(self.times(phases, trajectory.phases, numbers)[:, :, None], phases)
        jets, passes = np.empty(read.points.shape[:2]), []
        for name, rows in self.outputs.items():
            passes.append(trajectory.system.observe([name], read.points[rows], trajectory.widths))
            jets[rows] = passes[-1].output[:, :, 0]
        jets[:, 0] -= self.levels
        jets *= self.factors[:, None]
        jets[:, 0] -= self.relax
        return read, passes, jets


class LimitRows:
    """The constraints g <= 0 at one design: their `values`, and their `slopes` by the design variables."""

    def __init__(
        self, limits: Limits, points: dict[tuple[int, int], _Points], evaluation: Evaluation
    ) -> None:
        self._limits, self._evaluation = limits, evaluation
        # For each block of rows: its experiment, its values, its points, and its slopes or what gives them.
        self._blocks: list[tuple[int, int, np.ndarray, Any, Any]] = []
        for c, row in enumerate(evaluation.sampled):
            for e, sampled in enumerate(row):
                trajectory, held = sampled.trajectory, evaluation.held and evaluation.held[c][e]
                crosses = bool(held and held.has_crossings)
                if not (crosses or (c, e) in points):
                    continue
                if not trajectory.system.dynamics.conditions:
                    read, passes, jets = points[c, e].read(trajectory)
                    self._blocks.append((c, e, jets[:, 0], points[c, e], (read, passes)))
                    continue
                # The crossings move with the design, so the model is solved again with tangents along it.
                moved = limits.moved(c, e, evaluation.values, held.timeline if held else None)
                parts: list[tuple[_Points | None, np.ndarray]] = (
                    [(None, _crossing_rows(moved, held))] if held and crosses else []
                )
                parts += [(points[c, e], points[c, e].read(moved)[2])] if (c, e) in points else []
                self._blocks += [(c, e, jets[:, 0], own, jets[:, 1:]) for own, jets in parts]
        self.values = np.concatenate([np.zeros(0), *(block[2] for block in self._blocks)])

    @cached_property
    def labels(self) -> np.ndarray:
        """Complex numbers that tell the rows apart. A peak's number changes by little from one design to the next."""
        found = [np.zeros(0)]
        for k, (_, _, values, points, _) in enumerate(self._blocks):
            own = (
                np.arange(len(values)) + 0j
                if points is None
                else points.groups + 1e-6j * (points.phases + points.shares)
            )
            found.append(1e6 * (k + 1) + own)
        return np.concatenate(found)

    def _spread(self, blocks: list[np.ndarray]) -> np.ndarray:
        """One matrix from blocks that have a column for each of their experiment's own variables."""
        found, first = np.zeros((len(self.values), len(self._evaluation.values))), 0
        for (_, e, *_), block in zip(self._blocks, blocks):
            found[
                first : (first := first + len(block)), self._evaluation.problem.layouts[e].own_variables
            ] = block
        return found

    @cached_property
    def slopes(self) -> np.ndarray:
        return self._spread(
            [
                found if isinstance(found, np.ndarray) else self._slopes(c, e, points, *found)
                for c, e, _, points, found in self._blocks
            ]
        )

    def _slopes(
        self, c: int, e: int, points: _Points, read: Interpolation, passes: list[ForwardPass]
    ) -> np.ndarray:
        system, seeds = read.trajectory.system, np.zeros(read.points[:, 0].shape)
        for (name, rows), found in zip(points.outputs.items(), passes):
            units = np.zeros(found.output.shape)
            units[:, 0, 0] = points.factors[rows]
            seeds[rows[:, None], system.output_function([name]).needs] = found.pull_back(units)[:, 0]
        moved = self._limits.moved_start(c, e, self._evaluation.values, read.trajectory.timeline)
        return design_slopes(
            read, seeds, points.times(read.phases, moved.phases, moved.numbers)[:, 1:], moved
        )

    def pattern(self) -> np.ndarray:
        """Where a slope can be other than 0. A variable acts neither on other experiments, nor before its time."""
        blocks = []
        for _, e, values, points, found in self._blocks:
            layout = self._evaluation.problem.layouts[e]
            blocks.append(np.ones((len(values), len(layout.own_variables)), dtype=bool))
            if not isinstance(found, np.ndarray) and layout.has_one_order and not layout.dae.constants:
                depends, table = layout.depends[:, layout.own_variables], found[0].trajectory.timeline.table
                acting = np.logical_or.accumulate(depends[table].any(axis=1)) | depends[
                    layout.given_slots
                ].any(axis=0)
                blocks[-1] = acting[found[0].phases] | (points.slots >= 0)[:, None]
        return self._spread(blocks) != 0


class Limits:
    """The constraints imposed so far, by (scenario, experiment)."""

    def __init__(self, problem: CompiledProblem, accuracy: Accuracy) -> None:
        self._problem, self._accuracy = problem, accuracy
        self.imposed: dict[tuple[int, int], dict[Bound, _Imposed]] = {}
        self._collocations: dict[tuple[int, int], Collocation] = {}
        self._starts: dict[tuple[int, int], InitialState] = {}

    def __bool__(self) -> bool:
        return bool(self.imposed)

    @property
    def count(self) -> int:
        """The number of bounds that are imposed."""
        return sum(map(len, self.imposed.values()))

    def sharpen(self, accuracy: Accuracy) -> None:
        self._accuracy, self._collocations = accuracy, {}

    def review(self, evaluation: Evaluation, tolerance: float, each: int) -> tuple[float, str]:
        """The worst relative excess and its bound. Where the excess passes `tolerance`, the bound is imposed from now on."""
        worst, scenarios = (0.0, ""), self._problem.goal.limit_scenarios
        for c in scenarios:
            for e, sampled in enumerate(evaluation.sampled[c]):
                for bound, excess, scale in trajectory_excesses(sampled.trajectory, each)[0]:
                    worst = max(worst, (float(excess.max()), str(bound)))
                    if excess.max() > tolerance or (bound.is_limit and len(scenarios) == 1):
                        imposed = self.imposed.setdefault((c, e), {})
                        if bound not in imposed:
                            imposed[bound] = _first_points(bound, scale, sampled.trajectory)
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

    def points(
        self, held: Arrangements | None, peaks_of: Evaluation | None = None
    ) -> dict[tuple[int, int], _Points]:
        """What is imposed at present, in the form that `LimitRows` takes. The peaks of one design can be added."""
        found = {}
        for (c, e), imposed in self.imposed.items():
            layout, names, parts = self._problem.layouts[e], [], []
            peaks = _peaks(peaks_of.sampled[c][e].trajectory, imposed) if peaks_of else {}
            for group, (bound, own) in enumerate(imposed.items()):
                phases, shares, slot = own.phases, own.shares, -1
                if bound in peaks:
                    phases, shares = np.append(phases, peaks[bound][0]), np.append(shares, peaks[bound][1])
                if bound.slot is not None:
                    phases, shares, slot = np.array([-1]), np.zeros(1), bound.slot
                    if held and bound.origin == _DETECTION:
                        phases = held[c][e].phases[np.searchsorted(layout.sample_slots, [slot])]
                alike = slot, bound.sign / own.scale, bound.level, own.relax, group
                names += [bound.output] * len(phases)
                parts.append([phases, shares, *(np.full(len(phases), value) for value in alike)])
            outputs = {name: np.flatnonzero(np.array(names) == name) for name in dict.fromkeys(names)}
            found[c, e] = _Points(outputs, *map(np.concatenate, zip(*parts)))
        return found

    def _arguments(self, c: int, e: int, values: np.ndarray) -> tuple[System, np.ndarray]:
        scenario = self._problem.goal.scenarios[c]
        return self._problem.systems(scenario, by_design=True)[e], np.concatenate(
            [values, scenario.arguments]
        )

    def moved_start(self, c: int, e: int, values: np.ndarray, timeline: Timeline) -> InitialState:
        """The start of experiment e in scenario c, with tangents along its design variables."""
        system, arguments = self._arguments(c, e, values)
        self._starts[c, e] = system.initial_state(arguments, timeline, self._starts.get((c, e)))
        return self._starts[c, e]

    def moved(self, c: int, e: int, values: np.ndarray, timeline: Timeline | None) -> Trajectory:
        """The same for its whole solution."""
        system, arguments = self._arguments(c, e, values)
        if (c, e) not in self._collocations:
            self._collocations[c, e] = Collocation(system, self._accuracy, check_tangents=False)
        return self._collocations[c, e].solve(arguments, timeline)


def _peaks(
    trajectory: Trajectory, imposed: dict[Bound, _Imposed]
) -> dict[Bound, tuple[np.ndarray, np.ndarray]]:
    """The phases and shares of the highest peaks of each bound's excess that lie inside a phase."""
    bounds = [bound for bound in imposed if bound.slot is None]
    if not bounds or trajectory.system.dae.static:
        return {}
    points, phases, shares = trajectory.sketch(_SKETCH)
    system, names = trajectory.system.without_tangents, [bound.output for bound in bounds]
    levels = np.array([bound.level for bound in bounds])
    factors = np.array([bound.sign / imposed[bound].scale for bound in bounds])

    def excess_at(own: np.ndarray) -> np.ndarray:
        return (system.observe(names, own[:, None], trajectory.widths).output[:, 0] - levels) * factors

    excess, needs = excess_at(points), system.output_function(names).needs
    first, last = 1 + len(system.dae.states), system.dynamics.variables.stop
    if ((first <= needs) & (needs < last)).any() and (rows := excess.max(axis=1) > -_CLOSE).any():
        # The sketch only estimates the algebraics, and a top in the wrong place would have a wrong gradient.
        times, states, guess, vectors = np.split(points[rows, None], [1, first, last], axis=2)
        solved = system.algebraics_at(times, states, vectors, trajectory.widths, guess[:, 0], is_rough=True)
        points[rows, first:last] = solved.output[:, 0]
        excess[rows] = excess_at(points[rows])
    most = 20 + 2 * len(trajectory.phases)
    return {bound: tops(own, phases, shares, _SKETCH, _FAR, most) for bound, own in zip(bounds, excess.T)}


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
    shares = np.linspace(0, 1, 1 if trajectory.system.dae.static else max(2, _FIRST_POINTS // count + 1))
    phases, shares = np.repeat(np.arange(count), len(shares)), np.tile(shares, count)
    # Unless the output can jump, a phase begins as the last one ended.
    kept = (shares > 0) | (phases == 0) | can_jump(trajectory.system, [bound.output])
    return _Imposed(scale, phases[kept], shares[kept])
