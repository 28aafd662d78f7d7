"""Conditions in the equations, against closed forms."""

from math import acos, exp, log, pi, sqrt

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.environ import Expr_if, inequality
from scipy.integrate import solve_ivp
from scipy.special import ive
from solutions import check, collocation_of, system_of

import pyomoed as oed
from pyomoed.simulation.collocation.sampled_outputs import SampledOutputs
from pyomoed.simulation.parameterised_model import ParameterisedModel


def one(rate, x0=0.0, inputs=(), **parameters):
    return system_of({"x": rate}, {"x": x0}, inputs, **parameters)


@pytest.mark.parametrize(("level", "days"), [(0.9, 12), (0.9999, 5), (-0.999, 5)])
def test_a_periodic_window(level, days):
    model = one(lambda m, t: Expr_if(pyo.sin(2 * pi * t) > m.level, m.q, 0), q=1.0, level=level)
    values = {"q": 2.0, "level": level} if level < 0.9999 else {"q": 2.0}  # or differences would be too rough
    exact = lambda t, q, level=level: q * t * acos(level) / pi  # noqa: E731
    check(model, "x", [days], exact, values, nlp=-1e-6 if level == 0.9 else None, rough=10)


def test_a_year_of_daily_switches():
    model = one(lambda m, t: Expr_if(pyo.sin(2 * pi * t) > 0.9, 1, 0))
    assert oed.simulate(model, times=[365])["x"].item() == pytest.approx(365 * acos(0.9) / pi, rel=1e-8)


WINDOWS = {
    "two conditions": lambda T, m: Expr_if(inequality(m.low, T, m.low + m.width), m.k, 0),
    "abs": lambda T, m: Expr_if(abs(T - m.low - m.width / 2) < m.width / 2, m.k, 0),
    "product": lambda T, m: Expr_if((T - m.low) * (T - m.low - m.width) <= 0, m.k, 0),
    "nested": lambda T, m: Expr_if(m.low < T, Expr_if(m.low + m.width < T, 0, m.k), 0),
    "level gap": lambda T, m: Expr_if(
        MaxExpression([0, MinExpression([T - m.low, m.low + m.width - T])]) > 0, m.k, 0
    ),
}


@pytest.mark.parametrize("window", WINDOWS.values(), ids=WINDOWS)
@pytest.mark.parametrize("driver", ["input", "state"])
@pytest.mark.parametrize("width", [10, 0.01])
def test_a_window_under_a_ramp(window, driver, width):
    values = {"k": 1 / width, "low": 61.3, "width": width}
    rates, states, options = {"A": lambda m, t: -window(m.T[t], m) * m.A[t]}, {"A": 1}, {}
    if driver == "state":
        model = system_of(rates | {"T": lambda m, t: 2}, states | {"T": 20}, **values)
    else:
        model, options = system_of(rates, states, ["T"], **values), {"inputs": {"T": oed.Ramps([20, 220])}}
    exact = lambda t, k, low, width: exp(-k * width / 2)  # noqa: E731
    check(model, "A", [100], exact, values, nlp=1e-6, gradient=width > 1, rough=10, **options)


def test_a_spike_between_the_cells_of_the_scout():
    """An oscillator of 300 turns passes the level once, for a moment, in its first turn."""
    rates = {
        "x": lambda m, t: m.v[t],
        "v": lambda m, t: -m.x[t] - 0.2 * m.v[t],
        "y": lambda m, t: Expr_if(m.x[t] > 0.85, 1, 0),
    }
    found = oed.simulate(system_of(rates, {"x": 0, "v": 1, "y": 0}), times=[2000])["y"].item()
    path = solve_ivp(
        lambda t, s: [s[1], -s[0] - 0.2 * s[1]],
        (0, 5),
        [0, 1],
        events=lambda t, s: s[0] - 0.85,
        rtol=1e-12,
        atol=1e-14,
    )
    assert found == pytest.approx(np.ptp(path.t_events[0]), rel=1e-6)


@pytest.mark.parametrize("on", ["time", "state"])
def test_two_switches_that_coincide_move_with_their_own_parameters(on):
    def grows(name, lag):
        return lambda m, t: (
            Expr_if((t if on == "time" else m.age[t]) >= m.component(lag), 0.3, 0) * m.component(name)[t]
        )

    rates = {"x": grows("x", "a"), "y": grows("y", "b"), "age": lambda m, t: 1}
    model = system_of(
        rates, {"x": 1, "y": 1, "age": 0}, outputs={"mix": lambda m, t: m.x[t] + 3 * m.y[t]}, a=1.0, b=1.0
    )
    check(
        model, "mix", [2], lambda t, a, b: exp(0.3 * (t - a)) + 3 * exp(0.3 * (t - b)), {"a": 1.0, "b": 1.0}
    )


