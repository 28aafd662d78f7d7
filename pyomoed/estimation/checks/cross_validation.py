"""Cross-validation: each part of the data is predicted by a fit to all the others (Stone 1974).

A part is left out by making its noise so large that it no longer counts. The other values keep the weights of the
whole fit. The sum of the squared errors of these predictions is known as PRESS (Allen 1974).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, SolverError, listing, warn, whole
from pyomoed.estimation.checks.reweighting import Reweighting
from pyomoed.estimation.fit import Fit, check_fit
from pyomoed.estimation.methods.gauss_newton import influence
from pyomoed.estimation.objective.objective import FitObjective, Linearisation
from pyomoed.estimation.uncertainty.bootstrap import bootstrap
from pyomoed.experiment.carry_over import stem_of
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.executors import run_all
from pyomoed.storage.codec import storable
from pyomoed.typing import Executor
from pyomoed.units.conversion import units_of

_LEFT_OUT = 1e12  # the factor on the noise of a value that is not to count
_ONE_BY_ONE, _FOLDS = 200, 10  # up to so many parts are left out one by one, and more in so many groups
_RANK = 1e-7  # a direction with a smaller relative singular value is left open by the other data
_OPEN = 1e-4  # a prediction with a larger share of its gradient in such directions cannot be made
_POOR = 2.0  # the ratio of the two errors that gets a remark
_UNDETERMINED, _FAILED = (
    "the other data do not determine them",
    "the fit without them, or their simulation, failed",
)


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation(Result):
    """How well each part of the data is predicted by a fit to the others.

    `table` has for each output the sum of the squared errors, `PRESS`, their root mean square, and that of the fit's own
    residuals. `Q2` is 1 minus PRESS over the sum of squares around the mean. `residuals` has each value with its `fold`
    and its prediction, which is NaN where the `notes` say that none could be made. `estimates` has a row for each fold.
    """

    table: pd.DataFrame
    residuals: pd.DataFrame
    estimates: pd.DataFrame
    by: str
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    def sections(self) -> list[Section]:
        ranges = self.estimates.agg(["min", "max"]).T.set_axis(["lowest", "highest"], axis=1)
        return [
            f"Cross-validation by {self.by}, in {len(self.estimates)} folds",
            Table("Errors of the predictions", self.table, units=self.units),
            Table("Estimates over the folds", ranges, units=self.units),
            *self.notes,
        ]


def _own_unknowns(objective: FitObjective, out: np.ndarray) -> np.ndarray:
    """Those that only the datasets have which are left out."""
    unknowns, stays = objective.unknowns, np.add.reduceat(~out, objective.edges[:-1]) > 0
    places = np.arange(len(unknowns.names))
    return np.isin(places, unknowns.positions) & ~np.isin(places, unknowns.positions[stays])


def _for_new_batches(objective: FitObjective, values: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The values, with a dataset's `own` as in a new experiment: its stated start, or else the mean of the others'."""
    unknowns, found = objective.unknowns, values.copy()
    stems = np.array(list(map(stem_of, unknowns.names)))
    for i in np.flatnonzero(own):
        others, stated = np.flatnonzero((stems == stems[i]) & ~own), unknowns.starts.get(unknowns.names[i])
        alike = [k for k in others if unknowns.starts.get(unknowns.names[k]) == stated]
        found[i] = stated if stated is not None and not alike else values[alike or others].mean()
    return found


def _is_open(local: Linearisation, out: np.ndarray, free: np.ndarray, objective: FitObjective) -> np.ndarray:
    """Which values that are left out depend on something that the others do not determine."""
    slopes, kept = (
        local.predicted.slopes[out][:, free],
        np.delete(local.A, np.flatnonzero(out), axis=0)[:, free],
    )
    kept = np.vstack([kept * influence(local)[1][free], objective.active_normals(local.values)[:, free]])
    lengths = np.linalg.norm(kept, axis=0)
    lengths = np.where(lengths > 0, lengths, np.linalg.norm(slopes, axis=0) + 1e-300)
    if not free.any():
        return np.zeros(len(slopes), dtype=bool)
    open_ways, slopes = null_space(np.linalg.qr(kept / lengths, mode="r"), _RANK), slopes / lengths
    return np.asarray(np.linalg.norm(slopes @ open_ways, axis=1) > _OPEN * np.linalg.norm(slopes, axis=1))


