"""Local searches in the design variables alone, from one start to one optimum. The methods are built from these.

Read in this order:

- `local_problem`: one run of IPOPT or of sequential quadratic programming.
- `local_search`: the quick and the exact solve from one design.
- `moves` and `coordinate_exchange`: what no gradient can do, such as moving a sample to a far time.
- `blurring`: smoother twins of a problem, with fewer local optima.
- `starts` and `variations`: where searches set out from.
- `one_start`: all of these together, for one start.
- `schedule` and `stopping`: the starts of a whole search, and when it ends.
"""
