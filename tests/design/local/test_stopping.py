"""When a search has made enough starts, for made-up results."""

import itertools

import numpy as np
import pytest
from blocks import fed

import pyomoed as oed
from pyomoed import Experiment, Free, Measurement, Steps
from pyomoed.design.local.local_search import GUESS, Candidate, Origin
from pyomoed.design.local.stopping import Tally, confirmations

FRESH = Origin("fresh")


def reached(loss, origin=FRESH, **others):
    return Candidate(np.zeros(1), loss, origin=origin, **others)


def starts_made(results, steps=8):
    experiment = Experiment(
        duration=1,
        inputs={"u": Steps([Free(0, 1) for _ in range(steps)])},
        measurements=Measurement("x", times=[1]),
    )
    tally = Tally(oed.DesignProblem(fed(), experiment, "k")._problem)
    for candidate in results:
        tally.add(candidate)
        if tally.is_enough():
            return len(tally.found)


def best_every(count, others, **kind):
    return (reached(others if k % count else -1.0, **kind) for k in itertools.count())


def test_starts_that_agree_are_few():
    assert starts_made(best_every(1, None)) == 16


def test_a_best_that_is_often_reached_needs_150_more_starts():
    assert starts_made(best_every(3, -0.9)) == 151
    assert starts_made(itertools.chain(map(reached, [-0.9, -0.8] * 20), best_every(3, -0.9))) == 191


def test_a_rare_best_must_be_reached_five_times_and_thirty_if_the_others_are_far_behind():
    assert starts_made(best_every(40, -0.9)) == 4 * 40 + 1
    assert starts_made(best_every(40, 0.0)) == 29 * 40 + 1


@pytest.mark.parametrize(("variables", "starts"), [(1, 23), (3, 135), (4, 29 * 40 + 1)])
def test_only_up_to_three_variables_need_fewer_starts(variables, starts):
    assert starts_made(best_every(40, 0.0), steps=variables) == starts


def test_costly_starts_are_fewer():
    assert starts_made(best_every(40, -0.9, evaluations=1000)) == 113


@pytest.mark.parametrize("unsound", [{"runs_away": True}, {"excess": 1.0}])
def test_a_start_that_runs_away_or_breaks_a_limit_is_not_the_best(unsound):
    assert starts_made(itertools.chain([reached(-9.0, **unsound)], best_every(3, -0.9))) == 152


def test_a_search_ends_though_no_start_keeps_the_limits():
    assert starts_made(best_every(3, -0.9, excess=1.0)) == 301


def test_the_guess_confirms_an_optimum_once_though_it_is_solved_twice():
    origins = [GUESS, GUESS, FRESH, Origin("variation", -2.0), Origin("variation", -3.0)]
    found = [reached(-3.0, origin) for origin in origins]
    assert confirmations(found[:2], -3.0) == 1 and confirmations(found, -3.0) == 3
