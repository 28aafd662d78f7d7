import numpy as np
import pytest
from scipy import optimize, stats

import pyomoed as oed
from pyomoed.bioprocess import degree_of_reduction, reconcile

AEROBIC = {"glucose": "CH2O", "O2": "O2", "NH3": "NH3", "biomass": "CH1.8O0.5N0.2", "CO2": "CO2"}
TRUE = {"glucose": -1, "O2": -0.475, "NH3": -0.1, "biomass": 0.5, "CO2": 0.5}
ERRORS = {"glucose": 0.02, "O2": 0.01, "NH3": 0.004, "biomass": 0.015, "CO2": 0.01}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        *{"C6H12O6": 4, "C2H4O2": 4, "C3H6O2": 14 / 3, "C2H6O": 6, "CH1.8O0.5N0.2": 4.2}.items(),
        *{"CH8/3O": 14 / 3, "CH3(CH2)2COOH": 5, "CH3COO-": 4, "C₂H₅OH": 6, "O2": -4, "NO3-": -8}.items(),
        *dict.fromkeys(["H2O", "CO2", "NH4+", "H2SO4", "SO4^2-", "SO₄²⁻", "PO4-3", "(NH4)2SO4"], 0).items(),
    ],
)
def test_degree_of_reduction(formula, expected):
    assert degree_of_reduction(formula) == pytest.approx(expected)


def test_degree_of_reduction_per_mole():
    assert degree_of_reduction("C6H12O6", per_carbon=False) == 24


@pytest.mark.parametrize(
    "formula", ["", "glucose", "Co2", "C02", "SO42-", "Fe3+", "C(H2", "CH2)", "C1,8", "+", 6]
)
def test_a_doubtful_formula_is_refused(formula):
    with pytest.raises(oed.ModelError):
        degree_of_reduction(formula)


def test_example_5_1_of_sin_and_gernaey():
    result = reconcile(AEROBIC, {"glucose": -2, "biomass": 1.2})
    expected = {"glucose": -1, "O2": -(4 - 4.2 * 0.6) / 4, "NH3": -0.2 * 0.6, "biomass": 0.6, "CO2": 1 - 0.6}
    assert dict(result.yields("glucose")) == pytest.approx(expected)
    assert (result.redundancy, result.consistent) == (0, None)


def test_example_5_2_of_sin_and_gernaey():
    compounds = {"s": "CH2O", "x": "CH1.61O0.52N0.15", "g": "CH8/3O", "n": "NH3", "e": "CH3O0.5", "c": "CO2"}
    s, x, g = 10, 1.4, 0.8
    rates = reconcile(compounds, {"s": -s, "x": x, "g": g}).rates
    # The chapter rounds glycerol's degree of reduction from 14/3 to 4.67.
    rounding = (4.67 - 14 / 3) / 6 * g
    assert rates["n"] == pytest.approx(-0.15 * x)
    assert rates["e"] == pytest.approx(2 * s / 3 - 467 * g / 600 - 103 * x / 150 + rounding)
    assert rates["c"] == pytest.approx(s / 3 - 133 * g / 600 - 47 * x / 150 - rounding)


def test_water_follows_from_the_hydrogen_and_oxygen_balances():
    result = reconcile(
        AEROBIC | {"water": "H2O"}, {"glucose": -1, "biomass": 0.5}, balances=["C", "H", "O", "N"]
    )
    assert dict(result.rates) == pytest.approx(TRUE | {"water": 0.7})


def test_reconciliation_is_constrained_least_squares():
    measured = {"glucose": -1.02, "O2": -0.47, "NH3": -0.103, "biomass": 0.51, "CO2": 0.49}
    result = reconcile(AEROBIC, measured, errors=ERRORS)
    values, errors = np.array(list(measured.values())), np.array(list(ERRORS.values()))
    # Every balanced set of rates is a mix of pure oxidation and pure assimilation.
    modes = np.array([[-1, -1, 0, 0, 1], [-1, 0.05, -0.2, 1, 0]]).T
    fit = optimize.lsq_linear(modes / errors[:, None], values / errors)
    covariance = modes @ np.linalg.inv(modes.T @ (modes / errors[:, None] ** 2)) @ modes.T
    np.testing.assert_allclose(result.rates, modes @ fit.x)
    np.testing.assert_allclose(result.standard_errors, np.sqrt(np.diag(covariance)))
    assert result.p_value == pytest.approx(stats.chi2.sf(2 * fit.cost, 3))
    assert (result.redundancy, result.consistent, result.suspects) == (3, True, ())


@pytest.mark.parametrize("faulty", TRUE)
def test_a_gross_error_is_found(faulty):
    result = reconcile(AEROBIC, TRUE | {faulty: 1.3 * TRUE[faulty]}, errors=ERRORS)
    assert result.consistent is False
    assert result.suspects[0] == faulty
    assert "contradict" in repr(result)


def test_an_exact_rate_is_not_corrected():
    result = reconcile(AEROBIC, TRUE | {"CO2": 0.52}, errors=ERRORS | {"glucose": 0})
    assert (result.rates["glucose"], result.standard_errors["glucose"]) == (-1, 0)


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        ({"glucose": -1}, {}, "do not determine O2, NH3, biomass, CO2. Measure 1 more"),
        ({"NH3": -0.1, "biomass": 0.5}, {}, "do not determine glucose, O2, CO2"),
        (TRUE, {}, "errors="),
        (TRUE, {"errors": {"O2": 1}}, "lacks glucose"),
        (TRUE, {"errors": ERRORS | {"NH3": 0, "biomass": 0}}, "exact rates"),
        (TRUE, {"errors": ERRORS | {"O2": -1}}, "at least 0"),
        (TRUE | {"O2": np.nan}, {}, "finite"),
        ({"glucos": -1}, {}, "Did you mean 'glucose'"),
        (TRUE, {"balances": ["COD"]}, "balances takes"),
    ],
)
def test_mistakes_are_named(rates, options, message):
    with pytest.raises(oed.PyomoedError, match=message):
        reconcile(AEROBIC, rates, **options)
