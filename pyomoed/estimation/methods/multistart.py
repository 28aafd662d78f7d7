"""The search over several starts of the reduced method.

Different starts can end with different weights, so they are compared by their deviance,

    S + 2 sum_i log s_i,

where S is the objective and s_i the standard deviation of an uncensored value. Up to a constant, this is minus twice
the log-likelihood. Where the estimates do not depend on estimated weights, S alone decides. For the absolute and
minimax losses, the sum or the largest of the whitened residuals' sizes decides.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.estimation.methods.gauss_newton import influence
from pyomoed.estimation.methods.growing_window import by_growing_window
from pyomoed.estimation.methods.reduced import minimise
from pyomoed.estimation.objective.objective import TOLERANCE, FitObjective, Target
from pyomoed.estimation.objective.parameters import Unknowns
from pyomoed.solvers.control import Deadline, progress_bar
from pyomoed.solvers.executors import workers
from pyomoed.solvers.sampling import latin_hypercube

_RESCUES = 8  # further starts that are tried, unasked, when the first is not trusted
# The factor by which other starts differ from the user's. Far from it, pulses could fire thousands of times.
_REACH, _REACH_WITH_JUMPS = 10, 1.6
_REGULAR = 1e-7  # a smaller singular value of the scaled sensitivities leaves a parameter undetermined
_EXACT = 1e-20  # an objective this small, relative to the squared data, cannot be beaten by another start
# A search that needs more evaluations has wandered. Updating the weights may take as many again.
_DIRECT = 80
_SAME_MINIMUM = 1e-6  # two starts whose deviances agree to this share confirm each other
_MESH_EFFECT = 0.01  # on the scale of a likelihood, the meshes' errors alone make this much difference
_BETTER = 1e-7  # a later start must win by this share, so that rounding does not choose among equal minima


class StartResult(NamedTuple):
    """Where the search from one start ended. If it could not begin, `target` is None and `failure` says why."""

    values: np.ndarray
    target: Target | None = None
    deviance: float = math.inf
    converged: bool = False
    trusted: bool = False  # reached directly with every parameter determined, or as good as the data allow
    failure: str = ""


def _solve_from(objective: FitObjective, task: tuple[np.ndarray, Deadline]) -> StartResult:
    values, deadline = task
    if objective.has_jumps:
        values = by_growing_window(objective, values, deadline)
    objective.restart(TOLERANCE)
    target, before = objective.first_target(), objective.evaluations
    try:
        local, converged = minimise(objective, objective.at(values, target), deadline=deadline)
    except SimulationError as error:
        return StartResult(values, failure=str(error))
    target, deviance = local.target, local.objective
    lengths, useful = influence(local, target)
    regular = useful.all() and np.linalg.matrix_rank(local.A / lengths, tol=_REGULAR) == len(values)
    exact = local.objective <= _EXACT * np.sum((target.data / target.deviations / target.scales) ** 2)
    count = len(target.data)
    # Known noise gives a chi-square distribution. Allow three of its standard deviations above its mean.
    within_noise = not objective.groups and local.objective < count + 3 * math.sqrt(2 * count)
    direct = objective.evaluations - before < _DIRECT * (1 + objective.weights_matter)
    # With jumps, a direct search says nothing of other minima.
    trusted = exact or (direct if regular and not objective.has_jumps else within_noise)
    if not objective.loss.smooth:
        sizes = np.abs(local.residuals)
        deviance = sizes.sum() if objective.loss.epigraph == "each" else sizes.max()
    elif objective.weights_matter:
        deviance += 2 * np.log(target.deviations * target.scales)[~target.censored].sum()
    return StartResult(local.values, target, float(deviance), converged, bool(trusted))


def _starting_points(unknowns: Unknowns, others: int, seed: int, reach: float) -> list[np.ndarray]:
    """The user's start, then others: across the bounds where there are two, and else up to `reach` times either side."""
    first, lower, upper = unknowns.start, unknowns.lower, unknowns.upper
    shares = latin_hypercube(others, len(first), np.random.default_rng(seed))
    with np.errstate(all="ignore"):
        wide = (lower > 0) & (upper > 30 * lower)
        across = np.where(wide, lower * (upper / lower) ** shares, lower + (upper - lower) * shares)
    around = np.where(first == 0, 10 ** (4 * shares - 4), first * reach ** (2 * shares - 1))
    return [first, *np.clip(np.where(np.isfinite(lower) & np.isfinite(upper), across, around), lower, upper)]


def _is_settled(objective: FitObjective, results: list[StartResult]) -> bool:
    """Whether the best minimum so far is trusted, or has been reached from two starts."""
    converged = [result for result in results if result.converged]
    if not converged:
        return False
    best = min(converged, key=lambda result: result.deviance)
    slack = _MESH_EFFECT * (objective.loss.smooth and (objective.weights_matter or not objective.groups))
    same = [
        math.isclose(other.deviance, best.deviance, rel_tol=_SAME_MINIMUM, abs_tol=slack)
        for other in converged
    ]
    return best.trusted or sum(same) > 1


def search(
    objective: FitObjective,
    starts: int | None,
    seed: int,
    deadline: Deadline,
    executor: Any,
    progress: bool | None,
) -> tuple[StartResult, int]:
    """The best result, and how many starts were tried. Without `starts`, the search goes on until it is settled."""
    reach = _REACH_WITH_JUMPS if objective.has_jumps else _REACH
    points = _starting_points(objective.unknowns, _RESCUES if starts is None else starts - 1, seed, reach)
    tasks, results = [(values, deadline) for values in points], []
    if starts is None:
        for task in tasks:
            results.append(_solve_from(objective, task))
            if deadline.reason or _is_settled(objective, results):
                break
    else:
        with workers(objective, executor) as pool, progress_bar(progress, starts, "start") as bar:
            for result in pool.map(_solve_from, tasks):
                results.append(result)
                bar.update()
                if deadline.reason:
                    break
    best = results[0]
    for result in results[1:]:
        deviance = result.deviance + _BETTER * abs(result.deviance)
        if (not result.converged, deviance) < (not best.converged, best.deviance):
            best = result
    return best, len(results)
