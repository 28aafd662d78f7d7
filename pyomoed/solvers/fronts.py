"""Pareto fronts among rows of losses: which rows are on one, and which of those cover it evenly."""

from __future__ import annotations

import numpy as np


def undominated(losses: np.ndarray) -> np.ndarray:
    """For each row, whether no other is as good in every column and better in one."""
    no_worse = (losses[:, None] <= losses[None]).all(axis=2)
    return np.asarray(~(no_worse & ~no_worse.T).any(axis=0))


def normalised(losses: np.ndarray) -> np.ndarray:
    """Each column scaled from 0 at its best to 1 at its worst."""
    return (losses - losses.min(axis=0)) / (np.ptp(losses, axis=0) + 1e-300)


def spread_out(losses: np.ndarray, most: int) -> np.ndarray:
    """Rows that cover a front evenly, its ends among them, in their own order."""
    if len(losses) <= most:
        return np.arange(len(losses))
    points = normalised(losses)
    chosen = list(dict.fromkeys(points.argmin(axis=0).tolist()))
    distance = np.linalg.norm(points[:, None] - points[chosen], axis=2).min(axis=1)
    while len(chosen) < most and distance.max() > 0:
        chosen.append(int(np.argmax(distance)))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.sort(chosen)
