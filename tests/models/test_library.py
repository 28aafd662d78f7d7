from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import pyomoed as oed
from pyomoed import models


@pytest.mark.parametrize("name", [name for name in models.__all__ if f"{name}_experiment" in models.__all__])
def test_each_model_runs_its_typical_experiment(name):
    model, experiment = getattr(models, name)(), getattr(models, f"{name}_experiment")()
    table = oed.simulate(model, experiment)
    assert np.isfinite(table.to_numpy()).all()
    assert table.index[-1] == pytest.approx(experiment.duration)


@pytest.mark.parametrize(
    ("name", "rank"), [("exponential", 2), ("single_monod", 3), ("double_monod", 6), ("modified_asm1", 7)]
)
def test_oxygen_uptake_identifies_the_combinations_of_table_4_1(name, rank):
    model, experiment = getattr(models, name)(), getattr(models, f"{name}_experiment")()
    assert oed.fisher_information(model, experiment, model.parameters).rank == rank


@pytest.mark.parametrize(
    ("name", "oxidised"),
    [("single_monod", 0.36 * 23), ("double_monod", 0.36 * 23 + 0.45 * 15), ("modified_asm1", 0.36 * 53)],
)
def test_the_area_under_a_respirogram_is_the_oxidised_substrate(name, oxidised):
    table = oed.simulate(
        getattr(models, name)(), oed.Experiment(duration=600), times=np.linspace(0, 600, 3001)
    )
    area = np.sum(np.convolve(table["OUR"], [0.5, 0.5], "valid")) * 0.2
    assert area == pytest.approx(oxidised, rel=1e-4)


def test_the_exponential_model_has_its_closed_form():
    table = oed.simulate(models.exponential(), oed.Experiment(duration=9), times=[9], values={"S10": 10})
    rate = 3e-5 * 4000 / 0.64
    assert table["OUR"].iloc[0] == pytest.approx(0.36 * rate * 10 * np.exp(-9 * rate))


def test_one_step_nitrification_against_scipy():
    table = oed.simulate(models.one_step_nitrification(), oed.Experiment(duration=60), times=[0, 10, 30, 60])
    np.testing.assert_allclose(table["OUR"], [0.2224, 0.5207772798, 0.3760755254, 0.2329610598], rtol=1e-6)


def test_two_doses_add_up_to_5_mg_and_each_has_its_lag():
    model, experiment = models.one_step_nitrification(), models.one_step_nitrification_experiment()
    table = oed.simulate(model, experiment, times=[2, 50.32, 110])
    np.testing.assert_allclose(3.2 * (table["S_NH4"] + table["S_NO3"]), [4.17, 5, 5], rtol=1e-7)
    np.testing.assert_allclose(table["lag"].iloc[:2], 1 - np.exp(-1))


def test_two_step_nitrification_gives_the_correlations_of_table_5_5():
    information = oed.fisher_information(
        models.two_step_nitrification(),
        models.two_step_nitrification_experiment(),
        ["Y_AOO", "mu_AOO", "Ks_AOO", "Ko_AOO"],
    )
    found = information.correlation.to_numpy()[np.triu_indices(4, 1)]
    np.testing.assert_allclose(found, [0.96, 0.052, 0.17, 0.0083, 0.42, -0.26], atol=0.006)
    np.testing.assert_allclose(
        np.diag(information.matrix), [81811.48, 862.2965, 23.90647, 127.3417], rtol=1e-5
    )


def test_am2_finds_its_steady_state_from_elsewhere():
    experiment = oed.Experiment(
        duration=400, initial={"X1": 0.5, "X2": 1, "S1": 3, "S2": 10, "Z": 60, "C": 60}
    )
    end = oed.simulate(models.am2(), experiment, times=[400]).iloc[0]
    expected = {"X1": 0.16991, "X2": 0.645097, "S1": 1.42, "S2": 3.4543, "Z": 50, "C": 52.603543}
    assert dict(end[list(expected)]) == pytest.approx(expected, rel=5e-6)


def test_am2_has_the_ph_of_its_charge_balance():
    row = oed.simulate(models.am2(), models.am2_experiment(), times=[17]).iloc[0]

    def excess(ph):
        return row["S2"] / (1 + 10**-ph / 1.5e-5) + row["C"] / (1 + 10**-ph / 6.5e-7) - row["Z"]

    assert row["pH"] == pytest.approx(brentq(excess, 3, 10))


def test_am2_can_start_a_fit_at_the_published_estimate():
    experiment = replace(models.am2_experiment(), measurements=())
    table = oed.simulate(models.am2(), experiment, values=models.AM2_INITIAL_ESTIMATE)
    assert (table["S2"] < table["Z"]).all()
    assert tuple(models.AM2_INITIAL_ESTIMATE) == models.AM2_PARAMETERS
