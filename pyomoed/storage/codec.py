"""Objects as strict JSON, and back. Only the classes registered here are ever built from a file."""

from __future__ import annotations

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pyomoed.errors import DataError, listing, suggestion
from pyomoed.storage.files import MOST_DIGITS
from pyomoed.storage.limits import MOST_LEVELS, MOST_TABLE_DEPTH, Budget, check_hashes, own_characters

_CLASSES: dict[str, type] = {}  # by their names in files
_NAMES: dict[type, str] = {}
_SHARED: set[type] = set()
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
_NUMERIC = {np.dtype(name).name for name in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")}
_OTHER = {"object", "str", "string"}
_TOO_LARGE = 10**MOST_DIGITS
_EXACT = 2**53  # from here on, a float may be a whole number that was rounded
_MOST_DIMENSIONS = 64  # NumPy's own limit
# What a field may hold, by the name in its annotation. Each stored class adds itself.
_ANNOTATED: dict[str, Any] = {
    "pd.DataFrame": pd.DataFrame,
    "pd.Series": pd.Series,
    "float": (int, float),
    "int": int,
    "bool": (bool, type(None)),
    "str": str,
    "None": type(None),
    "tuple": (tuple, list),
    "dict": dict,
    "Mapping": dict,
}

Kind = TypeVar("Kind", bound=type)


def storable(name: str | None = None, *, shared: bool = False) -> Callable[[Kind], Kind]:
    """A decorator that lets `save` and `load` handle a dataclass.

    `load` calls the constructor, and then the method `check_loaded` if there is one. A file can hold anything, so the
    work of both must be in proportion to the length of the fields, whatever the numbers in them are.

    Parameters
    ----------
    name : str, optional
        What the class is called in files, by default its own name. It is part of the file format, so a class
        that is renamed gives its old name here.
    shared : bool
        Whether one object that is used twice means something else than two equal ones, as a design variable does.
        Such an object is written once, and referred to. Each use counts against the file's `Budget` with the text that
        it prints, up to the class's `most_characters` if it has that.
    """

    def register(kind: Kind) -> Kind:
        _NAMES[kind] = name or kind.__name__
        _CLASSES[_NAMES[kind]] = _ANNOTATED[kind.__name__] = kind
        if shared:
            _SHARED.add(kind)
        return kind

    return register


def _stored(kind: Any) -> list[dataclasses.Field]:
    return [f for f in dataclasses.fields(kind) if f.name != "model" and not f.name.startswith("_")]


class Encoder:
    """Turns an object into JSON values when called.

    `shared` collects the objects that are written only once. Each entry refers only to earlier ones.
    """

    def __init__(self) -> None:
        self.shared: list[Any] = []
        self._places: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, int) and abs(value) >= _TOO_LARGE:
            raise DataError(f"A whole number of more than {MOST_DIGITS:,} digits cannot be saved.")
        if value is None or isinstance(value, (bool, int, str)):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"type": "float", "value": str(value)}
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, tuple):
            return {"type": "tuple", "items": [self(item) for item in value]}
        if isinstance(value, Mapping):
            return {"type": "dict", "items": [[self(key), self(item)] for key, item in value.items()]}
        if type(value) in _SHARED:
            return {"type": "shared", "index": self._place(value)}
        if isinstance(value, pd.DataFrame):
            # pandas would copy the attrs for each column.
            bare = value.copy(deep=False)
            bare.attrs = {}
            return {
                "type": "table",
                "index": self._index(value.index),
                "columns": self._index(value.columns),
                "data": [self._vector(column) for _, column in bare.items()],
                "attrs": self(value.attrs),
            }
        if isinstance(value, pd.Series):
            labels = {"name": self(value.name), "index": self._index(value.index)}
            return {"type": "series", **labels, **self._vector(value)}
        if isinstance(value, np.ndarray):
            return {"type": "array", "shape": list(value.shape), **self._vector(value.ravel())}
        return self._object(value)

    def _object(self, value: Any) -> dict[str, Any]:
        if (name := _NAMES.get(type(value))) is None:
            raise DataError(
                f"A {type(value).__name__} cannot be saved. Experiments, designs, fits, fronts and campaign results can."
            )
        return {"type": name, "fields": {f.name: self(getattr(value, f.name)) for f in _stored(value)}}

    def _place(self, value: Any) -> int:
        # A sum over a thousand steps is too deep for recursion.
        stack = [value]
        while stack:
            item = stack[-1]
            parts = [getattr(item, field.name) for field in _stored(item)]
            if waiting := [p for p in parts if type(p) in _SHARED and id(p) not in self._places]:
                stack += waiting
            elif id(stack.pop()) not in self._places:
                entry = self._object(item)
                self._places[id(item)] = len(self.shared)
                self.shared.append(entry)
        return self._places[id(value)]

    def _vector(self, values: Any) -> dict[str, Any]:
        dtype = str(values.dtype)
        if dtype not in _NUMERIC | _OTHER:
            raise DataError(f"A column of type {dtype} cannot be saved. Convert it to numbers or text.")
        return {"dtype": dtype, "values": [None if v is pd.NA else self(v) for v in values.tolist()]}

    def _index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.MultiIndex):
            return {"levels": [self._index(index.get_level_values(i)) for i in range(index.nlevels)]}
        if (
            index.name is None
            and isinstance(index, pd.RangeIndex)
            and index.equals(pd.RangeIndex(len(index)))
        ):
            return {"count": len(index)}
        return {"name": self(index.name), **self._vector(index)}


