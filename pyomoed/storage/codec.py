"""Objects as strict JSON, and back. Only the classes registered here are ever built from a file."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pyomoed.errors import DataError, listing

_CLASSES: dict[str, type] = {}  # by their names in files
_NAMES: dict[type, str] = {}
_SHARED: set[type] = set()
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
_NUMERIC = {np.dtype(name).name for name in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")}
_OTHER = {"object", "str", "string"}

Kind = TypeVar("Kind", bound=type)


def storable(name: str | None = None, *, shared: bool = False) -> Callable[[Kind], Kind]:
    """A decorator that lets `save` and `load` handle a dataclass.

    Parameters
    ----------
    name : str, optional
        What the class is called in files, by default its own name. It is part of the file format, so a class
        that is renamed gives its old name here.
    shared : bool
        Whether one object that is used twice means something else than two equal ones, as a design variable does.
        Such an object is written once, and referred to. If it has a method `check_loaded`, `load` calls that.
    """

    def register(kind: Kind) -> Kind:
        _NAMES[kind] = name or kind.__name__
        _CLASSES[_NAMES[kind]] = kind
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
            return {
                "type": "table",
                "index": self._index(value.index),
                "columns": self._index(value.columns),
                "data": [self._vector(column) for _, column in value.items()],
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

    def __init__(self, shared: list[Any]) -> None:
        self._shared: list[Any] = []
        for entry in shared:
            self._shared.append(item := self._object(entry))
            if hasattr(item, "check_loaded"):
                item.check_loaded()

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float":
                return _NOT_FINITE[node["value"]]
            case "tuple":
                return tuple(self(item) for item in node["items"])
            case "dict":
                return {self(key): self(item) for key, item in node["items"]}
            case "shared":
                if node["index"] < 0:
                    raise IndexError(node["index"])
                return self._shared[node["index"]]
            case "table":
                return self._table(node)
            case "series":
                values = self._vector(node).set_axis(self._index(node["index"]))
                values.name = self(node["name"])
                return values
            case "array":
                return self._vector(node).to_numpy(copy=True).reshape(node["shape"])
        return self._object(node)

    def _object(self, node: dict[str, Any]) -> Any:
        name = node["type"]
        if name not in _CLASSES:
            raise DataError(f"It holds a {name!r:.60}, which this version of pyomoed does not know.")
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
            if field.name in fields and not _is_a(fields[field.name], str(field.type)):
                raise DataError(f"The {field.name} of its {name} is not of the type {field.type}.")
        return _CLASSES[name](**fields)

    def _vector(self, node: dict[str, Any]) -> pd.Series:
        dtype, values = node["dtype"], [self(value) for value in node["values"]]
        if dtype not in _NUMERIC | _OTHER:
            raise DataError(f"It holds a column of the unknown type {dtype!r:.60}.")
        if dtype in _NUMERIC and not all(isinstance(value, (int, float)) for value in values):
            raise DataError("A column of numbers holds something else.")
        # Before pandas 3, "str" would turn a missing value into the text "nan".
        return pd.Series(
            values, dtype=object if dtype == "str" and pd.Series([""]).dtype == object else dtype
        )

    def _index(self, node: dict[str, Any]) -> pd.Index:
        if "levels" in node:
            return pd.MultiIndex.from_arrays([self._index(level) for level in node["levels"]])
        if "count" in node:
            return pd.RangeIndex(node["count"])
        values = self._vector(node)
        return pd.Index(values, dtype=values.dtype, name=self(node["name"]), tupleize_cols=False)

    def _table(self, node: dict[str, Any]) -> pd.DataFrame:
        index = self._index(node["index"])
        table = pd.DataFrame({i: self._vector(c).set_axis(index) for i, c in enumerate(node["data"])}, index)
        table.columns = self._index(node["columns"])
        table.attrs = self(node["attrs"])
        return table


def _is_a(value: Any, annotation: str) -> bool:
    """For the plain annotations. The experiments' own classes check the others as they are built."""
    plain: dict[str, Any] = {
        "pd.DataFrame": pd.DataFrame,
        "pd.Series": pd.Series,
        "float": (int, float),
        "int": int,
        "str": str,
        "None": type(None),
        "tuple": (tuple, list),
        "dict": dict,
        **{kind.__name__: kind for kind in _NAMES},
    }
    options = annotation.partition("[")[0].split(" | ")
    if value is None and annotation.endswith(" | None"):
        return True
    if "[" in annotation and " | " in annotation.rpartition("]")[2].removesuffix(" | None"):
        return True
    return any(isinstance(value, plain.get(option, object)) for option in options)
