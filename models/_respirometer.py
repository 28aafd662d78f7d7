"""Oxygen uptake in a batch respirometer, after Dochain and Vanrolleghem (2001), section 5.5."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomoed as oed


def respirometer() -> oed.Model:
    """The single Monod model: substrate S (mg/l) and oxygen uptake rate OUR (mg/l/min). Time is in minutes.

    Returns
    -------
    Model
    """
    m, u = pyo.ConcreteModel(), pyo.units
    m.t = ContinuousSet(bounds=(0, 40))
    m.mu_max = pyo.Param(initialize=2.62e-4, mutable=True, units=1 / u.min, doc="maximum growth rate")
    m.K_S = pyo.Param(initialize=1.0, mutable=True, units=u.mg / u.l, doc="half-saturation constant")
    m.Y = pyo.Param(initialize=0.64, mutable=True, units=u.dimensionless, doc="yield")
    m.X = pyo.Param(initialize=4000.0, mutable=True, units=u.mg / u.l, doc="biomass")

    m.S = pyo.Var(m.t, bounds=(0, None), units=u.mg / u.l, doc="substrate")
    m.dS = DerivativeVar(m.S)
    m.S[0].fix(23)

    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.mu_max * m.X / m.Y * m.S[t] / (m.K_S + m.S[t]))
    m.OUR = pyo.Expression(m.t, rule=lambda m, t: (1 - m.Y) * m.rate[t])
    m.substrate = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == -m.rate[t])
    return oed.Model(m, time_unit="min")


def respirometer_experiment() -> oed.Experiment:
    """Forty minutes of OUR, read six times a minute, with the initial substrate left free.

    Returns
    -------
    Experiment
        A typical run of `respirometer`.
    """
    return oed.Experiment(
        duration=40,
        initial={"S": oed.Free(0.5, 80, start=23)},
        measurements=[oed.Measurement("OUR", times=oed.Every(1 / 6))],
    )
