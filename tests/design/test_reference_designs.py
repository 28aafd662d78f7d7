"""Default options on the reference problems. Every value is computed again by SciPy."""

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from blocks import decay, runs, series, static

import pyomoed as oed
from pyomoed import models


def designed(name, parameters, **options):
    design = oed.design_experiment(
        getattr(models, name)(), getattr(models, f"{name}_experiment")(), parameters, **options
    )
    assert design.status == "optimal"
    return design


def confirm(design, matrix):
    assert design.information.criterion("D") == pytest.approx(oracle.log_det(matrix), abs=1e-3)
    assert oracle.distance(design.information.matrix, matrix) < 1e-5
    assert design.value == design.information.criterion(design.criterion)


def test_fed_batch_d(binding):
    design = designed("fed_batch", ["mu_max", "K_S", "Y"])
    assert 10**design.value >= 4.28e18
    assert binding in design.solver
    confirm(design, oracle.fed_batch(*design.variables[["Q_f", "t_f"]]))


@pytest.mark.parametrize(("criterion", "ceiling"), [("modE", 25.95), ("A", 1.29388e-5)])
def test_fed_batch_with_optima_on_kinks(criterion, ceiling):
    design = designed("fed_batch", ["mu_max", "K_S", "Y"], criterion=criterion)
    assert design.value <= ceiling
    confirm(design, oracle.fed_batch(*design.variables[["Q_f", "t_f"]]))


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_reactor(criterion):
    design = designed("reactor", ["A1", "A2", "E1", "E2"], criterion=criterion, scaled=True)
    assert design.value >= 19.2910 if criterion == "D" else design.value <= 1.1390e-3
    confirm(design, oracle.reactor(design.experiment.initial["CA"], design.experiment.inputs["T"].values))


@pytest.mark.parametrize(
    ("criterion", "best"),
    [("D", 57.9085), ("A", 56.8221), ("modA", 58.7913), ("E", 56.8221), ("modE", 2.4484)],
)
def test_respirometer(criterion, best):
    design = designed("respirometer", ["mu_max", "K_S"], criterion=criterion)
    assert design.variables["S(0)"] == pytest.approx(best, abs=0.1)
    confirm(design, oracle.respirometer(design.variables["S(0)"]))


@pytest.mark.parametrize("seed", range(5))
def test_chemostat(seed):
    design = designed("chemostat", ["mu_max", "K_S", "Y", "K_d"], scaled=True, seed=seed)
    experiment = design.experiment
    assert design.value >= 15.34
    confirm(
        design,
        oracle.chemostat(
            experiment.initial["X"], experiment.inputs["D"].values, experiment.inputs["S_in"].values
        ),
    )


@pytest.mark.parametrize(("theta", "best"), [(1.0, 0.5379), (1.3, 0.5271), (0.7, 1.3491)])
def test_static_problem_with_two_maxima(theta, best):
    model = static(lambda m: m.x / (1 - m.theta * m.x + 1.5 * m.theta * m.x**3), theta=theta)
    assert oed.design_experiment(model, runs(1, 0, 3), "theta").variables["x"] == pytest.approx(
        best, abs=1e-3
    )


def test_michaelis_menten_from_a_singular_start():
    model = static(lambda m: m.V * m.x / (m.K + m.x), V=1.0, K=1.0)
    for starts in (1, None):
        design = oed.design_experiment(model, runs(2, 0, 10), ["V", "K"], starts=starts)
        assert design.baseline.singular
        assert sorted(design.variables) == pytest.approx([0.833333, 10], abs=1e-3)


def test_sample_times_for_an_intermediate():
    experiment = oed.Experiment(duration=20, measurements=oed.Measurement("B", times=oed.Samples(2)))
    design = oed.design_experiment(series(), experiment, ["k1", "k2"])
    assert design.experiment.measurements[0].times == pytest.approx([1.229471, 6.857689], abs=1e-3)
    closed = static(
        lambda m: m.k1 / (m.k1 - m.k2) * (pyo.exp(-m.k2 * m.x) - pyo.exp(-m.k1 * m.x)), k1=0.7, k2=0.2
    )
    same = oed.design_experiment(closed, runs(2, 0, 20), ["k1", "k2"])
    assert np.sort(same.variables) == pytest.approx([1.229471, 6.857689], abs=1e-3)
    assert same.value == pytest.approx(design.value, abs=1e-6)


def test_the_reactor_does_better_with_its_hot_step_second():
    design = designed("reactor", ["A1", "A2", "E1", "E2"], scaled=True, starts=32)
    assert design.value >= 19.431
    confirm(design, oracle.reactor(design.experiment.initial["CA"], design.experiment.inputs["T"].values))


def test_an_option_file_in_the_folder_does_not_loosen_the_solver(binding, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("tol 1e3\ndual_inf_tol 1e3\ncompl_inf_tol 1e3\n")
    experiment = oed.Experiment(duration=10, measurements=oed.Measurement("x", times=oed.Samples(1)))
    design = oed.design_experiment(decay(1.0), experiment, "k", starts=1)
    assert design.value == pytest.approx(np.log10(np.exp(-2)), abs=1e-6)
