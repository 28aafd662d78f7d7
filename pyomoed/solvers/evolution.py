"""Genetic algorithms on vectors of real and whole numbers: pymoo's GA for one objective, and its NSGA-II for several.

NSGA-II is by Deb, Pratap, Agarwal and Meyarivan (2002). Importing this module loads pymoo.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.config import Config
from pymoo.core.crossover import Crossover
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.crossover.ux import UX
from pymoo.operators.mutation.pm import PM

Config.warnings["not_compiled"] = False


class Genes(NamedTuple):
    """The bounds of the genes, which of them are whole numbers, and a function that makes rows of genes valid.

    A whole gene has half a unit of room beyond its first and last value, so that all are equally likely.
    """

    lower: np.ndarray
    upper: np.ndarray
    whole: np.ndarray
    repair: Callable[[np.ndarray], np.ndarray]


class _BlendCrossover(Crossover):
    """BLX-alpha (Eshelman and Schaffer, 1993).

    From the parents' genes a and b, a child gets a + u (b - a), with u uniform between -alpha and 1 + alpha.
    """

    def __init__(self, alpha: float, random: np.random.Generator) -> None:
        super().__init__(2, 2, prob=0.9)
        self._alpha, self._random = alpha, random

    def _do(self, problem: Problem, parents: np.ndarray, **_: Any) -> np.ndarray:
        shares = self._random.uniform(-self._alpha, 1 + self._alpha, parents.shape)
        return np.clip(parents[0] + shares * (parents[1] - parents[0]), problem.xl, problem.xu)


class _NonUniformMutation(Mutation):
    """Non-uniform mutation (Michalewicz, 1996), whose steps shrink as the search goes on.

    In generation g of G, a gene moves the share 1 - u^((1 - g / G)^2) of the way to one of its bounds, with u uniform
    between 0 and 1.
    """

    def __init__(self, whole: np.ndarray, generations: int, random: np.random.Generator) -> None:
        super().__init__()
        self._whole, self._generations, self._random = whole, generations, random

    def _do(self, problem: Problem, genes: np.ndarray, algorithm: Any = None, **_: Any) -> np.ndarray:
        random, left = self._random, 1 - min((algorithm.n_gen or 0) / self._generations, 1)
        room = np.where(random.random(genes.shape) < 0.5, problem.xl, problem.xu) - genes
        # A whole gene would freeze once its steps fell below one, so it keeps single steps and some long ones.
        left = np.where(self._whole & (random.random(genes.shape) < 0.3), 1.0, left)
        step = room * (1 - random.random(genes.shape) ** left**2)
        step = np.where(self._whole & (np.abs(step) < 1), np.sign(room), step)
        mutates = random.random(genes.shape) < min(0.5, 1 / genes.shape[1])
        return np.clip(genes + step * mutates, problem.xl, problem.xu)


def evolve(
    genes: Genes,
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    first: np.ndarray,
    *,
    objectives: int,
    generations: int,
    crossover: str,
    mutation: str,
    alpha: float,
    seed: int,
) -> Iterator[np.ndarray]:
    """Yields each generation's survivors. `evaluate` gives rows of losses, and violations, positive if infeasible."""

    class Search(Problem):
        def _evaluate(self, rows: np.ndarray, out: dict, *_: Any, **__: Any) -> None:
            out["F"], out["G"] = evaluate(rows)

    class Repaired(Repair):
        def _do(self, problem: Problem, rows: np.ndarray, **_: Any) -> np.ndarray:
            return genes.repair(np.array(rows, dtype=float))

    random = np.random.default_rng([seed, 1])
    crossovers = {"blx": lambda: _BlendCrossover(alpha, random), "sbx": SBX, "uniform": UX}
    mutated = (
        _NonUniformMutation(genes.whole, generations, random) if mutation == "non-uniform" else PM(eta=10)
    )
    algorithm = (GA if objectives == 1 else NSGA2)(
        pop_size=len(first),
        sampling=first,
        crossover=crossovers[crossover](),
        mutation=mutated,
        repair=Repaired(),
    )
    algorithm.mating.n_max_iterations = 4  # a small space runs out of new designs
    problem = Search(n_var=len(genes.lower), n_obj=objectives, n_ieq_constr=1, xl=genes.lower, xu=genes.upper)
    algorithm.setup(problem, termination=("n_gen", generations), seed=seed)
    while algorithm.has_next():
        algorithm.next()
        yield algorithm.pop.get("X")
