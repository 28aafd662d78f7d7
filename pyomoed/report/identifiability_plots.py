"""Plots of identifiability, of selections, and of the check of derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyomoed.identifiability.derivatives.check import DerivativeCheck
from pyomoed.identifiability.practical.measures import PracticalIdentifiability
from pyomoed.identifiability.practical.select_and_estimate import SelectedFit
from pyomoed.identifiability.practical.selection import Selection
from pyomoed.identifiability.structural.analysis import StructuralIdentifiability
from pyomoed.presentation import draw
from pyomoed.report.figures import (
    BLUE,
    GREY,
    ORANGE,
    escape,
    grid,
    heat_map,
    name_ticks,
    panels,
    with_legend,
    with_title,
)

_MOST_PANELS = 12


def _side_by_side(rows: int, columns: int = 2) -> tuple[Any, Any]:
    """Axes side by side, tall enough for a label on each of `rows`."""
    figure, axes = grid(1, columns, size=(5.5, max(2.8, 0.17 * rows)))
    return figure, axes[0]


def _name_rows(axis: Any, names: Any) -> None:
    name_ticks(axis.yaxis, names, fontsize=10 if len(names) < 20 else 8)
    axis.set_ylim(len(names) - 0.5, -0.5)


def _draw_ranking(axis: Any, sizes: pd.Series, selected: tuple[str, ...], label: str) -> None:
    """Draw the sizes as dots, since a bar has no natural start on a logarithmic axis."""
    chosen, places = sizes.index.isin(selected), np.arange(len(sizes))
    for mask, colour, face, text in ((chosen, BLUE, BLUE, "selected"), (~chosen, GREY, "white", "fixed")):
        if (shown := mask & (sizes > 0).to_numpy()).any():
            axis.semilogx(sizes[shown], places[shown], "o", color=colour, markerfacecolor=face, label=text)
    for place in places[(sizes <= 0).to_numpy()]:
        axis.text(0.01, place, "0", color=GREY, va="center", transform=axis.get_yaxis_transform())
    _name_rows(axis, sizes.index)
    low, high = axis.get_xlim()
    if axis.get_xscale() == "log":  # two labelled decades, since the labels in between run into each other
        axis.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
        axis.tick_params(axis="x", which="minor", labelbottom=False)
    axis.set_xlabel(label)
    axis.grid(axis="y", color="0.92")
    # Inside the axes, the legend's dots would pass for parameters.
    axis.legend(
        frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0, fontsize=9
    )


@draw.register
def _(result: StructuralIdentifiability) -> Any:
    """A column for each verdict, in which the members of a tied group are joined."""
    names = list(result.parameters)
    columns = [("identifiable", result.identifiable, BLUE, "o")]
    columns += [(f"tied group {i}", group, ORANGE, "o-") for i, group in enumerate(result.tied, 1)]
    columns += [("no influence", result.idle, GREY, "o")]
    figure, (axis,) = _side_by_side(len(names), 1)
    for place, (_, members, colour, style) in enumerate(columns):
        axis.plot([place] * len(members), [names.index(name) for name in members], style, color=colour)
    _name_rows(axis, names)
    name_ticks(axis.xaxis, [column[0] for column in columns], rotation=45 * (len(columns) > 4))
    axis.set_xlim(-0.5, len(columns) - 0.5)
    axis.grid(axis="y", color="0.92")
    return with_title(figure, result, wrap=True)


@draw.register
def _(result: PracticalIdentifiability) -> Any:
    """The importance ranking, and the collinearity index of each pair."""
    from matplotlib.colors import LogNorm

    names = list(result.importance.index)
    figure, (left, right) = _side_by_side(len(names))
    _draw_ranking(left, result.importance["msqr"], result.selection.selected, "importance (msqr)")
    indices = np.full((len(names), len(names)), np.nan)
    if len(names) > 1:
        pairs = result.subsets(2, parameters=names)["collinearity"].to_numpy()
        highest = min(result.limit, 100.0) ** 2 + 1
        indices[np.triu_indices(len(names), 1)] = np.minimum(pairs, highest)
        image = right.imshow(indices.T, norm=LogNorm(1, highest), cmap="Oranges", aspect="auto")
        bar = figure.colorbar(
            image, ax=right, label="collinearity index of the pair", extend="max", shrink=0.8
        )
        bar.ax.axhline(min(result.limit, highest), color="black")
        columns, rows = np.nonzero(indices > result.limit)
        if len(rows):
            style = {"color": "white", "markeredgecolor": "black", "markersize": min(7, 140 / len(names))}
            right.plot(columns, rows, "o", label=f"above the limit of {result.limit:g}", **style)
            right.legend(frameon=False, loc="upper right", fontsize=9)
    _name_rows(right, names)
    name_ticks(right.xaxis, names, rotation=90, fontsize=9 if len(names) < 20 else 6)
    return with_title(figure, result, wrap=True)


@draw.register
def _(result: Selection) -> Any:
    """Each parameter's score, and the correlations of the selected ones."""
    figure, (left, right) = _side_by_side(len(result.table))
    score = next(name for name in ("magnitude", "index", "importance") if name in result.table)
    _draw_ranking(left, result.table[score], result.selected, score)
    heat_map(right, result.correlation)
    proof = "proven best" if result.proven else "not proven best"
    title = f"{len(result.selected)} of {len(result.table)} parameters by {result.method}, {proof}"
    return with_title(figure, title)


@draw.register
def _(result: SelectedFit) -> Any:
    """The objective after each fit, and which parameters each fit estimated."""
    names, history = list(result.values.index), result.history
    figure, (left, right) = _side_by_side(len(names))
    objectives = [result.initial_objective, *history["objective"]]
    left.plot(objectives, "o-", color=BLUE)
    wide = 0 < 10 * min(objectives) < max(objectives)
    left.set(xlabel="fit (0 is the start)", ylabel="objective", yscale="log" if wide else "linear")
    points: dict[bool, list[tuple[int, int]]] = {False: [], True: []}
    for number, (step, estimated) in enumerate(zip(history["step"], history["estimated"]), 1):
        for name in estimated:
            points[step == "bias" and name == estimated[-1]].append((number, names.index(name)))
    for added, colour, text in ((False, BLUE, "selected"), (True, ORANGE, "added against bias")):
        right.plot(*np.reshape(points[added], (-1, 2)).T, "s", color=colour, label=text)
    _name_rows(right, names)
    right.set_xlabel("fit")
    right.grid(axis="y", color="0.92")
    for axis in (left, right):
        axis.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside lower right", ncols=2, frameon=False, fontsize=9)
    return with_title(figure, f"Selection and estimation: {result.status}")


@draw.register
def _(result: DerivativeCheck) -> Any:
    """Errors against the step, for up to twelve parameters with the least confirmed first."""
    names = result.errors.min(axis=1).sort_values(ascending=False).index[:_MOST_PANELS]
    figure, axes = panels(len(names))
    styles = {"forward": (GREY, "^-"), "backward": (GREY, "v--"), "central": (BLUE, "o-")}
    for axis, name in zip(axes, names):
        table = result.quality.loc[name].clip(lower=1e-17)
        for kind, (colour, style) in styles.items():
            axis.loglog(table.index, table[kind], style, color=colour, markersize=4, label=kind)
        if "complex" in result.errors:
            axis.axhline(max(result.errors.loc[name, "complex"], 1e-17), color=ORANGE, label="complex step")
        axis.axvline(result.steps[name], color="black", linestyle=":", label="step taken")
        axis.set(title=escape(name), xlabel="relative step", ylabel="relative error")
    return with_title(with_legend(figure, 5), result, wrap=True)
