"""Small Pyomo blocks with known solutions."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomoed as oed


def block(bounds=(0, 1), states=None, **parameters):
    """Time `t`, mutable Params, and states (name: initial value) with derivatives `d<name>`."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=bounds)
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name, value in ({"x": 1.0} if states is None else states).items():
        m.add_component(name, pyo.Var(m.t))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))
        if value is not None:
            m.component(name)[bounds[0]].fix(value)
    return m


def ode(rate, x0=1.0, bounds=(0, 1), **parameters):
    """The block dx/dt = rate(m, t)."""
    m = block(bounds, {"x": x0}, **parameters)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    return m


def decay(k=0.5, x0=1.0):
    return oed.Model(ode(lambda m, t: -m.k * m.x[t], x0, k=k))


def fed(k=0.5, x0=0.0):
    """dx/dt = gain * u - k x."""
    m = block(states={"x": x0}, k=k, gain=1.0)
    m.u = pyo.Var(m.t, initialize=0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.gain * m.u[t] - m.k * m.x[t])
    return oed.Model(m, inputs=["u"])


def series(k1=0.7, k2=0.2):
    """A -> B -> C, from A = 1."""
    m = block(states={"A": 1, "B": 0}, k1=k1, k2=k2)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.k1 * m.A[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.k1 * m.A[t] - m.k2 * m.B[t])
    return oed.Model(m)


def static(formula, inputs=("x",), **parameters):
    """y = formula(m)."""
    m = pyo.ConcreteModel()
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name in inputs:
        m.add_component(name, pyo.Var(initialize=1))
    m.y = pyo.Expression(expr=formula(m))
    return oed.Model(m, inputs=inputs)


def of_time(formula, **parameters):
    """y = formula(m, t), without states."""
    m = block(states={}, **parameters)
    m.y = pyo.Expression(m.t, rule=formula)
    return oed.Model(m)


def runs(count, lower, upper):
    """Experiments for a `static` model, each with a free x."""
    return [
        oed.Experiment(inputs={"x": oed.Free(lower, upper)}, measurements=oed.Measurement("y"))
        for _ in range(count)
    ]


def puromycin(**options):
    """The fit of Vm x / (K + x) to the treated cells of Bates and Watts (1988)."""
    table = pd.DataFrame({"x": np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)})
    table["y"] = [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]
    model = static(lambda m: m.Vm * m.x / (m.K + m.x), Vm=200, K=0.1)
    return oed.estimate(model, oed.Dataset(table), ["Vm", "K"], **options)


def intermediate(t, k1=0.7, k2=0.2):
    """B of `series`."""
    return k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


def protein():
    """Park and Ramirez (1988)."""
    m = block((0, 15), {"x1": 0, "x2": 0, "x3": 1, "x4": 5, "x5": 1})
    m.u = pyo.Var(m.t, initialize=0)

    def rates(m, t, i):
        x1, x2, x3, x4, x5 = (m.component(f"x{k}")[t] for k in range(1, 6))
        g3 = 21.87 * x4 / ((x4 + 0.4) * (x4 + 62.5))
        g1, g2, d = 4.75 * g3 / (0.12 + g3), x4 * pyo.exp(-5 * x4) / (0.1 + x4), m.u[t] / x5
        own = g1 * (x2 - x1) - d * x1, g2 * x3 - d * x2, (g3 - d) * x3, d * (20 - x4) - 7.3 * g3 * x3, m.u[t]
        return m.component(f"dx{i + 1}")[t] == own[i]

    m.rates = pyo.Constraint(m.t, range(5), rule=rates)
    return oed.Model(m, inputs=["u"])
