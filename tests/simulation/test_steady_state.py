"""The steady state that a model settles into, against closed forms and SciPy."""

from math import exp

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block
from scipy.optimize import brentq
from solutions import check, system_of

import pyomoed as oed

STEADY = oed.Experiment(duration=1, steady_state=True)


def settled(model):
    return oed.simulate(model, STEADY, times=[0]).iloc[0]


def bistable(x0):
    return system_of({"x": lambda m, t: m.x[t] * (m.top - m.x[t]) * (m.x[t] - 0.5)}, {"x": x0}, top=1.0)


@pytest.mark.parametrize(("x0", "end"), [(0.52, 1), (0.50001, 1), (0.49999, 0), (30, 1), (-2, 0)])
def test_the_branch_is_the_one_that_the_initial_value_leads_to(x0, end):
    assert settled(bistable(x0))["x"] == pytest.approx(end, abs=1e-12)


def test_a_trace_of_biomass_escapes_washout():
    growth = lambda m, t: m.mu * m.S[t] / (1 + m.S[t]) * m.X[t]  # noqa: E731
    rates = {
        "S": lambda m, t: 0.3 * (10 - m.S[t]) - growth(m, t),
        "X": lambda m, t: growth(m, t) - 0.3 * m.X[t],
    }
    check(
        system_of(rates, {"S": 10, "X": 1e-18}, mu=1.0),
        "S",
        [0, 1],
        lambda t, mu: 0.3 / (mu - 0.3),
        {"mu": 1.0},
        steady_state=True,
    )
    assert settled(system_of(rates, {"S": 1, "X": 5}, mu=0.2))["X"] == 0


def test_a_total_whose_weights_and_size_are_parameters():
    m = block(states={"A": None, "B": 0}, k=0.8, V=2.0, dose=3.0)
    m.first = pyo.Constraint(expr=m.A[0] == m.dose)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == m.B[t] - m.k * m.A[t] ** 2)
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.V * m.dB[t] == m.k * m.A[t] ** 2 - m.B[t])
    exact = lambda t, k, V, dose: ((1 + 4 * k * V * dose) ** 0.5 - 1) / (2 * k * V)  # noqa: E731
    check(oed.Model(m), "A", [0, 1], exact, {"k": 0.8, "V": 2.0, "dose": 3.0}, steady_state=True)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_two_totals_of_a_binding_and_a_state_that_never_moves(unit):
    flux = lambda m, t: m.on * m.L[t] * m.R[t] / unit - m.C[t]  # noqa: E731
    rates = {"L": lambda m, t: -flux(m, t), "R": lambda m, t: -flux(m, t), "C": flux, "V": lambda m, t: 0}
    model = system_of(rates, {"L": 2 * unit, "R": unit, "C": 0, "V": 7}, on=3.0)
    exact = lambda t, on: unit * brentq(lambda c: on * (2 - c) * (1 - c) - c, 0, 1, xtol=1e-15)  # noqa: E731
    check(model, "C", [0, 1], exact, {"on": 3.0}, steady_state=True, nlp=0.01 if unit == 1 else None)


def test_a_split_between_two_ends():
    rates = {
        "A": lambda m, t: -(m.a + m.b) * m.A[t],
        "B": lambda m, t: m.a * m.A[t],
        "C": lambda m, t: m.b * m.A[t],
    }
    model = system_of(rates, {"A": 1, "B": 0, "C": 0}, a=1.0, b=3.0)
    check(model, "B", [0, 1], lambda t, a, b: a / (a + b), {"a": 1.0, "b": 3.0}, steady_state=True)


def test_a_total_with_an_implicit_variable():
    m = block(states={"x": 3, "y": 0}, k=2.0)
    m.z = pyo.Var(m.t, initialize=1, bounds=(0, None))
    m.free = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] + m.z[t] ** 2 == m.x[t])
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.y[t] - m.k * m.z[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.k * m.z[t] - m.y[t])
    exact = lambda t, k: k * (((1 + k) ** 2 + 12) ** 0.5 - 1 - k) / 2  # noqa: E731
    check(oed.Model(m), "y", [0, 1], exact, {"k": 2.0}, steady_state=True)


