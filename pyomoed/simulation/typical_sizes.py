"""Typical magnitudes along a trajectory, against which errors are measured and conditions are blended."""

from __future__ import annotations

import numpy as np

from pyomoed.simulation.system import InitialState, System

ROUNDING = 1e-13  # a few hundred machine epsilons: the relative error that a linear solve can leave
_REMNANT = 1e-20  # a share of the largest variable that is too small to be a real quantity in other units
_NOISY = 1e-5  # after a failure, no variable is resolved as if it were smaller than this share of the largest
# A trace of something can change by any multiple of itself, which says nothing of the other states. So the response
# is held to this multiple of 1 / parameter.
_MOST_RESPONSE = 1e4
# A size that shrinks by the first factor had made the tolerance too wide. A gap that grows by the second had made its
# condition too sharp. Either calls for a new solution.
_SHRUNK, _GROWN = 0.03, 30


def _is_real(sizes: np.ndarray) -> np.ndarray:
    """Which sizes are more than what rounding leaves of a zero, such as a biomass absent from a steady state."""
    return sizes > _REMNANT * sizes.max(initial=0.0)


class TypicalSizes:
    """Typical magnitudes, first guessed from the initial state and then learnt from the trajectory.

    `variables[i]` is the size of state or algebraic variable i, about its largest absolute value. `response[j]` is about
    the largest |dx_i/dp_j| / variables[i] among the states, so that a sensitivity has the size variables[i] response[j].
    `gaps[k]` is the range of the quantity whose sign decides condition k.
    """

    def __init__(self, system: System, initial_state: InitialState, arguments: np.ndarray) -> None:
        dae = system.dae
        self._system = system
        first = np.abs(np.concatenate([initial_state.states[0], initial_state.algebraics]))
        hints = [dae.scales.get(n) or abs(dae.guess(n)) or 1.0 for n in dae.states + dae.algebraics]
        self.variables = np.where(_is_real(first), first, hints)
        along = np.abs(system.seeds @ arguments)
        self.response = 1 / np.where(along > 0, along, 1.0)
        self._most_response = _MOST_RESPONSE * self.response
        self.gaps = np.ones(len(system.sharp_widths))
        if len(self.gaps):
            self._learn_gaps(system.first_point(initial_state))
        self._least, self.measured_response = np.zeros(len(first)), np.zeros(len(along))

    def _learn_gaps(self, points: np.ndarray) -> None:
        gaps = np.abs(np.nan_to_num(self._system.observe([" gaps"], points).output[:, 0], posinf=0, neginf=0))
        self.gaps = np.where(gaps.max(axis=0) > 0, gaps.max(axis=0), self.gaps)

    def enlarge_small(self) -> bool:
        """Raise the smallest sizes after a failure, since a variable far below the others may be rounding noise.

        Returns whether any size has changed.
        """
        self._least = np.maximum(self._least, _NOISY * self.variables.max(initial=0.0))
        before, self.variables = self.variables, np.maximum(self.variables, self._least)
        return bool((self.variables > before).any())

    def update(self, variables: np.ndarray, points: np.ndarray | None = None) -> bool:
        """Learn from jets of (states, algebraics). Returns whether the old sizes were too far off to be trusted."""
        states = len(self._system.dae.states)
        largest = np.abs(variables).max(axis=0)
        old, old_response, old_gaps = self.variables, self.response, self.gaps
        # A variable that stays at rounding level, such as a rate at steady state, keeps a floor.
        floor = np.maximum(1e-6 * old, self._least)
        self.variables = np.where(_is_real(largest[0]), np.maximum(largest[0], floor), old)
        self.variables[states:] = np.maximum(self.variables[states:], 0.1 * old[states:])
        sizes = np.maximum(self.variables[:states], 1e-9 * self.variables[:states].max(initial=0.0))
        response = np.minimum((largest[1:, :states] / sizes).max(axis=1, initial=0.0), self._most_response)
        self.measured_response = response
        self.response = np.where(response > 0, np.maximum(response, 1e-3 * self.response), self.response)
        if points is not None and len(self.gaps):
            self._learn_gaps(points)
        before = np.concatenate([old, old_response, old_gaps])
        after = np.concatenate([self.variables, self.response, self.gaps])
        return bool((after < _SHRUNK * before).any() or (self.gaps > _GROWN * old_gaps).any())
