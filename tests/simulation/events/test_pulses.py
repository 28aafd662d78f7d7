"""Pulses at crossings, pulses that depend on parameters, and states that are set."""

from math import exp, floor, log, sqrt

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import decay
from solutions import check, system_of

import pyomoed as oed
from pyomoed import Experiment, Free, Measurement, Noise, Pulse, When


def tank(**outputs):
    rates = {"x": lambda m, t: -m.k * m.x[t], "count": lambda m, t: 0}
    return system_of(rates, {"x": 1, "count": 0}, outputs=outputs, k=0.5, F=0.8, lag=0.7, low=0.4)


def sawtooth(t, k, top, low):
    """x decays from 1, and is raised to `top` whenever it falls to `low`."""
    first, period = log(1 / low) / k, log(top / low) / k
    return exp(-k * t) if t < first else top * exp(-k * ((t - first) % period))


def test_feeding_whenever_a_state_runs_low():
    model = tank()
    m, values = model.block, {"k": 0.5, "F": 0.8, "low": 0.4}
    exact = lambda t, k, F, low: sawtooth(t, k, low + 2 * F, low)  # noqa: E731
    check(
        model,
        "x",
        [1, 3, 7, 10.5],
        exact,
        values,
        pulses=Pulse("x", amount=2 * m.F, time=When("x", below=m.low)),
    )
    exact = lambda t, k, F, low: sawtooth(t, k, F, low)  # noqa: E731
    check(model, "x", [1, 3, 7], exact, values, pulses=Pulse("x", to=m.F, time=When(m.x, below=m.low)))


@pytest.mark.parametrize("second", [When("x", below=0.4), When("minus", above=-0.8)])
def test_pulses_of_one_crossing_all_act_on_the_values_before_it(second):
    model = tank(minus=lambda m, t: -2 * m.x[t])
    pulses = [Pulse("x", to=1, time=When("x", below=0.4)), Pulse("count", amount="x", time=second)]
    exact = lambda t, k: 0.4 * floor(t * k / log(2.5))  # noqa: E731
    check(model, "count", [6], exact, {"k": 0.5}, pulses=pulses)


def test_an_amount_and_a_time_that_are_parameters():
    model = tank()
    m = model.block
    exact = lambda t, k, F, lag: exp(-k * t) + (t > 1 + lag) * 10 * sqrt(F) * exp(-k * (t - 1 - lag))  # noqa: E731
    pulse = Pulse("x", amount=10 * pyo.sqrt(m.F), time=1 + m.lag)
    check(model, "x", [1.5, 2, 4], exact, {"k": 0.5, "F": 0.8, "lag": 0.7}, pulses=pulse)


def test_a_lag_of_zero_has_the_sensitivities_of_a_small_one():
    model = system_of(
        {"gut": lambda m, t: -m.gut[t], "x": lambda m, t: m.gut[t]}, {"gut": 0, "x": 0}, lag=0.0
    )
    exact = lambda t, lag: 1 - exp(-max(t - lag, 0))  # noqa: E731
    check(model, "x", [0, 1], exact, {"lag": 0.0}, pulses=Pulse("gut", amount=1, time=model.block.lag))


def test_a_share_is_harvested_at_a_planned_time():
    model = tank(harvest=lambda m, t: -m.F * m.x[t])
    exact = lambda t, k, F, lag: exp(-k * t) * (1 - F * (t > lag))  # noqa: E731
    pulse = Pulse("x", amount=model.block.harvest, time=model.block.lag)
    check(model, "x", [0.5, 2], exact, {"k": 0.5, "F": 0.8, "lag": 0.7}, pulses=pulse)


def test_a_jump_across_a_level_fires_and_a_start_beyond_it_does_not():
    pulses = [Pulse("x", amount=5, time=1), Pulse("count", amount=1, time=When("x", above=0.9))]
    table = oed.simulate(tank(), Experiment(pulses=pulses), times=[0.5, 1, 9])
    assert table["count"].tolist() == [0, 1, 1]


def test_a_trigger_on_an_output_that_is_itself_a_condition():
    model = tank(
        inside=lambda m, t: pyo.Expr_if(pyo.inequality(0.1, m.x[t], m.low), 1, 0), now=lambda m, t: t
    )
    pulse = Pulse("count", to="now", time=When("inside", above=0.5))
    check(model, "count", [9], lambda t, k, low: -log(low) / k, {"k": 0.5, "low": 0.4}, pulses=pulse)


