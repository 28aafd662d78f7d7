"""Limits that keep the memory and time of loading a document in proportion to its size."""

from __future__ import annotations

import json
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from pyomoed.errors import DataError

MOST_TABLE_DEPTH = 3  # pandas copies and prints an inner table again for each table around it
MOST_LEVELS = 32  # of an index. pandas spends far more on a level than the dozen bytes that can describe it.
MOST_ALIKE = 256  # keys with one hash. As hash(-1) == hash(-2), a grid of eight whole numbers has that many.
# A table without columns may have a row for each of the 100,000 scenarios that a design takes.
BASE_ROWS, ROWS_PER_BYTE = 100_000, 1
# Enough for a hundred measurements that share a grid of 10,000 times.
BASE_CHARACTERS, CHARACTERS_PER_BYTE = 10_000_000, 100
_BRACKETS = 4  # characters that printing puts around an object, at the least


class Budget:
    """Counts what a document stands for without spelling it out, and raises a `DataError` when that is too much.

    `rows` counts the rows that a range index or the shape of an array states as a mere number. `characters` counts the
    text that references to shared objects would become, if each were written out. That is the work of printing
    them, which a constructor does when it refuses them.
    """

    def __init__(self, document: Any) -> None:
        self._document = document
        self.rows = self.characters = 0

    @cached_property
    def _bytes(self) -> int:
        """The size as `save` writes it, so that indenting or encoding a file anew changes no limit."""
        return len(json.dumps(self._document))

    def add_rows(self, count: int) -> None:
        self.rows += count
        if self.rows > BASE_ROWS and self.rows > (most := BASE_ROWS + ROWS_PER_BYTE * self._bytes):
            raise DataError(
                f"Its tables and arrays state more rows than it has values for. At its size, the limit is {most:,} rows."
            )

    def add_characters(self, count: int) -> None:
        self.characters += count
        if self.characters <= BASE_CHARACTERS:
            return
        if self.characters > (most := BASE_CHARACTERS + CHARACTERS_PER_BYTE * self._bytes):
            raise DataError(
                "It uses design variables or sample grids so often that, written out, they would take more "
                f"than {most:,} characters, which is the limit at its size."
            )


def own_characters(node: Any) -> int:
    """About how long a JSON value is when its object is printed, without the shared objects that it refers to."""
    if isinstance(node, list):
        return _BRACKETS + sum(map(own_characters, node))
    if not isinstance(node, dict):
        return 1 if node is None else len(str(node)) + 1
    if node.get("type") == "shared":
        return 0
    return _BRACKETS + sum(own_characters(item) for key, item in node.items() if key != "type")


def check_hashes(keys: Iterable[Any]) -> None:
    """A hash table compares a key with all others of the same hash, which takes quadratic time if there are many."""
    alike: dict[int, list[Any]] = {}
    for key in keys:
        # Python hashes text with a random seed, so no file can make it collide.
        if not isinstance(key, str) and key not in (group := alike.setdefault(hash(key), [])):
            group.append(key)
            if len(group) > MOST_ALIKE:
                raise DataError(f"It has more than {MOST_ALIKE} different keys or labels with the same hash.")
