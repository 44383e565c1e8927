"""Whether what the components leave is independent noise of one variance, as the paper assumes.

The residuals are taken at a posterior draw of the curves. If the assumption holds they are then distributed exactly
like the noise, however many components were fitted, so each statistic below is standard normal.
"""

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.model.families import Family

#: A departure counts if it is this many standard errors, and also large enough to move a band's width by about 1%.
CRITICAL_Z = 4.5
#: Correlation needs fewer. The components hide much of it, and a remainder that is missed costs far more coverage
#: than a needless one costs width. A draw from an approximate likelihood leaves a little correlation of its own, about
#: one standard error for binary data, which the second value allows for. The families with a shape show none.
CORRELATION_Z, APPROXIMATE_CORRELATION_Z = 2.3, 3.5
LEAST_CORRELATION, LEAST_VARIATION, LEAST_TAIL, LEAST_DISPERSION = 0.014, 0.1, 0.01, 0.05
#: Correlations are averaged over lags up to each of these.
LAGS = (1, 4, 16)
DOMAIN_PARTS = 8


def correlated(family: Family, residuals: FloatArray) -> bool:
    """Whether the (visits, points) Pearson `residuals`, which are NaN where missing, go with those before them."""
    count, squares = int(np.count_nonzero(~np.isnan(residuals))), float(np.nansum(residuals**2))
    standard = np.nan_to_num(residuals) / np.sqrt(max(squares / max(count, 1), 1e-300))
    z = CORRELATION_Z if family.is_quadratic or family.shape else APPROXIMATE_CORRELATION_Z
    return count > 0 and any(_correlated(standard, count, longest, z) for longest in LAGS)


def wrongly_spread(family: Family, residuals: FloatArray, locations: FloatArray, subject: IntArray) -> bool:
    """Whether counts are overdispersed, or noise has heavy tails or differs between visits, subjects or locations."""
    seen = ~np.isnan(residuals)
    squares = residuals[seen] ** 2
    if not squares.any():
        return False
    if family.allows_quasi_likelihood:
        return _beyond(squares.mean() - 1, squares.std() / np.sqrt(len(squares)), LEAST_DISPERSION)
    if not family.has_noise:
        return False
    rows, points = np.nonzero(seen)[0], np.broadcast_to(locations, seen.shape)[seen]
    parts = np.searchsorted(np.linspace(points.min(), points.max(), DOMAIN_PARTS + 1)[1:-1], points)
    unequal = any(_unequal(squares / squares.mean(), groups) for groups in (rows, subject[rows], parts))
    return unequal or _heavy_tailed(np.sqrt(squares / squares.mean()))


def sizes_go_together(residuals: FloatArray, sizes: FloatArray) -> bool:
    """Whether visits with large `sizes` have large residuals too, by their rank correlation."""
    some = ~np.isnan(residuals).all(axis=1)
    ranks = np.argsort(np.argsort([np.nanmean(residuals[some] ** 2, axis=1), sizes[some]]))
    return bool(np.corrcoef(ranks[0], ranks[1])[0, 1] * np.sqrt(some.sum()) > 3)


def _beyond(size: float, error: float, least: float, z: float = CRITICAL_Z) -> bool:
    return bool(size > max(z * error, least))


def _correlated(standard: FloatArray, count: int, longest: int, z: float) -> bool:
    """Whether the residuals go with the mean of the `longest` before them."""
    running = np.cumsum(np.pad(standard, ((0, 0), (longest + 1, 0))), axis=1)
    products = standard * (running[:, longest:-1] - running[:, : -longest - 1]) / longest
    error = np.sqrt(np.sum(products**2)) / count
    return _beyond(products.sum() / count, error, LEAST_CORRELATION / np.sqrt(longest), z)


def _unequal(squares: FloatArray, groups: IntArray) -> bool:
    """Whether the `groups`' mean squares vary more than chance allows: a chi-square test, by its cube root."""
    counts, sums = np.bincount(groups), np.bincount(groups, squares - 1)
    degrees, scatter = np.count_nonzero(counts) - 1, float(np.sum(sums**2 / np.maximum(counts, 1)))
    if degrees < 1 or squares.var() == 0:
        return False
    z = (np.cbrt(scatter / squares.var() / degrees) - 1 + 2 / (9 * degrees)) / np.sqrt(2 / (9 * degrees))
    return bool(z > CRITICAL_Z and scatter - degrees * squares.var() > LEAST_VARIATION**2 * len(squares))


def _heavy_tailed(standard: FloatArray) -> bool:
    """Geary's test: the mean absolute value of a standard normal is sqrt(2 / pi)."""
    return _beyond(np.sqrt(2 / np.pi) - np.abs(standard).mean(), np.sqrt((1 - 3 / np.pi) / len(standard)), LEAST_TAIL)
