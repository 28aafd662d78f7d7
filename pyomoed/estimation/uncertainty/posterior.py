"""Sampling the posterior by MCMC.

The sampler is emcee (Foreman-Mackey et al. 2013), with differential-evolution moves (ter Braak 2006) and stretch moves
(Goodman and Weare 2010).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import (
    ExperimentError,
    PyomoedError,
    SolverError,
    listing,
    warn,
    whole,
)
from pyomoed.estimation.fit import ON_BOUND, Fit
from pyomoed.estimation.objective.objective import FitObjective
from pyomoed.estimation.problem import estimate
from pyomoed.estimation.uncertainty.anchor import Anchor
from pyomoed.estimation.uncertainty.density import LogPosterior
from pyomoed.estimation.uncertainty.prediction_error import noise_spread
from pyomoed.estimation.uncertainty.samples import ParameterSamples
from pyomoed.estimation.uncertainty.verification import agrees, checked, outermost
from pyomoed.experiment.noise import quantities_in
from pyomoed.solvers.control import progress_bar, seed_or_fresh
from pyomoed.solvers.executors import workers
from pyomoed.typing import Executor

_LONG_ENOUGH = 10  # autocorrelation times; a shorter chain cannot even estimate that time
_DRIFTED = 1e-4  # a draw at this share of the estimate is on its way to 0


def _first_walkers(
    fit: Fit, log_density: LogPosterior, walkers: int, random: np.random.Generator
) -> np.ndarray:
    """Points around the estimates at which the density is finite. They draw closer as attempts fail."""
    objective, values = fit.solved.objective, fit.values.to_numpy()
    size, variances = len(values), len(objective.groups)
    errors = np.where(
        np.isfinite(fit.standard_errors), fit.standard_errors, 1e-3 * (abs(values) + (values == 0))
    )
    root = np.linalg.cholesky(fit.correlation.to_numpy() + 1e-9 * np.eye(size)).T
    root = root * errors / np.where(objective.unknowns.logarithmic, values, 1.0)
    centre, found = objective.unknowns.to_solver(values), []
    for attempt in range(200 * walkers):
        spread = 0.5 / (1 + attempt // (5 * walkers))
        x = np.append(
            (centre + spread * random.standard_normal(size) @ root)[log_density.free],
            random.normal(0, 0.05, variances),
        )
        if math.isfinite(log_density(x)):
            found.append(x)
        if len(found) == walkers:
            return np.array(found)
    raise SolverError("No starting points for the sampler were found around the fit.")


def _holds(fit: Fit, objective: FitObjective, draws: np.ndarray) -> bool:
    """Whether the integrator confirms the outermost draws, on the very meshes that the sampler had for them."""
    anchor, target = Anchor(objective, fit.values.to_numpy()), fit.solved.target
    rise = objective.at(anchor.centre, target, anchor.reset()).objective, fit.solved.local.objective
    for values in draws[outermost(draws)]:
        anchor.reset()
        if not agrees(objective, values, target, objective.predict(values).values, rise):
            return False
    return True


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

    A parameter's prior is the fit's own, whatever its scale. Without one it is flat within the bounds, or flat in the
    logarithm where the fit used `log`. Estimated variances are sampled too, flat in their logarithms, and left out of
    the result.

    The adaptive integrator checks the six outermost draws. If it disagrees, the chain is run again more accurately.

    A chain magnifies differences in the last digit, such as those between compiled and interpreted equations. Two runs
    with one seed may therefore agree only as well as two seeds do.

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

    Raises
    ------
    ExperimentError
        The fit was loaded from a file, and so does not hold its data, has a variation, or leaves a parameter
        open that has no bounds.
    PyomoedError
        The extra `mcmc` is not installed.
    """
    try:
        import emcee
    except ImportError:
        raise PyomoedError(
            'Posterior sampling needs emcee: pip install emcee, or pip install ".[mcmc]" in the source.'
        ) from None
    if not isinstance(fit, Fit) or fit.loss != "squares":
        raise ExperimentError("sample_posterior takes a least-squares Fit.")
    if fit.components is not None:
        raise ExperimentError(
            "sample_posterior cannot allow for a variation or an estimated correlation time. Use profile_likelihood."
        )
    count, seed, solved = whole(samples, "samples", at_least=10), seed_or_fresh(seed), fit.solved
    objective, unknowns = solved.objective, solved.objective.unknowns
    bounded = np.isfinite(unknowns.lower) & np.isfinite(unknowns.upper)
    if improper := [
        n for n, why in fit.diagnoses.items() if why not in ON_BOUND and not bounded[fit.position(n)]
    ]:
        raise ExperimentError(
            f"The data do not determine {listing(improper)}, so the posterior needs two bounds or a prior for it."
        )
    if objective.equal.any():
        raise ExperimentError("MCMC cannot follow an equality constraint. Write it into the model.")
    centre, size = fit.values.to_numpy(), int((unknowns.lower < unknowns.upper).sum())
    if not size:
        raise ExperimentError("Every parameter is fixed by its bounds, so there is nothing to sample.")
    walkers = max(16, 4 * (size + len(objective.groups)))
    steps = math.ceil(count / walkers)
    warm_up = max(100, steps // 2)

    def run(form: FitObjective) -> tuple[Any, np.ndarray]:
        """The sampler after its run, and the parameter sets that it drew."""
        log_density = LogPosterior(Anchor(form, centre), solved.target)
        start = _first_walkers(fit, log_density, walkers, np.random.default_rng(seed))
        moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
        state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
        with workers(log_density, executor) as pool, progress_bar(progress, warm_up + steps, "step") as bar:

            def densities(rows: np.ndarray) -> np.ndarray:
                chunks = np.array_split(rows, math.ceil(len(rows) / 4))
                return np.concatenate(list(pool.map(LogPosterior.of_rows, chunks)))

            sampler = emcee.EnsembleSampler(walkers, len(start[0]), densities, moves=moves, vectorize=True)
            for _ in sampler.sample(state, iterations=warm_up + steps, skip_initial_state_check=True):
                bar.update()
        chain = sampler.get_chain(discard=warm_up, flat=True)[-count:]
        return sampler, unknowns.from_solver(log_density.variables(chain))

    sampler, draws = checked(objective, run, lambda form, found: _holds(fit, form, found[1]))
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
    table = pd.DataFrame(draws, columns=unknowns.names)
    open_below = (
        unknowns.logarithmic
        & (unknowns.lower <= 0)
        & ~(objective.prior_root.any(axis=0) | objective.prior.is_given)
    )
    if len(drifting := table.columns[open_below & (draws.min(axis=0) < _DRIFTED * centre)]):
        notes.append(
            f"The data do not rule out 0 for {listing(drifting)}, so a prior that is flat in its logarithm has no "
            "posterior, and the draws drift. Give it a lower bound or a prior, or fit it without log."
        )
        warn(notes[-1])
    return ParameterSamples(
        table,
        "posterior",
        seed,
        0,
        fit.fixed,
        tuple(notes),
        fit.origin,
        None,
        _noise_spreads(fit),
        fit.information.units,
    )


def _noise_spreads(fit: Fit) -> dict[str, tuple[float, float]]:
    noises = {name: noise for name, noise in fit.noise.items() if not quantities_in(noise)}
    if not noises:
        return {}
    _, widened, freedom = noise_spread(fit, list(noises), list(noises.values()))
    return dict(zip(noises, zip(widened.tolist(), freedom.tolist())))
