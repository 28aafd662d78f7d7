"""The check of the exact sensitivities and Hessian against approximations that do not use them.

With W the matrix that divides the samples by their noise, an approximation a of one parameter's exact sensitivities s
has the error |W (a - s)| / |W s|. The weighted sum of squares r' r, with the residuals r = W (y - data), has the
exact Hessian

    H = 2 (W S)' (W S) + 2 sum_i (W' r)_i d2y_i/dp2,

where S holds the sensitivities of the predictions y to all parameters p. Samples below a detection limit are left
out of H.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, SimulationError, finite, listing, suggestion
from pyomoed.estimation.objective.objective import FitObjective
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.synthetic import synthetic_data
from pyomoed.experiment.binding import resolved
from pyomoed.experiment.error_model import whiten
from pyomoed.experiment.experiment import named
from pyomoed.identifiability.derivatives.differences import MEASURES, Predictions
from pyomoed.identifiability.sensitivity_matrix import known_names, least_squares_objective
from pyomoed.information.fisher import experiment_list
from pyomoed.model.model import Model, as_list
from pyomoed.presentation import Result, Section, Table
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.solvers.control import Deadline, Stopped, progress_bar, seed_or_fresh
from pyomoed.solvers.executors import workers
from pyomoed.storage.codec import storable
from pyomoed.typing import Datasets, Executor, Experiments, Names, Values

STEPS = tuple(10.0**-k for k in range(1, 9))
AGREEMENT = 1e-5  # a relative error up to this is put down to the approximation, and confirms the exact value
# Relative to the predictions, the integrator cannot resolve a smaller scaled sensitivity than this.
_RESOLUTION = 1e-6
# The exact Hessian comes from collocation, whose error must not show in the comparison.
_MESH_TOLERANCE = 1e-8
_DIFFERENCES = ("forward", "backward", "central")


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DerivativeCheck(Result):
    """The result of `check_derivatives`: how well numerical derivatives confirm the exact ones.

    `sensitivities` has a table for "exact", "forward", "backward", "central" and "complex".
    `errors` says for each parameter how far each approximation is from the exact sensitivities, relative to them and
    in the norm of the noise. `steps` are the relative steps of the differences. `quality` has, for each parameter and
    step that was tried, the four measures and the errors. `hessians` has the "exact" and the "richardson" Hessian of
    the weighted sum of squares, and `hessian_error` their largest difference, each entry divided by sqrt(Hii Hjj).
    Whatever could not be computed is left out, with the reason in `notes`.
    """

    errors: pd.DataFrame
    steps: pd.Series
    quality: pd.DataFrame
    sensitivities: dict[str, pd.DataFrame]
    hessians: dict[str, pd.DataFrame]
    hessian_error: float | None
    measure: str
    seed: int
    notes: tuple[str, ...] = ()

    @property
    def agrees(self) -> bool:
        """Whether some approximation confirms each parameter's exact sensitivities to 1e-5."""
        return bool((self.errors.min(axis=1) <= AGREEMENT).all())

    def sections(self) -> list[Section]:
        best = self.errors.min(axis=1)
        headline = f"The exact sensitivities are confirmed to {best.max():.0e}"
        if not self.agrees:
            doubtful = listing(best.index[~(best <= AGREEMENT)])
            headline = f"No approximation confirms the exact sensitivities to {doubtful} within {AGREEMENT:g}"
        chosen = self.quality.loc[list(self.steps.items()), list(MEASURES)].droplevel("step")
        steps = chosen.assign(step=self.steps)
        found: list[Section] = [headline, Table("Relative errors", self.errors)]
        found.append(Table("Steps, and the forward against the backward difference", steps))
        if (error := self.hessian_error) is not None:
            found.append(f"Richardson extrapolation and the exact Hessian differ by {error:.0e}.")
        return [*found, *self.notes]


