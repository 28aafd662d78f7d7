"""The search for identifiable products of powers, and identifiable sums, of the parameters.

A function of the parameters p is identifiable if, at every point, it is constant along each vector v of the null
space of the Jacobian by log p. For two forms of function, that is a linear condition on the weights a:

    a product of factors f_i^(a_i):    sum_i a_i (d log f_i / d log p) v = 0,
    a sum of terms a_j p_j:            sum_j a_j p_j v_j = 0.

Each random point adds rows to these conditions, until a point adds nothing new. The factors are the parameters, and
the sums of parameters that stand in the equations, such as 1 - Y.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from itertools import permutations

import casadi as ca
import numpy as np

from pyomoed.identifiability.structural.echelon import Echelon, nonzero, twinned
from pyomoed.identifiability.structural.problem import StructuralProblem
from pyomoed.identifiability.structural.series import identity
from pyomoed.identifiability.structural.taylor import Jacobian

Weights = dict[int, Fraction]

_SIGNS = {ca.OP_ADD: " + ", ca.OP_SUB: " - ", ca.OP_MUL: "\u00b7", ca.OP_DIV: "/"}
_LONGEST_FACTOR = 60  # characters; a longer one would explain nothing
# A weight counts as a fraction if one with at most this denominator matches it to this relative error. Other numbers
# come only about as near as 1 / denominator^2.
_LARGEST_DENOMINATOR, _FRACTION_ERROR = 10**9, 1e-24


def sums_in(problem: StructuralProblem) -> dict[str, ca.SX]:
    """The sums and differences in the equations that hold only parameters, by their text."""
    dae = problem.dae
    names = {symbol.element_hash(): name for name, symbol in problem.symbols.items()}
    texts: dict[int, tuple[str | None, int, bool]] = {}  # text, binding strength, holds an unknown
    found = {}
    roots = [dae.rates, dae.residuals, *(dae.outputs[name] for name in problem.outputs)]
    stack = [node for root in [*roots, *dae.initial_equations.values()] for node in root.nonzeros()]
    while stack:
        node = stack[-1]
        key, parts = node.element_hash(), [node.dep(i) for i in range(node.n_dep())]
        if pending := [part for part in parts if part.element_hash() not in texts]:
            stack += pending
            continue
        stack.pop()
        known = [texts[part.element_hash()] for part in parts]
        if node.is_constant():
            texts[key] = f"{float(node):.12g}", 2 * (float(node) >= 0), False
        elif node.is_symbolic():
            texts[key] = names.get(key), 2, names.get(key) in problem.parameters
        elif node.op() in _SIGNS and all(text and len(text) < _LONGEST_FACTOR for text, _, _ in known):
            strength = int(node.op() in (ca.OP_MUL, ca.OP_DIV))
            needed = (strength, strength + (node.op() in (ca.OP_SUB, ca.OP_DIV)))
            words = [str(text) if own >= need else f"({text})" for (text, own, _), need in zip(known, needed)]
            text = _SIGNS[node.op()].join(words)
            texts[key] = text, strength, any(unknown for _, _, unknown in known)
            if not strength and texts[key][2]:
                found[text] = ca.SX(node)
        else:
            texts[key] = None, 0, False
    return dict(sorted(found.items(), key=lambda item: len(item[0])))


class CombinationSearch:
    """Collects the conditions on the weights from random points.

    The first expressions of each point must be the `sums`. All methods need a decimal context from `precision`.
    """

    def __init__(self, parameters: Sequence[str], sums: Sequence[str], first: Jacobian) -> None:
        self._parameters, self._first = list(parameters), first
        values = first.values[:, : len(sums)]
        self._usable = [i for i, pair in enumerate(values.T) if all(v.is_finite() and v != 0 for v in pair)]
        self._factors = [*(f"({sums[i]})" for i in self._usable), *parameters]
        self._products = Echelon(len(self._factors), leftmost=True)
        self._sums = Echelon(len(parameters), leftmost=True)

    def _logarithmic(self, jacobian: Jacobian) -> np.ndarray:
        """d log factor / d log parameter, as twins (see `echelon`)."""
        own = identity(len(self._parameters), len(self._parameters))
        sums = twinned(np.divide, jacobian.gradients[:, self._usable], jacobian.values[:, self._usable, None])
        return np.concatenate([sums, np.stack([own] * len(sums))], axis=1)

    def add(self, jacobian: Jacobian) -> bool:
        """Add the conditions at one point, and say whether they ruled anything out."""
        slopes, gains = self._logarithmic(jacobian), []
        for vector in jacobian.echelon.null_space():
            gains.append(self._products.add(twinned(np.dot, slopes, vector)))
            gains.append(self._sums.add(twinned(np.multiply, vector, jacobian.point)))
        return any(gains)

    def independent(self, identifiable: Sequence[int]) -> list[str]:
        """The simplest combinations of which none follows from the others and the identifiable parameters."""
        size, slopes = len(self._parameters), self._logarithmic(self._first)
        own = slopes[:, -size:]
        terms = own * self._first.point[:, :, None]
        options = [(weights, slopes, _product(weights, self._factors)) for weights in _basis(self._products)]
        options += [(weights, terms, _sum(weights, self._parameters)) for weights in _basis(self._sums)]
        echelon, taken, found = self._first.echelon, Echelon(size), []
        for i in identifiable:
            taken.add(own[:, i])
        for weights, rows, text in sorted(options, key=lambda option: len(option[0])):
            gradient = twinned(partial(_weighted, weights), rows)
            if taken.rank < echelon.rank and echelon.spans(gradient) and taken.add(gradient):
                found.append(text)
        return found


def _weighted(weights: Weights, rows: np.ndarray) -> np.ndarray:
    return np.sum([rows[i] * weight.numerator / weight.denominator for i, weight in weights.items()], axis=0)


def _basis(conditions: Echelon) -> list[Weights]:
    """A basis of the weights that meet the conditions. Only fractions are kept, and entries are cancelled greedily."""
    basis: list[Weights] = []
    for vector in conditions.null_space():
        entries = {int(i): Fraction(vector[1, i]) for i in np.flatnonzero(nonzero(vector))}
        simple = {i: value.limit_denominator(_LARGEST_DENOMINATOR) for i, value in entries.items()}
        if all(abs(simple[i] / value - 1) < _FRACTION_ERROR for i, value in entries.items()):
            basis.append(simple)
    shortened = True
    while shortened:
        shortened = False
        for i, j in permutations(range(len(basis)), 2):
            for shared in sorted(basis[i].keys() & basis[j].keys()):
                a, b = basis[i], basis[j]
                ratio = a[shared] / b[shared]
                rest = {k: w for k in sorted({*a, *b}) if (w := a.get(k, 0) - ratio * b.get(k, 0))}
                if len(rest) < len(a):
                    basis[i], shortened = rest, True
                    break
    return [_tidy(weights) for weights in basis]


def _tidy(weights: Weights) -> Weights:
    """The weights, scaled so that the smallest size is 1 and most are positive."""
    signs = [1 if weight > 0 else -1 for weight in weights.values()]
    unit = min(map(abs, weights.values())) * (1 if (sum(signs) or signs[0]) > 0 else -1)
    return {i: weight / unit for i, weight in weights.items()}


def _number(value: Fraction) -> str:
    short = f"{float(value):.12g}"
    return short if Fraction(short) == value else f"({value})"


def _product(weights: Weights, factors: Sequence[str]) -> str:
    def side(sign: int) -> list[str]:
        powers = [(factors[i], sign * weight) for i, weight in weights.items() if sign * weight > 0]
        return [name if power == 1 else f"{name}^{_number(power)}" for name, power in powers]

    above, below = "\u00b7".join(side(1)), "\u00b7".join(side(-1))
    if len(weights) == 1 and above.startswith("("):
        return above[1:-1]
    return above + ("" if not below else f"/{below}" if len(side(-1)) == 1 else f"/({below})")


def _sum(weights: Weights, names: Sequence[str]) -> str:
    terms = []
    for i, weight in weights.items():
        factor = "" if abs(weight) == 1 else f"{_number(abs(weight))}\u00b7"
        terms.append(f"{'+' if weight > 0 else '-'} {factor}{names[i]}")
    return " ".join(terms).removeprefix("+ ")
