"""Encodings, separators, limits and options."""

import io

import pytest

from pyomoed.data import read_table
from pyomoed.errors import DataError, PyomoedWarning

CLEAN = "time (h),NH4 (µg/L),T (°C)\n0,12.5,20\n0.5,,20.5\n2,4.25,21\n"
VALUES = {"time": [0, 0.5, 2], "NH4": [12.5, None, 4.25], "T": [20, 20.5, 21]}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(read, columns, encoding, end):
    content = CLEAN.replace("\n", end).encode(encoding)
    assert columns(content) == VALUES
    assert read(content).attrs["units"] == {"time": "h", "NH4": "µg/L", "T": "°C"}


@pytest.mark.parametrize("separator", [";", "\t", "|", " ; "])
@pytest.mark.parametrize("decimal", [".", ","])
def test_separators_and_decimal_marks(columns, separator, decimal):
    assert columns(CLEAN.replace(",", separator).replace(".", decimal)) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nt;x\n0;1,5\n1;2,5",
        't,x\n"0","1,5"\n"1","2,5"',
        "t, x\n0, 1.5\n1, 2.5\n\x1a",
        "t,x,\n0,1.5,\n1,2.5,\n\0\0\0",
        "t x\n0 1,5\n1 2,5",
        "# t x\n0 1.5\n1 2.5",
        "#t x\n0 1.5\n1 2.5",
        "# t,x\n0,1.5\n1,2.5",
        "Data:  t  x\n-----  ---\n 0 1.5\n 1 2.5",
        "t x\n0 1.5\n1 2.5\n2 rows were exported",
        "Operator\tlab\nVolume\t2\nGain\t4\n\nt,x\n0,1.5\n1,2.5",
    ],
)
def test_dialects(columns, text):
    assert columns(text) == {"t": [0, 1], "x": [1.5, 2.5]}


def test_decimal_commas_between_spaces_are_no_separator(columns):
    assert columns("t x\n0,5 100,2\n1,5 200,4") == {"t": [0.5, 1.5], "x": [100.2, 200.4]}


def test_spaces_in_headings_timestamps_and_comments(columns):
    text = "timestamp NH4 (mg N/L) note\n2024-03-01 08:00 1.5 pump was off\n2024-03-01 09:30 2.5\n"
    assert columns(text) == {"time": [0, 1.5], "NH4": [1.5, 2.5], "note": ["pump was off", None]}


def test_empty_cells_in_aligned_text_are_placed_by_position(columns):
    text = "time   dry mass   NO3\n   0        1.5   0.1\n   1              0.2\n   2        2.5\n"
    assert columns(text) == {"time": [0, 1, 2], "dry mass": [1.5, None, 2.5], "NO3": [0.1, 0.2, None]}


def test_a_short_row_between_single_spaces_is_ambiguous(read):
    with pytest.raises(DataError, match=r"line 3: '1 0\.2' has 2 cells for 3 columns"):
        read("time NH4 NO3\n0 1.5 0.1\n1 0.2\n2 2.5 0.3\n")


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [("Trübung", "cp1252"), ("Концентрация аммония", "cp1251"), ("アンモニア濃度", "cp932")],
)
def test_a_guessed_code_page_is_reported(read, heading, encoding):
    content = f"time,{heading}\n0,1.5\n".encode(encoding)
    with pytest.warns(PyomoedWarning, match=f"line 1 .*encoding='{encoding}'"):
        assert list(read(content)) == ["time", heading]
    assert list(read(content, encoding=encoding)) == ["time", heading]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"time,NH4\n", "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text table"),
        (b"\xd0\xcf\x11\xe0rest", "xls workbook"),
        (b"PK\x03\x04rest", "damaged"),
        ("t,µ,é,ü\n0,1,2,3\n".encode() + b"1,2,3,\xff", "line 3: .* not valid utf-8"),
        (b't,note\n0,"open\n1,b\n2,c\n', "line 2 .*quotation mark"),
    ],
)
def test_files_that_are_no_table(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "results.csv").write_text(CLEAN, encoding="utf-8")
    with pytest.raises(DataError, match=r"Did you mean 'results\.csv'"):
        read_table(tmp_path / "result.csv")
    with pytest.raises(DataError, match="cannot be opened"):
        read_table(tmp_path)
    with pytest.raises(DataError, match="path of a file, not a StringIO"):
        read_table(io.StringIO(CLEAN))


def test_size_limits(read):
    with pytest.raises(DataError, match="limit of 20 MB"):
        read(b"0,1\n" * 5_000_001)
    with pytest.raises(DataError, match="5,000,000 cells"):
        read(b"0," * 5_000_001, separator=",")


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"time_unit": "hours"},
        {"date_order": "dd/mm"},
        {"separator": "tab"},
        {"header_line": -1},
        {"header_line": True},
        {"header_line": 9},
        {"last_line": 0},
        {"encoding": "klingon"},
        {"sheet": "Sheet1"},
        {"names": ["a", "b"]},
        {"names": [1, 2, 3]},
        {"text_columns": ["NH3"]},
        {"missing": [None]},
        {"detection_limits": {"NH4": -1}},
        {"detection_limits": {"NH3": 1}},
        {"detection_limits": 0.05},
        {"start": "08:00"},
        {"start": 8},
    ],
)
def test_an_option_that_does_not_fit_is_named(read, options):
    with pytest.raises(DataError, match=f"{next(iter(options))}="):
        read(CLEAN, **options)


def test_respirometer_log(respirometry):
    with pytest.warns(PyomoedWarning, match="line 34"):
        table = read_table(respirometry / "respirometry.txt")
    assert table.shape == (9207, 14)
    assert table.loc[0, ["X_Value", "DO (V)", "DO"]].tolist() == [0, 5.074005, 8.709185]
    assert table.loc[10, ["column_12", "column_13"]].tolist() == [0.162371, -312.674895]
    assert table["X_Value"].iloc[-1] == 26466.109375
    assert table["Comment"].count() == 41


def test_offline_samples(respirometry):
    table = read_table(respirometry / "respirometry2.txt", names=["time (d)", "DO", "NH3", "NO2", "NO3"])
    assert table.shape == (36, 5)
    assert table.iloc[0].tolist() == [0, 4, 7.735, 0.404782609, 15.92274194]
    assert table.attrs["units"] == {"time": "d"}
