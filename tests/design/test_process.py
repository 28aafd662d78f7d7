"""Designs for an output of the process, against closed forms and SciPy."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import decay, fed, intermediate, protein, series, static
from scipy.optimize import minimize_scalar

import pyomoed as oed

K1, K2 = 0.7, 0.2
SMALL = oed.Genetic(population=12, generations=6)


def peak_time(k1=K1, k2=K2):
    return np.log(k1 / k2) / (k1 - k2)


def harvest(**others):
    return oed.Experiment(duration=oed.Free(0.5, 12), **others)


def test_secreted_protein_reaches_the_best_known_value():
    experiment = oed.Experiment(duration=15, inputs={"u": oed.Steps([oed.Free(0, 2) for _ in range(30)])})
    design = oed.design_experiment(protein(), experiment, criterion=oed.Maximise("x1 * x5"), starts=1)
    assert (design.status, design.value) == ("optimal", pytest.approx(32.5742, abs=2e-4))


@pytest.mark.parametrize("method", ["reduced", "simultaneous", "nelder-mead"])
def test_the_best_time_of_harvest(method):
    design = oed.design_experiment(series(), harvest(), criterion=oed.Maximise("B"), method=method, starts=1)
    assert design.value == pytest.approx(intermediate(peak_time()), rel=1e-6)
    assert design.experiment.duration == pytest.approx(peak_time(), rel=2e-3)
    assert not design.experiment.measurements
    assert "Design for the largest B: B at the end = 0.605" in repr(design)


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
def test_a_negative_output_at_a_time_under_a_limit(method):
    """x may not pass 1, so the first step brings it there, and the second holds it."""
    steps = oed.Steps([oed.Free(0, 5), oed.Free(0, 5)], [1])
    experiment = oed.Experiment(duration=3, inputs={"u": steps}, limits=oed.Limit("x", upper=1))
    criterion = oed.Minimise("-3 * x - u", at=2)
    design = oed.design_experiment(fed(), experiment, criterion=criterion, method=method, starts=1)

    # With x(1) = a and u = b after it, x(3) = 1 ties the two.
    def value(b):
        first = (1 - 2 * b * (1 - math.exp(-1))) * math.e
        return -3 * (first * math.exp(-0.5) + 2 * b * (1 - math.exp(-0.5))) - b

    best = minimize_scalar(value, bounds=(0.5, 0.5 / (1 - math.exp(-1))), options={"xatol": 1e-12})
    assert design.value == pytest.approx(best.fun, rel=1e-4)


def test_a_residue_over_many_decades_and_a_best_value_of_zero():
    experiment = oed.Experiment(duration=oed.Free(0.1, 30))
    design = oed.design_experiment(decay(), experiment, criterion=oed.Minimise("x"))
    assert design.value == pytest.approx(math.exp(-15), rel=1e-4)
    design = oed.design_experiment(decay(), experiment, criterion=oed.Minimise("(x - 0.25)^2"))
    assert (design.status, design.experiment.duration) == ("optimal", pytest.approx(math.log(16), rel=1e-5))


def test_a_best_design_at_a_jump_survives_the_finer_mesh():
    """x is set back to 1 at the level, so it ends highest if that happens for the second time just before the end."""
    refill = oed.Pulse("x", to=1, time=oed.When("x", below=oed.Free(0.2, 0.3)))
    design = oed.design_experiment(
        decay(1), oed.Experiment(duration=3, pulses=refill), criterion=oed.Maximise("x")
    )
    assert design.value == pytest.approx(1, abs=1e-3) and "right at an event" in str(design)


def test_a_productivity_names_the_time():
    experiment = oed.Experiment(duration=oed.Free(1, 12))
    design = oed.design_experiment(series(), experiment, criterion=oed.Maximise("B / (t + 2)"), starts=1)
    assert design.value == pytest.approx(
        -minimize_scalar(lambda t: -intermediate(t) / (t + 2), bounds=(1, 5)).fun
    )


def test_a_small_change_of_a_large_output():
    design = oed.design_experiment(series(), harvest(), criterion=oed.Maximise("300 + B"), starts=1)
    assert design.value - 300 == pytest.approx(intermediate(peak_time()), rel=1e-4)


def test_batches_add_up_and_runs_of_a_static_model_too():
    model, share = static(lambda m: m.a * pyo.sqrt(m.x), a=1.0), oed.Free(0.01, 0.99)
    runs = [
        oed.Experiment(inputs={"x": share}, repeats=2),
        oed.Experiment(inputs={"x": 1 - share}, conditions={"a": 3}),
    ]
    design = oed.design_experiment(model, runs, criterion=oed.Maximise("y"))
    assert (design.value, design.meaning) == (pytest.approx(13**0.5), "sum over all runs of y")


def test_the_errors_of_its_measurements_are_reported_and_what_they_withdraw_counts():
    measured = oed.Measurement("B", times=[0.2, 0.4], noise=oed.Noise(absolute=0.01), withdraws={"A": 0.05})
    design = oed.design_experiment(
        series(), harvest(measurements=measured), ["k1", "k2"], criterion=oed.Maximise("B"), starts=1
    )

    def left(t):
        return intermediate(t) - 0.05 * (intermediate(t - 0.2) + intermediate(t - 0.4))

    assert design.value == pytest.approx(-minimize_scalar(lambda t: -left(t), bounds=(1, 5)).fun, rel=1e-6)
    information = oed.fisher_information(series(), design.experiment, ["k1", "k2"])
    assert design.information.matrix.to_numpy() == pytest.approx(information.matrix.to_numpy(), rel=1e-6)
    table = design.fragility.completed().table.set_index(["parameter", "change"])["value"]
    lower = oed.simulate(series(), design.rounded.experiment, values={"k1": 0.9 * K1})["B"].iloc[-1]
    assert table["k1"].iloc[0] == pytest.approx(lower, rel=1e-3)


RATES = np.array([0.3, 0.5, 1.0, 2.5])


@pytest.mark.parametrize(
    ("robust", "options", "combined"),
    [
        (oed.Expected, {}, np.mean),
        (oed.Maximin, {}, np.min),
        (oed.CVaR, {"tail": 0.5}, lambda own: np.sort(own)[:2].mean()),
        (oed.Maximin, {"efficiency": True}, lambda own: np.min(own / intermediate(peak_time(RATES), RATES))),
    ],
)
@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
def test_robust_goals(robust, options, combined, method):
    goal = robust(pd.DataFrame({"k1": RATES}), samples=4, **options)
    design = oed.design_experiment(
        series(), harvest(), criterion=oed.Maximise("B"), robust=goal, method=method, starts=1
    )
    best = minimize_scalar(
        lambda t: -combined(intermediate(t, RATES)), bounds=(1, 8), options={"xatol": 1e-9}
    )
    assert design.value == pytest.approx(-best.fun, rel=2e-4)


def test_a_problem_is_exported_assessed_differentiated_and_compared_with_the_ga():
    arguments = series(), harvest(), ["k1"]
    problem = oed.DesignProblem(*arguments, criterion=oed.Maximise("B"))
    nlp = problem.to_pyomo()
    design = problem.from_pyomo(nlp, pyo.SolverFactory("pyomoed.ipopt").solve(nlp))
    assert pyo.value(nlp.criterion) == pytest.approx(intermediate(peak_time()), rel=1e-4)
    assert design.status == "optimal"
    slope = (peak_time(K1 + 1e-6) - peak_time(K1 - 1e-6)) / 2e-6
    assert problem.sensitivity(design).variables.iloc[0, 0] == pytest.approx(slope, rel=1e-2)
    found = problem.assess(design, {"k1": (0.3, 2)}, samples=2)
    rates = found.draws["k1"].to_numpy()
    expected = intermediate(design.experiment.duration, rates) / intermediate(peak_time(rates), rates)
    assert found.efficiency["design"].to_numpy() == pytest.approx(expected, rel=1e-5)
    options = {"ga": {"genetic": SMALL}, "reduced": {"starts": 1}}
    table = oed.compare_methods(
        *arguments, criterion=oed.Maximise("B"), methods=["reduced", "ga"], seeds=1, options=options
    ).table
    assert table["efficiency"].to_numpy() == pytest.approx(table["value"] / table["value"].max())
    assert table["efficiency"].min() > 0.99


@pytest.mark.parametrize("method", ["nsga2", "epsilon"])
def test_a_front_of_producing_and_teaching(method):
    """A sample at the end has the information (t exp(-k t))^2, which is largest at t = 2. Conversion only grows."""
    end = oed.Free(0.5, 8)
    experiment = oed.Experiment(duration=end, measurements=oed.Measurement("x", times=end))
    objectives = ["D", oed.Maximise("1 - x", "conversion")]
    front = oed.pareto_front(
        decay(), experiment, "k", objectives=objectives, method=method, points=4, genetic=SMALL
    )
    t = front.table["duration"]
    assert len(t) == 4 and (t.min(), t.max()) == pytest.approx((2, 8), rel=1e-3)
    assert front.table["conversion"].to_numpy() == pytest.approx(1 - np.exp(-t / 2))
    assert front.table["D"].to_numpy() == pytest.approx(2 * np.log10(t * np.exp(-t / 2)))


def test_a_front_without_parameters():
    objectives = [oed.Maximise("B"), "duration"]
    front = oed.pareto_front(series(), harvest(), objectives=objectives, method="epsilon", points=3)
    t = np.sort(front.table["duration"])
    assert t == pytest.approx(np.linspace(0.5, peak_time(), 3), rel=2e-3)
    assert np.sort(front.table["B"]) == pytest.approx(intermediate(t))


@pytest.mark.parametrize(
    ("experiment", "criterion", "message"),
    [
        (harvest(), oed.Maximise("b"), "Did you mean 'B'"),
        (harvest(), oed.Maximise("B * C"), "no 'C'"),
        (harvest(), oed.Maximise("B +"), "not valid arithmetic"),
        (harvest(), oed.Maximise("B", at=20), "runs from 0 to 12"),
        (harvest(measurements=oed.Measurement("B", times=oed.Samples(2))), oed.Maximise("B"), "pareto_front"),
    ],
)
def test_refusals(experiment, criterion, message):
    with pytest.raises(oed.PyomoedError, match=message):
        oed.design_experiment(series(), experiment, criterion=criterion)


def test_an_output_as_a_bare_criterion_is_told_from_a_criterion_of_that_name():
    with pytest.raises(oed.ExperimentError, match="write criterion=Maximise"):
        oed.design_experiment(series(), harvest(), criterion="B")
    with pytest.raises(oed.ExperimentError, match="Name at least one parameter"):
        oed.design_experiment(series(), harvest(), criterion="A")
