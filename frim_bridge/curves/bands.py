"""Pointwise and simultaneous credible bands.

Limits come from the mean and the SD where the posterior is normal for all practical purposes, from four
cumulants where sampled scores make it mildly skewed, and otherwise from the ranks of draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.curves import cumulants
from frim_bridge.curves.batches import blocks, blocks_of_both, map_blocks
from frim_bridge.curves.block import Block
from frim_bridge.curves.both_parts import BothParts
from frim_bridge.curves.combined import CombinedCurves
from frim_bridge.curves.leftover import leftover, reported_coefficients
from frim_bridge.curves.posterior import Chunk, Moments, RequestedCurves
from frim_bridge.curves.quantiles import count_limits, limits, mixture_quantile, widened
from frim_bridge.curves.remainder_curves import has_remainder, requested_curves
from frim_bridge.curves.request import Request
from frim_bridge.model.families import Family, Hurdle
from frim_bridge.population.equations import Functions
from frim_bridge.record import Record, with_part
from frim_bridge.system.numerics import require_finite
from frim_bridge.system.parallel import checkpoint, unless_small

#: A scale mixture of normals whose variance has at most this coefficient of variation has its 2.5% quantile
#: within 0.02 SDs of the normal one: a third of the Monte Carlo error of that quantile from 2,000 draws.
NORMAL_VARIATION, NORMAL_SUBJECTS = 0.3, 30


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
        columns = {name: self.keys[name].array.repeat(real.sum(axis=1)) for name in self.keys.columns}
        values = {name: getattr(self, name)[real] for name in ("mean", "sd", "lower", "upper")}
        require_finite(*values.values())
        return pd.DataFrame({**columns, "s": s[real], **values}, copy=False)


def bands(record: Record, request: Request, subjects: IntArray, n_jobs: int) -> Iterator[Bands]:
    """The bands of `subjects`, a block at a time. A whole hurdle model has none on the link scale."""
    if not request.curve(record.model.population).level.per_visit and request.at is None:
        request = replace(request, at=record.points(None))
    points = 0 if request.at is None else len(request.at[0])
    if record.hurdle and record.parts:
        work = partial(_combined_bands, record.hurdle.family, request)
        return map_blocks(work, blocks_of_both(record, subjects, True, points), len(subjects), n_jobs, "Bands")
    normal = moments_suffice(record, request)
    queue = blocks(record, subjects, not normal, points)
    if normal and record.model.remainder is None:
        n_jobs = unless_small(n_jobs, 100 * len(record.grid) * sum(record.model.population.components) / 8)
    of_block = partial(block_bands, request=request, normal=normal, reported=reported_coefficients(record, request))
    return map_blocks(of_block, queue, len(subjects), n_jobs, "Bands")


def _combined_bands(hurdle: Hurdle, request: Request, both: BothParts) -> Bands:
    curves = CombinedCurves(both, hurdle, request)
    mean, variance, lower, upper = curves.summary()
    return Bands(both.blocks[0].model.curves.keys(), curves.presence.s, mean, np.sqrt(variance), lower, upper)


def band_tables(record: Record, request: Request, subjects: IntArray, n_jobs: int) -> Iterator[pd.DataFrame]:
    """`bands` as tables. On the link scale a hurdle model has each part's in turn."""
    if not record.parts or request.scale != "link":
        return (piece.to_frame() for piece in bands(record, request, subjects, n_jobs))
    return (
        with_part(table, part)
        for part, own in record.parts.items()
        for table in band_tables(own, request, subjects, n_jobs)
    )


def moments_suffice(record: Record, request: Request) -> bool:
    """Whether a band needs no draws. With a remainder, the mixture that gives a visit's curve its tails is known."""
    if request.band != "pointwise":
        return False
    return has_remainder(record.model, request) or nearly_normal(record)


def nearly_normal(record: Record) -> bool:
    """Whether a curve's posterior, a mixture of normals over the SDs, is normal for all practical purposes."""
    if not record.model.has_normal_scores or record.trained_subjects < NORMAL_SUBJECTS:
        return False
    population, remainder = record.model.population, record.model.remainder
    variances, noise = np.exp(2 * record.scales.components), np.exp(2 * record.scales.noise)
    if remainder is not None:
        noise = noise * remainder.process.variances.sum()
    # The variance of each score with no data, and with one visit's.
    for points in (0, len(record.grid)):
        given = 1 / (1 / variances + points / noise[:, None])
        for term in population.random_terms:
            total = given[:, term.components].sum(axis=1)
            if total.std() > NORMAL_VARIATION * total.mean():
                return False
    return True


def block_bands(block: Block, request: Request, normal: bool, reported: Functions | None = None) -> Bands:
    """With `normal` the limits come from the mean and the SD, and otherwise from the draws. See `leftover`."""
    curves = requested_curves(block, request)
    summarize = _summarize_by_moments if normal else _summarize_draws
    parts = [summarize(curves, chunk) for chunk in curves.chunks()]
    mean, variance, lower, upper = (np.concatenate(column) for column in zip(*parts, strict=True))
    if reported is not None:
        shift = leftover(block.model, reported, request)
        wider = np.sqrt(1 + shift**2 / np.maximum(variance, 1e-100))
        lower, upper = (mean + shift + wider * (limit - mean) for limit in (lower, upper))
        mean, variance = mean + shift, variance + shift**2
    return Bands(curves.part.level.keys(block.model.curves), curves.s, mean, np.sqrt(variance), lower, upper)


class _Summary(NamedTuple):
    """What a band reports, on the requested scale."""

    mean: FloatArray
    variance: FloatArray
    lower: FloatArray
    upper: FloatArray


