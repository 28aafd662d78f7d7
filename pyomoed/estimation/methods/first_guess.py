"""The mesh of the simultaneous method, and a first guess of the states on it.

The mesh must suit the estimates, which are not known yet. So at each time it is the finest of these:

- an even mesh;
- one with an element for each interval between samples, since samples crowd where something fast happens;
- that of a simulation at the starting values, if there is one;
- for a stiff model, a geometric one from the beginning of each phase, where an event sets off the fast transients.

A model is stiff here if an even element is longer than 1 / r, where r is the fastest rate of decay along the guess:

    r = max(-Re eig(f_x - f_z inv(g_z) g_x)).

A geometric mesh has no time scale of its own, so it still follows a decay whose rate the fit changes many times over.
"""

from __future__ import annotations

import contextlib

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.estimation.observations.observations import Observations
from pyomoed.simulation.batch_function import BatchFunction, repeated
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.collocation.trajectory import Mesh, Trajectory
from pyomoed.simulation.implicit_function import NEAR_ZERO, jacobian
from pyomoed.simulation.system import System
from pyomoed.simulation.typical_sizes import ROUNDING

_GUESS_ELEMENTS = 200  # even elements that hold the guess in each phase
_TOLERANCE = 1e-2  # of the simulation, whose parameters are only a guess
# The same where the relative errors of a small state add up over many decades.
_DELICATE_TOLERANCE = 1e-5
_RUNAWAY = 1e3  # a simulation that exceeds the data by this factor is no guess
# With this ratio of successive ends, a decay to 0 undershoots by less than the transcription lets a bound yield.
_GROWTH = 1.4
_FIRST_ELEMENT = 0.03  # times 1 / r, so that the fit can raise the fastest rate by the inverse of this
_PROBES = 20  # points in each phase at which r is taken


def first_guess(
    system: System, arguments: np.ndarray, part: Observations, order: int, elements: int, *, from_data: bool
) -> Trajectory:
    """The states at these arguments, with the `meshes` that the NLP needs besides its even `elements`.

    They are simulated if possible. Measured ones follow their data instead if it is not, or with `from_data`.
    """
    dae, collocation = system.dae, Collocation(system, Accuracy(_TOLERANCE, order))
    if not dae.states or system.dynamics.conditions:  # only a simulation can say where the crossings are
        return collocation.solve(arguments)
    initial_state, solved = system.initial_state(arguments), None
    with contextlib.suppress(SimulationError):
        found = collocation.solve(arguments)
        typical = max(np.abs(initial_state.variables).max(), part.frame["value"].abs().max())
        solved = found if np.abs(found.nodes()[:, 0]).max() <= _RUNAWAY * typical else None
    if solved is not None and any(
        _spans_decades(part, dae.states[i]) for i in np.flatnonzero(solved.delicate)
    ):
        with contextlib.suppress(SimulationError):
            return Collocation(system, Accuracy(_DELICATE_TOLERANCE, order)).solve(arguments)
    ends = initial_state.phases[:, 0, :2]
    meshes = [_between_samples(part, begin, end, elements) for begin, end in ends]
    if solved is not None:
        meshes = list(map(_finer, meshes, solved.meshes))

    def on(meshes: list[np.ndarray]) -> Trajectory:
        even = np.linspace(0, 1, _GUESS_ELEMENTS + 1)
        mesh = Mesh([_finer(own, even) for own in meshes], collocation.widths)
        nodes = np.array([0.0, *ca.collocation_points(order, "radau")])
        shares = mesh.passive[:, :1] + np.diff(mesh.passive[:, :2]) * nodes
        times = (ends[mesh.phase_of, :1] + np.diff(ends)[mesh.phase_of] * shares).ravel()
        guess = np.tile(initial_state.variables, (len(times), 1))
        if solved is not None:
            points = solved.at(system.constant_times(times), mesh.phase_of.repeat(len(nodes))).points
            guess = points[:, 0, system.dynamics.variables]
        if from_data or solved is None:
            _follow_data(guess, times, part)
        guess = guess.reshape(-1, order + 1, guess.shape[1])
        coefficients = np.hstack([guess[:, 0, : len(dae.states)], guess[:, 1:].reshape(len(guess), -1)])
        return Trajectory(
            system, initial_state, mesh.widths, collocation.element, mesh, coefficients[:, None]
        )

    whole = ends[-1, 1] - ends[0, 0]
    for k, (rate, length) in enumerate(zip(_fastest_decay(solved or on(meshes)), np.diff(ends)[:, 0])):
        if rate * min(length, whole / elements) > 1:
            first = max(_FIRST_ELEMENT / (rate * length), ROUNDING)
            geometric = np.geomspace(first, 1, int(-np.log(first) / np.log(_GROWTH)) + 2)
            meshes[k] = _finer(meshes[k], np.append(0, geometric))
    trajectory = on(meshes)
    trajectory.meshes = meshes
    return trajectory


