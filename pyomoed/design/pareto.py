"""Pareto fronts: designs that trade several objectives against each other.

A design is on the front if no other is at least as good in every objective and better in one. "nsga2" evolves a
population towards the front (NSGA-II; Deb, 2001). "epsilon" is the epsilon-constraint method. For two losses f1 and
f2 of a design x, it solves

    minimise f1(x)  subject to  f2(x) <= e

for evenly spaced levels e between the two ends of the front.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.design.evaluation.objectives import Cost, Duration, GoalObjective, Minimise, Objective
from pyomoed.design.evaluation.scoring import FINE, MEDIUM, Scorer
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.formulation.process import lasting_until
from pyomoed.design.formulation.space import ROUNDING, DesignPoint
from pyomoed.design.local.stopping import FEW_STARTS
from pyomoed.design.methods import reduced
from pyomoed.design.methods.black_box import BlackBox
from pyomoed.design.methods.candidates import CandidateSamples
from pyomoed.design.methods.catalogue import chosen_method, run_method
from pyomoed.design.methods.exchange import Exchange
from pyomoed.design.methods.finishing import finish
from pyomoed.design.methods.genetic import Evolution, Genetic
from pyomoed.design.methods.options import MethodResult, Options, checked_options
from pyomoed.design.problem import DesignProblem, design_experiment
from pyomoed.design.process_problem import OutputObjective, on_its_own_scale, process_problem
from pyomoed.design.reporting import as_design
from pyomoed.design.result import Design
from pyomoed.design.robust.scenarios import ScenarioSet
from pyomoed.design.robust.sensitivity_index import IndexObjective, SensitivityIndex
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, SolverError, whole
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.fronts import normalised, spread_out, undominated
from pyomoed.storage.codec import storable
from pyomoed.typing import (
    DesignConstraints,
    DesignCriterion,
    Executor,
    Experiments,
    Names,
    Prior,
    Values,
    Variation,
)
from pyomoed.units.conversion import with_unit

_DIGITS = 9  # of a loss: differences at the level of the integrator's error must not keep a dominated design
_REFERENCE = 1.1  # of the hypervolume: just beyond the worst, so that the ends of the front count too


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class ParetoFront(Result):
    """The result of `pareto_front`: designs of which none is beaten in every objective. All values are verified.

    Attributes
    ----------
    table : DataFrame
        Row i has the objectives and the variables of `designs[i]`.
    designs : tuple of Design
        The members of the front.
    hypervolume : float
        The volume that the front dominates, up to the point 1.1. Each objective is scaled from 0 at its best to 1 at its
        worst on the front, and criteria are taken on a logarithmic scale.
    knee_index : int
        The position of the design with the smallest sum of those scaled objectives.
    objectives, method, seed, status
        What was searched for, how, and how that ended.
    """

    table: pd.DataFrame
    designs: tuple[Design, ...]
    objectives: tuple[str, ...]
    hypervolume: float
    knee_index: int
    method: str
    seed: int
    status: str = "best found"
    units: dict[str, str] = field(default_factory=dict)

    @property
    def knee(self) -> Design:
        """The best compromise: the design with the smallest sum of scaled objectives."""
        return self.designs[self.knee_index]

    def sections(self) -> list[Section]:
        early = [f"The search ended early ({self.status})."] * (self.status != "best found")
        names = list(self.table.columns[len(self.objectives) :])
        if len(names) > 8:  # too many to print, so lists of times give way
            names = [name for name in names if ".time[" not in name][:8]
        table = self.table[[*self.objectives, *names]]
        return [
            f"Pareto front of {' against '.join(self.objectives)}: {len(self.designs)} designs",
            *early,
            Table("Designs", table.rename(columns=lambda name: with_unit(name, self.units)), most=30),
            f"The knee is design {self.knee_index}. Hypervolume {self.hypervolume:.4f}. "
            f"Method {self.method}, seed {self.seed}.",
        ]


def _is_output(item: Any) -> bool:
    return isinstance(item, Minimise) and item.formula is not None


def _objective(built: DesignProblem, item: Any, seed: int) -> Objective:
    problem = built._problem
    if _is_output(item):
        return OutputObjective(process_problem(built._parameterised, built._space, item, problem.budget))
    if isinstance(item, SensitivityIndex):
        scenario_set = ScenarioSet(problem, item.uncertainty, max(item.samples, 500), seed, item.sampler)
        return IndexObjective(scenario_set, scenario_set.centre[None, scenario_set.columns])
    if isinstance(item, Objective):
        return item
    if isinstance(item, str) and item in ("cost", "duration"):
        return Cost() if item == "cost" else Duration()
    assert isinstance(problem.goal, InformationGoal)
    return GoalObjective(problem.goal.with_criterion(item))


def _problem_of(problem: CompiledProblem, objective: GoalObjective | OutputObjective) -> CompiledProblem:
    """A copy of the problem, for this objective alone."""
    if isinstance(objective, GoalObjective):
        return problem.with_goal(objective.goal)
    own = objective.problem.with_goal(objective.problem.goal)
    own.space = copy(own.space)
    own.space.relations = problem.space.relations
    return own


def _best_output(problem: CompiledProblem, near: DesignPoint | None, options: Options) -> DesignPoint:
    """The design with the best output, and with the samples of `near` since they do not change it."""
    if not problem.space.chooses_samples:
        method = chosen_method(problem, "auto")
        return on_its_own_scale(
            problem, lambda own, settings: (own, run_method(own, method, settings)), options
        )[1].point
    if near is None or problem.space.stepped.all():
        return run_method(problem, "ga", options).point
    return reduced.solve_reduced(problem.pinned(near), options).point


def _single_optima(
    problem: CompiledProblem, objectives: list[Objective], options: Options
) -> list[DesignPoint]:
    """The best design for each criterion alone. Against cost, also the best sampling plans for falling budgets."""
    seeds, quiet = [], replace(options, genetic=None, progress=False)
    for objective in objectives:
        if not isinstance(objective, GoalObjective):
            continue
        own = problem.with_goal(objective.goal)
        seeds.append(run_method(own, chosen_method(own, "auto"), quiet).point)
        if not own.space.variables and any(isinstance(other, Cost) for other in objectives):
            highest_cost = BlackBox(own).scorer.score(seeds[-1]).cost[0]
            for share in np.geomspace(0.9, 0.02, 12):
                own.budget = share * highest_cost
                with contextlib.suppress(SolverError):
                    seeds.append(run_method(own, "exchange", replace(quiet, starts=3)).point)
    for objective in objectives:
        if isinstance(objective, OutputObjective):
            seeds.append(_best_output(_problem_of(problem, objective), next(iter(seeds), None), quiet))
    if any(isinstance(own, OutputObjective) for own in objectives) and not problem.manipulated.all():
        seeds += _with_own_samples(problem, objectives, seeds[-1], quiet)
    return seeds


def _with_own_samples(
    problem: CompiledProblem, objectives: list[Objective], point: DesignPoint, options: Options
) -> list[DesignPoint]:
    """The design with its free sample times moved to where they serve the first criterion best."""
    goals = [objective.goal for objective in objectives if isinstance(objective, GoalObjective)]
    if not goals or not goals[0].has_gradient:
        return []
    own = problem.with_goal(goals[0]).pinned(point)
    own.space = copy(own.space)
    own.space.lower, own.space.upper = (
        np.where(problem.manipulated, point.values, side) for side in (own.space.lower, own.space.upper)
    )
    with contextlib.suppress(SolverError, SimulationError):
        return [reduced.solve_reduced(own, replace(options, start=point, starts=FEW_STARTS)).point]
    return []


def _exchanged(
    problem: CompiledProblem, objectives: list[Objective], found: list[DesignPoint], options: Options
) -> list[DesignPoint]:
    """Improve each sampling plan by point exchange at its own cost, if the front is a criterion against cost."""
    goals = [objective.goal for objective in objectives if isinstance(objective, GoalObjective)]
    against_cost = len(objectives) == 2 and any(isinstance(objective, Cost) for objective in objectives)
    applies = against_cost and goals and goals[0].has_gradient and not problem.space.variables
    if not applies or options.deadline.reason:
        return found
    scorer = Scorer(problem.with_goal(goals[0]), problem.accuracy(FINE))
    candidates, better = CandidateSamples(scorer.solve(found[0].values)), []
    search = Exchange(candidates, np.random.default_rng(options.seed))
    for point, cost in zip(found, scorer.score(*found).cost):
        candidates.budget = cost * ROUNDING
        plan = search.search((point.counts, point.options), 3, options.deadline)
        better.append(DesignPoint(point.values, plan.counts, plan.options))
    return better


def _epsilon_constraint(
    problem: CompiledProblem, objectives: list[Objective], options: Options, points: int
) -> list[DesignPoint]:
    """The optima of the first objective, under an upper limit on the second that falls step by step."""
    first, second = sorted(
        objectives, key=lambda own: (not isinstance(own, GoalObjective), isinstance(own, Duration))
    )[:2]
    if (
        len(objectives) != 2
        or not problem.space.is_continuous
        or not isinstance(first, (GoalObjective, OutputObjective))
        or not isinstance(second, (GoalObjective, OutputObjective, Duration))
    ):
        raise ExperimentError(
            "method='epsilon' takes continuous variables, and two objectives among criteria, outputs and duration."
        )
    if isinstance(second, OutputObjective) and len(problem.space.templates) > 1:
        raise ExperimentError("method='epsilon' can limit the output of one experiment only. Use 'nsga2'.")
    space, black_box = problem.space, BlackBox(problem, [second], tolerance=MEDIUM)
    found = _single_optima(problem, [first, second], options)
    # The far end of the front is the second criterion's own optimum, or the shortest design.
    ends = [found[0], DesignPoint(space.lower) if isinstance(second, Duration) else found[-1]]
    highest, lowest = (float(black_box.fitness_of(point).losses[0, 0]) for point in ends)
    previous, far_end = found[0], found[-1]
    for level in np.linspace(highest, lowest, points)[1 : None if isinstance(second, Duration) else -1]:
        own = _problem_of(problem, first)
        if isinstance(second, Duration):
            total: Any = sum((template.duration or 0.0) * template.repeats for template in space.templates)
            own.space = own.space.constrained(total <= level)
        elif isinstance(second, OutputObjective):
            own = second.as_limit_of(own, level)
        else:
            own.ceiling = (second.goal, level)
        with contextlib.suppress(SolverError, SimulationError, ExperimentError):
            # Both neighbours are tried, since the front may jump from one family of designs to another.
            tried = []
            for start in (previous, far_end):
                tried += reduced.explore(own, replace(options, start=start, progress=False), 3)[0]
            previous = finish(own, options, tried).point
            found.append(previous)
    return found


@explained_as_in(design_experiment)
def pareto_front(
    model: Model,
    experiments: Experiments,
    parameters: Names = (),
    *,
    objectives: Sequence[DesignCriterion | SensitivityIndex] = ("D", "modE"),
    values: Values | None = None,
    prior: Prior | None = None,
    scaled: bool = False,
    constraints: DesignConstraints | None = (),
    budget: float | None = None,
    variation: Variation | None = None,
    variances: bool = False,
    method: str = "nsga2",
    points: int = 30,
    genetic: Genetic | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> ParetoFront:
    """Find designs of which none is beaten by another in every objective.

    Parameters
    ----------
    objectives : list
        At least two of: criteria, "cost", "duration", a `SensitivityIndex`, and `Minimise` or `Maximise` of an
        output or of the user's own function.
    method : str
        "nsga2", which starts from the optima of the single criteria, or "epsilon", which uses IPOPT. "epsilon"
        needs continuous variables, and two objectives among criteria, outputs and duration.
    points : int
        The most designs on the front.
    genetic : Genetic, optional
        The settings of NSGA-II.

    Returns
    -------
    ParetoFront
        The designs, with a table of their verified objectives.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        There are fewer than two objectives, or the method does not suit them.
    SolverError
        No design was found that keeps the limits.

    Examples
    --------
    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> times = oed.Samples(oed.Free(2, 6), among=range(1, 11))
    >>> blanks = oed.Experiment(measurements=oed.Measurement("X", times=times, noise=oed.Noise(absolute=0.05), cost=1))
    >>> small = oed.Genetic(population=20, generations=10)
    >>> front = oed.pareto_front(models.fed_batch(), blanks, ["mu_max", "Y"], objectives=["D", "cost"], genetic=small)
    >>> sorted(front.table["cost"])
    [2.0, 3.0, 4.0, 5.0, 6.0]
    """
    if method not in ("nsga2", "epsilon"):
        raise ExperimentError(f"method must be 'nsga2' or 'epsilon', not {method!r}.")
    if not isinstance(objectives, (list, tuple)) or len(objectives) < 2:
        raise ExperimentError("A Pareto front needs a list of at least two objectives.")
    options = checked_options(
        seed=seed, time_limit=time_limit, executor=executor, progress=progress, genetic=genetic
    )
    outputs: list[Any] = list(filter(_is_output, objectives))
    needs_information = not all(_is_output(item) or item in ("cost", "duration") for item in objectives)
    built = DesignProblem(
        model,
        experiments,
        parameters,
        criterion="D" if needs_information or not outputs else outputs[0],
        values=values,
        prior=prior,
        scaled=scaled,
        constraints=constraints,
        budget=budget,
        variation=variation,
        variances=variances,
    )
    problem = built._problem
    for item in outputs:
        problem.space = lasting_until(problem.space, item.at)
    aims = [_objective(built, item, options.seed) for item in objectives]
    points = whole(points, "points", at_least=len(objectives))
    names = tuple(aim.name for aim in aims)
    if len(set(names)) < len(names):
        raise ExperimentError(f"The objectives need different names, but are {', '.join(names)}.")
    black_box = BlackBox(problem, aims)
    with options.deadline.watching():
        if method == "epsilon":
            found = _epsilon_constraint(problem, aims, options, points)
        else:
            seeds = _single_optima(problem, aims, options)
            archive = Evolution(black_box, options, seeds).run()
            spread = [archive.scores.population.point(row) for row in spread_out(archive.losses, points)]
            found = seeds + _exchanged(problem, aims, spread, options)
        return _front(built, black_box, found, points, method, options)


def _front(
    built: DesignProblem,
    black_box: BlackBox,
    found: list[DesignPoint],
    most: int,
    method: str,
    options: Options,
) -> ParetoFront:
    """Verify the designs that were found, and keep at most `most` of those that no other dominates."""
    from pymoo.indicators.hv import HV

    problem, checked = black_box.problem, []
    for point in found:
        with contextlib.suppress(SimulationError):
            verified, fitness = black_box.verified(point)
            checked += [(point, verified, fitness)] if fitness.violation[0] <= 0 else []
    if not checked:
        raise SolverError(
            "No design on the front passed verification with a finite value of every objective."
        )
    losses = np.array(
        [[float(f"{loss:.{_DIGITS}g}") for loss in fitness.losses[0]] for _, _, fitness in checked]
    )
    rows = np.unique(losses, axis=0, return_index=True)[1]
    rows = rows[undominated(losses[rows])]
    rows = rows[spread_out(losses[rows], most)]
    names, status = tuple(aim.name for aim in black_box.objectives), options.deadline.reason or "best found"
    solver, meaning = "pymoo's NSGA-II" if method == "nsga2" else "IPOPT", black_box.objectives[0].meaning
    own_status = status.replace("best found", "on the front")
    designs, table = [], []
    targets = [own.target for own in black_box.objectives if isinstance(own, OutputObjective)]
    for point, verified, fitness in (checked[row] for row in rows):
        error = verified.error_of(problem.goal.finite_loss(black_box.scorer.score(point).totals[0]))
        verified = replace(verified, value=float(fitness.values[0, 0]), loss=0.0)
        outcome = MethodResult(point, verified, own_status, error, solver)
        design = as_design(
            problem, built._nominal, outcome, method, options, is_one_of_many=True, process=built._process
        )
        assert design.rounded is not None
        design = replace(design, rounded=replace(design.rounded, value=None))
        designs.append(
            replace(
                design, criterion=names[0], meaning=meaning, target=design.target or next(iter(targets), None)
            )
        )
        table.append(design.variables.to_dict() | dict(zip(names, fitness.values[0])))
    frame = pd.DataFrame(table)
    scaled = normalised(losses[rows])
    volume = float(HV(ref_point=np.full(len(names), _REFERENCE))(scaled))
    columns = [*names, *(name for name in frame if name not in names)]
    knee = int(np.argmin(scaled.sum(axis=1)))
    units = problem.space.units | ({"duration": unit} if (unit := designs[0].units.get("time")) else {})
    for own in black_box.objectives:
        if isinstance(own, OutputObjective) and own.target.output in built.model.units:
            units[own.name] = built.model.units[own.target.output]
    return ParetoFront(
        frame[columns], tuple(designs), names, volume, knee, method, options.seed, status, units
    )
