"""The unknowns of a fit: their names, starting values, bounds and constraints."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomoed.errors import ExperimentError, finite, listing, suggestion
from pyomoed.estimation.objective.fitted_noise import Part
from pyomoed.estimation.observations.observations import Observations
from pyomoed.experiment.binding import nominal_values
from pyomoed.experiment.carry_over import Carried, Origin, is_noise_part, own_name, stem_of, values_in
from pyomoed.experiment.experiment import named
from pyomoed.experiment.variables import Free, Relation, evaluate
from pyomoed.model.model import Model, as_list
from pyomoed.model.reading.expressions import Algebra, Unreadable, play, record
from pyomoed.model.reading.rules import sides
from pyomoed.model.symbols import column
from pyomoed.simulation.parameterised_model import ParameterisedModel


class Unknowns:
    """The parameters that a fit varies. One that each dataset has for itself is named `parameter@dataset`.

    The layout of dataset k takes the arguments `values[positions[k]] - offsets[k]`, and then its effects
    on the parameters that have a `variation`. The `parts` of the noise come last among the unknowns.
    `start`, `lower` and `upper` are in the parameters' own units. The user has asked for the logarithm of those that
    are `logarithmic`. Those `of_noise` are standard deviations, and a search keeps both kinds `positive`.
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
        parts: Sequence[Part] = (),
        variation: Mapping[str, float] | None = None,
        others: Collection[str] = (),
    ) -> None:
        """The `others` are names in `bounds` that are meant for something else."""
        self._model, self._data, self.parts = model, data, list(parts)
        self.variation = dict(variation or {})
        self.separate = separate = model.resolve_parameters(per_experiment)
        self.base = base = list(dict.fromkeys([*model.resolve_parameters(parameters), *separate]))
        own_values = self._for_datasets(values)
        self.parameterised_models = each = [
            ParameterisedModel(part.model, base, own, variation=variation)
            for part, own in zip(data, own_values)
        ]
        nominal = np.array([one.nominal_in(part.experiment) for one, part in zip(each, data)])
        self.offsets = nominal - np.array([one.arguments[: len(base)] for one in each])
        self.names: list[str] = []
        self.positions = np.zeros(nominal.shape, dtype=int)
        for j, name in enumerate(base):
            own = name in separate and len(data) > 1
            self.positions[:, j] = len(self.names) + own * np.arange(len(data))
            self.names += [own_name(name, part.name) for part in data] if own else [name]
            if not own and name.endswith("(0)") and _starts_differ(name, nominal[:, j], each, data):
                raise ExperimentError(
                    f"The experiments start from different {name}. Name it in per_experiment=."
                )
        self.names += [part.name for part in parts]
        self.start = np.array([0.0] * (len(self.names) - len(parts)) + [part.start for part in parts])
        self.start[self.positions[::-1]] = nominal[::-1]
        self._stems = [name if is_noise_part(name) else stem_of(name) for name in self.names]
        self._set_fixed(data)
        given = {name for own in own_values for name in own}
        self.start = self.point(values) if parts else self.start

        ends = [(0.0, np.inf) if is_noise_part(stem) else model.dae.bounds_of(stem) for stem in self._stems]
        self.lower, self.upper = np.array(ends, dtype=float).T
        for key, pair in ({} if bounds is None else bounds).items():
            if not (isinstance(key, str) and key in others):
                self.lower[self.indices(key)], self.upper[self.indices(key)] = checked_interval(pair, key)
        self.logarithmic = np.full(len(self.names), log is True)
        self.logarithmic[len(self.names) - len(parts) :] = False
        for key in () if isinstance(log, bool) else as_list(log):
            self.logarithmic[self.indices(key)] = True
        deviations = {formula.name for part in data for _, _, formula, _ in part.formulas}
        self.of_noise = np.array([is_noise_part(stem) or stem in deviations for stem in self._stems])
        self.lower = np.where(self.of_noise, np.maximum(self.lower, 0), self.lower)
        for i in np.flatnonzero((self.start < self.lower) | (self.start > self.upper)):
            if self._stems[i] in given and not Origin.of_values(values).datasets:
                raise ExperimentError(
                    f"The starting value {self.start[i]:g} of {self.names[i]} is outside its bounds."
                )
            self.start[i] = np.clip(self.start[i], self.lower[i], self.upper[i])
        if wrong := [name for name, bad in zip(self.names, self.logarithmic & (self.start <= 0)) if bad]:
            raise ExperimentError(f"{listing(wrong)} must start above 0 to be fitted on a logarithmic scale.")
        self.positive = self.logarithmic | (self.of_noise & (self.lower < self.upper))
        if wrong := [name for name, bad in zip(self.names, self.positive & (self.start <= 0)) if bad]:
            raise ExperimentError(f"{listing(wrong)} is a standard deviation, and must start above 0.")

    def _set_fixed(self, data: Sequence[Observations]) -> None:
        """Sets `fixed`, the values given for parameters that are not estimated, and `starts`, as in an `Origin`."""
        held = [
            values_in(one.values, part.experiment.initial)
            for one, part in zip(self.parameterised_models, data)
        ]
        self.fixed: dict[str, float] = {}
        for name in dict.fromkeys(name for own in held for name in own if name not in self.base):
            if len({own.get(name) for own in held}) == 1:
                self.fixed[name] = float(held[0][name])
            else:
                self.fixed |= {
                    own_name(name, part.name): float(own[name])
                    for own, part in zip(held, data)
                    if name in own
                }
        self.starts: dict[str, float | None] = {}
        for stem in {stem for name in (*self.names, *self.fixed) if (stem := stem_of(name)).endswith("(0)")}:
            for part in data[::-1]:
                stated = part.experiment.initial.get(
                    stem[:-3], part.model.dae.initial_values.get(stem[:-3], np.nan)
                )
                for name in {stem, own_name(stem, part.name)} & {*self.names, *self.fixed}:
                    self.starts[name] = stated if isinstance(stated, float) and not np.isnan(stated) else None
        self.starts = dict(sorted(self.starts.items()))

    def indices(self, key: Any) -> list[int]:
        """The unknowns that a name or component stands for."""
        if isinstance(key, str) and key in self.names:
            return [self.names.index(key)]
        wanted = (
            [key]
            if isinstance(key, str) and ("@" in key or is_noise_part(key))
            else self._model.resolve_parameters(key)
        )
        found = [i for i, stem in enumerate(self._stems) if stem in wanted]
        if not found:
            raise ExperimentError(
                f"{listing(wanted)} is not being estimated. {suggestion(wanted[0], self.names)}"
            )
        return found

    def _for_datasets(self, values: Any) -> list[dict[str, float]]:
        """What `values` gives each dataset, by the model's own names."""
        from_fit = bool(Origin.of_values(values).datasets)
        return [
            nominal_values(
                self._model, values if from_fit else _without_others(values, part, self._data), part.identity
            )
            for part in self._data
        ]

    def with_fixed(self, values: Any) -> Unknowns:
        """The same unknowns, where the parameters that are not estimated follow `values` as far as it names them."""
        others = [{n: v for n, v in own.items() if n not in self.base} for own in self._for_datasets(values)]
        if not any(others):
            return self
        changed = copy(self)
        changed.parameterised_models = [
            ParameterisedModel(one.model, self.base, one.values | own, variation=self.variation)
            for one, own in zip(self.parameterised_models, others)
        ]
        return changed

    def point(self, values: Any) -> np.ndarray:
        """The unknowns at `values`, or else at their start. They may lie outside the bounds."""
        point = self.start.copy()
        for own, part, places in list(zip(self._for_datasets(values), self._data, self.positions))[::-1]:
            own = values_in(own, part.experiment.initial)
            point[places] = [own.get(name, point[i]) for name, i in zip(self.base, places)]
        for i, (name, *_) in enumerate(self.parts, len(self.names) - len(self.parts)):
            if values is not None and name in values:
                point[i] = finite(values[name], f"The value of {name}")
        return point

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


