"""Plots of fits and of their uncertainty."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, suggestion, warn
from pyomoed.estimation.checks.validation import Validation
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.measured_noise import MeasuredNoise
from pyomoed.estimation.residuals import autocorrelation
from pyomoed.estimation.uncertainty.bands import Bands
from pyomoed.estimation.uncertainty.batch_effects import BatchEffects, batch_effects
from pyomoed.estimation.uncertainty.prediction_error import prediction_spread
from pyomoed.estimation.uncertainty.profiles import Profiles, confidence_region
from pyomoed.estimation.uncertainty.samples import ParameterSamples
from pyomoed.model.model import as_list
from pyomoed.presentation import draw
from pyomoed.report.batch_plots import plot_variation
from pyomoed.report.design_plots import fine_path
from pyomoed.report.figures import (
    BLUE,
    GREY,
    ORANGE,
    escape,
    grid,
    heat_map,
    label,
    panels,
    with_legend,
    with_title,
)
from pyomoed.simulation.integration.integration import Integration

_MOST_PANELS = 24
_DECADES = 100  # the ratio of the largest value to the smallest from which a linear axis hides the small ones


@draw.register
def _(
    fit: Fit, *, kind: str = "fit", exact: bool = False, datasets: str | Sequence[str] | None = None
) -> Any:
    """`kind` is "fit" (data, model and 95 % band), "residuals", "leverage", "ellipses", "starts" or "variation".

    `exact` adds the likelihood regions to the ellipses. `datasets` names those to show in the first three kinds.
    """
    if kind == "fit":
        return _fit(fit, chosen(fit.residuals, datasets))
    if kind == "residuals":
        return _residuals(chosen(fit.residuals, datasets), fit.units)
    if kind == "leverage":
        return _leverages(chosen(fit.residuals, datasets))
    if kind == "ellipses":
        return _ellipses(fit, exact)
    if kind == "starts":
        return _waterfall(fit)
    if kind == "variation":
        return plot_variation(fit)
    raise ExperimentError(
        f"kind must be 'fit', 'residuals', 'leverage', 'ellipses', 'starts' or 'variation', not {kind!r}."
    )


def abscissa(rows: pd.DataFrame) -> str:
    """The column of a table of residuals against which they are drawn."""
    return "time" if "time" in rows else "row"


def chosen(residuals: pd.DataFrame, datasets: str | Sequence[str] | None) -> pd.DataFrame:
    if datasets is None:
        return residuals
    names, known = [str(name) for name in as_list(datasets)], list(dict.fromkeys(residuals["dataset"]))
    for name in names:
        if name not in known:
            raise ExperimentError(f"There is no dataset {name!r}. {suggestion(name, known)}")
    return residuals[residuals["dataset"].isin(names)]


def pages(residuals: pd.DataFrame) -> list[list[str]]:
    """The datasets in groups, each of which fills one figure."""
    found, count = list[list[str]](), _MOST_PANELS
    for name, outputs in residuals.groupby("dataset", sort=False)["output"].nunique().items():
        if count + outputs > _MOST_PANELS:
            found, count = [*found, []], 0
        found[-1].append(str(name))
        count += outputs
    return found


def data_panels(residuals: pd.DataFrame) -> tuple[Any, list[tuple[Any, Any]]]:
    """A figure with a titled panel for each dataset and output, and each panel with its group of rows.

    With two to four outputs, each has its own column.
    """
    every = list(residuals.groupby(["dataset", "output"], sort=False))
    groups, outputs = every[:_MOST_PANELS], residuals["output"].nunique()
    is_grid = 1 < outputs <= 4 and outputs < len(every) == outputs * residuals["dataset"].nunique()
    if len(groups) <= 4 and not is_grid:
        figure, axes = panels(len(groups))
    else:
        columns = (
            (4 if outputs == 2 and len(groups) > 8 else outputs) if is_grid else 3 if len(groups) < 10 else 4
        )
        figure, table = grid(math.ceil(len(groups) / columns), columns, size=(10.4 / max(columns, 2.5), 2.0))
        axes = list(table.flat)
        for axis in axes[len(groups) :]:
            axis.remove()
    for axis, ((dataset, _), _) in zip(axes, groups):
        axis.set_title(escape(dataset_title(dataset)), fontsize=9)
    if len(every) > len(groups):
        warn(f"The plot shows {len(groups)} of {len(every)} panels. Choose others with plot(datasets=[...]).")
    return figure, list(zip(axes, groups))


def dataset_title(name: Any) -> str:
    return f"dataset {name}" if str(name).isdecimal() else str(name)


def draw_band(axis: Any, along: Any, lower: Any, upper: Any, text: str) -> None:
    axis.fill_between(along, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label=text)


def draw_data(axis: Any, where: Any, rows: pd.DataFrame, deviations: np.ndarray | None = None) -> None:
    """Draw the measured values at the positions `where`, with error bars if there are few."""
    hidden, measured = rows["censored"].to_numpy(), rows["measured"]
    seen = where[~hidden], measured[~hidden]
    if deviations is not None and len(rows) <= 60:
        bars = deviations[rows.index][~hidden]
        axis.errorbar(*seen, bars, fmt="none", color="black", linewidth=0.7, label="standard deviation")
    size, alpha, layer = (1, 0.4, 1.5) if len(rows) > 200 else (3.5, 1, 3)
    axis.plot(*seen, "o", color="black", markersize=size, alpha=alpha, label="data", zorder=layer)
    mark_outliers(axis, where, measured, rows)
    if hidden.any():
        axis.plot(
            where[hidden], measured[hidden], "v", color=GREY, fillstyle="none", label="below this limit"
        )


def mark_outliers(axis: Any, across: Any, up: Any, rows: pd.DataFrame) -> None:
    if "outlier" in rows and (marked := rows["outlier"].to_numpy()).any():
        ring = {"color": "crimson", "fillstyle": "none", "markersize": 10, "label": "suspected outlier"}
        axis.plot(np.asarray(across)[marked], np.asarray(up)[marked], "o", **ring)


def _scale_for(axis: Any, values: Any, is_logarithmic: bool) -> None:
    """Take a logarithmic axis, which ends just beyond the values, if these are positive and span decades."""
    low, high = np.min(values), np.max(values)
    if is_logarithmic and 0 < _DECADES * low < high < np.inf:
        axis.set(yscale="log", ylim=(low / 3, 3 * high))


def _curves(
    fit: Fit, dataset: str, output: str, effects: BatchEffects
) -> tuple[str, Any, np.ndarray, np.ndarray, np.ndarray] | None:
    """The axis label, where the data stand, and the model's curve with its slopes in all parameters and effects."""
    objective = fit.solved.objective
    k = [part.name for part in objective.data].index(dataset)
    part, frame, unknowns = objective.data[k], objective.frame, objective.unknowns
    rows = np.flatnonzero((frame["dataset"] == dataset) & (frame["output"] == output))
    if part.model.dae.static:
        varying = [name for name, values in part.inputs.items() if np.nanmax(values) > np.nanmin(values)]
        if len(varying) != 1:
            return None
        where, predicted = part.inputs[varying[0]][frame["row"].iloc[rows]], fit.solved.local.predicted
        name, rows = label(fit.units, varying[0]), rows[np.argsort(where)]
        slopes = np.hstack([predicted.slopes, *(predicted.effects or ())[2:3]])
        return name, where, np.sort(where), predicted.values[rows], slopes[rows]
    arguments = objective.arguments_of(k, fit.values.to_numpy(), effects.mean)
    times, jets = fine_path(Integration(objective.predictors[k].system, arguments), [output])
    slopes = np.zeros((len(times), len(fit.values) + len(effects.mean)))
    slopes[:, [*unknowns.positions[k], *range(len(fit.values), slopes.shape[1])]] = jets[:, 1:, 0]
    return label(fit.units, "time"), frame["time"].to_numpy()[rows], times, jets[:, 0, 0], slopes


