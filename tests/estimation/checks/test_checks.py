"""Outliers, the lack of fit, cross-validation and Pareto sets, against published values and linear algebra."""

import numpy as np
import pandas as pd
import pytest
from blocks import decay, intermediate, puromycin, series, static
from scipy import stats
from scipy.optimize import least_squares, minimize

import pyomoed as oed

LINE = static(lambda m: m.a + m.b * m.x, a=1.0, b=1.0)
TIMES, NOISE = np.arange(1.0, 7), oed.Noise(absolute=0.02)


def line(x, y, **options):
    return oed.estimate(LINE, oed.Dataset(pd.DataFrame({"x": x, "y": y}), **options), ["a", "b"])


def batch(name, rate, seed, start=1):
    run = oed.Experiment(initial={"x": start}, measurements=oed.Measurement("x", times=TIMES, noise=NOISE))
    return oed.Dataset(oed.synthetic_data(decay(), run, values={"k": rate}, seed=seed), run, name=name)


def test_puromycin():
    fit = puromycin()
    assert fit.residuals["studentised"][0] == pytest.approx(2.4866, abs=1e-4)
    assert fit.lack_of_fit_test()[:2] == pytest.approx((1.07086, stats.f.sf(1.07086, 4, 6)), abs=1e-5)
    assert oed.cross_validate(fit).table["PRESS"]["y"] == pytest.approx(1614.85, abs=0.01)


def test_a_line_has_the_textbook_leverages_and_press():
    x = np.array([0, 1, 2, 3, 4, 5, 12.0])
    fit = line(x, 2 + x + np.random.default_rng(1).normal(size=7))
    leverages = 1 / 7 + (x - x.mean()) ** 2 / np.sum((x - x.mean()) ** 2)
    assert fit.residuals["leverage"].to_numpy() == pytest.approx(leverages)
    found = oed.cross_validate(fit, executor=2).residuals["residual"]
    assert found.to_numpy() == pytest.approx(fit.residuals["residual"] / (1 - leverages), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"noise": oed.Noise(absolute=1)}])
def test_outliers_that_hide_each_other_are_marked_and_stay_in_the_fit(options):
    x = np.arange(30.0)
    y = x + np.random.default_rng(2).normal(size=30) + 12 * np.isin(x, [4, 5, 20])
    fit = line(x, y, **options)
    assert fit.outliers["row"].tolist() == [4, 5, 20] and "Suspected outliers" in str(fit)
    assert fit.values.to_numpy() == pytest.approx(np.polyfit(x, y, 1)[::-1])
    for kind in ("fit", "residuals", "leverage"):
        rings = [own for own in fit.plot(kind=kind).axes[0].lines if own.get_label() == "suspected outlier"]
        assert len(rings[0].get_xdata()) == 3


def test_one_sound_fit_in_twenty_has_a_mark():
    x, random = np.arange(15.0), np.random.default_rng(0)
    marked = sum(len(line(x, x + random.normal(size=15)).outliers) > 0 for _ in range(200))
    assert 3 <= marked <= 19


def test_equal_experiments_are_replicates_and_others_are_not():
    data = [batch("a", 0.5, 1), batch("b", 0.5, 2), batch("c", 0.5, 3, start=2)]
    fit = oed.estimate(decay(), data, "k")
    pure = np.sum((data[0].table["x"] - data[1].table["x"]) ** 2) / 2 / 0.02**2
    assert fit.lack_of_fit_test().statistic == pytest.approx(
        (fit.objective - pure) / 11 / (pure / 6), rel=1e-6
    )
    with pytest.raises(oed.ExperimentError, match="needs replicates"):
        oed.estimate(decay(), data[1:], "k").lack_of_fit_test()


def test_a_clear_lack_of_fit_is_printed():
    x = np.repeat(np.arange(6.0), 2)
    assert "misses the means of the replicates" in str(line(x, x**2 + np.tile([0, 0.1], 6)))


