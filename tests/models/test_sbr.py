import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import pyomoed as oed
from pyomoed import models

BIOMASS = ["X_H", "X_PAO", "X_NH", "X_NO"]
CONTENTS = {
    "COD": dict.fromkeys(["S_F", "S_A", "S_I", "X_I", "X_S", "X_PHA", *BIOMASS], 1)
    | {"S_O2": -1, "S_NO2": -48 / 14, "S_NO3": -64 / 14, "S_N2": -24 / 14},
    "N": dict.fromkeys(["S_NH4", "S_NO2", "S_NO3", "S_N2"], 1)
    | dict.fromkeys(BIOMASS, 0.07)
    | {"S_F": 0.03, "S_I": 0.01, "X_I": 0.02, "X_S": 0.04},
    "P": {"S_PO4": 1, "X_PP": 1, "S_F": 0.01, "X_I": 0.01, "X_S": 0.01} | dict.fromkeys(BIOMASS, 0.02),
}


@pytest.fixture(scope="module")
def model():
    return models.sbr()


@pytest.fixture(scope="module")
def cycle(model):
    return oed.simulate(model, models.sbr_experiment(), times=np.arange(0, 300.1, 2.5))


@pytest.fixture(scope="module")
def metered():
    """The reactor with a state that adds up the oxygen transferred."""
    m = models.sbr().block
    m.oxygen = pyo.Var(m.t)
    m.oxygen[0].fix(0)
    m.transfer = DerivativeVar(m.oxygen)
    m.meter = pyo.Constraint(m.t, rule=lambda m, t: m.transfer[t] == m.OTR[t] * m.V[t])
    return oed.Model(m, inputs=["influent"])


@pytest.mark.parametrize(("set_point", "volume"), [(0.5, 7.9), (0.2, 33), (2, 0)])
def test_a_cycle_conserves_cod_nitrogen_and_phosphorus(metered, set_point, volume):
    experiment = oed.Experiment(duration=300, conditions={"S_O_set": set_point, "V_anox": volume})
    table = oed.simulate(metered, experiment, times=[0, 300])
    assert list(table["V"]) == pytest.approx([47, 80])
    for quantity, held in CONTENTS.items():
        before, after = sum(amount * table[name] for name, amount in held.items()) * table["V"]
        fed = 33 * sum(amount * table[f"influent[{name}]"].iloc[0] for name, amount in held.items())
        oxidised = table["oxygen"].iloc[1] if quantity == "COD" else 0
        assert after - before == pytest.approx(fed - oxidised, abs=1e-5 * fed)


def test_the_schedule_of_feed_and_air(cycle):
    volumes = cycle["V"][[60, 92.5, 112.5, 165, 217.5, 270]]
    np.testing.assert_allclose(volumes, 47 + 25.1 + 7.9 / 4 * np.array([0, 0, 1, 2, 3, 4]))
    assert cycle["S_O2"][[75, 130, 180, 235]].between(0.4, 0.5).all()
    assert (cycle["S_O2"][[30, 105, 157.5, 210, 262.5]] < 0.01).all()
    assert cycle["S_O2"][290] == pytest.approx(2, abs=0.1)


def test_phosphate_is_released_and_taken_up(cycle):
    stored = cycle["X_PP"] * cycle["V"]
    assert stored[60] < stored[0] < stored[300]
    assert cycle["S_PO4"][60] > 2 * cycle["influent[S_PO4]"][60]
    assert cycle["S_PO4"][300] < cycle["S_PO4"][60] / 3


def test_nitrite_builds_up_under_air(cycle):
    for start in (60, 112.5):
        assert cycle["S_NO2"][start + 32.5] > cycle["S_NO2"][start] + 1
    assert cycle["S_NO2"][60] < 0.1 < 5 < cycle["S_NO2"][60:].max()


def test_the_cycle_repeats_after_settling(model, cycle):
    for name in set(model.states) - {"V", "S_O2", "S_N2"}:
        thickening = 80 / 47 * (1 - 0.25 / 15) if name.startswith("X") else 1
        assert cycle[name][300] * thickening == pytest.approx(cycle[name][0], rel=0.005)


def test_the_campaign_determines_its_eight_parameters(model):
    assert oed.fisher_information(model, models.sbr_experiment(), models.SBR_PARAMETERS).rank == 8
    assert set(models.SBR_PARAMETERS) < set(models.SBR_KINETIC_PARAMETERS) < set(model.parameters)
