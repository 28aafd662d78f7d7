"""What cannot be read gets an error that names the components."""

import pyomo.environ as pyo
import pytest
from blocks import block, decay, fed, ode
from pyomo.dae import DerivativeVar, Integral

import pyomoed as oed


def refused(m, *words, **options):
    with pytest.raises(oed.ModelError) as caught:
        oed.Model(m, **options)
    for word in words:
        assert word in str(caught.value)


def test_an_equation_too_few():
    m = block()
    m.feed = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.feed[t])
    refused(m, "1 equations for 2 unknowns", "feed", "inputs=")


def test_an_equation_too_many():
    m = ode(lambda m, t: -m.x[t])
    m.again = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 1)
    refused(m, "2 equations for 1 unknowns", "again", "ode")


def test_higher_index():
    m = block()
    m.force = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.force[t])
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == pyo.cos(t))
    refused(m, "index above 1", "path", "force")


def test_missing_values():
    m = block()
    m.k = pyo.Param(mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k)
    refused(m, "no value for k")


def test_a_parameter_that_was_not_fixed():
    m = block()
    m.k = pyo.Var(initialize=1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k)
    refused(m, "No equation determines k", ".fix()")


def test_competing_initial_conditions():
    m = ode(lambda m, t: -m.x[t])
    m.start = pyo.Constraint(expr=m.x[0] == 2)
    refused(m, "too many initial conditions", "start")


def test_a_state_fixed_at_all_times_or_at_the_end():
    m = ode(lambda m, t: -m.x[t])
    m.x.fix(1)
    refused(m, "dx", "fixed at all times")
    m = ode(lambda m, t: -m.x[t])
    m.t.add(0.5)
    m.ode[0.5], m.x[1].fix(3)
    refused(m, "x is fixed at some times")


def test_an_equation_edited_at_one_time():
    m = ode(lambda m, t: -m.x[t])
    m.ode[1].set_value(m.dx[1] == 5)
    refused(m, "ode", "t = 1")


def test_equations_written_point_by_point():
    m = block()
    m.ode = pyo.Constraint(m.t)
    for t in m.t:
        m.ode[t] = m.dx[t] == 1
    refused(m, "ode", "point by point")
    m = block()
    m.odes = pyo.ConstraintList()
    for t in m.t:
        m.odes.add(m.dx[t] == 1)
    refused(m, "odes[2]", "dx[1]")


def test_constructs_without_a_translation():
    m = block()
    m.table = pyo.ExternalFunction(lambda x: x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.table(m.x[t]))
    refused(m, "ode", "external function table")
    m = block()
    m.on = pyo.Var(m.t, domain=pyo.Binary)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.on[t])
    refused(m, "on is an integer")
    m = block()
    m.area = Integral(m.t, rule=lambda m, t: m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.area)
    refused(m, "ode", "area is an Integral over time")
    refused(ode(lambda m, t: m.x[1]), "ode", "x[1]")
    m = block()
    m.ddx = DerivativeVar(m.x, wrt=(m.t, m.t))
    refused(m, "ddx", "second derivative")


def test_what_is_no_undiscretised_block():
    refused("model", "str")
    refused(pyo.AbstractModel(), "abstract")
    m = ode(lambda m, t: -m.x[t])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2)
    refused(m, "already discretised", "from_labeled")


def test_an_unreadable_expression_matters_only_when_it_is_measured():
    m = ode(lambda m, t: -m.k * m.x[t], k=1.0)
    m.final = pyo.Expression(expr=m.x[1])
    model = oed.Model(m)
    assert "final" not in model.outputs
    with pytest.raises(oed.ModelError, match="Cannot read final"):
        oed.fisher_information(model, oed.Experiment(measurements=oed.Measurement("final", times=[1])), "k")


@pytest.mark.parametrize(
    ("experiment", "parameters", "message"),
    [
        ({}, "gian", "Did you mean 'gain'"),
        ({}, "x", r"x\(0\)|X\(0\)"),
        ({}, ["k", "k"], "twice"),
        ({"inputs": {"U": 1}}, "k", "Did you mean 'u'"),
        ({"inputs": {"gain": 1}}, "k", "gain is not an input"),
        ({"conditions": {"u": 1}}, "k", "u is not a constant"),
        ({"initial": {"k": 1}}, "k", "k is not a variable"),
        ({"pulses": [oed.Pulse("u", amount=1, time=0)]}, "k", "u is not a state"),
    ],
)
def test_wrong_names(experiment, parameters, message):
    with pytest.raises(oed.ModelError, match=message):
        oed.sensitivities(fed(), oed.Experiment(duration=1, **experiment), parameters)


def test_frozen_numbers_cannot_be_set():
    m = ode(lambda m, t: -pyo.value(m.k) * m.x[t], k=1.0)
    m.R = pyo.Param(initialize=8.3)
    with pytest.raises(oed.ModelError, match="k appears in no equation"):
        oed.simulate(oed.Model(m), oed.Experiment(duration=1, conditions={"k": 2}))
    with pytest.raises(oed.ModelError, match="mutable=True"):
        oed.simulate(oed.Model(m), times=[1], values={"R": 2})


def test_a_block_in_place_of_a_model():
    with pytest.raises(oed.ExperimentError, match=r"Model\(block\)"):
        oed.simulate(decay().block, times=[1])


def test_an_integral_of_known_quantities():
    m = block(bounds=(0, 10), k=1.0)
    m.dose = Integral(m.t, rule=lambda m, t: m.k * pyo.exp(-t))  # 1, and 5 on the block's two points
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.dose)
    refused(m, "dose is an Integral over time", "Add a state")
