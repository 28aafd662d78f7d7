import numpy as np
import pyomo.environ as pyo
import pytest

import pyomoed as oed
from pyomoed.solvers import ipopt
from pyomoed.solvers.nlp import Nlp

pytestmark = pytest.mark.usefixtures("binding")


def solve(m, **options):
    return pyo.SolverFactory("pyomoed.ipopt").solve(m, **options)


def hs071():
    """Problem 71 of Hock and Schittkowski."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.cost = pyo.Objective(expr=m.x[0] * m.x[3] * (m.x[0] + m.x[1] + m.x[2]) + m.x[2])
    m.product = pyo.Constraint(expr=pyo.prod(m.x.values()) >= 25)
    m.sphere = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) == 40)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def check_hs071(m, sign=1):
    assert [x.value for x in m.x.values()] == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    duals = [m.dual[m.product], m.dual[m.sphere], m.ipopt_zL_out[m.x[0]]]
    assert duals == pytest.approx(sign * np.array([0.5522937, -0.1614686, 1.0878712]), abs=1e-5)


@pytest.mark.parametrize("variant", ["plain", "maximised", "scaled", "loaded later"])
def test_solution_and_duals(variant):
    m = hs071()
    if variant == "maximised":
        m.cost.set_value(-m.cost.expr)
        m.cost.sense = pyo.maximize
    if variant == "scaled":
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.sphere, 0.1), (m.cost, 7)])
        m.scaling_factor[m.x] = 30
    results = solve(
        m, load_solutions=variant != "loaded later", options={"nlp_scaling_method": "user-scaling"}
    )
    assert pyo.check_optimal_termination(results)
    if variant == "loaded later":
        assert m.x[1].value == 5
        m.solutions.load_from(results)
    check_hs071(m, -1 if variant == "maximised" else 1)


def test_a_warm_start_saves_iterations():
    m = hs071()
    cold = solve(m).solver.iterations
    m.ipopt_zL_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    options = "warm_start_init_point=yes mu_init=1e-9"
    options += "".join(f" warm_start_{name}_push=1e-9" for name in ("bound", "mult_bound", "slack_bound"))
    assert solve(m, options_string=options).solver.iterations <= 2 < cold


def test_fixed_variables_inactive_parts_and_long_sums():
    m = pyo.ConcreteModel()
    m.x, m.unused, m.total = pyo.Var(range(100)), pyo.Var(), pyo.Param(initialize=101, mutable=True)
    m.x[0].fix(2)
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    m.sum = pyo.Constraint(expr=m.total - sum(m.x.values()) == 0)
    m.wrong, m.off = pyo.Constraint(expr=m.x[1] == 9), pyo.Block()
    m.off.wrong = pyo.Constraint(expr=m.x[2] == 9)
    m.wrong.deactivate(), m.off.deactivate()
    solve(m)
    assert [x.value for x in m.x.values()] == pytest.approx([2] + 99 * [1])
    assert m.unused.value is None


def test_termination_conditions():
    assert solve(hs071(), options={"max_iter": 2.0, "tol": 1}).solver.termination_condition == "maxIterations"
    m = hs071()
    m.small = pyo.Constraint(expr=m.x[0] + m.x[1] + m.x[2] + m.x[3] <= 4.5)
    assert solve(m).solver.termination_condition == "infeasible"
    m = hs071()
    m.x.fix()
    results = solve(m)
    assert results.solver.termination_condition == "infeasible" and "sphere" in results.solver.message
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-1)
    m.cost = pyo.Objective(expr=pyo.log(m.x))
    with pytest.raises(oed.SolverError, match="Invalid_Number"):
        solve(m)


def test_tee_and_options(capfd):
    solver = pyo.SolverFactory("pyomoed.ipopt")
    solver.options["tol"] = 1
    solver.solve(hs071())
    assert capfd.readouterr().out == ""
    solver.solve(hs071(), tee=True)
    assert "Number of Iterations" in capfd.readouterr().out
    with pytest.raises(oed.SolverError, match="no_such"):
        solver.solve(hs071(), options={"no_such": 1})


def test_refusals_name_the_component():
    m = hs071()
    m.x[2].domain = pyo.Integers
    with pytest.raises(oed.ModelError, match=r"integer variables x\[2\]"):
        solve(m)
    m = hs071()
    m.table = pyo.ExternalFunction(lambda x: x)
    m.lookup = pyo.Constraint(expr=m.table(m.x[0]) <= 3)
    with pytest.raises(oed.ModelError, match=r"lookup.*external function table"):
        solve(m)


def test_an_exception_in_the_hessian_is_not_swallowed():
    def hessian(*_):
        raise ZeroDivisionError("mine")

    nlp = Nlp(-np.ones(1), np.ones(1), lambda x: x @ x, lambda x: 2 * x, hessian=hessian)
    with pytest.raises(ZeroDivisionError, match="mine"):
        ipopt.solve(nlp, np.full(1, 0.5))


def root_of_four(size, factor):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.square = pyo.Constraint(expr=size * m.x**2 == size * 4)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.square] = factor
    return m


def test_factors_that_pyomo_has_applied_are_not_applied_again():
    m = pyo.TransformationFactory("core.scale_model").create_using(root_of_four(1e9, 1e-9), rename=False)
    assert pyo.check_optimal_termination(solve(m))
    assert m.x.value == pytest.approx(2, abs=1e-8)


def test_a_small_scaling_factor_hides_no_violation():
    m = root_of_four(1, 1e-9)
    assert pyo.check_optimal_termination(solve(m))
    assert m.x.value**2 == pytest.approx(4, abs=1e-4)
    m.square.deactivate()
    m.x.setlb(0)
    m.cost, m.scaling_factor[m.x] = pyo.Objective(expr=m.x), 1e-7
    assert pyo.check_optimal_termination(solve(m))
    assert m.x.value == pytest.approx(0, abs=1.001e-4)


def test_what_was_not_solved_is_not_optimal():
    m = hs071()
    m.deactivate()
    with pytest.raises(oed.ModelError, match="deactivated"):
        solve(m)
    m = hs071()
    m.least = pyo.Param(initialize=np.nan, mutable=True, within=pyo.Any)
    m.floor = pyo.Constraint(expr=m.x[0] >= m.least)
    with pytest.raises(oed.ModelError, match="bound of floor is NaN"):
        solve(m)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-1)
    m.cost = pyo.Objective(expr=pyo.log(m.x))
    m.x.fix()
    with pytest.raises(oed.SolverError, match="Invalid_Number"):
        solve(m)
