"""The simultaneous NLP: beside Pyomo.DoE at equal meshes, at large sizes, and against the reduced method."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from bench_design import problem
from pyomo_peers import pyomo_doe
from timing import fresh, table

import pyomoed as oed
from pyomoed import models


def exported(name: str, elements: int) -> list[Any]:
    began = time.perf_counter()
    design = oed.DesignProblem(*problem(name), scaled=True)
    nlp = design.to_pyomo(elements=elements)
    built = time.perf_counter()
    results = pyo.SolverFactory("pyomoed.ipopt").solve(nlp)
    solving = time.perf_counter() - built
    variables = sum(not variable.fixed for variable in nlp.component_data_objects(pyo.Var))
    ending = f"{results.solver.termination_condition}: {pyo.value(nlp.criterion):.3f}"
    return [variables, built - began, solving, ending, results.solver.iterations]


def beside_doe() -> Iterator[list[Any]]:
    for name, elements in [("reactor", 16), ("reactor", 48), ("chemostat", 40)]:
        ours, doe = fresh(exported, name, elements).result, fresh(pyomo_doe, name, elements)
        solving, ending = doe.result["Solve Time"], doe.result["Termination Condition"]
        theirs = [doe.seconds - solving, solving, f"{ending}: {doe.result['log10 D-opt']:.3f}"]
        yield [f"`{name}`", elements, *ours[1:4], *theirs]


def large() -> Iterator[list[Any]]:
    for elements in (88, 880):
        run = fresh(exported, "reactor", elements)
        variables, building, solving, ending, iterations = run.result
        yield [elements, variables, building, solving, solving / iterations, run.megabytes, ending]


LIBRARY = {
    "column": models.COLUMN_PARAMETERS,
    "am2": models.AM2_PARAMETERS,
    "sbr": models.SBR_PARAMETERS,
    "asm1": ("mu_H", "K_S", "K_OH", "Y_H", "mu_A", "K_NH"),
}


def from_the_guess(name: str, way: str) -> str:
    model, experiment = getattr(models, name)(), getattr(models, f"{name}_experiment")()
    design = oed.DesignProblem(model, experiment, LIBRARY[name], scaled=True)
    if way != "export":
        found = design.solve(way, starts=1)
        return f"{found.status}: {found.value:.3f}" + " (solved again)" * any(
            "set out again" in note for note in found.notes
        )
    nlp = design.to_pyomo()
    results = pyo.SolverFactory("pyomoed.ipopt").solve(nlp)
    found, variables = design.from_pyomo(nlp, results), sum(1 for _ in nlp.component_data_objects(pyo.Var))
    return (
        f"{found.status}: {found.value:.3f}, {variables:,} variables, {results.solver.iterations} iterations"
    )


def library() -> Iterator[list[Any]]:
    for name in LIBRARY:
        small, large, written = (
            fresh(from_the_guess, name, way) for way in ("reduced", "simultaneous", "export")
        )
        yield [
            f"`{name}`",
            small.seconds,
            small.result,
            large.seconds,
            large.megabytes,
            large.result,
            written.seconds,
            written.megabytes,
            written.result,
        ]


def with_steps(count: int, method: str) -> str:
    model, experiment, parameters = problem("reactor")
    steps = oed.Steps([oed.Free(300, 700, start=500 if k < count / 8 else 300) for k in range(count)])
    finer = replace(experiment, inputs={"T": steps})
    design = oed.design_experiment(
        model, finer, parameters, scaled=True, method=method, starts=1, time_limit=60
    )
    return f"{design.status}: {design.value:.4f}"


def methods() -> Iterator[list[Any]]:
    for count in (8, 40, 200):
        runs = [fresh(with_steps, count, method) for method in ("reduced", "simultaneous")]
        yield [count + 1, *(cell for run in runs for cell in (run.seconds, run.result))]


if __name__ == "__main__":
    table("Problem | Reduced (s) | End | Simultaneous (s) | MB | End | `to_pyomo` (s) | MB | End", library())
    table(
        "Problem | Elements | Build (s) | Solve (s) | End | Pyomo.DoE: build (s) | Solve (s) | End",
        beside_doe(),
    )
    table("Elements | Variables | Build (s) | Solve (s) | Per iteration (s) | Memory (MB) | End", large())
    table("Design variables | Reduced (s) | End | Simultaneous (s) | End", methods())
