"""Prediction bands: how uncertain a model's outputs are, given the uncertainty of its parameters.

A linear band is f +- q sqrt(g' C g), where f is the prediction, g its gradient by the parameters, C their covariance
and q Student's quantile, with the further terms of `prediction_error`. A Monte Carlo band
lies between percentiles of simulations at sampled parameter sets.

The linear band comes from the adaptive integrator. The Monte Carlo simulations are those of `paths`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, listing, suggestion, warn, whole
from pyomoed.estimation.fit import Fit, check_level, spread_of_estimates
from pyomoed.estimation.problem import estimate
from pyomoed.estimation.uncertainty.batch_effects import BatchEffects, batch_effects
from pyomoed.estimation.uncertainty.paths import Paths
from pyomoed.estimation.uncertainty.prediction_error import (
    Sources,
    for_new_experiment,
    has_scatter,
    noise_of_new_value,
    noise_shares,
    noise_spread,
    notes_on_scatter,
    prediction_spread,
)
from pyomoed.estimation.uncertainty.samples import (
    central_values,
    origin_in,
    percentiles,
    sampled_sets,
    sets_around,
    sources_of,
    student_stretch,
)
from pyomoed.experiment.binding import bind, nominal_values, per_output
from pyomoed.experiment.carry_over import Carried, DatasetIdentity, Origin, notes_on_values
from pyomoed.experiment.error_model import ErrorModel, parts_of
from pyomoed.experiment.experiment import Experiment, at_start, several
from pyomoed.experiment.measurements import Measurement
from pyomoed.experiment.noise import Noise, quantities_in
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.simulate import check_defined, checked_times
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.storage.codec import storable
from pyomoed.typing import Executor, Experiments, Names, Times, Uncertainty, Values, Variation
from pyomoed.units.conversion import units_of, with_unit

_ONE_DEVIATION = 0.6827  # the share of normal draws within one standard deviation
_AT_END = 1e-9  # the share by which rounding may put a time beyond the experiment's end


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class Bands(Result):
    """Predictions with their uncertainty.

    `table` has a row for each (output, time), or (output, run), with `prediction`, `std`, `lower` and `upper`.
    """

    table: pd.DataFrame
    level: float
    method: str
    failed: int = 0
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    def sections(self) -> list[Section]:
        headline = f"{100 * self.level:g} % prediction bands, {self.method}"
        lost = f"{self.failed} parameter sets could not be simulated, so the bands may be too narrow."
        table = self.table.rename_axis(index={"time": with_unit("time", self.units)})
        return [
            headline,
            Table("Bands", table, most=20, units=self.units),
            *[lost] * bool(self.failed),
            *self.notes,
        ]


@explained_as_in(Fit.quantile, estimate)
def prediction_bands(
    model: Model,
    experiment: Experiments,
    uncertainty: Uncertainty,
    *,
    outputs: Names | None = None,
    times: Times | None = None,
    method: str | None = None,
    level: float = 0.95,
    noise: bool = False,
    samples: int = 500,
    values: Values | None = None,
    dataset: str | None = None,
    variation: Variation | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Bands:
    """How uncertain an experiment's outputs are, given the uncertainty of the parameters.

    Parameters
    ----------
    model : Model
        The model to simulate.
    experiment : Experiment or list of Experiment
        One experiment, or for a static model a list of runs.
    uncertainty : Fit, samples or dict
        A `Fit`, its bootstrap or posterior, a table of samples, or a range or distribution for each parameter.
    outputs : name or list of names, optional
        What to predict. By default the measured outputs, or else the fitted ones, or else the states.
    times : float or list of float, optional
        When to predict. By default at 101 even times over the experiment.
    method : {"linear", "monte-carlo"}, optional
        "linear" needs a `Fit`, and is the default for one, except for a new batch with variation. "monte-carlo"
        simulates on a Latin hypercube. The adaptive integrator checks its central and outermost simulations, and all
        are made again if it disagrees.
    noise : bool
        Whether the bands are for a new measurement, and not for the true value. Its noise is the experiment's, or as
        the fit estimated it if the experiment states none or the same as the fitted data did.
    samples : int
        The number of parameter sets for "monte-carlo".
    values : dict, optional
        Parameter values in place of those of the model or the fit.
    dataset : str, optional
        After a fit with `per_experiment` or `variation`, the name of the dataset whose own values hold. By default the
        experiment is a new batch, which is predicted at their mean or typical value, and with their scatter.
    variation : dict, optional
        The variation between batches, in place of the fit's. With `{}`, the bands are those of the typical batch.

    Returns
    -------
    Bands
        The prediction, its standard deviation and the band, for each output and time.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        The method does not suit the uncertainty, or a time lies outside the experiment.
    SimulationError
        The model cannot be simulated at these parameter sets.

    Examples
    --------
    The data are simulated.

    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> assays = oed.Measurement(["X", "S"], times=range(1, 9), noise=oed.Noise(absolute=0.02))
    >>> model, run = models.fed_batch(), oed.Experiment(inputs={"Q": 2}, measurements=assays)
    >>> table = oed.synthetic_data(model, run, values={"mu_max": 0.42})
    >>> fit = oed.estimate(model, oed.Dataset(table, run), ["mu_max", "Y"])
    >>> oed.prediction_bands(model, run, fit, outputs="X", times=[4]).table[["lower", "upper"]].round(2).to_dict("list")
    {'lower': [1.46], 'upper': [1.48]}
    """
    fit, level = uncertainty if isinstance(uncertainty, Fit) else None, check_level(level)
    if method not in (None, "monte-carlo") and not (fit and method == "linear"):
        raise ExperimentError("method must be 'monte-carlo', or for a Fit 'linear'.")
    when = None if times is None else checked_times(times)
    end = None if when is None else float(when.max())
    runs = [bind(model, at_start(item), end) for item in several(experiment, Experiment, "experiment")]
    if not runs or (len(runs) > 1 and not model.dae.static):
        raise ExperimentError("Give one experiment, or for a static model a list of runs.")
    items = [item for run in runs for item in run.measurements]
    measured = {name: own if item.noise else None for item in items for name, own, _ in per_output(item)}
    if outputs is None:
        fitted = list(dict.fromkeys(fit.residuals["output"])) if fit else []
        names = list(measured or fitted or model.states)
    else:
        names = model.resolve_outputs(outputs)
    if not names:
        raise ExperimentError("Name the outputs to predict with outputs=.")
    origin, random = origin_in(uncertainty), np.random.default_rng(seed_or_fresh(seed))
    if dataset is not None and dataset not in origin.datasets:
        raise ExperimentError(
            f"The fit has no dataset {dataset!r}. {suggestion(str(dataset), origin.datasets)}"
        )
    if dataset is not None and variation is not None and origin.variation:
        raise ExperimentError(
            "A dataset of the fit has its own values, so give either dataset= or variation=."
        )
    effects = batch_effects(
        model, fit, dataset, origin.variation if variation is None and not fit else variation
    )
    # Variation is log-normal, and often too wide for a linear band.
    method = method or ("linear" if fit and not (effects.variation and effects.is_new) else "monte-carlo")
    runs = [_with_relative_errors(model, run, names, origin) for run in runs]
    identity = None if dataset is None else DatasetIdentity(dataset, "", True)
    nominal = central_values(model, uncertainty, identity) | nominal_values(model, values, identity)
    if not (fit and method == "linear"):
        count = whole(samples, "samples", at_least=2)
        sets, luck = (
            sets_around(fit, count, random, "lhs", student=True)
            if fit
            else (sampled_sets(model, uncertainty, count, random), np.zeros(0))
        )
    sources = sources_of(list(fit.values.index if fit else sets), nominal, runs)
    parameterised = ParameterisedModel(
        model, list(sources), nominal, required=False, variation=effects.variation
    )
    notes = notes_on_scatter(sources, "For one of those, give dataset=.")
    notes += effects.notes("For one of the fitted batches, give dataset=.")
    is_wide = has_scatter(sources) or bool(effects.variation)
    given = {name: value for name, value in nominal.items() if not isinstance(value, Carried)}
    notes += notes_on_values(given, runs[0].initial, ())
    noises = [_noise_of(name, measured.get(name), fit, origin, notes) for name in names if noise]
    read = list(dict.fromkeys([*names, *(name for own in noises for name in quantities_in(own))]))
    start, length = model.dae.start or 0.0, cast(float, runs[0].duration)
    if model.dae.static:
        when = np.zeros(1)
    elif when is None:
        when = start + np.linspace(0, length, 101)
    elif when.min() < start or when.max() > start + length * (1 + _AT_END):
        raise ExperimentError("times must lie within the experiment.")

    failed = 0
    if fit and method == "linear":
        arguments = np.append(parameterised.arguments[: len(sources)], effects.mean)
        integrations = [
            Integration(parameterised.system(parameterised.layout(run)), arguments) for run in runs
        ]
        jets = np.concatenate([found.outputs(read, found.points(when)) for found in integrations])
        check_defined(listing(read), jets, np.resize(when, len(jets)))
        centre, spread, lower, upper = _linear(fit, sources, effects, jets, names, read, noises, level)
    else:
        draws = for_new_experiment(sets, sources, random).reindex(sets.index)
        draws = draws.join(
            effects.drawn((sets - fit.values if fit else sets.iloc[:, :0]).to_numpy(), luck, random)
        )
        paths = Paths(parameterised, runs, read, when).at(draws.to_numpy(), executor, progress)
        simulated = np.isfinite(paths).all(axis=(1, 2))
        if simulated.sum() < 2:
            raise SimulationError("The model cannot be simulated at these parameter sets.")
        if failed := int((~simulated).sum()):
            warn(
                f"{failed} of {len(draws)} parameter sets could not be simulated, so the bands may be too narrow."
            )
        readings, paths = paths[simulated], paths[simulated, :, : len(names)]
        # The draws of a few datasets' scatter have no mean.
        centre = np.median(paths, axis=0) if is_wide else paths.mean(axis=0)
        if noises:
            errors = _errors(noises, read, readings.reshape(-1, len(read)))
            luck = luck if fit else random.uniform(size=len(draws))
            factors = _noise_stretch(uncertainty, names, noises, luck[simulated])[:, None, :]
            errors = errors.multiplied(np.broadcast_to(factors, paths.shape).ravel())
            paths = errors.draw(paths.ravel(), random).reshape(paths.shape)
        # As in a linear band, the standard deviation is that at the estimated noise.
        freedom = np.median(spread_of_estimates(fit).freedom, keepdims=True) if fit else None
        stretch = 1.0 if freedom is None else student_stretch(freedom, luck[simulated])[:, :, None]
        spread = ((paths - centre) / stretch).std(axis=0, ddof=1)
        if is_wide:  # nor have they a variance
            spread = np.diff(percentiles(paths, _ONE_DEVIATION), axis=0)[0] / 2
        lower, upper = percentiles(paths, level, getattr(uncertainty, "freedom", None))
    key, places = ("run", range(len(runs))) if model.dae.static else ("time", when)
    index = pd.MultiIndex.from_product([names, places], names=["output", key])
    columns = {"prediction": centre, "std": spread, "lower": lower, "upper": upper}
    table = pd.DataFrame({heading: column.T.ravel() for heading, column in columns.items()}, index)
    return Bands(table, level, method, failed, tuple(notes), units_of(["time", *names], model.units))


def _noise_of(name: str, stated: Noise | None, fit: Fit | None, origin: Origin, notes: list[str]) -> Noise:
    if (found := noise_of_new_value(fit, origin, name, stated)) is None:
        raise ExperimentError(
            f"noise=True needs the noise of {name}: measure it in the experiment, with a Noise."
        )
    notes += origin.notes_on_noise(name, stated)
    return found


def _errors(noises: list[Noise], read: list[str], readings: np.ndarray) -> ErrorModel:
    """The errors of each output at each row of `readings`, which has the quantities that are `read`."""
    parts = parts_of(noises, read, readings).reshape(-1, 3)
    return ErrorModel.of_parts(parts, np.full(len(parts), -np.inf))


def _noise_stretch(
    uncertainty: Uncertainty, names: list[str], noises: list[Noise], luck: np.ndarray
) -> np.ndarray:
    """For each draw and output, the factor by which the true noise may differ from an estimated one."""
    if isinstance(uncertainty, Fit):
        _, widened, freedom = noise_spread(uncertainty, names, noises)
        return widened * student_stretch(freedom, luck)
    factors, origin = np.ones((len(luck), len(names))), origin_in(uncertainty)
    for i, (name, noise) in enumerate(zip(names, noises)):
        if name in getattr(uncertainty, "noise_spreads", ()) and noise == origin.noise_for(name, None):
            size, own = uncertainty.noise_spreads[name]  # type: ignore[union-attr]
            factors[:, i] = size * student_stretch(np.array([own]), luck)[:, 0]
    return factors


def _with_relative_errors(model: Model, run: Experiment, names: list[str], origin: Origin) -> Experiment:
    """The run, telling the solvers of the outputs that the fit took to be measurable down to any value."""
    noises = {name: origin.noise_for(name, None) for name in names}
    relative = [name for name, noise in noises.items() if noise is not None and not noise.absolute]
    if not relative or model.dae.start is None:
        return run
    further = Measurement(relative, times=[model.dae.start], noise=Noise(relative=1))
    return replace(run, measurements=(*run.measurements, further))


def _linear(
    fit: Fit,
    sources: Sources,
    effects: BatchEffects,
    jets: np.ndarray,
    names: list[str],
    read: list[str],
    noises: list[Noise],
    level: float,
) -> list[np.ndarray]:
    """The prediction, its standard deviation and the ends of its band, each shaped (times, outputs)."""
    own = jets[:, :, : len(names)].transpose(0, 2, 1).reshape(len(jets) * len(names), -1)
    centre, slopes = own[:, 0], own[:, 1:]
    if noises:
        errors = _errors(noises, read, jets[:, 0])
        shares = np.tile([noise_shares(fit, *pair) for pair in zip(names, noises)], (len(jets), 1))
        spread = prediction_spread(fit, sources, effects, slopes, errors.spread(centre), shares)
        ends = errors.interval(centre, spread.reach(level))
    else:
        spread = prediction_spread(fit, sources, effects, slopes)
        ends = centre - spread.reach(level), centre + spread.reach(level)
    return [column.reshape(-1, len(names)) for column in (centre, spread.deviation, *ends)]
