"""Models as people write them, each against its closed form."""

import io
import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block, ode
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import units as u

import pyomoed as oed
from pyomoed.simulation.transcription.emission import Emitter

TIMES = np.array([0.0, 0.7, 2.0, 3.0, 4.5, 10.0])


def course(m, name="x", times=TIMES, inputs=(), **experiment):
    return oed.simulate(oed.Model(m, inputs=inputs), oed.Experiment(**experiment), times=times)[
        name
    ].to_numpy()


def close(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize(
    ("rate", "solution"),
    [
        (lambda m, t: pyo.cos(t), lambda t: 1 + np.sin(t)),
        (lambda m, t: np.cos(2 * t), lambda t: 1 + np.sin(2 * t) / 2),
        (lambda m, t: np.float64(2) * t, lambda t: 1 + t**2),
        (lambda m, t: pyo.exp(-t / m.k), lambda t: 3 - 2 * np.exp(-t / 2)),
        (lambda m, t: 3 * t**2 - t * t, lambda t: 1 + 2 * t**3 / 3),
        (lambda m, t: 2**-t, lambda t: 1 + (1 - 2.0**-t) / np.log(2)),
        (lambda m, t: -m.x[t] / (1 + t), lambda t: 1 / (1 + t)),
        (lambda m, t: 1 if t < 3 else 0, lambda t: 1 + np.minimum(t, 3)),
        (lambda m, t: 1000 if 2.5 <= t <= 2.501 else 0, lambda t: 1 + (t > 2.6)),
        (lambda m, t: max(0, t - 2), lambda t: 1 + np.maximum(t - 2, 0) ** 2 / 2),
        (lambda m, t: abs(t - 2), lambda t: 3 + np.sign(t - 2) * (t - 2) ** 2 / 2),
        (lambda m, t: pyo.Expr_if(t < 3, 1, 0), lambda t: 1 + np.minimum(t, 3)),
        (lambda m, t: pyo.Expr_if(t >= m.k, 1, 0), lambda t: 1 + np.maximum(t - 2, 0)),
        (lambda m, t: pyo.Expr_if(pyo.inequality(m.k, t, 2 * m.k), 1, 0), lambda t: np.clip(t - 1, 1, 3)),
        (lambda m, t: -abs(m.x[t] - 2), lambda t: 2 - np.exp(t)),
        (lambda m, t: MaxExpression([m.x[t], 0]), np.exp),
        (lambda m, t: m.x[0] - 2 * m.x[t], lambda t: (1 + np.exp(-2 * t)) / 2),
    ],
)
def test_rates(rate, solution):
    close(course(ode(rate, k=2.0)), solution(TIMES))


@pytest.mark.parametrize(
    "rate",
    [
        lambda m, t: math.cos(t),
        lambda m, t: math.sin(2 * math.pi * t),  # the same at both of the block's points
        lambda m, t: float(t),
        lambda m, t: pyo.value(t),
        lambda m, t: t % 24,
        lambda m, t: pyo.floor(t),
        lambda m, t: np.interp(t, [0, 5], [0, 1]),
        lambda m, t: {0: 1, 1: 1}[t],
        lambda m, t: {0: 1, 1: 1}.get(t, 0),
        lambda m, t: 1 if pyo.sin(t) > 0 else 0,
        lambda m, t: 1 if t == 1 else 0,
        lambda m, t: m.x[m.t.last()],
        lambda m, t: m.x[m.t.prev(t)] if t > 0 else 0,
        lambda m, t: m.t.ord(t),
    ],
)
def test_time_that_cannot_be_recovered_is_refused_by_name(rate):
    with pytest.raises(oed.ModelError, match="constraint ode"):
        oed.Model(ode(rate))


def test_final_value_is_not_taken_for_the_current_one_when_the_start_is_skipped():
    m = block()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: pyo.Constraint.Skip if t == 0 else m.dx[t] == -m.x[1])
    with pytest.raises(oed.ModelError, match=r"x\[1\]"):
        oed.Model(m)


