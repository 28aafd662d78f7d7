"""Opening an SBML file. It is checked here before libsbml sees it, since that has no limits of its own."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from xml.parsers import expat

import libsbml

from pyomoed.data.decoding import decode
from pyomoed.errors import DataError, ModelError, listing
from pyomoed.model.structure import reachable
from pyomoed.storage.files import read_bytes

MOST_BYTES, MOST_ELEMENTS, DEEPEST, MOST_OPERANDS, MOST_SUBMODELS = 50_000_000, 1_000_000, 300, 5_000, 1_000
# Of formulas on each other, also by way of others. libsbml's time grows with their square.
MOST_DEPENDENCIES = 100_000
_DEFINING = {"assignmentRule": "variable", "initialAssignment": "symbol", "reaction": "id"}
_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>]*\?>")
_LATIN = re.compile(rb"\A\s*<\?xml[^>]*encoding=.(iso-8859-\d+|windows-125\d)", re.IGNORECASE)
_UNCHECKED = (
    libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
    libsbml.LIBSBML_CAT_MODELING_PRACTICE,
    libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
)
# Errors in notes, annotations, their identifiers, units and drawings do not touch the equations.
_HARMLESS = {
    10307,
    10308,
    10309,
    10313,
    20410,
    20421,
    99303,
    *range(10401, 10405),
    *range(10801, 10806),
    *range(99401, 99408),
}
_DRAWINGS = ("layout", "render", "groups")
# libsbml reports some faults of drawings as those of the core.
_OF_DRAWINGS = re.compile(r"(The L3 package '|Version \d Package )(layout|render|groups)")


class _Outline:
    """What a first pass over the XML of a file finds: the size of each model in it, and their submodels."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.main = ""
        self.sizes = Counter[str]()
        self.submodels: dict[str, list[str]] = {}
        self.external: dict[str, tuple[str, str | None]] = {}  # the source, and the model's id there
        self._model, self._elements = "", 0
        # For each open operation, its operands so far with those of the operations around it. libsbml's stack grows
        # with their number. Any other element has None.
        self._open: list[int | None] = [None]
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler, parser.EndElementHandler = self._start, lambda _: self._open.pop()
        # The words in the formula for each quantity.
        self._uses: dict[tuple[str, str], set[tuple[str, str]]] = {}
        self._words: set[tuple[str, str]] = set()
        parser.buffer_text, parser.CharacterDataHandler = True, self._characters
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._entity
        try:
            self.text = self._text()
            parser.Parse(self.text.encode(), True)
            self._check_dependencies()
        except DataError as error:
            raise DataError(f"Cannot read {path}. {error}") from None
        except expat.ExpatError as error:
            raise DataError(f"Cannot read {path}. It is not well-formed XML: {error}.") from None

    def _text(self) -> str:
        if self.path.is_file() and self.path.stat().st_size > MOST_BYTES:
            raise DataError(f"It is larger than {MOST_BYTES / 1e6:g} MB.")
        content = read_bytes(self.path)
        try:
            text = decode(content, declared[1].decode() if (declared := _LATIN.match(content)) else None)
        except DataError:
            raise DataError(
                "It is not XML text in a known encoding. Unpack it first if it is an archive."
            ) from None
        # The declaration must come first, and say what the text is now. Lines keep their numbers.
        return '<?xml version="1.0" encoding="UTF-8"?>' + _DECLARATION.sub(r"\1", text)

    def _refuse(self, cause: str) -> None:
        raise DataError(f"Line {self._parser.CurrentLineNumber} {cause}.")

    def _characters(self, text: str) -> None:
        self._words.add((self._model, text.strip()))

    def _check_dependencies(self) -> None:
        count = 0
        for label in self._uses:
            found = reachable([label], lambda own: self._uses.keys() & self._uses[own])
            if (count := count + len(found) - 1) > MOST_DEPENDENCIES:
                raise DataError(
                    f"Its rules are over the limit of {MOST_DEPENDENCIES:,} dependencies on each other."
                )

    def _entity(self, *_: Any) -> None:
        self._refuse("has an XML entity of its own. Entities are not expanded")

    def _start(self, tag: str, given: dict[str, str]) -> None:
        tag, attributes = (
            tag.rpartition(":")[2],
            {key.rpartition(":")[2]: text for key, text in given.items()},
        )
        operands = self._open[-1] = None if self._open[-1] is None else self._open[-1] + 1
        self._elements += 1
        if self._elements == 1 and tag != "sbml":
            self._refuse(f"begins with <{tag:.40}>, so this is no SBML file")
        if operands and operands > MOST_OPERANDS:
            self._refuse(f"is over the limit of {MOST_OPERANDS:,} operands")
        if len(self._open) > DEEPEST:
            self._refuse(f"is over the limit of {DEEPEST} nested XML elements")
        if self._elements > MOST_ELEMENTS:
            self._refuse(f"is over the limit of {MOST_ELEMENTS:,} XML elements")
        if (tag, len(self._open)) in (("model", 2), ("modelDefinition", 3)):
            self._model = attributes.get("id", "")
            self.main = self._model if tag == "model" else self.main
        elif tag == "submodel":
            self.submodels.setdefault(self._model, []).append(attributes.get("modelRef", ""))
        elif tag == "externalModelDefinition":
            self.external[attributes.get("id", "")] = attributes.get("source", ""), attributes.get("modelRef")
        elif tag in _DEFINING:
            self._words = self._uses.setdefault((self._model, attributes.get(_DEFINING[tag], "")), set())
        elif tag in ("rateRule", "algebraicRule", "constraint", "event", "functionDefinition"):
            self._words = set()
        self.sizes[self._model] += 1
        self._open.append((operands or 0) if tag in ("apply", "piecewise", "piece") else None)


