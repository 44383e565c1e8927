"""Outcomes that are 0 or 1, and counts of successes among known trials."""

from typing import Any, NamedTuple, Self

import numpy as np

from frim_bridge.arrays import BoolArray, DrawArray, FloatArray
from frim_bridge.kernels.jit import kernel
from frim_bridge.kernels.single import LOG_2, MOST_FACTORS, binary_parts, exp, expm1, f32, log, log1p
from frim_bridge.model.families.base import WIDEST_AVERAGE, CanonicalFamily, Points
from frim_bridge.model.families.links import Logit, softplus
from frim_bridge.model.families.neighbours import Neighbours


class BernoulliPoints(NamedTuple):
    """For a change d in eta, -log(own + |other| e^x), where x is d with the sign of `other`.

    `own` is the chance of the outcome that was seen. `other` is that of the other one, negative if that is a failure.
    One log serves many points: that of their product, whose powers of 2 are counted apart lest it overflow.
    """

    own: Any
    other: Any

    def visit(self, row: int, work: DrawArray) -> np.float32:
        value = f32(0)
        for s in range(len(work)):
            work[s] = self.other[row, s] * exp(work[s] if self.other[row, s] > 0 else -work[s])
        for start in range(0, len(work), MOST_FACTORS):
            product, powers = f32(1), np.int32(0)
            for s in range(np.uint64(start), np.uint64(min(start + MOST_FACTORS, len(work)))):
                whole = self.own[row, s] + abs(work[s])
                whole = f32(1) if whole == 0 else whole
                power, mantissa = binary_parts(whole)
                product, powers = product * mantissa, np.int32(powers + power)
                work[s] = -work[s] / whole
            value -= log(product) + f32(powers) * LOG_2
        return value


class LogisticPoints(NamedTuple):
    """For a change d in eta and x = sign d, residual x - size (log(1 + chance (e^x - 1)) - chance x).

    The `sign` makes the rarer outcome the success, so that large sizes lose no digits.
    """

    sign: Any
    residual: Any
    size: Any
    chance: Any

    @classmethod
    def of(cls, y: FloatArray, size: FloatArray, log_odds: FloatArray) -> "LogisticPoints":
        sign, chance = np.where(log_odds > 0, -1.0, 1.0), Logit().inverse(-np.abs(log_odds))
        return cls(sign, np.where(log_odds > 0, size - y, y) - size * chance, size, chance)

    def visit(self, row: int, work: DrawArray) -> np.float32:
        value = f32(0)
        for s in range(len(work)):
            x, chance, size = self.sign[row, s] * work[s], self.chance[row, s], self.size[row, s]
            growth = chance * expm1(x)
            value += self.residual[row, s] * x - size * (log1p(growth) - chance * x)
            slope = self.residual[row, s] - size * (f32(1) - chance) * growth / (f32(1) + growth)
            work[s] = self.sign[row, s] * slope
        return value


@kernel
def _average_chances(against: FloatArray, factor: FloatArray) -> FloatArray:
    """Those of the chance and of chance (1 - chance), at the odds `against` a success and a `factor` either side."""
    out = np.empty((2, len(against)))
    for k in range(len(against)):
        low, middle, high = 1 / (1 + against[k] * factor[k]), 1 / (1 + against[k]), factor[k] / (factor[k] + against[k])
        out[0, k] = (low + 4 * middle + high) / 6
        out[1, k] = (low * (1 - low) + 4 * middle * (1 - middle) + high * (1 - high)) / 6
    return out


