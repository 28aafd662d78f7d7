"""A dataset's predicted values as a function of the parameters, with exact first and second derivatives.

If the inputs u of a static model are measured with errors of variance V, each run's true inputs u + d minimise

    sum_i ((f_i(u + d) - y_i) / s_i)^2 + d' inv(V) d,

where y_i is a measured output and s_i its standard deviation. With G = df/du there, the fit then sees the prediction
f(u + d) - G d, and errors whose covariance is larger by G V G'. This is orthogonal distance regression (Boggs, Byrd
and Schnabel 1987; see also Dochain and Vanrolleghem 2001, section 6.4.4).
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.estimation.observations.observations import Observations
from pyomoed.experiment.binding import outputs_of
from pyomoed.experiment.error_model import variance
from pyomoed.experiment.variables import Free
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.collocation.sampled_outputs import SampledOutputs
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.simulate import check_defined
from pyomoed.simulation.system import System

# In standard deviations. It is so small that the fit sees a smooth function of its parameters.
_INPUT_TOLERANCE = 1e-10
_USUAL_ELEMENTS, _FOR_EACH_PHASE = 300, 10
_TINY = 1e-300  # takes the place of 0 in a logarithm


class Tilt(NamedTuple):
    """How the term log det V of `marginal` changes with the parameters, as the effects follow, and with each effect.

    `rest` is what it would still gain from the last step to the most likely effects.
    """

    by_parameters: np.ndarray
    by_effects: np.ndarray
    rest: float


class Effects(NamedTuple):
    """The effects of each dataset at which a prediction was made, and the values' `slopes` by those of their dataset."""

    parameters: np.ndarray  # the fit's unknowns there
    values: np.ndarray
    slopes: np.ndarray
    is_final: bool = False  # whether they are not to be searched for again
    tilt: Tilt | None = None


class Predicted(NamedTuple):
    """Predicted values with their derivatives by the parameters."""

    values: np.ndarray
    slopes: np.ndarray  # a row for each value
    # weights -> the weighted sum of the values' Hessians
    curvature: Callable[[np.ndarray], np.ndarray] | None = None
    # With errors in the inputs: what they add to the covariance within each run, as (rows, matrices).
    spread: list[tuple[np.ndarray, np.ndarray]] | None = None
    # Where the noise varies with the parameters: the jets of its absolute and relative part, as `FittedNoise.sizes`.
    sizes: np.ndarray | None = None
    effects: Effects | None = None
    mesh: int = -1  # changes whenever the collocation of one dataset takes another mesh

    def moved(self, step: np.ndarray) -> Predicted:
        """The same after a small step in the parameters, to first order."""
        sizes = None if self.sizes is None else self.sizes.copy()
        if sizes is not None:
            sizes[:, :, 0] += sizes[:, :, 1:] @ step
        effects = self.effects and self.effects._replace(parameters=self.effects.parameters + step)
        return self._replace(values=self.values + self.slopes @ step, sizes=sizes, effects=effects)

    def logarithm(self, rows: np.ndarray, around: np.ndarray | None = None) -> Predicted:
        """The same with the logarithm of these rows, or with its tangent at the values `around`."""
        base = np.where(rows, self.values if around is None else around, 1.0)
        chain = np.where(base > _TINY, 1 / np.maximum(base, _TINY), 0.0)
        logarithms = np.log(np.maximum(base, _TINY)) + (self.values - base) * chain
        slopes, inner = self.slopes * chain[:, None], self.curvature

        def curvature(weights: np.ndarray) -> np.ndarray:
            assert inner is not None
            bent = weights * rows * (around is None)
            return inner(weights * chain) - slopes.T @ (bent[:, None] * slopes)

        values = np.where(rows, logarithms, self.values)
        effects = self.effects and self.effects._replace(slopes=self.effects.slopes * chain[:, None])
        return self._replace(values=values, slopes=slopes, curvature=inner and curvature, effects=effects)


def _curvature(row: Callable[[np.ndarray, int], np.ndarray], count: int) -> Callable:
    """`Predicted.curvature` from `row(weights, j)`, a reverse pass through the sensitivities to parameter j."""

    def hessian(weights: np.ndarray) -> np.ndarray:
        rows = np.array([row(weights, j) for j in range(count)])
        return (rows + rows.T) / 2

    return hessian


