"""How results show themselves: as text, in a notebook, and as a plot."""

from __future__ import annotations

import html
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import pandas as pd

from pyomoed.console import printable
from pyomoed.errors import PyomoedError
from pyomoed.storage.files import as_path, replacing
from pyomoed.typing import FilePath
from pyomoed.units.conversion import unit_of

_WIDEST_COLUMN = 60  # characters, in a workbook


@dataclass(frozen=True)
class Table:
    """A table among a result's sections."""

    title: str
    frame: pd.DataFrame | pd.Series
    index: bool = True
    most: int = 40  # rows shown
    digits: int = 5
    units: Mapping[str, str] | None = None  # of the names that label its rows


Section = str | Table


class _NoPlot(PyomoedError, TypeError):
    """This kind of result has no figure."""


@singledispatch
def draw(result: Any, **options: Any) -> Any:
    """A result's figure. `pyomoed.report` registers one for each kind, which keeps plots out of the numerics."""
    raise _NoPlot(f"There is no plot for a {type(result).__name__}.")


def _shown(table: Table) -> tuple[pd.DataFrame, dict[str, Any]]:
    frame = table.frame.to_frame() if isinstance(table.frame, pd.Series) else table.frame
    if table.units and any(
        units := [unit_of(str(name), table.units) for name in frame.index.get_level_values(0)]
    ):
        frame = frame.copy()
        frame.insert(0, "unit", [unit or "" for unit in units], allow_duplicates=True)
    number = f"{{:.{table.digits}g}}".format
    return frame, {"index": table.index, "float_format": number, "na_rep": "", "max_rows": table.most}


def as_text(section: Section) -> str:
    if isinstance(section, str):
        return section
    frame, options = _shown(section)
    texts = [name for name in frame if pd.api.types.is_string_dtype(frame[name]) and len(frame)]
    widths = {name: max(len(str(name)), int(frame[name].astype(str).str.len().max())) for name in texts}
    left = {name: (lambda text, width=width: str(text).ljust(width)) for name, width in widths.items()}
    header = [str(name).ljust(widths.get(name, 0)) for name in frame]
    lines = frame.to_string(formatters=left, header=header, **options).splitlines()
    return "\n".join([f"\n{section.title}", *(f"  {line.rstrip()}" for line in lines)])


def as_html(section: Section) -> str:
    if isinstance(section, str):
        return f"<p>{html.escape(section.strip())}</p>"
    frame, options = _shown(section)
    with pd.option_context("display.max_colwidth", None):
        table = frame.to_html(escape=True, border=0, **options)
    # Text reads better from the left, and numbers from the right.
    places = [
        len(frame.columns) - k
        for k, kind in enumerate(frame.dtypes)
        if not pd.api.types.is_numeric_dtype(kind)
    ]
    table = re.sub(r"(?s)<tr.*?</tr>", lambda row: _aligned(row[0], places), table) if places else table
    return f"<h4>{html.escape(section.title)}</h4>\n{table}"


def _aligned(row: str, places: list[int]) -> str:
    """A row of HTML whose cells at these places, counted from its end, are aligned to the left."""
    for place, cell in enumerate(reversed(list(re.finditer("<t[dh]", row))), 1):
        if place in places:
            row = f'{row[: cell.end()]} style="text-align: left"{row[cell.end() :]}'
    return row


def is_workbook(path: FilePath) -> bool:
    return as_path(path, "The name of the file").suffix.lower() == ".xlsx"


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """As a workbook if the name ends in .xlsx, else as CSV. A spreadsheet will take no text in it for a formula."""
    if is_workbook(path):
        write_workbook({"Sheet1": frame}, path)
        return
    with replacing(as_path(path, "The name of the file")) as draft:
        frame.map(_inert).rename(columns=_inert).to_csv(draft, index=False, encoding="utf-8-sig")


def write_workbook(tabs: Mapping[str, pd.DataFrame], path: FilePath) -> None:
    """A tab for each table, laid out to be read and printed: columns as wide as their text, and headings that stay."""
    with (
        replacing(as_path(path, "The name of the file")) as draft,
        pd.ExcelWriter(draft, engine="openpyxl") as writer,
    ):
        for title, frame in tabs.items():
            frame.to_excel(writer, sheet_name=title, index=False, freeze_panes=(1, 0))
            page = writer.book[title]
            for column in page.iter_cols():
                width = max(len(str(cell.value or "")) for cell in column)
                page.column_dimensions[column[0].column_letter].width = min(width, _WIDEST_COLUMN) + 2
                for cell in column:
                    cell.data_type = "s" if cell.data_type in ("f", "e") else cell.data_type
            page.print_title_rows, page.print_options.gridLines = "1:1", True
            page.page_setup.orientation, page.page_setup.fitToHeight = "landscape", 0
            page.sheet_properties.pageSetUpPr.fitToPage = True


def _inert(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return "'" + value if is_formula else value


class Result:
    """A result describes itself once, in `sections`. The first is its headline."""

    def sections(self) -> list[Section]:
        raise NotImplementedError

    def plot(self, path: FilePath | None = None, **options: Any) -> Any:
        """Draw the result.

        Parameters
        ----------
        path : FilePath, optional
            A file to save the figure in.
        **options
            Those of this kind of result. A `Fit` takes `kind`, `datasets` and `exact`, and a `Design` takes `kind` and
            `model`. The manual's page on plots lists all.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which you can still change.

        Raises
        ------
        ExperimentError
            This kind of result has no plot, or an option does not suit it.
        """
        figure = draw(self, **options)
        if isinstance(path, str | os.PathLike) and (target := as_path(path, "The path")).suffix:
            with replacing(target) as draft:
                figure.savefig(draft, dpi=130)
        elif path is not None:
            figure.savefig(path, dpi=130)
        return figure

    def __repr__(self) -> str:
        lines, after_table = [], False
        for section in self.sections():
            lines.append("\n" * (after_table and isinstance(section, str)) + as_text(section))
            after_table = isinstance(section, Table)
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        headline, *rest = self.sections()
        return "\n".join([f"<h3>{html.escape(str(headline))}</h3>", *map(as_html, rest)])
