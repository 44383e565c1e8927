"""The evidence of visits that have a correlated remainder, which is integrated out by the Kalman filter."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray, Rows
from frim_bridge.kernels.lanes import LANES
from frim_bridge.linalg.evidence import (
    SQUARES_FLOOR,
    DenseEvidence,
    Evidence,
    first_of_each,
    on_own_scores,
    room_for_dense,
    score_layout,
    visit_patterns,
)
from frim_bridge.linalg.independent import Sites, gather
from frim_bridge.linalg.quadratic import Quadratic
from frim_bridge.linalg.state_space import DEGREES, SQUARES, Columns, Filter, Smoothed, Steps
from frim_bridge.model.population import ALL, Model
from frim_bridge.model.residuals import NOISE, PROCESSES, ResidualProcess
from frim_bridge.system.parallel import checkpoint, in_threads

#: With a column for each spline, this many points fit in the processor's cache.
POINTS_PER_PIECE = 16_000


@dataclass(frozen=True, eq=False)
class Series:
    """Some visits' data as the filter takes them: (visits, points) `values` and `weights`, both 0 where missing.

    locations: (1 or visits, points), ascending and padded with NaN.
    anchors: where each point takes the profiles from. A point that was put between two of a visit's own has the
        anchor of the later one, so that putting it there changes nothing about the others.
    extra: that of `Working`.
    """

    locations: FloatArray
    anchors: FloatArray
    values: FloatArray
    weights: FloatArray
    extra: FloatArray | float = 0.0

    @classmethod
    def of(cls, model: Model, rows: Rows) -> "Series":
        locations = np.atleast_2d(model.curves.locations_of(rows))
        if (working := model.residuals.working) is not None:
            own = working.take(rows)
            return cls(locations, locations, own.values, own.weights, 0.0 if own.extra is None else own.extra)
        values = model.curves.values[rows]
        seen = ~np.isnan(values)
        return cls(locations, locations, np.where(seen, values, 0), seen.astype(float))

    def including(self, points: FloatArray) -> tuple["Series", IntArray]:
        """The series with `points` added as missing ones, and their (1 or visits, points) positions in it."""
        added = np.broadcast_to(points, (len(self.locations), len(points)))
        anchors = [np.fmax(points, np.append(own, np.nan)[own.searchsorted(points)]) for own in self.locations]
        order = np.argsort(np.hstack([added, self.locations]), axis=1, kind="stable")

        def merged(new: FloatArray, own: FloatArray) -> FloatArray:
            return np.take_along_axis(np.hstack([new, own]), order, axis=1)

        nothing = np.zeros((len(self.values), len(points)))
        series = Series(
            merged(added, self.locations),
            merged(np.array(anchors), self.anchors),
            merged(nothing, self.values),
            merged(nothing, self.weights),
            merged(nothing, self.extra) if isinstance(self.extra, np.ndarray) else 0.0,
        )
        return series, np.argsort(order, axis=1)[:, : len(points)]

    @cached_property
    def distances(self) -> FloatArray:
        """From the point before: infinite for the first, and 0 for padding."""
        return np.fmax(np.diff(self.locations, prepend=-np.inf), 0, dtype=float)

    @cached_property
    def to_data(self) -> FloatArray:
        """(2, visits, points): how far the observed points before and after are; infinite if there is none."""
        seen, locations = self.weights > 0, np.nan_to_num(self.locations)
        before = np.maximum.accumulate(np.where(seen, locations, -np.inf), axis=1)
        after = np.minimum.accumulate(np.where(seen, locations, np.inf)[:, ::-1], axis=1)[:, ::-1]
        return np.array([locations - before, after - locations])

    def gap_lengths(self) -> FloatArray:
        """(visits, points): of the gap that each lies in. One beyond the data counts as the middle of a gap."""
        lengths, nearest = self.to_data.sum(axis=0), self.to_data.min(axis=0)
        return np.asarray(np.where(np.isfinite(lengths) & (nearest > 0), lengths, 2 * nearest))

    def filter(self, process: ResidualProcess, log_scales: FloatArray) -> Filter:
        """The filter of visits with these (visits, sources) `log_scales`."""
        if len(self.locations) > 1:
            return self.filter_at(process.ranges, process.variances_at(self.anchors), np.exp(log_scales))
        steps, variances = _on_grid(process, self.distances.tobytes(), self.anchors.astype(float).tobytes())
        return self._filter(steps, variances, np.exp(log_scales))

    def filter_at(self, ranges: FloatArray, variances: FloatArray, scales: FloatArray) -> Filter:
        """The same, from the process's `variances` at the anchors."""
        return self._filter(Steps.over(self.distances, ranges, variances[..., PROCESSES]), variances, scales)

    def _filter(self, steps: Steps, variances: FloatArray, scales: FloatArray) -> Filter:
        noise = variances[..., NOISE] * scales[:, NOISE, None]
        return Filter(steps, scales[:, PROCESSES], self.weights / (noise + self.weights * self.extra))

    def sources(self, kalman: Filter, columns: Columns) -> Smoothed:
        """`Filter.smoothed` of one of its filters, with the noise's squares and degrees net of the `extra`."""
        found = kalman.smoothed(columns)
        if isinstance(self.extra, np.ndarray):
            found.weigh([SQUARES.start + NOISE, DEGREES.start + NOISE], 1 - kalman.weight * self.extra)
        return found


