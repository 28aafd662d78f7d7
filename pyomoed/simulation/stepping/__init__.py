"""Adaptive integration of a model's equations, from one time to another. It shares no stepping with the collocation.

- `runge_kutta`: a quick first attempt at a small model that is not stiff.
- `sundials`: one call of CVODES or IDAS, on the model with its sensitivity equations.
- `signs`: which states keep their signs, and which stay at 0.
- `recovery`: why a call has failed, and what to change.
- `stepper`: an interval in one phase. It keeps small states accurate.
- `scout`: a first run without sensitivities, which finds the crossings and the narrow features.
- `settling`: a run until the model comes to rest.
"""
