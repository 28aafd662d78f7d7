"""Finite differences of a model's samples, with De Pauw's measures of their quality (2005, section 3.3).

For the predictions y, a parameter p and a step h, the forward and the backward difference are

    f = (y(p + h) - y(p)) / h,    b = (y(p) - y(p - h)) / h.

A large step makes them differ by curvature, and a small one by numerical error. The measures of their distance are,
over all samples (equations 3.12 to 3.15):

    SSE = mean (f - b)^2,    SAE = mean |f - b|,    MRE = max |(f - b) / f|,    SRE = mean |(f - b) / f|.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.estimation.objective.objective import FitObjective
from pyomoed.estimation.observations.observations import Observations
from pyomoed.experiment.experiment import Experiment
from pyomoed.identifiability.derivatives.complex_step import ComplexStep
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.system import System
from pyomoed.solvers.control import Deadline


def _relative(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """|(f - b) / f| for each sample, and 0 where the forward difference f is 0."""
    return np.abs(np.divide(forward - backward, forward, out=np.zeros_like(forward), where=forward != 0))


MEASURES: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "SSE": lambda forward, backward: np.mean((forward - backward) ** 2),
    "SAE": lambda forward, backward: np.mean(np.abs(forward - backward)),
    "MRE": lambda forward, backward: np.max(_relative(forward, backward)),
    "SRE": lambda forward, backward: np.mean(_relative(forward, backward)),
}


class _Simulation(NamedTuple):
    """One experiment, or one run of a static model, and where its samples belong among all the data."""

    nominal: Integration  # without sensitivities
    offsets: np.ndarray
    names: list[str]
    times: np.ndarray
    rows: np.ndarray  # of the objective's frame
    places: tuple[np.ndarray, np.ndarray]  # of those rows among the times and the names


def _experiments(data: Observations) -> Iterator[tuple[Experiment, np.ndarray]]:
    """Each experiment with its rows of the data. A static model has one for each run, with that run's inputs."""
    if not data.model.dae.static:
        yield data.experiment, np.arange(len(data.frame))
        return
    for row, rows in data.frame.groupby("row").indices.items():
        inputs = {name: float(values[row]) for name, values in data.inputs.items()}
        yield replace(data.experiment, inputs={**data.experiment.inputs, **inputs}), rows


class Predictions:
    """The predictions for the data of a fit as a plain function of the parameters, with no derivative in it."""

    def __init__(self, objective: FitObjective) -> None:
        unknowns = objective.unknowns
        self.start, self._count = unknowns.start, len(objective.frame)
        self.scales = np.where(self.start == 0, 1.0, np.abs(self.start))
        self._runs = []
        for part, parameterised, offsets, edge in zip(
            objective.data, unknowns.parameterised_models, unknowns.offsets, objective.edges
        ):
            for experiment, rows in _experiments(part):
                frame = part.frame.iloc[rows]
                when = np.zeros(len(rows)) if part.model.dae.static else frame["time"].to_numpy()
                times, at = np.unique(when, return_inverse=True)
                names, of = np.unique(frame["output"].to_numpy(dtype=str), return_inverse=True)
                system = System(parameterised.layout(experiment), slice(0, 0))
                nominal = Integration(system, self.start - offsets)
                nominal.points(times)  # finds the sizes that the complex step needs
                self._runs.append(_Simulation(nominal, offsets, names.tolist(), times, edge + rows, (at, of)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        found = np.empty(self._count)
        for run in self._runs:
            system = run.nominal.system
            integration = Integration(system, values - run.offsets)
            jets = system.observe(run.names, integration.points(run.times), integration.widths).output
            found[run.rows] = jets[:, 0][run.places]
        if not np.isfinite(found).all():
            raise SimulationError("An output is not finite at the perturbed parameter values.")
        return found

    def one_sided(self, nominal: np.ndarray, parameter: int, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The forward and the backward difference, for a step relative to the parameter."""
        quotients = []
        for sign in (1, -1):
            values = self.start.copy()
            values[parameter] += sign * step * self.scales[parameter]
            if values[parameter] == self.start[parameter]:
                raise SimulationError(f"A step of {step:g} is lost in rounding error.")
            quotients.append((self(values) - nominal) / (values[parameter] - self.start[parameter]))
        return quotients[0], quotients[1]

    def complex_step(self, deadline: Deadline) -> np.ndarray:
        """The sensitivities by the complex step, with a row for each sample and a column for each parameter."""
        found = np.empty((self._count, len(self.start)))
        for run in self._runs:
            stepper = ComplexStep(run.nominal, self.start - run.offsets, self.scales)
            jets = np.array(list(stepper.jets(run.names, run.times, deadline)))
            found[run.rows] = jets[:, 1:].transpose(0, 2, 1)[run.places]
        if not np.isfinite(found).all():
            raise SimulationError("The outputs are not finite in complex arithmetic.")
        return found
