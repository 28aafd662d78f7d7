"""PEtab's tables as text, with the file and the line of each row."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pyomoed.data.decoding import decode
from pyomoed.errors import DataError, listing, quoted
from pyomoed.storage.files import read_bytes

MOST_ROWS, MOST_COLUMNS = 200_000, 5_000
_BLANK = ("", "nan", "na", "n/a", "#n/a")  # in a column that holds no ids or names


class Row(NamedTuple):
    """The cells of a row by their headings. A blank one is left out."""

    cells: dict[str, str]
    place: str

    def error(self, problem: str) -> DataError:
        return DataError(f"{self.place}: {problem}")

    def text(self, column: str, default: str | None = None) -> str:
        if (found := self.cells.get(column, default)) is None:
            raise self.error(f"The column {column} is empty or missing.")
        return found

    def number(self, column: str, default: float | None = None) -> float:
        if column not in self.cells and default is not None:
            return default
        if (value := as_number(text := self.text(column))) is None:
            raise self.error(
                f"{quoted(text)} in the column {column} is no number. The decimal mark is a point."
            )
        return value

    def parts(self, column: str) -> tuple[str, ...]:
        return tuple(part.strip() for part in self.cells[column].split(";")) if column in self.cells else ()


def as_number(text: str) -> float | None:
    try:
        return None if "_" in text or math.isnan(value := float(text)) else value
    except ValueError:
        return None


class Table(NamedTuple):
    """The rows of the files of one kind."""

    paths: tuple[Path, ...]
    columns: tuple[str, ...]
    rows: list[Row]

    def frame(self, count: int | None = None) -> pd.DataFrame:
        """The first so many rows, as the petab library reads them from a clean file."""
        rows, columns = self.rows[:count], {}
        for column in self.columns:
            texts = [row.cells.get(column) for row in rows]
            numbers = [math.nan if text is None else as_number(text) for text in texts]
            is_text = None in numbers or (_holds_names(column) and any(texts))
            columns[column] = [text or math.nan for text in texts] if is_text else numbers
        return pd.DataFrame(columns)


def _holds_names(column: str) -> bool:
    return column.endswith(("Id", "Name"))


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    try:
        text = decode(read_bytes(path), None)
    except DataError as error:
        raise DataError(f"Cannot read {path}. {error}") from None
    if text.count("\n") > MOST_ROWS:
        raise DataError(f"{path} is over the limit of {MOST_ROWS:,} rows.")
    heading = text.lstrip().partition("\n")[0]
    # A spreadsheet may have saved the table with commas or semicolons.
    separator = next((mark for mark in "\t,;" if mark in heading), "\t")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if len(cells) > MOST_COLUMNS:
                raise csv.Error(f"it is over the limit of {MOST_COLUMNS:,} columns")
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}.") from None


def read_tables(paths: Sequence[Path], standard: Sequence[str]) -> Table:
    """The `standard` headings may be in any case, since an optional column would otherwise be passed over."""
    known = {heading.lower(): heading for heading in standard}
    columns, rows = dict[str, None](), []
    for path in paths:
        lines = _lines(path)
        headings = [known.get(heading.lower(), heading) for heading in next(lines, (0, list[str]()))[1]]
        if len(set(named := list(filter(None, headings)))) < len(named):
            twice = dict.fromkeys(heading for heading in named if named.count(heading) > 1)
            raise DataError(f"{path} has the column {listing(twice)} twice.")
        columns |= dict.fromkeys(named)
        for line, cells in lines:
            if any(cell and (i >= len(headings) or not headings[i]) for i, cell in enumerate(cells)):
                raise DataError(f"{path}, line {line}: There is a cell without a heading.")
            filled = {
                heading: cell
                for heading, cell in zip(headings, cells)
                if cell.lower() not in (_BLANK[:2] if _holds_names(heading) else _BLANK)
            }
            rows.append(Row(filled, f"{path}, line {line}"))
    return Table(tuple(paths), tuple(columns), rows)
