"""The derivative of an NLP's solution by its parameters, from the Karush-Kuhn-Tucker (KKT) conditions.

The NLP minimises f(x, p) within bounds on x and on the constraints c(x, p). Let y be the multipliers of c, H the
Hessian of f + y' c, and A the Jacobian of c. Differentiating the optimality conditions of the barrier problem gives

    [ H_xx + B_x    A_x'      ] [ dx/dp ]       [ H_xp ]
    [ A_x           -inv(B_c) ] [ dy/dp ]  =  - [ A_p  ].

B_x and B_c are diagonal, with |multiplier| / (distance to the bound) for each variable and each constraint. That is
huge at an active bound, which therefore stays active, and vanishes at an inactive one. The slopes thus hold while the
same bounds are active. By the envelope theorem, the optimal objective has the slope f_p + A_p' y.

See Fiacco (1983), and Pirnay, Lopez-Negrete and Biegler (2012) for its use with IPOPT in sIPOPT.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomoed.errors import SolverError
from pyomoed.solvers.nlp import Nlp, NlpResult


def _barrier_curvature(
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
    bounds = _barrier_curvature(x, nlp.lower, nlp.upper, found.bound_multipliers)[count:]
    rows = _barrier_curvature(
        nlp.constraints(x), nlp.constraint_lower, nlp.constraint_upper, found.multipliers
    )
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
