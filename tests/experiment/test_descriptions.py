import numpy as np
import pytest
from blocks import fed, static

import pyomoed as oed
from pyomoed import Choice, Every, Experiment, Free, Limit, Measurement, Noise, Pulse, Ramps, Samples, Steps


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Free(2, 1), "above its upper"),
        (lambda: Free(0, np.inf), "finite"),
        (lambda: Free(0, 1, start=2), "outside"),
        (lambda: Free(0, 1, step=0), "above 0"),
        (lambda: Free(0, 1) < 1, "strict"),
        (lambda: 0 <= Free(0, 1) <= 1, "two constraints"),
        (lambda: Choice([]), "at least one"),
        (lambda: Steps([1, 2], [1, 2]), "needs 1 switch"),
        (lambda: Steps([1, 2, 3], [2, 1]), "must not decrease"),
        (lambda: Steps([1, np.nan]), "finite"),
        (lambda: Ramps([1, 2], [0]), "2 values but 1 times"),
        (lambda: Pulse("x", amount=1, time=0, width=-1), "at least 0"),
        (lambda: Noise(absolute=0), "zero"),
        (lambda: Noise(relative=-0.1), "at least 0"),
        (lambda: Measurement("x", times=[1], noise=0.1), "Noise"),
        (lambda: Measurement("x", times=[]), "empty"),
        (lambda: Measurement("x", times=range(10**9)), "at most"),
        (lambda: Measurement(["x", "y"], correlation=1), "between"),
        (lambda: Samples(0), "at least 1"),
        (lambda: Samples(3, among=[0, 1, 2], min_gap=2), "Only 2"),
        (lambda: Every(0), "above 0"),
        (lambda: Limit("x"), "lower or an upper"),
        (lambda: Experiment(duration=0), "above 0"),
        (lambda: Experiment(inputs={"u": [1, 2]}), "Steps or Ramps"),
        (lambda: Experiment(initial={"x": "1"}), "finite number"),
        (lambda: Experiment(measurements=["x"]), "Measurement objects"),
    ],
)
def test_bad_descriptions(build, message):
    with pytest.raises(oed.ExperimentError, match=message):
        build()


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        (Experiment(duration=1, measurements=Measurement("x", times=[2])), "outside the experiment"),
        (Experiment(duration=1, measurements=Measurement("x", times=[-1])), "outside the experiment"),
        (Experiment(duration=1, measurements=Measurement("x")), "needs times"),
        (Experiment(measurements=Measurement("x", times=Every(1))), "needs a duration"),
        (Experiment(duration=1, measurements=Measurement("x", times=Every(1e-9))), "more than"),
        (Experiment(duration=1, measurements=Measurement("x", times=Samples(2))), "blanks"),
        (Experiment(inputs={"u": Free(0, 1)}, measurements=Measurement("x", times=[1])), "blanks: u"),
        (Experiment(conditions={"k": 1}, measurements=Measurement("x", times=[1])), "both a parameter"),
        (Experiment(duration=1), "Nothing is measured"),
    ],
)
def test_experiments_that_do_not_fit_the_model(experiment, message):
    with pytest.raises(oed.ExperimentError, match=message):
        oed.fisher_information(fed(), experiment, "k")


def test_a_static_model_has_no_times():
    with pytest.raises(oed.ExperimentError, match="static"):
        oed.simulate(static(lambda m: m.x), Experiment(duration=1))


def test_arithmetic_on_free_variables_stands_at_their_starts():
    a, b = Free(1, 3, start=2), Free(1, 5, start=4)
    formula = np.float64(2) * a + (1 - b) / a**2 - -b + 8 / b + 2**a + sum([a] * 2000)
    assert oed.simulate(fed(), Experiment(inputs={"u": formula}), times=[1])["u"].item() == 4013.25