def _summarize_by_moments(curves: RequestedCurves, chunk: Chunk) -> _Summary:
    """The mean, plus and minus so many SDs: a normal quantile, or that of a scale mixture of normals."""
    (fixed, mean, variance), request = chunk.moments, curves.request
    if request.scale != "link" and not curves.block.model.family.link.is_identity:
        return _summarize_draws(curves, replace(chunk, draw=partial(_draw_marginals, curves, chunk)))
    tail = (1 + request.prob) / 2
    quantile = ndtri(tail) if chunk.tails is None else mixture_quantile(tail, chunk.tails)
    center, reach = mean + fixed, quantile * np.sqrt(variance)
    return _Summary(center, variance, center - reach, center + reach)


def _draw_marginals(curves: RequestedCurves, chunk: Chunk, position: int, _: np.random.Generator) -> DrawArray:
    """Evenly spaced quantiles of each point's normal distribution, which serve a pointwise band as draws would."""
    real, count = curves.real_points(chunk.numbers[position]), len(curves.block.scales)
    mean, variance = chunk.moments.mean[position, real, None], chunk.moments.variance[position, real, None]
    return np.asarray(mean + np.sqrt(variance) * ndtri(np.arange(1, count + 1) / (count + 1)), dtype=np.float32)


class _Limits(NamedTuple):
    """Pointwise limits of what is added to the fixed part."""

    lower: FloatArray
    upper: FloatArray


def _limits_from_cumulants(curves: RequestedCurves, chunk: Chunk) -> list[_Limits | None]:
    """Those of each curve's real points, or None for a curve that needs the ranks of its draws."""
    block, request, (_, mean, variance) = curves.block, curves.request, chunk.moments
    enough = cumulants.FEWEST_DRAWS <= len(block.drawn_scales) <= cumulants.MOST_DRAWS
    if (
        block.model.has_normal_scores
        or request.scale == "observation"
        or request.prob > cumulants.MOST_PROB
        or not enough
    ):
        return [None] * len(chunk.numbers)
    shape, sd = curves.shape(chunk), np.sqrt(variance)
    lower, upper = (mean + sd * shape.quantile((1 + side * request.prob) / 2) for side in (-1, 1))
    weak_terms = block.population_draws is not None and block.population_draws.unresolved is not None
    mild, real = shape.is_mild(weak_terms), map(curves.real_points, chunk.numbers)
    return [_Limits(lower[at], upper[at]) if mild[at].all() else None for at in enumerate(real)]


def _summarize_draws(curves: RequestedCurves, chunk: Chunk) -> _Summary:
    """One curve at a time, which is drawn unless its cumulants give all that is asked for."""
    summary, request = np.zeros((len(_Summary._fields), *chunk.moments.mean.shape)), curves.request
    for position, known in enumerate(_limits_from_cumulants(curves, chunk)):
        checkpoint()
        number = chunk.numbers[position]
        real = curves.real_points(number)
        moments = Moments(*(part[position, real] for part in chunk.moments))
        if known and request.scale == "link" and request.band == "pointwise":
            summary[:, position, real] = _with_fixed(moments, *known)
            continue
        rng = curves.stream(number)
        draws = chunk.draw(position, rng)
        summary[:, position, real] = _on_scale(curves.family(number), request, draws, moments, known, rng)
    return _Summary(*summary)


def _on_scale(
    family: Family,
    request: Request,
    draws: DrawArray,
    moments: Moments,
    known: _Limits | None,
    rng: np.random.Generator,
) -> _Summary:
    """One curve's summary on the requested scale, from the (points, draws) of its random part."""
    if request.scale == "observation" and not family.has_noise:
        return _of_drawn_outcomes(family, request, draws + moments.fixed[:, None], rng)
    link = _on_link_scale(request, draws, moments, known)
    if request.scale == "link" or family.link.is_identity:
        return link
    return _on_response_scale(family, link, draws + moments.fixed[:, None])


def _on_link_scale(request: Request, draws: DrawArray, moments: Moments, known: _Limits | None) -> _Summary:
    """The moments are known already, so the draws give only the limits that are not."""
    mean, sd = moments.mean, np.sqrt(moments.variance)
    lower, upper = known or limits(draws, mean, sd, request.prob, "pointwise")
    if request.band == "simultaneous":
        lower, upper = widened(lower, upper, draws, mean, sd, request.prob)
    return _with_fixed(moments, lower, upper)


def _with_fixed(moments: Moments, lower: FloatArray, upper: FloatArray) -> _Summary:
    fixed, mean, variance = moments
    return _Summary(mean + fixed, variance, lower + fixed, upper + fixed)


def _on_response_scale(family: Family, link: _Summary, eta: FloatArray) -> _Summary:
    """The inverse link rises, so it carries the `link` scale's limits over. The moments need the draws `eta`."""
    response = family.response(eta)
    return _Summary(
        response.mean(axis=1), response.var(axis=1), family.response(link.lower), family.response(link.upper)
    )


def _of_drawn_outcomes(family: Family, request: Request, eta: FloatArray, rng: np.random.Generator) -> _Summary:
    """A new outcome has the variance Var[mean] + E[variance], and limits from an outcome drawn for each `eta`."""
    response, variances = family.moments(eta)
    variance = response.var(axis=1) + variances.mean(axis=1)
    lower, upper = count_limits(family.sample(eta, 1.0, rng), request.prob, request.band)
    if family.is_discrete:
        lower, upper = np.ceil(lower), np.minimum(np.floor(upper), np.ravel(family.largest))
    return _Summary(response.mean(axis=1), variance, lower, upper)
