"""How results show themselves: as text, in a notebook, and as a plot."""

from __future__ import annotations

import html
from dataclasses import dataclass
from functools import singledispatch
from pathlib import Path
from typing import Any

import pandas as pd

from pyomoed.errors import PyomoedError
from pyomoed.typing import FilePath


@dataclass(frozen=True)
class Table:
    """A table among a result's sections."""

    title: str
    frame: pd.DataFrame | pd.Series
    index: bool = True
    most: int = 40  # rows shown


Section = str | Table


class _NoPlot(PyomoedError, TypeError):
    """This kind of result has no figure."""


@singledispatch
def draw(result: Any, **options: Any) -> Any:
    """A result's figure. `pyomoed.report` registers one for each kind, which keeps plots out of the numerics."""
    raise _NoPlot(f"There is no plot for a {type(result).__name__}.")


def _number(value: float) -> str:
    return f"{value:.5g}"


def _shown(table: Table) -> tuple[pd.DataFrame, dict[str, Any]]:
    frame = table.frame.to_frame() if isinstance(table.frame, pd.Series) else table.frame
    return frame, {"index": table.index, "float_format": _number, "na_rep": "", "max_rows": table.most}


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
        return f"<h4>{html.escape(section.title)}</h4>\n{frame.to_html(escape=True, border=0, **options)}"


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """As a workbook if the name ends in .xlsx, else as CSV. A spreadsheet will take no text in it for a formula."""
    if Path(path).suffix.lower() != ".xlsx":
        frame.map(_inert).rename(columns=_inert).to_csv(path, index=False, encoding="utf-8-sig")
        return
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"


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
            Those of this kind of result, such as `kind` or `model`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure = draw(self, **options)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure

    def __repr__(self) -> str:
        lines, after_table = [], False
        for section in self.sections():
            lines.append("\n" * (after_table and isinstance(section, str)) + as_text(section))
            after_table = isinstance(section, Table)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        headline, *rest = self.sections()
        return "\n".join([f"<h3>{html.escape(str(headline))}</h3>", *map(as_html, rest)])
