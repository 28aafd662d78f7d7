"""A model's equations within one phase of an experiment.

A phase lasts from one event to the next. Within it, the states x and the algebraic variables z obey

    dx/dt = f(t, x, z, q),    0 = g(t, x, z, q).

The *phase vector* q holds all that the equations need to know of the phase: its two ends, the jumps of the states at
its beginning, the inputs' current pieces, the side of each switch, the pulses, and the model's parameters and constants.
A jump takes a state from x to keep * x + jump, where keep is 0 for a state that is set. A Gaussian pulse of amount a,
centre c and width w adds a exp(-((t - c) / w)^2 / 2) / (w sqrt(2 pi)) to the rate of its state. A *point* is the
vector (t, x, z, q), which is enough to evaluate any output.

No comparison flips within a phase, so f and g are smooth there. A *planned* event has a time that is known before the
run. Any other event is the crossing of a *condition*: a switch of the model whose gap moves with the solution, or the
trigger of a pulse. The solvers have to find those.

The equations have two more arguments, the `widths` and the `guard`, which `model.dae` explains.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from pyomoed.model.dae import AS_WRITTEN, GUARDED, Dae
from pyomoed.model.symbols import column, symbol_names
from pyomoed.simulation.batch_function import repeated
from pyomoed.simulation.implicit_function import ForwardPass, ImplicitFunction, dependence, with_full_rows
from pyomoed.simulation.root_finding import RootFinder
from pyomoed.simulation.sparse_function import SPARSE_FROM, SparseImplicitFunction

T = TypeVar("T")
# The level of a model's event is 0 during a run. Before that, it says whether the trigger counts as false, or as what
# it is at the very start.
FALSE_BEFORE, SAME_BEFORE = -1.0, 1.0


class Trigger(NamedTuple):
    """Fires its pulses when sign * (output - level) becomes positive. Without an output, it fires at a planned time."""

    output: str | None
    sign: int


class TriggeredPulse(NamedTuple):
    """A pulse whose time or amount depends on the solution."""

    trigger: int
    state: int
    sets: bool
    source: str | None  # the output that gives its amount, if the phase vector does not


class PhaseStructure(NamedTuple):
    """What decides the form of the equations. Experiments of one structure share their compiled functions."""

    ramped: tuple[bool, ...] = ()  # for each input
    jumping: tuple[int, ...] = ()  # the states that have sudden pulses
    resetting: tuple[int, ...] = ()  # those among them that a pulse sets
    spread: tuple[int, ...] = ()  # the state of each Gaussian pulse
    triggers: tuple[Trigger, ...] = ()
    triggered: tuple[TriggeredPulse, ...] = ()


def event_structure(dae: Dae) -> PhaseStructure:
    """What the model's own events need. The pulses of an experiment are added to it."""
    triggered = tuple(
        TriggeredPulse(i, dae.states.index(state), True, value)
        for i, event in enumerate(dae.events)
        for state, value in event.assignments
    )
    states = tuple(sorted({pulse.state for pulse in triggered}))
    return PhaseStructure(
        (), states, states, (), tuple(Trigger(own.trigger, 1) for own in dae.events), triggered
    )


