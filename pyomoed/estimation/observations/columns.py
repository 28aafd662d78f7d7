"""Matching a table's columns to a model's names."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.data.units import split_heading
from pyomoed.errors import DataError, listing, suggestion
from pyomoed.estimation.observations.filled_sheet import is_sheet, results_on
from pyomoed.model.model import Model
from pyomoed.units.conversion import UNCHANGED, Conversion, are_alike
from pyomoed.units.spelling import readings
from pyomoed.units.tables import ColumnUnit, Converter, column_unit, numbers

Columns = dict[str, np.ndarray]  # a DataFrame would make reading a small table dearer than fitting it

_TIME = {"time", "t"}
_LONG_NAMES = {"output", "variable", "name", "analyte", "species", "component", "quantity", "measurement"}
_LONG_VALUES = {"value", "result", "reading"}
_LONG_UNITS = {"unit", "units", "uom", "einheit"}
LONG_LABELS = _LONG_NAMES | _LONG_UNITS
_DEVIATIONS = ("sd", "std", "stdev", "sigma")
_SPECIAL = {"time", "output", "value", "sd", "below"}  # what a column can be mapped to, besides an output


def folded(name: Any) -> str:
    """A name without case, spaces and quotation marks, for loose comparison."""
    return re.sub(r"[\s'\"]", "", str(name)).casefold()


def _loose_keys(name: Any) -> tuple[str, str]:
    """A folded name, and the same without underscores. A leading space keeps the two kinds of key apart."""
    key = folded(name)
    return key, " " + key.replace("_", "")


class NameMatcher:
    """Finds the output that a heading names.

    An exact name goes first. Otherwise a name may differ in case, spaces or underscores, if only one does.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    @cached_property
    def _loose(self) -> dict[str, set[str]]:
        found: dict[str, set[str]] = defaultdict(set)
        for alias, names in self._model.aliases.items():
            if len(names) == 1 and names[0] in self._model.dae.outputs:
                for key in _loose_keys(alias):
                    found[key].add(names[0])
        return found

    def exact(self, heading: Any) -> str | None:
        model, names = self._model, self._model.resolve_names(str(heading))
        # A column that happens to share a constant's name is no measurement of it.
        allowed = model.dae.measurable if model.mesh_on_trust else model.dae.outputs
        return names[0] if len(names) == 1 and names[0] in allowed else None

    def __call__(self, heading: Any) -> str | None:
        if found := self.exact(heading):
            return found
        close, distant = _loose_keys(heading)
        names = sorted(self._loose[close] or self._loose[distant])
        if len(names) > 1:
            raise DataError(
                f"The column '{heading}' could be {listing(names)}. Say which with columns={{'{heading}': ...}}."
            )
        return names[0] if names else None


