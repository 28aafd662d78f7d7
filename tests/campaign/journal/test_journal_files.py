"""A journal whose files were opened and saved again, or damaged."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank

import pyomoed as oed
from pyomoed.campaign.journal.journal import Journal

JOURNAL = Path(__file__).parents[1] / "format_1" / "journal"
DATA = "round-001/data-002.csv"


@pytest.fixture
def folder(tmp_path):
    """All data of round 1 are in, and are still to be fitted."""
    shutil.copytree(JOURNAL, tmp_path / "journal", ignore=shutil.ignore_patterns("round-002", "round.json"))
    return tmp_path / "journal"


def finished(folder):
    return tank.campaign(folder, stop=oed.Stop(rounds=1)).run(tank.Counting())


def assert_as_recorded(result):
    recorded = oed.load(JOURNAL / "result.json")
    assert result.datasets[0].table.to_dict("list") == recorded.datasets[0].table.to_dict("list")
    assert dict(result.fit.values) == pytest.approx(dict(recorded.fit.values), rel=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_every_file_saved_again_on_windows(folder, encoding):
    for path in [*folder.rglob("*.json"), *folder.rglob("*.csv")]:
        text = path.read_text("utf-8-sig")
        if path.suffix == ".json":
            text = json.dumps(json.loads(text), indent=2, sort_keys=True)
        path.write_text(text, encoding, newline="\r\n")
    assert_as_recorded(finished(folder))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", "\t"),
        lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", " , ").rstrip(),
        lambda text: text.replace("\n", ",,\n") + ",,,,\n",
    ],
    ids=["tabs", "decimal commas", "spaces", "empty cells"],
)
def test_data_saved_by_a_spreadsheet(folder, change):
    (folder / DATA).write_text(change((folder / DATA).read_text()))
    assert_as_recorded(finished(folder))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "needs the columns output and value"),
        (b"time,output,value\n3.0,x,\n", "line 2 has no value"),
        (b"time,output,value\n3.0,x,3.4\n4.0,x", "line 3 has 2 cells under 3 headings"),
        (b"time,output,value\n3.0,x,3,4\n", "line 2 has 4 cells"),
        (b"time,output,value\n,x,3.4\n", "line 2 has .* under time"),
        (b"time;output;value\n3;x;3.413.384\n", "line 2 has .3.413.384. under value"),
        (b"time,output,value,value\n", "given twice"),
        (b"\xef\xbb\xbftime,output,value\n3,\xff,1\n", "line 2: .*Save it as CSV in UTF-8"),
    ],
)
def test_damaged_data_are_refused(folder, content, cause):
    (folder / DATA).write_bytes(content)
    with pytest.raises(oed.DataError, match=rf"data-002\.csv is damaged: .*{cause}"):
        finished(folder)


def test_a_designed_experiment_cannot_lose_all_its_rows(tmp_path):
    campaign = tank.campaign(tmp_path, stop=oed.Stop(rounds=1))
    campaign.ask()
    (tmp_path / "round-001" / "data-001.csv").write_text("time,output,value\n")
    with pytest.raises(oed.DataError, match=r"data-001\.csv is damaged: its rows are gone"):
        campaign.ask()


def test_names_digits_and_censored_values_come_back(tmp_path):
    table = pd.DataFrame(
        {
            "output": ["C[A,1]", "NA"],
            "value": [0.1 + 0.2, np.nan],
            "below": [np.nan, 1e-300],
            "u[µ;2]": [1.234, 0],
        }
    )
    journal = Journal(tmp_path).of_round(1)
    journal.write_data(table, "data.csv")
    pd.testing.assert_frame_equal(journal.read_data("data.csv"), table, check_exact=True, check_dtype=False)


def test_a_saved_file_in_a_code_page_is_refused_by_its_cause(tmp_path):
    oed.save("température", path := tmp_path / "name.json")
    path.write_text(json.dumps(json.loads(path.read_text()), ensure_ascii=False), "cp1252")
    with pytest.raises(oed.DataError, match=r"not valid utf-8.*save it as UTF-8"):
        oed.load(path)
