import dataclasses
import json
import math
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import specimens
import tank
from blocks import decay

import pyomoed as oed

FORMAT_1, FORMAT_2 = (Path(__file__).parents[1] / "campaign" / f"format_{n}" for n in (1, 2))


def assert_same(found, wanted):
    assert type(found) is type(wanted) or isinstance(wanted, np.generic)
    if isinstance(wanted, pd.DataFrame):
        pd.testing.assert_frame_equal(found, wanted, check_exact=True)
    elif isinstance(wanted, pd.Series):
        pd.testing.assert_series_equal(found, wanted, check_exact=True)
    elif dataclasses.is_dataclass(wanted):
        for field in dataclasses.fields(wanted):
            if field.name != "model" and not field.name.startswith("_"):
                assert_same(getattr(found, field.name), getattr(wanted, field.name))
    elif isinstance(wanted, (list, tuple, dict)):
        pairs = zip(*(list(x.items()) if isinstance(x, dict) else x for x in (found, wanted)), strict=True)
        for pair in pairs:
            assert_same(*pair)
    else:
        np.testing.assert_equal(found, wanted)


def through(result, folder):
    oed.save(result, folder / "saved.json")
    json.loads((folder / "saved.json").read_text(), parse_constant=pytest.fail)
    return oed.load(folder / "saved.json")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return specimens.results(tmp_path_factory.mktemp("journal"))


@pytest.mark.parametrize("kind", ["experiment", "triggered", "varied", "design", "fit", "front", "campaign"])
def test_the_round_trip_is_exact(results, kind, tmp_path):
    found = through(results[kind], tmp_path)
    assert_same(found, results[kind])
    assert repr(found) == repr(results[kind])
    assert getattr(found, "model", None) is None


def test_variables_stay_shared_and_separate(tmp_path):
    a, twin = oed.Free(0, 1), oed.Free(0, 1)
    experiment, constraint = through(
        [oed.Experiment(inputs={"u": oed.Steps([a, twin, 1 - a])}), a <= twin], tmp_path
    )
    first, second, third = experiment.inputs["u"].values
    assert first is third.right is constraint.left and second is constraint.right and first is not second
    measurements = through(specimens.experiment(), tmp_path).measurements
    assert measurements[0].times is measurements[1].times


def test_a_sum_of_thousands_of_variables(tmp_path):
    total = through(sum(oed.Free(0, k) for k in range(3000)), tmp_path)
    assert (total.right.upper, total.left.right.upper) == (2999, 2998)


def test_awkward_values_and_tables(tmp_path):
    table = pd.DataFrame(
        [[math.inf, "nan", True, 1], [math.nan, None, False, 2**62]], columns=["a", "a", 3, ("b", 1)]
    )
    table.index = pd.MultiIndex.from_tuples([("x", 1), ("y", 2)], names=["type", None])
    table.attrs["units"] = {"a": "µg/l"}
    awkward = {
        "type": [-0.0, -math.inf, 5e-324],
        3: table,
        None: (pd.DataFrame(), pd.Series([1.0, "x"]), np.eye(2)),
    }
    found = through(awkward, tmp_path)
    assert_same(found, awkward)
    assert found[3].attrs == table.attrs


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    oed.save(1, path := tmp_path / "result.json")
    with pytest.raises(oed.DataError, match="A Model cannot be saved"):
        oed.save([2, tank.MODEL], path)
    with pytest.raises(oed.DataError, match="must be a path"):
        oed.save(path, specimens.experiment())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(oed.DataError, match="No space left"):
        oed.save(2, path)
    assert oed.load(path) == 1 and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda d: d.update(format=3), "format 3.*Upgrade"),
        (lambda d: d.update(format="1"), "no version number"),
        (lambda d: d.pop("package"), "not written by pyomoed"),
        (lambda d: d["content"].update(type="Popen"), "'Popen', which this version"),
        (lambda d: d["content"].update(type="FIT"), "Did you mean 'Fit'"),
        (lambda d: d["content"]["fields"].update(seed=1.5), "seed of its Fit"),
        (lambda d: d["content"]["fields"].update(seed=1e30), "seed of its Fit"),
        (lambda d: d["content"]["fields"].update(_solved=1), "has _solved"),
        (lambda d: d["content"]["fields"]["values"].pop("name"), "lacks the key 'name'"),
        (lambda d: d.update(content={"type": "float", "value": "INF"}), "none of nan, inf, -inf"),
        (lambda d: d["content"]["fields"].pop("values"), "lacks values"),
        (lambda d: d["content"]["fields"].update(covariance=3), "covariance of its Fit"),
        (lambda d: d["content"]["fields"]["values"]["values"].pop(), "damaged"),
        (lambda d: d["content"]["fields"]["values"].update(values=["1", None]), "holds something else"),
        (lambda d: d["content"]["fields"].update(objective=math.nan), "no finite number"),
        (lambda d: d.update(content={"type": "shared", "index": 0}), "damaged"),
    ],
)
def test_a_damaged_document_is_refused(tmp_path, damage, cause):
    document = json.loads((FORMAT_1 / "fit.json").read_text())
    damage(document)
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(oed.DataError, match=rf"fit\.json.*{cause}"):
        oed.load(tmp_path / "fit.json")


