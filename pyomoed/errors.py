"""The package's exceptions and warning, helpers for their messages, and checks of numbers that users give."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable


class PyomoedError(Exception):
    """Base of every error that pyomoed raises on purpose."""


class ModelError(PyomoedError):
    """The Pyomo block cannot be read, or a name is not in it."""


class ExperimentError(PyomoedError):
    """An experiment or an option is incomplete or contradicts itself."""


class SimulationError(PyomoedError):
    """The model has no solution, or none that can be computed, under this experiment."""


class SingularInformationError(PyomoedError):
    """The measurements cannot determine all the parameters."""


class SolverError(PyomoedError):
    """An optimisation gave no result that could be verified."""


class DataError(PyomoedError):
    """A table or file cannot be read without guessing."""


class PyomoedWarning(UserWarning):
    """The result stands, but rests on something that deserves a look."""


def warn(message: str) -> None:
    """Issue a `PyomoedWarning` that points at the caller's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PyomoedWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message: `a, b, c and 5 more`."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return (", ".join(items[:most]) + rest) or "none"


def quoted(text: str) -> str:
    """Text for a message, cut short where it is long."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known name, or else the choices."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.5)
    return f"Did you mean '{folded[nearest[0]]}'?" if nearest else f"Choose from: {listing(choices, 12)}."


def finite(value: object, what: str, *, at_least: float = -math.inf, above: float = -math.inf) -> float:
    """`value` as a float, or an error that says what it stood for."""
    if not isinstance(value, (float, numbers.Real)) or not math.isfinite(value):
        raise ExperimentError(f"{what} must be a finite number, not {value!r}.")
    number = float(value)
    if number < at_least:
        raise ExperimentError(f"{what} must be at least {at_least:g}, not {number:g}.")
    if number <= above:
        raise ExperimentError(f"{what} must be above {above:g}, not {number:g}.")
    return number


def whole(value: object, what: str, *, at_least: int = 1) -> int:
    """`value` as an int, or an error that says what it stood for."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < at_least:
        raise ExperimentError(f"{what} must be a whole number of at least {at_least}, not {value!r}.")
    return int(value)
