"""Global sensitivity: how much each parameter matters over its whole range.

Sobol's (2001) first-order index of a parameter p is the share Var(E(y | p)) / Var(y) of an output's variance that p
causes alone. Its total index also holds all that p causes together with others. SALib draws the sets and has the
estimators (Saltelli and others 2010). Each index is a ratio of two means, m / v, so its standard error is that of the
mean of (m_i - index v_i) / v. That is what SALib's bootstrap comes to, without its cost for each of many samples.

Morris's (1991) method walks through a grid, and changes one parameter at each step. An *elementary effect* is the
output's change at such a step, for a change of the parameter by its whole range. The mean of their sizes ranks the
parameters (Campolongo, Cariboni and Saltelli 2007), and their scatter shows curvature or interactions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, listing, warn, whole
from pyomoed.estimation.fit import Fit, check_level
from pyomoed.estimation.problem import estimate
from pyomoed.estimation.uncertainty.paths import Paths
from pyomoed.estimation.uncertainty.samples import marginals_of, quantile
from pyomoed.experiment.binding import bind, check_model, outputs_of, sample_times, warn_of_input_times
from pyomoed.experiment.experiment import Experiment, at_start
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.simulate import checked_times, simulate
from pyomoed.solvers.control import seed_or_fresh
from pyomoed.storage.codec import storable
from pyomoed.typing import Executor, Marginals, Names, Times, Values
from pyomoed.units.conversion import units_of

_SAMPLES = {"sobol": 1024, "morris": 50}
_IF_STATIC = 8  # times as many by default, since such a model costs little
_LEVELS = 4  # of Morris's grid
_TAIL = 0.025  # the share at either side of a distribution without ends that this grid leaves out
_TIMES = 51  # at which outputs are read, if the experiment measures none
_FEWEST = 4  # groups of sets that must be left after failures
_MOST_VALUES = 250_000_000  # of all simulations together, which is 2 GB
# An output whose standard deviation is below this share of its size varies by numerical error alone.
_CONSTANT = 1e-9
_AT_END = 1e-9  # the share by which rounding may put a time beyond the experiment's end
_AT_ONCE = 16  # samples whose indices are computed together, so that the arrays stay in the processor's cache
_VAGUE = 0.1  # an interval of a Sobol index that reaches further gets a note


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GlobalSensitivity(Result):
    """How much each parameter matters over its range. Every table has a row for each sample and a column for each parameter.

    Sobol's method gives `first` and `total`, and Morris's gives `mu_star`, `mu` and `sigma`. `margins` has half the
    width of the confidence intervals of "first" and "total", or of "mu_star". `outputs` has the mean and the standard
    deviation of each sample over all sets. Where that is 0, so are the indices. `failures` holds the parameter sets
    that could not be simulated.
    """

    method: str
    indices: dict[str, pd.DataFrame]
    margins: dict[str, pd.DataFrame]
    outputs: pd.DataFrame
    level: float
    simulations: int
    failures: pd.DataFrame
    seed: int
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    def _index(self, name: str) -> pd.DataFrame:
        if name not in self.indices:
            raise ExperimentError(f"method={self.method!r} gives {listing(self.indices)}, and no {name}.")
        return self.indices[name]

    @property
    def first(self) -> pd.DataFrame:
        """The share of each sample's variance that each parameter causes alone."""
        return self._index("first")

    @property
    def total(self) -> pd.DataFrame:
        """The share that each parameter causes alone or together with others."""
        return self._index("total")

    @property
    def mu_star(self) -> pd.DataFrame:
        """The mean size of the elementary effects, in the output's unit."""
        return self._index("mu_star")

    @property
    def mu(self) -> pd.DataFrame:
        """The mean of the elementary effects, with their signs."""
        return self._index("mu")

    @property
    def sigma(self) -> pd.DataFrame:
        """The standard deviation of the elementary effects."""
        return self._index("sigma")

    @property
    def failed(self) -> int:
        """The number of simulations that failed."""
        return len(self.failures)

    def over_time(self, table: pd.DataFrame) -> pd.DataFrame:
        """One row for each output from a table with a row for each sample.

        Parameters
        ----------
        table : DataFrame
            One of this result's tables, such as `total`.

        Returns
        -------
        DataFrame
            The mean over each output's samples. Sobol's indices are weighted by the samples' variances.
        """
        weights = self.outputs["std"] ** 2 + 1e-300 if self.method == "sobol" else 1 + 0 * self.outputs["std"]
        weights = weights / weights.groupby(level="output").transform("sum")
        return table.mul(weights, axis=0).groupby(level="output", sort=False).sum()

    def sections(self) -> list[Section]:
        is_sobol, has_times = self.method == "sobol", self.outputs.index.nlevels > 1
        titles = {
            "first": "First-order indices",
            "total": "Total indices",
            "mu_star": "Mean size of the effects",
        }
        titles["sigma"] = "Standard deviation of the effects"
        how = (", over time by variance" if is_sobol else ", on average over time") * has_times
        leading = self.over_time(self.indices["total" if is_sobol else "mu_star"])
        order = (
            leading.div(leading.max(axis=1) + 1e-300, axis=0)
            .sum()
            .sort_values(ascending=False, kind="stable")
            .index
        )
        found: list[Section] = [
            f"{self.method.title()} sensitivity from {self.simulations:,} simulations, seed {self.seed}"
        ]
        for name in (name for name in self.indices if name in titles):
            table = self.over_time(self.indices[name])[order].T.rename_axis(columns=None)
            found.append(Table(titles[name] + how, table.round(3) + 0.0 if is_sobol else table, digits=3))
        if is_sobol:
            found.append(f"The {100 * self.level:g} % intervals reach up to {_widest(self):.2g} either way.")
        return [*found, *self.notes]


