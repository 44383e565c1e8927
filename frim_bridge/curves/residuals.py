"""What the residual process adds to some curves, and how it changes what their scores and the population add.

Given the rest of the linear predictor, B c, the remainder is normal with mean S (y - B c), where S is the Kalman
smoother. So the whole predictor is S y + (B - S B) c, plus the smoother's own error. Near the data B - S B is small
and the components hardly matter. Deep in a gap it is B, and they are all that is known. Without a remainder S is 0.

The smoother's error is drawn by simulating a visit and smoothing that (Durbin and Koopman 2002). The simulated one
has random variances and volatility. So the mean is the best linear prediction, and the error has the tails that it
would. The error in c goes through the smoother with it, so a draw takes one pass over the points.

A `Widening` multiplies the whole predictor's error, and leaves its mean alone.
"""

import numpy as np
from scipy.linalg import block_diag

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.curves.block import Block
from frim_bridge.curves.paths import simulate_remainder
from frim_bridge.curves.request import CurveRequest
from frim_bridge.curves.spline_errors import SplineErrors
from frim_bridge.kernels.normal import standard_normal
from frim_bridge.linalg.correlated import Series
from frim_bridge.linalg.packed import roots
from frim_bridge.linalg.state_space import VARIANCE
from frim_bridge.model.population import combine, spread, symmetric_root
from frim_bridge.model.residuals import NOISE, PROCESSES
from frim_bridge.model.terms import TOTAL
from frim_bridge.smoothing.banded import BandedSplines
from frim_bridge.system.caching import cached_property


def residuals_of(block: Block, request: CurveRequest, rows: IntArray, points: FloatArray) -> "NoiseAlone":
    """Those of the requested curves at the visits `rows`. A remainder belongs to the curves of visits."""
    smoothed = request.curve(block.model.population).level.per_visit and not block.model.process.is_white
    return (SmoothedRemainder if smoothed else NoiseAlone)(block, request, rows, points)


