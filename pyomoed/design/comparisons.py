"""Comparisons of design methods and of experiments, and maps of the criterion over one or two variables."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.design.evaluation.objectives import GoalObjective
from pyomoed.design.evaluation.scoring import Population
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.catalogue import METHODS, chosen_method, suitable_methods
from pyomoed.design.methods.genetic import BlackBox
from pyomoed.design.problem import DesignProblem
from pyomoed.design.robust.assessment import named_experiments
from pyomoed.errors import ExperimentError, PyomoedWarning, SimulationError, SolverError, suggestion, whole
from pyomoed.experiment.binding import bind, cost_of
from pyomoed.information.criteria import CRITERIA
from pyomoed.information.fisher import fisher_information
from pyomoed.model.model import Model, as_list
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class MethodComparison(Result):
    """`table` has a row for each method and seed, with `efficiency` against the best of all. `history` is the best
    efficiency against time, by the optimiser's own values until the last, verified one."""

    table: pd.DataFrame
    history: pd.DataFrame
    meaning: str

    @property
    def summary(self) -> pd.DataFrame:
        runs = self.table.groupby("method", sort=False)
        medians = runs[["value", "efficiency", "evaluations", "seconds"]].median()
        return medians.assign(**{"worst efficiency": runs["efficiency"].min()})

    def sections(self) -> list[Section]:
        failed = [
            f"{row.method}, seed {row.seed}: {row.status}"
            for row in self.table[self.table["value"].isna()].itertuples()
        ]
        return [f"Methods compared on {self.meaning}", Table("Medians over the seeds", self.summary), *failed]


def compare_methods(
    model: Model,
    experiments: Any,
    parameters: Any,
    *,
    methods: Sequence[str] | None = None,
    seeds: int | Sequence[int] = 3,
    time_limit: float | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **arguments: Any,
) -> MethodComparison:
    """Solve one problem by each method, by default all that apply, for several seeds.

    `time_limit` counts for each run. `options` holds further arguments of `solve` by method. Other keywords are
    those of `DesignProblem`.
    """
    built = DesignProblem(model, experiments, parameters, **arguments)
    problem = built._problem
    if problem.objective is not None:
        raise ExperimentError(
            "compare_methods needs a criterion with an efficiency, which a user's own function lacks."
        )
    usual = (name for name in suitable_methods(problem) if METHODS[name].compared)
    names = [chosen_method(problem, name) for name in (usual if methods is None else as_list(methods))]
    if unknown := set(options or {}) - set(METHODS):
        raise ExperimentError(f"options is by method. {suggestion(unknown.pop(), METHODS)}")
    rows, designs = [], []
    for method, seed in itertools.product(
        names, range(whole(seeds, "seeds")) if isinstance(seeds, int) else seeds
    ):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PyomoedWarning)  # the table has each run's status
                design = built.solve(
                    method,
                    **{
                        "seed": seed,
                        "time_limit": time_limit,
                        "executor": executor,
                        "progress": progress,
                        **(options or {}).get(method, {}),
                    },
                )
        except (SolverError, SimulationError) as error:
            rows.append(
                {
                    "method": method,
                    "seed": seed,
                    "value": np.nan,
                    "efficiency": 0.0,
                    "status": f"failed: {error}",
                }
            )
            continue
        designs.append(design)
        rows.append(
            {
                "method": method,
                "seed": seed,
                "value": design.value,
                "evaluations": design.evaluations,
                "seconds": design.seconds,
                "status": design.status,
            }
        )
    if not designs:
        raise SolverError(f"Every method {rows[0]['status']}")
    table = pd.DataFrame(rows).reindex(
        columns=["method", "seed", "value", "efficiency", "evaluations", "seconds", "status"]
    )
    losses = built._nominal.criterion.loss_of(table["value"], built._nominal.count)
    table["efficiency"] = np.exp(losses.min() - losses).fillna(0.0)
    curves = [
        pd.DataFrame(
            {
                "method": d.method,
                "seed": d.seed,
                "seconds": [*d.history["seconds"], d.seconds],
                "efficiency": np.append(d.history["efficiency"], 1.0) * share,
            }
        )
        for d, share in zip(designs, table["efficiency"][table["value"].notna()])
    ]
    return MethodComparison(table, pd.concat(curves, ignore_index=True), designs[0].meaning)


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class Surface(Result):
    """The criterion on a grid: a Series over one variable, or a DataFrame with the second variable as columns.

    A design that fails or has singular information holds the criterion's worst value. `feasible` marks those that
    keep all constraints and limits.
    """

    values: pd.Series | pd.DataFrame
    feasible: pd.Series | pd.DataFrame
    meaning: str
    best: dict[str, float]

    def sections(self) -> list[Section]:
        where = ", ".join(f"{name} = {value:.6g}" for name, value in self.best.items())
        return [
            f"{self.meaning} on {self.values.size} designs",
            f"The best feasible one has {where}." if where else "None is feasible.",
        ]


