"""A first run of the integrator without sensitivities, which finds the crossings and the narrow features.

The run goes on in windows of 64 equal cells, with no step longer than a cell. A cell is *clear* if

- the rules of `features` allow a step of that length,
- the cubic through the values and slopes of each margin at its ends stays positive, and
- no step within it has ended with a condition on its wrong side, which the alarm of `sundials` would tell.

The clear cells at the beginning of a window are accepted. The first other cell becomes the next window, until it is
clear too, or holds one crossing on which the margin is almost a straight line. The root of its cubic is then the time
of the event. While nothing happens, a window is first tried with steps of any length, which is quicker. That counts
only if all its cells are clear, and the whole window could hide no feature.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.model.dae import SLIDING
from pyomoed.simulation.events.conditions import Conditions, Crossing, crossing_at, margins
from pyomoed.simulation.events.features import Features
from pyomoed.simulation.events.passages import Passage, PassageFinder
from pyomoed.simulation.implicit_function import NEAR_ZERO
from pyomoed.simulation.stepping.recovery import Stalled
from pyomoed.simulation.stepping.stepper import Stepper
from pyomoed.simulation.stepping.sundials import CELLS, GRID

# At this relative change of the slope within a cell, its cubic errs by about 1e-8 of the cell.
_STRAIGHT = 0.02
_SHORTEST = 1e-13  # of the time: a cell is not divided further
_GROWTH = 8  # of a window, after one that was clear
# A run is refused if its pace, over the first of these numbers of windows, would lead to more than the second.
_PACE, _MOST_WINDOWS = 400, 500_000


class Leg(NamedTuple):
    """One passage: the times at which to restart, the last being its end, and the variables at that end."""

    stops: list[float]
    variables: np.ndarray
    is_paced: bool = False  # whether each part between two stops needs short steps


class _Margins(NamedTuple):
    """With a row for each edge of a window's cells, and a column for each condition."""

    gaps: np.ndarray
    values: np.ndarray
    rises: np.ndarray  # the slopes, times the length of a cell
    noise: np.ndarray


