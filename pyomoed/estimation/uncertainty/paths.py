"""The outputs of experiments at many parameter sets, by the quickest method that passes a check by the integrator."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from pyomoed.estimation.uncertainty.ensemble import Ensemble
from pyomoed.estimation.uncertainty.verification import FINER, outermost
from pyomoed.experiment.experiment import Experiment
from pyomoed.simulation.parameterised_model import ParameterisedModel
from pyomoed.solvers.control import progress_bar
from pyomoed.solvers.executors import workers
from pyomoed.typing import Executor

_TOLERANCE = 1e-4  # of the collocation; far below the sampling error of what is computed from many sets
# The quick method and the integrator must agree to the first share of the scatter among the simulations, which is below
# the sampling error of a percentile. Where there is next to no scatter, the second share of the output's size will do.
_OF_SCATTER, _OF_SIZE = 0.02, 1e-6
_OF_VALUE = 1e-9  # in place of the second, where small values count
# The sets that are solved together are at least and at most so many, and else this share of all. That does not depend
# on the executor, and so neither does the result.
_FEWEST, _MOST, _CHUNKS = 50, 256, 32
_SURVEYED = 500  # sets that show the scatter


class Paths:
    """The outputs `names` of some bound experiments at the `times`. It can be sent to a worker.

    With `relative`, the scatter of each value must be resolved however small that value has become.
    """

    def __init__(
        self,
        parameterised: ParameterisedModel,
        runs: list[Experiment],
        names: list[str],
        times: np.ndarray,
        *,
        relative: bool = False,
    ) -> None:
        self._is_relative = relative
        self._parameterised, self._runs, self._names, self._times = parameterised, runs, names, times

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_ensembles"}

    @cached_property
    def _ensembles(self) -> list[tuple[Ensemble, np.ndarray]]:
        """For each run, with what its arguments lack of the parameters' values."""
        own = self._parameterised
        return [
            (
                Ensemble(own.system(own.layout(run)), self._names, self._times),
                own.nominal_in(run, everything=True) - own.arguments,
            )
            for run in self._runs
        ]

    def _simulated(self, task: tuple[np.ndarray, float | None]) -> np.ndarray:
        """With a tolerance of None, the outputs come from the adaptive integrator."""
        rows, tolerance = task
        parts = [
            own.integrated(rows - offsets)
            if tolerance is None
            else own.solved(rows - offsets, tolerance, side_by_side=tolerance == _TOLERANCE)
            for own, offsets in self._ensembles
        ]
        return np.concatenate(parts, axis=1) if parts[1:] else parts[0]

    def _holds(self, draws: np.ndarray, paths: np.ndarray) -> bool:
        """Whether the integrator confirms the most central path, those of the outermost draws, and one that failed."""
        is_whole = np.isfinite(paths).all(axis=(1, 2))
        failed, kept = np.flatnonzero(~is_whole)[:1], np.flatnonzero(is_whole)
        if len(failed) and np.isfinite(self._simulated((draws[failed], None))).all():
            return False
        if not len(kept):
            return True
        some = paths[surveyed := kept[:: 1 + len(kept) // _SURVEYED]]
        low, middle, high = np.quantile(some, [0.25, 0.5, 0.75], axis=0)
        distances = np.abs(some - middle) / (np.ptp(some, axis=0) + 1e-300)
        rows = list({surveyed[np.argmin(distances.sum(axis=(1, 2)))], *kept[outermost(draws[kept])]})
        scatter = np.maximum(np.abs(paths[rows] - middle), (high - low) / 2)
        allowed = _OF_SCATTER * scatter + _OF_SIZE * np.abs(middle).max(axis=0)
        if self._is_relative:
            allowed = _OF_SCATTER * np.maximum(scatter, some.std(axis=0)) + _OF_VALUE * np.abs(middle)
        return bool((np.abs(self._simulated((draws[rows], None)) - paths[rows]) <= allowed).all())

    def at(self, draws: np.ndarray, executor: Executor | None, progress: bool | None) -> np.ndarray:
        """Outputs shaped (draws, runs and times, outputs), with NaN for a draw that cannot be simulated."""
        size = min(max(len(draws) // _CHUNKS, _FEWEST), _MOST)
        chunks = np.array_split(draws, math.ceil(len(draws) / size))
        tolerances = [_TOLERANCE, _TOLERANCE / FINER, None]
        if self._parameterised.model.dae.static:
            del tolerances[1:]
        while self._is_relative and tolerances[1:] and len(draws) > _SURVEYED:
            # Small values often need the integrator, and a few sets show that at little cost.
            some = draws[:: len(draws) // _FEWEST]
            if self._holds(some, self._simulated((some, tolerances[0]))):
                break
            del tolerances[0]
        paths = np.empty((len(draws), len(self._runs) * len(self._times), len(self._names)))
        for tolerance in tolerances:
            with workers(self, executor) as pool, progress_bar(progress, len(draws), "set") as bar:
                found = pool.map(Paths._simulated, [(chunk, tolerance) for chunk in chunks])
                for own, place in zip(found, np.array_split(paths, len(chunks))):
                    place[:] = own
                    bar.update(len(own))
            if tolerance == tolerances[-1] or self._holds(draws, paths):
                break
        return paths
