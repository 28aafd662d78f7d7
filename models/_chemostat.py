"""Monod growth in a continuous reactor, after Kim (2019), chapters 3 and 4."""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomoed as oed


def chemostat() -> oed.Model:
    """Biomass X and substrate S (g/l), diluted at the rate D (1/h) by a feed of strength S_in. Time is in hours."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 40))
    m.mu_max = pyo.Param(initialize=0.31, mutable=True, doc="maximum growth rate, 1/h")
    m.K_S = pyo.Param(initialize=0.18, mutable=True, doc="half-saturation constant, g/l")
    m.Y = pyo.Param(initialize=0.55, mutable=True, doc="yield, g/g")
    m.K_d = pyo.Param(initialize=0.05, mutable=True, doc="decay rate, 1/h")

    m.D = pyo.Var(m.t, bounds=(0, None), initialize=0.125, doc="dilution rate, 1/h")
    m.S_in = pyo.Var(m.t, bounds=(0, None), initialize=20, doc="substrate in the feed, g/l")
    m.X = pyo.Var(m.t, bounds=(0, None), doc="biomass, g/l")
    m.S = pyo.Var(m.t, bounds=(0, None), doc="substrate, g/l")
    m.dX, m.dS = DerivativeVar(m.X), DerivativeVar(m.S)
    m.X[0].fix(5.5)
    m.S[0].fix(0)

    m.mu = pyo.Expression(m.t, rule=lambda m, t: m.mu_max * m.S[t] / (m.K_S + m.S[t]))
    m.biomass = pyo.Constraint(m.t, rule=lambda m, t: m.dX[t] == (m.mu[t] - m.D[t] - m.K_d) * m.X[t])
    # The thesis prints the consumption with the wrong sign.
    m.substrate = pyo.Constraint(
        m.t, rule=lambda m, t: m.dS[t] == -m.mu[t] * m.X[t] / m.Y + m.D[t] * (m.S_in[t] - m.S[t])
    )
    return oed.Model(m, inputs=["D", "S_in"])


def chemostat_experiment() -> oed.Experiment:
    """Forty hours, sampled every four, with the inoculum and ten steps of each input left free."""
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
