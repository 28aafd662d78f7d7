"""What the tables of a PEtab problem mean, against closed forms and published values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import petab_suite
import pytest
from petab_files import parameter, share_of_a, write_problem
from pytest import approx
from scipy import optimize, stats

import pyomoed as oed

T = np.array([0.5, 1, 2, 6])
BOTH = pytest.mark.parametrize("version", [1, 2])


def predicted(problem, name=None):
    dataset = next(own for own in problem.datasets if own.name == name or name is None)
    rows = dataset.table
    course = oed.simulate(problem.model, dataset.experiment, times=sorted(set(rows["time"])))
    return np.array([course.loc[time, output] for time, output in zip(rows["time"], rows["output"])])


def samples(times=T, **cells):
    return [{"observableId": "y", "time": t, "measurement": 0.3, **cells} for t in times]


def periods(folder, *given, times=T, model=None):
    """A problem of version 2 with one experiment. Each period is a time and its changes."""
    condition = [
        {"conditionId": f"c{i}", "targetId": k, "targetValue": v}
        for i, (_, own) in enumerate(given)
        for k, v in own.items()
    ]
    experiment = [
        {"experimentId": "e", "time": t, "conditionId": f"c{i}" * bool(own)}
        for i, (t, own) in enumerate(given)
    ]
    tables = {
        "condition": condition,
        "experiment": experiment,
        "measurement": samples(times, experimentId="e"),
    }
    return oed.from_petab(write_problem(folder, 2, model, **tables))


@BOTH
def test_the_likelihood_and_the_fit(tmp_path, version):
    problem = oed.from_petab(write_problem(tmp_path, version))
    other = -stats.norm.logpdf(share_of_a(T), share_of_a(T, k=2), 0.05).sum()
    assert isinstance(problem, oed.EstimationProblem) and problem.negative_log_likelihood({"k": 2}) == approx(
        other
    )
    fit = problem.solve(starts=3)
    assert fit.values.to_dict() == approx({"k": 0.8, "back": 0.2}, rel=1e-5) and fit.bounds["k"] == (0.01, 10)


def test_conditions_of_version_1_with_numbers_parameters_and_blanks(tmp_path):
    condition = [
        {"conditionId": "number", "boost": 2, "A": 3},
        {"conditionId": "named", "boost": "gain", "A": "dose"},
        {"conditionId": "blank"},
    ]
    rows = [row for own in condition for row in samples(simulationConditionId=own["conditionId"])]
    rows += samples(simulationConditionId="blank", preequilibrationConditionId="named")
    rows += samples(simulationConditionId="named", preequilibrationConditionId="number")
    known = [parameter(1, name, value) for name, value in {"k": 0.8, "gain": 0.5, "dose": 4}.items()]
    problem = oed.from_petab(
        write_problem(tmp_path, 1, condition=condition, measurement=rows, parameter=known)
    )
    assert predicted(problem, "number") == approx(share_of_a(T, 1.6, a=3, total=3))
    assert predicted(problem, "named") == approx(share_of_a(T, 0.4, a=4, total=4))
    assert predicted(problem, "blank") == approx(share_of_a(T))
    assert predicted(problem, "named:blank") == approx(share_of_a(T, a=4 / 3, total=4))
    assert predicted(problem, "number:named") == approx(share_of_a(T, 0.4, a=4, total=4 + 8 / 3))


@pytest.mark.parametrize(("version", "rate"), [(1, 2.4), (2, 0.8)])
def test_a_computed_constant_follows_the_conditions_only_in_version_1(tmp_path, version, rate):
    model = {
        "reactions": {
            "forth": ({"A": 1}, {"B": 1}, "net * A * cell"),
            "home": ({"B": 1}, {"A": 1}, "back * B * cell"),
        }
    }
    if version == 1:
        condition = [{"conditionId": "before", "boost": 1}, {"conditionId": "after", "boost": 3}]
        rows = samples(simulationConditionId="after", preequilibrationConditionId="before")
        problem = oed.from_petab(write_problem(tmp_path, 1, model, condition=condition, measurement=rows))
    else:
        problem = periods(tmp_path, (-np.inf, {"boost": 1}), (0, {"boost": 3}), model=model)
    assert predicted(problem) == approx(share_of_a(T, rate, a=0.2))


@pytest.mark.parametrize("start", [0, -3])
@pytest.mark.parametrize(
    "change", [{"A": "2 * k + 0.4"}, {"A": 2}, {"A": "A + (2 - A)"}, {"A": 2, "cell": 7}]
)
def test_later_periods_of_version_2(tmp_path, start, change):
    problem = periods(
        tmp_path, (start, {"boost": 2}), (start + 1, change | {"boost": "back"}), times=T + start
    )
    later = share_of_a(T[1:] - 1, 0.16, a=2, total=3 - share_of_a(1, 1.6))
    assert predicted(problem) == approx([share_of_a(0.5, 1.6), *later])


def test_the_models_time_is_that_of_the_tables(tmp_path):
    model = {
        "reactions": {},
        "rates": {"A": "time * k * back"},
        "events": {"empty": ("time >= 12", {"A": "0"})},
    }
    assert predicted(periods(tmp_path, (10, {"A": 5}), times=[11, 13], model=model)) == approx(
        [5 + 0.08 * 21, 0.08 * 25]
    )


def test_samples_at_a_steady_state_beside_others(tmp_path):
    problem = periods(tmp_path, (0, {"A": 5}), times=[1, np.inf])
    assert [predicted(problem, name).item() for name in ("e", "e:inf")] == approx(
        [share_of_a(1, a=5, total=5), 1]
    )


def test_a_steady_sample_of_a_model_that_depends_on_time_is_refused(tmp_path):
    with pytest.raises(
        oed.DataError, match="line 2: A steady state is measured, but the model depends on time"
    ):
        periods(tmp_path, (0, {"A": 5}), times=[np.inf], model={"rules": {"boost": "1 + (time > 5)"}})


@BOTH
def test_every_dataset_can_be_written_as_a_design(tmp_path, version):
    """The model computes net, which the conditions replace by a number or a parameter, or leave as it is."""
    model = {
        "reactions": {
            "forth": ({"A": 1}, {"B": 1}, "net * A * cell"),
            "home": ({"B": 1}, {"A": 1}, "back * B * cell"),
        }
    }
    settings = {"number": {"net": 2, "A": 3}, "named": {"net": "back", "A": "k"}, "blank": {"B": 0}}
    if version == 1:
        tables = {"condition": [{"conditionId": label, **own} for label, own in settings.items()]}
        rows = [row for label in settings for row in samples(simulationConditionId=label)]
        rows += samples(simulationConditionId="number", preequilibrationConditionId="named")
    else:
        changes = [
            {"conditionId": c, "targetId": k, "targetValue": v}
            for c, own in settings.items()
            for k, v in own.items()
        ]
        starts = [(label, 0, label) for label in settings] + [
            ("named_first", -np.inf, "named"),
            ("named_first", 0, "number"),
        ]
        tables = {
            "condition": changes,
            "experiment": [dict(zip(("experimentId", "time", "conditionId"), own)) for own in starts],
        }
        rows = [row for label in [*settings, "named_first"] for row in samples(experimentId=label)]
    problem = oed.from_petab(write_problem(tmp_path, version, model, measurement=rows, **tables))
    expected = [
        share_of_a(T, 2, a=3, total=3),
        share_of_a(T, 0.2, a=0.8, total=0.8),
        share_of_a(T),
        share_of_a(T, 2, a=3, total=3.4),
    ]
    problem.write_design([own.experiment for own in problem.datasets], path := tmp_path / "second.yaml")
    again = filled(path, 0.3)
    for dataset, values in zip(again.datasets, 2 * expected, strict=True):
        assert predicted(again, dataset.name) == approx(values)
    with pytest.raises(oed.ModelError, match="net is not a constant"):
        oed.simulate(problem.model, oed.Experiment(conditions={"net": 1}), times=[1])


@pytest.mark.parametrize(("scale", "base"), [("lin", 0), ("log", 1), ("log10", np.log(10))])
def test_placeholders_and_noise_formulas(tmp_path, scale, base):
    observable = {
        "observableId": "y",
        "observableFormula": "observableParameter1_y * A",
        "observableTransformation": scale,
    }
    observable["noiseFormula"] = "noiseParameter1_y + noiseParameter2_y * A"
    cells = [("2", "0.1;0"), ("2", "0.3;0"), ("gain", "sd;0"), ("gain", "sd;0.5")]
    rows = [
        row
        for a, b in cells
        for row in samples([1, 1], simulationConditionId="plain", observableParameters=a, noiseParameters=b)
    ]
    known = [parameter(1, name, value) for name, value in {"k": 0.8, "gain": 3, "sd": 0.2}.items()]
    problem = oed.from_petab(
        write_problem(tmp_path, 1, observable=[observable], measurement=rows, parameter=known)
    )
    a = share_of_a(1)
    true, sizes = a * np.array([2, 2, 3, 3]), np.array([0.1, 0.3, 0.2, 0.2 + 0.5 * a])
    densities = (
        stats.lognorm.logpdf(0.3, sizes * base, scale=true) if base else stats.norm.logpdf(0.3, true, sizes)
    )
    assert problem.negative_log_likelihood() == approx(-2 * densities.sum())


LOG10 = np.log(10)
PRIORS = [
    (2, "normal", "0.5;0.1", stats.norm(0.5, 0.1).logpdf),
    (2, "laplace", "0.5;0.1", stats.laplace(0.5, 0.1).logpdf),
    (2, "laplace", "0.78;0.02", stats.laplace(0.78, 0.02).logpdf),
    (2, "cauchy", "0.6;0.2", stats.cauchy(0.6, 0.2).logpdf),
    (2, "gamma", "9;0.05", stats.gamma(9, scale=0.05).logpdf),
    (2, "chisquare", "12", stats.chi2(12).logpdf),
    (2, "exponential", "0.1", stats.expon(scale=0.1).logpdf),
    (2, "rayleigh", "0.3", stats.rayleigh(scale=0.3).logpdf),
    (2, "log-normal", "-1;0.3", stats.lognorm(0.3, scale=np.exp(-1)).logpdf),
    (2, "log-laplace", "-1;0.3", stats.loglaplace(1 / 0.3, scale=np.exp(-1)).logpdf),
    (2, "log-uniform", "0.1;5", stats.loguniform(0.1, 5).logpdf),
    (2, "uniform", "0.1;0.7", lambda k: -1e6 * max(k - 0.7, 0)),
    (1, "logNormal", "-1;0.3", stats.lognorm(0.3, scale=np.exp(-1)).logpdf),
    (1, "parameterScaleNormal", "-0.5;0.1", lambda k: stats.norm(-0.5, 0.1).logpdf(np.log10(k))),
    (1, "parameterScaleLaplace", "-0.5;0.1", lambda k: stats.laplace(-0.5, 0.1).logpdf(np.log10(k))),
    (1, "parameterScaleUniform", "-1;-0.5", lambda k: -1e6 * max(np.log10(k) + 0.5, 0)),
]


@pytest.mark.parametrize(
    ("version", "kind", "numbers", "log_density"), PRIORS, ids=[own[1] for own in PRIORS]
)
def test_a_fit_is_the_mode_of_the_posterior(tmp_path, version, kind, numbers, log_density):
    columns = (
        ("objectivePriorType", "objectivePriorParameters")
        if version == 1
        else ("priorDistribution", "priorParameters")
    )
    known = [parameter(version, "k", 0.8, **dict(zip(columns, (kind, numbers))))]
    fit = oed.from_petab(write_problem(tmp_path, version, parameter=known)).solve()

    def height(k):
        return -stats.norm.logpdf(share_of_a(T), share_of_a(T, k), 0.05).sum() - log_density(k)

    mode = optimize.minimize_scalar(height, bounds=(0.11, 3), options={"xatol": 1e-9}).x
    assert fit.values["k"] == approx(mode, rel=2e-4)
    assert "k" in fit.diagnoses or 0.02 < fit.standard_errors["k"] < 0.1


@BOTH
def test_profiles_identifiability_and_a_design_follow_from_the_fit(tmp_path, version):
    observable = [{"observableId": "y", "observableFormula": "A", "noiseFormula": "sd"}]
    times = np.linspace(0.2, 6, 20)
    values = share_of_a(times) + np.random.default_rng(0).normal(0, 0.02, 20)
    run = {"simulationConditionId": "plain"} if version == 1 else {}
    rows = [{"observableId": "y", **run, "time": t, "measurement": value} for t, value in zip(times, values)]
    known = [parameter(version, "k", 1), parameter(version, "back", 1), parameter(version, "sd", 1, 1e-4)]
    problem = oed.from_petab(
        write_problem(tmp_path, version, observable=observable, measurement=rows, parameter=known)
    )
    fit, model = problem.solve(), problem.model
    assert fit.values["sd"] == approx(np.sqrt(np.mean(fit.residuals["residual"] ** 2)), rel=1e-4)
    assert oed.profile_likelihood(fit, "k").intervals.loc["k", "lower"] < fit.values["k"]
    assert oed.structural_identifiability(model, "y", ["k", "back"]).rank == 2
    k, back, sd = fit.values
    moved = share_of_a(times, k * (1 + 1e-20j), back).imag / 1e-20
    importance = oed.practical_identifiability(fit).importance["msqr"]
    assert sorted(importance.index) == ["back", "k"]
    assert importance["k"] == approx(np.sqrt(np.mean(moved**2)) / sd, rel=1e-5)
    run = oed.Experiment(duration=6, measurements=oed.Measurement("y", times=[oed.Free(0.1, 6)]))
    design = oed.design_experiment(model, run, problem.parameters, values=fit.values, prior=fit)
    slopes = oed.sensitivities(
        model, design.experiment, list(problem.parameters), values=fit.values
    ).to_numpy()
    expected = fit.information.matrix.to_numpy() + slopes.T @ slopes / fit.values["sd"] ** 2
    assert design.value == approx(np.linalg.slogdet(expected)[1] / LOG10, abs=1e-4)


def filled(path, values):
    table = pd.read_csv(own := path.with_name(f"{path.stem}_measurements.tsv"), sep="\t")
    assert table["measurement"].isna().all()
    table.assign(measurement=values).to_csv(own, sep="\t", index=False)
    return oed.from_petab(path, inputs="boost")


RUNS = {
    "plain": (1, {"initial": {"A": 3}, "inputs": {"boost": 2}}),
    "resting": (
        1,
        {"steady_state": {"boost": 0.5}, "inputs": {"boost": 2}, "pulses": oed.Pulse("B", to=2, time=0)},
    ),
    "stepped": (
        2,
        {
            "inputs": {"boost": oed.Steps([2, 0, 1], switches=[0.7, 3])},
            "pulses": oed.Pulse("A", amount=2, time=1),
        },
    ),
}


@pytest.mark.parametrize(
    ("version", "kind"), [(v, kind) for kind, (least, _) in RUNS.items() for v in range(least, 3)]
)
def test_a_written_design_reads_back_as_the_same_run(tmp_path, version, kind):
    problem = oed.from_petab(write_problem(tmp_path, version), inputs="boost")
    run = oed.Experiment(duration=6, measurements=oed.Measurement("y", times=T), **RUNS[kind][1])
    (tmp_path / "next").mkdir()
    problem.write_design([run, run], path := tmp_path / "next" / "second.yaml")
    with pytest.warns(oed.PyomoedWarning, match="8 rows have no measured value"):
        assert len(oed.from_petab(path).datasets) == 1
    again = filled(path, np.tile(oed.simulate(problem.model, run, times=T)["y"], 2))
    assert len(again.datasets) == 3
    assert again.negative_log_likelihood() == approx(-12 * stats.norm.logpdf(0, 0, 0.05))
    with pytest.raises(oed.DataError, match="exists already"):
        problem.write_design(run, path)


@pytest.mark.parametrize(
    ("version", "settings", "cause"),
    [
        (1, RUNS["stepped"][1] | {"pulses": ()}, "in version 1 that something changes"),
        (2, {"inputs": {"boost": oed.Ramps([1, 2])}}, "Ramps"),
        (2, {"pulses": oed.Pulse("A", to=1, time=oed.When("A", below=0.5))}, "its time is no number"),
        (2, {"measurements": oed.Measurement("B", times=[1])}, "B is none of the problem's observables"),
        (2, {"conditions": {"k": 1}}, "in the parameter table"),
        (2, {"initial": {"A": oed.Free(0, 1)}}, "blanks"),
    ],
)
def test_what_the_format_cannot_say_is_refused_and_nothing_is_written(tmp_path, version, settings, cause):
    problem = oed.from_petab(write_problem(tmp_path, version), inputs="boost")
    run = oed.Experiment(**{"duration": 6, "measurements": oed.Measurement("y", times=T)} | settings)
    with pytest.raises(oed.ExperimentError, match=cause):
        problem.write_design(run, tmp_path / "second.yaml")
    assert not list(tmp_path.glob("second*"))


def test_the_petab_test_suite(reference_data, tmp_path):
    cases = petab_suite.cases(reference_data, tmp_path)
    assert len(cases) == 51 and [case for case in cases if not petab_suite.is_right(case)] == []


@pytest.mark.parametrize(
    "name", ["Boehm_JProteomeRes2014", "Brannmark_JBC2010", "Bruno_JExpBot2016", "Fiedler_BMCSystBiol2016"]
)
def test_published_likelihoods(reference_data, name):
    expected = petab_suite.references(reference_data)[name]
    assert petab_suite.benchmark(reference_data, name).negative_log_likelihood() == approx(expected, abs=1e-3)


def noisy_problem(folder, scale):
    observable = {"observableId": "y", "observableFormula": "A", "noiseFormula": "noiseParameter1_y"}
    return write_problem(
        folder,
        1,
        observable=[observable | {"observableTransformation": scale}],
        parameter=[parameter(1, "k", 0.8), parameter(1, "sd", 0.1)],
        measurement=samples(simulationConditionId="plain", noiseParameters="sd"),
    )


@pytest.mark.parametrize(
    ("scale", "noise", "cell"),
    [
        ("lin", oed.Noise(absolute=0.3), "0.3"),
        ("lin", oed.Noise(absolute="sd"), "sd"),
        ("log", oed.Noise(log=0.3), "0.3"),
        ("log10", oed.Noise(log=0.5 * np.log(10)), "0.5"),
        ("log10", None, "sd"),
        ("log10", oed.Noise(absolute=0.3), None),
        ("log10", oed.Noise(log="sd"), None),
        ("lin", oed.Noise(log=0.3), None),
        ("lin", oed.Noise(absolute=0.3, relative=0.1), None),
    ],
)
def test_a_stated_noise_is_written_or_refused(tmp_path, scale, noise, cell):
    import petab.v1

    problem, path = oed.from_petab(noisy_problem(tmp_path, scale)), tmp_path / "second.yaml"
    run = oed.Experiment(measurements=oed.Measurement("y", times=[1], noise=noise))
    if cell is None:
        with pytest.raises(oed.ExperimentError, match="cannot give y the noise"):
            problem.write_design(run, path)
    else:
        problem.write_design(run, path)
        assert str(petab.v1.Problem.from_yaml(path).measurement_df["noiseParameters"].iloc[-1]) == cell


def test_a_written_step_of_a_compartment_keeps_the_amounts(tmp_path):
    problem = oed.from_petab(write_problem(tmp_path, 2), inputs=["cell"])
    run = oed.Experiment(
        inputs={"cell": oed.Steps([2, 8], [1.5])}, measurements=oed.Measurement("y", times=T)
    )
    problem.write_design(run, path := tmp_path / "second.yaml")
    assert predicted(filled(path, 0.0), "design_1") == approx(share_of_a(T) / np.where(T > 1.5, 4, 1))
    with pytest.raises(oed.ExperimentError, match="A_amount, which is no global id"):
        problem.write_design(
            replace(run, pulses=oed.Pulse("A_amount", amount=1, time=1)), tmp_path / "third.yaml"
        )


def test_an_input_takes_its_own_step_in_a_period_that_is_an_event(tmp_path):
    periods(tmp_path, (0, {"boost": 1}), (1.5, {"boost": 3, "cell": 4}))
    problem = oed.from_petab(tmp_path / "problem.yaml", inputs="boost")
    later = share_of_a(T - 1.5, k=2.4, a=share_of_a(1.5))
    assert "boost" in problem.model.inputs
    assert predicted(problem) == approx(np.where(T < 1.5, share_of_a(T), later))


@pytest.mark.parametrize(("kind", "quartile"), [("laplace", np.log(2)), ("cauchy", 1)])
def test_where_the_data_say_nothing_bootstrap_and_posterior_give_the_prior(tmp_path, kind, quartile):
    known = [parameter(2, "k", 5, priorDistribution=kind, priorParameters="5;0.05")]
    observable = [{"observableId": "y", "observableFormula": "A", "noiseFormula": 1000}]
    fit = oed.from_petab(write_problem(tmp_path, 2, parameter=known, observable=observable)).solve()
    # A chain needs far more samples to follow Cauchy's tails.
    for found in [oed.bootstrap(fit, 200)] + ([oed.sample_posterior(fit, 1000)] if kind == "laplace" else []):
        assert (found.samples["k"] - 5).abs().median() == approx(0.05 * quartile, rel=0.2)


def test_boehm_reaches_its_optimum_from_random_starts(reference_data):
    searches = petab_suite.benchmark(reference_data, "Boehm_JProteomeRes2014").solve(starts=40).searches
    # The first start is the published optimum.
    assert (searches["deviance"][1:] < searches["deviance"][0] + 0.3).any()
