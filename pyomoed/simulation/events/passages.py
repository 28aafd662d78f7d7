"""What happens at a crossing, and the sequence of phases that results.

A solver runs from one event to the next with the sides of all conditions held. At each event:

1. The pulses act. A condition whose gap has jumped takes the side of its new gap. If that fires a trigger, its pulses
   act next, after a phase without length. Triggers that are due together fire together, except that those of the
   model's events which wait, or which another leads, take their turns after that.
2. A condition that is at 0 and on its way across makes its own crossing, after a phase without length. So each of two
   crossings that coincide moves with its own parameters.
3. A switch that is driven straight back across slides, until its gap leaves the layer or another event releases it.

Crossings that come ever faster, as those of a bouncing ball do, are refused.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.model.dae import AS_WRITTEN, SLIDING
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.events.conditions import Conditions, Crossing, Reading, margins
from pyomoed.simulation.implicit_function import NEAR_ZERO

_AT_ONCE = 1e-11  # of the duration: a condition that would cross within this time crosses now
# Two crossings within this share of the duration may be one, since each is located with some error.
_COINCIDENT = 1e-8
_JUMP = 10  # a gap that changes by this many times its noise at an event has jumped
_THINNEST = 100  # a layer is at least this many times the noise of its gap, or the noise would fill it
# Chattering is this many crossings of one condition within a share of the time since the start,
_BURST, _BURST_SHARE = 8, 1e-7
# or a pace, over this many crossings, that would lead to more than the most that are followed.
_PACE, MOST_CROSSINGS = 200, 200_000
# A gap that its own pulse turns round, as the height of a ball, must get this many times its noise away from 0.
_LEAST_BOUNCE = 1e3


class Passage(NamedTuple):
    """A part of the planned phase `planned`, in which no condition changes its side.

    It begins with the planned phase and its jumps if it `is_first`, and otherwise with the pulses of the triggers that
    have `fired`. It ends as it begins if it `is_instant`, otherwise at its `crossing`, or with the planned phase.
    """

    planned: int
    sides: tuple[int, ...]
    is_first: bool
    fired: tuple[int, ...] = ()
    is_instant: bool = False
    crossing: Crossing | None = None

    @property
    def has_unknown_end(self) -> bool:
        """Whether its end is where the gap of its crossing reaches the level."""
        return self.crossing is not None and not self.is_instant


class Solver(Protocol):
    """What `PassageFinder` needs of a method. `vector` holds the values of a passage's phase vector."""

    def stay(self, passage: Passage, vector: np.ndarray, variables: np.ndarray) -> None:
        """Take a passage that has no length."""

    def search(
        self, passage: Passage, vector: np.ndarray, variables: np.ndarray
    ) -> tuple[Crossing | None, float, np.ndarray]:
        """Go on to the first crossing, or to the planned end. Returns it, with the time and the variables there."""


def passage_vector(
    dynamics: Dynamics, planned: np.ndarray, passage: Passage, begin: np.ndarray, amounts: np.ndarray | None
) -> np.ndarray:
    """The jet of a passage's phase vector, from those of its planned phase, its beginning and the pulses' amounts.

    Unless it is instant, it still has the planned end.
    """
    vector = planned.copy()
    vector[0, dynamics.sides] = passage.sides
    if not passage.is_first:
        matrix, vector[0, dynamics.keeps] = dynamics.effect(passage.fired)
        vector[:, 0], vector[:, dynamics.jumps] = begin, 0
        for pulse, state in zip(*np.nonzero(matrix)):
            assert amounts is not None
            vector[:, dynamics.jumps.start + state] += amounts[:, pulse]
    if passage.is_instant:
        vector[:, 1] = vector[:, 0]
    return vector


class _Moment(NamedTuple):
    """The values of a solution at the beginning or the end of a passage."""

    time: float
    vector: np.ndarray
    variables: np.ndarray
    sides: np.ndarray
    reading: Reading  # with one entry for each condition


