"""The design problem, and the call that solves it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pyomo.opt import check_optimal_termination

from pyomoed.design.drift import DesignSensitivity, design_sensitivity
from pyomoed.design.goal import Case, InformationGoal
from pyomoed.design.nlp import DesignNlp
from pyomoed.design.options import Options, Outcome
from pyomoed.design.reduced import solve_reduced
from pyomoed.design.relations import checked_constraints
from pyomoed.design.result import Design
from pyomoed.design.schedule import run_sheet
from pyomoed.design.setting import Setting
from pyomoed.design.simultaneous import build, outcome_of, solve_simultaneous, starting_values
from pyomoed.design.space import Point, Space
from pyomoed.design.verification import AGREEMENT, Verified, verify
from pyomoed.errors import (
    ExperimentError,
    SimulationError,
    SingularInformationError,
    finite,
    suggestion,
    warn,
    whole,
)
from pyomoed.experiment.binding import bind, cost_of
from pyomoed.information.criteria import criterion_named
from pyomoed.information.fisher import as_information, experiment_list, prior_matrix, scaling
from pyomoed.information.information import Information
from pyomoed.model.model import Model
from pyomoed.simulation.study import Study
from pyomoed.simulation.transcription import check_scheme
from pyomoed.solvers.control import Deadline, seed_or_fresh

METHODS: dict[str, Callable[[Setting, Options], Outcome]] = {
    "reduced": solve_reduced,
    "simultaneous": solve_simultaneous,
}


class DesignProblem:
    """What may be varied and what is to be learnt. The arguments are those of `design_experiment`."""

    def __init__(
        self,
        model: Model,
        experiments: Any,
        parameters: Any,
        *,
        criterion: Any = "D",
        values: Any = None,
        prior: Any = None,
        scaled: bool = False,
        constraints: Any = (),
        budget: float | None = None,
    ) -> None:
        self._study = study = Study(model, parameters, values)
        self.model, self.parameters, self.scaled = model, tuple(study.parameters), bool(scaled)
        self.experiments = experiment_list(experiments)
        space = Space(model, self.experiments, checked_constraints(constraints))
        if not (space.variables or space.grids or space.switches):
            raise ExperimentError(
                "Nothing in the experiment is left to design. Put Free(lower, upper) in place of a number, or "
                "Samples(count) in place of times. To judge an experiment as it is, use fisher_information."
            )
        self._prior = prior_matrix(prior, study)
        nominal = study.nominal_in(bind(model, space.templates[0]))
        scales = scaling(study.parameters, nominal) if scaled else np.ones(len(nominal))
        chosen = criterion_named(criterion).for_parameters(study.parameters)
        self._nominal = InformationGoal(
            chosen, [Case(study, study.arguments)], self._prior, scales[None], self.scaled
        )
        self._exported: dict[int, DesignNlp] = {}
        self._setting = Setting(
            space, self._nominal, None if budget is None else finite(budget, "budget", at_least=0)
        )

    @property
    def variables(self) -> pd.DataFrame:
        """The numeric design variables by name, with their bounds and starting values."""
        space = self._setting.space
        return pd.DataFrame({"lower": space.lower, "upper": space.upper, "start": space.start()}, space.names)

    def solve(
        self,
        method: str = "auto",
        *,
        starts: int | None = None,
        start: Any = None,
        seed: int | None = 0,
        time_limit: float | None = None,
        executor: Any = None,
        progress: bool | None = None,
        elements: int | None = None,
        order: int | None = None,
        scheme: str = "radau",
    ) -> Design:
        """See `design_experiment`."""
        if method != "auto" and method not in METHODS:
            raise ExperimentError(
                f"There is no method {method!r}. {suggestion(str(method), ['auto', *METHODS])}"
            )
        options = Options(
            Deadline(time_limit),
            seed=seed_or_fresh(seed),
            starts=None if starts is None else whole(starts, "starts"),
            start=self._start(start),
            executor=executor,
            progress=progress,
            elements=None if elements is None else whole(elements, "elements"),
            order=None if order is None else whole(order, "order"),
            scheme=check_scheme(scheme, order),
        )
        method = "reduced" if method == "auto" else method
        with options.deadline.watching():
            return self._design(METHODS[method](self._setting, options), method, options)

    def to_pyomo(
        self, *, start: Any = None, elements: int | None = None, order: int = 3, scheme: str = "radau"
    ) -> Any:
        """The problem as an initialised Pyomo NLP, to edit and to solve with any NLP solver.

        It is built at `start`, whose order of events and samples it keeps. `elements` is the size of an even mesh
        for each experiment; by default the mesh follows the starting solution. `order` counts collocation points.
        """
        if not self._setting.space.is_continuous:
            raise ExperimentError(
                "A design with grids, steps or choices is no NLP. Use method='ga' or 'exchange'."
            )
        options = Options(
            Deadline(),
            start=self._start(start),
            elements=None if elements is None else whole(elements, "elements"),
            order=whole(order, "order"),
            scheme=check_scheme(scheme, order),
        )
        nlp = build(self._setting, options, starting_values(self._setting, options))
        self._exported[id(nlp.model)] = nlp
        return nlp.model

    def from_pyomo(self, nlp: Any, results: Any = None) -> Design:
        """The verified design that a model from `to_pyomo` now holds. `results` is what the solver returned."""
        if id(nlp) not in self._exported:
            raise ExperimentError("from_pyomo takes the very model that this problem's to_pyomo() returned.")
        options = Options(Deadline())
        status = (
            "not confirmed"
            if results is None
            else "optimal"
            if check_optimal_termination(results)
            else "not converged"
        )
        outcome = outcome_of(self._setting, self._exported[id(nlp)], status, "the user's solver")
        doubts = [
            f"The design breaks {name}."
            for name in self._setting.space.relations.broken(outcome.point.values, 1e-6)
        ]
        if not outcome.verified.feasible:
            doubts.append(
                f"The design breaks {outcome.verified.breach} by {100 * outcome.verified.excess:.2g} %."
            )
        if outcome.error > 3 * AGREEMENT:
            doubts.append(
                f"The NLP's own value is off by {100 * outcome.error:.2g} %, so it is unsolved or its mesh is too coarse. "
                "Build it again with to_pyomo(start=design), or with more elements."
            )
        for doubt in doubts:
            warn(doubt)
        if status == "optimal" and (doubts or not nlp.objective.active):
            outcome.status = "not confirmed"
        outcome.notes += doubts
        return self._design(outcome, "simultaneous", options)

    def sensitivity(self, design: Design) -> DesignSensitivity:
        """How an optimal design and its value move with the nominal parameters, from the KKT system."""
        point = self._start(design)
        if point is None or not self._setting.space.is_continuous:
            raise ExperimentError(
                "sensitivity takes a Design of this problem with continuous variables only."
            )
        return design_sensitivity(self._setting, Options(Deadline()), point.values)

    def _start(self, start: Any) -> Point | None:
        if start is None:
            return None
        space = self._setting.space
        given = start.variables if isinstance(start, Design) else start
        if not hasattr(given, "items"):
            raise ExperimentError("start must be a Design, or a dict from the variables' names to values.")
        values = dict(zip(space.names, space.start()))
        for name, value in given.items():
            if name in values:
                values[name] = finite(value, f"The start of {name}")
            elif not isinstance(start, Design):
                raise ExperimentError(
                    f"There is no design variable {name!r}. {suggestion(name, space.names)}"
                )
        if isinstance(start, Design) and space.names and not set(space.names) & set(given.index):
            raise ExperimentError("The Design given as start has none of this problem's variables.")
        return Point(space.tidied(np.array([list(values.values())], dtype=float))[0])

    def _information(self, verified: Verified) -> Information:
        study = self._study
        if self._setting.goal is not self._nominal:
            verified = verify(self._nominal, verified.experiments, limits=False)
        nominal = study.nominal_in(bind(self.model, verified.experiments[0]))
        return as_information(
            study, self._prior + verified.totals.reshape(self._prior.shape), nominal, self.scaled
        )

    def _baseline(self) -> Information | None:
        space = self._setting.space
        if not space.grids:
            point = Point(space.start(), (), np.array([switch.start for switch in space.switches], dtype=int))
            with contextlib.suppress(SimulationError, ExperimentError):
                return self._information(verify(self._nominal, space.fill(point), limits=False))
        return None

    def _design(self, outcome: Outcome, method: str, options: Options) -> Design:
        goal, space, verified = self._setting.goal, self._setting.space, outcome.verified
        information = self._information(verified)
        notes = [*outcome.notes, *information.notes]
        if information.singular:
            if goal.needs_regular and not np.isfinite(verified.loss):
                raise SingularInformationError(
                    f"In the best design that was found, {information.diagnosis()}. "
                    "Measure more, free more of the experiment, give a prior, or estimate fewer parameters."
                )
            notes.append(f"The information matrix is singular: {information.diagnosis()}.")
        if outcome.status == "not converged":
            warn("The solver did not converge. The design's value is verified, but it may not be optimal.")
        bound = [bind(self.model, experiment) for experiment in verified.experiments]
        history = pd.DataFrame(outcome.history, columns=["seconds", "loss"])
        return Design(
            experiments=tuple(verified.experiments),
            criterion=goal.name,
            meaning=goal.meaning,
            value=verified.value,
            information=information,
            variables=space.series(outcome.point),
            cost=sum(cost_of(experiment, self.model.dae.start) for experiment in bound),
            status=outcome.status,
            method=method,
            solver=outcome.solver,
            seed=options.seed,
            verification_error=outcome.error,
            efficiency_bound=outcome.efficiency_bound,
            baseline=self._baseline(),
            starts=outcome.starts,
            evaluations=outcome.evaluations,
            elements=outcome.elements,
            refinements=outcome.refinements,
            seconds=options.deadline.elapsed,
            history=pd.DataFrame(
                {
                    "seconds": history["seconds"],
                    "efficiency": np.exp(verified.loss - history["loss"].astype(float)),
                }
            ),
            relaxation=outcome.relaxation,
            notes=tuple(notes),
            sheet=run_sheet(bound, self.model.dae.start, self.model.dae.units),
            values=dict(self._study.values),
            model=self.model,
        )


def design_experiment(
    model: Model,
    experiments: Any,
    parameters: Any,
    *,
    criterion: Any = "D",
    values: Any = None,
    prior: Any = None,
    scaled: bool = False,
    constraints: Any = (),
    budget: float | None = None,
    method: str = "auto",
    **options: Any,
) -> Design:
    """Fill the blanks of one or more experiments so that they determine `parameters` best."""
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
    )
    return problem.solve(method, **options)
