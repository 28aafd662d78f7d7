"""A self-contained HTML report."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from pyomoed.design.result import Design
from pyomoed.errors import ExperimentError, PyomoedError
from pyomoed.estimation.fit import Fit
from pyomoed.model.model import Model
from pyomoed.presentation import Result, Table, as_html, draw
from pyomoed.typing import FilePath

_MOST_ROWS = 500
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2327; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #ccd; }
h4 { margin: 1.3rem 0 0.3rem; } img { max-width: 100%; margin-top: 1rem; } footer { color: #667; margin-top: 3rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
th, td { padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #e4e6ea; }
thead th { border-bottom: 1px solid #99a; } tbody th { text-align: left; font-weight: 500; }
"""


def _plots(result: Result) -> list[dict[str, str]]:
    """The options of each plot that the report shows."""
    if isinstance(result, Fit):
        has_pair = len(result.values) - len(result.diagnoses) > 1
        return [{}, {"kind": "residuals"}] + [{"kind": "ellipses"}] * has_pair
    if isinstance(result, Design) and result.relaxation is not None:
        return [{}, {"kind": "weights"}]
    return [{}] * (draw.dispatch(type(result)) is not draw.dispatch(object))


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

    Parameters
    ----------
    results : Result, list or dict
        One result, such as a `Design` or a `Fit`, a list of them, or a dict of them by title.
    path : FilePath
        The file to write.
    title : str
        The title of the page.
    model : Model, optional
        The model of a loaded design, which needs it for its plot.
    """
    named = results if isinstance(results, Mapping) else {}
    items: list[Any] = list(results) if isinstance(results, (list, tuple)) else [*named.values()] or [results]
    if not items or not all(isinstance(item, Result) for item in items):
        raise ExperimentError("write_report takes a result, such as a Design or a Fit, or a list of results.")
    contents, parts = [], []
    for k, (name, item) in enumerate(zip(named or items, items)):
        sections = [str(name), *item.sections()] if named else item.sections()
        headline = html.escape(str(sections[0]))
        contents.append(f'<li><a href="#part{k}">{headline}</a></li>')
        parts.append(f'<h2 id="part{k}">{headline}</h2>')
        parts += [as_html(replace(s, most=_MOST_ROWS) if isinstance(s, Table) else s) for s in sections[1:]]
        given = {"model": model} if model is not None and isinstance(item, Design) else {}
        parts += [_image(item, options | given) for options in _plots(item)]
    if len(items) > 1:
        parts.insert(0, f"<ol>{''.join(contents)}</ol>")
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{html.escape(title)}</title>'
    footer = f"<footer>pyomoed {metadata.version('pyomoed')}</footer>"
    body = "\n".join([f"<h1>{html.escape(title)}</h1>", *parts, footer])
    Path(path).write_text(
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head>\n<body>\n{body}\n</body></html>\n',
        encoding="utf-8",
    )
