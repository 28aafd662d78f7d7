import numpy as np
import pandas as pd
import pytest
from blocks import block, decay, series, static

import pyomoed as oed
from pyomoed import Dataset, Experiment, Measurement, Noise

TIMES = np.array([4, 1, 2, 2, 8.0])
WIDE = pd.DataFrame(
    {"time": TIMES, "A": [0.07, 0.5, 0.24, 0.26, np.nan], "B": [0.55, np.nan, 0.6, 0.58, 0.28]}
)
LONG = WIDE.melt("time", var_name="output").dropna()


@pytest.fixture(scope="module")
def fit():
    model = series()
    return lambda *arguments, **options: oed.estimate(model, Dataset(*arguments, **options), ["k1", "k2"])


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        (WIDE.sort_values("time"), {}),
        (WIDE.set_index("time"), {}),
        (WIDE.set_axis([" Time", "a", "b "], axis=1), {}),
        (WIDE.set_axis(["hours", "educt", "B"], axis=1), {"hours": "time", "educt": "A"}),
        (WIDE.astype(object).where(WIDE.notna(), None), {}),
        (
            WIDE.assign(operator="x", B2=WIDE["B"].where(WIDE.index > 2), B=WIDE["B"].where(WIDE.index <= 2)),
            {"operator": None, "B2": "B"},
        ),
        (LONG, {}),
        (LONG.set_axis(["t", "Variable", "Value"], axis=1), {}),
        (
            LONG.replace("A", "educt").set_axis(["time", "what", "conc"], axis=1),
            {"what": "output", "conc": "value", "educt": "A"},
        ),
    ],
)
def test_every_form_gives_the_same_fit(fit, table, columns):
    found = fit(table, columns=columns)
    np.testing.assert_allclose(found.values, fit(WIDE).values, rtol=1e-7)
    assert len(found.residuals) == 8


def test_a_lab_file_from_start_to_finish(fit, tmp_path):
    text = "Run 7\r\n\r\nTime (h);A (g/l);B (g/l);B sd\r\n"
    text += "1;0,5;n.d.;\r\n2;0,24;0,6;0,02\r\n4;0,07;0,55;0,01\r\n8;<0,01;0,28;0,01\r\n"
    (tmp_path / "run.csv").write_bytes(text.encode("utf-16"))
    found = fit(oed.read_table(tmp_path / "run.csv"), noise=Noise(absolute=0.02)).residuals
    assert found["censored"].tolist() == [False] * 3 + [True] + [False] * 3
    np.testing.assert_allclose((found["residual"] / found["weighted"]).iloc[-3:], [0.02, 0.01, 0.01])


def test_ignored_columns_are_named(fit):
    with pytest.warns(oed.PyomoedWarning, match="ignored: pH, A"):
        found = fit(WIDE.assign(pH=7), Experiment(measurements=Measurement("B", times=TIMES)))
    assert "pH" in str(found) and set(found.residuals["output"]) == {"B"}


def test_an_output_measured_in_two_ways(fit):
    ways = [
        Measurement("B", times=[2], noise=Noise(absolute=0.1)),
        Measurement("B", times=[4, 8], noise=Noise(absolute=0.01)),
    ]
    found = fit(WIDE[["time", "B"]], Experiment(measurements=ways)).residuals
    np.testing.assert_allclose(found["residual"] / found["weighted"], [0.1, 0.1, 0.01, 0.01])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (WIDE.drop(columns="time"), {}, "no time column"),
        (WIDE.set_axis(["time", "P", "Q"], axis=1), {}, "names an output"),
        (WIDE.assign(a=1), {}, "all match A"),
        (WIDE.assign(A=["1", "2", "high", "4", "5"]), {}, "'high' in row 2"),
        (WIDE.assign(A=np.inf), {}, "no finite number"),
        (WIDE.assign(time=[1, 2, np.nan, 4, 5]), {}, "Row 2 has a measurement but no time"),
        (WIDE.assign(time=pd.date_range("2026-01-01", periods=5)), {}, "elapsed time"),
        (WIDE.assign(time=TIMES - 2), {}, "outside the experiment"),
        (WIDE, {"experiment": Experiment(duration=5)}, "outside the experiment"),
        (WIDE.assign(A_sd=0), {}, "not above 0"),
        (WIDE.assign(A_sd=[1, 1, np.nan, 1, 1]), {}, "others have none"),
        (WIDE, {"columns": {"Time_": "time"}}, "Did you mean 'time'"),
        (WIDE, {"columns": {"A": "C"}}, "no 'C'"),
        (WIDE.iloc[:0], {}, "0"),
        ("data.csv", {}, "read_table"),
    ],
)
def test_bad_tables(fit, table, options, message):
    with pytest.raises(oed.PyomoedError, match=message):
        fit(table, **options)


