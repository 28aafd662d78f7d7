"""Point exchange: the best sampling plan for fixed manipulations.

A plan takes sample i n_i times, and its loss is L(sum of n_i a_i), with a_i the sample's atom. Moving a sample from i
to j therefore needs no simulation: the new loss is L(totals - a_i + a_j). Each sample in turn moves to its best place,
until no move helps. This is an exchange algorithm in the manner of Fedorov (1972).

Under a budget, samples are added by the largest gain / price**w and removed by the smallest harm / price. The weight w
is 1 for the first start, which is the rounded relaxation. Further starts perturb the best plan and draw w from [0, 1].
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomoed.design.evaluation.scoring import Scorer
from pyomoed.design.evaluation.verification import AGREEMENT, verify
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.candidates import CandidateSamples
from pyomoed.design.methods.options import MethodResult, Options
from pyomoed.design.methods.relaxation import Relaxation, relax
from pyomoed.errors import SolverError
from pyomoed.solvers.control import Deadline

_GAIN = 1e-10


class ScoredPlan(NamedTuple):
    """A sampling plan with its loss, and by how much it is over the budget."""

    overspent: float
    loss: float
    counts: tuple[np.ndarray, ...]
    options: np.ndarray


class _WorkingPlan:
    """A plan being improved. Each move scores all its alternatives in one batch."""

    def __init__(self, search: Exchange, counts: tuple[np.ndarray, ...], options: np.ndarray) -> None:
        self._search, self._grids, self._budget = search, search.candidates.grids, search.candidates.budget
        self.counts, self.options = [own.copy() for own in counts], options
        base, self._base_cost, self._atoms, self._each, self._fixed = search.candidates.with_options(options)
        self._base = base

    def totals(self) -> np.ndarray:
        # Added afresh: taking an atom out again would leave rounding noise that can pass for information.
        return sum(
            (own[own > 0] @ atoms[own > 0] for own, atoms in zip(self.counts, self._atoms)), self._base
        )

    def cost(self) -> float:
        taken = np.array([own.sum() for own in self.counts])
        return self._base_cost + float(self._each @ taken + self._fixed @ (taken > 0))

    def scored(self) -> ScoredPlan:
        return ScoredPlan(
            max(self.cost() - self._budget, 0.0),
            float(self._search.losses(self.totals())),
            tuple(self.counts),
            self.options,
        )

    def _additions(
        self, grids: list[int], free_of_charge: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (grid, time) at which a sample could be added, with the losses and prices."""
        places, atoms, prices, left = [np.zeros((0, 2), dtype=int)], [], [], self._budget - self.cost()
        for g in grids:
            price = self._each[g] + self._fixed[g] * (not self.counts[g].any())
            if self.counts[g].sum() < self._grids[g].most and (price <= left or g == free_of_charge):
                times = np.flatnonzero(self._grids[g].open_times(self.counts[g]))
                places.append(np.column_stack([np.full(len(times), g), times]))
                atoms.append(self._atoms[g][times])
                prices += [price] * len(times)
        losses = self._search.losses(self.totals() + np.concatenate(atoms)) if prices else np.zeros(0)
        return np.concatenate(places), losses, np.array(prices)

    def complete(self, price_weight: float) -> None:
        """Meet the least counts and the budget, then add samples while they help."""
        for g, grid in enumerate(self._grids):
            while self.counts[g].sum() < grid.fewest:
                places, losses, _ = self._additions([g], g)
                if not len(places):  # the gaps leave no room, so the samples move closer together
                    index = np.resize(np.repeat(np.arange(len(grid.times)), self.counts[g]), grid.fewest)
                    self.counts[g] = grid.counted(grid.arranged(index[None], np.array([grid.fewest])))[0]
                    break
                self.counts[g][places[np.argmin(losses), 1]] += 1
        while self.cost() > self._budget:
            spare = [
                (g, j)
                for g, own in enumerate(self.counts)
                if own.sum() > self._grids[g].fewest and self._each[g] + self._fixed[g]
                for j in np.flatnonzero(own)
            ]
            if not spare:
                break
            totals = self.totals()
            harm = self._search.losses(
                np.array([totals - self._atoms[g][j] for g, j in spare])
            ) - self._search.losses(totals)
            g, j = spare[
                int(
                    np.argmin(
                        harm / [self._each[g] + self._fixed[g] / self.counts[g].sum() for g, _ in spare]
                    )
                )
            ]
            self.counts[g][j] -= 1
        while len((found := self._additions(list(range(len(self._grids)))))[0]):
            gains = self._search.losses(self.totals()) - found[1]
            if gains.max() <= _GAIN:
                break
            g, j = found[0][np.argmax(gains / (found[2] + 1e-9 * found[2].max() + 1e-300) ** price_weight)]
            self.counts[g][j] += 1

    def exchange(self) -> bool:
        """Offer each sample every other place. True if one moved."""
        moved, loss = False, self._search.losses(self.totals())
        for g, j in [(g, j) for g, own in enumerate(self.counts) for j in np.flatnonzero(own)]:
            if not self.counts[g][j]:
                continue
            self.counts[g][j] -= 1
            spare = self.counts[g].sum() >= self._grids[g].fewest
            places, losses, _ = self._additions(list(range(len(self._grids))) if spare else [g], g)
            if spare and (without := self._search.losses(self.totals())) <= min(loss, losses.min()) + 1e-14:
                moved, loss = moved or without < loss - _GAIN, without
                continue
            if losses.min() < loss - _GAIN:
                (g, j), loss, moved = places[np.argmin(losses)], losses.min(), True
            self.counts[g][j] += 1
        return moved


