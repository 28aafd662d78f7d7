"""What a solver must not step over: the crossings of conditions, and narrow features of the equations.

The integrator and the collocation each search for these on their own solution. This package holds what they share:

- `conditions`: the gaps of the conditions along a solution, and how far each is from its next crossing.
- `passages`: what happens at a crossing, and the sequence of phases that results.
- `features`: whether a step could hide a short smooth pulse. It uses the arithmetic of `intervals`.
- `zeros`: which terms are switched off in a phase.
"""
