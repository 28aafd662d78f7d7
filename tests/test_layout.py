"""The layout of the source: which folder may import which, and that each one explains itself."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCE = ROOT / "pyomoed"
# Each package imports only from those before it, and each subpackage only from those before it in its package.
LAYERS = {
    "errors": [],
    "typing": [],
    "docstrings": [],
    "units": [],
    "console": [],
    "storage": [],
    "presentation": [],
    "model": ["reading"],
    "experiment": ["sheets"],
    "simulation": ["events", "stepping", "integration", "collocation", "transcription"],
    "information": [],
    "solvers": [],
    "data": [],
    "estimation": ["observations", "objective", "methods", "uncertainty", "checks"],
    "design": ["formulation", "evaluation", "local", "nlp", "methods", "robust"],
    "identifiability": ["derivatives", "practical", "structural"],
    "discrimination": [],
    "bioprocess": [],
    "interchange": ["sbml", "petab"],
    "campaign": ["journal", "laboratories", "planning", "online"],
    "report": [],
    "cli": [],
}
# The importer behind the public method `Dataset.from_labeled`. It imports nothing from `estimation`.
EXCEPTION = (("estimation", "observations", "dataset"), ("interchange", "labeled"))
FOLDERS = sorted(path.parent for top in (SOURCE, ROOT / "models") for path in top.rglob("__init__.py"))


def imported(path):
    """The modules of the package that a file imports anywhere, each as a tuple of names."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                top, *parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                is_module = parts and parts[-1] in listed(SOURCE.joinpath(*parts[:-1]))
                if top == "pyomoed" and (module := tuple(parts if is_module else parts[:-1])):
                    yield module


def listed(folder):
    return {path.stem for path in folder.glob("[!_]*")}


IMPORTS = {
    (path.relative_to(SOURCE).with_suffix("").parts, target)
    for path in SOURCE.rglob("*.py")
    # `typing` imports classes from later packages for the type checker alone.
    if path.parent != SOURCE or path.stem not in ("__init__", "__main__", "typing")
    for target in imported(path)
} - {EXCEPTION}


def test_the_layers_are_the_folders():
    assert listed(SOURCE) - {"py"} <= set(LAYERS)
    for package, subpackages in LAYERS.items():
        assert {folder.name for folder in FOLDERS if folder.parent == SOURCE / package} == set(subpackages)


def test_imports_point_one_way():
    assert (("design", "local", "local_problem"), ("solvers", "ipopt")) in IMPORTS
    packages = list(LAYERS)
    for source, target in IMPORTS:
        assert packages.index(target[0]) <= packages.index(source[0]), (source, target)
        if source[0] == target[0] and len(source) == len(target) == 3:
            subpackages = LAYERS[source[0]]
            assert subpackages.index(target[1]) <= subpackages.index(source[1]), (source, target)


@pytest.mark.parametrize("depth", [2, 3])
def test_there_is_no_cycle(depth):
    """At depth 2 a subpackage counts as one module, so a module beside it is wholly above it or wholly below."""
    graph = graphlib.TopologicalSorter()
    for source, target in IMPORTS | {EXCEPTION}:
        if source[:depth] != target[:depth]:
            graph.add(source[:depth], target[:depth])
    assert len(list(graph.static_order())) > len(LAYERS)  # raises CycleError, which names the cycle


def test_the_library_of_models_uses_only_the_public_api():
    used = {target for path in (ROOT / "models").rglob("*.py") for target in imported(path)}
    assert {target for target in used if target[0] != "models"} <= {("bioprocess",), ("typing",)}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: str(folder.relative_to(ROOT)))
def test_a_folder_is_small_and_says_how_to_read_it(folder):
    modules = {path.stem for path in folder.glob("*.py")} - {"__init__", "__main__"}
    subfolders = {other.name for other in FOLDERS if other.parent == folder}
    guide = ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
    assert len(modules) <= 15
    assert (modules | subfolders) - set(re.findall(r"`(\w+)`", guide)) == set()


def test_the_architecture_page_matches_the_source():
    page = (ROOT / "docs" / "architecture.md").read_text()
    the_map = page.partition("## The map")[2].partition("## Glossary")[0]
    rows = [line.split("|")[1:3] for line in the_map.splitlines() if line.startswith("| `")]
    drawn = [(name, re.findall(r"\w+", inner)) for outer, inner in rows for name in re.findall(r"\w+", outer)]
    assert drawn == list(LAYERS.items())
    files = re.findall(r"`(\w+/[\w/]+\.py)`", page)
    assert (
        files
        and [name for name in files if not (SOURCE / name).exists() and not (ROOT / name).exists()] == []
    )