class Exchange:
    """The search among the plans for one set of candidate samples. It counts the plans that it scores."""

    def __init__(self, candidates: CandidateSamples, random: np.random.Generator) -> None:
        self.candidates, self._random = candidates, random
        self.evaluations = 0

    def losses(self, totals: np.ndarray) -> np.ndarray:
        self.evaluations += totals.size // totals.shape[-1]
        return self.candidates.goal.guide(totals)

    def _exchanged(
        self, counts: tuple[np.ndarray, ...], options: np.ndarray, price_weight: float, sweeps: int
    ) -> ScoredPlan:
        plan = _WorkingPlan(self, counts, options)
        plan.complete(price_weight)
        for _ in range(sweeps):
            if not plan.exchange():
                break
            plan.complete(price_weight)
        return plan.scored()

    def improve(
        self, counts: tuple[np.ndarray, ...], options: np.ndarray, price_weight: float = 1.0
    ) -> ScoredPlan:
        """Improve a plan until no move of one sample, and no change of one or two switches, helps."""
        best = self._exchanged(counts, options, price_weight, 50)
        while self.candidates.space.switches:
            trials = self._switched(best)
            better = min(
                (self._exchanged(best.counts, trial, price_weight, 50) for trial in trials),
                key=lambda found: found[:2],
            )
            if better[:2] >= (best.overspent, best.loss - _GAIN):
                break
            best = better
        return best

    def _switched(self, current: ScoredPlan) -> list[np.ndarray]:
        """The most promising changes of one or two switches, judged with the samples left where they are."""
        space, rows = self.candidates.space, []
        changes = [
            (s, o)
            for s, switch in enumerate(space.switches)
            for o in range(len(switch.options))
            if o != current.options[s]
        ]
        for chosen in [(), *itertools.combinations(changes, 1), *itertools.combinations(changes, 2)]:
            rows.append(current.options.copy())
            for switch, option in chosen:
                rows[-1][switch] = option
        options = np.array(rows[1:] or rows)
        totals, cost = np.zeros((len(options), self.candidates.goal.size)), np.zeros(len(options))
        for entry, atoms, unit in zip(space.entries, self.candidates.atoms, self.candidates.unit_costs):
            on = np.ones(len(options)) if entry.switch is None else options[:, entry.switch] == entry.option
            taken = np.ones(1) if entry.grid is None else current.counts[entry.grid]
            totals += np.outer(on, taken @ atoms)
            cost += on * (unit * taken.sum() + entry.measurement.fixed_cost * taken.any())
        losses = self.losses(totals)
        affordable = np.lexsort([losses, np.maximum(cost - self.candidates.budget, 0)])[:2]
        # One that costs too much may still win once some samples are given up for it.
        return list(options[np.union1d(affordable, np.argsort(losses)[: 3 * bool(space.grids)])])

    def first_plan(self, relaxed: Relaxation | None) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The rounded relaxation, or without one an evenly spaced plan."""
        counts = []
        for g, grid in enumerate(self.candidates.grids):
            weights = (
                np.full(len(grid.times), max(grid.fewest, min(grid.most, 3)) / len(grid.times))
                if relaxed is None
                else relaxed.weights[g]
            )
            count = int(np.clip(round(weights.sum()), grid.fewest, grid.most))
            index = np.searchsorted(
                np.cumsum(weights), (np.arange(count) + 0.5) * weights.sum() / max(count, 1)
            )
            counts.append(
                grid.counted(grid.arranged(np.minimum(index, len(weights) - 1)[None], np.array([count])))[0]
            )
        starts = np.array([switch.start for switch in self.candidates.space.switches], dtype=int)
        return tuple(counts), starts if relaxed is None else relaxed.options

    def perturbed(self, found: ScoredPlan) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """A plan with some samples moved at random or shifted together. Their number and the switches may change too."""
        random, counts, strength = self._random, [], self._random.choice([0.2, 0.5, 1.0])
        for grid, own in zip(self.candidates.grids, found.counts):
            count = int(
                np.clip(
                    own.sum() + random.integers(-2, 3) * math.ceil(strength**2 * own.sum() / 2 + 0.1),
                    grid.fewest,
                    grid.most,
                )
            )
            index = np.append(
                random.permutation(np.repeat(np.arange(len(own)), own)), random.integers(len(own), size=count)
            )[:count]
            index = np.where(
                random.random(count) < strength / 2, random.integers(len(own), size=count), index
            )
            index = np.clip(
                index + random.integers(-1, 2) * (index >= random.integers(len(own))), 0, len(own) - 1
            )
            counts.append(grid.counted(grid.arranged(index[None], np.array([count])))[0])
        drawn = np.array(
            [random.integers(len(switch.options)) for switch in self.candidates.space.switches], dtype=int
        )
        return tuple(counts), np.where(random.random(len(drawn)) < strength / 2, drawn, found.options)

    def search(self, start: tuple, starts: int, deadline: Deadline, floor: float = -math.inf) -> ScoredPlan:
        """The best plan from `starts` starts. The search ends early at `floor`, which no plan can beat."""
        best = self.improve(*start)
        for _ in range(starts - 1):
            if deadline.reason or (not best.overspent and best.loss <= floor + 1e-7):
                break
            best = min(
                best, self.improve(*self.perturbed(best), self._random.random()), key=lambda found: found[:2]
            )
        return best

    def default_starts(self) -> int:
        """As many starts as a fixed amount of arithmetic allows."""
        grids = self.candidates.grids
        work = sum(
            min(g.most, len(g.times)) * (len(g.times) * self.candidates.goal.size + 10_000) for g in grids
        )
        return int(np.clip(5e6 / (work + 1), 3, 40))


def best_plan(
    scorer: Scorer, values: np.ndarray, options: Options, start: DesignPoint | None = None
) -> tuple[DesignPoint, ScoredPlan, Relaxation | None, int]:
    """The best plan for the manipulations in `values`, the relaxation, and the number of plans that were scored."""
    candidates = CandidateSamples(scorer.solve(values, options.executor))
    search, relaxed = Exchange(candidates, np.random.default_rng(options.seed)), relax(candidates)
    floor = -math.inf if relaxed is None else relaxed.floor
    found = search.search(
        search.first_plan(relaxed), options.starts or search.default_starts(), options.deadline, floor
    )
    if start is not None:
        found = min(found, search.improve(start.counts, start.options), key=lambda plan: plan[:2])
    if found.overspent:
        raise SolverError(
            f"No plan fits the budget of {scorer.problem.budget:g}; "
            f"the cheapest found costs {candidates.budget + found.overspent:g}."
        )
    return DesignPoint(values, found.counts, found.options), found, relaxed, search.evaluations


def with_efficiency_bound(
    problem: CompiledProblem, outcome: MethodResult, relaxed: Relaxation | None
) -> MethodResult:
    """Add what the relaxation shows: the efficiency is at least exp(floor - loss - 2 * verification error)."""
    if relaxed is not None and np.isfinite(outcome.verified.loss):
        outcome.efficiency_bound = min(
            1.0, math.exp(relaxed.floor - outcome.verified.loss - 2 * outcome.error)
        )
        space = problem.space
        parts = [
            pd.DataFrame(
                {
                    "samples": name,
                    "time": grid.among,
                    "weight": weights.round(6),
                    "gain": gains,
                    "taken": counts,
                }
            )
            for name, grid, weights, gains, counts in zip(
                space.grid_names, space.grids, relaxed.weights, relaxed.gains, outcome.point.counts
            )
        ]
        outcome.relaxation = pd.concat(parts, ignore_index=True) if parts else None
    return outcome


def solve_exchange(problem: CompiledProblem, options: Options) -> MethodResult:
    for refinements, tolerance in enumerate((1e-5, 1e-8)):  # noqa: B007
        point, found, relaxed, evaluations = best_plan(
            Scorer(problem, problem.accuracy(tolerance)), np.zeros(0), options
        )
        verified = verify(problem.goal, problem.space.fill(point), executor=options.executor)
        error = abs(found.loss - float(problem.goal.guide(verified.totals)))
        if error <= AGREEMENT or not np.isfinite(verified.loss):
            break
    if not verified.feasible:
        raise SolverError(f"The experiment breaks {verified.breach}, and no choice of samples changes that.")
    outcome = MethodResult(
        point,
        verified,
        options.deadline.reason or "best found",
        error,
        "point exchange",
        1,
        evaluations,
        0,
        refinements,
    )
    outcome.history = [(options.deadline.elapsed, verified.loss)]
    return with_efficiency_bound(problem, outcome, relaxed)
