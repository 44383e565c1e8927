"""Neighbouring observations have nearly one mean. So they show how an outcome varies about it, before any fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln

from frim_bridge.arrays import FloatArray

#: The data are judged by a sample of visits with this many points.
SAMPLED_POINTS = 200_000
#: Neighbours whose offsets differ by more than this are left out, unless under this share of them would remain.
SAME_OFFSET, LEAST_SHARE = 0.05, 0.1
#: An objection needs this many standard errors, and fewer runs than this give none.
CRITICAL_Z, FEWEST_RUNS = 5.0, 50
#: Counts are overdispersed from this factor on, and a bound is crowded if it has this share of the values.
OVERDISPERSED, CROWDED = 1.5, 0.05
#: Zeros are in excess if they are this many times those expected, and differ by this share of the pairs.
EXCESS_RATIO, EXCESS_SHARE = 1.3, 0.02


@dataclass(frozen=True, eq=False)
class Neighbours:
    """values: those observed. pairs, triples: (2 or 3, runs) of consecutive ones. trials: those of the triples."""

    values: FloatArray
    pairs: FloatArray
    triples: FloatArray
    trials: FloatArray | None

    @classmethod
    def of(cls, values: FloatArray, offset: FloatArray | None = None, trials: FloatArray | None = None) -> "Neighbours":
        """From (visits, width) arrays. A run steps over missing values, but stays within its visit."""
        rows = np.unique(np.linspace(0, len(values) - 1, max(SAMPLED_POINTS // values.shape[1], 2)).astype(int))
        seen = ~np.isnan(values[rows]) if trials is None else ~np.isnan(values[rows]) & (trials[rows] > 0)
        visit, y = np.nonzero(seen)[0], values[rows][seen]
        runs = []
        for length in (2, 3):
            index = np.arange(max(len(y) - length + 1, 0)) + np.arange(length)[:, None]
            index = index[:, visit[index[0]] == visit[index[-1]]]
            if offset is not None and index.size:
                unlike = np.ptp(offset[rows][seen][index], axis=0)
                index = index[:, unlike <= max(SAME_OFFSET, np.quantile(unlike, LEAST_SHARE))]
            runs.append(index)
        return cls(y, y[runs[0]], y[runs[1]], None if trials is None else trials[rows][seen][runs[1]])

    @property
    def zeros(self) -> float:
        """Their share of the values."""
        return float(np.mean(self.values == 0))

    def overdispersion(self) -> float | None:
        """How many times more counts vary than Poisson or binomial ones would, if that is clear and matters.

        The middle of three is set against the mean of the other two, so that a trend does not count.
        """
        size = np.ones_like(self.triples) if self.trials is None else self.trials
        pooled = self.triples.sum(axis=0) / size.sum(axis=0)
        variance = pooled if self.trials is None else pooled * (1 - pooled) / (1 - 1 / size.sum(axis=0))
        contrast, varies = np.array([-0.5, 1, -0.5]), variance > 0
        ratios = (contrast @ (self.triples / size))[varies] ** 2 / (contrast**2 @ (1 / size) * variance)[varies]
        return float(ratios.mean()) if _clearly_positive(ratios - 1) and ratios.mean() > OVERDISPERSED else None

    def too_many_zeros(self) -> bool:
        """Whether a zero lies beside a positive count more often than any negative binomial allows.

        The shape is that of the pairs of positive counts. Given its sum, a pair is then beta-binomial.
        """
        first, second = self.pairs[:, self.pairs.any(axis=0)]
        both = (first > 0) & (second > 0)
        if np.sum(both & (first + second > 2)) < FEWEST_RUNS:
            return False
        shape = best_shape(lambda shape: log_positive_split(first[both], second[both], shape), (0.01, 1e4))
        expected = chance_of_a_zero(first + second, shape)
        excess = ~both - expected
        return _clearly_positive(excess) and excess.mean() > max(EXCESS_SHARE, (EXCESS_RATIO - 1) * expected.mean())

    def log_skewness(self) -> float:
        """That of the logs of positive values about their mean, from the same contrast; 0 unless it is clear."""
        departures = np.array([-0.5, 1, -0.5]) @ np.log(self.triples[:, (self.triples > 0).all(axis=0)])
        if not (_clearly_positive(departures**3) or _clearly_positive(-(departures**3))):
            return 0.0
        return float(np.mean(departures**3) / 0.75 / (np.mean(departures**2) / 1.5) ** 1.5)


def _clearly_positive(terms: FloatArray) -> bool:
    """Runs overlap, which about doubles the variance of their mean."""
    return len(terms) >= FEWEST_RUNS and bool(terms.mean() > CRITICAL_Z * terms.std() * np.sqrt(2 / len(terms)))


def best_shape(log_density: Callable[[float], FloatArray], limits: tuple[float, float]) -> float:
    """The shape within `limits` that maximises the sum of `log_density`, to about a thousandth."""
    best = minimize_scalar(
        lambda x: -float(log_density(float(np.exp(x))).sum()),
        bounds=(float(np.log(limits[0])), float(np.log(limits[1]))),
        method="bounded",
        options={"xatol": 2e-3},
    )
    return float(np.exp(best.x))


def log_count_split(first: FloatArray, second: FloatArray, shape: float) -> FloatArray:
    """Two negative binomial counts with one mean are beta-binomial given their sum."""
    return np.asarray(betaln(first + shape, second + shape) - betaln(shape, shape))


def chance_of_a_zero(total: FloatArray, shape: float) -> FloatArray:
    """That one of two such counts has all of their positive `total`."""
    return np.asarray(2 * np.exp(log_count_split(total, np.zeros(()), shape)))


def log_positive_split(first: FloatArray, second: FloatArray, shape: float) -> FloatArray:
    """`log_count_split`, given that both are positive."""
    return log_count_split(first, second, shape) - np.log1p(-chance_of_a_zero(first + second, shape))
