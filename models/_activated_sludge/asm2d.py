"""Activated Sludge Model No. 2d (Henze et al. 1999), with its constants for 20 C."""

from collections.abc import Mapping

import pyomo.environ as pyo

import pyomoed as oed
from pyomoed.bioprocess import Petersen, Plant, Process

COMPONENTS = {
    "S_O2": ("g/m**3", "oxygen"),
    "S_F": ("g/m**3", "fermentable substrate, as COD"),
    "S_A": ("g/m**3", "acetate, as COD"),
    "S_I": ("g/m**3", "soluble inert matter, as COD"),
    "S_NH4": ("g/m**3", "ammonium, as N"),
    "S_N2": ("g/m**3", "nitrogen gas"),
    "S_NO3": ("g/m**3", "nitrate, as N"),
    "S_PO4": ("g/m**3", "phosphate, as P"),
    "S_ALK": ("mol/m**3", "alkalinity"),
    "X_I": ("g/m**3", "particulate inert matter, as COD"),
    "X_S": ("g/m**3", "slowly biodegradable substrate, as COD"),
    "X_H": ("g/m**3", "heterotrophs, as COD"),
    "X_PAO": ("g/m**3", "phosphate-accumulating organisms, as COD"),
    "X_PP": ("g/m**3", "polyphosphate, as P"),
    "X_PHA": ("g/m**3", "stored organics, as COD"),
    "X_AUT": ("g/m**3", "nitrifiers, as COD"),
    "X_MeOH": ("g/m**3", "ferric hydroxide"),
    "X_MeP": ("g/m**3", "ferric phosphate"),
}
STOICHIOMETRIC = {
    "i_N_SI": (0.01, "-", "nitrogen in S_I"),
    "i_N_SF": (0.03, "-", "nitrogen in S_F"),
    "i_N_XI": (0.02, "-", "nitrogen in X_I"),
    "i_N_XS": (0.04, "-", "nitrogen in X_S"),
    "i_N_BM": (0.07, "-", "nitrogen in biomass"),
    "i_P_SI": (0.0, "-", "phosphorus in S_I"),
    "i_P_SF": (0.01, "-", "phosphorus in S_F"),
    "i_P_XI": (0.01, "-", "phosphorus in X_I"),
    "i_P_XS": (0.01, "-", "phosphorus in X_S"),
    "i_P_BM": (0.02, "-", "phosphorus in biomass"),
    "f_SI": (0.0, "-", "inert share of the products of hydrolysis"),
    "Y_H": (0.625, "-", "yield of the heterotrophs"),
    "f_XI_H": (0.1, "-", "inert share of lysed heterotrophs"),
    "Y_PAO": (0.625, "-", "yield of the PAO"),
    "Y_PO4": (0.4, "-", "phosphate released per PHA stored"),
    "Y_PHA": (0.2, "-", "PHA used per polyphosphate stored"),
    "f_XI_PAO": (0.1, "-", "inert share of lysed PAO"),
    "Y_A": (0.24, "-", "yield of the nitrifiers, g COD/g N"),
    "f_XI_AUT": (0.1, "-", "inert share of lysed nitrifiers"),
}
KINETIC = {
    # Hydrolysis
    "K_h": (3.0, "1/d", "maximum rate"),
    "eta_NO3": (0.6, "-", "anoxic share of that rate"),
    "eta_fe": (0.4, "-", "anaerobic share of that rate"),
    "K_O2": (0.2, "g/m**3", "half saturation of oxygen"),
    "K_NO3": (0.5, "g/m**3", "half saturation of nitrate"),
    "K_X": (0.1, "-", "half saturation of X_S/X_H"),
    # Heterotrophs
    "mu_H": (6.0, "1/d", "maximum growth rate"),
    "q_fe": (3.0, "1/d", "maximum fermentation rate"),
    "eta_NO3_H": (0.8, "-", "share of the growth rate on nitrate"),
    "b_H": (0.4, "1/d", "lysis rate"),
    "K_O2_H": (0.2, "g/m**3", "half saturation of oxygen"),
    "K_F": (4.0, "g/m**3", "half saturation of S_F for growth"),
    "K_fe": (4.0, "g/m**3", "half saturation of S_F for fermentation"),
    "K_A_H": (4.0, "g/m**3", "half saturation of acetate"),
    "K_NO3_H": (0.5, "g/m**3", "half saturation of nitrate"),
    "K_NH4_H": (0.05, "g/m**3", "half saturation of ammonium"),
    "K_P_H": (0.01, "g/m**3", "half saturation of phosphate"),
    "K_ALK_H": (0.1, "mol/m**3", "half saturation of alkalinity"),
    # Phosphate-accumulating organisms
    "q_PHA": (3.0, "1/d", "maximum storage rate of PHA"),
    "q_PP": (1.5, "1/d", "maximum storage rate of polyphosphate"),
    "mu_PAO": (1.0, "1/d", "maximum growth rate"),
    "eta_NO3_PAO": (0.6, "-", "share of the rates on nitrate"),
    "b_PAO": (0.2, "1/d", "lysis rate"),
    "b_PP": (0.2, "1/d", "lysis rate of polyphosphate"),
    "b_PHA": (0.2, "1/d", "lysis rate of PHA"),
    "K_O2_PAO": (0.2, "g/m**3", "half saturation of oxygen"),
    "K_NO3_PAO": (0.5, "g/m**3", "half saturation of nitrate"),
    "K_A_PAO": (4.0, "g/m**3", "half saturation of acetate"),
    "K_NH4_PAO": (0.05, "g/m**3", "half saturation of ammonium"),
    "K_PS": (0.2, "g/m**3", "half saturation of phosphate for storage"),
    "K_P_PAO": (0.01, "g/m**3", "half saturation of phosphate for growth"),
    "K_ALK_PAO": (0.1, "mol/m**3", "half saturation of alkalinity"),
    "K_PP": (0.01, "-", "half saturation of X_PP/X_PAO"),
    "K_MAX": (0.34, "-", "largest X_PP/X_PAO"),
    "K_IPP": (0.02, "-", "inhibition of storage near K_MAX"),
    "K_PHA": (0.01, "-", "half saturation of X_PHA/X_PAO"),
    # Nitrifiers
    "mu_AUT": (1.0, "1/d", "maximum growth rate"),
    "b_AUT": (0.15, "1/d", "lysis rate"),
    "K_O2_AUT": (0.5, "g/m**3", "half saturation of oxygen"),
    "K_NH4_AUT": (1.0, "g/m**3", "half saturation of ammonium"),
    "K_ALK_AUT": (0.5, "mol/m**3", "half saturation of alkalinity"),
    "K_P_AUT": (0.01, "g/m**3", "half saturation of phosphate"),
    # Precipitation
    "k_PRE": (1.0, "m**3/(g*d)", "precipitation rate"),
    "k_RED": (0.6, "1/d", "redissolution rate"),
    "K_ALK_PRE": (0.5, "mol/m**3", "half saturation of alkalinity"),
}
# Ratios such as X_S/X_H are multiplied out, and 1e-12 keeps an absent group or substrate from giving 0/0.
TERMS = {
    "hydrolysis": "K_h * X_H * X_S / (K_X * X_H + X_S + 1e-12)",
    "alkalinity_H": "monod(S_ALK, K_ALK_H)",
    "anoxic_H": "inhibition(S_O2, K_O2_H) * monod(S_NO3, K_NO3_H)",
    "anaerobic_H": "inhibition(S_O2, K_O2_H) * inhibition(S_NO3, K_NO3_H)",
    "growth_H": "mu_H * monod(S_NH4, K_NH4_H) * monod(S_PO4, K_P_H) * alkalinity_H * X_H",
    "growth_F": "growth_H * monod(S_F, K_F) * S_F / (S_F + S_A + 1e-12)",
    "growth_A": "growth_H * monod(S_A, K_A_H) * S_A / (S_F + S_A + 1e-12)",
    "alkalinity_PAO": "monod(S_ALK, K_ALK_PAO)",
    "anoxic_PAO": "inhibition(S_O2, K_O2_PAO) * monod(S_NO3, K_NO3_PAO)",
    "active_PAO": "alkalinity_PAO * X_PAO * X_PHA / (K_PHA * X_PAO + X_PHA + 1e-12)",
    "room_PP": "(K_MAX * X_PAO - X_PP) / ((K_IPP + K_MAX) * X_PAO - X_PP + 1e-12)",
    "storage_PP": "q_PP * monod(S_PO4, K_PS) * room_PP * active_PAO",
    "growth_PAO": "mu_PAO * monod(S_NH4, K_NH4_PAO) * monod(S_PO4, K_P_PAO) * active_PAO",
}

