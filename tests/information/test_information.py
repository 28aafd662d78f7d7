import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay, of_time, series, static
from pyomo.dae import DerivativeVar

import pyomoed as oed
from pyomoed.information.criteria import CRITERIA
from pyomoed.information.spectrum import Spectrum


def sampled(output="y", times=(1,), **options):
    return oed.Experiment(measurements=oed.Measurement(output, times=times, **options))


def test_one_sample_of_a_line():
    line = of_time(lambda m, t: m.a * t, a=3.0)
    information = oed.fisher_information(line, sampled(noise=oed.Noise(absolute=2)), "a")
    assert information.matrix.loc["a", "a"] == pytest.approx(0.25)
    assert information.standard_errors["a"] == pytest.approx(2)


def test_noise_replicates_scaling_and_several_experiments():
    line = of_time(lambda m, t: m.a * t, a=3.0)
    experiment = sampled(times=[2, 2], noise=oed.Noise(absolute=1, relative=0.5))
    assert oed.fisher_information(line, [experiment] * 3, "a").matrix.iloc[0, 0] == pytest.approx(6 * 4 / 10)
    scaled = oed.fisher_information(line, experiment, "a", values={"a": 1}, scaled=True)
    assert scaled.matrix.iloc[0, 0] == pytest.approx(2 * 4 / 2)


def test_correlated_errors_with_one_output_below_detection():
    times, covariance = [1.0, 9.0], np.array([[0.01, 0.012], [0.012, 0.04]])
    experiment = sampled(
        ["A", "B"],
        times,
        noise=[oed.Noise(absolute=0.1), oed.Noise(absolute=0.2)],
        correlation=0.6,
        detection_limit=[0.01, None],
    )
    slopes = oed.sensitivities(series(), experiment, ["k1", "k2"])
    early, late = slopes.xs(1.0, level="time").to_numpy(), slopes.loc[("B", 9.0)].to_numpy()
    expected = early.T @ np.linalg.inv(covariance) @ early + np.outer(late, late) / 0.04
    np.testing.assert_allclose(
        oed.fisher_information(series(), experiment, ["k1", "k2"]).matrix, expected, rtol=1e-7
    )


def test_a_singular_matrix_scores_worst_and_names_the_parameters():
    model = of_time(lambda m, t: m.a * m.b * t + m.c * t**2, a=1e-6, b=3e5, c=1.0, idle=1.0)
    information = oed.fisher_information(model, sampled(times=[1, 2, 3, 4]), ["a", "c", "b", "idle"])
    assert [information.criterion(name) for name in ("D", "A", "E", "modE")] == [-np.inf, np.inf, 0, np.inf]
    assert np.isfinite(information.criterion("modA"))
    assert (information.rank, information.unidentifiable) == (2, [("a", "b"), ("idle",)])
    assert np.isfinite(information.standard_errors).tolist() == [False, True, False, False]
    assert information.standard_errors["c"] == pytest.approx((30 / (30 * 354 - 100**2)) ** 0.5)
    assert "a, b cannot be told apart" in str(information)
    assert "nan" not in str(information).lower()
    with pytest.raises(oed.SingularInformationError, match="idle has no influence"):
        _ = information.covariance


@pytest.mark.parametrize("scaled", [False, True])
def test_a_parameter_of_value_zero(scaled):
    information = oed.fisher_information(decay(k=0.0), sampled("x", [2]), "k", scaled=scaled)
    assert information.matrix.iloc[0, 0] == pytest.approx(4)


def test_a_parameter_in_the_exponent_of_zero():
    hill = static(lambda m: m.x**m.n + pyo.sqrt(m.n * m.x), n=2.0)
    assert oed.sensitivities(hill, oed.Experiment(inputs={"x": 0}), "n").loc["y", "n"] == 0