def test_a_switch_that_coincides_with_a_step_and_with_a_fixed_one():
    model = one(lambda m, t: Expr_if(t > m.lag, m.u[t], 0) + (1 if t < 1 else 10), inputs=["u"], lag=1.0)
    check(
        model, "x", [3], lambda t, lag: 21 + 5 * (t - lag), {"lag": 1.0}, inputs={"u": oed.Steps([2, 5], [1])}
    )


@pytest.mark.parametrize(
    ("rate", "x0", "value", "exact"),
    [
        (lambda m, t: Expr_if(t >= m.a, 2, 1), 0, 0.0, lambda t, a: t + max(t - a, 0)),
        (lambda m, t: Expr_if(t <= m.a, 1, 2), 0, 0.0, lambda t, a: t + max(t - a, 0)),
        (lambda m, t: Expr_if(m.x[t] >= m.a, 2, 1), 1, 1.0, lambda t, a: 1 + t + max(t - (a - 1), 0)),
        (lambda m, t: Expr_if(m.x[t] > m.a, 2, 1), 1, 1.0, lambda t, a: 1 + t + max(t - (a - 1), 0)),
    ],
)
def test_a_switch_at_the_start(rate, x0, value, exact):
    check(one(rate, x0, a=value), "x", [0, 1, 2], exact, {"a": value})


def test_a_gap_that_leaves_zero_without_a_slope():
    rates = {"x": lambda m, t: m.a * t, "y": lambda m, t: Expr_if(m.x[t] > 0, m.a, 0)}
    check(system_of(rates, {"x": 0, "y": 0}, a=1.0), "y", [1, 2], lambda t, a: a * t, {"a": 1.5})


@pytest.mark.parametrize("guard", [lambda x: x > 0, lambda x: x >= 0])
def test_a_substrate_that_is_used_up_at_a_constant_rate(guard):
    rates = {
        "S": lambda m, t: -Expr_if(guard(m.S[t]), m.k, 0),
        "P": lambda m, t: Expr_if(guard(m.S[t]), m.k * m.Y, 0),
    }
    model = system_of(rates, {"S": 3, "P": 0}, k=1.0, Y=0.5)
    check(model, "P", [1, 5], lambda t, k, Y: Y * min(k * t, 3), {"k": 2.0, "Y": 0.5})


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize("start", [0, 3])
def test_a_switch_slides_until_one_branch_gives_way(unit, start):
    """The feed a t is all used at once while it is below k, and then the substrate builds up again."""
    used = lambda m, t: Expr_if(m.S[t] > 0, unit * m.k, 0)  # noqa: E731
    model = system_of(
        {"S": lambda m, t: unit * m.a * t - used(m, t), "P": used}, {"S": start * unit, "P": 0}, k=4.0, a=1.0
    )

    def exact(t, k, a):
        return unit * (start + a * min(t, k / a) ** 2 / 2 + k * max(t - k / a, 0))

    check(model, "P", [2, 3, 6], exact, {"k": 4.0, "a": 1.0}, nlp=0.01 if unit <= 1 else None, rough=3)


def test_a_thermostat_without_hysteresis_gives_the_mean_power():
    outputs = {"power": lambda m, t: Expr_if(m.T[t] < m.aim, 50, 0)}
    model = system_of(
        {"T": lambda m, t: m.power[t] - m.k * (m.T[t] - 290)}, {"T": 290}, outputs=outputs, aim=310.0, k=0.5
    )
    check(
        model,
        "power",
        [5, 10],
        lambda t, aim, k: k * (aim - 290),
        {"aim": 310.0, "k": 0.5},
        nlp=None,
        rough=10,
    )


def test_simulated_data_and_bands_of_an_output_that_slides():
    outputs = {"power": lambda m, t: Expr_if(m.T[t] < 20, 50, 0)}
    model = system_of({"T": lambda m, t: m.power[t] - m.k * m.T[t]}, {"T": 0}, outputs=outputs, k=0.5)
    measured = oed.Measurement("power", times=[4, 5, 6], noise=oed.Noise(absolute=0.01))
    experiment = oed.Experiment(measurements=measured)
    data = oed.synthetic_data(model, experiment, seed=0)
    np.testing.assert_allclose(data["power"], 10, atol=0.05)
    fit = oed.estimate(model, oed.Dataset(data, experiment), "k")
    bands = oed.prediction_bands(model, experiment, fit, method="monte-carlo", samples=20, times=[5])
    np.testing.assert_allclose(bands.table[["lower", "upper"]], 10, atol=0.05)