def _spans_decades(part: Observations, state: str) -> bool:
    """Whether straight lines through the data of a state, if there are any, would miss its small values."""
    values = part.frame.loc[part.frame["output"] == state, "value"].abs()
    return bool(values.empty or values.min() < NEAR_ZERO * values.max())


def _follow_data(guess: np.ndarray, times: np.ndarray, part: Observations) -> None:
    """Put the measured variables on straight lines through their data. `guess` has a row for each time."""
    dae = part.model.dae
    for i, name in enumerate([*dae.states, *dae.algebraics]):
        if name in part.outputs:
            data = part.frame[part.frame["output"] == name].groupby("time")["value"].mean()
            if data.index[0] > times[0]:
                data = data.reindex([times[0], *data.index], fill_value=guess[0, i])
            guess[:, i] = np.clip(np.interp(times, data.index, data), *dae.bounds_of(name))


def _between_samples(part: Observations, begin: float, end: float, most: int) -> np.ndarray:
    """The mesh of a phase with an end at each sample, or at every few if the dataset has more than `most` times."""
    times = np.unique(part.frame["time"])
    times = times[:: -(-len(times) // most)]
    return np.array([0.0, *((times[(begin < times) & (times < end)] - begin) / ((end - begin) or 1)), 1.0])


def _finer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A mesh that is everywhere as fine as the finer of two."""
    grid = np.union1d(first, second)
    counts = np.maximum(*(np.diff(np.interp(grid, own, np.arange(len(own)))) for own in (first, second)))
    counted = np.append(0, np.cumsum(counts))
    return np.interp(np.linspace(0, counted[-1], int(np.ceil(counted[-1] - 0.01)) + 1), counted, grid)


def _fastest_decay(trajectory: Trajectory) -> np.ndarray:
    """The rate r for each phase."""
    dynamics, count = trajectory.system.dynamics, len(trajectory.system.dae.states)

    def build() -> BatchFunction:
        equations = dynamics.guarded(ca.vertcat(dynamics.rates, dynamics.residuals))
        slopes = ca.densify(jacobian(equations, dynamics.point[dynamics.variables]))
        return BatchFunction(ca.Function("slopes", [dynamics.point, dynamics.dae.symbols.widths], [slopes.T]))

    function, points = dynamics.cached("slopes by variables", build), trajectory.node_points()
    size, rates = dynamics.variables.stop - 1, np.zeros(len(trajectory.phases))
    for k in range(len(rates)):
        own = points[trajectory.mesh.phase_of == k]
        own = np.ascontiguousarray(own[:: -(-len(own) // _PROBES)])
        (slopes,) = function(len(own), own, repeated(trajectory.widths, len(own)))
        for matrix in slopes.reshape(-1, size, size):
            (f_x, f_z), (g_x, g_z) = (np.hsplit(rows, [count]) for rows in np.vsplit(matrix, [count]))
            # The guess need not lie where the model is defined.
            with contextlib.suppress(np.linalg.LinAlgError):
                values = np.linalg.eigvals(f_x - f_z @ np.linalg.solve(g_z, g_x))
                rates[k] = max(rates[k], -values.real.min())
    return rates
