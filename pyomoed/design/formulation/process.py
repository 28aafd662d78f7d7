"""An output of the process as the goal of a design, such as the product at the end of a batch.

The output y is read like a sample, by a `Reading` that is added to each experiment and is never shown to the user. Its
row is (1, y), and the samples of all other measurements have rows of 0. The Gram matrix of an experiment therefore
holds y off its diagonal, and pooling picks that entry. The totals are a matrix with a single entry, the sum of y over
all batches, and so every method and every robust goal treats y as it treats a criterion.

An output may have any sign, so its loss is not a logarithm but

    loss = (y - centre) / scale,    or its negative if y is to be large.

The `scale` is about the change in y that a design can bring about. The methods' tolerances are shares of it.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomoed.design.formulation.goal import InformationGoal, Scenario
from pyomoed.design.formulation.space import DesignSpace, Entry
from pyomoed.errors import ExperimentError
from pyomoed.experiment.binding import SIMULTANEOUS, bind
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.measurements import Measurement
from pyomoed.experiment.variables import Blank, span
from pyomoed.information.batch import BatchInformation
from pyomoed.information.criteria import Criterion
from pyomoed.information.spectrum import Spectrum
from pyomoed.information.sums import Rows
from pyomoed.information.weights import Weights
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.storage.codec import storable


class Reading(Measurement):
    """The one value of the output that counts."""


@storable()
@dataclass(frozen=True)
class ProcessTarget:
    """The `output` that a design is to make large or small, `at` a time or else at the end."""

    output: str
    at: float | None
    maximise: bool


class OutputCriterion(Criterion):
    """The single entry of the totals."""

    is_information = False

    def __init__(
        self, name: str, meaning: str, maximise: bool, centre: float = 0.0, scale: float = 1.0
    ) -> None:
        self.name, self.meaning, self.maximise = name, meaning, maximise
        self._centre, self.scale = centre, scale
        self._slope = (-1.0 if maximise else 1.0) / scale

    def rescaled(self, centre: float, scale: float) -> OutputCriterion:
        return OutputCriterion(self.name, self.meaning, self.maximise, centre, scale)

    def value(self, spectrum: Spectrum) -> np.ndarray:
        return spectrum.diagonal[..., 0]

    def loss_of(self, value: Any, size: int) -> Any:
        return (value - self._centre) * self._slope

    def value_of(self, loss: Any, size: int) -> Any:
        return self._centre + loss / self._slope

    def smooth_losses(self, matrices: np.ndarray, sharpness: float) -> tuple[np.ndarray, np.ndarray]:
        return self.loss_of(matrices[:, 0, 0], 1), np.full(matrices.shape, self._slope)

    def shortfall_per_loss(self, best: Any) -> Any:
        """Here the shortfall is the distance from the best value, as a share of that value."""
        return self.scale / np.maximum(np.abs(self.value_of(best, 1)), 1e-200 * self.scale)

    def efficiency_of(self, shortfall: Any) -> Any:
        return 1 - shortfall if self.maximise else 1 / (1 + shortfall)


class OutputSums(BatchInformation):
    """How the samples of a batch give its output."""

    def __init__(self, parameterised: ParameterisedModel, target: ProcessTarget) -> None:
        self._model, self.target = parameterised.model, target
        self.variances, self.names = {}, [target.output]
        self.width, self.is_linear, self.holds_slopes = 2, False, False

    def reading_in(self, duration: Any) -> Reading:
        """For an experiment of this duration."""
        (output, at), start = (self.target.output, self.target.at), self._model.dae.start
        if start is None:
            if at is not None:
                raise ExperimentError(f"The model is static, so {output} has no time. Leave out at=.")
            return Reading(output)
        longest = span(duration)[1]
        if at is not None and not 0 <= at - start <= longest * (1 + SIMULTANEOUS):
            raise ExperimentError(
                f"{output} is wanted at t = {at:g}, but the experiment runs from {start:g} to {start + longest:g}."
            )
        return Reading(output, times=start + duration if at is None else at)

    def as_read(self, experiment: Experiment) -> Experiment:
        duration = bind(self._model, experiment).duration
        measurements = (*map(_without_errors, experiment.measurements), self.reading_in(duration))
        return replace(experiment, duration=duration, measurements=measurements)

    def rows(
        self, weights: Weights, jets: np.ndarray, detected: np.ndarray, slopes: Any = 0.0, blocks: int = 1
    ) -> Rows:
        counts = float(isinstance(weights.measurement, Reading))
        rows = counts * np.stack([np.ones(detected.shape), jets[:, 0]], axis=-1)

        def pull_back(seeds: np.ndarray, of_detected: Any) -> list[np.ndarray]:
            return list(counts * seeds.reshape(blocks, -1, 1, *rows.shape[1:])[..., 1])

        shape = blocks, len(jets) // blocks, jets.shape[2]
        return Rows(weights, rows.reshape(*shape, 2), detected.reshape(shape), pull_back)

    def pooled(self, sums: np.ndarray) -> np.ndarray:
        return sums[..., 1::4]

    exact = pooled

    def pull_back(self, sums: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        return np.outer(adjoint, [0.0, 0.5, 0.5, 0.0]).ravel()


def _without_errors(measurement: Measurement) -> Measurement:
    """A measurement still counts through its cost and what it withdraws."""
    return replace(measurement, noise=None, detection_limit=None, correlation=None)


def lasting_until(space: DesignSpace, at: float | None) -> DesignSpace:
    """The space in which no experiment ends before that time."""
    start = space.start_time
    for duration in (template.duration for template in space.templates):
        if start is not None and at is not None and isinstance(duration, Blank):
            shortest, longest = span(duration)
            space = space.constrained(duration >= at - start) if shortest < at - start <= longest else space
    return space


def with_readings(space: DesignSpace, sums: OutputSums) -> DesignSpace:
    """The same designs, with the output read in each experiment. Filling it gives the user's own measurements."""
    other = copy(space)
    other.templates, other.entries = list(map(sums.as_read, space.templates)), []
    for e, template in enumerate(other.templates):
        other.entries += [entry for entry in space.entries if entry.experiment == e]
        other.entries.append(Entry(e, template.measurements[-1], None, None, 0, is_hidden=True))
    return other


def output_goal(
    parameterised: ParameterisedModel, space: DesignSpace, target: ProcessTarget, name: str
) -> InformationGoal:
    """The goal at the nominal values, with a scale of 1. `parameterised` has no directions."""
    when = "at the end" if target.at is None else f"at t = {target.at:g}"
    meaning = target.output if space.start_time is None else f"{target.output} {when}"
    if math.fsum(span(template.repeats)[1] for template in space.templates) > 1:
        meaning = f"sum over all {'runs' if space.start_time is None else 'batches'} of {meaning}"
    return InformationGoal(
        OutputCriterion(name, meaning, target.maximise),
        [Scenario(parameterised, parameterised.arguments)],
        np.zeros((1, 1)),
        np.ones((1, 1)),
        False,
        OutputSums(parameterised, target),
    )
