"""The mesh at a fit's estimates, from which each piece of work starts so that none depends on those before it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomoed.estimation.objective.objective import FitObjective
from pyomoed.estimation.objective.prediction import Predicted


@dataclass(eq=False)
class Anchor:
    """An objective with the estimates, `centre`. Each worker that it is sent to makes the meshes there once."""

    objective: FitObjective
    centre: np.ndarray
    _kept: tuple[list, Predicted] | None = None  # the predictors with their meshes, and their predictions

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": None}

    def reset(self) -> Predicted:
        """Put the objective back on the meshes of the centre, and return the predictions there."""
        objective = self.objective
        if self._kept is None:
            objective.restart()
            self._kept = objective.predictors, objective.predict(self.centre)
        objective.predictors = [predictor.copied() for predictor in self._kept[0]]
        return self._kept[1]