class Dynamics:
    """The symbolic equations of a model for one `PhaseStructure`, with a cache of the functions built from them.

    The conditions are the switches whose numbers are in `located`, followed by the triggers. The first triggers are
    those of the model's events. `gaps` holds their gaps, and `sides` is the place of their sides in the phase vector.
    """

    @staticmethod
    def of(dae: Dae, shape: PhaseStructure) -> Dynamics:
        """The one instance for this model and structure."""
        if shape not in dae.compiled:
            dae.compiled[shape] = Dynamics(dae, shape)
        return dae.compiled[shape]

    def __init__(self, dae: Dae, shape: PhaseStructure) -> None:
        self.dae, self.shape = dae, shape
        self._cache: dict[Hashable, Any] = {}
        symbols, symbol = dae.symbols, ca.SX.sym
        self.begin, self.end = symbol(" begin"), symbol(" end")
        jumps, keeps = symbol(" jump", len(shape.jumping)), symbol(" keep", len(shape.resetting))
        # A ramp's piece is (value, slope, time of that value); a Gaussian is (amount, time, width).
        pieces = [symbol(f" piece {i}", 3 if ramped else 1) for i, ramped in enumerate(shape.ramped)]
        gaussians = [symbol(f" gaussian {i}", 3) for i in range(len(shape.spread))]
        self.inputs = column(p[0] + p[1] * (symbols.time - p[2]) if p.numel() == 3 else p for p in pieces)
        self._timed = [i for i, switch in enumerate(dae.switches) if switch.breakpoint is not None]
        self._clock, self._passed = (
            symbol(" between", int(dae.uses_clock)),
            symbol(" passed", len(self._timed)),
        )
        self.timing = ca.vertcat(self._clock, self._passed)  # which switches in time have passed
        levels, amounts = symbol(" level", len(shape.triggers)), symbol(" amount", len(shape.triggered))
        self.located = self._located()
        self.conditions = len(self.located) + len(shape.triggers)
        self._sides = symbol(" held", self.conditions)
        planned = column([self.begin, self.end, jumps, keeps, *pieces, self._clock, self._passed, levels])
        self.sides = slice(planned.numel(), planned.numel() + self.conditions)
        self.phase = column(
            [planned, self._sides, *gaussians, amounts, symbols.parameters, symbols.constants]
        )
        self.jumps, self.keeps = (
            slice(2, 2 + jumps.numel()),
            slice(2 + jumps.numel(), 2 + jumps.numel() + keeps.numel()),
        )

        self.jump, self.keep, forcing = (ca.SX.zeros(len(dae.states)) + start for start in (0, 1, 0))
        for i, state in enumerate(shape.jumping):
            self.jump[state] = jumps[i]
        for i, state in enumerate(shape.resetting):
            self.keep[state] = keeps[i]
        for state, gaussian in zip(shape.spread, gaussians):
            amount, time, width = ca.vertsplit(gaussian)
            bell = ca.exp(-(((symbols.time - time) / width) ** 2) / 2)
            forcing[state] += amount * bell / (width * math.sqrt(2 * math.pi))
        gaps = [dae.gaps[i] for i in self.located]
        for (output, sign), level in zip(shape.triggers, ca.vertsplit(levels)):
            gaps.append(sign * ((0 if output is None else dae.measurable[output]) - level))
        for i, event in enumerate(dae.events):
            truth = dae.measurable[event.trigger]
            before = ca.if_else(ca.eq(levels[i], FALSE_BEFORE), 0, self.in_phase(truth, as_written=1))
            gaps[len(self.located) + i] = ca.if_else(levels[i], before, truth) - 0.5
        self.gaps = self.in_phase(column(gaps))
        sources = [
            amounts[i] if p.source is None else dae.measurable[p.source]
            for i, p in enumerate(shape.triggered)
        ]
        self.amounts = self.in_phase(column(sources))
        variables = [symbols.states, symbols.algebraics]
        self.arguments = [symbols.time, *variables, self.phase, symbols.widths]
        self.rates, self.residuals = self.in_phase(dae.rates + forcing), self.in_phase(dae.residuals)
        self.equations = ca.Function(
            "equations", [*self.arguments, symbols.guard], [self.rates, self.residuals]
        )
        self.is_autonomous = symbols.time.name() not in symbol_names(ca.vertcat(dae.rates, dae.residuals))
        self.point = ca.vertcat(symbols.time, *variables, self.phase)
        # The places of the states and algebraics in a point.
        self.variables = slice(1, 1 + len(dae.states) + len(dae.algebraics))

    def _located(self) -> list[int]:
        """The switches that can flip within a phase and that act on the states. Others are evaluated as written."""
        dae, symbols = self.dae, self.dae.symbols
        if not dae.states or not dae.switches:
            return []
        watched = [dae.measurable[trigger.output] for trigger in self.shape.triggers if trigger.output]
        used = set(symbol_names(column([dae.rates, dae.residuals, *watched])))
        ramps = [name for name, ramped in zip(dae.inputs, self.shape.ramped) if ramped]
        moving = set(symbol_names(column([symbols.time, symbols.states, symbols.algebraics]))) | set(ramps)
        return [
            i
            for i, switch in enumerate(dae.switches)
            if switch.breakpoint is None
            and symbols.sides[i].name() in used
            and moving.intersection(symbol_names(dae.gaps[i]))
        ]

    @cached_property
    def watched(self) -> np.ndarray:
        """Which conditions are switches in the triggers of the model's events."""
        used = set(symbol_names(column(self.dae.measurable[event.trigger] for event in self.dae.events)))
        switches = [self.dae.symbols.sides[i].name() in used for i in self.located]
        return np.array(switches + [False] * len(self.shape.triggers), dtype=bool)

    @cached_property
    def acting(self) -> np.ndarray:
        """Which entries of the phase vector can change a state or an algebraic variable. The others change outputs alone."""
        parts = [
            self.begin,
            self.end,
            self.jump,
            self.keep,
            self.rates,
            self.residuals,
            self.gaps,
            self.amounts,
        ]
        return np.asarray(dependence(column(parts), self.phase).any(axis=0))

    def reading(self, states: np.ndarray) -> np.ndarray:
        """Which conditions have one of these states in their gaps. A state without a rate does not count."""

        def pattern() -> np.ndarray:
            moves = [not rate.is_zero() for rate in ca.vertsplit(self.rates)]
            return dependence(self.gaps, self.dae.symbols.states) * moves

        return np.asarray(self.cached("reading", pattern)[:, states.astype(int)].any(axis=1))

    def in_phase(self, expression: ca.SX, as_written: Any = 0) -> ca.SX:
        """An expression of the model, in terms of a point, the widths and the guard.

        With `as_written`, the point's own time decides the conditions that are linear in time. That differs from the
        phase's verdict only at the phase's ends.
        """
        symbols = self.dae.symbols
        sides = AS_WRITTEN * ca.SX.ones(len(self.dae.switches))
        for i, side in zip(self.located, ca.vertsplit(self._sides)):
            sides[i] = side
        for i, side in zip(self._timed, ca.vertsplit(self._passed)):
            sides[i] = ca.if_else(as_written, AS_WRITTEN, side)
        clock = ca.if_else(as_written, symbols.time, self._clock) if self._clock.numel() else symbols.time
        old, new = [symbols.inputs, symbols.clock, symbols.sides], [self.inputs, clock, sides]
        return ca.substitute(column([expression]), column(old), column(new))

    def at_point(self, expression: ca.SX, guard: int = GUARDED) -> ca.SX:
        """An output of the model, in terms of a point and the widths."""
        return self.guarded(self.in_phase(expression, as_written=1), guard)

    def guarded(self, expression: ca.SX, guard: int = GUARDED) -> ca.SX:
        return ca.substitute(expression, self.dae.symbols.guard, ca.SX(guard))

    def rates_at_zero(self, states: list[int]) -> ca.Function:
        """Of the `arguments`: the rate that each of these states would have if it alone were 0."""
        rates = self.guarded(self.rates)
        at_zero = column(ca.substitute(rates[i], self.dae.symbols.states[i], 0) for i in states)
        return ca.Function("at_zero", self.arguments, [at_zero])

    def jumped(self, states: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """A jet of the states, after the pulses at the beginning of a phase."""
        after = states.copy()
        if self.shape.resetting:
            after[:, list(self.shape.resetting)] *= phase[0, self.keeps]
        if self.shape.jumping:
            after[:, list(self.shape.jumping)] += phase[:, self.jumps]
        return after

    def effect(self, fired: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """What some triggers do together: the matrix that turns the `amounts` into the jumps, and the keeps."""
        shape = self.shape
        matrix, keeps = np.zeros((len(shape.triggered), len(shape.jumping))), np.ones(len(shape.resetting))
        for i, pulse in enumerate(shape.triggered):
            if pulse.trigger + len(self.located) in fired:
                if pulse.sets:
                    matrix[:, shape.jumping.index(pulse.state)] = keeps[
                        shape.resetting.index(pulse.state)
                    ] = 0
                matrix[i, shape.jumping.index(pulse.state)] = 1
        return matrix, keeps

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def algebraic_solver(self, mask: np.ndarray, time_mask: np.ndarray) -> RootFinder:
        """Solves g = 0 for the algebraics. Its inputs are (time, states, phase), and (as_written, widths) are passive."""

        def build() -> RootFinder:
            dae, symbols = self.dae, self.dae.symbols
            as_written = ca.SX.sym(" as written")
            is_large = dae.static and len(dae.algebraics) >= SPARSE_FROM
            function = (SparseImplicitFunction if is_large else ImplicitFunction)(
                ca.vertcat(symbols.time, symbols.states, self.phase),
                np.vstack([time_mask, with_full_rows(len(dae.states), mask)]),
                symbols.algebraics,
                passive=ca.vertcat(as_written, symbols.widths),
                unknown=symbols.algebraics,
                residual=self.guarded(self.in_phase(dae.residuals, as_written)),
            )
            solved = [name for name in dae.bounds if name in dae.outputs and name not in dae.algebraics]
            stacked = self.guarded(self.in_phase(column(dae.outputs[name] for name in solved), as_written))
            others = dict(zip(solved, ca.vertsplit(stacked)))
            return RootFinder(function, dae, dae.algebraics, "The algebraic equations", others)

        return self.cached(("algebraics", mask_key(mask), mask_key(time_mask)), build)


def mask_key(mask: np.ndarray) -> Hashable:
    return mask.shape, mask.tobytes()


class OutputFunction:
    """Named outputs as a function of a point, of which it takes only the entries `needs`.

    The names " gaps", " amounts", " bases" and " residuals" stand for those of the dynamics. The space keeps them
    apart from the model's own names.
    """

    def __init__(self, dynamics: Dynamics, names: Sequence[str], point_mask: np.ndarray) -> None:
        dae = dynamics.dae
        table = {**dae.measurable, **dae.inequalities, " bases": dae.bases, " residuals": dae.residuals}
        own = {" gaps": dynamics.gaps, " amounts": dynamics.amounts}
        if names and names[0] in own:
            self.unguarded = column(own[name] for name in names)
        else:
            self.unguarded = dynamics.in_phase(column(table[name] for name in names), as_written=1)
        self.expression = dynamics.guarded(self.unguarded)
        pattern = ca.jacobian_sparsity(self.expression, dynamics.point)
        self.needs = np.unique(np.array(pattern.get_col(), dtype=int))
        inputs = dynamics.point[self.needs.tolist()] if len(self.needs) else ca.SX(0, 1)
        self.function = ImplicitFunction(
            inputs, point_mask[self.needs], self.expression, passive=dae.symbols.widths
        )

    def run(self, jets: np.ndarray, widths: np.ndarray) -> ForwardPass:
        """On rows of the jets of the entries that it `needs`."""
        return self.function.run(jets, repeated(widths, len(jets)) if len(widths) else None)
