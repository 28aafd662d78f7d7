"""Local solves by IPOPT in the design variables alone: a quick one to explore, and an exact one to finish."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from pyomoed.design.evaluator import Arrangement, Evaluation, Evaluator
from pyomoed.design.limits import Limits
from pyomoed.design.ordering import order_rows
from pyomoed.design.setting import Setting
from pyomoed.errors import SimulationError
from pyomoed.model.expressions import column
from pyomoed.simulation.collocation import Accuracy
from pyomoed.solvers import ipopt
from pyomoed.solvers.control import Deadline, Stopped
from pyomoed.solvers.nlp import Nlp
from pyomoed.solvers.quasi_newton import with_bfgs

ROUGHLY_FEASIBLE, FEASIBLE = 3e-3, 1e-6

_COMMON = {"nlp_scaling_method": "none", "bound_relax_factor": 0.0, "max_soc": 0, "mu_strategy": "monotone"}
_EXPLORE = {
    **_COMMON,
    "tol": 1e-3,
    "compl_inf_tol": 1e-4,
    "constr_viol_tol": 1e-4,
    "mu_init": 3e-3,
    "bound_push": 0.01,
    "bound_frac": 0.01,
    "bound_mult_init_method": "mu-based",
}
_POLISH = {
    **_EXPLORE,
    "tol": 1e-7,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-4,
    "acceptable_iter": 5,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-6,
    "acceptable_obj_change_tol": 1e-9,
    "mu_init": 1e-6,
    "bound_push": 1e-5,
    "bound_frac": 1e-5,
    "max_iter": 400,
}


@dataclass(frozen=True, eq=False)
class Candidate:
    """A design with its loss by collocation. `excess` is the worst relative breach of a limit, named by `breach`."""

    values: np.ndarray
    loss: float
    excess: float = 0.0
    breach: str = ""
    converged: bool = False
    evaluations: int = 0
    elements: int = 0
    remeshings: int = 0
    failure: str = ""

    def rank(self, tolerance: float = ROUGHLY_FEASIBLE) -> tuple[float, float]:
        return math.inf if self.failure else self.excess if self.excess > tolerance else 0.0, self.loss


class _Stalled(Exception):
    """An exploring solve has stopped making progress."""


class _Solve:
    """One run of IPOPT, in variables scaled to [0, 1]. It remembers the best feasible point it has met."""

    def __init__(
        self,
        search: LocalSearch,
        values: np.ndarray,
        held: list[list[Arrangement]] | None,
        sharpness: float,
        patience: float,
    ) -> None:
        self._search, self._held, self._sharpness, self._patience = search, held, sharpness, patience
        self._space = space = search.setting.space
        self._box = space.box(values)
        rows = [space.relations.rows]
        for case, arrangements in zip(search.setting.goal.cases, held or ()):
            for course, arrangement in zip(search.setting.courses(case), arrangements):
                if case is search.setting.goal.cases[0] or course.dae.breakpoints.numel():
                    rows.append(order_rows(course, arrangement, space.relations.symbols, case.arguments))
        stacked, symbols = column(rows), space.relations.symbols
        self._static = (
            ca.Function("static", [symbols], [ca.horzcat(stacked, ca.jacobian(stacked, symbols))])
            if stacked.numel()
            else None
        )
        self._own = len(space.relations.items)
        self._point: np.ndarray | None = None
        self._start = values
        self.best: Evaluation | None = None
        self._mark, self._idle = math.inf, 0
        self._move(self._scaled(values))
        self._equal = np.zeros(len(self._rows()), dtype=bool)
        self._equal[: self._own] = space.relations.equal

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self._space.lower) / self._space.width

    def _move(self, x: np.ndarray) -> None:
        if self._point is None or not np.array_equal(x, self._point):
            self._point, self._known = x.copy(), {}
            self.values = np.clip(self._space.lower + self._space.width * x, *self._box)

    def static_rows(self, values: np.ndarray) -> np.ndarray:
        return np.zeros((0, 1 + len(values))) if self._static is None else np.array(self._static(values))

    def _rows(self) -> np.ndarray:
        if "rows" not in self._known:
            self._known["rows"] = np.vstack(
                [self.static_rows(self.values), self._search.limits.rows(self.values, self._held)]
            )
        return self._known["rows"]

    def _objective(self, x: np.ndarray) -> float:
        self._move(x)
        if "loss" not in self._known:
            self._search.deadline.check()
            evaluation = self._search.evaluator(self.values, 1.0, self._held)
            loss, adjoint = self._search.setting.goal.smooth(evaluation.totals, self._sharpness)
            rows = self._rows()[:, 0]
            excess = np.where(self._equal, np.abs(rows), rows)
            static = len(rows) if self._static is None else self._static.size1_out(0)
            feasible = (excess[:static] <= 1e-7).all() if self._static is not None else True
            feasible = feasible and (excess <= ROUGHLY_FEASIBLE / 3).all()
            if feasible and (self.best is None or evaluation.loss < self.best.loss):
                self.best = evaluation
            self._idle += feasible or self.best is not None
            if feasible and loss < self._mark - 2e-4:
                self._mark, self._idle = loss, 0
            if self._idle > self._patience:
                raise _Stalled
            self._known |= {"loss": loss, "evaluation": evaluation, "adjoint": adjoint}
        return self._known["loss"]

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        self._objective(x)
        if "gradient" not in self._known:
            self._known["gradient"] = (
                self._known["evaluation"].gradients(self._known["adjoint"]) * self._space.width
            )
        return self._known["gradient"]

    def _constraints(self, x: np.ndarray) -> np.ndarray:
        self._move(x)
        return self._rows()[:, 0]

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        self._move(x)
        return (self._rows()[:, 1:] * self._space.width).ravel()

    def run(self, options: dict) -> bool:
        """Leaves IPOPT's last point in `values`, and says whether it converged."""
        lower, upper = map(self._scaled, self._box)
        nlp = Nlp(
            lower,
            upper,
            self._objective,
            self._gradient,
            np.where(self._equal, 0, -np.inf),
            np.zeros(len(self._equal)),
            self._constraints,
            self._jacobian,
        )
        try:
            result = ipopt.solve(with_bfgs(nlp), self._scaled(self._start), options)
        except _Stalled:
            return False
        self._move(result.x)
        return result.converged

    def snapped(self) -> np.ndarray:
        """An interior-point method stops just short of its bounds and constraints. Put the point on them."""
        (lower, upper), width = self._box, self._space.width
        values = np.where(
            self.values - lower < 1e-5 * width,
            lower,
            np.where(upper - self.values < 1e-5 * width, upper, self.values),
        )
        loose = (values > lower) & (values < upper)
        active = self.static_rows(values)[:, 0] > -3e-7
        for _ in range(3 * bool(active.any() and loose.any())):
            rows = self.static_rows(values)[active]
            values[loose] -= (
                width[loose]
                * np.linalg.lstsq(rows[:, 1:][:, loose] * width[loose], rows[:, 0], rcond=1e-9)[0]
            )
        values = np.clip(values, lower, upper)
        return values if (self.static_rows(values)[:, 0] <= 1e-11).all() else self.values

    def rests_on_arrangement(self) -> bool:
        """Whether an order or a detection limit is what holds the point back."""
        order = self.static_rows(self.values)[self._own :, 0]
        return bool((order > -1e-5).any()) or self._search.setting.has_detection_limits


