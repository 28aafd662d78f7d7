"""Profile likelihoods, and the exact confidence region of two parameters.

One or two parameters are held at chosen values, and the objective S is minimised over the others with the fit's final
weights. The held values lie in the confidence region while

    S - S_min <= radius^2,

where the radius is `Fit.quantile` for one or two dimensions (Venzon and Moolgavkar 1988). With several estimated noises,
each parameter has a radius of its own, and its increase is rescaled to the common one. A profile that is flat, or
that never leaves the region on one side, shows that the parameter is not identifiable (Raue et al. 2009).
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, SimulationError, warn, whole
from pyomoed.estimation.fit import Fit, check_fit, spread_of_estimates, unit_ellipse
from pyomoed.estimation.methods.reduced import minimise
from pyomoed.estimation.noise_uncertainty import Spread
from pyomoed.estimation.objective.objective import FitObjective, Linearisation
from pyomoed.estimation.problem import estimate
from pyomoed.estimation.uncertainty.verification import agrees, checked
from pyomoed.model.model import as_list
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.executors import run_all
from pyomoed.storage.codec import storable
from pyomoed.typing import Executor, Names

FARTHEST = 1e4  # a profile that is still flat this many times the estimate away is taken to stay flat
_PRECISION = 1e-4  # of each fit along a profile; the error of the objective is of the order of its square
_FLAT = 1e-3  # a change of the objective that is negligible beside any threshold of confidence
_BETTER = 0.01  # a larger decrease of the objective is a better fit, and not the error of the mesh

Walk = list[tuple[float, float, np.ndarray]]  # for each step: distance, increase of the objective, all values
Ray = tuple[list[int], np.ndarray, float]


class Traced(NamedTuple):
    """A walk with how far it went, the objective at its start, and the predictions at each step."""

    path: Walk
    how_far: str
    base: float
    predictions: list[np.ndarray]


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class Profiles(Result):
    """The profile likelihoods of a fit's parameters.

    `curves[name]` holds the best fit at each value of that parameter, and its `increase` in the objective. The interval is
    where the increase stays under `threshold`. An open end is infinite.
    """

    curves: dict[str, pd.DataFrame]
    intervals: pd.DataFrame
    verdicts: dict[str, str]
    threshold: float
    level: float
    units: dict[str, str] = field(default_factory=dict)

    def sections(self) -> list[Section]:
        verdicts = [f"{name} {verdict}." for name, verdict in self.verdicts.items()]
        return [
            "Profile likelihoods",
            Table(f"{100 * self.level:g} % intervals", self.intervals, units=self.units),
            *verdicts,
        ]


class Profiler:
    """Follows profiles outward from the estimates, `values`. It holds all that a worker needs of a fit."""

    def __init__(self, fit: Fit, level: float, dimensions: int) -> None:
        check_fit(fit)
        if fit.loss != "squares" or (len(fit.variances) and fit.degrees_of_freedom < 1):
            raise ExperimentError(
                "Likelihood regions need a least-squares fit with known or estimated noise."
            )
        self.objective, self.target, self.values = (
            fit.solved.objective,
            fit.solved.target,
            fit.values.to_numpy(),
        )
        self.radius = fit.quantile(level, dimensions)  # the square root of the increase at the region's edge
        self._least = fit.solved.local.objective  # by the integrator
        self._rescaling = (
            (self.radius / radii(fit, spread_of_estimates(fit), level)) ** 2
            if dimensions == 1
            else np.ones(len(self.values))
        )

    def best(self, start: np.ndarray, held: list[int]) -> Linearisation | None:
        """The best fit with some parameters held at their values in `start`."""
        box = lower, upper = self.objective.unknowns.lower.copy(), self.objective.unknowns.upper.copy()
        lower[held] = upper[held] = start[held]
        try:
            local = self.objective.at(start, self.target)
            if (lower == upper).all():
                return local
            return minimise(self.objective, local, box=box, near=True, reweight=False, precision=_PRECISION)[
                0
            ]
        except SimulationError:
            return None

    def walk(self, ray: Ray) -> tuple[Walk, str]:
        """Follow a ray outward. Returns the steps and, if they never left the region, how far they went, in words.

        The ray gives the parameters to hold, their direction, which is also the unit of distance, and the multiple
        of the radius at which to stop.
        """

        def trace(form: FitObjective) -> Traced:
            profiler = copy(self)
            profiler.objective = form
            return profiler._trace(ray)

        return checked(self.objective, trace, self._holds)[:2]

    def _holds(self, objective: FitObjective, traced: Traced) -> bool:
        """Whether the integrator confirms the step nearest to the region's edge or else the last, and any better fit."""
        increases = np.array([increase for _, increase, _ in traced.path])
        outside = np.flatnonzero(increases >= self.radius**2)
        off_edge = np.abs(np.sqrt(np.maximum(increases, 0)) - self.radius)
        steps = [min(outside[0] - 1, outside[0], key=off_edge.item) if len(outside) else len(increases) - 1]
        steps += [np.argmin(increases)] * bool(increases.min() < -_BETTER)
        rise = traced.base, self._least
        return all(
            agrees(objective, traced.path[i][2], self.target, traced.predictions[i], rise) for i in steps
        )

    def _trace(self, ray: Ray) -> Traced:
        held, direction, beyond = ray
        unknowns, origin = self.objective.unknowns, self.values
        lower, upper = unknowns.lower, unknowns.upper
        self.objective.restart()
        first = self.objective.at(origin, self.target)
        base, predictions = first.objective, [first.predicted.values]
        floor = np.where(unknowns.logarithmic, np.maximum(lower, origin / FARTHEST**2), lower)
        moving = direction != 0
        to_bounds = np.where(direction > 0, upper[held], floor[held]) - origin[held]
        room = float(np.min(to_bounds[moving] / direction[moving]))
        far = FARTHEST * max(1.0, float(np.max(np.abs(origin[held][moving] / direction[moving]))))
        path, step = [(0.0, 0.0, origin)], self.radius / 4
        for _ in range(80):
            distance, height, values = path[-1]
            if height > (beyond * self.radius) ** 2:
                return Traced(path, "", base, predictions)
            if distance >= room:
                return Traced(path, "up to its bound", base, predictions)
            if distance >= far:
                break
            reach, start = min(distance + step, room), values.copy()
            start[held] = np.clip(origin[held] + reach * direction, floor[held], upper[held])
            if len(path) > 1:
                # The other parameters continue along the valley, which is straighter on the scales of the search.
                before, now, target = map(unknowns.to_solver, (path[-2][2], values, start))
                last, coming = (np.linalg.norm(move[held]) for move in (now - before, target - now))
                longest = np.where(unknowns.logarithmic, math.log(10), np.inf)
                trend = np.clip(coming / (last or math.inf) * (now - before), -longest, longest)
                ahead = np.maximum(unknowns.from_solver(now + trend), floor)
                start = np.where(np.isin(np.arange(len(start)), held), start, ahead)
            found = self.best(start, held)
            increase = math.inf if found is None else (found.objective - base) * self._rescaling[held[0]]
            rise = math.sqrt(max(increase, 0)) - math.sqrt(max(height, 0))
            if rise > self.radius / 2 and step > 1e-6 * (distance + 1):
                step /= 3
                continue
            if found is None:
                return Traced(path, "as far as the model can be simulated", base, predictions)
            path.append((reach, increase, found.values))
            predictions.append(found.predicted.values)
            step *= min(4.0, self.radius / 4 / max(rise, 1e-9))
        return Traced(path, "as far as was tried", base, predictions)

    def crossing(self, path: Walk) -> float | None:
        """The distance at which a walk leaves the region. The root of the increase is nearly linear in it."""
        from scipy.interpolate import PchipInterpolator

        distances, increases, _ = zip(*path)
        roots = np.sqrt(np.maximum(increases, 0))
        if roots.max() < self.radius:
            return None
        return float(PchipInterpolator(distances, roots - self.radius).roots(extrapolate=False)[0])