def test_relative_noise_on_a_vanished_output_is_refused():
    with pytest.raises(oed.SimulationError, match="x is practically 0 at t = 100"):
        oed.fisher_information(decay(), sampled("x", [0, 100], noise=oed.Noise(relative=0.1)), "k")
    at_zero = oed.fisher_information(series(), sampled("B", [0], noise=oed.Noise(relative=0.1)), "k1")
    assert at_zero.matrix.iloc[0, 0] == 0


def test_forms_of_prior_knowledge():
    model, experiment, names = series(), sampled("B", [1, 5]), ["k1", "k2"]
    plain = oed.fisher_information(model, experiment, names)
    scaled = oed.fisher_information(model, experiment, names[::-1], scaled=True)
    for prior in (
        plain,
        scaled,
        plain.matrix,
        plain.matrix.to_numpy(),
        plain.matrix.to_numpy().tolist(),
        [plain.matrix / 2] * 2,
    ):
        np.testing.assert_allclose(
            oed.fisher_information(model, experiment, names, prior=prior).matrix, 2 * plain.matrix
        )
    both = oed.fisher_information(model, experiment, names, prior={"k2": 0.1}, scaled=True).matrix
    assert both.loc["k2", "k2"] == pytest.approx(scaled.matrix.loc["k2", "k2"] + 4)


@pytest.mark.parametrize(
    "prior",
    [
        np.eye(3),
        [[1, 2], [0, 1]],
        [[1, 2], [2, 1]],
        {"k1": 0},
        {"k3": 1},
        "wide",
        pd.DataFrame(np.eye(2)),
        [[np.nan, 0], [0, 1]],
    ],
)
def test_bad_priors(prior):
    with pytest.raises(oed.PyomoedError):
        oed.fisher_information(series(), sampled("B"), ["k1", "k2"], prior=prior)


def test_rounding_noise_is_no_information():
    assert oed.fisher_information(series(), sampled("A", range(1, 6)), ["k2", "k1"]).unidentifiable == [
        ("k2",)
    ]
    m = series().block
    m.C = pyo.Var(m.t)
    m.dC = DerivativeVar(m.C)
    m.C[0].fix(0)
    m.third = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t] == m.k2 * m.B[t])
    m.total = pyo.Expression(m.t, rule=lambda m, t: m.A[t] + m.B[t] + m.C[t])
    assert oed.fisher_information(oed.Model(m), sampled("total", range(1, 6)), ["k1", "k2"]).rank == 0


@pytest.mark.parametrize("trace", [0.0, 1e-36, 1e-18, 1e-12, 1e-6])
@pytest.mark.parametrize("leak", [0.0, 1e-18])
def test_a_trace_state_does_not_hide_the_influence_on_the_others(trace, leak):
    """Per unit of the leak, the trace changes by a vast multiple of itself, and x by about its own size."""
    m = block(states={"x": 1.0, "z": trace}, k=0.5, leak=leak)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -(m.k + m.leak) * m.x[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t] == m.leak * m.x[t])
    times = np.array([1.0, 2.0, 5.0])
    experiment = oed.Experiment(duration=5, measurements=oed.Measurement("x", times=times))
    found = oed.fisher_information(oed.Model(m), experiment, ["k", "leak"]).matrix
    np.testing.assert_allclose(found, ((times * np.exp(-0.5 * times)) ** 2).sum(), rtol=1e-6)


@pytest.mark.parametrize(
    "criterion",
    [*CRITERIA.values(), oed.Ds("a"), oed.PredictionVariance(pd.DataFrame({"a": [1.0], "b": [3.0]}))],
    ids=lambda criterion: criterion.name,
)
def test_the_loss_that_is_optimised_is_that_of_the_reported_value(criterion):
    criterion, stack = (
        criterion.for_parameters(["a", "b"]),
        np.array([[[2.0, 1], [1, 5]], [[9, -2], [-2, 1]]]),
    )
    reported = criterion.loss_of(criterion.value(Spectrum(stack)), 2)
    assert criterion.smooth_losses(stack, 1000.0)[0] == pytest.approx(reported)
    assert criterion.quick_value(stack) == pytest.approx(criterion.value(Spectrum(stack)))
