"""The public entry to a fit: `estimate`, and the `EstimationProblem` that it builds and solves."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.environ import ConcreteModel

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, SolverError, listing, suggestion, warn, whole
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.marginal_solution import MarginalSolution
from pyomoed.estimation.methods.multistart import is_as_good, ranked, search, table_of
from pyomoed.estimation.methods.one_start import StartResult
from pyomoed.estimation.methods.reduced import minimise
from pyomoed.estimation.methods.simultaneous import (
    CONFIRMED,
    EstimationNlp,
    can_be_simulated,
    solve_simultaneous,
)
from pyomoed.estimation.objective.error_components import is_component
from pyomoed.estimation.objective.fitted_noise import VARIANCES, estimated_parts
from pyomoed.estimation.objective.marginal_objective import MarginalObjective
from pyomoed.estimation.objective.objective import TOLERANCE, FitObjective, Target
from pyomoed.estimation.objective.parameters import Unknowns, check_bounds
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.observations.observations import Observations
from pyomoed.estimation.solution import Solution, last_step, verify
from pyomoed.estimation.twin_starts import with_twins
from pyomoed.experiment.binding import check_model
from pyomoed.experiment.carry_over import Origin
from pyomoed.experiment.experiment import Experiment, names_of, several
from pyomoed.experiment.variation import held_bounds, variation_of
from pyomoed.information.priors import origin_of
from pyomoed.model.model import Model
from pyomoed.simulation.transcription.meshes import check_scheme
from pyomoed.solvers import ipopt
from pyomoed.solvers.control import Deadline, seed_or_fresh
from pyomoed.typing import (
    Bounds,
    Datasets,
    Executor,
    FitPrior,
    Names,
    ParameterConstraints,
    Values,
    Variation,
)
from pyomoed.units.conversion import are_alike

_METHODS = ("reduced", "simultaneous")
_FINISHED = 3  # equally good starts that are tried in turn, if one cannot be finished
# A smaller difference in deviance can be the error of a start's mesh, and means little in any case.
_ALIKE = 1.0
# With data that have no noise, a difference from the integrator that a finer mesh leaves as it is, and that is below
# this share of the data, is the integrator's own error.
_OF_INTEGRATOR = 1e-5
_FOLLOWS = 100  # a simulation whose objective is this many times the NLP's has run away from its solution


def _optional(count: int | None, what: str) -> int | None:
    return None if count is None else whole(count, what)


def observations_of(model: Model, datasets: Any, origin: Origin | None = None) -> list[Observations]:
    """Each dataset checked against the model. Among several, one without a name or a named experiment has its position."""
    is_table = hasattr(datasets, "columns") and not isinstance(datasets, Dataset)
    found = () if is_table else several(datasets, Dataset, "datasets")
    if not found:
        raise ExperimentError("Give one Dataset(table, experiment), or a list of them.")
    defaults = names_of([dataset.experiment or Experiment() for dataset in found])
    names = [
        dataset.name or ("" if default == 0 and len(found) == 1 else str(default))
        for dataset, default in zip(found, defaults)
    ]
    if len(set(names)) < len(names):
        raise ExperimentError(f"Two datasets have the same name among {listing(names)}.")
    parts = [Observations(check_model(model), dataset, name, origin) for dataset, name in zip(found, names)]
    first: dict[tuple[int, str], str] = {}
    for part in parts:
        for name, unit in part.unconverted.items():
            if not are_alike(other := first.setdefault((id(part.model), name), unit), unit):
                part.notes.append(
                    f"One dataset gives {name} in {other} and another in {unit}. Neither was converted, since the "
                    "model has no unit for it. Give it one."
                )
                warn(part.notes[-1])
    return parts


class EstimationProblem:
    """What is to be fitted to what. Use it in place of `estimate` to solve more than once, or to export the NLP.

    Raises
    ------
    ModelError
        A name is not in the model.
    DataError
        A table does not suit the model.
    ExperimentError
        The options contradict each other or the data, or one of the `values` is outside its bounds.
    """

    def __init__(
        self,
        model: Model,
        datasets: Datasets,
        parameters: Names,
        *,
        values: Values | None = None,
        bounds: Bounds | None = None,
        per_experiment: Names = (),
        log: bool | Names = False,
        constraints: ParameterConstraints = (),
        prior: FitPrior | None = None,
        loss: str = "squares",
        variance: str = "auto",
        variation: Variation | None = None,
    ) -> None:
        if variance not in VARIANCES:
            raise ExperimentError(f"variance must be 'auto', 'common', 'each' or 'parts', not {variance!r}.")
        check_bounds(bounds)
        datasets = tuple(datasets) if isinstance(datasets, Iterator) else datasets
        origin = origin_of(prior) if variance == "auto" else None
        data = observations_of(model, datasets, origin and origin.for_next_fit())
        parts = estimated_parts(data) if variance == "parts" else []
        varied = variation_of(model, variation, origin_of(prior))
        drifts = any(part.columns["correlation_time"].any() for part in data)
        is_marginal = bool(varied) or (drifts and variance == "parts")
        own_bounds = {key: pair for key, pair in (bounds or {}).items() if is_marginal and is_component(key)}
        unknowns = Unknowns(
            model,
            data,
            parameters,
            values=values,
            bounds=bounds,
            per_experiment=per_experiment,
            log=log,
            parts=() if is_marginal else parts,
            variation=varied,
            others=own_bounds,
        )
        self.model, self.parameters = model, tuple(unknowns.names)
        self.datasets = several(datasets, Dataset, "datasets")
        self._objective: FitObjective
        if not is_marginal:
            self._objective = FitObjective(data, unknowns, variance, prior, constraints, loss)
        else:
            # The variation of a prior is trusted, as its noise is.
            held = held_bounds(varied) if variation is None else {}
            own_parts = parts if variance == "parts" else None
            self._objective = MarginalObjective(
                data, unknowns, variance, prior, constraints, loss, own_parts, held | own_bounds
            )
            self._objective.notes += (
                "The variation between batches is taken as the prior's fit estimated it.",
            ) * bool(held)
        self._other_method = "" if is_marginal else ", or try method='simultaneous'"
        self._exported: dict[int, EstimationNlp] = {}

    def negative_log_likelihood(self, values: Values | None = None) -> float:
        """Minus the logarithm of the data's density, with all its constants and without the prior.

        The predictions come from the adaptive integrator. A variance that the fit would estimate as a factor has its
        most likely value, and so do a variation and a correlation time that it would estimate. Neither the loss nor
        the parameters' bounds play a part.

        Parameters
        ----------
        values : dict, optional
            Values for some or all parameters, such as `fit.values`. The others keep their starting values.

        Returns
        -------
        float
            The negative log-likelihood, in the natural logarithm.

        Raises
        ------
        SimulationError
            The model cannot be simulated at these values.
        """
        return -self._objective.log_likelihood_at(values)

    def solve(
        self,
        method: str = "reduced",
        *,
        starts: int | None = None,
        seed: int | None = 0,
        time_limit: float | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        elements: int | None = None,
    ) -> Fit:
        """Fit the parameters, as `estimate` does.

        Returns
        -------
        Fit
            The estimates with their uncertainty, verified by an adaptive integrator.

        Raises
        ------
        ExperimentError
            The method does not suit the problem.
        SimulationError
            The model cannot be simulated from any start.
        SolverError
            No start has converged to a result that could be verified.
        """
        if method not in _METHODS:
            raise ExperimentError(f"There is no method {method!r}. {suggestion(str(method), _METHODS)}")
        objective, deadline, seed = self._objective, Deadline(time_limit), seed_or_fresh(seed)
        facts = {"method": method, "solver": f"IPOPT ({ipopt.binding()})", "seed": seed, "model": self.model}
        objective.evaluations = 0
        with deadline.watching():
            if method == "simultaneous" and not objective.is_static:
                nlp, change = solve_simultaneous(objective, _optional(elements, "elements"), deadline)
                return self._from_nlp(nlp, change, deadline, facts)
            results = search(objective, _optional(starts, "starts"), seed, deadline, executor, progress)
            return self._best_of(results, deadline, facts, in_process=starts is None)

    def _best_of(
        self, results: list[StartResult], deadline: Deadline, facts: dict[str, Any], *, in_process: bool
    ) -> Fit:
        """Finish the best start. If that fails, one that is as good takes its place, but never a worse one."""
        found, notes = ranked(results), []
        if not found:
            raise SimulationError(
                f"The model cannot be simulated at the starting values, nor near them. {results[0].failure} "
                f"Give other values, or bounds with more starts={self._other_method}."
            )
        if results[0].target is None:
            notes.append(
                f"The search from the given values failed, so the fit comes from another start. {results[0].failure}"
            )
        equals = [result for result in found if is_as_good(result, found[0])]
        alike = sum(result.deviance < found[0].deviance + _ALIKE for result in found)
        if alike == 1 and len(found) > 2 and not deadline.reason:
            notes.append(
                f"Only one of {len(results)} starts reached this fit, so more starts may find a better one."
            )
        facts |= {"starts": len(results), "searches": table_of(results, self.parameters), "own_notes": notes}
        errors = []
        for result in equals[:_FINISHED]:
            try:
                assert result.target is not None
                # The meshes of a single start are still there, if it ran in this process.
                at_hand = len(results) == 1 and result.converged and in_process
                fit = self._verified(result.values, result.target, deadline, facts, at_hand)
                others = [own for own in found if own is not result]
                return fit if deadline.reason else with_twins(fit, result, others)
            except (SimulationError, SolverError) as error:
                errors.append(error)
        raise errors[0]

    def _verified(
        self,
        values: np.ndarray,
        target: Target,
        deadline: Deadline,
        facts: dict[str, Any],
        at_hand: bool = False,
    ) -> Fit:
        """Converge on finer meshes until the adaptive integrator gives the same predictions.

        `at_hand` says that the values are the minimum on the objective's present meshes.
        """
        objective = self._objective
        if not at_hand:
            objective.restart(TOLERANCE)
        error = math.inf
        for turn in range(4):
            local, converged = objective.at(values, target), at_hand and not turn
            if not (converged or deadline.reason):
                local, converged = minimise(objective, local, near=True, deadline=deadline)
            before, (verified, error, agrees) = error, verify(objective, local)
            agrees |= before / 2 < error < _OF_INTEGRATOR
            if agrees or deadline.reason:
                break
            values, target = local.values, local.target
            objective.restart(objective.tolerance / 100)
        if not deadline.reason and not (converged and agrees):
            unverified = f"could not be verified (collocation and integration differ by {error:.1e})"
            cause = "did not converge" if agrees else unverified
            where = listing(f"{name} = {value:.6g}" for name, value in zip(self.parameters, local.values))
            raise SolverError(
                f"The fit {cause}; it got as far as {where}. Give better starting values or bounds, more starts=, "
                f"or fewer parameters{self._other_method}."
            )
        if deadline.reason:
            warn(f"The fit ended early ({deadline.reason}), and its estimates may not be the best.")
        local = verified if deadline.reason else last_step(objective, verified)
        solution = (
            MarginalSolution(objective, local)
            if isinstance(objective, MarginalObjective)
            else Solution(objective, local)
        )
        return solution.as_fit(deadline.reason or "converged", error, seconds=deadline.elapsed, **facts)

    def _from_nlp(self, nlp: EstimationNlp, change: float, deadline: Deadline, facts: dict[str, Any]) -> Fit:
        """Finish by simulation, which gives the statistics. A model too unstable for that keeps the NLP's answer."""
        objective, own = self._objective, nlp.local()
        with contextlib.suppress(SimulationError, SolverError):
            objective.restart(TOLERANCE)
            if can_be_simulated(objective, own, _FOLLOWS):
                return self._verified(own.values, own.target, deadline, facts)
        if objective.is_joint:
            raise SolverError(
                "A simulation cannot follow the NLP's solution, so its noise cannot be estimated. State the noise as "
                "numbers, and use variance='common' or 'each'."
            )
        if change > CONFIRMED:
            raise SolverError(
                "The NLP's solution can neither be simulated nor be confirmed on a finer mesh. Give more elements."
            )
        solution = Solution(objective, own, "the model is too unstable for its sensitivities to be computed")
        note = "A simulation cannot follow this solution, so it was verified by solving again on a mesh twice as fine."
        return solution.as_fit("converged", change, [note], seconds=deadline.elapsed, **facts)

    def to_pyomo(
        self, *, elements: int | None = None, order: int = 3, scheme: str = "radau"
    ) -> ConcreteModel:
        """The fit as one Pyomo NLP, with its states started from the data.

        Parameters
        ----------
        order : int
            The number of collocation points in each element, from 2 to 9.
        scheme : {"radau", "legendre"}
            Where the collocation points lie.

        Returns
        -------
        ConcreteModel
            The unsolved NLP. Solve it with any solver, and then pass it to `from_pyomo`.

        Raises
        ------
        ExperimentError
            The noise depends on what is estimated, so the weights are not fixed.
        """
        if self._objective.noise.varies:
            raise ExperimentError(
                "The exported NLP has fixed weights, so it needs numbers for the parts of each noise. Fit once, and "
                "give Dataset(noise=fit.noise)."
            )
        elements, order = _optional(elements, "elements"), whole(order, "order")
        nlp = EstimationNlp(self._objective, elements, order, check_scheme(scheme, order))
        self._exported[id(nlp.model)] = nlp
        return nlp.model

    def from_pyomo(self, nlp: ConcreteModel) -> Fit:
        """The statistics, by the adaptive integrator, at the values that an exported NLP now holds.

        Parameters
        ----------
        nlp : ConcreteModel
            The very model that this problem's `to_pyomo` returned.

        Returns
        -------
        Fit
            Its status is "not confirmed", since the package did not find the minimum itself.

        Raises
        ------
        ExperimentError
            `nlp` is not the model that this problem's `to_pyomo` returned.
        SimulationError
            The model cannot be simulated at these values.
        """
        if id(nlp) not in self._exported:
            raise ExperimentError("from_pyomo takes the very model that this problem's to_pyomo() returned.")
        verified, error, agrees = verify(self._objective, self._exported[id(nlp)].local())
        if not agrees and error > CONFIRMED:
            warn(
                f"The NLP's predictions are off by {100 * error:.2g} %, so it is unsolved or needs more elements."
            )
        return Solution(self._objective, verified).as_fit(
            "not confirmed",
            error,
            method="simultaneous",
            solver="the user's solver",
            seed=0,
            model=self.model,
        )


