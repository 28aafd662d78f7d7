"""Titles, footers, headings and units."""

import pytest

from pyomoed.errors import DataError, PyomoedWarning

HEAD, BODY = "time,NH4,NO3\n", "0,9.5,0.5\n1,7.5,2.5\n2,5.5,4.5\n"
VALUES = {"time": [0, 1, 2], "NH4": [9.5, 7.5, 5.5], "NO3": [0.5, 2.5, 4.5]}


@pytest.mark.parametrize(
    "text",
    [
        "Batch test\n\n" + HEAD + BODY,
        "Batch test,,\n,,\n" + HEAD + BODY,
        "Batch test, reactor A, spring\n" + HEAD + BODY,
        "Date,2024-03-01\nVolume,2\nGain,1.5,2.5\n" + HEAD + BODY,
        "2024-03-01\n" + HEAD + BODY,
        "# made by a logger, v2\n" + HEAD + "# pump on, stirrer off\n" + BODY,
        HEAD + "\n" + BODY.replace("\n", "\n\n,,\n"),
        HEAD + "h,mg/L,mg/L\n" + BODY,
        HEAD + "h,-,-\n" + BODY,
        HEAD + "-,-,-\n" + BODY,
        HEAD + ",mg/L,\n" + BODY,
        HEAD + BODY + "End of data\n",
        HEAD + BODY + "3 rows exported\n",
        HEAD + BODY + "Mean,7.5,2.5\nSD,2,2\n",
        HEAD + BODY + "Rows,3\nExported,2024-03-01\nOperator,lab\n",
        HEAD + "0,9.5,0.5\n" + HEAD + "1,7.5,2.5\n2,5.5,4.5\n",
        "".join(f",{line}\n" for line in (HEAD + BODY).splitlines()),
    ],
)
def test_what_surrounds_the_table_changes_nothing(columns, text):
    assert columns(text) == VALUES


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("NH4 (mg N/L)", "NH4", "mg N/L"),
        ("NH4 [gN/m3]", "NH4", "gN/m3"),
        ("NH4[mg/L]", "NH4", "mg/L"),
        ("NH4 \uff08mg/L\uff09", "NH4", "mg/L"),
        ("NH4, mg/L", "NH4", "mg/L"),
        ("NH4 mg/L", "NH4", "mg/L"),
        ("NH4\n(mg/L)", "NH4", "mg/L"),
        ("OUR (mg/(L h))", "OUR", "mg/(L h)"),
        ("kLa (1/h)", "kLa", "1/h"),
        ("V / mL", "V", "mL"),
        ("time[h]", "time", "h"),
        ("TIME (H)", "TIME", "H"),
        ("C[A] (mol/L)", "C[A]", "mol/L"),
        ("C[A] [mol/L]", "C[A]", "mol/L"),
        ("tank[1].S [g/L]", "tank[1].S", "g/L"),
        *[
            (name, name, None)
            for name in ("C[A]", "C[1]", "C[m]", "V[L]", "tank[1].S", "x[1,2]", "x[a, h]", "Fe(II)", "c(NH4)")
        ],
        *[(name, name, None) for name in ("NH4 (effluent)", "OD (600)", "Na", "C / N", "S in reactor")],
    ],
)
def test_names_and_units_in_headings(read, heading, name, unit):
    table = read(f'k,"{heading}"\n0,1.5\n')
    assert list(table) == ["k", name]
    assert table.attrs["units"].get(name) == unit


def test_units_under_the_headings(read):
    table = read("Title\ntime (h);C[A];pH;note\n;[mol/L];-;\n0;1,5;7;ok\n")
    assert table.attrs["units"] == {"time": "h", "C[A]": "mol/L", "pH": "-"}
    assert table.attrs["headings"] == {"time": "time (h)", "C[A]": "C[A]", "pH": "pH", "note": "note"}


def test_short_names_under_a_title_are_not_units(read):
    assert list(read("Run 1,reactor A,spring\nt,V,S\n0,1,2\n")) == ["t", "V", "S"]


def test_names_never_collide(read):
    assert list(read("DO (V),DO (mg/L),DO\n1,2,3\n")) == ["DO (V)", "DO (mg/L)", "DO"]
    assert list(read("time,DO,DO\nh,V,mg/L\n1,2,3\n")) == ["time", "DO (V)", "DO (mg/L)"]
    with pytest.raises(DataError, match=r"line 1 has 'DO' more than once.*names="):
        read("time,DO,DO\n1,2,3\n")


