"""Models that come discretised, against SciPy on the same difference equations."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import least_squares

import pyomoed as oed
from pyomoed.simulation.sparse_function import SPARSE_FROM

PYOMO = SimpleNamespace(
    sqrt=pyo.sqrt, exp=pyo.exp, where=pyo.Expr_if, maximum=lambda *terms: MaxExpression(terms)
)
OUTFLOWS = {
    "root": lambda f, x, k, n: k * f.sqrt(x) + n * x**2 / 10,
    "hill": lambda f, x, k, n: 2 * k * x**n / (1 + x**n),
    "logistic": lambda f, x, k, n: 2 * k / (1 + f.exp(n * (1 - x))),
    "kinks": lambda f, x, k, n: k * f.maximum(x, 0.8) + n * abs(x - 1) / 10,
    "switch": lambda f, x, k, n: k * x + f.where(x >= 1, n * (x - 1) ** 2, 0),
}
STEP, TRUTH, START = 0.1, [0.9, 2.0], [0.7, 1.5]


def inflow(i):
    return 1 + 0.6 * np.sin(i / 15)


def levels(outflow, parameters, count):
    """Explicit Euler steps."""
    x = [0.5]
    for i in range(count):
        x.append(x[-1] + STEP * (inflow(i) - outflow(np, x[-1], *parameters)))
    return np.array(x[1:])


def tank(outflow, data):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=range(len(data) + 1))
    m.k, m.n = (pyo.Var(initialize=value, bounds=(0.1, 5)) for value in START)
    m.x, m.u = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=lambda _, i: inflow(i))
    m.dx = DerivativeVar(m.x)
    m.out = pyo.Expression(m.t, rule=lambda m, i: outflow(PYOMO, m.x[i], m.k, m.n))
    m.balance = pyo.Constraint(m.t, rule=lambda m, i: m.dx[i] == STEP * (m.u[i] - m.out[i]))
    m.x[0].fix(0.5), m.u.fix()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=len(data), scheme="FORWARD")
    m.unknown_parameters, m.experiment_outputs, m.experiment_inputs = (pyo.Suffix() for _ in range(3))
    m.unknown_parameters.update((p, p.value) for p in (m.k, m.n))
    m.experiment_inputs[m.u] = None
    m.experiment_outputs.update(zip(list(m.x.values())[1:], data.tolist()))
    return m


@pytest.mark.parametrize(("kind", "count"), [*((kind, SPARSE_FROM // 2) for kind in OUTFLOWS), ("root", 60)])
def test_a_fit_and_its_errors_on_the_models_own_mesh(kind, count):
    outflow = OUTFLOWS[kind]
    data = levels(outflow, TRUTH, count) + np.random.default_rng(0).normal(0, 0.01, count)
    expected = least_squares(lambda p: levels(outflow, p, count) - data, TRUTH, xtol=1e-12)
    covariance = 2 * expected.cost / (count - 2) * np.linalg.inv(expected.jac.T @ expected.jac)
    dataset = oed.Dataset.from_labeled(tank(outflow, data))
    fit = oed.estimate(dataset.model, dataset, ["k", "n"], variance="common")
    np.testing.assert_allclose(fit.values, expected.x, rtol=1e-5)
    np.testing.assert_allclose(fit.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_a_large_system_without_a_solution_is_an_error():
    m = tank(OUTFLOWS["root"], np.ones(SPARSE_FROM // 2))
    m.y = pyo.Var(initialize=1)
    m.impossible = pyo.Constraint(expr=m.y**2 + m.k == 0)
    with pytest.raises(oed.SimulationError, match="no solution"):
        oed.fisher_information(*oed.from_labeled(m))


def test_an_unreadable_equation_among_many_is_named():
    m = tank(OUTFLOWS["root"], np.ones(10))
    m.y = pyo.Var(m.t, initialize=1)
    m.rounded = pyo.Constraint(m.t, rule=lambda m, i: m.y[i] == pyo.floor(m.x[i]))
    with pytest.raises(oed.ModelError, match=r"rounded\[1\].*floor"):
        oed.from_labeled(m)