def criterion_surface(
    model: Model,
    experiments: Any,
    parameters: Any,
    *,
    over: Any = None,
    points: int = 25,
    at: Any = None,
    **arguments: Any,
) -> Surface:
    """The criterion over one or two design variables, named in `over`, on `points` values of each.

    The other variables stand at `at` (a `Design` or a dict), or else at their starts.
    """
    built = DesignProblem(model, experiments, parameters, **arguments)
    problem, space = built._problem, built._problem.space
    names = (
        space.names
        if over is None
        else [space.names[space.position[v]] if v in space.position else v for v in as_list(over)]
    )
    for name in set(names) - set(space.names):
        raise ExperimentError(f"There is no design variable {name!r}. {suggestion(str(name), space.names)}")
    if len(set(names)) not in (1, 2) or space.grids or space.switches or arguments.get("robust") is not None:
        raise ExperimentError(
            "A surface is over one or two variables, named in over=, of a problem without grids, sensors or scenarios."
        )
    columns, points = [space.names.index(name) for name in names], whole(points, "points", at_least=2)
    axes = []
    for variable in (space.variables[i] for i in columns):
        steps = (
            None
            if variable.levels is None
            else np.unique(np.linspace(0, variable.levels - 1, points).round().astype(int))
        )
        axes.append(
            np.linspace(variable.lower, variable.upper, points) if steps is None else variable.level(steps)
        )
    index = pd.MultiIndex.from_product(axes, names=names)
    rows = np.tile((built._start(at) or DesignPoint(space.start())).values, (len(index), 1))
    rows[:, columns] = index.to_frame().to_numpy()
    black_box = BlackBox(problem, [problem.objective or GoalObjective(problem.goal)], tolerance=1e-5)
    fitness = black_box.fitness(black_box.scorer(Population(rows, (), np.zeros((len(rows), 0), dtype=int))))
    worst = (
        built._nominal.criterion.worst
        if problem.objective is None
        else np.inf * getattr(problem.objective, "sign", 1)
    )
    values = pd.Series(
        np.where(
            np.isnan(fitness.values[:, 0]) | np.isinf(fitness.scores.excess), worst, fitness.values[:, 0]
        ),
        index,
    )
    feasible = pd.Series(fitness.violation <= 0, index)
    best = (
        dict(zip(names, index[np.argmin(np.where(feasible, fitness.losses[:, 0], np.inf))]))
        if feasible.any()
        else {}
    )
    shaped = [
        table.unstack() if len(names) > 1 else table.set_axis(index.get_level_values(0))
        for table in (values, feasible)
    ]
    return Surface(
        shaped[0],
        shaped[1],
        black_box.objectives[0].meaning,
        {name: float(value) for name, value in best.items()},
    )


def compare_experiments(
    model: Model,
    experiments: Mapping[str, Any],
    parameters: Any,
    *,
    values: Any = None,
    prior: Any = None,
    scaled: bool = False,
) -> pd.DataFrame:
    """A column for each named experiment or design: the expected standard errors in per cent, the criteria, the
    D-efficiency against the best of them, and the cost. A parameter of value 0 has its absolute error."""
    columns = {}
    for name, runs in named_experiments(experiments).items():
        information = fisher_information(model, runs, parameters, values=values, prior=prior, scaled=scaled)
        table = information.errors_table()
        errors = {
            f"{p} (%)" if row["value"] else p: row["%"] if row["value"] else row["std. error"]
            for p, row in table.iterrows()
        }
        cost = sum(cost_of(bind(model, run), model.dae.start) for run in runs)
        columns[name] = (
            errors
            | {key: information.criterion(key) for key in CRITERIA}
            | {"D-efficiency": 0.0, "cost": cost}
        )
    found = pd.DataFrame(columns)
    found.loc["D-efficiency"] = (10 ** ((found.loc["D"] - found.loc["D"].max()) / len(errors))).fillna(0.0)
    return found
