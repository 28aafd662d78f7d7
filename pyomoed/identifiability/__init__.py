"""Which parameters the measurements can determine, and which of them to estimate.

Read in this order:

- `sensitivity_matrix`: the weighted, scaled sensitivities, from experiments, data, a table or an information matrix.
- `practical`: what given samples with given noise can determine, and the choice of a subset of parameters.
- `derivatives`: the check of the exact derivatives against numerical ones.
- `structural`: what continuous measurements without noise could determine.
- `twins`: other parameter sets that give the same outputs.
- `global_sensitivity`: how much each parameter matters over its whole range.
"""
