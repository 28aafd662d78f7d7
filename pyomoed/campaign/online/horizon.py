"""The design problem of one on-line step: which parameters matter now, and which inputs tell most about them.

Let R(u) be the weighted, scaled sensitivities of the samples in the horizon under the inputs u, and F the information
so far. The subset s holds the parameters whose orthogonal magnitudes in R, summed over a grid of inputs, are largest
(Kim 2019, section 3.2.1). SQP then minimises, within the bounds and constraints,

    loss(F[s, s] + R[:, s]' R[:, s])  +  _PENALTY * sum of max(e + _MARGIN, 0)**2

where loss is that of the criterion, and e is the relative excess over a limit at each time that is checked. Kim holds
the inputs constant over the horizon (equation 3.5). Here only the grid does, and SQP moves every step.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomoed.campaign.online.steps import StepSchedule
from pyomoed.campaign.online.window import OVERFLOW, OutputReader
from pyomoed.design.evaluation.excess import bounds_of
from pyomoed.errors import SimulationError
from pyomoed.identifiability.practical.orthogonal import orthogonal_magnitudes
from pyomoed.information.criteria import Criterion
from pyomoed.information.spectrum import Spectrum
from pyomoed.information.weights import Weights
from pyomoed.simulation.collocation.trajectory import Trajectory
from pyomoed.solvers.control import Deadline
from pyomoed.solvers.sampling import latin_hypercube

_GRID = 27  # points: three levels of up to three inputs
_CROSSED = 4  # of the best points, whose first moves are also tried with one another's later ones
_MOST_EVALUATIONS = 25  # of the loss by SQP, so that a step ends in good time
_SQP_TOLERANCE = 1e-3  # loose, since the next step plans all but the first move again
_RIDGE = 1e-12  # share of the diagonal that is added, so that a singular matrix still has a loss
_SHARPNESS = 30.0  # the order of the norm that stands in for an extreme eigenvalue, to keep the loss smooth
_CHECKS = 16  # times in each step at which the limits are checked
_MARGIN, _PENALTY = 5e-3, 1e3  # a Limit repels from this share inside it
_ROUNDING = 1e-2  # the share by which a coarse mesh may seem to break a bound of the block


class InputTrial(NamedTuple):
    """The predicted outcome of one choice of inputs. It is `safe` if it keeps all limits."""

    values: np.ndarray
    rows: np.ndarray  # weighted and scaled sensitivities
    penalty: float
    safe: bool


class _OutOfEvaluations(Exception):
    """The step has used its evaluations."""


@dataclass
class Horizon:
    """The design problem over the steps from `steps[0]` up to, but without, `steps[1]`.

    `solve` simulates them for given design variables. `known` is the information so far, for parameters in units of
    `scales`.
    """

    schedule: StepSchedule
    steps: tuple[int, int]
    solve: Callable[[np.ndarray], Trajectory]
    weights: list[Weights]
    known: np.ndarray
    scales: np.ndarray
    deadline: Deadline

    def __post_init__(self) -> None:
        schedule, steps = self.schedule, self.steps
        self._first, last = steps
        self._moving = (schedule.step_of >= self._first) & (schedule.step_of < last)
        samples = [(w, t[schedule.within(t, *steps)]) for w, t in zip(self.weights, schedule.times)]
        self._samples = [(w, times) for w, times in samples if len(times)]
        edges = schedule.edges[self._first : last + 1]
        jumps = np.array([p.time for p in schedule.bound.pulses if p.planned_time is not None], dtype=float)
        checks = np.linspace(edges[:-1], edges[1:], _CHECKS + 1)[1:].ravel()
        checks = np.concatenate([checks, edges[:-1] + 2 * schedule.delay, jumps])
        self._checks = checks[schedule.within(checks, *steps)]

    def evaluate(self, values: np.ndarray) -> tuple[InputTrial, Callable[[np.ndarray], np.ndarray]]:
        """The trial of these variables, and a function that gives the gradient of its loss.

        That function takes the derivative of the loss by the information matrix, and adds the penalty's gradient.
        """
        self.deadline.check()
        trajectory = self.solve(values)
        layout, limits = trajectory.system.layout, []
        for bound in bounds_of(layout):
            times = self._checks if bound.slot is None else layout.fixed[[bound.slot]]
            if self.schedule.within(times, *self.steps).all():
                limits.append((bound, times))
        outputs = OutputReader(trajectory, [times for _, times in [*self._samples, *limits]])
        parts = [outputs.rows(weights, times) for weights, times in self._samples]
        rows = np.vstack([np.zeros((0, len(self.scales))), *(part[0] for part in parts)]) * self.scales
        if not np.abs(rows).max(initial=0.0) < OVERFLOW:
            raise SimulationError("The information overflows.")
        penalty, safe = 0.0, True
        for bound, times in limits:
            jets, add = outputs.jets([bound.output], times)
            slope = bound.sign / bound.scale(jets[:, 0])
            excess = slope * (jets[:, 0] - bound.level) - (0.0 if bound.origin == "the Limit" else _ROUNDING)
            safe &= bool(excess.max() <= 0)
            if (pressure := np.maximum(excess + _MARGIN, 0)).any():
                seeds = np.zeros_like(jets)
                seeds[:, 0] = 2 * _PENALTY * pressure * slope
                add(seeds)
                penalty += _PENALTY * float((pressure**2).sum())

        def gradient(adjoint: np.ndarray) -> np.ndarray:
            for _, pull in parts:
                pull(adjoint * np.outer(self.scales, self.scales))
            return outputs.gradient()[: len(values)]

        return InputTrial(values, rows, penalty, safe), gradient

    def grid_trials(self, planned: np.ndarray, random: np.random.Generator) -> list[InputTrial]:
        """Trials of the last plan, and of a grid of inputs that are held over the horizon.

        Points that cannot be simulated are left out.
        """
        space = self.schedule.space
        channels, which = np.unique(self.schedule.channel[self._moving], return_inverse=True)
        if 3 ** len(channels) <= _GRID:
            shares = np.array(list(itertools.product((0.0, 0.5, 1.0), repeat=len(channels))))
        else:
            shares = np.clip(1.5 * latin_hypercube(_GRID, len(channels), random) - 0.25, 0, 1)
        points = np.tile(planned, (1 + len(shares), 1))
        points[1:, self._moving] = space.lower[self._moving] + space.width[self._moving] * shares[:, which]
        return self._trials(points)

    def _trials(self, points: Iterable[np.ndarray]) -> list[InputTrial]:
        found = []
        for point in points:
            if (allowed := nearest_allowed(self.schedule, point, self._first)) is not None:
                with contextlib.suppress(SimulationError):
                    found.append(self.evaluate(allowed)[0])
        return found

    def subset(self, trials: list[InputTrial], size: int) -> np.ndarray:
        """The parameters with the largest orthogonal magnitudes, accumulated over the grid."""
        totals = np.zeros(len(self.scales))
        for trial in trials:
            order, magnitudes = orthogonal_magnitudes(trial.rows)
            totals[order] += magnitudes
        return np.argsort(-totals, kind="stable")[:size]

    def _loss(self, trial: InputTrial, subset: np.ndarray, criterion: Criterion) -> tuple[float, np.ndarray]:
        """The loss with its penalty, and its derivative by the information matrix."""
        block, rows = np.ix_(subset, subset), trial.rows[:, subset]
        matrix = self.known[block] + rows.T @ rows
        loss, slope = criterion.smooth_loss(Spectrum(matrix + np.diag(_RIDGE * np.diag(matrix))), _SHARPNESS)
        adjoint = np.zeros_like(self.known)
        adjoint[block] = slope
        return loss + trial.penalty, adjoint

    def optimise(
        self, trials: list[InputTrial], subset: np.ndarray, criterion: Criterion
    ) -> tuple[np.ndarray | None, bool]:
        """Run SQP from the best trial. Return the best safe inputs that it met, if any, and whether it converged."""
        from scipy.optimize import minimize

        space, relations = self.schedule.space, self.schedule.space.relations

        def rank(trial: InputTrial) -> tuple[bool, float]:
            return not trial.safe, self._loss(trial, subset, criterion)[0]

        # A switch within the horizon is often best, and no local search finds it from inputs that are held.
        now, leaders = self.schedule.step_of == self._first, sorted(trials, key=rank)[:_CROSSED]
        crossed = [np.where(now, a.values, b.values) for a, b in itertools.permutations(leaders, 2)]
        leader = min([*leaders, *self._trials(crossed if (self._moving & ~now).any() else ())], key=rank)
        start, best_loss, used = leader.values, rank(leader)[1], 0
        best, ceiling = start if leader.safe else None, best_loss + 10
        # Later variables have no effect here, but may have to make room in a constraint.
        tied = (self.schedule.step_of >= self._first) & relations.slopes(start).any(axis=0)
        free = (self._moving | tied) & (space.upper > space.lower)
        if not free.any():
            return best, True

        def point(x: np.ndarray) -> np.ndarray:
            values = start.copy()
            values[free] = space.lower[free] + space.width[free] * x
            return np.clip(values, space.lower, space.upper)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, best_loss, used
            if (used := used + 1) > _MOST_EVALUATIONS:
                raise _OutOfEvaluations
            try:
                trial, gradient = self.evaluate(point(x))
            except SimulationError:
                return 10 * ceiling, np.zeros_like(x)
            loss, adjoint = self._loss(trial, subset, criterion)
            if trial.safe and not relations.broken(trial.values) and (best is None or loss < best_loss):
                best, best_loss = trial.values, loss
            return 10 * loss, 10 * np.nan_to_num(gradient(adjoint) * space.width)[free]

        constraints = [
            {
                "type": kind,
                "fun": lambda x, rows=rows: -relations.values(point(x)[None])[0, rows],
                "jac": lambda x, rows=rows: -(relations.slopes(point(x)) * space.width)[rows][:, free],
            }
            for kind, sense in (("eq", relations.equal), ("ineq", ~relations.equal))
            if (rows := sense & relations.slopes(start)[:, free].any(axis=1)).any()
        ]
        x = ((start - space.lower) / space.width)[free]
        region = {"bounds": [(0, 1)] * len(x), "constraints": constraints}
        try:
            found = minimize(objective, x, jac=True, method="SLSQP", tol=_SQP_TOLERANCE, **region)
        except _OutOfEvaluations:
            return best, False
        return best, bool(found.success)


def nearest_allowed(schedule: StepSchedule, values: np.ndarray, step: int) -> np.ndarray | None:
    """The nearest values within the bounds and constraints that leave the earlier steps as they are, or None."""
    space, past = schedule.space, schedule.step_of < step
    lower, upper = np.where(past, values, space.lower), np.where(past, values, space.upper)
    return space.relations.project(np.clip(values, lower, upper), lower, upper, space.width)
