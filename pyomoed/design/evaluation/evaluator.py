"""The goal as a function of the design variables, by collocation, with its exact gradient."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomoed.design.formulation.goal import Observed
from pyomoed.design.formulation.setting import Setting
from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.collocation.sampling import Sampled
from pyomoed.simulation.plan import Plan, Timeline


class Arrangement(NamedTuple):
    """The discrete facts of one experiment in one case. While they are held, the goal is smooth."""

    timeline: Timeline
    phases: np.ndarray  # of the plan's sample slots
    taken: list[np.ndarray]  # whether each sample of a measurement falls within the experiment
    seen: list[np.ndarray]  # whether each value reaches its detection limit


def within_run(plan: Plan, numbers: np.ndarray, measurement: int) -> np.ndarray:
    """For one vector of numbers or rows of them: which samples are taken."""
    times = numbers[..., plan.samples[measurement]]
    return times <= (numbers[..., plan.end, None] + plan.slack if plan.open_ended[measurement] else np.inf)


class Evaluator:
    """Keeps a mesh for every experiment in every case."""

    def __init__(self, setting: Setting, accuracy: Accuracy) -> None:
        self.setting, self.accuracy = setting, accuracy
        self.collocations = [
            [Collocation(c, accuracy) for c in setting.courses(case)] for case in setting.goal.cases
        ]
        self.evaluations = 0

    def __call__(
        self, values: np.ndarray, softness: float = 0.0, held: list[list[Arrangement]] | None = None
    ) -> Evaluation:
        self.evaluations += 1
        return Evaluation(self, values, softness, held)

    @property
    def remeshings(self) -> int:
        return sum(collocation.remeshings for row in self.collocations for collocation in row)


class Evaluation:
    def __init__(
        self, evaluator: Evaluator, values: np.ndarray, softness: float, held: list[list[Arrangement]] | None
    ) -> None:
        self.setting, self.values, self._softness, self._held = evaluator.setting, values, softness, held
        self.sampled: list[list[Sampled]] = []
        for c, (case, collocations) in enumerate(zip(self.setting.goal.cases, evaluator.collocations)):
            arguments = np.concatenate([values, case.arguments])
            fixed = [(None, None)] * len(collocations) if held is None else [a[:2] for a in held[c]]
            try:
                self.sampled.append(
                    [Sampled(x.solve(arguments, order), at) for x, (order, at) in zip(collocations, fixed)]
                )
            except SimulationError as error:
                raise SimulationError(f"{case.label}{error}") from None
        self.totals, self._pull_backs = self._add_up(softness)

    def _add_up(self, softness: float) -> tuple[np.ndarray, list]:
        goal, held = self.setting.goal, self._held
        totals, pull_backs = np.zeros(goal.size), []
        for e, plan in enumerate(self.setting.plans):
            for m in range(len(plan.samples)):
                observed = []
                for c, case in enumerate(goal.cases):
                    weights, jets = self.setting.weights(case)[e][m], self.sampled[c][e].jets[m]
                    seen, slopes = weights.seen(jets[:, 0], softness)
                    observed.append(
                        Observed(
                            weights,
                            jets,
                            *((seen, slopes) if held is None else (held[c][e].seen[m], 0 * slopes)),
                        )
                    )
                numbers = self.sampled[0][e].march.outset.numbers[0]
                taken = within_run(plan, numbers, m) if held is None else held[0][e].taken[m]
                taken = taken * 1.0 * self.setting.multiplicity(e, m)
                atoms, pull_back = goal.atoms(observed)
                totals += taken @ atoms
                pull_backs.append((e, pull_back, taken))
        if not np.isfinite(totals).all():
            raise SimulationError("The information is not finite.")
        return totals, pull_backs

    @cached_property
    def sharp_totals(self) -> np.ndarray:
        soft = self._softness and self._held is None and self.setting.has_detection_limits
        return self._add_up(0.0)[0] if soft else self.totals

    @cached_property
    def loss(self) -> float:
        """With sharp detection limits, and finite even for a singular design."""
        return float(self.setting.goal.guide(self.sharp_totals))

    def gradients(self, adjoint: np.ndarray) -> np.ndarray:
        """The gradient of `adjoint . totals` by the design variables."""
        count = len(self.values)
        return sum((gradient[:count] for gradient in self.case_gradients(adjoint)), np.zeros(count))

    def case_gradients(self, adjoint: np.ndarray) -> list[np.ndarray]:
        """Each case's share, by the design variables and then by its own parameters."""
        seeds: list[list[list[np.ndarray]]] = [[[] for _ in row] for row in self.sampled]
        for e, pull_back, taken in self._pull_backs:
            for c, seed in enumerate(pull_back(adjoint, taken)):
                seeds[c][e].append(seed)
        found = []
        for case, row, case_seeds in zip(self.setting.goal.cases, self.sampled, seeds):
            parts = [
                s.pull_back(seed) for s, seed in zip(row, case_seeds) if any(part.any() for part in seed)
            ]
            found.append(sum(parts, np.zeros(len(self.values) + len(case.arguments))))
        return found

    def arrangements(self) -> list[list[Arrangement]]:
        found: list[list[Arrangement]] = []
        for case, row in zip(self.setting.goal.cases, self.sampled):
            found.append([])
            for e, (sampled, weights) in enumerate(zip(row, self.setting.weights(case))):
                outset, plan = sampled.march.outset, sampled.march.course.plan
                taken = [
                    within_run(plan, outset.numbers[0], m) & (self.setting.multiplicity(e, m) > 0)
                    for m in range(len(weights))
                ]
                seen = [w.seen(jets[:, 0])[0] for w, jets in zip(weights, sampled.jets)]
                found[-1].append(Arrangement(outset.timeline, sampled.reading.phases, taken, seen))
        return found

    @property
    def elements(self) -> int:
        return sum(len(sampled.march.coefficients) for sampled in self.sampled[0])
