"""The distillation column: each method beside Pyomo.DoE and our own GA, and the reduced method at ten times the size."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo_peers import pyomo_doe
from timing import fresh, table

import pyomoed as oed
from pyomoed import models

PARAMETERS = models.COLUMN_PARAMETERS


def design(steps: int = 25, runs: int = 1, stages: int = 32, **options: Any) -> tuple[str, float, int]:
    """Every other run may let the purities fall by two points more."""
    experiments = []
    for k in range(runs):
        slack = 0.02 * (k % 2)
        own = [oed.Limit("x[0]", lower=0.9 - slack), oed.Limit(f"x[{stages - 1}]", upper=0.1 + slack)]
        experiments.append(replace(models.column_experiment(steps, stages), limits=own))
    found = oed.design_experiment(
        models.column(stages), experiments, PARAMETERS, scaled=True, progress=False, **options
    )
    return found.status, found.value, found.evaluations


def worth(refluxes: list[float]) -> str:
    """A peer's design by the adaptive integrator."""
    model = models.column()
    run = replace(models.column_experiment(), inputs={"reflux": oed.Steps(np.clip(refluxes, 1, 5).tolist())})
    value = oed.fisher_information(model, run, PARAMETERS, scaled=True).criterion("D")
    path = oed.simulate(model, run, times=np.linspace(0, 50, 1001))
    breach = max(1 - path["x[0]"].min() / 0.9, path["x[31]"].max() / 0.1 - 1)
    return f"{value:.3f}" + f", and breaks a limit by {100 * breach:.2g} %" * int(breach > 1e-5)


def methods() -> Iterator[list[Any]]:
    def row(name: str, **options: Any) -> list[Any]:
        run = fresh(design, **options)
        return [name, run.seconds, run.megabytes, run.result[0], f"{run.result[1]:.3f}"]

    yield (one := row("Reduced, one start", starts=1))
    yield (default := row("Reduced, default search"))
    yield row("Simultaneous, one start", method="simultaneous", starts=1)
    for name, seconds in (
        ("the time limit of one start", one[1]),
        ("that of the default search", default[1]),
        ("300 s", 300),
    ):
        yield row(
            f"Our GA, with {name}",
            method="ga",
            time_limit=seconds,
            genetic=oed.Genetic(generations=10_000),
        )
    doe = fresh(pyomo_doe, "column", 25, "forward", 300)
    yield [
        "Pyomo.DoE",
        doe.seconds,
        "",
        doe.result["Termination Condition"],
        worth(doe.result["Experiment Design"]),
    ]


def seconds_per_step(limits: bool) -> float:
    """Of the value and all derivatives at one design near the optimum, once the functions are built and compiled."""
    from pyomoed.design.local.local_search import EXPLORING, LocalSearch
    from pyomoed.solvers.control import Deadline

    experiment = models.column_experiment()
    problem = oed.DesignProblem(
        models.column(), experiment if limits else replace(experiment, limits=()), PARAMETERS, scaled=True
    )
    values, times = problem.solve(starts=1).variables.to_numpy(), []
    for shift in np.linspace(0.01, 0.2, 20):
        search, began = (
            LocalSearch(problem._problem, problem._problem.accuracy(EXPLORING), Deadline()),
            time.perf_counter(),
        )
        evaluations = search.explore(values + shift * (3 - values), 0.0).evaluations
        times.append((time.perf_counter() - began) / evaluations)
    return float(np.median(times[10:]))


def sizes() -> Iterator[list[Any]]:
    base = None
    for name, size in {
        "The column": {},
        "2 runs": {"runs": 2},
        "10 runs": {"runs": 10},
        "250 steps": {"steps": 250},
        "320 stages": {"stages": 320},
    }.items():
        run = fresh(design, starts=1, **size)
        base = base or run.seconds
        yield [
            name,
            run.seconds,
            run.seconds / base,
            run.megabytes,
            run.result[2],
            f"{run.result[0]}: {run.result[1]:.3f}",
        ]


if __name__ == "__main__":
    table("Method | Time (s) | Memory (MB) | End | log10 det", methods())
    table("Problem | Time (s) | Growth | Memory (MB) | Evaluations | End", sizes())
    free, limited = (1e3 * fresh(seconds_per_step, limits).result for limits in (False, True))
    table("A step without limits (ms) | With both limits (ms) | Ratio", [[free, limited, limited / free]])
