"""The distillation column by both methods, against SciPy, and what keeps a large NLP small."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block, fed, ode
from scipy.integrate import solve_ivp

import pyomoed as oed
from pyomoed import Experiment, Free, Limit, Measurement, Steps, models
from pyomoed.design.methods import simultaneous
from pyomoed.design.nlp.samples import gauss_rule

NOMINAL = np.array([1.6, 0.25, 0.5, 1.0])


def column_by_scipy(first, refluxes, values, times):
    """The fractions at `times`, from balances over the streams between the stages."""
    volatility, tray, condenser, reboiler = values
    count = len(first)
    holdups = np.array([condenser, *[tray] * (count - 2), reboiler])

    def rates(_, x, reflux):
        up = 0.2 * (reflux + 1) * volatility * x[1:] / (1 + (volatility - 1) * x[1:])
        down = (0.2 * reflux + 0.4 * (np.arange(count - 1) >= count // 2)) * x[:-1]
        upwards = np.concatenate([[0.2 * x[0]], up - down, [-0.2 * x[-1]]])
        return (np.diff(upwards) + 0.2 * (np.arange(count) == count // 2)) / holdups

    edges, found = np.linspace(0, 50, len(refluxes) + 1), []
    for reflux, begin, end in zip(refluxes, edges, edges[1:]):
        path = solve_ivp(
            rates, (begin, end), first, "LSODA", dense_output=True, args=(reflux,), rtol=1e-11, atol=1e-13
        )
        found.append(path.sol(times[(times > begin) & (times <= end + 1e-9)]).T)
        first = path.y[:, -1]
    return np.concatenate(found)


def confirm(design, limits):
    """SciPy's value of the design is the reported one, and it rides on a limit without passing it."""
    experiment = design.experiment
    first = oed.simulate(design.model, experiment, times=[0]).filter(regex=r"^x\[").to_numpy()[0]
    measured = [int(name[2:-1]) for name in experiment.measurements[0].output]
    refluxes, samples = experiment.inputs["reflux"].values, np.arange(2.0, 51, 2)
    slopes = [
        np.subtract(
            *(
                column_by_scipy(first, refluxes, NOMINAL * (1 + sign * step), samples)[:, measured]
                for sign in (1, -1)
            )
        ).ravel()
        / 2e-4
        / 0.002
        for step in 1e-4 * np.eye(4)
    ]
    assert design.status == "optimal"
    assert design.value == pytest.approx(
        np.log10(np.linalg.det(np.array(slopes) @ np.transpose(slopes))), abs=2e-4
    )
    path = column_by_scipy(first, refluxes, NOMINAL, np.arange(1, 5001) / 100)
    assert max(1 - path[:, 0].min() / limits[0], path[:, -1].max() / limits[1] - 1) == pytest.approx(
        0, abs=1e-5
    )


def test_the_column_starts_at_rest():
    path = oed.simulate(models.column(), models.column_experiment()).filter(regex=r"^x\[").to_numpy()
    assert np.ptp(path, axis=0).max() < 1e-9 and path[0, [0, -1]] == pytest.approx(
        [0.935419, 0.064581], abs=1e-6
    )
    with pytest.raises(oed.ModelError, match="at least 4"):
        models.column(2)


def test_the_column_by_the_reduced_method():
    design = oed.design_experiment(
        models.column(), models.column_experiment(), models.COLUMN_PARAMETERS, scaled=True, starts=1
    )
    confirm(design, (0.9, 0.1))
    assert design.value > 16.53 and design.evaluations < 200


@pytest.fixture(scope="module")
def short_column():
    experiment = replace(
        models.column_experiment(5, 8), limits=[Limit("x[0]", lower=0.72), Limit("x[7]", upper=0.28)]
    )
    return oed.DesignProblem(models.column(8), experiment, models.COLUMN_PARAMETERS, scaled=True)


def test_the_simultaneous_method_sets_out_from_a_singular_guess(short_column):
    design = short_column.solve("simultaneous", starts=1)
    confirm(design, (0.72, 0.28))
    assert design.value >= short_column.solve(starts=1).value - 1e-3


