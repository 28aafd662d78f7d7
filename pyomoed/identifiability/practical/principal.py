"""Li's principal-component index (De Pauw 2005, equations 4.22 to 4.24)."""

from __future__ import annotations

import numpy as np


def principal_indices(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns in the order chosen, and their indices E d in that order.

    E is the mean size of a column's loadings on the principal components, weighted by their eigenvalues. d is the
    sine of its angle with the columns chosen before it.
    """
    triangle = np.linalg.qr(rows, mode="r")
    _, sizes, components = np.linalg.svd(triangle, full_matrices=False)
    effects = sizes**2 @ np.abs(components) / max(sizes @ sizes, np.finfo(float).tiny)
    lengths = np.linalg.norm(triangle, axis=0)
    rest = triangle / np.where(lengths > 0, lengths, 1.0)
    order: list[int] = []
    indices = []
    for _ in range(rows.shape[1]):
        sines = np.linalg.norm(rest, axis=0)
        scores = effects * sines
        scores[order] = -1
        best = int(np.argmax(scores))
        order.append(best)
        indices.append(scores[best])
        if sines[best] > 0:
            direction = rest[:, best] / sines[best]
            rest = rest - np.outer(direction, direction @ rest)
    return np.array(order), np.array(indices)
