"""The colours, layouts and labels that all plots share."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from pyomoed.errors import PyomoedError
from pyomoed.model.model import Model

BLUE, ORANGE, GREY = "#1f6fb2", "#d9601a", "#777777"


def escape(text: object) -> str:
    """A user's name as matplotlib must be given it, so that it is not read as mathematics or hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def label(model: Model | None, name: str) -> str:
    """The text for an axis: the name, and its unit if the model has one."""
    unit = model.dae.units.get(name) if model else None
    return escape(f"{name} ({unit})" if unit else name)


def grid(
    rows: int, columns: int = 1, *, size: tuple[float, float] = (7.0, 1.9), **options: Any
) -> tuple[Any, Any]:
    """A figure and its axes, always as a 2-D array."""
    import matplotlib.pyplot as plt

    extent = (size[0] * columns, size[1] * rows + 0.9)
    figure, axes = plt.subplots(rows, columns, figsize=extent, squeeze=False, layout="constrained", **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panels(
    count: int, *, size: tuple[float, float] = (4.2, 2.6), most_columns: int = 3
) -> tuple[Any, list[Any]]:
    """A figure with `count` axes, in a near-square layout."""
    columns = min(most_columns, math.ceil(math.sqrt(count)))
    figure, axes = grid(math.ceil(count / columns), columns, size=size if count > 1 else (6.5, 3.6))
    for axis in axes.flat[count:]:
        axis.remove()
    return figure, list(axes.flat[:count])


def shared_legend(figure: Any) -> None:
    """Put one legend below all axes, with each label once."""
    entries = {
        text: handle for axis in figure.axes for handle, text in zip(*axis.get_legend_handles_labels())
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False, fontsize=9)


def heat_map(axis: Any, correlation: pd.DataFrame) -> None:
    """Draw a correlation matrix, with its numbers if they fit."""
    image = axis.imshow(correlation.to_numpy(), vmin=-1, vmax=1, cmap="RdBu_r")
    names = [escape(name) for name in correlation.index]
    axis.set_xticks(range(len(names)), names, rotation=45, ha="right")
    axis.set_yticks(range(len(names)), names)
    if len(names) <= 8:
        for i, row in enumerate(correlation.to_numpy()):
            for j, value in enumerate(row):
                axis.text(
                    j,
                    i,
                    f"{value:.2f}",
                    ha="center",
                    va="center",
                    fontsize=8,
                    color="white" if abs(value) > 0.6 else "black",
                )
    axis.figure.colorbar(image, ax=axis, label="correlation", shrink=0.8)


def needs_model(result: Any, model: Model | None) -> Model:
    """The model that was passed, or else the result's own."""
    found = model or result.model
    if found is None:
        raise PyomoedError(
            "A loaded result does not hold its model. Pass it to plot or write_report as model=."
        )
    return found
