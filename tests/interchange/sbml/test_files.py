"""Files that are saved in other ways, invalid, too large or beyond what can be simulated."""

import importlib.util

import libsbml
import pytest
import sbml_suite
from pytest import approx
from sbml_files import document, write

import pyomoed as oed

PLAIN = {"parameters": {"x": 1, "k": 2}, "rates": {"x": "k"}}
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level="3"'


def text_of(**parts):
    return libsbml.writeSBMLToString(document(**PLAIN | parts))


def read(tmp_path, content, name="model.xml"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return oed.from_sbml(tmp_path / name)


def with_submodels(references, definitions):
    own = "".join(
        f'<comp:submodel comp:id="s{i}" comp:modelRef="{name}"/>' for i, name in enumerate(references)
    )
    ending = f"<comp:listOfSubmodels>{own}</comp:listOfSubmodels></model>{definitions}"
    return text_of().replace('level="3"', COMP).replace("</model>", ending)


def external(source):
    definition = f'<comp:externalModelDefinition comp:id="other" comp:source="{source}"/>'
    return with_submodels(
        ["other"], f"<comp:listOfExternalModelDefinitions>{definition}</comp:listOfExternalModelDefinitions>"
    )


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        lambda text: ("\n  " + text).replace("\n", "\r\n").encode(),
        lambda text: text.partition("\n")[2].encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    model = read(tmp_path, saved(text_of().replace('id="x"', 'id="x" name="µ at 20 °C"')), "a model #1.xml")
    assert model.block.x.doc == "µ at 20 °C" and oed.simulate(model, times=[1])["x"].item() == approx(3)


def test_a_submodel_from_another_file_is_flattened(tmp_path):
    (folder := tmp_path / "my models").mkdir()
    write(folder / "inner.xml", parameters={"x": 5, "k": 1}, rates={"x": "-k"})
    found = oed.simulate(read(folder, external("inner.xml")), times=[2])
    assert found[["x", "s0__x"]].to_numpy().ravel() == approx([5, 3])


def event_with(part, text):
    made = document(**PLAIN, events={"dose": ("time > 1", {"x": "0"})})
    getattr(made.getModel().getEvent(0), f"create{part}")().setMath(libsbml.parseL3Formula(text))
    return libsbml.writeSBMLToString(made)


REACTION = {"level": (3, 1), "species": {"A": 1}, "reactions": {"R": ({"A": 1}, {}, "A")}}
FBC = 'xmlns:fbc="http://www.sbml.org/sbml/level3/version1/fbc/version2" fbc:required="false" level="3"'
OBJECTIVE = '<fbc:listOfObjectives fbc:activeObjective="o">'
OBJECTIVE += '<fbc:objective fbc:id="o" fbc:type="maximize"/></fbc:listOfObjectives>'
DOUBLING = {"f0": "lambda(x, x)"} | {f"f{i + 1}": f"lambda(x, sin(f{i}(x)) / f{i}(x))" for i in range(25)}
NESTED = "".join(
    f'<comp:modelDefinition id="m{i}"><comp:listOfSubmodels><comp:submodel comp:id="a" comp:modelRef="m{i + 1}"/>'
    f'<comp:submodel comp:id="b" comp:modelRef="m{i + 1}"/></comp:listOfSubmodels></comp:modelDefinition>'
    for i in range(40)
)
REFUSED = {
    "event dose .* delays are not supported": event_with("Delay", "2"),
    "event dose .* event priorities": event_with("Priority", "2"),
    r"rule for x \(.*line \d+\): it uses the function delay": text_of(rates={"x": "delay(x, 1)"}),
    "reaction R .* fast reactions": text_of(**REACTION).replace('fast="false"', 'fast="true"'),
    "flux balance": text_of().replace('level="3"', FBC).replace("</model>", OBJECTIVE + "</model>"),
    "package qual": text_of().replace('level="3"', COMP.replace("comp", "qual")),
    "Level 1": libsbml.writeSBMLToString(libsbml.SBMLDocument(1, 2)),
    "equals a value": text_of(events={"dose": ("x == 2", {"k": "0"})}),
    "no value for k": text_of(parameters={"x": 1, "k": None}),
    "which of a, b": text_of(
        parameters={"x": 1, "k": 1, "a": 1, "b": 1}, algebraic=["a + b - x"], free=["a", "b"]
    ),
    r"model.xml is not valid SBML. Line \d+: .*'missing'": text_of(rates={"x": "missing"}),
    r"not well-formed XML: .*line \d+": text_of()[:-40],
    "no SBML file": "<html></html>",
    "not XML text": b"\x1f\x8b\x08\x00\x01\x02\x03",
    "Entities are not expanded": text_of().replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "2">]><sbml'),
    "300 nested XML": text_of().replace(
        "<ci> k </ci>", "<apply><sin/>" * 10**5 + "<pi/>" + "</apply>" * 10**5
    ),
    "100 nested operations": text_of(rates={"x": "sin(" * 120 + "k" + ")" * 120}),
    "5,000 operands": text_of().replace("<ci> k </ci>", "<apply><plus/>" + "<pi/>" * 10**5 + "</apply>"),
    "limit of .* operations": text_of(functions=DOUBLING, rates={"x": "f25(x)"}),
    "100,000 dependencies": text_of(rules={f"y{i}": f"y{i + 1} + 1" for i in range(500)}),
    "1,000 submodels": with_submodels(
        ["m0"], f"<comp:listOfModelDefinitions>{NESTED}</comp:listOfModelDefinitions>"
    ),
    "contain themselves": external("model.xml"),
    "nothing is fetched": external("https://example.invalid/inner.xml"),
    "inner.xml. There is no such file": external("inner.xml"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(tmp_path, cause):
    with pytest.raises((oed.ModelError, oed.DataError), match=cause):
        read(tmp_path, REFUSED[cause])


def test_a_delay_of_zero_is_none(tmp_path):
    assert oed.simulate(read(tmp_path, event_with("Delay", "0")), times=[2])["x"].item() == approx(2)


def test_without_libsbml_the_error_gives_the_pip_command(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(oed.PyomoedError, match=r"pip install .*\[petab\]"):
        oed.from_sbml("model.xml")


def test_every_fifth_case_of_the_sbml_test_suite(reference_data, tmp_path):
    sbml_suite.unpack(reference_data, tmp_path)
    for case, tags in list(sbml_suite.tags(reference_data).items())[::5]:
        verdict, reason = sbml_suite.outcome(tmp_path / case)
        # The files of external submodels are not among the data.
        may_be_refused = any(feature in tags for feature in (*sbml_suite.REFUSED_FEATURES, "ExternalModel"))
        assert verdict == "right" or (verdict == "refused" and may_be_refused), (case, reason)


def test_a_drawing_of_level_3_in_a_file_of_level_2(tmp_path):
    drawing = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" level="2"'
    model = read(tmp_path, text_of(level=(2, 4)).replace('level="2"', drawing))
    assert oed.simulate(model, times=[1])["x"].item() == approx(3)


def test_rate_of_as_the_annotated_function_of_level_2(imported):
    parts = {"parameters": {"x": 1, "v": None}, "rates": {"x": "-2 * x"}, "rules": {"v": "speed(x)"}}
    made = document(level=(2, 4), functions={"speed": "lambda(a, NaN)"}, **parts)
    made.getModel().getFunctionDefinition(0).setAnnotation(
        '<symbols xmlns="http://sbml.org/annotations/symbols" definition="http://en.wikipedia.org/wiki/Derivative"/>'
    )
    assert oed.simulate(imported(made), times=[0])["v"].item() == approx(-2)


def test_a_window_of_two_logistic_functions_that_lies_far_ahead(imported):
    window = "1 / (1 + exp(-k * time + k * 10)) - 1 / (1 + exp(-k * time + k * 11))"
    model = imported(parameters={"x": 0, "k": 50, "w": None}, rules={"w": window}, rates={"x": "w"})
    assert oed.simulate(model, times=[20])["x"].item() == approx(1)
