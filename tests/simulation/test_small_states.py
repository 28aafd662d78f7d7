"""States that become very small, against closed forms."""

from math import exp, log, log10, sqrt

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay, series
from pyomo.core.expr.numeric_expr import MaxExpression
from scipy.linalg import expm
from scipy.special import lambertw
from solutions import check, system_of

import pyomoed as oed


@pytest.mark.parametrize("logs", [12, 15, 60])
def test_a_kill_and_regrowth_beside_a_large_state(logs):
    rates = {
        "X": lambda m, t: (m.mu - m.kill * m.drug[t]) * m.X[t],
        "S": lambda m, t: 1e9 * m.mu - m.S[t] - 0.1 * m.X[t],
    }
    model, end = system_of(rates, {"X": 1e9, "S": 1e9}, ["drug"], mu=1.0, kill=4.0), logs * log(10) / 3
    exact = lambda t, mu, kill: 1e9 * exp(mu * t - kill * end)  # noqa: E731
    check(
        model,
        "X",
        [4 * end],
        exact,
        {"mu": 1.0, "kill": 4.0},
        inputs={"drug": oed.Steps([1, 0], [end])},
        nlp=1e-4 if logs < 20 else None,
        rough=logs / 5,
    )


def test_a_drug_that_washes_out_within_one_phase():
    rates = {"C": lambda m, t: -m.C[t], "X": lambda m, t: (m.mu - 40 * m.C[t]) * m.X[t] * (1 - m.X[t])}
    exact = lambda t, mu: 1 / (1 + exp(40 * (1 - exp(-t)) - mu * t))  # noqa: E731
    check(
        system_of(rates, {"C": 1, "X": 0.5}, mu=1.0), "X", [41, 5000], exact, {"mu": 1.0}, nlp=None, rough=3
    )


def test_two_stages_that_grow_only_together_and_one_starts_at_zero():
    def matrix(a, kill):
        return np.array([[-1 - kill, a], [1, -1 - kill]])

    rates = {
        "young": lambda m, t: m.a * m.old[t] - (1 + m.drug[t]) * m.young[t],
        "old": lambda m, t: m.young[t] - (1 + m.drug[t]) * m.old[t],
    }
    exact = lambda t, a: (expm(matrix(a, 0) * (t - 10)) @ expm(matrix(a, 5) * 10))[1, 0]  # noqa: E731
    model = system_of(rates, {"young": 1, "old": 0}, ["drug"], a=4.0)
    check(model, "old", [50], exact, {"a": 4.0}, inputs={"drug": oed.Steps([5, 0], [10])}, nlp=1e-4, rough=3)


def test_a_mutant_grows_from_a_tiny_source():
    model = system_of(
        {"N": lambda m, t: 0, "M": lambda m, t: 1e-16 * m.N[t] + m.mu * m.M[t]}, {"N": 1, "M": 0}, mu=1.0
    )
    found = oed.simulate(model, times=[37])["M"].item()
    assert found == pytest.approx(1e-16 * (exp(37) - 1), rel=1e-6)


def test_an_absent_population_stays_absent():
    rates = {
        "S": lambda m, t: 10 - 100 * m.S[t] - 50 * m.S[t] * m.X[t],
        "X": lambda m, t: 50 * m.mu * m.S[t] * m.X[t],
    }
    model = system_of(rates, {"S": 1, "X": 0}, mu=1.0)
    assert oed.simulate(model, times=[1e3])["X"].item() == 0
    assert not oed.sensitivities(model, None, "mu", times=[1e3]).to_numpy().any()


def test_the_logarithm_of_a_state_that_rose_from_zero_and_decayed():
    rates = {"A": lambda m, t: -m.a * m.A[t], "B": lambda m, t: m.a * m.A[t] - m.b * m.B[t]}
    model = system_of(rates, {"A": 1, "B": 0}, outputs={"logB": lambda m, t: pyo.log10(m.B[t])}, a=2.0, b=1.0)
    exact = lambda t, a, b: log10(a / (a - b) * (exp(-b * t) - exp(-a * t)))  # noqa: E731
    check(model, "logB", [1, 40, 80], exact, {"a": 2.0, "b": 1.0}, nlp=1e-3)


