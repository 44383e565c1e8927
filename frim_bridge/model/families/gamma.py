"""Positive measurements whose SD is in proportion to their mean."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, digamma, gammaln

from frim_bridge.arrays import BoolArray, DrawArray, FloatArray
from frim_bridge.kernels.single import expm1, f32
from frim_bridge.model.families.base import Points, ShapedFamily
from frim_bridge.model.families.links import Log

#: Keeps 1 / mean and its square finite.
LOWEST_ETA = -200.0
TINY = float(np.finfo(float).tiny)


class GammaPoints(NamedTuple):
    """For a change d in eta, residual d - ratio (e^-d - 1 + d), with ratio = shape y / mean."""

    residual: Any
    ratio: Any

    def visit(self, row: int, work: DrawArray) -> np.float32:
        value = f32(0)
        for s in range(len(work)):
            growth = expm1(-work[s])
            value += self.residual[row, s] * work[s] - self.ratio[row, s] * (growth + work[s])
            work[s] = self.residual[row, s] + self.ratio[row, s] * growth
        return value


class Gamma(ShapedFamily):
    """p(y) = (shape y / mean)^shape exp(-shape y / mean) / (y Gamma(shape)) for y > 0, with log(mean) = eta.

    The variance is mean^2 / shape.
    """

    name = "gamma"
    link = Log()
    needs = 'positive numbers. With zeros, use "hurdle_gamma" or "hurdle_lognormal"'
    shape_limits = (0.01, 1e6)
    lme4_family = "gamma"
    stan_code = 4

    def _rate(self, eta: FloatArray) -> FloatArray:
        return self.shape / self.mean(np.maximum(eta, LOWEST_ETA, dtype=float))

    def log_density(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return -self.shape * eta - y * self._rate(eta)

    def log_constant(self, y: FloatArray) -> FloatArray:
        return np.asarray(self.shape * np.log(self.shape * y) - gammaln(self.shape))

    def log_split(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """The first one's share of the sum has a beta distribution."""
        logs = np.log(first) + np.log(second) - 2 * np.log(first + second)
        return np.asarray(self.shape * logs - betaln(self.shape, self.shape))

    def moments(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.shape / self._rate(eta)
        return mean, mean**2 / self.shape

    def skew(self, eta: FloatArray) -> FloatArray:
        return 2 / self._rate(eta)

    def natural_slope(self, eta: FloatArray) -> tuple[FloatArray, float]:
        return self._rate(eta), -1.0

    def sample(self, eta: FloatArray, noise_sd: FloatArray | float, rng: np.random.Generator) -> FloatArray:
        return np.maximum(rng.standard_gamma(self.shape, eta.shape) / self._rate(eta), TINY)

    def points(self, y: FloatArray, eta: FloatArray) -> Points:
        return GammaPoints(y * self._rate(eta) - self.shape, y * self._rate(eta))

    def invalid(self, y: FloatArray) -> dict[str, BoolArray]:
        return {"negative values": y < 0, "zeros": y == 0}

    def steadied(self, y: FloatArray) -> FloatArray:
        return np.asarray(np.log(y))

    def steadied_mean(self, eta: FloatArray) -> FloatArray:
        return np.asarray(eta + digamma(self.shape) - np.log(self.shape))

    def empirical(self, total: FloatArray, count: FloatArray) -> FloatArray:
        return np.asarray(np.log(np.where(total > 0, total / count, 1)))

    def start(self, y: FloatArray) -> FloatArray:
        """Below its optimum the likelihood is very steep. So tiny values, which say little, start higher."""
        typical = float(np.nanmedian(y)) if np.any(y > 0) else 1.0
        return np.asarray(np.log(np.fmax(y, typical / 10)))
