"""How many digits down in the Taylor coefficients the effect of a parameter can lie.

A term that is below the last digit at both precisions looks exactly like no term at all. At t = 0 that is so for
exp(-(t - 5)^2 / 0.1), which is 1e-109 there and 1 later on. A rank that is not full can therefore be believed only if
the digits reach below everything small. The *depth* of a place in the equations is the number of digits that it hides:

    a sum a + b:          |log10 |a_k / b_k||, at the first order k at which both have a term
    a function f(a):      2 |log10 |a_0||, as in cos(a) = 1 - a^2 / 2; and 2 |a_0| / ln 10 for tanh, sinh and cosh
    a slow series w:      (k - j) log10 R - log10 |w_k / w_j|, for its first two terms j and k

R is the rate |w_k / w_j|^(1 / (k - j)) of the fastest series. Where a and b have no order in common, their first terms
count as those of a slow series. None of these depends on the units. Depths add up along the way from a parameter to an
output, which passes each state at most once.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

from pyomoed.identifiability.structural.echelon import SAME
from pyomoed.identifiability.structural.series import Expansion, Series

_ORDINARY = 3  # digits that any place may hide; the first accuracy allows for these
_FURTHER_PLACES = 2  # on a way through the states, one more in the initial state and one in the output
_HYPERBOLIC = ("tanh", "sinh", "cosh")


def _sizes(rough: Series, fine: Series) -> dict[int, int]:
    """The decimal exponent of each term, by its order. A term that differs between the twins is rounding error."""
    pairs = ((first[0], second[0]) for first, second in zip(rough.terms, fine.terms))
    return {k: b.adjusted() for k, (a, b) in enumerate(pairs) if b.is_finite() and abs(a - b) < SAME * abs(b)}


def _depths(rough: Expansion, fine: Expansion) -> Iterator[float]:
    starts = [list(_sizes(*pair).items())[:2] for pair in zip(rough.varying, fine.varying)]
    for operands in zip(rough.sums, fine.sums):
        a, b = map(_sizes, *operands)
        if shared := a.keys() & b.keys():
            yield abs(a[min(shared)] - b[min(shared)])
        elif a and b:
            starts.append(sorted([min(a.items()), min(b.items())]))
    for (_, first), (name, second) in zip(rough.functions, fine.functions):
        if name != "log" and (size := _sizes(first, second).get(0)) is not None:
            saturation = abs(float(second[0][0])) / math.log(10) if name in _HYPERBOLIC else 0
            yield 2 * max(abs(size), saturation)
    steps = [(k - j, after - before) for terms in starts for (j, before), (k, after) in pairwise(terms)]
    fastest = max((growth / orders for orders, growth in steps), default=0.0)
    # Whatever is computed from a slow series is as slow, and hides nothing more.
    yield max((orders * fastest - growth for orders, growth in steps), default=0.0)


def hidden_digits(rough: Expansion, fine: Expansion, states: int) -> float:
    """The digits that the deepest way through the equations could hide, from the same work at two precisions."""
    deepest = sorted(_depths(rough, fine), reverse=True)[: states + _FURTHER_PLACES]
    return sum(max(depth - _ORDINARY, 0) for depth in deepest)
