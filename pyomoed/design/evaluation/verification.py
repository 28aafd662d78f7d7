"""Computing a design's value again, from its filled experiments, with an adaptive integrator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomoed.design.evaluation.evaluator import steepness_of
from pyomoed.design.evaluation.excess import (
    Bound,
    Excess,
    bounds_of,
    excesses,
    local_maxima,
    trajectory_excesses,
)
from pyomoed.design.formulation.compiled_problem import CompiledProblem, systems_of
from pyomoed.design.formulation.goal import Goal, SampledMeasurement, Scenario
from pyomoed.design.formulation.space import DesignPoint
from pyomoed.errors import SimulationError
from pyomoed.experiment.experiment import Experiment, merged
from pyomoed.information.fisher import sample_jets
from pyomoed.information.sums import gram_of
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation, is_small
from pyomoed.simulation.integration.integration import Integration
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.simulation.system import System
from pyomoed.solvers.executors import workers

# Collocation and integration must agree on the loss to this. It is logarithmic, so this is 0.01 % of efficiency.
AGREEMENT = 1e-4
# An optimum often lies on a limit, so it may pass the limit by this share, through the error of its mesh.
LIMIT_TOLERANCE = 1e-5
KNIFE_EDGE = 100  # at this steepness, an error of 1 % in a parameter moves an output by its whole size
# Shares of the first even step after an event, at which limits are checked too.
_SOON = 0.25 ** np.arange(1, 9)
# The collocation that finds the times of peaks, and its points in each element. A peak's height errs by the square of
# the error in its time, and these keep that below a hundredth of the `LIMIT_TOLERANCE`.
_PEAK_TOLERANCE, _PEAK_GRID = 1e-5, 40
_AT_EVENT = 1e-3  # of the duration: no parameter is known well enough to say which side of an event such a sample is on


@dataclass(frozen=True, eq=False)
class Verified:
    """A design's value by the adaptive integrator. `excess` is the worst relative breach of a limit, named by `breach`."""

    goal: Goal
    experiments: list[Experiment]
    totals: np.ndarray
    value: float
    loss: float
    excess: float
    breach: str
    # The most that an output changes, in units of its size, per relative change of a parameter.
    steepness: float = 0.0
    # The times of the samples that lie at an event which the parameters move.
    at_events: tuple[float, ...] = ()
    doubts: tuple[str, ...] = ()  # about what the totals rest on

    @property
    def feasible(self) -> bool:
        return bool(self.excess <= LIMIT_TOLERANCE)

    def error_of(self, loss: float | np.ndarray) -> float:
        """How far an optimiser's own loss is from the verified one."""
        return abs(float(loss - self.goal.finite_loss(self.totals)))


class Verifier:
    """The integrations of some experiments in each scenario. It can be sent to a worker."""

    def __init__(
        self,
        goal: Goal,
        experiments: Sequence[Experiment],
        limits: bool,
        tolerance: float | None,
        peaks: bool,
    ) -> None:
        self._tolerance, self._peaks = tolerance, peaks
        groups = [(experiment, count) for experiment, count in merged(experiments) if count]
        self._goal, self._limits = goal, limits
        self._experiments, self._counts = (
            [goal.batch.as_read(own) for own, _ in groups],
            [count for _, count in groups],
        )
        self._systems: dict[ParameterisedModel, list[System]] = {}

    def in_scenario(self, number: int) -> tuple[list, tuple[float, str], list[float]]:
        """The jets of each experiment's measurements, the worst breach of a limit, and the samples at moving events."""
        return self._solved(
            self._goal.scenarios[number], self._limits and number in self._goal.limit_scenarios
        )

    def at(self, scenario: Scenario) -> tuple[np.ndarray, tuple[float, str]]:
        """For a goal of one scenario: the totals and the worst breach in another."""
        jets, breach, _ = self._solved(scenario, self._limits)
        return self.totals([jets])[0], breach

    def _solved(self, scenario: Scenario, limits: bool) -> tuple[list, tuple[float, str], list[float]]:
        parameterised, breaches = scenario.parameterised, [(0.0, "")]
        if parameterised not in self._systems:
            self._systems[parameterised] = systems_of(parameterised, self._experiments)
        try:
            integrations = [
                Integration(own, scenario.arguments, self._tolerance) for own in self._systems[parameterised]
            ]
            if limits:
                breaches += [
                    excess.worst
                    for own in integrations
                    for excess in integrated_excesses(own, peaks=self._peaks)
                ]
            jets = list(map(sample_jets, integrations))
            return (
                jets,
                max(breaches),
                [time for own in integrations for time in own.samples_at_moving_events(_AT_EVENT)],
            )
        except SimulationError as error:
            raise SimulationError(f"{scenario.label}{error}") from None

    def totals(self, found: Sequence[list]) -> tuple[np.ndarray, list[str]]:
        """From the jets in each scenario: the totals, and any doubts about them."""
        goal, totals, doubts = self._goal, np.zeros(self._goal.size), []
        for count, scenarios in zip(self._counts, zip(*found)):
            measurements = [
                (
                    goal.rows([SampledMeasurement(w, jets, *w.detected(jets[:, 0])) for w, _, jets in parts]),
                    parts[0][1],
                )
                for parts in zip(*scenarios)
            ]
            if measurements:
                sums, own = gram_of(measurements)
                totals += count * goal.batch.exact(sums)
                doubts += own
        return totals, doubts


