"""Plots of designs and of information."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pyomoed.design.formulation.process import ProcessTarget
from pyomoed.design.result import Design
from pyomoed.errors import ExperimentError, PyomoedError, listing
from pyomoed.experiment.binding import bind, outputs_of
from pyomoed.experiment.experiment import Experiment, groups_of, names_of
from pyomoed.experiment.profiles import Ramps, Steps
from pyomoed.information.fisher import sample_jets
from pyomoed.information.information import Information
from pyomoed.model.derived_outputs import with_output
from pyomoed.model.model import Model
from pyomoed.presentation import draw
from pyomoed.report.figures import (
    BLUE,
    GREY,
    ORANGE,
    escape,
    grid,
    heat_map,
    label,
    name_ticks,
    panels,
    with_legend,
    with_title,
)
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.units.conversion import with_unit

_MOST_ROWS = 12
_MOST_COLUMNS = 3  # more would be too small to read on a page
_MOST_CANDIDATES = 40
_LEAST_WEIGHT = 1e-3  # the relaxation only approaches 0 at an unused time, so a smaller weight counts as none


def _in_lines(text: str) -> str:
    """A long label for a low panel, broken before its unit and after the dots of a flowsheet's name."""
    lines = [""]
    for part in re.split(r"(?<=\w\.)(?=[A-Za-z])|(?= \()", text):
        is_full = lines[-1] and len(lines[-1] + part) > (14 if part.startswith(" (") else 24)
        lines += [part.lstrip()] if is_full else [lines.pop() + part]
    return "\n".join(lines)


@draw.register
def _(design: Design, *, model: Model | None = None, kind: str = "experiment") -> Any:
    """The inputs, and the predicted outputs with their samples and noise. Each experiment has a column.

    `kind="weights"` shows a sampling plan's relaxation and the equivalence theorem instead.
    """
    if kind != "experiment":
        if kind != "weights" or design.relaxation is None:
            raise ExperimentError(
                "kind is 'experiment', or 'weights' for a sampling plan with an efficiency bound."
            )
        return _weights(design.relaxation, design.units)
    experiments = (design.rounded or design).experiments
    return with_title(
        plot_experiments(model or design.model, experiments, design.values, design._rivals, design.target),
        design,
    )


def plot_experiments(
    model: Model | None,
    experiments: Sequence[Experiment],
    values: Mapping[str, float],
    rivals: Sequence[tuple[str, Any]] = (),
    target: ProcessTarget | None = None,
) -> Any:
    """The figure of some filled experiments at these values. `rivals` are names with their parameterised models."""
    if model is None:
        raise PyomoedError(
            "A loaded result does not hold its model. Pass it to plot or write_report as model=."
        )
    model = model if target is None else with_output(model, target.output, "The output")[0]
    parameterised = ParameterisedModel(model, values=values, required=False)
    if not model.dae.static:
        groups = [(experiments[group[0]], group) for group in groups_of(experiments)]
        counts = [sum(cast(int, experiments[k].repeats) for k in group) for _, group in groups]
        names = names_of(experiments)
        experiments = [
            replace(first, name=_title([names[k] for k in group], count, len(groups)))
            for (first, group), count in zip(groups, counts)
            if count
        ]
    integrations = [parameterised.integrate(bind(model, experiment)) for experiment in experiments]
    if model.dae.static:
        return _static_design(model, integrations, target)
    return _dynamic_design(model, integrations, experiments, rivals, target)


def _title(names: Sequence[str | int], batches: int, columns: int) -> str | None:
    """Of the column for some batches that are alike, whose experiments have these names or positions."""
    text = ", ".join(map(str, names if len(names) < 4 else [names[0], "...", names[-1]]))
    if all(isinstance(name, int) for name in names):
        text = f"experiment{'s' * (len(names) > 1)} {text}" * (columns > 1)
    is_counted = text and batches == len(names) < 4
    return ": ".join(filter(None, [text, f"{batches} batches" * (batches > 1 and not is_counted)])) or None


