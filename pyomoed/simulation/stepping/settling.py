"""Running a model until it comes to rest, with its inputs and the time held.

The model's time scales are unknown, so it is run over windows that grow eightfold. After each in which little has
moved, the caller is offered the state. The run ends with an error once the model is seen to oscillate or to run away.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError, listing
from pyomoed.model.dae import AS_WRITTEN, Dae
from pyomoed.model.initial import InitialSystem
from pyomoed.model.structure import eliminate
from pyomoed.model.symbols import column, symbol_names
from pyomoed.simulation.dynamics import FALSE_BEFORE, SAME_BEFORE, Dynamics, event_structure
from pyomoed.simulation.implicit_function import dependence
from pyomoed.simulation.small_states import growing, state_jacobian
from pyomoed.simulation.stepping.scout import Scout
from pyomoed.simulation.stepping.stepper import Stepper
from pyomoed.simulation.typical_sizes import REMNANT, TypicalSizes

# The run only has to end in the right basin; Newton's method gives the digits.
_TOLERANCE, _LAYER = (1e-8, 1e-7)
_GROWTH, _WINDOWS = 8, 50
_RUNAWAY = 1e30  # times a state's first size
_QUIET = 1e-3  # the relative movement, in the second half of a window, below which the state is offered
FLOOR = 1e-4  # below this share of its size, a state's movement counts as absolute
# A state oscillates if it turns this often in a window. That is followed for some more windows, or for as many
# crossings, and beyond them only while the swing keeps shrinking to the given share.
_TURNS, _PATIENCE, _CROSSINGS, _DYING = 20, 3, 200, 0.7


class Moment(NamedTuple):
    """A state that may be at rest."""

    unknowns: np.ndarray  # all those of the initial system
    point: np.ndarray  # of the settling model
    widths: np.ndarray
    sizes: np.ndarray  # of the states that must come to rest
    trace: np.ndarray  # some earlier points, from the first on
    ripple: np.ndarray  # the tiny swing that is left of each state's oscillation
    has_jumped: bool  # whether an event of the model has fired on the way

    def with_given(self, given: np.ndarray) -> Moment:
        """The same, with other given values in its point."""
        return self._replace(point=np.append(self.point[: len(self.point) - len(given)], given))


class Settling:
    """The `equations` of a steady start as a model of their own, `dynamics`.

    Its states are those that must come to rest, and its parameters are the `given` values. A run depends only on
    those that it `reads`.
    """

    def __init__(self, dae: Dae, equations: InitialSystem) -> None:
        assert equations.resting is not None
        resting, names, rows = equations.resting, equations.names, ca.vertsplit(equations.residuals)
        unknowns = dict(zip(names, ca.vertsplit(equations.unknowns)))
        states = {names[i]: unknowns[names[i]] for i in resting}
        held = {f"equation {i}": row for i, row in enumerate(rows[: -len(resting)])}
        parts = [column(rows[-len(resting) :]), equations.switching, equations.unknowns]
        residuals, algebraics, (rates, switching, solved) = eliminate(
            held, {name: symbol for name, symbol in unknowns.items() if name not in states}, parts
        )
        nothing, count, last = column([]), len(dae.switches), len(dae.switches) + dae.bases.numel()
        events = (
            e._replace(assignments=tuple(a for a in e.assignments if a[0] in states)) for e in dae.events
        )
        variables = {
            "states": column(states.values()),
            "algebraics": column(unknowns[name] for name in algebraics),
        }
        own = replace(
            dae,
            symbols=dae.symbols._replace(
                **variables, inputs=nothing, parameters=equations.given, constants=nothing
            ),
            states=tuple(states),
            algebraics=tuple(algebraics),
            inputs=(),
            parameters=tuple(symbol_names(equations.given)),
            constants=(),
            rates=rates,
            residuals=column(residuals.values()),
            equations=tuple(residuals),
            outputs={},
            inequalities={},
            switches=tuple(switch._replace(breakpoint=None) for switch in dae.switches),
            gaps=switching[:count, :],
            bases=switching[count:last, :],
            events=tuple(events),
            event_expressions={name: switching[i] for i, name in enumerate(dae.event_expressions, last)},
            compiled={},
        )
        self.dynamics = dynamics = Dynamics.of(own, event_structure(own))
        self.reads = dependence(column([equations.residuals, equations.switching]), equations.given).any(
            axis=0
        )
        self._places = [names.index(name) for name in (*states, *algebraics)]
        self._unknowns = ca.Function(
            "unknowns", [dynamics.point, dae.symbols.widths], [dynamics.at_point(solved)]
        )

    def point(self, unknowns: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The point `like`, with the variables of these unknowns."""
        point = like.copy()
        point[self.dynamics.variables] = unknowns[self._places]
        return point

    def moments(self, given: np.ndarray, first: np.ndarray) -> Iterator[Moment]:
        """Run from the unknowns' `first` values, and yield the start and each later moment that is quiet."""
        dynamics, count = self.dynamics, len(self.dynamics.dae.states)
        events, vector = dynamics.dae.events, np.zeros(dynamics.phase.numel())
        vector[1] = vector[dynamics.keeps] = 1
        vector[dynamics.sides], vector[len(vector) - len(given) :] = AS_WRITTEN, given
        before, has_jumped = np.tile(vector, (int(bool(events)), 1)), False
        before[:, 1] = 0
        before[:, dynamics.sides.start - len(events) : dynamics.sides.start] = [
            SAME_BEFORE if event.rules.starts_true else FALSE_BEFORE for event in events
        ]
        variables = first[self._places]
        sizes = TypicalSizes(dynamics, vector[None, None], variables, np.zeros(0))
        widths, limit = sizes.widths(_LAYER, _LAYER), _RUNAWAY * sizes.variables[:count]
        stepper = Stepper(
            dynamics,
            np.zeros((len(vector), 0), dtype=bool),
            np.zeros(0, dtype=bool),
            sizes,
            widths,
            np.ones(len(variables)),
            _TOLERANCE,
        )
        trace, largest = [np.concatenate([[0.0], variables, vector])], np.abs(variables[None])
        window, watch = self._first_window(stepper, trace[0]), _Watch()
        for _ in range(_WINDOWS):
            vector[1], scout = window, Scout(stepper)
            try:
                passages = scout.run(
                    np.vstack([before, vector]), variables, _LAYER, [e.label for e in events]
                )
            except SimulationError as error:
                raise refusal(
                    f"the model runs away, or cannot be solved, on its way there. {error}"
                ) from None
            path, variables = np.vstack(scout.trace), scout.legs[-1].variables
            before, has_jumped = before[:0], has_jumped or any(passage.fired for passage in passages)
            self._check_resolved(stepper)
            if sizes.update(largest := np.maximum(largest, scout.largest)):
                widths[:] = sizes.widths(_LAYER, _LAYER)
            trace.append(np.concatenate([[0.0], variables, vector]))
            ripple = watch.look(path[:, :count], sizes.variables[:count], len(passages))
            if not watch.moving.any() or len(trace) == 2:
                point = trace[-1].copy()
                point[dynamics.variables.stop :][dynamics.sides] = passages[-1].sides
                unknowns = self._unknowns(point, widths).full().ravel()
                moment = Moment(
                    unknowns,
                    point,
                    widths.copy(),
                    sizes.variables[:count],
                    np.array(trace),
                    ripple,
                    has_jumped,
                )
                yield moment
                # A state so far below the others is mostly a remnant of 0, but the end of a long chain can be real.
                least = REMNANT * largest[0].max()
                if (is_tiny := (variables[:count] != 0) & (largest[0, :count] <= least)).any():
                    yield moment._replace(sizes=np.where(is_tiny, least, moment.sizes))
            if self._is_poised(stepper, path, vector):
                raise refusal(
                    "the model goes to an unstable steady state, and rounding would decide where it ends."
                )
            if (beyond := np.abs(variables[:count]) > limit).any():
                raise self._restless("runs away", beyond)
            if watch.oscillating.any():
                raise self._restless("oscillates", watch.oscillating)
            window *= watch.growth
        if watch.moving.any():
            raise self._restless("keeps drifting", watch.moving)

    def _first_window(self, stepper: Stepper, point: np.ndarray) -> float:
        """About the shortest time scale at the start."""
        dynamics, count = self.dynamics, len(self.dynamics.dae.states)
        fastest = np.abs(state_jacobian(dynamics, point, stepper.widths, np.arange(count))).diagonal().max()
        rates = stepper.rates(0.0, point[None, dynamics.variables], point[None, dynamics.variables.stop :])
        speed = np.nan_to_num(np.abs(rates) / stepper.sizes.variables[:count], posinf=0)
        return float(1 / (max(fastest, speed.max()) or 1.0))

    def _check_resolved(self, stepper: Stepper) -> None:
        """Refuse a run in which an error has taken a small state below 0, from where it grows."""
        if stepper.small_values:
            points, small, _ = map(np.concatenate, zip(*stepper.small_values))
            small &= points[:, self.dynamics.variables] < 0
            if (lost := growing(self.dynamics, points, small, stepper.widths, 0.0)).any():
                raise self._restless(
                    "falls too low to be followed, and grows again", lost[: len(self.dynamics.dae.states)]
                )
        stepper.forget()

    def _is_poised(self, stepper: Stepper, path: np.ndarray, vector: np.ndarray) -> bool:
        """Whether a path comes nearer to an unstable steady state than the integrator can tell, as a symmetric one can."""
        count = len(self.dynamics.dae.states)
        sizes = np.abs(path[1:, :count]) + 1e-300
        steps = (np.abs(np.diff(path[:, :count], axis=0)) / sizes).max(axis=1)
        if not steps.size or steps[slowest := steps.argmin()] > _QUIET:
            return False
        variables = path[1 + slowest]
        present, point = np.flatnonzero(variables[:count]), np.concatenate([[0.0], variables, vector])
        values = np.linalg.eigvals(state_jacobian(self.dynamics, point, stepper.widths, present))
        growth = values.real.max(initial=0.0) - _TOLERANCE * np.abs(values).max(initial=0.0)
        rates = np.abs(stepper.rates(0.0, variables[None], vector[None])) / sizes[slowest]
        return bool(rates.max() < 10 * _TOLERANCE * growth)

    def _restless(self, how: str, states: np.ndarray) -> SimulationError:
        return refusal(f"the model {how}, in {listing(np.array(self.dynamics.dae.states)[states])}.")