class DynamicPredictor:
    """Predicts a dynamic experiment: by collocation when called, and by the adaptive integrator in `verified`.

    `effort` is the size of the last mesh in units of a usual one, and at least 1. Both solvers leave out the
    parameters that cannot move any of its values, such as those of the other datasets' sensors.
    """

    effort = 1.0

    def __init__(
        self, parameterised: ParameterisedModel, observations: Observations, accuracy: Accuracy
    ) -> None:
        self.system = system = parameterised.system(layout := parameterised.layout(observations.experiment))
        moving = system.moving([name for names in layout.quantities for name in names])
        self._moving = np.flatnonzero(moving)
        self._solved = system if moving.all() else System(layout, self._moving)
        self.restart(accuracy)

    def restart(self, accuracy: Accuracy) -> None:
        """Forget the mesh, so that what follows does not depend on what went before."""
        self.collocation = Collocation(
            self._solved, accuracy, check_tangents=not accuracy.is_rough, lenient=True
        )

    def copied(self) -> DynamicPredictor:
        """A copy that goes on from this predictor's mesh without changing it."""
        other = copy(self)
        other.collocation = copy(self.collocation)
        other.collocation.sizes = copy(self.collocation.sizes)
        return other

    def __call__(self, arguments: np.ndarray) -> Predicted:
        sampled = SampledOutputs(self.collocation.solve(arguments))
        jets, trajectory = np.concatenate(sampled.jets)[:, :, 0], sampled.trajectory
        usual = _USUAL_ELEMENTS + _FOR_EACH_PHASE * len(trajectory.initial_state.phases)
        self.effort = max(1.0, len(trajectory.coefficients) / usual)

        def row_of_hessian(weights: np.ndarray, j: int) -> np.ndarray:
            seeds = np.zeros((*jets.shape, 1))
            seeds[:, 1:, 0] = np.outer(weights, self._moving == j)
            return sampled.pull_back(np.split(seeds, np.cumsum([len(part) for part in sampled.jets])[:-1]))

        found = self._predicted(jets, _curvature(row_of_hessian, len(arguments)))
        return found._replace(mesh=self.collocation.remeshings)

    def verified(self, arguments: np.ndarray) -> Predicted:
        return self._predicted(_integrated(self._solved, arguments))

    def _predicted(self, jets: np.ndarray, curvature: Callable | None = None) -> Predicted:
        slopes = np.zeros((len(jets), self.system.directions))
        slopes[:, self._moving] = jets[:, 1:]
        return Predicted(jets[:, 0], slopes, curvature)


def _integrated(system: System, arguments: np.ndarray) -> np.ndarray:
    """The jet of each value that a system's experiment measures."""
    layout, integration = system.layout, Integration(system, arguments)
    times = layout.fixed[layout.sample_slots]
    points, parts = integration.points(times), []
    for item, rows in zip(layout.experiment.measurements, layout.sample_rows):
        parts.append(integration.outputs(outputs_of(item), points[rows])[:, :, 0])
        check_defined(item.label, parts[-1], times[rows])
    return np.concatenate(parts)


def values_alone(
    parameterised: ParameterisedModel, observations: Observations, arguments: np.ndarray
) -> Predicted:
    """A dynamic experiment's values by the adaptive integrator, with slopes of 0."""
    values = _integrated(System(parameterised.layout(observations.experiment), slice(0, 0)), arguments)[:, 0]
    return Predicted(values, np.zeros((len(values), len(arguments))))


class Truth(NamedTuple):
    """What noisy inputs most likely were, with their standard deviations and the outputs that they give."""

    outputs: np.ndarray
    inputs: np.ndarray
    deviations: np.ndarray


