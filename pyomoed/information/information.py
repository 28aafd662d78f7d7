"""The information matrix as a result."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pyomoed.errors import SingularInformationError, listing
from pyomoed.experiment.carry_over import Origin
from pyomoed.information.criteria import CRITERIA, Criterion, criterion_named
from pyomoed.information.spectrum import Spectrum
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class Information(Result):
    """The result of `fisher_information`: what experiments tell about parameters.

    Attributes
    ----------
    matrix : DataFrame
        The Fisher information matrix.
    values : Series
        The parameter values at which it holds.
    scaled : bool
        Whether each parameter is in units of its own value, so that variances and standard errors are relative. A
        parameter of value 0 keeps its own units.
    notes : tuple of str
        What deserves a look.
    origin : Origin or None
        For the information of a fit, the record that says for which other experiments it holds.
    """

    matrix: pd.DataFrame
    values: pd.Series
    scaled: bool = False
    notes: tuple[str, ...] = ()
    origin: Origin | None = None
    units: dict[str, str] = field(default_factory=dict)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self.matrix.to_numpy())

    @property
    def rank(self) -> int:
        """The number of independent combinations of the parameters that the measurements determine."""
        return int(self._spectrum.rank)

    @property
    def singular(self) -> bool:
        """Whether the rank is below the number of parameters."""
        return bool(self._spectrum.singular)

    @property
    def unidentifiable(self) -> list[tuple[str, ...]]:
        """Groups of parameters that cannot be told apart. One that stands alone has no influence."""
        return [tuple(self.matrix.index[group]) for group in self._spectrum.undetermined()]

    def criterion(self, name: str | Criterion) -> float:
        """The value of a design criterion for this matrix.

        Parameters
        ----------
        name : str, Ds or PredictionVariance
            "D" (log10 det), "A", "modA", "E" or "modE", or a criterion object.

        Returns
        -------
        float
            The value. A singular matrix has the worst value of D, A, E and modE.

        Raises
        ------
        ExperimentError
            There is no such criterion.
        """
        criterion = criterion_named(name).for_parameters(list(self.matrix.index))
        spectrum = Spectrum(self.unscaled().to_numpy()) if criterion.unscaled else self._spectrum
        return float(criterion.value(spectrum))

    def unscaled(self) -> pd.DataFrame:
        """The matrix in the parameters' own units.

        Returns
        -------
        DataFrame
            A row and a column for each parameter.
        """
        size = self.values.where(self.values != 0, 1.0) if self.scaled else np.ones(len(self.values))
        return self.matrix / np.outer(size, size)

    @property
    def covariance(self) -> pd.DataFrame:
        """The inverse of the matrix: the expected covariance of the estimates. A singular matrix raises an error."""
        if self.singular:
            raise SingularInformationError(
                f"The information matrix is singular: {self.diagnosis()}. "
                "Measure more, vary the experiment, give a prior, or estimate fewer parameters."
            )
        return pd.DataFrame(self._spectrum.inverse, self.matrix.index, self.matrix.columns)

    @property
    def correlation(self) -> pd.DataFrame:
        """The expected correlations between the estimates. A singular matrix raises an error."""
        errors = self.standard_errors.to_numpy()
        return self.covariance / np.outer(errors, errors)

    @property
    def standard_errors(self) -> pd.Series:
        """The square roots of the covariance's diagonal; infinite for an unidentifiable parameter."""
        errors = pd.Series(np.sqrt(np.diag(self._spectrum.inverse)), self.matrix.index)
        errors[[name for group in self.unidentifiable for name in group]] = np.inf
        return errors

    def diagnosis(self) -> str:
        """Why the matrix is singular, in words; empty if it is not.

        Returns
        -------
        str
            The parameters that have no effect, and those that cannot be told apart.
        """
        groups = self.unidentifiable
        parts = [f"{listing(group, 20)} cannot be told apart" for group in groups if len(group) > 1]
        if alone := [group[0] for group in groups if len(group) == 1]:
            verb = "has" if len(alone) == 1 else "have"
            parts.append(f"{listing(alone, 20)} {verb} no influence on what is measured")
        return "; ".join(parts)

    def errors_table(self) -> pd.DataFrame:
        """Each parameter's value and expected standard error, in its own units and in per cent.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns "value", "std. error" and "%".
        """
        size = self.values.abs()
        errors = self.standard_errors * size.where(size > 0, 1.0) if self.scaled else self.standard_errors
        return pd.DataFrame(
            {"value": self.values, "std. error": errors, "%": 100 * errors / size.where(size > 0)}
        )

    def sections(self) -> list[Section]:
        kind = "Scaled information" if self.scaled else "Information"
        return [
            f"{kind} matrix of rank {self.rank} for {len(self.matrix)} parameters",
            Table("Expected errors", self.errors_table(), units=self.units),
            ", ".join(f"{name} = {self.criterion(name):.6g}" for name in CRITERIA),
            *([f"Singular: {self.diagnosis()}."] if self.singular else []),
            *self.notes,
        ]
