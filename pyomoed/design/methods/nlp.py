"""The design problem as one Pyomo model.

Its variables are the design, the states and sensitivities at the collocation points, and for each scenario

    w_k                                     the sensitivities of measured value k, divided by its noise
    M = C (P + sum over k of w_k w_k') C    the information

P is the prior information, and the diagonal matrix C gives M a unit diagonal at the start. The criterion writes its
loss from M, for instance through the Cholesky factor L with L L' = M. This is the simultaneous approach to dynamic
optimisation (Biegler, 2010).
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomoed.design.evaluation.evaluator import Arrangement, Evaluation
from pyomoed.design.evaluation.excess import bounds_of
from pyomoed.design.evaluation.limits import DETECTION_MARGIN
from pyomoed.design.evaluation.ordering import ACTIVE, StaticRows, crossing_pairs, ordered_pairs
from pyomoed.design.evaluation.verification import LIMIT_TOLERANCE
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal, regularised
from pyomoed.information.spectrum import Spectrum
from pyomoed.information.weights import Weights
from pyomoed.model.symbols import column
from pyomoed.simulation.transcription.emission import Emitter
from pyomoed.simulation.transcription.equations import Equations, require, set_size
from pyomoed.simulation.transcription.transcription import MeshOptions, SymbolicPoint, Transcription
from pyomoed.solvers.pyomo_nlp import PyomoNlp

# How far from a scaled constraint a solver's result may lie when it is meant to be on it.
_SOLVER_ERROR = 1e-7
# An output that starts at 0 would leave IPOPT no interior at a bound of 0. It gets half of what verification allows.
_SLACK_AT_ZERO = LIMIT_TOLERANCE / 2
# In each element. A peak between two of them passes the limit by the square of their distance.
_LIMIT_POINTS = 12


def _values(matrix: np.ndarray) -> np.ndarray:
    return np.vectorize(pyo.value, otypes=[float])(matrix)


def _mark(components: Iterable[Any], mark: str = "free") -> None:
    """Note that these are dependent variables, or the equations that give them. `solvers.elimination` uses that."""
    for component in components:
        component.model().dependent.set_value(component, mark, expand=False)


class _AlgebraicForm:
    """Writes a criterion's algebraic form into a block."""

    def __init__(self, block: Any, names: list[str], scale: np.ndarray, start: np.ndarray) -> None:
        self._block, self._names, self.scale = block, names, scale
        self.matrix = self.start = start

    log, exp, value = staticmethod(pyo.log), staticmethod(pyo.exp), staticmethod(pyo.value)

    def variable(self, name: str, start: float, lower: float | None = 1e-12) -> Any:
        self._block.add_component(name, pyo.Var(initialize=start, bounds=(lower, None)))
        return self._block.component(name)

    def require(self, name: str, relation: Any) -> None:
        self._block.add_component(name, pyo.Constraint(expr=relation))

    def triangle(
        self, name: str, start: np.ndarray, sizes: np.ndarray | None = None, mark: str | None = "free"
    ) -> tuple[np.ndarray, Any, list]:
        """A lower triangle of variables, an empty constraint for it, and its places. See `_mark` for the `mark`."""
        places = [(i, j) for i in range(len(start)) for j in range(i + 1)]
        index = [(self._names[i], self._names[j]) for i, j in places]
        variables, equations = pyo.Var(index), pyo.Constraint(index)
        self._block.add_component(name, variables)
        self._block.add_component(f"{name}_definition", equations)
        if mark:
            _mark([variables, equations], mark)
        matrix = np.zeros(start.shape, dtype=object)
        for place, key in zip(places, index):
            matrix[place] = variables[key]
            variables[key].value = float(start[place])
            set_size(variables[key], 1.0 if sizes is None else sizes[place])
        return matrix, equations, list(zip(places, index))

    def cholesky(self, name: str, matrix: np.ndarray, *, regular: bool = True) -> np.ndarray:
        values, vectors = np.linalg.eigh(_values(matrix))
        start = np.linalg.cholesky((vectors * np.maximum(values, 1e-13 * values[-1] + 1e-14)) @ vectors.T)
        # A nearly dependent parameter has a small pivot, and its equation must be met that much more closely.
        pivots = np.maximum(np.diag(start), 1e-3)
        lower, equations, places = self.triangle(
            name, start, np.tile(pivots, (len(start), 1)), "positive" if regular else None
        )
        for (i, j), key in places:
            require(equations, key, lower[i, : j + 1] @ lower[j, : j + 1] - matrix[i, j], pivots[j])
            lower[i, j].setlb(0 if i == j else None)
        return lower

    def inverse(self, name: str, lower: np.ndarray) -> np.ndarray:
        start = np.linalg.inv(_values(lower))
        sizes = np.tile(np.abs(start).max(axis=1)[:, None], len(start))
        inverse, equations, places = self.triangle(name, start, sizes)
        for (i, j), key in places:
            equations[key] = lower[i, j : i + 1] @ inverse[j : i + 1, j] == float(i == j)
        return inverse


