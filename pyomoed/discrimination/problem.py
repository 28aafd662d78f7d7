"""Designing the experiment that tells rival models apart.

The joint criterion (Hill, Hunter and Wichern 1968) for m rivals with the probabilities P_k is

    w D / D_max + (1 - w) sum_k P_k E_k / E_k,max,    w = (m (1 - max_k P_k) / (m - 1)) ^ shift.

D is the Box-Hill divergence, and E_k the determinant of rival k's information. Each maximum takes a design of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.design.evaluation.objectives import Maximise
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal, Scenario
from pyomoed.design.formulation.relations import checked_constraints
from pyomoed.design.formulation.space import DesignSpace
from pyomoed.design.methods.catalogue import chosen_method, run_method
from pyomoed.design.methods.options import checked_options
from pyomoed.design.problem import starting_point
from pyomoed.design.reporting import as_design, keep_time_for_the_end
from pyomoed.design.result import Design
from pyomoed.discrimination.divergence import DIVERGENCES, DiscriminationGoal, Gram, box_hill, log_precision
from pyomoed.discrimination.refitting import MunackCriterion
from pyomoed.discrimination.rivals import ParameterisedRival, Ranking, Rival, named_rivals
from pyomoed.errors import ExperimentError, finite, listing, suggestion
from pyomoed.experiment.experiment import Experiment
from pyomoed.information.batch import BatchInformation
from pyomoed.information.fisher import experiment_list
from pyomoed.information.priors import prior_matrix
from pyomoed.typing import DesignConstraints, DesignStart, Experiments

_REFITTED = {"munack": "difference after refitting", "munack-parameters": "squared Mahalanobis distance"}
_CRITERIA = [*DIVERGENCES, "joint", *_REFITTED]
_UNDETERMINED = 1e-13  # a smaller relative eigenvalue of a prior is rounding error
_LEAST_PROBABILITY = 1e-12  # even a rival that has all but lost must leave the divergence something to see
_LEAST_SHARE = 1e-4  # a smaller term of the joint criterion is not worth the design that finds its maximum


def _covariance_root(rival: Rival, prior: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A root of the parameters' covariance. What the prior leaves open may vary by ten times its own size."""
    if rival.prior is None:
        return np.zeros((len(scale), 0))
    sizes, vectors = np.linalg.eigh(prior * np.outer(scale, scale))
    return scale[:, None] * vectors / np.sqrt(np.where(sizes > _UNDETERMINED * sizes.max(), sizes, 1e-2))


def _leader_first(rivals: list[Rival], experiments: tuple[Experiment, ...]) -> list[Rival]:
    """The rivals with the leader first: the most probable of those that understand the whole experiment.

    The leader must understand all of it, since the run sheet is written in its terms.
    """
    untranslated = [rival for rival in rivals if rival.translate is None]
    whole = [r for r in untranslated if all(ParameterisedRival(r, rivals).own(e) == e for e in experiments)]
    if not whole:
        raise ExperimentError(
            "One rival must understand the whole experiment as it is written. Give the others a translate=."
        )
    first = max(whole, key=lambda rival: rival.probability)
    return [first, *(rival for rival in rivals if rival is not first)]


