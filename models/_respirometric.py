"""Four models of the exogenous oxygen uptake rate, after Dochain and Vanrolleghem (2001), section 4.6.

Time is in minutes, and concentrations are in mg COD/l. The initial substrates are parameters: S10 is S1 at the
start. The source treats these models in symbols, so the values are illustrative.
"""

from typing import Any

import pyomo.environ as pyo

import pyomoed as oed
from pyomoed.models._tables import Rows, add_parameters, balance, define, dynamic_block

_SLUDGE = {"X": (4000, "mg/l", "biomass"), "Y1": (0.64, "-", "yield on S1")}
_MONOD = {"mu1": (2.62e-4, "1/min", "maximum growth rate on S1"), "K1": (1, "mg/l", "half saturation of S1")}
_S1 = {"S1": (23, "mg/l", "readily biodegradable substrate")}


def _batch(parameters: Rows, states: Rows) -> Any:
    m = dynamic_block(40, parameters={**_SLUDGE, **parameters}, states=states)
    for name, (value, unit, meaning) in states.items():
        add_parameters(m, {f"{name}0": (value, unit, f"initial {meaning}")})
        start = m.component(name)[0]
        start.unfix()
        m.add_component(f"{name}_start", pyo.Constraint(expr=start == m.component(f"{name}0")))
    return m


def _first_uptake(m: Any, t: Any) -> Any:
    return m.mu1 * m.X / m.Y1 * m.S1[t] / (m.K1 + m.S1[t])


def exponential() -> oed.Model:
    """One substrate, degraded at first order. OUR (mg/l/min) identifies 2 combinations of 4 parameters.

    Returns
    -------
    Model
    """
    m = _batch({"k1": (3e-5, "l/(mg*min)", "first-order growth constant")}, _S1)
    define(m, r1=lambda t: m.k1 * m.X / m.Y1 * m.S1[t], OUR=lambda t: (1 - m.Y1) * m.r1[t])
    balance(m, S1=lambda t: -m.r1[t])
    return oed.Model(m, time_unit="min")


def single_monod() -> oed.Model:
    """One substrate with Monod kinetics. OUR (mg/l/min) identifies 3 combinations of 5 parameters.

    Returns
    -------
    Model
    """
    m = _batch(_MONOD, _S1)
    define(m, r1=lambda t: _first_uptake(m, t), OUR=lambda t: (1 - m.Y1) * m.r1[t])
    balance(m, S1=lambda t: -m.r1[t])
    return oed.Model(m, time_unit="min")


def double_monod() -> oed.Model:
    """Two substrates, degraded side by side. OUR (mg/l/min) identifies 6 combinations of 9 parameters.

    Returns
    -------
    Model
    """
    second = {
        "Y2": (0.55, "-", "yield on S2"),
        "mu2": (8e-5, "1/min", "maximum growth rate on S2"),
        "K2": (2, "mg/l", "half saturation of S2"),
    }
    m = _batch({**_MONOD, **second}, {**_S1, "S2": (15, "mg/l", "second substrate")})
    define(
        m,
        r1=lambda t: _first_uptake(m, t),
        r2=lambda t: m.mu2 * m.X / m.Y2 * m.S2[t] / (m.K2 + m.S2[t]),
        OUR=lambda t: (1 - m.Y1) * m.r1[t] + (1 - m.Y2) * m.r2[t],
    )
    balance(m, S1=lambda t: -m.r1[t], S2=lambda t: -m.r2[t])
    return oed.Model(m, time_unit="min")


def modified_asm1() -> oed.Model:
    """Two substrates that hydrolyse into a third. OUR (mg/l/min) identifies 7 combinations of 9 parameters.

    Returns
    -------
    Model
    """
    hydrolysis = {"kr": (0.15, "1/min", "rapid hydrolysis"), "ks": (0.02, "1/min", "slow hydrolysis")}
    particles = {
        "Xr": (10, "mg/l", "rapidly hydrolysable substrate"),
        "Xs": (20, "mg/l", "slowly hydrolysable substrate"),
    }
    m = _batch({**_MONOD, **hydrolysis}, {**_S1, **particles})
    define(m, r1=lambda t: _first_uptake(m, t), OUR=lambda t: (1 - m.Y1) * m.r1[t])
    balance(
        m,
        S1=lambda t: -m.r1[t] + m.kr * m.Xr[t] + m.ks * m.Xs[t],
        Xr=lambda t: -m.kr * m.Xr[t],
        Xs=lambda t: -m.ks * m.Xs[t],
    )
    return oed.Model(m, time_unit="min")


def _respirogram(duration: float) -> oed.Experiment:
    return oed.Experiment(
        duration=duration,
        pulses=[oed.Pulse("S1", amount=oed.Free(0, 20, start=0), time=oed.Free(0, duration, start=20))],
        measurements=[oed.Measurement("OUR", times=oed.Every(0.5), noise=oed.Noise(absolute=0.01))],
    )


def exponential_experiment() -> oed.Experiment:
    """Forty minutes of OUR, read twice a minute, with a free second dose of S1 that starts at 0.

    Returns
    -------
    Experiment
        A typical run of `exponential`.
    """
    return _respirogram(40)


def single_monod_experiment() -> oed.Experiment:
    """Forty minutes of OUR, read twice a minute, with a free second dose of S1 that starts at 0.

    Returns
    -------
    Experiment
        A typical run of `single_monod`.
    """
    return _respirogram(40)


def double_monod_experiment() -> oed.Experiment:
    """An hour of OUR, read twice a minute, with a free second dose of S1 that starts at 0.

    Returns
    -------
    Experiment
        A typical run of `double_monod`.
    """
    return _respirogram(60)


def modified_asm1_experiment() -> oed.Experiment:
    """Two hours of OUR, read twice a minute, with a free second dose of S1 that starts at 0.

    Returns
    -------
    Experiment
        A typical run of `modified_asm1`.
    """
    return _respirogram(120)