class Decoder:
    """Turns JSON values back into an object when called.

    Damage shows as a `DataError`, or as the built-in error of whatever was looked up or built.
    """

    def __init__(self, shared: list[Any], budget: Budget) -> None:
        self._budget = budget
        self._shared: list[Any] = []
        self._characters: list[int] = []  # that each shared object prints
        self._table_depth = 0
        for entry in _listed(shared):
            self._share(entry)

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float":
                if node["value"] not in _NOT_FINITE:
                    raise DataError(
                        f"It is damaged: {node['value']!r:.60} is none of {listing(_NOT_FINITE)}."
                    )
                return _NOT_FINITE[node["value"]]
            case "tuple":
                return tuple(self(item) for item in _listed(node["items"]))
            case "dict":
                return self._dict(node)
            case "shared":
                if (index := _count(node["index"])) >= len(self._shared):
                    raise DataError(
                        f"It is damaged: it refers to the shared object {index} before it has one."
                    )
                self._budget.add_characters(self._characters[index])
                return self._shared[index]
            case "table":
                return self._tabular(self._table, node)
            case "series":
                return self._tabular(self._series, node)
            case "array":
                return self._tabular(self._array, node)
        return self._object(node)

    def _share(self, entry: dict[str, Any]) -> None:
        before = self._budget.characters
        if type(item := self._object(entry)) not in _SHARED:
            raise DataError(f"It is damaged: a {entry['type']} is among its shared objects.")
        self._shared.append(item)
        characters = own_characters(entry) + self._budget.characters - before
        self._characters.append(min(characters, getattr(item, "most_characters", characters)))

    def _dict(self, node: dict[str, Any]) -> dict[Any, Any]:
        pairs = [(self(key), self(item)) for key, item in map(_listed, _listed(node["items"]))]
        check_hashes(key for key, _ in pairs)
        if len(found := dict(pairs)) < len(pairs):
            raise DataError("One of its dicts has a key twice.")
        return found

    def _object(self, node: dict[str, Any]) -> Any:
        name = node["type"]
        if name not in _CLASSES:
            hint = suggestion(str(name)[:60], _CLASSES)
            raise DataError(f"It holds a {name!r:.60}, which this version of pyomoed does not know. {hint}")
        stored, given = _stored(_CLASSES[name]), node["fields"]
        if unknown := sorted(set(given) - {f.name for f in stored}):
            raise DataError(
                f"Its {name} has {listing(unknown)}, which this version of pyomoed does not know."
            )
        needed = [f.name for f in stored if f.default is f.default_factory is dataclasses.MISSING]
        if absent := [field for field in needed if field not in given]:
            raise DataError(f"Its {name} lacks {listing(absent)}.")
        fields = {field: self(value) for field, value in given.items()}
        for field in stored:
            if field.name in fields:
                fields[field.name] = _typed(fields[field.name], field, name)
        item = _CLASSES[name](**fields)
        if hasattr(item, "check_loaded"):
            item.check_loaded()
        return item

    def _tabular(self, build: Callable[[dict[str, Any]], Any], node: dict[str, Any]) -> Any:
        if self._table_depth == MOST_TABLE_DEPTH:
            raise DataError(f"It has tables or arrays inside each other, more than {MOST_TABLE_DEPTH} deep.")
        self._table_depth += 1
        built = build(node)
        self._table_depth -= 1
        return built

    def _vector(self, node: dict[str, Any]) -> pd.Series:
        dtype, values = node["dtype"], [self(value) for value in _listed(node["values"])]
        if dtype not in _NUMERIC | _OTHER:
            raise DataError(f"It holds a column of the unknown type {dtype!r:.60}.")
        if dtype in _NUMERIC and not all(isinstance(value, (int, float)) for value in values):
            raise DataError("A column of numbers holds something else.")
        # Before pandas 3, "str" would turn a missing value into the text "nan".
        return pd.Series(
            values, dtype=object if dtype == "str" and pd.Series([""]).dtype == object else dtype
        )

    def _index(self, node: dict[str, Any]) -> pd.Index:
        if "levels" not in node:
            return self._level(node)
        if len(levels := _listed(node["levels"])) > MOST_LEVELS:
            raise DataError(f"It has an index of more than {MOST_LEVELS} levels.")
        return pd.MultiIndex.from_arrays([self._level(level) for level in levels])

    def _level(self, node: dict[str, Any]) -> pd.Index:
        if "count" in node:
            self._budget.add_rows(count := _count(node["count"]))
            return pd.RangeIndex(count)
        values = self._vector(node)
        if values.dtype == object:
            check_hashes(values)
        return pd.Index(values, dtype=values.dtype, name=self(node["name"]), tupleize_cols=False)

    def _series(self, node: dict[str, Any]) -> pd.Series:
        values = self._vector(node).set_axis(self._index(node["index"]))
        values.name = self(node["name"])
        return values

    def _array(self, node: dict[str, Any]) -> np.ndarray:
        if len(shape := [_count(length) for length in _listed(node["shape"])]) > _MOST_DIMENSIONS:
            raise DataError(f"It has an array of more than {_MOST_DIMENSIONS} dimensions.")
        # An array of the shape (n, 0) has no values, and yet n rows to loop over.
        self._budget.add_rows(max(accumulate(shape, operator.mul), default=0))
        return self._vector(node).to_numpy(copy=True).reshape(shape)

    def _table(self, node: dict[str, Any]) -> pd.DataFrame:
        index, columns = self._index(node["index"]), [self._vector(c) for c in _listed(node["data"])]
        if any(len(column) != len(index) for column in columns):
            raise DataError(f"It is damaged: a table of {len(index):,} rows has a column of another length.")
        table = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
        table.index, table.columns = index, self._index(node["columns"])
        before = self._budget.characters
        table.attrs = _attributes(self(node["attrs"]))
        # pandas copies the attrs, with all that they refer to, in nearly every operation on the table.
        if self._budget.characters > before:
            raise DataError("The attrs of a table hold a design variable, a formula or a Samples.")
        return table


