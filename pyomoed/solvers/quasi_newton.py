"""A dense BFGS Hessian for small problems, which IPOPT factorises faster than its own limited-memory one.

Let s be the last step, and y the change that it made in the gradient of the Lagrangian, at the new multipliers. The
matrix B is updated to (Nocedal and Wright, 2006)

    B + y y' / (s' y) - B s s' B / (s' B s).

Where s' y < 0.2 s' B s, the damping of Powell (1978) keeps B positive definite. It first replaces y by

    t y + (1 - t) B s,    t = 0.8 s' B s / (s' B s - s' y).

B starts as a multiple of the identity that makes the first step short. In the first three updates it is also scaled
down by s' y / s' B s, though by no more than a factor of 0.3, if that ratio lies between 0 and 1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomoed.solvers.nlp import Nlp

_LARGEST = 300  # variables: the cost of factorising a dense matrix grows with the cube of their number


def with_bfgs(nlp: Nlp) -> Nlp:
    """The NLP with a BFGS Hessian, unless it is large. It needs a dense Jacobian and variables of about unit size."""
    size = len(nlp.lower)
    if size > _LARGEST:
        return nlp
    matrix, triangle = np.eye(size), np.tril_indices(size)
    last: list[np.ndarray] = []
    updates = 0

    def hessian(x: np.ndarray, factor: float, multipliers: np.ndarray) -> np.ndarray:
        nonlocal matrix, updates
        if factor == 0:  # IPOPT is restoring feasibility, and brings its own objective
            return np.zeros(len(triangle[0]))
        gradient, jacobian = nlp.gradient(x), np.reshape(nlp.jacobian(x), (-1, size))
        if not last:
            matrix = np.eye(size) * max(1e-2, 3 * float(np.abs(gradient).max()))
        elif (step := x - last[0]) @ step > 1e-24:
            change = gradient - last[1] + multipliers @ (jacobian - last[2]) / factor
            image = matrix @ step
            expected, found = step @ image, step @ change
            if 0 < found < expected and updates < 3:  # the first guess was too stiff
                shrink = max(found / expected, 0.3)
                matrix, image, expected = matrix * shrink, image * shrink, expected * shrink
            if found < 0.2 * expected:  # Powell's damping keeps the matrix positive definite
                share = 0.8 * expected / (expected - found)
                change = share * change + (1 - share) * image
            matrix = matrix + np.outer(change, change) / (step @ change) - np.outer(image, image) / expected
            updates += 1
        last[:] = [x.copy(), gradient, jacobian]
        # A variable without influence would leave the matrix singular.
        return factor * (matrix + 1e-8 * np.eye(size))[triangle]

    return replace(nlp, hessian=hessian, hessian_pattern=triangle)
