"""Tables of parameter sets, and drawing such a table from ranges, distributions or a fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pyomoed.errors import ExperimentError, listing
from pyomoed.estimation.fit import Fit, check_level
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.sampling import unit_sample
from pyomoed.storage.codec import storable


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class ParameterSamples(Result):
    """Equally likely parameter sets, a row each. `failed` counts those that were lost to a failed simulation or fit."""

    samples: pd.DataFrame
    kind: str
    seed: int
    failed: int = 0
    fixed: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def covariance(self) -> pd.DataFrame:
        return self.samples.cov()

    @property
    def correlation(self) -> pd.DataFrame:
        return self.samples.corr()

    @property
    def standard_errors(self) -> pd.Series:
        return self.samples.std()

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals."""
        tail = (1 - check_level(level)) / 2
        return pd.DataFrame({"lower": self.samples.quantile(tail), "upper": self.samples.quantile(1 - tail)})

    def sections(self) -> list[Section]:
        table = pd.DataFrame({"mean": self.samples.mean(), "std. deviation": self.standard_errors})
        table[["95 % from", "to"]] = self.intervals()
        headline = f"{len(self.samples)} {self.kind} samples, seed {self.seed}"
        lost = f"{self.failed} more could not be simulated or fitted, and are not among them."
        return [headline, Table("Parameters", table), *[lost] * bool(self.failed), *self.notes]


def draw_parameters(
    model: Model, uncertainty: Any, count: int, random: np.random.Generator, sampler: str = "lhs"
) -> pd.DataFrame:
    """`count` parameter sets from ranges, distributions, a `Fit` or samples. Fewer samples than that are all taken."""
    table = uncertainty.samples if isinstance(uncertainty, ParameterSamples) else uncertainty
    if isinstance(table, pd.DataFrame):
        table = table[[name for name in table if "@" not in str(name)]]
        numeric = all(map(pd.api.types.is_numeric_dtype, table.dtypes))
        if table.empty or not numeric or not np.isfinite(table.to_numpy(dtype=float)).all():
            raise ExperimentError(
                "A table of parameter samples needs at least one row, and finite numbers throughout."
            )
        rows = np.sort(random.permutation(len(table))[:count])
        return pd.DataFrame(table.to_numpy(dtype=float)[rows], columns=model.resolve_parameters(list(table)))
    if isinstance(uncertainty, Fit):
        return _from_fit(uncertainty, count, random, sampler)
    marginals = marginals_of(model, uncertainty)
    shares = unit_sample(count, len(marginals), random, sampler)
    return pd.DataFrame(
        {name: quantile(marginal, shares[:, i]) for i, (name, marginal) in enumerate(marginals.items())}
    )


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
                    f"The uncertainty of {name} must be (lower, upper) or a distribution, not {marginal!r}."
                )
            found[name] = tuple(pair)
    return found


def quantile(marginal: Any, shares: np.ndarray) -> np.ndarray:
    """The quantiles of a distribution, or of the uniform one on a range."""
    if isinstance(marginal, tuple):
        return marginal[0] + shares * (marginal[1] - marginal[0])
    inverse = marginal.ppf if hasattr(marginal, "ppf") else marginal.icdf
    return np.asarray(inverse(shares), dtype=float)


def _from_fit(fit: Fit, count: int, random: np.random.Generator, sampler: str) -> pd.DataFrame:
    """Correlated normal draws within the fit's bounds. A parameter on a bound stays there."""
    reasons = fit.diagnoses.items()
    if open_ended := [name for name, why in reasons if "bound" not in why and "constraints" not in why]:
        raise ExperimentError(
            f"The fit has no error bar for {listing(open_ended)}, so it cannot be sampled. Give ranges instead."
        )
    names = list(fit.values.index)
    errors = fit.standard_errors.where(np.isfinite, 0.0).to_numpy()
    sizes, vectors = np.linalg.eigh(fit.correlation.to_numpy())
    root = (vectors * np.sqrt(np.maximum(sizes, 0))) @ vectors.T * errors
    lower, upper = np.array([fit.bounds.get(name, (-np.inf, np.inf)) for name in names]).T
    kept = np.zeros((0, len(names)))
    for _ in range(200):
        draws = fit.values.to_numpy() + ndtri(unit_sample(count, len(names), random, sampler)) @ root
        kept = np.vstack([kept, draws[((draws >= lower) & (draws <= upper)).all(axis=1)]])
        if len(kept) >= count:
            return pd.DataFrame(kept[:count], columns=names)[[name for name in names if "@" not in name]]
    raise ExperimentError(
        "The fit's errors are far wider than its bounds, so it cannot be sampled. Give ranges instead."
    )


def central_values(model: Model, uncertainty: Any) -> dict[str, float]:
    """The values that a fit or its samples stand for, with those that the fit held fixed."""
    if isinstance(uncertainty, (Fit, ParameterSamples)):
        centre = uncertainty.values if isinstance(uncertainty, Fit) else uncertainty.samples.mean()
        return uncertainty.fixed | {name: float(value) for name, value in centre.items() if "@" not in name}
    return {}