def test_decayed_states_keep_their_digits():
    times = np.array([10, 100, 1000])
    np.testing.assert_allclose(oed.simulate(decay(), times=times)["x"], np.exp(-0.5 * times), rtol=1e-6)
    np.testing.assert_allclose(oed.simulate(decay(x0=-1), times=times)["x"], -np.exp(-0.5 * times), rtol=1e-6)
    np.testing.assert_allclose(
        oed.simulate(series(), times=times)["B"],
        1.4 * (np.exp(-0.2 * times) - np.exp(-0.7 * times)),
        rtol=1e-6,
    )
    assert oed.simulate(decay(), times=[1e4])["x"].item() == 0


def test_the_logarithm_of_a_state_that_decays_through_an_implicit_variable():
    m = block(states={"x": 2}, k=1.0)
    m.z = pyo.Var(m.t, initialize=1)
    m.binding = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] + m.z[t] ** 2 == m.x[t])
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.z[t])
    m.logz = pyo.Expression(m.t, rule=lambda m, t: pyo.log(m.z[t]))
    exact = lambda t, k: log(lambertw(2 * exp(2 - k * t)).real / 2)  # noqa: E731
    check(oed.Model(m), "logz", [1, 40], exact, {"k": 1.0}, nlp=None, rough=3)


def test_a_trigger_at_a_very_low_level():
    pulse = oed.Pulse("x", to=1, time=oed.When("x", below=1e-12))
    check(decay(1.0), "x", [29], lambda t, k: 1e12 * exp(-k * t), {"k": 1.0}, pulses=pulse, nlp=1e-3)


@pytest.mark.parametrize("n", [2.5, 0.5])
def test_hill_kinetics_after_washout(n):
    rates = {"C": lambda m, t: -5 * m.C[t], "y": lambda m, t: m.C[t] ** m.n / (0.5**m.n + m.C[t] ** m.n)}
    exact = lambda t, n: log(1 + 2**n) / (5 * n)  # noqa: E731
    check(system_of(rates, {"C": 1, "y": 0}, n=n), "y", [24, 500], exact, {"n": n}, gradient=n > 1, rough=10)


@pytest.mark.parametrize("bottom", [0, 1])
def test_a_tank_that_drains_in_finite_time(bottom):
    model = system_of({"h": lambda m, t: -m.k * pyo.sqrt(m.h[t] - bottom)}, {"h": bottom + 4}, k=1.0)
    check(
        model,
        "h",
        [1, 3, 10],
        lambda t, k: bottom + max(2 - k * t / 2, 0) ** 2,
        {"k": 1.0},
        gradient=not bottom,
        rough=30,
    )


def test_a_root_of_a_state_that_is_truly_negative_is_refused():
    model = system_of({"x": lambda m, t: -1, "y": lambda m, t: pyo.sqrt(m.x[t])}, {"x": 1, "y": 0})
    with pytest.raises(oed.SimulationError, match=r"beyond t = 1\b"):
        oed.simulate(model, times=[2])


def test_a_state_that_crosses_zero_after_all():
    """At first its rate at 0 is positive."""
    model = system_of({"x": lambda m, t: 1 - m.y[t], "y": lambda m, t: m.a}, {"x": 1, "y": 0}, a=1.0)
    check(model, "x", [1, 10], lambda t, a: 1 + t - a * t**2 / 2, {"a": 1.0})


def test_a_source_that_returns_to_a_vanished_state():
    rates = {"x": lambda m, t: MaxExpression([m.age[t] - 90, 0]) - m.k * m.x[t], "age": lambda m, t: 1}
    exact = lambda t, k: (t - 90) / k - (1 - exp(-k * (t - 90))) / k**2  # noqa: E731
    check(system_of(rates, {"x": 1, "age": 0}, k=3.0), "x", [100], exact, {"k": 3.0}, nlp=None)


