"""The input of a structural analysis: outputs, unknown and known quantities, and random points to evaluate at."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np
from pyomo.dae import ContinuousSet

from pyomoed.errors import ExperimentError, finite, listing
from pyomoed.experiment.binding import bind, check_model, resolved
from pyomoed.experiment.experiment import Experiment, named
from pyomoed.model.model import Model, as_list
from pyomoed.model.symbols import column
from pyomoed.simulation.parameterised_model import ParameterisedModel


class StructuralProblem:
    """The checked arguments of `structural_identifiability`.

    `symbols` stand for the `parameters` under study, and then for the `known` numbers. `stacked` is their column.
    `held` has the inputs that are constant.
    """

    def __init__(
        self,
        model: Model,
        outputs: Any,
        parameters: Any,
        unknown_initial: Any,
        inputs: Any,
        values: Any,
        duration: float | None,
    ) -> None:
        self.model = check_model(model)
        self.dae = dae = model.dae
        outputs = model.resolve_outputs(outputs)
        self.outputs = list(dict.fromkeys(outputs))
        if not self.outputs:
            raise ExperimentError(f"Name at least one output. The model has: {listing(model.outputs)}.")
        if isinstance(unknown_initial, bool):
            unknown_initial = model.states if unknown_initial else ()
        starts = [f"{name}(0)" for item in as_list(unknown_initial) for name in model.resolve_initial(item)]
        names = list(dict.fromkeys([*model.resolve_parameters(parameters), *starts]))
        parameterised = ParameterisedModel(model, names, values)
        self.parameters, self.values = parameterised.parameters, parameterised.values
        held = named(inputs, "inputs", lambda value, name: finite(value, f"The constant input {name}"))
        self.held = resolved(held, model.resolve_inputs)
        self.duration = self._duration(duration)
        self.nominal = self._nominal(parameterised)

        everything = {name: dae.values[name] for name in dae.parameters} | self.values
        self.known = {name: value for name, value in everything.items() if name not in self.parameters}
        own = dict(zip(dae.parameters, ca.vertsplit(dae.symbols.parameters)))
        names = [*self.parameters, *self.known]
        self.symbols = {name: own[name] if name in own else ca.SX.sym(name) for name in names}
        self.stacked = column(self.symbols.values())

    def _duration(self, duration: float | None) -> float | None:
        if self.dae.static:
            if duration is not None:
                raise ExperimentError("The model is static, so it has no duration.")
            return None
        if duration is not None:
            return finite(duration, "duration", above=0)
        block = self.model.block
        sets = [] if block is None else block.model().component_objects(ContinuousSet)
        return next((float(s.last() - s.first()) for s in sets if s.first() == self.dae.start), 1.0)

    def _nominal(self, parameterised: ParameterisedModel) -> np.ndarray:
        """The parameters' nominal values. An unknown initial state needs no value in the block."""
        values = {**self.dae.values, **self.values}
        if unset := [n for n in self.parameters if n.endswith("(0)") and n not in self.values]:
            inputs = {name: self.dae.guess(name) for name in self.dae.inputs} | self.held
            try:
                experiment = Experiment(duration=self.duration, inputs=inputs)
                return parameterised.nominal_in(bind(self.model, experiment))
            except ExperimentError:
                values |= {name: self.dae.guess(name[:-3]) for name in unset}
        return np.array([values[name] for name in self.parameters])

    def _near(self, name: str, value: float, spread: float, random: np.random.Generator) -> float:
        """A random number near `value` and within the bounds. It is never 0 or `value`, which may be special cases."""
        lower, upper = self.dae.bounds_of(name)
        value = value if math.isfinite(value) else self.dae.guess(name.removesuffix("(0)"))
        reach = spread * (abs(value) or min(5.0, upper - lower) or 1.0)
        low, high = max(value - reach, lower), min(value + reach, upper)
        if value == 0 and high > 0:
            low = high / 5
        return float(random.uniform(low, high) if low < high else value + reach * random.uniform(0.1, 1))

    def random_point(self, spread: float, random: np.random.Generator) -> np.ndarray:
        """Random values of the parameters, up to the share `spread` from the nominal ones."""
        return np.array([self._near(n, v, spread, random) for n, v in zip(self.parameters, self.nominal)])

    def random_inputs(self, spread: float, random: np.random.Generator, *, wide: bool = False) -> np.ndarray:
        """Random values of the inputs. `wide` ones cover the bounds, or else a factor of ten either way."""
        found = []
        for name in self.dae.inputs:
            lower, upper = self.dae.bounds_of(name)
            centre = self.dae.guess(name)
            if wide and math.isfinite(upper - lower):
                centre = random.uniform(lower, upper)
            elif wide:
                centre = min(max((centre or 1.0) * 10 ** random.uniform(-1, 1), lower), upper)
            found.append(self.held[name] if name in self.held else self._near(name, centre, spread, random))
        return np.array(found)
