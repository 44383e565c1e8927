"""Intervals in which a new visit departs from its subject's other visits."""

from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
from scipy.stats import binom

from frim_bridge.arrays import FloatArray
from frim_bridge.choices import Rule
from frim_bridge.curves.anomalies.new_visit import new_visits
from frim_bridge.curves.anomalies.paper_rule import outside_band
from frim_bridge.curves.anomalies.scan import EXPECTED_FLAGS, MOST_SIMULATIONS, directions, scan
from frim_bridge.curves.updating.new_data import as_given, own_model
from frim_bridge.data.columns import Table
from frim_bridge.data.curves import Curves
from frim_bridge.errors import DataError, require_choice, require_probability
from frim_bridge.model.population import Model
from frim_bridge.record import Record, by_part
from frim_bridge.system.parallel import parallel_map, unless_small

#: The model's critical values are checked on this many training visits, and kept unless they fail at this level.
CHECKED_VISITS, CHECK_LEVEL = 600, 0.02


def anomalies(
    record: Record, data: Table | Curves, alpha: float, min_length: float, rule: Rule, n_jobs: int
) -> pd.DataFrame:
    """A row for each flagged interval, under the labels of `data`."""
    new = as_given(record, data)
    table = by_part(
        record,
        lambda own: find_anomalies(own, own_model(own, new), part_alpha(record, alpha, rule), min_length, rule, n_jobs),
    )
    return new.curves.keys().iloc[table.pop("row")].reset_index(drop=True).join(table)


def part_alpha(record: Record, alpha: float, rule: Rule) -> float:
    """Under the calibrated rule a hurdle model's parts share `alpha`, so that it stays the share of visits flagged."""
    require_probability("alpha", alpha)
    return alpha / len(record.parts) if record.parts and rule == "calibrated" else alpha


def find_anomalies(
    record: Record, new: Model, alpha: float, min_length: float, rule: Rule, n_jobs: int
) -> pd.DataFrame:
    """The same, by the `row` of `new`."""
    require_choice("rule", rule, Rule)
    require_probability("alpha", alpha)
    if not isinstance(min_length, Real) or not min_length >= 0:
        raise DataError(f"min_length={min_length!r} must be a length of 0 or more, in the domain's units.")
    if rule == "calibrated" and not EXPECTED_FLAGS / MOST_SIMULATIONS / 20 <= alpha <= 0.5:
        raise DataError(f"alpha={alpha} is beyond what the rule's simulations resolve. Use 0.0001 to 0.5.")
    n_jobs = unless_small(n_jobs, 100 * len(record.grid))
    visits = list(new_visits(record, new))
    if rule == "paper":
        for row, visit in enumerate(visits):
            if not len(visit.others):
                raise DataError(
                    f'rule="paper" compares {new.curves.describe(row)} with the subject\'s other visits, and the fit '
                    'has none. Add some with fit.update, or use rule="calibrated".'
                )
        signs = [outside_band(record, new.take(np.array([row])), visit, alpha) for row, visit in enumerate(visits)]
    else:
        signs = parallel_map(
            partial(directions, alpha=alpha, allowance=allowance(record, alpha, n_jobs)),
            visits,
            n_jobs,
            "Anomalies",
        )
    found = [
        (row, *run) for row, visit in enumerate(visits) for run in _runs(visit.s, signs[row], _longest_step(record))
    ]
    table = pd.DataFrame(found, columns=["row", "start", "end", "direction"]).astype(
        {"row": int, "start": float, "end": float}
    )
    return table[table["end"] - table["start"] >= min_length * (1 - 1e-9)].reset_index(drop=True)


def _longest_step(record: Record) -> float:
    """An interval does not reach across a gap in the data that is longer than this."""
    bin_width = record.bin_width
    return float(max(bin_width, 1.5 * np.diff(record.grid).max()) if record.has_shared_grid else 3 * bin_width)


def _runs(s: FloatArray, signs: FloatArray, longest_step: float) -> list[tuple[float, float, str]]:
    breaks = np.flatnonzero((np.diff(signs) != 0) | (np.diff(s) > longest_step)) + 1
    runs = [run for run in np.split(np.arange(len(s)), breaks) if len(run) and signs[run[0]]]
    return [(s[run[0]], s[run[-1]], "high" if signs[run[0]] > 0 else "low") for run in runs]


def allowance(record: Record, alpha: float, n_jobs: int) -> FloatArray:
    """By how much the two scans' critical values are raised for these data.

    No model has all that real days do, so that by its standard too many of them may be unusual.
    If the training visits, each judged against its subject's others, are flagged significantly more often than
    `alpha`, both scans are set to the training visits' own quantiles instead.
    """
    model = record.model
    rows = np.flatnonzero(record.trained & ~np.isnan(model.curves.values).all(axis=1))
    rows = np.sort(np.random.default_rng(record.seed).permutation(rows)[: max(CHECKED_VISITS, int(10 / alpha))])
    scans = parallel_map(
        partial(scan, alpha=alpha), list(new_visits(record, model.take(rows), trained=True)), n_jobs, "Training visits"
    )
    extremes = np.array([found.extremes() for found in scans])
    if binom.sf(np.sum(extremes.max(axis=1) > 1 + 1e-6) - 1, len(rows), alpha) > CHECK_LEVEL:
        return np.ones(2)
    ordered = -np.sort(-extremes, axis=0)
    options: list[FloatArray] = [np.maximum(limit, 1) for limit in ordered]
    allowed = alpha * (len(rows) + 1) - 1
    return next((limit for limit in reversed(options) if (extremes > limit).any(axis=1).sum() <= allowed), options[0])
