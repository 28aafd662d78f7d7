"""Typical magnitudes along a trajectory, against which errors are measured."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomoed.simulation.batch_function import BatchFunction, repeated
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.implicit_function import NEAR_ZERO, jacobian

ROUNDING = 1e-13  # a few hundred machine epsilons: the relative error that a linear solve can leave
REMNANT = 1e-20  # a share of the largest variable that is too small to be a real quantity in other units
_NOISY = 1e-5  # after a failure, no variable is resolved as if it were smaller than this share of the largest
# A trace of something can change by any multiple of itself, which says nothing of the other states. So the response
# is held to this multiple of 1 / parameter.
_MOST_RESPONSE = 1e4
_OF_ALGEBRAICS = 0.01  # the share of their response that counts, since it can be large where they pass 0
_LEAST_RESPONSE = 1e-9  # below this multiple, a finer tolerance would only resolve rounding error
# A size that shrinks by this factor had made the tolerance too wide, and calls for a new solution.
_SHRUNK = 0.03
# For lenient sizes: the same factor for a response, and the share of the gross response below which none is resolved.
_SHRUNK_FAR, _OF_GROSS = 2e-3, 0.05
_PHASES = 8  # at most so many are looked at for the gross response


def _is_real(sizes: np.ndarray) -> np.ndarray:
    """Which sizes are more than what rounding leaves of a zero, such as a biomass absent from a steady state."""
    return sizes > REMNANT * sizes.max(initial=0.0)


def _range_function(dynamics: Dynamics) -> BatchFunction:
    """(point, spans of the time and the variables) -> how far each gap and each base moves over those spans."""
    dae, moving = dynamics.dae, dynamics.point[: dynamics.variables.stop]
    parts = dynamics.in_phase(dae.as_written(ca.vertcat(dae.gaps, dae.bases)))
    spans = ca.SX.sym("span", moving.numel())
    ranges = ca.densify(ca.mtimes(ca.fabs(jacobian(parts, moving)), spans))
    return BatchFunction(ca.Function("ranges", [dynamics.point, spans], [ranges]))


def _forcing_function(dynamics: Dynamics) -> BatchFunction:
    """(point, widths) -> the absolute slopes of the rates by the phase vector."""
    slopes = ca.fabs(jacobian(dynamics.guarded(dynamics.rates), dynamics.phase))
    return BatchFunction(ca.Function("forcing", [dynamics.point, dynamics.dae.symbols.widths], [slopes]))


def row_sizes(dynamics: Dynamics, point: np.ndarray, widths: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The size of each algebraic equation at a point: how much it changes when the variables change by their sizes."""

    def build() -> BatchFunction:
        variables, spans = dynamics.point[dynamics.variables], ca.SX.sym("size", len(sizes))
        changes = ca.mtimes(ca.fabs(jacobian(dynamics.at_point(dynamics.dae.residuals), variables)), spans)
        arguments = [dynamics.point, dynamics.dae.symbols.widths, spans]
        return BatchFunction(ca.Function("row_sizes", arguments, [ca.densify(changes)]))

    if not dynamics.dae.algebraics:
        return np.zeros(0)
    found = dynamics.cached("row sizes", build)(1, point, widths, sizes)[0][0]
    return np.where((found > 0) & (found < np.inf), found, 1.0)


