"""Genetic algorithms (GA) on designs: alone, or around an inner point exchange.

The algorithms and their operators are in `pyomoed.solvers.evolution`. This module sizes the search, scores each
generation, and keeps an archive of the best designs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomoed.design.evaluation.objectives import WORST, GoalObjective, Objective
from pyomoed.design.evaluation.scoring import Population, Scorer, Scores
from pyomoed.design.evaluation.verification import AGREEMENT, LIMIT_TOLERANCE, Verified, verify
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.relations import FEASIBLE
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.candidates import CandidateSamples
from pyomoed.design.methods.exchange import Exchange, best_plan, with_efficiency_bound
from pyomoed.design.methods.genome import Genome
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.errors import ExperimentError, SimulationError, SolverError, finite, whole
from pyomoed.solvers.control import Deadline, progress_bar
from pyomoed.solvers.executors import Workers, workers
from pyomoed.solvers.sampling import latin_hypercube

_CHUNK = 10  # designs that share their meshes; fixed, so that the result is the same on any executor


@dataclass(frozen=True, kw_only=True)
class Genetic:
    """Settings of the GA and of NSGA-II. By default the size of the search follows that of the problem.

    `crossover` is "blx" (with `alpha`), "sbx" or "uniform"; `mutation` is "non-uniform" or "polynomial".
    """

    population: int | None = None
    generations: int | None = None
    crossover: str = "blx"
    alpha: float = 0.5
    mutation: str = "non-uniform"

    def __post_init__(self) -> None:
        if self.crossover not in ("blx", "sbx", "uniform") or self.mutation not in (
            "non-uniform",
            "polynomial",
        ):
            raise ExperimentError(
                "crossover is 'blx', 'sbx' or 'uniform', and mutation 'non-uniform' or 'polynomial'."
            )
        finite(self.alpha, "alpha", at_least=0)
        whole(4 if self.population is None else self.population, "population", at_least=4)
        whole(1 if self.generations is None else self.generations, "generations")


class Fitness(NamedTuple):
    """The objectives of a population, with a row for each design. `violation` is 0 for a feasible design."""

    scores: Scores
    values: np.ndarray  # a column for each objective
    losses: np.ndarray
    violation: np.ndarray


class BlackBox:
    """Scores rows of genes. It can be sent to a worker."""

    def __init__(
        self,
        problem: CompiledProblem,
        objectives: Sequence[Objective],
        *,
        nested: bool = False,
        tolerance: float | None = None,
    ) -> None:
        """With `nested`, the genes are the manipulations, and point exchange finds the samples for each."""
        self.problem, self.objectives, self.nested = problem, list(objectives), nested
        self.genome = Genome(problem.space, sampling=not nested)
        self.is_manipulated = bool(problem.manipulated.any())
        self._tolerance = tolerance or (2e-3 if self.is_manipulated else 1e-5)
        self._scorer: Scorer | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_scorer": None}

    @property
    def scorer(self) -> Scorer:
        if self._scorer is None:
            self._scorer = Scorer(self.problem, self.problem.accuracy(self._tolerance))
        return self._scorer

    def __call__(self, rows: np.ndarray) -> Fitness:
        if self.is_manipulated:
            self.scorer.restart()
        population = self.genome.decode(rows)
        if self.nested:
            return self.joined(
                [
                    self.fitness(self.scorer(Population.of([self.with_samples(values)])))
                    for values in population.values
                ]
            )
        return self.fitness(self.scorer(population))

    def with_samples(self, values: np.ndarray, near: DesignPoint | None = None) -> DesignPoint:
        """The design with the samples from one point exchange, which starts from those of `near` or from an even plan."""
        space = self.problem.space
        if not self.nested:
            return DesignPoint(values)
        try:
            self.scorer.forget_times()
            search = Exchange(CandidateSamples(self.scorer.solve(values)), np.random.default_rng(0))
            start = (near.counts, near.options) if near else search.first_plan(None)
            counts, options = search.improve(*start)[2:]
        except SimulationError:
            counts, options = (
                tuple(np.zeros(len(g.among or ()), dtype=int) for g in space.grids),
                np.zeros(len(space.switches), dtype=int),
            )
        return DesignPoint(values, counts, options)

    def fitness(self, scores: Scores) -> Fitness:
        values, losses = (
            np.column_stack(part) for part in zip(*(o.evaluate(self.scorer, scores) for o in self.objectives))
        )
        failed = np.isinf(scores.excess)
        violation = np.where(failed, 1e6, sum(self.violations(scores).values()))
        if len(self.objectives) > 1:  # a front holds no design that is useless by one of its objectives
            violation = violation + np.isnan(values).any(axis=1)
        return Fitness(scores, values, np.where(failed[:, None], WORST, losses), violation)

    def violations(self, scores: Scores) -> dict[str, np.ndarray]:
        """By how much each design breaks each constraint. The limits have the empty name: `scores.breach` names them."""
        space, budget, values = self.problem.space, self.problem.budget, scores.population.values
        found = {"": np.maximum(np.minimum(scores.excess, 1e3) - LIMIT_TOLERANCE / 10, 0)}
        for relation, excess in zip(space.relations.items, space.relations.excess(values).T):
            found[f"the constraint {relation}"] = found.get(f"the constraint {relation}", 0) + excess * (
                excess > FEASIBLE
            )
        found["the periods to avoid"] = space.in_avoided_periods(values) * 1.0
        if budget is not None:
            found[f"the budget of {budget:g}"] = np.maximum(scores.cost - budget * (1 + 1e-12), 0) / (
                budget or 1.0
            )
        return found

    @staticmethod
    def joined(parts: Sequence[Fitness]) -> Fitness:
        return Fitness(
            Scores.joined([part.scores for part in parts]),
            *(np.concatenate([part[i] for part in parts]) for i in (1, 2, 3)),
        )

    def verified(self, point: DesignPoint) -> tuple[Verified, Fitness]:
        """One design, judged with the totals and limits of the adaptive integrator."""
        verified = verify(self.problem.goal, self.problem.space.fill(point))
        scores = self.scorer(Population.of([point]))
        excess = np.array([0.0 if verified.feasible else verified.excess])
        return verified, self.fitness(
            replace(
                scores,
                totals=verified.totals[None],
                excess=excess,
                breach=np.array([verified.breach], dtype=object),
            )
        )


def _score_chunk(black_box: BlackBox, task: tuple[np.ndarray, Deadline]) -> Fitness | None:
    return None if task[1].reason else black_box(task[0])


class Evolution:
    """One run of pymoo, with an archive of the best designs that it met."""

    def __init__(
        self, black_box: BlackBox, options: Options, seeds: Sequence[DesignPoint] = (), effort: float = 1.0
    ) -> None:
        self.black_box, self._options = black_box, options
        genes, settings = len(black_box.genome.lower), options.genetic or Genetic()
        expensive = black_box.is_manipulated or any(
            objective.simulations for objective in black_box.objectives
        )
        self._settings = settings
        self._size = settings.population or (
            int(min(16 + 6 * genes, 60) * math.sqrt(effort)) if expensive else 100
        )
        self._generations = settings.generations or math.ceil(
            (min(20 + 8 * genes, 120) if expensive else min(40 + 10 * genes, 400)) * effort
        )
        self._seeds = [*seeds, options.start or DesignPoint(black_box.problem.space.start())]
        self.archive: Fitness | None = None
        self.history: list[tuple[float, float]] = []
        self.evaluations = 0

    def _evaluate(self, pool: Workers, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        black_box, deadline = self.black_box, self._options.deadline
        chunks = np.array_split(rows, math.ceil(len(rows) / _CHUNK)) if black_box.is_manipulated else [rows]
        # The first chunk holds the seeds, so that even the shortest time limit leaves a design.
        tasks = [
            (chunk, Deadline() if self.archive is None and not i else deadline)
            for i, chunk in enumerate(chunks)
        ]
        parts = list(pool.map(_score_chunk, tasks)) if len(tasks) > 1 else [black_box(rows)]
        if done := [part for part in parts if part is not None]:
            self.evaluations += sum(len(part.violation) for part in done)
            self._keep(BlackBox.joined(done if self.archive is None else [self.archive, *done]))
        skipped = [
            (np.full((len(chunk), len(black_box.objectives)), WORST), np.full(len(chunk), 1e6))
            for chunk in chunks
        ]
        found = [blank if part is None else part[2:] for part, blank in zip(parts, skipped)]
        return np.concatenate([losses for losses, _ in found]), np.concatenate(
            [violation for _, violation in found]
        )[:, None]

    def _keep(self, fitness: Fitness) -> None:
        order = np.lexsort([*fitness.losses.T[::-1], fitness.violation])
        order = order[
            np.append(
                True,
                np.diff(fitness.losses[order], axis=0).any(axis=1) | (np.diff(fitness.violation[order]) != 0),
            )
        ]
        feasible = order[fitness.violation[order] <= 0]
        rows = (
            feasible[undominated(fitness.losses[feasible])]
            if fitness.losses.shape[1] > 1 and len(feasible)
            else order[:30]
        )
        rows = rows[spread_out(fitness.losses[rows], 300)]
        scores = fitness.scores
        kept = Scores(
            scores.population.rows(rows),
            scores.totals[rows],
            scores.cost[rows],
            scores.excess[rows],
            scores.breach[rows],
        )
        self.archive = Fitness(kept, fitness.values[rows], fitness.losses[rows], fitness.violation[rows])
        if len(feasible) and (not self.history or fitness.losses[rows[0], 0] < self.history[-1][1]):
            self.history.append((self._options.deadline.elapsed, float(fitness.losses[rows[0], 0])))

    def run(self) -> Fitness:
        from pyomoed.solvers.evolution import Genes, evolve

        genome, options, settings = self.black_box.genome, self._options, self._settings
        random = np.random.default_rng(options.seed)
        shares = latin_hypercube(self._size, len(genome.lower), random)
        shares[1::4] **= 4  # small counts and few sensors, for a tight budget
        first = np.vstack(
            [
                [genome.encode(point, random) for point in self._seeds],
                genome.lower + shares * (genome.upper - genome.lower),
            ]
        )
        bar = progress_bar(options.progress, self._generations, "generation")
        with workers(self.black_box, options.executor) as pool, bar, options.deadline.until_interrupted():
            for _ in evolve(
                Genes(genome.lower, genome.upper, genome.whole, genome.repair),
                lambda rows: self._evaluate(pool, rows),
                genome.repair(first[: max(self._size, len(self._seeds))]),
                objectives=len(self.black_box.objectives),
                generations=self._generations,
                crossover=settings.crossover,
                mutation=settings.mutation,
                alpha=settings.alpha,
                seed=options.seed,
            ):
                bar.update()
                if options.deadline.reason:
                    break
        if self.archive is None:
            raise KeyboardInterrupt
        check_feasible(self.black_box, self.archive)
        return self.archive


def check_feasible(black_box: BlackBox, fitness: Fitness) -> None:
    """Raise an error that says why, if the best design is infeasible. It is in the first row."""
    if np.isinf(fitness.scores.excess[0]):
        raise SimulationError(
            f"None of the designs that were tried could be simulated. {fitness.scores.breach[0]}"
        )
    if fitness.violation[0] > 0:
        broken = [
            name or fitness.scores.breach[0]
            for name, excess in black_box.violations(fitness.scores).items()
            if excess[0] > 0
        ]
        raise SolverError(
            f"No design was found that keeps {' and '.join(broken) or 'the information matrix regular'}."
        )


def undominated(losses: np.ndarray) -> np.ndarray:
    """For each row, whether no other is as good in every column and better in one."""
    no_worse = (losses[:, None] <= losses[None]).all(axis=2)
    return np.asarray(~(no_worse & ~no_worse.T).any(axis=0))


def spread_out(losses: np.ndarray, most: int) -> np.ndarray:
    """Rows that cover a front evenly, its ends among them, in their own order."""
    if len(losses) <= most:
        return np.arange(len(losses))
    points = (losses - losses.min(axis=0)) / (np.ptp(losses, axis=0) + 1e-300)
    chosen = list(dict.fromkeys(points.argmin(axis=0).tolist()))
    distance = np.linalg.norm(points[:, None] - points[chosen], axis=2).min(axis=1)
    while len(chosen) < most and distance.max() > 0:
        chosen.append(int(np.argmax(distance)))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.sort(chosen)


def best_verified(black_box: BlackBox, archive: Fitness, deadline: Deadline, solver: str) -> MethodResult:
    """The archive's designs are verified in turn, until the next could not beat the best so far."""
    best: MethodResult | None = None
    goal, problem = black_box.problem.goal, "a limit"
    for row in np.flatnonzero(archive.violation <= 0).tolist():
        if best is not None and archive.losses[row, 0] >= best.verified.loss - AGREEMENT * max(
            1, abs(best.verified.loss)
        ):
            break
        point = archive.scores.population.point(row)
        try:
            verified, fitness = black_box.verified(point)
        except SimulationError as failure:
            problem = str(failure)
            continue
        if not isinstance(black_box.objectives[0], GoalObjective):
            if np.isnan(fitness.values[0, 0]):
                raise SolverError(
                    f"The objective {black_box.objectives[0].name} has no finite value for any design that was tried."
                )
            verified = replace(verified, value=float(fitness.values[0, 0]), loss=float(fitness.losses[0, 0]))
        error = abs(float(goal.guide(archive.scores.totals[row])) - float(goal.guide(verified.totals)))
        problem = verified.breach
        if verified.feasible and (best is None or verified.loss < best.verified.loss):
            best = MethodResult(point, verified, deadline.reason or "best found", error, solver)
    if best is None:
        raise SolverError(f"The best designs of the search did not pass verification: {problem}")
    return best


