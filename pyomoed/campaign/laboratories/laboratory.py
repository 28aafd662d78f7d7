"""The request that a campaign sends, the interface of a laboratory, and the simulated laboratory."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError
from pyomoed.estimation.synthetic import synthetic_data
from pyomoed.experiment.binding import check_model, nominal_values
from pyomoed.experiment.experiment import Experiment
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.storage.codec import storable
from pyomoed.typing import Values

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
    """

    id: str
    experiment: Experiment
    sheet: pd.DataFrame
    round: int = 1
    part: int = 1
    run: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not _ID.fullmatch(self.id):
            raise ExperimentError(f"An id is up to 100 letters, digits, - and _, not {self.id!r:.120}.")

    def sections(self) -> list[Section]:
        kind = "Experiment" if self.run is None else f"Step {self.part} of an on-line run:"
        return [f"{kind} {self.id}", Table("What to do", self.sheet, index=False)]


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
    seed : int or None
        The seed of the noise. None draws one, which is kept as `.seed`.
    """

    def __init__(self, model: Model, *, values: Values | None = None, seed: int | None = 0) -> None:
        self.model, self.seed = check_model(model), seed_or_fresh(seed)
        self.values = nominal_values(model, values)

    @explained_as_in(Laboratory.run)
    def run(self, request: Request) -> pd.DataFrame:
        """Simulate the request.

        Returns
        -------
        DataFrame
            The samples, with noise.
        """
        if not request.experiment.measurements:
            return pd.DataFrame()
        seed = [self.seed, request.round, request.part]
        return synthetic_data(self.model, request.experiment, values=self.values, seed=seed)
