"""Pointwise and simultaneous credible bands."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
from scipy.special import ndtri

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.data.families import get_family
from frim_bridge.data.splines import BANDS, Placement
from frim_bridge.errors import require_choice, require_probability
from frim_bridge.results.block import Block, blocks
from frim_bridge.results.record import Record
from frim_bridge.runtimes.parallel import checkpoint, parallel_map, report_progress, worker_count
from frim_bridge.scores.problem import combine, spread

LEVELS = ("total", "subject", "visit")
SCALES = ("link", "response", "observation")
KINDS = ("pointwise", "simultaneous")
ROWS_PER_CHUNK = 64
#: A scale mixture of normals whose variance has at most this coefficient of variation has its 2.5% quantile
#: within 0.02 SDs of the normal one: a third of the Monte Carlo error of that quantile from 2,000 draws.
NORMAL_VARIATION, NORMAL_SUBJECTS = 0.3, 30


@dataclass(frozen=True, eq=False)
class Request:
    """level: one of `LEVELS`, or "link" for the fixed part and the total together, which `scale` then maps.

    at: the points to report and those to evaluate, or None for each visit's own locations.
    """

    level: str
    scale: str = "link"
    prob: float = 0.95
    band: str = "pointwise"
    at: tuple[FloatArray, FloatArray] | None = None

    def __post_init__(self) -> None:
        require_choice("scale", self.scale, SCALES)
        require_choice("band", self.band, KINDS)
        require_probability("prob", self.prob)


@dataclass(frozen=True, eq=False)
class Bands:
    """A row for each of `keys`. `s` is (points,), or like the others (rows, points) but padded with NaN."""

    keys: pd.DataFrame
    s: FloatArray
    mean: FloatArray
    sd: FloatArray
    lower: FloatArray
    upper: FloatArray

    def to_frame(self) -> pd.DataFrame:
        s = np.broadcast_to(self.s, self.mean.shape)
        real = ~np.isnan(s)
        columns = {name: self.keys[name].array.repeat(real.sum(axis=1)) for name in self.keys}
        values = {name: getattr(self, name)[real] for name in ("mean", "sd", "lower", "upper")}
        return pd.DataFrame({**columns, "s": s[real], **values}, copy=False)


def bands(record: Record, request: Request, subjects: IntArray, n_jobs: int) -> Iterator[Bands]:
    """The bands of `subjects`, a block at a time."""
    if request.level == "subject" and request.at is None:
        request = replace(request, at=record.points(None))
    normal = request.band == "pointwise" and nearly_normal(record)
    queue = blocks(record, subjects, not normal, 0 if request.at is None else len(request.at[0]))
    done = 0
    while batch := list(islice(queue, 4 * worker_count(n_jobs))):
        yield from parallel_map(partial(block_bands, request=request, normal=normal), batch, n_jobs)
        done += sum(len(block.streams) for block in batch)
        report_progress("Bands", done, len(subjects))


def nearly_normal(record: Record) -> bool:
    """Whether a curve's posterior, a mixture of normals over the SDs, is normal for all practical purposes."""
    if not record.model.gaussian or record.trained_subjects < NORMAL_SUBJECTS:
        return False
    population, variances = record.model.population, np.exp(2 * record.log_sd)
    # The variance of each score with no data, and with one visit's.
    for points in (0, len(record.grid)):
        given = 1 / (1 / variances[:, :-1] + points / variances[:, -1:])
        for level in ("subject", "visit"):
            total = given[:, population.columns(level)].sum(axis=1)
            if total.std() > NORMAL_VARIATION * total.mean():
                return False
    return True


def block_bands(block: Block, request: Request, normal: bool) -> Bands:
    """With `normal` the limits come from the mean and the SD, and otherwise from the draws."""
    # A copy's cached draws and moments go when this call ends, not when the whole batch does.
    block = replace(block)
    model, curves = block.model, block.model.curves
    rows = curves.starts[:-1] if request.level == "subject" else np.arange(curves.n_visits)
    s, points = request.at or (curves.locations, curves.locations)
    columns = model.population.columns(request.level)
    functions = model.population.at(points)[..., columns]
    score_mean, covariance = block.moments
    mean = combine(functions, score_mean[rows, columns])
    variance = np.maximum(spread(functions, covariance[rows, columns, columns]), 0)
    fixed = (
        model.population.fixed_part(model.design, points) if request.level == "link" else np.zeros_like(mean)
    )
    lower, upper = np.empty_like(mean), np.empty_like(mean)
    if request.scale == "observation" and model.gaussian:
        variance += np.mean(np.exp(2 * block.log_sd[:, -1]))
    shared = Placement(model.population.basis, points) if points.ndim == 1 else None

    for start in range(0, len(rows), ROWS_PER_CHUNK):
        chunk = slice(start, start + ROWS_PER_CHUNK)
        shifts = block.shifts(request.level, rows[chunk])
        if shifts is not None:
            placement = shared or Placement(model.population.basis, points[chunk])
            variance[chunk] += np.maximum(placement.variance(_covariance_bands(shifts)), 0)
        if normal:
            continue
        for position in range(start, min(chunk.stop, len(rows))):
            checkpoint()
            row, own = rows[position], functions if shared else functions[position]
            if position == 0 or not shared:
                splines = model.population.basis.rows(
                    np.nan_to_num(points if shared else points[position], nan=points.flat[0])
                )
                splines = splines.toarray().astype(np.float32)
            draws = own.astype(np.float32) @ block.draws[block.layout.index[row, columns]]
            if shifts is not None:
                _add_shifts(draws, splines @ shifts[:, position - start].T)
            real = slice(None) if shared else slice(int(np.sum(~np.isnan(points[position]))))
            cell = (position, real)
            summary = _summarize(block, row, request, draws[real], fixed[cell], mean[cell], variance[cell])
            mean[cell], variance[cell], lower[cell], upper[cell] = summary
    sd = np.sqrt(variance)
    if normal:
        mean += fixed
        reach = ndtri((1 + request.prob) / 2) * sd
        lower, upper = mean - reach, mean + reach
    keys = pd.DataFrame({"subject": curves.subject_labels}) if request.level == "subject" else curves.keys()
    return Bands(keys, s, mean, sd, lower, upper)


