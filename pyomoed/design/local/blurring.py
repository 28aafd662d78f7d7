"""Smoother twins of a design problem, in which each fixed sample is spread over the time around it.

Where a substrate runs out or a reaction ignites, the sensitivities have a short spike. A good design puts those spikes
onto the samples. But a spike between two samples gives no gradient, and so every way of missing them is a local
optimum. In the first twin the samples cover all the time, so it shows which spikes are worth having. In the second they
are spread less widely, and draw each spike towards the nearest sample. Its optimum is a far better start for the real
problem. This is graduated optimisation (Blake and Zisserman, 1987).
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.experiment.variables import span

# Where a sample is spread to, as shares of the gap to its neighbour. Together they cover the time evenly.
_OFFSETS = np.arange(-6, 7) / 13
_WIDTHS = (1.0, 0.4)  # by which the offsets are multiplied in each twin
_DENSE = 50  # with more samples than this, no spike is missed by far


class _Blurred(CompiledProblem):
    spread: set[tuple[int, int]]  # the measurements whose samples are spread, with their experiments

    def multiplicity(self, experiment: int, measurement: int) -> Any:
        return super().multiplicity(experiment, measurement) / (
            len(_OFFSETS) if (experiment, measurement) in self.spread else 1
        )


def blurred(problem: CompiledProblem) -> list[CompiledProblem]:
    """The twins, with the smoothest first. There are none if they would be no different or no help."""
    return [twin for width in _WIDTHS if (twin := _twin(problem, width))]


def _twin(problem: CompiledProblem, width: float) -> CompiledProblem | None:
    space, spread = copy.copy(problem.space), set()
    if (
        space.chooses_samples
        or problem.drifts
        or problem.goal.is_of_output
        or problem.ceiling is not None
        or not problem.manipulated.any()
        or not problem.layouts[0].dae.states
    ):
        return None
    space.templates = list(space.templates)
    for e, (template, layout) in enumerate(zip(problem.space.templates, problem.layouts)):
        measurements, begin = list(template.measurements), layout.fixed[layout.start]
        end = begin + span(layout.experiment.duration or 0.0)[0]
        for m, slots in enumerate(layout.samples):
            times = np.sort(layout.fixed[slots])
            if (
                layout.depends[slots].any()
                or len(times) > _DENSE
                or measurements[m].withdraws
                or (layout.open_ended[m] and layout.moves[layout.end])
            ):
                continue
            distinct, where = np.unique(times, return_inverse=True)
            gaps = np.diff([begin, *distinct, max(end, times[-1])])
            shifts = np.where(_OFFSETS < 0, gaps[where, None], gaps[where + 1, None]) * _OFFSETS * width
            measurements[m] = replace(
                measurements[m], times=np.sort(times[:, None] + shifts, axis=None).tolist()
            )
            spread.add((e, m))
        space.templates[e] = replace(template, measurements=measurements)
    if not spread:
        return None
    twin = _Blurred(space, problem.goal)
    twin.spread = spread
    return twin
