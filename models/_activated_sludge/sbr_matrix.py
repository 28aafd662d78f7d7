"""ASM2d with nitrite: nitrification and denitrification in two steps each. docs/models.md has the assumptions."""

from collections.abc import Mapping

from pyomoed.bioprocess import Petersen, Process
from pyomoed.models._activated_sludge import asm2d

_DROPPED = ("X_AUT", "X_MeOH", "X_MeP")
_COMPONENTS = {name: label for name, label in asm2d.COMPONENTS.items() if name not in _DROPPED} | {
    "S_NO2": ("g/m**3", "nitrite, as N"),
    "X_NH": ("g/m**3", "ammonium oxidisers, as COD"),
    "X_NO": ("g/m**3", "nitrite oxidisers, as COD"),
}
# The two yields add up to that of ASM2d's nitrifiers.
_STOICHIOMETRIC = {name: row for name, row in asm2d.STOICHIOMETRIC.items() if name != "Y_A"} | {
    "Y_NH": (0.18, "-", "yield of the ammonium oxidisers, g COD/g N"),
    "Y_NO": (0.06, "-", "yield of the nitrite oxidisers, g COD/g N"),
}
KINETIC = {
    name: row
    for name, row in asm2d.KINETIC.items()
    if name == "K_P_AUT" or not name.endswith(("_AUT", "_PRE", "_RED", "_ALK_H", "_ALK_PAO"))
} | {
    # At the 3/d of ASM2d, an hour without air is too short for the PAO to keep their place.
    "q_PHA": (6.0, "1/d", "maximum storage rate of PHA"),
    "eta_NO2_H": (0.3, "-", "share of the heterotrophs' growth rate on nitrite"),
    "eta_NO2_PAO": (0.2, "-", "share of the PAO's rates on nitrite"),
    "K_NO2": (0.5, "g/m**3", "half saturation of nitrite as an electron acceptor"),
    # Within the ranges of Sin and Gernaey's table 5.2.
    "mu_NH": (1.0, "1/d", "maximum growth rate of the ammonium oxidisers"),
    "K_O2_NH": (0.5, "g/m**3", "their half saturation of oxygen"),
    "K_NH4_NH": (1.0, "g/m**3", "their half saturation of ammonium"),
    "b_NH": (0.1, "1/d", "their lysis rate"),
    "mu_NO": (1.05, "1/d", "maximum growth rate of the nitrite oxidisers"),
    "K_O2_NO": (0.5, "g/m**3", "their half saturation of oxygen"),
    "K_NO2_NO": (1.5, "g/m**3", "their half saturation of nitrite"),
    "b_NO": (0.1, "1/d", "their lysis rate"),
}
# Nitrate and nitrite compete for the same cells. Without nitrite, these are the terms of ASM2d.
_TERMS = {
    **asm2d.TERMS,
    "alkalinity_H": "1",
    "alkalinity_PAO": "1",
    "oxidised": "monod(S_NO3/K_NO3 + S_NO2/K_NO2, 1)",
    "anaerobic_H": "inhibition(S_O2, K_O2_H) / (1 + S_NO3/K_NO3_H + S_NO2/K_NO2)",
    "anoxic_H": "anaerobic_H * S_NO3/K_NO3_H",
    "nitrite_H": "anaerobic_H * S_NO2/K_NO2",
    "anaerobic_PAO": "inhibition(S_O2, K_O2_PAO) / (1 + S_NO3/K_NO3_PAO + S_NO2/K_NO2)",
    "anoxic_PAO": "anaerobic_PAO * S_NO3/K_NO3_PAO",
    "nitrite_PAO": "anaerobic_PAO * S_NO2/K_NO2",
}
# Each of these runs once on nitrate and once on nitrite: its rate, group, coefficients and demand for oxygen.
_DENITRIFYING: dict[str, tuple[str, str, Mapping[str, str | float], str]] = {
    "growth_F": ("growth_F", "H", asm2d.GROWTH_ON_F, asm2d.HETEROTROPH_DEMAND),
    "growth_A": ("growth_A", "H", asm2d.GROWTH_ON_A, asm2d.HETEROTROPH_DEMAND),
    "PP_storage": ("storage_PP", "PAO", asm2d.PP_STORAGE, "Y_PHA"),
    "PAO_growth": ("growth_PAO", "PAO", asm2d.PAO_GROWTH, asm2d.PAO_DEMAND),
}
_DENITRIFICATION = [
    process
    for name, (rate, group, coefficients, demand) in _DENITRIFYING.items()
    for process in (
        Process(
            f"nitrate_{name}",
            f"{rate} * eta_NO3_{group} * anoxic_{group}",
            {**coefficients, **asm2d.reduction("S_NO3", "S_NO2", demand, "16/14")},
        ),
        Process(
            f"nitrite_{name}",
            f"{rate} * eta_NO2_{group} * nitrite_{group}",
            {**coefficients, **asm2d.reduction("S_NO2", "S_N2", demand, "24/14")},
        ),
    )
]
_NITRIFICATION = [
    Process(
        "ammonium_oxidation",
        "mu_NH * monod(S_O2, K_O2_NH) * monod(S_NH4, K_NH4_NH) * monod(S_PO4, K_P_AUT) * X_NH",
        {"X_NH": 1, "S_NO2": "1/Y_NH", "S_O2": "?", **asm2d.NUTRIENTS},
    ),
    Process(
        "nitrite_oxidation",
        "mu_NO * monod(S_O2, K_O2_NO) * monod(S_NO2, K_NO2_NO) * monod(S_NH4, K_NH4_H)"
        " * monod(S_PO4, K_P_AUT) * X_NO",
        {"X_NO": 1, "S_NO2": "-1/Y_NO", "S_NO3": "1/Y_NO", "S_O2": "?", **asm2d.NUTRIENTS},
    ),
    Process("ammonium_oxidiser_lysis", "b_NH * X_NH", asm2d.lysis("X_NH", "f_XI_AUT")),
    Process("nitrite_oxidiser_lysis", "b_NO * X_NO", asm2d.lysis("X_NO", "f_XI_AUT")),
]
_ADDED_CONTENTS: dict[str, dict[str, str | float]] = {
    "COD": {"S_NO2": "-48/14", "X_NH": 1, "X_NO": 1},
    "N": {"S_NO2": 1, "X_NH": "i_N_BM", "X_NO": "i_N_BM"},
    "P": {"X_NH": "i_P_BM", "X_NO": "i_P_BM"},
    "charge": {"S_NO2": "-1/14"},
}


def sbr_matrix() -> Petersen:
    """The 25 processes of the sequencing batch reactor, with rates per day. Alkalinity is untracked."""
    composition = {
        quantity: {name: amount for name, amount in held.items() if name not in _DROPPED}
        | _ADDED_CONTENTS[quantity]
        for quantity, held in asm2d.COMPOSITION.items()
    }
    return Petersen(
        _COMPONENTS,
        asm2d.COMMON_PROCESSES + _DENITRIFICATION + _NITRIFICATION,
        _STOICHIOMETRIC | KINETIC,
        terms=_TERMS,
        composition=composition,
        untracked=["S_ALK"],
    )
