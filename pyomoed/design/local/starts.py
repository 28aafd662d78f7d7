"""Where local searches set out from: the user's guess, and designs from all over the space."""

from __future__ import annotations

import math
from itertools import chain, pairwise

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.space import DesignPoint, DesignSpace
from pyomoed.design.local.local_problem import ROUGHLY_EQUAL
from pyomoed.design.local.local_search import Candidate, LocalSearch
from pyomoed.errors import ExperimentError, listing
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.solvers.control import Deadline
from pyomoed.solvers.sampling import latin_hypercube

SCREENED = 4  # designs looked at for each start
SAME_VALUE = 2e-3  # quick solves end early, so starts whose losses are this close count as agreeing
ELSEWHERE = 0.1  # of its range: a design is another one if some variable differs by this much
_SAME_PLACE = 0.003  # of each range: designs this close would converge to the same optimum
# The share of the corner designs that keep to one side, and of those the share on the lower side, as a few pulses do.
_ONE_SIDED, _MOSTLY_LOW = 0.3, 0.7
_MOST_STAYING = 0.6  # the largest chance that a step of a corner design repeats the one before
_LOST_IN_ROUNDING = 2.0  # a start is practically singular if a move of 3 % lowers its loss by this much


def at_once(starts: int) -> int:
    """How many starts run side by side. Later ones learn from earlier ones, so this must not depend on the executor."""
    return 4 if starts <= 32 else starts // 4


def first_guess(
    problem: CompiledProblem, start: DesignPoint | None, random: np.random.Generator
) -> np.ndarray:
    """The user's start, moved to meet the constraints among the variables."""
    space = problem.space
    wanted = space.start() if start is None else start.values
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


def at_shares(space: DesignSpace, shares: np.ndarray, relative: np.ndarray | bool = True) -> np.ndarray:
    """As the space's own, but where `relative`, a range that spans decades is on a logarithmic scale."""
    lower = np.where(space.is_wide, space.lower, 1.0)
    return np.where(
        space.is_wide & relative, lower * (space.upper / lower).clip(1) ** shares, space.at_shares(shares)
    )


def shares_of(space: DesignSpace, values: np.ndarray) -> np.ndarray:
    """The inverse of `at_shares`."""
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
    return at_shares(space, shares, (kinds != 3)[:, None, None])


def corner_designs(space: DesignSpace, random: np.random.Generator) -> np.ndarray:
    """Some designs of one kind, with most variables on their bounds. An input may stay there for several steps."""
    shares = random.random((SCREENED, len(space.lower)))
    if random.random() < _ONE_SIDED:
        shares = np.clip(1.2 * shares**3 - 0.1, 0, 1)
        return at_shares(space, shares if random.random() < _MOSTLY_LOW else 1 - shares)
    shares, staying = np.clip(4 * shares - 1.5, 0, 1), random.uniform(0, _MOST_STAYING)
    for positions in chain.from_iterable(space.profiles):
        for before, step in pairwise(positions):
            shares[:, step] = np.where(random.random(SCREENED) < staying, shares[:, before], shares[:, step])
    return at_shares(space, shares)


def distinct(found: list[Candidate], space: DesignSpace, most: int, *, far: bool = False) -> list[Candidate]:
    """The best candidates that are not the same optimum. With `far`, they are not even alike."""
    ranked, kept = sorted(found, key=Candidate.rank), list[Candidate]()
    shares = shares_of(space, np.array([own.values for own in ranked]).reshape(len(ranked), len(space.lower)))
    losses, is_left = np.array([own.loss for own in ranked]), np.ones(len(ranked), dtype=bool)
    while is_left.any() and len(kept) < most:
        kept.append(ranked[best := int(is_left.argmax())])
        is_left &= np.abs(shares - shares[best]).max(axis=1) > (2 * ELSEWHERE if far else _SAME_PLACE)
        is_left &= ~((losses[best] - ROUGHLY_EQUAL < losses) & (losses < losses[best] + ROUGHLY_EQUAL))
    return kept
