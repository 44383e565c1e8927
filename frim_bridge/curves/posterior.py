"""The posterior of the curves that a request asks of a block, on the link scale: their moments, and draws of them.

A curve is its mean plus four errors, whose variances add:

1. that of its scores, given the population;
2. that of its visit's residual process, given the scores;
3. that of the population, whose draws move the curve's mean;
4. that of the groups' chance means, which has Student's distribution.

The paper's method has only the first.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.blas import sger
from scipy.special import ndtri, stdtrit

from frim_bridge.arrays import BoolArray, DrawArray, FloatArray
from frim_bridge.curves.block import Block
from frim_bridge.curves.limits import mixture_quantile
from frim_bridge.curves.request import CurveRequest
from frim_bridge.curves.residuals import residuals_of
from frim_bridge.curves.spline_errors import common_weights
from frim_bridge.curves.weighted_sums import summed
from frim_bridge.linalg.correlated import pieces
from frim_bridge.model.population import ChanceMeans
from frim_bridge.model.usual import repeats
from frim_bridge.system.caching import cached_property


class CurvePosterior:
    """One curve for each group of the request's level, whose first visits are the `rows`.

    `points` is (points,) if the curves share them, and otherwise (curves, points), padded with NaN.
    """

    def __init__(self, block: Block, request: CurveRequest) -> None:
        curves, population, draws = block.model.curves, block.model.population, block.population_draws
        self.block, self.request, self.curve = block, request, request.curve(population)
        self.rows = self.curve.level.rows(curves)
        self.s, self.points = request.at or (curves.locations, curves.locations)
        self.chance_means = draws.chance_means if draws else ChanceMeans.of(population.coefficients.shape)

    @property
    def shape(self) -> tuple[int, int]:
        """(curves, points)."""
        return len(self.rows), self.points.shape[-1] if self.request.weights is None else 1

    def real_points(self, number: int) -> slice | BoolArray:
        """The points of one curve that are not padding."""
        return slice(None) if self.points.ndim == 1 else ~np.isnan(self.points[number])

    def stream(self, number: int) -> np.random.Generator:
        """A curve's own random stream, so that its draws do not depend on which others were asked for."""
        curves, row = self.block.model.curves, self.rows[number]
        subject = curves.subject[row]
        return np.random.default_rng([int(self.block.streams[subject]), int(row - curves.starts[subject]) + 1])

    @cached_property
    def weights(self) -> DrawArray:
        return common_weights(self.chance_means, self.block.seed, len(self.block.drawn_scales))

    @cached_property
    def widening(self) -> FloatArray:
        """(curves, 1): the factor on each one's error. Only usual curves have one."""
        if self.request.design_effects is None:
            return np.ones((len(self.rows), 1))
        return np.sqrt(self.request.design_effects[np.bincount(repeats(self.block.model)[1]), None])

    def chunks(self) -> Iterator["Chunk"]:
        width = self.block.model.curves.values.shape[1] + (0 if self.request.at is None else len(self.points))
        return (Chunk(self, range(len(self.rows))[piece]) for piece in pieces(len(self.rows), width))


class Chunk:
    """As many curves as can have the population's draws in memory at once. Arrays are (curves, points).

    numbers: their positions among the requested curves.
    Everything includes the additive noise of a new observation, if one is asked for.
    """

    def __init__(self, curves: CurvePosterior, numbers: range) -> None:
        self.curves, self.numbers, self.block, self.rows = curves, numbers, curves.block, curves.rows[numbers]
        self.points = curves.points if curves.points.ndim == 1 else curves.points[numbers]
        residuals, weights = residuals_of(curves.block, curves.request, self.rows, self.points), curves.request.weights
        self.residuals = residuals if weights is None else summed(residuals, weights)
        self.mean, self.widening = self.residuals.mean(), curves.widening[numbers]
        #: The error that comes with being relative to the reported coefficients.
        self.leftover = np.zeros_like(self.mean)
        if self.block.reported is not None and not curves.request.with_fixed:
            moved, error = self.block.reported.leftover(self.block.model, curves.curve, self.rows, self.points)
            self.mean, self.leftover = self.mean + moved, self.leftover + error

    @cached_property
    def _degrees(self) -> FloatArray:
        """The distinct degrees of freedom of the chance means."""
        return np.unique(self.curves.chance_means.degrees)

    @cached_property
    def _squares(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The variance from the scores, that over the population's draws, and the chance means' squares.

        Those have a further axis, for their `_degrees`.
        """
        own, degrees, draws = self.residuals.components, self.curves.chance_means.degrees, self.block.population_draws
        count = len(draws.loadings) if draws else 0
        weights = block_diag(np.ones((count, 1)) / max(count - 1, 1), degrees[:, None] == self._degrees)
        of_scores, others = self.residuals.squares(
            self.block.moments[1][self.rows, own, own], weights.astype(np.float32)
        )
        return of_scores, others[:, :, 0], others[:, :, 1:]

    def _of_chance(self, factors: FloatArray) -> FloatArray | float:
        """The chance means' squares, with a factor for each of the `_degrees`."""
        return sum(float(factor) * self._squares[2][:, :, number] for number, factor in enumerate(factors))

    @cached_property
    def _normal_variance(self) -> FloatArray:
        """That of all but the chance means."""
        return np.asarray(self.residuals.variance + self._squares[0] + self._squares[1] + self.leftover**2)

    @cached_property
    def variance(self) -> FloatArray:
        """Under 3 degrees of freedom a t distribution has none, and that of 3 stands in."""
        degrees = np.maximum(self._degrees, 3)
        return np.asarray((self._normal_variance + self._of_chance(degrees / (degrees - 2))) * self.widening**2)

    def reach(self, prob: float) -> FloatArray | None:
        """The half-width of a pointwise band. None if only the draws can tell: for sampled scores, or Student's noise.

        The errors are normal but for their variances, which vary with the SDs and the visit's scales. Each chance mean
        has its own t quantile.
        """
        if not self.block.model.has_normal_scores or self.residuals.noise_variance > 1:
            return None
        of_sds = self.block.variation(self.rows, self.residuals.components)[:, None] * self._squares[0] ** 2
        tails = np.log1p((of_sds + self.residuals.variation()) / np.maximum(self._normal_variance, 1e-150) ** 2)
        student = stdtrit(self._degrees, (1 + prob) / 2)
        normal = mixture_quantile((1 + prob) / 2, tails) ** 2 * self._normal_variance
        return np.asarray(np.sqrt(normal + self._of_chance(student**2)) * self.widening)

    def errors(self, position: int, rng: np.random.Generator) -> DrawArray:
        """(real points, draws): joint draws of one curve, less its mean."""
        errors = self.residuals.errors(position, self.curves.weights[:-1], rng)
        if self.leftover[position].any():
            errors = sger(1, self.curves.weights[-1], self.leftover[position], a=errors.T, overwrite_a=True).T
        if self.widening[position] != 1:
            errors *= np.float32(self.widening[position, 0])
        return errors[self.curves.real_points(self.numbers[position])]

    def marginal_errors(self, position: int) -> DrawArray:
        """Evenly spaced quantiles of each point's normal distribution, which serve a pointwise band as draws would."""
        sd, count = (
            np.sqrt(self.variance[position, self.curves.real_points(self.numbers[position])]),
            len(self.block.scales),
        )
        return np.outer(sd, ndtri(np.arange(1, count + 1) / (count + 1))).astype(np.float32)