class _Watch:
    """Says after each window which states are `moving` and which `oscillating` for good, and the next one's `growth`."""

    def __init__(self) -> None:
        self.moving = self.oscillating = np.zeros(0, dtype=bool)
        self.growth, self._turning, self._swing = _GROWTH, 0, np.inf

    def look(self, path: np.ndarray, sizes: np.ndarray, crossings: int) -> np.ndarray:
        """Returns the swing of each state whose oscillation is so tiny that the integrator's errors keep it going."""
        spread, steps = np.ptp(path[len(path) // 2 :], axis=0), np.sign(np.diff(path, axis=0))
        turns = (steps[1:] * steps[:-1] < 0).sum(axis=0)
        ripple = np.where((turns >= _TURNS) & (spread < FLOOR * sizes), spread, 0.0)
        self.moving = spread - ripple > _QUIET * (np.abs(path[-1]) + FLOOR * sizes)
        turns, lasts = turns * self.moving, False
        if self._turning or turns.max() >= _TURNS:
            self._turning, before, self._swing = self._turning + 1, self._swing, (spread / sizes).max()
            is_long = self._turning > _PATIENCE or crossings > _CROSSINGS
            lasts = is_long and (self._swing > _DYING * before or self._turning > 3 * _PATIENCE)
        self.oscillating = (turns >= _TURNS) & lasts
        # Each turn costs many steps, so the windows then grow more slowly.
        self.growth = _GROWTH if turns.max() < 3 else 3 if self._turning else 2
        return ripple


def refusal(cause: str) -> SimulationError:
    return SimulationError(
        f"No steady state was found from the block's initial values: {cause} "
        "Give a state that need not be at rest, such as a batch volume, in Experiment(initial=...)."
    )
