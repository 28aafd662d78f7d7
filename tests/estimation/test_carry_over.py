"""What a fit means for the next step: its parameters, initial values and noise."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from blocks import decay, static
from scipy import stats

import pyomoed as oed

NOISE, X = oed.Noise(absolute=0.1), np.linspace(9, 10, 6)
LINE = static(lambda m: m.a * m.x + m.b, a=1.0, b=0.0)


def batch(offset, seed, name=None, x=X, deviation=0.1):
    y = 2 * x + offset + deviation * np.random.default_rng(seed).standard_normal(len(x))
    return oed.Dataset(pd.DataFrame({"x": x, "y": y}), noise=NOISE, name=name)


def at(x, noise=NOISE):
    return oed.Experiment(inputs={"x": x}, measurements=oed.Measurement("y", noise=noise))


def run(start, times=(0.5, 1, 2, 3, 4)):
    return oed.Experiment(
        duration=4,
        initial={"x": start},
        measurements=oed.Measurement("x", times=times, noise=oed.Noise(absolute=0.01)),
    )


def simulated(experiment, seed=0, **values):
    return oed.Dataset(oed.synthetic_data(decay(), experiment, seed=seed, values=values), experiment)


@pytest.fixture(scope="module", params=["fresh", "loaded"])
def separate(request, tmp_path_factory):
    batches = [batch(offset, i, name) for i, (name, offset) in enumerate(zip("ABCD", (50, 51, 53, 52)))]
    fit = oed.estimate(LINE, batches, ["a"], per_experiment=["b"])
    if request.param == "loaded":
        oed.save(fit, path := tmp_path_factory.mktemp("fit") / "fit.json")
        return oed.load(path)
    return fit


def test_a_prior_marginalises_what_the_next_step_does_not_name(separate):
    right = 0.1 / np.sqrt(4 * np.sum((X - X.mean()) ** 2))
    information = oed.fisher_information(LINE, at(0), ["a"], values=separate.values, prior=separate)
    again = oed.estimate(LINE, batch(51.5, 9, x=np.zeros(3)), ["a"], values=separate.values, prior=separate)
    assert [information.standard_errors["a"], again.standard_errors["a"]] == pytest.approx([right, right])


def test_steps_with_a_prior_equal_one_fit_to_all_data():
    batches, options = [batch(offset, i) for i, offset in enumerate((1, -1, 5, 7))], {"per_experiment": ["b"]}
    first = oed.estimate(LINE, batches[:2], ["a"], **options)
    second = oed.estimate(LINE, batches[2:], ["a"], values=first.values, prior=first, **options)
    whole = oed.estimate(LINE, batches, ["a"], **options)
    np.testing.assert_allclose(
        second.table().iloc[:, :2], whole.table().loc[["a", "b@2", "b@3"]].iloc[:, :2], rtol=1e-7
    )


@pytest.mark.parametrize(("method", "share"), [("linear", 1e-6), ("monte-carlo", 0.15)])
def test_bands_are_for_a_named_dataset_or_for_a_new_experiment(separate, method, share):
    own = oed.prediction_bands(LINE, at(9.5), separate, dataset="C", method=method).table.iloc[0]
    mean = batch(53, 2).table["y"].mean()
    assert own["upper"] - mean == pytest.approx(1.959964 * 0.1 / np.sqrt(6), rel=share)
    new = oed.prediction_bands(LINE, at(9.5), separate, method=method)
    offsets = separate.values.drop("a")
    reach = stats.t.ppf(0.975, 3) * offsets.std() * np.sqrt(1.25)
    assert new.table.eval("upper - lower").iloc[0] == pytest.approx(2 * reach, rel=max(share, 0.01))
    assert "scatter between the 4 datasets" in str(new)
    with pytest.raises(oed.ExperimentError, match="no dataset 'E'"):
        oed.prediction_bands(LINE, at(1), separate, dataset="E")


def test_a_fit_validates_on_its_own_data_by_name_or_by_values(separate):
    for data in (batch(53, 2), batch(53, 7, "C")):
        found = oed.validate(LINE, data, separate)
        assert found.table["RMSE"].iloc[0] < 0.15 and not found.notes
    assert "scatter" in str(oed.validate(LINE, batch(53, 7), separate))


def test_every_function_takes_the_values_of_any_fit():
    model, runs = decay(), [run(1.0), run(1.0)]
    data = [simulated(item, i, **{"x(0)": 1 + i / 10}) for i, item in enumerate(runs)]
    fit = oed.estimate(model, data, ["k"], per_experiment=["x(0)"], variance="parts")
    given, mean = {"values": fit.values}, fit.values[["x(0)@0", "x(0)@1"]].mean()
    assert oed.simulate(model, runs[0], **given)["x"].iloc[0] == pytest.approx(mean)
    assert oed.sensitivities(model, runs[0], ["k"], times=[1], **given).iloc[0, 0] == pytest.approx(
        -mean * np.exp(-fit.values["k"])
    )
    assert oed.synthetic_data(model, runs[0], **given)["x"].iloc[0] == pytest.approx(
        mean * np.exp(-0.25), abs=0.04
    )
    assert oed.select_parameters(model, runs[0], ["k"], **given).selected == ("k",)
    assert len(oed.feasible_set(model, data[0], {"k": (0.3, 0.8)}, within=9, samples=50, **given).samples)
    plan = run(1.0, oed.Samples(1, among=[0.5, 2, 4]))
    for robust in (None, oed.Expected(fit, samples=4), oed.Expected(oed.bootstrap(fit, 8), samples=4)):
        design = oed.design_experiment(model, plan, ["k"], prior=fit, robust=robust, **given)
        assert design.experiment.measurements[0].times == (2.0,)
    assert oed.estimate(model, data[0], ["k", "x(0)"], **given).values["x(0)"] == pytest.approx(1, abs=0.05)


def test_a_fitted_start_holds_only_where_the_same_start_is_stated():
    model, fit = decay(), oed.estimate(decay(), simulated(run(1.0), **{"x(0)": 1.1}), ["k", "x(0)"])
    k, start = fit.values
    for stated, right in ((1.0, start), (10.0, 10.0)):
        for uncertainty in (fit, oed.bootstrap(fit, 20)):
            band = oed.prediction_bands(model, run(stated), uncertainty, times=[1.0]).table
            assert band["prediction"].iloc[0] == pytest.approx(right * np.exp(-k), rel=0.01)
        assert oed.simulate(model, run(stated), values=fit.values)["x"].iloc[0] == pytest.approx(right)
    assert "as well as it claims" in oed.validate(model, simulated(run(10.0), 1), fit).verdict
    design = oed.design_experiment(
        model, run(10.0, oed.Samples(1, among=[1, 2, 3])), ["k"], values=fit.values
    )
    assert design.information.standard_errors["k"] == pytest.approx(0.01 / (20 * np.exp(-2 * k)))
    with pytest.warns(oed.PyomoedWarning, match="takes the place of the stated start of 10"):
        oed.simulate(model, run(10.0), values=fit.values.to_dict())


def test_an_estimated_factor_reaches_bands_validation_and_information():
    x = np.linspace(0, 2, 100)
    fit = oed.estimate(LINE, batch(0, 0, x=x, deviation=0.5), ["a", "b"], variance="common")
    deviation = 0.1 * np.sqrt(fit.variances["all"])
    band = oed.prediction_bands(LINE, at(1), fit, noise=True).table.iloc[0]
    assert band["upper"] - band["prediction"] == pytest.approx(
        stats.t.ppf(0.975, 98) * deviation * np.sqrt(1.01)
    )
    assert "as well as it claims" in oed.validate(LINE, batch(0, 1, x=x, deviation=0.5), fit).verdict
    for noise, right in ((NOISE, deviation), (None, deviation), (oed.Noise(absolute=0.02), 0.02)):
        information = oed.fisher_information(LINE, at(3, noise), ["a", "b"], prior=fit)
        assert (information.matrix - fit.information.matrix).loc["a", "a"] == pytest.approx((3 / right) ** 2)
        assert "The noise of y is taken as" in str(information)


def test_a_rival_keeps_its_stated_probability_and_a_ranking_counts_no_data_twice():
    earlier, data = oed.estimate(LINE, batch(0, 0), ["a"]), batch(0, 1)
    rivals = [
        oed.Rival(LINE, ["a"], name="one", prior=earlier, probability=0.1),
        oed.Rival(LINE, ["a"], name="two", probability=0.9),
    ]
    assert oed.fit_rivals(rivals, data).probabilities["one"] == pytest.approx(0.1)
    first = oed.fit_rivals([rivals[0], oed.Rival(LINE, ["a", "b"], name="two")], data)
    pd.testing.assert_series_equal(oed.fit_rivals(first, data).probabilities, first.probabilities)


def test_a_fit_of_format_1_serves_as_a_prior():
    fit = oed.load(Path(__file__).parents[1] / "campaign" / "format_1" / "fit.json")
    name = fit.values.index[0]
    model = static(lambda m: m.component(name) * m.x, **{name: 1.0})
    found = oed.estimate(model, batch(0, 0, x=np.zeros(3)), [name], prior=fit)
    np.testing.assert_allclose(found.table().iloc[0, :2], fit.table().iloc[0, :2], rtol=1e-7)
    information = oed.fisher_information(model, at(0), [name], prior=fit)
    assert information.standard_errors[name] == pytest.approx(fit.standard_errors[name])


def test_values_bring_along_what_the_fit_held_fixed():
    fit = oed.estimate(LINE, batch(50, 0), ["a"], values={"b": 50})
    assert oed.simulate(LINE, at(1), values=fit.values)["y"].item() == pytest.approx(52, abs=0.02)
    assert oed.estimate(LINE, batch(50, 1), ["a"], values=fit.values, prior=fit).values["a"] == pytest.approx(
        2, abs=0.01
    )
    without_b = static(lambda m: m.a * m.x, a=1.0)
    assert oed.simulate(without_b, at(1), values=fit.values)["y"].item() == fit.values["a"]


def counts(seed, noise):
    times = np.arange(11.0)
    x = 1e6 * np.exp(np.random.default_rng(seed).normal(-1.5 * times, 0.3))
    return oed.Dataset(pd.DataFrame({"time": times, "x": x}), oed.Experiment(initial={"x": 1e6}), noise=noise)


@pytest.mark.parametrize("stated", [None, oed.Noise(log=1)])
def test_an_estimated_noise_is_handed_on_from_fit_to_fit(stated):
    first = fit = oed.estimate(decay(1.0), counts(0, oed.Noise(log=1)), ["k"], variance="common")
    for number in (2, 3):
        fit = oed.estimate(decay(), counts(number, stated), ["k"], values=fit.values, prior=fit)
        right = first.noise["x"].log / np.sqrt(number * np.sum(np.arange(11) ** 2))
        assert fit.standard_errors["k"] == pytest.approx(right, rel=1e-3)
        assert "as the fit estimated it" in str(fit)


def test_sampled_bands_keep_the_small_values_that_the_fit_could_measure():
    fit = oed.estimate(decay(1.0), counts(0, oed.Noise(log=0.3)), ["k"])
    new = oed.Experiment(initial={"x": 1e6})
    band = oed.prediction_bands(decay(), new, fit, times=[0, 30], method="monte-carlo", samples=100).table
    right = 1e6 * np.exp(-30 * fit.intervals().loc["k", ["upper", "lower"]].to_numpy())
    assert band.iloc[-1][["lower", "upper"]].tolist() == pytest.approx(right, rel=0.15, abs=0)


def test_a_noise_that_is_an_expression_serves_a_design():
    model = static(lambda m: m.a * m.x + m.b, a=1.0, b=0.0, s=1.0)
    fit = oed.estimate(model, replace(batch(0, 0), noise=oed.Noise(absolute="s")), ["a", "s"])
    found = oed.fisher_information(model, at(3, None), ["a"], values=fit.values, prior=fit)
    assert found.standard_errors["a"] == pytest.approx(fit.values["s"] / np.sqrt(X @ X + 9))
    assert "leaves" not in str(found)


def test_an_uncertain_parameter_that_the_next_step_holds_fixed_is_mentioned():
    fit = oed.estimate(LINE, batch(1, 0), ["a", "b"])
    steps = [
        oed.estimate(LINE, batch(1, 1), ["a"], values=fit.values, prior=fit),
        oed.fisher_information(LINE, at(1), ["a"], values=fit.values, prior=fit),
        oed.design_experiment(LINE, at(oed.Free(0, 1)), ["a"], values=fit.values, prior=fit),
    ]
    assert all("leaves b uncertain" in str(step) for step in steps)


def test_posterior_bands_allow_for_an_estimated_noise():
    fit = oed.estimate(LINE, replace(batch(1, 0), noise=None), ["a", "b"])
    exact, sampled = (
        oed.prediction_bands(LINE, [at(9.5, None)], known, noise=True, samples=4000).table.iloc[0]
        for known in (fit, oed.sample_posterior(fit))
    )
    assert sampled["upper"] - sampled["lower"] == pytest.approx(exact["upper"] - exact["lower"], rel=0.12)
