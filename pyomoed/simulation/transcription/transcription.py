"""One experiment as Pyomo equations: the model and its sensitivity equations, discretised by pyomo.dae.

The experiment is cut at every event and sample into *stages*, whose ends may move with the design. Each stage
is a DAE block on its own ContinuousSet `s`, which counts finite elements. pyomo.dae rounds its points to six
decimals and takes quadratic time in their number; whole numbers and short stages avoid both.

In an element of duration h, and with the equations f and g of `dynamics`, each collocation point has the constraints

    dx/ds = h f(t, x, z, q),    0 = g(t, x, z, q),

and their derivatives in each direction, which are the sensitivity equations. pyomo.dae ties dx/ds to the states by
Radau or Legendre polynomials. Each stage begins with the states at which the last one ended, plus any pulses. This is
the simultaneous approach of Biegler (2010). A collocation trajectory gives every variable its start and its scale.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomoed.errors import ExperimentError
from pyomoed.model.symbols import column
from pyomoed.simulation.collocation.collocation import Trajectory
from pyomoed.simulation.collocation.radau import lagrange
from pyomoed.simulation.dynamics import mask_key
from pyomoed.simulation.implicit_function import ImplicitFunction
from pyomoed.simulation.transcription.emission import Emitter

_LONGEST_STAGE = 16
SCHEMES = {"radau": "LAGRANGE-RADAU", "legendre": "LAGRANGE-LEGENDRE"}


class MeshOptions(NamedTuple):
    """How a transcription is discretised.

    `elements` are spread evenly over the experiment. With `adapted`, the mesh is also at least as fine as the
    trajectory's. Each element has `order` collocation points of the `scheme`.
    """

    elements: int
    adapted: bool
    order: int
    scheme: str
    interpolate: bool = False  # read samples off the elements' polynomials, where no time can move


class SymbolicPoint(NamedTuple):
    """Jets of Pyomo expressions at one time, shaped (1 + directions, entries), beside the numbers they start at."""

    jet: np.ndarray
    start: np.ndarray


def check_scheme(scheme: Any, order: int | None) -> str:
    if not isinstance(scheme, str) or scheme.lower() not in SCHEMES:
        raise ExperimentError(f"scheme must be 'radau' or 'legendre', not {scheme!r}.")
    if order is not None and not 2 <= order <= 9:
        raise ExperimentError(f"order is the number of collocation points, from 2 to 9, not {order}.")
    return scheme.lower()


def set_size(data: Any, size: float) -> None:
    """Scale a Pyomo variable or constraint whose typical magnitude is `size`."""
    data.model().scaling_factor[data] = 1 / size


def require(constraints: Any, index: Any, residual: Any, size: float) -> None:
    """Add `residual == 0`, where `size` is the residual's typical magnitude."""
    constraints[index] = residual == 0
    set_size(constraints[index], size)


