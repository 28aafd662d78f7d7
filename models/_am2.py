"""Two-step anaerobic digestion, after Bernard et al. (2001) and De Pauw (2005), sections 2.2.2 and 4.4."""

from types import MappingProxyType
from typing import Any

import pyomo.environ as pyo

import pyomoed as oed
from pyomoed.models._tables import balance, define, dynamic_block

# De Pauw's table 4.4: the true value, the start of his calibration, the unit and the meaning.
_TABLE = {
    "k1": (42.14, 60, "-", "substrate used by the acidogens, g/g"),
    "k2": (116.5, 30, "mmol/g", "acids formed by the acidogens"),
    "k3": (268, 130, "mmol/g", "acids used by the methanogens"),
    "k4": (50.6, 60, "mmol/g", "CO2 formed by the acidogens"),
    "k5": (343.6, 200, "mmol/g", "CO2 formed by the methanogens"),
    "k6": (453, 300, "mmol/g", "methane formed by the methanogens"),
    "mu1max": (1.2, 1.5, "1/d", "maximum growth rate of the acidogens"),
    "mu2max": (0.74, 0.5, "1/d", "maximum growth rate of the methanogens"),
    "KS1": (7.1, 5, "g/l", "half saturation of substrate"),
    "KS2": (9.28, 15, "mmol/l", "half saturation of acids"),
    "KI2": (256, 150, "mmol/l", "inhibition by acids"),
    "alpha": (0.5, 0.7, "-", "share of the biomass that leaves with the liquid"),
    "kLa": (19.8, 5, "1/d", "gas transfer coefficient"),
}
_CONSTANTS = {
    "KH": (16, "mmol/(l*atm)", "Henry constant of CO2"),
    "PT": (1, "atm", "total pressure"),
    "Ka": (1.5e-5, "mol/l", "acidity constant of the fatty acids"),
    "Kb": (6.5e-7, "mol/l", "acidity constant of CO2"),
    "V": (948, "l", "liquid volume"),
    "Vm": (0.024, "l/mmol", "molar volume of the gas"),
}
# The steady state under the inputs below.
_STATES = {
    "X1": (0.16991, "g/l", "acidogens"),
    "X2": (0.645097, "g/l", "methanogens"),
    "S1": (1.42, "g/l", "organic substrate"),
    "S2": (3.4543, "mmol/l", "volatile fatty acids"),
    "Z": (50, "mmol/l", "total alkalinity"),
    "C": (52.603543, "mmol/l", "total inorganic carbon"),
}
_INPUTS = {
    "D": (0.4, "1/d", "dilution rate"),
    "S1in": (5, "g/l", "organic substrate in the feed"),
    "S2in": (80, "mmol/l", "volatile fatty acids in the feed"),
    "Zin": (50, "mmol/l", "alkalinity in the feed"),
    "Cin": (0, "mmol/l", "inorganic carbon in the feed"),
}
# Those that do not follow from the formulas.
_UNITS = {"PC": "atm", "qC": "mmol/l/d", "pH": "-"}

AM2_PARAMETERS = tuple(_TABLE)
AM2_INITIAL_ESTIMATE = MappingProxyType({name: float(row[1]) for name, row in _TABLE.items()})


def am2() -> oed.Model:
    """A digester at steady state, with its pH and its flows of CO2 and methane, QC and QM (l/d). Time is in days.

    The gas balance takes all acids as dissociated, so it holds only while S2 stays below the alkalinity Z.

    Returns
    -------
    Model
    """
    parameters = {name: (value, unit, meaning) for name, (value, _, unit, meaning) in _TABLE.items()}
    m = dynamic_block(30, parameters={**parameters, **_CONSTANTS}, states=_STATES, inputs=_INPUTS)
    define(
        m,
        mu1=lambda t: m.mu1max * m.S1[t] / (m.KS1 + m.S1[t]),
        mu2=lambda t: m.mu2max * m.S2[t] / (m.KS2 + m.S2[t] + m.S2[t] ** 2 / m.KI2),
        qM=lambda t: m.k6 * m.mu2[t] * m.X2[t],
        CO2=lambda t: m.C[t] + m.S2[t] - m.Z[t],
        phi=lambda t: m.CO2[t] + m.KH * m.PT + m.qM[t] / m.kLa,
        PC=lambda t: (m.phi[t] - pyo.sqrt(m.phi[t] ** 2 - 4 * m.KH * m.PT * m.CO2[t])) / (2 * m.KH),
        qC=lambda t: m.kLa * (m.CO2[t] - m.KH * m.PC[t]),
        QC=lambda t: m.qC[t] * m.V * m.Vm,
        QM=lambda t: m.qM[t] * m.V * m.Vm,
        pH=lambda t: -pyo.log10(_protons(m, t)),
    )
    balance(
        m,
        X1=lambda t: (m.mu1[t] - m.alpha * m.D[t]) * m.X1[t],
        X2=lambda t: (m.mu2[t] - m.alpha * m.D[t]) * m.X2[t],
        S1=lambda t: m.D[t] * (m.S1in[t] - m.S1[t]) - m.k1 * m.mu1[t] * m.X1[t],
        S2=lambda t: m.D[t] * (m.S2in[t] - m.S2[t]) + m.k2 * m.mu1[t] * m.X1[t] - m.k3 * m.mu2[t] * m.X2[t],
        Z=lambda t: m.D[t] * (m.Zin[t] - m.Z[t]),
        C=lambda t: (
            m.D[t] * (m.Cin[t] - m.C[t]) - m.qC[t] + m.k4 * m.mu1[t] * m.X1[t] + m.k5 * m.mu2[t] * m.X2[t]
        ),
    )
    return oed.Model(m, inputs=list(_INPUTS), time_unit="d", units=_UNITS)


def _protons(m: Any, t: Any) -> Any:
    """The root h of Z = S2 Ka/(Ka + h) + C Kb/(Kb + h). Equation 2.5 prints `linear` with the wrong sign."""
    linear = m.Ka * (m.Z[t] - m.S2[t]) - m.Kb * (m.C[t] - m.Z[t])
    return (pyo.sqrt(linear**2 + 4 * m.Ka * m.Kb * m.Z[t] * m.CO2[t]) - linear) / (2 * m.Z[t])


def am2_experiment() -> oed.Experiment:
    """Thirty days with the six outputs and errors of De Pauw's table 4.3, read ten times a day.

    His influent is not published. Here the dilution rate and both feed strengths take six free steps each.

    Returns
    -------
    Experiment
        A typical run of `am2`.
    """

    def steps(lower: float, upper: float, *starts: float) -> oed.Steps:
        return oed.Steps([oed.Free(lower, upper, start=start) for start in starts])

    errors = {"S1": 0.2, "S2": 1, "pH": 0.02, "C": 3, "QC": 50, "QM": 50}
    return oed.Experiment(
        duration=30,
        inputs={
            "D": steps(0.1, 0.9, 0.25, 0.35, 0.15, 0.4, 0.2, 0.35),
            "S1in": steps(2, 15, 5, 5, 12, 8, 4, 10),
            "S2in": steps(40, 120, 80, 70, 100, 60, 110, 80),
        },
        measurements=[
            oed.Measurement(name, times=oed.Every(0.1), noise=oed.Noise(absolute=error))
            for name, error in errors.items()
        ],
    )