def _without(shared: tuple[Reweighting, np.ndarray], fold: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The estimates without one fold, and their predictions of it by the integrator. None if that fails."""
    reweighting, folds = shared
    objective, out = reweighting.objective, folds == fold
    own, unknowns = _own_unknowns(objective, out), objective.unknowns
    try:
        local, converged = reweighting.refitted(np.where(out, _LEFT_OUT, 1.0), own)
        values = _for_new_batches(objective, local.values, own)
        predicted = objective.predict_values(values).values[out]
    except SimulationError:
        return None
    free = ~(own | reweighting.held) & (unknowns.lower < values) & (values < unknowns.upper)
    return (values, np.where(_is_open(local, out, free, objective), np.nan, predicted)) if converged else None


def _parts(fit: Fit, by: str) -> np.ndarray:
    """For each value, the number of the point or the experiment that it belongs to."""
    rows, objective = fit.residuals, fit.solved.objective
    if by == "experiment":
        if len(objective.data) < 2:
            raise ExperimentError(
                "by='experiment' needs a fit to several datasets. split_table makes them from one table."
            )
        return np.asarray(pd.factorize(rows["dataset"])[0])
    if (
        len(fit.variation)
        or objective.noise.stated.drift
        or any(part.autocorrelation for part in objective.data)
    ):
        raise ExperimentError(
            "The errors of this fit's points are not independent, so each would be predicted too well by its "
            "neighbours. Use by='experiment'."
        )
    is_static = np.repeat([part.model.dae.static for part in objective.data], np.diff(objective.edges))
    places = np.where(is_static, objective.frame["row"], objective.frame["time"])
    return np.asarray(rows.groupby([pd.factorize(rows["dataset"])[0], places]).ngroup())


@explained_as_in(bootstrap)
def cross_validate(
    fit: Fit,
    *,
    by: str = "point",
    folds: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Predict each part of a fit's data from a fit to the other parts.

    Parameters
    ----------
    by : {"point", "experiment"}
        What is left out: all values of one sampling time, or of one run of a static model, or else one whole dataset.
        That is then predicted as a new batch would be.
    folds : int, optional
        The number of groups into which the parts are dealt in turn. Each group is left out once. By default each part
        is a group of its own, and more than 200 parts make 10 groups.

    Returns
    -------
    CrossValidation
        The errors of the predictions beside those of the fit, and the estimates of each fold.

    Raises
    ------
    ExperimentError
        The fit was loaded from a file, and so does not hold its data, or has too few independent parts.
    SolverError
        No value can be predicted from the others.
    """
    check_fit(fit)
    if by not in ("point", "experiment"):
        raise ExperimentError(f"by must be 'point' or 'experiment', not {by!r}.")
    parts = _parts(fit, by)
    if (count := int(parts.max()) + 1) < 2:
        raise ExperimentError("Cross-validation needs at least two points.")
    count = (
        (count if count <= _ONE_BY_ONE else _FOLDS)
        if folds is None
        else min(whole(folds, "folds", at_least=2), count)
    )
    numbers = parts % count
    found = run_all(_without, (Reweighting(fit), numbers), range(count), executor, progress, "fold")
    predicted, estimates = np.full(len(parts), np.nan), np.full((count, len(fit.values)), np.nan)
    for fold, own in enumerate(found):
        if own is not None:
            estimates[fold], predicted[numbers == fold] = own
    rows = fit.residuals[[*fit.solved.objective.labels, "measured"]].assign(predicted=predicted, fold=numbers)
    errors = rows["measured"] - predicted
    rows["residual"] = errors.mask(rows["censored"], errors.clip(upper=0))

    notes, has_failed = [], np.isnan(estimates[numbers, 0])
    for lost, reason in ((has_failed, _FAILED), (np.isnan(predicted) & ~has_failed, _UNDETERMINED)):
        if lost.any():
            where = f" of {listing(dict.fromkeys(rows['dataset'][lost]))}" * (by == "experiment")
            notes.append(f"{lost.sum()} of {len(lost)} values{where} have no prediction, since {reason}.")
    if not (judged := ~rows["censored"] & np.isfinite(predicted)).any():
        raise SolverError(" ".join(["No value can be predicted from the others.", *notes]))
    for note in notes:
        warn(f"{note} The table leaves them out, so it may flatter the fit.")
    outputs, measured = rows["output"][judged], rows["measured"][judged]
    spread = measured - measured.groupby(outputs).transform("mean")
    squares = (
        pd.DataFrame({"PRESS": rows["residual"], "own": fit.residuals["residual"], "spread": spread})[judged]
        ** 2
    )
    sums, counts = squares.groupby(outputs, sort=False).sum(), outputs.value_counts()
    table = pd.DataFrame({"values": counts, "PRESS": sums["PRESS"]}).loc[sums.index]
    table["RMSE"], table["RMSE of the fit"] = np.sqrt(sums["PRESS"] / counts), np.sqrt(sums["own"] / counts)
    table["Q2"] = 1 - sums["PRESS"] / sums["spread"].where(sums["spread"] > 0)
    if len(
        poor := table.index[table["RMSE"] > _POOR * table["RMSE of the fit"] + 1e-7 * measured.abs().max()]
    ):
        cause = (
            "The batches differ in more than the model explains"
            if by == "experiment"
            else "Single points decide much"
        )
        notes.append(
            f"{listing(poor)} is predicted over {_POOR:g} times worse than it is fitted. {cause}, or there are too many "
            "parameters for these data."
        )
    index = pd.Index(
        list(dict.fromkeys(rows["dataset"])) if by == "experiment" and count > parts.max() else range(count),
        name="fold",
    )
    return CrossValidation(
        table=table,
        residuals=rows,
        estimates=pd.DataFrame(estimates, index, fit.values.index),
        by=by,
        notes=tuple(notes),
        units=units_of(["time", *table.index, *fit.values.index], fit.units),
    )
