"""Variables that the block fixes over time, and the profiles that it gives for Pyomo's Simulator."""

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block
from pyomo.dae import ContinuousSet, DerivativeVar, Simulator

import pyomoed as oed
from pyomoed.campaign.journal.fingerprint import _differences, fingerprint

TIMES = np.array([0.5, 1.5, 3.0, 5.0])


def vessel(volume, derivative=True):
    """A closed vessel: d(V c)/dt = -k V c, so that c = exp(-k t) V(0) / V. Without the derivative, dc/dt = -k V."""
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(initialize=[0, 2, 4]), pyo.Param(initialize=0.3, mutable=True)
    m.V, m.c = pyo.Var(m.t, initialize=volume), pyo.Var(m.t)
    m.dV, m.dc = DerivativeVar(m.V), DerivativeVar(m.c)
    m.V.fix(), m.c[0].fix(1)

    @m.Constraint(m.t)
    def balance(m, t):
        if derivative:
            return m.V[t] * m.dc[t] + m.c[t] * m.dV[t] == -m.k * m.V[t] * m.c[t]
        return m.dc[t] == -m.k * m.V[t]

    return m


def course(m, name="c", **experiment):
    return oed.simulate(oed.Model(m), oed.Experiment(**experiment), times=TIMES)[name].to_numpy()


@pytest.mark.parametrize(
    ("volume", "expected"),
    [
        (2, lambda t: 2),
        ({0: 2, 2: 3, 4: 1}, lambda t: np.interp(t, [0, 2, 4], [2, 3, 1])),
        (lambda m, t: 2 + t / 4, lambda t: 2 + t / 4),
        (lambda m, t: 2 + min(t, 1), lambda t: 2 + np.minimum(t, 1)),
        (lambda m, t: 2 + pyo.sin(t), lambda t: 2 + np.sin(t)),
    ],
)
def test_the_derivative_of_a_fixed_volume(volume, expected):
    np.testing.assert_allclose(course(vessel(volume)), np.exp(-0.3 * TIMES) * 2 / expected(TIMES), rtol=1e-6)


@pytest.mark.parametrize(
    ("volume", "integral"),
    [
        (2, lambda t: 2 * t),
        ({0: 2, 2: 3, 4: 3}, lambda t: 3 * t),
        (lambda m, t: 2 + t, lambda t: 2 * t + t**2 / 2),
        (lambda m, t: 2 if t < 1 else 1, lambda t: t + np.minimum(t, 1)),
        (lambda m, t: t if t < 1 else 0.5, lambda t: np.where(t < 1, t**2, t) / 2),
    ],
)
def test_a_fixed_volume_whose_derivative_is_not_used(volume, integral):
    np.testing.assert_allclose(course(vessel(volume, False)), 1 - 0.3 * integral(TIMES), rtol=1e-6, atol=1e-8)


def test_values_that_leave_the_profile_open_are_not_guessed():
    with pytest.raises(oed.ExperimentError, match=r"must give the input V.*Steps or Ramps"):
        course(vessel({0: 2, 2: 3, 4: 1}, False))
    with pytest.raises(oed.ExperimentError, match="V, so it cannot jump"):
        course(vessel(lambda m, t: 2 if t < 1 else 1))


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
def test_a_design_varies_a_volume_with_its_derivative(method):
    m = vessel(2)
    m.dV[:].fix(0)
    model = oed.Model(m)
    experiment = oed.Experiment(
        inputs={"V": oed.Ramps([2, oed.Free(0.5, 4)], [0, 2])}, measurements=oed.Measurement("c", times=[3])
    )
    design = oed.design_experiment(model, experiment, "k", starts=1, method=method)
    assert 10**design.value == pytest.approx((3 * np.exp(-0.9) * 2 / 0.5) ** 2, rel=1e-5)
    assert model.inputs == ("V",)


@pytest.mark.parametrize("derivative", [True, False])
def test_a_fixed_volume_as_a_parameter(derivative):
    m = vessel(2, derivative)
    with pytest.raises(oed.ModelError, match=r"Model\(block, parameters="):
        oed.sensitivities(oed.Model(m), None, m.V, times=TIMES)
    found = oed.sensitivities(oed.Model(m, parameters=m.V), None, m.V[0], outputs="c", times=TIMES)["V"]
    np.testing.assert_allclose(found, 0 if derivative else -0.3 * TIMES, atol=1e-8)


