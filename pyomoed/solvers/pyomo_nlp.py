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
from pyomoed.model.symbols import column
from pyomoed.simulation.batch_function import BatchFunction
from pyomoed.simulation.implicit_function import jacobian
from pyomoed.simulation.transcription.equations import Calls
from pyomoed.simulation.typical_sizes import ROUNDING
from pyomoed.solvers.elimination import Dependence, SecondStart
from pyomoed.solvers.nlp import Nlp

_LONGEST_SUM = 24  # terms, above which a sum is taken apart
_FEASIBLE = 1e-8  # by how much rounding may break a constraint that has no free variable


class _TermGroup:
    """Calls of one function, which differ only in their arguments.

    Call i takes the entries `places[i]` of the vector that holds the NLP's `count` variables and then its constants.
    It adds `signs[i]` times its values to the `rows[i]`. The rows are the constraints, and then the objective.
    """

    def __init__(
        self,
        inputs: ca.SX,
        values: ca.SX,
        places: np.ndarray,
        rows: np.ndarray,
        signs: np.ndarray,
        count: int,
    ) -> None:
        self.rows, self._places, self._signs = rows, places, signs[:, None]
        free = np.flatnonzero((places < count).any(axis=0))
        x, columns = column(inputs[i] for i in free.tolist()), places[:, free]
        weights, slopes = ca.SX.sym("weight", values.numel()), jacobian(values, x)
        if values.is_smooth():
            curvature = ca.tril(ca.hessian(ca.dot(weights, ca.densify(values)), x)[0])
        else:
            curvature = ca.tril(jacobian(ca.mtimes(slopes.T, weights), x))
        row, place = slopes.sparsity().get_triplet()
        self.slope_rows, self.slope_columns = rows[:, row], columns[:, place]
        one, other = map(np.array, curvature.sparsity().get_triplet())
        first, second = columns[:, one.astype(int)], columns[:, other.astype(int)]
        self.curvature_rows, self.curvature_columns = np.maximum(first, second), np.minimum(first, second)
        # Where two arguments are the same variable, the entries on both sides of the diagonal fall onto it.
        self._doubled = np.nonzero((first == second) & (one != other))
        signatures = [([inputs], ca.densify(values)), ([inputs], slopes), ([inputs, weights], curvature)]
        self._functions = [
            BatchFunction(ca.Function("term", given, [found], {"cse": True})) if found.nnz() else None
            for given, found in signatures
        ]

    def evaluate(self, derivative: int, numbers: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """For each call its values (`derivative` 0), or the nonzeros of its Jacobian (1) or its Hessian (2).

        The Hessian is that of the sum of the values, each multiplied by its row's entry of `weights`.
        """
        if (function := self._functions[derivative]) is None:
            return np.zeros(0)
        more = () if weights is None else (weights[self.rows],)
        result = function(len(self.rows), numbers[self._places], *more)[0] * self._signs
        if derivative == 2:
            result[self._doubled] *= 2
        return result


def _joined(parts: list[Any], dtype: type = float) -> np.ndarray:
    """All entries in one vector, also where there is no part."""
    return np.concatenate([np.zeros(0, dtype), *parts], axis=None)


class _SparseSum:
    """Adds up entries that fall on the same place of a sparse matrix, and drops those that belong to a constant."""

    def __init__(self, rows: list[np.ndarray], columns: list[np.ndarray], height: int, width: int) -> None:
        row, place = _joined(rows, np.int64), _joined(columns, np.int64)
        keys = np.where((row < height) & (place < width), row * width + place, height * width)
        places, self._where = np.unique(keys, return_inverse=True)
        self.rows, self.columns = np.divmod(places[places < height * width], max(width, 1))

    def __call__(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.bincount(self._where, _joined(parts), len(self.rows))[: len(self.rows)]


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

    `parameters` are mutable Params to be treated as further variables, fixed by their bounds. `calls` are equations
    of the block as calls of functions. The rows of those that are not written out follow those of the `constraints`.
    """

    def __init__(
        self,
        block: Any,
        *,
        scale: bool = True,
        parameters: Sequence[Any] = (),
        calls: Calls | None = None,
    ) -> None:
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
        self._terms: dict[Steps, list[tuple]] = defaultdict(list)
        self._constants: list[float] = []
        calls = {emit: [call for call in own if call.is_current] for emit, own in (calls or {}).items()}
        ends, called = (
            [],
            {id(row) for own in calls.values() for call in own if call.written for row in call.rows},
        )
        for constraint in block.component_data_objects(pyo.Constraint, active=True):
            if id(constraint) in called:
                self.constraints.append(constraint)
                ends.append((0.0, 0.0))
                continue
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
        forms, sizes = self._add_calls(calls)
        ends += [(0.0, 0.0)] * len(sizes)
        if self.objective is not None:
            self._add(self.objective, self.objective.expr, len(ends), always=True)
        unknowns = self.variables[len(parameters) :]
        if integers := [v.name for v in unknowns if not v.is_continuous()]:
            raise ModelError(
                f"IPOPT cannot solve for the integer variables {listing(integers)}. Fix or relax them."
            )

        def factor(item: Any) -> float:
            return abs(scaling_factor(item) or 1.0) if scale and item is not None else 1.0

        self.variable_factors = np.array([factor(variable) for variable in self.variables])
        self.row_factors = _joined([list(map(factor, self.constraints)), 1 / sizes, factor(self.objective)])
        self.row_factors[-1] *= self.sense
        self.start = np.array([v.value or 0.0 for v in self.variables], dtype=float) * self.variable_factors
        pairs = [(p.value, p.value) for p in parameters] + [v.bounds for v in unknowns]
        bounds = np.array(pairs, dtype=float).reshape(-1, 2)
        self._bounds = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T * self.variable_factors
        self._ends = np.array(ends, dtype=float).reshape(-1, 2).T * self.row_factors[:-1]
        for steps, terms in self._terms.items():
            rows, signs, places = map(np.array, zip(*terms))
            inputs = ca.SX.sym("x", places.shape[1])
            forms.append((inputs, ca.SX(play(steps, ca.vertsplit(inputs), Algebra())), places, rows, signs))
        self._terms.clear()
        width, self._numbers = len(self.variables), np.array([*self.start, *self._constants], dtype=float)
        self._groups = groups = [
            _TermGroup(
                inputs,
                values,
                np.where(places < 0, width + ~places, places).astype(int),
                rows.reshape(len(rows), -1),
                signs,
                width,
            )
            for inputs, values, places, rows, signs in forms
        ]
        self._rows = _joined([group.rows for group in groups], int)
        self._slopes = _SparseSum(
            [g.slope_rows for g in groups], [g.slope_columns for g in groups], len(self.row_factors), width
        )
        self._curvature = _SparseSum(
            [g.curvature_rows for g in groups], [g.curvature_columns for g in groups], width, width
        )
        self._cache: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _places(self, leaves: Sequence[Any], owner: Any) -> list[int]:
        """The position of each leaf among the variables. For constant k it is ~k, which is negative."""
        places, index, constants = [], self._index, self._constants
        for leaf in leaves:
            if leaf.__class__ not in native_types:
                if id(leaf) not in index and leaf.is_variable_type() and not leaf.fixed:
                    index[id(leaf)] = len(self.variables)
                    self.variables.append(leaf)
                if id(leaf) in index:
                    places.append(index[id(leaf)])
                    continue
                if (number := leaf(exception=False)) is None:
                    raise ModelError(f"{owner.name} uses {leaf.name}, which is fixed but has no value.")
                leaf = number
            places.append(~len(constants))
            constants.append(leaf)
        return places

    def _add(self, owner: Any, expression: Any, row: int, always: bool = False) -> bool:
        """Add the terms of an expression to a row. Returns False, and adds nothing, if it has no free variable."""
        found = []
        for sign, term in _terms(expression):
            try:
                steps, leaves = record(term)
            except Unreadable as error:
                raise ModelError(f"Cannot read {owner.name}: {error}.") from None
            found.append((steps, (row, sign, self._places(leaves, owner))))
        if not always and all(place < 0 for _, term in found for place in term[2]):
            return False
        for steps, term in found:
            self._terms[steps].append(term)
        return True

    def _add_calls(self, calls: Calls) -> tuple[list[tuple], np.ndarray]:
        """The arguments of a `_TermGroup` for each function, and the sizes of the rows that are new."""
        row_of = {id(constraint): row for row, constraint in enumerate(self.constraints)} if calls else {}
        forms, sizes, used = [], [], len(self.constraints)
        for emit, noted in calls.items():
            # The block of some constraints may be deactivated.
            rows, own = [], [call for call in noted if not call.written or id(call.rows[0]) in row_of]
            for call in own:
                if call.sizes is None:
                    rows.append(np.array([row_of[id(constraint)] for constraint in call.rows]))
                else:
                    rows.append(np.arange(used, used := used + len(call.sizes)))
                    sizes.append(call.sizes)
            inputs, values = (column(map(ca.vec, parts)) for parts in (emit.inputs, emit.outputs))
            places = np.array([self._places(call.leaves, None) for call in own])
            forms += [(inputs, values, places, np.array(rows), np.ones(len(own)))] * bool(own)
        return forms, _joined(sizes)

    def _unscaled(self, scaled: np.ndarray) -> np.ndarray:
        """The variables in the model's units, followed by the constants."""
        self._numbers[: len(scaled)] = scaled / self.variable_factors
        return self._numbers

    def _evaluate(self, derivative: int, scaled: np.ndarray) -> np.ndarray:
        """All rows' values or slopes. The objective and the constraints are asked for at the same point."""
        if derivative not in self._cache or not np.array_equal(self._cache[derivative][0], scaled):
            x = self._unscaled(scaled)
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
        x, weights = self._unscaled(scaled), np.append(multipliers, factor) * self.row_factors
        values = curvature([group.evaluate(2, x, weights) for group in self._groups])
        return values / factors[curvature.rows] / factors[curvature.columns]

    def nlp(self) -> Nlp:
        rows, columns = self._slopes.rows, self._slopes.columns
        split = int(np.searchsorted(rows, len(self.row_factors) - 1))  # where the objective's slopes begin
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

    def positions(self, variables: Sequence[Any]) -> np.ndarray:
        """Where these variables stand among the NLP's, or -1 for one that it does not use."""
        return np.array([self._index.get(id(variable), -1) for variable in variables])

    def dependence(self, marks: Any) -> Dependence:
        """From a suffix that holds the components of the dependent variables and of the equations that give them.

        The rows of the `calls` are such equations too. A variable that is marked as "positive" has to stay so.
        """
        rows = [
            k for k, row in enumerate(self.constraints) if row.equality and row.parent_component() in marks
        ]
        rows += range(len(self.constraints), len(self.row_factors) - 1)
        kinds = [marks.get(variable.parent_component()) for variable in self.variables]
        positive = [k for k, kind in enumerate(kinds) if kind == "positive" and self._bounds[0, k] == 0]
        return Dependence(
            np.flatnonzero(list(map(bool, kinds))), np.array(rows, dtype=int), np.array(positive, dtype=int)
        )

    def second_start(self, suffix: Any) -> SecondStart | None:
        """From a suffix that gives some variables a value, and the objective the value below which it is not needed."""
        if self.objective not in suffix:
            return None
        given = [k for k, variable in enumerate(self.variables) if variable in suffix]
        values = np.array([suffix[self.variables[k]] for k in given]) * self.variable_factors[given]
        return SecondStart(np.array(given, dtype=int), values, suffix[self.objective] * self.row_factors[-1])

    def factor_of_breach(self, scaled: np.ndarray, tolerance: float) -> float:
        """The smallest scaling factor among the constraints and bounds broken in the model's own units, or 1.

        A breach that is only rounding error in the scaled problem does not count.
        """
        values = np.append(self._evaluate(0, scaled)[:-1], scaled)
        lower, upper = np.hstack([self._ends, self._bounds])
        factors = np.append(self.row_factors[:-1], self.variable_factors)
        broken = np.maximum(lower - values, values - upper) > np.maximum(tolerance * factors, 100 * ROUNDING)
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
