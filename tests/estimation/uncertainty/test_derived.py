"""Derived quantities, against published values and fits by SciPy in which the quantity is a parameter."""

import numpy as np
import pandas as pd
import pytest
from blocks import decay, intermediate, puromycin, series, static
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2

import pyomoed as oed

TIMES, NOISE = np.arange(1.0, 9), oed.Noise(absolute=0.03)


@pytest.mark.parametrize("options", [{}, {"log": True}])
def test_the_specificity_constant_of_puromycin(options):
    fit = puromycin(**options)
    found = oed.derived_quantities(fit, ["Vm / K", fit.model.block.K * 2])
    assert (found.values.iloc[0], found.standard_errors.iloc[0]) == pytest.approx(
        (3316.898, 352.443), rel=2e-6
    )
    assert found.intervals.iloc[0].tolist() == pytest.approx([2607.30, 4295.34], abs=0.02)
    own = oed.profile_likelihood(fit, "K").intervals.loc["K", ["lower", "upper"]]
    assert found.intervals.iloc[1].tolist() == pytest.approx(2 * own.to_numpy(), rel=1e-4)


@pytest.mark.parametrize("executor", [None, 2])
def test_a_prediction_at_a_time_without_data(executor):
    run = oed.Experiment(measurements=oed.Measurement("B", times=TIMES, noise=NOISE))
    table = oed.synthetic_data(series(), run, seed=3)
    fit = oed.estimate(series(), oed.Dataset(table, run), ["k1", "k2"])
    found = oed.derived_quantities(fit, {"late": "B"}, at=20, executor=executor)

    def increase(late):
        def squares(k1):
            k2 = brentq(lambda k2: intermediate(20, k1, k2) - late, 0.05, 0.4)
            return np.sum((intermediate(TIMES, k1, k2) - table["B"]) ** 2) / 0.03**2

        return minimize_scalar(squares, bounds=(0.5, 1.1)).fun - fit.objective

    assert found.values["late"] == pytest.approx(intermediate(20, *fit.values), rel=1e-7)
    assert list(map(increase, found.intervals.loc["late"])) == pytest.approx(
        [chi2.ppf(0.95, 1)] * 2, rel=2e-3
    )
    band = oed.prediction_bands(series(), oed.Experiment(duration=20), fit, outputs="B", times=[20]).table
    assert found.linear.iloc[0].tolist() == pytest.approx(band[["lower", "upper"]].iloc[0].tolist(), rel=1e-6)


def test_a_product_is_determined_although_its_factors_are_not():
    x = np.arange(1.0, 6)
    data = oed.Dataset(pd.DataFrame({"x": x, "y": 6 * x}), noise=NOISE)
    fit = oed.estimate(static(lambda m: m.a * m.b * m.x, a=1.0, b=2.0), data, ["a", "b"])
    found, error = oed.derived_quantities(fit, ["a * b", "a / b"]), 0.03 / np.linalg.norm(x)
    assert found.standard_errors.tolist() == pytest.approx([error, np.inf])
    assert found.intervals.loc["a * b"].tolist() == pytest.approx(
        [6 - 1.96 * error, 6 + 1.96 * error], rel=1e-6
    )
    assert found.intervals.loc["a / b", "upper"] == np.inf


def test_each_dataset_has_its_own_value():
    runs = {
        name: oed.Experiment(measurements=oed.Measurement("x", times=TIMES, noise=NOISE)) for name in "ab"
    }
    data = [
        oed.Dataset(oed.synthetic_data(decay(), run, values={"k": k}), run, name=name)
        for (name, run), k in zip(runs.items(), (0.3, 0.6))
    ]
    fit = oed.estimate(decay(), data, "k", per_experiment="k")
    found = oed.derived_quantities(fit, "k * x", dataset="b", at=1, profile=False)
    k, error = fit.values["k@b"], fit.standard_errors["k@b"]
    assert (found.values.iloc[0], found.standard_errors.iloc[0]) == pytest.approx(
        (k * np.exp(-k), (1 - k) * np.exp(-k) * error), rel=1e-6
    )
    rate = oed.derived_quantities(fit, "log(x(0) / x) / t", dataset="b", at=2, profile=False)
    assert (rate.values.iloc[0], rate.standard_errors.iloc[0]) == pytest.approx((k, error), rel=1e-6)
    with pytest.raises(oed.ExperimentError, match="dataset="):
        oed.derived_quantities(fit, "x")


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        ("Vm / k", {}, "Did you mean 'K'"),
        ("y", {}, "depends on the inputs"),
        ("log(-K)", {}, "not finite"),
        ("y", {"at": 1}, "static"),
        ([], {}, "at least one"),
    ],
)
def test_refusals(quantity, options, message):
    with pytest.raises(oed.PyomoedError, match=message):
        oed.derived_quantities(puromycin(), quantity, **options)
