"""Monod growth in a continuous reactor, after Kim (2019), chapters 3 and 4."""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomoed as oed


def chemostat() -> oed.Model:
    """Biomass X and substrate S (g/l), diluted at the rate D (1/h) by a feed of strength S_in. Time is in hours.

    Returns
    -------
    Model
    """
    m, u = pyo.ConcreteModel(), pyo.units
    m.t = ContinuousSet(bounds=(0, 40))
    m.mu_max = pyo.Param(initialize=0.31, mutable=True, units=1 / u.h, doc="maximum growth rate")
    m.K_S = pyo.Param(initialize=0.18, mutable=True, units=u.g / u.l, doc="half-saturation constant")
    m.Y = pyo.Param(initialize=0.55, mutable=True, units=u.dimensionless, doc="yield")
    m.K_d = pyo.Param(initialize=0.05, mutable=True, units=1 / u.h, doc="decay rate")

    m.D = pyo.Var(m.t, bounds=(0, None), initialize=0.125, units=1 / u.h, doc="dilution rate")
    m.S_in = pyo.Var(m.t, bounds=(0, None), initialize=20, units=u.g / u.l, doc="substrate in the feed")
    m.X = pyo.Var(m.t, bounds=(0, None), units=u.g / u.l, doc="biomass")
    m.S = pyo.Var(m.t, bounds=(0, None), units=u.g / u.l, doc="substrate")
    m.dX, m.dS = DerivativeVar(m.X), DerivativeVar(m.S)
    m.X[0].fix(5.5)
    m.S[0].fix(0)

    m.mu = pyo.Expression(m.t, rule=lambda m, t: m.mu_max * m.S[t] / (m.K_S + m.S[t]))
    m.biomass = pyo.Constraint(m.t, rule=lambda m, t: m.dX[t] == (m.mu[t] - m.D[t] - m.K_d) * m.X[t])
    # The thesis prints the consumption with the wrong sign.
    m.substrate = pyo.Constraint(
        m.t, rule=lambda m, t: m.dS[t] == -m.mu[t] * m.X[t] / m.Y + m.D[t] * (m.S_in[t] - m.S[t])
    )
    return oed.Model(m, inputs=["D", "S_in"], time_unit="h")


def chemostat_experiment() -> oed.Experiment:
    """Forty hours, sampled every four, with the inoculum and ten steps of each input left free.

    Returns
    -------
    Experiment
        A typical run of `chemostat`.
    """
    times = range(4, 41, 4)
    return oed.Experiment(
        duration=40,
        initial={"X": oed.Free(1, 10, start=5.5)},
        inputs={
            "D": oed.Steps([oed.Free(0.05, 0.2, start=0.125) for _ in range(10)]),
            "S_in": oed.Steps([oed.Free(5, 35, start=20) for _ in range(10)]),
        },
        measurements=[
            oed.Measurement("X", times=times, noise=oed.Noise(absolute=math.sqrt(0.1))),
            oed.Measurement("S", times=times, noise=oed.Noise(absolute=math.sqrt(0.03))),
        ],
    )
