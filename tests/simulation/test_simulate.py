import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block, decay, fed, ode, series, static
from scipy.stats import norm

import pyomoed as oed
from pyomoed import models


def test_steps_and_ramps():
    times = np.array([0, 1, 2, 3, 4, 6.0])
    steps = oed.simulate(
        fed(k=0), oed.Experiment(duration=6, inputs={"u": oed.Steps([1, 0, 2])}), times=times
    )
    np.testing.assert_allclose(steps["x"], [0, 1, 2, 2, 2, 6], atol=1e-8)
    assert steps["u"].tolist() == [1, 1, 0, 0, 2, 2]
    ramps = oed.simulate(
        fed(k=0), oed.Experiment(inputs={"u": oed.Ramps([1, 3, 0, 0], [1, 3, 3, 50])}), times=times
    )
    np.testing.assert_allclose(ramps["x"], [0, 1, 2.5, 5, 5, 5], atol=1e-8)


def test_profiles_may_begin_before_the_experiment():
    table = oed.simulate(
        fed(k=0), oed.Experiment(inputs={"u": oed.Ramps([9, 0, 4], [-5, -2, 2])}), times=[0, 2]
    )
    np.testing.assert_allclose(table[["u", "x"]], [[2, 0], [4, 6]], atol=1e-8)


def test_a_sample_at_a_pulse_is_taken_just_after_it():
    pulses = [
        oed.Pulse("x", amount=amount, time=time) for amount, time in ((1, 0), (2, 0.3), (3, 0.3), (4, 1))
    ]
    table = oed.simulate(decay(k=0), oed.Experiment(pulses=pulses), times=[1, 0.1 * 3, 0.29, 0])
    np.testing.assert_allclose(table["x"], [11, 7, 2, 2])


@pytest.mark.parametrize("width", [0.5, 1e-4])
def test_gaussian_pulses(width):
    times = np.array([0, 50 - width, 50, 100])
    table = oed.simulate(
        decay(k=0), oed.Experiment(pulses=oed.Pulse("x", amount=2, time=50, width=width)), times=times
    )
    np.testing.assert_allclose(table["x"], 1 + 2 * norm.cdf(times, 50, width), rtol=1e-7)


def test_absolute_scaled_and_relative_sensitivities():
    times = np.array([0, 1, 4.0])
    x = 3 * np.exp(-0.25 * times)
    arguments = (decay(), oed.Experiment(initial={"x": 3}), ["k", "x(0)"])
    for options, expected in (
        ({}, [-times * x, x / 3]),
        ({"scaled": True}, [-times * x / 4, x]),
        ({"relative": True}, [-times / 4, x / x]),
    ):
        found = oed.sensitivities(*arguments, times=times, values={"k": 0.25}, **options)
        np.testing.assert_allclose(found.loc["x"].T, expected, rtol=1e-7)


def test_sensitivity_to_a_lag_time():
    model = oed.Model(ode(lambda m, t: pyo.Expr_if(t < m.lag, 0, m.k * m.x[t]), lag=1.0, k=0.5))
    found = oed.sensitivities(model, None, ["lag", "k"], times=[0.5, 3]).to_numpy()
    np.testing.assert_allclose(found, [[0, 0], [-0.5 * np.e, 2 * np.e]], rtol=1e-7, atol=1e-10)


def test_sensitivity_through_a_jump_that_a_state_triggers():
    model = oed.Model(
        ode(lambda m, t: pyo.Expr_if(m.x[t] > m.level, -m.fast, -m.slow), level=0.5, fast=1.0, slow=0.1)
    )
    # After the switch, x = level - slow * (t - (1 - level) / fast).
    found = oed.sensitivities(model, None, ["level", "fast", "slow"], times=[2]).to_numpy()
    np.testing.assert_allclose(found, [[0.9, -0.05, -1.5]], rtol=1e-5)


def test_a_guarded_square_root():
    model = oed.Model(ode(lambda m, t: -m.k, k=1.0))
    model.block.y = pyo.Expression(
        model.block.t, rule=lambda m, t: pyo.Expr_if(m.x[t] >= 0, pyo.sqrt(m.x[t]), 0)
    )
    found = oed.sensitivities(oed.Model(model.block), None, "k", outputs="y", times=[0.75, 2])
    np.testing.assert_allclose(found["k"], [-0.75, 0], rtol=1e-7)


def test_a_blow_up_names_the_time_and_the_state():
    m = block(states={"calm": 1, "wild": 1})
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dcalm[t] == -m.calm[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.dwild[t] == m.wild[t] ** 2 / 2)
    with pytest.raises(oed.SimulationError, match=r"t = (1\.99|2,).*wild"):
        oed.simulate(oed.Model(m), times=[5])


