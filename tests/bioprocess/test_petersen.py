import numpy as np
import pytest

import pyomoed as oed
from pyomoed.bioprocess import Petersen, Plant, Process

COMPONENTS = ["S", "X", "O", "NH", "PO", "ALK"]
PARAMETERS = {"mu": 4, "K": 10, "Y": 0.6, "i_N": 0.07}
COMPOSITION = {
    "COD": {"S": 1, "X": 1, "O": -1},
    "N": {"X": "i_N", "NH": 1},
    "P": {"X": 0.02, "PO": 1},
    "charge": {"NH": "1/14", "PO": "-1.5/31", "ALK": -1},
}
GROWTH = {"S": "-1/Y", "X": 1, "O": "?", "NH": "?", "PO": "?", "ALK": "?"}


def growth(rate="mu * monod(S, K) * X", parameters=PARAMETERS, **options):
    row = GROWTH | options.pop("row", {})
    return Petersen(
        COMPONENTS, [Process("growth", rate, row)], parameters, composition=COMPOSITION, **options
    )


def test_conservation_closes_the_textbook_coefficients():
    matrix = growth()
    expected = [-1 / 0.6, 1, -(1 - 0.6) / 0.6, -0.07, -0.02, -0.07 / 14 + 0.03 / 31]
    np.testing.assert_allclose(matrix.stoichiometry.loc["growth"], expected)
    np.testing.assert_allclose(matrix.imbalances, np.zeros((1, 4)), atol=1e-15)
    assert matrix.rates(dict.fromkeys(COMPONENTS, 10))["growth"] == pytest.approx(20)
    assert "mu * monod(S, K) * X" in repr(matrix)


def test_coupled_unknowns_are_solved_together():
    composition = {"COD": {"S": 1, "NO3": "-64/14", "N2": "-24/14"}, "N": {"NO3": 1, "N2": 1}}
    process = Process("denitrification", "S", {"S": -1, "NO3": "?", "N2": "?"})
    row = Petersen(["S", "NO3", "N2"], [process], composition=composition).stoichiometry.iloc[0]
    np.testing.assert_allclose(row, [-1, -0.35, 0.35])


def test_a_closed_coefficient_follows_its_parameters():
    plant = Plant(growth(rate=1))
    plant.add_tank(initial=dict.fromkeys(COMPONENTS, 10))
    found = oed.sensitivities(plant.model(), oed.Experiment(duration=2), ["Y", "i_N"], times=[2])
    assert found.loc[("O", 2), "Y"] == pytest.approx(2 / 0.6**2)
    assert found.loc[("ALK", 2), "i_N"] == pytest.approx(-2 / 14)


@pytest.mark.parametrize(
    ("row", "quantity"),
    [({"O": -0.5}, "COD"), ({"NH": -0.08}, "N"), ({"PO": 0}, "P"), ({"ALK": 0}, "charge")],
)
def test_a_process_that_does_not_balance_is_named(row, quantity):
    with pytest.raises(oed.ModelError, match=rf"'growth' \({quantity} [-+]"):
        growth(row=row)


def test_rounding_passes_within_the_tolerance():
    assert growth(row={"O": -0.667}).imbalances.loc["growth", "COD"] == pytest.approx(1 / 3000)
    with pytest.raises(oed.ModelError, match="do not balance"):
        growth(row={"O": -0.667}, tolerance=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"row": {"S": "?"}}, "'growth'.* does not determine O"),
        ({"row": {"S": "-X/Y"}}, "changes with time"),
        ({"row": {"S": "-f"}, "terms": {"f": "2 * g", "g": "X"}}, "changes with time"),
        ({"row": {"Xx": 1}}, "not a component. Did you mean 'X'"),
        ({"rate": "muu * X"}, "Did you mean 'mu'"),
        ({"terms": {"a": "b", "b": "a"}}, "circle"),
        ({"terms": {"S": "1"}}, "declared twice"),
        ({"untracked": ["S"]}, "untracked"),
        ({"parameters": PARAMETERS | {"Y": 0}}, "coefficient of S in 'growth'.*divides by zero"),
        ({"parameters": PARAMETERS | {"Y": float("nan")}}, "finite"),
        ({"parameters": PARAMETERS | {"a b": 1}}, "letters"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(oed.ModelError, match=message):
        growth(**options)
