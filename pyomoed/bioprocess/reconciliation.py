"""Unmeasured rates from elemental balances, and a test of those measured (Sin and Gernaey, section 5.2.1.3).

With the elemental matrix E split by measured rates q and unmeasured rates u, the balances are E_q q + E_u u = 0.
Eliminating u leaves the independent checks R q = 0, whose number is the redundancy. With V the variances of the
measurements, weighted least squares (van der Heijden et al. 1994) gives

    the reconciled rates   q* = q - V R' inv(R V R') R q,    u = -pinv(E_u) E_q q*,
    the test statistic     h = (R q)' inv(R V R') (R q).

Without gross errors, h follows a chi-square distribution with the redundancy as its degrees of freedom.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from pyomoed.bioprocess.compounds import contents
from pyomoed.bioprocess.conservation import ROUNDING
from pyomoed.bioprocess.petersen import as_dict, number
from pyomoed.errors import DataError, ModelError, listing, suggestion
from pyomoed.presentation import Result, Section, Table

_RANK_TOLERANCE = 1e-9  # the elemental matrix counts atoms, so a smaller singular value is rounding error


@dataclass(frozen=True, repr=False, eq=False)
class Reconciliation(Result):
    """Rates that close every balance, and whether the measurements agree with them.

    `statistic` is the weighted sum of the squared corrections. Without gross errors it follows a chi-square
    distribution with `redundancy` degrees of freedom. With no redundancy nothing can be tested, and `p_value`
    and `consistent` are None. `suspects` are the measurements without which the others would pass the test,
    the likeliest first; naming them takes a redundancy of at least 2.
    """

    rates: pd.Series
    standard_errors: pd.Series | None
    measured: pd.Series
    redundancy: int
    statistic: float
    p_value: float | None
    consistent: bool | None
    suspects: tuple[str, ...]

    def yields(self, reference: str) -> pd.Series:
        """Each rate per unit of one compound converted.

        Parameters
        ----------
        reference : str
            The name of that compound, such as the substrate.

        Returns
        -------
        pandas.Series
            The yields by compound. What is consumed is negative.

        Raises
        ------
        ModelError
            There is no such compound.
        DataError
            Its rate is 0.
        """
        if reference not in self.rates:
            advice = suggestion(str(reference), self.rates.index)
            raise ModelError(f"There is no compound '{reference}'. {advice}")
        if abs(self.rates[reference]) <= ROUNDING * self.rates.abs().max():
            raise DataError(f"The rate of {reference} is zero, so there are no yields on it.")
        return (self.rates / abs(self.rates[reference])).rename("yield")

    def sections(self) -> list[Section]:
        if self.consistent is None:
            headline = (
                "The balances give the unmeasured rates. No measurement is redundant, so none is tested."
            )
        else:
            verdict = "agree with" if self.consistent else "contradict"
            headline = (
                f"The measurements {verdict} the balances: chi-square {self.statistic:.3g} with "
                f"{self.redundancy} degree(s) of freedom, p = {self.p_value:.2g}."
            )
        if self.suspects:
            headline += f" The others agree without any one of: {listing(self.suspects)}."
        columns = {"measured": self.measured, "balanced": self.rates, "standard error": self.standard_errors}
        table = pd.DataFrame({k: v for k, v in columns.items() if v is not None}, index=self.rates.index)
        return [headline, Table("Rates", table)]


class _Adjustment(NamedTuple):
    """The weighted least-squares correction of the measured rates, and its test."""

    gain: np.ndarray  # from the measured rates to the reconciled ones
    redundancy: int
    statistic: float

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.redundancy, self.statistic))


def reconcile(
    compounds: Mapping[str, str],
    rates: Mapping[str, float],
    *,
    errors: Mapping[str, float] | None = None,
    balances: Iterable[str] | None = None,
    confidence: float = 0.95,
) -> Reconciliation:
    """Complete and correct measured conversion rates q, so that E q = 0 for the elemental matrix E.

    Parameters
    ----------
    compounds : dict
        The formula of everything that is consumed or formed, by name.
    rates : dict
        The measured rates, in moles of the formula as written. Consumption is negative. With -1 for the substrate,
        yields may stand in for rates.
    errors : dict, optional
        The standard deviation of each measured rate, where 0 holds it exact. Redundant measurements need them, and
        are corrected by weighted least squares (van der Heijden et al. 1994).
    balances : list of str, optional
        What is conserved, out of the elements, "charge" and "redox" (the degree of reduction). The default is "redox"
        and every element but H and O, so that water and protons can be left out.
    confidence : float
        The level of the test for gross errors.

    Returns
    -------
    Reconciliation
        The rates of all compounds, their standard errors, and the outcome of the test.

    Raises
    ------
    ModelError
        A formula cannot be read.
    DataError
        The measured rates and the balances do not determine the others.
    """
    table = _elemental_matrix(as_dict(compounds, "compounds"), balances)
    measured = _by_compound(rates, "rates", list(table.columns), -math.inf)
    if measured.empty:
        raise DataError("At least one rate must be measured.")
    if not 0 < number(confidence, "confidence") < 1:
        raise ModelError(f"confidence must lie between 0 and 1, not {confidence}.")
    deviations = None if errors is None else _by_compound(errors, "errors", list(measured.index), 0)
    if deviations is not None and (missing := [name for name in measured.index if name not in deviations]):
        raise DataError(f"errors lacks {listing(missing)}. Give 0 for a rate that is exact.")

    unknown = table.drop(columns=measured.index)
    free = linalg.null_space(unknown, _RANK_TOLERANCE) if unknown.size else np.empty((0, 0))
    if free.size:
        undetermined = unknown.columns[np.abs(free).max(axis=1) > _RANK_TOLERANCE]
        raise DataError(
            f"The balances ({listing(table.index)}) do not determine {listing(undetermined)}. "
            f"Measure {free.shape[1]} more of them."
        )
    fit = _adjust(table, measured, deviations)
    completion = -np.linalg.pinv(unknown.to_numpy()) @ table[measured.index].to_numpy()
    gain = pd.DataFrame(np.vstack([fit.gain, completion @ fit.gain]), [*measured.index, *unknown.columns])
    gain = gain.loc[table.columns]

    consistent = fit.p_value >= 1 - confidence if fit.redundancy else None
    suspects = {}
    if consistent is False and fit.redundancy > 1 and deviations is not None:
        for name in measured.index:
            rest = _adjust(table, measured.drop(name), deviations.drop(name))
            if rest.redundancy < fit.redundancy and rest.p_value >= 1 - confidence:
                suspects[name] = rest.statistic
    return Reconciliation(
        rates=gain @ measured.to_numpy(),
        standard_errors=None if deviations is None else np.sqrt(gain**2 @ deviations.to_numpy() ** 2),
        measured=measured,
        redundancy=fit.redundancy,
        statistic=fit.statistic,
        p_value=fit.p_value if fit.redundancy else None,
        consistent=consistent,
        suspects=tuple(sorted(suspects, key=suspects.__getitem__)),
    )


def _elemental_matrix(compounds: dict[str, str], balances: Iterable[str] | None) -> pd.DataFrame:
    """The matrix E, with a row for each balance and a column for each compound."""
    if not compounds:
        raise ModelError("compounds is empty. Give the formula of everything that is consumed or formed.")
    table = pd.DataFrame({name: contents(formula) for name, formula in compounds.items()}).fillna(0.0)
    if balances is None:
        return table.drop(index=["H", "O", "charge"], errors="ignore")
    names = list(dict.fromkeys([balances] if isinstance(balances, str) else balances))
    if not names or any(name not in table.index for name in names):
        raise ModelError(f"balances takes one or more of {listing(table.index, 14)}, not {names}.")
    return table.loc[names]


def _by_compound(given: Mapping[str, float], what: str, names: list[str], least: float) -> pd.Series:
    values = as_dict(given, what)
    for name in values:
        if name not in names:
            raise DataError(f"'{name}' does not belong in {what}. {suggestion(str(name), names)}")
    ordered = {n: number(values[n], f"{n} in {what}", at_least=least) for n in names if n in values}
    return pd.Series(ordered, dtype=float)


def _adjust(table: pd.DataFrame, measured: pd.Series, deviations: pd.Series | None) -> _Adjustment:
    """The least correction of the measured rates that closes the balances in `table`."""
    unknown = table.drop(columns=measured.index).to_numpy()
    combinations = linalg.null_space(unknown.T, _RANK_TOLERANCE).T if unknown.size else np.eye(len(table))
    _, sizes, directions = np.linalg.svd(combinations @ table[measured.index].to_numpy())
    checks = directions[: np.count_nonzero(sizes > _RANK_TOLERANCE)]
    identity = np.eye(len(measured))
    if not len(checks):
        return _Adjustment(identity, 0, 0.0)
    if deviations is None:
        raise DataError(
            f"{len(checks)} of the measured rates also follow from the others. To weigh them against each "
            "other, give their standard deviations as errors=."
        )
    spread = deviations.to_numpy()
    if np.linalg.matrix_rank(checks * (spread > 0), _RANK_TOLERANCE) < len(checks):
        exact = listing(deviations.index[spread == 0])
        raise DataError(f"A balance ties the exact rates ({exact}) to each other. Give them errors above 0.")
    corrections = np.linalg.pinv(checks * spread) @ checks  # in standard deviations
    statistic = float(np.sum((corrections @ measured.to_numpy()) ** 2))
    return _Adjustment(identity - spread[:, None] * corrections, len(checks), statistic)
