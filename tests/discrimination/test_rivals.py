from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import of_time, runs, static

import pyomoed as oed
from pyomoed import Dataset, Experiment, Free, Genetic, Measurement, Noise, Rival, Samples, models
from pyomoed.discrimination.inflection import reliabilities


def polynomial(name, **options):
    terms = {"a": 0, "b": 1, "c": 2}
    model = static(lambda m: sum(m.component(p) * m.x ** terms[p] for p in name), **dict.fromkeys(name, 1.0))
    return Rival(model, list(name), name=name, **options)


def in_time():
    line = Rival(
        of_time(lambda m, t: m.a + m.b * t, a=1.0, b=0.5),
        ["a", "b"],
        prior={"a": 0.3, "b": 0.2},
        probability=3,
    )
    return [line, Rival(of_time(lambda m, t: m.c * t**2, c=0.4), "c", prior={"c": 0.1})]


def by_hand(times, criterion):
    """From the rivals' full predictive covariances, with noise of standard deviation 0.5."""
    difference, noise = 1 + 0.5 * times - 0.4 * times**2, 0.25 * np.eye(len(times))
    one, two = noise + 0.09 + 0.04 * np.outer(times, times), noise + 0.01 * np.outer(times**2, times**2)
    if criterion == "box-hill":
        divergence = sum(
            np.trace(np.linalg.solve(b, a)) + difference @ np.linalg.solve(b, difference) - len(times)
            for a, b in ((one, two), (two, one))
        )
        return 0.75 * 0.25 * divergence / 2
    return difference @ np.linalg.solve(one + two if criterion == "buzzi-ferraris" else noise, difference)


@pytest.mark.parametrize("criterion", ["hunter-reiner", "box-hill", "buzzi-ferraris"])
@pytest.mark.parametrize("among", [None, np.linspace(0, 4, 41)])
def test_criteria_against_full_matrices(criterion, among):
    samples = Samples(2, among=among, replicates=True)
    design = oed.design_discrimination(
        in_time(),
        Experiment(duration=4, measurements=Measurement("y", times=samples, noise=Noise(absolute=0.5))),
        criterion=criterion,
    )
    assert design.value == pytest.approx(by_hand(design.variables.to_numpy(), criterion), rel=1e-8)
    assert design.value >= max(
        by_hand(np.array([a, b]), criterion) for a in np.linspace(0, 4, 41) for b in np.linspace(0, 4, 41)
    ) * (1 - 1e-8)


def test_equal_rivals_cannot_be_told_apart():
    with pytest.raises(oed.SolverError, match="predict the same"):
        oed.design_discrimination(
            [polynomial("b"), replace(polynomial("b"), name="twin")],
            runs(1, 0, 1),
            criterion="hunter-reiner",
            starts=1,
        )


def test_munacks_methods_against_least_squares():
    """A line through the origin against a constant, in two runs. Refitted, they differ most with the runs far apart."""
    rivals = [polynomial("b", prior={"b": 0.5}), polynomial("a", prior={"a": 0.5})]
    small = Genetic(population=8, generations=4)
    experiments = [
        Experiment(inputs={"x": x}, measurements=Measurement("y")) for x in (oed.Choice([0.5, 1, 2]), 3)
    ]
    design = oed.design_discrimination(rivals, experiments, criterion="munack", genetic=small)
    assert (design.variables.item(), design.value) == pytest.approx((0.5, 2 - 3.5**2 / 9.25))
    design = oed.design_discrimination(rivals, experiments, criterion="munack-parameters", genetic=small)
    distances = {
        x: min(((x + 3) / (x**2 + 9) - 1) ** 2 / (0.25 + 1 / (x**2 + 9)), ((x + 3) / 2 - 1) ** 2 / 0.75)
        for x in (0.5, 1, 2)
    }
    assert (design.variables.item(), design.value) == pytest.approx(
        max(distances.items(), key=lambda pair: pair[1])
    )


def test_the_joint_criterion_turns_from_discrimination_to_precision():
    def chosen(probability):
        rivals = [
            polynomial("b", prior={"b": 0.1}, probability=probability),
            polynomial("c", prior={"c": 0.1}, probability=1 - probability),
        ]
        return oed.design_discrimination(rivals, runs(1, 0, 1), criterion="joint", starts=4)

    undecided, decided = chosen(0.5), chosen(0.999)
    assert (undecided.variables.item(), decided.variables.item()) == pytest.approx((0.5, 1), abs=0.01)
    assert (undecided.value, decided.value) == pytest.approx((1, 1), abs=2e-3)


def test_box_hill_finds_the_true_polynomial():
    """The example of Box and Hill (1967): y = 1 + x + x**2, with five runs to begin with."""
    rivals, random = [polynomial(name) for name in ("b", "ab", "abc", "bc")], np.random.default_rng(0)
    table = pd.DataFrame({"x": np.arange(5.0)}).assign(
        y=lambda t: 1 + t["x"] + t["x"] ** 2 + random.standard_normal(5)
    )
    for _ in range(40):
        ranking = oed.fit_rivals(rivals, Dataset(table, noise=Noise()))
        if ranking.probabilities["abc"] > 0.99:
            break
        x = oed.design_discrimination(ranking, runs(1, 0, 4), starts=4).variables.item()
        table.loc[len(table)] = x, 1 + x + x**2 + random.standard_normal()
    assert ranking.table.index[0] == "abc" and ranking.probabilities["abc"] > 0.99
    assert table["x"][5:].mode().item() == 0 and ranking.plot().axes