def estimate(
    model: Model,
    datasets: Datasets,
    parameters: Names,
    *,
    values: Values | None = None,
    bounds: Bounds | None = None,
    per_experiment: Names = (),
    log: bool | Names = False,
    constraints: ParameterConstraints = (),
    prior: FitPrior | None = None,
    loss: str = "squares",
    variance: str = "auto",
    variation: Variation | None = None,
    method: str = "reduced",
    starts: int | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    elements: int | None = None,
) -> Fit:
    """Fit `parameters` to one or more datasets.

    Parameters
    ----------
    model : Model
        The model that predicts the data.
    datasets : Dataset or list of Dataset
        The measurements, each table with the experiment that produced it.
    parameters : name or list of names
        What to estimate, by name or as Pyomo components. An initial value is written `"X(0)"`.
    values : dict, optional
        Starting values, and values for parameters that stay fixed. The default is the model's own.
    bounds : dict, optional
        `{name: (lower, upper)}`, in place of the block's own bounds. None leaves an end open.
    per_experiment : name or list of names
        Parameters of which each dataset has its own, named `parameter@dataset` in the result.
    log : bool, name or list of names
        The parameters to search on a logarithmic scale, or True for all.
    constraints : relation, list of relations or function
        Pyomo relations among the parameters, or a function such as `lambda p: [p["a"] <= p["b"]]`.
    prior : Fit or dict, optional
        Earlier knowledge: an earlier `Fit`, or `{name: (mean, standard deviation)}`. The earlier fit's other
        parameters are marginalised, and with `variance="auto"` it brings the noise that it estimated.
    loss : {"squares", "huber", "absolute", "minimax"}
        How residuals count. "huber" and "absolute" resist outliers, and "minimax" minimises the largest residual.
    variance : {"auto", "common", "each", "parts"}
        "auto" trusts given noise and estimates the rest. "common" estimates one factor on all noise, and "each" one
        for each output, by maximum likelihood. "parts" estimates each part that an output's noise states, or the
        absolute and the relative part if it states none, as parameters with names such as `relative(X)`. It also
        estimates a stated `correlation_time` and its independent share, and all these are then in `fit.components`.
    variation : dict, optional
        The parameters and initial values that differ between the datasets, each with a first guess of the standard
        deviation of its logarithm, such as `{"x(0)": 0.2}`. The fit estimates these, the typical values, and each
        dataset's own. To hold one, give it equal bounds, as in `bounds={"variation(x(0))": (0.2, 0.2)}`. By default
        the variation that a `prior` found is held, and `{}` says that there is none.
    method : {"reduced", "simultaneous"}
        "reduced" simulates at each step. "simultaneous" solves one large NLP, started from the data, which suits
        unstable models and poor guesses. A static model always takes "reduced".
    starts : int, optional
        How many starts the reduced method tries. By default one, and a few more if it fails, wanders, or leaves a
        parameter undetermined.
    seed : int or None
        The seed of the random numbers. None draws a new one.
    time_limit : float, optional
        Seconds after which the search ends, as on Ctrl-C. The reduced method then returns its best fit so far, with
        a warning.
    executor : int, Executor or Dask client, optional
        Where independent parts of the work run: a number of local processes, a `concurrent.futures` executor or a
        Dask client. By default they run in this process.
    progress : bool, optional
        Whether to show a progress bar. By default there is one on a terminal and in a notebook.
    elements : int, optional
        The number of collocation elements for each dataset in the simultaneous NLP. By default it follows the
        number of sampling times.

    Returns
    -------
    Fit
        The estimates with their uncertainty, verified by an adaptive integrator.

    Raises
    ------
    ModelError
        A name is not in the model.
    DataError
        A table does not suit the model.
    ExperimentError
        The options contradict each other or the data, or one of the `values` is outside its bounds.
    SimulationError
        The model cannot be simulated from any start.
    SolverError
        No start has converged to a result that could be verified.

    Examples
    --------
    The data are simulated.

    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> assays = oed.Measurement(["X", "S"], times=range(1, 9), noise=oed.Noise(absolute=0.02))
    >>> model, run = models.fed_batch(), oed.Experiment(inputs={"Q": 2}, measurements=assays)
    >>> table = oed.synthetic_data(model, run, values={"mu_max": 0.42})
    >>> fit = oed.estimate(model, oed.Dataset(table, run), ["mu_max", "Y"])
    >>> fit.values.round(2).to_dict()
    {'mu_max': 0.42, 'Y': 0.53}
    """
    problem = EstimationProblem(
        model,
        datasets,
        parameters,
        values=values,
        bounds=bounds,
        per_experiment=per_experiment,
        log=log,
        constraints=constraints,
        prior=prior,
        loss=loss,
        variance=variance,
        variation=variation,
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


explained_as_in(estimate)(EstimationProblem)
explained_as_in(estimate)(EstimationProblem.solve)
explained_as_in(estimate)(EstimationProblem.to_pyomo)
