"""PEtab's formulas, from the petab library's parser. That builds SymPy's trees from a grammar, and executes nothing."""

from __future__ import annotations

import math
import re
from functools import lru_cache
from itertools import accumulate
from typing import Any

import sympy
from petab.v1.math import sympify_petab

from pyomoed.errors import ModelError, quoted
from pyomoed.interchange.petab.tables import Row, as_number
from pyomoed.interchange.sbml import formula as f
from pyomoed.interchange.sbml.formula import Formula, apply
from pyomoed.interchange.sbml.mathml import OPERATIONS

LONGEST, MOST_BRACKETS = 20_000, 30
_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
# SymPy's classes, by the names that MathML has for them. The others have the same name in both, or an "a" for "arc".
_IN_MATHML = {"Add": "plus", "Mul": "times", "Pow": "power", "Equality": "eq", "Unequality": "neq"}
_IN_MATHML |= {"StrictLessThan": "lt", "LessThan": "leq", "StrictGreaterThan": "gt", "GreaterThan": "geq"}


def formula_in(row: Row, text: str) -> Formula:
    """The formula that a text in this row stands for."""
    try:
        return _parsed(text)
    except RecursionError:
        raise row.error(f"The formula {quoted(text)} is nested too deeply, or has too many terms.") from None
    except (ModelError, ValueError, TypeError, AssertionError, AttributeError, ArithmeticError) as error:
        raise row.error(f"Cannot read the formula {quoted(text)}: {str(error)[-300:]}.") from None


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Formula:
    if (value := as_number(text)) is not None:
        return f.number(value)
    if _NAME.fullmatch(text) and text.lower() not in ("true", "false", "time"):
        return f.name(text)
    if (
        len(text) > LONGEST
        or max(accumulate((c == "(") - (c == ")") for c in text), default=0) > MOST_BRACKETS
    ):
        raise ModelError(f"it is over the limit of {LONGEST:,} characters or {MOST_BRACKETS} nested brackets")
    if re.search(r"\d[eE][-+]?\d{4}", text):
        raise ModelError("it holds a number that is too large")
    return _converted(sympify_petab(text, evaluate=False))


def _converted(node: Any) -> Formula:
    if node.is_Symbol:
        return f.TIME if node.name == "time" else f.name(node.name)
    if not node.args:
        return f.number(bool(node) if node in (sympy.true, sympy.false) else float(node))
    if isinstance(node, sympy.Piecewise):
        return f.piecewise(*(_converted(part) for pair in node.args for part in pair.args))
    operands, kind = [_converted(part) for part in node.args], type(node).__name__
    if kind == "log":
        return OPERATIONS["log"](*operands[::-1]) if len(operands) == 2 else apply("log", *operands)
    if kind == "sign":
        return apply("<", 0, operands[0]) - apply("<", operands[0], 0)
    if kind == "ITE":
        return apply("if", *operands)
    if kind == "Mul" and (last := operands[-1]).operation == "^" and last.operands[1].number == -1:
        return apply("*", *operands[:-1]) / last.operands[0]
    label = _IN_MATHML.get(kind, kind.lower())
    if (operation := OPERATIONS.get(label) or OPERATIONS.get(f"arc{label[1:]}")) is None:
        raise ModelError(f"it uses {kind}, which is not supported")
    found = operation(*operands)
    # SymPy would go on to compute such a number, with as many digits as it takes.
    if (
        found.number is not None
        and math.isinf(found.value)
        and all(math.isfinite(x.value or 0) for x in operands)
    ):
        raise ModelError("it holds a number that is too large")
    return found