def test_headings_that_are_numbers_or_absent(columns):
    assert columns("Spectra\ntime,600,650\n0,0.1,0.2\n") == {"time": [0], "600": [0.1], "650": [0.2]}
    assert columns("id,1,2\nA,3,4\n", header_line=1) == {"id": ["A"], "1": [3], "2": [4]}
    assert columns("Title\n0,1\n2,3\n") == {"column_1": [0, 2], "column_2": [1, 3]}
    assert columns(",x\n0,1.5\n") == {"column_1": [0], "x": [1.5]}
    assert columns(BODY, names=list(VALUES)) == VALUES
    assert columns("x\n1.5\n2.5\n") == {"x": [1.5, 2.5]}


def test_ragged_rows(columns):
    assert columns(HEAD + "0,9.5\n1,7.5,2.5,foam\n") == {
        "time": [0, 1],
        "NH4": [9.5, 7.5],
        "NO3": [None, 2.5],
        "column_4": [None, "foam"],
    }


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "0,9,0\n1,7,5,2\n",
        "t,x,comment\n0,1,a\n1,2,5,b\n",
        "0,1\n2,3\n4,5,5\n",
        "t,x\n0,5,1,5,2\n1,5,2,5,2\n",
    ],
)
def test_a_decimal_comma_among_commas_never_shifts_a_row(read, text):
    with pytest.raises(DataError):
        read(text)


def test_channels_added_before_the_comment(columns):
    with pytest.warns(PyomoedWarning, match="column_3"):
        table = columns("t\tx\tComment\n0\t1.5\n1\t2.5\t0.1\n2\t3.5\t0.2\tspike\n")
    assert table["column_3"] == [None, 0.1, 0.2]
    assert table["Comment"] == [None, None, "spike"]


@pytest.mark.parametrize("other", ["conc,abs\n0,0.01\n1,0.2\n", "time,DO,pH\n0,1,7\n", "t,a,b\n" + BODY * 2])
def test_a_second_table_must_be_chosen(read, columns, other):
    for text in (HEAD + BODY + "\n" + other, other + "\n" + HEAD + BODY):
        with pytest.raises(DataError, match="header_line= and last_line="):
            read(text)
    assert columns(HEAD + BODY + "\n" + other, last_line=4) == VALUES
    assert columns(other + HEAD + BODY, header_line=other.count("\n") + 1) == VALUES


@pytest.mark.parametrize("label", ["0", "A"])
@pytest.mark.parametrize("position", range(5))
@pytest.mark.parametrize("cell", ["overflow", "1.5x"])
def test_an_unreadable_cell_is_never_taken_for_a_heading_or_footer(read, label, position, cell):
    rows = [f"{label}{index},{cell if index == position else 1.5}" for index in range(5)]
    with pytest.raises(DataError, match=f"line {position + 2}"):
        read("\n".join(["key,x", *rows]))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (HEAD + "start,1.5,2.5\n" + BODY, 2),
        (HEAD + BODY + "end,1.5,2.5\n", 5),
        (HEAD + BODY + "Reactor 2\n" + BODY, 5),
        ("O,1.5,2.5\n" + BODY, 1),
    ],
)
def test_a_word_in_the_first_column_is_reported(read, text, line):
    with pytest.raises(DataError, match=f"line {line}, column"):
        read(text)


def test_a_note_between_rows_can_be_declared_missing(columns):
    assert columns(HEAD + BODY.replace("\n1", "\npump off\n1"), missing=["pump off"]) == VALUES


def test_a_summary_among_labels(columns):
    text = "sample,x\nA,1\nB,2\nMean,1.5\n"
    with pytest.warns(PyomoedWarning, match="last_line=4"):
        assert columns(text)["x"] == [1, 2]
    assert columns(text, last_line=4)["x"] == [1, 2, 1.5]
    assert columns("variable,time,value\nfree,0,1\ntotal,0,2\nfree,1,3\ntotal,1,4\n")["value"] == [1, 2, 3, 4]


def test_a_labelled_value_below_a_gap_is_left_out_aloud(columns):
    with pytest.warns(PyomoedWarning, match="line 5"):
        assert columns("time,x\n0,1\n1,2\n\nend,3\n") == {"time": [0, 1], "x": [1, 2]}


def test_labels_may_begin_like_comments(columns):
    assert columns("sample,x\n#A1,1\n#2,2\nC,3\n")["sample"] == ["#A1", "#2", "C"]
