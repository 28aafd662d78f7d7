"""Sampling plans on the SBR: 40 samples of 4 outputs for 8 parameters, alone and together with the manipulations."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from timing import fresh, seconds_per_call, table

import pyomoed as oed
from pyomoed import models
from pyomoed.design.evaluation.scoring import Population, Scorer


def problem(candidates: int = 61, *, manipulations: bool = False) -> oed.DesignProblem:
    typical = models.sbr_experiment()
    grid = np.linspace(0, 300, candidates)
    experiment = replace(
        typical,
        measurements=[replace(item, times=oed.Samples(10, among=grid)) for item in typical.measurements],
    )
    if not manipulations:
        experiment = replace(
            experiment, conditions={name: free.start for name, free in typical.conditions.items()}
        )
    return oed.DesignProblem(models.sbr(), experiment, models.SBR_PARAMETERS, scaled=True)


def exchange(candidates: int) -> tuple[float, float | None]:
    built, began = problem(candidates), time.perf_counter()
    design = built.solve("exchange", progress=False)
    return time.perf_counter() - began, design.efficiency_bound


def combined() -> tuple[float, str]:
    design = problem(manipulations=True).solve(progress=False)
    return design.value, design.method


def scoring(size: int = 2000) -> tuple[float, float]:
    """Seconds to score a population of plans at once, and in a NumPy loop over them."""
    built, random = problem(), np.random.default_rng(0)
    compiled, grid = built._problem, np.linspace(0, 300, 61)
    counts = tuple(random.permuted(np.tile(np.arange(61) < 10, (size, 1)), axis=1) * 1 for _ in range(4))
    population = Population(np.zeros((size, 0)), counts, np.zeros((size, 0), dtype=int))
    scorer = Scorer(compiled, compiled.accuracy(1e-4, None, None))
    experiment, values = built.experiments[0], built.model.dae.values
    at_grid = replace(
        experiment, measurements=[replace(item, times=grid) for item in experiment.measurements]
    )
    slopes = [
        oed.sensitivities(built.model, at_grid, built.parameters, outputs=item.output, times=grid).to_numpy()
        * [values[name] / item.noise.absolute for name in built.parameters]
        for item in experiment.measurements
    ]

    def batched() -> np.ndarray:
        return compiled.goal.finite_loss(scorer(population).totals)

    def loop() -> np.ndarray:
        losses = []
        for plan in zip(*counts):
            rows = np.vstack([own[taken > 0] for own, taken in zip(slopes, plan)])
            losses.append(-np.linalg.slogdet(rows.T @ rows)[1] / rows.shape[1])
        return np.array(losses)

    np.testing.assert_allclose(batched(), loop(), atol=1e-3)
    return seconds_per_call(batched), seconds_per_call(loop)


def rows() -> Iterator[list[Any]]:
    for candidates in (61, 601):
        seconds, bound = fresh(exchange, candidates).result
        yield [f"exchange, {candidates} candidate times", seconds, f"efficiency at least {bound:.4f}"]
    batched, loop = fresh(scoring).result
    yield ["scoring 2,000 plans", batched, f"{loop / batched:.3g} times faster than a NumPy loop"]
    run = fresh(combined)
    yield ["samples and manipulations", run.seconds, "log10 det {:.3f} by {}".format(*run.result)]


if __name__ == "__main__":
    table("Work | Time (s) | Outcome", rows())