def test_a_heading_that_could_be_two_outputs():
    import pyomo.environ as pyo

    m = block(states={}, k=1.0)
    m.no, m.NO = (pyo.Expression(m.t, rule=lambda m, t: m.k * t) for _ in range(2))
    with pytest.raises(oed.DataError, match="could be NO, no"):
        oed.estimate(oed.Model(m), Dataset(pd.DataFrame({"time": [1], "No": [1]})), "k")


def test_a_static_table_needs_its_inputs():
    with pytest.raises(oed.DataError, match="no column for the input x"):
        oed.estimate(static(lambda m: m.a * m.x, a=1.0), Dataset(pd.DataFrame({"y": [1, 2]})), "a")


def test_synthetic_data_has_the_stated_noise():
    noises = [Noise(absolute=0.1), Noise(relative=0.1)]
    experiment = Experiment(
        measurements=Measurement(
            ["A", "B"], times=[1] * 4000, noise=noises, correlation=0.7, detection_limit=[0.2, None]
        )
    )
    table = oed.synthetic_data(series(), experiment, seed=1)
    assert table.equals(oed.synthetic_data(series(), experiment, seed=1)) and list(table) == [
        "time",
        "A",
        "B",
        "A_below",
    ]
    assert table[["A", "B"]].std().tolist() == pytest.approx([0.1, 0.0451], rel=0.05)
    assert table["A"].corr(table["B"]) == pytest.approx(0.7, abs=0.03) and table["A"].min() >= 0.2
    assert (table["A"].isna() == (table["A_below"] == 0.2)).all()


def test_blanks_in_the_experiment_of_real_data_get_a_warning():
    run = oed.Experiment(
        initial={"x": oed.Free(1, 9, start=3)}, measurements=oed.Measurement("x", times=[1, 2])
    )
    simulated = oed.synthetic_data(decay(), run)
    assert oed.Dataset(simulated, run).experiment.initial["x"] == 3
    with pytest.warns(oed.PyomoedWarning, match="each was taken at its start"):
        oed.Dataset(pd.DataFrame(simulated.to_dict()), run)


def test_a_dataframe_may_have_units_in_its_headings():
    model = oed.Model(decay().block, time_unit="h", units={"x": "g/l"})
    table = pd.DataFrame({"Time (min)": [60, 120], "x (mg/L)": 1000 * np.exp([-0.3, -0.6])})
    assert oed.estimate(model, oed.Dataset(table), "k").values["k"] == pytest.approx(0.3)


def test_headings_with_units_serve_inputs_and_deviations_and_a_remark_is_no_unit():
    model = static(lambda m: m.a * m.x, a=1.0)
    table = pd.DataFrame({"x (g/l)": [3.0, 4], "y (g/l)": [6.0, 8], "y_sd (g/l)": 0.5})
    fit = oed.estimate(model, oed.Dataset(table), "a")
    assert (fit.values["a"], fit.standard_errors["a"]) == pytest.approx((2, 0.1))
    with pytest.raises(oed.DataError, match="names an output"):
        oed.estimate(model, oed.Dataset({"x": [3, 4], "y (blank)": [6, 8]}), "a")