def test_the_exported_column_is_solved_from_far_away_with_true_multipliers(short_column):
    nlp = short_column.to_pyomo()
    nlp.dual, first = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.value(nlp.criterion)
    nlp.most = pyo.Param(initialize=13.0, mutable=True)
    nlp.steam = pyo.Constraint(expr=sum(nlp.design.values()) <= nlp.most)
    solver = pyo.SolverFactory("pyomoed.ipopt")
    design = short_column.from_pyomo(nlp, solver.solve(nlp))
    confirm(design, (0.72, 0.28))
    assert design.value > first + 2 and design.variables.sum() == pytest.approx(13)
    loss, slope, nlp.most = pyo.value(nlp.loss), nlp.dual[nlp.steam], 13.001
    nlp.second_start.deactivate()
    pyo.assert_optimal_termination(solver.solve(nlp, options={"mu_init": 1e-8}))
    assert (pyo.value(nlp.loss) - loss) / 0.001 == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_few_weighted_times_give_the_sum_of_a_polynomial(count):
    times = np.sort(np.random.default_rng(count).uniform(3, 4, 40))
    nodes, weights = gauss_rule(times, count)
    for degree in range(2 * count):
        assert weights @ (nodes - 3) ** degree == pytest.approx(((times - 3) ** degree).sum(), rel=1e-10)


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
def test_a_logged_sensor_does_not_enlarge_the_nlp(scheme):
    m = block(states={"x": 0.0}, k=0.5, gain=1.0)
    m.u, m.z = pyo.Var(m.t), pyo.Var(m.t, initialize=0.5)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.gain * m.x[t])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * m.x[t])
    measurement = Measurement("z", times=oed.Every(0.01), noise=oed.Noise(absolute=0.1, relative=0.1))
    experiment = Experiment(
        duration=9, inputs={"u": Steps([Free(0, 2) for _ in range(3)])}, measurements=measurement
    )
    problem = oed.DesignProblem(oed.Model(m, inputs=["u"]), experiment, ["k", "gain"])
    nlp = problem.to_pyomo(scheme=scheme)
    assert len(nlp.experiment[0].weighted) < 250 and len(nlp.experiment[0].sample) >= 900
    design = problem.from_pyomo(nlp, pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    assert design.status == "optimal" and pyo.value(nlp.criterion) == pytest.approx(design.value, abs=2e-4)
    assert problem.solve("simultaneous", starts=1, scheme=scheme).value == pytest.approx(
        problem.solve().value, abs=1e-4
    )


def test_an_exported_model_with_a_fixed_state_is_still_solved():
    experiment = Experiment(duration=2, inputs={"u": Free(0, 5)}, measurements=Measurement("x", times=[2]))
    problem = oed.DesignProblem(fed(), experiment, "k")
    nlp = problem.to_pyomo(elements=8)
    nlp.experiment[0].stage[0].x["x", 8].fix(1.0)
    design = problem.from_pyomo(nlp, pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    assert design.variables.item() == pytest.approx(0.5 / (1 - np.exp(-1)), rel=1e-6)


def test_legendre_serves_a_robust_design_for_efficiency():
    experiment = Experiment(duration=4, inputs={"u": 1}, measurements=Measurement("x", times=[Free(0.5, 4)]))
    robust = oed.Maximin({"k": (0.4, 0.6)}, samples=2, efficiency=True)
    design = oed.design_experiment(
        fed(), experiment, "k", robust=robust, method="simultaneous", scheme="legendre", starts=1
    )
    assert design.variables.item() == pytest.approx(4, abs=1e-4) and design.value == pytest.approx(
        1, abs=1e-4
    )


@pytest.mark.parametrize("edit", ["none", "a copy", "an equation", "a parameter"])
def test_edits_of_the_exported_equations_are_heeded(edit):
    """The largest x(2) under dx/dt = u - k x, where k is 0.5 and u at most 1."""
    experiment = Experiment(duration=2, inputs={"u": Free(0, 1)}, measurements=Measurement("x", times=[2]))
    nlp = oed.DesignProblem(fed(), experiment, "k").to_pyomo(elements=8)
    nlp, rate = (
        nlp.clone() if edit == "a copy" else nlp,
        1.0 if edit in ("an equation", "a parameter") else 0.5,
    )
    stage = nlp.experiment[0].stage[0]
    if edit == "an equation":
        for index in stage.ode:
            stage.ode[index] = stage.dx[index] == (nlp.design["u"] - stage.x[index]) / 4
    if edit == "a parameter":
        nlp.parameter["k"] = 1.0
    pyo.assert_optimal_termination(pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    assert pyo.value(nlp.experiment[0].sample[0, "x", 0]) == pytest.approx(
        (1 - np.exp(-2 * rate)) / rate, rel=1e-6
    )


@pytest.mark.parametrize("given", [False, True])
def test_an_exported_limit_holds_at_a_peak_within_a_long_element(given):
    """Two tanks in series are filled for an hour. The second is fullest long after that, when little else happens."""
    m = block(states={"a": 0.0, "b": 0.0}, k=0.3)
    m.u = pyo.Var(m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == m.u[t] - m.k * m.a[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.k * (m.a[t] - m.b[t]))
    experiment = Experiment(
        duration=30,
        inputs={"u": Steps([Free(0, 10, start=1), 0], switches=[1])},
        measurements=Measurement("b", times=[30]),
        limits=Limit("b", upper=1),
    )
    problem = oed.DesignProblem(oed.Model(m, inputs=["u"]), experiment, "k")
    nlp = problem.to_pyomo(start={"u[0]": 2.7} if given else None)
    design = problem.from_pyomo(nlp, pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    t = np.linspace(1, 10, 100_000)
    peak = np.max((1 / 0.3 + t - 1) * np.exp(-0.3 * (t - 1)) - (1 / 0.3 + t) * np.exp(-0.3 * t))
    assert design.status == "optimal" and design.variables.item() == pytest.approx(1 / peak, rel=1e-5)


def test_an_exported_limit_holds_at_the_sharp_peak_of_a_swing():
    """A step u swings a spring up to u (1 + exp(-pi c / (2 w))), at the frequency w."""
    m = block(states={"x": 0.0, "v": 0.0}, c=4.0)
    m.u = pyo.Var(m.t)
    m.moves = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.pushed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == 400 * (m.u[t] - m.x[t]) - m.c * m.v[t])
    experiment = Experiment(
        duration=10,
        inputs={"u": Free(0, 2, start=0.3)},
        measurements=Measurement("x", times=[0.3]),
        limits=Limit("x", upper=1),
    )
    problem = oed.DesignProblem(oed.Model(m, inputs=["u"]), experiment, "c")
    nlp = problem.to_pyomo()
    design = problem.from_pyomo(nlp, pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    assert design.status == "optimal"
    assert design.variables.item() == pytest.approx(1 / (1 + np.exp(-2 * np.pi / 396**0.5)), rel=1e-5)


@pytest.mark.parametrize("exported", [False, True])
@pytest.mark.parametrize("guess", [(None, None), (0.005, 10), (30, 500)])
def test_sample_times_over_six_decades_from_any_guess(exported, guess):
    """Of two decays that are this far apart, each is best seen at about its own time constant."""
    m = block(states={"a": 1.0, "b": 1.0}, fast=50.0, slow=0.01)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.fast * m.a[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == -m.slow * m.b[t])
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.a[t] + m.b[t])
    times = [Free(1e-3, 1e3, start=start) for start in guess]
    run = Experiment(duration=1000, measurements=Measurement("y", times=times))
    problem = oed.DesignProblem(oed.Model(m), run, ["fast", "slow"], scaled=True)
    if exported:
        nlp = problem.to_pyomo()
        design = problem.from_pyomo(nlp, pyo.SolverFactory("pyomoed.ipopt").solve(nlp, timelimit=60))
    else:
        design = problem.solve("simultaneous", starts=1, time_limit=60)
    assert design.status == "optimal" and sorted(design.variables) == pytest.approx([0.02, 100], rel=0.01)


def test_an_nlp_that_keeps_failing_from_the_guess_sets_out_from_the_reduced_design(monkeypatch):
    barriers, run_ipopt = [], simultaneous.run_ipopt

    def failing_twice(*arguments, mu_init):
        barriers.append(mu_init)
        return run_ipopt(*arguments, mu_init=mu_init, **({"max_iter": 0} if len(barriers) <= 2 else {}))

    monkeypatch.setattr(simultaneous, "run_ipopt", failing_twice)
    run = Experiment(duration=9, measurements=Measurement("x", times=[Free(0.1, 9, start=7)]))
    design = oed.design_experiment(
        oed.Model(ode(lambda m, t: -m.k * m.x[t], 1, k=0.5)), run, "k", method="simultaneous", starts=1
    )
    assert design.status == "optimal" and design.variables.item() == pytest.approx(2, rel=1e-3)
    assert len(barriers) == 3 and "did not converge" in design.notes[0]


def test_reading_back_names_a_parameter_that_was_changed():
    experiment = Experiment(duration=2, inputs={"u": Free(0, 1)}, measurements=Measurement("x", times=[2]))
    problem = oed.DesignProblem(fed(), experiment, "k")
    nlp = problem.to_pyomo()
    nlp.parameter["k"] = 1.0
    with pytest.warns(oed.PyomoedWarning, match=r"You changed .*parameter\[k\]"):
        design = problem.from_pyomo(nlp, pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    assert design.status == "not confirmed" and not any("mesh" in note for note in design.notes)