# N, P and charge close these three in every biological process.
NUTRIENTS = {"S_NH4": "?", "S_PO4": "?", "S_ALK": "?"}
HYDROLYSIS: dict[str, str | float] = {"X_S": -1, "S_F": "1 - f_SI", "S_I": "f_SI", **NUTRIENTS}
GROWTH_ON_F: dict[str, str | float] = {"S_F": "-1/Y_H", "X_H": 1, **NUTRIENTS}
GROWTH_ON_A: dict[str, str | float] = {"S_A": "-1/Y_H", "X_H": 1, **NUTRIENTS}
PP_STORAGE: dict[str, str | float] = {"X_PHA": "-Y_PHA", "X_PP": 1, **NUTRIENTS}
PAO_GROWTH: dict[str, str | float] = {"X_PHA": "-1/Y_PAO", "X_PAO": 1, **NUTRIENTS}
HETEROTROPH_DEMAND, PAO_DEMAND = "(1 - Y_H)/Y_H", "(1 - Y_PAO)/Y_PAO"


def reduction(source: str, product: str, demand: str, capacity: str) -> dict[str, str]:
    """The coefficients that meet a `demand` for oxygen with nitrogen, of which 1 g stands for `capacity` g."""
    return {source: f"-({demand}) / ({capacity})", product: f"({demand}) / ({capacity})"}


