"""Solving the equations of the initial state, with exact derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomoed.model.dae import AS_WRITTEN, GUARDED, Dae
from pyomoed.model.initial import InitialSystem
from pyomoed.model.symbols import column
from pyomoed.simulation.implicit_function import ForwardPass, ImplicitFunction, dependence
from pyomoed.simulation.root_finding import RootFinder
from pyomoed.simulation.stepping.settling import Moment


class Start(NamedTuple):
    """The solution of an initial system. The passive inputs of `found` begin with the guard."""

    found: ForwardPass
    roots: RootFinder
    moment: Moment | None = None  # where a run came to rest, if its solution can start the next search


class StartFinder:
    """Solves `equations` by Newton's method. `mask` is that of their given values."""

    def __init__(self, dae: Dae, equations: InitialSystem, mask: np.ndarray) -> None:
        self.dae, self.equations, self.mask = dae, equations, mask
        self._as_written = np.concatenate(
            [[GUARDED], np.zeros(dae.symbols.widths.numel()), np.full(len(dae.switches), AS_WRITTEN)]
        )

    def _finder(self, equations: InitialSystem, what: str, *passive: ca.SX) -> RootFinder:
        symbols = self.dae.symbols
        function = ImplicitFunction(
            equations.given,
            self.mask,
            column([equations.solution]),
            passive=ca.vertcat(symbols.guard, symbols.widths, symbols.sides, *passive),
            unknown=equations.unknowns,
            residual=equations.residuals,
        )
        others = {name: value for name, value in equations.bounded.items() if name not in equations.names}
        return RootFinder(function, self.dae, equations.names, what, others)

    @cached_property
    def _roots(self) -> RootFinder:
        return self._finder(self.equations, "The initial conditions")

    @cached_property
    def solution_mask(self) -> np.ndarray:
        """The mask of the initial states, the constants and the algebraics."""
        equations, solution = self.equations, column([self.equations.solution])
        is_implicit = dependence(solution, equations.unknowns).any(axis=1)
        return dependence(solution, equations.given) @ self.mask | np.outer(is_implicit, self._moving_roots())

    def _moving_roots(self) -> np.ndarray:
        """The directions in which the solution of the equations can move."""
        return np.asarray(
            (dependence(self.equations.residuals, self.equations.given) @ self.mask).any(axis=0)
        )

    def solve(self, jets: np.ndarray, near: Start | None = None) -> Start:
        """For one row of jets of the given values. `near` is the solution of a nearby problem."""
        guess = None if near is None or near.roots is not self._roots else near.found.solution[0, 0]
        return Start(self._roots.solve(jets, self._as_written[None], guess), self._roots)