def test_other_files_are_refused(tmp_path):
    path, text = tmp_path / "file", (FORMAT_1 / "fit.json").read_bytes()
    for content in (b" ", text[:-40], pickle.dumps(1), b"[" * 100_000):
        path.write_bytes(content)
        with pytest.raises(oed.DataError, match="not JSON"):
            oed.load(path)
    os.truncate(path, 0)
    with pytest.raises(oed.DataError, match="is empty"):
        oed.load(path)
    os.truncate(path, 200_000_001)
    for source, cause in (
        (path, "larger than 200 MB"),
        (tmp_path, "not a file"),
        (tmp_path / "no", "no such file"),
    ):
        with pytest.raises(oed.DataError, match=cause):
            oed.load(source)


@pytest.mark.parametrize("name", ["triggered", "experiment", "design", "fit"])
def test_whole_numbers_may_be_written_with_a_point(tmp_path, name):
    document = json.loads((FORMAT_2 / f"{name}.json").read_text(), parse_int=float)
    (tmp_path / "edited.json").write_text(json.dumps(document))
    assert str(oed.load(tmp_path / "edited.json")) == str(oed.load(FORMAT_2 / f"{name}.json"))


def test_fields_with_defaults_may_be_missing(tmp_path):
    document = json.loads((FORMAT_1 / "fit.json").read_text())
    del document["content"]["fields"]["notes"], document["content"]["fields"]["fixed"]
    (tmp_path / "fit.json").write_text(json.dumps(document), encoding="utf-16")
    assert oed.load(tmp_path / "fit.json").fixed == {}


def test_a_stored_trigger_still_loads():
    assert_same(oed.load(FORMAT_2 / "triggered.json"), specimens.triggered())


def test_a_stored_design_still_has_its_sheet_its_log_and_its_units():
    design, new = oed.load(FORMAT_2 / "bench.json"), specimens.bench()
    assert_same(design.rounded.experiment, new.rounded.experiment)
    assert design.schedule(start="2025-03-14 08:00").equals(new.schedule(start="2025-03-14 08:00"))
    assert design.fragility.rounded == pytest.approx(new.fragility.rounded) and "1/h" in str(design)


def test_stored_results_still_have_their_drift_and_their_variation(results):
    stored, new = oed.load(FORMAT_2 / "varied.json"), results["varied"]
    for table in (lambda own: own["fit"].components.table, lambda own: own["rehearsal"].table):
        pd.testing.assert_frame_equal(table(stored), table(new), rtol=1e-2, atol=1e-5)
    fit, blank = stored["fit"], stored["blank"]
    again = oed.design_experiment(decay(), blank, ["k", "x(0)"], values=fit.values, prior=fit, budget=7)
    assert again.experiment == stored["design"].experiment and again.experiment.repeats == 3
    assert again.variation == stored["design"].variation and again.value == pytest.approx(
        stored["design"].value
    )


def test_stored_answers_around_a_fit_still_load_and_plot(results, tmp_path):
    stored, new = oed.load(FORMAT_2 / "questions.json"), results["questions"]
    for name, table in {
        "derived": "intervals",
        "folds": "table",
        "twins": "sets",
        "recursive": "covariance",
    }.items():
        pd.testing.assert_frame_equal(getattr(stored[name], table), getattr(new[name], table), rtol=1e-3)
    assert stored["fit"].outliers["time"].tolist() == [5]
    assert stored["fit"].lack_of_fit_test()[:2] == pytest.approx(new["fit"].lack_of_fit_test()[:2], rel=1e-4)
    oed.write_report(stored, tmp_path / "report.html", model=new["harvest"].model)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == len(stored) + 2 and "No plot" not in page


def test_a_stored_fit_still_knows_its_starts_and_its_noise():
    fit, new = oed.load(FORMAT_2 / "batches.json"), specimens.batches()
    assert fit.intervals().to_numpy() == pytest.approx(new.intervals().to_numpy(), rel=1e-5)
    assert fit.noise["x"].log == fit.values["log(x)"] and len(fit.searches) == 2
    for stated, expected in [(2, fit.values["x(0)@low"]), (3, 3)]:
        run = oed.Experiment(initial={"x": stated}, duration=1)
        assert oed.simulate(decay(), run, times=[0], values=fit.values)["x"].item() == pytest.approx(expected)


@pytest.mark.parametrize("stored", [FORMAT_1, FORMAT_2])
def test_stored_files_still_load(stored):
    assert_same(oed.load(stored / "experiment.json"), specimens.experiment())
    for design in (oed.load(stored / "design.json"), *oed.load(stored / "front.json").designs):
        wanted = tank.information(design.experiment.inputs["u"].values, 0.5, 1.0)
        assert design.information.matrix.to_numpy() == pytest.approx(wanted, rel=1e-5)
        assert "What to do" in str(design)
    fit = oed.load(stored / "fit.json")
    assert fit.objective == pytest.approx((fit.residuals["residual"] ** 2).sum() / 0.05**2)
    assert dict(fit.values) == pytest.approx(tank.TRUE, rel=0.05)


@pytest.mark.parametrize("stored", [FORMAT_1, FORMAT_2])
def test_a_stored_journal_is_resumed(stored, tmp_path):
    shutil.copytree(stored / "journal", tmp_path / "journal")
    result = tank.campaign(tmp_path / "journal").run(laboratory := tank.Counting())
    assert [request.round for request in laboratory.requests] == [2]
    assert list(result.history["strategy"]) == ["on-line", "anti-correlation"]
    assert dict(result.fit.values) == pytest.approx(dict(oed.load(stored / "fit.json").values), rel=1e-4)
