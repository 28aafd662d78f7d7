"""Fits from poor starts, from failing ones, and in valleys that are nearly flat."""

from itertools import combinations

import boehm
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay, ode, static
from scipy.linalg import expm
from scipy.optimize import least_squares

import pyomoed as oed
from pyomoed.estimation.methods import one_start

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


@pytest.mark.parametrize("seed", [0, 80, 202, 282, 374])
def test_the_absolute_loss_is_least_under_the_fits_own_weights(seed):
    """With all but the first seed, each of two lines through a pair of points is the best for the other's weights."""
    model, x = static(lambda m: m.a + m.b * m.x, a=1.0, b=1.0), np.arange(8.0)
    y = (1 + x) * np.random.default_rng(seed).normal(1, 0.2, len(x))
    data = oed.Dataset(pd.DataFrame({"x": x, "y": y}), noise=oed.Noise(relative=0.2))
    line = oed.estimate(model, data, ["a", "b"], loss="absolute", starts=1).residuals["predicted"].to_numpy()
    through = (np.polyval(np.polyfit(x[[i, j]], y[[i, j]], 1), x) for i, j in combinations(range(8), 2))
    least = min(np.abs((y - other) / line).sum() for other in through)
    assert np.abs(y / line - 1).sum() == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("loss", ["squares", "huber", "absolute"])
def test_a_start_on_a_plateau_does_not_win_where_most_values_are_small(loss):
    """A flat prediction of 0 has a tiny median residual, which must not make it look likely."""
    times = np.arange(1.0, 16)
    y = 1e3 * np.exp(-times + 0.05 * np.random.default_rng(0).standard_normal(len(times)))
    data = oed.Dataset(pd.DataFrame({"time": times, "x": y}))
    fit = oed.estimate(decay(500, 1e3), data, "k", loss=loss, bounds={"k": (0.1, 1e3)}, log=True, starts=6)
    assert fit.values["k"] == pytest.approx(1, rel=0.05)
    assert fit.searches["end"][0] != "converged" or fit.searches["k"][0] == pytest.approx(1, rel=0.05)


def test_starts_from_farther_away_rescue_a_model_that_cannot_be_simulated_near_the_guess():
    times = np.linspace(0.1, 1, 8)
    data = oed.Dataset(pd.DataFrame({"time": times, "x": 1 / (1 - 0.5 * times)}))
    fit = oed.estimate(oed.Model(ode(lambda m, t: m.k * m.x[t] ** 2, k=30.0)), data, "k")
    assert fit.values["k"] == pytest.approx(0.5, rel=1e-6)


def test_a_start_that_runs_out_of_effort_is_finished_if_it_is_the_best(monkeypatch):
    monkeypatch.setattr(one_start, "_EFFORT", 0)
    data = oed.Dataset(pd.DataFrame({"time": T, "x": np.exp(-0.3 * T)}), noise=oed.Noise(absolute=0.01))
    fit = oed.estimate(decay(3.0), data, "k", starts=2)
    assert set(fit.searches["end"]) == {"not converged"}
    assert fit.status == "converged" and fit.values["k"] == pytest.approx(0.3, rel=1e-6)


def test_a_column_whose_expression_cannot_be_read_is_ignored_with_the_reason():
    m = ode(lambda m, t: -m.k * m.x[t], k=0.5)
    m.loose = pyo.Var(m.t)
    m.seen = pyo.Expression(m.t, rule=lambda m, t: m.x[t] + m.loose[t])
    data = oed.Dataset(pd.DataFrame({"time": T, "x": np.exp(-0.3 * T), "seen": 1.0}))
    with pytest.warns(oed.PyomoedWarning, match="Cannot read seen: it uses loose"):
        oed.estimate(oed.Model(m), data, "k")


@pytest.mark.parametrize("options", [{}, {"starts": 2, "seed": 1}, {"guess": 1, "starts": 24}])
def test_boehms_model_reaches_its_published_optimum(reference_data, options):
    fit = boehm.fit(reference_data, **options)
    assert fit.status == "converged"
    assert fit.objective == pytest.approx(boehm.LEAST_CHI_SQUARE, abs=0.01)
