"""The function that a fit minimises, with its derivatives.

Read in this order:

- `parameters`: the unknowns, with their bounds, constraints and prior.
- `prediction`: the model's values for one dataset, with their sensitivities.
- `losses`: how much a residual of a given size counts.
- `objective`: all of these together, over all datasets.
"""
