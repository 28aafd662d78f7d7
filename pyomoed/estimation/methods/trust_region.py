"""A first descent by SciPy's trust-region reflective method (Branch, Coleman and Li 1999).

On parameters that range over many decades it needs a fifth of the evaluations that IPOPT does, since its steps have a
limited length in the logarithms and turn away from the bounds. It knows no constraints, and it leaves the last digits
and the verdict on convergence to the stages after it.
"""

from __future__ import annotations

import contextlib

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.estimation.methods.gauss_newton import Box
from pyomoed.estimation.objective.objective import FitObjective, Linearisation
from pyomoed.solvers.control import Deadline, Stopped

_ENOUGH = 1e-4  # a step that gains a smaller share of the objective ends the descent
_EVALUATIONS = 30  # for each parameter
_INSIDE = 1e-9  # the bounds are widened by this, since SciPy would move a start that lies on one
_FIRST_RADIUS = 2.0  # of the trust region, in natural logarithms or in the parameters' own sizes


def explored(objective: FitObjective, first: Linearisation, box: Box, deadline: Deadline) -> Linearisation:
    """The best point that the descent from `first` has seen."""
    from scipy.optimize import least_squares

    start, free, logarithmic = first.values, box[0] < box[1], objective.unknowns.positive
    lengths = np.linalg.norm(first.A, axis=0)
    reach = np.divide(first.norm, lengths, out=np.ones(len(start)), where=lengths > 0)
    units = _FIRST_RADIUS * np.where(logarithmic, 1.0, np.where(start != 0, np.abs(start), reach))
    with np.errstate(all="ignore"):
        lower, upper = (
            np.where(logarithmic, np.log(np.maximum(end / start, 0)), end - start) / units for end in box
        )
    best = latest = first
    size, rows = first.norm + 1e-300, len(first.b) + len(start)  # a joint fit's last rows vary in number

    def residuals(x: np.ndarray) -> np.ndarray:
        nonlocal best, latest
        deadline.check()
        if x.any():
            step = np.zeros(len(start))
            step[free] = x * units[free]
            values = np.where(logarithmic, start * np.exp(np.minimum(step, 200)), start + step)
            try:
                latest = objective.at(np.clip(values, *box), first.target)
            except SimulationError:
                return np.full(rows, np.nan)  # the trust region shrinks
            best = min(best, latest, key=lambda local: local.objective)
        return np.pad(latest.b, (0, rows - len(latest.b))) / size

    def slopes(_: np.ndarray) -> np.ndarray:
        chain = units * np.where(logarithmic, latest.values, 1.0) / size
        return np.pad((latest.A * chain)[:, free], ((0, rows - len(latest.b)), (0, 0)))

    def loss(squares: np.ndarray) -> np.ndarray:
        """Makes SciPy's cost the objective itself, which differs from b'b unless the fit is plain least squares."""
        total = 1 + (latest.objective - first.objective) / size**2
        return np.array([np.full(rows, total / rows), np.ones(rows), np.zeros(rows)])

    if free.any():
        with contextlib.suppress(Stopped), np.errstate(all="ignore"):
            least_squares(
                residuals,
                np.zeros(free.sum()),
                slopes,
                (lower[free] - _INSIDE, upper[free] + _INSIDE),
                ftol=_ENOUGH,
                gtol=1e-12,
                loss=loss,
                max_nfev=_EVALUATIONS * int(free.sum()),
            )
    return best
