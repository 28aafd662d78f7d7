"""The statistics of a fit at its minimum: degrees of freedom, covariance, and why an error bar is missing.

Let J hold the whitened sensitivities of the predictions, with the rows of the prior below them. Let the columns of Z
span the directions that no active bound or constraint blocks. Then

    information         F = J'J
    covariance          C = Z inv(Z' F Z) Z'
    degrees of freedom  (uncensored values) - rank(J Z)

With a robust loss, the rows of the measured values are first divided by the root of the loss's `inflation`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from pyomoed.errors import SolverError, listing
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.methods.gauss_newton import gauss_newton, influence
from pyomoed.estimation.objective.objective import FitObjective, Linearisation, whiten
from pyomoed.information.fisher import MESH_ON_TRUST
from pyomoed.information.information import Information
from pyomoed.information.spectrum import Spectrum

_RANK = 3e-8  # the square of a smaller singular value of the scaled sensitivities is lost in rounding error
_ACTIVE = (
    1e-7  # the relative distance within which a bound or constraint is active; IPOPT stops just short of one
)
_TIED = 1e-6  # a parameter with a smaller share in an undetermined direction is not named as part of it
_BLOCKED = 1e-9  # a share in the free directions that is this near 0 or 1 counts as exactly that
_OPEN = 1e-5  # a prediction that changes more along undetermined directions, relative to its error, has no error bar
# Collocation and integration agree if they differ by a small share of the residuals' scatter, which cannot move the
# estimates noticeably, or, for data without noise, by a small share of the data.
_OF_SCATTER, _OF_DATA = 0.02, 1e-7
_LINEAR_STEP = (
    1e-4  # up to this relative step, the predictions are moved along their slopes without a new simulation
)


class Solution:
    """An objective at its minimum, with the linear statistics there.

    `target` holds the final weights, estimated variances included. If an `excuse` is given, no parameter gets an error
    bar, for that reason. `lengths` are the norms of the columns of J, which take the units out of the parameters.
    """

    def __init__(self, objective: FitObjective, local: Linearisation, excuse: str | None = None) -> None:
        self.objective, target = objective, local.target
        lengths, useful = influence(local, target)
        self.lengths = np.where(useful, lengths, 1.0)
        # In the coordinates values * lengths: the directions in which the estimates are free to move.
        self._basis = basis = self._free_directions(local)
        rank = np.linalg.matrix_rank(local.A / self.lengths * useful @ basis, tol=_RANK) if basis.size else 0
        count = int((~target.censored).sum())
        self.freedom = count - int(rank)
        if objective.groups:
            share = max(self.freedom, 1) / count
            target = replace(target, scales=objective.reweighted(local, target, share).scales)
            if self.freedom < 1 and not excuse:
                excuse = "there are no more values than parameters, so the noise cannot be estimated"
        self.target, self.local = target, objective.at(local.values, target, local.predicted)
        self.inflation = objective.loss.inflation(self.local.residuals[~target.censored])
        if math.isinf(self.inflation):
            excuse = excuse or f"the {objective.loss.name} loss has no formula for one; use the bootstrap"
            self.inflation = 1.0
        self._rows = self._information_rows() * useful
        self.diagnoses = dict.fromkeys(objective.unknowns.names, excuse) if excuse else self._diagnose(useful)
        self._excused = excuse is not None

    def _free_directions(self, local: Linearisation) -> np.ndarray:
        """An orthonormal basis of the directions that no active bound or constraint blocks. Sets `on_bound`."""
        objective, unknowns, values = self.objective, self.objective.unknowns, local.values
        sizes = np.abs(values) + local.norm / self.lengths
        reach = _ACTIVE * sizes * (not objective.loss.smooth)
        self.on_bound = (values - unknowns.lower <= reach) | (unknowns.upper - values <= reach)
        rows = objective.constraints_at(values)
        active = objective.equal | (rows[:, 0] > -_ACTIVE * np.abs(rows[:, 1:]) @ np.abs(values))
        normals, basis = rows[active, 1:] / self.lengths, np.eye(len(values))[:, ~self.on_bound]
        if active.any() and basis.size:
            return basis @ null_space(normals @ basis / np.linalg.norm(normals, axis=1)[:, None])
        return basis

    def _information_rows(self) -> np.ndarray:
        """The matrix J. A robust loss weighs outliers down in `local.A`; here `inflation` accounts for it instead."""
        local, count = self.local, len(self.local.residuals)
        slopes = whiten(local.whitening, local.predicted.slopes)
        measured = np.where(self.target.censored[:, None], local.A[:count], slopes)
        return np.vstack([measured / math.sqrt(self.inflation), local.A[count:]])

    def _diagnose(self, useful: np.ndarray) -> dict[str, str]:
        """For each parameter that has no error bar, the reason."""
        unknowns, basis, values = self.objective.unknowns, self._basis, self.local.values
        names = np.array(unknowns.names)
        found: dict[str, str] = {}
        if basis.size:
            scaled = self._rows / self.lengths @ basis
            for group in Spectrum(scaled.T @ scaled).undetermined():
                tied = np.flatnonzero(np.abs(basis[:, group]).max(axis=1) > _TIED)
                found |= {names[i]: f"it is tied to {listing(names[tied[tied != i]])}" for i in tied}
        free = np.abs(basis).max(axis=1, initial=0)
        found |= dict.fromkeys(
            names[~useful & (free > 1 - _BLOCKED)], "it has no influence on the predictions"
        )
        found |= dict.fromkeys(names[free < _BLOCKED], "the constraints decide it")
        for i in np.flatnonzero(self.on_bound):
            nearer = abs(values[i] - unknowns.lower[i]) <= abs(unknowns.upper[i] - values[i])
            found[names[i]] = f"it is on its {'lower' if nearer else 'upper'} bound"
        return {name: found[name] for name in unknowns.names if name in found}

    def _expanded(self, inverse: np.ndarray) -> np.ndarray:
        """From the free directions to all parameters, with an infinite variance for those without an error bar."""
        spread = self._basis / self.lengths[:, None]
        covariance = spread @ inverse @ spread.T
        missing = np.isin(self.objective.unknowns.names, list(self.diagnoses))
        covariance[missing], covariance[:, missing] = 0.0, 0.0
        covariance[missing, missing] = np.inf
        return covariance

    def _decomposed(self) -> tuple[np.ndarray, np.ndarray]:
        """A root of the covariance in the free directions, and the directions that the data leave open.

        The rows' singular values keep twice the digits that their Gram matrix would.
        """
        scaled = np.vstack([self._rows / self.lengths @ self._basis, np.zeros((self._basis.shape[1],) * 2)])
        if not scaled.size:
            return np.zeros((0, 0)), np.zeros((0, 0))
        norms = np.linalg.norm(scaled, axis=0)
        norms = np.where(norms > 0, norms, 1.0)
        _, sizes, vectors = np.linalg.svd(scaled / norms, full_matrices=False)
        known = sizes > _RANK
        return vectors[known] / sizes[known, None] / norms, vectors[~known] / norms

    def deviation_along(self, slopes: np.ndarray) -> np.ndarray:
        """The standard error of predictions with these slopes; infinite where the data leave one open.

        A prediction can be well determined although its parameters are not.
        """
        (root, unknown), along = self._decomposed(), slopes / self.lengths @ self._basis
        deviation = np.linalg.norm(along @ root.T, axis=-1)
        undetermined = np.linalg.norm(along @ unknown.T, axis=-1) > _OPEN * deviation
        return np.where(undetermined | self._excused, np.inf, deviation)

    def hessian_covariance(self) -> np.ndarray:
        """The covariance with half the objective's exact Hessian in place of the information."""
        objective, target, values = self.objective, self.target, self.local.values
        local = objective.at(values, target)
        if local.predicted.curvature is None:  # errors in the inputs: differences of the exact gradient
            steps = np.diag(1e-4 / np.maximum(np.linalg.norm(local.A, axis=0), 1e-300))
            points = (objective.at(point, target) for point in np.vstack([values + steps, values - steps]))
            ahead, behind = np.split(np.array([point.b @ point.A for point in points]), 2)
            hessian = (ahead - behind) / (2 * np.diag(steps))[:, None]
        else:
            count = len(local.residuals)
            plain = np.linalg.norm(whiten(local.whitening, local.predicted.slopes), axis=1) + 1e-300
            loss_slopes = local.b[:count] * np.linalg.norm(local.A[:count], axis=1) / plain
            curvature = local.predicted.curvature(whiten(local.whitening.T, loss_slopes))
            hessian = self._rows.T @ self._rows + curvature / self.inflation
        scaled = (hessian + hessian.T) / 2 / np.outer(self.lengths, self.lengths)
        spectrum = Spectrum(self._basis.T @ scaled @ self._basis)
        if not self.diagnoses and spectrum.singular:
            raise SolverError("The exact Hessian is not positive definite here, so it gives no covariance.")
        return self._expanded(spectrum.inverse)

    def log_likelihood(self) -> float | None:
        """The log-likelihood without the prior, at the most likely variances. Only least squares has one."""
        objective, local, target = self.objective, self.local, self.target
        if objective.loss.name != "squares":
            return None
        scales = objective.reweighted(local, target).scales
        away = objective.prior_root @ (local.values - target.mean)
        return objective.log_density(local.values, target, scales, local.predicted) + float(away @ away) / 2

    def as_fit(self, status: str, error: float, own_notes: Sequence[str] = (), **facts: Any) -> Fit:
        """The public result. `error` is that of the verification, and `facts` are further fields of `Fit`."""
        objective, local, target = self.objective, self.local, self.target
        names, basis, root = objective.unknowns.names, self._basis, self._decomposed()[0]
        values, matrix = pd.Series(local.values, names, name="estimate"), self._rows.T @ self._rows
        errors = target.data - local.predicted.values
        residuals = objective.labels.assign(
            measured=target.data,
            predicted=local.predicted.values,
            residual=np.where(target.censored, np.minimum(errors, 0), errors),
            weighted=np.where(target.censored, np.minimum(-local.residuals, 0), -local.residuals),
            noise_known=objective.frame["absolute"].notna(),
        )
        notes = [*(note for part in objective.data for note in part.notes), *own_notes]
        notes += [MESH_ON_TRUST] * any(part.model.mesh_on_trust for part in objective.data)
        scaled = matrix / np.outer(self.lengths, self.lengths)
        correlation = _correlation(scaled, basis) if basis.size else np.eye(len(names))
        variances = {label: target.scales[rows[0]] ** 2 for label, rows in objective.groups.items()}
        return Fit(
            values=values,
            covariance=pd.DataFrame(self._expanded(root.T @ root), names, names),
            correlation=pd.DataFrame(correlation, names, names),
            information=Information(pd.DataFrame(matrix, names, names), values),
            objective=float(np.sum((local.residuals * target.scales)[~target.censored] ** 2)),
            degrees_of_freedom=self.freedom,
            variances=pd.Series(variances, dtype=float),
            log_likelihood=self.log_likelihood(),
            diagnoses=self.diagnoses,
            residuals=residuals,
            loss=objective.loss.name,
            status=status,
            verification_error=error,
            evaluations=objective.evaluations,
            fixed=objective.unknowns.fixed,
            bounds=objective.unknowns.bounds(),
            notes=tuple(dict.fromkeys(notes)),
            _solved=self,
            **facts,
        )