def test_what_cannot_be_named_as_a_parameter():
    for m, options, message in [
        (vessel({0: 2, 2: 3, 4: 1}), {"parameters": "V"}, "changes with time"),
        (vessel(2), {"parameters": "c"}, "no Var that is fixed at all times"),
        (vessel(2), {"parameters": "V", "inputs": "V"}, "both as an input and"),
    ]:
        with pytest.raises(oed.ModelError, match=message):
            oed.Model(m, **options)


def test_a_derivative_that_is_fixed_at_all_times():
    m = block()
    m.dx[:].fix(2)
    np.testing.assert_allclose(course(m, "x"), 1 + 2 * TIMES)


def with_window(add):
    """A time-indexed block that is the same at both of the model's points, and different between them."""
    m = block()
    m.at = pyo.Block(m.t, rule=lambda b, t: add(b, 3 if 0.2 < t < 0.4 else 1, m.x[t]))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == getattr(m.at[t], "p", 1))
    return m


def test_a_time_indexed_block_hides_nothing_between_the_points():
    for add in (
        lambda b, v, x: b.add_component("p", pyo.Param(initialize=v, mutable=True)),
        lambda b, v, x: b.add_component("p", pyo.Var()) or b.p.fix(v),
    ):
        with pytest.raises(oed.ExperimentError, match=r"must give the input at\.p"):
            course(with_window(add), "x")
    with pytest.warns(oed.PyomoedWarning, match=r"at\.p changes with time"):
        oed.Model(with_window(lambda b, v, x: b.add_component("p", pyo.Param(initialize=v))))
    with pytest.raises(oed.ModelError, match=r"bounds of at\.z change"):
        oed.Model(with_window(lambda b, v, x: b.add_component("z", pyo.Var(bounds=(0, v)))))
    with pytest.raises(oed.ModelError, match=r"at\.c exists only between"):
        oed.Model(
            with_window(lambda b, v, x: b.add_component("c", pyo.Constraint(expr=x <= 1)) if v > 1 else None)
        )


def pendulum(profile):
    m = block((0, 5), {"angle": 1.0, "speed": 0.0})
    m.b, m.c = pyo.Var(m.t), pyo.Param(m.t, mutable=True)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dangle[t] == m.speed[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.dspeed[t] == -m.b[t] * m.speed[t] - m.c[t] * m.angle[t])
    m.var_input = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.var_input[m.b], m.var_input[m.c] = profile, {0: 5, 2: 1}
    return m


def test_var_input_gives_what_the_simulator_gives():
    m = pendulum({3: 0.1, 0: 0.5})
    m.c[:] = 1
    options = {"rtol": 1e-10, "atol": 1e-12}
    times, table = Simulator(m).simulate(
        numpoints=11, integrator="dopri5", varying_inputs=m.var_input, integrator_options=options
    )
    with pytest.warns(oed.PyomoedWarning, match="c in var_input is used in place"):
        model = oed.Model(m)
    np.testing.assert_allclose(oed.simulate(model, times=times)[["angle", "speed"]], table, atol=1e-6)
    undamped = oed.simulate(model, oed.Experiment(inputs={"b": 0, "c": 1}), times=times)
    np.testing.assert_allclose(undamped["angle"], np.cos(times), atol=1e-6)


def test_var_input_gives_way_to_equations_and_is_checked():
    m = pendulum({0: 0.5})
    del m.var_input[m.c]
    m.c[:] = 1
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.b[t] == 0)
    with pytest.warns(oed.PyomoedWarning, match="b in var_input is not used"):
        np.testing.assert_allclose(course(m, "angle"), np.cos(TIMES), atol=1e-6)
    with pytest.raises(oed.ModelError, match="gives b no value at the start"):
        oed.Model(pendulum({1: 0.5}))
    with pytest.raises(oed.ModelError, match="b in var_input must be a dict"):
        oed.Model(pendulum([0.5]))


def test_a_journal_notices_another_profile_but_need_not_list_one():
    old, new = (fingerprint(oed.Model(pendulum({0: 1, 2: b})), [], {}) for b in (2, 3))
    assert _differences(old, new) == ["the profile of b"]
    assert _differences({name: part for name, part in old.items() if "profile" not in name}, new) == []
