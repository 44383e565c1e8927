"""Counts that vary more than Poisson ones."""

import numpy as np
from scipy.special import gammaln

from frim_bridge.arrays import FloatArray
from frim_bridge.model.families.base import Points, ShapedFamily
from frim_bridge.model.families.binomial import LogisticPoints
from frim_bridge.model.families.links import softplus
from frim_bridge.model.families.neighbours import Neighbours, log_count_split
from frim_bridge.model.families.poisson import Counts, draw_counts


class NegativeBinomial(Counts, ShapedFamily):
    """p(y) = choose(y + shape - 1, y) q^y (1 - q)^shape, with q = mean / (mean + shape) and log(mean) = eta.

    The variance is mean + mean^2 / shape. In q this is the binomial likelihood of y + shape trials.
    """

    name = "negbinomial"
    overdispersion_remedy = 'If there are very many zeros, use family="hurdle_negbinomial".'
    lme4_family: str | None = "negbinomial"
    stan_code = 3

    def log_density(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return y * eta - (y + self.shape) * softplus(eta - np.log(self.shape))

    def log_constant(self, y: FloatArray) -> FloatArray:
        return np.asarray(gammaln(y + self.shape) - gammaln(self.shape) - y * np.log(self.shape))

    def log_split(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return log_count_split(first, second, self.shape)

    def moments(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.link.inverse(eta)
        return mean, mean * (1 + mean / self.shape)

    def chance_of_any(self, eta: FloatArray, kept: FloatArray) -> FloatArray:
        return np.asarray(-np.expm1(-self.shape * np.log1p(kept * self.link.inverse(eta) / self.shape)))

    def skew(self, eta: FloatArray) -> FloatArray:
        return 1 + 2 * self.link.inverse(eta) / self.shape

    def natural_slope(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        rest = self.shape / (self.shape + self.link.inverse(eta))
        return rest, rest - 1

    def sample(self, eta: FloatArray, noise_sd: FloatArray | float, rng: np.random.Generator) -> FloatArray:
        return draw_counts(self.link.inverse(eta) * rng.standard_gamma(self.shape, eta.shape) / self.shape, rng)

    def points(self, y: FloatArray, eta: FloatArray) -> Points:
        return LogisticPoints.of(y, y + self.shape, eta - np.log(self.shape))

    def objections(self, data: Neighbours) -> list[str]:
        if not data.too_many_zeros():
            return []
        return [
            f"{data.zeros:.0%} of the counts are 0, which is more than a negative binomial allows beside the others. "
            'Large counts will be predicted that never occur: family="hurdle_negbinomial" suits.'
        ]
