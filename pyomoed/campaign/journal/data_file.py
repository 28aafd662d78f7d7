"""The journal's data files. `read_table` would take the `[A]` of a model's name `C[A]` for a unit."""

from __future__ import annotations

import csv
import io
import math
import re

import pandas as pd

from pyomoed.data.cells import quoted
from pyomoed.data.decoding import decode
from pyomoed.errors import DataError

_SEPARATORS = ",;\t"
_MAY_BE_BLANK = ("value", "sd", "below")


def parse_data(content: bytes) -> pd.DataFrame:
    """A table with the text column `output`, and numbers with every digit in all others."""
    try:
        text = decode(content, None)
    except DataError as error:
        # Its advice is about the options of read_table.
        raise DataError(f"{str(error).partition('. ')[0]}. Save it as CSV in UTF-8.") from None
    separator, headings, lines = _split(re.sub(r"\Asep=.(?=\n)", "", text))
    rows = []
    for line, cells in lines:
        if len(cells) < len(headings) or any(cells[len(headings) :]):
            raise DataError(f"line {line} has {len(cells)} cells under {len(headings)} headings.")
        row = dict(zip(headings, cells))
        if not row["output"] or not (row["value"] or row.get("below")):
            raise DataError(f"line {line} has no {'value' if row['output'] else 'output'}.")
        rows.append(row | {h: _number(row[h], h, line, separator) for h in headings if h != "output"})
    table = pd.DataFrame(rows, columns=headings, dtype=object)
    return table.astype({heading: float for heading in headings if heading != "output"})


def _split(text: str) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The separator, the headings, and the filled lines below them with their numbers."""
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        stripped = ([cell.strip() for cell in cells] for cells in reader)
        lines = ((reader.line_num, cells) for cells in stripped if any(cells))
        try:
            _, headings = next(lines, (0, []))
            if {"output", "value"} <= set(headings):
                while not headings[-1]:
                    headings.pop()
                if not all(headings) or len(set(headings)) < len(headings):
                    raise DataError("a heading is blank or is given twice.")
                return separator, headings, list(lines)
        except csv.Error as error:
            raise DataError(f"line {reader.line_num}: {error}.") from None
    raise DataError("it needs the columns output and value, named in its first line.")


def _number(cell: str, heading: str, line: int, separator: str) -> float:
    if not cell and heading in _MAY_BE_BLANK:
        return math.nan
    try:
        # Where cells are not separated by commas, spreadsheets may write a decimal comma.
        value = float(cell if separator == "," else cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise DataError(f"line {line} has {quoted(cell)} under {heading}, which is no finite number.")
    return value
