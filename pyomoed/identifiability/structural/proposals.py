"""Combinations of parameters that a user proposes, as text or as Pyomo expressions."""

from __future__ import annotations

import re
from typing import Any, ClassVar

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from pyomoed.errors import ExperimentError, listing, quoted, suggestion
from pyomoed.identifiability.structural.question import Question
from pyomoed.model.formulas import MAX_LENGTH, TextFormula
from pyomoed.model.model import as_list
from pyomoed.model.reading.expressions import FUNCTIONS, Algebra, Unreadable, play, record
from pyomoed.model.symbols import symbol_names

# What looks like the name of a component or of an initial value, so that a wrong one can be named whole.
_COMPONENT = re.compile(r"[^\W\d]\w*(?:\[[^][]*\]|\.[^\W\d]\w*)*(?:\(0\))?")


class _Combination(TextFormula):
    functions: ClassVar = {name: (1, getattr(ca, name)) for name in [*FUNCTIONS, "sqrt"]}
    max_depth: ClassVar = 400  # a sum may run over many parameters

    def error(self, problem: str) -> ExperimentError:
        return ExperimentError(f"Cannot read the combination {quoted(self.text)}: it {problem}.")


def proposed_combinations(question: Question, combinations: Any) -> dict[str, ca.SX]:
    found = {}
    studied = {question.symbols[name].name() for name in question.parameters}
    for item in as_list(combinations):
        if not isinstance(item, str) and not hasattr(item, "is_expression_type"):
            raise ExperimentError(f"A combination is text or a Pyomo expression, not {type(item).__name__}.")
        expression = _from_text(question, item) if isinstance(item, str) else _from_pyomo(question, item)
        if not studied.intersection(symbol_names(expression)):
            raise ExperimentError(
                f"The combination '{item}' depends on none of the parameters {listing(question.parameters)}."
            )
        found[str(item)] = expression
    return found


def _from_pyomo(question: Question, expression: Any) -> ca.SX:
    def symbol(leaf: Any) -> ca.SX:
        if leaf.__class__ in native_types or leaf.is_constant():
            return ca.SX(pyo.value(leaf))
        names = question.model.resolve_parameters(leaf)
        if names[0] not in question.symbols:
            raise ExperimentError(
                f"The combination '{expression}' uses {names[0]}. Add it to the parameters."
            )
        return question.symbols[names[0]]

    try:
        if expression.is_indexed():
            raise Unreadable("it is indexed")
        steps, leaves = record(expression)
        return play(steps, [symbol(leaf) for leaf in leaves], Algebra())
    except Unreadable as reason:
        raise ExperimentError(f"Cannot read the combination '{expression}': {reason}.") from None


def _from_text(question: Question, text: str) -> ca.SX:
    written = {
        name
        for name in _COMPONENT.findall(text[:MAX_LENGTH])
        if name.removesuffix("(0)") not in _Combination.functions
    }
    formula = _Combination(text, "The combination", {*question.symbols, *written})
    for name in formula.names:
        if name not in question.symbols:
            advice = suggestion(name, question.symbols)
            raise ExperimentError(f"The combination '{text}' uses {name}, which is not a parameter. {advice}")
    return ca.SX(formula(question.symbols))
