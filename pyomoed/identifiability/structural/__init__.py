"""Structural identifiability: what continuous measurements without noise could determine.

Read in this order:

- `analysis`: the function `structural_identifiability`, its result, and the choice between the two methods.
- `problem`: the outputs, the unknown and the known quantities, and the random points at which the rank is taken.
- `constants`: the numbers that the model's rounded constants stand for.
- `series`: arithmetic on power series, with any number of digits.
- `echelon`: rank and null space, decided by computing at two precisions.
- `depth`: how many digits it takes to see the smallest term of the equations.
- `taylor`: the first method, which takes the rank of the Jacobian of the outputs' Taylor coefficients.
- `combinations`: the search for identifiable products and sums of parameters.
- `proposals`: reading the combinations that a user wants tested.
- `numerical_rank`: the second method, which takes the rank of simulated sensitivities.
"""
