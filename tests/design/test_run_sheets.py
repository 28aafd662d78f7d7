"""The sheet that goes to the bench, and the same sheet when it comes back filled in."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from blocks import decay, fed, runs, static

import pyomoed as oed

NAMES, NOISE = ["k", "gain"], oed.Noise(absolute=0.05)
RESULT = "measured x (g/l)"


@pytest.fixture(scope="module")
def model():
    return oed.Model(fed(x0=0.25).block, inputs=["u"], time_unit="h", units={"x": "g/l", "u": "ml/h"})


@pytest.fixture(scope="module")
def design(model):
    def reactor(name, **settings):
        assay = oed.Measurement("x", times=[oed.Free(0.5, 3), 4, 6], noise=NOISE)
        return oed.Experiment(name=name, duration=6, measurements=assay, **settings)

    left = reactor("left", inputs={"u": oed.Steps([oed.Free(0, 2), 0], [oed.Free(1, 5)])})
    right = reactor("=R/2", initial={"x": oed.Free(0, 3)}, pulses=oed.Pulse("x", amount=0.5, time=3.5))
    return oed.design_experiment(model, [left, right], NAMES, starts=2)


def followed(rows, k, gain):
    """What someone who does as one experiment's rows say would measure, in closed form."""
    level, feed, now, found = 0.0, 0.0, 0.0, []
    for time, action, value in rows:
        level, now = gain * feed / k + (level - gain * feed / k) * np.exp(-k * (time - now)), time
        feed = value if action == "set" else feed
        level = {"start with": value, "add": level + value, "withdraw": level - value}.get(action, level)
        found.append(level if action == "sample" else np.nan)
    return np.array(found)


def filled(sheet, k=0.8, gain=1.5):
    sheet = sheet.copy()
    for _, own in sheet.groupby("experiment"):
        sheet.loc[own.index, RESULT] = followed(own[["time", "action", "value"]].to_numpy(), k, gain)
    return sheet


def fitted(model, datasets):
    return list(oed.estimate(model, datasets, NAMES).values)


def test_one_list_in_order_of_time_with_starts_units_and_few_digits(design):
    sheet = design.schedule()
    assert sheet["time"].is_monotonic_increasing and sheet[RESULT].isna().all()
    starts = sheet[sheet["action"] == "start with"]
    assert starts[["experiment", "value", "unit"]].to_numpy().tolist() == [
        ["left", 0.25, "g/l"],
        ["=R/2", 3, "g/l"],
    ]
    assert set(sheet["time unit"]) == {"h"} and set(sheet.query("action == 'set'")["unit"]) == {"ml/h"}
    assert all(number == float(f"{number:.3g}") for number in [*sheet["time"], *sheet["value"].dropna()])
    assert design.schedule(1).equals(design.schedule("=R/2"))
    with pytest.raises(oed.ExperimentError, match="Did you mean 'left'"):
        design.schedule("lefft")


def test_the_predicted_errors_are_those_of_the_sheet(design):
    def slopes(k, gain):
        parts = (
            own[["time", "action", "value"]].to_numpy() for _, own in design.schedule().groupby("experiment")
        )
        return 1e30 * np.concatenate([followed(rows, k, gain) for rows in parts]).imag

    rows = np.array([slopes(0.5 + 1e-30j, 1), slopes(0.5 + 0j, 1 + 1e-30j)]) / 0.05
    errors = np.sqrt(np.diag(np.linalg.inv(rows @ rows.T)))
    assert list(design.rounded.information.standard_errors) == pytest.approx(errors, rel=1e-6)
    assert f"{errors[0]:.5g}" in str(design)


def test_clock_times_pass_midnight_and_the_change_to_summer_time(design):
    def last(start):
        return design.schedule("left", start=start)["clock"].iloc[-1]

    assert last("2025-03-29 22:30") == "2025-03-30 04:30"
    assert (
        last(dt.datetime(2025, 3, 29, 22, 30, tzinfo=ZoneInfo("Europe/Brussels"))) == "2025-03-30 05:30 +0200"
    )
    with pytest.raises(oed.ExperimentError, match="2025-03-14 08:00"):
        last("at dawn")
    blank = oed.Experiment(
        duration=2, inputs={"u": oed.Free(0, 1)}, measurements=oed.Measurement("x", times=[2])
    )
    with pytest.raises(oed.ExperimentError, match="time_unit"):
        oed.design_experiment(fed(), blank, "k", starts=1).schedule(start="2025-03-14 08:00")


