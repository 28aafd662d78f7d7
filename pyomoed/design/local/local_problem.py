"""The problem in the design variables alone, for one run of IPOPT or of sequential quadratic programming (SQP).

With x the design variables, it is

    minimise L(x)  subject to  g(x) <= 0  and the bounds on x

L is the goal's smoothed loss. The rows g are the relations among the variables (some may be equalities), the limits
and, in an exact run, the order of events and samples. The states are no variables of this problem: collocation solves
for them at each x. Both solvers get exact gradients, and share a BFGS Hessian.

IPOPT (Waechter and Biegler, 2006) comes first. Its barrier keeps a search off the bounds, and so out of the many poor
optima there. SQP then finds out in a few steps which bounds and limits are active, and follows the limits' peaks.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomoed.design.evaluation.evaluator import Arrangements, Evaluation, Evaluator
from pyomoed.design.evaluation.limits import LimitRows, Limits
from pyomoed.design.evaluation.ordering import ACTIVE, StaticRows
from pyomoed.design.formulation.goal import SHARP
from pyomoed.design.formulation.relations import RELATION_TOLERANCE
from pyomoed.solvers import ipopt, sqp
from pyomoed.solvers.control import Deadline
from pyomoed.solvers.nlp import Nlp
from pyomoed.solvers.quasi_newton import LARGEST, Bfgs

# Relative breaches of a limit that are allowed.
ROUGHLY_FEASIBLE = 3e-3  # while exploring, where the mesh is rough and the exact solve is still to come
FEASIBLE = 1e-6  # after the exact solve: a tenth of what verification allows
# Differences of the loss. It is logarithmic, so 1e-3 is 0.1 % of efficiency.
NEGLIGIBLE = 1e-5  # well below what verification can confirm
ROUGHLY_EQUAL = 3e-4  # too small for the quick solves to resolve
_HOPELESS = 0.02  # a start that would end this far behind the best is given up, to save its time

# So many evaluations show what a run can still gain, without limits and with them. Along a curved limit, a run may
# gain little for a long while and much after that.
_RECENT = (5, 25)
# A design leads to a known optimum if it is within this share of each variable's scale, and worse by no more than this.
# If it is much worse, the criterion changes on a finer scale, and there may be other optima in between.
_SAME_BASIN, _SAME_SLOPE = 0.07, 0.1
# IPOPT's barrier parameter when SQP takes over: in the first starts, and in those that have a best one to beat.
_HANDING_OVER_EARLY, _HANDING_OVER = 1e-3, 1e-2
_LAST_BARRIER = 1e-5  # its first, where it has to do SQP's part itself
# The most weight of all barrier terms together, beside a loss that changes by about 1.
_STRONGEST_BARRIER = 7.0
# A jump in the criterion looks like a curvature above this, and would leave the next run only tiny steps.
_AFTER_A_JUMP = 1e4
_REACH = 4.0  # times a sample's element, or a value in a range over decades: the change that counts as large

_COMMON = {
    "fast_step_computation": "yes",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "max_soc": 0,
    "mu_strategy": "monotone",
    "bound_mult_init_method": "mu-based",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
}


class _Settings(NamedTuple):
    """What differs between the quick and the exact runs."""

    sharpness: float  # of the norms that stand for extreme eigenvalues and worst cases
    feasible: float
    options: dict[str, float]  # of IPOPT, where it has to go to the end
    tolerances: sqp.Tolerances


_QUICK = _Settings(
    30.0,
    ROUGHLY_FEASIBLE / 3,
    {"tol": 1e-3, "compl_inf_tol": 1e-4, "constr_viol_tol": 1e-4, "max_iter": 300},
    sqp.Tolerances(1e-3, ROUGHLY_FEASIBLE / 30, ROUGHLY_EQUAL / 2, 5),
)
_EXACT = _Settings(
    SHARP,
    FEASIBLE / 2,
    {
        "tol": 1e-7,
        "constr_viol_tol": 1e-8,
        "acceptable_tol": 1e-4,
        "acceptable_constr_viol_tol": 1e-7,
        "max_iter": 1000,
    },
    sqp.Tolerances(1e-6, RELATION_TOLERANCE / 2, 1e-9, 6),
)


class Others(NamedTuple):
    """What other starts have found: the best loss, and some local optima with their losses."""

    incumbent: float = math.inf
    optima: tuple[np.ndarray, ...] = ()
    losses: tuple[float, ...] = ()


class _Stuck(Exception):
    """IPOPT needs many trials for each step."""


class _GivenUp(Exception):
    """A run cannot lead to anything new."""


def variable_scales(evaluation: Evaluation) -> np.ndarray:
    """The change that counts as large for each variable. It is the range, unless that spans decades.

    A sample has such a range wherever the solution changes quickly, and the mesh tells how quickly.
    """
    problem, values = evaluation.problem, evaluation.values
    space = problem.space
    scales = np.where(space.is_wide, np.minimum(_REACH * np.abs(values), space.width), space.width)
    for sampled in evaluation.sampled[0] if not problem.manipulated.all() else ():
        trajectory, layout = sampled.trajectory, sampled.trajectory.system.layout
        if trajectory.meshes:
            elements, ends = (
                sampled.interpolation.elements,
                trajectory.phases[sampled.interpolation.phases, 0, :2],
            )
            lengths = np.diff(trajectory.mesh.passive[elements, :2])[:, 0] * np.diff(ends)[:, 0]
            shares = _REACH * np.maximum(lengths / layout.longest, 1e-12)
            for row, variable in np.argwhere(
                layout.depends[layout.sample_slots, : len(values)] & ~problem.manipulated
            ):
                if lengths[row] > layout.slack:
                    scales[variable] = min(scales[variable], shares[row] * space.width[variable])
    return scales


class _Point:
    """One of IPOPT's points. Each quantity is worked out when it is first asked for."""

    def __init__(self, run: LocalProblem, values: np.ndarray, evaluation: Evaluation | None = None) -> None:
        self._run, self.values, self.is_counted = run, values, False
        if evaluation is not None:
            self.evaluation = evaluation

    @cached_property
    def evaluation(self) -> Evaluation:
        self._run.deadline.check()
        return self._run.evaluator(self.values, 1.0, self._run.held)

    @cached_property
    def losses(self) -> list[tuple[float, np.ndarray]]:
        """The smooth loss with its adjoint, and then those of any ceiling."""
        problem = self._run.evaluator.problem
        goals = [problem.goal, *(problem.ceiling or ())[:1]]
        return [goal.smooth_loss(self.evaluation.totals, self._run.settings.sharpness) for goal in goals]

    @property
    def objective(self) -> float:
        return self.losses[0][0]

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.evaluation.gradients(self.losses[0][1]) * self._run.scales

    @cached_property
    def static(self) -> np.ndarray:
        return self._run.static(self.values)

    @cached_property
    def limits(self) -> LimitRows:
        run = self._run
        imposed = run.limits.points(run.held, self.evaluation) if run.imposed is None else run.imposed
        return LimitRows(run.limits, imposed, self.evaluation)

    @cached_property
    def rows(self) -> np.ndarray:
        if self._run.has_only_bounds:
            return np.zeros(0)
        ceiling = self._run.evaluator.problem.ceiling
        above = [] if ceiling is None else [self.losses[1][0] - ceiling[1]]
        return np.concatenate([self.static[:, 0] * self._run.factors, self.limits.values, above])

    @cached_property
    def slopes(self) -> np.ndarray:
        if self._run.has_only_bounds:
            return np.zeros((0, len(self.values)))
        above = [self.evaluation.gradients(adjoint) for _, adjoint in self.losses[1:]]
        static = self.static[:, 1:] * self._run.factors[:, None]
        return np.vstack([static, self.limits.slopes, *above]) * self._run.scales

    @property
    def labels(self) -> np.ndarray:
        return np.concatenate(
            [-np.arange(len(self.static)), self.limits.labels, [-1e6] * len(self.losses[1:])]
        )


