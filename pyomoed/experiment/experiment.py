"""An experiment, and filling its blanks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, cast

from pyomoed.errors import ExperimentError, finite
from pyomoed.experiment.measurements import Every, Limit, Measurement, Samples
from pyomoed.experiment.profiles import Ramps, Steps, profile_times
from pyomoed.experiment.pulses import Pulse, with_fields
from pyomoed.experiment.terms import mapped
from pyomoed.experiment.variables import (
    Blank,
    Choice,
    Formula,
    Free,
    Quantity,
    Variable,
    assign,
    evaluate,
    quantity,
    span,
    start_of,
    variables_in,
)
from pyomoed.model.reading.names import name_of
from pyomoed.storage.codec import storable
from pyomoed.typing import ByName, Inputs

_SOLVER_SLACK = 1e-7  # relative: IPOPT keeps two times in order only to its own tolerance
MOST_REPEATS = 10_000
_LONGEST_LABEL = 1000  # characters. Each number of a list gets a copy of the list's label.


@storable()
@dataclass(frozen=True, kw_only=True, init=False)
class Experiment:
    """What is done and measured. Whatever is left out keeps its value in the model's block.

    Times are on the model's clock. Any number may be a `Free` or a `Choice`, for a design to fill. For a static model,
    an experiment is one run, with no times.

    Parameters
    ----------
    duration : float, optional
        How long the experiment runs from the block's start time. By default it ends with its last sample.
    initial : dict, optional
        Initial values, by name.
    inputs : Inputs, optional
        A number, `Steps` or `Ramps` for each input, by name.
    pulses : Pulse or list of Pulse
        Sudden changes of states.
    conditions : dict, optional
        Values of the model's constants in this experiment, by name.
    measurements : Measurement or list of Measurement
        What is sampled, when, and with what noise.
    limits : Limit or list of Limit
        Bounds on outputs, which a design must keep.
    steady_state : bool or dict
        Whether the states that `initial` does not give start at rest. With True they rest under the inputs' first
        values, and a dict gives other values for some inputs.
    name : str, optional
        What results call it, such as the name of a reactor or a subject. Its dataset has the same name by default.
    repeats : int, Free or Choice
        How many batches or subjects get this experiment. They take no longer to compute than one. With a `Free`, which
        then takes whole numbers only, a design chooses how many.
    cost : float
        Of each batch, without its measurements.

    Raises
    ------
    ExperimentError
        A part is of the wrong kind, or a number is outside its range. Names are checked when it meets a model.

    Examples
    --------
    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> run = oed.Experiment(
    ...     duration=6,
    ...     initial={"V": 10},
    ...     inputs={"Q": oed.Steps([0, 2], switches=[4])},
    ...     measurements=oed.Measurement("X", times=oed.Every(1), noise=oed.Noise(relative=0.03)),
    ... )
    >>> oed.simulate(models.fed_batch(), run, times=[4, 6])["V"].round(6).tolist()
    [10.0, 14.0]
    """

    duration: Quantity | None = None
    initial: Mapping[str, Quantity] = field(default_factory=dict)
    inputs: Mapping[str, Quantity | Steps | Ramps] = field(default_factory=dict)
    pulses: Sequence[Pulse] = ()
    conditions: Mapping[str, Quantity] = field(default_factory=dict)
    measurements: Sequence[Measurement] = ()
    limits: Sequence[Limit] = ()
    steady_state: bool | Mapping[str, Quantity] = False
    name: str | None = None
    repeats: int | Blank = 1
    cost: float = 0.0

    def __init__(
        self,
        *,
        duration: Quantity | None = None,
        initial: ByName[Quantity] | None = None,
        inputs: Inputs | None = None,
        pulses: Pulse | Iterable[Pulse] = (),
        conditions: ByName[Quantity] | None = None,
        measurements: Measurement | Iterable[Measurement] = (),
        limits: Limit | Iterable[Limit] = (),
        steady_state: bool | ByName[Quantity] = False,
        name: str | None = None,
        repeats: int | Quantity = 1,
        cost: float = 0.0,
    ) -> None:
        assign(self, duration=duration, initial=initial, inputs=inputs, pulses=pulses, conditions=conditions)
        assign(self, measurements=measurements, limits=limits, steady_state=steady_state, name=name)
        assign(self, repeats=_repeats(repeats), cost=finite(cost, "An experiment's cost", at_least=0))
        self.__post_init__()

    def __post_init__(self) -> None:
        if self.name is not None and not (
            isinstance(self.name, str) and self.name.strip() and "@" not in self.name
        ):
            raise ExperimentError(
                f"An experiment's name is a text that is not blank and has no @, not {self.name!r:.80}."
            )
        if self.duration is not None:
            assign(self, duration=quantity(self.duration, "The duration", above=0))
            if span(self.duration)[0] < 0:
                raise ExperimentError("A free duration must not go below 0.")
        if not isinstance(self.steady_state, bool):
            inputs = named(
                self.steady_state, "steady_state", lambda v, n: quantity(v, f"The steady input {n}")
            )
            assign(self, steady_state=inputs or self.steady_state is not None)
        assign(
            self,
            initial=named(self.initial, "initial", lambda v, n: quantity(v, f"The initial value of {n}")),
            inputs=named(self.inputs, "inputs", _profile),
            conditions=named(self.conditions, "conditions", lambda v, n: quantity(v, f"The condition {n}")),
            pulses=several(self.pulses, Pulse, "pulses"),
            measurements=several(self.measurements, Measurement, "measurements"),
            limits=several(self.limits, Limit, "limits"),
        )


def _repeats(value: Any) -> int | Blank:
    """A checked number of repeats. A `Free` gets a step of 1 if it has none."""
    numbers = [value]
    if isinstance(value, Free):
        numbers = [value.lower, value.upper, value.step or 1]
    elif isinstance(value, Choice):
        numbers = list(value.options)
    is_number = (isinstance(n, Real) and not isinstance(n, bool) for n in numbers)
    if not all(is_number) or not all(0 <= n <= MOST_REPEATS and n % 1 == 0 for n in numbers):
        raise ExperimentError(
            f"repeats is a whole number from 0 to {MOST_REPEATS:,}, or a Free or Choice of such, not {value!r:.80}."
        )
    if isinstance(value, Free) and value.step is None:
        assign(value, step=1.0)
    return value if isinstance(value, Blank) else int(value)


def _profile(value: Any, name: str) -> Any:
    if isinstance(value, (Steps, Ramps)):
        return value
    if callable(value) or (isinstance(value, Iterable) and not isinstance(value, str)):
        raise ExperimentError(
            f"The input {name} must be a number, Free, Steps or Ramps, not a {type(value).__name__}."
        )
    return quantity(value, f"The input {name}")


def named(table: Any, what: str, check: Callable[[Any, str], Any]) -> dict[str, Any]:
    """A mapping from names or Pyomo components, as a dict by name."""
    if table is None:
        return {}
    if not hasattr(table, "items"):
        raise ExperimentError(f"{what} must be a dict from names to values, not {type(table).__name__}.")
    return {name_of(key): check(value, name_of(key)) for key, value in table.items()}


def several(items: Any, kind: type, what: str) -> tuple:
    """One object of a kind, or a list of them."""
    if items is None:
        return ()
    found = tuple(items) if isinstance(items, Iterable) and not isinstance(items, (str, kind)) else (items,)
    for item in found:
        if not isinstance(item, kind):
            raise ExperimentError(f"{what} takes {kind.__name__} objects, not {type(item).__name__}.")
    return found


def names_of(experiments: Sequence[Experiment]) -> list[str | int]:
    """What results call each experiment: its name, or else its position. Those that share a name get a count after it."""
    counts, seen = Counter(item.name for item in experiments), Counter[str]()
    found: list[str | int] = []
    for position, name in enumerate(item.name for item in experiments):
        seen[name or ""] += 1
        found.append(position if name is None else name if counts[name] == 1 else f"{name} ({seen[name]})")
    return found


def each_batch(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Experiments without blanks, each written out as often as it is repeated."""
    return [
        single
        for item in experiments
        for single in [item if item.repeats == 1 else replace(item, repeats=1)] * cast(int, item.repeats)
    ]


