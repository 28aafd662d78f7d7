"""Optimal experimental design: filling the blanks of experiments so that their data are as informative as possible.

Read in this order:

- `problem`: `design_experiment` and `DesignProblem`, which check the input and call everything else.
- `formulation`: what may be chosen, and what a design is judged by.
- `evaluation`: computing the value of a given design, its gradient and its limits.
- `local`: searching from one start to a local optimum.
- `nlp`: the problem as one large Pyomo model.
- `methods`: the searches for the best design.
- `robust`: designs for uncertain parameter values.
- `process_problem`: designs for an output of the process.
- `result`: `Design`, which the user gets back.
- `reporting`: building a `Design` from what a method found.
- `rounding` and `fragility`: the numbers for the run sheet, and what is left of a design when things are not as planned.
- `pareto`: designs that trade several objectives against each other.
- `rehearsal`: simulating and fitting a design many times.
- `comparisons`: methods or experiments side by side, and maps of the criterion.
"""
