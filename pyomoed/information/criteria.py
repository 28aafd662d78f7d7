"""The design criteria. Each is one class: its value, a smooth loss for IPOPT, and an algebraic form.

For an information matrix F of n parameters, with the eigenvalues l_min to l_max (De Pauw, 2005, table 1.4):

    name    value            loss                  derivative of the loss by F
    D       log10 det F      -ln(det F) / n        -inv(F) / n
    A       trace inv(F)     ln trace inv(F)       -inv(F)^2 / trace inv(F)
    modA    trace F          -ln trace F           -I / trace F
    E       l_min            -ln l_min             -u u' / l_min
    modE    l_max / l_min    ln(l_max / l_min)     v v' / l_max - u u' / l_min

Here u and v are the unit eigenvectors of l_min and l_max. The *value* is what is reported, and the *loss* is what is
minimised. An extreme eigenvalue has a kink where two eigenvalues meet. So the smooth loss replaces ln l_max by
ln(sum_i l_i^s) / s, with s the `sharpness`, and treats 1 / l_min likewise as the largest eigenvalue of inv(F).

The algebraic form serves an NLP in which F is an expression. It adds the entries of a Cholesky factor L as variables,
with the constraints L L' = F after scaling. Then det F is the product of the squares of L's diagonal, and trace inv(F)
is the sum of the squares of inv(L). E maximises a variable t for which F - t I has such a factor, and modE also
minimises a variable T for which T I - F has one.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack

from pyomoed.errors import ExperimentError, suggestion
from pyomoed.information.spectrum import Spectrum


class AlgebraicForm(Protocol):
    """What a criterion may ask of a modelling language. Matrices are object arrays of its expressions."""

    matrix: np.ndarray  # the FIM divided by outer(scale, scale), near a unit diagonal
    scale: np.ndarray
    start: np.ndarray  # the FIM itself, in numbers, at the starting point

    def variable(self, name: str, start: float, lower: float | None = 1e-12) -> Any:
        """A new variable, by default positive."""

    def require(self, name: str, relation: Any) -> None: ...

    def value(self, expression: Any) -> float:
        """At the starting point."""

    def exp(self, value: Any) -> Any: ...

    def cholesky(self, name: str, matrix: np.ndarray, *, regular: bool = True) -> np.ndarray:
        """A new lower triangular L with L L' = matrix, which makes the matrix positive semidefinite.

        Unless the matrix is `regular` at the optimum, L is no smooth function of it.
        """

    def inverse(self, name: str, lower: np.ndarray) -> np.ndarray:
        """The inverse of a lower triangular matrix."""

    def log(self, value: Any) -> Any: ...


class Criterion:
    """A function that scores an information matrix. `meaning` says in words what its value is."""

    name: str
    meaning: str
    maximise: bool
    has_gradient = True
    is_information = True  # whether its matrix is an information matrix
    unscaled = False  # whether it ignores scaled=True
    is_partial = False  # whether it asks for fewer combinations than there are parameters
    # For a loss that is convex in F, its Hessian is about this times trace(-gradient dF inv(F) dF). Else None.
    curvature: float | None = None

    @property
    def worst(self) -> float:
        return self.value_of(math.inf, 1)

    def for_parameters(self, names: list[str]) -> Criterion:
        """The criterion for matrices on these parameters, in this order."""
        return self

    def _regular(self, spectrum: Spectrum) -> np.ndarray:
        """The value of matrices that are not singular."""
        raise NotImplementedError

    def value(self, spectrum: Spectrum) -> np.ndarray:
        """The value of one matrix or of a stack. A singular matrix scores worst."""
        with np.errstate(all="ignore"):
            return np.where(spectrum.singular, self.worst, self._regular(spectrum))

    def quick_value(self, matrices: np.ndarray) -> np.ndarray:
        """The values of a large stack of matrices that are known to be regular."""
        return self.value(Spectrum(matrices))

    def loss_of(self, value: Any, size: int) -> Any:
        """The loss of a value, for `size` parameters. A difference of losses is the log of a relative efficiency."""
        with np.errstate(divide="ignore"):
            return -np.log(value) if self.maximise else np.log(value)

    def value_of(self, loss: Any, size: int) -> Any:
        """The inverse of `loss_of`, also for symbols."""
        return math.e ** (-loss if self.maximise else loss)

    def shortfall_per_loss(self, best: Any) -> Any:
        """The factor that turns the excess of a loss over the `best` one into what `efficiency_of` takes."""
        return 1.0

    def efficiency_of(self, shortfall: Any) -> Any:
        """The efficiency of a design that falls so far short of the best, also for symbols."""
        return math.e**-shortfall

    def smooth_loss(self, spectrum: Spectrum, sharpness: float) -> tuple[float, np.ndarray]:
        """The loss of one regular matrix and its derivative. An extreme eigenvalue is a norm of order `sharpness`."""
        raise NotImplementedError

    def smooth_losses(self, matrices: np.ndarray, sharpness: float) -> tuple[np.ndarray, np.ndarray]:
        """`smooth_loss` of a stack."""
        losses, slopes = zip(*(self.smooth_loss(Spectrum(matrix), sharpness) for matrix in matrices))
        return np.array(losses), np.array(slopes)

    def algebraic_loss(self, form: AlgebraicForm) -> Any:
        """The loss as an expression, after adding to `form` the variables and constraints that it needs."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.name


