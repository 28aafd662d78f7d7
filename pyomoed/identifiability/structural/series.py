"""Power series in time, in decimal arithmetic at the precision of the current context.

With a_k the coefficient of t^k in the series a, the recurrences are the usual ones (Griewank and Walther 2008):

    w = a b:     w_k = sum_(j=0..k) a_j b_(k-j)
    w = a / b:   w_k = (a_k - sum_(j=1..k) b_j w_(k-j)) / b_0
    w = f(a):    w_k = sum_(j=1..k) j a_j g_(k-j) / k,    where g is the series of f'(a)

Each coefficient is an array with one *lane* for each parameter point. The points are so close together that all
take the branch of the first. What is undefined becomes NaN, which matters only if it reaches an output.
"""

from __future__ import annotations

import decimal
import operator
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any

import casadi as ca
import numpy as np

from pyomoed.model.tape import Tape

Rule = Callable[[int], Any]
ZERO, ONE, NAN = Decimal(0), Decimal(1), Decimal("NaN")


def precision(digits: int) -> Any:
    """A decimal context with so many digits, in which no operation raises an exception."""
    context = decimal.Context(digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
    return decimal.localcontext(context)


def identity(rows: int, columns: int, offset: int = 0) -> np.ndarray:
    return np.eye(rows, columns, offset, dtype=int).astype(object) + np.array(ZERO)


class Series:
    """A power series. `terms[k]` is the coefficient of t^k, and `rule` computes it. A constant has no rule."""

    __slots__ = ("factors", "rule", "terms")

    def __init__(self, first: Any, rule: Rule | None = None) -> None:
        self.terms, self.rule = [first], rule
        self.factors: tuple[Series, ...] = ()

    def __getitem__(self, order: int) -> Any:
        return self.terms[order] if order == 0 or self.rule else self.terms[0] * ZERO

    def set(self, order: int, term: Any) -> None:
        self.terms[order:] = [term]

    def onset(self) -> int | None:
        """The order of the first term that is not 0, if there is one so far."""
        return next((k for k, term in enumerate(self.terms) if term[0] != 0), None)

    def first_gap(self) -> int:
        """The number of orders between the first two terms that are not 0, once there are two."""
        orders = list(islice((k for k, term in enumerate(self.terms) if term[0] != 0), 2))
        return orders[1] - orders[0] - 1 if len(orders) == 2 else 0

    def varies(self) -> bool:
        """Whether it depends on time, on an input or on a parameter under study."""
        return bool(self.rule or (self[0] != self[0][0]).any())


def _convolved(a: list[Any], b: list[Any]) -> Any:
    return sum(map(operator.mul, a, reversed(b)))


def _elementary(name: str, values: np.ndarray) -> np.ndarray:
    def evaluate(value: Decimal) -> Decimal:
        import mpmath

        if not value.is_finite():
            return NAN
        with mpmath.workdps(decimal.getcontext().prec + 5):
            result = getattr(mpmath, name)(mpmath.mpf(str(value)))
            return +Decimal(str(result)) if isinstance(result, mpmath.mpf) else NAN

    return np.array([evaluate(value) for value in values])


class Expansion:
    """Series that are built at order 0, and then `advance` together one order at a time.

    `read` turns a float into a number. For `depth`, the operands of all `sums` and `functions` are kept, and all
    series that are `varying` in time.
    """

    def __init__(self, lanes: int, read: Callable[[float], Decimal]) -> None:
        self.lanes, self.read = lanes, read
        self.sums: list[tuple[Series, Series]] = []
        self.functions: list[tuple[str, Series]] = []
        self.varying: list[Series] = []
        self.switches = False  # whether a branch depends on something that varies
        self._moving: list[Series] = []
        self._one = self.number(1)

    def number(self, value: Any) -> Series:
        value = value if isinstance(value, Decimal) else self.read(float(value))
        return Series(np.full(self.lanes, value, dtype=object))

    def signal(self, first: Any) -> Series:
        """A series whose further terms the caller sets."""
        self.varying.append(Series(np.full(self.lanes, first, dtype=object), lambda _: None))
        return self.varying[-1]

    def advance(self, order: int) -> None:
        for series in self._moving:
            series.set(order, series.rule(order))  # type: ignore[misc]

    def delay(self) -> int:
        """The latest order at which a series leaves 0, or the longest pause after that.

        For a product, the first is known before it happens.
        """
        onsets = [max(series.onset() or 0, series.first_gap()) for series in self._moving]
        for series in self._moving:
            parts = [factor.onset() for factor in series.factors]
            onsets.append(0 if None in parts else sum(parts))  # type: ignore[arg-type]
        return max(onsets, default=0)

    def _derived(self, rule: Rule, *operands: Series) -> Series:
        """The series whose terms `rule` gives. It is a constant if all `operands` are."""
        series = Series(rule(0))
        if any(operand.rule for operand in operands):
            series.rule = rule
            self._moving.append(series)
            self.varying.append(series)
        return series

    def add(self, a: Series, b: Series) -> Series:
        self.sums.append((a, b))
        return self._derived(lambda k: a[k] + b[k], a, b)

    def subtract(self, a: Series, b: Series) -> Series:
        self.sums.append((a, b))
        return self._derived(lambda k: a[k] - b[k], a, b)

    def negate(self, a: Series) -> Series:
        return self._derived(lambda k: -a[k], a)

    def multiply(self, a: Series, b: Series) -> Series:
        if not (a.rule and b.rule):
            fixed, other = (b, a) if a.rule else (a, b)
            return self._derived(lambda k: fixed[0] * other[k], other)
        product = self._derived(lambda k: _convolved(a.terms[: k + 1], b.terms[: k + 1]), a)
        product.factors = (a, b)
        return product

    def divide(self, a: Series, b: Series) -> Series:
        inverse = ONE / b[0] if b[0][0] != 0 else b[0] * NAN
        if not b.rule:
            return self._derived(lambda k: a[k] * inverse, a)

        def rule(k: int) -> Any:
            return (a[k] - (_convolved(b.terms[1 : k + 1], quotient.terms[:k]) if k else 0)) * inverse

        quotient = self._derived(rule, b)
        return quotient

    def _integral(self, a: Series, first: Any, slope: Callable[[Series], Series]) -> Series:
        """w = f(a), from w' = slope(w) a'. Term k of w needs only the earlier terms of the slope."""

        def rule(k: int) -> Any:
            if k == 0:
                return first
            return _convolved([j * a[j] for j in range(1, k + 1)], rate.terms[:k]) / k

        result = self._derived(rule, a)
        if a.rule:
            rate = slope(result)
        return result

    def power(self, a: Series, b: Series) -> Series:
        exponent = b[0][0]
        if b.rule or not exponent.is_finite():
            return self.function("exp", self.multiply(b, self.function("log", a)))
        if exponent == exponent.to_integral_value() and (b[0] == exponent).all():
            result = self._one
            for bit in bin(abs(int(exponent)))[2:]:
                result = self.multiply(result, result)
                result = self.multiply(result, a) if bit == "1" else result
            return result if exponent >= 0 else self.divide(self._one, result)
        return self._integral(a, a[0] ** b[0], lambda w: self.multiply(b, self.divide(w, a)))

    def root(self, a: Series) -> Series:
        first = np.array([value.sqrt() for value in a[0]])
        return self._integral(a, first, lambda w: self.divide(self.number(0.5), w))

    def function(self, name: str, a: Series, partner: Series | None = None) -> Series:
        """An elementary function of `a`. `partner` is its derivative up to the sign, if that has been built already."""
        one, times, over, root = self._one, self.multiply, self.divide, self.root
        slopes: dict[str, Callable[[Series], Series]] = {
            "exp": lambda w: w,
            "log": lambda _: over(one, a),
            "sin": lambda w: self.function("cos", a, w),
            "cos": lambda w: self.negate(partner or self.function("sin", a)),
            "sinh": lambda w: self.function("cosh", a, w),
            "cosh": lambda w: partner or self.function("sinh", a),
            "tan": lambda w: self.add(one, times(w, w)),
            "tanh": lambda w: self.subtract(one, times(w, w)),
            "asin": lambda _: over(one, root(self.subtract(one, times(a, a)))),
            "acos": lambda _: self.negate(over(one, root(self.subtract(one, times(a, a))))),
            "atan": lambda _: over(one, self.add(one, times(a, a))),
            "asinh": lambda _: over(one, root(self.add(times(a, a), one))),
            "acosh": lambda _: over(one, root(self.subtract(times(a, a), one))),
            "atanh": lambda _: over(one, self.subtract(one, times(a, a))),
            "floor": lambda _: self.signal(NAN),
            "ceil": lambda _: self.signal(NAN),
        }
        self.functions.append((name, a))
        self.switches |= name in ("floor", "ceil") and a.varies()
        return self._integral(a, _elementary(name, a[0]), slopes[name])

    def larger(self, a: Series, b: Series) -> Series:
        """The series that is larger just after the start. At a tie, the first terms that differ decide."""
        self.switches |= a.varies() or b.varies()

        def rule(k: int) -> Any:
            gap = next((gap for j in range(k + 1) if (gap := a[j][0] - b[j][0]) != 0), ZERO)
            return a[k] * NAN if gap.is_nan() else a[k] if gap >= 0 else b[k]

        return self._derived(rule, a, b)

    def _comparison(self, relation: Callable[[Any, Any], bool]) -> Callable[[Series, Series], Series]:
        """A relation between two series, decided at the start, which gives 0, 1 or NaN."""

        def test(a: Series, b: Series) -> Series:
            moving = bool(a.rule or b.rule)
            self.switches |= a.varies() or b.varies()
            # An equality that holds at the start need not hold a moment later.
            fleeting = moving and relation in (operator.eq, operator.ne) and a[0][0] == b[0][0]
            return self.number(NAN if fleeting else int(relation(a[0][0], b[0][0])))

        return test

    def _where(self, truth: Series, value: Series) -> Series:
        return truth if truth[0][0].is_nan() else value if truth[0][0] != 0 else self.number(0)

    def run(self, tape: Tape, *arguments: Sequence[Series]) -> list[list[Series]]:
        """The series of a tape's outputs."""
        negate, less = self.negate, self._comparison(operator.lt)
        names = "exp log sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
        operations: dict[int, Callable] = {
            ca.OP_ADD: self.add,
            ca.OP_SUB: self.subtract,
            ca.OP_MUL: self.multiply,
            ca.OP_DIV: self.divide,
            ca.OP_NEG: negate,
            ca.OP_POW: self.power,
            ca.OP_CONSTPOW: self.power,
            ca.OP_SQRT: self.root,
            ca.OP_SQ: lambda a: self.multiply(a, a),
            ca.OP_TWICE: lambda a: self.add(a, a),
            ca.OP_INV: lambda a: self.divide(self._one, a),
            ca.OP_FMAX: self.larger,
            ca.OP_FMIN: lambda a, b: negate(self.larger(negate(a), negate(b))),
            ca.OP_FABS: lambda a: self.larger(a, negate(a)),
            ca.OP_SIGN: lambda a: self.subtract(less(negate(a), a), less(a, negate(a))),
            ca.OP_LT: less,
            ca.OP_LE: self._comparison(operator.le),
            ca.OP_EQ: self._comparison(operator.eq),
            ca.OP_NE: self._comparison(operator.ne),
            ca.OP_NOT: lambda a: self.subtract(self._one, self._where(a, self._one)),
            ca.OP_AND: lambda a, b: self._where(a, self._where(b, self._one)),
            ca.OP_OR: lambda a, b: self._where(self.add(self.multiply(a, a), self.multiply(b, b)), self._one),
            ca.OP_IF_ELSE_ZERO: self._where,
        }
        for name in names.split():
            operations[getattr(ca, f"OP_{name.upper()}")] = partial(self.function, name)
        return tape.run(operations, self.number, *arguments)
