"""Combinations of parameters that a user proposes, as text or as Pyomo expressions."""

from __future__ import annotations

import re
from typing import Any, ClassVar

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from pyomoed.errors import ExperimentError, listing, quoted, suggestion
from pyomoed.identifiability.structural.problem import StructuralProblem
from pyomoed.model.formulas import MAX_LENGTH, TextFormula
from pyomoed.model.model import as_list
from pyomoed.model.reading.expressions import FUNCTIONS, Algebra, Unreadable, play, record
from pyomoed.model.symbols import symbol_names

# What looks like the name of a component or of an initial value, so that a wrong one can be named whole.
_COMPONENT = re.compile(r"[^\W\d]\w*(?:\[[^][]*\]|\.[^\W\d]\w*)*(?:\(0\))?")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBER = re.compile(rf"(?<![\w.])(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?{_DIGITS})?")


class _Combination(TextFormula):
    """A formula of the parameters, with CasADi's functions."""

    functions: ClassVar = {name: (1, getattr(ca, name)) for name in [*FUNCTIONS, "sqrt"]}
    max_brackets: ClassVar = 200  # the most that Python's parser takes
    max_depth: ClassVar = MAX_LENGTH  # a sum may run over as many parameters as fit into the text
    how_to_shorten: ClassVar = ""  # only a Petersen matrix has terms

    def error(self, fault: str) -> ExperimentError:
        return ExperimentError(f"Cannot read the combination {quoted(self.text)}: it {fault}.")


def proposed_combinations(problem: StructuralProblem, combinations: Any) -> dict[str, ca.SX]:
    """Each combination as an expression of the problem's symbols, by its text."""
    found = {}
    studied = {problem.symbols[name].name() for name in problem.parameters}
    for item in as_list(combinations):
        if not isinstance(item, str) and not hasattr(item, "is_expression_type"):
            raise ExperimentError(f"A combination is text or a Pyomo expression, not {type(item).__name__}.")
        expression = _from_text(problem, item) if isinstance(item, str) else _from_pyomo(problem, item)
        if not studied.intersection(symbol_names(expression)):
            raise ExperimentError(
                f"The combination '{item}' depends on none of the parameters {listing(problem.parameters)}."
            )
        found[str(item)] = expression
    return found


def _from_pyomo(problem: StructuralProblem, expression: Any) -> ca.SX:
    def symbol(leaf: Any) -> ca.SX:
        if leaf.__class__ in native_types or leaf.is_constant():
            return ca.SX(pyo.value(leaf))
        names = problem.model.resolve_parameters(leaf)
        if names[0] not in problem.symbols:
            raise ExperimentError(
                f"The combination '{expression}' uses {names[0]}. Add it to the parameters."
            )
        return problem.symbols[names[0]]

    try:
        if expression.is_indexed():
            raise Unreadable("it is indexed")
        steps, leaves = record(expression)
        return play(steps, [symbol(leaf) for leaf in leaves], Algebra())
    except Unreadable as reason:
        raise ExperimentError(f"Cannot read the combination '{expression}': {reason}.") from None


def _from_text(problem: StructuralProblem, text: str) -> ca.SX:
    head = text[:MAX_LENGTH]  # a longer text is refused below
    written = [n for n in _COMPONENT.findall(head) if n.removesuffix("(0)") not in _Combination.functions]
    # A formula has no numbers with grouped digits, such as 1_000, so these enter it as names.
    values = {word: float(word) for word in _NUMBER.findall(head) if "_" in word} | problem.symbols
    try:
        formula = _Combination(text, "The combination", {*values, *written})
    except RecursionError:
        raise ExperimentError(f"Cannot read the combination {quoted(text)}: it is too long.") from None
    for name in formula.names:
        if name not in values:
            advice = suggestion(name, problem.symbols)
            raise ExperimentError(f"The combination '{text}' uses {name}, which is not a parameter. {advice}")
    return ca.SX(formula(values))
