"""Models whose parameter sets with equal outputs are known in closed form."""

from itertools import permutations

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block, of_time, series

import pyomoed as oed


def measuring(*outputs, **options):
    measurement = oed.Measurement(outputs, times=np.arange(1, 21) / 2, noise=oed.Noise(absolute=0.005))
    return oed.Experiment(measurements=measurement, **options)


def tanks(*rates):
    """Tanks in series, with a step at the inlet."""
    m = block(states={f"c{i}": 0 for i in range(len(rates))}, **{f"k{i}": k for i, k in enumerate(rates)})

    def balance(m, t, i):
        inlet = m.component(f"c{i - 1}")[t] if i else 1
        return m.component(f"dc{i}")[t] == m.component(f"k{i}") * (inlet - m.component(f"c{i}")[t])

    m.balance = pyo.Constraint(m.t, range(len(rates)), rule=balance)
    return oed.Model(m)


@pytest.mark.parametrize(("rates", "executor"), [((2, 0.5), 2), ((3, 1, 0.4), None)])
def test_tanks_in_series_can_stand_in_any_order(rates, executor):
    model = tanks(*rates)
    found = oed.find_twins(model, measuring(model.states[-1]), model.parameters, starts=3, executor=executor)
    sets = sorted(map(tuple, found.sets.round(5).to_numpy()))
    assert sets == sorted(set(permutations(rates)) - {rates})


def test_absorption_and_elimination_swap_if_the_dose_is_unknown():
    found = oed.find_twins(series(), measuring("B"), ["k1", "k2", "A(0)"], starts=3)
    assert found.sets.to_numpy() == pytest.approx(np.array([[0.2, 0.7, 3.5]]), rel=1e-6)
    assert "Not globally identifiable: 2 parameter sets" in str(found)


@pytest.mark.parametrize(
    ("outputs", "bounds"), [(["A", "B"], None), (["B"], {"k1": (0.5, 5)})], ids=["measured", "bounded"]
)
def test_finding_none_is_no_proof(outputs, bounds):
    found = oed.find_twins(series(), measuring(*outputs), ["k1", "k2", "A(0)"], bounds=bounds, starts=5)
    assert found.sets.empty and "no proof" in str(found)


def test_a_sign_changes_only_within_bounds_and_a_flat_valley_holds_no_twins():
    model = of_time(lambda m, t: m.a * m.b * pyo.exp(-(m.c**2) * t), a=1.0, b=2.0, c=0.5)
    arguments = model, measuring("y"), ["a", "b", "c"]
    assert oed.find_twins(*arguments, starts=5).sets.empty
    found = oed.find_twins(*arguments, bounds={"c": (-1, 1)}, starts=5)
    assert found.sets.to_numpy() == pytest.approx(np.array([[1, 2, -0.5]])) and len(found.held) == 1


def test_values_outside_the_bounds_are_refused():
    with pytest.raises(oed.ExperimentError, match="k1 is outside its bounds"):
        oed.find_twins(series(), measuring("B"), ["k1", "k2"], bounds={"k1": (1, 2)})


def test_a_fit_reports_the_twins_of_its_starts():
    data = oed.Dataset(oed.synthetic_data(series(), run := measuring("B"), seed=1), run)
    fit = oed.estimate(series(), data, ["k1", "k2", "A(0)"], starts=10)
    k1, k2, start = fit.values
    assert fit.twins.to_numpy() == pytest.approx(np.array([[k2, k1, start * k1 / k2]]), rel=1e-3)
    assert "same predictions" in str(fit)
    assert oed.estimate(series(), data, ["k1", "k2"], starts=10).twins is None