class DesignNlp:
    """Builds the Pyomo `model`. It starts at `evaluation`, and keeps that order of events and those detected samples."""

    def __init__(
        self,
        problem: CompiledProblem,
        evaluation: Evaluation,
        mesh: MeshOptions,
        equations: Equations,
        margins: dict[str, float],
        later: Evaluation | None = None,
    ) -> None:
        """`margins` tightens limits by a share of their scale, to make up for peaks between the points.

        The mesh is also fine enough for the design `later`.
        """
        self.equations, self._later = equations, later
        goal, space = problem.goal, problem.space
        assert isinstance(goal, InformationGoal)
        self._problem, self._goal, self._mesh, self._margins = problem, goal, mesh, margins
        self.elements, self.starting_loss = 0, evaluation.loss
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self._held, self._evaluation = evaluation.arrangements(), evaluation
        self.model = m = pyo.ConcreteModel(name=f"{goal.name}-optimal design")
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.dependent = pyo.Suffix(direction=pyo.Suffix.LOCAL, datatype=None)
        m.design = pyo.Var(space.names)
        self.variables = [m.design[name] for name in space.names]
        ranges = zip(self.variables, evaluation.values, *space.box(evaluation.values), space.width)
        for data, value, lower, upper, width in ranges:
            data.bounds, data.value = (float(lower), float(upper)), float(value)
            set_size(data, width)
        m.constraints = pyo.ConstraintList()
        rows = Emitter([space.relations.symbols], [space.relations.rows])(m, self.variables)[0].ravel()
        for row, equal in zip(rows, space.relations.equal):
            if pyo.is_potentially_variable(row):
                m.constraints.add(row == 0 if equal else row <= 0)

        several = len(goal.scenarios) > 1
        if several:
            m.scenario = pyo.Block(range(len(goal.scenarios)))
        losses = [self._scenario(m.scenario[c] if several else m, c) for c in range(len(goal.scenarios))]
        form = _AlgebraicForm(m, [], np.zeros(0), np.zeros(0))
        m.loss = pyo.Expression(expr=goal.combine_algebraically(losses, form))
        m.criterion = pyo.Expression(expr=goal.value_of(m.loss))
        m.objective = pyo.Objective(expr=m.loss)
        _mark(filter(lambda found: found is not None, map(m.component, ("stand_in", "stand_in_definition"))))

    def _scenario(self, block: Any, c: int) -> Any:
        goal, evaluation, held = self._goal, self._evaluation, self._held[c]
        scenario = goal.scenarios[c]
        names = scenario.parameterised.parameters
        values = dict(zip(scenario.parameterised.names, scenario.arguments.tolist()))
        block.parameter = pyo.Param(list(values), initialize=values, mutable=True)
        arguments = [*self.variables, *block.parameter.values()]
        units = evaluation.sampled[c][0].trajectory.parameter_units()
        block.parameter_unit = pyo.Param(names, initialize=dict(zip(names, units.tolist())))
        block.experiment = pyo.Block(range(len(held)))
        rows: list[list[Any]] = []
        for e, (sampled, arrangement) in enumerate(zip(evaluation.sampled[c], held)):
            layout = sampled.trajectory.system.layout
            extra = [slot for slot in layout.limit_times if slot is not None]
            others = () if self._later is None else (self._later.sampled[c][e].trajectory,)
            mesh = self._mesh._replace(others=others)
            part = Transcription(
                block.experiment[e], sampled.trajectory, arguments, units, mesh, extra, self.equations
            )
            self.elements += part.elements * (c == 0)
            _keep_order(part, arrangement)
            if c in goal.limit_scenarios:
                self._limits(part)
            rows += _samples(part, self._problem.weights(scenario)[e], arrangement)
            _mark(part.block.component_objects((pyo.Var, pyo.Constraint)))

        # With scaled sensitivities the matrix also depends on the parameters through its scaling.
        nominal = np.sqrt(np.diag(goal.factors[c]))
        moving = [block.parameter[n] / values[n] if goal.scaled and values[n] else 1.0 for n in names]
        start = regularised(goal.matrices(evaluation.totals)[c])
        scale = Spectrum(start).scale
        signs = np.sign(goal.factors[c][0] * goal.factors[c][0, 0])
        factors = [float(factor) * move for factor, move in zip(signs * nominal / scale, moving)]
        form = _AlgebraicForm(block, names, scale, start)
        matrix, equations, places = form.triangle("unit_fim", start / np.outer(scale, scale))
        stacked = np.array(rows, dtype=object).reshape(-1, len(names) + 1)
        self._rows.append((stacked, units))
        rests = []
        for (i, j), _ in places:
            rests.append(factors[i] * factors[j] * float(goal.prior[i, j]) - matrix[i, j])
            matrix[j, i] = matrix[i, j]
        weights = [factor / unit for factor, unit in zip(factors, units.tolist())]
        where = [(equations, key) for _, key in places]
        self.equations.require_sums(
            block, _products(len(names)), [[row, weights] for row in rows], where, rests
        )
        form.matrix = matrix
        pairs = itertools.product(enumerate(names), repeat=2)
        entries = {(p, q): float(scale[i] * scale[j]) * matrix[i, j] for (i, p), (j, q) in pairs}
        block.fim = pyo.Expression(names, names, initialize=entries)
        return goal.criterion.algebraic_loss(form)

    def compiled(self, parameters: Sequence[Any] = ()) -> PyomoNlp:
        return PyomoNlp(self.model, parameters=parameters, calls=self.equations.calls)

    def totals(self) -> np.ndarray:
        """The goal's totals at the model's current values."""
        stacks = [(_values(stacked), units) for stacked, units in self._rows]
        rows = [own[:, :-1] * np.sqrt(own[:, -1:]) / units for own, units in stacks]
        return np.concatenate([(part.T @ part).ravel() for part in rows])

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """Put `values` exactly in order. A solver has a tolerance, but a pulse that is late at all misses its sample."""
        box = self._problem.space.box(self._evaluation.values)
        return StaticRows(self._problem, self._held).snapped(
            values, *box, _SOLVER_ERROR, self._problem.space.width
        )

    def rests_on_arrangement(self) -> bool:
        blocks = self.model.component_data_objects(pyo.Block)
        held = [c for b in blocks for name in ("order", "detection") for c in getattr(b, name, {}).values()]
        return any(min(c.lslack(), c.uslack()) * self.model.scaling_factor[c] < ACTIVE for c in held)

    def _limits(self, part: Transcription) -> None:
        dae, block = part.dae, part.block
        block.limit = pyo.Constraint(pyo.Any)
        for bound in bounds_of(part.layout):
            margin = self._margins.get(str(bound), 0.0)
            on_variable = bound.output in (*dae.states, *dae.algebraics)
            if bound.origin == "the block's bound" and on_variable and not margin:
                continue  # these are bounds on the variables themselves
            each = _LIMIT_POINTS if bound.is_limit or margin else 2
            points = part.along(bound.output, each) if bound.slot is None else [part.point(bound.slot)]
            if not points:
                continue
            found = [part.outputs([bound.output], point, tangents=False)[0, 0] for point in points]
            scale = bound.scale(part.starts([bound.output], points)[:, 0, 0])
            slack = scale * ((_SLACK_AT_ZERO if bound.level == 0 else 0.0) - margin)
            outputs = list(filter(pyo.is_potentially_variable, found))
            side, first = "upper" if bound.sign > 0 else "lower", len(block.limit)
            level = bound.level + bound.sign * slack
            for number, output in enumerate({id(output): output for output in outputs}.values()):
                key = bound.output, side, first, number
                block.limit[key] = output <= level if bound.sign > 0 else output >= level
                set_size(block.limit[key], scale)


