"""The information of one design and its gradient, against a closed form."""

import numpy as np
import pytest
from blocks import series

import pyomoed as oed
from pyomoed import Experiment, Free, Measurement, Noise
from pyomoed.design.evaluation.evaluator import Evaluator

TIMES, ERRORS = np.array([0.5, 2, 2, 6]), (0.1, 0.03)


def information(dose, k1=0.7, k2=0.2):
    """Of A and B in A -> B -> C, where A starts at `dose`. The derivatives are by a complex step."""

    def outputs(k1, k2):
        first, second = np.exp(-k1 * TIMES), np.exp(-k2 * TIMES)
        return dose * np.concatenate([first / ERRORS[0], k1 * (first - second) / (k2 - k1) / ERRORS[1]])

    slopes = np.array([outputs(k1 + 1e-30j, k2), outputs(k1, k2 + 1e-30j)]).imag / 1e-30
    return slopes @ slopes.T


@pytest.mark.parametrize("options", [{}, {"correlation": 1e-12}], ids=["as one product", "sample by sample"])
def test_two_outputs_with_a_repeated_sample(options):
    both = Measurement(["A", "B"], times=TIMES, noise=[Noise(absolute=own) for own in ERRORS], **options)
    experiment = Experiment(duration=6, initial={"A": Free(0, 5)}, measurements=both)
    problem = oed.DesignProblem(series(), experiment, ["k1", "k2"])._problem
    evaluation = Evaluator(problem, problem.accuracy(1e-8))(np.array([3.0]))
    assert evaluation.totals == pytest.approx(information(3).ravel(), rel=1e-6)
    # The information grows with the square of the dose.
    adjoint = np.array([1.0, -0.4, -0.4, 2.5])
    assert evaluation.gradients(adjoint) == pytest.approx([6 * adjoint @ information(1).ravel()], rel=1e-6)
