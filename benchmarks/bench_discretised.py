"""Fits of labelled models that come discretised, as their mesh grows, against a plain Pyomo solve of the same fit."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from timing import fresh, table

import pyomoed as oed

# With its default scaling, MUMPS takes minutes on the finer collocation meshes, which would flatter the comparison.
OPTIONS = {"mumps_permuting_scaling": 0, "mumps_scaling": 0}


def solve(m: Any) -> None:
    pyo.assert_optimal_termination(pyo.SolverFactory("pyomoed.ipopt").solve(m, options=OPTIONS))


def labelled(m: Any, measured: list[Any], truth: dict[str, float], noise: float) -> Any:
    """Labels a square model, with data from a solve of a copy at the true values."""
    m.unknown_parameters, m.experiment_outputs = pyo.Suffix(), pyo.Suffix()
    m.unknown_parameters.update((m.component(name), m.component(name).value) for name in truth)
    m.experiment_outputs.update((output, None) for output in measured)
    true = m.clone()
    for name, value in truth.items():
        true.component(name).fix(value)
    true.nothing = pyo.Objective(expr=0)
    solve(true)
    errors = np.random.default_rng(0).normal(0, noise, len(measured))
    m.experiment_outputs.update(zip(measured, [v.value for v in true.experiment_outputs] + errors))
    return m


def heater(points: int) -> list[Any]:
    """Two linear lags with a labelled input at each point, by backward differences."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=range(points + 1))
    m.loss, m.lag = pyo.Var(initialize=0.01, bounds=(0, 1)), pyo.Var(initialize=0.2, bounds=(0, 1))
    m.heater, m.sensor = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.power = pyo.Var(m.t, bounds=(0, 1), initialize=lambda _, t: float(t % 120 < 60))
    m.warming, m.following = DerivativeVar(m.heater), DerivativeVar(m.sensor)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.warming[t] == m.power[t] - m.loss * m.heater[t])
    m.sense = pyo.Constraint(m.t, rule=lambda m, t: m.following[t] == m.lag * (m.heater[t] - m.sensor[t]))
    for given in (m.heater[0], m.sensor[0], m.power):
        given.fix()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=points)
    m.experiment_inputs = pyo.Suffix()
    m.experiment_inputs.update((power, None) for power in m.power.values())
    return [labelled(m, list(m.sensor.values())[1:], {"loss": 0.025, "lag": 0.1}, 0.1)]


def fermenter(points: int, substrate: float = 10.0) -> list[Any]:
    """Monod growth with a product and an algebraic rate, by Radau collocation, measured at each element's end."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 8))
    m.mu, m.K, m.Y = (pyo.Var(initialize=value, bounds=(0.01, 10)) for value in (0.3, 2.0, 0.6))
    start = {"X": 0.2, "S": substrate, "P": 0.0}

    def guess(_: Any, name: str, t: float) -> float:
        """Logistic growth."""
        most = 0.2 + 0.6 * substrate
        grown = most / (1 + (most / 0.2 - 1) * np.exp(-0.3 * t)) - 0.2
        return start[name] + {"X": 1, "S": -1 / 0.6, "P": 0.4}[name] * grown

    m.c = pyo.Var(list(start), m.t, initialize=guess)
    m.growth, m.dc = pyo.Var(m.t, initialize=0.1), DerivativeVar(m.c, wrt=m.t)
    m.monod = pyo.Constraint(
        m.t, rule=lambda m, t: m.growth[t] * (m.K + m.c["S", t]) == m.mu * m.c["S", t] * m.c["X", t]
    )
    shares = {"X": 1, "S": -1 / m.Y, "P": 0.4}
    m.balance = pyo.Constraint(list(start), m.t, rule=lambda m, i, t: m.dc[i, t] == shares[i] * m.growth[t])
    m.c[:, 0].fix()
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=points // 3, ncp=3)
    measured = [m.c[name, t] for name in start for t in m.t.get_finite_elements()[1:]]
    return [labelled(m, measured, {"mu": 0.4, "K": 1.5, "Y": 0.5}, 0.05)]


def fermenters(points: int) -> list[Any]:
    """Four such experiments, which share the points."""
    return [fermenter(points // 4, substrate)[0] for substrate in (4.0, 8.0, 12.0, 16.0)]


def tank(points: int, overflow: Callable[[Any], Any] = lambda _: 0) -> list[Any]:
    """A tank that drains by a square root, with its inflow as a Param and its outflow as an Expression."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=range(points + 1))
    m.area, m.valve = pyo.Var(initialize=30, bounds=(1, 100)), pyo.Var(initialize=0.7, bounds=(0.1, 10))
    m.inflow = pyo.Param(m.t, mutable=True, initialize=lambda _, t: 1 + 0.5 * np.sin(t / 20))
    m.level = pyo.Var(m.t, initialize=1, bounds=(0.01, None))
    m.rising = DerivativeVar(m.level)
    m.outflow = pyo.Expression(m.t, rule=lambda m, t: m.valve * pyo.sqrt(m.level[t]) + overflow(m.level[t]))
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.area * m.rising[t] == m.inflow[t] - m.outflow[t])
    m.level[0].fix()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=points)
    return [labelled(m, list(m.level.values())[1:], {"area": 20.0, "valve": 0.9}, 0.02)]


