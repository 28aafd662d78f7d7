"""Radau collocation on an adaptive mesh, with exact derivatives by the design variables and the parameters.

Read in this order:

- `radau`: the equations of one element, and the estimate of its error.
- `marching`: solving the elements of a phase one after another.
- `trajectory`: the solution, read at any time, and the adjoint sweep back.
- `crossings` and `switched_trajectory`: both of those where the phases end at crossings, whose times are unknowns.
- `collocation`: solving a whole experiment, with the mesh kept from one call to the next.
- `sampled_outputs`: the measured outputs at the sampling times.
- `design_slopes`: the derivatives of many other outputs by the design variables, for limits.
- `second_order`: the derivatives of those outputs' sensitivities.
"""
