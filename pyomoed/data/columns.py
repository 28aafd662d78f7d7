"""Turning the rows of a table into columns with names and units."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from pyomoed.data.cells import VALUES, Column, Kind, Row, check_cell_count, prevailing
from pyomoed.data.layout import Layout
from pyomoed.data.units import split_heading, unbracket
from pyomoed.errors import DataError, listing, quoted, warn

COMMENT_HEADING = re.compile(r"(?:comment|note|remark|event)s?|kommentar|bemerkung(?:en)?", re.IGNORECASE)


def make_columns(layout: Layout, names: Sequence[str] | None, *, on_grid: bool) -> list[Column]:
    """The columns of the table. `on_grid` says that no cell can have slipped sideways, as in a workbook."""
    body = layout.body
    width = max(row.width for row in [*body, layout.heading or body[0]])
    check_cell_count(width * len(body))
    headings = [layout.heading.cell(index) if layout.heading else "" for index in range(width)]
    if names is None and not on_grid:
        headings = _all_headings(headings, layout)
    units = [unbracket(layout.units.cell(index)) if layout.units else "" for index in range(width)]
    used = [i for i in range(width) if headings[i] or any(row.cell(i) for row in body)]
    headings, units = [headings[i] for i in used], [units[i] for i in used]

    if names is not None and len(names) != len(used):
        raise DataError(
            f"names= has {len(names)} names, but the table has {len(used)} columns, as in "
            f"{max(body, key=lambda row: len(row.filled))}."
        )
    titles = list(names or [heading or f"column_{i + 1}" for i, heading in zip(used, headings)])
    parts = [split_heading(title) for title in titles]
    found = [
        unit or (below if not re.fullmatch(r"(?i)units?:?", below) else "") or split_heading(heading)[1]
        for (_, unit), below, heading in zip(parts, units, headings)
    ]
    final = _distinct(titles, [name for name, _ in parts], found, None if names else layout.heading)
    lines = [row.line for row in body]
    return [
        Column(name, heading or title, unit, lines, [r.cell(i) for r in body], [r.kind(i) for r in body])
        for i, name, title, heading, unit in zip(used, final, titles, headings, found)
    ]


def _all_headings(headings: list[str], layout: Layout) -> list[str]:
    """The headings for all columns. Values beyond the last heading are refused, unless they have shifted nothing."""
    heading, body = layout.heading, layout.body
    expected = len(heading.cells) if heading else Counter(len(r.cells) for r in body).most_common(1)[0][0]
    # Text past the last heading is a remark, unless a number has taken the place of the table's own text.
    ends_in_text = COMMENT_HEADING.fullmatch("".join(headings[expected - 1 : expected])) or any(
        row.width == expected and row.kinds[expected - 1] is Kind.WORD for row in body
    )
    suspect = expected - 1 if ends_in_text else expected
    wide = (row for row in body if row.width > expected)
    excess = next((row for row in wide if any(kind in VALUES for kind in row.kinds[suspect:])), None)
    if excess is None:
        return headings
    if heading and _comment_is_displaced(heading, body, len(headings)):
        last = heading.width - 1
        unnamed = [f"column_{index + 1}" for index in range(last, len(headings) - 1)]
        warn(
            f"From line {excess.line} on there are more columns than headings in line {heading.line}. "
            f"'{headings[last]}' was given to the text at the end, and the numbers before it are called "
            f"{listing(unnamed)}. Pass names= to name all the columns."
        )
        return [*headings[:last], *[""] * len(unnamed), headings[last]]
    raise DataError(
        f"{excess} has {excess.width} cells where the table has {expected} columns, so "
        f"{quoted(excess.cells[excess.width - 1])} has no heading. Look for a decimal comma or a comma in "
        "text without quotes. If the cells are right, pass names= with a name for every column."
    )


def _comment_is_displaced(heading: Row, body: list[Row], width: int) -> bool:
    """Loggers write the comment last, also when channels are added after the headings were written."""
    last = heading.width - 1
    if last >= width - 1 or not COMMENT_HEADING.fullmatch(heading.cell(last)):
        return False
    wide = [row for row in body if row.width > last]
    ends = {prevailing(row.kind(index) for row in body) for index in range(last, width - 1)}
    # Decimal commas split a row into whole numbers; added channels have their fractions.
    intact = any(re.search(r"\d[.,]\d", cell) for row in wide for cell in row.cells[last : width - 1])
    is_text = prevailing(row.kind(width - 1) for row in wide) is Kind.WORD
    return ends == {Kind.NUMBER} and is_text and intact and all(row.width >= width - 1 for row in wide)


def _distinct(titles: list[str], names: list[str], units: list[str | None], heading: Row | None) -> list[str]:
    """A different name for each column. Names that would collide, as `DO (V)` and `DO` do, keep their units."""
    counts = Counter(names)
    final = []
    for title, name, unit in zip(titles, names, units):
        if counts[name] > 1 and unit:
            name = " ".join(title.split()) if title != name else f"{name} ({unit})"
        final.append(name)
    if repeated := [name for name, count in Counter(final).items() if count > 1]:
        place = f"line {heading.line}" if heading else "names="
        raise DataError(
            f"{place} has {quoted(repeated[0])} more than once. Pass names= with a different name for "
            f"each of the {len(final)} columns."
        )
    return final