class LocalProblem:
    """A run from the design of `start`, which is exact if the arrangements are `held`.

    It remembers the `best` point that meets its rows, and the one that meets them with the most room, as `safest`.
    It is given up once it falls far behind the `others`, or comes near to one of their optima, which it then `repeats`.
    `curvature` is the Hessian that an earlier run ended with.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        limits: Limits,
        deadline: Deadline,
        start: Evaluation,
        held: Arrangements | None,
        others: Others,
        curvature: np.ndarray | None,
    ) -> None:
        self.evaluator, self.limits, self.deadline, self.held = evaluator, limits, deadline, held
        problem, self._others = evaluator.problem, others
        self.settings = _QUICK if held is None else _EXACT
        self._space = space = problem.space
        self._box, self.scales = space.box(start.values), variable_scales(start)
        self._optima, self._basin = np.array(others.optima), _SAME_BASIN * self.scales
        self.static = StaticRows(problem, held)
        has_crossings = any(own.has_crossings for row in held or () for own in row)
        self.has_only_bounds = not (self.static.count or limits or problem.ceiling or has_crossings)
        self.imposed: Any = None  # the points of the limits, while they are not to follow the peaks
        self.repeats: int | None = None
        self._bfgs = Bfgs(None if curvature is None else curvature * np.outer(self.scales, self.scales))
        self.best: Evaluation | None = None
        self._best_rank = math.inf
        self.safest: tuple[float, np.ndarray] | None = None
        self._best_losses: list[float] = []
        self._start = self._scaled(start.values)
        is_same = held is None and not problem.has_detection_limits
        self._key, self._point = self._start.tobytes(), _Point(self, start.values, start if is_same else None)
        # The static rows come scaled for the variables' whole ranges.
        slopes = np.abs(self._point.static[:, 1:])
        self.factors = (slopes @ space.width + 1e-300) / (slopes @ self.scales + 1e-300)
        self._equal = np.flatnonzero(space.relations.equal)

    @property
    def values(self) -> np.ndarray:
        return self._point.values

    @property
    def curvature(self) -> np.ndarray | None:
        return None if self._bfgs.matrix is None else self._bfgs.matrix / np.outer(self.scales, self.scales)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self._space.lower) / self.scales

    def _at(self, x: np.ndarray) -> _Point:
        if (key := x.tobytes()) != self._key:
            self._key, self._point = (
                key,
                _Point(self, (self._space.lower + self.scales * x).clip(*self._box)),
            )
        return self._point

    def _noted(self, x: np.ndarray) -> _Point:
        """The point at x, after remembering it if it is the best or the safest so far."""
        point = self._at(x)
        if not point.is_counted:
            loss, feasible = point.objective, self._is_feasible(point)
            point.is_counted = True
            # The smooth loss ranks the points, unless it blurs a detection limit.
            rank = point.evaluation.loss if self.evaluator.problem.has_detection_limits else loss
            if feasible and rank < self._best_rank:
                self.best, self._best_rank = point.evaluation, rank
            self._best_losses.append(min([*self._best_losses[-1:], loss if feasible else math.inf]))
            if self.held is None and (self._is_hopeless() or self._is_known(point)):
                raise _GivenUp
        return point

    def _is_feasible(self, point: _Point) -> bool:
        if self.has_only_bounds:
            return True
        static, own = point.static[:, 0], point.rows[self.static.count :]
        if len(static) and max(static.max(), -static[self._equal].min(initial=0.0)) > RELATION_TOLERANCE:
            return False
        if len(own) and own.max() <= 0:
            # A limit may be touched where no design can help it, as at the very start.
            nearest = float(np.sort(own)[-2:].mean())
            if self.safest is None or nearest < self.safest[0]:
                self.safest = nearest, point.values
        return bool(own.max(initial=0.0) <= self.settings.feasible)

    def _is_hopeless(self) -> bool:
        """Whether several times the recent progress would still leave this start behind the best of the others."""
        losses, recent = self._best_losses, _RECENT[bool(self.limits)]
        if self.imposed is not None or len(losses) <= recent or losses[-1 - recent] == math.inf:
            return False
        return losses[-1] - 4 * (losses[-1 - recent] - losses[-1]) > self._others.incumbent + _HOPELESS

    def _is_known(self, point: _Point) -> bool:
        loss = point.objective
        alike = [k for k, own in enumerate(self._others.losses) if -ROUGHLY_EQUAL < loss - own < _SAME_SLOPE]
        if alike:
            is_near = (np.abs(self._optima - point.values) < self._basin).all(axis=1).tolist()
            self.repeats = next((k for k in alike if is_near[k]), None)
        return self.repeats is not None

    def by_ipopt(self, barrier: float, *, to_the_end: bool = False) -> str:
        """Leaves IPOPT's last point in `values`, and says why the run ended, as `by_sqp` does.

        `barrier` is its first barrier parameter. Unless it is to go `to_the_end`, it stops while that is still large.
        """
        self.imposed = self.limits.points(self.held, self._point.evaluation if to_the_end else None)
        size, count = len(self._start), len(self._point.rows)
        above = np.ones((len(self._point.losses[1:]), size), dtype=bool)
        pattern = np.vstack([self.static.pattern, self._point.limits.pattern(), above])
        pattern[:1, 0] = True  # IPOPT refuses rows without any entry
        rows, columns = np.nonzero(pattern)
        lower = np.full(count, -np.inf)
        lower[self._equal] = 0

        def objective(x: np.ndarray) -> float:
            if not to_the_end and len(self._best_losses) > 2 * iterations:
                raise _Stuck
            return self._noted(x).objective

        nlp = Nlp(
            self._scaled(self._box[0]),
            self._scaled(self._box[1]),
            objective,
            lambda x: self._at(x).gradient,
            lower,
            np.zeros(count),
            lambda x: self._at(x).rows,
            lambda x: self._at(x).slopes[rows, columns] if count else np.zeros(0),
            (rows, columns),
        )
        barrier = min(barrier, _STRONGEST_BARRIER / (count + 2 * size))
        is_early = math.isinf(self._others.incumbent)
        iterations = min(10 + size + count // 4, 100) * (2 if is_early else 1)
        last = min(barrier, _HANDING_OVER_EARLY if is_early else _HANDING_OVER)
        rough = {"mu_target": last, "max_iter": iterations} | dict.fromkeys(
            ("tol", "compl_inf_tol", "constr_viol_tol"), 10 * last
        )
        options = (
            _COMMON
            | (self.settings.options if to_the_end else rough)
            | ipopt.barrier_options(barrier, 10 * barrier)
        )
        try:
            result = ipopt.solve(self._bfgs.serving(nlp), self._start, options)
        except _GivenUp:
            return "given up"
        except _Stuck:
            self._at(self._start if self.best is None else self._scaled(self.best.values))
            return "unfinished"
        self._at(result.x)
        return "unfinished" if not to_the_end else "optimal" if result.converged else "stalled"

    def by_sqp(self, iterations: int) -> str:
        """Leaves the last point in `values`, and says why the run ended: as `sqp.minimise` does, or "given up".

        With too many variables for dense matrices, IPOPT takes its place.
        """
        if len(self._start) > LARGEST:
            return self.by_ipopt(_LAST_BARRIER, to_the_end=True)
        bounds = self._scaled(self._box[0]), self._scaled(self._box[1])
        equal, tolerances = self._space.relations.equal, self.settings.tolerances
        try:
            x, end = sqp.minimise(self._noted, self._start, bounds, equal, self._bfgs, tolerances, iterations)
        except _GivenUp:
            return "given up"
        self._at(x)
        if end == "unfinished" and self._bfgs.matrix is not None and self._bfgs.matrix.max() > _AFTER_A_JUMP:
            self._bfgs = Bfgs()
        return end

    def reached(self, end: str) -> np.ndarray | None:
        """Where to go on after a run that ended for this reason. None if no design that meets the relations is near."""
        is_last = end == "optimal" or (end == "unfinished" and self.imposed is not None) or self.best is None
        if not is_last and self.best is not None and self._point.is_counted:
            # The best may owe its lead to a breach that is allowed, though a later point has mended it.
            is_last = (
                end != "given up"
                and self._is_feasible(self._point)
                and self._point.evaluation.loss < self.best.loss + _HOPELESS
            )
        return self._space.feasible(self.values) if is_last or self.best is None else self.best.values

    def evaluation_of(self, values: np.ndarray) -> Evaluation | None:
        """The evaluation of that design, if the run still has one that holds outside it too."""
        known = [self.best, self._point.__dict__.get("evaluation")] * (
            self.held is None and not self.evaluator.problem.has_detection_limits
        )
        return next((own for own in known if own is not None and np.array_equal(own.values, values)), None)

    def settle_on_best(self) -> bool:
        """Move to the best point met, and say whether it is stationary all the same.

        IPOPT's own test can fail on rounding noise where some variables have no influence. This one asks what a
        step of 1 % of each variable's scale could gain, to first order.
        """
        from scipy.optimize import linprog

        if self.best is None:
            return False
        x = self._scaled(self.best.values)
        self._key, self._point = x.tobytes(), (point := _Point(self, self.best.values, self.best))
        lower, upper = (np.clip(self._scaled(side) - x, -0.01, 0.01) for side in self._box)
        slopes, room = np.vstack([point.slopes, -point.slopes[self._equal]]), np.maximum(-point.rows, 0)
        room[self._equal] = 0
        rows = (slopes, np.append(room, np.zeros(len(self._equal)))) if len(room) else ()
        found = linprog(point.gradient, *rows, bounds=list(zip(lower, upper)))
        return bool(found.success and found.fun > -NEGLIGIBLE)

    def snapped(self) -> np.ndarray:
        return self.static.snapped(self.values, *self._box, ACTIVE, self.scales)

    def rests_on_arrangement(self) -> bool:
        """Whether an order or a detection limit may be what holds the point back."""
        has_crossings = any(own.has_crossings for row in self.held or () for own in row)
        has_detection_limits = self.evaluator.problem.has_detection_limits
        return self.static.order_is_active(self.values) or has_detection_limits or has_crossings
