"""Collocation against the adaptive integrator, and its reverse pass against differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block, ode

import pyomoed as oed
from pyomoed import models
from pyomoed.experiment.binding import bind
from pyomoed.experiment.experiment import at_start, labelled_variables
from pyomoed.information.fisher import sample_jets
from pyomoed.simulation.collocation import sampled_outputs
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.collocation.sampled_outputs import SampledOutputs
from pyomoed.simulation.collocation.second_order import SecondOrderSensitivities
from pyomoed.simulation.parameterised_model import ParameterisedModel


def free(start):
    return oed.Free(0.5 * start, 1.2 * start, start=start)


@pytest.fixture(scope="module")
def awkward():
    """Every feature at once: an implicit variable and initial condition, a lag, a state condition, explicit time."""
    m = block(states={"x": 1, "y": None}, k=0.8, lag=0.9, feed=1.0)
    m.u, m.v, m.z = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, initialize=1)
    m.start = pyo.Constraint(expr=m.y[0] ** 3 + m.y[0] == m.k + m.x[0])
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.x[t] * m.k + m.u[t])
    m.one = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.feed * m.v[t] - pyo.Expr_if(t > m.lag, m.k * m.z[t], 0)
    )
    m.two = pyo.Constraint(
        m.t,
        rule=lambda m, t: (
            m.dy[t] == m.z[t] * pyo.cos(t) - m.y[t] * m.y[0] + pyo.Expr_if(m.x[t] > 1.2, 0.3, 0)
        ),
    )
    experiment = oed.Experiment(
        duration=free(5),
        initial={"x": free(1)},
        conditions={"feed": free(0.9)},
        inputs={"u": oed.Steps([free(1), free(0.3)], [free(1.7)]), "v": oed.Ramps([free(0.6), free(1), 0.2])},
        pulses=[
            oed.Pulse("x", amount=free(0.5), time=free(2.2)),
            oed.Pulse("y", amount=free(1), time=free(3), width=free(0.2)),
        ],
        measurements=[
            oed.Measurement(["z", "y"], times=[0, free(1.23), 2.02, free(3.1), 4]),
            oed.Measurement("dx", times=[free(2.7)]),
        ],
    )
    model = oed.Model(m, inputs=["u", "v"])
    return ParameterisedModel(model, ["k", "lag", "x(0)"]), experiment


def collocation_of(parameterised, experiment, accuracy):
    variables = list(labelled_variables(experiment))
    system = parameterised.system(parameterised.layout(bind(parameterised.model, experiment), variables))
    return Collocation(system, accuracy), np.array([*(v.start for v in variables), *parameterised.arguments])


@pytest.mark.parametrize("order", [2, 3, 5])
def test_agrees_with_the_integrator(awkward, order):
    parameterised, experiment = awkward
    collocation, arguments = collocation_of(parameterised, experiment, Accuracy(1e-6, order))
    expected = sample_jets(parameterised.integrate(bind(parameterised.model, at_start(experiment))))
    for found, (_, _, jets) in zip(SampledOutputs(collocation.solve(arguments)).jets, expected):
        np.testing.assert_allclose(found, jets, atol=2e-5)


def assert_exact_gradient(collocation, arguments):
    sampled = SampledOutputs(collocation.solve(arguments))
    seeds = [np.random.default_rng(1).normal(size=jets.shape) for jets in sampled.jets]

    def seeded(step):
        return sum(
            (seed * jets).sum()
            for seed, jets in zip(seeds, SampledOutputs(collocation.solve(arguments + step)).jets)
        )

    before = collocation.remeshings
    differences = [(seeded(step) - seeded(-step)) / 2e-6 for step in 1e-6 * np.eye(len(arguments))]
    assert collocation.remeshings == before
    np.testing.assert_allclose(sampled.pull_back(seeds), differences, rtol=1e-5, atol=1e-6)


def test_the_gradient_is_exact(awkward):
    assert_exact_gradient(*collocation_of(*awkward, Accuracy(3e-3)))


@pytest.mark.parametrize("outputs", [["y", "x"], ["dx", "reading"]], ids=["states", "time and inputs"])
@pytest.mark.parametrize("dense_up_to", [0, 10**9], ids=["sparse", "dense"])
def test_samples_at_fixed_times(monkeypatch, dense_up_to, outputs):
    """They lie at both ends, on a switch and on a pulse, and two measurements share one of them."""
    monkeypatch.setattr(sampled_outputs, "_DENSE_UP_TO", dense_up_to)
    m = block(states={"x": 1, "y": 0.5}, k=0.8, gain=1.5)
    m.u = pyo.Var(m.t)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * m.x[t] * m.y[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.x[t] - m.gain * m.y[t])
    m.reading = pyo.Expression(m.t, rule=lambda m, t: m.gain * m.y[t] * pyo.cos(t) + m.u[t] ** 2)
    experiment = oed.Experiment(
        duration=4,
        initial={"x": free(1)},
        inputs={"u": oed.Steps([free(1), free(0.3)])},
        pulses=oed.Pulse("x", amount=free(0.5), time=3),
        measurements=[
            oed.Measurement(outputs, times=[0, 0.37, 2, 3, 4]),
            oed.Measurement("x", times=[0.37, 2.9]),
        ],
    )
    parameterised = ParameterisedModel(oed.Model(m, inputs=["u"]), ["k", "gain"])
    collocation, arguments = collocation_of(parameterised, experiment, Accuracy(1e-6))
    sampled = SampledOutputs(collocation.solve(arguments))
    assert isinstance(sampled._matrix, np.ndarray) == bool(dense_up_to)
    expected = sample_jets(parameterised.integrate(bind(parameterised.model, at_start(experiment))))
    for found, (_, _, jets) in zip(sampled.jets, expected, strict=True):
        np.testing.assert_allclose(found, jets, atol=2e-5)
    assert_exact_gradient(*collocation_of(parameterised, experiment, Accuracy(3e-3)))


def test_a_rough_mesh_does_not_jump_the_pole_of_monod_kinetics():
    """Below S = -K_S there is a smooth false solution, in which biomass grows on nothing. S starts at exactly 0."""
    parameterised, random = (
        ParameterisedModel(models.chemostat(), ["mu_max", "K_S"]),
        np.random.default_rng(0),
    )
    collocation, arguments = collocation_of(parameterised, models.chemostat_experiment(), Accuracy(0.05, 4))
    for _ in range(30):
        inoculum, dilution, feed = (
            random.uniform(1, 10),
            random.uniform(0.05, 0.2, 10),
            random.uniform(5, 35, 10),
        )
        arguments[:21] = [inoculum, *dilution, *feed]
        steps = {"D": oed.Steps(dilution), "S_in": oed.Steps(feed)}
        expected = oed.simulate(
            parameterised.model,
            oed.Experiment(duration=40, initial={"X": inoculum}, inputs=steps),
            times=[40],
        )
        biomass = SampledOutputs(collocation.solve(arguments)).jets[0][-1, 0, 0]
        assert biomass == pytest.approx(expected["X"].iloc[0], rel=0.02)


def test_second_order_sensitivities_match_differences(awkward):
    collocation, arguments = collocation_of(*awkward, Accuracy(3e-3))
    slopes = SecondOrderSensitivities(SampledOutputs(collocation.solve(arguments)))
    for i, step in enumerate(1e-6 * np.eye(len(arguments))):
        up, down = (SampledOutputs(collocation.solve(arguments + sign * step)).jets for sign in (1, -1))
        for m in range(2):
            np.testing.assert_allclose(slopes(m)[..., i], (up[m] - down[m]) / 2e-6, rtol=1e-5, atol=1e-6)


def test_the_gradient_passes_a_branch_that_is_undefined_where_it_is_not_taken():
    model = oed.Model(
        ode(lambda m, t: pyo.Expr_if(m.a > 1, pyo.sqrt(m.a - 1) * m.x[t], -m.a * m.x[t]), a=0.5)
    )
    experiment = oed.Experiment(duration=2, measurements=oed.Measurement("x", times=[2]))
    collocation, arguments = collocation_of(ParameterisedModel(model, ["a"]), experiment, Accuracy(1e-7))
    # The sensitivity is -t exp(-a t), and its own slope in a is t**2 exp(-a t).
    gradient = SampledOutputs(collocation.solve(arguments)).pull_back([np.array([[[0.0], [1.0]]])])
    assert gradient == pytest.approx([4 * np.exp(-1)])
