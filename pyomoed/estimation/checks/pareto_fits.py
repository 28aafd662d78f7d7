"""The Pareto set of fits, where outputs or datasets ask for different parameters (Dochain and Vanrolleghem 2001, 6.5.8).

Each of m groups of values has its own weighted sum of squares J_k, which also takes an m-th of a prior's term. A set of
parameters is in the Pareto set if no other fits one group better and none worse. The ends of the set are the fits to
single groups. With f_k the logarithm of J_k, scaled from 0 to 1 between those ends, each further member solves

    minimise t  subject to  f_k <= a_k + t  for all k

for a point a on the plane through the ends (Pascoletti and Serafini 1984). Unlike a weighted sum, this also reaches
the parts of the set that are not convex.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, SolverError, listing, whole
from pyomoed.estimation.checks.reweighting import Reweighting
from pyomoed.estimation.fit import Fit, Test, check_fit
from pyomoed.estimation.methods.gauss_newton import influence, violation
from pyomoed.estimation.objective.objective import Linearisation
from pyomoed.estimation.uncertainty.bootstrap import bootstrap
from pyomoed.experiment.error_model import censored_terms
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.executors import run_all
from pyomoed.solvers.fronts import undominated
from pyomoed.storage.codec import storable
from pyomoed.typing import Executor

_MOST_GROUPS, _MOST_POINTS = 8, 1000
# At an end of the set, the other groups' noise is raised by these factors in turn. With the last they only decide what
# the one group leaves open.
_FADING = (3.0, 30.0, 1000.0)
_FLOOR = 0.01  # of each group's misfit in the fit itself. It is added before the logarithm, since a misfit may reach 0.
_SAME = 1e-5  # members whose logarithms differ by less are one
_RANK = 1e-7  # a smaller singular value of a group's scaled sensitivities is a direction that it leaves open
_SIGNIFICANT = 0.01
_FAR_OUTSIDE = 1e3  # what a point that cannot be simulated counts as


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParetoFits(Result):
    """Parameter sets of which none is beaten by another in every output, or in every dataset.

    Row i of `misfits` has each group's weighted sum of squares at row i of `values`, by the adaptive integrator. The
    row "fit" is the fit itself, and "best for X" fits X alone, with its share of any prior.
    `statistic` and `p_value` are those of the `test`.
    """

    values: pd.DataFrame
    misfits: pd.DataFrame
    by: str
    statistic: float
    p_value: float
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    @property
    def test(self) -> Test:
        """Whether the groups are fitted better each by itself than noise explains."""
        verdict = f"At the 1 % level, the {self.by}s do not ask for different parameters."
        if self.p_value < _SIGNIFICANT:
            verdict = f"The {self.by}s ask for different parameters, so the model cannot describe them all together."
        return Test(self.statistic, self.p_value, verdict)

    def sections(self) -> list[Section]:
        table = pd.concat([self.misfits.add_prefix("misfit of "), self.values], axis=1)
        return [
            f"Pareto set of {len(table)} fit{'s' * (len(table) > 1)} to the {self.by}s {listing(self.misfits)}",
            Table("Weighted sums of squares, and parameters", table, most=30, digits=4),
            str(self.test),
            *self.notes,
        ]


class _Groups(Reweighting):
    """The misfits of the groups. `members` has a row for each group, and a column for each row of a linearisation."""

    def __init__(self, fit: Fit, codes: np.ndarray) -> None:
        super().__init__(fit)
        self._codes, count = codes, int(codes.max()) + 1
        prior = np.full((count, len(self.objective.prior_root)), 1 / count)
        self.members = np.hstack([codes == np.arange(count)[:, None], prior])
        self.floors = _FLOOR * self.misfits(self.verified(self.anchor.centre)) + 1e-12

    def verified(self, values: np.ndarray) -> Linearisation:
        return self.objective.at(values, self.target, self.objective.predict(values, verified=True))

    def misfits(self, local: Linearisation) -> np.ndarray:
        terms, censored = local.b**2, np.flatnonzero(self.target.censored)
        terms[censored] = censored_terms(local.residuals[censored])[0]
        return np.asarray(self.members @ terms)

    def logarithms(self, local: Linearisation) -> np.ndarray:
        return np.log(self.misfits(local) + self.floors)

    def end(self, group: int) -> np.ndarray | None:
        """The fit to one group. The others fade out step by step, so that the search stays with the Pareto set."""
        values, converged = None, False
        with contextlib.suppress(SimulationError):
            for factor in _FADING:
                factors = np.where(self._codes == group, len(self.members) ** -0.5, factor)
                local, converged = self.refitted(factors, start=values)
                values = local.values
        return values if converged else None

    def member(self, task: tuple[np.ndarray, np.ndarray, list[np.ndarray]]) -> np.ndarray | None:
        """The task has a in the logarithms' units, their ranges, and some starts. The best end of those is returned."""
        found = []
        for start in task[2]:
            self.anchor.reset()
            with contextlib.suppress(SimulationError):
                found += self._from(start, *task[:2])
        return min(found, key=lambda own: own[0])[1] if found else None

    def _from(
        self, start: np.ndarray, point: np.ndarray, ranges: np.ndarray
    ) -> list[tuple[float, np.ndarray]]:
        """The least t with its parameters, if the search converges. Its variables make the problem nearly round."""
        from scipy.optimize import minimize

        objective, unknowns = self.objective, self.objective.unknowns
        first = objective.at(start, self.target)
        free = ~self.held & influence(first)[1] & (unknowns.lower < unknowns.upper)
        weights = (1 / ((self.misfits(first) + self.floors) * ranges)) @ self.members
        rows = first.A[:, free] * np.sqrt(weights)[:, None]
        lengths = np.linalg.norm(rows, axis=0)
        _, sizes, vectors = np.linalg.svd(np.linalg.qr(rows / lengths, mode="r"), full_matrices=False)
        basis = np.zeros((len(start), len(sizes)))
        basis[free] = (vectors / np.maximum(sizes, 1e-4)[:, None] / lengths).T
        edges = np.concatenate([start - unknowns.lower, unknowns.upper - start])
        norms = np.tile(np.linalg.norm(basis, axis=1), 2)
        walls = np.isfinite(edges) & (norms > 0)
        normals, edges = (np.vstack([basis, -basis])[walls].T / norms[walls]).T, edges[walls] / norms[walls]

        def values_at(x: np.ndarray) -> np.ndarray:
            return np.clip(start + basis @ x[1:], unknowns.lower, unknowns.upper)

        @lru_cache(maxsize=1)
        def jets(key: bytes) -> np.ndarray:
            """Each row that must not be negative, beside its gradient. The user's constraints come last."""
            x = np.frombuffer(key)
            own = np.column_stack(
                [np.full(len(point), -_FAR_OUTSIDE), np.ones(len(point)), np.zeros((len(point), len(sizes)))]
            )
            with contextlib.suppress(SimulationError):
                local = objective.at(values_at(x), self.target)
                slopes = (
                    2
                    * (self.members * local.b)
                    @ local.A
                    @ basis
                    / (self.misfits(local) + self.floors)[:, None]
                )
                own[:, 0], own[:, 2:] = (
                    x[0] - (self.logarithms(local) - point) / ranges,
                    -slopes / ranges[:, None],
                )
            stated = -objective.constraints_at(values_at(x))
            others = np.column_stack(
                [
                    np.append(edges + normals @ x[1:], stated[:, 0]),
                    np.vstack([normals, stated[:, 1:] @ basis]),
                ]
            )
            return np.vstack([own, np.insert(others, 1, 0.0, axis=1)])

        is_equal = np.append(np.zeros(len(point) + len(edges), dtype=bool), objective.equal)
        constraints = [
            {
                "type": kind,
                "fun": lambda x, own=own: jets(x.tobytes())[own, 0],
                "jac": lambda x, own=own: jets(x.tobytes())[own, 1:],
            }
            for kind, own in (("ineq", ~is_equal), ("eq", is_equal))
            if own.any()
        ]
        x = np.append(((self.logarithms(first) - point) / ranges).max(), np.zeros(len(sizes)))
        unit, options = np.eye(len(x))[0], {"ftol": 1e-8 if objective.is_static else 1e-6, "maxiter": 200}
        found = minimize(
            lambda x: x[0], x, jac=lambda x: unit, constraints=constraints, method="SLSQP", options=options
        )
        is_sound = (
            found.success and violation(objective, objective.at(values_at(found.x), self.target)) < 1e-6
        )
        return [(float(found.fun), values_at(found.x))] * bool(is_sound)


