"""Fits from poor starts, from failing ones, and in valleys that are nearly flat."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay, ode
from scipy.linalg import expm
from scipy.optimize import least_squares

import pyomoed as oed

T = np.array([0.5, 1, 2, 3, 5, 8, 12, 20])


def chain():
    """A -> B -> C -> nothing. The second step is so fast that the data hardly see its rate."""
    m = block(states={"A": 1, "B": 0, "C": 0}, k1=0.5, k2=900.0, k3=0.1)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.k1 * m.A[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.k1 * m.A[t] - m.k2 * m.B[t])
    m.third = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t] == m.k2 * m.B[t] - m.k3 * m.C[t])
    return oed.Model(m)


def exact(k1, k2, k3):
    rates = np.array([[-k1, 0, 0], [k1, -k2, 0], [0, k2, -k3]])
    return np.array([expm(rates * t)[[0, 2], 0] for t in T])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("start", [(0.5, 900, 0.1), (1e3, 1e-3, 1e2)])
def test_a_flat_valley_near_a_bound_converges_to_the_least_squares(seed, start):
    y = exact(0.5, 900, 0.1) + 0.02 * np.random.default_rng(seed).standard_normal((len(T), 2))
    right = least_squares(
        lambda x: (exact(*np.exp(x)) - y).ravel() / 0.02, np.log([0.5, 50, 0.1]), bounds=np.log([1e-3, 1e3])
    )
    data = oed.Dataset(pd.DataFrame(y, columns=["A", "C"]).assign(time=T), noise=oed.Noise(absolute=0.02))
    values = dict(zip(["k1", "k2", "k3"], start))
    fit = oed.estimate(
        chain(), data, list(values), values=values, bounds=dict.fromkeys(values, (1e-3, 1e3)), log=True
    )
    assert fit.status == "converged"
    assert fit.objective == pytest.approx(2 * right.cost, abs=2e-3)


def test_a_start_that_fails_costs_that_start_alone_and_shows_in_the_waterfall():
    model, times = oed.Model(ode(lambda m, t: m.k * m.x[t] ** 2, k=5.0)), np.linspace(0.1, 1, 8)
    data = oed.Dataset(
        pd.DataFrame({"time": times, "x": 1 / (1 - 0.5 * times)}), noise=oed.Noise(absolute=0.01)
    )
    fit = oed.estimate(model, data, ["k"], bounds={"k": (0.01, 10)}, starts=6)
    assert fit.values["k"] == pytest.approx(0.5, rel=1e-6)
    assert "from the given values failed" in str(fit)
    ends = fit.searches["end"]
    assert ends[0] == "failed" and len(ends) == 6
    (axis,) = fit.plot(kind="starts").axes
    assert len(axis.lines[0].get_xdata()) == (ends == "converged").sum() > 1


@pytest.mark.parametrize("noise", [oed.Noise(absolute=0.05), oed.Noise(relative=0.3), oed.Noise(log=0.3)])
@pytest.mark.parametrize("k", [1e-3, 0.3, 10.0])
def test_a_result_is_never_less_likely_than_its_start(noise, k):
    y = np.exp(-0.3 * T + 0.3 * np.random.default_rng(0).standard_normal(len(T)))
    problem = oed.EstimationProblem(
        decay(k), oed.Dataset(pd.DataFrame({"time": T, "x": y}), noise=noise), ["k"]
    )
    fit = problem.solve()
    assert 0.2 < fit.values["k"] < 0.45
    assert problem.negative_log_likelihood(fit.values) <= problem.negative_log_likelihood() + 1e-9