def _without_others(values: Any, dataset: Observations, data: Sequence[Observations]) -> dict[str, Any]:
    """A user's values without those, such as `k@other`, that are meant for the fit's other datasets."""
    found = named(values, "values", lambda value, _: value)
    owners = {
        key: key.partition("@")[2] for key in found if "@" in key and key not in dataset.model.parameters
    }
    names = [part.name for part in data] if owners else []
    for key, owner in owners.items():
        # Several of them come from another fit, and stand for their mean.
        if owner not in names and sum(stem_of(other) == stem_of(key) for other in owners) == 1:
            raise ExperimentError(f"{key} names no dataset of this fit. {suggestion(owner, names)}")
    return {
        key: value
        for key, value in found.items()
        if owners.get(key) == dataset.name or owners.get(key) not in names
    }


def _starts_differ(
    name: str, nominal: np.ndarray, models: Sequence[ParameterisedModel], data: Sequence[Observations]
) -> bool:
    """Whether the datasets state different starts for one shared unknown. A fit's value for it changes nothing."""
    if isinstance(models[0].values.get(name), Carried):
        return len({part.experiment.initial.get(name[:-3]) for part in data} - {None}) > 1
    return bool(np.ptp(nominal) > 0)


class _CheckedNames(dict):
    """The `p` of `constraints=lambda p: ...`, which suggests a name when it is asked for an unknown one."""

    def __missing__(self, key: Any) -> Any:
        raise ExperimentError(f"{key} is not being estimated. {suggestion(str(key), self)}")


def check_bounds(bounds: Any) -> None:
    if bounds is not None and not hasattr(bounds, "items"):
        raise ExperimentError("bounds must be a dict from names to (lower, upper).")


def checked_interval(pair: Any, key: Any) -> tuple[float, float]:
    if isinstance(pair, (tuple, list, np.ndarray)) and len(pair) == 2:
        lower = -math.inf if pair[0] is None else pair[0]
        upper = math.inf if pair[1] is None else pair[1]
        if isinstance(lower, numbers.Real) and isinstance(upper, numbers.Real) and lower <= upper:
            return float(lower), float(upper)
    raise ExperimentError(
        f"The bounds of {key} must be (lower, upper), with None for an open end, not {pair!r}."
    )
