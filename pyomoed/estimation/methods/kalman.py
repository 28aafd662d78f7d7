"""The extended Kalman filter for parameters, with the model's exact sensitivities.

The model is integrated from one row of the data to the next. The states are x + S u, where u is the change of the
parameters, which is normal with the covariance U U'. With b the row's whitened errors and A their slopes by u, the update
is u = U z, where z minimises

    |z|^2 + |b + A U z|^2.

If R is the triangular factor of that problem, the new U is U inv(R). This square-root form cannot lose the covariance's
symmetry or sign (Bierman 1977). For a linear model it is recursive least squares.

Parameters that *wander* add to their variance at each step. The states then no longer follow from the present
parameters, so they join u with directions of their own.

A filter keeps the slopes that it took at its early, poor estimates, and with them it can become sure of a wrong value
(Ljung 1979). So it may *refit* the rows so far, by Gauss-Newton steps, whenever the estimates have moved far. That work is
held to a fixed multiple of the number of rows.
"""

from __future__ import annotations

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from pyomoed.errors import ExperimentError, SimulationError
from pyomoed.estimation.objective.objective import FitObjective
from pyomoed.experiment.error_model import ErrorModel, censored_terms
from pyomoed.simulation.integration.continuation import Continuation
from pyomoed.simulation.stepping.signs import Signs
from pyomoed.simulation.system import System

_MOVED = 0.03  # the relative change of an estimate that calls for a refit, as twice as many rows do
# Refits may take this work, and this much more for each row. A unit is the integration of one phase, and so many values
# or each call are one more.
_FIRST_WORK, _WORK_FOR_A_ROW, _VALUES_IN_A_UNIT, _WORK_OF_A_CALL = 4000.0, 6.0, 30, 5
_STEPS, _HALVINGS, _SETTLED = 30, 8, 0.01  # of a refit, which ends with a step of this many standard errors
_WIDER = 1e7  # the factor on the width of a guess that is no longer to count
# Wander is added in parts of at most this share of a parameter's variance, and at once if it is below the second share.
_PART, _NEGLIGIBLE, _MOST_PARTS = 0.3, 0.04, 12
_LEFT = 0.1  # of a state that an update would take across 0, although its equation never does
_LEAST_LEVEL = 1e-3  # relative noise refers to at least this share of the measured value


class Update(NamedTuple):
    """The change u with its new U, and the minimum of the sum that gave them."""

    step: np.ndarray
    root: np.ndarray
    misfit: float


class FilterPrior(NamedTuple):
    """What is known before the first row: the stated `information` around the `mean`, and a guess for all else.

    A guess has a width w, and adds log(1 + z^2) to the misfit, where z is the distance from the mean over w. So it holds
    the first rows as a normal prior would, and lets go if the data lie far from it. Stated parameters have an infinite w.
    """

    mean: np.ndarray
    information: np.ndarray
    widths: np.ndarray

    def guess(self, values: np.ndarray) -> np.ndarray:
        """For each parameter, the information of the normal prior that pulls at these values as its guess does."""
        return np.asarray(1 / (self.widths**2 + (values - self.mean) ** 2))

    def root(self, values: np.ndarray) -> np.ndarray:
        """U of that normal prior together with the stated one."""
        information = self.information + np.diag(self.guess(values))
        scale = np.sqrt(np.diag(information))
        sizes, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if sizes[0] < 1e-14:
            raise ExperimentError(
                "The prior leaves a combination of the parameters open. Give each one (mean, deviation)."
            )
        return np.asarray(vectors / np.sqrt(sizes) / scale[:, None])

    def misfit(self, values: np.ndarray) -> float:
        shift = values - self.mean
        return float(shift @ self.information @ shift + np.log1p((shift / self.widths) ** 2).sum())

    def widened(self) -> FilterPrior:
        """With guesses that count only where the data say next to nothing."""
        return self._replace(widths=self.widths * _WIDER)


class _Whitener:
    """Makes the errors of values independent in the order of their times. A value's row depends only on those before it.

    It keeps each value's error as a linear function of the parameters, so that later values can refer to it.
    """

    def __init__(self, errors: ErrorModel, order: np.ndarray, width: int) -> None:
        def ordered(matrix: sparse.csr_array) -> sparse.csr_array:
            return sparse.csr_array(matrix[order][:, order])

        self._across = None if errors.decorrelation is None else ordered(errors.decorrelation)
        self._along = None if errors.drift is None else tuple(map(ordered, errors.drift.matrices(len(order))))
        self._plain, self._inner, self._white = np.zeros((3, len(order), width))

    def __call__(self, part: slice, rows: np.ndarray) -> np.ndarray:
        if self._across is not None:
            self._plain[part] = rows
            rows = self._across[part] @ self._plain
        if self._along is not None:
            from scipy.sparse.linalg import spsolve_triangular

            (root, differences), self._inner[part], self._white[part] = self._along, rows, 0.0
            right = differences[part] @ self._inner - root[part] @ self._white
            rows = self._white[part] = spsolve_triangular(root[part, part], right)
        return rows


