"""The calibrated anomaly rule: a Monte Carlo test of one visit against ordinary ones.

Two scans share the false-alarm rate. One looks at the fitted curve, for a visit that is extreme along the
eigenfunctions. The other sums the residuals over windows of many lengths, for what they cannot represent.

The visit and the simulated ones are the columns of one matrix, the visit first, and every step treats all
columns alike. If the visit is ordinary they are exchangeable, so its rank among them is uniform. That is why the
test holds its level, however rough the fits and the statistics are.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.curves.anomalies.new_visit import NewVisit, Stretch
from frim_bridge.linalg.independent import LONGEST_STEP
from frim_bridge.model.families import Family

#: Enough ordinary visits are simulated for this many to be flagged, within these limits.
EXPECTED_FLAGS, FEWEST_SIMULATIONS, MOST_SIMULATIONS = 40, 500, 20_000
NEWTON_STEPS = 3
#: At most this many unusual windows are found in a visit.
MOST_WINDOWS = 8
#: Sets a value for each point against all the columns.
COLUMNS = np.s_[:, None]


@dataclass(frozen=True, eq=False)
class Scan:
    """Signed statistics over their critical values, so that beyond 1 in size is unusual.

    curve: (points,). windows: one for each of the `spans`, which are (2, windows) first and past-the-last points.
    """

    curve: FloatArray
    windows: FloatArray
    spans: IntArray

    def extremes(self) -> FloatArray:
        """The largest statistic of each of the two scans."""
        return np.array([np.abs(self.curve).max(), np.abs(self.windows).max()])


@cache
def _spans(points: int) -> IntArray:
    """Lengths that grow by half, up to half the points, each slid along by a quarter of itself."""
    lengths = np.unique(np.round(1.5 ** np.arange(np.log(max(points / 2, 1)) / np.log(1.5) + 1)).astype(int))
    spans = []
    for length in lengths[lengths <= points]:
        starts = np.unique(np.r_[np.arange(0, points - length, max(length // 4, 1)), points - length])
        spans.append([starts, starts + length])
    return np.hstack(spans)


def scan(visit: NewVisit, alpha: float) -> Scan:
    """Compare the visit with simulated ordinary ones."""
    count = int(np.clip(EXPECTED_FLAGS / alpha, FEWEST_SIMULATIONS, MOST_SIMULATIONS))
    stretch, spans = visit.stretch.recycled(count), _spans(len(visit.y))
    y = np.column_stack([visit.y, _simulate_ordinary(visit, stretch)])
    fitted = _fit_columns(visit, y)
    curves, windows = _standardize(fitted), _standardize(_window_statistics(visit, y, fitted, spans, stretch))
    critical = critical_values(np.array([np.abs(curves).max(axis=0), np.abs(windows).max(axis=0)]), alpha)
    return Scan(curves[:, 0] / critical[0], windows[:, 0] / critical[1], spans)


def _simulate_ordinary(visit: NewVisit, stretch: Stretch) -> FloatArray:
    """(points, simulations): scores and any remainder from the visit's prior, and outcomes given those."""
    rng = np.random.default_rng(visit.seed)
    standard = rng.standard_normal((len(visit.precision), len(stretch.noise)))
    scores = np.linalg.solve(np.linalg.cholesky(visit.precision).T, standard) * stretch.scores.T
    eta = visit.expected[:, None] + visit.functions @ scores
    noise_sd = np.sqrt(visit.dispersion) * stretch.noise
    family = visit.family.at(COLUMNS)
    if visit.remainder is None:
        return family.sample(eta, noise_sd, rng)
    path, relative_sd = visit.remainder.simulate(visit.s, len(noise_sd), rng)
    return family.sample(eta + noise_sd * path, noise_sd * relative_sd, rng)


def critical_values(extremes: FloatArray, alpha: float) -> FloatArray:
    """A value for each scan, such that at most `alpha` of the visits exceed either. `extremes` is (scans, visits).

    This is the minimum-p-value test. Each scan ranks the visits, from 0 for its most extreme, and a visit counts
    by the lower of its ranks. All scans are cut at one rank, so they share `alpha` equally and their overlap
    is not paid for twice.
    """
    most_extreme_first = np.argsort(-extremes, axis=1)
    ranks = np.argsort(most_extreme_first, axis=1)
    lowest_ranks = np.sort(ranks.min(axis=0))
    allowed = int(alpha * extremes.shape[1])
    # No more than `allowed` visits rank under this. At the tiniest `alpha`, each scan still flags its most extreme.
    cut = max(lowest_ranks[allowed], 1)
    at_cut = extremes[np.arange(len(extremes)), most_extreme_first[:, cut]]
    return np.asarray(np.maximum(at_cut, 1e-30))


