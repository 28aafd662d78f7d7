"""The events of an imported model, in simulations, sensitivities, fits and designs."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomoed as oed
from pyomoed.campaign.journal.fingerprint import fingerprint

SAWTOOTH = {
    "parameters": {"x": 2, "k": 0.5, "low": 1, "high": 2},
    "rates": {"x": "-k * x"},
    "events": {"refill": ("x < low", {"x": "high"})},
}


def sawtooth(t, k=0.5, low=1, high=2):
    first = np.log(2 / low) / k
    return np.where(
        t < first, 2 * np.exp(-k * t), high * np.exp(-k * ((t - first) % (np.log(high / low) / k)))
    )


def values(model, name, times, experiment=None):
    return oed.simulate(model, experiment, times=times)[name].tolist()


def counter(imported, trigger, **flags):
    return imported(
        parameters={"n": 0, "x": 0}, rates={"x": "1"}, events={"count": (trigger, {"n": "n + 1"}, flags)}
    )


@pytest.mark.parametrize(
    ("trigger", "starts_true", "counts"),
    [
        ("time >= 0", True, [0, 0, 0, 0]),
        ("time >= 0", False, [1, 1, 1, 1]),
        ("time > 0", True, [0, 1, 1, 1]),
        ("x >= 0", True, [0, 0, 0, 0]),
        ("x > 0", True, [0, 1, 1, 1]),
        ("time >= 2", True, [0, 0, 1, 1]),
        ("time > 2", True, [0, 0, 0, 1]),
        ("time == 2", True, [0, 0, 1, 1]),
        ("time >= 9", True, [0, 0, 0, 1]),
        ("(x > 0.5 && x < 0.501) || x > 3", True, [0, 1, 1, 2]),
        ("sin(6 * x) > 0.99", True, [0, 1, 2, 9]),
    ],
)
def test_an_event_fires_when_its_trigger_becomes_true(imported, trigger, starts_true, counts):
    assert values(counter(imported, trigger, initialValue=starts_true), "n", [0, 1, 2, 9]) == approx(counts)


def test_sensitivities_include_the_moving_events(imported):
    t, nominal = np.array([1.0, 2, 5]), {"k": 0.5, "low": 1, "high": 2}
    found = oed.sensitivities(imported(**SAWTOOTH), None, list(nominal), outputs="x", times=t)
    for name, value in nominal.items():
        slope = (sawtooth(t, **{name: value + 1e-6}) - sawtooth(t, **{name: value - 1e-6})) / 2e-6
        assert found[name].to_numpy() == approx(slope, abs=1e-6)


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
def test_a_fit_finds_parameters_that_act_through_an_event_alone(imported, method):
    t = np.array([0.5, 1, 2, 2.5, 3.5, 3.8])
    data = oed.Dataset({"time": t, "x": sawtooth(t, 0.52, 1, 2.05)}, noise=oed.Noise(absolute=0.01))
    fit = oed.estimate(imported(**SAWTOOTH), data, ["k", "high"], method=method)
    assert fit.values.tolist() == approx([0.52, 2.05], rel=1e-5)


@pytest.mark.parametrize("method", ["reduced", "simultaneous"])
@pytest.mark.parametrize("trigger", ["time > 1", "time >= 1", "clock > 1"])
def test_a_design_sees_the_event(imported, method, trigger):
    # After the dose at 1, dx/dk is -(t - 1) exp(-k (t - 1)), which is largest at 1 + 1 / k.
    model = imported(
        parameters={"x": 0, "clock": 0, "k": 0.5},
        rates={"x": "-k * x", "clock": "1"},
        events={"dose": (trigger, {"x": "1"})},
    )
    run = oed.Experiment(duration=8, measurements=oed.Measurement("x", times=[oed.Free(0, 8, start=2)]))
    design = oed.design_experiment(model, run, "k", method=method, starts=1)
    assert design.status == "optimal" and design.variables.item() == approx(3, abs=1e-2)


def test_a_pulse_of_the_experiment_can_trigger_an_event(imported):
    run = oed.Experiment(pulses=oed.Pulse("x", to=0.5, time=0.3))
    model = imported(**SAWTOOTH | {"rates": {"x": "0"}, "events": {"refill": ("x < low", {"x": "x + 10"})}})
    assert values(model, "x", [0.2, 0.4], run) == approx([2, 10.5])


@pytest.mark.parametrize(("at_trigger", "total"), [(True, 1), (False, 2)])
def test_events_that_are_due_together_take_old_or_new_values(imported, at_trigger, total):
    events = {
        name: (trigger, {"n": "n + 1"}, {"atTrigger": at_trigger})
        for name, trigger in (("a", "x > 1"), ("b", "y < 2"))
    }
    model = imported(parameters={"n": 0, "x": 0, "y": 3}, rates={"x": "x + 1", "y": "-x - 1"}, events=events)
    assert values(model, "n", [2]) == [total]


@pytest.mark.parametrize(("persistent", "total"), [(True, 2), (False, 1)])
def test_an_event_that_does_not_persist_is_cancelled(imported, persistent, total):
    events = {name: ("x > 1", {"x": "-9", name: "1"}, {"persistent": persistent}) for name in "pq"}
    model = imported(
        parameters={"x": 0, "p": 0, "q": 0},
        rates={"x": "1"},
        events={f"set_{k}": v for k, v in events.items()},
    )
    assert values(model, "p", [2])[0] + values(model, "q", [2])[0] == total


def test_an_order_that_would_matter_and_is_not_given_is_an_error(imported):
    events = {
        name: ("x > 1", {"x": f"x - {step}"}, {"persistent": False}) for name, step in (("a", 5), ("b", 7))
    }
    with pytest.raises(oed.SimulationError, match="events a and b are both due at t = 1"):
        values(imported(parameters={"x": 0}, rates={"x": "1"}, events=events), "x", [2])


def test_a_count_is_compared_exactly(imported):
    events = {"tick": ("x > 0.3", {"x": "0", "n": "n + 0.1"}), "third": ("n == 0.3", {"seen": "time"})}
    model = imported(parameters={"x": 0, "n": 0, "seen": 0}, rates={"x": "1"}, events=events)
    assert values(model, "seen", [2]) == approx([0.9])


def test_an_event_that_would_fire_without_end_is_an_error(imported):
    with pytest.raises(oed.SimulationError, match="chatters at t = 1"):
        values(
            imported(parameters={"x": 1}, rates={"x": "-1"}, events={"clamp": ("x < 0", {"x": "0"})}),
            "x",
            [2],
        )


def test_a_new_size_keeps_the_amounts(imported):
    model = imported(
        compartments={"cell": 1},
        species={"A": 4, "B": 2, "C": 1},
        rates={"B": "1"},
        events={"swell": ("time >= 1", {"cell": "4", "C": "8"})},
    )
    assert oed.simulate(model, times=[2])[["A", "B", "C"]].to_numpy().ravel() == approx([1, 1.75, 2])


def test_events_happen_on_the_way_to_a_steady_state_and_not_again(imported):
    events = {"switch": ("x > 0.5", {"goal": "goal + 2"}, {"initialValue": False})}
    model = imported(parameters={"x": 0, "goal": 1, "k": 1}, rates={"x": "k * (goal - x)"}, events=events)
    assert values(model, "x", [0, 5], oed.Experiment(steady_state=True)) == approx([3, 3])


def test_identifiability_does_not_overlook_what_events_show(imported):
    found = oed.structural_identifiability(imported(**SAWTOOTH), "x", ["k", "low", "high"], duration=5)
    assert found.rank == 2 and not found.conclusive  # only the ratio of low and high shows


def test_a_changed_event_changes_the_fingerprint(imported):
    other = SAWTOOTH | {"events": {"refill": ("x < low", {"x": "2 * high"})}}
    first, second = (fingerprint(imported(**parts), [], {}) for parts in (SAWTOOTH, other))
    assert [name for name in first if first[name] != second[name]] == ["the value that refill gives x"]


@pytest.mark.parametrize("end", [48, 103.7])
def test_a_cycle_of_light_and_dark(imported, end):
    model = imported(parameters={"lit": 0}, rates={"lit": "ceil(sin(pi * time / 12 + 0.001) / 2)"})
    clock = end + 0.012 / np.pi
    assert values(model, "lit", [end]) == approx([12 * (clock // 24) + min(clock % 24, 12) - 0.012 / np.pi])


def test_a_floor_of_a_floor(imported):
    model = imported(parameters={"x": 0, "phase": 3.5}, rates={"x": "floor(floor(time + phase) / 2)"})
    assert values(model, "x", [0.25, 5]) == approx([0.25, 0.5 * 1 + 2 * 2 + 2 * 3 + 0.5 * 4])


def test_a_fast_sine_that_smooths_a_step_costs_nothing_while_it_is_off(imported):
    step = "piecewise(0, time < 1e5, sin(50 * pi * (time - 1e5)), time < 100000.01, 1)"
    model = imported(parameters={"x": 0}, rates={"x": step})
    assert values(model, "x", [100001]) == approx([0.99 + 1 / (50 * np.pi)])


def test_a_state_that_an_event_puts_out_stays_out_in_a_fit(imported):
    """`healthy` could grow by itself, so a trace of rounding error in it would have to be followed."""
    rates = {
        "healthy": "healthy * (1 - (healthy + ill) / 180) - 1e-3 * virus * healthy",
        "ill": "r * ill * (1 - (healthy + ill) / 180) + 1e-3 * virus * healthy",
        "virus": "-1e-3 * virus * healthy - 0.04 * virus",
    }
    start = {"healthy": 220, "ill": 0, "virus": 1e9, "r": 0.8}
    model = imported(parameters=start, rates=rates, events={"out": ("healthy < 1e-8", {"healthy": "0"})})
    times = np.arange(1, 5.0)
    table = pd.DataFrame({"time": times, "ill": 180 / (1 + (180 / 220 - 1) * np.exp(-1.1 * times))})
    assert oed.estimate(model, oed.Dataset(table, noise=oed.Noise(absolute=1)), "r").values["r"] == approx(
        1.1, rel=1e-4
    )