@pytest.mark.parametrize("outside", [25, -20])
@pytest.mark.parametrize("ramp", [0, 1e-7])
def test_a_sudden_change_ends_a_slide(outside, ramp):
    rate = lambda m, t: (m.outside[t] - m.x[t]) / m.tau + Expr_if(m.x[t] < m.aim, m.K, 0)  # noqa: E731
    values = {"aim": 20.0, "K": 8.0, "tau": 4.0}

    def exact(t, aim, K, tau):
        end = outside + K * tau * (outside < 0)
        return end + (aim - end) * exp((5 - t) / tau)

    profile = oed.Ramps([10, 10, outside], [0, 5, 5 + ramp]) if ramp else oed.Steps([10, outside], [5])
    check(
        one(rate, 15, ["outside"], **values),
        "x",
        [9],
        exact,
        values,
        nlp=None if ramp else 0.01,
        inputs={"outside": profile},
    )


def test_an_unstable_state_that_only_its_switching_holds():
    """Each turn doubles an error in the state, unless the switching times follow it."""
    model = system_of({"x": lambda m, t: m.x[t] + m.on[t], "on": lambda m, t: 0}, {"x": 0.5, "on": 2})
    pulses = [
        oed.Pulse("on", to=-2, time=oed.When("x", above=1)),
        oed.Pulse("on", to=2, time=oed.When("x", below=-1)),
    ]
    end = log(3 / 2.5) + 60 * log(3) + 0.5
    assert oed.simulate(model, oed.Experiment(pulses=pulses), times=[end])["x"].item() == pytest.approx(
        2 - exp(0.5), abs=1e-5
    )


def test_a_condition_on_an_implicit_variable():
    m = block(states={"x": 0, "y": 0}, a=1.0, level=1.0)
    m.z = pyo.Var(m.t, initialize=0.1)
    m.root = pyo.Constraint(
        m.t, rule=lambda m, t: m.z[t] ** 3 + Expr_if(m.z[t] > m.level, 2 * m.z[t] - m.level, m.z[t]) == m.x[t]
    )
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.a)
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == Expr_if(m.z[t] > m.level, 1, 0))
    check(oed.Model(m), "y", [5], lambda t, a, level: t - (level**3 + level) / a, {"a": 1.1, "level": 0.9})


def test_a_branch_that_is_undefined_beyond_its_switch():
    rates = {"x": lambda m, t: -m.a, "y": lambda m, t: Expr_if(m.x[t] > 0, pyo.sqrt(m.x[t]), 1)}
    exact = lambda t, a: 2 / 3 / a + t - 1 / a  # noqa: E731
    check(system_of(rates, {"x": 1, "y": 0}, a=1.0), "y", [3], exact, {"a": 0.8}, nlp=None, rough=100)


def test_a_blow_up_beyond_a_crossing_never_happens():
    model = one(lambda m, t: Expr_if(m.x[t] < m.top, m.x[t] ** 2, 1), 1, top=10.0)
    check(model, "x", [50], lambda t, top: top + t - (1 - 1 / top), {"top": 10.0})


def test_switches_that_come_ever_faster_are_refused():
    rates = {
        "x": lambda m, t: m.v[t],
        "v": lambda m, t: Expr_if(m.x[t] > 0, -1, 1) - Expr_if(m.v[t] > 0, 0.5, -0.5),
    }
    with pytest.raises(oed.SimulationError, match=r'"0 < [xv]" chatters at t = 6\.309'):
        oed.simulate(system_of(rates, {"x": 1, "v": 0}), times=[100])


def test_the_complex_step_follows_the_crossings():
    model = one(lambda m, t: Expr_if(m.x[t] > m.level, -m.fast, -0.1) * m.x[t], 1, level=0.5, fast=1.0)
    pulse = oed.Pulse("x", amount=0.5 * model.block.fast, time=oed.When("x", below=0.4))
    experiment = oed.Experiment(pulses=pulse, measurements=oed.Measurement("x", times=[1, 3.3, 7]))
    found = oed.check_derivatives(model, experiment, ["level", "fast"], hessian=False)
    assert found.errors["complex"].max() < 1e-6


