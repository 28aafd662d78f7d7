"""What a model's constants stand for, given that they reach us rounded to floating point.

Taken bit for bit, 1/Y is not 1 + (1 - Y)/Y, and parameters that are tied would then seem identifiable. So a float is
read as the simplest decimal number or fraction that lies within its rounding error. With the relative error e, the
chance that a reading with the digits n, or the fraction p/q, fits by accident is about n e, or p q e.

Some constants, such as sqrt(2), have no such reading, and some readings may be accidents. These constants are
*doubtful*. The analysis is repeated with each of them `nudged` by its last place, to see what rests on the rounding.
"""

from __future__ import annotations

import math
import random
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

_PLACES = 4  # units in the last place that a few operations on constants lose
# A reading is taken up to the first chance of an accident, and is beyond doubt up to the second.
_LIKELY, _CERTAIN = 2e-3, 2e-6
_LARGEST_DENOMINATOR, _MOST_DIGITS = 10**6, 12  # a longer reading could not be likely
# A float under the first size with no more bits than the second is what rounding left of a 0, as in 0.1 + 0.2 - 0.3.
_RESIDUE, _RESIDUE_BITS = 1e-11, 6


def _last_place(size: float) -> float:
    """The rounding error of a positive float. A difference such as 1 - 0.999 has that of 1, and ends in zero bits."""
    numerator, denominator = size.as_integer_ratio()
    if size < _RESIDUE and numerator.bit_length() <= _RESIDUE_BITS:
        return max(math.ulp(size), size / 2)
    lowest_bit = (numerator & -numerator) / denominator
    return max(math.ulp(size), min(lowest_bit, math.ulp(1.0)))


@lru_cache(maxsize=4096)
def _reading(size: float) -> tuple[Fraction, bool]:
    """The number that a positive float stands for, and whether that is doubtful."""
    bits, reach = Fraction(size), _PLACES * _last_place(size)
    digits, _, exponent = f"{size:.{_MOST_DIGITS - 1}e}".partition("e")
    decade = Fraction(10) ** int(exponent)
    readings = [(int(digits.replace(".", "").rstrip("0")), Fraction(digits) * decade)]
    for unit in (1, decade):
        simple = (bits / unit).limit_denominator(_LARGEST_DENOMINATOR)
        readings.append((simple.numerator * simple.denominator, simple * unit))
    for complexity, number in sorted(readings):
        if abs(number - bits) <= reach and 0 < complexity <= _LIKELY * (size / reach):
            return number, complexity > _CERTAIN * (size / reach)
    return bits, True


def is_doubtful(value: float) -> bool:
    return math.isfinite(value) and value != 0 and _reading(abs(value))[1]


def meant(value: float) -> Decimal:
    """The number that the modeller meant by a float, with the digits of the current context."""
    if not math.isfinite(value) or value == 0:
        return Decimal(value)
    number = _reading(abs(value))[0]
    return (Decimal(number.numerator) / number.denominator).copy_sign(Decimal(value))


def nudged(value: float) -> Decimal:
    """The same, but moved by about its last place if it is doubtful.

    The move follows from the leading bits alone. So c, -c and 2 c, between which nothing is rounded, stay in step.
    """
    if not is_doubtful(value):
        return meant(value)
    size = abs(value)
    draw = random.Random(math.frexp(size)[0].hex())
    share = draw.choice((-1, 1)) * draw.uniform(0.5, 1.5) * (_last_place(size) / size)
    return meant(value) * (1 + Decimal(share))
