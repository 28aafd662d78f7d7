"""The methods that minimise a fit's objective.

Read in this order:

- `gauss_newton`: the step that finishes a search and decides whether it has converged.
- `trust_region`: a first descent for parameters on a logarithmic scale.
- `alternation`: finding variance components in turn with the parameters.
- `reduced`: the default, which simulates the model at each step, from one start.
- `growing_window`: a better start for a model whose pulses fire at crossings.
- `one_start`: the stages that make a poor start safe.
- `screening`: a quicker search from each of many random starts.
- `multistart`: the reduced method from several starts, and which of them wins.
- `first_guess`: the mesh of the simultaneous method, and where its states start.
- `simultaneous`: one large NLP in the states and the parameters.
- `kalman`: the extended Kalman filter, which takes the data row by row.
"""
