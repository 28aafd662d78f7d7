"""What the tables of a PEtab problem say, in one form for both versions of the format."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from typing import NamedTuple

from pyomoed.estimation.objective.densities import Density
from pyomoed.interchange.petab.files import Files
from pyomoed.interchange.petab.formulas import formula_in
from pyomoed.interchange.petab.tables import Row, as_number
from pyomoed.interchange.sbml.formula import Formula

_WIDE = (
    100  # version 2 has no scales, and bounds that are so many times apart are searched on a logarithmic one
)
_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}  # the natural logarithm of each scale's base


class Value(NamedTuple):
    """A formula, and how the table has it."""

    text: str
    formula: Formula


class Parameter(NamedTuple):
    """A row of the parameter table. Its bounds are narrowed to those of a uniform prior."""

    value: float
    is_estimated: bool
    lower: float
    upper: float
    is_logarithmic: bool
    prior: Density | None


class Period(NamedTuple):
    """What is changed at a time. Pre-equilibration begins at minus infinity."""

    time: float
    changes: dict[str, Value]


class Observable(NamedTuple):
    """`base` is the natural logarithm of the base in which the noise is stated, or 0 if it is not logarithmic."""

    formula: Formula
    noise: Formula
    base: float
    placeholders: tuple[str, ...]
    noise_placeholders: tuple[str, ...]
    row: Row


class Sample(NamedTuple):
    """A measured value, with what takes the place of its observable's placeholders."""

    observable: str
    time: float
    value: float
    overrides: tuple[Value, ...]
    noise_overrides: tuple[Value, ...]
    row: Row


def _value(row: Row, text: str) -> Value:
    return Value(text if (number := as_number(text)) is None else repr(number), formula_in(row, text))


class Study:
    """`runs` holds the periods of each experiment, and `samples` its measured values."""

    def __init__(self, files: Files) -> None:
        self.version, tables = files.version, files.tables
        self.parameters = {row.text("parameterId"): self._parameter(row) for row in tables["parameter"].rows}
        self.observables = {
            row.text("observableId"): self._observable(row) for row in tables["observable"].rows
        }
        self._conditions: dict[str, dict[str, Value]] = defaultdict(dict)
        for row in tables["condition"].rows:
            if self.version == 1 and row.text("conditionId") in self._conditions:
                raise row.error(f"The condition {row.text('conditionId')} is defined twice.")
            changes = {row.text("targetId"): row.text("targetValue")} if self.version > 1 else row.cells
            self._conditions[row.text("conditionId")] |= {
                target: _value(row, text)
                for target, text in changes.items()
                if target not in ("conditionId", "conditionName")
            }
        self.runs: dict[str, list[Period]] = {}
        for row in sorted(tables["experiment"].rows, key=lambda row: row.number("time")):
            periods = self.runs.setdefault(row.text("experimentId"), [])
            if not periods or periods[-1].time != row.number("time"):
                periods.append(Period(row.number("time"), {}))
            periods[-1].changes.update(self._conditions.get(row.text("conditionId", ""), {}))
        self.samples: dict[str, list[Sample]] = defaultdict(list)
        for row in tables["measurement"].rows:
            overrides = [
                tuple(_value(row, text) for text in row.parts(f"{kind}Parameters"))
                for kind in ("observable", "noise")
            ]
            sample = Sample(
                row.text("observableId"),
                row.number("time"),
                row.number("measurement"),
                overrides[0],
                overrides[1],
                row,
            )
            self.samples[self._run_of(row)].append(sample)

    def _run_of(self, row: Row) -> str:
        if self.version > 1:
            if "experimentId" not in row.cells:
                self.runs[""] = [Period(0.0, {})]
            return row.text("experimentId", "")
        before, during = row.text("preequilibrationConditionId", ""), row.text("simulationConditionId")
        periods = [
            Period(time, self._conditions.get(own, {}))
            for time, own in ((-math.inf, before), (0.0, during))
            if own
        ]
        self.runs[label := f"{before}:{during}" if before else during] = periods
        return label

    def _observable(self, row: Row) -> Observable:
        distribution = row.text("noiseDistribution", "normal")
        if "laplace" in distribution:
            raise row.error(
                f"{distribution} noise is not supported. Make it normal, and fit with loss='absolute'."
            )
        formula, noise = (
            formula_in(row, row.text(column)) for column in ("observableFormula", "noiseFormula")
        )
        if self.version > 1:
            base = float(distribution == "log-normal")
            return Observable(
                formula, noise, base, row.parts("observablePlaceholders"), row.parts("noisePlaceholders"), row
            )

        def placeholders(kind: str, names: frozenset[str]) -> tuple[str, ...]:
            pattern = re.compile(rf"{kind}Parameter(\d+)_{re.escape(row.text('observableId'))}")
            return tuple(
                own[0]
                for own in sorted(filter(None, map(pattern.fullmatch, names)), key=lambda own: int(own[1]))
            )

        base = _BASES.get(row.text("observableTransformation", "lin"), 0.0)
        own = placeholders("observable", formula.names), placeholders("noise", noise.names)
        return Observable(formula, noise, base, *own, row)

    def _parameter(self, row: Row) -> Parameter:
        flag = row.text("estimate").lower()
        if flag == "false" or as_number(flag) == 0:
            return Parameter(row.number("nominalValue"), False, -math.inf, math.inf, False, None)
        lower, upper, base = (
            row.number("lowerBound"),
            row.number("upperBound"),
            _BASES.get(row.text("parameterScale", "lin"), 0.0),
        )
        columns = (
            ("priorDistribution", "priorParameters")
            if self.version > 1
            else ("objectivePriorType", "objectivePriorParameters")
        )
        # Without a prior, version 1 is uniform on the parameter's scale, and version 2 in the parameter itself.
        kind = (
            row.text(columns[0], "uniform" if self.version > 1 else "parameterScaleUniform")
            .lower()
            .replace("-", "")
        )
        numbers = [Row({columns[1]: text}, row.place).number(columns[1]) for text in row.parts(columns[1])]
        is_scaled, kind = (
            kind.startswith("parameterscale") and bool(base),
            kind.removeprefix("parameterscale"),
        )
        numbers = [number * base for number in numbers] if is_scaled else numbers
        if kind.endswith("uniform") and len(numbers) == 2:
            ends = [math.exp(min(number, 700)) for number in numbers] if is_scaled else numbers
            lower, upper, numbers = max(lower, ends[0]), min(upper, ends[1]), []
        is_logarithmic = bool(base) if self.version == 1 else 0 < _WIDE * lower <= upper
        try:
            prior = (
                None
                if kind == "uniform" and (is_scaled or not is_logarithmic)
                else Density(kind, tuple(numbers), is_scaled)
            )
        except ValueError as error:
            raise row.error(str(error)) from None
        lower = max(lower, prior.lowest) if prior else lower
        middle = math.sqrt(lower * upper) if is_logarithmic and lower > 0 else (lower + upper) / 2
        return Parameter(
            row.number("nominalValue", middle if math.isfinite(middle) else 1.0),
            True,
            lower,
            upper,
            is_logarithmic,
            prior,
        )