class StaticPredictor:
    """Predicts all runs of a static model at once. With noisy inputs, it first finds each run's true inputs.

    That `truth` depends on the `data`, and on `measured_inputs` if those take the place of the table's.
    """

    effort = 1.0
    truth: Truth | None = None
    measured_inputs: np.ndarray | None

    def __init__(self, parameterised: ParameterisedModel, observations: Observations) -> None:
        self._frame = frame = observations.frame
        self._noise = observations.input_noise
        names = list(observations.inputs)
        variables = [Free(0, 1) for _ in self._noise]
        experiment = observations.experiment
        inputs = {**experiment.inputs, **dict(zip(self._noise, variables))}
        layout = parameterised.layout(replace(experiment, inputs=inputs), variables)
        self.system = System(layout, slice(0, len(variables) + len(parameterised.directions)))
        self._rows = frame["row"].to_numpy()
        runs, self._run = np.unique(self._rows, return_inverse=True)
        self._names = observations.outputs
        self._output = frame["output"].map({name: i for i, name in enumerate(self._names)}).to_numpy()
        self._columns = [2 + layout.dae.inputs.index(name) for name in names]
        columns = [observations.inputs[name][runs] for name in names]
        self.inputs = np.array(columns).reshape(len(names), len(runs)).T
        self._noisy = [names.index(name) for name in self._noise]
        self.restart(None)

    def restart(self, accuracy: Any) -> None:
        self._guess: Any = None
        self.data, self.measured_inputs = self._frame["value"].to_numpy(), None

    def copied(self) -> StaticPredictor:
        return copy(self)

    def for_values(self, rows: np.ndarray) -> StaticPredictor:
        """A predictor of only these values, whose inputs must have no noise."""
        other = copy(self)
        runs, other._run = np.unique(self._run[rows], return_inverse=True)
        other._output, other._rows, other.inputs = self._output[rows], self._rows[rows], self.inputs[runs]
        return other

    def _evaluate(self, arguments: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, Callable]:
        """The jet of each value, and a function that gives one row of the weighted sum of their Hessians."""
        system, extra = self.system, len(self._noisy)
        initial_state = system.initial_state(np.concatenate([np.zeros(extra), arguments]))
        phases = np.repeat(initial_state.phases, len(inputs), axis=0)
        phases[:, 0, self._columns] = inputs
        times, count = system.constant_times(np.zeros(len(inputs))), len(initial_state.algebraics)
        solved = None
        if count:
            solved = system.algebraics_at(times, times[:, :, :0], phases, system.sharp_widths, self._guess)
        points = np.concatenate([times, *([solved.output] if solved else []), phases], axis=2)
        observed = system.observe(self._names, points)
        jets = observed.output[self._run, :, self._output]
        if not np.isfinite(jets).all():
            row = int(np.argmax(~np.isfinite(jets).all(axis=1)))
            raise SimulationError(
                f"{self._names[self._output[row]]} or its derivative is not finite in row {self._rows[row]}."
            )
        self._guess = solved.output[:, 0] if solved else None

        def row_of_hessian(weights: np.ndarray, j: int) -> np.ndarray:
            seeds, adjoint = np.zeros_like(observed.output), np.zeros_like(points)
            np.add.at(seeds[:, 1 + j], (self._run, self._output), weights)
            adjoint[:, :, system.output_function(self._names).needs] = observed.pull_back(seeds)
            vectors = adjoint[:, :, 1 + count :] + (
                solved.pull_back(adjoint[:, :, 1 : 1 + count])[:, :, 1:] if solved else 0
            )
            vectors[:, :, self._columns] = 0
            numbers = np.zeros_like(initial_state.numbers)
            return system.pull_back(initial_state, numbers, vectors.sum(axis=0)[None], initial_state.states)

        return jets, row_of_hessian

    def __call__(self, arguments: np.ndarray) -> Predicted:
        if self._noisy:
            return self._with_true_inputs(arguments)
        jets, row = self._evaluate(arguments, self.inputs)
        return Predicted(jets[:, 0], jets[:, 1:], _curvature(row, len(arguments)))

    verified = __call__

    def _with_true_inputs(self, arguments: np.ndarray) -> Predicted:
        """Gauss-Newton steps on each run's inputs. What remains is a linear model with a wider covariance."""
        count, frame = len(self._noisy), self._frame
        measured = self.inputs[:, self._noisy] if self.measured_inputs is None else self.measured_inputs
        absolute, relative = np.array([noise.parts[:2] for noise in self._noise.values()]).T
        deviations = np.sqrt(variance(absolute, relative, measured))
        precision = 1 / variance(frame["absolute"].to_numpy(), frame["relative"].to_numpy(), self.data)
        shifts, inputs = np.zeros_like(measured), self.inputs.copy()
        for iteration in range(200):
            inputs[:, self._noisy] = measured + shifts
            jets = self._evaluate(arguments, inputs)[0]
            slopes = jets[:, 1 : 1 + count]
            values = jets[:, 0] - (slopes * shifts[self._run]).sum(axis=1)
            scaled = slopes * deviations[self._run]
            normal, right = np.tile(np.eye(count), (len(shifts), 1, 1)), np.zeros_like(shifts)
            np.add.at(normal, self._run, scaled[:, :, None] * scaled[:, None, :] * precision[:, None, None])
            np.add.at(right, self._run, scaled * (precision * (self.data - values))[:, None])
            step = deviations * np.linalg.solve(normal, right[:, :, None])[:, :, 0] - shifts
            if (np.abs(step) <= _INPUT_TOLERANCE * deviations * (1 + np.abs(right))).all():
                order, ends = np.argsort(self._run, kind="stable"), np.cumsum(np.bincount(self._run))
                spread = [(rows, scaled[rows] @ scaled[rows].T) for rows in np.split(order, ends[:-1])]
                self.truth = Truth(jets[:, 0], measured + shifts, deviations)
                return Predicted(values, jets[:, 1 + count :], None, spread)
            shifts = shifts + step * (1.0 if iteration < 20 else 0.5)
        raise SimulationError("The true inputs of the runs cannot be found at these parameter values.")
