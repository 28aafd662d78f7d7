"""Two problems of the PEtab benchmark collection: Boehm's from random starts beside pyPESTO, and Bachmann's Jacobian.

pyPESTO runs in the Python that PYPESTO_PYTHON names, or else in this one. It is left out where it is not installed.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from timing import fresh, seconds_per_call, table

import pyomoed as oed

BOEHM, BACHMANN = "Boehm_JProteomeRes2014", "Bachmann_MSB2011"
STARTS, SEEDS, OPTIMUM, NEAR = 100, (0, 1, 2), 138.222, 0.2


def path_of(name: str) -> Path:
    return Path(os.environ["PYOMOED_REFERENCE_DATA"]) / "petab_benchmarks" / name / f"{name}.yaml"


def searched(seed: int, compiler: bool) -> tuple[float, np.ndarray]:
    """The fit's negative log-likelihood, and that at which each start ended."""
    os.environ["PYOMOED_COMPILE"] = str(int(compiler))
    imported = oed.from_petab(path_of(BOEHM))
    # The table's nominal values are the optimum, so the first start is moved to the middle of the bounds.
    names = imported.parameters
    settings = {"values": dict.fromkeys(names, 1), "bounds": dict.fromkeys(names, (1e-5, 1e5)), "log": True}
    fit = oed.estimate(
        imported.model, imported.datasets, names, starts=STARTS, seed=seed, progress=False, **settings
    )
    best, deviances = imported.negative_log_likelihood(fit.values), fit.searches["deviance"].to_numpy()
    return best, best + (deviances - deviances.min()) / 2


def by_pypesto() -> tuple[float, list] | None:
    python = os.environ.get("PYPESTO_PYTHON", sys.executable)
    if subprocess.run(
        [python, "-c", "import amici, fides, pypesto"], capture_output=True, check=False
    ).returncode:
        return None
    command = [python, Path(__file__).with_name("pypesto_peer.py"), path_of(BOEHM), STARTS, *SEEDS]
    tools = {"PATH": f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"}  # AMICI calls cmake and swig
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=True, env=os.environ | tools
    )
    return json.loads(done.stdout.splitlines()[-1])


def row(name: str, runs: list[tuple[float, np.ndarray, float]], peer: float | None) -> list[Any]:
    each = sum(seconds for *_, seconds in runs) / (STARTS * len(runs))
    best = ", ".join(f"{found:.3f}" for found, *_ in runs)
    hits = ", ".join(str((np.array(ends) < OPTIMUM + NEAR).sum()) for _, ends, _ in runs)
    return [name, best, hits, each, peer / each if peer else ""]


def searches() -> Iterator[list[Any]]:
    peer = None
    if found := by_pypesto():
        name = f"pyPESTO, after compiling for {found[0]:.0f} s"
        yield (first := row(name, [(min(ends), ends, seconds) for ends, seconds in found[1]], None))
        peer = first[3]
    for name, compiler in (("pyomoed without a compiler", False), ("pyomoed with one", True)):
        runs = [fresh(searched, seed, compiler) for seed in SEEDS]
        yield row(name, [(*run.result, run.seconds) for run in runs], peer)


def bachmann() -> list[tuple[str, float]]:
    os.environ["PYOMOED_COMPILE"], marks = "0", [time.perf_counter()]

    def since() -> float:
        marks.append(time.perf_counter())
        return marks[-1] - marks[-2]

    problem = oed.from_petab(path_of(BACHMANN))
    objective, random, rows = problem._objective, np.random.default_rng(0), [("Importing it", since())]

    def evaluate() -> None:
        values = objective.unknowns.start * random.uniform(0.99, 1.01, len(problem.parameters))
        objective.weighted_at(values, objective.predict(values))

    evaluate()
    rows.append(("A fit's first value and Jacobian, with building the functions and meshes", since()))
    rows.append(
        (
            "Each later value and Jacobian, with the parameters moved by up to 1 %",
            seconds_per_call(evaluate, 5),
        )
    )
    since()
    problem.negative_log_likelihood()
    rows.append(("`negative_log_likelihood`, by the adaptive integrator", since()))
    oed.fisher_information(
        problem.model, [dataset.experiment for dataset in problem.datasets], problem.parameters
    )
    return [*rows, ("`fisher_information` of all conditions, by the adaptive integrator", since())]


if __name__ == "__main__":
    if not os.environ.get("PYOMOED_REFERENCE_DATA"):
        print("These problems need PYOMOED_REFERENCE_DATA.")
        sys.exit()
    table("Work | Time (s)", fresh(bachmann, repeats=3).result)
    table(
        f"Search | Best of each seed | Starts within {NEAR} of the optimum | Time a start (s) | Times faster",
        searches(),
    )
