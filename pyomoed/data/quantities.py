"""Reading a column of numbers, with its decimal mark, missing values and detection limits."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from pyomoed.data.cells import BOUNDED_NUMBER, NOT_DETECTED, TEXTS, Column, Kind, StoredNumber
from pyomoed.data.units import is_unit

_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = str.maketrans("\u2212\u2013dD", "--ee", " '\u00a0\u2009\u202f\u2019")


def without_cell_units(column: Column) -> Column:
    """Move a unit that the cells repeat, as in `12%` or `1.5 mg/L`, to the column."""
    if not any(kind in TEXTS for kind in column.kinds):
        return column
    cells, kinds, unit = list(column.cells), list(column.kinds), column.unit
    for index, (cell, kind) in enumerate(zip(column.cells, column.kinds)):
        if kind is Kind.NUMBER and column.unit is None:
            return column  # nothing says that this bare number has the unit of the others
        if kind in TEXTS:
            number = BOUNDED_NUMBER.match(cell)
            suffix = cell[number.end() :].strip() if number else ""
            if not number or not is_unit(suffix) or suffix != (unit := unit or suffix):
                return column
            cells[index], kinds[index] = type(cell)(number[0]), Kind.NUMBER
    return replace(column, cells=cells, kinds=kinds, unit=unit)


def decimal_marks(columns: Sequence[Column], decimal: str | None, separator: str | None) -> list[str]:
    """The decimal mark of each column, from the numbers that can be read in only one way."""
    if decimal:
        return [decimal] * len(columns)
    surveys = [_mark_evidence(column) for column in columns]
    in_table = {mark for proofs, _ in surveys for mark in proofs}
    marks = []
    for column, (proofs, doubts) in zip(columns, surveys):
        if len(proofs) == 2:
            earlier, later = sorted(proofs.values())
            raise column.error(
                later,
                f"has another decimal mark than {column.cells[earlier]!r} in line {column.lines[earlier]}. "
                "Correct the one that is wrong.",
            )
        known = set(proofs) or in_table
        if not known and separator in (",", " ") and "," not in doubts:
            known = {"."}  # programs that group digits with points separate cells in other ways
        mark = next(iter(known)) if len(known) == 1 else None
        # Among 0.5 and 0.7, `1,234` is as likely a slip as a thousand.
        slip = mark in proofs and _OTHER[mark] in doubts and not any(map(_has_groups, column.cells))
        if doubts and (mark is None or slip):
            index = doubts[_OTHER[mark]] if mark else min(doubts.values())
            written = "," if "," in column.cells[index] else "."
            digits = column.cells[index].replace(written, "")
            raise column.error(
                index,
                f"may be a decimal fraction or {digits}. Pass decimal={written!r} for the fraction, or "
                f"decimal={_OTHER[written]!r} for {digits}.",
            )
        marks.append(mark or ".")
    return marks


def _has_groups(cell: str) -> bool:
    return cell.count(".") + cell.count(",") > 1


def _mark_evidence(column: Column) -> tuple[dict[str, int], dict[str, int]]:
    """For each mark, the first cell that proves it decimal, and the first where it may be either."""
    proofs: dict[str, int] = {}
    doubts: dict[str, int] = {}
    for index, (cell, kind) in enumerate(zip(column.cells, column.kinds)):
        settled = len(proofs) == 1 and _OTHER[next(iter(proofs))] not in cell
        if settled and not _has_groups(cell):
            continue
        last = max(cell.rfind("."), cell.rfind(","))
        if kind is not Kind.NUMBER or last < 0 or isinstance(cell, StoredNumber):
            continue
        mark = cell[last]
        if _EITHER.fullmatch(cell):
            doubts.setdefault(mark, index)
        else:
            proofs.setdefault(mark if cell.count(mark) == 1 else _OTHER[mark], index)
    return proofs, doubts


def read_numbers(
    column: Column, mark: str, limits: Sequence[float], missing: Sequence[float]
) -> tuple[list[float], list[float]]:
    """The values, and the limits that the censored ones lie below. `limits` has one entry per row."""
    values, below = [math.nan] * len(column.cells), [math.nan] * len(column.cells)
    is_plain = re.compile(rf"-?[0-9]{{1,20}}(?:[{mark}][0-9]+)?").fullmatch
    for index, (cell, kind) in enumerate(zip(column.cells, column.kinds)):
        if kind is Kind.NUMBER and not missing and is_plain(cell):
            values[index] = float(cell.replace(",", "."))  # nearly every cell, and several times faster
            continue
        if kind in (Kind.EMPTY, Kind.MISSING):
            if NOT_DETECTED.fullmatch(cell):
                below[index] = limits[index]
            continue
        found = BOUNDED_NUMBER.fullmatch(cell)
        if not found:
            raise column.error(
                index,
                f"is not a number. Correct it, or pass missing=[{cell[:60]!r}] to read it as missing, "
                f"text_columns=[{column.name!r}] to keep the column as text, or last_line= if the table "
                "ends above it.",
            )
        if found["bound"] and found["bound"][0] in ">≥":
            raise column.error(
                index,
                f"is above the measuring range and has no value. Pass missing=[{cell!r}] to leave it out.",
            )
        number = _number(found, "." if isinstance(cell, StoredNumber) else mark)
        if number is None:
            raise column.error(index, f"is not a number with decimal={mark!r}.")
        if math.isinf(number):
            raise column.error(index, f"is too large for a number. Pass missing=[{cell!r}] to leave it out.")
        if found["bound"]:
            below[index] = number
        elif number not in missing:
            values[index] = number
    return values, below


def _number(found: re.Match[str], mark: str) -> float | None:
    text, group = found["number"], _OTHER[mark]
    if group in text:
        if not re.fullmatch(rf"\D?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d+)?", text):
            return None
        text = text.replace(group, "")
    return float(text.translate(_PLAIN).replace(mark, ".")) if text.count(mark) <= 1 else None