@pytest.mark.parametrize(
    "first", [lambda m, t: t == 0, lambda m, t: t == m.t.first(), lambda m, t: not t > 0, lambda m, t: not t]
)
def test_skip_or_initial_condition_at_the_start(first):
    m = block(states={"x": 2, "y": None})
    m.one = pyo.Constraint(m.t, rule=lambda m, t: pyo.Constraint.Skip if first(m, t) else m.dx[t] == -m.x[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 5 if first(m, t) else m.dy[t] == m.x[t])
    close(course(m, "y"), 7 - 2 * np.exp(-TIMES))


def test_indexed_components_with_time_anywhere_in_the_index():
    m = pyo.ConcreteModel()
    m.t, m.s = ContinuousSet(bounds=(0, 1)), pyo.Set(initialize=["A", "B"])
    m.pairs = pyo.Set(initialize=[(1, "p")], dimen=2)
    m.k = pyo.Param(m.s, initialize={"A": 1.0, "B": 0.25}, mutable=True)
    m.u, m.C = pyo.Var(m.t, m.s, initialize=0), pyo.Var(m.pairs, m.t, m.s)
    m.dC = DerivativeVar(m.C, wrt=m.t)
    m.ode = pyo.Constraint(
        m.s, m.t, rule=lambda m, s, t: m.dC[1, "p", t, s] == m.u[t, s] - m.k[s] * m.C[1, "p", t, s]
    )
    model = oed.Model(m, inputs=m.u)
    assert model.states == ("C[1,p,A]", "C[1,p,B]")
    assert (model.inputs, model.parameters) == (("u[A]", "u[B]"), ("k[A]", "k[B]"))
    experiment = oed.Experiment(initial={m.C: 1, "C[1, 'p', 'B']": 0}, inputs={"u[B]": 2})
    table = oed.simulate(model, experiment, times=TIMES)
    close(table["C[1,p,A]"], np.exp(-TIMES))
    close(table["C[1,p,B]"], 8 * (1 - np.exp(-TIMES / 4)))
    slopes = oed.sensitivities(model, experiment, [m.k, m.C[1, "p", 0, "A"]], times=[2])
    assert list(slopes) == ["k[A]", "k[B]", "C[1,p,A](0)"]
    close(slopes.loc["C[1,p,A]"].iloc[0], np.exp(-2) * np.array([-2, 0, 1]))


def tanks():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.flow = pyo.Param(initialize=1.0, mutable=True)

    def tank(b, i):
        b.kinetics = pyo.Block()
        b.kinetics.k = pyo.Var(initialize=1.0)
        b.kinetics.k.fix()
        b.x = pyo.Var(m.t)
        b.dx = DerivativeVar(b.x)
        b.x[0].fix(2 - i)
        # The rule reaches for the outer m, as closures do.
        b.ode = pyo.Constraint(
            m.t,
            rule=lambda b, t: b.dx[t] == (m.flow * m.tank[1].x[t] if i == 2 else 0) - b.kinetics.k * b.x[t],
        )

    m.tank = pyo.Block([1, 2], rule=tank)
    return m


def test_nested_and_indexed_blocks():
    m = tanks()
    assert set(oed.Model(m).parameters) == {"flow", "tank[1].kinetics.k", "tank[2].kinetics.k"}
    close(course(m, "tank[2].x"), TIMES * np.exp(-TIMES))


def test_a_sub_block_is_a_model_of_its_own():
    m = tanks()
    model = oed.Model(m.tank[1])
    close(oed.simulate(model, times=TIMES, values={"kinetics.k": 2})["x"], np.exp(-2 * TIMES))
    assert list(oed.sensitivities(model, None, m.tank[1].kinetics.k, times=[1])) == ["kinetics.k"]


def test_a_reference_names_what_it_refers_to():
    m = tanks()
    m.outlet = pyo.Reference(m.tank[2].x[:])
    experiment = oed.Experiment(measurements=oed.Measurement("outlet", times=[1]))
    close(oed.sensitivities(oed.Model(m), experiment, "flow").loc["tank[2].x", "flow"], [np.exp(-1)])


@pytest.mark.parametrize(
    "gain", [lambda b, t: pyo.cos(t) * (t < 3), lambda b, t: pyo.cos(b.index()) if t < 3 else 0]
)
def test_blocks_indexed_by_time(gain):
    m = block()

    def moment(b, t):
        b.rate = pyo.Var()
        b.gain = pyo.Expression(expr=gain(b, t))
        b.law = pyo.Constraint(expr=b.rate == b.gain)

    m.at = pyo.Block(m.t, rule=moment)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.at[t].rate)
    close(course(m), 1 + np.sin(np.minimum(TIMES, 3)))


def test_implicit_algebraic_equation_finds_the_root_within_bounds():
    m = block(k=1.0)
    m.z = pyo.Var(m.t, bounds=(0, None), initialize=0)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.z[t])
    close(course(m, "z"), 1 + TIMES / 2)
    close(oed.sensitivities(oed.Model(m), None, "k", outputs="z", times=TIMES)["k"], TIMES / 2)


