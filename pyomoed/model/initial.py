"""The equations that give the initial state.

The unknowns are the states x, the constants and the algebraic variables z at the start. The algebraic equations
g(x, z) = 0 always hold. Further conditions are taken in by priority, each only if it still determines an unknown:
the experiment's initial values, the block's fixed states, its initial equations, and its other fixed values.
For a steady start, dx/dt = 0 takes the place of the block's conditions for each state that the experiment leaves out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from pyomoed.errors import ExperimentError, ModelError, listing, warn
from pyomoed.model.dae import Dae
from pyomoed.model.structure import Matching, eliminate, incidence
from pyomoed.model.symbols import column

_NOTHING = ca.SX(0, 1)


class InitialSystem(NamedTuple):
    """Equations `residuals` = 0 for `unknowns`, and the initial state in terms of those and of `given`."""

    given: ca.SX  # symbols for the values that the experiment sets
    names: list[str]  # of the unknowns that remain implicit
    unknowns: ca.SX
    residuals: ca.SX
    solution: ca.SX  # states, constants, algebraics
    bounded: dict[str, ca.SX]  # the variables that have bounds
    resting: list[int] | None = None  # the states whose rates are the last residuals
    # With `resting`: the model's gaps, its bases and the Expressions of its events.
    switching: ca.SX = _NOTHING

    def substituted(self, old: ca.SX, new: ca.SX) -> InitialSystem:
        parts = [
            self.residuals,
            column([self.solution]),
            column([self.switching]),
            column(self.bounded.values()),
        ]
        residuals, solution, switching, bounded = ca.substitute(parts, [old], [new]) if old.numel() else parts
        return self._replace(
            residuals=residuals,
            solution=solution,
            switching=switching,
            bounded=dict(zip(self.bounded, ca.vertsplit(bounded))),
        )


def _bounded(dae: Dae) -> dict[str, ca.SX]:
    return {name: dae.outputs[name] for name in dae.bounds if name in dae.outputs and name not in dae.inputs}


def _rests(dae: Dae, conditions: dict[str, ca.SX]) -> dict[str, int]:
    """The conditions which say that a state's derivative is 0, each with the number of that state."""
    numbers = {f"{name}(0)": i for i, name in enumerate(dae.derivatives.values())}
    found = {name: i for name, i in numbers.items() if dae.initial_values.get(name.removesuffix("(0)")) == 0}
    for label, residual in dae.initial_equations.items():
        symbol, *others = ca.symvar(residual) or [None]
        if (
            symbol is not None
            and not others
            and symbol.name() in numbers
            and ca.substitute(residual, symbol, 0).is_zero()
        ):
            found[label] = numbers[symbol.name()]
    return {label: i for label, i in found.items() if label in conditions}


def _at_rest(dae: Dae, given: ca.SX, equations: dict[str, ca.SX], resting: list[int]) -> InitialSystem:
    """The equations, followed by the rates of the `resting` states."""
    unknowns = _unknowns(dae)
    stacked, residuals = column(unknowns.values()), column([*equations.values(), dae.rates[resting]])
    switching = column([dae.gaps, dae.bases, *dae.event_expressions.values()])
    return InitialSystem(
        given, list(unknowns), stacked, residuals, stacked, _bounded(dae), resting, switching
    )


def _unknowns(dae: Dae) -> dict[str, ca.SX]:
    symbols = dae.symbols
    stacked = ca.vertcat(symbols.states, symbols.constants, symbols.algebraics)
    return {name: stacked[i] for i, name in enumerate([*dae.states, *dae.constants, *dae.algebraics])}


def _permanent_equations(dae: Dae, unknowns: dict[str, ca.SX]) -> dict[str, ca.SX]:
    equations = {name: dae.residuals[i] for i, name in enumerate(dae.equations)}
    return equations | {f"{name} anchor": unknowns[name] - meaning for name, meaning in dae.anchors.items()}


def _conditions(dae: Dae) -> list[dict[str, ca.SX]]:
    """The block's initial conditions, the most explicit first: fixed states, equations, other fixed values."""
    fixed = {name: dae.outputs[name] - value for name, value in dae.initial_values.items() if value == value}
    return [
        {f"{name}(0)": residual for name, residual in fixed.items() if name in dae.states},
        dict(dae.initial_equations),
        {f"{name}(0)": residual for name, residual in fixed.items() if name not in dae.states},
    ]


def _match_conditions(
    required: dict[str, ca.SX],
    groups: list[dict[str, ca.SX]],
    unknowns: dict[str, ca.SX],
    backwards: bool = False,
) -> tuple[Matching, list[str]]:
    """Take in the conditions in order. Returns those too that came too late to determine anything."""
    matching = Matching(incidence(required, unknowns), unknowns)
    surplus = []
    for group in groups:
        rows = list(incidence(group, unknowns).items())
        surplus += [name for name, row in (rows[::-1] if backwards else rows) if not matching.add(name, row)]
    return matching, surplus


