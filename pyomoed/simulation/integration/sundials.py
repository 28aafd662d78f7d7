"""Integrating a model and its forward sensitivities within one phase, by CVODES for an ODE and IDAS for a DAE.

For the equations of `dynamics`, let S, Z and Q be the derivatives of the states x, the algebraics z and the phase
vector q by the parameters. With subscripts for partial derivatives, they obey the sensitivity equations

    dS/dt = f_x S + f_z Z + f_q Q,    0 = g_x S + g_z Z + g_q Q.

The integrator gets the model and these equations as one system, so its error control covers the sensitivities. Each
variable is divided by its typical size, so that one absolute tolerance suits them all. For a large ODE, Newton's method
uses only the diagonal blocks f_x of that system's Jacobian, as in the simultaneous corrector of Maly and Petzold
(1996). Both integrators use backward differentiation formulas, and are part of SUNDIALS (Hindmarsh and others, 2005).
"""

from __future__ import annotations

import contextlib
import io
import time
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.simulation.batch_function import BatchFunction, BufferedFunction
from pyomoed.simulation.compiler import BackgroundCompiler
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.implicit_function import NEAR_ZERO, ImplicitFunction, jacobian, with_full_rows

_COUPLED_UP_TO = 60  # states with their sensitivities, up to which Newton's method gets the whole Jacobian
# CasADi does not advance by less than 1e-9 of its own time, so a phase is stretched to this length.
_SPAN = 2.0**40


def _sensitivity_equations(dynamics: Dynamics, mask: np.ndarray) -> ca.Function:
    """(time, clock, jet of states and algebraics, jet of the phase, widths) -> jets of (rates, residuals)."""
    symbols = dynamics.dae.symbols
    variables = ca.vertcat(symbols.states, symbols.algebraics)
    equations = dynamics.equations(*dynamics.arguments, 1)
    size, states = variables.numel(), symbols.states.numel()
    function = ImplicitFunction(ca.vertcat(variables, dynamics.phase), with_full_rows(size, mask))
    jet = ca.densify(function.jet_of(ca.vertcat(*equations)))
    arguments = [symbols.time, symbols.clock, function.jet[:size, :], function.jet[size:, :], symbols.widths]
    return ca.Function("sensitivities", arguments, [jet[:states, :], jet[states:, :]], {"cse": True})


class SundialsIntegrator:
    """Integrates over part of a phase, in scaled variables and in a time that runs from 0 to `_SPAN`."""

    def __init__(self, dynamics: Dynamics, mask: np.ndarray) -> None:
        dae, symbols = dynamics.dae, dynamics.dae.symbols
        states, columns = len(dae.states), 1 + mask.shape[1]
        equations = _sensitivity_equations(dynamics, mask)
        x, z = ca.SX.sym("x", states, columns), ca.SX.sym("z", len(dae.algebraics), columns)
        sizes, response = ca.SX.sym("size", states + z.size1()), ca.SX.sym("response", columns - 1)
        units = ca.vertcat(1, response).T  # of a jet's columns
        scale, phase = ca.mtimes(sizes, units), ca.SX.sym("phase", len(mask), columns)
        share, begin, length, clock = (ca.SX.sym(name) for name in ("share", "begin", "length", "clock"))
        now = begin + length * share / _SPAN
        rates, residuals = equations(now, clock, scale * ca.vertcat(x, z), phase, symbols.widths)
        rates, residuals = length / _SPAN * rates / scale[:states, :], residuals / ca.repmat(units, z.size1())
        known = ca.vertcat(begin, length, clock, symbols.widths, sizes, response, ca.vec(phase))
        arguments = {"t": share, "x": ca.vec(x), "z": ca.vec(z), "p": known, "u": ca.SX(0, 1)}
        outputs = {"ode": ca.vec(rates), "alg": ca.vec(residuals)}

        def function(name: str, results: dict[str, ca.SX]) -> ca.Function:
            return ca.Function(name, arguments | results, list(arguments), list(results))

        self._problem = function("dae", outputs | {"quad": ca.SX(0, 1), "zero": ca.SX(0, 1)})
        self._plugin = "idas" if dae.algebraics else "cvodes"
        self._functions = {
            "daeF": function("daeF", outputs)
        }  # by the names that CasADi's integrators look for
        if states * columns > _COUPLED_UP_TO and not dae.algebraics:
            blocks = {
                "jac_ode_x": ca.diagcat(*[jacobian(rates[:, 0], x[:, 0])] * columns),
                "jac_alg_x": ca.SX(0, x.numel()),
                "jac_ode_z": ca.SX(x.numel(), 0),
                "jac_alg_z": ca.SX(0, 0),
            }
            self._functions["jacF"] = function("jacF", blocks)
        self._options: dict[str, Any] = {
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            "linear_solver_options": {"eps": 0.0},
        }
        if not dynamics.is_autonomous:
            self._options["max_step_size"] = 0.005 * _SPAN
        if not dae.algebraics:
            self._options["min_step_size"] = 1e-19 * _SPAN  # ends a blow-up at once
        self._integrators: dict[tuple, BufferedFunction] = {}
        self._compiler = BackgroundCompiler(self._functions["daeF"])
        self.rates = BatchFunction(equations)

    def __call__(
        self, shares: np.ndarray, tolerance: float, steps: int, *given: np.ndarray
    ) -> list[np.ndarray]:
        """The scaled jets of the states and of the algebraics at each of `shares` of the interval, or NaN on failure.

        `given` are those two jets at its beginning, and then one vector of (begin, length, clock, widths, sizes, response,
        jet of the phase). `steps` limits the number of steps.
        """
        key = (shares.tobytes(), tolerance, steps)
        if key not in self._integrators:
            limits = {"reltol": tolerance, "abstol": NEAR_ZERO * tolerance, "max_num_steps": steps}
            options = self._options | limits | {"cache": self._functions}
            times = (_SPAN * shares).tolist()
            built = ca.integrator("phase", self._plugin, self._problem, 0.0, times, options)
            self._integrators[key] = BufferedFunction(built)
            for name in built.get_function():  # the next integrator need not derive these again
                self._functions.setdefault(name, built.get_function(name))
            if len(self._integrators) > 64:
                del self._integrators[next(iter(self._integrators))]
        integrator, began = self._integrators[key], time.perf_counter()
        with contextlib.redirect_stderr(io.StringIO()):
            found = integrator(len(shares), given)
        results = [found[integrator.function.index_out(name)] for name in ("xf", "zf")]
        # About a third of the time goes to the right-hand side.
        if (compiled := self._compiler.after((time.perf_counter() - began) / 3)) is not None:
            point = [0.5 * _SPAN, *given, []]
            pairs = zip(compiled(*point), self._functions["daeF"](*point))
            if all(np.array_equal(a.full(), b.full()) for a, b in pairs):
                self._functions["daeF"], self._integrators = compiled, {}
        return results