class NoiseAlone:
    """Curves without a remainder, at `points` that they share or that have a row for each. Arrays are (curves, points).

    components: those on whose scores the curves depend.
    """

    def __init__(self, block: Block, request: CurveRequest, rows: IntArray, points: FloatArray) -> None:
        self.block, self.model, self.request, self.rows, self.points = block, block.shown, request, rows, points
        self.curve = request.curve(self.model.population)
        self.own, self.components = SplineErrors(block, self.curve, rows, request.with_fixed), self.curve.components
        self.with_noise = request.scale == "observation" and self.model.family.has_noise
        self.dispersion = float(np.mean(np.exp(2 * block.scales.noise)))
        self.noise_variance = self.with_noise * self.model.family.noise_variance

    @cached_property
    def splines(self) -> FloatArray:
        """(1 or curves, points, splines), for the coefficients of the `own` errors."""
        return self.model.splines(self.rows, self.points)[:, :, : self.own.loadings.shape[1]]

    @cached_property
    def _banded(self) -> BandedSplines:
        return self.model.banded_splines(self.rows, self.points)

    @cached_property
    def error_functions(self) -> FloatArray:
        """(points, components), or one such for each curve: what the error of the scores adds to the curves."""
        if self.curve.is_usual:
            return self.splines @ self.own.loadings
        if self.curve.is_total:
            return self.model.functions(self.rows, self.points)
        return self.model.population.at(self.points)[..., self.curve.columns]

    def mean(self) -> FloatArray:
        return self._of_population + combine(self.error_functions, self.own.score_mean)

    @property
    def variance(self) -> FloatArray | float:
        """That of a new observation's noise, if one is asked for."""
        return self.dispersion * self.noise_variance

    @cached_property
    def _of_population(self) -> FloatArray | float:
        """What the curves have of `Model.fixed_part`: all of it, the shared levels' part, or none."""
        if self.request.with_fixed:
            return self.model.fixed_part(self.rows, self.points)
        return self.model.shared_part(self.rows, self.points) if self.curve.is_total else 0.0

    def variation(self) -> FloatArray | float:
        """The variance of the `variance`, which is itself uncertain."""
        return float(np.var(np.exp(2 * self.block.scales.noise))) * self.with_noise

    def squares(self, covariance: FloatArray, weights: DrawArray) -> tuple[FloatArray, FloatArray]:
        """The variance from the scores, which have this `covariance`; and the population's squared errors @ `weights`.

        Those errors are `Block.population_errors`, at the points.
        """
        errors = self._banded.times(self.own.of_population)
        return np.maximum(spread(self.error_functions, covariance), 0), np.square(errors, out=errors) @ weights

    def errors(self, position: int, weights: DrawArray, rng: np.random.Generator) -> DrawArray:
        """(points, draws) of one curve, less its mean. `weights` are those of the chance means' directions."""
        errors: DrawArray = self._banded.take(position).times(self.own.drawn(position, weights)[None])[0]
        if self.with_noise:
            errors += self._new_noise(errors.shape, rng) * np.exp(self.block.drawn_scales.noise, dtype=np.float32)
        return errors

    def _new_noise(self, shape: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
        return self.model.family.heavier(standard_normal(rng, shape), rng)


class SmoothedRemainder(NoiseAlone):
    """A few visits, filtered at their own locations and at those asked for.

    A level's curve is the whole predictor less all that is not in the level.
    """

    def __init__(self, block: Block, request: CurveRequest, rows: IntArray, points: FloatArray) -> None:
        super().__init__(block, request, rows, points)
        model, self.components = self.model, slice(None)
        self.process, self.series, self.positions = model.process, Series.of(model, rows), None
        if request.at is not None and not np.array_equal(points, model.curves.locations):
            self.series, self.positions = self.series.including(points)
        self.kalman = self.series.filter(self.process, model.log_scales[rows])
        self.widening: FloatArray = np.ones((len(rows), points.shape[-1]))
        if len(self.process.widening.factors):
            self.widening = self.process.widening.at(self._asked(self.series.gap_lengths()))
        total = model.population.random_terms.curve(TOTAL.name)
        self.whole = self.own if request.with_fixed else SplineErrors(block, total, rows, True)

    @cached_property
    def splines(self) -> FloatArray:
        """B, at all the points of the series."""
        return self.model.splines(self.rows, self.series.locations)

    @cached_property
    def _banded(self) -> BandedSplines:
        return self.model.banded_splines(self.rows, self.series.locations)

    @cached_property
    def _banded_asked(self) -> BandedSplines:
        return self._banded if self.positions is None else self._banded.at(self.positions)

    def _asked(self, values: FloatArray) -> FloatArray:
        """The points asked for, of (1 or visits, points, ...) `values`."""
        if self.positions is None:
            return values
        return values[np.arange(len(values))[:, None], self.positions]

    def placed(self, values: FloatArray) -> FloatArray:
        """The reverse of `_asked`, with 0 at the other points."""
        if self.positions is None:
            return values
        found = np.zeros(self.series.values.shape)
        found[np.arange(len(found))[:, None], self.positions] = values
        return found

    @cached_property
    def _outside(self) -> FloatArray:
        """The loadings of the whole predictor, with zeros for the components of the level."""
        loadings = self.whole.loadings.copy()
        loadings[:, :, self.curve.components] = 0
        return loadings

    def mean(self) -> FloatArray:
        model, rows, series, scores = self.model, self.rows, self.series, self.whole.score_mean
        expected = model.fixed_part(rows, series.locations) + self._at_points(combine(self.whole.loadings, scores))
        left = self.kalman.leftover_of(series.values - expected)
        whole = self._asked(series.values - left)
        if not self.curve.is_total:
            whole -= self._asked(self._at_points(combine(self._outside, scores)))
        return whole if self.request.with_fixed else whole - model.fixed_part(rows, self.points) + self._of_population

    def _at_points(self, coefficients: FloatArray) -> FloatArray:
        return combine(self.splines[0] if len(self.splines) == 1 else self.splines, coefficients)

    @cached_property
    def variance(self) -> FloatArray:
        """That of the smoother's error, and of a new observation's noise if one is asked for."""
        return np.add(*self._own_variances)

    @cached_property
    def log_scales(self) -> tuple[FloatArray, FloatArray]:
        """The (visits, sources) logs of the scales' posterior means, and the covariance of the logs.

        That includes the doubt about the typical variances. Where tails must stay normal it is 0.
        """
        covariance, doubt = self.model.scale_posterior.covariance[self.rows], self.process.doubt
        expected = self.model.mean_log_scales[self.rows]
        # A lognormal variable with this variance of its log has the `doubt` as its squared coefficient of variation.
        shrunk = np.sqrt(np.log1p(np.diag(doubt)) / np.maximum(np.diag(doubt), 1e-300))
        # Working observations have no scale of their own.
        free = np.array([1, 1, self.model.family.has_noise])
        covariance = (covariance + doubt * np.outer(shrunk, shrunk)) * np.outer(free, free)
        return expected, covariance * (not self.model.family.is_on_log_scale)

    @cached_property
    def _own_variances(self) -> tuple[FloatArray, FloatArray]:
        """The variance of the smoother's error, and that of a new observation's noise if one is asked for."""
        dispersion, expected = self.dispersion * self.widening**2, self.log_scales[0]
        error = dispersion * self._asked(self.series.filter(self.process, expected).smoothed().at_points(VARIANCE))
        return error, dispersion * self._typical_noise * np.exp(expected[:, NOISE, None]) * self.noise_variance

    @cached_property
    def _typical_noise(self) -> FloatArray:
        return np.broadcast_to(self.process.variances_at(self.points)[..., NOISE], self.widening.shape)

    def variation(self) -> FloatArray:
        """Roughly: a point's error comes from the shocks since the nearest data, within the remainder's range."""
        process, (error, noise), (expected, covariance) = self.process, self._own_variances, self.log_scales
        shares = process.variances * np.exp(expected) * [1, 1, self.with_noise]
        of_scales = np.einsum("vj,vjk,vk->v", shares, np.expm1(covariance), shares) / shares.sum(axis=1) ** 2
        memory = shares[:, PROCESSES] @ process.ranges / shares[:, PROCESSES].sum(axis=1)
        stretch = np.clip(2 * self._asked(self.series.to_data.min(axis=0)), process.step, 2 * memory[:, None])
        table = np.geomspace(process.step, 2 * max(process.ranges.max(), process.step), 20)
        local = error * np.interp(stretch, table, np.sqrt(np.expm1(process.volatility.spread(table))))
        local += noise * np.sqrt(np.expm1(process.volatility.variance))
        return np.asarray(local**2 + (error + noise) ** 2 * np.maximum(of_scales, 0)[:, None])

    def squares(self, covariance: FloatArray, weights: DrawArray) -> tuple[FloatArray, FloatArray]:
        """The directions of the scores' error go through the smoother with the population's errors."""
        root, whole, own = roots(np.array(covariance, order="C")).mT, self.whole.of_population, self.own.of_population
        errors = self._banded.times(np.concatenate([self.whole.loadings @ root, whole], axis=2, dtype=np.float32))
        errors = np.ascontiguousarray(self._asked(self.kalman.leftover(errors)))
        if len(self.process.widening.factors):
            errors *= self.widening[:, :, None].astype(np.float32)
        if not self.request.with_fixed:
            outside = np.concatenate([self._outside @ root, _less(whole, own)], axis=2, dtype=np.float32)
            self._banded_asked.times(-outside, errors)
        found = np.square(errors, out=errors) @ block_diag(np.ones((root.shape[2], 1), np.float32), weights)
        return found[:, :, 0].astype(float), found[:, :, 1:]

    def errors(self, position: int, weights: DrawArray, rng: np.random.Generator) -> DrawArray:
        kalman = self.kalman.of_one(position)
        filtered, whole = self.model.log_scales[self.rows[position]], self.whole.drawn(position, weights)
        log_factors = self.draw_log_scales(position, rng) - filtered[:, None] + 2 * self.block.drawn_scales.noise
        distances = self.series.distances[position % len(self.series.distances)]
        data, noise_factor = simulate_remainder(kalman, distances, self.process.volatility, log_factors, rng)
        noise = standard_normal(rng, data.shape)
        noise *= noise_factor
        noise *= np.divide(1, np.sqrt(kalman.weight.T), out=np.zeros_like(data[:, :1]), where=kalman.weight.T > 0)
        data += noise
        errors: DrawArray = kalman.leftover(self._banded.take(position).times(whole[None], data[None]))[0]
        errors -= noise
        asked = slice(None) if self.positions is None else self.positions[position % len(self.positions)]
        errors = errors[asked]
        if self.with_noise:
            new_sd = np.sqrt(self._typical_noise[position] * np.exp(filtered[NOISE]), dtype=np.float32)
            errors += self._new_noise(errors.shape, rng) * noise_factor[asked] * new_sd[:, None]
        errors *= self.widening[position, :, None].astype(np.float32)
        if not self.request.with_fixed:
            self._banded_asked.take(position).times(
                -_less(whole, self.own.drawn(position, weights))[None], errors[None]
            )
        return errors

    def draw_log_scales(self, position: int, rng: np.random.Generator) -> FloatArray:
        """(sources, draws) of one visit."""
        mean, root = (own[position] for own in self._law_of_log_scales)
        return np.asarray(mean[:, None] + root @ standard_normal(rng, (len(mean), len(self.block.drawn_scales))))

    @cached_property
    def _law_of_log_scales(self) -> tuple[FloatArray, FloatArray]:
        expected, covariance = self.log_scales
        return expected - np.einsum("vjj->vj", covariance) / 2, symmetric_root(covariance)


def _less(whole: DrawArray, own: DrawArray) -> DrawArray:
    """A difference of (..., splines, n) coefficients. The visit's own curve is in channel 0, which comes first."""
    others = whole.copy()
    others[..., : own.shape[-2], :] -= own
    return others
