"""Coordinate exchange: giving one variable, or the variables of one run, their best values with the others held.

A *move* offers some variables a list of values, and the best is taken. The moves are repeated until none helps (Meyer
and Nachtsheim, 1995). Since the totals are a sum over the experiments, a move needs only the experiments that it
changes, and one that shifts a sample needs no simulation at all.

This is the search for designs whose variables all come in steps. In a continuous design it does what no gradient can:
it moves a sample to a far time, or replicates a run in place of a poorer one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomoed.design.evaluation.scoring import Population, Scorer
from pyomoed.design.formulation.relations import RELATION_TOLERANCE
from pyomoed.design.local.moves import Moves
from pyomoed.solvers.control import Deadline

_SWEEPS = 30  # the most times that all moves are tried


class Exchanged(NamedTuple):
    """A design, by how much it breaks the constraints, and its loss."""

    violation: float
    loss: float
    values: np.ndarray


class CoordinateExchange:
    """Improves designs by moves. A limit may be broken by `allowed`, and a move must lower the loss by `gain`.

    `known` keeps the scores of single runs, by their kind and their variables' values.
    """

    def __init__(
        self,
        scorer: Scorer,
        deadline: Deadline,
        allowed: float,
        gain: float,
        known: dict[tuple[int, bytes], np.ndarray],
    ) -> None:
        self._scorer, self._deadline, self._allowed, self._gain = scorer, deadline, allowed, gain
        self._problem, self._space = scorer.problem, scorer.problem.space
        self._known = known
        self._uses = np.zeros((len(self._space.templates), len(self._space.variables)), dtype=bool)
        for uses, own in zip(self._uses, self._space.own_variables):
            uses[own] = True
        self.evaluations = 0
        self.simulations = 0  # the runs that were not `known`

    def _parts(self, e: int, rows: np.ndarray) -> np.ndarray:
        """What experiment e adds to each design: its totals, then its cost and its worst breach of a limit."""
        kind, own = self._space.kinds[e], np.ascontiguousarray(rows[:, self._space.own_variables[e]])
        keys = [(kind, row.tobytes()) for row in own]
        if new := {key: k for k, key in enumerate(keys) if key not in self._known}:
            chosen, self.simulations = rows[list(new.values())], self.simulations + len(new)
            scores = self._scorer(Population(chosen, (), np.zeros((len(chosen), 0), dtype=int)), only=e)
            self._known |= zip(
                new, np.column_stack([scores.totals, scores.cost, np.minimum(scores.excess, 1e6)])
            )
        return np.array([self._known[key] for key in keys])

    def _unmet(self, rows: np.ndarray) -> np.ndarray:
        """How far each design is from meeting the constraints that need no simulation."""
        excess = self._space.relations.excess(rows)
        return (excess * (excess > RELATION_TOLERANCE)).sum(axis=1) + self._space.in_avoided_periods(rows)

    def _best_of(
        self, rows: np.ndarray, changed: np.ndarray, parts: np.ndarray
    ) -> tuple[Exchanged, np.ndarray]:
        """The best of some designs, with its parts. The experiments that have not `changed` keep theirs."""
        self.evaluations += len(rows)
        own, kept = (
            np.array([self._parts(e, rows) for e in np.flatnonzero(changed).tolist()]),
            parts[~changed],
        )
        sums = own[:, :, :-1].sum(axis=0) + kept[:, :-1].sum(axis=0)
        breaches = (
            np.maximum(own[:, :, -1] - self._allowed, 0).sum(axis=0)
            + np.maximum(kept[:, -1] - self._allowed, 0).sum()
        )
        overspent = np.maximum(sums[:, -1] - self._problem.allowance, 0) / (self._problem.budget or 1.0)
        violations = 1e7 * self._unmet(rows) + breaches + overspent
        losses = np.nan_to_num(self._problem.goal.finite_loss(sums[:, :-1]), nan=np.inf)
        best, parts = np.lexsort([losses, violations])[0], parts.copy()
        parts[changed] = own[:, best]
        return Exchanged(float(violations[best]), float(losses[best]), rows[best]), parts

    def improved(self, values: np.ndarray, *stages: Moves) -> Exchanged:
        """The design after all moves that help. Those of a later stage are tried only when the earlier ones are stuck."""
        everything, size = np.ones(len(self._uses), dtype=bool), self._problem.goal.size
        current, parts = self._best_of(values[None], everything, np.zeros((len(everything), size + 2)))

        def present() -> np.ndarray:
            return current.values

        for _ in range(_SWEEPS):
            before = current
            for stage in stages:
                for positions, offers in stage(present):
                    if self._deadline.reason:
                        return current
                    rows = np.repeat(current.values[None], len(offers), axis=0)
                    rows[:, positions] = offers
                    rows = self._space.in_order(rows)
                    rows = (
                        rows[self._unmet(rows) <= self._unmet(current.values[None])]
                        if self._space.is_constrained
                        else rows
                    )
                    if not (differs := (rows != current.values).any(axis=0)).any():
                        continue
                    found, own = self._best_of(rows, self._uses @ differs, parts)
                    if found[:2] < (current.violation, current.loss - self._gain):
                        current, parts = found, own
                if current is not before:
                    break
            else:
                break
        return current
