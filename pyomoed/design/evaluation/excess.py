"""The bounds on a model's outputs, and by how much a solution breaks them.

A bound comes from a `Limit` of the experiment, or from the bounds and inequalities of the user's block.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomoed.simulation.collocation.trajectory import Interpolation, Trajectory
from pyomoed.simulation.layout import ExperimentLayout
from pyomoed.simulation.system import System

_NEAR = 0.05  # a peak that is this close to its bound on a grid may break it between the grid's points
_MOST_PEAKS = 2000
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
    system: System,
    path: np.ndarray,
    at: Callable[[int], np.ndarray],
    widths: np.ndarray,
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
        outputs = table[bound.output]
        if not np.isfinite(outputs).all():
            outputs = np.nan_to_num(outputs, nan=bound.level, posinf=1e300, neginf=-1e300)
        scale = bound.scale(outputs, 0.0 if bound.is_limit else noise)
        if bound.slot is not None:
            outputs = system.observe([bound.output], at(bound.slot), widths).output[:, 0, 0]
        found.append(Excess(bound, bound.sign * (outputs - bound.level) / scale, scale))
    return found


def trajectory_excesses(trajectory: Trajectory, each: int) -> tuple[list[Excess], np.ndarray, np.ndarray]:
    """The `excesses` at `each` points of every element, with each point's phase and its share of that phase.

    With more than three, each peak that is near its bound gets one more point, at the top of a parabola through it.
    """

    def at(points: np.ndarray) -> list[Excess]:
        return excesses(
            trajectory.system, points, lambda slot: at_slot(trajectory, slot).points, trajectory.widths
        )

    path = trajectory.along_mesh(each)
    found, phases, shares = at(path.points), path.phases, path.shares
    peaks = [
        tops(values, phases, shares, each, _NEAR, _MOST_PEAKS)
        for bound, values, _ in found
        if bound.slot is None and each > 3
    ]
    if not sum(len(own[0]) for own in peaks):
        return found, phases, shares
    more = trajectory.at_shares(*map(np.concatenate, zip(*peaks)))
    phases, shares = np.append(phases, more.phases), np.append(shares, more.shares)
    order = np.lexsort([shares, phases])
    return at(np.concatenate([path.points, more.points])[order]), phases[order], shares[order]


def local_maxima(values: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """The positions of the values that are above their neighbours in the same phase."""
    rises, parts = values[1:] >= values[:-1], phases[1:] != phases[:-1]
    return np.flatnonzero(np.append(True, rises | parts) & np.append(~rises | parts, True))


def tops(
    values: np.ndarray, phases: np.ndarray, shares: np.ndarray, each: int, near: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The phases and shares of the highest maxima inside phases, from parabolas through points of a grid.

    The grid has `each` points in an element. Only those maxima count that come `near` to 0.
    """
    # The solution has a kink where elements meet. A parabola across it would make a top jump from one design to the
    # next, and one beside it can have its top between the kink and the first point.
    is_end = shares % 1 == 0
    is_edge = is_end | ((np.arange(len(phases)) - phases.searchsorted(phases)) % each == 0)
    is_highest = np.zeros(len(values), dtype=bool)
    is_highest[local_maxima(values, phases)] = True
    middle = np.flatnonzero(~is_edge & (values > -near))
    middle = middle[is_highest[middle] | is_edge[middle - 1] | is_edge[middle + 1]]
    around = middle + np.arange(-1, 2)[:, None]
    (first, second, third), (before, here, after) = shares[around], values[around]
    with np.errstate(all="ignore"):
        slope = (here - before) / (second - first)
        bend = ((after - here) / (third - second) - slope) / (third - first)
        found = (first + second) / 2 - slope / (2 * bend)
    is_beside = np.where(found < second, is_edge[middle - 1], is_edge[middle + 1])
    is_top = (bend < 0) & (first < found) & (found < third) & (is_highest[middle] | is_beside)
    is_highest[around[:, is_top]] = False
    kinks = np.flatnonzero(is_highest & is_edge & ~is_end & (values > -near))
    places, found = np.append(middle[is_top], kinks), np.append(found[is_top], shares[kinks])
    highest = np.argsort(-values[places])[:most]
    return phases[places[highest]], found[highest]


def at_slot(trajectory: Trajectory, slot: int) -> Interpolation:
    return trajectory.at(trajectory.initial_state.numbers[:, [slot]].T[:, :, None])
