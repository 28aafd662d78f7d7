"""The unknowns of a fit: their names, bounds, constraints and prior."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomoed.errors import ExperimentError, finite, listing, suggestion
from pyomoed.estimation.observations.observations import Observations
from pyomoed.experiment.variables import Free, Relation, evaluate
from pyomoed.information.spectrum import SINGULAR
from pyomoed.model.model import Model, as_list
from pyomoed.model.reading.expressions import Algebra, Unreadable, play, record
from pyomoed.model.reading.rules import sides
from pyomoed.model.symbols import column
from pyomoed.simulation.parameterised_model import ParameterisedModel


class Unknowns:
    """The parameters that a fit varies. One that each dataset has for itself is named `parameter@dataset`.

    The layout of dataset k takes the arguments `values[positions[k]] - offsets[k]`. `start`, `lower` and `upper` are in
    the parameters' own units; the solver works on their logarithms where `logarithmic`.
    """

    def __init__(
        self,
        model: Model,
        data: Sequence[Observations],
        parameters: Any,
        *,
        values: Any,
        bounds: Any,
        per_experiment: Any,
        log: Any,
    ) -> None:
        self._model = model
        separate = model.resolve_parameters(per_experiment)
        self.base = base = list(dict.fromkeys([*model.resolve_parameters(parameters), *separate]))
        items = list(values.items()) if hasattr(values, "items") else values
        if items is not None and not isinstance(items, list):
            raise ExperimentError("values must be a dict from names to numbers.")
        specific, shared = {}, {}
        for key, value in items or ():
            if isinstance(key, str) and "@" in key:
                specific[key] = value
            else:
                for name in model.resolve_parameters(key):
                    shared[name] = value
        self.parameterised_models = each = [ParameterisedModel(part.model, base, shared) for part in data]
        self.fixed = {name: value for name, value in each[0].values.items() if name not in base}
        nominal = np.array([one.nominal_in(part.experiment) for one, part in zip(each, data)])
        self.offsets = nominal - np.array([one.arguments for one in each])
        self.names: list[str] = []
        self.positions = np.zeros(nominal.shape, dtype=int)
        for j, name in enumerate(base):
            own = name in separate and len(data) > 1
            self.positions[:, j] = len(self.names) + own * np.arange(len(data))
            self.names += [f"{name}@{part.name}" for part in data] if own else [name]
            if not own and name.endswith("(0)") and np.ptp(nominal[:, j]) > 0:
                raise ExperimentError(
                    f"The experiments start from different {name}. Name it in per_experiment=."
                )
        self.start = np.zeros(len(self.names))
        self.start[self.positions[::-1]] = nominal[::-1]
        for key, value in specific.items():
            self.start[self.indices(key)] = finite(value, f"The value of {key}")

        self._stems = [name.partition("@")[0] for name in self.names]
        ends = [model.dae.bounds_of(stem) for stem in self._stems]
        self.lower, self.upper = np.array(ends, dtype=float).T
        for key, pair in ({} if bounds is None else bounds).items():
            self.lower[self.indices(key)], self.upper[self.indices(key)] = _interval(pair, key)
        self.logarithmic = np.full(len(self.names), log is True)
        for key in () if isinstance(log, bool) else as_list(log):
            self.logarithmic[self.indices(key)] = True
        for i in np.flatnonzero((self.start < self.lower) | (self.start > self.upper)):
            if self.names[i] in specific or self._stems[i] in shared:
                raise ExperimentError(
                    f"The starting value {self.start[i]:g} of {self.names[i]} is outside its bounds."
                )
            self.start[i] = np.clip(self.start[i], self.lower[i], self.upper[i])
        if wrong := [name for name, bad in zip(self.names, self.logarithmic & (self.start <= 0)) if bad]:
            raise ExperimentError(f"{listing(wrong)} must start above 0 to be fitted on a logarithmic scale.")

    def indices(self, key: Any) -> list[int]:
        """The unknowns that a name or component stands for."""
        if isinstance(key, str) and key in self.names:
            return [self.names.index(key)]
        wanted = [key] if isinstance(key, str) and "@" in key else self._model.resolve_parameters(key)
        found = [i for i, stem in enumerate(self._stems) if stem in wanted]
        if not found:
            raise ExperimentError(
                f"{listing(wanted)} is not being estimated. {suggestion(wanted[0], self.names)}"
            )
        return found

    def bounds(self) -> dict[str, tuple[float, float]]:
        lower = np.where(self.logarithmic, np.maximum(self.lower, 0), self.lower)
        ends = zip(self.names, np.asarray(lower).tolist(), self.upper.tolist())
        return {name: (a, b) for name, a, b in ends if a > -math.inf or b < math.inf}

    def to_solver(self, values: np.ndarray) -> np.ndarray:
        """From the parameters' own units to the solver's variables."""
        with np.errstate(divide="ignore"):
            return np.where(self.logarithmic, np.log(np.maximum(values, 0)), values)

    def from_solver(self, x: np.ndarray) -> np.ndarray:
        """From the solver's variables to the parameters' own units, within the bounds."""
        powers = np.exp(np.where(self.logarithmic, np.minimum(x, 700), 0.0))
        return np.clip(np.where(self.logarithmic, powers, x), self.lower, self.upper)

    def constraint_rows(self, constraints: Any) -> tuple[ca.Function, np.ndarray]:
        """A function that gives each constraint g <= 0 beside its gradient, and which of them are equalities."""
        symbols = ca.SX.sym("parameter", len(self.names))
        blanks = {name: Free(0, 1, name=name) for name in self.names}
        if callable(constraints) and not hasattr(constraints, "is_expression_type"):
            constraints = constraints(_CheckedNames(blanks))
        known: dict = {blank: symbols[i] for i, blank in enumerate(blanks.values())}
        rows, equal = [], []
        if not isinstance(constraints, (list, tuple)):
            constraints = [] if constraints is None else [constraints]
        for item in constraints:
            if isinstance(item, Relation):
                difference = evaluate(item.left, known) - evaluate(item.right, known)
                rows.append(difference * (-1 if item.sense == ">=" else 1))
                equal.append(item.sense == "==")
                continue
            try:
                kind, pairs = sides(item)
                rows += [self._translated(left - right, symbols) for left, right in pairs]
            except Unreadable:
                raise ExperimentError(
                    f"A constraint is a Pyomo relation such as m.k1 <= m.k2, or comes from a function such as "
                    f"lambda p: [p['k1'] <= p['k2']]. This is neither: {item!r}."
                ) from None
            equal += [kind == "equal"] * len(pairs)
        stacked = column(rows)
        function = ca.Function("constraints", [symbols], [ca.horzcat(stacked, ca.jacobian(stacked, symbols))])
        return function, np.array(equal, dtype=bool)

    def _translated(self, expression: Any, symbols: ca.SX) -> ca.SX:
        def leaf(item: Any) -> ca.SX:
            if not hasattr(item, "parent_component"):
                return ca.SX(pyo.value(item))
            (name,) = self._model.resolve_parameters(item)
            return symbols[self.names.index(name)] if name in self.names else ca.SX(self._fixed_value(name))

        steps, leaves = record(expression)
        return play(steps, [leaf(item) for item in leaves], Algebra())

    def _fixed_value(self, name: str) -> float:
        if name in self.base or name.endswith("(0)"):
            raise ExperimentError(
                f"For a constraint on {name}, use a function: lambda p: [p['name'] <= ...]."
            )
        return self.fixed.get(name, self._model.dae.values[name])

    def prior_rows(self, prior: Any) -> tuple[np.ndarray, np.ndarray]:
        """R and the mean m of a Gaussian prior, which adds |R (values - m)|^2 to the objective."""
        mean = np.zeros(len(self.names))
        if prior is None:
            return np.zeros((0, len(mean))), mean
        if hasattr(prior, "information") and hasattr(prior, "objective"):
            table = prior.information.matrix.reindex(index=self.names, columns=self.names, fill_value=0.0)
            matrix = table.to_numpy()
            if not matrix.any():
                raise ExperimentError("The fit given as prior says nothing of these parameters.")
            scale = np.sqrt(np.diag(matrix) + (np.diag(matrix) == 0))
            sizes, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
            root = (np.sqrt(np.maximum(sizes, 0))[:, None] * vectors.T * scale)[sizes > SINGULAR]
            return root, prior.values.reindex(self.names, fill_value=0.0).to_numpy()
        if not hasattr(prior, "items"):
            raise ExperimentError("prior must be a Fit, or a dict from names to (mean, standard deviation).")
        precision = np.zeros(len(mean))
        for key, pair in prior.items():
            if not isinstance(pair, (tuple, list)) or len(pair) != 2:
                raise ExperimentError(f"The prior of {key} must be (mean, standard deviation), not {pair!r}.")
            centre, places = finite(pair[0], f"The prior mean of {key}"), self.indices(key)
            mean[places] = centre
            precision[places] = 1 / finite(pair[1], f"The prior standard deviation of {key}", above=0)
        return np.diag(precision)[precision > 0], mean


class _CheckedNames(dict):
    """The `p` of `constraints=lambda p: ...`, which suggests a name when it is asked for an unknown one."""

    def __missing__(self, key: Any) -> Any:
        raise ExperimentError(f"{key} is not being estimated. {suggestion(str(key), self)}")


def _interval(pair: Any, key: Any) -> tuple[float, float]:
    if isinstance(pair, (tuple, list, np.ndarray)) and len(pair) == 2:
        lower = -math.inf if pair[0] is None else pair[0]
        upper = math.inf if pair[1] is None else pair[1]
        if isinstance(lower, numbers.Real) and isinstance(upper, numbers.Real) and lower <= upper:
            return float(lower), float(upper)
    raise ExperimentError(
        f"The bounds of {key} must be (lower, upper), with None for an open end, not {pair!r}."
    )
