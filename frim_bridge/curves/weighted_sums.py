"""A weighted sum over each curve's points, such as its mean or its area, without drawing the curve.

The sum is linear in the scores, the population and the shocks of the residual process. So it is a curve of one point,
whose functions are the sums of the whole curve's.
"""

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray
from frim_bridge.curves.residuals import NoiseAlone, SmoothedRemainder
from frim_bridge.model.population import spread
from frim_bridge.system.caching import cached_property


class SumWithoutRemainder:
    """The sums of the whole linear predictors of `curves`, with these `weights` on their points.

    It answers as `NoiseAlone` does.
    """

    noise_variance = 0.0

    def __init__(self, curves: NoiseAlone, weights: FloatArray) -> None:
        assert curves.request.with_fixed and not curves.with_noise, "Only the linear predictor is summed."
        self.curves, self.weights, self.components = curves, weights, curves.components

    def mean(self) -> FloatArray:
        return self.curves.mean() @ self.weights[:, None]

    @cached_property
    def _splines(self) -> FloatArray:
        """(curves, 1, splines): what an error of 1 in each spline's coefficient adds to the sum."""
        sums = self._of_points[:, None] @ self.curves.splines
        return np.broadcast_to(sums, (len(self.curves.rows), *sums.shape[1:]))

    @property
    def _of_points(self) -> FloatArray:
        return self.weights[None]

    def squares(self, covariance: FloatArray, weights: DrawArray) -> tuple[FloatArray, FloatArray]:
        own = self.curves.own
        of_population = self._splines.astype(np.float32) @ own.of_population
        return np.maximum(spread(self._splines @ own.loadings, covariance), 0), of_population**2 @ weights

    @property
    def variance(self) -> FloatArray | float:
        return 0.0

    def variation(self) -> FloatArray | float:
        return 0.0

    def errors(self, position: int, weights: DrawArray, rng: np.random.Generator) -> DrawArray:
        return self.curves.own.drawn(position, weights, self._splines[position])


class SumWithRemainder(SumWithoutRemainder):
    """With weights u, the smoother's error is a'(remainder + noise) - u'noise, for a = (I - S)'u.

    Given the visit's scales and its volatility that is normal. Its variance has a share from each shock. The mean of
    the volatility over those shares is taken as lognormal, with the spread that it has over a stretch as long as they.
    """

    curves: SmoothedRemainder

    def __init__(self, curves: SmoothedRemainder, weights: FloatArray) -> None:
        super().__init__(curves, weights)
        kalman, wanted = curves.kalman, curves.placed(weights * curves.widening)
        taken = kalman.leftover_of(kalman.covariances_with(wanted)[0])
        self._sensitivity = wanted - kalman.weight * taken
        shares = np.dstack([kalman.covariances_with(self._sensitivity)[1], kalman.weight * taken**2])
        #: (curves, sources): the variances at a dispersion of 1, and at log scales of 0.
        self._sources = shares.sum(axis=1) * np.exp(-curves.model.log_scales[curves.rows])
        by_point = shares.sum(axis=2)
        points = by_point.sum(axis=1) ** 2 / np.maximum(np.sum(by_point**2, axis=1), 1e-300)
        #: (curves,): the variance of the log of the volatility's mean.
        self._spread = curves.process.volatility.spread(points * curves.process.step)

    @property
    def _of_points(self) -> FloatArray:
        return self._sensitivity

    @cached_property
    def _expected(self) -> FloatArray:
        return np.asarray(self.curves.dispersion * self._sources * np.exp(self.curves.log_scales[0]))

    @property
    def variance(self) -> FloatArray:
        return np.asarray(self._expected.sum(axis=1, keepdims=True))

    def variation(self) -> FloatArray:
        logs = self.curves.log_scales[1] + self._spread[:, None, None]
        return np.asarray(np.einsum("vj,vjk,vk->v", self._expected, np.expm1(logs), self._expected).clip(0)[:, None])

    def errors(self, position: int, weights: DrawArray, rng: np.random.Generator) -> DrawArray:
        noise, of_log = self.curves.block.drawn_scales.noise, self._spread[position]
        variances = self._sources[position] @ np.exp(self.curves.draw_log_scales(position, rng) + 2 * noise)
        normal = rng.standard_normal((2, len(variances)))
        own = np.sqrt(variances * np.exp(np.sqrt(of_log) * normal[0] - of_log / 2)) * normal[1]
        return np.asarray(super().errors(position, weights, rng) + own, np.float32)


def summed(curves: NoiseAlone, weights: FloatArray) -> SumWithoutRemainder:
    if isinstance(curves, SmoothedRemainder):
        return SumWithRemainder(curves, weights)
    return SumWithoutRemainder(curves, weights)