def _widest(found: GlobalSensitivity) -> float:
    return max(float(found.over_time(own).max(axis=None)) for own in found.margins.values())


def _samples_of(
    model: Model, run: Experiment, outputs: Names | None, when: np.ndarray | None
) -> dict[str, np.ndarray]:
    """The times of each output."""
    start, length = model.dae.start or 0.0, cast(float, run.duration or 0.0)
    measured: dict[str, np.ndarray] = {}
    for item in run.measurements:
        times = [start] if model.dae.static else sample_times(item, start, length)
        measured |= {name: np.union1d(measured.get(name, []), np.array(times)) for name in outputs_of(item)}
    default = list(measured or model.states) or [name for name in model.outputs if name not in model.inputs]
    names = default if outputs is None else model.resolve_outputs(outputs)
    if not names:
        raise ExperimentError("Name the outputs to analyse with outputs=.")
    if when is not None and (when.min() < start or when.max() > start + length * (1 + _AT_END)):
        raise ExperimentError(
            f"times must lie within the experiment, which runs from {start:g} to {start + length:g}."
        )
    others = np.unique(np.concatenate([*measured.values()] or [start + np.linspace(0, length, _TIMES)]))
    return {name: measured.get(name, others) if when is None else np.unique(when) for name in names}


def _drawn(marginals: dict[str, Any], method: str, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The sets in SALib's order: as shares of the ranges, and as values."""
    from SALib.sample import morris, sobol
    from scipy import stats

    for name, marginal in marginals.items():
        if marginal is getattr(stats, str(getattr(marginal, "name", "")), None):
            raise ExperimentError(f"The distribution of {name} needs its numbers, as in norm(1, 0.1).")
    cube = {"num_vars": len(marginals), "names": list(marginals), "bounds": [[0.0, 1.0]] * len(marginals)}
    random = np.random.default_rng(seed)
    if method == "sobol":
        shares = sobol.sample(cube, count, calc_second_order=False, seed=random)
    else:
        shares = morris.sample(cube, count, _LEVELS, seed=random)
    columns = []
    for own, marginal in zip(shares.T, marginals.values()):
        has_ends = method == "sobol" or np.isfinite(quantile(marginal, np.array([0.0, 1.0]))).all()
        columns.append(quantile(marginal, own if has_ends else _TAIL + (1 - 2 * _TAIL) * own))
    return shares, np.column_stack(columns)


def _sobol(values: np.ndarray) -> dict[str, np.ndarray]:
    """The indices and their standard errors, from standardised values shaped (groups, sets of a group, samples)."""
    from SALib.analyze.sobol import first_order, total_order

    a, b, mixed = values[:, 0], values[:, -1], values[:, 1:-1].swapaxes(0, 1)
    middle = (a + b).mean(axis=0) / 2
    squares = ((a - middle) ** 2 + (b - middle) ** 2) / 2
    scale = squares.mean(axis=0) * math.sqrt(len(a))
    found = {}
    for name, estimator, terms in (
        ("first", first_order, b * (mixed - a)),
        ("total", total_order, (mixed - a) ** 2 / 2),
    ):
        found[name] = index = np.array([estimator(a, own, b) for own in mixed])
        found[f"error of {name}"] = (terms - index[:, None] * squares).std(axis=1, ddof=1) / (scale + 1e-300)
    return found


def _morris(values: np.ndarray, shares: np.ndarray) -> dict[str, np.ndarray]:
    """The same for walks. `shares` is shaped (groups, sets of a group, parameters)."""
    steps = np.diff(shares, axis=1)
    effects = (steps / (steps**2).sum(axis=2, keepdims=True)).swapaxes(1, 2) @ np.diff(values, axis=1)
    sizes = np.abs(effects)
    found = {"mu_star": sizes.mean(axis=0), "mu": effects.mean(axis=0), "sigma": effects.std(axis=0, ddof=1)}
    return found | {"error of mu_star": sizes.std(axis=0, ddof=1) / math.sqrt(len(values))}


def _analysed(method: str, values: np.ndarray, shares: np.ndarray) -> dict[str, np.ndarray]:
    """Each index and error, and the mean and the standard deviation, with the samples on the last axis."""
    mean, deviation = values.mean(axis=(0, 1)), values.std(axis=(0, 1))
    varies = deviation > _CONSTANT * np.abs(mean)
    # SALib's estimators refuse samples that are all constant.
    centred = (values - mean) * varies
    if method == "morris":
        found = _morris(centred, shares)
    elif varies.any():
        found = _sobol(centred / np.where(varies, deviation, 1.0))
    else:
        names = "first", "error of first", "total", "error of total"
        found = dict.fromkeys(names, np.zeros((shares.shape[2], len(mean))))
    return found | {"mean": mean[None], "std": (deviation * varies)[None]}


def _on_failures(failures: pd.DataFrame, draws: pd.DataFrame, kept: int, groups: int) -> str:
    """How many simulations failed, where they lie, and what that does to the result."""
    ranks = draws.rank(pct=True).loc[failures.index].mean() - 0.5
    name = ranks.abs().idxmax()
    where = f", mostly at {'high' if ranks[name] > 0 else 'low'} {name}" * bool(abs(ranks[name]) > 0.15)
    return (
        f"{len(failures):,} of {len(draws):,} simulations failed or gave no finite output{where}. Only {kept:,} of "
        f"{groups:,} groups of sets are whole, so the result holds for the part of the ranges that can be simulated, "
        "and may be biased."
    )


@explained_as_in(Fit.quantile, estimate, simulate)
def global_sensitivity(
    model: Model,
    experiment: Experiment | None,
    ranges: Marginals,
    *,
    method: str = "sobol",
    outputs: Names | None = None,
    times: Times | None = None,
    samples: int | None = None,
    level: float = 0.95,
    values: Values | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> GlobalSensitivity:
    """Find how much each parameter matters over its whole range, by Sobol's indices or Morris's screening.

    Parameters
    ----------
    model : Model
        The model to simulate.
    ranges : dict
        For each parameter, `(lower, upper)` or a distribution from `scipy.stats`. They are drawn independently. An
        initial value is written "X(0)".
    method : {"sobol", "morris"}
        "sobol" splits each output's variance among the parameters. "morris" only ranks them, at a small share of
        the cost.
    outputs : name or list of names, optional
        By default these are the outputs that the experiment measures, or else the states.
    times : float or list of float, optional
        By default these are the experiment's sampling times, or else 51 even times.
    samples : int, optional
        The number of groups of sets. For n parameters, each takes n + 2 simulations with "sobol" and n + 1 with
        "morris". The defaults are 1024 and 50, and eight times as many for a static model. "sobol" rounds it up to a
        power of 2.
    values : dict, optional
        Values for the other parameters, in place of the block's.

    Returns
    -------
    GlobalSensitivity
        The indices of each sample with their confidence intervals, and the sets that could not be simulated.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        A range is invalid, or the simulations would need more than 2 GB.
    SimulationError
        Nearly all simulations have failed.

    Examples
    --------
    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> ranges = {"mu_max": (0.3, 0.5), "K_S": (0.01, 0.1)}
    >>> found = oed.global_sensitivity(models.fed_batch(), None, ranges, outputs="X", times=[3], samples=128)
    >>> found.total.iloc[0].round(1).to_dict()
    {'mu_max': 1.0, 'K_S': 0.0}
    """
    if method not in _SAMPLES:
        raise ExperimentError(f"method must be 'sobol' or 'morris', not {method!r}.")
    if not isinstance(ranges, dict) or not ranges:
        raise ExperimentError(
            "ranges must be a dict from parameters to (lower, upper) or to distributions. The indices need independent "
            "parameters, which the estimates of a fit are not."
        )
    marginals, level, seed = marginals_of(check_model(model), ranges), check_level(level), seed_or_fresh(seed)
    when = None if times is None else checked_times(times)
    if when is not None and model.dae.static:
        raise ExperimentError("The model is static, so it has no times.")
    run = bind(model, at_start(experiment or Experiment()), None if when is None else float(when.max()))
    warn_of_input_times(run, model.dae.start)
    wanted, parameterised = (
        _samples_of(model, run, outputs, when),
        ParameterisedModel(model, list(marginals), values),
    )
    count = _SAMPLES[method] * (_IF_STATIC if model.dae.static else 1)
    count = count if samples is None else whole(samples, "samples", at_least=_FEWEST)
    count = 2 ** (count - 1).bit_length() if method == "sobol" else count
    every = np.unique(np.concatenate(list(wanted.values())))
    simulations = count * (len(marginals) + 1 + (method == "sobol"))
    if simulations * max(len(every) * len(wanted), len(marginals)) > _MOST_VALUES:
        raise ExperimentError(
            f"{simulations:,} simulations of {len(wanted)} outputs at {len(every):,} times are more than "
            f"{_MOST_VALUES:,} values. Give fewer times=, outputs= or samples=."
        )
    shares, draws = _drawn(marginals, method, count, seed)
    if not np.isfinite(draws).all():
        raise ExperimentError(
            "A distribution in ranges gives values that are not finite. Check its arguments."
        )
    paths = (
        Paths(parameterised, [run], list(wanted), every, relative=True)
        .at(draws, executor, progress)
        .reshape(len(draws), -1)
    )
    columns = np.concatenate(
        [every.searchsorted(own) * len(wanted) + o for o, own in enumerate(wanted.values())]
    )

    has_failed, table = (
        ~np.isfinite(paths).all(axis=1, where=np.isin(np.arange(paths.shape[1]), columns)),
        pd.DataFrame(draws, columns=list(marginals)),
    )
    kept, notes = np.flatnonzero(~has_failed.reshape(count, -1).any(axis=1)), []
    if has_failed.any():
        notes.append(_on_failures(table[has_failed], table, len(kept), count))
        if len(kept) < _FEWEST:
            first = listing(f"{name} = {value:.4g}" for name, value in table[has_failed].iloc[0].items())
            raise SimulationError(
                f"{notes[0].partition(' Only')[0]} Too few are left. Narrow the ranges, or leave out an output or a "
                f"time that is not defined. To see the cause, simulate at {first}."
            )
        warn(notes[0] + " See .failures, and narrow the ranges.")
    grouped, shares = (
        paths.reshape(count, -1, paths.shape[1]),
        shares.reshape(count, -1, len(marginals))[kept],
    )
    parts = [
        _analysed(method, grouped.take(own, axis=2)[kept if has_failed.any() else slice(None)], shares)
        for own in np.array_split(np.sort(columns), math.ceil(len(columns) / _AT_ONCE))
    ]
    index = pd.MultiIndex.from_tuples(
        [(name, t) for name, own in wanted.items() for t in own], names=["output", "time"]
    )
    index = index.droplevel(1) if model.dae.static else index
    found = {
        name: np.hstack([part[name] for part in parts]).T[columns.argsort().argsort()] for name in parts[0]
    }
    described = pd.DataFrame({name: found.pop(name)[:, 0] for name in ("mean", "std")}, index)
    tables = {name: pd.DataFrame(own, index, list(marginals)) for name, own in found.items()}
    reach = float(stdtrit(len(kept) - 1, (1 + level) / 2))
    margins = {name: reach * tables.pop(f"error of {name}") for name in found if f"error of {name}" in found}
    result = GlobalSensitivity(
        method=method,
        indices=tables,
        margins=margins,
        outputs=described,
        level=level,
        simulations=simulations,
        failures=table[has_failed].reset_index(drop=True),
        seed=seed,
        units=units_of(["time", *wanted, *marginals], model.units),
    )
    if constant := [
        name for name, own in described["std"].groupby(level="output", sort=False) if not own.any()
    ]:
        notes.append(f"{listing(constant)} does not vary with these parameters, so its indices are 0.")
    if method == "sobol" and _widest(result) > _VAGUE:
        notes.append(
            f"Some indices are vague. With samples={4 * count}, their intervals would be half as wide."
        )
    return replace(result, notes=tuple(notes))
