"""Judging designs on parameter values that they were not made for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.design.evaluation.verification import verify
from pyomoed.design.methods.options import Options
from pyomoed.design.robust.scenarios import ScenarioSet
from pyomoed.errors import SimulationError, warn
from pyomoed.experiment.experiment import Experiment, at_start
from pyomoed.information.fisher import experiment_list
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.executors import workers
from pyomoed.storage.codec import storable


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class Assessment(Result):
    """The result of `DesignProblem.assess`.

    `values` and `efficiency` have a row for each of the `draws` and a column for each design, and `summary` condenses
    them. A draw that cannot be simulated scores worst, and is listed in `failures`.
    """

    draws: pd.DataFrame
    values: pd.DataFrame
    efficiency: pd.DataFrame
    summary: pd.DataFrame
    meaning: str
    against: str
    failures: tuple[str, ...] = ()

    def sections(self) -> list[Section]:
        title = f"{self.meaning}, and efficiency against {self.against}"
        more = [f"And {len(self.failures) - 5} more failures."] * (len(self.failures) > 5)
        heading = f"Designs on {len(self.draws)} fresh parameter draws"
        return [heading, Table(title, self.summary), *self.failures[:5], *more]


def named_experiments(designs: Any) -> dict[str, list[Experiment]]:
    """One design or experiment, or a dict of them by name. A list is several experiments that count together."""
    named = designs if isinstance(designs, Mapping) else {getattr(designs, "name", None) or "design": designs}
    return {
        str(name): [at_start(e) for e in experiment_list(getattr(item, "experiments", item), measuring=False)]
        for name, item in named.items()
    }


def _evaluate(
    shared: tuple[ScenarioSet, dict[str, list[Experiment]]], draw: np.ndarray
) -> list[tuple[float, float, bool, str]]:
    scenario_set, named = shared
    goal, found = scenario_set.local(draw).goal, []
    for name, experiments in named.items():
        try:
            verified = verify(goal, experiments)
            found.append((verified.value, verified.loss, verified.feasible, ""))
        except SimulationError as error:
            found.append((scenario_set.nominal.criterion.worst, np.inf, True, f"{name}: {error}"))
    return found


def assess(scenario_set: ScenarioSet, designs: Any, optimum: bool, options: Options) -> Assessment:
    """Each design's value and efficiency in each draw. See `DesignProblem.assess`."""
    named = named_experiments(designs)
    with workers((scenario_set, named), options.executor) as pool:
        rows = list(pool.map(_evaluate, scenario_set.draws))
    values, losses, feasible, messages = (
        pd.DataFrame([[part[i] for part in row] for row in rows], columns=list(named)) for i in range(4)
    )
    best = losses.min(axis=1)
    if optimum:
        best = np.minimum(best, scenario_set.optima(scenario_set.draws, options))
    efficiency = losses.apply(scenario_set.nominal.efficiency, best=best).where(np.isfinite(losses), 0.0)
    worst = values.min() if scenario_set.nominal.criterion.maximise else values.max()
    summary = pd.DataFrame(
        {
            "mean": values.mean(),
            "worst": worst,
            "mean efficiency": efficiency.mean(),
            "5 % efficiency": efficiency.quantile(0.05),
            "worst efficiency": efficiency.min(),
        }
    )
    if not feasible.all(axis=None):
        summary["limits broken"] = (~feasible).sum()
    failures = tuple(message for message in messages.to_numpy().ravel() if message)
    if failures:
        summary["failed"] = (messages != "").sum()
        warn(
            f"{len(failures)} simulations failed, and count with an efficiency of 0. The first: {failures[0]}"
        )
    against = "each draw's own optimum" if optimum else "the best of these designs"
    draws = pd.DataFrame(scenario_set.draws, columns=scenario_set.names)
    return Assessment(draws, values, efficiency, summary, scenario_set.nominal.meaning, against, failures)
