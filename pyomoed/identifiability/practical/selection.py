"""The methods that choose which parameters to estimate, and the function `select_parameters`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomoed.errors import (
    ExperimentError,
    SingularInformationError,
    SolverError,
    finite,
    listing,
    suggestion,
    whole,
)
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.experiment.experiment import Experiment
from pyomoed.identifiability.practical.orthogonal import orthogonal_magnitudes
from pyomoed.identifiability.practical.principal import principal_indices
from pyomoed.identifiability.practical.search import EFFORT, Search, SearchResult, SubsetRule
from pyomoed.identifiability.practical.subsets import Subsets, printable
from pyomoed.identifiability.sensitivity_matrix import Sensitivities, weighted_rows
from pyomoed.information.information import Information
from pyomoed.information.spectrum import SINGULAR, Spectrum
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.control import Deadline
from pyomoed.storage.codec import storable
from pyomoed.typing import Names, Prior, Values

_AT_LIMIT = 1 + 1e-12  # widens a limit, so that rounding error does not forbid a subset that is right at it


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Result):
    """The result of `select_parameters`: the `selected` parameters are to be estimated, and the `fixed` ones not.

    `ranking` has the best subsets that were found, the selected one first. If `proven`, no better ones exist.
    `table` has a row for each parameter. Its `error` is the standard error, in the units of the scaling, if the
    parameter is estimated together with the selected ones.
    """

    selected: tuple[str, ...]
    fixed: tuple[str, ...]
    method: str
    goal: str
    proven: bool
    verdict: str
    ranking: pd.DataFrame
    table: pd.DataFrame
    correlation: pd.DataFrame
    examined: int
    seconds: float

    def sections(self) -> list[Section]:
        title = "Best subsets" if len(self.ranking) > 1 else "The subset"
        return [
            f"Estimate {len(self.selected)} of {len(self.table)} parameters: {listing(self.selected, 100)}",
            f"The aim was {self.goal}. {self.verdict}",
            Table(title, printable(self.ranking), index=False),
            Table("Parameters", self.table),
        ]


class _SearchMethod(NamedTuple):
    """A method that searches for the largest determinant under a limit. `default` and `allowed` are of that limit."""

    measure: str
    default: float
    allowed: tuple[float, float]
    rule: Callable[[Subsets, float], SubsetRule]
    cutoff: float = 0.0


class _SequentialMethod(NamedTuple):
    """A method that takes one parameter after another. `taken` gives their number from the scores and the limit."""

    score: str
    default: float
    allowed: tuple[float, float]
    order: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    taken: Callable[[np.ndarray, float], int]
    goal: str
    cutoff: float = 0.0


def _condition_rule(subsets: Subsets, limit: float) -> SubsetRule:
    """A limit on modE. In an allowed superset, no eigenvalue is below the subset's largest divided by the limit."""

    def shift(batch: np.ndarray) -> np.ndarray | float:
        if not batch.shape[1]:
            return 0.0
        return subsets.largest_eigenvalue(batch)[:, None] / limit / subsets.scale**2

    return SubsetRule(subsets.condition, limit, shift)


METHODS: dict[str, _SearchMethod | _SequentialMethod] = {
    "collinearity": _SearchMethod(
        "a collinearity index",
        10.0,
        (1, math.inf),
        lambda subsets, limit: SubsetRule(subsets.collinearity, limit, lambda _: limit**-2, largest=True),
        cutoff=0.01,
    ),
    "modE": _SearchMethod("a modE", 1e4, (1, math.inf), _condition_rule),
    "correlation": _SearchMethod(
        "correlations", 0.5, (0, 1), lambda subsets, limit: SubsetRule(subsets.highest_correlation, limit)
    ),
    "principal_components": _SequentialMethod(
        "index",
        0.01,
        (0, 1),
        principal_indices,
        lambda scores, limit: int((scores >= limit * scores[0]).sum()),
        "the parameters whose principal-component index is at least {:g} of the first",
    ),
    "orthogonal": _SequentialMethod(
        "magnitude",
        0.999,
        (0, 1),
        orthogonal_magnitudes,
        lambda scores, limit: 1 + int((np.cumsum(scores) < limit * scores.sum())[:-1].sum()),
        "the fewest parameters that hold {:g} of the orthogonal magnitudes",
    ),
}


