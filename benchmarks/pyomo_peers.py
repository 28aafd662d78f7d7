"""The reference problems as Pyomo.DoE and parmest take them, solved by POUNCE's binary."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pounce
import pyomo.environ as pyo
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomoed as oed
from pyomoed import models

POUNCE = Path(pounce.__file__).parent / "bin" / "pounce"
MONOD = {"mu_max": 0.31, "K_S": 0.18, "Y": 0.55, "K_d": 0.05}
COLUMN = {"volatility": 1.6, "tray": 0.25, "condenser": 0.5, "reboiler": 1.0}


def labelled(m: Any, **suffixes: Any) -> Any:
    for name, pairs in suffixes.items():
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
        m.component(name).update(pairs)
    return m


def _monod(x: Any, s: Any, dilution: Any, feed: Any, mu_max: Any, k_s: Any, y: Any, k_d: Any) -> list[Any]:
    mu = mu_max * s / (k_s + s)
    return [(mu - dilution - k_d) * x, -mu * x / y + dilution * (feed - s)]


class Chemostat(Experiment):
    """With unbounded states that start from a simulation, which is how Pyomo.DoE does best on it."""

    def __init__(self, elements: int) -> None:
        self.elements = elements

    def get_labeled_model(self) -> Any:
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(initialize=range(0, 41, 4))
        m.theta = pyo.Var(list(MONOD), initialize=MONOD)
        m.D = pyo.Var(range(10), bounds=(0.05, 0.2), initialize=0.125)
        m.S_in = pyo.Var(range(10), bounds=(5, 35), initialize=20)
        m.y = pyo.Var(m.t, [0, 1])
        m.dy = DerivativeVar(m.y)

        @m.Constraint(m.t, [0, 1])
        def balance(m: Any, t: float, i: int) -> Any:
            step = max(math.ceil(t / 4) - 1, 0)
            return m.dy[t, i] == _monod(*m.y[t, :], m.D[step], m.S_in[step], *m.theta.values())[i]

        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=self.elements, ncp=3)
        settings = (0.125, 20, *MONOD.values())
        path = solve_ivp(lambda _, y: _monod(*y, *settings), (0, 40), [5.5, 0], "LSODA", list(m.t), rtol=1e-6)
        for t, y in zip(m.t, path.y.T):
            m.y[t, 0], m.y[t, 1] = y
        m.y[0, 0].bounds = (1, 10)
        m.y[0, 1].fix(0)
        m.theta.fix()
        errors = [(m.y[t, i], math.sqrt(v)) for i, v in enumerate([0.1, 0.03]) for t in range(4, 41, 4)]
        return labelled(
            m,
            unknown_parameters=[(p, p.value) for p in m.theta.values()],
            experiment_inputs=[(v, None) for v in [m.y[0, 0], *m.D.values(), *m.S_in.values()]],
            experiment_outputs=[(v, None) for v, _ in errors],
            measurement_error=errors,
        )


class Column(Experiment):
    """The library's column and its experiment. The guess is 3 % off the steady state, whose information is singular."""

    def __init__(self, elements: int) -> None:
        self.elements = elements

    def get_labeled_model(self) -> Any:
        guess = 3 + 0.12 * np.random.default_rng(0).uniform(-1, 1, 25)
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(initialize=range(0, 51, 2))
        m.theta = pyo.Var(list(COLUMN), initialize=COLUMN)
        m.reflux = pyo.Var(range(25), bounds=(1, 5), initialize=dict(enumerate(guess)))
        m.x = pyo.Var(m.t, range(32))
        m.dx = DerivativeVar(m.x, wrt=m.t)
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=self.elements, ncp=3)
        m.balance = pyo.ConstraintList()
        for t in list(m.t)[1:]:
            rates = _column(list(m.x[t, :]), m.reflux[math.ceil(t / 2) - 1], *m.theta.values())
            for i, rate in enumerate(rates):
                m.balance.add(m.dx[t, i] == rate)
            m.x[t, 0].setlb(0.9)
            m.x[t, 31].setub(0.1)
        run = replace(models.column_experiment(), inputs={"reflux": oed.Steps(guess.tolist())})
        path = oed.simulate(models.column(), run, times=list(m.t))
        for t, row in zip(m.t, path[[f"x[{i}]" for i in range(32)]].to_numpy()):
            for i, value in enumerate(row.tolist()):
                m.x[t, i] = value
        m.x[0, :].fix()
        m.theta.fix()
        errors = [(m.x[t, i], 0.002) for i in (0, 9, 23, 31) for t in range(2, 51, 2)]
        return labelled(
            m,
            unknown_parameters=[(p, p.value) for p in m.theta.values()],
            experiment_inputs=[(v, None) for v in m.reflux.values()],
            experiment_outputs=[(v, None) for v, _ in errors],
            measurement_error=errors,
        )


