"""How a user states the errors of measurements: their size, and their correlation in time and between outputs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomoed.errors import ExperimentError, finite
from pyomoed.experiment.terms import Term, leaves_of, mapped, term
from pyomoed.experiment.variables import Blank, assign
from pyomoed.storage.codec import storable
from pyomoed.typing import Deviation

PARTS = ("absolute", "relative", "log")
IN_TIME = ("correlation_time", "independent")
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix below this is zero but for rounding


@storable()
@dataclass(frozen=True, init=False, repr=False)
class Noise:
    """The errors of a measurement y: normal with variance = absolute**2 + (relative * y)**2, or log-normal.

    Each part is a number, or a parameter or expression of the model, given as a Pyomo object or by name. A fit
    estimates such a parameter if it is named among the fit's parameters.

    Parameters
    ----------
    absolute : float or expression, optional
        A standard deviation in the units of y. It is 1 if no part is given.
    relative : float or expression, optional
        A standard deviation as a share of y.
    log : float or expression, optional
        The standard deviation of the natural logarithm of the measured value, whose median is y. It stands alone.
    correlation_time : float, optional
        For a sensor that drifts. Two errors of one output in one experiment, a time dt apart, have the correlation
        exp(-dt / correlation_time). It is in the model's unit of time. By default, and at 0, errors are independent.
    independent : float
        With a `correlation_time`: the share of the variance that does not drift, from 0 to below 1. Adding two
        noises works it out, as in `Noise(absolute=0.1, correlation_time=2) + Noise(absolute=0.05)`.

    Raises
    ------
    ExperimentError
        It is 0, or its parts cannot be combined.
    """

    absolute: float | Term
    relative: float | Term
    log: float | Term = 0.0
    correlation_time: float = 0.0
    independent: float = 0.0

    def __init__(
        self,
        *,
        absolute: Deviation | None = None,
        relative: Deviation | None = None,
        log: Deviation | None = None,
        correlation_time: float | None = None,
        independent: float = 0.0,
    ) -> None:
        if absolute is None and relative is None and log is None:
            absolute = 1.0
        assign(self, **{name: _part(value, name) for name, value in zip(PARTS, (absolute, relative, log))})
        if not any(self.parts):
            raise ExperimentError(
                "Noise of zero would give infinite information. Give absolute or relative noise."
            )
        if self.log and (self.absolute or self.relative):
            raise ExperimentError(
                "Log-normal noise cannot have an absolute or relative part. For errors that level off at small "
                "values, use Noise(absolute=..., relative=...)."
            )
        time = finite(0.0 if correlation_time is None else correlation_time, "correlation_time")
        if time < 0:
            raise ExperimentError(
                f"correlation_time is the time over which an error fades, so it cannot be negative, as {time:g} is."
            )
        if not 0 <= finite(independent, "independent") < 1:
            raise ExperimentError(
                f"independent is a share of the variance, from 0 to below 1, not {independent:g}."
            )
        if independent and correlation_time is None:
            raise ExperimentError(
                "independent needs a correlation_time. Without one, all noise is independent."
            )
        assign(self, correlation_time=time, independent=float(independent) if time else 0.0)

    def __add__(self, other: Noise) -> Noise:
        """The noise of the sum of two errors that are independent of each other."""
        if not isinstance(other, Noise):
            return NotImplemented
        if quantities_in(self) or quantities_in(other):
            raise ExperimentError("Only noises whose parts are numbers can be added.")
        both = np.array([self.parts, other.parts], dtype=float) ** 2
        parts = dict(zip(PARTS, np.sqrt(both.sum(axis=0)).tolist()))
        times = {self.correlation_time, other.correlation_time} - {0.0}
        if not times:
            return Noise(**parts)
        shares = [own.independent if own.correlation_time else 1.0 for own in (self, other)]
        used = both.any(axis=0)
        first, *others = (shares @ both[:, used] / both[:, used].sum(axis=0)).tolist()
        if len(times) > 1 or not all(math.isclose(first, share) for share in others):
            raise ExperimentError(
                "A noise has one correlation time, and the same share of each of its parts drifts. So add noises of "
                "one kind, such as two absolute ones, or give Noise(..., correlation_time=..., independent=...)."
            )
        return Noise(**parts, correlation_time=times.pop(), independent=first)

    def __radd__(self, other: int) -> Noise:
        """Lets `sum` begin with its 0."""
        return self if other == 0 else NotImplemented

    @property
    def parts(self) -> tuple[float | Term, ...]:
        """The absolute, the relative and the log-normal part."""
        return self.absolute, self.relative, self.log

    def __repr__(self) -> str:
        return f"Noise({', '.join(f'{name}={value!r}' for name, value in stated_in(self).items())})"


def stated_in(noise: Noise) -> dict[str, float | Term]:
    """The arguments of a noise that are not 0."""
    return {name: value for name in (*PARTS, *IN_TIME) if (value := getattr(noise, name))}


def with_fields(noise: Noise, changes: Mapping[str, Any]) -> Noise:
    return replace(noise, **changes)


def _part(value: Any, name: str) -> float | Term:
    what = f"{name.capitalize()} noise"
    if value is None:
        return 0.0
    if isinstance(value, (str, Term)) or hasattr(value, "is_expression_type"):
        value = term(value, what)
    if not isinstance(value, Term):
        return finite(value, what, at_least=0)
    if any(isinstance(leaf, Blank) for leaf in leaves_of(value)):
        raise ExperimentError(f"{what} cannot be left for a design to choose.")
    return value


def quantities_in(noise: Noise | None) -> list[str]:
    """The model's quantities that a noise depends on."""
    leaves = (leaf for part in (noise.parts if noise else ()) for leaf in leaves_of(part))
    return list(dict.fromkeys(leaf for leaf in leaves if isinstance(leaf, str)))


