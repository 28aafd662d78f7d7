"""Genetic algorithms (GA) on designs: alone, or around an inner point exchange.

The algorithms and their operators are in `pyomoed.solvers.evolution`. This module sizes the search, scores each
generation, and keeps an archive of the best designs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomoed.design.evaluation.objectives import WORST
from pyomoed.design.evaluation.scoring import FINE, MEDIUM, Scorer
from pyomoed.design.evaluation.verification import verify_point
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.black_box import FAILED, BlackBox, Fitness, best_verified, check_feasible
from pyomoed.design.methods.exchange import best_plan, with_efficiency_bound
from pyomoed.design.methods.options import History, MethodResult, Options
from pyomoed.errors import ExperimentError, finite, whole
from pyomoed.solvers.control import Deadline, progress_bar
from pyomoed.solvers.executors import Workers, workers
from pyomoed.solvers.fronts import spread_out, undominated
from pyomoed.solvers.sampling import latin_hypercube

_CHUNK = 10  # designs that share their meshes; fixed, so that the result is the same on any executor
_TOWARDS_DRAWN = (0.1, 0.3, 0.03)  # shares of the way from the guess, at which some of the first designs lie
_TIE = 1e-9  # between equal losses the plan of the full exchange wins, whatever the rounding


@dataclass(frozen=True, kw_only=True)
class Genetic:
    """Settings of the genetic algorithm (GA) and of NSGA-II.

    Parameters
    ----------
    population : int, optional
        The number of designs in a generation, at least 4. By default it follows the size of the problem.
    generations : int, optional
        The number of generations. By default it follows the size of the problem.
    crossover : str
        "blx" (blend), "sbx" (simulated binary) or "uniform".
    alpha : float
        For "blx": the share of the parents' distance by which a child's gene may lie outside their interval.
    mutation : str
        "non-uniform", whose steps shrink as the search goes on, or "polynomial".

    Raises
    ------
    ExperimentError
        An operator is unknown, or a number is outside its range.
    """

    population: int | None = None
    generations: int | None = None
    crossover: str = "blx"
    alpha: float = 0.5
    mutation: str = "non-uniform"

    def __post_init__(self) -> None:
        crossovers, mutations = ("blx", "sbx", "uniform"), ("non-uniform", "polynomial")
        if self.crossover not in crossovers or self.mutation not in mutations:
            raise ExperimentError(
                "crossover is 'blx', 'sbx' or 'uniform', and mutation 'non-uniform' or 'polynomial'."
            )
        finite(self.alpha, "alpha", at_least=0)
        whole(4 if self.population is None else self.population, "population", at_least=4)
        whole(1 if self.generations is None else self.generations, "generations")


def _score_chunk(black_box: BlackBox, task: tuple[np.ndarray, Deadline, bool]) -> Fitness | None:
    rows, deadline, is_needed = task
    return black_box(rows, deadline) if is_needed or not deadline.reason else None


class Evolution:
    """One run of pymoo, with an archive of the best designs that it met."""

    def __init__(
        self, black_box: BlackBox, options: Options, seeds: Sequence[DesignPoint] = (), effort: float = 1.0
    ) -> None:
        self.black_box, self._options = black_box, options
        self._settings = settings = options.genetic or Genetic()
        genes = len(black_box.genome.lower)
        if black_box.is_manipulated or any(objective.simulations for objective in black_box.objectives):
            size, generations = int(min(16 + 6 * genes, 60) * math.sqrt(effort)), min(20 + 8 * genes, 120)
        else:  # a design is scored without a simulation of its own, so the search can be larger
            size, generations = 100, min(40 + 10 * genes, 400)
        self._size = settings.population or size
        self._generations = settings.generations or math.ceil(generations * effort)
        self._seeds = [*seeds, options.start or DesignPoint(black_box.problem.space.start())]
        self.archive: Fitness | None = None
        self.milestones: list[Fitness] = []  # the first seed, and each design that was the best in its time
        self.history: History = []
        self.evaluations = 0

    def _evaluate(self, pool: Workers, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        black_box, deadline = self.black_box, self._options.deadline
        chunks = np.array_split(rows, math.ceil(len(rows) / _CHUNK)) if black_box.is_manipulated else [rows]
        # The first chunk holds the seeds, so that even the shortest time limit leaves a design.
        tasks = [(chunk, deadline, self.archive is None and not k) for k, chunk in enumerate(chunks)]
        parts = list(pool.map(_score_chunk, tasks)) if len(tasks) > 1 else [black_box(rows, deadline)]
        if done := [part for part in parts if part is not None]:
            self.evaluations += sum(len(part.violation) for part in done)
            self.milestones = self.milestones or [done[0].rows(np.array([0]))]
            self._keep(Fitness.joined(done if self.archive is None else [self.archive, *done]))
        # A chunk that the deadline cut off counts as failed.
        width, pairs = len(black_box.objectives), list(zip(parts, map(len, chunks)))
        losses = [np.full((size, width), WORST) if part is None else part.losses for part, size in pairs]
        violation = [np.full(size, FAILED) if part is None else part.violation for part, size in pairs]
        return np.concatenate(losses), np.concatenate(violation)[:, None]

    def _keep(self, fitness: Fitness) -> None:
        order = np.lexsort([*fitness.losses.T[::-1], fitness.violation])
        keys = np.column_stack([fitness.losses, fitness.violation])
        differs = np.diff(keys[order], axis=0).any(axis=1)
        order = order[np.append(True, differs)]
        feasible = order[fitness.violation[order] <= 0]
        is_front = fitness.losses.shape[1] > 1 and len(feasible)
        rows = feasible[undominated(fitness.losses[feasible])] if is_front else order[:30]
        self.archive = fitness.rows(rows[spread_out(fitness.losses[rows], 300)])
        best = float(self.archive.losses[0, 0])
        if len(feasible) and (not self.history or best < self.history[-1][1]):
            self.history.append((self._options.deadline.elapsed, best))
            self.milestones.append(self.archive.rows(np.array([0])))

    def run(self) -> Fitness:
        from pyomoed.solvers.evolution import Genes, evolve

        genome, options, settings = self.black_box.genome, self._options, self._settings
        random = np.random.default_rng(options.seed)
        shares = latin_hypercube(self._size, len(genome.lower), random)
        shares[1::4] **= 4  # small counts and few sensors, for a tight budget
        seeds = [genome.encode(point, random) for point in self._seeds]
        drawn = genome.lower + shares * (genome.upper - genome.lower)
        if self.black_box.problem.has_limits:
            # Perhaps only designs near the guess keep the limits, and the guess itself may be singular.
            near = np.array(_TOWARDS_DRAWN)[: len(drawn) // 4, None]
            drawn[: len(near)] = seeds[-1] + near * (drawn[: len(near)] - seeds[-1])
        first = np.vstack([seeds, drawn])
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


def run_ga(
    problem: CompiledProblem,
    options: Options,
    *,
    nested: bool,
    effort: float = 1.0,
    seeds: Sequence[DesignPoint] = (),
) -> tuple[BlackBox, MethodResult]:
    """`effort` scales the default size of the search."""
    black_box = BlackBox(problem, nested=nested, tolerance=MEDIUM if problem.has_limits else None)
    evolution = Evolution(black_box, options, seeds, effort)
    # The last designs crowd onto the limits, where the error of their scores may let all of them fail verification.
    archive = Fitness.joined([evolution.run(), *evolution.milestones[::-1]])
    outcome = best_verified(black_box, archive, options.deadline, "pymoo's GA")
    outcome.evaluations, outcome.history = evolution.evaluations, evolution.history
    return black_box, outcome


def solve_ga(problem: CompiledProblem, options: Options) -> MethodResult:
    return run_ga(problem, options, nested=False)[1]


def solve_nested(problem: CompiledProblem, options: Options) -> MethodResult:
    """The GA proposes manipulations, and point exchange finds the best samples for each."""
    return with_best_samples(problem, options, run_ga(problem, options, nested=True, effort=0.5)[1])


def with_best_samples(problem: CompiledProblem, options: Options, outcome: MethodResult) -> MethodResult:
    """Run a full point exchange for the manipulations that were found. It also gives the efficiency bound."""
    scorer = Scorer(problem, problem.accuracy(FINE))
    start = outcome.point
    point, found, relaxed, _ = best_plan(scorer, start.values, replace(options, starts=None), start)
    verified = verify_point(problem, point)
    if verified.loss <= outcome.verified.loss + _TIE:
        outcome.point, outcome.verified = point, verified
        outcome.error = verified.error_of(found.loss)
    return with_efficiency_bound(problem, outcome, relaxed)
