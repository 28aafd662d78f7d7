"""How an NLP's solution moves with its parameters, from the KKT system at the solution, as in sIPOPT."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomoed.errors import SolverError
from pyomoed.solvers.nlp import Nlp, NlpResult


def _stiffness(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray, multipliers: np.ndarray
) -> np.ndarray:
    """The barrier's curvature: huge at an active bound, and nothing at an inactive one."""
    distance = np.where(multipliers > 0, upper - values, values - lower)
    return np.where(lower == upper, 1e20, np.abs(multipliers) / np.maximum(np.abs(distance), 1e-16))


def solution_sensitivity(nlp: Nlp, found: NlpResult, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of x and of the optimal objective in the first `count` variables, which are the parameters."""
    x, size = found.x, len(found.x)
    patterns = nlp.patterns()
    assert nlp.hessian is not None
    jacobian = sparse.csc_array((nlp.jacobian(x), patterns[0]), shape=(len(found.multipliers), size))
    triangle = sparse.csc_array((nlp.hessian(x, 1.0, found.multipliers), patterns[1]), shape=(size, size))
    hessian = (triangle + sparse.tril(triangle, -1).T).tocsc()
    bounds = _stiffness(x, nlp.lower, nlp.upper, found.bound_multipliers)[count:]
    rows = _stiffness(nlp.constraints(x), nlp.constraint_lower, nlp.constraint_upper, found.multipliers)
    # The small shift leaves a variable without influence where it is.
    matrix = sparse.block_array(
        [
            [hessian[count:, count:] + sparse.diags_array(bounds + 1e-12), jacobian[:, count:].T],
            [jacobian[:, count:], sparse.diags_array(-1 / (rows + 1e-20))],
        ],
        format="csc",
    )
    right = -sparse.vstack([hessian[count:, :count], jacobian[:, :count]]).toarray()
    try:
        steps = splu(matrix).solve(right)
    except RuntimeError as error:
        raise SolverError("The KKT matrix is singular, so the solution has no derivative.") from error
    envelope = (nlp.gradient(x) + jacobian.T @ found.multipliers)[:count]
    return np.vstack([np.eye(count), steps[: size - count]]), envelope
