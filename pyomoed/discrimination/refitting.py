"""Munack's criteria, which fit each rival to the data that another would produce.

One rival is taken as true, and another is fitted to its samples without noise. The first criterion is the weighted sum
of squares that remains. The second is d' inv(C_new + C_old) d, where d is the change of the fitted rival's parameters,
C_new their covariance from this fit and C_old that from the prior. Either is taken for the worst ordered pair of rivals
(Munack 1992; Dochain and Vanrolleghem 2001, section 3.4.1).
"""

from __future__ import annotations

import itertools
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.discrimination.rivals import ParameterisedRival, Rival
from pyomoed.errors import PyomoedWarning, SolverError
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.problem import estimate
from pyomoed.experiment.experiment import Experiment
from pyomoed.information.fisher import prior_matrix, sample_jets
from pyomoed.information.spectrum import Spectrum


def _exact_data(parameterised: ParameterisedRival, experiment: Experiment) -> pd.DataFrame:
    """The samples that can be detected, without noise but with their standard deviations."""
    parts = []
    for weights, times, jets in sample_jets(parameterised.integrate(parameterised.bound(experiment))):
        deviations = weights.deviations(jets[:, 0])
        for o, name in enumerate(weights.names):
            part = pd.DataFrame(
                {"time": times, "output": name, "value": jets[:, 0, o], "sd": deviations[:, o]}
            )
            parts.append(part[(part["value"] >= weights.limits[o]) & (part["sd"] > 0)])
    table = pd.concat(parts, ignore_index=True)
    return table.drop(columns="time") if parameterised.model.dae.static else table


class MunackCriterion:
    """Scores a design by Munack's first criterion or, with `parameters`, by the second."""

    def __init__(
        self, rivals: list[Rival], parameterised_models: list[ParameterisedRival], *, parameters: bool
    ) -> None:
        self._pairs, self._parameters = list(zip(rivals, parameterised_models)), parameters

    def __call__(self, trial: Any) -> float:
        tables = [
            [_exact_data(parameterised, experiment) for experiment in trial.experiments]
            for _, parameterised in self._pairs
        ]
        pairs = itertools.permutations(range(len(tables)), 2)
        return min(
            self._after_refit(*self._pairs[fitted], tables[true], trial.experiments) for true, fitted in pairs
        )

    def _after_refit(
        self,
        rival: Rival,
        parameterised: ParameterisedRival,
        tables: list[pd.DataFrame],
        experiments: list[Experiment],
    ) -> float:
        """The criterion for one rival, fitted to the `tables` that another predicts."""
        data = [
            Dataset(t, replace(parameterised.own(e), measurements=(), limits=()))
            for t, e in zip(tables, experiments)
            if len(t)
        ]
        if not data:
            return 0.0
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PyomoedWarning)
                fit = estimate(
                    rival.model,
                    data,
                    parameterised.parameters,
                    values=parameterised.values,
                    bounds=rival.bounds,
                    starts=1,
                    progress=False,
                )
        except SolverError:
            return np.nan
        if not self._parameters:
            return fit.objective
        new, old = fit.information.matrix.to_numpy(), prior_matrix(rival.prior, parameterised)
        # inv(inv(new) + inv(old)), in a form that also holds where either is singular.
        precision = new if rival.prior is None else new @ Spectrum(new + old).inverse @ old
        moved = fit.values.to_numpy() - parameterised.nominal_in(parameterised.bound(experiments[0]))
        return float(moved @ precision @ moved)