class Transcription:
    """Fills `block` with the variables and constraints of one experiment.

    Sensitivity j is stored multiplied by `units[j]`, so that it is about as large as its state.

    `arguments` are Pyomo objects or numbers for the layout's arguments, and `trajectory` is the solution at their
    starting values. `extra` are further slots at which a point is wanted.
    """

    def __init__(
        self,
        block: Any,
        trajectory: Trajectory,
        arguments: Sequence[Any],
        units: np.ndarray,
        mesh: MeshOptions,
        extra: Sequence[int] = (),
    ) -> None:
        self.block, self.trajectory, self.mesh = block, trajectory, mesh
        self.system = system = trajectory.system
        self.dae, self.layout = system.dae, system.layout
        self._factors = np.array([1.0, *units])[:, None]
        self._directions = self.layout.parameters[: system.directions]
        variables = len(self.dae.states) + len(self.dae.algebraics)
        largest = np.abs(trajectory.survey().points[:, 0, 1 : 1 + variables]).max(axis=0, initial=0.0)
        names = [*self.dae.states, *self.dae.algebraics]
        self.sizes = np.array(
            [self.dae.scales.get(n) or (size if size > 1e-30 else 1.0) for n, size in zip(names, largest)]
        )
        self.points: dict[int, SymbolicPoint] = {}  # by slot
        self.path: list[SymbolicPoint] = []  # at the collocation points
        self.lengths: list[
            tuple[int, int]
        ] = []  # the slots at the ends of each stage whose length can change
        self.elements = 0
        self._polynomials: list[tuple[float, np.ndarray]] = []  # the states at each node, by its share
        self.numbers = self._numbers(arguments)
        block.stage, block.point = pyo.Block(pyo.NonNegativeIntegers), pyo.Block(pyo.NonNegativeIntegers)
        self._build(self._initial(), extra)

    def _numbers(self, arguments: Sequence[Any]) -> np.ndarray:
        """The jet of the slots, as numbers and Pyomo expressions."""
        layout, slot_function = self.layout, self.system.slot_function
        numbers = np.zeros((1 + self.system.directions, layout.count + len(self.dae.constants)), dtype=object)
        numbers[0, : layout.count] = layout.fixed.tolist()
        if len(layout.varying):
            seeds = (slot_function.mask.T * self._factors[1:]).tolist()
            numbers[:, layout.varying] = Emitter(
                [slot_function.jet], [slot_function.jet_of(slot_function.output)]
            )(self.block, [list(arguments), *seeds])[0]
        return numbers

    def _unknowns(
        self,
        block: Any,
        name: str,
        labels: Sequence[str],
        start: np.ndarray,
        sizes: np.ndarray,
        at: Any = None,
    ) -> np.ndarray:
        """A jet of new variables: `name[label]` and `name_sensitivity[label, parameter]`, or at the point `at`."""
        tail = () if at is None else (at,)
        if block.component(name) is None:
            block.add_component(name, pyo.Var(pyo.Any, dense=False))
            block.add_component(f"{name}_sensitivity", pyo.Var(pyo.Any, dense=False))
        values, slopes = block.component(name), block.component(f"{name}_sensitivity")
        jet = np.empty(start.shape, dtype=object)
        for i, (label, size) in enumerate(zip(labels, sizes)):
            jet[:, i] = [values[label, *tail], *(slopes[label, p, *tail] for p in self._directions)]
            for data, value in zip(jet[:, i], start[:, i].tolist()):
                data.set_value(value, skip_validation=True)
                set_size(data, size)
        return jet

    def _bound(self, jet: np.ndarray, labels: Sequence[str], sizes: np.ndarray) -> None:
        for data, label, size in zip(jet[0], labels, sizes):
            lower, upper = self.dae.bounds.get(label, (-math.inf, math.inf))
            # A concentration that decays to nothing dips just below it between the elements' ends.
            data.bounds = (
                lower - 5e-6 * size * (lower == 0) if lower > -math.inf else None,
                upper if upper < math.inf else None,
            )

    def _require(
        self,
        block: Any,
        name: str,
        labels: Sequence[str],
        residuals: np.ndarray,
        sizes: np.ndarray,
        at: Any = None,
    ) -> None:
        """Add the constraints that a jet of residuals is 0, named as in `_unknowns`."""
        tail = () if at is None else (at,)
        if not len(labels):
            return
        if block.component(name) is None:
            block.add_component(name, pyo.Constraint(pyo.Any))
            block.add_component(f"{name}_sensitivity", pyo.Constraint(pyo.Any))
        values, slopes = block.component(name), block.component(f"{name}_sensitivity")
        for label, size, (value, *others) in zip(labels, sizes, residuals.T):
            require(values, (label, *tail), value, size)
            for parameter, other in zip(self._directions, others):
                require(slopes, (label, parameter, *tail), other, size)

    def _initial(self) -> np.ndarray:
        """The jet of the initial states. The model's constants join the numbers."""
        system, dae, initial_state = self.system, self.dae, self.trajectory.initial_state
        if dae.static:
            return np.zeros((1 + system.directions, 0), dtype=object)
        conditions = system.initial_equations(guard=0)
        given = self.numbers[:, system.initial_slots(initial_state.timeline)]
        residuals, solution = conditions.residuals, conditions.solution
        function = ImplicitFunction(
            conditions.given, initial_state.initial.function.mask, solution, unknown=conditions.unknowns
        )
        start = initial_state.initial.solution[0] * self._factors
        known = dict(zip([*dae.states, *dae.algebraics], self.sizes))
        sizes = np.array(
            [known.get(name) or abs(value) or 1.0 for name, value in zip(conditions.names, start[0])]
        )
        unknowns = self._unknowns(self.block, "initial", conditions.names, start, sizes)
        emit = Emitter(
            [function.jet, function.unknown_jet], [function.jet_of(residuals), function.jet_of(solution)]
        )
        equations, found = emit(self.block, given, unknowns)
        self._require(self.block, "initial_condition", conditions.names, equations, np.ones(len(sizes)))
        self.numbers[:, self.layout.count :] = found[
            :, len(dae.states) : len(dae.states) + len(dae.constants)
        ]
        return found[:, : len(dae.states)]

    def _build(self, states: np.ndarray, extra: Sequence[int]) -> None:
        """Add the stages of every phase, and a point at each sample and each `extra` slot."""
        layout, initial_state = self.layout, self.trajectory.initial_state
        times, table = initial_state.numbers[0], initial_state.timeline.table
        slots = np.unique([*layout.sample_slots, *extra]).astype(int)
        slots = slots[np.argsort(times[slots], kind="stable")]
        slots = slots[times[slots] <= times[layout.end] + layout.slack]
        phases = layout.phases_of(initial_state.timeline, times, times[slots])
        for k, row in enumerate(table):
            vector, jumping = self.numbers[:, row], list(self.system.dynamics.shape.jumping)
            states = states.copy()
            states[:, jumping] += vector[:, 2 : 2 + len(jumping)]
            inside = slots[phases == k].tolist()
            if (
                self.mesh.interpolate
                and self.dae.states
                and not layout.depends[[*row[:2], *inside]].any()
                and not layout.coincide(*row[:2])
            ):
                self._polynomials = []
                states = self._stages(k, row[0], row[1], states)
                self.points |= {
                    slot: self._point(k, slot, self._interpolated(times[slot], times[row[:2]]))
                    for slot in inside
                }
                continue
            for begin, end in pairwise([row[0], *inside, row[1]]):
                if not layout.coincide(begin, end):
                    self.lengths += [(begin, end)] if layout.moves[begin] or layout.moves[end] else []
                    states = self._stages(k, begin, end, states) if self.dae.states else states
                if end in inside and end not in self.points:
                    self.points[end] = self._point(k, end, states)

    def _interpolated(self, time: float, ends: np.ndarray) -> np.ndarray:
        """The jet of the states at a time, from the polynomials of the phase between `ends`."""
        share, step = (
            (time - ends[0]) / (ends[1] - ends[0]),
            self.mesh.order + (self.mesh.scheme == "legendre"),
        )
        last = bisect_left(self._polynomials, share, key=lambda node: node[0])
        first = min(max(last - 1, 0) // step * step, len(self._polynomials) - 1 - step)
        shares, jets = zip(*self._polynomials[first : first + self.mesh.order + 1])
        return sum(float(weight) * jet for weight, jet in zip(lagrange(np.array(shares), share), jets))  # type: ignore[return-value]

    def _edges(self, phase: int, begin: float, end: float) -> np.ndarray:
        """The elements' ends, as shares of the time from `begin` to `end`."""
        length, whole = (
            end - begin,
            self.trajectory.initial_state.phases[-1, 0, 1] - self.trajectory.initial_state.phases[0, 0, 0],
        )
        share = self.mesh.elements * length / whole if whole > 0 else 0.0
        if not self.mesh.adapted or length <= self.layout.slack:
            return np.linspace(0, 1, max(1, round(share)) + 1)
        # Count elements along the interval, by the finer of the even mesh and the trajectory's, and divide evenly.
        ends = self.trajectory.initial_state.phases[phase, 0, :2]
        own = (ends[0] + self.trajectory.meshes[phase] * (ends[1] - ends[0]) - begin) / length
        grid = np.unique(np.clip(own, 0, 1))
        density = np.maximum(
            1 / np.diff(own)[np.clip(np.searchsorted(own, grid[:-1], side="right") - 1, 0, len(own) - 2)],
            share,
        )
        counted = np.append(0, np.cumsum(density * np.diff(grid)))
        return np.interp(
            np.linspace(0, counted[-1], max(1, math.ceil(counted[-1] - 0.01)) + 1), counted, grid
        )

    def _stages(self, phase: int, begin: int, end: int, states: np.ndarray) -> np.ndarray:
        """Add the stages between the slots `begin` and `end`, and return the jet of the states at the end."""
        edges = self._edges(phase, *self.trajectory.initial_state.numbers[0, [begin, end]])
        self.elements += len(edges) - 1
        for first in range(0, len(edges) - 1, _LONGEST_STAGE):
            states = self._stage(phase, [begin, end], edges[first : first + _LONGEST_STAGE + 1], states)
        return states

    def _stage(self, phase: int, ends: list[int], edges: np.ndarray, incoming: np.ndarray) -> np.ndarray:
        """Add one stage, whose `edges` are shares of the time between the slots `ends`. Returns its last states."""
        dae, trajectory, count = self.dae, self.trajectory, len(self.dae.states)
        stage = self.block.stage[len(self.block.stage)]
        stage.s = ContinuousSet(initialize=range(len(edges)))
        stage.x = pyo.Var(dae.states, stage.s)
        stage.parameters = pyo.Set(initialize=self._directions, dimen=1)
        stage.x_sensitivity = pyo.Var(dae.states, stage.parameters, stage.s)
        stage.dx = DerivativeVar(stage.x, wrt=stage.s)
        stage.dx_sensitivity = DerivativeVar(stage.x_sensitivity, wrt=stage.s)
        options = {"nfe": len(edges) - 1, "ncp": self.mesh.order, "scheme": SCHEMES[self.mesh.scheme]}
        pyo.TransformationFactory("dae.collocation").apply_to(stage, **options)
        sizes = dict(zip(dae.states, self.sizes))
        for constraint in stage.component_data_objects(pyo.Constraint):
            set_size(constraint, sizes[constraint.index()[0]])

        labels, nodes = list(stage.s), np.array(ca.collocation_points(self.mesh.order, self.mesh.scheme))
        elements = np.maximum(np.ceil(labels).astype(int) - 1, 0)
        exact = np.append(0, np.append(nodes, 1))
        within = exact[np.abs((np.array(labels) - elements)[:, None] - exact).argmin(axis=1)]
        shares, widths = edges[elements] + within * np.diff(edges)[elements], np.diff(edges)[elements]
        span, vector = self.numbers[:, ends], self.numbers[:, trajectory.initial_state.timeline.table[phase]]
        span_start = trajectory.initial_state.numbers[:, ends]
        interpolation = trajectory.at(
            span_start @ np.stack([1 - shares, shares], axis=1)[:, :, None], np.full(len(labels), phase)
        )
        clock = float(trajectory.initial_state.phases[phase, 0, :2].mean())
        stage.time = pyo.Expression(
            stage.s,
            initialize={
                s: span[0, 0] + float(share) * (span[0, 1] - span[0, 0]) for s, share in zip(labels, shares)
            },
        )
        emit = self._equations()
        for s, node, share, width, start in zip(
            labels, within, shares, widths, interpolation.points * self._factors
        ):
            states = self._unknowns(stage, "x", dae.states, start[:, 1 : 1 + count], self.sizes, s)
            if s > 0 or share == 0:
                self._polynomials.append((share, states))
            if s == 0:
                self._require(stage, "continuity", dae.states, states - incoming, self.sizes)
                continue
            self._bound(states, dae.states, self.sizes)
            if node in nodes:
                solved = start[:, 1 + count : 1 + len(self.sizes)]
                algebraics = self._unknowns(stage, "z", dae.algebraics, solved, self.sizes[count:], s)
                self._bound(algebraics, dae.algebraics, self.sizes[count:])
                given = [share, width, clock, *trajectory.widths]
                known = np.hstack([span_start * self._factors, start[:, 1:]])
                slopes = self._unknowns(
                    stage, "dx", dae.states, np.array(emit.function(known.T, given)[0]).T, self.sizes, s
                )
                rates, residuals = emit(stage, np.hstack([span, states, algebraics, vector]), given)
                self._require(stage, "ode", dae.states, slopes - rates, self.sizes, s)
                self._require(stage, "algebraic", dae.equations, residuals, self._row_sizes(start), s)
                time = span[:, :1] + float(share) * (span[:, 1:] - span[:, :1])
                self.path.append(SymbolicPoint(np.hstack([time, states, algebraics, vector]), start))
        return states

    def _equations(self) -> Emitter:
        """(jet of the stage's ends, states, algebraics and phase; share, width, clock, widths) -> d/ds, residuals."""
        system, symbols = self.system, self.dae.symbols

        def build() -> Emitter:
            ends, given = ca.SX.sym("ends", 2), ca.SX.sym("given", 3)
            length = ends[1] - ends[0]
            rates, residuals = system.dynamics.equations(
                ends[0] + given[0] * length,
                given[2],
                symbols.states,
                symbols.algebraics,
                system.dynamics.phase,
                symbols.widths,
                0,
            )
            function = ImplicitFunction(
                ca.vertcat(ends, system.dynamics.point[1:]),
                np.vstack([system.mask[:2], system.point_mask[1:]]),
                column([]),
            )
            return Emitter(
                [function.jet, ca.vertcat(given, symbols.widths)],
                [function.jet_of(given[1] * length * rates), function.jet_of(residuals)],
            )

        return system.dynamics.cached(("stage", mask_key(system.mask)), build)

    def _row_sizes(self, start: np.ndarray) -> np.ndarray:
        """The size of each algebraic equation: how much it changes when the variables change by their sizes."""
        dynamics = self.system.dynamics
        if not self.dae.algebraics:
            return np.zeros(0)

        def build() -> ca.Function:
            slopes = ca.jacobian(
                dynamics.at_point(self.dae.residuals), dynamics.point[1 : 1 + len(self.sizes)]
            )
            return ca.Function("slopes", [dynamics.point, self.dae.symbols.widths], [ca.fabs(slopes)])

        found = np.array(
            dynamics.cached("row sizes", build)(start[0], self.trajectory.widths) @ self.sizes
        ).ravel()
        return np.where(found > 0, found, 1.0)

    def _point(self, phase: int, slot: int, states: np.ndarray) -> SymbolicPoint:
        """The point at a slot. It has algebraic variables of its own, since they jump where it follows an event."""
        dae, trajectory, count = self.dae, self.trajectory, len(self.dae.states)
        start = (
            trajectory.at(trajectory.initial_state.numbers[None, :, slot, None], np.array([phase])).points[0]
            * self._factors
        )
        algebraics = np.zeros((len(start), 0), dtype=object)
        if dae.algebraics:
            block = self.block.point[len(self.block.point)]
            algebraics = self._unknowns(
                block, "z", dae.algebraics, start[:, 1 + count : 1 + len(self.sizes)], self.sizes[count:]
            )
            self._bound(algebraics, dae.algebraics, self.sizes[count:])
        vector = self.numbers[:, trajectory.initial_state.timeline.table[phase]]
        point = SymbolicPoint(np.hstack([self.numbers[:, [slot]], states, algebraics, vector]), start)
        if dae.algebraics:
            self._require(
                block,
                "algebraic",
                dae.equations,
                self.outputs([" residuals"], point, block)[0],
                self._row_sizes(start),
            )
        return point

    def outputs(
        self, names: Sequence[str], point: SymbolicPoint, block: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The jet of named outputs at a point, as Pyomo expressions and at the start."""
        system = self.system
        output_function = system.output_function(names)

        def build() -> Emitter:
            function = output_function.function
            return Emitter([function.jet, function.passive], [function.jet_of(output_function.unguarded)])

        emit = system.dynamics.cached(("emitted", tuple(names), mask_key(system.mask)), build)
        start = system.observe(names, point.start[None], self.trajectory.widths).output[0]
        return emit(
            self.block if block is None else block,
            point.jet[:, output_function.needs],
            self.trajectory.widths,
        )[0], start