def test_a_conserved_total_has_no_sensitivity_when_a_part_runs_out():
    growth = lambda m, t: m.mu * m.S[t] / (0.1 + m.S[t]) * m.X[t]  # noqa: E731
    rates = {"S": lambda m, t: -growth(m, t), "X": growth}
    model = system_of(
        rates, {"S": 5, "X": sqrt(0.1)}, outputs={"total": lambda m, t: m.S[t] + m.X[t]}, mu=1.0
    )
    assert (
        not oed.sensitivities(model, None, "mu", outputs="total", times=np.linspace(0, 10, 50))
        .to_numpy()
        .any()
    )


@pytest.mark.parametrize("n", [0.1, 0.9])
def test_any_power_runs_out(n):
    found = oed.simulate(system_of({"h": lambda m, t: -(m.h[t] ** n) / (1 - n)}, {"h": 1}), times=[0.25, 6])[
        "h"
    ]
    np.testing.assert_allclose(found, [0.75 ** (1 / (1 - n)), 0], atol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1e15])
def test_a_binding_equilibrium_in_any_units(unit):
    m = block(states={"total": 2 * unit}, k=1.0)
    m.free = pyo.Var(m.t, bounds=(0, None), initialize=unit)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dtotal[t] == -m.k * m.total[t])
    m.binding = pyo.Constraint(
        m.t, rule=lambda m, t: m.total[t] == m.free[t] + unit * m.free[t] / (unit + m.free[t])
    )

    def exact(t, k):
        total = 2 * exp(-k * t)
        return unit * (total - 2 + sqrt(total**2 + 4)) / 2

    check(oed.Model(m), "free", [1, 5], exact, {"k": 1.0}, nlp=None)


def test_robertsons_sensitivities_in_moles_and_in_molecules():
    def found(unit):
        slow, fast = (
            lambda m, t: m.k * m.A[t] - 1e4 / unit * m.B[t] * m.C[t],
            lambda m, t: 3e7 / unit * m.B[t] ** 2,
        )
        rates = {"A": lambda m, t: -slow(m, t), "B": lambda m, t: slow(m, t) - fast(m, t), "C": fast}
        model = system_of(rates, {"A": unit, "B": 0, "C": 0}, k=0.04)
        return oed.sensitivities(model, None, "k", outputs="A", times=[0.01, 40, 1e11]).to_numpy() / unit

    np.testing.assert_allclose(found(6e23), found(1), rtol=1e-4)


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
@pytest.mark.parametrize("regrows", [True, False])
def test_relative_noise_counts_on_every_decade_of_a_fit(method, regrows):
    """log x = g t - 40 (1 - exp(-t / 5)) is linear in g, so its standard error has a closed form."""
    g, times = 1.0 if regrows else 0.01, np.arange(2, 41, 2.0)
    model = system_of({"x": lambda m, t: (m.g - 8 * pyo.exp(-t / 5)) * m.x[t]}, {"x": 1}, g=g + 0.01)
    table = pd.DataFrame({"time": times, "x": np.exp(g * times - 40 * (1 - np.exp(-times / 5)))})
    fit = oed.estimate(model, oed.Dataset(table, noise=oed.Noise(relative=0.1)), "g", method=method)
    assert fit.values["g"] == pytest.approx(g, abs=1e-6)
    assert fit.standard_errors["g"] == pytest.approx(0.1 / np.linalg.norm(times), rel=1e-4)


def test_a_fit_whose_rate_is_linear_in_an_implicit_variable():
    m = block(states={"x": 6}, k=0.7)
    m.z = pyo.Var(m.t, initialize=1, bounds=(0, None))
    m.binding = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] + m.z[t] ** 2 == m.x[t])
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.z[t])
    times = np.arange(1, 11.0)
    table = pd.DataFrame({"time": times, "z": lambertw(4 * np.exp(4 - times)).real / 2})
    assert oed.estimate(oed.Model(m), oed.Dataset(table), "k").values["k"] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("first", [1e-8, 1e-30])
