"""Collocation of a model with conditions, where a phase can end at a crossing.

The end t of such a phase is an unknown, and the elements stretch with it. It solves G(t) = 0, where G is the gap at
the end of the last element, less its level. The same equation in each direction gives the tangents of t. Newton's method
solves all of them together, and each of its steps solves the phase's elements anew.

A crossing is looked for on the polynomial of each element. The next solve first tries the same crossings on the same
meshes, and searches again only where that fails.
"""

from __future__ import annotations

from functools import cache
from itertools import islice

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.model.dae import SLIDING
from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.collocation.marching import KEPT_UNTIL, Carried, Marcher
from pyomoed.simulation.collocation.radau import lagrange
from pyomoed.simulation.collocation.switched_trajectory import Piece, SwitchedTrajectory, end_point
from pyomoed.simulation.events.conditions import NOISE, Conditions, Crossing, crossing_at, margins
from pyomoed.simulation.events.passages import Passage, PassageFinder, passage_vector
from pyomoed.simulation.system import InitialState
from pyomoed.simulation.typical_sizes import TypicalSizes

_LOOKS = np.arange(1, 13) / 12  # the shares of an element at which the margins are looked at
_BETWEEN_LOOKS = 6  # new elements; those beyond a crossing are solved in vain
_EXCUSED = 0.01  # of the tolerance: a gap that passes 0 by less, against its terms, is an error of the mesh
# Newton's method ends at the first of these steps of a crossing's time, against the duration. Below the second, it also
# ends once its steps stop shrinking, since they are then rounding error.
_CONVERGED, _NEAR = 1e-13, 1e-7
_ITERATIONS = 25
_LEVEL = 2.0**-20  # a gap that is exactly 0 on one side crosses at this share of its size on the other