def test_single_and_double_monod_need_the_designed_experiment():
    def lumped(experiment):
        return replace(
            experiment, initial={"S1": experiment.initial["S1"] + experiment.initial["S2"] * 0.45 / 0.36}
        )

    single = Rival(
        models.single_monod(), ["mu1", "K1"], name="single", translate=lumped, bounds={"K1": (1e-3, 1e3)}
    )
    double = Rival(
        models.double_monod(),
        ["mu1", "K1", "mu2", "K2"],
        name="double",
        bounds=dict.fromkeys(["mu1", "K1", "mu2", "K2"], (1e-6, 1e3)),
    )
    measurement = Measurement("OUR", times=oed.Every(2), noise=Noise(absolute=0.03))

    def ranked(experiment):
        return oed.fit_rivals(
            [single, double], Dataset(oed.synthetic_data(double.model, experiment, seed=2), experiment)
        )

    naive = ranked(Experiment(duration=40, initial={"S1": 3, "S2": 0.2}, measurements=measurement))
    assert naive.probabilities["double"] < 0.5
    blank = Experiment(
        duration=40, initial={"S1": Free(1, 30), "S2": Free(0.1, 15)}, measurements=measurement
    )
    known = [
        replace(single, prior={"mu1": 1e-4, "K1": 1}),
        replace(double, prior={"mu1": 1e-4, "K1": 1, "mu2": 3e-5, "K2": 1}),
    ]
    assert (
        ranked(oed.design_discrimination(known, blank, starts=4).experiment).probabilities["double"] > 0.999
    )


def test_inflection_reliability():
    times = np.linspace(-10, 10, 2001)
    # The curvature of tanh has two pulses, each as large as its steepest slope.
    assert reliabilities(times, np.tanh(times), np.full(2001, 1e-9), 5) == pytest.approx([2], rel=1e-3)
    assert not len(reliabilities(times, np.tanh(times), np.ones(2001), 5))
    measurement = Measurement("OUR", times=oed.Every(0.25), noise=Noise(absolute=1e-4))
    experiment = Experiment(
        duration=60, initial={"S1": 20, "S2": oed.Choice([0, 20])}, measurements=measurement
    )
    design = oed.design_experiment(
        models.double_monod(),
        experiment,
        "mu1",
        criterion=oed.InflectionReliability("OUR"),
        genetic=Genetic(generations=2),
    )
    assert design.variables.item() == 20 and design.value > 0


@pytest.mark.parametrize("criterion", ["hunter-reiner", "box-hill", "buzzi-ferraris"])
def test_log_normal_noise_compares_the_logarithms(criterion):
    line = of_time(lambda m, t: pyo.exp(m.a + m.b * t), a=1.0, b=0.5)
    rivals = [
        Rival(line, ["a", "b"], prior={"a": 0.3, "b": 0.2}, probability=3),
        Rival(of_time(lambda m, t: pyo.exp(m.c * t**2), c=0.4), "c", prior={"c": 0.1}),
    ]
    experiment = Experiment(
        duration=2.5, measurements=Measurement("y", times=Samples(2), noise=Noise(log=0.5))
    )
    design = oed.design_discrimination(rivals, experiment, criterion=criterion)
    assert design.value == pytest.approx(by_hand(design.variables.to_numpy(), criterion), rel=1e-8)
    grid = np.linspace(0, 2.5, 51)
    assert design.value >= max(by_hand(np.array([a, b]), criterion) for a in grid for b in grid) * (1 - 1e-7)


def test_munack_refits_the_logarithms_under_log_normal_noise():
    rivals = [Rival(of_time(lambda m, t, n=n: pyo.exp(-m.k * t**n), k=1.0), "k") for n in (1, 2)]
    times = np.array([1.0, 3.0])
    measurement = Measurement("y", times=[1, oed.Choice([1.5, 3])], noise=Noise(log=0.5))
    design = oed.design_discrimination(
        rivals, Experiment(duration=3, measurements=measurement), criterion="munack"
    )
    left = np.linalg.lstsq(times[:, None] ** 2, times)[1].item()
    assert design.value == pytest.approx(left / 0.25, rel=1e-5)


def test_rivals_without_a_prior_are_said_to_be_taken_as_known():
    line, parabola = static(lambda m: m.a * m.x, a=1.0), static(lambda m: m.a * m.x**2, a=1.0)
    rivals = [oed.Rival(line, "a", name="line"), oed.Rival(parabola, "a", name="parabola", prior={"a": 0.1})]
    found = oed.design_discrimination(rivals, runs(1, 0, 2), starts=2)
    assert any("no prior for line," in note and "exactly known" in note for note in found.notes)
