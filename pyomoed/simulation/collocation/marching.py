"""Solving the elements of a phase one after another, on a given mesh or on a new one.

A new mesh is made as an integrator chooses its steps (Hairer and Wanner, 1996). An element of length h with K
collocation points is accepted if its error e, as defined in `radau`, is at most 1. Either way the next length tried is

    h min(4, max(0.2, 0.8 e^(-1 / (K + 1)))).
"""

from __future__ import annotations

import math
import time
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.simulation.collocation.radau import Element
from pyomoed.simulation.collocation.trajectory import Mesh
from pyomoed.simulation.system import System
from pyomoed.simulation.typical_sizes import ROUNDING

KEPT_UNTIL = 6.0  # a mesh is made with errors below 1, and kept until one is this large
_FIRST_ELEMENT = 0.05  # of the duration. It is tried first in a short phase, and a quarter in a long one.


class Carried(NamedTuple):
    """What passes from one element to the next."""

    states: np.ndarray  # jet, which may be flat
    algebraics: np.ndarray  # values


class Marcher:
    """Solves elements with these `widths`, and with the `settings` of `Element.forward`. `counts` bounds their number.

    The lower bound holds where the time itself is in the equations, since an element looks at it in few places.

    Each element is one call of that function, which works in its own arrays. The marcher *stands* where those hold the
    states that the next element begins with. This costs about a microsecond an element, and none is solved in vain
    after one has failed.
    """

    def __init__(
        self,
        system: System,
        element: Element,
        widths: np.ndarray,
        settings: np.ndarray,
        counts: tuple[int, int],
    ) -> None:
        self.system, self.element, self.widths = system, element, widths
        self._fewest, self._limit = counts
        self._call = call = element.forward.call(1)
        carried = len(call.arguments[0]) + len(call.arguments[1])
        self._incoming, self._outgoing = call.given[:carried], call.found[:carried]
        self._phase = call.arguments[2]
        # The passive inputs and Newton's guess.
        self._own = call.given[carried + len(self._phase) : -len(settings)]
        self._settings = settings

    def _stand_at(self, carried: Carried) -> None:
        states, algebraics, *_, settings = self._call.arguments
        states[:], algebraics[:], settings[:] = carried.states.ravel(), carried.algebraics, self._settings

    def _rows(self, passive: np.ndarray, changes: np.ndarray | None) -> np.ndarray:
        if changes is None:
            changes = np.zeros((len(passive), self.element.states * self.element.order))
        return np.concatenate([passive, changes], axis=1)

    def _along(
        self, parts: Iterable[tuple[np.ndarray, np.ndarray]], solved: list[np.ndarray], bound: float
    ) -> float:
        """Add the coefficients of elements to `solved`, until one has an error above `bound`. Returns the worst error.

        Each of the `parts` is the jet of a phase, with the `_rows` of its elements.
        """
        own, incoming, outgoing, run, worst = self._own, self._incoming, self._outgoing, self._call.run, 0.0
        (*_, coefficients, errors), began = self._call.results, time.perf_counter()
        for phase, rows in parts:
            self._phase[:] = phase.ravel()
            for row in rows:
                own[:] = row
                run()
                if not (error := errors.item()) <= worst:
                    if not error <= bound:
                        return math.inf
                    worst = error
                incoming[:] = outgoing
                solved.append(coefficients.copy())
        self.element.forward.count_use(time.perf_counter() - began, self._once_more)
        return worst

    def _once_more(self) -> list[np.ndarray]:
        return self.element.forward.call(1)(1, [self._call.given.copy()])

    def on_mesh(
        self, phase: np.ndarray, passive: np.ndarray, changes: np.ndarray | None, carried: Carried
    ) -> tuple[np.ndarray, float]:
        """The coefficients of the elements of one phase, and their worst error. `changes` are Newton's guesses.

        From an element that cannot be solved at all, the coefficients are NaN.
        """
        self._stand_at(carried)
        solved: list[np.ndarray] = []
        error = self._along([(phase, self._rows(passive, changes))], solved, math.inf)
        solved += [np.full_like(self._call.results[2], np.nan)] * (len(passive) - len(solved))
        return np.array(solved), error

    def through(
        self, phases: np.ndarray, old: Mesh | None, changes: np.ndarray | None, carried: Carried
    ) -> tuple[Mesh, np.ndarray, int]:
        """Solve all phases: on the `old` mesh where that is still accurate, and on a new one elsewhere.

        Returns the mesh, the coefficients, and the number of phases whose old mesh was given up.
        """
        self._stand_at(carried)
        edges: list = [None] * len(phases) if old is None else list(old.edges)
        rows = None if old is None else self._rows(old.passive, changes)
        solved: list[np.ndarray] = []
        phase = renewed = 0
        while phase < len(phases):
            if old is not None and rows is not None:
                shift = len(solved) - old.first[phase]
                parts = (
                    (phases[k], rows[old.first[k] : old.first[k + 1]]) for k in range(phase, len(phases))
                )
                if self._along(parts, solved, KEPT_UNTIL) < math.inf:
                    break
                phase, renewed = bisect_right(old.first, len(solved) - shift) - 1, renewed + 1
                del solved[old.first[phase] + shift :]
            begin = self.outgoing(solved[-1]) if solved else carried
            ends, found = zip(*self.new_elements(phases[phase], edges[phase], begin, len(solved)))
            edges[phase], phase = np.array((0.0, *ends)), phase + 1
            solved += found
        mesh = old if old is not None and not renewed else Mesh(edges, self.widths)
        return mesh, np.concatenate(solved).reshape(len(solved), -1, self.element.size), renewed

    def new_elements(
        self, phase: np.ndarray, old: np.ndarray | None, carried: Carried, used: int
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Step through one phase, making each element as long as its error allows. Yields its end and its coefficients.

        `old` are the phase's earlier edges, and `used` counts the elements before it.
        """
        element, system, call = self.element, self.system, self._call
        if len(carried.algebraics):
            # They jump at an event, and a shorter element would not bring the guess any nearer.
            jumped = system.dynamics.jumped(carried.states.reshape(len(phase), -1), phase)
            found = system.algebraics_at_begin(phase, jumped, self.widths, carried.algebraics, is_rough=True)
            carried = Carried(carried.states, found[0])
        self._stand_at(carried)
        (*_, vector, passive, changes, _), (*_, coefficients, errors) = call.arguments, call.results
        vector[:], passive[2:], changes[:] = phase.ravel(), self.widths, 0.0
        begin, end = vector[:2].tolist()
        length = abs(end - begin)
        first = min(1.0, max(0.25, _FIRST_ELEMENT * system.layout.longest / (length or 1.0)))
        step = 1.0 if not length else first if old is None else 2 * float(old[1])
        longest = 1.0
        if length and not system.dynamics.is_autonomous:
            longest = system.layout.longest / self._fewest / length
        lower, power = 0.0, -1 / (element.order + 1)
        while lower < 1:
            left, step = 1 - lower, min(step, longest)
            passive[0] = lower
            passive[1] = upper = 1.0 if step >= left else lower + min(step, left / 2)
            call.run()
            error = errors.item()
            step = (upper - lower) * (
                min(4.0, max(0.2, 0.8 * (error + 1e-9) ** power)) if error < 1e300 else 0.25
            )
            if error <= 1:
                lower, used = upper, used + 1
                self._incoming[:] = self._outgoing
                yield upper, coefficients.copy()
            if (step < ROUNDING and lower < 1) or used > self._limit:
                raise SimulationError(
                    f"The collocation equations cannot be solved beyond t = {begin + lower * length:.5g}."
                )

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
        return (stages[:, :, : element.states] - values[:, None, : element.states]).reshape(len(values), -1)
