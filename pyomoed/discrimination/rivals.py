"""Rival models, and ranking them by how probable the data make each."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, ModelError, PyomoedError, PyomoedWarning, finite, listing, warn
from pyomoed.estimation.checks.comparison import compare_fits
from pyomoed.estimation.fit import Fit, is_testable
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.problem import estimate
from pyomoed.estimation.uncertainty.samples import central_values
from pyomoed.experiment.binding import bind, check_model
from pyomoed.experiment.experiment import Experiment, several
from pyomoed.information.priors import origin_of
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.typing import Bounds, Datasets, Names, Prior, Values

_MISFIT = 1e-3  # below this p-value of the chi-square test, chance hardly explains the best rival's residuals


@dataclass(frozen=True, eq=False)
class Rival:
    """One of several models that compete to explain the same data.

    Parameters
    ----------
    model : Model
        The model. Rivals must share the names of what is measured.
    parameters : name or list of names
        The parameters that data may tune.
    values : dict, optional
        Parameter values in place of the model's own. A fit starts from them.
    name : str, optional
        Its name in results. By default "model 1", "model 2" and so on.
    bounds : dict, optional
        `{name: (lower, upper)}` for the fits, in place of the block's own bounds.
    prior : Fit, Information, Design, dict or matrix, optional
        What is known of the parameters, as for `fisher_information`.
    probability : float
        The probability of the model itself, in any unit: only the ratios between rivals count.
    translate : function, optional
        A rival ignores the parts of an experiment that only other rivals have. Where that is not enough,
        `translate(experiment)` gives the experiment in this rival's terms, blanks and all.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        A number is outside its range.
    """

    model: Model
    parameters: Names
    values: Values | None = None
    name: str | None = None
    _: KW_ONLY
    bounds: Bounds | None = None
    prior: Prior | None = None
    probability: float = 1.0
    translate: Callable[[Experiment], Experiment] | None = None
    # From a `Ranking`: the probability that it gave, and the one before it.
    _ranked: tuple[float, float] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_model(self.model)
        finite(self.probability, "A rival's probability", at_least=0)


def named_rivals(rivals: Any) -> list[Rival]:
    """The rivals of a list or a `Ranking`, checked, and each with a name."""
    found = several(getattr(rivals, "rivals", rivals), Rival, "rivals")
    named = [replace(rival, name=rival.name or f"model {i + 1}") for i, rival in enumerate(found)]
    names = {rival.name for rival in named}
    if len(names) < max(len(named), 2) or not any(rival.probability for rival in named):
        raise ExperimentError("Give at least two rivals, with different names and some probability.")
    return named


def _knows(model: Model, kind: str, name: str) -> bool:
    try:
        return bool(getattr(model, f"resolve_{kind}")(name))
    except ModelError:
        return False


class ParameterisedRival(ParameterisedModel):
    """A rival's `ParameterisedModel`, which first puts each experiment into that rival's terms.

    All rivals see the same measurements, so an estimated noise is that of the first.
    """

    def __init__(self, rival: Rival, rivals: list[Rival]) -> None:
        super().__init__(rival.model, rival.parameters, rival.values, origin=origin_of(rivals[0].prior))
        self._translate, self._models = rival.translate, [other.model for other in rivals]

    def own(self, experiment: Experiment) -> Experiment:
        """The experiment as the rival translates it, or else without the parts that only other rivals have."""
        if self._translate is not None:
            return self._translate(experiment)

        def keeps(kind: str, name: str) -> bool:
            """A name that no rival knows is kept, so that it gets its error."""
            return _knows(self.model, kind, name) or not any(_knows(m, kind, name) for m in self._models)

        tables: dict[str, Any] = {
            kind: {name: value for name, value in getattr(experiment, kind).items() if keeps(kind, name)}
            for kind in ("initial", "inputs", "conditions")
        }
        pulses = [pulse for pulse in experiment.pulses if keeps("states", pulse.state)]
        limits = [limit for limit in experiment.limits if keeps("outputs", limit.output)]
        measurements = [
            replace(
                item,
                withdraws={name: amount for name, amount in item.withdraws.items() if keeps("states", name)},
            )
            if item.withdraws
            else item
            for item in experiment.measurements
        ]
        return replace(experiment, **tables, pulses=pulses, limits=limits, measurements=measurements)

    def bound(self, experiment: Experiment) -> Experiment:
        return bind(self.model, self.own(experiment))


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Result):
    """Rival models after a fit to the same data.

    `table` is sorted by probability. `rivals` carry the fitted values, their information and the probabilities.
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    notes: tuple[str, ...] = ()
    _rivals: tuple[Rival, ...] = ()

    @property
    def rivals(self) -> tuple[Rival, ...]:
        """The rivals with their fitted values, information and probabilities."""
        return self._rivals

    @property
    def probabilities(self) -> pd.Series:
        """The probability of each rival."""
        return self.table["probability"]

    def sections(self) -> list[Section]:
        name, probability = self.table.index[0], self.probabilities.iloc[0]
        headline = f"Rival models: {name} is the most probable, at {probability:.1%}"
        return [headline, Table("Ranking", self.table), *self.notes]


