"""Opening a text file or a workbook, and reading its rows of cells."""

from __future__ import annotations

from pathlib import Path

from pyomoed.data.cells import Row
from pyomoed.data.decoding import decode
from pyomoed.data.delimited import split_text
from pyomoed.data.workbook import read_sheet
from pyomoed.errors import DataError, suggestion

MAX_BYTES = 20_000_000


def read_rows(
    path: Path, sheet: str | None, encoding: str | None, separator: str | None
) -> tuple[list[Row], str | None]:
    """The rows of the file, and its separator, which is None for a workbook."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        others = sorted(entry.name for entry in path.parent.glob("*") if entry.is_file())
        raise DataError(f"there is no such file. {suggestion(path.name, others) if others else ''}") from None
    except OSError as error:
        raise DataError(f"the file cannot be opened: {error.strerror}.") from error
    if len(content) > MAX_BYTES:
        raise DataError(f"the file is over the limit of {MAX_BYTES / 1e6:g} MB. Save the part you need.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an xls workbook, or one with a password. Save it as plain xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        if encoding or separator:
            raise DataError("this is a workbook, and encoding= and separator= are for text files.")
        return read_sheet(content, sheet), None
    if sheet is not None:
        raise DataError("this is a text file, and sheet= is for workbooks.")
    text = decode(content, encoding)
    if not text.strip():
        raise DataError("the file is empty.")
    return split_text(text, separator)
