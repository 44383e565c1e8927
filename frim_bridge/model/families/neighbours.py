"""Neighbouring observations have nearly one mean. So they show how an outcome varies about it, before any fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln

from frim_bridge.arrays import FloatArray, IntArray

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
#: The fourth difference of five neighbours, which is 0 for any cubic: the curve's own course does not count.
WIGGLE = np.array([1.0, -4, 6, -4, 1])


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The observed `values` in order, each with its `visit`, its `offset`, and any `trials`."""

    values: FloatArray
    visit: IntArray
    offset: FloatArray
    trials: FloatArray | None

    @classmethod
    def of(cls, values: FloatArray, offset: FloatArray | None = None, trials: FloatArray | None = None) -> "Neighbours":
        """From (visits, width) arrays."""
        rows = np.unique(np.linspace(0, len(values) - 1, max(SAMPLED_POINTS // values.shape[1], 2)).astype(int))
        seen = ~np.isnan(values[rows]) if trials is None else ~np.isnan(values[rows]) & (trials[rows] > 0)
        offsets = np.zeros(seen.sum()) if offset is None else offset[rows][seen]
        return cls(values[rows][seen], np.nonzero(seen)[0], offsets, None if trials is None else trials[rows][seen])

    def _runs(self, length: int) -> IntArray:
        """(length, runs): positions of consecutive values. A run steps over missing ones, but keeps to its visit."""
        index = np.arange(max(len(self.values) - length + 1, 0)) + np.arange(length)[:, None]
        return np.asarray(index[:, self.visit[index[0]] == self.visit[index[-1]]])

    @cached_property
    def pairs(self) -> FloatArray:
        """(2, pairs) of neighbours that have about the same offset."""
        index = self._runs(2)
        unlike = np.ptp(self.offset[index], axis=0)
        return self.values[index[:, unlike <= max(SAME_OFFSET, np.quantile(np.r_[unlike, 0], LEAST_SHARE))]]

    @property
    def zeros(self) -> float:
        """Their share of the values."""
        return float(np.mean(self.values == 0))

    def overdispersion(self) -> float | None:
        """How many times more counts vary than Poisson or binomial ones would, if that is clear and matters."""
        index = self._runs(len(WIGGLE))
        counts, size = self.values[index], np.exp(self.offset[index]) if self.trials is None else self.trials[index]
        pooled = counts.sum(axis=0) / size.sum(axis=0)
        variance = pooled if self.trials is None else pooled * (1 - pooled) / (1 - 1 / size.sum(axis=0))
        ratios = (WIGGLE @ (counts / size))[variance > 0] ** 2 / (WIGGLE**2 @ (1 / size) * variance)[variance > 0]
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

    def skewness(self) -> float:
        """That of the values about their curve, from the middle of three less the mean of the others; 0 if in doubt."""
        departures = np.array([-0.5, 1, -0.5]) @ (self.values - self.offset)[self._runs(3)]
        if not any(_clearly_positive(sign * departures**3) for sign in (1, -1)):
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
