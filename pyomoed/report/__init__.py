"""Plots and pages. Importing this registers a plot for each kind of result; matplotlib loads only when one is drawn."""

from pyomoed.report import design_plots  # noqa: F401
