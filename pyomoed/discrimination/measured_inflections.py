"""The inflection points of a measured curve, such as a respirogram. Their number hints at the model's structure.

Among hundreds of windows, noise alone makes many pulses of `curvature` that are significant by themselves. So a pulse
counts only if it passes a limit that noise passes anywhere in the record with a small chance (Bonferroni).

Where the noise is not stated, it comes from fourth derivatives in short windows, in which a smooth curve leaves little
trace. Their median size ignores the curve's sharp bends. Noise that drifts looks larger in longer windows, and is then
measured at the length that matters to each window of the curvature.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from pyomoed.discrimination.curvature import CurvaturePulse, Windows, pulses_of
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import DataError, ExperimentError, listing, whole
from pyomoed.estimation.fit import check_level
from pyomoed.estimation.measured_noise import measure_noise, read_columns
from pyomoed.estimation.residuals import NORMAL_95
from pyomoed.experiment.correlation import Drift, TimeOrder
from pyomoed.experiment.error_model import ErrorModel
from pyomoed.experiment.noise import Noise, check_noise, quantities_in
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable
from pyomoed.units.conversion import with_unit

_FEWEST_VALUES = 12
_SHORTEST, _GROWTH = 5, 1.6  # of the windows that are tried, in values
_LONGEST_SHARE = 1 / 3  # of all values
_STARTS_IN_A_WINDOW = 16  # so many windows overlap at most
_MEDIAN_SIZE = float(ndtri(0.75))  # of a standard normal value
_WORTH = 0.3  # the degrees of freedom that each value is worth to such a median
# The scatter of so many neighbours, or of one among so many stretches, counts where it is above that of the whole record.
_NEIGHBOURS, _STRETCHES = 31, 12
_DRIFTS = 4.0  # in longer windows, the noise must look larger by this many of its standard errors
_TOO_SHORT_FOR_BENDS = 0.1  # up to this share of the record, most windows hold no sharp bend
# The growth of noise from one doubling of the window to the next may quicken by this power.
_QUICKENING = 1.1
_UNDERSTATED = 1.3  # a record that scatters this much more than its stated noise overrules it
_SPIKE, _SIDE = 4.5, 4  # a spike stands so many standard deviations off so many neighbours on each side
# The shortest window in which every pulse passes the limit by this factor places the points best.
_CLEAR_ENOUGH = 2.0
_WORST_CASE = 3.0  # standard errors that the largest possible effect of a coarse display counts as
_ROUNDING = 1e-9  # the least noise, as a share of the curve's range


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InflectionPoints(Result):
    """Where a measured curve changes its bend.

    `points` has a row for each. Its `time` lies between `earliest` and `latest`, where the curvature is still clear. The
    `reliability` is the area of the two pulses of curvature around it, in the unit of a slope, and the `clarity` says by
    how many standard errors the weaker of them differs from 0. `curvature` has each window's estimate with its standard
    error, and `data` the values.
    """

    points: pd.DataFrame
    curvature: pd.DataFrame
    data: pd.Series
    window: int
    level: float
    limit: float  # of the clarity
    notes: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    def sections(self) -> list[Section]:
        count = len(self.points)
        names = {
            name: with_unit("time", self.units).replace("time", name, 1)
            for name in ("time", "earliest", "latest")
        }
        times, table = self.data.index.to_numpy(), self.points.rename(columns=names)
        for name in ("reliability", "clarity"):
            table[name] = [float(f"{own:.3g}") for own in table[name]]
        digits = 4 + int(math.log10(max(np.abs(times).max() / np.ptp(times), 1)))
        return [
            f"{count or 'No'} inflection point{'s' * (count != 1)} in {self.data.name}",
            *[Table("In order of time", table, digits=digits)] * bool(count),
            f"The curvature is that of a parabola through {self.window} values. A point needs a clarity above "
            f"{self.limit:.2g}, so that noise alone adds none in {100 * self.level:g} % of records. Weaker bends are "
            "not seen, nor those within half a window of either end.",
            *self.notes,
        ]


class _Scatter:
    """The errors of the values, as stated or as the record shows them."""

    def __init__(
        self, times: np.ndarray, values: np.ndarray, counts: np.ndarray, noise: Noise | None
    ) -> None:
        self._times, self._values, self._noise, self.drifts = times, values, noise, False
        self.excess = 1.0
        self.freedom = math.inf if noise else _WORTH * len(values)
        sizes, steps = self._sizes(_SHORTEST), np.diff(np.unique(values))
        # A coarse display shows one and the same value for long. Its error is a sawtooth, which noise blurs.
        step = float(steps.min()) if 0 < len(steps) < len(values) / 2 else 0.0
        least = _ROUNDING * float(np.ptp(values)) + 1e-13 * float(np.abs(values).max()) + 1e-300
        least = max(least, step / math.sqrt(12))
        self._usual = max(float(np.median(sizes)), least)
        blur = min(self._usual / step, 10.0) ** 2 - 1 / 12 if step else 0.0
        self._sawtooth = step / math.pi * math.exp(-2 * math.pi**2 * blur)
        if noise is not None:
            parts = np.tile(np.array(noise.parts, dtype=float), (len(values), 1))
            stated = ErrorModel.of_parts(parts, values).spread(values)
            self.deviations = np.maximum(stated / np.sqrt(1 if noise.correlation_time else counts), least)
            # With few values, or with little noise, the sizes show the curve itself. That falls off with the order.
            excess = min(
                np.median(self._sizes(length, length - 1) / self.deviations[length // 2 : -(length // 2)])
                for length in (_SHORTEST, _SHORTEST + 4)
            )
            if excess > _UNDERSTATED + _DRIFTS / math.sqrt(len(values)):
                self.deviations, self.excess = self.deviations * excess, float(excess)
            return
        nearby = [
            pd.Series(sizes).rolling(count, center=True, min_periods=count // 2).median().fillna(0.0)
            for count in (_NEIGHBOURS, max(_NEIGHBOURS, len(values) // _STRETCHES))
        ]
        self.deviations = np.pad(np.max(nearby, axis=0).clip(self._usual), _SHORTEST // 2, mode="edge")
        self._lengths = _SHORTEST * 2 ** np.arange(1 + int(math.log2(len(values) / _SHORTEST)))
        levels = np.array([max(np.median(self._sizes(own)), self._usual) for own in self._lengths.tolist()])
        # Noise grows ever more slowly with the window. Where the growth quickens again, that is the curve itself.
        self._growth, most = np.ones(len(levels)), math.inf
        for k in range(1, len(levels)):
            ratio = float(np.clip(levels[k] / self._usual / self._growth[k - 1], 1, most))
            self._growth[k] = self._growth[k - 1] * ratio
            most = (
                ratio**_QUICKENING if 2 * self._lengths[k] > _TOO_SHORT_FOR_BENDS * len(values) else math.inf
            )
        is_clear = self._growth > 1 + _DRIFTS * np.sqrt(self._lengths / 4 / len(values))
        self.drifts = bool((is_clear & (4 * self._lengths <= len(values)))[:3].any())

    def _sizes(self, length: int, degree: int = 4) -> np.ndarray:
        """Numbers whose median is the standard deviation of independent errors that would scatter as the values do."""
        windows = Windows(self._times, length, degree, 1 + length // _STARTS_IN_A_WINDOW)
        return np.asarray(
            np.abs(windows(self._values)) / np.linalg.norm(windows.weights, axis=1) / _MEDIAN_SIZE
        )

    def errors(self, windows: Windows) -> tuple[np.ndarray, float]:
        """The standard error of each window's curvature, and its degrees of freedom."""
        random, freedom = self._random_errors(windows)
        return np.hypot(random, self._sawtooth * np.abs(windows.weights).sum(axis=1) / _WORST_CASE), freedom

    def _random_errors(self, windows: Windows) -> tuple[np.ndarray, float]:
        count, length = windows.weights.shape
        if self._noise is not None and self._noise.correlation_time:
            order = TimeOrder.of(np.arange(count).repeat(length), windows.times.ravel())
            drift = Drift(order, self._noise.correlation_time, self._noise.independent)
            shares = drift.colour((windows.weights * windows.of(self.deviations)).ravel(), transposed=True)
            return np.linalg.norm(shares.reshape(count, length), axis=1), self.freedom
        if not self.drifts:
            return windows.errors(self.deviations), self.freedom
        # A fourth derivative takes up the same frequencies as the curvature does in half its window.
        growth = np.interp(math.log(2 * length), np.log(self._lengths), self._growth)
        return windows.errors(self.deviations) * growth, max(2 * len(self._values) / length, 1.0)