@cache
def _look_weights(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The Lagrange bases of the states and of the algebraics at `_LOOKS`."""
    nodes = np.array([0.0, *ca.collocation_points(order, "radau")])
    return np.array([lagrange(nodes, s) for s in _LOOKS]), np.array([lagrange(nodes[1:], s) for s in _LOOKS])


class CrossingSolver:
    """A `Solver` for `PassageFinder`, for one solve. `earlier` are the pieces of the last one.

    `floors` are the magnitudes below which the states' errors are absolute.
    """

    def __init__(
        self,
        marcher: Marcher,
        start: InitialState,
        earlier: list[Piece],
        sizes: TypicalSizes,
        floors: np.ndarray,
        tolerance: float,
    ) -> None:
        self._marcher, self._system, self._start, self._earlier, self._sizes = (
            marcher,
            marcher.system,
            start,
            earlier,
            sizes,
        )
        self._conditions, self._widths = Conditions.of(marcher.system.dynamics), marcher.widths
        self._excused = max(_EXCUSED * tolerance / NOISE, 1.0)
        self._floors = np.append(3 * floors / _EXCUSED, sizes.variables[len(floors) :])
        self._duration = start.phases[-1, 0, 1] - start.phases[0, 0, 0]
        self._carried, self._used = Carried(start.states, start.algebraics), 0
        self.pieces: list[Piece] = []
        self.remeshings = 0

    def solve(self, layer: float) -> SwitchedTrajectory:
        """Follow the passages of the start's timeline if it has any, and otherwise find them."""
        system, start = self._system, self._start
        if start.timeline.passages is None:
            finder = PassageFinder(
                system.dynamics,
                start.phases[:, 0],
                self._sizes.variables,
                self._widths,
                layer,
                system.layout.trigger_labels,
            )
            finder.find(start.variables, self, lambda: system.moved_gaps(start))
        else:
            for passage in start.timeline.passages:
                vector, hint = self._vector(passage), self._hint(passage)
                if hint is None or hint.passage.has_unknown_end != passage.has_unknown_end:
                    hint = (
                        self._searched(passage, vector, only=passage.crossing)
                        if passage.has_unknown_end
                        else None
                    )
                self._accept(self._followed(passage, vector, hint))
        return SwitchedTrajectory(self._marcher, start, self.pieces)

    def stay(self, passage: Passage, vector: np.ndarray, variables: np.ndarray) -> None:
        self._carried = self._carried._replace(algebraics=variables[self._marcher.element.states :])
        self._accept(self._without_length(passage, self._vector(passage)))

    def search(
        self, passage: Passage, vector: np.ndarray, variables: np.ndarray
    ) -> tuple[Crossing | None, float, np.ndarray]:
        self._carried = self._carried._replace(algebraics=variables[self._marcher.element.states :])
        jet, hint, piece = self._vector(passage), self._hint(passage), None
        if hint is not None and not hint.passage.is_instant:
            piece = self._on_hint(passage._replace(crossing=hint.passage.crossing), jet, hint)
            ends = vector[:2] + self._system.layout.slack * np.array([-1, 1])
            if piece is not None and not (
                ends[0] <= piece.vector[0, 1] <= ends[1] and self._breach(piece) is None
            ):
                piece = None
        if piece is None:
            self.remeshings += 1
            piece = self._searched(passage, jet, hint)
        self._accept(piece)
        end = vector[0] if piece.passage.is_instant else piece.vector[0, 1]
        return (
            piece.passage.crossing,
            end,
            end_point(self._system, piece.vector, piece.coefficients[-1])[
                0, 0, self._system.dynamics.variables
            ],
        )

    def _accept(self, piece: Piece) -> None:
        self.pieces.append(piece)
        self._carried, self._used = (
            self._marcher.outgoing(piece.coefficients[-1]),
            self._used + len(piece.coefficients),
        )

    def _vector(self, passage: Passage) -> np.ndarray:
        """The jet of the phase vector of the next passage."""
        system, planned, amounts = self._system, self._start.phases[passage.planned], None
        if passage.fired:
            point = end_point(system, self.pieces[-1].vector, self.pieces[-1].coefficients[-1])
            amounts = system.observe([" amounts"], point, self._widths).output[0]
        begin = self.pieces[-1].vector[:, 1] if self.pieces else planned[:, 0]
        return passage_vector(system.dynamics, planned, passage, begin, amounts)

    def _hint(self, passage: Passage) -> Piece | None:
        """The piece in this place of the last solve, if it had the same sides."""
        found = self._earlier[len(self.pieces) :][:1]
        return found[0] if found and found[0].passage[:2] == passage[:2] else None

    def _on_edges(
        self, passage: Passage, vector: np.ndarray, edges: np.ndarray, near: np.ndarray | None
    ) -> Piece:
        """Solve on a given mesh, starting from the coefficients `near`."""
        marcher, count = self._marcher, len(edges) - 1
        passive = np.column_stack([edges[:-1], edges[1:], repeated(self._widths, count)])
        changes = None if near is None else marcher.changes(near)
        found = marcher.on_mesh(vector, passive, changes, self._carried)
        return Piece(passage, vector, edges, *found)

    def _without_length(self, passage: Passage, vector: np.ndarray) -> Piece:
        vector[:, 1] = vector[:, 0]
        return self._followed(
            passage,
            vector,
            Piece(passage, vector, np.array([0.0, 1.0]), np.zeros((1, self._marcher.element.size))),
        )

    def _on_hint(
        self, passage: Passage, vector: np.ndarray, hint: Piece, bound: float = KEPT_UNTIL
    ) -> Piece | None:
        """Solve on the mesh of the hint. None if that fails, or has an error above `bound`."""
        if not passage.has_unknown_end:
            piece = self._on_edges(passage, vector, hint.edges, hint.coefficients)
            return piece if piece.error <= bound else None
        assert passage.crossing is not None
        system, (condition, level, _), vector = self._system, passage.crossing, vector.copy()
        vector[:, 1] = vector[:, 0] + hint.vector[:, 1] - hint.vector[:, 0]
        units, piece, before = self._duration * np.append(1.0, self._sizes.response), hint, None
        last_size = np.inf
        for iteration in range(_ITERATIONS):
            piece = self._on_edges(passage, vector.copy(), hint.edges, piece.coefficients)
            if not np.isfinite(piece.error):
                return None
            point = end_point(system, vector, piece.coefficients[-1])
            missed = system.observe([" gaps"], point, self._widths).output[0, :, condition]
            missed[0] -= level
            values = point[:, 0, system.dynamics.variables]
            reading = self._conditions.read(vector[:1, 1], values, vector[0], self._widths, 0 * self._floors)
            slope = reading.slopes[0, condition]
            if not slope:  # the gap is level here, so go back half way, or on towards where it is not
                if before is not None:
                    vector[:, 1] = (vector[:, 1] + before[0]) / 2
                else:
                    reach = min(_LEVEL * 4**iteration, 0.5) * (vector[0, 1] - vector[0, 0])
                    vector[0, 1] += -reach if passage.sides[condition] else reach
                continue
            # The gap's slope in time is dG/dt only up to the error of the mesh. If that slows Newton, a secant takes over.
            if before is not None:
                shift, change = (vector[:, 1] - before[0]) / units, (missed - before[1]) / units
                k = 0 if abs(shift[0]) > 100 * _CONVERGED else int(np.argmax(np.abs(shift)))
                slope = (
                    change[k] / shift[k]
                    if abs(missed[k]) > 0.05 * abs(before[1][k]) and change[k] and shift[k]
                    else slope
                )
            with np.errstate(over="ignore"):
                step = -missed / slope
            length, is_beyond = vector[0, 1] - vector[0, 0], missed[0] * passage.crossing.towards > 0
            if passage.sides[condition] == SLIDING and length > 0:
                # A gap can leave its layer at once and then level off, and Newton's step means nothing there.
                least, most = (-0.9, 0) if is_beyond else (0, 3)
                if abs(step[0]) > _NEAR * length and not least <= step[0] / length <= most:
                    vector[:, 1] += (least + most) * (vector[:, 1] - vector[:, 0])
                    before = None
                    continue
            size = (np.abs(step) / (units + np.append(0.0, np.abs(vector[1:, 1])))).max()
            if size <= _CONVERGED or _NEAR >= size > last_size / 2:
                return piece if piece.error <= bound else None
            last_size = size
            before = vector[:, 1].copy(), missed
            vector[:, 1] += step
        return None

    def _followed(self, passage: Passage, vector: np.ndarray, hint: Piece | None) -> Piece:
        """Solve a passage whose end is decided, on the mesh of the hint if that is still accurate."""
        for _ in range(3):
            piece = None if hint is None else self._on_hint(passage, vector, hint, np.inf)
            if piece is not None and piece.error <= KEPT_UNTIL:
                return piece
            self.remeshings += 1
            stretched = vector.copy()
            if passage.has_unknown_end:
                nearest = piece or hint
                assert nearest is not None
                stretched[:, 1] = vector[:, 0] + nearest.vector[:, 1] - nearest.vector[:, 0]
            found = self._marcher.on_new_mesh(
                stretched, None if hint is None else hint.edges, self._carried, self._used
            )
            hint = Piece(passage, stretched, *found)
            if not passage.has_unknown_end:
                return hint
        raise SimulationError(
            f"The collocation equations cannot locate the event after t = {vector[0, 0]:.5g}."
        )

    def _searched(
        self, passage: Passage, vector: np.ndarray, hint: Piece | None = None, only: Crossing | None = None
    ) -> Piece:
        """Step towards the planned end on a new mesh, and end at the first crossing, or at the one that is `only` wanted."""
        length = vector[0, 1] - vector[0, 0]
        old = None
        if hint is not None and length > 0 and hint.vector[0, 1] > hint.vector[0, 0]:
            old = hint.edges * (hint.vector[0, 1] - hint.vector[0, 0]) / length
        elements = self._marcher.new_elements(vector, old, self._carried, self._used)
        found: list[np.ndarray] = []
        edges, failure, looked = [0.0], None, 0
        while edges[-1] < 1:
            try:
                for edge, coefficients in islice(elements, _BETWEEN_LOOKS + len(found) // 2):
                    edges.append(edge)
                    found.append(coefficients)
            except SimulationError as error:  # which may lie beyond a crossing, and so never happen
                failure = error
            piece = Piece(passage._replace(crossing=None), vector, np.array(edges), np.array(found))
            if len(found) > looked and (breach := self._breach(piece, only)) is not None:
                crossing, share = breach
                passage = passage._replace(crossing=only or crossing)
                if share == 0:
                    return self._without_length(
                        passage._replace(is_instant=passage.sides[crossing.condition] == 0), vector
                    )
                count = int(np.searchsorted(edges, share))
                ended = vector.copy()
                ended[:, 1] = vector[:, 0] + share * (vector[:, 1] - vector[:, 0])
                guess = Piece(
                    passage, ended, np.append(piece.edges[:count] / share, 1.0), piece.coefficients[:count]
                )
                return self._followed(passage, vector, guess)
            if failure is not None:
                raise failure
            looked = len(found)
        return piece

    def _breach(self, piece: Piece, only: Crossing | None = None) -> tuple[Crossing, float] | None:
        """The first crossing on the polynomials of a piece, and roughly its share of the phase."""
        element, vector, edges = self._marcher.element, piece.vector[0], piece.edges
        if vector[1] <= vector[0]:
            return None
        values, count = piece.coefficients[:, : element.size], element.states
        stages = values[:, count:].reshape(len(values), element.order, element.variables)
        of_states, of_algebraics = _look_weights(element.order)
        states = of_states @ np.concatenate([values[:, None, :count], stages[:, :, :count]], axis=1)
        path = np.concatenate([states, of_algebraics @ stages[:, :, count:]], axis=2).reshape(
            -1, element.variables
        )
        shares = (edges[:-1, None] + np.diff(edges)[:, None] * _LOOKS).ravel()
        path, shares = (
            np.vstack([np.append(values[0, :count], self._carried.algebraics), path]),
            np.append(0.0, shares),
        )
        times = vector[0] + shares * (vector[1] - vector[0])
        gaps, _, noise, _ = self._conditions.read(times, path, vector, self._widths, self._floors)
        sides, layers = np.array(piece.passage.sides), self._conditions.layers(self._widths)
        left = margins(gaps, sides, layers)
        excuse = np.where(sides == SLIDING, 0.01 * layers, self._excused * noise) + 2 * np.maximum(
            -left[0], 0
        )
        beyond = left < -excuse
        beyond[1:-1] |= (gaps[1:-1] == 0) & (gaps[2:] == 0) & (left[:-2] > 0) & (np.abs(sides) == 1)
        if only is not None:
            beyond &= np.arange(len(sides)) == only.condition
        found = []
        for i in np.flatnonzero(beyond.any(axis=0)).tolist():
            last = int(beyond[:, i].argmax())
            k = int(
                np.flatnonzero(left[:last, i] >= 0 if sides[i] == 0 else left[:last, i] > 0).max(initial=-1)
            )
            crossing = crossing_at(i, gaps[last, i], sides[i], layers[i])
            if k < 0 or (sides[i] == 0 and k == 0):
                share = 0.0
            elif sides[i] == 0 or crossing.towards == 0:
                k += sides[i] == 0
                share, level = shares[k], gaps[k, i]
                crossing = crossing._replace(
                    level=float(np.ldexp(np.sign(level) * _LEVEL, np.frexp(level)[1]))
                )
            else:
                share = shares[k] + (shares[k + 1] - shares[k]) * left[k, i] / (left[k, i] - left[k + 1, i])
            found.append((share, crossing))
        return min(found)[::-1] if found else None
