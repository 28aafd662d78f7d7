"""`SolverFactory("pyomoed.ipopt")`: IPOPT for any Pyomo model, with no executable."""

from __future__ import annotations

import logging
import shlex
import time
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import Solution, SolutionStatus, SolverFactory, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Termination

from pyomoed.errors import SolverError, listing
from pyomoed.model.reading.pyomo_internals import StaleFlagManager, solution_by_names
from pyomoed.simulation.transcription.equations import CALLS_OF
from pyomoed.solvers import elimination, ipopt
from pyomoed.solvers.nlp import NlpResult
from pyomoed.solvers.pyomo_nlp import PyomoNlp

_OPTIMAL = (SolverStatus.ok, Termination.optimal, SolutionStatus.optimal)
_WARNING, _STOPPED = SolverStatus.warning, SolutionStatus.stoppedByLimit
_STATUSES = {
    "Solve_Succeeded": _OPTIMAL,
    "Solved_To_Acceptable_Level": _OPTIMAL,
    "Feasible_Point_Found": _OPTIMAL,
    "Infeasible_Problem_Detected": (_WARNING, Termination.infeasible, SolutionStatus.infeasible),
    "Diverging_Iterates": (_WARNING, Termination.unbounded, SolutionStatus.unbounded),
    "Search_Direction_Becomes_Too_Small": (_WARNING, Termination.minStepLength, _STOPPED),
    "Maximum_Iterations_Exceeded": (_WARNING, Termination.maxIterations, _STOPPED),
    "Maximum_CpuTime_Exceeded": (_WARNING, Termination.maxTimeLimit, _STOPPED),
    "Maximum_WallTime_Exceeded": (_WARNING, Termination.maxTimeLimit, _STOPPED),
}
_FAILED = (SolverStatus.error, Termination.internalSolverError, SolutionStatus.error)
# These concern the files and the AMPL interface of an executable, and mean nothing here.
_IGNORED_KEYWORDS = {
    "keepfiles",
    "symbolic_solver_labels",
    "report_timing",
    "io_options",
    "file_determinism",
    "warmstart",
    "suffixes",
}
_VIOLATIONS = {"constr_viol_tol": 1e-4, "acceptable_constr_viol_tol": 1e-2}  # IPOPT's defaults
_IGNORED_OPTIONS = {"halt_on_ampl_error", "wantsol", "solver"}


def _parsed(options: Any) -> dict[str, Any]:
    """Options as a mapping or as "name=value ..." text, with numbers written as text turned into numbers."""
    pairs = (
        (item.partition("=")[::2] for item in shlex.split(options))
        if isinstance(options, str)
        else dict(options or {}).items()
    )
    found = {}
    for name, value in pairs:
        value = value.item() if isinstance(value, np.generic) else value
        for kind in (int, float) if isinstance(value, str) else ():
            try:
                value = kind(value)
                break
            except ValueError:
                continue
        found[name.removeprefix("OF_")] = ("yes" if value else "no") if isinstance(value, bool) else value
    return {name: value for name, value in found.items() if name not in _IGNORED_OPTIONS}


def _suffix(model: Any, name: str, direction: str = "") -> Any:
    found = model.component(name)
    is_active = isinstance(found, pyo.Suffix) and found.active
    return found if is_active and (not direction or getattr(found, f"{direction}_enabled")()) else None


@SolverFactory.register("pyomoed.ipopt", doc="IPOPT in this process, with derivatives from CasADi")
class IpoptSolver:
    """IPOPT behind the interface that Pyomo expects of a solver, with the options and suffixes of its own `ipopt`."""

    name = "pyomoed.ipopt"

    def __init__(self, options: Any = None, **_: Any) -> None:
        self.options = Bunch(**_parsed(options))

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in metadata.version("pyomoed").split(".")[:3])

    def set_options(self, options: Any) -> None:
        self.options.update(_parsed(options))

    def __enter__(self) -> IpoptSolver:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Any = None,
        options_string: str = "",
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | None = None,
        **others: Any,
    ) -> SolverResults:
        if unknown := set(others) - _IGNORED_KEYWORDS:
            raise SolverError(
                f"solve() has no argument {listing(sorted(unknown))}. Give IPOPT's settings in options=."
            )
        began = time.perf_counter()
        settings = {"print_level": 5, "option_file_name": "ipopt.opt", **getattr(model, "ipopt_options", {})}
        settings |= _parsed(self.options) | _parsed(options_string) | _parsed(options)
        settings |= {} if tee else {"print_level": 0}
        settings |= {} if timelimit is None else {"max_wall_time": float(timelimit)}
        settings |= {} if logfile is None else {"output_file": str(logfile), "file_print_level": 5}
        method = settings.get("nlp_scaling_method")
        if method == "user-scaling":
            settings["nlp_scaling_method"] = "none"
        problem = PyomoNlp(model, scale=method != "none", calls=CALLS_OF.get(model))
        if problem.broken or not problem.variables:
            status = "Infeasible_Problem_Detected" if problem.broken else "Solve_Succeeded"
            objective = problem.nlp().objective(problem.start)
            status = status if problem.broken or np.isfinite(objective) else "Invalid_Number_Detected"
            zeros = np.zeros(len(problem.constraints)), np.zeros(len(problem.variables))
            found = NlpResult(problem.start, objective, *zeros, status, 0, ipopt.binding())
        else:
            warm = settings.get("warm_start_init_point") == "yes"
            found = _solved(problem, settings, _given_duals(model, problem) if warm else None, model)
        if found.status == "Invalid_Option":
            raise SolverError(f"IPOPT refuses its options: {_parsed(self.options) | _parsed(options)}.")
        results = _results(problem, found, time.perf_counter() - began)
        if not load_solutions:
            results.solution.insert(_solution(model, problem, found))
        elif results.solver.status == SolverStatus.error:
            raise SolverError(
                f"IPOPT failed ({found.status}), and no solution was loaded. Use tee=True to see why."
            )
        else:
            if results.solver.status != SolverStatus.ok:
                logging.getLogger("pyomo.core").warning(
                    "Loading a solution that is not optimal: %s", results.solver.message
                )
            _load(model, problem, found)
        return results


