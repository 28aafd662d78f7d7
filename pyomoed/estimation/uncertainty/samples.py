"""Tables of parameter sets, and drawing such a table from ranges, distributions or a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from pyomoed.errors import ExperimentError, listing
from pyomoed.estimation.fit import CONSTRAINED, ON_BOUND, Fit, check_level, spread_of_estimates
from pyomoed.experiment.binding import nominal_values
from pyomoed.experiment.carry_over import Carried, DatasetIdentity, Origin, is_noise_part, stem_of, values_in
from pyomoed.experiment.experiment import Experiment
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.sampling import unit_sample
from pyomoed.storage.codec import storable


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class ParameterSamples(Result):
    """Equally likely parameter sets, a row each. `failed` counts those that were lost to a failed simulation or fit.

    `origin` is that of the fit. A bootstrap has the degrees of `freedom` of the residuals that it drew from. A
    posterior has `noise_spreads`: for each output whose noise is estimated and no expression, the factor that removes
    its bias, and its degrees of freedom.
    """

    samples: pd.DataFrame
    kind: str
    seed: int
    failed: int = 0
    fixed: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    origin: Origin | None = None
    freedom: float | None = None
    noise_spreads: dict[str, tuple[float, float]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance among the sets."""
        return self.samples.cov()

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation among the sets."""
        return self.samples.corr()

    @property
    def standard_errors(self) -> pd.Series:
        """The standard deviation of each parameter among the sets."""
        return self.samples.std()

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals. A bootstrap's reach as far as Student's t would, since its residuals are few.

        Parameters
        ----------
        level : float
            The confidence level, a probability such as 0.95.

        Returns
        -------
        DataFrame
            `lower` and `upper` for each parameter.
        """
        lower, upper = percentiles(self.samples.to_numpy(), check_level(level), self.freedom)
        return pd.DataFrame({"lower": lower, "upper": upper}, self.samples.columns)

    def sections(self) -> list[Section]:
        varies = self.samples.max() > self.samples.min()
        table = pd.DataFrame(
            {"mean": self.samples.mean(), "std. deviation": self.standard_errors.where(varies)}
        )
        table[["95 % from", "to"]] = self.intervals().where(varies, axis=0)
        headline = f"{len(self.samples)} {self.kind} samples, seed {self.seed}"
        lost = f"{self.failed} more could not be simulated or fitted, and are not among them."
        return [
            headline,
            Table("Parameters", table, units=self.units),
            *[lost] * bool(self.failed),
            *self.notes,
        ]


def percentiles(draws: np.ndarray, level: float, freedom: float | None = None) -> np.ndarray:
    """The ends of the central interval along the first axis, expanded for a spread with these degrees of freedom."""
    tail = (1 - level) / 2
    if freedom is None:
        return np.quantile(draws, [tail, 1 - tail], axis=0)
    tail = float(ndtr(stdtrit(freedom, tail)))
    return np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")


def sampled_sets(
    model: Model, uncertainty: Any, count: int, random: np.random.Generator, sampler: str = "lhs"
) -> pd.DataFrame:
    """`count` sets from ranges, distributions, a `Fit` or samples. Fewer samples than that are all taken.

    The columns keep a fit's own names, such as `k@A`.
    """
    table = uncertainty.samples if isinstance(uncertainty, ParameterSamples) else uncertainty
    if isinstance(table, pd.DataFrame):
        numeric = all(map(pd.api.types.is_numeric_dtype, table.dtypes))
        if table.empty or not numeric or not np.isfinite(table.to_numpy(dtype=float)).all():
            raise ExperimentError(
                "A table of parameter samples needs at least one row, and finite numbers throughout."
            )
        plain = [name for name in table if "@" not in str(name) and not is_noise_part(name)]
        names = dict(zip(plain, model.resolve_parameters(plain)))
        rows = np.sort(random.permutation(len(table))[:count])
        return pd.DataFrame(
            table.to_numpy(dtype=float)[rows], columns=[names.get(name, name) for name in table]
        )
    if isinstance(uncertainty, Fit):
        return sets_around(uncertainty, count, random, sampler)[0]
    marginals = marginals_of(model, uncertainty)
    shares = unit_sample(count, len(marginals), random, sampler)
    return pd.DataFrame(
        {name: quantile(marginal, shares[:, i]) for i, (name, marginal) in enumerate(marginals.items())}
    )


def draw_parameters(
    model: Model,
    uncertainty: Any,
    count: int,
    random: np.random.Generator,
    sampler: str = "lhs",
    experiments: Sequence[Experiment] = (),
) -> pd.DataFrame:
    """The same sets by the model's names, for these bound experiments.

    Where each dataset had its own value of a parameter, the sets take the datasets in turn.
    """
    table = sampled_sets(model, uncertainty, count, random, sampler)
    sources, turns = (
        sources_of(list(table), central_values(model, uncertainty), experiments),
        np.arange(len(table)),
    )
    if not sources:
        raise ExperimentError(
            f"These experiments state {listing(table)} themselves, so nothing in them is uncertain."
        )
    return pd.DataFrame(
        {name: table[own].to_numpy()[turns, turns % len(own)] for name, own in sources.items()}
    )


