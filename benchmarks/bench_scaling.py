"""One local design of a cascade of reactors, as each dimension of the problem grows tenfold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from timing import fresh, table

import pyomoed as oed

BASE = {"states": 30, "parameters": 3, "samples": 20, "elements": 20, "scenarios": 3}


def cascade(states: int, parameters: int) -> oed.Model:
    """Tanks in series with a saturating reaction. Neighbours share a rate constant."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.k = pyo.Param(range(parameters), initialize=lambda _, j: 1 + j / parameters, mutable=True)
    m.feed, m.c = pyo.Var(m.t), pyo.Var(range(states), m.t)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.c[:, 0].fix(0.5)

    @m.Constraint(range(states), m.t)
    def balance(m: Any, i: int, t: float) -> Any:
        inflow, c = m.c[i - 1, t] if i else m.feed[t], m.c[i, t]
        return m.dc[i, t] == states / 3 * (inflow - c) - m.k[i * parameters // states] * c / (1 + c)

    return oed.Model(m, inputs=["feed"])


def design(states: int, parameters: int, samples: int, elements: int, scenarios: int) -> tuple[int, str]:
    outputs = [f"c[{(j + 1) * states // 30 - 1}]" for j in range(30)]
    experiment = oed.Experiment(
        inputs={"feed": oed.Steps([oed.Free(0, 5) for _ in range(4)])},
        measurements=oed.Measurement(outputs, times=np.linspace(0, 4, samples + 1)[1:]),
    )
    robust = oed.Expected({"k[0]": (0.8, 1.2)}, samples=scenarios)
    found = oed.design_experiment(
        cascade(states, parameters),
        experiment,
        "k",
        robust=robust,
        elements=elements,
        starts=1,
        progress=False,
    )
    return found.evaluations, found.status


def rows() -> Iterator[list[Any]]:
    base = fresh(design, **BASE)
    yield [
        ", ".join(f"{count} {name}" for name, count in BASE.items()),
        base.seconds,
        1,
        base.megabytes,
        *base.result,
    ]
    for name, count in BASE.items():
        run = fresh(design, **BASE | {name: 10 * count})
        yield [f"{10 * count} {name}", run.seconds, run.seconds / base.seconds, run.megabytes, *run.result]


if __name__ == "__main__":
    table("Problem | Time (s) | Growth | Memory (MB) | Evaluations | End", rows())
