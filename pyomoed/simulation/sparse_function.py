"""The implicit function of one large, sparse system of equations, such as a model that comes discretised.

The equations and symbols are those of `implicit_function`. There, Newton's method and its linear solves are part of a
CasADi graph, which is quick to call but dear to build, and whose QR factors fill in on a mesh of two dimensions. Here
CasADi gives only R, J and R_v V, and SciPy's sparse LU solves for Newton's step d and the tangents W:

    J d = -R,    J W = -R_v V.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
from scipy.sparse import csc_array

from pyomoed.simulation.batch_function import BufferedFunction
from pyomoed.simulation.implicit_function import NEAR_ZERO, ForwardPass, ImplicitFunction, tangent

SPARSE_FROM = 500  # unknowns, from which the arithmetic of a Newton step outweighs Python's share in it
# The tangents are taken before the last step, so they are off by about its relative size. That is near to rounding.
_LAST_STEP = 1e-10
# A smaller relative step that does not halve the next one is rounding error, which grows with the system's size.
_STALLED = 1e-7


class SparseImplicitFunction(ImplicitFunction):
    """An `ImplicitFunction` whose forward pass solves one row at a time, by sparse LU factorisation."""

    @cached_property
    def _calls(self) -> list[BufferedFunction]:
        """The functions that give (R, J), R_v V, and the output's jet."""
        at_point = [self.jet, self.passive, self.unknown]
        forcing = tangent(self.residual, self.inputs, self.tangents)
        functions = [
            ca.Function("linearised", at_point, [ca.densify(self.residual), self._jacobian]),
            ca.Function("forcing", at_point, [ca.densify(forcing)]),
            ca.Function("output", [*at_point[:2], self.unknown_jet], [ca.densify(self.jet_of(self.output))]),
        ]
        return [BufferedFunction(function) for function in functions]

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of J's nonzeros, and where each column begins among them."""
        sparsity = self._jacobian.sparsity()
        return np.array(sparsity.row(), dtype=np.int32), np.array(sparsity.colind(), dtype=np.int32)

    def run(
        self,
        jets: np.ndarray,
        passive: np.ndarray | None = None,
        guess: np.ndarray | None = None,
        scale: np.ndarray | None = None,
    ) -> ForwardPass:
        assert guess is not None and scale is not None
        rows, depth = len(jets), 1 + self.directions
        passive = np.empty((rows, 0)) if passive is None else passive
        solution, remaining = np.empty((rows, depth, self.size)), np.empty(rows)
        output = np.empty((rows, depth, self.output.numel()))
        for row, given in enumerate(zip(jets, passive)):
            with np.errstate(all="ignore"):
                solution[row], remaining[row] = self._solved(given, guess[row], scale[row])
            output[row] = self._calls[2](depth, [*given, solution[row]])[0]
        return ForwardPass(self, jets, passive, solution, output, remaining)

    def _solved(
        self, given: tuple[np.ndarray, np.ndarray], point: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The jet of the unknowns, and the largest relative change in Newton's last step. A failure gives NaN."""
        from scipy.sparse.linalg import splu

        (linearised, forcing, _), (rows, starts) = self._calls, self._pattern
        jet, size = np.full((1 + self.directions, self.size), np.nan), np.inf
        for _ in range(int(self._limits["max_iter"])):
            residual, slopes = (result[0] for result in linearised(1, [*given, point]))
            if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
                return jet, np.nan
            # The unknowns are divided by their scale, and each equation by the size of its terms.
            slopes = slopes * scale.repeat(np.diff(starts))
            norms = np.bincount(rows, np.abs(slopes), self.size)
            try:
                matrix = csc_array((slopes / norms[rows], rows, starts), (self.size, self.size))
                factors = splu(matrix, relax=1, panel_size=1)  # the factors are too sparse for dense blocks
            except RuntimeError:  # singular
                return jet, np.nan
            step = -scale * factors.solve(residual / norms)
            point, before = point + step, size
            size = float(np.max(np.abs(step) / (np.abs(point) + NEAR_ZERO * scale)))
            if size < _LAST_STEP or before / 2 < size < _STALLED:
                break
        jet[0] = point
        if self.directions:
            right = forcing(self.directions, [*given, point])[0] / norms
            jet[1:] = -scale * factors.solve(right.T).T
        return jet, size
