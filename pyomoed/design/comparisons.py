"""Comparisons of design methods and of experiments, and maps of the criterion over one or two variables."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd

from pyomoed.design.evaluation.scoring import FINE
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.black_box import BlackBox
from pyomoed.design.methods.catalogue import METHODS, chosen_method, suitable_methods
from pyomoed.design.problem import DesignProblem, design_experiment
from pyomoed.design.result import Design
from pyomoed.design.robust.assessment import named_experiments
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, PyomoedWarning, SimulationError, SolverError, suggestion, whole
from pyomoed.experiment.binding import bind, cost_of
from pyomoed.experiment.experiment import at_start
from pyomoed.experiment.variables import Variable
from pyomoed.information.criteria import CRITERIA
from pyomoed.information.fisher import fisher_information
from pyomoed.model.model import Model, as_list
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable
from pyomoed.typing import DesignStart, Executor, Experiments, Names, Prior, Values, Variation


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class MethodComparison(Result):
    """The result of `compare_methods`.

    `table` has a row for each method and seed, with `efficiency` against the best of all. `history` is the best
    efficiency against time, by the optimiser's own values until the last, verified one.
    """

    table: pd.DataFrame
    history: pd.DataFrame
    meaning: str

    @property
    def summary(self) -> pd.DataFrame:
        """For each method, the medians over its seeds."""
        runs = self.table.groupby("method", sort=False)
        medians = runs[["value", "efficiency", "evaluations", "seconds"]].median()
        return medians.assign(**{"worst efficiency": runs["efficiency"].min()})

    def sections(self) -> list[Section]:
        runs = self.table[self.table["value"].isna()].itertuples()
        failed = [f"{run.method}, seed {run.seed}: {run.status}" for run in runs]
        return [f"Methods compared on {self.meaning}", Table("Medians over the seeds", self.summary), *failed]


@explained_as_in(design_experiment)
def compare_methods(
    model: Model,
    experiments: Experiments,
    parameters: Names = (),
    *,
    methods: str | Sequence[str] | None = None,
    seeds: int | Sequence[int] = 3,
    time_limit: float | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **arguments: Any,
) -> MethodComparison:
    """Solve one problem by several methods, each with several seeds.

    Parameters
    ----------
    methods : str or list of str, optional
        The methods to compare. By default these are all that apply to the problem, apart from "nested".
    seeds : int or list of int
        The seeds, or their number.
    time_limit : float, optional
        The seconds that each run may take.
    options : dict, optional
        Further arguments of `DesignProblem.solve` by method, such as `{"reduced": {"starts": 4}}`.
    **arguments : dict
        Further arguments of `DesignProblem`, such as `criterion`.

    Returns
    -------
    MethodComparison
        The value, efficiency, effort and status of each run.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        A method does not suit the problem, or the criterion is a function of your own.
    SolverError
        Every method has failed.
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
    seeds = range(whole(seeds, "seeds")) if isinstance(seeds, int) else seeds
    rows, designs = [], []
    for method, seed in itertools.product(names, seeds):
        shared = {"seed": seed, "time_limit": time_limit, "executor": executor, "progress": progress}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PyomoedWarning)  # the table has each run's status
                design = built.solve(method, **{**shared, **(options or {}).get(method, {})})
        except (SolverError, SimulationError) as error:
            rows.append((method, seed, np.nan, np.nan, np.nan, f"failed: {error}"))
        else:
            designs.append(design)
            rows.append((method, seed, design.value, design.evaluations, design.seconds, design.status))
    table = pd.DataFrame(rows, columns=["method", "seed", "value", "evaluations", "seconds", "status"])
    if not designs:
        raise SolverError(f"Every method {table['status'][0]}")
    if getattr(arguments.get("robust"), "efficiency", False):
        efficiencies = table["value"] / table["value"].max()
    else:
        goal = cast(InformationGoal, problem.goal)
        efficiencies = goal.efficiency(losses := goal.loss_of(table["value"]), losses.min())
    table.insert(3, "efficiency", np.nan_to_num(efficiencies))
    curves = []
    for design, share in zip(designs, table["efficiency"][table["value"].notna()]):
        seconds = [*design.history["seconds"], design.seconds]
        efficiency = np.append(design.history["efficiency"], 1.0) * share
        curve = {"method": design.method, "seed": design.seed, "seconds": seconds, "efficiency": efficiency}
        curves.append(pd.DataFrame(curve))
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
    units: dict[str, str] = field(default_factory=dict)

    def sections(self) -> list[Section]:
        where = ", ".join(
            f"{name} = {value:.6g} {self.units.get(name, '')}".rstrip(" -")
            for name, value in self.best.items()
        )
        return [
            f"{self.meaning} on {self.values.size} designs",
            f"The best feasible one has {where}." if where else "None is feasible.",
        ]


