"""Practical identifiability: what given samples with given noise can determine, and which parameters to estimate.

Read in this order:

- `subsets`: the measures of a subset of parameters, such as its determinant and its collinearity index.
- `search`: the search for the subsets of largest determinant under a limit on one of these measures.
- `orthogonal` and `principal`: two methods that take one parameter after another.
- `selection`: the table of selection methods, and the function `select_parameters`.
- `measures`: the function `practical_identifiability`, which ranks the parameters by their influence.
- `select_and_estimate`: the loop that selects a subset, fits it, and selects again.
"""
