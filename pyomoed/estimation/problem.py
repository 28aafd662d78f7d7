"""The public entry to a fit: `estimate`, and the `EstimationProblem` that it builds and solves."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomoed.errors import ExperimentError, SimulationError, SolverError, listing, suggestion, warn, whole
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.methods.reduced import Solved, influence, minimise
from pyomoed.estimation.methods.simultaneous import EstimationNlp, solve_simultaneous
from pyomoed.estimation.objective.losses import loss_named
from pyomoed.estimation.objective.objective import TOLERANCE, FitObjective, Target
from pyomoed.estimation.objective.parameters import Unknowns
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.observations.observations import Observations
from pyomoed.estimation.solution import Solution, disagreement, last_step
from pyomoed.experiment.binding import check_model
from pyomoed.experiment.experiment import several
from pyomoed.model.model import Model
from pyomoed.simulation.transcription.transcription import check_scheme
from pyomoed.solvers import ipopt
from pyomoed.solvers.control import Deadline, progress_bar, seed_or_fresh
from pyomoed.solvers.executors import workers
from pyomoed.solvers.sampling import latin_hypercube

_RESCUES = 8  # further starts that are tried, unasked, when the first is not trusted


class StartResult(NamedTuple):
    """Where the search from one start ended. If it could not begin, `target` is None and `failure` says why."""

    values: np.ndarray
    target: Target | None = None
    deviance: float = math.inf
    converged: bool = False
    trusted: bool = False  # reached directly with every parameter determined, or as good as the data allow
    failure: str = ""


def _solve_from(objective: FitObjective, task: tuple[np.ndarray, Deadline]) -> StartResult:
    values, deadline = task
    objective.restart(TOLERANCE)
    first, before = objective.first_target(), objective.evaluations
    try:
        local, target, converged = minimise(objective, values, first, deadline=deadline)
    except SimulationError as error:
        return StartResult(values, failure=str(error))
    lengths, useful = influence(local, target)
    regular = useful.all() and np.linalg.matrix_rank(local.A / lengths, tol=1e-7) == len(values)
    exact = local.objective <= 1e-20 * np.sum((target.data / target.deviations / target.scales) ** 2)
    count = len(target.data)
    within_noise = not objective.groups and local.objective < count + 3 * math.sqrt(2 * count)
    direct = objective.evaluations - before < (160 if objective.weights_matter else 80)
    trusted = exact or (within_noise and not regular) or (regular and direct)
    # Starts end with different weights, so they are compared by likelihood.
    deviance = local.objective + 2 * np.log(target.deviations * target.scales)[~target.censored].sum()
    if not objective.loss.smooth:
        deviance = (
            np.abs(local.residuals).sum()
            if objective.loss.epigraph == "each"
            else np.abs(local.residuals).max()
        )
    elif not objective.weights_matter:
        deviance = local.objective
    return StartResult(local.values, target, float(deviance), converged, bool(trusted))


def observations_of(model: Model, datasets: Any) -> list[Observations]:
    """Each dataset checked against the model. Among several, one without a name is named by its position."""
    found = (
        several(datasets, Dataset, "datasets")
        if not hasattr(datasets, "columns") or isinstance(datasets, Dataset)
        else None
    )
    if not found:
        raise ExperimentError("Give one Dataset(table, experiment), or a list of them.")
    names = [dataset.name or (str(i) if len(found) > 1 else "") for i, dataset in enumerate(found)]
    if len(set(names)) < len(names):
        raise ExperimentError(f"Two datasets have the same name among {listing(names)}.")
    return [Observations(check_model(model), dataset, name) for dataset, name in zip(found, names)]


class EstimationProblem:
    """What is to be fitted to what. The arguments are those of `estimate`."""

    def __init__(
        self,
        model: Model,
        datasets: Any,
        parameters: Any,
        *,
        values: Any = None,
        bounds: Any = None,
        per_experiment: Any = (),
        log: Any = False,
        constraints: Any = (),
        prior: Any = None,
        loss: str = "squares",
        variance: str = "auto",
    ) -> None:
        if variance not in ("auto", "common", "each"):
            raise ExperimentError(f"variance must be 'auto', 'common' or 'each', not {variance!r}.")
        if bounds is not None and not hasattr(bounds, "items"):
            raise ExperimentError("bounds must be a dict from names to (lower, upper).")
        data = observations_of(model, datasets)
        unknowns = Unknowns(
            model, data, parameters, values=values, bounds=bounds, per_experiment=per_experiment, log=log
        )
        self.model, self.parameters = model, tuple(unknowns.names)
        self._objective = FitObjective(
            data,
            unknowns,
            loss_named(loss),
            variance,
            unknowns.prior_rows(prior),
            unknowns.constraint_rows(constraints),
        )
        self._exported: dict[int, EstimationNlp] = {}

    def solve(
        self,
        method: str = "reduced",
        *,
        starts: int | None = None,
        seed: int | None = 0,
        time_limit: float | None = None,
        executor: Any = None,
        progress: bool | None = None,
        elements: int | None = None,
    ) -> Fit:
        """See `estimate`."""
        if method not in ("reduced", "simultaneous"):
            raise ExperimentError(
                f"There is no method {method!r}. {suggestion(str(method), ['reduced', 'simultaneous'])}"
            )
        objective, deadline, seed = self._objective, Deadline(time_limit), seed_or_fresh(seed)
        facts: dict[str, Any] = {"method": method, "solver": f"IPOPT ({ipopt.binding()})", "seed": seed}
        first, objective.evaluations = objective.unknowns.start, 0
        with deadline.watching():
            if method == "simultaneous" and not objective.is_static:
                found = solve_simultaneous(
                    objective, None if elements is None else whole(elements, "elements"), deadline
                )
                return self._from_nlp(*found, deadline, facts)
            results = self._search(
                first, None if starts is None else whole(starts, "starts"), seed, deadline, executor, progress
            )
            best = results[0]
            for result in results[1:]:
                if (not result.converged, result.deviance + 1e-7 * abs(result.deviance)) < (
                    not best.converged,
                    best.deviance,
                ):
                    best = result
            if best.target is None:
                raise SimulationError(
                    f"The model cannot be simulated at the starting values, nor near them. {best.failure}"
                )
            return self._verified(best.values, best.target, deadline, facts | {"starts": len(results)})

    def _search(
        self,
        first: np.ndarray,
        starts: int | None,
        seed: int,
        deadline: Deadline,
        executor: Any,
        progress: bool | None,
    ) -> list[StartResult]:
        objective = self._objective
        others = self._other_starts(
            first, _RESCUES if starts is None else starts - 1, np.random.default_rng(seed)
        )
        if starts is None:
            results = [_solve_from(objective, (first, deadline))]
            # On the scale of a likelihood, the meshes' errors alone make this much difference.
            slack = 0.01 * (objective.loss.smooth and (objective.weights_matter or not objective.groups))
            for values in others:
                converged = [result for result in results if result.converged]
                best = min(converged, key=lambda result: result.deviance, default=None)
                confirmed = (
                    best is not None
                    and sum(
                        math.isclose(e.deviance, best.deviance, rel_tol=1e-6, abs_tol=slack)
                        for e in converged
                    )
                    > 1
                )
                if deadline.reason or confirmed or (best is not None and best.trusted):
                    break
                results.append(_solve_from(objective, (values, deadline)))
            return results
        results = []
        with workers(objective, executor) as pool, progress_bar(progress, starts, "start") as bar:
            for result in pool.map(_solve_from, [(values, deadline) for values in [first, *others]]):
                results.append(result)
                bar.update()
                if deadline.reason:
                    break
        return results

    def _other_starts(self, first: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """Across the bounds where there are two, and else up to ten times either side of the first start."""
        lower, upper = self._objective.unknowns.lower, self._objective.unknowns.upper
        shares = latin_hypercube(count, len(first), random)
        with np.errstate(all="ignore"):
            across = np.where(
                (lower > 0) & (upper > 30 * lower),
                lower * (upper / lower) ** shares,
                lower + (upper - lower) * shares,
            )
        around = np.where(first == 0, 10 ** (4 * shares - 4), first * 10 ** (2 * shares - 1))
        return np.clip(np.where(np.isfinite(lower) & np.isfinite(upper), across, around), lower, upper)

    def _verified(self, values: np.ndarray, target: Target, deadline: Deadline, facts: dict[str, Any]) -> Fit:
        """Converge on finer meshes until the adaptive integrator gives the same predictions."""
        objective = self._objective
        objective.restart(TOLERANCE)
        for _ in range(4):
            solved = Solved(objective.at(values, target), target, False)
            if not deadline.reason:
                solved = minimise(objective, solved.local, target, near=True)
            local, target, converged = solved
            verified = objective.at(local.values, target, objective.predict(local.values, verified=True))
            error, agrees = disagreement(objective, local, verified, target)
            if agrees or deadline.reason:
                break
            values = local.values
            objective.restart(objective.tolerance / 100)
        if not deadline.reason and not (converged and agrees):
            cause = (
                "did not converge"
                if agrees
                else f"could not be verified (collocation and integration differ by {error:.1e})"
            )
            where = listing(f"{name} = {value:.6g}" for name, value in zip(self.parameters, local.values))
            raise SolverError(
                f"The fit {cause}; it got as far as {where}. Give better starting values or bounds, more starts=, "
                "fewer parameters, or method='simultaneous'."
            )
        if deadline.reason:
            warn(f"The fit ended early ({deadline.reason}), and its estimates may not be the best.")
        solution = Solution(
            objective, verified if deadline.reason else last_step(objective, verified, target), target
        )
        return solution.as_fit(
            status=deadline.reason or "converged",
            verification_error=error,
            seconds=deadline.elapsed,
            model=self.model,
            **facts,
        )

    def _from_nlp(self, nlp: EstimationNlp, change: float, deadline: Deadline, facts: dict[str, Any]) -> Fit:
        """Finish by simulation, which gives the statistics. A model too unstable for that keeps the NLP's answer."""
        objective = self._objective
        own = nlp.local()
        try:
            objective.restart(TOLERANCE)
            if objective.at(own.values, nlp.target).objective < 100 * own.objective + 1e-6 * len(
                own.residuals
            ):
                return self._verified(own.values, nlp.target, deadline, facts)
        except (SimulationError, SolverError):
            pass
        if change > 1e-4:
            raise SolverError(
                "The NLP's solution can neither be simulated nor be confirmed on a finer mesh. Give more elements."
            )
        solution = Solution(
            objective, own, nlp.target, "the model is too unstable for its sensitivities to be computed"
        )
        note = "A simulation cannot follow this solution, so it was verified by solving again on a mesh twice as fine."
        return solution.as_fit(
            status="converged",
            verification_error=change,
            seconds=deadline.elapsed,
            model=self.model,
            notes=[note],
            **facts,
        )

    def to_pyomo(self, *, elements: int | None = None, order: int = 3, scheme: str = "radau") -> Any:
        """The fit as one Pyomo NLP, with its states started from the data. `elements` counts for each dataset."""
        nlp = EstimationNlp(
            self._objective,
            None if elements is None else whole(elements, "elements"),
            whole(order, "order"),
            check_scheme(scheme, order),
        )
        self._exported[id(nlp.model)] = nlp
        return nlp.model

    def from_pyomo(self, nlp: Any) -> Fit:
        """The statistics, by the adaptive integrator, at the values that a model from `to_pyomo` now holds."""
        if id(nlp) not in self._exported:
            raise ExperimentError("from_pyomo takes the very model that this problem's to_pyomo() returned.")
        objective, exported = self._objective, self._exported[id(nlp)]
        own, target = exported.local(), exported.target
        verified = objective.at(own.values, target, objective.predict(own.values, verified=True))
        error, agrees = disagreement(objective, own, verified, target)
        if not agrees and error > 1e-4:
            warn(
                f"The NLP's predictions are off by {100 * error:.2g} %, so it is unsolved or needs more elements."
            )
        facts = {"method": "simultaneous", "solver": "the user's solver", "seed": 0, "model": self.model}
        return Solution(objective, verified, target).as_fit(
            status="not confirmed", verification_error=error, **facts
        )


