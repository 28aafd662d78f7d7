"""Scoring designs for the searches that use no derivatives, and verifying the best that they find."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomoed.design.evaluation.objectives import WORST, GoalObjective, Objective
from pyomoed.design.evaluation.scoring import COARSE, FINE, Scorer, Scores
from pyomoed.design.evaluation.verification import AGREEMENT, LIMIT_TOLERANCE, Verified, verify_point
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.relations import RELATION_TOLERANCE
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.candidates import CandidateSamples
from pyomoed.design.methods.exchange import Exchange
from pyomoed.design.methods.genome import Genome
from pyomoed.design.methods.options import MethodResult
from pyomoed.errors import SimulationError, SolverError
from pyomoed.solvers.control import Deadline

FAILED = 1e6  # the violation of a design that cannot be simulated, which ranks it behind all that can


class Fitness(NamedTuple):
    """The objectives of a population, with a row for each design. `violation` is 0 for a feasible design."""

    scores: Scores
    values: np.ndarray  # a column for each objective
    losses: np.ndarray
    violation: np.ndarray

    @staticmethod
    def joined(parts: Sequence[Fitness]) -> Fitness:
        scores, *columns = zip(*parts)
        return Fitness(Scores.joined(scores), *map(np.concatenate, columns))

    def rows(self, chosen: np.ndarray) -> Fitness:
        return Fitness(self.scores.rows(chosen), *(column[chosen] for column in self[1:]))


class BlackBox:
    """Scores rows of genes. It can be sent to a worker."""

    def __init__(
        self,
        problem: CompiledProblem,
        objectives: Sequence[Objective] = (),
        *,
        nested: bool = False,
        tolerance: float | None = None,
    ) -> None:
        """The default objective is the problem's own.

        With `nested`, the genes are the manipulations, and point exchange finds the samples for each.
        """
        self.problem, self.nested = problem, nested
        self.objectives = objectives or [problem.objective or GoalObjective(problem.goal)]
        self.genome = Genome(problem.space, sampling=not nested)
        self.is_manipulated = bool(problem.manipulated.any() or problem.space.chooses_withdrawals)
        self._tolerance = tolerance or (COARSE if self.is_manipulated else FINE)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "scorer"}

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.problem, self.problem.accuracy(self._tolerance))

    def __call__(self, rows: np.ndarray, deadline: Deadline | None = None) -> Fitness:
        """The rows after the first count as failed once the `deadline` has passed."""
        if self.is_manipulated:
            self.scorer.restart()
        population = self.genome.decode(rows)
        if not self.nested:
            return self.fitness(self.scorer(population, deadline=deadline))
        found: list[Fitness] = []
        for values in population.values:
            if found and deadline and deadline.reason:
                found.append(self.fitness(found[-1].scores._replace(excess=np.array([np.inf]))))
            else:
                found.append(self.fitness_of(self.with_samples(values)))
        return Fitness.joined(found)

    def with_samples(self, values: np.ndarray, near: DesignPoint | None = None) -> DesignPoint:
        """The design with the samples from one point exchange, which starts from those of `near` or from an even plan."""
        space = self.problem.space
        if not self.nested:
            return DesignPoint(values)
        try:
            self.scorer.forget_times()
            search = Exchange(CandidateSamples(self.scorer.solve(values), values), np.random.default_rng(0))
            start = (near.counts, near.options) if near else search.first_plan(None)
            counts, options = search.improve(*start)[2:]
        except SimulationError:
            counts = tuple(np.zeros(len(grid.among or ()), dtype=int) for grid in space.grids)
            options = np.zeros(len(space.switches), dtype=int)
        return DesignPoint(values, counts, options)

    def fitness_of(self, *points: DesignPoint) -> Fitness:
        return self.fitness(self.scorer.score(*points))

    def fitness(self, scores: Scores, *, is_verified: bool = False) -> Fitness:
        parts = [
            (own.verified if is_verified else own.evaluate)(self.scorer, scores) for own in self.objectives
        ]
        values, losses = map(np.column_stack, zip(*parts))
        failed = np.isinf(scores.excess)
        violation = np.where(failed, FAILED, sum(self.violations(scores).values()))
        if len(self.objectives) > 1:  # a front holds no design that is useless by one of its objectives
            violation = violation + np.isnan(values).any(axis=1)
        return Fitness(scores, values, np.where(failed[:, None], WORST, losses), violation)

    def violations(self, scores: Scores) -> dict[str, np.ndarray]:
        """By how much each design breaks each constraint. The limits have the empty name: `scores.breach` names them."""
        space, budget, values = self.problem.space, self.problem.budget, scores.population.values
        found = {"": np.maximum(np.minimum(scores.excess, 1e3) - LIMIT_TOLERANCE / 10, 0)}
        for relation, excess in zip(space.relations.items, space.relations.excess(values).T):
            name = f"the constraint {relation}"
            found[name] = found.get(name, 0) + excess * (excess > RELATION_TOLERANCE)
        found["the periods to avoid"] = space.in_avoided_periods(values) * 1.0
        if budget is not None:
            overspent = np.maximum(scores.cost - self.problem.allowance, 0)
            found[f"the budget of {budget:g}"] = overspent / (budget or 1.0)
        return found

    def verified(self, point: DesignPoint) -> tuple[Verified, Fitness]:
        """One design, judged with the totals and limits of the adaptive integrator."""
        verified = verify_point(self.problem, point)
        excess = np.array([0.0 if verified.feasible else verified.excess])
        breach = np.array([verified.breach], dtype=object)
        scores = self.scorer.score(point)._replace(totals=verified.totals[None], excess=excess, breach=breach)
        return verified, self.fitness(scores, is_verified=True)


def check_feasible(black_box: BlackBox, fitness: Fitness) -> None:
    """Raise an error that says why, if the best design is infeasible. It is in the first row."""
    if np.isinf(fitness.scores.excess[0]):
        raise SimulationError(
            f"None of the designs that were tried could be simulated. {fitness.scores.breach[0]}"
        )
    if fitness.violation[0] > 0:
        violations = black_box.violations(fitness.scores).items()
        broken = [name or fitness.scores.breach[0] for name, excess in violations if excess[0] > 0]
        raise SolverError(
            f"No design was found that keeps {' and '.join(broken) or 'the information matrix regular'}."
        )


def best_verified(black_box: BlackBox, archive: Fitness, deadline: Deadline, solver: str) -> MethodResult:
    """The archive's designs are verified in turn, until the next could not beat the best so far.

    Once the time is up, the first that passes is taken. If none has, only the last and safest is still tried.
    """
    best: MethodResult | None = None
    objective, cause = black_box.objectives[0], ""
    rows = np.flatnonzero(archive.violation <= 0).tolist()
    for row in rows:
        loss = best.verified.loss if best else None
        if loss is not None and (
            deadline.reason or archive.losses[row, 0] >= loss - AGREEMENT * max(1, abs(loss))
        ):
            break
        if deadline.is_over and row not in (rows[0], rows[-1]):
            continue
        point = archive.scores.population.point(row)
        try:
            verified, fitness = black_box.verified(point)
        except SimulationError as failure:
            cause = str(failure)
            continue
        if not isinstance(objective, GoalObjective):
            if np.isnan(fitness.values[0, 0]):
                raise SolverError(
                    f"The objective {objective.name} has no finite value for any design that was tried."
                )
            verified = replace(verified, value=float(fitness.values[0, 0]), loss=float(fitness.losses[0, 0]))
        error = verified.error_of(verified.goal.finite_loss(archive.scores.totals[row]))
        cause = f"They break {verified.breach}, the last by {100 * verified.excess:.2g} %. Start within the limits."
        if verified.feasible and (loss is None or verified.loss < loss):
            best = MethodResult(point, verified, deadline.reason or "best found", error, solver)
    if best is None:
        raise SolverError(f"The best designs of the search did not pass verification. {cause}")
    return best
