"""Which variables still matter when they have become very small.

An absolute tolerance treats a variable far below its typical size as 0. That is harmless for a substrate that has run
out. It is wrong in three cases, in which the variable is called *delicate*:

- It grows by itself, alone or in a cycle with other small states, as a population does after a kill. Then the block of
  the Jacobian that belongs to the small states has an eigenvalue with a positive real part.
- An output is singular where it is 0, as a logarithm or a ratio is, or is measured with a purely relative error.
- A condition compares it with a level that is itself very small.

A small variable that a delicate one follows is delicate too.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.csgraph import connected_components

from pyomoed.model.symbols import column
from pyomoed.simulation.batch_function import BatchFunction, repeated
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.implicit_function import NEAR_ZERO, jacobian

# An output is singular if its slope is this large, against its own size, where the small variables are shrunk so far.
# A logarithm or a ratio has the slope 1e30 there. A square root, whose error is harmless, has 1e15.
_SHRINK, _SINGULAR = 1e-30, 1e22
_MOST_ROWS = 12  # points at which eigenvalues are computed


class _Slopes:
    """Some expressions and the nonzeros of their Jacobian by the variables, at rows of points."""

    def __init__(self, dynamics: Dynamics, expressions: ca.SX) -> None:
        matrix = jacobian(expressions, dynamics.point[dynamics.variables])
        self.shape, (self.rows, self.columns) = (
            matrix.shape,
            np.array(matrix.sparsity().get_triplet(), dtype=int),
        )
        results = [expressions, column(matrix.nonzeros())]
        self._function = BatchFunction(
            ca.Function("slopes", [dynamics.point, dynamics.dae.symbols.widths], results)
        )

    def __call__(self, points: np.ndarray, widths: np.ndarray) -> list[np.ndarray]:
        return self._function(len(points), points, repeated(widths, len(points)))


def _equations(dynamics: Dynamics) -> _Slopes:
    return dynamics.cached(
        "jacobian",
        lambda: _Slopes(dynamics, dynamics.guarded(ca.vertcat(dynamics.rates, dynamics.residuals))),
    )


def state_jacobian(
    dynamics: Dynamics, point: np.ndarray, widths: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """df/dx among some states at one point, while the algebraic variables follow: f_x - f_z inv(g_z) g_x."""
    slopes, count = _equations(dynamics), len(dynamics.dae.states)
    entries = np.nan_to_num(slopes(point[None], widths)[1][0], posinf=0, neginf=0)
    places = np.full(slopes.shape[1], len(states))  # the last column takes the entries that are not wanted
    places[states] = np.arange(len(states))
    columns = np.zeros((slopes.shape[0], len(states) + 1))
    columns[slopes.rows, places[slopes.columns]] = entries
    columns = columns[:, :-1]
    if count == slopes.shape[0]:
        return columns[states]
    from scipy.sparse.linalg import splu

    matrix = csc_array((entries, (slopes.rows, slopes.columns)), shape=slopes.shape)
    try:
        following = splu(matrix[count:, count:]).solve(columns[count:])
    except RuntimeError:  # the algebraic equations are singular here
        return columns[states]
    return columns[states] - matrix[:count, count:][states] @ following


def growing(
    dynamics: Dynamics, points: np.ndarray, small: np.ndarray, widths: np.ndarray, start: float
) -> np.ndarray:
    """Which variables grow by themselves at one of the `points`, among those marked `small` there.

    Growth counts if it would multiply them by e in the time since the `start`.
    """
    count, found = len(dynamics.dae.states), np.zeros(small.shape[1], dtype=bool)
    rows = small[:, :count].any(axis=1)
    if not rows.any():
        return found
    points, small, slopes = points[rows], small[rows], _equations(dynamics)
    elapsed, suspect = points[:, 0] - start, np.arange(len(points))
    if count == small.shape[1]:
        # By Gershgorin's theorem, no eigenvalue exceeds the largest of these sums over a column.
        entries = np.nan_to_num(slopes(points, widths)[1], posinf=0, neginf=0)
        entries = np.where(slopes.rows == slopes.columns, entries, np.abs(entries))
        sums = np.zeros(small.shape[::-1])
        np.add.at(sums, slopes.columns, (entries * (small[:, slopes.rows] & small[:, slopes.columns])).T)
        suspect = np.flatnonzero(sums.max(axis=0) * elapsed > 1)
    for row in suspect[:: -(1 + len(suspect) // _MOST_ROWS)]:
        states = np.flatnonzero(small[row, :count])
        matrix = state_jacobian(dynamics, points[row], widths, states)
        if np.linalg.eigvals(matrix).real.max() * elapsed[row] <= 1:
            continue
        groups, labels = connected_components(csc_array(matrix), connection="strong")
        for group in (np.flatnonzero(labels == label) for label in range(groups)):
            if np.linalg.eigvals(matrix[np.ix_(group, group)]).real.max() * elapsed[row] > 1:
                found[states[group]] = True
    return found


def singular(
    dynamics: Dynamics,
    points: np.ndarray,
    small: np.ndarray,
    widths: np.ndarray,
    sizes: np.ndarray,
    outputs: Sequence[str],
    relative: Sequence[str],
) -> np.ndarray:
    """Which variables make one of the `outputs` singular at the `points`, among those marked `small` there.

    The outputs that are also in `relative` have a purely relative error. `sizes` are those of the variables.
    """
    found, rows = np.zeros(small.shape[1], dtype=bool), small.any(axis=1)
    if not rows.any() or not outputs:
        return found
    slopes = dynamics.cached(
        ("output slopes", *outputs),
        lambda: _Slopes(
            dynamics, dynamics.at_point(column(dynamics.dae.measurable[name] for name in outputs))
        ),
    )
    shrunk, small = points[rows], small[rows]
    shrunk[:, dynamics.variables] = np.where(small, _SHRINK * sizes, shrunk[:, dynamics.variables])
    typical = points[rows][:1]
    typical[:, dynamics.variables] = sizes
    values, entries = slopes(np.vstack([shrunk, typical]), widths)
    values = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    scales = np.where([name in relative for name in outputs], values[:-1], values[-1] + (values[-1] == 0))
    steep = np.abs(entries[:-1]) * sizes[slopes.columns] > _SINGULAR * scales[:, slopes.rows]
    # A root of what has run out is exactly 0.
    outputs_there, slopes_there = slopes(points[rows], widths)
    steep &= (outputs_there[:, slopes.rows] != 0) | (slopes_there != 0)
    found[slopes.columns[(steep & small[:, slopes.columns]).any(axis=0)]] = True
    return found


def near_a_level(
    dynamics: Dynamics, points: np.ndarray, small: np.ndarray, widths: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Which variables, among those marked `small` at the `points`, a condition compares with a small level other than 0."""
    found, rows = np.zeros(small.shape[1], dtype=bool), small.any(axis=1)
    if not rows.any() or not dynamics.conditions:
        return found
    slopes = dynamics.cached("gap slopes", lambda: _Slopes(dynamics, dynamics.guarded(dynamics.gaps)))
    shrunk, small = points[rows], small[rows]
    shrunk[:, dynamics.variables] = np.where(small, _SHRINK * sizes, shrunk[:, dynamics.variables])
    gaps, entries = slopes(shrunk, widths)
    levels, reach = np.abs(gaps[:, slopes.rows]), np.abs(entries) * sizes[slopes.columns]
    is_near = (levels < NEAR_ZERO * reach) & (levels * _SINGULAR > reach)
    found[slopes.columns[(is_near & small[:, slopes.columns]).any(axis=0)]] = True
    return found


def with_sources(
    dynamics: Dynamics, points: np.ndarray, small: np.ndarray, widths: np.ndarray, delicate: np.ndarray
) -> np.ndarray:
    """The `delicate` variables, and those that they follow while both are marked `small` at one of the `points`."""
    rows, slopes, count = small[:, delicate].any(axis=1), _equations(dynamics), len(dynamics.dae.states)
    if not rows.any():
        return delicate
    points, small = points[rows], small[rows]
    terms = np.abs(
        np.nan_to_num(slopes(points, widths)[1] * points[:, 1 + slopes.columns], posinf=0, neginf=0)
    )
    sums = np.zeros((slopes.shape[0], len(points)))
    np.add.at(sums, slopes.rows, terms.T)
    matters = (small[:, slopes.columns] & (terms > NEAR_ZERO * sums[slopes.rows].T)).any(axis=0)
    equations, variables, found = slopes.rows[matters], slopes.columns[matters], delicate.copy()
    while True:
        # A state follows what is in its rate, and an algebraic variable what shares an equation with it.
        shared = equations[(equations >= count) & (variables >= count) & found[variables]]
        sources = variables[np.isin(equations, [*np.flatnonzero(found[:count]), *shared])]
        if found[sources].all():
            return found
        found[sources] = True