def check_initial_conditions(dae: Dae) -> None:
    """Refuse a block whose initial conditions compete, or that leaves a constant open."""
    if dae.static:
        return
    unknowns = _unknowns(dae)
    groups = _conditions(dae)
    matching, surplus = _match_conditions(_permanent_equations(dae, unknowns), groups, unknowns)
    if competing := [name for name in surplus if name not in groups[2]]:
        raise ModelError(
            f"There are too many initial conditions: the variables in {listing(competing)} are already "
            "determined by fixed values or other constraints. Remove one of them."
        )
    if surplus:
        warn(
            f"The fixed value of {listing(surplus)} is ignored: the initial states and the equations decide it."
        )
    for name in dae.states:
        matching.add(f"{name} given", [name])
    if open_constants := [name for name in matching.underdetermined() if name not in dae.anchors]:
        raise ModelError(
            f"No equation determines {listing(open_constants)}. Fix a parameter's value with .fix(), "
            "or name an input in Model(block, inputs=[...])."
        )


def initial_system(dae: Dae, given: Sequence[str], *, before_settling: bool = False) -> InitialSystem:
    """The block's initial conditions, with those replaced that compete with the `given` initial values.

    `before_settling`, no derivative is held at 0, and a state without a condition takes its value in the block.
    """
    unknowns = _unknowns(dae)
    values = ca.SX.sym("given", len(given))
    required = _permanent_equations(dae, unknowns)
    replaced = {f"{other}(0)" for name in given for other in (name, dae.derivatives.get(name))}
    groups = _conditions(dae)
    replaced |= set(_match_conditions(required, groups, unknowns)[1])
    if before_settling:
        replaced |= set(_rests(dae, groups[1] | groups[2]))
    groups = [{name: residual for name, residual in g.items() if name not in replaced} for g in groups]
    wanted = {f"{name} given": dae.outputs[name] - values[i] for i, name in enumerate(given)}

    matching, surplus = _match_conditions(required, [wanted, *groups], unknowns)
    if clash := [name.removesuffix(" given") for name in surplus if name in wanted]:
        raise ExperimentError(
            f"The initial value of {listing(clash)} follows from the others, and cannot be set."
        )
    if undecided := set(surplus) ^ set(
        _match_conditions(required, [wanted, *groups], unknowns, backwards=True)[1]
    ):
        raise ExperimentError(
            f"Cannot tell which of the initial conditions {listing(sorted(undecided))} should give way to the "
            f"initial value of {listing(given)}. Set the other states in them too."
        )
    equations = required | wanted | {n: r for group in groups for n, r in group.items() if n not in surplus}

    if before_settling:
        unfixed = [name for name in dae.states if matching.add(f"{name} value", [name])]
        equations |= {f"{name} value": unknowns[name] - dae.guess(name) for name in unfixed}
    valued = [name for name in dae.states if not math.isnan(dae.values[name])]
    if unfixed := [name for name in valued if matching.add(f"{name} value", [name])]:
        warn(
            f"The initial value of {listing(unfixed)} is not fixed, so its current value in the block is used. "
            "Fix it, or set it with Experiment(initial=...)."
        )
        equations |= {f"{name} value": unknowns[name] - dae.values[name] for name in unfixed}
    if missing := [name for name in matching.underdetermined() if name in dae.states]:
        raise ExperimentError(
            f"There is no initial value for {listing(missing)}. Fix it at the start time in the block, "
            "or set it with Experiment(initial=...)."
        )
    if rests := _rests(dae, equations):
        others = {name: residual for name, residual in equations.items() if name not in rests}
        held = {name: dae.symbols.states[i] for name, i in rests.items()}
        # Only if those conditions decide the states themselves can the model be run to find them.
        if not Matching(incidence(others | held, unknowns), unknowns).underdetermined():
            return _at_rest(dae, values, others, list(rests.values()))
    bounded = _bounded(dae)
    residuals, names, (solution, others) = eliminate(
        equations, unknowns, [column(unknowns.values()), column(bounded.values())]
    )
    implicit, bounded = column(unknowns[name] for name in names), dict(zip(bounded, ca.vertsplit(others)))
    return InitialSystem(values, names, implicit, column(residuals.values()), solution, bounded)


def steady_system(
    dae: Dae, given: Sequence[str], inputs: Sequence[str]
) -> tuple[InitialSystem, InitialSystem]:
    """The equations for the states not `given` at rest, and those for the state from which they settle.

    The given values are followed by those of `inputs`.
    """
    unknowns, values = _unknowns(dae), ca.SX.sym("given", len(given) + len(inputs))
    equations = _permanent_equations(dae, unknowns) | {
        f"{name} given": unknowns[name] - values[i] for i, name in enumerate(given)
    }
    resting = [i for i, name in enumerate(dae.states) if name not in given]
    if not resting:
        raise ExperimentError("initial gives every state, so none is left to be at steady state.")
    # Of the block's initial conditions, only those for its constants remain.
    surplus = _match_conditions(
        equations | {f"{dae.states[i]} rests": dae.symbols.states[i] for i in resting},
        [dae.initial_equations],
        unknowns,
    )[1]
    equations |= {name: residual for name, residual in dae.initial_equations.items() if name not in surplus}
    steady = _at_rest(dae, values, equations, resting)
    try:
        origin = initial_system(dae, given, before_settling=True)
        origin = origin.substituted(origin.given, values[: len(given), :])._replace(given=values)
    # The block's conditions may not fit the given values, and then only its plain values are left.
    except ExperimentError:
        first = column(values[given.index(name)] if name in given else dae.guess(name) for name in unknowns)
        origin = InitialSystem(values, [], column([]), column([]), first, {})
    old, new = column(dae.outputs[name] for name in inputs), values[len(given) :, :]
    return steady.substituted(old, new), origin.substituted(old, new)
