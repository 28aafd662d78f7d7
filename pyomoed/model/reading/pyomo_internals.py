"""All that the package takes from Pyomo beyond its documented interface.

No other module touches a private attribute of Pyomo's, imports from its undocumented modules, or asks which of
Pyomo's functions is calling. `pyomo_contract` states how each of these things must behave, and checks it.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.expression import IndexedExpression as IndexedExpression
from pyomo.core.base.units_container import UnitsError as UnitsError
from pyomo.dae import DerivativeVar
from pyomo.opt import Solution
from pyomo.version import version as version

TESTED_VERSION = "6.11"


def mismatch(expected: str) -> str:
    """The message for a Pyomo that does not do what is `expected`."""
    return (
        f"pyomoed cannot work with Pyomo {version}, and might misread a model. It relies on this, which does not "
        f'hold: {expected} Upgrade pyomoed, or run: pip install "pyomo=={TESTED_VERSION}.*"'
    )


try:
    from pyomo.core.base.component_namer import index_repr as index_repr
    from pyomo.core.base.component_namer import name_repr as name_repr
    from pyomo.core.base.initializer import InitializerBase, ItemInitializer
    from pyomo.core.base.range import NumericRange
    from pyomo.core.base.units_container import _PyomoUnit
    from pyomo.core.staleflag import StaleFlagManager as StaleFlagManager
except ImportError as error:
    raise ImportError(mismatch(f"Its modules are laid out as in {TESTED_VERSION} ({error}).")) from error


def _given(component: Any) -> Any:
    return component._rule_init if component.ctype in (pyo.Var, DerivativeVar) else component._rule


def rule_of(component: Any) -> Any:
    """The function `(block, index)` that built a component or gave its values. None for a table or a constant."""
    rule = _given(component)
    if isinstance(rule, InitializerBase) and (isinstance(rule, ItemInitializer) or rule.constant()):
        return None
    return rule


def bounds_rule_of(variable: Any) -> Any:
    """The function `(block, index)` that gives each new member of a Var its bounds. None if it declares none."""
    return variable._rule_bounds


def was_given_a_table(component: Any) -> bool:
    """Whether a Param's or a Var's values were listed by index."""
    return isinstance(rule := _given(component), InitializerBase) and rule.contains_indices()


def was_given_nothing(component: Any) -> bool:
    """Whether a component was declared with no rule, table or constant."""
    return _given(component) is None


def stored_members(component: Any) -> Any:
    """The members that exist, by index. Unlike `component[index]`, looking at them creates none."""
    return component._data


@contextmanager
def untouched(block: Any) -> Iterator[None]:
    """Pyomo creates a sparse component's members when they are first looked at. Take those away again."""
    top = (block.model() or block) if isinstance(block, BlockData) else None
    components = () if top is None else top.component_objects((pyo.Var, pyo.Param, DerivativeVar))
    before = [
        (members, set(members)) for members in map(stored_members, components) if isinstance(members, dict)
    ]
    try:
        yield
    finally:
        for members, keys in before:
            if len(members) > len(keys):
                kept = {key: data for key, data in members.items() if key in keys}
                members.clear()
                members.update(kept)


@contextmanager
def rebuilt_block(original: Any, index: Any) -> Iterator[Any]:
    """A new block, filled by the rule of `original` for another `index`, which takes its place and name meanwhile."""
    component, key = original.parent_component(), original.index()
    scratch = component._data[key] = BlockData(component)
    try:
        scratch._index = index
        built = component._rule(scratch, index)
        if built is not scratch and isinstance(built, BlockData):
            scratch.transfer_attributes_from(built)
        scratch._index = key
        yield scratch
    finally:
        component._data[key] = original


def is_pyomo_looking_up() -> bool:
    """For `__hash__` and `__eq__`: whether Pyomo is finding a component's member, and not a rule testing a value."""
    frame = sys._getframe(2)
    while frame.f_back is not None and frame.f_code.co_name in ("__contains__", "get"):
        if not frame.f_globals.get("__name__", "").startswith("pyomo."):
            break
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith(("pyomo.", "collections"))


def keep_symbolic(kind: type) -> None:
    """Else `value in RangeSet(...)` makes Pyomo register its class as a plain number, for every later model too."""
    if hasattr(NumericRange, "_types_comparable_to_int"):
        NumericRange._types_comparable_to_int.add(kind)


def is_unit(leaf: Any) -> bool:
    return isinstance(leaf, _PyomoUnit)


def solution_by_names() -> Solution:
    """An empty solution, whose variables and constraints are to be listed under their names."""
    solution = Solution()
    solution._cuid = False
    return solution
