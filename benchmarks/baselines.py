"""Two simple predictors of hidden points. Each gives joint (draws, visits, points) with the seen values filled in."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize

from frim_bridge.arrays import FloatArray, IntArray, evenly_spaced

#: A donor's value lies within so many points.
NEIGHBOURHOOD = 3
#: The Gaussian process is fitted to so many visits.
FITTED_VISITS = 40


def other_visits(seen: FloatArray, subject: IntArray, draws: int, rng: np.random.Generator) -> FloatArray:
    """A hot deck: each missing value is one of the subject's from nearby, or if there is none one of anybody's."""
    filled = np.repeat(seen[None], draws, axis=0)
    for point in range(seen.shape[1]):
        window = seen[:, max(point - NEIGHBOURHOOD, 0) : point + NEIGHBOURHOOD + 1]
        everybody = window[np.isfinite(window)] if np.isfinite(window).any() else seen[np.isfinite(seen)]
        for visit in np.flatnonzero(np.isnan(seen[:, point])):
            own = window[subject == subject[visit]]
            filled[:, visit, point] = rng.choice(own[np.isfinite(own)] if np.isfinite(own).any() else everybody, draws)
    return filled


def gaussian_process(seen: FloatArray, subject: IntArray, draws: int, rng: np.random.Generator) -> FloatArray:
    """Kriging about each subject's mean curve, with an exponential and a Matern 3/2 covariance and a nugget.

    The residuals' variance is a smooth profile times a factor for the subject.
    """
    mean = _subject_means(seen, subject)
    profile = _smooth_mean((seen - mean) ** 2)
    factors = pd.Series(np.nanmean((seen - mean) ** 2 / profile, axis=1)).groupby(subject).transform("mean")
    sd = np.sqrt(factors.to_numpy()[:, None] * profile)
    standard, filled = (seen - mean) / sd, np.repeat(seen[None], draws, axis=0)
    precision = np.linalg.inv(_fitted_covariance(standard[evenly_spaced(len(seen), FITTED_VISITS)]))
    for visit in np.flatnonzero(np.isnan(seen).any(axis=1)):
        missing = np.isnan(seen[visit])
        covariance = np.linalg.inv(precision[missing][:, missing])
        expected = -covariance @ precision[missing][:, ~missing] @ standard[visit, ~missing]
        drawn = rng.multivariate_normal(expected, (covariance + covariance.T) / 2, draws, check_valid="ignore")
        filled[:, visit, missing] = mean[visit, missing] + sd[visit, missing] * drawn
    return filled


def _smooth_mean(values: FloatArray) -> FloatArray:
    """Over the visits, and by a normal kernel over about two points."""
    sums, counts = np.nansum(values, axis=0), np.isfinite(values).sum(axis=0).astype(float)
    return np.asarray(gaussian_filter1d(sums, 1.5) / gaussian_filter1d(counts, 1.5))


def _subject_means(seen: FloatArray, subject: IntArray) -> FloatArray:
    """The overall curve, plus the subject's level, plus its own shape as far as that repeats over its visits."""
    left = pd.DataFrame(seen - _smooth_mean(seen))
    left = left.sub(left.mean(axis=1).groupby(subject).transform("mean"), axis=0)
    others = left.groupby(subject).transform("count") - left.notna()
    sums = left.groupby(subject).transform("sum") - left.fillna(0)
    shared = np.clip(np.nanmean(left * sums / others.where(others > 0)) / np.nanmean(left**2), 1e-3, 0.999)
    own = (sums / (others + 1 / shared - 1)).to_numpy()
    return np.asarray(
        np.nan_to_num(own) + _smooth_mean(seen) + np.nanmean(seen - _smooth_mean(seen) - left, axis=1)[:, None]
    )


def _fitted_covariance(standard: FloatArray) -> FloatArray:
    """By maximum likelihood."""
    lags = np.abs(np.subtract.outer(*2 * [np.arange(standard.shape[1])])) / standard.shape[1]

    def covariance(logs: FloatArray) -> FloatArray:
        variances, rough, smooth = np.exp(logs[:3]), lags * np.exp(logs[3]), lags * np.exp(logs[4])
        return np.asarray(np.dstack([np.exp(-rough), (1 + smooth) * np.exp(-smooth), lags == 0]) @ variances)

    def cost(logs: FloatArray) -> float:
        whole, total = covariance(logs), 0.0
        for values in standard:
            known = np.isfinite(values)
            own = whole[known][:, known]
            total += np.linalg.slogdet(own)[1] + values[known] @ np.linalg.solve(own, values[known])
        return total / len(standard)

    limits = [(-13, 2)] * 3 + [(-2, 7)] * 2
    return covariance(minimize(cost, [-1, -1, -3, 1.5, 4], method="L-BFGS-B", bounds=limits, tol=1e-5).x)
