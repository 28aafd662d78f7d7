"""Names of Pyomo components, without their time index."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.component import ComponentBase
from pyomo.dae import ContinuousSet

from pyomoed.errors import ModelError
from pyomoed.model.reading.pyomo_internals import index_repr, name_repr
from pyomoed.model.reading.symbolic_time import SymbolicTime

# An importer sets this attribute to a component's name, which Pyomo may not allow, as with "index", or may put in quotes.
OWN_NAME = "pyomoed_name"


def is_continuous_time(index_set: Any) -> bool:
    """Time is the continuous set that has not been discretised."""
    return isinstance(index_set, ContinuousSet) and "scheme" not in index_set.get_discretization_info()


def _is_steady_time(index_set: Any) -> bool:
    """A steady IDAES flowsheet indexes everything by a time set of one point."""
    owner = index_set.parent_block()
    return hasattr(owner, "is_flowsheet") and owner.time is index_set and len(index_set) == 1


def is_space(mesh: Any) -> bool:
    """Whether a continuous set is known not to be time: it lies in an IDAES flowsheet that has another set for that."""
    owner = mesh.parent_block()
    while owner is not None and not hasattr(owner, "is_flowsheet"):
        owner = owner.parent_block()
    return owner is not None and owner.time is not mesh


def time_position(component: Any) -> tuple[int, Any] | None:
    """Where time stands in the component's index, and the time set; None if it does not."""
    if not component.is_indexed():
        return None
    found, offset = None, 0
    for subset in component.index_set().subsets(expand_all_set_operators=False):
        if is_continuous_time(subset) or _is_steady_time(subset):
            if found is not None:
                raise ModelError(
                    f"{component.name} is indexed by more than one continuous set. Discretise space first, "
                    "so that only time is continuous, or discretise both and use from_labeled()."
                )
            found = (offset, subset)
        if not isinstance(subset.dimen, int):
            break
        offset += subset.dimen
    return found


def as_tuple(index: Any) -> tuple:
    return index if isinstance(index, tuple) else (index,)


class Locator:
    """Gives each piece of a model its name relative to `root`, and the time at which it stands."""

    def __init__(self, root: Any) -> None:
        self._root = root
        self._positions: dict[int, tuple[Any, tuple[int, Any] | None]] = {}
        self._places: dict[int, tuple[Any, tuple[str, Any]]] = {}

    def position(self, component: Any) -> tuple[int, Any] | None:
        if id(component) not in self._positions:
            self._positions[id(component)] = (component, time_position(component))
        return self._positions[id(component)][1]

    def stem(self, component: Any) -> tuple[str, Any]:
        """The name of a whole component, and the time of the block that holds it."""
        parent, name = (
            component.parent_block(),
            vars(component).get(OWN_NAME) or name_repr(component.local_name),
        )
        if parent is None or parent is self._root or parent.parent_block() is None:
            return name, None
        prefix, time = self.place(parent)
        return f"{prefix}.{name}", time

    def member(self, component: Any, index: Any) -> tuple[str, Any]:
        name, time = self.stem(component)
        if not component.is_indexed():
            return name, time
        parts = as_tuple(index)
        if found := self.position(component):
            position, time_set = found
            if is_continuous_time(time_set):
                if time is not None:
                    raise ModelError(f"{name} is indexed by time inside a block that is indexed by time.")
                time = parts[position]
                time = time.piece.alias if isinstance(time, SymbolicTime) else time
            parts = parts[:position] + parts[position + 1 :]
        return (name + index_repr(parts if len(parts) > 1 else parts[0]) if parts else name), time

    def place(self, data: Any) -> tuple[str, Any]:
        if id(data) not in self._places:
            self._places[id(data)] = (data, self.member(data.parent_component(), data.index()))
        return self._places[id(data)][1]


def name_of(item: Any) -> str:
    """The name that a string or a Pyomo component stands for."""
    if isinstance(item, str):
        return item
    if not isinstance(item, ComponentBase):
        raise ModelError(f"Expected a name or a Pyomo component, not {item!r}.")
    locator = Locator(None)
    if not item.is_indexed():
        return locator.place(item)[0]
    return locator.stem(item)[0]


def compact(name: str) -> str:
    """Spaces and quotes in an index do not matter: `C['A', 1]` is `C[A,1]`."""
    return name.replace(" ", "").replace("'", "").replace('"', "")
