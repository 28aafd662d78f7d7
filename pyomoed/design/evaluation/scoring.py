"""Scoring whole populations of designs. The model is solved once for each set of manipulations among them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomoed.design.evaluation.evaluator import within_run
from pyomoed.design.evaluation.limits import march_excesses
from pyomoed.design.evaluation.verification import surveyed
from pyomoed.design.formulation.goal import Observed
from pyomoed.design.formulation.setting import Setting
from pyomoed.design.formulation.space import Point
from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.integration.integration import Integration
from pyomoed.solvers.executors import workers

_ROWS = 250
_LARGE = 60  # equations
_MOST_NUMBERS = 4_000_000  # in one array of atoms


class Population(NamedTuple):
    """Points as rows."""

    values: np.ndarray
    counts: tuple[np.ndarray, ...]
    options: np.ndarray

    @staticmethod
    def of(points: Sequence[Point]) -> Population:
        counts = tuple(np.array(grid) for grid in zip(*(point.counts for point in points)))
        return Population(
            np.array([p.values for p in points]), counts, np.array([p.options for p in points], dtype=int)
        )

    @property
    def size(self) -> int:
        return len(self.values)

    def point(self, row: int) -> Point:
        return Point(
            self.values[row].copy(), tuple(grid[row].copy() for grid in self.counts), self.options[row].copy()
        )

    def rows(self, chosen: np.ndarray) -> Population:
        return Population(
            self.values[chosen], tuple(grid[chosen] for grid in self.counts), self.options[chosen]
        )


@dataclass(eq=False)
class Scores:
    population: Population
    totals: np.ndarray
    cost: np.ndarray
    excess: np.ndarray  # the worst breach of a limit; infinite where the simulation failed
    breach: np.ndarray  # its name, or the failure

    @staticmethod
    def joined(parts: Sequence[Scores]) -> Scores:
        grids = tuple(map(np.concatenate, zip(*(part.population.counts for part in parts))))
        values, options = (np.concatenate([part.population[i] for part in parts]) for i in (0, 2))
        columns = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("totals", "cost", "excess", "breach")
        )
        return Scores(Population(values, grids, options), *columns)


class _Run(NamedTuple):
    """One experiment in one case, by collocation or by integration."""

    numbers: np.ndarray
    widths: np.ndarray
    points: Callable[[np.ndarray], np.ndarray]  # at given times
    breaches: list[tuple[float, str]]


def _collocated(collocation: Collocation, arguments: np.ndarray, limits: bool) -> _Run:
    march, course = collocation.solve(arguments), collocation.course
    found = march_excesses(march, 3)[0] if limits else []
    breaches = [(float(excess.max()), str(bound)) for bound, excess, _ in found]
    return _Run(
        march.outset.numbers[0],
        march.widths,
        lambda times: march.at(course.constant_times(times)).points,
        breaches,
    )


def _looked_up(known: np.ndarray, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    return points[known.searchsorted(times)]


def _integrated(collocation: Collocation, arguments: np.ndarray, limits: bool) -> _Run:
    """It knows the sample times alone, and can come back from a worker."""
    tolerance, plan = min(max(collocation.accuracy.tolerance**1.5, 1e-10), 1e-4), collocation.course.plan
    integration = Integration(collocation.course, arguments, tolerance)
    found = surveyed(integration, 500 if plan.experiment.limits else 50) if limits else []
    # A state that runs out passes its bound by the integrator's error.
    breaches = [
        (float(excess.max()) - tolerance / 20 * (bound.origin != "the Limit"), str(bound))
        for bound, excess, _ in found
    ]
    numbers = integration.outset.numbers[0]
    times = np.unique(np.minimum(numbers[plan.sample_slots], numbers[plan.end]))
    points = integration.points(times) if len(times) else times
    return _Run(numbers, integration.widths, partial(_looked_up, times, points), breaches)


class Solved:
    """The model under one set of manipulations, in every case."""

    def __init__(self, setting: Setting, runs: list[list[_Run]]) -> None:
        self.setting, self.runs = setting, runs
        self._atoms: dict[int, np.ndarray] = {}
        self.excess, self.breach = max(
            [(0.0, ""), *(found for row in runs for run in row for found in run.breaches)]
        )

    def observed(self, entry: int, times: np.ndarray) -> list[Observed]:
        e, m = self.setting.places[entry]
        found = []
        for case, runs in zip(self.setting.goal.cases, self.runs):
            weights, course = self.setting.weights(case)[e][m], self.setting.courses(case)[e]
            jets = course.observe(weights.names, runs[e].points(times), runs[e].widths).output
            if not np.isfinite(jets).all():
                raise SimulationError(
                    f"{case.label}{', '.join(weights.names)} or its derivative is not finite at a sample."
                )
            found.append(Observed(weights, jets, *weights.seen(jets[:, 0])))
        return found

    def times(self, entry: int) -> tuple[np.ndarray, np.ndarray]:
        """An entry's sample times under these values, and which of them are taken."""
        e, m = self.setting.places[entry]
        plan, numbers = self.setting.plans[e], self.runs[0][e].numbers
        return np.minimum(numbers[plan.samples[m]], numbers[plan.end]), within_run(plan, numbers, m)

    def atoms(self, entry: int) -> np.ndarray:
        """Those of an entry at its own times."""
        if entry not in self._atoms:
            self._atoms[entry] = self.setting.goal.atoms(self.observed(entry, self.times(entry)[0]))[0]
        return self._atoms[entry]


