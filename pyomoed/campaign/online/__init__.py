"""On-line design: the inputs of a run are chosen step by step as its data arrive (Kim 2019, chapter 3).

Read in this order:

- `steps`: how a run is cut into steps.
- `controller`: the decision at the start of each step.
- `estimator`: the new estimates from the data so far.
- `horizon`: the choice of parameters and inputs for the next few steps.
- `window`: the collocation over part of a run, which serves the last two.
"""
