"""Goals: what a design is judged by.

Every goal is a function of the *totals*, which are the sum of one vector for each sample, its *atom*:

    totals = sum over the samples i of n_i a_i

Here a_i is the atom and n_i says how often the sample is taken. A sampling plan is therefore scored by adding atoms,
whatever the goal. For the information criteria, the atom is the sample's own Fisher information matrix (FIM),

    a_i = S_i' inv(V_i) S_i

with S_i the sensitivities of its outputs to the parameters and V_i the covariance of its noise. The criterion is
taken of D (P + totals) D, where P is the prior information and the diagonal matrix D scales the parameters.

Two things keep samples from adding up, although experiments still do. Values whose errors drift have no atoms, and
enter as whole series (see `information.sums`). And where parameters vary between batches, the *sums* of an experiment
are `pooled` before they join the totals (see `information.batch`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pyomoed.errors import ExperimentError
from pyomoed.experiment.experiment import Experiment
from pyomoed.information.batch import BatchInformation
from pyomoed.information.criteria import AlgebraicForm, Criterion, criterion_named
from pyomoed.information.fisher import as_information, scaling
from pyomoed.information.information import Information
from pyomoed.information.spectrum import Spectrum
from pyomoed.information.sums import Rows
from pyomoed.information.weights import Weights
from pyomoed.simulation.parameterised_model import ParameterisedModel

# The `sharpness` at which a smoothed loss stands for the exact one, where a gradient is needed all the same.
SHARP = 3000.0
# Of the diagonal, for each parameter: enough to outweigh the rounding error of a singular matrix.
_LIFT = 3e-14
_LARGEST_GAIN = 50.0  # in the loss, which keeps an efficiency finite
_WHOLE = np.ones(1)  # the share of the only scenario


class Scenario(NamedTuple):
    """A model at one set of parameter values. `label` names the scenario at the start of an error message."""

    parameterised: ParameterisedModel
    arguments: np.ndarray
    label: str = ""


class SampledMeasurement(NamedTuple):
    """The samples of one measurement in one scenario.

    `jets` are the outputs with their sensitivities. `detected` says how far each output counts as above its detection limit,
    from 0 to 1, and `slopes` is the derivative of `detected` by the output.
    """

    weights: Weights
    jets: np.ndarray
    detected: np.ndarray
    slopes: np.ndarray


# (adjoint of the totals, how often each sample counts) -> the adjoint of each scenario's jets
PullBack = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
ValuesAndLosses = tuple[np.ndarray, np.ndarray]


class Goal:
    """What every method needs to know of a goal. Methods minimise its *loss*, and the user is shown its *value*."""

    name: str
    meaning: str
    scenarios: list[Scenario]
    limit_scenarios: list[int]  # those in which the limits must hold
    size: int  # of the totals
    atom_size: int  # of an atom, and of the sums of an experiment
    batch: BatchInformation  # which pools those sums
    has_gradient = True
    has_algebraic_form = False

    @property
    def parameterised(self) -> ParameterisedModel:
        """The model of the first scenario."""
        return self.scenarios[0].parameterised

    @property
    def is_of_output(self) -> bool:
        """Whether it is an output of the process, which no choice of samples changes."""
        return False

    def information(self, totals: np.ndarray, experiment: Experiment) -> Information:
        """The information in the first scenario. `experiment` is bound, and gives the values of initial states."""
        raise ExperimentError("A trial has no information matrix here.")

    def rows(self, observed: Sequence[SampledMeasurement]) -> Rows:
        """The rows of one measurement, given in every scenario, whose Gram matrices are its atoms."""
        raise NotImplementedError

    def atoms(self, observed: Sequence[SampledMeasurement]) -> tuple[np.ndarray, PullBack]:
        """The atom of each sample of one measurement, and the function for their gradient."""
        found = self.rows(observed)
        rows, width = found.independent, found.rows.shape[-1]
        atoms = (rows.swapaxes(2, 3) @ rows).swapaxes(0, 1).reshape(rows.shape[1], self.atom_size)

        def pull_back(adjoint: np.ndarray, multiplicity: np.ndarray) -> list[np.ndarray]:
            return found.pull_back(
                2 * multiplicity[:, None, None] * (rows @ adjoint.reshape(-1, 1, width, width)), 0.0
            )

        return atoms, pull_back

    def total(
        self, observed: Sequence[SampledMeasurement], multiplicity: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], list[np.ndarray]]]:
        """The sum of the `atoms`, each as often as its sample counts, and the function for its gradient."""
        atoms, pull_back = self.atoms(observed)
        return multiplicity @ atoms, lambda adjoint: pull_back(adjoint, multiplicity)

    def score(self, totals: np.ndarray) -> ValuesAndLosses:
        """The value and the loss of totals, or of a stack of them. The loss is on a logarithmic scale."""
        raise NotImplementedError

    def smooth_loss(self, totals: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        """A finite, smooth stand-in for the loss, and its gradient."""
        raise NotImplementedError

    def finite_loss(self, totals: np.ndarray) -> np.ndarray:
        """The loss of totals or of a stack of them, made finite so that a search can tell singular designs apart."""
        return self.score(totals)[1]

    def efficiency(self, loss: Any, best: Any) -> Any:
        """That of a design with this loss, against one with the `best` loss."""
        return np.exp(np.minimum(best - loss, _LARGEST_GAIN))


def regularised(matrices: np.ndarray, *, in_place: bool = False) -> np.ndarray:
    """The matrices with a slightly larger diagonal. A singular one then has a gradient that leads to a regular one."""
    lifted = matrices if in_place else matrices.copy()
    factors, shifts = _lifts(matrices.shape[-1])
    lifted *= factors
    lifted += shifts
    return lifted


@cache
def _lifts(size: int) -> tuple[np.ndarray, np.ndarray]:
    return 1 + _LIFT * size * np.eye(size), 1e-60 * np.eye(size)


class InformationGoal(Goal):
    """A criterion of the FIM, or of a `process` output in its place.

    With several scenarios, a subclass says how their losses combine.
    """

    def __init__(
        self,
        criterion: Criterion,
        scenarios: list[Scenario],
        prior: np.ndarray,
        scales: np.ndarray,
        scaled: bool,
        batch: BatchInformation,
    ) -> None:
        """`scales` multiplies the sensitivities, with a row for each scenario."""
        self.criterion, self.scenarios, self.batch = criterion, scenarios, batch
        self.prior, self.scales, self.scaled = prior, scales, scaled
        self.name, self.meaning = criterion.name, criterion.meaning
        self.has_gradient, self.is_convex = criterion.has_gradient, criterion.curvature is not None
        self.has_algebraic_form = (
            self.is_of_output or type(criterion).algebraic_loss is not Criterion.algebraic_loss
        )
        scales = np.ones_like(scales) if criterion.unscaled else scales
        self.limit_scenarios = [0]
        self.count = len(prior)
        self.size, self.atom_size = len(scenarios) * self.count**2, len(scenarios) * batch.width**2
        self.factors = scales[:, :, None] * scales[:, None, :]

    @property
    def is_of_output(self) -> bool:
        return not self.criterion.is_information

    def rows(self, observed: Sequence[SampledMeasurement]) -> Rows:
        jets, detected, slopes = (
            observed[0][1:] if len(observed) == 1 else map(np.concatenate, list(zip(*observed))[1:])
        )
        return self.batch.rows(observed[0].weights, jets, detected, slopes, len(observed))

    def total(
        self, observed: Sequence[SampledMeasurement], multiplicity: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], list[np.ndarray]]]:
        """With the usual noise this is one product, and no atom is formed."""
        (weights, jets), width = observed[0][:2], self.batch.width
        if len(observed) > 1 or weights.precisions is None or not self.batch.holds_slopes:
            return super().total(observed, multiplicity)
        slopes = jets[:, 1:].swapaxes(0, 1).reshape(width, -1)
        weighted = slopes * (multiplicity[:, None] * weights.precisions).ravel()

        def pull_back(adjoint: np.ndarray) -> list[np.ndarray]:
            seeds = np.zeros((1 + width, weighted.shape[1]))
            (2 * adjoint).reshape(width, -1).T.dot(weighted, out=seeds[1:])
            return [seeds.reshape(1 + width, len(jets), jets.shape[2]).swapaxes(0, 1)]

        return weighted.dot(slopes.T).ravel(), pull_back

    @staticmethod
    def local(
        parameterised: ParameterisedModel,
        experiment: Experiment,
        criterion: Any,
        prior: np.ndarray,
        scaled: bool,
        batch: BatchInformation,
    ) -> InformationGoal:
        """The goal of an ordinary design, which has the nominal values as its only scenario."""
        nominal = parameterised.nominal_in(parameterised.bound(experiment))
        nominal = np.append(nominal, list(batch.variances.values()))
        scales = scaling(batch.names, nominal) if scaled else np.ones(len(nominal))
        chosen = criterion_named(criterion).for_parameters(batch.names)
        scenario = Scenario(parameterised, parameterised.arguments)
        return InformationGoal(chosen, [scenario], prior, scales[None], scaled, batch)

    def with_criterion(self, criterion: Any) -> InformationGoal:
        chosen = criterion_named(criterion).for_parameters(self.batch.names)
        return InformationGoal(chosen, self.scenarios, self.prior, self.scales, self.scaled, self.batch)

    def information(self, totals: np.ndarray, experiment: Experiment) -> Information:
        matrix = self.prior + totals[: self.count**2].reshape(self.prior.shape)
        nominal = self.parameterised.nominal_in(experiment)
        return as_information(self.parameterised, matrix, nominal, self.scaled, (), self.batch.variances)

    def scaling_slopes(self, totals: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """What each scenario's parameters add to a gradient through scaled=True."""
        shape = (*totals.shape[:-1], *self.factors.shape)
        through = 2 * ((totals.reshape(shape) + self.prior) * adjoint.reshape(shape)).sum(axis=-1)
        slopes = through / self.scales * (self.scaled and not self.criterion.unscaled)
        return slopes[..., : len(self.parameterised.parameters)]

    def curvature(self, totals: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        """For a convex goal: nearly the Hessian of the loss in the weights of these atoms."""
        inverses = Spectrum(regularised(self.matrices(totals))).inverse * self.factors
        stacked = atoms.reshape(len(atoms), *self.factors.shape)
        pulled = -self.smooth_loss(totals, 1.0)[1].reshape(self.factors.shape) @ stacked
        factor, count = self.criterion.curvature or 0.0, len(atoms)
        return factor * pulled.reshape(count, -1) @ (stacked @ inverses).reshape(count, -1).T

    def matrices(self, totals: np.ndarray) -> np.ndarray:
        """The scaled information with the prior, shaped (..., scenarios, parameters, parameters)."""
        matrices = totals.reshape(*totals.shape[:-1], *self.factors.shape) + self.prior
        matrices *= self.factors
        return matrices

    def combine(self, values: np.ndarray) -> ValuesAndLosses:
        """From the criterion's values in the scenarios, on the last axis, to the goal's value and loss."""
        return values[..., 0], self.criterion.loss_of(values[..., 0], self.count)

    def combine_smoothly(self, losses: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        """The goal's loss, and its slope in each scenario's loss."""
        return float(losses[0]), _WHOLE

    def value_of(self, loss: Any) -> Any:
        return self.criterion.value_of(loss, self.count)

    def loss_of(self, value: Any) -> Any:
        return self.criterion.loss_of(value, self.count)

    def efficiency(self, loss: Any, best: Any) -> Any:
        if self.criterion.is_information:
            return super().efficiency(loss, best)
        with np.errstate(all="ignore"):
            found = self.criterion.efficiency_of((loss - best) * self.criterion.shortfall_per_loss(best))
        # An output that is to be small, and has passed 0, is better than any multiple says.
        return np.where(found < 0, np.where(loss < best, np.inf, 0.0), found)

    def value_slope(self, loss: Any) -> Any:
        """The derivative of the value by the loss. A complex step gives it without cancellation."""
        return self.value_of(loss + 1e-20j).imag / 1e-20

    def combine_algebraically(self, losses: list[Any], form: AlgebraicForm) -> Any:
        return losses[0]

    def score(self, totals: np.ndarray) -> ValuesAndLosses:
        return self.combine(self.criterion.value(Spectrum(self.matrices(totals))))

    def finite_loss(self, totals: np.ndarray) -> np.ndarray:
        return self.combine(self.criterion.quick_value(regularised(self.matrices(totals), in_place=True)))[1]

    def smooth_loss(self, totals: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        matrices = regularised(self.matrices(totals), in_place=True)
        losses, slopes = self.criterion.smooth_losses(matrices, sharpness)
        loss, shares = self.combine_smoothly(losses, sharpness)
        return loss, (shares[:, None, None] * slopes * self.factors).ravel()
