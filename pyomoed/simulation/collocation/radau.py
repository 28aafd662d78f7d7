"""One element of Radau IIA collocation: its equations, its polynomial, and an estimate of its error.

An element begins at the time t and has the length h. Its nodes are c_0 = 0 and the K = `order` Radau points
0 < c_1 < ... < c_K = 1, with the Lagrange polynomials l_i. The states follow x(t + c h) = sum_i l_i(c) X_i, where X_0
comes from the element before, after the pulses if the element is the first of its phase. The states X_j and algebraics
Z_j at the Radau points solve the equations of `dynamics`:

    sum_i l_i'(c_j) X_i = h f(t + c_j h, X_j, Z_j, q),    0 = g(t + c_j h, X_j, Z_j, q),    j = 1, ..., K.

The method is L-stable, and of order 2 K - 1 at the element's end (Hairer and Wanner, 1996). The sensitivities are the
exact derivatives of these equations, by `implicit_function`.

The polynomial need not meet the equations at c_0. With Z_0 extrapolated from the Z_j, its defect there is

    d = h f(t, X_0, Z_0, q) - sum_i l_i'(0) X_i.

Over the element the defect is about d l_0(c), and its integral is the error. So the error of state n is estimated as

    e_n = r |d_n| / (1 + |h df_n/dx_n| / 4),    r = max_j |integral of l_0 from 0 to c_j|.

The divisor, taken at the element's end, allows for a stiff state, which damps its own error. The tangents of d give
the errors of the sensitivities S in the same way. Z_0 misses the algebraic equations by a little, and what that could
change in f is added to the defect. With |X| and |S| the larger of the values at the element's two ends,
and the sizes of `typical_sizes`, the allowed errors are

    tolerance m_n                                for state n, where m_n = |X_n| + floor_n,
    tolerance (|S_np| + m_n response_p / 10)     for its sensitivity to parameter p.

The floor is a thousandth of the state's size. For a state that `small_states` calls delicate it is next to nothing, so
that its error stays relative. The element's error is the largest ratio of an estimate to what is allowed. Two more terms
enter that maximum. They reject an element in which a state overshoots zero, or which `features` finds too coarse.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.model.dae import STRAIGHTENED
from pyomoed.model.symbols import column
from pyomoed.simulation.batch_function import BatchFunction
from pyomoed.simulation.dynamics import Dynamics, mask_key
from pyomoed.simulation.events.features import Features
from pyomoed.simulation.implicit_function import (
    QR_OPTIONS,
    ImplicitFunction,
    ReversePass,
    jacobian,
    matrix_symbols,
    with_full_rows,
)
from pyomoed.simulation.typical_sizes import ROUNDING

_NEWTON_STEP = 1e-8  # enough, since the solve for the tangents adds one more step
# Between these tolerances of the mesh, the step at which Newton's method ends grows with the tolerance's square.
_EXACT_BELOW, _LOOSEST_FROM = 5e-4, 0.05
# If that last relative step is larger, Newton's method has failed and the element is rejected.
_CONVERGED = 1e-5
# Sensitivities start at 0, so below this share of their size the error counts as absolute.
_SMALL_SENSITIVITY = 0.1
# The floor of a delicate state, as a share of its size. In the element in which it emerges from 0 by a large factor,
# no polynomial has a small relative error, so there it has the second floor.
DEEPEST, _EMERGING_FLOOR, _EMERGING = 1e-100, 1e-12, 1e6


def lagrange(nodes: np.ndarray, at: Any) -> Any:
    """The Lagrange basis on `nodes`: an array at a number, rows at a column of numbers, and a column at a symbol."""
    basis = np.ones(len(nodes))
    for others, distances in _factors(tuple(nodes.tolist())):
        basis = (at - others) / distances * basis
    return basis


@cache
def _factors(nodes: tuple[float, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each factor of the Lagrange polynomials: its root in each, and the distance of that from the own node."""
    rolled = [np.roll(nodes, shift) for shift in range(1, len(nodes))]
    return [(others, nodes - others) for others in rolled]


