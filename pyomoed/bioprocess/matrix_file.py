"""Reading a Petersen matrix from a CSV file or a workbook."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from pyomoed.bioprocess.petersen import Petersen, Process, as_dict
from pyomoed.data.cells import Row, StoredNumber
from pyomoed.data.rows import read_rows
from pyomoed.data.table import read_table
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import DataError, ModelError, listing, quoted
from pyomoed.model.formulas import FUNCTIONS, NAME
from pyomoed.typing import FilePath

MAX_BYTES = 1_000_000

_CONSERVED = {name.lower(): name for name in ("COD", "ThOD", "C", "N", "P", "S", "charge")}
_RATE_HEADING = re.compile(r"(?:(?:process|reaction|kinetic) )?rates?\b.*|rho|kinetics", re.IGNORECASE)
_NAME_HEADING = re.compile(r"process(?:es| name)?|reaction|name", re.IGNORECASE)
_BLANK = {"", "-", "\u2013", "\u2014"}
_NUMBER = re.compile(r"(?<![\w.])\d+(?P<mark>[.,])\d+")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_BRACKET = re.compile(r"(\w*)\s*\(|\)")


class _Layout(NamedTuple):
    """The row of headings, and the columns of the process names, the components and the rates."""

    heading: Row
    name: int
    components: dict[int, str]
    rate: int


@explained_as_in(Petersen, read_table)
def read_petersen(
    path: FilePath,
    parameters: Mapping[str, float | tuple[float, str, str]] | None = None,
    *,
    terms: Mapping[str, str | float] | None = None,
    composition: Mapping[str, Mapping[str, str | float]] | None = None,
    untracked: Iterable[str] = (),
    tolerance: float = 0.002,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Petersen:
    """Read a matrix from a CSV, TSV or xlsx file of up to 1 MB.

    The components head the columns. A row holds the name of a process, its coefficients and its rate, which
    is last or under the heading "rate". Rows named COD, ThOD, C, N, P, S or charge and without a rate give the
    composition. The argument `composition` adds further quantities.

    Returns
    -------
    Petersen
        The matrix, checked for conservation.

    Raises
    ------
    DataError
        The file cannot be read without guessing.
    ModelError
        The file can be read, but its matrix is invalid.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_petersen takes the path of a file, not a {type(path).__name__}.")
    try:
        layout, rows = _table(Path(path).expanduser(), sheet, encoding)
        processes, contents = _content(layout, rows)
        given = as_dict(composition, "composition")
        if twice := [name for name in given if name in contents]:
            raise DataError(f"the composition of {listing(twice)} is in the file and also in composition=.")
        return Petersen(
            list(layout.components.values()),
            processes,
            parameters,
            terms=terms,
            composition=contents | given,
            untracked=untracked,
            tolerance=tolerance,
        )
    except (DataError, ModelError) as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from error.__cause__


