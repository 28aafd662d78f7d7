"""The request that a campaign sends, the interface of a laboratory, and the simulated laboratory."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Protocol

import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError
from pyomoed.estimation.synthetic import synthetic_data
from pyomoed.experiment.binding import check_model, nominal_values
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.sheets.sheet_files import for_the_bench, printed
from pyomoed.experiment.variation import variation_of
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, write_table
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.storage.codec import storable
from pyomoed.typing import FilePath, Moment, Values, Variation

_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}")  # it becomes the name of a file


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Request(Result):
    """One experiment to run, or one step of an on-line run.

    Parameters
    ----------
    id : str
        Names the request, and stays the same when it is sent again. It has up to 100 letters, digits, - and _.
    experiment : Experiment
        What to run. For a step, it holds the inputs from the start of the run to the end of the step, and only the
        step's own samples.
    sheet : DataFrame
        The run sheet, which says what to do and when.
    round : int
        The number of the round, counted from 1.
    part : int
        The number of the experiment or step within the round, counted from 1.
    run : str, optional
        The name that the steps of one on-line run share. It is None for a whole experiment.
    units : dict
        The units of the model.
    values : dict
        The parameter values that the experiment was designed for, at which `plot` draws it.
    model : Model, optional
        The model that `plot` simulates. It is not saved or sent.

    Raises
    ------
    ExperimentError
        The id has other characters, or is too long.
    """

    id: str
    experiment: Experiment
    sheet: pd.DataFrame
    round: int = 1
    part: int = 1
    run: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    values: dict[str, float] = field(default_factory=dict)
    model: Model | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not _ID.fullmatch(self.id):
            raise ExperimentError(f"An id is up to 100 letters, digits, - and _, not {self.id!r:.120}.")

    def schedule(self, *, start: Moment | None = None) -> pd.DataFrame:
        """The run sheet, with empty columns for the results. `Campaign.tell` takes it back when they are filled.

        Parameters
        ----------
        start : str or datetime, optional
            The clock time of its first row, such as "2025-03-14 08:00". The sheet then has clock times too.

        Returns
        -------
        DataFrame
            A row for each thing to do.

        Raises
        ------
        ExperimentError
            `start` is given for a model without a unit of time.
        """
        return for_the_bench(self.sheet, self.units, None, start)

    @explained_as_in(schedule)
    def save_schedule(self, path: FilePath, *, start: Moment | None = None) -> None:
        """Write the run sheet to a file.

        Parameters
        ----------
        path : str or Path
            A CSV file, or a workbook if the name ends in .xlsx.

        Raises
        ------
        ExperimentError
            `start` is given for a model without a unit of time.
        DataError
            The file cannot be written.
        """
        write_table(self.schedule(start=start), path)

    def sections(self) -> list[Section]:
        kind = "Experiment" if self.run is None else f"Step {self.part} of an on-line run:"
        return [
            f"{kind} {self.id}" + f" ({self.experiment.name})" * bool(self.experiment.name),
            *printed(self.sheet),
        ]


class Laboratory(Protocol):
    """Any object with a method `run` that carries out a request."""

    def run(self, request: Request) -> pd.DataFrame:
        """Carry out the request and return its samples.

        After a crash the same request comes again. A laboratory that knows its id must not run it a second time.

        Parameters
        ----------
        request : Request
            The experiment or the on-line step to carry out.

        Returns
        -------
        DataFrame
            The samples, as a table for `Dataset`.

        Raises
        ------
        LaboratoryError
            There is no result.
        """


class SimulatedLaboratory:
    """A laboratory that simulates each experiment, and adds each measurement's noise.

    The noise depends only on `seed` and on the request's place in its campaign, so asking again gives the same data.

    Parameters
    ----------
    model : Model
        The model that stands for the real process.
    values : Values, optional
        The true values of the parameters. By default they are the model's own.
    variation : dict, optional
        The true variation between batches, as for `synthetic_data`.
    seed : int or None
        The seed of the noise. None draws one, which is kept as `.seed`.

    Raises
    ------
    ExperimentError
        The seed is no whole number.
    """

    def __init__(
        self,
        model: Model,
        *,
        values: Values | None = None,
        variation: Variation | None = None,
        seed: int | None = 0,
    ) -> None:
        self.model, self.seed = check_model(model), seed_or_fresh(seed)
        self.values, self.variation = nominal_values(model, values), variation_of(model, variation)

    @explained_as_in(Laboratory.run)
    def run(self, request: Request) -> pd.DataFrame:
        """Simulate the request.

        Returns
        -------
        DataFrame
            The samples, with noise.

        Raises
        ------
        ModelError
            A name is not in the model.
        SimulationError
            The model cannot be simulated at these values.
        """
        if not request.experiment.measurements:
            return pd.DataFrame()
        seed = [self.seed, request.round, request.part]
        return synthetic_data(
            self.model, request.experiment, values=self.values, variation=self.variation, seed=seed
        )
