import numpy as np
import pytest

import pyomoed as oed
from pyomoed import models
from pyomoed.bioprocess import read_petersen

# The rows of the reference file, by the library's names.
ASM2D_ORDER = [
    "aerobic_hydrolysis", "anoxic_hydrolysis", "anaerobic_hydrolysis", "aerobic_growth_F", "aerobic_growth_A",
    "anoxic_growth_F", "anoxic_growth_A", "fermentation", "heterotroph_lysis", "PHA_storage",
    "aerobic_PP_storage", "anoxic_PP_storage", "aerobic_PAO_growth", "anoxic_PAO_growth", "PAO_lysis", "PP_lysis",
    "PHA_lysis", "nitrifier_growth", "nitrifier_lysis", "precipitation", "redissolution",
]  # fmt: skip


def distinct(parameters):
    """Values that differ from each other, so that a mix-up of two equal constants shows."""
    factors = np.random.default_rng(1).uniform(0.9, 1.1, len(parameters))
    return {name: value * factor for (name, value), factor in zip(parameters.items(), factors)}


@pytest.mark.parametrize("seed", range(3))
def test_asm2d_from_the_reference_file_gives_the_same_rates(reference_data, seed):
    library = models.asm2d_matrix()
    values = distinct(library.parameters)
    path = reference_data / "asm2d" / "asm2d_petersen.tsv"
    matrix = read_petersen(path, values, terms={"COD_deN": "40/14"}, composition=library.composition)
    state = dict(zip(library.components, 10 ** np.random.default_rng(seed).uniform(-1, 1.5, 18)))
    state["X_PP"] = 0.25 * state["X_PAO"]
    start = oed.simulate(
        models.asm2d(), oed.Experiment(duration=1e-6, initial=state), times=[0], values=values
    )

    rates = matrix.rates(state)
    np.testing.assert_allclose(start[[f"rate[{name}]" for name in ASM2D_ORDER]].iloc[0], rates, rtol=1e-9)
    conversion = start[[f"conversion[{name}]" for name in matrix.components]].iloc[0]
    np.testing.assert_allclose(conversion, rates @ matrix.stoichiometry, rtol=1e-8, atol=1e-12)


def test_asm2d_closes_to_the_coefficients_found_by_hand():
    table = models.asm2d_matrix().stoichiometry
    expected = {
        ("aerobic_growth_F", "S_O2"): -0.60,
        ("aerobic_growth_F", "S_NH4"): -0.022,
        ("aerobic_growth_F", "S_PO4"): -0.004,
        ("anoxic_growth_A", "S_NO3"): -0.21,
        ("nitrifier_growth", "S_O2"): -18.0,
        ("nitrifier_growth", "S_NH4"): -4.24,
        ("nitrifier_growth", "S_ALK"): -0.60,
        ("precipitation", "X_MeP"): 4.87,
    }
    assert {place: table.loc[place] for place in expected} == pytest.approx(expected, rel=0.005)


def test_asm1_from_the_reference_file_differs_only_by_rounding(reference_data):
    library = models.asm1_matrix()
    matrix = read_petersen(
        reference_data / "bsm1" / "asm1_petersen.tsv",
        library.parameters,
        terms={"K_O_H": "K_OH", "K_O_A": "K_OA"},
        composition=library.composition,
        untracked=["S_N2"],
    )
    state = dict(zip(library.components[:-1], np.linspace(1, 7, 13)))
    np.testing.assert_allclose(matrix.rates(state), library.rates(state), rtol=1e-9)
    # The file has 20/7 and 32/7 for 2.86 and 4.57.
    np.testing.assert_allclose(
        matrix.stoichiometry[list(library.components)], library.stoichiometry, rtol=0.002
    )


def test_asm2d_releases_phosphate_without_air_and_takes_it_up_with_air():
    table = oed.simulate(models.asm2d(), models.asm2d_experiment(), times=[0, 1 / 12, 0.25])
    start, unaerated, end = table["S_PO4"]
    assert unaerated > start + 10
    assert end < unaerated - 10
