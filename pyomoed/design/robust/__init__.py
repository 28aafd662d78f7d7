"""Designs for uncertain parameter values.

Read in this order:

- `goals`: `Expected`, `Maximin` and `CVaR`, and how each combines the scenarios.
- `scenarios`: drawing the scenarios, and solving a robust problem.
- `sensitivity_index`: De Pauw's measure of how much the criterion depends on the parameters.
- `assessment`: judging finished designs on fresh parameter draws.
- `design_sensitivity`: the derivatives of an optimal design by the nominal parameters.
"""
