"""The structure of a system of equations: which equation determines which unknown.

Equations and unknowns are the two sides of a bipartite graph, with an edge wherever an unknown occurs in an equation.
The system can determine its unknowns only if that graph has a perfect matching. Otherwise, the nodes that alternating
paths reach from an unmatched equation or unknown are its over- or underdetermined part (Dulmage and Mendelsohn 1958).

In the block triangular form of a square system, a block of size one is an equation g(z) = 0 that is in no algebraic
loop. If it is linear in its unknown z, then z = -g(0) / g' is substituted wherever z occurs.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import TypeVar

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from pyomoed.model.symbols import column, symbol_names

_FEW_EQUATIONS = 100  # are matched one by one sooner than SciPy can set up its matrices

T = TypeVar("T")


def matched_columns(graph: csr_array) -> np.ndarray:
    """The column of each row in a maximum matching of a matrix's pattern, or -1 for a row that is left over.

    It is the largest flow from the rows to the columns. SciPy's own function for matchings takes exponential time on
    some chains of equations, such as a collocation's.
    """
    rows, columns = graph.shape
    source, sink = rows + columns, rows + columns + 1
    tails = np.concatenate(
        [np.full(rows, source), np.arange(rows).repeat(np.diff(graph.indptr)), np.arange(rows, source)]
    )
    heads = np.concatenate([np.arange(rows), rows + graph.indices, np.full(columns, sink)])
    edges = tails.astype(np.int32), heads.astype(np.int32)
    network = csr_array((np.ones(len(tails), dtype=np.int32), edges), shape=(sink + 1, sink + 1))
    flow, matched = maximum_flow(network, source, sink).flow.tocoo(), np.full(rows, -1)
    is_used = (flow.data > 0) & (flow.row < rows)
    matched[flow.row[is_used]] = flow.col[is_used] - rows
    return matched


class Matching:
    """A maximum matching of equations to unknowns, which can be extended one equation at a time."""

    def __init__(self, incidence: Mapping[str, Sequence[str]], unknowns: Iterable[str]) -> None:
        self.incidence = dict(incidence)
        self.unknowns = list(unknowns)
        self.equation_of: dict[str, str] = {}
        if len(incidence) <= _FEW_EQUATIONS:
            for equation, row in incidence.items():
                self.add(equation, row)
            return
        position = {name: i for i, name in enumerate(self.unknowns)}
        columns = np.array([position[name] for row in incidence.values() for name in row], dtype=np.int32)
        starts = np.cumsum([0, *map(len, incidence.values())], dtype=np.int32)
        graph = csr_array((np.ones(len(columns)), columns, starts), shape=(len(incidence), len(position)))
        matched = matched_columns(graph)
        self.equation_of = {self.unknowns[j]: name for name, j in zip(incidence, matched) if j >= 0}

    def add(self, equation: str, unknowns: Sequence[str]) -> bool:
        """Take in an equation, unless all its unknowns are already determined."""
        came_from: dict[str, str | None] = dict.fromkeys(unknowns)
        queue = list(unknowns)
        for unknown in queue:
            if unknown not in self.equation_of:
                while (previous := came_from[unknown]) is not None:
                    self.equation_of[unknown] = self.equation_of[previous]
                    unknown = previous
                self.equation_of[unknown] = equation
                self.incidence[equation] = unknowns
                return True
            for other in self.incidence[self.equation_of[unknown]]:
                if other not in came_from:
                    came_from[other] = unknown
                    queue.append(other)
        return False

    def needed_for(self, unknowns: Iterable[str]) -> list[str]:
        """These unknowns, and all that must be known to compute them."""
        neighbours = {name: self.incidence.get(self.equation_of.get(name, ""), ()) for name in self.unknowns}
        return reachable(unknowns, neighbours.__getitem__)

    def determined_by(self, equations: Container[str]) -> set[str]:
        """The unknowns whose values depend on these equations."""
        neighbours: dict[str, list[str]] = {name: [] for name in self.unknowns}
        for unknown, equation in self.equation_of.items():
            for other in self.incidence[equation]:
                neighbours[other].append(unknown)
        return set(
            reachable([u for u, e in self.equation_of.items() if e in equations], neighbours.__getitem__)
        )

    def overdetermined(self) -> list[str]:
        """The equations among which some are too many (Dulmage-Mendelsohn)."""
        matched = set(self.equation_of.values())
        neighbours = {
            e: [self.equation_of[u] for u in row if u in self.equation_of]
            for e, row in self.incidence.items()
        }
        return reachable([name for name in self.incidence if name not in matched], neighbours.__getitem__)

    def underdetermined(self) -> list[str]:
        """The unknowns among which some lack an equation."""
        unknown_of = {equation: unknown for unknown, equation in self.equation_of.items()}
        neighbours: dict[str, list[str]] = {name: [] for name in self.unknowns}
        for equation, row in self.incidence.items():
            for unknown in row:
                if equation in unknown_of:
                    neighbours[unknown].append(unknown_of[equation])
        return reachable(
            [name for name in self.unknowns if name not in self.equation_of], neighbours.__getitem__
        )


def reachable(first: Iterable[T], neighbours: Callable[[T], Iterable[T]]) -> list[T]:
    """The `first` nodes of a graph and all that they lead to, the nearest first."""
    seen = set(found := list(dict.fromkeys(first)))
    for name in found:
        for other in neighbours(name):
            if other not in seen:
                seen.add(other)
                found.append(other)
    return found


def incidence(equations: Mapping[str, ca.SX], unknowns: Mapping[str, ca.SX]) -> dict[str, list[str]]:
    """The unknowns in each equation."""
    names = list(unknowns)
    pattern = ca.jacobian_sparsity(column(equations.values()), column(unknowns.values()))
    rows: dict[str, list[str]] = {name: [] for name in equations}
    labels = list(equations)
    for i, j in zip(*pattern.get_triplet()):
        rows[labels[i]].append(names[j])
    return rows


def eliminate(
    equations: Mapping[str, ca.SX], unknowns: Mapping[str, ca.SX], others: list[ca.SX]
) -> tuple[dict[str, ca.SX], list[str], list[ca.SX]]:
    """Solve each equation of a square system that is linear in its own unknown and in no loop.

    Returns the remaining equations and unknowns, and `others` with the solved unknowns replaced.
    """
    labels, names = list(equations), list(unknowns)
    if not names:
        return {}, [], others
    pattern = ca.jacobian_sparsity(column(equations.values()), column(unknowns.values()))
    count, rows, columns, starts, *_ = pattern.btf()
    solved: dict[str, ca.SX] = {}
    used = set()
    for block in range(count):
        if starts[block + 1] - starts[block] == 1:
            label, name = labels[rows[starts[block]]], names[columns[starts[block]]]
            symbol = unknowns[name]
            slope = ca.jacobian(equations[label], symbol)
            # A jump has slope zero on both sides, so the unknown must not stand in a condition either.
            if (
                symbol.name() not in symbol_names(slope)
                and not slope.is_zero()
                and _is_smooth(equations[label], symbol)
            ):
                solved[name] = -ca.substitute(equations[label], symbol, ca.SX(0)) / slope
                used.add(label)
    kept = [label for label in labels if label not in used]
    expressions = [column(equations[label] for label in kept), *others]
    if solved:
        symbols = [unknowns[name] for name in solved]
        expressions = ca.substitute_inplace(symbols, list(solved.values()), expressions, False)[1]
    remaining = dict(zip(kept, ca.vertsplit(expressions[0]) if kept else []))
    return remaining, [name for name in names if name not in solved], expressions[1:]


def _is_smooth(equation: ca.SX, symbol: ca.SX) -> bool:
    """Whether `symbol` stays out of the equation's comparisons."""
    stack, seen = [equation], set()
    comparisons = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)
    if equation.is_smooth():
        return True
    while stack:
        node = stack.pop()
        if node.element_hash() in seen:
            continue
        seen.add(node.element_hash())
        if node.op() in comparisons and symbol.name() in symbol_names(node):
            return False
        stack.extend(node.dep(i) for i in range(node.n_dep()))
    return True
