"""A self-contained HTML report."""

from __future__ import annotations

import base64
import datetime as dt
import html
import io
import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from typing import Any

import pandas as pd

from pyomoed.campaign.laboratories.laboratory import Request
from pyomoed.design.result import Design
from pyomoed.errors import ExperimentError, PyomoedError, listing
from pyomoed.estimation.checks.validation import Validation
from pyomoed.estimation.fit import Fit
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Section, Table, as_html, draw
from pyomoed.report.fit_plots import pages
from pyomoed.storage.files import as_path, write_bytes
from pyomoed.typing import FilePath

_MOST_ROWS = 500
_MOST_PAGES = 16  # figures of a fit's data
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2327; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #ccd; }
h4 { margin: 1.3rem 0 0.3rem; } img { max-width: 100%; margin-top: 1rem; } .made { color: #556; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
th, td { padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #e4e6ea; }
thead th { border-bottom: 1px solid #99a; } tbody th { text-align: left; font-weight: 500; }
p, td { overflow-wrap: anywhere; }
@media print { body { margin: 0; font-size: 11px; } table { display: table; }
  h2, h4 { break-after: avoid; } tr, img { break-inside: avoid; } img { max-height: 95vh; object-fit: contain; } }
"""


def _plots(result: Result) -> list[dict[str, Any]]:
    """The options of each plot that the report shows."""
    if isinstance(result, Fit | Validation):
        groups = pages(result.residuals)
        found: list[dict[str, Any]] = (
            [{"datasets": names} for names in groups[:_MOST_PAGES]] if groups[1:] else [{}]
        )
        if isinstance(result, Validation):
            return found
        has_pair = len(result.values) - len(result.diagnoses) > 1
        return (
            [*found, {"kind": "residuals"}]
            + [{"kind": "ellipses"}] * has_pair
            + [{"kind": "variation"}] * bool(len(result.variation))
        )
    if isinstance(result, Design) and result.relaxation is not None:
        return [{}, {"kind": "weights"}]
    return [{}] * (draw.dispatch(type(result)) is not draw.dispatch(object))


def _record(result: Result) -> list[Section]:
    """What a lab book needs beyond the printed result: the data's files, the fixed values, and the details."""
    inner = result if isinstance(result, Design | Fit) else getattr(result, "fit", None)
    if not isinstance(inner, Design | Fit):
        return []
    found: list[Section] = []
    if isinstance(inner, Fit):
        rows = inner.residuals.groupby("dataset", sort=False)["output"]
        table = pd.DataFrame({"outputs": rows.agg(lambda own: listing(own.unique())), "values": rows.size()})
        table["files"] = [", ".join(inner.files.get(name, ())) or "not from a file" for name in table.index]
        found.append(Table("Data", table.reset_index(drop=not any(table.index)), index=False))
        if len(groups := pages(inner.residuals)) > _MOST_PAGES:
            found.append(
                f"The plots end before the dataset {groups[_MOST_PAGES][0]}. Use plot(datasets=...) for the rest."
            )
    elif inner.fragility is not None:
        found += [section for section in inner.fragility.sections() if isinstance(section, Table)]
    if constants := inner.constants or getattr(inner, "fixed", None):
        found.append(Table("Fixed values", pd.Series(constants, name="value"), digits=10, units=inner.units))
    return found


def _image(result: Result, options: dict[str, Any]) -> str:
    """One plot as an HTML image that holds its own data, or a paragraph that says why there is none."""
    import matplotlib.pyplot as plt

    try:
        figure = draw(result, **options)
    except PyomoedError as error:
        return as_html(f"No plot: {error}")
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=150)
    plt.close(figure)
    text = html.escape(f"Plot: {options.get('kind', result.sections()[0])}")
    width = round(96 * figure.get_figwidth())
    return f'<img alt="{text}" width="{width}" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}">'


def write_report(
    results: Result | Sequence[Result] | Mapping[str, Result],
    path: FilePath,
    *,
    title: str = "pyomoed report",
    model: Model | None = None,
) -> None:
    """Write results with their tables and plots as one HTML file that needs no other.

    It gives the date and the versions, and for each fit or design its data files, its fixed values and all its notes.

    Parameters
    ----------
    results : Result, list or dict
        One result, such as a `Design` or a `Fit`, a list of them, or a dict of them by title.
    path : FilePath
        The file to write.
    title : str
        The title of the page.
    model : Model, optional
        The model of a loaded design or request, which needs it for its plot.

    Raises
    ------
    ExperimentError
        Something among the `results` is no result.
    DataError
        The file cannot be written.
    """
    named = results if isinstance(results, Mapping) else {}
    items: list[Any] = list(results) if isinstance(results, (list, tuple)) else [*named.values()] or [results]
    if not items or not all(isinstance(item, Result) for item in items):
        other = next((f", not {type(item).__name__}" for item in items if not isinstance(item, Result)), "")
        raise ExperimentError(
            f"write_report takes a result, such as a Design or a Fit, or a list of results{other}."
        )
    contents, parts = [], []
    for k, (name, item) in enumerate(zip(named or items, items)):
        sections = [str(name), *item.sections()] if named else item.sections()
        sections += _record(item)
        headline = html.escape(str(sections[0]))
        contents.append(f'<li><a href="#part{k}">{headline}</a></li>')
        parts.append(f'<h2 id="part{k}">{headline}</h2>')
        parts += [as_html(replace(s, most=_MOST_ROWS) if isinstance(s, Table) else s) for s in sections[1:]]
        given = {"model": model} if model is not None and isinstance(item, Design | Request) else {}
        parts += [_image(item, options | given) for options in _plots(item)]
    if len(items) > 1:
        parts.insert(0, f"<ol>{''.join(contents)}</ol>")
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{html.escape(title)}</title>'
    versions = f"pyomoed {metadata.version('pyomoed')}, Pyomo {metadata.version('pyomo')}"
    versions += f" and Python {platform.python_version()}"
    made = f'<p class="made">Written on {dt.datetime.now().astimezone():%Y-%m-%d at %H:%M (UTC%z)} with {versions}.</p>'
    body = "\n".join([f"<h1>{html.escape(title)}</h1>", made, *parts])
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head>\n<body>\n{body}\n</body></html>\n'
    write_bytes(as_path(path, "The path of the report"), page.encode(errors="backslashreplace"))