class _Comparison:
    """The exact derivatives of one least-squares problem, and the approximations that are compared with them."""

    def __init__(self, objective: FitObjective, deadline: Deadline) -> None:
        if objective.has_input_errors:
            raise ExperimentError("Derivatives are checked at the given inputs. Leave input_noise out.")
        self._objective, self._deadline, self.samples = objective, deadline, Predictions(objective)
        self.predicted = objective.predict(self.samples.start, verified=True)
        self._target = target = objective.first_target(self.predicted)
        # Derivatives are compared in the outputs' own units, so log-normal noise counts as relative.
        deviations = target.deviations * objective.noise.stated.stretch(target.data)
        self._whitening = objective.whitening(deviations, np.ones(len(deviations)), self.predicted)
        self._nominal = self.samples(self.samples.start)
        # The error of a sensitivity that is below the floor is taken relative to the floor.
        size = np.linalg.norm(whiten(self._whitening, self._nominal))
        floor = _RESOLUTION * size / self.samples.scales + 1e-300
        self._rows = whiten(self._whitening, self.predicted.slopes)
        self._sizes = np.maximum(np.linalg.norm(self._rows, axis=0), floor)

    def __reduce__(self) -> tuple[Any, ...]:
        """Integrators cannot be pickled, so a worker builds its own."""
        return type(self), (self._objective, self._deadline)

    def error(self, parameter: int, slopes: np.ndarray) -> float:
        """The distance of `slopes` from the exact sensitivities to one parameter, relative to their size."""
        difference = whiten(self._whitening, slopes - self.predicted.slopes[:, parameter])
        return float(np.linalg.norm(difference) / self._sizes[parameter])

    def errors(self, slopes: np.ndarray) -> list[float]:
        return [self.error(j, column) for j, column in enumerate(slopes.T)]

    def differences(self, parameter: int, steps: Any, measure: str) -> tuple[pd.DataFrame, float, Any]:
        """The quality at each step, the best step, and its differences. The exact values have no say in the choice."""
        rows, found, scores, failure = {}, {}, {}, ""
        for step in steps:
            try:
                forward, backward = self.samples.one_sided(self._nominal, parameter, step)
            except SimulationError as error:
                failure = str(error)
                continue
            found[step] = dict(zip(_DIFFERENCES, (forward, backward, (forward + backward) / 2)))
            rows[step] = {name: float(formula(forward, backward)) for name, formula in MEASURES.items()}
            rows[step] |= {name: self.error(parameter, slopes) for name, slopes in found[step].items()}
            # Near rounding error, the two differences can be equal by chance.
            rounding = np.spacing(np.abs(self._nominal)) / (step * self.samples.scales[parameter])
            gap = np.maximum(np.abs(forward - backward), rounding)
            scores[step] = MEASURES[measure](forward, forward + gap)
        if not rows:
            name = self._objective.unknowns.names[parameter]
            raise SimulationError(f"The model cannot be simulated on both sides of {name}. {failure}")
        # A step that changes nothing looks perfect by every measure.
        felt = [step for step in rows if found[step]["forward"].any()] or list(rows)
        best = min(felt, key=scores.__getitem__)
        return pd.DataFrame(rows).T.rename_axis("step"), best, found[best]

    def _residuals(self, predictions: np.ndarray) -> np.ndarray:
        return whiten(self._whitening, predictions - self._target.data) * ~self._target.censored

    def exact_hessian(self) -> tuple[np.ndarray, np.ndarray]:
        """The exact Hessian, and for each parameter the size by which its row and column are divided in a comparison."""
        self._objective.restart(_MESH_TOLERANCE)
        curvature = self._objective.predict(self.samples.start).curvature
        assert curvature is not None  # only errors in the inputs go without
        rows = self._rows * ~self._target.censored[:, None]
        pulls = whiten(self._whitening.T, self._residuals(self.predicted.values))
        hessian = 2 * (rows.T @ rows + curvature(pulls))
        return hessian, np.maximum(np.sqrt(np.abs(hessian.diagonal())), np.sqrt(2) * self._sizes)

    def richardson_hessian(self) -> np.ndarray:
        """The Hessian, extrapolated from central differences at steps from 2 % down, halved each time."""
        import numdifftools

        start, scales = self.samples.start, self.samples.scales

        def objective(change: np.ndarray) -> float:
            self._deadline.check()
            residuals = self._residuals(self.samples(start + scales * change))
            return float(residuals @ residuals)

        steps = numdifftools.MaxStepGenerator(base_step=0.02, step_ratio=2, num_steps=6, step_nom=1)
        # Its error estimate divides by 0 for a parameter without influence.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = numdifftools.Hessian(objective, step=steps)(np.zeros(len(start)))
        return np.reshape(found, (len(start), len(start))) / np.outer(scales, scales)


def _differences(comparison: _Comparison, task: tuple[int, Any, str]) -> tuple[pd.DataFrame, float, Any]:
    return comparison.differences(*task)


def _datasets(model: Model, experiments: Any, values: Any, seed: int) -> list[Dataset]:
    """An experiment gets simulated data, whose residuals bring the model's curvature into the Hessian."""
    items = as_list(experiments)
    if any(isinstance(item, Dataset) for item in items):
        return items
    random = np.random.default_rng(seed)
    planned = [experiment for experiment in experiment_list(items) if experiment.measurements]
    return [Dataset(synthetic_data(model, item, values=values, seed=random), item) for item in planned]


