"""A function that is defined by a system of equations, with its derivatives forwards and in reverse.

The initial state, the algebraic variables, a collocation element and the outputs are all functions of this kind.
Given the inputs v, the unknowns w solve R(w, v) = 0, and the output is h(w, v). An explicit function has no unknowns.
Below, a subscript is a partial derivative, ' is the transpose, and <A, B> is the sum of the entries' products.

The forward pass finds w by Newton's method. With J = R_w and the inputs' tangents V, the implicit function theorem
gives the tangents W of the unknowns and H of the output:

    T = J W + R_v V = 0,    H = h_w W + h_v V.

The reverse pass differentiates value and tangents together. For the seeds (a, A) it finds the gradient of
L = <a, h> + <A, H> by (v, V). That takes two linear solves for the multipliers M and m, and no Newton iteration:

    J' M = -L_W,
    J' m = -(L + <M, T>)_w,
    gradient = (L + <M, T> + <m, R>)_(v, V).

See Griewank and Walther (2008) for both modes of differentiation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import casadi as ca
import numpy as np

from pyomoed.simulation.batch_function import BatchFunction

_NOTHING = ca.SX(0, 1)
_AFFINE_UP_TO = 5000  # entries of the matrix, up to which an affine function is a dense product
QR_OPTIONS = {"eps": 0.0}  # a bad solve shows in Newton's next step, whatever the scaling
# Convergence is quadratic, so after a relative step this small only rounding error is left.
_NEWTON_STEP = 1e-12
# A relative error means nothing at 0. So below this share of its typical size, a variable's error counts as absolute.
NEAR_ZERO = 1e-3


def with_full_rows(count: int, mask: np.ndarray) -> np.ndarray:
    """The mask of `count` entries that vary in every direction, such as states, followed by those of `mask`."""
    return np.vstack([np.ones((count, mask.shape[1]), dtype=bool), mask])


def dependence(expression: ca.SX, symbols: ca.SX) -> np.ndarray:
    """Whether each entry of `expression` holds each of the `symbols`."""
    found = np.zeros((expression.numel(), symbols.numel()), dtype=bool)
    if found.size:
        found[ca.jacobian_sparsity(expression, symbols).get_triplet()] = True
    return found


def tangent(expression: ca.SX, symbols: ca.SX, tangents: ca.SX) -> ca.SX:
    """The derivative of `expression` by `symbols`, times `tangents`.

    It uses forward mode only, since reverse mode would spread a NaN from the untaken branch of a condition.
    """
    if 0 in (expression.numel(), symbols.numel(), tangents.size2()):
        return ca.SX(expression.numel(), tangents.size2())
    return ca.jtimes(expression, symbols, tangents)


def jacobian(expression: ca.SX, symbols: ca.SX) -> ca.SX:
    """The Jacobian, by forward mode where the expression has a condition, for the reason given in `tangent`."""
    return ca.jacobian(expression, symbols, {"allow_reverse": expression.is_smooth()})


def _dense(name: str, inputs: list, outputs: list) -> ca.Function:
    return ca.Function(name, inputs, [ca.densify(output) for output in outputs], {"cse": True})


def _linear_system(rows: ca.SX, matrix: ca.SX, residual: ca.SX) -> list[ca.SX]:
    """The matrix and the right-hand side of `matrix x + residual = 0`, with the equations multiplied by `rows`."""
    return [ca.mtimes(ca.diag(rows), matrix), ca.densify(-ca.mtimes(ca.diag(rows), residual))]


def _times(jets: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`jets @ matrix` as one product, where NumPy would take one for each jet."""
    rows, columns, size = jets.shape
    return jets.reshape(rows * columns, size).dot(matrix).reshape(rows, columns, matrix.shape[1])


def matrix_symbols(symbols: list[ca.SX]) -> list[ca.MX]:
    """MX symbols of the same shapes. Only MX graphs can call a root finder or a linear solver."""
    return [ca.MX.sym("a", *symbol.shape) for symbol in symbols]


class ReversePass:
    """Evaluates a reverse pass, whose last argument holds the seeds. `build(careful)` makes its function.

    Reverse mode spreads a NaN from the untaken branch of a condition. Only when that happens is the careful version
    built, which uses forward mode and is several times slower.
    """

    def __init__(self, build: Callable[[bool], BatchFunction]) -> None:
        self._batch_function = cache(build)

    def __call__(self, rows: int, *arguments: np.ndarray) -> list[np.ndarray]:
        results = self._batch_function(False)(rows, *arguments)
        if all(np.isfinite(result).all() for result in results) or not np.isfinite(arguments[-1]).all():
            return results
        return self._batch_function(True)(rows, *arguments)


