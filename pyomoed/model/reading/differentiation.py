"""Derivatives that the equations use, of variables that are no states of their own.

The derivative of an input is the slope of its profile, which joins the DAE as a further input.

A *follower* is a variable y that has a derivative, although an equation g(y, z, x, u, t) = 0 already gives it from
other states x. The error in a controller with derivative action is one. Here g, and the equations that give its
algebraic variables z, are differentiated in time, which determines dy/dt and dz/dt. Then y is algebraic. This is one
step of Pantelides' index reduction with dummy derivatives. It is taken only where dg/dy is a constant, so that the
choice of y cannot become singular.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import casadi as ca

from pyomoed.model.reading.translation import Translator
from pyomoed.model.structure import Matching, incidence
from pyomoed.model.symbols import column, symbol_names


class Differentiator:
    """Adds to `equations` those that determine such derivatives."""

    def __init__(self, translator: Translator, equations: dict[str, ca.SX]) -> None:
        self._translator, self._equations = translator, equations
        self.slopes: dict[str, str] = {}  # input -> the input that is its slope
        self.rates: dict[str, str] = {}  # algebraic variable -> the unknown that is its derivative
        self.followed: dict[str, None] = {}  # the states that a follower depends on
        self.added: list[str] = []  # the equations that were made by differentiating

    def define_by_input(self, derivative: str, name: str) -> None:
        """Give the derivative of an input its equation. A smooth rule in time takes the place of that input."""
        translator = self._translator
        rule = None if name in translator.declared else translator.fixed_profile(name)
        if rule is not None and rule.is_smooth() and not ca.is_linear(rule, translator.time):
            self._equations[f"the rule of {name}"] = translator.symbol(name) - rule
            slope = ca.jacobian(rule, translator.time)
        elif translator.is_parameter(name):
            slope = ca.SX(0)
        else:
            slope = translator.symbol(self.slopes.setdefault(name, _rate_of(name)))
        self._equations[f"the definition of {derivative}"] = translator.symbol(derivative) - slope

    def release_followers(
        self,
        derivatives: dict[str, str],
        unknowns: dict[str, ca.SX],
        candidates: Iterable[str],
        inputs: Iterable[str],
    ) -> None:
        """Move those of the `candidates` that are followers from the states in `derivatives` to the `unknowns`."""
        surplus, known = None, set(inputs)
        for name in candidates:
            if surplus is None:
                surplus = Matching(incidence(self._equations, unknowns), unknowns).overdetermined()
            if labels := self._defining_equations(name, surplus, derivatives, unknowns):
                self.rates[name] = derivatives.pop(name)
                unknowns[name] = self._translator.symbol(name)
                for label in labels:
                    self._differentiate(label, derivatives, unknowns, known)
                surplus = None

    def _defining_equations(
        self, name: str, surplus: list[str], derivatives: Mapping[str, str], unknowns: Mapping[str, ca.SX]
    ) -> list[str]:
        """The equations that give a state from the other states. There are none if it is no follower."""
        translator, equations = self._translator, self._equations
        own = [label for label in surplus if name in symbol_names(equations[label])]
        if len(own) != 1 or not ca.jacobian(equations[own[0]], translator.symbol(name)).is_constant():
            return []
        rows = incidence(equations, unknowns)
        row = rows.pop(own[0])
        matching = Matching(rows, unknowns)
        labels = own + [matching.equation_of[other] for other in matching.needed_for(row)]
        used = set(symbol_names(column(equations[label] for label in labels)))
        rates = {*derivatives.values(), *self.rates.values(), *self.slopes.values()}
        # A condition may make the follower jump, and a derivative in its equations would need a second one.
        if used & rates or translator.has_conditions(used) or not used & set(derivatives) - {name}:
            return []
        return labels

    def _differentiate(
        self, label: str, derivatives: Mapping[str, str], unknowns: dict[str, ca.SX], inputs: set[str]
    ) -> None:
        translator, residual = self._translator, self._equations[label]
        if _rate_of(label) in self._equations:
            return
        moving, speeds = [translator.time], [ca.SX(1)]
        for name in symbol_names(residual):
            if name in derivatives:
                rate, self.followed[name] = derivatives[name], None
            elif name in unknowns:
                rate = self.rates.setdefault(name, _rate_of(name))
                unknowns.setdefault(rate, translator.symbol(rate))
            elif name in inputs:
                rate = self.slopes.setdefault(name, _rate_of(name))
            else:
                continue
            moving.append(translator.symbol(name))
            speeds.append(translator.symbol(rate))
        self._equations[_rate_of(label)] = ca.jtimes(residual, column(moving), column(speeds))
        self.added.append(_rate_of(label))


def _rate_of(name: str) -> str:
    return f"d({name})/dt"
