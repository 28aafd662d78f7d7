"""The Fisher information of experiments, by adaptive integration.

For Gaussian errors that are independent from one sampling time to the next (De Pauw, 2005, section 1.3.2),

    F = F_prior + sum_k S_k' inv(C_k) S_k,

where S_k = dy/dp holds the sensitivities of the outputs y of sample k to the parameters p, and C_k is the covariance
of that sample's errors. inv(F) is the Cramer-Rao bound on the covariance of the estimates. C_k is taken as known:
where it depends on y, the information in that dependence is not counted. Scaling multiplies F_ij by p_i p_j.

For errors that drift, see `sums`, and for parameters that differ between experiments, see `batch`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, listing, warn
from pyomoed.experiment.binding import bind, check_model, warn_of_input_times
from pyomoed.experiment.experiment import Experiment, at_start, merged, several
from pyomoed.experiment.variation import variation_of
from pyomoed.information.batch import BatchInformation
from pyomoed.information.information import Information
from pyomoed.information.priors import notes_on_prior, origin_of, prior_matrix
from pyomoed.information.sums import gram_of
from pyomoed.information.weights import Weights
from pyomoed.model.model import Model
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.simulate import check_defined, simulate
from pyomoed.typing import Experiments, Names, Prior, Values, Variation
from pyomoed.units.conversion import units_of

MESH_ON_TRUST = "The model came discretised, and its own mesh was taken on trust."
_RESOLUTION = 1e-9  # below this share of an output's largest value, no error is purely relative


@explained_as_in(simulate)
def fisher_information(
    model: Model,
    experiments: Experiments,
    parameters: Names,
    *,
    values: Values | None = None,
    prior: Prior | None = None,
    scaled: bool = False,
    variation: Variation | None = None,
    variances: bool = False,
    tolerance: float | None = None,
) -> Information:
    """The information that experiments give about parameters.

    It is F = prior + the sum over the experiments of S' inv(covariance) S, with S the exact sensitivities. Experiments
    that are alike are computed once.

    Parameters
    ----------
    experiments : Experiment or list of Experiment
        The experiments with their measurements. A `Free` stands at its `start`.
    parameters : name or list of names
        The parameters to be estimated. An initial value is written "X(0)".
    prior : Information, Fit, Design, dict, matrix or list, optional
        Earlier knowledge: a result with an information matrix, a dict of standard deviations, an unscaled
        information matrix, or a list of these. Its other parameters are marginalised. A fit also brings the noise
        that it estimated, for measurements that state the same noise as its data did, or none.
    scaled : bool
        Whether to multiply each sensitivity by its parameter's value.
    variation : dict, optional
        The parameters and initial values that differ between experiments, each with the standard deviation of its
        logarithm, such as `{"x(0)": 0.2}`. The information is then that on their typical values, by linearisation.
        By default it is the variation that a fit in `prior` found, and `{}` says that there is none.
    variances : bool
        Whether the variances are to be determined too. The matrix then has a row for each variation and for each
        part of a noise, with names such as `variation(k)^2` and `relative(X)^2`.

    Returns
    -------
    Information
        The matrix, with the expected errors and the values of the criteria.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        An experiment or an option is incomplete or contradicts itself.
    SimulationError
        The model cannot be simulated at these values.

    Examples
    --------
    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> assays = oed.Measurement(["X", "S"], times=range(1, 9), noise=oed.Noise(absolute=0.02))
    >>> model, run = models.fed_batch(), oed.Experiment(inputs={"Q": 2}, measurements=assays)
    >>> information = oed.fisher_information(model, run, ["mu_max", "K_S", "Y"], scaled=True)
    >>> information.standard_errors.round(3).to_dict()  # as shares of the values
    {'mu_max': 0.01, 'K_S': 0.487, 'Y': 0.005}
    """
    origin = origin_of(prior)
    variation = variation_of(check_model(model), variation, origin)
    parameterised = ParameterisedModel(model, parameters, values, origin=origin, variation=variation)
    given, counts = zip(*merged([at_start(experiment) for experiment in experiment_list(experiments)]))
    bound = [bind(model, experiment) for experiment in given]
    for experiment in bound:
        warn_of_input_times(experiment, model.dae.start)
    integrations = [parameterised.integrate(experiment, tolerance) for experiment in bound]
    batch, doubts = BatchInformation(parameterised, bound, variances), []
    matrix = prior_matrix(prior, parameterised, bound, batch.variances)
    for integration, count in zip(integrations, counts):
        if found := sample_jets(integration):
            sums, own = gram_of(
                [(batch.rows(w, jets, w.detected(jets[:, 0])[0]), times) for w, times, jets in found]
            )
            matrix += count * batch.exact(sums).reshape(matrix.shape)
            doubts += own
    for doubt in (doubts := list(dict.fromkeys(doubts))):
        warn(doubt)
    nominal = parameterised.nominal_in(integrations[0].system.layout.experiment)
    notes = parameterised.notes(bound) + notes_on_prior(prior, parameterised.parameters, bound)
    return as_information(parameterised, matrix, nominal, scaled, notes + doubts, batch.variances)


def experiment_list(experiments: Any, *, measuring: bool = True) -> tuple[Experiment, ...]:
    found = several(experiments, Experiment, "experiments")
    if not found:
        raise ExperimentError("Give at least one Experiment.")
    if measuring and not any(experiment.measurements for experiment in found):
        raise ExperimentError(
            "Nothing is measured, so there is no information. Add measurements=[Measurement(...)]."
        )
    return found


def as_information(
    parameterised: ParameterisedModel,
    matrix: np.ndarray,
    nominal: np.ndarray,
    scaled: bool,
    notes: Sequence[str],
    variances: Mapping[str, float],
) -> Information:
    """The result for an unscaled matrix, which is scaled here if that is wanted. Its last rows are the `variances`."""
    names, nominal = [*parameterised.parameters, *variances], np.append(nominal, list(variances.values()))
    if scaled:
        matrix = matrix * np.outer(*[scaling(names, nominal)] * 2)
    if not np.isfinite(matrix).all():
        raise SimulationError("The information overflows. Check the noise, and whether the model blows up.")
    notes = (*[MESH_ON_TRUST] * parameterised.model.mesh_on_trust, *notes)
    units = units_of(names, parameterised.model.units)
    return Information(
        pd.DataFrame(matrix, names, names), pd.Series(nominal, names), scaled, notes, units=units
    )


def scaling(names: Sequence[str], nominal: np.ndarray) -> np.ndarray:
    """The factor by which each parameter is scaled: its value, or 1 if that is 0 and so has no relative change."""
    if free := [name for name, value in zip(names, nominal) if np.isnan(value)]:
        raise ExperimentError(
            f"scaled=True needs one value for {listing(free)}, which is free in the experiment."
        )
    return np.where(nominal == 0, 1.0, nominal)


def sample_jets(integration: Integration) -> list[tuple[Weights, np.ndarray, np.ndarray]]:
    """For each measurement: its weights, its times, and the jets of its outputs there."""
    system, layout = integration.system, integration.system.layout
    if not layout.samples:
        return []
    numbers = integration.initial_state.numbers[0]
    every = np.unique(numbers[layout.sample_slots])
    points = integration.points(every)
    found = []
    for measurement, slots in zip(layout.experiment.measurements, layout.samples):
        weights, times = Weights(measurement, system.directions), numbers[slots]
        jets = integration.outputs(weights.names, points[np.searchsorted(every, times)])
        check_defined(measurement.label, jets, times)
        _check_precision(weights, times, jets, _RESOLUTION * bool(system.dae.states))
        found.append((weights, times, jets))
    return found


def _check_precision(weights: Weights, times: np.ndarray, jets: np.ndarray, resolution: float) -> None:
    """Refuse a vanished value that has relative noise alone, since a design would seek such false information."""
    outputs = np.abs(jets[:, 0])
    lost = (outputs <= resolution * outputs.max(axis=0)) & (weights.deviations(jets[:, 0], at=0.0) == 0)
    lost |= weights.deviations(jets[:, 0]) == 0
    for row, output in np.argwhere(lost & (weights.detected(jets[:, 0])[0] > 0) & jets[:, 1:].any(axis=1)):
        if outputs[row, output] > resolution * outputs[:, output].max():
            raise SimulationError(f"The noise of {weights.names[output]} is 0 at t = {times[row]:g}.")
        raise SimulationError(
            f"{weights.names[output]} is practically 0 at t = {times[row]:g}, at most {_RESOLUTION:g} of its "
            "largest value. Relative noise alone would make it more precise there than any assay is. Add absolute "
            "noise or a detection limit."
        )