def _keep_order(part: Transcription, held: Arrangement) -> None:
    gaps = dict.fromkeys(part.lengths, 0.0) | {(a, b): gap for a, b, gap in ordered_pairs(part.system, held)}
    start = part.first_numbers[0]
    for a, b, gap in crossing_pairs(part.system, held, part.first_end):
        # An event may not be able to move, so the start must stay feasible.
        gaps[a, b] = min(gap, start[b] - start[a] - _SOLVER_ERROR * part.layout.longest)
    part.block.order = pyo.ConstraintList()
    for (earlier, later), gap in gaps.items():
        if not part.coincide(earlier, later):
            times = part.numbers[0]
            set_size(part.block.order.add(times[earlier] + gap <= times[later]), part.layout.longest)


def _samples(part: Transcription, measurements: list[Weights], held: Arrangement) -> list[list[Any]]:
    """Each sample's outputs, and variables for its sensitivities divided by its noise. Returns the latter."""
    block, names = part.block, part.layout.parameters[: part.system.directions]
    block.sample, block.sample_time = pyo.Expression(pyo.Any), pyo.Expression(pyo.Any)
    block.weighted, block.weighted_definition = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
    block.detection = pyo.Constraint(pyo.Any)
    found = []
    for m, (weights, slots) in enumerate(zip(measurements, part.layout.samples)):
        if not (taken := np.flatnonzero(held.taken[m]).tolist()):
            continue
        counted = _counted(part, slots, taken, may_merge=not weights.has_limits)
        labels, points, shares = zip(*counted)
        if part.equations.written or weights.has_limits:
            _sample_values(part, m, weights, taken, held.detected[m])
        starts = part.starts(weights.names, points)
        exact = (weights.deviations(starts[:, 0]) == 0).any(axis=1, keepdims=True)
        useful = held.detected[m][list(labels)] * (starts[:, 1:].any(axis=1) | ~exact)
        numbers = weights.rows(weights.run(starts, useful))
        for i, point, share, used, first in zip(labels, points, shares, useful, numbers):
            found += [(weights, m, i, point, share, used, first[used > 0])] * bool(used.any())
    sizes = np.abs(np.concatenate([np.zeros((1, len(names))), *(entry[-1] for entry in found)])).max(axis=0)
    sizes, rows, emitters = np.where(sizes > 0, sizes, 1.0), [], {}
    for weights, m, i, point, share, used, first in found:
        keys = [(m, weights.names[o], i, name) for o in np.flatnonzero(used) for name in names]
        variables, each = [block.weighted[key] for key in keys], np.tile(sizes, len(first))
        for variable, value, size in zip(variables, first.ravel().tolist(), each.tolist()):
            variable.set_value(value, skip_validation=True)
            set_size(variable, size)
        outputs, arguments = part.call(weights.names, point)
        if (form := (m, outputs, used.tobytes())) not in emitters:
            emitters[form] = _whitening(weights, outputs, used)
        places = ((block.weighted_definition, key) for key in keys)
        part.equations.require(block, emitters[form], [*arguments, variables], places, each)
        rows += [[*variables[k : k + len(names)], share] for k in range(0, len(variables), len(names))]
    return rows


