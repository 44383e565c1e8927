"""The posterior of the curves that a request asks of a block: their moments, and draws of them.

A curve's uncertainty has two parts, which add by the law of total variance: that of its scores given the
population, and that of the population itself, whose draws shift the curve's mean. The paper's method has only
the first.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from frim_bridge.arrays import BoolArray, DrawArray, FloatArray
from frim_bridge.curves.block import Block
from frim_bridge.curves.cumulants import Shape, shape_of
from frim_bridge.curves.request import Request
from frim_bridge.kernels.jit import finite_kernel
from frim_bridge.model.families import Family
from frim_bridge.model.population import combine, spread
from frim_bridge.model.splines import BANDS, Placement
from frim_bridge.system.parallel import checkpoint

ROWS_PER_CHUNK = 128


class Moments(NamedTuple):
    """On the link scale: the `fixed` part, and the `mean` and the `variance` of what is added to it."""

    fixed: FloatArray
    mean: FloatArray
    variance: FloatArray


@dataclass(frozen=True, eq=False)
class Chunk:
    """As many curves as can have the population's draws in memory at once.

    numbers: their positions among the requested curves. moments: (curves, points).
    draw: from a position in the chunk and a random stream, the (real points, draws) of what is added to the fixed
        part. Like the moments, that includes any additive noise of a new observation.
    tails: (curves, points), the variance of the log of a variance that is itself random; None if that is slight.
    """

    numbers: range
    moments: Moments
    draw: Callable[[int, np.random.Generator], DrawArray]
    tails: FloatArray | None = None


class RequestedCurves:
    """One curve for each group of the request's level, at `points`.

    `points` is (points,) if the curves share them, and otherwise (curves, points), padded with NaN.
    """

    def __init__(self, block: Block, request: Request) -> None:
        curves, population = block.model.curves, block.model.population
        self.block, self.request, self.basis = block, request, population.basis
        self.part = request.curve(population)
        self.rows = self.part.level.rows(curves)
        #: Whether the curves have the splines of several channels.
        self.stacked = self.part.is_total and block.model.design.varies
        self.s, self.points = request.at or (curves.locations, curves.locations)
        self.shared = self.points.ndim == 1
        self.with_noise = request.scale == "observation" and block.model.family.has_noise

    def real_points(self, number: int) -> slice | BoolArray:
        """The points of one curve that are not padding."""
        return slice(None) if self.shared else ~np.isnan(self.points[number])

    def family(self, number: int) -> Family:
        """That of one curve's (real points, draws) of new observations."""
        return self._family.at((number, self.real_points(number), None))

    @cached_property
    def _family(self) -> Family:
        model = self.block.model
        return model.family_at(self.rows, self.points) if self.request.scale == "observation" else model.family

    def stream(self, number: int) -> np.random.Generator:
        """A curve's own random stream, so that its draws do not depend on which others were asked for."""
        curves, row = self.block.model.curves, self.rows[number]
        subject = curves.subject[row]
        return np.random.default_rng([int(self.block.streams[subject]), int(row - curves.starts[subject]) + 1])

    def chunks(self) -> Iterator[Chunk]:
        """The curves a few at a time, with the population's uncertainty added to their variance."""
        fixed, mean, variance = self._moments_given_population()
        for start in range(0, len(self.rows), ROWS_PER_CHUNK):
            part = slice(start, start + ROWS_PER_CHUNK)
            shifts = self.block.shifts(self.part, self.rows[part], self.request.with_fixed)
            if shifts is not None:
                variance[part] += self._variance_of_shifts(shifts, part)
            moments = Moments(fixed[part], mean[part], variance[part])
            yield Chunk(range(len(self.rows))[part], moments, partial(self._draw, start, shifts))

    def shape(self, chunk: Chunk) -> Shape:
        """The skewness and the kurtosis of a chunk's curves on the link scale, if there is no remainder."""
        part = slice(chunk.numbers.start, chunk.numbers.stop)
        functions = self._functions if self._functions.ndim == 2 else self._functions[part]
        index = self.block.layout.index[self.rows[part], self.part.components]
        return shape_of(functions, self.block.draws, index, chunk.moments.variance)

    def each(self) -> Iterator[tuple[int, FloatArray, np.random.Generator]]:
        """Each curve's number, its (real points, draws) on the link scale, and its stream."""
        for chunk in self.chunks():
            for position, number in enumerate(chunk.numbers):
                checkpoint()
                real, rng = self.real_points(number), self.stream(number)
                yield number, chunk.draw(position, rng) + chunk.moments.fixed[position, real, None], rng

    @cached_property
    def _functions(self) -> FloatArray:
        if self.part.is_total:
            return self.block.model.functions(self.rows, self.points)
        return self.block.model.population.at(self.points)[..., self.part.columns]

    def _moments_given_population(self) -> Moments:
        """f(s)' E[u] and f(s)' Cov[u] f(s) for the scores u, with the noise's variance for a new observation."""
        model, columns = self.block.model, self.part.components
        score_mean, covariance = self.block.moments
        mean = combine(self._functions, score_mean[self.rows, columns])
        variance = np.maximum(spread(self._functions, covariance[self.rows, columns, columns]), 0)
        if self.with_noise:
            variance += np.mean(np.exp(2 * self.block.scales.noise))
        if not self.request.with_fixed:
            return Moments(np.zeros_like(mean), mean, variance)
        return Moments(model.fixed_part(self.rows, self.points), mean, variance)

    def _variance_of_shifts(self, shifts: DrawArray, part: slice) -> FloatArray:
        if self.stacked:
            moved = self._splines(part).astype(np.float32) @ shifts.transpose(1, 2, 0)
            return np.asarray(np.einsum("vsd,vsd->vs", moved, moved) / (len(shifts) - 1))
        placement = self._shared_placement if self.shared else Placement(self.basis, self.points[part])
        return np.maximum(placement.variance(_covariance_bands(shifts)), 0)

    def _draw(self, first: int, shifts: DrawArray | None, position: int, rng: np.random.Generator) -> DrawArray:
        number, block = first + position, self.block
        real = self.real_points(number)
        functions = self._functions if self._functions.ndim == 2 else self._functions[number, real]
        scores = block.draws[block.layout.index[self.rows[number], self.part.components]]
        draws: DrawArray = functions.astype(np.float32) @ scores
        if shifts is not None:
            alike = self.shared and not self.stacked
            splines = self._shared_splines if alike else self._splines(slice(number, number + 1))[0, real]
            add_shifts(draws, splines.astype(np.float32, copy=False) @ shifts[:, position].T)
        if self.with_noise:
            draws += rng.standard_normal(draws.shape, np.float32) * np.exp(block.drawn_scales.noise).astype(np.float32)
        return draws

    def _splines(self, part: slice) -> FloatArray:
        """(1 or curves, points, splines), for some of the curves."""
        points = self.points[None] if self.shared else self.points[part]
        if self.stacked:
            return self.block.model.splines(self.rows[part], points)
        return self.basis.evaluate(np.eye(self.basis.size), points)

    @cached_property
    def _shared_splines(self) -> DrawArray:
        return np.asarray(self._splines(slice(None))[0], dtype=np.float32)

    @cached_property
    def _shared_placement(self) -> Placement:
        return Placement(self.basis, self.points)


def _covariance_bands(shifts: DrawArray) -> FloatArray:
    """The bands of each row's covariance over the (draws, rows, splines) `shifts`, for `Placement.variance`."""
    draws, rows, splines = shifts.shape
    flat, out = shifts.reshape(draws, -1), np.zeros((rows * splines, BANDS))
    for band in range(BANDS):
        # Products that run over the end of a row land where no point ever looks.
        end = flat.shape[1] - band
        out[:end, band] = np.einsum("rc,rc->c", flat[:, :end], flat[:, band:]) * (2 if band else 1)
    return np.asarray(out.reshape(rows, -1) / (draws - 1))


@finite_kernel
def add_shifts(draws: DrawArray, shifts: DrawArray) -> None:
    """Pair the scores' draws with the population's, which are fewer and so come round again with either sign."""
    for point in range(len(draws)):
        sign = np.float32(1)
        for start in range(0, draws.shape[1], shifts.shape[1]):
            for draw in range(min(shifts.shape[1], draws.shape[1] - start)):
                draws[point, np.uint64(start + draw)] += sign * shifts[point, draw]
            sign = -sign
