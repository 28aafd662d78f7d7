"""A fit and a bootstrap of A -> B -> C on simulated data, beside parmest and SciPy, and a long sensor log."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pyomo.contrib.parmest.parmest import Estimator
from pyomo_peers import Series, pounce_as_ipopt, series_block
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from timing import fresh, table

import pyomoed as oed

TRUE, GUESS, STARTS, SAMPLES = (0.7, 0.2), [0.3, 0.5], np.linspace(1, 4.5, 8), 50
TIMES, REPEATS = np.arange(1.0, 11), 5


def simulated(starts: np.ndarray = STARTS, times: np.ndarray = TIMES) -> np.ndarray:
    k1, k2 = TRUE
    shape = np.column_stack(
        [np.exp(-k1 * times), k1 / (k1 - k2) * (np.exp(-k2 * times) - np.exp(-k1 * times))]
    )
    exact = starts[:, None, None] * shape
    return exact + np.random.default_rng(0).normal(0, 0.02, exact.shape)


def timed(fit: Callable[[], Any], resample: Callable[[Any], Any]) -> tuple[list[float], float, float]:
    began = time.perf_counter()
    found, values = fit()
    middle = time.perf_counter()
    resample(found)
    return list(values), middle - began, time.perf_counter() - middle


def our_fit(starts: np.ndarray = STARTS, times: np.ndarray = TIMES) -> tuple[oed.Fit, Any]:
    datasets = [
        oed.Dataset(
            pd.DataFrame(rows, columns=["A", "B"]).assign(time=times), oed.Experiment(initial={"A": start})
        )
        for start, rows in zip(starts, simulated(starts, times))
    ]
    fit = oed.estimate(oed.Model(series_block(1, GUESS, [0, 10])), datasets, ["k1", "k2"], variance="common")
    return fit, fit.values


def with_pyomoed() -> Any:
    return timed(our_fit, lambda fit: oed.bootstrap(fit, SAMPLES, progress=False))


def with_parmest() -> Any:
    def fit() -> Any:
        found = Estimator(
            [Series(a, TIMES, rows, GUESS) for a, rows in zip(STARTS, simulated())], obj_function="SSE"
        )
        return found, dict(found.theta_est()[1]).values()

    with pounce_as_ipopt():
        return timed(fit, lambda found: found.theta_est_bootstrap(SAMPLES, seed=0))


def with_scipy() -> Any:
    data, random = simulated(), np.random.default_rng(0)

    def predicted(k: np.ndarray) -> np.ndarray:
        def rates(_: float, y: np.ndarray) -> list[float]:
            return [-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]

        return np.array(
            [solve_ivp(rates, (0, 10), [a, 0], "LSODA", TIMES, rtol=1e-6, atol=1e-8).y.T for a in STARTS]
        )

    def fit(values: np.ndarray = data, guess: Any = GUESS) -> Any:
        found = least_squares(lambda k: (predicted(k) - values).ravel(), guess, method="lm").x
        return found, found

    def resample(k: np.ndarray) -> None:
        best = predicted(k)
        for _ in range(SAMPLES):
            fit(best + random.choice((data - best).ravel(), data.shape), k)

    return timed(fit, resample)


def sensor_log(count: int) -> list[float]:
    return list(our_fit(STARTS[:1], np.linspace(0, 10, count + 1)[1:])[1])


def medians(*works: Callable[[], Any]) -> list[list[Any]]:
    """For each work its estimates and median times. They take turns, so that a slow minute hits all alike."""
    rounds = [[fresh(work).result for work in works] for _ in range(REPEATS)]
    columns = (list(zip(*results)) for results in zip(*rounds))
    return [[values[0], *map(np.median, times)] for values, *times in columns]


def rows() -> Iterator[list[Any]]:
    (values, *ours), *peers = medians(with_pyomoed, with_parmest, with_scipy)
    for name, (theirs, *times) in zip(["parmest", "SciPy"], peers):
        apart = f"{np.abs(np.divide(theirs, values) - 1).max():.0e}"
        for work, own, other in zip(["fit", f"bootstrap of {SAMPLES}"], ours, times):
            yield [work, own, name, other, apart, other / own]


if __name__ == "__main__":
    table("Work | Time (s) | Beside | Its time (s) | Estimates differ by | Times faster", rows())
    logs = ((count, fresh(sensor_log, count)) for count in (100, 10_000, 100_000))
    table(
        "Rows of a sensor log | Fit (s) | Memory (MB)",
        ([count, run.seconds, run.megabytes] for count, run in logs),
    )
