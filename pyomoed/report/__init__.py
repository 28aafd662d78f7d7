"""Plots and pages. Importing this registers a plot for each kind of result; matplotlib loads only when one is drawn."""

from pyomoed.report import (  # noqa: F401
    bioprocess_plots,
    campaign_plots,
    design_plots,
    fit_plots,
    identifiability_plots,
    search_plots,
)