def in_own_names(noise: Noise, resolve: Callable[[str], list[str]]) -> Noise:
    """The same noise, with the names that the model itself has for its quantities."""

    def single(name: str) -> str:
        if len(found := resolve(name)) > 1:
            raise ExperimentError(f"The noise uses {name}, which stands for several quantities. Name one.")
        return found[0]

    if not quantities_in(noise):
        return noise
    return with_fields(noise, {name: mapped(part, float, single) for name, part in zip(PARTS, noise.parts)})


def multiplied(noise: Noise, factor: float) -> Noise:
    parts = (Term("*", (factor, part)) if isinstance(part, Term) else factor * part for part in noise.parts)
    return with_fields(noise, dict(zip(PARTS, parts)))


def check_noise(noise: Any) -> Noise:
    if not isinstance(noise, Noise):
        raise ExperimentError(f"noise must be Noise(absolute=...) or Noise(relative=...), not {noise!r}.")
    return noise


def check_correlation(correlation: Any) -> Any:
    if correlation is None:
        return None
    if isinstance(correlation, numbers.Real):
        if not -1 < finite(correlation, "A correlation") < 1:
            raise ExperimentError(f"A correlation must lie strictly between -1 and 1, not {correlation}.")
        return float(correlation)
    try:
        matrix = np.array(correlation, dtype=float)
        is_square = matrix.ndim == 2 and matrix.shape == matrix.T.shape
        valid = is_square and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ExperimentError("A correlation matrix must be square and symmetric, with ones on its diagonal.")
    return tuple(map(tuple, matrix.tolist()))


def correlation_matrix(correlation: Any, outputs: Sequence[str]) -> np.ndarray:
    size = len(outputs)
    if correlation is None:
        return np.eye(size)
    matrix = np.array(correlation)
    if matrix.ndim == 0 and size > 1:
        matrix = np.where(np.eye(size), 1.0, matrix)
    if matrix.shape != (size, size):
        raise ExperimentError(f"The correlation does not fit the {size} output(s) {', '.join(outputs)}.")
    if np.linalg.eigvalsh(matrix)[0] <= _SINGULAR:
        raise ExperimentError(f"The correlation of {', '.join(outputs)} is not positive definite.")
    return matrix
