"""How an estimated noise widens intervals.

Let the logarithms of the standard deviations move by G dv with the noise's unknowns v. With the leverages h of the
values, these unknowns have the covariance V = inv(2 G' diag(1 - h) G). The covariance C of the parameters is then an
estimate itself, and has three effects on the interval of a quantity with the variance q = d' C d.

1. Maximum likelihood makes the noise too small, by V G' h in v. Factors are corrected for that beforehand.
2. Uncertain weights make the estimates scatter more, and C smaller, than known ones (Kenward and Roger 1997).
3. The quantile is Student's, on 2 q^2 / (g' V g) degrees of freedom with g = dq/dv (Satterthwaite 1946).

With one factor on all noise, only the third remains, and it gives the usual n - p.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pyomoed.information.spectrum import Spectrum
from pyomoed.storage.codec import storable

_MANY = 1e12  # degrees of freedom that stand for a known noise
_FEWEST = 0.5  # degrees of freedom; the approximation means nothing below, and Student's quantile explodes


class Spread(NamedTuple):
    """The uncertainty of some quantities: the plain standard deviation, the widened one, and its degrees of freedom."""

    deviation: np.ndarray
    widened: np.ndarray
    freedom: np.ndarray

    def reach(self, level: float) -> np.ndarray:
        """Half the width of the interval."""
        return stdtrit(self.freedom, (1 + level) / 2) * self.widened


@storable()
@dataclass(frozen=True, eq=False)
class NoiseUncertainty:
    """The terms of the three effects. A fit with known noise has no unknowns v.

    `excess` is what the first two add to C, `effects[k]` is dC/dv_k, `covariance` is V, and `bias` is the correction of
    v. `shares` has the mean row of G for each output.
    """

    excess: np.ndarray
    effects: np.ndarray
    covariance: np.ndarray
    bias: np.ndarray
    shares: dict[str, np.ndarray]

    @classmethod
    def of_fit(
        cls,
        rows: np.ndarray,
        root: np.ndarray,
        slopes: np.ndarray,
        weights: np.ndarray,
        is_biased: np.ndarray,
        outputs: np.ndarray,
    ) -> NoiseUncertainty:
        """From the whitened sensitivities, a `root` with C = root' root, and G.

        `weights` say how much each value tells of its noise, and `is_biased` which unknowns are still uncorrected.
        """
        size, count = root.shape[1], slopes.shape[1]
        if not count:
            return cls(np.zeros((size, size)), np.zeros((0, size, size)), np.zeros((0, 0)), np.zeros(0), {})
        unit = rows @ root.T
        leverages = np.minimum((unit**2).sum(axis=1), 1)
        covariance = Spectrum(2 * slopes.T @ (slopes * (weights * (1 - leverages))[:, None])).inverse
        changes = np.array([2 * unit[g != 0].T @ (unit * g[:, None])[g != 0] for g in slopes.T])
        bias = covariance @ (leverages * weights @ slopes) * is_biased
        second = 4 * unit.T @ (unit * ((slopes @ covariance) * slopes).sum(axis=1)[:, None])
        second -= (np.tensordot(covariance, changes, 1) @ changes).sum(axis=0)
        excess = root.T @ (2 * second + np.tensordot(bias, changes, 1)) @ root
        codes, names = pd.factorize(outputs)
        shares = np.zeros((len(names), count))
        np.add.at(shares, codes, slopes / np.bincount(codes)[codes, None])
        return cls(excess, root.T @ changes @ root, covariance, bias, dict(zip(names, shares)))

    @classmethod
    def of_one_factor(cls, covariance: np.ndarray, freedom: float, outputs: list[str]) -> NoiseUncertainty:
        """For a fit of which only C and the degrees of freedom are known."""
        finite = np.where(np.isfinite(covariance), covariance, 0.0)
        own = np.full((1, 1), 1 / (2 * freedom))
        return cls(0 * finite, 2 * finite[None], own, np.zeros(1), dict.fromkeys(outputs, np.ones(1)))

    def share(self, output: str) -> np.ndarray:
        return self.shares.get(output, np.zeros(len(self.bias)))

    def spread(
        self,
        slopes: np.ndarray,
        deviation: np.ndarray,
        noise: np.ndarray | float = 0.0,
        shares: np.ndarray | None = None,
        scatter: np.ndarray | float = 0.0,
        scatter_freedom: float = _MANY,
    ) -> Spread:
        """For quantities with these slopes by the parameters, in rows, and this standard `deviation` from C.

        A new measurement adds its `noise`, whose logarithm has the slopes `shares` by v. A new experiment adds the
        `scatter` between experiments.
        """
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            plain = np.hypot(np.hypot(deviation, noise), scatter)
            unit = np.where((plain > 0) & np.isfinite(plain), plain, np.inf)
            slopes, noise = slopes / unit[:, None], 2 * (noise / unit) ** 2
            shares = np.zeros((1, len(self.bias))) if shares is None else shares
            changes = ((slopes @ self.effects) * slopes).sum(axis=2).T + noise[:, None] * shares
            excess = ((slopes @ self.excess) * slopes).sum(axis=1) + noise * (shares @ self.bias)
            doubt = ((changes @ self.covariance) * changes).sum(axis=1) / 2 + (
                scatter / unit
            ) ** 4 / scatter_freedom
            return Spread(
                plain, plain * np.sqrt(1 + np.maximum(excess, 0)), np.clip(1 / doubt, _FEWEST, _MANY)
            )