def run_ga(
    problem: CompiledProblem, options: Options, *, nested: bool, effort: float = 1.0
) -> tuple[BlackBox, MethodResult]:
    """`effort` scales the default size of the search."""
    objectives = [problem.objective or GoalObjective(problem.goal)]
    tight = 1e-4 if any(layout.experiment.limits for layout in problem.layouts) else None
    black_box = BlackBox(problem, objectives, nested=nested, tolerance=tight)
    evolution = Evolution(black_box, options, effort=effort)
    outcome = best_verified(black_box, evolution.run(), options.deadline, "pymoo's GA")
    outcome.evaluations, outcome.history = evolution.evaluations, evolution.history
    return black_box, outcome


def solve_ga(problem: CompiledProblem, options: Options) -> MethodResult:
    return run_ga(problem, options, nested=False)[1]


def solve_nested(problem: CompiledProblem, options: Options) -> MethodResult:
    """The GA proposes manipulations, and point exchange finds the best samples for each."""
    return with_best_samples(problem, options, run_ga(problem, options, nested=True, effort=0.5)[1])


def with_best_samples(problem: CompiledProblem, options: Options, outcome: MethodResult) -> MethodResult:
    """Run a full point exchange for the manipulations that were found. It also gives the efficiency bound."""
    scorer = Scorer(problem, problem.accuracy(1e-5))
    point, found, relaxed, _ = best_plan(
        scorer, outcome.point.values, replace(options, starts=None), outcome.point
    )
    verified = verify(problem.goal, problem.space.fill(point))
    if verified.loss <= outcome.verified.loss + 1e-9:
        outcome.point, outcome.verified = point, verified
        outcome.error = abs(found.loss - float(problem.goal.guide(verified.totals)))
    return with_efficiency_bound(problem, outcome, relaxed)
