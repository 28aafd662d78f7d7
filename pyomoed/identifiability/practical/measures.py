"""How much each parameter matters to the samples, and which parameters have nearly the same effect.

With s_ij the weighted, scaled sensitivity of sample i to parameter j, the importance of that parameter is
msqr_j = sqrt(mean over i of s_ij^2) (Brun et al. 2001). The measures of subsets are defined in `subsets`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, listing, whole
from pyomoed.estimation.fit import Fit
from pyomoed.identifiability.practical.selection import Selection, Selector, select_parameters
from pyomoed.identifiability.practical.subsets import Subsets, printable
from pyomoed.identifiability.sensitivity_matrix import fitted_rows, known_names, weighted_rows
from pyomoed.model.model import Model, as_list
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.control import Deadline
from pyomoed.storage.codec import storable
from pyomoed.typing import Datasets, Experiments, Names, Values

MOST_SUBSETS = 200_000


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PracticalIdentifiability(Result):
    """The result of `practical_identifiability`: measures of the weighted, scaled sensitivities s. `matrix` is s' s.

    `importance` ranks the parameters by msqr, the root mean square of s, and also has the mean size of s (mabs) and the
    mean, maximum and minimum of s. `by_output` has msqr for each output. `selection` is the largest subset whose
    collinearity index is within `limit`.
    """

    importance: pd.DataFrame
    by_output: pd.DataFrame
    matrix: pd.DataFrame
    selection: Selection
    limit: float
    cutoff: float
    samples: int

    def measures(self, subset: Names) -> pd.Series:
        """The measures of one subset of the parameters.

        Parameters
        ----------
        subset : name or list of names
            The parameters in the subset.

        Returns
        -------
        pandas.Series
            Its size, D, modE, collinearity index, determinant measure and highest correlation.

        Raises
        ------
        ExperimentError
            A name is not among the parameters.
        """
        names = list(self.matrix.index)
        chosen = [names.index(name) for name in known_names(subset, names)]
        return Subsets(self.matrix.to_numpy()).table(names, [chosen]).iloc[0].drop("subset").astype(float)

    def subsets(
        self, sizes: int | Iterable[int] | None = None, *, parameters: Names | None = None
    ) -> pd.DataFrame:
        """The measures of every subset of one or several sizes.

        Parameters
        ----------
        sizes : int or list of int, optional
            How many parameters a subset has. The default is every size from 2 up.
        parameters : name or list of names, optional
            The parameters from which the subsets are drawn. The default is all.

        Returns
        -------
        pandas.DataFrame
            A row for each subset, with its names under "subset" and a column for each of its `measures`.

        Raises
        ------
        ExperimentError
            A name is not among the parameters, or there would be too many subsets.
        """
        names = known_names(parameters, list(self.matrix.index))
        sizes = range(2, len(names) + 1) if sizes is None else [whole(k, "A size") for k in as_list(sizes)]
        if max(sizes, default=0) > len(names):
            raise ExperimentError(f"There is no subset of {max(sizes)} among {len(names)} parameters.")
        if (count := sum(math.comb(len(names), size) for size in sizes)) > MOST_SUBSETS:
            raise ExperimentError(
                f"That would list {count:,} subsets. Give fewer sizes or parameters, or search with select_parameters."
            )
        every = (subset for size in sizes for subset in combinations(range(len(names)), size))
        return Subsets(self.matrix.loc[names, names].to_numpy()).table(names, every)

    def sections(self) -> list[Section]:
        selection, sizes = self.selection, self.importance["msqr"]
        weak = list(sizes.index[(sizes < self.cutoff * sizes.max()) | (sizes == 0)])
        strong = [name for name in sizes.index if name not in weak]
        found: list[Section] = [
            f"{len(selection.selected)} of {len(sizes)} parameters can be told apart by these {self.samples} samples",
            f"The most influential: {listing(sizes.index[:3])}.",
        ]
        if weak:
            found.append(f"With under {100 * self.cutoff:g} % of the largest influence: {listing(weak, 20)}.")
        if len(strong) > 1:
            pairs = self.subsets(2, parameters=strong).sort_values("collinearity", ascending=False)
            pairs = pairs[pairs["collinearity"] > self.limit]
            for (a, b), index in zip(pairs["subset"][:5], pairs["collinearity"]):
                found.append(f"{a} and {b} have nearly the same effect (collinearity index {index:.3g}).")
            if len(pairs) > 5:
                found.append(f"So have {len(pairs) - 5} more pairs.")
        proof = "It is proven best." if selection.proven else "It is not proven best."
        found.append(f"Estimate {listing(selection.selected, 100)}: {selection.goal}. {proof}")
        errors = selection.table.loc[list(selection.selected), "error"]
        if (errors > 1).any():
            found.append(
                f"Even so, the standard error of {listing(errors.index[errors > 1], 20)} would exceed its scale "
                "(its value, or its range if one was given)."
            )
        best = Table("Best subsets", printable(selection.ranking), index=False)
        return [*found, Table("Importance", self.importance), best]


@explained_as_in(select_parameters)
def practical_identifiability(
    model: Model | Fit | pd.DataFrame,
    experiments: Experiments | Datasets | None = None,
    parameters: Names | None = None,
    *,
    values: Values | None = None,
    scaled: bool = True,
    ranges: Values | None = None,
    limit: float = 10.0,
    cutoff: float = 0.01,
) -> PracticalIdentifiability:
    """Rank the parameters by their influence on the samples, and find those that have nearly the same effect.

    Each sensitivity is divided by its sample's noise, and multiplied by its parameter's range or value.

    Parameters
    ----------
    model : Model, Fit or pandas.DataFrame
        The model. In place of it and the experiments, give a fit, or a table of sensitivities with a row for each
        sample and a column for each parameter. The table is taken as already weighted and scaled.
    limit : float
        The largest collinearity index at which parameters count as distinguishable.
    cutoff : float
        Parameters with less than this share of the largest importance are left out of the selection.

    Returns
    -------
    PracticalIdentifiability
        The importance of each parameter, the measures of subsets, and the largest subset within the limit.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        An experiment or an option is incomplete or contradicts itself.
    SimulationError
        The model cannot be simulated at these values.
    """
    selector = Selector("collinearity", limit, None, cutoff, 5)
    if isinstance(model, Fit) and experiments is None and values is None:
        rows = fitted_rows(model, parameters, scaled, ranges)
    else:
        rows = weighted_rows(model, experiments, parameters, values, scaled, ranges)
    if rows.outputs is None:
        raise ExperimentError(
            "Importance needs each sample's sensitivities, which an information matrix does not hold. "
            "Give the model and experiments, or use select_parameters."
        )
    selection, names = selector.select(rows, Deadline()), list(rows.names)
    table = pd.DataFrame(rows.matrix, columns=names)
    importance = pd.DataFrame({"msqr": (table**2).mean() ** 0.5, "mabs": table.abs().mean()})
    importance = importance.assign(mean=table.mean(), max=table.max(), min=table.min())
    importance = importance.sort_values("msqr", ascending=False, kind="stable")
    return PracticalIdentifiability(
        importance=importance,
        by_output=((table**2).groupby(rows.outputs, sort=False).mean() ** 0.5).T.loc[importance.index],
        matrix=pd.DataFrame(rows.information, names, names),
        selection=selection,
        limit=float(limit),
        cutoff=float(cutoff),
        samples=len(table),
    )
