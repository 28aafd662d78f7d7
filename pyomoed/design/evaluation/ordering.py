"""Constraints that keep events and samples in one order.

Where a switch passes a sample the goal has a kink, and where a pulse does, a jump. Optima often lie exactly there.
With the order held they are ordinary points on the boundary of a smooth problem.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomoed.design.evaluation.evaluator import Arrangement, Arrangements
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.experiment.binding import quantities_read
from pyomoed.model.symbols import column
from pyomoed.simulation.batch_function import BufferedFunction
from pyomoed.simulation.system import System

# A sample that has to precede a jump does so by this share of the duration.
_LEAD = 1e-6
_CROSSING_LEAD = 1e-4  # the same on both sides of a crossing, whose time has the error of the mesh
# A scaled constraint this near to 0 is active, since an interior-point method stops short of it.
ACTIVE = 1e-5
_MET = 1e-11  # a snapped point must meet every row to within rounding
_DEPENDENT = 1e-9  # the relative singular value below which active rows only repeat each other


def ordered_pairs(system: System, held: Arrangement) -> list[tuple[int, int, float]]:
    """(earlier slot, later slot, gap) for every pair whose order the design could change."""
    layout, table = system.layout, held.timeline.table
    lead = _LEAD * layout.longest
    gap = lead if can_jump(system) else 0.0
    pairs = [(begin, end, 0.0) for begin, end in table[:, :2].tolist()] if len(table) > 1 else []
    counted = np.zeros(len(layout.sample_slots), dtype=bool)
    for rows, taken, open_ended in zip(layout.sample_rows, held.taken, layout.open_ended):
        counted[rows[taken]] = True
        if open_ended and taken.any():
            slots = layout.sample_slots[rows]
            pairs.append((slots[taken][-1], layout.end, 0.0))
            pairs += [(layout.end, slot, lead) for slot in slots[~taken][:1]]
    fixed = layout.fixed[layout.sample_slots]
    still = ~layout.depends[layout.sample_slots].any(axis=1)
    passages = held.timeline.passages
    planned = held.phases if passages is None else np.array([p.planned for p in passages])[held.phases]
    for k, (begin, end) in enumerate(table[:, :2].tolist()):
        inside = counted & (planned == k)
        slots = layout.sample_slots[inside & still][np.argsort(fixed[inside & still])].tolist()
        moving = layout.sample_slots[inside & ~still].tolist()
        if k > 0:
            pairs += [(begin, slot, 0.0) for slot in [*slots[:1], *moving]]
        if k < len(table) - 1:
            pairs += [(slot, end, gap if end != layout.end else lead) for slot in [*slots[-1:], *moving]]
    movable = [(a, b, gap) for a, b, gap in pairs if layout.moves[a] or layout.moves[b]]
    return list(dict.fromkeys((a, b, gap) for a, b, gap in movable if not layout.coincide(a, b)))


def crossing_pairs(system: System, held: Arrangement, first_end: int) -> list[tuple[int, int, float]]:
    """As `ordered_pairs`, for the pairs with a crossing. The end of phase k has the slot `first_end` + k."""
    layout, timeline = system.layout, held.timeline
    gap, pairs, last = _CROSSING_LEAD * layout.longest * can_jump(system), [], layout.start
    counted = np.zeros(len(layout.sample_slots), dtype=bool)
    for rows, taken in zip(layout.sample_rows, held.taken):
        counted[rows[taken]] = True
    still = ~layout.depends[layout.sample_slots].any(axis=1)
    for k, passage in enumerate(timeline.passages or ()):
        planned = timeline.table[passage.planned, :2].tolist()
        first = planned[0] if passage.is_first else last
        last = first if passage.is_instant else first_end + k if passage.crossing else planned[1]
        inside = counted & (held.phases == k)
        fixed = sorted(layout.sample_slots[inside & still].tolist(), key=layout.fixed.__getitem__)
        moving = layout.sample_slots[inside & ~still].tolist()
        pairs += [(first, last, 0.0), *((first, slot, gap) for slot in [*fixed[:1], *moving])]
        pairs += [(slot, last, gap) for slot in [*fixed[-1:], *moving]]
    return [(a, b, gap) for a, b, gap in pairs if a != b and max(a, b) >= first_end]


def can_jump(system: System, names: Sequence[str] = ()) -> bool:
    """Whether one of these outputs, by default the measured ones, can differ between both sides of an event."""
    dae, measurements = system.dae, system.layout.experiment.measurements
    names = names or [name for measurement in measurements for name in quantities_read(measurement)]
    outputs = column({**dae.measurable, **dae.inequalities}[name] for name in names)
    sudden = ca.vertcat(dae.symbols.inputs, dae.symbols.algebraics, dae.symbols.clock, dae.symbols.sides)
    return bool(system.dynamics.shape.jumping) or ca.depends_on(outputs, sudden)


class StaticRows:
    """The rows g <= 0 that need no simulation: the relations among the variables, then the held order."""

    def __init__(self, problem: CompiledProblem, held: Arrangements | None) -> None:
        self._space = space = problem.space
        symbols, rows = space.relations.symbols, [space.relations.rows]
        for scenario, arrangements in zip(problem.goal.scenarios, held or ()):
            for system, arrangement in zip(problem.systems(scenario), arrangements):
                pairs = ordered_pairs(system, arrangement)
                if pairs and (scenario is problem.goal.scenarios[0] or system.layout.has_moving_events):
                    slots = system.layout.symbolic(ca.vertcat(symbols, scenario.arguments))
                    rows += [(slots[a] + gap - slots[b]) / system.layout.longest for a, b, gap in pairs]
        self.count, self.pattern = (
            sum(row.numel() for row in rows),
            np.zeros((0, len(space.variables)), dtype=bool),
        )
        self._function: BufferedFunction | None = None
        if not self.count:
            return
        stacked = column(rows)
        jets = ca.horzcat(stacked, ca.jacobian(stacked, symbols))
        self._function = BufferedFunction(ca.Function("rows", [symbols], [jets]))
        self._places = tuple(np.array(part, dtype=int) for part in jets.sparsity().get_triplet())
        self.pattern = np.zeros(jets.shape, dtype=bool)
        self.pattern[self._places] = True
        self.pattern = self.pattern[:, 1:]  # of the gradients

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Each row's value, then its gradient."""
        found = np.zeros((self.count, 1 + len(values)))
        if self._function is not None:
            found[self._places] = self._function(1, [values])[0][0]
        return found

    def order_is_active(self, values: np.ndarray) -> bool:
        return bool((self(values)[len(self._space.relations.items) :, 0] > -ACTIVE).any())

    def snapped(
        self, point: np.ndarray, lower: np.ndarray, upper: np.ndarray, reach: float, width: np.ndarray
    ) -> np.ndarray:
        """An interior-point method stops just short of its bounds and constraints. Put the point on them.

        It may move by the share `reach` of each variable's `width`.
        """
        near = reach * width
        values = np.where(point - lower < near, lower, np.where(upper - point < near, upper, point))
        loose, rows = (values > lower) & (values < upper), self(values)
        active = rows[:, 0] > -reach * np.minimum(np.abs(rows[:, 1:]) @ width, 1)
        for _ in range(3 * bool(active.any() and loose.any())):
            rows = self(values)[active]
            step = np.linalg.lstsq(rows[:, 1:][:, loose] * width[loose], rows[:, 0], rcond=_DEPENDENT)[0]
            values[loose] -= width[loose] * step
        values = np.clip(values, lower, upper)
        return values if (self(values)[:, 0] <= _MET).all() else point
