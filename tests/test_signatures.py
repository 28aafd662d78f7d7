"""The public signatures tell a user what to pass, and each argument is explained."""

import doctest
import importlib
import inspect
import re
import typing

import pytest
from test_released_api import PACKAGES, current_api

import pyomoed as oed
from pyomoed.docstrings import explained_as_in


def public_callables():
    found = {}
    for name in current_api():
        package = max((package for package in PACKAGES if name.startswith(f"{package}.")), key=len)
        item = importlib.import_module(package)
        for part in name.removeprefix(f"{package}.").split("."):
            item = getattr(item, part)
        is_error = inspect.isclass(item) and issubclass(item, Exception)
        if callable(item) and not is_error and not getattr(item, "_is_protocol", False):
            found.setdefault(item, name)
    return {name: item for item, name in found.items()}


PUBLIC = public_callables()
CHECK_NOTHING = (".level", ".Process", ".column_experiment")


def arguments(item):
    """Without `**options`, which are passed on."""
    found = inspect.signature(item).parameters.values()
    return [p for p in found if p.name != "self" and p.name[0] != "_" and p.kind is not p.VAR_KEYWORD]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_has_a_telling_type(name):
    item = PUBLIC[name]
    vague = [p.name for p in arguments(item) if p.annotation is p.empty or "Any" in p.annotation.split(" | ")]
    assert vague == []
    hints = typing.get_type_hints(item.__init__ if inspect.isclass(item) else item)  # every name resolves
    assert {p.name for p in arguments(item)} <= set(hints)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_explained(name):
    """A result is built by the package, so its fields are not arguments that a user gives."""
    item = PUBLIC[name]
    explained = re.findall(r"^(\w+) : .*\n {4}\S", inspect.getdoc(item) or "", re.M)
    assert hasattr(item, "sections") or [p.name for p in arguments(item) if p.name not in explained] == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith((".sections", ".evaluate"))])
def test_what_is_returned_and_raised_is_explained(name):
    item = PUBLIC[name]
    headings = re.findall(r"^(\w+)\n-{3,}$", inspect.getdoc(item), re.M)
    if inspect.isfunction(item) and inspect.signature(item).return_annotation != "None":
        assert "Returns" in headings
    is_result = inspect.isclass(item) and hasattr(item, "sections")
    assert "Raises" in headings or is_result or not arguments(item) or name.endswith(CHECK_NOTHING)


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")])
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


@pytest.mark.parametrize(
    ("function", "problem"),
    [(oed.design_experiment, oed.DesignProblem), (oed.estimate, oed.EstimationProblem)],
)
def test_a_function_and_its_problem_class_take_the_same_options(function, problem):
    def described(*items):
        return {p.name: (p.annotation, p.default) for item in items for p in arguments(item)}

    assert described(function) == described(problem, problem.solve)


def test_an_explanation_is_borrowed_in_the_order_of_the_signature():
    def source(a, b, c):
        """Source.

        Parameters
        ----------
        a : int
            First,
            in two lines.
        b : int
            Second.
        c : int
            Third.

        Returns
        -------
        int
        """

    @explained_as_in(source)
    def own(c, b):
        """Own.

        Parameters
        ----------
        b : float
            Its own.
        """

    @explained_as_in(source)
    def bare(a):
        """Bare.

        Returns
        -------
        str
        """

    assert own.__doc__ == "Own.\n\nParameters\n----------\nc : int\n    Third.\nb : float\n    Its own."
    assert (
        bare.__doc__
        == "Bare.\n\nParameters\n----------\na : int\n    First,\n    in two lines.\n\nReturns\n-------\nstr"
    )
