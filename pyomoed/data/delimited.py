"""Splitting text into rows of cells: finding the separator, and aligning cells that only spaces separate."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable
from dataclasses import replace

from pyomoed.data.cells import TEXTS, VALUES, Kind, Row, check_cell_count, kind_of, tidy
from pyomoed.data.layout import Layout
from pyomoed.errors import DataError, quoted

SPACES = " "
# The later ones also occur inside cells: commas in numbers, spaces in names.
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_LINES = 150
# A quoted string, or a run of other characters in which brackets may enclose spaces.
_TOKEN = re.compile(r'"[^"]*"(?!\S)|(?:[<>] (?=\d))?(?:\([^()]{0,40}\)|\[[^\[\]]{0,40}\]|\S)+')
_WIDELY_SPACED = re.compile(r"\S+(?: \S+)*")
_RULE = re.compile(r"(?=.*?[-=_*]{3})[-=_+|:*\s]*", re.DOTALL)


def split_text(text: str, separator: str | None, clean: Callable[[str], str] = tidy) -> tuple[list[Row], str]:
    """The rows that are not blank, with `clean` applied to each cell, and the separator that was used."""
    lines = text.split("\n")
    check_cell_count(len(lines))
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or _detect(lines)
    if separator == SPACES:
        check_cell_count(len(text.split()))
        rows = [Row(number, _split(line, SPACES), line) for number, line in enumerate(lines, 1)]
    else:
        check_cell_count(text.count(separator))
        rows = _records("\n".join(lines), separator, clean)
    return [row for row in rows if row.width and not _is_rule(row)], separator


def _is_rule(row: Row) -> bool:
    """Whether the row is a line drawn with characters, which holds nothing."""
    return all(len(cell) < 1000 and _RULE.fullmatch(cell) for cell in row.cells if cell)


def _split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return [tidy(token.strip('"')) for token in _TOKEN.findall(line)]
    return [tidy(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _records(text: str, separator: str, clean: Callable[[str], str]) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallows_rows(cell, separator) for cell in cells):
                raise csv.Error("a quotation mark opens there and takes the next rows into one cell")
            if any(cells):
                rows.append(Row(line, [clean(cell) for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line} cannot be split into cells: {error}. Check its quotes.") from None
    return rows


def _swallows_rows(cell: str, separator: str) -> bool:
    """Whether a quoted cell of several lines seems to hold rows of data."""
    return any(
        separator in line and any(kind_of(tidy(part)) in VALUES for part in line.split(separator))
        for line in cell.split("\n")[1:]
    )


def _detect(lines: list[str]) -> str:
    """The first separator that splits off values more often than it leaves several values in one cell.

    Sniffers that go by regularity take the decimal comma of `0,5;1,2` for the separator, and an
    instrument's header for the table.
    """
    sample = [line[:2000] for line in lines if line.strip() and not line.startswith("# ")]
    if len(sample) > 2 * _SAMPLE_LINES:
        sample = sample[:_SAMPLE_LINES] + sample[-_SAMPLE_LINES:]
    scores = {}
    for separator in _SEPARATORS:
        score, begun = 0, False
        for line in sample:
            row = Row(0, _split(line, separator))
            if _has_stuck_values(row):
                score -= 3 * begun
            elif len(row.cells) > 1 and row.values:
                score, begun = score + min(row.values, 3), True
        if score > 0:
            return separator
        if begun:
            scores[separator] = score
    return max(scores, key=scores.__getitem__, default="\t")


def _has_stuck_values(row: Row) -> bool:
    """Whether a cell holds several values that another separator would split."""
    for cell, kind in zip(row.cells, row.kinds):
        if "±" in cell:
            continue
        # In `0,5 100,2` split at commas, `5 100` passes for a number in groups of three.
        grouped = kind is Kind.NUMBER and " " in cell and row.cells[0].isdigit() and cell[0] != "0"
        if kind in TEXTS or grouped:
            for separator in _SEPARATORS:
                parts = Row(0, cell.split(separator))
                if parts.values >= 2 and 2 * parts.values >= len(parts.filled):
                    return kind in TEXTS or all(re.fullmatch(r"[\d ]+", other) for other in row.cells)
    return False


def align(layout: Layout) -> Layout:
    """Give every row of a space-separated table one cell per column.

    Spaces mark no empty cell and also stand inside headings, timestamps and comments, so counting is
    not enough. Where the counts differ, the position under the headings decides.
    """
    heading, body = layout.heading, layout.body
    if heading is None:
        width = max(len(row.cells) for row in body)
        for row in body:
            if len(row.cells) != width:
                raise _misfit(row, width)
        return Layout(None, None, body)
    joined = [_join_stamps(row) for row in body]
    readings = [(spans, rows) for spans in _heading_spans(heading) for rows in (body, joined)]
    spans, rows = max(readings, key=lambda reading: _agreement(len(reading[0]), reading[1]))
    titles = [(heading.text or "")[start:end].strip('"') for start, end in spans]
    fitted = [row for row in rows if len(row.cells) == len(spans)]
    lined_up = all(_by_position(row, spans) == row.cells for row in fitted[:_SAMPLE_LINES])
    comments_last = all(row.kinds[-1] not in VALUES for row in fitted)
    may_be_empty = comments_last and any(row.kind(len(spans) - 1) is Kind.WORD for row in rows)

    def fit(row: Row) -> Row:
        if len(row.cells) == len(spans):
            return row
        last = len(spans) - 1
        if lined_up and (cells := _by_position(row, spans)):
            return replace(row, cells=cells)
        if comments_last and row.kind(last) is Kind.WORD:
            return replace(row, cells=[*row.cells[:last], " ".join(row.cells[last:])])
        if may_be_empty and len(row.cells) == last:
            return row
        raise _misfit(row, len(spans))

    return Layout(Row(heading.line, titles), layout.units and fit(layout.units), [fit(row) for row in rows])


def _agreement(width: int, rows: list[Row]) -> int:
    """How many rows have `width` cells, if the words of a closing comment count as one."""
    last = width - 1
    no_number = all(row.kind(last) is not Kind.NUMBER for row in rows)
    if no_number and any(row.kind(last) is Kind.WORD for row in rows):
        return sum(len(row.cells) == last or row.kind(last) is Kind.WORD for row in rows)
    return sum(len(row.cells) == width for row in rows)


def _heading_spans(heading: Row) -> list[list[tuple[int, int]]]:
    """The ways to divide a line of headings, the likeliest first."""
    text = heading.text or ""
    words: list[tuple[int, int]] = []
    for token in _TOKEN.finditer(text):
        start = words.pop()[0] if words and token[0][0] in "([" else token.start()
        words.append((start, token.end()))
    ways = [words, [found.span() for found in _WIDELY_SPACED.finditer(text)]]
    if heading.cells[0] in ("#", "%") or heading.cells[0].endswith(":"):
        ways += [way[1:] for way in ways if len(way) > 1]
    return ways


def _join_stamps(row: Row) -> Row:
    """The row with the parts of each timestamp, such as its date and its time, joined into one cell."""
    cells: list[str] = []
    for cell in row.cells:
        if cells and (":" in cell or cell.isalpha()) and kind_of(f"{cells[-1]} {cell}") is Kind.STAMP:
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return replace(row, cells=cells)


def _by_position(row: Row, spans: list[tuple[int, int]]) -> list[str] | None:
    """The cells by the heading that each stands under, or None where that is not plain."""
    text, end, column = row.text or "", 0, -1
    cells = [""] * len(spans)
    if not re.search(r"\s\s", text):
        return None
    for cell, kind in zip(row.cells, row.kinds):
        start = text.find(cell, end)
        follows_word = column >= 0 and start == end + 1 and kind_of(cells[column]) in TEXTS
        end = start + len(cell)
        under = [index for index, (left, right) in enumerate(spans) if start < right and left < end]
        if start >= 0 and len(under) == 1 and under[0] > column:
            column = under[0]
            cells[column] = cell
        elif column >= 0 and under in ([], [column]) and (follows_word or kind is Kind.WORD):
            cells[column] += f" {cell}"
        else:
            return None
    return cells


def _misfit(row: Row, width: int) -> DataError:
    return DataError(
        f"line {row.line}: {quoted((row.text or '').strip())} has {len(row.cells)} cells for {width} "
        "columns, and spaces do not show which belongs where. Write NA in empty cells and quote text with "
        "spaces, or pass separator= if the cells are separated by something else."
    )
