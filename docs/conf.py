"""The settings of the site. Its pages are plain Markdown, and `site_pages` adds what only Sphinx can show."""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project, copyright = "pyomoed", "2026, the pyomoed developers"
release = metadata.version("pyomoed")
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx_copybutton",
    "sphinxcontrib.bibtex",
    "site_pages",
]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
bibtex_bibfiles, bibtex_default_style = ["references.bib"], "plain"
default_role = "literal"
add_module_names, autodoc_typehints, autodoc_member_order = False, "none", "bysource"
numpydoc_show_class_members = numpydoc_class_members_toctree = False
maximum_signature_line_length, toc_object_entries_show_parents = 100, "hide"
html_theme, html_title = "furo", "pyomoed"
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["site.css"]
