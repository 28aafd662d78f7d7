"""The rank of simulated sensitivities, for models whose Taylor series is too costly or does not settle the rank.

The model is simulated at a random parameter point p, under random inputs. The matrix has the entries
p_j (dy_i / dp_j) / size_i, where size_i is the largest size that the output of sample i or its scaled sensitivities
reach. Its columns are then scaled to unit length, and the rank is the number of singular values above `THRESHOLD`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError, SolverError
from pyomoed.experiment.binding import bind
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.profiles import Steps
from pyomoed.identifiability.derivatives.complex_step import ComplexStep
from pyomoed.identifiability.practical.orthogonal import orthogonal_magnitudes
from pyomoed.identifiability.structural.problem import StructuralProblem
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.system import System
from pyomoed.solvers.control import Deadline, Stopped

THRESHOLD = 1e-7  # on singular values: a thousand times the integrator's tolerance
_LEAK = 1e-4  # a smaller share of a null vector is taken as integration error
# A column whose root mean square is below this is not scaled up fully, which would magnify its integration error.
_WEAK = 1e-2
_STEPS = 6  # of each random input
_SPREADS = (0.2, 0.02, 0.001)  # of the random point from the nominal one, tried in turn
LEAST_SECONDS = 10.0


@dataclass
class NumericalRank:
    """The rank at one `point`. `null` is an orthonormal basis of the null space, in log(parameter) * `lengths`."""

    point: np.ndarray
    singular_values: np.ndarray
    null: np.ndarray
    lengths: np.ndarray
    complete: bool  # False if the time was up before the simulation ended

    @property
    def rank(self) -> int:
        return len(self.point) - self.null.shape[1]

    @property
    def free(self) -> list[int]:
        """One choice of parameters to fix, so that the others are identifiable."""
        return sorted(orthogonal_magnitudes(self.null.T)[0][: self.null.shape[1]].tolist())

    @property
    def ties(self) -> np.ndarray:
        """A row for each parameter that can change unseen, which marks those that change with it."""
        loose = np.linalg.norm(self.null, axis=1) > _LEAK
        return ((np.abs(self.null @ self.null.T) > _LEAK**2) & loose)[loose]

    def determines(self, problem: StructuralProblem, expression: ca.SX) -> bool | None:
        """Whether the expression is constant along the null space, or None if it is not defined at the point."""
        slope = ca.Function("slope", [problem.stacked], [ca.gradient(expression, problem.stacked)])
        gradient = np.array(slope([*self.point, *problem.known.values()])).ravel()[: len(self.point)]
        gradient = gradient * self.point / self.lengths
        if not np.isfinite(gradient).all():
            return None
        return bool(np.linalg.norm(gradient @ self.null) <= _LEAK * np.linalg.norm(gradient))


def numerical_rank(
    problem: StructuralProblem, random: np.random.Generator, seconds: float | None
) -> NumericalRank:
    """The rank at a random point, or at one nearer the nominal values if the model cannot be simulated there."""
    deadline = Deadline(None if seconds is None else max(seconds, LEAST_SECONDS))
    for spread in _SPREADS[:-1]:
        with contextlib.suppress(SimulationError):
            return _rank_at(problem, spread, random, deadline)
    return _rank_at(problem, _SPREADS[-1], random, deadline)


def _rank_at(
    problem: StructuralProblem, spread: float, random: np.random.Generator, deadline: Deadline
) -> NumericalRank:
    point, size = problem.random_point(spread, random), len(problem.parameters)
    found, complete = [], True
    try:
        for jet in _jets(problem, point, spread, random, deadline):
            found.append(jet)
    except Stopped:
        complete = False
    if not complete and len(found) < 2:
        raise SolverError(
            "The time was up before any rank was found. Give a longer time_limit, or fewer parameters."
        )
    jets = np.array(found)
    jets = jets[np.isfinite(jets).all(axis=(1, 2))]
    if not len(jets):
        raise SimulationError("The outputs are not defined at any time or input that was tried.")
    jets[:, 1:] *= point[:, None]
    sizes = np.abs(jets).max(axis=(0, 1))
    rows = (jets[:, 1:] / np.where(sizes > 0, sizes, 1.0)).transpose(0, 2, 1).reshape(-1, size)
    lengths = np.maximum(np.linalg.norm(rows, axis=0), _WEAK * np.sqrt(len(jets)))
    padded = np.vstack([rows / lengths, np.zeros((size, size))])
    _, singular, vectors = np.linalg.svd(padded, full_matrices=False)
    return NumericalRank(point, singular, vectors[singular <= THRESHOLD].T, lengths, complete)


def _jets(
    problem: StructuralProblem,
    point: np.ndarray,
    spread: float,
    random: np.random.Generator,
    deadline: Deadline,
) -> Iterator[np.ndarray]:
    """The outputs and their sensitivities at each sample, shaped (1 + parameters, outputs).

    A model with states goes by the complex step, because that integration can be stopped at the deadline.
    """
    values = problem.values | dict(zip(problem.parameters, point))
    parameterised = ParameterisedModel(problem.model, problem.parameters, values)
    dae, count = problem.dae, 3 * len(problem.parameters) + 40
    if problem.duration is None:
        levels = [problem.random_inputs(spread, random, wide=spread == _SPREADS[0]) for _ in range(count)]
        experiments = [Experiment(inputs=dict(zip(dae.inputs, row))) for row in levels]
        times = np.zeros(1)
    else:
        steps = np.array([problem.random_inputs(spread, random) for _ in range(_STEPS)]).T
        inputs = {name: problem.held.get(name, Steps(row.tolist())) for name, row in zip(dae.inputs, steps)}
        experiments = [Experiment(duration=problem.duration, inputs=inputs)]
        shares = np.union1d(np.linspace(0, 1, 2 * count), np.geomspace(1e-4, 1, count))
        times = (dae.start or 0.0) + problem.duration * shares
    for experiment in experiments:
        deadline.check()
        layout = parameterised.layout(bind(problem.model, experiment))
        system = System(layout, slice(0, 0)) if dae.states else parameterised.system(layout)
        integration = Integration(system, parameterised.arguments)
        points = integration.points(times)
        if dae.states:
            stepper = ComplexStep(integration, parameterised.arguments, np.abs(point))
            yield from stepper.jets(problem.outputs, times, deadline)
        else:
            yield from system.observe(problem.outputs, points, integration.widths).output
