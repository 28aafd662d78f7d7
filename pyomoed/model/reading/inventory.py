"""What a Pyomo block holds, grouped by name across time."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port

from pyomoed.errors import ModelError, listing
from pyomoed.model.dae import Event, EventRules
from pyomoed.model.reading.names import Locator, as_tuple, compact, is_continuous_time, is_space
from pyomoed.model.reading.pyomo_internals import IndexedExpression

# The members of one component that differ only in time; the key is None without a time index.
Family = dict[Any, Any]

_HARMLESS = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


class EventTrigger(IndexedExpression):
    """An Expression in time that is 1 or 0. In every experiment, its `assignments` are made each time that it becomes 1.

    Each of those is a state, with the Expression in time that gives its new value. Importers write these.
    """

    def __init__(
        self,
        time: Any,
        *,
        rule: Callable[..., Any],
        assignments: Sequence[tuple[Any, Any]],
        rules: EventRules,
        doc: str | None = None,
    ) -> None:
        super().__init__(time, rule=rule, doc=doc)
        self.assignments, self.rules = list(assignments), rules


def check_block(block: Any) -> None:
    """Refuse what is no constructed block, or holds active components other than equations."""
    if not isinstance(block, BlockData):
        raise ModelError(f"Expected a Pyomo ConcreteModel or one Block, not {type(block).__name__}.")
    if not block.parent_component().is_constructed():
        raise ModelError("The model is abstract. Call create_instance() on it first.")
    for component in block.component_objects(active=True, descend_into=True):
        if isinstance(component, ActiveComponent) and component.ctype not in _HARMLESS:
            if component.is_indexed() and not any(data.active for data in component.values()):
                continue
            if component.ctype is Arc:
                raise ModelError(
                    f"The arc {component.name} is not expanded. "
                    "Apply TransformationFactory('network.expand_arcs') to the model first."
                )
            raise ModelError(f"{component.name} is a {component.ctype.__name__}, which pyomoed cannot read.")


def value_of(data: Any) -> float:
    """The value of a variable or parameter; NaN if it has none."""
    value = data(exception=False) if callable(data) else data
    return float(value) if isinstance(value, (int, float)) or hasattr(value, "__float__") else math.nan


class Inventory:
    """The variables, parameters, Expressions, constraints and events of a block, by name."""

    def __init__(self, block: Any, *, discretised: bool = False) -> None:
        check_block(block)
        self.block = block
        self.locator = Locator(block)
        self.variables: dict[str, Family] = defaultdict(dict)
        self.parameters: dict[str, Family] = defaultdict(dict)
        self.expressions: dict[str, Family] = defaultdict(dict)
        self.constraints: dict[str, Family] = defaultdict(dict)
        self.events: list[Event] = []
        self.immutable: dict[str, Any] = {}
        self.derivatives: dict[str, str] = {}
        self.aliases: dict[str, dict[str, None]] = defaultdict(dict)
        self.empty: dict[str, tuple[Any, Any]] = {}  # constraints that exist at no point, with an index
        self._time_sets: dict[int, Any] = {}
        self._meshes: dict[int, Any] = {}

        for component in block.component_objects(descend_into=True):
            self._add(component)
        self._meshes |= {
            id(s): s for s in block.component_objects(ContinuousSet) if not is_continuous_time(s)
        }
        self.time = self._time(discretised)
        # Whether all continuous sets are discretised, which leaves one large algebraic system.
        self.is_one_system = bool(self._meshes) and self.time is None
        self.points: list[float] = [] if self.time is None else list(self.time)

    def _add(self, component: Any) -> None:
        if component.ctype is Port:
            for port in component.values():
                for label, member in port.vars.items():
                    if hasattr(member, "parent_component"):
                        self._alias(member, f"{self.locator.place(port)[0]}.{label}")
            return
        tables = {
            pyo.Var: self.variables,
            DerivativeVar: self.variables,
            pyo.Param: self.parameters,
            pyo.Expression: self.expressions,
            pyo.Constraint: self.constraints,
            pyo.Block: None,
        }
        if component.ctype not in tables:
            return
        if (found := self.locator.position(component)) and is_continuous_time(found[1]):
            self._time_sets[id(found[1])] = found[1]
        for subset in component.index_set().subsets() if component.is_indexed() else ():
            if isinstance(subset, ContinuousSet) and not is_continuous_time(subset):
                self._meshes[id(subset)] = subset
        table = tables[component.ctype]
        if table is None:
            return
        stem = self.locator.stem(component)[0]
        if component.ctype is pyo.Param and not component.mutable:
            self.immutable[stem] = component
            return
        if table is not self.constraints:
            self._alias(component, stem)
        if component.is_reference():
            return
        for data in component.values():
            name, time = self.locator.place(data)
            table[name][time] = data
        if isinstance(component, EventTrigger):
            names = [tuple(self.locator.stem(own)[0] for own in pair) for pair in component.assignments]
            self.events.append(Event(stem, tuple((state, value) for state, value in names), component.rules))
        if component.ctype is DerivativeVar:
            self._add_derivative(component)
        if table is self.constraints and found and is_continuous_time(found[1]):
            self._add_empty(component, *found)

    def _add_empty(self, component: Any, position: int, time: Any) -> None:
        if len(component) == len(component.index_set()) or not self.is_active(component):
            return
        for index in component.index_set():
            if index not in component and as_tuple(index)[position] == time.last():
                name = self.locator.member(component, index)[0]
                if name not in self.constraints:
                    self.empty[name] = (component, index)

    def _alias(self, component: Any, stem: str) -> None:
        """An indexed component, a Reference or a port stands for the members behind it."""
        if not component.is_indexed():
            self.aliases[compact(stem)][self.locator.place(component)[0]] = None
            return
        whole, own_stem = compact(stem), len(self.locator.stem(component)[0])
        is_reference = component.is_reference()
        for index, data in component.items():
            if hasattr(data, "parent_component"):
                name = self.locator.place(data)[0]
                member = self.locator.member(component, index)[0] if is_reference else name
                self.aliases[whole][name] = None
                self.aliases[compact(stem + member[own_stem:])][name] = None

    def _add_derivative(self, component: Any) -> None:
        if len(component.get_continuousset_list()) > 1:
            raise ModelError(
                f"{component.name} is a second derivative. Write it as two first-order equations."
            )
        state = component.get_state_var()
        for index, data in component.items():
            self.derivatives[self.locator.place(data)[0]] = self.locator.place(state[index])[0]

    def _time(self, discretised: bool) -> Any:
        sets = list(self._time_sets.values())
        if len(sets) > 1:
            raise ModelError(
                f"The model has several continuous sets ({listing(s.name for s in sets)}). "
                "Use one time set throughout, and discretise any other set first."
            )
        meshes = [mesh for mesh in self._meshes.values() if not is_space(mesh)]
        if meshes and not sets and not discretised:
            raise ModelError(
                f"{meshes[0].name} is already discretised. Give Model the block before its "
                "discretisation, or label it as for Pyomo.DoE and use from_labeled()."
            )
        return sets[0] if sets else None

    def is_around(self, data: Any) -> bool:
        """Whether a component belongs to the model around the block, and not to the block."""
        parent = data.parent_block()
        while parent is not None and parent is not self.block:
            data, parent = parent, parent.parent_block()
        return parent is None and data is self.block.model()

    def variables_of_deactivated_constraints(self) -> set[str]:
        members = (family[max(family, key=lambda time: time or 0)] for family in self.constraints.values())
        expressions = (data.expr for data in members if not self.is_active(data))
        return {
            self.locator.place(v)[0] for expression in expressions for v in identify_variables(expression)
        }

    def is_active(self, data: Any) -> bool:
        """Whether a constraint and every block above it are active."""
        while data is not None and data is not self.block:
            if not data.active:
                return False
            data = data.parent_block()
        return True
