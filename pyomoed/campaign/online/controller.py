"""The decision at the start of each step of an on-line run (Kim 2019, section 3.2).

The controller estimates the parameters from the run so far, selects those that matter most over the horizon, and
optimises the inputs of the whole horizon for them. Only the first move is applied. A step that fails, or runs out of
time, keeps the last inputs.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyomoed.campaign.journal.records import Move, OnlinePlan
from pyomoed.campaign.laboratories.checks import dataset_of
from pyomoed.campaign.online.estimator import OnlineEstimator, RunningEstimate, ScaledPrior
from pyomoed.campaign.online.horizon import Horizon, nearest_allowed
from pyomoed.campaign.online.steps import StepSchedule
from pyomoed.campaign.online.window import WindowSystem
from pyomoed.errors import ExperimentError, SimulationError
from pyomoed.estimation.observations.observations import Observations
from pyomoed.information.criteria import criterion_named
from pyomoed.information.weights import Weights
from pyomoed.simulation.collocation.collocation import Accuracy
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.solvers.control import Deadline, Stopped

_ESTIMATING, _DESIGNING = 1e-3, 1e-2  # tolerances of the collocation; the round's own fit is verified later
# The share of a step's time limit, which leaves time to design from the best estimates so far.
_ESTIMATING_TIME = 0.6

# The parameter subset, the chosen variables (None to keep the last inputs), and the step's status.
_Decision = tuple[Iterable[int], np.ndarray | None, str]
_NO_SIMULATION: _Decision = (), None, "kept: no simulation"


class Controller:
    """Makes the moves of one run with one compiled problem.

    A move depends only on the plan, the last move and the data, so another process can take over the run.
    """

    def __init__(self, schedule: StepSchedule, plan: OnlinePlan) -> None:
        self.schedule, self.plan, self.settings = schedule, plan, plan.settings
        self.names = list(plan.information.index)
        parameterised = ParameterisedModel(schedule.model, self.names, plan.values)
        layout = parameterised.layout(schedule.delayed(schedule.bound), schedule.space.variables)
        count = len(schedule.space.variables)
        self._window = WindowSystem(layout, slice(count, count + len(self.names)))
        self._weights = [Weights(item, len(self.names)) for item in schedule.bound.measurements]
        nominal = parameterised.nominal_in(schedule.bound)
        self._offsets = nominal - parameterised.arguments
        self._prior = ScaledPrior(nominal, plan)

    def move(self, step: int, last: Move | None, table: pd.DataFrame | None) -> Move:
        """The decision at the start of `step`, counted from 0. `table` holds the run's data so far."""
        limit, prior = self.settings.time_limit, self._prior
        estimating = Deadline(limit and _ESTIMATING_TIME * limit)
        deadline, random = Deadline(limit), np.random.default_rng([self.plan.seed, step])
        planned = self._first_plan() if last is None else last.variables.to_numpy()
        z = np.zeros(len(self.names)) if last is None else prior.to_scaled(last.estimates.to_numpy())
        now: RunningEstimate | None = RunningEstimate(z, 0.0, prior.root.T @ prior.root, None)
        if step:
            now = self._estimate(step, planned, z, table, random, estimating)
        z = z if now is None else now.z
        subset, chosen, status = _NO_SIMULATION
        try:
            (estimating if now is None else deadline).check()
            if now is not None:
                subset, chosen, status = self._design(step, planned, now, random, deadline)
        except Stopped:
            status = "kept: time limit"
        variables = self._last_inputs(planned, step) if chosen is None else chosen
        return Move(
            variables=pd.Series(variables, self.schedule.space.names),
            estimates=pd.Series(prior.from_scaled(z), self.names),
            subset=tuple(self.names[i] for i in subset),
            status=status,
            seconds=deadline.elapsed,
        )

    def _first_plan(self) -> np.ndarray:
        space = self.schedule.space
        if (values := space.feasible(space.start())) is None:
            raise ExperimentError(
                "No values within the variables' bounds were found that meet the constraints."
            )
        return values

    def _last_inputs(self, planned: np.ndarray, step: int) -> np.ndarray:
        """The plan with each input of this step at its last value, as nearly as bounds and constraints allow."""
        schedule, values = self.schedule, planned.copy()
        for i in np.flatnonzero(schedule.step_of == step):
            earlier = np.flatnonzero((schedule.channel == schedule.channel[i]) & (schedule.step_of < step))
            if len(earlier):
                values[i] = planned[earlier[-1]]
        allowed = nearest_allowed(schedule, values, step)
        return planned if allowed is None else allowed

    def _until(self, edge: int) -> float:
        """The time at which a window that ends before the step `edge` is cut off."""
        return self.schedule.move_time(edge) if edge < self.schedule.count else np.inf

    def _estimate(
        self,
        step: int,
        values: np.ndarray,
        z: np.ndarray,
        table: pd.DataFrame | None,
        random: np.random.Generator,
        deadline: Deadline,
    ) -> RunningEstimate | None:
        """The estimates from the data so far, starting at `z`, or None if nothing could be simulated."""
        model, data = self.schedule.model, None
        if table is not None:
            dataset = dataset_of(model, self.schedule.experiment(values, 0, step), table)
            data = Observations(model, dataset, "").frame
        solve = self._window.solver(None, self._until(step), Accuracy.for_model(model.dae, _ESTIMATING))
        estimator = OnlineEstimator(
            self._prior, lambda p: solve(np.append(values, p - self._offsets)), data, deadline
        )
        if step > self.settings.hold:
            return estimator.update(z, random)
        with contextlib.suppress(SimulationError):
            estimator.evaluate(z)
        return estimator.best

    def _design(
        self,
        step: int,
        planned: np.ndarray,
        now: RunningEstimate,
        random: np.random.Generator,
        deadline: Deadline,
    ) -> _Decision:
        """Select the parameters for the horizon that begins at `step`, and optimise its inputs."""
        schedule, prior = self.schedule, self._prior
        last = min(step + self.settings.horizon, schedule.count)
        accuracy = Accuracy.for_model(schedule.model.dae, _DESIGNING)
        solve = self._window.solver(now.trajectory, self._until(last), accuracy)
        arguments = prior.from_scaled(now.z) - self._offsets
        horizon = Horizon(
            schedule,
            (step, last),
            lambda values: solve(np.append(values, arguments)),
            self._weights,
            now.information,
            prior.slopes(now.z),
            deadline,
        )
        if not (trials := horizon.grid_trials(planned, random)):
            return _NO_SIMULATION
        subset = horizon.subset(trials, self.settings.subset or len(self.names))
        chosen, converged = horizon.optimise(trials, subset, criterion_named(self.settings.criterion))
        deadline.check()
        if chosen is None:
            return subset, None, "kept: limits"
        return subset, chosen, "converged" if converged else "best found"
