"""Radau collocation on an adaptive mesh, with exact derivatives by the design variables and the parameters.

Read in this order:

- `radau`: the equations of one element, and the estimate of its error.
- `collocation`: the mesh, the solution from element to element, and the adjoint sweep back.
- `sampled_outputs`: the measured outputs at the sampling times.
- `second_order`: the derivatives of those outputs' sensitivities.
"""
