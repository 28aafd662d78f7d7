"""Space-filling samples of the unit cube."""

from __future__ import annotations

import numpy as np


def latin_hypercube(count: int, dimensions: int, random: np.random.Generator) -> np.ndarray:
    """As `scipy.stats.qmc.LatinHypercube`, whose import alone takes longer than most fits."""
    strata = random.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return (strata + random.random(strata.shape)) / max(count, 1)
