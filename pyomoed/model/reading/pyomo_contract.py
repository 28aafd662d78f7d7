"""How Pyomo must behave for a model to be read rightly, checked once in a process before the first is read.

Each clause tries one thing on a tiny block. Together they take a few milliseconds, which are saved on the very
release that the package's tests try them on.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomoed.errors import ModelError
from pyomoed.model.reading import pyomo_internals as internals
from pyomoed.model.reading.expressions import Algebra, play, record
from pyomoed.model.reading.names import Locator
from pyomoed.model.reading.symbolic_time import SymbolicTime, trace


def _keeps_rules(m: Any) -> bool:
    m.c = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 0)
    m.e = pyo.Expression(m.t, rule=lambda m, t: t + 1)
    m.p = pyo.Param(m.t, initialize=lambda m, t: t + 2, mutable=True)
    m.v = pyo.Var(m.t, initialize=lambda m, t: t + 3, dense=False)
    values = [internals.rule_of(component)(m, 0.5) for component in (m.e, m.p, m.v)]
    return values == [1.5, 2.5, 3.5] and internals.rule_of(m.c)(m, 4).args[0] is m.x[4]


def _keeps_bounds(m: Any) -> bool:
    m.ruled, m.constant = pyo.Var(m.t, bounds=lambda m, t: (None, t)), pyo.Var(m.t, bounds=(1, 2))
    found = [tuple(internals.bounds_rule_of(variable)(m, 0.5)) for variable in (m.ruled, m.constant)]
    return found == [(None, 0.5), (1, 2)] and internals.bounds_rule_of(m.x) is None


def _tells_tables_from_rules(m: Any) -> bool:
    m.table, m.constant = pyo.Param(m.t, initialize={0: 1, 4: 2}), pyo.Param(m.t, initialize=1)
    found = [
        (internals.rule_of(item), internals.was_given_a_table(item), internals.was_given_nothing(item))
        for item in (m.table, m.constant, m.x)
    ]
    return found == [(None, True, False), (None, False, False), (None, False, True)]


def _stores_members(m: Any) -> bool:
    m.p = pyo.Param(m.t, default=1, mutable=True)
    with internals.untouched(m):
        stored = m.p[4] is internals.stored_members(m.p)[4]
    return stored and not list(m.p.sparse_keys())


def _looks_up_by_hash(m: Any) -> bool:
    (piece,) = trace(lambda t: (m.x[t], t == 4, t in {4}), 0, 4)
    return (
        piece.result is not None and piece.result[0] is m.x[4] and not any(piece.result[1:]) and len(m.t) == 2
    )


def _keeps_time_symbolic(m: Any) -> bool:
    pieces = trace(
        lambda t: (t in pyo.RangeSet(0, 9, 0), pyo.Expr_if(t < 3, pyo.cos(t + 1), m.x[t] * t))[1], 0, 4
    )
    return all(sum(isinstance(leaf, SymbolicTime) for leaf in record(p.result)[1]) == 3 for p in pieces)


def _lets_rules_branch(m: Any) -> bool:
    pieces = trace(lambda t: "early" if t <= 3 else "late", 0, 4)
    return [(piece.start, piece.closed, piece.result) for piece in pieces] == [
        (0, True, "early"),
        (3, False, "late"),
    ]


def _rebuilds_blocks(m: Any) -> bool:
    m.b = pyo.Block(m.t, ["a b"], rule=lambda b, t, _: b.add_component("e", pyo.Expression(expr=t)))
    original = m.b[4, "a b"]
    with internals.rebuilt_block(original, (0.5, "a b")) as scratch:
        found = Locator(m).place(scratch.e), scratch.e()
    return found == (("b[a b].e", 4), 0.5) and m.b[4, "a b"] is original


def _builds_known_expressions(m: Any) -> bool:
    a, b = m.x[0], m.x[4]
    a.value, b.value = 2, 3
    expression = (
        pyo.Expr_if(a < b, a / b, b)
        - 5 * a
        + a**b * pyo.exp(-a)
        + pyo.Expr_if(pyo.inequality(2, a, 4), b**2, 0)
    )
    steps, leaves = record(expression)
    found = play(steps, [ca.SX(pyo.value(leaf)) for leaf in leaves], Algebra())
    return abs(float(found) - pyo.value(expression)) < 1e-12


CLAUSES: dict[str, Callable[[Any], bool]] = {
    "A component keeps its rule, which can be called again for another time.": _keeps_rules,
    "A variable keeps what declared its bounds, which can be asked for another time.": _keeps_bounds,
    "A component remembers whether it was given a rule, a table, a constant or nothing.": _tells_tables_from_rules,
    "A component keeps its members in a dict, from which they can be removed.": _stores_members,
    "A member is found by the hash of its index, asked for by Pyomo's own code.": _looks_up_by_hash,
    "A symbolic time stays a leaf of the expressions that use it.": _keeps_time_symbolic,
    "A comparison of the time decides an `if` in a rule.": _lets_rules_branch,
    "A block's rule can fill a new block that stands in its place.": _rebuilds_blocks,
    "Expressions consist of the known kinds of node, with their operands in the known order.": _builds_known_expressions,
}


@cache
def check_pyomo() -> None:
    """Raise a `ModelError` that names the first clause which the installed Pyomo breaks."""
    if internals.version == internals.TESTED_VERSION + ".0":
        return
    for clause, holds in CLAUSES.items():
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 4))
        m.x = pyo.Var(m.t)
        try:
            if not holds(m):
                raise ValueError("Pyomo gave another result.")
        except Exception as error:
            raise ModelError(internals.mismatch(clause)) from error