def test_charge_balance_across_twelve_orders_of_magnitude():
    m = block(states={"base": -0.01}, k=0.002)
    m.H = pyo.Var(m.t, bounds=(1e-15, 1), initialize=1e-7)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.H[t] + m.base[t] == 1e-14 / m.H[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dbase[t] == m.k)
    m.pH = pyo.Expression(m.t, rule=lambda m, t: -pyo.log10(m.H[t]))
    close(course(m, "pH", [0, 4.5, 5.5, 10]), np.array([2, 3, 11, 12]), 1e-6)


@pytest.mark.parametrize(
    "rules",
    [
        (lambda m, t: (1 + m.y[t]) * m.dx[t] == -m.x[t], lambda m, t: (m.dy[t], 1)),
        (
            lambda m, t: (1 + m.y[t]) * m.dx[t] + m.dy[t] == 1 - m.x[t],
            lambda m, t: m.dy[t] == 1 + m.dx[t] + m.x[t] / (1 + t),
        ),
        (lambda m, t: pyo.exp(m.dx[t]) == pyo.exp(-m.x[t] / (1 + t)), lambda m, t: (1, m.dy[t], 1)),
    ],
)
def test_implicit_derivatives(rules):
    m = block(states={"x": 1, "y": 0})
    m.one, m.two = (pyo.Constraint(m.t, rule=rule) for rule in rules)
    close(course(m), 1 / (1 + TIMES))


def test_a_derivative_of_a_derivative():
    m = block()
    m.ddx = DerivativeVar(m.dx)
    m.dx[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == -m.x[t])
    close(course(m), np.cos(TIMES))


def test_initial_conditions_from_parameters_and_from_each_other():
    m = block(states={"x": None, "y": None}, a=3.0)
    m.share = pyo.Var()
    m.starts = pyo.ConstraintList()
    m.starts.add(m.y[0] == m.share * m.x[0])
    m.starts.add(m.x[0] == m.a**2)
    m.starts.add(m.share * m.a == 1)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.share)
    close(course(m, "y"), 3 + TIMES / 3)
    close(course(m, "y", initial={"x": 30}), 10 + TIMES / 3)
    slopes = oed.sensitivities(oed.Model(m), None, "a", times=TIMES)["a"]
    close(slopes["x"], 6 * np.exp(-TIMES))
    close(slopes["y"], 1 - TIMES / 9)
    close(
        oed.sensitivities(oed.Model(m), None, "x(0)", times=[1], scaled=True)["x(0)"], np.array([9 / np.e, 3])
    )


def test_initial_condition_on_an_algebraic_variable_or_a_derivative():
    m = ode(lambda m, t: m.k - m.x[t], x0=None, k=4.0)
    m.c = pyo.Var(m.t)
    m.holdup = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 * m.c[t])
    m.c[0].fix(1)
    close(course(m), 4 - 2 * np.exp(-TIMES))
    close(course(m, initial={"c": 3}), 4 + 2 * np.exp(-TIMES))
    m.c[0].unfix()
    m.dx[0].fix(0)
    close(oed.sensitivities(oed.Model(m), None, "k", times=TIMES)["k"], np.ones(len(TIMES)))


def test_an_unfixed_initial_value_is_used_with_a_warning():
    m = ode(lambda m, t: -m.x[t], x0=None)
    with pytest.raises(oed.ExperimentError, match="no initial value for x"):
        course(m)
    m.x[0].value = 3
    with pytest.warns(oed.PyomoedWarning, match="x is not fixed"):
        close(course(m), 3 * np.exp(-TIMES))


def test_units():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(initialize=0.01, units=1 / u.min)
    m.x = pyo.Var(m.t, units=u.g)
    m.dx = DerivativeVar(m.x, units=u.g / u.h)
    m.x[0].fix(500 * u.mg)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -u.convert(m.k * m.x[t], u.g / u.h))
    m.minutes = pyo.Expression(m.t, rule=lambda m, t: u.convert(t * u.h, u.min))
    close(course(m), 0.5 * np.exp(-0.6 * TIMES))
    close(course(m, "minutes"), 60 * TIMES)


