"""Rounding a design to numbers that a laboratory can set.

Each design variable goes to a multiple of a power of ten. The first try has steps of a hundredth to a thousandth of each
range, and the next ones three, four and more significant digits. The first that keeps 99 % of the efficiency and all
limits is taken, as the adaptive integrator finds them.

An optimum often lies on a limit, on a constraint, or just before a dose, and the nearest round numbers may lie beyond.
So these conditions are linearised at the optimum, and single variables are moved by one step until all of them hold.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomoed.design.evaluation.evaluator import Evaluator
from pyomoed.design.evaluation.limits import LimitRows, Limits
from pyomoed.design.evaluation.ordering import StaticRows
from pyomoed.design.evaluation.verification import LIMIT_TOLERANCE, Verified, verify
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.relations import RELATION_TOLERANCE
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.errors import ExperimentError, SimulationError
from pyomoed.experiment.binding import cost_of
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.profiles import Steps
from pyomoed.experiment.sheets.run_sheet import is_round
from pyomoed.information.information import Information
from pyomoed.solvers.control import Deadline
from pyomoed.storage.codec import storable

_DIGITS = (3, 4, 5, 6)
_ALL_DIGITS = 9  # which change nothing that a verification could see
_MOST_LOST = (
    -math.log(0.99),
    1e-3,
)  # in the loss: 1 % of the efficiency, or a thousandth of an output's scale
_TOLERANCE = 1e-8  # the integrator's: the errors are printed with five digits
_SKETCH, _SHARP = 1e-2, 1e-5  # the collocation's: for the order of events, and for the values of the limits
_NEAR = 0.05  # a bound that is this close to being broken is linearised
_MOST_MOVES = 200


@storable()
@dataclass(frozen=True, eq=False, kw_only=True)
class RoundedDesign:
    """A design as its run sheet gives it. `efficiency` is the share that it keeps of the optimum's."""

    experiments: tuple[Any, ...]
    variables: pd.Series
    information: Information
    efficiency: float
    value: float | None = None  # of the goal, where that is an output of the process

    @property
    def experiment(self) -> Any:
        """The experiment of a design that has only one."""
        return only_one(self.experiments)


def only_one(experiments: tuple[Any, ...]) -> Any:
    if len(experiments) > 1:
        raise ExperimentError(f"This design has {len(experiments)} experiments. Use .experiments.")
    return experiments[0]


class Rounding(NamedTuple):
    """The rounded design, and the efficiencies of it and of the first try. That is None if it was not verified."""

    point: DesignPoint
    verified: Verified
    efficiency: float
    coarse: float | None


