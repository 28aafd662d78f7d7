import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import pyomoed as oed
from pyomoed import models

# The benchmark's MATLAB implementation at steady state.
EFFLUENT = {
    "S_I": 30, "S_S": 0.8894928, "X_I": 4.3918275, "X_S": 0.18844041, "X_BH": 9.7815241, "X_BA": 0.57250786,
    "X_P": 1.7283002, "S_O": 0.49094352, "S_NO": 10.41522, "S_NH": 1.7333315, "S_ND": 0.68828,
    "X_ND": 0.013480469, "S_ALK": 4.1255794,
}  # fmt: skip
LAYERS = [f"settler.TSS[{layer}]" for layer in range(1, 11)]
STORM = pd.DataFrame({"time": [0, 0.1, 0.3], "Q": [18446, 60000, 60000], "S_NH": [31.56, 10, 20]})


@pytest.fixture(scope="module")
def model():
    return models.bsm1()


def steady_error(model, **options):
    end = oed.simulate(model, oed.Experiment(duration=300, **options), times=[300]).iloc[0]
    return max(abs(end[f"effluent[{name}]"] / value - 1) for name, value in EFFLUENT.items())


def test_the_steady_effluent_is_reached_from_elsewhere(model):
    assert len(model.states) == 145
    initial = {"tank1.X_BH": 500, "tank3.X_BA": 20, "tank5.X_I": 100, "settler.TSS[10]": 3000}
    assert steady_error(model, initial=initial) < 1e-7


def test_the_plant_starts_at_its_steady_state(model):
    states = oed.simulate(model, oed.Experiment(duration=50), times=[0, 50])[list(model.states)]
    np.testing.assert_allclose(states.iloc[0], states.iloc[1], rtol=1e-4)


@pytest.mark.parametrize(("smoothing", "shift"), [(1e-3, 1.8e-5), (1e-2, 1.4e-4)])
def test_the_documented_effect_of_smoothing(smoothing, shift):
    assert steady_error(models.bsm1(smoothing=smoothing)) == pytest.approx(shift, rel=0.1)


def test_an_overloaded_settler_follows_the_sharp_equations(model):
    """The blanket rises above the feed layer, where the flux jumps and the package blends the jump."""
    times = np.linspace(0, 0.15, 301)
    start = [20, 100, 1500, 2500, 5000, 6000, 6500, 7000, 8000, 10000]
    experiment = oed.Experiment(duration=0.15, inputs={"Q_influent": 70000}, initial=dict(zip(LAYERS, start)))
    table = oed.simulate(model, experiment, times=times)
    up, down = (70000 - 385) / 1500, (18446 + 385) / 1500

    def change(t, solids):
        feed = np.interp(t, times, table["tank5.TSS"])
        excess = solids - 0.00228 * feed
        gravity = np.clip(474 * (np.exp(-0.000576 * excess) - np.exp(-0.00286 * excess)), 0, 250) * solids
        free = (np.arange(9) < 4) & (solids[1:] <= 3000)
        flux = np.where(free, gravity[:-1], np.minimum(gravity[:-1], gravity[1:]))
        flux += np.where(np.arange(9) < 4, -up * solids[1:], down * solids[:-1])
        net = -np.diff([-up * solids[0], *flux, down * solids[-1]])
        net[4] += (up + down) * feed
        return net / 0.4

    sharp = solve_ivp(change, (0, 0.15), start, t_eval=times, rtol=1e-8, atol=1e-8).y.T
    assert sharp[:, 3].min() < 3000 < sharp[:, 3].max()
    np.testing.assert_allclose(table[LAYERS], sharp, rtol=1e-4)


def test_a_table_drives_the_model_or_the_experiment(model):
    first = oed.simulate(models.bsm1(STORM), models.bsm1_experiment(duration=0.3), times=[0.05, 0.2])
    second = oed.simulate(model, models.bsm1_experiment(STORM), times=[0.05, 0.2])
    pd.testing.assert_frame_equal(first, second)
    np.testing.assert_allclose(first["Q_effluent"], np.array([39223, 60000]) - 385)
    np.testing.assert_allclose(first[["influent[S_NH]", "influent[S_S]"]], [[20.78, 69.5], [15, 69.5]])


def test_other_forms_of_a_table(tmp_path):
    expected = models.bsm1_experiment(STORM).inputs
    path = tmp_path / "storm.csv"
    path.write_text("Time (h);Q (m3/d);SNH (mg N/l);T\n0;18446;31,56;15\n2,4;60000;10;15\n7,2;60000;20;15\n")
    stamped = STORM.assign(time=pd.Timestamp("2024-03-01") + pd.to_timedelta(STORM["time"], unit="D"))
    for table in (path, STORM.set_index("time").assign(T=15), stamped, STORM.to_dict("list")):
        found = models.bsm1_experiment(table).inputs
        for name in ("Q_influent", "influent[S_NH]"):
            assert found[name].values == pytest.approx(expected[name].values)
            assert found[name].times == pytest.approx(expected[name].times)


def test_the_benchmarks_own_files(reference_data):
    dry = reference_data / "bsm1" / "dryinfluent.csv"
    for table in (dry, pd.read_csv(dry, header=None)):
        inputs = models.bsm1_experiment(table).inputs
        flow, ammonium = inputs["Q_influent"].values, inputs["influent[S_NH]"].values
        assert np.mean(flow) == pytest.approx(18446.33, abs=0.01)
        assert np.average(ammonium, weights=flow) == pytest.approx(31.56, abs=0.01)
    # This copy of the rain file has one damaged cell, and its flows are in 1000 m3/d.
    rain = dry.with_name("raininfluent.csv")
    with pytest.raises(oed.DataError, match=r"Row 998 .* 30\.044\.50 for Q"):
        models.bsm1_experiment(pd.read_csv(rain, header=None))
    with pytest.raises(oed.DataError, match="thousands"):
        models.bsm1_experiment(pd.read_csv(rain, header=None, nrows=900))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (STORM.drop(columns="time"), "named 'time'"),
        (STORM.rename(columns={"S_NH": "NH4"}), "'NH4' is none of"),
        (STORM.assign(S_NH=[1, np.nan, 1]), "Row 2 .* nan for S_NH"),
        (STORM.assign(S_NH=[1, 1, -1]), "Row 3 .* -1 for S_NH"),
        (STORM.assign(time=[0, 2, 1]), "goes back in row 3"),
        (STORM.assign(snh=1), "two columns for S_NH"),
        (STORM.iloc[:0], "empty"),
        (3, "DataFrame"),
    ],
    ids=range(8),
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(oed.DataError, match=message):
        models.bsm1_experiment(table)
