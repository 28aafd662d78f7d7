"""Inflection points of simulated records whose true ones are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

import pyomoed as oed

T = np.linspace(0, 10, 300)


def two_drops(t):
    """The slope is lowest, -1, at 3 and 7, and highest at 5."""
    return expit(12 - 4 * t) + expit(28 - 4 * t)


def record(t, values):
    return pd.DataFrame({"time": t, "OUR": values})


@pytest.mark.parametrize(
    "times", [T, np.sort(np.random.default_rng(0).uniform(0, 10, 300))], ids=["even", "uneven"]
)
@pytest.mark.parametrize("noise", [None, oed.Noise(absolute=0.01)])
def test_two_substrates_have_three_points(times, noise):
    values = two_drops(times) + np.random.default_rng(1).normal(0, 0.01, 300)
    points = oed.inflection_points(record(times, values), noise=noise).points
    assert points["slope"].tolist() == ["lowest", "highest", "lowest"]
    assert (np.abs(points["time"] - [3, 5, 7]) < [0.06, 0.7, 0.06]).all()


def test_without_noise_the_reliability_is_the_change_of_the_slope():
    points = oed.inflection_points(record(T, two_drops(T)), window=5).points
    assert points["time"].to_numpy() == pytest.approx([3, 5, 7], abs=2e-3)
    assert points["reliability"].to_numpy() == pytest.approx(2, rel=0.02)


def test_the_range_holds_a_point_that_the_window_moves():
    values = np.exp(-0.4 * T) - np.exp(-3 * T) + np.random.default_rng(0).normal(0, 0.005, 300)
    (point,) = oed.inflection_points(record(T, values), between=(0, None)).points.itertuples()
    assert point.earliest < 2 * np.log(3 / 0.4) / 2.6 < point.latest < point.earliest + 2.5


def test_a_spike_is_left_out_with_a_note():
    values = np.exp(-T / 3) + np.random.default_rng(0).normal(0, 0.01, 300) + 0.3 * (np.arange(300) == 150)
    found = oed.inflection_points(record(T, values))
    assert found.points.empty and "t = 5.01672 stand far off" in str(found)


@pytest.mark.parametrize(
    "kind", ["white", "relative", "rounded", "drifting", "smoothed", "held", "understated"]
)
def test_noise_alone_seldom_adds_a_point(kind):
    curve, random, noise, false = np.exp(-T / 3), np.random.default_rng(0), None, 0
    for _ in range(20):
        errors = random.normal(0, 0.01, 300)
        if kind == "drifting":
            errors, noise = lfilter([0.6], [1, -0.8], errors), oed.Noise(absolute=0.01, correlation_time=0.15)
        elif kind == "smoothed":
            errors = np.convolve(errors, np.ones(5) / 5, "same")
        elif kind == "understated":
            noise = oed.Noise(absolute=0.002)
        values = curve * (1 + 3 * errors) if kind == "relative" else curve + errors
        values = values[::3].repeat(3) if kind == "held" else values
        false += (
            len(
                oed.inflection_points(
                    record(T, values.round(1 if kind == "rounded" else 9)), noise=noise
                ).points
            )
            > 0
        )
    assert false <= 2


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (record(T[:5], T[:5]), {}, "at least 12"),
        (record(T, T).assign(DO=1.0), {}, "Name the one column"),
        (record(T, T), {"window": 299}, "too long"),
        (record(T, T), {"between": (5, 2)}, "wrong order"),
        ("log.csv", {}, "read_table"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(oed.PyomoedError, match=message):
        oed.inflection_points(table, **options)