def _to_step(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.array([round(value, -power) + 0.0 for value, power in zip(values.tolist(), powers.tolist())])


class _Rounder:
    """Makes the tries for one design. `with_limits` says whether they allow for the limits."""

    def __init__(self, problem: CompiledProblem, point: DesignPoint) -> None:
        self._problem, self._space, self._point = problem, problem.space, point
        self._lower, self._upper = self._space.box(point.values)
        self.with_limits = problem.has_limits
        self._rows: dict[bool, np.ndarray] = {}

    def tries(self) -> Iterator[tuple[np.ndarray, int]]:
        """The power of ten of each variable's step, with the significant digits that go with it."""
        space, size = self._space, np.abs(self._point.values)
        # A time or a value of a wide range may lie near 0 and matter all the same.
        is_relative = space.is_wide | ~self._problem.manipulated
        is_relative[np.concatenate(space.event_times)] = True
        for digits, coarse in [(_DIGITS[0], True), *((digits, False) for digits in (*_DIGITS, _ALL_DIGITS))]:
            least = np.where(space.is_wide, space.lower, space.width * 10.0**-digits)
            scales = np.where(
                coarse & ~is_relative, space.width, np.clip(size, np.minimum(least, space.width), space.width)
            )
            yield np.ceil(np.log10(scales) - 1e-9).astype(int) - digits, digits

    def _linearised(self, limits: bool) -> np.ndarray:
        """The conditions g <= 0 at the optimum: each row's value, then its gradient. An equality is two rows."""
        problem, values, held, more = self._problem.pinned(self._point), self._point.values, None, []
        if limits or self._has_order:
            with contextlib.suppress(SimulationError):
                accuracy = problem.accuracy(_SHARP if limits else _SKETCH)
                evaluation = Evaluator(problem, accuracy)(values)
                held = evaluation.arrangements() if self._has_order else None
                if (
                    limits
                    and (imposed := Limits(problem, accuracy)).review(evaluation, -_NEAR, 10)
                    and imposed
                ):
                    rows = LimitRows(imposed, imposed.points(None, evaluation), evaluation)
                    near = (rows.values > -_NEAR) & rows.slopes.any(axis=1)
                    # The optimum is known to keep them, so a substrate that rests on its bound of 0 asks for no move.
                    levels = np.minimum(rows.values, 0) - LIMIT_TOLERANCE / 10
                    more = [np.column_stack([levels, rows.slopes])[near]]
        static = StaticRows(problem, held)(values)
        static[:, 0] -= RELATION_TOLERANCE / 10
        equal = static[: len(self._space.relations.items)][self._space.relations.equal]
        return np.vstack([static, -equal - np.eye(1, static.shape[1]) * RELATION_TOLERANCE / 5, *more])

    @cached_property
    def _has_order(self) -> bool:
        """Whether the design can move a sample past an event or past the end."""
        return any(
            layout.moves[[layout.end, *layout.events]].any()
            or (len(layout.events) and layout.moves[layout.sample_slots].any())
            for layout in self._problem.layouts
        )

    def point(self, powers: np.ndarray) -> DesignPoint:
        """The round numbers nearest to the optimum, moved by steps until the conditions hold or no step helps."""
        exact, steps = self._point.values, 10.0**powers
        values = np.clip(_to_step(exact, powers), self._lower, self._upper)
        # A value on its bound stays there, since the user wrote that number.
        for bound in (self._lower, self._upper):
            values = np.where(np.abs(exact - bound) < np.abs(exact - values), bound, values)
        if np.allclose(values, exact, 1e-13, 0):
            return replace(self._point, values=values)
        if self.with_limits not in self._rows:
            self._rows[self.with_limits] = self._linearised(self.with_limits)
        levels, slopes = self._rows[self.with_limits][:, 0], self._rows[self.with_limits][:, 1:]
        for _ in range(_MOST_MOVES):
            excess = levels + slopes @ (values - exact)
            if not len(acting := np.flatnonzero(slopes[excess > 0].any(axis=0))):
                break
            places, signs = np.tile(acting, 2), np.repeat([-1, 1], len(acting))
            moved = _to_step(values[places] + signs * steps[places], powers[places])
            moved = np.clip(moved, self._lower[places], self._upper[places])
            after = excess[:, None] + slopes[:, places] * (moved - values[places])
            gains = np.maximum(excess, 0).sum() - np.maximum(after, 0).sum(axis=0)
            if gains.max() <= 1e-15:
                break
            best = np.argmax(gains / (1 + np.abs(moved - exact[places]) / steps[places]) ** 2)
            values[places[best]] = moved[best]
        return replace(self._point, values=values)

    def experiments(self, point: DesignPoint, digits: int) -> list[Experiment]:
        """What formulas make of round numbers is rounded too, to one more digit, and so are the times of equal steps."""
        found = self._space.fill(point, lambda value: float(f"{value:.{digits + 1}g}"))
        return [_with_round_switches(own, self._space.start_time or 0.0, digits + 1) for own in found]

    def is_allowed(self, point: DesignPoint, experiments: list[Experiment]) -> bool:
        """Whether it keeps what needs no simulation, as well as the optimum does."""
        space, both = self._space, np.array([self._point.values, point.values])
        before, after = space.relations.excess(both)
        cost = (
            sum(cost_of(own, space.start_time) for own in experiments)
            if self._problem.budget is not None
            else 0
        )
        return (
            bool((after <= np.maximum(before, RELATION_TOLERANCE)).all()) and cost <= self._problem.allowance
        )


def _with_round_switches(experiment: Any, start: float, digits: int) -> Experiment:
    """They are rounded down, so that a sample at a switch still comes after it."""
    inputs = dict(experiment.inputs)
    for name, profile in inputs.items():
        if isinstance(profile, Steps) and profile.switches is None and experiment.duration:
            times = start + experiment.duration * np.arange(1, len(profile.values)) / len(profile.values)
            power = math.ceil(math.log10(experiment.duration)) - max(digits, len(str(len(times))) + 2)
            if not all(map(is_round, times)):
                down = np.floor(times / 10.0**power + 1e-6) * 10.0**power
                inputs[name] = Steps(profile.values, _to_step(down, np.full(len(times), power)).tolist())
    return replace(experiment, inputs=inputs)


def round_design(
    problem: CompiledProblem, point: DesignPoint, exact: Verified, deadline: Deadline, executor: Any = None
) -> Rounding:
    """The design with the fewest digits that is nearly as good as the `exact` one. It has all digits once time is up."""
    goal, rounder, coarse = problem.goal, _Rounder(problem, point), None
    best, seen = float(goal.finite_loss(exact.totals)), list[list[Experiment]]()
    for number, (powers, digits) in enumerate(rounder.tries()):
        for _ in range(2):
            if deadline.is_over and digits < _ALL_DIGITS:
                break
            rounder.with_limits &= digits < _ALL_DIGITS
            rounded = rounder.point(powers)
            experiments = rounder.experiments(rounded, digits)
            if digits == _ALL_DIGITS or experiments == exact.experiments:
                return Rounding(
                    rounded, replace(exact, experiments=experiments), 1.0, coarse if number else 1.0
                )
            if experiments in seen or not rounder.is_allowed(rounded, experiments):
                break
            seen.append(experiments)
            try:
                found = verify(goal, experiments, executor=executor, tolerance=_TOLERANCE)
            except (SimulationError, ExperimentError):
                break
            loss = max(float(goal.finite_loss(found.totals)), best)
            efficiency = float(goal.efficiency(loss, best))
            coarse = coarse if number else efficiency
            if found.excess <= max(exact.excess, LIMIT_TOLERANCE):
                if loss - best <= _MOST_LOST[goal.is_of_output] or not math.isfinite(
                    goal.score(exact.totals)[1]
                ):
                    return Rounding(rounded, found, efficiency, coarse)
                break
            if rounder.with_limits:
                break
            rounder.with_limits = True  # one of the block's own bounds is active
    raise AssertionError("The last try is always taken.")
