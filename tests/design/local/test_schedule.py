"""The order of a search's starts, the variations of good designs, and what a time limit leaves of both."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from blocks import block, fed, static
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pyomoed as oed
from pyomoed import Experiment, Free, Limit, Measurement, Steps
from pyomoed.design.local.local_search import Candidate
from pyomoed.design.local.variations import crossovers, rearranged_inputs
from pyomoed.design.methods import reduced
from pyomoed.simulation.collocation.collocation import Collocation
from pyomoed.solvers import control


def profiles_of(steps):
    experiment = Experiment(
        duration=1,
        inputs={"u": Steps([Free(0, 10) for _ in range(steps)])},
        measurements=Measurement("x", times=[1]),
    )
    return oed.DesignProblem(fed(), experiment, "k")._problem.space


def rearranged(levels):
    found = rearranged_inputs(
        profiles_of(len(levels)), np.array(levels, dtype=float), np.random.default_rng(0)
    )
    return [tuple(values.round(9)) for values in found]


def test_each_rearrangement_of_a_profile_comes_once():
    moved = {(4, 2, 6), (4, 6, 2), (2, 6, 4), (6, 2, 4)}
    doubled = {(4, 4, 6), (4, 6, 6), (2, 2, 6), (2, 6, 6), (2, 2, 4), (2, 4, 4)}
    on_bounds = (
        {(side, 4, 6) for side in (0, 10)} | {(2, side, 6) for side in (0, 10)} | {(2, 4, 0), (2, 4, 10)}
    )
    assert sorted(rearranged([2, 4, 6])) == sorted(moved | doubled | on_bounds)


def test_the_rotations_of_a_profile_come_early():
    levels = [1, 3, 5, 7, 9, 2, 4, 6]
    found = rearranged(levels)
    assert {tuple(np.roll(levels, steps)) for steps in range(2, 7)} < set(found[: len(found) // 5])


def test_a_long_profile_is_rearranged_in_pieces():
    found = rearranged([10] * 4 + [0] * 56)
    assert (0,) * 4 + (10,) * 4 + (0,) * 52 in found and len(found) < 60


@pytest.mark.parametrize("seed", range(3))
def test_the_best_of_all_bang_bang_forces_on_an_oscillator(seed):
    """The information on one parameter is convex in the inputs, so it is largest at a corner."""
    m = block(states={"x": 0.0, "v": 0.0}, k=2.3)
    m.u = pyo.Var(m.t)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.force = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.u[t] - m.k * m.x[t] - 0.6 * m.v[t])
    experiment = Experiment(
        duration=12,
        inputs={"u": Steps([Free(-1, 1) for _ in range(12)])},
        measurements=Measurement("x", times=[3, 5, 8, 12]),
    )
    # The states, their sensitivities and the force, over one step.
    rates = [[0, 1, 0, 0, 0], [-2.3, -0.6, 0, 0, 1], [0, 0, 0, 1, 0], [-1, 0, -2.3, -0.6, 0], [0] * 5]
    step, jets, information = expm(np.array(rates)), np.zeros((5, 2**12)), 0.0
    for time, force in enumerate(np.array(list(itertools.product([-1, 1], repeat=12))).T, 1):
        jets[4] = force
        jets = step @ jets
        information += jets[2] ** 2 * (time in (3, 5, 8, 12))
    found = oed.design_experiment(oed.Model(m, inputs=["u"]), experiment, "k", seed=seed)
    assert found.status == "optimal" and 10**found.value == pytest.approx(information.max(), rel=1e-5)


def test_a_crossover_begins_as_one_profile_and_ends_as_another():
    parents, random = [Candidate(np.full(4, level), 0.0) for level in (2.0, 8.0)], np.random.default_rng(0)
    found = {tuple(own.round(9)) for _ in range(9) for own in crossovers(parents, profiles_of(4), random)}
    assert found == {(a,) * cut + (b,) * (4 - cut) for a, b in [(2, 8), (8, 2)] for cut in (1, 2, 3)}
    assert crossovers(parents[:1], profiles_of(4), random) == crossovers([], profiles_of(4), random) == []


@pytest.mark.parametrize("seed", range(2))
def test_a_feed_whose_substrate_runs_out_at_a_sample(seed):
    """The best feeds are from differential evolution on `by_scipy`. The optimum with the widest basin is 80 % efficient."""
    nominal, best = {"mu": 0.5, "K": 0.15, "Y": 0.5, "b": 0.05}, [0, 0.48, 3, 3, 3, 0, 0]

    def rates(X, S, u, mu, K, Y, b):
        growth = mu * S / (K + S) * X
        return [growth - b * X, u - growth / Y]

    def by_scipy(design):
        def samples(values):
            state, found = [0.5, design[0]], []
            for step, u in enumerate(design[1:]):
                path = solve_ivp(
                    lambda _, x, u=u: rates(*x, u, *values),
                    (2 * step, 2 * step + 2),
                    state,
                    "LSODA",
                    dense_output=True,
                    rtol=1e-11,
                    atol=1e-12,
                )
                state = path.y[:, -1]
                found += [path.sol(t) for t in np.arange(1, 9) * 1.5 if 0 < t - 2 * step <= 2]
            return np.ravel(found)

        values = np.array(list(nominal.values()))
        slopes = np.array([samples(values * (1 + h)) - samples(values * (1 - h)) for h in 1e-5 * np.eye(4)])
        slopes /= 2e-5 * np.hypot(0.05, 0.03 * samples(values))
        return np.log10(np.linalg.det(slopes @ slopes.T))

    m = block(states={"X": 0.5, "S": 0.0}, **nominal)
    m.u = pyo.Var(m.t)
    m.ode = pyo.Constraint(
        range(2),
        m.t,
        rule=lambda m, i, t: [m.dX, m.dS][i][t] == rates(m.X[t], m.S[t], m.u[t], m.mu, m.K, m.Y, m.b)[i],
    )
    experiment = Experiment(
        duration=12,
        initial={"S": Free(0, 6)},
        inputs={"u": Steps([Free(0, 3) for _ in range(6)])},
        measurements=Measurement(
            ["X", "S"], times=oed.Every(1.5), noise=oed.Noise(absolute=0.05, relative=0.03)
        ),
    )
    found = oed.design_experiment(
        oed.Model(m, inputs=["u"]), experiment, list(nominal), scaled=True, seed=seed
    )
    assert found.status == "optimal" and found.value == pytest.approx(
        by_scipy(found.variables.tolist()), abs=1e-3
    )
    assert found.value >= by_scipy(best) - 1e-3


def test_a_search_goes_on_if_its_last_start_finds_something(monkeypatch):
    """Starts run side by side, so some are still under way when there seem to have been enough."""
    model = static(lambda m: m.a * (2 - m.z**2) * (1 + m.x), ("x", "z"), a=1.0)
    experiment = Experiment(inputs={"x": Free(0, 1), "z": Free(-1, 1)}, measurements=Measurement("y"))
    usual = oed.design_experiment(model, experiment, "a").starts
    calls, solve = itertools.count(1), reduced.solve_start

    def lucky_at_last(*arguments):
        found = solve(*arguments)
        return replace(found, loss=found.loss - 1) if next(calls) == usual else found

    monkeypatch.setattr(reduced, "solve_start", lucky_at_last)
    assert oed.design_experiment(model, experiment, "a").starts > usual + 20


def test_variations_that_fall_back_do_not_confirm_an_optimum():
    """A needle in x, whose optimum only the start reaches. A variation of the other variable leads back to it."""
    model = static(
        lambda m: m.a * (2 - m.z**2) * (1 + m.x / 10 + pyo.exp(-((1e5 * (m.x - 0.31)) ** 2))),
        ("x", "z"),
        a=1.0,
    )
    experiment = Experiment(inputs={"x": Free(0, 1), "z": Free(-1, 1)}, measurements=Measurement("y"))
    found = oed.design_experiment(model, experiment, "a", start={"x": 0.31}, starts=40)
    assert 10**found.value == pytest.approx((2 * 2.031) ** 2) and found.starts_at_best == 1


class TestTimeLimits:
    @pytest.fixture
    def clock(self, monkeypatch):
        """Each solution of the model takes 100 seconds, and nothing else takes any time."""
        clock, solve = SimpleNamespace(now=0.0), Collocation.solve

        def timed(*arguments):
            clock.now += 100
            return solve(*arguments)

        monkeypatch.setattr(Collocation, "solve", timed)
        monkeypatch.setattr(control, "time", SimpleNamespace(time=lambda: clock.now))
        return clock

    @pytest.fixture
    def problem(self):
        experiment = Experiment(
            duration=6,
            inputs={"u": Steps([Free(0, 10, start=0.5) for _ in range(6)])},
            measurements=Measurement("x", times=oed.Every(1)),
            limits=Limit("x", upper=3),
        )
        return oed.DesignProblem(fed(), experiment, ["k", "gain"])

    def test_many_starts_leave_time_to_converge_the_best(self, clock, problem):
        one = problem.solve(starts=1)
        found = problem.solve(time_limit=4 * one.seconds)
        highest = oed.simulate(problem.model, found.experiment, times=np.arange(7))["x"].max()
        assert found.status == "time limit" and found.seconds <= 4.4 * one.seconds
        assert highest == pytest.approx(3, rel=1e-5) and found.value >= one.value - 1e-4

    def test_the_ga_soon_leaves_a_singular_guess_within_narrow_limits(self, clock):
        experiment = Experiment(
            duration=6,
            inputs={"u": Steps([Free(0, 10, start=0) for _ in range(6)])},
            measurements=Measurement("x", times=oed.Every(1)),
            limits=Limit("x", upper=2),
        )
        problem = oed.DesignProblem(fed(), experiment, ["k", "gain"])
        assert np.isfinite(problem.solve("ga", time_limit=650).value)
        with pytest.raises(oed.SingularInformationError, match="Allow more time"):
            problem.solve("ga", time_limit=0)

    @pytest.mark.parametrize("limit", [350, 2450])
    def test_the_ga_stops_within_a_generation(self, clock, problem, limit):
        found = problem.solve("ga", time_limit=limit)
        assert found.status == "time limit" and found.seconds <= limit + 300
        assert oed.simulate(problem.model, found.experiment, times=np.arange(7))["x"].max() <= 3