@explained_as_in(design_experiment)
def criterion_surface(
    model: Model,
    experiments: Experiments,
    parameters: Names = (),
    *,
    over: str | Variable | Iterable[str | Variable] | None = None,
    points: int = 25,
    at: DesignStart | None = None,
    **arguments: Any,
) -> Surface:
    """Map the criterion over one or two design variables.

    Parameters
    ----------
    over : str, Free, Choice, or list of these, optional
        The one or two variables, or their names. By default these are all variables of the problem.
    points : int
        The number of values of each variable.
    at : Design, dict or Series, optional
        Where the other variables stand. By default they are at their starts.
    **arguments : dict
        Further arguments of `DesignProblem`, such as `criterion`.

    Returns
    -------
    Surface
        The criterion and the feasibility of each design on the grid.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        `over` does not name one or two of the design variables.
    """
    built = DesignProblem(model, experiments, parameters, **arguments)
    problem, space = built._problem, built._problem.space
    given: list[Any] = space.names if over is None else as_list(over)
    names = [space.names[space.position[item]] if item in space.position else item for item in given]
    columns = [space.index(name) for name in names]
    if len(set(names)) not in (1, 2) or space.chooses_samples or arguments.get("robust") is not None:
        raise ExperimentError(
            "A surface is over one or two variables, named in over=, of a problem without grids, sensors or scenarios."
        )
    points = whole(points, "points", at_least=2)
    axes = []
    for variable in (space.variables[i] for i in columns):
        if variable.levels is None:
            axes.append(np.linspace(variable.lower, variable.upper, points))
        else:
            steps = np.linspace(0, variable.levels - 1, points).round().astype(int)
            axes.append(variable.level(np.unique(steps)))
    index = pd.MultiIndex.from_product(axes, names=names)
    rows = np.tile((built._start(at) or DesignPoint(space.start())).values, (len(index), 1))
    rows[:, columns] = index.to_frame().to_numpy()
    black_box = BlackBox(problem, tolerance=FINE)
    fitness, (objective,) = black_box.fitness_of(*map(DesignPoint, rows)), black_box.objectives
    worst = (
        np.inf * getattr(objective, "sign", 1)
        if problem.objective
        else cast(InformationGoal, problem.goal).criterion.worst
    )
    failed = np.isnan(fitness.values[:, 0]) | np.isinf(fitness.scores.excess)
    feasible, best = fitness.violation <= 0, {}
    if feasible.any():
        where = index[np.argmin(np.where(feasible, fitness.losses[:, 0], np.inf))]
        best = dict(zip(names, map(float, where)))

    def shaped(column: np.ndarray) -> pd.Series | pd.DataFrame:
        return (
            pd.Series(column, index).unstack()
            if len(names) > 1
            else pd.Series(column, index.get_level_values(0))
        )

    values = np.where(failed, worst, fitness.values[:, 0])
    return Surface(shaped(values), shaped(feasible), objective.meaning, best, space.units)


@explained_as_in(design_experiment)
def compare_experiments(
    model: Model,
    experiments: Design | Experiments | Mapping[str, Design | Experiments],
    parameters: Names,
    *,
    values: Values | None = None,
    prior: Prior | None = None,
    scaled: bool = False,
    variation: Variation | None = None,
    variances: bool = False,
) -> pd.DataFrame:
    """Compare what several experiments or designs would tell about the parameters.

    Parameters
    ----------
    experiments : dict
        By name: a `Design`, an `Experiment`, or a list of experiments that count together.

    Returns
    -------
    DataFrame
        A column for each name: the expected standard errors in per cent, the criteria, the D-efficiency against
        the best of them, and the cost. A parameter of value 0 has its absolute error.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        An experiment or an option is incomplete or contradicts itself.
    SimulationError
        The model cannot be simulated at these values.
    """
    columns = {}
    for name, runs in named_experiments(experiments).items():
        information = fisher_information(
            model,
            runs,
            parameters,
            values=values,
            prior=prior,
            scaled=scaled,
            variation=variation,
            variances=variances,
        )
        table = information.errors_table()
        errors = {
            f"{p} (%)" if row["value"] else p: row["%"] if row["value"] else row["std. error"]
            for p, row in table.iterrows()
        }
        cost = sum(cost_of(bind(model, at_start(run)), model.dae.start) for run in runs)
        criteria = {key: information.criterion(key) for key in CRITERIA}
        columns[name] = errors | criteria | {"D-efficiency": 0.0, "cost": cost}
    found = pd.DataFrame(columns)
    found.loc["D-efficiency"] = (10 ** ((found.loc["D"] - found.loc["D"].max()) / len(errors))).fillna(0.0)
    return found
