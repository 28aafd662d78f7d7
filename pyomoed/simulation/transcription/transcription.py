"""One experiment as Pyomo equations: the model and its sensitivity equations, discretised by collocation.

The experiment is cut at every event and sample into *stages*, whose ends may move with the design. Each stage
is a DAE block on its own ContinuousSet `s`, which counts finite elements. pyomo.dae rounds its points to six
decimals and takes quadratic time in their number; whole numbers and short stages avoid both.

In an element of duration h, and with the equations f and g of `dynamics`, each collocation point has the constraints

    dx/ds = h f(t, x, z, q),    0 = g(t, x, z, q),

and their derivatives in each direction, which are the sensitivity equations. pyomo.dae ties dx/ds to the states by
Radau or Legendre polynomials. The sensitivities have those polynomials' slopes in place of variables for their
derivatives, which nearly halves the NLP. Each stage begins with the states at which the last one ended, after any
pulses. This is the simultaneous approach of Biegler (2010).

A collocation trajectory gives every variable its start and its scale. It also gives the sequence of crossings. The time
of each is a variable, with the constraint that its gap is 0 there.
Between two crossings every condition keeps its side, so the equations hold no `Expr_if` on a state.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomoed.model.dae import SMOOTHED, UNGUARDED
from pyomoed.simulation.collocation.radau import DEEPEST, lagrange, lagrange_slopes
from pyomoed.simulation.collocation.trajectory import Trajectory
from pyomoed.simulation.events.conditions import Conditions
from pyomoed.simulation.events.passages import Passage, passage_vector
from pyomoed.simulation.implicit_function import ImplicitFunction
from pyomoed.simulation.transcription.emission import Emitter
from pyomoed.simulation.transcription.equations import Equations, Place, require, set_size
from pyomoed.simulation.transcription.functions import collocation_functions, output_emitter
from pyomoed.simulation.transcription.meshes import SCHEMES, MeshOptions, element_edges
from pyomoed.simulation.typical_sizes import ROUNDING, row_sizes

_LONGEST_STAGE = 16  # elements
_SAMPLES_IN_ELEMENT = 2  # from which it is cheaper to interpolate them, even on a finer mesh
# Around a peak, the points at which a limit is read lie this many times closer, for so many of them on each side.
_CLOSER, _AROUND = 6, 12
# A concentration that decays to 0 dips below it between the elements' ends. Its bound yields by this share of its size.
_UNDERSHOOT = 5e-6


class SymbolicPoint(NamedTuple):
    """One time of the experiment in Pyomo's terms, beside the jet of numbers that it starts at.

    Jets are shaped (1 + directions, entries). That of the states is the sum of the `nodes`, each times its weight. The
    `rest` holds the algebraics and the phase vector.
    """

    time: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    rest: np.ndarray
    start: np.ndarray


class _Element(NamedTuple):
    """The jets of the states at an element's nodes. It lies between two shares of the time between the slots `ends`."""

    phase: int
    ends: list[int]
    lower: float
    upper: float
    nodes: np.ndarray


