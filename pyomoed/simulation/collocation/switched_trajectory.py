"""A collocation trajectory with crossings, and its adjoint sweep.

The time t of a crossing solves G(t) = 0, as `crossings` explains.

In the adjoint sweep, t has an adjoint like any other entry of the phase vector. The jet of G gets the multipliers that
cancel it. Since dG/dt is the same number in every direction, that takes two more sweeps over the phase, however many
directions there are. So the gradient stays exact for the mesh at hand.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomoed.simulation.collocation.marching import Marcher
from pyomoed.simulation.collocation.trajectory import Mesh, Trajectory
from pyomoed.simulation.events.passages import Passage
from pyomoed.simulation.implicit_function import ForwardPass
from pyomoed.simulation.system import InitialState, System


class Piece(NamedTuple):
    """A solved passage."""

    passage: Passage
    vector: np.ndarray  # jet
    edges: np.ndarray
    coefficients: np.ndarray  # a flat jet for each element
    error: float = 0.0


def end_point(system: System, vector: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """One row with the jet of the point at the end of a phase, from the coefficients of its last element."""
    count = system.dynamics.variables.stop - 1
    return np.hstack([vector[:, 1:2], coefficients.reshape(len(vector), -1)[:, -count:], vector])[None]


class SwitchedTrajectory(Trajectory):
    """A trajectory whose phases are passages."""

    def __init__(self, marcher: Marcher, start: InitialState, pieces: list[Piece]) -> None:
        element, mesh = marcher.element, Mesh([piece.edges for piece in pieces], marcher.widths)
        coefficients = np.concatenate([piece.coefficients for piece in pieces])
        super().__init__(
            marcher.system,
            start,
            marcher.widths,
            element,
            mesh,
            coefficients.reshape(len(coefficients), -1, element.size),
        )
        self._passages = tuple(piece.passage for piece in pieces)
        self.timeline = replace(start.timeline, passages=self._passages)
        self.phases = np.array([piece.vector for piece in pieces])

    def pull_back(self, seeds: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dynamics, solved = self.system.dynamics, self.as_forward_pass()
        planned, states = np.zeros(self.initial_state.phases.shape), np.zeros(self.initial_state.states.shape)
        # The adjoints of the next passage's beginning and of the amounts of its pulses, unless it is a planned one.
        time, amounts = np.zeros(len(states)), None
        for k, passage in reversed(list(enumerate(self._passages))):
            own = seeds[self.mesh.first[k] : self.mesh.first[k + 1]]
            states, vector = self._back(solved, k, states, own, " amounts", amounts)
            vector += phases[k]
            vector[:, 1] += time
            if passage.is_instant:
                vector[:, 0] += vector[:, 1]
            elif passage.crossing is not None:
                multipliers = np.zeros((len(states), dynamics.conditions))
                multipliers[0, passage.crossing.condition] = 1
                unit = self._back(solved, k, 0 * states, 0 * own, " gaps", multipliers)
                slope = unit[1][0, 1]
                if vector[1:, 1].any():
                    multipliers[:, passage.crossing.condition] = np.append(0.0, -vector[1:, 1] / slope)
                    more = self._back(solved, k, 0 * states, 0 * own, " gaps", multipliers)
                    states, vector = states + more[0], vector + more[1]
                states, vector = (
                    states - vector[0, 1] / slope * unit[0],
                    vector - vector[0, 1] / slope * unit[1],
                )
            if passage.is_instant or passage.crossing is not None:
                vector[:, 1] = 0
            time, amounts = np.zeros(len(states)), None
            if not passage.is_first:
                time = vector[:, 0].copy()
                amounts = (
                    vector[:, dynamics.jumps] @ dynamics.effect(passage.fired)[0].T if passage.fired else None
                )
                vector[:, 0] = vector[:, dynamics.jumps] = 0
            planned[passage.planned] += vector
        return states, planned

    def _back(
        self,
        solved: ForwardPass,
        phase: int,
        outgoing: np.ndarray,
        seeds: np.ndarray,
        name: str,
        at_end: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The adjoints of the states that came into a phase, and of its vector.

        They come from those of its outgoing states, of its coefficients, and of the output `name` at its end.
        """
        system, rows = self.system, slice(self.mesh.first[phase], self.mesh.first[phase + 1])
        vector = np.zeros(self.phases.shape[1:])
        if at_end is not None:
            point = end_point(system, self.phases[phase], self.coefficients[rows.stop - 1])
            adjoint, variables, seeds = np.zeros(point.shape[1:]), system.dynamics.variables, seeds.copy()
            adjoint[:, system.output_function([name]).needs] = system.observe(
                [name], point, self.widths
            ).pull_back(at_end[None])[0]
            seeds[-1, :, -self.element.variables :] += adjoint[:, variables]
            vector += adjoint[:, variables.stop :]
            vector[:, 1] += adjoint[:, 0]
        incoming, vectors = self.sweep(solved, rows, outgoing, seeds)
        return incoming, vector + vectors.sum(axis=0)
