"""Criteria for some of the parameters, or for predictions. The other parameters may even stay undetermined.

Both are functions of C = K' inv(F) K, the covariance of the m combinations of parameters in the columns of K
(Atkinson, Donev and Tobias, 2007). With B = inv(F) K:

    name          value           loss              derivative of the loss by F
    Ds            -log10 det C    ln(det C) / m     -B inv(C) B' / m
    prediction    trace C         ln trace C        -B B' / trace C

For Ds, K picks the parameters of interest. For N predictions with the sensitivities S, K K' = S' S / N, so that
trace C is their mean variance.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, listing, suggestion
from pyomoed.experiment.variation import squared
from pyomoed.information.criteria import A, AlgebraicForm, Criterion, D
from pyomoed.information.spectrum import Spectrum
from pyomoed.model.model import as_list
from pyomoed.model.reading.names import compact, name_of
from pyomoed.typing import Names


class _Targeted(Criterion):
    """A function of K' inv(F) K, the covariance of the combinations in the columns of K."""

    _targets = np.zeros((0, 0))

    def _columns(self, names: list[str]) -> np.ndarray:
        raise NotImplementedError

    def for_parameters(self, names: list[str]) -> Criterion:
        bound = copy.copy(self)
        bound._targets = self._columns(names)
        bound.is_partial = bool(Spectrum(bound._targets @ bound._targets.T).singular)
        return bound

    def _covariance(self, spectrum: Spectrum) -> np.ndarray:
        return self._targets.T @ spectrum.inverse @ self._targets

    def value(self, spectrum: Spectrum) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(spectrum.determines(self._targets), self._regular(spectrum), self.worst)

    # The shortcuts of a criterion such as D hold only for all the parameters together.
    quick_value, smooth_losses = Criterion.quick_value, Criterion.smooth_losses


class Ds(_Targeted, D):
    """D-optimality for some of the parameters, with the others as nuisance: -log10 det of their covariance.

    Parameters
    ----------
    parameters : name or list of names
        The parameters of interest, which must be among those that are estimated.

    Raises
    ------
    ExperimentError
        No parameter is named.
    """

    name, curvature = "Ds", 2.0

    def __init__(self, parameters: Names) -> None:
        self.parameters = tuple(name_of(item) for item in as_list(parameters))
        self.meaning = f"log10 det of the information on {listing(self.parameters)}"
        if not self.parameters:
            raise ExperimentError("Ds needs at least one parameter of interest.")

    def _columns(self, names: list[str]) -> np.ndarray:
        chosen = np.zeros(len(names), dtype=bool)
        for wanted in map(compact, self.parameters):
            found = np.array([wanted in (compact(name), compact(name).rpartition("[")[0]) for name in names])
            if not found.any():
                raise ExperimentError(
                    f"Ds names {wanted}, which is not among the parameters. {suggestion(wanted, names)}"
                )
            chosen |= found
        return np.eye(len(names))[:, chosen]

    def _regular(self, spectrum: Spectrum) -> np.ndarray:
        return -np.linalg.slogdet(self._covariance(spectrum))[1] / math.log(10)

    def loss_of(self, value: Any, size: int) -> Any:
        return super().loss_of(value, self._targets.shape[1])

    def value_of(self, loss: Any, size: int) -> Any:
        return super().value_of(loss, self._targets.shape[1] or 1)

    def smooth_loss(self, spectrum: Spectrum, sharpness: float) -> tuple[float, np.ndarray]:
        covariance, size = Spectrum(self._covariance(spectrum)), self._targets.shape[1]
        spread = spectrum.inverse @ self._targets
        return float(covariance.log_det) / size, -spread @ covariance.inverse @ spread.T / size

    def algebraic_loss(self, form: AlgebraicForm) -> Any:
        # With the nuisance parameters first, the last pivots are those of the Schur complement.
        chosen = self._targets.any(axis=1)
        order = np.argsort(chosen, kind="stable")
        pivots = form.cholesky("cholesky", form.matrix[np.ix_(order, order)]).diagonal()[-chosen.sum() :]
        return -2 * (sum(map(form.log, pivots)) + float(np.log(form.scale[chosen]).sum())) / len(pivots)


class PredictionVariance(_Targeted, A):
    """The mean variance of some predictions, as a design criterion.

    Parameters
    ----------
    sensitivities : DataFrame
        The unscaled table that `sensitivities()` gives for the predictions, with a column for every parameter.

    Raises
    ------
    ExperimentError
        `sensitivities` is no table of numbers, or holds only zeros.
    """

    name, meaning, unscaled = "prediction", "mean variance of the predictions", True

    def __init__(self, sensitivities: pd.DataFrame) -> None:
        is_table = isinstance(sensitivities, pd.DataFrame)
        if not is_table or not np.isfinite(sensitivities.to_numpy(dtype=float)).all():
            raise ExperimentError(
                "PredictionVariance takes the table that sensitivities() gives for the predictions."
            )
        if not sensitivities.to_numpy().any():
            raise ExperimentError("These predictions do not depend on the parameters.")
        self.sensitivities = sensitivities.copy()

    def _columns(self, names: list[str]) -> np.ndarray:
        # No prediction depends on a variance.
        if missing := [n for n in names if n not in self.sensitivities and not n.endswith(squared(""))]:
            raise ExperimentError(f"The predictions' sensitivities have no column for {listing(missing)}.")
        rows = self.sensitivities.reindex(columns=names, fill_value=0.0).to_numpy(dtype=float)
        return np.transpose(np.linalg.qr(rows, mode="r")) / math.sqrt(len(rows))

    def _regular(self, spectrum: Spectrum) -> np.ndarray:
        return np.einsum("...ii", self._covariance(spectrum))

    def smooth_loss(self, spectrum: Spectrum, sharpness: float) -> tuple[float, np.ndarray]:
        variance, spread = float(self._regular(spectrum)), spectrum.inverse @ self._targets
        return math.log(variance), -spread @ spread.T / variance

    def algebraic_loss(self, form: AlgebraicForm) -> Any:
        inverse = form.inverse("inverse_cholesky", form.cholesky("cholesky", form.matrix))
        root = inverse @ (self._targets / form.scale[:, None]).astype(object)  # root' root = C
        return form.log((root**2).sum())
