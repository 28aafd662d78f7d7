"""PEtab's conditions as the settings of experiments, which all run on one model.

    The target                         becomes
    a constant                         a condition, or an input if it changes within a run
    a state, in the first period       an initial value
    a state, in a later period         a Pulse

Those take numbers. Where the tables give a target `k` formulas, a parameter `k_choice` picks one, and 0 picks none.
A period that changes a compartment, or whose values depend on the solution, is an event of the model. The input `period`
sets it off. A run that starts at another time than 0 is shifted there, and the model's time by the parameter `start_time`.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from pyomoed.errors import ModelError
from pyomoed.experiment.profiles import Steps
from pyomoed.experiment.pulses import Pulse
from pyomoed.interchange.petab.study import Period, Study, Value
from pyomoed.interchange.sbml.formula import TIME, TIME_NAME, Formula, apply, name, number, piecewise
from pyomoed.interchange.sbml.network import Event, Network, Quantity, in_order
from pyomoed.interchange.sbml.roles import Roles

AS_IN_MODEL = ""  # the text of the option that leaves a target as the SBML file has it


class Choice(NamedTuple):
    """A parameter whose value 1, 2 and so on gives its target one of these formulas."""

    target: str
    options: list[Value]
    holder: str  # what has the target's number, for when the choice is 0


class Additions(NamedTuple):
    """What the conditions have added to the model, by name. It leads back from an experiment to tables."""

    choices: dict[str, Choice]
    values: dict[str, str]  # the texts of the Expressions that pulses set states to
    period: str | None
    periods: list[dict[str, str]]  # the changes at the values 1, 2 and so on of that input
    start_time: str | None


def start_of(periods: list[Period]) -> float:
    return next((period.time for period in periods if math.isfinite(period.time)), 0.0)


class Conditions:
    """Changes the network so that it can take all the `runs`. `inputs` has the user's at first, and then all."""

    def __init__(
        self, study: Study, network: Network, runs: Mapping[str, list[Period]], inputs: Collection[str]
    ) -> None:
        self._study, self._network, self.inputs = study, network, list(inputs)
        self._choices: dict[str, str] = {}
        self._values: dict[str, str] = {}
        self._events: dict[tuple, int] = {}
        self.additions = Additions({}, {}, None, [], None)
        targets = dict.fromkeys(
            target for periods in runs.values() for period in periods for target in period.changes
        )
        for target in targets.keys() & (network.assignments.keys() - set(inputs)):
            raise ModelError(f"A condition sets {target}, which has an assignment rule.")
        jumping = {target for event in network.events.values() for target in event.assignments}
        species = {label for label, own in network.quantities.items() if own.is_species}
        self._states = {*network.rates, *jumping, *species} - set(inputs)
        for own in (network.quantities[label] for label in inputs if label in species):
            if own.is_initial_amount and own.initial:  # an input is the concentration
                own.initial /= network.quantities[str(own.compartment)].initial or name(str(own.compartment))
                own.is_initial_amount = False
        self._runs = {label: self._without_repeats(periods) for label, periods in runs.items()}
        later = [period for periods in self._runs.values() for period in periods[1:]]
        sizes = {own.compartment for own in network.quantities.values()} & {
            t for own in later for t in own.changes
        }
        diluted = {label for label in species if network.quantities[label].compartment in sizes}
        self._by_event = sizes | diluted | Roles(network, inputs).diluted
        self._free_inputs = set(inputs) - sizes
        self._by_event -= self._free_inputs
        self._states |= {target for period in later for target in self._of_event(period)}
        stepping = {target for period in later for target in period.changes} - self._states
        self.inputs += [target for target in targets if target in stepping and target not in inputs]
        for periods in self._runs.values():
            self._add_later_periods(periods)
        for target in targets:
            (self._prepare_state if target in self._states else self._prepare_constant)(target)
        if study.version == 1:
            self._follow_inputs()
        if any(map(start_of, runs.values())):
            shift = self._parameter("start_time", 0, "The time at which the run starts")
            self.additions = self.additions._replace(start_time=shift)
            network.substitute(lambda part: TIME + name(shift) if part.operation == "time" else part)

    def _parameter(self, wanted: str, value: Formula | float, title: str) -> str:
        label, value = self._network.fresh(wanted), value if isinstance(value, Formula) else number(value)
        self._network.quantities[label] = Quantity(value, title=title)
        return label

    def _without_repeats(self, periods: list[Period]) -> list[Period]:
        """Each period with only what it changes. In version 1, a constant left out returns to the model's value."""
        found, present = [], dict[str, Value]()
        for time, changes in periods:
            if self._study.version == 1:
                changes = {target: self._as_in_model(target) for target in present} | changes
            new = {
                target: value
                for target, value in changes.items()
                if target not in present or present[target].text != value.text
            }
            found.append(
                Period(
                    time, new | {target: own for target, own in changes.items() if not self._is_fixed(own)}
                )
            )
            present |= {target: value for target, value in changes.items() if target not in self._states}
        return found

    def _as_in_model(self, target: str) -> Value:
        if (initial := self._network.quantities[target].initial) is None:
            raise ModelError(f"Neither the model nor each of the conditions gives a value for {target}.")
        return Value(AS_IN_MODEL, initial)

    def _is_fixed(self, value: Value) -> bool:
        return value.text == AS_IN_MODEL or value.formula.names <= self._study.parameters.keys()

    def _of_event(self, period: Period) -> dict[str, Value]:
        """The changes that an event makes: none or all, except that an input of the user's can take its own step."""
        changes = period.changes
        if not any(target in self._by_event or not self._is_fixed(own) for target, own in changes.items()):
            return {}
        read = self._network.behind(label for own in changes.values() for label in own.formula.names)
        stepping = self._free_inputs - read
        return {
            target: own for target, own in changes.items() if not (target in stepping and self._is_fixed(own))
        }

    def _add_later_periods(self, periods: list[Period]) -> None:
        network = self._network
        for position, period in enumerate(periods[1:]):
            if not (changes := self._of_event(period)):
                for target, value in period.changes.items():
                    if (
                        target in self._states
                        and value.formula.number is None
                        and value.text not in self._values
                    ):
                        self._values[value.text] = label = self._parameter(
                            f"new_{target}", value.formula, value.text
                        )
                        self.additions.values[label] = value.text
            elif (key := _key(position, changes)) not in self._events:
                if self.additions.period is None:
                    self.inputs.append(self._parameter("period", 0, "Sets off the changes of a period"))
                    self.additions = self.additions._replace(period=self.inputs[-1])
                self._events[key] = count = len(self._events) + 1
                self.additions.periods.append({target: value.text for target, value in changes.items()})
                values = {target: value.formula for target, value in changes.items()}
                # Unlike an event of SBML, a period keeps the concentrations in a compartment that it changes.
                for label, own in network.quantities.items():
                    if own.compartment in changes and label not in {*network.assignments, *self._free_inputs}:
                        values[label] = (
                            values.get(label, name(label)) * values[own.compartment] / name(own.compartment)
                        )
                trigger = apply("==", name(str(self.additions.period)), count)
                network.events[network.fresh(f"period_{count}")] = Event(trigger, values, leads=True)

    def _choice(self, choice: Choice, otherwise: Formula) -> Formula:
        """Adds the parameter that picks among the options. Returns the formula that is picked."""
        texts = [value.text for value in choice.options]
        title = "; ".join(f"{i}: {text or 'as in the model'}" for i, text in enumerate(texts, 1))
        default = texts.index(AS_IN_MODEL) + 1 if AS_IN_MODEL in texts else 0
        label = self._parameter(
            f"{choice.target}_choice", default, f"Gives {choice.target} a formula. {title}"
        )
        self._choices[choice.target], self.additions.choices[label] = label, choice
        pairs = [(value.formula, apply("==", name(label), i)) for i, value in enumerate(choice.options, 1)]
        return piecewise(*(part for pair in pairs for part in pair), otherwise)

    def _prepare_state(self, target: str) -> None:
        quantity, firsts = self._network.quantities[target], (periods[0] for periods in self._runs.values())
        options = {
            value.text: value
            for time, changes in firsts
            if (value := changes.get(target)) and (value.formula.number is None or time == -math.inf)
        }
        if options:
            initial = quantity.initial or number(math.nan)
            initial = initial / name(str(quantity.compartment)) if quantity.is_initial_amount else initial
            quantity.initial, quantity.is_initial_amount = (
                self._choice(Choice(target, list(options.values()), target), initial),
                False,
            )

    def _prepare_constant(self, target: str) -> None:
        network, quantity = self._network, self._network.quantities[target]
        values = [
            own.changes[target] for periods in self._runs.values() for own in periods if target in own.changes
        ]
        if any(target not in periods[0].changes for periods in self._runs.values()):
            values.append(self._as_in_model(target))
        options = {value.text: value for value in values if value.formula.number is None}
        first = next((value.formula for value in values if value.formula.number is not None), number(0))
        quantity.initial = quantity.initial or first
        if quantity.initial.number is None:
            # The target stays a formula, so that a number for it is refused, and not passed over.
            own = self._parameter(f"{target}_in_model", quantity.initial, f"{target} as the model has it")
            options[AS_IN_MODEL] = Value(AS_IN_MODEL, name(own))
            label, holder = target, self._parameter(f"{target}_value", first, f"{target}, if its choice is 0")
        elif options:
            label, holder = network.fresh(f"{target}_in_use"), target
            network.rename(target, label)
            network.quantities[label] = Quantity(title=f"{target}, or the formula that takes its place")
        else:
            return
        formula = self._choice(Choice(target, list(options.values()), holder), name(holder))
        network.quantities[label].initial = formula
        if target in self.inputs:
            self.inputs[self.inputs.index(target)] = holder
            self.inputs.append(self._choices[target])
            network.assignments[label] = formula

    def _follow_inputs(self) -> None:
        """In version 1, a constant that is computed from the conditions is computed again after pre-equilibration."""
        network, following, moving = self._network, set(self.inputs), {TIME_NAME, *self._states}
        formulas = {
            label: formula
            for label, own in network.quantities.items()
            if label not in moving | following and (formula := network.assignments.get(label, own.initial))
        }
        for label in in_order(formulas):
            if not formulas[label].names.isdisjoint(moving):
                moving.add(label)
            elif not formulas[label].names.isdisjoint(following):
                network.assignments[label] = formulas[label]
                following.add(label)

    def _numbers(self, target: str, value: Value, is_initial: bool = False) -> dict[str, float]:
        """What a target and its choice are set to."""
        if (label := self._choices.get(target)) is None or (is_initial and value.formula.number is not None):
            return {target: value.formula.value}
        choice = self.additions.choices[label]
        if value.text in (texts := [own.text for own in choice.options]):
            return {label: texts.index(value.text) + 1.0}
        return {choice.holder: value.formula.value, label: 0.0}

    def settings(self, run: str) -> dict[str, Any]:
        """The arguments of the run's `Experiment`, except for its measurements."""
        (first, *later), start = self._runs[run], start_of(self._runs[run])
        is_steady, numbers, pulses = first.time == -math.inf, dict[str, float](), []
        for target, value in first.changes.items():
            numbers |= self._numbers(target, value, target in self._states and not is_steady)
        steps: dict[str, list[tuple[float, float]]] = {}
        for position, period in enumerate(later):
            time, changed = period.time - start, dict[str, float]()
            if by_event := self._of_event(period):
                changed[str(self.additions.period)] = self._events[_key(position, by_event)]
            for target, value in (pair for pair in period.changes.items() if pair[0] not in by_event):
                if target in self._states:
                    pulses.append(
                        Pulse(target, to=self._values.get(value.text, value.formula.number), time=time)
                    )
                else:
                    changed |= self._numbers(target, value)
            for label, level in changed.items():
                steps.setdefault(label, []).append((time, level))
        inputs: dict[str, Any] = {label: numbers.pop(label) for label in self.inputs if label in numbers}
        resting = {}
        for label, own in steps.items():
            levels = [
                inputs.get(label, (self._network.quantities[label].initial or number(0)).value),
                *(level for _, level in own),
            ]
            times = [time for time, _ in own]
            # An event must see the step at the end of the steady state, so there it stays a step.
            if is_steady and times[0] == 0 and not self._network.events:
                resting[label], times = levels.pop(0), times[1:]
            inputs[label] = Steps(levels, switches=times) if times else levels[0]
        initial = {label: numbers.pop(label) for label in list(numbers) if label in self._states}
        if self.additions.start_time:
            numbers[self.additions.start_time] = start
        return {
            "initial": initial,
            "conditions": numbers,
            "inputs": inputs,
            "pulses": pulses,
            "steady_state": resting or is_steady,
        }


def _key(position: int, changes: dict[str, Value]) -> tuple:
    return position, tuple((target, value.text) for target, value in changes.items())
