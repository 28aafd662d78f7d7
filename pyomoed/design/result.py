"""`Design`, the result of a design problem, and how it prints."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.design.run_sheet import AS_USUAL
from pyomoed.errors import ExperimentError
from pyomoed.information.information import Information
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table, write_table
from pyomoed.storage.codec import storable
from pyomoed.typing import FilePath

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
    """Experiments with their blanks filled. `value` and `information` come from an adaptive integrator.

    `status` is "optimal" (a converged local optimum, the best of `starts`), "best found" (a discrete search),
    "time limit", "interrupted", "not converged", or "not confirmed" (read from a user's Pyomo model).
    `verification_error` is the relative difference between the optimiser's own value and the verified one.
    `baseline` is the information of the starting design, if there is one and it fits the budget.
    `starts_at_best` says how many of the `starts` reached the best value, for the methods that count them.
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
    model: Model | None = None
    # The rivals' names and parameterised models, for the plot of a discriminating design.
    _rivals: tuple[tuple[str, Any], ...] = ()

    @property
    def experiment(self) -> Any:
        """The filled experiment of a design that has only one."""
        if len(self.experiments) > 1:
            raise ExperimentError(f"This design has {len(self.experiments)} experiments. Use .experiments.")
        return self.experiments[0]

    def schedule(self) -> pd.DataFrame:
        """The run sheet: what to set, add and sample, in order."""
        return self.sheet.copy()

    def save_schedule(self, path: FilePath) -> None:
        """Write the run sheet to a file.

        Parameters
        ----------
        path : str or Path
            A CSV file, or a workbook if the name ends in .xlsx.
        """
        write_table(self.sheet, path)

    def _errors(self) -> pd.DataFrame:
        after = self.information.errors_table()
        if self.baseline is None:
            return after
        before = self.baseline.errors_table()
        columns = {"value": after["value"], "guess": before["std. error"], "design": after["std. error"]}
        return pd.DataFrame(columns | {"guess %": before["%"], "design %": after["%"]})

    def sections(self) -> list[Section]:
        sheet = self.sheet
        usual = sheet["note"] == AS_USUAL
        if many := sheet["name"][usual].nunique() > 4:
            sheet = sheet[~usual]
        sheet = sheet.assign(name=[_shortened(name) for name in sheet["name"]])
        sampling = sheet["action"] == "sample"
        steps: list[Section] = []
        if sampling.sum() > 6 and "time" in sheet:
            sheet, steps = sheet[~sampling], [Table("Samples", self._samples(), index=False)]
        steps.insert(0, Table("What to do", _without_empty(sheet), index=False))
        value = f"{self.meaning} = {self.value:.6g}"
        found: list[Section] = [f"{self.criterion}-optimal design: {value}"]
        if self.status not in ("optimal", "best found"):
            found = [f"Design for {self.criterion}: {value}", f"{_STATUS[self.status]}."]
        steps += ["The other inputs stay as in the model; schedule() lists them."] * many
        title = "Standard errors to expect"
        if self.baseline is not None:
            title += " from the starting guess of a design, and from this one"
        found += [*steps, Table(title, self._errors())]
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

    def _samples(self) -> pd.DataFrame:
        sheet = self.sheet[self.sheet["action"] == "sample"]
        keys = [key for key in ("experiment", "note") if key in sheet]
        each = sheet.assign(name=sheet["name"].str.split(", ")).explode("name")
        groups = each.groupby([*keys, "name"], sort=False)["time"]
        times = groups.agg(lambda own: _times_in_words(own.to_numpy()))
        names = times.rename("times").reset_index().groupby([*keys, "times"], sort=False)["name"]
        table = names.agg(lambda own: _shortened(", ".join(own))).reset_index()
        return _without_empty(table[[*keys[:-1], "name", "times", "note"]])


def _shortened(names: str) -> str:
    items = names.split(", ")
    return f"{', '.join(items[:3])} and {len(items) - 3} more" if len(items) > 8 else names


def _without_empty(table: pd.DataFrame) -> pd.DataFrame:
    return table[[name for name in table if (table[name].notna() & (table[name] != "")).any()]]


def _times_in_words(times: np.ndarray) -> str:
    gaps = np.diff(times)
    if len(times) > 4 and np.allclose(gaps, gaps[0], rtol=1e-6):
        return f"every {gaps[0]:.5g} from {times[0]:.6g} to {times[-1]:.6g}"
    listed = ", ".join(f"{time:.5g}" for time in times[:24])
    return listed + (f" and {len(times) - 24} more in schedule()" if len(times) > 24 else "")
