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
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from pyomoed.errors import SolverError, listing
from pyomoed.estimation.fit import Fit, correlation_of
from pyomoed.estimation.methods.reduced import gauss_newton, influence
from pyomoed.estimation.objective.objective import FitObjective, Linearisation, Target, whiten
from pyomoed.information.fisher import MESH_ON_TRUST
from pyomoed.information.information import Information
from pyomoed.information.spectrum import Spectrum


class Solution:
    """An objective at its minimum, with the linear statistics there.

    `target` holds the final weights, estimated variances included. If an `excuse` is given, no parameter gets an error
    bar, for that reason. `lengths` are the norms of the columns of J, which take the units out of the parameters.
    """

    def __init__(
        self, objective: FitObjective, local: Linearisation, target: Target, excuse: str | None = None
    ) -> None:
        self.objective, unknowns = objective, objective.unknowns
        self.lengths, useful = influence(local, target)
        self.lengths = np.where(useful, self.lengths, 1.0)
        # In the coordinates values * lengths: the directions in which the estimates are free to move.
        self._basis = self._free_directions(local, target)
        self.rank = (
            int(np.linalg.matrix_rank(local.A / self.lengths * useful @ self._basis, tol=3e-8))
            if self._basis.size
            else 0
        )
        count = int((~target.censored).sum())
        self.freedom = count - self.rank
        if objective.groups:
            share = max(self.freedom, 1) / count
            target = replace(target, scales=objective.reweighted(local, target, share).scales)
            if self.freedom < 1:
                excuse = (
                    excuse or "there are no more values than parameters, so the noise cannot be estimated"
                )
        self.target, self.local = target, objective.at(local.values, target, local.predicted)
        self.inflation = objective.loss.inflation(self.local.residuals[~target.censored])
        if math.isinf(self.inflation):
            excuse = excuse or f"the {objective.loss.name} loss has no formula for one; use the bootstrap"
            self.inflation = 1.0
        self._rows = self._information_rows() * useful
        self.diagnoses = dict.fromkeys(unknowns.names, excuse) if excuse else self._diagnose(useful)
        self._excused = excuse is not None

    def _free_directions(self, local: Linearisation, target: Target) -> np.ndarray:
        """An orthonormal basis of the directions that no active bound or constraint blocks. Sets `on_bound`."""
        objective, unknowns, values = self.objective, self.objective.unknowns, local.values
        reach = (
            1e-7 * (np.abs(values) + math.sqrt(local.objective) / self.lengths) * (not objective.loss.smooth)
        )
        self.on_bound = (values - unknowns.lower <= reach) | (unknowns.upper - values <= reach)
        rows = objective.constraints_at(values)
        tight = (
            rows[objective.equal | (rows[:, 0] > -1e-7 * np.abs(rows[:, 1:]) @ np.abs(values)), 1:]
            / self.lengths
        )
        basis = np.eye(len(values))[:, ~self.on_bound]
        return (
            basis @ null_space(tight @ basis / np.linalg.norm(tight, axis=1)[:, None])
            if len(tight) and basis.size
            else basis
        )

    def _information_rows(self) -> np.ndarray:
        """The matrix J. A robust loss weighs outliers down in `local.A`; here `inflation` accounts for it instead."""
        local, count = self.local, len(self.local.residuals)
        measured = np.where(
            self.target.censored[:, None], local.A[:count], whiten(local.whitening, local.predicted.slopes)
        )
        return np.vstack([measured / math.sqrt(self.inflation), local.A[count:]])

    def _diagnose(self, useful: np.ndarray) -> dict[str, str]:
        """For each parameter that has no error bar, the reason."""
        unknowns, basis = self.objective.unknowns, self._basis
        names = np.array(unknowns.names)
        found: dict[str, str] = {}
        if basis.size:
            scaled = self._rows / self.lengths @ basis
            for group in Spectrum(scaled.T @ scaled).undetermined():
                tied = np.flatnonzero(np.abs(basis[:, group]).max(axis=1) > 1e-6)
                found |= {names[i]: f"it is tied to {listing(names[tied[tied != i]])}" for i in tied}
        found |= dict.fromkeys(
            names[~useful & (np.abs(basis).max(axis=1, initial=0) > 1 - 1e-09)],
            "it has no influence on the predictions",
        )
        found |= dict.fromkeys(
            names[np.abs(basis).max(axis=1, initial=0) < 1e-09], "the constraints decide it"
        )
        for i in np.flatnonzero(self.on_bound):
            nearer = abs(self.local.values[i] - unknowns.lower[i]) <= abs(
                unknowns.upper[i] - self.local.values[i]
            )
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
        known = sizes > 3e-8
        return vectors[known] / sizes[known, None] / norms, vectors[~known] / norms

    def covariance(self) -> np.ndarray:
        root = self._decomposed()[0]
        return self._expanded(root.T @ root)

    def deviation_along(self, slopes: np.ndarray) -> np.ndarray:
        """The standard error of predictions with these slopes; infinite where the data leave one open.

        A prediction can be well determined although its parameters are not.
        """
        (root, unknown), along = self._decomposed(), slopes / self.lengths @ self._basis
        deviation = np.linalg.norm(along @ root.T, axis=-1)
        return np.where(
            (np.linalg.norm(along @ unknown.T, axis=-1) > 1e-5 * deviation) | self._excused, np.inf, deviation
        )

    def hessian_covariance(self) -> np.ndarray:
        """The covariance with half the objective's exact Hessian in place of the information."""
        objective, target, values = self.objective, self.target, self.local.values
        local = objective.at(values, target)
        if local.predicted.curvature is None:  # errors in the inputs: differences of the exact gradient
            steps = np.diag(1e-4 / np.maximum(np.linalg.norm(local.A, axis=0), 1e-300))
            slopes = [
                [(found := objective.at(values + sign * step, target)).b @ found.A for step in steps]
                for sign in (1, -1)
            ]
            hessian = (np.array(slopes[0]) - np.array(slopes[1])) / (2 * np.diag(steps))[:, None]
        else:
            count = len(local.residuals)
            pulls = (
                local.b[:count]
                * np.linalg.norm(local.A[:count], axis=1)
                / (np.linalg.norm(whiten(local.whitening, local.predicted.slopes), axis=1) + 1e-300)
            )
            hessian = (
                self._rows.T @ self._rows
                + local.predicted.curvature(whiten(local.whitening.T, pulls)) / self.inflation
            )
        spectrum = Spectrum(
            self._basis.T @ ((hessian + hessian.T) / 2 / np.outer(self.lengths, self.lengths)) @ self._basis
        )
        if not self.diagnoses and spectrum.singular:
            raise SolverError("The exact Hessian is not positive definite here, so it gives no covariance.")
        return self._expanded(spectrum.inverse)

    def log_likelihood(self) -> float | None:
        """The log-likelihood without the prior, at the most likely variances. Only least squares has one."""
        objective, local = self.objective, self.local
        if objective.loss.name != "squares":
            return None
        scales, away = (
            objective.reweighted(local, self.target).scales,
            objective.prior_root @ (local.values - self.target.mean),
        )
        return (
            objective.log_density(local.values, self.target, scales, local.predicted) + float(away @ away) / 2
        )

    def as_fit(self, **facts: Any) -> Fit:
        """The public result. `facts` are the fields of `Fit` that describe the search."""
        objective, local, target = self.objective, self.local, self.target
        names, frame = objective.unknowns.names, objective.frame
        values, matrix = pd.Series(local.values, names, name="estimate"), self._rows.T @ self._rows
        residuals = frame[["dataset", "output", "row" if objective.is_static else "time", "censored"]].assign(
            measured=target.data,
            predicted=local.predicted.values,
            residual=np.where(
                target.censored,
                np.minimum(target.data - local.predicted.values, 0),
                target.data - local.predicted.values,
            ),
            weighted=np.where(target.censored, np.minimum(-local.residuals, 0), -local.residuals),
            noise_known=frame["absolute"].notna(),
        )
        notes = [note for part in objective.data for note in part.notes] + list(facts.pop("notes", ()))
        notes += [MESH_ON_TRUST] * any(part.model.mesh_on_trust for part in objective.data)
        scaled = matrix / np.outer(self.lengths, self.lengths)
        return Fit(
            values=values,
            covariance=pd.DataFrame(self.covariance(), names, names),
            correlation=pd.DataFrame(
                correlation_of(scaled, self._basis) if self._basis.size else np.eye(len(names)), names, names
            ),
            information=Information(pd.DataFrame(matrix, names, names), values),
            objective=float(np.sum((local.residuals * target.scales)[~target.censored] ** 2)),
            degrees_of_freedom=self.freedom,
            variances=pd.Series(
                {label: target.scales[rows[0]] ** 2 for label, rows in objective.groups.items()},
                dtype=float,
            ),
            log_likelihood=self.log_likelihood(),
            diagnoses=self.diagnoses,
            residuals=residuals,
            loss=objective.loss.name,
            evaluations=objective.evaluations,
            fixed=objective.unknowns.fixed,
            bounds=objective.unknowns.bounds(),
            notes=tuple(dict.fromkeys(notes)),
            _solved=self,
            **facts,
        )


def disagreement(
    objective: FitObjective, local: Linearisation, verified: Linearisation, target: Target
) -> tuple[float, bool]:
    """How far collocation and integration differ, relative to the data, and whether that is negligible."""
    difference = np.linalg.norm(local.residuals - verified.residuals)
    size = np.linalg.norm(whiten(local.whitening, target.data)) + 1e-300
    scatter = math.sqrt(verified.objective / len(local.residuals))
    return float(difference / size), bool(difference <= 0.02 * scatter or difference <= 1e-7 * size)


def last_step(objective: FitObjective, verified: Linearisation, target: Target) -> Linearisation:
    """The Gauss-Newton step from the integrator's own residuals, which removes what is left of the mesh's error."""
    if not objective.loss.smooth or objective.is_static:
        return verified
    unknowns, predicted = objective.unknowns, verified.predicted
    values = gauss_newton(objective, verified, target, (unknowns.lower, unknowns.upper)).values
    step = values - verified.values
    if (np.abs(step) > 1e-4 * np.abs(values)).any():
        return verified
    return objective.at(values, target, predicted._replace(values=predicted.values + predicted.slopes @ step))
