"""How an input changes over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pyomoed.errors import ExperimentError
from pyomoed.experiment.variables import Blank, Quantity, assign, quantities
from pyomoed.storage.codec import storable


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
