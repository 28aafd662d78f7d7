"""Whether other starts of a fit have ended at *twins*: other values that give the same predictions.

The fit's own slopes say how far the predictions would move on the way to another start's end. That end is a twin if
they would move by several standard deviations, and have in fact come back to where they were.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomoed.estimation.fit import Fit
from pyomoed.estimation.methods.one_start import FAILURES, StartResult

_ALIKE = 1.0  # a start with a higher deviance than the best is no twin, unless the data have no noise
# Changes of the predictions, in standard deviations over all values: the least that the slopes must promise, and the
# most that may be found. Without noise, the last is a share of the data instead.
_PROMISED, _FOUND, _OF_DATA = 2.0, 0.2, 1e-4
_MOST_CHECKS = 12


def with_twins(fit: Fit, best: StartResult, others: Sequence[StartResult]) -> Fit:
    """The fit with the `twins` among the ends of the other starts."""
    objective, local = fit.solved.objective, fit.solved.local
    if not others or objective.is_marginal:
        return fit
    allowed = max(_FOUND, _OF_DATA * local.data_size * bool(local.norm < _OF_DATA * local.data_size))
    alike = [own for own in others if allowed > _FOUND or own.deviance < best.deviance + _ALIKE]
    tied = np.isin(fit.values.index, list(fit.diagnoses))
    seen, twins = [local.values], []
    for values in (own.values for own in alike if own.converged):
        distances = (np.linalg.norm(local.A @ ((values - own) * ~tied)) for own in seen)
        if len(seen) <= _MOST_CHECKS and min(distances) > allowed * _PROMISED / _FOUND:
            seen.append(values)
            with contextlib.suppress(*FAILURES):
                there = objective.at(values, local.target, objective.predict_values(values))
                twins += [values] * bool(np.linalg.norm(there.residuals - local.residuals) < allowed)
    if not twins:
        return fit
    return replace(
        fit, twins=pd.DataFrame(twins, [f"twin {k + 1}" for k in range(len(twins))], fit.values.index)
    )
