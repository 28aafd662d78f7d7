import csv
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block, decay

import pyomoed as oed
from pyomoed.bioprocess import Petersen, Process, reconcile

SCRIPT, FORMULA, MATH = "<script>alert(1)</script>", "=1+1", r"$\nosuch$"


@pytest.fixture(scope="module")
def results():
    m = block(states={}, **{SCRIPT: 1.0, MATH: 2.0})
    m.add_component(
        FORMULA, pyo.Expression(m.t, rule=lambda m, t: m.component(SCRIPT) + m.component(MATH) * t)
    )
    model, parameters = oed.Model(m), [m.component(SCRIPT), m.component(MATH)]
    experiment = oed.Experiment(
        measurements=oed.Measurement(m.component(FORMULA), times=oed.Samples(4, among=range(9)))
    )
    design = oed.design_experiment(model, experiment, parameters)
    fit = oed.estimate(
        model, oed.Dataset(oed.synthetic_data(model, design.experiment), design.experiment), parameters
    )
    front = oed.pareto_front(model, experiment, parameters, genetic=oed.Genetic(generations=3))
    return [design, fit, front, design.information, oed.profile_likelihood(fit), oed.bootstrap(fit, 10)]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_a_report_is_self_contained_and_names_stay_text(results, tmp_path):
    oed.write_report(results, tmp_path / "report.html", title=SCRIPT)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 9 and all(source.startswith("data:image/png") for source in sources)
    assert page.text.count(SCRIPT) > 5 and not {"script", "link"} & {tag for tag, _ in page.tags}
    for result in results:
        assert "script" not in {tag for tag, _ in Page(result._repr_html_()).tags}


def test_a_run_sheet_holds_no_formula(results, tmp_path):
    design = results[0]
    design.save_schedule(tmp_path / "sheet.csv")
    design.save_schedule(tmp_path / "sheet.xlsx")
    with open(tmp_path / "sheet.csv", encoding="utf-8-sig") as file:
        assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)
    assert not any(
        cell.data_type == "f"
        for row in openpyxl.load_workbook(tmp_path / "sheet.xlsx").active
        for cell in row
    )
    assert pd.read_excel(tmp_path / "sheet.xlsx")["time"].tolist() == [0, 1, 7, 8, 8]


def test_titles_and_contents(results, tmp_path):
    oed.write_report({SCRIPT: results[3], "Second": results[3]}, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    links = [attributes["href"] for tag, attributes in page.tags if tag == "a"]
    assert (
        links == [f"#{attributes['id']}" for tag, attributes in page.tags if tag == "h2"] and len(links) == 2
    )
    assert page.text.count("Second") == 2 and "script" not in {tag for tag, _ in page.tags}


def test_a_discriminating_design_shows_every_rival():
    rivals = [oed.Rival(decay(k), "k", name=name) for k, name in [(0.5, "slow"), (2.0, "fast")]]
    experiment = oed.Experiment(duration=4, measurements=oed.Measurement("x", times=oed.Samples(1)))
    lines = {
        line.get_label(): line for line in oed.design_discrimination(rivals, experiment).plot().axes[0].lines
    }
    for k, name in [(0.5, "slow"), (2.0, "fast")]:
        np.testing.assert_allclose(lines[name].get_ydata(), np.exp(-k * lines[name].get_xdata()), atol=1e-7)


def test_plots_of_a_matrix_and_of_reconciled_rates():
    matrix = Petersen(["A", "B", "C"], [Process("split", "k * A", {"A": -1, "B": 2})], {"k": 1})
    assert matrix.plot().axes[0].images[0].get_array().tolist() == [[-0.5, 1, None]]
    found = reconcile({"fuel": "CH4", "oxygen": "O2", "gas": "CO2"}, {"fuel": -1})
    assert [bar.get_height() for bar in found.plot().axes[0].patches] == pytest.approx([-1, -2, 1])
