"""One experiment as Pyomo equations: the model and its sensitivity equations, discretised by pyomo.dae.

The experiment is cut at every event and sample into *stages*, whose ends may move with the design. Each stage
is a DAE block on its own ContinuousSet `s`, which counts finite elements. pyomo.dae rounds its points to six
decimals and takes quadratic time in their number; whole numbers and short stages avoid both.

In an element of duration h, and with the equations f and g of `dynamics`, each collocation point has the constraints

    dx/ds = h f(t, x, z, q),    0 = g(t, x, z, q),

and their derivatives in each direction, which are the sensitivity equations. pyomo.dae ties dx/ds to the states by
Radau or Legendre polynomials. Each stage begins with the states at which the last one ended, after any pulses. This is
the simultaneous approach of Biegler (2010). A collocation trajectory gives every variable its start and its scale.

It also gives the sequence of crossings. The time of each is a variable, with the constraint that its gap is 0 there.
Between two crossings every condition keeps its side, so the equations hold no `Expr_if` on a state.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomoed.errors import ExperimentError
from pyomoed.model.dae import SMOOTHED, UNGUARDED
from pyomoed.simulation.collocation.radau import DEEPEST, lagrange
from pyomoed.simulation.collocation.trajectory import Trajectory
from pyomoed.simulation.dynamics import mask_key
from pyomoed.simulation.events.conditions import Conditions
from pyomoed.simulation.events.passages import Passage, passage_vector
from pyomoed.simulation.implicit_function import ImplicitFunction
from pyomoed.simulation.transcription.emission import Emitter
from pyomoed.simulation.typical_sizes import row_sizes

_LONGEST_STAGE = 16  # elements
# A concentration that decays to 0 dips below it between the elements' ends. Its bound yields by this share of its size.
_UNDERSHOOT = 5e-6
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


def _components(block: Any, name: str, kind: Callable) -> list[Any]:
    """The block's components for the values and for the sensitivities of a jet. They are added if they are new."""
    names = [name, f"{name}_sensitivity"]
    if block.component(name) is None:
        for new in names:
            block.add_component(new, kind(pyo.Any))
    return [block.component(each) for each in names]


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
        self.dae, self.layout, self._start = system.dae, system.layout, trajectory.initial_state
        self._factors = np.array([1.0, *units])[:, None]
        self._directions = self.layout.parameters[: system.directions]
        path = trajectory.along_mesh().points
        largest = np.abs(path[:, 0, system.dynamics.variables]).max(axis=0, initial=0.0)
        # Powers are left as written, unless one of their bases runs out.
        margins = trajectory.widths[len(self.dae.switches) :]
        runs_out = (
            len(margins)
            and (system.observe([" bases"], path, trajectory.widths).output[:, 0] <= margins).any()
        )
        self._guard = SMOOTHED if runs_out else UNGUARDED
        names = [*self.dae.states, *self.dae.algebraics]
        self.sizes = np.array(
            [self.dae.scales.get(n) or (size if size > 1e-30 else 1.0) for n, size in zip(names, largest)]
        )
        self.points: dict[int, SymbolicPoint] = {}  # by slot
        self.path: list[SymbolicPoint] = []  # at the collocation points
        # The slots at the ends of each stage whose length can change.
        self.lengths: list[tuple[int, int]] = []
        self.elements = 0
        self._polynomials: list[tuple[float, np.ndarray]] = []  # the states at each node, by its share
        # After the layout's numbers comes one for the end of each phase, which counts where that end is a crossing.
        self.first_end = self._start.numbers.shape[1]
        self.first_numbers = np.hstack([self._start.numbers, trajectory.phases[:, :, 1].T])
        self.numbers = self._numbers(arguments)
        self._vectors: list[np.ndarray] = []  # the jet of each phase's vector
        block.stage, block.point = pyo.Block(pyo.NonNegativeIntegers), pyo.Block(pyo.NonNegativeIntegers)
        self._build(self._initial(), extra)

    def _numbers(self, arguments: Sequence[Any]) -> np.ndarray:
        """The jet of the slots, as numbers and Pyomo expressions."""
        layout, slot_function = self.layout, self.system.slot_function
        numbers = np.zeros(self.first_numbers.shape, dtype=object)
        numbers[0, : layout.count] = layout.fixed.tolist()
        if len(layout.varying):
            seeds = (self.system.seeds * self._factors[1:]).tolist()
            emit = Emitter([slot_function.jet], [slot_function.jet_of(slot_function.output)])
            numbers[:, layout.varying] = emit(self.block, [list(arguments), *seeds])[0]
        return numbers

    def _unknowns(
        self, block: Any, name: str, labels: Sequence[str], start: np.ndarray, sizes: np.ndarray, *at: float
    ) -> np.ndarray:
        """A jet of new variables: `name[label]` and `name_sensitivity[label, parameter]`, or at the point `at`."""
        values, slopes = _components(block, name, partial(pyo.Var, dense=False))
        jet = np.empty(start.shape, dtype=object)
        for i, (label, size) in enumerate(zip(labels, sizes)):
            jet[:, i] = [values[label, *at], *(slopes[label, p, *at] for p in self._directions)]
            for data, value in zip(jet[:, i], start[:, i].tolist()):
                data.set_value(value, skip_validation=True)
                set_size(data, size)
        return jet

    def _bound(self, jet: np.ndarray, labels: Sequence[str], sizes: np.ndarray) -> None:
        for data, label, size in zip(jet[0], labels, sizes):
            lower, upper = self.dae.bounds_of(label)
            data.bounds = (
                lower - _UNDERSHOOT * size * (lower == 0) if lower > -math.inf else None,
                upper if upper < math.inf else None,
            )

    def _algebraics(self, block: Any, point: np.ndarray, *at: float) -> np.ndarray:
        """A jet of new algebraic variables, which start at their values in the jet `point`."""
        names, count = self.dae.algebraics, len(self.dae.states)
        start, sizes = point[:, 1 + count : 1 + len(self.sizes)], self.sizes[count:]
        jet = self._unknowns(block, "z", names, start, sizes, *at)
        self._bound(jet, names, sizes)
        return jet

    def _require(
        self, block: Any, name: str, labels: Sequence[str], jet: np.ndarray, sizes: np.ndarray, *at: float
    ) -> None:
        """Add the constraints that a jet of residuals is 0, named as in `_unknowns`."""
        if not len(labels):
            return
        values, slopes = _components(block, name, pyo.Constraint)
        for label, size, (value, *others) in zip(labels, sizes, jet.T):
            require(values, (label, *at), value, size)
            for parameter, other in zip(self._directions, others):
                require(slopes, (label, parameter, *at), other, size)

    def _initial(self) -> np.ndarray:
        """The jet of the initial states. The model's constants join the numbers."""
        system, dae, solved = self.system, self.dae, self._start.start.found
        if dae.static:
            return np.zeros((1 + system.directions, 0), dtype=object)
        inputs, names, symbols, residuals, solution, *_ = self._start.equations(self._guard)
        given = self.numbers[:, system.initial_slots(self._start.timeline)]
        function = ImplicitFunction(inputs, solved.function.mask, unknown=symbols)
        start = solved.solution[0] * self._factors
        known = dict(zip([*dae.states, *dae.algebraics], self.sizes))
        sizes = np.array([known.get(name) or abs(value) or 1.0 for name, value in zip(names, start[0])])
        unknowns = self._unknowns(self.block, "initial", names, start, sizes)
        jets = [function.jet_of(residuals), function.jet_of(solution)]
        equations, found = Emitter([function.jet, function.unknown_jet], jets)(self.block, given, unknowns)
        self._require(self.block, "initial_condition", names, equations, np.ones(len(sizes)))
        count = len(dae.states)
        self.numbers[:, self.layout.count : self.first_end] = found[:, count : count + len(dae.constants)]
        return found[:, :count]

    def _build(self, states: np.ndarray, extra: Sequence[int]) -> None:
        """Add the stages of every phase, and a point at each sample and each `extra` slot."""
        layout, times, timeline = self.layout, self.first_numbers[0], self.trajectory.timeline
        dynamics = self.system.dynamics
        slots = np.unique([*layout.sample_slots, *extra]).astype(int)
        slots = slots[np.argsort(times[slots], kind="stable")]
        slots = slots[times[slots] <= times[layout.end] + layout.slack]
        phases, last, amounts = self.trajectory.phases_of(times[slots]), layout.start, None
        passages = timeline.passages or [Passage(k, (), True) for k in range(len(timeline.table))]
        for k, passage in enumerate(passages):
            row = timeline.table[passage.planned]
            first, vector = row[0] if passage.is_first else last, self.numbers[:, row]
            last = first if passage.is_instant else self._crossing_time(k) if passage.crossing else row[1]
            if dynamics.conditions:
                vector = passage_vector(dynamics, vector, passage, self.numbers[:, first], amounts)
                vector[:, 1] = self.numbers[:, last]
            self._vectors.append(vector)
            states = self._phase(
                k, [first, *slots[phases == k].tolist(), last], dynamics.jumped(states, vector)
            )
            fires = k + 1 < len(passages) and passages[k + 1].fired
            if passage.has_unknown_end or fires:
                point = self._point(k, last, states)
                amounts = self.outputs([" amounts"], point)[0] if fires else None
                if passage.has_unknown_end:
                    self._require_crossing(k, passage, point)

    def _crossing_time(self, phase: int) -> int:
        """Add the variables of the time at which a phase ends. Returns their slot."""
        slot, size = self.first_end + phase, np.array([self.layout.longest])
        start = self.first_numbers[:, [slot]] * self._factors
        self.numbers[:, [slot]] = self._unknowns(self.block, "event_time", [str(phase)], start, size)
        return slot

    def _require_crossing(self, phase: int, passage: Passage, point: SymbolicPoint) -> None:
        assert passage.crossing is not None
        (condition, level, _), variables = passage.crossing, self.system.dynamics.variables
        gap = self.outputs([" gaps"], point)[0][:, [condition]]
        gap[0] -= level
        start, widths = point.start[0], self.trajectory.widths
        reading = Conditions.of(self.system.dynamics).read(
            start[:1], start[None, variables], start[variables.stop :], widths, 0 * self.sizes
        )
        size = abs(reading.slopes[0, condition]) * self.layout.longest or 1.0
        self._require(self.block, "event", [str(phase)], gap, np.array([size]))

    def coincide(self, first: int, second: int) -> bool:
        """Whether two slots hold the same time, whatever the variables."""
        return first == second or (
            max(first, second) < self.layout.count and self.layout.coincide(first, second)
        )

    def _phase(self, phase: int, slots: list[int], states: np.ndarray) -> np.ndarray:
        """Add the stages between the first and the last slot, and a point at each other. Returns the last states."""
        layout, times, (first, *inside, last) = self.layout, self.first_numbers[0], slots
        is_fixed = max(slots) < layout.count and not layout.depends[slots].any()
        if self.mesh.interpolate and self.dae.states and is_fixed and not self.coincide(first, last):
            self._polynomials = []
            states = self._stages(phase, first, last, states)
            for slot in inside:
                self.points[slot] = self._point(
                    phase, slot, self._interpolated(times[slot], times[[first, last]])
                )
            return states
        for begin, end in pairwise(slots):
            if not self.coincide(begin, end):
                if max(begin, end) < layout.count and (layout.moves[begin] or layout.moves[end]):
                    self.lengths.append((begin, end))
                states = self._stages(phase, begin, end, states) if self.dae.states else states
            if end in inside and end not in self.points:
                self.points[end] = self._point(phase, end, states)
        return states

    def _interpolated(self, time: float, ends: np.ndarray) -> np.ndarray:
        """The jet of the states at a time, from the polynomials of the phase between `ends`."""
        share = (time - ends[0]) / (ends[1] - ends[0])
        step = self.mesh.order + (self.mesh.scheme == "legendre")  # nodes from one element to the next
        last = bisect_left(self._polynomials, share, key=lambda node: node[0])
        first = min(max(last - 1, 0) // step * step, len(self._polynomials) - 1 - step)
        shares, jets = zip(*self._polynomials[first : first + self.mesh.order + 1])
        return sum(float(weight) * jet for weight, jet in zip(lagrange(np.array(shares), share), jets))  # type: ignore[return-value]

    def _edges(self, phase: int, begin: float, end: float) -> np.ndarray:
        """The elements' ends, as shares of the time from `begin` to `end`."""
        phases = self.trajectory.phases[:, 0, :2]
        length, whole = end - begin, phases[-1, 1] - phases[0, 0]
        share = self.mesh.elements * length / whole if whole > 0 else 0.0
        if not self.mesh.adapted or length <= self.layout.slack:
            return np.linspace(0, 1, max(1, round(share)) + 1)
        # Count elements along the interval, by the finer of the even mesh and the trajectory's, and divide evenly.
        ends = phases[phase]
        own = (ends[0] + self.trajectory.meshes[phase] * (ends[1] - ends[0]) - begin) / length
        grid = np.unique(np.clip(own, 0, 1))
        elements = np.clip(np.searchsorted(own, grid[:-1], side="right") - 1, 0, len(own) - 2)
        density = np.maximum(1 / np.diff(own)[elements], share)
        counted = np.append(0, np.cumsum(density * np.diff(grid)))
        count = max(1, math.ceil(counted[-1] - 0.01))
        return np.interp(np.linspace(0, counted[-1], count + 1), counted, grid)

    def _stages(self, phase: int, begin: int, end: int, states: np.ndarray) -> np.ndarray:
        """Add the stages between the slots `begin` and `end`, and return the jet of the states at the end."""
        edges = self._edges(phase, *self.first_numbers[0, [begin, end]])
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

        labels, nodes = list(stage.s), np.array(ca.collocation_points(self.mesh.order, self.mesh.scheme))
        elements = np.maximum(np.ceil(labels).astype(int) - 1, 0)
        exact = np.array([0, *nodes, 1])  # pyomo.dae has rounded the labels
        within = exact[np.abs((np.array(labels) - elements)[:, None] - exact).argmin(axis=1)]
        widths = np.diff(edges)[elements]
        shares = edges[elements] + within * widths
        span, vector = self.numbers[:, ends], self._vectors[phase]
        span_start = self.first_numbers[:, ends]
        times = span_start @ np.stack([1 - shares, shares], axis=1)[:, :, None]
        starts = trajectory.at(times, np.full(len(labels), phase)).points * self._factors
        sizes_at = {s: self._sizes_at(start) for s, start in zip(labels, starts)}
        place = {name: i for i, name in enumerate(dae.states)}
        for constraint in stage.component_data_objects(pyo.Constraint):
            set_size(constraint, sizes_at[constraint.index()[-1]][place[constraint.index()[0]]])
        begin, end = span[0]
        time_at = {s: begin + float(share) * (end - begin) for s, share in zip(labels, shares)}
        stage.time = pyo.Expression(stage.s, initialize=time_at)
        emit = self._equations()
        for s, node, share, width, start in zip(labels, within, shares, widths, starts):
            sizes = sizes_at[s]
            states = self._unknowns(stage, "x", dae.states, start[:, 1 : 1 + count], sizes, s)
            if s > 0 or share == 0:
                self._polynomials.append((share, states))
            if s == 0:
                self._require(stage, "continuity", dae.states, states - incoming, sizes)
                continue
            self._bound(states, dae.states, sizes)
            if node in nodes:
                algebraics = self._algebraics(stage, start, s)
                given = [share, width, *trajectory.widths]
                known = np.hstack([span_start * self._factors, start[:, 1:]])
                slopes = emit.function(known.T, given)[0].full().T
                slopes = self._unknowns(stage, "dx", dae.states, slopes, sizes, s)
                rates, residuals = emit(stage, np.hstack([span, states, algebraics, vector]), given)
                self._require(stage, "ode", dae.states, slopes - rates, sizes, s)
                self._require(stage, "algebraic", dae.equations, residuals, self._row_sizes(start), s)
                time = span[:, :1] + float(share) * (span[:, 1:] - span[:, :1])
                self.path.append(SymbolicPoint(np.hstack([time, states, algebraics, vector]), start))
        return states

    def _sizes_at(self, start: np.ndarray) -> np.ndarray:
        """The sizes of the states at a point. That of a delicate state is its own value, however small."""
        sizes, delicate = self.sizes[: len(self.dae.states)], self.trajectory.delicate
        own = np.abs(start[0, 1 : 1 + len(sizes)])
        return (
            np.where(delicate & (own > 0), np.clip(own, DEEPEST * sizes, sizes), sizes)
            if delicate.any()
            else sizes
        )

    def _equations(self) -> Emitter:
        """(jet of the stage's ends, states, algebraics and phase; share, width, widths) -> d/ds, residuals."""
        system, dynamics, symbols = self.system, self.system.dynamics, self.dae.symbols

        def build() -> Emitter:
            ends, given = ca.SX.sym("ends", 2), ca.SX.sym("given", 2)
            share, width = ca.vertsplit(given)
            length = ends[1] - ends[0]
            variables = symbols.states, symbols.algebraics, dynamics.phase
            rates, residuals = dynamics.equations(
                ends[0] + share * length, *variables, symbols.widths, self._guard
            )
            mask = np.vstack([system.mask[:2], system.point_mask[1:]])
            function = ImplicitFunction(ca.vertcat(ends, *variables), mask)
            jets = [function.jet_of(width * length * rates), function.jet_of(residuals)]
            return Emitter([function.jet, ca.vertcat(given, symbols.widths)], jets)

        return dynamics.cached(("stage", mask_key(system.mask), self._guard), build)

    def _row_sizes(self, start: np.ndarray) -> np.ndarray:
        return row_sizes(self.system.dynamics, start[0], self.trajectory.widths, self.sizes)

    def _point(self, phase: int, slot: int, states: np.ndarray) -> SymbolicPoint:
        """The point at a slot. It has algebraic variables of its own, since they jump where it follows an event."""
        dae, time = self.dae, self.first_numbers[None, :, slot, None]
        start = self.trajectory.at(time, np.array([phase])).points[0] * self._factors
        algebraics = np.zeros((len(start), 0), dtype=object)
        if dae.algebraics:
            block = self.block.point[len(self.block.point)]
            algebraics = self._algebraics(block, start)
        point = SymbolicPoint(
            np.hstack([self.numbers[:, [slot]], states, algebraics, self._vectors[phase]]), start
        )
        if dae.algebraics:
            residuals = self.outputs([" residuals"], point, block)[0]
            self._require(block, "algebraic", dae.equations, residuals, self._row_sizes(start))
        return point

    def outputs(
        self, names: Sequence[str], point: SymbolicPoint, block: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The jet of named outputs at a point, as Pyomo expressions and at the start."""
        system, widths = self.system, self.trajectory.widths
        output_function = system.output_function(names)

        def build() -> Emitter:
            function = output_function.function
            expression = system.dynamics.guarded(output_function.unguarded, self._guard)
            return Emitter([function.jet, function.passive], [function.jet_of(expression)])

        emit = system.dynamics.cached(("emitted", tuple(names), mask_key(system.mask), self._guard), build)
        start = system.observe(names, point.start[None], widths).output[0]
        (jet,) = emit(self.block if block is None else block, point.jet[:, output_function.needs], widths)
        return jet, start
