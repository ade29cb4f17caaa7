"""exp, log, sincos and atan2 on `Lanes`: a reduction of the argument, then a Taylor series.

libm works on one number at a time. These are good to a few units in the last place, in either precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

Lanes = Any  # the class imports this module

# Constants split in two, so that a whole multiple of the first part is exact.
LN2_HIGH, LN2_LOW = 0.693359375, -2.1219444005469057e-4
QUARTER_TURN_HIGH, QUARTER_TURN_LOW = 1.5703125, 4.8382679489661923e-4


def exp(x: Lanes) -> Lanes:
    fraction_bits, bias = _format(x)
    limit = (bias - 8) * math.log(2)  # flush early: arithmetic on subnormal numbers is very slow
    halvings, whole = _nearest(x * (1 / math.log(2)))
    rest = x - halvings * LN2_HIGH - halvings * LN2_LOW
    result = _series(rest, lambda k: 1 / math.factorial(k), 8, 14) * ((whole + bias) << fraction_bits).bits()
    return (x < -limit).select(0.0, (x > (bias + 0.49) * math.log(2)).select(math.inf, result))


def log(x: Lanes) -> Lanes:
    fraction_bits, _ = _format(x)
    exponent = (x.bits() - x.lift(math.sqrt(0.5)).bits()) >> fraction_bits
    mantissa = (x.bits() - (exponent << fraction_bits)).bits()  # from √½ to √2
    s = (mantissa - 1.0) / (mantissa + 1.0)
    result = s * _series(s * s, lambda k: 2 / (2 * k + 1), 5, 11) + exponent.type_as(x) * math.log(2)
    if x.positive:
        return result
    return ((x > 0.0) & (x < math.inf)).select(result, (x == 0.0).select(-math.inf, (x > 0.0).select(x, math.nan)))


def sincos(x: Lanes) -> tuple[Lanes, Lanes]:
    quarters, whole = _nearest(x * (2 / math.pi))
    rest = x - quarters * QUARTER_TURN_HIGH - quarters * QUARTER_TURN_LOW
    square = rest * rest
    sin = rest * _series(square, lambda k: (-1) ** k / math.factorial(2 * k + 1), 5, 9)
    cos = _series(square, lambda k: (-1) ** k / math.factorial(2 * k), 5, 9)
    odd = (whole & 1) != 0
    sin, cos = odd.select(cos, sin), odd.select(sin, cos)
    return ((whole & 2) != 0).select(-sin, sin), (((whole + 1) & 2) != 0).select(-cos, cos)


def atan2(y: Lanes, x: Lanes) -> Lanes:
    steep = abs(y) > abs(x)
    small, large = steep.select(abs(x), abs(y)), steep.select(abs(y), abs(x))
    upper = small > math.tan(math.pi / 8) * large  # then measure from the diagonal
    t = upper.select(small - large, small) / upper.select(small + large, large)
    angle = t * _series(t * t, lambda k: (-1) ** k / (2 * k + 1), 9, 20) + upper.select(math.pi / 4, 0.0)
    angle = steep.select(math.pi / 2 - angle, angle)
    angle = (x < 0.0).select(math.pi - angle, angle)
    return (y.bits() < 0).select(-angle, angle)


def _format(x: Lanes) -> tuple[int, int]:
    """The bits of the fraction, and the bias of the exponent."""
    return (52, 1023) if x.is_double else (23, 127)


def _nearest(x: Lanes) -> tuple[Lanes, Lanes]:
    """The nearest whole number, and an integer with the same low bits. Adding 1.5·2^bits does both."""
    magic = 1.5 * 2.0 ** _format(x)[0]
    shifted = x + magic
    return shifted - magic, shifted.bits()


def _series(x: Lanes, coefficient: Callable[[int], float], single: int, double: int) -> Lanes:
    """Horner's rule, with so many terms in single and in double precision."""
    terms = double if x.is_double else single
    total = x.lift(coefficient(terms - 1))
    for k in reversed(range(terms - 1)):
        total = total * x + coefficient(k)
    return total
