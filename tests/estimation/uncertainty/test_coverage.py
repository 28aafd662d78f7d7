"""A small part of the coverage benchmark. Its limits allow for the few sets of data."""

import pytest
from coverage_study import rates


@pytest.mark.parametrize(
    "options",
    [
        ("log-normal", "censored", "common"),
        ("each", "correlated", "prior"),
        ("mixed", "parts"),
        ("relative", "per_experiment", "huber", "log"),
        ("unstated", "absolute"),
    ],
    ids=" ".join,
)
def test_intervals_and_bands_cover_and_tests_keep_their_rate(options):
    found = rates(options, 60)
    assert 0.89 < found["interval"] < 0.995
    assert 0.89 < found["band"] < 0.995
    assert 0.925 < found["value"] < 0.975
    assert found.get("F", 0) < 0.14 and found.get("chi-square", 0) < 0.14
