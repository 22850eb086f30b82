"""Logarithms and exponentials of whole vectors, to within a few units in the last place."""

import math
from collections.abc import Sequence

import numpy as np

from .registers import Register

_LOG_TERMS = {4: 5, 8: 11}
_EXP_TERMS = {4: 8, 8: 14}
"""By the bytes of a float: the terms of each series that rounding leaves visible."""
_LN2_HIGH = {4: 45426 / 2**16, 8: 2977044472 / 2**32}
_LN2_LOW = {4: 1.4286068203094173e-06, 8: -4.2009150726810846e-11}
"""`ln 2` in two parts. The first has so few bits that its multiples are exact."""


def log(x: Register) -> Register:
    """For `x = 2ᵏ(1 + f)` and `s = f / (2 + f)`, it is `k ln 2 + 2 artanh s`."""
    info = np.finfo(x.dtype)
    size = x.dtype.itemsize
    subnormal = x < info.tiny
    shift = info.nmant + 1
    bits = _bits(subnormal.select(x * 2.0**shift, x))
    # This puts 1 + f between √½ and √2.
    power = (bits - _bits(x.code.literal(0.5**0.5, x.dtype))) >> info.nmant
    f = (bits - (power << info.nmant)).cast("bitcast", x.dtype) - 1
    k = _small_float(power, x.dtype)
    k = subnormal.select(k - shift, k)
    s = f / (f + 2)
    half_square = 0.5 * f * f
    series = [2 / (2 * j + 3) for j in range(_LOG_TERMS[size] - 1)]
    tail = s * (half_square + s * s * _polynomial(s * s, series))
    result = k * _LN2_HIGH[size] + (f - (half_square - (tail + k * _LN2_LOW[size])))
    special = x.equals(0).select(x.code.literal(-np.inf, x.dtype), np.nan)
    return (x > 0).select((x < np.inf).select(result, x), special)


def log1p(x: Register) -> Register:
    """The second term undoes the rounding of `1 + x`."""
    whole = 1 + x
    correction = (x - (whole - 1)) / whole
    return log(whole) + (abs(correction) < 1).select(correction, 0)


def exp(x: Register) -> Register:
    k, less_one = _reduced(x)
    return _scaled(less_one + 1, k)


def expm1(x: Register) -> Register:
    k, less_one = _reduced(x)
    power = _scaled(x.code.literal(1, x.dtype), k)
    moderate = abs(x) < np.finfo(x.dtype).nmant / 2
    return moderate.select(power * less_one + (power - 1), exp(x) - 1)


def _reduced(x: Register) -> tuple[Register, Register]:
    """For `x = k ln 2 + r`, the integer `k` and `eʳ − 1`."""
    info = np.finfo(x.dtype)
    size = x.dtype.itemsize
    limit = x.code.literal((info.maxexp + info.nmant + 2) * math.log(2), x.dtype)
    x = (-limit).greater(limit.lesser(x))
    shifter = _shifter(x, x.dtype)
    shifted = x * (1 / math.log(2)) + shifter
    k = shifted - shifter
    r = x - k * _LN2_HIGH[size] - k * _LN2_LOW[size]
    series = [1 / math.factorial(j) for j in range(2, _EXP_TERMS[size])]
    return _bits(shifted) - _bits(shifter), r + r * r * _polynomial(r, series)


def _scaled(x: Register, k: Register) -> Register:
    """`2ᵏx`, in two steps, since `2ᵏ` itself may be out of range."""
    info = np.finfo(x.dtype)
    half = k >> 1
    for part in (half, k - half):
        x *= ((part + (info.maxexp - 1)) << info.nmant).cast("bitcast", x.dtype)
    return x


def _shifter(like: Register, dtype: np.dtype) -> Register:
    """A float so large that a sum with it has an integer in its last bits."""
    return like.code.literal(1.5 * 2.0 ** np.finfo(dtype).nmant, dtype)


def _small_float(k: Register, dtype: np.dtype) -> Register:
    """AVX2 has no instruction that converts 64-bit integers."""
    shifter = _shifter(k, dtype)
    return (k + _bits(shifter)).cast("bitcast", dtype) - shifter


def _bits(x: Register) -> Register:
    return x.cast("bitcast", np.dtype(f"i{x.dtype.itemsize}"))


def _polynomial(x: Register, coefficients: Sequence[float]) -> Register:
    total = x.code.literal(coefficients[-1], x.dtype)
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