def _probability_before_data(rival: Rival) -> float:
    return rival._ranked[1] if rival._ranked and rival._ranked[0] == rival.probability else rival.probability


def fit_rivals(rivals: Iterable[Rival] | Ranking, datasets: Datasets, **options: Any) -> Ranking:
    """Fit each rival to all the data, and rank them.

    A model's probability is its prior one times exp(-BIC / 2), Schwarz's (1978) approximation of its evidence.

    Parameters
    ----------
    rivals : list of Rival, or Ranking
        At least two rivals. Those of an earlier `Ranking` start from its estimates, but with the probabilities that
        they had before it, so that the old data do not count twice.
    datasets : Dataset or list of Dataset
        All the data so far.
    **options
        Passed on to `estimate`. The parameters, their values and their bounds come from each rival.

    Returns
    -------
    Ranking
        The fits and the probabilities. It can be passed on to `design_discrimination`.

    Raises
    ------
    ModelError
        A name is not in the model.
    DataError
        A table does not suit the model.
    ExperimentError
        An option belongs to each `Rival`, or the options contradict each other.
    SimulationError
        The model cannot be simulated from any start.
    SolverError
        No start has converged to a result that could be verified.
    """
    if taken := sorted({"parameters", "values", "bounds"} & set(options)):
        raise ExperimentError(f"Each Rival has its own {listing(taken)}, so fit_rivals takes none.")
    named, data = named_rivals(rivals), several(datasets, Dataset, "datasets")
    parameterised_models = [ParameterisedRival(rival, named) for rival in named]
    fits: dict[str, Fit] = {}
    for rival, parameterised in zip(named, parameterised_models):
        own = [
            item if item.experiment is None else replace(item, experiment=parameterised.own(item.experiment))
            for item in data
        ]
        try:
            with warnings.catch_warnings():
                # The warnings about the data are the same for every rival.
                warnings.simplefilter("ignore" if fits else "default", PyomoedWarning)
                fits[str(rival.name)] = estimate(
                    rival.model, own, rival.parameters, values=rival.values, bounds=rival.bounds, **options
                )
        except PyomoedError as error:
            raise type(error)(f"{rival.name}: {error}") from None
    table = compare_fits(fits).drop(columns="weight")
    # A rival that the fit has reduced to a simpler one still pays for all its parameters.
    spare = pd.Series({name: len(fit.values) - fit.estimated_count for name, fit in fits.items()})
    penalty = table["BIC"] + spare * np.log(len(next(iter(fits.values())).residuals))
    priors = pd.Series({rival.name: _probability_before_data(rival) for rival in named})
    weights = priors * np.exp((penalty[priors > 0].min() - penalty).clip(upper=0) / 2)
    table = table.assign(
        parameters=table["parameters"] + spare, BIC=penalty, probability=weights / weights.sum()
    )
    table = table.sort_values("probability", ascending=False)
    probabilities = table["probability"].to_dict()
    updated = tuple(
        replace(
            rival,
            values=central_values(rival.model, fit),
            prior=fit,
            probability=probabilities[name],
            _ranked=(probabilities[name], priors[name]),
        )
        for rival, (name, fit) in zip(named, fits.items())
    )
    notes, best = [], fits[table.index[0]]
    if is_testable(best) and not len(best.variances) and best.chi_square_test().p_value < _MISFIT:
        notes.append(f"Even the best of {listing(fits)} does not fit within the given noise.")
        warn(notes[-1])
    return Ranking(table, fits, tuple(notes), updated)
