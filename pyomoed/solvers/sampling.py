"""Space-filling samples of the unit cube."""

from __future__ import annotations

import numpy as np

from pyomoed.errors import ExperimentError


def latin_hypercube(count: int, dimensions: int, random: np.random.Generator) -> np.ndarray:
    """A Latin hypercube (McKay, Beckman and Conover, 1979): each axis has one point in each of `count` equal parts.

    `scipy.stats.qmc.LatinHypercube` does the same, but its import alone takes longer than most fits.
    """
    strata = random.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return (strata + random.random(strata.shape)) / max(count, 1)


def unit_sample(count: int, dimensions: int, random: np.random.Generator, sampler: str = "lhs") -> np.ndarray:
    """`count` points in the unit cube, from a Latin hypercube ("lhs") or a scrambled Sobol sequence ("sobol")."""
    if sampler == "lhs":
        return latin_hypercube(count, dimensions, random)
    if sampler != "sobol":
        raise ExperimentError(f"sampler must be 'lhs' or 'sobol', not {sampler!r}.")
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, seed=random).random_base2((count - 1).bit_length())[:count]
