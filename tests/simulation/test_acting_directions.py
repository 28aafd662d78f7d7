"""Parameters that move only outputs, beside those that reach the states in indirect ways. All against closed forms."""

from math import exp, log

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block
from solutions import check, system_of

import pyomoed as oed
from pyomoed.simulation.parameterised_model import ParameterisedModel

SENSOR = {"y": lambda m, t: m.gain * m.x[t] + m.offset}


def acting(model, parameters, **settings):
    parameterised = ParameterisedModel(model, parameters)
    experiment = parameterised.bound(oed.Experiment(duration=1, **settings))
    marks = parameterised.system(parameterised.layout(experiment)).acting
    return [name for name, acts in zip(parameters, marks) if acts]


@pytest.mark.parametrize("names", [["gain", "k", "offset"], ["offset", "gain"]])
def test_a_sensor_beside_a_rate(names):
    values = {"gain": 3.0, "k": 0.7, "offset": 0.2}
    model = system_of({"x": lambda m, t: -m.k * m.x[t]}, {"x": 2}, outputs=SENSOR, **values)
    assert acting(model, names) == [name for name in names if name == "k"]
    exact = lambda t, gain, offset, k=0.7: gain * 2 * exp(-k * t) + offset  # noqa: E731
    check(model, "y", [0.5, 2], exact, {name: values[name] for name in names})


def test_a_gain_acts_once_a_pulse_waits_for_its_output():
    values = {"offset": 0.0, "gain": 2.0, "unread": 1.0}
    outputs = {"y": lambda m, t: m.gain * m.x[t], "z": lambda m, t: m.unread * m.x[t] + m.offset}
    model = system_of({"x": lambda m, t: -m.x[t]}, {"x": 1}, outputs=outputs, **values)
    pulse = oed.Pulse("x", to=1, time=oed.When("y", below=0.5))
    assert acting(model, list(values), pulses=pulse) == ["gain"]
    exact = lambda t, offset, gain, unread: unread * exp(-(t % log(2 * gain))) + offset  # noqa: E731
    check(model, "z", [1, 2], exact, values, pulses=pulse)


def test_parameters_that_act_only_through_the_start():
    """`first` sets a total, which the steady state keeps, and `square` a constant of the rates."""
    m = block(states={"x": None, "w": 0}, gain=3.0, first=2.0, offset=0.1, square=4.0)
    m.k = pyo.Var(initialize=1, bounds=(0, None))
    m.root = pyo.Constraint(expr=m.k**2 == m.square)
    m.start = pyo.Constraint(expr=m.x[0] == m.first)
    m.forth = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.w[t] - m.k * m.x[t])
    m.back = pyo.Constraint(m.t, rule=lambda m, t: m.dw[t] == m.k * m.x[t] - m.w[t])
    m.y = pyo.Expression(m.t, rule=SENSOR["y"])
    model, values = oed.Model(m), {"gain": 3.0, "first": 2.0, "offset": 0.1, "square": 4.0}
    assert (
        acting(model, list(values)) == acting(model, list(values), steady_state=True) == ["first", "square"]
    )
    exact = lambda t, gain, first, offset, square: gain * first / (1 + square**0.5) + offset  # noqa: E731
    check(model, "y", [0, 1], exact, values, steady_state=True, nlp=None)


def test_a_large_system_with_a_rate_that_hardly_matters():
    """Thirty tanks in series, with an inert pair whose fast exchange has cancelled long before the first sample."""
    from scipy.linalg import expm

    count, times = 30, np.array([2.0, 10, 20])
    values = {f"k{i}": 1 + i / 20 for i in range(count)} | {"fast": 1e6}
    flow = lambda m, t, i: m.component(f"k{i}") * m.component(f"x{i}")[t] if i >= 0 else 0  # noqa: E731
    rates = {f"x{i}": lambda m, t, i=i: flow(m, t, i - 1) - flow(m, t, i) for i in range(count)}
    rates |= {"a": lambda m, t: m.fast * (m.b[t] - m.a[t]), "b": lambda m, t: m.fast * (m.a[t] - m.b[t])}
    model = system_of(rates, dict.fromkeys(rates, 0) | {"x0": 1, "a": 1}, **values)

    def last(k):
        return np.array([expm((np.diag(k[:-1], -1) - np.diag(k)) * t)[-1, 0] for t in times])

    k = np.array(list(values.values())[:-1])
    slopes = np.array([last(k + step).imag / 1e-20 for step in 1e-20j * np.eye(count)])
    experiment = oed.Experiment(measurements=oed.Measurement(f"x{count - 1}", times=times))
    found = oed.fisher_information(model, experiment, list(values)).matrix.to_numpy()
    np.testing.assert_allclose(found[:-1, :-1], slopes @ slopes.T, rtol=2e-5)
    assert not found[-1].any()
