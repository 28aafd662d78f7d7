"""Fitting parameters to data, and saying how far the result can be trusted.

Read in this order:

- `problem`: `estimate` and `EstimationProblem`, which lead through all the steps below.
- `observations`: from the user's table to arrays of values with their noise.
- `objective`: the unknowns, the predictions and the function that is minimised.
- `methods`: the minimisers.
- `solution`: the covariance and the other statistics at the minimum.
- `marginal_solution`: the same for a fit with variation or an estimated correlation time, and `variance_components`:
  what that finds of them.
- `misfit`: the statistic of the chi-square test.
- `noise_uncertainty`: how an estimated noise widens intervals.
- `fit`: the result that the user gets.
- `residuals`: tests on residuals, and `measured_noise`: measuring the noise of a sensor.
- `outliers`: studentised residuals, suspected outliers and the lack of fit.
- `twin_starts`: other starts that have ended at the same predictions.
- `recursive`: estimates that are updated row by row.
- `uncertainty`: analyses of a finished fit, such as profiles, the bootstrap and prediction bands.
- `checks`: validation, cross-validation, and comparisons of fits.
- `synthetic`: simulated data with noise.
"""
