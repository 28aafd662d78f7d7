"""The search for designs whose variables all come in steps: coordinate exchange from many starts."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import takewhile

import numpy as np

from pyomoed.design.evaluation.scoring import MEDIUM
from pyomoed.design.evaluation.verification import LIMIT_TOLERANCE
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.design.local import moves
from pyomoed.design.local.coordinate_exchange import CoordinateExchange, Exchanged
from pyomoed.design.local.starts import at_once
from pyomoed.design.methods.black_box import BlackBox, best_verified, check_feasible
from pyomoed.design.methods.options import History, MethodResult, Options
from pyomoed.solvers.control import Deadline, progress_bar
from pyomoed.solvers.executors import workers

_GAIN = 1e-9  # a move must lower the loss by more than rounding error
_SAME_VALUE = 2e-4  # starts whose losses are this close count as agreeing, since their meshes differ


def _default_starts(problem: CompiledProblem) -> int:
    """A start on a dynamic model takes about ten simulations for each variable."""
    variables = len(problem.space.variables)
    return int(
        np.clip(
            (3000 if problem.layouts[0].dae.static else 300) // variables,
            8,
            60 if problem.layouts[0].dae.static else 30,
        )
    )


class _Search:
    """What the starts share. It can be sent to a worker."""

    def __init__(self, black_box: BlackBox) -> None:
        self.black_box, self._known = black_box, dict[tuple[int, bytes], np.ndarray]()

    def start(self, task: tuple[np.ndarray, int, Deadline]) -> tuple[Exchanged, int]:
        (values, seed, deadline), scorer, problem = task, self.black_box.scorer, self.black_box.problem
        # A score on a mesh depends a little on those before it, and a start must end the same on any worker.
        is_exact = not problem.layouts[0].dae.states and not problem.layouts[0].dae.algebraics
        scorer.restart()
        search = CoordinateExchange(
            scorer, deadline, LIMIT_TOLERANCE / 10, _GAIN, self._known if is_exact else {}
        )
        space, random = problem.space, np.random.default_rng(seed)
        found = search.improved(
            values,
            partial(moves.whole_runs if is_exact else moves.single_steps, space),
            partial(moves.replicates, space, ()),
            partial(moves.tied_pairs, space, random, problem.has_limits),
        )
        return found, search.evaluations


def solve_stepped(problem: CompiledProblem, options: Options) -> MethodResult:
    """Every other start is drawn afresh, and the rest change some variables of the best design so far."""
    space, deadline, random = problem.space, options.deadline, np.random.default_rng(options.seed)
    black_box = BlackBox(problem, tolerance=MEDIUM)
    starts = options.starts or (_default_starts(problem) if options.start is None else 1)
    found: list[Exchanged] = []
    history: History = []

    def tasks() -> Iterator[tuple[np.ndarray, int, Deadline]]:
        yield space.start() if options.start is None else options.start.values, 0, deadline
        for count in takewhile(lambda _: not deadline.reason, range(1, starts)):
            values = np.hstack([own.level(int(random.integers(own.levels or 1))) for own in space.variables])
            if found and count % 2:
                best = min(found, key=lambda own: own[:2]).values
                values = np.where(random.random(len(values)) < random.uniform(0.15, 0.5), values, best)
            yield space.tidied(values[None])[0], count, deadline

    evaluations, bar = 0, progress_bar(options.progress, starts, "start")
    with workers(_Search(black_box), options.executor) as pool, bar, deadline.until_interrupted():
        for reached, count in pool.map(_Search.start, tasks(), ahead=at_once(starts)):
            found.append(reached)
            evaluations += count
            if not reached.violation and (not history or reached.loss < history[-1][1]):
                history.append((deadline.elapsed, reached.loss))
            bar.update()
            if deadline.interrupted:
                break
    if not found:
        raise KeyboardInterrupt
    found.sort(key=lambda own: own[:2])
    distinct = {round(own.loss, 8): own.values for own in found[::-1]}
    black_box.scorer.restart()
    archive = black_box.fitness_of(*map(DesignPoint, [found[0].values, *list(distinct.values())[-8:]]))
    archive = archive.rows(np.lexsort([archive.losses[:, 0], archive.violation]))
    check_feasible(black_box, archive)
    outcome = best_verified(black_box, archive, deadline, "coordinate exchange")
    outcome.starts, outcome.evaluations, outcome.history = len(found), evaluations, history
    level = float(problem.goal.finite_loss(outcome.verified.totals)) + _SAME_VALUE + outcome.error
    outcome.starts_at_best = max(1, sum(not own.violation and own.loss <= level for own in found))
    return outcome
