import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy
from blocks import block, decay, fed, ode, of_time, series, static

import pyomoed as oed
from pyomoed import models
from pyomoed.identifiability.derivatives.complex_step import ComplexStep
from pyomoed.solvers.control import Stopped

# Dochain and Vanrolleghem (2001), table 4.1.
FIRST = ["(1-Y1)*S10", "mu1*X*(1-Y1)/Y1", "(1-Y1)*K1"]
TABLE_4_1 = {
    "exponential": (2, ["(1-Y1)*S10", "k1*X/Y1"]),
    "single_monod": (3, FIRST),
    "double_monod": (6, [*FIRST, "(1-Y2)*S20", "mu2*X*(1-Y2)/Y2", "(1-Y2)*K2"]),
    "modified_asm1": (7, [*FIRST, "(1-Y1)*Xr0", "kr", "(1-Y1)*Xs0", "ks"]),
}


def algebraic(texts):
    return {sympy.factor(sympy.sympify(text.replace("·", "*"))) for text in texts}


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("name", TABLE_4_1)
def test_table_4_1(name, seed):
    model, (rank, published) = getattr(models, name)(), TABLE_4_1[name]
    wrong = ["Y1*S10", "X"]
    found = oed.structural_identifiability(
        model, "OUR", model.parameters, combinations=published + wrong, seed=seed
    )
    assert (found.rank, found.method, found.conclusive) == (rank, "taylor", True)
    assert algebraic([*found.combinations, *found.identifiable]) == algebraic(published)
    assert found.proposed == dict.fromkeys(published, True) | dict.fromkeys(wrong, False)
    rest = [name for name in model.parameters if name not in found.to_fix]
    assert len(rest) == rank == oed.structural_identifiability(model, "OUR", rest).rank


def test_a_product_is_reported_as_such():
    found = oed.structural_identifiability(of_time(lambda m, t: m.a * m.b * t, a=2, b=3), "y", ["a", "b"])
    assert (found.rank, found.tied, found.identifiable, len(found.to_fix)) == (1, (("a", "b"),), (), 1)
    assert "only a·b" in str(found)
    assert found.table()["verdict"].tolist() == ["tied to b", "tied to a"]
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda m: m.a**2 * m.x / pyo.sqrt(m.b), "a^4/b"),
        (lambda m: m.a * m.x + m.b * m.x, "a + b"),
        (lambda m: pyo.exp(m.a * m.x) * pyo.exp(-2 * m.b * m.x), "a - 2*b"),
        (lambda m: (0.1 * m.a + 0.3 * m.b) * m.x + (m.a + 3 * m.b) * m.x**2, "a + 3*b"),
    ],
)
def test_powers_and_sums(formula, expected):
    found = oed.structural_identifiability(static(formula, a=2, b=3), "y", ["a", "b"])
    (combination,) = algebraic(found.combinations)
    assert found.rank == 1
    assert sympy.simplify(combination / sympy.sympify(expected)).is_number


def test_a_combination_of_another_form_is_counted_and_can_be_tested():
    model = static(lambda m: m.a * m.x + pyo.exp(m.b) * m.x, a=2, b=3)
    own = model.block.a + pyo.exp(model.block.b)
    found = oed.structural_identifiability(
        model, "y", ["a", "b"], combinations=["log(a + exp(b))^2", "a + b", own]
    )
    assert found.combinations == ()
    assert list(found.proposed.values()) == [True, False, True]
    assert "leave 1 identifiable combination" in str(found)


def test_no_tolerance_hides_a_tiny_effect():
    model = static(lambda m: (m.a + m.b) * m.x + 1e-25 * m.b * m.x**2, a=2, b=3)
    assert oed.structural_identifiability(model, "y", ["a", "b"]).rank == 2


def test_a_term_that_enters_at_a_high_order():
    model = oed.Model(ode(lambda m, t: m.a + m.b * m.x[t] ** 12, 0.0, a=1, b=1))
    assert oed.structural_identifiability(model, "x", ["a", "b"]).rank == 2


