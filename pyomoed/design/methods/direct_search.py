"""SciPy's derivative-free searches (Nelder and Mead, 1965; Powell, 1964), for comparisons.

They minimise loss + 1000 * violation, with each variable scaled to [0, 1].
"""

from __future__ import annotations

import contextlib

import numpy as np

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.methods.black_box import BlackBox, Fitness, best_verified, check_feasible
from pyomoed.design.methods.options import History, MethodResult, Options
from pyomoed.solvers.control import Stopped


def solve_direct(method: str, problem: CompiledProblem, options: Options) -> MethodResult:
    """Search from the given start. Without one, seed 0 takes the variables' own starts and any other a random design."""
    from scipy.optimize import minimize

    space, deadline = problem.space, options.deadline
    black_box = BlackBox(problem)
    best: list[Fitness] = []
    history: History = []
    evaluations = 0

    def penalised(shares: np.ndarray) -> float:
        nonlocal evaluations
        if best:
            deadline.check()
        values = black_box.genome.repair(space.at_shares(shares)[None])
        fitness = black_box.fitness_of(DesignPoint(values[0]))
        violation, loss = fitness.violation[0], float(fitness.losses[0, 0])
        evaluations += 1
        if not best or (violation, loss) < (best[0].violation[0], best[0].losses[0, 0]):
            best[:] = [fitness]
            if violation <= 0:
                history.append((deadline.elapsed, loss))
        return float(min(loss, 1e6) + 1e3 * violation)

    given = space.start() if options.start is None else options.start.values
    drawn = np.random.default_rng(options.seed).random(len(given))
    start = drawn if options.seed and options.start is None else space.shares_of(given)
    settings: dict = {"maxfev": 300 * len(start)}
    if method == "Nelder-Mead":  # the default simplex is tiny wherever a variable starts near its lower bound
        simplex = np.vstack([start, start + np.diag(np.where(start < 0.5, 0.2, -0.2))])
        settings |= {"adaptive": len(start) > 4, "initial_simplex": simplex}
    with contextlib.suppress(Stopped), deadline.until_interrupted():
        minimize(penalised, start, method=method, bounds=[(0, 1)] * len(start), options=settings)
    check_feasible(black_box, best[0])
    outcome = best_verified(black_box, best[0], deadline, f"SciPy's {method}")
    outcome.evaluations, outcome.history = evaluations, history
    return outcome