def sources_of(
    columns: Sequence[str], values: Mapping[str, float], experiments: Sequence[Experiment]
) -> dict[str, list[str]]:
    """For each parameter that these of a fit's names make uncertain in the bound experiments, the names behind it.

    `values` are those that were carried over from the fit.
    """
    found: dict[str, list[str]] = {}
    for name, value in values.items():
        held = [values_in({name: value}, item.initial).get(name) for item in experiments] or [value]
        if None not in held and not (experiments and all(name in item.conditions for item in experiments)):
            own = [source.name for source in held[0].sources] if isinstance(held[0], Carried) else [name]
            found[name] = [source for source in own if source in columns]
    found |= {
        name: [name] for name in columns if name not in values and name not in _claimed(columns, values)
    }
    return dict(
        sorted(
            ((name, own) for name, own in found.items() if own), key=lambda item: columns.index(item[1][0])
        )
    )


def _claimed(columns: Sequence[str], values: Mapping[str, float]) -> set[str]:
    """The columns that are no parameters of the model themselves."""
    return {name for name in columns if is_noise_part(name) or stem_of(name) in values}


def marginals_of(model: Model, uncertainty: Any) -> dict[str, Any]:
    """For each parameter, by the model's own name, a checked range or a distribution."""
    if not hasattr(uncertainty, "items") or not len(uncertainty):
        raise ExperimentError(
            "The uncertainty must be {name: (lower, upper)}, {name: scipy.stats distribution}, a table of samples, "
            "or a Fit with or without its bootstrap or posterior."
        )
    found = {
        name: marginal for key, marginal in uncertainty.items() for name in model.resolve_parameters(key)
    }
    for name, marginal in found.items():
        if not hasattr(marginal, "ppf") and not hasattr(marginal, "icdf"):
            pair = np.array(marginal if isinstance(marginal, (tuple, list, np.ndarray)) else [], dtype=float)
            if pair.shape != (2,) or not np.isfinite(pair).all() or pair[0] > pair[1]:
                raise ExperimentError(
                    f"The uncertainty of {name} must be (lower, upper), in that order, or a distribution, not {marginal!r}."
                )
            found[name] = tuple(pair)
    return found


def quantile(marginal: Any, shares: np.ndarray) -> np.ndarray:
    """The quantiles of a distribution, or of the uniform one on a range."""
    if isinstance(marginal, tuple):
        return marginal[0] + shares * (marginal[1] - marginal[0])
    inverse = marginal.ppf if hasattr(marginal, "ppf") else marginal.icdf
    return np.asarray(inverse(shares), dtype=float)


def student_stretch(freedom: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Factors, a row for each uniform share, that turn normal draws into Student's with these degrees of freedom."""
    return np.sqrt(freedom / chdtri(freedom, shares[:, None]))


def sets_around(
    fit: Fit, count: int, random: np.random.Generator, sampler: str, *, student: bool = False
) -> tuple[pd.DataFrame, np.ndarray]:
    """Correlated draws within the fit's bounds. A parameter on a bound stays there.

    They are normal, or with `student` as wide as the fit's intervals. The second result has each draw's share for
    `student_stretch`.
    """
    if open_ended := [name for name, why in fit.diagnoses.items() if why not in (*ON_BOUND, CONSTRAINED)]:
        raise ExperimentError(
            f"The fit has no error bar for {listing(open_ended)}, so it cannot be sampled. Give ranges instead."
        )
    names, spread = list(fit.values.index), spread_of_estimates(fit)
    errors = np.where(np.isfinite(spread.deviation), spread.widened if student else spread.deviation, 0.0)
    sizes, vectors = np.linalg.eigh(fit.correlation.to_numpy())
    root = (vectors * np.sqrt(np.maximum(sizes, 0))) @ vectors.T * errors
    lower, upper = np.array([fit.bounds.get(name, (-np.inf, np.inf)) for name in names]).T
    kept = np.zeros((0, len(names) + 1))
    for _ in range(200):
        steps, shares = ndtri(unit_sample(count, len(names), random, sampler)) @ root, np.full(count, 0.5)
        if student:
            shares = unit_sample(count, 1, random, sampler)[:, 0]
            steps *= student_stretch(spread.freedom, shares)
        draws = fit.values.to_numpy() + steps
        kept = np.vstack(
            [kept, np.column_stack([draws, shares])[((draws >= lower) & (draws <= upper)).all(axis=1)]]
        )
        if len(kept) >= count:
            return pd.DataFrame(kept[:count, :-1], columns=names), kept[:count, -1]
    raise ExperimentError(
        "The fit's errors are far wider than its bounds, so it cannot be sampled. Give ranges instead."
    )


def origin_in(uncertainty: Any) -> Origin:
    """The origin of a fit or of its samples. Any other uncertainty has an empty one."""
    return (uncertainty.origin if isinstance(uncertainty, (Fit, ParameterSamples)) else None) or Origin()


def central_values(
    model: Model, uncertainty: Any, dataset: DatasetIdentity | None = None
) -> dict[str, float]:
    """The values that a fit or its samples stand for, with those that the fit held fixed, carried over."""
    if isinstance(uncertainty, pd.DataFrame):
        own = uncertainty[[name for name in uncertainty if "@" in str(name)]]
        return nominal_values(model, own.mean(numeric_only=True), dataset)
    if not isinstance(uncertainty, (Fit, ParameterSamples)):
        return {}
    centre = uncertainty.values if isinstance(uncertainty, Fit) else uncertainty.samples.mean()
    return nominal_values(
        model, origin_in(uncertainty).labelled(uncertainty.fixed | centre.to_dict()), dataset
    )
