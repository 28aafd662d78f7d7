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
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomoed.design.evaluation.evaluator import Arrangement, Evaluation
from pyomoed.design.evaluation.excess import Bound, bounds_of, local_maxima, trajectory_excesses
from pyomoed.design.evaluation.ordering import ACTIVE, StaticRows, crossing_pairs, ordered_pairs
from pyomoed.design.evaluation.verification import LIMIT_TOLERANCE
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal, regularised
from pyomoed.design.nlp.algebraic_form import PyomoForm, mark_dependent, values_of
from pyomoed.design.nlp.samples import add_samples, products
from pyomoed.information.spectrum import Spectrum
from pyomoed.simulation.layout import ExperimentLayout
from pyomoed.simulation.transcription.emission import Emitter
from pyomoed.simulation.transcription.equations import Equations, set_size
from pyomoed.simulation.transcription.meshes import MeshOptions
from pyomoed.simulation.transcription.transcription import Transcription
from pyomoed.solvers.pyomo_nlp import PyomoNlp

# How far from a scaled constraint a solver's result may lie when it is meant to be on it.
_SOLVER_ERROR = 1e-7
# An output that starts at 0 would leave IPOPT no interior at a bound of 0. It gets half of what verification allows.
_SLACK_AT_ZERO = LIMIT_TOLERANCE / 2
# The points of each element at which a limit is imposed. A peak between two passes it by very little.
_LIMIT_POINTS = 12
# An exported NLP is not solved in rounds, so no margin can make up for such a peak. Its limits get this many points in
# each run, but fewer where all runs and scenarios together would have more than the second number.
_EXPORTED_POINTS, _ALL_POINTS = 2500, 10_000
_ON_LIMIT = 1e-3  # a peak that comes this near to its limit gets more points around it
_POINTS_OF_A_PEAK = 25
_SAME_LOSS = 1e-4  # two meshes may differ by this much at one design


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
        self._outputs: list[Any] = []  # of each scenario, where the goal is an output of the process
        self._nominal: list[tuple[Any, float]] = []
        self._held, self._evaluation = evaluation.arrangements(), evaluation
        self.model = m = pyo.ConcreteModel(
            name=goal.meaning if goal.is_of_output else f"{goal.name}-optimal design"
        )
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.dependent = pyo.Suffix(direction=pyo.Suffix.LOCAL, datatype=None)
        m.design = pyo.Var(space.names)
        self.variables = [m.design[name] for name in space.names]
        # IPOPT keeps a start off its bounds by a share of its size. In a range over decades, that must not be the width.
        sizes = np.where(space.is_wide, evaluation.values, space.width)
        ranges = zip(self.variables, evaluation.values, *space.box(evaluation.values), sizes)
        for data, value, lower, upper, size in ranges:
            data.bounds, data.value = (float(lower), float(upper)), float(value)
            set_size(data, size)
        m.constraints = pyo.ConstraintList()
        rows = Emitter([space.relations.symbols], [space.relations.rows])(m, self.variables)[0].ravel()
        for row, equal in zip(rows, space.relations.equal):
            if pyo.is_potentially_variable(row):
                m.constraints.add(row == 0 if equal else row <= 0)

        several = len(goal.scenarios) > 1
        if several:
            m.scenario = pyo.Block(range(len(goal.scenarios)))
        losses = [self._scenario(m.scenario[c] if several else m, c) for c in range(len(goal.scenarios))]
        form = PyomoForm(m, [], np.zeros(0), np.zeros(0))
        m.loss = pyo.Expression(expr=goal.combine_algebraically(losses, form))
        m.criterion = pyo.Expression(expr=goal.value_of(m.loss))
        m.objective = pyo.Objective(expr=m.loss)
        mark_dependent(
            filter(lambda found: found is not None, map(m.component, ("stand_in", "stand_in_definition")))
        )

    def _scenario(self, block: Any, c: int) -> Any:
        goal, evaluation, held = self._goal, self._evaluation, self._held[c]
        scenario = goal.scenarios[c]
        names = scenario.parameterised.parameters
        values = dict(zip(scenario.parameterised.names, scenario.arguments.tolist()))
        block.parameter = pyo.Param(list(values), initialize=values, mutable=True)
        self._nominal += [(block.parameter[name], value) for name, value in values.items()]
        arguments = [*self.variables, *block.parameter.values()]
        units = evaluation.sampled[c][0].trajectory.parameter_units()
        block.parameter_unit = pyo.Param(names, initialize=dict(zip(names, units.tolist())))
        block.experiment = pyo.Block(range(len(held)))
        rows: list[list[Any]] = []
        output = 0.0
        for e, (sampled, arrangement) in enumerate(zip(evaluation.sampled[c], held)):
            layout = sampled.trajectory.system.layout
            extra = [slot for slot in layout.limit_times if slot is not None] + _after_last_event(layout)
            others = () if self._later is None else (self._later.sampled[c][e].trajectory,)
            mesh = self._mesh._replace(others=others)
            part = Transcription(
                block.experiment[e], sampled.trajectory, arguments, units, mesh, extra, self.equations
            )
            self.elements += part.elements * (c == 0)
            _keep_order(part, arrangement)
            if c in goal.limit_scenarios:
                self._limits(part)
            repeats = float(self._problem.space.repeats(e, evaluation.values))
            if goal.is_of_output:
                point = part.point(layout.samples[-1][0])
                output += repeats * part.outputs(goal.batch.names, point, tangents=False)[0, 0]
            else:
                samples = add_samples(part, self._problem.weights(scenario)[e], arrangement)
                rows += [[*row, count * repeats] for *row, count in samples]
            mark_dependent(part.block.component_objects((pyo.Var, pyo.Constraint)))
        if not goal.is_of_output:
            return self._criterion(block, c, rows, units)
        block.output = pyo.Expression(expr=output)
        self._outputs.append(block.output)
        return goal.criterion.loss_of(block.output, 1)

    def _criterion(self, block: Any, c: int, rows: list[list[Any]], units: np.ndarray) -> Any:
        """The loss in scenario c, from the weighted sensitivities of its samples, each followed by its count."""
        goal, evaluation, scenario = self._goal, self._evaluation, self._goal.scenarios[c]
        names = scenario.parameterised.parameters
        values = dict(zip(scenario.parameterised.names, scenario.arguments.tolist()))
        # With scaled sensitivities the matrix also depends on the parameters through its scaling.
        nominal = np.sqrt(np.diag(goal.factors[c]))
        moving = [block.parameter[n] / values[n] if goal.scaled and values[n] else 1.0 for n in names]
        start = regularised(goal.matrices(evaluation.totals)[c])
        scale = Spectrum(start).scale
        signs = np.sign(goal.factors[c][0] * goal.factors[c][0, 0])
        factors = [float(factor) * move for factor, move in zip(signs * nominal / scale, moving)]
        form = PyomoForm(block, names, scale, start)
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
            block, products(len(names)), [[row, weights] for row in rows], where, rests
        )
        form.matrix = matrix
        pairs = itertools.product(enumerate(names), repeat=2)
        entries = {(p, q): float(scale[i] * scale[j]) * matrix[i, j] for (i, p), (j, q) in pairs}
        block.fim = pyo.Expression(names, names, initialize=entries)
        return goal.criterion.algebraic_loss(form)

    def offer_second_start(self) -> None:
        """Let `pyomoed.ipopt` solve again from the design `later`, if it ends at a poorer local optimum than that."""
        if self._later is None or not np.isfinite(self._later.loss):
            return
        self.model.second_start = suffix = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        suffix.update(zip(self.variables, self._later.values.tolist()))
        suffix[self.model.objective] = self._later.loss + _SAME_LOSS

    def edited_parameters(self) -> list[str]:
        return [data.name for data, value in self._nominal if data.value != value]

    def compiled(self, parameters: Sequence[Any] = ()) -> PyomoNlp:
        return PyomoNlp(self.model, parameters=parameters, calls=self.equations.calls)

    def totals(self) -> np.ndarray:
        """The goal's totals at the model's current values."""
        if self._outputs:
            return np.array(list(map(pyo.value, self._outputs)))
        stacks = [(values_of(stacked), units) for stacked, units in self._rows]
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
        dae, block, span = part.dae, part.block, np.ptp(part.trajectory.phases[:, 0, :2]) or np.inf
        block.limit = pyo.Constraint(pyo.Any)
        runs = len(self._problem.layouts) * len(self._goal.limit_scenarios)
        finest = span / min(_EXPORTED_POINTS, _ALL_POINTS / runs) if self.equations.written else np.inf
        peaks = _peaks(part, _ALL_POINTS // (runs * _POINTS_OF_A_PEAK)) if self.equations.written else {}
        for bound in bounds_of(part.layout):
            margin = self._margins.get(str(bound), 0.0)
            on_variable = bound.output in (*dae.states, *dae.algebraics)
            if bound.origin == "the block's bound" and on_variable and not margin:
                continue  # these are bounds on the variables themselves
            each = _LIMIT_POINTS if bound.is_limit or margin else 2
            spacing = finest if bound.is_limit else np.inf
            points = (
                [
                    *part.along(bound.output, each, spacing, peaks.get(bound, ())),
                    *map(part.point, _after_last_event(part.layout)),
                ]
                if bound.slot is None
                else [part.point(bound.slot)]
            )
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


def _peaks(part: Transcription, most: int) -> dict[Bound, list[float]]:
    """When each limit is reached by a peak, at the designs that the mesh was made for. The times are the transcription's."""
    edges, found = part.trajectory.phases[:, 0, :2], dict[Bound, list[float]]()
    for trajectory in (part.trajectory, *part.mesh.others):
        if len(trajectory.meshes) == len(edges):
            excesses, phases, shares = trajectory_excesses(trajectory, _LIMIT_POINTS)
            times = edges[phases, 0] + shares * np.diff(edges)[phases, 0]
            for bound, values, _ in (
                own for own in excesses if own.bound.is_limit and own.bound.slot is None
            ):
                tops = local_maxima(values, phases)
                tops = tops[(values[tops] > -_ON_LIMIT) & (shares[tops] % 1 > 0)]
                found.setdefault(bound, []).extend(times[tops[np.argsort(-values[tops])[:most]]])
    return found


def _after_last_event(layout: ExperimentLayout) -> list[int]:
    """The slot of the end, if an event comes then. No element lies after that, and yet the limits hold there."""
    return [layout.end] * any(layout.coincide(slot, layout.end) for slot in layout.events.tolist())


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