def _fit(fit: Fit, residuals: pd.DataFrame) -> Any:
    """The data and the model with its confidence band, in a panel for each dataset and output."""
    figure, groups = data_panels(residuals)
    solved, deviations = fit._solved, None
    if solved is not None:
        deviations = solved.local.deviations * solved.objective.noise.stated.stretch(solved.target.data)
    for axis, ((dataset, output), rows) in groups:
        effects = solved and batch_effects(solved.objective.data[0].model, fit, dataset)
        if effects and (found := _curves(fit, dataset, output, effects)):
            name, where, along, curve, slopes = found
            reach = prediction_spread(
                fit, {name: [name] for name in fit.values.index}, effects, slopes
            ).reach(0.95)
            axis.plot(along, curve, color=BLUE, label="model")
            if np.isfinite(reach).all():
                draw_band(axis, along, curve - reach, curve + reach, "95 % band of the model")
        else:
            name = abscissa(rows)
            where, mark, name = rows[name].to_numpy(), "-" if name == "time" else "_", label(fit.units, name)
            axis.plot(where, rows["predicted"], mark, color=BLUE, markersize=9, label="model")
        draw_data(axis, where, rows, deviations)
        noise = fit.noise.get(output)
        _scale_for(axis, rows["measured"], noise is not None and not noise.absolute)
        axis.set(xlabel=name, ylabel=label(fit.units, output))
    return with_title(with_legend(figure, 4), fit)


