"""Whether a fitted model is right, judged by other data or by other fits.

Read in this order:

- `validation`: a fit's predictions beside other data.
- `comparison`: information criteria and the F test.
- `reweighting`: fitting again with other weights, which the last two share.
- `cross_validation`: predicting each part of the data from the others.
- `pareto_fits`: the fits that trade one output, or one dataset, against the others.
"""
