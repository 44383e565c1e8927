"""The posterior of curves that include a visit's remainder.

Given the rest of the linear predictor, B c, the remainder is normal with mean S (y - B c), where S is the Kalman
smoother. So the whole predictor is S y + (B - S B) c, plus the smoother's own error. Near the data B - S B is small
and the components hardly matter. Deep in a gap it is B, and they are all that is known.

The smoother's error is drawn by simulating a visit and smoothing that (Durbin and Koopman 2002). The simulated one
has random scales and volatility. So the mean is the best linear prediction, and the error has the tails that it would.
A `Widening` multiplies the whole predictor's error, and leaves its mean alone.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.curves.block import Block
from frim_bridge.curves.paths import draw_log_scales, simulate_remainder
from frim_bridge.curves.posterior import Chunk, Moments, RequestedCurves, add_shifts
from frim_bridge.curves.request import Request
from frim_bridge.linalg.correlated import Series, pieces
from frim_bridge.model.population import Model, combine, spread
from frim_bridge.model.residuals import NOISE, PROCESSES
from frim_bridge.model.terms import TOTAL


def has_remainder(model: Model, request: Request) -> bool:
    """Whether the requested curves include one. It is part of those that belong to a visit."""
    return model.remainder is not None and request.curve(model.population).level.per_visit


def requested_curves(block: Block, request: Request) -> RequestedCurves:
    """The curves that `request` asks of `block`."""
    return (CurvesWithRemainder if has_remainder(block.model, request) else RequestedCurves)(block, request)


class CurvesWithRemainder(RequestedCurves):
    """A level's curve is the whole predictor less the parts that are not in the level."""

    def chunks(self) -> Iterator[Chunk]:
        width = self.block.model.curves.values.shape[1] + (0 if self.request.at is None else len(self.points))
        for rows in pieces(len(self.rows), width):
            visits = _Visits(self, self.rows[rows])
            yield Chunk(range(len(self.rows))[rows], visits.moments, visits.draw, visits.tails())


