"""Pointwise limits of a nearly normal posterior from its first four cumulants (Cornish and Fisher 1938).

Summing powers of the draws is several times faster than ranking them. It also has less Monte Carlo error, since
every draw counts. The expansion is used only for curves whose skewness and kurtosis are mild at every point.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from frim_bridge.arrays import BoolArray, DrawArray, FloatArray, IntArray
from frim_bridge.kernels.jit import inlined, kernel
from frim_bridge.kernels.lanes import LANES, load, padded, repeat, total
from frim_bridge.kernels.single import f32

#: Within these the expansion's error is well under the Monte Carlo error of a quantile of 2,000 draws.
MOST_SKEWNESS, MOST_KURTOSIS, MOST_PROB = 0.6, 1.0, 0.99
#: The population's draws are taken to be normal. Those of weak terms may give only this share of the variance.
MOST_OF_POPULATION = 1 / 3
#: Fewer draws cannot show that the kurtosis is mild. With far more, their own quantiles are the more accurate.
FEWEST_DRAWS, MOST_DRAWS = 1000, 10_000
POINTS_AT_ONCE = 4


class Shape(NamedTuple):
    """(curves, points): the skewness, the excess kurtosis, and the share of the variance that is the population's."""

    skewness: FloatArray
    kurtosis: FloatArray
    of_population: FloatArray

    def is_mild(self, weak_terms: bool) -> BoolArray:
        """Where the expansion may be used."""
        mild = (np.abs(self.skewness) <= MOST_SKEWNESS) & (np.abs(self.kurtosis) <= MOST_KURTOSIS)
        return np.asarray(mild & (self.of_population <= (MOST_OF_POPULATION if weak_terms else np.inf)))

    def quantile(self, prob: float) -> FloatArray:
        """In SDs from the mean."""
        z = ndtri(prob)
        second_order = (z**3 - 3 * z) / 24 * self.kurtosis - (2 * z**3 - 5 * z) / 36 * self.skewness**2
        return np.asarray(z + (z * z - 1) / 6 * self.skewness + second_order)


def shape_of(functions: FloatArray, draws: DrawArray, index: IntArray, variance: FloatArray) -> Shape:
    """That of each curve `functions @ draws[index[curve]]`, plus as much normal variation as gives it `variance`.

    functions: (points, components), or one such for each curve. draws: (scores, draws).
    """
    functions = functions.reshape(-1, *functions.shape[-2:])
    curves, points, size = functions.shape
    functions = padded(np.nan_to_num(functions), (curves, points + -points % POINTS_AT_ONCE, size))
    sums = _sum_powers(functions, np.ascontiguousarray(draws, dtype=f32), np.ascontiguousarray(index))
    (second, third, fourth), variance = sums[:, :, :points] / draws.shape[1], np.maximum(variance, 1e-100)
    return Shape(third / (variance * np.sqrt(variance)), (fourth - 3 * second**2) / variance**2, 1 - second / variance)


@kernel
def _sum_powers(functions: DrawArray, draws: DrawArray, index: IntArray) -> FloatArray:
    """(3, curves, points): the sums of the squares, cubes and fourth powers of the draws about their mean."""
    size, count = index.shape[1], draws.shape[1]
    out, centred = np.empty((3, len(index), functions.shape[1])), np.zeros((size, count + -count % LANES), f32)
    for curve in range(len(index)):
        own, zero = functions[curve if len(functions) > 1 else 0], repeat(f32(0))
        for k in range(size):
            row, mean = np.uint64(index[curve, k]), 0.0
            for draw in range(count):
                mean += draws[row, draw]
            for draw in range(count):
                centred[k, draw] = draws[row, draw] - f32(mean / count)
        for point in range(0, len(own), POINTS_AT_ONCE):
            s = np.uint64(point), np.uint64(point + 1), np.uint64(point + 2), np.uint64(point + 3)
            first = second = third = fourth = (zero, zero, zero)
            for draw in range(0, count, LANES):
                a = b = c = d = zero
                for k in range(np.uint64(size)):
                    scores = load(centred, (k, draw))
                    a, b = a + repeat(own[s[0], k]) * scores, b + repeat(own[s[1], k]) * scores
                    c, d = c + repeat(own[s[2], k]) * scores, d + repeat(own[s[3], k]) * scores
                first, second = _add_powers(first, a), _add_powers(second, b)
                third, fourth = _add_powers(third, c), _add_powers(fourth, d)
            for power in range(3):
                out[power, curve, s[0]], out[power, curve, s[1]] = total(first[power]), total(second[power])
                out[power, curve, s[2]], out[power, curve, s[3]] = total(third[power]), total(fourth[power])
    return out


@inlined
def _add_powers(sums: tuple[Any, Any, Any], x: Any) -> tuple[Any, Any, Any]:
    square = x * x
    return sums[0] + square, sums[1] + square * x, sums[2] + square * square
