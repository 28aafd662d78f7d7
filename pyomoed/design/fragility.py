"""How much of a design is left when its settings are rounded, or when a parameter is not what was assumed."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.design.evaluation.verification import Verifier
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.errors import PyomoedError, SimulationError, listing
from pyomoed.experiment.experiment import Experiment
from pyomoed.information.information import Information
from pyomoed.presentation import Result, Section, Table
from pyomoed.storage.codec import storable

OFF = 0.1  # the share by which a parameter is moved
_TOLERANCE = 1e-4  # the integrator's: the results are shown with two digits
_POOR_ROUNDING, _POOR = 0.8, 0.5  # efficiencies below which a note is made
_BROKEN = 0.01  # a smaller breach of a limit is within what that tolerance and a laboratory can tell
_COLUMNS = ["parameter", "change", "efficiency", "excess", "breach"]


@storable()
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fragility(Result):
    """What a design keeps of its efficiency, and whether its limits hold, when things are not as planned.

    `rounded` is what the run sheet keeps of the optimum. `coarse` is the same with all settings in steps of a hundredth
    to a thousandth of their ranges, or None if that was not tried.

    `table` has two rows for each parameter, which is 10 % lower or higher there. The `efficiency` is that of the run
    sheet at this value, against the same sheet at the nominal one. `excess` is the largest relative breach of a limit,
    and `breach` names that limit, or says why the model cannot be simulated. The parameters for which a tenth of the
    design's time was not enough are `unchecked`.

    Where the design is for an `output` of the process, the table also has its `value`.
    """

    rounded: float
    coarse: float | None = None
    table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_COLUMNS))
    unchecked: tuple[str, ...] = ()
    output: str | None = None
    _checker: Any = None

    def completed(self) -> Fragility:
        """Check the parameters that are still `unchecked`, however long that takes.

        Returns
        -------
        Fragility
            The same with all parameters.
        """
        if self.unchecked and self._checker is None:
            raise PyomoedError("A loaded design does not hold its model. Call completed() before saving.")
        return extended(self, math.inf)

    def summary(self) -> str:
        """The main findings.

        Returns
        -------
        str
            One sentence on rounding, and others on the parameters if any were checked.
        """
        share = math.floor(1000 * self.rounded + 1e-3) / 10
        parts = [] if self.output else [f"As rounded on the sheet, it keeps {share:g} % of its efficiency."]
        if len(self.table):
            worst, broken = self.table.loc[self.table["efficiency"].idxmin()], self._broken()
            limits = "" if broken is None else f", and {broken['breach']} may be broken"
            left = f" it keeps at least {100 * min(worst['efficiency'], 1):.0f} %"
            if self.output:
                left = (
                    f", {self.output} is {worst['value']:.4g} at worst"
                    if pd.notna(worst["value"])
                    else " it fails"
                )
            parts.append(
                f"With one parameter {100 * OFF:g} % off{left} "
                f"({_case(worst)}){limits or ', and its limits hold' * bool(self.table['excess'].notna().any())}."
            )
        if self.unchecked:
            parts.append(
                f"An error in {listing(self.unchecked, 4)} was not checked, so it may cost much or break a limit. "
                "To check, call .fragility.completed()."
            )
        return " ".join(parts)

    def _broken(self) -> Any:
        """The row with the worst breach of a limit, if there is one."""
        excess = self.table["excess"].astype(float).fillna(0)
        return self.table.loc[excess.idxmax()] if (excess > _BROKEN).any() else None

    def sections(self) -> list[Section]:
        rows = [
            (name, f"{100 * change:+.3g} %", f"{100 * efficiency:.0f} %", _verdict(excess, breach))
            for name, change, efficiency, excess, breach in self.table[_COLUMNS].itertuples(index=False)
        ]
        table = pd.DataFrame(rows, columns=[*_COLUMNS[:3], "limits"])
        if self.output and rows:
            table = table.assign(efficiency=self.table["value"]).rename(columns={"efficiency": self.output})
        shown = Table("With one parameter off", table.loc[:, (table != "").any()], index=False, most=100)
        return [
            "Fragility of the design",
            self.summary() or "No parameter was named to check.",
            *[shown] * bool(rows),
        ]


def _verdict(excess: float, breach: str) -> str:
    if pd.isna(excess):
        return breach
    return f"{breach} is broken by {100 * excess:.2g} %" if excess > _BROKEN else "hold"


def _case(row: Any) -> str:
    return f"{row['parameter']} {100 * abs(row['change']):.3g} % {'higher' if row['change'] > 0 else 'lower'}"


def notes_on(fragility: Fragility, *, is_robust: bool) -> list[str]:
    """Where the design is poor, with the remedy."""
    notes, table = [], fragility.table
    robust = (
        "Give robust= a wider uncertainty"
        if is_robust
        else "Design with robust=Expected(...) or robust=Maximin(...)"
    )
    # An output whose best value is near 0 loses any share of it by a small change, so its summary gives the value.
    if fragility.coarse is not None and fragility.coarse < _POOR_ROUNDING and not fragility.output:
        notes.append(
            f"This design is fragile: with its settings rounded to three digits of their ranges it keeps only "
            f"{100 * fragility.coarse:.0f} % of its efficiency, so the sheet gives more digits. If the laboratory "
            "cannot set those, give each Free the step= that it can set, or design with robust=."
        )
    if (
        len(table)
        and not fragility.output
        and (worst := table.loc[table["efficiency"].idxmin()])["efficiency"] < _POOR
    ):
        outcome = f"it keeps only {100 * worst['efficiency']:.0f} % of its efficiency"
        outcome = "it cannot be simulated" if worst["breach"] and pd.isna(worst["excess"]) else outcome
        notes.append(
            f"This design is fragile: with {_case(worst)} {outcome}. {robust}, unless the value is known better."
        )
    if (broken := fragility._broken()) is not None:
        notes.append(
            f"With {_case(broken)}, {broken['breach']} is broken by {100 * broken['excess']:.2g} %. If it must hold "
            "then too, tighten it by that much, or design with robust=Maximin(..., limits=True) over those values."
        )
    return notes


class Checker:
    """Integrates a design's experiments with one parameter after another moved."""

    def __init__(
        self,
        goal: InformationGoal,
        experiments: Sequence[Experiment],
        information: Information,
        totals: np.ndarray,
    ) -> None:
        self._goal, self._experiments, self._values = goal, experiments, information.values
        if goal.is_of_output:
            parameterised = goal.parameterised
            nominal = parameterised.nominal_in(parameterised.bound(experiments[0]), everything=True)
            self._values = pd.Series(nominal, parameterised.names, dtype=float)
        self._loss = float(goal.finite_loss(totals))
        self._is_judged = math.isfinite(goal.score(totals)[1])
        # Those that move the measured outputs most come first. One of value 0 cannot be a share off.
        influence = (
            pd.Series(np.diag(information.unscaled()), information.values.index) * information.values**2
        )
        influence = influence.reindex(self._values.index, fill_value=0.0)
        influence = influence[self._values != 0].drop(list(goal.batch.variances), errors="ignore")
        self.parameters = tuple(influence.sort_values(ascending=False, kind="stable").index)

    def verifier(self) -> Verifier:
        return Verifier(self._goal, self._experiments, True, _TOLERANCE, peaks=False)

    def rows(self, verifier: Verifier, name: str) -> list[tuple]:
        scenario, value = self._goal.scenarios[0], float(self._values[name])
        dae, found = scenario.parameterised.model.dae, []
        has_limits = any(experiment.limits for experiment in self._experiments)
        for sign in (-1, 1):
            if not (change := float(np.clip(value * (1 + sign * OFF), *dae.bounds_of(name))) - value):
                continue
            arguments = scenario.arguments.copy()
            arguments[self._values.index.get_loc(name)] += change
            try:
                totals, (excess, breach) = verifier.at(scenario._replace(arguments=arguments))
            except SimulationError as error:
                found.append((name, change / value, 0.0, np.nan, str(error), np.nan))
                continue
            loss = float(self._goal.finite_loss(totals))
            efficiency = float(self._goal.efficiency(loss, self._loss)) if self._is_judged else 1.0
            shown = max(0.0, excess) if has_limits or excess > _BROKEN else np.nan
            found.append(
                (
                    name,
                    change / value,
                    efficiency,
                    shown,
                    breach * (excess > _BROKEN),
                    self._goal.value_of(loss),
                )
            )
        return found


def extended(fragility: Fragility, seconds: float) -> Fragility:
    """The same with as many more parameters as can be checked within that time."""
    rows, left, began = [], list(fragility.unchecked), time.perf_counter()
    verifier, pace = fragility._checker.verifier() if left else None, 0.0
    while left and (spent := time.perf_counter() - began) + pace < seconds:
        rows += fragility._checker.rows(verifier, left.pop(0))
        pace = time.perf_counter() - began - spent
    columns = [*_COLUMNS, "value"] if fragility.output else _COLUMNS
    rows = [*fragility.table.itertuples(index=False), *(row[: len(columns)] for row in rows)]
    table = pd.DataFrame(rows, columns=columns)
    return replace(fragility, table=table, unchecked=tuple(left))