def test_a_workbook_has_a_tab_for_each_reactor_and_reads_back(model, design, tmp_path):
    design.save_schedule(path := tmp_path / "sheet.xlsx", start="2025-03-14 08:00")
    book = openpyxl.load_workbook(path)
    assert book.sheetnames == ["all", "left", "=R_2"]
    assert not any(cell.data_type == "f" for tab in book for row in tab for cell in row)
    with pytest.raises(oed.DataError, match="has no results"):
        design.read_results(path)
    for position, tab in enumerate(book.worksheets[1:]):
        column = [cell.value for cell in tab[1]].index(RESULT) + 1
        for row, value in enumerate(filled(design.schedule(position))[RESULT], 2):
            tab.cell(row, column, None if np.isnan(value) else value)
    book.save(path)
    datasets = design.read_results(path)
    assert [own.name for own in datasets] == ["left", "=R/2"]
    assert fitted(model, datasets) == pytest.approx([0.8, 1.5], rel=1e-6)
    header = [cell.value for cell in book["all"][1]]
    book["all"].cell(2, header.index("value") + 1, 0.3)
    book.save(path)
    with pytest.raises(oed.DataError, match="The tab 'all' was changed"):
        design.read_results(path)


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ",", "encoding": "cp1252"}])
def test_what_the_laboratory_corrected_on_the_sheet_counts(model, design, tmp_path, form):
    sheet = design.schedule()
    sheet.loc[(sheet["time"] == 4) & (sheet["action"] == "sample"), "time"] = 4.25
    sheet.loc[sheet["action"] == "add", "value"] = 0.75
    sheet.loc[sheet.query("action == 'start with' and experiment == 'left'").index, "value"] = 0.4
    filled(sheet.sort_values("time", kind="stable")).to_csv(
        path := tmp_path / "sheet.csv", index=False, **form
    )
    assert fitted(model, design.read_results(path)) == pytest.approx([0.8, 1.5], rel=1e-6)
    alone = oed.split_table(model, oed.read_table(path), "experiment", noise=NOISE)
    assert fitted(model, alone) == pytest.approx([0.8, 1.5], rel=1e-6)


@pytest.mark.parametrize("column", ["time", "clock"])
def test_a_late_sample_may_be_noted_by_its_time_or_by_its_clock(model, design, tmp_path, column):
    sheet = design.schedule(
        "left", start=dt.datetime(2025, 3, 29, 22, 30, tzinfo=ZoneInfo("Europe/Brussels"))
    )
    late = (sheet["time"] == 4) & (sheet["action"] == "sample")
    sheet[RESULT] = filled(sheet.assign(time=sheet["time"].mask(late, 4.25)))[RESULT]
    sheet.loc[late, column] = 4.25 if column == "time" else "2025-03-30 03:45 +0200"
    sheet.to_csv(path := tmp_path / "sheet.csv", index=False)
    assert fitted(model, design.read_results(path)) == pytest.approx([0.8, 1.5], rel=1e-6)
    with pytest.raises(oed.DataError, match="empty that cell of the clock"):
        fitted(model, oed.Dataset(oed.read_table(path)))


@pytest.fixture(scope="module")
def withdrawing(model):
    assay = oed.Measurement("x", times=[1, 2, 4, 6], noise=NOISE, withdraws={"x": 0.1})
    blank = oed.Experiment(duration=6, inputs={"u": oed.Free(0, 2)}, measurements=assay)
    return oed.design_experiment(model, blank, NAMES, starts=1)


EDITS = {
    "a larger draw": lambda s: s.assign(
        value=s["value"].mask((s["time"] == 2) & (s["action"] == "withdraw"), 0.7)
    ),
    "no draws": lambda s: s[s["action"] != "withdraw"],
    "a skipped sample": lambda s: s[s["time"] != 2],
    "an early end": lambda s: s[s["time"] < 5],
    "a dose below a sample": lambda s: s.replace({"action": {"withdraw": "add"}}),
}


@pytest.mark.parametrize("edit", EDITS)
def test_the_sheets_withdrawals_count_and_so_does_the_order_of_its_rows(model, withdrawing, tmp_path, edit):
    sheet = filled(EDITS[edit](withdrawing.schedule()).assign(experiment="A"))
    sheet.assign(action=sheet["action"].str.capitalize()).to_csv(path := tmp_path / "sheet.csv", index=False)
    for data in (withdrawing.read_results(path), oed.Dataset(oed.read_table(path), noise=NOISE)):
        assert fitted(model, data) == pytest.approx([0.8, 1.5], rel=1e-6)
    with pytest.warns(oed.PyomoedWarning, match="differ in .*the withdrawals"):
        fitted(model, oed.Dataset(oed.read_table(path), withdrawing.rounded.experiment))


def test_a_withdrawal_moves_with_its_sample(model, withdrawing, tmp_path):
    sheet = withdrawing.schedule().assign(experiment="A")
    sheet[RESULT] = filled(sheet.replace({"time": {2: 2.5}}))[RESULT]
    sheet.loc[(sheet["time"] == 2) & (sheet["action"] == "sample"), "time"] = 2.5
    sheet.to_csv(path := tmp_path / "sheet.csv", index=False)
    assert fitted(model, withdrawing.read_results(path)) == pytest.approx([0.8, 1.5], rel=1e-6)


