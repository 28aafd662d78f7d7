"""Fitting again with some values left out or weighted differently, and with the noise as the fit found it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomoed.estimation.fit import Fit
from pyomoed.estimation.methods.one_start import holding, only_in_noise
from pyomoed.estimation.methods.reduced import minimise
from pyomoed.estimation.objective.objective import FitObjective, Linearisation, Target
from pyomoed.estimation.uncertainty.anchor import Anchor

_PRECISION = 1e-7  # of each fit, as a share of its residuals


class Reweighting:
    """What a worker needs of a fit. The unknowns that only its noise depends on are `held`."""

    def __init__(self, fit: Fit) -> None:
        local, target = fit.solved.local, fit.solved.target
        self.objective: FitObjective = fit.solved.objective
        self.anchor, self.held = Anchor(self.objective, local.values), only_in_noise(local)
        self.target = replace(target, joint=False, deviations=local.deviations / target.scales)

    def weighted(self, factors: np.ndarray) -> Target:
        """The target in which each value's standard deviation is multiplied by its factor."""
        return replace(self.target, scales=self.target.scales * factors)

    def refitted(
        self, factors: np.ndarray, held: np.ndarray | bool = False, start: np.ndarray | None = None
    ) -> tuple[Linearisation, bool]:
        """The best fit from the estimates or from `start`, with further unknowns `held`, and whether it converged."""
        self.anchor.reset()
        start = self.anchor.centre if start is None else start
        local, box = (
            self.objective.at(start, self.weighted(factors)),
            holding(self.objective, start, self.held | held),
        )
        if (box[0] == box[1]).all():
            return local, True
        return minimise(self.objective, local, box=box, near=True, reweight=False, precision=_PRECISION)