def lysis(biomass: str, inert: str) -> dict[str, str | float]:
    return {biomass: -1, "X_I": inert, "X_S": f"1 - {inert}", **NUTRIENTS}


def _denitrified(demand: str) -> dict[str, str]:
    return reduction("S_NO3", "S_N2", demand, "40/14")


# The processes that do not depend on how nitrogen is oxidised and reduced.
COMMON_PROCESSES = [
    Process("aerobic_hydrolysis", "hydrolysis * monod(S_O2, K_O2)", HYDROLYSIS),
    Process("anoxic_hydrolysis", "hydrolysis * eta_NO3 * inhibition(S_O2, K_O2) * oxidised", HYDROLYSIS),
    Process(
        "anaerobic_hydrolysis", "hydrolysis * eta_fe * inhibition(S_O2, K_O2) * (1 - oxidised)", HYDROLYSIS
    ),
    Process("aerobic_growth_F", "growth_F * monod(S_O2, K_O2_H)", {**GROWTH_ON_F, "S_O2": "?"}),
    Process("aerobic_growth_A", "growth_A * monod(S_O2, K_O2_H)", {**GROWTH_ON_A, "S_O2": "?"}),
    Process(
        "fermentation",
        "q_fe * anaerobic_H * monod(S_F, K_fe) * alkalinity_H * X_H",
        {"S_F": -1, "S_A": 1, **NUTRIENTS},
    ),
    Process("heterotroph_lysis", "b_H * X_H", lysis("X_H", "f_XI_H")),
    Process(
        "PHA_storage",
        "q_PHA * monod(S_A, K_A_PAO) * alkalinity_PAO * X_PAO * X_PP / (K_PP * X_PAO + X_PP + 1e-12)",
        {"S_A": -1, "X_PHA": 1, "X_PP": "-Y_PO4", **NUTRIENTS},
    ),
    Process("aerobic_PP_storage", "storage_PP * monod(S_O2, K_O2_PAO)", {**PP_STORAGE, "S_O2": "?"}),
    Process("aerobic_PAO_growth", "growth_PAO * monod(S_O2, K_O2_PAO)", {**PAO_GROWTH, "S_O2": "?"}),
    Process("PAO_lysis", "b_PAO * alkalinity_PAO * X_PAO", lysis("X_PAO", "f_XI_PAO")),
    Process("PP_lysis", "b_PP * alkalinity_PAO * X_PP", {"X_PP": -1, **NUTRIENTS}),
    Process("PHA_lysis", "b_PHA * alkalinity_PAO * X_PHA", {"X_PHA": -1, "S_A": 1, **NUTRIENTS}),
]
_OTHER_PROCESSES = [
    Process(
        "anoxic_growth_F",
        "growth_F * eta_NO3_H * anoxic_H",
        {**GROWTH_ON_F, **_denitrified(HETEROTROPH_DEMAND)},
    ),
    Process(
        "anoxic_growth_A",
        "growth_A * eta_NO3_H * anoxic_H",
        {**GROWTH_ON_A, **_denitrified(HETEROTROPH_DEMAND)},
    ),
    Process(
        "anoxic_PP_storage", "storage_PP * eta_NO3_PAO * anoxic_PAO", {**PP_STORAGE, **_denitrified("Y_PHA")}
    ),
    Process(
        "anoxic_PAO_growth",
        "growth_PAO * eta_NO3_PAO * anoxic_PAO",
        {**PAO_GROWTH, **_denitrified(PAO_DEMAND)},
    ),
    Process(
        "nitrifier_growth",
        "mu_AUT * monod(S_O2, K_O2_AUT) * monod(S_NH4, K_NH4_AUT) * monod(S_PO4, K_P_AUT)"
        " * monod(S_ALK, K_ALK_AUT) * X_AUT",
        {"X_AUT": 1, "S_NO3": "1/Y_A", "S_O2": "?", **NUTRIENTS},
    ),
    Process("nitrifier_lysis", "b_AUT * X_AUT", lysis("X_AUT", "f_XI_AUT")),
    Process(
        "precipitation", "k_PRE * S_PO4 * X_MeOH", {"S_PO4": -1, "X_MeOH": -3.45, "X_MeP": "?", "S_ALK": "?"}
    ),
    Process(
        "redissolution",
        "k_RED * monod(S_ALK, K_ALK_PRE) * X_MeP",
        {"S_PO4": 1, "X_MeOH": 3.45, "X_MeP": "?", "S_ALK": "?"},
    ),
]
_BIOMASS = ["X_H", "X_PAO", "X_AUT"]
COMPOSITION: Mapping[str, Mapping[str, str | float]] = {
    "COD": {
        **dict.fromkeys(["S_F", "S_A", "S_I", "X_I", "X_S", "X_PHA", *_BIOMASS], 1),
        **{"S_O2": -1, "S_NO3": "-64/14", "S_N2": "-24/14"},
    },
    "N": {
        **dict.fromkeys(_BIOMASS, "i_N_BM"),
        **{"S_F": "i_N_SF", "S_I": "i_N_SI", "X_I": "i_N_XI", "X_S": "i_N_XS"},
        **{"S_NH4": 1, "S_NO3": 1, "S_N2": 1},
    },
    "P": {
        **dict.fromkeys(_BIOMASS, "i_P_BM"),
        **{"S_F": "i_P_SF", "S_I": "i_P_SI", "X_I": "i_P_XI", "X_S": "i_P_XS"},
        **{"S_PO4": 1, "X_PP": 1, "X_MeP": 0.205},
    },
    "charge": {
        "S_A": "-1/64",
        "S_NH4": "1/14",
        "S_NO3": "-1/14",
        "S_PO4": "-1.5/31",
        "X_PP": "-1/31",
        "S_ALK": -1,
    },
}
_SOLIDS = "0.75 * (X_I + X_S) + 0.9 * (X_H + X_PAO + X_AUT) + 3.23 * X_PP + 0.6 * X_PHA + X_MeOH + X_MeP"


