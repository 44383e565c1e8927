"""How much the scales differ between subjects, between visits, and within a visit."""

from dataclasses import replace

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.population import Model
from frim_bridge.model.residuals import SOURCES, ScalePosterior, Volatility

EM_STEPS = 12
#: The covariances of the log scales have a prior worth one subject or one visit, whose SDs differ by about a fifth.
PRIOR_COVARIANCE = 0.08 * (np.eye(len(SOURCES)) + 1)
#: Tails that are this little heavier than normal ones are taken for normal.
SLIGHT_SPREAD = 0.06
LARGEST_VOLATILITY = 3.0


def fit_scale_distribution(model: Model) -> tuple[Model, FloatArray]:
    """Estimate the log scales' covariances by the EM algorithm, and centre them. Also give the mean taken out."""
    remainder, starts, taken = model.residuals, model.curves.starts, np.zeros(len(SOURCES))
    for _ in range(EM_STEPS):
        posterior = ScalePosterior(remainder, starts)
        center, kept, owner = posterior.subject_mean.mean(axis=0), posterior.kept, posterior.subject
        moved = np.eye(len(SOURCES)) - kept
        of_subjects = _second_moment(posterior.subject_mean - center, posterior.subject_covariance.sum(axis=0))
        of_visits = _second_moment(
            posterior.mean - posterior.subject_mean[owner],
            kept.sum(axis=0) @ remainder.process.visit_covariance
            + np.tensordot(moved @ posterior.subject_covariance[owner], moved, ((0, 2), (0, 2))),
        )
        process = replace(remainder.process, subject_covariance=of_subjects, visit_covariance=of_visits)
        pull = remainder.pull - np.tensordot(remainder.information, center, 1)
        remainder = replace(remainder, process=process, pull=pull)
        taken += center
    return replace(model, remainder=remainder), taken


def _second_moment(mean: FloatArray, summed_covariance: FloatArray) -> FloatArray:
    total = mean.T @ mean + summed_covariance + PRIOR_COVARIANCE
    return np.asarray((total + total.T) / 2 / (len(mean) + 1))


def fit_volatility(innovations: FloatArray, step: float) -> Volatility:
    """Match the tails of sums of the (visits, points) standardised `innovations`, which are NaN where missing.

    A normal variable whose log variance has variance v has E|x| / SD = sqrt(2 / pi) exp(-v / 8). So sums over 1, 2, 4
    and more points give v for stretches of each length. An error across a gap is much like such a sum.
    """
    longest = max(np.median(np.sum(~np.isnan(innovations), axis=1)) / 8, 1)
    counts = 2 ** np.arange(int(np.log2(longest)) + 1)
    running, seen = np.pad(
        np.cumsum([np.nan_to_num(innovations), ~np.isnan(innovations)], axis=2), ((0, 0), (0, 0), (1, 0))
    )
    found = []
    for count in counts:
        sums, present = running[:, count:] - running[:, :-count], seen[:, count:] - seen[:, :-count]
        standard = sums[present > count / 2] / np.sqrt(present[present > count / 2])
        if len(standard) and standard.any():
            found.append((count, -8 * np.log(np.abs(standard).mean() / np.sqrt(2 / np.pi * np.mean(standard**2)))))
    if not found or np.mean([spread for _, spread in found]) < SLIGHT_SPREAD:
        return Volatility(0.0, step)
    lengths, spreads = np.transpose(found)
    variances, reaches = np.geomspace(0.05, LARGEST_VOLATILITY, 30), np.geomspace(0.25, 2 * longest, 12)
    expected = np.array([Volatility(variance).spread((lengths - 1) / reaches[:, None]) for variance in variances])
    # Long sums count for more, since it is they that decide the tails in a gap.
    best = np.unravel_index(np.argmin((expected - spreads) ** 2 @ np.sqrt(lengths)), expected.shape[:2])
    return Volatility(variances[best[0]], reaches[best[1]] * step)
