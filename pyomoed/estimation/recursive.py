"""`estimate_recursively`: estimates that are updated row by row of a log, by the filter of `methods.kalman`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, finite, listing, warn
from pyomoed.estimation.methods.kalman import FilterPrior, KalmanFilter
from pyomoed.estimation.objective.objective import FitObjective
from pyomoed.estimation.objective.parameters import Unknowns, check_bounds
from pyomoed.estimation.objective.prior import NormalPrior
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.problem import estimate, observations_of
from pyomoed.experiment.experiment import named
from pyomoed.information.information import Information
from pyomoed.information.priors import origin_of
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.control import progress_bar
from pyomoed.storage.codec import storable
from pyomoed.typing import Bounds, ByName, FitPrior, Names, Values
from pyomoed.units.conversion import units_of, with_unit

# Once the guess has a smaller share of the information in every direction, it is taken out again.
_DATA_DECIDE = 0.5
_ON_BOUND = 1e-6  # standard errors, since taking the guess out moves an estimate by a little
_UNLIKELY = 1e-3  # the chance of so large a misfit, below which it gets a note
_ASTRAY = 1.0  # in standard errors: a filter that ends further from the fit to all rows has gone wrong


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RecursiveFit(Result):
    """Estimates after each row of a log. Each rests on that row and those before it alone.

    `estimates` has a row for each time, or for each run of a static model, and `covariances[i]` belongs to row i.
    `innovations` has each value with its prediction from the rows before, and the error of that in standard deviations
    as `weighted`. `values`, `covariance` and `standard_errors` are those after the last row.
    """

    estimates: pd.DataFrame
    covariances: np.ndarray
    innovations: pd.DataFrame
    refits: int = 0
    wander: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    @property
    def errors(self) -> pd.DataFrame:
        """The standard errors of the `estimates`."""
        return pd.DataFrame(
            np.sqrt(np.einsum("kii->ki", self.covariances)), self.estimates.index, self.estimates.columns
        )

    @property
    def values(self) -> pd.Series:
        """The estimates after the last row."""
        return self.estimates.iloc[-1].rename("estimate")

    @property
    def covariance(self) -> pd.DataFrame:
        """Their covariance after the last row."""
        return pd.DataFrame(self.covariances[-1], self.estimates.columns, self.estimates.columns)

    @property
    def standard_errors(self) -> pd.Series:
        """Their standard errors after the last row."""
        return self.errors.iloc[-1].rename(None)

    @property
    def information(self) -> Information:
        """The inverse of the last covariance, which lets the result serve as the prior of a design."""
        scales = np.outer(self.standard_errors, self.standard_errors)
        matrix = np.linalg.inv(self.covariances[-1] / scales) / scales
        return Information(
            pd.DataFrame((matrix + matrix.T) / 2, self.values.index, self.values.index), self.values
        )

    def sections(self) -> list[Section]:
        reach = ndtri(0.975) * self.standard_errors
        table = {"estimate": self.values, "std. error": self.standard_errors}
        table |= {"95 % from": self.values - reach, "to": self.values + reach}
        shown = self.estimates.iloc[np.unique(np.linspace(0, len(self.estimates) - 1, 6).round().astype(int))]
        how = (
            f"with {listing(self.wander)} wandering"
            if self.wander
            else f"with {self.refits} refits of the rows so far"
        )
        return [
            f"Recursive estimates over {len(self.estimates):,} rows",
            Table("After the last row", pd.DataFrame(table), most=100, units=self.units),
            Table("On the way", shown.rename_axis(with_unit(shown.index.name, self.units))),
            f"Extended Kalman filter, {how}.",
            *self.notes,
        ]


def _objective(
    model: Model, dataset: Dataset, parameters: Names, values: Any, bounds: Any, prior: Any
) -> FitObjective:
    """The fit that the filter follows, if it can."""
    check_bounds(bounds)
    origin = origin_of(prior)
    part, *others = observations_of(model, dataset, origin)
    if others:
        raise ExperimentError(
            "A filter follows one log. Give one Dataset, and pass the result as the next one's prior=."
        )
    unknowns = Unknowns(model, [part], parameters, values=values, bounds=bounds, per_experiment=(), log=False)
    if isinstance(prior, RecursiveFit):
        # An initial value belongs to the earlier run.
        kept = [name for name in unknowns.names if name in prior.values.index and not name.endswith("(0)")]
        if not kept:
            raise ExperimentError("The result given as prior says nothing of these parameters.")
        information = pd.DataFrame(np.linalg.inv(prior.covariance.loc[kept, kept]), kept, kept)
        information = information.reindex(index=unknowns.names, columns=unknowns.names, fill_value=0.0)
        prior = NormalPrior(prior.values.reindex(unknowns.names, fill_value=0.0), information.to_numpy())
    objective = FitObjective([part], unknowns, "auto", prior)
    if not (known := objective.noise.known).all():
        raise ExperimentError(
            f"A filter needs to know the noise of {listing(dict.fromkeys(part.columns['output'][~known]))}. Give the "
            "Dataset a noise=, such as measure_noise finds, or an earlier fit as prior=."
        )
    if objective.noise.varies or part.input_noise or objective.prior.densities:
        raise ExperimentError("A filter takes numbers for each noise and a normal prior, and no input_noise.")
    if not part.model.dae.static:
        system = objective.predictors[0].system
        if system.dynamics.shape.triggers or not system.layout.has_one_order:
            raise ExperimentError(
                "A filter could move an event back and forth across the present, so it takes no pulse that depends on the "
                "states, and no estimated time of an event. Give the pulses as they were logged, or use estimate."
            )
    return objective


def _prior(objective: FitObjective) -> FilterPrior:
    """A parameter without a prior is guessed to lie within about 100 % of its starting value."""
    start, root = objective.unknowns.start, objective.prior.root
    guessed = ~root.any(axis=0)
    widths = np.where(guessed, np.where(start != 0, np.abs(start), 1.0), np.inf)
    return FilterPrior(np.where(guessed, start, objective.prior.mean), root.T @ root, widths)


def _outweighed(covariances: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """For each row, whether the data outweigh the guess in every direction."""
    roots = np.sqrt(guesses)
    return np.asarray(
        np.linalg.eigvalsh(covariances * roots[:, None] * roots[:, :, None])[:, -1] < _DATA_DECIDE
    )


def _without_guess(
    estimates: np.ndarray, covariances: np.ndarray, mean: np.ndarray, guesses: np.ndarray
) -> np.ndarray:
    """Take the guess out of those rows in which the data outweigh it, and return which those are."""
    rows = _outweighed(covariances, guesses)
    roots = np.sqrt(guesses[rows])
    own = covariances[rows] * roots[:, None]
    covariances[rows] += own @ np.linalg.solve(
        np.eye(len(mean)) - roots[:, :, None] * own, own.swapaxes(1, 2)
    )
    estimates[rows] += (covariances[rows] @ (guesses[rows] * (estimates[rows] - mean))[:, :, None])[:, :, 0]
    return rows


def _is_batch_fit(kalman: KalmanFilter, count: int) -> bool:
    """Fit all rows without the guess. Returns whether that converges, and determines every parameter."""
    try:
        converged = kalman.refit(count, without_guess=True)
    except SimulationError:
        return False
    return converged and bool(_outweighed((kalman.root @ kalman.root.T)[None], kalman.guess[None])[0])


def _checked_end(kalman: KalmanFilter, count: int, last: np.ndarray) -> list[str]:
    """How far a plain filter's `last` estimates are from the fit to all rows, if that is far."""
    try:
        kalman.refit(count)
    except SimulationError:
        return [
            "The filter's last estimates cannot be simulated from the start of the log, so they are in doubt."
        ]
    best, covariance = kalman.values[None].copy(), (kalman.root @ kalman.root.T)[None]
    _without_guess(best, covariance, kalman.prior.mean, kalman.guess[None])
    if (distance := float(np.linalg.norm(np.linalg.solve(kalman.root, last - best[0])))) < _ASTRAY:
        return []
    return [
        f"The filter has ended {distance:.3g} standard errors from the fit to all rows, since it took its early slopes at "
        "poor estimates. Use refit=True, or give a closer prior."
    ]