def test_algebraic_equations_without_a_solution():
    m = ode(lambda m, t: 1)
    m.z = pyo.Var(m.t)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == -m.x[t])
    with pytest.raises(oed.SimulationError, match="no solution for z"):
        oed.simulate(oed.Model(m), times=[1])


def test_leaving_the_bounds_or_the_domain_is_reported():
    m = ode(lambda m, t: -1)
    m.x.setlb(0)
    with pytest.warns(oed.PyomoedWarning, match="x reaches -2 at t = 3"):
        oed.simulate(oed.Model(m), times=[0, 3])
    with pytest.warns(oed.PyomoedWarning, match="y is not defined"):
        oed.simulate(static(lambda m: pyo.log(m.x)), oed.Experiment(inputs={"x": -1}))


def test_default_times_include_samples_and_events():
    experiment = oed.Experiment(
        duration=1,
        inputs={"u": oed.Steps([0, 1], [0.1234])},
        measurements=oed.Measurement("x", times=[0.4321]),
    )
    assert {0, 0.1234, 0.4321, 1} <= set(oed.simulate(fed(), experiment).index)


def test_steady_start_avoids_washout_and_depends_on_the_parameters():
    experiment = oed.Experiment(duration=5, steady_state=True, inputs={"D": 0.1, "S_in": 20})
    substrate = 0.18 * 0.15 / (0.31 - 0.15)
    table = oed.simulate(models.chemostat(), experiment, times=[0, 5])
    np.testing.assert_allclose(table[["S", "X"]], [[substrate, 0.55 * (20 - substrate) / 1.5]] * 2, rtol=1e-8)
    slopes = oed.sensitivities(models.chemostat(), experiment, ["K_S", "mu_max"], outputs="S", times=[0, 5])
    np.testing.assert_allclose(slopes, [[substrate / 0.18, -substrate / 0.16]] * 2, rtol=1e-7)


def test_steady_start_under_other_inputs():
    table = oed.simulate(fed(), oed.Experiment(steady_state={"u": 2}, inputs={"u": 0}), times=[0, 2])
    np.testing.assert_allclose(table["x"], [4, 4 / np.e], rtol=1e-8)


@pytest.mark.parametrize(("feed", "message"), [(1, "runs away, in x"), (0, "not unique")])
def test_no_steady_state(feed, message):
    experiment = oed.Experiment(steady_state=True, inputs={"u": feed})
    with pytest.raises(oed.SimulationError, match=message):
        oed.sensitivities(fed(k=0, x0=1), experiment, "k", times=[1])


@pytest.mark.parametrize(
    ("rate", "times"), [(1.0, [1e-3, 0.1, 1, 2, 5, 1e10]), (1e6, [1e-7, 5e-7, 2e-6, 1e3])]
)
def test_early_times_on_a_wide_grid(rate, times):
    found = oed.simulate(decay(rate), oed.Experiment(), times=times)["x"]
    np.testing.assert_allclose(found, np.exp(-rate * np.array(times)), atol=1e-8)


def test_a_repeated_call_sees_every_change():
    model, experiment = fed(x0=1.0), oed.Experiment(inputs={"u": 1.0})

    def agrees(values, k=0.5, u=1.0, x0=1.0, end=2):
        found = oed.simulate(model, experiment, times=[end], values=values)["x"].item()
        return found == pytest.approx(u / k + (x0 - u / k) * np.exp(-k * end), rel=1e-8)

    assert agrees({}) and agrees({"k": 2}, k=2) and agrees({"k": 3}, k=3) and agrees({}, end=5)
    assert agrees({"x(0)": 4}, x0=4) and agrees({"x(0)": 5}, x0=5) and agrees({})
    experiment.inputs["u"] = 7.0
    assert agrees({}, u=7)
    experiment.conditions["k"] = 0.1
    assert agrees({"k": 2}, k=0.1, u=7)


@pytest.mark.parametrize("stiffness", [1, 30, 1e6])
def test_the_quick_first_attempt_and_its_fallback_agree_with_the_closed_form(stiffness):
    times = np.linspace(0, 10, 777)
    found = oed.simulate(series(stiffness, 0.2), times=times)["B"]
    exact = stiffness / (stiffness - 0.2) * (np.exp(-0.2 * times) - np.exp(-stiffness * times))
    np.testing.assert_allclose(found, exact, atol=2e-8)
