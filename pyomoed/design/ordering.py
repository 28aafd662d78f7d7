"""Constraints that keep events and samples in one order.

Where a switch passes a sample the goal has a kink, and where a pulse does, a jump. Optima often lie exactly there.
With the order held they are ordinary points on the boundary of a smooth problem.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomoed.design.evaluator import Arrangement
from pyomoed.experiment.binding import outputs_of
from pyomoed.model.expressions import column
from pyomoed.simulation.course import Course

# A sample that has to precede a jump does so by this share of the duration.
_LEAD = 1e-6


def ordered_pairs(course: Course, held: Arrangement) -> list[tuple[int, int, float]]:
    """(earlier slot, later slot, gap) for every pair whose order the design could change."""
    plan, table = course.plan, held.timeline.table
    lead = _LEAD * plan.longest
    gap = lead if _can_jump(course) else 0.0
    pairs = [(begin, end, 0.0) for begin, end in table[:, :2].tolist()] if len(table) > 1 else []
    counted = np.zeros(len(plan.sample_slots), dtype=bool)
    for rows, taken, open_ended in zip(plan.sample_rows, held.taken, plan.open_ended):
        counted[rows[taken]] = True
        if open_ended:
            slots = plan.sample_slots[rows]
            pairs += [(slots[taken][-1], plan.end, 0.0)] + [
                (plan.end, slot, lead) for slot in slots[~taken][:1]
            ]
    fixed = plan.fixed[plan.sample_slots]
    still = ~plan.depends[plan.sample_slots].any(axis=1)
    for k, (begin, end) in enumerate(table[:, :2].tolist()):
        inside = counted & (held.phases == k)
        slots = plan.sample_slots[inside & still][np.argsort(fixed[inside & still])].tolist()
        moving = plan.sample_slots[inside & ~still].tolist()
        if k > 0:
            pairs += [(begin, slot, 0.0) for slot in [*slots[:1], *moving]]
        if k < len(table) - 1:
            pairs += [(slot, end, gap if end != plan.end else lead) for slot in [*slots[-1:], *moving]]
    return list(dict.fromkeys((a, b, g) for a, b, g in pairs if a != b and (plan.moves[a] or plan.moves[b])))


def _can_jump(course: Course) -> bool:
    """Whether a measured output can differ between just before and just after an event."""
    dae, plan = course.dae, course.plan
    names = [name for measurement in plan.experiment.measurements for name in outputs_of(measurement)]
    outputs = column(dae.outputs[name] for name in names)
    sudden = ca.vertcat(dae.symbols.inputs, dae.symbols.algebraics, dae.symbols.clock)
    return bool(course.dynamics.shape.jumping) or ca.depends_on(outputs, sudden)


def order_rows(course: Course, held: Arrangement, variables: ca.SX, arguments: np.ndarray) -> ca.SX:
    """Rows g <= 0 in the design variables, as shares of the duration."""
    plan = course.plan
    slots = plan.symbolic(ca.vertcat(variables, arguments))
    return column((slots[a] + gap - slots[b]) / plan.longest for a, b, gap in ordered_pairs(course, held))