def _table(path: Path, sheet: str | None, encoding: str | None) -> tuple[_Layout, list[Row]]:
    """The headings, and the rows below them."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise DataError(f"the file is over the limit of {MAX_BYTES / 1e6:g} MB for a matrix.")
    # The detection for measurements goes by numbers, of which a matrix may hold few.
    for separator in (None, "\t", ";", "|", ","):
        rows, used = read_rows(path, sheet, encoding, separator)
        rows = [row for row in rows if not row.filled[0].startswith("#")]
        for position, row in enumerate(rows if used != " " else []):
            if layout := _layout(row, rows[position + 1 : position + 20]):
                return layout, rows[position + 1 :]
            if len(row.filled) > 2 and row.width == max(other.width for other in rows[position:]):
                break  # a full row, so whatever follows is no heading
        if used is None:
            break
    raise DataError(
        "no row of headings with processes below it was found. It holds a cell above the process names, a name "
        "of letters, digits and _ for each component, and then 'rate', separated by commas, semicolons or tabs."
    )


def _layout(heading: Row, below: list[Row]) -> _Layout | None:
    """The columns, if `heading` names components and the rows below have a name and a rate around them."""
    full = [row for row in below if len(row.filled) > 2]
    if not full:
        return None
    cells = list(enumerate(heading.cells))
    name = next((i for i, cell in cells if _NAME_HEADING.fullmatch(cell)), min(row.first for row in full))
    rate = next((i for i, cell in cells if i != name and _RATE_HEADING.fullmatch(cell)), None)
    if rate is None:
        rate = max(row.width for row in full) - 1
        if heading.cell(rate):
            return None
    # The rate may also come first, between the name and the coefficients.
    left, right = (rate, heading.width) if rate == name + 1 else sorted((name, rate))
    columns = range(left + 1, right)
    components = {i: heading.cell(i) for i in columns if any(row.cell(i) for row in [heading, *below])}
    if not components or not all(NAME.fullmatch(cell) for cell in components.values()):
        return None
    return _Layout(heading, name, components, rate)


def _content(layout: _Layout, rows: list[Row]) -> tuple[list[Process], dict[str, dict[str, str]]]:
    """The processes, and the composition that the rows without a rate give."""
    columns = [*layout.components, layout.rate]
    # What is left out are titles of sections, notes, and headings repeated at a page break.
    rows = [row for row in rows if any(map(row.cell, columns)) and row.filled != layout.heading.filled]
    if rows and _holds_units(layout, rows[0]):
        rows = rows[1:]
    comma = _has_decimal_comma([row.cell(column) for row in rows for column in columns])
    processes, contents = [], {}
    for row in rows:
        for column, cell in enumerate(row.cells):
            if cell and column > layout.name and column not in columns and not layout.heading.cell(column):
                raise DataError(f"{row}: {quoted(cell)} stands under no heading. Quote cells with commas.")
        name, rate = " ".join(row.cell(layout.name).split()), _formula(row, layout.rate, comma)
        cells = {component: _formula(row, i, comma) for i, component in layout.components.items()}
        entries = {component: cell for component, cell in cells.items() if cell}
        if not name:
            raise DataError(f"{row} has no process name.")
        if rate:
            processes.append(Process(name, rate, entries))
        elif name.lower() not in _CONSERVED:
            raise DataError(f"{row} has no rate. Only {listing(_CONSERVED.values())} go without one.")
        elif _CONSERVED[name.lower()] in contents:
            raise DataError(f"{row} gives the composition of {name} a second time.")
        else:
            contents[_CONSERVED[name.lower()]] = entries
    return processes, contents


def _holds_units(layout: _Layout, row: Row) -> bool:
    """Whether a row has no name of its own, and nothing that begins like a number or a "?"."""
    unnamed = row.cell(layout.name).lower().strip("[]()") in {*_BLANK, "unit", "units"}
    return unnamed and not any(re.match(r"[?\d]|[-+\u2212].", row.cell(i)) for i in layout.components)


def _numbers(cell: str) -> list[re.Match[str]]:
    """The numbers with a mark inside. In `max(0,1)` the comma separates arguments."""
    found, position = [], 0
    calls: list[int] = []  # for each open bracket, how many arguments it takes
    for match in _NUMBER.finditer("" if isinstance(cell, StoredNumber) else cell):
        for bracket in _BRACKET.finditer(cell, position, match.start()):
            if bracket[0] == ")":
                calls = calls[:-1]
            else:
                calls.append(FUNCTIONS.get(bracket[1].lower(), (1,))[0])
        position = match.start()
        if match["mark"] == "." or not calls or calls[-1] == 1:
            found.append(match)
    return found


def _has_decimal_comma(cells: list[str]) -> bool:
    return any(n["mark"] == "," and not _GROUPED.fullmatch(n[0]) for c in cells for n in _numbers(c[:2000]))


def _formula(row: Row, column: int, comma: bool) -> str:
    """A cell as arithmetic with decimal points; empty if it is blank."""
    cell = row.cell(column)
    if cell.startswith("#"):
        raise DataError(
            f"{row}: {quoted(cell)} is a spreadsheet's error. It took the text for a formula of its own; "
            "format the cell as text, or begin it with an apostrophe."
        )
    if isinstance(cell, StoredNumber):
        return str(cell)
    if re.fullmatch(r"\([\d.,]+\)", cell):
        raise DataError(
            f"{row}: {cell} may be a negative number in accounting style. Write it with its sign."
        )
    for match in reversed(_numbers(cell[:2000])):
        if _GROUPED.fullmatch(match[0]) and (match["mark"] == ",") != comma:
            raise DataError(
                f"{row}: the mark in {match[0]} may be a decimal mark or group thousands. "
                "Use one decimal mark throughout, and no grouping."
            )
        cell = f"{cell[: match.start('mark')]}.{cell[match.end('mark') :]}"
    return "" if cell in _BLANK else cell.lstrip("'=").replace(";", ",")
