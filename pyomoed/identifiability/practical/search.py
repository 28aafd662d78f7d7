"""The subsets of largest determinant under a limit: a beam search for good ones, then branch and bound.

Adding a parameter multiplies det F by the information that the subset leaves of it, and that only shrinks as the
subset grows. For a subset A and a further parameter j,

    log det F_(A+j) = log det F_A + g_j,    with the gain g_j = log(F_jj - F_jA inv(F_A) F_Aj).

So the sum of the best gains of a node's candidates bounds everything below it (Hadamard's inequality). A limit on
collinearity or on modE prunes too, since by the interlacing of eigenvalues no superset of a subset that breaks it can
keep it. A limit on correlation does not: a further parameter can lower the highest correlation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomoed.identifiability.practical.subsets import Subsets
from pyomoed.solvers.control import Deadline, Stopped

_BEAM = 40  # subsets of each size that the beam search keeps for their value, and as many for their measure
_BATCH = 512  # nodes that branch and bound expands at once
_REGULAR = 1e-12  # a parameter of whose information a subset leaves a smaller share is lost in rounding error
_SLACK = 1e-9  # so that rounding error in a test for pruning never loses a subset
_PER_PARAMETER = 1e5  # more than any log det, so that with it the size counts first
EFFORT = 1.5e7  # the work after which a search without a time limit ends: a few seconds


@dataclass(frozen=True)
class SubsetRule:
    """A subset is allowed if its `measure` is at most `limit`.

    Where no superset of a forbidden subset is allowed, `shift` gives for each subset a diagonal. The normalised
    information of any allowed superset, less that diagonal, is positive semidefinite.
    """

    measure: Callable[[np.ndarray], np.ndarray]
    limit: float
    shift: Callable[[np.ndarray], np.ndarray | float] | None = None
    largest: bool = False  # whether a larger subset is better whatever its determinant


class SearchResult(NamedTuple):
    """The best subsets, whether no better ones exist, and how many subsets were examined."""

    subsets: list[tuple[int, ...]]  # the best first
    proven: bool
    examined: int


class Search:
    """A search for the `top` best subsets of the `usable` parameters that `rule` allows, of one `size` or of any.

    The *value* of a subset is its log det F, with a bonus for each parameter where larger subsets are preferred.
    """

    def __init__(
        self, subsets: Subsets, rule: SubsetRule, usable: np.ndarray, size: int | None, top: int
    ) -> None:
        self._subsets, self._rule, self._usable, self._size, self._top = subsets, rule, usable, size, top
        self._bonus = _PER_PARAMETER * (rule.largest and size is None)
        self._own = 2 * np.log(subsets.scale) + self._bonus
        self._best: dict[tuple[int, ...], float] = {}
        self._floor = -math.inf  # what a subset must beat to be among the best
        self._examined, self._work = 0, 0.0
        self._empty = np.zeros((1, 0), dtype=int)
        shift = np.broadcast_to(rule.shift(self._empty) if rule.shift else 0.0, (1, subsets.count))[0]
        shifted = (subsets.unit - np.diag(shift))[np.ix_(usable, usable)]
        self._most = size or int((np.linalg.eigvalsh(shifted) > -_SLACK).sum())

    def run(self, deadline: Deadline, effort: float) -> SearchResult:
        """Search until the answer is proven, or time or `effort` runs out. The beam search always finishes."""
        self._beam()  # without a deadline, so that there is an answer
        proven = True
        try:
            self._exchange(deadline)
            self._branch(deadline, effort)
        except Stopped:
            proven = False
        return SearchResult(list(self._best), proven, self._examined)

    def _offer(self, batch: np.ndarray, values: np.ndarray) -> None:
        """Add those subsets of the batch to the best ones that are allowed and good enough."""
        if self._size not in (None, batch.shape[1]):
            return
        better = values > self._floor
        batch, values = np.sort(batch[better], axis=1), values[better]
        if not len(batch):
            return
        self._work += 3 * batch.size * batch.shape[1] ** 0.5
        allowed = self._rule.measure(batch) <= self._rule.limit
        batch, values = batch[allowed], values[allowed]
        order = np.argsort(-values, kind="stable")[: self._top]
        regular = np.isfinite(self._subsets.collinearity(batch[order]))
        known = dict(zip(map(tuple, batch[order][regular].tolist()), values[order][regular])) | self._best
        self._best = dict(sorted(known.items(), key=lambda item: (-item[1], item[0]))[: self._top])
        if len(self._best) == self._top:
            self._floor = min(self._best.values())

    def _gains(self, batch: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """What each candidate would add to the value of each subset, or -inf if no allowed superset holds it."""
        left = self._subsets.remainders(batch)
        possible = candidates & (left > _REGULAR)
        if self._rule.shift:
            possible &= self._subsets.remainders(batch, self._rule.shift(batch)) > -_SLACK
        self._examined += int(candidates.sum())
        self._work += candidates.size * (1 + batch.shape[1] / 4)
        return np.where(possible, np.log(np.maximum(left, _REGULAR)) + self._own, -np.inf)

    def _outside(self, batch: np.ndarray) -> np.ndarray:
        """For each subset, a mask of the usable parameters that it does not hold."""
        candidates = np.tile(self._usable, (len(batch), 1))
        np.put_along_axis(candidates, batch, False, axis=1)
        return candidates

    def _grown(self, batch: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct subsets with one more parameter, the best first."""
        gains = self._gains(batch, self._outside(batch))
        parents, added = np.nonzero(np.isfinite(gains))
        children = np.sort(np.column_stack([batch[parents], added]), axis=1)
        children, first = np.unique(children, axis=0, return_index=True)
        values = (values[parents] + gains[parents, added])[first]
        order = np.argsort(-values, kind="stable")
        return children[order], values[order]

    def _beam(self) -> None:
        """Grow subsets by one parameter at a time. Each size keeps its best, and those furthest under the limit."""
        batch, values, misses, rule = self._empty, np.zeros(1), 0, self._rule
        while batch.shape[1] < self._most and misses < 3:
            batch, values = self._grown(batch, values)
            if rule.shift:  # few of these break the limit, so the likeliest are enough
                orthogonal = np.argsort(self._own[batch].sum(axis=1) - values, kind="stable")
                likely = np.union1d(np.arange(min(4 * _BEAM, len(batch))), orthogonal[: 4 * _BEAM])
                batch, values = batch[likely], values[likely]
            if not len(batch):
                return
            measures = rule.measure(batch)
            allowed = np.flatnonzero(measures <= rule.limit)
            self._offer(batch[allowed[:_BEAM]], values[allowed[:_BEAM]])
            roomy = np.argsort(measures, kind="stable")[: min(_BEAM, len(allowed)) if rule.shift else _BEAM]
            kept = np.union1d(allowed[:_BEAM], roomy)
            batch, values, misses = batch[kept], values[kept], 0 if len(allowed) else misses + 1
            if not len(batch):
                return

    def _exchange(self, deadline: Deadline) -> None:
        """Add a parameter to the best subsets, or swap one, while that helps."""
        tried: set[tuple[int, ...]] = set()
        while fresh := [subset for subset in self._best if subset not in tried]:
            deadline.check()
            tried.add(fresh[0])
            whole = np.array(fresh[:1])
            fewer = np.array([np.delete(whole[0], i) for i in range(whole.size)])
            for batch in (whole, fewer):
                self._offer(*self._grown(batch, self._subsets.log_det(batch) + self._bonus * batch.shape[1]))

    def _branch(self, deadline: Deadline, effort: float) -> None:
        """Branch and bound, depth first and in batches. A node has a subset, its value and bound, and candidates."""
        stack = [(self._empty, np.zeros(1), np.full(1, np.inf), self._usable[None])]
        self._work = 0.0
        while stack:
            batch, values, bounds, candidates = stack.pop()
            alive = bounds > self._floor
            if self._rule.shift and batch.shape[1] and alive.any():
                self._work += 3 * alive.sum() * batch.shape[1] ** 1.5
                alive[alive] = self._rule.measure(batch[alive]) <= self._rule.limit
            if not alive.any():
                continue
            deadline.check()
            if self._work > effort:
                raise Stopped
            batch, values = batch[alive], values[alive]
            gains = self._gains(batch, candidates[alive])
            order = np.argsort(-gains, axis=1, kind="stable")
            gains = np.take_along_axis(gains, order, axis=1)
            # The child at place i may go on only with the candidates after it, so each subset arises once.
            reached = values[:, None] + gains
            bounds = reached + self._ahead(gains, self._most - batch.shape[1] - 1) + _SLACK
            parents, places = np.nonzero(np.isfinite(gains) & (bounds > self._floor))
            children = np.column_stack([batch[parents], order[parents, places]])
            reached, bounds = reached[parents, places], bounds[parents, places]
            self._offer(children, reached)
            if children.shape[1] < self._most:
                rank = np.where(np.isfinite(gains), np.arange(gains.shape[1]), -1)
                np.put_along_axis(rank, order, rank.copy(), axis=1)
                rest = rank[parents] > places[:, None]
                ranked = np.flatnonzero(rest.any(axis=1))
                ranked = ranked[np.argsort(-bounds[ranked], kind="stable")]
                parts = [ranked[i : i + _BATCH] for i in range(0, len(ranked), _BATCH)]
                stack += [(children[part], reached[part], bounds[part], rest[part]) for part in parts[::-1]]

    def _ahead(self, gains: np.ndarray, room: int) -> np.ndarray:
        """For each place in the sorted gains, the most that `room` later ones can add."""
        present = np.isfinite(gains)
        useful = np.where(present, gains if self._size else np.maximum(gains, 0), 0.0)
        totals, places = np.cumsum(useful, axis=1), np.arange(gains.shape[1])
        ahead = totals[:, np.minimum(places + room, places[-1])] - totals
        return np.where(places + room < present.sum(axis=1)[:, None], ahead, -np.inf) if self._size else ahead
