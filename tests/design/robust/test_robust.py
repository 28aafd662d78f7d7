import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import decay, fed, ode, of_time, runs, static
from scipy import stats

import pyomoed as oed
from pyomoed import CVaR, Expected, Experiment, Free, Genetic, Maximin, Measurement, Samples

MONOD = ["mu_max", "K_S", "Y", "K_d"]
BOX = {"mu_max": (0.2835, 0.4241), "K_S": (0.0466, 0.0788), "Y": (0.2313, 0.6167), "K_d": (0, 0.0675)}
ONE_TIME = Experiment(duration=12, measurements=Measurement("x", times=Samples(1)))
RATES = np.array([0.2, 0.35, 0.5, 1.0, 1.6])
T = np.linspace(0.01, 12, 24000)
INFORMATION = T[:, None] ** 2 * np.exp(-2 * T[:, None] * RATES)
EFFICIENCY = INFORMATION / INFORMATION.max(axis=0)


@pytest.mark.parametrize("method", ["reduced", "simultaneous", "ga", "exchange"])
@pytest.mark.parametrize(
    ("robust", "options", "criterion", "curve"),
    [
        (Expected, {}, "D", np.log10(INFORMATION).mean(axis=1)),
        (Expected, {"average": "value"}, "D", np.log10(INFORMATION.mean(axis=1))),
        (Expected, {"average": "inverse"}, "D", -np.log10((1 / INFORMATION).mean(axis=1))),
        (Expected, {}, "A", -(1 / INFORMATION).mean(axis=1)),
        (Maximin, {}, "D", np.log10(INFORMATION).min(axis=1)),
        (Maximin, {"efficiency": True}, "D", EFFICIENCY.min(axis=1)),
        (CVaR, {"tail": 0.4}, "D", np.sort(np.log10(INFORMATION))[:, :2].mean(axis=1)),
    ],
)
def test_every_kind_by_every_method(method, robust, options, criterion, curve):
    experiment = (
        Experiment(measurements=Measurement("x", times=Samples(1, among=T[::10])))
        if method == "exchange"
        else ONE_TIME
    )
    chosen = robust(pd.DataFrame({"k": RATES}), **options)
    design = oed.design_experiment(
        decay(),
        experiment,
        "k",
        criterion=criterion,
        robust=chosen,
        method=method,
        starts=2,
        genetic=Genetic(population=30, generations=50),
    )
    assert design.variables.item() == pytest.approx(T[curve.argmax()], rel=0.01)
    assert abs(design.value) == pytest.approx(abs(curve.max()), rel=3e-3)


def test_atkinsons_compartment_model():
    model = of_time(lambda m, t: m.c * (pyo.exp(-m.e * t) - pyo.exp(-m.a * t)), c=21.8, a=4.298, e=0.05884)
    robust = Expected({"a": (3.298, 5.298), "e": stats.uniform(0.04884, 0.02)}, samples=32, sampler="sobol")
    design = oed.design_experiment(
        model,
        Experiment(duration=48, measurements=Measurement("y", times=Samples(3))),
        ["a", "e", "c"],
        robust=robust,
        starts=6,
    )
    assert design.variables.tolist() == pytest.approx([0.2288, 1.4170, 18.4513], rel=0.01)


@pytest.mark.parametrize("efficiency", [False, True])
def test_maximin_against_brute_force_on_kims_example(efficiency):
    u, theta = np.linspace(0.01, 3, 6000)[:, None], np.linspace(0.7, 1.3, 601)
    information = (u * (u - 1.5 * u**3) / (1 - theta * u + 1.5 * theta * u**3) ** 2) ** 2
    worst = (information / information.max(axis=0) if efficiency else information).min(axis=1)
    model = static(lambda m: m.x / (1 - m.theta * m.x + 1.5 * m.theta * m.x**3), theta=1.0)
    design = oed.design_experiment(
        model,
        runs(1, 0, 3),
        "theta",
        robust=Maximin({"theta": (0.7, 1.3)}, samples=10, efficiency=efficiency),
    )
    assert design.variables.item() == pytest.approx(u[worst.argmax(), 0], abs=2e-3)
    assert (design.value if efficiency else 10**design.value) == pytest.approx(worst.max(), rel=1e-3)


def test_maximin_finds_a_worst_case_inside_the_box():
    model = static(lambda m: m.p * m.x * (1.01 - pyo.exp(-((m.q - 0.37) ** 2) * 5)), p=1.0, q=0.0)
    design = oed.design_experiment(model, runs(1, 0, 1), "p", robust=Maximin({"q": (0, 1)}, samples=3))
    assert design.value == pytest.approx(-4, abs=1e-3) and "q = 0.3" in design.notes[0]


