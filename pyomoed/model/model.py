"""The public class `Model`: a DAE, with the look-up of the names that users give."""

from __future__ import annotations

from collections.abc import Container, Iterable
from functools import cached_property
from typing import Any

from pyomo.core.base.block import BlockData

from pyomoed.errors import ModelError, listing, suggestion, warn
from pyomoed.model.dae import NameTuple
from pyomoed.model.dimensions import Dimensions
from pyomoed.model.initial import check_initial_conditions
from pyomoed.model.reading.inventory import Inventory
from pyomoed.model.reading.names import Locator, compact, name_of
from pyomoed.model.reading.pyomo_contract import check_pyomo
from pyomoed.model.reading.pyomo_internals import untouched
from pyomoed.model.reading.reader import read
from pyomoed.typing import ByName, Inputs, Names, Unit
from pyomoed.units.conversion import time_unit_named, unit_named


def as_list(items: Any) -> list[Any]:
    """One name or component, or several."""
    single = isinstance(items, str) or hasattr(items, "parent_block") or not isinstance(items, Iterable)
    return [items] if single else list(items)


class Model:
    """A Pyomo block, read once as an ODE, an index-1 DAE or a static model.

    Parameters
    ----------
    block : ConcreteModel or Block
        It must not be discretised in time. It is never changed, and later changes to it are not seen.
    inputs : Names or Inputs, optional
        What an experiment may vary over time, or in a static model what differs between runs. As a dict, it also
        gives each input the number or profile that it has where an experiment leaves it out.
    parameters : Names, optional
        Fixed Vars or mutable Params that have a time index but are constant, such as the volume of an IDAES reactor.
        They become parameters, which can be estimated. Otherwise they are inputs.
    time_unit : str or Pyomo unit, optional
        The unit of the model's time, such as "s", "min", "h" or "d". By default it is the one that the block's Pyomo
        units imply, if they do.
    units : dict, optional
        Units by name, as Pyomo units or as text such as "mg/l/h", for what has none in the block.

    Attributes
    ----------
    time_unit : str or None
        The unit of time, if it is known.
    units : dict
        The unit of each output and parameter that has one, and of "time". Data are converted to these.

    Raises
    ------
    ModelError
        The block is no ODE, index-1 DAE or static model. The message names the equations or variables at fault.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo.dae import ContinuousSet, DerivativeVar
    >>> import pyomoed as oed
    >>> m = pyo.ConcreteModel()
    >>> m.t, m.k = ContinuousSet(bounds=(0, 5)), pyo.Param(initialize=0.5, mutable=True)
    >>> m.x = pyo.Var(m.t)
    >>> m.dx = DerivativeVar(m.x)
    >>> m.x[0].fix(1)
    >>> m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
    >>> oed.simulate(oed.Model(m), times=[2])["x"].round(5).tolist()  # exp(-1)
    [0.36788]
    """

    def __init__(
        self,
        block: BlockData,
        *,
        inputs: Names | Inputs = (),
        parameters: Names = (),
        time_unit: Unit | None = None,
        units: ByName[Unit] | None = None,
    ) -> None:
        self._read(block, inputs, parameters, time_unit, units)

    @classmethod
    def _discretised(cls, block: Any, inputs: Any) -> Model:
        """A block on its own mesh, as one algebraic system."""
        model = cls.__new__(cls)
        model._read(block, inputs, (), None, None, discretised=True)
        return model

    def _read(
        self,
        block: Any,
        inputs: Any,
        parameters: Any,
        time_unit: Any,
        units: Any,
        *,
        discretised: bool = False,
    ) -> None:
        check_pyomo()
        self.block = block
        defaults = dict(inputs) if isinstance(inputs, dict) else {}
        with untouched(block):
            inventory = Inventory(block, discretised=discretised)
            self._prefix = compact(name_of(block)) + "." if block.parent_block() is not None else ""
            self.aliases = {alias: list(names) for alias, names in inventory.aliases.items()}
            self._immutable = set(map(compact, inventory.immutable))
            declared = [name for item in as_list(inputs) for name in self._members(item)]
            if computed := [name for name in declared if name in inventory.expressions]:
                raise ModelError(
                    f"{listing(computed)} is an Expression. An input is a Var or a mutable Param."
                )
            self.mesh_on_trust = inventory.is_one_system
            held = [name for item in as_list(parameters) for name in self._members(item)]
            self.dae = read(inventory, list(dict.fromkeys(declared)), held)
            dimensions = Dimensions(inventory, self._stated(units))
            self.time_unit = self._time_unit(time_unit, dimensions)
            self.units = dimensions.units([*self.dae.outputs, *self.dae.parameters], self.time_unit)
        self.units |= {"time": self.time_unit} if self.time_unit else {}
        for limit in self.dae.point_limits:
            self.aliases.setdefault(compact(limit.output), [limit.output])
        self.declared_inputs = tuple(declared)
        self.default_inputs = {name: value for key, value in defaults.items() for name in self._members(key)}
        check_initial_conditions(self.dae)

    def _stated(self, units: Any) -> dict[str, str]:
        if units is not None and not hasattr(units, "items"):
            raise ModelError(f"units must be a dict from names to units, not {type(units).__name__}.")
        found: dict[str, str] = {}
        for key, unit in (units or {}).items():
            if (text := unit_named(unit)) is None:
                raise ModelError(
                    f"The unit of {name_of(key)}, {unit!r}, is not known to Pyomo. Write it as in 'g/m**3' or '1/d'."
                )
            found |= dict.fromkeys(self._members(key), text)
        return found

    def _time_unit(self, given: Any, dimensions: Dimensions) -> str | None:
        implied = None if self.dae.static else dimensions.time_unit()
        if given is None:
            return implied
        if (unit := time_unit_named(given)) is None:
            raise ModelError(
                f"time_unit must be a unit of time, such as 's', 'min', 'h' or 'd', not {given!r}."
            )
        if implied not in (None, unit):
            warn(
                f"time_unit is {unit}, but by the block's Pyomo units its equations are per {implied}. "
                "One of the two is wrong, and so are the units shown with results."
            )
        return unit

    @property
    def states(self) -> tuple[str, ...]:
        return self.dae.states

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return NameTuple(name for name in self.dae.inputs if name not in self.dae.slopes.values())

    @property
    def parameters(self) -> tuple[str, ...]:
        """The mutable Params and fixed Vars without a time index, and those that were named as parameters."""
        return self.dae.parameters

    @property
    def outputs(self) -> tuple[str, ...]:
        """Everything that can be measured: states, algebraic variables, inputs and named Expressions."""
        return tuple(self.dae.outputs)

    def __repr__(self) -> str:
        parts = {"states": self.states, "inputs": self.inputs, "parameters": self.parameters}
        return f"Model({'; '.join(f'{label}: {listing(names)}' for label, names in parts.items())})"

    def __getstate__(self) -> dict[str, Any]:
        # Rules are often lambdas, which do not pickle, and a worker needs only the DAE.
        return {**self.__dict__, "block": None}

    def resolve_names(self, name: str) -> list[str]:
        """The model's own names that a name stands for. There are none if it is unknown."""
        key = compact(name)
        return self.aliases.get(key) or self.aliases.get(key.removeprefix(self._prefix), [])

    def _members(self, item: Any) -> list[str]:
        name = name_of(item)
        if found := self.resolve_names(name):
            return found
        for key in (compact(name), compact(name).removeprefix(self._prefix)):
            if key in self._immutable or key.rpartition("[")[0] in self._immutable:
                raise ModelError(
                    f"{name} is a Param that is not mutable, so Pyomo has frozen its value into the equations. "
                    "Declare it with mutable=True."
                )
        raise ModelError(f"The model has no '{name}'. {suggestion(name, self.aliases)}")

    def _resolve(self, item: Any, allowed: Container[str], role: str, advice: str) -> list[str]:
        names = self._members(item)
        for name in names:
            if name not in allowed and name in self.dae.unreadable:
                raise ModelError(f"Cannot read {name}: {self.dae.unreadable[name]}.")
        if wrong := [name for name in names if name not in allowed]:
            if allowed is self.parameters and wrong[0] in self.inputs:
                advice += " If it is constant in time, name it in Model(block, parameters=[...])."
            raise ModelError(f"{listing(wrong)} is not {role}. {advice}")
        return names

    def resolve_outputs(self, items: Any) -> list[str]:
        """The model's own names for one output or several. An indexed component gives all its members."""
        advice = "Measure a state, an Expression, or a variable that an equation determines."
        role = "an output of the model"
        return [
            name for item in as_list(items) for name in self._resolve(item, self.dae.measurable, role, advice)
        ]

    @cached_property
    def _advice_on_inputs(self) -> str:
        return f"The inputs are: {listing(self.inputs)}. Name it in Model(inputs=...), or set a constant in conditions."

    def resolve_inputs(self, item: Any) -> list[str]:
        return self._effective(self._resolve(item, self.inputs, "an input", self._advice_on_inputs))

    def resolve_conditions(self, item: Any) -> list[str]:
        advice = "Conditions are mutable Params or fixed Vars without a time index; use inputs or initial for others."
        names = self._effective(self._resolve(item, self.parameters, "a constant of the model", advice))
        for name in filter(self.dae.frozen_in_bounds.get, names):
            warn(
                f"The bound of {self.dae.frozen_in_bounds[name]} keeps the value that {name} has in the block. "
                "For a bound that follows a condition, write an inequality."
            )
        return names

    def resolve_initial(self, item: Any) -> list[str]:
        variables = set() if self.dae.static else {n for n in self.dae.outputs if n in self.dae.values}
        advice = f"The states are: {listing(self.states)}."
        return self._resolve(item, variables - set(self.inputs), "a variable with an initial value", advice)

    def resolve_states(self, item: Any) -> list[str]:
        return self._resolve(item, self.states, "a state", f"The states are: {listing(self.states)}.")

    def resolve_parameters(self, items: Any) -> list[str]:
        """Parameters and initial values such as `X(0)`, in the order given."""
        advice = "Parameters are mutable Params or fixed Vars without a time index; an initial state is written 'X(0)'."
        names: list[str] = []
        for item in as_list(items):
            if isinstance(item, str) and item.endswith("(0)"):
                names += [f"{name}(0)" for name in self.resolve_initial(item.removesuffix("(0)"))]
            elif self._is_at_start(item):
                names += [f"{name}(0)" for name in self.resolve_initial(item)]
            else:
                names += self._resolve(item, self.parameters, "a parameter", advice)
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ModelError(f"{listing(sorted(repeated))} is named twice among the parameters.")
        return names

    def _is_at_start(self, item: Any) -> bool:
        if self.dae.static or not hasattr(item, "is_indexed") or item.is_indexed():
            return False
        at_start = Locator(None).place(item)[1] == self.dae.start
        return bool(at_start) and self._members(item)[0] not in self.parameters

    def _effective(self, names: list[str]) -> list[str]:
        if not self.dae.used.intersection(names):
            raise ModelError(
                f"{listing(names)} appears in no equation, so setting it would change nothing. "
                "A rule that takes value() of it has frozen the number."
            )
        return names
