import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay, ode, static

import pyomoed as oed
from pyomoed import models
from pyomoed.estimation.objective.prediction import DynamicPredictor

TIMES = np.arange(1.0, 5.0)
SAMPLED = oed.Experiment(measurements=oed.Measurement("x", times=TIMES, noise=oed.Noise(absolute=0.1)))


def test_differences_and_their_measures_against_a_closed_form():
    found = oed.check_derivatives(decay(), SAMPLED, "k", step=0.1, hessian=False)
    forward = (np.exp(-0.55 * TIMES) - np.exp(-0.5 * TIMES)) / 0.05
    backward = (np.exp(-0.5 * TIMES) - np.exp(-0.45 * TIMES)) / 0.05
    expected = {"forward": forward, "backward": backward, "central": (forward + backward) / 2}
    expected["complex"] = expected["exact"] = -TIMES * np.exp(-0.5 * TIMES)
    for kind, slopes in expected.items():
        assert found.sensitivities[kind]["k"].to_numpy() == pytest.approx(slopes, rel=1e-7)
    gap, share = forward - backward, np.abs(1 - backward / forward)
    measures = [np.mean(gap**2), np.mean(np.abs(gap)), share.max(), share.mean()]
    assert found.quality.loc[("k", 0.1), ["SSE", "SAE", "MRE", "SRE"]].tolist() == pytest.approx(
        measures, rel=1e-5
    )
    assert found.hessians == {} and found.hessian_error is None


@pytest.mark.parametrize("measure", ["SSE", "SAE", "MRE", "SRE"])
def test_each_parameter_gets_its_own_step(measure):
    model = static(lambda m: 1e4 + m.weak * m.x + 1e4 * pyo.sin(m.sharp * m.x), weak=1e-3, sharp=20)
    runs = [oed.Experiment(inputs={"x": x}, measurements=oed.Measurement("y")) for x in (1, 2, 3)]
    found = oed.check_derivatives(model, runs, ["weak", "sharp"], measure=measure, hessian=False)
    assert found.steps["sharp"] <= 1e-7 and found.steps["weak"] >= 1e-2
    assert found.errors["central"].max() < 1e-6


def test_the_hessian_against_a_closed_form():
    data = np.array([0.9, 0.2, 0.5, 0.0])
    dataset = oed.Dataset(pd.DataFrame({"time": TIMES, "x": data}), SAMPLED)
    found = oed.check_derivatives(decay(), dataset, ["k", "x(0)"], step=1e-4)
    y = np.exp(-0.5 * TIMES)
    slopes, mixed = np.array([-TIMES * y, y]), (y - data) @ (-TIMES * y)
    expected = 200 * (slopes @ slopes.T + [[(y - data) @ (TIMES**2 * y), mixed], [mixed, 0]])
    for kind in ("exact", "richardson"):
        assert found.hessians[kind].to_numpy() == pytest.approx(expected, rel=1e-5)
    assert found.hessian_error < 1e-5


def implicit():
    m = block(a=2, k=0.5)
    m.z = pyo.Var(m.t, initialize=1)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.a * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.z[t])
    experiment = oed.Experiment(
        pulses=[oed.Pulse("x", amount=1, time=2), oed.Pulse("x", amount=1, time=3, width=0.1)],
        measurements=oed.Measurement("z", times=TIMES),
    )
    return oed.Model(m), experiment, ["a", "k", "x(0)"]


def lag():
    rate = lambda m, t: -pyo.Expr_if(t >= m.lag, m.k, 0.1) * m.x[t]  # noqa: E731
    return oed.Model(ode(rate, k=0.5, lag=1.5)), SAMPLED, ["k", "lag"]


def at_rest():
    model = oed.Model(ode(lambda m, t: m.a - m.k * m.x[t] ** 2, a=2, k=0.5))
    return model, oed.Experiment(steady_state=True, measurements=SAMPLED.measurements), ["a", "k"]


def fed_batch():
    return models.fed_batch(), models.fed_batch_experiment(), ["mu_max", "K_S", "Y", "X(0)"]


def respirogram():
    return models.single_monod(), models.single_monod_experiment(), ["mu1", "K1", "S10"]


@pytest.mark.parametrize("problem", [fed_batch, respirogram, implicit, lag, at_rest])
def test_the_complex_step_agrees_with_the_exact_sensitivities(problem):
    found = oed.check_derivatives(*problem(), step=1e-5, hessian=False)
    # The integrator allows an error of 1e-10 in each step, and takes some hundreds of steps.
    assert found.errors["complex"].max() < 3e-8
    assert found.agrees


def test_a_static_table_and_an_idle_parameter():
    model = static(lambda m: m.V * m.x / (m.K + m.x), V=1, K=2, idle=1)
    x = np.array([1.0, 4.0, 2.0])
    found = oed.check_derivatives(model, oed.Dataset(pd.DataFrame({"x": x, "y": 0.5})), ["V", "K", "idle"])
    assert found.sensitivities["complex"]["K"].to_numpy() == pytest.approx(-x / (2 + x) ** 2, rel=1e-14)
    assert found.agrees and found.hessian_error < 1e-6


def test_wrong_sensitivities_are_caught(monkeypatch):
    right = DynamicPredictor.verified

    def wrong(self, arguments):
        found = right(self, arguments)
        return found._replace(slopes=found.slopes * [1, 1.001])

    monkeypatch.setattr(DynamicPredictor, "verified", wrong)
    found = oed.check_derivatives(decay(), SAMPLED, ["k", "x(0)"], step=1e-4, hessian=False)
    assert not found.agrees
    assert "No approximation confirms the exact sensitivities to x(0)" in str(found)


def test_what_the_time_limit_leaves_out_is_named():
    found = oed.check_derivatives(decay(), SAMPLED, "k", time_limit=0)
    assert list(found.errors) == ["forward", "backward", "central"]
    assert "complex step was left out" in str(found) and "Hessian was left out" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "SSR"}, "no measure"),
        ({"step": 0}, "above 0"),
        ({"step": 1e-20}, "lost in rounding"),
        ({"step": {"x(0)": 0.1}}, "not among"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(oed.PyomoedError, match=message):
        oed.check_derivatives(decay(), SAMPLED, "k", **options)


def test_other_processes_find_the_same_differences():
    alone, shared = (
        oed.check_derivatives(decay(), SAMPLED, ["k", "x(0)"], executor=executor) for executor in (None, 2)
    )
    pd.testing.assert_frame_equal(shared.quality, alone.quality, check_exact=True)
    assert shared.agrees and shared.hessian_error == alone.hessian_error
    with pytest.raises(oed.ExperimentError, match="executor must be"):
        oed.check_derivatives(decay(), SAMPLED, "k", executor="all")
