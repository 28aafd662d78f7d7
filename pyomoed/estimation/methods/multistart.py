"""The search over several starts of the reduced method.

Different starts can end with different weights, so they are compared by `FitObjective.deviance`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.estimation.methods.one_start import StartResult, solve_from
from pyomoed.estimation.methods.screening import can_be_screened, screen_from
from pyomoed.estimation.objective.objective import FitObjective
from pyomoed.estimation.objective.parameters import Unknowns
from pyomoed.solvers.control import Deadline, progress_bar
from pyomoed.solvers.executors import workers
from pyomoed.solvers.sampling import latin_hypercube

_RESCUES = 8  # further starts that are tried, unasked, when the first is not trusted
_FAR_RESCUES = 24  # and those from farther away, for as long as none at all could be simulated
# The factor by which other starts differ from the user's. Far from it, pulses could fire thousands of times.
_REACH, _REACH_WITH_JUMPS = 10, 1.6
# Two deviances are the same if they differ by less than this, which the meshes' errors alone can do, or by this share.
_MESH_EFFECT, _SAME_MINIMUM = 0.01, 1e-6
_BETTER = 1e-7  # a later start must win by this share, so that rounding does not choose among equal minima


def _starting_points(unknowns: Unknowns, others: int, seed: int, reach: float) -> list[np.ndarray]:
    """The user's start, then others: across the bounds where there are two, and else up to `reach` times either side."""
    first, lower, upper = unknowns.start, unknowns.lower, unknowns.upper
    shares = latin_hypercube(others, len(first), np.random.default_rng(seed))
    with np.errstate(all="ignore"):
        wide = (lower > 0) & ((upper > 30 * lower) | unknowns.logarithmic)
        across = np.where(wide, lower * (upper / lower) ** shares, lower + (upper - lower) * shares)
    around = np.where(first == 0, 10 ** (4 * shares - 4), first * reach ** (2 * shares - 1))
    return [first, *np.clip(np.where(np.isfinite(lower) & np.isfinite(upper), across, around), lower, upper)]


def is_as_good(result: StartResult, best: StartResult) -> bool:
    return result.deviance <= best.deviance + max(_MESH_EFFECT, _SAME_MINIMUM * abs(best.deviance))


def ranked(results: Sequence[StartResult]) -> list[StartResult]:
    """The starts that did not fail, with the best first. Among equals, one that converged goes first."""
    found = sorted(
        (result for result in results if result.target is not None), key=lambda result: result.deviance
    )
    equals = [result for result in results if found and result.converged and is_as_good(result, found[0])]
    best = equals[0] if equals else None
    for result in equals[1:]:
        if best is not None and result.deviance + _BETTER * max(abs(result.deviance), 1) < best.deviance:
            best = result
    return found if best is None else [best, *(result for result in found if result is not best)]


def _is_settled(results: list[StartResult]) -> bool:
    """Whether the best minimum so far is trusted, or has been reached from two starts."""
    found = ranked(results)
    if not found or not found[0].converged or found[0].doubtful:
        return False
    return found[0].trusted or sum(other.converged and is_as_good(other, found[0]) for other in found) > 1


def _solved(objective: FitObjective, task: tuple[np.ndarray, Deadline, bool, bool]) -> StartResult:
    """The task holds the start, the deadline, whether the start is a random one, and whether there are others."""
    values, deadline, is_random, is_limited = task
    if is_random and can_be_screened(objective):
        return screen_from(objective, values, deadline)
    return solve_from(objective, values, deadline, is_limited)


def search(
    objective: FitObjective,
    starts: int | None,
    seed: int,
    deadline: Deadline,
    executor: Any,
    progress: bool | None,
) -> list[StartResult]:
    """The result of each start that was tried. Without `starts`, the search goes on until it is settled."""
    results: list[StartResult] = []
    reach = _REACH_WITH_JUMPS if objective.has_jumps else _REACH
    points = _starting_points(objective.unknowns, _RESCUES if starts is None else starts - 1, seed, reach)
    if starts is None:
        for values in points:
            results.append(_solved(objective, (values, deadline, bool(results), bool(results))))
            if deadline.reason or _is_settled(results):
                return results
        if not ranked(results):
            for values in _starting_points(objective.unknowns, _FAR_RESCUES, seed + 1, reach**2)[1:]:
                results.append(_solved(objective, (values, deadline, True, True)))
                if deadline.reason or ranked(results):
                    break
        return results
    with workers(objective, executor) as pool, progress_bar(progress, starts, "start") as bar:
        for result in pool.map(
            _solved, [(values, deadline, i > 0, starts > 1) for i, values in enumerate(points)]
        ):
            results.append(result)
            bar.update()
            if deadline.reason:
                break
    return results


def table_of(results: Sequence[StartResult], names: Sequence[str]) -> pd.DataFrame:
    """A row for each start, as in `Fit.searches`."""
    facts = {
        "deviance": [r.deviance for r in results],
        "end": [r.end for r in results],
        "evaluations": [r.evaluations for r in results],
    }
    estimates = zip(names, np.array([result.values for result in results]).T)
    return pd.DataFrame(facts | {f"estimate of {name}": column for name, column in estimates})