def _measured(experiment: Experiment) -> list[str]:
    return [name for item in experiment.measurements for name in outputs_of(item)]


def _dynamic_design(
    model: Model,
    integrations: list[Integration],
    experiments: Sequence[Experiment],
    rivals: Sequence[tuple[str, Any]],
    target: ProcessTarget | None,
) -> Any:
    """A row for each input and output, and a column for each experiment. Many experiments go into several bands."""
    runs = [integration.system.layout.experiment for integration in integrations]
    outputs = [target.output] if target else []
    outputs += [name for run in runs for name in _measured(run)]
    outputs += [limit.output for run in runs for limit in run.limits]
    outputs += [name for run in runs for item in run.measurements for name in item.withdraws or ()]
    outputs = list(dict.fromkeys(outputs))[:_MOST_ROWS]
    inputs = [name for e in experiments for key in e.inputs for name in model.resolve_inputs(key)]
    inputs = [name for name in dict.fromkeys(inputs) if name not in outputs]
    names = inputs[: max(_MOST_ROWS - len(outputs), 3)] + outputs or list(model.states[:_MOST_ROWS])
    outputs = outputs or [name for name in names if name not in inputs]
    bands = math.ceil(len(runs) / _MOST_COLUMNS)
    width = math.ceil(len(runs) / bands)
    size = (7 if width == 1 else 4 if width == 2 else 3.3, 1.7 if bands == 1 else 1.35)
    figure, axes = grid(bands * len(names), width, size=size)
    columns = [column for band in np.split(axes, bands) for column in band.T]
    legend = escape(rivals[0][0]) if rivals else "predicted"
    for number, (column, integration, title) in enumerate(zip(columns, integrations, names_of(runs))):
        for axis, first in zip(column, columns[0]):
            if axis is not column[-1]:
                axis.sharex(column[-1])
            if number:
                axis.sharey(first)
            axis.tick_params(labelbottom=axis is column[-1], labelleft=number % width == 0)
        by_name = dict(zip(names, column))
        _draw_trajectory(by_name, integration, outputs, legend)
        _draw_samples(by_name, integration)
        if target is not None:
            when = np.array([integration.edges[-1, 1] if target.at is None else target.at])
            value = integration.outputs([target.output], integration.points(when))[0, 0]
            by_name[target.output].plot(
                when, value, "*", color=ORANGE, markersize=11, label="the value that counts"
            )
        for k, (name, rival) in enumerate(rivals[1:]):
            other = rival.integrate(rival.bound(experiments[number]))
            # A rival may have its own names for the outputs, in the same order.
            times, jets = fine_path(other, _measured(other.system.layout.experiment))
            for output, curve in dict(zip(_measured(runs[number]), jets[:, 0].T)).items():
                if output in outputs:
                    by_name[output].plot(times, curve, "--", color=f"C{2 + k}", label=escape(name))
        column[-1].set_xlabel(label(model.units, "time"))
        if isinstance(title, str):
            column[0].set_title(escape(title), fontsize=10, weight="bold")
        for axis, name in zip(column, names) if number % width == 0 else ():
            text = _in_lines(label(model.units, name))
            axis.set_ylabel(text, **({"fontsize": 7} if max(map(len, text.split("\n"))) > 16 else {}))
    for column in columns[len(runs) :]:
        for axis in column:
            axis.remove()
    return with_legend(figure)


