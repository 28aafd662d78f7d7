"""The public functions that give trajectories and sensitivities as tables."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, listing, warn
from pyomoed.experiment.binding import outputs_of, resolved
from pyomoed.experiment.carry_over import Carried, notes_on_values
from pyomoed.experiment.experiment import Experiment
from pyomoed.model.model import Model
from pyomoed.simulation.batch_function import union
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.preparation import prepared
from pyomoed.typing import Names, Times, Values
from pyomoed.units.conversion import units_of

# The integrator's own error can carry a variable this far past a bound, so only more than this gets a warning.
_RELATIVE_EXCESS, _ABSOLUTE_EXCESS = 1e-6, 1e-12

# An initial value that differs from the stated one by this share is more than a correction of it.
_OTHER_START = 0.5


def simulate(
    model: Model,
    experiment: Experiment | None = None,
    *,
    times: Times | None = None,
    values: Values | None = None,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """Solve a model under an experiment.

    Parameters
    ----------
    model : Model
        The model to solve.
    experiment : Experiment or None
        What is done to the model. A `Free` stands at its `start`. None sets nothing, and needs `times`
        unless the model is static.
    times : float or list of float, optional
        The times of the rows. By default there are 201 even times, with the samples and events among them.
    values : dict or Series, optional
        Parameter values by name, which override those in the block.
    tolerance : float, optional
        The integrator's relative tolerance, from 1e-13 to 1e-3. The default is 1e-10, and 1e-8 for a model of more
        than 50 states, or of more than 500 states and sensitivities.

    Returns
    -------
    DataFrame
        A row for each time, and a column for each variable and named Expression. A static model gives one row.
        `attrs["units"]` has their units.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        An experiment or an option is incomplete or contradicts itself.
    SimulationError
        The solution blows up or ends. The message gives the time and the variable.

    Examples
    --------
    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> run = oed.Experiment(inputs={"Q": 2})
    >>> oed.simulate(models.fed_batch(), run, times=[0, 5])[["X", "V"]].round(2).to_dict("list")
    {'X': [0.5, 1.7], 'V': [15.0, 25.0]}
    """
    parameterised = ParameterisedModel(model, values=values, required=False)
    integration, when = _integrated(parameterised, experiment, times, tolerance)
    if when is None:
        layout = integration.system.layout
        when = union(integration.survey_times(201), layout.fixed[layout.sample_slots])
        when = when[np.append(when[1:] - when[:-1] > layout.slack, True)]
    jets = integration.system.observe(model.outputs, integration.points(when), integration.widths).output
    found, names = jets[:, 0], list(model.outputs)
    if not (finite := np.isfinite(found)).all():
        undefined = [name for name, is_finite in zip(names, finite.all(axis=0)) if not is_finite]
        first = when[finite[:, names.index(undefined[0])].argmin()]
        warn(
            f"{listing(undefined)} is not defined at every time (first at t = {first:g}), and is NaN or inf there."
        )
    _warn_of_bounds(model, when, found)
    table = pd.DataFrame(found, _index(model, when), _columns(model.outputs).view(), copy=False)
    table.attrs = {"units": units_of(["time", *names], model.units)} if model.units else {}
    return table


@explained_as_in(simulate)
def sensitivities(
    model: Model,
    experiment: Experiment | None,
    parameters: Names,
    *,
    outputs: Names | None = None,
    times: Times | None = None,
    values: Values | None = None,
    scaled: bool = False,
    relative: bool = False,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """The exact derivatives dy/dp of the outputs y by the parameters p.

    Parameters
    ----------
    parameters : name or list of names
        The parameters p. An initial value is written "X(0)".
    outputs : name or list of names, optional
        The outputs y. By default they are those that the experiment measures, or the states if it measures nothing.
    times : float or list of float, optional
        The times of the rows. By default they are the experiment's sampling times, or 201 even times with the events
        among them if it measures nothing.
    scaled : bool
        Whether to give p dy/dp.
    relative : bool
        Whether to give (p/y) dy/dp.

    Returns
    -------
    DataFrame
        A row for each (output, time), and a column for each parameter. A static model has a row for each output.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        An experiment or an option is incomplete or contradicts itself.
    SimulationError
        The model cannot be simulated, or a derivative is not finite.

    Examples
    --------
    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> assays = oed.Measurement(["X", "S"], times=range(1, 9), noise=oed.Noise(absolute=0.02))
    >>> model, run = models.fed_batch(), oed.Experiment(inputs={"Q": 2}, measurements=assays)
    >>> oed.sensitivities(model, run, "mu_max", outputs="X", times=[2])["mu_max"].round(2).tolist()
    [1.57]
    """
    parameterised = ParameterisedModel(model, parameters, values)
    integration, when = _integrated(parameterised, experiment, times, tolerance)
    layout = integration.system.layout
    wanted: dict[str, np.ndarray] = {}
    for measurement, slots in zip(layout.experiment.measurements, layout.samples):
        for name in outputs_of(measurement):
            wanted[name] = np.union1d(wanted.get(name, []), layout.fixed[slots])
    if outputs is not None or when is not None or not wanted:
        names = model.resolve_outputs(() if outputs is None else outputs)
        if when is None:
            when = _sample_times(integration) if wanted else integration.survey_times(201)
        default = model.states or [name for name in model.outputs if name not in model.inputs]
        wanted = dict.fromkeys(names or wanted or default, when)

    every = np.unique(np.concatenate(list(wanted.values())))
    jets = integration.outputs(list(wanted), integration.points(every))
    tables = {}
    for i, (name, at) in enumerate(wanted.items()):
        jet = jets[np.searchsorted(every, at), :, i]
        check_defined(name, jet, at)
        slopes = jet[:, 1:] * (parameterised.nominal_in(layout.experiment) if scaled or relative else 1.0)
        if relative:
            slopes = _divided(name, slopes, jet[:, 0], at)
        tables[name] = pd.DataFrame(slopes, _index(model, at), parameterised.parameters)
    table = pd.concat(tables, names=["output"])
    return table.droplevel(1) if model.dae.static else table


def check_defined(name: str, jets: np.ndarray, times: np.ndarray) -> None:
    bad = ~np.isfinite(jets.reshape(len(jets), -1)).all(axis=1)
    if bad.any():
        raise SimulationError(f"{name} or its derivative is not finite at t = {times[bad][0]:g}.")


def _divided(name: str, slopes: np.ndarray, outputs: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The slopes divided by the outputs. An output that is 0 whatever the parameters gives 0."""
    if (undefined := (outputs == 0) & slopes.any(axis=1)).any():
        raise SimulationError(
            f"{name} is 0 at t = {times[undefined][0]:g}, so it has no relative sensitivity there."
        )
    return slopes / np.where(outputs == 0, 1.0, outputs)[:, None]


