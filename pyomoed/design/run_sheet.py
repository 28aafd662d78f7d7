"""The run sheet: experiments as a table of what to set, add and sample at each time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.experiment.binding import outputs_of, sample_times
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.profiles import Ramps, Steps
from pyomoed.experiment.pulses import Pulse, When
from pyomoed.experiment.terms import Term

AS_USUAL = "as in the model"
# Shares of the duration.
_SAME_TIME = 1e-9  # times this close differ only by rounding
_JUST_BEFORE = 1e-4  # a sample this close to an addition prints with nearly the same time, so it gets a note
_COLUMNS = ["time", "action", "name", "value", "note"]


def run_sheet(
    experiments: Sequence[Experiment],
    start: float | None,
    units: Mapping[str, str],
    usual: Collection[str] = (),
) -> pd.DataFrame:
    """One row for each thing to do, in order. At one time, changes come before samples.

    `usual` are the inputs that were left as in the model.
    """
    sheets = []
    for experiment in experiments:
        duration = experiment.duration or 1
        rows = sorted(
            _actions(experiment, start), key=lambda row: round((row[0] - (start or 0)) / duration, 9)
        )
        sheets.append(pd.DataFrame(rows, columns=_COLUMNS))
    sheet = sheets[0]
    if len(sheets) > 1:
        sheet = pd.concat(sheets, keys=range(len(sheets)), names=["experiment"]).reset_index(level=0)
    unchanged = sheet["name"].isin(usual) & (sheet["action"] == "set") & (sheet["note"] == "")
    sheet.loc[unchanged, "note"] = AS_USUAL
    if units:
        sheet.insert(sheet.columns.get_loc("note"), "unit", [units.get(name, "") for name in sheet["name"]])
    return (sheet.drop(columns="time") if start is None else sheet).reset_index(drop=True)


def _actions(experiment: Any, start: float | None) -> Iterator[tuple]:
    first, duration = start or 0.0, experiment.duration or 0.0
    end = first + duration
    yield from ((first, "set", name, value, "constant") for name, value in experiment.conditions.items())
    if experiment.steady_state is not False:
        steady = {} if experiment.steady_state is True else experiment.steady_state
        yield from ((first, "hold", name, value, "before the start") for name, value in steady.items())
        settings = "" if steady else " under the first settings below"
        yield first, "wait", "", np.nan, f"for steady state{settings}, then start the clock"
    yield from ((first, "start with", name, value, "") for name, value in experiment.initial.items())
    for name, profile in experiment.inputs.items():
        yield from _changes(name, profile, first, end)
    for pulse in experiment.pulses:
        if pulse.amount != 0:
            yield _pulse_row(pulse, first)
    samples: dict[float, Counter] = {}
    for item in experiment.measurements:
        for time in (first,) if start is None else sample_times(item, first, duration):
            samples.setdefault(float(f"{time:.12g}"), Counter()).update(outputs_of(item))
    jumps = np.array(
        [pulse.time for pulse in experiment.pulses if not pulse.width and pulse.planned_time is not None]
    )
    for time, counts in samples.items():
        notes = [f"{count} replicates of {name}" for name, count in counts.items() if count > 1]
        if ((jumps - time > _SAME_TIME * duration) & (jumps - time < _JUST_BEFORE * duration)).any():
            notes.append("just before the addition")
        yield time, "sample", ", ".join(counts), np.nan, "; ".join(notes)
    if start is not None:
        yield end, "end", "", np.nan, ""


def _pulse_row(pulse: Pulse, first: float) -> tuple:
    """What the model decides has no number on the sheet, so the note says it. A row without a time stands first."""
    time, is_number = _without_lag(pulse.time), isinstance(pulse.value, float)
    notes = (
        [f"spread as a Gaussian of standard deviation {pulse.width:.4g} around this time"]
        if pulse.width
        else []
    )
    if not is_number:
        notes.append(f"{'to' if pulse.amount is None else 'the amount'} {pulse.value}")
    if isinstance(pulse.time, When):
        notes.append(f"each time {pulse.time}")
    elif pulse.planned_time is None:
        notes.append(f"it acts at t = {pulse.time}")
    action = ("reset" if pulse.amount is None else "add") + " later" * (time is None)
    return (
        first if time is None else time,
        action,
        pulse.state,
        pulse.value if is_number else np.nan,
        "; ".join(notes),
    )


def _without_lag(time: Any) -> float | None:
    """The number in a time that is a number, or a number plus something of the model."""
    parts = time.operands if isinstance(time, Term) and time.operation == "+" else [time]
    numbers = [part for part in parts if isinstance(part, (int, float))]
    return float(sum(numbers)) if numbers else None


def _changes(name: str, profile: Any, first: float, end: float) -> Iterator[tuple]:
    """The rows that set one input. A step that lasts no time or changes nothing is left out."""
    if isinstance(profile, Steps):
        times = np.clip([first, *(profile.switches or ()), end], first, end)
        current = None
        for begin, until, value in zip(times, times[1:], profile.values):
            if until - begin > _SAME_TIME * (end - first) and value != current:
                yield float(begin), "set", name, value, ""
                current = value
    elif isinstance(profile, Ramps):
        knots, values = np.array(profile.times), np.array(profile.values)
        yield first, "set", name, float(np.interp(first, knots, values)), ""
        for k in range(len(knots) - 1):
            if values[k + 1] != values[k] and knots[k + 1] > first and knots[k] < end:
                note = f"in a straight line, arriving at t = {knots[k + 1]:.6g}"
                yield max(knots[k], first), "ramp", name, values[k + 1], note
    else:
        yield first, "set", name, profile, ""