def _correlation(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The correlation matrix from an information matrix, within the directions that the columns of `basis` span.

    Parameters that are tied to each other get the limit, near 1 or -1. Those without influence get 0.
    """
    reduced = Spectrum(basis.T @ matrix @ basis)
    scaled, ridge = basis / reduced.scale, 1e-13 if reduced.singular.any() else 0
    covariance = scaled @ np.linalg.inv(reduced.equilibrated + np.eye(basis.shape[1]) * ridge) @ scaled.T
    sizes = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    correlation = np.clip(covariance / np.outer(sizes, sizes), -1, 1)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def verify(objective: FitObjective, local: Linearisation) -> tuple[Linearisation, float, bool]:
    """The same point by the adaptive integrator, the difference relative to the data, and whether it is negligible."""
    verified = objective.at(local.values, local.target, objective.predict(local.values, verified=True))
    difference, size = float(np.linalg.norm(local.residuals - verified.residuals)), local.data_size + 1e-300
    scatter = math.sqrt(verified.objective / len(local.residuals))
    return verified, difference / size, difference <= max(_OF_SCATTER * scatter, _OF_DATA * size)


def last_step(objective: FitObjective, verified: Linearisation) -> Linearisation:
    """The Gauss-Newton step from the integrator's own residuals, which removes what is left of the mesh's error."""
    if not objective.loss.smooth or objective.is_static:
        return verified
    unknowns, predicted = objective.unknowns, verified.predicted
    values = gauss_newton(objective, verified, (unknowns.lower, unknowns.upper)).values
    step = values - verified.values
    if (np.abs(step) > _LINEAR_STEP * np.abs(values)).any():
        return verified
    moved = predicted._replace(values=predicted.values + predicted.slopes @ step)
    return objective.at(values, verified.target, moved)
