"""A small file cannot make `load` spend much memory or time, and large real results still load."""

import json
import os
import runpy
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from functools import reduce
from itertools import accumulate, product
from operator import getitem
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomoed as oed
from pyomoed.campaign.journal.journal import Journal

HERE = Path(__file__).parent
JOURNAL = HERE.parent / "campaign" / "format_2" / "journal"
BUILD = runpy.run_path(str(HERE / "oversized.py"))
CAUSES = {name: cause for name, (_, cause) in BUILD["cases"]().items()}
SEEDS = 80


@pytest.fixture(scope="module")
def outcomes():
    if sys.platform != "linux":
        pytest.skip("The fuzzer caps its memory through /proc.")
    command = [sys.executable, HERE / "fuzz.py", "--known", "--count", str(SEEDS), "--seconds", "60"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    lines = [json.loads(line) for line in run.stdout.splitlines()]
    assert len(lines) == len(CAUSES) + SEEDS, run.stderr
    return {line["case"]: line for line in lines}


@pytest.mark.parametrize("name", CAUSES)
def test_a_small_file_that_stands_for_something_huge(outcomes, name):
    found, cause = outcomes[name], CAUSES[name]
    assert found["result"] == ("refused" if cause else "loaded"), found
    assert (cause or "") in found["message"]


def test_fuzzed_files_load_or_are_refused(outcomes):
    fuzzed = [outcomes[seed] for seed in range(SEEDS)]
    assert [found for found in fuzzed if found["result"] == "fault"] == []
    counts = Counter(found["result"] for found in fuzzed)
    assert min(counts["loaded"], counts["refused"]) > SEEDS / 10


def repeated(change, times, value):
    for _ in range(times):
        value = change(value)
    return value


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: repeated(lambda x: x + x, 60, oed.Free(0, 1)), "1,000,000 terms"),
        (lambda: repeated(lambda x: [x], 2000, 1), "nested too deeply"),
        (lambda: pd.DataFrame(index=range(10**9)), "more rows"),
        (lambda: np.empty((10**9, 0)), "more rows"),
        (lambda: 10**5000, "4,300 digits"),
        (lambda: dict.fromkeys(product((-1, -2), repeat=9)), "same hash"),
    ],
)
def test_save_refuses_what_load_would(tmp_path, make, cause):
    with pytest.raises(oed.DataError, match=f"cannot be saved.*{cause}|{cause}.*cannot be saved"):
        oed.save(make(), tmp_path / "result.json")
    assert list(tmp_path.iterdir()) == []


def through(result, folder):
    oed.save(result, folder / "saved.json")
    return oed.load(folder / "saved.json")


def test_bounds_on_each_partial_sum_of_thousands_of_steps_load(tmp_path):
    sums = list(accumulate(0.25 * oed.Free(0, 1) for _ in range(3000)))
    found = through([(total >= 0, total <= 5) for total in sums], tmp_path)
    assert len(found) == 3000 and found[-1][0].left.left is found[-2][1].left
    assert str(found[1][1]) == "((0.25 * Free(0, 1)) + (0.25 * Free(0, 1))) <= 5"
    assert str(found[-1][1]) == "..." + (" + (0.25 * Free(0, 1)))" * 50)[-1000:] + " <= 5"


def test_a_formula_of_half_a_million_terms_loads_with_its_value(tmp_path):
    doubled = repeated(lambda x: x + x, 19, oed.Free(1, 2, start=1.5))
    experiment = through(oed.Experiment(duration=doubled), tmp_path)
    with pytest.warns(oed.PyomoedWarning, match="taken at its start"):
        assert oed.Dataset({"time": [0], "x": [1]}, experiment).experiment.duration == 1.5 * 2**19


def test_a_fine_grid_that_many_measurements_share_loads(tmp_path):
    samples = oed.Samples(5, among=np.linspace(0, 1, 10_000))
    found = through([oed.Measurement(f"y{k}", times=samples) for k in range(100)], tmp_path)
    assert found[0].times is found[-1].times and found[-1].times.among == samples.among


def test_long_tables_and_wide_seeds_load(tmp_path):
    tables = [pd.DataFrame({"y": np.zeros(150_000, dtype=int)}), pd.DataFrame(index=range(100_000))]
    grid = dict.fromkeys(product((-2, -1, 0), repeat=6), 2**256)
    *found, keyed = through([*tables, grid], tmp_path)
    assert keyed == grid
    for pair in zip(found, tables, strict=True):
        pd.testing.assert_frame_equal(*pair)


def test_the_data_of_a_journal_have_the_limits_of_its_other_files(tmp_path):
    (tmp_path / "data-001.csv").touch()
    os.truncate(tmp_path / "data-001.csv", 200_000_001)
    (tmp_path / "data-002.csv").symlink_to(os.devnull)
    for name, cause in (("data-001.csv", "larger than 200 MB"), ("data-002.csv", "not a file")):
        with pytest.raises(oed.DataError, match=cause):
            Journal(tmp_path).read_data(name)


def test_a_long_run_of_line_ends_in_a_journal_is_read(tmp_path):
    (tmp_path / "data.csv").write_bytes(b"output,value" + b"\r" * 1_000_000 + b"x,1\r\r\nx,2")
    assert list(Journal(tmp_path).read_data("data.csv")["value"]) == [1, 2]


def stored_measurements(kind, copies, **fields):
    return [BUILD["stored"]("Measurement", output="x", times=BUILD["stored"](kind, **fields))] * copies


FINE, FREE = stored_measurements("Every", 30, interval=1e-5), stored_measurements("Samples", 1, count=10_000)


@pytest.mark.parametrize(
    ("name", "place", "value", "cause"),
    [
        (
            "round-002/plan",
            "design.fields.experiments.items.0.fields.measurements",
            FINE,
            r"100,0\d\d samples",
        ),
        ("round-002/plan", "experiments.items.0.fields.measurements", FREE, "its 3 design variables"),
        ("round-001/plan", "experiment.fields.measurements", FINE, "1,000,000 samples"),
        ("round-001/plan", "experiment.fields.measurements", FREE, "its 2 design variables"),
        ("campaign", "models.items.0.1.items.0.1", [10**400], "fingerprints"),
        ("campaign", "models.items.0.1", [], "fingerprints"),
    ],
)
def test_a_record_of_a_journal_that_stands_for_too_much(tmp_path, name, place, value, cause):
    document = json.loads((JOURNAL / f"{name}.json").read_text())
    *way, last = (int(key) if key.isdigit() else key for key in place.split("."))
    reduce(getitem, way, document["content"]["fields"])[last] = value
    (tmp_path / "record.json").write_text(json.dumps(document))
    with pytest.raises(oed.DataError, match=cause):
        oed.load(tmp_path / "record.json")


def test_a_number_in_place_of_a_flag_counts_nothing(tmp_path):
    measurement = BUILD["stored"]("Measurement", output="x", optional=10**9)
    (tmp_path / "flag.json").write_text(json.dumps(BUILD["document"](measurement)))
    assert oed.load(tmp_path / "flag.json").optional is True


def test_a_plan_whose_sheet_lists_its_many_samples_loads(tmp_path):
    plan = oed.load(JOURNAL / "round-002/plan.json")
    sensor = oed.Experiment(duration=1.5, measurements=oed.Measurement("x", times=oed.Every(1e-5)))
    design = replace(plan.design, experiments=(sensor,), sheet=pd.DataFrame({"name": ["x"] * 150_001}))
    assert through(replace(plan, design=design), tmp_path).design.experiment == sensor