class PassageFinder:
    """Leads a solver through one run.

    `planned` holds the values of the planned phases' vectors, and `sizes` the variables' typical sizes. The layer of a
    switch that slides is narrowed in `widths`, in place, to the share `layer` of what its gap could cover in the run.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        planned: np.ndarray,
        sizes: np.ndarray,
        widths: np.ndarray,
        layer: float,
        trigger_labels: Sequence[str] = (),
    ) -> None:
        self._dynamics, self._planned, self._widths, self._layer = dynamics, planned, widths, layer
        self._conditions, self._states = Conditions.of(dynamics), len(dynamics.dae.states)
        self._labels = [*(dynamics.dae.switches[i].label for i in dynamics.located), *trigger_labels]
        self._is_trigger = np.arange(dynamics.conditions) >= len(dynamics.located)
        self._events = dict(enumerate(dynamics.dae.events, len(dynamics.located)))
        self._floors = NEAR_ZERO * sizes * (np.arange(len(sizes)) >= self._states)
        self._start, self._end = planned[0, 0], planned[-1, 1]
        self._duration = self._end - self._start
        self._times: list[list[float]] = [[] for _ in self._labels]  # of each condition's crossings
        self._crossings, self._has_slid = 0, set[int]()
        self._sizes = sizes
        # Until these times, another crossing of each condition would be lost in noise.
        self._bouncing_until = np.full(len(self._labels), -np.inf)

    def find(
        self, variables: np.ndarray, solver: Solver, moved: Callable[[], np.ndarray] | None = None
    ) -> tuple[Passage, ...]:
        """The passages from the first values of the variables. `moved()` says which gaps a parameter moves there."""
        passages: list[Passage] = []

        def stay(passage: Passage, now: _Moment) -> None:
            passages.append(passage)
            solver.stay(passage, now.vector, now.variables)

        last: _Moment | None = None
        for k, planned in enumerate(self._planned):
            now, due = self._entered(planned, variables, last, None if last is None else last.sides)
            passage, crossed = Passage(k, (), True), set[int]()
            while True:
                immediate = None
                if not due and now.time < planned[1]:
                    now, immediate = self._set_off(self._released(now), crossed)
                passage = passage._replace(sides=tuple(now.sides.tolist()))
                if moved is not None and not due and now.time == self._start < planned[1]:
                    ahead, moved = self._ahead_of_ties(now, moved), None
                    if ahead is not None:
                        stay(passage._replace(is_instant=True), now)
                        now, passage = ahead, Passage(k, (), False)
                        continue
                if due:
                    stay(passage._replace(is_instant=True), now)
                    last, crossing = now, None
                elif immediate is not None:
                    stay(
                        passage._replace(
                            crossing=immediate, is_instant=bool(now.sides[immediate.condition] == 0)
                        ),
                        now,
                    )
                    last, crossing = now, immediate
                else:
                    crossing, time, variables = solver.search(passage, now.vector, now.variables)
                    is_instant = (
                        crossing is not None and now.sides[crossing.condition] == 0 and time == now.time
                    )
                    passages.append(passage._replace(crossing=crossing, is_instant=bool(is_instant)))
                    last, crossed = self._moment(time, now.vector, variables, now.sides), set()
                    if crossing is None:
                        variables = last.variables
                        break
                now, fired, due, flipped = self._after(last, crossing, due)
                # Neither a switch that has left its layer nor one that a pulse has turned round is driven back.
                flipped = {
                    i for i in flipped if last.sides[i] != SLIDING and (self._is_trigger[i] or not fired)
                }
                crossed = flipped | (set() if fired else crossed)
                passage = Passage(k, (), False, fired)
        return tuple(passages)

    def _moment(self, time: float, vector: np.ndarray, variables: np.ndarray, sides: np.ndarray) -> _Moment:
        """Solve the algebraic equations with these sides, and read the conditions."""
        dynamics, vector = self._dynamics, vector.copy()
        vector[0], vector[dynamics.sides] = time, sides
        if len(variables) > self._states:
            solver = dynamics.algebraic_solver(
                np.zeros((len(vector), 0), dtype=bool), np.zeros((1, 0), dtype=bool)
            )
            known = np.concatenate([[time], variables[: self._states], vector])[None, None]
            found = solver.solve(known, np.append(0.0, self._widths)[None], variables[self._states :])
            variables = np.append(variables[: self._states], found.output[0, 0])
        return _Moment(time, vector, variables, sides, self._read(time, vector, variables, self._floors))

    def _read(self, time: float, vector: np.ndarray, variables: np.ndarray, floors: np.ndarray) -> Reading:
        reading = self._conditions.read(np.array([time]), variables[None], vector, self._widths, floors)
        return Reading(*(part[0] for part in reading))

    def _entered(
        self, vector: np.ndarray, variables: np.ndarray, last: _Moment | None, sides: np.ndarray | None
    ) -> tuple[_Moment, tuple[int, ...]]:
        """The moment after the jumps of a phase vector, and the triggers that those make due."""
        dynamics = self._dynamics
        states = dynamics.jumped(variables[None, : self._states], vector[None])[0]
        variables = np.append(states, variables[self._states :])
        held = np.full(dynamics.conditions, AS_WRITTEN) if sides is None else sides
        layers, trial = self._conditions.layers(self._widths), held
        for _ in range(len(held) + 3):
            now = self._moment(vector[0], vector, variables, trial)
            gaps, variables = now.reading.gaps, now.variables
            wanted = np.sign(gaps).astype(int)
            if last is not None:
                jumped = np.abs(gaps - last.reading.gaps) > _JUMP * np.maximum(
                    now.reading.noise, last.reading.noise
                )
                if dynamics.watched.any():
                    # An event that counts, or that sets a state to a level, means the tie that rounding would spoil.
                    missed = 2 * self._lag(last) * np.abs(now.reading.slopes)
                    tied = dynamics.watched & (np.abs(gaps) <= now.reading.noise + missed)
                    was_set = np.compress(vector[dynamics.keeps] == 0, dynamics.shape.resetting)
                    wanted[tied], jumped = 0, jumped | (tied & dynamics.reading(was_set))
                wanted = np.where(jumped & ~((held == SLIDING) & (np.abs(gaps) < layers / 2)), wanted, held)
            if (wanted == trial).all():
                return now, tuple(np.flatnonzero(self._is_trigger & (trial == 1) & (held < 1)).tolist())
            undecided, trial = int(np.argmax(wanted != trial)), wanted
        raise SimulationError(
            f"At t = {vector[0]:.6g} the condition {self._labels[undecided]} can be neither true nor false: each "
            "branch leads to the other."
        )

    def _lag(self, now: _Moment) -> float:
        """The time by which a crossing that has just been made was located too early."""
        gaps, slopes, _, _ = now.reading
        is_early = (np.abs(now.sides) == 1) & (now.sides * gaps < 0) & (now.sides * slopes > 0)
        return min(np.abs(gaps[is_early] / slopes[is_early]).max(initial=0.0), _COINCIDENT * self._duration)

    def _leaving(self, now: _Moment, within: float) -> np.ndarray:
        """Which conditions are on their way across, and would arrive within this share of the duration."""
        gaps, slopes, _, noise = now.reading
        speed = np.where(now.sides == 0, np.abs(slopes), -now.sides * slopes)
        left = margins(gaps, now.sides, 0 * gaps)
        return (now.sides != SLIDING) & (speed > noise) & (left <= speed * within * self._duration)

    def _released(self, now: _Moment) -> _Moment:
        """End each slide that the last event has made impossible, since a branch now leads away from the level."""
        for i in np.flatnonzero(now.sides == SLIDING):
            for side in (1, -1):
                sides = now.sides.copy()
                sides[i] = side
                trial = self._moment(now.time, now.vector, now.variables, sides)
                if side * trial.reading.slopes[i] > trial.reading.slope_noise[i]:
                    now = trial
                    break
        return now

    def _set_off(self, now: _Moment, crossed: set[int]) -> tuple[_Moment, Crossing | None]:
        """Settle the conditions that have just `crossed` and are driven back. Returns one that crosses at once, if any."""
        while True:
            gaps, slopes, _, noise = now.reading
            sides = now.sides.copy()
            near = np.abs(gaps) <= np.maximum(
                _JUMP * now.reading.noise, np.abs(slopes) * _COINCIDENT * self._duration
            )
            held = [i for i in crossed if abs(sides[i]) == 1 and near[i]]
            back = [
                i
                for i in held
                if -sides[i] * slopes[i] > noise[i] and not (self._is_trigger[i] and sides[i] < 0)
            ]
            if not back:
                break
            if rearmed := [i for i in back if self._is_trigger[i]]:
                sides[rearmed] = -1
                least = (
                    _LEAST_BOUNCE
                    * self._read(now.time, now.vector, now.variables, NEAR_ZERO * self._sizes).noise
                )
                self._bouncing_until[rearmed] = now.time + least[rearmed] / np.abs(slopes[rearmed])
            else:
                for i in (i for i in held if not self._is_trigger[i]):
                    sides[i] = SLIDING
                    self._narrow(i, now)
            now = self._moment(now.time, now.vector, now.variables, sides)
        leaving = np.flatnonzero(self._leaving(now, _AT_ONCE))
        if not len(leaving):
            return now, None
        return now, Crossing(int(leaving[0]), 0.0, int(np.sign(now.reading.slopes[leaving[0]])))

    def _narrow(self, condition: int, now: _Moment) -> None:
        """Fix the width of a switch's layer, when it first slides."""
        if condition in self._has_slid:
            return
        self._has_slid.add(condition)
        sides = now.sides.copy()
        sides[condition] *= -1
        other = self._moment(now.time, now.vector, now.variables, sides)
        reach = self._layer * self._duration * abs(other.reading.slopes - now.reading.slopes)[condition]
        place = self._dynamics.located[condition]
        width = max(min(self._widths[place], reach or np.inf), _THINNEST * now.reading.noise[condition])
        # A power of two seldom changes from one design to the next, so the result stays a smooth function.
        self._widths[place] = 2.0 ** np.round(np.log2(width))

    def _ahead_of_ties(self, now: _Moment, moved: Callable[[], np.ndarray]) -> _Moment | None:
        """At the start, put each tie that a parameter moves on the side from which it crosses, if there is one.

        The crossing then has a share in the sensitivities, which are those for a change that brings it into the run.
        """
        ties, found = (now.sides == 0) & ~self._dynamics.watched, None
        for i in np.flatnonzero(ties & moved() if ties.any() else ties):
            for side in (-1,) if self._is_trigger[i] else (-1, 1):
                sides = (found or now).sides.copy()
                sides[i] = side
                trial = self._moment(now.time, now.vector, now.variables, sides)
                if self._leaving(trial, _AT_ONCE)[i]:
                    found = trial
                    break
        return found

    def _after(
        self, last: _Moment, crossing: Crossing | None, due: tuple[int, ...]
    ) -> tuple[_Moment, tuple[int, ...], tuple[int, ...], set[int]]:
        """The moment after a crossing, or after the triggers that are `due`.

        Also returns the triggers that have fired, those that are due next, and the conditions that have crossed.
        """
        dynamics, sides, flipped = self._dynamics, last.sides.copy(), set[int]()
        together = np.zeros(len(sides), dtype=bool)
        if crossing is not None:
            sides[crossing.condition] = crossing.towards
            flipped, together = {crossing.condition}, self._leaving(last, _COINCIDENT)
            together[crossing.condition] = False
        first, waiting = self._turns(due, last.time)
        while True:
            fired = first or tuple(sorted(i for i in flipped if self._is_trigger[i] and sides[i] == 1))
            amounts = (
                self._conditions.amounts(last.time, last.variables, last.vector, self._widths)
                if fired
                else None
            )
            passage = Passage(0, tuple(sides), False, fired)
            vector = passage_vector(
                dynamics,
                last.vector[None],
                passage,
                np.array([last.time]),
                amounts if amounts is None else amounts[None],
            )[0]
            if not np.isfinite(vector).all():
                raise SimulationError(
                    f"The pulse when {self._labels[fired[0]]} has no finite amount at t = {last.time:.6g}."
                )
            now, next_due = self._entered(vector, last.variables, last, sides)
            # A condition that was crossing too must not lose its turn because this event has stopped it or set it back.
            # Nor must it if an event of the model is about to do so.
            goes_on = self._leaving(now, _COINCIDENT) & (not self._events.keys() & next_due)
            stopped = np.flatnonzero(together & (now.sides == sides) & ~goes_on)
            if not len(stopped):
                break
            sides[stopped], together[stopped] = np.sign(last.reading.slopes[stopped]), False
            flipped |= set(stopped.tolist())
        for condition in flipped | set(fired):
            self._count(condition, last.time)
        waiting = tuple(i for i in waiting if self._events[i].rules.persists or now.sides[i] == 1)
        return now, fired, (*waiting, *next_due), flipped

    def _turns(self, due: tuple[int, ...], time: float) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those of the triggers that are `due` which fire first, and those that wait."""
        events = {i: self._events[i] for i in due if i in self._events}
        waiting = tuple(i for i in due if i in events and events[i].rules.waits)
        names = {event.trigger for event in events.values()}
        for event in events.values():
            for rival in names.intersection(event.rules.rivals):
                raise SimulationError(
                    f"The events {event.trigger} and {rival} are both due at t = {time:.6g}, and each can cancel "
                    "the other. The model does not say which comes first."
                )
        if leading := [i for i in events if events[i].rules.leads]:
            waiting = tuple(i for i in events if i not in leading)
        first = tuple(i for i in due if i not in waiting)
        return (first, waiting) if first else (waiting[:1], waiting[1:])

    def _count(self, condition: int, time: float) -> None:
        times = self._times[condition]
        times.append(time)
        self._crossings += 1
        elapsed = max(time - self._start, _COINCIDENT * self._duration)
        is_burst = len(times) >= _BURST and time - times[-_BURST] <= _BURST_SHARE * elapsed
        is_rapid = len(times) >= _PACE and (time - times[-_PACE]) * MOST_CROSSINGS < _PACE * (
            self._end - time
        )
        if is_burst or is_rapid or time < self._bouncing_until[condition] or self._crossings > MOST_CROSSINGS:
            remedy = (
                "Let its pulse move the output further"
                if self._is_trigger[condition]
                else "Smooth the condition"
            )
            raise SimulationError(
                f'The condition "{self._labels[condition]}" chatters at t = {time:.6g}: it switches without end, or '
                f"would do so more than {MOST_CROSSINGS:,} times. {remedy}, or end the experiment before that time."
            )