def _polynomials(nodes: np.ndarray) -> list[np.ndarray]:
    others = [np.delete(nodes, i) for i in range(len(nodes))]
    return [np.poly(roots) / np.prod(node - roots) for node, roots in zip(nodes, others)]


def lagrange_slopes(nodes: np.ndarray) -> np.ndarray:
    """The slope of the Lagrange polynomial i at node j, in row i and column j."""
    return np.array([np.polyval(np.polyder(polynomial), nodes) for polynomial in _polynomials(nodes)])


@cache
def _tableau(order: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The nodes c_j, the slopes l_i'(c_j) in row i and column j, and the constant r of the error estimate."""
    nodes = np.array([0.0, *ca.collocation_points(order, "radau")])
    integral = np.polyint(_polynomials(nodes)[0])
    return nodes, lagrange_slopes(nodes), float(np.abs(np.polyval(integral, nodes)).max())


class Element:
    """The functions of one element, which reaches from `lower` to `upper` as shares of its phase.

    Its *coefficients* are the states at its beginning, then the states and algebraics at each collocation point.
    `states`, `variables` and `size` count the states, the states with the algebraics, and the coefficients. `mask` and
    `acting` are those of a `System`.

    `deep` gives the rough sizes of the states that get so small that each linear solve must be scaled by their present
    values. Otherwise the rounding errors of the other states would swamp them. For the same reason the equations are
    scaled if the model `is_uneven`, which means that its states differ widely in size.
    """

    @staticmethod
    def of(
        dynamics: Dynamics,
        mask: np.ndarray,
        acting: np.ndarray,
        order: int,
        deep: Mapping[int, float],
        is_uneven: bool,
    ) -> Element:
        """The one instance for these arguments."""
        key = "element", mask_key(mask), acting.tobytes(), order, tuple(deep.items()), is_uneven
        return dynamics.cached(key, lambda: Element(dynamics, mask, acting, order, deep, is_uneven))

    def __init__(
        self,
        dynamics: Dynamics,
        mask: np.ndarray,
        acting: np.ndarray,
        order: int,
        deep: Mapping[int, float],
        is_uneven: bool,
    ) -> None:
        self._dynamics, self._mask, self.order, self._deep = dynamics, mask, order, deep
        self._acting, self._is_uneven = acting, is_uneven
        dae = dynamics.dae
        self.states, self.variables = len(dae.states), len(dae.states) + len(dae.algebraics)
        self._nodes, slopes, self._error_constant = _tableau(order)
        self.size = self.states + order * self.variables
        self._tangents: dict[tuple[int, bool], BatchFunction] = {}

        incoming, self._stages = ca.SX.sym("incoming", self.states), ca.SX.sym("stage", self.variables, order)
        lower, upper = ca.SX.sym("lower"), ca.SX.sym("upper")
        span = dynamics.end - dynamics.begin
        self._begin, self._length = dynamics.begin + lower * span, (upper - lower) * span
        self._first = (1 - ca.eq(lower, 0) * (1 - dynamics.keep)) * incoming + ca.eq(lower, 0) * dynamics.jump
        values = ca.horzcat(self._first, self._stages[: self.states, :])
        self._slopes = ca.mtimes(values, ca.DM(slopes))
        residuals = []
        for j in range(order):
            rates, algebraic = self._equations(self._nodes[j + 1], self._stages[:, j])
            residuals += [self._slopes[:, j + 1] - self._length * rates, algebraic]
        weights = ca.SX.ones(self.variables)
        for state, size in deep.items():
            magnitude = (ca.fabs(self._first[state]) + ca.fabs(self._stages[state, -1])) / size
            weights[state] = ca.if_else(magnitude > 0, ca.fmin(ca.fmax(magnitude, DEEPEST), 1), 1)
        self.function = ImplicitFunction(
            ca.vertcat(incoming, dynamics.phase),
            with_full_rows(self.states, mask),
            ca.vertcat(self._first, ca.vec(self._stages)),
            passive=ca.vertcat(lower, upper, dae.symbols.widths),
            unknown=ca.vec(self._stages),
            residual=column(residuals),
            equilibrate=bool(dae.algebraics or deep or is_uneven),
            weights=ca.repmat(weights, order),
            iterations=10,
            tolerance=_NEWTON_STEP,
        )

    def _arguments(self, share: float, variables: ca.SX) -> list:
        """The arguments of the model's equations at a share of the element."""
        dynamics = self._dynamics
        states, algebraics = variables[: self.states, :], variables[self.states :, :]
        return [
            self._begin + share * self._length,
            states,
            algebraics,
            dynamics.phase,
            dynamics.dae.symbols.widths,
        ]

    def _equations(self, share: float, variables: ca.SX) -> tuple[ca.SX, ca.SX]:
        return self._dynamics.equations(*self._arguments(share, variables), STRAIGHTENED)

    def _error(self, settings: ca.SX) -> ca.SX:
        """The element's error, at most 1 if acceptable. See `forward` for the `settings`."""
        dynamics, dae, function, count = self._dynamics, self._dynamics.dae, self.function, self.states
        algebraics = ca.mtimes(self._stages[count:, :], ca.DM(lagrange(self._nodes[1:], 0.0)))
        start = ca.vertcat(self._first, algebraics)
        rates, missed = self._equations(0.0, start)
        defect = ca.fabs(ca.densify(function.jet_of(self._length * rates - self._slopes[:, 0])))
        last = self._stages[:, -1]
        stiffness = ca.fabs(ca.diag(jacobian(self._equations(1.0, last)[0], last[:count, :])) * self._length)

        sizes, floors, response, tolerance = ca.vertsplit(
            settings, [0, self.variables, self.variables + count, settings.numel() - 1, settings.numel()]
        )
        if dae.algebraics:
            both = ca.fabs(jacobian(ca.vertcat(*self._equations(1.0, last)), last[count:, :]))
            terms = ca.mtimes(both[count:, :], ca.diag(sizes[count:]))
            norms = ca.sum2(terms) + 1e-300
            errors = sizes[count:] * ca.mtimes(terms.T, ca.fabs(missed) / norms**2)
            defect[:, 0] += ca.fabs(self._length) * ca.mtimes(both[:count, :], errors)
        ends = ca.fmax(*(ca.fabs(ca.densify(function.jet_of(x))) for x in (self._first, last[:count, :])))
        emerges = ends[:, 0] >= _EMERGING * ca.fabs(self._first)
        floors = ca.fmax(floors, emerges * _EMERGING_FLOOR * sizes[:count, :])
        floor = ends[:, 0] + floors
        allowed = (
            ca.horzcat(floor, ends[:, 1:] + _SMALL_SENSITIVITY * ca.mtimes(floor, response.T)) * tolerance
        )
        # Solving for all states together leaves each sensitivity the rounding error of the largest.
        shallow = ca.DM([float(i not in self._deep) for i in range(count)])
        allowed += ca.mtimes(shallow, ca.horzcat(0, ROUNDING * ca.sum1(ends[:, 1:])))
        factors = ca.diag(self._error_constant / (1 + 0.25 * stiffness))
        errors = [ca.vec(ca.mtimes(factors, defect) / allowed)]

        # Kinetics often have a pole just below zero, and beyond it a false solution that looks smooth.
        # So a state may not overshoot zero if its bound, or its own rate at zero, says that it cannot get past.
        unbounded = [i for i, name in enumerate(dae.states) if dae.bounds_of(name)[0] != 0]
        held = ca.SX.ones(count)
        if unbounded:
            held[unbounded] = dynamics.rates_at_zero(unbounded)(*self._arguments(0.0, start)) >= 0
        for i in range(count):
            margin = tolerance * floors[i]
            overshoot = (ca.fmin(self._first[i], 0) - ca.mmin(self._stages[i, :])) / margin
            guarded = ca.logic_and(held[i], self._first[i] > -3 * margin)
            errors.append(ca.if_else(guarded, ca.fmin(ca.fmax(overshoot, 0), 100), 0))
        if (features := Features.of(dynamics).function) is not None:
            both = ca.vertcat(self._begin, start), ca.vertcat(self._begin + self._length, last)
            errors.append(ca.fmin(features(*both, dynamics.phase, dae.symbols.widths)[0], 4) ** 4)
        stacked = column(errors)
        return ca.if_else(ca.sum1(stacked) < ca.inf, ca.mmax(stacked), ca.inf)  # max alone would hide a NaN

    def _scales(self, first: ca.SX, sizes: ca.SX) -> ca.SX:
        """The size of each unknown. That of a deep state is its value at the element's beginning."""
        sizes = ca.SX(sizes)
        for state in self._deep:
            present = ca.fmax(ca.fabs(first[state]), DEEPEST * sizes[state])
            sizes[state] = ca.if_else(ca.eq(first[state], 0), sizes[state], present)
        return ca.repmat(sizes, self.order)

    @cached_property
    def forward(self) -> BatchFunction:
        """Solves elements in a row. The error is infinite where Newton's method fails.

        (states' jet, algebraics, phase's jet, passive, expected change, settings) ->
        (states' jet, algebraics, coefficients' jet, error). The first two pass from element to element. The settings
        are the variables' sizes, the states' floors, the responses and the tolerance.
        """
        return BatchFunction(self._solver if self._acting.all() else self._solver_of_acting())

    def _solver_of_acting(self) -> ca.Function:
        """As `_solver`, without any work in the directions that move no state."""
        acting, columns = self._acting, 1 + len(self._acting)
        own = self._mask[:, acting], acting[acting], self.order, self._deep, self._is_uneven
        narrow = Element.of(self._dynamics, *own)._solver
        kept, before = np.flatnonzero(np.append(True, acting)).tolist(), self.variables + self.states
        _, algebraics, _, passive, change, _ = narrow.mx_in()
        states, phase = ca.MX.sym("x", self.states, columns), ca.MX.sym("phase", len(self._mask), columns)
        settings = ca.MX.sym("settings", before + columns)
        kept_settings = settings[
            [*range(before), *(before + np.flatnonzero(np.append(acting, True))).tolist()]
        ]
        found = narrow.call(
            [states[:, kept], algebraics, phase[:, kept], passive, change, kept_settings], True, False
        )
        for i in (0, 2):
            jet, found[i] = found[i], ca.MX.zeros(found[i].size1(), columns)
            found[i][:, kept] = jet
        return ca.Function("element", [states, algebraics, phase, passive, change, settings], found)

    @cached_property
    def _solver(self) -> ca.Function:
        function, count, columns = self.function, self.states, 1 + self.function.directions
        settings = ca.SX.sym("settings", self.variables + count + columns)
        states, phase = ca.SX.sym("x", count, columns), ca.SX.sym("phase", len(self._mask), columns)
        algebraics, change = ca.SX.sym("z", self.variables - count), ca.SX.sym("change", count, self.order)
        first = ca.substitute(self._first, function.inputs, ca.vertcat(states, phase)[:, 0])
        guess = ca.vertcat(ca.repmat(first, 1, self.order) + change, ca.repmat(algebraics, 1, self.order))
        arguments = [states, algebraics, phase, function.passive, change, settings]
        looseness = ca.fmax(ca.fmin(settings[-1], _LOOSEST_FROM) / _EXACT_BELOW, 1) ** 2
        scales = looseness * self._scales(first, settings[: self.variables])
        before = ca.Function("before", arguments, [ca.vertcat(states, phase), ca.vec(guess), scales])

        solved = [function.jet, function.passive, function.unknown_jet, settings]
        remaining = ca.SX.sym("remaining")
        error = ca.Function("error", solved, [self._error(settings)], {"cse": True})(*solved)
        error = ca.if_else(ca.logic_and(remaining < _CONVERGED, error < ca.inf), error, ca.inf)
        last = function.unknown_jet[function.size - self.variables :, :]
        after = ca.Function("after", [*solved, remaining], [last[:count, :], last[count:, 0], error])

        given = matrix_symbols(arguments)
        jet, start, scale = before(*given)
        coefficients, found, step = function.forward.call([jet, given[3], start, scale], True, False)
        if self._deep:
            found = self._without_remnants(jet, given[3], found)
            coefficients = ca.vertcat(coefficients[:count, :], found)
        *carried, error = after(jet, given[3], found, given[5], step)
        return ca.Function("element", given, [*carried, coefficients, error])

    @cached_property
    def _without_remnants(self) -> ca.Function:
        """(input jet, passive, unknowns' jet) -> that jet, in which a deep state that is 0 and has no source stays 0.

        The rounding errors of the other states would otherwise be taken for a trace of it, and be followed.
        """
        function, deep, stages = self.function, list(self._deep), ca.SX(self._stages)
        at_zero = self._dynamics.rates_at_zero(deep)
        rates = [at_zero(*self._arguments(share, stages[:, j])) for j, share in enumerate(self._nodes[1:])]
        sources = ca.sum2(ca.fabs(ca.horzcat(*rates)))
        for i, state in enumerate(deep):
            stages[state, :] *= ca.fabs(self._first[state]) + sources[i] > 0
        cleaned = ca.horzcat(ca.vec(stages), function.unknown_tangents)
        return ca.Function("cleaned", [function.jet, function.passive, function.unknown_jet], [cleaned])

    @cached_property
    def reverse(self) -> ReversePass:
        """The adjoint sweep over elements, which are given last first.

        (outgoing states' adjoint, input jet, passive, unknowns' jet, coefficients' adjoint) ->
        (incoming states' adjoint, phase's adjoint). The first passes from element to element.
        """
        return ReversePass(self._reverse)

    def _reverse(self, careful: bool) -> BatchFunction:
        reverse, count = self.function.reverse(careful), self.states
        outgoing = ca.MX.sym("outgoing", count, 1 + self.function.directions)
        *given, seeds = reverse.mx_in()
        above = ca.DM.zeros(self.size - self.variables, outgoing.size2())
        below = ca.DM.zeros(self.variables - count, outgoing.size2())
        (adjoint,) = reverse.call([*given, seeds + ca.vertcat(above, outgoing, below)], True, False)
        element = ca.Function("element", [outgoing, *given, seeds], [adjoint[:count, :], adjoint[count:, :]])
        return BatchFunction(element, carried=1)

    def tangents(self, width: int, *, carried: bool) -> BatchFunction:
        """Carries `width` tangents of the values through solved elements.

        (states' tangents, phase's tangents, the inputs' values, passive, the unknowns' values, variables' sizes) ->
        (outgoing states' tangents, coefficients' tangents). If `carried`, the first passes from element to element.
        """
        if (width, carried) not in self._tangents:
            states, phase = ca.MX.sym("x", self.states, width), ca.MX.sym("phase", len(self._mask), width)
            solved, given = self._linearised.mx_in(), ca.vertcat(states, phase)
            matrix, forcing, first = self._linearised(*solved)
            found = ca.solve(matrix, ca.densify(ca.mtimes(forcing, given)), "qr", QR_OPTIONS)
            outgoing = found[self.function.size - self.variables :, :][: self.states, :]
            results = [outgoing, ca.vertcat(ca.densify(ca.mtimes(first, given)), found)]
            function = ca.Function("tangents", [states, phase, *solved], results)
            self._tangents[width, carried] = BatchFunction(function, carried=int(carried))
        return self._tangents[width, carried]

    @cached_property
    def _linearised(self) -> ca.Function:
        """The equations' Jacobian in the unknowns, minus that in the inputs, and the Jacobian of the first states."""
        function, sizes = self.function, ca.SX.sym("size", self.variables)
        matrix = jacobian(function.residual, function.unknown)
        rows = ca.diag(1 / (ca.mtimes(ca.fabs(matrix), self._scales(self._first, sizes)) + 1e-300))
        forcing, first = (jacobian(part, function.inputs) for part in (-function.residual, self._first))
        arguments = [function.inputs, function.passive, function.unknown, sizes]
        return ca.Function(
            "linearised", arguments, [ca.mtimes(rows, matrix), ca.mtimes(rows, forcing), first], {"cse": True}
        )

    def weights(self, shares: np.ndarray) -> list[np.ndarray]:
        """For `read`: the Lagrange basis of the states at these shares of an element, and that of any algebraics."""
        bases = [self._nodes, self._nodes[1:]][: 1 + (self.variables > self.states)]
        return [lagrange(nodes, shares[:, None]) for nodes in bases]

    def read(self, coefficients: np.ndarray, weights: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The states' jets and the algebraics' values from rows of coefficients' jets, at shares that do not move."""
        count, rows, of_states = self.states, coefficients.shape[:2], weights[0][:, None, None]
        if count == self.variables:
            nodes = coefficients.reshape(*rows, self.order + 1, count)
            return (of_states @ nodes)[:, :, 0], coefficients[:, 0, :0]
        stages = coefficients[:, :, count:].reshape(*rows, self.order, self.variables)
        nodes = np.concatenate([coefficients[:, :, None, :count], stages[..., :count]], axis=2)
        return (of_states @ nodes)[:, :, 0], (weights[1][:, None] @ stages[:, 0, :, count:])[:, 0]

    def read_back(self, seeds: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
        """The adjoint jets of the coefficients, from those of the states that `read` gave."""
        nodes = weights[0][:, None, :, None] * seeds[:, :, None, :]
        if self.states == self.variables:
            return nodes.reshape(*seeds.shape[:2], self.size)
        stages = np.zeros((*seeds.shape[:2], self.order, self.variables))
        stages[..., : self.states] = nodes[:, :, 1:]
        return np.concatenate([nodes[:, :, 0], stages.reshape(*seeds.shape[:2], -1)], axis=2)

    @cached_property
    def interpolation(self) -> ImplicitFunction:
        """(time, the phase's two ends, coefficients), with (lower, upper) passive -> states and algebraics."""
        time, begin, end, lower, upper = map(ca.SX.sym, ("time", "begin", "end", "lower", "upper"))
        first, length = ca.SX.sym("first", self.states), (upper - lower) * (end - begin)
        # A phase can shrink to nothing, and then every point of it is its beginning.
        empty = ca.fabs(end - begin) <= ROUNDING * (ca.fabs(end) + ca.fabs(begin))
        share = ca.if_else(empty, 0, (time - begin - lower * (end - begin)) / ca.if_else(empty, 1, length))
        states = ca.mtimes(ca.horzcat(first, self._stages[: self.states, :]), lagrange(self._nodes, share))
        algebraics = ca.mtimes(self._stages[self.states :, :], lagrange(self._nodes[1:], share))
        inputs = ca.vertcat(time, begin, end, first, ca.vec(self._stages))
        mask = np.ones((inputs.numel(), self._mask.shape[1]), dtype=bool)
        return ImplicitFunction(
            inputs, mask, ca.vertcat(states, algebraics), passive=ca.vertcat(lower, upper)
        )
