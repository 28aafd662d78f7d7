"""One description of a nonlinear program, for either binding of IPOPT."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

Pattern = tuple[np.ndarray, np.ndarray]


def _empty() -> np.ndarray:
    return np.zeros(0)


def dense_pattern(rows: int, columns: int) -> Pattern:
    """Row by row, as `matrix.ravel()`."""
    return np.repeat(np.arange(rows), columns), np.tile(np.arange(columns), rows)


@dataclass
class Nlp:
    """Minimise `objective` within bounds on the variables and on `constraints`.

    `jacobian` and `hessian` return the values at their patterns, which hold no entry twice. The Hessian is the
    lower triangle of `factor * objective + multipliers . constraints`. A function that has no value at a point
    returns NaN or raises `SimulationError`, and IPOPT then tries a shorter step.
    """

    lower: np.ndarray
    upper: np.ndarray
    objective: Callable[[np.ndarray], float]
    gradient: Callable[[np.ndarray], np.ndarray]
    constraint_lower: np.ndarray = field(default_factory=_empty)
    constraint_upper: np.ndarray = field(default_factory=_empty)
    constraints: Callable[[np.ndarray], np.ndarray] = lambda x: _empty()
    jacobian: Callable[[np.ndarray], np.ndarray] = lambda x: _empty()
    jacobian_pattern: Pattern | None = None  # dense by default
    hessian: Callable[[np.ndarray, float, np.ndarray], np.ndarray] | None = None
    hessian_pattern: Pattern | None = None

    def patterns(self) -> tuple[Pattern, Pattern]:
        """The rows and columns of the entries of the Jacobian, and those of the Hessian."""
        size = len(self.lower)
        jacobian = self.jacobian_pattern or dense_pattern(len(self.constraint_lower), size)
        if self.hessian is None:
            return jacobian, dense_pattern(0, 0)
        return jacobian, self.hessian_pattern or np.tril_indices(size)


@dataclass(frozen=True, eq=False)
class NlpResult:
    """Where IPOPT ended. The Lagrangian is `objective + multipliers . constraints + bound_multipliers . x`."""

    x: np.ndarray
    objective: float
    multipliers: np.ndarray
    bound_multipliers: np.ndarray
    status: str  # IPOPT's own word, such as "Solve_Succeeded"
    iterations: int
    binding: str

    @property
    def converged(self) -> bool:
        return self.status in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
