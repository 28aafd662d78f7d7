"""De Pauw's calibration procedure (2005, section 4.4.2): select, fit, examine the bias, and repeat."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, SolverError, finite, listing, warn, whole
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.problem import estimate
from pyomoed.experiment.binding import resolved
from pyomoed.experiment.experiment import named
from pyomoed.identifiability.practical.selection import Selection, Selector, select_parameters
from pyomoed.identifiability.practical.subsets import Subsets
from pyomoed.identifiability.sensitivity_matrix import (
    Sensitivities,
    checked_ranges,
    column_scales,
    data_rows,
    known_names,
)
from pyomoed.model.model import Model, as_list
from pyomoed.presentation import Result, Section, Table
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.solvers.control import Deadline, progress_bar, seed_or_fresh
from pyomoed.storage.codec import storable
from pyomoed.typing import Bounds, Datasets, Executor, Names, Values

_FIXED_ERROR = 0.1  # the bias is shown for a fixed value that is off by this share of its scale
# A change below this share of the first objective counts as none. That ends a fit to data without noise, whose
# objective falls until it is rounding error.
_ROUNDING = 1e-14


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectedFit(Result):
    """The result of `select_and_estimate`.

    `values` holds every parameter at the end, and `fit` the statistics of the `selected` ones.
    `history` has a row for each fit. `bias` has one for each fixed parameter: D and the highest correlation if it
    joined the selected ones, the estimate that it `moves` most, and the `shift` of that estimate in standard errors
    if the fixed value is off by a tenth of its scale. `status` is "stable", or says why the loop was cut short.
    """

    selected: tuple[str, ...]
    values: pd.Series
    start: pd.Series
    objective: float
    initial_objective: float
    fit: Fit
    selection: Selection
    history: pd.DataFrame
    bias: pd.DataFrame
    status: str
    notes: tuple[str, ...] = ()

    def sections(self) -> list[Section]:
        rounds = int(self.history["round"].max())
        ending = "stable" if self.status == "stable" else f"not yet stable ({self.status})"
        errors = self.fit.standard_errors
        table = pd.DataFrame({"start": self.start, "end": self.values, "std. error": errors})
        history = self.history.assign(estimated=self.history["estimated"].map(", ".join))
        return [
            f"Estimate {listing(self.selected, 100)}: {ending} after {rounds} round{'s' * (rounds > 1)}",
            f"The objective went from {self.initial_objective:.6g} to {self.objective:.6g}, "
            f"for {len(self.fit.residuals)} values. The standard errors hold only if the fixed values are right.",
            Table("Parameters", table.loc[self.values.index], most=100, units=self.fit.units),
            Table("Fits", history[["round", "step", "objective", "estimated"]], index=False),
            *([Table("Bias from the fixed parameters", self.bias)] if len(self.bias) else []),
            *self.notes,
        ]


def bias_table(rows: Sensitivities, selected: tuple[str, ...]) -> pd.DataFrame:
    """For each fixed parameter, how an error in its value would shift the estimates of the `selected` ones.

    With F the information matrix and s the selected parameters, an error e in the fixed parameter j shifts the
    estimates by -inv(F_ss) F_sj e, to first order.
    """
    subsets, names = Subsets(rows.information), rows.names
    chosen = [names.index(name) for name in selected]
    others = [i for i in range(len(names)) if i not in chosen]
    extended = subsets.table(names, [[*chosen, i] for i in others])
    inverse = np.linalg.pinv(subsets.blocks(np.array([chosen]))[0], hermitian=True)
    shifts = -_FIXED_ERROR * inverse @ subsets.unit[np.ix_(chosen, others)] * subsets.scale[others]
    shifts /= np.sqrt(np.maximum(inverse.diagonal(), 1.0))[:, None]
    most = np.abs(shifts).argmax(axis=0)
    table = pd.DataFrame(
        {
            "D": extended["D"].to_numpy(dtype=float),
            "correlation": extended["correlation"].to_numpy(dtype=float),
            "moves": [selected[i] for i in most],
            "shift": shifts[most, np.arange(len(others))],
        },
        [names[i] for i in others],
    )
    return table.sort_values("correlation", kind="stable")


class _FitSequence:
    """The current parameter values, and the fits that led to them."""

    def __init__(
        self,
        parameterised: ParameterisedModel,
        datasets: Any,
        scaled: bool,
        ranges: Any,
        bounds: Any,
        options: Any,
    ) -> None:
        self._model, self.names = parameterised.model, parameterised.parameters
        self._datasets, self._scaled = as_list(datasets), scaled
        self._estimate = partial(estimate, self._model, self._datasets, progress=False, **options)
        resolve = self._model.resolve_parameters
        self._spans = resolved(checked_ranges(ranges), resolve)
        self._bounds = resolved(named(bounds, "bounds", lambda pair, _: pair), resolve)
        known_names(list(self._bounds), self.names, required=False)
        self.values = dict(parameterised.values)
        self.history: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self.linearise()

    def linearise(self) -> None:
        """Compute the sensitivities and the objective at the current values."""
        matrix, _, nominal, self.objective = data_rows(self._model, self._datasets, self.names, self.values)
        self.values |= dict(zip(self.names, nominal.tolist()))
        scales = column_scales(self.names, nominal, self._scaled, self._spans)
        self.rows = Sensitivities(tuple(self.names), matrix * scales)

    def fit(self, subset: tuple[str, ...], number: int, step: str) -> Fit:
        """Fit `subset` from the current values, and record it as a `step` of round `number`."""
        bounds = {name: pair for name, pair in self._bounds.items() if name in subset}
        fit = self._estimate(parameters=subset, values=self.values, bounds=bounds)
        self.values |= fit.values.to_dict()
        self.history.append({"round": number, "step": step, "estimated": subset, "objective": fit.objective})
        self.linearise()
        return fit

    def fit_one_more(self, subset: tuple[str, ...], number: int) -> bool:
        """Fit again with the fixed parameter that raises D and adds the least correlation. Say whether it was done."""
        own = Subsets(self.rows.information).log_det(np.array([[self.names.index(n) for n in subset]]))[0]
        table = bias_table(self.rows, subset)
        for extra in table.index[table["D"] > own / math.log(10)][:1]:
            try:
                self.fit((*subset, extra), number, "bias")
                return True
            except (SolverError, SimulationError) as error:
                self.notes.append(f"In round {number}, the fit with {extra} added failed. {error}")
        return False


@explained_as_in(select_parameters)
def select_and_estimate(
    model: Model,
    datasets: Datasets,
    parameters: Names,
    *,
    values: Values | None = None,
    bounds: Bounds | None = None,
    log: bool = False,
    method: str = "correlation",
    limit: float | None = None,
    size: int | None = None,
    cutoff: float | None = None,
    scaled: bool = True,
    ranges: Values | None = None,
    tolerance: float = 0.01,
    rounds: int = 20,
    starts: int | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> SelectedFit:
    """Calibrate a model that has more parameters than the data can determine.

    Each round selects a subset at the current values, as `select_parameters` does, and fits it with `estimate`. It then
    fits once more with the fixed parameter that raises D and adds the least correlation, to give that a better fixed
    value. The loop is stable when a round selects a subset that was selected before, and hardly changes the objective.

    Parameters
    ----------
    model : Model
        The model to calibrate.
    datasets : Dataset or list of Dataset
        The measurements, each with its experiment.
    parameters : name or list of names
        The parameters to select from.
    values : dict, optional
        Starting values, and values for parameters that stay fixed, in place of the model's own.
    bounds : dict, optional
        `{name: (lower, upper)}` for each fit, in place of the block's own.
    log : bool
        Whether each fit searches on a logarithmic scale.
    tolerance : float
        A round that changes the objective by no more than this share counts as stable.
    rounds : int
        After so many rounds the loop ends, with a warning if it is not stable.
    starts : int, optional
        How many starts each fit tries, as in `estimate`.
    seed : int or None
        The seed for the starts of each fit. None draws a fresh one.
    time_limit : float, optional
        In seconds. The loop ends after the round in which it passes, with a warning if it is not stable.
    executor : int, concurrent.futures.Executor or Dask client, optional
        Where the starts of each fit run. A number stands for so many local processes.
    progress : bool, optional
        Whether to show a progress bar. By default there is one on a terminal or in a notebook.

    Returns
    -------
    SelectedFit
        The values of all parameters, the fit of the selected ones, the history, and the bias from the fixed ones.

    Raises
    ------
    ModelError
        A name is not in the model.
    DataError
        A table does not suit the model.
    ExperimentError
        The options contradict each other or the data, or one of the `values` is outside its bounds.
    SimulationError
        The model cannot be simulated from any start.
    SolverError
        No start has converged to a result that could be verified.
    SingularInformationError
        No subset of the parameters meets the limit.
    """
    selector, deadline = Selector(method, limit, size, cutoff, 5), Deadline(time_limit)
    tolerance, rounds = finite(tolerance, "tolerance", above=0), whole(rounds, "rounds")
    if not isinstance(log, bool):
        raise ExperimentError(f"log must be True or False here, not {log!r}.")
    options = {"log": log, "starts": starts, "seed": seed_or_fresh(seed), "executor": executor}
    parameterised = ParameterisedModel(model, parameters, values)
    loop = _FitSequence(parameterised, datasets, scaled, ranges, bounds, options)
    start, initial_objective = pd.Series(loop.values)[loop.names], loop.objective
    seen: set[frozenset[str]] = set()
    status = "round limit"
    with progress_bar(progress, None, "round") as bar:
        for number in range(1, rounds + 1):
            before, selection = loop.objective, selector.select(loop.rows, Deadline())
            fit = loop.fit(selection.selected, number, "selected")
            moved = fit.status == "converged" and loop.fit_one_more(selection.selected, number)
            bar.update()
            settled = abs(before - loop.objective) <= tolerance * before + _ROUNDING * initial_objective
            if settled and frozenset(selection.selected) in seen:
                status = "stable"
                break
            if reason := deadline.reason or (fit.status != "converged" and fit.status):
                status = reason
                break
            seen.add(frozenset(selection.selected))
    if moved:
        fit = loop.fit(selection.selected, number, "final")
    if status != "stable":
        warn(f"The selection was not yet stable when the loop ended ({status}).")
    return SelectedFit(
        selected=selection.selected,
        values=pd.Series(loop.values)[loop.names],
        start=start,
        objective=fit.objective,
        initial_objective=initial_objective,
        fit=fit,
        selection=selection,
        history=pd.DataFrame(loop.history),
        bias=bias_table(loop.rows, selection.selected),
        status=status,
        notes=tuple(loop.notes),
    )