def _check_submodels(first: _Outline) -> None:
    """Look at each file that a model draws on, and refuse a model that would be too large once it is flat."""
    outlines, left, elements, count = {first.path.resolve(): first}, [(first, first.main)], 0, 0
    for outline in (found := [first]):
        for source, _ in outline.external.values():
            if (path := _source(outline, source)) not in outlines:
                found.append(outlines.setdefault(path, _Outline(path)))
                _check_count(first, len(found), 0)
    while left:
        outline, label = left.pop()
        if label in outline.external:
            source, inner = outline.external[label]
            other = outlines[_source(outline, source)]
            left.append((other, inner or other.main))
        else:
            left += [(outline, inner) for inner in outline.submodels.get(label, ())]
        _check_count(first, count := count + 1, elements := elements + outline.sizes[label])


def _check_count(first: _Outline, submodels: int, elements: int) -> None:
    if submodels > MOST_SUBMODELS + 1 or elements > MOST_ELEMENTS:
        raise DataError(
            f"Cannot read {first.path}. Its submodels contain themselves, or are over the limit of "
            f"{MOST_SUBMODELS:,} submodels or {MOST_ELEMENTS:,} XML elements."
        )


def _source(outline: _Outline, source: str) -> Path:
    address = urlsplit(source)
    if address.scheme not in ("", "file") or address.netloc:
        raise DataError(
            f"Cannot read {outline.path}. It takes a submodel from {source:.200}, and nothing is fetched over a "
            "network. Put that file beside it, and give its name as the source."
        )
    return (outline.path.parent / unquote(address.path)).resolve()


def _check_log(document: Any, path: Path) -> None:
    errors = [
        error
        for error in map(document.getError, range(document.getNumErrors()))
        if (error.isError() or error.isFatal())
        and error.getErrorId() not in _HARMLESS
        and error.getPackage() not in _DRAWINGS
        and not _OF_DRAWINGS.search(error.getMessage())
    ]
    if errors:
        others = f" There are {len(errors) - 1} more errors." * (len(errors) > 1)
        message = " ".join(errors[0].getMessage().split())
        raise DataError(f"{path} is not valid SBML. Line {errors[0].getLine()}: {message}{others}")


def _check_packages(document: Any, path: Path) -> None:
    fluxes = document.getModel() and document.getModel().getPlugin("fbc")
    if fluxes and (fluxes.getNumObjectives() or fluxes.getNumFluxBounds()):
        raise ModelError(f"{path} is a flux balance model (the package fbc), which is not supported.")
    namespaces = document.getNamespaces()
    required = [
        found[1]
        for address in map(namespaces.getURI, range(namespaces.getLength()))
        if (found := re.search(r"/level3/version\d+/(\w+)/version", address))
        and document.getPackageRequired(address)
    ]
    if others := [package for package in required if package not in ("comp", *_DRAWINGS)]:
        raise ModelError(f"{path} needs the SBML package {listing(others)}, which is not supported.")


def read_document(path: Path) -> Any:
    """The valid libsbml document of a file, with its submodels flattened."""
    outline = _Outline(path)
    _check_submodels(outline)
    document = libsbml.readSBMLFromString(outline.text)
    document.setLocationURI(f"file:{path.resolve()}")
    _check_packages(document, path)
    if document.getLevel() == 1:
        raise ModelError(f"{path} is SBML Level 1. Convert it to Level 2 or 3.")
    _check_log(document, path)
    if document.getModel() is None:
        raise DataError(f"{path} holds no model.")
    document.getErrorLog().clearLog()
    for category in _UNCHECKED:
        document.setConsistencyChecks(category, False)
    document.checkConsistency()
    _check_log(document, path)
    if outline.submodels:
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        status = document.convert(options)
        _check_log(document, path)
        if status != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise DataError(f"libsbml cannot flatten the submodels of {path}.")
    return document
