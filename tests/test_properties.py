"""Properties that must hold for any model, on seeded random cases."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

import pyomoed as oed
from pyomoed import Experiment, Free, Measurement, Noise
from pyomoed.model.reading.expressions import Algebra, play, record
from pyomoed.simulation.transcription.emission import Emitter
from pyomoed.solvers.pyomo_nlp import PyomoNlp

NAMES = ["rate", "half", "share"]


def monod(random, time=1.0, mass=1.0):
    """Growth on one substrate with random constants, in a unit of time and of mass."""
    rate, half, share = random.uniform([0.3, 0.5, 0.3], [0.6, 2, 0.7])
    m = block(states={"X": 0.5 * mass, "S": 5 * mass}, rate=rate / time, half=half * mass, share=share)
    m.growth = pyo.Expression(m.t, rule=lambda m, t: m.rate * m.S[t] / (m.half + m.S[t]) * m.X[t])
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dX[t] == m.growth[t])
    m.two = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == -m.growth[t] / m.share)
    return oed.Model(m)


@pytest.mark.parametrize("seed", range(3))
def test_units_leave_a_d_optimal_design_unchanged(seed):
    found = []
    for time, mass in ((1, 1), 10 ** np.random.default_rng(seed).uniform(-6, 6, 2)):
        measurement = Measurement(["X", "S"], times=oed.Samples(2), noise=Noise(absolute=0.1 * mass))
        experiment = Experiment(
            duration=20 * time, initial={"S": Free(mass, 10 * mass)}, measurements=measurement
        )
        found.append(
            oed.design_experiment(
                monod(np.random.default_rng(seed), time, mass), experiment, NAMES, starts=3
            ).variables
            / [mass, time, time]
        )
    np.testing.assert_allclose(*found, rtol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_an_added_sample_never_lowers_information_and_order_only_permutes_it(seed):
    random = np.random.default_rng(seed)
    model, times = monod(random), random.uniform(0.5, 8, 5)
    measurement = Measurement(
        ["X", "S"],
        times=times[:4],
        noise=Noise(absolute=0.05, relative=0.1),
        correlation=random.uniform(-0.9, 0.9),
    )
    few, more = (
        oed.fisher_information(model, Experiment(measurements=replace(measurement, times=t)), NAMES)
        for t in (times[:4], times)
    )
    assert np.linalg.eigvalsh(more.matrix - few.matrix)[0] >= -1e-7 * few.criterion("modA")
    assert more.criterion("D") > few.criterion("D") and more.criterion("A") < few.criterion("A")
    order = random.permutation(NAMES).tolist()
    np.testing.assert_allclose(
        oed.fisher_information(model, Experiment(measurements=measurement), order).matrix,
        few.matrix.loc[order, order],
        rtol=1e-7,
    )


def random_expression(m, random, depth):
    if not depth:
        return [m.x[random.integers(3)], m.x[random.integers(3)], m.p, random.uniform(0.5, 2)][
            random.integers(4)
        ]
    a, b = (random_expression(m, random, depth - 1) for _ in range(2))
    forms = [
        lambda: a + b,
        lambda: a - 2 * b,
        lambda: -a * b,
        lambda: a / (1 + b**2),
        lambda: (1 + a**2) ** pyo.sin(b),
        lambda: pyo.exp(pyo.cos(a)) + pyo.atan(b),
        lambda: pyo.log(1 + a**2) * pyo.sqrt(1 + b**2),
        lambda: pyo.log10(2 + pyo.tan(pyo.sin(a))) - pyo.asin(pyo.cos(b) / 2),
        lambda: abs(a - 0.123) + b,
    ]
    return forms[random.integers(len(forms))]()


@pytest.mark.parametrize("seed", range(25))
def test_random_expressions_survive_translation_both_ways(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x, m.p = (
        pyo.Var(range(3), initialize=dict(enumerate(random.uniform(-2, 2, 3)))),
        pyo.Param(initialize=1.3, mutable=True),
    )
    expression = random_expression(m, random, 4) + sum(m.x.values())
    m.cost = pyo.Objective(expr=expression)
    problem = PyomoNlp(m)
    nlp, x = problem.nlp(), problem.start
    assert nlp.objective(x) == pytest.approx(pyo.value(expression))
    assert nlp.gradient(x) == pytest.approx(
        differentiate(expression, wrt_list=problem.variables, mode=Modes.reverse_numeric)
    )
    differences = np.array(
        [(nlp.gradient(x + step) - nlp.gradient(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    )
    assert nlp.hessian(x, 1.0, np.zeros(0)) == pytest.approx(
        differences[nlp.hessian_pattern], rel=1e-4, abs=1e-6
    )

    steps, leaves = record(pyo.Expr_if(m.x[0] <= m.x[1], expression, pyo.tanh(expression)))
    symbols = ca.SX.sym("leaf", len(leaves))
    back = Emitter([symbols], [play(steps, ca.vertsplit(symbols), Algebra())])(m, leaves)[0].item()
    assert pyo.value(back) == pytest.approx(
        pyo.value(expression) if m.x[0].value <= m.x[1].value else np.tanh(pyo.value(expression))
    )
