"""Plots of Petersen matrices and of reconciled rates."""

from __future__ import annotations

from typing import Any

from pyomoed.bioprocess.petersen import Petersen
from pyomoed.bioprocess.reconciliation import Reconciliation
from pyomoed.presentation import draw
from pyomoed.report.figures import BLUE, ORANGE, grid, name_ticks, panels, with_legend


@draw.register
def _(matrix: Petersen) -> Any:
    """What each process consumes and produces, relative to its largest coefficient."""
    table = matrix.stoichiometry
    shares = table.div(table.abs().max(axis=1), axis=0).where(table.abs() > 1e-14)
    rows, columns = table.shape
    figure, ((axis,),) = grid(1, size=(min(4.5 + 0.35 * columns, 20), min(1.2 + 0.3 * rows, 20)))
    image = axis.imshow(shares.to_numpy(dtype=float), vmin=-1, vmax=1, cmap="coolwarm", aspect="auto")
    name_ticks(axis.xaxis, table.columns, rotation=60, ha="right", fontsize=8)
    name_ticks(axis.yaxis, table.index, fontsize=8)
    figure.colorbar(image, label="consumed (-) or produced (+),\nshare of the largest", shrink=0.9)
    return figure


@draw.register
def _(found: Reconciliation) -> Any:
    """The balanced rates with their standard errors, and the measured rates."""
    figure, (axis,) = panels(1)
    places = range(len(found.rates))
    axis.bar(places, found.rates, 0.6, yerr=found.standard_errors, color=BLUE, label="balanced")
    measured = found.measured.reindex(found.rates.index)
    axis.plot(places, measured, "o", color=ORANGE, label="measured", zorder=3)
    axis.axhline(0, color="black", linewidth=0.8)
    name_ticks(axis.xaxis, found.rates.index)
    axis.set_ylabel("rate")
    return with_legend(figure)
