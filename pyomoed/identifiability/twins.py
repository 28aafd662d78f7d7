"""The search for *twins*: other parameter sets that give the same outputs (Dochain and Vanrolleghem 2001, 4.3.3 and 4.3.4).

A model with twins is identifiable locally, and not globally. No derivative shows that, since each set is a sharp optimum
of its own. So the outputs at the given values are taken as data without noise, and are fitted from many starts. Most
twins come from a symmetry, so the first starts swap the values of two parameters. The others are drawn at random.

An end counts as a twin if the adaptive integrator gives the same outputs there, and if those differ on the way between
the two sets. That tells it from a point in a long, flat valley.
"""

from __future__ import annotations

import contextlib
import itertools
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.linalg import qr

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, listing, whole
from pyomoed.estimation.methods.gauss_newton import Box, influence, refine
from pyomoed.estimation.methods.one_start import FAILURES, LimitedEffort
from pyomoed.estimation.methods.trust_region import explored
from pyomoed.estimation.objective.objective import TOLERANCE, FitObjective
from pyomoed.estimation.objective.parameters import Unknowns, check_bounds
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.problem import estimate, observations_of
from pyomoed.experiment.binding import bind, check_model, outputs_of, sample_times
from pyomoed.experiment.experiment import Experiment, at_start
from pyomoed.experiment.withdrawals import with_withdrawals_as_pulses
from pyomoed.information.fisher import experiment_list
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.simulate import check_defined
from pyomoed.solvers.control import Deadline, progress_bar, seed_or_fresh
from pyomoed.solvers.executors import workers
from pyomoed.solvers.sampling import latin_hypercube
from pyomoed.storage.codec import storable
from pyomoed.typing import Bounds, Executor, Experiments, Names, Values
from pyomoed.units.conversion import units_of

# Shares of a run at which its outputs are compared. They are irregular, so that no oscillation can hide between them.
_SHARES = np.sort(np.append(np.geomspace(1e-3, 1, 15), (np.arange(1, 41) * 0.6180339887) % 1))
_MOST_SAMPLES = 50  # of each measurement's own times, which are compared too
# Differences of the outputs, as root mean squares in units of each output's size.
_PROMISING, _SAME_OUTPUTS, _BARRIER = 1e-2, 1e-7, 1e-6
_OTHER_SET = 1e-4  # the relative difference in some parameter that makes a set another one
_RANK = 1e-6  # a parameter is held if the others can make up for all but this share of its effect
_REACH = 30.0  # the factor by which random starts differ from the given values, unless there are two bounds
_MOST_SWAPS, _MOST_TWINS = 60, 24


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Twins(Result):
    """Parameter sets that give the same outputs as the `given` ones, a row each in `sets`.

    `differences` is the root mean square difference of each twin's outputs, as a share of their size. The parameters in
    `held` cannot be determined even locally, and kept their values. `curves` has the outputs of the given set and of each
    twin. Finding no twin does not prove that there is none.
    """

    given: pd.Series
    sets: pd.DataFrame
    differences: pd.Series
    held: tuple[str, ...]
    curves: pd.DataFrame
    starts: int
    failed: int
    seed: int
    status: str = "complete"
    units: dict[str, str] = field(default_factory=dict)

    def sections(self) -> list[Section]:
        count = len(self.sets)
        found: list[Section] = [
            f"No other parameter set with the same outputs was found in {self.starts} starts"
        ]
        if count:
            table = pd.concat([self.given.rename("given"), self.sets.T], axis=1)
            changed = self.given.index[(np.abs(self.sets - self.given) > _OTHER_SET * self.given.abs()).any()]
            found = [
                f"Not globally identifiable: {count + 1} parameter sets give the same outputs",
                Table("The sets", table, most=100, units=self.units),
                f"No data from these experiments can choose among them. They differ in {listing(changed, 20)}. Bound "
                "these by what is known otherwise, or measure another output.",
            ]
        if self.held:
            found.append(
                f"Not even locally identifiable: a change in {listing(self.held, 20)} has no effect, or others can make "
                "up for it. So there are endless such sets, and the search held these at their values."
            )
        if self.status != "complete":
            found.append(f"The search ended early ({self.status}).")
        lost = f", of which {self.failed} could not be simulated" * bool(self.failed)
        found.append(
            f"The search had {self.starts} starts{lost}, with seed {self.seed}. It is no proof that there is no further set."
        )
        return found


