"""The optimisers, and ways to spread and stop long searches. Nothing here knows about designs or fits.

For nonlinear programs (NLPs), read in this order:

- `nlp`: the description of a problem and of its solution.
- `ipopt`: solving it through either binding of IPOPT.
- `quasi_newton`: a BFGS Hessian for problems that have only gradients.
- `sqp`: converging from near an optimum, with constraints that change on the way.
- `elimination`: keeping IPOPT on the equations of a large NLP, with `block_triangular` for the linear algebra.
- `kkt`: the derivative of a solution by the problem's parameters.
- `pyomo_nlp`: a Pyomo model as an NLP.
- `pyomo_plugin`: the solver "pyomoed.ipopt" for Pyomo's SolverFactory.

The others stand alone:

- `evolution`: genetic algorithms.
- `fronts`: which points of a set are not dominated, and an even choice of them.
- `sampling`: space-filling samples.
- `control`: time limits, Ctrl-C, seeds and progress bars.
- `executors`: running tasks in other processes or on a cluster.
"""
