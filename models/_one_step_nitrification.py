"""Ammonium oxidation in a respirometer, after De Pauw (2005), equation 2.7, table 2.2 and chapter 7."""

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression

import pyomoed as oed
from pyomoed.models._tables import balance, define, dynamic_block

_PARAMETERS = {
    "Y_NH4": (0.24, "-", "yield of the nitrifiers, mg COD/mg N"),
    "mu_max": (6.9e-4, "1/min", "maximum growth rate of the nitrifiers"),
    "K_NH4": (1.0, "mg/l", "half saturation of ammonium, as N"),
    "tau": (2.0, "min", "time constant of the lag after a dose"),
    "f_P": (0.2, "-", "inert share of the biomass"),
    "b_H": (1.39e-4, "1/min", "decay rate of the heterotrophs"),
    "X_NH4": (40, "mg/l", "nitrifiers, as COD"),
    "X_H": (2000, "mg/l", "heterotrophs, as COD"),
}
_STATES = {"S_NH4": (2.27, "mg/l", "ammonium, as N"), "S_NO3": (0, "mg/l", "nitrate, as N")}
_INPUTS = {"t_pulse": (0, "min", "time of the latest dose, at which the lag begins")}
_VOLUME = 3.2  # l


def one_step_nitrification() -> oed.Model:
    """Ammonium S_NH4, nitrate S_NO3 (mg N/l) and the oxygen uptake rate OUR (mg/l/min). Time is in minutes.

    The biomass is constant. The oxygen uptake, and not the conversion, sets in with a lag from `t_pulse`. That
    is an input, which an experiment steps to the time of each later dose.

    Returns
    -------
    Model
    """
    m = dynamic_block(120, parameters=_PARAMETERS, states=_STATES, inputs=_INPUTS)
    define(
        m,
        lag=lambda t: 1 - pyo.exp(-MaxExpression((t - m.t_pulse[t], 0)) / m.tau),
        rate=lambda t: m.mu_max * m.X_NH4 / m.Y_NH4 * m.S_NH4[t] / (m.K_NH4 + m.S_NH4[t]),
        OUR=lambda t: (4.57 - m.Y_NH4) * m.lag[t] * m.rate[t] + (1 - m.f_P) * m.b_H * m.X_H,
    )
    balance(m, S_NH4=lambda t: -m.rate[t], S_NO3=lambda t: m.rate[t])
    return oed.Model(m, inputs=list(_INPUTS), time_unit="min")


def one_step_nitrification_experiment() -> oed.Experiment:
    """5 mg of ammonium N in two doses into 3.2 l, with the second's `dose` (mg) and time `t_dose` left free.

    The start is the design that the thesis prints. It gives no measurement error, so 0.01 mg/l/min is assumed.

    Returns
    -------
    Experiment
        A typical run of `one_step_nitrification`.
    """
    dose, time = oed.Free(0, 5, start=0.83, name="dose"), oed.Free(0, 110, start=48.32, name="t_dose")
    return oed.Experiment(
        duration=110,
        initial={"S_NH4": (5 - dose) / _VOLUME},
        pulses=[oed.Pulse("S_NH4", amount=dose / _VOLUME, time=time)],
        inputs={"t_pulse": oed.Steps([0, time], [time])},
        measurements=[oed.Measurement("OUR", times=oed.Every(0.5), noise=oed.Noise(absolute=0.01))],
    )
