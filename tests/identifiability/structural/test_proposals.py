"""Combinations given as text, against the same arithmetic in Python."""

import math

import casadi as ca
import pyomo.environ as pyo
import pytest
from blocks import ode

import pyomoed as oed
from pyomoed.identifiability.structural.problem import StructuralProblem
from pyomoed.identifiability.structural.proposals import proposed_combinations

MANY = 420  # the sum p0+p1+... of this many just fits into the longest text


@pytest.fixture(scope="module")
def model():
    m = ode(lambda m, t: -m.k * m.x[t], 3.0, k=2.0, e=5.0, k_1_0=7.0, **{f"p{i}": 1.0 for i in range(MANY)})
    m.add_component("lambda", pyo.Param(initialize=11.0, mutable=True))
    members = {"A": 13.0, "a b": 17.0, "a,b": 19.0, "1": 23.0, -1: 29.0, "a]b": 31.0, "1_0": 37.0}
    m.c = pyo.Param(list(members), initialize=members, mutable=True)
    m.d = pyo.Param([1], ["A"], initialize=41.0, mutable=True)
    m.tank = pyo.Block([1])
    m.tank[1].k = pyo.Param(initialize=43.0, mutable=True)
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.x[t] * sum(m.component_data_objects(pyo.Param)))
    return oed.Model(m)


@pytest.fixture(scope="module")
def value_of(model):
    problem = StructuralProblem(model, "y", model.parameters, True, inputs=None, values=None, duration=None)

    def value(text):
        expression = proposed_combinations(problem, text)[text]
        return float(ca.Function("f", [problem.stacked], [expression])(problem.nominal))

    return value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k*x(0)^2", 2 * 3**2),
        ("exp(x(0))*cos(0)", math.exp(3)),
        ("1e-3*e + 2.e1*k", 1e-3 * 5 + 20 * 2),
        ("lambda\u00b7k", 11 * 2),
        ("c[A]/c[a b] - c['a,b']", 13 / 17 - 19),
        ("c['1']*c[-1]-c['a]b']", 23 * 29 - 31),
        ("d[1,A]**-1", 1 / 41),
        ("tank[1].k/k", 43 / 2),
        (" (k +\n e) ", 2 + 5),
        ("1_000*k", 2000),
        ("k*0.000_5 + 1_0.5e-1*e", 2 * 0.0005 + 1.05 * 5),
        ("1_0*k_1_0 + c[1_0]", 10 * 7 + 37),
        pytest.param("+".join(f"p{i}" for i in range(MANY)), MANY, id="long sum"),
        pytest.param("(" * 50 + "k" + ")" * 50, 2, id="deep brackets"),
    ],
)
def test_text_means_what_it_says(value_of, text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k*c[B]", r"uses c\[B\], which is not a parameter"),
        ("c['A']", r"uses c\['A'\], which is not a parameter"),
        ("d[1, A]", r"Did you mean 'd\[1,A\]'"),
        ("tank[2].k", r"uses tank\[2\].k, which is not a parameter. Did you mean 'tank\[1\].k'"),
        ("k*z(0)", r"uses z\(0\), which is not a parameter"),
        ("1__0*k", "not valid arithmetic"),
        ("1_000", "none of the parameters"),
        pytest.param("+".join("k" * 1000), "too long", id="too many terms"),
        pytest.param("+".join("k" * 1001), r"over the limit of 2000 characters\.$", id="too many characters"),
    ],
)
def test_wrong_text_is_named(value_of, text, message):
    with pytest.raises(oed.ExperimentError, match=message):
        value_of(text)
