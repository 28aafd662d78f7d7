import nist
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, series
from scipy.stats import binom

import pyomoed as oed
from pyomoed import models

NIST = "BoxBOD Chwirut1 Chwirut2 DanWood ENSO Gauss1 Gauss2 Gauss3 Hahn1 Lanczos1 Lanczos2"
NIST += " MGH17 Misra1a Misra1b Misra1d Nelson"


@pytest.mark.parametrize("start", ["first", "second"])
@pytest.mark.parametrize("name", [*NIST.split(), "Rat42", "Roszman1"])
def test_nist(reference_data, name, start):
    model, table, certified, squares = nist.read(reference_data / "nist_strd" / f"{name}.dat")
    fit = oed.estimate(model, oed.Dataset(table), list(certified.index), values=certified[start])
    np.testing.assert_allclose(fit.values, certified["value"], rtol=1e-7)
    if name != "Lanczos1":  # its residuals are at rounding level
        np.testing.assert_allclose(fit.standard_errors, certified["error"], rtol=1e-5)
        assert fit.objective == pytest.approx(squares, rel=1e-7)


@pytest.mark.parametrize(("start", "method"), [(1e-4, "reduced"), (0.0, "reduced"), (0.0, "simultaneous")])
def test_alpha_pinene(reference_data, binding, start, method):
    names = [f"p{i}" for i in range(1, 6)]
    m = block(states={"y1": 100, "y2": 0, "y3": 0, "y4": 0, "y5": 0}, **dict.fromkeys(names, start))

    @m.Constraint(range(5), m.t)
    def ode(m, i, t):
        a, b, c, d, e = m.p1 * m.y1[t], m.p2 * m.y1[t], m.p3 * m.y3[t], m.p4 * m.y3[t], m.p5 * m.y5[t]
        return m.component(f"dy{i + 1}")[t] == [-a - b, a, b - c - d + e, c, d - e][i]

    table = oed.read_table(reference_data / "alpha_pinene" / "pinene.csv")
    table.columns = ["time", "y1", "y2", "y3", "y4", "y5"]
    fit = oed.estimate(oed.Model(m), oed.Dataset(table), names, method=method)
    assert fit.objective == pytest.approx(19.872167, abs=2e-6)
    np.testing.assert_allclose(
        fit.values * 1e5, [5.925849, 2.963402, 2.047284, 27.446794, 3.997950], rtol=1e-5
    )


def test_two_step_nitrification_correlations_and_bootstrap():
    """Table 5.5 of Sin and Gernaey, on simulated data."""
    model, names = models.two_step_nitrification(), ["Y_AOO", "mu_AOO", "Ks_AOO", "Ko_AOO"]
    planned = models.two_step_nitrification_experiment()
    outputs = oed.sensitivities(model, planned, names).index.unique("output").tolist()
    table = oed.simulate(model, planned, times=np.arange(37) * 5 / 1440)[outputs]
    table += np.random.default_rng(0).normal(0, 0.002, table.shape)
    experiment = oed.Experiment(
        duration=planned.duration,
        initial=planned.initial,
        conditions=planned.conditions,
        inputs=planned.inputs,
    )
    with pytest.warns(oed.PyomoedWarning, match="taken at its start"):
        data = oed.Dataset(table, experiment)
    fit = oed.estimate(model, data, names, values={"Y_AOO": 0.1, "mu_AOO": 0.8, "Ks_AOO": 0.4})
    np.testing.assert_allclose(
        fit.correlation.to_numpy()[np.triu_indices(4, 1)], [0.96, 0.052, 0.17, 0.0083, 0.42, -0.26], atol=0.01
    )
    resampled = oed.bootstrap(fit, 300)
    np.testing.assert_allclose(resampled.standard_errors, fit.standard_errors, rtol=0.2)
    np.testing.assert_allclose(resampled.correlation, fit.correlation, atol=0.15)


@pytest.mark.parametrize("noise", [None, oed.Noise(absolute=0.002, relative=0.05)])
def test_intervals_cover_the_truth_as_often_as_they_should(noise):
    model, times, count = series(), np.array([0.5, 1, 2, 4, 7, 10]), 200
    exact = 1.4 * (np.exp(-0.2 * times) - np.exp(-0.7 * times))
    deviations = 0.01 if noise is None else np.hypot(0.002, 0.05 * exact)
    covered = 0
    for values in exact + deviations * np.random.default_rng(5).standard_normal((count, len(times))):
        ends = oed.estimate(
            model, oed.Dataset(pd.DataFrame({"time": times, "B": values}), noise=noise), ["k1", "k2"]
        ).intervals()
        covered += (ends["lower"] <= [0.7, 0.2]) & (ends["upper"] >= [0.7, 0.2])
    assert covered.between(*binom.interval(0.99, count, 0.95)).all()


def test_rooney_biegler_gives_parmests_estimates(monkeypatch):
    from pyomo.contrib.parmest import parmest
    from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment

    table = pd.DataFrame({"hour": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]})
    experiments = [RooneyBieglerExperiment(row) for _, row in table.iterrows()]
    model, experiment, parameters = oed.from_labeled(experiments[0])
    fits = [
        oed.estimate(model, [oed.Dataset.from_labeled(item) for item in experiments], parameters),
        oed.estimate(model, oed.Dataset(table, experiment), parameters),
    ]
    monkeypatch.setattr(parmest, "SolverFactory", lambda *_, **__: pyo.SolverFactory("pyomoed.ipopt"))
    theirs = pd.Series(parmest.Estimator(experiments, obj_function="SSE").theta_est()[1])
    for fit in fits:
        np.testing.assert_allclose(fit.values, theirs[parameters], rtol=1e-6)
        np.testing.assert_allclose(fit.values, [19.1426, 0.5311], atol=1e-4)