def verify(
    goal: Goal,
    experiments: Sequence[Experiment],
    *,
    limits: bool = True,
    executor: Any = None,
    tolerance: float | None = None,
    peaks: bool = True,
) -> Verified:
    """Integrate filled experiments in every scenario of the goal.

    With `limits`, also check their limits, and with `peaks` do so at the very tops of the outputs.
    """
    count, verifier = len(goal.scenarios), Verifier(goal, experiments, limits, tolerance, peaks)
    with workers(verifier, executor if count > 1 else None) as pool:
        found, breaches, at_events = zip(*pool.map(Verifier.in_scenario, range(count)))
    totals, doubts = verifier.totals(found)
    value, loss = goal.score(totals)
    excess, breach = max(breaches)
    steepness = max(
        (steepness_of(goal.scenarios[0], *part[::2]) for own in found[0] for part in own), default=0.0
    )
    return Verified(
        goal,
        list(experiments),
        totals,
        float(value),
        float(loss),
        excess,
        breach,
        steepness,
        tuple(at_events[0]),
        tuple(dict.fromkeys(doubts)),
    )


def verify_point(problem: CompiledProblem, point: DesignPoint, executor: Any = None) -> Verified:
    return verify(problem.goal, problem.space.fill(point), executor=executor)


def verified_excess(problem: CompiledProblem, point: DesignPoint) -> float:
    """The `excess` that verification would find. It is much quicker, since it needs no sensitivities."""
    experiments, goal, found = problem.space.filled_templates(point), problem.goal, [0.0]
    for scenario in (goal.scenarios[number] for number in goal.limit_scenarios):
        for experiment in experiments:
            layout = scenario.parameterised.layout(scenario.parameterised.bound(experiment), drained=True)
            try:
                integration = Integration(System(layout, slice(0, 0)), scenario.arguments)
                found += [excess.worst[0] for excess in integrated_excesses(integration, peaks=True)]
            except SimulationError:
                return np.inf
    return max(found)


def integrated_excesses(integration: Integration, count: int = 1000, *, peaks: bool = False) -> list[Excess]:
    """The `excesses` at about `count` times and on both sides of every event.

    The times lie closer together after each event, where a dose can cause a short peak. With `peaks`, they also
    include the peaks anywhere else, which costs another solution of the model.
    Call this before the samples are read: the same run of the integrator passes them and keeps them.
    """
    system, numbers = integration.system, integration.initial_state.numbers[0]
    if not bounds_of(layout := system.layout):
        return []
    edges = integration.edges
    wanted = numbers[[*layout.sample_slots, *(slot for slot in layout.limit_times if slot is not None)]]
    wanted = np.minimum(wanted, numbers[layout.end]) if any(layout.open_ended) else wanted
    shares = np.linspace(0, 1, 1 if system.dae.static else max(3, count // len(edges) + 1))
    can_peak = bool(system.dae.states) and not all(_has_no_peak(bound, system) for bound in bounds_of(layout))
    if can_peak and len(edges) < count:
        shares = np.append(shares, shares[1] * _SOON)
    grid = np.unique(edges[:, :1] + np.diff(edges) * shares)
    if can_peak and peaks:
        grid = np.union1d(grid, _peak_times(integration).clip(edges[0, 0], edges[-1, 1]))
    times = np.concatenate([edges[1:, 0], grid, wanted])
    before = np.zeros(len(times), dtype=bool)
    # An input's first piece never acts if it switches at the very start.
    before[: len(edges) - 1] = edges[1:, 0] > edges[0, 0] + 3 * layout.slack
    path = integration.points(times, before, keep=True)
    return excesses(system, path, lambda slot: integration.points(numbers[[slot]]), integration.widths)


def _has_no_peak(bound: Bound, system: System) -> bool:
    """Whether it only bounds an input, or says that a state is not negative.

    An input has its extremes at events, and a state that passes 0 does not come back in an instant.
    """
    is_sign = not bound.is_limit and bound.level == 0 and bound.output in system.dae.states
    return is_sign or bound.output in system.dae.inputs


def _peak_times(integration: Integration) -> np.ndarray:
    """When the outputs come nearest to their bounds.

    The integrator does not tell where its steps are short. A collocation's mesh does, and gives only these times.
    """
    system, arguments = integration.system, integration.initial_state.slot_pass.jets[0, 0]
    # On a small model, leaving out the tangents saves less time than it takes to build functions without them.
    own = system if is_small(system.dae) else system.without_tangents
    try:
        accuracy = Accuracy.for_model(system.dae, _PEAK_TOLERANCE)
        trajectory = Collocation(own, accuracy, check_tangents=False).solve(arguments)
        found, phases, shares = trajectory_excesses(trajectory, _PEAK_GRID)
    except SimulationError:
        return np.concatenate(
            [np.geomspace(1e-9, 1, 500) * (end - begin) + begin for begin, end in integration.edges]
        )
    begins, ends = trajectory.phases[phases, 0, :2].T
    times, rows = begins + shares * (ends - begins), [np.zeros(0, dtype=int)]
    for values in (excess.values for excess in found if excess.bound.slot is None):
        tops = local_maxima(values, phases)
        rows.append(tops[np.argsort(-values[tops])[: 20 + len(trajectory.phases)]])
    return times[np.concatenate(rows)]