SQRT_PI = sqrt(pi)
PULSES = {
    "Gaussian": lambda s, m: pyo.exp(-((s / m.w) ** 2)) / (m.w * SQRT_PI),
    "two tanh": lambda s, m: (pyo.tanh(20 * s / m.w) - pyo.tanh(20 * (s - m.w) / m.w)) / (2 * m.w),
    "triangle": lambda s, m: MaxExpression([0, 1 - abs(s) / m.w]) / m.w,
    "cap": lambda s, m: MaxExpression([0, 1 - (s / m.w) ** 2]) * 0.75 / m.w,
    "two ramps": lambda s, m: (
        (MinExpression([MaxExpression([s, 0]), m.w]) - MinExpression([MaxExpression([s - m.w, 0]), m.w]))
        / m.w**2
    ),
    "quartic": lambda s, m: pyo.exp(-((s / m.w) ** 4)) / (1.8128049541109542 * m.w),
    "steep rational": lambda s, m: 1 / (1 + (s / m.w) ** 8) * 8 * np.sin(pi / 8) / (2 * pi * m.w),
}


@pytest.mark.parametrize("shape", PULSES.values(), ids=PULSES)
@pytest.mark.parametrize("on", ["time", "state"])
@pytest.mark.parametrize(("centre", "end"), [(50, 100), (123.4, 1e5)])
def test_a_short_smooth_pulse_is_seen(shape, on, centre, end):
    rates = {
        "x": lambda m, t: m.dose * shape((t if on == "time" else m.age[t]) - m.centre, m),
        "age": lambda m, t: 1,
    }
    model = system_of(rates, {"x": 1, "age": 0}, dose=2.0, centre=centre, w=0.1)
    check(
        model, "x", [end], lambda t, dose: 1 + dose, {"dose": 2.0}, nlp=0.01 if end == 100 else None, rough=10
    )


def test_two_logistic_functions_and_a_periodic_spike():
    logistic = lambda s: 1 / (1 + pyo.exp(-s / 0.5))  # noqa: E731
    model = one(lambda m, t: m.a * (logistic(t - 300) - logistic(t - 301)), a=1.0)
    check(model, "x", [1e5], lambda t, a: a, {"a": 2.0}, nlp=None)
    model = one(lambda m, t: m.a * pyo.exp(1e4 * (pyo.cos(2 * pi * (t - 0.3)) - 1)), a=1.0)
    check(model, "x", [10], lambda t, a: a * t * ive(0, 1e4), {"a": 2.0}, nlp=None, rough=10)


def test_a_kept_mesh_does_not_lose_a_pulse_that_a_parameter_moves():
    model = one(lambda m, t: PULSES["Gaussian"](t - m.centre, m), centre=10.0, w=0.01)
    experiment = oed.Experiment(measurements=oed.Measurement("x", times=[100]))
    collocation = collocation_of(ParameterisedModel(model, "centre"), experiment, 1e-4)
    for centre in (10.0, 71.7, 33.3):
        assert SampledOutputs(collocation.solve(np.array([centre]))).jets[0][0, 0, 0] == pytest.approx(
            1, abs=1e-4
        )


@pytest.mark.parametrize(
    "pulse",
    [
        lambda s, w: 1 / (1 + pyo.exp(-10 * s / w)) - 1 / (1 + pyo.exp(-10 * (s - w) / w)),
        lambda s, w: 0.5 / pyo.cosh(s / w) ** 2,
    ],
)
def test_a_pulse_whose_exponential_overflows_far_away(pulse):
    check(
        one(lambda m, t: pulse(t - 610, m.w), w=0.5),
        "x",
        [1000],
        lambda t, w: w,
        {"w": 0.5},
        nlp=None,
        rough=3,
    )


@pytest.mark.parametrize("on", ["time", "state"])
def test_a_root_that_begins_at_its_switch(on):
    def overflow(m, t):
        level = t if on == "time" else m.h[t]
        return Expr_if(level > m.crest, pyo.sqrt(level - m.crest), 0)

    model = system_of({"h": lambda m, t: 1, "out": overflow}, {"h": 0, "out": 0}, crest=6.0)
    check(model, "out", [10], lambda t, crest: 2 / 3 * (t - crest) ** 1.5, {"crest": 6.0}, nlp=None, rough=10)


def test_a_term_that_changes_too_often_is_refused():
    with pytest.raises(oed.SimulationError, match="changes so often"):
        oed.simulate(one(lambda m, t: pyo.sin(1e9 * t)), times=[1000])
