"""Slips that leave a valid problem behind: each is named in a warning, a note or an error."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from blocks import decay, fed, ode

import pyomoed as oed
from pyomoed import Dataset, Experiment, Free, Measurement, Noise, Samples

TIMES = np.arange(1.0, 7)
PLANNED = Experiment(duration=6, measurements=Measurement("x", times=TIMES, noise=Noise(absolute=0.01)))
TABLE = pd.DataFrame({"time": TIMES, "x": np.exp(-0.5 * TIMES)})
BLANK = Experiment(duration=6, measurements=Measurement("x", times=Samples(1), noise=Noise(absolute=0.01)))


def test_timestamps_whose_first_row_is_not_the_start(tmp_path):
    stamps = pd.Timestamp("2025-03-14 08:00") + pd.to_timedelta(TIMES, "h")
    TABLE.assign(time=stamps).rename(columns={"time": "when"}).to_csv(
        path := tmp_path / "lab.csv", index=False
    )
    with pytest.warns(oed.PyomoedWarning, match="taken as time 0.*t = 1"):
        oed.estimate(decay(), Dataset(oed.read_table(path, time_unit="h"), PLANNED), "k", starts=1)
    table = oed.read_table(path, time_unit="h", start="2025-03-14 08:00")
    assert oed.estimate(decay(), Dataset(table, PLANNED), "k").values["k"] == pytest.approx(0.5)


def test_a_table_in_days_for_an_experiment_in_hours():
    with pytest.warns(oed.PyomoedWarning, match="another unit"):
        oed.estimate(decay(), Dataset(TABLE.assign(time=TIMES / 24), PLANNED), "k", starts=1)
    longer = replace(PLANNED, duration=99, measurements=Measurement("x", times=oed.Every(1)))
    assert "time" not in str(
        oed.estimate(decay(), Dataset(TABLE, longer), "k").notes
    )  # a run that has only begun


def test_switches_in_minutes_for_an_experiment_in_hours():
    experiment = replace(PLANNED, inputs={"u": oed.Steps([0, 1], switches=[180])})
    for call in (oed.simulate, lambda *given: oed.fisher_information(*given, "k")):
        with pytest.warns(oed.PyomoedWarning, match="u first switches at t = 180"):
            call(fed(), experiment)


def test_a_design_says_what_it_assumed():
    model = decay()
    assert not oed.design_experiment(model, BLANK, "k", starts=1).notes
    unweighted = replace(BLANK, measurements=Measurement("x", times=Samples(1)))
    assert "deviation of 1 was assumed" in str(oed.design_experiment(model, unweighted, "k", starts=1))
    fit = oed.estimate(model, Dataset(TABLE, PLANNED), "k")
    assert "values=fit.values" in str(oed.design_experiment(model, BLANK, "k", prior=fit, starts=1))
    assert not oed.design_experiment(model, BLANK, "k", prior=fit, values=fit.values, starts=1).notes


def test_a_limit_that_the_first_moment_breaks():
    with pytest.raises(oed.SolverError, match="x starts at 2"):
        oed.design_experiment(
            decay(), replace(BLANK, initial={"x": 2}, limits=oed.Limit("x", upper=1.5)), "k"
        )


def test_a_budget_that_buys_no_sample():
    dear = Measurement("x", times=Samples(Free(0, 3), among=TIMES), cost=5)
    with pytest.raises(oed.SingularInformationError, match="budget of 4"):
        oed.design_experiment(decay(), replace(BLANK, measurements=dear), "k", budget=4)


def test_noise_by_name_in_a_measurement():
    with pytest.raises(oed.ExperimentError, match="as lists"):
        Measurement(["A", "B"], times=[1], noise={"A": Noise(), "B": Noise()})


def test_a_design_on_a_tipping_point():
    """From just beside the unstable point x = a, the sensitivity to a grows as exp(t) while x hardly moves."""
    model = oed.Model(ode(lambda m, t: m.x[t] - m.a, a=1.0))
    for duration, warned in [(2, False), (8, True)]:
        experiment = Experiment(duration=duration, measurements=BLANK.measurements)
        assert ("knife edge" in str(oed.design_experiment(model, experiment, "a", starts=1))) == warned


def test_a_start_that_lies_on_its_limit_but_for_rounding():
    experiment = replace(BLANK, initial={"x": 0.1 + 0.2}, limits=oed.Limit("x", upper=0.3))
    design = oed.design_experiment(decay(0.5), experiment, "k", starts=1)
    assert design.experiment.measurements[0].times == pytest.approx([2], abs=1e-3)


def test_detection_limits_in_a_series_are_taken_in_order():
    limits = pd.Series([0.1, 0.2], ["A", "B"])
    assert Measurement(["A", "B"], times=[1], detection_limit=limits).detection_limit == (0.1, 0.2)