def _residuals(residuals: pd.DataFrame, units: Mapping[str, str]) -> Any:
    """For each output: the weighted residuals, their autocorrelation, and their normal quantile plot."""
    from scipy.special import ndtri

    groups = list(residuals[~residuals["censored"]].groupby("output", sort=False))[:8]
    figure, axes = grid(len(groups), 3, size=(3.6, 2.3))
    datasets = list(dict.fromkeys(residuals["dataset"]))
    for (trend, lagged, normal), (output, rows) in zip(axes, groups):
        along, series = abscissa(rows), rows["weighted"].to_numpy()
        size = 1 if len(rows) > 200 else 3
        for name, own in rows.groupby("dataset", sort=False):
            k, text = datasets.index(name), escape(dataset_title(name))
            mark = "os^"[k // 10 % 3]
            trend.plot(own[along], own["weighted"], mark, color=f"C{k % 10}", markersize=size, label=text)
        mark_outliers(trend, rows[along], series, rows)
        trend.axhline(0, color=GREY, linewidth=0.8)
        trend.set(xlabel=label(units, along), ylabel=escape(f"{output}: residual / std"))
        lags = autocorrelation(series, min(20, len(series) - 1))[1:]
        lagged.bar(np.arange(1, len(lags) + 1), lags, color=BLUE, width=0.5)
        lagged.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(series)), color=GREY, alpha=0.2, linewidth=0)
        lagged.set(xlabel="lag (grey: chance alone)", ylabel="autocorrelation", ylim=(-1, 1))
        lagged.locator_params(axis="x", integer=True)
        expected = ndtri((np.arange(len(series)) + 0.5) / len(series))
        normal.plot(expected, np.sort(series), "o", color=BLUE, markersize=2.5)
        normal.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        normal.set(xlabel="normal quantile", ylabel="sorted residual")
    has_outliers = "outlier" in residuals and residuals["outlier"].any()
    return (
        with_legend(figure, 6) if 1 < len(datasets) <= 24 or (has_outliers and len(datasets) == 1) else figure
    )


def _leverages(residuals: pd.DataFrame) -> Any:
    """The studentised residuals against the leverages. A value far out and far to the right moves the estimates most."""
    if "studentised" not in residuals:
        raise ExperimentError(
            "This fit was saved without its leverages. Run estimate again with values=fit.values."
        )
    figure, (axis,) = panels(1)
    for output, rows in list(residuals.groupby("output", sort=False))[:_MOST_PANELS]:
        size = 1.5 if len(residuals) > 500 else 4
        axis.plot(rows["leverage"], rows["studentised"], "o", markersize=size, label=escape(output))
    mark_outliers(axis, residuals["leverage"], residuals["studentised"], residuals)
    axis.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0, label="95 % of sound values")
    axis.set(xlabel="leverage", ylabel="studentised residual", xlim=(0, None))
    return with_legend(figure, 4)


def _waterfall(fit: Fit) -> Any:
    """The starts in the order of their deviance. Each step of the curve is a local minimum."""
    if fit.searches is None:
        raise ExperimentError(
            "This fit has no record of its starts. They come from estimate(method='reduced')."
        )
    starts = fit.searches.sort_values("deviance", kind="stable")
    above, failed = starts["deviance"] - starts["deviance"].min(), int((starts["end"] == "failed").sum())
    ranks = pd.Series(np.arange(1, len(starts) + 1), starts.index)
    figure, (axis,) = panels(1, size=(6.5, 3.6))
    for end, colour, mark in (("converged", BLUE, "o"), ("not converged", ORANGE, "x"), ("flat", GREY, "s")):
        if (own := starts["end"] == end).any():
            axis.plot(ranks[own], above[own], mark, color=colour, markersize=4, label=end)
    if np.isfinite(above[0]):
        axis.plot(
            ranks[0],
            above[0],
            "o",
            color="black",
            fillstyle="none",
            markersize=10,
            label="from the given values",
        )
    if failed:
        axis.axvspan(
            len(starts) - failed + 0.5, len(starts) + 0.5, color=GREY, alpha=0.2, linewidth=0, label="failed"
        )
    axis.set_yscale("symlog", linthresh=1, linscale=0.5)
    axis.set_ylim(-0.2, 2 * max(above[np.isfinite(above)].max(), 1))
    axis.set(
        xlabel="start, from the best to the worst",
        ylabel="deviance above the best",
        xlim=(0.5, len(starts) + 0.5),
    )
    axis.locator_params(axis="x", integer=True)
    return with_title(with_legend(figure), fit)


