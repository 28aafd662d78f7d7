"""Activated Sludge Model No. 1 (Henze et al. 1987), with the IWA benchmark's constants for 15 C."""

from collections.abc import Mapping

import pyomo.environ as pyo

import pyomoed as oed
from pyomoed.bioprocess import Petersen, Plant, Process

_COMPONENTS = {
    "S_I": ("g/m**3", "soluble inert matter, as COD"),
    "S_S": ("g/m**3", "readily biodegradable substrate, as COD"),
    "X_I": ("g/m**3", "particulate inert matter, as COD"),
    "X_S": ("g/m**3", "slowly biodegradable substrate, as COD"),
    "X_BH": ("g/m**3", "heterotrophs, as COD"),
    "X_BA": ("g/m**3", "autotrophs, as COD"),
    "X_P": ("g/m**3", "inert products of decay, as COD"),
    "S_O": ("g/m**3", "oxygen"),
    "S_NO": ("g/m**3", "nitrate and nitrite, as N"),
    "S_NH": ("g/m**3", "ammonium, as N"),
    "S_ND": ("g/m**3", "soluble organic nitrogen"),
    "X_ND": ("g/m**3", "particulate organic nitrogen"),
    "S_ALK": ("mol/m**3", "alkalinity"),
    "S_N2": ("g/m**3", "nitrogen gas"),
}
_PARAMETERS = {
    "Y_H": (0.67, "-", "yield of the heterotrophs"),
    "Y_A": (0.24, "-", "yield of the autotrophs, g COD/g N"),
    "f_P": (0.08, "-", "inert share of decaying biomass"),
    "i_XB": (0.08, "-", "nitrogen in biomass, g N/g COD"),
    "i_XP": (0.06, "-", "nitrogen in inert particles, g N/g COD"),
    "mu_H": (4.0, "1/d", "maximum growth rate of the heterotrophs"),
    "K_S": (10.0, "g/m**3", "half saturation of substrate"),
    "K_OH": (0.2, "g/m**3", "half saturation of oxygen for the heterotrophs"),
    "K_NO": (0.5, "g/m**3", "half saturation of nitrate"),
    "b_H": (0.3, "1/d", "decay rate of the heterotrophs"),
    "eta_g": (0.8, "-", "anoxic share of the growth rate"),
    "eta_h": (0.8, "-", "anoxic share of the hydrolysis rate"),
    "k_h": (3.0, "1/d", "maximum hydrolysis rate"),
    "K_X": (0.1, "-", "half saturation of X_S/X_BH"),
    "mu_A": (0.5, "1/d", "maximum growth rate of the autotrophs"),
    "K_NH": (1.0, "g/m**3", "half saturation of ammonium"),
    "b_A": (0.05, "1/d", "decay rate of the autotrophs"),
    "K_OA": (0.4, "g/m**3", "half saturation of oxygen for the autotrophs"),
    "k_a": (0.05, "m**3/(g*d)", "ammonification rate"),
}
SOLIDS = {"X_I": 0.75, "X_S": 0.75, "X_BH": 0.75, "X_BA": 0.75, "X_P": 0.75, "X_ND": 0.0}
_TERMS = {
    "aerobic": "monod(S_O, K_OH)",
    "anoxic": "inhibition(S_O, K_OH) * monod(S_NO, K_NO)",
    # The 1e-12 keeps clean water from giving 0/0.
    "hydrolysis": "k_h * (aerobic + eta_h * anoxic) * X_BH / (K_X * X_BH + X_S + 1e-12)",
    "TSS": " + ".join(f"{share} * {name}" for name, share in SOLIDS.items() if share),
}
_DECAY = {"X_S": "1 - f_P", "X_P": "f_P", "X_ND": "i_XB - f_P * i_XP"}
_GROWTH: dict[str, str | float] = {"S_S": "-1/Y_H", "X_BH": 1, "S_NH": "-i_XB", "S_ALK": "?"}
_PROCESSES = [
    Process(
        "aerobic_growth", "mu_H * monod(S_S, K_S) * aerobic * X_BH", {**_GROWTH, "S_O": "-(1 - Y_H)/Y_H"}
    ),
    Process(
        "anoxic_growth",
        "mu_H * monod(S_S, K_S) * eta_g * anoxic * X_BH",
        {**_GROWTH, "S_NO": "-(1 - Y_H)/(2.86 * Y_H)", "S_N2": "(1 - Y_H)/(2.86 * Y_H)"},
    ),
    Process(
        "autotrophic_growth",
        "mu_A * monod(S_NH, K_NH) * monod(S_O, K_OA) * X_BA",
        {"X_BA": 1, "S_O": "-(4.57 - Y_A)/Y_A", "S_NO": "1/Y_A", "S_NH": "-i_XB - 1/Y_A", "S_ALK": "?"},
    ),
    Process("heterotrophic_decay", "b_H * X_BH", {"X_BH": -1, **_DECAY}),
    Process("autotrophic_decay", "b_A * X_BA", {"X_BA": -1, **_DECAY}),
    Process("ammonification", "k_a * S_ND * X_BH", {"S_ND": -1, "S_NH": 1, "S_ALK": "?"}),
    Process("carbon_hydrolysis", "hydrolysis * X_S", {"X_S": -1, "S_S": 1}),
    Process("nitrogen_hydrolysis", "hydrolysis * X_ND", {"X_ND": -1, "S_ND": 1}),
]
_COMPOSITION: Mapping[str, Mapping[str, str | float]] = {
    "COD": {
        **dict.fromkeys(["S_I", "S_S", "X_I", "X_S", "X_BH", "X_BA", "X_P"], 1),
        **{"S_O": -1, "S_NO": -4.57, "S_N2": -1.71},
    },
    "N": {
        **dict.fromkeys(["S_NO", "S_NH", "S_ND", "X_ND", "S_N2"], 1),
        **{"X_BH": "i_XB", "X_BA": "i_XB", "X_P": "i_XP", "X_I": "i_XP"},
    },
    "charge": {"S_NH": "1/14", "S_NO": "-1/14", "S_ALK": -1},
}


