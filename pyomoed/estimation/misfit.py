"""The statistic of the chi-square test, for any fit whose noise is known.

It is the sum of the squared whitened residuals. A prior counts as further values, one for each of its rows. A censored
value counts with the mean of its squared residual, given that it is censored. Near its detection limit a value's term
varies less than a chi-square of one degree of freedom, and far below it not at all, so the statistic and its degrees of
freedom are lowered together until their mean and variance match. Where the estimates do not minimise this very sum, as
under a robust loss, the part that one linear step would remove is taken off.
"""

from __future__ import annotations

import numpy as np

from pyomoed.estimation.objective.objective import FitObjective, Linearisation
from pyomoed.experiment.error_model import censored_moments


def chi_square(
    objective: FitObjective, local: Linearisation, free: np.ndarray, rank: int
) -> tuple[float, float]:
    """The statistic and its degrees of freedom, with the stated noise in `local`.

    The estimates are free to move along the columns of `free`, of which the data and the prior determine `rank`.
    """
    errors, censored, count = objective.noise.stated, local.target.censored, len(local.residuals)
    terms, shares, limited = local.residuals**2, np.ones(count), np.isfinite(errors.limits)
    if limited.any():
        excess = (local.compared.values - errors.transformed(errors.limits))[limited] / local.deviations[
            limited
        ]
        unseen, shares[limited] = censored_moments(excess)
        terms[censored] = unseen[censored[limited]]
    statistic = float(terms.sum() - (1 - shares).sum()) + objective.prior_term(local)
    if free.size and not local.target.joint and (objective.groups or objective.loss.name != "squares"):
        rows, vector = local.A.copy(), local.b.copy()
        rows[:count][~censored], vector[:count][~censored] = (
            local.whitened_slopes[~censored],
            local.residuals[~censored],
        )
        rows = rows @ free
        rows /= np.linalg.norm(rows, axis=0) + 1e-300
        statistic -= float(np.sum((rows @ np.linalg.lstsq(rows, vector)[0]) ** 2))
    return max(statistic, 0.0), float(shares.sum()) + len(objective.prior_root) - rank
