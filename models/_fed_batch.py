"""Monod growth in a fed-batch reactor, after De Pauw (2005), chapters 1 and 8."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomoed as oed


def fed_batch() -> oed.Model:
    """Biomass X and substrate S (g/l) in a volume V (l), fed at Q (l/h). Time is in hours.

    Returns
    -------
    Model
    """
    m, u = pyo.ConcreteModel(), pyo.units
    m.t = ContinuousSet(bounds=(0, 10))
    m.mu_max = pyo.Param(initialize=0.39, mutable=True, units=1 / u.h, doc="maximum growth rate")
    m.K_S = pyo.Param(initialize=0.06, mutable=True, units=u.g / u.l, doc="half-saturation constant")
    m.Y = pyo.Param(initialize=0.54, mutable=True, units=u.dimensionless, doc="yield")
    m.K_d = pyo.Param(initialize=0.037, mutable=True, units=1 / u.h, doc="decay rate")
    # The thesis prints 4, but its results follow from 3.
    m.S_f = pyo.Param(initialize=3.0, mutable=True, units=u.g / u.l, doc="substrate in the feed")

    m.Q = pyo.Var(m.t, bounds=(0, None), initialize=0, units=u.l / u.h, doc="feed rate")
    m.X = pyo.Var(m.t, bounds=(0, None), units=u.g / u.l, doc="biomass")
    m.S = pyo.Var(m.t, bounds=(0, None), units=u.g / u.l, doc="substrate")
    m.V = pyo.Var(m.t, bounds=(0, None), units=u.l, doc="volume")
    m.dX, m.dS, m.dV = DerivativeVar(m.X), DerivativeVar(m.S), DerivativeVar(m.V)
    m.X[0].fix(0.5)
    m.S[0].fix(6)
    m.V[0].fix(15)

    m.mu = pyo.Expression(m.t, rule=lambda m, t: m.mu_max * m.S[t] / (m.K_S + m.S[t]))
    m.biomass = pyo.Constraint(m.t, rule=lambda m, t: m.dX[t] == (m.mu[t] - m.K_d - m.Q[t] / m.V[t]) * m.X[t])
    m.substrate = pyo.Constraint(
        m.t, rule=lambda m, t: m.dS[t] == -m.mu[t] * m.X[t] / m.Y + m.Q[t] / m.V[t] * (m.S_f - m.S[t])
    )
    m.volume = pyo.Constraint(m.t, rule=lambda m, t: m.dV[t] == m.Q[t])
    return oed.Model(m, inputs=["Q"], time_unit="h")


def fed_batch_experiment() -> oed.Experiment:
    """Ten hours, sampled every half hour, with the feed's rate Q_f and starting time t_f left free.

    Returns
    -------
    Experiment
        A typical run of `fed_batch`.
    """
    rate, onset = oed.Free(0, 4, start=2.4, name="Q_f"), oed.Free(0, 10, start=6, name="t_f")
    return oed.Experiment(
        duration=10,
        inputs={"Q": oed.Steps([0, rate], [onset])},
        measurements=[
            oed.Measurement("X", times=oed.Every(0.5), noise=oed.Noise(relative=0.02)),
            oed.Measurement("S", times=oed.Every(0.5), noise=oed.Noise(relative=0.05), detection_limit=1e-3),
        ],
    )