def _candidate_weights(relaxation: Any) -> Any:
    """The relaxed weights of runs or sensors, beside the gain from each. Of many, those with the largest gains."""
    rows = relaxation.nlargest(_MOST_CANDIDATES, "gain").sort_index()
    figure, ((left, right),) = grid(1, 2, size=(4.5, 1.2 + 0.22 * len(rows)))
    places, is_taken = -np.arange(len(rows)), rows["taken"].to_numpy() > 0
    left.barh(places, rows["weight"], 0.6, color=BLUE, label="weight in the relaxation")
    left.plot(np.ones(is_taken.sum()), places[is_taken], "o", color=ORANGE, markersize=4, label="taken")
    left.set_yticks(places, list(map(escape, rows["samples"])))
    right.barh(places, rows["gain"], 0.6, color=GREY)
    left.set(xlabel="weight", xlim=(0, 1.05))
    right.set(xlabel="gain from taking it", yticks=[])
    return with_legend(figure)


def _weights(relaxation: Any, units: Mapping[str, str]) -> Any:
    """The relaxed weights of a sampling plan, beside the gain from a sample at each time."""
    if relaxation["time"].isna().all():
        return _candidate_weights(relaxation)
    every = dict(list(relaxation.groupby("samples", sort=False)))
    used = [name for name, r in every.items() if r["taken"].any() or (r["weight"] > _LEAST_WEIGHT).any()]
    names = (used or list(every))[:_MOST_ROWS]
    figure, axes = grid(len(names), 2, size=(5, 2.1), sharex=True)
    for (left, right), name in zip(axes, names):
        rows = every[name]
        taken, weights = rows[rows["taken"] > 0], rows["weight"]
        left.vlines(rows["time"], 0, weights, color=BLUE, linewidth=2, label="weight in the relaxation")
        left.plot(taken["time"], taken["taken"], "o", color=ORANGE, markersize=4, label="samples taken")
        left.set(ylabel=escape(f"samples of {name}"), ylim=(0, None))
        right.plot(rows["time"], rows["gain"], color=BLUE)
        right.plot(taken["time"], taken["gain"], "o", color=ORANGE, markersize=4)
        # At the optimum no unused time gains more than a used one.
        least = rows["gain"][weights > _LEAST_WEIGHT].min()
        right.axhline(least, color=GREY, linestyle="--", linewidth=1, label="least gain of a weighted time")
        right.set_ylabel("gain from a sample")
    for axis in axes[-1]:
        axis.set_xlabel(label(units, "time"))
    if unused := [name for name in every if name not in used]:
        figure.suptitle(escape(f"Not sampled: {listing(unused)}"), fontsize=10)
    return with_legend(figure)


