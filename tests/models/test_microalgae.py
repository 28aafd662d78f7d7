import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pyomoed as oed
from pyomoed import models

CASES = json.loads(Path(__file__).with_name("microalgae_expected.json").read_text())["cases"]


@pytest.mark.parametrize("case", CASES, ids=["constant light", "two levels"])
def test_information_and_rank(case):
    model = models.microalgae()
    times, *levels = zip(*case["steps"])
    inputs = {name: oed.Steps(values, times[1:]) for name, values in zip(["u_N", "u_C", "I"], levels)}
    experiment = replace(models.microalgae_experiment(), inputs=inputs)
    end = oed.simulate(model, experiment, times=[300]).iloc[0]
    np.testing.assert_allclose(end[list(model.states)], case["final_state"], rtol=1e-5)

    information = oed.fisher_information(model, experiment, models.MICROALGAE_PARAMETERS)
    expected = np.array(case["information"])
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((information.matrix.to_numpy() - expected) / scale).max() < 1e-4
    assert information.rank == case["rank"]


def test_the_blow_up_names_the_time_and_the_state():
    with pytest.raises(oed.SimulationError, match=r"t = 56\.6.* Q is"):
        oed.simulate(
            models.microalgae(), oed.Experiment(duration=300), values=models.MICROALGAE_INITIAL_ESTIMATE
        )