def test_robust_fed_batch_designs_win_on_fresh_draws(fed_batch):
    designs = {
        "local": fed_batch().solve(),
        "API": fed_batch(Expected(BOX, samples=40)).solve(),
        "maximin": fed_batch(Maximin(BOX, samples=20)).solve(),
    }
    found = fed_batch().assess(designs, BOX, samples=40, optimum=False)
    assert found.summary["mean"].idxmax() == "API" and 0 < designs["API"].efficiency_bound <= 1
    assert found.summary.loc["maximin", "worst"] > found.summary.loc["local", "worst"]
    assert found.values["maximin"].min() >= designs["maximin"].value
    assert len(found.plot().axes[0].lines) == 3


def test_without_uncertainty_robust_designs_are_the_local_one(fed_batch):
    local = fed_batch().solve()
    tiny = {
        name: (value * (1 - 1e-7), value * (1 + 1e-7)) for name, value in local.information.values.items()
    }
    for robust in (Expected(tiny, samples=3), Maximin(tiny, samples=2)):
        assert fed_batch(robust).solve().experiment == local.experiment


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
@pytest.mark.parametrize("kind", [Expected, Maximin])
def test_limits_in_every_scenario(kind, method):
    experiment = Experiment(
        inputs={"u": Free(0, 9)}, measurements=Measurement("x", times=[4]), limits=oed.Limit("x", upper=1)
    )
    for limits, gain in ((False, 1), (True, 2)):
        robust = kind(pd.DataFrame({"gain": [0.5, 2, 1.5]}), limits=limits)
        design = oed.design_experiment(fed(), experiment, "k", robust=robust, starts=1, method=method)
        assert design.variables.item() == pytest.approx(0.5 / gain / (1 - np.exp(-2)), rel=1e-4)


def test_a_fit_or_its_samples_as_the_uncertainty():
    planned = Experiment(measurements=Measurement("x", times=[0.5, 1, 2, 3], noise=oed.Noise(absolute=0.02)))
    fit = oed.estimate(
        decay(), oed.Dataset(oed.synthetic_data(decay(), planned, values={"k": 1}), planned), "k"
    )
    for uncertainty in (fit, oed.bootstrap(fit, 30)):
        design = oed.design_experiment(
            decay(), ONE_TIME, "k", robust=Expected(uncertainty, samples=30), starts=1
        )
        assert design.variables.item() == pytest.approx(1 / design.information.values["k"], rel=2e-3)
        assert design.information.values["k"] == pytest.approx(1, abs=0.1)


def test_efficiency_against_each_draws_own_optimum():
    problem = oed.DesignProblem(decay(), ONE_TIME, "k")
    found = problem.assess(problem.solve(starts=1), {"k": (0.2, 2)}, samples=5)
    product = 2 * found.draws["k"]
    np.testing.assert_allclose(found.efficiency["design"], product**2 * np.exp(2 - 2 * product), rtol=1e-4)


def test_a_scenario_that_cannot_be_simulated_is_reported():
    model, table = oed.Model(ode(lambda m, t: m.k * m.x[t] ** 2, k=0.1)), pd.DataFrame({"k": [0.1, 3]})
    experiment = Experiment(measurements=Measurement("x", times=Samples(1, among=[0.5, 1])))
    with pytest.raises(oed.SimulationError, match="scenario k = 3"):
        oed.design_experiment(model, experiment, "k", robust=Expected(table))
    problem = oed.DesignProblem(model, experiment, "k")
    with pytest.warns(oed.PyomoedWarning, match="scenario k = 3"):
        assert problem.assess(problem.solve(), table).efficiency["design"].tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("among", [None, np.arange(1, 25) / 8])
def test_the_local_sensitivity_index_in_closed_form(among, scaled):
    experiment = Experiment(duration=3, measurements=Measurement("x", times=Samples(1, among=among)))
    objectives = ["D", oed.SensitivityIndex({"k": (0.2, 0.8)})]
    table = oed.pareto_front(
        decay(),
        experiment,
        "k",
        objectives=objectives,
        scaled=scaled,
        genetic=Genetic(population=10, generations=4),
    ).table
    slope = (4 * scaled - 2 * table["x.time[0]"]) / np.log(10)
    np.testing.assert_allclose(table["sensitivity index"], 0.03 * slope**2, rtol=1e-4, atol=1e-9)
    assert table["x.time[0]"].max() == pytest.approx(2, abs=1e-3)


def test_the_global_sensitivity_index():
    experiment = Experiment(measurements=Measurement("x", times=Samples(1, among=np.arange(1, 25) / 8)))
    design = oed.design_experiment(
        decay(),
        experiment,
        "k",
        scaled=True,
        robust=oed.SensitivityIndex({"k": (0.5, 1)}, samples=3),
        genetic=Genetic(generations=5),
    )
    # The slope of log det is 2 / k - 2 t, and is least in the worst case halfway between 1 / k's ends.
    assert (design.variables.item(), design.value) == pytest.approx(
        (1.5, 0.25 / 12 / np.log(10) ** 2), rel=1e-4
    )
