"""Each kind of objective against a closed form or SciPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay, fed, ode, of_time, series, static
from scipy import optimize, stats

import pyomoed as oed
from pyomoed import Dataset, Experiment, Measurement, Noise

X = np.linspace(0, 4, 15)
DESIGN = np.column_stack([np.ones_like(X), X])
Y = 1 + 2 * X + np.random.default_rng(1).normal(0, 0.3, len(X))


@pytest.fixture(scope="module")
def line():
    return static(lambda m: m.a + m.b * m.x, a=0.3, b=0.5)


def fitted(line, y=Y, noise=None, **options):
    return oed.estimate(line, Dataset(pd.DataFrame({"x": X, "y": y}), noise=noise), ["a", "b"], **options)


def generalised(design, data, covariance):
    weighted = np.linalg.solve(covariance, design)
    return np.linalg.solve(weighted.T @ design, weighted.T @ data), np.linalg.inv(weighted.T @ design)


def test_ordinary_least_squares_and_its_tests(line):
    fit, expected = fitted(line), stats.linregress(X, Y)
    assert fit.values.tolist() == pytest.approx([expected.intercept, expected.slope])
    assert fit.standard_errors.tolist() == pytest.approx([expected.intercept_stderr, expected.stderr])
    assert fit.t_test().loc["b", "p_value"] == pytest.approx(expected.pvalue, rel=1e-6)
    assert fit.intervals(0.9).loc["b", "upper"] == pytest.approx(
        expected.slope + stats.t.ppf(0.95, 13) * expected.stderr
    )
    likelihood = stats.norm.logpdf(fit.residuals["residual"], scale=np.sqrt(fit.objective / 15)).sum()
    assert (fit.aic, fit.bic) == pytest.approx((6 - 2 * likelihood, 3 * np.log(15) - 2 * likelihood))
    assert fit.hessian_ratio.tolist() == pytest.approx([1, 1])


def test_a_standard_deviation_for_each_point(line):
    deviations = 0.1 + X / 5
    fit = oed.estimate(line, Dataset(pd.DataFrame({"x": X, "y": Y, "y_sd": deviations})), ["a", "b"])
    values, covariance = generalised(DESIGN, Y, np.diag(deviations**2))
    np.testing.assert_allclose(fit.values, values)
    np.testing.assert_allclose(fit.covariance, covariance)
    assert fit.chi_square_test().p_value == pytest.approx(
        stats.chi2.sf((((DESIGN @ values - Y) / deviations) ** 2).sum(), 13)
    )
    assert "exceed the given noise" in str(fitted(line, noise=Noise(absolute=0.01)))
    assert fitted(
        line, noise=Noise(absolute=0.01), variance="common"
    ).standard_errors.tolist() == pytest.approx(fitted(line).standard_errors.tolist())


def test_relative_noise_follows_the_predictions(line):
    fit = fitted(line, noise=Noise(relative=0.1))
    values, covariance = generalised(DESIGN, Y, np.diag((0.1 * DESIGN @ fit.values) ** 2))
    np.testing.assert_allclose(fit.values, values, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)


def two_outputs():
    m = block(states={}, a=0.5)
    m.u, m.v = pyo.Expression(m.t, rule=lambda m, t: m.a * t), pyo.Expression(m.t, rule=lambda m, t: m.a)
    random = np.random.default_rng(2)
    return oed.Model(m), pd.DataFrame(
        {"time": X, "u": 2 * X + random.normal(0, 1, 15), "v": 2 + random.normal(0, 0.1, 15)}
    )


def test_a_variance_for_each_output_by_maximum_likelihood():
    model, table = two_outputs()
    best = optimize.minimize_scalar(
        lambda a: np.log(((table["u"] - a * X) ** 2).sum() * ((table["v"] - a) ** 2).sum()),
        (1.9, 2.1),
        tol=1e-12,
    )
    fit = oed.estimate(model, Dataset(table), "a", variance="each")
    assert fit.values["a"] == pytest.approx(best.x, rel=1e-6)
    assert np.sqrt(fit.variances).tolist() == pytest.approx([1, 0.1], rel=0.3)


def test_correlated_outputs_with_a_gap_and_autocorrelation():
    model, table = two_outputs()
    design, data = np.append(X, np.ones(15))[:, None], np.append(table["u"], table["v"])
    experiment = Experiment(
        measurements=Measurement(
            ["v", "u"], times=X, noise=[Noise(absolute=0.1), Noise(absolute=1)], correlation=0.5
        )
    )
    across, along = (
        np.array([[1, 0.05], [0.05, 0.01]]),
        0.6 ** np.abs(np.subtract.outer(range(15), range(15))),
    )
    fit = oed.estimate(model, Dataset(table, experiment, autocorrelation=0.6), "a")
    values, covariance = generalised(design, data, np.kron(across, along))
    assert (fit.values.item(), fit.covariance.iloc[0, 0]) == pytest.approx((values.item(), covariance.item()))
    table.loc[3, "u"], kept = np.nan, np.arange(30) != 3
    values = generalised(design[kept], data[kept], np.kron(across, np.eye(15))[np.ix_(kept, kept)])[0]
    assert oed.estimate(model, Dataset(table, experiment), "a").values.item() == pytest.approx(values.item())


@pytest.mark.parametrize("known", [True, False])
def test_censored_values(line, known):
    hidden = Y < 3

    def deviance(p):
        scale = 0.3 if known else np.exp(p[2])
        return -np.where(
            hidden, stats.norm.logcdf(3, DESIGN @ p[:2], scale), stats.norm.logpdf(Y, DESIGN @ p[:2], scale)
        ).sum()

    best = optimize.minimize(
        deviance, [1, 2, -1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}
    )
    noise = Noise(absolute=0.3) if known else None
    marked = Dataset(
        pd.DataFrame({"x": X, "y": np.where(hidden, np.nan, Y), "y_below": np.where(hidden, 3, np.nan)}),
        noise=noise,
    )
    limited = Dataset(
        pd.DataFrame({"x": X, "y": Y}),
        Experiment(measurements=Measurement("y", noise=noise, detection_limit=3)),
    )
    for dataset in (marked, limited):
        fit = oed.estimate(line, dataset, ["a", "b"])
        np.testing.assert_allclose(fit.values, best.x[:2], rtol=1e-5)
        assert fit.log_likelihood == pytest.approx(-best.fun)


def test_robust_losses(line):
    spoiled = Y + 20 * (np.arange(15) == 12)
    huber = optimize.least_squares(
        lambda p: (DESIGN @ p - spoiled) / 0.3, [1, 1], loss="huber", f_scale=1.345, xtol=1e-14, ftol=1e-15
    )
    np.testing.assert_allclose(
        fitted(line, spoiled, Noise(absolute=0.3), loss="huber").values, huber.x, rtol=1e-6
    )
    assert fitted(line, spoiled, loss="huber").values.tolist() == pytest.approx([1, 2], abs=0.2)
    for loss, slack in (("absolute", np.eye(15)), ("minimax", np.ones((15, 1)))):
        rows = np.block([[DESIGN, -slack], [-DESIGN, -slack]])
        best = optimize.linprog(
            [0, 0, *np.ones(slack.shape[1])], rows, np.append(spoiled, -spoiled), bounds=(None, None)
        )
        fit = fitted(line, spoiled, loss=loss)
        assert np.linalg.norm(
            DESIGN @ fit.values - spoiled, 1 if loss == "absolute" else np.inf
        ) == pytest.approx(best.fun)
    assert "minimax loss has no formula" in str(fit)


def test_priors(line):
    noise = Noise(absolute=0.3)
    values, covariance = generalised(
        np.vstack([DESIGN, [1, 0]]), np.append(Y, 0.5), np.diag([0.09] * 15 + [0.01])
    )
    fit = fitted(line, noise=noise, prior={"a": (0.5, 0.1)})
    np.testing.assert_allclose(fit.values, values)
    np.testing.assert_allclose(fit.covariance, covariance)
    table = pd.DataFrame({"x": X, "y": Y})
    early = oed.estimate(line, Dataset(table[:7], noise=noise), ["a", "b"])
    np.testing.assert_allclose(
        oed.estimate(line, Dataset(table[7:], noise=noise), ["b", "a"], prior=early).values[::-1],
        fitted(line).values,
    )


def test_a_fit_is_the_prior_of_the_next_design(line):
    fit = fitted(line, noise=Noise(absolute=0.3))
    run = Experiment(inputs={"x": oed.Free(-1, 4)}, measurements=Measurement("y", noise=Noise(absolute=0.3)))
    design = oed.design_experiment(line, run, ["a", "b"], prior=fit, values=fit.values, starts=3)
    rows = np.vstack([DESIGN, [1, -1]]) / 0.3
    assert 10**design.value == pytest.approx(np.linalg.det(rows.T @ rows))


def test_errors_in_the_inputs():
    model = static(lambda m: m.a * pyo.exp(m.b * m.x), a=1.0, b=0.3)
    random = np.random.default_rng(3)
    x, y = X + random.normal(0, 0.1, 15), 2 * np.exp(0.5 * X) + random.normal(0, 0.2, 15)
    best = optimize.least_squares(
        lambda p: np.append((p[0] * np.exp(p[1] * p[2:]) - y) / 0.2, (p[2:] - x) / 0.1),
        [2, 0.5, *x],
        xtol=1e-14,
        ftol=1e-15,
    )
    fit = oed.estimate(
        model,
        Dataset(
            pd.DataFrame({"x": x, "y": y}), noise=Noise(absolute=0.2), input_noise={"x": Noise(absolute=0.1)}
        ),
        ["a", "b"],
    )
    np.testing.assert_allclose(fit.values, best.x[:2], rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(best.jac.T @ best.jac)[:2, :2], rtol=1e-4)
    assert fit.objective == pytest.approx(2 * best.cost) and fit.hessian_ratio.between(0.9, 1.1).all()


def test_bounds_and_constraints(line, binding):
    fit = fitted(line, bounds={"b": (None, 1.5)})
    assert fit.values.tolist() == pytest.approx([(Y - 1.5 * X).mean(), 1.5]) and fit.values["b"] == 1.5
    assert "b has no error bar: it is on its upper bound" in str(fit) and fit.standard_errors["b"] == np.inf
    equal = (1 + X) @ Y / ((1 + X) @ (1 + X))
    for constraints in (line.block.a >= line.block.b, lambda p: [p["a"] == p["b"]]):
        fit = fitted(line, constraints=constraints)
        assert fit.values.tolist() == pytest.approx([equal, equal]) and fit.correlation.loc[
            "a", "b"
        ] == pytest.approx(1)
        assert fit.standard_errors["a"] == pytest.approx(np.sqrt(fit.objective / 14 / ((1 + X) @ (1 + X))))


def test_parameters_without_an_error_bar_say_why():
    model = static(lambda m: m.a + m.b * m.c * m.x, a=1.0, b=1.0, c=1.0, idle=2.0)
    fit = oed.estimate(model, Dataset(pd.DataFrame({"x": X, "y": Y})), ["a", "b", "c", "idle"])
    assert fit.diagnoses == {
        "b": "it is tied to c",
        "c": "it is tied to b",
        "idle": "it has no influence on the predictions",
    }
    assert fit.values["idle"] == 2 and fit.standard_errors["a"] == pytest.approx(
        stats.linregress(X, Y).intercept_stderr
    )
    assert not fit.correlation.isna().any(axis=None) and "nan" not in str(fit).lower()
    bands = oed.prediction_bands(model, Experiment(inputs={"x": 2}), fit)
    assert bands.table["std"].item() == pytest.approx(np.sqrt(fit.objective / 13 / 15))
    exact = oed.estimate(model, Dataset(pd.DataFrame({"x": X[:2], "y": Y[:2]})), ["a", "b"])
    assert "no more values than parameters" in exact.diagnoses["a"]


def test_shared_and_per_experiment_parameters_in_any_order():
    times = np.array([3, 0.5, 1, 1, 2])
    datasets = [
        Dataset(pd.DataFrame({"time": times, "x": x0 * np.exp(-0.8 * times)}), name=name)
        for name, x0 in (("low", 2), ("high", 700))
    ]
    fit = oed.estimate(decay(), datasets, ["k"], per_experiment="x(0)", log=True, values={"x(0)@high": 100})
    assert fit.values.to_dict() == pytest.approx({"k": 0.8, "x(0)@low": 2, "x(0)@high": 700}, rel=1e-7)
    with pytest.raises(oed.ExperimentError, match="per_experiment"):
        oed.estimate(
            decay(),
            [Dataset(d.table, Experiment(initial={"x": i + 1})) for i, d in enumerate(datasets)],
            "x(0)",
        )


def test_a_lag_time_and_a_steady_start_are_fitted():
    model = oed.Model(ode(lambda m, t: pyo.Expr_if(t < m.lag, 0, -m.k * m.x[t]), lag=0.4, k=1.0))
    table = pd.DataFrame({"time": X, "x": np.exp(-0.5 * np.maximum(X - 1.3, 0))})
    assert oed.estimate(model, Dataset(table), ["lag", "k"]).values.tolist() == pytest.approx(
        [1.3, 0.5], rel=1e-6
    )
    dataset = Dataset(
        pd.DataFrame({"time": X, "x": 2.5 * np.exp(-0.8 * X)}),
        Experiment(steady_state={"u": 1}, inputs={"u": 0}),
    )
    assert oed.estimate(fed(), dataset, ["k", "gain"]).values.tolist() == pytest.approx([0.8, 2], rel=1e-6)


def test_trial_points_and_starts_that_blow_up():
    model, times = oed.Model(ode(lambda m, t: m.k * m.x[t] ** 2, k=0.01)), np.linspace(0.1, 1, 10)
    dataset = Dataset(pd.DataFrame({"time": times, "x": 1 / (1 - 0.95 * times)}))
    for start in (0.01, 3):
        assert oed.estimate(model, dataset, "k", values={"k": start}).values.item() == pytest.approx(
            0.95, rel=1e-7
        )
    with pytest.raises(oed.SimulationError, match="cannot be simulated at the starting values"):
        oed.estimate(model, dataset, "k", values={"k": 3}, starts=1)


def test_many_starts_find_the_right_frequency():
    wave, times = of_time(lambda m, t: pyo.sin(m.w * t), w=1.0), np.linspace(0, 6, 40)
    dataset = Dataset(pd.DataFrame({"time": times, "y": np.sin(5 * times)}))
    assert oed.estimate(wave, dataset, "w", bounds={"w": (0.5, 8)}, starts=12).values.item() == pytest.approx(
        5
    )


def test_the_simultaneous_form_copes_with_a_poor_guess():
    m = block(states={"x": 1, "y": 0.5}, a=1.0, b=1.0, c=1.0, d=1.0)
    m.prey = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.x[t] * (m.a - m.b * m.y[t]))
    m.hunter = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.y[t] * (m.d * m.x[t] - m.c))
    model, experiment = (
        oed.Model(m),
        Experiment(
            duration=20,
            measurements=Measurement(["x", "y"], times=oed.Every(0.25), noise=Noise(absolute=0.02)),
        ),
    )
    dataset = Dataset(oed.synthetic_data(model, experiment), experiment)
    problem = oed.EstimationProblem(
        model, dataset, list("abcd"), values={"a": 0.5, "b": 0.5, "c": 0.5, "d": -0.2}
    )
    fit = problem.solve("simultaneous")
    assert fit.values.tolist() == pytest.approx([1, 1, 1, 1], abs=0.02) and not fit.diagnoses
    nlp = problem.to_pyomo()
    pyo.SolverFactory("pyomoed.ipopt").solve(nlp)
    np.testing.assert_allclose(problem.from_pyomo(nlp).values, fit.values, rtol=1e-4)


def test_the_simultaneous_form_fits_a_model_that_cannot_be_simulated():
    """Bock's problem: errors grow as exp(60 t)."""
    m = block(states={"x": 0, "y": np.pi}, p=1.0)
    m.one = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.y[t])
    m.two = pyo.Constraint(
        m.t, rule=lambda m, t: m.dy[t] == 3600 * m.x[t] - (3600 + m.p**2) * pyo.sin(m.p * t)
    )
    times = np.linspace(0.05, 1, 20)
    table = pd.DataFrame(
        {"time": times, "x": np.sin(np.pi * times) + np.random.default_rng(0).normal(0, 0.05, 20)}
    )
    fit = oed.estimate(oed.Model(m), Dataset(table), "p", method="simultaneous")
    assert fit.values.item() == pytest.approx(np.pi, rel=1e-6) and "too unstable" in fit.diagnoses["p"]


def test_a_sensor_log_needs_no_element_per_row():
    experiment = Experiment(
        duration=10, measurements=Measurement("B", times=oed.Every(1e-3), noise=Noise(absolute=0.01))
    )
    problem = oed.EstimationProblem(
        series(),
        Dataset(oed.synthetic_data(series(), experiment), experiment),
        ["k1", "k2"],
        values={"k1": 2},
    )
    fit = problem.solve()
    assert (abs(fit.values - [0.7, 0.2]) < 4 * fit.standard_errors).all()
    assert len(problem._objective.predictors[0].collocation.solve(fit.values.to_numpy()).coefficients) < 100


def test_a_time_limit_is_reported(line):
    with pytest.warns(oed.PyomoedWarning, match="ended early"):
        assert fitted(line, time_limit=0).status == "time limit"
