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
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomoed.design.evaluation.evaluator import Arrangement, Evaluation
from pyomoed.design.evaluation.limits import DETECTION_MARGIN, bounds_of
from pyomoed.design.evaluation.ordering import ACTIVE, StaticRows, crossing_pairs, ordered_pairs
from pyomoed.design.evaluation.verification import LIMIT_TOLERANCE
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal, regularised
from pyomoed.information.spectrum import Spectrum
from pyomoed.information.weights import Weights
from pyomoed.simulation.transcription.emission import Emitter
from pyomoed.simulation.transcription.transcription import MeshOptions, Transcription, require, set_size

# How far from a scaled constraint a solver's result may lie when it is meant to be on it.
_SOLVER_ERROR = 1e-7
# An output that starts at 0 would leave IPOPT no interior at a bound of 0. It gets half of what verification allows.
_SLACK_AT_ZERO = LIMIT_TOLERANCE / 2


def _values(matrix: np.ndarray) -> np.ndarray:
    return np.vectorize(pyo.value, otypes=[float])(matrix)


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
        self, name: str, start: np.ndarray, sizes: np.ndarray | None = None
    ) -> tuple[np.ndarray, Any, list]:
        """A lower triangle of variables, an empty constraint for it, and its places."""
        places = [(i, j) for i in range(len(start)) for j in range(i + 1)]
        index = [(self._names[i], self._names[j]) for i, j in places]
        variables, equations = pyo.Var(index), pyo.Constraint(index)
        self._block.add_component(name, variables)
        self._block.add_component(f"{name}_definition", equations)
        matrix = np.zeros(start.shape, dtype=object)
        for place, key in zip(places, index):
            matrix[place] = variables[key]
            variables[key].value = float(start[place])
            set_size(variables[key], 1.0 if sizes is None else sizes[place])
        return matrix, equations, list(zip(places, index))

    def cholesky(self, name: str, matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(_values(matrix))
        start = np.linalg.cholesky((vectors * np.maximum(values, 1e-13 * values[-1] + 1e-14)) @ vectors.T)
        # A nearly dependent parameter has a small pivot, and its equation must be met that much more closely.
        pivots = np.maximum(np.diag(start), 1e-3)
        lower, equations, places = self.triangle(name, start, np.tile(pivots, (len(start), 1)))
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
        margins: dict[str, float] | None = None,
    ) -> None:
        """`margins` tightens limits by a share of their scale, to make up for peaks between the points."""
        goal, space = problem.goal, problem.space
        assert isinstance(goal, InformationGoal)
        self._problem, self._goal, self._mesh, self._margins = problem, goal, mesh, margins or {}
        self.elements, self.starting_loss = 0, evaluation.loss
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self._held, self._evaluation = evaluation.arrangements(), evaluation
        self.model = m = pyo.ConcreteModel(name=f"{goal.name}-optimal design")
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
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
        rows: list[np.ndarray] = []
        for e, (sampled, arrangement) in enumerate(zip(evaluation.sampled[c], held)):
            layout = sampled.trajectory.system.layout
            extra = [slot for slot in layout.limit_times if slot is not None]
            part = Transcription(block.experiment[e], sampled.trajectory, arguments, units, self._mesh, extra)
            self.elements += part.elements * (c == 0)
            _keep_order(part, arrangement)
            if c in goal.limit_scenarios:
                self._limits(part)
            rows += _samples(part, self._problem.weights(scenario)[e], arrangement)

        # With scaled sensitivities the matrix also depends on the parameters through its scaling.
        nominal = np.sqrt(np.diag(goal.factors[c]))
        moving = [block.parameter[n] / values[n] if goal.scaled and values[n] else 1.0 for n in names]
        start = regularised(goal.matrices(evaluation.totals)[c])
        scale = Spectrum(start).scale
        signs = np.sign(goal.factors[c][0] * goal.factors[c][0, 0])
        factors = [float(factor) * move for factor, move in zip(signs * nominal / scale, moving)]
        form = _AlgebraicForm(block, names, scale, start)
        matrix, equations, places = form.triangle("unit_fim", start / np.outer(scale, scale))
        stacked = np.array(rows, dtype=object).reshape(-1, len(names))
        self._rows.append((stacked, units))
        for (i, j), key in places:
            factor = factors[i] * factors[j]
            weight = factor / float(units[i] * units[j])
            measured = pyo.quicksum(weight * a * b for a, b in stacked[:, [i, j]])
            equations[key] = matrix[i, j] == measured + factor * float(goal.prior[i, j])
            matrix[j, i] = matrix[i, j]
        form.matrix = matrix
        pairs = itertools.product(enumerate(names), repeat=2)
        entries = {(p, q): float(scale[i] * scale[j]) * matrix[i, j] for (i, p), (j, q) in pairs}
        block.fim = pyo.Expression(names, names, initialize=entries)
        return goal.criterion.algebraic_loss(form)

    def totals(self) -> np.ndarray:
        """The goal's totals at the model's current values."""
        rows = [_values(stacked) / units for stacked, units in self._rows]
        return np.concatenate([(part.T @ part).ravel() for part in rows])

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """Put `values` exactly in order. A solver has a tolerance, but a pulse that is late at all misses its sample."""
        box = self._problem.space.box(self._evaluation.values)
        return StaticRows(self._problem, self._held).snapped(values, *box, _SOLVER_ERROR)

    def rests_on_arrangement(self) -> bool:
        blocks = self.model.component_data_objects(pyo.Block)
        held = [c for b in blocks for name in ("order", "detection") for c in getattr(b, name, {}).values()]
        return any(min(c.lslack(), c.uslack()) * self.model.scaling_factor[c] < ACTIVE for c in held)

    def _limits(self, part: Transcription) -> None:
        dae, block = part.dae, part.block
        block.limit = pyo.Constraint(pyo.Any)
        along = [*part.path, *part.points.values()]
        for bound in bounds_of(part.layout):
            margin = self._margins.get(str(bound), 0.0)
            on_variable = bound.output in (*dae.states, *dae.algebraics)
            if bound.origin == "the block's bound" and on_variable and not margin:
                continue  # these are bounds on the variables themselves
            points = along if bound.slot is None else [part.points[bound.slot]]
            found = [part.outputs([bound.output], point) for point in points]
            scale = bound.scale(np.array([start[0, 0] for _, start in found]))
            slack = scale * ((_SLACK_AT_ZERO if bound.level == 0 else 0.0) - margin)
            outputs = [jet[0, 0] for jet, _ in found if pyo.is_potentially_variable(jet[0, 0])]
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