def test_known_and_unknown_initial_states():
    m = ode(lambda m, t: -m.k * m.x[t], k=0.5, c=2)
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.c * m.x[t])
    model = oed.Model(m)
    assert oed.structural_identifiability(model, "y", ["k", "c"]).identifiable == ("k", "c")
    unknown = oed.structural_identifiability(model, "y", ["k", "c"], unknown_initial=True)
    assert (unknown.identifiable, unknown.combinations) == (("k",), ("c·x(0)",))
    named = oed.structural_identifiability(model, "y", ["k", "c", "x(0)"], combinations="x(0)*c*k")
    assert named.proposed == {"x(0)*c*k": True}
    assert oed.structural_identifiability(model, "y", ["k", "c"], values={"x(0)": 0}).idle == ("k", "c")


def test_a_state_without_a_value_may_be_unknown():
    model = oed.Model(ode(lambda m, t: -m.k * m.x[t], None, k=0.5))
    assert oed.structural_identifiability(model, "x", "k", unknown_initial="x").rank == 2


def test_a_constant_input_tells_less_than_a_free_one():
    m = ode(lambda m, t: -m.k * m.x[t], k=0.5, a=1, b=2)
    m.del_component(m.ode)
    m.u = pyo.Var(m.t, initialize=1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.a * m.u[t] + m.b - m.k * m.x[t])
    model = oed.Model(m, inputs="u")
    assert oed.structural_identifiability(model, "x", ["k", "a", "b"]).rank == 3
    held = oed.structural_identifiability(model, "x", ["k", "a", "b"], inputs={"u": 3})
    assert (held.rank, held.combinations) == (2, ("3·a + b",))
    assert oed.structural_identifiability(fed(), "x", ["k", "gain"], inputs={"u": 0}).rank == 0


def test_a_downstream_rate_is_idle():
    found = oed.structural_identifiability(series(), "A", ["k1", "k2"])
    assert (found.identifiable, found.idle, found.to_fix) == (("k1",), ("k2",), ("k2",))


def test_implicit_algebraic_variables():
    m = block(a=2, b=3, k=0.5)
    m.z = pyo.Var(m.t, initialize=1)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.a * m.b * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.z[t])
    found = oed.structural_identifiability(oed.Model(m), "z", ["a", "b", "k", "x(0)"])
    assert (found.method, found.rank) == ("taylor", 2)
    # With w = a b x, the equations are z^3 + z = w and w' = -a b k z.
    proposed = ["a*b*k", "a*b*x(0)", "k"]
    verdicts = oed.structural_identifiability(
        oed.Model(m), "z", found.parameters, combinations=proposed
    ).proposed
    assert list(verdicts.values()) == [True, True, False]


@pytest.mark.parametrize(
    "identity",
    [
        lambda x: pyo.sin(x) ** 2 + pyo.cos(x) ** 2,
        lambda x: pyo.cosh(x) ** 2 - pyo.sinh(x) ** 2,
        lambda x: pyo.tan(x) * pyo.cos(x) / pyo.sin(x),
        lambda x: pyo.atan(pyo.tan(x)) * pyo.asin(pyo.sin(x)) / pyo.acos(pyo.cos(x)) ** 2,
        lambda x: pyo.atanh(pyo.tanh(x)) * pyo.asinh(pyo.sinh(x)) / pyo.acosh(pyo.cosh(x)) ** 2,
        lambda x: pyo.exp(1.5 * pyo.log(x)) / pyo.sqrt(x) ** 3,
        lambda x: x**x / pyo.exp(x * pyo.log(x)) * (x ** (1 / 3)) ** 3 / x,
    ],
)
def test_the_series_of_each_function_keeps_its_identities(identity):
    m = ode(lambda m, t: -m.k * m.x[t], 0.5, k=0.5, a=1, b=2)
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.a * identity(m.x[t]) + m.b)
    found = oed.structural_identifiability(oed.Model(m), "y", ["a", "b", "k"])
    assert (found.method, found.combinations, found.idle) == ("taylor", ("a + b",), ("k",))


