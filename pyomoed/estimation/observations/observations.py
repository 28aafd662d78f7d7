"""A dataset as flat arrays, each value with its noise and detection limit."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.errors import DataError, ExperimentError, listing, warn
from pyomoed.estimation.observations.columns import Columns, LongTable, rows_of
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.experiment.binding import bind, outputs_of, per_output, resolved, sample_times
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.measurements import Measurement, Noise, correlation_matrix
from pyomoed.model.model import Model
from pyomoed.simulation.implicit_function import NEAR_ZERO

# A table that covers less than this share of the planned time may have another unit, unless it ends at a planned
# sample to within the second share, as that of a run in progress does.
_SHORT_TABLE, _ON_PLAN = 0.1, 0.02


def _has_small(values: np.ndarray, marked: np.ndarray) -> bool:
    """Whether a marked value is so far below the largest that a solver would give it an absolute error."""
    sizes = np.abs(values)
    return bool((marked & (sizes > 0) & (sizes < NEAR_ZERO * sizes.max())).any())


class Observations:
    """A dataset checked against a model, with the experiment that predicts exactly its values.

    The `columns` are sorted by output, then by time or run. The `absolute` noise is NaN where none was given.
    """

    def __init__(self, model: Model, dataset: Dataset, name: str) -> None:
        self.model, self.name, self.autocorrelation = dataset.model or model, name, dataset.autocorrelation
        model, where = self.model, f"Dataset {name}: " if name else ""
        try:
            found = LongTable(model, dataset.table, dict(dataset.columns))
        except DataError as error:
            raise DataError(where + str(error)) from None
        self.inputs = found.inputs
        self.notes: list[str] = []
        given = dataset.experiment or Experiment()
        described = self._described(given)
        noises = resolved(dataset.noise, model.resolve_outputs) if isinstance(dataset.noise, dict) else {}
        codes, present = pd.factorize(found.columns["output"], sort=True)
        wanted = {*described, *noises, *found.mapped} if described else set(present)
        if ignored := [*found.ignored, *sorted(set(present) - wanted)]:
            self._note(f"{where}These columns were ignored: {listing(ignored, 20)}.")
        self.outputs: list[str] = [name for name in present if name in wanted]
        if not self.outputs:
            raise DataError(f"{where}The table holds no value of {listing(wanted)}.")
        if absent := [name for name in described if name not in self.outputs]:
            self._note(f"{where}The experiment measures {listing(absent)}, but the table has no value of it.")
        if dataset.table.attrs.get("assumed_time_unit"):
            self._note(
                "The file's clock times were read as hours. If the model has another unit, give read_table a time_unit."
            )
        order = np.lexsort([found.columns["row"], found.columns["time"], codes])
        order = order[np.array([name in wanted for name in present])[codes[order]]]
        changes = np.flatnonzero(np.diff(codes[order])) + 1
        self._rows = dict(zip(self.outputs, np.split(np.arange(len(order)), changes)))
        common = dataset.noise if isinstance(dataset.noise, Noise) else None
        self.columns = self._with_noise(rows_of(found.columns, order), described, noises, common)
        self.correlations = [
            (outputs_of(item), correlation_matrix(item.correlation, outputs_of(item)))
            for item in {id(item): item for items in described.values() for item in items}.values()
            if item.correlation is not None
        ]
        self.input_noise = resolved(dataset.input_noise, model.resolve_inputs)
        self._check(given)
        self.experiment = self._experiment(given)
        if not model.dae.static:
            self._compare_times(given, bool(dataset.table.attrs.get("assumed_start")), where)

    @cached_property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)

    def _note(self, message: str) -> None:
        self.notes.append(message)
        warn(message)

    def _described(self, experiment: Experiment) -> dict[str, list[Measurement]]:
        """For each output, the experiment's measurements of it."""
        found: dict[str, list[Measurement]] = {}
        for item in experiment.measurements:
            names = self.model.resolve_outputs(outputs_of(item))
            item = replace(item, output=names)
            for name in outputs_of(item):
                found.setdefault(name, []).append(item)
        return found

    def _with_noise(
        self,
        frame: Columns,
        described: dict[str, list[Measurement]],
        noises: dict[str, Noise],
        common: Noise | None,
    ) -> Columns:
        """The columns with each value's noise and limit.

        A standard deviation in the table goes before the dataset's noise, and that before the experiment's.
        """
        times = frame["time"]
        columns = np.tile([np.nan, 0.0, -np.inf], (len(times), 1))
        for name, rows in self._rows.items():
            settings = [
                (item, *next(row[1:] for row in per_output(item) if row[0] == name))
                for item in described.get(name, [])
            ]
            differ = len({(item.noise and noise, limit) for item, noise, limit in settings}) > 1
            matched = np.zeros(len(rows), dtype=int)
            for item, noise, limit in settings:
                # An output measured in two ways is told apart by the planned times.
                if differ and isinstance(item.times, tuple):
                    own = np.isclose(times[rows, None], item.times).any(axis=1)
                else:
                    own = np.ones(len(rows), dtype=bool)
                matched += own
                absolute = noise.absolute if item.noise else np.nan
                columns[rows[own]] = absolute, noise.relative, -np.inf if limit is None else limit
            if given := noises.get(name, common):
                columns[rows, :2] = given.absolute, given.relative
            elif differ and ((matched != 1) & np.isnan(frame["sd"][rows])).any():
                raise DataError(
                    f"The experiment measures {name} with different noises, and the times do not say which applies. "
                    f"Add a column {name}_sd."
                )
        deviations, below, values = frame["sd"], frame["below"], frame["value"]
        if (deviations <= 0).any():
            raise DataError(
                f"A standard deviation of {frame['output'][np.argmax(deviations <= 0)]} is not above 0."
            )
        stated = ~np.isnan(deviations)
        columns[stated, 0], columns[stated, 1] = deviations[stated], 0.0
        limits = np.where(np.isnan(below) | ~np.isnan(values), columns[:, 2], below)
        censored = np.isnan(values) | (values < limits)
        for name, rows in self._rows.items():
            known = ~np.isnan(columns[rows, 0])
            if known.any() and not known.all():
                raise DataError(
                    f"Some values of {name} have a standard deviation and others have none. Give noise= for the rest."
                )
        return {name: frame[name] for name in ("row", "time", "output")} | {
            "value": np.where(censored, limits, values),
            "censored": censored,
            "limit": limits,
            "absolute": columns[:, 0],
            "relative": columns[:, 1],
        }

    def _check(self, given: Experiment) -> None:
        """Refuse error models that cannot be combined, and runs of a static model that lack an input."""
        dae, frame = self.model.dae, self.columns
        if self.input_noise and (
            not dae.static or set(self.input_noise) - set(self.inputs) or np.isnan(frame["absolute"]).any()
        ):
            raise ExperimentError(
                "input_noise needs a static model, a column for each such input, and known noise in the outputs."
            )
        tied = {name for names, _ in self.correlations for name in names}
        censored = set(frame["output"][frame["censored"]])
        if censored & tied or (censored and (self.autocorrelation or self.input_noise)):
            raise ExperimentError(
                "Values below a detection limit cannot be combined with correlated errors or errors in the inputs."
            )
        if self.autocorrelation and (dae.static or self.frame.duplicated(["output", "time"]).any()):
            raise ExperimentError(
                "autocorrelation needs a dynamic model, and at most one value of an output at each time."
            )
        if dae.static and np.ptp(frame["row"]) > 0:
            set_inputs = {*self.inputs, *resolved(given.inputs, self.model.resolve_inputs)}
            if unset := [name for name in self.model.declared_inputs if name not in set_inputs]:
                raise DataError(
                    f"The table has no column for the input {listing(unset)}, and the experiment does not set it."
                )

    def _compare_times(self, given: Experiment, assumed_start: bool, where: str) -> None:
        """Warn if the table's times seem to have another zero or unit than the experiment's.

        The table's times are used as they are, so such a mistake would bias the fit unnoticed.
        """
        start, duration = self.model.dae.start or 0.0, self.experiment.duration or 0.0
        planned: list[Any] = [
            t for item in given.measurements if item.times for t in sample_times(item, start, duration)
        ]
        if not planned:
            return
        end, first, last = self.columns["time"].max(), min(planned), max(planned)
        if assumed_start and first > start:
            self._note(
                f"{where}The file's earliest row was taken as time 0, but the experiment's first sample is at "
                f"t = {first:g}. Give read_table the moment at which the run began, as start=."
            )
        elif 0 < end - start < _SHORT_TABLE * (last - start) and not np.isclose(end, planned, _ON_PLAN).any():
            self._note(
                f"{where}The table ends at t = {end:g}, and the experiment's samples at {last:g}. "
                "If its time has another unit than the model, give read_table a time_unit."
            )

    def _experiment(self, given: Experiment) -> Experiment:
        """The bound experiment, with the table's own times."""
        model, times = self.model, self.columns["time"]
        if model.dae.static:
            inputs = resolved(given.inputs, model.resolve_inputs) | dict.fromkeys(self.inputs, 0.0)
            return bind(model, replace(given, inputs=inputs, measurements=(), limits=()))
        duration = bind(model, given, float(times.max())).duration
        # The solvers need to know only where the error is purely relative, since small values then count in full.
        relative = (self.columns["absolute"] == 0) & ~self.columns["censored"]
        samples = [
            Measurement(
                name,
                times=times[rows].tolist(),
                noise=Noise(relative=1) if _has_small(self.columns["value"][rows], relative[rows]) else None,
            )
            for name, rows in self._rows.items()
        ]
        return bind(model, replace(given, duration=duration, measurements=tuple(samples), limits=()))
