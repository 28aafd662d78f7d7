"""Reading the nonlinear regression problems of NIST's Statistical Reference Datasets."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from blocks import static


class Problem(NamedTuple):
    model: object
    table: pd.DataFrame
    certified: pd.DataFrame
    squares: float


def read(path):
    text = path.read_text()
    rows = re.findall(r"^\s*(b\d+)\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", text, re.M)
    certified = (
        pd.DataFrame(rows, columns=["name", "first", "second", "value", "error"])
        .set_index("name")
        .astype(float)
    )
    heading, *lines = text[text.rindex("Data:") + 5 :].strip().splitlines()
    table = pd.DataFrame([line.split() for line in lines if line.strip()], columns=heading.split()).astype(
        float
    )
    left, formula = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.M | re.S).groups()
    if left != "y":
        table["y"] = np.log(table["y"])
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    functions = {"exp": pyo.exp, "cos": pyo.cos, "sin": pyo.sin, "arctan": pyo.atan, "pi": math.pi}
    inputs = [name for name in table if name != "y"]
    model = static(
        lambda m: eval(formula, functions, {n: m.component(n) for n in [*inputs, *certified.index]}),
        inputs,
        **certified["first"],
    )
    return Problem(model, table, certified, float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1]))