def asm1_matrix() -> Petersen:
    """The 8 processes and 13 components of ASM1, for a `Plant` of your own. Nitrogen gas is untracked.

    Returns
    -------
    Petersen
        The matrix, with its parameters.
    """
    return Petersen(
        _COMPONENTS, _PROCESSES, _PARAMETERS, terms=_TERMS, composition=_COMPOSITION, untracked=["S_N2"]
    )


def asm1() -> oed.Model:
    """ASM1 in a batch of sludge and wastewater (g/m3), aerated at the input KLa, with OUR. Time is in days.

    Returns
    -------
    Model
    """
    plant = Plant(asm1_matrix(), time_unit="d", volume_unit="m**3")
    sludge = {"X_I": 1150, "X_BH": 2550, "X_BA": 150, "X_P": 450, "S_O": 2, "S_NO": 5}
    wastewater = {"S_I": 30, "S_S": 35, "X_S": 125, "S_NH": 16, "S_ND": 4, "X_ND": 7, "S_ALK": 6}
    tank = plant.add_tank(initial=sludge | wastewater)
    plant.aerate(tank, "S_O", kla=240, saturation=8)
    tank.OUR = pyo.Expression(tank.t, rule=lambda m, t: -m.conversion["S_O", t])
    return plant.model()


def asm1_experiment() -> oed.Experiment:
    """Six hours, with the doses of substrate and ammonium and the aeration of each hour left free.

    Returns
    -------
    Experiment
        A typical run of `asm1`.
    """
    return oed.Experiment(
        duration=0.25,
        initial={"S_S": oed.Free(0, 200, start=35), "S_NH": oed.Free(10, 40, start=16)},
        inputs={"KLa": oed.Steps([oed.Free(0, 360, start=kla) for kla in (240, 240, 0, 0, 240, 240)])},
        measurements=[
            oed.Measurement("S_O", times=oed.Every(1 / 288), noise=oed.Noise(absolute=0.1)),
            oed.Measurement(["S_NH", "S_NO"], times=oed.Every(1 / 48), noise=oed.Noise(absolute=0.3)),
        ],
    )