def estimate(
    model: Model,
    datasets: Any,
    parameters: Any,
    *,
    values: Any = None,
    bounds: Any = None,
    per_experiment: Any = (),
    log: Any = False,
    constraints: Any = (),
    prior: Any = None,
    loss: str = "squares",
    variance: str = "auto",
    method: str = "reduced",
    starts: int | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    executor: Any = None,
    progress: bool | None = None,
    elements: int | None = None,
) -> Fit:
    """Fit `parameters` to one or more datasets.

    values: starting values, and values for parameters that stay fixed.
    bounds: `{name: (lower, upper)}`, in place of the block's own.
    per_experiment: parameters of which each dataset has its own, named `parameter@dataset` in the result.
    log: True, or the names to search on a logarithmic scale.
    constraints: Pyomo relations among the parameters, or a function `lambda p: [p["a"] <= p["b"]]`.
    prior: an earlier `Fit`, or `{name: (mean, standard deviation)}`.
    loss: "squares", "huber", "absolute" or "minimax".
    variance: "auto" trusts given noise and estimates the rest; "common" estimates one factor on all noise, and
        "each" one for each output, by maximum likelihood.
    method: "reduced" simulates at each step. "simultaneous" solves one large NLP on `elements`, started from the
        data, which suits unstable models and poor guesses.
    starts: how many to try. By default one, and a few more if it fails, wanders, or leaves a parameter undetermined.
    """
    options = {
        "values": values,
        "bounds": bounds,
        "per_experiment": per_experiment,
        "log": log,
        "constraints": constraints,
    }
    problem = EstimationProblem(
        model, datasets, parameters, **options, prior=prior, loss=loss, variance=variance
    )
    return problem.solve(
        method,
        starts=starts,
        seed=seed,
        time_limit=time_limit,
        executor=executor,
        progress=progress,
        elements=elements,
    )
