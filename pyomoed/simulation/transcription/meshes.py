"""Where the elements of a transcription begin and end."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomoed.errors import ExperimentError
from pyomoed.simulation.collocation.trajectory import Trajectory

SCHEMES = {"radau": "LAGRANGE-RADAU", "legendre": "LAGRANGE-LEGENDRE"}


class MeshOptions(NamedTuple):
    """How a transcription is discretised.

    `elements` are spread evenly over the experiment. With `adapted`, the mesh is also at least as fine as the
    trajectory's. Each element has `order` collocation points of the `scheme`.
    """

    elements: int
    adapted: bool
    order: int
    scheme: str
    # Whether to read samples off the elements' polynomials wherever no time can move. Otherwise a sample ends an element,
    # which is more accurate, unless a phase has far more samples than it needs elements.
    interpolate: bool = False
    # Solutions at other designs, whose meshes count like the trajectory's.
    others: tuple[Trajectory, ...] = ()


def check_scheme(scheme: Any, order: int | None) -> str:
    if not isinstance(scheme, str) or scheme.lower() not in SCHEMES:
        raise ExperimentError(f"scheme must be 'radau' or 'legendre', not {scheme!r}.")
    if order is not None and not 2 <= order <= 9:
        raise ExperimentError(f"order is the number of collocation points, from 2 to 9, not {order}.")
    return scheme.lower()


def element_edges(
    mesh: MeshOptions, trajectory: Trajectory, phase: int, begin: float, end: float, slots: Sequence[int] = ()
) -> np.ndarray:
    """The elements' ends, as shares of the time from `begin` to `end`. Those times are in the `slots`."""
    phases = trajectory.phases[:, 0, :2]
    length, whole = end - begin, phases[-1, 1] - phases[0, 0]
    share = mesh.elements * length / whole if whole > 0 else 0.0
    if not mesh.adapted or length <= trajectory.system.layout.slack:
        return np.linspace(0, 1, max(1, round(share)) + 1)
    # Count elements along the interval, by the finer of the even mesh and the trajectory's, and divide evenly.
    meshes = []
    for own in (trajectory, *(other for other in mesh.others if len(other.meshes) == len(phases))):
        (first, last), numbers, ends = phases[phase], own.initial_state.numbers[0], [begin, end]
        # Where a sample moves, the elements move with it. So another design's mesh counts between its own times.
        if slots and max(slots) < own.system.layout.count:
            there, (opens, closes) = numbers[list(slots)], own.phases[phase, 0, :2]
            if opens <= there[0] < there[1] <= closes:
                first, last, ends = opens, closes, there
        meshes.append((first + own.meshes[phase] * (last - first) - ends[0]) / (ends[1] - ends[0]))
    grid = np.unique(np.clip(np.concatenate(meshes), 0, 1))
    density = np.full(len(grid) - 1, share)
    for own in meshes:
        elements = np.clip(np.searchsorted(own, grid[:-1], side="right") - 1, 0, len(own) - 2)
        density = np.maximum(1 / np.diff(own)[elements], density)
    counted = np.append(0, np.cumsum(density * np.diff(grid)))
    count = max(1, math.ceil(counted[-1] - 0.01))
    return np.interp(np.linspace(0, counted[-1], count + 1), counted, grid)