def as_whole(node: Any) -> Any:
    """A whole number that another program wrote as 2.0 becomes 2. Anything else stays as it is."""
    return int(node) if isinstance(node, float) and node.is_integer() and abs(node) < _EXACT else node


def _listed(node: Any) -> list[Any]:
    if not isinstance(node, list):
        raise DataError(f"It is damaged: it has {node!r:.60} in place of a list.")
    return node


def _count(node: Any) -> int:
    if type(count := as_whole(node)) is not int or count < 0:
        raise DataError(f"It is damaged: it has {node!r:.60} in place of a count or a position.")
    return count


def _attributes(value: Any) -> dict[Any, Any]:
    if not isinstance(value, dict):
        raise DataError("It is damaged: the attrs of a table are no dict.")
    return value


def _typed(value: Any, field: dataclasses.Field, owner: str) -> Any:
    annotation = str(field.type)
    if "int" in annotation.split(" | "):
        value = as_whole(value)
    elif annotation == "bool" and isinstance(value, (int, float)):
        value = bool(value)  # code may multiply a list by it
    if not _is_a(value, annotation):
        raise DataError(f"The {field.name} of its {owner} is not of the type {annotation}.")
    return value


def _is_a(value: Any, annotation: str) -> bool:
    """For the plain annotations. The experiments' own classes check the others as they are built."""
    options = annotation.partition("[")[0].split(" | ")
    if value is None and annotation.endswith(" | None"):
        return True
    if "[" in annotation and " | " in annotation.rpartition("]")[2].removesuffix(" | None"):
        return True
    return any(isinstance(value, _ANNOTATED.get(option, object)) for option in options)
