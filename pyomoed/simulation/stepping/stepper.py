"""Integrating over an interval of one phase, so that small states stay accurate.

`sundials` can integrate a state in a form that keeps its relative accuracy however small it gets, but the state must
then keep its sign. `signs` guesses before each call which states do. Two things can call for a new start:

- A state that starts at 0 cannot be transformed. If it rises and then sinks, the integration starts again from where
  it was still large.
- A transformed state does reach 0, and the integrator fails. `recovery` then puts that state in its plain form.

Any other variable that is very small somewhere is noted, since it is known only to the absolute tolerance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomoed.simulation.batch_function import repeated, union
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.events.features import Features
from pyomoed.simulation.implicit_function import NEAR_ZERO
from pyomoed.simulation.stepping.recovery import Failure, Recovery
from pyomoed.simulation.stepping.signs import Signs
from pyomoed.simulation.stepping.sundials import GRID, Scaling, Settings, SundialsIntegrator
from pyomoed.simulation.typical_sizes import REMNANT, TypicalSizes

# The shares at which small variables are looked for.
_SURVEY = np.append(2.0 ** np.arange(-20, -5, 2), GRID[1::2])
# With more than so many variables and sensitivities, each share costs about as much as a step.
_COSTLY, _THIN_SURVEY = 100, GRID[7::8]
# Shares of a variable's size. With the default tolerance, it still has eight digits at the first, and six at the second.
_HEALTHY, SMALL = 1e-5, 1e-7
# A small state that would change by this many times itself in the interval counts as starting at 0.
_EMERGING = 1e6
# After a failure, a state below this share of its size is set to 0, so that it may be held there. Its logarithm has
# nearly reached the floor that `sundials` gives it, where it would feed others with what it does not have.
_GONE = 1e-200
_STEPS = 10_000  # between two outputs: few enough that a model which cannot be solved fails quickly


class SmallValues(NamedTuple):
    """Points at which some variables were known only to the absolute tolerance, and whether each was asked for."""

    points: np.ndarray
    small: np.ndarray
    asked: np.ndarray


class Stepper:
    """Integrates the equations of `dynamics` with tangents in those directions of `mask` that are `acting`.

    It reads `sizes` and `widths` anew for each call. `depth` multiplies the sizes, for variables that need a finer
    absolute tolerance. `largest` and `small_values` gather what it has seen since `forget`. `met_features` becomes
    true once steps that were not paced may have hidden a narrow feature.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        mask: np.ndarray,
        acting: np.ndarray,
        sizes: TypicalSizes,
        widths: np.ndarray,
        depth: np.ndarray,
        tolerance: float,
    ) -> None:
        self.dynamics, self.sizes, self.widths, self._depth = dynamics, sizes, widths, depth
        self._states, self._directions = len(dynamics.dae.states), mask.shape[1]
        self._acting, self._rows = acting, np.append(True, acting)  # of a jet
        self._sundials = SundialsIntegrator.of(dynamics, mask[:, acting])
        self._signs = Signs.of(dynamics)
        self._features = Features.of(dynamics)
        settings = Settings(tolerance, _STEPS, not dynamics.is_autonomous)
        self._recovery = Recovery(dynamics, self._sundials, sizes, widths, settings)
        self.transformed = np.zeros(self._states, dtype=bool)  # in the last call
        self.forget()

    def forget(self) -> None:
        self.largest = np.zeros((1 + self._directions, len(self._depth)))
        self.small_values: list[SmallValues] = []
        self.met_features = False
        self._was_plain = np.zeros(self._states, dtype=bool)  # in the last call

    @property
    def scales(self) -> np.ndarray:
        return self.sizes.variables * self._depth

    def rates(self, time: float, variables: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """As `SundialsIntegrator.rates`, for jets in all directions."""
        return self._sundials.rates(time, variables[self._rows], phase[self._rows], self.widths)

    def _in_all_directions(self, paths: list[np.ndarray]) -> np.ndarray:
        path = np.concatenate(paths)
        found = np.zeros((len(path), len(self._rows), path.shape[2]))
        found[:, self._rows] = path
        return found

    def run(
        self,
        phase: np.ndarray,
        first: np.ndarray,
        begin: float,
        length: float,
        shares: np.ndarray,
        allowed: np.ndarray | None = None,
        paced: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Jets of the variables at increasing `shares` of `length` after `begin`, where their jet is `first`.

        If `paced`, no step is longer than a cell. The second result says by which shares the alarm of `sundials` has
        rung, for margins below -`allowed`.
        """
        self.largest = np.maximum(self.largest, np.abs(first))
        phase, first = phase[self._rows], first[self._rows]
        count = self._states
        plain = self._recovery.troublesome & (self._depth[:count] == 1)
        paths, alarms, done, left = [np.zeros((0, *first.shape))], [np.zeros(0, dtype=bool)], 0.0, shares
        while len(left):
            interval = begin + done * length, (1 - done) * length
            scaling, keeps = self._scaling(phase, first, interval, plain)
            asked = (left - done) / (1 - done)
            waiting = keeps & ~scaling.transformed & ~plain
            survey = (
                _SURVEY
                if first.size <= _COSTLY or (waiting & (first[0, :count] == 0)).any()
                else _THIN_SURVEY
            )
            own = union(asked, survey[: survey.searchsorted(asked[-1])])
            settings = self._recovery.settings
            settings = settings._replace(is_paced=settings.is_paced or paced)
            path, rung = self._sundials(phase, first, interval, own, self.widths, scaling, settings, allowed)
            reached, stalled = len(path), None
            if waiting.any():
                reached = _before_sinking(path[:, 0, :count][:, waiting] / scaling.sizes[:count][waiting])
            is_stuck = reached == len(path) < len(own)
            if is_stuck and not (
                reached and self._sundials.ran_out_of_steps and self.sizes.grow_to(path[-1, 0])
            ):
                share, jet = (own[reached - 1], path[-1]) if reached else (0.0, first)
                rest = interval[0] + share * interval[1], (own[reached] - share) * interval[1]
                failure = Failure(phase, jet, rest, scaling, bool((self._depth < 1).any()))
                stalled = self._recovery(failure, plain, self._sunk(jet))
            is_asked = np.zeros(len(own), dtype=bool)
            is_asked[own.searchsorted(asked)] = True
            if reached:
                path, is_asked = path[:reached], is_asked[:reached]
                times = interval[0] + own[:reached] * interval[1]
                self._note(times, path, phase, scaling, is_asked)
                if self._features.in_equations and not (settings.is_paced or self.met_features):
                    ends = np.column_stack(
                        [np.append(interval[0], times), np.vstack([first[:1], path[:, 0]])]
                    )
                    self.met_features = self._features.lie_along(ends, phase[0], self.widths)
                paths.append(path[is_asked])
                alarms.append(rung[:reached][is_asked])
                first, done, left = path[-1], done + own[reached - 1] * (1 - done), left[len(paths[-1]) :]
            if is_stuck:
                first = first.copy()
                first[:, :count] *= ~scaling.transformed | (np.abs(first[0] / scaling.sizes)[:count] >= _GONE)
            if stalled is not None:
                self.largest[self._rows] = np.maximum(self.largest[self._rows], np.abs(stalled.last))
                stalled.path, stalled.alarms = self._in_all_directions(paths), np.concatenate(alarms)
                raise stalled
        return self._in_all_directions(paths), np.concatenate(alarms)

    def _scaling(
        self, phase: np.ndarray, first: np.ndarray, interval: tuple[float, float], plain: np.ndarray
    ) -> tuple[Scaling, np.ndarray]:
        """The scaling for a call, and which states keep their signs. Those in `plain` are not transformed."""
        count, sizes = self._states, self.scales
        states = np.abs(first[0, :count])
        sizes[:count] *= np.where(first[0, :count] < 0, -1, 1)
        point = np.concatenate([interval[:1], first[0], phase[0]])
        keeps, has_source, rates = self._signs.kept(point, sizes[:count], interval[1], self.widths)
        absent = (states == 0) & (rates == 0)
        if absent.any():
            absent = self._signs.absent(absent & ~first[:, :count].any(axis=0), phase, self.widths)
        keeps &= ~(self._recovery.signed | absent)
        is_steady = np.where(has_source, np.abs(rates), 0.0) * interval[1] < _EMERGING * states
        self.transformed = keeps & ~plain & (is_steady | (states > _HEALTHY * np.abs(sizes[:count])))
        # The logarithm of a value that is mere error cannot be followed. Tiny values below 0 show that there are such.
        error = self._recovery.settings.tolerance * NEAR_ZERO * sizes[:count]
        doubtful = self._was_plain & has_source & (states < np.abs(error))
        is_noisy = (self._was_plain & (states < np.abs(error)) & (first[0, :count] < 0)).any()
        self.transformed &= ~(doubtful & (is_noisy | (states < REMNANT * np.abs(sizes[:count]))))
        emerging = keeps & ~self.transformed & (rates != 0)
        # Nor can that of a very small state which is fed by one that emerges, or is below its own error.
        while (deep := self.transformed & (states < SMALL * np.abs(sizes[:count]))).any():
            unresolved = ~self.transformed & (states > 0) & (states < np.abs(error))
            if not (emerging | unresolved).any():
                break
            soon = first.copy()
            soon[0, :count] = np.select(
                [emerging, unresolved], [_HEALTHY * sizes[:count], error], first[0, :count]
            )
            fed = self._sundials.rates(interval[0], soon, phase, self.widths)
            is_fed = np.abs(fed - rates) * interval[1] > _EMERGING * states
            if not (deep & is_fed).any():
                break
            self.transformed &= ~(deep & is_fed)
        self._was_plain = ~self.transformed
        response = self.sizes.response[: self._directions][self._acting]
        return Scaling(sizes, response, self.transformed, absent), keeps

    def _sunk(self, jet: np.ndarray) -> np.ndarray:
        """The transformed states that have become very small, and are not known to be delicate."""
        is_sunk = (np.abs(jet[0]) < SMALL * self.largest[0]) & (self._depth == 1)
        return np.asarray(self.transformed & is_sunk[: self._states])

    def _note(
        self, times: np.ndarray, path: np.ndarray, phase: np.ndarray, scaling: Scaling, asked: np.ndarray
    ) -> None:
        magnitudes, before = np.abs(path), self.largest[0].copy()
        self.largest[self._rows] = np.maximum(self.largest[self._rows], magnitudes.max(axis=0))
        small = magnitudes[:, 0] < SMALL * np.abs(scaling.sizes)
        small[:, : self._states] &= ~scaling.transformed
        if small.any():
            small &= np.maximum.accumulate(magnitudes[:, 0]) + before > 0  # what has always been 0 is exact
            rows = small.any(axis=1)
            points = np.column_stack([times, path[:, 0], repeated(phase[0], len(times))])
            self.small_values += [SmallValues(points[rows], small[rows], asked[rows])] * bool(rows.any())


def _before_sinking(values: np.ndarray) -> int:
    """How many rows to keep of these scaled states: all, or up to where the first that sinks was last healthy."""
    healthy = values > _HEALTHY
    sunk = np.maximum.accumulate(healthy) & (values < SMALL)
    if not sunk.any():
        return len(values)
    row = int(sunk.any(axis=1).argmax())
    return 1 + int(np.flatnonzero(healthy[:row, sunk[row].argmax()])[-1])