def _spikes(times: np.ndarray, values: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Which values stand far off a line on which their neighbours on both sides agree."""
    around = np.clip(np.arange(len(values)) - _SIDE, 0, len(values) - 2 * _SIDE - 1)[:, None] + np.arange(
        2 * _SIDE + 1
    )
    around = around[around != np.arange(len(values))[:, None]].reshape(len(values), -1)
    spans, own = times[around] - times[:, None], values[around]
    first, second = np.triu_indices(2 * _SIDE, 1)
    slopes = np.median((own[:, second] - own[:, first]) / (spans[:, second] - spans[:, first]), axis=1)
    guesses = np.sort(own - slopes[:, None] * spans, axis=1)
    heights = np.abs(values - np.median(guesses, axis=1))
    return np.asarray((heights > _SPIKE * deviations) & (heights > 2 * (guesses[:, -2] - guesses[:, 1])))


def _fresh(values: np.ndarray) -> np.ndarray:
    """Which values are new, where a logger has written each reading into several rows. Otherwise all are."""
    is_new = np.append(True, np.diff(values) != 0)
    lengths, jumps = np.diff(np.flatnonzero(is_new)), np.abs(np.diff(values[is_new]))
    # A coarse display repeats its values too, but moves by one digit at a time.
    is_held = (
        len(lengths) >= _FEWEST_VALUES
        and np.mean(lengths == 1) < 0.1
        and np.median(jumps) > 1.5 * jumps.min()
    )
    return is_new | (not is_held)


def _lengths(window: int | None, count: int) -> list[int]:
    if window is not None:
        if (length := whole(window, "window", at_least=3)) > count - 2:
            raise ExperimentError(f"A window of {length} values is too long for a record of {count}.")
        return [length]
    steps = math.log(max(_LONGEST_SHARE * count / _SHORTEST, 1), _GROWTH)
    return [round(_SHORTEST * _GROWTH**k) | 1 for k in range(1 + int(steps))]


def _between(
    first: CurvaturePulse, second: CurvaturePulse, centres: np.ndarray, curvature: np.ndarray
) -> dict[str, Any]:
    """The inflection point between two pulses. It is where the slope, the curvature's integral, has its extreme."""
    begin, end = first.windows[-1], second.windows[0]
    times, own = centres[begin : end + 1], np.sign(first.area) * curvature[begin : end + 1]
    slopes = np.cumsum(own * np.gradient(times))[:-1]
    k = int(np.argmax(np.where((own[:-1] > 0) & (own[1:] <= 0), slopes, -np.inf)))
    return {
        "time": times[k] + (times[k + 1] - times[k]) * own[k] / (own[k] - own[k + 1]),
        "earliest": times[0],
        "latest": times[-1],
        "slope": "lowest" if first.area < 0 else "highest",
        "reliability": abs(first.area) + abs(second.area),
        "clarity": min(first.clarity, second.clarity),
    }


def _last_clear(pulse: CurvaturePulse, finer: Windows, ratios: np.ndarray, way: int) -> float:
    """How far a pulse reaches forwards or backwards, by the `ratios` of a quartic's curvature to its error.

    A parabola moves a point towards the weaker of its two pulses, and a quartic hardly does. Where the quartic is too noisy
    to show the pulse, it is only known to lie somewhere within the parabola's windows.
    """
    own = ratios * np.sign(pulse.area)
    if own[k := pulse.windows[np.argmax(own[pulse.windows])]] < NORMAL_95:
        return float(finer.times[pulse.windows[::way][-1]][::way][0])
    while 0 <= k + way < len(own) and own[k + way] > NORMAL_95:
        k += way
    return float(finer.centres[k])


@explained_as_in(measure_noise)
def inflection_points(
    table: pd.DataFrame,
    column: str | None = None,
    *,
    noise: Noise | None = None,
    window: int | None = None,
    between: tuple[float, float] | None = None,
    level: float = 0.95,
    model: Model | None = None,
) -> InflectionPoints:
    """Find the inflection points of a measured curve, such as a respirogram, and how reliable each is.

    Parameters
    ----------
    column : str, optional
        The column to examine. It can be left out if there is only one beside the time.
    noise : Noise, optional
        The noise of its values. By default it is estimated from their scatter.
    window : int, optional
        The number of values through which a parabola is fitted. By default many are tried, and the one that shows the
        most points, and shows them most clearly, is taken.
    between : (float, float), optional
        The first and the last time to examine, with None for an open end. Leave out the time before a dose, since the
        jump there is a point too.
    level : float
        The chance that noise alone adds no point to a record.
    model : Model, optional
        The model whose units the times and values are converted to. By default they keep the table's.

    Returns
    -------
    InflectionPoints
        The time and the reliability of each point, and the curvature that they rest on.

    Raises
    ------
    DataError
        The column is missing or not clear, or has fewer than 12 values.
    ExperimentError
        The window is too long for the record.
    """
    level, noise = check_level(level), None if noise is None else check_noise(noise)
    if quantities_in(noise):
        raise ExperimentError("The noise of a measured curve takes numbers, and no expression.")
    names, rows, units, has_time = read_columns(table, column, between, model)
    if len(names) != 1:
        raise DataError(f"Name the one column to examine. The table has numbers in: {listing(names)}.")
    means = pd.Series(rows[:, 1], rows[:, 0]).groupby(level=0).agg(["mean", "size"])
    if len(means) < _FEWEST_VALUES:
        raise DataError(
            f"{names[0]} has values at {len(means)} times, and its curvature needs at least {_FEWEST_VALUES}."
        )
    times, values, counts = means.index.to_numpy(), means["mean"].to_numpy(), means["size"].to_numpy()
    notes = ["The table has no time, so times are rows."] * (not has_time)
    if not (is_fresh := _fresh(values)).all():
        notes.append("Each reading is held for several rows, so only the first of these counts.")
        times, values, counts = times[is_fresh], values[is_fresh], counts[is_fresh]
    scatter = _Scatter(times, values, counts, noise)
    every = times
    for _ in range(_SIDE):  # spikes that are close together hide each other
        if (
            not (spikes := _spikes(times, values, scatter.deviations)).any()
            or (~spikes).sum() < _FEWEST_VALUES
        ):
            break
        times, values, counts = times[~spikes], values[~spikes], counts[~spikes]
        scatter = _Scatter(times, values, counts, noise)
    if where := [f"{time:g}" for time in np.setdiff1d(every, times)]:
        notes.append(
            f"The single values at t = {listing(where)} stand far off their neighbours, and were left out."
        )
    if scatter.excess > 1:
        notes.append(
            f"The values scatter {scatter.excess:.2g} times as much as the given noise, so that was raised."
        )
    if scatter.drifts:
        notes.append(
            "The scatter is not independent from one value to the next, so it was taken as larger. If you know the "
            "sensor's noise, give it as noise=, which may show more points."
        )
    lengths, tried = _lengths(window, len(times)), []
    for length in lengths:
        windows = Windows(times, length, 2, 1 + length // _STARTS_IN_A_WINDOW)
        curvature, (errors, freedom) = windows(values), scatter.errors(windows)
        limit = float(-stdtrit(min(freedom, 1e12), (1 - level) / 2 / len(lengths) / len(curvature)))
        pulses = pulses_of(windows.centres, curvature, errors, limit)
        points = [_between(*pair, windows.centres, curvature) for pair in pairwise(pulses)]
        clear = min((own.clarity for own in pulses), default=0.0) / limit
        frame = pd.DataFrame(
            {"curvature": curvature, "std. error": errors}, pd.Index(windows.centres, name="time")
        )
        tried.append(
            ((len(points), len(pulses), min(clear, _CLEAR_ENOUGH)), points, pulses, frame, length, limit)
        )
    _, points, pulses, frame, length, limit = max(tried, key=lambda own: own[0])
    finer = Windows(times, length, min(4, length - 1), 1 + length // _STARTS_IN_A_WINDOW, order=2)
    ratios = finer(values) / scatter.errors(finer)[0]
    for point, (first, second) in zip(points, pairwise(pulses)):
        point["earliest"] = min(point["earliest"], _last_clear(first, finer, ratios, 1))
        point["latest"] = max(point["latest"], _last_clear(second, finer, ratios, -1))
    headings = ["time", "earliest", "latest", "slope", "reliability", "clarity"]
    return InflectionPoints(
        points=pd.DataFrame(points, range(1, len(points) + 1), headings),
        curvature=frame,
        data=pd.Series(rows[:, 1], pd.Index(rows[:, 0], name="time"), name=str(names[0])),
        window=length,
        level=level,
        limit=limit,
        notes=tuple(notes),
        units={str(name): unit for name, unit in units.items()},
    )
