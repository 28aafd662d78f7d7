"""Plots of derived quantities, cross-validation, Pareto sets of fits, recursive estimates and inflection points."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from pyomoed.discrimination.measured_inflections import InflectionPoints
from pyomoed.estimation.checks.cross_validation import CrossValidation
from pyomoed.estimation.checks.pareto_fits import ParetoFits
from pyomoed.estimation.recursive import RecursiveFit
from pyomoed.estimation.residuals import NORMAL_95
from pyomoed.estimation.uncertainty.derived import DerivedQuantities
from pyomoed.presentation import draw
from pyomoed.report.figures import BLUE, GREY, ORANGE, escape, grid, label, panels, with_legend, with_title
from pyomoed.report.fit_plots import abscissa, chosen, data_panels, draw_band, draw_data

_MOST_PANELS = 9
_MOST_POINTS = 2000  # of a curve
_EARLY = 0.15  # the share of a log in which the estimates are too wild to decide the axis


@draw.register
def _(derived: DerivedQuantities) -> Any:
    """The profile of each quantity, or else its linear interval."""
    if derived.profiles is not None:
        return with_title(draw(derived.profiles), derived)
    names = derived.values.index[:_MOST_PANELS]
    figure, axes = grid(len(names), size=(6.5, 0.8))
    for axis, name in zip(axes[:, 0], names):
        ends = derived.linear.loc[name].to_numpy()
        if np.isfinite(ends).all():
            axis.plot(ends, [0, 0], "|-", color=BLUE, label=f"{100 * derived.level:g} % linear interval")
        axis.plot(derived.values[name], 0, "o", color="black", label="value")
        axis.set_yticks([0], [label(derived.units, name)])
    return with_title(with_legend(figure), derived)


@draw.register
def _(validation: CrossValidation, *, datasets: str | Sequence[str] | None = None) -> Any:
    """The data beside their predictions from the other folds."""
    figure, groups = data_panels(chosen(validation.residuals, datasets))
    for axis, ((_, output), rows) in groups:
        where = rows[abscissa(rows)]
        size = 2 if len(rows) > 200 else 6
        axis.plot(where, rows["predicted"], "x", color=BLUE, markersize=size, label="predicted without it")
        draw_data(axis, where.to_numpy(), rows)
        axis.set(xlabel=label(validation.units, where.name), ylabel=label(validation.units, output))
    return with_title(with_legend(figure), validation)


@draw.register
def _(fits: ParetoFits) -> Any:
    """The misfits of each pair of groups, and how the parameters that move most go with the first."""
    misfits, values = fits.misfits, fits.values
    pairs = list(combinations(misfits, 2))[: _MOST_PANELS - 3]
    moves = (values.max() - values.min()) / (values.abs().max() + 1e-300)
    names = moves.sort_values(ascending=False, kind="stable").index[: _MOST_PANELS - len(pairs)]
    shown = [(misfits[a], misfits[b], f"misfit of {escape(b)}") for a, b in pairs]
    shown += [(misfits.iloc[:, 0], values[name], label(fits.units, name)) for name in names]
    figure, axes = panels(len(shown), size=(3.8, 2.7))
    for k, (axis, (across, up, text)) in enumerate(zip(axes, shown)):
        axis.plot(across, up, "o", color=BLUE, markersize=4, label="member of the set")
        axis.plot(
            across["fit"], up["fit"], "o", color=ORANGE, markersize=11, fillstyle="none", label="the fit"
        )
        axis.set(xlabel=f"misfit of {escape(across.name)}", ylabel=text)
        axis.set_xscale("log" if 0 < 30 * across.min() < across.max() else "linear")
        axis.set_yscale("log" if k < len(pairs) and 0 < 30 * up.min() < up.max() else "linear")
    return with_title(with_legend(figure), fits, wrap=True)


@draw.register
def _(fit: RecursiveFit) -> Any:
    """Each estimate with its 95 % band over the log, and the errors of the predictions."""
    rows = np.unique(np.linspace(0, len(fit.estimates) - 1, _MOST_POINTS).round().astype(int))
    estimates, reaches = fit.estimates.iloc[rows, : _MOST_PANELS - 1], NORMAL_95 * fit.errors.iloc[rows]
    figure, axes = grid(estimates.shape[1] + 1, size=(7, 1.6), sharex=True)
    for axis, (name, own) in zip(axes[:, 0], estimates.items()):
        lower, upper = own - reaches[name], own + reaches[name]
        axis.plot(own.index, own, color=BLUE, label="estimate")
        draw_band(axis, own.index, lower, upper, "95 % band")
        later, most = slice(int(_EARLY * len(own)), None), 2 * reaches[name].median()
        low, high = (
            np.maximum(lower, own - most).iloc[later].min(),
            np.minimum(upper, own + most).iloc[later].max(),
        )
        axis.set(ylabel=label(fit.units, name), ylim=(low - (high - low) / 4, high + (high - low) / 4))
    key = estimates.index.name
    for k, (output, own) in enumerate(list(fit.innovations.groupby("output", sort=False))[:6]):
        size, text = 1 if len(own) > 300 else 3, f"error of {escape(output)}"
        axes[-1, 0].plot(own[key], own["weighted"], "o", color=f"C{k + 1}", markersize=size, label=text)
    axes[-1, 0].axhspan(-NORMAL_95, NORMAL_95, color=GREY, alpha=0.15, linewidth=0)
    axes[-1, 0].set(xlabel=label(fit.units, key), ylabel="prediction\nerror / std")
    return with_title(with_legend(figure, 4), fit)


@draw.register
def _(found: InflectionPoints) -> Any:
    """The curve with its inflection points, above its curvature."""
    figure, ((curve,), (bend,)) = grid(2, size=(7, 2.3), sharex=True)
    curve.plot(
        found.data.index,
        found.data,
        "o",
        color="black",
        markersize=1.2 if len(found.data) > 200 else 3,
        label="data",
    )
    times, (curvature, errors) = found.curvature.index, found.curvature.to_numpy().T
    bend.plot(times, curvature, color=BLUE, label="curvature")
    reach = found.limit * errors
    bend.fill_between(times, -reach, reach, color=GREY, alpha=0.25, linewidth=0, label="what noise can do")
    for axis in (curve, bend):
        for point in found.points.itertuples():
            axis.axvline(point.time, color=ORANGE, linewidth=1, label="inflection point")
            axis.axvspan(
                point.earliest, point.latest, color=ORANGE, alpha=0.12, linewidth=0, label="where it may lie"
            )
    curve.set_ylabel(label(found.units, found.data.name))
    bend.set(xlabel=label(found.units, "time"), ylabel="curvature")
    return with_title(with_legend(figure), found)
