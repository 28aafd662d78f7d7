"""Results from many simulations stay right when the collocation is not.

The reference is the same model in closed form, which has no mesh. With the same seed it must give the same result.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import decay, static

import pyomoed as oed
from pyomoed.estimation.uncertainty.verification import outermost
from pyomoed.simulation.collocation.collocation import Collocation
from pyomoed.simulation.integration.integration import Integration

TIMES = np.linspace(0.5, 6, 12)
VALUES = np.exp(-0.5 * TIMES) + np.random.default_rng(1).normal(0, 0.02, len(TIMES))
NOISE, RANGE = oed.Noise(absolute=0.02), {"k": (0.3, 0.8)}
DYNAMIC = decay(), oed.Dataset(pd.DataFrame({"time": TIMES, "x": VALUES}), noise=NOISE)
CLOSED = (
    static(lambda m: pyo.exp(-m.k * m.x), k=0.5),
    oed.Dataset(pd.DataFrame({"x": TIMES, "y": VALUES}), noise=NOISE),
)


@pytest.fixture(scope="module")
def fits():
    return [oed.estimate(*problem, "k") for problem in (DYNAMIC, CLOSED)]


@pytest.fixture(params=["no mesh", "the first mesh", "every mesh"])
def spoil(request, monkeypatch):
    """Makes the collocation right at one rate alone, as a mesh that suits only the estimate would be."""
    solve, spoilt_above = (
        Collocation.solve,
        {"no mesh": 1, "the first mesh": 1e-5, "every mesh": 0}[request.param],
    )

    def around(centre):
        def wrong(self, arguments, *more):
            error = 0.3 * (arguments - centre) * (self.accuracy.tolerance > spoilt_above)
            return solve(self, arguments + error, *more)

        monkeypatch.setattr(Collocation, "solve", wrong)

    return around


def test_profiles(fits, spoil):
    spoil(fits[0].values["k"])
    found, right = (oed.profile_likelihood(fit).intervals for fit in fits)
    np.testing.assert_allclose(found, right, rtol=1e-4)


def test_the_bootstrap_leaves_the_fit_as_it_was(fits, spoil):
    spoil(fits[0].values["k"])
    tolerance = fits[0].solved.objective.tolerance
    found, right = (oed.bootstrap(fit, 20).samples for fit in fits)
    np.testing.assert_allclose(found, right, rtol=2e-4)
    assert fits[0].solved.objective.tolerance == tolerance


def test_the_bootstrap_of_a_loss_with_corners(spoil):
    both = [oed.estimate(*problem, "k", loss="absolute") for problem in (DYNAMIC, CLOSED)]
    spoil(both[0].values["k"])
    found, right = (oed.bootstrap(fit, 4).samples for fit in both)
    np.testing.assert_allclose(found, right, rtol=1e-3)


@pytest.mark.parametrize("spoil", ["the first mesh"], indirect=True)
def test_the_posterior(fits, spoil):
    pytest.importorskip("emcee")
    spoil(fits[0].values["k"])
    found = oed.sample_posterior(fits[0], 2400).standard_errors["k"]
    grid = np.linspace(0.4, 0.6, 2001)
    density = np.exp(-(((np.exp(-np.outer(grid, TIMES)) - VALUES) / 0.02) ** 2).sum(axis=1) / 2)
    assert found == pytest.approx(np.sqrt(np.cov(grid, aweights=density, ddof=0)), rel=0.1)


def test_feasible_sets(spoil):
    spoil(0.5)
    found, right = (oed.feasible_set(*problem, RANGE, within=3, samples=60) for problem in (DYNAMIC, CLOSED))
    pd.testing.assert_frame_equal(found.samples, right.samples)


def test_bands(spoil):
    spoil(0.5)
    rates = np.linspace(0.3, 0.8, 41)
    found = oed.prediction_bands(decay(), oed.Experiment(duration=6), pd.DataFrame({"k": rates}), times=TIMES)
    right = np.quantile(np.exp(-np.outer(rates, TIMES)), [0.025, 0.975], axis=0)
    np.testing.assert_allclose(found.table[["lower", "upper"]].T, right, rtol=1e-3)


def test_a_band_that_is_narrower_than_the_error_of_the_first_mesh():
    rates = 0.5 + np.linspace(-1e-5, 1e-5, 21)
    found = oed.prediction_bands(decay(), oed.Experiment(duration=6), pd.DataFrame({"k": rates}), times=TIMES)
    right = np.quantile(np.exp(-np.outer(rates, TIMES)), [0.025, 0.975], axis=0)
    np.testing.assert_allclose(found.table[["lower", "upper"]].T, right, atol=1e-6, rtol=0)


def test_sets_that_only_the_collocation_fails_on_are_not_lost(monkeypatch):
    solve = Collocation.solve

    def failing(self, arguments, *more):
        if 0.52 < arguments[0] < 0.6:
            raise oed.SimulationError("The collocation equations cannot be solved.")
        return solve(self, arguments, *more)

    monkeypatch.setattr(Collocation, "solve", failing)
    assert oed.prediction_bands(decay(), oed.Experiment(duration=6), RANGE, samples=20).failed == 0
    assert oed.feasible_set(*DYNAMIC, RANGE, within=3, samples=40).failed == 0


def test_a_good_mesh_costs_only_the_spot_checks(fits, monkeypatch):
    calls, points = [], Integration.points
    monkeypatch.setattr(Integration, "points", lambda *given: calls.append(1) or points(*given))
    oed.bootstrap(fits[0], 50)
    oed.profile_likelihood(fits[0])
    assert len(calls) == 2 + 2


def test_the_outermost_rows_are_the_corners_in_any_units():
    grid = np.array([(i, 10.0**j) for i in range(5) for j in range(5)])
    assert sorted(outermost(grid, 4)) == [0, 4, 20, 24]
