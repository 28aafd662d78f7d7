"""Solving a model under an experiment, with exact derivatives.

A *jet* is an array whose second-to-last axis holds a value and then its derivatives (*tangents*) in some
*directions*, usually the parameters. A *mask* has a row for each entry of a vector and a column for each direction,
and is false where that tangent is always zero. An *adjoint* of an array is the gradient of some final number by that
array. Each method `pull_back` turns the adjoint of a result, its `seeds`, into the adjoint of what it was made from.

Read first what a caller uses:

- `simulate`: the public functions, which give trajectories and sensitivities as tables.
- `parameterised_model`: a model with the parameters of interest and their values.

Then what all solution methods share:

- `layout`: an experiment as a vector of numbers, cut into phases.
- `dynamics`: the model's equations within one phase.
- `implicit_function`: derivatives through a system of equations, forwards and in reverse.
- `root_finding` and `steady_state`: solving such equations from a poor guess.
- `system`: the initial state and the outputs of one experiment.
- `typical_sizes`: the magnitudes against which errors are measured.

Then the three methods:

- `integration`: adaptive integration, from which every reported number comes.
- `collocation`: Radau collocation with an adjoint gradient, on which the optimisers work.
- `transcription`: the same equations as Pyomo constraints, for the simultaneous methods.

Two modules serve speed alone: `batch_function` calls CasADi functions on NumPy arrays, and `compiler` compiles them.
"""
