"""The batch reaction A -> B -> C with Arrhenius kinetics, with the constants of Pyomo.DoE's example."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomoed as oed

_GAS_CONSTANT = 8.314e-3  # kJ/(mol K)


def reactor() -> oed.Model:
    """Concentrations CA, CB and CC (mol/l) at the temperature T (K). Time is in hours.

    Returns
    -------
    Model
    """
    m, u = pyo.ConcreteModel(), pyo.units
    m.t = ContinuousSet(bounds=(0, 1))
    m.A1 = pyo.Param(initialize=84.79, mutable=True, units=1 / u.h, doc="frequency factor of A -> B")
    m.A2 = pyo.Param(initialize=371.72, mutable=True, units=1 / u.h, doc="frequency factor of B -> C")
    m.E1 = pyo.Param(initialize=7.78, mutable=True, units=u.kJ / u.mol, doc="activation energy of A -> B")
    m.E2 = pyo.Param(initialize=15.05, mutable=True, units=u.kJ / u.mol, doc="activation energy of B -> C")

    m.T = pyo.Var(m.t, bounds=(0, None), initialize=300, units=u.K, doc="temperature")
    m.CA = pyo.Var(m.t, bounds=(0, None), units=u.mol / u.l, doc="species A")
    m.CB = pyo.Var(m.t, bounds=(0, None), units=u.mol / u.l, doc="species B")
    m.CC = pyo.Var(m.t, bounds=(0, None), units=u.mol / u.l, doc="species C")
    m.dCA, m.dCB = DerivativeVar(m.CA), DerivativeVar(m.CB)
    m.CA[0].fix(5)
    m.CB[0].fix(0)

    m.k1 = pyo.Expression(m.t, rule=lambda m, t: m.A1 * pyo.exp(-m.E1 / (_GAS_CONSTANT * m.T[t])))
    m.k2 = pyo.Expression(m.t, rule=lambda m, t: m.A2 * pyo.exp(-m.E2 / (_GAS_CONSTANT * m.T[t])))
    m.balance_A = pyo.Constraint(m.t, rule=lambda m, t: m.dCA[t] == -m.k1[t] * m.CA[t])
    m.balance_B = pyo.Constraint(m.t, rule=lambda m, t: m.dCB[t] == m.k1[t] * m.CA[t] - m.k2[t] * m.CB[t])
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.CA[0] == m.CA[t] + m.CB[t] + m.CC[t])
    return oed.Model(m, inputs=["T"], time_unit="h")


def reactor_experiment() -> oed.Experiment:
    """One hour with nine samples of all species, with the charge of A and eight temperature steps left free.

    Returns
    -------
    Experiment
        A typical run of `reactor`.
    """
    return oed.Experiment(
        duration=1,
        initial={"CA": oed.Free(1, 5, start=5)},
        inputs={"T": oed.Steps([oed.Free(300, 700, start=start) for start in [500] + 7 * [300]])},
        measurements=[
            oed.Measurement(["CA", "CB", "CC"], times=oed.Every(0.125), noise=oed.Noise(absolute=0.01))
        ],
    )
