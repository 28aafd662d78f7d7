"""Where local searches set out from: the user's guess, designs from all over the space, and variations of good ones."""

from __future__ import annotations

import math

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
# By how many steps a good design's inputs are shifted, and between which shares of their steps.
SHIFTS = [
    (sign * size, *period)
    for size, periods in ((1, [(0, 1), (0.3, 1), (0, 0.7), (0.6, 1), (0, 0.4)]), (0.6, [(0, 1), (0.3, 0.8)]))
    for period in periods
    for sign in (1, -1)
]
_ELSEWHERE = 0.1  # of its range: a variation must move some variable by this much
_SAME_PLACE = 0.003  # of each range: designs this close would converge to the same optimum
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


def _redrawn(space: DesignSpace, shares: np.ndarray, other: np.ndarray, random: np.random.Generator) -> None:
    """A few variables are drawn again."""
    size = len(shares)
    chosen = random.choice(size, min(size, 1 + random.binomial(size, min(0.15, 3 / size))), replace=False)
    shares[chosen] = random.uniform(-0.2, 1.2, len(chosen))


def _jittered(space: DesignSpace, shares: np.ndarray, other: np.ndarray, random: np.random.Generator) -> None:
    """All move a little."""
    shares += random.normal(0, 0.3 * 0.2 ** random.random(), len(shares))


def _crossed(space: DesignSpace, shares: np.ndarray, other: np.ndarray, random: np.random.Generator) -> None:
    """Some variables come from another good design. For inputs, those are the steps after some time."""
    is_taken = random.random(len(shares)) < 0.4
    for own, profiles in zip(space.own_variables, space.profiles):
        if profiles:
            is_taken[own], cut = False, random.uniform(0.15, 0.85)
            for positions in profiles:
                is_taken[positions[round(cut * len(positions)) :]] = True
    shares[is_taken] = other[is_taken]


def _steps_between(
    space: DesignSpace, random: np.random.Generator, begin: float, end: float
) -> list[np.ndarray]:
    """For each input of one experiment, the positions of its steps between two shares of their number."""
    profiles = (lists := [own for own in space.profiles if own])[random.integers(len(lists))]
    return [
        own[min(int(max(begin, 0) * len(own)), len(own) - 1) : max(math.ceil(end * len(own)), 1)]
        for own in profiles
    ]


def shifted(space: DesignSpace, values: np.ndarray, number: int, random: np.random.Generator) -> np.ndarray:
    """The design with the inputs of one experiment earlier or later in one period. The `number` picks from `SHIFTS`.

    Good input profiles are often the same pattern at other times, with a deep valley in between.
    """
    shares, (shift, begin, end) = _shares_of(space, values), SHIFTS[number]
    for positions in _steps_between(space, random, begin, end):
        steps = np.arange(len(positions))
        shares[positions] = np.interp(steps - shift * max(1, len(positions) // 15), steps, shares[positions])
    return _at_shares(space, shares)


def _shifted(space: DesignSpace, shares: np.ndarray, other: np.ndarray, random: np.random.Generator) -> None:
    """In some period, all inputs come a little earlier or later."""
    shift, period = (
        random.choice([-1, 1]) * random.choice([0.6, 1, 1, 2]),
        np.sort(random.uniform(-0.3, 1.3, 2)),
    )
    for positions in _steps_between(space, random, *period):
        if len(positions):
            steps = np.arange(len(positions))
            shares[positions] = np.interp(steps - shift, steps, shares[positions])


def _flipped(space: DesignSpace, shares: np.ndarray, other: np.ndarray, random: np.random.Generator) -> None:
    """In one short period, the inputs go to a bound."""
    begin = random.uniform(-0.1, 1)
    for positions in _steps_between(space, random, begin, begin + random.uniform(0.01, 0.2)):
        if len(positions) and random.random() < 0.8:
            shares[positions] = shares[positions].mean() < 0.5


def _new_run(space: DesignSpace, shares: np.ndarray, other: np.ndarray, random: np.random.Generator) -> None:
    """One experiment is drawn again."""
    own = space.own_variables[random.integers(len(space.own_variables))]
    shares[own] = random.uniform(-0.2, 1.2, len(own))


def neighbours(elite: list[Candidate], space: DesignSpace, random: np.random.Generator) -> list[np.ndarray]:
    """Variations of one kind on one good design."""
    chosen = int(len(elite) * random.random() ** 2.5)
    base, others = _shares_of(space, elite[chosen].values), [*elite[:chosen], *elite[chosen + 1 :]]
    kinds = [_redrawn, _redrawn, _jittered, *[_crossed] * bool(others)]
    kinds += [_shifted, _shifted, _shifted, _flipped] * any(space.profiles) + [_new_run] * 3 * (
        len(space.templates) > 1
    )
    vary, proposals = kinds[random.integers(len(kinds))], []
    for _ in range(8 * SCREENED):
        moved, other = (
            base.copy(),
            _shares_of(space, others[random.integers(len(others))].values) if others else base,
        )
        vary(space, moved, other, random)
        # One that is the good design itself would win the screening, and teach nothing.
        if min(np.abs(moved.clip(0, 1) - known).max() for known in (base, other)) > _ELSEWHERE:
            proposals.append(_at_shares(space, moved.clip(0, 1)))
        if len(proposals) == SCREENED - 1:
            break
    return proposals or [_at_shares(space, random.random(len(base)))]


def distinct(found: list[Candidate], space: DesignSpace, most: int, *, far: bool = False) -> list[Candidate]:
    """The best candidates that are not the same optimum. With `far`, they are not even alike."""
    kept: list[tuple[Candidate, np.ndarray]] = []
    for candidate in sorted(found, key=Candidate.rank):
        if len(kept) == most:
            break
        if any(abs(candidate.loss - other.loss) < ROUGHLY_EQUAL for other, _ in kept):
            continue
        shares = _shares_of(space, candidate.values)
        if all(np.abs(shares - other).max() > (2 * _ELSEWHERE if far else _SAME_PLACE) for _, other in kept):
            kept.append((candidate, shares))
    return [candidate for candidate, _ in kept]
