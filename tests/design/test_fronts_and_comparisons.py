import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from blocks import decay, runs, series, static
from scipy.optimize import brentq

import pyomoed as oed
from pyomoed import Experiment, Free, Genetic, Measurement, Samples, models

RATES = ["k1", "k2"]
TWO_TIMES = Experiment(duration=20, measurements=Measurement("B", times=Samples(2)))


def undominated(front, signs):
    points = front.table[list(front.objectives)].to_numpy() * signs
    return not any((a <= b).all() and (a < b).any() for a in points for b in points)


def test_d_against_condition_number_on_the_fed_batch():
    front = oed.pareto_front(
        models.fed_batch(),
        models.fed_batch_experiment(),
        ["mu_max", "K_S", "Y"],
        objectives=["D", "modE"],
        points=12,
        genetic=Genetic(generations=12),
    )
    assert undominated(front, [-1, 1]) and len(front.designs) > 5
    assert 10 ** front.table["D"].max() >= 4.28e18 and front.table["modE"].min() <= 25.95
    assert front.knee.value == pytest.approx(
        oracle.log_det(oracle.fed_batch(*front.knee.variables)), abs=1e-3
    )
    assert len(front.plot().axes) == 1 and "knee" in str(front)


def test_d_against_cost():
    grid = np.arange(1, 21) / 2
    experiment = Experiment(
        measurements=Measurement("B", times=Samples(Free(0, 8), among=grid), cost=3, fixed_cost=1)
    )
    front = oed.pareto_front(
        series(), experiment, RATES, objectives=["D", "cost"], genetic=Genetic(generations=20)
    )
    assert undominated(front, [-1, 1]) and sorted(front.table["cost"]) == [
        1 + 3 * count for count in range(2, 9)
    ]
    for cost, value in front.table[["cost", "D"]].to_numpy():
        assert value == pytest.approx(
            oed.design_experiment(series(), experiment, RATES, budget=cost).value, abs=1e-8
        )
    quality, price = (
        (front.table["D"].max() - front.table["D"]) / np.ptp(front.table["D"]),
        (front.table["cost"] - 7) / 18,
    )
    assert front.hypervolume == pytest.approx((np.diff([*quality, 1.1]) * (1.1 - price)).sum())
    assert front.knee_index == np.argmin(quality + price)


@pytest.mark.parametrize("method", ["nsga2", "epsilon"])
def test_d_against_duration_in_closed_form(method):
    duration = Free(0.2, 5)
    experiment = Experiment(duration=duration, measurements=Measurement("x", times=[duration]))
    table = oed.pareto_front(
        decay(), experiment, "k", objectives=["D", "duration"], method=method, points=6
    ).table
    np.testing.assert_allclose(
        10 ** table["D"], table["duration"] ** 2 * np.exp(-table["duration"]), rtol=1e-6
    )
    assert (table["duration"].min(), table["duration"].max(), len(table)) == pytest.approx(
        (0.2, 2, 6), rel=0.01
    )


def test_epsilon_constraint_is_no_worse_than_nsga2():
    exact, evolved = (
        oed.pareto_front(series(), TWO_TIMES, RATES, objectives=["D", "A"], method=m, points=7)
        for m in ("epsilon", "nsga2")
    )
    assert len(exact.designs) == 7 and undominated(exact, [-1, 1])
    for d, a in exact.table[["D", "A"]].to_numpy():
        assert not ((evolved.table["D"] > d + 1e-6) & (evolved.table["A"] < a)).any()


def test_a_users_own_objective():
    late = oed.Minimise(lambda trial: trial.variables.max(), name="last sample")
    front = oed.pareto_front(
        series(),
        TWO_TIMES,
        RATES,
        objectives=["D", late],
        points=5,
        genetic=Genetic(population=30, generations=10),
    )
    assert undominated(front, [-1, 1]) and front.table["last sample"].max() == pytest.approx(
        6.857689, abs=1e-3
    )


def test_methods_side_by_side():
    found = oed.compare_methods(
        series(), TWO_TIMES, RATES, seeds=2, options={"ga": {"genetic": Genetic(generations=30)}}
    )
    assert found.table["method"].unique().tolist() == [
        "reduced",
        "simultaneous",
        "ga",
        "nelder-mead",
        "powell",
    ]
    assert (found.summary.loc[["reduced", "simultaneous", "ga"], "worst efficiency"] > 0.999).all()
    np.testing.assert_allclose(
        found.table["efficiency"], 10 ** ((found.table["value"] - found.table["value"].max()) / 2)
    )
    assert (found.table[["evaluations", "seconds"]] > 0).all(axis=None) and len(
        found.plot().axes[0].lines
    ) == 20


