"""The objective of a fit: predictions, weights and loss over all datasets.

For the parameters p, the predictions f(p) and the data y, the objective is

    S(p) = sum_i loss(r_i) + |R (p - m)|^2,    r = W (f(p) - y).

W whitens the errors: W'W is the inverse of their covariance. R and m describe a Gaussian prior. With the loss r^2 this
is weighted least squares (Dochain and Vanrolleghem 2001, section 6.5.2). The standard deviation of a value is
scale * sqrt(absolute^2 + (relative * f)^2), where the scale is 1 or estimated. W is held fixed while S is minimised,
and `FitObjective.reweighted` then brings it up to date.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyomoed.errors import ExperimentError, SimulationError
from pyomoed.estimation.objective.losses import censored_terms, loss_named
from pyomoed.estimation.objective.parameters import Unknowns
from pyomoed.estimation.objective.prediction import DynamicPredictor, Predicted, StaticPredictor
from pyomoed.estimation.observations.columns import stacked
from pyomoed.estimation.observations.observations import Observations
from pyomoed.estimation.observations.whitening import decorrelation, with_input_errors
from pyomoed.simulation.collocation.collocation import Accuracy

TOLERANCE = 1e-4  # of the collocation, to begin with
# Relative noise refers to at least this share of the value, or a prediction of 0 would outweigh all others.
_LEAST_LEVEL = 1e-3
_LEVEL_OF_ZERO = 1e-9  # the same where the value itself is 0, as a share of the output's largest value


@dataclass(frozen=True, eq=False)
class Target:
    """What the predictions are compared with. A bootstrap swaps the data, and a reweighting the deviations."""

    data: np.ndarray  # the detection limit where censored
    censored: np.ndarray
    deviations: np.ndarray  # as given, or 1
    scales: np.ndarray  # estimated factors on those
    mean: np.ndarray  # of the prior


class Linearisation(NamedTuple):
    """The objective at one point: its gradient is 2 A'b, and its Gauss-Newton Hessian 2 A'A.

    For least squares, b holds the residuals r and then R (p - m), and A holds their derivatives by p.
    """

    values: np.ndarray
    target: Target
    predicted: Predicted
    whitening: Any
    residuals: np.ndarray  # whitened: predicted minus measured
    objective: float
    b: np.ndarray
    A: np.ndarray

    @property
    def norm(self) -> float:
        """The root of the objective. For least squares, that is the length of b."""
        return math.sqrt(self.objective)

    @property
    def data_size(self) -> float:
        """The norm of the whitened data, against which rounding errors are judged."""
        return float(np.linalg.norm(whiten(self.whitening, self.target.data)))


class FitObjective:
    """Evaluates the objective for given parameter values and a `Target`. It can be sent to a worker.

    The values of dataset k are the rows from `edges[k]` up to `edges[k + 1]`.
    """

    _last: tuple[np.ndarray, Predicted] | None = None  # the latest parameter values, with their prediction

    def __init__(
        self,
        data: Sequence[Observations],
        unknowns: Unknowns,
        variance: str,
        prior: Any,
        constraints: Any = (),
        loss: str = "squares",
    ) -> None:
        self.data, self.unknowns, self.loss = list(data), unknowns, loss_named(loss)
        self.prior_root, self._prior_mean = unknowns.prior_rows(prior)
        self.constraints, self.equal = unknowns.constraint_rows(constraints)
        sizes = [len(part.columns["row"]) for part in data]
        self._columns = columns = stacked([part.columns for part in data])
        columns["dataset"] = np.array([part.name for part in data], dtype=object).repeat(sizes)
        self.edges = np.cumsum([0, *sizes])
        known, outputs = ~np.isnan(columns["absolute"]), columns["output"]
        self._absolute, self._relative = np.where(known, columns["absolute"], 1.0), columns["relative"]
        codes, names = pd.factorize(outputs)
        largest = np.zeros(len(names))
        np.maximum.at(largest, codes, np.abs(columns["value"]))
        self._largest = largest[codes]
        each = variance == "each" or (variance == "auto" and known.any())
        estimated = ~known if variance == "auto" else np.ones_like(known)
        labels = np.where(estimated, outputs if each else "all", "")
        # The rows that share each estimated variance.
        self.groups = {label: np.flatnonzero(labels == label) for label in dict.fromkeys(labels) if label}
        self.is_static = all(part.model.dae.static for part in data)
        self.has_input_errors = any(part.input_noise for part in data)
        if not self.loss.smooth and (
            columns["censored"].any() or self.has_input_errors or len(self.prior_root)
        ):
            raise ExperimentError(
                f"The {self.loss.name} loss cannot be combined with censored values, input errors or a prior."
            )
        self.tolerance, self.evaluations = TOLERANCE, 0

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key not in ("predictors", "_last")}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """All observations, with the name of their dataset."""
        return pd.DataFrame(self._columns)

    @property
    def labels(self) -> pd.DataFrame:
        """The columns that say which value a row of a table of residuals is about."""
        return self.frame[["dataset", "output", "row" if self.is_static else "time", "censored"]]

    def accuracy(self, part: Observations) -> Accuracy:
        return Accuracy.for_model(part.model.dae, self.tolerance)

    @cached_property
    def predictors(self) -> list[Any]:
        return [
            StaticPredictor(parameterised, part)
            if part.model.dae.static
            else DynamicPredictor(parameterised, part, self.accuracy(part))
            for parameterised, part in zip(self.unknowns.parameterised_models, self.data)
        ]

    def restart(self, tolerance: float | None = None) -> None:
        """Forget the meshes and the last prediction, so that what follows does not depend on what went before."""
        self.tolerance = tolerance or self.tolerance
        self._last = None
        for predictor, part in zip(self.predictors, self.data):
            predictor.restart(self.accuracy(part))

    @cached_property
    def _decorrelation(self) -> Any:
        if not any(part.correlations or part.autocorrelation for part in self.data):
            return None
        return sparse.block_diag([decorrelation(part) for part in self.data], format="csr")

    def first_target(self) -> Target:
        """The data with their first weights. There are no predictions yet, so relative noise is taken from the data."""
        data = self._columns["value"]
        deviations = np.hypot(self._absolute, self._relative * np.maximum(np.abs(data), 1e-2 * self._largest))
        deviations, scales = np.where(deviations > 0, deviations, 1.0), np.ones(len(data))
        for rows in self.groups.values():
            scales[rows] = 0.1 * math.sqrt(np.mean((data / deviations)[rows] ** 2)) or 1.0
        return Target(data, self._columns["censored"], deviations, scales, self._prior_mean)

    def predict(self, values: np.ndarray, *, verified: bool = False) -> Predicted:
        """The predictions for all datasets: by collocation, or with `verified` by the adaptive integrator."""
        if not verified and self._last and np.array_equal(self._last[0], values):
            return self._last[1]
        self.evaluations += 1
        unknowns, parts, spread = self.unknowns, [], []
        slopes = np.zeros((self.edges[-1], len(values)))
        for k, (predictor, part) in enumerate(zip(self.predictors, self.data)):
            arguments = values[unknowns.positions[k]] - unknowns.offsets[k]
            try:
                found = predictor.verified(arguments) if verified else predictor(arguments)
            except SimulationError as error:
                raise SimulationError(f"Dataset {part.name}: {error}" if part.name else str(error)) from None
            parts.append(found)
            slopes[self.edges[k] : self.edges[k + 1], unknowns.positions[k]] = found.slopes
            spread += [(rows + self.edges[k], matrix) for rows, matrix in found.spread or ()]

        def curvature(weights: np.ndarray) -> np.ndarray:
            total = np.zeros((len(values), len(values)))
            for positions, found, own in zip(unknowns.positions, parts, np.split(weights, self.edges[1:-1])):
                total[np.ix_(positions, positions)] += found.curvature(own)
            return total

        exact = all(found.curvature for found in parts)
        outputs = np.concatenate([found.values for found in parts])
        predicted = Predicted(outputs, slopes, curvature if exact else None, spread)
        if not verified and not self.has_input_errors:
            self._last = values.copy(), predicted
        return predicted

    def whitening(self, target: Target, predicted: Predicted) -> Any:
        """W with W'W the inverse of the errors' covariance: a vector for its diagonal, or a triangular sparse matrix."""
        if predicted.spread:
            matrix = with_input_errors(target.deviations, predicted.spread)
            return matrix.multiply(1 / target.scales[:, None]).tocsr()
        factors = 1 / (target.deviations * target.scales)
        if self._decorrelation is None:
            return factors
        return self._decorrelation.multiply(factors[None, :]).tocsr()

    def at(self, values: np.ndarray, target: Target, predicted: Predicted | None = None) -> Linearisation:
        """The objective and its derivatives. Give `predicted` if the predictions at `values` are at hand."""
        if self.has_input_errors:
            for predictor, data in zip(self.predictors, np.split(target.data, self.edges[1:-1])):
                predictor.data = data
        predicted = predicted or self.predict(values)
        whitening = self.whitening(target, predicted)
        with np.errstate(all="ignore"):
            residuals = whiten(whitening, predicted.values - target.data)
            losses, slopes, curvatures = self.loss.terms(residuals)
            if target.censored.any():
                losses, slopes, curvatures = np.where(
                    target.censored, censored_terms(residuals), (losses, slopes, curvatures)
                )
            root, away = np.sqrt(curvatures), self.prior_root @ (values - target.mean)
            objective = float(losses.sum() + away @ away)
            b = np.concatenate([slopes / root, away])
            matrix = np.vstack([whiten(whitening, predicted.slopes) * root[:, None], self.prior_root])
            if not math.isfinite(objective + (matrix**2).sum()):
                raise SimulationError("The objective is not finite at these parameter values.")
        return Linearisation(values, target, predicted, whitening, residuals, objective, b, matrix)

    @property
    def has_crossings(self) -> bool:
        """Whether the model or a pulse has a condition whose crossings the solvers must find."""
        return any(predictor.system.dynamics.conditions for predictor in self.predictors)

    @property
    def has_jumps(self) -> bool:
        """Whether a pulse fires at a crossing, so that the objective jumps when that passes a sample."""
        triggers = (
            trigger for predictor in self.predictors for trigger in predictor.system.dynamics.shape.triggers
        )
        return any(trigger.output for trigger in triggers)

    @property
    def weights_matter(self) -> bool:
        """Whether the estimates depend on the estimated variances or on the predictions' relative noise."""
        if self._relative.any() and not self.has_input_errors:
            return True
        if list(self.groups) != ["all"]:
            return bool(self.groups)
        # One factor on all noise cancels, unless another term or the loss has a scale of its own.
        return bool(len(self.prior_root) or self.loss.name == "huber" or self._columns["censored"].any())

    def _with_relative_noise(self, target: Target, predicted: Predicted) -> Target:
        if not self._relative.any() or self.has_input_errors:
            return target
        level = np.maximum(
            np.abs(predicted.values), np.where(target.censored, 1, _LEAST_LEVEL) * np.abs(target.data)
        )
        level = np.maximum(level, _LEVEL_OF_ZERO * self._largest * (target.data == 0))
        deviations = np.hypot(self._absolute, self._relative * level)
        return replace(target, deviations=np.where(deviations > 0, deviations, 1.0))

    def log_density(
        self, values: np.ndarray, target: Target, scales: np.ndarray, predicted: Predicted | None = None
    ) -> float:
        """The logarithm of likelihood times prior, less the prior's constant, with the noise multiplied by `scales`."""
        predicted = predicted or self.predict(values)
        target = self._with_relative_noise(replace(target, scales=scales), predicted)
        local = self.at(values, target, predicted)
        diagonal = local.whitening if isinstance(local.whitening, np.ndarray) else local.whitening.diagonal()
        return float(np.log(diagonal[~target.censored] / math.sqrt(2 * math.pi)).sum() - local.objective / 2)

    def reweighted(self, local: Linearisation, target: Target, freedom: float = 1.0) -> Target:
        """The target with relative noise from the predictions, and with each estimated variance brought up to date.

        `freedom` is 1 for maximum likelihood, or (n - p) / n to correct for p parameters fitted to n values.
        """
        predicted = local.predicted
        target = self._with_relative_noise(target, predicted)
        scales = np.ones(len(target.data))
        whitening = self.whitening(replace(target, scales=scales), predicted)
        residuals = whiten(whitening, predicted.values - target.data)
        for rows in self.groups.values():
            floor = 1e-16 * np.abs(target.data / target.deviations)[rows].max() + 1e-150
            scales[rows] = max(self._scale(residuals[rows], target.censored[rows], freedom), floor)
        return replace(target, scales=scales)

    def _scale(self, residuals: np.ndarray, censored: np.ndarray, freedom: float) -> float:
        """The factor on the noise of one group of values. With censored values, it takes a search to find it."""
        seen = residuals[~censored]
        if not len(seen):
            raise ExperimentError(
                "Every value of an output is below its detection limit, so its variance cannot be estimated."
            )
        scale = self.loss.scale(seen, freedom * len(seen))
        if not censored.any() or self.loss.name != "squares":
            return scale
        from scipy.optimize import minimize_scalar

        def deviance(log: float) -> float:
            hidden = censored_terms(residuals[censored] * math.exp(-log))[0].sum()
            return 2 * len(seen) * log + seen @ seen * math.exp(-2 * log) + hidden

        middle = math.log(scale + 1e-150)
        found = minimize_scalar(deviance, bounds=(middle - 5, middle + 25), options={"xatol": 1e-10})
        return math.exp(found.x) / math.sqrt(freedom)

    def constraints_at(self, values: np.ndarray) -> np.ndarray:
        """A row for each constraint g <= 0 or g = 0: the value of g, then its gradient."""
        return np.array(self.constraints(values)) if len(self.equal) else np.zeros((0, 1 + len(values)))


def whiten(whitening: Any, array: np.ndarray) -> np.ndarray:
    """W times a vector or matrix, for either form of W that `FitObjective.whitening` gives."""
    return (array.T * whitening).T if isinstance(whitening, np.ndarray) else whitening @ array