def test_pulses_at_one_time_act_in_order_and_setting_is_exact():
    pulses = [Pulse("x", amount=5, time=1), Pulse("x", to=1e-20, time=1), Pulse("x", amount=2e-20, time=1)]
    found = oed.simulate(decay(x0=1e9), Experiment(pulses=pulses), times=[1, 3])["x"]
    np.testing.assert_allclose(found, [3e-20, 3e-20 / np.e], rtol=1e-7)


def test_a_state_is_set_after_a_steady_start():
    model = system_of(
        {"x": lambda m, t: m.a - m.x[t], "y": lambda m, t: m.x[t] - m.y[t]}, {"x": 0, "y": 0}, a=2.0
    )
    exact = lambda t, a: a + (5 - a) * t * exp(-t)  # noqa: E731
    check(model, "y", [0, 1, 2], exact, {"a": 2.0}, steady_state=True, pulses=Pulse("x", to=5, time=0))


def ball(bounce):
    rates = {"h": lambda m, t: m.v[t], "v": lambda m, t: -m.g}
    model = system_of(rates, {"h": 1, "v": 0}, outputs={"back": lambda m, t: -m.e * m.v[t]}, g=2.0, e=bounce)
    return model, Pulse("v", to="back", time=When("h", below=0))


def test_a_bouncing_ball():
    def height(t, g, e):
        speed, t = e * sqrt(2 * g), t - sqrt(2 / g)
        while t > 2 * speed / g:
            speed, t = e * speed, t - 2 * speed / g
        return speed * t - g * t**2 / 2

    model, pulse = ball(0.8)
    check(model, "h", [2, 3.3, 5.4], height, {"g": 2.0, "e": 0.8}, pulses=pulse, nlp=1e-3)


@pytest.mark.parametrize(("bounce", "rest"), [(0.8, r"8\.999"), (0.1, r"1\.222"), (0.01, r"1\.0202")])
def test_a_ball_that_comes_to_rest_is_refused(bounce, rest):
    model, pulse = ball(bounce)
    with pytest.raises(oed.SimulationError, match=rf'"h falls below 0" chatters at t = {rest}'):
        oed.simulate(model, Experiment(pulses=pulse), times=[20])


def test_pulses_that_are_too_small_are_refused_early():
    with pytest.raises(oed.SimulationError, match=r'"x falls below 0.5" chatters at t = 1\.38'):
        oed.simulate(
            decay(), Experiment(pulses=Pulse("x", amount=1e-6, time=When("x", below=0.5))), times=[10]
        )


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
def test_a_fit_with_a_trigger_and_a_dose(method):
    model = tank()
    times = np.arange(0.25, 6, 0.5)
    experiment = Experiment(pulses=Pulse("x", amount=model.block.F, time=When("x", below=0.4)))
    data = {"time": times, "x": [sawtooth(t, 0.52, 1.25, 0.4) for t in times]}
    fit = oed.estimate(model, oed.Dataset(pd.DataFrame(data), experiment), ["k", "F"], method=method)
    np.testing.assert_allclose(fit.values, [0.52, 0.85], rtol=1e-5)


@pytest.mark.parametrize("method", ["reduced", "simultaneous", "ga"])
def test_a_design_chooses_a_level_and_a_dose(method):
    """The reference is the best of the closed form on a grid."""
    model = tank()
    m = model.block
    level, dose, time = Free(0.3, 0.6, name="level"), Free(1, 2, name="dose"), Free(2.5, 3.5, name="time")
    experiment = Experiment(
        duration=3.5,
        pulses=Pulse("x", amount=dose * m.F, time=When("x", below=level)),
        measurements=Measurement("x", times=[time], noise=Noise(absolute=0.1)),
    )
    design = oed.design_experiment(
        model, experiment, ["k"], method=method, genetic=oed.Genetic(population=20, generations=10)
    )

    def information(level, dose, time):
        return (time * sawtooth(time, 0.5, level + 0.8 * dose, level) / 0.1) ** 2

    grid = np.meshgrid(np.linspace(0.3, 0.6, 31), np.linspace(1, 2, 11), np.linspace(2.5, 3.5, 101))
    reached = information(*design.variables[["level", "dose", "time"]])
    assert design.information.matrix.iloc[0, 0] == pytest.approx(reached, rel=1e-6)
    assert reached >= (0.8 if method == "ga" else 0.995) * np.vectorize(information)(*grid).max()
    assert method == "ga" or design.status == "optimal"


