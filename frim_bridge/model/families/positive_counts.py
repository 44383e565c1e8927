"""Negative binomial counts, given that they are not 0: the amount of `hurdle_negbinomial`."""

from typing import Any, NamedTuple

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray
from frim_bridge.kernels.single import exp, expm1, f32, log, log1p
from frim_bridge.model.families.base import Points
from frim_bridge.model.families.binomial import LogisticPoints
from frim_bridge.model.families.links import softplus
from frim_bridge.model.families.negbinomial import NegativeBinomial
from frim_bridge.model.families.neighbours import log_positive_split
from frim_bridge.model.families.poisson import draw_counts

#: Below this eta the count is 1 for all purposes, and its variance would be lost in rounding.
LOWEST_ETA = -18.0


class PositivePoints(NamedTuple):
    """`LogisticPoints`, less the log of the factor by which the chance of a positive count changes.

    odds: mean / shape. positive: that chance where nothing has changed.
    """

    sign: Any
    residual: Any
    size: Any
    chance: Any
    shape: Any
    odds: Any
    positive: Any

    def visit(self, row: int, work: DrawArray) -> np.float32:
        value = f32(0)
        for s in range(len(work)):
            x, chance, size = self.sign[row, s] * work[s], self.chance[row, s], self.size[row, s]
            growth, odds = chance * expm1(x), min(self.odds[row, s] * exp(work[s]), f32(1e30))
            positive = max(-expm1(-self.shape[row, s] * log1p(odds)), f32(1e-30))
            factor = positive / self.positive[row, s] if size > 0 else f32(1)
            value += self.residual[row, s] * x - size * (log1p(growth) - chance * x) - log(factor)
            slope = self.residual[row, s] - size * (f32(1) - chance) * growth / (f32(1) + growth)
            work[s] = self.sign[row, s] * slope - self.shape[row, s] * odds / (f32(1) + odds) * (
                f32(1) / positive - f32(1)
            )
        return value


class PositiveCounts(NegativeBinomial):
    """The negative binomial density over its chance of y > 0, for y = 1, 2, ....

    As in brms, eta is the log of the mean before the zeros are taken out.
    """

    name = "zero-truncated negbinomial"
    overdispersion_remedy = "Use more components."
    lme4_family = None
    stan_code = 5

    def _positive(self, eta: FloatArray) -> FloatArray:
        """The chance of a positive count, before the truncation."""
        return np.asarray(-np.expm1(-self.shape * softplus(np.maximum(eta, -600) - np.log(self.shape))))

    def log_density(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return super().log_density(y, eta) - np.log(self._positive(eta))

    def log_split(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return log_positive_split(first, second, self.shape)

    def mean(self, eta: FloatArray) -> FloatArray:
        return self.moments(eta)[0]

    def moments(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        eta = np.maximum(eta, LOWEST_ETA, dtype=float)
        whole = self.link.inverse(eta)
        mean = whole / self._positive(eta)
        return mean, mean * (1 + whole + whole / self.shape - mean)

    def chance_of_any(self, eta: FloatArray, kept: FloatArray) -> FloatArray:
        eta = np.maximum(eta, LOWEST_ETA, dtype=float)
        return super().chance_of_any(eta, kept) / self._positive(eta)

    def skew(self, eta: FloatArray) -> FloatArray:
        # The derivative of log(variance) in the natural parameter, in which the mean's is the variance.
        (mean, variance), whole = self.moments(eta), self.link.inverse(np.maximum(eta, LOWEST_ETA, dtype=float))
        rise = (1 + 1 / self.shape) * whole * (1 + whole / self.shape)
        return np.asarray(variance / mean + mean * (rise / variance - 1))

    def sample(self, eta: FloatArray, noise_sd: FloatArray | float, rng: np.random.Generator) -> FloatArray:
        """The count is a sum of logarithmic jumps that come in a Poisson process over a time of 1.

        Draw the time of the first jump, given that there is one. What follows it is negative binomial again.
        """
        odds = self.link.inverse(np.maximum(eta, LOWEST_ETA, dtype=float)) / self.shape
        rate = self.shape * np.log1p(odds)
        left = np.maximum(1 + np.log1p(rng.random(eta.shape) * np.expm1(-rate)) / rate, 0)
        first = rng.logseries(np.minimum(odds / (1 + odds), 1 - 1e-15))
        return np.asarray(first + draw_counts(odds * rng.standard_gamma(self.shape * left), rng))

    def points(self, y: FloatArray, eta: FloatArray) -> Points:
        whole = LogisticPoints.of(y, y + self.shape, eta - np.log(self.shape))
        return PositivePoints(
            *whole, np.full_like(y, self.shape), self.link.inverse(eta) / self.shape, self._positive(eta)
        )

    def empirical(self, total: FloatArray, count: FloatArray) -> FloatArray:
        return super().empirical(np.maximum(total - count, 0), count)

    def saturation(self, total: FloatArray, count: FloatArray) -> FloatArray:
        return np.where(total == count, -1.0, 0.0)