class Selector:
    """The options of a selection, checked before any sensitivity is computed."""

    def __init__(
        self, method: str, limit: float | None, size: int | None, cutoff: float | None, top: int
    ) -> None:
        if not isinstance(method, str) or method not in METHODS:
            raise ExperimentError(
                f"There is no selection method {method!r}. {suggestion(str(method), METHODS)}"
            )
        self._name, self._method = method, METHODS[method]
        if isinstance(self._method, _SequentialMethod) and limit is not None and size is not None:
            raise ExperimentError(f"The method '{method}' stops at a limit or at a size. Give only one.")
        lowest, highest = self._method.allowed
        limit = self._method.default if limit is None else limit
        self._limit = math.inf if limit == math.inf else finite(limit, "limit")
        if not lowest <= self._limit <= highest:
            raise ExperimentError(
                f"The limit of the method '{method}' lies from {lowest:g} to {highest:g}, not at {limit:g}."
            )
        self._cutoff = self._method.cutoff if cutoff is None else finite(cutoff, "cutoff", at_least=0)
        if self._cutoff > 1:
            raise ExperimentError(
                f"cutoff is a share of the largest importance, from 0 to 1, not {cutoff:g}."
            )
        self._size, self._top = None if size is None else whole(size, "size"), whole(top, "top")

    def select(self, rows: Sensitivities, deadline: Deadline, effort: float = EFFORT) -> Selection:
        with np.errstate(over="ignore"):
            information = rows.information
        if not np.isfinite(information).all():
            raise ExperimentError("The information overflows. Check the noise and the parameters' ranges.")
        subsets, lengths = Subsets(information), np.sqrt(information.diagonal())
        usable = (lengths > 0) & (lengths >= self._cutoff * lengths.max())
        if not usable.any():
            raise SingularInformationError("No parameter has any influence on what is measured.")
        rank = int(Spectrum(information[np.ix_(usable, usable)]).rank)
        if (self._size or 0) > rank:
            raise SingularInformationError(
                f"No {self._size} parameters can be estimated together: the information on the {usable.sum()} "
                f"that pass the cutoff has rank {rank}. Choose a smaller size, or measure more."
            )
        table = pd.DataFrame({"importance": lengths / lengths.max()}, list(rows.names))
        if isinstance(self._method, _SequentialMethod):
            order, scores = self._method.order(rows.matrix[:, usable])
            order = np.flatnonzero(usable)[order]
            found, goal, verdict = self._in_sequence(self._method, subsets, order, scores)
            table = table.iloc[[*order, *np.flatnonzero(~usable)]].copy()
            table[self._method.score] = pd.Series(scores, table.index[: len(order)])
        else:
            found, goal, verdict = self._by_search(self._method, subsets, usable, deadline, effort)
            table = table.sort_values("importance", ascending=False, kind="stable")
        if self._cutoff and not usable.all():
            verdict += (
                f" Left out beforehand, with under {self._cutoff:g} of the largest importance: "
                f"{listing(np.array(rows.names)[~usable])}."
            )
        chosen = list(found.subsets[0])
        selected = [rows.names[i] for i in chosen]
        table.insert(0, "selected", table.index.isin(selected))
        table["error"] = pd.Series(_errors(subsets, chosen), rows.names)
        return Selection(
            selected=tuple(selected),
            fixed=tuple(name for name in rows.names if name not in selected),
            method=self._name,
            goal=goal,
            proven=found.proven,
            verdict=verdict,
            ranking=subsets.table(rows.names, found.subsets),
            table=table,
            correlation=pd.DataFrame(subsets.correlations(np.array([chosen]))[0], selected, selected),
            examined=found.examined,
            seconds=deadline.elapsed,
        )

    def _by_search(
        self, method: _SearchMethod, subsets: Subsets, usable: np.ndarray, deadline: Deadline, effort: float
    ) -> tuple[SearchResult, str, str]:
        """The subsets that were found, and the texts of the goal and the verdict."""
        rule = method.rule(subsets, self._limit * _AT_LIMIT)
        found = Search(subsets, rule, usable, self._size, self._top).run(deadline, effort)
        limited = f" with {method.measure} of at most {self._limit:g}" * (self._limit < math.inf)
        if not found.subsets and found.proven:
            raise SingularInformationError(
                f"There is no subset of {self._size} parameters{limited}. Raise the limit, or choose a smaller size."
            )
        if not found.subsets:
            raise SolverError(
                f"No subset of {self._size} parameters{limited} was found, though one may exist. "
                "Raise the limit, choose a smaller size, or give a longer time_limit."
            )
        goal = f"the largest D of {f'{self._size} parameters' if self._size else 'any subset'}{limited}"
        if rule.largest and not self._size:
            goal = f"the largest subset{limited}, and of that size the largest D"
        if found.proven:
            return found, goal, "Branch and bound has proven this answer best."
        verdict = f"This is the best of {found.examined:,} subsets examined, and is not proven best."
        return found, goal, f"{verdict} A longer time_limit or a higher cutoff may settle it."

    def _in_sequence(
        self, method: _SequentialMethod, subsets: Subsets, order: np.ndarray, scores: np.ndarray
    ) -> tuple[SearchResult, str, str]:
        """The subset of the first parameters in `order`, and the texts of the goal and the verdict."""
        wanted = count = self._size or method.taken(scores, self._limit)
        while not np.isfinite(subsets.collinearity(order[None, :count])[0]):
            count -= 1
        if count < wanted and self._size:
            raise SingularInformationError(
                f"The first {wanted} parameters by their {method.score} cannot be told apart; {count} can."
            )
        goal = f"the first {count} parameters by their {method.score}" if self._size else method.goal
        verdict = "They were taken one at a time, so the subset is not proven best."
        verdict += " Further ones would make the information singular." * (count < wanted)
        return SearchResult([tuple(order[:count])], False, count), goal.format(self._limit), verdict


