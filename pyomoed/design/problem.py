"""`design_experiment`, and `DesignProblem` for solving, exporting or assessing one problem in several ways."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import pandas as pd
from pyomo.environ import ConcreteModel
from pyomo.opt import SolverResults, check_optimal_termination

from pyomoed.design.evaluation.objectives import Minimise, Objective
from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.formulation.relations import checked_constraints
from pyomoed.design.formulation.space import DesignPoint, DesignSpace
from pyomoed.design.methods.catalogue import METHODS, chosen_method, run_method
from pyomoed.design.methods.genetic import Genetic
from pyomoed.design.methods.options import MethodResult, Options, checked_options
from pyomoed.design.methods.simultaneous import exported, verified_result
from pyomoed.design.nlp.program import DesignNlp
from pyomoed.design.process_problem import check_only_manipulations, on_its_own_scale, process_problem
from pyomoed.design.reporting import as_design, baseline_of, keep_time_for_the_end, note_doubts
from pyomoed.design.result import Design
from pyomoed.design.robust.assessment import Assessment, assess
from pyomoed.design.robust.design_sensitivity import DesignSensitivity, design_sensitivity
from pyomoed.design.robust.goals import Robust
from pyomoed.design.robust.scenarios import ScenarioSet, draws_and_references, solve_robust
from pyomoed.design.robust.sensitivity_index import SensitivityIndex, solve_index
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, finite, whole
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.uncertainty.samples import central_values
from pyomoed.experiment.binding import check_model, nominal_values, warn_of_input_times
from pyomoed.experiment.variation import variation_of
from pyomoed.information.batch import BatchInformation
from pyomoed.information.criteria import CRITERIA
from pyomoed.information.fisher import experiment_list, fisher_information
from pyomoed.information.priors import notes_on_prior, origin_of, prior_matrix
from pyomoed.model.model import Model, as_list
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.typing import (
    DesignConstraints,
    DesignCriterion,
    DesignStart,
    Executor,
    Experiments,
    Names,
    Prior,
    Uncertainty,
    Values,
    Variation,
)


@explained_as_in(fisher_information)
def design_experiment(
    model: Model,
    experiments: Experiments,
    parameters: Names = (),
    *,
    criterion: DesignCriterion = "D",
    values: Values | None = None,
    prior: Prior | None = None,
    scaled: bool = False,
    constraints: DesignConstraints | None = (),
    budget: float | None = None,
    robust: Robust | None = None,
    variation: Variation | None = None,
    variances: bool = False,
    method: str = "auto",
    starts: int | None = None,
    start: DesignStart | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    elements: int | None = None,
    order: int | None = None,
    scheme: str = "radau",
    genetic: Genetic | None = None,
) -> Design:
    """Fill the blanks of one or more experiments so that they determine `parameters` best, or give the best output.

    Parameters
    ----------
    model : Model
        The model to design for.
    experiments : Experiment or list of Experiment
        Experiments with blanks, such as `Free` numbers and `Samples`. Several are designed together.
    parameters : name or list of names
        The parameters that the data are to determine, as names or as components of the model. Where the
        criterion is an output, they may be left out.
    criterion : str, Ds, PredictionVariance, Minimise or Maximise
        What makes a design good: "D", "A", "modA", "E", "modE", a `Ds`, a `PredictionVariance`, or `Minimise`
        or `Maximise` of an output or a function.
    values : dict or Series, optional
        Nominal parameter values by name, in place of the model's own. After a fit, pass `fit.values`.
    prior : Information, Fit, Design, dict, matrix or list of these, optional
        Earlier knowledge, which is added to the information. A dict holds standard deviations by name, and a
        matrix is an unscaled information matrix. A prior does not change the nominal values.
    scaled : bool
        Whether to multiply each sensitivity by its parameter's value, so that relative errors are judged.
    constraints : relation or list of relations
        Comparisons among `Free` variables, such as `a + b <= 5`.
    budget : float, optional
        The most that all batches and their measurements may cost.
    robust : Expected, Maximin, CVaR or SensitivityIndex, optional
        Design for uncertain parameter values, and not for the nominal ones alone.
    method : str
        One of "auto", "reduced", "simultaneous", "exchange", "ga", "nested", "hybrid", "nelder-mead" and
        "powell". "auto" chooses by the kinds of blank and by the criterion.
    starts : int, optional
        The number of local searches. By default they go on until more seem not to help, and there is 1 if
        `start` is given.
    start : Design, dict or Series, optional
        An earlier `Design`, or values by name, in place of the variables' own starts.
    seed : int or None
        The seed of all random choices. None draws a fresh one.
    time_limit : float, optional
        Seconds within which the best design so far is verified and returned, as it is on Ctrl-C.
    executor : int, Executor or Dask client, optional
        Where the work runs: in a number of local processes, a `concurrent.futures` executor or a Dask cluster.
    progress : bool, optional
        Whether to show a progress bar. By default there is one on a terminal and in a notebook.
    elements : int, optional
        The number of elements in the mesh to begin with. The mesh is refined as verification demands.
    order : int, optional
        The number of collocation points in each element, from 2 to 9.
    scheme : str
        The collocation points: "radau" or "legendre". Only `method="simultaneous"` uses the latter.
    genetic : Genetic, optional
        The settings of the genetic algorithm (GA).

    Returns
    -------
    Design
        The filled experiments, with their verified value, their information and their run sheet.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        An experiment or an option is incomplete or contradicts itself.
    SingularInformationError
        Even the best design cannot determine what is wanted.
    SolverError
        No design was found that keeps the limits.
    SimulationError
        None of the designs that were tried can be simulated.

    Examples
    --------
    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> assay = oed.Measurement("OUR", times=oed.Every(0.5), noise=oed.Noise(absolute=0.02))
    >>> blanks = oed.Experiment(duration=40, initial={"S": oed.Free(1, 80, name="dose")}, measurements=assay)
    >>> design = oed.design_experiment(models.respirometer(), blanks, ["mu_max", "K_S"], starts=4)
    >>> design.status, round(design.variables["dose"])
    ('optimal', 58)
    """
    problem = DesignProblem(
        model,
        experiments,
        parameters,
        criterion=criterion,
        values=values,
        prior=prior,
        scaled=scaled,
        constraints=constraints,
        budget=budget,
        robust=robust,
        variation=variation,
        variances=variances,
    )
    return problem.solve(
        method,
        starts=starts,
        start=start,
        seed=seed,
        time_limit=time_limit,
        executor=executor,
        progress=progress,
        elements=elements,
        order=order,
        scheme=scheme,
        genetic=genetic,
    )


@explained_as_in(design_experiment)
class DesignProblem:
    """What may be varied and what is to be learnt: a problem to solve, to export to Pyomo, or to assess designs on.

    Raises
    ------
    ModelError
        A name is not in the model.
    ExperimentError
        An experiment or an option is incomplete or contradicts itself.
    """

    def __init__(
        self,
        model: Model,
        experiments: Experiments,
        parameters: Names = (),
        *,
        criterion: DesignCriterion = "D",
        values: Values | None = None,
        prior: Prior | None = None,
        scaled: bool = False,
        constraints: DesignConstraints | None = (),
        budget: float | None = None,
        robust: Robust | None = None,
        variation: Variation | None = None,
        variances: bool = False,
    ) -> None:
        aim = criterion if isinstance(criterion, Minimise) and criterion.formula is not None else None
        own = criterion if isinstance(criterion, Objective) and aim is None else None
        if robust is not None and (not isinstance(robust, Robust) or own is not None):
            raise ExperimentError(
                "robust takes Expected, Maximin, CVaR or SensitivityIndex, with one of the package's criteria or an output."
            )
        if aim is not None and isinstance(robust, SensitivityIndex):
            raise ExperimentError(
                "SensitivityIndex needs a criterion of the information. For an output, use Maximin or CVaR."
            )
        if (
            isinstance(criterion, str)
            and criterion not in CRITERIA
            and not as_list(parameters)
            and check_model(model).resolve_names(criterion)
        ):
            raise ExperimentError(
                f"To optimise an output, write criterion=Maximise({criterion!r}), or Minimise."
            )
        # A fit that gives the uncertainty also gives the nominal values, unless `values` says otherwise.
        centre = {} if robust is None else central_values(check_model(model), robust.uncertainty)
        values_given = nominal_values(check_model(model), values)
        origin = origin_of(prior) or origin_of(robust and robust.uncertainty)
        variation = variation_of(model, variation, origin)
        parameterised = ParameterisedModel(
            model, parameters, centre | values_given, required=aim is None, origin=origin, variation=variation
        )
        self.model, self.parameters = model, tuple(parameterised.parameters)
        self.experiments = experiment_list(experiments, measuring=aim is None)
        space = DesignSpace(model, self.experiments, checked_constraints(constraints), merge=bool(variation))
        bound = [parameterised.bound(template) for template in space.templates]
        budget = None if budget is None else finite(budget, "budget", at_least=0)
        self._parameterised, self._space = parameterised, space
        if aim is not None:
            self._problem = process_problem(parameterised, space, aim, budget)
            check_only_manipulations(self._problem)
        if self.parameters and any(template.measurements for template in bound):
            batch = BatchInformation(parameterised, bound, variances)
            known = prior_matrix(prior, parameterised, bound, batch.variances)
            self._nominal = InformationGoal.local(
                parameterised,
                space.templates[0],
                "D" if own or aim else criterion,
                known,
                bool(scaled),
                batch,
            )
        else:
            self._nominal = cast(InformationGoal, self._problem.goal)
        if aim is None:
            self._problem = CompiledProblem(space, self._nominal, budget, own)
        self._process = None if aim is None else cast(InformationGoal, self._problem.goal)
        self._robust = robust
        for template in bound:
            warn_of_input_times(template, space.start_time)
        self._notes = [
            "The design is for the block's own parameter values. For the prior's estimates, pass values=fit.values."
        ] * (isinstance(prior, Fit) and values is None and not centre)
        self._notes += [] if self._nominal.is_of_output else notes_on_prior(prior, self.parameters, bound)
        if aim is not None and variation:
            self._notes.append("The output is that of a typical batch. To allow for the others, use robust=.")
        self._exported: dict[int, tuple[CompiledProblem, DesignNlp, float]] = {}

    @property
    def variables(self) -> pd.DataFrame:
        """The numeric design variables by name, with their bounds and starting values."""
        space = self._problem.space
        return pd.DataFrame({"lower": space.lower, "upper": space.upper, "start": space.start()}, space.names)

    def _searched(
        self, method: str, problem: CompiledProblem, options: Options
    ) -> tuple[CompiledProblem, MethodResult]:
        """The problem that was solved in the end, which for a robust design has its scenarios, and its result."""
        if (robust := self._robust) is None:
            return problem, run_method(problem, method, options)
        scenario_set = _scenario_set(problem, robust, options.seed)
        if isinstance(robust, SensitivityIndex):
            return solve_index(scenario_set, options)
        return solve_robust(scenario_set, robust, method, options)

    @explained_as_in(design_experiment)
    def solve(
        self,
        method: str = "auto",
        *,
        starts: int | None = None,
        start: DesignStart | None = None,
        seed: int | None = 0,
        time_limit: float | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        elements: int | None = None,
        order: int | None = None,
        scheme: str = "radau",
        genetic: Genetic | None = None,
    ) -> Design:
        """Search for the best design, as `design_experiment` does.

        Returns
        -------
        Design
            The best design that was found, verified.

        Raises
        ------
        ExperimentError
            The method does not suit the problem.
        SingularInformationError
            Even the best design cannot determine what is wanted.
        SolverError
            No design was found that keeps the limits.
        SimulationError
            None of the designs that were tried can be simulated.
        """
        options = checked_options(
            starts=starts,
            start=self._start(start),
            seed=seed,
            time_limit=time_limit,
            executor=executor,
            progress=progress,
            elements=elements,
            order=order,
            scheme=scheme,
            genetic=genetic,
        )
        problem, robust = self._problem, self._robust
        with options.deadline.watching():
            method = chosen_method(
                problem, method, index=isinstance(robust, SensitivityIndex), genetic=genetic is not None
            )
            baseline = keep_time_for_the_end(
                problem, self._nominal, options.deadline, 1 + robust.samples if robust else 1
            )
            if self._process is not None and METHODS[method].needs_scale:
                problem, outcome = on_its_own_scale(problem, partial(self._searched, method), options)
            else:
                problem, outcome = self._searched(method, problem, options)
            outcome.notes += self._notes
            if starts is not None and not METHODS[method].takes_starts:
                outcome.notes.append(
                    "The GA takes no starts. For a longer search, give genetic=Genetic(...)."
                )
            return as_design(
                problem, self._nominal, outcome, method, options, baseline(), process=self._process
            )

    @explained_as_in(design_experiment)
    def to_pyomo(
        self,
        *,
        start: DesignStart | None = None,
        elements: int | None = None,
        order: int = 3,
        scheme: str = "radau",
        seed: int = 0,
    ) -> ConcreteModel:
        """The problem as an initialised Pyomo NLP, to edit and to solve with any NLP solver.

        Parameters
        ----------
        start : Design, dict or Series, optional
            The design at which the NLP is built. The NLP keeps its order of events and samples.
        elements : int, optional
            The size of an even mesh for each experiment. By default the mesh follows the solution, at the start and
            at the design that one start of the reduced method reaches.
        scheme : str
            The collocation points: "radau" or "legendre".
        seed : int
            The seed for the scenarios of a robust design, and for moving a start that is infeasible or singular.

        Returns
        -------
        ConcreteModel
            The NLP. After solving it, pass it to `from_pyomo`.

        Raises
        ------
        ExperimentError
            The problem has no algebraic form, as with discrete choices, drift or variation.
        SolverError
            There is no design to start from.
        """
        problem, robust = self._problem, self._robust
        chosen_method(problem, "simultaneous")
        options = checked_options(
            start=self._start(start), elements=elements, order=order, scheme=scheme, seed=seed
        )
        if isinstance(robust, SensitivityIndex):
            raise ExperimentError("The sensitivity index has no algebraic form.")
        if robust is not None:
            scenario_set = _scenario_set(problem, robust, options.seed)
            problem = scenario_set.robust(robust, *draws_and_references(scenario_set, robust, options))
        nlp, reduced_loss = exported(problem, options)
        self._exported[id(nlp.model)] = (problem, nlp, reduced_loss)
        return nlp.model

    def from_pyomo(self, nlp: ConcreteModel, results: SolverResults | None = None) -> Design:
        """The verified design that a model from `to_pyomo` now holds.

        Parameters
        ----------
        nlp : ConcreteModel
            The very model that this problem's `to_pyomo` returned.
        results : SolverResults, optional
            What the solver returned. Without it, the status is "not confirmed".

        Returns
        -------
        Design
            Its notes name any doubt, such as a broken limit or a mesh that was too coarse.

        Raises
        ------
        ExperimentError
            `nlp` is not the model that this problem's `to_pyomo` returned.
        SingularInformationError
            Its design cannot determine what is wanted.
        """
        if id(nlp) not in self._exported:
            raise ExperimentError("from_pyomo takes the very model that this problem's to_pyomo() returned.")
        options, (problem, built, reduced_loss) = checked_options(), self._exported[id(nlp)]
        status = "not confirmed"
        if results is not None:
            status = "optimal" if check_optimal_termination(results) else "not converged"
        outcome = verified_result(problem, built, status, "the user's solver")
        note_doubts(
            problem,
            outcome,
            results,
            reduced_loss,
            has_own_objective=not nlp.objective.active,
            edited=built.edited_parameters(),
        )
        return as_design(
            problem,
            self._nominal,
            outcome,
            "simultaneous",
            options,
            baseline_of(problem, self._nominal),
            process=self._process,
        )

    def sensitivity(self, design: Design) -> DesignSensitivity:
        """How an optimal design and its value move with the nominal parameters, from the KKT system.

        Parameters
        ----------
        design : Design
            An optimum of this problem, which must be continuous and for one set of nominal values.

        Returns
        -------
        DesignSensitivity
            The derivatives of the design variables and of the value by each parameter.

        Raises
        ------
        ExperimentError
            The design does not belong to this problem, or the problem has discrete choices.
        SolverError
            The optimum cannot be confirmed with second derivatives.
        """
        chosen_method(self._problem, "simultaneous")
        if not isinstance(design, Design) or self._robust is not None:
            raise ExperimentError(
                "sensitivity takes a Design of this problem, which must be for one set of nominal values."
            )
        return design_sensitivity(self._problem, checked_options(start=self._start(design)))

    @explained_as_in(design_experiment)
    def assess(
        self,
        designs: Design | Experiments | Mapping[str, Design | Experiments],
        uncertainty: Uncertainty,
        *,
        samples: int = 100,
        optimum: bool = True,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Assessment:
        """Judge designs on fresh draws of the parameters.

        Parameters
        ----------
        designs : Design, Experiment, list of Experiment, or dict of these
            One design or experiment, or several by name. The experiments in a list count together.
        uncertainty : dict, DataFrame, Fit, or its bootstrap or posterior
            What the parameters are drawn from, as for `Expected`.
        samples : int
            The number of draws.
        optimum : bool
            Whether efficiency is against each draw's own optimum of this problem. If not, it is against the best of
            the given designs, which saves a search for every draw.

        Returns
        -------
        Assessment
            Each design's value and efficiency in each draw, with a summary.

        Raises
        ------
        ModelError
            A name is not in the model.
        ExperimentError
            The designs do not belong to this problem, or the uncertainty is invalid.
        """
        options = checked_options(seed=seed, executor=executor, progress=progress)
        stream = [options.seed, 2]  # another than the one that robust designs are made from
        scenario_set = ScenarioSet(self._problem, uncertainty, whole(samples, "samples"), stream)
        return assess(scenario_set, designs, optimum, options)

    def _start(self, start: DesignStart | None) -> DesignPoint | None:
        return starting_point(self._problem.space, start)


def _scenario_set(problem: CompiledProblem, robust: Robust, seed: int) -> ScenarioSet:
    return ScenarioSet(problem, robust.uncertainty, robust.samples, seed, robust.sampler)


def starting_point(space: DesignSpace, start: DesignStart | None) -> DesignPoint | None:
    """The user's `start` as a point of the space. A variable that it leaves out keeps its own start."""
    if start is None:
        return None
    given: Any = start.variables if isinstance(start, Design) else start
    if not hasattr(given, "items"):
        raise ExperimentError("start must be a Design, or a dict from the variables' names to values.")
    values = space.start()
    for name, value in given.items():
        # A design may come from a larger problem, so its other variables are passed over.
        if name in space.names or not isinstance(start, Design):
            position = space.index(name)
            values[position] = finite(value, f"The start of {name}")
    if isinstance(start, Design) and space.names and not set(space.names) & set(given.index):
        raise ExperimentError("The Design given as start has none of this problem's variables.")
    return DesignPoint(space.tidied(values[None])[0])