def test_a_surface_in_closed_form():
    line = static(lambda m: m.a + m.b * m.x, a=1.0, b=1.0)
    surface = oed.criterion_surface(line, runs(2, -1, 1), ["a", "b"], points=5)
    grid = np.linspace(-1, 1, 5)
    np.testing.assert_allclose(10**surface.values, np.subtract.outer(grid, grid) ** 2)
    assert sorted(surface.best.values()) == [-1, 1] and surface.plot().axes
    curve = oed.criterion_surface(
        line, runs(2, -1, 1), ["a", "b"], over="experiment[0].x", at={"experiment[1].x": 1}, points=3
    )
    assert curve.values.tolist() == pytest.approx([np.log10(4), 0, -np.inf]) and curve.plot().axes


def test_experiments_side_by_side():
    early, late = (Experiment(measurements=Measurement("x", times=[time])) for time in (1, 2))
    table = oed.compare_experiments(decay(), {"early": early, "both": [early, late]}, "k")
    assert table.loc["k (%)", "early"] == pytest.approx(200 * np.exp(0.5))
    assert table.loc["D-efficiency"].tolist() == pytest.approx([1 / (1 + 4 / np.e), 1])


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
def test_ds_and_prediction_designs_for_a_parabola(method):
    """Half the runs go to the middle: for the top coefficient (Kiefer-Wolfowitz) and to extrapolate (Hoel-Levine)."""
    parabola, names = static(lambda m: m.a + m.b * m.x + m.c * m.x**2, a=1.0, b=2.0, c=3.0), list("abc")
    design = oed.design_experiment(parabola, runs(4, -1, 1), names, criterion=oed.Ds("c"), method=method)
    assert sorted(design.variables) == pytest.approx(
        [-1, 0, 0, 1], abs=1e-3
    ) and design.value == pytest.approx(0, abs=1e-6)
    far = oed.PredictionVariance(oed.sensitivities(parabola, Experiment(inputs={"x": 2}), names))
    design = oed.design_experiment(parabola, runs(7, -1, 1), names, criterion=far, scaled=True, method=method)
    assert sorted(design.variables) == pytest.approx([-1, 0, 0, 0, 1, 1, 1], abs=1e-3)
    assert design.value == pytest.approx(7, rel=1e-5) and design.information.criterion(far) == pytest.approx(
        7, rel=1e-5
    )


def test_a_target_can_be_determined_by_a_singular_design():
    model = static(lambda m: m.a * m.x + m.b * m.c, a=1.0, b=1.0, c=1.0)
    design = oed.design_experiment(model, runs(2, -1, 1), list("abc"), criterion=oed.Ds("a"))
    assert 10**design.value == pytest.approx(2) and "b, c cannot be told apart" in str(design)


@pytest.mark.parametrize("method", ["reduced", "simultaneous", "hybrid"])
def test_a_ds_design_that_is_not_also_d_optimal(method):
    """With runs at 0 and x, the variance of k is (1 + exp(2 x)) / x**2, least at x = 1.109. D's optimum is x = 1."""
    model = static(lambda m: m.a * pyo.exp(-m.k * m.x), a=1.0, k=1.0)
    best = brentq(lambda x: (x - 1) * np.exp(2 * x) - 1, 1, 2)
    design = oed.design_experiment(model, runs(2, 0, 3), ["a", "k"], criterion=oed.Ds("k"), method=method)
    assert sorted(design.variables) == pytest.approx([0, best], abs=1e-3)
    assert 10**-design.value == pytest.approx((1 + np.exp(2 * best)) / best**2, rel=1e-6)


def test_the_efficiency_bound_of_a_ds_plan():
    """With samples at 0 and t, Elfving's unequal weights give a variance of k that two whole samples cannot reach."""
    grid = np.arange(21) / 10
    experiment = Experiment(measurements=Measurement("x", times=oed.Samples(2, among=grid, replicates=True)))
    design = oed.design_experiment(decay(k=1.0), experiment, ["k", "x(0)"], criterion=oed.Ds("k"))
    t = grid[1:]
    whole, fractional = ((1 + np.exp(2 * t)) / t**2).min(), ((1 + np.exp(t)) ** 2 / (2 * t**2)).min()
    assert 10**-design.value == pytest.approx(whole, rel=1e-6)
    assert design.efficiency_bound == pytest.approx(fractional / whole, rel=1e-3)