def radii(fit: Fit, spread: Spread, level: float) -> np.ndarray:
    """For each quantity that has this spread, the root of the increase at the ends of its interval.

    In a joint fit the noise grows along the profile, and an increase r^2 under fixed weights becomes n log(1 + r^2 / n).
    """
    with np.errstate(invalid="ignore"):
        squares = (spread.reach(level) / spread.deviation) ** 2
        if fit.solved.target.joint and not len(fit.variances):
            count = spread.freedom * (spread.widened / spread.deviation) ** 2
            squares = count * np.log1p(squares / count)
    return np.where(np.isfinite(squares), np.sqrt(squares), fit.quantile(level))


def _first_steps(fit: Fit) -> np.ndarray:
    """The unit of distance for each parameter: its standard error, where that has a reasonable size."""
    sizes = fit.values.abs().to_numpy()
    alone = 1 / np.sqrt(np.diag(fit.information.matrix) + 1e-300)
    most = np.where(sizes > 0, np.maximum(sizes / 2, np.minimum(alone, 10 * sizes)), np.minimum(alone, 1.0))
    return np.minimum(fit.standard_errors.to_numpy(), most)


def verdict_on(name: str, curve: pd.DataFrame, remarks: list[str]) -> str:
    """What a profile says of its parameter. `remarks` describe its open ends."""
    rise = curve["increase"]
    if rise.abs().max() < _FLAT:
        return "is not identifiable: its profile is flat, so it has no influence or others make up for it"
    verdict = "is not identifiable in practice: " + "; ".join(remarks) if remarks else "is identifiable"
    if rise.min() < -_BETTER:
        verdict += f". A better fit lies at {curve[name][rise.idxmin()]:.6g}, so estimate again from there"
        warn(f"The profile of {name} found a better fit than the estimate.")
    return verdict


