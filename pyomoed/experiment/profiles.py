"""What is done to the system: input profiles and pulses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pyomoed.errors import ExperimentError
from pyomoed.experiment.variables import Blank, Quantity, assign, quantities, quantity, span
from pyomoed.model.reading.names import name_of
from pyomoed.storage.codec import storable
from pyomoed.typing import Name


def _ordered(times: Any, what: str) -> tuple[Quantity, ...]:
    checked = quantities(times, what)
    fixed = [time for time in checked if not isinstance(time, Blank)]
    for earlier, later in pairwise(fixed):
        if later < earlier:
            raise ExperimentError(f"{what} must not decrease, but {later:g} follows {earlier:g}.")
    return checked


@storable()
@dataclass(frozen=True)
class Steps:
    """A piecewise constant input.

    Parameters
    ----------
    values : list of float or Free
        The first holds from the start, and `values[k + 1]` from `switches[k]` on.
    switches : list of float or Free, optional
        The times at which the value changes. By default the steps are equally long.
    """

    values: Sequence[Quantity] | np.ndarray
    switches: Sequence[Quantity] | np.ndarray | None = None

    def __post_init__(self) -> None:
        assign(self, values=quantities(self.values, "Values of Steps"))
        if not self.values:
            raise ExperimentError("Steps needs at least one value.")
        if self.switches is not None:
            assign(self, switches=_ordered(self.switches, "Switch times of Steps"))
            if len(self.switches) != len(self.values) - 1:
                raise ExperimentError(
                    f"Steps with {len(self.values)} values needs {len(self.values) - 1} switch times, "
                    f"not {len(self.switches)}. The first value holds from the start."
                )


@storable()
@dataclass(frozen=True)
class Ramps:
    """An input that runs in straight lines from point to point, and is constant before and after them.

    Parameters
    ----------
    values : list of float or Free
        The input at each point.
    times : list of float or Free, optional
        The time of each point. By default they divide the experiment equally.
    """

    values: Sequence[Quantity] | np.ndarray
    times: Sequence[Quantity] | np.ndarray | None = None

    def __post_init__(self) -> None:
        assign(self, values=quantities(self.values, "Values of Ramps"))
        if len(self.values) < 2:
            raise ExperimentError("Ramps needs at least two values.")
        if self.times is not None:
            assign(self, times=_ordered(self.times, "Times of Ramps"))
            if len(self.times) != len(self.values):
                raise ExperimentError(f"Ramps has {len(self.values)} values but {len(self.times)} times.")


def profile_times(profile: object) -> Sequence[Quantity]:
    """The times at which an input changes its course. A constant has none, nor has a profile that leaves them implicit."""
    return getattr(profile, "switches", None) or getattr(profile, "times", None) or ()


@storable()
@dataclass(frozen=True)
class Pulse:
    """An addition to a state.

    Parameters
    ----------
    state : Name
        The state that jumps.
    amount : float or Free
        What is added, in the state's units.
    time : float or Free
        When it is added.
    width : float or Free
        With 0 it is added at once. Otherwise it is spread over time as a Gaussian of this standard deviation.
    """

    state: Name
    _: KW_ONLY
    amount: Quantity
    time: Quantity
    width: Quantity = 0.0

    def __post_init__(self) -> None:
        assign(
            self,
            state=name_of(self.state),
            amount=quantity(self.amount, "A pulse's amount"),
            time=quantity(self.time, "A pulse's time"),
            width=quantity(self.width, "A pulse's width", at_least=0),
        )
        if isinstance(self.width, Blank) and span(self.width)[0] <= 0:
            raise ExperimentError("A pulse's free width must stay above 0.")

    @property
    def is_spread(self) -> bool:
        return span(self.width)[1] > 0
