import openpyxl
import pytest

import pyomoed as oed
from pyomoed.bioprocess import read_petersen

PARAMETERS = {"mu": 4, "K": 10, "Y": 0.5}
CLEAN = """process,S,X,O,rate
growth,-1/Y,1,?,"mu*monod(S,K)*max(0,1)*X"
decay,0.92,-1,?,0.3*X
COD,1,1,-1,
"""
SEMICOLONS = (
    "process;S;X;O;rate\ngrowth;-1/Y;1;?;mu*monod(S,K)*max(0,1)*X\ndecay;0,92;-1;?;0,3*X\nCOD;1;1;-1\n"
)


def read(tmp_path, content, **options):
    path = tmp_path / "matrix.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_petersen(path, PARAMETERS, **options)


def check(matrix):
    assert matrix.stoichiometry.to_dict("index") == {
        "growth": pytest.approx({"S": -2, "X": 1, "O": -1}),
        "decay": pytest.approx({"S": 0.92, "X": -1, "O": -0.08}),
    }
    assert list(matrix.rates({"S": 10, "X": 1, "O": 0})) == pytest.approx([2, 0.3])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        SEMICOLONS,
        SEMICOLONS.replace(";", "\t").replace("process", "").replace("rate", ""),
        "sep=;\n" + SEMICOLONS,
        "Growth and decay, version 2\n\n# a note\n" + CLEAN.replace("decay,", "Losses\n,,,,\ndecay,"),
        CLEAN.replace("-1", "\u22121").replace("process,S,X,O,rate", " Process , S , X , O , Rate (g/m3/d)"),
        "j,process,S,X,O,rate,source\n1,growth,-1/Y,1,?,mu*S/(K+S)*X,book\n2,decay,0.92,-1,?,0.3*X\n,COD,1,1,-1\n",
        "process,rate,S,X,O\ngrowth,mu*S/(K+S)*X,-1/Y,1,?\ndecay,0.3*X,0.92,-1,?\nCOD,,1,1,-1\n",
        "rate,O,X,S,process\nmu*S/(K+S)*X,?,1,-1/Y,growth\n0.3*X,?,-1,0.92,decay\n,-1,1,1,COD\n",
        CLEAN.replace("growth,", ",g/m3,g/m3,-,g/m3/d\ngrowth,"),
    ],
    ids=range(12),
)
def test_every_way_of_saving_reads_the_same(tmp_path, content):
    check(read(tmp_path, content))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    page = book.create_sheet("matrix")
    page.append([None, None, "S", "X", "O"])
    page.append([None, "growth", "-1/Y", 1, "?", "mu*monod(S, K)*X"])
    page.append([None, "decay", 0.92, -1, "?", "0.3*X"])
    book.save(tmp_path / "m.xlsx")
    composition = {"COD": {"S": 1, "X": 1, "O": -1}}
    check(read_petersen(tmp_path / "m.xlsx", PARAMETERS, composition=composition, sheet="matrix"))


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        (CLEAN.replace("0.3*X", ""), oed.DataError, "line 3 .* has no rate"),
        (CLEAN.replace('"', ""), oed.DataError, "line 2 .* under no heading"),
        (CLEAN.replace("decay", ""), oed.DataError, "no process name"),
        (CLEAN.replace("-1/Y", "#NAME?"), oed.DataError, "spreadsheet's error"),
        (CLEAN.replace("0.3*X", '"1,000*X"'), oed.DataError, "group thousands"),
        (CLEAN.replace("-1,?", "(1),?"), oed.DataError, "accounting style"),
        (CLEAN + "cod,1,1,-1,\n", oed.DataError, "second time"),
        (CLEAN.replace("S,X,O", "S,X,S"), oed.ModelError, "declared twice"),
        (CLEAN.replace("-1,?", "-1,0"), oed.ModelError, r"matrix.csv: .*'decay' \(COD -0.08\)"),
        (CLEAN.partition("\n")[2], oed.DataError, "no row of headings"),
        ("time,y\n0,1\n", oed.DataError, "no row of headings"),
        ("", oed.DataError, "empty"),
        (CLEAN * 20_000, oed.DataError, "limit of 1 MB"),
    ],
    ids=range(13),
)
def test_a_file_that_needs_guessing_is_refused(tmp_path, content, error, message):
    with pytest.raises(error, match=message):
        read(tmp_path, content)