def _steps(step: Any, parameterised: ParameterisedModel) -> dict[str, tuple[float, ...]]:
    """The relative steps to try for each parameter."""
    names = parameterised.parameters
    if not hasattr(step, "items"):
        return dict.fromkeys(names, STEPS if step is None else (finite(step, "step", above=0),))
    given = named(step, "step", lambda value, name: (finite(value, f"The step of {name}", above=0),))
    given = resolved(given, parameterised.model.resolve_parameters)
    known_names(list(given), names, required=False)
    return dict.fromkeys(names, STEPS) | given


def check_derivatives(
    model: Model,
    experiments: Experiments | Datasets,
    parameters: Names,
    *,
    values: Values | None = None,
    step: float | Values | None = None,
    measure: str = "SRE",
    hessian: bool = True,
    seed: int | None = 0,
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> DerivativeCheck:
    """Compare the exact derivatives at the samples with numerical ones.

    These are forward, backward and central differences, the complex step, and for the Hessian of the weighted sum of
    squares, Richardson extrapolation.

    Parameters
    ----------
    model : Model
        The model whose derivatives are checked.
    experiments : Experiment, Dataset, or a list of either
        Where the samples are taken. An experiment gets simulated data for the sum of squares.
    parameters : name or list of names
        The parameters by which the derivatives are taken.
    values : dict, optional
        Values of parameters and initial states, in place of the model's own.
    step : float or dict, optional
        The step of the differences, relative to the parameter: one for all, or a dict by name. By default each
        parameter gets the step from 1e-1 to 1e-8 at which its forward and backward differences agree best.
    measure : str
        The measure of that agreement: "SSE", "SAE", "MRE" or "SRE" (De Pauw 2005, equations 3.12 to 3.15).
    hessian : bool
        Whether to check the Hessian too. It takes about 12 p^2 simulations for p parameters.
    seed : int or None
        The seed for the simulated data. None draws a fresh one.
    time_limit : float, optional
        In seconds. Once it has passed, the complex step and the Hessian are given up.
    executor : int, concurrent.futures.Executor or Dask client, optional
        Where the differences run, a parameter at a time. A number stands for so many local processes.
    progress : bool, optional
        Whether to show a progress bar. By default there is one on a terminal or in a notebook.

    Returns
    -------
    DerivativeCheck
        The exact and the approximate derivatives, their distances, and whether they agree.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        An experiment or an option is incomplete or contradicts itself.
    SimulationError
        The model cannot be simulated at these values.
    """
    if not isinstance(measure, str) or measure not in MEASURES:
        raise ExperimentError(f"There is no measure {measure!r}. {suggestion(str(measure), MEASURES)}")
    parameterised = ParameterisedModel(model, parameters, values)
    deadline, seed = Deadline(time_limit), seed_or_fresh(seed)
    names, steps = parameterised.parameters, _steps(step, parameterised)
    objective = least_squares_objective(model, _datasets(model, experiments, values, seed), names, values)
    comparison, notes, hessians, hessian_error = _Comparison(objective, deadline), [], {}, None
    with progress_bar(progress, len(names) + 2, "part") as bar:
        tried = []
        with workers(comparison, executor) as pool:
            for part in pool.map(_differences, [(j, steps[name], measure) for j, name in enumerate(names)]):
                tried.append(part)
                bar.update()
        qualities, best_steps, differences = zip(*tried)
        slopes = {kind: np.column_stack([found[kind] for found in differences]) for kind in _DIFFERENCES}
        try:
            deadline.check()
            slopes["complex"] = comparison.samples.complex_step(deadline)
        except (SimulationError, Stopped) as cause:
            notes.append(f"The complex step was left out. {str(cause) or 'The time was up.'}")
        bar.update()
        try:
            if hessian:
                extrapolated, (exact, sizes) = comparison.richardson_hessian(), comparison.exact_hessian()
                hessians = {"exact": exact, "richardson": extrapolated}
                hessian_error = float(np.max(np.abs(extrapolated - exact) / sizes / sizes[:, None]))
        except (SimulationError, Stopped) as cause:
            notes.append(f"The Hessian was left out. {str(cause) or 'The time was up.'}")
    levels = ["dataset"] * (len(objective.data) > 1) + ["output", "row" if model.dae.static else "time"]
    index = pd.MultiIndex.from_frame(objective.frame[levels])
    errors = {kind: comparison.errors(found) for kind, found in slopes.items()}
    slopes = {"exact": comparison.predicted.slopes, **slopes}
    return DerivativeCheck(
        errors=pd.DataFrame(errors, names),
        steps=pd.Series(best_steps, names, name="step"),
        quality=pd.concat(qualities, keys=names, names=["parameter"]),
        sensitivities={kind: pd.DataFrame(found, index, names) for kind, found in slopes.items()},
        hessians={kind: pd.DataFrame(found, names, names) for kind, found in hessians.items()},
        hessian_error=hessian_error,
        measure=measure,
        seed=seed,
        notes=tuple(notes),
    )
