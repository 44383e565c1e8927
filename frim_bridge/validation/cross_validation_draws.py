"""Score a fit's joint draws of new observations against the values that were hidden from it.

The draws of all curves would not fit in memory. They are made for a few subjects at a time, and scored at once.
"""

from functools import partial

import numpy as np
import pandas as pd

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.curves.block import spans
from frim_bridge.curves.draws import curve_draws
from frim_bridge.curves.limits import count_limits
from frim_bridge.curves.request import PREDICTOR, CurveRequest
from frim_bridge.record import Record
from frim_bridge.system.parallel import parallel_map
from frim_bridge.validation.scoring import chance_inside, crps

#: A worker draws about this many values at once.
VALUES_AT_ONCE = 10_000_000
#: The probability of the narrow intervals, which check the centre of the predictive distribution.
CENTRAL = 0.5


def score_hidden(
    record: Record, truth: FloatArray, hidden: BoolArray, prob: float, draws: int, n_jobs: int
) -> tuple[pd.DataFrame, BoolArray]:
    """A row for each `hidden` point, in their order; and whether each visit's interval for their mean holds it.

    The columns are the visit's `row`, `s`, the `error` of the mean, `crps`, the interval's `width`, whether it
    `covered` the value, and the chances of lying `inside` at `prob` and `inside_central` at `CENTRAL`.
    """
    curves = record.model.curves
    subjects = np.unique(curves.subject[hidden.any(axis=1)])
    sizes = np.diff(curves.starts)[subjects] * hidden.shape[1] * draws
    batch_numbers = (np.cumsum(sizes) - sizes) // VALUES_AT_ONCE
    batches = np.split(subjects, np.flatnonzero(np.diff(batch_numbers)) + 1)
    work = partial(_score_subjects, record, truth, hidden, prob, draws)
    points, means_covered = zip(*parallel_map(work, batches, n_jobs, "Predicting"), strict=True)
    return pd.concat(points, ignore_index=True), np.concatenate(means_covered)


def _score_subjects(
    record: Record, truth: FloatArray, hidden: BoolArray, prob: float, count: int, subjects: IntArray
) -> tuple[pd.DataFrame, BoolArray]:
    curves = record.model.curves
    rows = np.arange(curves.n_visits)[spans(curves.starts, subjects)]
    marked = hidden[rows]
    draws, actual = _draw_marked(record, subjects, marked, count), truth[rows][marked]
    if record.model.family.has_noise:
        lower, upper = _equal_tails(draws, prob)
    else:
        lower, upper = count_limits(draws, prob, "pointwise")
    row = rows[np.nonzero(marked)[0]]
    points = {
        "row": row,
        "s": np.broadcast_to(curves.locations_of(rows), marked.shape)[marked],
        "error": draws.mean(axis=1) - actual,
        "crps": crps(draws, actual),
        "width": upper - lower,
        "covered": (lower <= actual) & (actual <= upper),
        "inside": chance_inside(draws, actual, prob),
        "inside_central": chance_inside(draws, actual, CENTRAL),
    }
    # An interval holds a stretch's mean just when the interval for its sum holds the sum.
    firsts = np.unique(row, return_index=True)[1]
    low, high = _equal_tails(np.add.reduceat(draws, firsts), prob)
    sums = np.add.reduceat(actual, firsts)
    return pd.DataFrame(points), (low <= sums) & (sums <= high)


def _draw_marked(record: Record, subjects: IntArray, marked: BoolArray, count: int) -> FloatArray:
    """(points, count): new observations at the `marked` points of the visits of `subjects`.

    One subject alone may have too many values. Its draws are then made in several rounds, each with its own seed.
    """
    request, drawn = CurveRequest(PREDICTOR, "observation"), np.empty((np.count_nonzero(marked), count))
    per_round = max(2 * VALUES_AT_ONCE // marked.size, 1)
    for start in range(0, count, per_round):
        size = min(per_round, count - start)
        whole = np.concatenate(list(curve_draws(record, request, subjects, size, seed=start, n_jobs=1)), axis=1)
        drawn[:, start : start + size] = whole[:, marked].T
    return drawn


def _equal_tails(draws: FloatArray, prob: float) -> tuple[FloatArray, FloatArray]:
    """Limits from (quantities, draws). With Weibull's rule a further draw falls between them with `prob`."""
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=1, method="weibull")
    return lower, upper