@explained_as_in(Fit.quantile, estimate)
def profile_likelihood(
    fit: Fit,
    parameters: Names | None = None,
    *,
    level: float = 0.95,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Profiles:
    """Intervals that hold for nonlinear models: each parameter is moved while the others are fitted again.

    The adaptive integrator checks each end. If it disagrees, that side is traced again more accurately.

    Parameters
    ----------
    fit : Fit
        A least-squares result of `estimate`.
    parameters : name or list of names, optional
        The parameters to profile. By default, all that were estimated.

    Returns
    -------
    Profiles
        The curves, the intervals, and a verdict on each parameter.

    Raises
    ------
    ExperimentError
        The fit was loaded from a file, and so does not hold its data, is not by least squares, or has not
        estimated a parameter.

    Examples
    --------
    The data are simulated.

    >>> import pyomoed as oed
    >>> from pyomoed import models
    >>> assays = oed.Measurement(["X", "S"], times=range(1, 9), noise=oed.Noise(absolute=0.02))
    >>> model, run = models.fed_batch(), oed.Experiment(inputs={"Q": 2}, measurements=assays)
    >>> table = oed.synthetic_data(model, run, values={"mu_max": 0.42})
    >>> fit = oed.estimate(model, oed.Dataset(table, run), ["mu_max", "Y"])
    >>> oed.profile_likelihood(fit, "Y").intervals.loc["Y", ["lower", "upper"]].round(3).tolist()
    [0.53, 0.54]
    """
    profiler = Profiler(fit, level, 1)
    unknowns, steps = profiler.objective.unknowns, _first_steps(fit)
    keys = unknowns.names if parameters is None else as_list(parameters)
    if fit.components is not None and (
        own := [key for key in keys if str(key) in fit.components.table.index]
    ):
        raise ExperimentError(f"{own[0]} has no profile. Its interval is in fit.components.table.")
    chosen = [i for key in keys for i in unknowns.indices(key)]
    rays = [([i], np.array([sign * steps[i]]), 1.25) for i in chosen for sign in (-1, 1)]
    walks = run_all(Profiler.walk, profiler, rays, executor, progress, "profile")
    curves, intervals, verdicts = {}, {}, {}
    for i, down, up in zip(chosen, walks[::2], walks[1::2]):
        name, estimate = unknowns.names[i], profiler.values[i]
        _, increases, values = zip(*down[0][:0:-1], *up[0])
        curves[name] = pd.DataFrame(list(values), columns=unknowns.names).assign(increase=increases)
        lowest = max(unknowns.lower[i], 0.0 if unknowns.logarithmic[i] else -np.inf)
        sides = (down, -1, "below", lowest), (up, 1, "above", unknowns.upper[i])
        intervals[name], remarks = [estimate], []
        for (walk, how_far), sign, side, bound in sides:
            distance = profiler.crossing(walk)
            intervals[name].append(bound if distance is None else estimate + sign * steps[i] * distance)
            if distance is None:
                remarks.append(f"the data do not limit it from {side}, {how_far}")
        pinned = unknowns.lower[i] == unknowns.upper[i]
        verdicts[name] = "is fixed by its bounds" if pinned else verdict_on(name, curves[name], remarks)
    table = pd.DataFrame(intervals, ["estimate", "lower", "upper"]).T
    return Profiles(curves, table, verdicts, profiler.radius**2, level, fit.information.units)


@explained_as_in(Fit.ellipse, profile_likelihood)
def confidence_region(
    fit: Fit,
    first: str,
    second: str,
    *,
    level: float = 0.95,
    points: int = 36,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The outline of the exact joint region of two parameters, with any others fitted again.

    With estimated noise it is where S = S_min (1 + 2 F / (n - p)). S is the objective, and F the quantile of the F
    distribution with 2 and n - p degrees of freedom, for n values and p parameters. The adaptive integrator checks
    the end of each ray.

    Parameters
    ----------
    points : int
        The number of rays from the estimate along which the outline is traced.

    Returns
    -------
    DataFrame
        A point for each ray. `closed` is false on a ray that ended, at a bound or far away, before it left the
        region.

    Raises
    ------
    ExperimentError
        The fit was loaded from a file, and so does not hold its data, or the two are not different estimates.
    """
    profiler, held = Profiler(fit, level, 2), [fit.position(first), fit.position(second)]
    if first == second:
        raise ExperimentError("A confidence region needs two different parameters.")
    angles = np.linspace(0, 2 * np.pi, whole(points, "points", at_least=4), endpoint=False)
    correlation = np.clip(fit.correlation.loc[first, second], -0.999999, 0.999999)
    directions = unit_ellipse(angles, correlation) * _first_steps(fit)[held]
    rays = [(held, direction, 1.0) for direction in directions]
    walks = [walk for walk, _ in run_all(Profiler.walk, profiler, rays, executor, progress, "ray")]
    crossings = [profiler.crossing(walk) for walk in walks]
    distances = np.array([walk[-1][0] if found is None else found for walk, found in zip(walks, crossings)])
    outline = pd.DataFrame(profiler.values[held] + distances[:, None] * directions, columns=[first, second])
    return outline.assign(closed=[found is not None for found in crossings])
