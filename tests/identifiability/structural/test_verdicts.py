"""Models whose rank is known by hand, and on which floating point could mislead the series."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block, ode, of_time, static

import pyomoed as oed
from pyomoed.bioprocess import Petersen, Plant, Process


def analysed(model, outputs="y", **options):
    model = model if isinstance(model, oed.Model) else oed.Model(model)
    return oed.structural_identifiability(model, outputs, model.parameters, **options)


def growth(yield_, leak=0.0):
    """Substrate becomes biomass or is oxidised, so the total y tells nothing unless something leaks."""
    m = block((0, 10), {"S": 5, "X": 1, "O": 0}, mu=1.0, K=0.5)
    m.r = pyo.Expression(m.t, rule=lambda m, t: m.mu * m.S[t] / (m.K + m.S[t]) * m.X[t])
    m.use = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == -1 / yield_ * m.r[t])
    m.grow = pyo.Constraint(m.t, rule=lambda m, t: m.dX[t] == m.r[t] - leak * m.X[t])
    m.burn = pyo.Constraint(m.t, rule=lambda m, t: m.dO[t] == (1 - yield_) / yield_ * m.r[t])
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.S[t] + m.X[t] + m.O[t])
    return m


@pytest.mark.parametrize("yield_", [0.67, 0.95, 0.999, 1 / 3, 14 / 32, 0.671234])
def test_a_balance_with_a_written_yield_is_closed(yield_):
    found = analysed(growth(yield_))
    assert (found.rank, found.idle) == (0, ("mu", "K"))
    assert found.conclusive or yield_ == 0.999


def test_a_balance_with_any_yield_is_closed_and_a_leak_is_seen():
    for yield_ in np.random.default_rng(0).uniform(0.05, 0.99, 25).tolist():
        assert analysed(growth(yield_)).rank == 0
        leaking = analysed(growth(yield_, leak=1e-7))
        assert (leaking.rank, leaking.conclusive) == (2, True)


def test_a_leak_below_the_rounding_is_found_or_the_doubt_is_told():
    written = analysed(growth(0.95, leak=1e-30))
    assert (written.rank, written.conclusive) == (2, True)
    rounded = analysed(growth(math.exp(-0.4), leak=1e-30))
    assert rounded.rank == 2 or (not rounded.conclusive and "last digits" in str(rounded))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (1 / 3 + 1 / 7 + 1 / 11, 131 / 231),
        (1 - 0.9999, 1e-4),
        (1e-9 / 3 * 7, 7 / 3e9),
        (6.02214076e23 / 7 * 7e-3, 6.02214076e20),
    ],
)
def test_one_number_reached_in_two_ways(one, other):
    found = analysed(static(lambda m: (m.a + one * m.b) * m.x + (m.a + other * m.b) * m.x**2, a=2, b=3))
    assert (found.rank, found.conclusive) == (1, True)


@pytest.mark.parametrize("c", [math.sqrt(2), math.exp(-37.3), math.pi * 1e20, math.log(2) / 5.3])
def test_an_irrational_constant_fakes_nothing_and_hides_nothing(c):
    def model(effect):
        return static(lambda m: (m.a + c * m.b) * m.x + (c * m.a + c * c * effect * m.b) * m.x**2, a=2, b=3)

    tied, apart = analysed(model(1.0)), analysed(model(1 + 1e-9))
    assert (tied.rank, tied.tied, tied.conclusive) == (1, (("a", "b"),), False)
    assert (apart.rank, apart.conclusive) == (2, True)


def test_an_irrational_constant_alone_raises_no_doubt():
    found = analysed(ode(lambda m, t: -math.log(2) * m.a * m.b * m.x[t] ** math.e, a=2, b=3), "x")
    assert (found.rank, found.combinations, found.conclusive) == (1, ("a·b",), True)


def test_what_rounding_left_of_a_zero_is_no_effect():
    found = analysed(ode(lambda m, t: -m.a * m.x[t] + (0.1 + 0.2 - 0.3) * m.b, a=1, b=1), "x")
    assert (found.idle, found.conclusive) == (("b",), False)


def test_a_rounded_steady_state_does_not_move():
    assert analysed(ode(lambda m, t: m.k * (2 - m.x[t] ** 2), math.sqrt(2), k=1), "x").rank == 0


def test_a_petersen_matrix_conserves_its_nitrogen():
    yields = {"S": -1 / 0.613, "X": 1, "NH": "?", "O": "?"}
    matrix = Petersen(
        ["S", "X", "NH", "O"],
        [Process("growth", "mu * monod(S, K) * X", yields)],
        {"mu": 4, "K": 10},
        terms={"nitrogen": "NH + 14/160 * X + sqrt(0.001) * S"},
        composition={"COD": {"S": 1, "X": 1, "O": -1}, "N": {"S": math.sqrt(0.001), "X": 14 / 160, "NH": 1}},
    )
    plant = Plant(matrix)
    plant.add_tank(volume=1, initial={"S": 50, "X": 10, "NH": 20, "O": 80})
    model = plant.model()
    assert oed.structural_identifiability(model, "nitrogen", ["mu", "K"]).rank == 0
    assert oed.structural_identifiability(model, "NH", ["mu", "K"]).rank == 2


LATE = {
    "tanh": lambda s: 1 + pyo.tanh(20 * (s - 5)),
    "logistic": lambda s: 1 / (1 + pyo.exp(-60 * (s - 5))),
    "one less a logistic": lambda s: 1 - 1 / (1 + pyo.exp(60 * (s - 5))),
    "Gaussian": lambda s: pyo.exp(-((s - 5) ** 2) / 0.1),
    "Hill": lambda s: (s + 0.01) ** 60 / (5.0**60 + (s + 0.01) ** 60),
    "Arrhenius": lambda s: 1e40 * pyo.exp(-9200 / (20 + 10 * s)),
}


def driven(shape, by_state, gain=lambda m: m.a, **parameters):
    """dx/dt = gain * shape(s) - k x, where s is the time or a state that follows it."""
    m = block((0, 10), {"x": 1, "s": 0}, k=1.0, a=0.5, **parameters)
    m.rise = pyo.Constraint(m.t, rule=lambda m, t: m.ds[t] == 1)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == gain(m) * shape(m.s[t] if by_state else t) - m.k * m.x[t]
    )
    return m


@pytest.mark.parametrize("by_state", [False, True])
@pytest.mark.parametrize("shape", LATE)
def test_a_term_that_matters_only_later(shape, by_state):
    found = analysed(driven(LATE[shape], by_state), "x")
    assert (found.rank, found.conclusive) == (2, True)
    tied = analysed(driven(LATE[shape], by_state, lambda m: m.a * m.b, b=2.0), "x")
    assert (tied.identifiable, tied.combinations, tied.conclusive) == (("k",), ("a·b",), True)


def test_a_term_beyond_all_digits_is_found_by_simulation_or_the_doubt_is_told():
    model = driven(lambda s: 1 + pyo.tanh(2000 * (s - 5)), False)
    assert analysed(model, "x").rank == 2
    short = analysed(model, "x", duration=1)
    assert not short.conclusive and "too small for the series" in str(short)


def test_small_factors_multiply_along_a_chain():
    names = "uvwx"
    m = block(states=dict.fromkeys(names, 1), a=1.0)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.du[t] == -m.a * m.u[t])
    m.rest = pyo.Constraint(
        range(1, 4),
        m.t,
        rule=lambda m, i, t: (
            m.component(f"d{names[i]}")[t] == 1e-20 * m.component(names[i - 1])[t] - m.component(names[i])[t]
        ),
    )
    assert analysed(m, "x").identifiable == ("a",)


@pytest.mark.parametrize("size", [1e-120, 1e-40, 1e40, 1e120])
def test_units_change_nothing(size):
    """In the first model the unit is that of time, and in the second that of the inhibitor."""
    m = block(a=size, b=size, k=size)
    m.u = pyo.Var(m.t, initialize=1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.a * m.u[t] + m.b - m.k * m.x[t])
    assert analysed(oed.Model(m, inputs="u"), "x").rank == 3
    found = analysed(ode(lambda m, t: -m.V * m.x[t] / (m.K + m.x[t]), size, V=1.0, K=1.0), "x")
    assert (found.rank, found.conclusive) == (2, True)


def test_a_small_term_of_a_polynomial_in_time():
    model = ode(lambda m, t: -(m.a + t + m.b * (t / 1e30) ** 4) * m.x[t], a=1, b=1)
    assert analysed(model, "x").rank == 2


def test_a_function_that_is_all_but_linear():
    assert analysed(static(lambda m: m.a * pyo.sin(m.b * m.x), a=1, b=1e-50)).rank == 2
    assert analysed(ode(lambda m, t: m.a * pyo.sin(m.b * t**10), a=1, b=1), "x").rank == 2
    assert analysed(of_time(lambda m, t: m.a * pyo.tanh(m.b * (t + 200)), a=1, b=1)).rank == 2


@pytest.mark.parametrize(
    "rate",
    [
        lambda m, t: -m.a * m.x[t] + m.b * (abs(t - 2) + t - 2),
        lambda m, t: -m.a * m.x[t] + m.b * (abs(m.x[t] - 0.5) - m.x[t] + 0.5),
        lambda m, t: -pyo.Expr_if(t >= 2, m.b, m.a) * m.x[t],
    ],
)
def test_a_kink_that_comes_later(rate):
    assert analysed(ode(rate, bounds=(0, 4), a=1, b=2), "x").rank == 2


def test_a_condition_on_the_parameters_is_a_switch():
    found = analysed(ode(lambda m, t: -pyo.Expr_if(m.a >= m.b, m.a, m.b) * m.x[t], a=1, b=1.01), "x")
    assert (found.rank, found.conclusive) == (1, False)
