"""Plots of campaigns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyomoed.campaign.records import CampaignResult, Round, intervals
from pyomoed.errors import PyomoedError
from pyomoed.experiment.profiles import Steps
from pyomoed.presentation import draw
from pyomoed.report.figures import BLUE, GREY, grid, plain

_MOST_INPUTS = 6


@draw.register
def _(result: CampaignResult, *, round: int | None = None) -> Any:
    """How intervals and correlations fell from round to round; or, with `round`, the course of an on-line run."""
    if round is not None:
        online = {item.number: item for item in result.rounds if item.steps is not None and item.datasets}
        if round not in online:
            raise PyomoedError(
                f"Round {round} is no on-line run. For a designed round, use its design.plot()."
            )
        return _run(online[round])
    fitted = [item for item in (result.initial, *result.rounds) if item is not None and item.fit is not None]
    if not fitted:
        raise PyomoedError("The campaign has no fit yet, so there is nothing to plot.")
    chances = pd.DataFrame({i.number: i.probabilities for i in fitted if i.probabilities is not None}).T
    figure, axes = grid(2 + (not chances.empty), size=(7.5, 2.2), sharex=True)
    widths = pd.DataFrame({i.number: 100 * intervals(i.fit, result.level) for i in fitted if i.fit}).T
    _lines(axes[0, 0], widths.where(np.isfinite), None if result.interval is None else 100 * result.interval)
    axes[0, 0].set_ylabel(f"{100 * result.level:g} % interval, ± %")
    _logarithmic(axes[0, 0], widths)
    _lines(axes[1, 0], result.history[["correlation"]].set_axis(["largest"], axis=1), result.correlation)
    axes[1, 0].set(ylim=(0, 1.05), ylabel="correlation")
    if not chances.empty:
        _lines(axes[2, 0], chances, None)
        axes[2, 0].set(ylim=(-0.05, 1.05), ylabel="probability")
    labels = [f"{item.number}\n{item.strategy}" if len(fitted) <= 5 else str(item.number) for item in fitted]
    stride = 1 + len(fitted) // 20
    axes[-1, 0].set_xticks([item.number for item in fitted][::stride], labels[::stride], fontsize=9)
    axes[-1, 0].set_xlabel("round")
    figure.suptitle(
        "Campaign so far" if result.reason is None else f"Campaign, stopped on: {result.reason}", fontsize=11
    )
    return figure


def _style(number: int) -> dict[str, Any]:
    return {"color": f"C{number % 10}", "linestyle": ("-", "--", ":")[number // 10 % 3]}


def _logarithmic(axis: Any, table: pd.DataFrame) -> None:
    """For positive values that span more than a decade."""
    values = table.to_numpy()[np.isfinite(table.to_numpy())]
    if len(values) and 0 < 10 * values.min() < values.max():
        axis.set_yscale("log")
        axis.yaxis.set_major_formatter("{x:g}")


def _legend(axis: Any, count: int) -> None:
    axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, ncols=1 + count // 10)


def _lines(axis: Any, table: pd.DataFrame, target: float | None) -> None:
    for number, (name, values) in enumerate(table.items()):
        axis.plot(values.index, values, marker="o", markersize=4, label=plain(name), **_style(number))
    if target is not None:
        axis.axhline(target, color=GREY, linestyle="--", linewidth=1, label="target")
    _legend(axis, table.shape[1])


def _run(item: Round) -> Any:
    assert item.steps is not None
    steps, experiment = item.steps, item.datasets[0].experiment
    assert experiment is not None
    start = steps["time"].iloc[0]
    inputs = {name: p for name, p in experiment.inputs.items() if isinstance(p, Steps)}
    inputs = dict(list(inputs.items())[:_MOST_INPUTS])
    figure, axes = grid(len(inputs) + 1, size=(7.5, 1.7), sharex=True, height_ratios=[1] * len(inputs) + [2])
    for axis, (name, profile) in zip(axes[:, 0], inputs.items()):
        edges = np.clip([start, *(profile.switches or ()), np.inf], start, start + experiment.duration)
        axis.stairs(profile.values, edges, baseline=None, color=BLUE, linewidth=1.5)
        axis.set_ylabel(plain(name))
    axis, estimates = axes[-1, 0], steps.filter(regex="^estimate ")
    for number, (heading, values) in enumerate(estimates.items()):
        name = str(heading).removeprefix("estimate ")
        ratio = values / (values.iloc[-1] or 1.0)
        chosen = [f", {name}, " in f", {subset}, " for subset in steps["subset"]]
        axis.plot(
            steps["time"],
            ratio,
            marker="o",
            markersize=4,
            markevery=chosen,
            label=plain(name),
            **_style(number),
        )
    _logarithmic(axis, estimates / estimates.iloc[-1].replace(0, 1.0))
    axis.set(ylabel="estimate / last estimate", xlabel="time")
    _legend(axis, estimates.shape[1])
    figure.suptitle(
        f"On-line run of round {item.number}. A dot marks a parameter in the step's subset.", fontsize=11
    )
    return figure