def _ellipses(fit: Fit, exact: bool) -> Any:
    """The confidence ellipses of the most strongly correlated pairs."""
    known = [name for name in fit.values.index if name not in fit.diagnoses]
    pairs = sorted(combinations(known, 2), key=lambda pair: -abs(fit.correlation.loc[pair]))[:9]
    if not pairs:
        raise ExperimentError("An ellipse needs two parameters with error bars.")
    figure, axes = panels(len(pairs), size=(3.6, 3.0))
    for axis, (first, second) in zip(axes, pairs):
        outline = fit.ellipse(first, second)
        axis.plot(outline[first], outline[second], color=BLUE, label="95 % ellipse")
        if exact:
            region = confidence_region(fit, first, second).iloc[np.arange(37) % 36]
            axis.plot(region[first], region[second], "--", color=ORANGE, label="95 % likelihood region")
        axis.plot(fit.values[first], fit.values[second], "+", color="black", label="estimate")
        axis.set(xlabel=label(fit.units, first), ylabel=label(fit.units, second))
        axis.locator_params(nbins=4)
    return with_legend(figure)


@draw.register
def _(profiles: Profiles) -> Any:
    """The likelihood profile of each parameter, with the threshold of its interval."""
    figure, axes = panels(len(profiles.curves), size=(3.6, 2.6))
    text = f"{100 * profiles.level:g} % threshold"
    for axis, (name, curve) in zip(axes, profiles.curves.items()):
        axis.plot(curve[name], curve["increase"], "o-", color=BLUE, markersize=3, label="profile")
        axis.axhline(profiles.threshold, color=ORANGE, linestyle="--", label=text)
        shown = (min(-0.2, 1.1 * curve["increase"].min()), 2 * profiles.threshold)
        axis.set(xlabel=label(profiles.units, name), ylabel="increase in the objective", ylim=shown)
        size = abs(profiles.intervals.loc[name, "estimate"])
        if size and curve[name].abs().max() > 30 * size:
            axis.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(size)))
        else:
            axis.locator_params(axis="x", nbins=4)
    return with_legend(figure)


@draw.register
def _(found: ParameterSamples) -> Any:
    """A histogram of each parameter, and a scatter plot of each pair."""
    names = list(found.samples)[:7]
    figure, axes = grid(len(names), len(names), size=(2.3, 2.0) if len(names) > 1 else (6, 3), sharex="col")
    for (i, j), axis in np.ndenumerate(axes):
        if j > i:
            axis.remove()
            continue
        across, up = found.samples[names[j]], found.samples[names[i]]
        if i == j:
            axis.hist(up, bins=25, color=BLUE)
            axis.set_yticks([])
        else:
            axis.plot(across[:2000], up[:2000], ".", color=BLUE, markersize=2, alpha=0.5)
        texts = [label(found.units, names[k]) for k in (j, i)]
        axis.set(xlabel=texts[0] * (i == len(names) - 1), ylabel=texts[1] * (j == 0 < i))
        axis.locator_params(axis="x", nbins=3)
    return with_title(figure, found)


@draw.register
def _(bands: Bands) -> Any:
    """The prediction of each output with its band."""
    groups = list(bands.table.groupby(level="output", sort=False))[:_MOST_PANELS]
    figure, axes = panels(len(groups))
    for axis, (output, rows) in zip(axes, groups):
        rows = rows.droplevel("output").sort_index()
        axis.plot(rows.index, rows["prediction"], color=BLUE, label="prediction")
        draw_band(axis, rows.index, rows["lower"], rows["upper"], f"{100 * bands.level:g} % band")
        axis.set(xlabel=label(bands.units, rows.index.name), ylabel=label(bands.units, output))
    return with_legend(figure)


@draw.register
def _(validation: Validation, *, datasets: str | Sequence[str] | None = None) -> Any:
    """The new data beside their predictions."""
    figure, groups = data_panels(chosen(validation.residuals, datasets))
    for axis, ((_, output), rows) in groups:
        where, reach = rows[abscissa(rows)], rows["reach"].where(np.isfinite)
        if "lower" in rows:  # format 1 has symmetric ranges only
            reach = (rows[["lower", "upper"]].T - rows["predicted"]).abs().where(np.isfinite).to_numpy()
        axis.errorbar(
            where, rows["predicted"], reach, fmt="_", color=BLUE, label="predicted, with 95 % range"
        )
        draw_data(axis, where.to_numpy(), rows)
        _scale_for(axis, rows.filter(["measured", "lower", "upper"]).to_numpy(), "lower" in rows)
        axis.set(xlabel=label(validation.units, where.name), ylabel=label(validation.units, output))
    return with_legend(figure)


@draw.register
def _(noise: MeasuredNoise) -> Any:
    """The correlations between the errors of the outputs."""
    figure, (axis,) = panels(1)
    heat_map(axis, noise.correlation)
    return figure
