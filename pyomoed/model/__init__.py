"""A user's model as a system of differential and algebraic equations (DAE) in CasADi's symbols.

1. `dae` is the model as the rest of the package sees it, and `model` is the public class that holds one.
2. `reading` gets the DAE out of a Pyomo block, and `dimensions` its units.
3. `structure` matches equations to unknowns, and `initial` uses that to find the equations of the initial state.
   `start` rewrites them, while the block is read, if some equations do not hold at its first time.
4. `symbols`, `tape` and `formulas` are tools for expressions: CasADi's columns, evaluation in any arithmetic, and
   formulas written as text. With `derived_outputs`, such a formula can stand for an output.
"""
