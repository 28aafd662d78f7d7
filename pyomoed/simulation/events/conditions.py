"""The gaps of the conditions along a solution, and how far each is from its next crossing.

A condition keeps its side while its *margin* is not negative:

    side * gap            on the side 1 or -1,
    -|gap|                in a tie, which lasts only while the gap stays 0,
    width / 2 - |gap|     while it slides.

With the equations f and g of `dynamics`, and subscripts for partial derivatives, a gap c changes at the rate

    dc/dt = c_t + c_x f + c_z dz/dt,    where    g_z dz/dt = -(g_t + g_x f).
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomoed.model.dae import SLIDING
from pyomoed.simulation.batch_function import BatchFunction, repeated
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.implicit_function import jacobian, matrix_symbols, tangent

NOISE = 1e-9  # the relative error of an integrated variable, which a gap or a rate inherits from each of its terms
_TIME_NOISE = 1e-14  # the time itself has only rounding error


class Reading(NamedTuple):
    """The conditions at some points, with a row for each point and a column for each condition."""

    gaps: np.ndarray
    slopes: np.ndarray  # in time
    noise: np.ndarray  # a gap no larger than this may be 0
    slope_noise: np.ndarray


class Crossing(NamedTuple):
    """The gap of a condition reaches `level`, and the condition then takes the side `towards`."""

    condition: int
    level: float
    towards: int


class Conditions:
    """Evaluates the conditions of a `Dynamics` on plain values, without tangents."""

    @staticmethod
    def of(dynamics: Dynamics) -> Conditions:
        return dynamics.cached("conditions", lambda: Conditions(dynamics))

    def __init__(self, dynamics: Dynamics) -> None:
        symbols, self._dynamics = dynamics.dae.symbols, dynamics
        gaps, rates, residuals = map(dynamics.guarded, (dynamics.gaps, dynamics.rates, dynamics.residuals))
        variables, free = dynamics.point[dynamics.variables], ca.vertcat(symbols.time, symbols.states)
        floors, drift = ca.SX.sym("floor", variables.numel()), ca.SX.sym("drift", symbols.algebraics.numel())
        arguments = [symbols.time, variables, dynamics.phase, symbols.widths, floors]
        weights, flow = ca.fabs(jacobian(gaps, variables)), ca.vertcat(1, rates)
        in_time = ca.fabs(tangent(gaps, symbols.time, ca.SX(1)))
        terms = ca.mtimes(ca.fabs(jacobian(rates, variables)), ca.fabs(variables)) + ca.fabs(rates)
        results = [
            gaps,
            tangent(gaps, ca.vertcat(free, symbols.algebraics), ca.vertcat(flow, drift)),
            NOISE * ca.mtimes(weights, ca.fabs(variables) + floors)
            + _TIME_NOISE * in_time * ca.fabs(symbols.time),
            NOISE * (ca.mtimes(weights, ca.vertcat(terms, ca.fabs(drift))) + in_time),
        ]
        results = [ca.densify(result) for result in results]
        if ca.depends_on(gaps, symbols.algebraics):
            system = [jacobian(residuals, symbols.algebraics), ca.densify(-tangent(residuals, free, flow))]
            given = matrix_symbols(arguments)
            solved = ca.solve(*ca.Function("drift", arguments, system)(*given), "qr", {"eps": 0.0})
            function = ca.Function(
                "conditions", given, ca.Function("all", [*arguments, drift], results)(*given, solved)
            )
        else:
            results = ca.substitute(results, [drift], [0 * drift]) if drift.numel() else results
            function = ca.Function("conditions", arguments, results, {"cse": True})
        self._function = BatchFunction(function)
        self._amounts = BatchFunction(
            ca.Function("amounts", arguments[:4], [dynamics.guarded(dynamics.amounts)])
        )

    def read(
        self,
        times: np.ndarray,
        variables: np.ndarray,
        phase: np.ndarray,
        widths: np.ndarray,
        floors: np.ndarray,
    ) -> Reading:
        """At rows of times and variables within one phase. `floors` are the magnitudes below which errors are absolute."""
        count = len(times)
        found = self._function(
            count, times, variables, *(repeated(row, count) for row in (phase, widths, floors))
        )
        # A gap in a branch that is not taken may be undefined. Its comparison is then false both ways, as in a tie.
        return Reading(
            *(part if np.isfinite(part).all() else np.where(np.isfinite(part), part, 0.0) for part in found)
        )

    def amounts(
        self, time: float, variables: np.ndarray, phase: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        """Those of the triggered pulses, at one point."""
        return self._amounts(1, np.array([time]), variables, phase, widths)[0][0]

    def layers(self, widths: np.ndarray) -> np.ndarray:
        """The width in which each condition can slide. A trigger cannot."""
        return np.append(widths[self._dynamics.located], np.zeros(len(self._dynamics.shape.triggers)))


def margins(gaps: np.ndarray, sides: np.ndarray, layers: np.ndarray) -> np.ndarray:
    return np.where(np.abs(sides) == 1, sides * gaps, layers / 2 * (sides == SLIDING) - np.abs(gaps))


def crossing_at(condition: int, gap: float, side: float, layer: float) -> Crossing:
    """The crossing that a condition has made if its gap has reached this value, where its margin is gone."""
    towards = int(np.sign(gap))
    return Crossing(condition, towards * layer / 2 if side == SLIDING else 0.0, towards)
