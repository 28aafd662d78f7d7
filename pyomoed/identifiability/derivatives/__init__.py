"""The check of the package's exact derivatives against numerical ones.

Read in this order:

- `check`: the function `check_derivatives` and its result.
- `differences`: finite differences, and the measures by which their step is chosen.
- `complex_step`: sensitivities from a simulation in complex arithmetic.
"""
