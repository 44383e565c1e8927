"""Values that a program made, or that a stuck sensor gave: flat days, and flat, repeated or filled-in stretches.

How long a stretch must be to count depends on the data. A few equal values in a row are a wonder among measurements to
six digits, and usual among steps. So the length is that at which chance would give one such stretch in a hundred data
sets. Neighbouring changes are not independent, so that length is then doubled.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.data.curves import Curves
from frim_bridge.system.parallel import in_threads

FALSE_ALARM, MARGIN = 0.01, 2.0
#: Stretches are compared within runs of whole subjects that have about so many points.
POINTS_PER_BLOCK = 1_000_000
#: A visit with fewer readings is not called flat.
FEWEST_READINGS = 10
#: A value is foreign if it comes once, though of the readings of about its size, a fiftieth of all, so many recur.
RECURRING, SIZES = 0.9, 50
#: A stretch is filled in if so many of so many readings in a row are foreign. By chance that is under 1 in 10^12.
FOREIGN, IN_A_ROW = 16, 20


def flat_visits(curves: Curves) -> BoolArray:
    """Mark the visits whose readings are all equal."""
    seen = np.count_nonzero(~np.isnan(curves.values), axis=1)
    return np.asarray(
        (np.fmin.reduce(curves.values, 1) == np.fmax.reduce(curves.values, 1)) & (seen >= FEWEST_READINGS)
    )


def made_up_stretches(curves: Curves) -> BoolArray:
    """(3, visits, width): mark the points in flat stretches, in those that also stand elsewhere, and in filled ones.

    A flat stretch at the least or the greatest value of all is not marked: rest and a sensor's limits give those.
    """
    flat, repeated, filled = marks = np.zeros((3, *curves.values.shape), dtype=bool)
    ends = np.fmin.reduce(curves.values, None), np.fmax.reduce(curves.values, None)
    block = (curves.starts[:-1] * curves.values.shape[1] // POINTS_PER_BLOCK)[curves.subject]
    edges = np.flatnonzero(np.diff(block, prepend=-1, append=-1))

    def mark(rows: slice) -> None:
        seen = ~np.isnan(curves.values[rows])
        values, is_first = curves.values[rows][seen], (seen.cumsum(axis=1) == 1)[seen]
        first = np.flatnonzero(is_first | (np.diff(values, prepend=np.nan) != 0))
        if len(first) > 1:
            levels, lengths = values[first], np.diff(first, append=len(values)).astype(float)
            flat[rows][seen] = _too_long(lengths, ~np.isin(levels, ends)).repeat(lengths.astype(int))
            repeated[rows][seen] = _repeated(levels, lengths, np.cumsum(is_first[first])).repeat(lengths.astype(int))
            filled[rows][seen] = _filled_in(values, np.cumsum(is_first))

    in_threads(mark, map(slice, edges[:-1], edges[1:]), "Screening the days" * (len(edges) > 2))
    return marks


def _recurrences(values: NDArray[Any]) -> NDArray[Any]:
    """Each value, as often as it comes again. Where most are distinct, sorting finds that far sooner than hashing."""
    ordered = np.sort(values)
    return np.asarray(ordered[1:][ordered[1:] == ordered[:-1]])


def _filled_in(values: FloatArray, visit: IntArray) -> BoolArray:
    """A sensor gives the same values again and again. Averages or interpolations that stand in for it fall between."""
    if len(_recurrences(values)) < len(values) / 2 or len(values) < IN_A_ROW:
        return np.zeros(len(values), dtype=bool)
    codes, distinct = pd.factorize(values)
    counts, order, size = np.bincount(codes), np.argsort(distinct), np.empty(len(distinct), int)
    size[order] = (np.cumsum(counts[order]) - 1) * SIZES // len(values)
    alone = np.bincount(size, counts == 1) / np.maximum(np.bincount(size, counts), 1)
    is_single = (counts == 1)[codes]
    sure = _where_dense(is_single & (alone[size] < 1 - RECURRING)[codes], visit, FOREIGN)
    # Such a stretch goes on while half of the values come only once, whatever their size.
    around = _where_dense(is_single, visit, IN_A_ROW // 2)
    stretch = np.cumsum(np.diff(around, prepend=False) | (np.diff(visit, prepend=0) > 0))
    return np.asarray(around & (np.bincount(stretch, sure) > 0)[stretch])


def _where_dense(marked: BoolArray, visit: IntArray, least: int) -> BoolArray:
    """Where at `least` so many of `IN_A_ROW` readings are `marked`: from the first of those to the last."""
    sums, places = np.append(0, np.cumsum(marked)), np.flatnonzero(marked)
    is_dense = (sums[IN_A_ROW:] - sums[:-IN_A_ROW] >= least) & (visit[IN_A_ROW - 1 :] == visit[: 1 - IN_A_ROW])
    windows = np.flatnonzero(is_dense)
    return _covered(places[sums[windows]], places[sums[windows + IN_A_ROW] - 1] + 1, len(marked))


def _covered(starts: IntArray, stops: IntArray, count: int) -> BoolArray:
    """Mark those of so many places that lie in any of these spans."""
    if not len(starts):
        return np.zeros(count, dtype=bool)
    return np.asarray(np.cumsum(np.bincount(starts, None, count + 1) - np.bincount(stops, None, count + 1))[:-1] > 0)


def _needed(chance: float, tries: float) -> float:
    """How many events in a row, each with this `chance`, are too many for so many `tries`."""
    return float(MARGIN * np.log(tries / FALSE_ALARM) / -np.log(np.clip(chance, 1e-12, 1 - 1e-12)))


def _too_long(lengths: FloatArray, counted: BoolArray) -> BoolArray:
    """Among runs of equal values. Long ones do not enter the chance that a value stays as it is."""
    if not counted.any():
        return counted
    stays = (np.sum(lengths[counted] > 1) + 1) / (counted.sum() + 2)
    return counted & (lengths >= max(1 + _needed(stays, counted.sum()), FEWEST_READINGS))


def _repeated(levels: FloatArray, lengths: FloatArray, visit: IntArray) -> BoolArray:
    """Among runs of equal values at these `levels`: those in a sequence of runs that comes twice."""
    changes = pd.util.hash_array(np.diff(levels).astype(np.float32)) + lengths[1:].astype(np.uint64)
    counts = pd.Series(changes[:: len(changes) // 50_000 + 1]).value_counts().to_numpy()
    alike = (counts @ (counts - 1.0) + 1) / counts.sum() ** 2
    size = max(int(np.ceil(_needed(alike, len(levels) ** 2 / 2))), FEWEST_READINGS)
    if size >= len(changes):
        return np.zeros(len(levels), dtype=bool)
    # Each run's hash has the levels on either side of it. A window's key is a polynomial in those (Karp and Rabin).
    own = pd.util.hash_array(levels + 0.0)
    hashes = pd.util.hash_array(own[1:-1] + 3 * own[:-2] + 5 * own[2:] + lengths[1:-1].astype(np.uint64))
    powers = np.cumprod(np.full(len(hashes), 0x9E3779B97F4A7C15, np.uint64))
    sums = np.append(np.uint64(0), np.cumsum(hashes * powers))
    keys = (sums[size:] - sums[:-size]) * powers[: size - 2 : -1]
    starts = np.flatnonzero(visit[: len(keys)] == visit[size + 1 :])
    starts = starts[pd.Index(keys[starts]).isin(_recurrences(keys[starts]))]
    return _covered(starts, starts + size + 2, len(levels))
