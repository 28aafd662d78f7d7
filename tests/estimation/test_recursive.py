"""The Kalman filter, against batch least squares and a textbook filter."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay, fed, static
from scipy.linalg import expm
from scipy.optimize import curve_fit

import pyomoed as oed
from pyomoed import models
from pyomoed.estimation.methods.kalman import KalmanFilter

NOISE, PRIOR = oed.Noise(absolute=0.1), {"gain": (0.5, 2), "x(0)": (1, 3)}


def logged(model, output, times, noise=NOISE, values=None, **options):
    run = oed.Experiment(measurements=oed.Measurement(output, times=times, noise=noise), **options)
    return oed.Dataset(oed.synthetic_data(model, run, values=values, seed=1), run)


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("memory", [None, 0.7])
def test_a_linear_model_equals_the_batch_fit_after_every_row(refit, memory):
    t, noise = np.arange(1, 21) / 4, oed.Noise(absolute=0.1, correlation_time=memory)
    events = {"inputs": {"u": oed.Steps([1, 0], [2.1])}, "pulses": oed.Pulse("x", amount=1, time=3)}
    data = logged(fed(), "x", t, noise, {"gain": 2, "x(0)": 3}, **events)
    found = oed.estimate_recursively(fed(), data, list(PRIOR), prior=PRIOR, refit=refit)
    slopes = np.column_stack([2 * (np.exp(-(t - 2.1).clip(0) / 2) - np.exp(-t / 2)), np.exp(-t / 2)])
    rest = data.table["x"].to_numpy() - (t >= 3) * np.exp(-(t - 3) / 2)
    errors = 0.01 * (np.exp(-np.abs(t - t[:, None]) / memory) if memory else np.eye(20))
    for n in range(1, 21):
        weighted = np.linalg.solve(errors[:n, :n], slopes[:n]).T
        covariance = np.linalg.inv(weighted @ slopes[:n] + np.diag([1 / 4, 1 / 9]))
        assert found.covariances[n - 1] == pytest.approx(covariance, rel=1e-6)
        estimates = covariance @ (weighted @ rest[:n] + [0.5 / 4, 1 / 9])
        assert found.estimates.iloc[n - 1].to_numpy() == pytest.approx(estimates, rel=1e-6)


def test_without_a_prior_a_line_ends_at_ordinary_least_squares():
    x = np.arange(10.0)
    y = 5 - 2 * x + np.random.default_rng(0).normal(0, 0.1, 10)
    model, table = static(lambda m: m.a + m.b * m.x, a=1.0, b=1.0), pd.DataFrame({"x": x, "y": y})
    found = oed.estimate_recursively(model, oed.Dataset(table, noise=NOISE), ["b", "a"], refit=False)
    values, covariance = np.polyfit(x, y, 1, cov="unscaled")
    assert found.values.to_numpy() == pytest.approx(values)
    assert found.covariance.to_numpy() == pytest.approx(0.01 * covariance)
    first = oed.estimate_recursively(model, oed.Dataset(table[:4], noise=NOISE), ["b", "a"])
    second = oed.estimate_recursively(model, oed.Dataset(table[4:], noise=NOISE), ["b", "a"], prior=first)
    assert second.values.to_numpy() == pytest.approx(values)


def test_a_wandering_rate_follows_the_textbook_filter():
    m = block(states={"x": 0}, rate=1.0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.rate - m.x[t] / 2)
    t = np.cumsum(np.random.default_rng(0).choice([0.02, 0.3, 3], 25))
    y = 2 * (1 - np.exp(-t / 2)) + 2 * (1 - np.exp(-(t - 4).clip(0) / 2))
    data = oed.Dataset(pd.DataFrame({"time": t, "x": y}), noise=NOISE)
    found = oed.estimate_recursively(
        oed.Model(m), data, "rate", prior={"rate": (0.8, 1)}, wander={"rate": 0.3}
    )
    mean, covariance, rates = np.array([0, 0.8]), np.diag([0.0, 1]), np.array([[-0.5, 1], [0, 0]])
    for row, step in enumerate(np.diff(t, prepend=0)):
        # Van Loan's exponential gives the transition and the noise that builds up within the step.
        both = expm(step * np.block([[-rates, np.diag([0, 0.09])], [np.zeros((2, 2)), rates.T]]))
        change = both[2:, 2:].T
        mean, covariance = change @ mean, change @ covariance @ change.T + change @ both[:2, 2:]
        gain = covariance[0] / (covariance[0, 0] + 0.01)
        mean, covariance = mean + gain * (y[row] - mean[0]), covariance - np.outer(gain, covariance[0])
        assert found.estimates["rate"].iloc[row] == pytest.approx(mean[1], abs=0.05 * covariance[1, 1] ** 0.5)
        assert found.covariances[row, 0, 0] == pytest.approx(covariance[1, 1], rel=0.03)


@pytest.mark.parametrize("start", [1, 1e-4, 3000])
def test_a_start_that_is_decades_off_leaves_no_trace(start):
    x = np.geomspace(1, 1000, 30)
    table = pd.DataFrame({"x": x, "y": 200 * x / (50 + x) + np.random.default_rng(0).normal(0, 0.1, 30)})
    model = static(lambda m: m.top * m.x / (m.K + m.x), top=start, K=1.0)
    found = oed.estimate_recursively(
        model, oed.Dataset(table, noise=NOISE), ["top", "K"], bounds={"K": (0, None)}
    )
    values, covariance = curve_fit(
        lambda x, top, K: top * x / (K + x), x, table["y"], (200, 50), [0.1] * 30, True
    )
    assert found.values.to_numpy() == pytest.approx(values, rel=1e-6)
    assert found.covariance.to_numpy() == pytest.approx(covariance, rel=1e-3)


@pytest.mark.parametrize("noise", [oed.Noise(absolute=0.03), oed.Noise(log=0.03)])
def test_monod_growth_from_a_poor_start_ends_at_the_batch_fit(noise):
    model, truth = models.fed_batch(), {"mu_max": 0.55, "K_S": 0.3, "Y": 0.4}
    data = logged(model, ["X", "S"], np.arange(1, 61) / 6, noise, truth, inputs={"Q": 2})
    options = {"values": {"K_S": 0.6}, "bounds": {"K_S": (0.01, 5)}}
    found, fit = (
        own(model, data, list(truth), **options) for own in (oed.estimate_recursively, oed.estimate)
    )
    assert (np.abs(found.values - fit.values) < 0.05 * fit.standard_errors).all()
    assert found.standard_errors.to_numpy() == pytest.approx(fit.standard_errors, rel=0.02)


def test_an_estimate_on_a_bound_is_that_of_the_batch_fit_and_gets_a_note():
    arguments = decay(), logged(decay(), "x", np.arange(1.0, 9), values={"k": 0.2}), ["k", "x(0)"]
    found, fit = (own(*arguments, bounds={"k": (0.4, 1)}) for own in (oed.estimate_recursively, oed.estimate))
    assert found.values.to_numpy() == pytest.approx(fit.values, rel=1e-4) and "k ends on a bound" in str(
        found
    )


def test_a_plain_filter_that_has_gone_astray_says_so():
    data = logged(decay(), "x", np.arange(1.0, 9), oed.Noise(absolute=0.001), {"k": 0.1})
    with pytest.warns(oed.PyomoedWarning, match="standard errors from the fit to all rows"):
        oed.estimate_recursively(decay(), data, "k", values={"k": 1}, refit=False)


def test_a_row_integrates_only_its_own_phases(monkeypatch):
    phases, advance = [], KalmanFilter.advance

    def counted(self, row):
        before, found = self._run.phases, advance(self, row)
        phases.append(self._run.phases - before)
        return found

    monkeypatch.setattr(KalmanFilter, "advance", counted)
    steps = oed.Steps(np.arange(100) % 3, np.arange(1, 100) - 0.5)
    oed.estimate_recursively(fed(), logged(fed(), "x", np.arange(1, 100), inputs={"u": steps}), ["k", "gain"])
    assert len(phases) == 99 and max(phases) == 2


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"noise": None}, {}, "needs to know the noise"),
        ({}, {"wander": {"x(0)": 1}}, "cannot wander"),
        ({}, {"wander": {"k": -1}}, "wander of k"),
        ({"pulses": oed.Pulse("x", amount=1, time=oed.When("x", below=0.5))}, {}, "on the states"),
    ],
)
def test_refusals(change, options, message):
    run, table = (
        oed.Experiment(pulses=change.get("pulses", ())),
        pd.DataFrame({"time": [1, 2], "x": [0.6, 0.4]}),
    )
    with pytest.raises(oed.ExperimentError, match=message):
        oed.estimate_recursively(
            decay(), oed.Dataset(table, run, noise=change.get("noise", NOISE)), ["k", "x(0)"], **options
        )