def _samples(part: Transcription, measurements: list[Weights], held: Arrangement) -> list[np.ndarray]:
    """Each sample's outputs, and variables for its sensitivities divided by its noise. Returns the latter."""
    block, names = part.block, part.layout.parameters[: part.system.directions]
    block.sample, block.sample_time = pyo.Expression(pyo.Any), pyo.Expression(pyo.Any)
    block.weighted, block.weighted_definition = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
    block.detection = pyo.Constraint(pyo.Any)
    rows, starts, keys = [], [], []
    for m, (weights, slots) in enumerate(zip(measurements, part.layout.samples)):
        emit = _whitening(weights, len(names))
        for i in np.flatnonzero(held.taken[m]).tolist():
            point = part.points[slots[i]]
            (jet, start), detected = part.outputs(weights.names, point), held.detected[m][i]
            block.sample_time[m, i] = point.jet[0, 0]
            useful = (
                detected * start[1:].any(axis=0) if (weights.deviations(start[0]) == 0).any() else detected
            )
            found = emit(block, jet, useful)[0].T
            numbers = weights.rows(weights.run(start[None], useful[None]))[0]
            for o, output in enumerate(weights.names):
                block.sample[m, output, i] = jet[0, o]
                if math.isfinite(limit := weights.limits[o]) and pyo.is_potentially_variable(jet[0, o]):
                    scale = abs(limit) or weights.noise[o, 0] or 1.0
                    margin = float(DETECTION_MARGIN * scale * (start[0, o] != limit))
                    block.detection[m, output, i] = (
                        jet[0, o] >= limit + margin if detected[o] else jet[0, o] <= limit - margin
                    )
                    set_size(block.detection[m, output, i], max(scale, abs(start[0, o])))
                if useful[o]:
                    rows.append(found[o])
                    starts.append(numbers[o])
                    keys.append((m, output, i))
    sizes = np.abs(np.reshape(starts, (-1, len(names)))).max(axis=0, initial=0.0)
    for row, start, key in zip(rows, starts, keys):
        for j, name in enumerate(names):
            variable = block.weighted[*key, name]
            variable.value = float(start[j])
            set_size(variable, sizes[j] or 1.0)
            require(block.weighted_definition, (*key, name), variable - row[j], sizes[j] or 1.0)
            row[j] = variable
    return rows


def _whitening(weights: Weights, parameters: int) -> Emitter:
    jet, detected = (
        ca.SX.sym("jet", len(weights.names), 1 + parameters),
        ca.SX.sym("seen", len(weights.names)),
    )
    return Emitter([jet, detected], [weights.symbolic_rows(jet, detected)])
