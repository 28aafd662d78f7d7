"""The simultaneous method on stiff models, and with a noise that is estimated."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize

import pyomoed as oed


@pytest.mark.parametrize("fast", [1e2, 1e4, 1e7])
def test_a_fast_step_before_a_slow_one_is_resolved_by_the_nlp_itself(fast):
    m = block(states={"A": 1, "B": 0}, k1=fast / 3, k2=2.0)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.k1 * m.A[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.k1 * m.A[t] - m.k2 * m.B[t])
    times = np.array([0.5 / fast, 1 / fast, 3 / fast, 0.5, 1, 2])
    exact = fast / (fast - 1) * (np.exp(-times) - np.exp(-fast * times))
    data = oed.Dataset(pd.DataFrame({"time": times, "B": exact}), noise=oed.Noise(absolute=0.01))
    problem = oed.EstimationProblem(oed.Model(m), data, ["k1", "k2"])
    assert problem.solve("simultaneous").values.tolist() == pytest.approx([fast, 1], rel=1e-6)
    nlp = problem.to_pyomo()
    pyo.assert_optimal_termination(pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    assert [p.value for p in nlp.parameter.values()] == pytest.approx([fast, 1], rel=1e-3)


def test_robertsons_kinetics_agree_with_scipy():
    def rates(_, y, k):
        first, second, third = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
        return [third - first, first - second - third, second]

    def simulated(k):
        run = solve_ivp(rates, (0, times[-1]), [1, 0, 0], "LSODA", times, args=(k,), rtol=1e-10, atol=1e-14)
        return run.y.T[:, :2] / sizes

    true, times, sizes = np.array([0.04, 3e7, 1e4]), np.geomspace(1e-4, 1e3, 15), np.array([0.01, 3e-7])
    measured = simulated(true) + np.random.default_rng(0).standard_normal((len(times), 2))
    right = least_squares(lambda x: (simulated(true * x) - measured).ravel(), np.ones(3), diff_step=1e-5)

    m = block(states={"A": 1, "B": 0, "C": 0}, k1=0.1, k2=1e7, k3=3e4)
    m.balance = pyo.Constraint(
        range(3),
        m.t,
        rule=lambda m, i, t: (
            [m.dA, m.dB, m.dC][i][t] == rates(t, [m.A[t], m.B[t], m.C[t]], [m.k1, m.k2, m.k3])[i]
        ),
    )
    data = oed.Dataset(
        pd.DataFrame(measured * sizes, columns=["A", "B"]).assign(time=times),
        noise={name: oed.Noise(absolute=size) for name, size in zip("AB", sizes)},
    )
    fit = oed.estimate(oed.Model(m), data, ["k1", "k2", "k3"], method="simultaneous")
    assert fit.values.tolist() == pytest.approx(true * right.x, rel=1e-4)


def test_the_parts_of_a_noise_reach_their_maximum_likelihood():
    times = np.linspace(0.2, 10, 60)

    def likelihood(x):
        deviation = np.hypot(x[1], x[2] * np.exp(-x[0] * times))
        return np.sum(np.log(deviation) + ((y - np.exp(-x[0] * times)) / deviation) ** 2 / 2)

    true = np.exp(-0.4 * times)
    y = true + np.hypot(0.005, 0.1 * true) * np.random.default_rng(0).standard_normal(len(times))
    right = minimize(likelihood, [0.4, 0.005, 0.1], method="Nelder-Mead", options={"xatol": 1e-9}).x
    data = oed.Dataset(pd.DataFrame({"time": times, "x": y}))
    fit = oed.estimate(decay(1.0), data, ["k"], variance="parts", method="simultaneous")
    assert fit.values.tolist() == pytest.approx(right, rel=1e-4)


def test_an_nlp_that_wanders_far_from_its_start_is_solved_again_from_a_simulation():
    times = np.linspace(0.5, 5, 10)
    data = oed.Dataset(
        pd.DataFrame({"time": times, "x": np.exp(-0.5 * times)}), noise=oed.Noise(absolute=0.01)
    )
    fit = oed.estimate(decay(1e-7), data, "k", method="simultaneous")
    assert fit.values["k"] == pytest.approx(0.5, rel=1e-6)
