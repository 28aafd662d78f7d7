"""Information matrices against values computed with SciPy, without Pyomo or CasADi."""

from dataclasses import replace

import numpy as np
import oracle
import pytest

import pyomoed as oed
from pyomoed import models

FED_BATCH = [
    (
        0.72,
        0.2,
        [
            [55587344.39, -13544069.81, -15777504.65],
            [-13544069.81, 4139755.871, 3822022.02],
            [-15777504.65, 3822022.02, 4569098.548],
        ],
    ),
    (
        0.56,
        2,
        [
            [1813643.555, -448971.2705, -467900.0906],
            [-448971.2705, 1080804.853, 88861.43541],
            [-467900.0906, 88861.43541, 210038.7795],
        ],
    ),
    (
        0.48,
        1.2,
        [
            [1792739.122, -485322.47, -459487.4002],
            [-485322.47, 1104785.873, 99042.37979],
            [-459487.4002, 99042.37979, 206835.9337],
        ],
    ),
    (
        2.4,
        6,
        [
            [7264476.356, -1184003.308, -2128553.671],
            [-1184003.308, 1033758.981, 311604.5629],
            [-2128553.671, 311604.5629, 716877.0661],
        ],
    ),
    (
        1,
        3,
        [
            [3289318.049, -1273223.101, -869756.793],
            [-1273223.101, 1412965.607, 318260.5932],
            [-869756.793, 318260.5932, 319819.907],
        ],
    ),
    (
        3,
        8,
        [
            [7254440.432, -1115828.384, -2129211.846],
            [-1115828.384, 592173.1759, 309600.0486],
            [-2129211.846, 309600.0486, 716215.1297],
        ],
    ),
    (
        0,
        0,
        [
            [7240123.51, -1035628.444, -2129428.959],
            [-1035628.444, 149434.0705, 307540.9305],
            [-2129428.959, 307540.9305, 715808.3875],
        ],
    ),
]
CHEMOSTAT = [
    (
        [[0, 0.125, 20]],
        [
            [1891.256212, -1206.646101, 742.7546939, -5247.947346],
            [-1206.646101, 791.4853557, -576.6578054, 3683.811904],
            [742.7546939, -576.6578054, 16584.50641, -51423.95091],
            [-5247.947346, 3683.811904, -51423.95091, 164538.5662],
        ],
    ),
    (
        [[0, 0.05, 35], [12, 0.2, 35], [28, 0.1, 5]],
        [
            [2615020.861, -197530.3788, -43948.6337, -3544384.844],
            [-197530.3788, 15451.5382, 2817.788691, 269117.4693],
            [-43948.6337, 2817.788691, 29199.35081, -13632.82797],
            [-3544384.844, 269117.4693, -13632.82797, 5061658.896],
        ],
    ),
]
RESPIROMETER = [
    (10, 0, 0, 0.0, [[224623367.0, -9314.566976], [-9314.566976, 0.4883624452]]),
    (40, 0, 0, 0.0, [[2893398784.0, -46936.62989], [-46936.62989, 1.01221203]]),
    (2.55, 0, 0, 0.0, [[20793767.43, -1995.858204], [-1995.858204, 0.2100806087]]),
    (23, 18.2, 8, 0.0, [[1183732292.0, -31936.74793], [-31936.74793, 1.210922798]]),
    (23, 18.2, 8, 0.3535533906, [[1161718633.0, -31530.6537], [-31530.6537, 1.230438797]]),
]


@pytest.mark.parametrize(("rate", "onset", "expected"), FED_BATCH)
def test_fed_batch(rate, onset, expected):
    experiment = replace(models.fed_batch_experiment(), inputs={"Q": oed.Steps([0, rate], [onset])})
    information = oed.fisher_information(models.fed_batch(), experiment, ["mu_max", "K_S", "Y"])
    assert oracle.distance(information.matrix, np.array(expected)) < 1e-5


@pytest.mark.parametrize(("steps", "expected"), CHEMOSTAT)
def test_chemostat(steps, expected):
    times, dilution, feed = zip(*steps)
    inputs = {"D": oed.Steps(dilution, times[1:]), "S_in": oed.Steps(feed, times[1:])}
    experiment = replace(models.chemostat_experiment(), inputs=inputs)
    information = oed.fisher_information(models.chemostat(), experiment, ["mu_max", "K_S", "Y", "K_d"])
    assert oracle.distance(information.matrix, np.array(expected)) < 1e-5


@pytest.mark.parametrize(("s0", "time", "amount", "width", "expected"), RESPIROMETER)
def test_respirometer(s0, time, amount, width, expected):
    pulse = oed.Pulse("S", amount=amount, time=time, width=width)
    experiment = replace(models.respirometer_experiment(), initial={"S": s0}, pulses=[pulse])
    information = oed.fisher_information(models.respirometer(), experiment, ["mu_max", "K_S"])
    assert oracle.distance(information.matrix, np.array(expected)) < 1e-5


def test_all_five_criteria_at_a_condition_number_of_5e9():
    information = oed.fisher_information(
        models.respirometer(), models.respirometer_experiment(), ["mu_max", "K_S"]
    )
    expected = {
        "D": np.log10(193191950.1),
        "A": 5.309328931,
        "modA": 1025719610,
        "E": 0.1883477202,
        "modE": 5445882799,
    }
    assert {name: information.criterion(name) for name in expected} == pytest.approx(expected, rel=1e-6)


def test_reactor():
    information = oed.fisher_information(
        models.reactor(), models.reactor_experiment(), ["A1", "A2", "E1", "E2"], scaled=True
    )
    assert oracle.distance(information.matrix, oracle.reactor(5, [500] + 7 * [300])) < 1e-5
    assert information.criterion("D") == pytest.approx(19.2409, abs=1e-4)
