"""Priors of one parameter that are not normal, as terms of a sum of squares.

A density exp(-h(p)) with its mode at m gives the residual r = sign(p - m) sqrt(2 h(p) - 2 h(m)), so that r^2 is minus twice
its logarithm up to a constant. Without a mode, h rises, and its value at the lower bound, less a half, takes the
place of h(m).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_HEAVY_TAILED = ("laplace", "loglaplace", "cauchy")
_CORNER = 1e-3  # of its scale: within this, the corner of a Laplace density is rounded
# A smaller residual is lost in the rounding errors of h, and is taken as linear in the parameter.
_AT_MODE = 1e-4
_TINY = 1e-300


class _Shape(NamedTuple):
    """A density in the variable x, which is the parameter or its logarithm."""

    height: Callable[[float], tuple[float, float]]  # h and dh/dx
    mode: float | None
    scale: float


def _normal(mean: float, deviation: float, tilt: float = 0.0) -> _Shape:
    mode = mean - tilt * deviation**2
    return _Shape(lambda x: (((x - mode) / deviation) ** 2 / 2, (x - mode) / deviation**2), mode, deviation)


def _laplace(centre: float, scale: float, tilt: float = 0.0) -> _Shape:
    def height(x: float) -> tuple[float, float]:
        rounded = math.hypot((x - centre) / scale, _CORNER)
        return rounded + tilt * x, (x - centre) / scale**2 / rounded + tilt

    lean = tilt * scale
    return _Shape(
        height, centre - scale * _CORNER * lean / math.sqrt(1 - lean**2) if lean < 1 else None, scale
    )


def _cauchy(centre: float, scale: float) -> _Shape:
    return _Shape(
        lambda x: (
            math.log1p(((x - centre) / scale) ** 2),
            2 * (x - centre) / (scale**2 + (x - centre) ** 2),
        ),
        centre,
        scale,
    )


def _gamma(shape: float, scale: float) -> _Shape:
    def height(x: float) -> tuple[float, float]:
        return x / scale - (shape - 1) * math.log(max(x, _TINY)), 1 / scale - (shape - 1) / max(x, _TINY)

    return _Shape(height, (shape - 1) * scale if shape > 1 else None, scale * math.sqrt(shape))


def _rayleigh(scale: float) -> _Shape:
    return _Shape(
        lambda x: ((x / scale) ** 2 / 2 - math.log(max(x, _TINY)), x / scale**2 - 1 / max(x, _TINY)),
        scale,
        scale,
    )


# Each kind with its number of parameters, of which the last is a scale. Those named "log" are in the logarithm.
_KINDS: dict[str, tuple[int, Callable[..., _Shape]]] = {
    "uniform": (0, lambda: _Shape(lambda x: (0.0, 0.0), None, 1.0)),
    "normal": (2, _normal),
    "laplace": (2, _laplace),
    "cauchy": (2, _cauchy),
    "gamma": (2, _gamma),
    "chisquare": (1, lambda freedom: _gamma(freedom / 2, 2.0)),
    "exponential": (1, lambda scale: _gamma(1.0, scale)),
    "rayleigh": (1, _rayleigh),
    "loguniform": (0, lambda: _Shape(lambda x: (x, 1.0), None, 1.0)),
    "lognormal": (2, lambda mean, deviation: _normal(mean, deviation, 1.0)),
    "loglaplace": (2, lambda centre, scale: _laplace(centre, scale, 1.0)),
}


@dataclass(frozen=True)
class Density:
    """A prior of this `kind`. It is the density of the parameter itself, or with `of_logarithm` that of its logarithm."""

    kind: str
    numbers: tuple[float, ...]
    of_logarithm: bool = False

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise ValueError(f"There is no prior {self.kind!r}.")
        count, positive = _KINDS[self.kind][0], self.numbers[0 if self.kind == "gamma" else -1 :]
        if (
            len(self.numbers) != count
            or not all(map(math.isfinite, self.numbers))
            or min(positive, default=1) <= 0
        ):
            raise ValueError(f"A {self.kind} prior takes {count} finite number(s), and a scale above 0.")

    @property
    def _is_logarithmic(self) -> bool:
        return self.of_logarithm or self.kind.startswith("log")

    @property
    def lowest(self) -> float:
        """Below this, the density is 0."""
        return (
            0.0
            if self._is_logarithmic or self.kind not in ("uniform", "normal", "laplace", "cauchy")
            else -math.inf
        )

    def moves(self, value: float, random: np.random.Generator, count: int) -> np.ndarray | None:
        """Random shifts, each of which puts the centre of a density with heavy tails at a draw around this value.

        Any other density gets None, since its r is nearly normal.
        """
        if self.kind not in _HEAVY_TAILED:
            return None
        x = math.log(max(value, _TINY)) if self._is_logarithmic else value
        draws = random.standard_cauchy(count) if self.kind == "cauchy" else random.laplace(size=count)
        return x - self.numbers[0] + self.numbers[1] * draws

    def residual(self, value: float, lower: float, shift: float = 0.0) -> tuple[float, float, float]:
        """For a parameter above this bound: r, its slope, and the root of the information that the prior gives.

        That is the slope too, except at the corner of a Laplace density, whose curvature says nothing of its width.
        `shift` is one of the `moves`.
        """
        numbers = (self.numbers[0] + shift, *self.numbers[1:]) if shift else self.numbers
        height, mode, scale = _KINDS[self.kind][1](*numbers)
        x, first = (math.log(max(own, _TINY)) if self._is_logarithmic else own for own in (value, lower))
        if mode is None:
            residual = math.sqrt(max(2 * (height(x)[0] - height(first)[0]), 0) + 1)
            slope = height(x)[1] / residual
        else:
            residual = math.copysign(math.sqrt(2 * max(height(x)[0] - height(mode)[0], 0)), x - mode)
            if abs(residual) < _AT_MODE:
                step = _AT_MODE * _CORNER * scale
                slope = math.sqrt((height(mode + step)[1] - height(mode - step)[1]) / (2 * step))
                residual = slope * (x - mode)
            else:
                slope = height(x)[1] / residual
        chain = 1 / max(value, _TINY) if self._is_logarithmic else 1.0
        root = min(slope, math.sqrt(0.5) / scale) if self.kind.endswith("laplace") else slope
        return residual, slope * chain, root * chain