class LocalSearch:
    """The state of the solves from one start: the meshes, and the times at which limits are imposed."""

    def __init__(self, setting: Setting, accuracy: Accuracy, deadline: Deadline) -> None:
        self.setting, self.deadline = setting, deadline
        self.evaluator, self.limits = Evaluator(setting, accuracy), Limits(setting, accuracy)

    def assess(self, values: np.ndarray, tolerance: float = ROUGHLY_FEASIBLE, each: int = 2) -> Candidate:
        try:
            evaluation = self.evaluator(values)
            excess, breach = self.limits.review(evaluation, tolerance, each)
        except SimulationError as error:
            return Candidate(values, math.inf, evaluations=self.evaluator.evaluations, failure=str(error))
        counts = (self.evaluator.evaluations, evaluation.elements, self.evaluator.remeshings)
        return Candidate(values, evaluation.loss, excess, breach, False, *counts)

    def explore(self, values: np.ndarray, options: dict | None = None) -> Candidate:
        """Events may pass samples, and detection limits are soft. Ends early where progress does."""
        best = current = self.assess(values)
        settings = {**_EXPLORE, "max_iter": 60 + 3 * len(values), **(options or {})}
        for _ in range(3):
            if current.failure or self.deadline.reason:
                break
            try:
                solve = _Solve(self, current.values, None, 30.0, 12)
            except SimulationError:
                break
            try:
                solve.run(settings)
            except Stopped:
                pass
            reached = self.setting.space.feasible(solve.values) if solve.best is None else solve.best.values
            current = current if reached is None else self.assess(reached)
            best = min(best, current, key=Candidate.rank)
            if current.excess <= ROUGHLY_FEASIBLE:
                break
        return replace(best, evaluations=self.evaluator.evaluations, remeshings=self.evaluator.remeshings)

    def polish(self, values: np.ndarray) -> Candidate:
        """Converge with the arrangement held. If that is what limits the design, let go and try again."""
        best, resting = self._polish_held(values)
        for _ in range(4):
            if not resting or self.deadline.reason:
                break
            self.limits.release_detection()
            further = self.explore(best.values, {"mu_init": 1e-5, "bound_push": 1e-3, "bound_frac": 1e-3})
            if not further.rank() < (best.rank()[0], best.loss - 1e-5):
                break
            again, resting = self._polish_held(further.values)
            if not again.rank(10 * FEASIBLE) < best.rank(10 * FEASIBLE):
                break
            best = again
        return replace(best, evaluations=self.evaluator.evaluations, remeshings=self.evaluator.remeshings)

    def _polish_held(self, values: np.ndarray) -> tuple[Candidate, bool]:
        first = current = self.assess(values, FEASIBLE, 8)
        if current.failure:
            return current, False
        resting = False
        try:
            evaluation = self.evaluator(values)
            held = evaluation.arrangements()
            self.limits.hold_detection(evaluation, held)
            for _ in range(10):
                solve = _Solve(self, current.values, held, 3000.0, math.inf)
                converged = solve.run(_POLISH)
                reached = solve.snapped() if converged or solve.best is None else solve.best.values
                current = replace(self.assess(reached, FEASIBLE, 8), converged=converged)
                if current.failure or self.setting.space.relations.broken(reached):
                    return first, False
                crossed = self.setting.has_detection_limits and self.limits.hold_detection(
                    self.evaluator(reached, 0.0, held), held
                )
                resting = solve.rests_on_arrangement()
                if (current.excess <= FEASIBLE and not crossed) or (not converged and solve.best is None):
                    break
        except (Stopped, SimulationError):
            pass
        # Holding the arrangement costs a little, by its margins; more than that is a failed solve.
        worse = current.rank(10 * FEASIBLE) > (first.rank(10 * FEASIBLE)[0], first.loss + 2e-3)
        return (first, False) if worse else (current, resting)
