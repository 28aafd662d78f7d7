"""The statement of a design problem, in the form that every method works on. Nothing here simulates or searches.

Read in this order:

- `space`: the design variables, the grids of sample times and the choices among sensors.
- `relations`: the constraints among the design variables.
- `goal`: what a design is judged by.
- `process`: an output of the process as the goal.
- `compiled_problem`: a space and a goal together, with the compiled experiments.
"""
