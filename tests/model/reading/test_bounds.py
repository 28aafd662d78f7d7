"""Bounds and inequalities that hold at some times only.

In dx/dt = u - x / 2 from 0, a design makes the constant u as large as it may be, and x = u g(t).
"""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomoed as oed


def g(t):
    return 2 * (1 - math.exp(-t / 2))


def tank(bounds=None, points=(0, 4)):
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(initialize=points), pyo.Param(initialize=0.5, mutable=True)
    m.x, m.u = pyo.Var(m.t, bounds=bounds), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * m.x[t])
    return m


def feed(m, duration=6, **options):
    experiment = oed.Experiment(
        duration=duration, inputs={"u": oed.Free(0, 5)}, measurements=oed.Measurement("x", times=[2])
    )
    design = oed.design_experiment(oed.Model(m, inputs="u"), experiment, "k", starts=1, **options)
    assert design.status == "optimal"
    return design.variables["u"]


RULES = [
    (lambda t: 2 if t > 0 else None, 2 / g(6)),
    (lambda t: 2 if t == 4 else None, 2 / g(4)),
    (lambda t: 2 if t == 4 else 9, 2 / g(4)),
    (lambda t: 2 if 1 < t < 3 else None, 2 / g(3)),
    (lambda t: 2 if t <= 3 else None, 2 / g(3)),
    (lambda t: 2 if t < 3 else 9, 2 / g(3)),
    (lambda t: 3 - t / 4, 1.5 / g(6)),
]


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
@pytest.mark.parametrize(("level", "expected"), RULES)
def test_a_rule_for_the_bounds(level, expected, method):
    assert feed(tank(lambda m, t: (None, level(t))), method=method) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("level", "expected"), RULES)
def test_a_rule_for_an_inequality(level, expected):
    m = tank()
    m.cap = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.Constraint.Skip if level(t) is None else m.x[t] <= level(t)
    )
    assert feed(m) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("points", "bounded", "last"), [((0, 4), [4], 4), ((0, 1, 3, 4), [3], 3), ((0, 1, 4), [1, 4], 6)]
)
def test_bounds_that_are_set_at_points(points, bounded, last):
    m = tank(points=points)
    for t in bounded:
        m.x[t].setub(2)
    assert feed(m) == pytest.approx(2 / g(last), rel=1e-4)


def test_a_lower_bound_on_a_derivative_and_a_terminal_constraint():
    m = tank()
    m.final = pyo.Constraint(expr=(-9, m.x[0] - m.x[4] ** 2, 1))
    assert feed(m) == pytest.approx(3 / g(4), rel=1e-4)
    m = tank()
    m.dx[4].setub(0.1)
    assert feed(m) == pytest.approx(0.1 * math.e**2, rel=1e-4)


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
@pytest.mark.parametrize("levels", [(1, 3), (3, 1)])
def test_an_input_steps_where_its_bound_does(levels, method):
    m = tank()
    m.pump = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= (levels[0] if t < 1 else levels[1]))
    steps = oed.Steps([oed.Free(0, 5), oed.Free(0, 5)], [1])
    experiment = oed.Experiment(inputs={"u": steps}, measurements=oed.Measurement("x", times=[2]))
    design = oed.design_experiment(oed.Model(m, inputs="u"), experiment, "k", starts=1, method=method)
    assert tuple(design.variables) == pytest.approx(levels, rel=1e-4)


def test_a_bound_that_is_looser_between_the_points():
    m = tank()
    m.cap = pyo.Param(m.t, initialize=lambda m, t: 1 + t * (4 - t), mutable=True)
    m.y = pyo.Var(m.t, bounds=lambda m, t: (None, m.cap[t]))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t])
    assert feed(m, 3) == pytest.approx(4 / g(3), rel=1e-4)


def test_a_bound_that_was_taken_away_stays_away():
    m = tank((None, 2))
    m.x.setub(None)
    assert feed(m) == pytest.approx(5)


def test_a_limit_that_the_experiment_does_not_reach():
    m = tank()
    m.x[4].setub(2)
    with pytest.warns(oed.PyomoedWarning, match="x at t = 4, after the end"):
        assert feed(m, 3) == pytest.approx(5)
    with pytest.raises(oed.ExperimentError, match=r"may end before.*Limit"):
        feed(m, oed.Free(3, 5))


def test_a_state_that_starts_outside_its_later_bound():
    with pytest.warns(oed.PyomoedWarning, match="x starts outside"):
        assert feed(tank(lambda m, t: (0.1, 2) if t > 0 else (None, None))) == pytest.approx(
            2 / g(6), rel=1e-4
        )


def test_a_bound_on_the_initial_value_holds_in_fits_and_designs():
    m = tank()
    m.x[0].unfix(), m.x[0].setub(1), m.u.fix(0)
    model, times = oed.Model(m), np.array([1.0, 2.0])
    experiment = oed.Experiment(initial={"x": oed.Free(0, 3)}, measurements=oed.Measurement("x", times=times))
    assert oed.design_experiment(model, experiment, "k", starts=1).variables["x(0)"] == pytest.approx(1, 1e-4)
    data = oed.Dataset(pd.DataFrame({"time": times, "x": 2 * np.exp(-times / 2)}))
    assert oed.estimate(model, data, "x(0)", values={"x(0)": 0.5}).values["x(0)"] == pytest.approx(1)


def test_bounds_that_cannot_be_followed():
    with pytest.raises(oed.ModelError, match=r"bounds of x.*plain number.*Limit"):
        oed.Model(tank(lambda m, t: (None, math.exp(t))), inputs="u")
    model = oed.Model(tank(lambda m, t: (None, 9 * m.k)), inputs={"u": 1})
    with pytest.warns(oed.PyomoedWarning, match="bound of x keeps the value that k has"):
        oed.simulate(model, oed.Experiment(duration=1, conditions={"k": 1}))


def test_an_equation_is_never_taken_for_an_inequality():
    m = tank()
    m.x[0].unfix()
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 if t == 0 else m.x[t] <= 2)
    assert oed.simulate(oed.Model(m, inputs={"u": 0}), times=[2])["x"].item() == pytest.approx(2 / math.e)
    m = tank()
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 if 1 < t < 2 else m.x[t] <= 2)
    with pytest.raises(oed.ModelError, match=r"cap.*an equation at some times"):
        oed.Model(m, inputs="u")
    m = tank()
    m.hold = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 if 1 < t < 2 else pyo.Constraint.Skip)
    with pytest.raises(oed.ModelError, match=r"hold.*only between"):
        oed.Model(m, inputs="u")