class Scorer:
    def __init__(self, setting: Setting, accuracy: Accuracy) -> None:
        self.setting, self.accuracy = setting, accuracy
        self._last: tuple[bytes, Solved] | None = None
        # Collocation can be read at any time, and keeps its mesh. Its cost grows with the cube of the model's size.
        large = setting.equations > _LARGE or not setting.space.variables
        integrate = large and setting.steering.all() and setting.plans[0].dae.states
        self._run = _integrated if integrate else _collocated
        self.restart()

    def restart(self) -> None:
        """Forget the meshes, so that later scores do not depend on earlier ones."""
        cases = self.setting.goal.cases
        self._collocations = [
            [Collocation(course, self.accuracy) for course in self.setting.courses(case)] for case in cases
        ]

    def forget_times(self) -> None:
        """The next solve is made afresh, even if only sample times have changed."""
        self._last = None

    def __reduce__(self) -> tuple:
        return Scorer, (self.setting, self.accuracy)

    def _in_case(self, task: tuple[int, np.ndarray]) -> list[_Run]:
        (number, values), goal = task, self.setting.goal
        case = goal.cases[number]
        arguments = np.concatenate([values, case.arguments])
        try:
            return [
                self._run(own, arguments, number in goal.limit_cases) for own in self._collocations[number]
            ]
        except SimulationError as error:
            raise SimulationError(f"{case.label}{error}") from None

    def solve(self, values: np.ndarray, executor: Any = None) -> Solved:
        """`executor` takes the cases, where they are integrated."""
        key, count = values[self.setting.steering].tobytes(), len(self.setting.goal.cases)
        if self._last is None or self._last[0] != key:
            with workers(self, executor if count > 1 and self._run is _integrated else None) as pool:
                runs = list(pool.map(Scorer._in_case, [(number, values) for number in range(count)]))
            self._last = (key, Solved(self.setting, runs))
        return self._last[1]

    def __call__(self, population: Population) -> Scores:
        size, setting = population.size, self.setting
        totals, cost, excess = np.zeros((size, setting.goal.size)), np.zeros(size), np.zeros(size)
        scores = Scores(population, totals, cost, excess, np.full(size, "", dtype=object))
        steered = population.values[:, setting.steering]
        groups = (
            np.unique(steered, axis=0, return_inverse=True)[1].ravel()
            if steered.size
            else np.zeros(size, dtype=int)
        )
        for group in range(groups.max() + 1):
            members = np.flatnonzero(groups == group)
            try:
                solved = self.solve(population.values[members[0]])
                # Arrays that stay in the processor's cache are several times quicker.
                for first in range(0, len(members), _ROWS):
                    rows = members[first : first + _ROWS]
                    totals[rows], cost[rows] = self._add_up(solved, population.rows(rows))
                excess[members], scores.breach[members] = solved.excess, solved.breach
            except SimulationError as error:
                excess[members], scores.breach[members] = np.inf, str(error)
        return scores

    def _add_up(self, solved: Solved, population: Population) -> tuple[np.ndarray, np.ndarray]:
        setting, size = self.setting, population.size
        totals, cost = np.zeros((size, setting.goal.size)), np.zeros(size)
        numbers: dict[int, np.ndarray] = {}
        for index, entry in enumerate(setting.space.entries):
            e, m = setting.places[index]
            plan = setting.plans[e]
            chosen = (
                np.ones(size)
                if entry.switch is None
                else (population.options[:, entry.switch] == entry.option) * 1.0
            )
            if plan.depends[plan.samples[m], : plan.variable_count][:, ~setting.steering].any():
                if e not in numbers:
                    numbers[e] = setting.courses(setting.goal.cases[0])[e].slots(
                        population.values, setting.goal.cases[0].arguments
                    )
                taken = chosen[:, None] * within_run(plan, numbers[e], m)
                totals += self._at_own_times(solved, index, numbers[e][:, plan.samples[m]], taken)
            else:
                taken = chosen[:, None] * (
                    solved.times(index)[1] if entry.grid is None else population.counts[entry.grid]
                )
                totals += taken @ solved.atoms(index)
            count = taken.sum(axis=1)
            cost += entry.measurement.cost * count + entry.measurement.fixed_cost * (count > 0)
        return totals, cost

    def _at_own_times(self, solved: Solved, entry: int, times: np.ndarray, taken: np.ndarray) -> np.ndarray:
        from scipy.sparse import csc_array

        goal, (rows, columns) = self.setting.goal, np.nonzero(taken)
        distinct, where = np.unique(times[rows, columns], return_inverse=True)
        shares = csc_array((taken[rows, columns], (rows, where)), shape=(len(times), len(distinct)))
        totals, step = np.zeros((len(times), goal.size)), max(1, _MOST_NUMBERS // goal.size)
        for first in range(0, len(distinct), step):
            totals += (
                shares[:, first : first + step]
                @ goal.atoms(solved.observed(entry, distinct[first : first + step]))[0]
            )
        return totals
