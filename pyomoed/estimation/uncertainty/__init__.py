"""How far a fit can be trusted, beyond its linear error bars.

Read in this order:

- `samples`: tables of parameter sets, and drawing them from ranges, distributions or a fit.
- `verification`: spot checks by the adaptive integrator, and what is done if one fails.
- `anchor`: starting each piece of work from the mesh at the estimates.
- `bootstrap`: parameter sets from fits to resampled residuals.
- `density`: the logarithm of the posterior density.
- `posterior`: parameter sets by MCMC.
- `feasible_set`: parameter sets by set membership and by GLUE.
- `profiles`: profile likelihoods and exact confidence regions.
- `batch_effects`: what is known of the batch that a prediction is for.
- `prediction_error`: what makes a prediction uncertain.
- `ensemble`: solving one experiment at many parameter sets, without derivatives.
- `paths`: the same, checked by the integrator.
- `bands`: prediction bands.
- `derived`: formulas of the parameters and predictions, with their profiles.
"""