class _Visits:
    """A few visits, filtered at their own locations and at those asked for."""

    def __init__(self, curves: RequestedCurves, rows: IntArray) -> None:
        self.curves, self.rows, self.block, self.model = curves, rows, curves.block, curves.block.model
        assert self.model.remainder is not None
        self.process, self.series, self.positions = self.model.remainder.process, Series.of(self.model, rows), None
        if curves.request.at is not None and not np.array_equal(curves.points, self.model.curves.locations):
            self.series, self.positions = self.series.including(curves.points)
        #: (visits, sources): the posterior mean and variance of the log scales.
        self._scale_centers = self.model.unrounded_log_scales[rows]
        self._scale_variances = np.einsum("vjj->vj", self.model.scale_posterior.covariance[rows])
        #: The same covariances. Where tails must stay normal, each scale is held at its posterior mean instead.
        self._scale_covariances = self.model.scale_posterior.covariance[rows]
        if self.model.family.is_on_log_scale:
            self._scale_centers = self._scale_centers + self._scale_variances / 2
            self._scale_variances, self._scale_covariances = 0 * self._scale_variances, 0 * self._scale_covariances
        self.points = curves.points if curves.shared else curves.points[rows]
        self.kalman = self.series.filter(self.process, self.model.log_scales[rows])
        splines = self.model.splines(rows, self.series.locations)
        #: B, and B - S B, at the points asked for.
        self.splines, self.unsmoothed = self._asked(splines), self._asked(self.kalman.leftover(splines))
        population = self.model.population
        functions = self.model.design.stack_random(population.functions, population.random_terms)
        # The eigenfunctions that are not in the level, with zeros for those that are.
        outside = functions.copy()
        outside[:, curves.part.columns] = 0
        passed, others = self.unsmoothed @ functions, self.splines @ outside
        #: (visits, points, components): what the scores' mean adds to the curves, and what their error adds.
        self.functions = self.errors = self.model.multiplied(passed - others, rows)
        self.widening: FloatArray = np.ones(self.functions.shape[:2])
        if self.process.widening is not None:
            self.widening = self.process.widening.at(self._asked(self.series.gap_lengths()))
            self.errors = self.model.multiplied(self.widening[:, :, None] * passed - others, rows)

    def _asked(self, values: FloatArray) -> FloatArray:
        """The points asked for, of (1 or visits, points, ...) `values`."""
        if self.positions is None:
            return values
        return values[np.arange(len(values))[:, None], self.positions]

    @cached_property
    def _shifts(self) -> DrawArray | None:
        """(visits, points, population draws): how far each draw of the population moves the curves' means."""
        request, total = self.curves.request, self.model.population.random_terms.curve(TOTAL.name)
        whole = self.block.shifts(total, self.rows, with_fixed=True)
        if whole is None:
            return None
        moved: DrawArray = self.unsmoothed.astype(np.float32) @ np.ascontiguousarray(whole.transpose(1, 2, 0))
        if self.process.widening is not None:
            moved *= self.widening[:, :, None]
        if not request.with_fixed and (own := self.block.shifts(self.curves.part, self.rows, False)) is not None:
            # The visit's own curve is in channel 0, which comes first.
            whole[:, :, : own.shape[2]] -= own
            moved -= self.splines.astype(np.float32) @ np.ascontiguousarray(whole.transpose(1, 2, 0))
        return moved

    @cached_property
    def _own_variances(self) -> tuple[FloatArray, FloatArray]:
        """The variance of the smoother's error, and that of a new observation's noise if one is asked for."""
        dispersion = np.mean(np.exp(2 * self.block.scales.noise)) * self.widening**2
        # The log of each scale's posterior mean. Working observations have no scale of their own.
        expected = (self._scale_centers + self._scale_variances / 2) * [1, 1, self.model.family.has_noise]
        error = dispersion * self._asked(self.series.filter(self.process, expected).variance())
        if not self.curves.with_noise:
            return error, np.zeros_like(error)
        return error, dispersion * self._typical_noise * np.exp(expected[:, NOISE, None])

    @cached_property
    def _typical_noise(self) -> FloatArray:
        typical = self.process.variances_at(self.points)[..., NOISE]
        return np.broadcast_to(typical, self.functions.shape[:2])

    @cached_property
    def moments(self) -> Moments:
        model, series, population = self.model, self.series, self.model.population
        score_mean, covariance = (part[self.rows] for part in self.block.moments)
        fixed = model.fixed_part(self.rows, self.points)
        data = series.values - model.offset(self.rows, series.locations)
        smoothed_data = self._asked(data - self.kalman.leftover(data[:, :, None])[:, :, 0])
        smoothed_data += model.offset(self.rows, self.points)
        coefficients = model.design.matrix[self.rows] @ model.design.stack_fixed(population.coefficients).T
        mean = smoothed_data + combine(self.unsmoothed, coefficients) - fixed + combine(self.functions, score_mean)
        variance = np.maximum(spread(self.errors, covariance), 0) + sum(self._own_variances)
        if self._shifts is not None:
            variance += np.einsum("vsd,vsd->vs", self._shifts, self._shifts) / (self._shifts.shape[2] - 1)
        return Moments(fixed if self.curves.request.with_fixed else np.zeros_like(fixed), mean, variance)

    def tails(self) -> FloatArray:
        """Roughly how much the log of each point's variance varies with the visit's scales and its volatility.

        The error at a point comes from the shocks since the nearest data, as far back as the remainder remembers.
        """
        process, (error, noise), variance = self.process, self._own_variances, self.moments.variance
        shares = process.variances * np.exp(self._scale_centers) * [1, 1, self.curves.with_noise]
        of_scales = np.sum(shares * self._scale_variances, axis=1) / shares.sum(axis=1)
        memory = shares[:, PROCESSES] @ process.ranges / shares[:, PROCESSES].sum(axis=1)
        stretch = np.clip(2 * self._asked(self.series.to_data.min(axis=0)), process.step, 2 * memory[:, None])
        table = np.geomspace(process.step, 2 * max(process.ranges.max(), process.step), 20)
        local = error * np.interp(stretch, table, np.sqrt(np.expm1(process.volatility.spread(table))))
        local += noise * np.sqrt(np.expm1(process.volatility.variance))
        variation = local**2 + (error + noise) ** 2 * np.expm1(of_scales)[:, None]
        if self._shifts is not None:
            # With few subjects the population's own posterior has heavy tails.
            squares = np.square(self._shifts / np.sqrt(np.maximum(variance, 1e-300))[:, :, None].astype(np.float32))
            excess = np.einsum("vsd,vsd->vs", squares, squares) / (3 * squares.shape[2]) - squares.mean(axis=2) ** 2
            variation += np.maximum(excess, 0) * variance**2
        return np.asarray(np.log1p(variation / np.maximum(variance, 1e-300) ** 2))

    def draw(self, position: int, rng: np.random.Generator) -> DrawArray:
        """One curve's mean, plus what its scores, the population and its own remainder add to it."""
        block, row = self.block, self.rows[position]
        deviations = block.draws[block.layout.index[row]] - block.moments[0][row, :, None].astype(np.float32)
        draws: DrawArray = self.errors[position].astype(np.float32) @ deviations
        if self._shifts is not None:
            add_shifts(draws, self._shifts[position])
        draws += self.widening[position, :, None] * self._draw_own(position, rng) * np.exp(block.drawn_scales.noise)
        draws += self.moments.mean[position, :, None]
        return draws[self.curves.real_points(row)]

    def _draw_own(self, position: int, rng: np.random.Generator) -> FloatArray:
        """The smoother's error, and a new observation's noise if one is asked for, at unit dispersion."""
        row, kalman, count = self.rows[position], self.kalman.one(position), len(self.block.drawn_scales)
        center, filtered = self._scale_centers[position], self.model.log_scales[row]
        log_factors = draw_log_scales(center - filtered, self._scale_covariances[position], count, rng)
        log_factors[NOISE] *= self.model.family.has_noise
        distances = self.series.distances[position % len(self.series.distances)]
        path, noise_factor = simulate_remainder(kalman, distances, self.process.volatility, log_factors, rng)
        noise_sd = np.divide(1, np.sqrt(kalman.weight[0]), out=np.zeros(len(path)), where=kalman.weight[0] > 0)
        noise = rng.standard_normal(path.shape, np.float32) * noise_factor * noise_sd[:, None]
        error = kalman.leftover((path + noise)[None])[0] - noise
        asked = slice(None) if self.positions is None else self.positions[position % len(self.positions)]
        if not self.curves.with_noise:
            return np.asarray(error[asked])
        new_sd = np.sqrt(self._typical_noise[position] * np.exp(filtered[NOISE]))[:, None]
        new_noise = rng.standard_normal((len(new_sd), count), np.float32) * noise_factor[asked]
        return np.asarray(error[asked] + new_sd * new_noise)