def _errors(subsets: Subsets, chosen: list[int]) -> np.ndarray:
    """The standard error of each parameter, if it is estimated together with the `chosen` ones."""
    batch = np.array([chosen])
    left = subsets.remainders(batch)[0]
    left[chosen] = 1 / np.linalg.inv(subsets.blocks(batch)[0]).diagonal()
    with np.errstate(divide="ignore"):
        return 1 / np.sqrt(np.where(left > SINGULAR, left, 0.0)) / subsets.scale


def select_parameters(
    model: Model | Information | Fit | pd.DataFrame,
    experiments: Experiment | Dataset | Iterable[Experiment | Dataset] | None = None,
    parameters: Names | None = None,
    *,
    method: str = "collinearity",
    limit: float | None = None,
    size: int | None = None,
    cutoff: float | None = None,
    top: int = 5,
    values: Values | None = None,
    prior: Prior | None = None,
    scaled: bool = True,
    ranges: Values | None = None,
    time_limit: float | None = None,
) -> Selection:
    """Choose which of the parameters to estimate, and which to leave fixed.

    A subset is judged by D, the logarithm of the determinant of its information matrix, and by a limit on how much its
    parameters can compensate for each other. A further parameter raises D if its standard error is smaller than its
    scale, which is its range or its value.

    Parameters
    ----------
    model : Model, Information, Fit or pandas.DataFrame
        The model. In place of it and the experiments, give an `Information`, a `Fit`, or a table of sensitivities with
        a column for each parameter. The table is taken as already weighted and scaled.
    experiments : Experiment, Dataset, or a list of either, optional
        Where the samples are taken, and with what noise. They are needed with a `Model`, and only then.
    parameters : name or list of names, optional
        The parameters to examine. They are needed with a `Model`. Otherwise the default is all that there are.
    method : str
        One of these, each with its source and its default `limit`:

        - "collinearity" (Brun; 10): the largest subset within this collinearity index, and then the largest D.
        - "modE" (Weijers and Vanrolleghem; 1e4): the largest D within this condition number.
        - "correlation" (De Pauw; 0.5): the largest D within this correlation between the estimates.
        - "principal_components" (Li; 0.01): in the order of Li's index, down to this share of the first.
        - "orthogonal" (Kim; 0.999): in the order of the orthogonal magnitudes, up to this share of their sum.
    limit : float, optional
        The limit of the method.
    size : int, optional
        The number of parameters to select. "principal_components" and "orthogonal" take either a size or a limit.
    cutoff : float, optional
        Parameters with less than this share of the largest importance are left out. The default is 0.01 for
        "collinearity", which would otherwise take in parameters of no effect, and 0 for the other methods.
    top : int
        How many subsets a search ranks.
    values : dict, optional
        Values of parameters and initial states, in place of the model's own.
    prior : Information, Fit, Design, dict, matrix, or a list of these, optional
        Earlier knowledge, which is added to the information. A dict gives standard deviations by name.
    scaled : bool
        Whether the sensitivities to a parameter without a range are multiplied by the size of its value.
    ranges : dict, optional
        `{name: range}`. The sensitivities to such a parameter are multiplied by its range of uncertainty.
    time_limit : float, optional
        For the search, in seconds. Without one it ends after a fixed amount of work, and so is repeatable.

    Returns
    -------
    Selection
        The selected and the fixed parameters, the best subsets, and whether they are proven best.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        An experiment or an option is incomplete or contradicts itself.
    SingularInformationError
        No subset of the parameters meets the limit.
    """
    selector = Selector(method, limit, size, cutoff, top)
    if time_limit is not None:
        finite(time_limit, "time_limit", at_least=0)
    rows = weighted_rows(model, experiments, parameters, values, scaled, ranges, prior)
    deadline = Deadline(time_limit)
    with deadline.watching():
        return selector.select(rows, deadline, EFFORT if time_limit is None else math.inf)
