"""The request that a campaign sends, the interface of a laboratory, and the simulated laboratory."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from pyomoed.errors import ExperimentError
from pyomoed.estimation.synthetic import synthetic_data
from pyomoed.experiment.binding import check_model, nominal_values
from pyomoed.experiment.experiment import Experiment
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.storage.codec import storable

_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}")  # it becomes the name of a file


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Request(Result):
    """One experiment to run, or one step of an on-line run. `sheet` says what to do.

    It is number `part` of its `round`, both counted from 1. The steps of one run share `run`, which is None for a
    whole experiment. A step's `experiment` holds the inputs from the start of the run to the end of the step, and
    only the step's own samples.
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
        """Carry out the request and return its samples, as a table for `Dataset`.

        After a crash the same request comes again. A laboratory that knows its id must not run it a second time.
        """


class SimulatedLaboratory:
    """Simulates `model` at the true `values`, and adds each measurement's noise.

    The noise depends only on `seed` and on the request's place in its campaign, so asking again gives the same data.
    `seed=None` draws one, which is kept as `.seed`.
    """

    def __init__(self, model: Model, *, values: Any = None, seed: int | None = 0) -> None:
        self.model, self.seed = check_model(model), seed_or_fresh(seed)
        self.values = nominal_values(model, values)

    def run(self, request: Request) -> pd.DataFrame:
        if not request.experiment.measurements:
            return pd.DataFrame()
        seed = [self.seed, request.round, request.part]
        return synthetic_data(self.model, request.experiment, values=self.values, seed=seed)
