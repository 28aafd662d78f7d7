"""Integrating a model and its forward sensitivities within one phase, by CVODES for an ODE and IDAS for a DAE.

For the equations of `dynamics`, let S, Z and Q be the derivatives of the states x, the algebraics z and the phase
vector q by the parameters. With subscripts for partial derivatives, they obey the sensitivity equations

    dS/dt = f_x S + f_z Z + f_q Q,    0 = g_x S + g_z Z + g_q Q.

The integrator gets the model and these equations as one system, so its error control covers the sensitivities. For a
large ODE, Newton's method uses only the diagonal blocks f_x of that system's Jacobian, as in the simultaneous corrector
of Maly and Petzold (1996). Both integrators use backward differentiation formulas, and are part of SUNDIALS (Hindmarsh
and others, 2005). A small ODE without sensitivities is first tried with `runge_kutta`.

Each variable is divided by its typical size, so that one absolute tolerance suits them all. That alone would take a
very small state for 0. So a state that cannot change its sign may be integrated as y, where

    x / size = phi(y) = d log(1 + exp(y / d)),    d = KNEE.

Well above the knee, y is x / size to the last bit, and linear balances hold exactly. Below it, y is the logarithm of x,
so the error is relative at any depth, and a steady decay is a straight line. With s = S / (size phi'),

    dy/dt = f / (size phi'),    ds/dt = (dS/dt) / (size phi') - s (phi'' / phi') dy/dt.
"""

from __future__ import annotations

import contextlib
import io
import time
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomoed.model.dae import SLIDING
from pyomoed.model.symbols import column
from pyomoed.simulation.batch_function import BatchFunction, BufferedFunction
from pyomoed.simulation.compiler import BackgroundCompiler
from pyomoed.simulation.dynamics import Dynamics, mask_key
from pyomoed.simulation.implicit_function import NEAR_ZERO, ImplicitFunction, jacobian, with_full_rows
from pyomoed.simulation.stepping.runge_kutta import RungeKutta
from pyomoed.simulation.typical_sizes import row_sizes

# Small, so that balances keep their accuracy, and yet far above the absolute tolerance.
KNEE = 1e-4
_LINEAR = 36.0  # the value of y / d above which phi(y) is y to rounding error
_DEEPEST = -600.0  # of y / d. Not far below, products of the state would underflow, so it is reported as 0.
_PLUNGE = 1e13  # e-folds in the interval: a state that falls or rises faster is reaching or leaving 0 in finite time
CELLS = 64  # a paced integration takes at least this many steps
GRID = np.arange(1, CELLS + 1) / CELLS
_COUPLED_UP_TO = 60  # states with their sensitivities, up to which Newton's method gets the whole Jacobian
_EXPLICIT_UP_TO = 1000  # operations in the rates of a model that is first tried with `runge_kutta`
_EXPLICIT_TOLERANCE = 10  # times that of SUNDIALS, which still leaves the smaller error
# CasADi does not advance by less than 1e-9 of its own time, so an interval is stretched to this length.
_SPAN = 2.0**40
_SHORTEST_STEP, _ABRUPT_STEP = 1e-19, 1e-60  # of the interval. The first ends a blow-up at once.
_TRACE = 1e-25  # a scaled slope that changes less in the whole interval is of no use to Newton's method


class Settings(NamedTuple):
    """How one call integrates. `steps` limits the steps from one output to the next.

    If the start `is_abrupt`, the first step is tiny, and no step is too short.
    """

    tolerance: float
    steps: int
    is_paced: bool
    is_abrupt: bool = False


class Scaling(NamedTuple):
    """The sizes of the variables and the responses, and which states are transformed. Those take the sign of their size."""

    sizes: np.ndarray
    response: np.ndarray
    transformed: np.ndarray
    absent: np.ndarray  # the states that are held at 0


