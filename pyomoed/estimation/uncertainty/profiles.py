"""Profile likelihoods, and the exact confidence region of two parameters.

One or two parameters are held at chosen values, and the objective S is minimised over the others with the fit's final
weights. The held values lie in the confidence region while

    S - S_min <= radius^2,

where the radius is `Fit.quantile` for one or two dimensions (Venzon and Moolgavkar 1988). A profile that is flat, or
that never leaves the region on one side, shows that the parameter is not identifiable (Raue et al. 2009).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, SimulationError, warn, whole
from pyomoed.estimation.fit import Fit, check_level
from pyomoed.estimation.methods.reduced import minimise
from pyomoed.estimation.objective.objective import FitObjective, Linearisation, Target
from pyomoed.model.model import as_list
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.control import progress_bar
from pyomoed.solvers.executors import workers
from pyomoed.storage.codec import storable

_FARTHEST = 1e4  # a profile that is still flat this many times the estimate away is taken to stay flat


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

    def sections(self) -> list[Section]:
        table = Table(f"{100 * self.level:g} % intervals", self.intervals)
        return [
            "Profile likelihoods",
            table,
            *(f"{name} {verdict}." for name, verdict in self.verdicts.items()),
        ]


@dataclass(frozen=True)
class _Profiler:
    """Follows profiles outward from the estimates, `values`. It holds all that a worker needs of a fit."""

    objective: FitObjective
    target: Target
    values: np.ndarray
    radius: float  # the square root of the increase at the region's edge

    def best(self, start: np.ndarray, held: list[int]) -> Linearisation | None:
        """The best fit with some parameters held at their values in `start`."""
        lower, upper = self.objective.unknowns.lower.copy(), self.objective.unknowns.upper.copy()
        lower[held] = upper[held] = start[held]
        try:
            if (lower == upper).all():
                return self.objective.at(start, self.target)
            return minimise(
                self.objective,
                start,
                self.target,
                box=(lower, upper),
                near=True,
                reweight=False,
                precision=1e-4,
            ).local
        except SimulationError:
            return None

    def walk(
        self, held: list[int], direction: np.ndarray, beyond: float
    ) -> tuple[list[tuple[float, float, np.ndarray]], str]:
        """Follow a ray, in units of `direction`. Returns (distance, increase, values) for each step, and why it ended."""
        unknowns, origin = self.objective.unknowns, self.values
        self.objective.restart()
        base = self.objective.at(origin, self.target).objective
        floor = np.where(
            unknowns.logarithmic, np.maximum(unknowns.lower, origin / _FARTHEST**2), unknowns.lower
        )
        with np.errstate(all="ignore"):
            room = float(
                np.nanmin(
                    np.where(direction > 0, unknowns.upper[held] - origin[held], floor[held] - origin[held])
                    / direction
                    + 0 / direction
                )
            )
        far = _FARTHEST * max(1.0, float(np.max((np.abs(origin[held]) / np.abs(direction))[direction != 0])))
        path, step = [(0.0, 0.0, origin)], self.radius / 4
        for _ in range(80):
            distance, height, values = path[-1]
            if height > (beyond * self.radius) ** 2:
                return path, "edge"
            if distance >= room or distance >= far:
                return path, "bound" if distance >= room else "flat"
            reach = min(distance + step, room)
            # The other parameters continue along the valley.
            trend = (
                (values - path[-2][2]) * (reach - distance) / (distance - path[-2][0])
                if len(path) > 1
                else 0.0
            )
            start = np.clip(
                values + trend,
                np.where(unknowns.logarithmic, np.maximum(floor, values / 10), floor),
                unknowns.upper,
            )
            start[held] = np.clip(origin[held] + reach * direction, floor[held], unknowns.upper[held])
            found = self.best(start, held)
            rise = (
                math.inf
                if found is None
                else math.sqrt(max(found.objective - base, 0)) - math.sqrt(max(height, 0))
            )
            if rise > self.radius / 2 and step > 1e-6 * (distance + 1):
                step /= 3
                continue
            if found is None:
                return path, "failure"
            path.append((reach, found.objective - base, found.values))
            step *= min(4.0, self.radius / 4 / max(rise, 1e-9))
        return path, "flat"

    def crossing(self, path: list[tuple[float, float, np.ndarray]]) -> float | None:
        """The distance at which a walk leaves the region. The root of the increase is nearly linear in it."""
        from scipy.interpolate import PchipInterpolator

        roots = np.sqrt(np.maximum([height for _, height, _ in path], 0))
        if roots.max() < self.radius:
            return None
        return float(
            PchipInterpolator([distance for distance, _, _ in path], roots - self.radius).roots(
                extrapolate=False
            )[0]
        )


def _profiler(fit: Fit, level: float, dimensions: int) -> _Profiler:
    if not isinstance(fit, Fit):
        raise ExperimentError(f"Expected a Fit, not {type(fit).__name__}.")
    if fit.loss != "squares" or (len(fit.variances) and fit.degrees_of_freedom < 1):
        raise ExperimentError("Likelihood regions need a least-squares fit with known or estimated noise.")
    solved = fit.solved
    return _Profiler(
        solved.objective, solved.target, fit.values.to_numpy(), fit.quantile(check_level(level), dimensions)
    )


def _first_steps(fit: Fit) -> np.ndarray:
    """The unit of distance for each parameter: its standard error, where that has a reasonable size."""
    sizes = fit.values.abs().to_numpy()
    alone = 1 / np.sqrt(np.diag(fit.information.matrix) + 1e-300)
    return np.minimum(
        fit.standard_errors.to_numpy(),
        np.where(sizes > 0, np.maximum(sizes / 2, np.minimum(alone, 10 * sizes)), np.minimum(alone, 1.0)),
    )


def _walk(profiler: _Profiler, task: tuple[list[int], np.ndarray, float]) -> tuple[list, str]:
    return profiler.walk(*task)


def profile_likelihood(
    fit: Fit,
    parameters: Any = None,
    *,
    level: float = 0.95,
    executor: Any = None,
    progress: bool | None = None,
) -> Profiles:
    """Intervals that hold for nonlinear models: each parameter is moved while the others are fitted again."""
    profiler = _profiler(fit, level, 1)
    unknowns, steps = profiler.objective.unknowns, _first_steps(fit)
    chosen = (
        range(len(steps))
        if parameters is None
        else [i for key in as_list(parameters) for i in unknowns.indices(key)]
    )
    tasks = [([i], np.array([sign * steps[i]]), 1.25) for i in chosen for sign in (-1, 1)]
    with workers(profiler, executor) as pool, progress_bar(progress, len(tasks), "profile") as bar:
        walks = [(walk, bar.update())[0] for walk in pool.map(_walk, tasks)]
    curves, intervals, verdicts = {}, {}, {}
    for i, down, up in zip(chosen, walks[::2], walks[1::2]):
        name, path = unknowns.names[i], down[0][:0:-1] + up[0]
        curves[name] = pd.DataFrame([values for _, _, values in path], columns=unknowns.names).assign(
            increase=[h for _, h, _ in path]
        )
        ends, remarks = [], []
        for (walk, ending), sign, side in ((down, -1, "below"), (up, 1, "above")):
            distance = profiler.crossing(walk)
            bound = (
                max(unknowns.lower[i], 0.0 if unknowns.logarithmic[i] else -np.inf)
                if sign < 0
                else unknowns.upper[i]
            )
            ends.append(bound if distance is None else profiler.values[i] + sign * steps[i] * distance)
            if distance is None:
                why = {
                    "bound": "up to its bound",
                    "flat": "as far as was tried",
                    "failure": "as far as the model can be simulated",
                }
                remarks.append(f"the data do not limit it from {side}, {why[ending]}")
        intervals[name] = [profiler.values[i], *ends]
        rise = curves[name]["increase"]
        verdicts[name] = (
            "is identifiable" if not remarks else "is not identifiable in practice: " + "; ".join(remarks)
        )
        if rise.abs().max() < 1e-3:
            verdicts[name] = (
                "is not identifiable: its profile is flat, so it has no influence or others make up for it"
            )
        if rise.min() < -0.01:
            verdicts[name] += (
                f". A better fit lies at {curves[name][name][rise.idxmin()]:.6g}, so estimate again from there"
            )
            warn(f"The profile of {name} found a better fit than the estimate.")
    return Profiles(
        curves, pd.DataFrame(intervals, ["estimate", "lower", "upper"]).T, verdicts, profiler.radius**2, level
    )


def confidence_region(
    fit: Fit,
    first: str,
    second: str,
    *,
    level: float = 0.95,
    points: int = 36,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The outline of the exact joint region of two parameters, with any others fitted again.

    With estimated noise it is where S = S_min (1 + 2 F / (n - p)). It is traced along rays from the estimate;
    `closed` is false on a ray that ended, at a bound or far away, before it left the region.
    """
    profiler, held = _profiler(fit, level, 2), [fit.position(first), fit.position(second)]
    if first == second:
        raise ExperimentError("A confidence region needs two different parameters.")
    angles = np.linspace(0, 2 * np.pi, whole(points, "points", at_least=4), endpoint=False)
    turn = math.acos(np.clip(fit.correlation.loc[first, second], -0.999999, 0.999999))
    rays = np.column_stack([np.cos(angles + turn / 2), np.cos(angles - turn / 2)]) * _first_steps(fit)[held]
    walks = []
    with workers(profiler, executor) as pool, progress_bar(progress, len(rays), "ray") as bar:
        for walk, _ in pool.map(_walk, [(held, ray, 1.0) for ray in rays]):
            walks.append(walk)
            bar.update()
    crossings = [profiler.crossing(walk) for walk in walks]
    distances = np.array([walk[-1][0] if found is None else found for walk, found in zip(walks, crossings)])
    return pd.DataFrame(profiler.values[held] + distances[:, None] * rays, columns=[first, second]).assign(
        closed=[found is not None for found in crossings]
    )
