"""Solving an `Nlp` by IPOPT (Waechter and Biegler, 2006): through cyipopt if that imports, and else through CasADi."""

from __future__ import annotations

import contextlib
import ctypes
import io
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError, SolverError
from pyomoed.solvers.nlp import Nlp, NlpResult, Pattern

Duals = tuple[np.ndarray, np.ndarray]  # of the constraints and of the bounds, for a warm start

_STATUS = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    6: "Feasible_Point_Found",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -11: "Invalid_Problem_Definition",
    -12: "Invalid_Option",
    -13: "Invalid_Number_Detected",
}


@cache
def _cyipopt() -> Any:
    try:
        import cyipopt
    except ImportError:
        return None
    return cyipopt


def binding() -> str:
    """The binding in use, "cyipopt" or "casadi". The environment variable PYOMOED_IPOPT insists on one."""
    wanted = os.environ.get("PYOMOED_IPOPT", "").lower()
    if wanted not in ("", "cyipopt", "casadi"):
        raise SolverError(f"PYOMOED_IPOPT must be cyipopt or casadi, not {wanted!r}.")
    if wanted == "casadi":
        return wanted
    if _cyipopt() is None and wanted:
        raise SolverError("PYOMOED_IPOPT asks for cyipopt, which does not import. See docs/installing.md.")
    return "casadi" if _cyipopt() is None else "cyipopt"


def barrier_options(barrier: float, distance: float) -> dict[str, float]:
    """The options for a first barrier parameter, and for starting this far from the bounds, though at most 0.01.

    A start that is much nearer to a bound than the barrier parameter leaves IPOPT only tiny steps.
    """
    pushes = [f"{kind}bound_{name}" for kind in ("", "slack_") for name in ("push", "frac")]
    return {"mu_init": barrier, **dict.fromkeys(pushes, min(distance, 0.01))}


class _CallbackGuard:
    """Keeps the first exception from a callback and ends the solve, since neither binding passes on all of them."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def __call__(self, function: Callable, *arguments: Any) -> np.ndarray | None:
        """The value of the function, or None where it has no finite one."""
        if self.error is not None:
            return None
        try:
            result = np.asarray(function(*arguments), dtype=float)
        except SimulationError:
            return None
        except BaseException as error:
            self.error = error
            return None
        return result if np.isfinite(result).all() else None


def solve(
    nlp: Nlp, start: np.ndarray, options: Mapping[str, Any] | None = None, duals: Duals | None = None
) -> NlpResult:
    """Solve from `start`, with IPOPT's `options`. An exception from one of the NLP's functions is raised here."""
    settings = {"print_level": 0, "sb": "yes", "option_file_name": "", **(options or {})}
    settings = {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}
    if not _can_print():
        settings["print_level"] = 0
    if nlp.hessian is None:
        settings["hessian_approximation"] = "limited-memory"
    guard, run = _CallbackGuard(), _with_cyipopt if binding() == "cyipopt" else _with_casadi
    result = run(nlp, np.asarray(start, dtype=float), settings, guard, duals)
    if guard.error is not None:
        raise guard.error
    return result


def _with_cyipopt(
    nlp: Nlp, start: np.ndarray, options: dict[str, Any], guard: _CallbackGuard, duals: Duals | None
) -> NlpResult:
    cyipopt, patterns = _cyipopt(), nlp.patterns()

    def guarded(function: Callable) -> Callable:
        last: np.ndarray | None = None

        def call(*arguments: Any) -> np.ndarray:
            nonlocal last
            result = guard(function, *arguments)
            if result is not None:
                last = result
                return result
            if guard.error is None or last is None:
                raise cyipopt.CyIpoptEvaluationError
            # IPOPT can be stopped only between iterations, so it is shown a step that it accepts at once.
            return last - 1e3 * (1 + np.abs(last)) if function is nlp.objective else last

        return call

    class Callbacks:
        iterations = 0

        def intermediate(self, mode: int, iteration: int, *_: Any) -> bool:
            self.iterations = iteration
            return guard.error is None

    callbacks: Any = Callbacks()
    for name in ("objective", "gradient", "constraints", "jacobian"):
        setattr(callbacks, name, guarded(getattr(nlp, name)))
    callbacks.jacobianstructure = lambda: patterns[0]
    if (hessian := nlp.hessian) is not None:
        callbacks.hessian = guarded(lambda x, multipliers, factor: hessian(x, factor, multipliers))
        callbacks.hessianstructure = lambda: patterns[1]
    bounds = nlp.lower, nlp.upper, nlp.constraint_lower, nlp.constraint_upper
    problem = cyipopt.Problem(len(start), len(nlp.constraint_lower), callbacks, *bounds)
    try:
        _set_options(problem, options)
        with _relayed(options["print_level"] > 0):
            warm = () if duals is None else (duals[0], np.maximum(-duals[1], 0), np.maximum(duals[1], 0))
            x, info = problem.solve(start, *warm)
    finally:
        problem.close()
    status = _STATUS.get(info["status"], "Internal_Error")
    multipliers = info["mult_g"], info["mult_x_U"] - info["mult_x_L"]
    return NlpResult(x, info["obj_val"], *multipliers, status, callbacks.iterations, "cyipopt")


def _set_options(problem: Any, options: dict[str, Any]) -> None:
    """IPOPT wants a float for `tol` even where it is whole. Only trying shows which type, and it prints a complaint."""
    with _silenced():
        for name, value in options.items():
            whole = isinstance(value, (int, float)) and value % 1 == 0
            for candidate in [value, *([float(value), int(value)] if whole else [])]:
                with contextlib.suppress(TypeError):
                    problem.add_option(name, candidate)
                    break
            else:
                raise SolverError(f"IPOPT refuses the option {name} = {value!r}.")


def _is_open(descriptor: int) -> bool:
    try:
        os.fstat(descriptor)
    except OSError:
        return False
    return True


def _can_print() -> bool:
    """Under pythonw or as a service there is no standard output, and its descriptor may belong to any file."""
    return sys.stdout is not None and not getattr(sys.stdout, "closed", False)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Discard what C code prints to the standard output. Windows has no one C library whose buffer could be emptied."""
    if sys.platform == "win32" or not _is_open(1):
        yield
        return
    flush = _libc().fflush
    flush(None)
    kept, sink = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, 1)
    try:
        yield
    finally:
        flush(None)
        os.dup2(kept, 1)
        os.close(kept)
        os.close(sink)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@contextlib.contextmanager
