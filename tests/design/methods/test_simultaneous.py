from dataclasses import replace
from pathlib import Path

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from blocks import block, decay, fed, runs, series, static
from pyomo.dae import ContinuousSet

import pyomoed as oed
from pyomoed import Experiment, Free, Measurement, Samples, models

ARRHENIUS, MONOD = ["A1", "A2", "E1", "E2"], ["mu_max", "K_S", "Y", "K_d"]


def reactor(**options):
    return oed.DesignProblem(models.reactor(), models.reactor_experiment(), ARRHENIUS, scaled=True, **options)


def both(problem, **options):
    small, large = (problem.solve(method, **options) for method in ("reduced", "simultaneous"))
    assert (small.status, large.status, large.method) == ("optimal", "optimal", "simultaneous")
    return small, large


@pytest.mark.parametrize("criterion", ["D", "A", "modA", "E"])
def test_formulations_agree_on_the_reactor(criterion):
    small = reactor(criterion=criterion).solve("reduced", starts=1)
    # Both methods set out near one optimum, since E has several.
    large = reactor(criterion=criterion).solve(
        "simultaneous", start=small.variables.where(small.variables <= 300, 0.99 * small.variables)
    )
    assert large.status == "optimal" and large.value != large.baseline.criterion(criterion)
    assert large.value == pytest.approx(small.value, rel=1e-5)


def test_formulations_agree_with_default_options(binding):
    small, large = both(reactor())
    assert large.value == pytest.approx(small.value, abs=1e-3)
    matrix = oracle.reactor(large.experiment.initial["CA"], large.experiment.inputs["T"].values)
    assert large.value == pytest.approx(oracle.log_det(matrix), abs=1e-3)


@pytest.mark.parametrize(("criterion", "best"), [("D", 57.9085), ("modE", 2.4484)])
def test_formulations_agree_on_the_respirometer(criterion, best):
    small, large = both(
        oed.DesignProblem(
            models.respirometer(), models.respirometer_experiment(), ["mu_max", "K_S"], criterion=criterion
        ),
        starts=4,
    )
    assert large.information.criterion("D") == pytest.approx(small.information.criterion("D"), abs=1e-3)
    assert large.variables.item() == pytest.approx(best, abs=0.01)


def test_formulations_agree_on_the_chemostat_from_a_good_design():
    dilution, feed = (
        [0.1343, 0.2, 0.2, 0.05, 0.05, 0.05, 0.2, 0.2, 0.2, 0.2],
        [35, 35, 35, 16.349, 5, 5, 35, 35, 35, 35],
    )
    problem = oed.DesignProblem(models.chemostat(), models.chemostat_experiment(), MONOD, scaled=True)
    small, large = both(problem, start=dict(zip(problem.variables.index, [6.8424, *dilution, *feed])))
    assert (small.value, large.value) == pytest.approx((15.3555, 15.3555), abs=1e-3)


@pytest.mark.parametrize(("scheme", "order"), [("radau", 2), ("legendre", 2), ("legendre", 4)])
def test_a_coarse_mesh_is_refined(scheme, order):
    problem = oed.DesignProblem(
        series(), Experiment(duration=20, measurements=Measurement("B", times=Samples(2))), ["k1", "k2"]
    )
    design = problem.solve(
        "simultaneous", start={"B.time[0]": 2, "B.time[1]": 5}, elements=3, order=order, scheme=scheme
    )
    assert design.status == "optimal" and design.elements > 3
    assert design.variables.tolist() == pytest.approx([1.229471, 6.857689], abs=2e-3)


def test_a_dae_with_pulses_a_lag_correlation_a_prior_and_a_limit():
    m = block(states={"x": None}, k=0.8, lag=0.9)
    m.u, m.z = pyo.Var(m.t), pyo.Var(m.t, initialize=1)
    m.start = pyo.Constraint(expr=m.x[0] ** 3 + m.x[0] == m.k)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.x[t] * m.k + m.u[t])
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.u[t] - pyo.Expr_if(t > m.lag, m.k * abs(m.z[t]), 0)
    )
    experiment = Experiment(
        inputs={"u": oed.Ramps([Free(0, 2), Free(0, 2)])},
        pulses=oed.Pulse("x", amount=Free(0, 1), time=Free(1.5, 2.5)),
        measurements=Measurement(
            ["x", "z"], times=[0.5, 2, 3], noise=oed.Noise(absolute=0.1, relative=0.05), correlation=0.3
        ),
        limits=oed.Limit("z", upper=1.3),
    )
    problem = oed.DesignProblem(oed.Model(m, inputs="u"), experiment, ["k", "lag"], prior={"lag": 1.0})
    small, large = both(problem, starts=4)
    assert large.value == pytest.approx(small.value, abs=1e-4)


def test_limits_between_collocation_points_and_detection_limits():
    experiment = Experiment(
        initial={"A": Free(0.1, 10)},
        measurements=Measurement("B", times=[10]),
        limits=oed.Limit("B", upper=1),
    )
    design = oed.design_experiment(series(), experiment, "k2", method="simultaneous", starts=1)
    assert design.variables.item() == pytest.approx(3.5**0.4, rel=1e-4)
    measurement = Measurement(
        "x", times=[Free(1, 20, start=3)], noise=oed.Noise(relative=0.1), detection_limit=0.01
    )
    design = oed.design_experiment(
        decay(), Experiment(measurements=measurement), "k", method="simultaneous", starts=1
    )
    assert -2 * np.log(0.01) - 0.01 < design.variables.item() < -2 * np.log(0.01)