def weir(points: int) -> list[Any]:
    """A tank that also overflows, which puts a condition at each point."""
    return tank(points, lambda level: pyo.Expr_if(level >= 1.2, (level - 1.2) ** 2, 0))


def slab(points: int) -> list[Any]:
    """Diffusion with a reaction of second order, on a square mesh in time and space."""
    m, side = pyo.ConcreteModel(), round(points**0.5)
    m.t, m.x = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    m.D, m.k = pyo.Var(initialize=0.5, bounds=(0.01, 10)), pyo.Var(initialize=1.0, bounds=(0.01, 10))
    m.c = pyo.Var(m.t, m.x, initialize=0)
    m.dt, m.dxx = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=(m.x, m.x))

    @m.Constraint(m.t, m.x)
    def balance(m: Any, t: float, x: float) -> Any:
        if x in (0, 1):
            return m.c[t, x] == 1 - x
        return m.c[t, x] == 0 if t == 0 else m.dt[t, x] == m.D * m.dxx[t, x] - m.k * m.c[t, x] ** 2

    differences = pyo.TransformationFactory("dae.finite_difference")
    differences.apply_to(m, wrt=m.x, nfe=side, scheme="CENTRAL")
    differences.apply_to(m, wrt=m.t, nfe=side)
    measured = [m.c[t, x] for t in list(m.t)[1:] for x in list(m.x)[1:-1:3]]
    return [labelled(m, measured, {"D": 0.3, "k": 2.0}, 0.01)]


def plain_fit(blocks: list[Any], names: list[str]) -> list[float]:
    m = pyo.ConcreteModel()
    m.shared = pyo.ConstraintList()
    for i, block in enumerate(blocks):
        m.add_component(f"experiment{i}", block)
        for name in names if i else ():
            m.shared.add(block.component(name) == blocks[0].component(name))
    errors = (output - value for block in blocks for output, value in block.experiment_outputs.items())
    m.squares = pyo.Objective(expr=sum(error**2 for error in errors))
    solve(m)
    return [blocks[0].component(name).value for name in names]


def our_fit(blocks: list[Any], names: list[str]) -> list[float]:
    data = [oed.Dataset.from_labeled(block) for block in blocks]
    return list(oed.estimate(data[0].model, data, names, variance="common", progress=False).values)


def compared(build: Callable[[int], list[Any]], points: int) -> tuple[float, float]:
    """CPU seconds of both fits, which must agree."""
    blocks, seconds, estimates = build(points), [], []
    names = [parameter.name for parameter in blocks[0].unknown_parameters]
    for fit in (our_fit, plain_fit):
        began = time.process_time()
        estimates.append(fit(blocks, names))
        seconds.append(time.process_time() - began)
    np.testing.assert_allclose(estimates[0], estimates[1], rtol=1e-4)
    return seconds[0], seconds[1]


def rows() -> Iterator[list[Any]]:
    for build in (heater, fermenter, fermenters, tank, weir, slab):
        for points in (400, 1600, 6400):
            ours, plain = fresh(compared, build, points, repeats=3 if points < 1000 else 1).result
            yield [build.__name__, points, ours, plain, ours / plain]


if __name__ == "__main__":
    table("Model | Mesh points | pyomoed (CPU s) | Plain Pyomo (CPU s) | Ratio", rows())
