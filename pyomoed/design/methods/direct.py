"""SciPy's derivative-free searches on the same evaluator, for comparisons."""

from __future__ import annotations

import contextlib

import numpy as np

from pyomoed.design.evaluation.objectives import GoalObjective
from pyomoed.design.evaluation.scoring import Population
from pyomoed.design.formulation.setting import Setting
from pyomoed.design.methods.genetic import Judge, Judged, best_verified, check_feasible
from pyomoed.design.methods.options import Options, Outcome
from pyomoed.errors import ExperimentError
from pyomoed.solvers.control import Stopped


def solve_direct(method: str, setting: Setting, options: Options) -> Outcome:
    """From the user's start with seed 0, and from a random design with any other."""
    from scipy.optimize import minimize

    space, deadline = setting.space, options.deadline
    if not space.is_continuous:
        raise ExperimentError(f"{method} needs continuous variables. Use method='ga'.")
    judge = Judge(setting, [setting.objective or GoalObjective(setting.goal)])
    best: list[Judged] = []
    history: list[tuple[float, float]] = []
    evaluations = 0

    def penalised(shares: np.ndarray) -> float:
        nonlocal evaluations
        if best:
            deadline.check()
        values = judge.genome.repair((space.lower + space.width * shares)[None])
        judged, evaluations = (
            judge.of(judge.scorer(Population(values, (), np.zeros((1, 0), dtype=int)))),
            evaluations + 1,
        )
        if not best or (judged.violation[0], judged.losses[0, 0]) < (
            best[0].violation[0],
            best[0].losses[0, 0],
        ):
            best[:] = [judged]
            history.extend([(deadline.elapsed, float(judged.losses[0, 0]))] * bool(judged.violation[0] <= 0))
        return float(min(judged.losses[0, 0], 1e6) + 1e3 * judged.violation[0])

    given = space.start() if options.start is None else options.start.values
    drawn = np.random.default_rng(options.seed).random(len(given))
    start = drawn if options.seed and options.start is None else (given - space.lower) / space.width
    settings: dict = {"maxfev": 300 * len(start)}
    if method == "Nelder-Mead":  # the default simplex is tiny wherever a variable starts near its lower bound
        settings |= {
            "adaptive": len(start) > 4,
            "initial_simplex": np.vstack([start, start + np.diag(np.where(start < 0.5, 0.2, -0.2))]),
        }
    with contextlib.suppress(Stopped), deadline.until_interrupted():
        minimize(penalised, start, method=method, bounds=[(0, 1)] * len(start), options=settings)
    check_feasible(judge, best[0])
    outcome = best_verified(judge, best[0], deadline, f"SciPy's {method}")
    outcome.evaluations, outcome.history = evaluations, history
    return outcome
