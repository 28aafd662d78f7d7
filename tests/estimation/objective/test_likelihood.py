"""Likelihoods and estimated noises, beside the densities of scipy.stats and SciPy's optimisers."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import decay, ode, static
from scipy import optimize, stats

import pyomoed as oed

T = np.linspace(0.25, 6, 60)
RUN = oed.Experiment(initial={"x": 10})


def curve(k):
    return 10 * np.exp(-k * T)


def measured(deviations, seed=0):
    return curve(0.5) + deviations * np.random.default_rng(seed).standard_normal(len(T))


def dataset(y, experiment=RUN, **options):
    return oed.Dataset(pd.DataFrame({"time": T, "x": y}), experiment, **options)


def most_likely(deviance, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 5000}
    found = optimize.minimize(
        lambda x: deviance(*np.exp(x)), np.log(start), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), found.fun


@pytest.mark.parametrize(
    ("noise", "density"),
    [
        (oed.Noise(absolute=0.2), lambda f: stats.norm(f, 0.2)),
        (oed.Noise(absolute=0.1, relative=0.05), lambda f: stats.norm(f, np.hypot(0.1, 0.05 * f))),
        (oed.Noise(log=0.3), lambda f: stats.lognorm(0.3, scale=f)),
    ],
)
@pytest.mark.parametrize("limit", [None, 1.0])
def test_the_negative_log_likelihood_has_all_constants_and_no_prior(noise, density, limit):
    y = measured(0.05 * curve(0.5))
    run = oed.Experiment(
        initial={"x": 10}, measurements=oed.Measurement("x", times=T, noise=noise, detection_limit=limit)
    )
    problem = oed.EstimationProblem(decay(0.45), dataset(y, run), ["k"], prior={"k": (2, 0.1)}, log=True)
    for values, k in ((None, 0.45), ({"k": 0.55}, 0.55)):
        own = density(curve(k))
        right = np.where(y < (limit or 0), own.logcdf(limit or 1), own.logpdf(y)).sum()
        assert problem.negative_log_likelihood(values) == pytest.approx(-right, rel=1e-7)


def test_the_likelihood_of_autocorrelated_errors_with_an_estimated_factor():
    y = measured(0.2)
    correlation, errors = 0.6 ** np.abs(np.subtract.outer(*[np.arange(len(T))] * 2)), y - curve(0.5)
    covariance = correlation * (errors @ np.linalg.solve(correlation, errors)) / len(T)
    problem = oed.EstimationProblem(decay(), dataset(y, autocorrelation=0.6), ["k"])
    assert problem.negative_log_likelihood() == pytest.approx(
        -stats.multivariate_normal(cov=covariance).logpdf(errors)
    )


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
@pytest.mark.parametrize("k", [0.05, 5.0])
def test_log_normal_noise_is_a_regression_of_the_logarithms(method, k):
    y = curve(0.5) * np.exp(0.3 * np.random.default_rng(1).standard_normal(len(T)))
    fit = oed.estimate(decay(k), dataset(y, noise=oed.Noise(log=0.3)), ["k"], method=method)
    assert fit.values["k"] == pytest.approx(-T @ np.log(y / 10) / (T @ T), rel=1e-6)
    assert fit.standard_errors["k"] == pytest.approx(0.3 / np.sqrt(T @ T), rel=1e-6)


def test_information_simulated_data_and_bands_agree_on_log_normal_noise():
    noise, times = oed.Noise(log=0.4), np.full(4000, 2.0)
    run = oed.Experiment(initial={"x": 10}, measurements=oed.Measurement("x", times=times, noise=noise))
    assert oed.fisher_information(decay(), run, ["k"]).matrix.iloc[0, 0] == pytest.approx(4000 * 4 / 0.16)
    table = oed.synthetic_data(decay(), run)
    assert stats.kstest(table["x"], stats.lognorm(0.4, scale=10 / np.e).cdf).pvalue > 0.01
    fit = oed.estimate(decay(), oed.Dataset(table, run), ["k"])
    for method, share in (("linear", 0.02), ("monte-carlo", 0.12)):
        band = oed.prediction_bands(decay(), run, fit, times=[2], noise=True, method=method).table.iloc[0]
        assert [band["lower"], band["upper"]] == pytest.approx(
            stats.lognorm(0.4, scale=10 / np.e).interval(0.95), rel=share
        )


def test_a_value_of_zero_cannot_be_log_normal():
    with pytest.raises(oed.DataError, match="log-normal noise, so a value of 0"):
        oed.estimate(decay(), dataset(np.append(curve(0.5)[:-1], 0), noise=oed.Noise(log=0.1)), ["k"])


@pytest.mark.parametrize("k", [0.4, 3.0])
def test_both_parts_of_a_noise_are_estimated_by_maximum_likelihood(k):
    y = measured(np.hypot(0.1, 0.08 * curve(0.5)))
    right, least = most_likely(
        lambda k, a, r: -stats.norm.logpdf(y, curve(k), np.hypot(a, r * curve(k))).sum(), [0.5, 0.1, 0.1]
    )
    fit = oed.estimate(decay(k), dataset(y), ["k"], variance="parts")
    assert list(fit.values.index) == ["k", "absolute(x)", "relative(x)"]
    np.testing.assert_allclose(fit.values, right, rtol=2e-3)
    assert fit.aic == pytest.approx(2 * least + 6, abs=1e-4)
    assert (fit.noise["x"].absolute, fit.noise["x"].relative) == pytest.approx(right[1:], rel=2e-3)


def test_a_part_that_the_data_do_not_have_goes_to_zero():
    y = curve(0.5) + 0.1 * np.resize([1, -1], len(T)) * np.linspace(0.9, 1.1, len(T))
    fit = oed.estimate(decay(), dataset(y), ["k"], variance="parts")
    plain = oed.estimate(decay(), dataset(y), ["k"])
    assert list(fit.diagnoses) == ["relative(x)"]
    assert fit.values["k"] == pytest.approx(plain.values["k"], rel=1e-5)
    assert np.ptp(fit.intervals().loc["k"]) == pytest.approx(np.ptp(plain.intervals().loc["k"]), rel=0.03)


def test_a_noise_that_is_an_expression_of_the_model():
    m = ode(lambda m, t: -m.k * m.x[t], k=0.4, s=0.5, power=1.0)
    m.deviation = pyo.Expression(m.t, rule=lambda m, t: m.s * m.x[t] ** m.power)
    model, y = oed.Model(m), measured(0.1 * curve(0.5) ** 0.5)
    right, _ = most_likely(
        lambda k, s, p: -stats.norm.logpdf(y, curve(k), s * curve(k) ** p).sum(), [0.5, 0.1, 0.5]
    )
    noise = oed.Noise(absolute=m.deviation)
    fit = oed.estimate(model, dataset(y, noise=noise), ["k", "s", "power"])
    np.testing.assert_allclose(fit.values, right, rtol=2e-3)
    k, s, power = fit.values
    run = oed.Experiment(initial={"x": 10}, measurements=oed.Measurement("x", times=[2], noise=noise))
    x = 10 * np.exp(-2 * k)
    found = oed.fisher_information(model, run, ["k"], values=fit.values).standard_errors["k"]
    assert found == pytest.approx(s * x**power / (2 * x), rel=1e-6)
    assert (
        "as well as it claims"
        in oed.validate(model, dataset(measured(0.1 * curve(0.5) ** 0.5, 1), noise=noise), fit).verdict
    )


def two_outputs(size):
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = (pyo.Param(initialize=value, mutable=True) for value in (1.0, 1.0, 0.0))
    m.x = pyo.Var()
    m.y, m.z = pyo.Expression(expr=size * m.a * m.x), pyo.Expression(expr=m.b * m.x + m.c)
    x, errors = np.linspace(0, 2, 12), np.random.default_rng(2).standard_normal((2, 12))
    table = pd.DataFrame({"x": x, "y": size * (x + 0.1 * errors[0]), "z": x + 0.05 + 0.05 * errors[1]})
    return oed.Model(m, inputs=["x"]), table


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
def test_with_a_variance_for_each_output_the_statistics_are_those_of_separate_regressions(size):
    model, table = two_outputs(size)
    smaller, larger = (
        oed.estimate(model, oed.Dataset(table), names, variance="each")
        for names in (["a", "b"], ["a", "b", "c"])
    )
    line = stats.linregress(table["x"], table["z"])
    right = 2 * stats.t.sf(abs(line.intercept / line.intercept_stderr), 10)
    assert oed.f_test(smaller, larger).p_value == pytest.approx(right, rel=1e-6)
    assert larger.t_test().loc["c", "p_value"] == pytest.approx(right, rel=1e-6)
    ends = stats.t(10, line.slope, line.stderr).interval(0.95)
    np.testing.assert_allclose(larger.intervals().loc["b"], ends, rtol=1e-7)
    np.testing.assert_allclose(oed.profile_likelihood(larger, "b").intervals.loc["b"][1:], ends, rtol=1e-4)


def test_the_f_test_refuses_fits_that_differ_in_more_than_parameters():
    model, table = two_outputs(1.0)
    smaller = oed.estimate(model, oed.Dataset(table), ["a", "b"])
    for options, cause in (({"variance": "each"}, "same variance"), ({"prior": {"c": (0, 1)}}, "same prior")):
        with pytest.raises(oed.ExperimentError, match=cause):
            oed.f_test(smaller, oed.estimate(model, oed.Dataset(table), ["a", "b", "c"], **options))


def test_a_printed_fit_says_what_its_residuals_speak_against():
    model, table = two_outputs(100.0)
    assert "One variance was estimated for all" in str(
        oed.estimate(model, oed.Dataset(table), ["a", "b", "c"])
    )
    assert "autocorrelated" in str(oed.estimate(decay(), dataset(curve(0.5) + 0.1 * np.sin(3 * T)), ["k"]))
    clean = str(oed.estimate(decay(), dataset(measured(0.1)), ["k"]))
    assert "autocorrelated" not in clean and "One variance" not in clean


def test_the_chi_square_test_counts_a_prior_as_one_more_value():
    x, y = np.array([1.0, 2, 3]), np.array([2.1, 3.9, 6.3])
    data = oed.Dataset(pd.DataFrame({"x": x, "y": y}), noise=oed.Noise(absolute=0.1))
    fit = oed.estimate(static(lambda m: m.a * m.x, a=1.0), data, ["a"], prior={"a": (1.9, 0.05)})
    squares = np.linalg.lstsq(np.append(x / 0.1, 20)[:, None], np.append(y / 0.1, 38))[1][0]
    assert fit.chi_square_test()[:2] == pytest.approx((squares, stats.chi2.sf(squares, 3)))


def test_censored_values_that_contradict_the_model_fail_the_test_and_the_validation():
    run = oed.Experiment(
        initial={"x": 10},
        measurements=oed.Measurement("x", times=T, noise=oed.Noise(absolute=0.1), detection_limit=0.1),
    )
    y = measured(0.1)
    fit = oed.estimate(decay(), dataset(y, run), ["k"])
    y[20] = 0
    assert oed.estimate(decay(), dataset(y, run), ["k"]).chi_square_test().p_value < 1e-50
    assert "1 far outside: the fit does not" in oed.validate(decay(), dataset(y, run), fit).verdict


def test_no_standard_error_is_printed_as_zero():
    model = static(lambda m: m.a * m.x + m.b, a=1.0, b=0.0)
    fit = oed.estimate(model, oed.Dataset(pd.DataFrame({"x": [1, 2, 3, 4], "y": [2, 4, 6, 8]})), ["a", "b"])
    assert (fit.standard_errors > 0).all() and "without noise" in str(fit)
    data = oed.Dataset(
        pd.DataFrame({"x": [1, 2, 3, 4], "y": [2.1, 4, 5.9, 8.2]}), noise=oed.Noise(absolute=0.1)
    )
    fit = oed.estimate(model, data, ["a", "b"], bounds={"b": (0, 0)})
    assert oed.profile_likelihood(fit).verdicts["b"] == "is fixed by its bounds"
    for samples in (oed.bootstrap(fit, 20), oed.sample_posterior(fit, 2000)):
        assert samples.sections()[1].frame["std. deviation"].isna().tolist() == [False, True]


@pytest.mark.parametrize("log", [False, True])
def test_a_prior_means_the_same_on_any_scale(log):
    data = oed.Dataset(pd.DataFrame({"x": [1.0, 1.0], "y": [1.0, 1.0]}), noise=oed.Noise(absolute=100))
    options = {"prior": {"a": (1.0, 0.6)}, "bounds": {"a": (1e-6, 10)}, "log": log}
    draws = oed.sample_posterior(
        oed.estimate(static(lambda m: m.a * m.x, a=1.0), data, ["a"], **options), 5000
    ).samples["a"]
    right = stats.truncnorm(-1 / 0.6, np.inf, 1, 0.6).ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(draws.quantile([0.1, 0.5, 0.9]), right, atol=0.09)


@pytest.mark.parametrize("pattern", ["whole", "gaps", "sparse", "apart"])
def test_the_likelihood_of_outputs_that_are_correlated_with_each_other_and_in_time(pattern):
    m = ode(lambda m, t: -m.k * m.x[t], k=0.5)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    random, steps = np.random.default_rng(0), np.arange(150)
    times = 0.04 * (1 + steps)
    present = {
        "whole": [steps >= 0] * 2,
        "gaps": [steps % 7 != 3, steps % 7 != 5],
        "sparse": [steps >= 0, steps % 130 == 10],
        "apart": [steps % 2 == 0, steps % 2 == 1],
    }[pattern]
    kept, true = np.ravel(present), np.outer([10, 20], np.exp(-0.5 * times)).ravel()
    covariance = 0.01 * np.kron([[1, 0.9], [0.9, 1]], 0.8 ** np.abs(steps[:, None] - steps))
    y = random.multivariate_normal(true, covariance, method="cholesky")
    table = pd.DataFrame(np.where(kept, y, np.nan).reshape(2, -1).T, columns=["x", "twice"]).assign(
        time=times
    )
    both = oed.Measurement(["x", "twice"], times=times, noise=oed.Noise(absolute=0.1), correlation=0.9)
    data = oed.Dataset(table, oed.Experiment(initial={"x": 10}, measurements=both), autocorrelation=0.8)
    right = -stats.multivariate_normal(true[kept], covariance[np.ix_(kept, kept)]).logpdf(y[kept])
    found = oed.EstimationProblem(oed.Model(m), data, ["k"]).negative_log_likelihood()
    assert found == pytest.approx(right, abs=1e-5)


def test_a_tables_own_deviations_get_a_factor_where_parts_are_estimated():
    table = pd.DataFrame({"time": T, "x": measured(0.1 + 0.1 * T), "x_sd": 0.02 + 0.02 * T})
    parts, each = (oed.estimate(decay(), oed.Dataset(table, RUN), "k", variance=v) for v in ("parts", "each"))
    assert parts.variances["x"] == pytest.approx(25, rel=0.3)
    assert parts.standard_errors["k"] == pytest.approx(each.standard_errors["k"])


def test_noisy_inputs_count_in_the_bootstrap_and_in_validation():
    model, true, random = (
        static(lambda m: m.a + m.b * m.x, a=1.0, b=1.0),
        np.linspace(0, 5, 100),
        np.random.default_rng(1),
    )
    first, second = (
        oed.Dataset(
            pd.DataFrame({"x": random.normal(true, 0.5), "y": random.normal(1 + 2 * true, 0.2)}),
            noise=oed.Noise(absolute=0.2),
            input_noise={"x": oed.Noise(absolute=0.5)},
        )
        for _ in range(2)
    )
    fit = oed.estimate(model, first, ["a", "b"])
    slopes, error = oed.bootstrap(fit, 60).samples["b"], np.hypot(2 * 0.5, 0.2) / (10 * true.std())
    assert slopes.mean() == pytest.approx(fit.values["b"], abs=0.5 * error)
    assert slopes.std() == pytest.approx(error, rel=0.25)
    assert oed.validate(model, second, fit).table.loc["y", "inside 95 %"] > 0.9
