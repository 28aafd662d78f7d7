"""The design space: everything that a design may choose, and how a choice fills the experiments."""

from __future__ import annotations

import copy
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomoed.design.formulation.relations import Relations, checked_constraints
from pyomoed.errors import ExperimentError, listing, suggestion
from pyomoed.experiment.binding import bind, implied_constraints
from pyomoed.experiment.block_settings import point_limits
from pyomoed.experiment.experiment import (
    Experiment,
    filled,
    groups_of,
    labelled_variables,
    map_numbers,
    names_of,
)
from pyomoed.experiment.measurements import Measurement, Samples
from pyomoed.experiment.profiles import profile_times
from pyomoed.experiment.variables import (
    Choice,
    Formula,
    Free,
    Relation,
    Variable,
    evaluate,
    span,
    variables_in,
)
from pyomoed.model.model import Model

ROUNDING = 1 + 1e-12  # a sum of costs or gaps may pass its limit by this factor, through rounding alone
_WIDE = 100  # a range whose ends differ by this factor is searched by relative changes
# Of the duration. Free samples that withdraw stay this far apart, since the goal jumps where two become one.
_BETWEEN_WITHDRAWALS = 1e-4


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """One design: the numeric variables, the samples at each time of each grid, and each switch's option."""

    values: np.ndarray
    counts: tuple[np.ndarray, ...] = ()
    options: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))


class Switch(NamedTuple):
    """A choice among outputs. None among its options leaves the measurement out."""

    name: str
    options: tuple[str | None, ...]
    start: int


class Entry(NamedTuple):
    """A measurement that a design may take: on which grid, and under which option of which switch."""

    experiment: int
    measurement: Measurement
    grid: int | None
    switch: int | None
    option: int
    is_hidden: bool = False  # whether the goal has added it, so that it is no part of the user's experiment

    @property
    def is_optional(self) -> bool:
        """Whether a design chooses among its samples, or may leave it out."""
        return self.grid is not None or self.switch is not None

    def is_chosen(self, options: np.ndarray) -> np.ndarray:
        """For each row of the switches' options, whether the measurement is taken."""
        return np.full(len(options), True) if self.switch is None else options[:, self.switch] == self.option


