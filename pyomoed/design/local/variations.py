"""Variations of good designs, from which a local search may reach a better neighbouring optimum.

This is iterated local search. Most variations are drawn at random. Those of input profiles are listed instead, so that
none is tried twice: good profiles are often one pattern at different times, with deep valleys in between.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomoed.design.formulation.space import DesignSpace
from pyomoed.design.local.local_search import Candidate
from pyomoed.design.local.starts import ELSEWHERE, SCREENED, at_shares, shares_of

_PIECES = 15  # a profile with more steps is rearranged in so many pieces
_CROSSOVERS = 12  # are screened for one start
_EARLY = 0.05  # the rotations are among this first share of the rearrangements


def _moved(
    shares: np.ndarray, profiles: list[np.ndarray], count: int, old: int, new: int, copy: bool
) -> None:
    """One of `count` pieces is taken out, and put in at another place. All that lies between comes earlier or later.

    With `copy`, the piece at that place is doubled instead.
    """
    order = [piece for piece in range(count) if piece != old]
    order.insert(new, new if copy else old)
    for positions in profiles:
        pieces, within = np.divmod((np.arange(len(positions)) + 0.5) * count / len(positions), 1)
        sources = (np.take(order, pieces.astype(int)) + within) * len(positions) / count
        shares[positions] = shares[positions[sources.astype(int)]]


def _rotated(shares: np.ndarray, profiles: list[np.ndarray], count: int, pieces: int) -> None:
    """The last so many of `count` pieces come first."""
    for positions in profiles:
        shares[positions] = np.roll(shares[positions], round(pieces * len(positions) / count))


def _to_bounds(
    shares: np.ndarray, profiles: list[np.ndarray], count: int, piece: int, sides: np.ndarray
) -> None:
    """In one of `count` pieces, each input goes to its lower (0) or upper (1) bound."""
    for positions, side in zip(profiles, sides):
        first, last = piece * len(positions) // count, (piece + 1) * len(positions) // count
        shares[positions[first : max(last, first + 1)]] = side


def rearranged_inputs(
    space: DesignSpace, values: np.ndarray, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Each distinct design in which a run's inputs are rotated, or one piece of them has moved or gone to the bounds.

    The order is random, but the few rotations come early, since nothing else leads that far.
    """
    base, changes = shares_of(space, values), list[tuple[Any, ...]]()
    for profiles in filter(None, space.profiles):
        count = min(max(map(len, profiles)), _PIECES)
        changes += [(_rotated, profiles, count, pieces) for pieces in range(2, count - 1)]
        for (old, new), copy in itertools.product(itertools.permutations(range(count), 2), (False, True)):
            changes.append((_moved, profiles, count, old, new, copy))
        for piece, first, second in itertools.product(range(count), (0, 1), (0, 1)):
            sides = np.append([first, second], random.integers(2, size=len(profiles)))
            changes.append((_to_bounds, profiles, count, piece, sides))
    tried = base[None]
    changes.sort(key=lambda own: random.random() * (_EARLY if own[0] is _rotated else 1))
    for change, *arguments in changes:
        change(shares := base.copy(), *arguments)
        if np.abs(tried - shares).max(axis=1).min() > ELSEWHERE:
            tried = np.vstack([tried, shares])
            yield at_shares(space, shares)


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


def _new_run(space: DesignSpace, shares: np.ndarray, other: np.ndarray, random: np.random.Generator) -> None:
    """One experiment is drawn again."""
    own = space.own_variables[random.integers(len(space.own_variables))]
    shares[own] = random.uniform(-0.2, 1.2, len(own))


def one_of_the_best(elite: list[Candidate], random: np.random.Generator) -> int:
    """The position of the design to vary next. The better ones, which come first, are chosen more often."""
    return int(len(elite) * random.random() ** 2)


def crossovers(parents: list[Candidate], space: DesignSpace, random: np.random.Generator) -> list[np.ndarray]:
    """Designs that are each made of two of the `parents`, and are unlike all of them.

    The parts of an optimum often stay good beside those of another, so screening tells much, and there are many.
    """
    known = shares_of(space, np.array([own.values for own in parents]).reshape(-1, len(space.lower)))
    proposals: list[np.ndarray] = []
    for _ in range(3 * _CROSSOVERS if len(parents) > 1 else 0):
        child = known[one_of_the_best(parents, random)].copy()
        _crossed(space, child, known[random.integers(len(parents))], random)
        if np.abs(known - child).max(axis=1).min() > ELSEWHERE and len(proposals) < _CROSSOVERS:
            proposals.append(at_shares(space, child))
    return proposals


def neighbours(
    elite: list[Candidate], chosen: int, space: DesignSpace, random: np.random.Generator
) -> list[np.ndarray]:
    """Random variations of one kind on the `chosen` one of some good designs."""
    base = shares_of(space, elite[chosen].values)
    others = [shares_of(space, own.values) for k, own in enumerate(elite) if k != chosen]
    kinds = [_redrawn, _redrawn, _jittered]
    if others:
        kinds += 2 * [_crossed]
    if len(space.templates) > 1:
        kinds += 3 * [_new_run]
    vary, proposals = kinds[random.integers(len(kinds))], []
    for _ in range(8 * SCREENED):
        moved, other = base.copy(), others[random.integers(len(others))] if others else base
        vary(space, moved, other, random)
        # One that is the good design itself would win the screening, and teach nothing.
        if min(np.abs(moved.clip(0, 1) - known).max() for known in (base, other)) > ELSEWHERE:
            proposals.append(at_shares(space, moved.clip(0, 1)))
        if len(proposals) == SCREENED - 1:
            break
    return proposals or [at_shares(space, random.random(len(base)))]
