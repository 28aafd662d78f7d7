"""The function that a fit minimises, with its derivatives.

Read in this order:

- `losses`: how much a residual of a given size counts.
- `fitted_noise`: the error model of all datasets, and what is estimated of it.
- `parameters`: the unknowns, with their bounds and constraints.
- `prior`: earlier knowledge of the unknowns, and `densities`: that which is not normal.
- `prediction`: the model's values for one dataset, with their sensitivities.
- `objective`: all of these together, over all datasets.
"""
