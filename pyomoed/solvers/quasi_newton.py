"""A dense BFGS Hessian for small problems, which IPOPT factorises faster than its own limited-memory one.

Let s be the last step, and y the change that it made in the gradient of the Lagrangian, at the new multipliers. The
matrix B is updated to (Nocedal and Wright, 2006)

    B + y y' / (s' y) - B s s' B / (s' B s).

Where s' y < 0.2 s' B s, the damping of Powell (1978) keeps B positive definite. It first replaces y by

    t y + (1 - t) B s,    t = 0.8 s' B s / (s' B s - s' y).

Where the curvature s' y is negative, y becomes 0.2 B s instead, which only softens B along the step. Damping would
stiffen it across the step, and a run of such updates multiplies it until the steps vanish.

B starts as a multiple of the identity that makes the first step short. In the first three updates it is also scaled
down by s' y / s' B s, though by no more than a factor of 0.3, if that ratio lies between 0 and 1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomoed.solvers.nlp import Nlp

LARGEST = 1000  # variables: the cost of factorising a dense matrix grows with the cube of their number
_RESCALED = 3  # the first updates, which may scale the matrix down


class Bfgs:
    """The matrix B of one solve. An earlier solve's `matrix` saves the next one from learning the curvature again."""

    def __init__(self, matrix: np.ndarray | None = None) -> None:
        self.matrix, self._updates = matrix, 0 if matrix is None else _RESCALED

    def started(self, gradient: np.ndarray) -> np.ndarray:
        """The matrix. If there is none yet, it is made to suit this gradient."""
        if self.matrix is None:
            self.matrix = np.eye(len(gradient)) * max(1e-2, 3 * float(np.abs(gradient).max()))
        return self.matrix

    def update(self, step: np.ndarray, change: np.ndarray) -> None:
        if self.matrix is None or step @ step < 1e-24:
            return
        image = self.matrix @ step
        expected, found = step @ image, step @ change
        if not expected > 0:  # rounding has spoilt the matrix
            self.matrix = np.diag(np.abs(np.diag(self.matrix)))
            return
        if 0 < found < expected and self._updates < _RESCALED:  # the first guess was too stiff
            shrink = max(found / expected, 0.3)
            self.matrix, image, expected = self.matrix * shrink, image * shrink, expected * shrink
        if found <= 0:
            change = 0.2 * image
        elif found < 0.2 * expected:  # Powell's damping keeps the matrix positive definite
            share = 0.8 * expected / (expected - found)
            change = share * change + (1 - share) * image
        self.matrix = (
            self.matrix + change[:, None] * (change / (step @ change)) - image[:, None] * (image / expected)
        )
        self._updates += 1

    def serving(self, nlp: Nlp) -> Nlp:
        """The NLP with this Hessian, unless it is large. Its variables must be of about unit size."""
        size = len(nlp.lower)
        if size > LARGEST:
            return nlp
        triangle, (rows, columns) = np.tril_indices(size), nlp.patterns()[0]
        # A variable without influence would leave the matrix singular.
        shift = 1e-8 * (triangle[0] == triangle[1])
        last: list[np.ndarray] = []

        def hessian(x: np.ndarray, factor: float, multipliers: np.ndarray) -> np.ndarray:
            if factor == 0:  # IPOPT is restoring feasibility, and brings its own objective
                return np.zeros(len(shift))
            gradient, jacobian = nlp.gradient(x), nlp.jacobian(x)
            if last:
                bent = np.bincount(columns, multipliers[rows] * (jacobian - last[2]), size)
                self.update(x - last[0], gradient - last[1] + bent / factor)
            last[:] = [x.copy(), gradient, jacobian]
            return factor * (self.started(gradient)[triangle] + shift)

        return replace(nlp, hessian=hessian, hessian_pattern=triangle)
