"""Solving the elements of a phase one after another, on a given mesh or on a new one.

A new mesh is made as an integrator chooses its steps (Hairer and Wanner, 1996). An element of length h with K
collocation points is accepted if its error e, as defined in `radau`, is at most 1. Either way the next length tried is

    h min(4, max(0.2, 0.8 e^(-1 / (K + 1)))).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.collocation.radau import Element
from pyomoed.simulation.system import System
from pyomoed.simulation.typical_sizes import ROUNDING

KEPT_UNTIL = 6.0  # a mesh is made with errors below 1, and kept until one is this large
_FIRST_ELEMENT = 0.05  # of the duration. It is tried first in a short phase, and a quarter in a long one.
_FEWEST_ELEMENTS = 40  # where the time itself is in the equations, since an element looks at it in few places


class Carried(NamedTuple):
    """What passes from one element to the next."""

    states: np.ndarray  # jet, which may be flat
    algebraics: np.ndarray  # values


@dataclass(frozen=True, eq=False)
class Marcher:
    """Solves elements with these `widths`, and with the `settings` of `Element.forward`. `limit` bounds their number."""

    system: System
    element: Element
    widths: np.ndarray
    settings: np.ndarray
    limit: int

    def on_mesh(
        self,
        phases: np.ndarray,
        passive: np.ndarray,
        changes: np.ndarray | None,
        carried: Carried,
        *,
        stop: bool = True,
    ) -> list[np.ndarray]:
        """Rows of the outgoing states and algebraics, the coefficients and the errors, for elements in a row.

        `changes` are Newton's guesses. With `stop`, the rows soon after one whose error is too large are NaN.
        """
        rows, element = len(passive), self.element
        changes = np.zeros((rows, element.states * element.order)) if changes is None else changes
        too_large = (lambda batch: not batch[3].max() <= KEPT_UNTIL) if stop else None
        return element.forward(
            rows, *carried, phases, passive, changes, repeated(self.settings, rows), stop=too_large
        )

    def new_elements(
        self, phase: np.ndarray, old: np.ndarray | None, carried: Carried, used: int
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Step through one phase, making each element as long as its error allows. Yields its end and its coefficients.

        `old` are the phase's earlier edges, and `used` counts the elements before it.
        """
        element, system = self.element, self.system
        states, algebraics = (np.array(array, dtype=float).ravel() for array in carried)
        if len(algebraics):
            # They jump at an event, and a shorter element would not bring the guess any nearer.
            jumped = system.dynamics.jumped(states.reshape(len(phase), -1), phase)
            algebraics = system.algebraics_at_begin(phase, jumped, self.widths, algebraics, is_rough=True)[0]
        passive, changes = np.concatenate([[0.0, 0.0], self.widths]), np.zeros(element.states * element.order)
        call = element.forward.call(1)
        call.load([states, algebraics, phase, passive, changes, self.settings])
        # These are views of the function's own buffers, so nothing is copied from one element to the next.
        (states, algebraics, _, passive, *_), results = call.arguments, call.results
        length = abs(float(phase[0, 1] - phase[0, 0]))
        first = min(1.0, max(0.25, _FIRST_ELEMENT * system.layout.longest / (length or 1.0)))
        step = 1.0 if not length else first if old is None else 2 * float(old[1])
        longest = 1.0
        if length and not system.dynamics.is_autonomous:
            longest = system.layout.longest / _FEWEST_ELEMENTS / length
        lower, power = 0.0, -1 / (element.order + 1)
        while lower < 1:
            left, step = 1 - lower, min(step, longest)
            passive[0] = lower
            passive[1] = upper = 1.0 if step >= left else lower + min(step, left / 2)
            call.run()
            error = float(results[3][0])
            step = (upper - lower) * (
                min(4.0, max(0.2, 0.8 * (error + 1e-9) ** power)) if error < 1e300 else 0.25
            )
            if error <= 1:
                lower, used = upper, used + 1
                states[:], algebraics[:] = results[0], results[1]
                yield upper, results[2].copy()
            if (step < ROUNDING and lower < 1) or used > self.limit:
                time = phase[0, 0] + lower * length
                raise SimulationError(f"The collocation equations cannot be solved beyond t = {time:.5g}.")

    def on_new_mesh(
        self, phase: np.ndarray, old: np.ndarray | None, carried: Carried, used: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The edges and the coefficients of all `new_elements`."""
        edges, found = zip(*self.new_elements(phase, old, carried, used))
        return np.array([0.0, *edges]), np.array(found)

    def outgoing(self, coefficients: np.ndarray) -> Carried:
        """From the coefficients of an element."""
        last = coefficients.reshape(-1, self.element.size)[:, -self.element.variables :]
        return Carried(last[:, : self.element.states], last[0, self.element.states :])

    def changes(self, coefficients: np.ndarray) -> np.ndarray:
        """How the states change within each of these elements, which is Newton's guess for the next solve."""
        element = self.element
        values = coefficients.reshape(len(coefficients), -1)[:, : element.size]
        stages = values[:, element.states :].reshape(len(values), element.order, element.variables)
        return stages[:, :, : element.states] - values[:, None, : element.states]
