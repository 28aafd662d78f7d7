"""Munack's criteria, which fit each rival to the data that another would produce."""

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


class Refitted:
    """The smallest, over all ordered pairs of rivals, of what is left when one is fitted to the other's data.

    That is the weighted sum of squares between the trajectories or, with `parameters`, the squared Mahalanobis
    distance by which the fitted rival's parameters had to move, against the errors of the old and new estimates.
    """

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
            self._left(*self._pairs[fitted], tables[true], trial.experiments) for true, fitted in pairs
        )

    def _left(
        self,
        rival: Rival,
        parameterised: ParameterisedRival,
        tables: list[pd.DataFrame],
        experiments: list[Experiment],
    ) -> float:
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