def _sensitivity_equations(dynamics: Dynamics, mask: np.ndarray) -> ca.Function:
    """(time, jet of states and algebraics, jet of the phase, widths) -> jets of (rates, residuals)."""
    symbols, variables = dynamics.dae.symbols, dynamics.point[dynamics.variables]
    size, states = variables.numel(), symbols.states.numel()
    function = ImplicitFunction(ca.vertcat(variables, dynamics.phase), with_full_rows(size, mask))
    jet = ca.densify(function.jet_of(dynamics.guarded(ca.vertcat(dynamics.rates, dynamics.residuals))))
    arguments = [symbols.time, function.jet[:size, :], function.jet[size:, :], symbols.widths]
    return ca.Function("sensitivities", arguments, [jet[:states, :], jet[states:, :]], {"cse": True})


def _transform(y: ca.SX, transformed: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """phi(y), phi'(y) and phi''(y) / phi'(y) for the states that are `transformed`, and y, 1 and 0 for the others."""
    is_low = ca.logic_and(transformed, y < _LINEAR * KNEE)
    growth = ca.exp(ca.fmin(ca.fmax(y * (1 / KNEE), _DEEPEST), _LINEAR))
    rest = 1 / (1 + growth)
    low = KNEE * ca.log1p(growth), growth * rest, rest * (1 / KNEE)
    return ca.if_else(is_low, low[0], y), ca.if_else(is_low, low[1], 1), is_low * low[2]


def _without_traces(matrix: ca.SX) -> ca.SX:
    """A Jacobian with 0 for its negligible entries. CasADi's QR gives NaN where the square of an entry is subnormal."""
    return matrix * (ca.fabs(matrix) > _TRACE / _SPAN)


def _wrong_sides(dynamics: Dynamics, point: ca.SX, allowed: ca.SX) -> ca.SX:
    """How many conditions are beyond their crossings, by more than is `allowed`."""
    widths = dynamics.dae.symbols.widths
    gaps, sides = (
        ca.substitute(dynamics.guarded(dynamics.gaps), dynamics.point, point),
        point[dynamics.variables.stop :][dynamics.sides],
    )
    layers = column([*(widths[i] for i in dynamics.located), ca.SX.zeros(len(dynamics.shape.triggers))])
    margins = ca.if_else(
        ca.eq(ca.fabs(sides), 1), sides * gaps, ca.eq(sides, SLIDING) * layers / 2 - ca.fabs(gaps)
    )
    return ca.sum1(margins < -allowed)


class SundialsIntegrator:
    """Integrates over an interval of one phase, in scaled variables and in a time that runs from 0 to `_SPAN`.

    Without sensitivities, a model with conditions gets one more state, the *alarm*. It stays exactly 0 until a step ends
    with a condition on its wrong side, and is too small to have a say in the error control.
    """

    @staticmethod
    def of(dynamics: Dynamics, mask: np.ndarray) -> SundialsIntegrator:
        return dynamics.cached(("sundials", mask_key(mask)), lambda: SundialsIntegrator(dynamics, mask))

    def __init__(self, dynamics: Dynamics, mask: np.ndarray) -> None:
        dae, widths, symbol = dynamics.dae, dynamics.dae.symbols.widths, ca.SX.sym
        self._dynamics, self._states = dynamics, (states := len(dae.states))
        columns, equations = 1 + mask.shape[1], _sensitivity_equations(dynamics, mask)
        self._alarms = int(columns == 1 and dynamics.conditions > 0)
        y, z = symbol("y", states, columns), symbol("z", len(dae.algebraics), columns)
        share, begin, pace = (symbol(name) for name in ("share", "begin", "pace"))
        # The variables are multiplied by `scale`, and the rates and residuals by `gain`.
        scale, gain = (symbol(name, states + z.size1(), columns) for name in ("scale", "gain"))
        transformed, phase = symbol("transformed", states), symbol("phase", len(mask), columns)
        allowed = symbol("allowed", self._alarms * dynamics.conditions)

        value, slope, bend = _transform(y[:, 0], transformed)
        variables = scale * ca.vertcat(ca.horzcat(value, ca.repmat(slope, 1, columns - 1) * y[:, 1:]), z)
        rates, residuals = equations(begin + pace * share, variables, phase, widths)
        rates = rates * gain[:states, :] * ca.repmat(1 / slope, 1, columns)
        residuals, bent = residuals * gain[states:, :], bend * rates[:, 0]
        rates[:, 1:] -= ca.repmat(bent, 1, columns - 1) * y[:, 1:]
        rates[:, 0] += ca.if_else(ca.fabs(bent) > _PLUNGE / _SPAN, np.nan, 0)
        ringing = ca.SX(0, 1)
        if self._alarms:
            point = ca.vertcat(begin + pace * share, variables, phase)
            ringing = 1e-40 / _SPAN * _wrong_sides(dynamics, point, allowed)
        known = ca.vertcat(
            begin, pace, widths, ca.vec(scale), ca.vec(gain), transformed, allowed, ca.vec(phase)
        )
        x = ca.vertcat(ca.vec(y), symbol("alarm", self._alarms))
        arguments = {"t": share, "x": x, "z": ca.vec(z), "p": known, "u": ca.SX(0, 1)}
        outputs = {"ode": ca.vertcat(ca.vec(rates), ringing), "alg": ca.vec(residuals)}

        def function(name: str, results: dict[str, ca.SX]) -> ca.Function:
            return ca.Function(name, arguments | results, list(arguments), list(results))

        if states * columns > _COUPLED_UP_TO and not dae.algebraics:
            block = _without_traces(jacobian(rates[:, 0], y[:, 0]))
            matrix = ca.diagcat(*[block] * columns, ca.SX(self._alarms, self._alarms))
        else:
            rows = ca.vertcat(ca.vec(rates), ca.SX(self._alarms, 1), ca.vec(residuals))
            matrix = _without_traces(jacobian(rows, ca.vertcat(x, ca.vec(z))))
        ode, alg = slice(0, x.numel()), slice(x.numel(), matrix.size1())
        blocks = {"ode_x": (ode, ode), "alg_x": (alg, ode), "ode_z": (ode, alg), "alg_z": (alg, alg)}
        self._problem = function("dae", outputs | {"quad": ca.SX(0, 1), "zero": ca.SX(0, 1)})
        self._plugin = "idas" if dae.algebraics else "cvodes"
        # By the names that CasADi's integrators look for.
        self._functions = {
            "daeF": function("daeF", outputs),
            "jacF": function("jacF", {f"jac_{name}": matrix[part] for name, part in blocks.items()}),
        }
        self._options: dict[str, Any] = {
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            "linear_solver_options": {"eps": 0.0},
        }
        self.ran_out_of_steps = False  # in the last call
        self._never = np.full(allowed.numel(), np.inf)
        self._integrators: dict[tuple, BufferedFunction] = {}
        self._compiler = BackgroundCompiler(self._functions["daeF"])
        self._rates = BatchFunction(equations)
        self._explicit_rates = None
        if (
            columns == 1
            and not (dae.algebraics or self._alarms)
            and self._problem.n_instructions() <= _EXPLICIT_UP_TO
        ):
            stretched = ca.substitute(_SPAN * outputs["ode"], share, _SPAN * share)
            self._explicit_rates = ca.Function("rates", [share, x, known], [stretched])

    def rates(self, time: float, variables: np.ndarray, phase: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The values of the states' rates, from the jets of the variables and of the phase vector."""
        return self._rates(1, np.array([time]), variables, phase, widths)[0][0, : self._states]

    @cached_property
    def _explicit(self) -> RungeKutta:
        return RungeKutta(self._explicit_rates)

    def __call__(
        self,
        phase: np.ndarray,
        first: np.ndarray,
        interval: tuple[float, float],
        shares: np.ndarray,
        widths: np.ndarray,
        scaling: Scaling,
        settings: Settings,
        allowed: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Jets of the variables at `shares` of the interval (begin, length), as far as the integrator gets.

        `first` is their jet at its beginning. Also returns whether the alarm has rung by each share, which it does
        where a margin is below -`allowed`.
        """
        (sizes, response, transformed, absent), count = scaling, self._states
        units, pace = np.concatenate([[1.0], response])[:, None], interval[1] / _SPAN
        scale = units * sizes
        scaled = first / scale
        if (low := np.flatnonzero(transformed & (scaled[0, :count] < _LINEAR * KNEE))).size:
            growth = np.maximum(np.expm1(scaled[0, low] / KNEE), np.exp(_DEEPEST))
            scaled[0, low] = KNEE * np.log(growth)
            scaled[1:, low] *= (1 + growth) / growth
        gain = pace / scale
        if len(sizes) > count:
            point = np.concatenate([interval[:1], first[0], phase[0]])
            gain[:, count:] = 1 / (units * row_sizes(self._dynamics, point, widths, np.abs(sizes)))
        scale[:, :count] *= ~absent
        allowed = self._never if allowed is None else allowed
        known = np.concatenate(
            [[interval[0], pace], widths, scale, gain, transformed, allowed, phase], axis=None
        )
        given = [
            np.concatenate([scaled[:, :count], np.zeros(self._alarms)], axis=None),
            scaled[:, count:].ravel(),
            known,
        ]
        x, z = None, np.zeros((len(shares), 0))
        if self._explicit_rates is not None and not settings.is_paced:
            x = self._explicit(given[0], known, shares, _EXPLICIT_TOLERANCE * settings.tolerance)
        if x is None:
            x, z = self._call(shares, settings, given)
        shape = (len(shares), len(scale), -1)
        path = np.concatenate([x[:, : count * len(scale)].reshape(shape), z.reshape(shape)], axis=2)
        values = path[:, 0, :count]
        if (is_low := transformed & (values < _LINEAR * KNEE)).any():
            rows, low = np.nonzero(is_low)
            depth = values[rows, low] / KNEE
            growth = np.exp(depth) * (depth > _DEEPEST)
            values[rows, low] = KNEE * np.log1p(growth)
            path[rows, 1:, low] *= (growth / (1 + growth))[:, None]
        finite = np.isfinite(path).all(axis=(1, 2))
        reached = len(path) if finite.all() else int(finite.argmin())
        return path[:reached] * scale, (x[:reached, count * len(scale) :] != 0).any(axis=1)

    def _call(self, shares: np.ndarray, settings: Settings, given: list[np.ndarray]) -> list[np.ndarray]:
        """The raw states and algebraics at each share. Those that a failed integration has not reached are NaN."""
        key = (shares.tobytes(), settings)
        if key not in self._integrators:
            tolerance, steps, is_paced, is_abrupt = settings
            limits = {"reltol": tolerance, "abstol": NEAR_ZERO * tolerance, "max_num_steps": steps}
            if is_abrupt:
                limits["step0"] = _ABRUPT_STEP * _SPAN
            elif self._plugin == "cvodes":
                limits["min_step_size"] = _SHORTEST_STEP * _SPAN
            options = (
                self._options | limits | {"cache": self._functions, "max_step_size": is_paced * _SPAN / CELLS}
            )
            built = ca.integrator(
                "phase", self._plugin, self._problem, 0.0, (_SPAN * shares).tolist(), options
            )
            self._integrators[key] = BufferedFunction(built)
            for name in built.get_function():  # the next integrator need not derive these again
                self._functions.setdefault(name, built.get_function(name))
            if len(self._integrators) > 64:
                del self._integrators[next(iter(self._integrators))]
        # The least recently used is dropped first.
        integrator = self._integrators[key] = self._integrators.pop(key)
        began = time.perf_counter()
        with contextlib.redirect_stderr(io.StringIO()):
            results = integrator.as_far_as_possible(len(shares), given)[:2]
        self.ran_out_of_steps, integrator.complaint = "TOO_MUCH_WORK" in integrator.complaint, ""
        # About a third of the time goes to the right-hand side.
        if (compiled := self._compiler.after((time.perf_counter() - began) / 3)) is not None:
            point = [0.5 * _SPAN, *given, []]
            pairs = zip(compiled(*point), self._functions["daeF"](*point))
            if all(np.array_equal(a.full(), b.full()) for a, b in pairs):
                self._functions["daeF"], self._integrators = compiled, {}
        return results