def _shares(groups: int, most: int) -> np.ndarray:
    """The finest even grid of at most so many rows that add up to 1, without its corners."""
    parts = 1
    while math.comb(parts + groups, groups - 1) <= most:
        parts += 1
    picks = itertools.combinations_with_replacement(range(groups), parts)
    found = np.array([np.bincount(own, minlength=groups) for own in picks]) / parts
    return found[found.max(axis=1) < 1]


def _test(fit: Fit, groups: _Groups, centre: Linearisation, gain: float) -> tuple[float, float]:
    """The statistic and the p-value for this gain from fitting each group by itself."""
    lengths, useful = influence(centre)
    free = useful & ~groups.held & ~fit.solved.on_bound
    rows, normals = (
        centre.A[:, free] / lengths[free],
        groups.objective.active_normals(centre.values)[:, free] / lengths[free],
    )
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300

    def rank(own: np.ndarray) -> int:
        stacked = np.vstack([rows[own], normals])
        return int(np.linalg.matrix_rank(stacked, tol=_RANK)) - len(normals) if stacked.size else 0

    if (extra := sum(rank(own > 0) for own in groups.members) - rank(np.ones(len(rows), dtype=bool))) < 1:
        return 0.0, 1.0
    if not len(fit.variances) and fit.residuals["noise_known"].all():
        return gain, float(chdtrc(extra, gain))
    if (left := fit.degrees_of_freedom - extra) < 1:
        return 0.0, 1.0
    statistic = gain / extra / max((groups.misfits(centre).sum() - gain) / left, 1e-300)
    return statistic, float(fdtrc(extra, left, statistic))


