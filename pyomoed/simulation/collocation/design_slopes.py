"""The derivatives of many outputs of a solved trajectory by the design variables, as limits on a path need them.

An adjoint sweep serves one output, and here there are hundreds. So tangents are carried forwards through the elements,
which are solved already. In the symbols of `trajectory`, but for the values alone, and with u the design variables,

    dC_k/du = G_x dx_(k-1)/du + G_q dq_k/du.

That takes one linear solve in each element, with a column for each variable. Where the variables far outnumber the
states, the columns are those of G_x and G_q instead, and matrix products do the rest. The cost of an element then does
not grow with the number of steps.
"""

from __future__ import annotations

import numpy as np

from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.collocation.trajectory import Interpolation, Trajectory
from pyomoed.simulation.system import InitialState

_MORE_COLUMNS = 16  # cost about as much as the matrix products that they save


def design_slopes(
    read: Interpolation, seeds: np.ndarray, times: np.ndarray, moved: InitialState
) -> np.ndarray:
    """The derivatives of one output at each point, in the directions of the tangents in `moved`.

    `seeds` holds the gradient of each output by its point, and `times` the derivatives of the points' times. The
    trajectory must have no crossings.
    """
    adjoint = np.zeros(read.points.shape)
    adjoint[:, 0] = seeds
    of_times, of_phases, of_coefficients = (part[:, 0] for part in read.local_adjoints(adjoint))
    moving = np.flatnonzero(moved.phases[:, 1:].any(axis=(0, 1)))
    phases = moved.phases[:, 1:, moving]
    slopes = of_times * times + np.einsum("rq,ruq->ru", of_phases[:, moving], phases[read.phases])
    if read.trajectory.meshes:
        through = (
            _directly
            if len(moved.states) <= moved.states.shape[1] + len(moving) + _MORE_COLUMNS
            else _by_blocks
        )
        order = np.argsort(read.elements, kind="stable")
        rows = np.split(order, read.elements[order].searchsorted(np.arange(1, read.elements.max() + 1)))
        for own, found in zip(rows, through(read.trajectory, moved, [of_coefficients[own] for own in rows])):
            slopes[own] += found
    return slopes


def _solved(trajectory: Trajectory, count: int) -> list[np.ndarray]:
    """The last arguments of `Element.tangents`, for the first `count` elements."""
    solved = trajectory.as_forward_pass()
    values = solved.jets[:count, 0], solved.passive[:count], solved.solution[:count, 0]
    return [*values, repeated(trajectory.sizes, count)]


def _directly(trajectory: Trajectory, moved: InitialState, seeds: list[np.ndarray]) -> list[np.ndarray]:
    """The slopes of the outputs in each element, from its `seeds`, with a column for each design variable."""
    count, width = len(seeds), len(moved.states) - 1
    phases = moved.phases[trajectory.mesh.phase_of[:count], 1:]
    function = trajectory.element.tangents(width, carried=True)
    tangents = function(count, moved.states[1:], phases, *_solved(trajectory, count))[1]
    return [own @ found.reshape(width, -1).T for own, found in zip(seeds, tangents)]


def _by_blocks(trajectory: Trajectory, moved: InitialState, seeds: list[np.ndarray]) -> list[np.ndarray]:
    """The same, with a column for each incoming state and each entry of the phase vector that moves."""
    count, states, found = len(seeds), moved.states[1:], []
    moving, size = np.flatnonzero(moved.phases[:, 1:].any(axis=(0, 1))), states.shape[1]
    width = size + len(moving)
    units = np.zeros((width, moved.phases.shape[2]))
    units[size + np.arange(len(moving)), moving] = 1
    given = repeated(np.eye(width, size), count), repeated(units, count), *_solved(trajectory, count)
    for phase, own, outgoing, block in zip(
        trajectory.mesh.phase_of, seeds, *trajectory.element.tangents(width, carried=False)(count, *given)
    ):
        incoming = np.hstack([states, moved.phases[phase, 1:][:, moving]])
        found.append(own @ block.reshape(width, -1).T @ incoming.T)
        states = incoming @ outgoing.reshape(width, size)
    return found
