"""IDAES's controller, and other blocks whose first time differs from the rest, against plain Pyomo."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block
from pyomo.dae import DerivativeVar

import pyomoed as oed

TIMES = np.array([0.5, 1.0, 2.0])


def loop(kind, bound="NONE", windup="NONE", *, calculate=True, on_error=False, elements=0, flow=1.5):
    """A tank whose inflow q controls a nonlinear reading of its level h."""
    pytest.importorskip("idaes")
    from idaes.core import FlowsheetBlock
    from idaes.models.control import controller

    m = pyo.ConcreteModel()
    f = m.fs = FlowsheetBlock(dynamic=True, time_set=[0, 2], time_units=pyo.units.s)
    f.k = pyo.Param(initialize=1.0, mutable=True)
    f.h, f.q, f.reading = (pyo.Var(f.time, initialize=1) for _ in range(3))
    f.dh = DerivativeVar(f.h)
    f.tank = pyo.Constraint(f.time, rule=lambda f, t: f.dh[t] == f.q[t] - f.k * f.h[t])
    f.gauge = pyo.Constraint(f.time, rule=lambda f, t: f.reading[t] + 0.1 * f.reading[t] ** 3 == f.h[t])
    c = f.c = controller.PIDController(
        process_var=f.reading,
        manipulated_var=f.q,
        controller_type=controller.ControllerType[kind],
        mv_bound_type=controller.ControllerMVBoundType[bound],
        antiwindup_type=controller.ControllerAntiwindupType[windup],
        calculate_initial_integral=calculate,
        derivative_on_error=on_error,
    )
    if elements:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    settings = {"gain_p": 1, "gain_i": 1.2, "gain_d": 0.3, "gain_b": 2, "setpoint": 1.6, "mv_ref": 0.1}
    for name in filter(c.component, settings):
        c.component(name).fix(settings[name])
    for name, value in {"mv_ub": 1.9, "smooth_eps": 0.1, "conditional_integration_k": 10}.items():
        if c.component(name) is not None:
            c.component(name).set_value(value)
    f.h[0].fix(1)
    if calculate and flow is not None:
        f.q[0].fix(flow)
    if not calculate and "I" in kind:
        c.mv_integral_component[0].fix(0.2)
    if "D" in kind:
        c.derivative_term[0].fix(0.25)
    return m


def solved(m):
    assert pyo.check_optimal_termination(pyo.SolverFactory("pyomoed.ipopt").solve(m))
    return np.array([m.fs.h[t].value for t in TIMES])


def read(m):
    with warnings.catch_warnings():
        # Without an integral that is computed from it, a value at the first time has no effect on plain Pyomo either.
        warnings.filterwarnings("ignore", "The fixed value of (fs.q|fs.c.derivative_term)")
        return oed.Model(m)


def level(model, **experiment):
    return oed.simulate(model, oed.Experiment(**experiment), times=TIMES)["fs.h"].to_numpy()


@pytest.mark.parametrize("calculate", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        ("P",),
        ("PD",),
        ("PI",),
        ("PID",),
        ("PD", "LOGISTIC"),
        ("PI", "SMOOTH_BOUND", "BACK_CALCULATION"),
        ("PI", "LOGISTIC", "CONDITIONAL_INTEGRATION"),
        ("PID", "SMOOTH_BOUND", "CONDITIONAL_INTEGRATION"),
    ],
    ids="-".join,
)
def test_a_controller_gives_what_plain_pyomo_gives(options, calculate):
    expected = solved(loop(*options, calculate=calculate, elements=20))
    np.testing.assert_allclose(level(read(loop(*options, calculate=calculate))), expected, rtol=2e-6)


def test_sensitivities_of_a_pid_loop():
    found = oed.sensitivities(oed.Model(loop("PID")), None, "fs.k", outputs="fs.h", times=TIMES)
    plain, ends = loop("PID", elements=20), []
    for k in (0.999, 1.001):
        plain.fs.k = k
        ends.append(solved(plain))
    np.testing.assert_allclose(found["fs.k"], (ends[1] - ends[0]) / 0.002, rtol=1e-4)


def test_derivative_action_on_a_setpoint_that_moves():
    plain = loop("PID", on_error=True, elements=20)
    for t in plain.fs.time:
        plain.fs.c.setpoint[t].fix(np.interp(t, [0.5, 1], [1.6, 2.1]))
    model = oed.Model(loop("PID", on_error=True))
    found = level(model, inputs={"fs.c.setpoint": oed.Ramps([1.6, 2.1], [0.5, 1])})
    np.testing.assert_allclose(found, solved(plain), rtol=2e-6)
    with pytest.raises(oed.ExperimentError, match=r"fs\.c\.setpoint, so it cannot jump"):
        level(model, inputs={"fs.c.setpoint": oed.Steps([1.6, 2.1], [1])})
    with pytest.raises(oed.ExperimentError, match=r"follows fs\.h.*Pulse"):
        level(model, pulses=oed.Pulse("fs.h", amount=1, time=1))


def test_the_experiment_may_give_the_start_of_a_loop():
    plain = loop("PI", elements=20, flow=0.7)
    np.testing.assert_allclose(level(oed.Model(loop("PI")), initial={"fs.q": 0.7}), solved(plain), rtol=2e-6)
    model = oed.Model(loop("PI", flow=None))
    np.testing.assert_allclose(level(model, initial={"fs.q": 0.7}), solved(plain), rtol=2e-6)
    with pytest.warns(oed.PyomoedWarning, match="mv_integral_component is not fixed"):
        level(model)
    m = loop("PI", flow=0.7)
    m.fs.h[0].unfix(), plain.fs.h[0].fix(2)
    np.testing.assert_allclose(level(oed.Model(m), initial={"fs.h": 2}), solved(plain), rtol=2e-6)


def test_a_loop_starts_at_rest():
    found = level(oed.Model(loop("PID")), steady_state=True)
    np.testing.assert_allclose(found, 1.6 + 0.1 * 1.6**3, rtol=1e-7)


@pytest.mark.parametrize("skipped", [True, False])
def test_a_first_value_reaches_a_state_through_other_equations(skipped):
    """From z(0) = 3 follow w(0) = 6 and x(0) = 6, although z is 1 at all later times."""
    m = block(states={"x": None})
    m.z, m.w = pyo.Var(m.t), pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: pyo.Constraint.Skip if skipped and t == 0 else m.z[t] == 1)
    m.double = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == 2 * m.z[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.w[t] - m.z[0])
    m.first = pyo.Constraint(expr=m.x[0] == m.w[0])
    m.z[0].fix(3)
    if not skipped:
        m.law[0].deactivate()
    np.testing.assert_allclose(oed.simulate(oed.Model(m), times=TIMES)["x"], 6 - TIMES)
