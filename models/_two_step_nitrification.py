"""Ammonium and nitrite oxidation in an aerated batch, after Sin and Gernaey, tables 5.1 to 5.4."""

import pyomoed as oed
from pyomoed.bioprocess import Petersen, Plant, Process

_COMPONENTS = {
    "S_NH": ("mg/l", "ammonium, as N"),
    "S_O": ("mg/l", "oxygen"),
    "S_NO2": ("mg/l", "nitrite, as N"),
    "S_NO3": ("mg/l", "nitrate, as N"),
    "X_AOO": ("mg/l", "ammonium oxidisers, as COD"),
    "X_NOO": ("mg/l", "nitrite oxidisers, as COD"),
}
# The ammonium oxidisers have the estimates of table 5.4. It rounds the yield to 0.15; table 5.5 follows from 0.145.
_PARAMETERS = {
    "Y_AOO": (0.145, "-", "yield, mg COD/mg N"),
    "mu_AOO": (1.45, "1/d", "maximum growth rate"),
    "Ks_AOO": (0.5, "mg/l", "half saturation of ammonium"),
    "Ko_AOO": (0.69, "mg/l", "half saturation of oxygen"),
    "b_AOO": (0.1, "1/d", "decay rate"),
    "Y_NOO": (0.05, "-", "yield, mg COD/mg N"),
    "mu_NOO": (0.5, "1/d", "maximum growth rate"),
    "Ks_NOO": (1.5, "mg/l", "half saturation of nitrite"),
    "Ko_NOO": (1.45, "mg/l", "half saturation of oxygen"),
    "b_NOO": (0.12, "1/d", "decay rate"),
}
_PROCESSES = [
    Process(
        "AOO_growth",
        "mu_AOO * monod(S_NH, Ks_AOO) * monod(S_O, Ko_AOO) * X_AOO",
        {"S_NH": "-1/Y_AOO", "S_O": "1 - 3.43/Y_AOO", "S_NO2": "1/Y_AOO", "X_AOO": 1},
    ),
    # The chapter prints +1 for oxygen in both decay rows, which would create oxygen.
    Process("AOO_decay", "b_AOO * X_AOO", {"S_O": -1, "X_AOO": -1}),
    Process(
        "NOO_growth",
        "mu_NOO * monod(S_NO2, Ks_NOO) * monod(S_O, Ko_NOO) * X_NOO",
        {"S_O": "1 - 1.14/Y_NOO", "S_NO2": "-1/Y_NOO", "S_NO3": "1/Y_NOO", "X_NOO": 1},
    ),
    Process("NOO_decay", "b_NOO * X_NOO", {"S_O": -1, "X_NOO": -1}),
]
_COMPOSITION: dict[str, dict[str, float]] = {
    "COD": {"S_O": -1, "S_NO2": -3.43, "S_NO3": -4.57, "X_AOO": 1, "X_NOO": 1},
    "N": {"S_NH": 1, "S_NO2": 1, "S_NO3": 1},
}


def two_step_nitrification() -> oed.Model:
    """S_NH, S_NO2, S_NO3, S_O and two nitrifier groups (mg/l), aerated at the input KLa. Time is in days.

    Returns
    -------
    Model
    """
    plant = Plant(
        Petersen(_COMPONENTS, _PROCESSES, _PARAMETERS, composition=_COMPOSITION),
        time_unit="d",
        volume_unit="l",
    )
    tank = plant.add_tank(initial={"S_NH": 20, "S_O": 8, "X_AOO": 75, "X_NOO": 25})
    plant.aerate(tank, "S_O", kla=360, saturation=8)
    return plant.model()


def two_step_nitrification_experiment() -> oed.Experiment:
    """Batch test 1: nitrite oxidation inhibited, and samples of unit weight every 5 minutes for 3 hours.

    The ammonium dose is left free.

    Returns
    -------
    Experiment
        A typical run of `two_step_nitrification`.
    """
    return oed.Experiment(
        duration=180 / 1440,
        initial={"S_NH": oed.Free(1, 40, start=20)},
        conditions={"mu_NOO": 0},
        measurements=[oed.Measurement(name, times=oed.Every(5 / 1440)) for name in ("S_NH", "S_NO2", "S_O")],
    )
