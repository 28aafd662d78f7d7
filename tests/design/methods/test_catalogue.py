"""Which method takes which kind of problem. Nothing here is solved."""

import pytest
from blocks import fed, series

import pyomoed as oed
from pyomoed import Every, Experiment, Free, Measurement, Samples, Steps
from pyomoed.design.methods.catalogue import METHODS, chosen_method

GRID = Samples(2, among=[1, 2, 3, 4])
OWN = oed.Minimise(lambda trial: trial.cost)


def arguments(level, times, **options):
    measurement = Measurement("x", times=times, cost=1)
    experiment = Experiment(duration=4, inputs={"u": Steps([1, level])}, measurements=measurement)
    return {"model": fed(), "experiments": experiment, "parameters": ["k", "gain"], **options}


# For each kind of problem: its arguments, what "auto" takes, who refuses it, and who is compared by default.
KINDS = {
    "continuous": (
        lambda: arguments(Free(0, 2), Every(1)),
        "reduced",
        "exchange nested",
        "reduced simultaneous ga nelder-mead powell",
    ),
    "free interval": (
        lambda: arguments(0, Every(Free(0.5, 2))),
        "reduced",
        "exchange nested",
        "reduced simultaneous ga nelder-mead powell",
    ),
    "budget with a fixed cost": (
        lambda: arguments(Free(0, 2), Every(1), budget=9),
        "reduced",
        "exchange nested",
        "reduced simultaneous ga nelder-mead powell",
    ),
    "budget with a varying cost": (
        lambda: arguments(0, Every(Free(0.5, 2)), budget=5),
        "hybrid",
        "reduced simultaneous exchange nested",
        "hybrid ga nelder-mead powell",
    ),
    "sampling plan": (
        lambda: arguments(0, GRID),
        "exchange",
        "reduced simultaneous hybrid nested nelder-mead powell",
        "exchange ga",
    ),
    "stepped input": (
        lambda: arguments(Free(0, 2, step=1), Every(1)),
        "exchange",
        "reduced simultaneous hybrid nested nelder-mead powell",
        "exchange ga",
    ),
    "stepped input and sampling plan": (
        lambda: arguments(Free(0, 2, step=1), GRID),
        "nested",
        "reduced simultaneous exchange hybrid nelder-mead powell",
        "ga",
    ),
    "continuous input and sampling plan": (
        lambda: arguments(Free(0, 2), GRID),
        "hybrid",
        "reduced simultaneous exchange nelder-mead powell",
        "hybrid ga",
    ),
    "own criterion": (
        lambda: arguments(Free(0, 2), Every(1), criterion=OWN),
        "ga",
        "reduced simultaneous exchange hybrid nested",
        None,
    ),
}


def refusing(problem, **options):
    found = []
    for name in METHODS:
        try:
            assert chosen_method(problem, name, **options) == name
        except oed.ExperimentError:
            found.append(name)
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_what_auto_takes_and_who_refuses(kind):
    given, auto, refused, _ = KINDS[kind]
    problem = oed.DesignProblem(**given())._problem
    assert chosen_method(problem, "auto") == auto
    assert refusing(problem) == refused.split()


@pytest.mark.parametrize("kind", [kind for kind, row in KINDS.items() if row[-1]])
def test_the_methods_compared_by_default_are_those_that_apply(kind, monkeypatch):
    given, _, refused, compared = KINDS[kind]
    asked = []

    def record(self, method, **options):
        asked.append(method)
        raise oed.SolverError("not run")

    monkeypatch.setattr(oed.DesignProblem, "solve", record)
    with pytest.raises(oed.SolverError, match="Every method failed: not run"):
        oed.compare_methods(**given(), seeds=1)
    assert asked == compared.split()
    assert not set(asked) & set(refused.split())


def test_only_the_ga_takes_the_sensitivity_index():
    problem = oed.DesignProblem(**arguments(Free(0, 2), Every(1)))._problem
    assert chosen_method(problem, "auto", index=True) == "ga"
    assert set(METHODS) - set(refusing(problem, index=True)) == {"ga"}


def test_the_reduced_method_refuses_legendre_points():
    with pytest.raises(oed.ExperimentError, match="Legendre needs method='simultaneous'"):
        oed.design_experiment(**arguments(Free(0, 2), Every(1)), scheme="legendre")


def test_the_simultaneous_method_refuses_a_criterion_without_an_algebraic_form():
    rivals = [oed.Rival(series(k1), ["k1"], name=str(k1)) for k1 in (0.7, 1.0)]
    experiment = Experiment(duration=4, measurements=Measurement("B", times=Samples(2)))
    with pytest.raises(oed.ExperimentError, match="hunter-reiner has no algebraic form"):
        oed.design_discrimination(rivals, experiment, criterion="hunter-reiner", method="simultaneous")