def _covariance_bands(shifts: DrawArray) -> FloatArray:
    """The bands of each row's covariance over the (draws, rows, splines) `shifts`, as `Placement.variance` wants."""
    draws, rows, splines = shifts.shape
    flat, out = shifts.reshape(draws, -1), np.zeros((rows * splines, BANDS))
    for band in range(BANDS):
        # Products that run over the end of a row land where no point ever looks.
        end = flat.shape[1] - band
        out[:end, band] = np.einsum("rc,rc->c", flat[:, :end], flat[:, band:]) * (2 if band else 1)
    return out.reshape(rows, -1) / (draws - 1)


def _add_shifts(draws: DrawArray, shifts: DrawArray) -> None:
    """Pair the scores' draws with the population's, which are fewer and so come round again with either sign."""
    for turn, start in enumerate(range(0, draws.shape[1], shifts.shape[1])):
        part = draws[:, start : start + shifts.shape[1]]
        (np.subtract if turn % 2 else np.add)(part, shifts[:, : part.shape[1]], out=part)


def _summarize(
    block: Block,
    row: int,
    request: Request,
    draws: DrawArray,
    fixed: FloatArray,
    mean: FloatArray,
    variance: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """One curve's mean, variance and limits on the requested scale, from (points, draws) of its random part."""
    family = get_family(block.model.family)
    if block.model.gaussian or request.scale == "link":
        if request.scale == "observation":
            noise = _noise_stream(block, row).standard_normal(draws.shape, np.float32)
            draws += noise * np.exp(block.log_sd[:, -1]).astype(np.float32)
        lower, upper = limits(draws, mean, np.sqrt(variance), request.prob, request.band)
        return mean + fixed, variance, lower + fixed, upper + fixed
    eta = draws + fixed[:, None]
    response = family.mean(eta)
    response_mean, response_variance = response.mean(axis=1), response.var(axis=1)
    if request.scale == "response":
        lower, upper = limits(draws, mean, np.sqrt(variance), request.prob, request.band)
        return response_mean, response_variance, family.mean(lower + fixed), family.mean(upper + fixed)
    response_variance += family.variance(response).mean(axis=1)
    outcomes = family.sample(eta, 1.0, _noise_stream(block, row))
    lower, upper = limits(outcomes, response_mean, np.sqrt(response_variance), request.prob, request.band)
    if request.band == "simultaneous":
        return (
            response_mean,
            response_variance,
            np.maximum(np.ceil(lower - 1e-6), 0),
            np.minimum(np.floor(upper + 1e-6), outcomes.max()),
        )
    return response_mean, response_variance, np.floor(lower), np.ceil(upper)


def _noise_stream(block: Block, row: int) -> np.random.Generator:
    subject = block.model.curves.subject[row]
    return np.random.default_rng(
        [int(block.streams[subject]), int(row - block.model.curves.starts[subject]) + 1]
    )


def limits(
    draws: FloatArray, mean: FloatArray, sd: FloatArray, prob: float, band: str
) -> tuple[FloatArray, FloatArray]:
    """Equal-tailed limits from (points, draws), which are sorted in place.

    A simultaneous band is as many SDs wide as holds `prob` of the whole curves, and contains the pointwise one.
    """
    if band == "simultaneous":
        sd = np.maximum(sd, 1e-30)
        distance = np.abs(draws - mean[:, None].astype(draws.dtype))
        distance /= sd[:, None].astype(draws.dtype)
        reach = _quantile(np.sort(distance.max(axis=0))[None], prob)[0] * sd
    draws.sort(axis=1)
    lower, upper = _quantile(draws, (1 - prob) / 2), _quantile(draws, (1 + prob) / 2)
    if band == "simultaneous":
        return np.minimum(lower, mean - reach), np.maximum(upper, mean + reach)
    return lower, upper


def _quantile(ordered: FloatArray, prob: float) -> FloatArray:
    """The k-th of n draws has probability k / (n + 1) below it on average. The usual rule gives narrower bands."""
    count = ordered.shape[1]
    position = min(max(prob * (count + 1) - 1, 0), count - 1)
    below = min(int(position), count - 2)
    low, high = ordered[:, below].astype(float), ordered[:, below + 1].astype(float)
    return low + (position - below) * (high - low)
