"""De Pauw's sensitivity index: how much a design's criterion depends on the uncertain parameters.

With J the criterion's value and p_i the uncertain parameters (De Pauw, 2005, equation 8.8):

    index = sum over i of variance(p_i) * (dJ/dp_i)**2

The variance is that of the draws, or (upper - lower)**2 / 12 where every parameter has a range.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomoed.design.evaluation.objectives import WORST, Objective
from pyomoed.design.evaluation.scoring import Population, Scorer, Scores
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import (
    SHARP,
    InformationGoal,
    SampledMeasurement,
    ValuesAndLosses,
    regularised,
)
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.genetic import solve_ga
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.design.robust.goals import Robust
from pyomoed.design.robust.scenarios import ScenarioSet
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import SimulationError
from pyomoed.information.spectrum import Spectrum
from pyomoed.simulation.collocation.sampled_outputs import SampledOutputs
from pyomoed.simulation.collocation.second_order import SecondOrderSensitivities

_TOLERANCE = 1e-7  # of the collocation, which has to give second derivatives here
# Each scenario that is added costs a run of the GA, so one that is only 5 % worse is left out.
_NO_WORSE = 1.05


@explained_as_in(Robust)
class SensitivityIndex(Robust):
    """The sum over the uncertain parameters of variance * (d criterion / d parameter)**2, with exact derivatives.

    Among the objectives of `pareto_front` it is taken at the nominal values (LSID). As `robust=`, the GA minimises
    its largest value over the scenarios (GSID), which alone gives poor designs: it does not ask for information.

    Raises
    ------
    ExperimentError
        An option is outside its range, or more than 100,000 scenarios are asked for.
    """


class IndexObjective(Objective):
    """The largest index over `draws`."""

    name = meaning = "sensitivity index"

    def __init__(self, scenario_set: ScenarioSet, draws: np.ndarray) -> None:
        self._scenario_set, self.draws = scenario_set, draws
        box, ddof = scenario_set.box, min(1, len(scenario_set.draws) - 1)
        self._variances = (
            scenario_set.draws.var(axis=0, ddof=ddof) if box is None else (box[1] - box[0]) ** 2 / 12
        )
        problem = scenario_set.problem
        self.simulations = len(draws) * bool(problem.space.variables or not problem.samples_add_up)
        self._tables: dict[bytes, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tables": {}}

    def index_at(self, point: DesignPoint, draw: np.ndarray) -> float:
        """The index of one design in one scenario. It is NaN if the design cannot be simulated."""
        if not self.simulations:
            try:
                return float(self._plan_indices(Population.of([point]), draw)[0])
            except SimulationError:
                return np.nan
        loss, _, gradient = self._scenario_set.evaluate(point, draw, slopes=True)
        return float(self._index(np.array(loss), gradient)) if np.isfinite(loss) else np.nan

    def _index(self, losses: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        return self._scenario_set.nominal.value_slope(losses) ** 2 * (gradients**2 @ self._variances)

    def _table(self, draw: np.ndarray) -> tuple[InformationGoal, list[np.ndarray]]:
        """For a sampling plan: each entry's atoms beside their derivatives, shaped (samples, 1 + uncertain, size)."""
        if draw.tobytes() not in self._tables:
            problem = self._scenario_set.local(draw)
            goal, scenario, tables = problem.goal, problem.goal.scenarios[0], []
            (collocations,) = problem.collocations(problem.accuracy(_TOLERANCE, 5))
            sampled = [SampledOutputs(own.solve(scenario.arguments)) for own in collocations]
            slopes = [SecondOrderSensitivities(own) for own in sampled]
            for e, m in problem.places:
                second = slopes[e](m)[..., self._scenario_set.columns]
                weights, jets = problem.weights(scenario)[e][m], sampled[e].jets[m]
                atoms, pull_back = goal.atoms(
                    [SampledMeasurement(weights, jets, *weights.detected(jets[:, 0]))]
                )
                units = np.eye(goal.size).reshape(goal.size, *self._scenario_set.nominal.prior.shape)
                once = np.ones(len(atoms))
                seeds = np.array([pull_back((unit + unit.T).ravel() / 2, once)[0] for unit in units])
                derivatives = np.einsum("ksjo,sjop->spk", seeds, second)
                tables.append(np.concatenate([atoms[:, None], derivatives], axis=1))
            self._tables[draw.tobytes()] = (goal, tables)
        return self._tables[draw.tobytes()]

    def _plan_indices(self, population: Population, draw: np.ndarray) -> np.ndarray:
        goal, tables = self._table(draw)
        jets = np.zeros(())
        space = self._scenario_set.problem.space
        for entry, table in zip(space.entries, tables):
            taken = np.ones(len(table)) if entry.grid is None else population.counts[entry.grid]
            taken = taken * space.repeats(entry.experiment, population.values)[:, None]
            jets = jets + np.tensordot(taken * entry.is_chosen(population.options)[:, None], table, 1)
        matrices = goal.matrices(jets[:, 0])[:, 0]
        losses, slopes = goal.criterion.smooth_losses(regularised(matrices), SHARP)
        adjoints = (slopes * goal.factors).reshape(len(jets), -1)
        gradients = np.einsum("npk,nk->np", jets[:, 1:], adjoints)
        if goal.scaled:
            scaling = goal.scaling_slopes(jets[:, 0], adjoints)[:, 0]
            padded = np.pad(scaling, ((0, 0), (0, len(self._scenario_set.centre) - goal.count)))
            gradients += padded[:, self._scenario_set.columns]
        return np.where(Spectrum(matrices).singular, np.nan, self._index(losses, gradients))

    def evaluate(self, scorer: Scorer, scores: Scores) -> ValuesAndLosses:
        population = scores.population
        if self.simulations:
            points = [population.point(row) for row in range(population.size)]
            found = [[self.index_at(point, draw) for point in points] for draw in self.draws]
        else:
            found = [self._plan_indices(population, draw).tolist() for draw in self.draws]
        regular = np.isfinite(scorer.problem.goal.score(scores.totals)[1])
        values = np.where(regular, np.max(found, axis=0), np.nan)
        return values, np.where(np.isnan(values), WORST, np.log(values + 1e-300))


def solve_index(scenario_set: ScenarioSet, options: Options) -> tuple[CompiledProblem, MethodResult]:
    """Minimise the largest index, adding the worst scenario until none is more than 5 % worse."""
    pool, problem = scenario_set.pool(), scenario_set.problem.with_goal(scenario_set.nominal)
    problem.objective = objective = IndexObjective(scenario_set, pool[:1])
    start = options.start
    for _ in range(8):
        outcome = solve_ga(problem, replace(options, start=start))
        indices = np.nan_to_num([objective.index_at(outcome.point, draw) for draw in pool], nan=np.inf)
        if indices.max() <= _NO_WORSE * outcome.verified.value or options.deadline.reason:
            break
        objective.draws, start = np.vstack([objective.draws, pool[np.argsort(-indices)[:2]]]), outcome.point
    outcome.verified = replace(outcome.verified, value=float(indices.max()))
    objective.meaning = "largest sensitivity index"
    return problem, outcome
