"""Credible limits from draws."""

from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from frim_bridge.arrays import DrawArray, FloatArray
from frim_bridge.choices import Band
from frim_bridge.kernels.jit import finite_kernel


def limits(
    draws: DrawArray, mean: FloatArray, sd: FloatArray, prob: float, band: Band
) -> tuple[FloatArray, FloatArray]:
    """Equal-tailed limits from the (points, draws) of one curve, whose `mean` and `sd` are known.

    A simultaneous band is as many SDs wide as holds `prob` of the whole curves, and contains the pointwise one.
    """
    lower, upper = (quantiles(draws, tail, mean, sd) for tail in ((1 - prob) / 2, (1 + prob) / 2))
    return (lower, upper) if band == "pointwise" else widened(lower, upper, draws, mean, sd, prob)


def widened(
    lower: FloatArray, upper: FloatArray, draws: DrawArray, mean: FloatArray, sd: FloatArray, prob: float
) -> tuple[FloatArray, FloatArray]:
    """The simultaneous band that goes with the pointwise limits `lower` and `upper`."""
    reach = sd * quantiles(_farthest(draws, mean, sd)[None], prob, np.array([1.5]), np.array([0.7]))
    return np.minimum(lower, mean - reach), np.maximum(upper, mean + reach)


def count_limits(outcomes: FloatArray, prob: float, band: Band) -> tuple[FloatArray, FloatArray]:
    """Limits that hold at least `prob` of the (points, draws) `outcomes`, none of which is negative.

    A simultaneous band is the narrowest pair of order statistics that holds `prob` of the whole curves, each judged
    by the others. Where even the extremes do not, as with many points, it reaches beyond them.
    """
    ordered, count = np.sort(outcomes, axis=1), outcomes.shape[1]
    depth = max(int((1 - prob) / 2 * (count + 1)) - 1, 0)
    while band == "simultaneous":
        inside = (outcomes >= ordered[:, depth + 1, None]) & (outcomes <= ordered[:, -2 - depth, None])
        if inside.all(axis=0).mean() >= prob:
            break
        if not depth:
            return _stretched_limits(outcomes, ordered, prob)
        depth = depth * 3 // 4
    return ordered[:, depth], ordered[:, -1 - depth]


def _stretched_limits(outcomes: FloatArray, ordered: FloatArray, prob: float) -> tuple[FloatArray, FloatArray]:
    """Stretch each side of the 95% pointwise band about the median, until it holds `prob` of the whole curves.

    That is done to the outcomes' roots, whose tails are more alike. The limits need not be whole numbers.
    """
    count = outcomes.shape[1]
    depth = min(max(count // 40, 4), count // 2 - 1)
    low, middle, high = (np.sqrt(ordered[:, rank, None]) for rank in (depth, count // 2, -1 - depth))
    # Whole numbers are often tied, so each side has at least the step to the next one.
    step = (np.sqrt(middle**2 + 1) - middle) / 2 * (outcomes == np.floor(outcomes)).all() + 1e-12
    below, above, departures = middle - low + step, high - middle + step, np.sqrt(outcomes) - middle
    farthest = np.maximum(departures / above, -departures / below).max(axis=0)
    # A new curve passes a point's own quantile a little more often than those that set it did.
    stretch = np.quantile(farthest, 1 - (1 - prob) * depth / (depth + 1), method="higher") * (1 + 1e-9)
    return np.maximum(middle - stretch * below, 0)[:, 0] ** 2, (middle + stretch * above)[:, 0] ** 2


def mixture_quantile(prob: float, tails: FloatArray) -> FloatArray:
    """The upper quantile, in SDs, of normal variables whose log variances are normal with the variances `tails`."""
    return np.asarray(np.interp(tails, *_mixture_table(prob)))


@lru_cache(maxsize=8)
def _mixture_table(prob: float) -> tuple[FloatArray, FloatArray]:
    tails, (nodes, weights) = np.linspace(0, 2, 41) ** 2, np.polynomial.hermite_e.hermegauss(40)

    def excess(quantile: float, tail: float) -> float:
        return float(weights @ ndtr(quantile * np.exp(tail / 4 - np.sqrt(tail) * nodes / 2)) / weights.sum()) - prob

    return tails, np.array([brentq(excess, -1, 1e6, (tail,)) for tail in tails])


def quantiles(draws: DrawArray, prob: float, mean: FloatArray, sd: FloatArray) -> FloatArray:
    """`np.quantile(draws, prob, axis=1, method="weibull")`, several times faster; `mean` and `sd` guide the search.

    The k-th of n draws has probability k / (n + 1) below it on average. NumPy's default rule gives narrower bands.
    """
    count, z = draws.shape[1], float(ndtri(prob))
    position = min(max(prob * (count + 1), 1), count)
    rank = min(int(position), count - 1)
    spacing = np.sqrt(2 * np.pi) * np.exp(z * z / 2) / count
    return _between_ranks(draws, rank, position - rank, mean + z * sd, spacing * sd)


@finite_kernel
def _between_ranks(draws: DrawArray, rank: int, share: float, guess: FloatArray, spacing: FloatArray) -> FloatArray:
    """Interpolate between each row's `rank`-th smallest draw and the next.

    Counting the draws under a threshold vectorises, where sorting hardly does. So search for a threshold with
    `rank` draws under it: by steps of the expected `spacing` of the draws, then by bisection.
    """
    out, huge = np.empty(len(draws)), np.float32(3e38)
    for row in range(len(draws)):
        low, high, threshold = -huge, huge, np.float32(guess[row])
        step, under = spacing[row] + 1e-6 * abs(guess[row]) + 1e-30, np.int32(0)
        while True:
            under = np.int32(0)
            for draw in range(draws.shape[1]):
                under = np.int32(under + np.int32(draws[row, draw] < threshold))
            if under == rank:
                break
            if under < rank:
                low = threshold
            else:
                high = threshold
            threshold = np.float32(threshold + (rank - under) * step)
            step *= 1.3
            if not low < threshold < high:
                threshold = np.float32(low / 2 + high / 2)
                if not low < threshold < high:
                    break
        # Unless the two draws are tied at `low`, they are the nearest ones on either side of the threshold.
        below, above = -huge, huge
        for draw in range(draws.shape[1]):
            value = draws[row, draw]
            below = max(below, value if value < threshold else -huge)
            above = min(above, huge if value < threshold else value)
        out[row] = below + share * (float(above) - below) if under == rank else low
    return out


@finite_kernel
def _farthest(draws: DrawArray, mean: FloatArray, sd: FloatArray) -> DrawArray:
    """Each drawn curve's largest distance from the mean, in SDs."""
    out = np.zeros(draws.shape[1], np.float32)
    for row in range(len(draws)):
        middle, scale = np.float32(mean[row]), np.float32(1 / max(sd[row], 1e-30))
        for draw in range(len(out)):
            out[draw] = max(out[draw], abs(draws[row, draw] - middle) * scale)
    return out
