from dataclasses import replace

import numpy as np
import pytest

import pyomoed as oed
from pyomoed import Samples, models

MONOD = ["mu_max", "K_S", "Y", "K_d"]


@pytest.fixture(scope="module")
def fed_batch():
    """De Pauw's sampling problem, as a function of `robust`."""
    planned = models.fed_batch_experiment()
    measurements = [
        replace(item, times=Samples(10, among=np.arange(121) / 12)) for item in planned.measurements
    ]
    experiment = replace(planned, inputs={"Q": oed.Steps([0, 2.4], [6])}, measurements=measurements)
    model, values = models.fed_batch(), dict(zip(MONOD, [0.3537, 0.0627, 0.424, 0.0011]))
    return lambda robust=None: oed.DesignProblem(model, experiment, MONOD, values=values, robust=robust)
