"""A Sphinx extension that makes a site of pages which are written to be read as plain Markdown.

It puts the README in front and takes the menu from its table, links public names to the reference, appends its script to
each study of the gallery, sets the formulas, and writes the pages of the reference.
"""

import dataclasses
import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import pyomoed
from pyomoed import bioprocess, campaign, models
from pyomoed.campaign.journal.records import Round
from pyomoed.design.rounding import RoundedDesign
from pyomoed.estimation.fit import Test
from pyomoed.estimation.variance_components import VarianceComponents
from pyomoed.interchange.petab.problem import PetabProblem
from pyomoed.presentation import Result

DOCS = Path(__file__).parent
FROM_THE_ROOT = {"index": "README.md", "contributing": "CONTRIBUTING.md"}


def public_names():
    """For each section of the reference, its objects by their full names."""
    found, seen = {}, {}
    for package in (pyomoed, bioprocess, campaign, models):
        for name in package.__all__:
            if callable(item := getattr(package, name)) and item not in seen:
                seen[item] = f"{package.__name__}.{name}"
    for item in (*Result.__subclasses__(), PetabProblem, Round, RoundedDesign, Test, VarianceComponents):
        seen.setdefault(item, f"{item.__module__}.{item.__name__}")
    for item, path in sorted(seen.items(), key=lambda pair: pair[0].__name__.lower()):
        found.setdefault(section_of(item, path.rpartition(".")[0]), {})[path] = item
    return found


def section_of(item, module):
    if module in ("pyomoed.bioprocess", "pyomoed.campaign", "pyomoed.models"):
        return module
    if inspect.isfunction(item):
        return "Functions"
    if issubclass(item, Exception):
        return "Errors"
    return "Results" if issubclass(item, Result) or module != "pyomoed" else "Classes"


SECTIONS = dict(sorted(public_names().items()))
PATHS = {item.__name__: path for items in SECTIONS.values() for path, item in items.items()}


def entry(path, item, section):
    if inspect.isfunction(item):
        return f".. autofunction:: {path}\n"
    if section == "Errors":
        return f".. autoexception:: {path}\n"
    own = [base for base in item.__mro__ if base.__module__.startswith("pyomoed")]
    members = {
        name for base in own for name, member in vars(base).items() if name[0] != "_" and is_shown(member)
    }
    if section == "Results":
        members -= {"sections", "solved", *getattr(item, "_fields", ())}
    elif not members & {"run", "solve", "model", "from_table", "from_labeled", "rates", "yields", "schedule"}:
        members = set()  # the methods of blanks, criteria and strategies are internal
    if dataclasses.is_dataclass(item):
        members -= {field.name for field in dataclasses.fields(item)}
    options = f"   :members: {', '.join(sorted(members - {'sections'}))}\n" * bool(members)
    return f".. autoclass:: {path}{'()' * (section == 'Results')}\n{options}"


def is_shown(member):
    kinds = ("function", "classmethod", "staticmethod", "property", "cached_property")
    return type(member).__name__ in kinds and bool(member.__doc__)


def write_reference(app):
    shutil.rmtree(folder := DOCS / "reference", ignore_errors=True)
    folder.mkdir()
    for section, items in SECTIONS.items():
        rows = [
            f"   * - :py:obj:`~{path}`\n     - {inspect.getdoc(item).splitlines()[0]}\n"
            for path, item in items.items()
        ]
        menu = "".join(f"   {path}\n" for path in items)
        text = f"{section}\n{'=' * len(section)}\n\n.. list-table::\n\n{''.join(rows)}\n.. toctree::\n   :hidden:\n\n{menu}"
        (folder / f"{section}.rst").write_text(text, encoding="utf-8")
        for path, item in items.items():
            text = f"{item.__name__}\n{'=' * len(item.__name__)}\n\n{entry(path, item, section)}"
            (folder / f"{path}.rst").write_text(text, encoding="utf-8")


def toctree(pages, caption=""):
    return (
        "\n```{toctree}\n:hidden:\n"
        + f":caption: {caption}\n" * bool(caption)
        + "\n"
        + "\n".join(pages)
        + "\n```\n"
    )


def with_links(text):
    """Each public name in backticks, outside of code, headings and links, leads to its page."""

    def linked(match):
        path = PATHS.get(
            match[1], "pyomoed.models"
        )  # the library's names, such as `column`, are also ordinary words
        return match[0] if path.startswith("pyomoed.models") else f"{{py:obj}}`~{path}`"

    return re.sub(r"(?sm)^```.*?^```|^#[^\n]*|\[[^\]\n]*\]\(|`([^`\n]+)`", linked, text)


def prepare(app, name, source):
    text = source[0]
    if name.startswith("reference/"):
        return
    if name in FROM_THE_ROOT:
        text = (DOCS.parent / FROM_THE_ROOT[name]).read_text(encoding="utf-8")
        text = re.sub(r"\]\((?!http|#)(docs/)?", lambda match: "](" if match[1] else "](../", text)
    for page, file in FROM_THE_ROOT.items():
        text = text.replace(f"](../{file}", f"]({page}.md")
    text = with_links(text)
    if name == "index":
        for caption, links in re.findall(r"^\| (.+?) \| (\[.+) \|$", text.partition("## Manual")[2], re.M):
            text += toctree(re.findall(r"\(([^)#]+)\.md\)", links), caption)
    if name == "api":
        text += toctree(f"reference/{section}" for section in SECTIONS)
    if name.startswith("gallery/"):
        (script,) = set(re.findall(r"\]\((\.\./\.\./examples/\w+\.py)\)", text))
        text += f"\n## The script\n\n```{{literalinclude}} {script}\n```\n"
    source[0] = text


def write_formula(translator, node):
    """As MathML, which a browser shows without a script from the network."""
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="math-wrapper">{convert(node.astext(), display="block")}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("config-inited", lambda app, _: write_reference(app))
    app.connect("source-read", prepare)
    return {"parallel_read_safe": True}