class Scout:
    """A `Solver` for `PassageFinder`, on a stepper without tangents.

    `legs` gets one entry for each passage, and `trace` the variables at the ends of all clear cells.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._dynamics = stepper, stepper.dynamics
        self._features = Features.of(dynamics := stepper.dynamics)
        self._is_calm = True  # whether the last window held no crossing and no feature
        self._conditions = Conditions.of(dynamics) if dynamics.conditions else None
        # For some sides, the length of the last passage with them that ended in a crossing.
        self._lengths: dict[tuple[int, ...], float] = {}
        self.legs: list[Leg] = []
        self.trace: list[np.ndarray] = []

    def run(
        self,
        planned: np.ndarray,
        variables: np.ndarray,
        layer: float,
        trigger_labels: Sequence[str] = (),
        moved: Callable[[], np.ndarray] | None = None,
    ) -> tuple[Passage, ...]:
        """The passages of a run. The arguments are those of `PassageFinder` and of its method `find`."""
        sizes, widths = self._stepper.sizes.variables, self._stepper.widths
        self.trace.append(variables[None])
        return PassageFinder(self._dynamics, planned, sizes, widths, layer, trigger_labels).find(
            variables, self, moved
        )

    @property
    def largest(self) -> np.ndarray:
        """One row with the largest absolute value of each variable. The stepper has also seen what lies past a crossing."""
        return np.abs(np.vstack([*self.trace, *(leg.variables for leg in self.legs)])).max(
            axis=0, keepdims=True
        )

    def stay(self, passage: Passage, vector: np.ndarray, variables: np.ndarray) -> None:
        self.legs.append(Leg([vector[0]], variables))

    def search(
        self, passage: Passage, vector: np.ndarray, variables: np.ndarray
    ) -> tuple[Crossing | None, float, np.ndarray]:
        time, end = vector[:2].tolist()
        stops, crossing, is_paced = [], None, False
        window = 2 * self._lengths.get(passage.sides, 0.0) or end - time
        shortest = _SHORTEST * max(abs(time), abs(end))
        # A crossing is known to lie ahead for the `pending` conditions, so their noise is no longer an excuse.
        pending, stalled = np.zeros(self._dynamics.conditions, dtype=bool), None
        residue, windows, earlier = self._residue(vector, variables), 0, time
        while crossing is None and end - time > shortest:
            if (windows := windows + 1) % _PACE == 0:
                _check_pace(earlier, time, end)
                earlier = time
            if stalled is not None and stalled.time - time <= shortest:
                raise stalled
            window = min(window, (end if stalled is None else stalled.time) - time)
            window = end - time if stalled is None and end - time < 1.2 * window else window
            was_paced = not (self._is_calm and self._dynamics.is_autonomous)
            path, alarms, failure = self._window(time, window, vector, variables, residue, was_paced)
            cell = window / CELLS
            times = time + cell * np.arange(len(path))
            ends = np.column_stack([times, path])
            coarseness, kinks = self._features.of_steps(ends[:-1], ends[1:], vector, self._stepper.widths)
            clear, share = _first(coarseness > 1) if cell > shortest else len(alarms), 0.0
            if self._conditions is not None and len(alarms):
                found = self._margins(times, path, vector, cell)
                excuse = np.where(pending, 0.0, found.noise + residue)
                verdict = self._judged(
                    found, excuse, alarms, clear, vector, cell <= shortest, time == vector[0]
                )
                clear = verdict[0]
                if was_paced or clear == CELLS:
                    _, pending, crossing, share = verdict
            self._is_calm = (
                clear == CELLS and max(coarseness.sum(), kinks.sum()) <= 1 and not self._stepper.met_features
            )
            if not (was_paced or self._is_calm):
                continue
            stalled = failure or stalled
            if self._features.in_equations:
                stops += [*times[1:clear][kinks[: max(clear - 1, 0)] > 0], *times[clear:][: clear > 0]]
                is_paced |= was_paced
            time, variables = times[clear], path[clear]
            self.trace.append(path[1 : clear + 1])
            if share:
                variables = (
                    path[clear + 1] if share == 1 else self._after(time, share * cell, vector, variables)
                )
                time += share * cell
            window = window if not len(alarms) else _GROWTH * window if clear == len(alarms) else cell
        if crossing is None:
            time = end
        else:
            self._lengths[passage.sides] = time - vector[0]
        self.legs.append(
            Leg([*(stop for stop in stops if stop < time - shortest), time], variables, is_paced)
        )
        return crossing, time, variables

    def _window(
        self,
        time: float,
        length: float,
        vector: np.ndarray,
        variables: np.ndarray,
        residue: np.ndarray,
        paced: bool,
    ) -> tuple[np.ndarray, np.ndarray, Stalled | None]:
        """The variables at the edges of the cells that the integrator gets through, their alarms, and any failure."""
        allowed, failure = self._allowed(time, vector, variables, residue), None
        self._stepper.met_features = False
        try:
            path, alarms = self._stepper.run(
                vector[None], variables[None], time, length, GRID, allowed, paced
            )
        except Stalled as error:  # which may lie beyond a crossing, and so never happen
            path, alarms, failure = error.path, error.alarms, error
        return np.vstack([variables, path[:, 0]]), alarms, failure

    def _after(self, time: float, length: float, vector: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """The variables after a part of a clear cell."""
        return self._stepper.run(vector[None], variables[None], time, length, GRID[-1:])[0][0, 0]

    def _margins(self, times: np.ndarray, path: np.ndarray, vector: np.ndarray, cell: float) -> _Margins:
        assert self._conditions is not None
        stepper, sides = self._stepper, vector[self._dynamics.sides]
        floors = NEAR_ZERO * stepper.scales
        floors[: len(stepper.transformed)] *= ~stepper.transformed
        gaps, slopes, noise, slope_noise = self._conditions.read(times, path, vector, stepper.widths, floors)
        layers = self._conditions.layers(stepper.widths)
        # In a layer the slope is mostly noise, and so is the part of any slope that a stiff state's error explains.
        slopes = np.sign(slopes) * np.maximum(np.abs(slopes) - slope_noise, 0) * (np.abs(sides) == 1)
        noise = np.where(sides == SLIDING, np.minimum(noise, 1e-3 * layers), noise)
        return _Margins(gaps, margins(gaps, sides, layers), cell * sides * slopes, noise)

    def _residue(self, vector: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """Twice what the location of earlier crossings has left each condition on its wrong side."""
        if self._conditions is None:
            return np.zeros(0)
        return 2 * np.maximum(-self._margins(vector[:1], variables[None], vector, 0.0).values[0], 0)

    def _allowed(
        self, time: float, vector: np.ndarray, variables: np.ndarray, residue: np.ndarray
    ) -> np.ndarray:
        """How far below 0 each margin may be before the alarm rings."""
        if self._conditions is None:
            return residue
        floors = NEAR_ZERO * self._stepper.scales
        return (
            10
            * self._conditions.read(
                np.array([time]), variables[None], vector, self._stepper.widths, floors
            ).noise[0]
            + residue
        )

    def _judged(
        self,
        found: _Margins,
        excuse: np.ndarray,
        alarms: np.ndarray,
        clear: int,
        vector: np.ndarray,
        is_finest: bool,
        at_begin: bool,
    ) -> tuple[int, np.ndarray, Crossing | None, float]:
        """How many cells are clear, of at most `clear`, and which conditions cross in the next.

        If a crossing can be located in that cell, it is returned too, with its share of the cell.
        """
        assert self._conditions is not None
        gaps, values, rises, _ = found
        sides, cells = vector[self._dynamics.sides], len(alarms)
        # A gap that comes to rest at exactly 0 is in a tie, which is another side.
        beyond = (values[1:] < -excuse[1:]) | ((gaps[1:] == 0) & (values[:-1] > 0) & (np.abs(sides) == 1))
        # Each crossing lies in the last cell, before its margin is surely gone, that begins with some margin.
        places = np.full(len(sides), cells)
        for i in np.flatnonzero(beyond.any(axis=0)).tolist():
            own = values[: 1 + beyond[:, i].argmax(), i]
            places[i] = np.flatnonzero(own >= 0 if sides[i] == 0 else own > 0).max(initial=0)
        place = int(places.min())
        pending = (places == place) & (place < cells)
        if not is_finest:
            # The cubic lies between its values at the ends and these two control points.
            lowest = np.minimum(values[:-1] + rises[:-1] / 3, values[1:] - rises[1:] / 3)
            doubtful = (lowest < -np.maximum(excuse[1:], found.noise[1:])) & (
                np.arange(cells)[:, None] < places
            )
            # A step may span two cells, so the alarm can ring one cell early.
            rung = _first(alarms)
            clear = min(
                clear, _first(doubtful.any(axis=1)), rung if rung + 1 < place or place == cells else cells
            )
        if clear < place or place == cells:
            return min(clear, cells), np.zeros_like(pending), None, 0.0
        shares = {}
        for i in np.flatnonzero(pending).tolist():
            ends, slopes = values[place : place + 2, i], rises[place : place + 2, i]
            drop = ends[1] - ends[0]
            if sides[i] == SLIDING:  # the slopes are mostly noise, so the values alone must do
                is_straight = -drop < 1e-3 * self._conditions.layers(self._stepper.widths)[i]
                shares[i] = (
                    (ends[0] / -drop if ends[0] > 0 >= ends[1] else 1.0)
                    if is_straight or is_finest
                    else np.nan
                )
            elif ends[0] > 0 and np.abs(slopes - drop).max() <= -_STRAIGHT * drop:
                shares[i] = _root(*ends, *slopes)
            elif is_finest or -drop <= 1e-3 * found.noise[place, i]:
                # The gap is level on one side. The event's time is that of the other, whose slope says how it moves.
                shares[i] = float(ends[0] <= 0 and not (at_begin and place == 0))
            else:
                shares[i] = np.nan
        if np.isnan(list(shares.values())).any() or (clear == place and not is_finest):
            return place, pending, None, 0.0
        first = min(shares, key=shares.__getitem__)
        gap = gaps[1 + beyond[:, first].argmax(), first]
        if gap == 0 and rises[place + 1, first]:  # the cell's edge has hit the crossing
            gap = -sides[first]
        layer = self._conditions.layers(self._stepper.widths)[first]
        return place, pending, crossing_at(first, gap, sides[first], layer), shares[first]


def _check_pace(earlier: float, time: float, end: float) -> None:
    if (time - earlier) * _MOST_WINDOWS < _PACE * (end - time):
        raise SimulationError(
            f"Near t = {time:.6g}, a term of the equations or a condition changes so often that the run would need "
            f"more than {_MOST_WINDOWS * CELLS:,} steps. Average that term, or shorten the experiment."
        )


def _first(marks: np.ndarray) -> int:
    """The place of the first mark, or the length if there is none."""
    return int(marks.argmax()) if marks.any() else len(marks)


def _root(first: float, last: float, first_slope: float, last_slope: float) -> float:
    """Of the almost straight cubic on [0, 1] with these values and slopes at its ends, by Newton's method."""
    square = 3 * (last - first) - 2 * first_slope - last_slope
    cube = 2 * (first - last) + first_slope + last_slope
    share = first / (first - last)
    for _ in range(3):
        value = first + share * (first_slope + share * (square + share * cube))
        share -= value / (first_slope + share * (2 * square + 3 * share * cube))
    return min(max(share, 0.0), 1.0)
