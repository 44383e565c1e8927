"""Exponentials and logarithms in single precision, for the loops of the score sampler.

The C library's functions are calls, which stop a loop from vectorising. docs/performance.md has the gain.
"""

import numpy as np

from frim_bridge.kernels.jit import inlined

f32 = np.float32
LOG_2 = f32(np.log(2))
#: The product of so many of the second of `binary_parts` cannot leave the range of single precision.
MOST_FACTORS = 224


@inlined
def _split(x: np.float32) -> tuple[np.float32, np.float32]:
    """A power of 2 and a small r, such that e^x is that power times 1 + r. x is held within 80 of 0."""
    x = min(max(x, f32(-80)), f32(80))
    power = np.rint(x * f32(1.4426950408889634))
    r = x - power * LOG_2
    # The terms of the series are taken in pairs, which the processor can work on at once (Estrin's scheme).
    low, middle = f32(1 / 2) + r * f32(1 / 6), f32(1 / 24) + r * f32(1 / 120)
    high, square = f32(1 / 720) + r * f32(1 / 5040), r * r
    return np.int32((np.int32(power) + 127) << 23).view(f32), r + square * (low + square * (middle + square * high))


@inlined
def exp(x: np.float32) -> np.float32:
    scale, rest = _split(x)
    return scale + scale * rest


@inlined
def expm1(x: np.float32) -> np.float32:
    """e^x - 1, which keeps its digits near 0."""
    scale, rest = _split(x)
    return rest if scale == f32(1) else scale + scale * rest - f32(1)


@inlined
def binary_parts(x: np.float32) -> tuple[np.int32, np.float32]:
    """A whole number n, and x / 2^n, which is within a factor of root 2 of 1."""
    bits = f32(x).view(np.int32)
    power = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
    return power, np.int32(bits - (power << 23)).view(f32)


@inlined
def _reduced(x: np.float32) -> tuple[np.float32, np.float32]:
    """The log of a power of 2, and x over that power."""
    power, mantissa = binary_parts(x)
    return f32(power) * LOG_2, mantissa


@inlined
def _near_one(excess: np.float32) -> np.float32:
    """log(1 + excess), by the series of 2 artanh(excess / (2 + excess))."""
    s = excess / (excess + f32(2))
    square = s * s
    return s * (f32(2) + square * (f32(2 / 3) + square * (f32(2 / 5) + square * f32(2 / 7))))


@inlined
def log(x: np.float32) -> np.float32:
    whole, mantissa = _reduced(x)
    return whole + _near_one(mantissa - f32(1))


@inlined
def log1p(x: np.float32) -> np.float32:
    """log(1 + x), which keeps its digits near 0."""
    whole, mantissa = _reduced(f32(1) + x)
    return whole + _near_one(x if whole == f32(0) else mantissa - f32(1))
