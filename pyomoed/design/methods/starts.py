"""Where local searches set out from: the user's guess, designs from all over the space, and variations of good ones."""

from __future__ import annotations

import math

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.space import DesignSpace
from pyomoed.design.methods.local_problem import ROUGHLY_EQUAL
from pyomoed.design.methods.local_search import Candidate, LocalSearch
from pyomoed.design.methods.options import Options
from pyomoed.errors import ExperimentError, listing
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.solvers.control import Deadline
from pyomoed.solvers.sampling import latin_hypercube

SCREENED = 4  # designs looked at for each start
_SAME_PLACE = 0.003  # of each range: designs this close would converge to the same optimum
_LOST_IN_ROUNDING = 2.0  # a start is practically singular if a move of 3 % lowers its loss by this much


def at_once(starts: int) -> int:
    """How many starts run side by side. Later ones learn from earlier ones, so this must not depend on the executor."""
    return 4 if starts <= 32 else starts // 4


def first_guess(problem: CompiledProblem, options: Options, random: np.random.Generator) -> np.ndarray:
    """The user's start, moved to meet the constraints among the variables."""
    space = problem.space
    wanted = space.start() if options.start is None else options.start.values
    for values in [wanted, *space.at_shares(random.random((20, len(wanted))))]:
        if (found := space.feasible(values)) is not None:
            return found
    broken = space.relations.broken(space.relations.nearest(wanted, space.lower, space.upper, space.width))
    raise ExperimentError(
        f"No design within the variables' bounds meets all constraints. Broken: {listing(broken or ['avoid'])}."
    )


def regular_start(
    problem: CompiledProblem,
    accuracy: Accuracy,
    values: np.ndarray,
    random: np.random.Generator,
    deadline: Deadline,
) -> Candidate:
    """A start near `values` with regular information. A singular design is often a stationary point.

    Rounding errors can make it look regular, as they do at a steady state. A small move then gains enormously.
    """
    space, search, tried, regular = problem.space, LocalSearch(problem, accuracy, deadline), [], None
    for reach in (0.0, 0.03, 0.1, 0.3, 0.3, 1.0, 1.0):
        moved = space.feasible(values + reach * space.width * random.uniform(-1, 1, len(values)))
        if moved is None:
            continue
        tried.append(found := search.assess(moved, math.inf))
        if regular is not None:
            return found if found.loss < regular.loss - _LOST_IN_ROUNDING else regular
        if not found.failure and np.isfinite(problem.goal.score(search.evaluation(moved).totals)[1]):
            if reach:
                return found
            regular = found
    return regular or min(tried, key=Candidate.rank)


def _at_shares(space: DesignSpace, shares: np.ndarray, relative: np.ndarray | bool = True) -> np.ndarray:
    """As the space's own, but where `relative`, a range that spans decades is on a logarithmic scale."""
    lower = np.where(space.is_wide, space.lower, 1.0)
    return np.where(
        space.is_wide & relative, lower * (space.upper / lower).clip(1) ** shares, space.at_shares(shares)
    )


def _shares_of(space: DesignSpace, values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(
            space.is_wide,
            np.log(values / space.lower) / np.log(space.upper / space.lower),
            space.shares_of(values),
        )


def spread_designs(space: DesignSpace, count: int, random: np.random.Generator, each: int) -> np.ndarray:
    """`count` groups of `each` designs. A group is of one kind, or the middling designs would win every screening."""
    shares = latin_hypercube(count * each, len(space.lower), random).reshape(count, each, len(space.lower))
    kinds = np.arange(count) % 5
    # Optima often have many variables on their bounds, and doses and times often matter on a logarithmic scale.
    shares[kinds % 2 == 0] = np.clip(2 * shares[kinds % 2 == 0] - 0.5, 0, 1)
    shares[kinds == 3] **= 4
    return _at_shares(space, shares, (kinds != 3)[:, None, None])


def neighbours(elite: list[Candidate], space: DesignSpace, random: np.random.Generator) -> list[np.ndarray]:
    """Variations of one good design: a few variables drawn again, a run of them shifted along, or all moved a little."""
    base = _shares_of(space, elite[int(len(elite) * random.random() ** 2.5)].values)
    size, kind, proposals = len(base), random.random(), []
    for _ in range(8 * SCREENED):
        moved = base.copy()
        if kind < 0.5:
            chosen = random.choice(size, min(size, max(1, random.binomial(size, 0.15) + 1)), replace=False)
            moved[chosen] = random.uniform(-0.2, 1.2, len(chosen)).clip(0, 1)
        elif kind < 0.85 and size > 3:
            begin = random.integers(size - 1)
            end = min(size, begin + 2 + random.integers(size // 2))
            moved[begin:end] = np.roll(moved[begin:end], random.choice([-1, 1]))
        else:
            moved += random.normal(0, 0.25 * 0.1 ** random.random(), size)
        # One that is the good design itself would win the screening, and teach nothing.
        if np.abs(moved - base).max() > 0.05 * (kind < 0.85):
            proposals.append(_at_shares(space, moved))
    return proposals[:SCREENED] or [space.at_shares(random.random(size))]


def distinct(found: list[Candidate], space: DesignSpace, most: int) -> list[Candidate]:
    """The best candidates that are not the same optimum."""
    kept: list[Candidate] = []
    for candidate in sorted(found, key=Candidate.rank):
        alike = (
            np.abs((candidate.values - other.values) / space.width).max() < _SAME_PLACE
            or abs(candidate.loss - other.loss) < ROUGHLY_EQUAL
            for other in kept
        )
        if len(kept) < most and not any(alike):
            kept.append(candidate)
    return kept
