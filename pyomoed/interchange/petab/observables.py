"""PEtab's observables as outputs of the model, each with its noise.

An observable whose placeholders are filled in several ways gives one output for each: `obs`, `obs_2` and so on. Only
standard deviations that are plain numbers may differ within an output.
"""

from __future__ import annotations

from typing import NamedTuple

from pyomoed.experiment.noise import Noise, multiplied
from pyomoed.interchange.petab.study import Sample, Study, Value
from pyomoed.interchange.sbml.formula import TIME_NAME, Formula, name
from pyomoed.interchange.sbml.network import Network, Quantity


class Output(NamedTuple):
    """The observable behind an output, and the texts for its placeholders. The noise's are None if they differ."""

    observable: str
    overrides: str
    noise_overrides: str | None
    is_plain_noise: bool  # whether its noise formula is just one placeholder
    base: float  # as for an `Observable`
    noises: dict[Noise, str]  # those of its samples, each with the texts for the noise's placeholders


def _joined(values: tuple[Value, ...]) -> str:
    return ";".join(value.text for value in values)


class Observables:
    """Adds the `outputs` to the network, as the samples call for them."""

    def __init__(self, study: Study, network: Network) -> None:
        self._study, self._network = study, network
        self.outputs: dict[str, Output] = {}
        self._names: dict[tuple[str, str, str | None], str] = {}
        self._known: dict[tuple[str, str, str], tuple[str, Noise]] = {}
        for label in study.observables.keys() & {*network.quantities, *network.events}:
            raise study.observables[label].row.error(
                f"The observable {label} has the id of a part of the model."
            )
        network.reserved |= study.observables.keys()

    def of(self, sample: Sample) -> tuple[str, Noise]:
        """The output that a sample measures, and its noise."""
        key = sample.observable, _joined(sample.overrides), _joined(sample.noise_overrides)
        if key not in self._known:
            self._known[key] = output, noise = self._described(sample, *key)
            self.outputs[output].noises[noise] = key[2]
        return self._known[key]

    def _described(
        self, sample: Sample, label: str, overrides: str, noise_overrides: str
    ) -> tuple[str, Noise]:
        observable, network = self._study.observables[label], self._network
        values = {own: value.formula for own, value in zip(observable.placeholders, sample.overrides)}
        values |= {
            own: value.formula for own, value in zip(observable.noise_placeholders, sample.noise_overrides)
        }
        formula, noise = observable.formula.substituted(values), observable.noise.substituted(values)
        key = label, overrides, None if noise.number is not None and not observable.base else noise_overrides
        if key not in self._names:
            count = sum(own.observable == label for own in self.outputs.values())
            output = self._names[key] = network.fresh(f"{label}_{count + 1}") if count else label
            is_plain = len(observable.noise_placeholders) == 1 and observable.noise.operation == "name"
            self.outputs[output] = Output(label, overrides, noise_overrides, is_plain, observable.base, {})
            title = observable.row.text("observableName", label)
            self._add(output, formula, f"{title}, with {overrides}" if overrides else title, sample)
        output = self._names[key]
        if self.outputs[output].noise_overrides != noise_overrides:
            self.outputs[output] = self.outputs[output]._replace(noise_overrides=None)
        if noise.number is not None and not noise.value > 0:
            raise sample.row.error(f"The noise of {label} is {noise.value:g}, and must be above 0.")
        size = noise.value
        if noise.number is None and not (noise.operation == "name" and size in self._study.parameters):
            size = network.fresh(f"{output}_noise")
            self._add(size, noise.substituted({label: name(output)}), f"The noise of {output}", sample)
        if not observable.base:
            return output, Noise(absolute=size)
        return output, Noise(log=size) if observable.base == 1 else multiplied(
            Noise(log=size), observable.base
        )

    def _add(self, label: str, formula: Formula, title: str, sample: Sample) -> None:
        for unknown in formula.names - {TIME_NAME, *self._network.quantities}:
            raise self._study.observables[sample.observable].row.error(
                f"Nothing gives a value for {unknown}."
            )
        self._network.quantities[label] = Quantity(None, False, title=title)
        self._network.assignments[label] = formula
