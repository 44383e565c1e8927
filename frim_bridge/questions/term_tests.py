"""One test for each term: of the mean, along the domain, of its pointwise F.

Without an effect that mean is a weighted sum of chi-squares over an estimate of its scale. It is matched to an F
distribution by two moments (Shen and Faraway 2004), whose degrees of freedom say how many independent pieces the curve
has, and from how many groups its variance was learnt.
"""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from frim_bridge.arrays import FloatArray
from frim_bridge.posterior.record import Record
from frim_bridge.questions.estimates import JUDGED_POINTS, Estimates, combinations
from frim_bridge.questions.hypotheses import hypotheses
from frim_bridge.questions.window import Window


def tests(record: Record, window: Window) -> pd.DataFrame:
    s, weights = _points(record, window)
    rows = [(term, *_test(own, weights)) for term, own in _standardised(record, s, weights).items()]
    return pd.DataFrame(rows, columns=["term", "statistic", "p_value"]).astype({"statistic": float, "p_value": float})


def pointwise_f(record: Record, window: Window) -> pd.DataFrame:
    s, weights = _points(record, window)
    found = _standardised(record, s, weights)
    f = [np.mean(own.mean**2, axis=0) for own in found.values()]
    return pd.DataFrame({"term": np.repeat(list(found), len(s)), "s": np.tile(s, len(found)), "f": np.ravel(f)})


def _points(record: Record, window: Window) -> tuple[FloatArray, FloatArray]:
    """Those of the grid that count, and their weights, which add up to 1. Of a dense grid, every so many."""
    weights = window.weights(record.grid)
    s = record.grid[weights > 0]
    starts = np.arange(0, len(s), -(-len(s) // JUDGED_POINTS))
    return s[(starts + np.r_[starts[1:], len(s)]) // 2], np.add.reduceat(weights[weights > 0], starts) / weights.sum()


def _standardised(record: Record, s: FloatArray, weights: FloatArray) -> dict[str, Estimates]:
    """Each term's curves, uncorrelated on average along the domain, and with a mean variance of 1 at each point."""
    found = {}
    for term, rows in hypotheses(record).items():
        own = combinations(record, rows[:, None], s)
        covariance = sum(np.einsum("asr,s,bsr->ab", root, weights, root, optimize=True) for root in own.errors)
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        own = Estimates(whitener @ own.mean, tuple(np.tensordot(whitener, root, 1) for root in own.errors), own.degrees)
        sd = np.sqrt(own.variance.mean(axis=0))
        found[term] = Estimates(own.mean / sd, tuple(root / sd[:, None] for root in own.errors), own.degrees)
    return found


def _test(own: Estimates, weights: FloatArray) -> tuple[float, float]:
    """The statistic and its p-value. Scaled as here, the trace of the errors' covariance is 1."""
    curves = len(own.mean)
    roots = [(root * np.sqrt(weights / curves)[:, None]).reshape(own.mean.size, -1) for root in own.errors]
    together = np.hstack(roots)
    of_square, variance = float(np.sum((together.T @ together) ** 2)), 0.0
    for root, degrees in zip(roots, own.degrees, strict=True):
        first, second = float(np.sum(root**2)) / curves, float(np.sum((root.T @ root) ** 2)) / curves
        unbiased = _trace_of_square(first, second, degrees, len(weights))
        of_square += curves * (unbiased - second)
        variance += 2 * curves**2 * unbiased / degrees
    statistic, squared = float(np.mean(own.mean**2 @ weights)), 1 - variance
    return statistic, float(fdtrc(squared / of_square, 2 * squared / variance, statistic))


def _trace_of_square(first: float, second: float, degrees: float, points: int) -> float:
    """From an estimated covariance's trace and that of its square, without the latter's bias (Srivastava 2005)."""
    if degrees <= 1:
        return second
    return max(degrees**2 / ((degrees - 1) * (degrees + 2)) * (second - first**2 / degrees), first**2 / points)
