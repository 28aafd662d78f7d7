"""Planning between rounds: which experiment comes next, and whether one is needed.

Read in this order:

- `candidate`: a model at its newest estimates, with its fits and its information.
- `planner`: the plan of the next round, for each strategy.
- `criteria`: the criterion of the anti-correlation and PAC strategies.
- `rivals`: the rounds that discriminate between rival models.
- `stopping`: targets and budgets.
"""
