"""Integrating an experiment piece by piece, where a filter changes the states and the parameters between the pieces.

A piece costs the same however long the experiment is, since only its own phases are laid out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.layout import Timeline
from pyomoed.simulation.system import System


class Continuation:
    """A run that stands at `time`, with the jet `states`. No argument may move a planned event, and no trigger may fire.

    `seeds` has the arguments' tangents in each direction of the system. Those of the states can be changed at will.
    """

    def __init__(self, system: System, arguments: np.ndarray, seeds: np.ndarray) -> None:
        self._system, self._seeds = system, seeds
        self._start = start = system.initial_state(arguments)
        self._numbers, self._begins = start.numbers.copy(), start.phases[:, 0, 0].copy()
        self.states, self._algebraics = start.states.copy(), start.algebraics
        self.constants = self._numbers[:, system.layout.count :]
        self.time, self._phase = float(self._begins[0]), -1
        self.phases = 0  # that have been integrated

    def outputs(self, names: list[str], times: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        """The jets of outputs at increasing times, which do not precede `time`. The run then stands at the last."""
        system, layout, dynamics, timeline = (
            self._system,
            self._system.layout,
            self._system.dynamics,
            self._start.timeline,
        )
        slot_pass = system.slot_function.run(np.vstack([arguments, self._seeds])[None])
        self._numbers[:, layout.varying] = slot_pass.output[0]
        first, last = (
            max(self._phase, 0),
            int(self._begins.searchsorted(times[-1] + layout.slack, side="right")) - 1,
        )
        table = timeline.table[first : last + 1]
        phases = self._numbers[:, table].swapaxes(0, 1).copy()
        phases[-1, 0, 1] = max(times[-1], phases[-1, 0, 0])
        if self._phase >= 0:  # the pulses at the beginning of this phase have acted already
            phases[0, :, dynamics.jumps], phases[0, 0, dynamics.keeps], phases[0, 0, 0] = 0.0, 1.0, self.time
        piece = replace(
            self._start,
            slot_pass=slot_pass,
            numbers=self._numbers,
            timeline=Timeline(table, timeline.opening if self._phase < 0 else 0),
            phases=phases,
            states=self.states,
            algebraics=self._algebraics,
        )
        integration = Integration(system, arguments, start=piece)
        points = integration.points(times)
        variables, count = points[-1, :, dynamics.variables], len(system.dae.states)
        self.states, self._algebraics = variables[:, :count].copy(), variables[0, count:]
        self.time, self._phase, self.phases = float(phases[-1, 0, 1]), last, self.phases + len(table)
        self.point, self.widths = points[-1, 0], integration.widths
        return system.observe(names, points, integration.widths).output
