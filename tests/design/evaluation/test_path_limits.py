"""The rows of limits and their slopes, and peaks that an even grid of times would miss."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block, fed, ode, series

import pyomoed as oed
from pyomoed import Experiment, Free, Limit, Measurement, Pulse, Steps
from pyomoed.design.evaluation.evaluator import Evaluator
from pyomoed.design.evaluation.excess import tops
from pyomoed.design.evaluation.limits import LimitRows, Limits
from pyomoed.design.evaluation.verification import verified_excess
from pyomoed.design.formulation.space import DesignPoint


def steps(count):
    return Steps([Free(0, 2, start=0.3 + (k * 0.37) % 1.4) for k in range(count)])


def stepped(count, **more):
    return Experiment(
        duration=6,
        inputs={"u": steps(count)},
        measurements=Measurement("x", times=[6]),
        limits=Limit("x", upper=1),
        **more,
    )


def with_algebraics():
    m = block(states={"x": 0.2}, k=0.8)
    m.u, m.z = pyo.Var(m.t), pyo.Var(m.t, initialize=1)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.x[t] + m.u[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * m.z[t])
    return oed.Model(m, inputs=["u"])


def with_a_weir():
    m = block(states={"x": 0.0}, k=0.5)
    m.u = pyo.Var(m.t)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * pyo.Expr_if(m.x[t] > 0.5, 2 * m.x[t] - 0.5, m.x[t])
    )
    return oed.Model(m, inputs=["u"])


def moving():
    return Experiment(
        duration=Free(4, 8, start=6),
        initial={"x": Free(0, 1, start=0.4)},
        inputs={"u": oed.Ramps([Free(0, 2, start=1.2), Free(0, 2, start=0.3), 1.0])},
        pulses=Pulse("x", amount=Free(0, 1, start=0.5), time=Free(0.5, 2, start=1.3)),
        measurements=Measurement("x", times=[3.5]),
        limits=[Limit("z", upper=1), Limit("x", lower=0.1, at=Free(2, 4, start=2.2))],
    )


CASES = {
    "a column for each variable": lambda: (fed(), stepped(5)),
    "a column for each state": lambda: (fed(), stepped(40)),
    "two runs": lambda: (fed(), [stepped(3), stepped(4)]),
    "a steady start": lambda: (fed(), stepped(3, steady_state={"u": Free(0, 1, start=0.3)})),
    "algebraics and moving times": lambda: (with_algebraics(), moving()),
    "crossings": lambda: (with_a_weir(), stepped(3)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_slopes_of_the_rows_match_differences(case):
    problem = oed.DesignProblem(*CASES[case](), "k")._problem
    accuracy, start = problem.accuracy(1e-6), problem.space.start()
    evaluator, limits = Evaluator(problem, accuracy), Limits(problem, accuracy)
    limits.review(evaluator(start), 1e-6, 8)
    points = limits.points(None)
    rows = LimitRows(limits, points, evaluator(start))
    slopes = rows.slopes
    differences = [
        np.subtract(*(LimitRows(limits, points, evaluator(start + sign * step)).values for sign in (1, -1)))
        / 2e-5
        for step in 1e-5 * np.eye(len(start))
    ]
    np.testing.assert_allclose(slopes, np.transpose(differences), atol=2e-5)
    assert np.abs(slopes).max() > 0.1 and not slopes[~rows.pattern()].any()


def test_a_step_acts_neither_before_its_time_nor_in_another_run():
    problem = oed.DesignProblem(fed(), [stepped(30), stepped(30)], "k")._problem
    accuracy = problem.accuracy(1e-3)
    evaluation, limits = Evaluator(problem, accuracy)(problem.space.start()), Limits(problem, accuracy)
    limits.review(evaluation, 1e-6, 8)
    assert LimitRows(limits, limits.points(None), evaluation).pattern().mean() == pytest.approx(
        0.25, abs=0.01
    )


def test_a_peak_of_minutes_after_a_dose_is_kept_down():
    # B peaks at (k2 / k1) ** (k2 / (k1 - k2)) times the dose, which is one half.
    m = series(k1=400.0, k2=200.0).block
    m.slow = pyo.Param(initialize=0.01, mutable=True)
    m.y = pyo.Expression(m.t, rule=lambda m, t: pyo.exp(-m.slow * t))
    experiment = Experiment(
        duration=300,
        initial={"A": 0},
        pulses=Pulse("A", amount=3, time=101.7),
        measurements=Measurement("y", times=oed.Samples(1, among=[50, 100, 300])),
    )
    model = oed.Model(m)
    assert (
        oed.design_experiment(
            model, replace(experiment, limits=Limit("B", upper=1.5001)), "slow"
        ).variables.item()
        == 100
    )
    with pytest.raises(oed.SolverError, match=r"breaks the Limit B <= 1\.4999"):
        oed.design_experiment(model, replace(experiment, limits=Limit("B", upper=1.4999)), "slow")


@pytest.mark.parametrize(("level", "broken"), [(0.2501, False), (0.2499, True)])
def test_a_short_peak_far_from_any_event_is_seen(level, broken):
    # A logistic front passes in a 20,000th of the run, and x (1 - x) peaks at a quarter in its middle.
    m = ode(lambda m, t: m.r * m.x[t] * (1 - m.x[t]), 1e-150, r=50.0)
    m.heat = pyo.Expression(m.t, rule=lambda m, t: m.x[t] * (1 - m.x[t]))
    run = Experiment(
        duration=2000,
        measurements=Measurement("x", times=[Free(1, 9, start=6.9)]),
        limits=Limit("heat", upper=level),
    )
    found = oed.DesignProblem(oed.Model(m), run, "r").assess(run, {"r": (49, 51)}, samples=2, optimum=False)
    assert ("limits broken" in found.summary) == broken


@pytest.mark.parametrize("duration", [200, 300, 500, 700, 1100, 1900])
def test_verification_finds_the_height_of_a_peak_far_within_the_tolerance(duration):
    # An epidemic peaks at S + I - (1 + ln(R S)) / R, with the first S and I and the reproduction number R.
    m = block(states={"S": 0.999, "I": 0.001}, contact=0.6)
    m.infection = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == -m.contact * m.S[t] * m.I[t])
    m.illness = pyo.Constraint(m.t, rule=lambda m, t: m.dI[t] == (m.contact * m.S[t] - 0.2) * m.I[t])
    run = Experiment(
        duration=duration,
        measurements=Measurement("I", times=[Free(1, 5)]),
        limits=Limit("I", upper=(1 - (1 + np.log(3 * 0.999)) / 3) / 1.001),
    )
    problem = oed.DesignProblem(oed.Model(m), run, "contact")._problem
    assert verified_excess(problem, DesignPoint(problem.space.start())) == pytest.approx(1e-3, abs=1e-7)


def test_an_assessment_counts_broken_bounds_of_the_block_too():
    m = series().block
    m.B.setub(0.5)
    run = Experiment(duration=10, measurements=Measurement("B", times=[Free(1, 9, start=5)]))
    found = oed.DesignProblem(oed.Model(m), run, "k1").assess(
        run, {"k1": (0.6, 0.8)}, samples=2, optimum=False
    )
    assert found.summary["limits broken"].item() == 2


@pytest.mark.parametrize("top", [0.2, 0.47, 0.49, 0.5, 0.51, 0.53, 0.99])
def test_a_top_beside_the_kink_between_two_elements_is_found(top):
    shares = np.linspace(0, 1, 17)
    # The kink lifts the far side, so that the points of the grid rise on past a top just before it.
    lifted = 0.5 + np.copysign(0.1, 0.5 - top)
    values = np.where((shares - 0.5) * (top - 0.5) >= 0, -((shares - top) ** 2), np.nan)
    values = np.where(np.isnan(values), 0.01 - (top - 0.5) ** 2 - (shares - lifted) ** 2, values)
    found = tops(values, np.zeros(17, dtype=int), shares, 8, 1.0, 10)[1]
    assert np.abs(found - top).min() < 1e-12


def test_the_peak_of_an_algebraic_variable_is_read_at_its_top():
    m = series(k1=0.7, k2=0.2).block
    m.z = pyo.Var(m.t, initialize=0.5)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: pyo.exp(3 * m.z[t]) == 1 + 20 * m.B[t])
    experiment = Experiment(
        duration=10, measurements=Measurement("B", times=[Free(1, 9)]), limits=Limit("z", upper=0.86)
    )
    problem = oed.DesignProblem(oed.Model(m), experiment, "k1")._problem
    accuracy = problem.accuracy(0.05, 3)
    evaluation, limits = Evaluator(problem, accuracy)(problem.space.start()), Limits(problem, accuracy)
    limits.review(evaluation, 1e-6, 8)
    rows = LimitRows(limits, limits.points(None, evaluation), evaluation)
    path = evaluation.sampled[0][0].trajectory.along_mesh(2000).points[:, 0]
    assert rows.values.max() == pytest.approx(np.log(1 + 20 * path[:, 2].max()) / 3 / 0.86 - 1, abs=1e-7)


def test_the_ga_keeps_a_short_peak_down():
    # As above, B peaks at half the dose.
    m = series(k1=400.0, k2=200.0).block
    m.slow = pyo.Param(initialize=0.01, mutable=True)
    m.dose = pyo.Var(m.t)
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.dose[t] * pyo.exp(-m.slow * t))
    dose = Free(0, 10, start=1)
    experiment = Experiment(
        duration=200,
        initial={"A": 0},
        inputs={"dose": dose},
        pulses=Pulse("A", amount=dose, time=31.3),
        measurements=Measurement("y", times=[100]),
        limits=Limit("B", upper=1),
    )
    found = oed.design_experiment(oed.Model(m, inputs=["dose"]), experiment, "slow", method="ga")
    assert 1.99 < found.variables.item() <= 2 * (1 + 1e-5)