def _relayed(wanted: bool) -> Iterator[None]:
    """IPOPT prints from C. In a notebook, or under redirection, that has to be passed on to `sys.stdout`."""
    if not wanted:
        yield
    elif sys.stdout is sys.__stdout__:
        print(end="", flush=True)  # so that what Python has printed comes first
        yield
    elif None not in (sys.__stdout__, sys.__stderr__, sys.stderr) and _is_open(1) and _is_open(2):
        from pyomo.common.tee import capture_output

        with capture_output(sys.stdout, capture_fd=True):
            yield
    else:  # Pyomo can capture only where the process has both standard streams
        with _silenced():
            yield


class _Callback(ca.Callback):
    """A Python function of flat arrays as a CasADi function with given sparsity."""

    def __init__(self, name: str, inputs: list[int], outputs: list[ca.Sparsity], function: Callable) -> None:
        ca.Callback.__init__(self)
        self._inputs, self._outputs, self._function = inputs, outputs, function
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs[i], 1)

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: tuple, results: tuple) -> int:
        given = [
            np.zeros(size) if a is None or not size else np.frombuffer(a)[:size].copy()
            for a, size in zip(arguments, self._inputs)
        ]
        for i, buffer in enumerate(results):
            if buffer is not None and (size := self._outputs[i].nnz()):
                value = self._function(i, *given)
                np.frombuffer(buffer)[:size] = np.nan if value is None else value
        return 0


def _by_columns(rows: int, columns: int, pattern: Pattern) -> tuple[ca.Sparsity, np.ndarray]:
    """A pattern as CasADi's sparsity, which goes column by column, and the order in which that takes the values."""
    order = np.lexsort(pattern)
    starts = np.searchsorted(pattern[1][order], np.arange(columns + 1))
    return ca.Sparsity(rows, columns, starts.tolist(), pattern[0][order].tolist()), order


def _with_casadi(
    nlp: Nlp, start: np.ndarray, options: dict[str, Any], guard: _CallbackGuard, duals: Duals | None
) -> NlpResult:
    size, count = len(start), len(nlp.constraint_lower)
    patterns = nlp.patterns()
    jacobian, jacobian_order = _by_columns(count, size, patterns[0])
    scalar, vector, rows = (ca.Sparsity.dense(n, 1) for n in (1, size, count))

    def callback(name: str, outputs: list[ca.Sparsity], *functions: Callable) -> _Callback:
        return _Callback(name, [size, 0], outputs, lambda i, x, _: guard(functions[i], x))

    def slopes(x: np.ndarray) -> np.ndarray:
        return np.ravel(nlp.jacobian(x))[jacobian_order]

    functions = {
        "nlp_f": callback("nlp_f", [scalar], nlp.objective),
        "nlp_g": callback("nlp_g", [rows], nlp.constraints),
        "nlp_grad_f": callback("nlp_grad_f", [scalar, vector], nlp.objective, nlp.gradient),
        "nlp_jac_g": callback("nlp_jac_g", [rows, jacobian], nlp.constraints, slopes),
    }
    if (hessian := nlp.hessian) is not None:
        upper, order = _by_columns(size, size, patterns[1][::-1])
        functions["nlp_hess_l"] = _Callback(
            "nlp_hess_l",
            [size, 0, 1, count],
            [upper],
            lambda _, x, p, factor, y: guard(lambda: hessian(x, factor[0], y)[order]),
        )
    x, p = ca.MX.sym("x", size), ca.MX.sym("p", 0)
    problem = {"x": x, "f": functions["nlp_f"](x, p), "g": functions["nlp_g"](x, p)}
    settings = {
        "ipopt": options,
        "cache": functions,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
    }
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            solver = ca.nlpsol("ipopt", "ipopt", problem, settings)
            warm = {} if duals is None else {"lam_g0": duals[0], "lam_x0": duals[1]}
            limits = {"lbg": nlp.constraint_lower, "ubg": nlp.constraint_upper}
            found = solver(x0=start, lbx=nlp.lower, ubx=nlp.upper, **limits, **warm)
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise SolverError(f"IPOPT could not run: {str(error).splitlines()[-1]}") from error
    stats = solver.stats()
    status = stats["return_status"]
    if status == "NonIpopt_Exception_Thrown" and guard.error is None:
        raise KeyboardInterrupt  # the only exception that does not pass through the guard
    x, multipliers, bounds = (np.array(found[key]).ravel() for key in ("x", "lam_g", "lam_x"))
    return NlpResult(x, float(found["f"]), multipliers, bounds, status, stats["iter_count"], "casadi")
