"""The public function `from_sbml`."""

from __future__ import annotations

import importlib.util

from pyomoed.errors import ModelError, PyomoedError
from pyomoed.interchange.sbml.block import model_of
from pyomoed.model.model import Model, as_list
from pyomoed.storage.files import as_path
from pyomoed.typing import FilePath, Inputs, Names


def require(module: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise PyomoedError(
            f'{purpose} needs the extra petab: pip install python-libsbml petab, or pip install ".[petab]" in the source.'
        )


def from_sbml(path: FilePath, *, inputs: Names | Inputs = ()) -> Model:
    """Import an SBML model of Level 2 or 3.

    SBML's ids are the model's names, and a species' name means what it means in the file's formulas: its concentration,
    unless it has only substance units. A local parameter `k` of the reaction `R` is `R_k`. The model's events happen in
    every experiment.

    Parameters
    ----------
    path : str or Path
        The file. The files of its external submodels must be on the same computer.
    inputs : Names or Inputs, optional
        The ids of parameters, compartments or boundary species that an experiment may vary over time. Each keeps its
        value in the file as its default. One that has an assignment rule loses that rule. As a dict, it gives
        other defaults.

    Returns
    -------
    Model
        Its `block` is an ordinary Pyomo block. After changing that, read it again with
        `Model(block, time_unit=model.time_unit)`.

    Raises
    ------
    DataError
        The file cannot be read.
    ModelError
        The model is invalid, or uses a feature that is not supported.
    PyomoedError
        The extra `petab` is not installed.
    """
    require("libsbml", "Reading SBML")
    from pyomoed.interchange.sbml.description import describe
    from pyomoed.interchange.sbml.document import read_document

    path, names = as_path(path, "An SBML file"), list(dict.fromkeys(as_list(inputs)))
    network = describe(read_document(path), path)
    try:
        return model_of(network, inputs if isinstance(inputs, dict) else names)
    except ModelError as error:
        raise ModelError(f"Cannot import {path}. {error}") from None
