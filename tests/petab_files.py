"""Writes small PEtab problems for the tests. Their model is A <-> B, whose solution has a closed form."""

import numpy as np
import pandas as pd
import yaml
from sbml_files import write

CONVERSION = {
    "compartments": {"cell": 2},
    "species": {"A": 1, "B": 0},
    "parameters": {"k": 0.8, "back": 0.2, "boost": 1, "net": None},
    "initial": {"net": "k * boost"},
    "reactions": {
        "forth": ({"A": 1}, {"B": 1}, "k * boost * A * cell"),
        "home": ({"B": 1}, {"A": 1}, "back * B * cell"),
    },
}


def share_of_a(t, k=0.8, back=0.2, a=1.0, total=1.0):
    rest = total * back / (k + back)
    return rest + (a - rest) * np.exp(-(k + back) * np.asarray(t))


def parameter(version, name, value, lower=0.01, upper=10, *, estimate=True, **more):
    flag = (
        {"parameterScale": "log10", "estimate": int(estimate)}
        if version == 1
        else {"estimate": str(estimate).lower()}
    )
    return {
        "parameterId": name,
        "lowerBound": lower,
        "upperBound": upper,
        "nominalValue": value,
        **flag,
        **more,
    }


def write_problem(folder, version, model=None, **tables):
    """`tables` has the rows of each kind, such as `measurement`. The others get defaults, in which A is measured."""
    run = {"simulationConditionId": "plain"} if version == 1 else {"experimentId": ""}
    tables = {
        "parameter": [parameter(version, "k", 0.8), parameter(version, "back", 0.2)],
        "observable": [{"observableId": "y", "observableFormula": "A", "noiseFormula": 0.05}],
        "measurement": [
            {"observableId": "y", **run, "time": t, "measurement": share_of_a(t)} for t in (0.5, 1, 2, 6)
        ],
        **({"condition": [{"conditionId": "plain"}]} if version == 1 else {}),
    } | tables
    for kind, rows in tables.items():
        pd.DataFrame(rows).to_csv(folder / f"{kind}s.tsv", sep="\t", index=False)
    write(folder / "model.xml", **CONVERSION | (model or {}))
    listed = {f"{kind}_files": [f"{kind}s.tsv"] for kind in tables}
    if version == 1:
        listed = {
            "parameter_file": listed.pop("parameter_files")[0],
            "problems": [listed | {"sbml_files": ["model.xml"]}],
        }
        listed["problems"][0].pop("parameter_files", None)
    else:
        listed["model_files"] = {"conversion": {"language": "sbml", "location": "model.xml"}}
    (folder / "problem.yaml").write_text(
        yaml.safe_dump({"format_version": 1 if version == 1 else "2.0.0", **listed})
    )
    return folder / "problem.yaml"
