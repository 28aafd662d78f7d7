"""Designs as rows of genes, for the genetic algorithms."""

from __future__ import annotations

import numpy as np

from pyomoed.design.evaluation.scoring import Population
from pyomoed.design.formulation.space import DesignPoint, DesignSpace
from pyomoed.design.methods.candidates import Grid
from pyomoed.experiment.variables import Choice


class Genome:
    """The numeric variables (a stepped one by its index), then each grid's count and indices, then the switches.

    Without `sampling`, only the numeric variables are genes.
    """

    def __init__(self, space: DesignSpace, *, sampling: bool = True) -> None:
        self.space = space
        self._grids = [Grid(samples) for samples in space.grids] if sampling else []
        self._switches = space.switches if sampling else []
        ends = [(v.lower, v.upper) if v.levels is None else (0, v.levels - 1) for v in space.variables]
        for grid in self._grids:
            ends += [(grid.fewest, grid.most)] * (grid.fewest < grid.most)
            ends += [(0, len(grid.times) - 1)] * grid.most
        ends += [(0, len(switch.options) - 1) for switch in self._switches]
        self.whole = np.append(space.stepped, np.ones(len(ends) - len(space.stepped), dtype=bool))
        self._ends = np.array(ends, dtype=float).T
        self.lower, self.upper = self._ends[0] - 0.499 * self.whole, self._ends[1] + 0.499 * self.whole

    def _parts(self, rows: np.ndarray) -> list[tuple[Grid, np.ndarray, np.ndarray]]:
        """Each grid with its counts and a view of its indices."""
        found, at = [], len(self.space.variables)
        for grid in self._grids:
            free = grid.fewest < grid.most
            counts = rows[:, at].astype(int) if free else np.full(len(rows), grid.most)
            found.append((grid, counts, rows[:, at + free : at + free + grid.most]))
            at += free + grid.most
        return found

    def _values(self, rows: np.ndarray) -> np.ndarray:
        values = rows[:, : len(self.space.variables)].copy()
        for i in np.flatnonzero(self.space.stepped):
            values[:, i] = self.space.variables[i].level(values[:, i].astype(int))
        return values

    def repair(self, rows: np.ndarray) -> np.ndarray:
        """Whole genes rounded, times sorted, distinct and spaced, and equalities among continuous variables met."""
        space, smooth = self.space, np.flatnonzero(~self.space.stepped)
        rows = np.clip(np.where(self.whole, np.round(rows), rows), *self._ends)
        values = space.tidied(self._values(rows))
        if space.relations.equal.any() and len(smooth):
            values = np.array([row if (found := space.feasible(row)) is None else found for row in values])
        rows[:, smooth] = values[:, smooth]
        for grid, counts, index in self._parts(rows):
            arranged = grid.arranged(index.astype(int), counts)
            index[:] = np.where(arranged < len(grid.times), arranged, index)
        return rows

    def decode(self, rows: np.ndarray) -> Population:
        """The designs that repaired rows stand for."""
        counts = tuple(
            grid.counted(np.where(np.arange(grid.most) < count[:, None], index, len(grid.times)).astype(int))
            for grid, count, index in self._parts(rows)
        )
        options = rows[:, rows.shape[1] - len(self._switches) :].astype(int)
        return Population(self._values(rows), counts, options)

    def encode(self, point: DesignPoint, random: np.random.Generator) -> np.ndarray:
        genes = point.values.tolist()
        for i in np.flatnonzero(self.space.stepped):
            variable = self.space.variables[i]
            if isinstance(variable, Choice):
                genes[i] = np.argmin(np.abs(np.array(variable.options) - genes[i]))
            else:
                genes[i] = (genes[i] - variable.lower) / variable.step
        for g, grid in enumerate(self._grids):
            size = len(grid.times)
            even = np.linspace(0, size - 1, max(grid.fewest, 1))
            index = np.repeat(np.arange(size), point.counts[g]) if point.counts else even
            genes += [len(index)] * (grid.fewest < grid.most)
            genes += [*index, *random.integers(size, size=grid.most)][: grid.most]
        options = point.options if len(point.options) else self.space.start_options
        return np.array([*genes, *options[: len(self._switches)]], dtype=float)