_WHOLE = np.ones(1)  # the weights of a point that is a node itself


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
    starting values. `extra` are further slots at which a point is wanted. `equations` says whether the bulk of the
    constraints is written out.
    """

    def __init__(
        self,
        block: Any,
        trajectory: Trajectory,
        arguments: Sequence[Any],
        units: np.ndarray,
        mesh: MeshOptions,
        extra: Sequence[int] = (),
        equations: Equations | None = None,
    ) -> None:
        self.equations = equations or Equations(noted=False)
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
        self._points: dict[int, SymbolicPoint] = {}  # by slot
        self.interpolated: dict[int, int] = {}  # the phase of each slot that lies within an element
        self._path: list[SymbolicPoint] = []  # at the collocation points
        # The slots at the ends of each stage whose length can change.
        self.lengths: list[tuple[int, int]] = []
        self._elements: list[_Element] = []
        self.elements = 0
        # For each phase with such slots: the states at each node, by its time.
        self._polynomials: dict[int, list[tuple[float, np.ndarray]]] = {}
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
            jet[:, i] = [
                values[label, *at],
                *(slopes[label, p, *at] for p in self._directions[: len(start) - 1]),
            ]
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

    def _places(self, block: Any, name: str, labels: Sequence[str], *at: float) -> Iterator[Place]:
        """Where the constraints on a jet of residuals go, row by row. They are named as in `_unknowns`."""
        if len(labels):
            values, slopes = _components(block, name, pyo.Constraint)
            yield from ((values, (label, *at)) for label in labels)
            yield from ((slopes, (label, p, *at)) for p in self._directions for label in labels)

    def _require(
        self, block: Any, name: str, labels: Sequence[str], jet: np.ndarray, sizes: np.ndarray, *at: float
    ) -> None:
        """Add the constraints that a jet of residuals is 0."""
        for place, residual, size in zip(self._places(block, name, labels, *at), jet.flat, self._each(sizes)):
            require(*place, residual, size)

    def _each(self, sizes: np.ndarray) -> np.ndarray:
        """The sizes of the entries of a jet, row by row."""
        return np.tile(sizes, len(self._factors))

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
                point = self._at_node(k, last, states)
                amounts = self.outputs([" amounts"], point) if fires else None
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
        gap = self.outputs([" gaps"], point)[:, [condition]]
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
        if self.dae.states and is_fixed and not self.coincide(first, last):
            needed = len(element_edges(self.mesh, self.trajectory, phase, times[first], times[last])) - 1
            if self.mesh.interpolate or len(inside) > _SAMPLES_IN_ELEMENT * needed:
                self._polynomials[phase] = []
                self.interpolated |= dict.fromkeys(inside, phase)
                return self._stages(phase, first, last, states)
        for begin, end in pairwise(slots):
            if not self.coincide(begin, end):
                if max(begin, end) < layout.count and (layout.moves[begin] or layout.moves[end]):
                    self.lengths.append((begin, end))
                states = self._stages(phase, begin, end, states) if self.dae.states else states
            if end in inside and end not in self._points:
                self._points[end] = self._at_node(phase, end, states)
        return states

    def point(self, slot: int, tangents: bool = True) -> SymbolicPoint:
        """The point at a sample's slot or an extra one. Without `tangents`, only its values may be read."""
        if slot in self._points:
            return self._points[slot]
        found = self.within(self.interpolated[slot], float(self.first_numbers[0, slot]), tangents)
        return self._points.setdefault(slot, found) if tangents else found

    def along(
        self, output: str, each: int, spacing: float = math.inf, peaks: Sequence[float] = ()
    ) -> list[SymbolicPoint]:
        """Points all along the experiment at which the value of an output can be read.

        These are `each` points in every element, or more to keep within that `spacing` in time, and the beginnings of the
        phases. They lie closer still around the times of the `peaks`. But an output that needs algebraic variables has
        only the collocation points and the samples.
        """
        count, needs = len(self.dae.states), self.system.output_function([output]).needs
        if not count or ((needs > count) & (needs <= len(self.sizes))).any():
            return [*self._path, *self._points.values()]
        basis = np.append(0, ca.collocation_points(self.mesh.order, self.mesh.scheme))
        phases: list[int] = []
        found, times = [], []
        for phase, ends, lower, upper, nodes in self._elements:
            rest = np.hstack([np.zeros((1, len(self.sizes) - count)), self._vectors[phase][:1]])
            (begin, end), first = self.numbers[0, ends], self.first_numbers[:, ends]
            length = first[0, 1] - first[0, 0]
            parts = _CLOSER * max(each, math.ceil((upper - lower) * length / spacing))
            steps = np.arange(int(phases[-1:] == [phase]), parts + 1)
            away = np.subtract.outer(first[0, 0] + length * (lower + (upper - lower) * steps / parts), peaks)
            is_near = (np.abs(away) < _AROUND * (upper - lower) * length / parts).any(axis=1)
            for within in steps[is_near | (steps % _CLOSER == 0)] / parts:
                share = float(lower + within * (upper - lower))
                time = np.array([[begin + share * (end - begin)]], dtype=object)
                found.append((time, nodes, lagrange(basis, within), rest))
                phases.append(phase)
                times.append(first @ [[1 - share], [share]])
        starts = self.trajectory.at(np.array(times), np.array(phases)).points * self._factors if found else ()
        return [SymbolicPoint(*own, start) for own, start in zip(found, starts)]

    def element_ends(self, phase: int) -> np.ndarray:
        """The times at which the elements of a phase with `interpolated` slots begin and end."""
        return np.array([time for time, _ in self._polynomials[phase][:: self._step]])

    def within(self, phase: int, time: float, tangents: bool = True) -> SymbolicPoint:
        """The point at any time of such a phase, read from the polynomials."""
        nodes, step = self._polynomials[phase], self._step
        last = bisect_left(nodes, time, key=lambda node: node[0])
        first = min(max(last - 1, 0) // step * step, len(nodes) - 1 - step)
        times, jets = zip(*nodes[first : first + self.mesh.order + 1])
        weights, jet = lagrange(np.array(times), time), self.system.constant_times(np.array([time]))[0]
        if np.abs(weights).sum() < 1 + ROUNDING:
            jets, weights = (jets[weights.argmax()],), _WHOLE
        return self._new_point(phase, jet.astype(object), jet, np.array(jets), weights, tangents)

    @property
    def _step(self) -> int:
        """The number of nodes from one element to the next."""
        return self.mesh.order + (self.mesh.scheme == "legendre")

    def _stages(self, phase: int, begin: int, end: int, states: np.ndarray) -> np.ndarray:
        """Add the stages between the slots `begin` and `end`, and return the jet of the states at the end."""
        times = self.first_numbers[0]
        edges = element_edges(self.mesh, self.trajectory, phase, times[begin], times[end], [begin, end])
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
        jets = [
            self._unknowns(stage, "x", dae.states, start[:, 1 : 1 + count], sizes_at[s], s)
            for s, start in zip(labels, starts)
        ]
        self._polynomials.get(phase, []).extend(list(zip(times[:, 0, 0], jets))[int(shares[0] > 0) :])
        self._require(stage, "continuity", dae.states, jets[0] - incoming, sizes_at[0])
        basis, step = np.append(0, nodes), self._step
        slopes, (emit, rates) = (
            lagrange_slopes(basis),
            collocation_functions(self.system, self._guard, self.mesh.order),
        )
        for k, (s, share, width, start) in enumerate(list(zip(labels, shares, widths, starts))[1:]):
            states, sizes, j = jets[k + 1], sizes_at[s], k % step + 1
            own = np.array(jets[k + 1 - j :][: len(basis)])  # the nodes of this element
            self._bound(states, dae.states, sizes)
            if j == len(basis):  # the end of a Legendre element, whose values pyomo.dae has tied
                at_end = states[1:] - sum(w * jet[1:] for w, jet in zip(lagrange(basis, 1.0).tolist(), own))
                ties = islice(self._places(stage, "element_end", dae.states, s), count, None)
                for tie, residual, size in zip(ties, at_end.flat, self._each(sizes)):
                    require(*tie, residual, size)
                continue
            algebraics, given = self._algebraics(stage, start, s), [share, width, *trajectory.widths]
            changes = [stage.dx[name, s] for name in dae.states]
            known = rates(1, np.append(span_start[0], start[0, 1:]), np.array(given), self.sizes)
            for data, value, size in zip(changes, known[0][0].tolist(), sizes):
                data.set_value(value, skip_validation=True)
                set_size(data, size)
            rest = np.hstack([algebraics, vector])
            arguments = [np.hstack([span, states, rest]), given, changes, own[:, 1:], slopes[:, j]]
            places = chain(
                self._places(stage, "ode", dae.states, s), self._places(stage, "algebraic", dae.equations, s)
            )
            # A stiff equation changes by far more than its state does.
            stiff = np.maximum(sizes, np.nan_to_num(known[1][0], posinf=0) * (sizes == self.sizes[:count]))
            scales = np.append(self._each(stiff), self._each(self._row_sizes(start)))
            self.equations.require(stage, emit, arguments, places, scales)
            time = span[:, :1] + float(share) * (span[:, 1:] - span[:, :1])
            self._path.append(SymbolicPoint(time, states[None], _WHOLE, rest, start))
            if j == self.mesh.order:
                begins = shares[k + 1 - j]
                self._elements.append(_Element(phase, ends, begins, begins + width, own))
        return jets[-1]

    def _sizes_at(self, start: np.ndarray) -> np.ndarray:
        """The sizes of the states at a point. That of a delicate state is its own value, however small."""
        sizes, delicate = self.sizes[: len(self.dae.states)], self.trajectory.delicate
        own = np.abs(start[0, 1 : 1 + len(sizes)])
        return (
            np.where(delicate & (own > 0), np.clip(own, DEEPEST * sizes, sizes), sizes)
            if delicate.any()
            else sizes
        )

    def _row_sizes(self, start: np.ndarray) -> np.ndarray:
        return row_sizes(self.system.dynamics, start[0], self.trajectory.widths, self.sizes)

    def _at_node(self, phase: int, slot: int, states: np.ndarray) -> SymbolicPoint:
        return self._new_point(
            phase, self.numbers[:, [slot]], self.first_numbers[:, [slot]], states[None], _WHOLE
        )

    def _new_point(
        self,
        phase: int,
        time: np.ndarray,
        first_time: np.ndarray,
        nodes: np.ndarray,
        weights: np.ndarray,
        tangents: bool = True,
    ) -> SymbolicPoint:
        """A point with algebraic variables of its own, since they jump where it follows an event."""
        dae, depth = self.dae, len(self._factors) if tangents else 1
        start = self.trajectory.at(first_time[None], np.array([phase])).points[0] * self._factors
        point = SymbolicPoint(time[:depth], nodes, weights, self._vectors[phase][:depth], start)
        if dae.algebraics:
            block = self.block.point[len(self.block.point)]
            point = point._replace(rest=np.hstack([self._algebraics(block, start[:depth]), point.rest]))
            places, sizes = (
                self._places(block, "algebraic", dae.equations),
                np.tile(self._row_sizes(start), depth),
            )
            self.equations.require(block, *self.call([" residuals"], point, tangents), places, sizes)
        return point

    def call(self, names: Sequence[str], point: SymbolicPoint, tangents: bool = True) -> tuple[Emitter, list]:
        """The function that gives the jet of named outputs at a point, or only their values, and its arguments."""
        count, depth = len(self.dae.states), len(self._factors) if tangents else 1
        needs = self.system.output_function(names).needs
        is_state = (needs >= 1) & (needs <= count)
        rest = np.hstack([point.time[:depth], point.rest[:depth]])[:, np.maximum(needs[~is_state] - count, 0)]
        arguments = [rest, point.nodes[:, :depth, needs[is_state] - 1], point.weights, self.trajectory.widths]
        return output_emitter(self.system, self._guard, names, depth, len(point.weights)), arguments

    def outputs(self, names: Sequence[str], point: SymbolicPoint, tangents: bool = True) -> np.ndarray:
        """The jet of named outputs at a point, as Pyomo expressions. Without `tangents` it has only its first row."""
        emit, arguments = self.call(names, point, tangents)
        return emit(self.block, *arguments)[0]

    def starts(self, names: Sequence[str], points: Sequence[SymbolicPoint]) -> np.ndarray:
        """The jets of named outputs at some points, in numbers, at the start."""
        return self.system.observe(
            names, np.array([point.start for point in points]), self.trajectory.widths
        ).output
