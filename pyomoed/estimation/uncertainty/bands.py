"""Prediction bands: how uncertain a model's outputs are, given the uncertainty of its parameters.

A linear band is f +- q sqrt(g' C g), where f is the prediction, g its gradient by the parameters, C their covariance
and q is `Fit.quantile`. A Monte Carlo band lies between percentiles of simulations at sampled parameter sets.

The linear band comes from the adaptive integrator. The Monte Carlo simulations are by collocation, with spot checks as
in `verification`.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, listing, warn, whole
from pyomoed.estimation.fit import Fit, check_level
from pyomoed.estimation.problem import estimate
from pyomoed.estimation.uncertainty.samples import central_values, draw_parameters
from pyomoed.estimation.uncertainty.verification import FINER, outermost
from pyomoed.experiment.binding import bind, nominal_values, per_output
from pyomoed.experiment.experiment import Experiment, at_start, several
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.simulate import check_defined, checked_times
from pyomoed.simulation.system import System
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.solvers.executors import run_all
from pyomoed.storage.codec import storable
from pyomoed.typing import Executor, Experiments, Names, Times, Uncertainty, Values

_TOLERANCE = 1e-4  # of the collocation; far below the sampling error of a Monte Carlo band
# Collocation and integration must agree to the first share of the scatter among the simulations, which is below the
# sampling error of a percentile. Where there is next to no scatter, the second share of the output's size will do.
_OF_SCATTER, _OF_SIZE = 0.02, 1e-6
_CHUNK = 50  # simulations that share their meshes; fixed, so that the result is the same on any executor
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

    def sections(self) -> list[Section]:
        headline = f"{100 * self.level:g} % prediction bands, {self.method}"
        lost = f"{self.failed} parameter sets could not be simulated, so the bands may be too narrow."
        return [headline, Table("Bands", self.table, most=20), *[lost] * bool(self.failed)]


# Values with their runs, outputs and times.
Prediction = tuple[ParameterisedModel, list[Experiment], list[str], np.ndarray]


def _simulated(shared: tuple[Prediction, float | None], rows: np.ndarray) -> np.ndarray:
    """Outputs shaped (sets, times, outputs), with NaN for a set that cannot be simulated.

    They come from collocation with the given tolerance, or for None from the adaptive integrator.
    """
    (parameterised, experiments, names, times), tolerance = shared
    parts = []
    for experiment in experiments:
        system = System(parameterised.layout(experiment), slice(0, 0))
        collocation = Collocation(system, Accuracy.for_model(system.dae, tolerance)) if tolerance else None
        offsets = parameterised.nominal_in(experiment) - parameterised.arguments
        parts.append(np.full((len(rows), len(times), len(names)), np.nan))
        for values, found in zip(rows, parts[-1]):
            with contextlib.suppress(SimulationError):
                if collocation is None:
                    integration = Integration(system, values - offsets)
                    found[:] = integration.outputs(names, integration.points(times))[:, 0]
                else:
                    points = collocation.solve(values - offsets).at(system.constant_times(times)).points
                    found[:] = system.observe(names, points, collocation.widths).output[:, 0]
    return np.concatenate(parts, axis=1)


def _holds(prediction: Prediction, draws: np.ndarray, paths: np.ndarray) -> bool:
    """Whether the integrator confirms the most central path, those of the outermost draws, and one that failed."""
    whole_paths = np.isfinite(paths).all(axis=(1, 2))
    failed = np.flatnonzero(~whole_paths)[:1]
    if len(failed) and np.isfinite(_simulated((prediction, None), draws[failed])).all():
        return False
    draws, paths = draws[whole_paths], paths[whole_paths]
    if not len(paths):
        return True
    low, middle, high = np.quantile(paths, [0.25, 0.5, 0.75], axis=0)
    scatter = np.maximum(np.abs(paths - middle), (high - low) / 2)
    allowed = _OF_SCATTER * scatter + _OF_SIZE * np.abs(middle).max(axis=0)
    central = int(np.argmin(np.abs(paths - middle).argsort(axis=0).argsort(axis=0).sum(axis=(1, 2))))
    rows = list({central, *outermost(draws)})
    return bool((np.abs(_simulated((prediction, None), draws[rows]) - paths[rows]) <= allowed[rows]).all())


def _checked_paths(
    prediction: Prediction, draws: np.ndarray, executor: Executor | None, progress: bool | None
) -> np.ndarray:
    """The outputs of every draw, by the quickest method that passes its spot check."""
    chunks = np.array_split(draws, math.ceil(len(draws) / _CHUNK))
    for tolerance in (_TOLERANCE, _TOLERANCE / FINER, None):
        shared = prediction, tolerance
        paths = np.array(run_all(_simulated, shared, chunks, executor, progress, "set", batches=True))
        if tolerance is None or prediction[0].model.dae.static or _holds(prediction, draws, paths):
            break
    return paths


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
        "linear" needs a `Fit`, and is the default for one. "monte-carlo" simulates on a Latin hypercube. The
        adaptive integrator checks its central and outermost simulations, and all are made again if it disagrees.
    noise : bool
        Whether the bands are for a new measurement, and not for the true value.
    samples : int
        The number of parameter sets for "monte-carlo".
    values : dict, optional
        Parameter values in place of those of the model or the fit.

    Returns
    -------
    Bands
        The prediction, its standard deviation and the band, for each output and time.
    """
    fit, level = uncertainty if isinstance(uncertainty, Fit) else None, check_level(level)
    method = method or ("linear" if fit else "monte-carlo")
    if method != "monte-carlo" and not (fit and method == "linear"):
        raise ExperimentError("method must be 'monte-carlo', or for a Fit 'linear'.")
    when = None if times is None else checked_times(times)
    end = None if when is None else float(when.max())
    runs = [bind(model, at_start(item), end) for item in several(experiment, Experiment, "experiment")]
    if not runs or (len(runs) > 1 and not model.dae.static):
        raise ExperimentError("Give one experiment, or for a static model a list of runs.")
    items = [item for run in runs for item in run.measurements]
    measured = {name: item.noise and own for item in items for name, own, _ in per_output(item)}
    if outputs is None:
        fitted = list(dict.fromkeys(fit.residuals["output"])) if fit else []
        names = list(measured or fitted or model.states)
    else:
        names = model.resolve_outputs(outputs)
    if not names:
        raise ExperimentError("Name the outputs to predict with outputs=.")
    random = np.random.default_rng(seed_or_fresh(seed))
    if fit and method == "linear":
        varied = [name for name in fit.values.index if "@" not in name]
    else:
        draws = draw_parameters(model, uncertainty, whole(samples, "samples", at_least=2), random)
        varied = list(draws)
    nominal = central_values(model, uncertainty) | nominal_values(model, values)
    parameterised = ParameterisedModel(model, varied, nominal)
    start, length = model.dae.start or 0.0, cast(float, runs[0].duration)
    if model.dae.static:
        when = np.zeros(1)
    elif when is None:
        when = start + np.linspace(0, length, 101)
    elif when.min() < start or when.max() > start + length * (1 + _AT_END):
        raise ExperimentError("times must lie within the experiment.")

    def measurement_noise(predictions: np.ndarray) -> np.ndarray:
        each = [_noise_deviation(name, measured, fit, predictions[..., i]) for i, name in enumerate(names)]
        return np.stack(each, axis=-1)

    failed = 0
    if fit and method == "linear":
        integrations = [parameterised.integrate(run) for run in runs]
        jets = np.concatenate([found.outputs(names, found.points(when)) for found in integrations])
        check_defined(listing(names), jets, np.resize(when, len(jets)))
        centre, spread = jets[:, 0], linear_deviation(fit, varied, jets[:, 1:].transpose(0, 2, 1))
        spread = np.hypot(spread, measurement_noise(centre)) if noise else spread
        lower, upper = (centre + sign * fit.quantile(level) * spread for sign in (-1, 1))
    else:
        paths = _checked_paths((parameterised, runs, names, when), draws.to_numpy(), executor, progress)
        paths = paths[np.isfinite(paths).all(axis=(1, 2))]
        if len(paths) < 2:
            raise SimulationError("The model cannot be simulated at these parameter sets.")
        if failed := len(draws) - len(paths):
            warn(
                f"{failed} of {len(draws)} parameter sets could not be simulated, so the bands may be too narrow."
            )
        centre = paths.mean(axis=0)
        paths = paths + measurement_noise(paths) * random.standard_normal(paths.shape) if noise else paths
        spread = paths.std(axis=0, ddof=1)
        lower, upper = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
    key, places = ("run", range(len(runs))) if model.dae.static else ("time", when)
    index = pd.MultiIndex.from_product([names, places], names=["output", key])
    columns = {"prediction": centre, "std": spread, "lower": lower, "upper": upper}
    table = pd.DataFrame({heading: column.T.ravel() for heading, column in columns.items()}, index)
    return Bands(table, level, method, failed)


def linear_deviation(fit: Fit, names: list[str], slopes: np.ndarray) -> np.ndarray:
    """The standard error of predictions with these slopes on the last axis; infinite where the data leave one open."""
    places = [fit.position(name) for name in names]
    padded = np.zeros((*slopes.shape[:-1], len(fit.values)))
    padded[..., places] = slopes
    if not fit.diagnoses:
        return np.sqrt(np.maximum(np.einsum("...i,ij,...j", padded, fit.covariance.to_numpy(), padded), 0))
    return fit.solved.deviation_along(padded)


def _noise_deviation(
    name: str, measured: dict[str, Any], fit: Fit | None, predictions: np.ndarray
) -> np.ndarray:
    """The standard deviation of a new measurement: from the experiment's noise, or else as the fit estimated it."""
    if noise := measured.get(name):
        return np.hypot(noise.absolute, noise.relative * predictions)
    factor = fit.variances.get(name, fit.variances.get("all")) if fit else None
    if not fit or factor is None or fit.residuals["noise_known"].any():
        raise ExperimentError(
            f"noise=True needs the noise of {name}: measure it in the experiment, with a Noise."
        )
    return np.full(predictions.shape, math.sqrt(factor))
