"""Plots of designs and of information."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomoed.design.result import Design
from pyomoed.errors import ExperimentError, listing
from pyomoed.experiment.binding import bind, per_output
from pyomoed.experiment.profiles import Ramps, Steps
from pyomoed.information.fisher import sample_jets
from pyomoed.information.information import Information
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
    needs_model,
    panels,
    shared_legend,
)
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel

_MOST_ROWS = 12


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
        return _weights(design.relaxation)
    model = needs_model(design, model)
    parameterised = ParameterisedModel(model, values=design.values, required=False)
    integrations = [parameterised.integrate(bind(model, experiment)) for experiment in design.experiments]
    bound = [integration.system.layout.experiment for integration in integrations]
    inputs = list(
        dict.fromkeys(
            name for e in design.experiments for key in e.inputs for name in model.resolve_inputs(key)
        )
    )
    outputs = [name for e in bound for item in e.measurements for name, *_ in per_output(item)]
    outputs = list(dict.fromkeys([*outputs, *(limit.output for e in bound for limit in e.limits)]))[
        :_MOST_ROWS
    ]
    if model.dae.static:
        figure = _static_design(model, integrations, design)
    else:
        inputs = [name for name in inputs if name not in outputs][: max(_MOST_ROWS - len(outputs), 3)]
        figure, axes = grid(
            len(inputs) + len(outputs),
            len(bound),
            size=(7 if len(bound) == 1 else 4, 1.7),
            sharex="col",
            sharey="row",
        )
        for number, (column, integration) in enumerate(zip(axes.T, integrations)):
            _draw_trajectory(
                column,
                integration,
                inputs,
                outputs,
                escape(design._rivals[0][0]) if design._rivals else "predicted",
            )
            for k, (name, rival) in enumerate(design._rivals[1:]):
                other = rival.integrate(rival.bound(design.experiments[number]))
                _draw_rival(
                    dict(zip(outputs, column[len(inputs) :])),
                    integration,
                    other,
                    color=f"C{2 + k}",
                    label=escape(name),
                )
            column[-1].set_xlabel("time")
            if len(bound) > 1:
                column[0].set_title(f"experiment {number}", fontsize=10)
        for axis, name in zip(axes[:, 0], [*inputs, *outputs]):
            axis.set_ylabel(label(model, name), **({"fontsize": 7} if len(label(model, name)) > 22 else {}))
        shared_legend(figure)
    figure.suptitle(escape(design.sections()[0]), fontsize=11)
    return figure


def _weights(relaxation: Any) -> Any:
    """The relaxed weights of a sampling plan, beside the gain from a sample at each time."""
    every = list(relaxation.groupby("samples", sort=False))
    used = [(name, rows) for name, rows in every if rows["taken"].any() or (rows["weight"] > 1e-3).any()]
    groups = (used or every)[:_MOST_ROWS]
    figure, axes = grid(len(groups), 2, size=(5, 2.1), sharex=True)
    for (left, right), (name, rows) in zip(axes, groups):
        taken, weights = rows[rows["taken"] > 0], rows["weight"]
        left.vlines(rows["time"], 0, weights, color=BLUE, linewidth=2, label="weight in the relaxation")
        left.plot(taken["time"], taken["taken"], "o", color=ORANGE, markersize=4, label="samples taken")
        left.set(ylabel=escape(f"samples of {name}"), ylim=(0, None))
        right.plot(rows["time"], rows["gain"], color=BLUE)
        right.plot(taken["time"], taken["gain"], "o", color=ORANGE, markersize=4)
        # At the optimum no unused time gains more than a used one.
        right.axhline(
            rows["gain"][weights > 1e-3].min(),
            color=GREY,
            linestyle="--",
            linewidth=1,
            label="least gain of a weighted time",
        )
        right.set_ylabel("gain from a sample")
    for axis in axes[-1]:
        axis.set_xlabel("time")
    if unused := [name for name, _ in every if name not in dict(used)]:
        figure.suptitle(escape(f"Not sampled: {listing(unused)}"), fontsize=10)
    shared_legend(figure)
    return figure


def fine_path(integration: Integration, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Times and the outputs' jets, with both sides of each event so that jumps are drawn upright."""
    edges = integration.initial_state.phases[:, 0, :2]
    after = integration.survey_times(500)
    events = edges[1:, 0][edges[1:, 0] > edges[0, 0] + 3 * integration.system.layout.slack]
    times, before = np.concatenate([events, after]), np.arange(len(events) + len(after)) < len(events)
    order = np.argsort(times, kind="stable")
    return times[order], integration.system.observe(
        names, integration.points(times[order], before[order])
    ).output