def test_biomass_scales_with_the_yields_in_am2():
    """Bernard et al. (2001): without a measurement of biomass, only ratios of the yields can be determined."""
    outputs = ["S1", "S2", "pH", "C", "QC", "QM"]
    found = oed.structural_identifiability(models.am2(), outputs, models.AM2_PARAMETERS, unknown_initial=True)
    assert (found.method, found.rank) == ("taylor", 17)
    assert found.tied == (("k1", "k2", "k4", "X1(0)"), ("k3", "k5", "k6", "X2(0)"))


def test_many_zeros_in_the_elimination_are_all_recognised():
    found = oed.structural_identifiability(
        models.am2(), ["QM", "S1"], models.AM2_PARAMETERS, unknown_initial=True
    )
    # Nothing of the carbon balance reaches the methane or the substrate.
    assert (found.method, found.rank, found.idle) == ("taylor", 12, ("k4", "k5", "kLa", "Z(0)", "C(0)"))


def test_the_time_limit_leads_to_a_numerical_rank():
    model, (rank, published) = models.modified_asm1(), TABLE_4_1["modified_asm1"]
    found = oed.structural_identifiability(
        model, "OUR", model.parameters, combinations=[*published, "X"], time_limit=0
    )
    assert (found.rank, found.method, found.conclusive, found.identifiable) == (
        rank,
        "numerical",
        False,
        ("kr", "ks"),
    )
    assert list(found.proposed.values()) == [True] * rank + [False]
    assert "time limit" in str(found) and "no proof" in str(found)


def test_a_simulation_that_is_cut_short_says_so(monkeypatch):
    whole = ComplexStep.jets

    def cut_short(*arguments):
        yield from itertools.islice(whole(*arguments), 60)
        raise Stopped

    monkeypatch.setattr(ComplexStep, "jets", cut_short)
    found = oed.structural_identifiability(series(), "B", ["k1", "k2"], time_limit=0)
    assert found.rank == 2 and "before the simulation ended" in str(found)


def test_a_later_branch_is_not_taken_for_idle():
    rate = lambda m, t: -pyo.Expr_if(m.x[t] >= 0.5, m.a, m.b) * m.x[t]  # noqa: E731
    model = oed.Model(ode(rate, bounds=(0, 3), a=1, b=2))
    found = oed.structural_identifiability(model, "x", ["a", "b"])
    assert (found.rank, found.method) == (2, "numerical")
    short = oed.structural_identifiability(model, "x", ["a", "b"], duration=0.1)
    assert (short.rank, short.conclusive) == (1, False)
    assert "Branches that were not reached" in str(short)


def test_a_start_without_a_series():
    model = oed.Model(ode(lambda m, t: m.a + m.b * m.x[t] ** 1.5, 0.0, a=1, b=0.5))
    found = oed.structural_identifiability(model, "x", ["a", "b"])
    assert (found.rank, found.method) == (2, "numerical")
    assert "no Taylor series" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": []}, "at least one output"),
        ({"outputs": "xx"}, "no 'xx'"),
        ({"parameters": []}, "at least one parameter"),
        ({"combinations": "kk*2"}, "kk, which is not a parameter"),
        ({"combinations": "k +"}, "Cannot read"),
        ({"combinations": "__import__('os')"}, "Cannot read"),
        ({"combinations": "3"}, "none of the parameters"),
        ({"combinations": "log(-k)"}, "not defined"),
        ({"combinations": [3]}, "text or a Pyomo expression"),
        ({"inputs": {"k": 1}}, "not an input"),
        ({"duration": np.nan}, "finite"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(oed.PyomoedError, match=message):
        oed.structural_identifiability(decay(), **{"outputs": "x", "parameters": "k", **options})
