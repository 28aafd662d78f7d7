"""Triangular matrices that make correlated errors independent.

Errors e with the covariance L L' (Cholesky) become independent as inv(L) e. Along time, errors of unit variance follow
an Ornstein-Uhlenbeck process, and become independent as

    (e_k - a_k e_(k-1)) / sqrt(1 - a_k^2),    a_k = autocorrelation ^ (gap_k / median gap),

where gap_k is the time since the output's previous sample. On an even grid this is the AR(1) process.

Outputs i and j with the correlation R_ij share their median gap, and have the covariance R_ij a at any two times. A sample
that holds all of them makes what follows independent of what went before, so the matrix is built from the stretches between
such samples. A very long stretch is cut, and each piece then looks back over a limited number of values.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from pyomoed.estimation.observations.observations import Observations

_LOOK_BACK = 100  # values, where no sample in between holds all the correlated outputs

# The values, rows and columns of some entries of a sparse matrix, as arrays of one shape.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def _whitened(rows: np.ndarray, covariances: np.ndarray, known: int = 0) -> Entries:
    """For groups of correlated values, given their row numbers and their covariance matrices or one for all.

    The first `known` values of each group get no rows, and only serve to predict the others.
    """
    inverse = np.linalg.inv(np.linalg.cholesky(covariances))
    i, j = np.tril_indices(rows.shape[1])
    i, j = i[i >= known], j[i >= known]
    return np.broadcast_to(inverse, (len(rows), *inverse.shape[-2:]))[:, i, j], rows[:, i], rows[:, j]


def _with_rows(others: sparse.csr_array, entries: list[Entries]) -> sparse.csr_array:
    """The matrix whose rows come from `entries`, or else from `others`."""
    if not entries:
        return others
    values, rows, columns = (np.concatenate(parts, axis=None) for parts in zip(*entries))
    kept = np.ones(others.shape[0])
    kept[rows] = 0
    return sparse.csr_array((values, (rows, columns)), shape=others.shape) + sparse.diags_array(kept) @ others


def _across(table: pd.DataFrame, correlation: np.ndarray) -> Iterator[Entries]:
    """For samples that are independent of each other. `table` has the row number of each output in each sample."""
    present = table.notna().to_numpy()
    for pattern in np.unique(present, axis=0):
        rows = table.to_numpy()[(present == pattern).all(axis=1)][:, pattern].astype(int)
        yield _whitened(rows, correlation[np.ix_(pattern, pattern)])


def _across_and_along(
    table: pd.DataFrame, correlation: np.ndarray, autocorrelation: float
) -> Iterator[Entries]:
    """The same for samples that are correlated in time too."""
    present, times = table.notna().to_numpy(), table.index.get_level_values(0).to_numpy()
    samples, outputs = np.nonzero(present)
    rows = table.to_numpy()[present].astype(int)
    steps = times[samples] / (np.median(np.diff(times)) if len(times) > 1 else 1.0)
    complete = present.sum(axis=1).cumsum()[present.all(axis=1)].tolist()
    pieces: dict[tuple[int, int], list[int]] = {}
    for first, last in zip([0, *complete], [*complete, len(rows)]):
        for begin in range(first, last, _LOOK_BACK):
            known = min(begin, begin - first + len(correlation), _LOOK_BACK + len(correlation))
            pieces.setdefault((known, min(last - begin, _LOOK_BACK)), []).append(begin)
    for (known, length), begins in pieces.items():
        own = np.array(begins)[:, None] + np.arange(-known, length)
        one, other = own[:, :, None], own[:, None, :]
        memory = autocorrelation ** np.abs(steps[one] - steps[other])
        yield _whitened(rows[own], correlation[outputs[one], outputs[other]] * memory, known)


def decorrelation(observations: Observations) -> sparse.csr_array:
    """The whitening matrix for errors of unit variance."""
    frame, autocorrelation = observations.frame, observations.autocorrelation
    entries: list[Entries] = []
    key = "row" if observations.model.dae.static else "time"
    for names, correlation in observations.correlations:
        own = frame[frame["output"].isin(names)].assign(
            position=lambda f: f.index, replicate=lambda f: f.groupby(["output", key]).cumcount()
        )
        table = own.pivot(index=[key, "replicate"], columns="output", values="position")
        table = table[sorted(table, key=lambda name: table[name].min())]
        order = [names.index(name) for name in table]
        matrix = correlation[np.ix_(order, order)]
        entries += (
            _across_and_along(table, matrix, autocorrelation) if autocorrelation else _across(table, matrix)
        )
    if not autocorrelation:
        return _with_rows(sparse.eye_array(len(frame), format="csr"), entries)
    gaps = frame.groupby("output")["time"].diff()
    usual = gaps.groupby(frame["output"]).transform("median")
    memory = (autocorrelation ** (gaps / usual)).fillna(0.0).to_numpy()
    gain = 1 / np.sqrt(1 - memory**2)
    return _with_rows(
        sparse.diags_array([gain, -(memory * gain)[1:]], offsets=[0, -1], format="csr"), entries
    )


def with_input_errors(
    deviations: np.ndarray, spread: list[tuple[np.ndarray, np.ndarray]]
) -> sparse.csr_array:
    """The whitening matrix when noisy inputs add a covariance among the rows of each run."""
    blocks = []
    for count in {len(rows) for rows, _ in spread}:
        rows, matrices = (np.array([part[k] for part in spread if len(part[0]) == count]) for k in range(2))
        blocks.append(_whitened(rows, matrices + np.eye(count) * deviations[rows][:, None, :] ** 2))
    return _with_rows(sparse.diags_array(1 / deviations, format="csr"), blocks)