class ImplicitFunction:
    """The `output` h(w, v) of the `inputs` v, where the `unknown` w solves `residual` = 0.

    `mask[i, j]` says whether input i can vary in direction j. `passive` are further inputs, by which no derivative is
    taken. With `equilibrate`, the equations are scaled to like size before each solve. `weights`
    are below 1 for unknowns far below their usual size, whose multipliers are larger by as much. Newton's method ends after
    `iterations`, or at a step below `tolerance` in the scaled unknowns.
    """

    def __init__(
        self,
        inputs: ca.SX,
        mask: np.ndarray,
        output: ca.SX = _NOTHING,
        *,
        passive: ca.SX = _NOTHING,
        unknown: ca.SX = _NOTHING,
        residual: ca.SX = _NOTHING,
        equilibrate: bool = True,
        weights: ca.SX | float = 1.0,
        iterations: int = 25,
        tolerance: float = _NEWTON_STEP,
    ) -> None:
        self.inputs, self.mask, self.output, self.passive = inputs, mask, output, passive
        self.unknown, self.residual = unknown, residual
        self.directions, self.size = mask.shape[1], unknown.numel()
        self._equilibrate, self._weights = equilibrate, weights
        self._limits = {"abstol": 0.0, "abstolStep": tolerance, "max_iter": iterations}
        # A jet is passed as a dense array, but derivatives skip the tangents that the mask rules out.
        dense, (rows, columns) = ca.SX.sym("V", *mask.shape), np.nonzero(mask)
        self.tangents = ca.project(dense, ca.Sparsity.triplet(*mask.shape, rows.tolist(), columns.tolist()))
        self.jet = ca.horzcat(inputs, dense)
        self.unknown_tangents = ca.SX.sym("W", self.size, self.directions)
        self.unknown_jet = ca.horzcat(unknown, self.unknown_tangents)

    def jet_of(self, expression: ca.SX) -> ca.SX:
        """The symbolic jet of an expression in the inputs and unknowns: its value, then a column for each tangent."""
        symbols = ca.vertcat(self.inputs, self.unknown)
        tangents = ca.vertcat(self.tangents, self.unknown_tangents)
        return ca.horzcat(expression, tangent(expression, symbols, tangents))

    @cached_property
    def _jacobian(self) -> ca.SX:
        return jacobian(self.residual, self.unknown)

    @cached_property
    def forward(self) -> ca.Function:
        """(jet, passive, guess, scale) -> (output jet, unknowns' jet, Newton's remaining relative step)."""
        output, scale = self.jet_of(self.output), ca.SX.sym("scale", self.size)
        given = [self.jet, self.passive]
        at_guess = [*given, self.unknown, scale]
        if not self.size:
            return _dense("forward", at_guess, [output, self.unknown_jet, ca.SX(0)])

        # Newton's method works on unknowns divided by their scale, and on equations times the factors `rows`.
        scaled = ca.SX.sym("scaled", self.size)
        residual = ca.substitute(self.residual, self.unknown, scale * scaled)
        rows, factors = ca.SX.ones(self.size), _NOTHING
        if self._equilibrate:
            norms = ca.mtimes(ca.fabs(self._jacobian), scale)
            rows, factors = ca.if_else(norms > 0, 1 / norms, 1), ca.SX.sym("rows", self.size)
            residual = factors * residual
        known = ca.vertcat(self.inputs, self.passive, scale)
        system = ca.Function(
            "system", [scaled, ca.vertcat(known, factors)], [residual], {"ad_weight": 0, "cse": True}
        )
        newton = ca.rootfinder("newton", "fast_newton", system, self._limits | {"error_on_fail": False})
        prepare = _dense(
            "prepare", at_guess, [self.unknown / scale, ca.vertcat(known, rows[: factors.numel()])]
        )

        # The solve that gives the tangents also gives one more Newton step, which shows convergence.
        right = ca.horzcat(self.residual, tangent(self.residual, self.inputs, self.tangents))
        linear = ca.substitute(_linear_system(rows, self._jacobian, right), [self.unknown], [scale * scaled])
        linearise = ca.Function("linearise", [*given, scaled, scale], linear, {"cse": True})
        steps = ca.SX.sym("steps", self.size, 1 + self.directions)
        solved = scale * scaled + steps[:, 0]
        remaining = ca.sum1(ca.fabs(steps[:, 0]) / (ca.fabs(solved) + NEAR_ZERO * scale))
        solution = ca.horzcat(solved, steps[:, 1:])
        finish = _dense("finish", [*given, self.unknown_jet], [output])
        conclude = _dense(
            "conclude", [*given, scaled, scale, steps], [finish(*given, solution), solution, remaining]
        )

        jet, passive, _, size = arguments = matrix_symbols(at_guess)
        root = newton(*prepare(*arguments))
        step = ca.solve(*linearise(jet, passive, root, size), "qr", QR_OPTIONS)
        return ca.Function("forward", arguments, conclude(jet, passive, root, size, step))

    def reverse(self, careful: bool) -> ca.Function:
        """(jet, passive, unknowns' jet, output's adjoint jet) -> input's adjoint jet. See `ReversePass` for `careful`."""
        seeds = ca.SX.sym("seeds", self.output.numel(), 1 + self.directions)
        arguments = [self.jet, self.passive, self.unknown_jet, seeds]
        seeded = (seeds, ca.densify(self.jet_of(self.output)))

        def gradient(symbols: ca.SX, *terms: tuple[ca.SX, ca.SX]) -> ca.SX:
            """Of the sum of the terms, each a product of weights and expressions."""
            weights, expressions = (ca.vertcat(*map(ca.vec, part)) for part in zip(*terms))
            if not careful:
                return ca.gradient(ca.dot(weights, expressions), symbols)
            # In forward mode the sum would take a sweep for each symbol, and the sparse Jacobian takes few.
            return ca.reshape(ca.mtimes(weights.T, jacobian(expressions, ca.vec(symbols))), *symbols.shape)

        if not self.size:
            return _dense("reverse", arguments, [gradient(self.jet, seeded)])
        first = ca.SX.sym("first", self.size)  # the multipliers m
        second = ca.SX.sym("second", self.size, self.directions)  # and M
        equations = ca.densify(self.jet_of(self.residual))
        partial = (seeded, (second, equations[:, 1:]))
        matrix, rows = self._jacobian.T, ca.SX.ones(self.size)
        if self._equilibrate:
            rows = 1 / ca.mtimes(ca.fabs(matrix), rows / self._weights)
        linear = _linear_system(rows, matrix, gradient(self.unknown_tangents, seeded))
        begin = ca.Function("begin", arguments, linear, {"cse": True})
        middle = _dense("middle", [*arguments, second], [-rows * gradient(self.unknown, *partial)])
        adjoint = gradient(self.jet, *partial, (first, equations[:, 0]))
        end = _dense("end", [*arguments, second, first], [adjoint])
        given = matrix_symbols(arguments)
        transposed, right = begin(*given)
        of_tangents = ca.solve(transposed, right, "qr", QR_OPTIONS) if self.directions else right
        of_values = ca.solve(transposed, middle(*given, of_tangents), "qr", QR_OPTIONS)
        return ca.Function("reverse", given, [end(*given, of_tangents, of_values)])

    @cached_property
    def _affine(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The slopes and any offset of a small function that only picks, scales and adds. It needs no CasADi call."""
        if self.size or self.inputs.numel() * self.output.numel() > _AFFINE_UP_TO:
            return None
        slopes = jacobian(self.output, self.inputs)
        if not (self.output.is_smooth() and slopes.is_constant()):
            return None
        offset = ca.substitute(self.output, self.inputs, ca.SX.zeros(self.inputs.shape))
        if not offset.is_constant():
            return None
        found = ca.DM(slopes).full().T, ca.DM(offset).full().ravel()
        if not all(np.isfinite(part).all() for part in found):
            return None
        return found[0], found[1] if found[1].any() else None

    @cached_property
    def _forward_batch(self) -> BatchFunction:
        return BatchFunction(self.forward)

    @cached_property
    def _reverse_batch(self) -> ReversePass:
        return ReversePass(lambda careful: BatchFunction(self.reverse(careful)))

    def run(
        self,
        jets: np.ndarray,
        passive: np.ndarray | None = None,
        guess: np.ndarray | None = None,
        scale: np.ndarray | None = None,
    ) -> ForwardPass:
        """Evaluate on each of `jets`, shaped (rows, 1 + directions, inputs).

        `guess` and `scale` hold, for each row, the unknowns' starting values and typical sizes.
        """
        rows = len(jets)
        empty = np.empty((rows, 0))
        passive = empty if passive is None else passive
        if self._affine is not None:
            slopes, offset = self._affine
            output = _times(jets, slopes)
            if offset is not None:
                output[:, 0] += offset
            return ForwardPass(self, jets, passive, jets[:, :, :0], output, np.zeros(rows))
        guess, scale = (empty, empty) if guess is None or scale is None else (guess, scale)
        output, solution, remaining = self._forward_batch(rows, jets, passive, guess, scale)
        shape = (rows, 1 + self.directions)
        solution, output = solution.reshape(*shape, self.size), output.reshape(*shape, self.output.numel())
        return ForwardPass(self, jets, passive, solution, output, remaining[:, 0])


@dataclass(eq=False)
class ForwardPass:
    """The results of an `ImplicitFunction` on rows of jets, and what its reverse pass needs."""

    function: ImplicitFunction
    jets: np.ndarray  # of the inputs
    passive: np.ndarray
    solution: np.ndarray  # jets of the unknowns
    output: np.ndarray  # jets
    remaining: np.ndarray  # the relative size of one more Newton step

    def pull_back(self, seeds: np.ndarray) -> np.ndarray:
        """The adjoint of `jets`, from the adjoint of `output`."""
        if self.function._affine is not None:
            return _times(seeds, self.function._affine[0].T)
        (adjoint,) = self.function._reverse_batch(len(seeds), self.jets, self.passive, self.solution, seeds)
        return adjoint.reshape(self.jets.shape)