def rows_of(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def stacked(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class LongTable:
    """A wide or long table, rearranged into the `columns` row, time, output, value, sd and below.

    `inputs` holds a static model's inputs for each run, `mapped` the outputs that the user's mapping names, and `ignored`
    the headings and labels that matched nothing. All numbers are in the model's units, as the `converter` tells. Where
    the model has none for a quantity, `unconverted` gives the table's.
    """

    def __init__(
        self,
        model: Model,
        table: pd.DataFrame,
        mapping: dict[Any, str | None],
        units: Mapping[Any, str | None],
    ) -> None:
        self._model, self._match = model, NameMatcher(model)
        self.converter, self.unconverted = Converter(), dict[str, str]()
        if is_sheet(table):
            table, units = results_on(table, units), {}
        self._headings = table.attrs.get("headings", {})
        if folded(table.index.name) in _TIME or table.index.name in {
            *mapping,
            table.attrs.get("time_column", ""),
        }:
            table = table.reset_index() if table.index.name not in table else table
        if table.columns.has_duplicates:
            raise DataError(
                f"The table has the column {listing(table.columns[table.columns.duplicated()])} twice."
            )
        self._mapping, self._whole = self._checked(table, mapping), table
        by_heading = {heading: column for column, heading in self._headings.items()}
        self._stated = {
            key if key in table else by_heading.get(key, key): unit for key, unit in units.items()
        }
        for key in self._stated.keys() - set(table):
            raise DataError(
                f"units= names '{key}', which is not a column. {suggestion(str(key), map(str, table))}"
            )
        dropped = [c for c in table if self._mapping.get(c, "") is None]
        self._table = table.drop(columns=dropped) if dropped else table
        self._unused = list(self._table)
        self.mapped = {self._match(name) for name in self._mapping.values() if name is not None}
        self.ignored: list[str] = []
        self._times = self._time_column()
        self._take_off_units()
        self.inputs = self._input_columns()
        value = self._take(lambda name: folded(name) in _LONG_VALUES and not self._match.exact(name))
        parts = self._wide() if value is None else self._long(value)
        self.ignored += [str(column) for column in self._unused if self._table[column].notna().any()]
        if not parts:
            raise DataError(
                f"No column of the table ({listing(table)}) names an output of the model ({listing(model.outputs)}). "
                "Map them with columns={'heading': 'output'}."
            )
        every = stacked(parts)
        self.columns = rows_of(every, ~np.isnan(every["value"]) | ~np.isnan(every["below"]))
        for what, values in {"time": self._times, **self.inputs}.items():
            if (blank := np.isnan(values[self.columns["row"]])).any():
                raise DataError(
                    f"Row {table.index[self.columns['row'][np.argmax(blank)]]} has a measurement but no {what}."
                )

    def _checked(self, table: pd.DataFrame, mapping: dict[Any, str | None]) -> dict[Any, str | None]:
        """The mapping, checked. A key is a column, its heading as written in the file, or a label in a long table."""
        if not mapping:
            return {}
        by_heading = {heading: column for column, heading in self._headings.items()}
        found = {key if key in table else by_heading.get(key, key): name for key, name in mapping.items()}
        texts = [column for column in table if not pd.api.types.is_numeric_dtype(table[column])]
        labels = {label for column in texts for label in table[column].dropna().unique()}
        for key, name in found.items():
            if key not in table and key not in labels:
                raise DataError(f"The table has no column '{key}'. {suggestion(str(key), map(str, table))}")
            if (
                name is not None
                and name not in _SPECIAL
                and not self._match(re.sub(r"_(sd|below)$", "", name))
            ):
                self._model.resolve_outputs(name)
        return found

    def _name(self, column: Any) -> Any:
        """What a column is called, after the mapping. Its companions `_sd` and `_below` follow it."""
        if column in self._mapping:
            return self._mapping[column]
        stem, _, ending = str(column).rpartition("_")
        if self._mapping.get(stem) and ending in (*_DEVIATIONS, "below"):
            return f"{self._mapping[stem]}_{ending}"
        return column

    def _take(self, wanted: Any) -> Any:
        """The one column whose name is `wanted`, which is then used up."""
        found = [column for column in self._unused if wanted(self._name(column))]
        found = [column for column in found if column in self._mapping] or found
        if len(found) > 1:
            raise DataError(
                f"The columns {listing(found)} stand for the same thing. Leave one out with columns={{'{found[1]}': None}}."
            )
        if not found:
            return None
        self._unused.remove(found[0])
        return found[0]

    def _numbers(self, column: Any) -> np.ndarray:
        return np.full(len(self._table), np.nan) if column is None else numbers(self._table[column], column)

    def _conversion(self, column: Any, name: str, unit: ColumnUnit | None = None) -> Conversion:
        """To the model's unit of `name`, from the column's own unless another is given."""
        unit = unit or column_unit(self._whole, column, self._stated)
        if unit and unit.holds and not unit.is_guess and name not in self._model.units:
            other = self.unconverted.setdefault(name, unit.text)
            if not are_alike(other, unit.text):
                raise DataError(
                    f"{name} is given in {other} and in {unit.text}, and the model has no unit for it."
                )
        return self.converter(column, unit, name, self._model.units.get(name))

    def _time_column(self) -> np.ndarray:
        if self._model.dae.static:
            return np.zeros(len(self._table))
        column = self._take(lambda name: folded(name) == "time")
        if column is None:
            column = self._take(lambda name: name == "t" and not self._match.exact(name))
        if column is None:
            column = self._take(
                lambda name: name == self._table.attrs.get("time_column") and not self._match.exact(name)
            )
        if column is None:
            column = self._take(lambda name: folded(split_heading(str(name))[0]) == "time")
        if column is None:
            raise DataError(
                f"The table has no time column among {listing(self._table)}. Name it with columns={{'heading': 'time'}}."
            )
        return self._conversion(column, "time")(self._numbers(column))

    def _output_named(self, name: Any) -> str | None:
        """The output that a column's name stands for, or else its heading as written in the file."""
        if found := self._match(name):
            return found
        return self._match.exact(self._headings[name]) if name in self._headings else None

    def _take_off_units(self) -> None:
        """If no heading of a wide table names an output as it stands, each counts without its unit, as in a file."""
        names = list(map(self._name, self._unused))
        if any(folded(name) in _LONG_VALUES for name in names):
            return
        if not set(map(self._output_named, names)) - {None, *self._model.inputs}:
            bare = {column: split_heading(str(column)) for column in self._unused}
            self._mapping = {column: name for column, (name, unit) in bare.items() if unit} | self._mapping

    def _input_columns(self) -> dict[str, np.ndarray]:
        names = self._model.inputs if self._model.dae.static else ()
        meanings = {name: self._output_named(name) for name in map(self._name, self._unused)} if names else {}
        present = set(meanings.values())
        columns = {
            name: self._take(lambda heading, name=name: meanings[heading] == name)
            for name in names
            if name in present
        }
        given = {name: column for name, column in columns.items() if column is not None}
        return {name: self._conversion(column, name)(self._numbers(column)) for name, column in given.items()}

    def _long_form(self, outputs: Any, value: Any, deviation: Any, below: Any) -> Columns:
        columns = {"value": value, "sd": deviation, "below": below}
        size = len(self._table)
        rows = {"row": np.arange(size), "time": self._times, "output": np.full(size, outputs, dtype=object)}
        return rows | {name: self._numbers(column) for name, column in columns.items()}

    def _convert(
        self, part: Columns, rows: Any, name: str, columns: Sequence[Any], unit: ColumnUnit | None = None
    ) -> None:
        """Put some rows of the output `name` into its unit. `columns` are those of its value, sd and limit."""
        change = self._conversion(columns[0], name, unit)
        for key, column in zip(("value", "sd", "below"), columns):
            found = (
                column_unit(self._whole, column, self._stated) if key == "sd" and column is not None else None
            )
            has_own = found is not None and (not found.is_guess or bool(readings(found.text)))
            if (own := self._conversion(column, name) if has_own else change) != UNCHANGED:
                part[key] = part[key].copy()
                part[key][rows] = (own.difference if key == "sd" else own)(part[key][rows])

    def _wide(self) -> list[Columns]:
        parts = []
        outputs = {column: self._output_named(self._name(column)) for column in self._unused}
        for column, output in outputs.items():
            if output is None or output in self._model.inputs:
                continue
            twins = [other for other, same in outputs.items() if same == output]
            if len(twins) > 1 and not all(other in self._mapping for other in twins if other != output):
                raise DataError(
                    f"The columns {listing(twins)} all match {output}. Map each to it in columns= if they are "
                    "replicates, or to None to leave one out."
                )
            self._unused.remove(column)
            deviation = self._companion(column, outputs, _DEVIATIONS)
            below = self._companion(column, outputs, ["below"])
            parts.append(self._long_form(output, column, deviation, below))
            self._convert(parts[-1], slice(None), output, (column, deviation, below))
        return parts

    def _companion(self, column: Any, outputs: dict[Any, str | None], endings: Sequence[str]) -> Any:
        """The column, such as `X_sd`, that belongs to a wide table's `column`. It is then used up."""
        for other in self._unused:
            if outputs[other] is None and str(other) in {f"{column}_{end}" for end in endings}:
                self._unused.remove(other)
                return other
        stems = folded(self._name(column)), folded(outputs[column])
        names = {stem + joint + end for stem in stems for joint in ("_", "") for end in endings}
        return self._take(lambda name: folded(name) in names and not self._match.exact(name))

    def _long(self, value: Any) -> list[Columns]:
        labels = self._take(lambda name: name == "output")
        labels = self._take(lambda name: folded(name) in _LONG_NAMES) if labels is None else labels
        if labels is None:
            raise DataError(
                f"The column '{value}' needs one beside it that says what was measured: columns={{'heading': 'output'}}. "
                f"If it holds one output, name that: columns={{'{value}': ...}}."
            )
        texts, stem = self._table[labels], folded(self._name(value)) + "_"
        deviation = self._take(lambda name: folded(name).removeprefix(stem) in _DEVIATIONS)
        below = self._take(lambda name: folded(name).removeprefix(stem) == "below")
        outputs = {
            text: None if (name := self._mapping.get(text, text)) is None else self._match(name)
            for text in texts.dropna().unique()
        }
        self.ignored += [
            str(text) for text, output in outputs.items() if output is None and text not in self._mapping
        ]
        part = self._long_form(texts.map(outputs).to_numpy(), value, deviation, below)
        units = self._take(lambda name: folded(name) in _LONG_UNITS)
        written = (
            np.full(len(texts), "")
            if units is None or value in self._stated
            else self._table[units].fillna("")
        )
        pairs = pd.DataFrame({"output": part["output"], "unit": np.asarray(written)})
        for (name, unit), rows in pairs.groupby(["output", "unit"]).indices.items():
            own = ColumnUnit(text) if (text := str(unit).strip()) not in ("", "-") else None
            self._convert(part, rows, name, (value, deviation, below), own)
        if (unlabelled := texts.isna().to_numpy() & ~np.isnan(part["value"])).any():
            raise DataError(
                f"Row {texts.index[np.argmax(unlabelled)]} has a value but nothing in '{labels}'."
            )
        if self._model.dae.static:  # rows with the same inputs are one run
            inputs = pd.DataFrame({"": 0, **self.inputs}, index=range(len(texts)))
            part["row"] = inputs.groupby(list(inputs), dropna=False).ngroup().to_numpy()
            first = np.unique(part["row"], return_index=True)[1]
            self.inputs = {name: values[first] for name, values in self.inputs.items()}
        return [rows_of(part, pd.notna(part["output"]))] if any(outputs.values()) else []
