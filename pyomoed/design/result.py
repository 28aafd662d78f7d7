"""`Design`, the result of a design problem, and how it prints."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.design.formulation.process import ProcessTarget
from pyomoed.design.fragility import Fragility
from pyomoed.design.rounding import RoundedDesign, only_one
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import listing
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.observations.sheet_datasets import datasets_on
from pyomoed.experiment.carry_over import Origin
from pyomoed.experiment.experiment import each_batch
from pyomoed.experiment.sheets.sheet_files import for_the_bench, printed, write_sheet
from pyomoed.information.information import Information
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable
from pyomoed.typing import FilePath, Moment

_STATUS = {
    "optimal": "The solver converged on the best design found",
    "best found": "the best that the search found",
    "time limit": "The time limit ended the search: this is the best verified design so far, and may not be optimal",
    "interrupted": "The search was interrupted: this is the best verified design so far, and may not be optimal",
    "on the front": "It is one of a Pareto front",
    "not confirmed": "The value is verified, but nothing shows that the design is optimal",
    "not converged": "The solver did not converge: the value is verified, but the design may not be optimal",
}


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Result):
    """The result of `design_experiment`: experiments with their blanks filled.

    Attributes
    ----------
    experiments : tuple of Experiment
        The exact optimum.
    variables : Series
        The value of each blank.
    value : float
        The criterion's value, by the adaptive integrator. `meaning` says what it is.
    information : Information
        The information matrix of the optimum. For an output of the process, it is empty unless parameters are named and
        something is measured.
    rounded : RoundedDesign
        The same for the numbers on the run sheet. The printed errors are those of this design.
    fragility : Fragility
        What is left of the design's worth if a parameter is off.
    baseline : Information or None
        The information of the starting design, if there is one and it fits the budget.
    cost : float
        That of all samples, sensors and batches.
    status : str
        "optimal" for a converged local optimum, "best found" after a discrete search, "time limit", "interrupted",
        "not converged", or "not confirmed" for one that was read from your own Pyomo model.
    verification_error : float
        The relative difference between the optimiser's own value and the verified one.
    efficiency_bound : float or None
        For a sampling plan, a proven lower bound on its efficiency. `relaxation` has the weights behind it.
    starts, starts_at_best : int
        The number of starts, and how many of them reached the best value, for the methods that count those.
    history : DataFrame
        The best efficiency against the time of the search.
    values, constants : dict
        The parameter values that were given, and those of all parameters that are not to be estimated.
    variation, prior, origin
        What else the errors rest on: the variation between batches, the information matrix of the prior, and the record
        of the fit whose estimated noise was taken.
    target : ProcessTarget or None
        The output that was to be made large or small, if that was the aim.
    notes : tuple of str
        What deserves a look.
    method, solver, seed, evaluations, elements, refinements, seconds
        How the design was found, and what it took.
    """

    experiments: tuple[Any, ...]
    criterion: str
    meaning: str
    value: float
    information: Information
    variables: pd.Series
    cost: float
    status: str
    method: str
    solver: str
    seed: int
    verification_error: float
    efficiency_bound: float | None = None
    baseline: Information | None = None
    starts: int = 1
    starts_at_best: int | None = None
    evaluations: int = 0
    elements: int = 0
    refinements: int = 0
    seconds: float = 0.0
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    relaxation: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    sheet: pd.DataFrame = field(default_factory=pd.DataFrame)
    values: dict[str, float] = field(default_factory=dict)
    rounded: RoundedDesign | None = None
    fragility: Fragility | None = None
    units: dict[str, str] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    variation: dict[str, float] = field(default_factory=dict)
    prior: pd.DataFrame | None = None
    origin: Origin | None = None
    target: ProcessTarget | None = None
    model: Model | None = None
    # The rivals' names and parameterised models, for the plot of a discriminating design.
    _rivals: tuple[tuple[str, Any], ...] = ()

    @property
    def experiment(self) -> Any:
        """The filled experiment of a design that has only one."""
        return only_one(self.experiments)

    def schedule(self, experiment: str | int | None = None, *, start: Moment | None = None) -> pd.DataFrame:
        """The run sheet: what to set, add and sample, in order of time, with empty columns for the results.

        Parameters
        ----------
        experiment : str or int, optional
            The name or the position of one experiment. By default the sheet holds them all.
        start : str or datetime, optional
            When the run begins, such as "2025-03-14 08:00". The sheet then has clock times too.

        Returns
        -------
        DataFrame
            A row for each thing to do. Its numbers are those of `rounded`.

        Raises
        ------
        ExperimentError
            The experiment is not one of the design's, or `start` is given for a model without a unit of time.
        """
        return for_the_bench(self.sheet, self.units, experiment, start)

    @explained_as_in(schedule)
    def save_schedule(
        self, path: FilePath, experiment: str | int | None = None, *, start: Moment | None = None
    ) -> None:
        """Write the run sheet to a file.

        Parameters
        ----------
        path : str or Path
            A CSV file, or a workbook if the name ends in .xlsx. A workbook has a tab for each experiment.

        Raises
        ------
        ExperimentError
            The experiment is not one of the design's, or `start` is given for a model without a unit of time.
        DataError
            The file cannot be written.
        """
        write_sheet(self.sheet, self.units, path, experiment, start)

    def read_results(self, path: FilePath, **options: Any) -> list[Dataset]:
        """Read a saved run sheet after the laboratory has filled it in.

        The sheet is the record of what was done, so a time or a setting that was changed on it counts.

        Parameters
        ----------
        path : str or Path
            The filled sheet, as a CSV file or a workbook.
        **options
            Keywords of `read_table`, such as `missing`.

        Returns
        -------
        list of Dataset
            One for each batch that has results, with the noise that the design assumed.

        Raises
        ------
        DataError
            The file is no run sheet of this design, or cannot be read without guessing.
        """
        return datasets_on(
            path, options, self.sheet, self.units, each_batch((self.rounded or self).experiments)
        )

    def _errors(self) -> pd.DataFrame:
        after = (self.rounded or self).information.errors_table()
        if self.baseline is None:
            return after
        before = self.baseline.errors_table()
        columns = {"value": after["value"], "guess": before["std. error"], "design": after["std. error"]}
        return pd.DataFrame(columns | {"guess %": before["%"], "design %": after["%"]})

    def sections(self) -> list[Section]:
        value = f"{self.meaning} = {self.value:.6g}"
        found: list[Section] = [f"{self.criterion}-optimal design: {value}"]
        if self.target is not None:
            unit = self.units.get(self.target.output, "") * ("efficiency" not in self.meaning)
            best = "largest" if self.target.maximise else "smallest"
            found = [f"Design for the {best} {self.criterion}: {value} {unit}".rstrip(" -")]
        if self.status not in ("optimal", "best found"):
            found = [f"Design for {self.criterion}: {value}", f"{_STATUS[self.status]}."]
        title = "Standard errors to expect"
        if self.baseline is not None:
            title += " from the design, and from the guess that has each blank at its start"
        found += printed(self.sheet)
        if has_errors := len(self.information.values) > 0:
            found.append(Table(title, self._errors(), units=self.units))
        if self.rounded is not None and self.rounded.value is not None:
            found.append(f"As rounded on the sheet, it gives {self.rounded.value:.6g}.")
        if self.variation and has_errors:
            sizes = listing(f"{name} ({size:.3g})" for name, size in self.variation.items())
            found.append(
                f"These errors are those of the typical values, with variation between batches in {sizes}."
            )
        if self.fragility is not None and (summary := self.fragility.summary()):
            found.append(summary)
        if self.cost:
            found.append(f"Cost: {self.cost:.6g}.")
        if self.efficiency_bound is not None:
            found.append(
                f"Efficiency: at least {np.floor(1e5 * self.efficiency_bound) / 1e3:g} % "
                "of the best sampling plan on this grid, under these same inputs."
            )
        starts = f"{self.starts} start{'s' * (self.starts != 1)}"
        if self.starts_at_best is not None and self.starts > 1:
            starts += f" ({self.starts_at_best} reached this value)"
        found.append(
            f"Method {self.method} with {self.solver}, seed {self.seed}, {starts}, "
            f"{self.seconds:.1f} s: {self.status}. Verified to {self.verification_error:.0e}."
        )
        return [*found, *self.notes]
