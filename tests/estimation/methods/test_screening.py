"""Searches from random starts over ten decades, against SciPy on the closed form, with each kind of noise."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import series
from scipy.optimize import minimize

import pyomoed as oed

T = np.linspace(0.5, 12, 16)
NAMES, BOUNDS = ["k1", "k2", "gain"], (1e-5, 1e5)


def exact(k1, k2, gain):
    return np.array([np.exp(-k1 * T), gain * k1 * (np.exp(-k2 * T) - np.exp(-k1 * T)) / (k1 - k2)])


DATA = exact(0.4, 0.15, 300) * np.exp(np.random.default_rng(0).normal(0, [[0.02], [0.1]], (2, len(T))))


def model():
    m = series(1e3, 1e-4).block
    for name in ("gain", "sd_A", "sd_y"):
        m.add_component(name, pyo.Param(initialize=1e-3, mutable=True))
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.gain * m.B[t])
    return oed.Model(m)


def likeliest(errors):
    """Each output has its own most likely variance."""

    def height(x):
        found, levels = errors(exact(*np.exp(x)))
        return np.log((found**2).mean(axis=1)).sum() * len(T) + 2 * np.log(levels).sum()

    options = {"xatol": 1e-9, "fatol": 1e-11}
    return np.exp(minimize(height, np.log([0.4, 0.15, 300]), method="Nelder-Mead", options=options).x)


ERRORS = {
    "absolute": lambda y: (y - DATA, 1.0),
    "log": lambda y: (np.log(y / DATA), 1.0),
    "relative": lambda y: (1 - DATA / y, y),
}


@pytest.mark.parametrize(
    ("part", "joint"), [*((part, True) for part in ERRORS), ("absolute", False), ("log", False)]
)
def test_the_best_of_random_starts_is_the_most_likely(part, joint):
    noise = {name: oed.Noise(**{part: f"sd_{name}" if joint else 1.0}) for name in ("A", "y")}
    data = oed.Dataset(pd.DataFrame({"time": T, "A": DATA[0], "y": DATA[1]}), noise=noise)
    names = NAMES + ["sd_A", "sd_y"] * joint
    options = {"bounds": dict.fromkeys(names, BOUNDS), "log": True, "variance": "auto" if joint else "each"}
    fit = oed.estimate(model(), data, names, starts=12, **options)
    np.testing.assert_allclose(fit.values[NAMES], likeliest(ERRORS[part]), rtol=1e-4)
    deviances = fit.searches["deviance"]
    assert (deviances[1:] < deviances.min() + 0.05).sum() >= 2


@pytest.mark.parametrize("loss", ["squares", "absolute"])
def test_datasets_that_see_only_some_of_the_parameters(loss):
    true = exact(0.4, 0.15, 300)
    data = [oed.Dataset(pd.DataFrame({"time": T, name: own})) for name, own in zip(("A", "y"), true)]
    assert "gain" in oed.estimate(model(), data[0], "gain", values={"k1": 0.4}).diagnoses
    fit = oed.estimate(model(), data, NAMES[::-1], values={"k1": 0.5, "k2": 0.1, "gain": 200}, loss=loss)
    np.testing.assert_allclose(fit.values[NAMES], [0.4, 0.15, 300], rtol=1e-5)