@pytest.mark.parametrize(
    ("start", "horizon", "size"), [(5, 2, 1), (-3, 4, 1), (0, 1e-5, 1e-12), (0, 1e6, 1e9), (1.7e9, 3600, 1)]
)
def test_start_times_horizons_and_magnitudes(start, horizon, size):
    m = ode(lambda m, t: -m.k * m.x[t] * (t - start) / horizon, size, (start, start + horizon), k=4 / horizon)
    samples = oed.Samples(1)
    design = oed.design_experiment(
        oed.Model(m),
        oed.Experiment(
            duration=horizon, measurements=oed.Measurement("x", times=samples, noise=oed.Noise(absolute=size))
        ),
        "k",
        scaled=True,
        starts=3,
    )
    assert (design.variables.iloc[0] - start) / horizon == pytest.approx(0.5**0.5, rel=1e-3)
    assert design.value == pytest.approx(-2 * math.log10(math.e), abs=1e-6)


def test_params_in_time():
    m = block()
    m.feed = pyo.Param(m.t, initialize=lambda m, t: 1 if 2 < t < 3 else 0, mutable=True)
    m.level = pyo.Param(m.t, default=2.0, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.level[t] * m.feed[t])
    close(course(m), 1 + 2 * np.clip(TIMES - 2, 0, 1))
    close(course(m, inputs=["level"]), 1 + 2 * np.clip(TIMES - 2, 0, 1))
    with pytest.raises(oed.ExperimentError, match="input feed"):
        course(m, inputs=["feed"])


def test_an_immutable_param_that_hides_a_profile_is_refused():
    m = block()
    m.feed = pyo.Param(m.t, initialize=lambda m, t: 1 if 0.2 < t < 0.3 else 0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.feed[t])
    with pytest.raises(oed.ModelError, match="feed changes with time"):
        oed.Model(m)


def test_an_input_without_a_time_index_still_drives_what_depends_on_it():
    m = block(T=1.0)
    m.rate = pyo.Var()
    m.law = pyo.Constraint(expr=m.rate == 2 * m.T)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.rate)
    model = oed.Model(m, inputs={"T": oed.Steps([1, 0], [3])})
    close(oed.simulate(model, times=TIMES)["x"], 1 + 2 * np.minimum(TIMES, 3))


def test_space_may_be_discretised():
    m = pyo.ConcreteModel()
    m.t, m.r = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.r)
    m.dt, m.dr = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=m.r)
    m.pde = pyo.Constraint(
        m.t, m.r, rule=lambda m, t, r: m.c[t, r] == 1 if r == 0 else m.dt[t, r] == -m.dr[t, r]
    )
    with pytest.raises(oed.ModelError, match="more than one continuous set"):
        oed.Model(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.r, nfe=2)
    found = course(m, "c[1]", initial={"c[0.5]": 0, "c[1]": 0})
    close(found, 1 - (1 + 2 * TIMES) * np.exp(-2 * TIMES))


def test_the_block_is_never_changed():
    m = tanks()
    m.level = pyo.Param(m.t, default=2.0, mutable=True)
    m.at = pyo.Block(m.t, rule=lambda b, t: setattr(b, "wave", pyo.Expression(expr=pyo.sin(t))))
    m.z = pyo.Var(m.t, dense=False)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: pyo.Constraint.Skip if t == 0 else m.z[t] == m.level[t])

    def printed():
        text = io.StringIO()
        m.pprint(text)
        return text.getvalue()

    before = printed()
    experiment = oed.Experiment(
        initial={"tank[1].x": oed.Free(1, 2)}, measurements=oed.Measurement("tank[2].x", times=[1])
    )
    oed.design_experiment(oed.Model(m), experiment, "flow", values={"flow": 3}, starts=1)
    assert printed() == before


def test_time_in_a_range_does_not_spoil_later_models():
    window = pyo.RangeSet(2, 3, 0)
    close(course(ode(lambda m, t: 1 if t in window else 0)), np.clip(TIMES - 1, 1, 2))
    close(course(ode(lambda m, t: pyo.cos(t))), 1 + np.sin(TIMES))


def inner_block(outer):
    """A sub-block with dx/dt equal to `outer`, a component of the model around it."""
    m = pyo.ConcreteModel()
    m.t, m.b = ContinuousSet(bounds=(0, 10)), pyo.Block()
    name, component = outer(m)
    m.add_component(name, component)
    m.b.x, m.b.rate = pyo.Var(m.t), pyo.Expression(expr=7)
    m.b.dx = DerivativeVar(m.b.x)
    m.b.x[0].fix(1)
    m.b.ode = pyo.Constraint(
        m.t, rule=lambda b, t: b.dx[t] == (component[t] if component.is_indexed() else component)
    )
    return m


def window(m, t):
    """The same at both ends of the time set."""
    return 1 if 2 < t < 3 else 0


