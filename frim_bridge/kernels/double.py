"""Exponentials of whole arrays in double precision, right to the last digit or two.

NumPy's are vectorised only on processors with AVX-512. Elsewhere these are several times faster.
"""

from collections.abc import Callable
from math import factorial

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.kernels.jit import ordered_kernel

#: e^x is a normal floating-point number within these.
LOWEST, HIGHEST = -708.0, 709.0
#: log 2 in two parts, of which the first has so few digits that its multiples are exact.
_LOG_2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXP_SERIES = np.array([1 / factorial(power) for power in range(14)])
_ARTANH_SERIES = 1 / np.arange(1.0, 36, 2)


def exp(x: FloatArray, highest: float) -> FloatArray:
    """e^min(x, highest), and 0 below `LOWEST`."""
    return _elementwise(lambda flat: _exps(flat, min(highest, HIGHEST)), x)


def logistic(x: FloatArray) -> FloatArray:
    """1 / (1 + e^-x), which stays above 0."""
    return _elementwise(_logistics, x)


def softplus(x: FloatArray) -> FloatArray:
    """log(1 + e^x), without overflow."""
    return _elementwise(_softpluses, x)


def _elementwise(function: Callable[[FloatArray], FloatArray], x: FloatArray) -> FloatArray:
    return function(np.asarray(x, dtype=float).ravel()).reshape(np.shape(x))


@ordered_kernel
def _exps(x: FloatArray, highest: float) -> FloatArray:
    """A power of 2, times the series of what is left. Its even and odd terms are summed side by side."""
    out = np.empty(len(x))
    for k in range(len(x)):
        held = highest if x[k] > highest else x[k]
        power = np.rint((held if held > LOWEST else LOWEST) * 1.4426950408889634)
        rest = held - power * _LOG_2[0] - power * _LOG_2[1]
        even = odd = 0.0
        for term in range(12, -1, -2):
            even, odd = even * (rest * rest) + _EXP_SERIES[term], odd * (rest * rest) + _EXP_SERIES[term + 1]
        scale = np.int64((np.int32(power) + 1023) << 52).view(np.float64)
        out[k] = 0.0 if held < LOWEST else scale * (even + rest * odd)
    return out


@ordered_kernel
def _logistics(x: FloatArray) -> FloatArray:
    out = _exps(-x, 700.0)
    for k in range(len(x)):
        out[k] = 1 / (1 + out[k])
    return out


@ordered_kernel
def _softpluses(x: FloatArray) -> FloatArray:
    """max(x, 0) + log(1 + small) for small = e^-|x|, by the series of 2 artanh(small / (2 + small))."""
    out = _exps(-np.abs(x), 0.0)
    for k in range(len(x)):
        s = out[k] / (2 + out[k])
        even = odd = 0.0
        for term in range(16, -1, -2):
            even, odd = even * (s * s) ** 2 + _ARTANH_SERIES[term], odd * (s * s) ** 2 + _ARTANH_SERIES[term + 1]
        out[k] = (x[k] if x[k] > 0 else 0.0) + 2 * s * (even + s * s * odd)
    return out
