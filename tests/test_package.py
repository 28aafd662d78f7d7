"""The package as a whole: its imports, its command, its examples and its docs."""

import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from refresh import BLOCK, PAGES, printed

import pyomoed as oed
from pyomoed.cli import main

ROOT = Path(__file__).parent.parent


def test_importing_loads_nothing_heavy():
    heavy = ["idaes", "pymoo", "matplotlib", "dask", "distributed", "emcee", "sympy"]
    script = f"import sys, pyomoed, pyomoed.models; print([name for name in {heavy} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [
        name for name in oed.__all__ if f"`{name}" not in page or not inspect.getdoc(getattr(oed, name))
    ] == []


def test_doctor(capsys, binding):
    assert main(["doctor"]) == 0
    assert re.search(rf"(?s)casadi .*IPOPT +through {binding}.*C compiler.*solved", capsys.readouterr().out)


def test_listing_and_copying_examples(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["example"]) == 0 and "fed_batch" in capsys.readouterr().out
    assert main(["example", "fed_batch", "--copy"]) == 0
    (tmp_path / "fed_batch.py").write_text("mine")
    assert main(["example", "fed_batch", "--copy"]) == 1 and (tmp_path / "fed_batch.py").read_text() == "mine"
    assert main(["example", "fedbatch"]) == 1 and "Did you mean 'fed_batch'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("respirometer", "1 inflection point in OUR"),
        ("drift_and_variation", "The best number of rates that vary by 15 %: 8"),
        ("idaes_cstr", ": optimal"),
        ("petab_design", "second.yaml"),
        ("bsm1_sensors", "Cost"),
        ("sbr_campaign", "Pareto front of D against cost"),
    ],
)
def test_examples(name, words, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["example", name]) == 0 and words in capsys.readouterr().out


def test_the_demo_shows_a_gain_that_its_fits_confirm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = runpy.run_module("pyomoed.examples.fed_batch")
    guess, design = demo["intervals"].values()
    assert 0.05 < design["lower"] < demo["TRUTH"]["K_S"] < design["upper"] < 0.1
    assert guess["upper"] - guess["lower"] > 5 * (design["upper"] - design["lower"])
    assert "g/l" in pd.read_excel("fed_batch.xlsx")["unit"].tolist()
    assert all((tmp_path / f"fed_batch.{kind}").stat().st_size > 10_000 for kind in ("png", "html"))


def test_the_study_of_the_column_with_few_steps(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_module("pyomoed.examples.column")["main"](steps=3, patience=1)
    assert re.search(r"(?m)^  reduced +[\d.]+ +1 .*\n  ga ", capsys.readouterr().out)


def blocks_of(page):
    return [block for block in BLOCK.finditer(page.read_text(encoding="utf-8")) if block["code"]]


def first_words(output):
    return re.findall(r"(?<![\d.])[A-Za-z_]{2,}", output.lstrip().partition("\n")[0])[:4]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.name)
def test_the_code_in_the_docs_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    """Times and last digits differ between machines, so only the first words are compared."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks_of(page):
        output = printed(block, namespace)
        assert block["output"] is None or (output and first_words(output) == first_words(block["output"]))


def test_links_in_the_docs_lead_somewhere():
    links = [
        (page, target) for page in PAGES for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    ]
    assert (
        links and [(page.name, target) for page, target in links if not (page.parent / target).exists()] == []
    )