def _integrated(
    parameterised: ParameterisedModel, experiment: Experiment | None, times: Any, tolerance: float | None
) -> tuple[Integration, np.ndarray | None]:
    """Check a user's experiment and times, and return the integration with the times as an array."""
    dae = parameterised.model.dae
    when = None if times is None else checked_times(times)
    if when is not None and dae.start is None:
        raise ExperimentError("The model is static, so it has no times.")
    until = None if when is None else float(when.max())
    system, arguments = prepared(parameterised, Experiment() if experiment is None else experiment, until)
    _warn_of_replaced_starts(parameterised, experiment)
    integration = Integration(system, arguments, tolerance)
    layout = integration.system.layout
    start, end = layout.fixed[[layout.start, layout.end]]
    if when is not None:
        outside = when[(when < start - layout.slack) | (when > end + layout.slack)]
        if outside.size:
            raise ExperimentError(
                f"t = {outside[0]:g} is outside the experiment, which runs from {start:g} to {end:g}."
            )
    return integration, when


def _warn_of_replaced_starts(parameterised: ParameterisedModel, experiment: Experiment | None) -> None:
    """A fit's initial value that has been copied into a dict no longer knows which experiment it is from."""
    plain = {
        n: v for n, v in parameterised.values.items() if n.endswith("(0)") and not isinstance(v, Carried)
    }
    if plain and experiment is not None:
        initial = resolved(experiment.initial, parameterised.model.resolve_states)
        for name, value in plain.items():
            stated = initial.get(name[:-3])
            if (
                isinstance(stated, float)
                and stated
                and abs(value - stated) > _OTHER_START * max(abs(value), abs(stated))
            ):
                warn(notes_on_values({name: value}, initial, ())[0])


def checked_times(times: Any) -> np.ndarray:
    try:
        when = np.array([times] if isinstance(times, numbers.Real) else list(times), dtype=float)
    except (TypeError, ValueError):
        when = np.array([np.nan])
    if isinstance(times, str) or when.ndim != 1 or not when.size or not np.isfinite(when).all():
        shown = "" if isinstance(times, Iterable) else f", not {times!r}"
        raise ExperimentError(f"times must be a list of finite numbers{shown}.")
    return when


def _sample_times(integration: Integration) -> np.ndarray:
    layout = integration.system.layout
    return np.unique(layout.fixed[layout.sample_slots])


def _index(model: Model, times: np.ndarray) -> pd.Index:
    return pd.RangeIndex(len(times)) if model.dae.static else pd.Index(times, dtype=float, name="time")


@lru_cache(maxsize=16)
def _columns(names: tuple[str, ...]) -> pd.Index:
    """Making an index of strings takes longer than solving a small model."""
    return pd.Index(names)


def _warn_of_bounds(model: Model, times: np.ndarray, table: np.ndarray) -> None:
    """`table` has a column for each of the model's outputs."""
    if not model.dae.bounds:
        return
    lower, upper = np.array([model.dae.bounds_of(name) for name in model.outputs]).T[:, :, None]
    values = np.ascontiguousarray(table.T)
    if not (finite := np.isfinite(values)).all():
        values = np.where(finite, values, np.clip(0, lower, upper))
    excess = np.maximum(lower - values, values - upper)
    for i in np.flatnonzero(
        excess.max(axis=1) > _RELATIVE_EXCESS * np.abs(values).max(axis=1) + _ABSOLUTE_EXCESS
    ):
        row = excess[i].argmax()
        where = "" if model.dae.static else f" at t = {times[row]:g}"
        warn(
            f"{model.outputs[i]} reaches {values[i, row]:g}{where}, outside its bounds [{lower[i, 0]:g}, {upper[i, 0]:g}] "
            "in the block."
        )