@explained_as_in(bootstrap)
def pareto_fits(
    fit: Fit,
    *,
    by: str = "output",
    points: int = 20,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> ParetoFits:
    """Find the parameter sets that trade the fit to one output, or to one dataset, against that to the others.

    The searches are local, and start from the fit. The weights within each group stay those of the fit.

    Parameters
    ----------
    by : {"output", "dataset"}
        What makes a group of values. There must be from two to eight groups.
    points : int
        The most members to search for, beside the fit itself.

    Returns
    -------
    ParetoFits
        The parameter sets with the misfit of each group, and a test of whether the groups disagree.

    Raises
    ------
    ExperimentError
        The fit was loaded from a file, and so does not hold its data, is not a plain least-squares fit, or has
        too few or too many groups.
    SolverError
        The fit to one group alone does not converge.
    """
    check_fit(fit)
    if by not in ("output", "dataset"):
        raise ExperimentError(f"by must be 'output' or 'dataset', not {by!r}.")
    codes, names = pd.factorize(fit.residuals[by])
    if not 2 <= len(names) <= _MOST_GROUPS:
        raise ExperimentError(
            f"A Pareto set needs from 2 to {_MOST_GROUPS} {by}s, and this fit has {len(names)}."
        )
    if (points := whole(points, "points", at_least=len(names))) > _MOST_POINTS:
        raise ExperimentError(f"points can be at most {_MOST_POINTS}.")
    if fit.loss != "squares" or fit.components is not None:
        raise ExperimentError(
            "A Pareto set needs a least-squares fit, without variation or an estimated correlation time."
        )
    if by == "output" and any(part.correlations or part.input_noise for part in fit.solved.objective.data):
        raise ExperimentError(
            "The errors of the outputs are correlated, so their misfits cannot be told apart."
        )
    groups, notes = _Groups(fit, codes), []
    ends = run_all(_Groups.end, groups, range(len(names)), executor, progress, by)
    if lost := [name for name, end in zip(names, ends) if end is None]:
        raise SolverError(
            f"The fit to {listing(lost)} alone does not converge, so the Pareto set has no end there. Give the "
            "parameters bounds."
        )
    members = {f"best for {name}": groups.verified(end) for name, end in zip(names, ends)}
    members = {"fit": groups.verified(groups.anchor.centre)} | members
    known = np.array(list(map(groups.logarithms, members.values())))
    gain = float(
        (
            groups.misfits(members["fit"]) - np.array(list(map(groups.misfits, members.values()))).min(axis=0)
        ).sum()
    )
    if (np.ptp(known, axis=0) > _SAME).sum() > 1:
        ranges, starts = np.maximum(np.ptp(known, axis=0), _SAME), [own.values for own in members.values()]
        tasks = [
            (point, ranges, [starts[k] for k in np.argsort(((known - point) / ranges).max(axis=1))[:2]])
            for point in _shares(len(names), points) @ known[1:]
        ]
        found = run_all(_Groups.member, groups, tasks, executor, progress, "fit")
        for number, values in enumerate(found):
            with contextlib.suppress(SimulationError):
                members |= {} if values is None else {str(number): groups.verified(values)}
        if missing := len(tasks) + 1 + len(names) - len(members):
            notes.append(
                f"{missing} of {len(tasks)} searches between the ends did not converge, so the set has gaps."
            )
    else:
        notes.append(f"One set of parameters is the best for all {by}s, so there is nothing to trade.")
    logarithms = np.array(list(map(groups.logarithms, members.values())))
    apart = np.abs(logarithms[:, None] - logarithms).max(axis=2) > _SAME
    is_kept = undominated(np.round(logarithms / _SAME)) & (apart | ~np.tri(len(apart), k=-1, dtype=bool)).all(
        axis=1
    )
    if (logarithms < logarithms[0] - _SAME).all(axis=1).any():
        notes.append(
            "Some of these fit every group better than the fit does, so estimate again from one of them."
        )
    is_kept[0] = True
    kept = [list(members)[k] for k in np.argsort(logarithms[:, 0], kind="stable") if is_kept[k]]
    numbers = itertools.count(1)
    index = [str(next(numbers)) if name.isdecimal() else name for name in kept]
    unknowns, sets = groups.objective.unknowns, np.array([members[name].values for name in kept])
    lower, upper = unknowns.lower, unknowns.upper
    is_held = (np.isclose(sets, lower, 1e-6, 0) | np.isclose(sets, upper, 1e-6, 0)).any(axis=0) & (
        lower < upper
    )
    if is_held.any():
        notes.append(f"{listing(fit.values.index[is_held])} ends on a bound, which can hide a disagreement.")
    if len(groups.objective.prior_root):
        notes.append(
            f"Each misfit includes 1/{len(names)} of the prior's term, so the prior also holds the ends of the set, and "
            "can hide a disagreement."
        )
    statistic, p_value = _test(fit, groups, members["fit"], gain)
    return ParetoFits(
        values=pd.DataFrame([members[name].values for name in kept], index, fit.values.index),
        misfits=pd.DataFrame([groups.misfits(members[name]) for name in kept], index, list(names)),
        by=by,
        statistic=statistic,
        p_value=p_value,
        notes=tuple(notes),
        units=fit.information.units,
    )
