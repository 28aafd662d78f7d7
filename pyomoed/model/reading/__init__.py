"""Reading a Pyomo block into a DAE. The user's block is left as it was.

Pyomo builds each equation only at the points of its time set, which may be just two. To learn what holds in between,
every rule is called again with a symbolic time.

1. `reader` leads the way, and `diagnosis` explains a model whose equations and unknowns do not match.
2. `inventory` lists the block's components, under the names without a time index that `names` gives them.
3. `rules` calls a rule again, with the time of `symbolic_time`.
4. `translation` turns what the rule returns into CasADi's symbols, by way of the tapes of `expressions`.
   `switching` decides how a condition is treated.
5. `constraints` sorts the constraints by when they hold, and `bounds` the bounds. `inputs` finds the block's own
   profiles of its inputs.
6. `differentiation` supplies the derivatives of variables that are no states.
7. `pyomo_internals` is the only module that uses Pyomo's private parts, and `pyomo_contract` checks their behaviour.
"""
