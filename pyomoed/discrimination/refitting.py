"""Munack's criteria, which fit each rival to the data that another would produce.

One rival is taken as true, and another is fitted to its samples without noise. The first criterion is the weighted sum
of squares that remains. The second is d' inv(C_new + C_old) d, where d is the change of the fitted rival's parameters,
C_new their covariance from this fit and C_old that from the prior. Either is taken for the worst ordered pair of rivals
(Munack 1992; Dochain and Vanrolleghem 2001, section 3.4.1).
"""

from __future__ import annotations

import itertools
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.discrimination.rivals import ParameterisedRival, Rival
from pyomoed.errors import PyomoedWarning, SolverError
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.problem import estimate
from pyomoed.experiment.experiment import Experiment
from pyomoed.information.fisher import sample_jets
from pyomoed.information.priors import prior_matrix
from pyomoed.information.spectrum import Spectrum


def _exact_data(parameterised: ParameterisedRival, experiment: Experiment) -> pd.DataFrame:
    """The samples that can be detected, without noise but with their standard deviations."""
    parts = []
    for weights, times, jets in sample_jets(parameterised.integrate(parameterised.bound(experiment))):
        true = jets[:, 0]
        for name, values, sd, limit in zip(weights.names, true.T, weights.deviations(true).T, weights.limits):
            part = pd.DataFrame({"time": times, "output": name, "value": values, "sd": sd})
            parts.append(part[(values >= limit) & (sd > 0)])
    table = pd.concat(parts, ignore_index=True)
    return table.drop(columns="time") if parameterised.model.dae.static else table


@dataclass(eq=False)
class MunackCriterion:
    """Scores a design by Munack's first criterion or, with `by_parameters`, by the second."""

    rivals: list[Rival]
    models: list[ParameterisedRival]
    by_parameters: bool

    def __call__(self, trial: Any) -> float:
        experiments = trial.experiments
        tables = [[_exact_data(model, experiment) for experiment in experiments] for model in self.models]
        pairs = itertools.permutations(range(len(tables)), 2)
        return min(self._after_refit(fitted, tables[true], experiments) for true, fitted in pairs)

    def _after_refit(self, k: int, tables: list[pd.DataFrame], experiments: list[Experiment]) -> float:
        """The criterion for rival k, fitted to the `tables` that another predicts."""
        rival, parameterised = self.rivals[k], self.models[k]
        data = [
            Dataset(table, replace(parameterised.own(experiment), measurements=(), limits=()))
            for table, experiment in zip(tables, experiments)
            if len(table)
        ]
        if not data:
            return 0.0
        names, values = parameterised.parameters, parameterised.values
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PyomoedWarning)
                fit = estimate(
                    rival.model, data, names, values=values, bounds=rival.bounds, starts=1, progress=False
                )
        except SolverError:
            return np.nan
        if not self.by_parameters:
            return fit.objective
        bound = [parameterised.bound(experiment) for experiment in experiments]
        new, old = fit.information.matrix.to_numpy(), prior_matrix(rival.prior, parameterised, bound)
        # inv(inv(new) + inv(old)), in a form that also holds where either is singular.
        precision = new if rival.prior is None else new @ Spectrum(new + old).inverse @ old
        moved = fit.values.to_numpy() - parameterised.nominal_in(bound[0])
        return float(moved @ precision @ moved)
