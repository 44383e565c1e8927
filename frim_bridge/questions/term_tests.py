"""One test for each term: its curves' squared size along the domain, over the size that their error would have.

This is the F-type test of Shen and Faraway (2004). Without an effect it is a ratio of weighted sums of chi-squares,
whose weights are the eigenvalues of the error's covariance. Few subjects estimate those badly. So they are estimated as
in a score test, with the term's own curves counted among the errors, which keeps small p-values from being too small.
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from frim_bridge.arrays import FloatArray
from frim_bridge.posterior.record import Record
from frim_bridge.questions.estimates import JUDGED_POINTS, Estimates, combinations
from frim_bridge.questions.hypotheses import hypotheses
from frim_bridge.questions.window import Window

#: Points are weighted by a power of their precision, which is a half if that has so many degrees of freedom.
TRUSTED_DEGREES = 30


def tests(record: Record, window: Window) -> pd.DataFrame:
    s, weights = _points(record, window)
    rows = [(term, *_test(own, weights)) for term, own in _whitened(record, s, weights).items()]
    return pd.DataFrame(rows, columns=["term", "statistic", "p_value"]).astype({"statistic": float, "p_value": float})


def pointwise_f(record: Record, window: Window) -> pd.DataFrame:
    s, weights = _points(record, window)
    found = _whitened(record, s, weights)
    f = [np.sum(own.mean**2, axis=0) / own.variance.sum(axis=0) for own in found.values()]
    return pd.DataFrame({"term": np.repeat(list(found), len(s)), "s": np.tile(s, len(found)), "f": np.ravel(f)})


def _points(record: Record, window: Window) -> tuple[FloatArray, FloatArray]:
    """Those of the grid that count, and their weights, which add up to 1. Of a dense grid, every so many."""
    weights = window.weights(record.grid)
    s = record.grid[weights > 0]
    starts = np.arange(0, len(s), -(-len(s) // JUDGED_POINTS))
    return s[(starts + np.r_[starts[1:], len(s)]) // 2], np.add.reduceat(weights[weights > 0], starts) / weights.sum()


def _whitened(record: Record, s: FloatArray, weights: FloatArray) -> dict[str, Estimates]:
    """Each term's curves, combined so that on average along the domain their errors are uncorrelated."""
    found = {}
    for term, rows in hypotheses(record).items():
        own = combinations(record, rows[:, None], s)
        covariance = sum(np.einsum("asr,s,bsr->ab", root, weights, root, optimize=True) for root in own.errors)
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        errors = tuple(np.tensordot(whitener, root, 1) for root in own.errors)
        found[term] = Estimates(whitener @ own.mean, errors, own.degrees)
    return found


def _test(own: Estimates, weights: FloatArray) -> tuple[float, float]:
    """The statistic and its p-value."""
    curves = len(own.mean)
    sizes = np.array([np.sum(root**2, axis=(0, 2)) @ weights for root in own.errors])
    degrees = float(1 / np.sum((sizes / sizes.sum()) ** 2 / own.degrees))
    covariance = sum(np.tensordot(root, root, ((0, 2), (0, 2))) for root in own.errors) / curves
    pooled = own.mean.T @ own.mean + degrees * covariance
    weights = weights / np.diag(pooled) ** (degrees / (degrees + TRUSTED_DEGREES))
    statistic = float(np.mean(own.mean**2 @ weights) / (np.diag(covariance) @ weights))
    shares = _shares(np.linalg.eigvalsh(pooled * np.sqrt(np.outer(weights, weights))), curves + degrees)
    factors, counts = np.r_[shares / curves, -statistic * shares / degrees], np.repeat([curves, degrees], len(shares))
    return statistic, _chance_above(factors, counts, (1 - shares.sum()) * (statistic - 1))


def _shares(eigenvalues: FloatArray, count: float) -> FloatArray:
    """The leading ones as shares of the trace. What is missing from 1 is spread over very many directions.

    An estimate from `count` curves crowds that part into its own few directions. It is taken out of each, until the sum
    of squares has no bias (Srivastava 2005).
    """
    shares = np.maximum(eigenvalues, 0) / np.maximum(eigenvalues, 0).sum()
    squares = float(shares @ shares)
    wanted = max((count * squares - 1) / (count + 1 - 2 * squares), 1 / len(shares))
    if wanted < squares * (1 - 1e-9):
        shares -= brentq(lambda floor: np.sum(np.maximum(shares - floor, 0) ** 2) - wanted, 0, 1)
    return np.asarray(shares[shares > 1e-9])


def _chance_above(factors: FloatArray, counts: FloatArray, limit: float) -> float:
    """That of a sum of `factors` times chi-squares on `counts` degrees of freedom, by the saddlepoint (Kuonen 1999)."""

    def slope(t: float) -> float:
        return float(counts @ (factors / (1 - 2 * t * factors))) - limit

    if factors.min() > -1e-12:
        return 1.0
    low, high = (1 - 1e-9) / (2 * np.array([factors.min(), factors.max()]))
    t = brentq(slope, low, high, xtol=1e-300, maxiter=500)
    ratios = factors / (1 - 2 * t * factors)
    w = np.sign(t) * np.sqrt(max(2 * t * limit + counts @ np.log1p(-2 * t * factors), 0))
    variance = 2 * counts @ ratios**2
    # At the mean the correction is 0 / 0, and its limit is a sixth of the skewness.
    correction = np.log(t * np.sqrt(variance) / w) / w if abs(w) > 1e-3 else 8 * counts @ ratios**3 / variance**1.5 / 6
    return float(ndtr(-w - correction))
