"""The principal-component index of Li et al. (2004), as De Pauw gives it (2005, equations 4.22 to 4.24).

Let l_k be the eigenvalues of s' s for the sensitivities s, and v_kj the entry of eigenvector k for parameter j. The
effect of that parameter is E_j = sum_k l_k |v_kj| / sum_k l_k. With d_j the sine of the angle between its column of
s and the columns chosen so far, the parameter with the largest index E_j d_j is chosen next.
"""

from __future__ import annotations

import numpy as np


def principal_indices(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns of the sensitivities `rows` in the order chosen, and their indices in that order."""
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
