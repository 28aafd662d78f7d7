"""Plots and HTML reports.

Importing this package registers a plot for each kind of result. Matplotlib loads only when one is drawn.
Read in this order:

- `figures`: the colours, layouts and labels that all plots share.
- `design_plots`: designs and information.
- `batch_plots`: rehearsals, and the variation between a fit's datasets.
- `fit_plots`: fits and their uncertainty.
- `diagnostic_plots`: derived quantities, cross-validation, Pareto sets of fits, recursive estimates and inflection points.
- `sensitivity_plots`: global sensitivity and twins.
- `search_plots`: fronts, comparisons of methods, surfaces, robustness and rankings of rivals.
- `identifiability_plots`: identifiability, selections and checks of derivatives.
- `campaign_plots`: campaigns and on-line runs.
- `bioprocess_plots`: Petersen matrices and reconciled rates.
- `page`: the HTML report.
"""

from pyomoed.report import (  # noqa: F401
    batch_plots,
    bioprocess_plots,
    campaign_plots,
    design_plots,
    diagnostic_plots,
    fit_plots,
    identifiability_plots,
    search_plots,
    sensitivity_plots,
)
