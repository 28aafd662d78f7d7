"""An exported NLP that ends at a poorer local optimum than the reduced method is solved again from that one's."""

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block
from scipy.optimize import minimize_scalar

import pyomoed as oed
from pyomoed import Experiment, Free, Measurement


def hump(lower, upper):
    """The best input in this range. The slope of x(2) by k is f(u) (4 / e - 4 (1 - 1 / e)), where k is 0.5."""
    found = minimize_scalar(
        lambda u: -(2 + u * np.sin(u) / 10), bounds=(lower, upper), options={"xatol": 1e-9}
    )
    return found.x, 2 * np.log10(-found.fun * (4 - 8 / np.e))


LOW, HIGH = hump(0, 4), hump(6, 10)


@pytest.fixture(scope="module")
def problem():
    m = block(states={"x": 0.0}, k=0.5)
    m.u = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 2 + m.u[t] * pyo.sin(m.u[t]) / 10 - m.k * m.x[t])
    experiment = Experiment(
        duration=2, inputs={"u": Free(0, 10, start=7.5)}, measurements=Measurement("x", times=[2])
    )
    return oed.DesignProblem(oed.Model(m, inputs=["u"]), experiment, "k")


def on_the_low_hump(problem, **options):
    nlp = problem.to_pyomo(**options)
    assert nlp.design["u"].value == 7.5  # the guess, and not the reduced method's answer
    nlp.design["u"].value = 2.0
    return nlp


def solved(nlp, **options):
    pyo.assert_optimal_termination(
        pyo.SolverFactory("pyomoed.ipopt").solve(nlp, options={"mu_init": 1e-3, **options})
    )
    return nlp.design["u"].value, pyo.value(nlp.criterion)


@pytest.mark.parametrize("copy", [False, True])
@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_the_better_optimum_is_returned(problem, scheme, copy):
    nlp = on_the_low_hump(problem, scheme=scheme)
    assert solved(nlp.clone() if copy else nlp) == pytest.approx(HIGH, abs=1e-4)


def test_it_can_be_turned_off(problem):
    nlp = on_the_low_hump(problem)
    nlp.second_start.deactivate()
    assert solved(nlp) == pytest.approx(LOW, abs=1e-4)
    assert any(
        f"is {100 * 10 ** (LOW[1] - HIGH[1]):.3g} % as efficient" in own
        for own in problem.from_pyomo(nlp).notes
    )


@pytest.mark.parametrize("as_bound", [False, True])
@pytest.mark.parametrize(("most", "expected"), [(5.5, LOW[0]), (6.4, LOW[0]), (7.5, 7.5)])
def test_the_users_constraints_hold_in_both_solves(problem, most, expected, as_bound):
    nlp = on_the_low_hump(problem)
    if as_bound:
        nlp.design["u"].setub(most)
    else:
        nlp.own = pyo.Constraint(expr=nlp.design["u"] <= most)
    assert solved(nlp)[0] == pytest.approx(expected, abs=1e-4)


def test_an_objective_of_the_users_own_is_solved_once(problem):
    nlp = on_the_low_hump(problem)
    nlp.objective.deactivate()
    nlp.own = pyo.Objective(expr=nlp.criterion, sense=pyo.maximize)
    assert solved(nlp) == pytest.approx(LOW, abs=1e-4)


def test_a_second_solve_that_runs_out_of_iterations_leaves_the_first_optimum(problem):
    once = on_the_low_hump(problem)
    once.second_start.deactivate()
    needed = pyo.SolverFactory("pyomoed.ipopt").solve(once, options={"mu_init": 1e-3}).solver.iterations
    nlp = on_the_low_hump(problem)
    nlp.second_start[nlp.design["u"]] = 9.5
    assert solved(nlp, max_iter=needed + 1) == pytest.approx(LOW, abs=1e-4)
