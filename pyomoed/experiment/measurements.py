"""What is observed: measurements, their times, and limits."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from pyomoed.errors import ExperimentError, finite, whole
from pyomoed.experiment.noise import Noise, check_correlation, check_noise
from pyomoed.experiment.variables import (
    GRID_ROUNDING,
    Blank,
    Choice,
    Free,
    Quantity,
    assign,
    quantities,
    quantity,
    span,
)
from pyomoed.model.model import as_list
from pyomoed.model.reading.names import name_of
from pyomoed.storage.codec import storable
from pyomoed.typing import ByName, Matrix, Name, Names

MOST_SAMPLES = 1_000_000


@storable(shared=True)
@dataclass(frozen=True, eq=False)
class Samples:
    """Sample times for the design to choose. Measurements that share this object share the times.

    Parameters
    ----------
    count : int or Free
        How many. It can be a `Free` only on a grid.
    among : list of float, optional
        A grid of the times that are allowed.
    min_gap : float
        The least time between two samples. Without a grid, times may coincide unless there is a gap.
    replicates : bool
        Whether a time of the grid may be taken more than once.
    avoid : list of (float, float)
        Periods without samples. Their ends are allowed.

    Raises
    ------
    ExperimentError
        The grid has no room for so many samples, or a free `count` has no grid.
    """

    count: int | Free
    _: KW_ONLY
    among: Sequence[float] | np.ndarray | None = None
    min_gap: float = 0.0
    replicates: bool = False
    avoid: Sequence[tuple[float, float]] = ()

    def __post_init__(self) -> None:
        assign(self, min_gap=finite(self.min_gap, "min_gap", at_least=0), avoid=_periods(self.avoid))
        if not isinstance(self.count, Free):
            assign(self, count=whole(self.count, "The number of samples"))
        elif self.among is None:
            raise ExperimentError("A free number of samples needs a grid: Samples(count, among=...).")
        elif (
            self.count.lower < 0
            or self.count.lower % 1
            or self.count.upper % 1
            or self.count.step not in (None, 1)
        ):
            raise ExperimentError("A free number of samples runs between whole numbers, such as Free(0, 20).")
        if span(self.count)[1] > 10_000:
            raise ExperimentError("At most 10,000 sample times can be left free. Use Every for a sensor.")
        if self.among is not None:
            times = {finite(time, "A time in among") for time in quantities(self.among, "Times in among")}
            assign(self, among=_outside(np.sort(list(times)), self.avoid))
            room = self.room
            if room == 0 or (not self.replicates and room < span(self.count)[0]):
                raise ExperimentError(
                    f"Only {room} of the times in among can be used, given min_gap and avoid, "
                    f"but {span(self.count)[0]:g} samples are asked for."
                )

    @property
    def room(self) -> int:
        """How many different times of the grid can be used together."""
        room, free_from = 0, -np.inf
        for time in self.among or ():
            if time >= free_from:
                room, free_from = room + 1, time + self.min_gap * (1 - GRID_ROUNDING)
        return room


def _outside(times: np.ndarray, periods: Sequence[tuple[float, float]]) -> tuple[float, ...]:
    """The times that lie in none of these sorted periods."""
    begins, ends = np.array([(-np.inf, -np.inf), *periods]).T
    latest_end = np.maximum.accumulate(ends)[np.searchsorted(begins, times) - 1]
    return tuple(times[times >= latest_end].tolist())


def _periods(periods: Any) -> tuple[tuple[float, float], ...]:
    try:
        pairs = sorted((finite(a, "A time in avoid"), finite(b, "A time in avoid")) for a, b in periods)
    except (TypeError, ValueError):
        raise ExperimentError("avoid takes a list of periods, such as [(18, 32), (42, 56)].") from None
    if any(end <= begin for begin, end in pairs):
        raise ExperimentError("Each period in avoid must end after it begins.")
    return tuple(pairs)


@storable()
@dataclass(frozen=True)
class Every:
    """Samples at the start and then at regular times, until the end.

    Parameters
    ----------
    interval : float or Free
        The time between two samples.

    Raises
    ------
    ExperimentError
        The interval is not above 0.
    """

    interval: Quantity

    def __post_init__(self) -> None:
        assign(self, interval=quantity(self.interval, "The interval of Every"))
        if span(self.interval)[0] <= 0:
            raise ExperimentError("The interval of Every must be above 0.")


@storable()
@dataclass(frozen=True, init=False)
class Measurement:
    """Samples of one output, or of several that are read from the same samples.

    Parameters
    ----------
    output : Names or Choice
        What is measured. Of a `Choice` of names, a design picks one.
    times : float, list of float, Every or Samples, optional
        When it is measured. A sample at a switch or pulse is taken just after it. A static model has no times.
    noise : Noise or list of Noise, optional
        One for all outputs, or one for each. Without it, designs and simulated data take a standard deviation of 1,
        and a fit estimates it.
    detection_limit : float or list of float, optional
        A value below it carries no information. One for all outputs, or one for each.
    correlation : float or Matrix, optional
        Of the outputs' errors at equal times.
    cost : float
        Of each sample.
    fixed_cost : float
        Paid once, with the first sample.
    optional : bool
        Whether a design may leave the measurement out.
    withdraws : dict, optional
        What a sample takes away, such as `{"V": 0.2}`. Each sampling time lowers these states by these amounts, just
        after the sample. Replicates at one time come from one sample.

    Raises
    ------
    ExperimentError
        The times, noises, limits or correlations do not suit the outputs, or a number is outside its range.
    """

    output: Any
    _: KW_ONLY
    times: Any = None
    noise: Noise | Sequence[Noise] | None = None
    detection_limit: float | Sequence[float | None] | None = None
    correlation: Any = None
    cost: float = 0.0
    fixed_cost: float = 0.0
    optional: bool = False
    withdraws: Mapping[str, float] | None = field(default=None, hash=False)

    def __init__(
        self,
        output: Names | Choice,
        *,
        times: Quantity | Iterable[Quantity] | Every | Samples | None = None,
        noise: Noise | Iterable[Noise] | None = None,
        detection_limit: float | Iterable[float | None] | None = None,
        correlation: float | Matrix | None = None,
        cost: float = 0.0,
        fixed_cost: float = 0.0,
        optional: bool = False,
        withdraws: ByName[float] | None = None,
    ) -> None:
        assign(self, output=output, times=times, noise=noise, detection_limit=detection_limit)
        assign(
            self,
            correlation=correlation,
            cost=cost,
            fixed_cost=fixed_cost,
            optional=optional,
            withdraws=withdraws,
        )
        self.__post_init__()

    def __post_init__(self) -> None:
        if isinstance(self.output, Choice):
            if not isinstance(self.output.options[0], str):
                raise ExperimentError("A Choice of outputs lists their names.")
        else:
            names = tuple(name_of(item) for item in as_list(self.output))
            if not names:
                raise ExperimentError("A measurement needs an output.")
            assign(self, output=names[0] if len(names) == 1 else names)
        if isinstance(self.times, (numbers.Real, Blank)):
            assign(self, times=(self.times,))
        if self.times is not None and not isinstance(self.times, (Samples, Every)):
            if isinstance(self.times, Sequence) and len(self.times) > MOST_SAMPLES:
                raise ExperimentError(f"A measurement can have at most {MOST_SAMPLES:,} samples.")
            assign(self, times=quantities(self.times, "Sample times"))
            if not self.times:
                raise ExperimentError(f"The measurement of {self.label} has an empty list of times.")
        assign(
            self,
            noise=_one_or_each(self.noise, check_noise),
            detection_limit=_one_or_each(self.detection_limit, _check_limit),
            correlation=check_correlation(self.correlation),
            cost=finite(self.cost, "cost", at_least=0),
            fixed_cost=finite(self.fixed_cost, "fixed_cost", at_least=0),
            withdraws=_check_withdrawals(self.withdraws),
        )

    @property
    def label(self) -> str:
        return ", ".join(self.output) if isinstance(self.output, tuple) else str(self.output)


def _one_or_each(value: Any, check: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, Mapping):
        raise ExperimentError(
            "For several outputs, give noise and detection_limit as lists in the outputs' order."
        )
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(map(check, value)) if several else check(value)


def _check_withdrawals(table: Any) -> dict[str, float] | None:
    if table is None:
        return None
    if not hasattr(table, "items"):
        raise ExperimentError(
            f'withdraws must be a dict from states to amounts, such as {{"V": 0.2}}, not {table!r}.'
        )
    found = {name_of(key): amount for key, amount in table.items()}
    return {
        name: finite(amount, f"The amount of {name} that is withdrawn", at_least=0)
        for name, amount in found.items()
    } or None


def _check_limit(limit: Any) -> float | None:
    return None if limit is None else finite(limit, "A detection limit")


@storable()
@dataclass(frozen=True)
class Limit:
    """Bounds on an output, which a design must keep.

    Parameters
    ----------
    output : Name
        What is limited.
    lower : float, optional
        Its smallest allowed value.
    upper : float, optional
        Its largest allowed value.
    at : float or Free, optional
        The one time at which the bounds hold. By default they hold throughout the experiment.

    Raises
    ------
    ExperimentError
        There is no bound, or the two are in the wrong order.
    """

    output: Name
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    at: Quantity | None = None

    def __post_init__(self) -> None:
        assign(self, output=name_of(self.output))
        for side, open_end in (("lower", -np.inf), ("upper", np.inf)):
            value = getattr(self, side)
            absent = value is None or (isinstance(value, float) and value == open_end)
            assign(self, **{side: None if absent else finite(value, f"A Limit's {side} bound")})
        if self.lower is None and self.upper is None:
            raise ExperimentError(f"The Limit on {self.output} needs a lower or an upper bound.")
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ExperimentError(f"The Limit on {self.output} has its lower bound above its upper bound.")
        if self.at is not None:
            assign(self, at=quantity(self.at, "A Limit's time"))
