"""The function `read_table`, which checks its options and runs the steps from a file to a DataFrame."""

from __future__ import annotations

import datetime as dt
import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from pyomoed.data.cells import Column, Row
from pyomoed.data.columns import make_columns
from pyomoed.data.delimited import SPACES, align
from pyomoed.data.frame import Field, classify, data_frame, with_numbers
from pyomoed.data.layout import find_table
from pyomoed.data.plates import find_times, turned
from pyomoed.data.rows import read_rows
from pyomoed.data.stamps import DATE_ORDERS
from pyomoed.data.time_column import TimeOptions, has_time, with_time
from pyomoed.errors import DataError
from pyomoed.typing import FilePath
from pyomoed.units.spelling import SECONDS


def read_table(
    path: FilePath,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_line: int | None = None,
    last_line: int | None = None,
    names: Sequence[str] | None = None,
    text_columns: Sequence[str] = (),
    missing: Sequence[str | float] = (),
    detection_limits: Mapping[str, float] | None = None,
    time_unit: str | None = None,
    time_column: str | None = None,
    start: str | dt.date | dt.time | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    past_midnight: bool | None = None,
) -> pd.DataFrame:
    """Read measurements from a CSV, TSV, text or xlsx file of up to 20 MB.

    An ordinary file needs no options. Where a file can be read in two ways, the error names the line,
    the value and the option that settles it.

    Parameters
    ----------
    path : str or path
        The file. Its content decides the format, not its extension.
    sheet : str, optional
        The name of the sheet, where several of a workbook hold data.
    encoding : str, optional
        The encoding of a text file, such as "cp1250".
    separator : str, optional
        The character between cells. " " stands for any run of white space.
    decimal : {".", ","}, optional
        The decimal mark. The other mark then groups thousands.
    header_line : int, optional
        The line of the headings, counted from 1, or 0 if there are none.
    last_line : int, optional
        The last line of data.
    names : list of str, optional
        A heading for every column, in place of those in the file. They may carry units.
    text_columns : list of str
        Columns to keep as text, whatever they hold.
    missing : list of str or float
        Further cells that stand for no value, such as "overflow" or -999.
    detection_limits : dict, optional
        The limit that `n.d.` and the like lie below, by column, or by variable in a long table.
    time_unit : {"ms", "s", "min", "h", "d", "week"}, optional
        The unit that the table's time is converted to, or that it has if the file does not say. Timestamps become
        hours unless it is given.
    time_column : str, optional
        The column that holds the time, where its heading does not show that.
    start : str, datetime, date or time, optional
        The moment of time zero, by default the earliest row.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as 01/02/2024.
    past_midnight : bool, optional
        For clock times without dates: True if every step back is a new day, False if none is.

    Returns
    -------
    pandas.DataFrame
        A table with numbers as float64, NaN for missing cells, and text as written. A cell `<0.05` under
        `NH4` is NaN there and 0.05 in a further column `NH4_below`. Timestamps become the column `time`.
        `attrs["units"]` and `attrs["headings"]` give each column's unit and original heading. After a
        conversion of timestamps, `attrs["start"]` is time zero as ISO text, and
        `attrs["assumed_time_unit"]` and `attrs["assumed_start"]` say whether hours and the
        earliest row were chosen by default. `attrs["source"]` is the file. A plate with a row for each well is
        turned, so that it has the column `time` and one for each well.

    Raises
    ------
    DataError
        The file cannot be read without guessing, or an option does not fit it.

    Examples
    --------
    >>> from pathlib import Path
    >>> import pyomoed as oed
    >>> _ = Path("assays.csv").write_text("time (h);X (g/L)\\n1;0,71\\n2;1,02\\n")
    >>> oed.read_table("assays.csv").to_dict("list")
    {'time': [1.0, 2.0], 'X': [0.71, 1.02]}
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    for option, value, choices in (
        ("decimal", decimal, (".", ",")),
        ("time_unit", time_unit, tuple(SECONDS)),
        ("date_order", date_order, DATE_ORDERS),
        ("past_midnight", past_midnight, (True, False)),
    ):
        _require(value is None or value in choices, option, value, f"one of {choices}")
    for option, line, least in (("header_line", header_line, 0), ("last_line", last_line, 1)):
        valid = isinstance(line, numbers.Integral) and not isinstance(line, bool) and int(line) >= least
        _require(line is None or valid, option, line, f"a line number from {least} up")
    for option, text in (("sheet", sheet), ("encoding", encoding), ("time_column", time_column)):
        _require(text is None or isinstance(text, str), option, text, "a name")
    one_character = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    _require(separator is None or one_character, "separator", separator, "one character")
    moment = start.isoformat() if isinstance(start, dt.date | dt.time) else start
    _require(moment is None or isinstance(moment, str), "start", start, "a date or time")
    names = None if names is None else _listed(names, "names", (str,))
    _require(all(name.strip() for name in names or ()), "names", names, "a list of names that are not blank")
    text_columns = _listed(text_columns, "text_columns", (str,))
    missing = _listed(missing, "missing", (str, numbers.Real))
    limits = {} if detection_limits is None else detection_limits
    valid = isinstance(limits, Mapping) and all(
        isinstance(name, str) and isinstance(limit, numbers.Real) and 0 < float(limit) < math.inf
        for name, limit in limits.items()
    )
    _require(valid, "detection_limits", limits, "a dict of names and positive numbers")

    def read(columns: list[Column]) -> list[Field]:
        sentinels = [marker for marker in missing if not isinstance(marker, str)]
        return with_numbers(classify(columns, text_columns), decimal, separator, limits, sentinels)

    def fields_of(rows: list[Row]) -> list[Field]:
        """A plate is turned if its times are asked for, or would be lost as it stands."""
        part = [row for row in rows if (header_line or 0) <= row.line <= (last_line or row.line)]
        times = None if names or time_column else find_times(part, bare=time_unit is not None)
        try:
            layout = find_table(rows, header_line, last_line)
            kept = {row.line for row in (layout.heading, *layout.body) if row}
            layout = align(layout) if separator == SPACES else layout
            fields = read(make_columns(layout, names, on_grid=separator is None))
        except DataError:
            if times is None:
                raise
        else:
            if times is None or (times.row.line in kept and (time_unit is None or has_time(fields))):
                return fields
        return read(turned(part, times))

    try:
        rows, separator = read_rows(file := Path(path).expanduser(), sheet, encoding, separator)
        options = TimeOptions(time_unit, time_column, moment, date_order, past_midnight)
        fields, attrs = with_time(fields_of(_with_markers(rows, missing)), options)
        return data_frame(fields, attrs, os.path.abspath(file) + (f" (sheet {sheet})" if sheet else ""))
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from error.__cause__


def _require(valid: bool, option: str, value: object, expected: str) -> None:
    if not valid:
        raise DataError(f"{option}= must be {expected}, not {value!r}.")


def _listed(value: Any, option: str, types: tuple[type, ...]) -> list[Any]:
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    expected = "a list of names" if types == (str,) else "a list of texts and numbers"
    _require(all(isinstance(item, types) for item in items), option, value, expected)
    return items


def _with_markers(rows: list[Row], missing: Sequence[str | float]) -> list[Row]:
    """The rows with the caller's markers for missing values, without those that hold only a marker."""
    markers = frozenset(marker.strip() for marker in missing if isinstance(marker, str))
    if not markers:
        return rows
    return [replace(row, missing=markers) for row in rows if " ".join(row.filled) not in markers]