def test_the_run_sheet_and_a_file_keep_what_the_model_decides(tmp_path):
    m = tank().block
    dose = Free(1, 2)
    pulses = [Pulse("x", amount=m.F * dose, time=When("x", below=m.low)), Pulse("x", to=dose, time=1 + m.lag)]
    oed.save(Experiment(pulses=pulses, measurements=Measurement("x", times=[2.5, 4])), tmp_path / "run.json")
    design = oed.design_experiment(tank(), oed.load(tmp_path / "run.json"), "k", starts=1)
    assert len(design.variables) == 1
    notes = " ".join(design.schedule()["note"])
    assert "each time x falls below low" in notes and "at t = (1 + lag)" in notes
    assert design.schedule().set_index("action")["time"][["add later", "reset"]].tolist() == [0, 1]


def test_a_condition_may_act_through_a_pulse_alone():
    model = tank()
    experiment = Experiment(pulses=Pulse("x", to=model.block.F, time=1), conditions={"F": 3})
    assert oed.simulate(model, experiment, times=[1])["x"].item() == 3


@pytest.mark.parametrize(
    ("pulse", "message"),
    [
        (lambda m: Pulse("x", time=1), "either amount"),
        (lambda m: Pulse("x", amount=1, to=1, time=1), "either amount"),
        (lambda m: Pulse("x", amount=1, time=When("x")), "one level"),
        (lambda m: Pulse("x", amount=1, time=When("x", above=1, below=2)), "one level"),
        (lambda m: Pulse("x", amount=1, time=When("x", above=1), width=1), "cannot have a width"),
        (lambda m: Pulse("x", to=m.low, time=When("x", below=m.low)), "fire without end"),
        (lambda m: Pulse("x", amount=1, time=When("xx", above=1)), "has no 'xx'"),
        (lambda m: Pulse("x", amount=0.5 * m.x[0], time=1), r"x\[0\] belongs to one time"),
        (lambda m: Pulse("x", amount=1, time="count"), "time of the pulse of x depends on count"),
        (lambda m: Pulse("x", amount=1, time=m.lag - 2), "precedes the start"),
        (lambda m: Pulse("x", amount=1, time=1, width=Free(1, 2) * m.F), "only a Pulse can take|width"),
    ],
)
def test_a_pulse_that_makes_no_sense_is_refused(pulse, message):
    model = tank()
    with pytest.raises(oed.PyomoedError, match=message):
        oed.simulate(model, Experiment(pulses=pulse(model.block)), times=[2])


@pytest.mark.parametrize("off", [0.75, 1.2])
def test_a_fit_through_many_pulses_from_a_poor_start(off):
    model, times = tank(), np.arange(0.2, 25, 0.4)
    experiment = Experiment(pulses=Pulse("x", amount=model.block.F, time=When("x", below=0.4)))
    table = pd.DataFrame({"time": times, "x": [sawtooth(t, 0.52, 1.25, 0.4) for t in times]})
    data = oed.Dataset(table, experiment, noise=Noise(absolute=0.01))
    fit = oed.estimate(model, data, ["k", "F"], values={"k": 0.52 * off, "F": 0.85 / off})
    np.testing.assert_allclose(fit.values, [0.52, 0.85], rtol=1e-5)


@pytest.mark.parametrize(("latest", "is_at_dose"), [(2, True), (3.5, False)])
def test_a_design_says_if_a_sample_lies_at_a_lagged_dose(latest, is_at_dose):
    model = tank()
    time = Free(latest - 1, latest)
    experiment = Experiment(
        pulses=Pulse("x", amount=5, time=1 + model.block.lag),
        measurements=Measurement("x", times=[time], noise=Noise(absolute=0.1)),
    )
    notes = oed.design_experiment(model, experiment, "lag").notes
    assert any("t = 1.7" in note and "lies at an event" in note for note in notes) == is_at_dose
