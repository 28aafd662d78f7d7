"""What the data so far say: fits, parameter subsets, and information at the newest estimates."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, PyomoedWarning, SimulationError, SolverError
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.problem import EstimationProblem, estimate
from pyomoed.experiment.experiment import Experiment
from pyomoed.identifiability.practical.selection import select_parameters
from pyomoed.identifiability.sensitivity_matrix import objective_of
from pyomoed.information.fisher import prior_matrix
from pyomoed.model.model import Model, as_list
from pyomoed.simulation.parameterised_model import ParameterisedModel

_MORE_STARTS = 6


@contextlib.contextmanager
def noting() -> Iterator[list[str]]:
    """Nobody sees a warning at night, so the package's own are collected for the journal. The list fills on exit."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PyomoedWarning)
        yield notes
    for item in caught:
        if issubclass(item.category, PyomoedWarning):
            notes.append(str(item.message))
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)


def _whole(experiment: Experiment) -> Experiment:
    return experiment


@dataclass(frozen=True, eq=False)
class Subject:
    """A model under calibration, at its newest `values`. `options` go to `estimate`, `selection` to `select_parameters`."""

    model: Model
    parameters: list[str]
    values: dict[str, float]
    name: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    selection: Mapping[str, Any] | None = None
    rival: Any = None
    own: Callable[[Experiment], Experiment] = _whole  # an experiment without what only other rivals have

    def own_data(self, datasets: Sequence[Dataset]) -> list[Dataset]:
        return [replace(item, experiment=item.experiment and self.own(item.experiment)) for item in datasets]

    def at(self, values: Mapping[str, float]) -> Subject:
        return replace(self, values={**self.values, **{name: float(v) for name, v in values.items()}})

    def after(self, fit: Fit) -> Subject:
        return self.at({**fit.fixed, **fit.values})

    def _by_name(self, option: str, names: Sequence[str]) -> dict[str, Any]:
        resolve = self.model.resolve_parameters
        given = self.options.get(option) or {}
        return {name: value for key, value in given.items() for name in resolve(key) if name in names}

    def _options(self, names: Sequence[str]) -> dict[str, Any]:
        """For a fit of only these parameters."""
        options = {**self.options, "bounds": self._by_name("bounds", names)}
        if not isinstance(log := options.get("log", False), bool):
            options["log"] = [name for name in self.model.resolve_parameters(as_list(log)) if name in names]
        if isinstance(options.get("prior"), Mapping):
            options["prior"] = self._by_name("prior", names)
        return options

    def bounds(self) -> tuple[tuple[float, float], ...]:
        own, given = self.model.dae.bounds, self._by_name("bounds", self.parameters)
        pairs = [given.get(name, own.get(name.removesuffix("(0)"), (None, None))) for name in self.parameters]
        return tuple(
            (-np.inf if a is None else float(a), np.inf if b is None else float(b)) for a, b in pairs
        )

    def subset(self, experiments: Sequence[Experiment | Dataset]) -> list[str]:
        """The parameters that these experiments can determine, if the campaign selects them."""
        if self.selection is None or not experiments:
            return self.parameters
        found = select_parameters(
            self.model, experiments, self.parameters, values=self.values, **self.selection
        )
        if not found.selected:
            raise ExperimentError("No parameter could be selected. Measure more, or relax the selection.")
        return [name for name in self.parameters if name in found.selected]

    def fit(self, datasets: Sequence[Dataset], seed: int) -> Fit:
        """From the newest values, and from more starts if that fails or leaves far more than the noise."""
        datasets = self.own_data(datasets)
        names = self.subset(datasets)
        options, first = {**self._options(names), "values": self.values, "seed": seed}, None
        if options.get("starts") is not None:
            return estimate(self.model, datasets, names, **options)
        with contextlib.suppress(SimulationError, SolverError):
            first = estimate(self.model, datasets, names, **{**options, "starts": 1})
            if first.status == "interrupted" or not _misfits(first):
                return first
        try:
            second = estimate(self.model, datasets, names, **{**options, "starts": _MORE_STARTS})
        except (SimulationError, SolverError):
            if first is None:
                raise
            return first
        return second if first is None or second.objective < first.objective else first

    def information(self, datasets: Sequence[Dataset], fit: Fit | None) -> pd.DataFrame:
        """Of the prior and of the values that were really measured, on all parameters."""
        names = self.parameters
        if fit is not None and list(fit.values.index) == names:
            return fit.information.matrix
        options = self._options(names)
        prior = options.get("prior")
        if not datasets:
            deviations = {name: pair[1] for name, pair in prior.items()} if isinstance(prior, dict) else prior
            return pd.DataFrame(
                prior_matrix(deviations or None, ParameterisedModel(self.model, names)), names, names
            )
        objective = objective_of(
            self.model,
            datasets,
            names,
            self.values,
            bounds=options["bounds"],
            prior=prior,
            variance=options.get("variance", "auto"),
        )
        start, target = objective.unknowns.start, objective.first_target()
        local = objective.at(start, target, objective.predict(start, verified=True))
        rows = objective.at(start, objective.reweighted(local, target), local.predicted).A
        return pd.DataFrame(rows.T @ rows, names, names)

    def check(self, dataset: Dataset) -> None:
        """Refuses options that a fit to such data would refuse."""
        options = self._options(self.parameters)
        stated = {
            key: options[key] for key in options if key in inspect.signature(EstimationProblem).parameters
        }
        EstimationProblem(self.model, dataset, self.parameters, values=self.values, **stated)


def _misfits(fit: Fit) -> bool:
    """Also where that cannot be tested and a parameter has no error bar, which is how a poor start often ends."""
    testable = fit.loss == "squares" and fit.residuals["noise_known"].all() and fit.degrees_of_freedom > 0
    return (
        fit.chi_square_test().p_value < 1e-6 if testable and not len(fit.variances) else bool(fit.diagnoses)
    )
