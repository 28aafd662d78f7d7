"""Triangular matrices that make correlated errors independent.

Errors e with the covariance L L' (Cholesky) become independent as inv(L) e. Along time, errors of unit variance follow
an Ornstein-Uhlenbeck process, and become independent as

    (e_k - a_k e_(k-1)) / sqrt(1 - a_k^2),    a_k = autocorrelation ^ (gap_k / median gap),

where gap_k is the time since the output's previous sample. On an even grid this is the AR(1) process.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomoed.estimation.observations.observations import Observations


def _from_blocks(
    size: int, blocks: list[tuple[np.ndarray, np.ndarray]], diagonal: np.ndarray
) -> sparse.csr_array:
    """The whitening matrix for groups of correlated rows. A row in no group keeps its entry of `diagonal`.

    Each of the `blocks` holds groups of one size: their row numbers, and their covariance matrices or one for all.
    """
    entries = []
    for rows, covariances in blocks:
        inverse = np.linalg.inv(np.linalg.cholesky(covariances))
        i, j = np.tril_indices(rows.shape[1])
        inverse = np.broadcast_to(inverse, (len(rows), *inverse.shape[-2:]))
        entries.append((inverse[:, i, j], rows[:, i], rows[:, j]))
        diagonal[rows] = 0
    entries.append((diagonal, np.arange(size), np.arange(size)))
    values, first, second = (np.concatenate(parts, axis=None) for parts in zip(*entries))
    return sparse.csr_array((values, (first, second)), shape=(size, size))


def decorrelation(observations: Observations) -> sparse.csr_array:
    """For errors of unit variance: first along time for each output, then across the outputs of one sample."""
    frame = observations.frame
    size, blocks = len(frame), []
    key = "row" if observations.model.dae.static else "time"
    for names, correlation in observations.correlations:
        own = frame[frame["output"].isin(names)].assign(
            position=lambda f: f.index, replicate=lambda f: f.groupby(["output", key]).cumcount()
        )
        table = own.pivot(index=[key, "replicate"], columns="output", values="position")
        table = table[sorted(table, key=lambda name: table[name].min())]
        order = np.array([names.index(name) for name in table])
        present = table.notna().to_numpy()
        for pattern in np.unique(present, axis=0):
            rows = table.to_numpy()[(present == pattern).all(axis=1)][:, pattern].astype(int)
            blocks.append((rows, correlation[np.ix_(order[pattern], order[pattern])]))
    across = _from_blocks(size, blocks, np.ones(size))
    if not observations.autocorrelation:
        return across
    gaps = frame.groupby("output")["time"].diff()
    usual = gaps.groupby(frame["output"]).transform("median")
    memory = (observations.autocorrelation ** (gaps / usual)).fillna(0.0).to_numpy()
    gain = 1 / np.sqrt(1 - memory**2)
    return across @ sparse.diags_array([gain, -(memory * gain)[1:]], offsets=[0, -1], format="csr")


def with_input_errors(
    deviations: np.ndarray, spread: list[tuple[np.ndarray, np.ndarray]]
) -> sparse.csr_array:
    """The whitening matrix when noisy inputs add a covariance among the rows of each run."""
    blocks = []
    for count in {len(rows) for rows, _ in spread}:
        rows, matrices = (np.array([part[k] for part in spread if len(part[0]) == count]) for k in range(2))
        blocks.append((rows, matrices + np.eye(count) * deviations[rows][:, None, :] ** 2))
    return _from_blocks(len(deviations), blocks, 1 / deviations)
