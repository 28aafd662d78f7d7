"""A sequencing batch reactor for nitrogen and phosphorus, after De Pauw (2005), sections 2.2.4, 2.2.5 and 5.5.

The thesis prints the cycle but not its equations, so this is a reconstruction.
"""

from typing import Any

from pyomo.core.expr.numeric_expr import MaxExpression

import pyomoed as oed
from pyomoed.bioprocess import Plant
from pyomoed.models._activated_sludge.sbr_matrix import KINETIC, sbr_matrix
from pyomoed.models._tables import add_parameters

# The identifiable subset of table 5.3.
SBR_PARAMETERS = ("mu_PAO", "q_PHA", "mu_H", "eta_NO3_H", "K_O2_H", "K_O2_PAO", "K_X", "K_O2_NH")
SBR_KINETIC_PARAMETERS = tuple(KINETIC)

# In minutes: filling, then four times air and a feed without air, then air until the end.
_FILLING, _AEROBIC, _ANOXIC, _STEP_FEED, _END = 60.0, 32.5, 20.0, 5.0, 300.0
_SEQUENCES = [_FILLING + i * (_AEROBIC + _ANOXIC) for i in range(4)]
_OPERATION = {
    "S_O_set": (0.5, "mg/l", "oxygen set-point of the first four aerobic phases"),
    "S_O_final": (2.0, "mg/l", "oxygen set-point of the last aerobic phase"),
    "gain": (2.0, "l/(mg*min)", "KLa per unit of oxygen below the set-point"),
    "V_feed": (33.0, "l", "influent per cycle"),
    "V_anox": (7.9, "l", "the part of it that is fed in the four anoxic phases"),
}
_INFLUENT = {"S_F": 80, "S_A": 120, "S_I": 20, "X_I": 20, "X_S": 170, "S_NH4": 42, "S_PO4": 16}
# What the default cycle returns to, with 60 minutes of ideal settling and a sludge age of 15 days.
_START = {
    "S_A": 0.003213,
    "S_F": 0.7302,
    "S_I": 20.0,
    "S_NH4": 0.04682,
    "S_NO2": 2.185,
    "S_NO3": 7.849,
    "S_PO4": 9.203,
    "X_H": 2265.0,
    "X_I": 2222.0,
    "X_NH": 148.5,
    "X_NO": 60.76,
    "X_PAO": 975.3,
    "X_PHA": 0.2937,
    "X_PP": 301.2,
    "X_S": 72.01,
}


def _flow(m: Any, t: Any) -> Any:
    if t < _FILLING:
        return (m.V_feed - m.V_anox) / _FILLING
    if any(start + _AEROBIC <= t < start + _AEROBIC + _STEP_FEED for start in _SEQUENCES):
        return m.V_anox / (len(_SEQUENCES) * _STEP_FEED)
    return 0


def _kla(m: Any, t: Any) -> Any:
    if any(start <= t < start + _AEROBIC for start in _SEQUENCES):
        set_point = m.S_O_set
    elif t >= _SEQUENCES[-1] + _AEROBIC + _ANOXIC:
        set_point = m.S_O_final
    else:
        return 0
    return m.gain * MaxExpression((set_point - m.S_O2[t], 0))


def sbr() -> oed.Model:
    """The 300 minutes of a cycle before settling, from 47 to 80 l. Concentrations are in mg/l.

    Time is in minutes, while the kinetic constants and `rate[...]` are per day. The oxygen set-point S_O_set
    and the anoxic feed volume V_anox are conditions.

    Returns
    -------
    Model
    """
    plant = Plant(sbr_matrix(), rate_scale=1 / 1440, time_unit="min", volume_unit="l")
    m = plant.add_tank(volume=47, initial=_START)
    add_parameters(m, _OPERATION)
    plant.add_feed("influent", m, flow=lambda t: _flow(m, t), concentrations=_INFLUENT)
    plant.aerate(m, "S_O2", kla=lambda t: _kla(m, t), saturation=9.1)
    return plant.model()


def sbr_experiment() -> oed.Experiment:
    """One cycle with the free manipulations of table 5.8, and the errors and costs (EUR) of table 6.1.

    Each output is sampled every 30 minutes, from 30 to 300.

    Returns
    -------
    Experiment
        A typical run of `sbr`.
    """
    assays = {"S_NH4": (0.4, 3), "S_NO3": (0.1, 3), "S_NO2": (0.1, 2), "S_PO4": (0.5, 3)}
    return oed.Experiment(
        duration=_END,
        conditions={
            "S_O_set": oed.Free(0.2, 2, start=0.5, name="S_O_set"),
            "V_anox": oed.Free(0, 33, start=7.9, name="V_anox"),
        },
        measurements=[
            oed.Measurement(name, times=range(30, 301, 30), noise=oed.Noise(absolute=error), cost=cost)
            for name, (error, cost) in assays.items()
        ],
    )