def asm2d_matrix() -> Petersen:
    """The 21 processes and 18 components of ASM2d, for a `Plant` of your own. TSS is a term.

    Returns
    -------
    Petersen
        The matrix, with its parameters.
    """
    return Petersen(
        COMPONENTS,
        COMMON_PROCESSES + _OTHER_PROCESSES,
        STOICHIOMETRIC | KINETIC,
        terms=TERMS | {"oxidised": "monod(S_NO3, K_NO3)", "TSS": _SOLIDS},
        composition=COMPOSITION,
    )


def asm2d() -> oed.Model:
    """ASM2d in a batch of sludge dosed with acetate (g/m3), aerated at the input KLa, with OUR. Time is in days.

    Returns
    -------
    Model
    """
    plant = Plant(asm2d_matrix(), time_unit="d", volume_unit="m**3")
    sludge = {"X_I": 1700, "X_S": 60, "X_H": 1500, "X_PAO": 200, "X_PP": 55, "X_PHA": 2, "X_AUT": 100}
    liquor = {"S_F": 5, "S_A": 40, "S_I": 30, "S_NH4": 20, "S_NO3": 1, "S_PO4": 5, "S_ALK": 7}
    tank = plant.add_tank(initial=sludge | liquor)
    plant.aerate(tank, "S_O2", kla=240, saturation=9.1)
    tank.OUR = pyo.Expression(tank.t, rule=lambda m, t: -m.conversion["S_O2", t])
    return plant.model()


def asm2d_experiment() -> oed.Experiment:
    """Phosphate release and uptake over six hours, with the acetate dose and the start of aeration left free.

    Returns
    -------
    Experiment
        A typical run of `asm2d`.
    """
    errors = {"S_PO4": 0.5, "S_NH4": 0.4, "S_NO3": 0.1}
    return oed.Experiment(
        duration=0.25,
        initial={"S_A": oed.Free(0, 150, start=40)},
        inputs={"KLa": oed.Steps([0, 240], [oed.Free(0.02, 0.2, start=1 / 12, name="t_air")])},
        measurements=[
            oed.Measurement(name, times=oed.Every(1 / 96), noise=oed.Noise(absolute=error))
            for name, error in errors.items()
        ],
    )
