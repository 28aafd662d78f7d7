"""Sobol's indices and Morris's effects, against closed forms and SALib's own analysis."""

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import decay, fed, intermediate, ode, series, static
from SALib import analyze, sample
from SALib.analyze import morris, sobol  # noqa: F401
from scipy import stats

import pyomoed as oed

RANGES = {"k1": (0.5, 2), "k2": (0.05, 0.4)}
PROBLEM = {"num_vars": 2, "names": list(RANGES), "bounds": list(map(list, RANGES.values()))}


def test_ishigami():
    model = static(
        lambda m: pyo.sin(m.a) + 7 * pyo.sin(m.b) ** 2 + 0.1 * m.c**4 * pyo.sin(m.a), (), a=1, b=1, c=1
    )
    found = oed.global_sensitivity(model, None, dict.fromkeys("abc", (-np.pi, np.pi)))
    for name, exact in (("first", [0.313905, 0.442411, 0]), ("total", [0.557589, 0.442411, 0.243684])):
        errors = np.abs(found.indices[name].loc["y"] - exact)
        assert (errors < 0.01).all() and (errors < found.margins[name].loc["y"]).all()


def test_sobol_equals_salib_around_the_closed_form():
    found = oed.global_sensitivity(series(), None, RANGES, outputs="B", times=[1, 6], samples=256, executor=2)
    sets = sample.sobol.sample(PROBLEM, 256, calc_second_order=False, seed=np.random.default_rng(0))
    for t in (1, 6):
        own = analyze.sobol.analyze(PROBLEM, intermediate(t, *sets.T), False, num_resamples=1000, seed=1)
        for name, key in (("first", "S1"), ("total", "ST")):
            assert found.indices[name].loc["B", t].to_numpy() == pytest.approx(own[key], abs=1e-5)
            assert found.margins[name].loc["B", t].to_numpy() == pytest.approx(own[f"{key}_conf"], rel=0.1)


def test_morris_equals_salib_around_the_closed_form():
    found = oed.global_sensitivity(series(), None, RANGES, method="morris", outputs="B", times=3, samples=20)
    sets = sample.morris.sample(PROBLEM, 20, 4, seed=np.random.default_rng(0))
    own = analyze.morris.analyze(PROBLEM, sets, intermediate(3, *sets.T))
    for name in ("mu_star", "mu", "sigma"):
        assert found.indices[name].iloc[0].to_numpy() == pytest.approx(np.array(own[name]), abs=1e-5)
    with pytest.raises(oed.ExperimentError, match="no total"):
        _ = found.total


def test_distributions_of_a_start_and_a_gain_under_steps_and_a_pulse():
    """x is linear in both, so each index is its term's share of the variance."""
    run = oed.Experiment(
        duration=3, inputs={"u": oed.Steps([0, 1], [1])}, pulses=oed.Pulse("x", amount=2, time=1.5)
    )
    ranges = {"x(0)": stats.norm(5, 1), "gain": stats.uniform(1, 2)}
    found = oed.global_sensitivity(fed(), run, ranges, times=[0.5, 3])
    variances = np.array([np.exp(-3), (2 * (1 - np.exp(-1))) ** 2 / 3])
    assert found.total.to_numpy() == pytest.approx(np.array([[1, 0], variances / variances.sum()]), abs=0.01)
    mean = 5 * np.exp(-1.5) + 4 * (1 - np.exp(-1)) + 2 * np.exp(-0.75)
    assert found.outputs["mean"].iloc[1] == pytest.approx(mean, rel=1e-3)


def test_a_state_that_has_decayed_over_twenty_decades_keeps_its_indices():
    found = oed.global_sensitivity(
        decay(), None, {"k": (4.9, 5.1), "x(0)": (0.5, 1.5)}, times=[1, 10], samples=64
    )
    sets = sample.sobol.sample(
        PROBLEM | {"bounds": [[4.9, 5.1], [0.5, 1.5]]},
        64,
        calc_second_order=False,
        seed=np.random.default_rng(0),
    )
    own = analyze.sobol.analyze(PROBLEM, 1e22 * sets[:, 1] * np.exp(-10 * sets[:, 0]), False)
    assert found.total.loc["x", 10].to_numpy() == pytest.approx(own["ST"], abs=1e-4)


def test_morris_takes_a_range_and_a_distribution_alike():
    ranges = {"a": (0, 2), "b": stats.uniform(0, 2), "c": stats.norm(0, 1)}
    model = static(lambda m: m.a + m.b + m.c, (), a=1, b=1, c=1)
    found = oed.global_sensitivity(model, None, ranges, method="morris")
    two_steps = stats.norm.ppf(0.025 + 0.95 * 2 / 3) - stats.norm.ppf(0.025)
    assert found.mu_star.loc["y"].tolist() == pytest.approx([2, 2, two_steps / (2 / 3)])


def test_a_histogram_is_a_distribution_here_and_in_bands():
    uniform, model = stats.rv_histogram(([1], [0, 2]), density=False), static(lambda m: m.a, (), a=1)
    found = oed.global_sensitivity(model, None, {"a": uniform}, method="morris")
    assert found.mu_star.loc["y", "a"] == pytest.approx(2)
    band = oed.prediction_bands(model, oed.Experiment(), {"a": uniform}, outputs="y", samples=400).table
    assert band[["lower", "upper"]].iloc[0].tolist() == pytest.approx([0.05, 1.95], abs=0.05)


def test_failures_are_counted_and_located():
    """x = 1 / (1 - k t) has no value at t = 1 from k = 1 on."""
    model = oed.Model(ode(lambda m, t: m.k * m.x[t] ** 2, k=0.5))
    with pytest.warns(oed.PyomoedWarning, match="simulations failed .* mostly at high k"):
        found = oed.global_sensitivity(model, None, {"k": (0, 8 / 7)}, times=1, samples=16)
    assert (found.failed, found.simulations) == (6, 48) and (found.failures["k"] > 1).all()
    with pytest.raises(oed.SimulationError, match="Too few are left"):
        oed.global_sensitivity(model, None, {"k": (2, 3)}, times=1, samples=4)


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"K1": (0, 1)}, {}, "Did you mean 'k1'"),
        ({"k1": (1, 0)}, {}, "k1"),
        (RANGES, {"method": "fast"}, "method must be"),
        (RANGES, {"samples": 10**9, "times": 1}, "Give fewer"),
        ({"k1": stats.norm}, {"times": 1}, "needs its numbers"),
        (["k1"], {}, "must be a dict"),
    ],
)
def test_refusals(ranges, options, message):
    with pytest.raises(oed.PyomoedError, match=message):
        oed.global_sensitivity(series(), None, ranges, **options)
