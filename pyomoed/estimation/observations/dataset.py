"""A table of measurements together with the experiment that produced it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, cast

import pandas as pd
from pyomo.core.base.block import BlockData

from pyomoed.errors import DataError, ExperimentError, finite, warn, whole
from pyomoed.experiment.experiment import AT_STARTS, Experiment, at_start, named
from pyomoed.experiment.measurements import MOST_SAMPLES
from pyomoed.experiment.noise import Noise, check_noise
from pyomoed.experiment.variables import assign
from pyomoed.interchange.labeled import LabeledModel
from pyomoed.model.model import Model
from pyomoed.model.reading.names import name_of
from pyomoed.storage.codec import storable
from pyomoed.typing import LabeledExperiment


def _noises(table: Any, what: str) -> dict[str, Noise]:
    return named(table, what, lambda noise, _: check_noise(noise))


def _leaves_blanks(table: pd.DataFrame, experiment: Experiment, columns: Mapping[Any, Any]) -> bool:
    """Whether a blank's value is not known from the table, as that of a static model's input is."""
    given = {*table, *map(str, columns.values())}
    inputs = {name: own for name, own in experiment.inputs.items() if name not in given}
    rest = replace(experiment, inputs=inputs)
    return not table.attrs.get(AT_STARTS) and at_start(rest) is not rest


@storable()
@dataclass(frozen=True, eq=False)
class Dataset:
    """Data from one experiment; for a static model, from one run in each row.

    Parameters
    ----------
    table : DataFrame
        A wide table has a `time` column (for a static model, one column for each input) and one for each output.
        `X_sd` gives each point's standard deviation, and `X_below` the limit under which it lay. A long table has
        `time`, `output` and `value`, and perhaps `sd`. A filled run sheet is a table too. A dict of columns is
        converted to a DataFrame.
    experiment : Experiment, optional
        What was done. The table's times take the place of its sampling times.
    noise : Noise or dict, optional
        One `Noise`, or one for each output, in place of the experiment's. With neither, a variance is estimated.
    columns : dict
        Maps other headings to the names above, or to None to leave them out.
    autocorrelation : float
        The correlation of an output's errors at its usual sampling interval, from 0 to below 1. Outputs that are
        correlated with each other share the usual interval between their samples.
    input_noise : dict
        The `Noise` of each input of a static model that is measured with errors.
    name : str, optional
        Labels the dataset in results, and its own parameters, as in `parameter@name`. By default it is the experiment's.
    model : Model, optional
        This experiment's own model, where it differs from the one that is passed to the fit.
    units : dict
        The unit of a column, such as `{"NH4": "mg/L"}`, in place of the one that `read_table` found. Values are
        converted to the model's units, and None says that they are in those already.

    Raises
    ------
    DataError
        `table` is no DataFrame, is empty, or has more than 1,000,000 rows.
    ExperimentError
        `experiment` or a noise is of the wrong kind.
    """

    table: pd.DataFrame
    experiment: Experiment | None = None
    _: KW_ONLY
    noise: Noise | Mapping[str, Noise] | None = None
    columns: Mapping[Any, str | None] = field(default_factory=dict)
    autocorrelation: float = 0.0
    input_noise: Mapping[str, Noise] = field(default_factory=dict)
    name: str | None = None
    model: Model | None = field(default=None, repr=False)
    units: Mapping[Any, str | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        table = self.table
        if isinstance(table, Mapping):
            table = pd.DataFrame(table)
        if not isinstance(table, pd.DataFrame):
            raise DataError(
                f"A Dataset takes a DataFrame, not {type(table).__name__}. For a file, use read_table(path)."
            )
        if not 0 < len(table) <= MOST_SAMPLES:
            raise DataError(
                f"A Dataset takes from 1 to {MOST_SAMPLES:,} rows, and this table has {len(table):,}."
            )
        if self.experiment is not None and not isinstance(self.experiment, Experiment):
            raise ExperimentError(
                f"Expected an Experiment, not {type(self.experiment).__name__}. A Design has .rounded.experiments."
            )
        if not -1 < finite(self.autocorrelation, "autocorrelation", at_least=0) < 1:
            raise ExperimentError("autocorrelation must be below 1.")
        columns, units = dict(self.columns or {}), self.units or {}
        if not isinstance(units, Mapping):
            raise DataError(f"units must be a dict from columns to units, not {type(units).__name__}.")
        experiment = self.experiment and at_start(self.experiment)
        if experiment is not self.experiment and _leaves_blanks(
            table, cast(Experiment, self.experiment), columns
        ):
            warn(
                "The dataset's experiment has blanks, and each was taken at its start. If the data come from a design, "
                "give the experiment that was run, which is in design.rounded.experiments."
            )
        assign(
            self,
            table=table.copy(),
            experiment=experiment,
            noise=_noises(self.noise, "noise")
            if hasattr(self.noise, "items")
            else self.noise and check_noise(self.noise),
            columns={key: None if name is None else name_of(name) for key, name in columns.items()},
            input_noise=_noises(self.input_noise, "input_noise"),
            units={key: None if unit is None else str(unit) for key, unit in units.items()},
        )

    @classmethod
    def from_labeled(cls, experiment: LabeledExperiment | BlockData) -> Dataset:
        """Take the data of an experiment that was written for parmest.

        Parameters
        ----------
        experiment : labelled experiment or Pyomo block
            An object with `get_labeled_model()`, or the labelled model itself.

        Returns
        -------
        Dataset
            The measured values in its `experiment_outputs`, with that experiment's own model.

        Raises
        ------
        ModelError
            The model lacks a label, or cannot be read.
        DataError
            It holds no measured values.
        """
        labeled = LabeledModel(experiment)
        model, described, _ = labeled.converted()
        table = pd.DataFrame(labeled.observations(), columns=["output", "time", "value"])
        if table["value"].isna().all():
            raise DataError("The suffix experiment_outputs holds no measured values.")
        return cls(
            table.drop(columns="time") if model.dae.static else table, at_start(described), model=model
        )

    def thinned(self, every: int) -> Dataset:
        """Keep only some rows of a wide table, which makes autocorrelated errors nearly independent.

        Parameters
        ----------
        every : int
            One row in this many is kept, starting with the first.

        Returns
        -------
        Dataset
            The thinned data, with the autocorrelation that remains at the longer interval.

        Raises
        ------
        ExperimentError
            `every` is no whole number above 0.
        """
        step = whole(every, "every")
        return replace(self, table=self.table.iloc[::step], autocorrelation=self.autocorrelation**step)

    def __repr__(self) -> str:
        return f"Dataset({self.name + ': ' if self.name else ''}{len(self.table)} rows of {', '.join(map(str, self.table))})"