def _window_statistics(
    visit: NewVisit, y: FloatArray, fitted: FloatArray, spans: IntArray, stretch: Stretch
) -> FloatArray:
    """(windows, columns): the weighted sum of the residuals in each window, on a scale that all columns share."""
    family, eta = visit.family.at(COLUMNS), visit.expected[:, None] + fitted
    if family.has_noise:
        return _window_sums(((y - eta) / np.sqrt(visit.dispersion)).astype(np.float32), spans)
    statistics = _studentized_scores(family, y, eta, spans)
    # There was no noise to stretch in the simulation, so the simulated statistics take the factor instead.
    statistics[:, 1:] *= stretch.noise
    return statistics


def _studentized_scores(family: Family, y: FloatArray, eta: FloatArray, spans: IntArray) -> FloatArray:
    """Divide each window's score by its SD, widened in the direction of its skew as in Bernstein's bound.

    Sums of rare events have a long tail, and would otherwise set the critical value for all other windows.
    """
    (score, each), slope = family.score_and_weight(y, eta), family.score_skew(eta)
    sums, variance = _window_sums(score.astype(np.float32), spans), np.maximum(_window_sums(each, spans), 1e-6)
    third_cumulant = slope * variance if isinstance(slope, float) else _window_sums(each * slope, spans)
    return np.asarray(sums / np.sqrt(variance + np.maximum(sums * third_cumulant / variance, 0) / 3))


def _fit_columns(visit: NewVisit, y: FloatArray) -> FloatArray:
    """Each column's fitted curve less the expected one, by Newton's method. A rough fit costs power, not level."""
    f, family, expected = visit.functions, visit.family.at(COLUMNS), visit.expected[:, None]
    if family.is_quadratic:
        # A remainder counts as noise here, so that it is left for the windows.
        dispersion = visit.dispersion * (visit.remainder.variance(visit.s) if visit.remainder else 1)
        return np.asarray(f @ np.linalg.solve(dispersion * visit.precision + f.T @ f, f.T) @ (y - expected))
    products, eta = (f[:, :, None] * f[:, None, :]).reshape(len(f), -1), family.start(y)
    for _ in range(NEWTON_STEPS):
        score, weight = family.newton_terms(y, eta)
        precisions = (weight.T @ products).reshape(-1, *visit.precision.shape) + visit.precision
        pulls = (score + weight * (eta - expected)).T @ f
        curves = f @ np.linalg.solve(precisions, pulls[:, :, None])[:, :, 0].T
        reach = 2 * LONGEST_STEP if family.link.is_explosive else np.inf
        eta = np.clip(
            expected + curves, -np.inf if family.is_discrete and family.shape is None else eta - reach, eta + reach
        )
    return np.asarray(eta - expected)


def _standardize(values: FloatArray) -> FloatArray:
    """Divide each row by its root mean square over the columns, which makes points and windows comparable."""
    size = np.sqrt(np.einsum("ij,ij->i", values, values) / values.shape[1])
    return np.asarray(values / np.maximum(size, 1e-30)[:, None])


def _window_sums(values: FloatArray, spans: IntArray) -> FloatArray:
    """(windows, columns): the sum of the rows in each span."""
    running = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0)
    return np.asarray(running[spans[1]] - running[spans[0]])


def directions(visit: NewVisit, alpha: float, allowance: FloatArray) -> FloatArray:
    """+1 at the points that are unusually high, -1 at the low ones, and 0 elsewhere.

    An unusual window drags the fitted curve along, which makes its neighbours look unusual the other way.
    So each window that is found is set aside before the visit is scanned again.
    """
    signs = np.zeros(len(visit.y))
    for _ in range(MOST_WINDOWS):
        rest = np.flatnonzero(signs == 0)
        if not len(rest):
            break
        found = scan(visit.keep(signs == 0), alpha)
        worst = int(np.abs(found.windows).argmax())
        if abs(found.windows[worst]) <= allowance[1] * (1 + 1e-6):
            signs[rest] = np.sign(found.curve) * (np.abs(found.curve) > allowance[0] * (1 + 1e-6))
            break
        signs[rest[slice(*found.spans[:, worst])]] = np.sign(found.windows[worst])
    return signs
