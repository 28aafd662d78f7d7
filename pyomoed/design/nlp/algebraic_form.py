"""The variables and constraints that a criterion asks for, such as a Cholesky factor, in Pyomo."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomoed.simulation.transcription.equations import require, set_size


def values_of(matrix: np.ndarray) -> np.ndarray:
    return np.vectorize(pyo.value, otypes=[float])(matrix)


def mark_dependent(components: Iterable[Any], mark: str = "free") -> None:
    """Note that these are dependent variables, or the equations that give them. `solvers.elimination` uses that."""
    for component in components:
        component.model().dependent.set_value(component, mark, expand=False)


class PyomoForm:
    """Writes a criterion's algebraic form into a block."""

    def __init__(self, block: Any, names: list[str], scale: np.ndarray, start: np.ndarray) -> None:
        self._block, self._names, self.scale = block, names, scale
        self.matrix = self.start = start

    log, exp, value = staticmethod(pyo.log), staticmethod(pyo.exp), staticmethod(pyo.value)

    def variable(self, name: str, start: float, lower: float | None = 1e-12) -> Any:
        self._block.add_component(name, pyo.Var(initialize=start, bounds=(lower, None)))
        return self._block.component(name)

    def require(self, name: str, relation: Any) -> None:
        self._block.add_component(name, pyo.Constraint(expr=relation))

    def triangle(
        self, name: str, start: np.ndarray, sizes: np.ndarray | None = None, mark: str | None = "free"
    ) -> tuple[np.ndarray, Any, list]:
        """A lower triangle of variables, an empty constraint for it, and its places. See `mark_dependent` for the `mark`."""
        places = [(i, j) for i in range(len(start)) for j in range(i + 1)]
        index = [(self._names[i], self._names[j]) for i, j in places]
        variables, equations = pyo.Var(index), pyo.Constraint(index)
        self._block.add_component(name, variables)
        self._block.add_component(f"{name}_definition", equations)
        if mark:
            mark_dependent([variables, equations], mark)
        matrix = np.zeros(start.shape, dtype=object)
        for place, key in zip(places, index):
            matrix[place] = variables[key]
            variables[key].value = float(start[place])
            set_size(variables[key], 1.0 if sizes is None else sizes[place])
        return matrix, equations, list(zip(places, index))

    def cholesky(self, name: str, matrix: np.ndarray, *, regular: bool = True) -> np.ndarray:
        values, vectors = np.linalg.eigh(values_of(matrix))
        start = np.linalg.cholesky((vectors * np.maximum(values, 1e-13 * values[-1] + 1e-14)) @ vectors.T)
        # A nearly dependent parameter has a small pivot, and its equation must be met that much more closely.
        pivots = np.maximum(np.diag(start), 1e-3)
        lower, equations, places = self.triangle(
            name, start, np.tile(pivots, (len(start), 1)), "positive" if regular else None
        )
        for (i, j), key in places:
            require(equations, key, lower[i, : j + 1] @ lower[j, : j + 1] - matrix[i, j], pivots[j])
            lower[i, j].setlb(0 if i == j else None)
        return lower

    def inverse(self, name: str, lower: np.ndarray) -> np.ndarray:
        start = np.linalg.inv(values_of(lower))
        sizes = np.tile(np.abs(start).max(axis=1)[:, None], len(start))
        inverse, equations, places = self.triangle(name, start, sizes)
        for (i, j), key in places:
            equations[key] = lower[i, j : i + 1] @ inverse[j : i + 1, j] == float(i == j)
        return inverse
