"""Constraints that involve the design variables alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.errors import ExperimentError
from pyomoed.experiment.variables import Formula, Relation, Variable, evaluate
from pyomoed.model.symbols import column
from pyomoed.simulation.batch_function import BatchFunction
from pyomoed.simulation.implicit_function import dependence

RELATION_TOLERANCE = 1e-8  # a scaled row may pass 0 by this much, since no solver meets it exactly
_SLSQP_TOLERANCE = 1e-12  # well below that, so that a projected point counts as feasible


def checked_constraints(constraints: Any) -> tuple[Relation, ...]:
    if constraints is None:
        return ()
    found = tuple(constraints) if isinstance(constraints, (list, tuple)) else (constraints,)
    for item in found:
        if not isinstance(item, Relation):
            raise ExperimentError(
                f"A constraint compares Free variables, such as a + b <= 5, but {item!r} was given. "
                "For an output of the model, use a Limit."
            )
    return found


class Relations:
    """The constraints as rows g <= 0, or g = 0 where `equal`. Each is scaled to change by about 1 over the ranges."""

    def __init__(self, relations: Sequence[Relation], variables: Sequence[Variable]) -> None:
        self.items = list(relations)
        self.equal = np.array([relation.sense == "==" for relation in relations], dtype=bool)
        self.symbols = ca.SX.sym("variable", len(variables))
        known = {variable: self.symbols[i] for i, variable in enumerate(variables)}
        parts: dict[Formula, Any] = {}
        rows = column(
            (evaluate(r.left, known, parts) - evaluate(r.right, known, parts))
            * (-1 if r.sense == ">=" else 1)
            for r in relations
        )
        lower, upper = (np.array([getattr(v, side) for v in variables]) for side in ("lower", "upper"))
        jacobian = ca.Function("slopes", [self.symbols], [ca.jacobian(rows, self.symbols)])
        # They stay sparse, since thousands of sample times may have as many constraints.
        slopes = ca.fabs(jacobian(lower + 0.6 * (upper - lower)))
        size = np.nan_to_num(np.array(ca.mtimes(slopes, ca.DM(upper - lower))).ravel(), posinf=0)
        self.rows = rows / np.where(size > 0, size, 1.0) if len(relations) else rows

    @cached_property
    def _batch_functions(self) -> list[BatchFunction]:
        slopes = ca.densify(ca.jacobian(self.rows, self.symbols).T)
        return [BatchFunction(ca.Function("rows", [self.symbols], [part])) for part in (self.rows, slopes)]

    @cached_property
    def pattern(self) -> np.ndarray:
        """Which variables each row depends on."""
        return dependence(self.rows, self.symbols)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_batch_functions"}

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._batch_functions[0](len(points), points)[0] if self.items else np.zeros((len(points), 0))

    def slopes(self, point: np.ndarray) -> np.ndarray:
        if not self.items:
            return np.zeros((0, len(point)))
        return self._batch_functions[1](1, point[None])[0].reshape(len(self.items), len(point))

    def excess(self, points: np.ndarray) -> np.ndarray:
        """By how much each row of points breaks each relation."""
        values = np.nan_to_num(self.values(points), nan=1e10)
        return np.where(self.equal, np.abs(values), np.maximum(values, 0))

    def project(
        self, point: np.ndarray, lower: np.ndarray, upper: np.ndarray, width: np.ndarray
    ) -> np.ndarray | None:
        """`point` if it is feasible, or else the nearest feasible point. None if no such point is found."""
        if self.excess(point[None]).max(initial=0) <= RELATION_TOLERANCE:
            return point
        found = self.nearest(point, lower, upper, width)
        return found if self.excess(found[None]).max() <= RELATION_TOLERANCE else None

    def nearest(
        self, point: np.ndarray, lower: np.ndarray, upper: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        """Search for the nearest feasible point, with distances in units of `width`. The result may be infeasible."""
        from scipy.optimize import minimize

        constraints = [
            {
                "type": kind,
                "fun": lambda step, rows=rows: -self.values((point + width * step)[None])[0, rows],
                "jac": lambda step, rows=rows: -self.slopes(point + width * step)[rows] * width,
            }
            for kind, rows in (("eq", self.equal), ("ineq", ~self.equal))
            if rows.any()
        ]
        bounds = list(zip((lower - point) / width, (upper - point) / width))
        result = minimize(
            lambda step: (step @ step / 2, step),
            np.zeros(len(point)),
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            tol=_SLSQP_TOLERANCE,
        )
        return np.clip(point + width * np.nan_to_num(result.x), lower, upper)

    def broken(self, point: np.ndarray, tolerance: float = RELATION_TOLERANCE) -> list[str]:
        excesses = zip(self.items, self.excess(point[None])[0])
        return list(dict.fromkeys(str(relation) for relation, excess in excesses if excess > tolerance))
