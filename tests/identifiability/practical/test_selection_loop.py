from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from blocks import static

import pyomoed as oed
from pyomoed import models


def test_the_loop_on_simulated_am2_data():
    model, experiment = models.am2(), models.am2_experiment()
    table = oed.synthetic_data(model, experiment, seed=1)
    start = models.AM2_INITIAL_ESTIMATE
    found = oed.select_and_estimate(
        model, oed.Dataset(table, experiment), models.AM2_PARAMETERS, values=start
    )

    def objective(values):
        course = oed.simulate(model, experiment, times=table["time"], values=values)
        errors = {"S1": 0.2, "S2": 1, "pH": 0.02, "C": 3, "QC": 50, "QM": 50}
        return sum(
            (((course[name].to_numpy() - table[name]) / error) ** 2).sum() for name, error in errors.items()
        )

    assert found.status == "stable"
    assert found.initial_objective == pytest.approx(objective(start), rel=1e-6)
    assert found.objective == pytest.approx(objective(found.values), rel=1e-6)
    objectives = np.array([found.initial_objective, *found.history["objective"]])
    assert (objectives[1:] <= objectives[:-1] * (1 + 1e-6)).all()
    assert found.objective < found.history["objective"][0] < found.initial_objective
    assert found.objective < 2 * 1806  # the noise alone gives 1806; the thesis ends at 2891
    assert found.selection.ranking["correlation"][0] <= 0.5
    assert set(found.bias.index) == set(models.AM2_PARAMETERS) - set(found.selected)
    assert "stable after" in str(found)


def test_the_first_round_in_the_parameters_own_units_is_that_of_the_thesis():
    model, experiment = models.am2(), models.am2_experiment()
    data = oed.Dataset(oed.synthetic_data(model, experiment, seed=1), experiment)
    options = {"values": models.AM2_INITIAL_ESTIMATE, "scaled": False, "rounds": 1}
    with pytest.warns(oed.PyomoedWarning, match="round limit"):
        found = oed.select_and_estimate(model, data, models.AM2_PARAMETERS, **options)
    assert found.history["estimated"][1] == ("k6", "mu1max", "mu2max", "kLa", "k3")  # tables 4.5 and 4.7


def line():
    x = np.linspace(1, 2, 11)
    table = pd.DataFrame({"x": x, "y": 2 + 3 * x + 0.1 * np.cos(9 * x)})
    return static(lambda m: m.a + m.b * m.x, a=1, b=1), oed.Dataset(table, noise=oed.Noise(absolute=0.1))


def test_the_bias_step_and_the_bias_table_of_a_linear_model():
    model, data = line()
    found = oed.select_and_estimate(model, data, ["a", "b"], bounds={"a": (0, 10)})
    assert found.selected == ("b",)
    assert found.history["step"].tolist() == ["selected", "bias", "selected", "bias", "final"]
    assert found.values[["b", "a"]].tolist() == pytest.approx(np.polyfit(data.table["x"], data.table["y"], 1))
    moved = oed.estimate(model, data, "b", values={"a": 1.1 * found.values["a"]})
    shift = (moved.values["b"] - found.values["b"]) / found.fit.standard_errors["b"]
    assert found.bias.loc["a", "shift"] == pytest.approx(shift, rel=1e-5)


def test_nothing_left_to_fix():
    found = oed.select_and_estimate(*line(), ["a", "b"], limit=0.999)
    assert (found.selected, found.status, len(found.bias)) == (("a", "b"), "stable", 0)
    assert "Bias" not in str(found)


@pytest.mark.parametrize(
    ("options", "status"), [({"rounds": 1}, "round limit"), ({"time_limit": 0}, "time limit")]
)
def test_a_loop_that_is_cut_short_says_so(options, status):
    with pytest.warns(oed.PyomoedWarning, match="not yet stable"):
        found = oed.select_and_estimate(*line(), ["a", "b"], **options)
    assert found.status == status


def test_bad_input():
    model, data = line()
    with pytest.raises(oed.ExperimentError, match="Dataset"):
        oed.select_and_estimate(model, oed.Experiment(), "a")
    with pytest.raises(oed.ExperimentError, match="b is not among"):
        oed.select_and_estimate(model, data, "a", bounds={"b": (0, 1)})


def test_the_starts_of_each_fit_go_to_the_executor():
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    model, data = line()
    alone = oed.select_and_estimate(model, data, ["a", "b"], starts=3)
    with Counting(1) as executor:
        shared = oed.select_and_estimate(model, data, ["a", "b"], starts=3, executor=executor)
    assert shared.fit.starts == 3 and executor.tasks == 3 * len(shared.history)
    pd.testing.assert_series_equal(shared.values, alone.values)
