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

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from pyomoed.discrimination.curvature import CurvaturePulse, Windows, pulses_of
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import DataError, ExperimentError, listing, whole
from pyomoed.estimation.fit import check_level
from pyomoed.estimation.measured_noise import measure_noise, read_columns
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
_NEIGHBOURS = 31  # values whose scatter counts where it is above that of the whole record
_DRIFTS = 4.0  # in longer windows, the noise must look larger by this many of its standard errors
_SPIKE = 5.0  # standard deviations by which a single value stands off both its neighbours
# The shortest window in which every pulse passes the limit by this factor places the points best.
_CLEAR_ENOUGH = 2.0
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
        return [
            f"{count or 'No'} inflection point{'s' * (count != 1)} in {self.data.name}",
            *[Table("In order of time", self.points.rename(columns=names), digits=4)] * bool(count),
            f"The curvature is that of a parabola through {self.window} values. A point needs a clarity above "
            f"{self.limit:.2g}, so that noise alone adds none in {100 * self.level:g} % of records. Weaker bends are not seen.",
            *self.notes,
        ]


class _Scatter:
    """The errors of the values, as stated or as the record shows them."""

    def __init__(
        self, times: np.ndarray, values: np.ndarray, counts: np.ndarray, noise: Noise | None
    ) -> None:
        self._times, self._values, self._noise, self.drifts = times, values, noise, False
        self.freedom = math.inf if noise else _WORTH * len(values)
        self._least = _ROUNDING * float(np.ptp(values)) + 1e-13 * float(np.abs(values).max()) + 1e-300
        if noise is not None:
            errors = ErrorModel.of_parts(
                np.tile(np.array(noise.parts, dtype=float), (len(values), 1)), values
            )
            self.deviations = (
                errors.spread(values) / np.sqrt(1 if noise.correlation_time else counts) + self._least
            )
            return
        sizes = self._sizes(_SHORTEST)
        steps = np.abs(np.diff(np.unique(values)))
        # A coarse display can show one and the same value for long.
        self._least = max(
            self._least,
            float(steps.min()) / math.sqrt(12) if len(steps) < len(values) / 2 and len(steps) else 0.0,
        )
        self._usual = max(float(np.median(sizes)), self._least)
        nearby = (
            pd.Series(sizes)
            .rolling(_NEIGHBOURS, center=True, min_periods=_NEIGHBOURS // 2)
            .median()
            .fillna(0.0)
        )
        self.deviations = np.pad(np.maximum(nearby.to_numpy(), self._usual), _SHORTEST // 2, mode="edge")
        for length in (length for length in (10, 20) if 4 * length <= len(values)):
            self.drifts |= bool(self._growth(length) > 1 + _DRIFTS * math.sqrt(length / 4 / len(values)))

    def _sizes(self, length: int) -> np.ndarray:
        """Numbers whose median is the standard deviation of independent errors that would scatter as the values do."""
        windows = Windows(self._times, length, 4, 1 + length // _STARTS_IN_A_WINDOW)
        return np.asarray(
            np.abs(windows(self._values)) / np.linalg.norm(windows.weights, axis=1) / _MEDIAN_SIZE
        )

    def _growth(self, length: int) -> float:
        return max(float(np.median(self._sizes(length))) / self._usual, 1.0)

    def errors(self, windows: Windows) -> tuple[np.ndarray, float]:
        """The standard error of each window's curvature, and its degrees of freedom."""
        count, length = windows.weights.shape
        if self._noise is not None and self._noise.correlation_time:
            order = TimeOrder.of(np.arange(count).repeat(length), windows.times.ravel())
            drift = Drift(order, self._noise.correlation_time, self._noise.independent)
            shares = drift.colour((windows.weights * windows.of(self.deviations)).ravel(), transposed=True)
            return np.linalg.norm(shares.reshape(count, length), axis=1), self.freedom
        if not self.drifts:
            return windows.errors(self.deviations), self.freedom
        # A fourth derivative takes up the same frequencies as the curvature does in half its window.
        longer = min(2 * length, len(self._values))
        return windows.errors(self.deviations) * self._growth(longer), max(len(self._values) / length, 1.0)


def _spikes(values: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Which values stand alone, far above or below two neighbours that are near each other."""
    before, after = values[1:-1] - values[:-2], values[1:-1] - values[2:]
    height, slopes = np.minimum(np.abs(before), np.abs(after)), np.abs(np.diff(values))
    around = np.maximum(np.append(0.0, slopes[:-2]), np.append(slopes[2:], 0.0))
    is_alone = (before * after > 0) & (height > 2 * np.maximum(np.abs(before - after), around))
    return np.pad(is_alone & (height > _SPIKE * deviations[1:-1]), 1)


def _lengths(window: int | None, count: int) -> list[int]:
    if window is not None:
        if (length := whole(window, "window", at_least=3)) > count - 2:
            raise ExperimentError(f"A window of {length} values is too long for a record of {count}.")
        return [length]
    steps = math.log(max(_LONGEST_SHARE * count / _SHORTEST, 1), _GROWTH)
    return [round(_SHORTEST * _GROWTH**k) | 1 for k in range(1 + int(steps))]


def _between(
    first: CurvaturePulse, second: CurvaturePulse, centres: np.ndarray, curvature: np.ndarray
) -> dict[str, object]:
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
        The first and the last time to examine. Leave out the time before a dose, since the jump there is a point too.
    level : float
        The chance that noise alone adds no point to a record.
    model : Model, optional
        The model whose units the times and values are converted to. By default they keep the table's.

    Returns
    -------
    InflectionPoints
        The time and the reliability of each point, and the curvature that they rest on.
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
    scatter, notes = (
        _Scatter(times, values, counts, noise),
        ["The table has no time, so times are rows."] * (not has_time),
    )
    if (spikes := _spikes(values, scatter.deviations)).any():
        where = listing(f"{time:g}" for time in times[spikes])
        notes.append(f"The single values at t = {where} stand far off their neighbours, and were left out.")
        times, values, counts = times[~spikes], values[~spikes], counts[~spikes]
        scatter = _Scatter(times, values, counts, noise)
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
        tried.append(((len(points), len(pulses), min(clear, _CLEAR_ENOUGH)), points, frame, length, limit))
    _, points, frame, length, limit = max(tried, key=lambda own: own[0])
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