def test_each_experiment_is_predicted_from_the_others():
    data = [batch(name, rate, seed) for seed, (name, rate) in enumerate(zip("abc", (0.4, 0.5, 0.7)))]
    found, press = oed.cross_validate(oed.estimate(decay(), data, "k"), by="experiment"), 0.0
    values = np.array([own.table["x"] for own in data])
    for k, name in enumerate("abc"):
        others = np.delete(values, k, axis=0)
        rate = least_squares(
            lambda p, others=others: (np.exp(-p * TIMES) - others).ravel(), 0.5, gtol=1e-14
        ).x
        assert found.estimates.loc[name, "k"] == pytest.approx(rate[0], rel=1e-5)
        press += np.sum((np.exp(-rate * TIMES) - values[k]) ** 2)
    assert found.table["PRESS"]["x"] == pytest.approx(press, rel=1e-4)


def test_a_value_that_the_others_cannot_predict_is_counted():
    with pytest.warns(oed.PyomoedWarning, match="1 of 4 values have no prediction"):
        found = oed.cross_validate(line([1, 1, 1, 2], [1, 1.2, 0.8, 5]))
    assert found.residuals["predicted"].tolist() == pytest.approx([1, 0.9, 1.1, np.nan], nan_ok=True)


def test_the_pareto_set_of_two_datasets_lies_between_their_own_fits():
    data = [batch("slow", 0.4, 1), batch("fast", 0.6, 2)]
    found = oed.pareto_fits(fit := oed.estimate(decay(), data, "k"), by="dataset", points=6)
    own = [oed.estimate(decay(), part, "k") for part in data]
    rates = found.values["k"].to_numpy()
    assert len(rates) == 7 and (np.diff(rates) > 0).all()
    assert rates[[0, -1]] == pytest.approx([part.values["k"] for part in own], rel=1e-4)
    misfits = [
        ((np.exp(-np.outer(rates, TIMES)) - part.table["x"].to_numpy()) ** 2).sum(axis=1) for part in data
    ]
    assert pytest.approx(np.array(misfits) / 0.02**2, rel=1e-6) == found.misfits.to_numpy().T
    gain = fit.objective - sum(part.objective for part in own)
    assert found.test[:2] == pytest.approx((gain, stats.chi2.sf(gain, 1)), rel=1e-3)


def test_a_bound_and_a_prior_that_can_hide_a_disagreement_get_notes():
    data = [batch("slow", 0.4, 1), batch("fast", 0.6, 2)]
    fit = oed.estimate(decay(), data, "k", bounds={"k": (0, 0.55)}, prior={"k": (0.5, 0.1)})
    notes = " ".join(oed.pareto_fits(fit, by="dataset", points=2).notes)
    assert "k ends on a bound" in notes and "1/2 of the prior's term" in notes


def test_no_member_for_two_outputs_can_be_beaten():
    run = oed.Experiment(measurements=oed.Measurement(["A", "B"], times=TIMES, noise=NOISE))
    table = oed.synthetic_data(series(), run, values={"A(0)": 1.2})
    found = oed.pareto_fits(
        oed.estimate(series(), oed.Dataset(table, run), ["k1", "k2"]), points=5, executor=2
    )

    def misfits(p):
        errors = np.exp(-p[0] * TIMES) - table["A"], intermediate(TIMES, *p) - table["B"]
        return np.sum(np.square(errors), axis=1) / 0.02**2

    for first, second in found.misfits.to_numpy()[1:]:
        limit = {"type": "ineq", "fun": lambda p, first=first: first - misfits(p)[0]}
        assert minimize(
            lambda p: misfits(p)[1], [0.7, 0.2], bounds=[(0.4, 2), (0, 0.3)], constraints=limit
        ).fun == pytest.approx(second, rel=1e-3)
    assert "cannot describe them all" in str(found)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (oed.cross_validate, {"by": "experiment"}, "several datasets"),
        (oed.cross_validate, {"by": "row"}, "by must be"),
        (oed.cross_validate, {"folds": 1}, "folds"),
        (oed.pareto_fits, {}, "this fit has 1"),
    ],
)
def test_refusals(function, options, message):
    with pytest.raises(oed.ExperimentError, match=message):
        function(puromycin(), **options)
