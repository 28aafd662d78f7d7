"""Sudden changes of a state, at a given time or when an output crosses a level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pyomoed.errors import ExperimentError
from pyomoed.experiment.terms import Term, term
from pyomoed.experiment.variables import Blank, Quantity, assign, quantity, span
from pyomoed.model.reading.names import name_of
from pyomoed.storage.codec import storable
from pyomoed.typing import ModelValue, Name


@storable()
@dataclass(frozen=True, init=False)
class When:
    """As the time of a `Pulse`: each time that an output crosses a level.

    An output that starts beyond the level has not crossed it. A jump across it, by a step or another pulse, counts.

    Parameters
    ----------
    output : Name
        What is watched: a state, an input, an algebraic variable or a named Expression.
    above : float, Free or expression of parameters, optional
        The level that it rises through.
    below : float, Free or expression of parameters, optional
        The level that it falls through. Give one of `above` and `below`.

    Raises
    ------
    ExperimentError
        It has both levels, or neither.
    """

    output: str
    above: Quantity | Term | None = None
    below: Quantity | Term | None = None

    def __init__(
        self, output: Name, *, above: ModelValue | None = None, below: ModelValue | None = None
    ) -> None:
        if (above is None) == (below is None):
            raise ExperimentError("When needs one level: either above= or below=.")
        above, below = (
            None if level is None else term(level, "The level of When") for level in (above, below)
        )
        assign(self, output=name_of(output), above=above, below=below)

    @property
    def level(self) -> Any:
        return self.below if self.above is None else self.above

    def __str__(self) -> str:
        level = f"{self.level:g}" if isinstance(self.level, float) else self.level
        return f"{self.output} {'falls below' if self.above is None else 'rises above'} {level}"


@storable()
@dataclass(frozen=True, init=False)
class Pulse:
    """An addition to a state, or a new value for it.

    Parameters
    ----------
    state : Name
        The state that jumps.
    amount : float, Free, expression of parameters or Name, optional
        What is added, in the state's units. The name of an output stands for its value just before the pulse.
    time : float, Free, expression of parameters or When
        When it is added.
    width : float or Free
        With 0 it is added at once. Otherwise it is spread over time as a Gaussian of this standard deviation.
    to : float, Free, expression of parameters or Name, optional
        In place of `amount`: the value that the state is set to.

    Raises
    ------
    ExperimentError
        It has both or neither of `amount` and `to`, or a width although it acts at once.
    """

    state: str
    amount: Quantity | Term | None = None
    time: Quantity | Term | When = 0.0
    width: Quantity = 0.0
    to: Quantity | Term | None = None

    def __init__(
        self,
        state: Name,
        *,
        amount: ModelValue | None = None,
        time: ModelValue | When,
        width: Quantity = 0.0,
        to: ModelValue | None = None,
    ) -> None:
        if (amount is None) == (to is None):
            raise ExperimentError("A pulse needs either amount=, which is added, or to=, which is set.")
        assign(
            self,
            state=name_of(state),
            amount=None if amount is None else term(amount, "A pulse's amount"),
            time=time if isinstance(time, When) else term(time, "A pulse's time"),
            width=quantity(width, "A pulse's width", at_least=0),
            to=None if to is None else term(to, "A pulse's new value"),
        )
        if isinstance(self.width, Blank) and span(self.width)[0] <= 0:
            raise ExperimentError("A pulse's free width must stay above 0.")
        if isinstance(time, When) and time.output == self.state and self.to in {time.level}:
            raise ExperimentError(
                f"A pulse that sets {self.state} to the level at which it fires would fire without end."
            )
        if self.is_spread and (to is not None or isinstance(time, When)):
            raise ExperimentError("A pulse with to= or When acts at once, so it cannot have a width.")

    @property
    def is_spread(self) -> bool:
        return span(self.width)[1] > 0

    @property
    def value(self) -> Any:
        """What is added or set."""
        return self.to if self.amount is None else self.amount

    @property
    def planned_time(self) -> Quantity | None:
        """Its time, if the experiment alone decides that."""
        return None if isinstance(self.time, (Term, When)) else self.time


def pulse_fields(pulse: Pulse) -> dict[str, Any]:
    """The fields that hold numbers, blanks or terms. A `When` is represented by its level."""
    time = {"level": pulse.time.level} if isinstance(pulse.time, When) else {"time": pulse.time}
    return {"to" if pulse.amount is None else "amount": pulse.value, **time, "width": pulse.width}


def with_fields(pulse: Pulse, change: Callable[[Any, str], Any]) -> Pulse:
    """The pulse with `change(value, name)` in place of each of its `pulse_fields`."""
    fields = {name: change(value, name) for name, value in pulse_fields(pulse).items()}
    if isinstance(pulse.time, When):
        side = "below" if pulse.time.above is None else "above"
        fields["time"] = When(pulse.time.output, **{side: fields.pop("level")})
    return replace(pulse, **fields)
