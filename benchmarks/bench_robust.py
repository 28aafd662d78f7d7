"""The study of De Pauw's chapter 8: robust sampling plans for the fed-batch reactor, beside his table 8.5."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
from timing import fresh, table

import pyomoed as oed
from pyomoed import models
from pyomoed.simulation.collocation.collocation import Collocation
from pyomoed.simulation.integration.integration import Integration

VALUES = {"mu_max": 0.3537, "K_S": 0.0627, "Y": 0.424, "K_d": 0.0011}
BOX = {"mu_max": (0.2835, 0.4241), "K_S": (0.0466, 0.0788), "Y": (0.2313, 0.6167), "K_d": (0, 0.0675)}
STUDY = {
    "ED": (oed.Expected(BOX, samples=100, average="value"), 5.52e5),
    "EID": (oed.Expected(BOX, samples=100, average="inverse"), 4.17e5),
    "API": (oed.Expected(BOX, samples=100), 4.69e5),
    "MMD": (oed.Maximin(BOX, samples=100), 2.95e6),
    "LSID": (oed.SensitivityIndex(BOX), 2.32e6),
    "GSID": (oed.SensitivityIndex(BOX, samples=100), 4.06e6),
}


def analyses(name: str) -> int:
    """Every solve of the model with its sensitivities counts, those for verification too."""
    planned, robust = models.fed_batch_experiment(), STUDY[name][0]
    measurements = [
        replace(item, times=oed.Samples(10, among=np.arange(121) / 12)) for item in planned.measurements
    ]
    experiment = replace(planned, inputs={"Q": oed.Steps([0, 2.4], [6])}, measurements=measurements)
    problem = (models.fed_batch(), experiment, list(VALUES))
    with (
        mock.patch.object(Collocation, "solve", autospec=True, side_effect=Collocation.solve) as collocations,
        mock.patch.object(
            Integration, "__init__", autospec=True, side_effect=Integration.__init__
        ) as integrations,
    ):
        if name == "LSID":
            oed.pareto_front(*problem, objectives=["D", robust], values=VALUES, progress=False)
        else:
            oed.design_experiment(*problem, values=VALUES, robust=robust, progress=False)
    return collocations.call_count + integrations.call_count


def rows() -> Iterator[list[Any]]:
    for name, (_, published) in STUDY.items():
        run = fresh(analyses, name)
        ratio = published / run.result
        yield [name, run.seconds, run.result, published, ratio]


if __name__ == "__main__":
    table("Design | Time (s) | Sensitivity analyses | Table 8.5 | Times fewer", rows())