class Binomial(CanonicalFamily):
    """p(y) = choose(trials, y) chance^y (1 - chance)^(trials - y), with logit(chance) = eta.

    Without `trials` each observation has one.
    """

    name = "binomial"
    link = Logit()
    is_discrete = takes_trials = True
    overdispersion_remedy = 'If successes are rare, family="negbinomial" with offset(log(n)) suits them.'
    lme4_family = "binomial"
    stan_code = 1

    def __init__(self, trials: FloatArray | None = None) -> None:
        self.trials, self.largest = trials, 1.0 if trials is None else trials
        self.allows_quasi_likelihood = trials is not None and bool(np.any(trials > 1))
        self.needs = (
            "0 and 1, or counts written as cbind(k, n - k)" if trials is None else "counts from 0 to the trials"
        )

    def given(self, trials: FloatArray | None) -> Self:
        return self if trials is None else type(self)(trials)

    def at(self, index: Any) -> Self:
        return self if self.trials is None else type(self)(self.trials[index])

    def _times_trials(self, values: FloatArray) -> FloatArray:
        return values if self.trials is None else self.trials * values

    def cumulant(self, eta: FloatArray) -> FloatArray:
        return self._times_trials(softplus(eta))

    def response(self, eta: FloatArray) -> FloatArray:
        return self.link.inverse(eta)

    def mean(self, eta: FloatArray) -> FloatArray:
        return self._times_trials(self.link.inverse(eta))

    def moments(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        chance = self.link.inverse(eta)
        mean = self._times_trials(chance)
        return mean, mean * (1 - chance)

    def average_moments(self, eta: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The outer nodes' odds are the middle one's times and over one factor."""
        factor = np.exp(np.sqrt(3 * np.minimum(variance, WIDEST_AVERAGE)))
        against, factor = np.broadcast_arrays(np.exp(np.minimum(-eta, 700.0)), factor)
        mean, spread = _average_chances(against.flatten(), factor.flatten()).reshape(2, *against.shape)
        return self._times_trials(mean), self._times_trials(spread)

    def skew(self, eta: FloatArray) -> FloatArray:
        return 1 - 2 * self.link.inverse(eta)

    def sample(self, eta: FloatArray, noise_sd: FloatArray | float, rng: np.random.Generator) -> FloatArray:
        if self.trials is None:
            return (rng.random(eta.shape) < self.link.inverse(eta)).astype(float)
        return np.asarray(rng.binomial(self.trials.astype(np.int64), self.link.inverse(eta)), dtype=float)

    def points(self, y: FloatArray, eta: FloatArray) -> Points:
        if self.trials is None:
            sign = 1 - 2 * y
            return BernoulliPoints(self.link.inverse(-sign * eta), sign * self.link.inverse(sign * eta))
        return LogisticPoints.of(y, self.trials, eta)

    def invalid(self, y: FloatArray) -> dict[str, BoolArray]:
        if self.trials is None:
            return {"values other than 0 and 1": (y != 0) & (y != 1) & ~np.isnan(y)}
        return {
            "negative values": y < 0,
            "fractional values": y > np.floor(y),
            "values over their trials": y > self.trials,
        }

    def objections(self, data: Neighbours) -> list[str]:
        if data.trials is None or data.trials.max(initial=0) < 2 or not (ratio := data.overdispersion()):
            return []
        return [
            f"The counts are overdispersed: neighbours vary {ratio:.1f} times as much as binomial ones. There is no "
            'beta-binomial family. With residuals="auto" the remainder takes that up. ' + self.overdispersion_remedy
        ]

    def steadied(self, y: FloatArray) -> FloatArray:
        return y / self.largest

    def empirical(self, total: FloatArray, count: FloatArray) -> FloatArray:
        return np.asarray(np.log(total + 0.5) - np.log(self._times_trials(count) - total + 0.5))

    def start(self, y: FloatArray) -> FloatArray:
        return np.zeros_like(y)

    def saturation(self, total: FloatArray, count: FloatArray) -> FloatArray:
        return np.select([total == 0, total == count], [-1.0, 1.0])

    def unsaturate(self, total: FloatArray, count: FloatArray, events: float) -> FloatArray:
        # As many failures are added as successes, and the sum is scaled back to `count` trials.
        return (total + events * count) / (1 + 2 * events)
