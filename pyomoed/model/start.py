"""The start of a block in which some equations do not hold at the first time.

The DAE needs every equation from the first instant on. In the block, a variable whose equation is absent at the first
time has a value there that is its own, and that the initial conditions may use. IDAES's controller computes its initial
integral from such a value.

An absent equation is taken to hold at the start too if it still determines something there. Otherwise it is *released*.
The variables that depend on a released equation are then *detached*: where the initial state needs one, it becomes its
fixed value or a constant of its own, and the equations that hold at the first time become initial equations.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import casadi as ca

from pyomoed.model.structure import Matching, incidence
from pyomoed.model.symbols import column


@dataclass
class Start:
    """What the block says of its first time."""

    values: dict[str, float]  # of the variables that are fixed there
    equations: dict[str, ca.SX]
    anchors: dict[str, ca.SX]  # what each initial value that the equations refer to stands for
    absent: dict[str, bool]  # the equations that hold only later, each with whether it was deactivated


def detach(
    start: Start,
    equations: Mapping[str, ca.SX],
    unknowns: Mapping[str, ca.SX],
    states: Mapping[str, ca.SX],
    constants: Mapping[str, ca.SX],
) -> dict[str, ca.SX]:
    """Rewrite `start` in the detached variables. Returns the new constant of each that is not fixed.

    `equations` determine the `unknowns` at any time, given the `states` and `constants`.
    """
    if not start.absent:
        return {}
    everything = {**unknowns, **states, **constants}
    matching, released = _match_start(start, equations, everything, states)
    later = Matching(incidence(equations, unknowns), unknowns)
    detached = later.determined_by(released)
    rows = [
        row for table in (start.equations, start.anchors) for row in incidence(table, everything).values()
    ]
    wanted = [name for row in rows for name in row]
    needed = matching.needed_for([*states, *constants, *wanted])
    if not (names := [name for name in needed if name in detached]):
        return {}

    used = {matching.equation_of.get(name) for name in needed}
    fixed = {name: start.values.pop(name) for name in names if f"{name} fixed" in used}
    copies = {name: ca.SX.sym(f"{name} at the start") for name in names if name not in fixed}
    own = {later.equation_of[name] for name in detached} & used
    start.equations |= {f"{label} at the start": equations[label] for label in equations if label in own}
    old, new = column(unknowns[name] for name in names), column((fixed | copies)[name] for name in names)
    for table in (start.equations, start.anchors):
        table.update({label: ca.substitute(expression, old, new) for label, expression in table.items()})
    return copies


def _match_start(
    start: Start, equations: Mapping[str, ca.SX], unknowns: Mapping[str, ca.SX], states: Iterable[str]
) -> tuple[Matching, list[str]]:
    """Which condition determines each variable at the first time, and the released equations."""
    rows, initial = incidence(equations, unknowns), incidence(start.equations, unknowns)
    meanings = incidence(start.anchors, unknowns)
    anchors = {f"{name} anchor": unknowns[name] - meaning for name, meaning in start.anchors.items()}
    present = {label: row for label, row in rows.items() if label not in start.absent}
    matching = Matching(present | incidence(anchors, unknowns), unknowns)
    fixed = [name for name, value in start.values.items() if value == value]
    conditions = {f"{name} fixed": [name] for name in fixed if name in states}
    conditions |= initial | {f"{name} fixed": [name] for name in fixed if name not in states}
    for label, row in conditions.items():
        matching.add(label, row)

    def behind(row: list[str]) -> list[str]:
        """The variables in an initial equation, which is written on their anchors."""
        groups = (behind(meanings[name]) if name in meanings else [name] for name in row)
        return [name for group in groups for name in group]

    def is_replaced(label: str) -> bool:
        """Whether an initial equation ties the same open variables, and so may only repeat this one."""
        tied = set(rows[label]) & set(matching.underdetermined()) if initial else set()
        return any(len(tied.intersection(behind(row))) > 1 for row in initial.values())

    released = [
        label
        for label, deactivated in sorted(start.absent.items(), key=lambda item: item[1])
        if (deactivated and is_replaced(label)) or not matching.add(label, rows[label])
    ]
    for name in states:
        matching.add(f"{name} given", [name])
    return matching, released
