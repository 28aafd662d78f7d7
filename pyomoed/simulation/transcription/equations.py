"""The many equations of one form in a transcription: written out in Pyomo, or kept as calls of one function.

Writing an equation as a Pyomo expression and reading it back for the solver takes about a millisecond, and a large
design NLP has 100,000 of them. So the arguments of each call are noted, and `solvers.pyomo_nlp` maps the function over
them. A model that the package solves itself needs no more. One that the user gets is written out as well, and its calls
stand in for those constraints for as long as the user leaves them as they are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import identify_variables

from pyomoed.simulation.transcription.emission import Emitter

Place = tuple[Any, Any]  # an indexed constraint, and an index of it
_NUDGE = 1e-6  # of a variable's size, for a difference quotient that only sets a scale


def set_size(data: Any, size: float) -> None:
    """Scale a Pyomo variable or constraint whose typical magnitude is `size`."""
    data.model().scaling_factor[data] = 1 / size


def require(constraints: Any, index: Any, residual: Any, size: float) -> None:
    """Add `residual == 0`, where `size` is the residual's typical magnitude."""
    constraints[index] = residual == 0
    set_size(constraints[index], size)


class Call(NamedTuple):
    """One call of an `Emitter`, whose flattened arguments are the `leaves`: variables, parameters and numbers.

    Its outputs are new equations with these `sizes`, or else they are added to the constraints `rows`. If those were
    written out with these outputs in them, `written` holds their expressions.
    """

    leaves: list[Any]
    sizes: np.ndarray | None = None
    rows: Sequence[Any] = ()
    written: Sequence[Any] = ()

    @property
    def is_current(self) -> bool:
        """Whether the user has neither changed nor removed a constraint that was written out."""
        return all(
            row.active and row.parent_block() is not None and row.expr is own
            for row, own in zip(self.rows, self.written)
        )


Calls = dict[Emitter, list[Call]]
# The calls of the models that users have got. A copy of such a model has none, and is read in the usual way.
CALLS_OF: WeakKeyDictionary[Any, Calls] = WeakKeyDictionary()


class Equations:
    """Adds equations to a model. Unless they are `written` out, the model is incomplete without the `calls`."""

    def __init__(
        self, *, written: bool = True, noted: bool = True, check: Callable[[], None] = lambda: None
    ) -> None:
        """Equations that are written out need not be `noted`. `check` is called now and then, and may raise an exception."""
        self.written, self._noted, self._check = written, noted, check
        self.calls: Calls = {}
        self._stand_ins: dict[int, tuple[Any, Any]] = {}  # each expression, with the variable that equals it

    def require(
        self, block: Any, emit: Emitter, arguments: Sequence[Any], places: Iterable[Place], sizes: np.ndarray
    ) -> None:
        """The outputs of `emit` must be 0. `places` and `sizes` have an entry for each, in the order of its arrays."""
        call = Call(self._leaves(block, arguments) if self._noted else [], sizes)
        if self.written:
            residuals, rows = np.concatenate(emit(block, *arguments), axis=None), []
            for (constraints, index), residual, size in zip(places, residuals, sizes.tolist()):
                require(constraints, index, residual, size)
                rows.append(constraints[index])
            call = Call(call.leaves, None, rows, [row.expr for row in rows])
        if self._noted:
            self.calls.setdefault(emit, []).append(call)

    def require_sums(
        self,
        block: Any,
        emit: Emitter,
        arguments: Sequence[Sequence[Any]],
        places: Sequence[Place],
        rests: Sequence[Any],
    ) -> None:
        """Each output of `emit`, summed over the calls with these `arguments` and added to its rest, must be 0."""
        terms = [np.concatenate(emit(block, *own), axis=None) for own in arguments] if self.written else []
        for k, ((constraints, index), rest) in enumerate(zip(places, rests)):
            constraints[index] = pyo.quicksum([rest, *(own[k] for own in terms)]) == 0
        if not self.written:
            sums = [constraints[index] for constraints, index in places]
            calls = [Call(self._leaves(block, own), None, sums) for own in arguments]
            self.calls.setdefault(emit, []).extend(calls)

    def _leaves(self, block: Any, arguments: Sequence[Any]) -> list[Any]:
        self._check()
        flat = (x for argument in arguments for x in np.asarray(argument, dtype=object).flat)
        return [
            self._stand_in(block, x) if x.__class__ not in native_types and x.is_expression_type() else x
            for x in flat
        ]

    def _stand_in(self, block: Any, expression: Any) -> Any:
        """A variable that equals the expression."""
        if id(expression) not in self._stand_ins:
            model, value = block.model(), pyo.value(expression)
            if model.component("stand_in") is None:
                model.stand_in, model.stand_in_definition = pyo.VarList(), pyo.Constraint(pyo.Any)
            variable, size = model.stand_in.add(), _size_of(expression, model) or 1.0
            variable.value = value
            set_size(variable, size)
            require(model.stand_in_definition, len(model.stand_in), variable - expression, size)
            self._stand_ins[id(expression)] = expression, variable
        return self._stand_ins[id(expression)][1]


def _size_of(expression: Any, model: Any) -> float:
    """The larger of an expression's value and its change when its variables change by their sizes."""
    value, change = pyo.value(expression), 0.0
    for variable in identify_variables(expression):
        before = variable.value
        variable.set_value(before + _NUDGE / model.scaling_factor.get(variable, 1.0), skip_validation=True)
        change += abs((pyo.value(expression, exception=False) or value) - value) / _NUDGE
        variable.set_value(before, skip_validation=True)
    return max(abs(value), change)
