"""Explaining an argument once, however many functions take it."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., Any])

_HEADING = "\n\nParameters\n----------\n"
_NEXT_SECTION = re.compile(r"\n\n(?=[A-Z][\w ]*\n-{3,}\n)|\Z")


def _split(item: Any) -> tuple[str, dict[str, str], str]:
    """A docstring in numpydoc's form as the text before its arguments, their entries by name, and the text after."""
    before, _, rest = inspect.cleandoc(item.__doc__ or "").partition(_HEADING)
    listed, after = _NEXT_SECTION.split(rest or before, maxsplit=1)
    entries = {entry.partition(" :")[0].strip("*"): entry for entry in re.split(r"\n(?=\S)", listed) if rest}
    return before if rest else listed, entries, after


def explained_as_in(*sources: Any) -> Callable[[Documented], Documented]:
    """A decorator that adds to a docstring, for each argument that it leaves out, the entry from one of `sources`."""

    def complete(item: Documented) -> Documented:
        before, entries, after = _split(item)
        for source in sources:
            entries = _split(source)[1] | entries
        listed = "\n".join(entries[name] for name in inspect.signature(item).parameters if name in entries)
        item.__doc__ = f"{before}{_HEADING}{listed}\n\n{after}".strip() if listed else item.__doc__
        return item

    return complete
