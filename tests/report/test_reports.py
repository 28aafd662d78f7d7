import csv
from html.parser import HTMLParser

import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from blocks import block

import pyomoed as oed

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
