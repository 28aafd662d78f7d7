"""Solving a model under an experiment, with exact derivatives.

A *jet* is an array whose second-to-last axis holds a value and then its derivatives (*tangents*) in some
*directions*, usually the parameters. A *mask* has a row for each entry of a vector and a column for each direction,
and is false where that tangent is always zero. An *adjoint* of an array is the gradient of some final number by that
array. Each method `pull_back` turns the adjoint of a result, its `seeds`, into the adjoint of what it was made from.

Read first what a caller uses:

- `simulate`: the public functions, which give trajectories and sensitivities as tables.
- `parameterised_model`: a model with the parameters of interest and their values.
- `preparation`: a user's experiment made ready for those functions, and kept for the next call.

Then what all solution methods share:

- `layout`: an experiment as a vector of numbers, cut into phases.
- `dynamics`: the model's equations within one phase.
- `implicit_function`: derivatives through a system of equations, forwards and in reverse.
- `sparse_function`: the same for one large, sparse system, such as a model that comes discretised.
- `root_finding`: solving such equations from a poor guess.
- `start_finder` and `steady_state`: the initial state, as the block gives it or at rest.
- `system`: the initial state and the outputs of one experiment.
- `typical_sizes`: the magnitudes against which errors are measured.
- `small_states`: which variables still matter when they have become very small.
- `events`: crossings of conditions, and narrow features of the equations.
- `stepping`: running an adaptive integrator from one event to the next, and to rest.

Then the three methods:

- `integration`: adaptive integration, from which every reported number comes.
- `collocation`: Radau collocation with an adjoint gradient, on which the optimisers work.
- `transcription`: the same equations as Pyomo constraints, for the simultaneous methods.

Two modules serve speed alone: `batch_function` calls CasADi functions on NumPy arrays, and `compiler` compiles them.
"""