def _solved(problem: PyomoNlp, settings: dict[str, Any], duals: ipopt.Duals | None, model: Any) -> NlpResult:
    """Solve, and go on with tighter limits while a constraint is broken in the model's own units.

    IPOPT's limits on a violation are meant for those units, but it sees only the scaled problem.
    """
    limits = {name: settings.get(name, default) for name, default in _VIOLATIONS.items()}
    nlp, began, factor = problem.nlp(), time.perf_counter(), 1.0
    marks, known = _suffix(model, "dependent"), _suffix(model, "second_start")
    if marks is not None and duals is None:
        second = None if known is None else problem.second_start(known)
        found = elimination.solve(nlp, problem.start, problem.dependence(marks), settings, second=second)
    else:
        found = ipopt.solve(nlp, problem.start, settings, duals)
    while found.converged:
        acceptable = found.status == "Solved_To_Acceptable_Level"
        needed = problem.factor_of_breach(found.x, limits["acceptable_" * acceptable + "constr_viol_tol"])
        if needed >= factor:
            break
        factor = needed
        tighter = {name: limit * factor for name, limit in limits.items()}
        if "max_wall_time" in settings:
            tighter["max_wall_time"] = max(settings["max_wall_time"] - (time.perf_counter() - began), 1e-6)
        again = ipopt.solve(nlp, found.x, settings | tighter, (found.multipliers, found.bound_multipliers))
        found = replace(again, iterations=found.iterations + again.iterations)
    return found


def _duals(problem: PyomoNlp, found: NlpResult) -> dict[str, tuple[list[Any], np.ndarray]]:
    """The values of the dual suffixes, in AMPL's signs: how the objective, as the user wrote it, moves with each bound."""
    rows = -found.multipliers * problem.row_factors[:-1] / problem.row_factors[-1]
    bounds = -found.bound_multipliers * problem.variable_factors / problem.row_factors[-1]
    at_lower = found.bound_multipliers < 0
    return {
        "dual": (problem.constraints, rows),
        "rc": (problem.variables, bounds),
        "ipopt_zL_out": (problem.variables, bounds * at_lower),
        "ipopt_zU_out": (problem.variables, bounds * ~at_lower),
    }


def _given_duals(model: Any, problem: PyomoNlp) -> ipopt.Duals:
    """The multipliers for a warm start, from the model's suffixes."""

    def read(name: str, items: list[Any]) -> np.ndarray:
        suffix = _suffix(model, name, "export")
        values = [0.0 if suffix is None else suffix.get(item, 0.0) for item in items]
        return -problem.row_factors[-1] * np.array(values)

    bounds = read("ipopt_zL_in", problem.variables) + read("ipopt_zU_in", problem.variables)
    return read("dual", problem.constraints) / problem.row_factors[:-1], bounds / problem.variable_factors


def _load(model: Any, problem: PyomoNlp, found: NlpResult) -> None:
    StaleFlagManager.mark_all_as_stale()
    problem.load(found.x)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    for name, (items, values) in _duals(problem, found).items():
        if (suffix := _suffix(model, name, "import")) is not None:
            suffix.clear()
            suffix.update(zip(items, values.tolist()))


def _solution(model: Any, problem: PyomoNlp, found: NlpResult) -> Solution:
    """What `model.solutions.load_from(results)` reads."""
    solution = solution_by_names()
    solution.status = _STATUSES.get(found.status, _FAILED)[2]
    for variable, value in zip(problem.variables, (found.x / problem.variable_factors).tolist()):
        solution.variable[variable.name] = {"Value": value}
    for name, (items, values) in _duals(problem, found).items():
        if _suffix(model, name, "import") is not None:
            for item, value in zip(items, values.tolist()):
                table = solution.constraint if name == "dual" else solution.variable
                table.setdefault(item.name, {})[name.capitalize() if name in ("dual", "rc") else name] = value
    if problem.objective is not None:
        solution.objective[problem.objective.name] = {"Value": found.objective / problem.row_factors[-1]}
    return solution


def _results(problem: PyomoNlp, found: NlpResult, seconds: float) -> SolverResults:
    results = SolverResults()
    results.solver.name = f"pyomoed.ipopt ({found.binding})"
    results.solver.status, results.solver.termination_condition, _ = _STATUSES.get(found.status, _FAILED)
    broken = f": {listing(c.name for c in problem.broken)} cannot hold" if problem.broken else ""
    results.solver.message = found.status + broken
    results.solver.time = results.solver.wallclock_time = seconds
    results.solver.iterations = found.iterations
    results.problem.sense = pyo.minimize if problem.sense > 0 else pyo.maximize
    results.problem.number_of_variables = len(problem.variables)
    results.problem.number_of_constraints = len(problem.constraints)
    results.problem.number_of_objectives = int(problem.objective is not None)
    if found.converged:
        side = "upper_bound" if problem.sense > 0 else "lower_bound"
        setattr(results.problem, side, found.objective / problem.row_factors[-1])
    return results
