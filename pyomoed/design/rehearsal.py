"""Rehearsing a design: simulating and fitting it many times, to see whether the estimates scatter as predicted.

Pharmacometricians call this stochastic simulation and estimation. The predicted errors come from a linearised model
with a known noise, so they can be too small for a nonlinear model, for few batches, or for noise that must be estimated.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, chdtri, stdtrit

from pyomoed.design.problem import design_experiment
from pyomoed.design.result import Design
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import (
    ExperimentError,
    PyomoedError,
    PyomoedWarning,
    SimulationError,
    SolverError,
    listing,
    warn,
    whole,
)
from pyomoed.estimation.objective.prior import NormalPrior
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.problem import estimate
from pyomoed.estimation.synthetic import NoisyExperiment
from pyomoed.experiment.binding import check_model, nominal_values, per_output, resolved
from pyomoed.experiment.experiment import Experiment, at_start, merged, named
from pyomoed.experiment.noise import Noise, check_noise, stated_in
from pyomoed.experiment.variation import effect_name, held_bounds, squared, variation_of
from pyomoed.information.fisher import experiment_list, fisher_information
from pyomoed.information.information import Information
from pyomoed.information.priors import marginal
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.solvers.executors import run_all
from pyomoed.storage.codec import storable
from pyomoed.typing import ByName, Executor, Experiments, Names, Values, Variation

_LEVEL = 0.95
_BY_CHANCE = 0.005  # a finding that chance gives more often than this is not reported
# Nor is one that matters less than these: a factor on the scatter, a bias in units of the scatter, and a coverage.
_NOTABLE_RATIO, _NOTABLE_BIAS, _NOTABLE_COVERAGE = 1.15, 0.4, 0.92
_CHUNK = 5  # fits in one task
_NOT_FOR_FITS = {"prior", "per_experiment", "seed", "executor", "progress"}


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rehearsal(Result):
    """Many fits to simulated data, beside what was predicted of them.

    `estimates` and `standard_errors` have a row for each fit, and `covered` says whether its 95 % interval held the
    truth. `failed` counts the further sets of data that could not be simulated or fitted.
    """

    truth: pd.Series
    predicted: pd.Series
    estimates: pd.DataFrame
    standard_errors: pd.DataFrame
    covered: pd.DataFrame
    failed: int
    seed: int
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """For each parameter: the predicted standard error, the scatter of the estimates, and how honest the fits were."""
        scatter = self.estimates.std()
        columns = {
            "truth": self.truth,
            "bias": self.estimates.mean() - self.truth,
            "predicted": self.predicted,
            "scatter": scatter,
            "ratio": scatter / self.predicted,
            "fits' own": self.standard_errors.median(),
            "covered %": 100 * self.covered.mean(),
        }
        return pd.DataFrame(columns)

    @property
    def findings(self) -> list[str]:
        """What differs from the prediction by more than chance explains. It is empty if the promise is kept."""
        table, count, found = self.table, len(self.estimates), []
        chance = _BY_CHANCE / len(table)
        most, least = np.sqrt(chdtri(count - 1, [chance, 1 - chance]) / (count - 1))
        for name, row in table.iterrows():
            if row["ratio"] > max(most, _NOTABLE_RATIO) or row["ratio"] < min(least, 1 / _NOTABLE_RATIO):
                found.append(
                    f"The estimates of {name} scatter {row['ratio']:.3g} times as much as predicted."
                )
            if abs(row["bias"]) > row["scatter"] * max(
                _NOTABLE_BIAS, stdtrit(count - 1, 1 - chance / 2) / math.sqrt(count)
            ):
                found.append(f"The estimates of {name} are biased by {row['bias']:.3g}.")
            hits = int(self.covered[name].sum())
            if hits < _NOTABLE_COVERAGE * count and bdtr(hits, count, _LEVEL) < chance:
                found.append(f"Only {row['covered %']:.0f} % of the 95 % intervals of {name} hold the truth.")
        return found + [f"{self.failed} more sets of data could not be simulated or fitted."] * bool(
            self.failed
        )

    def sections(self) -> list[Section]:
        count = len(self.estimates)
        return [
            f"Rehearsal with {count} fits to simulated data, seed {self.seed}",
            Table("Standard errors", self.table, digits=4, units=self.units),
            *(self.findings or ["The estimates scatter as predicted, as far as this many fits can show."]),
            f"Chance alone moves a ratio by about {100 / math.sqrt(2 * (count - 1)):.2g} %.",
            *self.notes,
        ]


@dataclass(eq=False)
class _Stage:
    """All that a worker needs. `runs` are bound experiments, each with its number of batches."""

    true: ParameterisedModel
    runs: list[tuple[Experiment, int]]
    truth: pd.Series  # of the parameters, and then of any variances
    parameters: list[str]
    prior: NormalPrior | None
    options: dict[str, Any]
    _noisy: list[NoisyExperiment] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_noisy": None}

    def _datasets(self, random: np.random.Generator) -> list[Dataset]:
        self._noisy = self._noisy or [NoisyExperiment(self.true, run) for run, _ in self.runs]
        return [
            Dataset(noisy.table(random), replace(run, name=None, repeats=1))
            for noisy, (run, count) in zip(self._noisy, self.runs)
            for _ in range(count)
        ]

    def _fitted(self, seed: list[int]) -> np.ndarray:
        """The estimates, their standard errors, and the ends of their intervals, as columns."""
        random, true = np.random.default_rng(seed), self.true
        prior: Any = self.prior and self.prior.drawn(random)
        options = {"values": true.values, "variation": true.variation, "prior": prior, "progress": False}
        fit = estimate(true.model, self._datasets(random), self.parameters, **options | self.options)
        if fit.status == "interrupted":
            raise KeyboardInterrupt
        if fit.status != "converged":
            raise SolverError(f"The fit ended early ({fit.status}).")
        found = fit.table(_LEVEL).drop(columns="%")
        if fit.components is not None:
            own = fit.components.table.iloc[:, 1:].set_axis(found.columns, axis=1)
            found = pd.concat([found, own])
        squares = (found**2).assign(**{"std. error": 2 * found["estimate"] * found["std. error"]})
        return pd.concat([found, squares.rename(index=squared)]).reindex(self.truth.index).to_numpy()

    def results(self, seeds: list[list[int]]) -> list[np.ndarray | str]:
        """For each seed, what the fit gave, or why there is none."""
        found: list[np.ndarray | str] = []
        for seed in seeds:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", PyomoedWarning)
                    found.append(self._fitted(seed))
            except (SimulationError, SolverError) as error:
                found.append(str(error))
        return found


def _with_noise(experiment: Experiment, noise: Mapping[str, Noise]) -> Experiment:
    """A bound experiment in which every output states its noise, and these outputs state another."""
    items = [
        replace(item, noise=[noise.get(name, own) for name, own, _ in per_output(item)])
        for item in experiment.measurements
    ]
    return replace(experiment, measurements=items)


@explained_as_in(design_experiment)
def rehearse(
    model: Model,
    design: Design | Experiments,
    parameters: Names | None = None,
    *,
    samples: int = 200,
    values: Values | None = None,
    noise: ByName[Noise] | None = None,
    variation: Variation | None = None,
    variances: bool = False,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Rehearsal:
    """Simulate and fit a design many times, and set the scatter of the estimates beside the predicted errors.

    Each fit starts from the true values, and knows the true kind of errors. It estimates any variation. A design's
    prior is centred on a new draw for each fit.

    Parameters
    ----------
    design : Design, Experiment or list of Experiment
        What is done. The prediction is a design's own for its run sheet, or else the `fisher_information`.
    parameters : name or list of names, optional
        What is estimated. A `Design` knows that itself.
    samples : int
        The number of sets of data, at least 10.
    values : dict or Series, optional
        The true values, where they are not those that the design assumed.
    noise : dict, optional
        The true `Noise` of some outputs, where it is not the one that the design assumed.
    variation : dict, optional
        The true variation between batches, where it is not the one that the design assumed.
    variances : bool
        Whether the variances of the variation and of the noise are rehearsed too. A `Design` knows that itself.
    **options : dict
        Further arguments of `estimate`, such as `variance="parts"` or `bounds`.

    Returns
    -------
    Rehearsal
        All estimates, with a table, a verdict and a plot.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        The parameters are missing, or an option does not suit a rehearsal.
    PyomoedError
        None of the simulated data can be fitted.
    """
    count, seed = whole(samples, "samples", at_least=10), seed_or_fresh(seed)
    if wrong := sorted(_NOT_FOR_FITS & set(options)):
        raise ExperimentError(f"A rehearsal takes no {listing(wrong)} for its fits.")
    given = design if isinstance(design, Design) else None
    if given is None and parameters is None:
        raise ExperimentError("Name the parameters that these experiments are to determine.")
    if given and (parameters is not None or variances):
        raise ExperimentError(
            "A Design has its own parameters and variances. To choose others, pass its experiments."
        )
    experiments = (given.rounded or given).experiments if given else experiment_list(design)
    true = ParameterisedModel(
        model,
        values=(given.values if given else {}) | nominal_values(check_model(model), values),
        required=False,
        origin=given.origin if given else None,
        variation=variation_of(model, given.variation if given and variation is None else variation),
    )
    noises = resolved(named(noise, "noise", lambda own, _: check_noise(own)), model.resolve_outputs)
    groups = [
        (true.with_noise(true.bound(item)), n) for item, n in merged(list(map(at_start, experiments))) if n
    ]
    measured = {name for run, _ in groups for item in run.measurements for name, _, _ in per_output(item)}
    if unknown := sorted(set(noises) - measured):
        raise ExperimentError(f"noise names {listing(unknown)}, which is not measured.")
    runs = [(_with_noise(run, noises), n) for run, n in groups if run.measurements]
    true.origin = None
    if given:
        information = (given.rounded or given).information
    else:
        each = [replace(run, repeats=n) for run, n in runs]
        information = fisher_information(
            model, each, parameters, values=true.values, variation=true.variation, variances=variances
        )
    stage, notes = _staged(true, runs, information, given.prior if given else None, options)
    seeds = [[seed, k] for k in range(count)]
    chunks = [seeds[k : k + _CHUNK] for k in range(0, count, _CHUNK)]
    results = run_all(_Stage.results, stage, chunks, executor, progress, "fit", batches=True)
    failures = [own for own in results if isinstance(own, str)]
    if count - len(failures) < 3:
        raise PyomoedError(f"The simulated data cannot be fitted. {failures[0]}")
    if failures:
        notes.append(f"The first failure: {failures[0]}")
        warn(
            f"{len(failures)} of {count} fits failed, so the scatter of the rest may be too small. {notes[-1]}"
        )
    found = np.array([own for own in results if not isinstance(own, str)])
    estimates, errors, lower, upper = (
        pd.DataFrame(found[:, :, k], columns=stage.truth.index) for k in range(4)
    )
    if len(lacking := errors.isna().sum().loc[lambda counts: counts > 0]):
        names = listing(f"{name} ({number} times)" for name, number in lacking.items())
        notes.append(f"Some fits gave no error bar for {names}. Those count as not holding the truth.")
    return Rehearsal(
        truth=stage.truth,
        predicted=information.errors_table()["std. error"][stage.truth.index],
        estimates=estimates,
        standard_errors=errors,
        covered=(lower <= stage.truth) & (stage.truth <= upper),
        failed=len(failures),
        seed=seed,
        notes=tuple(notes),
        units=information.units,
    )


def _staged(
    true: ParameterisedModel,
    runs: list[tuple[Experiment, int]],
    information: Information,
    known: pd.DataFrame | None,
    options: dict[str, Any],
) -> tuple[_Stage, list[str]]:
    """The fits that are needed for the rows of `information`, with the prior information that is `known`, and notes."""
    variances = [name for name in information.values.index if name.endswith(squared(""))]
    names, notes = list(information.values.index.drop(variances)), []
    if information.singular:
        raise ExperimentError(f"No errors are predicted, since {information.diagnosis()}.")
    nominal = ParameterisedModel(true.model, names, true.values).nominal_in(runs[0][0])
    sizes: dict[str, Any] = {effect_name(name): size for name, size in true.variation.items()}
    for item in (item for run, _ in runs for item in run.measurements):
        sizes |= {
            f"{kind}({name})": size
            for name, noise, _ in per_output(item)
            for kind, size in stated_in(noise).items()
        }
    truth = dict(zip(names, nominal)) | {
        squared(name): size**2 for name, size in sizes.items() if squared(name) in variances
    }
    if variances:
        options = {"variance": "parts"} | options
        if options["variance"] != "parts":
            raise ExperimentError(
                "The design predicts the errors of variances, so its fits need variance='parts'."
            )
    if true.variation and sum(count for _, count in runs) < 2:
        options = options | {"bounds": held_bounds(true.variation) | dict(options.get("bounds") or {})}
        notes.append("One batch cannot show a variation, so the fits took it as known.")
    prior = None
    if known is not None and (matrix := marginal(known, names)).any():
        prior = NormalPrior(pd.Series(nominal, names), matrix)
    return _Stage(true, runs, pd.Series(truth, dtype=float), names, prior, options), notes