def test_an_end_that_depends_on_the_path_has_values_but_no_sensitivities():
    rates = {"S": lambda m, t: -m.b * m.S[t] * m.I[t], "I": lambda m, t: (m.b * m.S[t] - 1) * m.I[t]}
    model = system_of(rates, {"S": 1, "I": 0.01}, b=2.0)
    assert settled(model)["S"] == pytest.approx(brentq(lambda s: s - exp(-2 * (1.01 - s)), 0, 0.5), rel=1e-6)
    with pytest.raises(oed.SimulationError, match="not unique"):
        oed.sensitivities(model, STEADY, "b")


def test_twin_species_keep_their_ratio():
    def grows(name):
        return lambda m, t: (m.mu * m.S[t] - 1) * m.component(name)[t]

    rates = {
        "S": lambda m, t: 3 - m.S[t] - m.mu * m.S[t] * (m.X[t] + m.Z[t]),
        "X": grows("X"),
        "Z": grows("Z"),
    }
    model = system_of(rates, {"S": 3, "X": 0.1, "Z": 0.3}, mu=2.0)
    check(model, "X", [0, 1], lambda t, mu: (3 - 1 / mu) / 4, {"mu": 2.0}, steady_state=True)


def test_rates_over_twelve_decades():
    rates = {"x": lambda m, t: 1e6 * (m.y[t] - m.x[t]), "y": lambda m, t: 1e-6 * (m.a - m.x[t])}
    assert settled(system_of(rates, {"x": 0, "y": 0}, a=2.0))["x"] == pytest.approx(2, rel=1e-9)


def test_a_lightly_damped_oscillation_and_an_algebraic_approach():
    rates = {"x": lambda m, t: m.v[t], "v": lambda m, t: 1 - m.x[t] - 0.005 * m.v[t]}
    assert settled(system_of(rates, {"x": 0, "v": 0}))["x"] == pytest.approx(1, rel=1e-10)
    assert settled(system_of({"x": lambda m, t: -(m.x[t] ** 2)}, {"x": 1}))["x"] == pytest.approx(0, abs=1e-7)


def test_a_steady_state_on_a_switch_and_behind_a_window():
    model = system_of(
        {"T": lambda m, t: pyo.Expr_if(m.T[t] < m.aim, 50, 0) - 0.5 * m.T[t]}, {"T": 0}, aim=30.0
    )
    check(model, "T", [0, 1], lambda t, aim: aim, {"aim": 30.0}, steady_state=True, nlp=None)
    well = lambda m, t: 10 - m.x[t] - pyo.Expr_if(pyo.inequality(3, m.x[t], 3.01), 20, 0)  # noqa: E731
    assert settled(system_of({"x": well}, {"x": 0}))["x"] == pytest.approx(3, rel=1e-6)


def test_a_drained_tank_and_a_reaction_of_second_order():
    assert settled(system_of({"h": lambda m, t: -pyo.sqrt(m.h[t])}, {"h": 1}))["h"] == 0
    rates = {"A": lambda m, t: -2 * m.A[t] ** 2, "B": lambda m, t: m.Y * m.A[t] ** 2}
    model = system_of(rates, {"A": 1, "B": 0}, Y=1.0)
    np.testing.assert_allclose(settled(model)[["A", "B"]], [0, 0.5], atol=1e-7)
    with pytest.raises(oed.SimulationError, match="no sensitivities"):
        oed.sensitivities(model, STEADY, "Y")


def test_the_end_of_a_batch_follows_the_yield():
    growth = lambda m, t: m.mu * m.S[t] / (1 + m.S[t]) * m.X[t]  # noqa: E731
    model = system_of(
        {"X": growth, "S": lambda m, t: -growth(m, t) / m.Y}, {"X": 0.1, "S": 10}, mu=0.5, Y=0.5
    )
    check(model, "X", [0, 1], lambda t, mu, Y: 0.1 + 10 * Y, {"mu": 0.5, "Y": 0.5}, steady_state=True)


TOGGLE = {
    "x": lambda m, t: 10 / (1 + m.y[t] ** 2) - m.x[t],
    "y": lambda m, t: 10 / (1 + m.x[t] ** 2) - m.y[t],
}
LOTKA_VOLTERRA = {"x": lambda m, t: m.x[t] * (1 - m.y[t]), "y": lambda m, t: m.y[t] * (m.x[t] - 1)}


def cycle_of_three(strong):
    """May and Leonard's competitors, each of which displaces the next."""

    def rate(*names):
        return lambda m, t: (
            m.component(names[0])[t]
            * (1 - sum(w * m.component(n)[t] for w, n in zip((1, 0.8, strong), names)))
        )

    return {"x": rate(*"xyz"), "y": rate(*"yzx"), "z": rate(*"zxy")}


