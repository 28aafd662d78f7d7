"""Measures of many parameter subsets at once. A batch of subsets is an integer array shaped (subsets, size).

Let F be the information matrix of a subset of k parameters, U the same with its diagonal scaled to 1, and C = inv(F).

    D                    log10 det F
    modE                 the largest eigenvalue of F divided by the least
    collinearity         1 / sqrt(the least eigenvalue of U)    (Brun et al. 2001)
    determinant measure  (det F)^(1 / (2 k))
    correlation          the largest |C_ij| / sqrt(C_ii C_jj) for two different parameters i and j
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pyomoed.information.spectrum import SINGULAR, Spectrum

COLUMNS = ["subset", "size", "D", "modE", "collinearity", "determinant measure", "correlation"]


class Subsets:
    """The subsets of one information matrix F. `unit` is F with its diagonal scaled to 1, or 0 where F's is."""

    def __init__(self, information: np.ndarray) -> None:
        spectrum = Spectrum(information)
        self.unit, self.scale, self.count = spectrum.equilibrated, spectrum.scale, len(information)

    def blocks(self, batch: np.ndarray) -> np.ndarray:
        """The normalised block U of each subset."""
        return self.unit[batch[:, :, None], batch[:, None, :]]

    def _smallest(self, batch: np.ndarray) -> np.ndarray:
        """The least eigenvalue of each normalised block, or 0 if it is lost in rounding error."""
        smallest = np.linalg.eigvalsh(self.blocks(batch))[:, 0]
        return np.where(smallest > SINGULAR * batch.shape[1], smallest, 0.0)

    def _inverses(self, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverses of the normalised blocks, and which of the blocks have one."""
        regular = self._smallest(batch) > 0
        blocks = np.where(regular[:, None, None], self.blocks(batch), np.eye(batch.shape[1]))
        return np.linalg.inv(blocks), regular

    def log_det(self, batch: np.ndarray) -> np.ndarray:
        """The natural logarithm of det F. Whether a subset is singular shows in the other measures."""
        sign, size = np.linalg.slogdet(self.blocks(batch))
        return np.where(sign > 0, size + 2 * np.log(self.scale[batch]).sum(axis=1), -np.inf)

    def collinearity(self, batch: np.ndarray) -> np.ndarray:
        """Brun's index, 1/sqrt(the least eigenvalue of the normalised block)."""
        with np.errstate(divide="ignore"):
            return 1 / np.sqrt(self._smallest(batch))

    def largest_eigenvalue(self, batch: np.ndarray) -> np.ndarray:
        scale = self.scale[batch]
        return np.linalg.eigvalsh(self.blocks(batch) * scale[:, :, None] * scale[:, None, :])[:, -1]

    def condition(self, batch: np.ndarray) -> np.ndarray:
        """modE, from the largest eigenvalues of F and of its inverse, which are both accurate."""
        (inverses, regular), scale = self._inverses(batch), self.scale[batch]
        widest = np.linalg.eigvalsh(inverses / scale[:, :, None] / scale[:, None, :])[:, -1]
        return np.where(regular, widest * self.largest_eigenvalue(batch), np.inf)

    def correlations(self, batch: np.ndarray) -> np.ndarray:
        """The correlations between the estimates. They are all 1 for a singular subset."""
        inverses, regular = self._inverses(batch)
        errors = np.sqrt(np.einsum("bii->bi", inverses))
        return np.where(regular[:, None, None], inverses / errors[:, :, None] / errors[:, None, :], 1.0)

    def highest_correlation(self, batch: np.ndarray) -> np.ndarray:
        return (np.abs(self.correlations(batch)) * (1 - np.eye(batch.shape[1]))).max(axis=(1, 2))

    def remainders(self, batch: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """For each subset and each parameter, the Schur complement in `unit` less the diagonal `shift`.

        Without a shift, it is the share of the parameter's information that the subset leaves.
        """
        shift = np.broadcast_to(shift, (len(batch), self.count))
        own = self.unit.diagonal() - shift
        if not batch.shape[1]:
            return own
        # A subset right at its limit has a singular shifted block, which the last term keeps solvable.
        lowered = np.take_along_axis(shift, batch, axis=1) * (1 - 1e-9)
        blocks = self.blocks(batch) - lowered[:, :, None] * np.eye(batch.shape[1])
        across = self.unit[batch]
        return own - np.einsum("bkp,bkp->bp", across, np.linalg.solve(blocks, across))

    def table(self, names: Sequence[str], subsets: Iterable[Sequence[int]]) -> pd.DataFrame:
        """A row of measures for each subset, in the order given."""
        items, parts = [sorted(subset) for subset in subsets], []
        for size in dict.fromkeys(map(len, items)):
            places = [i for i, item in enumerate(items) if len(item) == size]
            batch = np.array([items[i] for i in places])
            index = self.collinearity(batch)
            log_det = np.where(np.isfinite(index), self.log_det(batch), -np.inf)
            columns = [
                [tuple(names[i] for i in subset) for subset in batch],
                size,
                log_det / np.log(10),
                self.condition(batch),
                index,
                np.exp(log_det / (2 * size)),
                self.highest_correlation(batch),
            ]
            parts.append(pd.DataFrame(dict(zip(COLUMNS, columns)), places))
        return pd.concat(parts).sort_index() if parts else pd.DataFrame(columns=COLUMNS)


def printable(table: pd.DataFrame) -> pd.DataFrame:
    """A table of subsets for printing, with the names as text in the last column."""
    return table.drop(columns="subset").assign(subset=[", ".join(names) for names in table["subset"]])
