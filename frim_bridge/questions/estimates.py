"""Curves that are functions of the coefficients, with the joint error that the model gives them: variance="model".

A function that is not linear is taken as linear about the estimate, as emmeans does (the delta method).
"""

from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.choices import JointBand
from frim_bridge.errors import require_choice, require_probability
from frim_bridge.questions.coefficient_bands import SIMULATED_CURVES, degrees_of, sd_and_reach
from frim_bridge.record import Record
from frim_bridge.system.memory import require_memory

#: The coefficients have at most about a hundred degrees of freedom, so this many points show a curve's extremes.
JUDGED_POINTS = 300
FEWER = "Choose fewer levels, or fewer points `at`."


@dataclass(frozen=True, eq=False)
class Estimates:
    """mean: (curves, points). errors: the (curves, points, rank) root of each part of a `Spread`, with `degrees`."""

    mean: FloatArray
    errors: tuple[FloatArray, ...]
    degrees: FloatArray

    @property
    def variance(self) -> FloatArray:
        return np.asarray(sum(np.sum(root**2, axis=2) for root in self.errors))

    def plus(self, other: "Estimates") -> "Estimates":
        """The sum of two whose errors are independent, and have the same parts."""
        errors = tuple(np.dstack(pair) for pair in zip(self.errors, other.errors, strict=True))
        return Estimates(self.mean + other.mean, errors, np.minimum(self.degrees, other.degrees))

    def sd_and_reach(self, prob: float, band: JointBand, seed: int) -> tuple[FloatArray, FloatArray]:
        """Each is (curves, points). The reach is the band's half-width."""
        require_probability("prob", prob)
        require_choice("band", band, JointBand)
        (curves, points), judged = self.mean.shape, slice(None, None, -(-self.mean.shape[1] // JUDGED_POINTS))
        if band != "familywise":
            each = [[root[curve] for root in self.errors] for curve in range(curves)]
            sd, reach = np.swapaxes([sd_and_reach(own, self.degrees, prob, band, seed, judged) for own in each], 0, 1)
            return sd, reach
        size = 8.0 * SIMULATED_CURVES * self.mean[:, judged].size * (3 + len(self.errors))
        require_memory(size, f"A band over {curves:,} curves", FEWER)
        together = [root.reshape(curves * points, -1) for root in self.errors]
        sd, reach = sd_and_reach(together, self.degrees, prob, "simultaneous", seed, judged)
        return sd.reshape(curves, points), reach.reshape(curves, points)


def combinations(record: Record, weights: FloatArray, points: FloatArray) -> Estimates:
    """The coefficient functions times `weights`, which are (curves, 1 or points, terms)."""
    population = record.model.population
    spread, splines = record.coefficient_spread, population.basis.rows(points)
    size = 16.0 * len(points) * (len(weights) + len(record.terms)) * sum(root.shape[2] for root in spread.roots)
    require_memory(size, f"Holding the errors of {len(weights):,} curves", FEWER)
    at_points = [(splines @ root.reshape(len(root), -1)).reshape(-1, *root.shape[1:]) for root in spread.roots]
    errors = tuple((weights.swapaxes(0, 1) @ root).swapaxes(0, 1) for root in at_points)
    mean = np.sum(weights * (splines @ population.coefficients), axis=2)
    return Estimates(mean, errors, degrees_of(record))