@pytest.mark.parametrize(
    ("rates", "states", "message"),
    [
        ({"x": lambda m, t: m.v[t], "v": lambda m, t: -m.x[t]}, {"x": 1, "v": 0}, "oscillates"),
        (
            {"x": lambda m, t: m.v[t], "v": lambda m, t: 5 * (1 - m.x[t] ** 2) * m.v[t] - m.x[t]},
            {"x": 1e-3, "v": 0},
            "oscillates",
        ),
        (
            {"x": lambda m, t: m.v[t], "v": lambda m, t: pyo.Expr_if(m.x[t] > 0, -1, 1)},
            {"x": 1, "v": 0},
            "oscillates",
        ),
        ({"x": lambda m, t: m.x[t] - 1}, {"x": 1.01}, "runs away"),
        ({"x": lambda m, t: m.x[t] ** 2}, {"x": 1}, "runs away"),
        ({"x": lambda m, t: 1e-3}, {"x": 1}, "runs away"),
        ({"x": lambda m, t: m.x[t] - 1}, {"x": 1}, "unstable"),
        (TOGGLE, {"x": 1, "y": 1}, "unstable"),
        (LOTKA_VOLTERRA, {"x": 1.001, "y": 1}, "oscillates"),
        (cycle_of_three(1.3), {"x": 0.3, "y": 0.2, "z": 0.1}, "unstable|grows again"),
        (cycle_of_three(1.6), {"x": 0.3, "y": 0.2, "z": 0.1}, "unstable"),
    ],
)
def test_a_model_that_does_not_settle_is_refused(rates, states, message):
    with pytest.raises(oed.SimulationError, match=message):
        settled(system_of(rates, states))


def test_a_rest_outside_the_bounds_is_refused():
    m = block()
    m.x.setlb(0)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -1 - m.x[t])
    with pytest.raises(oed.SimulationError, match="x outside its bounds"):
        settled(oed.Model(m))


@pytest.mark.parametrize(("guess", "end"), [(0.6, 1), (0.501, 0.5)])
@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_derivative_held_at_zero_settles_unless_the_values_are_at_a_root(guess, end, as_constraint):
    m = block(states={"x": None})
    m.x[0].value = guess
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.x[t] * (1 - m.x[t]) * (m.x[t] - 0.5))
    if as_constraint:
        m.rests = pyo.Constraint(expr=m.dx[0] == 0)
    else:
        m.dx[0].fix(0)
    assert oed.simulate(oed.Model(m), times=[0])["x"].item() == pytest.approx(end)


def test_the_bounds_of_an_explicit_variable_select_the_root():
    m = block(states={"x": None})
    m.x[0].value = -1
    m.c = pyo.Var(m.t, bounds=(0, None))
    m.first = pyo.Constraint(expr=m.x[0] ** 2 == 4)
    m.share = pyo.Constraint(m.t, rule=lambda m, t: m.c[t] == 3 * m.x[t])
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.c[t])
    np.testing.assert_allclose(oed.simulate(oed.Model(m), times=[0])["c"], 6)


def test_the_end_of_a_long_chain_that_keeps_its_total():
    count, up = 6, 1e-6

    def flow(m, t, i):
        return m.up * m.component(f"x{i}")[t] - m.component(f"x{i + 1}")[t] if 0 <= i < count - 1 else 0

    rates = {f"x{i}": lambda m, t, i=i: flow(m, t, i - 1) - flow(m, t, i) for i in range(count)}
    found = settled(system_of(rates, dict.fromkeys(rates, 0) | {"x0": 1}, up=up))[list(rates)]
    np.testing.assert_allclose(found, (1 - up) * up ** np.arange(count), rtol=1e-6)


def test_experiments_share_a_run_to_rest_only_if_they_rest_alike():
    model = system_of({"x": lambda m, t: m.u[t] - m.k * m.x[t] ** 2}, {"x": 1}, ["u"], k=1.0)
    for rest, later, k in [(4, 1, 1), (4, 9, 1), (9, 9, 1), (9, 9, 4), (4, 1, 1)]:
        experiment = oed.Experiment(
            duration=1, steady_state={"u": rest}, inputs={"u": later}, conditions={"k": k}
        )
        assert oed.simulate(model, experiment, times=[0])["x"].item() == pytest.approx((rest / k) ** 0.5)
