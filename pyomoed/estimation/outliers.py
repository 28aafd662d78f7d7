"""Studentised residuals, suspected outliers, and the sums of squares of the lack-of-fit test.

A value with the leverage h draws the fit towards itself, so its weighted residual w has the variance 1 - h. The
*studentised* residual is w / sqrt(1 - h). It marks a suspected outlier if, beside the scatter of the other residuals, it
is larger than the largest of so many would be in 95 % of fits. Outliers can hide each other. So the next largest are
tested in turn without those before them, and all are marked up to the last that stands out (Rosner 1983).

Replicates show the *pure error*, whatever the model. The rest of the sum of squares is the *lack of fit*, and the ratio
of their mean squares has the F distribution if the model is right (Bates and Watts 1988, section 1.3).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from pyomoed.estimation.objective.objective import FitObjective, Linearisation
from pyomoed.estimation.residuals import NO_NOISE
from pyomoed.experiment.experiment import groups_of

_BY_CHANCE = 0.05  # the share of sound fits in which a value is marked
_NO_RESIDUAL = 1e-8  # a value whose leverage is this near to 1 is fitted whatever it is
_MOST_OUTLYING = 0.2  # of the degrees of freedom


def studentised(
    rows: pd.DataFrame, is_pooled: bool, is_estimated: np.ndarray, is_squares: bool
) -> pd.DataFrame:
    """A fit's residuals with the columns "studentised" and "outlier".

    With `is_pooled`, all outputs share one variance. `is_estimated` says whose noise the residuals themselves gave.
    """
    weighted, left = rows["weighted"].to_numpy(), 1 - rows["leverage"].to_numpy()
    is_judged = ~rows["censored"].to_numpy() & (left > _NO_RESIDUAL)
    found, marked = weighted / np.sqrt(np.where(is_judged, left, np.nan)), np.zeros(len(rows), dtype=bool)
    codes = np.zeros(len(rows), dtype=int) if is_pooled else pd.factorize(rows["output"])[0]
    for own in (np.flatnonzero(is_judged & (codes == code)) for code in range(codes.max() + 1)):
        own = own[np.argsort(-np.abs(found[own]))]
        if len(own):
            count = _outlying(
                found[own], left[own], int(is_judged.sum()), bool(is_estimated[own].any()), is_squares
            )
            marked[own[:count]] = True
    marked &= rows["residual"].abs() > NO_NOISE * rows["measured"].abs().groupby(rows["output"]).transform(
        "max"
    )
    return rows.assign(studentised=found, outlier=marked)


def _outlying(sizes: np.ndarray, left: np.ndarray, tested: int, is_estimated: bool, is_squares: bool) -> int:
    """How many of these studentised residuals stand out. The largest come first, and `left` is 1 - h."""
    squares, total = sizes**2 * left, float(left.sum())
    places = np.arange(max(1, int(_MOST_OUTLYING * total)))
    rest, freedom = np.append(np.cumsum(squares[::-1])[::-1], 0.0)[1 + places], total - 1 - places
    if is_squares:  # this is what a fit without the first would leave
        rest[0] = max(squares.sum() - sizes[0] ** 2, 0.0)
    tails, scatter = _BY_CHANCE / 2 / (tested - places), np.sqrt(rest / np.maximum(freedom, 0.5))
    if is_estimated:
        # The scatter of the rest is too small once the largest are gone, so the later tests are stricter.
        limits = np.where(
            freedom > 0.5,
            -stdtrit(np.maximum(freedom, 0.5), tails / 10.0 ** places.clip(max=2)) * scatter,
            np.inf,
        )
    else:  # where the model misses all values, none of them is an outlier
        limits = -ndtri(tails) * np.maximum(scatter, 1.0)
    return int(np.flatnonzero(np.abs(sizes[places]) > limits).max(initial=-1)) + 1


def _settings(objective: FitObjective) -> np.ndarray:
    """For each value a number, which replicates share: the same output, under the same conditions, at the same time."""
    data, unknowns, frame = objective.data, objective.unknowns, objective.frame
    alike = np.zeros(len(data), dtype=int)
    runs = [replace(part.experiment, measurements=(), duration=None) for part in data]
    for group in groups_of(runs):
        alike[group] = group[0]
    kinds = [
        str((alike[k], id(part.model), list(part.inputs), *unknowns.positions[k], own.values))
        for k, (part, own) in enumerate(zip(data, unknowns.parameterised_models))
    ]
    keys = np.zeros((len(frame), 3 + max(len(part.inputs) for part in data)))
    keys[:, 0] = np.repeat(pd.factorize(np.array(kinds))[0], np.diff(objective.edges))
    keys[:, 1] = pd.factorize(frame["output"])[0]
    for part, own in zip(data, np.split(keys, objective.edges[1:-1])):
        if not part.model.dae.static:
            own[:, 2] = part.columns["time"]
        for column, inputs in enumerate(part.inputs.values() if part.model.dae.static else (), 3):
            own[:, column] = inputs[part.columns["row"]]
    return np.asarray(pd.DataFrame(keys).groupby(list(range(keys.shape[1])), sort=False).ngroup())


def replicate_sums(
    objective: FitObjective, local: Linearisation, leverages: np.ndarray
) -> pd.DataFrame | None:
    """For each output with replicates, the sums of squares and the degrees of freedom of the lack of fit and the pure error.

    It is None unless the fit is by least squares, of values whose errors are independent.
    """
    stated = objective.noise.stated
    is_tied = stated.decorrelation is not None or stated.drift is not None or objective.has_input_errors
    if is_tied or objective.is_marginal or objective.loss.name != "squares":
        return None
    settings, weights = _settings(objective), 1 / local.deviations
    counts = np.bincount(settings)[settings]
    # Where some replicates are censored, the others scatter too little.
    is_whole = np.bincount(settings, local.target.censored)[settings] == 0
    means = (np.bincount(settings, local.residuals * weights) / np.bincount(settings, weights**2))[
        settings
    ] * weights
    terms = {
        "lack of fit": means**2,
        "its freedom": 1 / counts - leverages,
        "pure error": (local.residuals - means) ** 2,
        "freedom": 1 - 1 / counts,
    }
    if not (counts[is_whole] > 1).any():
        return pd.DataFrame(columns=list(terms), dtype=float)
    sums = pd.DataFrame(terms)[is_whole].groupby(objective.labels["output"][is_whole], sort=False).sum()
    return sums[sums["freedom"] > 0]