def fine_path(integration: Integration, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Times and the outputs' jets, with both sides of each event so that jumps are drawn upright."""
    edges = integration.edges
    after = integration.survey_times(500)
    events = edges[1:, 0][edges[1:, 0] > edges[0, 0] + 3 * integration.system.layout.slack]
    times, before = np.concatenate([events, after]), np.arange(len(events) + len(after)) < len(events)
    order = np.argsort(times, kind="stable")
    points = integration.points(times[order], before[order])
    return times[order], integration.system.observe(names, points, integration.widths).output


def _draw_trajectory(axes: dict[str, Any], integration: Integration, outputs: list[str], legend: str) -> None:
    """Draw the inputs, outputs, pulses and limits of one experiment. `legend` labels the outputs."""
    experiment = integration.system.layout.experiment
    times, jets = fine_path(integration, list(axes))
    for (name, axis), curve in zip(axes.items(), jets[:, 0].T):
        if name in outputs:
            axis.plot(times, curve, color=BLUE, label=legend)
        else:
            axis.plot(times, curve, color=ORANGE, label="input")
            if isinstance(experiment.inputs[name], (Steps, Ramps)) and np.ptp(curve) == 0 and curve[0]:
                axis.update_datalim([(times[0], 0), (times[0], 1.25 * curve[0])])
                axis.autoscale_view()
        for time in integration.pulse_times():
            axis.axvline(time, color=ORANGE, linestyle=":", linewidth=1, label="pulse")
    for limit in experiment.limits:
        where, mark = (times[[0, -1]], "--") if limit.at is None else ([limit.at], "x")
        for level in (limit.lower, limit.upper):
            if level is not None and (axis := axes.get(limit.output)):
                axis.plot(where, [level] * len(where), mark, color="crimson", linewidth=1, label="limit")


def _draw_samples(axes: dict[str, Any], integration: Integration) -> None:
    """Mark the samples of one experiment, with error bars if there are few."""
    for weights, when, jets in sample_jets(integration):
        values, dense = jets[:, 0], len(when) > 60
        seen, deviations = weights.detected(values)[0] > 0, weights.deviations(values)
        text, size = ("sample", 1.2) if dense else ("sample, with its standard deviation", 3.5)
        style = {"fmt": "o", "color": "black", "markersize": size, "linewidth": 0.8, "zorder": 3}
        hollow = {"color": GREY, "fillstyle": "none", "markersize": 4, "label": "sample below detection"}
        for name, value, rows, sd in zip(weights.outputs, values.T, seen.T, deviations.T):
            if axis := axes.get(name):
                axis.errorbar(when[rows], value[rows], None if dense else sd[rows], label=text, **style)
                if not rows.all():
                    axis.plot(when[~rows], value[~rows], "o", **hollow)


def _static_design(model: Model, integrations: list[Integration], target: ProcessTarget | None) -> Any:
    """A static design: each run's outputs against its one input, or else the settings and outputs in turn."""
    runs = [integration.system.layout.experiment for integration in integrations]
    settings = [{**run.inputs, **run.conditions} for run in runs]
    outputs = [
        {n: jets[0, 0, o] for w, _, jets in sample_jets(i) for o, n in enumerate(w.outputs)}
        for i in integrations
    ]
    for found, integration in zip(outputs, integrations):
        if target is not None:
            found[target.output] = integration.outputs([target.output], integration.points(np.zeros(1)))[
                0, 0, 0
            ]
    names = list(dict.fromkeys(name for found in outputs for name in found))
    if len(settings[0]) == 1 and all(s.keys() == settings[0].keys() for s in settings):
        figure, axes = panels(min(len(names), _MOST_ROWS))
        (setting,) = settings[0]
        for axis, name in zip(axes, names):
            predicted = [found.get(name, np.nan) for found in outputs]
            axis.plot([s[setting] for s in settings], predicted, "o", color=BLUE)
            axis.set(xlabel=label(model.units, setting), ylabel=f"predicted {label(model.units, name)}")
        return figure
    figure, axes = grid(2, size=(8, 3))
    for axis, tables, title in zip(axes[:, 0], (settings, outputs), ("setting", "predicted output")):
        keys = list(dict.fromkeys(name for table in tables for name in table))[:40]
        for name, table in zip(names_of(runs), tables):
            text = escape(name) if isinstance(name, str) else f"run {name}"
            axis.plot([table.get(key, np.nan) for key in keys], "o", label=text)
        name_ticks(
            axis.xaxis, [with_unit(key, model.units) for key in keys], rotation=60, ha="right", fontsize=8
        )
        axis.set_ylabel(title)
    if len(runs) > 1:
        axes[0, 0].legend(frameon=False)
    return figure


@draw.register
def _(information: Information) -> Any:
    """The expected relative errors, and the correlations."""
    size = (4.6, 2.6 + 0.12 * len(information.values))
    figure, (axes,) = grid(1, 1 if information.singular else 2, size=size)
    errors = information.errors_table()["%"][::-1]
    known = np.isfinite(errors)
    axes[0].barh([escape(name) for name in errors.index], errors.where(known, 0), color=BLUE)
    for place in np.flatnonzero(~known):
        why = " unidentifiable" if np.isinf(information.standard_errors.iloc[-1 - place]) else " value 0"
        axes[0].text(0, place, why, va="center", color=GREY)
    axes[0].set_xlabel("expected standard error, %")
    if not information.singular:
        heat_map(axes[1], information.correlation)
    return figure
