"""Checking what a campaign is given, before any experiment is spent on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.campaign.online.steps import StepSchedule
from pyomoed.campaign.planning.knowledge import Subject
from pyomoed.campaign.planning.planner import variance_targets
from pyomoed.campaign.planning.rivals import rival_subjects
from pyomoed.campaign.strategies import AntiCorrelation, Combined, Online, Strategy, checked_options
from pyomoed.design.formulation.space import DesignPoint, DesignSpace
from pyomoed.errors import ExperimentError, listing
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.problem import estimate
from pyomoed.experiment.binding import bind, outputs_of
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.measurements import Measurement
from pyomoed.experiment.variables import Relation
from pyomoed.identifiability.practical.selection import Selector, select_parameters
from pyomoed.model.model import Model
from pyomoed.simulation.parameterised_model import ParameterisedModel


def subjects_of(model: Any, parameters: Any, values: Any, select: Any, fit_options: Any) -> list[Subject]:
    """One for a model, or one for each rival."""
    options = checked_options(fit_options, "fit_options", [estimate], ("values", "seed", "per_experiment"))
    selection = None
    if select is not False and select is not None:
        selection = checked_options(
            None if select is True else select,
            "select",
            [select_parameters],
            ["values", "experiments", "parameters"],
        )
        defaults = {**(select_parameters.__kwdefaults__ or {}), **selection}
        Selector(*(defaults[key] for key in ("method", "limit", "size", "cutoff", "top")))
    if not isinstance(model, (list, tuple)):
        parameterised = ParameterisedModel(model, () if parameters is None else parameters, values)
        subjects = [
            Subject(
                parameterised.model, parameterised.parameters, parameterised.values, None, options, selection
            )
        ]
    else:
        if parameters is not None or values is not None:
            raise ExperimentError("Each Rival has its own parameters and values, so the campaign takes none.")
        subjects = rival_subjects(model, options, selection)
    for option in ("bounds", "prior"):
        if option == "bounds" and not isinstance(options.get(option) or {}, Mapping):
            raise ExperimentError("bounds must be a dict from names to (lower, upper).")
        if len(subjects) == 1 and isinstance(given := options.get(option), Mapping):
            names = [name for key in given for name in subjects[0].model.resolve_parameters(key)]
            if strangers := [name for name in names if name not in subjects[0].parameters]:
                raise ExperimentError(f"{option} names {listing(strangers)}, which is not being estimated.")
    return subjects


def check_subject(
    subject: Subject, experiments: Sequence[Experiment], constraints: Sequence[Relation], strategy: Strategy
) -> None:
    if not isinstance(strategy, Strategy):
        raise ExperimentError(
            f"strategy must be Sequential(), AntiCorrelation(), PAC(), Online() or Combined(), not {strategy!r}."
        )
    model, experiments = subject.model, [subject.own(experiment) for experiment in experiments]
    if quiet := [
        item.label for experiment in experiments for item in experiment.measurements if not item.noise
    ]:
        raise ExperimentError(
            f"A campaign weighs new data against old, so it needs the noise of {listing(quiet)}: "
            "Measurement(..., noise=Noise(...))."
        )
    space = DesignSpace(model, experiments, constraints)
    if not (space.variables or space.grids or space.switches):
        raise ExperimentError(
            "Nothing in the experiment is left to design. Put Free(lower, upper) in place of a number."
        )
    parameterised = ParameterisedModel(model, subject.parameters, subject.values)
    for experiment in experiments:
        nominal = pd.Series(
            parameterised.nominal_in(parameterised.settled(bind(model, experiment))), subject.parameters
        )
        if nominal.isna().any():
            raise ExperimentError(
                f"{listing(nominal.index[nominal.isna()])} cannot be both designed and estimated."
            )
    online = strategy.online if isinstance(strategy, Combined) else strategy
    if isinstance(online, Online):
        StepSchedule(model, experiments, constraints)
        if (online.subset or 0) > len(subject.parameters):
            raise ExperimentError(
                f"subset is {online.subset}, but there are {len(subject.parameters)} parameters."
            )
    if isinstance(later := strategy.then if isinstance(strategy, Combined) else strategy, AntiCorrelation):
        variance_targets(later, subject, nominal)
    subject.check(_specimen(model, space))


def _specimen(model: Model, space: DesignSpace) -> Dataset:
    """One made-up value, with which the options of the fit can be tried."""
    counts = tuple(np.ones(len(grid.among or ()), dtype=int) for grid in space.grids)
    filled = space.fill(DesignPoint(space.start(), counts, np.zeros(len(space.switches), dtype=int)))
    experiment = bind(model, next(item for item in filled if item.measurements))
    first = experiment.measurements[0]
    table = pd.DataFrame({"output": list(outputs_of(first)), "value": 1.0, "sd": 1.0})
    if model.dae.start is not None:
        table["time"] = model.dae.start
    measured = Measurement(first.output, times=model.dae.start)
    return Dataset(table, replace(experiment, measurements=[measured], pulses=(), limits=()))