def test_one_reactors_sheet_is_a_dataset_and_its_results_may_have_another_unit(model, design, tmp_path):
    sheet = filled(design.schedule("left"))
    sheet["measured x (mg/L)"] = 1000 * sheet.pop(RESULT)
    sheet.to_csv(path := tmp_path / "left.csv", index=False)
    assert fitted(model, oed.Dataset(oed.read_table(path), noise=NOISE)) == pytest.approx(
        [0.8, 1.5], rel=1e-6
    )


@pytest.mark.parametrize(
    ("column", "text", "words"),
    [
        ("action", "stir", "'stir'"),
        ("experiment", "middle", "middle"),
        ("time", np.nan, "lacks its time"),
    ],
)
def test_a_sheet_that_contradicts_itself_is_refused(design, tmp_path, column, text, words):
    sheet = filled(design.schedule(start="2025-03-14 08:00"))
    sheet.loc[sheet.query("action == 'sample'").index[-1], column] = text
    sheet.to_csv(path := tmp_path / "sheet.csv", index=False)
    with pytest.raises(oed.DataError, match=words):
        design.read_results(path)


def test_ramps_a_steady_start_replicates_and_withdrawals_come_back(model, tmp_path):
    assay = oed.Measurement("x", times=[1, 1, 3, 6], noise=NOISE, withdraws={"x": 0.1})
    blank = oed.Experiment(
        duration=6,
        steady_state={"u": 1},
        inputs={"u": oed.Ramps([0, oed.Free(1, 2), 2, 0.5], [0.5, 2, 4, 7])},
        measurements=assay,
    )
    design, true = oed.design_experiment(model, blank, NAMES, starts=1), {"k": 0.8, "gain": 1.5}
    sheet, levels = (
        design.schedule(),
        oed.simulate(model, design.rounded.experiment, values=true, times=[1, 3, 6])["x"],
    )
    sheet.loc[sheet["action"] == "sample", RESULT] = levels.to_numpy()
    sheet.loc[sheet["note"].str.contains("replicates"), "measured x #2 (g/l)"] = levels.iloc[0]
    sheet.to_csv(path := tmp_path / "sheet.csv", index=False)
    for datasets in (design.read_results(path), oed.Dataset(oed.read_table(path), noise=NOISE)):
        fit = oed.estimate(model, datasets, NAMES)
        assert dict(fit.values) == pytest.approx(true, rel=1e-6) and len(fit.residuals) == 4


def test_the_runs_of_a_static_model_come_back(tmp_path):
    model = static(lambda m: m.V * m.x / (m.K + m.x), V=1, K=1)
    design = oed.design_experiment(model, runs(2, 0, 10), ["V", "K"], starts=4)
    sheet = design.schedule()
    levels = sheet.query("action == 'set'")["value"].to_numpy()
    assert sorted(levels) == [0.83, 10]
    sheet.loc[sheet["action"] == "sample", "measured y"] = 2 * levels / (3 + levels)
    sheet.to_csv(path := tmp_path / "runs.csv", index=False)
    datasets = [oed.Dataset(own.table, own.experiment, noise=NOISE) for own in design.read_results(path)]
    assert list(oed.estimate(model, datasets, ["V", "K"]).values) == pytest.approx([2, 3])


def test_a_campaign_takes_its_filled_sheet_back_and_plots_its_request(model, tmp_path):
    assay = oed.Measurement("x", times=[1, 3, 6], noise=NOISE)
    blank = oed.Experiment(
        duration=6, inputs={"u": oed.Steps([oed.Free(0, 2), 0], [oed.Free(1, 5)])}, measurements=assay
    )
    campaign = oed.Campaign(model, blank, NAMES, folder=tmp_path / "journal", stop=oed.Stop(rounds=1))
    request = campaign.ask()
    assert [axis.get_ylabel() for axis in request.plot().axes] == ["u (ml/h)", "x (g/l)"]
    request.save_schedule(path := tmp_path / "sheet.csv", start="2025-03-14 08:00")
    filled(pd.read_csv(path).assign(experiment=0)).drop(columns="experiment").to_csv(path, index=False)
    campaign.tell(request.id, oed.read_table(path))
    assert campaign.ask() is None
    assert list(campaign.result().fit.values) == pytest.approx([0.8, 1.5], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [("sheet.xlsx", None), ("sheet.csv", {}), ("sheet.csv", {"sep": ";", "encoding": "utf-16"})],
)
def test_saving_a_sheet_again_keeps_the_results_on_it(name, options, tmp_path):
    run = oed.Experiment(duration=4, measurements=oed.Measurement("x", times=oed.Free(1, 4)))
    design, path = oed.design_experiment(decay(), run, "k", starts=1), tmp_path / name
    design.save_schedule(path)
    design.save_schedule(path)  # an empty sheet is just replaced
    sheet = design.schedule()
    sheet.loc[sheet["action"] == "sample", "measured x"] = 0.4
    sheet.to_excel(path, index=False) if options is None else sheet.to_csv(path, index=False, **options)
    filled = path.read_bytes()
    with pytest.warns(oed.PyomoedWarning, match="held results"):
        design.save_schedule(path)
    assert [own.read_bytes() for own in tmp_path.iterdir() if own != path] == [filled]
