"""How an input changes over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError
from pyomoed.experiment.logs import Log, read_log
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
    log : Log, optional
        The units and the file of the table that it came from. `from_table` sets it.

    Raises
    ------
    ExperimentError
        There is no value, or the switches do not match the values.
    """

    values: Sequence[Quantity] | np.ndarray
    switches: Sequence[Quantity] | np.ndarray | None = None
    _: KW_ONLY
    log: Log | None = field(default=None, repr=False)

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        column: str,
        *,
        time: str | None = None,
        units: Mapping[str, str | None] | None = None,
    ) -> Steps:
        """Take a logged input from its table. Each value holds until the next, as a set-point does.

        Its units are converted to the model's when it is used.

        Parameters
        ----------
        table : DataFrame
            The log, such as `read_table` gives it. Rows without a value are passed over, and up to 100,000 may have one.
        column : str
            The column of the values.
        time : str, optional
            The column of the times, where it is not `time` or the one that `read_table` found.
        units : dict, optional
            The units of these two columns, in place of those in the file. None stands for the model's unit.

        Returns
        -------
        Steps
            The profile, without the rows that repeat a value. Its first switch only marks where the log begins.

        Raises
        ------
        DataError
            The table lacks the column or a time, or has more than 100,000 values.
        """
        times, values, log = read_log(table, column, time, units)
        kept = np.append(True, np.diff(values) != 0)
        return cls([values[0].item(), *values[kept].tolist()], times[kept].tolist(), log=log)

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
    log : Log, optional
        The units and the file of the table that it came from. `from_table` sets it.

    Raises
    ------
    ExperimentError
        There are fewer than two values, or the times do not match them.
    """

    values: Sequence[Quantity] | np.ndarray
    times: Sequence[Quantity] | np.ndarray | None = None
    _: KW_ONLY
    log: Log | None = field(default=None, repr=False)

    @classmethod
    @explained_as_in(Steps.from_table)
    def from_table(
        cls,
        table: pd.DataFrame,
        column: str,
        *,
        time: str | None = None,
        units: Mapping[str, str | None] | None = None,
    ) -> Ramps:
        """Take a logged input from its table, with straight lines between its rows, as suits a temperature.

        Its units are converted to the model's when it is used.

        Returns
        -------
        Ramps
            The profile, without the rows inside a stretch of equal values.

        Raises
        ------
        DataError
            The table lacks the column or a time, or has more than 100,000 values.
        """
        times, values, log = read_log(table, column, time, units)
        changes = np.diff(values) != 0
        rows = [0, *(1 + np.flatnonzero(changes[:-1] | changes[1:])), len(values) - 1]
        return cls(values[rows].tolist(), times[rows].tolist(), log=log)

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