class TypicalSizes:
    """Typical magnitudes, first guessed from the initial state and then learnt from the trajectory.

    `variables[i]` is the size of state or algebraic variable i, about its largest absolute value. `response[j]` is about
    the largest |dx_i/dp_j| / variables[i] among the states, so that a sensitivity has the size variables[i] response[j].

    `phases` holds the jets of the planned phases' vectors, `first` the values of the variables at the start, and `along`
    those of the parameters p.

    The rate constant of a fast equilibrium has large terms in the equations and almost no effect, since those terms
    cancel. Its sensitivities are then mostly the states' own error, and resolving them takes ever more steps. So if the
    sizes are `lenient`, no response falls far below the *gross response*, which the terms would give if none cancelled.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        phases: np.ndarray,
        first: np.ndarray,
        along: np.ndarray,
        *,
        lenient: bool = False,
    ) -> None:
        dae, self._dynamics, self._phases, self._is_lenient = dynamics.dae, dynamics, phases, lenient
        hints = dynamics.cached(
            "size hints", lambda: np.array([dae.size_hint(n) for n in dae.states + dae.algebraics])
        )
        first, along = np.abs(first), np.abs(along)
        self._is_guessed = ~_is_real(first)
        self.variables = np.where(self._is_guessed, hints, first)
        self.response = 1 / np.where(along > 0, along, 1.0)
        self._first_response = self.response
        self._least, self.measured_response = np.zeros(len(first)), np.zeros(len(along))

    def widths(self, layer: float, margin: float) -> np.ndarray:
        """The model's widths: the share `layer` of the range of each gap, and the share `margin` of that of each base."""
        dynamics, dae, phase = self._dynamics, self._dynamics.dae, self._phases[0, 0]
        if not dae.symbols.widths.numel():
            return np.zeros(0)
        duration = self._phases[-1, 0, 1] - phase[0]
        point = np.concatenate([[phase[0] + duration / np.pi], self.variables, phase])
        spans = np.append(NEAR_ZERO * duration, self.variables)
        ranges = dynamics.cached("ranges", lambda: _range_function(dynamics))(1, point, spans)[0][0]
        shares = np.where(np.arange(len(ranges)) < len(dae.switches), layer, margin)
        return shares * np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0)

    def enlarge_small(self, terms: np.ndarray | None = None) -> bool:
        """Raise the smallest sizes after a failure, since a variable far below the others may be rounding noise.

        With the size of the `terms` that each state is made of, a state is compared with those alone. Returns whether
        any size has changed.
        """
        others = np.full(len(self.variables), self.variables.max(initial=0.0))
        if terms is not None:
            others[: len(terms)] = np.minimum(others[: len(terms)], terms)
        self._least = np.maximum(self._least, _NOISY * others)
        before, self.variables = self.variables, np.maximum(self.variables, self._least)
        return bool((self.variables > before).any())

    def outgrown(self, largest: np.ndarray) -> bool:
        """After a failure, raise each guessed size that its variable has far exceeded. Returns whether there was one."""
        beyond = self._is_guessed & (largest * _NOISY > self.variables)
        self.variables, self._is_guessed = (
            np.where(beyond, largest, self.variables),
            self._is_guessed & ~beyond,
        )
        return bool(beyond.any())

    def grow_to(self, values: np.ndarray) -> bool:
        """Raise each size that is far below one of these values. Returns whether there was one.

        An inoculum can grow by many decades. The tolerance that suited it would then ask for less than rounding error.
        """
        beyond = np.abs(values) * _NOISY > self.variables
        self.variables = np.where(beyond, np.abs(values), self.variables)
        return bool(beyond.any())

    def update(self, largest: np.ndarray, *, values_only: bool = False) -> bool:
        """Learn from the largest absolute values in a jet of the variables, which may lack its tangents.

        Returns whether the old sizes were too far off to be trusted. With `values_only`, the responses do not count.
        """
        states = len(self._dynamics.dae.states)
        old, old_response = self.variables, self.response
        # A variable that stays at rounding level, such as a rate at steady state, keeps a floor.
        floor = np.maximum(1e-6 * old, self._least)
        self.variables = np.where(_is_real(largest[0]), np.maximum(largest[0], floor), old)
        self.variables[states:] = np.maximum(self.variables[states:], 0.1 * old[states:])
        if len(largest) > 1:
            sizes = np.maximum(self.variables[:states], 1e-9 * self.variables[:states].max(initial=0.0))
            first = self._first_response
            response = np.minimum(
                (largest[1:, :states] / sizes).max(axis=1, initial=0.0), _MOST_RESPONSE * first
            )
            self.measured_response = response
            # A parameter may act on algebraic variables alone, and their sensitivities need a size too.
            algebraic = (largest[1:, states:] / self.variables[states:]).max(axis=1, initial=0.0)
            response = np.maximum(response, _OF_ALGEBRAICS * np.minimum(algebraic, first))
            least = np.maximum(1e-3 * self.response, _LEAST_RESPONSE * first)
            if self._is_lenient and ((response > 0) & (response < _OF_GROSS * first)).any():
                least = np.maximum(least, _OF_GROSS * np.minimum(self._gross_response(sizes), first))
            self.response = np.where(response > 0, np.maximum(response, least), self.response)
        shrunk = 0.0 if values_only else _SHRUNK_FAR if self._is_lenient else _SHRUNK
        return bool((self.variables < _SHRUNK * old).any() or (self.response < shrunk * old_response).any())

    def _gross_response(self, sizes: np.ndarray) -> np.ndarray:
        """The rates' slopes by each parameter, times the length of a phase, where the variables are in no balance."""
        dynamics, phases = self._dynamics, self._phases[:: 1 + len(self._phases) // _PHASES]
        forcing, count = dynamics.cached("forcing", lambda: _forcing_function(dynamics)), len(phases)
        variables = self.variables * np.random.default_rng(0).uniform(0.3, 1, len(self.variables))
        begin, end = phases[:, 0, :2].T
        points = np.column_stack([(begin + end) / 2, repeated(variables, count), phases[:, 0]])
        (slopes,) = forcing(count, points, repeated(self.widths(NEAR_ZERO, NEAR_ZERO), count))
        rows, columns = dynamics.cached(
            "forced", lambda: np.array(forcing.function.sparsity_out(0).get_triplet(), dtype=int)
        )
        shares = np.nan_to_num(slopes, posinf=0) * (end - begin)[:, None] / sizes[rows]
        return np.asarray((np.abs(phases[:, 1:, columns]) * shares[:, None]).max(axis=(0, 2), initial=0.0))