def _as_data(parameterised: ParameterisedModel, experiments: tuple[Experiment, ...]) -> list[Dataset]:
    """The measured outputs throughout each experiment, with each output's size as its noise."""
    model, tables = parameterised.model, []
    runs = [bind(model, at_start(own)) for own in experiments if own.measurements]
    for run in runs:
        names = list(dict.fromkeys(name for item in run.measurements for name in outputs_of(item)))
        start, length = model.dae.start or 0.0, cast(float, run.duration or 0.0)
        own = [
            np.array(sample_times(item, start, length)) for item in run.measurements if not model.dae.static
        ]
        times = np.unique(
            np.concatenate([start + length * _SHARES, *(t[:: 1 + len(t) // _MOST_SAMPLES] for t in own)])
        )
        integration = parameterised.integrate(run)
        found = integration.outputs(names, integration.points(times))[:, 0]
        check_defined(listing(names), found, times)
        table = pd.DataFrame({"output": np.repeat(names, len(times)), "value": found.T.ravel()})
        tables.append(table if model.dae.static else table.assign(time=np.tile(times, len(names))))
    sizes = pd.concat(tables).groupby("output")["value"].agg(lambda own: own.abs().max() or 1.0)
    datasets = []
    for number, (run, table) in enumerate(zip(runs, tables)):
        plain = replace(
            with_withdrawals_as_pulses(run, model.dae.start or 0.0), measurements=(), limits=(), repeats=1
        )
        name = (
            run.name
            if run.name and len({own.name for own in runs}) == len(runs)
            else f"{number}" * (len(runs) > 1)
        )
        datasets.append(
            Dataset(table.assign(sd=table["output"].map(sizes)), replace(plain, name=None), name=name or None)
        )
    return datasets


class _Search:
    """Fits to the outputs of the given values. It can be sent to a worker."""

    def __init__(self, objective: FitObjective, deadline: Deadline) -> None:
        self.objective, self._deadline, unknowns = objective, deadline, objective.unknowns
        self.given, predicted = unknowns.start, objective.predict(unknowns.start, verified=True)
        self._target = replace(objective.first_target(), data=predicted.values)
        local = objective.at(self.given, self._target, predicted)
        lengths, useful = influence(local)
        triangle, order = qr(local.A / np.where(useful, lengths, np.inf), mode="r", pivoting=True)
        self.held = np.ones(len(self.given), dtype=bool)
        self.held[order[np.flatnonzero(np.abs(triangle.diagonal()) > _RANK)]] = False
        self.box: Box = (
            np.where(self.held, self.given, unknowns.lower),
            np.where(self.held, self.given, unknowns.upper),
        )

    def difference(self, values: np.ndarray) -> float:
        predicted = self.objective.predict_values(values)
        return float(np.sqrt(np.mean(self.objective.at(values, self._target, predicted).residuals ** 2)))

    def is_other(self, values: np.ndarray, known: np.ndarray, share: float = _OTHER_SET) -> bool:
        return bool(
            (
                np.abs(values - known)
                > share * np.maximum(np.abs(values), np.abs(known)) + 1e-9 * (self.given == 0)
            ).any()
        )

    def twin(self, start: np.ndarray) -> np.ndarray | bool:
        """The twin that a start leads to, or else whether it could be simulated at all."""
        objective = self.objective
        try:
            objective.restart(TOLERANCE)
            first = objective.at(start, self._target)
        except FAILURES:
            return False
        with contextlib.suppress(*FAILURES):
            local = explored(objective, first, self.box, LimitedEffort(self._deadline, objective))[0]
            if np.sqrt(np.mean(local.residuals**2)) > _PROMISING:
                return True
            values = refine(objective, local, self.box, 1e-6, 20)[0].values
            if not self.is_other(values, self.given):
                return True
            exact = copy(objective)
            exact.is_integrated = True
            local = refine(exact, exact.at(values, self._target), self.box, 1e-3, 8)[0]
            if np.sqrt(np.mean(local.residuals**2)) < _SAME_OUTPUTS and self.is_other(
                local.values, self.given
            ):
                return local.values if self._has_barrier(local.values) else True
        return True

    def _has_barrier(self, values: np.ndarray) -> bool:
        between = (self.given + share * (values - self.given) for share in (0.5, 0.27))
        try:
            return any(self.difference(own) > _BARRIER for own in between)
        except FAILURES:
            return True

    def swapped(self, values: np.ndarray) -> list[np.ndarray]:
        """Starts with the values of two parameters swapped, those of like size first, and with one sign changed."""
        free, found = np.flatnonzero(~self.held), []
        pairs = sorted(
            itertools.combinations(free, 2),
            key=lambda pair: np.ptp(np.log(np.abs(values[list(pair)]) + 1e-300)),
        )
        for pair in map(list, pairs[:_MOST_SWAPS]):
            found.append(values.copy())
            found[-1][pair] = values[pair[::-1]]
        found += [np.where(np.arange(len(values)) == i, -values, values) for i in free]
        return [
            own
            for own in found
            if self.is_other(own, values)
            and (self.box[0] <= own).all()
            and (own <= self.box[1]).all()
            and (own > 0)[self.objective.unknowns.logarithmic].all()
        ]

    def drawn(self, count: int, random: np.random.Generator) -> list[np.ndarray]:
        """Random starts: across two bounds, or else around the given value."""
        (lower, upper), shares = self.box, latin_hypercube(count, len(self.given), random)
        around = np.where(self.given == 0, 4 * shares - 2, self.given * _REACH ** (2 * shares - 1))
        with np.errstate(all="ignore"):
            across = np.where(lower > 0, lower * (upper / lower) ** shares, lower + (upper - lower) * shares)
        is_across = np.isfinite(upper - lower) & ((lower != 0) | (np.arange(count) % 2 == 0)[:, None])
        return list(np.clip(np.where(is_across, across, around), lower, upper))


def _objective(
    model: Model, datasets: list[Dataset], parameters: Names, values: Any, bounds: Any
) -> FitObjective:
    """A parameter keeps its sign, unless its bounds allow the other."""
    data = observations_of(model, datasets)
    unknowns = Unknowns(model, data, parameters, values=values, bounds=bounds, per_experiment=(), log=False)
    start = unknowns.start
    stated = [i for key in bounds or () for i in unknowns.indices(key)]
    is_free = np.isin(np.arange(len(start)), stated)
    unknowns.lower = np.where((start > 0) & np.isinf(unknowns.lower) & ~is_free, 0.0, unknowns.lower)
    unknowns.upper = np.where((start < 0) & np.isinf(unknowns.upper) & ~is_free, 0.0, unknowns.upper)
    unknowns.positive = unknowns.logarithmic = (start > 0) & (unknowns.lower >= 0)
    return FitObjective(data, unknowns, "auto", None)


@explained_as_in(estimate)
def find_twins(
    model: Model,
    experiments: Experiments,
    parameters: Names,
    *,
    values: Values | None = None,
    bounds: Bounds | None = None,
    starts: int | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Twins:
    """Search for other parameter sets that give the same outputs. Finding none does not prove that there is none.

    Parameters
    ----------
    model : Model
        The model to examine.
    experiments : Experiment or list of Experiment
        What is done and measured. The outputs must agree throughout each experiment, and not only at its samples.
        For a static model they must agree in these runs.
    parameters : name or list of names
        The parameters that may differ. An initial value is written "X(0)".
    values : dict, optional
        The set whose twins are sought, such as `fit.values`. By default it is the block's own.
    bounds : dict, optional
        `{name: (lower, upper)}`, in place of the block's own bounds. Without a bound, a parameter keeps its sign.
    starts : int, optional
        The number of random starts, by default 20 and 10 more for each parameter. Further starts swap the values of two
        parameters.
    time_limit : float, optional
        Seconds after which the search ends with what it has found.

    Returns
    -------
    Twins
        The sets that were found, each checked by the adaptive integrator.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        Nothing is measured, or a value lies outside its bounds.
    SimulationError
        The model cannot be simulated at these values.
    """
    check_bounds(bounds)
    deadline, seed = Deadline(time_limit), seed_or_fresh(seed)
    parameterised = ParameterisedModel(check_model(model), (), values, required=False)
    datasets = _as_data(parameterised, experiment_list(experiments))
    objective = _objective(model, datasets, parameters, values, bounds)
    unbounded = Unknowns(
        model, objective.data, parameters, values=values, bounds=None, per_experiment=(), log=False
    )
    for name in np.array(unbounded.names)[unbounded.start != objective.unknowns.start]:
        raise ExperimentError(
            f"The given value of {name} is outside its bounds. Choose another with values=."
        )
    search = _Search(objective, deadline)
    count = 20 + 10 * len(search.given) if starts is None else whole(starts, "starts", at_least=0)
    waiting = [*search.swapped(search.given), *search.drawn(count, np.random.default_rng(seed))] * (
        not search.held.all()
    )
    twins, tried, failed = list[np.ndarray](), 0, 0
    with workers(search, executor) as pool, progress_bar(progress, None, "start") as bar, deadline.watching():
        while waiting and len(twins) < _MOST_TWINS and not deadline.reason:
            known = len(twins)
            for end in pool.map(_Search.twin, waiting):
                tried, failed = tried + 1, failed + (end is False)
                if isinstance(end, np.ndarray) and all(search.is_other(end, own) for own in twins):
                    twins.append(end)
                bar.update()
                if deadline.reason or len(twins) == _MOST_TWINS:
                    break
            waiting = [own for new in twins[known:] for own in search.swapped(new)]
            waiting = [
                own for own in waiting if all(search.is_other(own, old) for old in (search.given, *twins))
            ]
    names, labels = objective.unknowns.names, [f"twin {k + 1}" for k in range(len(twins))]
    curves = {
        label: objective.predict_values(own).values
        for label, own in zip(["given", *labels], [search.given, *twins])
    }
    places = {key: column for key, column in objective.labels.items() if key in ("dataset", "output", "time")}
    return Twins(
        given=pd.Series(search.given, names),
        sets=pd.DataFrame(np.reshape(twins, (len(twins), len(names))), labels, names),
        differences=pd.Series(list(map(search.difference, twins)), labels, dtype=float),
        held=tuple(name for name, is_held in zip(names, search.held) if is_held),
        curves=pd.DataFrame(places | curves),
        starts=tried,
        failed=failed,
        seed=seed,
        status=deadline.reason
        or (f"{_MOST_TWINS} twins are enough" if len(twins) == _MOST_TWINS else "complete"),
        units=units_of(["time", *names, *dict.fromkeys(places["output"])], model.units),
    )