def _draw_trajectory(
    axes: Any, integration: Integration, inputs: list[str], outputs: list[str], model: str
) -> None:
    """Draw one experiment into a column of axes. `model` is the label of the predictions."""
    experiment = integration.system.layout.experiment
    times, jets = fine_path(integration, [*inputs, *outputs])
    by_name = dict(zip([*inputs, *outputs], axes))
    for (name, axis), curve in zip(by_name.items(), jets[:, 0].T):
        is_input = name in inputs
        axis.plot(times, curve, color=ORANGE if is_input else BLUE, label="input" if is_input else model)
        if (
            is_input
            and isinstance(experiment.inputs[name], (Steps, Ramps))
            and np.ptp(curve) == 0
            and curve[0]
        ):
            axis.set_ylim(sorted((0, 1.3 * curve[0])))
        for pulse in experiment.pulses:
            axis.axvline(pulse.time, color=ORANGE, linestyle=":", linewidth=1, label="pulse")
    for limit in experiment.limits:
        for level in (limit.lower, limit.upper):
            if level is not None and limit.output in by_name:
                where = times[[0, -1]] if limit.at is None else [limit.at]
                by_name[limit.output].plot(
                    where,
                    [level] * len(where),
                    "--" if limit.at is None else "x",
                    color="crimson",
                    linewidth=1,
                    label="limit",
                )
    for weights, when, found in sample_jets(integration):
        values = found[:, 0]
        seen, deviations = weights.seen(values)[0] > 0, weights.deviations(values)
        for o, name in enumerate(weights.names):
            if name in by_name:
                rows, dense = seen[:, o], len(when) > 60
                bars = None if dense else deviations[rows, o]
                text = "sample" if dense else "sample, with its standard deviation"
                by_name[name].errorbar(
                    when[rows],
                    values[rows, o],
                    bars,
                    fmt="o",
                    color="black",
                    markersize=1.2 if dense else 3.5,
                    linewidth=0.8,
                    label=text,
                    zorder=3,
                )
                if not rows.all():
                    by_name[name].plot(
                        when[~rows],
                        values[~rows, o],
                        "o",
                        color=GREY,
                        fillstyle="none",
                        markersize=4,
                        label="sample below detection",
                    )


def _draw_rival(axes: dict[str, Any], leading: Integration, other: Integration, **style: Any) -> None:
    """Add the predictions of a rival. It may have its own names for the outputs, in the same order."""
    names, own = (
        [name for item in run.system.layout.experiment.measurements for name, *_ in per_output(item)]
        for run in (leading, other)
    )
    times, jets = fine_path(other, own)
    for name, curve in dict(zip(names, jets[:, 0].T)).items():
        if name in axes:
            axes[name].plot(times, curve, "--", **style)


def _static_design(model: Model, integrations: list[Integration], design: Design) -> Any:
    """A static design: each run's outputs against its one input, or else the settings and outputs in turn."""
    runs = [integration.system.layout.experiment for integration in integrations]
    settings = [{**run.inputs, **run.conditions} for run in runs]
    outputs = [
        {n: jets[0, 0, o] for w, _, jets in sample_jets(i) for o, n in enumerate(w.names)}
        for i in integrations
    ]
    names = list(dict.fromkeys(name for found in outputs for name in found))
    if len(settings[0]) == 1 and all(s.keys() == settings[0].keys() for s in settings):
        figure, axes = panels(min(len(names), _MOST_ROWS))
        (setting,) = settings[0]
        for axis, name in zip(axes, names):
            axis.plot(
                [s[setting] for s in settings],
                [found.get(name, np.nan) for found in outputs],
                "o",
                color=BLUE,
            )
            axis.set(xlabel=label(model, setting), ylabel=f"predicted {label(model, name)}")
        return figure
    figure, axes = grid(2, size=(8, 3))
    for axis, tables, title in zip(axes[:, 0], (settings, outputs), ("setting", "predicted output")):
        keys = list(dict.fromkeys(name for table in tables for name in table))[:40]
        for number, table in enumerate(tables):
            axis.plot([table.get(key, np.nan) for key in keys], "o", label=f"run {number}")
        axis.set_xticks(range(len(keys)), [escape(key) for key in keys], rotation=60, ha="right", fontsize=8)
        axis.set_ylabel(title)
    if len(runs) > 1:
        axes[0, 0].legend(frameon=False)
    return figure


@draw.register
def _(information: Information) -> Any:
    """The expected relative errors, and the correlations."""
    figure, axes = grid(1, 1 if information.singular else 2, size=(4.6, 2.6 + 0.12 * len(information.values)))
    errors = information.errors_table()["%"][::-1]
    known = np.isfinite(errors)
    axes[0, 0].barh([escape(name) for name in errors.index], errors.where(known, 0), color=BLUE)
    for position in np.flatnonzero(~known):
        axes[0, 0].text(
            0,
            position,
            " unidentifiable"
            if np.isinf(information.standard_errors.iloc[::-1].iloc[position])
            else " value 0",
            va="center",
            color=GREY,
        )
    axes[0, 0].set_xlabel("expected standard error, %")
    if not information.singular:
        heat_map(axes[0, 1], information.correlation)
    return figure