def groups_of(experiments: Sequence[Experiment]) -> list[list[int]]:
    """The positions of the experiments, together where they differ only in their names and fixed repeats."""
    if len(experiments) < 2:
        return [[0]] * len(experiments)
    forms: dict[str, list[tuple[Experiment, list[int]]]] = {}
    known: dict[int, list[int]] = {}
    groups: list[list[int]] = []
    for position, item in enumerate(experiments):
        # A design decides on each optional measurement by itself.
        if isinstance(item.repeats, Blank) or any(own.optional for own in item.measurements):
            groups.append([position])
            continue
        if id(item) not in known:
            form = replace(item, name=None, repeats=1)
            alike = forms.setdefault(repr(form), [])
            known[id(item)] = next((group for other, group in alike if other == form), [])
            if not known[id(item)]:
                alike.append((form, known[id(item)]))
                groups.append(known[id(item)])
        known[id(item)].append(position)
    return groups


def merged(experiments: Sequence[Experiment]) -> list[tuple[Experiment, int]]:
    """One experiment for each of the `groups_of` some without blanks, with the number of its batches."""
    return [
        (experiments[group[0]], sum(cast(int, experiments[k].repeats) for k in group))
        for group in groups_of(experiments)
    ]


def map_numbers(experiment: Experiment, change: Callable[[Quantity, str], Quantity]) -> Experiment:
    """The experiment with `change(blank, label)` in place of each blank. Samples are left as they are."""

    def one(value: Any, label: str) -> Any:
        return change(value, label) if isinstance(value, Blank) else value

    def each(values: Any, label: str) -> Any:
        stem = label[:_LONGEST_LABEL]
        return values and tuple(one(value, f"{stem}[{i}]") for i, value in enumerate(values))

    def profile(value: Any, name: str) -> Any:
        if not isinstance(value, (Steps, Ramps)):
            return one(value, name)
        if not any(isinstance(item, Blank) for item in (*value.values, *profile_times(value))):
            return value  # it may be a long table, which need not be checked again
        if isinstance(value, Steps):
            return Steps(each(value.values, name), _sorted(each(value.switches, f"{name}.switch")))
        return Ramps(each(value.values, name), _sorted(each(value.times, f"{name}.time")))

    def times(measurement: Measurement) -> Any:
        if isinstance(measurement.times, Every):
            return Every(one(measurement.times.interval, f"{measurement.label}.interval"))
        if isinstance(measurement.times, Samples):
            return measurement.times
        return each(measurement.times, f"{measurement.label}.time")

    def pulse(item: Pulse, label: str) -> Pulse:
        return with_fields(item, lambda value, name: mapped(value, lambda part: one(part, f"{label}.{name}")))

    steady = experiment.steady_state
    if not isinstance(steady, bool):
        steady = {name: one(value, f"{name}.steady") for name, value in steady.items()}
    return Experiment(
        name=experiment.name,
        cost=experiment.cost,
        steady_state=steady,
        duration=one(experiment.duration, "duration"),
        initial={name: one(value, f"{name}(0)") for name, value in experiment.initial.items()},
        inputs={name: profile(value, name) for name, value in experiment.inputs.items()},
        pulses=tuple(pulse(item, f"pulse[{i}]") for i, item in enumerate(experiment.pulses)),
        conditions={name: one(value, name) for name, value in experiment.conditions.items()},
        measurements=tuple(replace(item, times=times(item)) for item in experiment.measurements),
        limits=tuple(
            replace(item, at=one(item.at, f"limit[{i}].at")) for i, item in enumerate(experiment.limits)
        ),
        repeats=one(experiment.repeats, "repeats"),
    )