def _column(
    x: list[Any], reflux: Any, volatility: Any, tray: Any, condenser: Any, reboiler: Any
) -> list[Any]:
    up = [0.2 * (reflux + 1) * volatility * own / (1 + (volatility - 1) * own) for own in x[1:]]
    down = [(0.2 * reflux + 0.4 * (i >= 16)) * own for i, own in enumerate(x[:-1])]
    net = [0.2 * x[0], *(a - b for a, b in zip(up, down)), -0.2 * x[-1]]
    holdups = [condenser, *[tray] * 30, reboiler]
    return [(net[i + 1] - net[i] + 0.2 * (i == 16)) / holdup for i, holdup in enumerate(holdups)]


def reactor(elements: int) -> ReactorExperiment:
    data = {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05, "CA0": 5.0, "CB0": 0.0}
    ranges = {"CA_bounds": [1, 5], "t_range": [0, 1], "T_bounds": [300, 700]}
    temperatures = {k / 8 if k % 8 else k // 8: 300 if k else 500 for k in range(9)}
    return ReactorExperiment(data=data | ranges | {"control_points": temperatures}, nfe=elements, ncp=3)


def pyomo_doe(
    problem: str, elements: int, differences: str = "central", seconds: float = 20
) -> dict[str, Any]:
    doe = DesignOfExperiments(
        {"chemostat": Chemostat, "column": Column, "reactor": reactor}[problem](elements),
        objective_option="determinant",
        scale_nominal_param_value=True,
        solver=pyo.SolverFactory("ipopt", executable=str(POUNCE), options={"max_wall_time": seconds}),
        fd_formula=differences,
    )
    doe.run_doe()
    wanted = [
        "Experiment Design",
        "log10 D-opt",
        "Termination Condition",
        "Build Time",
        "Initialization Time",
        "Solve Time",
    ]
    return {key: doe.results[key] for key in wanted}


class Series(Experiment):
    """A -> B -> C, with A and B measured."""

    def __init__(self, start: float, times: np.ndarray, data: np.ndarray, guess: list[float]) -> None:
        self.start, self.times, self.data, self.guess = start, times, data, guess

    def get_labeled_model(self) -> Any:
        m = series_block(self.start, self.guess, [0, *self.times.tolist()])
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=len(self.times), ncp=3)
        outputs = [
            (v[t], y)
            for t, row in zip(self.times.tolist(), self.data.tolist())
            for v, y in zip((m.A, m.B), row)
        ]
        return labelled(
            m, unknown_parameters=[(k, pyo.ComponentUID(k)) for k in (m.k1, m.k2)], experiment_outputs=outputs
        )


def series_block(start: float, rates: list[float], times: list[float]) -> Any:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=times)
    m.k1, m.k2 = (pyo.Var(initialize=rate, bounds=(1e-3, 10)) for rate in rates)
    m.A, m.B = pyo.Var(m.t, initialize=start), pyo.Var(m.t, initialize=0)
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.k1 * m.A[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.k1 * m.A[t] - m.k2 * m.B[t])
    for variable in (m.k1, m.k2, m.A[0], m.B[0]):
        variable.fix()
    return m


@contextmanager
def pounce_as_ipopt() -> Iterator[None]:
    """parmest takes no solver but the `ipopt` on the path."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "ipopt").symlink_to(POUNCE)
        os.environ["PATH"] = folder + os.pathsep + os.environ["PATH"]
        yield
