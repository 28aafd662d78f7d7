"""Simulated measurements with random noise, for trying out a design or a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError
from pyomoed.experiment.binding import check_model, outputs_of, quantities_read
from pyomoed.experiment.error_model import errors_in
from pyomoed.experiment.experiment import AT_STARTS, Experiment, at_start
from pyomoed.experiment.variation import variation_of
from pyomoed.information.fisher import experiment_list
from pyomoed.model.model import Model
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.simulate import check_defined
from pyomoed.simulation.system import System
from pyomoed.typing import Experiments, Values, Variation
from pyomoed.units.conversion import units_of
from pyomoed.units.tables import record_units


def synthetic_data(
    model: Model,
    experiment: Experiments,
    *,
    values: Values | None = None,
    variation: Variation | None = None,
    seed: int | Sequence[int] | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Simulate an experiment's samples and add their noise.

    Parameters
    ----------
    model : Model
        The model to simulate.
    experiment : Experiment or list of Experiment
        What is done and measured. For a static model it may be a list of runs, which become the rows.
    values : dict, optional
        The true parameter values, where they differ from the model's own.
    variation : dict, optional
        The parameters and initial values that differ between experiments, each with the standard deviation of its
        logarithm. Each batch, or each run of a static model, draws its own values around the typical `values`.
    seed : int, list of int, Generator or None
        What `numpy.random.default_rng` takes. None gives other noise at each call. Calls for different batches need
        different seeds.

    Returns
    -------
    DataFrame
        A wide table for `Dataset`. A value under its detection limit is missing, with the limit in the column
        `<output>_below`. A dynamic experiment with `repeats` has the column `batch`, for `split_table`.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        Nothing is measured, or a dynamic model is given several experiments.
    SimulationError
        The model cannot be simulated at these values.
    """
    variation = variation_of(check_model(model), variation)
    parameterised = ParameterisedModel(model, values=values, required=False, variation=variation)
    random, given = np.random.default_rng(seed), experiment_list(experiment)
    experiments = list(map(at_start, given))
    if len(experiments) > 1 and not model.dae.static:
        raise ExperimentError(
            "A dynamic model gives one table for each experiment. Call synthetic_data once for each."
        )
    tables = []
    for item in experiments:
        laboratory = NoisyExperiment(parameterised, item)
        tables += [laboratory.table(random) for _ in range(cast(int, item.repeats))]
    if not tables:
        raise ExperimentError("An experiment with repeats=0 gives no data.")
    if len(tables) > 1 and not model.dae.static:
        tables = [table.assign(batch=k)[["batch", *table]] for k, table in enumerate(tables)]
    table = pd.concat(tables, ignore_index=True)
    if any(own is not item for own, item in zip(experiments, given)):
        table.attrs[AT_STARTS] = True
    return record_units(table, units) if (units := units_of(table, model.units)) else table


class NoisyExperiment:
    """An experiment without blanks that is ready to be run many times, each time with other errors."""

    def __init__(self, parameterised: ParameterisedModel, experiment: Experiment) -> None:
        self._variation = list(parameterised.variation.values())
        layout = parameterised.layout(parameterised.bound(experiment))
        self._system, self._measurements = System(layout, slice(0, 0)), layout.experiment.measurements
        self._times = [layout.fixed[slots] for slots in layout.samples]
        self._readings: list[np.ndarray] = []
        parts = [
            pd.DataFrame({"time": times.repeat(len(names)), "output": names * len(times)})
            for names, times in zip(map(outputs_of, self._measurements), self._times)
        ]
        labels = pd.concat(parts, ignore_index=True)
        labels["replicate"] = labels.groupby(["output", "time"]).cumcount()
        # The place of each value in the wide table, which has a row for each time and replicate.
        rows = labels.groupby(["time", "replicate"])
        self._rows = rows.ngroup().to_numpy()
        self._columns, self._outputs = pd.factorize(labels["output"])
        self._first = pd.DataFrame({"time": rows["time"].first().to_numpy()})
        if layout.dae.static:
            self._first = pd.DataFrame(dict(layout.experiment.inputs), self._first.index)

    def _true_values(self, random: np.random.Generator) -> list[np.ndarray]:
        """Of what each measurement reads, in a batch with new effects."""
        system, layout = self._system, self._system.layout
        if self._variation or not self._readings:
            integration = Integration(system, random.standard_normal(len(self._variation)) * self._variation)
            points = integration.points(layout.fixed[layout.sample_slots])
            self._readings = [
                system.observe(quantities_read(item), points[rows], integration.widths).output[:, 0]
                for item, rows in zip(self._measurements, layout.sample_rows)
            ]
        return self._readings

    def table(self, random: np.random.Generator) -> pd.DataFrame:
        """One batch's noisy samples, as a wide table."""
        readings, true = self._true_values(random), []
        for item, own, times in zip(self._measurements, readings, self._times):
            check_defined(item.label, own, times)
            true.append(own[:, : len(outputs_of(item))].ravel())
        errors = errors_in(self._measurements, readings, self._times)
        noisy = errors.draw(np.concatenate(true), random)
        hidden = noisy < errors.limits
        values, limits = np.full((2, len(self._outputs), len(self._first)), np.nan)
        values[self._columns, self._rows] = np.where(hidden, np.nan, noisy)
        limits[self._columns, self._rows] = np.where(hidden, errors.limits, np.nan)
        columns = dict(zip(self._outputs, values))
        columns |= {
            f"{name}_below": own for name, own in zip(self._outputs, limits) if not np.isnan(own).all()
        }
        return pd.concat([self._first, pd.DataFrame(columns)], axis=1)
