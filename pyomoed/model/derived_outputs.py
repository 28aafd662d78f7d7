"""Outputs that a user writes as text, such as "X * V", without adding an Expression to the block."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar

import casadi as ca

from pyomoed.errors import ModelError, listing
from pyomoed.model.formulas import FUNCTIONS, NAME, TextFormula
from pyomoed.model.model import Model
from pyomoed.model.reading.names import compact, name_of

_IN_CASADI = {"exp": ca.exp, "ln": ca.log, "log": ca.log, "log10": ca.log10, "sqrt": ca.sqrt, "tanh": ca.tanh}
_IN_CASADI |= {"abs": ca.fabs, "min": ca.fmin, "max": ca.fmax}


class SymbolicFormula(TextFormula):
    """A formula in a model's names, and in the `others`, that is called with CasADi's symbols."""

    functions: ClassVar = {
        name: (count, _IN_CASADI.get(name, own)) for name, (count, own) in FUNCTIONS.items()
    }
    how_to_shorten: ClassVar = ". Write it as an Expression in the block"

    def __init__(self, text: str, place: str, model: Model | None, others: Iterable[str] = ()) -> None:
        names = [
            *others,
            *(model.aliases if model else ()),
            *(f"{name}(0)" for name in (model.states if model else ())),
        ]
        super().__init__(text, place, [name for name in names if name in text and not NAME.fullmatch(name)])


def is_time(model: Model, name: str) -> bool:
    """Whether a name in a formula stands for the time."""
    return name in ("t", "time") and not model.dae.static and not model.resolve_names(name)


def single_output(model: Model, name: str) -> str:
    """The model's own name for one output or parameter."""
    found = model.resolve_outputs(name)
    if len(found) > 1:
        raise ModelError(f"{name} stands for {listing(found)}. Name one of them.")
    return found[0]


def with_output(model: Model, output: Any, place: str) -> tuple[Model, str]:
    """The model and its own name for an output. For a formula, that is a copy of the model with one more output."""
    text = name_of(output).strip()
    if model.resolve_names(text) or NAME.fullmatch(text) or not isinstance(output, str):
        return model, single_output(model, text)
    formula, dae = SymbolicFormula(text, place, model), model.dae
    if starts := [name for name in formula.names if name.endswith("(0)")]:
        raise formula.error(f"names the initial value {starts[0]}. Write its number instead")
    expression = formula(
        {
            name: dae.symbols.time if is_time(model, name) else dae.measurable[single_output(model, name)]
            for name in formula.names
        }
    )
    extended = copy(model)
    extended.block, extended.aliases = model.block, model.aliases | {compact(text): [text]}
    extended.dae = replace(dae, outputs=dae.outputs | {text: ca.SX(expression)}, compiled={})
    return extended, text
