"""Plots of global sensitivity, and of parameter sets that give the same outputs."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomoed.errors import ExperimentError, suggestion
from pyomoed.identifiability.global_sensitivity import GlobalSensitivity
from pyomoed.identifiability.twins import Twins
from pyomoed.model.model import as_list
from pyomoed.presentation import draw
from pyomoed.report.figures import (
    BLUE,
    escape,
    grid,
    label,
    name_ticks,
    panels,
    with_legend,
    with_title,
)
from pyomoed.report.fit_plots import dataset_title
from pyomoed.typing import Names

_MOST_OUTPUTS, _MOST_CURVES, _MOST_BARS = 8, 10, 30
_TITLES = {
    "first": "first order",
    "total": "total",
    "mu_star": "mean size of the effects",
    "sigma": "their standard deviation",
}


@draw.register
def _(found: GlobalSensitivity, *, outputs: Names | None = None) -> Any:
    """The indices of each output over time with their intervals, or as bars where it has a single sample."""
    known = list(found.outputs.index.unique("output"))
    names = known if outputs is None else list(map(str, as_list(outputs)))
    for name in set(names) - set(known):
        raise ExperimentError(f"There are no indices of {name}. {suggestion(name, known)}")
    kinds, is_sobol = [kind for kind in found.indices if kind in _TITLES], found.method == "sobol"
    leading = found.over_time(found.indices[kinds[is_sobol]]).loc[names]
    ranked = (
        leading.div(leading.max(axis=1) + 1e-300, axis=0)
        .max()
        .sort_values(ascending=False, kind="stable")
        .index
    )
    figure, axes = grid(len(names[:_MOST_OUTPUTS]), 2, size=(4.4, 2.0 if names[1:] else 2.8))
    for row, name in zip(axes, names):
        varies = found.outputs.loc[[name], "std"].to_numpy() > 0
        for axis, kind in zip(row, kinds):
            table = found.indices[kind].loc[[name]]
            margins = found.margins.get(kind, 0 * found.indices[kind]).loc[[name]]
            if len(table) == 1:
                shown = ranked[:_MOST_BARS][::-1]
                axis.barh(range(len(shown)), table[shown].iloc[0], xerr=margins[shown].iloc[0], color=BLUE)
                name_ticks(axis.yaxis, shown)
                axis.set_xlabel(f"{escape(name)}: {_TITLES[kind]}")
                continue
            times = table.index.get_level_values("time")[varies]
            for k, parameter in enumerate(ranked[:_MOST_CURVES]):
                own, reach = table[parameter][varies], margins[parameter][varies]
                axis.plot(
                    times, own, ".-" if len(times) < 15 else "-", color=f"C{k}", label=escape(parameter)
                )
                axis.fill_between(times, own - reach, own + reach, color=f"C{k}", alpha=0.15, linewidth=0)
            axis.set(
                xlabel=label(found.units, "time"),
                ylabel=escape(name) if is_sobol else label(found.units, name),
            )
            axis.set_title(_TITLES[kind] * (name == names[0]), fontsize=10)
            axis.set_ylim((-0.05, 1.05) if is_sobol else (0, None))
    has_curves = any(axis.get_legend_handles_labels()[0] for axis in figure.axes)
    return with_title(with_legend(figure, 5) if has_curves else figure, found)


@draw.register
def _(twins: Twins) -> Any:
    """Each twin's values beside the given ones, and the outputs that they all give."""
    curves, names = twins.curves, list(twins.sets.index[: _MOST_CURVES - 1])
    keys = ["dataset", "output"] if "time" in curves else ["output"]
    groups = list(curves.groupby(keys, sort=False))[:5]
    figure, (first, *axes) = panels(1 + len(groups))
    places = -np.arange(len(twins.given))
    first.plot(twins.given, places, "o", color=BLUE, label="given")
    for k, name in enumerate(names):
        first.plot(twins.sets.loc[name], places, "x", color=f"C{k + 1}", label=name)
    first.set_yticks(places, [label(twins.units, name) for name in twins.given.index])
    is_wide = (
        (twins.given > 0).all()
        and (twins.sets > 0).all(axis=None)
        and twins.given.max() > 30 * twins.given.min()
    )
    first.set(xlabel="value", xscale="log" if is_wide else "linear", ylim=(places[-1] - 0.5, 0.5))
    for axis, (key, rows) in zip(axes, groups):
        along, style = (rows["time"], "-") if "time" in rows else (np.arange(len(rows)), "o")
        axis.plot(along, rows["given"], style, color=BLUE)
        for k, name in enumerate(names):
            axis.plot(along, rows[name], "x", color=f"C{k + 1}", markersize=4)
        axis.set(
            xlabel=label(twins.units, "time") if "time" in rows else "run", ylabel=label(twins.units, key[-1])
        )
        axis.set_title(escape(dataset_title(key[0])) * ("time" in rows), fontsize=9)
    return with_title(with_legend(figure, 5), twins, wrap=True)