def _sample_values(
    part: Transcription, m: int, weights: Weights, taken: list[int], detected: np.ndarray
) -> None:
    """Name the outputs at the samples of measurement m, and keep each on its side of its detection limit."""
    block, slots = part.block, part.layout.samples[m]
    points = [part.point(slots[i], tangents=False) for i in taken]
    for i, point, start in zip(taken, points, part.starts(weights.names, points)[:, 0]):
        block.sample_time[m, i] = point.time[0, 0]
        for o, value in enumerate(part.outputs(weights.names, point, tangents=False)[0]):
            key = m, weights.names[o], i
            block.sample[key] = value
            if math.isfinite(limit := weights.limits[o]) and pyo.is_potentially_variable(value):
                scale = abs(limit) or weights.noise[o, 0] or 1.0
                margin = float(DETECTION_MARGIN * scale * (start[o] != limit))
                block.detection[key] = value >= limit + margin if detected[i, o] else value <= limit - margin
                set_size(block.detection[key], max(scale, abs(start[o])))


def _counted(
    part: Transcription, slots: np.ndarray, taken: list[int], may_merge: bool
) -> list[tuple[int, SymbolicPoint, float]]:
    """The points whose information is added up: each with the index of a sample, and how many samples it stands for."""
    times, groups = part.first_numbers[0, slots], defaultdict(list)
    ends = cache(part.element_ends)
    for i in taken:
        phase = part.interpolated.get(slots[i]) if may_merge else None
        groups[None if phase is None else (phase, ends(phase)[1:-1].searchsorted(times[i]))].append(i)
    found = []
    for key, members in groups.items():
        if key is None or len(np.unique(times[members])) <= part.mesh.order:
            found += [(i, part.point(slots[i]), 1.0) for i in members]
        else:
            rule = zip(members, *gauss_rule(times[members], part.mesh.order))
            found += [(i, part.within(key[0], time), float(share)) for i, time, share in rule]
    return found