def test_expressions_from_around_a_sub_block():
    m = inner_block(lambda m: ("feed", pyo.Expression(m.t, rule=window)))
    close(course(m.b), np.clip(TIMES - 1, 1, 2))
    m = inner_block(lambda m: ("rate", pyo.Expression(expr=0.1)))
    close(course(m.b), 1 + 0.1 * TIMES)


@pytest.mark.parametrize(
    ("outer", "message"),
    [
        (lambda m: ("x", pyo.Var(m.t)), "has its own x"),
        (lambda m: ("rate", pyo.Expression(m.t, rule=window)), "has its own rate"),
        (lambda m: ("rate", pyo.Param(initialize=1, mutable=True)), "has its own rate"),
        (lambda m: ("feed", pyo.Param(m.t, initialize=window)), "feed changes with time but is not mutable"),
    ],
)
def test_what_a_sub_block_cannot_take_from_around_it(outer, message):
    m = inner_block(outer)
    with pytest.raises(oed.ModelError, match=message):
        oed.Model(m.b)


def driven_by(make):
    m = block(bounds=(0, 10))
    m.u = make(m)
    if m.u.ctype is pyo.Var:
        m.u.fix()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    return m


def test_a_table_that_differs_from_the_default_between_its_points_is_not_taken_for_a_constant():
    m = driven_by(lambda m: pyo.Param(m.t, initialize={0: 0, 10: 0}, default=1, mutable=True))
    with pytest.raises(oed.ExperimentError, match="must give the input u"):
        course(m)


def test_a_param_with_both_a_table_and_a_default_rule():
    m = driven_by(lambda m: pyo.Param(m.t, initialize={0: 0}, default=window, mutable=True))
    close(course(m), np.clip(TIMES - 1, 1, 2))


@pytest.mark.parametrize("rule", [window, lambda m, t: t * (10 - t), lambda m, t: math.fabs(t - 5)])
def test_a_fixed_var_whose_rule_differs_between_the_points(rule):
    m = driven_by(lambda m: pyo.Var(m.t, initialize=rule))
    with pytest.raises(oed.ExperimentError, match=r"must give the input u.*change with time"):
        course(m)
    m.u.fix(2)
    close(course(m), 1 + 2 * TIMES)


@pytest.mark.parametrize("rule", [lambda m, t: 2, lambda m, t: {0: 2, 10: 2}[t]])
def test_a_fixed_var_whose_rule_is_constant(rule):
    close(course(driven_by(lambda m: pyo.Var(m.t, initialize=rule))), 1 + 2 * TIMES)


@pytest.mark.parametrize("flag", [0.0, 1.0, 2.0, 0.3, -1.0])
def test_any_number_but_zero_is_true_in_an_emitted_condition(flag):
    m, symbol = block(flag=flag), ca.SX.sym("flag")
    emit = Emitter([symbol], [ca.if_else(symbol, 3, 5)])
    found = [pyo.value(emit(m, [given])[0].item()) for given in (flag, m.flag)]
    assert found == 2 * [pyo.value(pyo.Expr_if(m.flag, 3, 5))]


@pytest.mark.parametrize(
    "points",
    [
        np.array([0, 2.5]),
        np.array([0.25, 0.7, 2.1]),
        np.array([0.5, 2.5], dtype=np.float32),
        np.arange(-2, 3),
    ],
)
def test_time_points_from_numpy(points):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=list(points))
    m.x = pyo.Var(m.t, ["A"])
    m.dx = DerivativeVar(m.x)
    m.x[points[0], "A"].fix(1)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.Constraint.Skip if t == points[0] else m.dx[t, "A"] == -m.x[t, "A"]
    )
    close(course(m, "x[A]", TIMES + points[0]), np.exp(-TIMES))


def test_a_state_whose_equation_is_deactivated_is_not_dropped_in_silence():
    m = block(states={"x": 1, "y": None})
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.x[t])
    m.two.deactivate()
    with pytest.warns(oed.PyomoedWarning, match="y is left out"):
        model = oed.Model(m)
    with pytest.raises(oed.ModelError, match="no active equation gives its derivative dy"):
        model.resolve_outputs("y")
    m = tanks()
    m.tank[2].deactivate()
    close(course(m, "tank[1].x"), np.exp(-TIMES))


def test_an_equation_may_be_scaled_at_each_point():
    m = ode(lambda m, t: -m.x[t])
    for t, factor in zip(m.t, (1e-3, 50)):
        m.ode[t].set_value(factor * m.ode[t].body == 0)
    close(course(m), np.exp(-TIMES))