def test_static_and_steady_problems():
    model = static(lambda m: m.V * m.x / (m.K + m.x), V=1.0, K=1.0)
    design = oed.design_experiment(model, runs(2, 0, 10), ["V", "K"], method="simultaneous", starts=1)
    assert sorted(design.variables) == pytest.approx([0.833333, 10], abs=1e-4)
    experiment = Experiment(
        steady_state={"u": Free(0, 2)}, inputs={"u": 0}, measurements=Measurement("x", times=[2])
    )
    design = oed.design_experiment(fed(), experiment, "k", method="simultaneous", starts=1)
    assert 10**design.value == pytest.approx((16 / np.e) ** 2, rel=1e-6)


def test_the_exported_model_is_initialised_and_readable():
    problem = reactor()
    nlp = problem.to_pyomo()
    assert type(nlp) is pyo.ConcreteModel
    assert next(nlp.component_objects(ContinuousSet)).get_discretization_info()["scheme"] == "LAGRANGE-RADAU"
    assert pyo.value(nlp.criterion) == pytest.approx(19.2409, abs=1e-3)
    fim = np.array([[pyo.value(nlp.fim[p, q]) for q in ARRHENIUS] for p in ARRHENIUS])
    assert oracle.distance(fim, oracle.reactor(5, [500] + 7 * [300])) < 1e-3
    assert pyo.value(nlp.experiment[0].sample[0, "CA", 0]) == pytest.approx(5)
    assert problem.from_pyomo(nlp).status == "not confirmed"


def test_a_constraint_added_by_hand_changes_the_design_and_holds():
    problem = reactor()
    nlp = problem.to_pyomo()
    nlp.gentle = pyo.Constraint(expr=nlp.design["T[0]"] - nlp.design["T[1]"] <= 50)
    nlp.product = pyo.Constraint(expr=nlp.experiment[0].sample[0, "CB", 8] >= 1.9)
    design = problem.from_pyomo(nlp, pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    assert design.status == "optimal" and design.value < 19.29
    assert design.variables["T[0]"] - design.variables["T[1]"] <= 50 + 1e-5
    assert oed.simulate(problem.model, design.experiment, times=[1])["CB"].item() >= 1.9 - 1e-4


def test_another_objective():
    problem = oed.DesignProblem(
        decay(), Experiment(initial={"x": Free(1, 10)}, measurements=Measurement("x", times=[2])), "k"
    )
    nlp = problem.to_pyomo()
    nlp.objective.deactivate()
    nlp.enough = pyo.Constraint(expr=nlp.fim["k", "k"] >= 4)
    nlp.material = pyo.Objective(expr=nlp.design["x(0)"])
    found = problem.from_pyomo(nlp, pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    assert found.variables.item() == pytest.approx(np.e, rel=1e-5)
    assert found.status == "not confirmed" and "objective of your own" in found.notes[0]


def test_a_solution_on_too_coarse_a_mesh_is_not_passed_as_optimal():
    problem = reactor()
    nlp = problem.to_pyomo(elements=8, order=2)
    results = pyo.SolverFactory("pyomoed.ipopt").solve(nlp)
    with pytest.warns(oed.PyomoedWarning, match="mesh is too coarse"):
        assert problem.from_pyomo(nlp, results).status == "not confirmed"


def test_the_exported_model_solves_with_pounce():
    pounce = pytest.importorskip("pounce")
    problem = reactor()
    nlp = problem.to_pyomo()
    solver = pyo.SolverFactory("asl", executable=str(Path(pounce.__file__).parent / "bin" / "pounce"))
    solver.options["solver"] = "pounce"
    design = problem.from_pyomo(nlp, solver.solve(nlp))
    assert design.status == "optimal" and design.value >= 19.2910


@pytest.mark.parametrize(("criterion", "scaled"), [("D", True), ("A", False)])
def test_sensitivity_of_the_solution_against_solving_again(criterion, scaled):
    def problem(**values):
        return oed.DesignProblem(
            models.reactor(),
            models.reactor_experiment(),
            ARRHENIUS,
            criterion=criterion,
            scaled=scaled,
            values=values,
        )

    design = problem().solve("simultaneous", starts=1)
    found = problem().sensitivity(design)
    up, down = (problem(E1=7.78 + step).solve("simultaneous", start=design) for step in (0.02, -0.02))
    assert found.value["E1"] == pytest.approx((up.value - down.value) / 0.04, rel=2e-3)
    np.testing.assert_allclose(
        found.variables["E1"], (up.variables - down.variables) / 0.04, rtol=5e-3, atol=1e-3
    )
    assert np.abs(found.variables["E1"]).max() > 1 and "1 % larger" in str(found)


def test_sensitivity_in_closed_form_and_only_at_an_optimum():
    problem = oed.DesignProblem(
        decay(), Experiment(duration=10, measurements=Measurement("x", times=Samples(1))), "k"
    )
    design = problem.solve(starts=1)
    found = problem.sensitivity(design)  # the best time is 1 / k
    assert (found.variables.iloc[0, 0], found.value["k"]) == pytest.approx((-4, -4 / np.log(10)), rel=1e-4)
    with pytest.raises(oed.SolverError, match="not a converged optimum"):
        problem.sensitivity(replace(design, variables=design.variables * 3))
