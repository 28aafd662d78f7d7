"""A binary distillation column with constant relative volatility and constant flows, after Hahn and Edgar (2002)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomoed as oed

_PARAMETERS = {
    "volatility": (1.6, "dimensionless", "relative volatility"),
    "tray": (0.25, "mol", "hold-up of a tray"),
    "condenser": (0.5, "mol", "hold-up of the condenser"),
    "reboiler": (1.0, "mol", "hold-up of the reboiler"),
}
COLUMN_PARAMETERS = tuple(_PARAMETERS)
_FEED, _DISTILLATE, _FEED_FRACTION = 0.4, 0.2, 0.5  # mol/min, mol/min, and the light component's share
_USUAL_REFLUX = 3.0


def _rate(stage: int, x: Any, reflux: Any, volatility: Any, tray: Any, condenser: Any, reboiler: Any) -> Any:
    """How fast the light component's fraction changes on one stage. The feed enters half way down, as a liquid."""
    last, feed_stage, vapour_flow = len(x) - 1, len(x) // 2, (reflux + 1) * _DISTILLATE

    def rising(i: int) -> Any:
        return vapour_flow * volatility * x[i] / (1 + (volatility - 1) * x[i])

    def falling(i: int) -> Any:
        return (reflux * _DISTILLATE + _FEED * (i >= feed_stage)) * x[i]

    if stage == 0:
        return (rising(1) - vapour_flow * x[0]) / condenser
    if stage == last:
        return (falling(last - 1) - rising(last) - (_FEED - _DISTILLATE) * x[last]) / reboiler
    fed = _FEED * _FEED_FRACTION * (stage == feed_stage)
    return (falling(stage - 1) - falling(stage) + rising(stage + 1) - rising(stage) + fed) / tray


def _at_rest(stages: int) -> np.ndarray:
    from scipy.integrate import odeint

    nominal = [value for value, *_ in _PARAMETERS.values()]

    def rates(x: np.ndarray, _: float) -> list[float]:
        return [_rate(stage, x, _USUAL_REFLUX, *nominal) for stage in range(stages)]

    return odeint(
        rates, np.full(stages, _FEED_FRACTION), [0, 1e6], ml=1, mu=1, rtol=1e-11, atol=1e-13, mxstep=50_000
    )[-1]


def column(stages: int = 32) -> oed.Model:
    """The light component's mole fractions x, under the input reflux, which is the reflux ratio. Time is in minutes.

    The column starts with the fractions that a reflux ratio of 3 gives at the nominal parameters.

    Parameters
    ----------
    stages : int
        The number of stages. The first, x[0], is the condenser, and the last is the reboiler.

    Returns
    -------
    Model
        The column at its steady state.

    Raises
    ------
    ModelError
        `stages` is no whole number, or is too small.
    """
    if not isinstance(stages, int) or stages < 4:
        raise oed.ModelError(f"A column needs a whole number of stages, at least 4, not {stages!r}.")
    m = pyo.ConcreteModel()
    m.t, m.stages = ContinuousSet(bounds=(0, 50)), pyo.RangeSet(0, stages - 1)
    for name, (value, unit, meaning) in _PARAMETERS.items():
        m.add_component(
            name, pyo.Param(initialize=value, mutable=True, units=getattr(pyo.units, unit), doc=meaning)
        )
    m.reflux = pyo.Var(m.t, bounds=(0, None), initialize=_USUAL_REFLUX, doc="reflux ratio")
    m.x = pyo.Var(m.stages, m.t, bounds=(0, 1), doc="mole fraction of the light component in the liquid")
    m.dx = DerivativeVar(m.x, wrt=m.t)
    for stage, fraction in enumerate(_at_rest(stages).tolist()):
        m.x[stage, 0].fix(fraction)

    def balance(m: Any, stage: int, t: float) -> Any:
        near = [m.x[i, t] if abs(i - stage) <= 1 else None for i in range(stages)]
        return m.dx[stage, t] == _rate(stage, near, m.reflux[t], *map(m.component, _PARAMETERS))

    m.balance = pyo.Constraint(m.stages, m.t, rule=balance)
    return oed.Model(m, inputs=["reflux"], time_unit="min", units={"x": "-", "reflux": "-"})


def column_experiment(steps: int = 25, stages: int = 32) -> oed.Experiment:
    """Fifty minutes of free reflux, with four fractions measured every two. Both products must stay 90 % pure.

    The guess leaves the column at rest, and so tells nothing about the hold-ups.

    Parameters
    ----------
    steps : int
        The number of steps of the reflux ratio, each between 1 and 5.
    stages : int
        The number of stages of the column.

    Returns
    -------
    Experiment
        The run, with a blank for each step of the reflux.
    """
    measured = [0, round(0.28 * stages), round(0.72 * stages), stages - 1]
    return oed.Experiment(
        duration=50,
        inputs={"reflux": oed.Steps([oed.Free(1, 5, start=_USUAL_REFLUX) for _ in range(steps)])},
        measurements=oed.Measurement(
            [f"x[{stage}]" for stage in dict.fromkeys(measured)],
            times=range(2, 51, 2),
            noise=oed.Noise(absolute=0.002),
        ),
        limits=[oed.Limit("x[0]", lower=0.9), oed.Limit(f"x[{stages - 1}]", upper=0.1)],
    )
