"""A repeated simulation of small models beside SciPy, and the cost of many crossings."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from timing import fresh, seconds_per_call, table

import pyomoed as oed
from pyomoed import models

TIMES = np.linspace(0, 10, 101)


def series() -> oed.Model:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.k1, m.k2 = pyo.Param(initialize=0.7, mutable=True), pyo.Param(initialize=0.2, mutable=True)
    m.A, m.B = pyo.Var(m.t), pyo.Var(m.t)
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.A[0].fix(1)
    m.B[0].fix(0)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.k1 * m.A[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.k1 * m.A[t] - m.k2 * m.B[t])
    return oed.Model(m)


def series_rates(t: float, y: np.ndarray) -> list[float]:
    return [-0.7 * y[0], 0.7 * y[0] - 0.2 * y[1]]


def fed_batch_rates(t: float, y: np.ndarray) -> list[float]:
    (X, S, V), Q = y, 2.4 * (t > 6)
    mu = 0.39 * S / (0.06 + S)
    return [(mu - 0.037 - Q / V) * X, -mu * X / 0.54 + Q / V * (3 - S), Q]


def repeated(name: str) -> list[float]:
    """Milliseconds for a call at new parameter values, the same for LSODA, and the errors of both."""
    model, experiment, rates, first, parameter = {
        "A -> B -> C": (series(), None, series_rates, [1, 0], "k1"),
        "`fed_batch`": (
            models.fed_batch(),
            models.fed_batch_experiment(),
            fed_batch_rates,
            [0.5, 6, 15],
            "mu_max",
        ),
    }[name]
    value, calls = model.dae.values[parameter], itertools.count()

    def ours() -> np.ndarray:
        values = {parameter: value * (1 + 1e-6 * next(calls))}
        return oed.simulate(model, experiment, times=TIMES, values=values).to_numpy()[:, : len(first)]

    def scipy(tolerance: float = 1e-10) -> np.ndarray:
        return solve_ivp(rates, (0, 10), first, "LSODA", TIMES, rtol=tolerance, atol=1e-3 * tolerance).y.T

    exact = scipy(1e-13)
    errors = [(np.abs(found - exact) / exact.max(axis=0)).max() for found in (ours(), scipy())]
    return [1e3 * seconds_per_call(ours), errors[0], 1e3 * seconds_per_call(scipy), errors[1]]


def daily_feed(days: int) -> float:
    """The relative error in what a feed of 3.4 hours a day has added."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, days))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.feed = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == pyo.Expr_if(pyo.sin(2 * math.pi * t) > 0.9, 1, 0)
    )
    return abs(oed.simulate(oed.Model(m), times=[days])["x"].item() * math.pi / (days * math.acos(0.9)) - 1)


def crossings() -> Iterator[list[Any]]:
    for days in (36, 365, 1460):
        run = fresh(daily_feed, days)
        yield [f"{days:,}", f"{2 * days:,}", run.seconds, 500 * run.seconds / days, f"{run.result:.0e}"]


if __name__ == "__main__":
    runs = {name: fresh(repeated, name).result for name in ("A -> B -> C", "`fed_batch`")}
    table(
        "Model | A further call (ms) | Error | SciPy's LSODA (ms) | Its error",
        ([name, a, f"{b:.0e}", c, f"{d:.0e}"] for name, (a, b, c, d) in runs.items()),
    )
    table("Days | Crossings | Time (s) | For each (ms) | Error", crossings())
