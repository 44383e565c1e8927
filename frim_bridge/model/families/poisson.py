"""Counts whose variance equals their mean, and what all families of counts share."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from frim_bridge.arrays import BoolArray, DrawArray, FloatArray
from frim_bridge.kernels.single import expm1, f32
from frim_bridge.model.families.base import WIDEST_AVERAGE, CanonicalFamily, Family, Points
from frim_bridge.model.families.links import LARGEST_LOG_MEAN, Log
from frim_bridge.model.families.neighbours import Neighbours

#: The most that NumPy takes for a Poisson mean is a little over this.
LARGEST_MEAN = 1e18
#: A count far above its mean has a steep slope and no curvature. Its quadratic peaks at most this far away.
FARTHEST_PULL = 30.0


class Counts(Family):
    """A family of whole numbers from 0 up, with the log link."""

    link = Log()
    needs = "counts. If they were rounded off or transformed, write round(...) around the response"
    is_discrete = True

    def invalid(self, y: FloatArray) -> dict[str, BoolArray]:
        return {"negative values": y < 0, "fractional values": y > np.floor(y)}

    def steadied(self, y: FloatArray) -> FloatArray:
        """The log of y + 1/2, moved so that it is 0 at 0."""
        return np.asarray(np.log1p(2 * y))

    def steadied_mean(self, eta: FloatArray) -> FloatArray:
        """log(1 + 2y) is the integral of exp(-t / 2) (1 - exp(-t y)) over log(t), which is Frullani's."""
        step = 0.25
        t = np.exp(np.arange(-LARGEST_LOG_MEAN - 20, 5, step))
        return np.asarray(step * self.chance_of_any(eta[..., None], -np.expm1(-t)) @ np.exp(-t / 2))

    @abstractmethod
    def chance_of_any(self, eta: FloatArray, kept: FloatArray) -> FloatArray:
        """That some event is left, if each is `kept` with this chance: the mean of 1 - (1 - kept)^y."""

    def empirical(self, total: FloatArray, count: FloatArray) -> FloatArray:
        return np.asarray(np.log(total + 0.5) - np.log(count))

    def saturation(self, total: FloatArray, count: FloatArray) -> FloatArray:
        return np.where(total == 0, -1.0, 0.0)

    def unsaturate(self, total: FloatArray, count: FloatArray, events: float) -> FloatArray:
        return total + events * count


def draw_counts(mean: FloatArray, rng: np.random.Generator) -> FloatArray:
    return np.asarray(rng.poisson(np.minimum(mean, LARGEST_MEAN)), dtype=float)


class PoissonPoints(NamedTuple):
    """For a change d in eta, residual d - mean (e^d - 1 - d)."""

    residual: Any
    mean: Any

    def visit(self, row: int, work: DrawArray) -> np.float32:
        value = f32(0)
        for s in range(len(work)):
            growth = expm1(work[s])
            value += self.residual[row, s] * work[s] - self.mean[row, s] * (growth - work[s])
            work[s] = self.residual[row, s] - self.mean[row, s] * growth
        return value


class Poisson(Counts, CanonicalFamily):
    """p(y) = mean^y exp(-mean) / y! for y = 0, 1, 2, ..., with log(mean) = eta."""

    name = "poisson"
    allows_quasi_likelihood = True
    overdispersion_remedy = 'Use family="negbinomial", or with very many zeros "hurdle_negbinomial".'
    lme4_family = "poisson"
    stan_code = 2

    def cumulant(self, eta: FloatArray) -> FloatArray:
        return np.asarray(np.exp(eta))

    def moments(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = self.mean(eta)
        return mean, mean

    def average_moments(self, eta: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The outer nodes' means are the middle one's times and over one factor."""
        factor = np.exp(np.sqrt(3 * np.minimum(variance, WIDEST_AVERAGE)))
        mean = self.mean(eta) * ((factor + 1 / factor + 4) / 6)
        return mean, mean

    def chance_of_any(self, eta: FloatArray, kept: FloatArray) -> FloatArray:
        return np.asarray(-np.expm1(-kept * self.mean(eta)))

    def skew(self, eta: FloatArray) -> float:
        return 1.0

    def sample(self, eta: FloatArray, noise_sd: FloatArray | float, rng: np.random.Generator) -> FloatArray:
        return draw_counts(self.mean(eta), rng)

    def points(self, y: FloatArray, eta: FloatArray) -> Points:
        return PoissonPoints(y - self.mean(eta), self.mean(eta))

    def objections(self, data: Neighbours) -> list[str]:
        if not (ratio := data.overdispersion()):
            return []
        fault = f"The counts are overdispersed: neighbours vary {ratio:.1f} times as much as Poisson ones"
        if data.too_many_zeros():
            return [f'{fault}, and {data.zeros:.0%} are 0. The bands will be wrong: family="hurdle_negbinomial" suits.']
        return [f'{fault}. The bands will be wrong: family="negbinomial" suits.']

    def floor_weight(self, y: FloatArray, weight: FloatArray) -> FloatArray:
        return np.asarray(np.maximum(weight, y / FARTHEST_PULL))
