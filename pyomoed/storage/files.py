"""Files that appear whole or not at all, and strict JSON."""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from pyomoed.errors import DataError

MAX_BYTES = 200_000_000
MOST_DIGITS = 4300  # of a whole number, which takes quadratic time to read. It is Python's own default.


def as_path(path: Any, what: str) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"{what} must be a path, not a {type(path).__name__}.")
    return Path(path).expanduser()


def sync_folder(folder: Path) -> None:
    """Make a new name survive a power cut. Windows and some network drives have no way to ask for that."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden draft to write, which then takes the place of `path` in one step."""
    draft = path.parent / f".draft-{secrets.token_hex(6)}{path.suffix}"
    try:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        os.replace(draft, path)
        sync_folder(path.parent)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def read_bytes(path: Path) -> bytes:
    """The content of an ordinary file of limited size. A device or a pipe might never end."""
    if not path.is_file():
        raise DataError("It is not a file." if path.exists() else "There is no such file.")
    if path.stat().st_size > MAX_BYTES:
        raise DataError(f"It is larger than {MAX_BYTES / 1e6:g} MB.")
    return path.read_bytes()


def too_deep() -> str:
    return f"nested too deeply for Python's limit of {sys.getrecursionlimit():,} nested calls"


def strict_json(content: bytes) -> Any:
    """Raises `ValueError` also for NaN, a number that is too large, a key given twice, and endless nesting."""

    def refuse(word: str) -> NoReturn:
        raise ValueError(f"{word:.30} is no finite number")

    def number(text: str) -> float:
        return value if abs(value := float(text)) != float("inf") else refuse(text)

    def integer(text: str) -> int:
        if len(text.removeprefix("-")) > MOST_DIGITS:
            raise ValueError(f"a whole number has more than {MOST_DIGITS:,} digits")
        return int(text)

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise ValueError("a key is given twice")
        return found

    try:
        return json.loads(
            content, parse_constant=refuse, parse_float=number, parse_int=integer, object_pairs_hook=unique
        )
    except RecursionError:
        raise ValueError(f"it is {too_deep()}") from None
