"""Starting values for a curve's gaps from a cubic smoothing spline, with the choices of R's `smooth.spline`.

The spline minimises RSS + lambda x the integral of its squared second derivative. Its matrices have four
diagonals, stored as M[c, d] for the entry (c, c + d), so one GCV score costs time linear in the knots.
"""

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.runtimes.jit import kernel


def fill_gaps(y: FloatArray, x: FloatArray) -> FloatArray:
    """`y` with its NaNs replaced: by the spline inside the observed range, and by the mean outside."""
    seen = ~np.isnan(y)
    filled = np.where(seen, y, y[seen].mean())
    low, high = x[seen][[0, -1]]
    inside = ~seen & (x > low) & (x < high)
    if inside.any():
        unit = (x - low) / (high - low)
        knots = np.pad(unit[seen][_knot_positions(int(seen.sum()))], 3, mode="edge")
        filled[inside] = BSpline.construct_fast(knots, _fit(unit[seen], y[seen], knots), 3)(unit[inside])
    return filled


def _knot_positions(points: int) -> IntArray:
    """Every point is a knot up to 50 points; beyond that their number grows slowly."""
    if points < 50:
        return np.arange(points)
    if points < 3200:
        count = 2 ** np.interp(points, [50, 200, 800, 3200], np.log2([50, 100, 140, 200]))
    else:
        count = 200 + (points - 3200) ** 0.2
    return np.asarray(np.linspace(1, points, int(count)).astype(int) - 1)


def _fit(x: FloatArray, y: FloatArray, knots: FloatArray) -> FloatArray:
    first, values, gram, rough, target = _system(x, y, knots)
    scale = gram[2:-3, 0].sum() / rough[2:-3, 0].sum()
    coefficients = np.empty(len(target))

    def gcv(spar: float) -> float:
        return _gcv(first, values, y, gram, rough, target, scale * 256 ** (3 * spar - 1), coefficients)

    gcv(minimize_scalar(gcv, bounds=(-1.5, 1.5), method="bounded", options={"xatol": 1e-4}).x)
    return coefficients


@kernel
def _system(
    x: FloatArray, y: FloatArray, knots: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray, FloatArray, FloatArray]:
    """Each point's first spline and four values; the bands of B'B and of the penalty; and B'y."""
    size = len(knots) - 4
    first, values = np.zeros(len(x), np.int64), np.zeros((len(x), 4))
    gram, rough, target = np.zeros((size, 4)), np.zeros((size, 4)), np.zeros(size)
    interval = 0
    for i in range(len(x)):
        while interval < size - 4 and x[i] >= knots[interval + 4]:
            interval += 1
        first[i] = interval
        _splines(x[i], knots, interval, 0, values[i])
        for a in range(4):
            target[interval + a] += values[i, a] * y[i]
            for b in range(a, 4):
                gram[interval + a, b - a] += values[i, a] * values[i, b]
    left, right = np.zeros(4), np.zeros(4)
    for interval in range(size - 3):
        _splines(knots[interval + 3], knots, interval, 2, left)
        _splines(knots[interval + 4], knots, interval, 2, right)
        for a in range(4):
            for b in range(a, 4):
                rise_a, rise_b = right[a] - left[a], right[b] - left[b]
                # R integrates the square of a line with 0.333 in place of a third.
                mean = left[a] * left[b] + (left[a] * rise_b + left[b] * rise_a) / 2 + 0.333 * rise_a * rise_b
                rough[interval + a, b - a] += mean * (knots[interval + 4] - knots[interval + 3])
    return first, values, gram, rough, target


@kernel
def _splines(x: float, knots: FloatArray, interval: int, derivative: int, out: FloatArray) -> None:
    """A derivative of the four cubic B-splines over `interval` at x, by the Cox-de Boor recursion."""
    out[0] = 1.0
    for degree in range(1, 4):
        carried = 0.0
        for j in range(degree):
            low, high = knots[interval + 4 + j - degree], knots[interval + 4 + j]
            share = out[j] / (high - low)
            differentiate = degree > 3 - derivative
            out[j] = carried + share * (-degree if differentiate else high - x)
            carried = share * (degree if differentiate else x - low)
        out[degree] = carried


@kernel
def _gcv(
    first: IntArray,
    values: FloatArray,
    y: FloatArray,
    gram: FloatArray,
    rough: FloatArray,
    target: FloatArray,
    penalty: float,
    coefficients: FloatArray,
) -> float:
    """Solve for `coefficients` by a banded L D L' factorisation, and return the GCV score."""
    size = len(target)
    factor, inverse = np.zeros((size + 3, 4)), np.zeros((size + 3, 4))
    solution = np.zeros(size + 3)
    for c in range(size):
        solution[c] = target[c]
        for d in range(4):
            factor[c, d] = gram[c, d] + penalty * rough[c, d]
    for c in range(size):
        if factor[c, 0] <= 0:
            return np.inf
        for d in range(1, 4):
            ratio = factor[c, d] / factor[c, 0]
            for e in range(d, 4):
                factor[c + d, e - d] -= ratio * factor[c, e]
            solution[c + d] -= ratio * solution[c]
            factor[c, d] = ratio
    # The smoother's trace needs only the bands of the inverse, which the same backward sweep yields.
    trace = 0.0
    for c in range(size - 1, -1, -1):
        solution[c] /= factor[c, 0]
        inverse[c, 0] = 1 / factor[c, 0]
        for d in range(1, 4):
            solution[c] -= factor[c, d] * solution[c + d]
            for e in range(1, 4):
                inverse[c, d] -= factor[c, e] * inverse[c + min(d, e), abs(d - e)]
            inverse[c, 0] -= factor[c, d] * inverse[c, d]
            trace += 2 * inverse[c, d] * gram[c, d]
        trace += inverse[c, 0] * gram[c, 0]
        coefficients[c] = solution[c]
    rss = 0.0
    for i in range(len(y)):
        residual = y[i]
        for a in range(4):
            residual -= values[i, a] * solution[first[i] + a]
        rss += residual * residual
    return rss / len(y) / (1 - trace / len(y)) ** 2
