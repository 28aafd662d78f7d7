import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import ode
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomoed as oed


def reactor():
    temperatures = {k / 8 if k % 8 else k // 8: 300 if k else 500 for k in range(9)}
    constants = {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05, "CA0": 5.0, "CB0": 0.0}
    data = {
        **constants,
        "CA_bounds": [1, 5],
        "t_range": [0, 1],
        "T_bounds": [300, 700],
        "control_points": temperatures,
    }
    return ReactorExperiment(data=data, nfe=10, ncp=3)


def label(m, **suffixes):
    for name, pairs in suffixes.items():
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
        m.component(name).update(pairs)
    return m


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
def test_pyomos_reactor_experiment(method):
    source = reactor()
    model, experiment, parameters = oed.from_labeled(source)
    assert parameters == ["A1", "A2", "E1", "E2"]
    information = oed.fisher_information(model, experiment, parameters, scaled=True)
    assert information.criterion("D") == pytest.approx(19.2970, abs=1e-4)
    design = oed.design_experiment(model, experiment, parameters, scaled=True, method=method, starts=1)
    assert design.value >= 19.318 and design.status == "optimal"
    assert "taken on trust" in str(design) and "taken on trust" in str(information)
    assert source.model.T[0].value == 500 and not source.model.CA[0].fixed
    assert design.plot().axes


def test_pyomo_doe_runs_on_the_registered_solver():
    doe = DesignOfExperiments(
        reactor(),
        objective_option="determinant",
        scale_nominal_param_value=True,
        solver=pyo.SolverFactory("pyomoed.ipopt"),
    )
    doe.run_doe()
    assert doe.results["Termination Condition"] == "optimal"
    assert doe.results["log10 D-opt"] >= 19.318


def test_a_pde_on_its_own_mesh():
    m = pyo.ConcreteModel()
    m.t, m.x = ContinuousSet(bounds=(0, 0.2)), ContinuousSet(bounds=(0, 1))
    m.a, m.height, m.u = pyo.Var(initialize=9), pyo.Var(initialize=1, bounds=(0.5, 2)), pyo.Var(m.t, m.x)
    m.du, m.ddu = DerivativeVar(m.u, wrt=m.t), DerivativeVar(m.u, wrt=(m.x, m.x))

    @m.Constraint(m.t, m.x)
    def heat(m, t, x):
        if x in (0, 1):
            return m.u[t, x] == 0
        return m.u[t, x] == m.height * np.sin(np.pi * x) if t == 0 else m.du[t, x] == m.a * m.ddu[t, x]

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.x, nfe=10, scheme="CENTRAL")
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.t, nfe=20)
    sample = m.u[0.2, 0.5]
    label(
        m,
        unknown_parameters=[(m.a, 0.5)],
        experiment_inputs=[(m.height, None)],
        experiment_outputs=[(sample, None)],
        measurement_error=[(sample, 0.1)],
    )
    design = oed.design_experiment(*oed.from_labeled(m), starts=1)
    rate = 0.01 * 200 * (1 - np.cos(np.pi / 10))  # per step and unit of a, on this mesh
    assert 10**design.value == pytest.approx((2 * 20 * rate * (1 + 0.5 * rate) ** -21 / 0.1) ** 2, rel=1e-8)


def test_a_labelled_model_that_is_not_discretised():
    m = ode(lambda m, t: -m.k * m.x[t], k=0.5, bounds=(0, 2))
    m.x.setlb(0), m.x.setub(3)
    label(
        m,
        unknown_parameters=[(m.k, 0.5)],
        experiment_inputs=[(m.x[0], None)],
        experiment_outputs=[(m.x[2], None)],
        measurement_error=[(m.x[2], 2)],
    )
    design = oed.design_experiment(*oed.from_labeled(m), starts=1)
    assert 10**design.value == pytest.approx(9 / np.e**2) and not design.notes


def test_missing_labels():
    with pytest.raises(oed.ModelError, match="lacks the suffix unknown_parameters"):
        oed.from_labeled(pyo.ConcreteModel())


def fed_from_time_one():
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(initialize=[0, 1, 3]), pyo.Param(initialize=1.0, mutable=True)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, initialize={0: 0, 1: 1, 3: 1}, bounds=(0, 2))
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0), m.u.fix()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u[t])
    return label(m, experiment_outputs=[(m.x[3], None)], measurement_error=[(m.x[3], 1)])


def test_an_input_keeps_its_value_until_it_is_labelled():
    m = fed_from_time_one()
    label(m, unknown_parameters=[(m.k, 1.0)], experiment_inputs=[(m.u[1], None)])
    design = oed.design_experiment(*oed.from_labeled(m), starts=1)
    assert 10**design.value == pytest.approx((2 * (3 - 1)) ** 2)


@pytest.mark.parametrize("suffix", ["unknown_parameters", "experiment_inputs"])
def test_a_later_state_is_no_initial_value(suffix):
    m = fed_from_time_one()
    label(m, **{"unknown_parameters": [(m.k, 1.0)], suffix: [(m.x[1], 1.0)]})
    with pytest.raises(oed.ModelError, match=rf"x\[1\] in {suffix}"):
        oed.from_labeled(m)


@pytest.mark.parametrize("kind", [list, tuple, np.array])
@pytest.mark.parametrize("discretised", [False, True])
def test_a_list_of_values_is_repeated_measurements(kind, discretised):
    m = ode(lambda m, t: m.k, x0=0.0, k=1.0, bounds=(0, 2))
    if discretised:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    label(
        m,
        unknown_parameters=[(m.k, pyo.ComponentUID(m.k))],
        experiment_outputs=[(m.x[2], kind([2.0, 3.0, 7.0]))],
        measurement_error=[(m.x[2], 0.5)],
    )
    model, experiment, parameters = oed.from_labeled(m)
    information = oed.fisher_information(model, experiment, parameters)
    assert 10 ** information.criterion("D") == pytest.approx(3 * (2 / 0.5) ** 2)
    assert oed.estimate(model, oed.Dataset.from_labeled(m), parameters).values["k"] == pytest.approx(4 / 2)


def test_a_list_for_an_indexed_output_has_a_value_for_each_member():
    m = ode(lambda m, t: m.k, x0=0.0, k=1.0, bounds=(0, 2))
    label(m, unknown_parameters=[(m.k, 1.0)], experiment_outputs=[(m.x, [0.0, [5.0, 7.0]])])
    assert oed.estimate(oed.from_labeled(m)[0], oed.Dataset.from_labeled(m), "k").values[
        "k"
    ] == pytest.approx(3)
    for wrong, message in [
        ([1, 2, 3], "3 values for the 2 members"),
        ({0: 0, 1: 5}, r"x\[1\], which does not"),
    ]:
        m.experiment_outputs.set_value(m.x, wrong, expand=False)
        with pytest.raises(oed.ModelError, match=message):
            oed.from_labeled(m)