def design_discrimination(
    rivals: Iterable[Rival] | Ranking,
    experiments: Experiments,
    *,
    criterion: str = "box-hill",
    shift: float = 2.0,
    constraints: DesignConstraints = (),
    budget: float | None = None,
    method: str = "auto",
    start: DesignStart | None = None,
    **search: Any,
) -> Design:
    """Fill the blanks of experiments so that their data tell rival models apart.

    Parameters
    ----------
    rivals : list of Rival, or Ranking
        At least two rivals. A `Ranking` brings their fitted values, information and probabilities.
    experiments : Experiment or list of Experiment
        The experiments, with blanks for what is to be chosen.
    criterion : str
        "hunter-reiner", "box-hill", "buzzi-ferraris", "munack", "munack-parameters", or "joint": that of Hill,
        Hunter and Wichern, which turns to precision as one rival wins.
    shift : float
        The larger it is, the sooner "joint" turns to precision.
    constraints : relation or list of relations
        Comparisons among `Free` variables, such as `a + b <= 5`.
    budget : float, optional
        The most that all measurements may cost.
    method : str
        The design method, as for `design_experiment`.
    start : Design or dict, optional
        An earlier `Design`, or values by name, in place of the variables' own starts.
    **search
        The other options of `DesignProblem.solve`.

    Returns
    -------
    Design
        The best design found. Its information is that of the leading rival.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        There are fewer than two rivals, or the criterion is unknown.
    SolverError
        No design was found that keeps the limits.
    SimulationError
        None of the designs that were tried can be simulated.
    """
    if criterion not in _CRITERIA:
        raise ExperimentError(
            f"There is no criterion {criterion!r} for rivals. {suggestion(str(criterion), _CRITERIA)}"
        )
    described = experiment_list(experiments)
    ordered = _leader_first(named_rivals(rivals), described)
    models = [ParameterisedRival(rival, ordered) for rival in ordered]
    names = [str(rival.name) for rival in ordered]
    space = DesignSpace(ordered[0].model, described, checked_constraints(constraints))
    options = checked_options(start=starting_point(space, start), **search)
    priors = [
        prior_matrix(rival.prior, model, list(map(model.bound, space.templates)))
        for rival, model in zip(ordered, models)
    ]
    nominal = InformationGoal.local(
        models[0], space.templates[0], "D", priors[0], False, BatchInformation(models[0])
    )
    scenarios = [Scenario(model, model.arguments, f"{name}: ") for name, model in zip(names, models)]
    given = [rival.probability for rival in ordered]
    probabilities = np.maximum(np.array(given) / sum(given), _LEAST_PROBABILITY)
    scales = [np.where(model.arguments != 0, np.abs(model.arguments), 1.0) for model in models]
    gram = Gram(list(map(_covariance_root, ordered, priors, scales)))
    base = CompiledProblem(space, nominal, None if budget is None else finite(budget, "budget", at_least=0))

    def problem_for(name: str, meaning: str, value: ca.SX) -> CompiledProblem:
        return base.with_goal(DiscriminationGoal(name, meaning, scenarios, probabilities, gram, value))

    def best(value: ca.SX) -> float:
        problem = problem_for("part", "part", value)
        outcome = run_method(problem, chosen_method(problem, method), replace(options, progress=False))
        return outcome.verified.value

    notes = []
    if criterion not in _REFITTED and (
        unsure := [n for n, rival in zip(names, ordered) if rival.prior is None]
    ):
        notes.append(
            f"There is no prior for {listing(unsure)}, so their parameters are taken as exactly known. If they will be "
            'fitted to the new data, the rivals may then agree again. Give priors, or use criterion="munack", which '
            "refits each rival to the other (T-optimality)."
        )
    with options.deadline.watching():
        baseline = keep_time_for_the_end(base, nominal, options.deadline, len(ordered))
        if criterion == "joint":
            doubt = len(ordered) / (len(ordered) - 1) * max(1 - probabilities.max(), 0)
            weight = doubt ** finite(shift, "shift", above=0)
            divergence = box_hill(gram, probabilities)
            value = weight * divergence / (best(divergence) or 1.0)
            for k, share in enumerate((1 - weight) * probabilities):
                if share > _LEAST_SHARE:
                    size, precision = len(scales[k]), log_precision(gram, k, priors[k], scales[k])
                    value += share * ca.exp(precision - size * math.log(best(ca.exp(precision / size))))
            problem = problem_for(criterion, "joint criterion", value)
            notes.append(f"Discrimination has the weight {weight:.3g}, and precision the rest.")
        else:
            formula, meaning = DIVERGENCES.get(criterion, DIVERGENCES["hunter-reiner"])
            problem = problem_for(criterion, meaning, formula(gram, probabilities))
        if criterion in _REFITTED:
            problem.objective = Maximise(MunackCriterion(ordered, models, criterion != "munack"), criterion)
            problem.objective.meaning, problem.objective.simulations = _REFITTED[criterion], 20
        method = chosen_method(problem, method, genetic=options.genetic is not None)
        outcome = run_method(problem, method, options)
        outcome.notes += [*notes, f"The standard errors are those of {names[0]}."]
        design = as_design(problem, nominal, outcome, method, options, baseline())
        return replace(design, _rivals=tuple(zip(names, models)))
