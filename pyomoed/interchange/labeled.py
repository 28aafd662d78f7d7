"""Experiments written for Pyomo.DoE and parmest."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.dae import DerivativeVar

from pyomoed.errors import ModelError, listing, warn
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.measurements import Measurement
from pyomoed.experiment.noise import Noise
from pyomoed.experiment.profiles import Steps
from pyomoed.experiment.variables import Free, Quantity
from pyomoed.model.model import Model
from pyomoed.model.reading.inventory import Inventory, check_block, value_of
from pyomoed.model.reading.names import Locator
from pyomoed.typing import LabeledExperiment


def from_labeled(experiment: LabeledExperiment | BlockData) -> tuple[Model, Experiment, list[str]]:
    """Read an experiment that is labelled for Pyomo.DoE or parmest. The user's model is not changed.

    The suffix `unknown_parameters` gives the parameters, `experiment_inputs` the design variables (free between their
    bounds), `experiment_outputs` the samples, and `measurement_error` their standard deviations. A discretised model
    is taken as one square algebraic system, on its own mesh.

    Parameters
    ----------
    experiment : LabeledExperiment or ConcreteModel
        An object with `get_labeled_model()`, or the labelled model itself.

    Returns
    -------
    tuple of (Model, Experiment, list of str)
        The model, the experiment and the names of the parameters, in the order that `design_experiment` takes them.

    Raises
    ------
    ModelError
        The model lacks a label, or cannot be read.
    """
    return LabeledModel(experiment).converted()


class LabeledModel:
    """A copy of a block that is labelled with suffixes, from which the model and the experiment are taken."""

    def __init__(self, source: Any) -> None:
        block = source.get_labeled_model() if hasattr(source, "get_labeled_model") else source
        check_block(block)
        if missing := [
            name for name in ("unknown_parameters", "experiment_outputs") if block.component(name) is None
        ]:
            raise ModelError(f"The model is not labelled: it lacks the suffix {listing(missing)}.")
        self._block = block.clone()
        self._locator = Locator(self._block)

    def _labelled(self, suffix: str) -> Iterator[tuple[Any, Any]]:
        """The members behind a suffix's keys, each with its value."""
        for key, value in getattr(self._block, suffix, {}).items():
            if not key.is_indexed():
                yield key, value
            elif isinstance(value, Mapping) or (hasattr(value, "keys") and set(value.keys()) == set(key)):
                if strangers := [index for index in dict(value) if index not in key]:
                    raise ModelError(
                        f"{suffix} has a value for {key.name}[{strangers[0]}], which does not exist."
                    )
                yield from ((data, value.get(index)) for index, data in key.items())
            elif _is_list(value):
                if len(value) != len(key):
                    raise ModelError(
                        f"{suffix} has {len(value)} values for the {len(key)} members of {key.name}. "
                        "Give one for each, or label the members themselves."
                    )
                yield from zip(key.values(), value)
            else:
                yield from ((data, value) for data in key.values())

    def _samples(self) -> Iterator[tuple[Any, Any]]:
        """Each measured member with its value. A list of values stands for repeated measurements."""
        for data, value in self._labelled("experiment_outputs"):
            yield from ((data, one) for one in _numbers(value, f"{data.name} in experiment_outputs"))

    def observations(self) -> list[tuple[str, Any, Any]]:
        """(output, time, measured value) for each sample. The time is None in a discretised model."""
        return [(*self._locator.place(data), value) for data, value in self._samples()]

    def converted(self) -> tuple[Model, Experiment, list[str]]:
        place = self._locator.place
        parameters = []
        for data, value in self._labelled("unknown_parameters"):
            # Pyomo.DoE keeps the nominal value in the suffix; parmest keeps an identifier there.
            if isinstance(value, numbers.Real):
                data.set_value(float(value))
            if data.is_variable_type():
                data.fix()
            name, time = place(data)
            self._check_at_start(data, "unknown_parameters")
            parameters.append(name if time is None else f"{name}(0)")

        settings: dict[str, dict[Any, Quantity]] = {}
        states = {id(d.get_state_var()) for d in self._block.component_objects(DerivativeVar)}
        initial: dict[str, Quantity] = {}
        for data, _ in self._labelled("experiment_inputs"):
            name, time = place(data)
            if time is not None and id(data.parent_component()) in states:
                self._check_at_start(data, "experiment_inputs")
                initial[name] = _blank(data)
            else:
                settings.setdefault(name, {})[time] = _blank(data)
        blanks = {
            **initial,
            **{name: value for name, values in settings.items() for value in values.values()},
        }
        unbounded = [name for name, value in blanks.items() if not isinstance(value, Free)]
        if 0 < len(unbounded) < len(blanks):
            warn(
                f"The experiment input {listing(unbounded)} is not between two bounds, so a design leaves it as it is."
            )

        model = Model._discretised(self._block, list(settings))
        inputs = {name: _profile(self._before(name, values) | values) for name, values in settings.items()}
        start, duration = model.dae.start, None
        if start is not None:
            duration = max(max(time for _, time, _ in self.observations()) - start, 0) or None
        measured = self._measurements()
        experiment = Experiment(duration=duration, initial=initial, inputs=inputs, measurements=measured)
        return model, experiment, parameters

    def _check_at_start(self, data: Any, suffix: str) -> None:
        time = self._locator.place(data)[1]
        if time is not None and time != self._inventory.points[0]:
            raise ModelError(
                f"{data.name} in {suffix} is neither a constant nor an initial value. "
                "Label it at the start time, or discretise the model first."
            )

    def _before(self, name: str, labelled: dict[Any, Quantity]) -> dict[Any, Quantity]:
        """The block's own values of an input, up to its first labelled time."""
        if None in labelled:
            return {}
        family = self._inventory.variables.get(name) or self._inventory.parameters[name]
        values = {time: value_of(data) for time, data in family.items() if time < min(labelled)}
        return {time: value for time, value in values.items() if not math.isnan(value)}

    @cached_property
    def _inventory(self) -> Inventory:
        return Inventory(self._block, discretised=True)

    def _measurements(self) -> tuple[Measurement, ...]:
        errors = {}
        for data, value in self._labelled("measurement_error"):
            if len(found := set(_numbers(value, f"{data.name} in measurement_error"))) != 1:
                raise ModelError(f"measurement_error must have one standard deviation for {data.name}.")
            errors[id(data)] = found.pop()
        samples = [(*self._locator.place(data), errors.get(id(data))) for data, _ in self._samples()]
        if not samples:
            raise ModelError("experiment_outputs is empty.")
        unknown = [name for name, _, error in samples if error is None]
        if 0 < len(unknown) < len(samples):
            raise ModelError(
                f"measurement_error has no value for {listing(unknown)}. Give one for all outputs or for none."
            )
        if all(time is None for _, time, _ in samples):
            noise = None if unknown else tuple(Noise(absolute=error) for _, _, error in samples)
            return (Measurement([name for name, _, _ in samples], noise=noise),)
        times: dict[tuple[str, Any], list] = {}
        for name, time, error in samples:
            times.setdefault((name, error), []).append(time)
        return tuple(
            Measurement(name, times=at, noise=None if error is None else Noise(absolute=error))
            for (name, error), at in times.items()
        )


def _is_list(value: Any) -> bool:
    return isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0


def _numbers(value: Any, what: str) -> list[Any]:
    """One number or several as a list. None stands for a number that is not known."""
    values = list(value) if _is_list(value) else [value]
    if any(_is_list(one) or isinstance(one, Mapping) for one in values):
        raise ModelError(f"The value of {what} must be a number or a list of numbers, not {value!r}.")
    return values


def _blank(data: Any) -> Quantity:
    value = value_of(data)
    lower, upper = data.bounds if data.is_variable_type() else (None, None)
    if lower is not None and upper is not None and not (value < lower or value > upper):
        return Free(lower, upper, start=None if math.isnan(value) else value)
    if math.isnan(value):
        raise ModelError(f"The experiment input {data.name} has neither a value nor two bounds.")
    return value


def _profile(values: dict[Any, Quantity]) -> Any:
    """In a model that is not discretised, an input holds each labelled value until the next."""
    times = list(values) if None in values else sorted(values)
    return values[times[0]] if len(times) == 1 else Steps([values[time] for time in times], times[1:])
