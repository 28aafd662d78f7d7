"""Ranking parameters by their orthogonal magnitudes (Kim 2019, section 3.2.1).

The sensitivities s are factorised as s P = Q R, with Q orthogonal, R triangular, and a permutation P that takes the
longest remaining column at each step. The magnitude of the k-th parameter in that order is R_kk^2.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from pyomoed.errors import ExperimentError


def orthogonal_magnitudes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns in pivot order, and their magnitudes in that order, from weighted and scaled sensitivities.

    A magnitude is the squared length of what the earlier columns leave of a column, so the product of the first k
    is det F of those k parameters. Householder QR keeps the small ones accurate, where Gram-Schmidt would not.
    With fewer rows than columns, the last magnitudes are 0.
    """
    rows = np.asarray(rows, dtype=float)
    if rows.ndim != 2 or not np.isfinite(rows).all():
        raise ExperimentError("Orthogonal magnitudes need a matrix of finite sensitivities.")
    magnitudes = np.zeros(rows.shape[1])
    if not rows.size:
        return np.arange(rows.shape[1]), magnitudes
    triangle, order = qr(rows, mode="r", pivoting=True)
    magnitudes[: min(rows.shape)] = np.diag(triangle) ** 2
    return order.astype(int), magnitudes
