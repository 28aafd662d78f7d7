"""What the package relies on inside Pyomo, and the error that a Pyomo with other ways gets."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pyomo.environ as pyo
import pytest
from blocks import ode
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.initializer import IndexedCallInitializer, ItemInitializer
from pyomo.core.expr import numeric_expr
from pyomo.dae import ContinuousSet
from pyomo.opt import SolverResults

import pyomoed as oed
from pyomoed.model.reading import pyomo_internals
from pyomoed.model.reading.pyomo_contract import CLAUSES, check_pyomo

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize("clause", CLAUSES)
def test_the_installed_pyomo_keeps_each_clause(clause):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.x = pyo.Var(m.t)
    assert CLAUSES[clause](m) is True


def test_a_unit_is_a_leaf_of_its_own_kind():
    """Not among the clauses, because loading the units takes half a second."""
    assert pyomo_internals.is_unit(pyo.units.kg) and not pyomo_internals.is_unit(pyo.Param())


def test_results_are_loaded_by_name():
    """Not among the clauses, because loading results marks the variables of every model as stale."""
    m, results, solution = ode(lambda m, t: 0), SolverResults(), pyomo_internals.solution_by_names()
    solution.variable[m.x[m.t.last()].name] = {"Value": 7}
    results.solution.insert(solution)
    m.solutions.load_from(results)
    assert m.x[m.t.last()].value == 7


def test_the_check_leaves_other_models_as_they_are(unchecked):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2)
    pyo.SolverFactory("pyomoed.ipopt").solve(m)
    check_pyomo.cache_clear()
    check_pyomo()
    assert not m.x.stale


def after(patch, kind, method, change):
    original = getattr(kind, method)

    def changed(self, *arguments, **options):
        result = original(self, *arguments, **options)
        change(self)
        return result

    patch.setattr(kind, method, changed)


def frees_rules(patch):
    after(patch, pyo.Constraint, "construct", lambda self: setattr(self, "_rule", None))


def renames_the_initial_rule(patch):
    after(patch, pyo.Var, "construct", lambda self: vars(self).pop("_rule_init"))


def takes_rules_for_constants(patch):
    after(
        patch,
        pyo.Param,
        "construct",
        lambda _: patch.setattr(IndexedCallInitializer, "constant", lambda _: True),
    )


def hides_tables(patch):
    after(
        patch,
        pyo.Param,
        "construct",
        lambda self: isinstance(self._rule, ItemInitializer) and vars(self).update(_rule=None),
    )


def converts_indices_to_numbers(patch):
    original = IndexedComponent.__getitem__
    patch.setattr(
        IndexedComponent,
        "__getitem__",
        lambda self, index: original(self, pyo.value(index) if hasattr(index, "is_fixed") else index),
    )


def folds_fixed_arguments(patch):
    patch.setattr(pyo, "cos", lambda argument: 1.0)


def builds_blocks_without_their_rule(patch):
    after(patch, pyo.Block, "construct", lambda self: setattr(self, "_rule", lambda *_: None))


def swaps_operands(patch):
    patch.setattr(
        numeric_expr.DivisionExpression, "_apply_operation", lambda _, values: values[1] / values[0]
    )


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(pyomo_internals, "version", "7.0.0")
    check_pyomo.cache_clear()
    yield
    check_pyomo.cache_clear()


@pytest.mark.parametrize(
    ("change", "clause"),
    [
        (frees_rules, "keeps its rule"),
        (renames_the_initial_rule, "keeps its rule"),
        (takes_rules_for_constants, "keeps its rule"),
        (hides_tables, "a rule, a table"),
        (converts_indices_to_numbers, "hash of its index"),
        (folds_fixed_arguments, "stays a leaf"),
        (builds_blocks_without_their_rule, "block's rule"),
        (swaps_operands, "operands in the known order"),
    ],
)
def test_another_pyomo_is_refused_before_a_model_is_read(change, clause, monkeypatch, unchecked):
    block, static = ode(lambda m, t: -m.x[t]), pyo.ConcreteModel()
    static.x = pyo.Var()
    static.cost = pyo.Objective(expr=static.x**2)
    change(monkeypatch)
    for use in (lambda: oed.Model(block), lambda: pyo.SolverFactory("pyomoed.ipopt").solve(static)):
        with pytest.raises(oed.ModelError, match=rf"cannot work with Pyomo .*{clause}.*pip install"):
            use()


def test_a_pyomo_without_an_internal_name_is_refused_at_import():
    script = "import pyomo.environ, pyomo.dae, pyomo.core.base.units_container as u; del u._PyomoUnit; import pyomoed"
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert re.search(r"ImportError: pyomoed cannot work with Pyomo .*_PyomoUnit.*pip install", error)


def test_the_advised_version_is_the_lowest_that_is_allowed():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert f"pyomo>={pyomo_internals.TESTED_VERSION}" in dependencies


def test_no_other_module_reaches_into_pyomo():
    """A private attribute that the package reads is one that the package defines."""
    paths = [path for folder in ("pyomoed", "models") for path in (ROOT / folder).rglob("*.py")]
    nodes = [
        (path.name, node)
        for path in paths
        if path.name != "pyomo_internals.py"
        for node in ast.walk(ast.parse(path.read_text()))
    ]
    attributes = [(name, node) for name, node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for _, node in attributes if getattr(node.value, "id", "") == "self"}
    own |= {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {getattr(node.target, "id", "") for _, node in nodes if isinstance(node, ast.AnnAssign)}
    own = own - {"_data", "_rule", "_index"} | {"_replace", "_asdict"}  # the last two are a named tuple's
    foreign = {
        (name, node.attr)
        for name, node in attributes
        if re.match("_[^_]", node.attr) and node.attr not in own and getattr(node.value, "id", "") != "self"
    }
    assert foreign == {("errors.py", "_getframe")}  # which finds the user's line for a warning
    imports = [
        node for _, node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("pyomo.")
    ]
    assert [alias.name for node in imports for alias in node.names if alias.name.startswith("_")] == []
    assert {node.module for node in imports if node.module.startswith("pyomo.core.base")} == {
        "pyomo.core.base.block",
        "pyomo.core.base.component",
    }
