"""The statistics of a fit at its minimum: degrees of freedom, covariance, and why an error bar is missing.

Let J hold the whitened sensitivities of the predictions, with the rows of the prior below them. Let the columns of Z
span the directions that no active bound or constraint blocks. Then

    information         F = J'J
    covariance          C = Z inv(Z' F Z) Z'
    degrees of freedom  (uncensored values) - rank(J Z)

With a robust loss, the rows of the measured values are first divided by the root of the loss's `inflation`. A joint fit
has further rows for the information in its noise. The leverage of a value is its diagonal entry in J C J'.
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
from pyomoed.estimation.fit import CONSTRAINED, NO_FORMULA, ON_BOUND, Fit
from pyomoed.estimation.methods.gauss_newton import gauss_newton, influence
from pyomoed.estimation.methods.one_start import only_in_noise
from pyomoed.estimation.misfit import chi_square
from pyomoed.estimation.noise_uncertainty import NoiseUncertainty
from pyomoed.estimation.objective.objective import ACTIVE, FitObjective, Linearisation, Target
from pyomoed.estimation.outliers import replicate_sums, studentised
from pyomoed.experiment.carry_over import Origin, stem_of
from pyomoed.experiment.error_model import censored_terms, whiten
from pyomoed.information.fisher import MESH_ON_TRUST
from pyomoed.information.information import Information
from pyomoed.information.spectrum import Spectrum
from pyomoed.units.conversion import units_of

_RANK = 3e-8  # the square of a smaller singular value of the scaled sensitivities is lost in rounding error
_TIED = 1e-6  # a parameter with a smaller share in an undetermined direction is not named as part of it
_BLOCKED = 1e-9  # a share in the free directions that is this near 0 or 1 counts as exactly that
_OPEN = 1e-5  # a prediction that changes more along undetermined directions, relative to its error, has no error bar
# Collocation and integration agree if they differ by a small share of the residuals' scatter, which cannot move the
# estimates noticeably, or, for data without noise, by a small share of the data.
_OF_SCATTER, _OF_DATA = 0.02, 1e-7
_NO_SHARE = 1e-5  # a part of a noise that makes up less of every variance has gone to 0
_FEWEST_FREE = 0.5  # with fewer degrees of freedom, a group's residuals say nothing of its noise
# Data that fit to this share leave no noise but the error of the simulation, or for a static model that of rounding.
_SIMULATED_TO, _COMPUTED_TO = 1e-9, 1e-15
# Up to this relative step, the predictions are moved along their slopes without a new simulation.
_LINEAR_STEP = 1e-4


class Solution:
    """An objective at its minimum, with the linear statistics there.

    `target` holds the final weights, estimated variances included. If an `excuse` is given, no parameter gets an error
    bar, for that reason. `lengths` are the norms of the columns of J, which take the units out of the parameters.
    """

    def __init__(self, objective: FitObjective, local: Linearisation, excuse: str | None = None) -> None:
        self.objective, self.inflation = objective, 1.0
        self.notes: list[str] = []
        if objective.groups and not objective.weights_matter:
            target = objective.reweighted(local.predicted, local.target)
            local = objective.at(local.values, target, local.predicted)
        lengths, self._useful = influence(local)
        self.lengths = np.where(self._useful, lengths, 1.0)
        # In the coordinates values * lengths: the directions in which the estimates are free to move.
        self._basis = basis = self._free_directions(local)
        scaled = local.A / self.lengths * self._useful @ basis
        self.rank = int(np.linalg.matrix_rank(scaled, tol=_RANK)) if basis.size else 0
        seen = ~local.target.censored
        self.freedom = int(seen.sum()) - self.rank
        self._take(local)
        self._likeliest = local
        if objective.groups:
            self._take(objective.at(local.values, self._unbiased(), local.predicted))
        excuse = excuse or self._lack_of_values()
        fitted, estimated = float(self.leverages[seen].sum()), bool(objective.groups)
        self.inflation = objective.loss.inflation(self.local.residuals[seen], fitted, estimated)
        if math.isinf(self.inflation):
            excuse, self.inflation = excuse or NO_FORMULA.format(objective.loss.name), 1.0
        if self.inflation != 1:
            self._take(self.local)
        self.diagnoses = (
            dict.fromkeys(objective.unknowns.names, excuse) if excuse else self._diagnose(self._useful)
        )
        self._excused = excuse is not None

    def _take(self, local: Linearisation) -> None:
        """Make these weights the final ones, and factorise the information."""
        self.local, self.target, count = local, local.target, len(local.residuals)
        self._measured = self._measured_rows() * self._useful
        prior, others = self.objective.prior, local.A[count:].copy()
        others[: len(prior.root)] = prior.root * prior.transformed(local.values)[2]
        self._rows = self._without_factors(np.vstack([self._measured, others * self._useful]))
        self._root, self._open = self._decomposed()
        # The covariance is the Gram matrix of this.
        self._full_root = self._root @ (self._basis / self.lengths[:, None]).T
        self._located = (
            self._measured if not local.target.joint else local.whitened_slopes * self._seen_share()[:, None]
        )
        self.leverages = np.minimum(((self._located @ self._full_root.T) ** 2).sum(axis=1), 1)

    def _seen_share(self) -> np.ndarray:
        """The root of the information that each value has, relative to one that is not censored."""
        censored = self.target.censored
        with np.errstate(all="ignore"):
            return (
                np.sqrt(np.where(censored, censored_terms(self.local.residuals)[2], 1.0))
                if censored.any()
                else 1.0 * ~censored
            )

    def _unbiased(self) -> Target:
        """The target with factors that allow for the degrees of freedom that the fit took from each group."""
        objective, local, target = self.objective, self.local, self.target
        errors, whitening, deviations = objective.unscaled_errors(local.predicted, target)
        residuals = objective.noise.of_one_group_each(errors, whitening, deviations)
        sizes = np.where(objective.noise.stated.logarithmic, 1.0, target.data) / deviations
        scales, least = target.scales.copy(), _COMPUTED_TO if objective.is_static else _SIMULATED_TO
        for label, rows in objective.groups.items():
            seen = rows[~target.censored[rows]]
            fitted = min(float(self.leverages[rows].sum()), len(seen) - _FEWEST_FREE)
            scale = objective.loss.unbiased_scale(residuals[seen], fitted, float(scales[rows[0]]))
            floor = least * math.sqrt(np.mean(sizes[rows] ** 2)) or least
            scales[rows] = max(scale, floor)
            if scale < floor and len(seen) - fitted > _FEWEST_FREE:
                which = "The data" if label == "all" else f"The values of {label}"
                self.notes.append(
                    f"{which} fit without noise, so their errors show only the precision of the arithmetic."
                )
        return replace(target, scales=scales)

    def _lack_of_values(self) -> str | None:
        """Why the noise cannot be estimated, if the fit leaves a group of values no freedom."""
        objective, groups = self.objective, dict(self.objective.groups)
        if (own := only_in_noise(self.local)).any():
            assert self.local.predicted.sizes is not None
            moved = np.asarray(self.local.predicted.sizes[:, :, 1:].any(axis=1))
            groups |= {objective.unknowns.names[i]: np.flatnonzero(moved[:, i]) for i in np.flatnonzero(own)}
        for label, rows in groups.items():
            if (~self.target.censored[rows]).sum() - self.leverages[rows].sum() < _FEWEST_FREE:
                where = "" if label == "all" else f" for {label}"
                return f"there are no more values than parameters{where}, so the noise cannot be estimated"
        return None

    def _free_directions(self, local: Linearisation) -> np.ndarray:
        """An orthonormal basis of the directions that no active bound or constraint blocks. Sets `on_bound`."""
        objective, unknowns, values = self.objective, self.objective.unknowns, local.values
        sizes = np.abs(values) + local.norm / self.lengths
        reach = ACTIVE * sizes * (not objective.loss.smooth)
        self.on_bound = (values - unknowns.lower <= reach) | (unknowns.upper - values <= reach)
        if local.noise_slopes is not None:
            shares = np.abs(local.noise_slopes * values).max(axis=0)
            self.on_bound |= unknowns.of_noise & only_in_noise(local) & (shares < _NO_SHARE)
        normals = objective.active_normals(values) / self.lengths
        basis = np.eye(len(values))[:, ~self.on_bound]
        if len(normals) and basis.size:
            return basis @ null_space(normals @ basis / np.linalg.norm(normals, axis=1)[:, None])
        return basis

    def _measured_rows(self) -> np.ndarray:
        """The rows of J for the data. A robust loss weighs outliers down in A; here `inflation` accounts for it instead."""
        local, count = self.local, len(self.local.residuals)
        if self.objective.loss.name == "squares":
            return local.A[:count]
        return np.where(self.target.censored[:, None], local.A[:count], local.whitened_slopes) / math.sqrt(
            self.inflation
        )

    def _in_groups(self) -> np.ndarray:
        """A column for each estimated factor, with 1 in the rows that it multiplies."""
        members = np.zeros((len(self.target.data), len(self.objective.groups)))
        for i, rows in enumerate(self.objective.groups.values()):
            members[rows, i] = 1.0
        return members

    def _without_factors(self, rows: np.ndarray) -> np.ndarray:
        """J with the estimated factors marginalised. They are independent of the parameters unless values are censored."""
        censored = self.target.censored
        if not (self.objective.groups and censored.any() and self.objective.loss.name == "squares"):
            return rows
        members = self._in_groups()
        factors = np.zeros((len(rows), members.shape[1]))
        factors[: len(members)] = -members * (self.local.residuals * self._seen_share())[:, None]
        factors = np.vstack([factors, np.diag(np.sqrt(members[~censored].sum(axis=0)))])
        rows = np.pad(rows, ((0, members.shape[1]), (0, 0)))
        return rows - factors @ np.linalg.lstsq(factors, rows)[0]

    def _noise_uncertainty(self) -> NoiseUncertainty:
        members, local = self._in_groups(), self.local
        own = members[:, :0] if local.noise_slopes is None else local.noise_slopes[:, only_in_noise(local)]
        return NoiseUncertainty.of_fit(
            self._located,
            self._full_root,
            np.hstack([members, own]),
            self.objective.loss.efficiency * ~self.target.censored,
            np.arange(members.shape[1] + own.shape[1]) >= members.shape[1],
            self.objective.labels["output"],
        )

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
        found |= dict.fromkeys(names[free < _BLOCKED], CONSTRAINED)
        for i in np.flatnonzero(self.on_bound):
            nearer = abs(values[i] - unknowns.lower[i]) <= abs(unknowns.upper[i] - values[i])
            found[names[i]] = ON_BOUND[0 if nearer else 1]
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
        along = slopes / self.lengths @ self._basis
        deviation = np.linalg.norm(along @ self._root.T, axis=-1)
        undetermined = np.linalg.norm(along @ self._open.T, axis=-1) > _OPEN * deviation
        return np.where(undetermined | self._excused, np.inf, deviation)

    def hessian_covariance(self) -> np.ndarray:
        """The covariance with half the objective's exact Hessian in place of the information."""
        objective, target, values = self.objective, self.target, self.local.values
        local = objective.at(values, target)
        if local.compared.curvature is None or target.joint:  # by differences of the exact gradient
            # In standard errors. A marginal fit needs longer steps, since its effects are found only to 1e-5.
            size = 1e-2 if objective.is_marginal else 1e-4
            steps = np.diag(size / np.maximum(np.linalg.norm(local.A, axis=0), 1e-300))
            points = (objective.at(point, target) for point in np.vstack([values + steps, values - steps]))
            ahead, behind = np.split(np.array([point.b @ point.A for point in points]), 2)
            hessian = (ahead - behind) / (2 * np.diag(steps))[:, None]
        else:
            count = len(local.residuals)
            plain = np.linalg.norm(local.whitened_slopes, axis=1) + 1e-300
            loss_slopes = local.b[:count] * np.linalg.norm(local.A[:count], axis=1) / plain
            curvature = local.compared.curvature(whiten(local.whitening.T, loss_slopes))
            hessian = self._rows.T @ self._rows + curvature / self.inflation
        scaled = (hessian + hessian.T) / 2 / np.outer(self.lengths, self.lengths)
        spectrum = Spectrum(self._basis.T @ scaled @ self._basis)
        if not self.diagnoses and spectrum.singular:
            raise SolverError("The exact Hessian is not positive definite here, so it gives no covariance.")
        return self._expanded(spectrum.inverse)

    def _log_likelihood(self) -> float | None:
        """The log-likelihood without the prior, at the most likely factors. Only least squares has one."""
        objective, local = self.objective, self._likeliest
        if objective.loss.name != "squares":
            return None
        if objective.weights_matter:
            target = objective.reweighted(local.predicted, local.target, exact=True)
            local = objective.at(local.values, target, local.predicted)
        return objective.log_likelihood(local)

    def _noise_estimates(self) -> dict[tuple[str, str], float]:
        """The estimated parts of the noise, by output and kind."""
        keys = [(part.output, part.kind) for part in self.objective.noise.parts]
        return dict(zip(keys[::-1], self.local.values[::-1].tolist()))

    def _known(self) -> np.ndarray:
        """Which values have a stated noise without unknowns of its own."""
        known, sizes = self.objective.noise.known, self.local.predicted.sizes
        if sizes is None or not (own := only_in_noise(self.local)).any():
            return known
        return known & ~sizes[:, :, 1:][:, :, own].any(axis=(1, 2))

    def _as_stated(self) -> Linearisation:
        """The minimum without the estimated factors."""
        local, unscaled = self.local, replace(self.target, scales=np.ones(len(self.target.data)))
        return self.objective.at(local.values, unscaled, local.predicted) if self.objective.groups else local

    def _origin(self, factors: dict[str, float]) -> Origin:
        objective, unknowns, outputs = (
            self.objective,
            self.objective.unknowns,
            self.objective.labels["output"],
        )
        stated = dict.fromkeys(outputs[objective.noise.known]) if factors else {}
        inherited = earlier.factors if (earlier := objective.data[0].origin) else {}
        return Origin(
            datasets={part.name: part.identity.checksum for part in objective.data},
            starts=unknowns.starts,
            separate=tuple(unknowns.separate),
            held=tuple(name for name, held in zip(unknowns.names, self.on_bound) if held),
            noises=objective.noise.after_fit(self._noise_estimates(), factors),
            factors=inherited
            | {name: factor for name in stated if (factor := factors.get(name, factors.get("all")))},
        )

    def _constants(self) -> dict[str, float]:
        """The parameters that were not estimated, unless every experiment sets them."""
        unknowns, found = self.objective.unknowns, dict[str, float]()
        for part in self.objective.data:
            dae = part.model.dae
            known = {*unknowns.base, *part.experiment.conditions, *map(stem_of, unknowns.fixed)}
            found |= {
                name: dae.values[name] for name in dae.parameters if name in dae.used and name not in known
            }
        return found | unknowns.fixed

    def as_fit(self, status: str, error: float, own_notes: Sequence[str] = (), **facts: Any) -> Fit:
        """The public result. `error` is that of the verification, and `facts` are further fields of `Fit`."""
        objective, local, target = self.objective, self.local, self.target
        names, basis = pd.Index(objective.unknowns.names), self._basis
        values, matrix = pd.Series(local.values, names, name="estimate"), self._rows.T @ self._rows
        errors, known, own = target.data - local.predicted.values, self._known(), only_in_noise(local)
        residuals = objective.labels | {
            "measured": target.data,
            "predicted": local.predicted.values,
            "residual": np.where(target.censored, np.minimum(errors, 0), errors),
            "weighted": np.where(target.censored, np.minimum(-local.residuals, 0), -local.residuals),
            "noise_known": known,
            "leverage": self.leverages,
        }
        notes = [
            *(note for part in objective.data for note in (*part.notes, *part.notes_on_noise())),
            *objective.notes,
            *self.notes,
            *own_notes,
        ]
        notes += [MESH_ON_TRUST] * any(part.model.mesh_on_trust for part in objective.data)
        if rough := [name for name in names[own] if name not in self.diagnoses]:
            notes.append(
                f"The interval of {listing(rough)} is rough, and lies too low if there are few values."
            )
        scaled = matrix / np.outer(self.lengths, self.lengths)
        correlation = _correlation(scaled, basis) if basis.size else np.eye(len(names))
        factors = {label: float(target.scales[rows[0]]) for label, rows in objective.groups.items()}
        stated = self._as_stated()
        free = (self._basis / self.lengths[:, None]) * self._useful[:, None]
        units = {name: unit for part in objective.data[::-1] for name, unit in part.model.units.items()}
        units |= {f"absolute({name})": units[name] for name in set(objective.labels["output"]) & set(units)}
        return Fit(
            values=values,
            covariance=pd.DataFrame(self._expanded(self._root.T @ self._root), names, names),
            correlation=pd.DataFrame(correlation, names, names),
            information=Information(
                pd.DataFrame(matrix, names, names),
                values,
                origin=self._origin(factors),
                units=units_of(names, units),
            ),
            objective=float(np.sum(stated.residuals[~target.censored] ** 2)),
            degrees_of_freedom=self.freedom,
            variances=pd.Series({label: factor**2 for label, factor in factors.items()}, dtype=float),
            log_likelihood=self._log_likelihood(),
            diagnoses=self.diagnoses,
            residuals=studentised(
                pd.DataFrame(residuals),
                "all" in factors,
                ~known | self._in_groups().any(axis=1),
                objective.loss.name == "squares",
            ),
            replicates=replicate_sums(objective, local, self.leverages),
            loss=objective.loss.name,
            status=status,
            verification_error=error,
            evaluations=objective.evaluations,
            fixed=objective.unknowns.fixed,
            bounds=objective.unknowns.bounds(),
            notes=tuple(dict.fromkeys(notes)),
            chi_square=chi_square(objective, stated, free, self.rank) if known.all() else None,
            prior_term=(objective.prior_term(local), len(objective.prior_root)),
            noise_uncertainty=self._noise_uncertainty(),
            units=units,
            constants=self._constants(),
            files={part.name: tuple(part.files) for part in objective.data if part.files},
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
    return verified, *difference(local, verified)


def difference(local: Linearisation, verified: Linearisation) -> tuple[float, bool]:
    apart, size = float(np.linalg.norm(local.residuals - verified.residuals)), local.data_size + 1e-300
    scatter = verified.norm / math.sqrt(len(local.residuals))
    return apart / size, apart <= max(_OF_SCATTER * scatter, _OF_DATA * size)


def last_step(objective: FitObjective, verified: Linearisation) -> Linearisation:
    """The Gauss-Newton step from the integrator's own residuals, which removes what is left of the mesh's error."""
    if not objective.loss.smooth or objective.is_static:
        return verified
    unknowns, predicted = objective.unknowns, verified.predicted
    values = gauss_newton(objective, verified, (unknowns.lower, unknowns.upper)).values
    step = values - verified.values
    if (np.abs(step) > _LINEAR_STEP * np.abs(values)).any():
        return verified
    return objective.at(values, verified.target, predicted.moved(step))
