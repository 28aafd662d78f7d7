"""Generated models with closed forms. Their units, their order, a longer run and an idle state must change nothing."""

from collections.abc import Callable
from math import acos, erf, exp, floor, log, pi, sqrt
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from pyomo.environ import Expr_if, inequality
from solutions import by_integrator, collocation_of, expected_jets, system_of

import pyomoed as oed
from pyomoed.simulation.collocation.sampled_outputs import SampledOutputs
from pyomoed.simulation.parameterised_model import ParameterisedModel

END = 4.0  # in the time in which the parts are written


class Part(NamedTuple):
    """Some states, of which the first is `exact(a)` at the time END. `rates(t, a, *states)` gives all their rates."""

    first: tuple
    rates: Callable
    exact: Callable
    refill_at: float | None = None  # the level at which a pulse sets the first state back to 1


def between(lower, upper):
    return st.integers(0, 1000).map(lambda i: lower + (upper - lower) * i / 1000)


def decades(lower, upper):
    return between(lower, upper).map(lambda power: 10**power)


def window(begin, width):
    rates = lambda t, a, x, age: (-Expr_if(inequality(begin, age, begin + a * width), x / width, 0), 1)  # noqa: E731
    return Part((1, 0), rates, lambda a: exp(-a))


def daily(level):
    rates = lambda t, a, x: (Expr_if(pyo.sin(2 * pi * t) > a * level, 1, 0),)  # noqa: E731
    return Part((0,), rates, lambda a: END * acos(a * level) / pi)


def bell(centre, width):
    rates = lambda t, a, x: (a * pyo.exp(-(((t - centre) / width) ** 2)) / (width * sqrt(pi)),)  # noqa: E731
    return Part((0,), rates, lambda a: a * (erf((END - centre) / width) + erf(centre / width)) / 2)


def kill(logs):
    """Logistic growth, whose rate is negative at first. It is back at its start at END."""
    rate = logs * log(10) / 2
    rates = lambda t, a, x: (rate * (t - 2 * a) * x * (1 - x),)  # noqa: E731
    return Part((0.5,), rates, lambda a: 1 / (1 + exp(-rate * END * (END / 2 - 2 * a))))


def refilled(rate, level):
    period = -log(level) / rate
    assume(0.05 < END / period % 1 < 0.95)
    exact = lambda a: exp(-a * rate * END) / level ** floor(END / period)  # noqa: E731
    return Part((1,), lambda t, a, x: (-a * rate * x,), exact, level)


def drained(rate):
    rates = lambda t, a, out, h: (a * rate * pyo.sqrt(h) + 1, -rate * pyo.sqrt(h))  # noqa: E731
    return Part((0, 1), rates, lambda a: a + END)


PARTS = st.one_of(
    st.builds(window, between(0.1, 2.5), decades(-3, 0)),
    st.builds(daily, between(0.1, 0.99)),
    st.builds(bell, between(0.5, 3.5), decades(-3, -1)),
    st.builds(kill, between(2, 20)),
    st.builds(refilled, between(0.3, 1.5), between(0.2, 0.7)),
    st.builds(drained, between(0.6, 3)),
)
SEEDED = settings(
    max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def built(rates, first, time_unit, data):
    """The model of `rates(t, m, states)`, with its states in drawn units and a drawn order, and perhaps an idle one."""
    units = {name: data.draw(decades(-9, 9), label=f"unit of {name}") for name in first}

    def rule(name):
        def rate(m, t):
            states = {other: m.component(other)[t] / unit for other, unit in units.items()}
            return rates(t / time_unit, m, states)[name] * units[name] / time_unit

        return rate

    rules, initial = {name: rule(name) for name in first}, {name: first[name] * units[name] for name in first}
    if data.draw(st.booleans(), label="idle state"):
        rules["idle"], initial["idle"] = (
            lambda m, t: 0,
            data.draw(st.just(0) | decades(-12, 12), label="its value"),
        )
    rules, initial = (dict(data.draw(st.permutations(list(table.items())))) for table in (rules, initial))
    return system_of(rules, initial, a=1.0), units


def assert_jets(model, experiment, name, unit, time, exact):
    expected = expected_jets(lambda _, a: exact(a), [time], {"a": 1.0})
    parameterised, size = ParameterisedModel(model, "a"), np.abs(expected).max()
    simulated = oed.simulate(model, experiment, times=[time, experiment.duration])[name].iloc[0]
    np.testing.assert_allclose(simulated / unit, expected[0, 0], atol=2e-6 * size)
    found = by_integrator(parameterised, experiment, name, [time])
    np.testing.assert_allclose(found / unit, expected, atol=2e-6 * size)
    trajectory = collocation_of(parameterised, experiment, 1e-6).solve(parameterised.arguments)
    np.testing.assert_allclose(SampledOutputs(trajectory).jets[0][:, :, 0] / unit, expected, atol=1e-4 * size)


@SEEDED
@given(st.lists(PARTS, min_size=1, max_size=2), decades(-6, 6), st.sampled_from([1, 1.5, 5]), st.data())
def test_a_run(parts, time_unit, longer, data):
    names = [[f"x{k}_{i}" for i in range(len(part.first))] for k, part in enumerate(parts)]

    def rates(t, m, states):
        found = (zip(own, part.rates(t, m.a, *map(states.get, own))) for own, part in zip(names, parts))
        return dict(pair for pairs in found for pair in pairs)

    first = {name: value for own, part in zip(names, parts) for name, value in zip(own, part.first)}
    model, units = built(rates, first, time_unit, data)
    pulses = [
        oed.Pulse(name, to=units[name], time=oed.When(name, below=part.refill_at * units[name]))
        for (name, *_), part in zip(names, parts)
        if part.refill_at
    ]
    name, time = names[0][0], END * time_unit
    experiment = oed.Experiment(
        duration=longer * time, pulses=pulses, measurements=oed.Measurement(name, times=[time])
    )
    assert_jets(model, experiment, name, units[name], time, parts[0].exact)


@SEEDED
@given(between(0.1, 0.9), between(0.01, 2), decades(-3, 3), decades(-6, 6), st.data())
def test_a_steady_start(threshold, start, speed, time_unit, data):
    """A bistable x drives an exchange of A and B, whose total is conserved."""
    assume(abs(start - threshold) > 1e-3)

    def rates(t, m, states):
        x, flux = states["x"], speed * ((1 + states["x"]) * states["A"] - m.a * states["B"])
        return {"x": x * (m.a - x) * (x - threshold), "A": -flux, "B": flux}

    def exact(a):
        forward = 1 + a * (start > threshold)
        return 3 * forward / (forward + a)

    model, units = built(rates, {"x": start, "A": 3, "B": 0}, time_unit, data)
    experiment = oed.Experiment(
        duration=time_unit, steady_state=True, measurements=oed.Measurement("B", times=[0])
    )
    assert_jets(model, experiment, "B", units["B"], 0, exact)
