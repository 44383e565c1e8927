"""The chance that a t or F statistic passes its pointwise limit anywhere along a curve.

It is the chance at the first point, plus the expected number of times that the statistic rises through the limit
(Rice's formula for an F process: Worsley 1994). That depends on the data only through the angles between the errors at
neighbouring points, whose sum the subjects' influence curves estimate without bias (Telschow and Schwartzman 2022).
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv, erf, gammaln, ndtri, xlogy

from frim_bridge.arrays import FloatArray


def unit_rows(matrix: FloatArray) -> FloatArray:
    """Each row over its length. A row of zeros stays."""
    return np.asarray(matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300))


def angles(errors: FloatArray) -> FloatArray:
    """Between neighbouring rows of the (points, rank) root of a covariance."""
    units = unit_rows(errors)
    return np.asarray(2 * np.arcsin(np.minimum(np.linalg.norm(np.diff(units, axis=0), axis=1) / 2, 1)))


def crossing_rate(numerator: float, degrees: FloatArray, share: FloatArray) -> FloatArray:
    """Rice's formula: how often F rises through a limit, for each unit of the `angles`.

    At that limit the denominator has this `share` of the whole sum of squares.
    """
    constant = gammaln((numerator + degrees - 1) / 2) - gammaln(numerator / 2) - gammaln(degrees / 2)
    logs = constant + xlogy((numerator - 1) / 2, 1 - share) + xlogy((degrees - 1) / 2, share)
    return np.asarray(np.exp(logs) / np.sqrt(np.pi))


def excursions(chance: float, numerator: float, degrees: FloatArray, steps: FloatArray) -> float:
    """The expected number of stretches in which F is above its limit for the pointwise `chance`.

    degrees: (points,), of its denominator. steps: (points - 1,), the `angles`. A step starts at most one stretch.
    """
    distinct, which = np.unique(((degrees[1:] + degrees[:-1]) / 2).round(2), return_inverse=True)
    rate = crossing_rate(numerator, distinct, betaincinv(distinct / 2, numerator / 2, chance))
    return float(chance * (1 + np.sum(erf(steps * rate[which] * np.sqrt(np.pi) / (2 * chance)))))


def chance_anywhere(expected: float) -> float:
    """That of at least one, if so many are `expected` and come independently."""
    return float(-np.expm1(-expected))


def pointwise_chance(prob: float, curves: list[tuple[FloatArray, FloatArray]], correlations: FloatArray) -> float:
    """The level of t intervals that all hold with `prob`. Each of the `curves` has its degrees and its steps.

    A curve counts as far as it can pass its limit while the most alike of those before it does not (Hunter 1976).
    """
    nearest = np.abs(np.tril(correlations, -1)).max(axis=1).clip(0, 1)[1:]
    spread = np.sqrt((1 - nearest) / (1 + nearest) / 2)

    def excess(log_chance: float) -> float:
        chance = np.exp(log_chance)
        shares = np.r_[1, erf(-ndtri(chance / 2) * spread)]
        return chance_anywhere(shares @ [excursions(chance, 1, *curve) for curve in curves]) - (1 - prob)

    highest = np.log1p(-prob)
    if excess(highest) <= 0:
        return 1 - prob
    points = sum(len(degrees) for degrees, _ in curves)
    return float(np.exp(brentq(excess, highest - np.log(2 * points), highest, xtol=1e-10)))
