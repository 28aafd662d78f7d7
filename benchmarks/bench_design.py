"""Continuous design beside Pyomo.DoE and beside our own GA."""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo_peers import MONOD, pyomo_doe
from timing import fresh, table

import pyomoed as oed
from pyomoed import models

PARAMETERS = {"chemostat": list(MONOD), "reactor": ["A1", "A2", "E1", "E2"]}


def problem(name: str) -> tuple[oed.Model, oed.Experiment, list[str]]:
    return getattr(models, name)(), getattr(models, f"{name}_experiment")(), PARAMETERS[name]


def design(name: str, **options: Any) -> dict[str, Any]:
    found = oed.design_experiment(*problem(name), scaled=True, progress=False, **options)
    return {"value": found.value, "history": found.history, "seconds": found.seconds}


def worth(name: str, numbers: list[float]) -> float:
    """A peer's design by the adaptive integrator."""
    model, experiment, parameters = problem(name)
    inputs = (
        {"D": oed.Steps(numbers[1:11]), "S_in": oed.Steps(numbers[11:])}
        if name == "chemostat"
        else {"T": oed.Steps(numbers[1:9])}
    )
    filled = oed.Experiment(
        duration=experiment.duration,
        initial=dict.fromkeys(experiment.initial, numbers[0]),
        inputs=inputs,
        measurements=experiment.measurements,
    )
    return oed.fisher_information(model, filled, parameters, scaled=True).criterion("D")


def until(run: Any, level: float) -> float:
    """When a design of this value was first held, with all that came before the search. Infinite if never."""
    found = run.result
    history = found["history"]
    reached = history["seconds"][found["value"] + 4 * np.log10(history["efficiency"]) >= level]
    return run.seconds - found["seconds"] + reached.min() if len(reached) else float("inf")


def fastest(name: str, elements: int, repeats: int = 1) -> Any:
    """Pyomo.DoE with the kind of differences that converges sooner."""
    runs = [
        fresh(pyomo_doe, name, elements, differences, repeats=repeats)
        for differences in ("central", "forward")
    ]
    return min(runs, key=lambda run: (run.result["Termination Condition"] != "optimal", run.seconds))


def rows() -> Iterator[list[Any]]:
    doe = fastest("chemostat", 40)
    reached = worth("chemostat", doe.result["Experiment Design"])
    peer = [f"Pyomo.DoE: {reached:.3f}", doe.seconds]
    one = fresh(design, "chemostat", starts=1, repeats=3)
    yield [
        "`chemostat`, one start",
        f"{one.result['value']:.3f}",
        one.seconds,
        *peer,
        doe.seconds / one.seconds,
    ]
    runs = [fresh(design, "chemostat", seed=seed) for seed in range(10)]
    for name, level in (("Pyomo.DoE's value", reached), ("14.93", 14.93)):
        first = statistics.median(until(run, level) for run in runs)
        yield [f"`chemostat`, until {name}", "", first, *peer, doe.seconds / first]
    whole, good = (
        statistics.median(run.seconds for run in runs),
        sum(run.result["value"] >= 15.468 for run in runs),
    )
    middle = statistics.median(run.result["value"] for run in runs)
    yield [
        "`chemostat`, default options",
        f"{middle:.3f}; 99 % efficient on {good} of 10 seeds",
        whole,
        *peer,
        doe.seconds / whole,
    ]
    one, two = (fresh(design, "chemostat", starts=128, executor=count) for count in (1, 2))
    yield [
        "`chemostat`, 128 starts on two processes",
        f"{two.result['value']:.3f}",
        two.seconds,
        "one process",
        one.seconds,
        one.seconds / two.seconds,
    ]
    genetic = oed.Genetic(generations=600)
    searches = [
        fresh(design, "chemostat", method="ga", seed=seed, genetic=genetic, time_limit=60)
        for seed in range(3)
    ]
    ours = statistics.median(until(run, 15.3) for run in runs)
    slow = statistics.median(min(until(run, 15.3), run.seconds) for run in searches)
    there = sum(run.result["value"] >= 15.3 for run in searches)
    yield [
        "`chemostat`, until 15.3",
        "",
        ours,
        f"our GA: there on {there} of 3 seeds",
        slow,
        slow / ours,
    ]
    doe, one = fastest("reactor", 10, 5), fresh(design, "reactor", starts=1, repeats=5)
    peer = [f"Pyomo.DoE: {worth('reactor', doe.result['Experiment Design']):.3f}", doe.seconds]
    yield [
        "`reactor`, one start",
        f"{one.result['value']:.3f}",
        one.seconds,
        *peer,
        doe.seconds / one.seconds,
    ]


if __name__ == "__main__":
    table("Work | log10 det | Time (s) | Beside | Its time (s) | Times faster", rows())