class DesignSpace:
    """The blanks of some experiments. Free sample times become variables like any other.

    With `merge`, experiments that are alike share one of the `templates`, which has all their repeats.
    """

    def __init__(
        self,
        model: Model,
        experiments: Sequence[Experiment],
        constraints: Sequence[Relation] = (),
        *,
        merge: bool = False,
    ) -> None:
        self._given, names = experiments, names_of(experiments)
        self._groups = groups_of(experiments) if merge else [[e] for e in range(len(experiments))]
        self._several, self._names = len(experiments) > 1, [names[group[0]] for group in self._groups]
        self.start_time = model.dae.start
        self.grids: list[Samples] = []
        self.grid_names: list[str] = []
        self.switches: list[Switch] = []
        self.entries: list[Entry] = []
        self._switch_ids: dict[Any, int] = {}
        self._free_times: dict[Samples, tuple[Free, ...]] = {}
        self._gaps: dict[Samples, float] = {}
        self.templates = [
            self._expanded(model, e, self._of_group(group)) for e, group in enumerate(self._groups)
        ]

        labels: dict[Variable, str] = {}
        relations, used = list(constraints), list(map(labelled_variables, self.templates))
        for i, template in enumerate(self.templates):
            for variable, label in used[i].items():
                labels.setdefault(variable, self.prefix(i) + label)
            relations += implied_constraints(template, template.duration, self.start_time)
        self.variables = list(labels)
        self.names = _unique_names(labels)
        units = {key: unit for own in self.templates for key, unit in _units_of_variables(model, own).items()}
        self.units = {name: units[key] for name, key in zip(self.names, self.variables) if key in units}
        self.position = {variable: i for i, variable in enumerate(self.variables)}
        self.own_variables = [self._positions(list(own)) for own in used]  # of each experiment
        seen: set[Formula] = set()
        for relation in constraints:
            if unknown := [v for v in variables_in(relation, seen) if v not in self.position]:
                raise ExperimentError(
                    f"The constraint {relation} uses {listing(unknown)}, which is in no experiment."
                )
        for samples, times in self._free_times.items():
            if gap := self._gaps[samples]:
                relations += [
                    Relation(a + gap, "<=", b, "Samples must keep their min_gap")
                    for a, b in itertools.pairwise(times)
                ]
        self._sample_positions = {own: self._positions(times) for own, times in self._free_times.items()}
        # Each period to avoid, with the positions of the sample times that must avoid it.
        self._avoided = [(at, *period) for own, at in self._sample_positions.items() for period in own.avoid]
        self.start_options = np.array([switch.start for switch in self.switches], dtype=int)
        self.lower = np.array([variable.lower for variable in self.variables])
        self.upper = np.array([variable.upper for variable in self.variables])
        self.width = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        self.is_wide = (self.lower > 0) & (self.upper >= _WIDE * self.lower)
        self.stepped = np.array([variable.levels is not None for variable in self.variables], dtype=bool)
        self.counts_batches = np.zeros(len(self.variables), dtype=bool)
        self.counts_batches[
            [self.position[t.repeats] for t in self.templates if isinstance(t.repeats, (Free, Choice))]
        ] = True
        self.relations = Relations(relations, self.variables)

    def _of_group(self, group: list[int]) -> Experiment:
        first = self._given[group[0]]
        return replace(first, repeats=sum(self._given[k].repeats for k in group)) if group[1:] else first

    def repeats(self, experiment: int, values: np.ndarray) -> np.ndarray:
        """The number of batches of one template, for the values of one design or for rows of them."""
        repeats = self.templates[experiment].repeats
        if isinstance(repeats, (Free, Choice)):
            return values[..., self.position[repeats]]
        return np.full(values.shape[:-1], repeats, dtype=float)

    def constrained(self, relation: Any) -> DesignSpace:
        other = copy.copy(self)
        other.relations = Relations([*self.relations.items, *checked_constraints(relation)], self.variables)
        return other

    def index(self, name: str) -> int:
        """The position of the variable with this name."""
        if name not in self.names:
            raise ExperimentError(
                f"There is no design variable {name!r}. {suggestion(str(name), self.names)}"
            )
        return self.names.index(name)

    def _positions(self, variables: Sequence[Variable]) -> np.ndarray:
        return np.array([self.position[variable] for variable in variables], dtype=int)

    def prefix(self, experiment: int) -> str:
        name = self._names[experiment]
        return "" if not self._several else f"experiment[{name}]." if isinstance(name, int) else f"{name}."

    def _expanded(self, model: Model, index: int, experiment: Experiment) -> Experiment:
        """The experiment with a measurement for each output that could be chosen, and with an explicit duration."""
        bound = bind(model, experiment)
        duration, limits = bound.duration, (*experiment.limits, *point_limits(model.dae, bound))
        entries = []
        for position, item in enumerate(experiment.measurements):
            label, grid = self.prefix(index) + item.label, None
            if isinstance(item.times, Samples) and item.times.among is None:
                least = _BETWEEN_WITHDRAWALS * span(duration or 0.0)[1] * bool(item.withdraws)
                self._gaps[item.times] = max(self._gaps.get(item.times, item.times.min_gap), least)
                item = replace(item, times=self._times(item.times, duration))
            elif isinstance(item.times, Samples):
                if item.times not in self.grids:
                    self.grids.append(item.times)
                    self.grid_names.append(label)
                grid = self.grids.index(item.times)
            outputs = item.output.options if isinstance(item.output, Choice) else (item.output,)
            switch = self._switch(item, (index, position), label)
            entries += [
                Entry(index, replace(item, output=o, optional=False), grid, switch, k)
                for k, o in enumerate(outputs)
            ]
        self.entries += entries
        # A template holds every sample that could be chosen, and not all of those take something away.
        measurements = [
            replace(e.measurement, withdraws=None) if e.is_optional else e.measurement for e in entries
        ]
        return replace(experiment, duration=duration, measurements=measurements, limits=limits)

    def _times(self, samples: Samples, duration: Any) -> tuple[Free, ...]:
        if samples not in self._free_times:
            count, first, longest = int(samples.count), self.start_time or 0.0, span(duration)[1]  # type: ignore[arg-type]
            if (count - 1) * samples.min_gap > longest * ROUNDING:
                raise ExperimentError(
                    f"{count} samples do not fit into {longest:g} with a min_gap of {samples.min_gap:g}."
                )
            step = max(span(duration)[0], longest / 2) / count
            starts = [min(max((k + 1) * step, k * samples.min_gap), longest) for k in range(count)]
            self._free_times[samples] = tuple(Free(first, first + longest, start=first + t) for t in starts)
        return self._free_times[samples]

    def _switch(self, item: Measurement, place: tuple[int, int], label: str) -> int | None:
        choice = item.output if isinstance(item.output, Choice) else None
        if choice is None and not item.optional:
            return None
        key = place if choice is None else (id(choice), item.optional)
        if key not in self._switch_ids:
            self._switch_ids[key] = len(self.switches)
            options = tuple(choice.options if choice else [item.label]) + (None,) * item.optional
            start = options.index(choice.start) if choice and choice.start is not None else 0
            output = f"{self.prefix(place[0])}measurement[{place[1]}].output"
            name = (choice.name or output) if choice else f"{label}.used"
            self.switches.append(Switch(name, options, start))
        return self._switch_ids[key]

    @property
    def chooses_samples(self) -> bool:
        """Whether there are grid times or sensors to choose among."""
        return bool(self.grids or self.switches)

    @property
    def chooses_withdrawals(self) -> bool:
        """Whether that choice changes the course of an experiment. The samples' information then does not add up."""
        return any(entry.is_optional and entry.measurement.withdraws for entry in self.entries)

    @property
    def is_continuous(self) -> bool:
        return not (self.chooses_samples or self.stepped.any())

    @property
    def is_constrained(self) -> bool:
        """Whether a design within the bounds can be forbidden without any simulation."""
        return bool(self.relations.items or self._avoided)

    @cached_property
    def kinds(self) -> list[int]:
        """For each experiment, the first that is the same but for having variables of its own."""
        uses = np.bincount(np.concatenate(self.own_variables), minlength=len(self.variables))
        firsts: list[tuple[int, Any]] = []
        shared: dict[Any, Any] = {}
        found = []
        for e, (template, own) in enumerate(zip(self.templates, self.own_variables)):
            form, variables = None, [self.variables[i] for i in own]
            if self._several and not self.chooses_samples and (uses[own] == 1).all():
                ranges = [(v.lower, v.upper, v.levels, getattr(v, "options", None)) for v in variables]
                form = ranges, _in_general(template, variables, shared)
            kind = next((first for first, other in firsts if form is not None and other == form), e)
            firsts += [(e, form)] * (kind == e)
            found.append(kind)
        return found

    @cached_property
    def _ordered_times(self) -> list[tuple[np.ndarray, float]]:
        """Sets of variables that are times in increasing order, each with its gap."""
        lists = [(times, self._gaps[samples]) for samples, times in self._free_times.items()]
        for template in self.templates:
            for profile in template.inputs.values():
                times = profile_times(profile)
                free = tuple(time for time in times if isinstance(time, Free) and time.step is None)
                lists.append((free, 0.0))
        return [(self._positions(times), gap) for times, gap in lists if len(times) > 1]

    @cached_property
    def profiles(self) -> list[list[np.ndarray]]:
        """For each experiment: the positions of the values of each input whose steps or knots are all variables."""
        found = []
        for template in self.templates:
            lists = [getattr(profile, "values", ()) for profile in template.inputs.values()]
            found.append(
                [
                    self._positions(own)
                    for own in lists
                    if len(own) > 2 and all(isinstance(v, Free) for v in own)
                ]
            )
        return found

    @cached_property
    def event_times(self) -> list[np.ndarray]:
        """For each experiment: the positions of the variables that are the time of a pulse or of a switch."""
        found = []
        for template in self.templates:
            times = [pulse.time for pulse in template.pulses]
            times += [time for profile in template.inputs.values() for time in profile_times(profile)]
            found.append(self._positions([time for time in times if isinstance(time, Free)]))
        return found

    def start(self) -> np.ndarray:
        """The user's first guess, on the variables' steps."""
        starts = [(v.lower + v.upper) / 2 if v.start is None else v.start for v in self.variables]
        values = np.array(starts, dtype=float)
        for positions, _ in self._ordered_times:
            if all(self.variables[i].start is None for i in positions):
                shares = np.arange(1, len(positions) + 1) / (len(positions) + 1)
                values[positions] = self.lower[positions] + shares * (self.upper - self.lower)[positions]
        return self.tidied(values[None])[0]

    def at_shares(self, shares: np.ndarray) -> np.ndarray:
        """The values at these shares of the variables' ranges."""
        return self.lower + self.width * shares

    def shares_of(self, values: np.ndarray) -> np.ndarray:
        return (values - self.lower) / self.width

    def level_of(self, position: int, values: np.ndarray) -> np.ndarray:
        """The index of the level of a stepped variable that is nearest to each of these values."""
        variable = self.variables[position]
        if isinstance(variable, Choice):
            return np.abs(values[:, None] - np.array(variable.options)).argmin(axis=1)
        steps = np.round((values - variable.lower) / variable.step).astype(int)
        return np.minimum(steps, (variable.levels or 1) - 1)

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """Rows of values within bounds, with times sorted, spaced and out of avoided periods."""
        values = np.clip(values, self.lower, self.upper)
        for positions, gap in self._ordered_times:
            offsets = gap * np.arange(len(positions))
            times = np.maximum.accumulate(np.sort(values[:, positions], axis=1) - offsets, axis=1)
            values[:, positions] = np.minimum(times, self.upper[positions][-1] - offsets[-1]) + offsets
        for positions, begin, end in self._avoided:
            times, first = values[:, positions], positions[0]
            early = ((times - begin < end - times) | (end > self.upper[first])) & (begin >= self.lower[first])
            inside = (begin < times) & (times < end)
            values[:, positions] = np.where(inside, np.where(early, begin, end), times)
        return np.clip(values, self.lower, self.upper)

    def tidied(self, values: np.ndarray) -> np.ndarray:
        """Rows of values that are `in_order`, and on their steps."""
        values = self.in_order(values)
        for i in np.flatnonzero(self.stepped).tolist():
            values[:, i] = self.variables[i].level(self.level_of(i, values[:, i]))
        return np.clip(values, self.lower, self.upper)

    def box(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds for a local search from `values`. Stepped variables stay put, and no sample crosses an avoided period."""
        lower, upper = np.where(self.stepped, values, self.lower), np.where(self.stepped, values, self.upper)
        for positions, begin, end in self._avoided:
            for i in positions:
                if values[i] <= begin:
                    upper[i] = min(upper[i], begin)
                else:
                    lower[i] = min(max(lower[i], end), upper[i])
        return lower, upper

    def in_avoided_periods(self, values: np.ndarray) -> np.ndarray:
        """For each row, whether a free sample time falls into one."""
        inside = np.zeros(len(values), dtype=bool)
        for positions, begin, end in self._avoided:
            times = values[:, positions]
            inside |= ((begin < times) & (times < end)).any(axis=1)
        return inside

    def feasible(self, values: np.ndarray) -> np.ndarray | None:
        """The nearest values that meet the constraints among the variables, if any are found."""
        values = self.tidied(values[None])[0]
        found = self.relations.project(values, *self.box(values), self.width)
        return None if found is None or self.in_avoided_periods(found[None])[0] else found

    def multiplicity(self, entry: Entry, point: DesignPoint) -> Any:
        """How often each of an entry's candidate samples is taken."""
        chosen = entry.switch is None or point.options[entry.switch] == entry.option
        return chosen * (1 if entry.grid is None else point.counts[entry.grid])

    def fill(self, point: DesignPoint, tidy: Callable[[float], float] | None = None) -> list[Experiment]:
        """The experiments of a design, as they were given. `tidy` is applied to the value of each formula."""
        found = {}
        for group, own in zip(self._groups, self.filled_templates(point, tidy)):
            for k, given in ((k, self._given[k]) for k in group):
                found[k] = replace(own, name=given.name, repeats=given.repeats) if group[1:] else own
        return [found[k] for k in range(len(found))]

    def filled_templates(
        self, point: DesignPoint, tidy: Callable[[float], float] | None = None
    ) -> list[Experiment]:
        numbers = dict(zip(self.variables, point.values.tolist()))
        measurements: list[list[Measurement]] = [[] for _ in self.templates]
        for entry in self.entries:
            item, taken = entry.measurement, self.multiplicity(entry, point)
            if entry.is_hidden or not np.any(taken):
                continue
            if entry.grid is not None:
                item = replace(item, times=np.repeat(item.times.among, taken))
            elif item.times in self._free_times.values():
                item = replace(item, times=sorted(numbers[time] for time in item.times))
            measurements[entry.experiment].append(item)
        return [
            filled(replace(t, measurements=items), numbers, tidy)
            for t, items in zip(self.templates, measurements)
        ]

    def series(self, point: DesignPoint) -> pd.Series:
        """The design's variables by name. A switch gives the chosen output, or whether the measurement is used."""
        values = point.values.copy()
        for positions in self._sample_positions.values():
            values[positions] = np.sort(values[positions])
        found: dict[str, Any] = dict(zip(self.names, values.tolist()))
        for grid, name, counts in zip(self.grids, self.grid_names, point.counts):
            if isinstance(grid.count, Free):
                found[grid.count.name or f"{name}.count"] = float(counts.sum())
            times = np.repeat(grid.among or (), counts).tolist()
            found |= {f"{name}.time[{k}]": time for k, time in enumerate(times)}
        for switch, option in zip(self.switches, point.options):
            chosen = switch.options[option]
            found[switch.name] = float(chosen is not None) if switch.name.endswith(".used") else chosen
        numeric = all(isinstance(value, float) for value in found.values())
        return pd.Series(found, name="value", dtype=float if numeric else object)


def _units_of_variables(model: Model, template: Experiment) -> dict[Variable, str]:
    """The unit of each variable that stands by itself in a place that has one."""
    found: dict[Variable, str] = {}

    def note(blank: Any, label: str) -> Any:
        name = re.sub(r"\(0\)$|\.steady$", "", label)
        if re.search(r"^duration$|\.(?:switch|time|interval|width|at)(?:\[\d+\])?$", label):
            names = ["time"]
        elif pulse := re.fullmatch(r"pulse\[(\d+)\]\.(?:amount|to)", label):
            names = model.resolve_names(template.pulses[int(pulse[1])].state)
        else:
            names = model.resolve_names(name) or model.resolve_names(name.rpartition("[")[0])
        if isinstance(blank, Variable) and names and names[0] in model.units:
            found.setdefault(blank, model.units[names[0]])
        return blank

    if model.units:
        map_numbers(template, note)
    return found


def _in_general(template: Experiment, variables: Sequence[Variable], shared: dict[Any, Any]) -> Experiment:
    """What tells an experiment from others, whichever objects its variables are.

    Each blank is replaced by the first one in `shared` that is like it. Two are alike if they stand at the same place,
    and have the same range and the same value at arbitrary values of the variables.
    """
    shares, places = np.random.default_rng(0).random(len(variables)), itertools.count()
    known = {v: v.lower + share * (v.upper - v.lower) for v, share in zip(variables, shares)}
    return map_numbers(
        replace(template, name=None),
        lambda blank, _: shared.setdefault((next(places), span(blank), evaluate(blank, known)), blank),
    )


def _unique_names(labels: dict[Variable, str]) -> list[str]:
    given = Counter(variable.name for variable in labels if variable.name)
    if repeated := [name for name, count in given.items() if count > 1]:
        raise ExperimentError(
            f"Two different variables are named {listing(repeated)}. Use one object for one variable."
        )
    names, taken = [], set(given)
    for variable, label in labels.items():
        name, number = variable.name or label, 1
        while not variable.name and name in taken:
            number += 1
            name = f"{label}#{number}"
        taken.add(name)
        names.append(name)
    return names