def test_an_inoculum_that_grows_by_many_decades_and_then_rests(first):
    model = system_of({"x": lambda m, t: m.r * m.x[t] * (1 - m.x[t])}, {"x": first}, r=50.0)
    half = -log(first) / 50
    experiment = oed.Experiment(duration=2000, measurements=oed.Measurement("x", times=[half, 1000, 2000]))
    assert oed.sensitivities(model, experiment, "r")["r"].tolist() == pytest.approx(
        [half / 4, 0, 0], abs=1e-6
    )


def test_a_parameter_that_acts_on_an_algebraic_variable_alone():
    m = block(states={"x": 0.0}, k=0.5, gain=1.0)
    m.z = pyo.Var(m.t, initialize=0.5)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.gain * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 2 - m.k * m.x[t])
    # At this time x is 2, and so z is 1.
    experiment = oed.Experiment(duration=9, measurements=oed.Measurement("z", times=[2 * log(2)]))
    found = oed.sensitivities(oed.Model(m), experiment, ["k", "gain"])
    assert found.to_numpy()[0] == pytest.approx([log(2) - 1, 0.5], rel=1e-7)


@pytest.mark.parametrize("end", [60, 80, 100])
def test_what_has_died_out_stays_so_beside_a_state_that_grows_by_twenty_decades(end):
    rates = {
        "resting": lambda m, t: 1.6 * m.armed[t] - 2e-4 * m.tumour[t] * m.resting[t],
        "armed": lambda m, t: (2e-4 * m.resting[t] - 1e-8 * m.armed[t]) * m.tumour[t] - 1.6 * m.armed[t],
        "tumour": lambda m, t: m.r * m.tumour[t],
    }
    model = system_of(rates, {"resting": 0, "armed": 1e7, "tumour": 1e8}, r=0.5)
    course = oed.simulate(model, times=np.arange(end + 1.0))
    assert course["armed"].loc[20:].abs().max() < 1e-30
    np.testing.assert_allclose(course["tumour"], 1e8 * np.exp(0.5 * course.index), rtol=1e-6)


def test_a_binding_that_is_over_in_far_less_than_the_shortest_step():
    binding = lambda m, t: 1e8 * m.ligand[t] * m.free[t]  # noqa: E731
    rates = {
        "ligand": lambda m, t: -binding(m, t),
        "free": lambda m, t: -binding(m, t),
        "bound": lambda m, t: binding(m, t) - m.k * m.bound[t],
    }
    model = system_of(rates, {"ligand": 2e14, "free": 7e4, "bound": 0}, k=0.02)
    assert oed.simulate(model, times=[100])["bound"].item() == pytest.approx(7e4 * exp(-2), rel=1e-7)


@pytest.mark.parametrize("decay_rate", [2.43, 52.0, 1500.0])
def test_a_stiff_cycle_whose_source_fades_through_every_decade(decay_rate):
    """On the way, the squares of some of the Jacobian's entries are too small for a normal floating-point number."""
    from scipy.integrate import solve_ivp

    def changes(t, a, b, dimer, nuclear, fade=np.exp):
        formed, back = 2.7e-7 * fade(-decay_rate * t) * a * b, 3e4 * nuclear
        return [back - formed, back - formed, formed - 4.6e-4 * dimer, 4.6e-4 * dimer - back]

    first = {"a": 144.0, "b": 64.0, "dimer": 0.0, "nuclear": 0.0}
    rule = lambda i: lambda m, t: changes(t, *(m.component(n)[t] for n in first), pyo.exp)[i]  # noqa: E731
    model = system_of({name: rule(i) for i, name in enumerate(first)}, first)
    run = solve_ivp(
        lambda t, x: changes(t, *x), (0, 240), list(first.values()), "Radau", rtol=1e-10, atol=1e-18
    )
    np.testing.assert_allclose(oed.simulate(model, times=[240])[list(first)].iloc[0], run.y[:, -1], rtol=1e-6)
