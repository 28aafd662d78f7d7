"""Any smooth Pyomo model as an `Nlp`, with exact sparse first and second derivatives.

Constraints of one shape share one small CasADi function, which is mapped over them. A discretised model has few
shapes, so time and memory grow in proportion to its size.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import NegationExpression, SumExpression

from pyomoed.errors import ModelError, listing
from pyomoed.model.reading.expressions import Algebra, Steps, Unreadable, play, record
from pyomoed.model.reading.inventory import check_block
from pyomoed.model.reading.pyomo_contract import check_pyomo
from pyomoed.model.reading.reader import scaling_factor
from pyomoed.simulation.batch_function import BufferedFunction
from pyomoed.simulation.implicit_function import jacobian
from pyomoed.solvers.nlp import Nlp

_LONGEST_SUM = 24  # terms, above which a sum is taken apart
_FEASIBLE = 1e-8  # by how much rounding may break a constraint that has no free variable


class _TermGroup:
    """Terms of one shape, which differ only in their variables and constants.

    Term i adds `signs[i]` times its value to row `rows[i]`. The rows are the constraints, and then the objective.
    """

    def __init__(self, steps: Steps, is_variable: tuple[bool, ...], terms: list[tuple]) -> None:
        x, constants = ca.SX.sym("x", sum(is_variable)), ca.SX.sym("c", is_variable.count(False))
        sources = {True: iter(x.nonzeros()), False: iter(constants.nonzeros())}
        value = play(steps, [ca.SX(next(sources[flag])) for flag in is_variable], Algebra())
        count = len(terms)
        rows, signs, columns, numbers = zip(*terms)
        self.rows, self.signs = np.array(rows), np.array(signs, dtype=float)
        self.columns = np.array(columns, dtype=int).reshape(count, x.numel())
        self._constants = np.array(numbers, dtype=float).reshape(count, constants.numel())
        slopes = jacobian(value, x)
        if value.is_smooth():
            curvature = ca.tril(ca.jacobian(ca.densify(slopes.T), x, {"symmetric": True}))
        else:
            curvature = ca.tril(jacobian(slopes.T, x))
        self.slope_columns = self.columns[:, slopes.sparsity().get_col()]
        first, second = (self.columns[:, index] for index in curvature.sparsity().get_triplet())
        self.curvature_rows, self.curvature_columns = np.maximum(first, second), np.minimum(first, second)

        self._calls = [
            BufferedFunction(ca.Function("term", [x, constants], [o], {"cse": True}).map(count))
            for o in (ca.densify(value), slopes, curvature)
        ]

    def evaluate(self, derivative: int, x: np.ndarray) -> np.ndarray:
        """For each term its value (`derivative` 0), or the nonzeros of its gradient (1) or Hessian (2)."""
        call = self._calls[derivative]
        (result,) = call.results
        if result.size:
            call.load([x[self.columns], self._constants])
            call.run()
        return result.reshape(len(self.rows), -1) * self.signs[:, None]


def _joined(parts: list[np.ndarray], dtype: type = float) -> np.ndarray:
    """All entries in one vector, also where there is no part."""
    return np.concatenate([np.zeros(0, dtype), *parts], axis=None)


class _SparseSum:
    """Adds up entries that fall on the same place of a sparse matrix."""

    def __init__(self, rows: list[np.ndarray], columns: list[np.ndarray], width: int) -> None:
        keys = _joined([r.astype(np.int64) * width + c for r, c in zip(rows, columns)], np.int64)
        places, self._where = np.unique(keys, return_inverse=True)
        self.rows, self.columns = np.divmod(places, max(width, 1))

    def __call__(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.bincount(self._where, _joined(parts), len(self.rows))


def _terms(expression: Any, sign: float = 1.0) -> Iterator[tuple[float, Any]]:
    """A long sum, term by term: each term is a small shape, where the whole would be a large and unique one."""
    if isinstance(expression, NegationExpression):
        yield from _terms(expression.args[0], -sign)
    elif isinstance(expression, SumExpression) and _is_long(expression):
        for term in expression.args:
            yield from _terms(term, sign)
    else:
        yield sign, expression


def _is_long(expression: Any) -> bool:
    if isinstance(expression, NegationExpression):
        return _is_long(expression.args[0])
    return isinstance(expression, SumExpression) and (
        expression.nargs() > _LONGEST_SUM or any(map(_is_long, expression.args))
    )


class PyomoNlp:
    """The active part of a block, in variables and constraints multiplied by their scaling factors.

    `parameters` are mutable Params to be treated as further variables, fixed by their bounds.
    """

    def __init__(self, block: Any, *, scale: bool = True, parameters: Sequence[Any] = ()) -> None:
        check_pyomo()
        check_block(block)
        if not block.active:
            raise ModelError(
                f"The block {block.name} is deactivated, so it has nothing to solve. Activate it."
            )
        objectives = list(block.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            raise ModelError(
                f"The model has several active objectives: {listing(o.name for o in objectives)}. Deactivate all but one."
            )
        self.objective = objectives[0] if objectives else None
        self.sense = -1.0 if objectives and objectives[0].sense == pyo.maximize else 1.0
        self.variables: list[Any] = list(parameters)
        self._index = {id(parameter): i for i, parameter in enumerate(parameters)}
        self.constraints: list[Any] = []
        self.broken: list[Any] = []  # constraints without a free variable that do not hold
        self._terms: dict[tuple, list[tuple]] = defaultdict(list)
        ends = []
        for constraint in block.component_data_objects(pyo.Constraint, active=True):
            lower, body, upper = constraint.to_bounded_expression()
            if (
                id(lower) in self._index
                or id(upper) in self._index
                or (parameters and _has_expression_bound(lower, upper))
            ):
                body = body - (upper if lower is None else lower)
                lower, upper = None if lower is None else 0, None if upper is None else 0
            lower = -math.inf if lower is None else pyo.value(lower)
            upper = math.inf if upper is None else pyo.value(upper)
            if math.isnan(lower) or math.isnan(upper):
                raise ModelError(f"A bound of {constraint.name} is NaN.")
            if self._add(constraint, body, len(self.constraints)):
                self.constraints.append(constraint)
                ends.append((lower, upper))
            elif not lower - _FEASIBLE <= pyo.value(body) <= upper + _FEASIBLE:
                self.broken.append(constraint)
        if self.objective is not None:
            self._add(self.objective, self.objective.expr, len(self.constraints), always=True)
        unknowns = self.variables[len(parameters) :]
        if integers := [v.name for v in unknowns if not v.is_continuous()]:
            raise ModelError(
                f"IPOPT cannot solve for the integer variables {listing(integers)}. Fix or relax them."
            )

        def factor(item: Any) -> float:
            return abs(scaling_factor(item) or 1.0) if scale and item is not None else 1.0

        self.variable_factors = np.array([factor(variable) for variable in self.variables])
        self.row_factors = np.array([factor(row) for row in [*self.constraints, self.objective]])
        self.row_factors[-1] *= self.sense
        self.start = np.array([v.value or 0.0 for v in self.variables], dtype=float) * self.variable_factors
        pairs = [(p.value, p.value) for p in parameters] + [v.bounds for v in unknowns]
        bounds = np.array(pairs, dtype=float).reshape(-1, 2)
        self._bounds = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T * self.variable_factors
        self._ends = np.array(ends, dtype=float).reshape(-1, 2).T * self.row_factors[:-1]
        self._groups = [_TermGroup(steps, kinds, terms) for (steps, kinds), terms in self._terms.items()]
        self._terms.clear()
        self._rows = _joined([group.rows for group in self._groups], int)
        width = len(self.variables)
        slope_rows = [np.broadcast_to(g.rows[:, None], g.slope_columns.shape) for g in self._groups]
        self._slopes = _SparseSum(slope_rows, [g.slope_columns for g in self._groups], width)
        self._curvature = _SparseSum(
            [g.curvature_rows for g in self._groups], [g.curvature_columns for g in self._groups], width
        )
        self._cache: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _add(self, owner: Any, expression: Any, row: int, always: bool = False) -> bool:
        """Add the terms of an expression to a row. Returns False, and adds nothing, if it has no free variable."""
        found, index = [], self._index
        for sign, term in _terms(expression):
            try:
                steps, leaves = record(term)
            except Unreadable as error:
                raise ModelError(f"Cannot read {owner.name}: {error}.") from None
            columns, constants, flags = [], [], []
            for leaf in leaves:
                free = leaf.__class__ not in native_types and (
                    id(leaf) in index or (leaf.is_variable_type() and not leaf.fixed)
                )
                flags.append(free)
                if free:
                    if id(leaf) not in index:
                        index[id(leaf)] = len(self.variables)
                        self.variables.append(leaf)
                    columns.append(index[id(leaf)])
                elif (number := leaf if leaf.__class__ in native_types else leaf(exception=False)) is None:
                    raise ModelError(f"{owner.name} uses {leaf.name}, which is fixed but has no value.")
                else:
                    constants.append(number)
            found.append(((steps, tuple(flags)), (row, sign, columns, constants)))
        if not always and not any(term[2] for _, term in found):
            return False
        for key, term in found:
            self._terms[key].append(term)
        return True

    def _evaluate(self, derivative: int, scaled: np.ndarray) -> np.ndarray:
        """All rows' values or slopes. The objective and the constraints are asked for at the same point."""
        if derivative not in self._cache or not np.array_equal(self._cache[derivative][0], scaled):
            x = scaled / self.variable_factors
            parts = [group.evaluate(derivative, x) for group in self._groups]
            if derivative:
                slopes = self._slopes
                result = slopes(parts) * self.row_factors[slopes.rows] / self.variable_factors[slopes.columns]
            else:
                result = np.bincount(self._rows, _joined(parts), len(self.row_factors)) * self.row_factors
            self._cache[derivative] = (scaled.copy(), result)
        return self._cache[derivative][1]

    def _hessian(self, scaled: np.ndarray, factor: float, multipliers: np.ndarray) -> np.ndarray:
        curvature, factors = self._curvature, self.variable_factors
        x, weights = scaled / factors, np.append(multipliers, factor) * self.row_factors
        values = curvature([group.evaluate(2, x) * weights[group.rows, None] for group in self._groups])
        return values / factors[curvature.rows] / factors[curvature.columns]

    def nlp(self) -> Nlp:
        rows, columns = self._slopes.rows, self._slopes.columns
        split = int(np.searchsorted(rows, len(self.constraints)))  # where the objective's slopes begin
        return Nlp(
            self._bounds[0],
            self._bounds[1],
            objective=lambda x: self._evaluate(0, x)[-1],
            gradient=lambda x: np.bincount(columns[split:], self._evaluate(1, x)[split:], len(x)),
            constraint_lower=self._ends[0],
            constraint_upper=self._ends[1],
            constraints=lambda x: self._evaluate(0, x)[:-1],
            jacobian=lambda x: self._evaluate(1, x)[:split],
            jacobian_pattern=(rows[:split], columns[:split]),
            hessian=self._hessian,
            hessian_pattern=(self._curvature.rows, self._curvature.columns),
        )

    def factor_of_breach(self, scaled: np.ndarray, tolerance: float) -> float:
        """The smallest scaling factor among the constraints and bounds broken in the model's own units, or 1."""
        values = np.append(self._evaluate(0, scaled)[:-1], scaled)
        lower, upper = np.hstack([self._ends, self._bounds])
        factors = np.append(self.row_factors[:-1], self.variable_factors)
        broken = np.maximum(lower - values, values - upper) > tolerance * factors
        return float(factors[broken].min(initial=1.0))

    def load(self, scaled: np.ndarray) -> None:
        """Give the block's variables these values."""
        for variable, value in zip(self.variables, (scaled / self.variable_factors).tolist()):
            if variable.is_variable_type():
                variable.set_value(value, skip_validation=True)
                variable.stale = False


def _has_expression_bound(lower: Any, upper: Any) -> bool:
    """Whether a one-sided or equality bound is an expression, which may hold a parameter."""
    sides = [side for side in (lower, upper) if side is not None]
    return (len(sides) == 1 or lower is upper) and sides[0].__class__ not in native_types if sides else False