@explained_as_in(estimate)
def estimate_recursively(
    model: Model,
    dataset: Dataset,
    parameters: Names,
    *,
    values: Values | None = None,
    bounds: Bounds | None = None,
    prior: FitPrior | RecursiveFit | None = None,
    wander: ByName[float] | None = None,
    refit: bool = True,
    progress: bool | None = None,
) -> RecursiveFit:
    """Update the estimates and their covariance row by row of a log, by an extended Kalman filter.

    Parameters
    ----------
    dataset : Dataset
        The log, with the experiment that produced it. Its noise must be known.
    prior : Fit, RecursiveFit or dict, optional
        What is known before the first row: an earlier result, or `{name: (mean, standard deviation)}`. A parameter
        without one is guessed to lie within about 100 % of its starting value. That guess is taken out again as soon as
        the data outweigh it, unless parameters wander.
    wander : dict, optional
        For parameters that change during the run: the standard deviation of the change in one unit of time, or from
        one run of a static model to the next. The variance of the change grows in proportion to the time.
    refit : bool
        Whether the rows so far are fitted again whenever the estimates have moved far, and at the end. That removes the
        errors of the early linearisations. It does not apply where parameters wander.

    Returns
    -------
    RecursiveFit
        The estimates and their covariance after each row, and the errors of the predictions.

    Raises
    ------
    ModelError
        A name is not in the model.
    DataError
        A table does not suit the model.
    ExperimentError
        The noise is unknown, or the experiment has an event that a filter cannot follow.
    SimulationError
        The model cannot be simulated at the estimates of some row.
    """
    objective = _objective(model, dataset, parameters, values, bounds, prior)
    (part,), unknowns, sizes = objective.data, objective.unknowns, np.zeros(len(objective.unknowns.names))
    for key, size in named(
        wander, "wander", lambda size, name: finite(size, f"The wander of {name}", at_least=0)
    ).items():
        sizes[unknowns.indices(key)] = size
    wandering = {name: size for name, size in zip(unknowns.names, sizes.tolist()) if size}
    if starts := [name for name in wandering if name.endswith("(0)")]:
        raise ExperimentError(f"{listing(starts)} belongs to the start, so it cannot wander.")
    if wandering and (part.autocorrelation or objective.noise.stated.drift):
        raise ExperimentError(
            "Errors that drift cannot be combined with wander. Use Dataset.thinned, or state no drift."
        )
    if not isinstance(refit, (bool, np.bool_)):
        raise ExperimentError(f"refit must be True or False, not {refit!r}.")
    kalman, can_refit = KalmanFilter(objective, _prior(objective), sizes), refit and not wandering
    count, size, refits, is_settled = len(kalman.places), len(sizes), 0, True
    (estimates, guesses), covariances = np.empty((2, count, size)), np.empty((count, size, size))
    ahead = np.empty((2, len(kalman.order)))

    def record(row: int) -> None:
        root = kalman.root[:size]
        estimates[row], covariances[row], guesses[row] = kalman.values, root @ root.T, kalman.guess

    key = "row" if objective.is_static else "time"
    with progress_bar(progress, count, "row") as bar:
        for row in range(count):
            try:
                try:
                    found = kalman.advance(row)
                except SimulationError:
                    if not (can_refit and row):
                        raise
                    kalman.refit(row)
                    found, refits = kalman.advance(row), refits + 1
                if can_refit and (row == count - 1 or kalman.wants_refit(row + 1)):
                    is_settled, refits = kalman.refit(row + 1), refits + 1
            except SimulationError as error:
                where = listing(f"{name} = {value:.4g}" for name, value in zip(unknowns.names, kalman.values))
                raise SimulationError(
                    f"The filter failed at {key} {kalman.places[row]:g}, with {where}. {error} Give bounds, or a "
                    "closer prior."
                ) from None
            ahead[:, kalman.order[kalman.edges[row] : kalman.edges[row + 1]]] = found
            record(row)
            bar.update()

    censored, misfit, mean = part.columns["censored"], kalman.misfit, kalman.prior.mean
    notes, doubts = [*part.notes, *part.notes_on_noise(), *objective.notes], []
    if guesses.any() and not wandering:
        if can_refit and _is_batch_fit(kalman, count):
            misfit, is_settled = kalman.misfit, True
            record(-1)
        if not _without_guess(estimates, covariances, mean, guesses)[-1]:
            shares = pd.Series(np.diag(covariances[-1]) * guesses[-1], unknowns.names)
            doubts.append(
                f"The log tells less about {listing(shares.index[shares >= min(shares.max(), _DATA_DECIDE / 2)])} than "
                "the guess that it is within 100 % of its starting value. The estimates and errors rest on that guess."
            )
        else:
            misfit = max(misfit - float(guesses[-1] @ (estimates[-1] - mean) ** 2), 0.0)
        estimates = np.clip(estimates, unknowns.lower, unknowns.upper)
    if not is_settled:
        doubts.append("The last refit did not converge, so the last estimates may not be the best.")
    if not (can_refit or wandering):
        doubts += _checked_end(kalman, count, estimates[-1])
    room = np.minimum(estimates[-1] - unknowns.lower, unknowns.upper - estimates[-1])
    if edge := np.array(unknowns.names)[room < _ON_BOUND * np.sqrt(np.diag(covariances[-1]))].tolist():
        notes.append(f"{listing(edge)} ends on a bound, which the standard errors do not allow for.")
    if chdtrc(len(censored), misfit) < _UNLIKELY:
        remedy = "a larger wander" if wandering else "wander= if a parameter changes"
        notes.append(
            f"The errors of the predictions are {np.sqrt(misfit / len(censored)):.3g} times what the noise explains, so the "
            f"standard errors are too small. Check the model, the noise and the prior, or give {remedy}."
        )
    for doubt in doubts:
        warn(doubt)
    columns = {
        "measured": part.columns["value"],
        "predicted": ahead[0],
        "weighted": np.where(censored, np.nan, ahead[1]),
    }
    return RecursiveFit(
        estimates=pd.DataFrame(estimates, pd.Index(kalman.places, name=key), unknowns.names),
        covariances=covariances,
        innovations=pd.DataFrame(objective.labels | columns),
        refits=refits,
        wander=wandering,
        notes=(*notes, *doubts),
        units=units_of(["time", *unknowns.names, *part.outputs], part.model.units),
    )
