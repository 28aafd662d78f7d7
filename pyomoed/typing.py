"""Names for what the public functions take. The text under each alias says what may be passed."""

from __future__ import annotations

import concurrent.futures
import datetime
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ForwardRef, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numeric_expr import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

if TYPE_CHECKING:
    from pyomoed import Dataset, Design, Ds, Experiment, Fit, Information, Minimise, PredictionVariance
    from pyomoed.estimation.uncertainty.samples import ParameterSamples
    from pyomoed.experiment.profiles import Ramps, Steps
    from pyomoed.experiment.terms import Term
    from pyomoed.experiment.variables import Blank, Relation
else:  # These classes' modules import this one, so they are looked up only when an annotation is evaluated.
    for _module, _names in {
        "pyomoed": "Dataset Design Ds Experiment Fit Information Minimise PredictionVariance Ramps Steps",
        "pyomoed.estimation.uncertainty.samples": "ParameterSamples",
        "pyomoed.experiment.terms": "Term",
        "pyomoed.experiment.variables": "Blank Relation",
    }.items():
        globals().update({name: ForwardRef(name, module=_module) for name in _names.split()})

T = TypeVar("T")


class LabeledExperiment(Protocol):
    """An experiment written for Pyomo.DoE or parmest."""

    def get_labeled_model(self) -> BlockData: ...


class Distribution(Protocol):
    """A distribution of one variable, such as `scipy.stats.norm(1, 0.1)`."""

    def ppf(self, q: Any, /) -> Any: ...


class RandomVariable(Protocol):
    """A distribution of SciPy's newer kind, such as `scipy.stats.Normal(mu=1, sigma=0.1)`."""

    def icdf(self, p: Any, /) -> Any: ...


class DaskClient(Protocol):
    """A `distributed.Client`. Dask is optional, so its class is not named here."""

    submit: Any
    scatter: Any


FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file or folder, as text or as a `pathlib.Path`."""

Moment: TypeAlias = str | datetime.datetime
"""A date with a time of day: a `datetime`, or text such as `"2025-03-14 08:00"`."""

Name: TypeAlias = str | ComponentBase
"""A component of the model, or its name: `m.k`, `"k"`, `"C[A]"`, `"tank.V"`, or `"X(0)"` for an initial value."""

Names: TypeAlias = Name | Iterable[Name]
"""One `Name` or several. An indexed component stands for all its members."""

Unit: TypeAlias = str | NumericValue
"""A unit of the model: a Pyomo unit such as `units.g / units.L`, or text in that spelling such as `"g/m**3"`."""

ModelValue: TypeAlias = float | Blank | Term | NumericValue | Name
"""A number, a `Free`, a `Name`, or a Pyomo expression of the model's parameters such as `10 * m.F`."""

Deviation: TypeAlias = float | Term | NumericValue | Name
"""A standard deviation: a number, a `Name`, or a Pyomo expression of the model such as `m.a + m.b * m.y`."""

# With `Name` for its keys, a type checker would refuse a plain `dict[str, T]`.
ByName: TypeAlias = Mapping[Any, T]
"""A dict, or a Pyomo `ComponentMap`, whose keys are names or components."""

Values: TypeAlias = ByName[float] | pd.Series
"""A number for each of some names, such as `{"mu_max": 0.4}` or `fit.values`."""

Variation: TypeAlias = ByName[float] | pd.Series
"""For each parameter or initial value that differs between experiments, the standard deviation of its logarithm."""

Inputs: TypeAlias = ByName[float | Blank | Steps | Ramps]
"""For each input a number, a `Free` or a `Choice`, or a profile over time."""

Bounds: TypeAlias = ByName[tuple[float | None, float | None]]
"""`{name: (lower, upper)}`, with None for an open end."""

Times: TypeAlias = float | Iterable[float]
"""One time or several, on the model's clock."""

Matrix: TypeAlias = np.ndarray | pd.DataFrame | Sequence[Sequence[float]]
"""A two-dimensional array, a table, or a list of rows."""

Experiments: TypeAlias = Experiment | Iterable[Experiment]
"""One `Experiment` or several."""

Datasets: TypeAlias = Dataset | Iterable[Dataset]
"""One `Dataset` or several."""

Prior: TypeAlias = (
    Information | Fit | Design | Values | Matrix | Sequence[Information | Fit | Design | Values | Matrix]
)
"""Earlier knowledge for a design: a result with an information matrix, standard deviations by name, an unscaled
information matrix, or a list of these."""

FitPrior: TypeAlias = Fit | ByName[tuple[float, float]]
"""Earlier knowledge for a fit: an earlier `Fit`, or `{name: (mean, standard deviation)}`."""

Marginals: TypeAlias = ByName[tuple[float, float] | Distribution | RandomVariable]
"""For each parameter a range `(lower, upper)`, or a distribution from `scipy.stats`."""

Uncertainty: TypeAlias = Marginals | Fit | ParameterSamples | pd.DataFrame
"""What parameter values are drawn from: `Marginals`, a `Fit`, its bootstrap or posterior, or a table of samples."""

DesignCriterion: TypeAlias = str | Ds | PredictionVariance | Minimise
"""One of "D", "A", "modA", "E" and "modE", a `Ds`, a `PredictionVariance`, or a `Minimise` or `Maximise`."""

DesignConstraints: TypeAlias = Relation | Sequence[Relation]
"""Comparisons among `Free` variables, such as `a + b <= 5`."""

DesignStart: TypeAlias = Design | Mapping[str, float] | pd.Series
"""An earlier `Design`, or values by the names of the design variables."""

ParameterConstraints: TypeAlias = (
    RelationalExpression | Sequence[RelationalExpression] | Callable[[Mapping[str, Any]], DesignConstraints]
)
"""Pyomo relations among the parameters, or a function such as `lambda p: [p["a"] <= p["b"]]`."""

Combination: TypeAlias = str | NumericValue
"""An expression of the parameters, as text such as `"mu * X / Y"` or built from their Pyomo components."""

Executor: TypeAlias = int | concurrent.futures.Executor | DaskClient
"""Where long work runs: a number of local processes, a `concurrent.futures` executor, or a Dask client."""