class KalmanFilter:
    """Follows the one dataset of an objective. Its rows are the values from `edges[k]` to `edges[k + 1]` in `order`.

    `values` are the estimates, and the first rows of `root` are their U. `wander` has each parameter's standard
    deviation of change in one unit of time. `misfit` is the weighted sum of squares so far, with the prior's term.
    `guess` is the information that the prior's guess has in the estimates.
    """

    def __init__(self, objective: FitObjective, prior: FilterPrior, wander: np.ndarray) -> None:
        (part,), unknowns, mean, root = objective.data, objective.unknowns, prior.mean, prior.root(prior.mean)
        self._objective, self._is_static, self._wander = objective, part.model.dae.static, wander
        places = part.columns["row" if self._is_static else "time"]
        self.order = order = np.argsort(places, kind="stable")
        self.places, firsts = np.unique(places[order], return_index=True)
        self.edges, self._bounds = np.append(firsts, len(order)), (unknowns.lower, unknowns.upper)
        self._data, self._censored = part.columns["value"][order], part.columns["censored"][order]
        stated = objective.noise.stated
        parts = stated.absolute, stated.relative, stated.logarithmic, stated.limits
        self._noise: list[Any] = [own[order] for own in parts]
        self._names, self._output = part.outputs, np.searchsorted(part.outputs, part.columns["output"][order])
        self.prior, self._count, self.guess = prior, len(mean), prior.guess(mean)
        self.values, self.root, self.misfit = np.clip(mean, *self._bounds), root, 0.0
        self._refitted, self._work, self._offset = (0, self.values), 0.0, self.values - mean
        self._seeds, self._own_states = np.eye(len(mean)), 0
        if not self._is_static:
            self._system: System = objective.predictors[0].system
            if wander.any() and self._system.acting.any():
                # The states' directions are further copies of one that can move a state.
                self._own_states = len(part.model.dae.states)
                again = np.full(self._own_states, np.argmax(self._system.acting))
                self._system = System(self._system.layout, np.append(np.arange(len(mean)), again))
                self._seeds = np.eye(len(mean) + self._own_states, len(mean))
            self._run = self._started(self.values)
            self._run.states[1 + len(mean) :] = self._run.constants[1 + len(mean) :] = 0.0
            self.root = np.pad(root, ((0, self._own_states), (0, self._own_states)))
        self._whitened = _Whitener(stated, order, 1 + len(self.root))

    def _arguments(self, values: np.ndarray) -> np.ndarray:
        return self._objective.arguments_of(0, values, np.zeros(0))

    def _started(self, values: np.ndarray) -> Continuation:
        return Continuation(self._system, self._arguments(values), self._seeds)

    def _jets(self, rows: slice, values: np.ndarray, run: Continuation | None) -> np.ndarray:
        """Of the predictions for some rows. A dynamic model's run then stands at the last."""
        part = slice(self.edges[rows.start], self.edges[rows.stop])
        if run is None:
            found = self._objective.predictors[0].for_values(self.order[part])(self._arguments(values))
            return np.column_stack([found.values, found.slopes])
        every = run.outputs(self._names, self.places[rows], self._arguments(values))
        counts = np.diff(self.edges[rows.start : rows.stop + 1])
        if not np.isfinite(
            jets := every[np.repeat(np.arange(len(counts)), counts), :, self._output[part]]
        ).all():
            raise SimulationError("An output or its derivative is not finite.")
        return jets

    def _standardised(self, part: slice, jets: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The jets of the errors in standard deviations. Relative noise refers to the `levels`."""
        errors, data = ErrorModel(*(own[part] for own in self._noise)), self._data[part]
        if (errors.logarithmic & (jets[:, 0] <= 0)).any():
            raise SimulationError("An output with log-normal noise is predicted to be 0 or less.")
        levels = np.maximum(np.abs(levels), np.abs(data) * np.where(self._censored[part], 1.0, _LEAST_LEVEL))
        found = jets / errors.stretch(jets[:, 0])[:, None]
        found[:, 0], deviations = (
            errors.transformed(jets[:, 0]) - errors.transformed(data),
            errors.deviations(levels),
        )
        return found / np.where(deviations > 0, deviations, np.inf)[:, None]

    def _rows(
        self, part: slice, jets: np.ndarray, values: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """b beside A, and the values' sum of squares."""
        rows, shift = self._standardised(part, jets, levels), values - self.prior.mean
        rows[:, 0] -= rows[:, 1 : 1 + self._count] @ shift
        rows = self._whitened(part, rows).copy()
        rows[:, 0] += rows[:, 1 : 1 + self._count] @ shift
        terms = rows[:, 0] ** 2
        if (hidden := self._censored[part]).any():
            terms[hidden], pulls, curvatures = censored_terms(rows[hidden, 0])
            rows[hidden] *= np.sqrt(curvatures)[:, None]
            rows[hidden, 0] = pulls / np.sqrt(curvatures)
        return rows, float(terms.sum())

    def _updated(self, rows: np.ndarray, values: np.ndarray, root: np.ndarray, centre: np.ndarray) -> Update:
        """The update within the bounds, where u has the mean `centre` before it."""
        size, count = root.shape[1], self._count
        stacked = np.column_stack([rows[:, 1:] @ root, rows[:, 0] + rows[:, 1:] @ centre])
        triangle = np.asarray(np.linalg.qr(np.vstack([np.eye(size, size + 1), stacked]), mode="r"))
        root = solve_triangular(triangle[:size, :size], root.T, trans="T", check_finite=False).T
        step, (lower, upper) = centre - root @ triangle[:size, size], (side - values for side in self._bounds)
        if (step[:count] < lower).any() or (step[:count] > upper).any():
            from scipy.optimize import lsq_linear

            # The nearest point within the bounds, as the covariance measures distance.
            sizes = np.linalg.norm(root[:count], axis=1)
            inverse, edges = (
                np.linalg.pinv(root[:count] / sizes[:, None]),
                (np.array([lower, upper]) - step[:count]) / sizes,
            )
            edges[1] = np.maximum(edges[1], np.nextafter(edges[0], np.inf))
            step = step + root @ inverse @ lsq_linear(inverse, np.zeros(size), tuple(edges), "bvls").x
        return Update(step, root, float(triangle[size, size] ** 2))

    def _apply(self, update: Update, values: np.ndarray) -> None:
        self.values, self.root = np.clip(values + update.step[: self._count], *self._bounds), update.root
        if self._is_static:
            return
        run = self._run
        before, after = run.states[0].copy(), run.states[0] + update.step @ run.states[1:]
        if (crosses := before * after < 0).any() and (values * self.values >= 0).all():
            sizes, length = np.where(before != 0, before, 1.0), self._system.layout.longest
            keeps = Signs.of(self._system.dynamics).kept(run.point, sizes, length, run.widths)[0]
            after = np.where(crosses & keeps, _LEFT * before, after)
        run.states[0] = after
        run.constants[0] += update.step @ run.constants[1:]

    def _wandered(self, elapsed: float) -> None:
        """Give the states directions of their own, and add to the parameters' variances."""
        root, count = self.root, self._count
        if self._own_states:
            states = self._run.states
            # The integrator expects a tangent to be about as large as its state over its parameter.
            own = abs(self._arguments(self.values)[np.argmax(self._system.acting)]) or 1.0
            spreads = states[1:].T @ root
            units = np.maximum(np.abs(states[0]), np.linalg.norm(spreads, axis=1)) / own
            root = np.vstack([root[:count], spreads / np.where(units > 0, units, 1.0)[:, None]])
            states[1 : 1 + count], states[1 + count :] = 0.0, np.diag(units)
        changes = np.eye(len(root), count) * self._wander * np.sqrt(elapsed)
        self.root = np.transpose(np.linalg.qr(np.hstack([root, changes]).T, mode="r"))

    def _wander_to(self, row: int) -> None:
        """The states feel a change for as long as it has been there, so the wander is added by the trapezoidal rule."""
        if self._is_static:
            return self._wandered(float(row > 0))
        run, wanders = self._run, self._wander > 0
        elapsed, deviations = (
            max(self.places[row] - run.time, 0.0),
            np.linalg.norm(self.root[: self._count], axis=1),
        )
        share = (
            elapsed * np.max(self._wander[wanders] / deviations[wanders]) ** 2 if row else _PART * _MOST_PARTS
        )
        if share < _NEGLIGIBLE or not (elapsed and self._own_states):
            return self._wandered(elapsed)
        parts = min(math.ceil(share / _PART), _MOST_PARTS)
        self._wandered(elapsed / parts / 2)
        for k, time in enumerate(np.linspace(run.time, self.places[row], parts + 1)[1:], 1):
            run.outputs(self._names, np.array([time]), self._arguments(self.values))
            self._wandered(elapsed / parts / (2 if k == parts else 1))
        return None

    def advance(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Take in one more row. Returns its predictions from before that, and their errors in standard deviations."""
        part, run = slice(self.edges[row], self.edges[row + 1]), None if self._is_static else self._run
        if self._wander.any():
            self._wander_to(row)
        jets = self._jets(slice(row, row + 1), self.values, run)
        rows, centre = self._rows(part, jets, self.values, jets[:, 0])[0], np.zeros(len(self.root))
        surprises = -rows[:, 0] / np.sqrt(1 + ((rows[:, 1:] @ self.root) ** 2).sum(axis=1))
        if not row:  # the prior's mean may lie outside the bounds
            centre[: self._count] = -self._offset
        self._apply(update := self._updated(rows, self.values, self.root, centre), self.values)
        self.misfit += update.misfit
        return jets[:, 0], surprises

    def wants_refit(self, rows: int) -> bool:
        """Whether a refit of so many rows is both called for and affordable."""
        done, values = self._refitted
        sizes = np.maximum(np.abs(values), np.linalg.norm(self.root, axis=1))
        is_due = rows >= 2 * done or (np.abs(self.values - values) > _MOVED * sizes).any()
        return bool(is_due and self._work < _FIRST_WORK + _WORK_FOR_A_ROW * rows)

    def _simulated(self, rows: int, values: np.ndarray) -> tuple[np.ndarray, Continuation | None]:
        run = None if self._is_static else self._started(values)
        try:
            return self._jets(slice(0, rows), values, run), run
        finally:
            self._work += _WORK_OF_A_CALL + self.edges[rows] / _VALUES_IN_A_UNIT + (run.phases if run else 0)

    def _gauss_newton(self, rows: np.ndarray, values: np.ndarray, prior: FilterPrior) -> Update:
        """The step for all rows so far. It leaves a guess behind if the data promise more than that costs."""

        def promised(update: Update) -> float:
            return float(np.sum((rows[:, 0] + rows[:, 1:] @ update.step) ** 2)) + prior.misfit(
                values + update.step
            )

        near = self._updated(rows, values, prior.root(values), prior.mean - values)
        if np.isinf(prior.widths).all() or prior is not self.prior:
            return near
        far = self._updated(rows, values, prior.widened().root(values), prior.mean - values)
        return far if promised(far) < promised(near) - 1 else near

    def refit(self, rows: int, *, without_guess: bool = False) -> bool:
        """Make the estimates those of a fit to the first so many rows. Returns whether that has converged."""
        part, prior = slice(0, self.edges[rows]), self.prior.widened() if without_guess else self.prior

        def judged(values: np.ndarray, jets: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, float]:
            found, squares = self._rows(part, jets, values, levels)
            return found, squares + prior.misfit(values)

        try:
            values, (jets, run) = self.values, self._simulated(rows, self.values)
            judged(values, jets, jets[:, 0])
        except SimulationError:
            values, (jets, run) = self._refitted[1], self._simulated(rows, self._refitted[1])
        for turn in range(_STEPS + 1):
            found, misfit = judged(values, jets, jets[:, 0])
            update = self._gauss_newton(found, values, prior)
            is_settled = np.linalg.norm(np.linalg.solve(update.root, update.step)) < _SETTLED
            if is_settled or turn == _STEPS:
                break
            for share in 0.4 ** np.arange(_HALVINGS):
                with contextlib.suppress(SimulationError):
                    own = self._simulated(rows, trial := np.clip(values + share * update.step, *self._bounds))
                    if judged(trial, own[0], jets[:, 0])[1] < misfit:
                        values, (jets, run) = trial, own
                        break
            else:
                judged(values, jets, jets[:, 0])
                break
        if run is not None:
            self._run = run
        update = self._updated(found, values, prior.root(values), prior.mean - values)
        self._apply(update if is_settled else update._replace(step=0 * update.step), values)
        self._refitted, self.misfit, self.guess = (
            (rows, values),
            update.misfit if is_settled else misfit,
            prior.guess(values),
        )
        return bool(is_settled)