@lru_cache(maxsize=4)
def _on_grid(process: ResidualProcess, distances: bytes, anchors: bytes) -> tuple[Steps, FloatArray]:
    """The steps and the variances, which work that goes a few visits at a time asks for again and again."""
    variances = process.variances_at(np.frombuffer(anchors)[None])
    return Steps.over(np.frombuffer(distances)[None], process.ranges, variances[..., PROCESSES]), variances


def pieces(count: int, width: int) -> Iterator[slice]:
    """Cut `count` visits of `width` points into pieces that the filter takes at once, and that fill its lanes."""
    step = POINTS_PER_PIECE // width
    step = step + -step % LANES if step > 1 else 1
    for start in range(0, count, step):
        checkpoint()
        yield slice(start, start + step)


def evidence_of(model: Model, sites: Sites | None = None) -> Evidence:
    """The evidence of `model`'s data, with or without a remainder. Only a model without one takes `sites`."""
    if model.process.is_white:
        return gather(model, sites)
    curves, pattern, log_scales = model.curves, visit_patterns(model), model.log_scales
    gram, is_first = room_for_dense(model, int(pattern.max()) + 1), first_of_each(pattern)
    shared = None if model.design.varies or not curves.regular else model.splines(ALL, curves.locations)
    linear = np.empty((curves.n_visits, gram.shape[1]))

    def fill(rows: slice) -> float:
        series, first = Series.of(model, rows), is_first[rows]
        splines = model.splines(rows, curves.locations_of(rows)) if shared is None else shared
        kalman, centred = series.filter(model.process, log_scales[rows]), series.values - model.fixed_part(rows)
        if first.any():
            whitened = kalman.take(first).whiten(splines if len(splines) == 1 else splines[first])
            gram[pattern[rows][first]] = whitened.mT @ whitened
        pull = kalman.weight * kalman.leftover_of(centred)
        linear[rows] = pull @ splines[0] if len(splines) == 1 else (pull[:, None] @ splines)[:, 0]
        return float(np.vdot(centred, pull))

    squares = sum(in_threads(fill, pieces(*curves.values.shape)))
    return DenseEvidence(model.design, gram, pattern, linear, *_of_noise(model, squares), model.population.basis)


def quadratic_of(model: Model, sites: Sites | None = None) -> Quadratic:
    """The evidence on the scores of `model`'s own eigenfunctions. They are fewer to filter than the splines."""
    if model.process.is_white:
        return on_own_scores(gather(model, sites), model)
    curves, pattern, log_scales = model.curves, visit_patterns(model), model.log_scales
    size, is_first = len(model.population.variances), first_of_each(pattern)
    gram, linear = np.empty((int(pattern.max()) + 1, size, size)), np.empty((curves.n_visits, size))

    def fill(rows: slice) -> float:
        series, first, functions = Series.of(model, rows), is_first[rows], np.array(model.functions(rows), ndmin=3)
        centred = series.values - model.fixed_part(rows)
        products = series.filter(model.process, log_scales[rows]).products(functions, centred[:, :, None])[0].T
        gram[pattern[rows][first]], linear[rows] = products[first, :-1, :-1], products[:, -1, :-1]
        return float(products[:, -1, -1].sum())

    squares = sum(in_threads(fill, pieces(*curves.values.shape)))
    return Quadratic(score_layout(model), gram, pattern, linear, np.ones(curves.n_subjects), *_of_noise(model, squares))


def _of_noise(model: Model, squares: float) -> tuple[float, float]:
    """The sum of `squares` and the number of observations. A family without noise needs neither."""
    if not model.family.has_noise:
        return 0.0, 0
    working = model.residuals.working
    observations = working.observations if working else int(np.count_nonzero(~np.isnan(model.curves.values)))
    return squares * (1 + SQUARES_FLOOR), observations
