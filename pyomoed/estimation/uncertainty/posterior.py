"""Sampling the posterior by MCMC, and finding feasible parameter sets by Monte Carlo.

The sampler is emcee (Foreman-Mackey et al. 2013), with differential-evolution moves (ter Braak 2006) and stretch moves
(Goodman and Weare 2010).

With the whitened residuals r, set membership keeps a parameter set if max |r| <= `within`. GLUE (Beven and Binley 1992)
keeps it if 1 - r'r / c'c >= `efficiency`, where c holds the data less each output's mean, in standard deviations. For
both, see Dochain and Vanrolleghem (2001), section 6.5.7.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import (
    ExperimentError,
    PyomoedError,
    SimulationError,
    SolverError,
    finite,
    listing,
    warn,
    whole,
)
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.objective.objective import FitObjective, Target
from pyomoed.estimation.problem import EstimationProblem, estimate
from pyomoed.estimation.uncertainty.density import LogPosterior
from pyomoed.estimation.uncertainty.samples import ParameterSamples, draw_parameters, marginals_of, quantile
from pyomoed.model.model import Model
from pyomoed.solvers.control import progress_bar, seed_or_fresh
from pyomoed.solvers.executors import run_all, workers
from pyomoed.typing import Datasets, Executor, Marginals, Values

_LONG_ENOUGH = 10  # autocorrelation times; a shorter chain cannot even estimate that time


def _first_walkers(fit: Fit, log_density: LogPosterior, random: np.random.Generator) -> np.ndarray:
    """Points around the estimates at which the density is finite. They draw closer as attempts fail."""
    objective, values = fit.solved.objective, fit.values.to_numpy()
    size, variances = len(values), len(objective.groups)
    walkers = max(16, 4 * (size + variances))
    errors = np.where(
        np.isfinite(fit.standard_errors), fit.standard_errors, 1e-3 * (abs(values) + (values == 0))
    )
    root = np.linalg.cholesky(fit.correlation.to_numpy() + 1e-9 * np.eye(size)).T
    root = root * errors / np.where(objective.unknowns.logarithmic, values, 1.0)
    centre, found = objective.unknowns.to_solver(values), []
    for attempt in range(200 * walkers):
        spread = 0.5 / (1 + attempt // (5 * walkers))
        x = np.append(
            centre + spread * random.standard_normal(size) @ root, random.normal(0, 0.05, variances)
        )
        if math.isfinite(log_density(x)):
            found.append(x)
        if len(found) == walkers:
            return np.array(found)
    raise SolverError("No starting points for the sampler were found around the fit.")


@explained_as_in(estimate)
def sample_posterior(
    fit: Fit,
    samples: int = 4000,
    *,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> ParameterSamples:
    """Draw from the posterior with emcee's ensemble sampler, starting around the fit.

    The prior is the fit's own, and otherwise flat within the bounds (in the logarithm where the fit used one).
    Estimated standard deviations are sampled too, flat in their logarithms, and left out of the result.

    Parameters
    ----------
    fit : Fit
        A least-squares result of `estimate`.
    samples : int
        The number of parameter sets to return, after the warm-up.

    Returns
    -------
    ParameterSamples
        The draws, with a note on how many independent samples they are worth.
    """
    try:
        import emcee
    except ImportError:
        raise PyomoedError(
            'Posterior sampling needs emcee: pip install emcee, or pip install ".[mcmc]" in the source.'
        ) from None
    if not isinstance(fit, Fit) or fit.loss != "squares":
        raise ExperimentError("sample_posterior takes a least-squares Fit.")
    count, seed, solved = whole(samples, "samples", at_least=10), seed_or_fresh(seed), fit.solved
    objective, unknowns = solved.objective, solved.objective.unknowns
    bounded = np.isfinite(unknowns.lower) & np.isfinite(unknowns.upper)
    if improper := [
        n for n, why in fit.diagnoses.items() if "bound" not in why and not bounded[fit.position(n)]
    ]:
        raise ExperimentError(
            f"The data do not determine {listing(improper)}, so the posterior needs two bounds or a prior for it."
        )
    if objective.equal.any():
        raise ExperimentError("MCMC cannot follow an equality constraint. Write it into the model.")
    log_density = LogPosterior(objective, solved.target, fit.values.to_numpy())
    start = _first_walkers(fit, log_density, np.random.default_rng(seed))
    walkers, size = len(start), len(unknowns.names)
    steps = math.ceil(count / walkers)
    warm_up = max(100, steps // 2)
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    with workers(log_density, executor) as pool, progress_bar(progress, warm_up + steps, "step") as bar:

        def densities(rows: np.ndarray) -> np.ndarray:
            chunks = np.array_split(rows, math.ceil(len(rows) / 4))
            return np.concatenate(list(pool.map(LogPosterior.of_rows, chunks)))

        sampler = emcee.EnsembleSampler(walkers, len(start[0]), densities, moves=moves, vectorize=True)
        for _ in sampler.sample(state, iterations=warm_up + steps, skip_initial_state_check=True):
            bar.update()
    with np.errstate(invalid="ignore"):  # a walker that never moved has no autocorrelation
        times = sampler.get_autocorr_time(discard=warm_up, tol=0)[:size]
    memory = max(float(np.nan_to_num(times, nan=steps).max()), 1.0)
    notes = [
        f"They are worth about {count / memory:.0f} independent samples; "
        f"{sampler.acceptance_fraction.mean():.0%} of moves were accepted."
    ]
    if steps < _LONG_ENOUGH * memory:
        notes.append("The chain is too short to be trusted: ask for more samples.")
        warn(notes[-1])
    chain = sampler.get_chain(discard=warm_up, flat=True)[-count:, :size]
    table = pd.DataFrame(unknowns.from_solver(chain), columns=unknowns.names)
    return ParameterSamples(table, "posterior", seed, 0, fit.fixed, tuple(notes))


def _residuals(shared: tuple[FitObjective, Target], rows: np.ndarray) -> list[np.ndarray | None]:
    """The whitened residuals for each parameter set, or None where it cannot be simulated."""
    objective, target = shared
    objective.restart()
    found: list[np.ndarray | None] = []
    for values in rows:
        try:
            residuals = objective.at(values, target).residuals
            found.append(np.where(target.censored, np.maximum(residuals, 0), residuals))
        except SimulationError:
            found.append(None)
    return found


@explained_as_in(estimate)
def feasible_set(
    model: Model,
    datasets: Datasets,
    ranges: Marginals,
    *,
    within: float | None = None,
    efficiency: float | None = None,
    samples: int = 2000,
    values: Values | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> ParameterSamples:
    """Find the parameter sets, from a Latin hypercube over `ranges`, that agree with the data.

    Give either `within` or `efficiency`.

    Parameters
    ----------
    ranges : dict
        For each parameter to vary, `(lower, upper)` or a distribution from `scipy.stats`.
    within : float, optional
        For set membership: keep the sets with every residual within so many standard deviations (or units, where no
        noise is given).
    efficiency : float, optional
        For GLUE: keep the sets whose Nash-Sutcliffe efficiency is at least this, and draw from them in proportion
        to their excess over it.
    samples : int
        The number of parameter sets to try.
    values : dict, optional
        Values for the parameters that are not varied.

    Returns
    -------
    ParameterSamples
        The sets that were kept.
    """
    if (within is None) == (efficiency is None):
        raise ExperimentError("Give either within= for set membership, or efficiency= for GLUE.")
    count, seed, marginals = whole(samples, "samples"), seed_or_fresh(seed), marginals_of(model, ranges)
    threshold = finite(within, "within", above=0) if efficiency is None else finite(efficiency, "efficiency")
    ends = {name: tuple(quantile(marginal, np.array([0.0, 1.0]))) for name, marginal in marginals.items()}
    items = values.items() if values is not None and hasattr(values, "items") else ()
    given = {key: value for key, value in items if not set(model.resolve_parameters(key)) & set(ends)}
    objective = EstimationProblem(model, datasets, list(marginals), values=given, bounds=ends)._objective
    random = np.random.default_rng(seed)
    draws, frame = draw_parameters(model, ranges, count, random), objective.frame
    target = replace(objective.first_target(), scales=np.ones(len(frame)))
    chunks = np.array_split(draws.to_numpy(), math.ceil(count / 50))
    found = run_all(_residuals, (objective, target), chunks, executor, progress, "set", batches=True)
    centred = (target.data - frame["value"].groupby(frame["output"]).transform("mean")) / target.deviations
    spread = float(centred @ centred) or 1.0

    def margin(r: np.ndarray) -> float:
        return threshold - np.abs(r).max() if efficiency is None else 1 - r @ r / spread - threshold

    margins = np.array([-np.inf if r is None else margin(r) for r in found])
    kept = np.flatnonzero(margins >= 0)
    if not len(kept):
        raise SolverError(
            f"None of {count} parameter sets is feasible; the nearest misses by {-margins.max():.3g}. "
            "Narrow the ranges, or try more."
        )
    note = f"{len(kept)} of {count} parameter sets were feasible."
    if efficiency is not None:  # systematic resampling turns the weights into equally likely rows
        kept = kept[np.argsort(margins[kept])]
        weights = np.cumsum(margins[kept] + 1e-300)
        pointers = (np.arange(len(kept)) + random.random()) * weights[-1] / len(kept)
        kept = kept[np.searchsorted(weights, pointers)]
    kind = "feasible" if efficiency is None else "GLUE"
    table, failed = draws.iloc[kept].reset_index(drop=True), sum(r is None for r in found)
    return ParameterSamples(table, kind, seed, failed, objective.unknowns.fixed, (note,))