def _sorted(times: Any) -> Any:
    """Times that a solver left equal may differ the wrong way round in their last digits."""
    if times is None or any(isinstance(time, Blank) for time in times):
        return times
    slack = _SOLVER_SLACK * max(map(abs, times), default=0.0)
    repaired = list(times)
    for i in range(1, len(times)):
        if 0 < repaired[i - 1] - repaired[i] <= slack:
            repaired[i] = repaired[i - 1]
    return tuple(repaired)


def labelled_variables(experiment: Experiment) -> dict[Variable, str]:
    """The numeric design variables in order of appearance, each with the place where it stands."""
    direct: dict[Variable, str] = {}
    found: dict[Variable, str] = {}
    seen: set[Formula] = set()

    def note(value: Quantity, label: str) -> Quantity:
        for variable in variables_in(value, seen):
            found.setdefault(variable, label)
            if variable is value:
                direct.setdefault(variable, label)
        return value

    map_numbers(experiment, note)
    return found | direct


def filled(
    experiment: Experiment, values: Mapping[Variable, Any], tidy: Callable[[float], float] | None = None
) -> Experiment:
    """The experiment with these values for its variables. `tidy` is applied to the value of each formula."""
    parts: dict[Formula, Any] = {}

    def number(blank: Quantity, _: str) -> Any:
        value = evaluate(blank, values, parts)
        return tidy(value) if tidy and isinstance(blank, Formula) else value

    return map_numbers(experiment, number)


def jumping_states(experiment: Experiment) -> set[str]:
    """The states that a pulse or a withdrawal changes."""
    withdrawn = (state for item in experiment.measurements for state in item.withdraws or ())
    return {*(pulse.state for pulse in experiment.pulses), *withdrawn}


def is_open(measurement: Measurement) -> bool:
    """Whether a design has to choose its samples or its output."""
    return isinstance(measurement.times, Samples) or isinstance(measurement.output, Choice)


AT_STARTS = "blanks_at_start"  # in a table's attrs: its data were simulated with each blank at its start


def at_start(experiment: Experiment) -> Experiment:
    """The experiment with each variable at its `start`, for the functions that take no blanks."""
    starts = []

    def start(value: Quantity, _: str) -> Quantity:
        starts.append(found := start_of(value))
        return value if found is None else found

    started = map_numbers(experiment, start)
    variables = labelled_variables(experiment) if None in starts else {}
    blanks = [variable.name or label for variable, label in variables.items() if variable.start is None]
    blanks += [f"the samples of {item.label}" for item in experiment.measurements if is_open(item)]
    if blanks:
        raise ExperimentError(
            f"The experiment still has blanks: {', '.join(blanks[:6])}. Use one of design.rounded.experiments, "
            "or give numbers. For a trial, start values will do."
        )
    return started if starts else experiment
