"""The result of a fit, and the statistics that need no further solve."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, finite, listing, suggestion
from pyomoed.estimation.noise_uncertainty import NoiseUncertainty, Spread
from pyomoed.estimation.residuals import notes_on_residuals, residual_tests
from pyomoed.estimation.variance_components import VarianceComponents
from pyomoed.experiment.carry_over import Origin, checksum, stem_of
from pyomoed.experiment.noise import Noise
from pyomoed.information.information import Information
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable

_UNLIKELY = 0.01  # in each tail of the chi-square test; strict, since every printed fit makes this test
_SIGNIFICANT = 0.05  # the customary level, for the verdict of a test that the user asks for
_ONLY_ROUNDING = 1e-20  # replicates that scatter by a smaller share of the sum of squares are copies
_LEAST_FREEDOM = 0.5  # censored values make the degrees of freedom a fraction, and with less there is no test
# Above this, the data tell little about either parameter alone, so the pair is reported.
_STRONG_CORRELATION = 0.95
# Reasons for a missing error bar that other functions tell apart.
ON_BOUND = "it is on its lower bound", "it is on its upper bound"
CONSTRAINED = "the constraints decide it"
NO_FORMULA = "the {} loss has no formula for one; use the bootstrap"


class Test(NamedTuple):
    """The result of a statistical test. A small `p_value` speaks against the hypothesis."""

    statistic: float
    p_value: float
    verdict: str

    def __str__(self) -> str:
        return f"{self.verdict} (Statistic {self.statistic:.4g}, p = {self.p_value:.2g}.)"


def check_level(level: Any) -> float:
    if not 0 < finite(level, "level") < 1:
        raise ExperimentError(f"level is a probability such as 0.95, not {level}.")
    return float(level)


def unit_ellipse(angles: np.ndarray, correlation: float) -> np.ndarray:
    """Points at a Mahalanobis distance of 1, for two variables with this correlation and standard deviations of 1."""
    turn = math.acos(correlation)
    return np.column_stack([np.cos(angles + turn / 2), np.cos(angles - turn / 2)])


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """The result of `estimate`: estimates with their uncertainty. Its predictions come from an adaptive integrator.

    Attributes
    ----------
    values : Series
        The estimates. With `variation`, these are the typical values.
    covariance, correlation : DataFrame
        Those of the estimates, by the linear approximation.
    information : Information
        The information matrix at the estimates.
    objective : float
        The weighted sum of squares, with the noise as given or with weights of 1. A fit that has `components` weights
        it by the estimated noise.
    degrees_of_freedom : int
        What the estimates leave of the number of values.
    variances : Series
        The estimated factors on the given noise, as squares.
    log_likelihood : float or None
        That of the data, for a least-squares fit.
    diagnoses : dict
        For each parameter that has no error bar, the reason. Its standard error is infinite.
    residuals : DataFrame
        A row for each value. `weighted` is its residual in standard deviations. `studentised` allows for the `leverage`
        too, and is NaN for a value that is censored or is fitted whatever it is. `outlier` marks the suspected outliers,
        which count like all other values. With `variation`, the predictions are each dataset's own.
    status : str
        "converged", or why the search was cut short.
    verification_error : float
        How far the optimiser's own predictions were from the integrator's.
    searches : DataFrame
        A row for each start, with its deviance, how it ended, and its estimates.
    twins : DataFrame or None
        Other sets with the same predictions, at which some starts ended.
    replicates : DataFrame or None
        The sums of squares of `lack_of_fit_test`.
    chi_square, prior_term : tuple
        The statistic and the degrees of freedom of `chi_square_test`, and the prior's part of the objective with its rank.
    components : VarianceComponents or None
        The estimated variation between batches, and an estimated drift.
    constants : dict
        The values of all parameters that were not estimated.
    files : dict
        The files that each dataset came from.
    notes : tuple of str
        What deserves a look.
    method, loss, solver, seed, starts, evaluations, seconds
        How the fit was made, and what it took.
    """

    values: pd.Series
    covariance: pd.DataFrame
    correlation: pd.DataFrame
    information: Information
    objective: float
    degrees_of_freedom: int
    variances: pd.Series
    log_likelihood: float | None
    diagnoses: dict[str, str]
    residuals: pd.DataFrame
    loss: str
    status: str
    method: str
    solver: str
    seed: int
    verification_error: float
    starts: int = 1
    evaluations: int = 0
    seconds: float = 0.0
    # The `values` given for parameters that were not estimated.
    fixed: dict[str, float] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    searches: pd.DataFrame | None = None
    chi_square: tuple[float, float] | None = None
    prior_term: tuple[float, int] = (0.0, 0)
    noise_uncertainty: NoiseUncertainty | None = None
    units: dict[str, str] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    files: dict[str, tuple[str, ...]] = field(default_factory=dict)
    components: VarianceComponents | None = None
    replicates: pd.DataFrame | None = None
    twins: pd.DataFrame | None = None
    model: Model | None = None
    _solved: Any = None

    def __post_init__(self) -> None:
        self.values.attrs = self.origin.as_attrs(self.fixed)

    @cached_property
    def origin(self) -> Origin:
        """What the fitted experiments stated. A fit that was saved in format 1 tells only part of that."""
        if self.information.origin is not None:
            return self.information.origin
        rows, sizes = self.residuals, np.sqrt(self.variances).to_dict()
        known = rows.groupby("output", sort=False)["noise_known"].all().to_dict()
        factors = {str(name): factor for name in known if (factor := sizes.get(name, sizes.get("all")))}
        return Origin(
            datasets={
                str(name): checksum(own.to_numpy()) for name, own in rows.groupby("dataset")["measured"]
            },
            separate=tuple(dict.fromkeys(stem_of(name) for name in self.values.index if "@" in name)),
            held=tuple(name for name, reason in self.diagnoses.items() if reason in ON_BOUND),
            noises=tuple(
                (name, None, Noise(absolute=size)) for name, size in factors.items() if not known[name]
            ),
            factors={name: factor for name, factor in factors.items() if known[name]},
        )

    @property
    def noise(self) -> dict[str, Noise]:
        """The noise of each output that has one and the same in all datasets, with what the fit estimated of it."""
        found = {name: self.origin.noise_for(name, None) for name, _, _ in self.origin.noises}
        return {name: noise for name, noise in found.items() if noise is not None}

    def _varied(self) -> VarianceComponents:
        if self.components is None or not len(self.components.variation):
            raise ExperimentError(
                "This fit has no variation between its datasets. Give estimate a variation=."
            )
        return self.components

    @property
    def variation(self) -> pd.Series:
        """For each parameter that varies between the datasets, the most likely standard deviation of its logarithm."""
        return pd.Series(dtype=float) if self.components is None else self.components.variation

    @property
    def own_values(self) -> pd.DataFrame:
        """Each dataset's most likely values of the parameters that vary, in a row."""
        return self._varied().own_values

    @property
    def shrinkage(self) -> pd.Series:
        """The share by which the `own_values` scatter less than the true ones, from 0 to 1."""
        return self._varied().shrinkage

    @property
    def _variance_count(self) -> int:
        return len(self.variances) if self.components is None else self.components.count

    @property
    def _has_estimated_noise(self) -> bool:
        return bool(self._variance_count) or not self.residuals["noise_known"].all()

    @property
    def standard_errors(self) -> pd.Series:
        """The roots of the covariance's diagonal."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.values.index)

    @property
    def estimated_count(self) -> int:
        """The number of independent parameters that the data determined."""
        return int((~self.residuals["censored"]).sum()) - self.degrees_of_freedom

    def quantile(self, level: float = 0.95, dimensions: int = 1) -> float:
        """The radius of a confidence region: by chi-square, or by F for estimated noise.

        Parameters
        ----------
        level : float
            The confidence level, a probability such as 0.95.
        dimensions : int
            The number of parameters that the region covers jointly.

        Returns
        -------
        float
            The radius, in standard errors.

        Raises
        ------
        ExperimentError
            `level` is not between 0 and 1.
        """
        level = check_level(level)
        if self._has_estimated_noise and self.degrees_of_freedom > 0:
            # A typical value is known on as few degrees of freedom as there are batches.
            freedom = (
                self.degrees_of_freedom
                if self.components is None
                else spread_of_estimates(self).freedom.min()
            )
            return math.sqrt(dimensions * special.fdtri(dimensions, freedom, level))
        return math.sqrt(special.chdtri(dimensions, 1 - level))

    @explained_as_in(quantile)
    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Linear confidence intervals. For a strongly nonlinear model, see `profile_likelihood`.

        With several estimated variances, each parameter has its own degrees of freedom.

        Returns
        -------
        DataFrame
            `lower` and `upper` for each parameter.

        Raises
        ------
        ExperimentError
            `level` is not between 0 and 1.
        """
        reach = spread_of_estimates(self).reach(check_level(level))
        return pd.DataFrame({"lower": self.values - reach, "upper": self.values + reach})

    def t_test(self, reference: float | Mapping[str, float] | pd.Series = 0.0) -> pd.DataFrame:
        """Test whether each parameter differs from a reference value.

        Parameters
        ----------
        reference : float or dict
            One value for all parameters, or values by name. A parameter that is left out is compared with 0.

        Returns
        -------
        DataFrame
            `t` and the two-sided `p_value` for each parameter.

        Raises
        ------
        ExperimentError
            A name in `reference` was not estimated.
        """
        against = pd.Series(reference, self.values.index).fillna(0.0)
        for name in reference.keys() if hasattr(reference, "keys") else ():
            self.position(name)
        spread = spread_of_estimates(self)
        t = (self.values - against) / spread.widened
        return pd.DataFrame({"t": t, "p_value": 2 * special.stdtr(spread.freedom, -t.abs())})

    def chi_square_test(self) -> Test:
        """Test whether the residuals are as large as the given noise explains.

        Returns
        -------
        Test
            The statistic, the chance of a larger one, and a verdict. The statistic is the objective, with the terms
            of a prior and of censored values if there are any.

        Raises
        ------
        ExperimentError
            The noise was estimated, or no degree of freedom is left.
        """
        if not is_testable(self):
            raise ExperimentError("The chi-square test needs known noise, and more values than parameters.")
        statistic, freedom = chi_square_of(self)
        p_value = float(special.chdtrc(freedom, statistic))
        verdict = "The residuals agree with the given noise."
        if p_value < _UNLIKELY:
            verdict = (
                "The residuals exceed the given noise, so the errors are too small. The model or the noise is wrong, "
                "or more starts would find a better minimum."
            )
        elif p_value > 1 - _UNLIKELY:
            verdict = "The residuals are smaller than the given noise, which seems overstated."
        return Test(statistic, p_value, verdict)

    def lack_of_fit_test(self, output: str | None = None) -> Test:
        """Test whether the means of replicates miss the model by more than the replicates scatter.

        Replicates are values of one output at the same time in the same or an equal experiment, or at the same inputs
        of a static model. The test needs no stated noise.

        Parameters
        ----------
        output : str, optional
            The output to test. By default all that have replicates count together.

        Returns
        -------
        Test
            The F statistic, the chance of a larger one, and a verdict with the degrees of freedom.

        Raises
        ------
        ExperimentError
            There are no replicates, or the fit is not by least squares with independent errors.
        """
        if (sums := self.replicates) is None:
            raise ExperimentError(
                "The lack-of-fit test needs a least-squares fit to values whose errors are independent, without variation."
            )
        if output is not None and output not in sums.index:
            raise ExperimentError(
                f"{output} has no replicates. Those that have some are: {listing(sums.index)}."
            )
        if (found := _lack_of_fit(sums if output is None else sums.loc[[output]])) is None:
            raise ExperimentError(
                "The lack-of-fit test needs replicates that differ, and more distinct samples than parameters."
            )
        return found

    @property
    def outliers(self) -> pd.DataFrame:
        """The rows of `residuals` that are suspected outliers."""
        return (
            self.residuals[self.residuals["outlier"]] if "outlier" in self.residuals else self.residuals[:0]
        )

    def _doubts(self) -> list[Section]:
        """What the outliers, the replicates and the other starts say against the fit."""
        found: list[Section] = []
        if len(rows := self.outliers):
            rows = rows.drop(columns=["censored", "residual", "weighted", "noise_known", "outlier"])
            rows = rows.drop(columns=[] if rows["dataset"].any() else ["dataset"])
            title = (
                "Suspected outliers. They are part of the fit, so check their records, or use loss='huber'"
            )
            found.append(
                Table(
                    title.partition(", so")[0] if self.loss != "squares" else title,
                    rows,
                    index=False,
                    most=10,
                    digits=4,
                )
            )
        if (
            self.replicates is not None
            and (test := _lack_of_fit(self.replicates))
            and test.p_value < _UNLIKELY
        ):
            found.append(str(test))
        if self.twins is not None:
            table = pd.concat([self.values, self.twins.T], axis=1)
            found.append(Table("Other starts ended at sets with the same predictions", table, most=100))
            found.append(
                "The data cannot choose among these sets, and the errors above hold around the first alone. Give bounds "
                "from what is known otherwise. find_twins searches for more."
            )
        return found

    def _penalised(self, penalty: float) -> float:
        if self.log_likelihood is None:
            raise ExperimentError("Information criteria need a least-squares fit.")
        return -2 * self.log_likelihood + penalty * (self.estimated_count + self._variance_count)

    @property
    def aic(self) -> float:
        """Akaike's (1974) criterion, -2 log L + 2 k. k counts the determined parameters and estimated variances."""
        return self._penalised(2.0)

    @property
    def bic(self) -> float:
        """Schwarz's (1978) criterion, -2 log L + k log n, with k as for `aic` and n the number of values."""
        return self._penalised(math.log(len(self.residuals)))

    def residual_tests(self) -> pd.DataFrame:
        """Test whether the residuals are independent.

        Returns
        -------
        DataFrame
            For each output: the runs test, the autocorrelation, and the thinning that would make errors
            independent.
        """
        return residual_tests(self.residuals)

    def position(self, name: str) -> int:
        """Find a parameter among the estimates.

        Parameters
        ----------
        name : str
            The name of an estimated parameter.

        Returns
        -------
        int
            Its position in `values`.

        Raises
        ------
        ExperimentError
            It was not estimated.
        """
        if name not in self.values.index:
            raise ExperimentError(f"{name} was not estimated. {suggestion(str(name), self.values.index)}")
        return int(self.values.index.get_loc(name))

    @explained_as_in(quantile)
    def ellipse(self, first: str, second: str, level: float = 0.95) -> pd.DataFrame:
        """The linear joint confidence region of two parameters.

        Parameters
        ----------
        first : str
            The name of one parameter.
        second : str
            The name of the other.

        Returns
        -------
        DataFrame
            Points on the outline, with a column for each parameter.

        Raises
        ------
        ExperimentError
            One of the two was not estimated, or has no error bar.
        """
        pair = [self.values.index[self.position(name)] for name in (first, second)]
        for name in set(pair) & set(self.diagnoses):
            raise ExperimentError(f"{name} has no error bar: {self.diagnoses[name]}.")
        unit = unit_ellipse(
            np.linspace(0, 2 * np.pi, 121), np.clip(self.correlation.loc[first, second], -1, 1)
        )
        outline = pd.DataFrame(self.quantile(level, 2) * unit, columns=pair)
        return outline * self.standard_errors[pair] + self.values[pair]

    @property
    def solved(self) -> Any:
        """The `Solution` with its model and data, for analyses that solve again."""
        if self._solved is None:
            raise ExperimentError(
                "This fit does not hold its model and data. Run estimate again with values=fit.values."
            )
        return self._solved

    @cached_property
    def hessian_covariance(self) -> pd.DataFrame:
        """The covariance from the objective's exact Hessian, where `covariance` leaves out the model's curvature."""
        return pd.DataFrame(self.solved.hessian_covariance(), self.values.index, self.values.index)

    @property
    def hessian_ratio(self) -> pd.Series:
        """Standard errors from the Hessian over those from the FIM. Far from 1, the model does not fit the data."""
        known = [name for name in self.values.index if name not in self.diagnoses]
        return (np.sqrt(np.diag(self.hessian_covariance)) / self.standard_errors)[known]

    @explained_as_in(quantile)
    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates as they are printed.

        Returns
        -------
        DataFrame
            For each parameter: the estimate, its standard error, that error in per cent, and the interval.

        Raises
        ------
        ExperimentError
            `level` is not between 0 and 1.
        """
        errors = self.standard_errors.where(np.isfinite)
        percent = 100 * errors / self.values.abs().where(self.values != 0)
        table = pd.DataFrame({"estimate": self.values, "std. error": errors, "%": percent})
        table[[f"{100 * level:g} % from", "to"]] = self.intervals(level).where(np.isfinite)
        return table

    def _unit_of_noise(self, name: Any, kind: str) -> str:
        units = {
            self.units.get(own, "")
            for own in (self.residuals["output"].unique() if name == "all" else [name])
        }
        return f" {min(units)}".rstrip(" -") if kind == "standard deviation" and len(units) == 1 else ""

    def sections(self) -> list[Section]:
        count = len(self.values)
        found: list[Section] = [
            f"Fit of {count} parameter{'s' * (count != 1)} to {len(self.residuals)} values: objective {self.objective:.8g}"
        ]
        if self.status != "converged":
            found.append(f"The search ended early ({self.status}): these estimates may not be the best.")
        found.append(Table("Estimates", self.table(), most=100, units=self.units))
        found += [f"{name} has no error bar: {reason}." for name, reason in self.diagnoses.items()]
        known = [name for name in self.values.index if name not in self.diagnoses]
        above_diagonal = np.triu(np.ones((len(known),) * 2, dtype=bool), 1)
        pairs = self.correlation.loc[known, known].where(above_diagonal).stack()
        strongest = pairs[pairs.abs() > _STRONG_CORRELATION].sort_values(key=abs, ascending=False).head(5)
        for (first, second), value in strongest.items():
            found.append(f"{first} and {second} are strongly correlated ({value:.4g}).")
        found += self.components.sections() if self.components else []
        if len(self.variances) and self.degrees_of_freedom > 0:
            kind = "factor on the noise" if self.residuals["noise_known"].all() else "standard deviation"
            sizes = ", ".join(
                ("" if name == "all" else f"{name} ")
                + f"{math.sqrt(v):.4g}"
                + self._unit_of_noise(name, kind)
                for name, v in self.variances.items()
            )
            found.append(f"Estimated {kind}: {sizes}.")
        elif is_testable(self) and self.loss == "squares":
            test = self.chi_square_test()
            freedom = round(chi_square_of(self)[1], 1)
            found.append(
                f"{test.verdict} (Chi-square {test.statistic:.4g} on {freedom:.10g} degrees of freedom.)"
            )
        found += [*notes_on_residuals(self.residuals, "all" in self.variances), *self._doubts()]
        found.append(
            f"Method {self.method} with {self.solver}, loss {self.loss}, {self.starts} start{'s' * (self.starts != 1)}, "
            f"{self.seconds:.1f} s: {self.status}. Verified to {self.verification_error:.0e}."
        )
        return [*found, *self.notes]


def _lack_of_fit(sums: pd.DataFrame) -> Test | None:
    """The test for these rows of `Fit.replicates`, if there is one."""
    lack, own, pure, freedom = sums.sum().to_numpy(dtype=float)
    if own < _LEAST_FREEDOM or not pure > _ONLY_ROUNDING * lack:
        return None
    statistic = float(lack / own / (pure / freedom))
    p_value, named = (
        float(special.fdtrc(own, freedom, statistic)),
        f"F on {own:.3g} and {freedom:.10g} degrees of freedom",
    )
    verdict = f"The replicates show no lack of fit ({named})."
    if p_value < _SIGNIFICANT:
        verdict = (
            f"The model misses the means of the replicates by more than they scatter ({named}). It lacks something, or "
            "the replicates share a part of their error."
        )
    return Test(statistic, p_value, verdict)


def chi_square_of(fit: Fit) -> tuple[float, float]:
    """The statistic and its degrees of freedom. A fit that was saved in format 1 has only its objective."""
    return fit.chi_square or (fit.objective, fit.degrees_of_freedom)


def is_testable(fit: Fit) -> bool:
    """Whether the chi-square test applies."""
    if fit.components is not None and len(fit.variances):  # its objective has the estimated factors
        return False
    return bool(fit.residuals["noise_known"].all()) and chi_square_of(fit)[1] >= _LEAST_FREEDOM


def noise_uncertainty(fit: Fit) -> NoiseUncertainty:
    """That of the fit. One that was saved in format 1 counts as having one factor on all noise, or none."""
    if fit.noise_uncertainty is not None:
        return fit.noise_uncertainty
    freedom = max(fit.degrees_of_freedom, 1) if len(fit.variances) else math.inf
    return NoiseUncertainty.of_one_factor(
        fit.covariance.to_numpy(), freedom, list(set(fit.residuals["output"]))
    )


def spread_of_estimates(fit: Fit) -> Spread:
    return noise_uncertainty(fit).spread(np.eye(len(fit.values)), fit.standard_errors.to_numpy())


def check_fit(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise ExperimentError(f"Expected a Fit, not {type(fit).__name__}.")
