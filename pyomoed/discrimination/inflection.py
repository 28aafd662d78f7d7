"""The reliability of a simulated curve's inflection points as a design criterion. `curvature` defines it."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomoed.design.evaluation.objectives import Maximise
from pyomoed.discrimination.curvature import Windows, pulses_of
from pyomoed.errors import ExperimentError, whole
from pyomoed.experiment.binding import bind, per_output, quantities_read, sample_times
from pyomoed.experiment.error_model import errors_of
from pyomoed.experiment.measurements import Measurement
from pyomoed.model.reading.names import name_of
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.typing import Name


def reliabilities(times: np.ndarray, curve: np.ndarray, deviations: np.ndarray, window: int) -> np.ndarray:
    """For each inflection point in turn, the area of the two pulses of significant curvature around it."""
    windows = Windows(times, window)
    areas = np.abs(
        [own.area for own in pulses_of(windows.centres, windows(curve), windows.errors(deviations))]
    )
    return np.asarray(areas[:-1] + areas[1:])


class InflectionReliability(Maximise):
    """A design criterion: the summed reliability of the clearest inflection points of an output.

    Curvature counts only where the noise would not hide it.

    Parameters
    ----------
    output : name
        The output, which the experiment must sample at even intervals.
    count : int
        How many inflection points count. A curve with fewer scores 0. A double Monod respirogram has three.
    window : int
        The number of samples through which a parabola is fitted to find the curvature.

    Raises
    ------
    ExperimentError
        A number is outside its range.
    """

    simulations = 1

    def __init__(self, output: Name, *, count: int = 3, window: int = 9) -> None:
        self.output, self.count = name_of(output), whole(count, "count")
        self.window = whole(window, "window", at_least=3)
        super().__init__(self._of_trial, "inflection reliability")

    def _of_trial(self, trial: Any) -> float:
        model = trial.model
        experiment, (name, *_) = bind(model, trial.experiment), model.resolve_outputs(self.output)
        for item in experiment.measurements:
            for noise in (noise for output, noise, _ in per_output(item) if output == name):
                times = np.array(sample_times(item, model.dae.start or 0.0, experiment.duration or 0.0) or ())
                if len(times) > self.window and np.allclose(np.diff(times), times[1] - times[0]):
                    own = Measurement(name, times=item.times, noise=noise)
                    run = ParameterisedModel(model, values=trial.values, required=False).integrate(experiment)
                    table = run.outputs(quantities_read(own), run.points(times))[:, 0]
                    curve, deviations = table[:, 0], errors_of(own, table).spread(table[:, 0])
                    found = reliabilities(times, curve, deviations, self.window)
                    return float(np.sort(found)[-self.count :].sum()) if len(found) >= self.count else 0.0
        raise ExperimentError(
            f"The experiment must measure {name} at more than {self.window} evenly spaced times."
        )