def _log_largest(matrix: np.ndarray, sharpness: float) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """A smooth log of the largest eigenvalue, with the eigenvalues, their shares in it, and the vectors."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-300 + 1e-17 * values[-1])
    powers = (values / values[-1]) ** sharpness
    return math.log(values[-1]) + math.log(powers.sum()) / sharpness, values, powers / powers.sum(), vectors


def _pivots(matrices: np.ndarray) -> np.ndarray:
    """The pivots of Gaussian elimination of many small symmetric matrices, with the pivots on the first axis.

    Eliminating in all matrices at once saves a LAPACK call for each.
    """
    size = matrices.shape[-1]
    upper = [np.moveaxis(matrices[..., i, i:], -1, 0).copy() for i in range(size)]
    with np.errstate(all="ignore"):
        for i, row in enumerate(upper):
            for k, factor in enumerate(row[1:] / row[0], 1):
                upper[i + k] -= factor * row[k:]
    return np.array([row[0] for row in upper])


class D(Criterion):
    """D-optimality: the smallest volume of the confidence ellipsoid."""

    name, meaning, maximise = "D", "log10 det F", True
    curvature: float | None = 1.0

    def _regular(self, spectrum: Spectrum) -> np.ndarray:
        return spectrum.log_det / math.log(10)

    def quick_value(self, matrices: np.ndarray) -> np.ndarray:
        # Cholesky's factorisation needs no equilibration, and is several times faster than eigenvalues.
        if matrices.size > 200 * matrices.shape[-1] ** 2 and matrices.shape[-1] <= 10:
            pivots = _pivots(matrices)
            return np.log10(pivots).sum(axis=0) if (pivots > 0).all() else super().quick_value(matrices)
        try:
            return 2 * np.log10(np.einsum("...ii->...i", np.linalg.cholesky(matrices))).sum(axis=-1)
        except np.linalg.LinAlgError:
            return super().quick_value(matrices)

    def loss_of(self, value: Any, size: int) -> Any:
        return -value * math.log(10) / size

    def value_of(self, loss: Any, size: int) -> Any:
        return -loss * size / math.log(10)

    def smooth_loss(self, spectrum: Spectrum, sharpness: float) -> tuple[float, np.ndarray]:
        size = len(spectrum.scale)
        return -float(spectrum.log_det) / size, -spectrum.inverse / size

    def smooth_losses(self, matrices: np.ndarray, sharpness: float) -> tuple[np.ndarray, np.ndarray]:
        size = matrices.shape[-1]
        if len(matrices) == 1:  # for one small matrix, NumPy's checks take far longer than LAPACK
            lower, failed = lapack.dpotrf(matrices[0], lower=True)
            if not failed:
                root = lapack.dtrtri(lower, lower=True)[0]
                return np.log(lower.diagonal()).sum(keepdims=True) * (-2 / size), (root.T @ root / -size)[
                    None
                ]
        try:
            lower = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            return super().smooth_losses(matrices, sharpness)
        pivots = lower.diagonal(axis1=1, axis2=2)
        root = np.linalg.inv(lower / pivots[:, :, None]) / pivots[:, None, :]
        return np.log(pivots).sum(axis=1) * (-2 / size), root.transpose(0, 2, 1) @ root / -size

    def algebraic_loss(self, form: AlgebraicForm) -> Any:
        pivots = form.cholesky("cholesky", form.matrix).diagonal()
        return -2 * (sum(map(form.log, pivots)) + float(np.log(form.scale).sum())) / len(pivots)


class A(Criterion):
    """A-optimality: the smallest sum of the variances of the estimates."""

    name, meaning, maximise = "A", "trace of inv(F)", False
    curvature: float | None = 2.0

    def _regular(self, spectrum: Spectrum) -> np.ndarray:
        return np.einsum("...ii", spectrum.inverse)

    def smooth_loss(self, spectrum: Spectrum, sharpness: float) -> tuple[float, np.ndarray]:
        trace = np.trace(spectrum.inverse)
        return math.log(trace), -spectrum.inverse @ spectrum.inverse / trace

    def algebraic_loss(self, form: AlgebraicForm) -> Any:
        root = form.inverse("inverse_cholesky", form.cholesky("cholesky", form.matrix))
        return form.log(((root / form.scale) ** 2).sum())


class ModifiedA(Criterion):
    """Modified A-optimality: the largest trace. It needs no inverse, and does not notice a singular matrix."""

    name, meaning, maximise = "modA", "trace of F", True
    curvature = 0.0

    def value(self, spectrum: Spectrum) -> np.ndarray:
        return spectrum.diagonal.sum(axis=-1)

    def smooth_loss(self, spectrum: Spectrum, sharpness: float) -> tuple[float, np.ndarray]:
        trace = spectrum.diagonal.sum()
        return -math.log(trace), -np.eye(len(spectrum.scale)) / trace

    def algebraic_loss(self, form: AlgebraicForm) -> Any:
        return -form.log((form.matrix.diagonal() * form.scale**2).sum())


class E(Criterion):
    """E-optimality: the shortest longest axis of the confidence ellipsoid."""

    name, meaning, maximise = "E", "smallest eigenvalue of F", True

    def _regular(self, spectrum: Spectrum) -> np.ndarray:
        # The largest eigenvalue of the inverse keeps its digits where the smallest of F would lose them.
        return 1 / np.linalg.eigvalsh(spectrum.inverse)[..., -1]

    def smooth_loss(self, spectrum: Spectrum, sharpness: float) -> tuple[float, np.ndarray]:
        loss, values, shares, vectors = _log_largest(spectrum.inverse, sharpness)
        return loss, -(vectors * (shares * values)) @ vectors.T

    def algebraic_loss(self, form: AlgebraicForm) -> Any:
        size = float(E._regular(self, Spectrum(form.start)))
        share = form.variable("smallest_eigenvalue", 0.9)
        floor = np.diag(size / form.scale**2) * np.array(share, dtype=object)
        form.cholesky("cholesky", form.matrix - floor, regular=False)
        return -form.log(share) - math.log(size)


class ModifiedE(E):
    """Modified E-optimality: the roundest confidence ellipsoid, whatever its size."""

    name, meaning, maximise = "modE", "condition number of F", False

    def _regular(self, spectrum: Spectrum) -> np.ndarray:
        return np.linalg.eigvalsh(spectrum.matrices)[..., -1] / super()._regular(spectrum)

    def smooth_loss(self, spectrum: Spectrum, sharpness: float) -> tuple[float, np.ndarray]:
        smallest, slope = super().smooth_loss(spectrum, sharpness)
        loss, values, shares, vectors = _log_largest(spectrum.matrices, sharpness)
        return smallest + loss, slope + (vectors * (shares / values)) @ vectors.T

    def algebraic_loss(self, form: AlgebraicForm) -> Any:
        size = float(np.linalg.eigvalsh(form.start)[-1])
        share = form.variable("largest_eigenvalue", 1.1)
        ceiling = np.eye(len(form.scale)) * np.array(share, dtype=object)
        form.cholesky(
            "upper_cholesky", ceiling - form.matrix * (np.outer(form.scale, form.scale) / size), regular=False
        )
        return super().algebraic_loss(form) + form.log(share) + math.log(size)


CRITERIA = {criterion.name: criterion for criterion in (D(), A(), ModifiedA(), E(), ModifiedE())}


def criterion_named(name: Any) -> Criterion:
    if isinstance(name, Criterion):
        return name
    if callable(name):
        raise ExperimentError(
            "Say which way a function of your own points: oed.Maximise(function) or oed.Minimise(function)."
        )
    if not isinstance(name, str) or name not in CRITERIA:
        raise ExperimentError(f"There is no criterion {name!r}. {suggestion(str(name), CRITERIA)}")
    return CRITERIA[name]
