"""The functions that a transcription calls at each of its points. Each is built once for a model."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomoed.simulation.batch_function import BatchFunction
from pyomoed.simulation.dynamics import mask_key
from pyomoed.simulation.implicit_function import ImplicitFunction, jacobian
from pyomoed.simulation.system import System
from pyomoed.simulation.transcription.emission import Emitter


def collocation_functions(system: System, guard: int, order: int) -> tuple[Emitter, BatchFunction]:
    """The residuals at a collocation point, and a function for the rates there with the sizes of their terms.

    The first takes the jet of the stage's ends, states, algebraics and phase; the share, width and widths; dx/ds;
    the sensitivities at the element's nodes; and the slopes of their polynomials. The second takes the values of
    that jet, the same three numbers, and the variables' sizes.
    """
    dynamics, symbols = system.dynamics, system.dae.symbols

    def build() -> tuple[Emitter, BatchFunction]:
        ends, given = ca.SX.sym("ends", 2), ca.vertcat(ca.SX.sym("given", 2), symbols.widths)
        share, width, length = given[0], given[1], ends[1] - ends[0]
        variables = symbols.states, symbols.algebraics, dynamics.phase
        rates, residuals = dynamics.equations(ends[0] + share * length, *variables, symbols.widths, guard)
        rates, count = width * length * rates, len(system.dae.states)
        mask = np.vstack([system.mask[:2], system.point_mask[1:]])
        function = ImplicitFunction(ca.vertcat(ends, *variables), mask)
        changes, slopes = ca.SX.sym("dx", count), ca.SX.sym("slope", order + 1)
        nodes = ca.SX.sym("node", count * system.directions, slopes.numel())
        derivatives = ca.horzcat(changes, ca.reshape(ca.mtimes(nodes, slopes), count, system.directions))
        jets = [derivatives - function.jet_of(rates), function.jet_of(residuals)]
        sizes = ca.SX.sym("size", count + len(system.dae.algebraics))
        terms = ca.mtimes(ca.fabs(jacobian(rates, ca.vertcat(*variables[:2]))), sizes)
        numeric = ca.Function("rates", [function.inputs, given, sizes], list(map(ca.densify, (rates, terms))))
        return Emitter([function.jet, given, changes, nodes, slopes], jets), BatchFunction(numeric)

    return dynamics.cached(("stage", mask_key(system.mask), guard, order), build)


def output_emitter(system: System, guard: int, names: Sequence[str], depth: int, nodes: int) -> Emitter:
    """The first `depth` rows of the jet of named outputs, at a point whose states are a weighted sum of some `nodes`.

    It takes what the outputs need of the point apart from the states, then of the nodes; the weights; and the widths.
    """

    def build() -> Emitter:
        output_function, weights = system.output_function(names), ca.SX.sym("weight", nodes)
        function, needs = output_function.function, output_function.needs
        is_state = (needs >= 1) & (needs <= len(system.dae.states))
        expression = system.dynamics.guarded(output_function.unguarded, guard)
        own, rest = (function.jet[np.flatnonzero(rows).tolist(), :depth] for rows in (is_state, ~is_state))
        states = ca.SX.sym("node", own.numel(), nodes)
        found = function.jet_of(expression) if depth > 1 else expression
        found = ca.substitute(found, ca.vec(own), ca.mtimes(states, weights))
        return Emitter([rest, states, weights, function.passive], [found])

    return system.dynamics.cached(
        ("emitted", tuple(names), mask_key(system.mask), guard, depth, nodes), build
    )