def gauss_rule(times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` times with weights, which give the sum over `times` of any polynomial of a degree below 2 `count`.

    They follow from the recurrence of the polynomials that are orthogonal on `times` (Golub and Welsch, 1969).
    """
    middle, half = (times.max() + times.min()) / 2, np.ptp(times) / 2
    scaled = (times - middle) / half
    basis = np.linalg.qr(np.polynomial.legendre.legvander(scaled, count - 1))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (scaled[:, None] * basis))
    return middle + half * nodes, len(times) * vectors[0] ** 2


def _whitening(weights: Weights, outputs: Emitter, used: np.ndarray) -> Emitter:
    """The residuals of the variables for the weighted sensitivities of one sample, for the outputs that are `used`."""
    rows = weights.symbolic_rows(outputs.outputs[0], ca.SX(ca.DM(used)))[np.flatnonzero(used).tolist(), :].T
    variables = ca.SX.sym("weighted", *rows.shape)
    return Emitter([*outputs.inputs, variables], [variables - rows])


@cache
def _products(count: int) -> Emitter:
    """What one row w adds to the lower triangle of C w w' C, given w and the diagonal of C."""
    row, factors = ca.SX.sym("row", count + 1), ca.SX.sym("factor", count)
    products = (
        row[count] * factors[i] * factors[j] * row[i] * row[j] for i in range(count) for j in range(i + 1)
    )
    return Emitter([row, factors], [column(products)])
